"""Our background shapes as functions of a vector. Equal forms share a graph, whatever their windows."""

from __future__ import annotations

from dataclasses import dataclass

import tensorflow as tf

from .curve import Curve, Window
from .smooth import ExponentialPolynomial
from .spline import SPLINE_DEGREE, ExponentialSpline


@dataclass(frozen=True)
class PolynomialForm:
    """The vector holds the coefficients."""

    degree: int
    log: bool

    def __call__(self, values: tf.Tensor, window: Window) -> Curve:
        """Return the shape."""
        coefficients = tf.unstack(values, self.degree) if self.degree else []
        return ExponentialPolynomial(coefficients, window, log=self.log)


@dataclass(frozen=True)
class SplineForm:
    """The vector holds the coefficients, then the inner knots."""

    n_coefficients: int
    log: bool

    def __call__(self, values: tf.Tensor, window: Window) -> Curve:
        """Return the shape."""
        size = self.n_coefficients
        knots = tf.stop_gradient(values[size : 2 * size - SPLINE_DEGREE - 1])
        return ExponentialSpline(values[:size], knots, window, log=self.log)
