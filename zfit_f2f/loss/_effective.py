"""The loss that weighs and selects its channels as `fit` does."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from hepstats.hypotests.calculators import AsymptoticCalculator
from scipy import interpolate

from .._data.histogram_checks import stated_variances
from .._data.sorted_points import SortedPoints
from .._pdf_parts.curves.curve import real
from .._pdf_parts.private_names import HookedLoss
from ._channels import on_pedestal, spectra_in
from ._graph import channel_term, constraints_value
from ._samples import Selection, Weighing, is_binned, sample_of

_OWN = object()  # None would mean no constraints


class EffectiveNLL(HookedLoss):
    """The extended likelihood of events, histograms and points together, each in its effective events.

    zfit's own losses cannot mix these, know no excluded stretches, and let a channel's weights set its say
    against all else. Points are a ``zfit.Data`` of their places, with their values as its weights.
    """

    is_extended, errordef = True, 0.5
    is_weighted = False  # so that zfit does not correct for the weights again

    def __init__(
        self,
        model: Any,
        data: Any,
        constraints: Any = None,
        options: Any = None,
        *,
        selections: Sequence[Selection] = (),
        weighings: Sequence[Weighing | None] = (),
    ) -> None:
        super().__init__(model=model, data=data, constraints=constraints, options=options)
        self.selections = list(selections) or [Selection()] * len(self.data)
        channels = zip(self.data, self.model, self.selections, strict=True)
        self.weighings = [
            given or _weighing_of(*channel) for channel, given in itertools.zip_longest(channels, weighings)
        ]

    def create_new(
        self,
        model: Any = None,
        data: Any = None,
        fit_range: Any = None,
        constraints: Any = _OWN,
        options: Any = None,
    ) -> EffectiveNLL:
        """Return the same loss with another `model`, `data`, `constraints` or `options`.

        Each channel keeps its excluded stretches. Expected counts also keep the weight of its events.
        """
        if any(each is not None for each in tf.nest.flatten(fit_range)):
            raise ValueError("fit_range is not supported. Give the model and the data the range to fit.")
        others = {
            "constraints": list(self.constraints) if constraints is _OWN else constraints,
            "options": options,
        }
        models, sets = (
            list(own) if new is None else list(new) if isinstance(new, list | tuple) else [new]
            for new, own in ((model, self.model), (data, self.data))
        )
        if len(sets) != len(self.data) or len(models) != len(sets):
            if any(map(any, self.selections)):
                raise ValueError(
                    f"The loss has {len(self.data)} channels, with excluded stretches or points, so model "
                    "and data need as many entries. To join losses, add them."
                )
            return EffectiveNLL(models, sets, **others)
        models, sets, weighings = map(
            list, zip(*map(self._renewed, itertools.count(), models, sets), strict=True)
        )
        return EffectiveNLL(models, sets, **others, selections=self.selections, weighings=weighings)

    def __add__(self, other: Any) -> EffectiveNLL:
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

    def __radd__(self, other: Any) -> EffectiveNLL:
        if not isinstance(other, zfit.loss.ExtendedUnbinnedNLL):
            return NotImplemented
        return EffectiveNLL(other.model, other.data, other.constraints) + self

    def _renewed(self, index: int, model: Any, data: Any) -> tuple[Any, Any, Weighing | None]:
        """Return a channel's model, its data and, unless the data tell it, their weighing."""
        selection, weighing = self.selections[index], self.weighings[index]
        if data is self.data[index]:
            return model, data, weighing
        if not isinstance(data, zfit.interface.ZfitBinnedData):
            if selection.points and (data.weights is None or data.num_entries != selection.points.x.size):
                raise ValueError(
                    "New points must be a zfit.Data of the same places, with their values as weights."
                )
            return model, data, None
        counts, edges = np.ravel(data.values()), np.ravel(data.space.binning.edges[0])
        if selection.points is not None:
            return model, self.data[index].with_weights(_means_at(selection.points, counts, edges)), weighing
        model = model if is_binned(model) else model.to_binned(data.space)
        variances = None if data.variances() is None else np.ravel(data.variances())
        if stated_variances(counts, variances) is not None or np.array_equal(counts, np.rint(counts)):
            return model, data, None
        counts = counts * selection.shares(model)
        expected = zfit.data.BinnedData.from_tensor(
            data.space, counts, variances=weighing.event_weight * counts
        )
        return model, expected, weighing

    def _without_offset(self) -> tf.Tensor:
        value = constraints_value(self.constraints)
        channels = zip(self.model, self.data, self.weighings, self.selections, strict=True)
        for model, data, (weight, pedestal), selection in channels:
            if selection.points is not None:
                weights, x = data.weights, tf.range(selection.points.x.size)
            elif is_binned(model):
                weights = tf.reshape(real(data.values()), [-1])
                weights *= np.ceil(selection.shares(model)) if selection.excluded else 1.0
                x = tf.range(tf.size(weights))
            else:
                x = tf.reshape(data.value(model.obs), [-1])
                weights = tf.ones(data.num_entries, tf.float64) if data.weights is None else data.weights
                for low, high in selection.excluded:
                    weights = tf.where((x >= low) & (x <= high), real(0.0), weights)
            noise = real(pedestal / weight) if pedestal.size else None
            value += channel_term(model, x, weights / weight, real(weight), selection, pedestal=noise)[0]
        return value


# hepstats then leaves the loss as it is, and takes Asimov data from each model's `to_binneddata`.
AsymptoticCalculator.UNBINNED_TO_BINNED_LOSS[HookedLoss] = EffectiveNLL


def selections_in(loss: Any) -> list[Selection]:
    """Return what each channel of any loss measures."""
    return loss.selections if isinstance(loss, EffectiveNLL) else [Selection()] * len(loss.data)


def _means_at(points: SortedPoints, counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    totals = interpolate.CubicSpline(edges, np.append(0, np.cumsum(counts)))
    half = np.maximum(points.widths, 1e-7 * points.window.length) / 2
    return (totals(points.x + half) - totals(points.x - half)) / (2 * half)


def _weighing_of(data: Any, model: Any, selection: Selection) -> Weighing:
    if selection.points is not None:
        return Weighing()
    if is_binned(model) and model.n_obs == 1:
        for spectrum in spectra_in(data, model, "data"):
            if spectrum.data.pedestal is not None:
                return on_pedestal(spectrum.data)[1]
    return Weighing.of(sample_of(data, model, selection))
