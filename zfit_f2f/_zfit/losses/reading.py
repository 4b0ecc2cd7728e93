"""Reading a caller's zfit loss: what it computes, and what is wrong with its data.

`fit_loss`, `discovery` and `width_limit` all begin with `read_loss`. For each *channel* of the loss, which is
one model with its data set, it makes:

* *spectra*, the data projected onto single observables. They pass through the same checks as data of `fit`.
* a `Sample`, the weighted points that the likelihood sums over, and its `Weighing`, which holds the weight of
  one effective event.

The models, parameters and constraints go into a `ParsedLoss`, whose graph computes the standard likelihood or
chi-square for any samples. Two kinds of loss need more:

* A *custom* loss, such as a subclass, may compute something else. It is called as it is, through
  `CustomLoss`. If it also proves to vary as our graph does, it counts as *rebuilt*: the graph may then stand
  in for it on Asimov data, toys and weighted data.
* Where a channel's weights cancel, as sWeights do, the likelihood has no sound minimum. That channel is
  fitted in bins, with a pedestal added to the data and the model ("Weights that cancel" in docs/method.md).

Some checks need fitted values. They are methods of the result, a `ReadLoss`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import zfit
from zfit.interface import ZfitBinnedData, ZfitBinnedPDF, ZfitLoss, ZfitPDF

from ..._data.histogram_checks import are_errors
from ..._fit.checks.common import check_exclusion, check_gaps, check_repeats, check_sign
from ..._model.parameters import among, borrowed
from ..._pdf_parts.arguments import present_value
from ..._pdf_parts.private_names import loss_option
from ...loss._channels import AxisData, on_pedestal, spectra_in
from ...loss._compressed import CompressedNLL
from ...loss._effective import EffectiveNLL, selections_in
from ...loss._graph import curves_in, resonances_in
from ...loss._samples import ExactSample, Sample, Selection, Weighing, is_binned, sample_of
from ...pdf import F2FTotalPDF
from ...pdf._binned import BinnedCurvePDF
from ...pdf._signal import DetectedSignal
from ...pdf._template import templates_in
from .custom import CustomLoss
from .objective import LossData, LossObjective
from .parsed import ParsedLoss, PedestalEdges

# The classes whose formulas our graph reproduces.
_LIKELIHOODS = (
    zfit.loss.UnbinnedNLL,
    zfit.loss.ExtendedUnbinnedNLL,
    zfit.loss.BinnedNLL,
    zfit.loss.ExtendedBinnedNLL,
    CompressedNLL,
    EffectiveNLL,
)
_CHI_SQUARES = (zfit.loss.BinnedChi2, zfit.loss.ExtendedBinnedChi2)

# Data may be rounded in steps of this fraction of the narrowest peak's scale. Finer rounding would spoil only
# a goodness of fit, which a hypothesis test does not have.
_HARMLESS_STEP = 0.25
# A floor for a curvature with a unit diagonal. It keeps trial points near, where the likelihood is flat.
_SMALLEST_EIGENVALUE = 1e-2


class ReadLoss(NamedTuple):
    """A loss that has been checked and taken apart."""

    parsed: ParsedLoss
    data: LossData  # a sample for each channel, or the custom loss, which holds its own data
    spectra: list[list[AxisData]]  # for each channel; none for measured points
    warnings: list[str]  # those that came up in reading

    def check_blinding(self) -> list[str]:
        """Return those warnings of `check_data` that need no fit: of empty stretches between full ones."""
        histograms = [data.histogram for spectra in self.spectra for _, data in spectra]
        # With nothing expected and any rounding harmless, only those stretches are left.
        warnings = (check_gaps(histogram, lambda *_: 0.0, harmless_step=np.inf) for histogram in histograms)
        return list(dict.fromkeys(itertools.chain.from_iterable(warnings)))

    def check_data(self, values: np.ndarray) -> list[str]:
        """Return all warnings about the data, each once, given a fit's values.

        The fitted model tells whether an empty stretch should have held events. The loss's variables must be
        borrowed, since they are set to `values`.
        """
        parsed = self.parsed

        @cache  # most data have no empty stretch, and never need this
        def expectation() -> list[tuple[np.ndarray, np.ndarray]]:
            return parsed.expected_in_space(values)

        def expected_between(channel: int, axis: int, low: float, high: float) -> float:
            places, counts = expectation()[channel]
            is_between = (places[:, axis] > low) & (places[:, axis] < high)
            return float(counts[is_between].sum())

        warnings = list(self.warnings)
        parsed.assign(values)
        for channel, spectra in enumerate(self.spectra):
            harmless_step = _HARMLESS_STEP * _narrowest_scale(parsed.graph.models[channel])
            for axis, data in spectra:
                warnings += data.warnings
                warnings += check_gaps(
                    data.histogram, partial(expected_between, channel, axis), harmless_step
                )
        for channel_warnings in parsed.mesh_warnings.values():
            warnings += channel_warnings
        return list(dict.fromkeys(warnings))

    def check_places(self, signals: Sequence[ZfitPDF], values: np.ndarray) -> list[str]:
        """Return warnings about signals that lie where no data are used, or where no mass can be."""
        self.parsed.assign(values)
        graph = self.parsed.graph
        warnings: list[str] = []
        exclusion_warnings = []  # a list for each signal of each channel
        for model, spectra, selection in zip(graph.models, self.spectra, graph.selections, strict=True):
            for resonance in resonances_in(model):
                if not among(resonance, signals):
                    continue
                is_detected = isinstance(resonance, DetectedSignal)
                mass = resonance._position()[0] if is_detected else present_value(resonance.params["m"])
                exclusion_warnings.append(list(check_exclusion(mass, selection.excluded)))
                for _, data in spectra:
                    warnings += check_sign(data.window, np.array([mass]))
        # It is enough that one signal is in view in one channel.
        if exclusion_warnings and all(exclusion_warnings):
            warnings += exclusion_warnings[0]
        return list(dict.fromkeys(warnings))


def _narrowest_scale(model: ZfitPDF) -> float:
    """Return the scale of the narrowest peak of our own PDFs within a model, or 0 if they have none."""
    scales = [float(scale) for pdf in curves_in(model) for _, scale in pdf._curve().features]
    return min(scales, default=0.0)


def read_loss(loss: Any, selections: Sequence[Selection] = ()) -> ReadLoss:
    """Check a loss as `fit` checks its data, and take it apart.

    `selections` tell what each channel excludes, or that its data are measured points. By default they are
    the loss's own, and zfit's losses exclude nothing.
    """
    _require_supported(loss)
    is_chi_square = isinstance(loss, _CHI_SQUARES)
    n_channels = len(loss.data)
    names = ["data"] if n_channels == 1 else [f"data[{channel}]" for channel in range(n_channels)]
    selections = selections or selections_in(loss)

    spectra = [
        [] if selection.points else spectra_in(data, model, name, selection.excluded)
        for data, model, name, selection in zip(loss.data, loss.model, names, selections, strict=True)
    ]
    warnings = list(_check_templates(loss))
    warnings += check_repeats([[data for _, data in channel_spectra] for channel_spectra in spectra], names)

    read_sample = _chi_square_sample if is_chi_square else sample_of
    samples: list[Sample] = []
    weighings = []
    for data, model, selection in zip(loss.data, loss.model, selections, strict=True):
        sample = read_sample(data, model, selection)
        samples.append(sample)
        weighings.append(Weighing() if selection.points else Weighing.of(sample))
    parsed = ParsedLoss(loss, samples, weighings, selections, chi_square=is_chi_square)
    if is_chi_square:
        warnings += _check_chi_square(loss, names)

    if not _is_standard(loss):
        custom = CustomLoss(loss, parsed, samples)
        parsed.is_reproduced_by_graph = n_channels > 0 and _varies_like_our_graph(custom, parsed)
        if is_chi_square or not _is_weighted(parsed):
            return ReadLoss(parsed, custom, spectra, warnings)
        # Only our graph can count weighted data in effective events.
        if not parsed.is_reproduced_by_graph:
            raise ValueError(
                f"loss is a {type(loss).__name__} that computes a value of its own from weighted data, so "
                "the result cannot be corrected for the weights. Use one of zfit's losses, with what yours "
                "adds as a zfit.constraint.SimpleConstraint."
            )

    read = ReadLoss(parsed, samples, spectra, warnings)
    if is_chi_square:  # it divides by the true variances, so weights that cancel do no harm
        return read
    return _with_pedestals(read, loss, samples, selections, names)


def _with_pedestals(
    read: ReadLoss, loss: ZfitLoss, samples: list[Sample], selections: Sequence[Selection], names: list[str]
) -> ReadLoss:
    """Bin each channel whose weights cancel, on a pedestal, or warn if its model forbids that."""
    parsed = read.parsed
    samples = list(samples)
    weighings = list(parsed.weighings)
    warnings = list(read.warnings)
    bins: list[PedestalEdges] = [None] * len(samples)
    for channel, (model, spectra) in enumerate(zip(loss.model, read.spectra, strict=True)):
        if all(data.pedestal is None for _, data in spectra):
            continue
        if parsed.graph.extended and _can_go_negative(model):
            spectrum = spectra[0].data  # such a model has one range of one observable
            samples[channel], weighings[channel] = on_pedestal(spectrum)
            bins[channel] = tuple(spectrum.histogram.edges)
        else:
            warnings.append(
                f"The weights of {names[channel]} cancel in part of the window, where the likelihood has "
                "no sound minimum. Use an F2FTotalPDF in an extended loss, or a chi-square."
            )
    if any(bins):
        parsed = ParsedLoss(loss, samples, weighings, selections, bins=bins)
    return ReadLoss(parsed, samples, read.spectra, warnings)


def _require_supported(loss: Any) -> None:
    """Refuse anything but a zfit loss with no `fit_range`."""
    if not isinstance(loss, ZfitLoss):
        raise TypeError(f"loss must be a zfit loss, not {type(loss).__name__}. That of a fit is result.loss.")
    if any(limits is not None for limits in loss.fit_range):
        raise ValueError(
            "loss has a fit_range, which is not supported. Give the model and the data that range."
        )


def _is_standard(loss: ZfitLoss) -> bool:
    """Tell whether our graph is known to compute the same as a loss. A subclass may compute anything."""
    if type(loss) in _CHI_SQUARES:
        return loss_option(loss, "errors") == "data" and loss_option(loss, "empty") == "ignore"
    return type(loss) in _LIKELIHOODS


def _is_weighted(parsed: ParsedLoss) -> bool:
    """Tell whether any events have a weight other than 1."""
    return parsed.has_unequal_weights or any(abs(weight - 1) > 1e-6 for weight in parsed.event_weights)


def _can_go_negative(model: ZfitPDF) -> bool:
    """Tell whether we can let a model go negative, as a fit on a pedestal needs.

    That holds for an `F2FTotalPDF`, binned or not, with its own yield and normalised on its whole window.
    The graph can switch off the guard that keeps such a model positive.
    """
    if not is_binned(model):
        return type(model) is F2FTotalPDF and model._is_window(model.norm)
    return isinstance(model, BinnedCurvePDF) and model._is_plain() and type(model._unbinned) is F2FTotalPDF


def _chi_square_sample(data: ZfitBinnedData, model: ZfitBinnedPDF, selection: Selection) -> ExactSample:
    """Return bins with the variances that zfit's chi-square divides by, even if those look wrong."""
    if data.variances() is None:
        raise ValueError("loss is a chi-square, but its data have no variances.")
    mask = selection.bin_mask(model)
    counts = mask * np.ravel(data.values())
    variances = mask * np.ravel(data.variances())
    return ExactSample.by_index(counts, variances)


def _check_templates(loss: ZfitLoss) -> Iterator[str]:
    """Yield the warnings of the loss's templates, and one for each variation that is constrained twice."""
    templates = templates_in(*loss.model)
    for template in templates:
        yield from template._warnings
    # A shift is the nuisance parameter of one variation of the shape. Several templates may share it.
    shifts = {id(shift): shift for template in templates for shift in template._shifts}
    for shift in shifts.values():
        n_constraints = sum(among(shift, constraint.params.values()) for constraint in loss.constraints)
        if n_constraints > 1:
            yield (
                f"The variation {shift.name!r} is in several constraints, which makes its error too small. "
                "Templates that share it need one together: first.float_shape(second)."
            )


def _check_chi_square(loss: ZfitLoss, names: list[str]) -> Iterator[str]:
    """Yield warnings about the two ways in which zfit's chi-square divides by errors and not by variances."""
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


def _varies_like_our_graph(custom: CustomLoss, parsed: ParsedLoss) -> bool:
    """Tell whether a custom loss equals the standard one but for a constant, at some trial points."""
    if not parsed.parameters.floating.any():
        return True
    samples = custom.samples
    unit_weighings = [Weighing()] * len(samples)  # zfit takes the weights as they are
    custom_values = []
    standard_values = []
    with borrowed(parsed.variables):
        for values in _trial_points(parsed, samples):
            custom_values.append(custom(values)[0])
            standard_values.append(parsed.graph(values, samples, unit_weighings)[0])
    custom_rises = np.array(custom_values) - custom_values[0]
    standard_rises = np.array(standard_values) - standard_values[0]
    return bool(np.allclose(custom_rises, standard_rises, rtol=1e-3, atol=2e-3))


def _trial_points(parsed: ParsedLoss, samples: Sequence[Sample]) -> np.ndarray:
    """Return the start values, and a point one error away from them along each axis of the curvature.

    The result is (1 + floating parameters, parameters), and lies within the parameters' limits.
    """
    parameters = parsed.parameters
    free = parameters.floating
    metric = LossObjective(parsed, samples).metric(parameters.start, free)
    scales = metric.scales[free]
    scaled_curvature = metric.curvature[np.ix_(free, free)] * np.outer(scales, scales)
    eigenvalues, eigenvectors = np.linalg.eigh(scaled_curvature)
    scaled_steps = eigenvectors / np.sqrt(np.maximum(eigenvalues, _SMALLEST_EIGENVALUE))  # as columns
    points = np.tile(parameters.start, (1 + free.sum(), 1))
    points[1:, free] += scaled_steps.T * scales
    return parameters.clip(points)
