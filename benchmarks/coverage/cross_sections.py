"""Coverage of fit_cross_section when it chooses the degree, over spectra of many shapes and precisions."""

import math
import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

POINTS = 50


def random_toy(rng: np.random.Generator, widths: tuple[float, float]) -> Toy:
    """Return a clear structure on a background that falls by a factor of 1.5 to 40."""
    return Toy(
        m=rng.uniform(95, 155),
        gamma=rng.uniform(*widths),
        phase=rng.uniform(0, 2 * math.pi),
        tau=150 / rng.uniform(0.4, 3.7),
        b=10 ** rng.uniform(5, 7.5),
    )


def print_rows(widths: tuple[float, float], n_toys: int) -> None:
    """Print two rows. Every fit counts, whether it warns or not, and one that fails does not cover."""
    rng, pulls = np.random.default_rng(1), []
    for _ in range(n_toys):
        toy = random_toy(rng, widths)
        expected, edges = toy.expected(POINTS)
        points = (edges[1:] + edges[:-1]) / 2, rng.normal(expected, expected**0.5), expected**0.5
        chosen = f2f.fit_cross_section(*points, widths=np.diff(edges))
        lower = f2f.fit_cross_section(*points, widths=np.diff(edges), degree=chosen.settings["degree"] - 1)
        pulls.append(
            [
                [(fit.m.value - toy.m) / fit.m.error, (fit.gamma.value - toy.gamma) / fit.gamma.error]
                if fit.valid
                else [math.nan] * 2
                for fit in (chosen, lower)
            ]
        )
    for name, (m, gamma) in zip(("the default", "one less"), np.transpose(pulls, (1, 2, 0)), strict=True):
        cells = (f"{np.nanstd(each):.2f} | {np.mean(np.abs(each) < 1):.1%}" for each in (m, gamma))
        print(f"| {widths[0]}-{widths[1]} | {name} | {np.isnan(m).sum()} | {' | '.join(cells)} |", flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=1000, smallest=2)
    n_toys = command_line.read(arguments).toys
    warnings.simplefilter("ignore", f2f.F2FWarning)
    print_header(
        "| gamma | degree | not valid | m: pull width | error covers | gamma: pull width | error covers |"
    )
    for widths in ((5, 15), (15, 30)):
        print_rows(widths, n_toys)


if __name__ == "__main__":
    main()
