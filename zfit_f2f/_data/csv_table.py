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
import statistics
from typing import Any

from .files import USE_THE_DOWNLOAD

# Neither a spreadsheet's #N/A nor a name such as #sqrt{s} starts a comment.
_COMMENT = re.compile(r'\s*"?#(?![A-Za-z].*[,;\t])')
_AFTER_PLUS = re.compile(r""" \+(['"]?) *([,;\t])""")
_NAME = re.compile(r'^"?#: name: (.*?)[",;\s]*$', re.MULTILINE)
_LAST_OF_DESCRIPTION = re.compile(r'^"?#: data_file:', re.MULTILINE)
_NUMERIC = re.compile(r"[<>=\s+\N{MINUS SIGN}-]*[.,]?\d[\d.,eE+\s%-]*")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,(\d+)(?:[eE][+-]?\d+)?\s*%?")

Row = tuple[int, list[str]]


def is_csv(name: str, text: str) -> bool:
    """Tell it from YAML, by its name or by its first line."""
    if text.lstrip().lstrip('"').startswith("#: "):
        return True
    return name.lower().endswith((".csv", ".tsv")) and not re.search(r"dependent_variables\W?\s*:", text)


def csv_name(text: str) -> str:
    """Return the table's name, if it states one."""
    return found[1] if (found := _NAME.search(text[:10_000])) else ""


def csv_table(text: str) -> dict[str, Any]:
    """Return the table. Each dependent variable holds the independent ones of its own block."""
    lines = _rows(text)
    names_of_x = {cells[0] for _, cells in lines if _errors_among(cells)}
    if not names_of_x:
        raise ValueError(
            "no row names columns of errors, as HEPData's CSV does in pairs such as 'stat +' and 'stat -'. "
            "For a CSV file of your own, pass its columns to Points as arrays."
        )
    blocks: list[list[Row]] = []
    paragraphs = (list(group) for filled, group in itertools.groupby(lines, lambda r: any(r[1])) if filled)
    for paragraph in paragraphs:
        first = next((number for number, cells in paragraph if cells[0] in names_of_x), 0)
        for number, cells in paragraph:
            # Words above the names are a qualifier's further lines, and words alone are a title.
            is_text = not _NUMERIC.fullmatch(cells[0]) and (number < first or not any(cells[1:]))
            if cells[0] in names_of_x:
                blocks.append([(number, list(itertools.dropwhile(operator.not_, cells[::-1]))[::-1])])
            elif blocks and not is_text:
                blocks[-1].append((number, cells))
    dependent = [each for names, *rows in blocks for each in _variables(names[1], rows)]
    return {"independent_variables": dependent[0]["independent_variables"], "dependent_variables": dependent}


def _rows(text: str) -> list[Row]:
    """Return each line's number and cells. A comment has none."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A description may go on over lines that are not marked as comments.
    first = text.count("\n", 0, found.start()) if (found := _LAST_OF_DESCRIPTION.search(text)) else 0
    lines = ["" if at < first or _COMMENT.match(line) else line for at, line in enumerate(text.split("\n"))]
    # The names of the errors show how cells are set apart. Numbers could mislead, by their decimal commas.
    marks = _AFTER_PLUS.findall(text := "\n".join(lines)) or [("", ",")]
    delimiter = statistics.mode(each for _, each in marks)
    quote = "'" if ("'", delimiter) in marks else '"'
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=True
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
    pluses = _errors_among(names)
    for at, name in enumerate(names):
        stem, _, suffix = name.lower().rpartition(" ")
        if quantities and suffix in ("low", "high") and stem.strip() == names[quantities[-1][0]].lower():
            quantities[-1][1][suffix] = at
        elif at in pluses:
            quantities[-1][2].append(at)
        elif at - 1 not in pluses:
            quantities.append((at, {}, []))
    first = next((index for index, each in enumerate(quantities) if each[2]), len(quantities) - 1)
    for at, _, errors in quantities[first + 1 :]:
        if names[at].endswith((" +", " -")) and not errors:
            raise ValueError(f"the error {names[at][:200]!r} lacks the column of its other side.")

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

    variables = [variable(*each) for each in quantities]
    return [each | {"independent_variables": variables[:first]} for each in variables[first:]]


def _errors_among(names: list[str]) -> set[int]:
    """Return the places of the columns that start a pair, such as 'stat +' and 'stat -'."""
    pairs = enumerate(itertools.pairwise(names[1:]), start=1)
    return {at for at, (plus, minus) in pairs if plus.endswith("+") and minus == f"{plus[:-1]}-"}
