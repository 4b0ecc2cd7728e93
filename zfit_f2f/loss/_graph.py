"""The likelihood of any zfit PDFs as one traced function, with the data as its arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf
import zfit

from .._input.arguments import value_of
from .._input.nodes import on_settled_nodes
from .._series.curve import Curve, real
from .._series.total import Total
from .._tracing import Traces
from ..pdf._base import CurvePDF
from ..pdf._binned import BinnedCurvePDF

_TINY = 1e-300


class Sample(Protocol):
    """Weighted points that a log-density is summed over. For a binned model, `x` holds the bins' indices."""

    x: np.ndarray
    weights: np.ndarray
    squares: np.ndarray

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: float) -> bool:
        """Change the points if they do not give the sum precisely enough, and tell whether they changed."""


class ExactSample:
    """Points that stand for themselves."""

    def __init__(self, x: np.ndarray, weights: np.ndarray, squares: np.ndarray) -> None:
        self.x, self.weights, self.squares = x, weights, squares

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: float) -> bool:
        """Return False."""
        return False


class Intensity(NamedTuple):
    """What one model expects: events per unit volume or per bin at some points, and in all."""

    at_points: tf.Tensor
    events: tf.Tensor
    penalty: tf.Tensor
    features: tf.Tensor


def is_binned(model: Any) -> bool:
    """Tell whether a model is a binned PDF."""
    return isinstance(model, zfit.interface.ZfitBinnedPDF)


def intensity(model: Any, x: tf.Tensor, *, extended: bool, hold_guard: bool = False) -> Intensity:
    """Evaluate a model at points, given as a flat tensor. Our own PDFs build their curve only once."""
    none, no_features = real(0.0), tf.zeros((0, 2), tf.float64)

    def curve_of(pdf: CurvePDF) -> Curve:
        curve = pdf._curve()
        if hold_guard and isinstance(curve, Total):
            curve.hold_guard()
        return curve

    if is_binned(model):
        penalty = None
        if isinstance(model, BinnedCurvePDF) and model._own_yield and model._spans_all_bins(model.norm):
            curve = curve_of(model._unbinned)
            counts = model._contents(curve) * model._unbinned._events_per_area(curve)
            penalty = model._unbinned._penalty(curve)
        else:
            counts = tf.reshape(real(model.counts() if extended else model.rel_counts()), [-1])
        at_points = tf.gather(counts, tf.cast(x, tf.int32))
        return Intensity(at_points, tf.reduce_sum(counts), none if penalty is None else penalty, no_features)
    if isinstance(model, CurvePDF) and model._is_window(model.norm):
        curve = curve_of(model)
        scale, penalty = model._events_per_area(curve), model._penalty(curve)
        features = tf.convert_to_tensor(curve.features) if curve.features else no_features
        return Intensity(
            scale * curve.density(x),
            scale * model._area(curve),
            none if penalty is None else penalty,
            features,
        )
    events = value_of(model.get_yield()) if extended else real(1.0)
    points = zfit.Data.from_tensor(model.space, tf.reshape(x, [-1, model.n_obs]), guarantee_limits=True)
    features = (
        [feature for part in curves_in(model) for feature in part._curve().features]
        if model.n_obs == 1
        else []
    )
    density = tf.reshape(real(model.pdf(points)), [-1])
    return Intensity(
        events * density, events, none, tf.convert_to_tensor(features) if features else no_features
    )


def curves_in(model: Any) -> list[CurvePDF]:
    """Return the outermost of our own PDFs within a model."""
    if isinstance(model, CurvePDF):
        return [model]
    return [found for part in getattr(model, "pdfs", ()) for found in curves_in(part)]


class LikelihoodGraph:
    """The negative log-likelihood of some channels with their constraints, up to a constant.

    Each call assigns its values to `variables`, since zfit PDFs read nothing else.
    """

    def __init__(
        self,
        models: Sequence[Any],
        constraints: Sequence[Any],
        variables: Sequence[zfit.Parameter],
        *,
        extended: bool,
    ) -> None:
        self.models, self.variables, self.extended = list(models), list(variables), extended
        self._constraints = list(constraints)
        self._traces = Traces()
        # It grows while tracing, by the variables for which TensorFlow turns out to have no gradient.
        declared = [
            p for model in models for p in model.get_params(floating=None, is_yield=None, autograd=False)
        ]
        self.without_gradient = {
            i for i, variable in enumerate(variables) if any(variable is p for p in declared)
        }

    def __call__(
        self, values: np.ndarray, samples: Sequence[Sample], event_weights: Sequence[float]
    ) -> tuple[float, np.ndarray]:
        """Return the value and TensorFlow's gradient. Each channel's term is divided by its event weight."""

        def evaluate() -> tuple[Any, list[Any]]:
            pairs = zip(samples, event_weights, strict=True)
            parts = [part for s, w in pairs for part in (s.x, s.weights / w, [w])]
            value, gradient, *seen = self._traces.call_guarded(self._nll, values, *parts)
            return (float(value), gradient), [(*seen[i : i + 2], value) for i in range(0, len(seen), 2)]

        return on_settled_nodes(samples, evaluate)

    def expect(self, values: np.ndarray, points: Sequence[np.ndarray]) -> list[Intensity]:
        """Return each model's intensity at its points, as arrays."""
        flat, size = self._traces.call(self._intensities, values, *points), len(Intensity._fields)
        return [Intensity(*flat[start : start + size]) for start in range(0, len(flat), size)]

    def _assign(self, values: tf.Tensor) -> None:
        for variable, value in zip(self.variables, tf.unstack(values, len(self.variables)), strict=True):
            variable.assign(value)

    def _intensities(self, values: tf.Tensor, *points: tf.Tensor) -> list[tf.Tensor]:
        self._assign(values)
        pairs = zip(self.models, points, strict=True)
        return [part for model, x in pairs for part in intensity(model, x, extended=self.extended)]

    def _nll(self, values: tf.Tensor, *parts: tf.Tensor, hold_guard: bool) -> list[tf.Tensor]:
        self._assign(values)
        seen, penalty = [], real(0.0)
        with tf.GradientTape() as tape:
            tape.watch(self.variables)
            value = sum((tf.reshape(constraint.value(), []) for constraint in self._constraints), real(0.0))
            for model, x, weights, event_weight in zip(
                self.models, parts[::3], parts[1::3], parts[2::3], strict=True
            ):
                expected = intensity(model, x, extended=self.extended, hold_guard=hold_guard)
                penalty += expected.penalty
                log_density = tf.math.log(expected.at_points + _TINY)
                seen += [log_density, expected.features]
                if self.extended:
                    value += expected.events / event_weight[0]
                else:
                    value += tf.reduce_sum(weights) * tf.math.log(expected.events)
                value += expected.penalty - tf.reduce_sum(weights * log_density)
        gradient = tape.gradient(value, self.variables)
        self.without_gradient |= {index for index, entry in enumerate(gradient) if entry is None}
        gradient = tf.stack([real(0.0) if entry is None else entry for entry in gradient])
        return [penalty, value, gradient, *seen]
