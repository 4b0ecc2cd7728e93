"""Where a channel's model is predicted, and the quadrature that integrates it over bins.

A likelihood needs the model's integral over some bins, its density at some points, or both. Together these
are the *sites*: first the bins, and then the points. A smooth function g is taken to the sites in two steps::

    at_sites = sites.collect(g(sites.nodes))

The *nodes* are the quadrature points of the bins, followed by the points themselves. The bins are cut into
*cells*, on which g is nearly a polynomial, and each cell is integrated by the Gauss-Legendre rule::

    integral over a bin = sum over its cells of  width * sum_i w_i g(start + t_i width)

The t_i and w_i are the rule's nodes and weights on the range from 0 to 1. A resonance is too sharp for this.
Its integrals come from its antiderivative at the bins' `edges`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache

import numpy as np

NOWHERE = np.zeros(0)  # as `edges` it means no bins, and as `x` no points
_FINE = 4  # cells this many times narrower than those of the mesh and the breaks need only half the nodes


@cache
def _gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `order` nodes and weights of the Gauss-Legendre rule on the range from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (1 + nodes) / 2, weights / 2


def for_batch(x: np.ndarray, count: int) -> np.ndarray:
    """Return `x`, which is (1 or fits, places), with rows that suit a batch of `count` fits.

    A batch may hold several copies of its fits, one after the other, for finite differences. Each copy then
    needs the rows again. A single row broadcasts to any batch.
    """
    if len(x) in (1, count):
        return x
    return np.tile(x, (count // len(x), 1))


class Sites:
    """The bins between `edges`, followed by the points `x`.

    Parameters
    ----------
    edges
        The rising edges of the bins, or `NOWHERE`.
    x
        The points, as (points,). If there are no bins, each fit of a batch may have its own: (fits, points).
    mesh
        The edges of cells that are fine enough for the functions to be integrated. The quadrature covers all
        of the mesh even if the bins do not, so that a function can be normalised with the same nodes.
    order
        The number of nodes in a cell of the mesh.
    breaks
        Further places, in rising order, at which a cell must end, such as a threshold.

    Attributes
    ----------
    nodes
        (1 or fits, nodes). The first node of every cell, then the second of every cell, and so on. The points
        come last.
    weights
        The quadrature's weight for each node but the points.
    size
        The number of sites: `n_bins` plus the number of points.
    """

    def __init__(
        self, edges: np.ndarray, x: np.ndarray, mesh: np.ndarray, order: int, breaks: np.ndarray = NOWHERE
    ) -> None:
        self.edges = edges
        self.x = np.atleast_2d(x)
        self.n_bins = max(edges.size - 1, 0)
        self.size = self.n_bins + self.x.shape[1]
        self.nodes = self.x
        self.weights = NOWHERE
        self._multiplier: np.ndarray | None = None  # at the nodes; see `times`
        if not edges.size:
            return

        cell_edges = _cell_edges(edges, mesh, breaks)
        # Where each edge of a bin stands among those of the cells, or None if the bins are the cells.
        self._bin_starts = None if cell_edges is edges else np.searchsorted(cell_edges, edges)
        widths = cell_edges[1:] - cell_edges[:-1]
        narrowest_needed = np.diff(breaks).min(initial=mesh[1] - mesh[0])
        are_cells_fine = _FINE * widths.max() <= narrowest_needed
        self._nodes_per_cell = order // 2 if are_cells_fine else order

        unit_nodes, unit_weights = _gauss_legendre(self._nodes_per_cell)
        cell_nodes = cell_edges[:-1] + unit_nodes[:, None] * widths  # (nodes per cell, cells)
        self.nodes = np.append(cell_nodes, self.x[0])[None]
        self.weights = (unit_weights[:, None] * widths).ravel()

    def times(self, function: Callable[[np.ndarray], np.ndarray] | None) -> Sites:
        """Return the same sites, but with a `collect` that first multiplies by a function of x.

        That is how an efficiency acts on smooth terms that know nothing of it. None changes nothing.
        """
        if function is None:
            return self
        multiplied = copy.copy(self)
        if len(self.nodes) > 1:
            multiplied._multiplier = function(self.nodes)[:, None]  # for (fits, functions, nodes)
        else:
            multiplied._multiplier = function(self.nodes[0])
        return multiplied

    def collect(self, at_nodes: np.ndarray) -> np.ndarray:
        """Take functions from (..., nodes) to (..., sites): integrals over the bins, and values at points."""
        if self._multiplier is not None:
            at_nodes = at_nodes * self._multiplier
        if not self.n_bins:
            return at_nodes

        n_cell_nodes = self.weights.size
        n_cells = n_cell_nodes // self._nodes_per_cell
        weighted = at_nodes[..., :n_cell_nodes] * self.weights
        integrals = weighted.reshape(*weighted.shape[:-1], self._nodes_per_cell, n_cells).sum(axis=-2)
        starts = self._bin_starts
        if starts is not None:
            # Add up the cells of each bin. Those before the first bin and after the last drop out.
            integrals = np.add.reduceat(integrals[..., : starts[-1]], starts[:-1], axis=-1)
        if not self.x.size:
            return integrals
        return np.concatenate([integrals, at_nodes[..., n_cell_nodes:]], axis=-1)


def _cell_edges(edges: np.ndarray, mesh: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return the bins' `edges` merged with the mesh and the breaks, or themselves if they need no cuts."""
    widest_bin = (edges[1:] - edges[:-1]).max(initial=0)
    are_bins_fine = _FINE * widest_bin <= (mesh[1:] - mesh[:-1]).min()
    bins_cover_mesh = edges[0] <= mesh[0] and edges[-1] >= mesh[-1]
    if are_bins_fine and bins_cover_mesh and not breaks.size:
        return edges
    return np.union1d(edges, np.append(mesh, breaks))
