"""HEPData's CSV download, as the table that its YAML download would hold.

Lines that start with ``#:`` describe the table. They are not quoted, so a line break in a description or a
qualifier is followed by plain text. Each dependent variable then has a block of its own: a row of names, and
rows of x, perhaps its bin's ends, the value, and a pair of columns for each error::

    #: name: Table 1
    M,M LOW,M HIGH,SIG,stat +,stat -
    1.5,1.0,2.0,40,3,-3

This module finds the blocks, and `csv_columns.py` tells what their columns are.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from .csv_columns import error_pairs, variables_of
from .files import MAX_ENTRIES, MAX_ROWS, USE_THE_DOWNLOAD, too_many_rows
from .written_numbers import have_decimal_commas, is_like_a_number, is_missing, with_decimal_point

_MAX_LINES = 500_000  # a hundred blocks of the most rows
_MAX_LINES_OF_A_ROW = 50  # names may hold line breaks

_DESCRIPTION = re.compile(r'\s*"?#:')
_LAST_OF_DESCRIPTION = re.compile(r'^"?#: data_file:', re.MULTILINE)
_NAME = re.compile(r'^(?:"#: name: (.*)"|#: name: (.*?))[,;\s]*$', re.MULTILINE)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?")  # such as #N/A, which starts no comment
_BETWEEN_BLOCKS = re.compile(r"""^[\s,;"]*(?:#|$)|\S \+["']?[,;\t]""")

# A delimiter, a quotation mark, and how the name of an error then ends. Older downloads use apostrophes.
_DIALECTS = [
    *[(delimiter, '"', f'[+-] *"? *{delimiter}') for delimiter in ",;\t"],
    *[(delimiter, "'", f"[+-]' *{delimiter}") for delimiter in ",;\t"],
]


class _Row(NamedTuple):
    """The cells that start on one line. A line that is not valid CSV is one cell, and has a `fault`."""

    line: int
    cells: list[str]
    fault: str = ""


class _Block(NamedTuple):
    names: list[str]
    rows: list[_Row]


def is_csv(name: str, text: str) -> bool:
    """Tell it from YAML, by its name or by its first line."""
    if text.lstrip().lstrip('"').startswith("#: "):
        return True
    return name.lower().endswith((".csv", ".tsv")) and not re.search(r"dependent_variables\W?\s*:", text)


def csv_name(text: str) -> str:
    """Return the table's name, if it states one."""
    stated = _NAME.search(text[:10_000])
    if not stated:
        return ""
    in_quotes, bare = stated.groups()
    return bare if in_quotes is None else in_quotes.replace('""', '"')


def csv_table(text: str, column: int) -> dict[str, Any]:
    """Return the table. Only the dependent variable `column` has values, and its own independent ones."""
    blocks = _blocks(_rows(_lines(text)))
    for block in blocks:
        _require_full_rows(block)
    all_cells = (cell for block in blocks for row in block.rows for cell in row.cells)
    has_decimal_commas = have_decimal_commas(all_cells)

    dependent: list[dict[str, Any]] = []
    for names, rows in blocks:
        # An apostrophe is how a spreadsheet marks a cell as text.
        cells = [[cell.strip("'") for cell in row.cells] for row in rows]
        if has_decimal_commas:
            cells = [list(map(with_decimal_point, row)) for row in cells]
        dependent += variables_of(names, cells, column - len(dependent))
    return {"independent_variables": dependent[0]["independent_variables"], "dependent_variables": dependent}


def _lines(text: str) -> list[str]:
    """Return the lines, with the table's description blanked. Too many are refused before any is parsed."""
    lines = text.split("\n", _MAX_LINES)

    # A block ends at a blank line, a comment or the next names. Its exact rows are counted after parsing.
    lines_in_block = 0
    for line in lines:
        lines_in_block = 0 if _BETWEEN_BLOCKS.search(line) else lines_in_block + 1
        if lines_in_block > MAX_ROWS + _MAX_LINES_OF_A_ROW:
            raise too_many_rows()
    if len(lines) > _MAX_LINES or max(map(text.count, ",;\t")) > MAX_ENTRIES:
        raise ValueError(
            f"the file holds more than the limit of {_MAX_LINES:,} lines or {MAX_ENTRIES:,} cells. Cut it "
            "down to the column you need."
        )

    last_of_description = _LAST_OF_DESCRIPTION.search(text)
    n_described = text.count("\n", 0, last_of_description.start()) if last_of_description else 0
    return [""] * n_described + lines[n_described:]


def _rows(lines: list[str]) -> list[_Row]:
    """Return the rows in the dialect that shows names of errors. Numbers could mislead, by decimal commas."""
    text = "\n".join(lines)
    readings = [
        list(_rows_in_dialect(lines, delimiter, quote))
        for delimiter, quote, sign_of_it in _DIALECTS
        if re.search(sign_of_it, text)
    ]
    most_pairs = [max((len(error_pairs(row.cells)) for row in rows), default=0) for rows in readings]
    if any(most_pairs):
        return readings[most_pairs.index(max(most_pairs))]
    for row in _rows_in_dialect(lines, ",", '"'):
        if row.fault:
            raise _invalid(row)
    raise ValueError(
        "no row names columns of errors, as HEPData's CSV does in pairs such as 'stat +' and 'stat -'. "
        "For a CSV file of your own, read it with pandas, and pass its columns to Points.from_table."
    )


def _rows_in_dialect(lines: list[str], delimiter: str, quote: str) -> Iterator[_Row]:
    """Yield the rows that are not empty. A line of description is the one cell '#:'.

    Each row is parsed afresh, so that a stray quotation mark in plain text spoils only its own line.
    """
    start = 0
    while start < len(lines):
        line, n_lines = lines[start], 1
        if _DESCRIPTION.match(line):
            yield _Row(start + 1, ["#:"])
        elif line:
            reach = _MAX_LINES_OF_A_ROW if quote in line else 1
            with_breaks = (f"{part}\n" for part in lines[start : start + reach])
            reader = csv.reader(
                with_breaks, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=True
            )
            try:
                cells = [cell.strip() for cell in next(reader)]
            except csv.Error as error:
                yield _Row(start + 1, [line.strip()], str(error))
            else:
                n_lines = reader.line_num
                if any(cells):
                    yield _Row(start + 1, cells)
        start += n_lines


def _blocks(rows: list[_Row]) -> list[_Block]:
    """Return each row of names, with the rows of numbers below it."""
    # A block with no errors is known by its first name, which is that of the other blocks.
    first_names = {_first_cell(row) for row in rows if error_pairs(row.cells)}
    starts = [
        index
        for index, row in enumerate(rows)
        if _first_cell(row) in first_names and not _has_only_numbers(row)
    ]

    blocks = []
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=True):
        names = rows[start].cells
        while not names[-1]:
            names = names[:-1]
        is_last = end == len(rows)
        blocks.append(_Block(names, list(_data_among(rows[start + 1 : end], len(names), is_last))))
    return [block for block in blocks if block.rows] or blocks  # a qualifier's text may look like names


def _first_cell(row: _Row) -> str:
    return next(filter(None, row.cells), "")


def _has_only_numbers(row: _Row) -> bool:
    return all(is_like_a_number(cell) or is_missing(cell) for cell in row.cells)


def _data_among(rows: list[_Row], n_names: int, is_last: bool) -> Iterator[_Row]:
    """Yield a block's rows, without comments, titles, and the qualifiers of the next block."""
    in_qualifiers = False
    for row in rows:
        first = _first_cell(row)
        n_filled = sum(map(bool, row.cells))
        in_qualifiers = in_qualifiers or (first == "#:" and not is_last)
        is_comment = first.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first)
        is_title = n_filled == 1 and not is_like_a_number(first) and not row.fault
        if in_qualifiers:  # unless the comment stands among the rows
            fits_names = len(row.cells) >= n_names and not any(row.cells[n_names:])
            is_data = fits_names and n_filled >= min(3, n_names) and _has_only_numbers(row)
        else:
            is_data = not (is_comment or is_title)
        if is_data:
            yield row


def _require_full_rows(block: _Block) -> None:
    n_names = len(block.names)
    for row in block.rows:
        if row.fault:
            raise _invalid(row)
        if len(row.cells) < n_names or any(row.cells[n_names:]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but there are {n_names} names above it. Is the "
                "file cut short, or does it have decimal commas?"
            )


def _invalid(row: _Row) -> ValueError:
    return ValueError(f"line {row.line} is not valid CSV ({row.fault}). {USE_THE_DOWNLOAD}")
