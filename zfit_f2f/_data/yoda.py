"""HEPData's YODA download, as the tables that its YAML download would hold.

YODA is the format of Rivet (https://yoda.hepforge.org). A file is a series of objects, each of which is one
dependent variable. Its path numbers the table and the variable::

    BEGIN YODA_SCATTER2D_V2 /REF/ANALYSIS/d01-x01-y02
    Title: doi:10.17182/hepdata.12345.v1/t1
    ---
    1.5  0.5  0.5  40  3  3
    END YODA_SCATTER2D_V2

- YODA 1 has a `Scatter2D`, with the columns x, x-, x+, y, y-, y+. Its errors are totals. Older files list
  their parts in the annotation `ErrorBreakdown`.
- YODA 2 has an `Estimate1D` for bins, and a `BinnedEstimate` for points. A line `Edges(A1)` gives the places,
  and each row has a value and then (down, up) for each of the `ErrorLabels`. The first row is the underflow,
  and the last row of bins is the overflow.
"""

from __future__ import annotations

import codecs
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .files import MAX_ENTRIES, MAX_FILES, MAX_ROWS, USE_THE_DOWNLOAD, too_many_rows
from .written_numbers import DECIMAL, NUMBER, has_separator, is_missing
from .yaml_documents import load_documents

_BEGIN = re.compile(r"^[# \t]*BEGIN YODA_(\S+?)(?:_V\d+)?[ \t]+(\S.*?)[ \t]*$", re.MULTILINE)
_END = re.compile(r"^[# \t]*END YODA_", re.MULTILINE)
_END_OF_ANNOTATIONS = re.compile(r"^---[ \t]*$", re.MULTILINE)
_ROW = re.compile(r"^[ \t]*(?![A-Za-z][^\s:=]*[:=])([^#\s].*)", re.MULTILINE)  # no comment or annotation
_NUMBERED_PATH = re.compile(r"(.*/d(\d+)-x\d+)-y(\d{1,4})")
_LIST_ITEM = re.compile(r'"((?:[^"\\]|\\.)*)"|([^\s,"\[\]]+)')
_BIN_IN_WORDS = re.compile(rf"({DECIMAL}) - ({DECIMAL})")

_KINDS_WITH_BINS = "ESTIMATE1D", "BINNEDESTIMATE<D>"
_KINDS_WITH_POINTS = "BINNEDESTIMATE<I>", "BINNEDESTIMATE<S>"
_NO_ERROR = "---"
_ROUNDING = 0.02  # by which the parts of an error may miss its total

Entries = list[dict[str, Any]]


class YodaObject(NamedTuple):
    """One object, not yet parsed. `text` lies between its BEGIN and its END, and is None if it has no END."""

    kind: str
    path: str
    text: str | None

    def annotation(self, key: str) -> str:
        """Return the rest of the line that starts with a key, or nothing."""
        line = re.search(rf"^[ \t]*{re.escape(key)}[:=](.*)", self.text or "", re.MULTILINE)
        return line[1].strip() if line else ""


class YodaTable(NamedTuple):
    """The names of a table, of which the first is shown, and its objects by their column."""

    names: tuple[str, ...]
    columns: dict[int, YodaObject]


def is_yoda(text: str) -> bool:
    """Tell whether an object begins near the start of a file."""
    return bool(_BEGIN.search(text[:10_000]))


def objects_in(text: str) -> list[YodaObject]:
    """Return the objects of a file, in order."""
    beginnings = []
    for beginning in _BEGIN.finditer(text):
        beginnings.append(beginning)
        if len(beginnings) > MAX_FILES:
            raise ValueError(f"it holds over {MAX_FILES:,} objects, which is the limit. Download one table.")
    limits = [beginning.start() for beginning in beginnings[1:]] + [len(text)]

    objects = []
    for beginning, limit in zip(beginnings, limits, strict=False):
        end = _END.search(text, beginning.end(), limit)
        body = text[beginning.end() : end.start()] if end else None
        objects.append(YodaObject(beginning[1].upper(), beginning[2], body))
    return objects


def tables_in(text: str) -> list[YodaTable]:
    """Return the tables of a file. Objects whose paths differ only in their y are the columns of one."""
    tables: dict[str, YodaTable] = {}
    for yoda_object in objects_in(text):
        numbered = _NUMBERED_PATH.fullmatch(yoda_object.path)
        path, column = (numbered[1], int(numbered[3]) - 1) if numbered else (yoda_object.path, 0)
        if path not in tables:
            title = _title_of(yoda_object)
            # The web site writes a table's DOI in place of its name, which leaves only its number.
            names = [] if not title or title.startswith("doi:") else [title]
            if numbered:
                names += [f"Table {int(numbered[2])}"] * (not names) + [f"d{numbered[2]}"]
            names += [path.rpartition("/")[2], *filter(None, [title, title.removeprefix("doi:")]), path]
            tables[path] = YodaTable(tuple(names), {})
        if tables[path].columns.setdefault(column, yoda_object) != yoda_object:
            raise ValueError(
                f"two objects have the path {yoda_object.path[:200]!r}. Keep the one that is meant."
            )
    return list(tables.values())


def yoda_table(columns: dict[int, YodaObject], column: int) -> tuple[dict[str, Any], list[str]]:
    """Return a table in YAML's layout, and any warnings. Only the variable `column` has values."""
    if column not in columns:
        held = ", ".join(
            f"{index} ({columns[index].path.rpartition('/')[2]})" for index in list(columns)[:40]
        )
        raise ValueError(f"the table has no column {column}. Its columns are {held}.")
    yoda_object = columns[column]
    if yoda_object.kind == "SCATTER2D":
        places, values, warnings = _scatter(yoda_object)
    elif yoda_object.kind in _KINDS_WITH_BINS + _KINDS_WITH_POINTS:
        places, values, warnings = _estimate(yoda_object)
    else:
        raise ValueError(
            f"{yoda_object.path[:200]!r} is a {yoda_object.kind[:40]}, and not measured points with one "
            "independent variable. Take a table that is a Scatter2D or an Estimate1D."
        )
    x = {"header": {"name": yoda_object.annotation("XLabel")}, "values": places}
    y = {"header": {"name": yoda_object.annotation("YLabel")}, "values": values}
    unread: Entries = [{"values": []}] * column
    return {"independent_variables": [x], "dependent_variables": [*unread, y]}, warnings


def scatter_columns(scatter: YodaObject) -> np.ndarray:
    """Return x, x-, x+, y, y-, y+ of a `Scatter2D`, with the axes (6, points)."""
    rows = _rows(scatter, MAX_ROWS)
    _require_cells(rows, 6)
    return np.array([list(map(_as_float, cells)) for cells in rows]).reshape(-1, 6).T


def _title_of(yoda_object: YodaObject) -> str:
    """Return the title. HEPData puts that of YODA 2 in quotes, with Python's escapes."""
    title = yoda_object.annotation("Title")
    if len(title) > 1 and title[0] == title[-1] == '"':
        title = title[1:-1]
        if title.isascii() and "\\" in title:
            with_known_escapes = re.sub(r"\\(.?)", _escape_if_known, title)
            return codecs.decode(with_known_escapes.encode(), "unicode_escape", "replace")
    return "" if title == "~" else title


def _escape_if_known(escape: re.Match[str]) -> str:
    return escape[0] if escape[1] and escape[1] in "\\xuU" else "\\" + escape[0]


def _rows(yoda_object: YodaObject, most: int) -> list[list[str]]:
    """Return the cells of each row of numbers. Too many rows are refused before any is parsed."""
    text = yoda_object.text
    if text is None:
        raise ValueError(
            f"{yoda_object.path[:200]!r} has no END, so the file is cut short. Download it again."
        )
    separator = _END_OF_ANNOTATIONS.search(text)  # the first version of the format has none
    lines = []
    for line in _ROW.finditer(text, separator.end() if separator else 0):
        lines.append(line[1])
        if len(lines) > most:
            raise too_many_rows()

    rows, n_cells = [], 0
    for line_text in lines:
        rows.append(line_text.split(maxsplit=MAX_ENTRIES))
        n_cells += len(rows[-1])
        if n_cells > MAX_ENTRIES:
            raise ValueError(f"the table holds more than the limit of {MAX_ENTRIES:,} cells. Cut it down.")
    return rows


def _require_cells(rows: list[list[str]], n_cells: int) -> None:
    for number, cells in enumerate(rows, start=1):
        if len(cells) != n_cells:
            raise ValueError(f"row {number} has {len(cells)} cells, and not {n_cells}. {USE_THE_DOWNLOAD}")


def _as_float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        cause = "has a decimal comma or a thousands separator" if has_separator(cell) else "is not a number"
        raise ValueError(f"{cell[:80]!r} {cause}. {USE_THE_DOWNLOAD}") from None


def _error(label: str, plus: str, minus: str, n_sources: int) -> dict[str, Any]:
    """Return one error of a row. In YODA, that with no label is the total of any others."""
    label = label or ("total" if n_sources > 1 else "")
    return {"label": label, "asymerror": {"plus": plus, "minus": minus}}


def _scatter(scatter: YodaObject) -> tuple[Entries, Entries, list[str]]:
    """Return the places and the values of a `Scatter2D`, and any warnings."""
    points = scatter_columns(scatter).T.tolist()
    places = [
        {"value": repr(x), "low": repr(x - below), "high": repr(x + above)} for x, below, above, *_ in points
    ]
    totals = [(abs(down), abs(up)) for *_, down, up in points]
    errors = [[_error("", repr(up), repr(-down), 1)] for down, up in totals]

    warnings = []
    breakdown = _breakdown(scatter, len(points))
    if any(breakdown):
        at_odds = [at for at, parts in enumerate(breakdown) if not _add_up_to(parts, sum(totals[at]))]
        if at_odds:
            warnings.append(
                f"the ErrorBreakdown does not add up to the total error in row {at_odds[0] + 1}. It is not "
                "used, and the totals are."
            )
        else:
            errors = [
                [_error(label, repr(up), repr(down), len(parts)) for label, (down, up) in parts.items()]
                for parts in breakdown
            ]
    values = [{"value": repr(point[3]), "errors": own} for point, own in zip(points, errors, strict=True)]
    return places, values, warnings


def _breakdown(scatter: YodaObject, n_points: int) -> list[dict[str, tuple[float, float]]]:
    """Return each point's (down, up) by the label of their source, from the YAML of `ErrorBreakdown`."""
    # The annotation may go on over indented lines.
    annotation = re.search(r"^ErrorBreakdown:.*(?:\n[ \t]+\S.*)*", scatter.text or "", re.MULTILINE)
    if not annotation:
        return []
    try:
        by_point = load_documents(annotation[0])[0]["ErrorBreakdown"] or {}
        if isinstance(by_point, str):  # some writers put it in quotes
            (by_point,) = load_documents(by_point) or [{}]
        return [
            {
                label: (float(sides["dn"] or 0), float(sides["up"] or 0))
                for label, sides in (by_point.get(str(index)) or {}).items()
                if sides
            }
            for index in range(n_points)
        ]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(
            f"the ErrorBreakdown is damaged. Delete it to use the total errors. {USE_THE_DOWNLOAD}"
        ) from None


def _add_up_to(parts: dict[str, tuple[float, float]], down_plus_up: float) -> bool:
    """Tell whether a point's errors give its total in quadrature, be they signed shifts or sizes."""
    selections = [list(parts.values())] + ([[parts[""]]] if "" in parts else [])
    for sides in selections:
        as_shifts = math.hypot(*(min(0, *pair) for pair in sides)) + math.hypot(
            *(max(0, *pair) for pair in sides)
        )
        as_sizes = math.hypot(*(down for down, _ in sides)) + math.hypot(*(up for _, up in sides))
        if any(math.isclose(total, down_plus_up, rel_tol=_ROUNDING) for total in (as_shifts, as_sizes)):
            return True
    return False


def _estimate(estimate: YodaObject) -> tuple[Entries, Entries, list[str]]:
    """Return the places and the values of an estimate of YODA 2, and any warnings."""
    rows = _rows(estimate, 2 * MAX_ROWS + 1)  # a masked bin may lie beside each of the table's own
    edges = list(_items(estimate.annotation("Edges(A1)"), len(rows)))
    has_bins = estimate.kind in _KINDS_WITH_BINS
    if has_bins:
        ends = ["-inf", *edges, "inf"]
        places = [{"low": low, "high": high} for low, high in itertools.pairwise(ends)]
    else:
        places = [{"value": ""}, *map(_place_in_words, edges)]
    if len(rows) != len(places):
        raise ValueError(
            f"the table has {len(rows)} rows, but its edges call for {len(places)}. Is it damaged, or does "
            f"it have decimal commas? {USE_THE_DOWNLOAD}"
        )
    labels = list(_items(estimate.annotation("ErrorLabels"), len(rows[0])))
    _require_cells(rows, 1 + 2 * len(labels))

    # These stand for no row of the table: masked bins, which fill its gaps, and flows that hold nothing.
    flows = {0, len(rows) - 1} if has_bins else {0}
    masked = {int(index) for index in _items(estimate.annotation("MaskedBins"), len(rows)) if index.isdigit()}
    fillers = masked | {index for index in flows if is_missing(rows[index][0].lstrip("-"))}
    kept = [index for index in range(len(rows)) if index not in fillers]
    if len(kept) > MAX_ROWS:
        raise too_many_rows()

    warnings = []
    if has_bins and len(rows) - 1 in kept and 0 not in kept:
        warnings.append(
            "the last value lies beyond the last edge. If the table has points whose low equals their high, "
            f"YODA has made bins of them, which moves each by half a step. {USE_THE_DOWNLOAD}"
        )
    return [places[index] for index in kept], [_value(rows[index], labels) for index in kept], warnings


def _items(written_list: str, most: int) -> Iterator[str]:
    """Yield the numbers or the quoted texts of a list in brackets, and stop after one more than `most`."""
    for item in itertools.islice(_LIST_ITEM.finditer(written_list), most + 1):
        yield item[2] or re.sub(r"\\(.)", r"\1", item[1])


def _place_in_words(edge: str) -> dict[str, str]:
    """Return a point, or the bin "1.0 - 2.0" of a table that has both."""
    ends = None if NUMBER.fullmatch(edge) else _BIN_IN_WORDS.fullmatch(edge)
    return {"low": ends[1], "high": ends[2]} if ends else {"value": edge}


def _value(cells: list[str], labels: list[str]) -> dict[str, Any]:
    sources = zip(labels, cells[1::2], cells[2::2], strict=True)
    given = [(label, down, up) for label, down, up in sources if (down, up) != (_NO_ERROR, _NO_ERROR)]
    return {"value": cells[0], "errors": [_error(label, up, down, len(given)) for label, down, up in given]}
