"""What a resolution must provide, and the smeared pole that is made from it."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import tensorflow as tf

from .curve import Curve, Feature
from .piecewise import Locator, PiecewisePolynomial
from .pole import BarePole, Pole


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
