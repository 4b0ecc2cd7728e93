"""The second stage of a scan: each binned fit is taken to the minimum on the data as they are."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._analysis.gaps import about_gaps
from .._analysis.likelihood import Likelihood
from .._analysis.minimise import Metric, minimise
from .._analysis.model import FitModel, ModelOptions
from .._analysis.parameters import N_ASYM, N_SYM, borrowed
from .._analysis.start import fit_background
from .._input.data import Data, Histogram
from ..pdf._resolution import require_resolvable
from .scan_bins import BinnedFits, needed_edges
from .significance import structure_range

_NEAR_WALL = 0.05  # of the background
_CLOSE_ENOUGH = 0.02  # a squared gradient in standard deviations, from where a parabola gives the rest
_NEWTON_STEPS = 2
_STEPS_BACK = (0.0, 0.003, 0.01, 0.02, 0.04, 0.08)  # from the boundary, toward no signal


class GridFits:
    """Called with a point's index, it returns q, NaN for a failure, and whether the density touches zero."""

    def __init__(self, options: ModelOptions, data: Data, masses: np.ndarray, widths: np.ndarray) -> None:
        self._options, self._data = options, data
        likelihood, model = self._likelihood, self._likelihood.model
        grid = np.stack(np.meshgrid(masses, widths, indexing="ij"), axis=-1).reshape(-1, 2)
        centres, sigmas = (
            masses + model.resolution.shift(),
            np.array([model.resolution.sigma(m) for m in masses]),
        )
        scales = np.hypot(sigmas, widths.min() / 2)
        if scales.min() == 0:
            raise ValueError("widths holds a zero, which needs a resolution.")
        require_resolvable(scales.min(), "the narrowest of the widths", data.window)
        edges = needed_edges(data, centres, scales, len(grid))
        if isinstance(data, Histogram):
            model.require_enough(data.counts.size, "bins")

        free = model.parameters.only(model.background_indices)
        self._free = free | model.parameters.only([N_SYM, N_ASYM])
        with borrowed(model.compiled.variables):
            values, self._sizes = fit_background(model, data.histogram)
            for _ in range(2):
                self._null = minimise(
                    likelihood, values, Metric.at(likelihood, values, self._sizes, free), free
                )
                values = self._null.values
            self.binned = BinnedFits(model, data, grid, edges, values, self._sizes)
        self.doubts = [*about_gaps(data.histogram, model, values), *model.background.doubts]
        self.events_under = self.binned.events_between(
            *structure_range(centres[:, None], widths, sigmas[:, None], data.window)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_likelihood"}

    def __call__(self, point: int) -> tuple[float, bool]:
        """Return one point's result."""
        likelihood, fits, (values, metric) = self._likelihood, self.binned.fits, self.binned.solution(point)
        values, at_wall = likelihood.parameters.clip(values), bool(fits.lowest[point] < _NEAR_WALL)
        with borrowed(likelihood.model.compiled.variables):
            if at_wall or not fits.converged[point]:
                value, converged = self._on_the_boundary(values, point)
            else:
                value, converged = self._inside(values, metric)
        if not (converged and self._null.converged):
            return math.nan, at_wall
        q = max(2 * (self._null.value - value), 0.0)
        return q if self._data.has_equal_weights else self.binned.corrected(q, point), at_wall

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(FitModel(self._options, self._data.total, searching=False), self._data)

    def _inside(self, values: np.ndarray, metric: Metric) -> tuple[float, bool]:
        likelihood, axes = self._likelihood, metric.axes(self._free, np.zeros_like(self._free))
        for _ in range(_NEWTON_STEPS):
            value, gradient = likelihood(values, metric.scales)
            slope = gradient[self._free] @ axes
            if slope @ slope < _CLOSE_ENOUGH:
                return value - slope @ slope / 2, True
            if not slope @ slope < 1:
                break
            values = values.copy()
            values[self._free] -= axes @ slope
            values = likelihood.parameters.clip(values)
        found = minimise(likelihood, values, metric, self._free)
        return found.value, found.converged

    def _on_the_boundary(self, values: np.ndarray, point: int) -> tuple[float, bool]:
        """Return the value without the penalty that keeps a minimiser from crossing the boundary."""
        likelihood, window = self._likelihood, np.array(self._data.window)
        toward_null = np.where(self._free, self._null.values - values, 0)

        def unpenalised(at: np.ndarray) -> float:
            penalty = likelihood.model.compiled.counts(at, window, self._data.event_weight).penalty
            return likelihood(at, 1e-3 * self._sizes)[0] - penalty

        # The bins have found the boundary, along which a minimiser could only crawl. They overstep
        # it a little.
        value = math.inf
        for step in _STEPS_BACK:
            if (stepped := unpenalised(values + step * toward_null)) > value:
                break
            value = stepped
        if (
            self.binned.fits.converged[point]
            and 2 * (self._null.value - value) > 0.93 * self.binned.q[point] - 0.1
        ):
            return value, True
        halfway = values + toward_null / 2
        found = minimise(
            likelihood, halfway, Metric.at(likelihood, halfway, self._sizes, self._free), self._free
        )
        return min(value, unpenalised(found.values)), found.converged
