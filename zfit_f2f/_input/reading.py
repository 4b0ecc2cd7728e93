"""The one place where users' data are read and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zfit

from .._series.curve import Window
from .arguments import as_range, known_limits, require_same_observable, window_of
from .data import Data, Events, Histogram, is_histogram_in_disguise

_EDGE_TOLERANCE = 1e-4  # of a bin's width; it forgives edges that were stored as float32


def read_data(data: Any, window: Window, observable: str | None = None, name: str = "data") -> Data:
    """Return a private copy of the part of `data` that lies in the window."""
    if isinstance(data, Events):
        return _events(data.x, data.weights, window, name)
    if isinstance(data, Histogram):
        return _histogram(data.counts, data.variances, data.edges, window, name)
    if isinstance(data, zfit.interface.ZfitBinnedData):
        return _histogram(*_from_zfit_histogram(data, name), window, name)
    if isinstance(data, zfit.interface.ZfitUnbinnedData):
        return _events(*_from_zfit_events(data, window, observable, name), window, name)
    if _is_uhi(data):
        return _histogram(*_from_uhi(data, name), window, name)
    if _is_numpy_histogram(data):
        return _histogram(data[0], None, data[1], window, name)
    return _events(_column(data, observable, name), None, window, name)


def own_window(data: Any, name: str) -> Window | None:
    """Return the range that a histogram or a ``zfit.Data`` covers, or None for anything else."""
    if isinstance(data, zfit.interface.ZfitBinnedData | zfit.interface.ZfitUnbinnedData):
        return window_of(data.space, name)
    if _is_uhi(data) or _is_numpy_histogram(data):
        edges = np.asarray(_from_uhi(data, name)[2] if _is_uhi(data) else data[1], dtype=float)
        return as_range(edges[np.isfinite(edges)][[0, -1]], f"the range of {name}")
    return None


def _column(data: Any, observable: str | None, name: str) -> Any:
    """Return the only column of a table, or the one named as the observable. Anything else passes through."""
    if isinstance(data, np.ndarray):
        columns = data.dtype.names
    else:
        columns = (
            data if isinstance(data, Mapping) else getattr(data, "columns", getattr(data, "fields", None))
        )
    columns = [] if columns is None else list(columns)
    if len(columns) > 1 and observable not in columns:
        raise ValueError(
            f"{name} has the columns {columns}, and none is the background's observable, {observable!r}."
        )
    return data[columns[0] if len(columns) == 1 else observable] if columns else data


def _is_uhi(data: Any) -> bool:
    return all(hasattr(data, attribute) for attribute in ("axes", "values", "variances"))


def _is_numpy_histogram(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2 and all(np.ndim(part) == 1 for part in data)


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


def _events(values: Any, weights: Any, window: Window, name: str) -> Data:
    x = read_array(values, name)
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
    if is_histogram_in_disguise(kept, weights):
        return _undisguised(kept, weights, window, name)
    return Events(kept, weights, window, n_outside=x.size - kept.size)


def _undisguised(centres: np.ndarray, counts: np.ndarray, window: Window, name: str) -> Histogram:
    """Return the histogram whose bin centres and counts were given as weighted events."""
    steps = np.diff(centres)
    ratio = steps[1] / steps[0]
    edges = np.concatenate(
        [
            centres[:1] - steps[0] / (1 + ratio),
            centres[:-1] + steps / (1 + ratio),
            centres[-1:] + steps[-1] * ratio / (1 + ratio),
        ]
    )
    if (np.abs(edges[[0, -1]] - window) > 0.05 * steps[[0, -1]]).any():
        raise ValueError(
            f"{name} holds weighted points on a grid, which seem to be bins from {edges[0]:g} to "
            f"{edges[-1]:g} and do not fill the window. Pass (counts, edges), or a histogram."
        )
    return _histogram(counts, None, [window.low, *edges[1:-1], window.high], window, name)


def _histogram(counts: Any, variances: Any, edges: Any, window: Window, name: str) -> Histogram:
    counts = read_array(counts, f"the counts of {name}")
    # numpy and uproot mark flow bins by infinite edges.
    edges = np.clip(np.asarray(edges, dtype=float), -1e300, 1e300)
    edges = read_array(edges, f"the edges of {name}")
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
    first, last = (_edge_index(edges, limit, window, name) for limit in window)
    counts, edges = counts[first:last].copy(), np.array([window.low, *edges[first + 1 : last], window.high])
    if counts.sum() <= 0:
        raise ValueError(f"{name} has no events in the window: its counts there sum to {counts.sum():g}.")

    if variances is not None:
        variances = read_array(variances, f"the variances of {name}")[first:last].copy()
        if (variances < 0).any() or not variances.any():
            raise ValueError(f"the variances of {name} must be non-negative, and not all zero.")
        return Histogram(counts, variances, edges)
    if (counts < 0).any():
        raise ValueError(f"{name} has negative counts but no variances. Pass a histogram that stores them.")
    doubts = []
    if _looks_weighted(counts, edges):
        doubts.append(
            f"The counts of {name} are not whole numbers and come with no variances. They were taken as "
            "Poisson counts, so the errors are wrong if they are sums of weights."
        )
    return Histogram(counts, counts, edges, tuple(doubts))


def _edge_index(edges: np.ndarray, limit: float, window: Window, name: str) -> int:
    index = int(np.abs(edges - limit).argmin())
    width = np.diff(edges)[max(index - 1, 0) : index + 1].min()
    if abs(edges[index] - limit) <= max(_EDGE_TOLERANCE * min(width, window.length), 1e-7 * abs(limit)):
        return index
    if not edges[0] < limit < edges[-1]:
        raise ValueError(
            f"the window ({window.low:g}, {window.high:g}) reaches beyond the bins of {name}, which span "
            f"{edges[0]:g} to {edges[-1]:g}."
        )
    raise ValueError(
        f"the window cuts a bin of {name} at {limit:g}. The nearest edge is {edges[index]:.10g}."
    )


def _looks_weighted(counts: np.ndarray, edges: np.ndarray) -> bool:
    """Tell fractional counts that fluctuate from an expected spectrum, which is smooth."""
    if counts.size < 8 or np.allclose(counts, np.rint(counts), rtol=0, atol=1e-6):
        return False
    widths = np.diff(edges)
    roughness = np.abs(np.diff(counts / widths, 6)) * widths[3:-3]
    filled = counts[3:-3] > 0
    # A sixth difference of Poisson counts n has the variance 924 n.
    return bool(
        filled.any() and np.quantile(roughness[filled] / np.sqrt(924 * counts[3:-3][filled]), 0.2) > 1e-3
    )


def _from_zfit_events(data: zfit.Data, window: Window, observable: str | None, name: str) -> tuple[Any, Any]:
    if data.n_obs != 1 and observable not in data.obs:
        raise ValueError(
            f"{name} has the observables {data.obs}, and none is the background's, {observable!r}."
        )
    column = data.obs[0] if data.n_obs == 1 else observable
    require_same_observable(column, name, observable, "the model")
    require_cover(data.space.with_obs(column), [window], name)
    return np.asarray(data.value(column)), None if data.weights is None else np.asarray(data.weights)


def require_cover(space: zfit.Space, windows: Sequence[Any], name: str) -> None:
    """Refuse events whose own limits leave out part of the ranges that a model is normalised on."""
    ranges = [known_limits(part) or () for part in space] if space.has_limits else [(-np.inf, np.inf)]
    for start, end in windows:
        tolerance = 1e-12 * (end - start)
        if not any(low - tolerance <= start and end <= high + tolerance for low, high in ranges):
            raise ValueError(
                f"{name} was cut to {', '.join(map(str, ranges))}, which does not cover the window "
                f"({start:g}, {end:g}). The missing events would be fitted as a dip."
            )


def _from_zfit_histogram(data: Any, name: str) -> tuple[Any, Any, Any]:
    if data.n_obs != 1:
        raise ValueError(f"{name} must be one-dimensional, but has the observables {data.obs}.")
    return (
        np.asarray(data.values()),
        histogram_variances(data),
        np.asarray(data.space.binning.edges[0]).ravel(),
    )


def histogram_variances(data: Any) -> Any:
    """Return the variances of a zfit histogram, or None if they are Poisson's."""
    counts, variances = np.asarray(data.values()), data.variances()
    # `BinnedData.from_tensor(variances=True)` means Poisson errors, but stores their square roots.
    if variances is None or (
        (counts >= 0).all() and np.allclose(variances, np.sqrt(counts), rtol=1e-12, atol=0)
    ):
        return None
    return variances


def _from_uhi(histogram: Any, name: str) -> tuple[Any, Any, Any]:
    if len(histogram.axes) != 1:
        raise ValueError(f"{name} must be one-dimensional, but has {len(histogram.axes)} axes.")
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise ValueError(f"{name} is a profile, not a histogram of counts.")
    axis = histogram.axes[0]
    if axis.traits.discrete:
        raise ValueError(f"{name} has a discrete axis, where bins of mass are needed.")
    bins = np.array([axis[index] for index in range(len(axis))], dtype=float)
    if (
        bins.size == 0
        or (np.abs(bins[1:, 0] - bins[:-1, 1]) > _EDGE_TOLERANCE * np.diff(bins[1:]).ravel()).any()
    ):
        raise ValueError(f"the bins of {name} must follow one another in rising order, with no gaps.")
    counts, variances = histogram.values(), histogram.variances()
    if variances is None:
        raise ValueError(f"{name} was weighted or scaled but kept no variances. Fill it with Weight storage.")
    return counts, None if np.array_equal(variances, counts) else variances, [*bins[:, 0], bins[-1, 1]]
