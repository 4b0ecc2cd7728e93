"""The data that a fit expects."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from .._data.arguments import as_flag
from .._data.channel_data import ChannelData
from .._data.containers import ExpectedCounts
from .._data.forms import Events, Histogram
from .._data.points import Points
from .._data.sorted_points import SortedPoints, order_within
from .._fit.solved import Solved
from .._model.channel import ChannelFit
from .._model.costs import PointsCost
from .._model.prediction import Predictor
from .._model.resonance import AMPLITUDES, NO_POLES
from .._model.setup import Source
from .._model.sites import NOWHERE

_CELLS_AROUND_A_POLE = 256


def asimov_of(solved: Solved, resonances: bool) -> Any:
    """Return them in the form of the fit's data: one spectrum, or the caller's channels."""
    values, sources = solved.minimum.values.copy(), solved.sources
    if not as_flag(resonances, "resonances"):
        values[solved.problem.mask("amplitudes")] = 0
    found = [
        _expected_data(channel.data, channel, source, values)
        for channel, source in zip(solved.problem.channels, sources, strict=True)
    ]
    if sources[0].given is None:
        return found[0]
    return [replace(source.given, data=each, exclude=()) for source, each in zip(sources, found, strict=True)]


def _expected(channel: ChannelFit, values: np.ndarray, edges: np.ndarray, x: np.ndarray) -> np.ndarray:
    predictor = Predictor(channel.setup, channel.layout, edges, x)
    return predictor(values[None, channel.indices], AMPLITUDES if channel.places("m") else NO_POLES).rows[
        0, 0
    ]


@singledispatch
def _expected_data(
    data: ChannelData, channel: ChannelFit, source: Source, values: np.ndarray
) -> ExpectedCounts | Points:
    """Return what one channel expects, in the form that its kind of data is given in."""
    raise NotImplementedError(f"{type(data).__name__} has no expected data.")


@_expected_data.register(Events)
@_expected_data.register(Histogram)
def _counts(
    data: Events | Histogram, channel: ChannelFit, source: Source, values: np.ndarray
) -> ExpectedCounts:
    bins = data.histogram
    edges, narrowest = (
        bins.edges.copy(),
        min((scale for _, scale in channel.scales(values)), default=math.inf),
    )
    if isinstance(data, Events) and narrowest < 4 * (edges[1] - edges[0]):
        edges = channel.resolving_mesh(values, _CELLS_AROUND_A_POLE)
    counts = _expected(channel, values, edges, NOWHERE)
    counts = counts if data.may_go_negative else np.maximum(counts, 0)
    weights = np.interp(edges[:-1], bins.centres, bins.local_weights + 0 * bins.counts)
    expected = ExpectedCounts(counts, edges)
    expected.variances = weights * (np.maximum(counts, 0) + bins.noise_between(edges))
    return expected


@_expected_data.register(SortedPoints)
def _points(data: SortedPoints, channel: ChannelFit, source: Source, values: np.ndarray) -> Points:
    given = source.places
    assert given is not None
    order = order_within(given.x, None)
    cost, y = PointsCost(SortedPoints.of(given, order)), np.empty(order.size)
    y[order] = cost.means(_expected(channel, values, cost.edges, cost.x))
    error = np.sqrt(given._spread) if given._spread.ndim == 1 else given._spread
    if data.has_estimated_errors:  # expected data have no scatter, so they take the errors that were found
        first = np.flatnonzero(given.x == data.x[0])[0]
        growth = data.errors[0] / (error[first] if error.ndim == 1 else math.sqrt(error[first, first]))
        error = error * growth**error.ndim
    expected = Points(given.x, y, error, widths=given.widths)
    return expected._from_table((), given._shifts, np.zeros((0, 2)), given._axes)
