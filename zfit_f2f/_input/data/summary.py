"""One pass over the events, after which nothing needs to visit them all again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import blocks
from ..._series.curve import Window

SUMMARY_BINS = 8192
EVENTS_AT_ONCE = 2**15  # events at a time, which stay in the processor's cache
_ORDERS = 3
_NODES = np.polynomial.legendre.leggauss(_ORDERS)[0] / 2 + 0.5
_MOMENTS_TO_WEIGHTS = np.linalg.inv(np.vander(_NODES, increasing=True))


class EventSummary(NamedTuple):
    """The events in each of many even bins, and the first moments of their weights there.

    `moments` has the axes: the weights and, if there are any, their squares; the order; the bin.
    """

    counts: np.ndarray
    moments: np.ndarray

    def points(self) -> np.ndarray:
        """Return three points in each filled bin, which match its events in total, mean and spread.

        The rows are their position in bins, their weight, their squared weight and their share of the events.
        """
        filled = np.flatnonzero(self.counts)
        weights = self.moments[..., filled].transpose(0, 2, 1) @ _MOMENTS_TO_WEIGHTS
        shares = np.repeat(self.counts[filled] / _ORDERS, _ORDERS)
        return np.stack([(filled[:, None] + _NODES).ravel(), weights[0].ravel(), weights[-1].ravel(), shares])


def positions_in(x: np.ndarray, window: Window) -> np.ndarray:
    """Return where events are, in bins from the window's lower edge. The upper edge is in the last bin."""
    positions = x - window.low
    positions *= SUMMARY_BINS / window.length
    return np.minimum(positions, np.nextafter(SUMMARY_BINS, 0), out=positions)


def summarise(x: np.ndarray, weights: np.ndarray | None, window: Window) -> EventSummary:
    """Return the summary of events that lie in the window."""
    counts = np.zeros(SUMMARY_BINS)
    moments = np.zeros((1 if weights is None else 2, _ORDERS, SUMMARY_BINS))
    for block in blocks(x.size, EVENTS_AT_ONCE):
        offset = positions_in(x[block], window)
        index = offset.astype(np.intp)
        offset -= index
        counts += np.bincount(index, minlength=SUMMARY_BINS)
        if weights is None:
            moments[0, 1] += np.bincount(index, offset, SUMMARY_BINS)
            moments[0, 2] += np.bincount(index, offset * offset, SUMMARY_BINS)
            continue
        for sums, factor in zip(moments, (weights[block], weights[block] ** 2), strict=True):
            for order in range(_ORDERS):
                sums[order] += np.bincount(index, factor * offset**order, SUMMARY_BINS)
    if weights is None:
        moments[0, 0] = counts
    return EventSummary(counts, moments)
