"""zfit's parameters within a factor."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter

from .._model.parameters import Parameter, borrowed
from .arguments import value_of
from .tracing import Traces


class Product:
    """The product of some parameters, which may be composed, as a function of those behind them."""

    def __init__(self, parameters: Sequence[ZfitParameter]) -> None:
        self._parameters, self._traces = list(parameters), Traces()
        self._variables = list(
            {id(p): p for each in parameters for p in each.get_params(floating=None)}.values()
        )
        with tf.init_scope():
            self.parameters = [Parameter.of(each) for each in self._variables]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return it for each row of values, followed by its derivatives."""
        if len(self._parameters) == len(self._variables) and all(
            map(operator.is_, self._parameters, self._variables)
        ):
            others = np.where(np.eye(values.shape[1], dtype=bool), 1.0, values[:, None]).prod(axis=2)
            return np.column_stack([values.prod(axis=1), others])
        rows, places = np.unique(values, axis=0, return_inverse=True)
        with borrowed(self._variables):
            return np.array([self._traces.call(self._with_slopes, row)[0] for row in rows])[places.ravel()]

    def _with_slopes(self, values: tf.Tensor) -> list[tf.Tensor]:
        for index, variable in enumerate(self._variables):
            variable.assign(values[index])
        with tf.GradientTape() as tape:
            tape.watch(self._variables)
            product = math.prod(map(value_of, self._parameters))
        return [tf.stack([product, *tape.gradient(product, self._variables, unconnected_gradients="zero")])]
