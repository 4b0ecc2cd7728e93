"""A pole whose strength varies slowly with the mass, convolved with a resolution, in TensorFlow.

A resonance with its pole at ``z = mu - i h`` has the complex line shape ``F(y) = (i / pi) / (y - z)`` in the
true mass y. This module smears any true spectrum of the form::

    T(y) = Re[A(y) F(y)] + C(y)

The complex *strength* ``A = n_sym - i n_asym`` and the *smooth part* C both vary slowly. A quadrature rule
cannot smear a narrow pole, so we subtract the singularity ("How the signal is computed" in docs/method.md)::

    T(y) = Re[A(z) F(y)] + rest(y),        rest(y) = Re[(A(y) - A(z)) F(y)] + C(y)

The first term is a pole of constant strength, which `poles.py` radiates and smears however narrow it is. The
*rest* has no pole. It is smeared by quadrature, is not radiated, and is tabulated as a piecewise polynomial.
A is known only for real y, so A(z) is taken from the parabola through A at mu - h, mu and mu + h.

`effective_signal` and `explicit_interference` each define an A and a C, and return a `Curve`: a density with
its antiderivative. `_model/modulation.py` computes the effective signal in NumPy, for our own fits, so a
change to it belongs in both files.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.bases import SMOOTH_CELLS
from ..._math.convolution import cancellation_weight, graded_breaks
from ..._math.line_shape import Pole, at_the_pole, edge_points
from ..._math.smearing import edge_slopes, true_masses
from ..._math.window import Feature, Window
from ..._model.factor import Shape
from ..._model.radiation import Radiation
from .convolved import TableConvolution
from .curve import Curve, as_complex, real
from .piecewise import PiecewisePolynomial, gauss_nodes, on_grid
from .poles import Kernel, line_shape

Function = Callable[[tf.Tensor], tf.Tensor]

_CELLS = 96  # of the rest's table; they are narrowest at the pole
# The rest is all but smooth at a narrow pole, so its cells need not shrink with the pole without limit.
_WINDOW_OVER_LEAST_SCALE = 200
_LARGEST_LOG_GROWTH = 200.0  # keeps a density from overflowing far beyond the window
_TINY = 1e-300  # stands in for zero in a logarithm or a root


def continued(density: Function, window: Window) -> Function:
    """Extend a density beyond the window, as an exponential with the value and the slope at each edge.

    Smearing brings events in from there, where a background need not be defined. The result is never zero.
    """
    edges = edge_points(window)
    tiny = real(_TINY)
    log_at_edges = tf.math.log(tf.maximum(density(real(edges)), tiny))
    slopes = edge_slopes(log_at_edges, window)  # below the window, and above it

    def extended(x: tf.Tensor) -> tf.Tensor:
        inside = tf.clip_by_value(x, edges[0], edges[-1])
        slope = tf.where(x < edges[0], slopes[0], slopes[1])
        log_growth = tf.minimum(slope * (x - inside), real(_LARGEST_LOG_GROWTH))
        return tf.maximum(density(inside), tiny) * tf.exp(log_growth)

    return extended


class Strengths(NamedTuple):
    """``A = n_sym - i n_asym`` and C at some true masses. Real tensors cost far less than complex ones."""

    n_sym: tf.Tensor
    n_asym: tf.Tensor
    smooth: tf.Tensor | float = 0.0


class Smearing(NamedTuple):
    """What the detector does to a true spectrum, in this order. A step that is None is skipped."""

    window: Window  # the range in which the result is needed
    shape: Shape | None  # a known function that multiplies the spectrum, such as an efficiency
    radiation: Radiation | None
    kernel: Kernel | None  # the resolution
    # If the shape varies within the resolution, this makes what smears the rest, in place of the kernel.
    convolution: Callable[[], TableConvolution] | None = None
    cusps: tuple[float, ...] = ()  # the thresholds of the envelope, which a table must follow


class _FarBelowThreshold(NamedTuple):
    """T smeared as a whole, which serves where the pole and the rest would have to cancel."""

    whole: Function
    smeared_shape: Function
    shape_at_pole: tf.Tensor
    peak: Feature  # where the pole is seen, and how wide

    def mended(self, density: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Return the sum of the pole and the rest, `density`, but the whole where that is more accurate."""
        distance = x - self.peak.centre
        weight = cancellation_weight(self.smeared_shape(x), self.shape_at_pole, distance, self.peak.scale)
        return weight * density + (1 - weight) * self.whole(x)


class ModulatedPole:
    """The `Curve` of the spectrum T, as it is measured. It is valid only within the window.

    `unscaled` gives A and C at any true masses, before the `smearing` multiplies both by its shape.
    """

    def __init__(self, pole: Pole, unscaled: Callable[[tf.Tensor], Strengths], smearing: Smearing) -> None:
        shape = smearing.shape

        def strengths_at(y: tf.Tensor) -> Strengths:
            if shape is None:
                return unscaled(y)
            return Strengths(*(shape(y) * part for part in unscaled(y)))

        def complex_strength(y: tf.Tensor) -> list[tf.Tensor]:
            at_y = strengths_at(y)
            return [tf.complex(at_y.n_sym, -at_y.n_asym)]

        (strength,) = at_complex_pole(pole, complex_strength)
        n_sym, n_asym = tf.math.real(strength), -tf.math.imag(strength)
        self._pole = line_shape(pole, n_sym, n_asym, smearing.kernel, smearing.radiation)
        self.features = self._pole.features

        def rest(y: tf.Tensor) -> tf.Tensor:
            at_y = strengths_at(y)
            symmetric, antisymmetric = pole.bare_shapes(y)  # Re F and Im F
            return at_y.smooth + (at_y.n_sym - n_sym) * symmetric + (at_y.n_asym - n_asym) * antisymmetric

        def whole(y: tf.Tensor) -> tf.Tensor:
            at_y = strengths_at(y)
            symmetric, antisymmetric = pole.bare_shapes(y)
            return at_y.smooth + at_y.n_sym * symmetric + at_y.n_asym * antisymmetric

        self._far_below: _FarBelowThreshold | None = None
        if smearing.convolution is None or shape is None:
            self._rest_table = _smeared_table(rest, pole, self.features[0], smearing)
        else:
            convolve = smearing.convolution()
            self._rest_table = convolve(rest)
            if smearing.radiation is None:
                peak = self.features[0]
                self._far_below = _FarBelowThreshold(convolve(whole), convolve(shape), shape(pole.mu), peak)
        # Below a shape's threshold, the pole and the rest must cancel exactly, which no table achieves. With
        # no resolution, the density can do without the table.
        is_exact = shape is not None and smearing.kernel is None
        self._rest_density: Function = rest if is_exact else self._rest_table

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at the measured masses `x`."""
        density = self._pole.density(x) + self._rest_density(x)
        return density if self._far_below is None else self._far_below.mended(density, x)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative of the density at `x`."""
        return self._pole.cumulative(x) + self._rest_table.antiderivative(x)


def at_complex_pole(pole: Pole, functions: Callable[[tf.Tensor], Iterable[tf.Tensor]]) -> list[tf.Tensor]:
    """Return some complex `functions` of the mass at z, from parabolas through mu - h, mu and mu + h."""
    around_pole = functions(pole.mu + pole.h * real([-1.0, 0.0, 1.0]))
    offset = tf.constant(-1j, tf.complex128)  # z - mu, in units of h
    return [at_the_pole(tf.unstack(values), offset)[0] for values in around_pole]


def _smeared_table(rest: Function, pole: Pole, peak: Feature, smearing: Smearing) -> PiecewisePolynomial:
    """Convolve the `rest` with the resolution, and tabulate it on cells that are narrowest at the `peak`."""
    window = smearing.window
    least_scale = real(window.length / _WINDOW_OVER_LEAST_SCALE)
    widened_peak = Feature(peak.centre, tf.maximum(peak.scale, least_scale))
    mesh = widened_peak.grid(window, _CELLS)
    if smearing.shape is None and not smearing.cusps:
        locate = partial(widened_peak.locate, window, _CELLS)
    else:
        # A shape or a cusp needs cells of its own. No formula then gives the cell of a point, so the table
        # searches.
        breaks = np.union1d(graded_breaks(smearing.cusps, window), window.grid(SMOOTH_CELLS)[1:-1])
        if smearing.shape is not None:
            breaks = np.union1d(breaks, smearing.shape.breaks)
        mesh = tf.sort(tf.concat([mesh, real(breaks)], 0))
        locate = None

    nodes, _ = gauss_nodes(mesh)  # (cells, nodes)
    kernel = smearing.kernel
    if kernel is None:
        return PiecewisePolynomial(mesh, on_grid(rest, nodes), locate)

    # The true masses are (cells, nodes, residuals), where a residual is the measured minus the true mass. A
    # resolution that grows with the mass stretches the residuals, and the weights take that Jacobian.
    residuals, weights = kernel.quadrature()
    y, stretch = true_masses(nodes[..., None], residuals, pole.mu, kernel.growth)
    smeared = tf.reduce_sum(on_grid(rest, y) * (weights / stretch), axis=-1)
    return PiecewisePolynomial(mesh, smeared, locate)


def effective_signal(
    m: tf.Tensor,
    pole: Pole,
    n_sym: tf.Tensor,
    n_asym: tf.Tensor,
    envelope: Function | None,
    smearing: Smearing,
) -> Curve:
    """Return F2F's effective signal, as it is measured.

    With the background's density b as the `envelope`, its strength and its smooth part are::

        A(y) = (n_sym - i n_asym) sqrt(b(y) / b(m)),        C = 0

    Without an envelope the root is 1.
    """
    if envelope is None and smearing.shape is None:  # the strength is constant, so there is no rest
        return line_shape(pole, n_sym, n_asym, smearing.kernel, smearing.radiation)
    background = envelope or tf.ones_like
    normalisation = tf.math.rsqrt(background(m[None])[0])

    def strengths_at(y: tf.Tensor) -> Strengths:
        root = tf.sqrt(background(y))
        return Strengths(n_sym * normalisation * root, n_asym * normalisation * root)

    return ModulatedPole(pole, strengths_at, smearing)


def explicit_interference(
    pole: Pole,
    phase: tf.Tensor,
    n_signal: tf.Tensor,
    background: Function,
    smearing: Smearing,
) -> ModulatedPole:
    """Return a relativistic Breit-Wigner that interferes with a `background` density b, as it is measured.

    With ``z^2 = m^2 - i m gamma``, the true spectrum is::

        T(y) = |sqrt(b(y)) + c exp(i phase) / (y^2 - z^2)|^2

    The coupling c gives the resonance alone an area of `n_signal` over positive y. Its square is
    ``c^2 Re[i / (y^2 - z^2)] / (m gamma)``, so the square and the cross term share the factor
    ``i / (y^2 - z^2) = pi F(y) / (y + z)``. That gives T the module's form, with::

        A(y) = pi (c^2 / (m gamma) - 2 i c exp(i phase) sqrt(b(y))) / (y + z),        C = b
    """
    squared_modulus = tf.square(pole.mu) + tf.square(pole.h)
    square_term = n_signal * 2 * squared_modulus / (math.pi * pole.mu)  # this is c^2 / (m gamma)
    coupling = tf.complex(tf.cos(phase), tf.sin(phase)) * as_complex(pole.coupling(n_signal))

    def strengths_at(y: tf.Tensor) -> Strengths:
        b = background(y)
        cross_term = tf.constant(-2j, tf.complex128) * coupling * as_complex(tf.sqrt(b))
        strength = math.pi * (as_complex(square_term) + cross_term) / (as_complex(y) + pole.z)
        return Strengths(tf.math.real(strength), -tf.math.imag(strength), b)

    return ModulatedPole(pole, strengths_at, smearing)
