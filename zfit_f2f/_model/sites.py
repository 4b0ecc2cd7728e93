"""Where a channel is predicted: in bins, at points, or both."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

NOWHERE = np.zeros(0)
_FINE = 4  # cells in each cell of the mesh, from which half the nodes will do


@cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (1 + nodes) / 2, weights / 2


def for_batch(x: np.ndarray, count: int) -> np.ndarray:
    """Return places for a batch that has been repeated, unless one row serves all fits."""
    return x if len(x) in (1, count) else np.tile(x, (count // len(x), 1))


class Sites:
    """The bins between `edges`, followed by the points `x`, which have one row or one for each fit.

    A smooth function is evaluated at `nodes`: `order` of them in each cell that `mesh` and `breaks` cut the
    bins into, and then the points. The cells cover all of the mesh, even if the bins do not.
    """

    def __init__(
        self, edges: np.ndarray, x: np.ndarray, mesh: np.ndarray, order: int, breaks: np.ndarray = NOWHERE
    ) -> None:
        self._gains: Any = None
        self.edges, self.x = edges, np.atleast_2d(x)
        self.nodes, self.weights, self.n_bins = self.x, NOWHERE, max(edges.size - 1, 0)
        self.size = self.n_bins + self.x.shape[1]
        if not edges.size:
            return
        is_finer = _FINE * (edges[1:] - edges[:-1]).max(initial=0) <= (mesh[1:] - mesh[:-1]).min()
        is_whole = edges[0] <= mesh[0] and edges[-1] >= mesh[-1]
        cells = edges
        if breaks.size or not (is_finer and is_whole):
            cells = np.union1d(edges, np.append(mesh, breaks))
        widths = cells[1:] - cells[:-1]
        places, weights = _rule(order // 2 if _FINE * widths.max() <= mesh[1] - mesh[0] else order)
        self._order, self._starts = places.size, None if cells is edges else np.searchsorted(cells, edges)
        self.weights = (weights[:, None] * widths).ravel()
        self.nodes = np.append(cells[:-1] + places[:, None] * widths, self.x[0])[None]

    def times(self, function: Callable[[np.ndarray], np.ndarray] | None) -> Sites:
        """Return sites that multiply all that they collect by a function."""
        if function is None:
            return self
        other = copy.copy(self)
        other._gains = function(self.nodes)[:, None] if len(self.nodes) > 1 else function(self.nodes[0])
        return other

    def collect(self, at_nodes: np.ndarray) -> np.ndarray:
        """Return functions' integrals over the bins, and their values at the points, along the last axis."""
        if self._gains is not None:
            at_nodes = at_nodes * self._gains
        if not self.n_bins:
            return at_nodes
        terms = at_nodes[..., : self.weights.size] * self.weights
        bins = terms.reshape(*terms.shape[:-1], self._order, terms.shape[-1] // self._order).sum(axis=-2)
        if self._starts is not None:
            bins = np.add.reduceat(bins[..., : self._starts[-1]], self._starts[:-1], axis=-1)
        return np.concatenate([bins, at_nodes[..., self.weights.size :]], axis=-1) if self.x.size else bins
