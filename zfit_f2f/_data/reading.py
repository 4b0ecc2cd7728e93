"""The one place where users' data are read and checked."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._lazy import is_zfit, zfit_side
from .._math.window import Window
from .arguments import Observable, as_range, is_number, require_same_observable, require_same_window
from .containers import EDGE_TOLERANCE, Bins, Columns, bins_in, columns_in, observable_in
from .densities import check_histogram
from .exclusion import Stretches, cut_to, is_kept, joined, kept_shares
from .forms import FINE_BINS, Data, Events, Histogram
from .histogram_checks import are_bin_centres, as_bins, check_counts, check_variances, stated_variances

if TYPE_CHECKING:
    import zfit


def read_data(
    data: Any,
    window: Window,
    observable: str | None = None,
    name: str = "data",
    exclude: Stretches = (),
    *,
    may_be_empty: bool = False,
) -> Data:
    """Return a private copy of the part of `data` that lies in the window, and is not excluded.

    If it `may_be_empty`, no events at all give a histogram of zeros.
    """
    exclude = cut_to(exclude, window)
    if hasattr(data, "between") and hasattr(data, "widths"):
        raise TypeError(f"{name} holds measured points, and not counts. Fit those with fit or fit_spectrum.")
    if (bins := bins_in(data, name)) is not None:
        return read_bins(bins, window, name, exclude, may_be_empty)
    if is_zfit(data, "interface.ZfitUnbinnedData"):
        require_cover(data.space.with_obs(observable_in(data, observable, name)), [window], name)
    columns = columns_in(data, observable, name)
    if may_be_empty and not read_array(columns.x, name).size:
        zeros = np.zeros(FINE_BINS)
        return Histogram(zeros, zeros, np.linspace(*window, FINE_BINS + 1), (), exclude)
    return read_columns(columns, window, name, exclude)


def own_window(data: Any, name: str) -> Window | None:
    """Return the range that a histogram or a ``zfit.Data`` covers, or None for anything else."""
    if is_zfit(data, "interface.ZfitBinnedData", "interface.ZfitUnbinnedData"):
        return zfit_side.window_of(data.space, name)
    if (bins := bins_in(data, name)) is None:
        return None
    edges = np.asarray(bins.edges, dtype=float)
    return as_range(edges[np.isfinite(edges)][[0, -1]], f"the range of {name}")


def read_array(values: Any, name: str, *, ndim: int = 1) -> np.ndarray:
    """Return finite numbers as a native float64 array; it may share memory with `values`."""
    if callable(getattr(values, "array", None)):  # a branch of a ROOT tree
        values = values.array()
    if hasattr(values, "to_numpy") and hasattr(values, "layout"):  # awkward; its own converter keeps masks
        if values.ndim > ndim and "var" in str(values.type):
            raise ValueError(f"{name} is jagged. Flatten it, or pick one value for each event.")
        values = values.to_numpy()
    if np.ma.is_masked(values):
        raise ValueError(f"{name} holds {np.ma.count_masked(values)} masked values. Remove them first.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is jagged. Flatten it, or pick one value for each event.") from None
    if array.dtype == object and array.ndim > 0:
        try:
            array = array.astype(float)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold plain numbers, but is jagged or has missing values.") from None
    if array.ndim == 0 or array.dtype.kind not in "fiu":
        what = type(values).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be an array of real numbers, not {what}.")
    if ndim == 1 and array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != ndim:
        raise ValueError(
            f"{name} must be {('one', 'two')[ndim - 1]}-dimensional, but has shape {array.shape}."
        )
    array = np.asarray(array, dtype=np.float64)
    finite = np.isfinite(array)
    if not finite.all():
        raise ValueError(
            f"{name} holds {finite.size - finite.sum()} values that are not finite (NaN or infinite), the "
            f"first at index {finite.argmin()}."
        )
    return array


def read_columns(columns: Columns, window: Window, name: str, exclude: Stretches = ()) -> Data:
    """Return the events in the window, or the histogram that they stand for."""
    x, weights = read_array(columns.x, name), columns.weights
    if exclude:
        outside = is_kept(x, exclude)
        x = x[outside]
        weights = weights if weights is None else np.ravel(weights)[outside]
    if x.size == 0:
        raise ValueError(f"{name} is empty, so there are no events in the window.")
    lowest, highest = x.min(), x.max()
    inside = (
        slice(None)
        if window.low <= lowest and highest <= window.high
        else (x >= window.low) & (x <= window.high)
    )
    kept = x.copy() if isinstance(inside, slice) else x[inside]
    if not kept.size:
        raise ValueError(
            f"{name} has no events in the window ({window.low:g}, {window.high:g}): they span {lowest:g} to "
            f"{highest:g}. Are both in the same unit?"
        )
    if weights is not None:
        weights = read_array(weights, f"the weights of {name}")[inside].copy()
        if weights.sum() <= 0:
            raise ValueError(
                f"the weights of {name} sum to {weights.sum():g} in the window; it must be positive."
            )
        if (weights == 1).all():
            weights = None
    warnings = [
        f"{name} has a column {each!r}, which was not used. If it holds weights, pass "
        "zfit.Data(values, obs=..., weights=...); if not, pass the values alone."
        for each in columns.unused[:1]
    ]
    if weights is not None and are_bin_centres(kept, weights):
        if (bins := as_bins(kept, weights, window, name)) is not None:
            return read_bins(Bins(bins[0], None, bins[1]), window, name, exclude)
        warnings.append(
            f"The weighted points of {name} are spaced too regularly for events. If they are the bins of a "
            "histogram, the errors are far too large: pass (counts, edges), or the histogram itself."
        )
    return Events(kept, weights, window, x.size - kept.size, tuple(warnings), exclude)


def read_bins(
    bins: Bins, window: Window, name: str, exclude: Stretches = (), may_be_empty: bool = False
) -> Histogram:
    """Return the bins that tile the window. One that is excluded in part is so as a whole."""
    counts, variances, edges = bins
    # numpy and uproot mark flow bins by infinite edges.
    edges = np.clip(np.asarray(edges, dtype=float), -1e300, 1e300)
    edges = read_array(edges, f"the edges of {name}")
    hidden = kept_shares(edges[:-1], edges[1:], exclude) < 1
    if exclude and np.shape(counts) == hidden.shape:  # blinded bins may hold anything, such as NaN
        counts, variances = (
            each if each is None else np.ma.where(hidden, 0.0, np.asanyarray(each))
            for each in (counts, variances)
        )
    counts = read_array(counts, f"the counts of {name}")
    if edges.size != counts.size + 1:
        raise ValueError(
            f"{name} has {counts.size} counts and {edges.size} edges, but (counts, edges) needs one more "
            "edge than counts. Events must not be jagged; for weighted ones, pass a zfit.Data."
        )
    if counts.size == 0 or (np.diff(edges) <= 0).any():
        raise ValueError(f"the edges of {name} must increase.")
    if edges[0] >= window.high or edges[-1] <= window.low:
        raise ValueError(
            f"{name} has no events in the window ({window.low:g}, {window.high:g}): its bins span "
            f"{edges[0]:g} to {edges[-1]:g}. Are both in the same unit?"
        )
    first, last = (edge_index(edges, limit, window, name) for limit in window)
    counts = counts[first:last].copy()
    edges = np.array([window.low, *edges[first + 1 : last], window.high])
    excluded = cut_to(
        joined([Window(*edges[at : at + 2].tolist()) for at in np.flatnonzero(hidden[first:last])]), window
    )
    if may_be_empty and not counts.any():
        return Histogram(counts, counts, edges, (), excluded)
    if counts.sum() <= 0:
        raise ValueError(f"{name} has no events in the window: its counts there sum to {counts.sum():g}.")

    if variances is not None:
        variances = read_array(variances, f"the variances of {name}")[first:last].copy()
    if (variances := stated_variances(counts, variances)) is not None:
        if (variances < 0).any():
            raise ValueError(f"the variances of {name} must be non-negative.")
        warnings = check_variances(counts, variances, edges, name)
    elif (counts < 0).any():
        raise ValueError(f"{name} has negative counts but no variances. Pass a histogram that stores them.")
    else:
        variances, warnings = counts, check_counts(counts, edges, name)
    return Histogram(
        counts, variances, edges, (*check_histogram(counts, variances, edges, name), *warnings), excluded
    )


def edge_index(edges: np.ndarray, limit: float, window: Window, name: str) -> int:
    """Return the index of the edge at one end of a window."""
    index = int(np.abs(edges - limit).argmin())
    width = np.diff(edges)[max(index - 1, 0) : index + 1].min()
    if abs(edges[index] - limit) <= max(EDGE_TOLERANCE * min(width, window.length), 1e-7 * abs(limit)):
        return index
    if not edges[0] < limit < edges[-1]:
        raise ValueError(
            f"the window ({window.low:g}, {window.high:g}) reaches beyond the bins of {name}, which span "
            f"{edges[0]:g} to {edges[-1]:g}."
        )
    raise ValueError(
        f"the window cuts a bin of {name} at {limit:g}. The nearest edge is {edges[index]:.10g}."
    )


def require_cover(space: zfit.Space, windows: Sequence[Any], name: str) -> None:
    """Refuse events whose own limits leave out part of the ranges that a model is normalised on."""
    ranges = (
        [zfit_side.known_limits(part) or () for part in space] if space.has_limits else [(-np.inf, np.inf)]
    )
    for start, end in windows:
        tolerance = 1e-12 * (end - start)
        if not any(low - tolerance <= start and end <= high + tolerance for low, high in ranges):
            raise ValueError(
                f"{name} was cut to {', '.join(map(str, ranges))}, which does not cover the window "
                f"({start:g}, {end:g}). The missing events would be fitted as a dip."
            )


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
    if (window := own_window(data, "data")) is None:
        raise ValueError("obs is missing: bare events have no window of their own. Pass obs=(low, high).")
    return Observable.of(getattr(data, "space", window))
