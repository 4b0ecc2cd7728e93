"""Pulls, coverage and goodness of fit of `fit` over toys of the explicit model."""

import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

# isort: split
import zfit

CASES = [Toy(b=2e4), Toy(b=2e4, sigma=3), Toy(b=1e5, sigma=3, phase=np.pi / 2)]


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. Every toy counts, whether its fit is valid or not."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=2000, smallest=1)
    n_toys = command_line.read(arguments).toys
    warnings.simplefilter("ignore", f2f.F2FWarning)  # counted below
    zfit.settings.set_seed(1)
    print_header(
        "| b | sigma | phase | not valid | gof < 0.05 | of | pull mean | pull width "
        "| error covers | interval covers |"
    )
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
