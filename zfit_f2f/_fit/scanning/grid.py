"""The fits of a scan: first all points at once in bins, then each taken to its minimum on the data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._data.channel_data import ChannelData
from ..._data.exclusion import is_kept
from ..._math.significance import weight_factor
from ..._model.minimum import Errors, Minimum, inverse
from ..._model.problem import Problem
from ..._model.resonance import AMPLITUDES, NO_POLES, RESOLUTION
from ..._model.simple_pole import areas_between
from ..goodness import Goodness, goodness_of
from ..minimiser import AT_ONCE, find_minimum, fit_each
from ..profile import delta_chi2_of
from ..start import fit_background
from .entries import Entries, entries_of
from .linearised import BinnedSearch, Linearised

_NEAR_BOUND = 0.05  # of the background
_CLOSE_ENOUGH = 0.01  # in the log-likelihood; a parabola gives the rest
_LEAST_PEDESTAL = 1e-3  # events, for a channel beside one whose weights cancel
_LEAST_SEEN = 0.01  # of a signal's area


class GridFits:
    """The fits at each row of a `grid` of masses and widths.

    Called with a group's index, it returns a row for each point: q, or NaN for a failure; whether the density
    touches zero; and the first channel's amplitudes, followed by their errors.
    """

    def __init__(self, problem: Problem, grid: np.ndarray) -> None:
        self.problem, self.grid, parameters = problem, grid, problem.parameters
        rough = fit_background(problem)
        self.null = null = find_minimum(problem, rough.values, rough.free, confirm=False)
        self._smooth = null.free & (null.values > parameters.lower) & (null.values < parameters.upper)
        own = [index for each in problem.channels for index in each.places("n_sym", "n_asym")]
        self.amplitudes = [index for index in dict.fromkeys(own) if parameters.floating[index]]
        self._free = null.free | parameters.only(self.amplitudes)
        self.entries = [
            entries_of(each.data, each, null.values, grid, len(self.amplitudes)) for each in problem.channels
        ]
        self.model, self.pulls = self._linearised(), parameters.pulls(null.values)
        self.counts = np.concatenate([each.counts for each in self.entries])
        search, points = BinnedSearch(self.model, self.counts[None], self.pulls[None]), np.arange(len(grid))
        self._solutions = np.array([fit.values for fit in search.fit(0 * points, points)])

    @property
    def is_calibrated(self) -> bool:
        """Whether no weights call for a correction."""
        return all(each.cost.is_calibrated for each in self.problem.channels)

    @property
    def may_go_negative(self) -> bool:
        """Whether no channel's density is held above zero."""
        return all(each.data.may_go_negative for each in self.problem.channels)

    @cached_property
    def channel_bins(self) -> list[slice]:
        """Where each channel's bins are among the model's entries."""
        ends = itertools.accumulate((each.size for each in self.entries), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @cached_property
    def events_under(self) -> np.ndarray:
        """The background events that decide at each point whether the asymptotic laws hold."""
        events = np.array([each.events_under for each in self.entries]) + 1e-30
        if len(events) == 1:
            return events[0]
        if self.model.n_amplitudes > 1:
            inside = [
                (each.centres >= low) & (each.centres <= high)
                for each in self.entries
                for low, high in [each.channel.data.window]
            ]
            return np.min(events, axis=0, where=inside, initial=events.max())
        # As many as would give a single count the skewness of the channels' weighted sum.
        signal = np.array([np.abs(self.model.shapes[:, 0, each]).sum(axis=1) for each in self.channel_bins])
        ratios = np.where(events > 1e-30, signal / events, 0)
        ratios /= ratios.max(axis=0) + 1e-300
        return (events * ratios**2).sum(axis=0) ** 3 / ((events * ratios**3).sum(axis=0) ** 2 + 1e-300)

    def hidden(self, direction: np.ndarray) -> np.ndarray:
        """Return the points at which next to all of a signal lies in excluded stretches."""
        hidden = np.ones(len(self.grid), bool)
        for each in self.entries:
            data = each.channel.data
            edges = np.unique([*data.window, *np.ravel(data.excluded)])
            x = edges - (each.centres - self.grid[:, 0])[:, None]
            areas = areas_between(self.grid[:, 0], self.grid[:, 1], each.sigmas, x)
            areas = np.abs(direction[0] * areas.real + direction[1] * areas.imag)
            hidden &= areas @ is_kept((edges[1:] + edges[:-1]) / 2, data.excluded) < _LEAST_SEEN
        return hidden & self.is_excluded

    @property
    def is_excluded(self) -> np.ndarray:
        """Whether no channel has data at each point's mass."""
        masses, data = self.grid[:, 0], [each.data for each in self.problem.channels]
        seen = [
            is_kept(masses, each.excluded) & (masses >= each.window.low) & (masses <= each.window.high)
            for each in data
        ]
        return ~np.any(seen, axis=0)

    def __call__(self, group: int) -> np.ndarray:
        """Return the results of one group of points."""
        points = np.arange(len(self.grid))[group * AT_ONCE :][:AT_ONCE]
        smooth, signal, _ = self.model.rows(self._solutions[points], points)
        first, rows = self.problem.channels[0].places("n_sym", "n_asym"), []
        for point, found, lowest in zip(
            points, self._fitted(points), (signal / smooth).min(axis=1), strict=True
        ):
            q = delta_chi2_of(self.null, found) if found.converged and self.null.converged else math.nan
            variances, factor = _variances(found)[first], 1.0
            if not self.is_calibrated:
                factor, widening = self._for_weights(point)
                variances[: widening.size] *= widening
            touches_zero = found.touches_zero or (1 + lowest < _NEAR_BOUND and not self.may_go_negative)
            if not self.model.counts(found.values[self.amplitudes]):
                q, touches_zero = 0 * q, False
            rows.append(
                [q * factor, touches_zero, *(0 * q + np.append(found.values[first], np.sqrt(variances)))]
            )
        return np.array(rows)

    def _fitted(self, points: np.ndarray) -> list[Minimum]:
        problem, solutions, size = self.problem, self._solutions[points], len(self.model.basis)
        starts, smooth = self.at_poles(points), self.model.rows(solutions, points)[0]
        starts[:, self._smooth] += solutions[:, :size] * self.null.sizes[self._smooth]
        starts[:, self.amplitudes] = solutions[:, size:]
        for entries, bins in zip(self.entries, self.channel_bins, strict=True):
            if (
                (index := entries.channel.yield_place) is not None
                and self._smooth[index]
                and entries.count_events
            ):
                starts[:, index] = (
                    self.null.values[index] * smooth[:, bins].sum(axis=1) / self.model.background[bins].sum()
                )
        return fit_each(problem, points, starts, self._free, goal=_CLOSE_ENOUGH)

    def goodness(self, point: int) -> Goodness:
        """Return the goodness of one fit."""
        return goodness_of(self.problem, *self._fitted(np.array([point])))

    @property
    def local_factors(self) -> np.ndarray:
        """What turns the model into the effective events of each place, where weights change."""
        return self._joined([each.local_factors for each in self.entries])

    def toy_model(self) -> Linearised:
        """Return the model in those."""
        model, factors = self.model, self.local_factors
        if (factors == 1).all():
            return model
        return model._replace(background=model.background * factors, shapes=model.shapes * factors)

    def asimov(self) -> Problem:
        """Return the problem whose data are what the fit with no signal expects."""
        return self.problem.with_channels([each.channel.with_cost(each.asimov()) for each in self.entries])

    @cached_property
    def scores(self) -> list[np.ndarray]:
        """The curvature in the amplitudes at each point, and the covariance of their gradient."""
        if self.is_calibrated:
            return 2 * self.model.information(self.model.level)
        # Both come from the data, so that their ratio tells of the weights and not of a fluctuation.
        variances = np.concatenate([each.variances for each in self.entries])
        return self.model.information(self.counts + self.model.pedestal, variances)

    def signal_rows(self, point: int, direction: np.ndarray, strength: float) -> np.ndarray:
        """Return one unit of a signal in the bins, and its derivatives in the model's shifts."""
        values, found = self.at_poles(np.array([point, point])), []
        values[0, self.amplitudes] = strength * direction[: len(self.amplitudes)]
        for each in self.entries:
            with_it, without = each.predictor(values[:, each.channel.indices], RESOLUTION).rows
            found.append(self._in_shifts(each, with_it - without)[:, : each.size])
        return np.hstack(found) / strength

    def at_poles(self, points: np.ndarray) -> np.ndarray:
        """Return the fit with no signal, with the pole at each of some points."""
        values = np.tile(self.null.values, (points.size, 1))
        values[:, self.problem.poles[0]] = self.grid[points]
        return values

    def _for_weights(self, point: int) -> tuple[float, np.ndarray]:
        """Return what weights that differ from place to place multiply q and the first variances by."""
        curvature, spread = (each[point] for each in self.scores)
        # The amplitudes of a channel that cannot see this point have no curvature.
        kept = curvature.diagonal() > 0
        if (inverted := inverse(curvature[np.ix_(kept, kept)])) is None:
            return math.nan, np.ones(0)
        errors = Errors.of(inverted, spread, kept, kept)
        widening = errors.covariance.diagonal() / (errors.curvature.diagonal() + 1e-300)
        return weight_factor(self._solutions[point, -kept.size :], errors, kept), widening[:2]

    def _in_shifts(self, entries: Entries[ChannelData], rows: np.ndarray) -> np.ndarray:
        """Return a channel's prediction and its derivatives as entries, with a derivative for each shift."""
        slopes = (
            self.problem.slopes(entries.channel, rows[1:])[self._smooth] * self.null.sizes[self._smooth, None]
        )
        return entries.of(np.vstack([rows[0], slopes]))

    def _joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the channels' entries side by side: all their bins, and then all parts."""
        if len(arrays) == 1:
            return arrays[0]
        pairs = list(zip(arrays, self.entries, strict=True))
        return np.concatenate(
            [*(a[..., : e.size] for a, e in pairs), *(a[..., e.size :] for a, e in pairs)], axis=-1
        )

    def _linearised(self) -> Linearised:
        found = []
        for each in self.entries:
            channel, predictor = each.channel, each.predictor
            rows = predictor(self.null.values[None, channel.indices], NO_POLES).rows[0]
            background = each.background(rows[0])
            shapes = np.zeros((len(self.grid), len(self.amplitudes), background.size))
            own = [
                self.amplitudes.index(at) for at in channel.places("n_sym", "n_asym") if at in self.amplitudes
            ]
            values = self.at_poles(np.arange(len(self.grid)))[:, channel.indices]
            for part in channel.batches(predictor, len(values)):
                slopes = predictor(values[part], AMPLITUDES).rows[:, 1:]
                shapes[part, own] = each.of(slopes[:, channel.layout.amplitudes][:, : len(own)])
            found.append((background, self._in_shifts(each, rows)[1:] / background, shapes))
        pedestal: Any = 0.0
        if any(np.ndim(each.pedestal) for each in self.entries):
            pedestal = np.concatenate(
                [
                    each.pedestal if np.ndim(each.pedestal) else np.full(each.size, _LEAST_PEDESTAL)
                    for each in self.entries
                ]
            )
        background, basis, shapes = map(self._joined, zip(*found, strict=True))
        pull_slopes = self.problem.parameters.pull_slopes[:, self._smooth] * self.null.sizes[self._smooth]
        return Linearised(
            background, basis, shapes, pull_slopes, sum(each.size for each in self.entries), pedestal
        )


def _variances(fit: Minimum) -> np.ndarray:
    """Return those of all parameters from the curvature that steered a fit, with zero for a fixed one."""
    variances, inverted = np.zeros(fit.free.size), inverse(fit.curvature[np.ix_(fit.free, fit.free)])
    variances[fit.free] = np.nan if inverted is None else inverted.diagonal()
    return variances
