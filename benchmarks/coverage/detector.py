"""Fits through a detector: the bias on expected counts, coverage with a fitted resolution, and the cost."""

import argparse
import itertools
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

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


def covers(result: f2f.ResonanceFit, name: str, true: float) -> bool:
    """Tell whether a fit is valid, and within one error of the truth."""
    return result.valid and abs(result.parameters[name].value - true) < result.parameters[name].error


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


def speed() -> None:
    """Print each part's CPU time over that of the plain fit, on a peak whose truth has that part."""
    rng, edges, true_edges = np.random.default_rng(2), np.linspace(70, 110, 101), np.linspace(60, 120, 1001)
    cdf = spectra.reference.gaussian_cdf(1.2)
    matrix = spectra.reference.chances((true_edges[1:] + true_edges[:-1]) / 2, edges, cdf)
    plain, tailed = (spectra.peak(each, 2.4955, 2e4, 5e3, edges, 91.153)[0] for each in (cdf, crystal_ball))
    radiation = {"radiation": f2f.FinalStateRadiation("mu", "GeV")}
    parts = {
        "none": (plain, {}),
        "`FittedResolution()`": (plain, {"resolution": f2f.FittedResolution()}),
        "`FinalStateRadiation`": (spectra.radiated_peak("mu", 2e4)[0], radiation),
        "a `Response` of 100 by 1000": (plain, {"resolution": f2f.Response(matrix, true_edges, edges)}),
        "`FittedResolution(tails=True)`": (tailed, {"resolution": f2f.FittedResolution(tails=True)}),
    }

    def seconds(counts: np.ndarray, options: dict) -> np.ndarray:
        gamma = f2f.Fixed(2.4955) if getattr(options.get("resolution"), "tails", False) else None
        calls = (
            partial(f2f.fit, background=1, gamma=gamma),
            partial(f2f.fit_spectrum, resonances=[(None, gamma)]),
        )
        times = []
        for toy in rng.poisson(counts, (5, counts.size)):
            events = edges[:-1].repeat(toy) + np.diff(edges)[0] * rng.random(toy.sum())
            for call, data in itertools.product(calls, [(toy, edges), events]):
                start = time.process_time()
                call(data, obs=(70, 110), **{"resolution": 1.2, **options})
                times.append(time.process_time() - start)
        return np.median(np.reshape(times, (-1, 4)), axis=0)

    print("| part | interference | `fit`, bins | events | `fit_spectrum`, bins | events |")
    print("|---" * 6 + "|")
    for interference in False, True:
        for name, (counts, options) in parts.items():
            found = seconds(counts, options | {"interference": interference})
            if not options:
                unit = found
            cells = (
                [f"{each:.1f}" for each in found / unit]
                if options
                else [f"{1e3 * each:.0f} ms" for each in unit]
            )
            print(f"| {name} | {'yes' if interference else 'no'} | {' | '.join(cells)} |", flush=True)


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
