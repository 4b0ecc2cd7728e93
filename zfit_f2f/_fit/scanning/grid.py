"""The likelihood ratio for a resonance at each *point* of a grid of masses and widths.

At a point, the mass and the width are fixed. The signal's *amplitudes* are fitted: the yields `n_sym` and
`n_asym` of the symmetric and the antisymmetric line shape in each channel, or without interference a single
`n_sym` that all channels share. A channel has no amplitudes of its own at a point that lies far from its
window (`far_channels.py`). The test statistic is

    q = 2 [NLL(no signal) - NLL(signal at that point)],

with the negative log-likelihood (NLL) minimised over the nuisance parameters in both terms. A fit of the full
model is slow unless it starts near its minimum. So `GridFits` goes in these steps:

1. Fit the data with no signal. That is the *null fit*.
2. Put each channel into bins (`entries.py`), and expand the model about the null fit. The result is a
   `Linearised`, a few plain arrays whose expected counts are

       mu = background * exp(shifts @ basis) + amplitudes @ shapes[point].

3. Fit that model at all points (`BinnedSearch`).
4. Start from each of those fits, and minimise the full likelihood of the data. This gives q.
5. If the events have unequal weights, correct q and the errors with the sandwich covariance.

The constructor takes steps 1 to 3. A call takes steps 4 and 5 for one group of points, so that groups can run
in parallel. The other methods serve the scan's warnings, its global p0 and its limits.

Terms
-----
A *channel* is one spectrum with its model. A *place* is an index into the parameters of all channels. A
*shift* is a nuisance parameter's distance from the null fit, in units of its *size*, which is the solver's
longest step in it. The *entries* are the bins of all channels, followed by the *parts* into which some wide
bins are cut. They count *effective events*: sums of weights, scaled to have Poisson's variance. Where weights
cancel, a *pedestal* of known events adds to that variance. The *rows* of a prediction are its value and then
its derivative in each parameter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._data.channel_data import ChannelData
from ..._data.exclusion import is_kept
from ..._math.significance import weight_factor
from ..._model.minimum import Errors, Minimum, inverse
from ..._model.problem import Problem
from ..._model.resonance import AMPLITUDES, NO_POLES, RESOLUTION
from ..._model.simple_pole import areas_between
from ..far_channels import are_near
from ..goodness import Goodness, goodness_of
from ..minimiser import FITS_PER_BATCH, find_minimum, fit_each
from ..profile import delta_chi2_of
from ..start import fit_background
from .entries import Entries, Room, entries_of
from .linear_channel import LinearChannel
from .linearised import BinnedSearch, Linearised, alike_points

_NEAR_ZERO = 0.05  # a density below this fraction of the background counts as touching zero
_EDM_GOAL = (
    0.01  # a fit ends when its NLL is estimated to be this near the minimum; a parabola gives the rest
)
_LEAST_PEDESTAL = 1e-3  # events, for a channel with no pedestal beside a channel that has one
_LEAST_VISIBLE_AREA = 0.01  # of a line shape, whose symmetric part has a whole area of 1
_NO_EVENTS = 1e-30  # stands in for zero background events, which must be divided by


class ScoreMatrices(NamedTuple):
    """The NLL's Hessian in the amplitudes at no signal, and the covariance of its gradient, the *scores*.

    Each is (points, amplitudes, amplitudes), and allows for a refit of the nuisance parameters. They are
    equal for a true likelihood, and differ if the events have unequal weights.
    """

    curvature: np.ndarray
    spread: np.ndarray


class GridFits:
    """The fits of a scan. Call it with the index of a group of points to get their results.

    Parameters
    ----------
    problem
        The full NLL of all channels, with one resonance whose mass and width are fixed.
    grid
        (points, 2). The mass and the width of each point.

    Attributes
    ----------
    null
        The fit with no signal.
    entries
        Each channel's `Entries`: its data in bins, and the map from its predictions to those bins.
    model
        The linearised model of all channels.
    counts, pulls
        (bins,) and (pulls,). That model's data: the counts, and the constraints' pulls at the null fit.
    """

    def __init__(self, problem: Problem, grid: np.ndarray) -> None:
        self.problem = problem
        self.grid = grid
        parameters = problem.parameters
        rough_null = fit_background(problem)
        null = find_minimum(problem, rough_null.values, rough_null.free, confirm=False)
        self.null = null

        # Shifts have no limits, so a parameter that the null fit left on a limit gets no shift.
        self._has_shift = null.free & (null.values > parameters.lower) & (null.values < parameters.upper)
        self._shift_places = np.flatnonzero(self._has_shift)
        self._shift_units = null.sizes[self._has_shift]
        self._amplitude_places = _free_amplitudes(problem)

        shapes_per_point = 2 if problem.channels[0].setup.interference else 1
        n_shape_pairs = max(len(grid) * shapes_per_point // 2, 1)
        self.entries: list[Entries[ChannelData]] = []
        for channel in problem.channels:
            room = Room(n_shape_pairs, n_bins_taken=sum(entries.n_bins for entries in self.entries))
            self.entries.append(entries_of(channel.data, channel, null.values, grid, room))
        self.model = self._linearised()
        self.pulls = parameters.pulls(null.values)
        self.counts = np.concatenate([entries.counts for entries in self.entries])

        search = BinnedSearch(self.model, self.counts[None], self.pulls[None])
        points = np.arange(len(grid))
        binned_fits = search.fit(spectra=np.zeros_like(points), points=points)
        # As (points, shifts + amplitudes).
        self._binned_values = np.array([fit.values for fit in binned_fits])

    # The linearised model.

    def _linearised(self) -> Linearised:
        """Expand the full model of all channels about the null fit."""
        channels = []
        first_bin = 0
        for entries, sees in zip(self.entries, self._channels_that_see(), strict=True):
            null_values = self.null.values[None, entries.channel.indices]
            rows = entries.predictor(null_values, NO_POLES).rows[0]
            background = entries.background(rows[0])
            amplitudes = self._amplitudes_of(entries)
            channel = LinearChannel(
                background=background,
                basis=self._in_shifts(entries, rows)[1:] / background,
                shapes=self._signal_shapes(entries, sees, amplitudes.size, background.size),
                sees=sees,
                shifts=self._shifts_of(entries),
                amplitudes=amplitudes,
                bins=slice(first_bin, first_bin + entries.n_bins),
            )
            channels.append(channel)
            first_bin += entries.n_bins
        pull_slopes = self.problem.parameters.pull_slopes[:, self._has_shift] * self._shift_units
        return Linearised(channels, pull_slopes, _joined_pedestals(self.entries))

    def _channels_that_see(self) -> np.ndarray:
        """Tell whether each channel's amplitudes are fitted at each point, as (channels, points).

        An amplitude that all channels share is measured where the peak is, so no background can imitate it.
        """
        if len(self._amplitude_places) == 1:
            return np.ones((len(self.entries), len(self.grid)), bool)
        masses, widths = self.grid.T
        windows = [channel.data.window for channel in self.problem.channels]
        return are_near(windows, masses, widths, np.array([entries.sigmas for entries in self.entries]))

    def _shifts_of(self, entries: Entries[ChannelData]) -> np.ndarray:
        """Return the indices, among all shifts, of those that one channel depends on."""
        return np.flatnonzero(np.isin(self._shift_places, entries.channel.indices))

    def _amplitudes_of(self, entries: Entries[ChannelData]) -> np.ndarray:
        """Return the indices, among all free amplitudes, of one channel's."""
        return np.flatnonzero(np.isin(self._amplitude_places, entries.channel.indices))

    def _signal_shapes(
        self, entries: Entries[ChannelData], sees: np.ndarray, n_amplitudes: int, n_entries: int
    ) -> np.ndarray:
        """Return a channel's counts for one unit of each of its amplitudes, as (points, amplitudes, entries).

        The model is linear in the amplitudes, so these are its derivatives. They are zero at the points
        that the mask `sees` leaves out.
        """
        channel = entries.channel
        points = np.flatnonzero(sees)
        shapes = np.zeros((sees.size, n_amplitudes, n_entries))
        for block in channel.batches(entries.predictor, points.size):
            values = self.at_poles(points[block])[:, channel.indices]
            jacobian = entries.predictor(values, AMPLITUDES).rows[:, 1:]
            line_shapes = jacobian[:, channel.layout.amplitudes]
            # Without interference only the first line shape, the symmetric one, has a free amplitude.
            shapes[points[block]] = entries.of(line_shapes[:, :n_amplitudes])
        return shapes

    def _in_shifts(self, entries: Entries[ChannelData], rows: np.ndarray) -> np.ndarray:
        """Turn a channel's `rows`, as (1 + its parameters, sites), into (1 + its shifts, entries)."""
        shifts = self._shifts_of(entries)
        # A channel may use one parameter twice, and its derivatives then add.
        uses = self._shift_places[shifts, None] == entries.channel.indices
        is_used = uses.any(axis=0)
        shift_slopes = (uses[:, is_used] * self._shift_units[shifts, None]) @ rows[1:][is_used]
        return entries.of(np.vstack([rows[0], shift_slopes]))

    # The fits of the full model.

    def __call__(self, group: int) -> np.ndarray:
        """Fit one `group` of `FITS_PER_BATCH` consecutive points, and return their results, as (points, 6).

        The columns are q; whether the density touches zero; the first channel's `n_sym` and `n_asym`; and the
        errors of these two. If a fit failed, its q, amplitudes and errors are NaN. So are the amplitudes and
        errors at a point that the first channel does not see.
        """
        first_point = group * FITS_PER_BATCH
        points = np.arange(len(self.grid))[first_point : first_point + FITS_PER_BATCH]
        return np.vstack([self._results(points[batch]) for batch in self.model.batches(points.size)])

    def _results(self, points: np.ndarray) -> np.ndarray:
        """Return the rows of `__call__` for few enough points to be fitted in one batch."""
        amplitudes = self._binned_values[points, self.model.n_shifts :]
        signal = self.model.signal(amplitudes, points)
        lowest_densities = 1 + (signal / self._binned_background(points)).min(axis=1)
        if self.is_calibrated:
            corrections = [(1.0, np.ones(0))] * points.size
        else:
            corrections = list(map(_weight_corrections, amplitudes, *self.scores(points)))
        fits = self._full_fits(points)
        return np.array(
            [
                self._result(fit, lowest_density, *correction)
                for fit, lowest_density, correction in zip(fits, lowest_densities, corrections, strict=True)
            ]
        )

    def _binned_background(self, points: np.ndarray) -> np.ndarray:
        """Return the background in the linearised model's fits at some points, as (points, entries)."""
        shifts = self._binned_values[points, : self.model.n_shifts]
        return self.model.background * np.exp(self.model.exponent(shifts))

    def _result(
        self, fit: Minimum, lowest_density: float, q_factor: float, variance_factors: np.ndarray
    ) -> list[float]:
        """Return one row of `__call__`.

        `lowest_density` is the binned fit's, relative to its background. The factors are those of
        `_weight_corrections`.
        """
        has_converged = fit.converged and self.null.converged
        q = delta_chi2_of(self.null, fit) if has_converged else math.nan
        nan_if_failed = 0 * q

        reported_places = self.problem.channels[0].places("n_sym", "n_asym")
        variances = _variances(fit)[reported_places]
        variances[: variance_factors.size] *= variance_factors
        amplitudes_and_errors = nan_if_failed + np.append(fit.values[reported_places], np.sqrt(variances))

        if not fit.free[reported_places].any():
            amplitudes_and_errors[:] = np.nan

        is_near_zero = lowest_density < _NEAR_ZERO and not self.may_go_negative
        touches_zero = fit.touches_zero or is_near_zero
        if not self.model.is_signal(fit.values[self._amplitude_places]):
            # Without interference the test is one-sided, and a deficit has q = 0.
            q = nan_if_failed
            touches_zero = False
        return [q * q_factor, touches_zero, *amplitudes_and_errors]

    def _full_fits(self, points: np.ndarray) -> list[Minimum]:
        """Minimise the full likelihood at some points, starting from the linearised model's fits there."""
        binned_values = self._binned_values[points]
        n_shifts = self.model.n_shifts
        starts = self.at_poles(points)
        starts[:, self._has_shift] += binned_values[:, :n_shifts] * self._shift_units
        starts[:, self._amplitude_places] = binned_values[:, n_shifts:]

        # The linearised background is exponential in a yield's shift, and the full one is linear in the
        # yield. So a better start scales the yield as the binned fit scaled the channel's whole background.
        fitted_background = self._binned_background(points)
        for entries, channel in zip(self.entries, self.model.channels, strict=True):
            place = entries.channel.yield_place
            if place is not None and self._has_shift[place] and entries.holds_events:
                fitted_totals = fitted_background[:, channel.bins].sum(axis=1)
                null_total = self.model.background[channel.bins].sum()
                starts[:, place] = self.null.values[place] * fitted_totals / null_total

        fits: dict[int, Minimum] = {}
        for sees, rows in alike_points(np.array([channel.sees[points] for channel in self.model.channels])):
            seen_places = [
                place
                for channel in compress(self.problem.channels, sees)
                for place in channel.places("amplitudes")
            ]
            free = self.null.free | self.problem.parameters.only(seen_places)
            minima = fit_each(self.problem, points[rows], starts[rows], free, goal=_EDM_GOAL)
            fits.update(zip(rows.tolist(), minima, strict=True))
        return [fits[row] for row in range(points.size)]

    def at_poles(self, points: np.ndarray) -> np.ndarray:
        """Return the null fit's values with the masses and widths of some points: (points, parameters)."""
        values = np.tile(self.null.values, (points.size, 1))
        values[:, self.problem.poles[0]] = self.grid[points]
        return values

    def goodness(self, point: int) -> Goodness:
        """Repeat the fit at one point, and return its goodness of fit."""
        (fit,) = self._full_fits(np.array([point]))
        return goodness_of(self.problem, fit)

    # Weighted events.

    @property
    def is_calibrated(self) -> bool:
        """Whether each channel's NLL is a true likelihood, so that q and the errors need no correction."""
        return all(channel.cost.is_calibrated for channel in self.problem.channels)

    def scores(self, points: np.ndarray) -> ScoreMatrices:
        """Return the Hessian in the amplitudes and their scores' covariance, from the linearised model."""
        if self.is_calibrated:
            (information,) = self.model.information(points, self.model.level)
            return ScoreMatrices(information, information)
        # Both come from the data, so that their ratio tells of the weights and not of a fluctuation.
        variances = np.concatenate([entries.variances for entries in self.entries])
        curvature, spread = self.model.information(points, self.counts + self.model.pedestal, variances)
        return ScoreMatrices(curvature, spread)

    # Where the results hold.

    @property
    def may_go_negative(self) -> bool:
        """Whether no channel's density is held above zero."""
        return all(channel.data.may_go_negative for channel in self.problem.channels)

    @cached_property
    def events_under(self) -> np.ndarray:
        """The background events under each point's resonance, as (points,). Asymptotic formulas need many.

        With interference each channel has its own amplitudes, so the channel with the fewest events decides,
        of those whose window holds the resonance. Otherwise the channels combine as in `_equivalent_events`.
        """
        events = np.array([entries.events_under for entries in self.entries]) + _NO_EVENTS
        if len(events) == 1:
            return events[0]
        if self.model.n_amplitudes == 1:
            peaks = [channel.without_parts().shapes[:, 0] for channel in self.model.channels]
            signals = np.array([np.abs(peak).sum(axis=1) for peak in peaks])
            return _equivalent_events(signals, events)

        is_in_window = []
        for entries in self.entries:
            low, high = entries.channel.data.window
            is_in_window.append((entries.centres >= low) & (entries.centres <= high))
        return np.min(events, axis=0, where=is_in_window, initial=events.max())

    @property
    def is_excluded(self) -> np.ndarray:
        """A mask of the points whose mass is, in every channel, in an excluded stretch or off the window."""
        masses = self.grid[:, 0]
        has_data = np.zeros(masses.size, bool)
        for channel in self.problem.channels:
            low, high = channel.data.window
            has_data |= is_kept(masses, channel.data.excluded) & (masses >= low) & (masses <= high)
        return ~has_data

    def hidden(self, direction: np.ndarray) -> np.ndarray:
        """Return a mask of the excluded points at which next to none of a signal reaches any channel's data.

        `direction` holds `n_sym` and `n_asym` for a strength of 1. The resolution is taken as a Gaussian.
        """
        masses, widths = self.grid.T
        is_hidden = self.is_excluded
        for entries in self.entries:
            # Cut the window into stretches that are wholly kept or wholly excluded.
            data = entries.channel.data
            edges = np.unique([*data.window, *np.ravel(data.excluded)])
            has_data = is_kept((edges[1:] + edges[:-1]) / 2, data.excluded)

            # The areas are (points, stretches). The symmetric line shape is the real part of a complex one.
            mass_shifts = entries.centres - masses
            complex_areas = areas_between(masses, widths, entries.sigmas, edges - mass_shifts[:, None])
            areas = np.abs(direction[0] * complex_areas.real + direction[1] * complex_areas.imag)
            is_hidden &= areas @ has_data < _LEAST_VISIBLE_AREA
        return is_hidden

    # Models for the global p0 and for limits.

    def toy_model(self) -> Linearised:
        """Return the linearised model times the entries' `local_factors`, so that toys are Poisson counts."""
        channels = []
        for channel, entries in zip(self.model.channels, self.entries, strict=True):
            factors = entries.local_factors
            if (factors != 1).any():
                channel = channel._replace(
                    background=channel.background * factors, shapes=channel.shapes * factors
                )
            channels.append(channel)
        return self.model.with_channels(channels)

    def asimov(self) -> Problem:
        """Return the full NLL for the *Asimov data*, which equal what the null fit expects."""
        channels = [entries.channel.with_cost(entries.asimov()) for entries in self.entries]
        return self.problem.with_channels(channels)

    def signal_rows(self, point: int, direction: np.ndarray, strength: float) -> list[np.ndarray]:
        """Return each channel's signal of unit strength and its derivatives, as (1 + its shifts, its bins).

        `direction` holds `n_sym` and `n_asym` for a strength of 1. The linearised model leaves out how the
        signal depends on nuisance parameters, such as an efficiency or the resolution, but limits need that.
        So this is the full model with a signal of some `strength`, less that with none, over the strength.
        """
        values = self.at_poles(np.array([point, point]))
        values[0, self._amplitude_places] = strength * direction[: len(self._amplitude_places)]
        signals = []
        for entries in self.entries:
            with_signal, without_signal = entries.predictor(
                values[:, entries.channel.indices], RESOLUTION
            ).rows
            signal = self._in_shifts(entries, with_signal - without_signal)
            signals.append(signal[:, : entries.n_bins] / strength)
        return signals


def _free_amplitudes(problem: Problem) -> list[int]:
    """Return the places of the floating amplitudes, channel by channel. A shared one is listed once."""
    places = [place for channel in problem.channels for place in channel.places("n_sym", "n_asym")]
    return [place for place in dict.fromkeys(places) if problem.parameters.floating[place]]


def _joined_pedestals(channels: Sequence[Entries[ChannelData]]) -> np.ndarray | float:
    """Return the pedestal of all channels, as (bins,), or the scalar 0 if no channel has one.

    The likelihood on a pedestal divides by it, so if one channel has a pedestal, all need one.
    """
    if not any(np.ndim(entries.pedestal) for entries in channels):
        return 0.0
    pedestals = [
        entries.pedestal if np.ndim(entries.pedestal) else np.full(entries.n_bins, _LEAST_PEDESTAL)
        for entries in channels
    ]
    return np.concatenate(pedestals)


def _weight_corrections(
    amplitudes: np.ndarray, curvature: np.ndarray, spread: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the factors that correct q, and the first channel's free amplitudes' variances, for weights.

    With the Hessian H, which is the `curvature`, and the scores' covariance S, the `amplitudes` a have the
    covariance ``V = H^-1 S H^-1``. A variance is multiplied by ``V_ii / (H^-1)_ii``, and q by the ratio of
    two Wald statistics, ``(a V^-1 a) / (a H a)``. If H has no inverse, q's factor is NaN and there are no
    others.
    """
    # The amplitudes of a channel that cannot see this point have no curvature.
    is_measured = curvature.diagonal() > 0
    inverse_hessian = inverse(curvature[np.ix_(is_measured, is_measured)])
    if inverse_hessian is None:
        return math.nan, np.ones(0)

    errors = Errors.of(inverse_hessian, spread, is_measured, is_measured)
    variance_factors = errors.covariance.diagonal() / (errors.inverse_hessian.diagonal() + 1e-300)
    return weight_factor(amplitudes, errors, is_measured), variance_factors[:2]


def _equivalent_events(signals: np.ndarray, backgrounds: np.ndarray) -> np.ndarray:
    """Return the mean of the one Poisson count that is as skewed as the channels' combined score: (points,).

    The `signals` s and the `backgrounds` b are (channels, points). The score of a shared amplitude sums the
    channels' counts with the weights ``r = s / b``, so its skewness is ``sum b r^3 / (sum b r^2)^(3/2)``. A
    single count of mean B has the skewness ``1 / sqrt(B)``. Hence ``B = (sum b r^2)^3 / (sum b r^3)^2``.
    """
    weights = np.where(backgrounds > _NO_EVENTS, signals / backgrounds, 0)
    weights /= weights.max(axis=0) + 1e-300  # their scale cancels, and their powers could overflow
    variance = (backgrounds * weights**2).sum(axis=0)
    third_moment = (backgrounds * weights**3).sum(axis=0)
    return variance**3 / (third_moment**2 + 1e-300)


def _variances(fit: Minimum) -> np.ndarray:
    """Return each parameter's variance, from the inverse of the curvature that steered a fit.

    It is zero for a fixed parameter, and NaN for all free ones if the curvature has no inverse.
    """
    covariance = inverse(fit.curvature[np.ix_(fit.free, fit.free)])
    variances = np.zeros(fit.free.size)
    variances[fit.free] = np.nan if covariance is None else covariance.diagonal()
    return variances
