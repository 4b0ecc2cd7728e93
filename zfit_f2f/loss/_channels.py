"""The channels of a loss as `fit` would read them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import zfit

from .._data.containers import Bins, Columns
from .._data.exclusion import Stretches
from .._data.forms import Data
from .._data.histogram_checks import stated_variances
from .._data.reading import read_array, read_bins, read_columns
from .._math.window import Window
from ._graph import curves_in
from ._samples import ExactSample, Weighing, events_outside, is_binned, ranges_in, require_same_cuts


class AxisData(NamedTuple):
    """A channel's data in one range of the observable with the index `axis`."""

    axis: int
    data: Data


def spectra_in(
    data: Any, model: Any, name: str, excluded: Stretches = (), obs: str | None = None
) -> list[AxisData]:
    """Check a channel, and return its data in `obs`, or else in each observable that may hold a resonance."""
    require_same_cuts(data, model, name)
    if (sentence := events_outside(data, model, name)) is not None:
        raise ValueError(sentence)
    ours = {part.obs[0] for part in curves_in(model)}
    wanted = {obs} if obs is not None else ours if model.n_obs > 1 else set(model.obs)
    axes = [axis for axis, observable in enumerate(model.obs) if observable in wanted]
    if is_binned(model):
        _require_same_bins(data, model, name)
        counts, given = np.asarray(data.values()), data.variances()
        if not read_array(counts.ravel(), f"the counts of {name}").any():
            return []
        variances = stated_variances(counts, None if given is None else np.asarray(given))
        return [
            AxisData(axis, _projection(counts, variances, data.space, axis, name, excluded)) for axis in axes
        ]
    spectra = []
    weights = None if data.weights is None else np.ravel(data.weights)
    for axis in axes:
        x = np.ravel(data.value(model.obs[axis]))
        for window in ranges_in(model, model.obs[axis]):
            if window.length < np.inf and ((x >= window.low) & (x <= window.high)).any():
                spectra.append(AxisData(axis, read_columns(Columns(x, weights), window, name, excluded)))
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


def _projection(
    counts: np.ndarray, variances: Any, space: zfit.Space, axis: int, name: str, excluded: Stretches
) -> Data:
    others = tuple(set(range(counts.ndim)) - {axis})
    edges = np.ravel(space.binning.edges[axis])
    bins = Bins(counts.sum(axis=others), None if variances is None else variances.sum(axis=others), edges)
    return read_bins(bins, Window(float(edges[0]), float(edges[-1])), name, excluded)
