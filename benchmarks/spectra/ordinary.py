"""`fit_spectrum` on the shapes that users bring first: tall peaks, families, turn-ons and thresholds."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.outcomes import Outcome, print_warnings
from benchmarks.shared.processes import new_processes
from benchmarks.shared.tables import print_header

Shape = Callable[[np.ndarray], np.ndarray]
Rng = np.random.Generator
_STEPS = 24  # in each bin
_FWHM = 2.3548  # of a Gaussian, in sigmas


class Truth(NamedTuple):
    """A window, a background, and a row of mass, width and share of the background's events for each peak."""

    low: float
    high: float
    background: Shape
    peaks: tuple[tuple[float, float, float], ...] = ()
    sigma: float = 0.0
    is_told: bool = True  # whether the fit is given the resolution


def _between(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _window(rng: Rng) -> tuple[float, float]:
    low = 10 ** rng.uniform(0, 3)
    return low, low * rng.uniform(2, 5)


def _plain(rng: Rng, low: float, high: float) -> Shape:
    slope, power, gap, tilt = rng.uniform([0, 1, 0.5, -0.7], [3, 4, 2, 0.7])
    shape = [
        lambda t: np.exp(-slope * t),
        lambda t: np.maximum(t + gap, 0.1) ** -power,
        lambda t: 1 + tilt * (np.clip(t, -0.2, 1.2) - 0.5),
        lambda t: 1 + 0 * t,
    ][rng.integers(4)]
    return lambda x: shape((x - low) / (high - low))


def _line(rng: Rng, full: float) -> tuple[float, float]:
    """Return a width and a sigma of about that full width. A third have no sigma, and a third no width."""
    share = [1.0, 0.0, rng.uniform(0.2, 0.8)][rng.integers(3)]
    gamma = share * full
    return gamma, float(
        np.sqrt(max((full - 0.5346 * gamma) ** 2 - 0.2166 * gamma**2, 0)) / _FWHM * (share < 1)
    )


def dominant(
    rng: Rng, lengths: tuple[float, float] = (3, 12), shares: tuple[float, float] = (0.3, 100)
) -> Truth:
    """Return one peak with no interference, in a window of some `lengths` of its full width."""
    m = 10 ** rng.uniform(0, 3)
    length = m * _between(rng, 0.03, 0.7)
    gamma, sigma = _line(rng, length / _between(rng, *lengths))
    low = m - length * rng.uniform(0.3, 0.7)
    return Truth(
        low, low + length, _plain(rng, low, low + length), ((m, gamma, _between(rng, *shares)),), sigma
    )


def untold(rng: Rng) -> Truth:
    """Return a tall peak whose width is in part or wholly a resolution, of which the fit is not told."""
    while not (truth := dominant(rng)).sigma:
        pass
    return truth._replace(is_told=False)


def upsilons(rng: Rng) -> Truth:
    """Return three narrow states, as the Upsilons are seen in muon pairs."""
    low, high, first = rng.uniform(8, 9.1), rng.uniform(10.7, 12), _between(rng, 0.2, 3)
    peaks = tuple((m, 0.0, first * share) for m, share in ((9.46, 1), (10.023, 0.31), (10.355, 0.15)))
    return Truth(low, high, _plain(rng, low, high), peaks, rng.uniform(0.04, 0.11))


def turn_on(rng: Rng, step: Shape = special.ndtr, rises: tuple[float, float] = (0.03, 0.15)) -> Truth:
    """Return a power law behind a trigger's efficiency."""
    (low, high), power = _window(rng), rng.uniform(2, 6)
    middle, rise = low + (high - low) * rng.uniform(0, 0.2), (high - low) * rng.uniform(*rises)
    return Truth(low, high, lambda x: step((x - middle) / rise) * (x / low) ** -power)


def threshold(rng: Rng) -> Truth:
    """Return a power law above a threshold just below the window."""
    (low, high), power, wave = _window(rng), rng.uniform(1, 6), rng.choice([0.5, 1, 1.5])
    start = low - min((high - low) * _between(rng, 0.003, 0.1), low / 2)
    return Truth(low, high, lambda x: np.maximum(1 - (start / x) ** 2, 0) ** wave * (x / low) ** -power)


def end_point(rng: Rng) -> Truth:
    """Return ARGUS's shape, which falls to zero just above the window."""
    end, slope = 5.29 + _between(rng, 3e-4, 5e-3), rng.uniform(5, 60)

    def shape(x: np.ndarray) -> np.ndarray:
        left = np.maximum(1 - (x / end) ** 2, 0)
        return x * np.sqrt(left) * np.exp(-slope * left)

    return Truth(5.2, 5.29, shape)


def phase_space(rng: Rng) -> Truth:
    """Return a hump that nears zero at both ends, as in one mass of a three-body decay."""
    (low, high), (left, right), gap = _window(rng), rng.uniform(0.5, 1.5, 2), _between(rng, 0.01, 0.1)

    def shape(x: np.ndarray) -> np.ndarray:
        t = (x - low) / (high - low)
        return np.maximum(t + gap, 0) ** left * np.maximum(1 + gap - t, 0) ** right

    return Truth(low, high, shape)


def with_peak(rng: Rng, shape: Callable[[Rng], Truth]) -> Truth:
    """Return a clear narrow peak on some background."""
    truth = shape(rng)
    length = truth.high - truth.low
    gamma, sigma = _line(rng, length * rng.uniform(0.02, 0.07))
    peak = truth.low + length * rng.uniform(0.2, 0.8), gamma, _between(rng, 0.1, 1)
    return truth._replace(peaks=(peak,), sigma=sigma)


SHAPES: dict[str, Callable[[Rng], Truth]] = {
    "dominant peak": dominant,
    "the same in 12 to 40 widths": partial(dominant, lengths=(12, 40)),
    "the same with no background": partial(dominant, lengths=(3, 30), shares=(1e9, 1e9)),
    "the same, resolution not given": untold,
    "three Upsilons": upsilons,
    "turn-on": turn_on,
    "threshold": threshold,
    "end point": end_point,
    "phase space": phase_space,
    "logistic turn-on": partial(turn_on, step=special.expit, rises=(0.015, 0.08)),
    "peak on a turn-on": partial(with_peak, shape=turn_on),
    "peak above a threshold": partial(with_peak, shape=threshold),
}


def shares_in_bins(truth: Truth, edges: np.ndarray) -> np.ndarray:
    """Return each bin's share of the events, by sums on a fine grid."""
    bins, step = edges.size - 1, (edges[1] - edges[0]) / _STEPS
    margin = int(6 * truth.sigma / step) + 1
    x = edges[0] + step * (np.arange(-margin, bins * _STEPS + margin) + 0.5)

    def shares(density: np.ndarray) -> np.ndarray:
        counts = density[margin:-margin].reshape(bins, _STEPS).sum(axis=1)
        return counts / counts.sum()

    total = shares(truth.background(np.maximum(x, 1e-3 * edges[0])))
    for m, gamma, share in truth.peaks:
        line = (
            1 / ((x**2 - m**2) ** 2 + (m * gamma) ** 2)
            if gamma
            else np.exp(-(((x - m) / truth.sigma) ** 2) / 2)
        )
        if gamma and truth.sigma:
            line = ndimage.gaussian_filter1d(line, truth.sigma / step, truncate=5.9)
        total = total + share * shares(line)
    return total / total.sum()


def drawn(name: str, index: int, seed: int, *, as_points: bool = False) -> tuple[Truth, object]:
    """Return a truth, and a histogram of it or else 25 to 80 points that are good to 1% to 10% at the top."""
    rng = np.random.default_rng([seed, list(SHAPES).index(name), index])
    truth = SHAPES[name](rng)
    edges = np.linspace(
        truth.low, truth.high, 1 + (rng.integers(25, 81) if as_points else rng.integers(100, 151))
    )
    shares = shares_in_bins(truth, edges)
    if not as_points:
        return truth, (rng.poisson(shares * _between(rng, 2e3, 3e6)), edges)
    y = shares / shares.max()
    error = _between(rng, 0.01, 0.1) * np.sqrt(y + 0.02)
    return truth, f2f.Points((edges[1:] + edges[:-1]) / 2, rng.normal(y, error), error, widths=np.diff(edges))


def outcome(index: int, name: str, seed: int, as_points: bool) -> Outcome:
    """Draw one spectrum and fit it. A width that is zero or holds the resolution has no pull."""
    truth, data = drawn(name, index, seed, as_points=as_points)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)  # the result keeps them
        result = f2f.fit_spectrum(data, resolution=truth.sigma if truth.is_told else None)
    poles = np.reshape(
        [(m, gamma if gamma and truth.is_told else np.nan) for m, gamma, _ in truth.peaks], (-1, 2)
    )
    return Outcome.of(result, poles, time.process_time() - start)


def row(name: str, outcomes: list[Outcome]) -> str:
    """Return a row of the table. That a width is near zero is no doubt about the count."""
    is_right = np.array([each.found == each.count for each in outcomes])
    is_warned = np.array([any(not w.startswith("The width") for w in each.warnings) for each in outcomes])
    masses, widths = np.abs(np.concatenate([each.pulls for each in outcomes])).T
    shares = (
        is_right,
        ~is_right & ~is_warned,
        is_warned[is_right],
        np.array([not each.has_alternatives for each in outcomes]),
        masses < 1,
        widths[~np.isnan(widths)] < 1,
    )
    cells = " | ".join(f"{each.mean():.1%}" if each.size else "" for each in shares)
    return f"| {name} | {cells} | {np.median([each.seconds for each in outcomes]):.2f} |"


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_argument("shapes", nargs="*", help=f"by default all of: {', '.join(SHAPES)}")
    command_line.add_argument("--points", action="store_true", help="measured points in place of histograms")
    command_line.add_size("--spectra", "spectra of each shape", full=400, smallest=1)
    command_line.add_size("--workers", "processes that share the fits", full=2, smallest=1)
    command_line.add_argument("--seed", type=int, default=2028)
    options = command_line.read(arguments)
    print_header(
        "| shape | count right | wrong, unwarned | right, warned | no alternative | m covers | "
        "gamma covers | median seconds |"
    )
    all_outcomes = []
    with new_processes(options.workers) as pool:
        for name in options.shapes or SHAPES:
            job = partial(outcome, name=name, seed=options.seed, as_points=options.points)
            outcomes = list(pool.map(job, range(options.spectra), chunksize=5))
            print(row(name, outcomes), flush=True)
            all_outcomes += outcomes
    print_warnings(all_outcomes, 12)


if __name__ == "__main__":
    main()
