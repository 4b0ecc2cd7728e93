"""`width_limit`: how often the asymptotic limit lies above the true width, and how it compares with toys."""

import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

# isort: split
import zfit

WINDOW = (100, 170)
# Near zero CLs covers more than it must. Far from it there is no margin, and more toys are needed to tell.
# The true width, and how many times the usual number of toys.
CASES = [(0.25, 1), (1.0, 5)]


def main(arguments: list[str] | None = None) -> None:
    """Print Markdown tables for a peak of sigma 1.19 over 3.5 times as much flat background."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for the first row of the coverage", full=300, smallest=1)
    command_line.add_size("--limit-toys", "toys at each width for the limit from toys", full=500, smallest=20)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # validity is counted below
    zfit.settings.set_seed(1)
    m, gamma = zfit.Parameter("m", 125.0, 120, 130), zfit.Parameter("gamma", 0.0001, 0, 30)
    signal = f2f.FourierEffectiveSignal(
        m, gamma, zfit.Parameter("n_sym", 1000.0), zfit.Parameter("n_asym", 0.0), WINDOW, resolution=1.19
    )
    model = f2f.F2FTotalPDF(
        signal, f2f.SmoothBackground(WINDOW, 0, extended=zfit.Parameter("events", 3500.0))
    )

    print_header("| true width | toys | 95% limit covers | not valid |")
    for true, multiple in CASES[:1] if options.smallest else CASES:
        n_toys = multiple * options.toys
        gamma.set_value(true)
        limits = [
            f2f.width_limit(zfit.loss.ExtendedUnbinnedNLL(model, model.sample()), gamma)
            for _ in range(n_toys)
        ]
        covered = np.mean([each.observed >= true for each in limits])
        error = max(covered * (1 - covered), 1 / n_toys) ** 0.5 / n_toys**0.5
        print(
            f"| {true} | {n_toys} | {f2f.Estimate(covered, error)} | "
            f"{sum(not each.valid for each in limits)} |",
            flush=True,
        )

    gamma.set_value(0.1)
    loss = zfit.loss.ExtendedUnbinnedNLL(model, model.sample())
    print()
    print_header("| | observed | -1 sigma | expected | +1 sigma |")
    for name, count in (("asymptotic", None), (f"{options.limit_toys} toys", options.limit_toys)):
        limit = f2f.width_limit(loss, gamma, n_toys=count, seed=1)
        print(
            f"| {name} | "
            + " | ".join(f"{each:.3f}" for each in (limit.observed, *limit.expected[1:4]))
            + " |",
            *limit.warnings,
        )


if __name__ == "__main__":
    main()
