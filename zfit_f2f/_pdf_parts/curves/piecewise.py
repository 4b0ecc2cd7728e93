"""Gauss-Legendre quadrature on a mesh, and piecewise polynomial interpolation through the same nodes.

A *mesh* is a sorted array of edges, and a *cell* is the interval between two neighbouring edges. Each cell
holds `NODES_PER_CELL` Gauss-Legendre *nodes*. Within a cell, the local coordinate

    t = 2 (x - start) / length - 1

runs from -1 to 1. `UNIT_NODES` and `UNIT_WEIGHTS` are the quadrature rule in t.

An expensive curve, such as a smeared line shape, is computed at the nodes only. `PiecewisePolynomial` turns
those values into one polynomial ``sum_j a_j t^j`` for each cell. An event then costs a look-up and a short
polynomial, however costly the curve was, and integrals and derivatives come in closed form.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import tensorflow as tf

from ..._math.bases import NODES_PER_CELL, UNIT_WEIGHTS
from ..._math.convolution import VALUES_TO_POWERS, cell_nodes
from .curve import real

# A formula for the position of x in a mesh, counted in cells. It takes each edge to that edge's index.
Locator = Callable[[tf.Tensor], tf.Tensor]

_FEWEST_POINTS_TO_COMPILE = 20_000

# From a polynomial's coefficients a_j to those of its integral from -1 to t: (powers + 1, powers).
_COEFFICIENTS_TO_INTEGRAL = np.polynomial.polynomial.polyint(np.eye(NODES_PER_CELL), lbnd=-1)


def gauss_nodes(mesh: tf.Tensor | np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the Gauss-Legendre nodes and weights of a mesh, both as (cells, nodes).

    A mesh that is a NumPy array gives NumPy arrays.
    """
    widths = mesh[1:, None] - mesh[:-1, None]
    return cell_nodes(mesh), widths * (UNIT_WEIGHTS / 2)


def on_grid(function: Callable[[tf.Tensor], tf.Tensor], points: tf.Tensor) -> tf.Tensor:
    """Apply a function that takes only tensors of one dimension to points of any shape."""
    flat_values = function(tf.reshape(points, [-1]))
    return tf.reshape(flat_values, tf.shape(points))


def cell_integrals(function: Callable[[tf.Tensor], tf.Tensor], mesh: tf.Tensor) -> tf.Tensor:
    """Integrate a function over each cell of a mesh, by Gauss-Legendre quadrature."""
    nodes, weights = gauss_nodes(mesh)
    return tf.reduce_sum(on_grid(function, nodes) * weights, axis=1)


def cumulative_by_quadrature(
    function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor, mesh: tf.Tensor
) -> tf.Tensor:
    """Return the integral of a function up to each `x`, from the lowest point of `x` and the mesh.

    The points `x` become further edges of the mesh. So if they are bin edges, and the function has steps
    there, no cell holds a step. Neither `x` nor `mesh` needs to be sorted. There is no gradient in `x`.
    """
    edges = tf.concat([mesh, tf.stop_gradient(x)], axis=0)
    order = tf.argsort(edges)
    contents = cell_integrals(function, tf.gather(edges, order))
    cumulative = tf.concat([real([0.0]), tf.cumsum(contents)], axis=0)
    ranks_of_x = tf.math.invert_permutation(order)[tf.size(mesh) :]
    return tf.gather(cumulative, ranks_of_x)


class PiecewisePolynomial:
    """The interpolant through `values`, which are given as (cells, nodes) at ``gauss_nodes(mesh)``.

    Its antiderivative is exact, so a density and its integrals always agree. Beyond the mesh, the
    interpolant, its derivative and its antiderivative each keep the value that they have at the nearer end.

    `locate` is an optional formula for the cell of a point. It saves a binary search, which is slow for few
    points because TensorFlow always spreads it over threads.
    """

    def __init__(self, mesh: tf.Tensor, values: tf.Tensor, locate: Locator | None = None) -> None:
        self._mesh = mesh
        self._locate = locate
        self._starts = mesh[:-1, None]  # (cells, 1)
        self._dt_dx = 2 / (mesh[1:, None] - self._starts)  # (cells, 1)
        self._coefficients = tf.matmul(values, real(VALUES_TO_POWERS.T))  # (cells, powers)

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        """Interpolate at `x`."""
        if _is_worth_compiling(x):
            return _interpolate_compiled(self._table(self._coefficients), self._cells_of(x), x)
        return self._evaluate(self._coefficients, x)

    def derivative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the derivative in x, which is ``dt/dx sum_j j a_j t^(j - 1)``."""
        exponents = np.arange(1.0, NODES_PER_CELL)
        coefficients = self._coefficients[:, 1:] * exponents * self._dt_dx
        return self._evaluate(coefficients, x)

    def antiderivative(self, x: tf.Tensor) -> tf.Tensor:
        """Integrate from the start of the mesh to `x`."""
        within_cell = tf.matmul(self._coefficients, real(_COEFFICIENTS_TO_INTEGRAL.T)) / self._dt_dx
        # A cell ends at t = 1, where a polynomial is the sum of its coefficients.
        whole_cells = tf.reduce_sum(within_cell, axis=1, keepdims=True)
        earlier_cells = tf.cumsum(whole_cells, exclusive=True)
        constant_term = np.eye(1, NODES_PER_CELL + 1)
        return self._evaluate(within_cell + earlier_cells * constant_term, x)

    def _evaluate(self, coefficients: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Evaluate the polynomials in t whose coefficients are given as (cells, powers)."""
        return _interpolate(self._table(coefficients), self._cells_of(x), x)

    def _table(self, coefficients: tf.Tensor) -> tf.Tensor:
        """Return a row for each cell, with its start, its dt/dx, and then its coefficients from a_0 on."""
        return tf.concat([self._starts, self._dt_dx, coefficients], axis=1)

    def _cells_of(self, x: tf.Tensor) -> tf.Tensor:
        """Return the index of the cell that holds each point, or of the nearest cell."""
        if self._locate is None:
            return tf.searchsorted(self._mesh[1:-1], x, side="right")
        last_cell = int(self._mesh.shape[0]) - 2
        # Limit the position before the cast, which could overflow, and again after it, since x may be NaN.
        position = tf.minimum(tf.stop_gradient(self._locate(x)), real(last_cell))
        return tf.clip_by_value(tf.cast(position, tf.int32), 0, last_cell)


def _interpolate(table: tf.Tensor, cells: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Evaluate at each point the polynomial of its cell. `table` is from `PiecewisePolynomial._table`."""
    # One gather serves all columns, since each gather costs as much to trace as the whole polynomial.
    start, dt_dx, *coefficients = tf.unstack(tf.gather(table, cells), axis=1)
    t = tf.clip_by_value((x - start) * dt_dx - 1, -1.0, 1.0)
    return tf.math.polyval(coefficients[::-1], t)


# The search for the cells stays outside: it would treble the time to compile, and run no faster.
_interpolate_compiled = tf.function(_interpolate, jit_compile=True, autograph=False)


def _is_worth_compiling(x: tf.Tensor) -> bool:
    """Tell whether to interpolate with XLA, TensorFlow's compiler.

    XLA compiles anew for each number of points. That is worthwhile only for one large sample of known size
    in a traced graph, such as the events of a loss.
    """
    if tf.executing_eagerly():
        return False
    n_points = x.shape[0] or 0  # the shape is None if it is known only when the graph runs
    return n_points >= _FEWEST_POINTS_TO_COMPILE and _has_compiler()


@cache
def _has_compiler() -> bool:
    """Tell whether this build of TensorFlow includes XLA, by compiling a trivial function."""
    with tf.init_scope():
        try:
            tf.function(lambda value: value + 1, jit_compile=True, autograph=False)(real(0.0))
        except tf.errors.OpError:
            return False
    return True
