"""The product of the zfit parameters in a user's `factor`, such as a luminosity times an efficiency.

Each parameter p_k may be composed: a function of independent parameters theta, which are what a fit varies.
The fits need ``P(theta) = prod_k p_k(theta)`` and its gradient. If the p_k are the theta themselves, then
``dP/dtheta_j = prod_{k != j} theta_k``, and NumPy is enough. Otherwise TensorFlow differentiates the product.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter

from .._model.parameters import Parameter, borrowed
from .arguments import value_of
from .tracing import Traces


class Product:
    """P(theta) and its gradient. The attribute `parameters` describes theta, as the fits take parameters."""

    def __init__(self, parameters: Sequence[ZfitParameter]) -> None:
        self._parameters = list(parameters)
        self._traces = Traces()
        variables = (variable for parameter in parameters for variable in parameter.get_params(floating=None))
        self._variables = list({id(variable): variable for variable in variables}.values())  # each once
        with tf.init_scope():  # the values are read as numbers, even while a graph is being traced
            self.parameters = [Parameter.of(variable) for variable in self._variables]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return P and then its derivatives, ``(fits, 1 + parameters)``, at theta ``(fits, parameters)``."""
        if self._is_plain():
            # Leaving theta_j out, where dividing P by it would fail at zero.
            is_left_out = np.eye(values.shape[1], dtype=bool)
            gradient = np.where(is_left_out, 1.0, values[:, None]).prod(axis=2)
            return np.column_stack([values.prod(axis=1), gradient])

        # The graph takes one theta at a time, and the fits of a batch often share theirs.
        distinct_values, index_of_fit = np.unique(values, axis=0, return_inverse=True)
        with borrowed(self._variables):
            rows = [self._traces.call(self._value_and_gradient, theta)[0] for theta in distinct_values]
        return np.array(rows)[index_of_fit.ravel()]

    def _is_plain(self) -> bool:
        """Tell whether the parameters that are multiplied are all independent, and all different."""
        return list(map(id, self._parameters)) == list(map(id, self._variables))

    def _value_and_gradient(self, theta: tf.Tensor) -> list[tf.Tensor]:
        """Assign theta to the zfit parameters, and return P and its derivatives as one vector."""
        for index, variable in enumerate(self._variables):
            variable.assign(theta[index])
        with tf.GradientTape() as tape:
            tape.watch(self._variables)
            product = math.prod(map(value_of, self._parameters))
        gradient = tape.gradient(product, self._variables, unconnected_gradients="zero")
        return [tf.stack([product, *gradient])]
