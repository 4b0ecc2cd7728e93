"""Slowly varying curves, such as backgrounds, and the sums, products and foldings of any curve.

Each class here is a `Curve`: a density in x with its antiderivative, as tensors. Its `features` are its
narrow structures, of which a smooth curve has none.

* The shapes are `Polynomial`, `ExponentialPolynomial`, `ExponentialSpline`, and `UnknownShape` for a density
  that someone else computes. All but the first have unit area on the window.
* `Scaled`, `Sum`, `Multiplied` and `Folded` make new curves of others.
* `curve_coefficients` gives the cosine coefficients of any curve.

The `Window` is the fitted range of x, and L is its length. P_j are Legendre polynomials, of a variable t
that runs from -1 to 1 across the window. Integrals with no closed form are taken by Gauss-Legendre
quadrature, at the *nodes* in each *cell* of a *mesh* of edges (see `piecewise.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.bases import (
    NODES_PER_CELL,
    SMOOTH_CELLS,
    UNKNOWN_SHAPE_CELLS,
    cosine_sums,
    normalisation,
    to_unit_range,
)
from ..._math.window import Feature, Window
from ..._model.factor import Shape
from ..._model.response import Folding
from .curve import Curve, bin_integrals, interpolated, real
from .piecewise import PiecewisePolynomial, cumulative_by_quadrature, gauss_nodes, on_grid

SPLINE_DEGREE = 3
_CELLS_BETWEEN_KNOTS = 4  # for integrating the exponential of a spline
_CELLS_ACROSS_LIMITS = 16  # for an integral whose limits may lie outside the window
_CELLS_FOR_COEFFICIENTS = 256  # the fewest across the window, and as many again around each feature


class ShapeAndYield(NamedTuple):
    """A shape of unit area on the window, and the number of events under it."""

    shape: Curve
    events: tf.Tensor


def legendre_series(
    coefficients: Sequence[tf.Tensor], t: tf.Tensor, *, integrated: bool = False
) -> tf.Tensor:
    """Return ``sum_j coefficients[j] P_j(t)``, or with `integrated` its integral from 0 to t.

    The series is converted to powers of t, and summed by Horner's rule.
    """
    n_terms = len(coefficients)
    to_powers: np.ndarray = np.zeros((n_terms, n_terms))  # (powers of t, orders j)
    for order in range(n_terms):
        only_this_order = [0] * order + [1]
        to_powers[: order + 1, order] = np.polynomial.legendre.leg2poly(only_this_order)
    if integrated:
        to_powers = np.polynomial.polynomial.polyint(to_powers)
    power_coefficients = tf.tensordot(real(to_powers), tf.stack(list(coefficients)), 1)
    value = tf.math.polyval(tf.unstack(power_coefficients)[::-1], t)
    if len(to_powers) == 1:
        return value + tf.zeros_like(t)  # for a constant, `polyval` does not take the shape of t
    return value


class Polynomial:
    """The signed density ``(1/L) sum_j coefficients[j] P_j(t)``. Its area is ``coefficients[0]``."""

    features: tuple[Feature, ...] = ()

    def __init__(self, coefficients: Sequence[tf.Tensor], window: Window) -> None:
        self._coefficients = coefficients
        self._window = window

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        t = to_unit_range(x, self._window)
        return legendre_series(self._coefficients, t) / self._window.length

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative in closed form, with ``dx / L = dt / 2``."""
        t = to_unit_range(x, self._window)
        return legendre_series(self._coefficients, t, integrated=True) / 2


class ExponentialPolynomial:
    """``exp(sum_j c_j P_j(t))``, divided by its area. `coefficients` are c_1, c_2 and so on.

    t is linear in u, which is x, or with `log` ln x. Either way the density is per unit of x.
    """

    features: tuple[Feature, ...] = ()

    def __init__(self, coefficients: Sequence[tf.Tensor], window: Window, *, log: bool) -> None:
        self._coefficients = [real(0.0), *coefficients]  # the normalisation takes the place of c_0
        self._log = log
        self._range_of_u = window.logarithmic() if log else window

        # The area is integrated in t, where the nodes are the same for every window. It is summed in
        # logarithms, so that a steep exponent cannot overflow.
        t, weights = gauss_nodes(Window(-1.0, 1.0).grid(SMOOTH_CELLS))
        du_dt = self._range_of_u.length / 2
        log_weights = np.log(du_dt * weights)
        if log:
            u = self._range_of_u.low + du_dt * (1 + t)
            log_weights = log_weights + u  # dx = exp(u) du
        exponent = legendre_series(self._coefficients, real(t))
        self._log_area = tf.reduce_logsumexp(exponent + log_weights)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`. The formula goes on beyond the window."""
        u = tf.math.log(x) if self._log else x
        t = to_unit_range(u, self._range_of_u)
        return tf.exp(legendre_series(self._coefficients, t) - self._log_area)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative, by quadrature on cells that are even in u."""
        mesh_in_u = self._range_of_u.grid(SMOOTH_CELLS)
        mesh = np.exp(mesh_in_u) if self._log else mesh_in_u
        return cumulative_by_quadrature(self.density, x, _with_edges_across(mesh, x))


def _with_edges_across(mesh: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    """Append even edges across the span of `x`, in case it reaches far outside the mesh."""
    low = tf.stop_gradient(tf.reduce_min(x))
    high = tf.stop_gradient(tf.reduce_max(x))
    fractions = np.linspace(0, 1, _CELLS_ACROSS_LIMITS + 1)[1:-1]
    return tf.concat([real(mesh), low + (high - low) * real(fractions)], axis=0)


class ExponentialSpline:
    """``exp(sum_j coefficients[j] B_j(u))``, divided by its area. u is x, or with `log` ln x.

    B_j are the cubic B-splines that are clamped at the window's ends. `knots` are the inner knots, in u, and
    there are four more coefficients than those. Beyond the window the density stays as it is at the edge.
    """

    features: tuple[Feature, ...] = ()

    def __init__(self, coefficients: tf.Tensor, knots: tf.Tensor, window: Window, *, log: bool) -> None:
        self._window = window
        self._log = log

        # The exponent is a cubic between neighbouring knots, so a piecewise polynomial holds it exactly.
        low, high = window.logarithmic() if log else window
        all_knots = tf.concat([real([low]), knots, real([high])], axis=0)
        nodes_in_u, _ = gauss_nodes(all_knots)
        self._exponent = PiecewisePolynomial(all_knots, _de_boor(coefficients, all_knots, nodes_in_u))

        # Its exponential is no polynomial, and is integrated on a finer mesh, in x.
        self._mesh = self._subdivided(all_knots)
        nodes, weights = gauss_nodes(self._mesh)
        exponent = self._exponent_at(tf.reshape(nodes, [-1]))
        log_weights = tf.math.log(tf.reshape(weights, [-1]))
        self._log_area = tf.reduce_logsumexp(exponent + log_weights)
        self._density_at_nodes = tf.reshape(tf.exp(exponent - self._log_area), [-1, NODES_PER_CELL])

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return tf.exp(self._exponent_at(x) - self._log_area)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the integral from the window's lower edge to `x`."""
        overhang = x - tf.clip_by_value(x, *self._window)  # negative below the window, and zero within it
        density_below, density_above = tf.unstack(self.density(real(list(self._window))))
        within_window = PiecewisePolynomial(self._mesh, self._density_at_nodes).antiderivative(x)
        return within_window + overhang * tf.where(overhang < 0, density_below, density_above)

    def _exponent_at(self, x: tf.Tensor) -> tf.Tensor:
        """Return the spline at `x`, or at the nearer edge for a point outside the window."""
        inside = tf.clip_by_value(x, *self._window)
        u = tf.math.log(inside) if self._log else inside
        return self._exponent(u)

    def _subdivided(self, all_knots: tf.Tensor) -> tf.Tensor:
        """Return a mesh in x that divides each interval between the knots into cells of equal length in u."""
        fractions = real(np.arange(_CELLS_BETWEEN_KNOTS) / _CELLS_BETWEEN_KNOTS)
        lengths = all_knots[1:] - all_knots[:-1]
        cell_starts = all_knots[:-1, None] + lengths[:, None] * fractions  # (intervals, cells)
        inner_edges = tf.reshape(cell_starts, [-1])[1:]
        if self._log:
            inner_edges = tf.exp(inner_edges)
        return tf.concat([real([self._window.low]), inner_edges, real([self._window.high])], 0)


def _de_boor(coefficients: tf.Tensor, all_knots: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
    """Evaluate a clamped spline by de Boor's algorithm, in all intervals between the knots at once.

    `all_knots` includes each end once. `points` and the result are (intervals, points), and each row of
    points must lie within its own interval.
    """
    degree = SPLINE_DEGREE
    n_intervals = int(all_knots.shape[0]) - 1
    # A clamped spline repeats its first and its last knot.
    repeated_first = [all_knots[:1]] * degree
    repeated_last = [all_knots[-1:]] * degree
    knots = tf.concat([*repeated_first, all_knots, *repeated_last], axis=0)[:, None]

    # Interval i depends on the coefficients i .. i + degree. Each level interpolates between neighbouring
    # values, and leaves one fewer.
    values = [coefficients[j : j + n_intervals, None] for j in range(degree + 1)]
    for level in range(1, degree + 1):
        for j in range(degree, level - 1, -1):
            left = knots[j : j + n_intervals]
            right = knots[j + degree + 1 - level :][:n_intervals]
            values[j] = values[j - 1] + (values[j] - values[j - 1]) * (points - left) / (right - left)
    return values[degree]


class UnknownShape:
    """A shape of unit area that is known only point by point, such as a user's zfit PDF."""

    features: tuple[Feature, ...] = ()

    def __init__(self, density: Callable[[tf.Tensor], tf.Tensor], window: Window) -> None:
        self.density = density
        self._window = window

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the integral from the window's lower edge to `x`, by quadrature.

        It is divided by the integral over the window, so that bins across the window add up to exactly one.
        """
        ends_and_x = tf.concat([real(list(self._window)), x], axis=0)
        mesh = real(self._window.grid(UNKNOWN_SHAPE_CELLS))
        cumulative = cumulative_by_quadrature(self.density, ends_and_x, mesh)
        up_to_x = cumulative[2:] - cumulative[0]
        over_window = cumulative[1] - cumulative[0]
        return up_to_x / over_window


class Scaled:
    """A curve times a number."""

    def __init__(self, curve: Curve, factor: tf.Tensor) -> None:
        self._curve = curve
        self._factor = factor
        self.features = curve.features

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._factor * self._curve.density(x)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return self._factor * self._curve.cumulative(x)


class Sum:
    """A plain sum of curves, which may go negative. `Total`, in `total.py`, is the sum that may not."""

    def __init__(self, signed: Sequence[Curve]) -> None:
        self.signed = signed
        self.features = tuple(feature for curve in signed for feature in curve.features)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return tf.add_n([curve.density(x) for curve in self.signed])

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return tf.add_n([curve.cumulative(x) for curve in self.signed])


class Multiplied:
    """A smooth curve times a `Shape`: a fixed function of x, such as an efficiency or a phase space.

    A `shape` of None is 1. The product is smooth between the edges of the `mesh`.
    """

    def __init__(self, curve: Curve, shape: Shape | None, mesh: np.ndarray) -> None:
        self._curve = curve
        self._shape = shape
        self._mesh = mesh
        self.features = curve.features

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        density = self._curve.density(x)
        return density if self._shape is None else self._shape(x) * density

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative, by quadrature on the mesh."""
        return cumulative_by_quadrature(self.density, x, real(self._mesh))


class Folded:
    """A true curve as a detector measures it: ``content_i = sum_j matrix_ij (integral over true bin j)``.

    `folding` holds that response matrix, as (measured bins, true bins), and the edges of both sets of bins.
    The density is flat within each measured bin, and zero beyond those bins.
    """

    def __init__(self, curve: Curve, folding: Folding) -> None:
        self._edges = folding.edges
        self.features = curve.features
        true_contents = bin_integrals(curve, real(folding.true_edges))
        self._contents = tf.linalg.matvec(real(folding.matrix), true_contents)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the content of the bin that holds each x, over that bin's width."""
        bins = tf.searchsorted(real(self._edges[1:-1]), x, side="right")
        is_inside = (x >= self._edges[0]) & (x <= self._edges[-1])
        bin_densities = self._contents / np.diff(self._edges)
        return tf.where(is_inside, tf.gather(bin_densities, bins), real(0.0))

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the integral from the first edge to `x`, which is linear within each bin."""
        at_edges = tf.concat([real([0.0]), tf.cumsum(self._contents)], axis=0)
        return interpolated(x, self._edges, at_edges)


def curve_coefficients(curve: Curve, window: Window, n_modes: int) -> tf.Tensor:
    """Return the cosine coefficients c_0 .. c_N of a curve s on the window, for N = `n_modes`.

    As in the paper (Xia, arXiv:1908.04048), c_0 is the integral of s, and
    ``c_k = (2/L) int s(x) cos(k pi (x - low) / L) dx``.
    """
    # The mesh resolves each narrow feature, and has at least two cells in a half wave of the highest mode.
    graded_meshes = [feature.grid(window, _CELLS_FOR_COEFFICIENTS) for feature in curve.features]
    even_mesh = window.grid(max(2 * n_modes, _CELLS_FOR_COEFFICIENTS))
    mesh = tf.sort(tf.concat([even_mesh, *graded_meshes], axis=0))

    nodes, weights = gauss_nodes(mesh)
    contents = weights * on_grid(curve.density, nodes)
    sums = cosine_sums(tf.reshape(nodes, [-1]), tf.reshape(contents, [-1]), window, n_modes)
    return sums * normalisation(window, n_modes)
