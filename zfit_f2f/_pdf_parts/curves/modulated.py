"""A pole whose strength varies slowly with x, convolved with a resolution.

The product is split into a pole of constant strength, which is smeared exactly however narrow it is, and
a rest that is smooth enough to be smeared by quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.bases import SMOOTH_CELLS
from ..._math.line_shape import Pole, at_the_pole, edge_points
from ..._math.smearing import edge_slopes, true_masses
from ..._math.window import Feature, Window
from ..._model.factor import Shape
from ..._model.radiation import Radiation
from .curve import Curve, as_complex, real
from .piecewise import PiecewisePolynomial, gauss_nodes, on_grid
from .poles import Kernel, line_shape

Function = Callable[[tf.Tensor], tf.Tensor]

_CELLS = 96


def continued(density: Function, window: Window) -> Function:
    """Extend a density beyond the window as an exponential with the value and the slope at each edge."""
    points, tiny = edge_points(window), real(1e-300)
    slopes = edge_slopes(tf.math.log(tf.maximum(density(real(points)), tiny)), window)

    def extended(x: tf.Tensor) -> tf.Tensor:
        inside = tf.clip_by_value(x, points[0], points[-1])
        growth = tf.minimum(tf.where(x < points[0], slopes[0], slopes[1]) * (x - inside), real(200.0))
        return tf.maximum(density(inside), tiny) * tf.exp(growth)

    return extended


class Strengths(NamedTuple):
    """The parts of a `ModulatedPole` at some points. Real arrays cost far less than complex ones."""

    n_sym: tf.Tensor
    n_asym: tf.Tensor
    smooth: tf.Tensor | float = 0.0


class Smearing(NamedTuple):
    """What acts on a true spectrum in a window: a factor's shape, then radiation, then a kernel."""

    window: Window
    shape: Shape | None
    radiation: Radiation | None
    kernel: Kernel | None


class ModulatedPole:
    """``Re[strength(x) (i/pi) / (x - z)] + smooth(x)``, smeared. It is tabulated on the window only.

    `terms` maps x to the strength, which is ``n_sym - i n_asym``, and to the smooth part.
    """

    def __init__(self, pole: Pole, unscaled: Callable[[tf.Tensor], Strengths], smearing: Smearing) -> None:
        window, shape, radiation, kernel = smearing

        def terms(x: tf.Tensor) -> Strengths:
            return unscaled(x) if shape is None else Strengths(*(shape(x) * each for each in unscaled(x)))

        # The strength at the complex pole, from a parabola through three real points.
        nearby = terms(pole.mu + pole.h * real([-1.0, 0.0, 1.0]))
        strengths = tf.unstack(tf.complex(nearby.n_sym, -nearby.n_asym))
        residue, _ = at_the_pole(strengths, tf.constant(-1j, tf.complex128))
        n_sym, n_asym = tf.math.real(residue), -tf.math.imag(residue)
        self._pole = line_shape(pole, n_sym, n_asym, kernel, radiation)
        self.features = self._pole.features

        def rest(x: tf.Tensor) -> tf.Tensor:
            here = terms(x)
            sym, asym = pole.bare_shapes(x)
            return here.smooth + (here.n_sym - n_sym) * sym + (here.n_asym - n_asym) * asym

        # The rest is all but smooth at a narrow pole, so cells need not shrink with it without limit.
        centre, scale = self.features[0]
        widened = Feature(centre, tf.maximum(scale, real(window.length / 200)))
        mesh, locate = widened.grid(window, _CELLS), partial(widened.locate, window, _CELLS)
        if shape is not None:
            mesh = tf.sort(
                tf.concat([mesh, real(np.append(shape.breaks, window.grid(SMOOTH_CELLS)[1:-1]))], 0)
            )
        nodes, _ = gauss_nodes(mesh)
        if kernel is None:
            values = on_grid(rest, nodes)
        else:
            residuals, weights = kernel.quadrature()
            true, stretch = true_masses(nodes[..., None], residuals, pole.mu, kernel.growth)
            values = tf.reduce_sum(on_grid(rest, true) * (weights / stretch), axis=-1)
        self._rest = PiecewisePolynomial(mesh, values, locate if shape is None else None)
        # Below a threshold the two parts cancel, which no table would have them do.
        self._rest_at: Function = rest if shape is not None and kernel is None else self._rest

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._pole.density(x) + self._rest_at(x)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return self._pole.cumulative(x) + self._rest.antiderivative(x)


def effective_signal(
    m: tf.Tensor,
    pole: Pole,
    n_sym: tf.Tensor,
    n_asym: tf.Tensor,
    envelope: Function | None,
    smearing: Smearing,
) -> Curve:
    """Return the line shape, times ``sqrt(envelope(x) / envelope(m))`` if there is one, then smeared."""
    if envelope is None and smearing.shape is None:
        return line_shape(pole, n_sym, n_asym, smearing.kernel, smearing.radiation)
    background = envelope or tf.ones_like
    unit = tf.math.rsqrt(background(m[None])[0])

    def terms(x: tf.Tensor) -> Strengths:
        root = tf.sqrt(background(x))
        return Strengths(n_sym * unit * root, n_asym * unit * root)

    return ModulatedPole(pole, terms, smearing)


def explicit_interference(
    pole: Pole,
    phase: tf.Tensor,
    n_signal: tf.Tensor,
    background: Function,
    smearing: Smearing,
) -> ModulatedPole:
    """Return ``|sqrt(background) + sqrt(k n_signal) exp(i phase) / (x^2 - m^2 + i m gamma)|^2``, smeared."""
    # k / (m gamma), where k gives the relativistic Breit-Wigner unit area over positive x.
    modulus = tf.square(pole.mu) + tf.square(pole.h)
    peak = n_signal * 2 * modulus / (math.pi * pole.mu)
    amplitude = tf.complex(tf.cos(phase), tf.sin(phase)) * as_complex(pole.coupling(n_signal))

    def terms(x: tf.Tensor) -> Strengths:
        # The square and the cross term share the factor 1 / (x^2 - z^2) = 1 / ((x - z)(x + z)).
        level = background(x)
        cross = tf.constant(-2j, tf.complex128) * amplitude * as_complex(tf.sqrt(level))
        strength = math.pi * (as_complex(peak) + cross) / (as_complex(x) + pole.z)
        return Strengths(tf.math.real(strength), -tf.math.imag(strength), level)

    return ModulatedPole(pole, terms, smearing)
