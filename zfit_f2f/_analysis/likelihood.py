"""The likelihood of one data set under one model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import zfit

from .._input.data import Data, Events, Histogram
from .._input.nodes import Nodes
from ..pdf import F2FTotalPDF
from .derivatives import jacobian
from .goodness import Goodness, binned_goodness
from .minimise import CheckedMinimum
from .model import FitModel
from .objective import Objective
from .parameters import GAMMA, M
from .slopes import count_slopes


class CountingObjective(Objective):
    """An objective whose data are events, binned or not."""

    data: Data

    def counts_and_slopes(
        self, values: np.ndarray, scales: np.ndarray, free: np.ndarray, edges: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected counts, and their derivative in each free parameter."""
        slopes = count_slopes(self.model, values, 1e-5 * scales, free, edges)
        return slopes.counts, slopes.of_counts

    def rough_bins(self, values: np.ndarray) -> Histogram:
        """Return as few bins as will do for first-order estimates."""
        size = math.hypot(values[GAMMA], 2 * self.model.resolution.sigma(values[M]))
        centre = values[M] + self.model.resolution.shift()
        return self.data.histogram.around(centre, size, 2 * self.model.n_smooth_bins)

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return rows of changes to the `expected` counts in `rough_bins`, as independent pulls."""
        return changes / np.sqrt((expected + 1e-12 * expected.mean()) * self.data.event_weight)

    def goodness(self, minimum: CheckedMinimum) -> Goodness:
        """Return Pearson's test in bins."""
        free, parameters = minimum.free & ~minimum.at_limit, self.parameters
        values, edges, measured = minimum.values, self.data.histogram.edges, parameters.measured
        return binned_goodness(
            self.data,
            self.model.compiled.counts(values, edges).values,
            lambda cuts: self.counts_and_slopes(values, minimum.scales, free, edges[cuts])[1],
            parameters.pulls(values)[measured],
            parameters.pull_slopes[measured][:, free],
        )


class Likelihood(CountingObjective):
    """The extended negative log-likelihood, scaled so that weights do not change its curvature's meaning."""

    method = "likelihood"

    def __init__(self, model: FitModel, data: Data) -> None:
        super().__init__(model, data)
        self._nodes = Nodes(data) if isinstance(data, Events) else None

    def information(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the Fisher information."""
        return self._information_in(self.data.histogram.edges, values, scales, free)

    def rough_information(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the Fisher information in as few bins as resolve the model."""
        return self._information_in(self.rough_bins(values).edges, values, scales, free)

    def gradient_covariance(
        self, values: np.ndarray, scales: np.ndarray, free: np.ndarray
    ) -> np.ndarray | None:
        """Return the covariance of the gradient, which for weighted data comes from the squared weights."""
        data, compiled = self.data, self.model.compiled
        if data.has_equal_weights:
            return None
        covariance = self.parameters.constraint_information(free)
        if self._nodes is None:
            expected, slopes = self.counts_and_slopes(values, scales, free, data.histogram.edges)
            scores, squares = slopes / np.maximum(expected, 1e-300), data.histogram.variances
        else:
            x, squares = self._nodes.x, self._nodes.squares
            scores = jacobian(
                lambda at: np.log(compiled.density(at, x) + 1e-300),
                values,
                1e-3 * scales,
                free,
                self.parameters,
            )
        return covariance + (scores * squares) @ scores.T / data.event_weight**2

    def as_zfit(self, model: F2FTotalPDF, constraints: list[Any]) -> Any:
        """Return the stock zfit loss with the same minimum."""
        data = self.data
        if isinstance(data, Events):
            events = zfit.Data(data.x, obs=model.space, weights=data.weights, guarantee_limits=True)
            return zfit.loss.ExtendedUnbinnedNLL(model, events, constraints=constraints)
        space = model.space.with_binning(zfit.binned.VariableBinning(data.edges, name=model.obs[0]))
        counts = zfit.data.BinnedData.from_tensor(space, data.counts, variances=data.variances)
        return zfit.loss.ExtendedBinnedNLL(model.to_binned(space), counts, constraints=constraints)

    def _information_in(
        self, edges: np.ndarray, values: np.ndarray, scales: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        expected, slopes = self.counts_and_slopes(values, scales, free, edges)
        pulls = self.whitened(slopes, expected)
        return pulls @ pulls.T + self.parameters.constraint_information(free)

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        data, compiled, nodes = self.data, self.model.compiled, self._nodes
        if nodes is None:
            return compiled.bins_nll(values, data.histogram.edges, data.histogram.counts, data.event_weight)
        while True:
            value, gradient, log_density, features = compiled.events_nll(
                values, nodes.x, nodes.weights, data.window, data.event_weight
            )
            if not nodes.refine(log_density, features, value):
                return float(value), gradient
