"""A pole as a curve: bare, or smeared by a kernel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from ..._math.line_shape import Pole, gaussian_shapes
from ..._math.smearing import (
    MANY_OFFSETS,
    PLAIN,
    SHARP,
    SHARP_SHARES,
    WITH_TAILS,
    components,
    quadrature,
    skew_of,
    tail_shares,
)
from ..._math.window import Feature
from ..._model.radiation import Radiation, Radiator
from .curve import Curve, as_complex, real
from .piecewise import Locator, PiecewisePolynomial, gauss_nodes

_N_CELLS = 140  # of a table, on each side: out to 1e13 times hypot(sigma, h)
_MESH_UNIT, _MESH_STEP = 1.5, 0.22
_MESH = _MESH_UNIT * np.sinh(_MESH_STEP * np.arange(-_N_CELLS, _N_CELLS + 1))
_NODES = gauss_nodes(_MESH)[0]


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
    """A distribution of the residual, measured minus true, at a pole.

    `growth` is the slope of the logarithm of its width in the true mass, or None.
    """

    growth: Any

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""

    def tabulate(self, pole: Pole, radiation: Radiation | None = None) -> LineShapeTable:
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


def line_shape(
    pole: Pole, n_sym: tf.Tensor, n_asym: tf.Tensor, kernel: Kernel | None, radiation: Radiation | None = None
) -> Curve:
    """Return the effective signal: resonance plus interference, radiated and then smeared."""
    if kernel is None and radiation is None:
        return BarePole(pole, n_sym, n_asym)
    return SmearedPole((kernel or GaussianKernel(real(0.0))).tabulate(pole, radiation), n_sym, n_asym)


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
    """A centred Gaussian resolution, with the parameters of any `tails`. `sigma` may be zero."""

    def __init__(self, sigma: tf.Tensor, growth: Any = None, tails: Sequence[tf.Tensor] = ()) -> None:
        self._sigma, self.growth, self._gaussians = sigma, growth, WITH_TAILS if tails else PLAIN
        self._shares = tail_shares(*(each[None, None] for each in tails)) if tails else real([[1.0]])

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        residuals, weights = (
            MANY_OFFSETS if self._gaussians is PLAIN else quadrature(self._shares, MANY_OFFSETS)
        )
        return self._sigma * real(residuals), tf.reshape(real(weights), [-1])

    def tabulate(self, pole: Pole, radiation: Radiation | None = None) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`."""
        feature = origin, unit = pole.feature(self._sigma)
        x, stretches, weights = real(_NODES.ravel()), None, as_complex(self._shares)[None]
        if radiation is not None:
            stretches, shares = Radiator(radiation, origin + unit * x)(pole, self._sigma)
            weights = weights * shares[:, None]
        poles, sigmas = components(pole, self._sigma, stretches, self._gaussians)
        skew = 0.0 if self.growth is None else skew_of(pole, self.growth)
        (values,) = gaussian_shapes(
            Pole((poles.mu - origin) / unit, poles.h / unit), sigmas / unit, x, (0,), skew=skew
        )
        values = tf.reshape(tf.reduce_sum(values * weights, [0, 1]), _NODES.shape)
        return LineShapeTable(feature, real(_MESH), values, (feature,), _locate)


class SharpKernel(GaussianKernel):
    """What smooths a pole over a response's true bins, and leaves all that is wider as it is."""

    def __init__(self, sigma: tf.Tensor) -> None:
        super().__init__(sigma)
        self._gaussians, self._shares = SHARP, real(SHARP_SHARES[:, None])

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return one residual of zero."""
        return real([0.0]), real([1.0])


def _locate(x: tf.Tensor) -> tf.Tensor:
    return tf.asinh(x / _MESH_UNIT) / _MESH_STEP + _N_CELLS
