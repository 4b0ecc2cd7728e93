"""The effective signal of any propagator as a detector sees it, in TensorFlow.

`_model/three_shapes.py` gives the signal s in the true mass y, and the strength A of its pole. Write K for
the detector, which radiates and smears, and F for the pole's complex line shape. Then::

    K[s] = Re[A K[F]] + K[r],        r = s - Re[A F]                                           (1)

`poles.py` gives the first term, however narrow the pole is. The *rest* r has no narrow pole, but it has cusps
at the thresholds. `_math/pole_rows.py` writes it as a sum of fixed poles, with the line shapes F_j and the
coefficients c_j, plus a function that is smooth enough for the resolution's quadrature rule Q. So::

    K[r] = Q[r] + sum_j Re[c_j (K[F_j] - Q[F_j])]                                              (2)

(2) is tabulated at the *nodes* of a *mesh* (see `piecewise.py`) whose cells shrink toward each threshold. A
mass scale multiplies all masses by a *stretch*, and the mesh is in masses that are free of it. So the cells
follow the thresholds, and the derivatives in the scale are as good as the values.

`_model/propagator_shapes.py` computes the same in NumPy, for our own fits.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.arrays import ArrayOrTensor, namespace_of
from ..._math.bases import NODES_PER_CELL
from ..._math.convolution import graded_breaks
from ..._math.line_shape import Pole
from ..._math.pole_rows import MIDDLE, PoleRows, pole_rows, thresholds_near
from ..._math.smearing import true_masses
from ..._math.window import Feature, Window
from ..._model.denominator import Denominator
from ..._model.phase_space import PhaseSpace
from ..._model.three_shapes import NearPole, Shapes, near_pole, pole_and_strengths, shapes_of
from .curve import as_complex, real
from .modulated import Function, Smearing, at_complex_pole
from .piecewise import PiecewisePolynomial, gauss_nodes
from .poles import GaussianKernel, line_shape

# Lengths are in units of the window's.
_EVEN_CELLS = 32
_OVERHANG = 1e-6  # of the mesh beyond the window, so that rounding leaves the window's edges inside it
_SCALE_OF_CUSP = 1e-3  # as a `Feature`

# Of the mass. At a width of zero the strength of the peak is 0 / 0, and below this width rounding spoils it.
_LEAST_WIDTH = 1e-10


class CuspTable(NamedTuple):
    """All of equation (2) that depends on the detector alone.

    Attributes
    ----------
    mesh
        The edges of the table's cells, free of the mass scale.
    y, weights
        Q's true masses for each node, and their weights. Both are (cells x nodes, residuals).
    missed
        ``K[F_j] - Q[F_j]``, as (2 poles, cells x nodes): the real parts, and then the imaginary ones.
    """

    mesh: ArrayOrTensor
    y: ArrayOrTensor
    weights: ArrayOrTensor
    missed: ArrayOrTensor


def rows_for(decays: Sequence[PhaseSpace], window: Window) -> PoleRows:
    """Return the fixed poles that describe the cusps of some decays on a window of true masses."""
    return pole_rows(thresholds_near([decay.threshold for decay in decays], window), window)


def cusp_table(
    rows: PoleRows, stretch: tf.Tensor, smearing_at: Callable[[Pole], Smearing], groups: Sequence[slice]
) -> CuspTable:
    """Take the fixed poles through the detector.

    ``smearing_at(pole)`` is the detector as it acts on one pole. The `groups` cut the poles into runs that
    share one call of it, for which the pole's parts have the axis (poles,) unless all share their real part.
    """
    all_poles = Pole(*(real(part) * stretch for part in rows.poles))
    middle = Pole(all_poles.mu[MIDDLE], all_poles.h[MIDDLE])
    smearing = smearing_at(middle)
    mesh = _graded_mesh(rows, smearing, tf.stop_gradient(stretch))
    x = tf.reshape(gauss_nodes(mesh)[0], [-1]) * stretch

    # Q is the resolution's rule in the middle of the window.
    if smearing.kernel is None:
        y = x[:, None]
        weights = tf.ones_like(y)
    else:
        residuals, weights = smearing.kernel.quadrature()
        y, jacobian = true_masses(x[:, None], residuals, middle.mu, smearing.kernel.growth)
        weights = weights / jacobian * rows.fade(y / stretch)
    if smearing.kernel is None and smearing.radiation is None:
        return CuspTable(mesh, y, weights, missed=tf.zeros([2 * rows.poles.mu.size, tf.size(x)], tf.float64))

    by_group = []
    for group in groups:
        poles = Pole(all_poles.mu[group], all_poles.h[group])
        is_one_column = np.ptp(rows.poles.mu[group]) == 0
        kernel = smearing_at(Pole(poles.mu[0], poles.h) if is_one_column else poles).kernel
        by_group.append((kernel or GaussianKernel(real(0.0))).smeared_poles(poles, x, smearing.radiation))
    by_detector = tf.concat(by_group, 0)

    bare_shapes = Pole(all_poles.mu[:, None, None], all_poles.h[:, None, None]).bare_shapes(y)
    by_quadrature = tf.concat([tf.reduce_sum(shape * weights, -1) for shape in bare_shapes], 0)
    missed = tf.concat([tf.math.real(by_detector), tf.math.imag(by_detector)], 0) - by_quadrature
    return CuspTable(mesh, y, weights, missed)


def _graded_mesh(rows: PoleRows, smearing: Smearing, stretch: tf.Tensor) -> tf.Tensor:
    """Return even edges across the window, and more at the thresholds and where the factor is not smooth."""
    window = smearing.window
    overhang = _OVERHANG * window.length
    measured_edges = Window(window.low - overhang, window.high + overhang).grid(_EVEN_CELLS)
    if smearing.shape is not None:
        measured_edges = np.append(measured_edges, smearing.shape.breaks)
    measured_edges = np.append(
        measured_edges, graded_breaks(np.setdiff1d(smearing.cusps, rows.thresholds), window)
    )
    # A mass scale may bring a threshold into the window, so these edges go on beyond it.
    graded_edges = graded_breaks(rows.thresholds, Window(*rows.samples[[0, -1]]))
    return tf.sort(tf.concat([real(measured_edges) / stretch, real(graded_edges)], 0))


class PropagatorValues(NamedTuple):
    """The parameters of a propagator's signal, as scalar tensors. `m` and `gamma` are free of the scale."""

    m: tf.Tensor
    gamma: tf.Tensor
    ratios: Sequence[tf.Tensor]
    amplitudes: Sequence[tf.Tensor]  # n_sym, n_asym and n_cross
    stretch: tf.Tensor


class PropagatorCurve:
    """The `Curve` of equation (1). It is valid only within the window.

    `background` is the density from which the envelope is made, if there is one. `smearing_at` is as for
    `cusp_table`, which must have made the `table` from it and from the `rows`.
    """

    def __init__(
        self,
        decays: Sequence[PhaseSpace],
        values: PropagatorValues,
        background: Function | None,
        smearing_at: Callable[[Pole], Smearing],
        rows: PoleRows,
        table: CuspTable,
    ) -> None:
        self._stretch = stretch = values.stretch
        denominator, pole, strengths = _denominator_and_pole(decays, values)
        smearing = smearing_at(pole)
        background_at_mass = None if background is None else background((values.m * stretch)[None])

        def modulations(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """Return the factor's shape, which multiplies the peak, and that times the envelope."""
            plain = tf.ones_like(y) if smearing.shape is None else smearing.shape(y)
            if background is None:
                return plain, plain
            return plain, plain * tf.sqrt(background(y)) * tf.math.rsqrt(background_at_mass)

        modulated = strengths.times(*at_complex_pole(pole, lambda y: map(as_complex, modulations(y))))
        strength = modulated.signal(*map(as_complex, values.amplitudes))
        n_sym, n_asym = tf.math.real(strength), -tf.math.imag(strength)
        self._pole = line_shape(pole, n_sym, n_asym, smearing.kernel, smearing.radiation)

        def rest(y: tf.Tensor) -> tf.Tensor:
            shapes = shapes_of(denominator, denominator(as_complex(rows.positive(y / stretch))), stretch)
            symmetric, antisymmetric = pole.bare_shapes(y)
            signal = shapes.times(*modulations(y)).signal(*values.amplitudes)
            return signal - n_sym * symmetric - n_asym * antisymmetric

        # Equation (2). One call gives the rest at the samples and at Q's masses, which saves tracing.
        y = tf.concat([real(rows.samples) * stretch, tf.reshape(real(table.y), [-1])], 0)
        at_samples, at_quadrature = tf.split(rest(y), [rows.samples.size, -1])
        coefficients = tf.linalg.matvec(real(rows.to_coefficients.T), at_samples) * stretch
        correction = tf.linalg.matvec(real(table.missed), coefficients, transpose_a=True)
        by_quadrature = tf.reduce_sum(tf.reshape(at_quadrature, table.y.shape) * table.weights, -1)
        self._rest_table = _interpolant(table, by_quadrature + correction)

        # With no resolution the cusps are sharp, and below a factor's threshold the pole and the rest must
        # cancel exactly. No table achieves that, so the density takes the rest itself.
        self._exact_rest = rest if smearing.kernel is None else None
        self._radiated_share = None
        if smearing.kernel is None and smearing.radiation is not None:
            self._radiated_share = _interpolant(table, correction)

        window = smearing.window
        scale_of_cusp = real(_SCALE_OF_CUSP * window.length)
        thresholds = [mass for mass in rows.thresholds if window.low < mass < window.high]
        cusps = [Feature(tf.stop_gradient(stretch * mass), scale_of_cusp) for mass in thresholds]
        self.features = (*self._pole.features, *cusps)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at the measured masses `x`."""
        if self._exact_rest is None:
            return self._pole.density(x) + self._rest_table(x / self._stretch)
        density = self._pole.density(x) + self._exact_rest(x)
        if self._radiated_share is not None:
            density += self._radiated_share(x / self._stretch)
        return density

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative of the density at `x`."""
        return self._pole.cumulative(x) + self._stretch * self._rest_table.antiderivative(x / self._stretch)


def _denominator_and_pole(
    decays: Sequence[PhaseSpace], values: PropagatorValues
) -> tuple[Denominator, Pole, Shapes]:
    """Return D, which is free of the mass scale; and as scalars, the scaled pole and its three strengths."""
    gamma = namespace_of(values.gamma).magnitude(values.gamma)
    gamma += tf.stop_gradient(tf.nn.relu(_LEAST_WIDTH * values.m - gamma))
    denominator = Denominator(decays, values.m, gamma, values.ratios)

    # The search needs no gradient, since the Newton steps that follow it give the pole's derivatives.
    line_shape = tf.stop_gradient(tf.stack([values.m, gamma, *values.ratios]))
    pole, strengths = pole_and_strengths(denominator, _search_for(tuple(decays))(line_shape))
    scaled_pole = Pole(pole.mu[0] * values.stretch, pole.h[0] * values.stretch)
    return denominator, scaled_pole, Shapes(*(strength[0] for strength in strengths))


@lru_cache(maxsize=16)
def _search_for(decays: tuple[PhaseSpace, ...]) -> Callable[[tf.Tensor], NearPole]:
    """Return the search for the pole, given m, gamma and the ratios as one vector.

    It has most of a curve's operations. So it is traced only once, for all PDFs with these decays.
    """

    def search(line_shape: tf.Tensor) -> NearPole:
        m, gamma, *ratios = tf.unstack(line_shape)
        denominator = Denominator(decays, m, gamma, ratios)
        zeros = denominator.zeros()
        return near_pole(zeros, *denominator.structure(zeros))

    return tf.function(search, autograph=False)


def _interpolant(table: CuspTable, at_nodes: tf.Tensor) -> PiecewisePolynomial:
    """Return the polynomials through some values at the nodes of the table's mesh."""
    return PiecewisePolynomial(real(table.mesh), tf.reshape(at_nodes, [-1, NODES_PER_CELL]))
