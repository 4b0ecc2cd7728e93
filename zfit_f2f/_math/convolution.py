"""The quadrature by which a resolution smears a function with steps, kinks or thresholds.

A resolution is the density K(r | y) of the *residual* r, measured less true mass, at the true mass y. It
turns a true spectrum g into::

    G(x) = integral K(r | x - r) g(x - r) dr                                                   (1)

g is smooth only between its *breaks*, such as a threshold or a step in an efficiency. K is smooth, but may be
far narrower than the fitted range, the *window*. So neither a rule in r nor a rule in y would do. Instead:

1. The kernel divides r into *cells*, in each of which it is a polynomial through its Gauss-Legendre nodes.
2. For each x, `piece_edges` cuts those cells again wherever x - r is a break. Both factors of (1) are smooth
   on each such *piece*, and a Gauss-Legendre rule integrates it.
3. G is computed at the nodes of `table_edges`, and is interpolated between them.

The cells follow a fitted resolution in steps, and carry no gradient. All of this module runs on NumPy's
arrays and on TensorFlow's tensors. `_model/convolution.py` and `_pdf_parts/curves/convolved.py` do the sums.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate

from .arrays import ArrayOrTensor, Numeric, namespace_of
from .bases import NODES_PER_CELL, SMOOTH_CELLS, UNIT_NODES
from .smearing import PLAIN, WITH_TAILS
from .window import Window

PIECE_NODES, PIECE_WEIGHTS = np.polynomial.legendre.leggauss(6)
LEAST_SIGMA = 1e-9  # of the window's length; it stands in for a sigma of zero

_MARGIN = 0.25  # of the window's length: how far beyond each edge a background's formula is used
_BASE_CELLS = 16  # across the window
_LARGEST_CELL_RATIO = 1.3  # of a cell's ends, so that a steep power law is resolved too
_LARGEST_NEIGHBOUR_RATIO = 2.5  # of the widths of `balanced` cells
_CUSP_HALVINGS = 13  # of a smooth cell; the last leaves an error of 1e-8 of a root's integral over that cell
_MOST_TABLE_CELLS = 1024
_FAINT_FACTOR = 1e-3  # of its value at a pole
_NEAR_POLE = 5.0  # sigmas

# A cell is 2 widths of a Gaussian long, or else stays 3 widths away from it. Cells reach 7 widths out.
_CELL_IN_WIDTHS = 2.0
_CLEARANCE = 3.0
_REACH = 7.0
# The Gaussians `WITH_TAILS` add up to a Crystal Ball, which is far smoother than the narrowest of them.
_ONE_TAIL = np.array([1.4, 2.8, 4.4, 7.0, 12.0, 21.0, 38.0, 68.0, 125.0])
_EDGES_WITH_TAILS = np.array([*-_ONE_TAIL[::-1], 0.0, *_ONE_TAIL])
_LOG_SIGMA_STEP = math.log(2) / 2  # cells are laid out for a sigma that is rounded in such steps
_SLOPE_STEP = 0.01  # likewise for the slope of sigma in the mass
_LEAST_STRETCH = 0.1  # of dx/dy, where sigma grows so fast that any higher true mass could reach x

SIGMA_KNOTS = 33  # across the window; a sigma that changes with the mass is a cubic spline through them
_SPLINE_POINTS = 1025  # that spline is tabulated, and the table is read by straight lines

# From a polynomial's values at a cell's nodes to its coefficients in t, which runs from -1 to 1 across the
# cell: (powers, nodes). The second matrix gives those of its integral from -1 to t.
VALUES_TO_POWERS = np.linalg.inv(np.vander(UNIT_NODES, increasing=True))
_VALUES_TO_INTEGRAL = np.polynomial.polynomial.polyint(VALUES_TO_POWERS, lbnd=-1)


def cell_nodes(edges: ArrayOrTensor) -> ArrayOrTensor:
    """Return the Gauss-Legendre nodes between some `edges`, from (..., edges) to (..., cells, nodes)."""
    starts, ends = edges[..., :-1, None], edges[..., 1:, None]
    return starts + (ends - starts) * ((1 + UNIT_NODES) / 2)


def lagrange_basis(x: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the weights that interpolate from the nodes of some cells to `x`: (cells, places, nodes).

    `x` is (cells, places). Beyond its cell, a place gets the value at the nearer end.
    """
    t = np.clip(2 * (x - starts[:, None]) / (ends - starts)[:, None] - 1, -1, 1)
    weights = np.polynomial.polynomial.polyvander(t.ravel(), NODES_PER_CELL - 1) @ VALUES_TO_POWERS
    return weights.reshape(*x.shape, NODES_PER_CELL)


def lagrange_integrals(low: np.ndarray, high: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the weights that integrate from `low` to `high` within each of some cells: (cells, nodes)."""
    half_widths = (ends - starts) / 2
    t = (np.array([low, high]) - starts) / half_widths - 1
    at_low, at_high = np.polynomial.polynomial.polyvander(t, NODES_PER_CELL)
    return (at_high - at_low) @ _VALUES_TO_INTEGRAL * half_widths[:, None]


class ResidualDensity(Protocol):
    """The K of equation (1), at one set of its parameters' values."""

    def edges(self, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the rising edges of its cells in r for each measured mass: (1 or masses, edges)."""

    def __call__(self, residuals: ArrayOrTensor, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return K(r | x - r), for residuals as (1 or masses, cells, nodes) and `x` as (masses,)."""


class GaussianSum:
    """A sum of Gaussians that does not depend on the true mass.

    `sigma` is one number, or one for each measured mass. The `gaussians` are their shifts and their widths in
    units of sigma, and the `shares` add up to 1.
    """

    def __init__(
        self,
        sigma: Numeric,
        window: Window,
        gaussians: tuple[np.ndarray, np.ndarray] = PLAIN,
        shares: ArrayOrTensor = PLAIN[1],
    ) -> None:
        xp = namespace_of(sigma)
        self._sigma = xp.reshape(xp.maximum(xp.magnitude(sigma), LEAST_SIGMA * window.length), [-1, 1])
        self._gaussians = gaussians
        self._shares = shares

    def edges(self, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the edges of the cells, as (1 or masses, edges)."""
        shifts, widths = self._gaussians
        if np.array_equal(shifts, WITH_TAILS[0]):
            return _rounded_sigma(self._sigma) * _EDGES_WITH_TAILS
        return _rounded_sigma(self._sigma) * edges_in_sigmas(tuple(shifts), tuple(widths))

    def __call__(self, residuals: ArrayOrTensor, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the density at the `residuals`."""
        shifts, widths = self._gaussians
        sigma = self._sigma[..., None]
        pulls = ((residuals / sigma)[..., None] - shifts) / widths
        return namespace_of(pulls).sum(self._shares * standard_normal(pulls) / widths, -1) / sigma


class GrowingGaussian:
    """A Gaussian whose sigma changes with the true mass. `sigmas` are its values at the `sigma_knots`.

    Beyond the window a resolution need not be defined, so sigma goes on in a straight line.
    """

    def __init__(self, sigmas: ArrayOrTensor, window: Window) -> None:
        xp = namespace_of(sigmas)
        self._least_sigma = LEAST_SIGMA * window.length
        fractions, to_table, to_slopes = _spline_through_knots()
        self._masses = window.low + window.length * fractions
        self._table = xp.sum(to_table * xp.magnitude(sigmas), -1)

        self._knots = window.grid(SIGMA_KNOTS - 1)
        self._rounded_sigmas = _rounded_sigma(xp.maximum(xp.magnitude(sigmas), self._least_sigma))
        slopes = xp.sum(to_slopes * xp.magnitude(sigmas), -1) / window.length
        self._rounded_slopes = _rounded(slopes, _SLOPE_STEP)

    def edges(self, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the r that solve ``r = t sigma(x - r)`` for even t, with sigma taken as linear about x."""
        xp = namespace_of(x, self._table)
        t = edges_in_sigmas((0.0,), (1.0,))
        sigma = xp.interp(x, self._knots, self._rounded_sigmas)[:, None]
        slope = xp.interp(x, self._knots, self._rounded_slopes)[:, None]
        return sigma * t / xp.maximum(1 + slope * t, _LEAST_STRETCH)

    def __call__(self, residuals: ArrayOrTensor, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the density at the `residuals`, each with the sigma of its own true mass."""
        xp = namespace_of(x, self._table)
        true_masses = x[:, None, None] - residuals
        sigma = xp.maximum(xp.interp(true_masses, self._masses, self._table), self._least_sigma)
        return standard_normal(residuals / sigma) / sigma


def sigma_knots(window: Window) -> np.ndarray:
    """Return the masses at which a `GrowingGaussian` needs sigma. A resolution needs positive ones."""
    return np.maximum(window.grid(SIGMA_KNOTS - 1), LEAST_SIGMA * window.length)


@cache
def _spline_through_knots() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the places of a spline's table, as fractions of the window, and two matrices.

    The first takes values at the knots to that table, (places, knots). The second takes them to the slopes at
    the knots. The table's first and last places lie far outside, on the tangents at the window's edges.
    """
    knots = np.linspace(0.0, 1.0, SIGMA_KNOTS)
    spline = interpolate.CubicSpline(knots, np.eye(SIGMA_KNOTS))
    inside = np.linspace(0.0, 1.0, _SPLINE_POINTS)
    far = 100.0
    to_table = np.vstack([spline(0) - far * spline(0, 1), spline(inside), spline(1) + far * spline(1, 1)])
    return np.array([-far, *inside, 1 + far]), to_table, spline(knots, 1)


def standard_normal(t: ArrayOrTensor) -> ArrayOrTensor:
    """Return the density of a Gaussian with a mean of 0 and a sigma of 1."""
    return namespace_of(t).exp(-t * t / 2) / math.sqrt(math.tau)


def _rounded(values: ArrayOrTensor, step: Numeric) -> ArrayOrTensor:
    """Return the nearest multiples of a `step`, with no gradient."""
    xp = namespace_of(values)
    return xp.stop_gradient(step * xp.floor(values / step + 0.5))


def _rounded_sigma(sigma: ArrayOrTensor) -> ArrayOrTensor:
    """Return the sigma that cells are laid out for. It is within a fifth of the true one."""
    xp = namespace_of(sigma)
    return xp.exp(_rounded(xp.log(sigma), _LOG_SIGMA_STEP))


@lru_cache(maxsize=64)
def edges_in_sigmas(shifts: tuple[float, ...], widths: tuple[float, ...]) -> np.ndarray:
    """Return the edges of cells that resolve each of some Gaussians, going outward from the first."""
    centres, scales = np.array(shifts), np.array(widths)
    edges = [shifts[0]]
    for direction in -1, 1:
        edge = shifts[0]
        while (direction * (edge - centres) < _REACH * scales).any():
            allowed = np.maximum(_CELL_IN_WIDTHS * scales, np.abs(edge - centres) - _CLEARANCE * scales)
            edge += direction * allowed.min()
            edges.append(edge)
    return np.sort(edges)


# The cells in the true mass


class TrueCells(NamedTuple):
    """Where a true spectrum is smooth. It belongs to the `window`.

    It is nearly a polynomial between the `edges`, and is taken as constant beyond them. The `breaks` are
    those among the edges at which it may have a step, a kink or a root.
    """

    window: Window
    edges: np.ndarray
    breaks: np.ndarray

    @classmethod
    def of(cls, window: Window, thresholds: np.ndarray, of_factor: TrueCells | None) -> TrueCells:
        """Return the cells of a polynomial with cusps at some `thresholds`, times a factor with its own."""
        true_range = true_range_of(window)
        edges = np.union1d(smooth_edges(window), graded_breaks(thresholds, true_range))
        breaks = np.union1d(true_range, thresholds)
        if of_factor is None:
            return cls(window, edges, breaks)
        return cls(window, np.union1d(edges, of_factor.edges), np.union1d(breaks, of_factor.breaks))

    def for_any_envelope(self) -> TrueCells:
        """Return finer cells, for a pole whose envelope may be the root of a caller's PDF."""
        return self._replace(edges=np.union1d(self.edges, self.window.grid(SMOOTH_CELLS)))


def true_range_of(window: Window) -> Window:
    """Return the true masses at which a background's formula is used. Beyond them it is held constant.

    Smearing brings events in from beyond the window, but a polynomial must not be followed far. If the window
    is positive, so is the range: its lower margin is then taken in ln x.
    """
    margin = _MARGIN * window.length
    low = window.low * (window.low / window.high) ** _MARGIN if window.low > 0 else window.low - margin
    return Window(low, window.high + margin)


def smooth_edges(window: Window) -> np.ndarray:
    """Return cells across `true_range_of` a window, in which a polynomial in x or in ln x is resolved.

    They are even, but finer at the window's edges, where a polynomial of a high degree is steepest.
    """
    low, high = true_range_of(window)
    width = window.length / _BASE_CELLS
    n_beyond = round(_MARGIN * _BASE_CELLS)
    even = [*(window.low - width * np.arange(1, n_beyond)), *(window.high + width * np.arange(1, n_beyond))]
    at_edges = np.add.outer(window, [-width / 4, width / 4]).ravel()
    geometric = [low]
    while 0 < geometric[-1] * (_LARGEST_CELL_RATIO - 1) < width:
        geometric.append(geometric[-1] * _LARGEST_CELL_RATIO)
    return np.unique(np.clip([*window.grid(_BASE_CELLS), *even, *at_edges, *geometric, high], low, high))


def balanced(edges: np.ndarray, finest: float) -> np.ndarray:
    """Halve cells until none is much wider than a neighbour. One narrower than `finest` counts as that wide.

    Each cell is then about as far from a step as it is wide. So the cells resolve the step times a nearby
    pole.
    """
    while True:
        widths = np.diff(edges)
        padded = np.pad(np.maximum(widths, finest), 1, constant_values=np.inf)
        is_too_wide = widths > _LARGEST_NEIGHBOUR_RATIO * np.minimum(padded[:-2], padded[2:])
        if not is_too_wide.any():
            return edges
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[is_too_wide])


def graded_breaks(thresholds: ArrayLike, window: Window) -> np.ndarray:
    """Return the edges within a window of cells that halve toward each of some `thresholds`, from both sides.

    The root of the distance to a threshold is then nearly a polynomial in each cell. The edges are to be
    joined to a mesh of `SMOOTH_CELLS`, or to `smooth_edges`.
    """
    halvings = np.arange(-2, _CUSP_HALVINGS + 1)
    distances = window.length / SMOOTH_CELLS / 2.0**halvings
    edges = np.unique(np.add.outer(np.asarray(thresholds, float), [0.0, *distances, *-distances]))
    return edges[(window.low < edges) & (edges < window.high)]


def cancellation_weight(
    smeared_factor: ArrayOrTensor, factor_at_pole: ArrayOrTensor, distance: ArrayOrTensor, sigma: Numeric
) -> ArrayOrTensor:
    """Return a weight that is 1, but falls to 0 where a factor is all but zero and a pole is far away.

    A pole times a factor is smeared as a closed form plus a rest. Below a threshold the two must cancel, and
    their errors would be all that is left. `distance` is from the pole, and `sigma` is at least the
    resolution there.
    """
    xp = namespace_of(smeared_factor, factor_at_pole, distance)
    by_factor = xp.clip(smeared_factor / (_FAINT_FACTOR * factor_at_pole + 1e-300), 0.0, 1.0)
    by_distance = xp.clip(2 - xp.magnitude(distance) / (_NEAR_POLE * sigma + 1e-300), 0.0, 1.0)
    return xp.stop_gradient(xp.maximum(by_factor, by_distance))


# The two steps that depend on the kernel


def table_edges(kernel: ResidualDensity, cells: TrueCells, span: Window) -> ArrayOrTensor:
    """Return the edges of cells across a `span` in which G is nearly a polynomial. They may repeat.

    They are those of the true `cells`, and each break spread by the kernel's own cells. G has no structure
    finer than the latter, so all edges are rounded to the finest of them.
    """
    residual_edges = kernel.edges(np.clip(cells.breaks, *span))
    xp = namespace_of(residual_edges)
    step = xp.sort(xp.reshape(residual_edges[:, 1:] - residual_edges[:, :-1], [-1]))[0]
    if cells.breaks.size * int(residual_edges.shape[1]) > _MOST_TABLE_CELLS:
        step = xp.maximum(step, span.length / _MOST_TABLE_CELLS)
    spread = xp.reshape(residual_edges + cells.breaks[:, None], [-1])
    rounded = span.low + _rounded(xp.concatenate([cells.edges, spread]) - span.low, step)
    return xp.sort(xp.concatenate([np.array(span, float), xp.clip(rounded, *span)]))


def piece_edges(x: ArrayOrTensor, residual_edges: ArrayOrTensor, true_edges: np.ndarray) -> ArrayOrTensor:
    """Return the sorted residuals that bound the pieces, as (masses, edges). Many pieces have no length.

    `residual_edges` are those of the kernel's cells for each of the measured masses `x`, as (masses, edges).
    """
    xp = namespace_of(x, residual_edges)
    cuts = xp.clip(x[:, None] - true_edges, residual_edges[:, :1], residual_edges[:, -1:])
    return xp.sort(xp.join([residual_edges, cuts]))
