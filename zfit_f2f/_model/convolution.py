"""A smooth term times a factor's shape, smeared by a resolution, at the sites of a fit.

A background of ours, b, is a function of the true mass y. The shape f of a known *factor*, such as an
efficiency or phase space, multiplies it. Then the resolution K smears the product::

    B(x) = integral K(x - y | y) f(y) b(y) dy

`_math/convolution.py` explains the quadrature, with its *cells*, its *pieces* and its *table*. Here b is a
polynomial in each of some fixed cells of y, through its values at their *true nodes*. So B at the *sites*,
which are some bins and then some points, is two sparse matrices times those values::

    B = (sites from the table)  (table from the true nodes)  b

Only the second holds K and f. It does not depend on the sites or on b, so all the backgrounds that a search
tries share it. On the axes of arrays, *fits* is the batch of fits that are computed together.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._math.bases import NODES_PER_CELL, UNIT_WEIGHTS
from .._math.convolution import (
    PIECE_NODES,
    PIECE_WEIGHTS,
    GaussianSum,
    ResidualDensity,
    cell_nodes,
    graded_breaks,
    lagrange_basis,
    lagrange_integrals,
    piece_edges,
    sigma_knots,
    smooth_edges,
    table_edges,
    true_range_of,
)
from .._math.window import Window
from .factor import Shape
from .resolution import PointSpreads, Resolution

_Kept = TypeVar("_Kept")
_MOST_KEPT = 6  # entries of a cache; a fitted resolution passes through many values, and seldom returns


class _Rule:
    """The quadrature for some measured masses `x`, which serves every kernel that has the same cells.

    `residual_edges` bound those cells, as (1 or masses, edges). b is a polynomial between the `true_edges`.
    """

    def __init__(
        self, x: np.ndarray, residual_edges: np.ndarray, true_edges: np.ndarray, shape: Shape | None
    ) -> None:
        self._x = x
        self._residuals = cell_nodes(residual_edges)  # where K is needed: (1 or masses, cells, nodes)
        self._shape_of_matrix = x.size, (true_edges.size - 1) * NODES_PER_CELL

        # The pieces, ordered by their x and then by their residuals. From here on, arrays begin with pieces.
        residual_edges = np.broadcast_to(residual_edges, (x.size, residual_edges.shape[1]))
        cuts = true_edges if shape is None else np.union1d(true_edges, shape.all_breaks)
        edges = piece_edges(x, residual_edges, cuts)
        masses, columns = np.nonzero(edges[:, 1:] > edges[:, :-1])
        starts, ends = edges[masses, columns, None], edges[masses, columns + 1, None]
        residuals = starts + (ends - starts) * (1 + PIECE_NODES) / 2
        true_masses = x[masses, None] - residuals
        weights = (ends - starts) * PIECE_WEIGHTS / 2
        if shape is not None:
            weights = weights * shape(np.clip(true_masses, *shape.all_breaks[[0, -1]]))

        # Each piece lies in one cell of the kernel, and in one cell of b or beyond them all.
        kernel_cells = np.count_nonzero(residual_edges[masses, 1:-1] <= starts, axis=1)
        true_cells = np.searchsorted(true_edges[1:-1], x[masses] - (starts + ends)[:, 0] / 2)
        kernel_basis = lagrange_basis(
            residuals, residual_edges[masses, kernel_cells], residual_edges[masses, kernel_cells + 1]
        )
        true_basis = lagrange_basis(true_masses, true_edges[true_cells], true_edges[true_cells + 1])
        # The integral of f times each pair of basis functions: (pieces, nodes of K, nodes of b).
        overlaps = (weights[..., None] * kernel_basis).swapaxes(1, 2) @ true_basis

        # Pieces that differ only by a break of f are added up.
        firsts = _starts_of_runs(masses, kernel_cells, true_cells)
        self._overlaps = np.add.reduceat(overlaps, firsts)
        self._masses, self._kernel_cells, self._true_cells = np.array([masses, kernel_cells, true_cells])[
            :, firsts
        ]

        # The layout of the sparse matrix, which has a block of entries for each x and each cell of b.
        self._block_starts = _starts_of_runs(self._masses, self._true_cells)
        first_columns = NODES_PER_CELL * self._true_cells[self._block_starts]
        self._columns = np.add.outer(first_columns, np.arange(NODES_PER_CELL)).ravel()
        blocks_before = np.searchsorted(self._masses[self._block_starts], np.arange(x.size + 1))
        self._row_starts = NODES_PER_CELL * blocks_before

    def kernel_values(self, kernel: ResidualDensity) -> np.ndarray:
        """Return K at the nodes of its cells: (1 or masses, cells, nodes)."""
        return kernel(self._residuals, self._x)

    def matrix(self, kernel_values: np.ndarray) -> sparse.csr_array:
        """Return the matrix from b at the true nodes to B at the measured masses. It is linear in K."""
        in_pieces = kernel_values[self._masses % len(kernel_values), self._kernel_cells]
        entries = np.einsum("pk,pkb->pb", in_pieces, self._overlaps)
        blocks = np.add.reduceat(entries, self._block_starts)
        return sparse.csr_array((blocks.ravel(), self._columns, self._row_starts), self._shape_of_matrix)


def _starts_of_runs(*labels: np.ndarray) -> np.ndarray:
    """Return the indices at which any of some equally long arrays takes a new value, beginning with 0."""
    has_changed = np.diff(labels, axis=1).any(axis=0)
    return np.flatnonzero(np.append(True, has_changed))


class _Table(NamedTuple):
    """The measured masses at which B is computed, for kernels whose cells have the bytes `key`."""

    key: bytes
    edges: np.ndarray
    rule: _Rule


class _Matrices(NamedTuple):
    """What takes b to a `table` at one set of the resolution's values, and its derivatives in some."""

    table: _Table
    value: sparse.csr_array
    slopes: list[sparse.csr_array]


class Convolved(NamedTuple):
    """Some functions as they are measured.

    The last of their sites is an extra one, which holds the integral over the window.
    """

    rows: np.ndarray  # (fits, functions, sites + 1)
    by_resolution: (
        np.ndarray
    )  # the first function's derivative in each parameter: (fits, parameters, sites + 1)


def _kept(cache: dict[Hashable, _Kept], key: Hashable, compute: Callable[[], _Kept]) -> _Kept:
    """Return the entry of a small cache, which is computed if it is missing."""
    entry = cache.get(key)
    if entry is None:
        if len(cache) >= _MOST_KEPT:
            cache.clear()
        entry = cache[key] = compute()
    return entry


class _ToTable:
    """The step from the true nodes to the table, which spans the measured masses in `span`."""

    def __init__(
        self,
        shape: Shape | None,
        thresholds: np.ndarray,
        true_edges: np.ndarray,
        window: Window,
        span: Window,
    ) -> None:
        self._shape = shape
        self._true_edges = true_edges
        self._window = window
        self._mesh = np.unique(np.clip([*span, *smooth_edges(window)], *span))
        self._breaks = breaks_of(shape, thresholds, window)
        self._tables: dict[Hashable, _Table] = {}
        self._matrices: dict[Hashable, _Matrices] = {}

    def matrices(self, resolution: Resolution, values: np.ndarray, varied: tuple[int, ...]) -> _Matrices:
        """Return the matrices at one fit's `values`, with the derivatives in the parameters `varied`."""
        compute = partial(self._new_matrices, resolution, values, varied)
        return _kept(self._matrices, (values.tobytes(), varied), compute)

    def _new_matrices(self, resolution: Resolution, values: np.ndarray, varied: tuple[int, ...]) -> _Matrices:
        """Compute them. The derivatives are differences of the kernel, in cells that stay as they are."""
        kernel = resolution.residual_density(values, self._window)
        key = kernel.edges(sigma_knots(self._window)).tobytes()
        table = _kept(self._tables, key, partial(self._new_table, kernel, key))
        kernel_values = table.rule.kernel_values(kernel)

        slopes = []
        for index in varied:
            step = resolution.steps(values[None])[0, index]
            if values[index] + step > resolution.parameters.upper[index]:
                step = -step
            stepped = resolution.residual_density(values + step * np.eye(values.size)[index], self._window)
            slopes.append(table.rule.matrix((table.rule.kernel_values(stepped) - kernel_values) / step))
        return _Matrices(table, table.rule.matrix(kernel_values), slopes)

    def _new_table(self, kernel: ResidualDensity, key: bytes) -> _Table:
        edges = np.unique(table_edges(kernel, self._breaks, self._mesh))
        x = cell_nodes(edges).ravel()
        return _Table(key, edges, _Rule(x, kernel.edges(x), self._true_edges, self._shape))


def breaks_of(shape: Shape | None, thresholds: np.ndarray, window: Window) -> np.ndarray:
    """Return where f b is not smooth: at the breaks of f, near the cusps of b, and where b turns constant."""
    true_range = true_range_of(window)
    of_background = np.append(true_range, graded_breaks(thresholds, true_range))
    return np.unique(of_background) if shape is None else np.union1d(of_background, shape.all_breaks)


class Convolution:
    """Takes smooth functions from the true `nodes` to the bins between `edges`, and then to the points `x`.

    The functions are multiplied by the `shape`, if there is one. They belong to a `window`, and may have
    cusps at the `thresholds`. `x` is (points,), or (fits, points) if there are no bins.
    """

    def __init__(
        self,
        resolution: Resolution,
        shape: Shape | None,
        thresholds: np.ndarray,
        window: Window,
        edges: np.ndarray,
        x: np.ndarray,
    ) -> None:
        self._resolution = resolution
        self._window = window
        self._edges = edges
        self._x = np.atleast_2d(x)
        self._n_sites = max(edges.size - 1, 0) + self._x.shape[1]
        self._true_edges = np.union1d(smooth_edges(window), graded_breaks(thresholds, true_range_of(window)))
        self.nodes = cell_nodes(self._true_edges).ravel()

        places = np.concatenate([window, edges[:1], edges[-1:], self._x.ravel()])
        span = Window(float(np.nanmin(places)), float(np.nanmax(places)))
        new_step = partial(_ToTable, shape, thresholds, self._true_edges, window, span)
        self._to_table = _kept(resolution.convolutions, (shape, thresholds.tobytes(), window, span), new_step)
        self._to_sites: dict[Hashable, dict[int, sparse.csr_array]] = {}

    def __call__(self, at_nodes: np.ndarray, values: np.ndarray, varied: tuple[int, ...] = ()) -> Convolved:
        """Smear (fits, functions, nodes), given the resolution's `values` as (fits, parameters).

        The derivatives in the resolution's parameters are zero, but for those whose indices are `varied`.
        """
        n_fits, n_functions, _ = at_nodes.shape
        rows = np.full((n_fits, n_functions, self._n_sites + 1), np.nan)
        by_resolution = np.zeros((n_fits, values.shape[1], self._n_sites + 1))
        for fits in self._alike_fits(values):
            matrices = self._to_table.matrices(self._resolution, values[fits[0]], varied)
            to_sites = self._reader(matrices.table, fits[0] % len(self._x))
            functions = at_nodes[fits].reshape(-1, self.nodes.size)
            at_sites = to_sites @ (matrices.value @ functions.T)
            rows[fits] = at_sites.T.reshape(len(fits), n_functions, -1)
            for index, slope in zip(varied, matrices.slopes, strict=True):
                by_resolution[fits, index] = (to_sites @ (slope @ at_nodes[fits, 0].T)).T
        return Convolved(rows, by_resolution)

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
                _bin_integrals(table.edges, np.array(self._window)),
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


class ConvolutionBySite:
    """A `Convolution` for `PointSpreads`, whose sigma belongs to each site, so that no table can serve.

    No one resolution holds across the window. So the integral over the window is that before the smearing.
    """

    def __init__(
        self,
        resolution: PointSpreads,
        shape: Shape | None,
        thresholds: np.ndarray,
        window: Window,
        edges: np.ndarray,
        x: np.ndarray,
    ) -> None:
        true_edges = np.union1d(smooth_edges(window), graded_breaks(thresholds, true_range_of(window)))
        self.nodes = cell_nodes(true_edges).ravel()
        key = shape, thresholds.tobytes(), window, edges.tobytes(), x.tobytes()
        compute = partial(self._new_matrix, resolution, shape, thresholds, window, edges, x, true_edges)
        self._matrix = _kept(resolution.convolutions, key, compute)

    def __call__(self, at_nodes: np.ndarray, values: np.ndarray, varied: tuple[int, ...] = ()) -> Convolved:
        """Smear (fits, functions, nodes). The resolution has no parameters."""
        at_sites = (self._matrix @ at_nodes.reshape(-1, self.nodes.size).T).T
        rows = at_sites.reshape(*at_nodes.shape[:2], -1)
        return Convolved(rows, rows[:, :0])

    @staticmethod
    def _new_matrix(
        resolution: PointSpreads,
        shape: Shape | None,
        thresholds: np.ndarray,
        window: Window,
        edges: np.ndarray,
        x: np.ndarray,
        true_edges: np.ndarray,
    ) -> sparse.csr_array:
        """Return the matrix from the true nodes to the sites. The window is one more bin, of no sigma."""
        breaks = breaks_of(shape, thresholds, window)
        bin_sigmas, point_sigmas = resolution.sigmas_of(edges, x.ravel())

        def at_points(masses: np.ndarray, sigmas: np.ndarray) -> sparse.csr_array:
            kernel = GaussianSum(sigmas, window)
            rule = _Rule(masses, kernel.edges(masses), true_edges, shape)
            return rule.matrix(rule.kernel_values(kernel))

        def in_bins(bin_edges: np.ndarray, sigmas: np.ndarray) -> sparse.csr_array:
            finest_kernel = GaussianSum(sigmas.min(), window)
            mesh = np.union1d(bin_edges, np.clip(true_edges, bin_edges[0], bin_edges[-1]))
            cells = np.unique(table_edges(finest_kernel, breaks, mesh))
            masses = cell_nodes(cells).ravel()
            bins = np.repeat(np.searchsorted(bin_edges, cells[:-1], side="right") - 1, NODES_PER_CELL)
            weights = np.outer(np.diff(cells), UNIT_WEIGHTS / 2).ravel()
            to_bins = sparse.csr_array((weights, (bins, np.arange(masses.size))))
            return to_bins @ at_points(masses, sigmas[bins])

        parts = [in_bins(edges, bin_sigmas)] if edges.size else []
        if x.size:
            parts.append(at_points(x.ravel(), point_sigmas))
        return sparse.vstack([*parts, in_bins(np.array(window), np.zeros(1))], format="csr")


def convolution_at(
    resolution: Resolution,
    shape: Shape | None,
    thresholds: np.ndarray,
    window: Window,
    edges: np.ndarray,
    x: np.ndarray,
) -> Convolution | ConvolutionBySite:
    """Return the convolution that suits a resolution. The arguments are those of `Convolution`."""
    if isinstance(resolution, PointSpreads):
        return ConvolutionBySite(resolution, shape, thresholds, window, edges, x)
    return Convolution(resolution, shape, thresholds, window, edges, x)
