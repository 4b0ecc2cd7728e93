"""Reading a caller's loss: what it computes, and what is wrong with its data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit

from ..._data.histogram_checks import are_errors
from ..._fit.checks.common import check_exclusion, check_gaps, check_repeats, check_sign
from ..._model.parameters import among, borrowed
from ..._pdf_parts.arguments import present_value
from ..._pdf_parts.private_names import loss_option
from ..._pdf_parts.tracing import Traces
from ...loss._channels import AxisData, on_pedestal, spectra_in
from ...loss._compressed import CompressedNLL
from ...loss._effective import EffectiveNLL, selections_in
from ...loss._graph import calls_python, curves_in, resonances_in
from ...loss._samples import ExactSample, Sample, Selection, Weighing, is_binned, sample_of
from ...pdf import F2FTotalPDF
from ...pdf._binned import BinnedCurvePDF
from ...pdf._template import templates_in
from .objective import LossObjective
from .parsed import ParsedLoss

_LIKELIHOODS = (
    zfit.loss.UnbinnedNLL,
    zfit.loss.ExtendedUnbinnedNLL,
    zfit.loss.BinnedNLL,
    zfit.loss.ExtendedBinnedNLL,
)
_CHI_SQUARES = (zfit.loss.BinnedChi2, zfit.loss.ExtendedBinnedChi2)
_HARMLESS_STEP = 0.25  # of a structure's scale; a test has no goodness of fit for finer rounding to spoil


class ReadLoss(NamedTuple):
    """A parsed loss with its data: samples or, if we cannot rebuild it, its own function."""

    parsed: ParsedLoss
    data: Any
    spectra: list[list[AxisData]]
    warnings: list[str]

    def check_data(self, values: np.ndarray) -> list[str]:
        """Return the warnings, given a fit's values. The variables must be borrowed."""
        parsed, warnings = self.parsed, list(self.warnings)
        expected = cache(lambda: parsed.expected_in_space(values))
        parsed.assign(values)
        for channel, spectra in enumerate(self.spectra):
            parts = curves_in(parsed.graph.models[channel])
            finest = min((float(scale) for part in parts for _, scale in part._curve().features), default=0.0)
            for axis, data in spectra:

                def between(low: float, high: float, channel: int = channel, axis: int = axis) -> float:
                    places, counts = expected()[channel]
                    return float(counts[(places[:, axis] > low) & (places[:, axis] < high)].sum())

                warnings += [*data.warnings, *check_gaps(data.histogram, between, _HARMLESS_STEP * finest)]
        warnings += [warning for of_channel in parsed.mesh_warnings.values() for warning in of_channel]
        return list(dict.fromkeys(warnings))

    def check_places(self, signals: Sequence[Any], values: np.ndarray) -> list[str]:
        """Return warnings about signals that lie where no data are used, or where no mass can be."""
        self.parsed.assign(values)
        graph, warnings, hidden = self.parsed.graph, [], []
        for model, spectra, selection in zip(graph.models, self.spectra, graph.selections, strict=True):
            for m in (
                present_value(each.params["m"]) for each in resonances_in(model) if among(each, signals)
            ):
                hidden.append(list(check_exclusion(m, selection.excluded)))
                warnings += [w for _, data in spectra for w in check_sign(data.window, np.array([m]))]
        return list(dict.fromkeys(warnings + (hidden[0] if hidden and all(hidden) else [])))


def read_loss(loss: Any, selections: Sequence[Selection] = ()) -> ReadLoss:
    """Check a loss as `fit` checks its data, and take it apart. `selections` replace a stock loss's own."""
    if not isinstance(loss, zfit.interface.ZfitLoss):
        raise TypeError(f"loss must be a zfit loss, not {type(loss).__name__}. That of a fit is result.loss.")
    if any(each is not None for each in loss.fit_range):
        raise ValueError(
            "loss has a fit_range, which is not supported. Give the model and the data that range."
        )
    is_chi_square = isinstance(loss, _CHI_SQUARES)
    pairs = list(zip(loss.data, loss.model, strict=True))
    names = ["data"] if len(pairs) == 1 else [f"data[{index}]" for index in range(len(pairs))]
    selections = selections or selections_in(loss)
    spectra = [
        [] if selection.points else spectra_in(*pair, name, selection.excluded)
        for pair, name, selection in zip(pairs, names, selections, strict=True)
    ]
    warnings = [warning for each in templates_in(*loss.model) for warning in each._smoothing.warnings]
    for shift in {id(shift): shift for each in templates_in(*loss.model) for shift in each._shifts}.values():
        if sum(among(shift, each.params.values()) for each in loss.constraints) > 1:
            warnings.append(
                f"The variation {shift.name!r} is in several constraints, which makes its error too small. "
                "Templates that share it need one together: first.float_shape(second)."
            )
    warnings += check_repeats([[each.data for each in own] for own in spectra], names)
    samples: list[Sample] = [
        (_as_given if is_chi_square else sample_of)(data, model, selection)
        for (data, model), selection in zip(pairs, selections, strict=True)
    ]
    weighings = [
        Weighing() if each.points else Weighing.of(sample)
        for sample, each in zip(samples, selections, strict=True)
    ]
    parsed = ParsedLoss(loss, samples, weighings, selections, chi_square=is_chi_square)
    is_stock = type(loss) in (*_LIKELIHOODS, *_CHI_SQUARES, CompressedNLL, EffectiveNLL)
    if is_chi_square:
        warnings += _check_chi_square(loss, names)
        is_stock &= loss_option(loss, "errors") == "data" and loss_option(loss, "empty") == "ignore"
    if not is_stock:
        own = OwnValue(loss, parsed, samples)
        parsed.is_rebuilt = bool(pairs) and _is_rebuilt(own, parsed, samples)
        is_weighted = parsed.has_unequal_weights or any(abs(w - 1) > 1e-6 for w, _ in weighings)
        if is_chi_square or not is_weighted:
            return ReadLoss(parsed, own, spectra, warnings)
        if not parsed.is_rebuilt:
            raise ValueError(
                f"loss is a {type(loss).__name__} that computes a value of its own from weighted data, so "
                "the result cannot be corrected for the weights. Use one of zfit's losses, with what yours "
                "adds as a zfit.constraint.SimpleConstraint."
            )

    bins: list[Any] = [None] * len(pairs)
    for index, model in enumerate([] if is_chi_square else loss.model):
        if any(each.data.pedestal is not None for each in spectra[index]):
            if parsed.graph.extended and _can_go_negative(model):
                samples[index], weighings[index] = on_pedestal(data := spectra[index][0].data)
                bins[index] = tuple(data.histogram.edges)
            else:
                warnings.append(
                    f"The weights of {names[index]} cancel in part of the window, where the likelihood has "
                    "no sound minimum. Use an F2FTotalPDF in an extended loss, or a chi-square."
                )
    if any(bins):
        parsed = ParsedLoss(loss, samples, weighings, selections, bins=bins)
    return ReadLoss(parsed, samples, spectra, warnings)


def _can_go_negative(model: Any) -> bool:
    """Tell whether a model is a total of ours on its whole window, whose guard we can take off."""
    if is_binned(model):
        return (
            isinstance(model, BinnedCurvePDF) and model._is_plain() and type(model._unbinned) is F2FTotalPDF
        )
    return type(model) is F2FTotalPDF and model._is_window(model.norm)


def _as_given(data: Any, model: Any, selection: Selection) -> ExactSample:
    """Return bins with the variances that zfit's chi-square divides by, whatever they are."""
    if data.variances() is None:
        raise ValueError("loss is a chi-square, but its data have no variances.")
    kept = selection.shares(model) > 0 if selection.excluded else 1.0
    counts, variances = (kept * np.ravel(each) for each in (data.values(), data.variances()))
    return ExactSample(np.arange(counts.size, dtype=float), counts, variances)


def _check_chi_square(loss: Any, names: list[str]) -> Iterator[str]:
    consequence = "so the chi-square is far too large, and the result is wrong"
    if loss_option(loss, "errors") == "expected":
        yield (
            'With errors="expected", zfit divides by the errors where the variances belong, '
            f'{consequence}. Use errors="data", or a likelihood.'
        )
        return
    for data, name in zip(loss.data, names, strict=True):
        if are_errors(np.ravel(data.values()), np.ravel(data.variances())):
            yield (
                f"The variances of {name} are the square roots of its counts, as variances=True makes them, "
                f"{consequence}. Pass variances=counts."
            )


def _is_rebuilt(own: OwnValue, parsed: ParsedLoss, samples: list[Sample]) -> bool:
    """Tell whether a loss rises as zfit's would, one error away along each axis of its curvature."""
    parameters, graph = parsed.parameters, parsed.graph
    if not parameters.floating.any():
        return True
    with borrowed(parsed.variables):
        metric = LossObjective(parsed, samples).metric(parameters.start, parameters.floating)
        free = parameters.floating
        scales = metric.scales[free]
        curvatures, axes = np.linalg.eigh(metric.curvature[np.ix_(free, free)] * np.outer(scales, scales))
        places = np.tile(parameters.start, (1 + free.sum(), 1))
        places[1:, free] += (axes / np.sqrt(np.maximum(curvatures, 1e-2))).T * scales
        plain = [Weighing()] * len(samples)
        theirs, ours = np.transpose(
            [(own(at)[0], graph(at, samples, plain)[0]) for at in parameters.clip(places)]
        )
    return bool(np.allclose(theirs - theirs[0], ours - ours[0], rtol=1e-3, atol=2e-3))


class OwnValue:
    """It gives the value and the gradient, scaled so that the value rises by one half at one error."""

    def __init__(self, loss: Any, parsed: ParsedLoss, samples: Sequence[Sample]) -> None:
        self._loss, self._experiment, self.samples = loss, parsed, samples
        self.without_gradient = set(range(len(parsed.variables)))
        self._traces = None
        if loss.model and not parsed.numerical:
            loss.value(full=False)  # sets its offset, which a graph cannot
            self.without_gradient = set(parsed.graph.without_gradient)
            self._traces = Traces()

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return both. The loss's variables must be borrowed."""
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
