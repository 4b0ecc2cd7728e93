"""A scan's model as plain arrays, and the binned likelihood fits that test it for a signal at each point.

A scan fits a resonance at every *point* of a grid of masses and widths, and its global p0 repeats that for
thousands of toys. The full model would be too slow for this. So `grid.py` evaluates the full model once, and
stores it as a `Linearised`, whose expected counts are

    mu = background * exp(shifts @ basis) + amplitudes @ shapes[point].

The *shifts* are the nuisance parameters, measured from the fit of the data with no signal. The *amplitudes*
are the yields `n_sym` and `n_asym` of the symmetric and the antisymmetric line shape. A signal is exactly
linear in its amplitudes. The logarithm of a background is taken as linear in the shifts, which is exact for
the exponential of a polynomial, and otherwise holds to first order. Each channel holds its own block of these
arrays (`linear_channel.py`), so that they grow in proportion to the channels.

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

from collections.abc import Iterator, Sequence

import numpy as np

from ..._math.significance import log_chi2_tail, log_tail
from ..._model.costs import Terms, poisson_terms
from ..._model.minimum import Evaluation, Minimum, PositivityBound
from ..._model.parameters import Parameter, Parameters
from ..minimiser import ROUGH_EDM, batches, fit_each, minimise
from ..profile import delta_chi2_of
from .linear_channel import Expectation, LinearChannel, ShiftRefit, add_block, joined
from .score_test import ScoreTest

_EDM_GOAL = 1e-3  # a fit ends when its NLL is estimated to be this near the minimum
_NEAR_BOUND = 0.5  # the margin below which the solver is told of the positivity bound
_SAMPLED_POINTS = 32  # at most so many points of the grid set the amplitudes' sizes

# q is taken to be at most this many times the score statistic. The worst case is a deficit: no events on a
# background of b give a score statistic of b, and q = 2 b.
_MOST_Q_PER_SCORE = 2.2
_ROUGH_FIT_SLACK = 1.0  # in q; allows for a rough fit that stops short of its minimum
_ROUND_GROWTH = 4  # each round of a search fits this many times more points than the round before


class Linearised:
    """The model ``mu = background * exp(shifts @ basis) + amplitudes @ shapes[point]`` of all channels.

    Parameters
    ----------
    channels
        Each channel's arrays.
    pull_slopes
        (pulls, shifts). The Jacobian of the constraints' pulls.
    pedestal
        (bins,), or the scalar 0 if no weights cancel. With a pedestal, mu is allowed to be negative.

    Attributes
    ----------
    background
        (entries,). The counts that the fit with no signal expects.
    n_amplitudes
        With interference each channel has its `n_sym` and then its `n_asym`. Without it, all channels share a
        single amplitude.
    """

    def __init__(
        self, channels: Sequence[LinearChannel], pull_slopes: np.ndarray, pedestal: np.ndarray | float
    ) -> None:
        self.channels = tuple(channels)
        self.pull_slopes = pull_slopes
        self.pedestal = pedestal
        self.background = joined(channels, [channel.background for channel in channels])
        self.n_points = len(channels[0].shapes)
        self.n_bins = channels[-1].bins.stop
        self.n_shifts = pull_slopes.shape[1]
        self.n_amplitudes = int(channels[-1].amplitudes[-1]) + 1

    def with_channels(self, channels: Sequence[LinearChannel]) -> Linearised:
        """Return the model with other arrays for its channels, which keep their bins and their parameters."""
        return Linearised(channels, self.pull_slopes, self.pedestal)

    def exponent(self, shifts: np.ndarray) -> np.ndarray:
        """Return ``shifts @ basis``, as (fits, entries), for `shifts` as (fits, shifts)."""
        return joined(self.channels, [shifts[:, channel.shifts] @ channel.basis for channel in self.channels])

    def signal(self, amplitudes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return each fit's signal at its own point, as (fits, entries). `amplitudes` have a row for each."""
        signals = [
            (amplitudes[:, None, channel.amplitudes] @ channel.shapes[points])[:, 0]
            for channel in self.channels
        ]
        return joined(self.channels, signals)

    def batches(self, n_fits: int) -> list[slice]:
        """Return slices that cut some fits of this model into batches that need little memory."""
        jacobian_size = sum(channel.basis.size + channel.shapes[0].size for channel in self.channels)
        return batches(n_fits, self.n_shifts + self.n_amplitudes, jacobian_size)

    @property
    def sees(self) -> np.ndarray:
        """Whether each channel's amplitudes are fitted at each point, as (channels, points)."""
        return np.array([channel.sees for channel in self.channels])

    def log_p(self, q: np.ndarray | float) -> np.ndarray:
        """Return the logarithm of the asymptotic local p0 at each point, for one `q` or for each point's.

        That is the tail of a chi-square with a degree of freedom for each amplitude that is fitted there. A
        single amplitude counts only if it is positive, which halves the tail.
        """
        q = np.broadcast_to(q, self.n_points)
        if self.n_amplitudes == 1:
            return log_tail(q, 0, 1)
        dofs = 2 * self.sees.sum(axis=0)
        log_p = np.empty(self.n_points)
        for dof in np.unique(dofs).tolist():
            log_p[dofs == dof] = log_chi2_tail(q[dofs == dof], dof)
        return log_p

    def is_signal(self, amplitudes: np.ndarray) -> bool:
        """Tell whether a fit counts as a signal. All fits do, but for a deficit without interference.

        Only the last of the `amplitudes` is read, so the shifts may precede them.
        """
        return self.n_amplitudes > 1 or bool(amplitudes[-1] > 0)

    @property
    def level(self) -> np.ndarray:
        """The background plus the pedestal, as (bins,). This is the variance of the counts with no signal."""
        return self.background[: self.n_bins] + self.pedestal

    def information(self, points: np.ndarray, *variances: np.ndarray) -> np.ndarray:
        """Return the covariance of the amplitudes' scores at some points, for some `variances` of counts.

        The *scores* are the gradient of the NLL at no signal. If the counts have the variances V, then

            covariance[i, j] = sum over bins of s_i s_j V / level^2 + the constraints' share,

        where s is a signal's shape, less the part that a refit of the shifts would absorb. That refit always
        uses the first of the `variances`. With ``V = level`` the result is the Fisher information.

        Each of the `variances` is (bins,), and the result is (variances, points, amplitudes, amplitudes).
        """
        channels = [channel.without_parts() for channel in self.channels]
        level = self.level
        refit_variances = np.maximum(variances[0], 1e-12 * level)
        whitening = np.sqrt(refit_variances) / level
        directions = [channel.basis * channel.background * whitening[channel.bins] for channel in channels]
        refit = ShiftRefit(channels, directions, self.pull_slopes)

        # The refit leaves s - Q^T Q s of a whitened shape s. Each constraint acts as one more bin, which has
        # a variance of 1 and holds no signal. With the ratios R of the variances, the covariance expands to
        #     s R s - (Q R s).(Q s) - (Q s).(Q R s) + (Q s) (Q R Q^T) (Q s).
        covariances = np.zeros((len(variances), points.size, self.n_amplitudes, self.n_amplitudes))
        for covariance, variance in zip(covariances, variances, strict=True):
            ratios = variance / refit_variances
            products_of_axes = refit.products_of_axes(ratios[channel.bins] for channel in channels)
            for batch in self.batches(points.size):
                overlaps, weighted_overlaps = np.zeros((2, *covariance[batch].shape[:2], self.n_shifts))
                for number, channel in enumerate(channels):
                    shapes = channel.shapes[points[batch]] * whitening[channel.bins]
                    weighted = shapes * ratios[channel.bins]
                    add_block(covariance[batch], channel.amplitudes, weighted @ shapes.swapaxes(1, 2))
                    overlaps[:, channel.amplitudes] += refit.overlaps(number, shapes)
                    weighted_overlaps[:, channel.amplitudes] += refit.overlaps(number, weighted)
                mixed = (overlaps @ products_of_axes / 2 - weighted_overlaps) @ overlaps.swapaxes(1, 2)
                covariance[batch] += mixed + mixed.swapaxes(1, 2)
        return covariances


def alike_points(sees: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct column of `sees`, as (channels, points), with the indices of its points."""
    columns, column_of_point = np.unique(sees, axis=1, return_inverse=True)
    for number, column in enumerate(columns.T):
        yield column, np.flatnonzero(column_of_point == number)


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
        self._n_shifts = model.n_shifts
        self._pull_jacobian = np.pad(model.pull_slopes, ((0, 0), (0, model.n_amplitudes)))
        shifts = [Parameter("shift", 0.0)] * self._n_shifts
        amplitudes = [Parameter("amplitude", 0.0)] * model.n_amplitudes
        self.parameters = Parameters(shifts + amplitudes)
        # The indices of each channel's shifts and amplitudes among the parameters.
        self._places = [
            np.append(channel.shifts, model.n_shifts + channel.amplitudes) for channel in model.channels
        ]

        # A parameter's size is the solver's longest step. An amplitude's size moves as many events as the
        # whole background has.
        evenly_spaced = np.arange(0, model.n_points, model.n_points // _SAMPLED_POINTS + 1)
        sampled_points = np.union1d(evenly_spaced, model.sees.argmax(axis=1))  # each channel must see one
        areas = np.zeros((sampled_points.size, model.n_amplitudes))
        for channel in model.channels:
            areas[:, channel.amplitudes] += np.abs(channel.without_parts().shapes[sampled_points]).sum(axis=2)
        self._sizes = np.append(
            np.ones(self._n_shifts), model.level.sum() / np.maximum(areas.max(axis=0), 1e-100)
        )

        n_spectra = len(counts)
        any_point = np.zeros(n_spectra, int)  # with no signal, the point does not matter
        cases = np.column_stack([np.arange(n_spectra), any_point])
        is_shift = np.arange(self._sizes.size) < self._n_shifts
        starts = np.zeros((n_spectra, is_shift.size))
        self.nulls = [
            fit.without_curvature()
            for batch in model.batches(n_spectra)
            for fit in fit_each(self, cases[batch], starts[batch], is_shift)
        ]

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the NLL and its derivatives. `values` are (fits, parameters), and `cases` are (fits, 2)."""
        model = self._model
        n_bins = model.n_bins
        spectra, points = cases.T
        shifts, amplitudes = np.split(values, [self._n_shifts], axis=1)
        expectations = [channel.expectation(shifts, amplitudes, points) for channel in model.channels]
        totals = [background + signal for background, signal, _ in expectations]
        expected = joined(model.channels, totals)[:, :n_bins]

        terms = poisson_terms(self._counts[spectra], expected, model.pedestal, exact=exact)
        has_pedestal = np.ndim(model.pedestal) > 0
        if not self._keeps_positive and not has_pedestal:
            terms = _continued_below_zero(terms, expected)
        pulls = self._pulls[spectra] + values @ self._pull_jacobian.T
        gradient, curvature = self._derivatives(terms, expectations, exact)
        evaluation = with_constraints(
            terms.value, gradient, curvature, pulls, self._pull_jacobian, self._sizes
        )
        if has_pedestal or not self._keeps_positive:
            return evaluation
        return evaluation._replace(bounds=self._bounds(expectations))

    def _derivatives(
        self, terms: Terms, expectations: Sequence[Expectation], exact: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bins' gradient, as (fits, parameters), and their curvature, summed over the channels."""
        gradient = np.zeros((len(terms.value), self._sizes.size))
        curvature = np.zeros((*gradient.shape, self._sizes.size))
        second = np.asarray(terms.second)
        for channel, places, expectation in zip(
            self._model.channels, self._places, expectations, strict=True
        ):
            jacobian = expectation.jacobian[..., : channel.n_bins]
            channel_terms = Terms(terms.value, terms.first[:, channel.bins], second[..., channel.bins])
            channel_gradient, channel_curvature = channel_terms.applied(jacobian)
            if exact:  # the true Hessian also has mu's own second derivatives, which only the shifts have
                shifts = slice(channel.shifts.size)
                weighted_slopes = jacobian[:, shifts] * channel_terms.first[:, None]
                channel_curvature[:, shifts, shifts] += weighted_slopes @ channel.without_parts().basis.T
            gradient[:, places] += channel_gradient
            add_block(curvature, places, channel_curvature)
        return gradient, curvature

    def _bounds(self, expectations: Sequence[Expectation]) -> dict[int, list[PositivityBound]]:
        """Return the positivity bound, mu >= 0, of each fit that is near it, in the channels where it is.

        The margin is 1 where the signal adds events, and 0 where mu is 0.
        """
        bounds_by_fit: dict[int, list[PositivityBound]] = {}
        for places, (background, signal, jacobian) in zip(self._places, expectations, strict=True):
            magnitude = background + np.abs(signal)
            margin = (background + signal) / magnitude
            for fit in np.flatnonzero(margin.min(axis=1) < _NEAR_BOUND).tolist():
                bound = PositivityBound(margin[fit], jacobian[fit] / magnitude[fit], places)
                bounds_by_fit.setdefault(fit, []).append(bound)
        return bounds_by_fit

    def fit(self, spectra: np.ndarray, points: np.ndarray) -> Iterator[Minimum]:
        """Yield a fit of the shifts and the amplitudes for each pair of a spectrum's and a point's index."""
        cases = np.column_stack([spectra, points])
        for batch in self._model.batches(len(cases)):
            starts = self._starts(spectra[batch])
            yield from fit_each(self, cases[batch], starts, self.parameters.floating, goal=_EDM_GOAL)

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
        """Return the points at which a spectrum's score statistic is near enough to `q`, highest first."""
        model = self._model
        shifts = self.nulls[spectrum].values[: self._n_shifts]
        test = ScoreTest(
            model.channels,
            model.pedestal,
            model.pull_slopes,
            self._counts[spectrum],
            self._pulls[spectrum],
            shifts,
        )
        statistics = test.statistics()
        order = np.argsort(-statistics)
        return order[_MOST_Q_PER_SCORE * statistics[order] >= q]

    def _may_reach(self, spectra: np.ndarray, points: np.ndarray, q: float) -> np.ndarray:
        """Return a mask of the pairs of a spectrum and a point for which a rough fit does not rule out `q`.

        The rough fit ignores the positivity bound. That makes it far cheaper, and can only raise its q.
        """
        cases = np.column_stack([spectra, points])
        may_reach = []
        self._keeps_positive = False
        for batch in self._model.batches(len(cases)):
            starts = self._starts(spectra[batch])
            fits = minimise(self, starts, self.parameters.floating, cases=cases[batch], goal=ROUGH_EDM)
            for spectrum, fit in zip(spectra[batch], fits, strict=True):
                rough_q = delta_chi2_of(self.nulls[spectrum], fit)
                may_reach.append(not fit.converged or rough_q > q - _ROUGH_FIT_SLACK)
        self._keeps_positive = True
        return np.array(may_reach)

    def _starts(self, spectra: np.ndarray) -> np.ndarray:
        """Return the values of some spectra's fits with no signal, as (fits, parameters)."""
        return np.array([self.nulls[spectrum].values for spectrum in spectra])


def with_constraints(
    nll: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    pulls: np.ndarray,
    pull_jacobian: np.ndarray,
    sizes: np.ndarray,
) -> Evaluation:
    """Return the NLL of some bins plus ``|pulls|^2 / 2``, with its derivatives in the parameters.

    Parameters
    ----------
    nll, gradient, curvature
        Those of the bins: (fits,), (fits, parameters) and (fits, parameters, parameters).
    pulls, pull_jacobian
        (fits, pulls) and (pulls, parameters), of the Gaussian constraints.
    sizes
        (parameters,). The solver's longest step in each.
    """
    return Evaluation(
        value=nll + (pulls * pulls).sum(axis=1) / 2,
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
