"""The one place where users' events and histograms are read and checked.

There are two steps. `contents_of` takes the arrays out of the caller's container, which it can do only once
for an iterator. `checked` then makes `Events` or a `Histogram` of those. `read_data` does both.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._lazy import is_zfit, zfit_side
from .._math.digits import format_apart, format_position
from .._math.window import Window
from .arguments import Observable, as_range, is_number, require_same_observable, require_same_window
from .arrays import read_array, read_unblinded
from .containers import EDGE_TOLERANCE, Bins, Columns, bins_in, column_names
from .densities import check_histogram
from .events import ABOUT_POINTS, Region, Selection, select_events
from .exclusion import Stretches, cut_to, is_kept, joined, kept_shares
from .forms import FINE_BINS, Data, Events, Histogram
from .histogram_checks import (
    are_bin_centres,
    as_bins,
    check_counts,
    check_unweighted,
    check_variances,
    stated_variances,
)

MAX_BINS = 1_000_000  # in the window

_FAR_AWAY = 1e300  # stands in for the infinite edges by which NumPy and uproot mark flow bins


def read_data(
    data: Any, window: Window, observable: str | None = None, name: str = "data", exclude: Stretches = ()
) -> Data:
    """Return a private copy of the part of `data` that lies in the window, and is not excluded."""
    region = Region(window, observable, exclude)
    return checked(contents_of(data, None, region, name), window, name, exclude)


def contents_of(data: Any, weights: Any, region: Region, name: str) -> Bins | Selection:
    """Return the parts of a histogram, or else the events that lie in the window with their `weights`."""
    if hasattr(data, "between") and hasattr(data, "widths"):
        raise TypeError(f"{name} holds measured points, and not counts. Fit those with fit or fit_spectrum.")
    bins = bins_in(data, name)
    if bins is None:
        return select_events(data, weights, region, name)
    if weights is not None:
        raise TypeError(
            f"weights are for events, but {name} is a histogram. Fill a hist.Hist that has Weight storage "
            "with them."
        )
    return bins


def checked(
    contents: Bins | Selection, window: Window, name: str, exclude: Stretches, *, may_be_empty: bool = False
) -> Data:
    """Return the data in the form that fits use, without what is excluded.

    If they `may_be_empty`, no events at all give a histogram of zeros.
    """
    exclude = cut_to(exclude, window)
    if isinstance(contents, Bins):
        return read_bins(contents, window, name, exclude, may_be_empty)
    if may_be_empty and contents.x.size + contents.n_outside == 0:
        zeros = np.zeros(FINE_BINS)
        return Histogram(zeros, zeros, np.linspace(*window, FINE_BINS + 1), (), exclude)
    return _checked_events(contents, window, name, exclude)


def own_window(data: Any, name: str) -> Window | None:
    """Return the range that a histogram or a ``zfit.Data`` covers, or None for anything else."""
    if is_zfit(data, "interface.ZfitBinnedData", "interface.ZfitUnbinnedData"):
        return zfit_side.window_of(data.space, name)
    bins = bins_in(data, name)
    if bins is None:
        return None
    edges = _edges_of(bins, name)
    return as_range(edges[np.abs(edges) < _FAR_AWAY][[0, -1]], f"the range of {name}")


def read_columns(columns: Columns, window: Window, name: str, exclude: Stretches = ()) -> Data:
    """Return the same as `read_data`, for events that are in plain arrays already."""
    selection = select_events(columns.x, columns.weights, Region(window, None, exclude), name)
    return checked(selection, window, name, exclude)


def _checked_events(selection: Selection, window: Window, name: str, exclude: Stretches) -> Data:
    """Return the events that are not excluded, or the histogram that they stand for."""
    x, weights = selection.x, selection.weights
    if x.size + selection.n_outside == 0:
        raise ValueError(f"{name} is empty, so there are no events in the window.")
    if x.size == 0:
        lowest, highest = format_apart(selection.lowest, selection.highest)
        raise ValueError(
            f"{name} has no events in the window {window}: they span {lowest} to {highest}. Are both in the "
            "same unit?"
        )
    if exclude:
        is_not_excluded = is_kept(x, exclude)
        x = x[is_not_excluded]
        weights = None if weights is None else weights[is_not_excluded]
        if x.size == 0:
            raise ValueError(f"{name} has no events in the window {window} that are not excluded.")
    if weights is not None:
        if weights.sum() <= 0:
            raise ValueError(
                f"the weights of {name} sum to {weights.sum():g} in the window; it must be positive."
            )
        if (weights == 1).all():
            weights = None

    warnings = list(selection.warnings)
    if weights is not None and are_bin_centres(x, weights):
        counts_and_edges = as_bins(x, weights, window, name)
        if counts_and_edges is not None:
            counts, edges = counts_and_edges
            return read_bins(Bins(counts, None, edges), window, name, exclude)
        warnings.append(
            f"The weighted points of {name} are spaced too regularly for events. If they are the bins of a "
            "histogram, the errors are far too large: pass (counts, edges), or the histogram itself."
        )
    return Events(x, weights, window, selection.n_outside, tuple(warnings), exclude)


def read_bins(
    bins: Bins, window: Window, name: str, exclude: Stretches = (), may_be_empty: bool = False
) -> Histogram:
    """Return the bins that tile the window. One that is excluded in part is so as a whole."""
    all_edges = _edges_of(bins, name)
    is_hidden = kept_shares(all_edges[:-1], all_edges[1:], exclude) < 1
    all_counts = read_unblinded(bins.counts, is_hidden, f"the counts of {name}")
    first, last = _bins_of_window(all_edges, window, name)
    counts = all_counts[first:last].copy()
    edges = np.concatenate([[window.low], all_edges[first + 1 : last], [window.high]])
    hidden_bins = [Window(*edges[at : at + 2].tolist()) for at in np.flatnonzero(is_hidden[first:last])]
    excluded = cut_to(joined(hidden_bins), window)
    if may_be_empty and not counts.any():
        return Histogram(counts, counts, edges, (), excluded)
    if counts.sum() <= 0:
        raise ValueError(f"{name} has no events in the window: its counts there sum to {counts.sum():g}.")

    variances = None
    if bins.variances is not None:
        variances = read_unblinded(bins.variances, is_hidden, f"the variances of {name}")[first:last].copy()
    variances = stated_variances(counts, variances)
    if variances is not None:
        if (variances < 0).any():
            raise ValueError(f"the variances of {name} must be non-negative.")
        doubts = check_variances(counts, variances, edges, name)
    elif (counts < 0).any():
        raise ValueError(f"{name} has negative counts but no variances. Pass a histogram that stores them.")
    else:
        variances = counts
        check = check_unweighted if bins.has_lost_variances else check_counts
        doubts = check(counts, edges, name)
    warnings = (*bins.warnings, *check_histogram(counts, variances, edges, name), *doubts)
    return Histogram(counts, variances, edges, warnings, excluded)


def _edges_of(bins: Bins, name: str) -> np.ndarray:
    """Return a histogram's edges, with large numbers in place of infinite ones."""
    edges = np.clip(np.asarray(bins.edges, dtype=float), -_FAR_AWAY, _FAR_AWAY)
    edges = read_array(edges, f"the edges of {name}")
    n_counts = len(bins.counts)
    if edges.size != n_counts + 1:
        raise ValueError(
            f"{name} has {n_counts} counts and {edges.size} edges, but (counts, edges) needs one more edge "
            "than counts. Events must not be jagged: give their weights as weights=, and chunks of them as "
            f"an iterator. {ABOUT_POINTS}"
        )
    if n_counts == 0 or (np.diff(edges) <= 0).any():
        raise ValueError(f"the edges of {name} must increase.")
    return edges


def _bins_of_window(edges: np.ndarray, window: Window, name: str) -> tuple[int, int]:
    """Return the index of the first bin in the window, and that of the first beyond it."""
    if edges[0] >= window.high or edges[-1] <= window.low:
        lowest, highest = format_apart(edges[0], edges[-1])
        raise ValueError(
            f"{name} has no events in the window {window}: its bins span {lowest} to {highest}. Are both in "
            "the same unit?"
        )
    first, last = (edge_index(edges, limit, window, name) for limit in window)
    if last - first > MAX_BINS:
        raise ValueError(
            f"{name} has {last - first:,} bins in the window; the limit is {MAX_BINS:,}. Merge them, or "
            "narrow the window."
        )
    return first, last


def edge_index(edges: np.ndarray, limit: float, window: Window, name: str) -> int:
    """Return the index of the edge at one end of a window."""
    index = int(np.abs(edges - limit).argmin())
    width = np.diff(edges)[max(index - 1, 0) : index + 1].min()
    if abs(edges[index] - limit) <= max(EDGE_TOLERANCE * min(width, window.length), 1e-7 * abs(limit)):
        return index
    if not edges[0] < limit < edges[-1]:
        low, high, lowest, highest = format_apart(*window, edges[0], edges[-1])
        raise ValueError(
            f"the window ({low}, {high}) reaches beyond the bins of {name}, which span {lowest} to {highest}."
        )
    # The edge is given with the digits that make it an end of the window.
    nearest = format_position(edges[index], EDGE_TOLERANCE * width, least_digits=10)
    cut, _ = format_apart(limit, edges[index])
    raise ValueError(f"the window cuts a bin of {name} at {cut}. The nearest edge is {nearest}.")


def observable_of(data: Any, obs: Any, background: Any) -> Observable:
    """Return the window of a fit: that of a background PDF, or `obs`, or else the data's own."""
    if not (background is None or isinstance(background, numbers.Integral)):
        if is_number(background):
            raise TypeError(f"background must be a zfit PDF or an integer degree, not {background!r}.")
        own = Observable(zfit_side.pdf_window(background, "background"), background.obs[0], background.space)
        if obs is not None:
            given = Observable.of(obs)
            require_same_window(own.window, "background", given.window, "obs")
            require_same_observable(own.name, "background", given.name, "obs")
        return own
    if obs is not None:
        return Observable.of(obs)
    window = own_window(data, "data")
    if window is None:
        advice = f" {ABOUT_POINTS}" if len(column_names(data)) > 1 else ""
        raise ValueError(
            f"obs is missing: bare events have no window of their own. Pass obs=(low, high).{advice}"
        )
    return Observable.of(getattr(data, "space", window))
