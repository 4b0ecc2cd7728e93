"""Weighted nodes that stand in for the events in a sum of a smooth function, such as a log-density.

The window is cut into cells. Eight nodes in a cell match its events' moments up to the seventh, so the sum
is exact for such a polynomial. A sparse cell keeps its events. Positions here are in bins of the summary.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .._math.arrays import blocks
from .._math.bases import NODES_PER_CELL, UNIT_NODES
from .forms import EVENTS_AT_ONCE, SUMMARY_BINS, Events, positions_in

_FIRST_CELLS = 64
_SPARSE = 2 * NODES_PER_CELL  # events
_FINEST_SUMMARISED = 8  # bins; a narrower cell needs the events themselves
_NARROWEST = 2.0**-36  # bins; rounding takes over from here
_ALL_FETCHED_BELOW = 3 * SUMMARY_BINS  # events
_LUMPY = 6.0  # standard deviations of a higher moment
_TOLERANCE = 2e-4  # in the negative log-likelihood
_TOLERANCE_PER_RISE = 1e-4  # far above the minimum, less accuracy will do

_VALUES_TO_LEGENDRE = np.linalg.inv(legendre.legvander(UNIT_NODES, NODES_PER_CELL - 1))
_POWERS_TO_LEGENDRE = np.transpose(
    [np.pad(legendre.leg2poly(row), (0, int(row[::-1].argmax()))) for row in np.eye(NODES_PER_CELL + 2)]
)


def refine_until_precise(samples: Sequence[Any], evaluate: Callable[[], tuple[Any, Sequence[Any]]]) -> Any:
    """Evaluate until no sample adds nodes. `evaluate` gives its outcome, then each `refine`'s arguments."""
    while True:
        outcome, seen = evaluate()
        if not sum(sample.refine(*arguments) for sample, arguments in zip(samples, seen, strict=True)):
            return outcome


class Nodes:
    """`x` and `weights` replace the events, and `squares` their squared weights. They grow on `refine`."""

    def __init__(self, events: Events) -> None:
        self._events, self._lowest = events, np.inf
        self._edges = np.linspace(0.0, SUMMARY_BINS, _FIRST_CELLS + 1)
        self._fetched = np.zeros(SUMMARY_BINS, bool)
        # Rows: position, weight, squared weight, number of events, and x itself once it has been fetched.
        if events.x.size < _ALL_FETCHED_BELOW:
            self._points, self._fetched = self._events_at(slice(None)), ~self._fetched
        else:
            self._points = events.summary.points()[[0, 1, 2, 3, 0]]
        self._build()
        # Where the events themselves are lumpy, a model that fits them is too.
        while self._split(self._is_lumpy & (self._widths > _FINEST_SUMMARISED)):
            pass

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: Any) -> bool:
        """Add nodes if `nll`, found from `log_density` at `x`, may be wrong. Tell whether they changed.

        Both may have a row for each of several models. Each row of `features` is the centre and the scale
        of a structure that might hide between nodes.
        """
        nll = np.atleast_1d(nll)
        finite = np.isfinite(nll)
        if not (self._cells.size and finite.any()):
            return False
        nll = nll[finite]
        in_cells = np.atleast_2d(log_density)[finite, : self._cells.size * NODES_PER_CELL]
        # The two highest terms that the nodes can see bound the next, which they miss.
        highest = np.abs(in_cells.reshape(-1, NODES_PER_CELL) @ _VALUES_TO_LEGENDRE[-2:].T)
        errors = (highest[:, 0] + highest[:, 1]).reshape(nll.size, -1) * self._exposure
        errors /= _TOLERANCE + _TOLERANCE_PER_RISE * np.maximum(nll - self._lowest, 0.0)[:, None]
        errors = errors[(errors * errors).sum(axis=1) > 1]
        coarse = (errors >= np.minimum(1 / 8, errors.max(axis=1, keepdims=True))).any(axis=0)
        distances = np.maximum(features[:, 1:], np.abs(self._in_x(self._centres) - features[:, :1]))
        nearest = distances.min(axis=0, initial=np.inf)
        coarse |= self._widths * self._events.window.length / SUMMARY_BINS > 2 * nearest
        if self._split(coarse):
            return True
        self._lowest = min(self._lowest, nll.min())
        return False

    def _in_x(self, positions: np.ndarray) -> np.ndarray:
        return self._events.window.low + positions * (self._events.window.length / SUMMARY_BINS)

    def _split(self, chosen: np.ndarray) -> bool:
        if chosen.any():
            self._edges = np.union1d(self._edges, self._centres[chosen])
            self._build()
        return bool(chosen.any())

    def _fetch(self, cells: np.ndarray) -> None:
        """Replace the summary by the events themselves in the bins that some cells overlap."""
        events = self._events
        if self._fetched.all() or not cells.any():
            return
        bins = self._bins_of(cells) & ~self._fetched & (events.summary.counts > 0)
        if not bins.any():
            return
        found = [
            block.start + np.flatnonzero(bins[positions_in(events.x[block], events.window).astype(np.intp)])
            for block in blocks(events.x.size, EVENTS_AT_ONCE)
        ]
        points = np.hstack(
            [self._points[:, ~bins[self._points[0].astype(np.intp)]], self._events_at(np.concatenate(found))]
        )
        self._points, self._fetched = points[:, np.argsort(points[0], kind="stable")], self._fetched | bins

    def _events_at(self, chosen: Any) -> np.ndarray:
        """Return some events as points, in order. Equal events become one."""
        events = self._events
        if events.weights is None:
            x, weights = np.unique(events.x[chosen], return_counts=True)
            squares = weights
        else:
            x, index = np.unique(events.x[chosen], return_inverse=True)
            weights, squares = (np.bincount(index, events.weights[chosen] ** power) for power in (1, 2))
        return np.stack([positions_in(x, events.window), weights, squares, np.ones(x.size), x])

    def _bins_of(self, cells: np.ndarray) -> np.ndarray:
        """Return a mask of the summary's bins that the chosen cells overlap."""
        first = np.floor(self._edges[:-1][cells])
        last = np.ceil(self._edges[1:][cells])
        opened, closed = (
            np.bincount(each.astype(np.intp), minlength=SUMMARY_BINS + 1) for each in (first, last)
        )
        return np.cumsum(opened - closed)[:-1] > 0

    def _build(self) -> None:
        widths = np.diff(self._edges)
        self._fetch(widths < _FINEST_SUMMARISED)
        events = np.append(0, np.cumsum(self._points[3]))[np.searchsorted(self._points[0], self._edges)]
        dense = (np.diff(events) > _SPARSE + 0.01) & (widths > _NARROWEST)
        self._fetch(~dense)
        sizes = np.diff(np.searchsorted(self._points[0], self._edges))
        dense &= sizes > 0
        self._cells, self._widths = np.flatnonzero(dense), widths[dense]
        self._centres = self._edges[:-1][dense] + self._widths / 2

        is_packed, sizes = np.repeat(dense, sizes), sizes[dense]
        packed = np.compress(is_packed, self._points[:3], axis=1)
        kept = np.compress(~is_packed, self._points, axis=1)
        t = (packed[0] - np.repeat(self._centres, sizes)) * np.repeat(2 / self._widths, sizes)
        moments = _moments(t, packed[1], sizes)
        squared = moments if self._events.weights is None else _moments(t, packed[2], sizes)
        missed = np.abs(moments[:, NODES_PER_CELL:]).sum(axis=1)
        noise = np.sqrt(np.abs(squared[:, 0])) / 2
        self._is_lumpy = missed > _LUMPY * noise
        self._exposure = (missed + noise / 2) / self._events.event_weight

        nodes = self._in_x(self._centres[:, None] + self._widths[:, None] / 2 * UNIT_NODES)
        self.x = np.append(nodes, kept[4])
        self.weights = np.append(moments[:, :NODES_PER_CELL] @ _VALUES_TO_LEGENDRE, kept[1])
        self.squares = np.append(squared[:, :NODES_PER_CELL] @ _VALUES_TO_LEGENDRE, kept[2])


def _moments(t: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the weighted sums of Legendre polynomials, with a row for each run of points."""
    powers, terms, starts = [], weights.copy(), np.cumsum(sizes) - sizes
    for _ in _POWERS_TO_LEGENDRE:
        powers.append(np.add.reduceat(terms, starts) if sizes.size else terms)
        terms *= t
    return np.transpose(powers) @ _POWERS_TO_LEGENDRE
