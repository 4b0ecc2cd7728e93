"""A pole as a curve: bare, or smeared by a kernel."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from ..._math.bases import UNIT_NODES
from ..._math.line_shape import Pole, gaussian_shapes
from ..._math.window import Feature
from .curve import Curve, real
from .piecewise import Locator, PiecewisePolynomial

_N_CELLS = 140  # of a table, on each side: out to 1e13 times hypot(sigma, h)
_MESH_UNIT, _MESH_STEP = 1.5, 0.22
_MESH = _MESH_UNIT * np.sinh(_MESH_STEP * np.arange(-_N_CELLS, _N_CELLS + 1))
_NODES = _MESH[:-1, None] + np.diff(_MESH)[:, None] * (1 + UNIT_NODES) / 2

# An even grid integrates a Gaussian times a smooth function to rounding error.
_OFFSETS = np.linspace(-6.5, 6.5, 27)
_OFFSET_WEIGHTS = np.exp(-(_OFFSETS**2) / 2) / np.exp(-(_OFFSETS**2) / 2).sum()


class LineShapeTable(NamedTuple):
    """The complex line shape at the Gauss nodes of `mesh`, all in the coordinate set by `frame`.

    The real part is the symmetric shape, of unit area, and the imaginary part the antisymmetric one.
    """

    frame: Feature
    mesh: tf.Tensor
    values: tf.Tensor
    features: tuple[Feature, ...]
    locate: Locator | None = None


class Kernel(Protocol):
    """A distribution of the residual, measured minus true."""

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""

    def tabulate(self, pole: Pole) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`."""


class SmearedPole:
    """The line shape convolved with a resolution."""

    def __init__(self, table: LineShapeTable, n_sym: tf.Tensor, n_asym: tf.Tensor) -> None:
        self._origin, self._unit = table.frame
        values = n_sym * tf.math.real(table.values) + n_asym * tf.math.imag(table.values)
        self._interpolant = PiecewisePolynomial(table.mesh, values, table.locate)
        self.features = table.features

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._interpolant((x - self._origin) / self._unit) / self._unit

    def slope(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density's derivative at `x`."""
        return self._interpolant.derivative((x - self._origin) / self._unit) / self._unit**2

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return self._interpolant.antiderivative((x - self._origin) / self._unit)


def line_shape(pole: Pole, n_sym: tf.Tensor, n_asym: tf.Tensor, kernel: Kernel | None) -> Curve:
    """Return the effective signal: resonance plus interference, smeared if there is a kernel."""
    if kernel is None:
        return BarePole(pole, n_sym, n_asym)
    return SmearedPole(kernel.tabulate(pole), n_sym, n_asym)


class BarePole:
    """The line shape with no resolution. Its Fourier series is geometric, and this is the sum."""

    def __init__(self, pole: Pole, n_sym: tf.Tensor, n_asym: tf.Tensor) -> None:
        self._pole, self._n_sym, self._n_asym = pole, n_sym, n_asym
        self.features = (pole.feature(),)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        sym, asym = self._pole.bare_shapes(x)
        return self._n_sym * sym + self._n_asym * asym

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        mu, h = self._pole
        # Finite stand-ins for infinite limits, which give the principal value.
        far = 1e100 * self.features[0].scale
        distance = tf.clip_by_value(x, -far, far) - mu
        logarithm = tf.math.log(tf.square(distance) + tf.square(h)) / 2
        return (self._n_sym * tf.atan2(distance, h) + self._n_asym * logarithm) / math.pi


class GaussianKernel:
    """A centred Gaussian resolution; `sigma` may be zero."""

    def __init__(self, sigma: tf.Tensor) -> None:
        self._sigma = sigma

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        return self._sigma * real(_OFFSETS), real(_OFFSET_WEIGHTS)

    def tabulate(self, pole: Pole) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`."""
        feature = origin, unit = pole.feature(self._sigma)
        seen = Pole((pole.mu - origin) / unit, pole.h / unit)
        (values,) = gaussian_shapes(seen, self._sigma / unit, real(_NODES), (0,))
        return LineShapeTable(feature, real(_MESH), values, (feature,), _locate)


def _locate(x: tf.Tensor) -> tf.Tensor:
    return tf.asinh(x / _MESH_UNIT) / _MESH_STEP + _N_CELLS
