"""A curve as a detector sees it: times a factor's shape, or through a response."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from ..._math.bases import SMOOTH_CELLS
from ..._model.factor import Shape
from ..._model.response import Folding
from .curve import Curve, bin_integrals, interpolated, real
from .piecewise import cumulative_by_quadrature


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
