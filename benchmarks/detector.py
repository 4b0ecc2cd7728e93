"""Fits through a detector: the bias on expected counts, coverage with a fitted resolution, and the cost."""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special, stats

import zfit_f2f as f2f

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import spectra  # the independent foldings that the tests use

EDGES = np.linspace(85, 112, 109)
GAUSSIAN = spectra.reference.gaussian_cdf(1)


def crystal_ball(residual: np.ndarray, _: np.ndarray) -> np.ndarray:
    """Return the distribution function for alpha = 1.5 and n = 4."""
    return stats.crystalball.cdf(residual, 1.5, 4)


def bias() -> None:
    """Print the largest shift of mass or width, in errors, at each of four phases."""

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
    print("| spectrum | on degree 4 | on the chosen background |\n|---|---|---|")
    for name, (m, gamma, make) in cases.items():
        cells = []
        for degree in 4, None:
            shifts = []
            for histogram, options in map(make, np.pi / 2 * np.arange(4)):
                (found,) = f2f.fit_spectrum(histogram, background=degree, **options).resonances
                shifts.append(
                    max(
                        abs(found.m.value - m) / found.m.error,
                        abs(found.gamma.value - gamma) / found.gamma.error,
                    )
                )
            cells.append(", ".join(f"{each:.2f}" for each in shifts))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def coverage(n_toys: int) -> None:
    """Print how often errors cover, for a sigma of 1. A fit that is not valid counts as a miss."""
    print("| truth | fitted | m | gamma | sigma | not valid | told to hold one fixed |\n" + "|---" * 7 + "|")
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
            else f"{np.mean([abs(each.parameters[name].value - true) < each.parameters[name].error and each.valid for each in fits]):.1%}"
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


def speed() -> None:
    """Print each part's time over that of the plain fit, on a peak whose truth has that part."""
    rng, edges, true_edges = np.random.default_rng(2), np.linspace(85, 112, 101), np.linspace(78, 119, 1001)
    counts, _ = spectra.peak(GAUSSIAN, 2.5, 2e4, 2e4, edges)
    matrix = np.diff(special.ndtr(edges[:, None] - (true_edges[1:] + true_edges[:-1]) / 2), axis=0)
    histogram = rng.poisson(counts), edges
    events = edges[:-1].repeat(histogram[0]) + np.diff(edges)[0] * rng.random(histogram[0].sum())
    parts = {
        "plain": {},
        "`FittedResolution()`": {"resolution": f2f.FittedResolution()},
        "the same with tails": {"resolution": f2f.FittedResolution(tails=True), "gamma": f2f.Fixed(2.5)},
        "`FinalStateRadiation`": {"radiation": f2f.FinalStateRadiation("mu", "GeV")},
        "a `Response` of 100 by 1000": {"resolution": f2f.Response(matrix, true_edges, edges)},
    }

    def spectrum(data: object, gamma: object = None, **options: object) -> None:
        f2f.fit_spectrum(data, (85, 112), resonances=[(None, gamma)], **options)

    calls = [
        partial(f2f.fit, histogram, 2),
        partial(f2f.fit, events, 2, obs=(85, 112)),
        partial(spectrum, histogram),
        partial(spectrum, events),
    ]
    print(
        "| part | `fit`, bins | `fit`, events | `fit_spectrum`, bins | `fit_spectrum`, events |\n"
        + "|---" * 5
        + "|"
    )
    plain = None
    for name, options in parts.items():
        seconds = []
        for call in calls:
            times = []
            for _ in range(4):
                start = time.process_time()
                call(**{"resolution": 1.0, **options})
                times.append(time.process_time() - start)
            seconds.append(min(times))
        cells = (
            [f"{1e3 * each:.0f} ms" for each in seconds]
            if plain is None
            else [f"{each:.1f}" for each in seconds / plain]
        )
        plain = np.array(seconds) if plain is None else plain
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    """Print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=1000)
    parser.add_argument("--only", choices=["bias", "coverage", "speed"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", f2f.F2FWarning)  # those that matter are counted
    for name, study in {"bias": bias, "speed": speed, "coverage": partial(coverage, arguments.toys)}.items():
        if arguments.only in (None, name):
            study()
            print()


if __name__ == "__main__":
    main()
