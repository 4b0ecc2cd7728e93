"""The fits of a scan: all points at once in bins, then each on the data as they are."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._analysis.goodness import Goodness, binned_goodness
from .._analysis.likelihood import Likelihood
from .._analysis.minimise import Metric, inverse, minimise
from .._analysis.model import FitModel, ModelOptions
from .._analysis.parameters import GAMMA, N_ASYM, N_SYM, M, borrowed
from .._analysis.slopes import count_slopes
from .._analysis.start import fit_background
from .._input.data import Data, Histogram
from ..pdf._resolution import require_resolvable
from .linear_search import LinearSearch
from .significance import corrected_for_weights, structure_range

_FEWEST_BINS = 64
_BINS_PER_SCALE = 4
_MOST_ENTRIES = 50_000_000  # points times bins; the shapes then take 800 MB
_NEAR_WALL = 0.05  # of the background
_CLOSE_ENOUGH = 0.02  # a squared gradient in standard deviations, from where a parabola gives the rest


class GridFits:
    """Called with a point's index, it returns q, NaN for a failure, and whether the density touches zero."""

    def __init__(self, options: ModelOptions, data: Data, masses: np.ndarray, widths: np.ndarray) -> None:
        self._options, self._data = options, data
        self._grid = np.stack(np.meshgrid(masses, widths, indexing="ij"), axis=-1).reshape(-1, 2)
        model = self._likelihood.model
        sigmas = np.repeat([model.resolution.sigma(m) for m in masses], widths.size)
        scales = np.hypot(sigmas, self._grid[:, 1] / 2)
        if scales.min() == 0:
            raise ValueError("widths holds a zero, which needs a resolution.")
        require_resolvable(scales.min(), "the narrowest of the widths", data.window)
        centres = self._grid[:, 0] + model.resolution.shift()
        self._bins = _bins(
            data,
            centres[:: widths.size],
            scales.reshape(masses.size, -1).min(axis=1),
            _MOST_ENTRIES // scales.size,
        )
        self.doubts = list(model.background.doubts)
        with borrowed(model.compiled.variables):
            self._fit_background()
            self._linearise()
        totals = np.append(0, np.cumsum(self.search.background))
        low, high = (
            np.interp(end, self._bins.edges, totals)
            for end in structure_range(centres, self._grid[:, 1], sigmas, data.window)
        )
        self.events_under = high - low

        self._counts = np.maximum(self._bins.counts / data.event_weight, 0)
        pulls = model.parameters.pulls(self._null.values)
        null = self.search.null(self._counts, pulls)
        self._binned = self.search.fit(self._counts, pulls, np.arange(len(self._grid)), null)
        self.largest_binned_q = 2 * float(null.value[0] - np.nanmin(self._binned.value))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_likelihood"}

    def __call__(self, point: int) -> tuple[float, bool]:
        """Take the binned solution to the exact minimum."""
        likelihood, free = self._likelihood, self._free
        values, metric = self._solution(point)
        with borrowed(likelihood.model.compiled.variables):
            value, gradient = likelihood(values, metric.scales)
            slope = gradient[free] @ metric.axes(free, np.zeros_like(free))
            at_wall, converged = self._binned.lowest[point] < _NEAR_WALL, bool(self._binned.converged[point])
            if at_wall and converged:
                # The binned fit has respected the boundary already, and a minimiser would only
                # crawl along it.
                value -= likelihood.model.compiled.counts(
                    values, np.array(self._data.window), self._data.event_weight
                ).penalty
            elif converged and slope @ slope < _CLOSE_ENOUGH:
                value -= slope @ slope / 2
            else:
                values, value, converged, _ = minimise(likelihood, values, metric, free)
            q = max(2 * (self._null.value - value), 0.0) if converged and self._null.converged else math.nan
        return self._corrected(q, point), bool(at_wall)

    def goodness_at(self, point: int) -> Goodness:
        """Return the goodness of the binned fit at one point."""
        search, solution, weight = self.search, self._binned.solution[point], self._data.event_weight
        smooth = search.background * np.exp(solution[:-2] @ search.basis)
        slopes = np.vstack([search.basis * smooth, search.shapes[point]])
        pulls = self._likelihood.parameters.pulls(self._solution(point)[0])
        expected = weight * (smooth + solution[-2:] @ search.shapes[point])
        return binned_goodness(
            self._bins, expected, weight * slopes, pulls, np.pad(search.pull_slopes, ((0, 0), (0, 2)))
        )

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(FitModel(self._options, self._data.total, searching=False), self._data)

    def _fit_background(self) -> None:
        likelihood, parameters = self._likelihood, self._likelihood.parameters
        free = parameters.only(likelihood.model.background_indices)
        if isinstance(self._data, Histogram):
            likelihood.model.require_enough(self._data.counts.size, "bins")
        values, self._sizes = fit_background(likelihood.model, self._data.histogram)
        for _ in range(2):
            self._null = minimise(likelihood, values, Metric.at(likelihood, values, self._sizes, free), free)
            values = self._null.values
        self._smooth = free & (values > parameters.lower) & (values < parameters.upper)
        self._free = free | parameters.only([N_SYM, N_ASYM])

    def _linearise(self) -> None:
        model, values, weight = self._likelihood.model, self._null.values, self._data.event_weight
        edges = self._bins.edges
        background, _, slopes, _ = count_slopes(model, values, 1e-7 * self._sizes, self._smooth, edges)
        background = np.maximum(background, 1e-14 * background.max())
        shapes = np.empty((len(self._grid), 2, background.size))
        for row, pole in zip(shapes, self._grid, strict=True):
            at = values.copy()
            at[[M, GAMMA]] = pole
            row[:] = model.compiled.signal_shapes(at, edges)
        self.search = LinearSearch(
            background / weight, slopes / background, shapes, model.parameters.pull_slopes[:, self._smooth]
        )

    def _solution(self, point: int) -> tuple[np.ndarray, Metric]:
        """Return the binned fit as the model's own parameters, with its metric."""
        model, solution, weight = (
            self._likelihood.model,
            self._binned.solution[point],
            self._data.event_weight,
        )
        values, indices = self._null.values.copy(), [*np.flatnonzero(self._smooth), N_SYM, N_ASYM]
        units = np.append(np.ones(solution.size - 2), [weight, weight])
        values[[M, GAMMA]] = self._grid[point]
        values[indices] += solution * units
        if model.yield_index is not None and self._smooth[model.yield_index]:
            values[model.yield_index] = (
                weight * self.search.background @ np.exp(solution[:-2] @ self.search.basis)
            )
        information = np.zeros((values.size, values.size))
        information[np.ix_(indices, indices)] = self._binned.hessian[point] / np.outer(units, units)
        return model.parameters.clip(values), Metric.of(information, self._sizes)

    def _corrected(self, q: float, point: int) -> float:
        """Allow for weights that are larger in some places than in others."""
        if self._data.has_equal_weights or math.isnan(q):
            return q
        search, solution = self.search, self._binned.solution[point]
        smooth = search.background * np.exp(solution[:-2] @ search.basis)
        total = smooth + solution[-2:] @ search.shapes[point]
        scores = np.vstack([search.basis * smooth, search.shapes[point]]) / total
        ties = np.pad(search.pull_slopes, ((0, 0), (0, 2)))
        curvature = inverse((scores * total) @ scores.T + ties.T @ ties)
        if curvature is None:
            return math.nan
        spread = (scores * self._bins.variances / self._data.event_weight**2) @ scores.T + ties.T @ ties
        return corrected_for_weights(
            q, solution[-2:], (curvature @ spread @ curvature)[-2:, -2:], curvature[-2:, -2:]
        )


def _bins(data: Data, centres: np.ndarray, scales: np.ndarray, most: int) -> Histogram:
    """Return bins that are narrow wherever a point of the grid needs them to be."""
    window, edges = data.window, [data.window.low]
    if isinstance(data, Histogram):
        scales = np.maximum(scales, np.diff(data.edges).min())
    while edges[-1] < window.high:
        needed = np.maximum(scales, np.abs(centres - edges[-1]) / 2).min() / _BINS_PER_SCALE
        edges.append(edges[-1] + min(needed, window.length / _FEWEST_BINS))
        if len(edges) > most:
            raise ValueError(
                f"masses and widths need more than {most:,} bins at each of their points, and the limit "
                "on their "
                f"product is {_MOST_ENTRIES:,}. Scan in parts, or with wider widths."
            )
    fine = data.histogram
    if isinstance(data, Histogram) or np.diff(edges).min() >= fine.edges[1] - fine.edges[0]:
        return fine.merged(fine.cuts_near(np.array(edges)))
    return data.binned(
        np.append(edges[:-1] if edges[-2] < window.high - 1e-9 * window.length else edges[:-2], window.high)
    )
