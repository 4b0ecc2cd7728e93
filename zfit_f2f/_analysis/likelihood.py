"""The likelihood of one data set under one model."""

from __future__ import annotations

from typing import Any

import numpy as np
import zfit

from .._input.data import Data, Events, Histogram
from ..pdf import F2FTotalPDF
from .derivatives import jacobian
from .goodness import Goodness, binned_goodness
from .minimise import CheckedMinimum
from .model import FitModel
from .objective import Objective

_BLOCK = 200_000  # events at a time, which bounds the memory that gradients take


class CountingObjective(Objective):
    """An objective whose data are events, binned or not."""

    data: Data

    def counts_and_slopes(
        self, values: np.ndarray, scales: np.ndarray, free: np.ndarray, edges: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected counts, and their derivative in each free parameter."""
        return self._with_slopes(
            lambda at: self.model.compiled.counts(at, edges).values, values, scales, free
        )

    def goodness(self, minimum: CheckedMinimum) -> Goodness:
        """Return Pearson's test in bins."""
        free, parameters = minimum.free & ~minimum.at_limit, self.parameters
        expected, slopes = self.counts_and_slopes(
            minimum.values, minimum.scales, free, self.data.histogram.edges
        )
        measured = parameters.pulls(minimum.values)[parameters.measured]
        return binned_goodness(
            self.data, expected, slopes, measured, parameters.pull_slopes[parameters.measured][:, free]
        )


class Likelihood(CountingObjective):
    """The extended negative log-likelihood, scaled so that weights do not change its curvature's meaning."""

    method = "likelihood"

    def __init__(self, model: FitModel, data: Data) -> None:
        super().__init__(model, data)
        if isinstance(data, Events):
            self._weights = np.ones(data.x.size) if data.weights is None else data.weights

    def information(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the Fisher information."""
        histogram = self.data.histogram
        expected, slopes = self.counts_and_slopes(values, scales, free, histogram.edges)
        floor = 1e-12 * expected.mean()
        from_data = (slopes / (expected + floor)) @ slopes.T / histogram.event_weight
        return from_data + self.parameters.constraint_information(free)

    def gradient_covariance(
        self, values: np.ndarray, scales: np.ndarray, free: np.ndarray
    ) -> np.ndarray | None:
        """Return the covariance of the gradient, which for weighted data comes from the squared weights."""
        data, compiled = self.data, self.model.compiled
        if data.has_equal_weights:
            return None
        covariance = self.parameters.constraint_information(free)
        if isinstance(data, Histogram):
            expected, slopes = self.counts_and_slopes(values, scales, free, data.edges)
            scores = slopes * np.sqrt(data.variances) / np.maximum(expected, 1e-300)
            return covariance + scores @ scores.T / data.event_weight**2
        for start in range(0, data.x.size, _BLOCK):

            def log_density(at: np.ndarray, x: np.ndarray = data.x[start : start + _BLOCK]) -> np.ndarray:
                return np.log(compiled.density(at, x) + 1e-300)

            scores = jacobian(log_density, values, 1e-3 * scales, free, self.parameters)
            scores *= self._weights[start : start + _BLOCK]
            covariance += scores @ scores.T / data.event_weight**2
        return covariance

    def as_zfit(self, model: F2FTotalPDF, constraints: list[Any]) -> Any:
        """Return the stock zfit loss with the same minimum."""
        data = self.data
        if isinstance(data, Events):
            events = zfit.Data(data.x, obs=model.space, weights=data.weights, guarantee_limits=True)
            return zfit.loss.ExtendedUnbinnedNLL(model, events, constraints=constraints)
        space = model.space.with_binning(zfit.binned.VariableBinning(data.edges, name=model.obs[0]))
        counts = zfit.data.BinnedData.from_tensor(space, data.counts, variances=data.variances)
        return zfit.loss.ExtendedBinnedNLL(model.to_binned(space), counts, constraints=constraints)

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        data, compiled = self.data, self.model.compiled
        if isinstance(data, Events):
            return compiled.events_nll(values, data.x, self._weights, data.window, data.event_weight)
        return compiled.bins_nll(values, data.edges, data.counts, data.event_weight)
