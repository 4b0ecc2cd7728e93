"""Taking plain arrays out of the containers of zfit, NumPy, hist, uproot, pandas and matplotlib."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._lazy import is_zfit
from .arguments import require_same_observable
from .labels import Label

if TYPE_CHECKING:
    import zfit

EDGE_TOLERANCE = 1e-4  # of a bin's width; it forgives edges that were stored as float32
_ZFIT_WEIGHTS = ""  # the column that zfit's `to_pandas` writes weights to, and that `zfit.Data` reads
_LIKE_WEIGHTS = re.compile(r"weight|wgt|(^|_)s?w($|_)|^counts?$", re.IGNORECASE)


class Bins(NamedTuple):
    """A histogram as it was given. `variances` is None if it has none."""

    counts: Any
    variances: Any
    edges: Any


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
    """Events as they were given, and the names of other columns that might have been meant as weights."""

    x: Any
    weights: Any = None
    unused: Sequence[str] = ()


def bins_in(data: Any, name: str) -> Bins | None:
    """Return the parts of any kind of histogram, or None for anything else."""
    if is_zfit(data, "interface.ZfitBinnedData"):
        if data.n_obs != 1:
            raise ValueError(f"{name} must be one-dimensional, but has the observables {data.obs}.")
        return Bins(np.asarray(data.values()), data.variances(), np.ravel(data.space.binning.edges[0]))
    if _is_uhi(data):
        return _from_uhi(data, name)
    if _starts_with_two_arrays(data):
        # matplotlib's hist adds its patches, and its stairs their baseline.
        if len(data) == 3 and (np.asarray(data[2]).dtype.kind in "fiu" and np.any(data[2])):
            raise ValueError(
                f"{name} holds three arrays, but a histogram is (counts, edges). For one with variances, "
                "pass a hist.Hist with Weight storage."
            )
        return Bins(data[0], data.variances if isinstance(data, ExpectedCounts) else None, data[1])
    return _from_series(data, name) if hasattr(data, "value_counts") and np.ndim(data) == 1 else None


def label_in(data: Any) -> Label:
    """Return what a histogram or a table's column calls its observable, which may be nothing."""
    if isinstance(data, TableCounts):
        return data.label
    if is_zfit(data, "interface.ZfitData", "interface.ZfitBinnedData"):
        return Label()  # their space has the label
    if _is_uhi(data):
        axis = data.axes[0]
        return Label.of(getattr(axis, "label", None) or getattr(axis, "name", None))
    if hasattr(data, "value_counts") and np.ndim(data) == 1:
        return Label.of(data.name if bins_in(data, "data") is None else data.index.name)
    names = [name for name in column_names(data) if name != _ZFIT_WEIGHTS]
    return Label.of(names[0]) if len(names) == 1 else Label()


def columns_in(data: Any, observable: str | None, name: str) -> Columns:
    """Return the only column of a table, or the one named as the observable. An array passes through."""
    if is_zfit(data, "interface.ZfitUnbinnedData"):
        column = observable_in(data, observable, name)
        if data.weights is not None:
            return Columns(np.asarray(data.value(column)), np.asarray(data.weights))
        return Columns(np.asarray(data.value(column)), None, _like_weights(data.obs, column))
    names = column_names(data)
    if not names:
        return Columns(data)
    others = [each for each in names if each != _ZFIT_WEIGHTS] or names
    if len(others) > 1 and observable not in others:
        shown = ", ".join(map(repr, others[:12])) + ", ..." * (len(others) > 12)
        raise ValueError(
            f"{name} has the columns [{shown}], and none is the background's observable, {observable!r}. "
            "Pass one of them."
        )
    chosen = others[0] if len(others) == 1 else observable
    if column_names(column := data[chosen]):
        raise TypeError(f"{name} holds {chosen!r}, which has columns of its own. Pass one of those.")
    if len(others) < len(names):
        return Columns(column, data[_ZFIT_WEIGHTS])
    return Columns(column, None, _like_weights(others, chosen))


def observable_in(data: zfit.Data, observable: str | None, name: str) -> str:
    """Return the observable of a ``zfit.Data`` that a model in `observable` is to be fitted to."""
    if data.n_obs != 1 and observable not in data.obs:
        raise ValueError(
            f"{name} has the observables {data.obs}, and none is the background's, {observable!r}."
        )
    column = data.obs[0] if data.n_obs == 1 else observable
    require_same_observable(column, name, observable, "the model")
    return str(column)


def _is_uhi(data: Any) -> bool:
    return all(hasattr(data, attribute) for attribute in ("axes", "values", "variances"))


def _starts_with_two_arrays(data: Any) -> bool:
    is_pair = isinstance(data, tuple | list) and len(data) == 2
    is_triple = isinstance(data, tuple) and len(data) == 3
    return (is_pair or is_triple) and all(np.ndim(part) == 1 for part in data[:2])


def column_names(data: Any) -> list[Any]:
    if isinstance(data, np.ndarray):
        return list(data.dtype.names or ())
    if isinstance(data, Mapping):
        return list(data.keys())  # a ROOT tree iterates over its branches, and not their names
    found = (getattr(data, attribute, None) for attribute in ("column_names", "columns", "fields"))
    return list(next((names for names in found if names is not None), ()))


def _like_weights(names: Sequence[Any], chosen: Any) -> list[str]:
    return [each for each in names if isinstance(each, str) and each != chosen and _LIKE_WEIGHTS.search(each)]


def _from_uhi(histogram: Any, name: str) -> Bins:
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
    edges = _joined([axis[index] for index in range(len(axis))], name)
    if histogram.variances() is None:
        raise ValueError(f"{name} was weighted or scaled but kept no variances. Fill it with Weight storage.")
    return Bins(histogram.values(), histogram.variances(), edges)


def _from_series(series: Any, name: str) -> Bins | None:
    """Return what pandas has counted. Its values are counts, and must not be taken for events."""
    index = getattr(series, "index", None)
    if index is not None and len(index) and hasattr(index[0], "left"):
        series = series.sort_index()
        return Bins(
            series.to_numpy(), None, _joined([(each.left, each.right) for each in series.index], name)
        )
    if index is not None and series.name in ("count", "proportion"):
        raise ValueError(
            f"{name} holds the counts of values, as value_counts() gives. Pass the values themselves, or "
            "(counts, edges)."
        )
    return None


def _joined(pairs: Sequence[Any], name: str) -> list[float]:
    bins = np.array(pairs, dtype=float)
    if (
        bins.size == 0
        or (np.abs(bins[1:, 0] - bins[:-1, 1]) > EDGE_TOLERANCE * np.diff(bins[1:]).ravel()).any()
    ):
        raise ValueError(f"the bins of {name} must follow one another in rising order, with no gaps.")
    return [*bins[:, 0], bins[-1, 1]]
