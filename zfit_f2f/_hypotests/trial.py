"""An experiment faced with one data set: the observed one, Asimov data or a toy."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._analysis.derivatives import jacobian, with_numerical_slopes
from .._analysis.minimise import Metric, Minimum, inverse, minimise
from .experiment import Experiment

_ROUNDS = 6
_SETTLED = 1e-3  # the most that a last round may gain


class Trial:
    """A negative log-likelihood that our minimiser can work on. The experiment's variables must be borrowed.

    `data` are samples, or a function that gives the value and the gradient by itself.
    """

    def __init__(self, experiment: Experiment, data: Any) -> None:
        self.experiment, self.parameters, self._data = experiment, experiment.parameters, data

    def __call__(self, values: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient."""
        source = self._data if callable(self._data) else self.experiment.graph
        return with_numerical_slopes(self._evaluate, values, scales, source.without_gradient, self.parameters)

    def metric(self, values: np.ndarray, free: np.ndarray) -> Metric:
        """Measure the shape of the minimum. Nothing is known of the parameters, not even their units."""
        slots = self.parameters.slots
        sizes = np.array(
            [
                min(slot.upper - slot.lower, 1e3 * max(abs(value), 1.0))
                for slot, value in zip(slots, values, strict=True)
            ]
        )
        scales = np.minimum(1e-2 * np.where(values == 0, 1.0, np.abs(values)), sizes)
        hessian = np.zeros((free.sum(), free.sum()))
        for _ in range(4 if free.any() else 0):
            hessian = self._second_derivatives(values, scales, free)
            hessian, used = np.nan_to_num(hessian, posinf=0, neginf=0), scales[free]
            scales = scales.copy()
            scales[free] = (np.abs(np.diag(hessian)) + sizes[free] ** -2.0) ** -0.5
            if np.abs(np.log(scales[free] / used)).max() < np.log(20):
                break
        # Away from the minimum some curvatures are negative, but their sizes still tell how far to step.
        curvatures, directions = np.linalg.eigh(hessian * np.outer(scales[free], scales[free]))
        coupling = np.eye(values.size)
        coupling[np.ix_(free, free)] = (directions * np.maximum(np.abs(curvatures), 1e-4)) @ directions.T
        coupling += np.diag((scales / sizes) ** 2)
        return Metric(scales, coupling)

    def fit(self, start: np.ndarray, free: np.ndarray, metric: Metric | None = None) -> Minimum:
        """Minimise with a known metric if there is one, and with new ones until the minimum stays put."""
        values = start
        if metric is not None:
            found = minimise(self, start, metric, free)
            if found.converged:
                return found
            values = found.values
        for _ in range(_ROUNDS):
            before = self(values, np.maximum(np.abs(values), 1) * 1e-3)[0]
            found = minimise(self, values, self.metric(values, free), free)
            if not before - found.value > _SETTLED:
                return found
            values = found.values
        return found._replace(converged=False)

    def is_at_wall(self, values: np.ndarray) -> bool:
        """Tell whether a density is held back from going negative."""
        graph = self.experiment.graph
        return bool(graph.models) and any(
            each.penalty > 0 for each in graph.expect(values, [np.zeros(0)] * len(graph.models))
        )

    def covariances(self, values: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the true covariance and the inverse curvature, if unequal weights set them apart."""
        experiment = self.experiment
        if callable(self._data) or not experiment.has_unequal_weights:
            return None
        scales = self.metric(values, free).scales
        curvature = inverse(self._second_derivatives(values, scales, free))
        if curvature is None:
            raise ValueError(
                "The data do not determine all parameters, so the test cannot be corrected for weights."
            )

        def log_densities(at: np.ndarray) -> np.ndarray:
            expected = experiment.graph.expect(at, [sample.x for sample in self._data])
            return np.log(
                np.concatenate(
                    [each.at_points / (1 if experiment.graph.extended else each.events) for each in expected]
                )
                + 1e-300
            )

        # The curvature is the spread that equal weights would give. This is what unequal ones add.
        excess = [
            (s.squares - w * s.weights) / w**2
            for s, w in zip(self._data, experiment.event_weights, strict=True)
        ]
        scores = curvature @ jacobian(log_densities, values, 1e-3 * scales, free, self.parameters)
        both = np.zeros((2, free.size, free.size))
        both[np.ix_(np.arange(2), free, free)] = (
            curvature + (scores * np.concatenate(excess)) @ scores.T,
            curvature,
        )
        return both[0], both[1]

    def _second_derivatives(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        rows = jacobian(lambda at: self(at, scales)[1][free], values, 0.01 * scales, free, self.parameters)
        return (rows + rows.T) / 2

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        if callable(self._data):
            return self._data(values)
        return self.experiment.graph(values, self._data, self.experiment.event_weights)
