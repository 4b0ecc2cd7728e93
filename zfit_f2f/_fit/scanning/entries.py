"""Each channel of a scan as Poisson counts in a few bins, whatever the form of its data.

A scan tests for a resonance at every *point* of a grid of masses and widths. Its fast model, the `Linearised`
of `linearised.py`, knows only one kind of data: Poisson counts. A *channel* is one spectrum with its model,
and may hold events, a histogram or measured points. An `Entries` makes the translation for one channel. It
chooses the bins, counts the data in them, and maps the full model's predictions to the same bins. `grid.py`
then joins the channels.

The *entries* are the bins, which hold the data, followed by the *parts* into which some wide bins are cut.
The parts hold no data. They let a fit see whether the density would turn negative within a bin.

Events and histograms (`CountEntries`)
    The bins are narrow near the masses of the grid, and widen away from them (`_needed_edges`). Contents are
    in *effective events*: sums of weights divided by ``w = sum w_i^2 / sum w_i``, so that their variance is
    Poisson's. Where weights cancel, the variance exceeds the count, and a *pedestal* of known events supplies
    the rest.
Measured points (`PointEntries`)
    Each pull u of the data against the fit with no signal becomes a bin that expects N events and holds
    ``N + sqrt(N) u``. N is so large that Poisson's -2 ln L is the points' chi-square.

To scan another kind of data, subclass `Entries` and register the subclass with `entries_of`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import singledispatch
from typing import Generic, NamedTuple, TypeVar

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

_FEWEST_BINS = 64  # across the window, if the data's own bins allow it
_BINS_PER_SCALE = 4  # across the half width of a resonance, with the resolution
_MOST_ENTRIES = 50_000_000  # points times all channels' bins; the signal's shapes then take 800 MB
_MAY_EMPTY = 30.0  # expected events; in a bin with fewer, a fit may take the density down to zero
_LEAST_BACKGROUND = 1e-14  # of the largest prediction; the linearised model divides by the background
_GAUSSIAN_COUNT = 1e8  # N, the events expected in the bin that stands for a measured point

DataType = TypeVar("DataType", bound=ChannelData, covariant=True)


class Room(NamedTuple):
    """What a channel's bins count against the limit on a scan's memory.

    A signal's shape is stored for each point, and for each of a channel's amplitudes. `n_shape_pairs` is half
    their number, which with interference is the number of points. Earlier channels have `n_bins_taken` bins.
    """

    n_shape_pairs: int
    n_bins_taken: int

    def require(self, n_bins: int) -> None:
        """Refuse a scan whose shapes would take too much memory with `n_bins` further bins."""
        n_all_bins = self.n_bins_taken + n_bins
        if n_all_bins * self.n_shape_pairs > _MOST_ENTRIES:
            raise ValueError(
                f"masses and widths make {self.n_shape_pairs:,} pairs of line shapes, which need over "
                f"{n_all_bins:,} bins in all channels together; the limit on their product is "
                f"{_MOST_ENTRIES:,}. Scan in parts, or with wider widths."
            )


class Entries(Generic[DataType]):
    """One channel's data and predictions as the entries of a scan's linearised model.

    Parameters
    ----------
    data, channel
        The channel's data, and the `ChannelFit` that holds its model and its likelihood.
    null_values
        The parameters of all channels, at the fit with no signal.
    grid
        (points, 2). The mass and the width of each point.
    room
        It limits the number of bins.

    Attributes
    ----------
    centres, sigmas
        (points,). Where each point's resonance appears, which is its mass plus the detector's shift, and the
        resolution there.
    predictor
        Computes the full model at the *sites*: the bins or places from which `of` makes the entries.
    n_bins
        How many of the entries are bins.
    counts, variances
        (bins,). The data and their variances, in effective events.
    pedestal
        (bins,), or the scalar 0 if no weights cancel.
    holds_events
        Whether the entries count real events, so that their sum follows the background's yield.
    """

    holds_events = True
    predictor: Predictor
    n_bins: int
    counts: np.ndarray
    variances: np.ndarray
    pedestal: float | np.ndarray

    def __init__(
        self,
        data: DataType,
        channel: ChannelFit,
        null_values: np.ndarray,
        grid: np.ndarray,
        room: Room,
    ) -> None:
        self.channel = channel
        self._data = data
        self._null_values = null_values[None, channel.indices]  # the channel's own, as a batch of one fit
        self._widths = grid[:, 1]

        # Many points share a mass, and the resolution depends on nothing else.
        masses, mass_of_point = np.unique(grid[:, 0], return_inverse=True)
        cores = [channel.core(m, null_values) for m in masses]
        self.sigmas = np.array([core.sigma for core in cores], float)[mass_of_point]
        mass_shifts = np.array([core.shift for core in cores], float)[mass_of_point]
        self.centres = grid[:, 0] + mass_shifts

        scales = np.hypot(self.sigmas, self._widths / 2)
        if scales.min() == 0:
            raise ValueError("widths holds a zero, which needs a resolution.")
        require_resolvable(scales.min(), "the narrowest of the widths", data.window)
        self._read_data(scales, room)

    def _read_data(self, scales: np.ndarray, room: Room) -> None:
        """Choose the entries, and set `predictor`, `n_bins`, `counts`, `variances` and `pedestal`.

        `scales` are (points,): each resonance's half width, with the resolution added in quadrature.
        """
        raise NotImplementedError

    def _null_prediction(self, predictor: Predictor) -> np.ndarray:
        """Return what the fit with no signal expects at the sites of a `predictor`, as (sites,)."""
        return predictor(self._null_values, NO_POLES).rows[0, 0]

    def of(self, contents: np.ndarray) -> np.ndarray:
        """Map a signal or a derivative of the model from (..., sites) to (..., entries). This is linear."""
        raise NotImplementedError

    def background(self, predicted: np.ndarray) -> np.ndarray:
        """Return the positive entries of the fit with no signal, from its `predicted` values, (sites,)."""
        raise NotImplementedError

    @property
    def local_factors(self) -> np.ndarray:
        """The channel's weight w over that of the events near each entry, as (entries,).

        Where weights change along the spectrum, an entry times its factor has Poisson's variance.
        """
        raise NotImplementedError

    @property
    def events_under(self) -> np.ndarray:
        """The effective events of background and pedestal under each point's resonance, as (points,).

        They are counted within ``sqrt(width^2 + (2 sigma)^2)`` to either side of its centre.
        """
        raise NotImplementedError

    def asimov(self) -> Cost:
        """Return the likelihood of the *Asimov data*, which equal what the fit with no signal expects."""
        raise NotImplementedError


class CountEntries(Entries[Data]):
    """The entries of events or of a histogram. The sites are all parts, and an uncut bin is a single part."""

    def _read_data(self, scales: np.ndarray, room: Room) -> None:
        data = self._data
        needed_edges = _needed_edges(data, self.centres, scales, room)
        histogram = _rebinned(data, needed_edges)
        self._edges = histogram.edges
        self._weight = data.event_weight

        contents = histogram.counts if data.may_go_negative else np.maximum(histogram.counts, 0)
        self.n_bins = contents.size
        self.counts = contents / self._weight
        self.variances = histogram.variances / self._weight**2
        self.pedestal = data.histogram.noise_between(self._edges) / self._weight

        self.predictor = self.channel.predictor(self._edges, rough=True)
        self._expected = self._null_prediction(self.predictor)  # (bins,), as sums of weights
        self._cut_into_parts(needed_edges)

    def _cut_into_parts(self, needed_edges: np.ndarray) -> None:
        """Cut each bin that expects few events into equal parts, one for each needed bin that it spans.

        The density may not be negative anywhere, and the sum over a wide bin would hide a narrow dip.
        """
        edges_in_needed_bins = np.interp(self._edges, needed_edges, np.arange(needed_edges.size))
        n_spanned = np.rint(np.diff(edges_in_needed_bins)).astype(int)
        may_empty = self._expected < _MAY_EMPTY * self._weight
        self._n_parts = np.where(may_empty, np.maximum(n_spanned, 1), 1)  # (bins,)

        parts_below_edge = np.append(0, np.cumsum(self._n_parts))
        part_edges = np.interp(np.arange(parts_below_edge[-1] + 1), parts_below_edge, self._edges)
        if self._n_parts.max() > 1:
            self.predictor = self.channel.predictor(part_edges, rough=True)

        # The middle of an entry is the integral of x over it, divided by its length.
        self._middles = self.of(np.diff(part_edges**2) / 2) / self.of(np.diff(part_edges))

    def of(self, contents: np.ndarray) -> np.ndarray:
        """Sum each bin's parts, append the parts of the bins that are cut, and divide by the weight w."""
        n_parts = self._n_parts
        first_parts = np.cumsum(n_parts) - n_parts
        in_bins = np.add.reduceat(contents, first_parts, axis=-1)
        is_in_cut_bin = np.repeat(n_parts > 1, n_parts)
        return np.concatenate([in_bins, contents[..., is_in_cut_bin]], axis=-1) / self._weight

    def background(self, predicted: np.ndarray) -> np.ndarray:
        """Return the entries of the prediction, with a floor where that is zero, as in an excluded bin."""
        floor = _LEAST_BACKGROUND * predicted.max()
        return self.of(np.maximum(predicted, floor))

    @property
    def local_factors(self) -> np.ndarray:
        """The ratio of the weights, with the finest histogram's local weight at each entry's middle."""
        finest = self._data.histogram
        if np.ndim(finest.local_weights) == 0:
            return np.ones(self._middles.size)
        return finest.event_weight / np.interp(self._middles, finest.centres, finest.local_weights)

    @property
    def events_under(self) -> np.ndarray:
        """The events under each resonance, interpolated in the running sum of the bins."""
        in_bins = self._expected / self._weight + self.pedestal
        below_edges = np.append(0, np.cumsum(in_bins))
        ends = structure_range(self.centres, self._widths, self.sigmas, self.channel.data.window)
        below_start, below_end = np.interp(ends, self._edges, below_edges)
        return below_end - below_start

    def asimov(self) -> Cost:
        """Return Poisson's likelihood of the expected counts, integrated precisely over the scan's bins."""
        expected = self._null_prediction(self.channel.predictor(self._edges))
        return _AsimovCost(self._edges, expected, self._weight, self.pedestal)


class PointEntries(Entries[SortedPoints]):
    """The entries of measured points: a bin of N expected events for each independent pull, and no parts."""

    holds_events = False

    def _read_data(self, scales: np.ndarray, room: Room) -> None:
        self.predictor = self.channel.at_data
        self._expected = self._null_prediction(self.predictor)
        pulls = self.channel.cost.pulls(self._expected)
        room.require(pulls.size)
        self.n_bins = pulls.size
        self.counts = np.maximum(_GAUSSIAN_COUNT + math.sqrt(_GAUSSIAN_COUNT) * pulls, 0)
        self.variances = self.counts
        self.pedestal = 0.0

    def of(self, contents: np.ndarray) -> np.ndarray:
        """Express a change of the prediction in units of the errors, and multiply it by sqrt(N)."""
        return self.channel.cost.view(contents) * math.sqrt(_GAUSSIAN_COUNT)

    def background(self, predicted: np.ndarray) -> np.ndarray:
        """Return N for every bin, since the pulls are measured from the fit with no signal."""
        return np.full(self.n_bins, _GAUSSIAN_COUNT)

    @property
    def local_factors(self) -> np.ndarray:
        """Ones, since measured points have no weights."""
        return np.ones(self.n_bins)

    @property
    def events_under(self) -> np.ndarray:
        """N at every point of the grid, since Gaussian errors never count as too few events."""
        return np.full(self.centres.size, _GAUSSIAN_COUNT)

    def asimov(self) -> Cost:
        """Return the chi-square of points that lie on the fit with no signal, with the data's errors."""
        expected_y = self.channel.cost.means(self._expected)
        return PointsCost(replace(self._data, y=expected_y))


@singledispatch
def entries_of(
    data: ChannelData, channel: ChannelFit, null_values: np.ndarray, grid: np.ndarray, room: Room
) -> Entries[ChannelData]:
    """Return a channel's entries, in the form that suits its data. The arguments are those of `Entries`."""
    raise NotImplementedError(f"{type(data).__name__} cannot be scanned.")


entries_of.register(Events, CountEntries)
entries_of.register(Histogram, CountEntries)
entries_of.register(SortedPoints, PointEntries)


class _AsimovCost(PoissonCost):
    """Poisson's likelihood of expected `counts`, with the weight w and the pedestal of the real data.

    The `counts` are sums of weights, and the `pedestal` is in effective events. There is no histogram behind
    this cost, so it can be minimised, but gives no pulls and no covariance of its gradient.
    """

    has_term_per_datum = False  # the bins are the scan's, and not the data's own

    def __init__(
        self, edges: np.ndarray, counts: np.ndarray, weight: float, pedestal: float | np.ndarray
    ) -> None:
        self.edges = edges
        self.weight = weight
        self._counts = counts / weight
        self._pedestal = pedestal


def _needed_edges(data: Data, centres: np.ndarray, scales: np.ndarray, room: Room) -> np.ndarray:
    """Return the edges of bins that resolve every resonance of the grid.

    A line shape changes over its `scale` near its `centre`, and in its tails over half the distance from the
    centre. So the bin that starts at x has the width

        min over points of max(scale, |centre - x| / 2) / _BINS_PER_SCALE,

    but at most the window's length over `_FEWEST_BINS`. No scale counts as less than a histogram's narrowest
    bin.
    """
    window = data.window
    if isinstance(data, Histogram):
        scales = np.maximum(scales, np.diff(data.edges).min())
    widest = window.length / _FEWEST_BINS

    edges = [window.low]
    while edges[-1] < window.high:
        shortest_scale = np.maximum(scales, np.abs(centres - edges[-1]) / 2).min()
        edges.append(edges[-1] + min(shortest_scale / _BINS_PER_SCALE, widest))
        room.require(len(edges))
    # The last bin overshoots the window, and what remains of it could be a sliver. It joins the bin before.
    return np.array([*edges[:-2], window.high])


def _rebinned(data: Data, needed_edges: np.ndarray) -> Histogram:
    """Return the data in bins that are as near to the needed ones as the data allow.

    Merging the bins of the finest histogram is fast. Events are counted anew only if that is too coarse.
    """
    finest = data.histogram
    if isinstance(data, Events) and np.diff(needed_edges).min() < finest.edges[1] - finest.edges[0]:
        return data.binned(needed_edges)
    return finest.merged(finest.cuts_near(needed_edges))
