"""A caller's loss that computes a value of its own, as a function of a vector of parameter values.

We replace zfit's standard losses by our `LikelihoodGraph`, which is faster and can take other data. That is
not possible for a subclass, a ``SimpleLoss`` or a chi-square with other options, whose formula we do not
know. Such a loss is called as it is, on the data that it holds.

Our solver expects a negative log-likelihood, which rises by 1/2 at one standard deviation. A zfit loss rises
by its ``errordef`` there, so its value and gradient are divided by 2 errordef.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitLoss

from ..._pdf_parts.tracing import Traces
from ...loss._graph import calls_python
from ...loss._samples import Sample
from .parsed import ParsedLoss


class CustomLoss:
    """The value and the gradient of a caller's loss, in the variables of `parsed`.

    `without_gradient` holds the indices of the variables whose derivatives must be found by differences.
    `samples` are the loss's data as weighted points. They serve only to correct the errors for weights.
    """

    def __init__(self, loss: ZfitLoss, parsed: ParsedLoss, samples: Sequence[Sample]) -> None:
        self._loss = loss
        self._parsed = parsed
        self.samples = samples
        self._traces: Traces | None
        if loss.model and not parsed.numerical:
            loss.value(full=False)  # the first call sets the loss's offset, which a graph cannot
            self.without_gradient = set(parsed.graph.without_gradient)
            self._traces = Traces()
        else:  # a loss with no model may be any Python function, so it is not traced
            self.without_gradient = set(range(len(parsed.variables)))
            self._traces = None

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient. This sets the loss's variables, which must be borrowed."""
        if self._traces is None:
            self._parsed.assign(values)
            value = self._loss.value(full=False)
            gradient = np.zeros(values.size)
        else:
            value, gradient = self._traces.call(self._traced_value_and_gradient, values)
        scale = 2 * self._loss.errordef
        return float(value) / scale, gradient / scale

    def _traced_value_and_gradient(self, values: tf.Tensor) -> list[tf.Tensor]:
        """Return both, unscaled. If the loss calls NumPy, mark all variables as `without_gradient`."""
        variables = self._parsed.variables
        self._parsed.assign(tf.unstack(values, len(variables)))
        with tf.GradientTape() as tape:
            tape.watch(variables)
            value = tf.reshape(self._loss.value(full=False), [])
        if calls_python(value):
            self.without_gradient = set(range(len(variables)))
            return [value, tf.zeros_like(values)]
        derivatives = tape.gradient(value, variables, unconnected_gradients="zero")
        return [value, tf.stack(derivatives)]
