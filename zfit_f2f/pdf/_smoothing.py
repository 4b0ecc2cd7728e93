"""Fitting a spline to a simulated histogram, with the covariance that its finite size leaves."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats

from .._data.forms import Histogram
from .._data.histogram_checks import empty_stretches
from .._fit.linearisation import Linearisation
from .._math.window import Window
from .._pdf_parts.curves.smooth import SPLINE_DEGREE

_FEWEST_IN_CELL = 25.0  # effective events, so that the coefficients' errors are Gaussian
_MOST_FIRST_CELLS = 40
_MOST_CELLS = 120
_PARTS_TESTED = 4  # in each cell
_POOR_FIT = 1e-4
_KNOT_GAIN = 10.0  # in chi-square; chance gives it once in 600 cells
_LOG_FROM_RATIO = 5.0  # of the window's ends
# A loose prior on how much the exponent bends between knots. It matters only where there are no events.
_BEND = 3.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Smoothing(NamedTuple):
    """The exponent of a simulation's density. `knots` are the inner ones, in x or with `log` in ln x."""

    knots: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    log: bool
    events: float
    warnings: tuple[str, ...]

    def basis(self, x: np.ndarray, window: Window) -> np.ndarray:
        """Return the exponent's slope in each coefficient, with a column for each x."""
        ends, u = (np.log(window), np.log(x)) if self.log else (np.array(window), x)
        knots = np.concatenate(
            [ends[:1].repeat(SPLINE_DEGREE + 1), self.knots, ends[1:].repeat(SPLINE_DEGREE + 1)]
        )
        return interpolate.BSpline(knots, np.eye(self.coefficients.size), SPLINE_DEGREE)(u).T


def smooth(histogram: Histogram, variations: Sequence[Histogram] = ()) -> Smoothing:
    """Return the spline, with knots added wherever it fails to describe the histogram or its variations.

    The first knots follow from the simulation's size, not from how simple its shape looks. Choosing the
    simplest shape that fits would hide the error from any structure that the simulation is too small to show.
    """
    if histogram.counts.size <= SPLINE_DEGREE:
        raise ValueError(f"mc has {histogram.counts.size} bins in the window; a template needs at least 4.")
    low, high = histogram.window
    log = low > 0 and high > _LOG_FROM_RATIO * low
    edges = np.log(histogram.edges) if log else histogram.edges
    cuts = _first_cuts(histogram, edges)
    alike = [each for each in variations if np.array_equal(each.edges, histogram.edges)]
    while True:
        coefficients, covariance, expected = _fit(histogram, edges, cuts, log, edges[cuts])
        fits = [
            (histogram, expected),
            *((each, _fit(each, edges, cuts, log, edges[cuts])[2]) for each in alike),
        ]
        delta_chi2s = np.pad(np.max([_knot_gains(each, edges, cuts, own) for each, own in fits], axis=0), 1)
        # A feature that the knots miss makes the spline ring, so only the best of neighbours gets a knot.
        wanted = (delta_chi2s[1:-1] > _KNOT_GAIN) & (
            delta_chi2s[1:-1] >= np.maximum(delta_chi2s[:-2], delta_chi2s[2:])
        )
        margin = min(_MOST_CELLS, histogram.counts.size - SPLINE_DEGREE) - wanted.size
        if margin <= 0 or not wanted.any():
            break
        cuts = np.union1d(cuts, ((cuts[:-1] + cuts[1:]) // 2)[wanted][:margin])
    p_value = _goodness(histogram, expected, cuts)
    warnings = (*histogram.warnings, *_warnings(histogram, edges, p_value))
    return Smoothing(edges[cuts[1:-1]], coefficients, covariance, bool(log), histogram.total, warnings)


def variation_of(nominal: Smoothing, histogram: Histogram) -> tuple[np.ndarray, bool]:
    """Return how another simulation differs, and whether the knots follow it.

    The difference is in the logarithm of its size, and then in each coefficient.
    """
    edges = np.log(histogram.edges) if nominal.log else histogram.edges
    cuts = histogram.cuts_near(np.exp(nominal.knots) if nominal.log else nominal.knots)
    knots = np.concatenate([edges[:1], nominal.knots, edges[-1:]])
    coefficients, _, expected = _fit(histogram, edges, cuts, nominal.log, knots)
    change = np.append(math.log(histogram.total / nominal.events), coefficients - nominal.coefficients)
    return change, not _goodness(histogram, expected, cuts) < _POOR_FIT


def _first_cuts(histogram: Histogram, edges: np.ndarray) -> np.ndarray:
    """Return edge indices, half even in position and half even in events."""
    effective = histogram.total / histogram.event_weight
    n_cells = max(1, min(round(effective ** (1 / 3)), _MOST_FIRST_CELLS, histogram.counts.size // 2 - 1))
    if n_cells > 8:
        n_cells -= n_cells % 4  # so that simulations of about one size get the same knots
    totals, squares = (np.append(0, np.cumsum(each)) for each in (histogram.counts, histogram.variances))
    rising = np.maximum.accumulate(totals)
    progress = (rising / rising[-1] + (edges - edges[0]) / (edges[-1] - edges[0])) / 2

    def is_filled(first: int, last: int) -> bool:
        return totals[last] - totals[first] > np.sqrt(_FEWEST_IN_CELL * (squares[last] - squares[first]))

    cuts = [0]
    for cut in np.searchsorted(progress, np.arange(1, n_cells) / n_cells):
        if is_filled(cuts[-1], cut) and is_filled(cut, -1):
            cuts.append(int(cut))
    return np.array([*cuts, histogram.counts.size])


def _local_weights(histogram: Histogram, cuts: np.ndarray) -> np.ndarray:
    """Return each bin's variance over its expected content, as measured over its whole cell."""
    cells = histogram.merged(cuts)
    content = np.maximum(cells.counts, np.sqrt(cells.variances))
    ratio = np.divide(
        cells.variances, content, np.full(content.size, histogram.event_weight), where=content > 0
    )
    return np.repeat(np.where(ratio > 0, ratio, histogram.event_weight), np.diff(cuts))


def _fit(
    histogram: Histogram, edges: np.ndarray, cuts: np.ndarray, log: bool, knots: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Maximise the Poisson likelihood by Fisher scoring. Return coefficients, covariance and counts."""
    knots = np.pad(knots, SPLINE_DEGREE, mode="edge")
    half = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half * (1 + _NODES)
    volumes = half * _WEIGHTS * (np.exp(nodes) if log else 1) / histogram.window.length * histogram.total
    basis = interpolate.BSpline.design_matrix(nodes.ravel(), knots, SPLINE_DEGREE).toarray()
    basis = basis.reshape(*nodes.shape, -1)
    counts = histogram.counts
    weights = _local_weights(histogram, cuts)
    prior = _bending(knots)

    def cost(coefficients: np.ndarray) -> float:
        expected = (volumes * np.exp(np.clip(basis @ coefficients, -600, 600))).sum(axis=1)
        return float(
            np.sum((expected - counts * np.log(expected)) / weights) + coefficients @ prior @ coefficients / 2
        )

    coefficients = np.zeros(basis.shape[-1])
    for _ in range(200):
        shares = volumes * np.exp(np.clip(basis @ coefficients, -600, 600))
        expected = shares.sum(axis=1)
        slopes = np.einsum("bn,bnk->kb", shares / expected[:, None], basis)
        covariance = np.linalg.inv((slopes * expected / weights) @ slopes.T + prior)
        gradient = slopes @ ((expected - counts) / weights) + prior @ coefficients
        step = -covariance @ gradient
        if -step @ gradient < 1e-6:
            break
        before = cost(coefficients)
        while np.abs(step).max() > 1e-3 and not cost(coefficients + step) <= before:
            step /= 2
        coefficients = coefficients + step
    else:
        raise ValueError(
            "mc cannot be described by a positive density. Are its weights mostly negative somewhere?"
        )
    if not histogram.has_equal_weights:
        covariance = (
            covariance @ ((slopes * histogram.variances / weights**2) @ slopes.T + prior) @ covariance
        )
    return coefficients, (covariance + covariance.T) / 2, expected


def _bending(knots: np.ndarray) -> np.ndarray:
    """Return the prior's precision matrix, which leaves a straight exponent free."""
    places = np.convolve(knots[1:-1], np.ones(SPLINE_DEGREE) / SPLINE_DEGREE, "valid")
    gaps = np.diff(places)
    slopes = np.diff(np.eye(places.size), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) * np.minimum(gaps[1:], gaps[:-1])[:, None] / _BEND
    return bends.T @ bends


def _knot_gains(
    histogram: Histogram, edges: np.ndarray, cuts: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Return the chi-square that one more knot would gain in the middle of each cell."""
    knots = np.pad(edges[cuts], SPLINE_DEGREE, mode="edge")
    centres = (edges[1:] + edges[:-1]) / 2
    weights = _local_weights(histogram, cuts)
    # One event more in each cell keeps a lone event from earning a knot.
    root = np.sqrt(weights * (expected + weights / np.repeat(np.diff(cuts), np.diff(cuts))))
    known = (
        interpolate.BSpline.design_matrix(centres, knots, SPLINE_DEGREE).toarray() * (root / weights)[:, None]
    )
    fitted = Linearisation((histogram.counts - expected) / root, known.T)
    delta_chi2s = np.zeros(cuts.size - 1)
    for cell in np.flatnonzero(np.diff(cuts) > 1):
        around = np.insert(knots[cell + 2 : cell + 6], 2, edges[(cuts[cell] + cuts[cell + 1]) // 2])
        new = (
            np.nan_to_num(interpolate.BSpline.basis_element(around, extrapolate=False)(centres))
            * root
            / weights
        )
        new = fitted.unexplained(new)
        delta_chi2s[cell] = (new @ fitted.residuals) ** 2 / (new @ new + 1e-9)
    return delta_chi2s


def _goodness(histogram: Histogram, expected: np.ndarray, cuts: np.ndarray) -> float:
    """Return the p-value of a chi-square test in a few parts of each cell."""
    parts = np.unique(np.linspace(cuts[:-1], cuts[1:], _PARTS_TESTED + 1).round().astype(int))
    observed = histogram.merged(parts)
    weights = _local_weights(histogram, cuts)[parts[:-1]]
    expected = np.add.reduceat(expected, parts[:-1])
    # The larger variance, and one event more, keep sparse parts from failing by chance.
    variances = np.maximum(observed.variances, weights * expected) + weights**2
    dof = expected.size - (cuts.size + SPLINE_DEGREE - 1)
    return (
        float(stats.chi2.sf(np.sum((observed.counts - expected) ** 2 / variances), dof)) if dof > 0 else 1.0
    )


def _warnings(histogram: Histogram, edges: np.ndarray, p_value: float) -> Iterator[str]:
    if p_value < _POOR_FIT:
        yield (
            f"The template does not follow its simulation (p = {p_value:.2g}), which may have steps or "
            "spikes. Narrow the window, or model the background by other means."
        )
    filled = np.flatnonzero(histogram.variances > 0)
    starts = np.append(0, filled + 1)
    ends = np.append(filled, histogram.counts.size)
    widest = np.argmax(edges[ends] - edges[starts])
    if edges[ends[widest]] - edges[starts[widest]] > 0.2 * (edges[-1] - edges[0]):
        low, high = histogram.edges[[starts[widest], ends[widest]]]
        yield (
            f"The simulation has no events between {low:.4g} and {high:.4g}, so the template is a guess "
            "there."
        )
        return
    gaps, at_edges, *_ = empty_stretches(histogram)
    for low, high in [*gaps, *at_edges]:
        yield (
            f"The simulation has no events between {low:.5g} and {high:.5g}, though it has many beside that "
            "stretch. If they were cut away, the template is too low there and biases the result."
        )
