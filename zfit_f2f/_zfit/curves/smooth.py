"""Slowly varying curves: backgrounds and the polynomial remainder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.bases import SMOOTH_CELLS, UNKNOWN_SHAPE_CELLS, cosine_sums, normalisation, to_unit_range
from ..._math.window import Feature, Window
from .curve import Curve, real
from .piecewise import cumulative_by_quadrature, gauss_nodes, on_grid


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
        t, weights = gauss_nodes(real(Window(-1.0, 1.0).grid(SMOOTH_CELLS)))
        terms = legendre_series(self._coefficients, t) + tf.math.log(weights)
        half = self._range.length / 2
        if log:
            terms += self._range.low + half * (1 + t)
        self._log_area = tf.reduce_logsumexp(terms) + tf.math.log(real(half))

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        t = to_unit_range(tf.math.log(x) if self._log else x, self._range)
        return tf.exp(legendre_series(self._coefficients, t) - self._log_area)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        mesh = real(self._range.grid(SMOOTH_CELLS))
        return cumulative_by_quadrature(self.density, x, _reaching(tf.exp(mesh) if self._log else mesh, x))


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


def _reaching(mesh: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Add a few edges across the span of `x`, in case it reaches far outside the window."""
    low = tf.stop_gradient(tf.reduce_min(x))
    high = tf.stop_gradient(tf.reduce_max(x))
    return tf.concat([mesh, low + (high - low) * real(np.linspace(0, 1, 17)[1:-1])], axis=0)


def curve_coefficients(curve: Curve, window: Window, n_modes: int) -> tf.Tensor:
    """Return c_0 .. c_N of a curve, cut to the window."""
    graded = [feature.grid(window, 256) for feature in curve.features]
    nodes, weights = gauss_nodes(tf.sort(tf.concat([window.grid(max(2 * n_modes, 256)), *graded], axis=0)))
    weights *= on_grid(curve.density, nodes)
    sums = cosine_sums(tf.reshape(nodes, [-1]), tf.reshape(weights, [-1]), window, n_modes)
    return sums * normalisation(window, n_modes)
