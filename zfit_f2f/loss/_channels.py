"""The channels of a loss as `fit` would read them, and the loss that weighs them as `fit` does."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import zfit

from .._input.data.containers import Bins, Columns
from .._input.data.forms import Data
from .._input.data.reading import read_array, read_bins, read_columns
from .._input.data.variances import stated_variances
from .._input.exclusion import Stretches, kept_shares
from .._private_names import HookedLoss
from .._series.curve import Window, real
from ._graph import channel_term, curves_in
from ._samples import (
    ExactSample,
    Weighing,
    events_outside,
    is_binned,
    ranges_in,
    require_same_cuts,
    sample_of,
)


class Spectrum(NamedTuple):
    """A channel's data in one range of the observable with the index `axis`."""

    axis: int
    data: Data


def spectra_in(data: Any, model: Any, name: str, excluded: Stretches = ()) -> list[Spectrum]:
    """Check a channel, and return its data in each observable that may hold a resonance."""
    require_same_cuts(data, model, name)
    if (sentence := events_outside(data, model, name)) is not None:
        raise ValueError(sentence)
    ours = {part.obs[0] for part in curves_in(model)}
    axes = [axis for axis, observable in enumerate(model.obs) if observable in ours or model.n_obs == 1]
    if is_binned(model):
        _require_same_bins(data, model, name)
        counts, given = np.asarray(data.values()), data.variances()
        if not read_array(counts.ravel(), f"the counts of {name}").any():
            return []
        variances = stated_variances(counts, None if given is None else np.asarray(given))
        return [
            Spectrum(axis, replace(_projection(counts, variances, data.space, axis, name), excluded=excluded))
            for axis in axes
        ]
    spectra, weights = [], None if data.weights is None else np.ravel(data.weights)
    for axis in axes:
        x = np.ravel(data.value(model.obs[axis]))
        for window in ranges_in(model, model.obs[axis]):
            if window.length < np.inf and ((x >= window.low) & (x <= window.high)).any():
                spectra.append(Spectrum(axis, read_columns(Columns(x, weights), window, name, excluded)))
    return spectra


def on_pedestal(spectrum: Data) -> tuple[ExactSample, Weighing]:
    """Return the finest bins of data whose weights cancel, and how they are weighed."""
    bins = spectrum.histogram
    sample = ExactSample(np.arange(bins.counts.size, dtype=float), bins.counts, bins.variances)
    return sample, Weighing(bins.event_weight, bins.noise_between(bins.edges))


def _require_same_bins(data: Any, model: Any, name: str) -> None:
    for own, other in zip(data.space.binning.edges, model.space.binning.edges, strict=True):
        own, other = np.ravel(own), np.ravel(other)
        if own.size != other.size or np.abs(own - other).max() > 0.01 * np.diff(own).min():
            raise ValueError(
                f"{name} has {own.size - 1} bins from {own[0]:g} to {own[-1]:g}, but its model has other "
                f"edges: {other.size - 1} bins from {other[0]:g} to {other[-1]:g}. Use to_binned(data.space)."
            )


def _projection(counts: np.ndarray, variances: Any, space: zfit.Space, axis: int, name: str) -> Data:
    others, edges = tuple(set(range(counts.ndim)) - {axis}), np.ravel(space.binning.edges[axis])
    bins = Bins(counts.sum(axis=others), None if variances is None else variances.sum(axis=others), edges)
    return read_bins(bins, Window(float(edges[0]), float(edges[-1])), name)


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
                value -= (
                    sum(model.ext_integrate(tuple(each))[0] for each in excluded) / real(weight)
                    if excluded
                    else 0
                )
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
