"""The line shape of a resonance with its interference, bare or convolved with a resolution.

A resonance of mass m and full width gamma has its `Pole` at ``z = mu - i h = sqrt(m^2 - i m gamma)``. Its
*complex line shape* is

    F(x) = (i / pi) / (x - z) = (h + i (x - mu)) / (pi ((x - mu)^2 + h^2)).

The real part is the symmetric shape, a Breit-Wigner of unit area. The imaginary part is the antisymmetric
shape, which interference adds. The effective signal is ``n_sym Re F + n_asym Im F``, in events per unit of x
("One pole, any shape" in docs/method.md). `line_shape` returns it as a `Curve`: a density with its
antiderivative.

With no resolution and no radiation, `BarePole` has both in closed form. Otherwise a `Kernel`, which stands
for the resolution, convolves F and tabulates the result, and `SmearedPole` interpolates that table. The
kernels here are sums of Gaussians, for which the convolution is a sum of Faddeeva functions
(`_math/line_shape.py`). `gridded.py` has the kernel for a resolution of any shape.

Radiation turns one pole into a weighted sum of poles, each at z times a complex *stretch*
(`_math/radiation.py`). A `Radiator` supplies the stretches and their weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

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

# The mesh of a `GaussianKernel`'s table, in u = (x - mu) / hypot(sigma, h). Its cells are even near the pole,
# and grow geometrically in the tails, out to |u| = 1e13. So one mesh serves every width and every window.
_CELLS_PER_SIDE = 140
_MESH_UNIT = 1.5
_MESH_STEP = 0.22
_MESH = _MESH_UNIT * np.sinh(_MESH_STEP * np.arange(-_CELLS_PER_SIDE, _CELLS_PER_SIDE + 1))
_NODES = gauss_nodes(_MESH)[0]  # (cells, nodes)

_NEARLY_INFINITE = 1e100  # times a line shape's width; its square is still finite


def _position_in_mesh(u: tf.Tensor) -> tf.Tensor:
    """Invert the formula of `_MESH`, so that each edge gives its index."""
    return tf.asinh(u / _MESH_UNIT) / _MESH_STEP + _CELLS_PER_SIDE


class LineShapeTable(NamedTuple):
    """The smeared complex line shape, tabulated in the coordinate ``u = (x - frame.centre) / frame.scale``.

    Attributes
    ----------
    frame
        The origin and the unit of u.
    mesh
        The edges of the table's cells, in u.
    values
        The line shape per unit of u at the Gauss-Legendre nodes of the mesh, as (cells, nodes).
    features
        The position and the width of the smeared peak, in x.
    locate
        A formula for the cell that holds a given u, if the mesh has one.
    """

    frame: Feature
    mesh: tf.Tensor
    values: tf.Tensor
    features: tuple[Feature, ...]
    locate: Locator | None = None


class Kernel(Protocol):
    """A resolution: the distribution of the residual, measured minus true x, for a true x at the pole.

    If the resolution changes with the true mass, `growth` is ``d ln(width) / d(mass)``. Otherwise it is None.
    """

    growth: tf.Tensor | None

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals r and weights w, with which ``sum_i w_i f(x - r_i)`` smears a smooth f."""

    def tabulate(self, pole: Pole, radiation: Radiation | None = None) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`, radiated and then smeared."""

    def smeared_poles(self, poles: Pole, x: tf.Tensor, radiation: Radiation | None = None) -> tf.Tensor:
        """Return the same for many poles at once, at the points `x` and with no table: (poles, points)."""


def line_shape(
    pole: Pole, n_sym: tf.Tensor, n_asym: tf.Tensor, kernel: Kernel | None, radiation: Radiation | None = None
) -> Curve:
    """Return the effective signal: resonance plus interference, radiated and then smeared."""
    if kernel is None and radiation is None:
        return BarePole(pole, n_sym, n_asym)
    if kernel is None:
        kernel = GaussianKernel(sigma=real(0.0))  # radiation alone needs a table too
    return SmearedPole(kernel.tabulate(pole, radiation), n_sym, n_asym)


class BarePole:
    """The effective signal with no resolution and no radiation, in closed form."""

    def __init__(self, pole: Pole, n_sym: tf.Tensor, n_asym: tf.Tensor) -> None:
        self._pole = pole
        self._n_sym = n_sym
        self._n_asym = n_asym
        self.features = (pole.feature(),)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return ``n_sym Re F(x) + n_asym Im F(x)``."""
        sym, asym = self._pole.bare_shapes(x)
        return self._n_sym * sym + self._n_asym * asym

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the antiderivative ``(n_sym arctan((x - mu) / h) + n_asym ln|x - z|) / pi``."""
        mu, h = self._pole
        # The logarithm diverges at infinite limits. At equal finite ones it cancels, which gives the
        # principal value.
        farthest = _NEARLY_INFINITE * self.features[0].scale
        distance = tf.clip_by_value(x, -farthest, farthest) - mu
        logarithm = tf.math.log(tf.square(distance) + tf.square(h)) / 2
        angle = tf.atan2(distance, h)
        return (self._n_sym * angle + self._n_asym * logarithm) / math.pi


class SmearedPole:
    """The effective signal, interpolated from a table of the smeared complex line shape."""

    def __init__(self, table: LineShapeTable, n_sym: tf.Tensor, n_asym: tf.Tensor) -> None:
        self._origin, self._unit = table.frame
        values = n_sym * tf.math.real(table.values) + n_asym * tf.math.imag(table.values)
        self._interpolant = PiecewisePolynomial(table.mesh, values, table.locate)
        self.features = table.features

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density per unit of x; the table has it per unit of u."""
        return self._interpolant(self._to_u(x)) / self._unit

    def slope(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density's derivative in x."""
        return self._interpolant.derivative(self._to_u(x)) / self._unit**2

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the integral from the start of the table to `x`."""
        return self._interpolant.antiderivative(self._to_u(x))

    def _to_u(self, x: tf.Tensor) -> tf.Tensor:
        """Return x in the coordinate of the table."""
        return (x - self._origin) / self._unit


class GaussianKernel:
    """A centred Gaussian resolution, with Crystal Ball tails if `tails` are given. `sigma` may be zero.

    The tails are approximated by a fixed row of further Gaussians on each side, so the kernel is always a
    sum of Gaussians. `tails` are the four arguments of `tail_shares`, which gives each Gaussian its share of
    the area. `growth` is as for any `Kernel`.
    """

    def __init__(
        self, sigma: tf.Tensor, growth: tf.Tensor | None = None, tails: Sequence[tf.Tensor] = ()
    ) -> None:
        self._sigma = sigma
        self.growth = growth
        # `_gaussians` holds their shifts and their widths, in units of sigma. `_shares` is (Gaussians, 1).
        if tails:
            self._gaussians = WITH_TAILS
            self._shares = tail_shares(*(parameter[None, None] for parameter in tails))
        else:
            self._gaussians = PLAIN
            self._shares = real([[1.0]])

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        if self._gaussians is PLAIN:
            residuals_in_sigmas, weights = MANY_OFFSETS
        else:
            residuals_in_sigmas, weights = quadrature(self._shares, MANY_OFFSETS)
        return self._sigma * real(residuals_in_sigmas), tf.reshape(real(weights), [-1])

    def tabulate(self, pole: Pole, radiation: Radiation | None = None) -> LineShapeTable:
        """Tabulate the complex line shape."""
        frame = pole.feature(self._sigma)
        values = self._in_frame(pole, frame, real(_NODES.ravel()), radiation)
        values = tf.reshape(values, _NODES.shape)
        return LineShapeTable(frame, real(_MESH), values, features=(frame,), locate=_position_in_mesh)

    def smeared_poles(self, poles: Pole, x: tf.Tensor, radiation: Radiation | None = None) -> tf.Tensor:
        """Return the complex line shapes as (poles, points). Sigma and `growth` may be one for each pole."""
        return self._in_frame(poles, Feature(0.0, 1.0), x, radiation)

    def _in_frame(self, pole: Pole, frame: Feature, u: tf.Tensor, radiation: Radiation | None) -> tf.Tensor:
        """Return the line shape per unit of u, as a weighted sum over the stretched poles and the Gaussians.

        u is x in the `frame`, as in a `LineShapeTable`. The result has the pole's axes, and then that of u.
        """
        origin, unit = frame

        # The terms of the sum have the axes (..., stretches, Gaussians, points). With no radiation there is
        # one stretch. Under initial-state radiation, the weights depend on the point too.
        weights = as_complex(self._shares)[None]
        stretches = None
        if radiation is not None:
            radiator = Radiator(radiation, origin + unit * u)
            stretches, radiation_weights = radiator(pole, self._sigma)
            weights = weights * radiation_weights[..., None, :]
        poles, sigmas = components(pole, self._sigma, stretches, self._gaussians)

        # A sigma that grows with the mass enters by its value at the complex pole, sigma (1 + i skew).
        skew = 0.0 if self.growth is None else skew_of(pole, self.growth)[..., None, None, None]
        poles_in_u = Pole((poles.mu - origin) / unit, poles.h / unit)
        (terms,) = gaussian_shapes(poles_in_u, sigmas / unit, u, (0,), skew=skew)  # 0: no derivative
        return tf.reduce_sum(terms * weights, [-3, -2])


class SharpKernel(GaussianKernel):
    """The kernel that prepares a pole for a response matrix: ``2 Gauss(sigma) - Gauss(sqrt(2) sigma)``.

    A pole that is narrower than the matrix's true bins must be spread over them. This kernel has unit area
    and zero variance, so it smooths what is narrower than sigma, and leaves wider structures as they are.
    """

    def __init__(self, sigma: tf.Tensor) -> None:
        super().__init__(sigma)
        self._gaussians = SHARP
        self._shares = real(SHARP_SHARES[:, None])

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return one residual of zero, since this kernel leaves a smooth function unchanged."""
        return real([0.0]), real([1.0])
