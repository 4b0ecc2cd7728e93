"""The exponential of a cubic spline: a positive shape that assumes nothing but smoothness."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from ..._math.bases import NODES_PER_CELL
from ..._math.window import Feature, Window
from .curve import real
from .piecewise import PiecewisePolynomial, gauss_nodes

SPLINE_DEGREE = 3
_PARTS_PER_CELL = 4


class ExponentialSpline:
    """``exp(sum_j coefficients[j] B_j(u))`` with unit area, where u is x or ln x.

    `knots` are the inner knots, in u; there are four more B-splines. Beyond the window it is level.
    """

    features: tuple[Feature, ...] = ()

    def __init__(self, coefficients: tf.Tensor, knots: tf.Tensor, window: Window, *, log: bool) -> None:
        self._window, self._log = window, log
        low, high = window.logarithmic() if log else window
        cells = tf.concat([real([low]), knots, real([high])], axis=0)
        self._exponent = PiecewisePolynomial(cells, _de_boor(coefficients, cells, gauss_nodes(cells)[0]))

        fractions = real(np.arange(_PARTS_PER_CELL) / _PARTS_PER_CELL)
        parts = tf.reshape(cells[:-1, None] + (cells[1:] - cells[:-1])[:, None] * fractions, [-1])[1:]
        self._mesh = tf.concat([real([window.low]), tf.exp(parts) if log else parts, real([window.high])], 0)
        nodes, weights = (tf.reshape(each, [-1]) for each in gauss_nodes(self._mesh))
        exponent = self._log_density(nodes)
        self._log_area = tf.reduce_logsumexp(exponent + tf.math.log(weights))
        self._at_nodes = tf.reshape(tf.exp(exponent - self._log_area), [-1, NODES_PER_CELL])

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return tf.exp(self._log_density(x) - self._log_area)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        beyond = x - tf.clip_by_value(x, *self._window)
        below, above = tf.unstack(self.density(real(list(self._window))))
        inside = PiecewisePolynomial(self._mesh, self._at_nodes).antiderivative(x)
        return inside + beyond * tf.where(beyond < 0, below, above)

    def _log_density(self, x: tf.Tensor) -> tf.Tensor:
        inside = tf.clip_by_value(x, *self._window)
        return self._exponent(tf.math.log(inside) if self._log else inside)


def _de_boor(coefficients: tf.Tensor, cells: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """Evaluate a clamped B-spline at points of shape (cells, any), each row within its own cell."""
    degree, size = SPLINE_DEGREE, int(cells.shape[0]) - 1
    knots = tf.concat([cells[:1]] * degree + [cells] + [cells[-1:]] * degree, axis=0)[:, None]
    values = [coefficients[j : j + size, None] for j in range(degree + 1)]
    for level in range(1, degree + 1):
        for j in range(degree, level - 1, -1):
            left, right = knots[j : j + size], knots[j + degree + 1 - level :][:size]
            values[j] = values[j - 1] + (values[j] - values[j - 1]) * (points - left) / (right - left)
    return values[degree]
