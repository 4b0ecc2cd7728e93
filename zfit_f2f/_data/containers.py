"""Taking plain arrays out of the containers of zfit, NumPy, hist, uproot, pandas and matplotlib.

`bins_in` takes a histogram apart, and `columns_in` a table of events. Neither checks the numbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._lazy import is_zfit
from .arguments import is_unnamed, require_same_observable
from .labels import Label
from .pandas_bins import edges_of_labels

if TYPE_CHECKING:
    import zfit

EDGE_TOLERANCE = 1e-4  # of a bin's width; it forgives edges that were stored as float32
_ZFIT_WEIGHTS = ""  # the column that zfit's `to_pandas` writes weights to, and that `zfit.Data` reads
_MOST_NAMES_SHOWN = 12


class Bins(NamedTuple):
    """A histogram as it was given.

    Attributes
    ----------
    counts, variances, edges
        `variances` is None if it has none.
    has_lost_variances
        Whether its container says that the variances are unknown. boost-histogram says so after weights or
        scaling, but also after any sum of histograms.
    warnings
        Doubts about its edges.
    label
        What it calls x.
    """

    counts: Any
    variances: Any
    edges: Any
    has_lost_variances: bool = False
    warnings: tuple[str, ...] = ()
    label: Label = Label()


class _CountsAndEdges(NamedTuple):
    counts: np.ndarray
    edges: np.ndarray


class ExpectedCounts(_CountsAndEdges):
    """NumPy's pair ``(counts, edges)``, which also knows its `variances`."""

    variances: np.ndarray | None = None


class TableCounts(tuple[np.ndarray, np.ndarray]):
    """NumPy's pair ``(counts, edges)``, with the `label` of x in the table that it came from."""

    label: Label


class Columns(NamedTuple):
    """Events as they were given, with the `label` of x and the names of the `others` of their table."""

    x: Any
    weights: Any = None
    others: Sequence[str] = ()
    label: Label = Label()


def bins_in(data: Any, name: str) -> Bins | None:
    """Return the parts of any kind of histogram, or None for anything else."""
    if is_zfit(data, "interface.ZfitBinnedData"):
        if data.n_obs != 1:
            raise ValueError(f"{name} must be one-dimensional, but has the observables {data.obs}.")
        return Bins(np.asarray(data.values()), data.variances(), np.ravel(data.space.binning.edges[0]))
    if _is_uhi(data):
        return _from_uhi(data, name)
    if _starts_with_two_arrays(data):
        return _from_arrays(data, name)
    if _is_pandas(data):
        return _from_pandas(data, name)
    return None


def is_histogram(data: Any) -> bool:
    """Tell whether something is one histogram, where a pair could also be two samples or two histograms."""
    if not isinstance(data, tuple | list):
        return is_zfit(data, "interface.ZfitBinnedData") or _is_uhi(data)
    if not _starts_with_two_arrays(data):
        return False
    counts, edges = data[:2]
    return len(edges) == len(counts) + 1 and bool((np.diff(np.asarray(edges)) > 0).all())


def is_series(data: Any) -> bool:
    """Tell whether something is one column of pandas', which has an index."""
    return _is_pandas(data) and data.ndim == 1


def column_names(data: Any) -> list[Any]:
    """Return the names of a table's columns, or nothing for what is no table."""
    if isinstance(data, np.ndarray):
        return list(data.dtype.names or ())
    if isinstance(data, Mapping):
        return list(data.keys())  # a ROOT tree iterates over its branches, and not their names
    listings = (getattr(data, attribute, None) for attribute in ("column_names", "columns", "fields"))
    return list(next((names for names in listings if names is not None), ()))


def columns_in(data: Any, observable: str | None, name: str, weight_column: str | None = None) -> Columns:
    """Return the only column of a table, or the one named as the observable. An array passes through.

    The `weight_column` does not count as one of the columns.
    """
    if is_zfit(data, "interface.ZfitUnbinnedData"):
        return _columns_of_zfit(data, observable, name, weight_column)
    names = column_names(data)
    if weight_column is not None:
        _require_weight_column(weight_column, names, name, has_weights=_ZFIT_WEIGHTS in names)
    elif _ZFIT_WEIGHTS in names and len(names) > 1:
        weight_column = _ZFIT_WEIGHTS
    if not names:
        is_named_column = hasattr(data, "value_counts")  # of pandas', or of polars'
        return Columns(data, label=Label.of(getattr(data, "name", None) if is_named_column else None))

    candidates = [column for column in names if column != weight_column]
    if len(candidates) > 1 and observable not in candidates:
        cause = "which holds the events is not known"
        if not is_unnamed(observable):
            cause = f"none is the background's observable, {observable!r}"
        raise ValueError(
            f"{name} has the columns {_listed(candidates)}, and {cause}. Pass one of them. For measured "
            "points, pass Points.from_table(table)."
        )
    chosen = candidates[0] if len(candidates) == 1 else observable
    x = data[chosen]
    if column_names(x):
        raise TypeError(f"{name} holds {chosen!r}, which has columns of its own. Pass one of those.")
    weights = None if weight_column is None else data[weight_column]
    others = [column for column in candidates if isinstance(column, str) and column != chosen]
    return Columns(x, weights, others, Label.of(candidates[candidates.index(chosen)]))


def observable_in(data: zfit.Data, observable: str | None, name: str) -> str:
    """Return the observable of a ``zfit.Data`` that a model in `observable` is to be fitted to."""
    if data.n_obs != 1 and observable not in data.obs:
        raise ValueError(
            f"{name} has the observables {data.obs}, and none is the background's, {observable!r}."
        )
    column = data.obs[0] if data.n_obs == 1 else observable
    require_same_observable(column, name, observable, "the model")
    return str(column)


def _columns_of_zfit(
    data: zfit.Data, observable: str | None, name: str, weight_column: str | None
) -> Columns:
    """Return the events of a ``zfit.Data``. They get no label, since its space has one."""
    chosen = observable_in(data, observable, name)
    weights = data.weights
    if weight_column is not None:
        _require_weight_column(weight_column, data.obs, name, has_weights=weights is not None)
        weights = data.value(weight_column)
    others = [column for column in data.obs if column not in (chosen, weight_column)]
    return Columns(np.asarray(data.value(chosen)), None if weights is None else np.asarray(weights), others)


def _require_weight_column(column: str, names: Sequence[Any], name: str, *, has_weights: bool) -> None:
    """Refuse the name of a column of weights, unless the table has that column and no other weights."""
    if column not in names:
        columns = f"the columns {_listed(names)}" if names else "no columns"
        raise ValueError(f"weights names the column {column!r}, but {name} has {columns}.")
    if len(names) == 1:
        raise ValueError(f"weights names the only column of {name}, {column!r}, which leaves no events.")
    if has_weights and column != _ZFIT_WEIGHTS:
        raise ValueError(f"{name} has weights of its own, and weights is given too. Give them once.")


def _listed(names: Sequence[Any]) -> str:
    """Return the first of some columns' names, for a message."""
    shown = ", ".join(map(repr, names[:_MOST_NAMES_SHOWN]))
    return f"[{shown}, ...]" if len(names) > _MOST_NAMES_SHOWN else f"[{shown}]"


def _is_uhi(data: Any) -> bool:
    """Tell whether something follows the Unified Histogram Interface, as hist's and uproot's types do."""
    return all(hasattr(data, attribute) for attribute in ("axes", "values", "variances"))


def _is_pandas(data: Any) -> bool:
    """Tell whether something is a Series or a DataFrame, without loading pandas."""
    return hasattr(data, "iloc") and hasattr(data, "index")


def _starts_with_two_arrays(data: Any) -> bool:
    """Tell whether something has the form of ``(counts, edges)``, perhaps with a third entry."""
    is_pair = isinstance(data, tuple | list) and len(data) == 2
    is_triple = isinstance(data, tuple) and len(data) == 3
    return (is_pair or is_triple) and all(map(_is_flat_array, data[:2]))


def _is_flat_array(part: Any) -> bool:
    """Tell whether something has one axis, and is not a histogram or a pair of arrays itself."""
    if isinstance(part, tuple | list):
        return not part or (not isinstance(part[0], tuple | list) and np.ndim(part[0]) == 0)
    return not _is_uhi(part) and np.ndim(part) == 1


def _from_arrays(data: Sequence[Any], name: str) -> Bins:
    """Return NumPy's ``(counts, edges)``. matplotlib's hist adds its patches, and its stairs a baseline."""
    if len(data) == 3:
        third = np.asarray(data[2])
        if third.dtype.kind in "fiu" and third.any():
            raise ValueError(
                f"{name} holds three arrays, but a histogram is (counts, edges). For one with variances, "
                "pass a hist.Hist with Weight storage. For measured points, pass Points(x, y, error)."
            )
    variances = data.variances if isinstance(data, ExpectedCounts) else None
    label = data.label if isinstance(data, TableCounts) else Label()
    return Bins(data[0], variances, data[1], label=label)


def _from_uhi(histogram: Any, name: str) -> Bins:
    """Return the parts of a histogram that follows the Unified Histogram Interface."""
    if len(histogram.axes) != 1:
        raise ValueError(f"{name} must be one-dimensional, but has {len(histogram.axes)} axes.")
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise ValueError(f"{name} is a profile, not a histogram of counts.")
    axis = histogram.axes[0]
    if axis.traits.discrete:
        raise ValueError(f"{name} has a discrete axis, where bins of mass are needed.")
    if getattr(axis.traits, "circular", False):
        raise ValueError(
            f"{name} has a circular axis, which folds events from outside its range into it. Fill a "
            "histogram whose axis is not circular."
        )
    # The interface promises only single bins, which are slow to get. hist and uproot give all edges at once.
    edges = getattr(axis, "edges", None)
    if edges is None:
        edges = _edges_of([axis[index] for index in range(len(axis))], name)
    elif callable(edges):
        edges = edges()
    variances = histogram.variances()
    label = Label.of(getattr(axis, "label", None) or getattr(axis, "name", None))
    return Bins(histogram.values(), variances, edges, has_lost_variances=variances is None, label=label)


def _from_pandas(data: Any, name: str) -> Bins | None:
    """Return what pandas has counted, in a Series or a DataFrame. Counts must not be taken for events."""
    index = data.index
    # With dropna=False, pandas also counts the events that lie outside all bins, under the label NaN.
    has_intervals = any(hasattr(label, "left") for label in index[:2])
    if not has_intervals:
        if is_series(data) and data.name in ("count", "proportion"):
            raise ValueError(
                f"{name} holds the counts of values, as value_counts() gives. Pass the values themselves, or "
                "(counts, edges)."
            )
        return None
    if not is_series(data):
        names = column_names(data)
        if len(names) != 1:
            raise ValueError(f"{name} has bins, and the columns {_listed(names)}. Pass the one with counts.")
        data = data[names[0]]

    counts = data[index.notna()].sort_index()
    labels = _edges_of([(interval.left, interval.right) for interval in counts.index], name)
    edges, warnings = edges_of_labels(labels, counts.to_numpy(float, na_value=np.nan), name)
    return Bins(counts.to_numpy(), None, edges, warnings=tuple(warnings), label=Label.of(index.name))


def _edges_of(pairs: Sequence[Any], name: str) -> np.ndarray:
    """Return the edges of bins that are each given as (low, high)."""
    low, high = np.array(pairs, dtype=float).reshape(-1, 2).T
    gaps = np.abs(low[1:] - high[:-1])
    if low.size == 0 or (gaps > EDGE_TOLERANCE * (high - low)[1:]).any():
        raise ValueError(f"the bins of {name} must follow one another in rising order, with no gaps.")
    return np.append(low, high[-1])
