"""Finding the empty stretches of a histogram that chance does not explain."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .forms import Histogram

_MOST_GAPS = 5  # more are no vetoes, but values that were rounded
_BEYOND_ROUNDING = 4.0  # steps
_EVENTS_BESIDE = 30.0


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
