"""Gathering the events that lie in a window, with their weights, from an array, a table or an iterator.

An iterator yields *chunks*, each of which is an array or a table of some events, as ``uproot.iterate`` does
for many files. A chunk is cut to the window before the next is asked for, so memory grows only with the
events in the window. Anything that is no iterator is a single chunk.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._lazy import is_zfit, zfit_side
from .._math.window import Window
from .arguments import is_number
from .arrays import read_array, read_unblinded, require_same_index
from .containers import Columns, bins_in, columns_in, is_series, observable_in
from .exclusion import Stretches, is_kept
from .histogram_checks import are_bin_centres
from .labels import Label

if TYPE_CHECKING:
    import zfit

ABOUT_POINTS = "For measured points, pass Points(x, y, error) or Points.from_table(table)."

_NUMBERS_AT_ONCE = 2**16  # of an iterator that yields single events
_FEWEST_ORDERED = 10  # events; so many come in order by chance once in two million times
_LIKE_WEIGHTS = re.compile(r"weight|wgt|(^|_)s?w($|_)|^counts?$", re.IGNORECASE)
_LIKE_ERRORS = re.compile(r"(y_?)?(err(ors?)?|unc(ertainty)?|stat)|[de]y", re.IGNORECASE)
_NO_MORE = object()


class Region(NamedTuple):
    """What is fitted: a `window` less some stretches, in the `observable` that picks a table's column."""

    window: Window
    observable: str | None
    exclude: Stretches


class Selection(NamedTuple):
    """The events in a window, as private copies, and what is known of all that were given.

    Attributes
    ----------
    x, weights
        Of the events in the window. `weights` is None if there are none.
    n_outside
        The number of the other events.
    lowest, highest
        The extremes of all events.
    warnings
        Doubts about what the caller meant.
    label
        What the caller's table calls x.
    """

    x: np.ndarray
    weights: np.ndarray | None
    n_outside: int
    lowest: float
    highest: float
    warnings: tuple[str, ...] = ()
    label: Label = Label()


def select_events(data: Any, weights: Any, region: Region, name: str) -> Selection:
    """Return the events of `data` that lie in the window. An iterator is read to its end.

    `weights` is the caller's argument of that name.
    """
    if isinstance(data, Iterator):
        return _select_from_chunks(data, weights, region, name)
    if isinstance(weights, Iterator):
        raise TypeError(f"weights is an iterator, but {name} is not. Pass both in chunks, or both whole.")
    columns = _columns_of(data, weights, region, name)
    x = read_array(columns.x, name)
    doubts = [*_check_unused_weights(columns, name), *_check_is_events(x, columns, name)]
    return _select(x, columns, region, name)._replace(warnings=tuple(doubts))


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
                f"{Window(start, end)}. The missing events would be fitted as a dip."
            )


def _columns_of(chunk: Any, weights: Any, region: Region, name: str) -> Columns:
    """Return the events of one chunk, with its own weights or else with those that are given beside it."""
    weight_column = weights if isinstance(weights, str) else None
    columns = columns_in(chunk, region.observable, name, weight_column)
    if is_zfit(chunk, "interface.ZfitUnbinnedData"):
        space = chunk.space.with_obs(observable_in(chunk, region.observable, name))
        require_cover(space, [region.window], name)
    if weights is None or weight_column is not None:
        return columns
    if columns.weights is not None:
        raise ValueError(f"{name} has weights of its own, and weights is given too. Give them once.")
    require_same_index({name: columns.x, "weights": weights})
    return columns._replace(weights=weights)


def _select(x: np.ndarray, columns: Columns, region: Region, name: str) -> Selection:
    """Cut one chunk to the window. `x` holds its events, which have been read from `columns`."""
    window = region.window
    lowest = x.min(initial=math.inf)
    highest = x.max(initial=-math.inf)
    are_all_inside = window.low <= lowest and highest <= window.high
    is_inside = None if are_all_inside else (x >= window.low) & (x <= window.high)

    def copy_inside(values: np.ndarray) -> np.ndarray:
        return values.copy() if is_inside is None else values[is_inside]

    weights = None
    if columns.weights is not None:
        weights = copy_inside(_read_weights(columns.weights, x, region.exclude, name))
    kept = copy_inside(x)
    return Selection(kept, weights, x.size - kept.size, lowest, highest, label=columns.label)


def _read_weights(weights: Any, x: np.ndarray, exclude: Stretches, name: str) -> np.ndarray:
    """Return a weight for each event. One number is the weight of all."""
    if is_number(weights):
        weights = np.full(x.size, float(weights))
    weights = read_unblinded(weights, ~is_kept(x, exclude), f"the weights of {name}")
    if weights.size != x.size:
        raise ValueError(
            f"{name} has {x.size:,} events but {weights.size:,} weights. Apply each cut to both."
        )
    return weights


def _select_from_chunks(chunks: Iterator[Any], weights: Any, region: Region, name: str) -> Selection:
    """Read an iterator to its end, and join what its chunks have in the window."""
    is_same_for_all = weights is None or isinstance(weights, str) or is_number(weights)
    if not (is_same_for_all or isinstance(weights, Iterator)):
        raise TypeError(
            f"{name} is an iterator, so weights must name a column of its chunks, or be an iterator of the "
            f"same chunks, and not {type(weights).__name__}."
        )
    if weights is chunks:
        raise ValueError(f"{name} and weights are one iterator. Give the name of the column as weights.")
    weights_of_chunks = itertools.repeat(weights) if is_same_for_all else _numbers_grouped(weights)

    parts: list[Selection] = []
    try:
        for index, chunk in enumerate(_numbers_grouped(chunks)):
            chunk_name = f"chunk {index} of {name}"
            chunk_weights = next(weights_of_chunks, _NO_MORE)
            if chunk_weights is _NO_MORE:
                raise ValueError(f"weights ends before {chunk_name}.")
            _require_events(chunk, chunk_name)
            columns = _columns_of(chunk, chunk_weights, region, chunk_name)
            if parts and columns.label != parts[0].label and all([columns.label.name, parts[0].label.name]):
                raise ValueError(
                    f"{chunk_name} holds {columns.label.name!r}, but the first holds {parts[0].label.name!r}."
                )
            part = _select(read_array(columns.x, chunk_name), columns, region, chunk_name)
            parts.append(part._replace(warnings=tuple(_check_unused_weights(columns, name))))
    except (TypeError, ValueError) as error:
        # A second try with the same iterator would miss the chunks that are gone.
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{error} The iterator is partly used up, so make a new one.") from error

    if not parts:
        raise ValueError(
            f"{name} is an iterator that yields nothing. An iterator can be read only once: make a new one "
            "for each fit and each channel."
        )
    if not is_same_for_all and next(weights_of_chunks, _NO_MORE) is not _NO_MORE:
        raise ValueError(f"weights has more chunks than {name}, which has {len(parts)}.")
    return _joined(parts)


def _numbers_grouped(items: Iterator[Any]) -> Iterator[Any]:
    """Yield an iterator's chunks as they are, and runs of single numbers as lists."""
    for item in items:
        yield [item, *itertools.islice(items, _NUMBERS_AT_ONCE - 1)] if is_number(item) else item


def _require_events(chunk: Any, name: str) -> None:
    """Refuse a chunk that is a histogram or a tuple, either of which could be misread as events."""
    if isinstance(chunk, tuple):
        raise TypeError(
            f"{name} is a tuple, and not an array or a table of events. Add histograms up first. For "
            "weights, yield a table and name its column as weights."
        )
    if bins_in(chunk, name) is not None:
        raise TypeError(f"{name} is a histogram, and not an array or a table of events. Add them up first.")


def _joined(parts: Sequence[Selection]) -> Selection:
    """Return the events of all chunks. Beside weighted chunks, the events of the others weigh 1."""
    weights = None
    if any(part.weights is not None for part in parts):
        weights = np.concatenate(
            [np.ones(part.x.size) if part.weights is None else part.weights for part in parts]
        )
    return Selection(
        np.concatenate([part.x for part in parts]),
        weights,
        n_outside=sum(part.n_outside for part in parts),
        lowest=min(part.lowest for part in parts),
        highest=max(part.highest for part in parts),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        label=parts[0].label,
    )


def _check_unused_weights(columns: Columns, name: str) -> Iterator[str]:
    """Yield a warning if events have no weights, though a column of their table is named like weights."""
    suspects = [column for column in columns.others if _LIKE_WEIGHTS.search(column)]
    if suspects and columns.weights is None:
        yield (
            f"{name} has a column {suspects[0]!r}, which was not used. If it holds weights, give the fit "
            f"weights={suspects[0]!r}, or pass a zfit.Data with them; if not, pass the values alone."
        )


def _check_is_events(x: np.ndarray, columns: Columns, name: str) -> Iterator[str]:
    """Refuse a table whose rows are measured points or bins, and yield a warning if they may be."""
    if columns.weights is not None:  # bins that come as weighted points are read as a histogram
        return
    if is_series(columns.x) and columns.x.index.dtype.kind == "f":
        yield (
            f"{name} has an index of real numbers, but only its values were used, each as one event. "
            f"{ABOUT_POINTS} For events, pass the values alone."
        )
    if not columns.others:
        return
    has_errors = any(map(_LIKE_ERRORS.fullmatch, columns.others))
    is_on_a_grid = are_bin_centres(x, np.broadcast_to(1.0, x.shape))
    if is_on_a_grid or (has_errors and "y" in columns.others):
        raise ValueError(
            f"{name} is a table of measured points or of bins, by its columns or by the even steps in "
            f"{columns.label.name!r}. Each of its {x.size:,} rows would count as one event. {ABOUT_POINTS} "
            "For counts, pass (counts, edges). If the rows are events, pass that column alone."
        )
    is_ordered = x.size >= _FEWEST_ORDERED and ((x[1:] >= x[:-1]).all() or (x[1:] <= x[:-1]).all())
    if has_errors or is_ordered:
        yield (
            f"Each row of {name} was taken as one event, but the table looks like one of measured points. "
            f"{ABOUT_POINTS} If the rows are events, pass the column {columns.label.name!r} alone."
        )
