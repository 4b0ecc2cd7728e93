"""Pulls of `fit` and `fit_coefficients` when each toy has a new simulation, no larger than the data."""

import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

CASES = [(Toy(b=1e5, sigma=3), 1.0), (Toy(b=2e5, phase=np.pi / 2), 0.3)]


def draw(counts: np.ndarray, edges: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return events from narrow bins."""
    return rng.uniform(0, edges[1] - edges[0], (drawn := rng.poisson(counts)).sum()) + edges[:-1].repeat(
        drawn
    )


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. Every toy counts, whether its fit is valid or not."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=500, smallest=2)
    n_toys, rng = command_line.read(arguments).toys, np.random.default_rng(1)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # validity is counted below
    print_header(
        "| b | sigma | phase | simulation / data | fit | not valid | m: mean | width | gamma: mean | width |"
    )
    for toy, size in CASES:
        (expected, edges), background = toy.expected(3000), toy.smeared_background(3000)
        rows: dict = {f2f.fit: [], f2f.fit_coefficients: []}
        for _ in range(n_toys):
            data = draw(expected, edges, rng)
            template = f2f.TemplateBackground(draw(size * background, edges, rng), toy.window)
            for fit, found in rows.items():
                r = fit(data, template, resolution=toy.sigma)
                found.append(
                    [
                        not r.valid,
                        (r.m.value - toy.m) / r.m.error,
                        (r.gamma.value - toy.gamma) / r.gamma.error,
                    ]
                )
        for fit, found in rows.items():
            failed, *pulls = np.transpose(found)
            moments = " | ".join(f"{np.nanmean(each):+.2f} | {np.nanstd(each):.2f}" for each in pulls)
            print(
                f"| {toy.b:g} | {toy.sigma:g} | {np.degrees(toy.phase):.0f} | {size:g} | `{fit.__name__}` "
                f"| {failed.sum():.0f} | {moments} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
