"""A loss that is asked for its own value, since we cannot be sure to rebuild it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._tracing import Traces
from ..loss._graph import calls_python
from ..loss._samples import Sample
from .experiment import Experiment


class OwnValue:
    """It gives the value and the gradient, scaled so that the value rises by one half at one error."""

    def __init__(self, loss: Any, experiment: Experiment, samples: Sequence[Sample]) -> None:
        self._loss, self._experiment, self.samples = loss, experiment, samples
        self.without_gradient = set(range(len(experiment.variables)))
        self._traces = None
        if loss.model and not experiment.numerical:
            loss.value(full=False)  # sets its offset, which a graph cannot
            self.without_gradient = set(experiment.graph.without_gradient)
            self._traces = Traces()

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return both. The experiment's variables must be borrowed."""
        if self._traces is None:
            self._experiment.assign(values)
            value, gradient = self._loss.value(full=False), np.zeros(values.size)
        else:
            value, gradient = self._traces.call(self._with_gradient, values)
        return float(value) / (2 * self._loss.errordef), gradient / (2 * self._loss.errordef)

    def _with_gradient(self, values: tf.Tensor) -> list[tf.Tensor]:
        variables = self._experiment.variables
        self._experiment.assign(tf.unstack(values, len(variables)))
        with tf.GradientTape() as tape:
            tape.watch(variables)
            value = tf.reshape(self._loss.value(full=False), [])
        if calls_python(value):
            self.without_gradient = set(range(len(variables)))
            return [value, tf.zeros_like(values)]
        return [value, tf.stack(tape.gradient(value, variables, unconnected_gradients="zero"))]
