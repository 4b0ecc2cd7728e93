"""What a histogram was meant to be: its variances, points that stand for bins, and empty stretches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._math.digits import format_apart
from .._math.window import Window
from .densities import are_integers
from .forms import Histogram

_FEWEST_BINS = 8
_NO_NOISE = 1e-3  # of the stated errors; an expected spectrum has less, from rounding
_SMOOTH = 0.25  # higher differences of a structure shrink by more than this, and those of noise do not
_MEDIAN_PULL = 0.6745

_FEWEST_POINTS = 10
_SAMPLE = 100_000  # points that are enough to tell
_ALIKE, _CHANCE_OF_ALIKE = 1.5, 0.2  # two gaps between random events are within this factor so often
_BEYOND_CHANCE = 1e-5
_SLACK = 0.05  # of a bin; it forgives centres that were stored as float32

_MOST_GAPS = 5  # more are no vetoes, but values that were rounded
_BEYOND_ROUNDING = 4.0  # steps
_EVENTS_BESIDE = 30.0


def stated_variances(counts: np.ndarray, variances: np.ndarray | None) -> np.ndarray | None:
    """Return the variances, or None if all that they say is that the counts are Poisson's."""
    if variances is not None and not variances.any():  # zfit's to_hist() writes none as zeros
        return None
    if variances is None or (counts < 0).any():
        return None if variances is not None and _filled_once(counts, variances) else variances
    is_poisson = _equal(variances, counts) or are_errors(counts, variances) or _filled_once(counts, variances)
    return None if is_poisson else variances


def are_errors(counts: np.ndarray, variances: np.ndarray) -> bool:
    """Tell the work of zfit's ``variances=True``, which means Poisson's but stores their square roots."""
    return bool((counts >= 0).all()) and _equal(variances, np.sqrt(counts)) and not _equal(variances, counts)


def check_counts(counts: np.ndarray, edges: np.ndarray, name: str) -> Iterator[str]:
    """Yield a warning about counts that have no variances, and do not look like Poisson's."""
    if counts.size < _FEWEST_BINS:
        return
    if are_integers(counts):
        factor = _common_factor(counts)
        if factor > 1:
            yield (
                f"The counts of {name} are all multiples of {factor} and come with no variances. If they "
                "were scaled, the errors are wrong: pass a histogram that stores the sums of squared weights."
            )
    elif math.isclose(counts @ np.diff(edges), 1, rel_tol=1e-6) or math.isclose(
        counts.sum(), 1, rel_tol=1e-6
    ):
        yield (
            f"The histogram {name} is normalised to 1, so the errors are wrong. Pass the counts themselves, "
            "without density=True."
        )
    elif has_noise(counts, edges):
        yield (
            f"The counts of {name} are not whole numbers and come with no variances. They were taken as "
            "Poisson counts, so the errors are wrong if they are sums of weights."
        )


def has_noise(counts: np.ndarray, edges: np.ndarray) -> bool:
    """Tell whether counts scatter from bin to bin, as expected counts do not. A few bins cannot show that."""
    return counts.size >= _FEWEST_BINS and bool(_noise(counts, counts, edges)[0])


def check_unweighted(counts: np.ndarray, edges: np.ndarray, name: str) -> Iterator[str]:
    """Refuse a histogram whose variances are lost, unless it holds plain counts, as a sum of histograms does.

    Weights that are whole numbers, such as prescales, show only in the scatter, which gives a warning.
    """
    advice = "Fill it with Weight storage."
    if not are_integers(counts) or _common_factor(counts) > 1:
        raise ValueError(f"{name} was weighted or scaled but kept no variances. {advice}")
    scatter = _scatter_over_errors(counts, counts, edges)
    if scatter > 1:
        yield (
            f"{name} kept no variances, and scatters by {scatter:.2g} times Poisson's errors. If its events "
            f"were weighted, the errors are wrong. {advice}"
        )


def check_variances(counts: np.ndarray, variances: np.ndarray, edges: np.ndarray, name: str) -> Iterator[str]:
    """Yield a warning about variances that the counts contradict."""
    advice = "so the errors are wrong. Each must be its bin's sum of squared weights."
    if n_certain := int(((variances == 0) & (np.abs(counts) > 1e-9 * counts.max())).sum()):
        yield f"The variances of {name} are zero in {n_certain} bins that are not empty, {advice}"
        return
    if counts.size < _FEWEST_BINS:
        return
    roots = np.sqrt(np.abs(counts))
    if np.ptp(roots) > 1e-4 * roots.max() and _equal(variances, roots * variances.sum() / roots.sum()):
        yield f"The variances of {name} grow as the square root of its counts, as errors would, {advice}"
        return
    scatter = _scatter_over_errors(counts, variances, edges)
    if scatter != 1:
        yield f"The counts of {name} scatter by {scatter:.2g} times what its variances say, {advice}"


def _scatter_over_errors(counts: np.ndarray, variances: np.ndarray, edges: np.ndarray) -> float:
    """Return the scatter from bin to bin in units of the errors, or 1 unless it clearly differs from that."""
    if counts.size < _FEWEST_BINS:
        return 1.0
    noise, n_places = _noise(counts, variances, edges, even_only=True)
    is_clear = noise and abs(math.log(noise)) > math.log(1.3) + 8 / math.sqrt(n_places)
    return noise if is_clear else 1.0


def _common_factor(counts: np.ndarray) -> int:
    """Return the number that all counts are multiples of, or 1 if chance could explain that."""
    whole = np.rint(counts)
    factor = int(np.gcd.reduce(whole.astype(np.int64))) if whole.max() < 2**53 else 1
    # So many different counts share a factor by chance once in a million times.
    n_different = np.unique(whole[whole > 0]).size
    return factor if (n_different - 1) * math.log2(factor) > 20 else 1


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((np.abs(one - other) <= 1e-6 * np.abs(other)).all())


def _filled_once(counts: np.ndarray, variances: np.ndarray) -> bool:
    """Tell whether each bin was filled with its count as one weight. Real events would share some bins."""
    filled = np.count_nonzero(counts)
    return bool(filled**2 > 20 * counts.size and np.ptp(counts[counts != 0]) and _equal(variances, counts**2))


def _noise(
    counts: np.ndarray, variances: np.ndarray, edges: np.ndarray, *, even_only: bool = False
) -> tuple[float, int]:
    """Return the scatter from bin to bin in units of the errors, and at how many places it was seen.

    It is zero for a smooth spectrum. Where the bins' widths jump, a slope looks like scatter too.
    """
    widths, found = np.diff(edges), []
    jumps = np.pad(np.abs(np.diff(np.log(widths), 2)) > 1e-3, 1) & even_only
    for order in (4, min(8, counts.size - 2)):
        stencil = special.binom(order, np.arange(order + 1)) ** 2
        spread = np.sqrt(np.convolve(variances / widths**2, stencil, "valid"))
        kept = (spread > 0) & (np.convolve(jumps, stencil, "valid") == 0)
        if not kept.any():
            return 0.0, 0
        pulls = np.abs(np.diff(counts / widths, order))[kept] / spread[kept]
        found.append(np.median(pulls) / _MEDIAN_PULL)
    is_noise = found[1] > _SMOOTH * found[0] and np.quantile(pulls, 0.2) > _NO_NOISE
    return float(found[1]) if is_noise else 0.0, pulls.size


def are_bin_centres(x: np.ndarray, weights: np.ndarray | None) -> bool:
    """Tell whether weighted points are spaced too regularly to be events, in whatever order they come."""
    if weights is None or x.size != weights.size or x.size < _FEWEST_POINTS:
        return False
    steps = np.diff(np.sort(x[:_SAMPLE]))
    if not steps.all():
        return False
    multiples = _multiples(steps)
    # Events on a grid that they fill so well would share some of its places.
    if multiples is not None and steps.size**2 / multiples.sum() > -2 * np.log(_BEYOND_CHANCE):
        return True
    alike = np.abs(np.diff(np.log(steps))) < np.log(_ALIKE)
    if alike.mean() < 1.5 * _CHANCE_OF_ALIKE:
        return False
    if special.bdtrc(alike.sum() - 1, alike.size, _CHANCE_OF_ALIKE) > _BEYOND_CHANCE:
        return False
    # Equal weights at a distribution's quantiles are events all the same.
    return _is_one_grid(steps) or bool(np.ptp(weights))


def as_bins(x: np.ndarray, weights: np.ndarray, window: Window, name: str) -> tuple[np.ndarray, ...] | None:
    """Return the counts and edges behind such points, or None if no bins that fill the window fit them."""
    order = np.argsort(x)
    centres, counts = x[order], weights[order]
    steps = np.diff(centres)
    if _is_one_grid(steps):
        ratio = (steps[-1] / steps[0]) ** (1 / (steps.size - 1))
        beyond = np.concatenate([[centres[0] - steps[0] / ratio], centres, [centres[-1] + steps[-1] * ratio]])
        edges = beyond[:-1] + np.diff(beyond) / (1 + ratio)
        if (np.abs(edges[[0, -1]] - window) > _SLACK * steps[[0, -1]]).any():
            low, high = format_apart(edges[0], edges[-1])
            raise ValueError(
                f"{name} holds weighted points on a grid, which seem to be bins from {low} to {high} and do "
                "not fill the window. Pass (counts, edges), or a histogram."
            )
    else:
        # Each edge mirrors the one before it in the centre between them.
        signs = (-1.0) ** np.arange(centres.size)
        edges = window.low + np.append(0, 2 * signs * np.cumsum(signs * (centres - window.low)))
        if np.diff(edges).min() < _SLACK * steps.min() or abs(edges[-1] - window.high) > _SLACK * steps.min():
            return _with_empty_bins(centres, counts, window)
    return counts, np.array([window.low, *edges[1:-1], window.high])


def _with_empty_bins(
    centres: np.ndarray, counts: np.ndarray, window: Window
) -> tuple[np.ndarray, ...] | None:
    """Return even bins of which only the filled ones were given, if that is what the centres are."""
    if (multiples := _multiples(np.diff(centres))) is None:
        return None
    width = np.ptp(centres) / multiples.sum()
    places, size = (centres - window.low) / width - 0.5, window.length / width
    if not _are_whole(np.append(places, size)):
        return None
    n_bins = round(size)
    return np.bincount(np.rint(places).astype(int), counts, n_bins), np.linspace(*window, n_bins + 1)


def _is_one_grid(steps: np.ndarray) -> bool:
    """Tell whether steps are all equal, or grow by one factor."""
    logarithms = np.log(steps)
    return bool(np.abs(logarithms - np.linspace(logarithms[0], logarithms[-1], steps.size)).max() < _SLACK)


def _multiples(steps: np.ndarray) -> np.ndarray | None:
    """Return steps in units of the shortest, if all are whole numbers of it."""
    multiples = steps / np.median(steps[steps < 1.5 * steps.min()])
    return np.rint(multiples) if _are_whole(multiples) else None


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.abs(numbers - np.rint(numbers)).max() < _SLACK)


class EmptyStretches(NamedTuple):
    """The ends of empty stretches: between well-filled ones, and between one and an edge.

    If there are as many as rounding leaves, `n_rounded` counts them, `step` is their width, and only those
    are listed that are far wider.
    """

    gaps: Any = ()
    at_edges: Any = ()
    n_rounded: int = 0
    step: float = 0.0


def empty_stretches(histogram: Histogram) -> EmptyStretches:
    """Return those that chance does not explain."""
    if histogram.variances.all():
        return EmptyStretches()
    if histogram.excluded:
        return _beside_exclusions(histogram)
    empty = np.diff(np.pad(histogram.variances == 0, 1).astype(int))
    low, high = histogram.edges[empty == 1], histogram.edges[empty == -1]
    filled_below = _is_well_filled(histogram, 2 * low - high, low)
    filled_above = _is_well_filled(histogram, high, 2 * high - low)
    at_edge = (low == histogram.window.low) & filled_above | (high == histogram.window.high) & filled_below
    stretches = np.transpose([low, high])
    gaps = stretches[filled_below & filled_above]
    if len(gaps) <= _MOST_GAPS:
        return EmptyStretches(gaps, stretches[at_edge])
    step = float(np.median(np.diff(gaps)) + np.diff(histogram.edges).min())
    wide = high - low > _BEYOND_ROUNDING * step
    return EmptyStretches(
        stretches[filled_below & filled_above & wide], stretches[at_edge & wide], len(gaps), step
    )


def has_gaps(histogram: Histogram | None) -> bool:
    """Tell whether a stretch of the window is emptier than chance explains. Points have no histogram."""
    if histogram is None:
        return False
    stretches = empty_stretches(histogram)
    return len(stretches.gaps) + len(stretches.at_edges) > 0


def _beside_exclusions(histogram: Histogram) -> EmptyStretches:
    """Return those of the histogram in which the kept bins have closed ranks."""
    kept = histogram.shares == 1
    low, high = histogram.edges[:-1][kept], histogram.edges[1:][kept]
    closed = np.append(0, np.cumsum(high - low))
    if not kept.any():
        return EmptyStretches()
    found = empty_stretches(Histogram(histogram.counts[kept], histogram.variances[kept], closed))

    def opened(ends: Any) -> np.ndarray:
        first, last = np.searchsorted(closed, np.reshape(ends, (-1, 2))).T
        return np.transpose([low[first], high[last - 1]])

    return found._replace(gaps=opened(found.gaps), at_edges=opened(found.at_edges))


def _is_well_filled(histogram: Histogram, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    total, variance = (
        np.diff(np.interp([low, high], histogram.edges, np.append(0, np.cumsum(each))), axis=0)[0]
        for each in (histogram.counts, histogram.variances)
    )
    return total > np.sqrt(_EVENTS_BESIDE * np.abs(variance)) + 1e-9 * histogram.total
