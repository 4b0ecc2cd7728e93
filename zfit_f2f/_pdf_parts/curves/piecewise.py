"""Piecewise polynomials: the table that makes the cost per event independent of the number of modes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import tensorflow as tf

from ..._math.bases import NODES_PER_CELL, UNIT_NODES, UNIT_WEIGHTS
from .curve import real

Locator = Callable[[tf.Tensor], tf.Tensor]

_COMPILE_FROM = 20_000

_VALUES_TO_POWERS = np.linalg.inv(np.vander(UNIT_NODES, increasing=True))
# Row j gives the coefficient of t^j in the integral from -1 to t.
_POWERS_TO_INTEGRAL = np.polynomial.polynomial.polyint(np.eye(NODES_PER_CELL), lbnd=-1)


def gauss_nodes(mesh: Any) -> tuple[Any, Any]:
    """Return Gauss-Legendre nodes and weights, as (cells, nodes per cell), for an array or a tensor."""
    low, high = mesh[:-1, None], mesh[1:, None]
    return low + (high - low) * ((1 + UNIT_NODES) / 2), (high - low) * (UNIT_WEIGHTS / 2)


def on_grid(function: Callable[[tf.Tensor], tf.Tensor], points: tf.Tensor) -> tf.Tensor:
    """Apply a function of a flat tensor to points of any shape."""
    return tf.reshape(function(tf.reshape(points, [-1])), tf.shape(points))


def cell_integrals(function: Callable[[tf.Tensor], tf.Tensor], mesh: tf.Tensor) -> tf.Tensor:
    """Integrate a function over each cell of a mesh."""
    nodes, weights = gauss_nodes(mesh)
    return tf.reduce_sum(on_grid(function, nodes) * weights, axis=1)


def cumulative_by_quadrature(
    function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor, mesh: tf.Tensor
) -> tf.Tensor:
    """Return an antiderivative at `x`, which joins the mesh, so that steps at bin edges stay exact."""
    edges = tf.concat([mesh, tf.stop_gradient(x)], axis=0)
    order = tf.argsort(edges)
    totals = tf.concat([real([0.0]), tf.cumsum(cell_integrals(function, tf.gather(edges, order)))], axis=0)
    return tf.gather(totals, tf.math.invert_permutation(order)[tf.size(mesh) :])


class PiecewisePolynomial:
    """The interpolant through `values` at `gauss_nodes(mesh)`; constant beyond the mesh.

    Its antiderivative is exact, so a density and its integrals always agree. `locate` is a formula that
    takes each edge to its index. It saves a search, for which TensorFlow always wakes other threads.
    """

    def __init__(self, mesh: tf.Tensor, values: tf.Tensor, locate: Locator | None = None) -> None:
        self._mesh, self._locate, self._starts = mesh, locate, mesh[:-1, None]
        self._rates = 2 / (mesh[1:, None] - self._starts)
        self._powers = tf.matmul(values, real(_VALUES_TO_POWERS.T))

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        """Interpolate at `x`."""
        # Compiling pays for one large sample in a traced loss; it would be repeated for each new size.
        if not tf.executing_eagerly() and (x.shape[0] or 0) >= _COMPILE_FROM and _has_compiler():
            return _interpolate_compiled(self._table(self._powers), self._cell(x), x)
        return self._at(x, self._powers)

    def derivative(self, x: tf.Tensor) -> tf.Tensor:
        """Differentiate at `x`."""
        return self._at(x, self._powers[:, 1:] * np.arange(1.0, NODES_PER_CELL) * self._rates)

    def antiderivative(self, x: tf.Tensor) -> tf.Tensor:
        """Integrate from the start of the mesh to `x`."""
        powers = tf.matmul(self._powers, real(_POWERS_TO_INTEGRAL.T)) / self._rates
        before = tf.cumsum(tf.reduce_sum(powers, axis=1, keepdims=True), exclusive=True)
        return self._at(x, powers + before * np.eye(1, NODES_PER_CELL + 1))

    def _at(self, x: tf.Tensor, powers: tf.Tensor) -> tf.Tensor:
        return _interpolate(self._table(powers), self._cell(x), x)

    def _table(self, powers: tf.Tensor) -> tf.Tensor:
        return tf.concat([self._starts, self._rates, powers], axis=1)

    def _cell(self, x: tf.Tensor) -> tf.Tensor:
        if self._locate is None:
            return tf.searchsorted(self._mesh[1:-1], x, side="right")
        last = int(self._mesh.shape[0]) - 2
        index = tf.minimum(tf.stop_gradient(self._locate(x)), real(last))
        return tf.clip_by_value(tf.cast(index, tf.int32), 0, last)  # again, since x may be NaN


def _interpolate(table: tf.Tensor, cells: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Evaluate each point's polynomial. A row of the `table` has a cell's start, its rate and its powers."""
    # One gather for all columns, since each costs as much to trace as the rest of the sum.
    start, rate, *powers = tf.unstack(tf.gather(table, cells), axis=1)
    return tf.math.polyval(powers[::-1], tf.clip_by_value((x - start) * rate - 1, -1.0, 1.0))


# The search for the cells stays outside: it would treble the time to compile, and run no faster.
_interpolate_compiled = tf.function(_interpolate, jit_compile=True, autograph=False)


@cache
def _has_compiler() -> bool:
    """Tell whether this build of TensorFlow includes XLA."""
    with tf.init_scope():
        try:
            tf.function(lambda value: value + 1, jit_compile=True, autograph=False)(real(0.0))
        except tf.errors.OpError:
            return False
    return True
