"""A scan's model as plain arrays, and the binned likelihood fits that test it for a signal at each point.

A scan fits a resonance at every *point* of a grid of masses and widths, and its global p0 repeats that for
thousands of toys. The full model would be too slow for this. So `grid.py` evaluates the full model once, and
stores it as a `Linearised`, whose expected counts are

    mu = background * exp(shifts @ basis) + amplitudes @ shapes[point].

The *shifts* are the nuisance parameters, measured from the fit of the data with no signal. The *amplitudes*
are the yields `n_sym` and `n_asym` of the symmetric and the antisymmetric line shape. A signal is exactly
linear in its amplitudes. The logarithm of a background is taken as linear in the shifts, which is exact for
the exponential of a polynomial, and otherwise holds to first order.

A *spectrum* is one set of data, real or toy: the counts n in the bins, and the pulls u of the Gaussian
constraints at zero shifts. `BinnedSearch` minimises its negative log-likelihood,

    NLL = sum over bins of (mu - n ln mu) + |u + pull_slopes @ shifts|^2 / 2.

The test statistic at a point is the likelihood ratio ``q = 2 [NLL(no signal) - NLL(signal at that point)]``,
with the shifts fitted in both terms.

Counts are *effective events*: sums of weights, scaled so that their variance is Poisson's. Where weights
cancel, the variance exceeds the count, and a known *pedestal* is added to both n and mu to make up for that
(`poisson_terms`).

Axes
----
*entries* are the *bins* of all channels, followed by the parts into which wide bins with few events are cut.
Only the bins hold data. The parts are there because the density must stay positive within a bin, too.
*parameters* are the shifts followed by the amplitudes, and *fits* is the solver's batch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._math.arrays import blocks
from ..._math.significance import log_chi2_tail, log_tail
from ..._model.costs import Terms, poisson_terms
from ..._model.minimum import Evaluation, Minimum, PositivityBound
from ..._model.parameters import Parameter, Parameters
from ..linearisation import Linearisation, delta_chi2s_from
from ..minimiser import FITS_PER_BATCH, ROUGH_EDM, fit_each, minimise
from ..profile import delta_chi2_of

_EDM_GOAL = 1e-3  # a fit ends when its NLL is estimated to be this near the minimum
_NEAR_BOUND = 0.5  # the margin below which the solver is told of the positivity bound
_SAMPLED_POINTS = 32  # at most so many points of the grid set the amplitudes' sizes

# q is taken to be at most this many times the score statistic. The worst case is a deficit: no events on a
# background of b give a score statistic of b, and q = 2 b.
_MOST_Q_PER_SCORE = 2.2
_ROUGH_FIT_SLACK = 1.0  # in q; allows for a rough fit that stops short of its minimum
_ROUND_GROWTH = 4  # each round of a search fits this many times more points than the round before


class Expectation(NamedTuple):
    """The two terms of mu, each as (fits, entries), and its Jacobian, as (fits, parameters, entries)."""

    background: np.ndarray
    signal: np.ndarray
    jacobian: np.ndarray


class Linearised(NamedTuple):
    """The arrays of the model ``mu = background * exp(shifts @ basis) + amplitudes @ shapes[point]``.

    Attributes
    ----------
    background
        (entries,). The counts that the fit with no signal expects.
    basis
        (shifts, entries). The derivatives of the background's logarithm.
    shapes
        (points, amplitudes, entries). The counts for one unit of each amplitude. With interference each
        channel has its `n_sym` and then its `n_asym`. Without it, all channels share a single amplitude.
    pull_slopes
        (pulls, shifts). The Jacobian of the constraints' pulls.
    n_bins
        How many of the entries are bins.
    pedestal
        (bins,), or the scalar 0 if no weights cancel. With a pedestal, mu is allowed to be negative.
    """

    background: np.ndarray
    basis: np.ndarray
    shapes: np.ndarray
    pull_slopes: np.ndarray
    n_bins: int
    pedestal: np.ndarray | float

    def expectation(self, values: np.ndarray, points: np.ndarray) -> Expectation:
        """Return the model for `values`, as (fits, parameters), with each fit's signal at its own point."""
        n_shifts = len(self.basis)
        shifts = values[:, :n_shifts]
        amplitudes = values[:, None, n_shifts:]
        background = self.background * np.exp(shifts @ self.basis)
        shapes = self.shapes[points]
        signal = (amplitudes @ shapes)[:, 0]
        jacobian = np.concatenate([self.basis * background[:, None], shapes], axis=1)
        return Expectation(background, signal, jacobian)

    @property
    def n_amplitudes(self) -> int:
        """The number of signal parameters: two for each channel, or one in all without interference."""
        return self.shapes.shape[1]

    def log_p(self, q: np.ndarray | float) -> np.ndarray:
        """Return the logarithm of the asymptotic local p0 of `q`.

        That is the tail of a chi-square with a degree of freedom for each amplitude. A single amplitude
        counts only if it is positive, which halves the tail.
        """
        if self.n_amplitudes == 1:
            return log_tail(q, 0, 1)
        return log_chi2_tail(q, self.n_amplitudes)

    def is_signal(self, amplitudes: np.ndarray) -> bool:
        """Tell whether a fit counts as a signal. All fits do, but for a deficit without interference.

        Only the last of the `amplitudes` is read, so the shifts may precede them.
        """
        return self.n_amplitudes > 1 or bool(amplitudes[-1] > 0)

    @property
    def level(self) -> np.ndarray:
        """The background plus the pedestal, as (bins,). This is the variance of the counts with no signal."""
        return self.background[: self.n_bins] + self.pedestal

    def information(self, *variances: np.ndarray) -> list[np.ndarray]:
        """Return the covariance of the amplitudes' scores, for each of some `variances` of the counts.

        The *scores* are the gradient of the NLL at no signal. If the counts have the variances V, then

            covariance[i, j] = sum over bins of s_i s_j V / level^2 + the constraints' share,

        where s is a signal's shape, less the part that a refit of the shifts would absorb. That refit always
        uses the first of the `variances`. With ``V = level`` the result is the Fisher information.

        Each of the `variances` is (bins,), and each result is (points, amplitudes, amplitudes).
        """
        n_bins = self.n_bins
        refit_variances = np.maximum(variances[0], 1e-12 * self.level)
        whitening = np.sqrt(refit_variances) / self.level

        # Each constraint acts as one more bin, which has a variance of 1 and holds no signal.
        padding = (0, len(self.pull_slopes))
        background_slopes = (self.basis * self.background)[:, :n_bins] * whitening
        directions = np.hstack([background_slopes, self.pull_slopes.T])
        refit = Linearisation(np.zeros(directions.shape[1]), directions)
        ratios_in_bins = [variance / refit_variances for variance in variances]
        variance_ratios = np.pad(ratios_in_bins, ((0, 0), padding), constant_values=1)

        covariances = []
        for block in blocks(len(self.shapes), FITS_PER_BATCH):
            shapes = self.shapes[block, :, :n_bins] * whitening
            unabsorbed = refit.unexplained(np.pad(shapes, ((0, 0), (0, 0), padding)))
            transposed = unabsorbed.swapaxes(1, 2)
            covariances.append([(unabsorbed * ratio) @ transposed for ratio in variance_ratios])
        return list(np.concatenate(covariances, axis=1))


def unit_amplitudes(information: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the amplitudes of signals of one standard deviation, as (points, directions, amplitudes).

    The `information` I is (points, amplitudes, amplitudes). With its Cholesky factor, ``I = L L^T``, a unit
    vector d gives the amplitudes ``a = d L^-1``, so that ``a I a^T = 1``. Evenly spaced `directions` thus
    give signals that the data find evenly spaced. L is triangular, so ``d = (1, 0, ...)`` is a pure `n_sym`.

    The `directions` are (directions, amplitudes), or have a leading axis of points.
    """
    # An amplitude that the data cannot see makes I singular. So its diagonal is floored and scaled to 1, and
    # then its eigenvalues are floored.
    diagonal = information.diagonal(0, 1, 2)
    trace = np.abs(diagonal).sum(axis=1, keepdims=True)
    scales = np.sqrt(np.maximum(diagonal, 0) + 1e-12 * trace + 1e-200)
    eigenvalues, eigenvectors = np.linalg.eigh(information / scales[:, None] / scales[..., None])
    floored = np.maximum(eigenvalues, 1e-12)
    positive_definite = (eigenvectors * floored[:, None]) @ eigenvectors.swapaxes(1, 2)
    inverse_factor = np.linalg.inv(np.linalg.cholesky(positive_definite))
    return directions @ inverse_factor / scales[:, None]


def on_circle(angles: np.ndarray) -> np.ndarray:
    """Return the unit vectors at some angles, as (angles, 2), to serve as directions of two amplitudes."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


class BinnedSearch:
    """The NLL of a linearised model for several spectra, and its fits with a signal at chosen points.

    This is an `Objective` for the solver in `minimiser.py`. A *case*, which tells the solver's fits apart, is
    a pair of indices: a spectrum and a point.

    Parameters
    ----------
    model
        The model, which all spectra share.
    counts
        (spectra, bins), without the pedestal.
    pulls
        (spectra, pulls), at zero shifts.

    Attributes
    ----------
    nulls
        Each spectrum's fit with no signal. These fits are made at once.
    """

    def __init__(self, model: Linearised, counts: np.ndarray, pulls: np.ndarray) -> None:
        self._model = model
        self._counts = counts
        self._pulls = pulls
        self._keeps_positive = True  # but for the rough fits of `_may_reach`
        self._n_shifts = len(model.basis)
        self._pull_jacobian = np.pad(model.pull_slopes, ((0, 0), (0, model.n_amplitudes)))
        shifts = [Parameter("shift", 0.0)] * self._n_shifts
        amplitudes = [Parameter("amplitude", 0.0)] * model.n_amplitudes
        self.parameters = Parameters(shifts + amplitudes)

        # A parameter's size is the solver's longest step. An amplitude's size moves as many events as the
        # whole background has.
        stride = len(model.shapes) // _SAMPLED_POINTS + 1
        areas = np.abs(model.shapes[::stride, :, : model.n_bins]).sum(axis=2).max(axis=0)
        self._sizes = np.append(np.ones(self._n_shifts), model.level.sum() / (areas + 1e-100))

        n_spectra = len(counts)
        any_point = np.zeros(n_spectra, int)  # with no signal, the point does not matter
        cases = np.column_stack([np.arange(n_spectra), any_point])
        is_shift = np.arange(self._sizes.size) < self._n_shifts
        self.nulls = fit_each(self, cases, np.zeros((n_spectra, is_shift.size)), is_shift)

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the NLL and its derivatives. `values` are (fits, parameters), and `cases` are (fits, 2)."""
        model = self._model
        n_bins = model.n_bins
        spectra, points = cases.T
        background, signal, jacobian = model.expectation(values, points)
        total = background + signal

        terms = poisson_terms(self._counts[spectra], total[:, :n_bins], model.pedestal, exact=exact)
        has_pedestal = np.ndim(model.pedestal) > 0
        if not self._keeps_positive and not has_pedestal:
            terms = _continued_below_zero(terms, total[:, :n_bins])
        pulls = self._pulls[spectra] + values @ self._pull_jacobian.T
        evaluation = with_constraints(terms, jacobian[..., :n_bins], pulls, self._pull_jacobian, self._sizes)

        if exact:  # the true Hessian also has mu's own second derivatives, which only the shifts have
            shifts = slice(self._n_shifts)
            weighted_slopes = jacobian[:, shifts, :n_bins] * terms.first[:, None]
            evaluation.curvature[:, shifts, shifts] += weighted_slopes @ model.basis[:, :n_bins].T
        if has_pedestal or not self._keeps_positive:
            return evaluation

        # The positivity bound, mu >= 0. Its margin is 1 where the signal adds events, and 0 where mu is 0.
        magnitude = background + np.abs(signal)
        margin = total / magnitude
        near_zero = np.flatnonzero(margin.min(axis=1) < _NEAR_BOUND).tolist()
        bounds = {fit: [PositivityBound(margin[fit], jacobian[fit] / magnitude[fit])] for fit in near_zero}
        return evaluation._replace(bounds=bounds)

    def fit(self, spectra: np.ndarray, points: np.ndarray) -> list[Minimum]:
        """Fit the shifts and the amplitudes for each pair of a spectrum's index and a point's index."""
        cases = np.column_stack([spectra, points])
        return fit_each(self, cases, self._starts(spectra), self.parameters.floating, goal=_EDM_GOAL)

    def reaches(self, q: float) -> np.ndarray:
        """Return 1 for each spectrum that reaches `q` at some point, else 0, or NaN if a fit leaves it open.

        To fit every point would be slow, so a point must pass three tests of rising cost: the score test of
        `_candidate_points`, the rough fit of `_may_reach`, and the full fit. The points are tried in rounds,
        the likeliest first, and a spectrum drops out as soon as one of its points reaches q.
        """
        outcomes = np.array([0.0 if null.converged else np.nan for null in self.nulls])
        searched = np.flatnonzero(outcomes == 0).tolist()
        untried = {spectrum: self._candidate_points(spectrum, q) for spectrum in searched}
        points_per_round = 1
        while True:
            undecided = [spectrum for spectrum in untried if outcomes[spectrum] != 1]
            untried = {spectrum: untried[spectrum] for spectrum in undecided if untried[spectrum].size}
            if not untried:
                return outcomes

            this_round = [candidates[:points_per_round] for candidates in untried.values()]
            spectra = np.repeat(list(untried), [candidates.size for candidates in this_round])
            points = np.concatenate(this_round)
            may_reach = self._may_reach(spectra, points, q)
            fits = self.fit(spectra[may_reach], points[may_reach])
            for spectrum, fit in zip(spectra[may_reach], fits, strict=True):
                if delta_chi2_of(self.nulls[spectrum], fit) >= q and self._model.is_signal(fit.values):
                    outcomes[spectrum] = 1
                elif not fit.converged and outcomes[spectrum] != 1:
                    outcomes[spectrum] = np.nan

            untried = {spectrum: candidates[points_per_round:] for spectrum, candidates in untried.items()}
            points_per_round *= _ROUND_GROWTH

    def _candidate_points(self, spectrum: int, q: float) -> np.ndarray:
        """Return the points at which a spectrum's score statistic is near enough to `q`, the highest first.

        The score statistic is the q of a linear least-squares fit about the fit with no signal.
        """
        model = self._model
        n_bins = model.n_bins
        counts = self._counts[spectrum]
        null_values = self.nulls[spectrum].values
        (background,), _, (jacobian,) = model.expectation(null_values[None], np.zeros(1, int))

        # Everything is whitened: divided by the bins' errors. The constraints follow as further bins.
        errors = np.sqrt(background[:n_bins] + model.pedestal + 1e-100)
        bin_residuals = (counts - background[:n_bins]) / errors
        constraint_residuals = -self._pulls[spectrum] - model.pull_slopes @ null_values[: self._n_shifts]
        directions = np.hstack([jacobian[: self._n_shifts, :n_bins] / errors, model.pull_slopes.T])
        null_fit = Linearisation(np.append(bin_residuals, constraint_residuals), directions)
        shapes = model.shapes[..., :n_bins] / errors
        statistics = _score_statistics(null_fit, shapes, np.zeros(shapes.shape[:2]))

        is_empty = counts == 0
        if is_empty.any():
            # In least squares, an empty bin with next to no background has a tiny error, and vetoes any
            # signal that reaches into it. In the likelihood, it costs only the signal events put there. So
            # test again with the signal-to-background ratio capped at its largest value in a bin with events,
            # and charge for the events that the cap removes.
            has_events = ~is_empty
            ratios = np.abs(shapes[..., has_events] / errors[has_events])
            largest_ratio = ratios.max(axis=-1, keepdims=True, initial=0)
            capped = np.clip(shapes, -largest_ratio * errors, largest_ratio * errors)
            removed_events = np.abs(shapes - capped) @ errors
            statistics = np.maximum(statistics, _score_statistics(null_fit, capped, removed_events))

        order = np.argsort(-statistics)
        return order[_MOST_Q_PER_SCORE * statistics[order] >= q]

    def _may_reach(self, spectra: np.ndarray, points: np.ndarray, q: float) -> np.ndarray:
        """Return a mask of the pairs of a spectrum and a point for which a rough fit does not rule out `q`.

        The rough fit ignores the positivity bound. That makes it far cheaper, and can only raise its q.
        """
        cases = np.column_stack([spectra, points])
        self._keeps_positive = False
        fits = minimise(self, self._starts(spectra), self.parameters.floating, cases=cases, goal=ROUGH_EDM)
        self._keeps_positive = True
        return np.array(
            [
                not fit.converged or delta_chi2_of(self.nulls[spectrum], fit) > q - _ROUGH_FIT_SLACK
                for spectrum, fit in zip(spectra, fits, strict=True)
            ]
        )

    def _starts(self, spectra: np.ndarray) -> np.ndarray:
        """Return the values of some spectra's fits with no signal, as (fits, parameters)."""
        return np.array([self.nulls[spectrum].values for spectrum in spectra])


def with_constraints(
    terms: Terms, jacobian: np.ndarray, pulls: np.ndarray, pull_jacobian: np.ndarray, sizes: np.ndarray
) -> Evaluation:
    """Return the NLL of some bins plus ``|pulls|^2 / 2``, with its derivatives in the parameters.

    Parameters
    ----------
    terms
        The bins' NLL, with its first two derivatives in each bin's expected count.
    jacobian
        (fits, parameters, bins), of the expected counts.
    pulls, pull_jacobian
        (fits, pulls) and (pulls, parameters), of the Gaussian constraints.
    sizes
        (parameters,). The solver's longest step in each.
    """
    gradient, curvature = terms.applied(jacobian)
    return Evaluation(
        value=terms.value + (pulls * pulls).sum(axis=1) / 2,
        gradient=gradient + pulls @ pull_jacobian,
        curvature=curvature + pull_jacobian.T @ pull_jacobian,
        sizes=np.tile(sizes, (len(pulls), 1)),
        bounds={},
    )


def _continued_below_zero(terms: Terms, expected: np.ndarray) -> Terms:
    """Return Poisson `terms` that go on smoothly where the `expected` counts, as (fits, bins), are negative.

    An empty bin's term is mu. Below zero it becomes the parabola ``mu + mu^2 / 2``, so that a fit without the
    positivity bound still has a minimum.
    """
    below = np.minimum(expected, 0)
    value = terms.value + (below + below * below / 2).sum(axis=1)
    return Terms(value, terms.first + below, terms.second)


def _score_statistics(null_fit: Linearisation, shapes: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the score statistic at each point: the fall in chi-square if its shapes join a linear fit.

    The `shapes` are whitened, and are (points, amplitudes, bins). The `penalties`, as (points, amplitudes),
    are what one unit of an amplitude, of either sign, adds to the NLL besides. The channels' statistics are
    summed as if the channels were independent.
    """
    n_points, n_amplitudes, n_bins = shapes.shape
    # As (amplitudes, 1 + shifts, points): the overlap with the residuals, which is the amplitude's score, and
    # then the overlaps with the directions in which the shifts can move the model.
    overlaps = (shapes @ null_fit.rows[:, :n_bins].T).transpose(1, 2, 0)
    overlaps[:, 0] -= np.clip(overlaps[:, 0], -penalties.T, penalties.T)  # each score shrinks toward zero

    statistics = np.zeros(n_points)
    for sym in range(0, n_amplitudes, 2):
        asym = min(sym + 1, n_amplitudes - 1)
        is_plain_peak = sym == asym
        pairs = (sym, sym), (sym, asym), (asym, asym)
        products = np.array([np.einsum("pi,pi->p", shapes[:, a], shapes[:, b]) for a, b in pairs])
        statistics += delta_chi2s_from(overlaps[[sym, asym]], products, is_plain_peak)
    return statistics
