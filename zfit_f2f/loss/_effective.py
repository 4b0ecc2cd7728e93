"""The loss that weighs its channels as `fit` does."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from .._data.exclusion import Stretches, kept_shares
from .._zfit.curves.curve import real
from .._zfit.private_names import HookedLoss
from ._channels import on_pedestal, spectra_in
from ._graph import channel_term
from ._samples import Weighing, is_binned, sample_of


class EffectiveNLL(HookedLoss):
    """The extended likelihood of events and histograms together, each channel in its effective events.

    zfit's own losses cannot mix the two, and let a channel's weights set its say against all else.
    """

    is_extended, errordef = True, 0.5
    is_weighted = False  # so that zfit does not correct for the weights again

    def __init__(self, model: Any, data: Any, constraints: Any = None, options: Any = None) -> None:
        super().__init__(model=model, data=data, constraints=constraints, options=options)
        self._weighings = list(map(_weighing_of, self.data, self.model))
        self._excluded: list[Stretches] = [()] * len(self.data)

    def create_new(self, **changes: Any) -> EffectiveNLL:
        """Return the same loss with another `model`, `data` or `constraints`."""
        own = {"model": self.model, "data": self.data, "constraints": list(self.constraints)}
        return EffectiveNLL(**{**own, **changes})

    def _without_offset(self) -> tf.Tensor:
        value = sum((tf.reshape(each.value(), []) for each in self.constraints), real(0.0))
        channels = zip(self.model, self.data, self._weighings, self._excluded, strict=True)
        for model, data, (weight, pedestal), excluded in channels:
            shares = None
            if is_binned(model):
                if excluded:
                    edges = np.ravel(model.space.binning.edges[0])
                    shares = real(kept_shares(edges[:-1], edges[1:], excluded))
                weights = tf.reshape(real(data.values()), [-1])
                x = tf.range(tf.size(weights))
            else:
                x = tf.reshape(data.value(model.obs), [-1])
                weights = tf.ones(data.num_entries, tf.float64) if data.weights is None else data.weights
                for each in excluded:
                    value -= model.ext_integrate(tuple(each))[0] / real(weight)
            noise = real(pedestal / weight) if pedestal.size else None
            value += channel_term(model, x, weights / weight, real(weight), pedestal=noise, shares=shares)[0]
        return value


class ExcludingNLL(EffectiveNLL):
    """The same, where each channel expects nothing in some stretches. Its data hold nothing there."""

    def __init__(
        self, model: Any, data: Any, constraints: Any = None, options: Any = None, *, excluded: Any
    ) -> None:
        super().__init__(model, data, constraints, options)
        self._excluded = list(excluded)

    def create_new(self, **changes: Any) -> ExcludingNLL:
        """Return the same loss with other `constraints`, or with other models on the same windows."""
        if "data" in changes:
            raise ValueError("A loss with excluded stretches keeps its data. Fit the new data with exclude.")
        own = {"model": self.model, "data": self.data, "constraints": list(self.constraints)}
        return ExcludingNLL(**{**own, **changes}, excluded=self._excluded)


def excluded_in(loss: Any) -> list[Stretches]:
    """Return the stretches that a loss leaves out of each channel."""
    return loss._excluded if isinstance(loss, EffectiveNLL) else [()] * len(loss.data)


def _weighing_of(data: Any, model: Any) -> Weighing:
    if is_binned(model) and model.n_obs == 1:
        for spectrum in spectra_in(data, model, "data"):
            if spectrum.data.pedestal is not None:
                return on_pedestal(spectrum.data)[1]
    return Weighing.of(sample_of(data, model))
