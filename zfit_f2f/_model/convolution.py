"""A true spectrum with steps, kinks or thresholds, smeared by a resolution, at the sites of a fit.

The spectrum g is a background of ours, or what is left of a resonance without its pole, times the shape of a
known *factor*, such as an efficiency or phase space. The resolution K smears that product::

    G(x) = integral K(x - y | y) g(y) dy

`_math/convolution.py` explains the quadrature, with its *cells*, its *pieces* and its *table*. Here g is a
polynomial in each of some fixed cells of the true mass y, through its values at their *true nodes*. So G at
the *sites*, which are some bins and then some points, is two sparse matrices times those values::

    G = (sites from the table)  (table from the true nodes)  g

Only the second holds K. It does not depend on the sites or on g, so all the backgrounds and poles that a
search tries share it. On the axes of arrays, *fits* is the batch of fits that are computed together.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._math.bases import NODES_PER_CELL, UNIT_WEIGHTS
from .._math.convolution import (
    PIECE_NODES,
    PIECE_WEIGHTS,
    GaussianSum,
    ResidualDensity,
    TrueCells,
    cell_nodes,
    lagrange_basis,
    lagrange_integrals,
    piece_edges,
    sigma_knots,
    table_edges,
)
from .._math.window import Window
from .backgrounds import Background
from .factor import Shape
from .resolution import PointSpreads, Resolution

_Kept = TypeVar("_Kept")
_MOST_KEPT = 50  # entries of a cache; a fitted resolution passes through many values, and seldom returns
_MOST_TABLES = 6  # those are far larger


class _Rule:
    """The quadrature for some measured masses `x`, which serves every kernel that has the same cells.

    `residual_edges` bound those cells, as (1 or masses, edges). g is a polynomial between the `true_edges`.
    """

    def __init__(self, x: np.ndarray, residual_edges: np.ndarray, true_edges: np.ndarray) -> None:
        self._x = x
        self._residuals = cell_nodes(residual_edges)  # where K is needed: (1 or masses, cells, nodes)
        self._shape_of_matrix = x.size, (true_edges.size - 1) * NODES_PER_CELL

        # The pieces, ordered by their x and then by their residuals. From here on, arrays begin with pieces.
        residual_edges = np.broadcast_to(residual_edges, (x.size, residual_edges.shape[1]))
        edges = piece_edges(x, residual_edges, true_edges)
        masses, columns = np.nonzero(edges[:, 1:] > edges[:, :-1])
        starts, ends = edges[masses, columns, None], edges[masses, columns + 1, None]
        residuals = starts + (ends - starts) * (1 + PIECE_NODES) / 2
        true_masses = x[masses, None] - residuals
        weights = (ends - starts) * PIECE_WEIGHTS / 2

        # Each piece lies in one cell of the kernel, and in one cell of g or beyond them all.
        kernel_cells = np.count_nonzero(residual_edges[masses, 1:-1] <= starts, axis=1)
        true_cells = np.searchsorted(true_edges[1:-1], x[masses] - (starts + ends)[:, 0] / 2)
        kernel_basis = lagrange_basis(
            residuals, residual_edges[masses, kernel_cells], residual_edges[masses, kernel_cells + 1]
        )
        true_basis = lagrange_basis(true_masses, true_edges[true_cells], true_edges[true_cells + 1])
        # The integral of each pair of basis functions: (pieces, nodes of g, nodes of K).
        overlaps = true_basis.swapaxes(1, 2) @ (weights[..., None] * kernel_basis)

        # The layout of the sparse matrix, which has a block of entries for each x and each cell of g.
        block_starts = np.flatnonzero(np.diff(masses, prepend=-1) | np.diff(true_cells, prepend=0))
        first_columns = NODES_PER_CELL * true_cells[block_starts]
        self._columns = np.add.outer(first_columns, np.arange(NODES_PER_CELL)).ravel()
        blocks_before = np.searchsorted(masses[block_starts], np.arange(x.size + 1))
        self._row_starts = NODES_PER_CELL * blocks_before

        # Those entries are a second sparse matrix times the kernel's values.
        n_rows, n_cells, _ = self._residuals.shape
        cells_in_kernel = masses % n_rows * n_cells + kernel_cells
        size = self._columns.size, self._residuals.size
        self._to_entries = sparse.bsr_array(
            (overlaps, cells_in_kernel, np.append(block_starts, masses.size)), size
        )

    def kernel_values(self, kernel: ResidualDensity) -> np.ndarray:
        """Return K at the nodes of its cells: (1 or masses, cells, nodes)."""
        return kernel(self._residuals, self._x)

    def matrix(self, kernel_values: np.ndarray) -> sparse.csr_array:
        """Return the matrix from g at the true nodes to G at the measured masses. It is linear in K."""
        entries = self._to_entries @ kernel_values.ravel()
        return sparse.csr_array((entries, self._columns, self._row_starts), self._shape_of_matrix)


class _Table(NamedTuple):
    """The measured masses at which G is computed, for kernels whose cells have the bytes `key`."""

    key: bytes
    edges: np.ndarray
    rule: _Rule


class Convolved(NamedTuple):
    """Some functions as they are measured.

    The last of their sites is an extra one, which holds the integral over the window.
    """

    rows: np.ndarray  # (fits, functions, sites + 1)
    by_resolution: (
        np.ndarray
    )  # the first function's derivative in each parameter: (fits, parameters, sites + 1)


def _kept(
    cache: dict[Hashable, _Kept], key: Hashable, compute: Callable[[], _Kept], size: int = _MOST_KEPT
) -> _Kept:
    """Return the entry of a small cache, which is computed if it is missing."""
    entry = cache.get(key)
    if entry is None:
        if len(cache) >= size:
            cache.pop(next(iter(list(cache))), None)  # the oldest
        entry = cache[key] = compute()
    return entry


class _ToTable:
    """The step from the nodes of the true `cells` to a table across the measured masses in `span`."""

    def __init__(self, cells: TrueCells, span: Window) -> None:
        self._cells = cells
        self._span = span
        self._tables: dict[Hashable, _Table] = {}
        self._matrices: dict[Hashable, tuple[_Table, sparse.csr_array]] = {}

    def matrix(self, resolution: Resolution, values: np.ndarray) -> tuple[_Table, sparse.csr_array]:
        """Return the table for one fit's `values`, and the matrix that leads to it."""
        return _kept(self._matrices, values.tobytes(), partial(self._new_matrix, resolution, values))

    def stepped(
        self, resolution: Resolution, values: np.ndarray, index: int
    ) -> tuple[sparse.csr_array, float]:
        """Return that matrix after a small step in one parameter, to the same table; and the step."""
        step = resolution.steps(values[None])[0, index]
        if values[index] + step > resolution.parameters.upper[index]:
            step = -step
        stepped_values = values + step * np.eye(values.size)[index]
        table, _ = self.matrix(resolution, values)
        stepped_table, matrix = self.matrix(resolution, stepped_values)
        if stepped_table.key != table.key:
            kernel = resolution.residual_density(stepped_values, self._cells.window)
            matrix = table.rule.matrix(table.rule.kernel_values(kernel))
        return matrix, step

    def _new_matrix(self, resolution: Resolution, values: np.ndarray) -> tuple[_Table, sparse.csr_array]:
        kernel = resolution.residual_density(values, self._cells.window)
        key = kernel.edges(sigma_knots(self._cells.window)).tobytes()
        table = _kept(self._tables, key, partial(self._new_table, kernel, key), _MOST_TABLES)
        return table, table.rule.matrix(table.rule.kernel_values(kernel))

    def _new_table(self, kernel: ResidualDensity, key: bytes) -> _Table:
        edges = np.unique(table_edges(kernel, self._cells, self._span))
        x = cell_nodes(edges).ravel()
        return _Table(key, edges, _Rule(x, kernel.edges(x), self._cells.edges))


class Convolution:
    """Takes functions from the `nodes` of the true `cells` to the bins between `edges`, and then to `x`.

    The points `x` are (points,), or (fits, points) if there are no bins. `factor` is the `shape` at the
    nodes, by which callers multiply their functions.
    """

    def __init__(
        self, resolution: Resolution, cells: TrueCells, shape: Shape | None, edges: np.ndarray, x: np.ndarray
    ) -> None:
        self._resolution = resolution
        self._cells = cells
        self._edges = edges
        self._x = np.atleast_2d(x)
        self._n_sites = max(edges.size - 1, 0) + self._x.shape[1]
        self._to_sites: dict[Hashable, dict[int, sparse.csr_array]] = {}
        self.nodes = cell_nodes(cells.edges).ravel()
        self.factor = np.ones(self.nodes.size) if shape is None else shape(self.nodes)

    @cached_property
    def _to_table(self) -> _ToTable:
        """The first step, which is shared with all convolutions of the same resolution and cells."""
        cells = self._cells
        places = np.concatenate([cells.window, self._edges[:1], self._edges[-1:], self._x.ravel()])
        span = Window(float(np.nanmin(places)), float(np.nanmax(places)))
        key = cells.window, cells.edges.tobytes(), span
        return _kept(self._resolution.convolutions, key, partial(_ToTable, cells, span), _MOST_TABLES)

    def __call__(self, at_nodes: np.ndarray, values: np.ndarray, varied: tuple[int, ...] = ()) -> Convolved:
        """Smear (fits, functions, nodes), given the resolution's `values` as (fits, parameters).

        The derivatives in the resolution's parameters are zero, but for those whose indices are `varied`.
        """
        n_fits, n_functions, _ = at_nodes.shape
        rows = np.full((n_fits, n_functions, self._n_sites + 1), np.nan, at_nodes.dtype)
        by_resolution = np.zeros((n_fits, values.shape[1], self._n_sites + 1))
        for fits in self._alike_fits(values):
            fit_values = values[fits[0]]
            table, matrix = self._to_table.matrix(self._resolution, fit_values)
            to_sites = self._reader(table, fits[0] % len(self._x))
            # The matrices are real. Seen as pairs of floats, complex functions need only real products.
            columns = np.ascontiguousarray(at_nodes[fits].reshape(-1, self.nodes.size).T).view(float)
            at_sites = (to_sites @ (matrix @ columns)).view(at_nodes.dtype)
            rows[fits] = at_sites.T.reshape(len(fits), n_functions, -1)
            for index in varied:
                stepped_matrix, step = self._to_table.stepped(self._resolution, fit_values, index)
                stepped = (to_sites @ (stepped_matrix @ at_nodes[fits, 0].T)).T
                by_resolution[fits, index] = (stepped - rows[fits, 0]) / step
        return Convolved(rows, by_resolution)

    def at_sites(self, at_nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the smeared functions alone, as (fits, functions, sites)."""
        return self(at_nodes, values).rows[..., :-1]

    def _alike_fits(self, values: np.ndarray) -> list[list[int]]:
        """Group the fits of a batch that share their resolution and their points.

        A solver may try values that are not finite. Those fits are left out, and it turns back from their
        NaN.
        """
        groups: dict[tuple[bytes, int], list[int]] = {}
        for fit in np.flatnonzero(np.isfinite(values).all(axis=1)).tolist():
            groups.setdefault((values[fit].tobytes(), fit % len(self._x)), []).append(fit)
        return list(groups.values())

    def _reader(self, table: _Table, row_of_x: int) -> sparse.csr_array:
        """Return the matrix from a table to the sites, and then to the integral over the window."""
        readers = _kept(self._to_sites, table.key, dict)
        if row_of_x not in readers:
            parts = [
                _bin_integrals(table.edges, self._edges),
                _point_values(table.edges, self._x[row_of_x]),
                _bin_integrals(table.edges, np.array(self._cells.window)),
            ]
            cells, weights, n_entries = map(np.concatenate, zip(*parts, strict=True))
            columns = np.add.outer(NODES_PER_CELL * cells, np.arange(NODES_PER_CELL))
            row_starts = NODES_PER_CELL * np.append(0, n_entries.cumsum())
            size = self._n_sites + 1, NODES_PER_CELL * (table.edges.size - 1)
            readers[row_of_x] = sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), size)
        return readers[row_of_x]


class _Readings(NamedTuple):
    """How some sites are read from a table. Each site is a sum of consecutive entries."""

    cells: np.ndarray  # the table's cell that each entry reads
    weights: np.ndarray  # of that cell's nodes: (entries, nodes)
    n_entries: np.ndarray  # for each site


def _point_values(mesh: np.ndarray, x: np.ndarray) -> _Readings:
    """Return how a table on the cells of a `mesh` is interpolated to the points `x`."""
    cells = np.searchsorted(mesh[1:-1], x)
    weights = lagrange_basis(x[:, None], mesh[cells], mesh[cells + 1])[:, 0]
    return _Readings(cells, weights, np.ones(x.size, int))


def _bin_integrals(mesh: np.ndarray, edges: np.ndarray) -> _Readings:
    """Return how a table on the cells of a `mesh` is integrated over the bins between `edges`."""
    cuts = np.union1d(edges, np.clip(mesh, edges[0], edges[-1])) if edges.size else edges
    cells = np.searchsorted(mesh[1:-1], cuts[:-1], side="right")
    weights = lagrange_integrals(cuts[:-1], cuts[1:], mesh[cells], mesh[cells + 1])
    return _Readings(cells, weights, np.diff(np.searchsorted(cuts, edges)))


class _ConvolutionBySite(Convolution):
    """The convolution for `PointSpreads`, whose sigma belongs to each site, so that no table can serve.

    No one resolution holds across the window. So the integral over the window is that before the smearing.
    """

    _resolution: PointSpreads

    def __call__(self, at_nodes: np.ndarray, values: np.ndarray, varied: tuple[int, ...] = ()) -> Convolved:
        """Smear (fits, functions, nodes). The resolution has no parameters."""
        key = self._cells.edges.tobytes(), self._edges.tobytes(), self._x.tobytes()
        matrix = _kept(self._resolution.convolutions, key, self._new_matrix, _MOST_TABLES)
        rows = (matrix @ at_nodes.reshape(-1, self.nodes.size).T).T.reshape(*at_nodes.shape[:2], -1)
        return Convolved(rows, rows[:, :0])

    def _new_matrix(self) -> sparse.csr_array:
        """Return the matrix from the true nodes to the sites. The window is one more bin, of no sigma."""
        x = self._x.ravel()
        bin_sigmas, point_sigmas = self._resolution.sigmas_of(self._edges, x)
        parts = [self._to_bins(self._edges, bin_sigmas)] if self._edges.size else []
        if x.size:
            parts.append(self._to_points(x, point_sigmas))
        return sparse.vstack([*parts, self._to_bins(np.array(self._cells.window), np.zeros(1))], format="csr")

    def _to_points(self, x: np.ndarray, sigmas: np.ndarray) -> sparse.csr_array:
        """Return the matrix from the true nodes to some points, each with its own sigma."""
        kernel = GaussianSum(sigmas, self._cells.window)
        rule = _Rule(x, kernel.edges(x), self._cells.edges)
        return rule.matrix(rule.kernel_values(kernel))

    def _to_bins(self, edges: np.ndarray, sigmas: np.ndarray) -> sparse.csr_array:
        """Return the same for the bins between `edges`, on cells that resolve the least sigma."""
        finest_kernel = GaussianSum(sigmas.min(), self._cells.window)
        cuts = np.union1d(edges, table_edges(finest_kernel, self._cells, Window(edges[0], edges[-1])))
        x = cell_nodes(cuts).ravel()
        bins = np.repeat(np.searchsorted(edges, cuts[:-1], side="right") - 1, NODES_PER_CELL)
        weights = np.outer(np.diff(cuts), UNIT_WEIGHTS / 2).ravel()
        return sparse.csr_array((weights, (bins, np.arange(x.size)))) @ self._to_points(x, sigmas[bins])


def convolution_at(
    resolution: Resolution, background: Background, shape: Shape | None, edges: np.ndarray, x: np.ndarray
) -> Convolution:
    """Return the convolution of a channel that has this `background`, and a factor with this `shape`."""
    cells = TrueCells.of(background.window, background.thresholds, None if shape is None else shape.cells)
    if not background.is_true:
        cells = cells.for_any_envelope()
    kind = _ConvolutionBySite if isinstance(resolution, PointSpreads) else Convolution
    return kind(resolution, cells, shape, edges, x)
