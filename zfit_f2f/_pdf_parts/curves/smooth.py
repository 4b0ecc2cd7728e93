"""Slowly varying curves, such as backgrounds, and the sums, products and foldings of any curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.bases import (
    NODES_PER_CELL,
    SMOOTH_CELLS,
    UNKNOWN_SHAPE_CELLS,
    cosine_sums,
    normalisation,
    to_unit_range,
)
from ..._math.window import Feature, Window
from ..._model.factor import Shape
from ..._model.response import Folding
from .curve import Curve, bin_integrals, interpolated, real
from .piecewise import PiecewisePolynomial, cumulative_by_quadrature, gauss_nodes, on_grid

SPLINE_DEGREE = 3
_PARTS_PER_CELL = 4


def legendre_series(coefficients: Any, t: tf.Tensor, *, integrated: bool = False) -> tf.Tensor:
    """Return ``sum_j coefficients[j] P_j(t)``, or an antiderivative of it. Each term broadcasts with t."""
    size = len(coefficients)
    to_powers: np.ndarray = np.zeros((size, size))
    for order in range(size):
        to_powers[: order + 1, order] = np.polynomial.legendre.leg2poly([0] * order + [1])
    if integrated:
        to_powers = np.polynomial.polynomial.polyint(to_powers)
    powers = tf.tensordot(real(to_powers), tf.stack(list(coefficients)), 1)
    value = tf.math.polyval(tf.unstack(powers)[::-1], t)
    return value if len(to_powers) > 1 else value + tf.zeros_like(t)


class ShapeAndYield(NamedTuple):
    """A shape of unit area on the window, and the number of events under it."""

    shape: Curve
    events: tf.Tensor


class Scaled:
    """A curve times a number."""

    def __init__(self, curve: Curve, factor: tf.Tensor) -> None:
        self._curve, self._factor = curve, factor
        self.features = curve.features

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._factor * self._curve.density(x)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return self._factor * self._curve.cumulative(x)


class Sum:
    """A plain sum of curves, which may go negative."""

    def __init__(self, signed: Sequence[Curve]) -> None:
        self.signed = signed
        self.features = tuple(feature for curve in signed for feature in curve.features)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return tf.add_n([curve.density(x) for curve in self.signed])

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return tf.add_n([curve.cumulative(x) for curve in self.signed])


class Polynomial:
    """``(1/L) sum_j coefficients[j] P_j(t)``, with t from -1 to 1. Only the first term has an area."""

    features: tuple[Feature, ...] = ()

    def __init__(self, coefficients: Sequence[tf.Tensor], window: Window) -> None:
        self._coefficients, self._window = coefficients, window

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return legendre_series(self._coefficients, to_unit_range(x, self._window)) / self._window.length

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return legendre_series(self._coefficients, to_unit_range(x, self._window), integrated=True) / 2


class ExponentialPolynomial:
    """``exp(sum_j coefficients[j - 1] P_j(t))`` with unit area; t runs from -1 to 1 in x, or in ln x."""

    features: tuple[Feature, ...] = ()

    def __init__(self, coefficients: Sequence[tf.Tensor], window: Window, *, log: bool) -> None:
        self._coefficients, self._log = [real(0.0), *coefficients], log
        self._range = window.logarithmic() if log else window
        # The area is taken in t, where the nodes are constants whatever the window.
        t, weights = gauss_nodes(Window(-1.0, 1.0).grid(SMOOTH_CELLS))
        half = self._range.length / 2
        volumes = np.log(half * weights) + (self._range.low + half * (1 + t) if log else 0.0)
        self._log_area = tf.reduce_logsumexp(legendre_series(self._coefficients, real(t)) + volumes)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        t = to_unit_range(tf.math.log(x) if self._log else x, self._range)
        return tf.exp(legendre_series(self._coefficients, t) - self._log_area)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        mesh = self._range.grid(SMOOTH_CELLS)
        return cumulative_by_quadrature(self.density, x, _reaching(np.exp(mesh) if self._log else mesh, x))


class UnknownShape:
    """A shape of unit area that is known only point by point."""

    features: tuple[Feature, ...] = ()

    def __init__(self, density: Callable[[tf.Tensor], tf.Tensor], window: Window) -> None:
        self.density, self._window = density, window

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`, scaled so that bins across the window add up to exactly one."""
        points = tf.concat([real(list(self._window)), x], axis=0)
        values = cumulative_by_quadrature(self.density, points, real(self._window.grid(UNKNOWN_SHAPE_CELLS)))
        return (values[2:] - values[0]) / (values[1] - values[0])


def _reaching(mesh: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    """Add a few edges across the span of `x`, in case it reaches far outside the window."""
    low = tf.stop_gradient(tf.reduce_min(x))
    high = tf.stop_gradient(tf.reduce_max(x))
    return tf.concat([real(mesh), low + (high - low) * real(np.linspace(0, 1, 17)[1:-1])], axis=0)


def curve_coefficients(curve: Curve, window: Window, n_modes: int) -> tf.Tensor:
    """Return c_0 .. c_N of a curve, cut to the window."""
    graded = [feature.grid(window, 256) for feature in curve.features]
    nodes, weights = gauss_nodes(tf.sort(tf.concat([window.grid(max(2 * n_modes, 256)), *graded], axis=0)))
    weights *= on_grid(curve.density, nodes)
    sums = cosine_sums(tf.reshape(nodes, [-1]), tf.reshape(weights, [-1]), window, n_modes)
    return sums * normalisation(window, n_modes)


class Multiplied:
    """A smooth curve times a shape."""

    def __init__(self, curve: Curve, shape: Shape) -> None:
        self._curve, self._shape, self.features = curve, shape, curve.features

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._shape(x) * self._curve.density(x)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        mesh = np.union1d(self._shape.window.grid(SMOOTH_CELLS), self._shape.breaks)
        return cumulative_by_quadrature(self.density, x, real(mesh))


class Folded:
    """The bins that a response makes of a true curve. Each is flat, and beyond them there is nothing."""

    def __init__(self, curve: Curve, folding: Folding) -> None:
        self._edges, self.features = folding.edges, curve.features
        self._contents = tf.linalg.matvec(
            real(folding.matrix), bin_integrals(curve, real(folding.true_edges))
        )

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        bins = tf.searchsorted(real(self._edges[1:-1]), x, side="right")
        inside = (x >= self._edges[0]) & (x <= self._edges[-1])
        return tf.where(inside, tf.gather(self._contents / np.diff(self._edges), bins), real(0.0))

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return interpolated(x, self._edges, tf.concat([real([0.0]), tf.cumsum(self._contents)], axis=0))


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
