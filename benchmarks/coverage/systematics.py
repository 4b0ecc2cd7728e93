"""The coverage of errors with excluded stretches and with constraints, on the paper's toy in 300 bins."""

import warnings
from typing import Any

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

# isort: split
import zfit

TRUTH, SIGMA = np.array([125.0, 10.0]), 3.0
# What is excluded, how well the resolution is known, and whether `fit_spectrum` chooses the background.
CASES: dict[str, tuple[Any, float, bool]] = {
    "`fit`, without (80, 100)": ((80, 100), 0.0, False),
    "`fit`, without (128, 134), on the flank": ((128, 134), 0.0, False),
    "`fit`, sigma known to 15%": ((), 0.45, False),
    "`fit_spectrum`, without (80, 100), sigma known to 15%": ((80, 100), 0.45, True),
}


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. A fit that is not valid, or has another count, covers nothing."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row; `fit_spectrum` gets half", full=1500, smallest=2)
    n_toys, rng = command_line.read(arguments).toys, np.random.default_rng(2026)
    warnings.simplefilter("ignore", f2f.F2FWarning)
    (expected, edges), background = Toy(sigma=SIGMA, b=1e6).expected(), f2f.SmoothBackground((50, 200), 1)
    sigma, centre = zfit.Parameter("sigma", SIGMA, 0, 10), zfit.Parameter("centre", SIGMA, floating=False)
    print_header(
        "| case | toys | no result | m covers | gamma covers | systematic share of gamma's variance |"
    )
    for name, (exclude, known_to, is_whole) in CASES.items():
        options: dict[str, Any] = {"exclude": exclude, "resolution": sigma if known_to else SIGMA}
        if known_to:
            options["constraints"] = zfit.constraint.GaussianConstraint(sigma, centre, sigma=known_to)
        covered, shares, size = np.zeros(2), [], n_toys // (1 + is_whole)
        for _ in range(size):
            centre.set_value(rng.normal(SIGMA, known_to))
            data = rng.poisson(expected), edges
            result: Any = (
                f2f.fit_spectrum(data, **options) if is_whole else f2f.fit(data, background, **options)
            )
            if result.valid and len(found := result.resonances if is_whole else [result]) == 1:
                values, errors = np.transpose([found[0].m, found[0].gamma])
                covered += np.abs(values - TRUTH) < errors
                shares.append((found[0].breakdown().systematic / errors[1]) ** 2)
        cells = " | ".join(f"{each:.1%}" for each in (*covered / size, np.median(shares)))
        print(f"| {name} | {size} | {size - len(shares)} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
