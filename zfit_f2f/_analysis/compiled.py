"""A model as traced functions of a vector of parameter values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit

from .._series.curve import Window, bin_integrals, bin_means, integral, real
from .._series.total import Total
from .._tracing import Traces

_TINY = 1e-300


class Prediction(NamedTuple):
    """Expected counts or densities, and the penalty for nearing a negative density."""

    values: np.ndarray
    penalty: float


class CompiledModel:
    """Each function is traced at its first call, and then serves any data.

    `curve` builds the model from the vector. Other people's PDFs read nothing but their own zfit parameters,
    so each call first assigns to `held`, which maps places in the vector to those.
    """

    def __init__(
        self,
        curve: Callable[..., Any],
        size: int,
        held: Mapping[int, zfit.Parameter],
        without_gradient: set[int],
    ) -> None:
        self._curve, self._size, self._held = curve, size, held
        self.variables = list(held.values())
        # It grows while tracing, by the variables for which TensorFlow turns out to have no gradient.
        self.without_gradient = without_gradient
        self._traces = Traces()

    def assign(self, values: Any) -> None:
        """Set the held parameters."""
        for index, variable in self._held.items():
            variable.assign(values[index])

    def curve(self, values: tf.Tensor, amplitudes: tuple[tf.Tensor, tf.Tensor] | None = None) -> Any:
        """Return the model, with other amplitudes if they are given. The held parameters must be set."""
        return self._curve(tf.ensure_shape(values, [self._size]), amplitudes)

    def counts(self, values: np.ndarray, edges: np.ndarray, event_weight: float = 1.0) -> Prediction:
        """Return the expected events in each bin."""
        counts, penalty = self._traces.call(self._counts, values, edges, event_weight)
        return Prediction(counts, float(penalty))

    def plain_counts(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return the same as `counts` wherever there is no penalty, at less than half the cost."""
        return self._traces.call(self._plain_counts, values, edges)[0]

    def counts_gradient(
        self, values: np.ndarray, edges: np.ndarray, factors: np.ndarray, event_weight: float
    ) -> np.ndarray:
        """Return the gradient of ``factors @ counts + penalty``."""
        return self._traces.call_guarded(self._counts_gradient, values, edges, factors, event_weight)[1]

    def signal_shapes(self, values: np.ndarray, edges: np.ndarray) -> list[np.ndarray]:
        """Return the events in each bin for one event of `n_sym`, and for one of `n_asym`."""
        return self._traces.call(self._signal_shapes, values, edges)

    def density(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the expected events per unit of x."""
        return self._traces.call(self._density, values, x)[0]

    def means(self, values: np.ndarray, x: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return the mean density over a bin about each x; for a width of zero, the density."""
        return self._traces.call(self._means, values, x, widths)[0]

    def means_gradient(
        self, values: np.ndarray, x: np.ndarray, widths: np.ndarray, factors: np.ndarray
    ) -> np.ndarray:
        """Return the gradient of ``factors @ means``."""
        return self._traces.call(self._means_gradient, values, x, widths, factors)[1]

    def events_nll(
        self, values: np.ndarray, x: np.ndarray, weights: np.ndarray, window: Window, event_weight: float
    ) -> list[Any]:
        """Return the extended negative log-likelihood over `event_weight`, and its gradient.

        The log-density at `x` and the model's features follow, for checking that `x` resolves the model.
        """
        return self._traces.call_guarded(self._events_nll, values, x, weights, *window, event_weight)

    def bins_nll(
        self, values: np.ndarray, edges: np.ndarray, counts: np.ndarray, event_weight: float
    ) -> tuple[float, np.ndarray]:
        """Return the Poisson negative log-likelihood of bins, over `event_weight`, and its gradient."""
        value, gradient = self._traces.call_guarded(self._bins_nll, values, edges, counts, event_weight)
        return float(value), gradient

    def _curve_at(self, values: tf.Tensor) -> Any:
        self.assign(values)
        return self.curve(values)

    def _counts(self, values: tf.Tensor, edges: tf.Tensor, event_weight: tf.Tensor) -> tuple[tf.Tensor, ...]:
        curve = self._curve_at(values)
        return tf.nn.relu(bin_integrals(curve, edges)), curve.penalty(event_weight)

    def _plain_counts(self, values: tf.Tensor, edges: tf.Tensor) -> tuple[tf.Tensor]:
        return (bin_integrals(self._curve_at(values).unguarded, edges),)

    def _counts_gradient(
        self, values: tf.Tensor, edges: tf.Tensor, factors: tf.Tensor, weight: tf.Tensor, *, hold_guard: bool
    ) -> tuple[tf.Tensor, ...]:
        def weighted(curve: Total) -> tf.Tensor:
            return tf.reduce_sum(factors * tf.nn.relu(bin_integrals(curve, edges)))

        return self._penalised(weighted, values, weight, hold_guard=hold_guard)

    def _signal_shapes(self, values: tf.Tensor, edges: tf.Tensor) -> list[tf.Tensor]:
        self.assign(values)
        # Built from the same tensors, the two curves share all but their last steps.
        curves = (self.curve(values, (real(n_sym), real(n_asym))) for n_sym, n_asym in ((1, 0), (0, 1)))
        return [bin_integrals(curve.signed[0], edges) for curve in curves]

    def _density(self, values: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor]:
        return (self._curve_at(values).density(x),)

    def _means(self, values: tf.Tensor, x: tf.Tensor, widths: tf.Tensor) -> tuple[tf.Tensor]:
        return (bin_means(self._curve_at(values), x, widths),)

    def _means_gradient(
        self, values: tf.Tensor, x: tf.Tensor, widths: tf.Tensor, factors: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        return self._with_gradient(lambda curve: tf.reduce_sum(factors * bin_means(curve, x, widths)), values)

    def _events_nll(
        self,
        values: tf.Tensor,
        x: tf.Tensor,
        weights: tf.Tensor,
        low: tf.Tensor,
        high: tf.Tensor,
        event_weight: tf.Tensor,
        *,
        hold_guard: bool,
    ) -> tuple[tf.Tensor, ...]:
        seen = []

        def nll(curve: Total) -> tf.Tensor:
            log_density = tf.math.log(curve.density(x) + _TINY)
            seen.extend([log_density, tf.convert_to_tensor(curve.features)])
            return (integral(curve, low, high) - tf.reduce_sum(weights * log_density)) / event_weight

        return *self._penalised(nll, values, event_weight, hold_guard=hold_guard), *seen

    def _bins_nll(
        self, values: tf.Tensor, edges: tf.Tensor, counts: tf.Tensor, weight: tf.Tensor, *, hold_guard: bool
    ) -> tuple[tf.Tensor, ...]:
        def nll(curve: Total) -> tf.Tensor:
            expected = tf.nn.relu(bin_integrals(curve, edges)) + _TINY
            # Measured from the saturated model, which keeps the sum small and so precise.
            reference = tf.where(counts > 0, counts, weight)
            return tf.reduce_sum(expected - counts - counts * tf.math.log(expected / reference)) / weight

        return self._penalised(nll, values, weight, hold_guard=hold_guard)

    def _penalised(
        self,
        function: Callable[[Total], tf.Tensor],
        values: tf.Tensor,
        weight: tf.Tensor,
        *,
        hold_guard: bool,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the penalty, then the function plus the penalty with its gradient."""
        penalties = []

        def total(curve: Total) -> tf.Tensor:
            if hold_guard:
                curve.hold_guard()
            penalties.append(curve.penalty(weight))
            return function(curve) + penalties[0]

        value, gradient = self._with_gradient(total, values)
        return penalties[0], value, gradient

    def _with_gradient(
        self, function: Callable[[Any], tf.Tensor], values: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        self.assign(values)
        with tf.GradientTape() as tape:
            tape.watch([values, *self.variables])
            value = function(self.curve(values))
        gradient, *through_held = tape.gradient(value, [values, *self.variables])
        for index, entry in zip(self._held, through_held, strict=True):
            if entry is None:
                self.without_gradient.add(index)
            else:
                gradient += entry * tf.one_hot(index, self._size, dtype=tf.float64)
        return value, tf.convert_to_tensor(gradient)
