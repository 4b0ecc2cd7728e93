"""The two forms that data take once they are read: events and histograms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import blocks
from .._math.window import Window
from .channel_data import BLUR_OF_NARROWEST
from .exclusion import Stretches, cut_to, described, kept_shares

# Fine enough to place a resonance and to judge a fit; the fit itself uses the data as given.
FINE_BINS = 2048
_EVENTS_FOR_A_WEIGHT, _MOST_WEIGHTS = 200, 64

_MOST_CELLS = 16  # a pedestal that followed the data more closely would follow their noise
_SIGNIFICANT = 5.0  # errors of a cell's content
_GAUSSIAN = 100.0  # effective events that a cell of mere noise is given

# Bins, and the gaps between sparse events, blur a pole as would a Gaussian of this share of their size.
_BLUR_OF_BIN = 0.4
_BLUR_OF_GAP = 1.5

SUMMARY_BINS = 8192

EVENTS_AT_ONCE = 2**15  # events at a time, which stay in the processor's cache
_ORDERS = 3
_NODES = np.polynomial.legendre.leggauss(_ORDERS)[0] / 2 + 0.5
_MOMENTS_TO_WEIGHTS = np.linalg.inv(np.vander(_NODES, increasing=True))


class _Counts:
    """What `Events` and a `Histogram` answer alike. `ChannelData` says what each member means."""

    is_cross_section = False
    has_quoted_errors = False
    has_estimated_errors = False
    takes_plain_polynomial = False
    is_negative = False

    @property
    def histogram(self) -> Histogram:
        """The finest histogram of the data."""
        raise NotImplementedError

    @property
    def cut_from_bins(self) -> Stretches:
        """All excluded stretches, since a bin may lie partly in one."""
        return self.histogram.excluded

    @property
    def n_places(self) -> int:
        """The number of the finest bins that are fitted."""
        return self.histogram.n_bins

    @property
    def marks(self) -> np.ndarray:
        """The edges of the finest bins."""
        return self.histogram.edges

    @property
    def finest_step(self) -> float:
        """The narrowest bin, but no less than one of `FINE_BINS` across the window."""
        edges = self.histogram.edges
        return max((edges[1:] - edges[:-1]).min(), (edges[-1] - edges[0]) / FINE_BINS)

    def blur(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return `sigma` widened by the bins at `x`, and by the gaps between sparse events."""
        bins = self.histogram
        # The mean gap between effective events, over the nearest ten.
        events_below = np.append(0, np.cumsum(bins.variances / bins.event_weight**2 + 1e-9))
        ranks = np.interp(x, bins.edges, events_below) + np.array([[-5], [5]])
        fifth_below, fifth_above = np.interp(ranks, events_below, bins.edges)
        gap = (fifth_above - fifth_below) / 10
        width = np.interp(x, bins.centres, np.diff(bins.edges))
        blur = np.sqrt(sigma**2 + (_BLUR_OF_BIN * width) ** 2 + (_BLUR_OF_GAP * gap) ** 2)
        return np.maximum(blur, BLUR_OF_NARROWEST * width)


@dataclass(frozen=True, eq=False)
class Histogram(_Counts):
    """Bin contents that tile the window, with their variances. They hold nothing of what is `excluded`."""

    counts: np.ndarray
    variances: np.ndarray
    edges: np.ndarray
    warnings: tuple[str, ...] = ()
    excluded: Stretches = ()
    entry_name = "bins"

    @property
    def window(self) -> Window:
        """The range that the bins cover."""
        return Window(float(self.edges[0]), float(self.edges[-1]))

    @property
    def centres(self) -> np.ndarray:
        """The middle of each bin."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def shares(self) -> np.ndarray:
        """How much of each bin is not excluded."""
        return kept_shares(self.edges[:-1], self.edges[1:], self.excluded)

    @property
    def n_bins(self) -> int:
        """The number of bins that are fitted."""
        return int(np.count_nonzero(self.shares)) if self.excluded else self.counts.size

    @cached_property
    def total(self) -> float:
        """The sum of weights."""
        return float(self.counts.sum())

    @cached_property
    def event_weight(self) -> float:
        """The weight that equal events would need to give the same total with the same variance."""
        if self.pedestal is not None:
            return self.pedestal.weight
        return float(self.variances.sum()) / self.total if self.total else 1.0

    @cached_property
    def pedestal(self) -> Pedestal | None:
        """The noise of weights that cancel, if they do."""
        return pedestal_of(self.counts, self.variances, self.edges)

    @cached_property
    def local_weights(self) -> Any:
        """The same near each bin, for weights that change across the window; or else `event_weight`."""
        n_cells = int(min(self.total / self.event_weight / _EVENTS_FOR_A_WEIGHT, _MOST_WEIGHTS))
        if self.has_equal_weights or self.pedestal is not None or n_cells < 2:
            return self.event_weight
        # Each bin's share of the effective events, which a common weight nearby does not change.
        events = np.cumsum(
            np.divide(self.counts**2, self.variances, 0 * self.counts, where=self.variances > 0)
        )
        even = np.linspace(0, self.counts.size, _MOST_WEIGHTS + 1).astype(int)
        by_events = np.searchsorted(events, events[-1] * np.arange(1, n_cells) / n_cells)
        cuts = [0]
        for cut in np.union1d(even, by_events)[1:-1]:
            if min(events[cut] - events[cuts[-1]], events[-1] - events[cut]) > _EVENTS_FOR_A_WEIGHT / 4:
                cuts.append(cut)
        cells = self.merged(np.array([*cuts, self.counts.size]))
        weights = cells.variances / np.maximum(cells.counts, np.sqrt(cells.variances) + 1e-300)
        return np.repeat(
            np.where(weights > 0, weights, self.event_weight), np.diff([*cuts, self.counts.size])
        )

    def noise_between(self, edges: np.ndarray) -> Any:
        """Return the pedestal in some bins, or zero if there is none."""
        return 0.0 if self.pedestal is None else self.pedestal.between(edges)

    @cached_property
    def is_weighted(self) -> bool:
        """Whether the variances differ from Poisson's."""
        return bool((np.abs(self.variances - self.counts) > 1e-9 * np.abs(self.counts)).any())

    @cached_property
    def has_equal_weights(self) -> bool:
        """Whether the counts are Poisson counts times one number."""
        poisson = self.event_weight * self.counts
        return bool((np.abs(self.variances - poisson) <= 1e-6 * np.abs(poisson)).all())

    @property
    def has_negative_weights(self) -> bool:
        """Whether negative weights are evident."""
        return bool((self.counts < 0).any())

    @property
    def histogram(self) -> Histogram:
        """The finest histogram of the data."""
        return self

    @property
    def may_go_negative(self) -> bool:
        """Whether weights cancel, so that a bin can be negative."""
        return self.pedestal is not None

    def contents_in(self, window: Window, edges: np.ndarray | None) -> np.ndarray:
        """Return the counts between `edges`, which are some of its own."""
        counts_below = np.append(0, np.cumsum(self.counts))
        cuts = np.interp(self.edges if edges is None else edges, self.edges, np.arange(counts_below.size))
        return np.diff(counts_below[np.rint(cuts).astype(int)])

    def merged(self, cuts: np.ndarray) -> Histogram:
        """Return the histogram that keeps only the edges at the indices `cuts`, which include both ends."""
        counts, variances = (np.add.reduceat(values, cuts[:-1]) for values in (self.counts, self.variances))
        return Histogram(counts, variances, self.edges[cuts], self.warnings, self.excluded)

    def within(self, window: Window) -> Histogram:
        """Return the bins between the edges nearest to a window's."""
        first, last = (int(np.abs(self.edges - limit).argmin()) for limit in window)
        _require_events(self.counts[first:last].sum(), window)
        return Histogram(
            self.counts[first:last],
            self.variances[first:last],
            self.edges[first : last + 1],
            self.warnings,
            cut_to(self.excluded, Window(*self.edges[[first, last]])),
        )

    def cuts_near(self, positions: np.ndarray) -> np.ndarray:
        """Return the indices of the edges nearest to `positions`, and of both ends."""
        nearest = np.rint(np.interp(positions, self.edges, np.arange(self.edges.size))).astype(int)
        return np.unique([0, *nearest, self.counts.size])

    def describe(self) -> str:
        """Return a few words for a table's title."""
        events = f"{self.total:,.6g} {'weighted ' * self.is_weighted}events"
        return f"{events} in {self.n_bins:,} bins{described(self.excluded)}"


@dataclass(frozen=True, eq=False)
class Events(_Counts):
    """The events within the window. `weights` is None if all are 1."""

    x: np.ndarray
    weights: np.ndarray | None
    window: Window
    n_outside: int = 0
    warnings: tuple[str, ...] = ()
    excluded: Stretches = ()
    entry_name = "events"

    @property
    def total(self) -> float:
        """The sum of weights."""
        return self.histogram.total

    @property
    def event_weight(self) -> float:
        """The weight that equal events would need to give the same total with the same variance."""
        return self.histogram.event_weight

    @property
    def pedestal(self) -> Pedestal | None:
        """The noise of weights that cancel, if they do."""
        return self.histogram.pedestal if self.has_negative_weights else None

    @property
    def is_weighted(self) -> bool:
        """Whether any weight differs from 1."""
        return self.weights is not None

    @cached_property
    def has_equal_weights(self) -> bool:
        """Whether all events weigh the same."""
        return self.weights is None or bool(np.ptp(self.weights) <= 1e-6 * self.weights[0])

    @cached_property
    def has_negative_weights(self) -> bool:
        """Whether any weight is negative."""
        return self.weights is not None and bool((self.weights < 0).any())

    @cached_property
    def histogram(self) -> Histogram:
        """The finest histogram of the data."""
        sums = self.summary.moments[[0, -1], 0].reshape(2, FINE_BINS, -1)
        counts, variances = sums @ np.ones(sums.shape[-1])
        return Histogram(
            counts, variances, np.linspace(*self.window, FINE_BINS + 1), self.warnings, self.excluded
        )

    @cached_property
    def summary(self) -> EventSummary:
        """The events' moments in narrow bins."""
        return summarise(self.x, self.weights, self.window)

    def within(self, window: Window) -> Events:
        """Return the events in a narrower window."""
        kept = (self.x >= window.low) & (self.x <= window.high)
        weights = None if self.weights is None else self.weights[kept]
        _require_events(float(kept.sum() if weights is None else weights.sum()), window)
        return Events(
            self.x[kept], weights, window, warnings=self.warnings, excluded=cut_to(self.excluded, window)
        )

    @property
    def may_go_negative(self) -> bool:
        """Whether weights cancel, so that a bin can be negative."""
        return self.pedestal is not None

    def contents_in(self, window: Window, edges: np.ndarray | None) -> np.ndarray:
        """Return the counts between `edges`, or with no edges the events in the window, in order."""
        if edges is None:
            return np.sort(self.x[(self.x >= window.low) & (self.x <= window.high)])
        return np.histogram(self.x, edges, weights=self.weights)[0] if edges.size else edges

    def binned(self, bins: Any) -> Histogram:
        """Return the events in a number of even bins, or between given edges."""
        if np.ndim(bins) == 0 and bins == FINE_BINS:
            return self.histogram
        counts, edges = np.histogram(self.x, bins, self.window, weights=self.weights)
        squares = (
            counts
            if self.weights is None
            else np.histogram(self.x, bins, self.window, weights=self.weights**2)[0]
        )
        return Histogram(counts.astype(float), squares.astype(float), edges, excluded=self.excluded)

    def describe(self) -> str:
        """Return a few words for a table's title."""
        outside = f" ({self.n_outside:,} more lie outside the window)" if self.n_outside else ""
        return f"{self.x.size:,} {'weighted ' * self.is_weighted}events{outside}{described(self.excluded)}"


def _require_events(total: float, window: Window) -> None:
    if total <= 0:
        raise ValueError(f"data has no events in the window {window}.")


Data = Events | Histogram


class Pedestal(NamedTuple):
    """With it, a count's variance is about ``weight * (expectation + pedestal)``. It is flat in each cell."""

    weight: float
    edges: np.ndarray
    contents: np.ndarray

    def between(self, edges: np.ndarray) -> np.ndarray:
        """Return its content in each bin."""
        return np.diff(np.interp(edges, self.edges, np.append(0, np.cumsum(self.contents))))


def pedestal_of(counts: np.ndarray, variances: np.ndarray, edges: np.ndarray) -> Pedestal | None:
    """Return the pedestal, or None unless negative weights cancel the others in some stretch."""
    if not (counts < 0).any():
        return None
    totals = np.append(0, np.cumsum(variances))
    progress = (totals / totals[-1] + (edges - edges[0]) / (edges[-1] - edges[0])) / 2
    cuts = np.unique([0, *np.searchsorted(progress, np.arange(1, _MOST_CELLS) / _MOST_CELLS), counts.size])
    content, variance, negative = (
        np.add.reduceat(each, cuts[:-1]) for each in (counts, variances, counts < 0)
    )
    significant = content > _SIGNIFICANT * np.sqrt(variance)
    if not negative[~significant].any():
        return None
    # The cell with the least variance for its content holds the least noise.
    purest = (variance[significant] / content[significant]).min(
        initial=np.inf, where=variance[significant] > 0
    )
    weight = float(min(purest, np.sqrt(variance.mean() / _GAUSSIAN)))
    contents = np.maximum(variance / weight - np.maximum(content, 0), 0.1 * variance / weight + weight)
    return Pedestal(weight, edges[cuts], contents)


class EventSummary(NamedTuple):
    """The events in each of many even bins, and the first moments of their weights there.

    `moments` has the axes: the weights and, if there are any, their squares; the order; the bin.
    """

    counts: np.ndarray
    moments: np.ndarray

    def points(self) -> np.ndarray:
        """Return three points in each filled bin, which match its events in total, mean and spread.

        The rows are their position in bins, their weight, their squared weight and their share of the events.
        """
        filled = np.flatnonzero(self.counts)
        weights = self.moments[..., filled].transpose(0, 2, 1) @ _MOMENTS_TO_WEIGHTS
        shares = np.repeat(self.counts[filled] / _ORDERS, _ORDERS)
        return np.stack([(filled[:, None] + _NODES).ravel(), weights[0].ravel(), weights[-1].ravel(), shares])


def positions_in(x: np.ndarray, window: Window) -> np.ndarray:
    """Return where events are, in bins from the window's lower edge. The upper edge is in the last bin."""
    positions = x - window.low
    positions *= SUMMARY_BINS / window.length
    return np.minimum(positions, np.nextafter(SUMMARY_BINS, 0), out=positions)


def summarise(x: np.ndarray, weights: np.ndarray | None, window: Window) -> EventSummary:
    """Return the summary of events that lie in the window."""
    counts = np.zeros(SUMMARY_BINS)
    moments = np.zeros((1 if weights is None else 2, _ORDERS, SUMMARY_BINS))
    for block in blocks(x.size, EVENTS_AT_ONCE):
        offset = positions_in(x[block], window)
        index = offset.astype(np.intp)
        offset -= index
        counts += np.bincount(index, minlength=SUMMARY_BINS)
        if weights is None:
            moments[0, 1] += np.bincount(index, offset, SUMMARY_BINS)
            moments[0, 2] += np.bincount(index, offset * offset, SUMMARY_BINS)
            continue
        for sums, factor in zip(moments, (weights[block], weights[block] ** 2), strict=True):
            for order in range(_ORDERS):
                sums[order] += np.bincount(index, factor * offset**order, SUMMARY_BINS)
    if weights is None:
        moments[0, 0] = counts
    return EventSummary(counts, moments)
