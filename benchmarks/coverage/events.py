"""Pulls, coverage and goodness of fit of `fit` over toys of the explicit model."""

import argparse
import warnings

import numpy as np

import zfit_f2f as f2f

# isort: split
import zfit
from toy_model import Toy

CASES = [Toy(b=2e4), Toy(b=2e4, sigma=3), Toy(b=1e5, sigma=3, phase=np.pi / 2)]


def main() -> None:
    """Print a Markdown table. Every toy counts, whether its fit is valid or not."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=2000)
    n_toys = parser.parse_args().toys
    warnings.simplefilter("ignore", f2f.F2FWarning)  # counted below
    zfit.settings.set_seed(1)
    print(
        "| b | sigma | phase | not valid | gof < 0.05 | of | pull mean | pull width "
        "| error covers | interval covers |"
    )
    print("|---" * 10 + "|")
    for toy in CASES:
        truth, rows = toy.truth(), []
        for _ in range(n_toys):
            result = f2f.fit(truth.sample(), f2f.SmoothBackground(toy.window, 1), resolution=toy.sigma)
            row = [not result.valid, result.gof < 0.05]
            for name in ("m", "gamma"):
                (value, error), (low, high) = getattr(result, name), result.interval(name)
                row += [(value - getattr(toy, name)) / error, low <= getattr(toy, name) <= high]
            rows.append(row)
        failed, poor, *columns = np.transpose(rows)
        for name, pulls, covered in (("m", *columns[:2]), ("gamma", *columns[2:])):
            print(
                f"| {toy.b:g} | {toy.sigma:g} | {np.degrees(toy.phase):.0f} | {failed.sum():.0f} "
                f"| {poor.mean():.1%} | {name} | {np.nanmean(pulls):+.2f} | {np.nanstd(pulls):.2f} "
                f"| {np.mean(np.abs(pulls) < 1):.1%} | {covered.mean():.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
