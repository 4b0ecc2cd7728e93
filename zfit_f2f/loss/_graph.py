"""The likelihood of any zfit PDFs as one traced function, with the data as its arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit

from .._data.nodes import on_settled_nodes
from .._data.sorted_points import SortedPoints
from .._math.arrays import blocks
from .._pdf_parts.arguments import value_of
from .._pdf_parts.curves.curve import Curve, bin_integrals, bin_means, real
from .._pdf_parts.curves.total import Total
from .._pdf_parts.resolution import TANGENT
from .._pdf_parts.tracing import Traces
from ..pdf._base import CurvePDF
from ..pdf._binned import BinnedCurvePDF
from ._samples import Sample, Selection, Weighing, is_binned

_TINY = 1e-300


class Intensity(NamedTuple):
    """What one model expects: events per unit volume or per bin at some points, and in all."""

    at_points: tf.Tensor
    events: tf.Tensor
    penalty: tf.Tensor
    features: tf.Tensor


def intensity(
    model: Any,
    x: tf.Tensor,
    *,
    extended: bool,
    hold_guard: bool = False,
    signed: bool = False,
    points: SortedPoints | None = None,
) -> Intensity:
    """Evaluate a model at points, given as a flat tensor. Our own PDFs build their curve only once.

    A binned total of ours that is `signed` may go negative. So may one at `points`, which `x` counts.
    """
    none, no_features = real(0.0), tf.zeros((0, 2), tf.float64)

    def curve_of(pdf: CurvePDF) -> Curve:
        curve = pdf._curve()
        return curve.with_guard_held() if hold_guard and isinstance(curve, Total) else curve

    if points is not None:
        means = bin_means(model._curve().unguarded, real(points.x), real(points.widths))
        return Intensity(tf.gather(means, tf.cast(x, tf.int32)), tf.reduce_sum(means), none, no_features)
    if is_binned(model):
        penalty = None
        if signed:
            counts = bin_integrals(model._unbinned._curve().with_guard_off(), real(model._edges))
        elif isinstance(model, BinnedCurvePDF) and model._is_plain():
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
    places = zfit.Data.from_tensor(model.space, tf.reshape(x, [-1, model.n_obs]), guarantee_limits=True)
    features = (
        [feature for part in curves_in(model) for feature in part._curve().features]
        if model.n_obs == 1
        else []
    )
    density = tf.reshape(real(model.pdf(places)), [-1])
    return Intensity(
        events * density, events, none, tf.convert_to_tensor(features) if features else no_features
    )


def curves_in(model: Any) -> list[CurvePDF]:
    """Return the outermost of our own PDFs within a model."""
    if isinstance(model, CurvePDF):
        return [model]
    return [found for part in getattr(model, "pdfs", ()) for found in curves_in(part)]


def resonances_in(model: Any) -> list[CurvePDF]:
    """Return those of our PDFs within a model that have a mass and a width."""
    parts = (each for outer in curves_in(model) for each in getattr(outer, "signals", [outer]))
    return [each for each in parts if {"m", "gamma"} <= each.params.keys()]


def channel_term(
    model: Any,
    x: tf.Tensor,
    counts: tf.Tensor,
    event_weight: tf.Tensor,
    selection: Selection,
    *,
    extended: bool = True,
    hold_guard: bool = False,
    pedestal: tf.Tensor | None = None,
    variances: tf.Tensor | None = None,
) -> tuple[tf.Tensor, Intensity]:
    """Return a channel's negative log-likelihood, or with `variances` half its chi-square.

    `counts`, `pedestal` and `variances` are in effective events.
    """
    excluded, points = selection
    found = intensity(
        model, x, extended=extended, hold_guard=hold_guard, signed=pedestal is not None, points=points
    )
    if points is not None:
        residuals = found.at_points - counts
        if points.is_correlated:
            return tf.reduce_sum(tf.linalg.matvec(real(points.whitening), residuals) ** 2) / 2, found
        return tf.reduce_sum((residuals * points.whitening.sum(axis=0)) ** 2) / 2, found
    events = found.events / event_weight if extended else tf.reduce_sum(counts)
    expected = found.at_points / event_weight if extended else found.at_points * events / found.events
    if excluded and is_binned(model):
        shares = real(selection.shares(model))
        all_bins = intensity(model, tf.range(shares.shape[0]), extended=True, signed=pedestal is not None)
        events -= tf.reduce_sum(all_bins.at_points * (1 - shares)) / event_weight
        expected *= tf.gather(shares, tf.cast(x, tf.int32))
    elif excluded:
        events -= sum(model.ext_integrate(tuple(each))[0] for each in excluded) / event_weight
    if variances is not None:
        value = tf.reduce_sum(tf.math.divide_no_nan((expected - counts) ** 2, variances)) / 2
    elif pedestal is not None:
        below, raised = tf.minimum(expected, 0), tf.maximum(expected, 0) + pedestal
        terms = raised - (counts + pedestal) * tf.math.log(raised) + below * (below / 2 - counts) / pedestal
        value = tf.reduce_sum(terms)
    else:
        value = events if extended else events * tf.math.log(found.events)
        value -= tf.reduce_sum(counts * tf.math.log(found.at_points + _TINY))
    return value + found.penalty, found


def constraints_value(constraints: Sequence[Any]) -> tf.Tensor:
    """Return the sum of some constraints. As in zfit's losses, one may give a vector."""
    return sum((tf.reduce_sum(real(each.value())) for each in constraints), real(0.0))


def calls_python(traced: tf.Tensor) -> bool:
    """Tell whether a graph calls a caller's NumPy code, whose share of a gradient TensorFlow leaves out."""
    if tf.executing_eagerly():  # it could not be traced
        return True
    graph = traced.graph.as_graph_def()
    nodes = [*graph.node, *(node for function in graph.library.function for node in function.node_def)]
    return any(node.op in ("PyFunc", "PyFuncStateless") and TANGENT not in node.name for node in nodes)


class LikelihoodGraph:
    """The negative log-likelihood of some channels with their constraints, up to a constant.

    As a `chi_square` it is half of zfit's, which adds the constraints as they are. The channels in `signed`
    have a pedestal. Each call assigns its values to `variables`, since zfit PDFs read nothing else.
    """

    def __init__(
        self,
        models: Sequence[Any],
        constraints: Sequence[Any],
        variables: Sequence[zfit.Parameter],
        *,
        extended: bool,
        chi_square: bool = False,
        signed: Sequence[int] = (),
        selections: Sequence[Selection] = (),
    ) -> None:
        self.models = list(models)
        self.variables = list(variables)
        self.extended = extended
        self.constraints = list(constraints)
        self.chi_square = chi_square
        self._signed = signed
        self.selections = list(selections) or [Selection()] * len(self.models)
        self.constraint_weight = 0.5 if chi_square else 1.0
        self._traces = Traces()
        # It grows while tracing, by the variables for which TensorFlow turns out to have no gradient.
        declared = [
            p for model in models for p in model.get_params(floating=None, is_yield=None, autograd=False)
        ]
        self.without_gradient = {
            i for i, variable in enumerate(variables) if any(variable is p for p in declared)
        }

    def __call__(
        self, values: np.ndarray, samples: Sequence[Sample], weighings: Sequence[Weighing]
    ) -> tuple[float, np.ndarray]:
        """Return the value and TensorFlow's gradient. Each channel counts in its effective events."""

        def evaluate() -> tuple[Any, list[Any]]:
            parts = [
                part
                for s, (w, pedestal) in zip(samples, weighings, strict=True)
                for part in (s.x, s.weights / w, [w], s.squares / w**2 if self.chi_square else pedestal / w)
            ]
            value, gradient, *seen = self._traces.call_guarded(self._nll, values, *parts)
            return (float(value), gradient), [(*seen[i : i + 2], value) for i in range(0, len(seen), 2)]

        return on_settled_nodes(samples, evaluate)

    def expect(self, values: np.ndarray, points: Sequence[np.ndarray]) -> list[Intensity]:
        """Return each model's intensity at its points, as arrays."""
        flat = self._traces.call(self._intensities, values, *points)
        return [Intensity(*flat[block]) for block in blocks(len(flat), len(Intensity._fields))]

    def _assign(self, values: tf.Tensor) -> None:
        for variable, value in zip(self.variables, tf.unstack(values, len(self.variables)), strict=True):
            variable.assign(value)

    def _intensities(self, values: tf.Tensor, *points: tf.Tensor) -> list[tf.Tensor]:
        self._assign(values)
        parts: list[tf.Tensor] = []
        for index, (model, x) in enumerate(zip(self.models, points, strict=True)):
            found = intensity(
                model,
                x,
                extended=self.extended,
                signed=index in self._signed,
                points=self.selections[index].points,
            )
            if not isinstance(model, CurvePDF | BinnedCurvePDF):  # the totals within it have guards too
                inner = [each._penalty(each._curve()) for each in curves_in(model)]
                found = found._replace(penalty=sum((each for each in inner if each is not None), real(0.0)))
            parts += found
        return parts

    def _nll(self, values: tf.Tensor, *parts: tf.Tensor, hold_guard: bool) -> list[tf.Tensor]:
        self._assign(values)
        seen, penalty = [], real(0.0)
        with tf.GradientTape() as tape:
            tape.watch(self.variables)
            value = self.constraint_weight * constraints_value(self.constraints)
            for index, model in enumerate(self.models):
                x, counts, event_weight, noise = parts[4 * index : 4 * index + 4]
                term, expected = channel_term(
                    model,
                    x,
                    counts,
                    event_weight[0],
                    self.selections[index],
                    extended=self.extended,
                    hold_guard=hold_guard,
                    pedestal=noise if index in self._signed else None,
                    variances=noise if self.chi_square else None,
                )
                value, penalty = value + term, penalty + expected.penalty
                seen += [tf.math.log(expected.at_points + _TINY), expected.features]
        gradient = (
            [None] * len(self.variables) if calls_python(value) else tape.gradient(value, self.variables)
        )
        self.without_gradient |= {index for index, entry in enumerate(gradient) if entry is None}
        gradient = tf.stack([real(0.0) if entry is None else entry for entry in gradient])
        return [penalty, value, gradient, *seen]
