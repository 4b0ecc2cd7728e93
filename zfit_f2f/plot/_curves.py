"""A fit beside its data, as plain arrays for drawing."""

from __future__ import annotations

import math
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._api.coefficients import checked_modes, coefficients_of, counts_of, default_modes, fine_bins, waves
from .._api.measurement import Measurement
from .._data.channel_data import ChannelData
from .._data.forms import Data, Events, Histogram
from .._data.sorted_points import SortedPoints
from .._model.fitted import FittedChannel

_CURVE_CELLS = 400
_MOST_OWN_BINS = 200  # a histogram with no more is drawn in its own bins
_ONE_SIGMA_TAIL = float(stats.norm.sf(1))


class Drawn(NamedTuple):
    """Points and curves, all per unit of x. `errors` has a row for below and one for above.

    `n_bins` counts the bins or the points, with any bins that are excluded.
    """

    centres: np.ndarray
    widths: np.ndarray
    observed: np.ndarray
    errors: np.ndarray
    pulls: np.ndarray
    x: np.ndarray
    total: np.ndarray
    background: np.ndarray
    binned_background: np.ndarray
    n_bins: int


class Modes(NamedTuple):
    """The coefficients of the data less the background, and the effective signal's as a smooth curve."""

    observed: np.ndarray
    errors: np.ndarray
    pulls: np.ndarray
    k: np.ndarray
    signal: np.ndarray


@singledispatch
def drawn_of(data: ChannelData, channel: FittedChannel, values: np.ndarray, n_bins: int | None) -> Drawn:
    """Return a channel's data as they are drawn, and its model at a fit's values."""
    raise NotImplementedError(f"{type(data).__name__} cannot be drawn.")


@drawn_of.register(SortedPoints)
def _drawn_points(
    data: SortedPoints, channel: FittedChannel, values: np.ndarray, n_bins: int | None
) -> Drawn:
    cost, x = channel.cost, channel.resolving_mesh(values, _CURVE_CELLS)
    fitted, below = cost.means(channel.drawn(values, cost.edges, cost.x))
    errors = np.array([data.errors] * 2)
    pulls = (data.y - fitted) / data.errors
    total, background = channel.drawn(values, x=x)
    return Drawn(data.x, data.widths, data.y, errors, pulls, x, total, background, below, data.x.size)


@drawn_of.register(Events)
@drawn_of.register(Histogram)
def _drawn_counts(data: Data, channel: FittedChannel, values: np.ndarray, n_bins: int | None) -> Drawn:
    x = channel.resolving_mesh(values, _CURVE_CELLS)
    size = min((scale for _, scale in channel.scales(values)), default=0.0)
    histogram = _rebinned(data, n_bins or _default_bins(data, size))
    x = np.union1d(x, histogram.edges)
    if (steps := _steps_of(channel)) is not None:
        x = np.union1d(steps, steps[1:] - 1e-6 * np.diff(steps))
    expected, below = channel.drawn(values, histogram.edges)
    total, background = channel.drawn(values, x=x)
    counts, widths = histogram.counts, np.diff(histogram.edges)
    if data.is_weighted:
        spread = np.sqrt(
            np.where(histogram.variances > 0, histogram.variances, np.abs(expected) * data.event_weight)
        )
        errors = np.sqrt([histogram.variances] * 2)
        pulls = (counts - expected) / (spread + 1e-300)
    else:
        errors = poisson_errors(counts)
        pulls = np.sign(counts - expected) * np.sqrt(2 * np.abs(special.kl_div(counts, expected + 1e-300)))
    # A bin that is excluded in part shows the density in the rest of it.
    shown = histogram.shares > 0
    seen = (widths * histogram.shares)[histogram.shares > 0]
    observed, errors, below = (each[..., shown] / seen for each in (counts, errors, below))
    centres, widths, pulls = histogram.centres[shown], widths[shown], pulls[shown]
    return Drawn(centres, widths, observed, errors, pulls, x, total, background, below, counts.size)


def modes_of(measurement: Measurement, n_modes: int | None) -> Modes:
    """Return the modes 1 to N. Data and model pass through the same bins."""
    data = counts_of(measurement.channel.data)
    if n_modes is None:
        n_modes = measurement.settings.get("n_modes") or default_modes(
            measurement.channel, measurement.solved.minimum.values
        )
    n_modes = checked_modes(n_modes, data, 1, 1000)
    bins = fine_bins(data, n_modes)
    total, background = measurement.channel.drawn(measurement.solved.minimum.values, bins.edges)
    k = np.linspace(1, n_modes, _CURVE_CELLS * 2)

    def transform(counts: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return waves(modes, bins.centres, data.window) @ counts * (2 / data.window.length)

    whole = np.arange(1, n_modes + 1)
    errors = coefficients_of(bins, n_modes).errors[1:]
    pulls = transform(bins.counts - total, whole) / errors
    return Modes(
        transform(bins.counts - background, whole), errors, pulls, k, transform(total - background, k)
    )


def poisson_errors(counts: np.ndarray) -> np.ndarray:
    """Return the distances to the ends of Garwood's central 68% interval."""
    low = np.where(counts > 0, stats.gamma.ppf(_ONE_SIGMA_TAIL, np.maximum(counts, 1e-300)), 0)
    return np.array([counts - low, stats.gamma.isf(_ONE_SIGMA_TAIL, counts + 1) - counts])


def _steps_of(channel: FittedChannel) -> np.ndarray | None:
    """Return the edges of a response's bins, within each of which the model is flat."""
    response = channel.setup.resolution.response
    return None if response is None else response.edges


def _default_bins(data: Data, size: float) -> int:
    """Keep a histogram's bins, or choose a round width with enough events that shows the structure."""
    if isinstance(data, Histogram) and data.counts.size <= _MOST_OWN_BINS:
        return data.counts.size
    length, events = data.window.length, data.total / data.event_weight
    resolving = max(2 * length / max(size, length / 1000), 40)
    width = length / np.clip(min(resolving, 2 * math.sqrt(events)), 10, 120)
    candidates = 10 ** math.floor(math.log10(width)) * np.array([1, 2, 2.5, 5, 10])
    count = round(length / candidates[np.abs(np.log(candidates / width)).argmin()])
    if isinstance(data, Events):
        return count
    # Groups that leave no bin over keep even bins even.
    own = data.counts.size
    whole = [each for each in range(math.ceil(count / 1.5), 2 * count) if own % each == 0]
    return min(whole, key=lambda each: abs(math.log(each / count)), default=count)


def _rebinned(data: Events | Histogram, n_bins: int) -> Histogram:
    if isinstance(data, Events):
        return data.binned(n_bins)
    group = math.ceil(data.counts.size / n_bins)
    return data.merged(np.append(np.arange(0, data.counts.size, group), data.counts.size))
