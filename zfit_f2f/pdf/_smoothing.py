"""Fitting a smooth density to a simulated histogram, with the covariance that its finite size leaves.

The density is the exponential of a cubic spline in u. That is ln x if the window spans a large ratio, and x
otherwise. With B_j the B-splines, N the histogram's sum of weights and L the window's length, bin b expects

    nu_b = (N / L) int_b exp(sum_j c_j B_j(u)) dx.

The coefficients c minimise a Poisson likelihood that is scaled for weighted events, plus a loose prior:

    sum_b (nu_b - n_b ln nu_b) / w_b + c^T P c / 2.

n_b is the bin's content. w_b is the typical weight of an event near the bin, so that n_b has the variance
``w_b nu_b``. P is the prior's precision matrix, which keeps the spline from bending where there are no
events. The *effective number of events* of a sample is ``(sum w)^2 / sum w^2``. A histogram's `event_weight`
is the weight of one such event, ``sum w^2 / sum w`` over all bins. (If weights cancel, `Histogram` estimates
it apart from their noise.)

Knots lie on bin edges. *Cuts* are the indices of those edges, with both ends of the histogram, and a *cell*
holds the bins between two neighbouring cuts. `smooth` works in three steps:

1. `first_cuts` makes about as many cells as the cube root of the effective number of events.
2. `_fit_spline` fits the coefficients. `_delta_chi2s_of_knots` estimates what a further knot in the middle
   of each cell would gain, and cells with a significant gain are split. This repeats until there are none.
3. `_p_value` tests the final fit, and `_warnings` reports a poor fit and stretches with no events.

A *variation* is another simulation of the same background, with a source of systematic error shifted.
`variation_of` fits one on the nominal knots. `_template.py` makes a zfit PDF of the results.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats

from .._data.forms import Histogram
from .._data.histogram_checks import empty_stretches
from .._data.simulation_cells import DELTA_CHI2_TO_SPLIT, first_cuts, weights_in_cells
from .._fit.linearisation import Linearisation
from .._math.digits import format_apart
from .._math.window import Window
from .._pdf_parts.curves.smooth import SPLINE_DEGREE

# The choice of knots
_LOG_FROM_RATIO = 5.0  # u is ln x if the window's upper end is more than this many times its lower end
_FEWEST_IN_CELL = 25.0  # effective events in a first cell, so that the coefficients' errors are Gaussian
_MOST_FIRST_CELLS = 40
_MOST_CELLS = 120

# The fit
_BEND_SIGMA = 3.0  # the prior's standard deviation for a second difference of the coefficients
_UNIT_NODES, _UNIT_WEIGHTS = np.polynomial.legendre.leggauss(3)  # to integrate over a bin, from -1 to 1
_LARGEST_EXPONENT = 600  # keeps the exponential finite and above zero
_MOST_ITERATIONS = 200
_CONVERGED_DELTA_CHI2 = 1e-6  # the fit ends when a full step is expected to gain less
_SHORTEST_STEP = 1e-3  # in every coefficient; a step is not halved any further

# The checks
_PARTS_TESTED = 4  # in each cell
_POOR_P_VALUE = 1e-4
_LONGEST_EMPTY_STRETCH = 0.2  # as a fraction of the window, in u
NO_EVENTS = "The simulation has no events"  # how a warning about an empty stretch begins


class Smoothing(NamedTuple):
    """The fitted spline. `_storage.py` relies on the order of the fields.

    Attributes
    ----------
    knots
        The inner knots, in u.
    coefficients
        The c_j, of which there are four more than inner knots.
    covariance
        Their covariance from the simulation's statistics, as (coefficients, coefficients).
    log
        Whether u is ln x, and not x.
    events
        The simulation's sum of weights in the window.
    warnings
        Sentences for the user, about the simulation and about the fit.
    """

    knots: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    log: bool
    events: float
    warnings: tuple[str, ...]

    def basis(self, x: np.ndarray, window: Window) -> np.ndarray:
        """Return the B-splines at `x`, as (coefficients, points): the Jacobian of the exponent."""
        ends = np.log(window) if self.log else np.array(window)
        u = np.log(x) if self.log else x
        knots = _clamped(np.concatenate([ends[:1], self.knots, ends[1:]]))
        b_splines = interpolate.BSpline(knots, np.eye(self.coefficients.size), SPLINE_DEGREE)
        return b_splines(u).T


class _SplineFit(NamedTuple):
    """The result of one fit on given knots."""

    coefficients: np.ndarray
    covariance: np.ndarray  # (coefficients, coefficients)
    expected: np.ndarray  # nu_b


def smooth(histogram: Histogram, variations: Sequence[Histogram] = ()) -> Smoothing:
    """Fit the spline, with knots added wherever it fails to describe the histogram or its variations.

    The first knots follow from the simulation's size, not from how simple its shape looks. Choosing the
    simplest shape that fits would hide the error from any structure that the simulation is too small to show.
    Only the variations that have the histogram's bins can ask for knots.
    """
    n_bins = histogram.counts.size
    if n_bins <= SPLINE_DEGREE:
        raise ValueError(f"mc has {n_bins} bins in the window; a template needs at least 4.")
    low, high = histogram.window
    log = low > 0 and high > _LOG_FROM_RATIO * low
    u_edges = np.log(histogram.edges) if log else histogram.edges
    same_bins = [variation for variation in variations if np.array_equal(variation.edges, histogram.edges)]
    most_cells = min(_MOST_CELLS, n_bins - SPLINE_DEGREE)  # so that there are no more coefficients than bins

    cuts = first_cuts(histogram, u_edges, _number_of_first_cells(histogram), _FEWEST_IN_CELL)
    while True:
        knots = u_edges[cuts]
        nominal = _fit_spline(histogram, u_edges, cuts, knots, log=log)
        delta_chi2s = _delta_chi2s_of_knots(histogram, u_edges, cuts, nominal.expected)
        for variation in same_bins:
            varied = _fit_spline(variation, u_edges, cuts, knots, log=log)
            of_variation = _delta_chi2s_of_knots(variation, u_edges, cuts, varied.expected)
            delta_chi2s = np.maximum(delta_chi2s, of_variation)

        needs_knot = _cells_to_split(delta_chi2s)  # a mask of the cells
        n_cells = cuts.size - 1
        n_spare_cells = most_cells - n_cells
        if n_spare_cells <= 0 or not needs_knot.any():
            break
        middles = (cuts[:-1] + cuts[1:]) // 2
        cuts = np.union1d(cuts, middles[needs_knot][:n_spare_cells])

    p_value = _p_value(histogram, nominal.expected, cuts)
    return Smoothing(
        knots=u_edges[cuts[1:-1]],
        coefficients=nominal.coefficients,
        covariance=nominal.covariance,
        log=bool(log),
        events=histogram.total,
        warnings=(*histogram.warnings, *_warnings(histogram, u_edges, p_value)),
    )


def variation_of(nominal: Smoothing, histogram: Histogram) -> tuple[np.ndarray, bool]:
    """Fit another simulation on the nominal knots. Its bins may differ from the nominal ones.

    Returns
    -------
    change
        Its difference from the nominal: in the logarithm of the sum of weights, and then in each coefficient.
    is_described
        Whether the fit passes the chi-square test.
    """
    u_edges = np.log(histogram.edges) if nominal.log else histogram.edges
    knots_in_x = np.exp(nominal.knots) if nominal.log else nominal.knots
    cuts = histogram.cuts_near(knots_in_x)
    knots = np.concatenate([u_edges[:1], nominal.knots, u_edges[-1:]])
    varied = _fit_spline(histogram, u_edges, cuts, knots, log=nominal.log)

    log_yield_ratio = math.log(histogram.total / nominal.events)
    change = np.append(log_yield_ratio, varied.coefficients - nominal.coefficients)
    is_poor = _p_value(histogram, varied.expected, cuts) < _POOR_P_VALUE
    return change, not is_poor


def _number_of_first_cells(histogram: Histogram) -> int:
    """Return about the cube root of the effective number of events, as far as the bins allow."""
    effective_events = histogram.total / histogram.event_weight
    n_cells = min(round(effective_events ** (1 / 3)), _MOST_FIRST_CELLS, histogram.counts.size // 2 - 1)
    n_cells = max(1, n_cells)
    if n_cells > 8:
        n_cells -= n_cells % 4  # so that simulations of about one size get the same knots
    return n_cells


def _cells_to_split(delta_chi2s: np.ndarray) -> np.ndarray:
    """Tell for each cell whether a knot there gains enough, and at least as much as in both neighbours.

    A structure that the knots miss makes the spline ring in the cells beside it, which need no knots.
    """
    padded = np.pad(delta_chi2s, 1)
    best_neighbour = np.maximum(padded[:-2], padded[2:])
    return (delta_chi2s > DELTA_CHI2_TO_SPLIT) & (delta_chi2s >= best_neighbour)


def _clamped(knots: np.ndarray) -> np.ndarray:
    """Repeat the first and the last knot, as the B-splines of a spline that ends there need."""
    return np.pad(knots, SPLINE_DEGREE, mode="edge")


def _fit_spline(
    histogram: Histogram, u_edges: np.ndarray, cuts: np.ndarray, knots: np.ndarray, *, log: bool
) -> _SplineFit:
    """Minimise the module's cost by Fisher scoring: Newton's method with the expected Hessian.

    `knots` are in u, and include each end once. The `cuts` serve only to measure the weights w_b.
    """
    knots = _clamped(knots)
    nodes, flat_contents = _quadrature_in_bins(histogram, u_edges, log=log)
    basis = interpolate.BSpline.design_matrix(nodes.ravel(), knots, SPLINE_DEGREE).toarray()
    basis = basis.reshape(*nodes.shape, -1)  # (bins, nodes, coefficients)
    counts = histogram.counts
    weights = weights_in_cells(histogram, cuts)
    prior = _prior_precision(knots)

    def contents_at_nodes(coefficients: np.ndarray) -> np.ndarray:
        """Return each node's term of nu_b, as (bins, nodes)."""
        exponent = np.clip(basis @ coefficients, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return flat_contents * np.exp(exponent)

    def cost(coefficients: np.ndarray) -> float:
        """Return the negative log-likelihood with the prior."""
        expected = contents_at_nodes(coefficients).sum(axis=1)
        poisson = np.sum((expected - counts * np.log(expected)) / weights)
        return float(poisson + coefficients @ prior @ coefficients / 2)

    coefficients = np.zeros(basis.shape[-1])  # a flat density
    for _ in range(_MOST_ITERATIONS):
        contents = contents_at_nodes(coefficients)
        expected = contents.sum(axis=1)
        # d ln(nu_b) / dc_j is the mean of B_j over the bin's expected events: (coefficients, bins).
        jacobian = np.einsum("bn,bnj->jb", contents / expected[:, None], basis)
        hessian = (jacobian * expected / weights) @ jacobian.T + prior
        gradient = jacobian @ ((expected - counts) / weights) + prior @ coefficients
        covariance = np.linalg.inv(hessian)
        step = -covariance @ gradient
        predicted_delta_chi2 = -step @ gradient
        if predicted_delta_chi2 < _CONVERGED_DELTA_CHI2:
            break
        # Halve the step until the cost no longer rises. The test is written so that a NaN fails it.
        cost_before = cost(coefficients)
        while np.abs(step).max() > _SHORTEST_STEP and not cost(coefficients + step) <= cost_before:
            step /= 2
        coefficients = coefficients + step
    else:
        raise ValueError(
            "mc cannot be described by a positive density. Are its weights mostly negative somewhere?"
        )

    if not histogram.has_equal_weights:
        # The variance w_b nu_b is then only approximate. The sandwich estimator, H^-1 Var(gradient) H^-1,
        # uses the variances that the bins really have. The prior counts as one more measurement, whose
        # gradient has the variance P. So the result is H^-1 again if the variances are w_b nu_b.
        gradient_variance = (jacobian * histogram.variances / weights**2) @ jacobian.T + prior
        covariance = covariance @ gradient_variance @ covariance
    symmetric_covariance = (covariance + covariance.T) / 2
    return _SplineFit(coefficients, symmetric_covariance, expected)


def _quadrature_in_bins(
    histogram: Histogram, u_edges: np.ndarray, *, log: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes in u, and the events ``(N / L) dx`` of each. Both are (bins, nodes)."""
    half_widths = np.diff(u_edges)[:, None] / 2
    nodes = u_edges[:-1, None] + half_widths * (1 + _UNIT_NODES)
    dx_du = np.exp(nodes) if log else 1
    dx = half_widths * _UNIT_WEIGHTS * dx_du
    return nodes, dx / histogram.window.length * histogram.total


def _prior_precision(clamped_knots: np.ndarray) -> np.ndarray:
    """Return P, as (coefficients, coefficients). It leaves an exponent that is straight in u free.

    Each coefficient belongs to a position: the mean of its B-spline's inner knots, or Greville abscissa.
    The spline is straight if the coefficients lie on a line over those positions. A *bend* is the change of
    slope at one position, times the shorter of the two gaps beside it. For even knots that is the second
    difference of the coefficients. Each bend has a Gaussian prior about zero, of width `_BEND_SIGMA`.
    """
    positions = np.convolve(clamped_knots[1:-1], np.ones(SPLINE_DEGREE) / SPLINE_DEGREE, "valid")
    gaps = np.diff(positions)
    shorter_gaps = np.minimum(gaps[1:], gaps[:-1])
    # Both are matrices that act on the coefficients.
    to_slopes = np.diff(np.eye(positions.size), axis=0) / gaps[:, None]
    to_pulls = np.diff(to_slopes, axis=0) * shorter_gaps[:, None] / _BEND_SIGMA
    return to_pulls.T @ to_pulls


def _delta_chi2s_of_knots(
    histogram: Histogram, u_edges: np.ndarray, cuts: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Return for each cell the fall in chi-square that one more knot in its middle would bring.

    This is the score test, which needs no further fit. A new knot adds one B-spline to the basis. Let d be
    the change that this B-spline makes to the bins' pulls, less what the present coefficients could imitate.
    With r the pulls that are left, the chi-square falls by ``(d . r)^2 / (d . d)``. A cell of one bin cannot
    be split, and gets zero.
    """
    knots = _clamped(u_edges[cuts])
    centres = (u_edges[1:] + u_edges[:-1]) / 2
    weights = weights_in_cells(histogram, cuts)
    bins_per_cell = np.diff(cuts)
    # One more event is spread over each cell, which keeps a lone event from earning a knot.
    extra_events = weights / np.repeat(bins_per_cell, bins_per_cell)
    errors = np.sqrt(weights * (expected + extra_events))
    pulls = (histogram.counts - expected) / errors

    # A unit of c_j changes nu_b by about nu_b B_j, with B_j at the bin's centre. In units of the bin's error
    # that is nearly B_j error / w_b, since error^2 = w_b nu_b but for the extra event.
    basis = interpolate.BSpline.design_matrix(centres, knots, SPLINE_DEGREE).toarray()
    jacobian = basis * (errors / weights)[:, None]  # (bins, coefficients)
    # `Linearisation` projects the Jacobian's directions out of the pulls, and out of any other vector.
    linearised = Linearisation(pulls, jacobian.T)

    delta_chi2s = np.zeros(cuts.size - 1)
    for cell in np.flatnonzero(bins_per_cell > 1):
        # The new B-spline has five knots: the new one and two on each side. The cell starts at knot cell + 3.
        new_knot = u_edges[(cuts[cell] + cuts[cell + 1]) // 2]
        five_knots = np.insert(knots[cell + 2 : cell + 6], 2, new_knot)
        b_spline = interpolate.BSpline.basis_element(five_knots, extrapolate=False)
        at_centres = np.nan_to_num(b_spline(centres))  # it is NaN outside its knots
        direction = linearised.unexplained(at_centres * errors / weights)
        squared_length = direction @ direction + 1e-9  # not zero, even if the knot adds nothing new
        delta_chi2s[cell] = (direction @ linearised.residuals) ** 2 / squared_length
    return delta_chi2s


def _p_value(histogram: Histogram, expected: np.ndarray, cuts: np.ndarray) -> float:
    """Return the p-value of a chi-square test of the fit, with the bins merged into a few parts a cell."""
    cuts_within_cells = np.linspace(cuts[:-1], cuts[1:], _PARTS_TESTED + 1)
    part_cuts = np.unique(cuts_within_cells.round().astype(int))
    observed = histogram.merged(part_cuts)
    weights = weights_in_cells(histogram, cuts)[part_cuts[:-1]]
    expected_in_parts = np.add.reduceat(expected, part_cuts[:-1])

    n_coefficients = cuts.size - 1 + SPLINE_DEGREE
    dof = expected_in_parts.size - n_coefficients
    if dof <= 0:
        return 1.0
    # The larger of the observed and the expected variance, and one event more, keep sparse parts from
    # failing by chance.
    variances = np.maximum(observed.variances, weights * expected_in_parts) + weights**2
    chi2 = np.sum((observed.counts - expected_in_parts) ** 2 / variances)
    return float(stats.chi2.sf(chi2, dof))


def _warnings(histogram: Histogram, u_edges: np.ndarray, p_value: float) -> Iterator[str]:
    """Yield a warning if the fit is poor, and for stretches in which the simulation has no events."""
    if p_value < _POOR_P_VALUE:
        yield (
            f"The template does not follow its simulation (p = {p_value:.2g}), which may have steps or "
            "spikes. Narrow the window, or model the background by other means."
        )

    first, last = _longest_empty_stretch(histogram, u_edges)
    if u_edges[last] - u_edges[first] > _LONGEST_EMPTY_STRETCH * (u_edges[-1] - u_edges[0]):
        low, high = format_apart(*histogram.edges[[first, last]], least_digits=4)
        yield (f"{NO_EVENTS} between {low} and {high}, so the template is a guess there.")
        return

    # A shorter stretch matters only if the bins beside it are so full that chance cannot explain it.
    stretches = empty_stretches(histogram)
    for ends in [*stretches.gaps, *stretches.at_edges]:
        low, high = format_apart(*ends, least_digits=5)
        yield (
            f"{NO_EVENTS} between {low} and {high}, though it has many beside that "
            "stretch. If they were cut away, the template is too low there and biases the result."
        )


def _longest_empty_stretch(histogram: Histogram, u_edges: np.ndarray) -> tuple[int, int]:
    """Return the indices of the edges around the run of empty bins that is longest in u."""
    filled_bins = np.flatnonzero(histogram.variances > 0)
    # A run starts after each filled bin, and ends at the next one. Most runs have no length.
    starts = np.append(0, filled_bins + 1)
    ends = np.append(filled_bins, histogram.counts.size)
    longest = np.argmax(u_edges[ends] - u_edges[starts])
    return int(starts[longest]), int(ends[longest])
