"""One table of a HEPData submission, as rows of values and errors."""

from __future__ import annotations

import math
import os
import re
import reprlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._math.digits import format_apart
from .arguments import is_integer
from .files import MAX_ROWS, USE_THE_DOWNLOAD, too_many_rows
from .labels import AxisLabels, Label
from .submission import left_out, listed, named_rows, table_in
from .table_errors import Error, combined
from .written_numbers import DECIMAL, NUMBER, has_separator, is_blank, is_missing, plain

_RANGE = re.compile(rf"{DECIMAL}\s*(?:-|\N{{EN DASH}}|to)\s*{DECIMAL}", re.IGNORECASE)
_LIMIT = re.compile(rf"(?:[<>]=?|[≤≥])\s*{DECIMAL}")
# The names of limits and of tests, such as `to_hepdata` writes. They are no measurements, and have no errors.
_LIMIT_OR_TEST = re.compile(
    r".*\blimits?\b.*|observed|expected(, [-+]\d sigma)?|q|(local )?(p0|significance)", re.IGNORECASE
)
_INFINITY = re.compile(r"[+-]?\.?inf(?:inity)?", re.IGNORECASE)


class Table(NamedTuple):
    """Rows in the file's order. `error` is a vector or a covariance matrix, and `warnings` are sentences.

    `shifts` has a column for each correlated source in that matrix. `empty` has the place and the width of
    each row that holds zero and no error. `error` is None for limits or tests that have no errors.
    """

    x: np.ndarray
    y: np.ndarray
    error: np.ndarray | None
    widths: np.ndarray
    shifts: np.ndarray
    empty: np.ndarray
    warnings: tuple[str, ...]
    axes: AxisLabels


class _Place(NamedTuple):
    x: float
    width: float
    stated: float | None = None  # the `value` beside a bin's ends


class _Row(NamedTuple):
    number: int
    place: _Place
    y: float
    errors: list[Error]


class _LeftOutError(Exception):
    """A row is no measured point. The arguments name what it lacks, and place it if it is an empty bin."""


def read_hepdata(path: Any, column: Any, correlated: Any, table: Any) -> Table:
    """Return one dependent variable against the independent one."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    if not is_integer(column):
        raise TypeError(f"column must be an integer, which counts from 0, not {column!r}.")
    if not (table is None or isinstance(table, str)):
        raise TypeError(f'table must be a name, such as "Table 1", not {table!r}.')
    labels, name = _as_labels(correlated), os.fspath(path)
    try:
        contents = table_in(Path(name).expanduser(), table, int(column))
        independent, dependent = _columns(contents.table, int(column))
        has_errors = any(isinstance(entry, dict) and entry.get("errors") for entry in dependent["values"])
        needs_errors = has_errors or not _LIMIT_OR_TEST.fullmatch(_label_of(dependent).name)
        rows, empty, about_rows = _read_rows(independent["values"], dependent["values"], needs_errors)
        error, shifts, about_errors = combined({row.number: row.errors for row in rows}, labels)
    except ValueError as refusal:
        raise ValueError(f"In {name}: {refusal}") from None
    warnings = [*contents.warnings, *about_rows, *_check_places(rows), *about_errors]
    x, y, widths = map(np.array, zip(*((row.place.x, row.y, row.place.width) for row in rows), strict=True))
    if not has_errors:
        warnings.append(
            "the column has no errors. A fit would estimate one for all points from their scatter."
        )
    named = tuple(f"In {name}: {warning}" for warning in warnings)
    axes = AxisLabels(_label_of(independent), _label_of(dependent))
    return Table(x, y, error if has_errors else None, widths, shifts, empty, named, axes)


def _as_labels(correlated: Any) -> list[str]:
    is_collection = isinstance(correlated, Iterable) and not isinstance(correlated, str)
    labels = list(correlated) if is_collection else [correlated]
    if not all(isinstance(label, str) for label in labels):
        raise TypeError(f"correlated must be an error's label or a list of labels, not {correlated!r}.")
    return list(dict.fromkeys(label.strip() for label in labels))


def _columns(table: dict[str, Any], column: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the independent variable and one dependent variable, which have equally many values."""
    independent, dependent = (_variables(table, f"{kind}_variables") for kind in ("independent", "dependent"))
    if 0 <= column < len(dependent) and "independent_variables" in dependent[column]:
        independent = _variables(dependent[column], "independent_variables")
    if not independent:
        raise ValueError("the table has no independent variable to serve as x. Take one that has a spectrum.")
    if len(independent) > 1:
        raise ValueError(
            f"the table has {len(independent)} independent variables, {listed(map(_name_of, independent))}. "
            "Take a table that has one, or pass a slice of this one to Points as arrays."
        )
    if not dependent:
        raise ValueError("the table has no dependent variable to serve as y. Take one that has a spectrum.")
    if not 0 <= column < len(dependent):
        raise ValueError(
            f"column must be between 0 and {len(dependent) - 1}, not {column}. "
            f"The dependent variables are {listed(map(_name_of, dependent))}."
        )
    places, values = independent[0]["values"], dependent[column]["values"]
    if len(places) != len(values):
        raise ValueError(
            f"the independent variable has {len(places)} rows, but column {column} has {len(values)}. "
            "Give each the same rows, with '-' for a missing value."
        )
    if len(values) > MAX_ROWS:
        raise too_many_rows()
    return independent[0], dependent[column]


def _variables(table: dict[str, Any], key: str) -> list[dict[str, Any]]:
    variables = table.get(key) or []
    if not all(isinstance(each, dict) and isinstance(each.get("values"), list) for each in variables):
        raise ValueError(f"{key} must be a list of variables, each with a list of values. {USE_THE_DOWNLOAD}")
    return variables


def _header_of(variable: dict[str, Any], key: str) -> str:
    header = dict.get(variable, "header")
    text = dict.get(header, key) if isinstance(header, dict) else None
    return text if isinstance(text, str) else ""


def _name_of(variable: dict[str, Any]) -> str:
    return _header_of(variable, "name")


def _label_of(variable: dict[str, Any]) -> Label:
    return Label.of(_name_of(variable), _header_of(variable, "units"))


def _read_rows(
    places: list[Any], values: list[Any], needs_error: bool
) -> tuple[list[_Row], np.ndarray, list[str]]:
    """Return the rows that are measured points, the bins that are empty, and sentences about the others."""
    empty: list[Any] = []
    rows, lacking = [], defaultdict(list)
    for number, (place, value) in enumerate(zip(places, values, strict=True), start=1):
        try:
            rows.append(_read_row(number, place, value, needs_error=needs_error))
        except _LeftOutError as lack:
            lacking[lack.args[0]].append(number)
            empty += lack.args[1:]
        except ValueError as refusal:
            raise ValueError(f"in row {number}, {refusal}") from None
    if not rows and "an error above zero" in lacking:
        raise ValueError(
            "the column has no errors, or only zeros. Take another column, or pass arrays with your own "
            "errors to Points."
        )
    if not rows:
        cause = f"every row lacks {' or '.join(lacking)}" if lacking else "the table has no rows"
        raise ValueError(f"{cause}. Take another column or table.")
    warnings = [left_out(lost, len(values), lack) for lack, lost in lacking.items()]
    return rows, np.reshape(empty, (-1, 2)), warnings


def _read_row(number: int, place_entry: Any, entry: Any, *, needs_error: bool) -> _Row:
    _require_keys(entry, {"value"}, {"errors"}, "{value: 1.5, errors: [...]}")
    text = _text(entry["value"])
    if is_missing(text):
        raise _LeftOutError("a value")
    given = entry.get("errors") or []
    if not isinstance(given, list):
        raise ValueError(f"errors is {reprlib.repr(given)}. Write a list, as [{{symerror: 0.1}}].")
    if not (NUMBER.fullmatch(text) or has_separator(text) or any(map(_states_a_size, given))):
        raise _LeftOutError("a value")
    place, y = _read_place(place_entry), _number(text, "the value")
    if not needs_error:
        return _Row(number, place, y, [])
    errors, seen = [], Counter[str]()
    for error in (_read_error(written, y) for written in given):
        errors.append(error._replace(repeat=seen[error.label]))
        seen[error.label] += 1
    total = math.hypot(*(error.size for error in errors))
    if total == 0:
        raise _LeftOutError("an error above zero", *[place[:2]] * (y == 0))
    if not 1e-150 < total < 1e150:
        raise ValueError(f"the error of {total:g} cannot be squared in floating point. Use other units.")
    return _Row(number, place, y, errors)


def _states_a_size(error: Any) -> bool:
    """Tell an error from the zeros, percentages and placeholders that fill the row of a missing value."""
    if isinstance(error, dict):
        return any(_states_a_size(each) for key, each in error.items() if key != "label")
    return not isinstance(error, str) or ("%" not in error and bool(re.search("[1-9]", error)))


def _read_place(entry: Any) -> _Place:
    _require_keys(entry, set(), {"value", "low", "high"}, "{value: 1.5} or {low: 1, high: 2}")
    value, *ends = (_text(entry.get(key, "")) for key in ("value", "low", "high"))
    if all(map(is_missing, ends)):
        if is_missing(value):
            raise _LeftOutError("a value")
        if _LIMIT.fullmatch(value) or _INFINITY.fullmatch(value):
            raise _LeftOutError("a bin's end")
        return _Place(_number(value, "x"), 0.0)
    if any(is_missing(end) or _INFINITY.fullmatch(end) for end in ends):
        raise _LeftOutError("a bin's end")
    low, high = (_number(end, "the bin's end") for end in ends)
    if low > high:
        low_text, high_text = format_apart(low, high)
        raise ValueError(f"the bin's low ({low_text}) is above its high ({high_text}). Swap or mend them.")
    # A model is averaged over x +- width / 2, so any x but the middle would move the bin.
    return _Place((low + high) / 2, high - low, float(value) if NUMBER.fullmatch(value) else None)


def _read_error(entry: Any, y: float) -> Error:
    kind = "asymerror" if isinstance(entry, dict) and "asymerror" in entry else "symerror"
    _require_keys(entry, {kind}, {"label"}, "{symerror: 0.1, label: 'a,b'}, or with asymerror in its place")
    if not isinstance(label := entry.get("label", ""), str):
        raise ValueError(f"the label {reprlib.repr(label)} is not text. Put it in quotes.")
    if kind == "symerror":
        plus = _absolute(entry[kind], y)
        return Error(label.strip(), plus, -plus, has_minus_sign=plus != 0)
    sides = entry[kind]
    _require_keys(sides, {"plus", "minus"}, set(), "{plus: 0.2, minus: -0.1}, with '' for none")
    plus, minus = sides["plus"], sides["minus"]
    has_minus_sign = min(_absolute(plus, 1.0), _absolute(minus, 1.0)) < 0
    return Error(label.strip(), _absolute(plus, y), _absolute(minus, y), has_minus_sign)


def _absolute(error: Any, y: float) -> float:
    """Return an error in the units of y. A percentage takes the sign of y, as a normalisation does."""
    text = _text(error)
    if is_blank(text):
        return 0.0
    if text.endswith("%"):
        return _number(text[:-1].rstrip(), "the percentage") * y / 100
    return _number(text, "the error")


def _require_keys(entry: Any, required: set[str], optional: set[str], form: str) -> None:
    # A stray key is never harmless: {value: 1,5} is valid YAML for the value 1 and a key 5.
    if not (isinstance(entry, dict) and required <= entry.keys() <= required | optional):
        unknown = [key for key in entry if key not in required | optional] if isinstance(entry, dict) else []
        cause = f"has the stray key {listed(unknown[:1])}" if unknown else "is not in HEPData's form"
        raise ValueError(f"{reprlib.repr(entry)} {cause}. Write it as {form}.")


def _text(scalar: Any) -> str:
    if not isinstance(scalar, str):
        raise ValueError(f"{reprlib.repr(scalar)} stands in place of a number. Write one number.")
    return plain(scalar)


def _number(text: str, name: str) -> float:
    if NUMBER.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    if _LIMIT.fullmatch(text):
        cause = "a limit, not a measurement. Write '-' for the row's value to leave it out"
    elif has_separator(text):
        cause = "written with a decimal comma or a thousands separator. Write numbers such as 1234.5"
    elif name == "x" and _RANGE.fullmatch(text):
        cause = "a range in words. Write a bin as {low: 1, high: 2}"
    else:
        cause = (
            "not a finite number. Write one such as 1.5 or 2e-3, or '-' for the row's value to leave it out"
        )
    raise ValueError(f"{name} {reprlib.repr(text)} is {cause}.")


def _check_places(rows: list[_Row]) -> Iterable[str]:
    stated_in_bin: dict[tuple[float, float], float] = {}
    at_odds = []
    for number, (x, width, stated), _, _ in rows:
        if stated is not None:
            is_outside = abs(stated - x) > width / 2 + 4 * math.ulp(abs(x) + width)
            if is_outside or stated_in_bin.setdefault((x, width), stated) != stated:
                at_odds.append(number)
    if at_odds:
        yield (
            f"the value of x lies outside its bin, or differs from another in the same bin, in "
            f"{named_rows(at_odds)}. The bins are used. If the values are meant, delete low and high."
        )
