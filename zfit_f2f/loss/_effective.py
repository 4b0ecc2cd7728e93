"""The zfit loss that weighs and selects its channels as `fit` does.

A fit hands its likelihood to the caller as ``result.loss``. That is one of zfit's own losses where one will
do, and otherwise an `EffectiveNLL`. Its value is the sum of the constraints and of one term for each
*channel*, which is one model with its data. For events or bins with weights n_i, that term is

    (nu - sum_i n_i ln nu_i) / w,    w = sum(weight^2) / sum(weight),

where the model expects nu_i at point i, and nu in all. Dividing by w makes the channel count with its
effective number of events, whatever the scale of its weights. Measured points with errors add half their
chi-square. `channel_term`, in `_graph.py`, computes each term, and also treats weights that cancel.

Each channel has a `Selection`, which holds its excluded stretches or its measured points, and a `Weighing`,
which holds w and any pedestal. Most of this module carries those two along when zfit or hepstats makes a new
loss from an old one, by adding losses or by putting in toys or Asimov data.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf
import zfit
from hepstats.hypotests.calculators import AsymptoticCalculator
from scipy import interpolate
from zfit.interface import ZfitBinnedData, ZfitLoss, ZfitPDF

from .._data.histogram_checks import stated_variances
from .._data.sorted_points import SortedPoints
from .._pdf_parts.curves.curve import real
from .._pdf_parts.private_names import HookedLoss
from ._channels import on_pedestal, spectra_in
from ._graph import channel_term, constraints_value
from ._samples import DataSet, Selection, Weighing, is_binned, sample_of

Entry = TypeVar("Entry")

_SAME_CONSTRAINTS = object()  # a default, where None would mean no constraints
_NARROWEST_BIN = 1e-7  # of the window; a point with no width is averaged over this


class _Channel(NamedTuple):
    """A channel for a new loss. With no `weighing`, that loss finds one from the data."""

    model: ZfitPDF
    data: DataSet
    weighing: Weighing | None


class EffectiveNLL(HookedLoss):
    """The extended likelihood of events, histograms and points together, each in its effective events.

    zfit's own losses cannot mix these kinds of data, and know no excluded stretches. In them, the scale of a
    channel's weights also sets how much it counts against the other channels and the constraints.

    Measured points are a ``zfit.Data`` of their places, with their values as its weights. `selections` and
    `weighings` have an entry for each channel. A weighing that is missing or None is found from the data.
    """

    is_extended = True
    errordef = 0.5
    is_weighted = False  # so that zfit does not correct for the weights again

    def __init__(
        self,
        model: ZfitPDF | Sequence[ZfitPDF],
        data: DataSet | Sequence[DataSet],
        constraints: Any = None,
        options: Mapping[str, object] | None = None,
        *,
        selections: Sequence[Selection] = (),
        weighings: Sequence[Weighing | None] = (),
    ) -> None:
        super().__init__(model=model, data=data, constraints=constraints, options=options)
        self.selections = list(selections) or [Selection()] * len(self.data)
        channels = zip(self.data, self.model, self.selections, strict=True)
        self.weighings = [
            _weighing_of(*channel) if weighing is None else weighing
            for channel, weighing in itertools.zip_longest(channels, weighings)
        ]

    def create_new(
        self,
        model: ZfitPDF | Sequence[ZfitPDF] | None = None,
        data: DataSet | Sequence[DataSet] | None = None,
        fit_range: Any = None,
        constraints: Any = _SAME_CONSTRAINTS,
        options: Mapping[str, object] | None = None,
    ) -> EffectiveNLL:
        """Return the same loss with another `model`, `data`, `constraints` or `options`.

        Each channel keeps its excluded stretches. Expected counts also keep the weight of its events.
        """
        if any(limits is not None for limits in tf.nest.flatten(fit_range)):
            raise ValueError("fit_range is not supported. Give the model and the data the range to fit.")
        if constraints is _SAME_CONSTRAINTS:
            constraints = list(self.constraints)
        models = _as_list(model, default=self.model)
        data_sets = _as_list(data, default=self.data)

        if not len(models) == len(data_sets) == len(self.data):
            # Nothing tells which of the new channels is which of the old ones.
            if any(selection.excluded or selection.points for selection in self.selections):
                raise ValueError(
                    f"The loss has {len(self.data)} channels, with excluded stretches or points, so model "
                    "and data need as many entries. To join losses, add them."
                )
            return EffectiveNLL(models, data_sets, constraints, options)

        channels = [self._new_channel(index, models[index], data_sets[index]) for index in range(len(models))]
        return EffectiveNLL(
            [channel.model for channel in channels],
            [channel.data for channel in channels],
            constraints,
            options,
            selections=self.selections,
            weighings=[channel.weighing for channel in channels],
        )

    def __add__(self, other: ZfitLoss) -> EffectiveNLL:
        if not isinstance(other, EffectiveNLL | zfit.loss.ExtendedUnbinnedNLL | zfit.loss.ExtendedBinnedNLL):
            raise TypeError(
                f"Only an extended likelihood can be added to this loss, not {type(other).__name__}."
            )
        return EffectiveNLL(
            [*self.model, *other.model],
            [*self.data, *other.data],
            [*self.constraints, *other.constraints],
            selections=[*self.selections, *selections_in(other)],
            weighings=[*self.weighings, *getattr(other, "weighings", ())],
        )

    def __radd__(self, other: ZfitLoss) -> EffectiveNLL:
        if not isinstance(other, zfit.loss.ExtendedUnbinnedNLL):
            return NotImplemented
        return EffectiveNLL(other.model, other.data, other.constraints) + self

    def _new_channel(self, index: int, model: ZfitPDF, data: DataSet) -> _Channel:
        """Adapt a model and data that are to replace the channel with this index."""
        points = self.selections[index].points
        if data is self.data[index]:
            return _Channel(model, data, self.weighings[index])
        if isinstance(data, ZfitBinnedData):
            return self._new_channel_from_histogram(index, model, data)
        if points is not None and (data.weights is None or data.num_entries != points.x.size):
            raise ValueError(
                "New points must be a zfit.Data of the same places, with their values as weights."
            )
        return _Channel(model, data, None)

    def _new_channel_from_histogram(self, index: int, model: ZfitPDF, data: ZfitBinnedData) -> _Channel:
        """Adapt a histogram, which is the form of hepstats' Asimov data for every kind of channel."""
        selection = self.selections[index]
        weighing = self.weighings[index]
        counts = np.ravel(data.values())
        if selection.points is not None:
            edges = np.ravel(data.space.binning.edges[0])
            means = _means_at(selection.points, counts, edges)
            return _Channel(model, self.data[index].with_weights(means), weighing)

        if not is_binned(model):
            model = model.to_binned(data.space)
        variances = None if data.variances() is None else np.ravel(data.variances())
        if stated_variances(counts, variances) is not None or np.array_equal(counts, np.rint(counts)):
            return _Channel(model, data, None)  # observed data or a toy, which tell their own weights

        # Fractional counts with no variances of their own are a model's expectation. They cover the excluded
        # stretches too, and know nothing of the weight of the channel's events.
        counts = counts * selection.shares(model)
        asimov = zfit.data.BinnedData.from_tensor(
            data.space, counts, variances=weighing.event_weight * counts
        )
        return _Channel(model, asimov, weighing)

    def _without_offset(self) -> tf.Tensor:
        """Return the negative log-likelihood. `HookedLoss` adds the constant that zfit may ask for."""
        value = constraints_value(self.constraints)
        channels = zip(self.model, self.data, self.weighings, self.selections, strict=True)
        for model, data, weighing, selection in channels:
            x, weights = _as_tensors(data, model, selection)
            event_weight = weighing.event_weight
            pedestal = real(weighing.pedestal / event_weight) if weighing.pedestal.size else None
            counts = weights / event_weight
            term, _ = channel_term(model, x, counts, real(event_weight), selection, pedestal=pedestal)
            value += term
        return value


# hepstats then leaves the loss as it is, and takes Asimov data from each model's `to_binneddata`.
AsymptoticCalculator.UNBINNED_TO_BINNED_LOSS[HookedLoss] = EffectiveNLL


def selections_in(loss: ZfitLoss) -> list[Selection]:
    """Return what each channel of any loss measures. In zfit's own losses, that is the whole model."""
    if isinstance(loss, EffectiveNLL):
        return loss.selections
    return [Selection()] * len(loss.data)


def _as_list(argument: Any, default: Sequence[Entry]) -> list[Entry]:
    """Return a caller's argument that is one entry, several entries or None as a list."""
    if argument is None:
        return list(default)
    if isinstance(argument, list | tuple):
        return list(argument)
    return [argument]


def _as_tensors(data: DataSet, model: ZfitPDF, selection: Selection) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the places or indices of a channel's data, and their weights, which are zero where excluded.

    Unlike `sample_of` it stays in TensorFlow, so that a traced loss follows a sampler's changing data.
    """
    if selection.points is not None:
        return tf.range(selection.points.x.size), data.weights
    if is_binned(model):
        counts = tf.reshape(real(data.values()), [-1])
        if selection.excluded:
            counts *= np.ceil(selection.shares(model))  # a bin that is excluded in part keeps its content
        return tf.range(tf.size(counts)), counts
    x = tf.reshape(data.value(model.obs), [-1])
    weights = tf.ones(data.num_entries, tf.float64) if data.weights is None else data.weights
    for low, high in selection.excluded:
        weights = tf.where((x >= low) & (x <= high), real(0.0), weights)
    return x, weights


def _means_at(points: SortedPoints, counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return a histogram's mean density over the bin of each point, from a spline of its cumulative sum."""
    cumulative = interpolate.CubicSpline(edges, np.append(0, np.cumsum(counts)))
    half_widths = np.maximum(points.widths, _NARROWEST_BIN * points.window.length) / 2
    contents = cumulative(points.x + half_widths) - cumulative(points.x - half_widths)
    return contents / (2 * half_widths)


def _weighing_of(data: DataSet, model: ZfitPDF, selection: Selection) -> Weighing:
    """Return the weight of a channel's effective event, with a pedestal for a histogram that needs one."""
    if selection.points is not None:
        return Weighing()
    if is_binned(model) and model.n_obs == 1:
        for _, spectrum in spectra_in(data, model, "data"):
            if spectrum.pedestal is not None:
                _, weighing = on_pedestal(spectrum)
                return weighing
    return Weighing.of(sample_of(data, model, selection))
