"""Fits through a detector: the bias on expected counts, and the coverage with a fitted resolution."""

import warnings
from functools import partial

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.foldings import crystal_ball, spectra
from benchmarks.shared.tables import print_header

EDGES = np.linspace(85, 112, 109)
GAUSSIAN = spectra.reference.gaussian_cdf(1)


def bias(n_phases: int) -> None:
    """Print the largest shift of mass or width, in errors, at each of some evenly spaced phases."""

    def top_pairs(phase: float) -> tuple:
        histogram, matrix, true_edges = spectra.top_pairs(phase)
        response = f2f.Response(matrix, true_edges, histogram[1])
        return histogram, {"resolution": response, "factor": [spectra.efficiency, f2f.PhaseSpace(173, 173)]}

    kaons = {"resolution": 0.001, "factor": f2f.PhaseSpace(0.4937, 0.4937, 1)}
    cases = {
        "a resolution of 6%": (
            1000,
            50,
            lambda p: (spectra.wide_resolution(p), {"resolution": f2f.RelativeResolution(0.06)}),
        ),
        "a response, a threshold and an efficiency": (500, 25, top_pairs),
        "a P wave above its threshold": (1.0195, 0.0043, lambda p: (spectra.p_wave(p, 0.001), kaons)),
    }
    print_header("| spectrum | on degree 4 | on the chosen background |")
    for name, (m, gamma, make) in cases.items():
        cells = []
        for degree in 4, None:
            shifts = []
            for histogram, options in map(make, 2 * np.pi / n_phases * np.arange(n_phases)):
                (found,) = f2f.fit_spectrum(histogram, background=degree, **options).resonances
                shifts.append(
                    max(
                        abs(found.m.value - m) / found.m.error,
                        abs(found.gamma.value - gamma) / found.gamma.error,
                    )
                )
            cells.append(", ".join(f"{each:.2f}" for each in shifts))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def covers(result: f2f.ResonanceFit, name: str, true: float) -> bool:
    """Tell whether a fit is valid, and within one error of the truth."""
    return result.valid and abs(result.parameters[name].value - true) < result.parameters[name].error


def coverage(n_toys: int) -> None:
    """Print how often errors cover, for a sigma of 1. A fit that is not valid counts as a miss."""
    print_header("| truth | fitted | m | gamma | sigma | not valid | told to hold one fixed |")
    rng = np.random.default_rng(1)
    for cdf, gamma, events, tails, is_fixed, interference in (
        (GAUSSIAN, 2.5, 2e4, False, False, False),
        (GAUSSIAN, 2.5, 5e4, False, False, True),
        (GAUSSIAN, 0.01, 2e3, False, True, False),
        (GAUSSIAN, 0.01, 2e4, True, True, False),
        (crystal_ball, 0.01, 2e4, True, True, False),
        (crystal_ball, 2.5, 5e4, True, True, False),
        (crystal_ball, 2.5, 2e6, True, False, False),
        (GAUSSIAN, 0.1, 5e3, False, False, False),
    ):
        counts, _ = spectra.peak(cdf, gamma, events, events, EDGES)
        options = {"gamma": f2f.Fixed(gamma) if is_fixed else None, "interference": interference}
        fits = [
            f2f.fit((rng.poisson(counts), EDGES), 1, resolution=f2f.FittedResolution(tails=tails), **options)
            for _ in range(n_toys)
        ]
        cells = [
            "fixed"
            if is_fixed and name == "gamma"
            else f"{np.mean([covers(each, name, true) for each in fits]):.1%}"
            for name, true in {"m": 100, "gamma": gamma, "sigma": 1}.items()
        ]
        told = np.mean(["cannot tell the width" in " ".join(each.warnings) for each in fits])
        truth = f"{events:,.0f} events, width {gamma}, {'Gaussian' if cdf is GAUSSIAN else 'Crystal Ball'}"
        fitted = "sigma" + ", tails" * tails + ", interference" * interference
        print(
            f"| {truth} | {fitted} | {' | '.join(cells)} | {sum(not each.valid for each in fits)} | "
            f"{told:.0%} |",
            flush=True,
        )


def main(arguments: list[str] | None = None) -> None:
    """Print Markdown tables."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--phases", "phases for each row of the bias", full=4, smallest=1)
    command_line.add_size("--toys", "toys for each row of the coverage", full=1000, smallest=1)
    command_line.add_argument("--only", choices=["bias", "coverage"])
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # those that matter are counted
    studies = {"bias": partial(bias, options.phases), "coverage": partial(coverage, options.toys)}
    for name, study in studies.items():
        if options.only in (None, name):
            study()
            print()


if __name__ == "__main__":
    main()
