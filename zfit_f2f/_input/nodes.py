"""Weighted nodes that stand in for the events in a sum of a smooth function, such as a log-density.

The window is cut into cells. Eight nodes in a cell match its events' moments up to the seventh, so the sum
is exact for such a polynomial. A sparse cell keeps its events. Positions here are in bins of the summary.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from .._series.piecewise import NODES_PER_CELL, UNIT_NODES
from .data import Events
from .summary import SUMMARY_BINS, blocks, positions_in

_FIRST_CELLS = 64
_SPARSE = 2 * NODES_PER_CELL  # events
_FINEST_SUMMARISED = 8  # bins; a narrower cell needs the events themselves
_NARROWEST = 2.0**-36  # bins; rounding takes over from here
_ALL_FETCHED_BELOW = 3 * SUMMARY_BINS  # events
_LUMPY = 6.0  # standard deviations of a higher moment
_TOLERANCE = 2e-4  # in the negative log-likelihood
_TOLERANCE_PER_RISE = 1e-4  # far above the minimum, less accuracy will do

_VALUES_TO_LEGENDRE = np.linalg.inv(legendre.legvander(UNIT_NODES, NODES_PER_CELL - 1))


class Nodes:
    """`x` and `weights` replace the events, and `squares` their squared weights. They grow on `refine`."""

    def __init__(self, events: Events) -> None:
        self._events, self._lowest = events, np.inf
        self._edges = np.linspace(0.0, SUMMARY_BINS, _FIRST_CELLS + 1)
        self._fetched = np.zeros(SUMMARY_BINS, bool)
        summary = events.summary
        shares = np.broadcast_to(summary.counts[:, None] / 3, summary.weights.shape)
        # Rows: position, weight, squared weight, number of events, and x itself once it has been fetched.
        columns = summary.positions, summary.weights, summary.squares, shares, summary.positions
        self._points = np.stack(columns)[:, summary.counts > 0].reshape(len(columns), -1)
        if events.x.size < _ALL_FETCHED_BELOW:
            self._fetch(~self._fetched)
        self._build()
        # Where the events themselves are lumpy, a model that fits them is too.
        while self._split(self._is_lumpy & (self._widths > _FINEST_SUMMARISED)):
            pass

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: float) -> bool:
        """Add nodes if `nll`, found from `log_density` at `x`, may be wrong. Tell whether they changed.

        Each row of `features` is the centre and the scale of a structure that might hide between nodes.
        """
        if not (self._cells.size and np.isfinite(nll)):
            return False
        in_cells = log_density[: self._cells.size * NODES_PER_CELL].reshape(-1, NODES_PER_CELL)
        # The two highest terms that the nodes can see bound the next, which they miss.
        errors = np.abs(in_cells @ _VALUES_TO_LEGENDRE[-2:].T).sum(axis=1) * self._exposure
        tolerance = _TOLERANCE + _TOLERANCE_PER_RISE * max(nll - self._lowest, 0.0)
        coarse = np.zeros(errors.size, bool)
        if errors @ errors > tolerance**2:
            coarse = errors >= min(tolerance / 8, errors.max())
        centres, widths = self._in_x(self._centres), self._widths * self._events.window.length / SUMMARY_BINS
        for centre, scale in features:
            coarse |= widths > 2 * np.maximum(scale, np.abs(centres - centre))
        if self._split(coarse):
            return True
        self._lowest = min(self._lowest, nll)
        return False

    def _in_x(self, positions: np.ndarray) -> np.ndarray:
        return self._events.window.low + positions * (self._events.window.length / SUMMARY_BINS)

    def _split(self, chosen: np.ndarray) -> bool:
        if chosen.any():
            self._edges = np.union1d(self._edges, self._centres[chosen])
            self._build()
        return bool(chosen.any())

    def _fetch(self, bins: np.ndarray) -> None:
        """Replace the summary by the events themselves in some bins. Equal events become one point."""
        events = self._events
        bins = bins & ~self._fetched & (events.summary.counts > 0)
        if not bins.any():
            return
        found = [
            block.start + np.flatnonzero(bins[positions_in(events.x[block], events.window).astype(np.intp)])
            for block in blocks(events.x.size)
        ]
        chosen = np.concatenate(found)
        if events.weights is None:
            x, weights = np.unique(events.x[chosen], return_counts=True)
            squares = weights
        else:
            x, index = np.unique(events.x[chosen], return_inverse=True)
            weights, squares = (np.bincount(index, events.weights[chosen] ** power) for power in (1, 2))
        new = np.stack([positions_in(x, events.window), weights, squares, np.ones(x.size), x])
        points = np.hstack([self._points[:, ~bins[self._points[0].astype(np.intp)]], new])
        self._points, self._fetched = points[:, np.argsort(points[0], kind="stable")], self._fetched | bins

    def _bins_of(self, cells: np.ndarray) -> np.ndarray:
        """Return a mask of the summary's bins that the chosen cells overlap."""
        first, last = np.floor(self._edges[:-1][cells]), np.ceil(self._edges[1:][cells])
        opened, closed = (
            np.bincount(each.astype(np.intp), minlength=SUMMARY_BINS + 1) for each in (first, last)
        )
        return np.cumsum(opened - closed)[:-1] > 0

    def _cell_of_points(self) -> np.ndarray:
        starts = np.searchsorted(self._points[0], self._edges)
        return np.repeat(np.arange(starts.size - 1), np.diff(starts))

    def _build(self) -> None:
        widths = np.diff(self._edges)
        self._fetch(self._bins_of(widths < _FINEST_SUMMARISED))
        dense = (np.bincount(self._cell_of_points(), self._points[3], widths.size) > _SPARSE) & (
            widths > _NARROWEST
        )
        self._fetch(self._bins_of(~dense))
        cell = self._cell_of_points()
        dense &= np.bincount(cell, minlength=widths.size) > 0
        self._cells, self._widths = np.flatnonzero(dense), widths[dense]
        self._centres = self._edges[:-1][dense] + self._widths / 2

        packed, kept = self._points[:3, dense[cell]], self._points[:, ~dense[cell]]
        cell = cell[dense[cell]]
        t = 2 * (packed[0] - self._edges[cell]) / widths[cell] - 1
        polynomials, starts = legendre.legvander(t, NODES_PER_CELL + 1).T, np.searchsorted(cell, self._cells)
        moments, squared = (
            np.add.reduceat(polynomials * row, starts, axis=1).T if starts.size else polynomials.T
            for row in packed[1:]
        )
        missed, noise = np.abs(moments[:, NODES_PER_CELL:]).sum(axis=1), np.sqrt(np.abs(squared[:, 0])) / 2
        self._is_lumpy = missed > _LUMPY * noise
        self._exposure = (missed + noise / 2) / self._events.event_weight

        nodes = self._in_x(self._centres[:, None] + self._widths[:, None] / 2 * UNIT_NODES)
        self.x = np.append(nodes, kept[4])
        self.weights = np.append(moments[:, :NODES_PER_CELL] @ _VALUES_TO_LEGENDRE, kept[1])
        self.squares = np.append(squared[:, :NODES_PER_CELL] @ _VALUES_TO_LEGENDRE, kept[2])
