"""The fits of a scan: first all points at once in bins, then each taken to its minimum on the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._data.forms import Data, Histogram
from ..._math.significance import structure_range, weight_factor
from ..._model.costs import Cost
from ..._model.minimum import Errors, inverse
from ..._model.prediction import AMPLITUDES, NO_POLES
from ..._model.problem import Problem
from ..._model.resolution import require_resolvable
from ..checks.goodness import Goodness, pearson_test
from ..minimiser import find_minimum, minimise
from ..start import fit_background
from .linearised import BinnedSearch, Linearised, gain_of

GROUP = 256  # points that are taken to their minima together
_FEWEST_BINS = 64
_BINS_PER_SCALE = 4
_MOST_ENTRIES = 50_000_000  # points times bins; the shapes then take 800 MB
_MAY_EMPTY = 30.0  # expected events; a fit may take a bin with fewer down to zero
_NEAR_WALL = 0.05  # of the background
_CLOSE_ENOUGH = 0.01  # in the log-likelihood; a parabola gives the rest


class GridFits:
    """Called with a group's index, it returns q, NaN for a failure, and whether the density touches zero."""

    def __init__(self, problem: Problem, masses: np.ndarray, widths: np.ndarray) -> None:
        self.problem, (self._channel,) = problem, problem.channels
        self._grid = np.stack(np.meshgrid(masses, widths, indexing="ij"), axis=-1).reshape(-1, 2)
        data, parameters = self._channel.data, problem.parameters
        sigmas, shifts, *_ = np.transpose([self._channel.core(m, parameters.start) for m in masses])
        centres, scales = masses + shifts, np.hypot(sigmas, widths.min() / 2)
        if scales.min() == 0:
            raise ValueError("widths holds a zero, which needs a resolution.")
        require_resolvable(scales.min(), "the narrowest of the widths", data.window)
        edges = _needed_edges(data, centres, scales, len(self._grid))
        if isinstance(data, Histogram):
            problem.require_enough(data.n_bins, "bins")

        rough = fit_background(problem)
        self.null = null = find_minimum(problem, rough.values, rough.free, confirm=False)
        self._smooth = null.free & (null.values > parameters.lower) & (null.values < parameters.upper)
        fine = data.histogram
        is_coarser = isinstance(data, Histogram) or np.diff(edges).min() >= fine.edges[1] - fine.edges[0]
        self._bins = fine.merged(fine.cuts_near(edges)) if is_coarser else data.binned(edges)
        self.model, self._centres = self._linearised(edges)
        self.pulls = parameters.pulls(null.values)
        counts = self._bins.counts if self._channel.may_go_negative else np.maximum(self._bins.counts, 0)
        search = BinnedSearch(self.model, counts[None] / data.event_weight, self.pulls[None])
        points = np.arange(len(self._grid))
        self._solutions = np.array([fit.values for fit in search.fit(0 * points, points)])

        totals = np.append(0, np.cumsum(self.model.level))
        ends = structure_range(centres[:, None], widths, sigmas[:, None], data.window)
        self.events_under = np.diff(np.interp(ends, self._bins.edges, totals), axis=0)[0]

    def __call__(self, group: int) -> list[tuple[float, bool]]:
        """Return the results of one group of points."""
        problem = self.problem
        points = np.arange(len(self._grid))[group * GROUP :][:GROUP]
        solutions = self._solutions[points]
        free = self.null.free | problem.mask("n_sym", "n_asym")
        smooth, signal, _ = self.model.rows(solutions, points)
        starts, weight = self.at_poles(points), self._channel.data.event_weight
        starts[:, self._smooth] += solutions[:, :-2] * self.null.sizes[self._smooth]
        starts[:, self._channel.places("n_sym", "n_asym")] = weight * solutions[:, -2:]
        if (index := self._channel.yield_place) is not None and self._smooth[index]:
            starts[:, index] = (
                self.null.values[index]
                * smooth[:, : self.model.n_bins].sum(axis=1)
                / self.model.background[: self.model.n_bins].sum()
            )

        results = []
        for point, fit, lowest in zip(
            points,
            minimise(problem, starts, free, goal=_CLOSE_ENOUGH),
            (signal / smooth).min(axis=1),
            strict=True,
        ):
            found = fit if fit.converged else find_minimum(problem, fit.values, free, confirm=False)
            q = gain_of(self.null, found) if found.converged and self.null.converged else math.nan
            results.append(
                (
                    q if self._channel.cost.is_calibrated else self._corrected(q, point),
                    found.at_wall or (1 + lowest < _NEAR_WALL and not self._channel.may_go_negative),
                )
            )
        return results

    def goodness(self, point: int) -> Goodness:
        """Return the goodness of one fit in bins."""
        total, slopes, priors = self._in_bins(point)
        weight = self._channel.data.event_weight
        return pearson_test(
            [(self._bins, weight * total, weight * slopes)],
            self.pulls + priors @ self._solutions[point],
            priors,
        )

    def toy_model(self) -> Linearised:
        """Return the model in the effective events of each place, where weights change across the window."""
        model, fine = self.model, self._channel.data.histogram
        if np.ndim(fine.local_weights) == 0:
            return model
        factors = fine.event_weight / np.interp(self._centres, fine.centres, fine.local_weights)
        return model._replace(background=model.background * factors, shapes=model.shapes * factors)

    def asimov(self) -> Problem:
        """Return the problem whose data are what the fit with no signal expects, in the bins."""
        channel, edges = self._channel, self._bins.edges
        expected = channel.predictor(edges)(self.null.values[None, channel.indices], NO_POLES).rows[0, 0]
        cost = _Expected(edges, expected, channel.data.event_weight, self.model.pedestal)
        return self.problem.with_channels([channel.with_cost(cost)])

    def scores(self) -> list[np.ndarray]:
        """Return the curvature in the amplitudes at each point, and the covariance of their gradient."""
        if self._channel.cost.is_calibrated:
            return 2 * self.model.information(self.model.level)
        # Both come from the data, so that their ratio tells of the weights and not of a fluctuation.
        weight = self._channel.data.event_weight
        return self.model.information(
            self._bins.counts / weight + self.model.pedestal, self._bins.variances / weight**2
        )

    def _corrected(self, q: float, point: int) -> float:
        """Allow for weights that are larger in some places than in others."""
        total, slopes, priors = self._in_bins(point)
        level = np.maximum(total, 1e-100) + self.model.pedestal
        free = np.ones(len(slopes), bool)
        curvature, spread = (
            (slopes * factor) @ slopes.T + priors.T @ priors
            for factor in (1 / level, self._bins.variances / (self._channel.data.event_weight * level) ** 2)
        )
        if (inverted := inverse(curvature)) is None:
            return math.nan
        errors = Errors.of(inverted, spread, free, free)
        return q * weight_factor(self._solutions[point], errors, np.arange(free.size) >= free.size - 2)

    def _in_bins(self, point: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one fit's total and slopes in the data's bins, and its constraints' slopes."""
        smooth, signal, slopes = (
            each[0, ..., : self.model.n_bins]
            for each in self.model.rows(self._solutions[[point]], np.array([point]))
        )
        return smooth + signal, slopes, np.pad(self.model.pull_slopes, ((0, 0), (0, 2)))

    def at_poles(self, points: np.ndarray) -> np.ndarray:
        """Return the fit with no signal, with the pole at each of some points."""
        values = np.tile(self.null.values, (points.size, 1))
        values[:, self.problem.poles[0]] = self._grid[points]
        return values

    def _linearised(self, needed: np.ndarray) -> tuple[Linearised, np.ndarray]:
        """Return the model, and the middle of each of its entries."""
        # A wide bin with few events is cut into parts too, since the density may not go negative within it.
        channel, edges, weight = self._channel, self._bins.edges, self._channel.data.event_weight
        null = self.null.values[None, channel.indices]
        predictor = channel.predictor(edges, rough=True)
        parts = np.rint(np.diff(np.interp(edges, needed, np.arange(needed.size)))).astype(int)
        parts = np.where(predictor(null, NO_POLES).rows[0, 0] < _MAY_EMPTY * weight, np.maximum(parts, 1), 1)
        starts = np.append(0, np.cumsum(parts))
        cuts = np.interp(np.arange(starts[-1] + 1), starts, edges)
        if parts.max() > 1:
            predictor = channel.predictor(cuts, rough=True)

        def with_parts(contents: np.ndarray) -> np.ndarray:
            whole = np.add.reduceat(contents, starts[:-1], axis=-1)
            return np.concatenate([whole, contents[..., np.repeat(parts > 1, parts)]], axis=-1)

        rows = predictor(null, NO_POLES).rows[0]
        sizes = self.null.sizes[self._smooth]
        background = with_parts(np.maximum(rows[0], 1e-14 * rows[0].max()))
        basis = with_parts(self.problem.slopes(channel, rows[1:])[self._smooth]) * sizes[:, None] / background
        shapes = np.empty((len(self._grid), 2, background.size))
        values = self.at_poles(np.arange(len(self._grid)))[:, channel.indices]
        for part in channel.batches(predictor, len(values)):
            slopes = predictor(values[part], AMPLITUDES).rows[:, 1:]
            shapes[part] = with_parts(slopes[:, channel.layout.amplitudes])
        model = Linearised(
            background / weight,
            basis,
            shapes,
            self.problem.parameters.pull_slopes[:, self._smooth] * sizes,
            parts.size,
            channel.data.histogram.noise_between(edges) / weight,
        )
        return model, with_parts(np.diff(cuts**2) / 2) / with_parts(np.diff(cuts))


class _Expected(Cost):
    """The likelihood of expected counts, which keep the weight and the pedestal of the data."""

    def __init__(self, edges: np.ndarray, counts: np.ndarray, weight: float, pedestal: Any) -> None:
        self.edges = edges
        self.weight = weight
        self._counts = counts / weight
        self._pedestal = pedestal


def _needed_edges(data: Data, centres: np.ndarray, scales: np.ndarray, n_points: int) -> np.ndarray:
    """Return bins that are narrow wherever a structure of the grid needs them to be."""
    window, edges = data.window, [data.window.low]
    if isinstance(data, Histogram):
        scales = np.maximum(scales, np.diff(data.edges).min())
    while edges[-1] < window.high:
        needed = np.maximum(scales, np.abs(centres - edges[-1]) / 2).min() / _BINS_PER_SCALE
        edges.append(edges[-1] + min(needed, window.length / _FEWEST_BINS))
        if len(edges) * n_points > _MOST_ENTRIES:
            raise ValueError(
                f"masses and widths make {n_points:,} points that need over {len(edges):,} bins; the limit "
                f"on their product is {_MOST_ENTRIES:,}. Scan in parts, or with wider widths."
            )
    return np.array([*edges[:-2], window.high])
