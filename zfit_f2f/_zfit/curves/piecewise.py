"""Piecewise polynomials: the table that makes the cost per event independent of the number of modes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import tensorflow as tf

from ..._math.bases import NODES_PER_CELL, UNIT_NODES, UNIT_WEIGHTS
from .curve import real

Locator = Callable[[tf.Tensor], tf.Tensor]

_COMPILE_FROM = 20_000

_VALUES_TO_POWERS = np.linalg.inv(np.vander(UNIT_NODES, increasing=True))
# Row j gives the coefficient of t^j in the integral from -1 to t.
_POWERS_TO_INTEGRAL = np.polynomial.polynomial.polyint(np.eye(NODES_PER_CELL), lbnd=-1)


def gauss_nodes(mesh: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return Gauss-Legendre nodes and weights, both of shape (cells, nodes per cell)."""
    half = (mesh[1:] - mesh[:-1])[:, None] / 2
    return mesh[:-1][:, None] + half * real(1 + UNIT_NODES), half * real(UNIT_WEIGHTS)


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
        self._mesh, self._locate = mesh, locate
        self._powers = tf.matmul(real(_VALUES_TO_POWERS), values, transpose_b=True)

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        """Interpolate at `x`."""
        # Compiling pays for one large sample in a traced loss; it would be repeated for each new size.
        if not tf.executing_eagerly() and (x.shape[0] or 0) >= _COMPILE_FROM and _has_compiler():
            return _interpolate_compiled(self._mesh, self._powers, x)
        return _horner(self._mesh, self._powers, x, self._cell(x))

    def derivative(self, x: tf.Tensor) -> tf.Tensor:
        """Differentiate at `x`."""
        powers = self._powers[1:] * real(np.arange(2.0, 2 * NODES_PER_CELL, 2)[:, None])
        return _horner(self._mesh, powers / (self._mesh[1:] - self._mesh[:-1]), x, self._cell(x))

    def antiderivative(self, x: tf.Tensor) -> tf.Tensor:
        """Integrate from the start of the mesh to `x`."""
        powers = tf.matmul(real(_POWERS_TO_INTEGRAL), self._powers) * (self._mesh[1:] - self._mesh[:-1]) / 2
        before = tf.cumsum(tf.reduce_sum(powers, axis=0), exclusive=True)
        cell = self._cell(x)
        return tf.gather(before, cell) + _horner(self._mesh, powers, x, cell)

    def _cell(self, x: tf.Tensor) -> tf.Tensor:
        if self._locate is None:
            return tf.searchsorted(self._mesh[1:-1], x, side="right")
        last = int(self._mesh.shape[0]) - 2
        index = tf.minimum(tf.stop_gradient(self._locate(x)), real(last))
        return tf.clip_by_value(tf.cast(index, tf.int32), 0, last)  # again, since x may be NaN


def _horner(mesh: tf.Tensor, powers: tf.Tensor, x: tf.Tensor, cell: tf.Tensor) -> tf.Tensor:
    position = (x - tf.gather(mesh, cell)) * tf.gather(2 / (mesh[1:] - mesh[:-1]), cell) - 1
    position = tf.clip_by_value(position, -1.0, 1.0)
    highest, *others = reversed(tf.unstack(powers))
    value = tf.gather(highest, cell)
    for row in others:
        value = value * position + tf.gather(row, cell)
    return value


@tf.function(jit_compile=True, autograph=False)
def _interpolate_compiled(mesh: tf.Tensor, powers: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    # A bisection without branches; XLA's own search compares each point with every edge.
    last = int(mesh.shape[0]) - 2
    cell = tf.zeros(tf.shape(x), tf.int32)
    for bit in reversed(range(last.bit_length())):
        trial = tf.minimum(cell + 2**bit, last)
        cell = tf.where(tf.gather(mesh, trial) <= x, trial, cell)
    return _horner(mesh, powers, x, cell)


@cache
def _has_compiler() -> bool:
    """Tell whether this build of TensorFlow includes XLA."""
    with tf.init_scope():
        try:
            tf.function(lambda value: value + 1, jit_compile=True, autograph=False)(real(0.0))
        except tf.errors.OpError:
            return False
    return True
