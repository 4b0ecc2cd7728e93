"""A channel of a scan as the entries of its linearised model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any, Generic, TypeVar

import numpy as np

from ..._data.channel_data import ChannelData
from ..._data.forms import Data, Events, Histogram
from ..._data.sorted_points import SortedPoints
from ..._math.significance import structure_range
from ..._model.channel import ChannelFit
from ..._model.costs import Cost, PointsCost, PoissonCost
from ..._model.prediction import Predictor
from ..._model.resolution import require_resolvable
from ..._model.resonance import NO_POLES

_FEWEST_BINS = 64
_BINS_PER_SCALE = 4
_MOST_ENTRIES = 50_000_000  # points times bins; the shapes then take 800 MB
_MAY_EMPTY = 30.0  # expected events; a fit may take a bin with fewer down to zero
_GAUSSIAN = 1e8  # events; a measured point enters as a bin that holds so many, and is as Gaussian

DataType = TypeVar("DataType", bound=ChannelData, covariant=True)


class Entries(Generic[DataType]):
    """Counts in bins that resolve every point of a `grid`, and then the parts of wide bins.

    All is in effective events. `predictor` gives what `of` turns into entries. The first `size` hold the
    data's `counts`, `variances` and `pedestal`.
    """

    count_events = True
    predictor: Predictor
    size: int
    counts: np.ndarray
    variances: np.ndarray
    pedestal: float | np.ndarray

    def __init__(
        self, data: DataType, channel: ChannelFit, null: np.ndarray, grid: np.ndarray, n_shapes: int
    ) -> None:
        self.channel, self._null, self._data = channel, null[None, channel.indices], data
        masses, which = np.unique(grid[:, 0], return_inverse=True)
        sigmas, shifts = np.transpose([channel.core(m, null)[:2] for m in masses])[:, which]
        self.centres, self.sigmas, self._grid = grid[:, 0] + shifts, sigmas, grid
        if (scales := np.hypot(sigmas, grid[:, 1] / 2)).min() == 0:
            raise ValueError("widths holds a zero, which needs a resolution.")
        require_resolvable(scales.min(), "the narrowest of the widths", data.window)
        self._read(scales, len(grid) * n_shapes // 2 or 1)

    def _read(self, scales: np.ndarray, n_points: int) -> None:
        raise NotImplementedError

    def of(self, contents: np.ndarray) -> np.ndarray:
        """Return the entries for a prediction, or for a change of it."""
        raise NotImplementedError

    def background(self, predicted: np.ndarray) -> np.ndarray:
        """Return the entries of the fit with no signal."""
        raise NotImplementedError

    @property
    def local_factors(self) -> np.ndarray:
        """What turns the entries into the effective events of each place, where weights change."""
        raise NotImplementedError

    @property
    def events_under(self) -> np.ndarray:
        """The background under each point's structure."""
        raise NotImplementedError

    def asimov(self) -> Cost:
        """Return the cost of the data that the fit with no signal expects."""
        raise NotImplementedError


class CountEntries(Entries[Data]):
    """Counts in bins, and then the parts of wide bins."""

    def _read(self, scales: np.ndarray, n_points: int) -> None:
        channel, data = self.channel, self._data
        needed, fine, self._weight = (
            _needed_edges(data, self.centres, scales, n_points),
            data.histogram,
            data.event_weight,
        )
        if isinstance(data, Events) and np.diff(needed).min() < fine.edges[1] - fine.edges[0]:
            bins = data.binned(needed)
        else:
            bins = fine.merged(fine.cuts_near(needed))
        self._edges = edges = bins.edges
        self.size, self.variances = bins.counts.size, bins.variances / self._weight**2
        self.counts = (bins.counts if data.may_go_negative else np.maximum(bins.counts, 0)) / self._weight
        self.pedestal = fine.noise_between(edges) / self._weight
        # A wide bin with few events is cut into parts too, since the density may not go negative within it.
        self.predictor = channel.predictor(edges, rough=True)
        self._expected = self.predictor(self._null, NO_POLES).rows[0, 0]
        parts = np.rint(np.diff(np.interp(edges, needed, np.arange(needed.size)))).astype(int)
        self._parts = np.where(self._expected < _MAY_EMPTY * self._weight, np.maximum(parts, 1), 1)
        starts = np.append(0, np.cumsum(self._parts))
        cuts = np.interp(np.arange(starts[-1] + 1), starts, edges)
        if self._parts.max() > 1:
            self.predictor = channel.predictor(cuts, rough=True)
        self._middles = self.of(np.diff(cuts**2) / 2) / self.of(np.diff(cuts))

    def of(self, contents: np.ndarray) -> np.ndarray:
        """Return the entries for a prediction, or for a change of it."""
        parts = self._parts
        whole = np.add.reduceat(contents, np.cumsum(parts) - parts, axis=-1)
        return np.concatenate([whole, contents[..., np.repeat(parts > 1, parts)]], axis=-1) / self._weight

    def background(self, predicted: np.ndarray) -> np.ndarray:
        """Return the entries of the fit with no signal."""
        return self.of(np.maximum(predicted, 1e-14 * predicted.max()))

    @property
    def local_factors(self) -> Any:
        """What turns the entries into the effective events of each place, where weights change."""
        fine = self._data.histogram
        if np.ndim(fine.local_weights) == 0:
            return np.ones(self._middles.size)
        return fine.event_weight / np.interp(self._middles, fine.centres, fine.local_weights)

    @property
    def events_under(self) -> np.ndarray:
        """The background under each point's structure."""
        totals = np.append(0, np.cumsum(self._expected / self._weight + self.pedestal))
        ends = structure_range(self.centres, self._grid[:, 1], self.sigmas, self.channel.data.window)
        return np.diff(np.interp(ends, self._edges, totals), axis=0)[0]

    def asimov(self) -> Cost:
        """Return the cost of the data that the fit with no signal expects."""
        expected = self.channel.predictor(self._edges)(self._null, NO_POLES).rows[0, 0]
        return _Expected(self._edges, expected, self._weight, self.pedestal)


class PointEntries(Entries[SortedPoints]):
    """The pulls of measured points."""

    count_events = False

    def _read(self, scales: np.ndarray, n_points: int) -> None:
        self.predictor, self.pedestal = self.channel.at_data, 0.0
        self._expected = self.predictor(self._null, NO_POLES).rows[0, 0]
        pulls = self.channel.cost.pulls(self._expected)
        _require_few(n_points, pulls.size)
        self.size, self.counts = pulls.size, np.maximum(_GAUSSIAN + math.sqrt(_GAUSSIAN) * pulls, 0)
        self.variances = self.counts

    def of(self, contents: np.ndarray) -> np.ndarray:
        """Return the entries for a change of the prediction."""
        return self.channel.cost.view(contents) * math.sqrt(_GAUSSIAN)

    def background(self, predicted: np.ndarray) -> np.ndarray:
        """Return the entries of the fit with no signal."""
        return np.full(self.size, _GAUSSIAN)

    @property
    def local_factors(self) -> Any:
        """Ones."""
        return np.ones(self.size)

    @property
    def events_under(self) -> np.ndarray:
        """As many as make any point Gaussian."""
        return np.full(self.centres.size, _GAUSSIAN)

    def asimov(self) -> Cost:
        """Return the cost of the points that the fit with no signal expects."""
        return PointsCost(replace(self._data, y=self.channel.cost.means(self._expected)))


@singledispatch
def entries_of(
    data: ChannelData, channel: ChannelFit, null: np.ndarray, grid: np.ndarray, n_shapes: int
) -> Entries[ChannelData]:
    """Return a channel's entries, in the form that suits its kind of data."""
    raise NotImplementedError(f"{type(data).__name__} cannot be scanned.")


entries_of.register(Events, CountEntries)
entries_of.register(Histogram, CountEntries)
entries_of.register(SortedPoints, PointEntries)


class _Expected(PoissonCost):
    """The likelihood of expected counts, which keep the weight and the pedestal of the data."""

    follows_places = False

    def __init__(self, edges: np.ndarray, counts: np.ndarray, weight: float, pedestal: Any) -> None:
        self.edges = edges
        self.weight = weight
        self._counts = counts / weight
        self._pedestal = pedestal


def _needed_edges(data: Data, centres: np.ndarray, scales: np.ndarray, n_points: int) -> np.ndarray:
    """Return bins that are narrow wherever a structure of the grid needs them to be."""
    window, edges = data.window, [data.window.low]
    if isinstance(data, Histogram):
        scales = np.maximum(scales, np.diff(data.edges).min())
    while edges[-1] < window.high:
        needed = np.maximum(scales, np.abs(centres - edges[-1]) / 2).min() / _BINS_PER_SCALE
        edges.append(edges[-1] + min(needed, window.length / _FEWEST_BINS))
        _require_few(n_points, len(edges))
    return np.array([*edges[:-2], window.high])


def _require_few(n_points: int, n_bins: int) -> None:
    if n_bins * n_points > _MOST_ENTRIES:
        raise ValueError(
            f"masses, widths and channels make {n_points:,} points that need over {n_bins:,} bins; the limit "
            f"on their product is {_MOST_ENTRIES:,}. Scan in parts, or with wider widths."
        )
