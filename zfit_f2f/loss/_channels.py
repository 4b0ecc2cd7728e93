"""The data of a zfit loss as spectra in one observable, read and checked as `fit` reads its own data.

A channel of a loss, which is one model with its data set, may have several observables, and several ranges
of each. Our checks of data, our figures and our handling of weights that cancel all work on a *spectrum*:
the events or the histogram in one range of one observable, which is the `Data` of `_data/forms.py`. So
`spectra_in` projects a channel onto its observables, and passes each projection through the readers of
`_data/reading.py`, which refuse bad input and attach warnings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import zfit
from zfit.interface import ZfitBinnedData, ZfitBinnedPDF, ZfitPDF

from .._data.arrays import read_array
from .._data.containers import Bins, Columns
from .._data.exclusion import Stretches
from .._data.forms import Data
from .._data.histogram_checks import stated_variances
from .._data.reading import read_bins, read_columns
from .._math.digits import format_apart
from .._math.window import Window
from ._graph import curves_in
from ._samples import DataSet, ExactSample, Weighing, events_outside, is_binned, ranges_in, require_same_cuts

_EDGE_TOLERANCE = 0.01  # of the narrowest bin; the edges of data and model may differ by this much


class AxisData(NamedTuple):
    """One spectrum of a channel: its data in one range of the observable ``model.obs[axis]``."""

    axis: int
    data: Data


def spectra_in(
    data: DataSet, model: ZfitPDF, name: str, excluded: Stretches = (), obs: str | None = None
) -> list[AxisData]:
    """Check a channel, and return its data in `obs`, or else in each observable that may hold a resonance.

    Messages call the data `name`. Data in the `excluded` stretches are left out. An empty histogram gives no
    spectrum, and neither does a range that is infinite or holds no events.
    """
    require_same_cuts(data, model, name)
    complaint = events_outside(data, model, name)
    if complaint is not None:
        raise ValueError(complaint)
    axes = _axes_to_project_on(model, obs)
    if is_binned(model):
        _require_same_bins(data, model, name)
        return _spectra_of_bins(data, axes, name, excluded)
    return _spectra_of_events(data, model, axes, name, excluded)


def on_pedestal(spectrum: Data) -> tuple[ExactSample, Weighing]:
    """Return a spectrum whose weights cancel as a sample of its finest bins, and a pedestal for each bin.

    The pedestal is the noise that the cancelling weights leave. See `Weighing`.
    """
    histogram = spectrum.histogram
    sample = ExactSample.by_index(histogram.counts, histogram.variances)
    pedestal = histogram.noise_between(histogram.edges)
    return sample, Weighing(histogram.event_weight, pedestal)


def _axes_to_project_on(model: ZfitPDF, obs: str | None) -> list[int]:
    """Return the index of `obs`, or of a model's only observable, or of those that our own PDFs describe."""
    if obs is not None:
        observables = {obs}
    elif model.n_obs > 1:
        observables = {pdf.obs[0] for pdf in curves_in(model)}
    else:
        observables = set(model.obs)
    return [axis for axis, observable in enumerate(model.obs) if observable in observables]


def _require_same_bins(data: ZfitBinnedData, model: ZfitBinnedPDF, name: str) -> None:
    """Refuse a histogram whose edges are not those of its model, along any observable."""
    for data_axis, model_axis in zip(data.space.binning.edges, model.space.binning.edges, strict=True):
        edges = np.ravel(data_axis)
        model_edges = np.ravel(model_axis)
        tolerance = _EDGE_TOLERANCE * np.diff(edges).min()
        if edges.size != model_edges.size or np.abs(edges - model_edges).max() > tolerance:
            low, high, model_low, model_high = format_apart(*edges[[0, -1]], *model_edges[[0, -1]])
            raise ValueError(
                f"{name} has {edges.size - 1} bins from {low} to {high}, but its model has other edges: "
                f"{model_edges.size - 1} bins from {model_low} to {model_high}. "
                "Use to_binned(data.space)."
            )


def _spectra_of_bins(data: ZfitBinnedData, axes: list[int], name: str, excluded: Stretches) -> list[AxisData]:
    """Return a histogram's projection onto each of some axes, which is its sum over all other axes."""
    counts = np.asarray(data.values())  # with one axis for each observable
    stored_variances = data.variances()
    if not read_array(counts.ravel(), f"the counts of {name}").any():
        return []
    if stored_variances is not None:
        stored_variances = np.asarray(stored_variances)
    variances = stated_variances(counts, stored_variances)  # None for Poisson counts

    spectra = []
    for axis in axes:
        summed_axes = tuple(set(range(counts.ndim)) - {axis})
        projected_variances = None if variances is None else variances.sum(axis=summed_axes)
        edges = np.ravel(data.space.binning.edges[axis])
        bins = Bins(counts.sum(axis=summed_axes), projected_variances, edges)
        window = Window(float(edges[0]), float(edges[-1]))
        spectra.append(AxisData(axis, read_bins(bins, window, name, excluded)))
    return spectra


def _spectra_of_events(
    data: zfit.Data, model: ZfitPDF, axes: list[int], name: str, excluded: Stretches
) -> list[AxisData]:
    """Return the events along each of some axes, with one spectrum for each range of the model's norm."""
    weights = None if data.weights is None else np.ravel(data.weights)
    spectra = []
    for axis in axes:
        observable = model.obs[axis]
        x = np.ravel(data.value(observable))
        for window in ranges_in(model, observable):
            if window.length < np.inf and ((x >= window.low) & (x <= window.high)).any():
                spectrum = read_columns(Columns(x, weights), window, name, excluded)
                spectra.append(AxisData(axis, spectrum))
    return spectra
