"""Measured points from a table in memory: named columns, or a ROOT graph that uproot has read.

pandas reads a file that was saved in another style without complaint, and leaves traces of it: numbers that
stay text, one column in place of three, or a byte-order mark in a name. Where such a table has only one
meaning it is read. Otherwise the refusal names the argument of `pandas.read_csv` that mends it.
"""

from __future__ import annotations

import os
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .arguments import is_integer, is_number
from .arrays import require_same_index
from .containers import column_names
from .labels import AxisLabels, Label
from .point_checks import one_each
from .submission import left_out, listed
from .written_numbers import NUMBER, has_separator, have_decimal_commas, is_missing, plain, with_decimal_point

MAX_POINTS = 100_000

_TOUCHING = 0.02  # of a bin's width, by which its edge may miss its neighbour's
# A byte-order mark, as Unicode or as Windows-1252; the comment sign of `numpy.savetxt`; quotes; spaces.
_AROUND_A_NAME = re.compile(r"""^(?:\ufeff|ï»¿|[#"'\s])+|["'\s]+$""")
_DELIMITERS = {";": '";"', "\t": r'"\t"', ",": '","', "|": '"|"', " ": r'r"\s+"'}


class PointTable(NamedTuple):
    """The arguments of `Points`, and what else their table tells.

    `empty` has the place and the width of each row that holds zero and no error: (rows, 2).
    """

    x: np.ndarray
    y: np.ndarray
    error: Any
    widths: np.ndarray
    empty: np.ndarray
    warnings: list[str]
    axes: AxisLabels


def is_graph(data: Any) -> bool:
    """Tell whether uproot has read this from a TGraph, or from any class that derives from it."""
    return callable(getattr(data, "has_member", None)) and data.has_member("fNpoints")


def read_graph(graph: Any, widths: Any = None) -> PointTable:
    """Return a graph's points. Its bars in x are bins if most of them touch, and are otherwise not used."""
    if graph.has_member("fZ") or graph.has_member("fNYErrors"):
        raise TypeError(f"table is a {graph.classname}. Take a TGraph, TGraphErrors or TGraphAsymmErrors.")
    _require_few_rows(int(graph.member("fNpoints")))
    x, y = (np.asarray(graph.member(member), float) for member in ("fX", "fY"))
    below, above = _bars(graph, "X")
    down, up = _bars(graph, "Y")

    if widths is None and _are_bins(x - below, x + above):
        x, widths = x + (above - below) / 2, below + above
    columns = {
        "x": x,
        "y": y,
        "widths": one_each(0.0 if widths is None else widths, "widths", x.size, shared=True),
    }
    if down.any() or up.any():
        columns |= {"down": down, "up": up}
    return _measured_rows(columns, None, _axes_of(graph))


def _bars(graph: Any, axis: str) -> list[np.ndarray]:
    """Return the lengths of the error bars below and above the points, along "X" or "Y"."""
    for members in (f"fE{axis}low", f"fE{axis}high"), (f"fE{axis}", f"fE{axis}"):
        if graph.has_member(members[0]):
            return [np.asarray(graph.member(member), float) for member in members]
    return [np.zeros(len(graph.member("fX")))] * 2


def _are_bins(low: np.ndarray, high: np.ndarray) -> bool:
    order = np.argsort(low)
    low, high = low[order], high[order]
    touches = np.abs(low[1:] - high[:-1]) < _TOUCHING * (high - low)[1:]
    return bool(2 * touches.sum() > touches.size)


def _axes_of(graph: Any) -> AxisLabels:
    """Return the titles of a graph's axes, which ROOT keeps in a histogram, or as "title;x;y"."""
    frame = graph.member("fHistogram", none_if_missing=True)
    if frame is None:
        titles = str(graph.member("fTitle")).split(";")[1:3]
    else:
        titles = [str(frame.member(axis).member("fTitle")) for axis in ("fXaxis", "fYaxis")]
    return AxisLabels(*map(Label.of, titles))


def read_named_columns(table: Any, x: Any, y: Any, error: Any, widths: Any) -> PointTable:
    """Return the points in a table's columns. `error` and `widths` may be numbers in place of names."""
    table = _as_table(table)
    names = column_names(table)
    wanted = {"x": x, "y": y}
    if isinstance(error, tuple) and len(error) == 2 and all(_is_name(side, names) for side in error):
        wanted |= {"down": error[0], "up": error[1]}
    elif _is_name(error, names):
        wanted["error"] = error
    if _is_name(widths, names):
        wanted["widths"] = widths
    for argument, given in ("error", error), ("widths", widths):
        if "down" in wanted and argument == "error":
            continue
        if isinstance(given, list | tuple) and any(isinstance(part, str) for part in given):
            raise TypeError(
                f"{argument} must name one column, not {given!r}. Only error may be a tuple (down, up). "
                "For several errors or for a bin's two ends, compute a new column first."
            )

    chosen = {role: _column_named(name, role, names) for role, name in wanted.items()}
    _require_distinct(chosen)
    require_same_index({f"column {name!r}": table[name] for name in chosen.values()})
    columns = _as_numbers({role: _cells(table, name) for role, name in chosen.items()}, chosen)
    _require_aligned_names(table, columns)

    n_rows = columns["x"].size
    if "widths" not in columns:
        columns["widths"] = one_each(0.0 if widths is None else widths, "widths", n_rows, shared=True)
    given_error = None if columns.keys() & {"error", "down"} else error
    axes = AxisLabels(*(Label.of(_bare(chosen[role])) for role in ("x", "y")))
    return _measured_rows(columns, given_error, axes)


def _as_table(table: Any) -> Any:
    """Return a table with named columns. A DataFrame's index is one of them if it has a name."""
    if isinstance(table, str | os.PathLike) or hasattr(table, "readline"):
        raise TypeError(
            "table must hold the numbers, and not name a file. Read the file with pandas.read_csv, or with "
            "Points.from_hepdata if it is from HEPData."
        )
    if not column_names(table):
        raise TypeError(
            f"table must be a DataFrame, a dict or a record array with columns, or a ROOT graph, not "
            f"{type(table).__name__}. Pass plain arrays to Points(x, y, error)."
        )
    if hasattr(table, "reset_index"):
        levels = [name for name in table.index.names if name is not None and name not in table.columns]
        return table.reset_index(levels) if levels else table
    return table


def _is_name(argument: Any, names: list[Any]) -> bool:
    return isinstance(argument, str) or (is_integer(argument) and argument in names)


def _bare(name: Any) -> Any:
    return _AROUND_A_NAME.sub("", name) if isinstance(name, str) else name


def _column_named(wanted: Any, role: str, names: list[Any]) -> Any:
    """Return the name that matches exactly, or else but for what surrounds it, its unit and its case."""
    argument = "error" if role in ("down", "up") else role
    if not isinstance(wanted, Hashable):
        raise TypeError(f"{argument} must be the name of a column, not {type(wanted).__name__}.")
    matches = [name for name in names if name == wanted]
    if isinstance(wanted, str):
        texts = [name for name in names if isinstance(name, str)]
        matches = matches or [name for name in texts if _bare(name) == _bare(wanted)]
        matches = matches or [name for name in texts if Label.of(_bare(name)).name.lower() == wanted.lower()]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"table has {len(matches)} columns for {argument}: {listed(matches)}. Rename them.")
    raise ValueError(
        f"table has no column {wanted!r} for {argument}. Its columns are {listed(names, 20)}. "
        f"{_way_to_column(argument, names)}"
    )


def _way_to_column(argument: str, names: list[Any]) -> str:
    """Return advice on a missing column, from the traces that a misread file leaves in the names."""
    texts = [name.strip() for name in names if isinstance(name, str)]
    delimiters = [mark for mark in _DELIMITERS if any(mark in text for text in texts)]
    if len(names) == 1 and delimiters:
        separator = _DELIMITERS[delimiters[0]]
        semicolons = " Its cells are set apart by semicolons." * (delimiters[0] == ";")
        return (
            f'That is only one.{semicolons} Read the file with sep={separator}, with decimal="," if it has '
            "decimal commas, and with skiprows= if a title stands above the names."
        )
    if texts and all(NUMBER.match(text) for text in texts):
        return "Those are numbers, so the file has no row of names. Read it with header=None and names=."
    if 2 * sum(text.startswith("Unnamed: ") for text in texts) >= len(names):
        return "If a title stands above the names, read the file with skiprows=."
    if argument == "error":
        return "Name one with error=, or pass error=None to estimate the errors from the scatter."
    return f"Name one with {argument}=."


def _require_distinct(chosen: dict[str, Any]) -> None:
    role_of: dict[Any, str] = {}
    for role, name in chosen.items():
        first_role = role_of.setdefault(name, role)
        if first_role != role and first_role != "down":
            raise ValueError(f"{first_role} and {role} both name the column {name!r}.")


def _require_few_rows(n_rows: int) -> None:
    if n_rows > MAX_POINTS:
        raise ValueError(f"table has {n_rows:,} rows, over the limit of {MAX_POINTS:,}. Are they events?")


def _cells(table: Any, name: Any) -> np.ndarray:
    """Return a column as floats, or else as text. A missing cell is NaN, or an empty text."""
    import pandas as pd  # here, so that a fit of arrays does not wait for it to load

    column = table[name]
    if callable(getattr(column, "array", None)):  # a branch of a ROOT tree
        _require_few_rows(column.num_entries)
        column = column.array(library="np")
    if np.ndim(column) != 1:
        raise ValueError(f"column {name!r} must hold one number in each row.")
    _require_few_rows(len(column))
    series = pd.Series(column if hasattr(column, "iloc") else np.ma.asarray(column).tolist())
    if series.dtype.kind in "fiu":
        return series.to_numpy(float, na_value=np.nan)
    texts = (cell.decode("ascii", "replace") if isinstance(cell, bytes) else str(cell) for cell in series)
    return np.where(series.isna(), "", np.array([plain(text) for text in texts], object))


def _as_numbers(cells: dict[str, np.ndarray], names: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the columns as floats, by their role."""
    for role, column in cells.items():
        if column.size != cells["x"].size:
            raise ValueError(
                f"column {names[role]!r} has {column.size} rows, but {names['x']!r} has {cells['x'].size}."
            )
    texts = [cell for column in cells.values() if column.dtype == object for cell in column]
    # Beside decimal commas, pandas has taken a 1.234 that means a thousand for a fraction.
    numeric = [column[np.isfinite(column)] for column in cells.values() if column.dtype != object]
    has_fractions = any((column % 1).any() for column in numeric)
    has_decimal_commas = not has_fractions and have_decimal_commas(texts)

    columns = dict(cells)
    for role, column in cells.items():
        if column.dtype == object:
            written = map(with_decimal_point, column) if has_decimal_commas else column
            columns[role] = np.array([_number(cell, names[role], row) for row, cell in enumerate(written, 1)])
    return columns


def _number(cell: str, name: Any, row: int) -> float:
    if is_missing(cell):
        return np.nan
    if NUMBER.fullmatch(cell):
        return float(cell)
    if has_separator(cell):
        way_out = (
            "It has a decimal comma or a thousands separator. Say which, with decimal= and thousands= in "
            "pandas.read_csv."
        )
    elif cell.endswith("%"):
        way_out = "Convert percentages to the unit of the values."
    else:
        way_out = "Drop that row if it holds units, a title or a total."
    raise ValueError(f"column {name!r} holds {cell[:80]!r} in row {row}, which is not a number. {way_out}")


def _require_aligned_names(table: Any, columns: dict[str, np.ndarray]) -> None:
    """Refuse a DataFrame whose file had more cells in a row than names, as bare decimal commas give.

    pandas makes an index without a name of the first cells, and gives the names to the last ones.
    """
    if not hasattr(table, "iloc") or any(table.index.names):
        return
    index = table.index
    levels = index.levels if index.nlevels > 1 else [index]
    is_numeric = all(level.dtype.kind in "fiu" for level in levels)
    are_whole = not any((column[np.isfinite(column)] % 1).any() for column in columns.values())
    # Selecting rows also leaves an index of one level. Then x is usually in order, which decimals are not.
    steps = np.diff(columns["x"][np.isfinite(columns["x"])])
    is_selection = index.nlevels == 1 and (list(index[:1]) == [0] or (steps > 0).all() or (steps < 0).all())
    if is_numeric and are_whole and not is_selection:
        raise ValueError(
            "table seems to come from a file with more cells in a row than names, as decimal commas give "
            "where commas also set the cells apart. Save it with decimal points or with semicolons. If the "
            "columns are right, pass table.reset_index(drop=True)."
        )


def _measured_rows(columns: dict[str, np.ndarray], given_error: Any, axes: AxisLabels) -> PointTable:
    """Return the rows that are measured points. One with neither a place nor a value is no row at all."""
    x, y, widths = columns["x"], columns["y"], columns["widths"]
    errors = [columns[role] for role in ("error", "down", "up") if role in columns]
    is_row = ~(np.isnan(x) & np.isnan(y))
    lacks = {"a value": np.isnan(x) | np.isnan(y), "a width": np.isnan(widths)}
    if errors:
        lacks["an error above zero"] = np.isnan(errors).any(axis=0) | ~np.any(errors, axis=0)

    kept, warnings = is_row, []
    for lack, is_lacking in lacks.items():
        lost = np.flatnonzero(kept & is_lacking)
        kept = kept & ~is_lacking
        if lost.size and not kept.any():
            raise ValueError(
                f"every row of table lacks {lack}. If its file ends each row with a delimiter, read it with "
                "index_col=False. If it has no errors, pass error=None."
            )
        if lost.size:
            warnings.append(left_out((lost + 1).tolist(), int(is_row.sum()), lack))
    if not kept.any():
        raise ValueError("table has no rows with numbers.")

    error = given_error
    if errors:
        error = errors[0][kept] if len(errors) == 1 else (errors[0][kept], errors[1][kept])
    elif not (given_error is None or is_number(given_error) or kept.all()):
        raise ValueError("table has rows that are blank or incomplete. Drop them, or give error as a column.")
    is_empty_bin = ~kept & (y == 0) & np.isfinite(x + widths)
    empty = np.column_stack([x, widths])[is_empty_bin]
    return PointTable(x[kept], y[kept], error, widths[kept], empty, warnings, axes)
