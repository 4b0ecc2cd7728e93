"""HEPData's CSV download, as the table that its YAML download would hold.

Lines that start with ``#:`` describe the table. Each dependent variable then has a block of its own: a row of
names, and rows of x, perhaps its bin's ends, the value, and a pair of columns for each error.
"""

from __future__ import annotations

import csv
import io
import itertools
import operator
import re
from typing import Any

from .files import USE_THE_DOWNLOAD

_DELIMITERS = ",;\t"
_COMMENT = re.compile(r'\s*"?#')
_NAME = re.compile(r'^"?#: name: (.*?)[",;\s]*$', re.MULTILINE)
_LAST_OF_DESCRIPTION = re.compile(r'^"?#: data_file:', re.MULTILINE)
_NUMERIC = re.compile(r"[<>=\s+\N{MINUS SIGN}-]*[.,]?\d[\d.,eE+\s%-]*")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,(\d+)(?:[eE][+-]?\d+)?\s*%?")

Row = tuple[int, list[str]]


def is_csv(name: str, text: str) -> bool:
    """Tell it from YAML, by its name or by its first line."""
    if re.search(r"dependent_variables\W?\s*:", text):
        return False
    return name.lower().endswith((".csv", ".tsv")) or text.lstrip().lstrip('"').startswith("#:")


def csv_name(text: str) -> str:
    """Return the table's name, if it states one."""
    return found[1] if (found := _NAME.search(text[:10_000])) else ""


def csv_table(text: str) -> dict[str, Any]:
    """Return the table. Each dependent variable holds the independent ones of its own block."""
    blocks: list[list[Row]] = []
    is_after_break = True
    for number, cells in _rows(text):
        if not any(cells):
            is_after_break = True
            continue
        if is_after_break and not any(map(_NUMERIC.fullmatch, cells)):
            if not any(cells[1:]):  # a title
                continue
            blocks.append([(number, list(itertools.dropwhile(operator.not_, cells[::-1]))[::-1])])
        elif blocks:
            blocks[-1].append((number, cells))
        else:
            raise ValueError(
                f"line {number} has numbers, but no row of names stands above it. {USE_THE_DOWNLOAD}"
            )
        is_after_break = False
    if not blocks:
        raise ValueError(f"this CSV file holds no table. {USE_THE_DOWNLOAD}")
    dependent = [each for names, *rows in blocks for each in _variables(names[1], rows)]
    return {"independent_variables": dependent[0]["independent_variables"], "dependent_variables": dependent}


def _rows(text: str) -> list[Row]:
    """Return each line's number and cells. A comment has none."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A description may go on over lines that are not marked as comments.
    first = text.count("\n", 0, found.start()) if (found := _LAST_OF_DESCRIPTION.search(text)) else 0
    lines = ["" if at < first or _COMMENT.match(line) else line for at, line in enumerate(text.split("\n"))]
    # The last lines hold numbers, where only a decimal comma can mislead.
    last = "".join([line for line in lines if line.strip()][-3:])
    delimiter = next((each for each in _DELIMITERS[1:] if each in last), ",")
    reader = csv.reader(
        io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        rows = [(reader.line_num, [cell.strip().strip("'") for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not valid CSV ({error}). {USE_THE_DOWNLOAD}") from None
    return _with_decimal_points(rows)


def _with_decimal_points(rows: list[Row]) -> list[Row]:
    """Return numbers with points, if a spreadsheet has plainly written them all with commas."""
    numbers = [cell for _, cells in rows for cell in cells if _NUMERIC.fullmatch(cell)]
    decimals = {len(found[1]) for cell in numbers if (found := _DECIMAL_COMMA.fullmatch(cell))}
    if not decimals - {3} or any("." in cell for cell in numbers):  # 1,234 may be a thousand
        return rows
    return [
        (at, [c.replace(",", ".") if _DECIMAL_COMMA.fullmatch(c) else c for c in cells]) for at, cells in rows
    ]


def _variables(names: list[str], rows: list[Row]) -> list[dict[str, Any]]:
    for number, cells in rows:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise ValueError(
                f"line {number} has {len(cells)} cells, but there are {len(names)} names above it. Is the "
                "file cut short, or does it have decimal commas?"
            )
    # Each quantity has a column, and may be followed by its bin's ends or by its errors.
    quantities: list[tuple[int, dict[str, int], list[int]]] = []
    for at, name in enumerate(names):
        stem, _, suffix = name.rpartition(" ")
        if quantities and suffix.lower() in ("low", "high"):
            quantities[-1][1][suffix.lower()] = at
        elif quantities and suffix == "+" and names[at + 1 : at + 2] == [f"{stem} -".strip()]:
            quantities[-1][2].append(at)
        elif not (quantities and at - 1 in quantities[-1][2]):
            quantities.append((at, {}, []))

    def variable(at: int, ends: dict[str, int], errors: list[int]) -> dict[str, Any]:
        def entry(cells: list[str]) -> dict[str, Any]:
            listed = [
                {"label": names[k][:-1], "asymerror": {"plus": cells[k], "minus": cells[k + 1]}}
                for k in errors
            ]
            return {"value": cells[at], **{end: cells[k] for end, k in ends.items()}} | (
                {"errors": listed} if errors else {}
            )

        return {"header": {"name": names[at]}, "values": [entry(cells) for _, cells in rows]}

    first = next((index for index, each in enumerate(quantities) if each[2]), None)
    if first is None and len(quantities) > 2:
        raise ValueError(
            "no columns are errors, which HEPData names in pairs, as 'stat +' and 'stat -'. For a CSV file "
            "of your own, pass its columns to Points as arrays."
        )
    variables = [variable(*each) for each in quantities]
    first = len(quantities) - 1 if first is None else first
    return [each | {"independent_variables": variables[:first]} for each in variables[first:]]
