"""The total PDF as traced functions of a vector of parameter values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit

from .._series.curve import bin_integrals, real
from .._series.total import Total
from ..pdf import F2FTotalPDF

_VECTOR = tf.TensorSpec([None], tf.float64)
_SCALAR = tf.TensorSpec([], tf.float64)
_TINY = 1e-300


class Prediction(NamedTuple):
    """Expected counts or densities, and the penalty for nearing a negative density."""

    values: np.ndarray
    penalty: float


class CompiledModel:
    """Each function is traced at its first call, and then serves any data.

    Calling one assigns the values to `variables`, since zfit PDFs read nothing else.
    """

    def __init__(self, model: F2FTotalPDF, variables: list[zfit.Parameter]) -> None:
        self.model, self.variables = model, variables
        self._traced: dict[str, Callable[..., Any]] = {}
        # Filled while tracing: the variables for which TensorFlow has no gradient.
        self.without_gradient = {
            index
            for index, variable in enumerate(variables)
            if variable in model.get_params(floating=None, is_yield=None, autograd=False)
        }

    def counts(self, values: np.ndarray, edges: np.ndarray, event_weight: float = 1.0) -> Prediction:
        """Return the expected events in each bin."""
        counts, penalty = self._call(self._counts, values, edges, event_weight)
        return Prediction(counts, float(penalty))

    def density(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the expected events per unit of x."""
        return self._call(self._density, values, x)[0]

    def events_nll(
        self, values: np.ndarray, x: np.ndarray, weights: np.ndarray, event_weight: float
    ) -> tuple[float, np.ndarray]:
        """Return the extended negative log-likelihood of events, over `event_weight`, and its gradient."""
        value, gradient = self._call(self._events_nll, values, x, weights, event_weight)
        return float(value), gradient

    def bins_nll(
        self, values: np.ndarray, edges: np.ndarray, counts: np.ndarray, event_weight: float
    ) -> tuple[float, np.ndarray]:
        """Return the Poisson negative log-likelihood of bins, over `event_weight`, and its gradient."""
        value, gradient = self._call(self._bins_nll, values, edges, counts, event_weight)
        return float(value), gradient

    def _call(self, method: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
        if method.__name__ not in self._traced:
            signature = [_VECTOR if np.ndim(argument) else _SCALAR for argument in arguments]
            function = tf.function(method, input_signature=signature, autograph=False)
            self._traced[method.__name__] = function.get_concrete_function()
        return [output.numpy() for output in self._traced[method.__name__](*map(real, arguments))]

    def _assign(self, values: tf.Tensor) -> None:
        for variable, value in zip(self.variables, tf.unstack(values, len(self.variables)), strict=True):
            variable.assign(value)

    def _counts(self, values: tf.Tensor, edges: tf.Tensor, event_weight: tf.Tensor) -> tuple[tf.Tensor, ...]:
        self._assign(values)
        curve = self.model._curve()
        return tf.nn.relu(bin_integrals(curve, edges)), curve.penalty(event_weight)

    def _density(self, values: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor]:
        self._assign(values)
        return (self.model._curve().density(x),)

    def _events_nll(
        self, values: tf.Tensor, x: tf.Tensor, weights: tf.Tensor, event_weight: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        def nll(curve: Total) -> tf.Tensor:
            return curve.events - tf.reduce_sum(weights * tf.math.log(curve.density(x) + _TINY))

        return self._with_gradient(nll, values, event_weight)

    def _bins_nll(
        self, values: tf.Tensor, edges: tf.Tensor, counts: tf.Tensor, event_weight: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        def nll(curve: Total) -> tf.Tensor:
            expected = tf.nn.relu(bin_integrals(curve, edges)) + _TINY
            # Measured from the saturated model, which keeps the sum small and so precise.
            reference = tf.where(counts > 0, counts, event_weight)
            return tf.reduce_sum(expected - counts - counts * tf.math.log(expected / reference))

        return self._with_gradient(nll, values, event_weight)

    def _with_gradient(
        self, nll: Callable[[Total], tf.Tensor], values: tf.Tensor, event_weight: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        self._assign(values)
        with tf.GradientTape() as tape:
            tape.watch(self.variables)
            curve = self.model._curve()
            value = nll(curve) / event_weight + curve.penalty(event_weight)
        gradient = tape.gradient(value, self.variables)
        self.without_gradient |= {index for index, entry in enumerate(gradient) if entry is None}
        return value, tf.stack([real(0.0) if entry is None else entry for entry in gradient])
