"""Pulls, coverage and false resonances when a reflection that does not interfere lies under the peak.

A resonance at 3872, 20 wide, interferes with an exponential under a Gaussian resolution of 5. Each toy has
its own phase. The reflection is a Gaussian of 10,000 events among about 70,000, and each toy has a new
simulation of it.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

M, GAMMA, SIGMA = 3872.0, 20.0, 5.0
WINDOW = 3700.0, 4100.0
EDGES = np.linspace(*WINDOW, 201)
STEP = 0.1  # of the grid on which the truth is folded
N_REFLECTED = 1e4


class Case(NamedTuple):
    """The reflection's mean and width, and how the fit is told of it."""

    mean: float
    width: float
    form: str  # "exact", "histogram" or "template"
    n_simulated: int = 0


CASES = [
    Case(3855, 10, "exact"),
    Case(3872, 3, "exact"),
    Case(3855, 10, "histogram", 10_000),
    Case(3855, 10, "histogram", 1000),
    Case(3866, 3, "histogram", 10_000),
    Case(3855, 10, "template", 10_000),
]


def interfering_counts(phase: float) -> np.ndarray:
    """Return the expected counts without the reflection, by convolution on a fine grid."""
    x = np.arange(3600 + STEP / 2, 4200, STEP)
    resonance = M * GAMMA / (M * M - x * x - 1j * M * GAMMA)
    true = 150 * np.abs(np.exp(-(x - M) / 800) + np.exp(1j * phase) * resonance) ** 2
    return np.histogram(x, EDGES, weights=STEP * ndimage.gaussian_filter1d(true, SIGMA / STEP))[0]


def incoherent_argument(case: Case, rng: np.random.Generator) -> object:
    """Return what one toy's fits are given of the reflection."""
    fine_edges = np.linspace(*WINDOW, 401)
    if case.form == "exact":
        return np.diff(stats.norm.cdf(fine_edges, case.mean, case.width)), fine_edges
    simulated = rng.normal(case.mean, case.width, case.n_simulated)
    if case.form == "template":
        return f2f.TemplateBackground(simulated, WINDOW)
    return np.histogram(simulated, fine_edges)


def summary(resonances: list) -> str:
    """Return the table's cells for the pulls' mean and width and the coverage, of m and then of gamma."""
    cells = []
    for name, true in ("m", M), ("gamma", GAMMA):
        estimates = [getattr(resonance, name) for resonance in resonances]
        pulls = np.array([(estimate.value - true) / estimate.error for estimate in estimates])
        cells += [f"{np.nanmean(pulls):+.2f}", f"{np.nanstd(pulls):.2f}", f"{np.mean(np.abs(pulls) < 1):.0%}"]
    return " | ".join(cells)


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. On a chosen background, the pulls are those of the resonance nearest to m."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=150, smallest=1)
    n_toys = command_line.read(arguments).toys
    rng = np.random.default_rng(1)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # they are counted below
    print_header(
        "| reflection | given as | background | m: mean | width | covers | gamma: mean | width | covers | "
        "wrong count | warned |"
    )
    for case in CASES:
        reflected = N_REFLECTED * np.diff(stats.norm.cdf(EDGES, case.mean, case.width))
        given, chosen = [], []
        for _ in range(n_toys):
            data = rng.poisson(interfering_counts(rng.uniform(0, 2 * np.pi)) + reflected), EDGES
            options = {"resolution": SIGMA, "incoherent": incoherent_argument(case, rng)}
            given.append(f2f.fit(data, 2, envelope=True, **options))
            chosen.append(f2f.fit_spectrum(data, **options))

        nearest = [
            min(fit.resonances, key=lambda resonance: abs(resonance.m.value - M))
            for fit in chosen
            if fit.resonances
        ]
        wrong_count = np.mean([len(fit.resonances) != 1 for fit in chosen])
        form = case.form + (f" of {case.n_simulated:,}" if case.n_simulated else "")
        for background, fits, resonances, count in (
            ("degree 2", given, given, ""),
            ("chosen", chosen, nearest, f"{wrong_count:.1%}"),
        ):
            warned = np.mean([bool(fit.warnings) for fit in fits])
            print(
                f"| {case.mean:g} +- {case.width:g} | {form} | {background} | {summary(resonances)} | "
                f"{count} | {warned:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
