"""The negative log-likelihood of any zfit PDFs as one TensorFlow graph, with the data as its arguments.

Tracing a graph is slow. Ours takes the parameters' values and the data as arguments, so one trace serves the
observed data, Asimov data and every toy. Its value is the sum of the constraints and of one term for each
*channel*, which is one model with its data.

Data are a `Sample`: points x_i with weights, which stand for events or bins. Each channel counts in effective
events, so its data and its model are divided by w = sum(weight^2) / sum(weight). After that division, n_i is
the weight of point i, nu_i what the model expects there (a density of events, or a bin's content), and nu
what it expects in all. Up to a constant, a channel's term is one of:

    extended likelihood       nu - sum_i n_i ln nu_i
    likelihood of the shape   -sum_i n_i ln(nu_i / nu)
    bins on a pedestal p_i    sum_i (nu_i + p_i) - (n_i + p_i) ln(nu_i + p_i)
    chi-square of bins        sum_i (nu_i - n_i)^2 / variance_i / 2
    measured points           r^T C^-1 r / 2, for the residuals r and their covariance C

The pedestal is for weights that cancel; see "Weights that cancel" in docs/method.md. *Measured points* are a
kind of data: values with errors, such as cross sections. They come as a `SortedPoints`, and are not to be
confused with the points x_i that every sample has. For events in one observable the x_i are *nodes*: a few
hundred weighted quadrature points that give the same sum as the events, and are refined as the model needs.

A channel's `Selection` holds its measured `points`, if it has any, and the stretches of x that are `excluded`
from its data. What the model expects in those stretches is taken out of nu and of each bin's nu_i. Only
extended losses have exclusions, and the likelihood of the shape would not be right with them.

A `CurvePDF` is one of our own PDFs, and its `Curve` is its shape, with a density and an integral. A `Total`
is the curve of a background plus signals, which may be negative. It has a *guard*, which raises the
background wherever the sum would be negative, and gives a *penalty* that is added to the channel's term.

`intensity` evaluates a model, `channel_term` compares it with data, and `LikelihoodGraph` traces their sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitBinnedPDF, ZfitPDF

from .._data.nodes import refine_until_precise
from .._data.sorted_points import SortedPoints
from .._math.arrays import blocks
from .._math.window import Feature
from .._model.parameters import among
from .._pdf_parts.arguments import value_of
from .._pdf_parts.curves.curve import Curve, bin_integrals, bin_means, real
from .._pdf_parts.curves.total import Total
from .._pdf_parts.resolution import TANGENT
from .._pdf_parts.tracing import Traces
from ..pdf._base import CurvePDF
from ..pdf._binned import BinnedCurvePDF
from ._samples import Sample, Selection, Weighing, is_binned

_TINY = 1e-300  # keeps the logarithm finite where a density is zero


def curves_in(model: ZfitPDF) -> list[CurvePDF]:
    """Return the outermost of our own PDFs within a model, looking through zfit's sums and other wrappers."""
    if isinstance(model, CurvePDF):
        return [model]
    return [pdf for part in getattr(model, "pdfs", ()) for pdf in curves_in(part)]


def resonances_in(model: ZfitPDF) -> list[CurvePDF]:
    """Return those of our PDFs within a model that have a mass and a width. A total gives its signals."""
    pdfs: list[CurvePDF] = []
    for outer in curves_in(model):
        pdfs += getattr(outer, "signals", [outer])
    return [pdf for pdf in pdfs if {"m", "gamma"} <= pdf.params.keys()]


class Intensity(NamedTuple):
    """What one model expects. The fields are tensors, or arrays if from `LikelihoodGraph.expect`."""

    at_points: tf.Tensor  # events per unit volume, or per bin, at each point
    events: tf.Tensor  # in all
    penalty: tf.Tensor  # of the guard; zero unless the density is negative or nearly so
    features: tf.Tensor  # (structures, 2): the centre and the scale of each peak, which nodes must resolve


def intensity(
    model: ZfitPDF,
    x: tf.Tensor,
    *,
    extended: bool,
    hold_guard: bool = False,
    signed: bool = False,
    points: SortedPoints | None = None,
) -> Intensity:
    """Evaluate a model at the points of a sample.

    Parameters
    ----------
    x
        For an unbinned model, the coordinates as (points, observables), flattened. For a binned model, the
        indices of bins. For measured points, their indices.
    extended
        Whether the model's yield counts. If not, only the ratio of `at_points` to `events` has a meaning.
    hold_guard
        Whether to let no gradient pass through the guard, which saves time.
    signed
        Whether to switch the guard off, so that the model may go negative. It must be a binned total of ours.
    points
        The measured points, if the data are of that kind. The guard is then off too.
    """
    if points is not None:
        return _intensity_at_measured_points(model, x, points)
    if is_binned(model):
        return _intensity_in_bins(model, x, extended=extended, hold_guard=hold_guard, signed=signed)
    if isinstance(model, CurvePDF) and model._is_window(model.norm):
        return _intensity_of_curve(model, x, hold_guard=hold_guard)
    return _intensity_of_any_pdf(model, x, extended=extended)


def _intensity_at_measured_points(model: ZfitPDF, indices: tf.Tensor, points: SortedPoints) -> Intensity:
    """Return the mean of an `F2FTotalPDF`'s density, with no guard, over the bin of each measured point."""
    means = bin_means(model._curve().unguarded, real(points.x), real(points.widths))
    at_points = tf.gather(means, tf.cast(indices, tf.int32))
    return Intensity(at_points, tf.reduce_sum(means), real(0.0), _as_table([]))


def _intensity_in_bins(
    model: ZfitBinnedPDF, indices: tf.Tensor, *, extended: bool, hold_guard: bool, signed: bool
) -> Intensity:
    """Return the expected contents of some bins, and the sum over all bins."""
    penalty = None
    if signed:
        counts = bin_integrals(model._unbinned._curve().with_guard_off(), real(model._edges))
    elif isinstance(model, BinnedCurvePDF) and model._is_plain():
        # It has the yield and the norm of the unbinned PDF, so its contents are integrals of that curve.
        curve = _curve_of(model._unbinned, hold_guard=hold_guard)
        counts = model._contents(curve) * model._unbinned._events_per_area(curve)
        penalty = model._unbinned._penalty(curve)
    else:
        contents = model.counts() if extended else model.rel_counts()
        counts = tf.reshape(real(contents), [-1])
    at_points = tf.gather(counts, tf.cast(indices, tf.int32))
    return Intensity(at_points, tf.reduce_sum(counts), _zero_if_none(penalty), _as_table([]))


def _intensity_of_curve(model: CurvePDF, x: tf.Tensor, *, hold_guard: bool) -> Intensity:
    """Evaluate one of our PDFs that is normalised on its window, building its curve only once."""
    curve = _curve_of(model, hold_guard=hold_guard)
    events_per_area = model._events_per_area(curve)
    penalty = model._penalty(curve)
    features = _as_table(curve.features)
    at_points = events_per_area * curve.density(x)
    events = events_per_area * model._area(curve)
    return Intensity(at_points, events, _zero_if_none(penalty), features)


def _intensity_of_any_pdf(model: ZfitPDF, x: tf.Tensor, *, extended: bool) -> Intensity:
    """Evaluate an unbinned PDF through zfit's interface.

    The penalty is returned as zero: a total of ours within the model has put it into its yield and density.
    """
    events = value_of(model.get_yield()) if extended else real(1.0)
    places = zfit.Data.from_tensor(model.space, tf.reshape(x, [-1, model.n_obs]), guarantee_limits=True)
    features: list[Feature] = []
    if model.n_obs == 1:  # only then are events replaced by nodes
        for pdf in curves_in(model):
            features += pdf._curve().features
    density = tf.reshape(real(model.pdf(places)), [-1])
    return Intensity(events * density, events, real(0.0), _as_table(features))


def _curve_of(pdf: CurvePDF, *, hold_guard: bool) -> Curve:
    """Return a PDF's curve. With `hold_guard`, no gradient passes through its guard, if it has one."""
    curve = pdf._curve()
    if hold_guard and isinstance(curve, Total):
        return curve.with_guard_held()
    return curve


def _as_table(features: Sequence[Feature]) -> tf.Tensor:
    """Return the centres and scales of some peaks as (structures, 2), even if there are none."""
    return tf.convert_to_tensor(features) if features else tf.zeros((0, 2), tf.float64)


def _zero_if_none(scalar: tf.Tensor | None) -> tf.Tensor:
    return real(0.0) if scalar is None else scalar


def channel_term(
    model: ZfitPDF,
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
    """Return a channel's term of the loss, as the module's docstring gives it, and the model's intensity.

    `counts` are the data at `x`. With `variances` the term is half a chi-square. `counts`, `pedestal` and
    `variances` are in effective events already, and the model is divided by `event_weight` here.
    """
    predicted = intensity(
        model,
        x,
        extended=extended,
        hold_guard=hold_guard,
        signed=pedestal is not None,
        points=selection.points,
    )
    if selection.points is not None:
        return _half_chi_square_of_points(predicted.at_points - counts, selection.points), predicted

    if extended:
        events = predicted.events / event_weight
        expected = predicted.at_points / event_weight
    else:  # the model takes its normalisation from the data
        events = tf.reduce_sum(counts)
        expected = predicted.at_points * events / predicted.events

    # What the model expects in the excluded stretches does not count. This takes the loss to be extended.
    if selection.excluded and is_binned(model):
        shares = real(selection.shares(model))  # the fraction of each bin that is not excluded
        all_bins = intensity(model, tf.range(shares.shape[0]), extended=True, signed=pedestal is not None)
        events -= tf.reduce_sum(all_bins.at_points * (1 - shares)) / event_weight
        expected *= tf.gather(shares, tf.cast(x, tf.int32))
    elif selection.excluded:
        excluded_events = sum(model.ext_integrate(tuple(stretch))[0] for stretch in selection.excluded)
        events -= excluded_events / event_weight

    if variances is not None:
        # A bin with no variance is left out, as by zfit's empty="ignore".
        value = tf.reduce_sum(tf.math.divide_no_nan((expected - counts) ** 2, variances)) / 2
    elif pedestal is not None:
        value = _nll_on_pedestal(expected, counts, pedestal)
    else:
        # Within the logarithm, the event weight and the shares of bins would only add a constant.
        value = events if extended else events * tf.math.log(predicted.events)
        value -= tf.reduce_sum(counts * tf.math.log(predicted.at_points + _TINY))
    return value + predicted.penalty, predicted


def _half_chi_square_of_points(residuals: tf.Tensor, points: SortedPoints) -> tf.Tensor:
    """Return half the sum of squared pulls. `points.whitening` is the matrix from residuals to pulls."""
    if points.is_correlated:
        pulls = tf.linalg.matvec(real(points.whitening), residuals)
    else:
        # The matrix is sparse, with 1 / error in each point's column, and nothing in that of an outlier.
        pulls = residuals * points.whitening.sum(axis=0)
    return tf.reduce_sum(pulls**2) / 2


def _nll_on_pedestal(expected: tf.Tensor, counts: tf.Tensor, pedestal: tf.Tensor) -> tf.Tensor:
    """Return Poisson's negative log-likelihood of bins, with a pedestal p added to counts n and model nu.

    Below nu = 0 a bin's term goes on as ((nu - n)^2 - n^2) / 2p, a chi-square with the same slope there.
    """
    negative_part = tf.minimum(expected, 0)
    raised = tf.maximum(expected, 0) + pedestal
    poisson_terms = raised - (counts + pedestal) * tf.math.log(raised)
    continuation = negative_part * (negative_part / 2 - counts) / pedestal
    return tf.reduce_sum(poisson_terms + continuation)


def constraints_value(constraints: Sequence[Any]) -> tf.Tensor:
    """Return the sum of some zfit constraints. As in zfit's losses, one may give a vector."""
    total = real(0.0)
    for constraint in constraints:
        total += tf.reduce_sum(real(constraint.value()))
    return total


def calls_python(traced: tf.Tensor) -> bool:
    """Tell whether a graph calls a caller's NumPy code, whose share of a gradient TensorFlow leaves out.

    `traced` is any tensor of the graph. Our own calls of NumPy that are named `TANGENT` have a gradient.
    """
    if tf.executing_eagerly():  # the function could not be traced
        return True
    graph = traced.graph.as_graph_def()
    operations = list(graph.node)
    for function in graph.library.function:
        operations += function.node_def
    return any(
        operation.op in ("PyFunc", "PyFuncStateless") and TANGENT not in operation.name
        for operation in operations
    )


class _ChannelData(NamedTuple):
    """One channel's data in effective events: four vectors, which enter the graph as arrays."""

    x: tf.Tensor
    counts: tf.Tensor
    event_weight: tf.Tensor  # with one entry
    noise: tf.Tensor  # the variances for a chi-square, and otherwise the pedestal, which may be empty


class LikelihoodGraph:
    """The negative log-likelihood of some channels with their constraints, up to a constant.

    zfit's chi-square losses are ``chi2 + constraints``. With `chi_square`, the graph is half of that whole
    sum, so `constraint_weight`, the factor on the constraints, is 1/2 in place of 1.

    `signed` holds the indices of the channels that have a pedestal. Each call assigns its values to
    `variables`, the independent parameters, and leaves them so, since zfit PDFs read nothing else.
    """

    def __init__(
        self,
        models: Sequence[ZfitPDF],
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

        # The indices of the variables whose derivatives the caller must find by differences. At first they
        # are those that the models declare. Tracing adds those for which TensorFlow has no gradient.
        declared: list[zfit.Parameter] = []
        for model in models:
            declared += model.get_params(floating=None, is_yield=None, autograd=False)
        self.without_gradient = {
            index for index, variable in enumerate(variables) if among(variable, declared)
        }

    def __call__(
        self, values: np.ndarray, samples: Sequence[Sample], weighings: Sequence[Weighing]
    ) -> tuple[float, np.ndarray]:
        """Return the value and TensorFlow's gradient, whose entries `without_gradient` are not to be used.

        Samples of nodes are refined, and the graph is run again, until they resolve the models.
        """

        def evaluate() -> tuple[tuple[float, np.ndarray], list[tuple[np.ndarray, ...]]]:
            vectors: list[np.ndarray] = []
            for sample, weighing in zip(samples, weighings, strict=True):
                vectors += self._in_effective_events(sample, weighing)
            value, gradient, *shapes = self._traces.call_guarded(self._traced_nll, values, *vectors)
            # These are the arguments of each sample's `refine`.
            refinements: list[tuple[np.ndarray, ...]] = [
                (log_density, features, value)
                for log_density, features in zip(shapes[::2], shapes[1::2], strict=True)
            ]
            return (float(value), gradient), refinements

        return refine_until_precise(samples, evaluate)

    def expect(self, values: np.ndarray, points: Sequence[np.ndarray]) -> list[Intensity]:
        """Return each model's intensity at its points, as arrays. `points` has an array for each channel."""
        outputs = self._traces.call(self._traced_intensities, values, *points)
        return [Intensity(*outputs[block]) for block in blocks(len(outputs), len(Intensity._fields))]

    def _in_effective_events(self, sample: Sample, weighing: Weighing) -> _ChannelData:
        """Divide a channel's data by the weight of one effective event."""
        weight = weighing.event_weight
        noise = sample.squares / weight**2 if self.chi_square else weighing.pedestal / weight
        return _ChannelData(sample.x, sample.weights / weight, [weight], noise)

    def _assign(self, values: tf.Tensor) -> None:
        for variable, value in zip(self.variables, tf.unstack(values, len(self.variables)), strict=True):
            variable.assign(value)

    def _traced_intensities(self, values: tf.Tensor, *points: tf.Tensor) -> list[tf.Tensor]:
        """Return the fields of each channel's `Intensity`, in one flat list."""
        self._assign(values)
        outputs: list[tf.Tensor] = []
        for channel, (model, x) in enumerate(zip(self.models, points, strict=True)):
            predicted = intensity(
                model,
                x,
                extended=self.extended,
                signed=channel in self._signed,
                points=self.selections[channel].points,
            )
            if not isinstance(model, CurvePDF | BinnedCurvePDF):
                predicted = predicted._replace(penalty=_penalty_within(model))
            outputs += predicted
        return outputs

    def _traced_nll(self, values: tf.Tensor, *vectors: tf.Tensor, hold_guard: bool) -> list[tf.Tensor]:
        """Return the penalty, the value, the gradient, and then each channel's log-density and features.

        `Traces.call_guarded` runs it with the guard held, and again in full if the penalty is not zero.
        """
        self._assign(values)
        channels = [
            _ChannelData(*vectors[block]) for block in blocks(len(vectors), len(_ChannelData._fields))
        ]
        penalty = real(0.0)
        shapes = []
        with tf.GradientTape() as tape:
            tape.watch(self.variables)
            value = self.constraint_weight * constraints_value(self.constraints)
            for channel, model in enumerate(self.models):
                data = channels[channel]
                term, predicted = channel_term(
                    model,
                    data.x,
                    data.counts,
                    data.event_weight[0],
                    self.selections[channel],
                    extended=self.extended,
                    hold_guard=hold_guard,
                    pedestal=data.noise if channel in self._signed else None,
                    variances=data.noise if self.chi_square else None,
                )
                value += term
                penalty += predicted.penalty
                shapes += [tf.math.log(predicted.at_points + _TINY), predicted.features]
        return [penalty, value, self._gradient(tape, value), *shapes]

    def _gradient(self, tape: tf.GradientTape, value: tf.Tensor) -> tf.Tensor:
        """Return the gradient, with zeros where TensorFlow has none. Note those in `without_gradient`."""
        derivatives: list[tf.Tensor | None]
        if calls_python(value):
            derivatives = [None] * len(self.variables)
        else:
            derivatives = tape.gradient(value, self.variables)
        self.without_gradient |= {index for index, entry in enumerate(derivatives) if entry is None}
        return tf.stack([_zero_if_none(entry) for entry in derivatives])


def _penalty_within(model: ZfitPDF) -> tf.Tensor:
    """Return the summed penalties of our totals within a caller's sum, product or other wrapper."""
    total = real(0.0)
    for pdf in curves_in(model):
        penalty = pdf._penalty(pdf._curve())
        if penalty is not None:
            total += penalty
    return total
