"""Numbers as people and spreadsheets write them.

A comma in a number is a decimal mark in much of the world, and separates thousands elsewhere. One cell such
as 1,234 cannot tell which, but all the cells of a table often can.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

DECIMAL = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
NUMBER = re.compile(DECIMAL)

_BLANKS = frozenset({"", "-", "--", "\N{EN DASH}", "\N{EM DASH}"})
_NOT_A_NUMBER = frozenset({"nan", ".nan"})

_SIGNS = r"[+\N{MINUS SIGN}-]*"
_LIKE_A_NUMBER = re.compile(rf"[<>=\s]*{_SIGNS}\s*[.,]?\d[\d.,'\N{{RIGHT SINGLE QUOTATION MARK}}eE+\s%-]*")
_DECIMAL_COMMA = re.compile(rf"{_SIGNS}\d*,\d+(?:[eE][+-]?\d+)?\s*%?")
_THOUSANDS_COMMA = re.compile(rf"{_SIGNS}[1-9]\d{{0,2}},\d{{3}}")
_SEPARATOR = re.compile(r",\d|\d[\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3}|\.\d{3}\.\d")


def plain(cell: str) -> str:
    """Return a cell without the space around it, and with a hyphen for a typeset minus sign."""
    return cell.strip().replace("\N{MINUS SIGN}", "-")


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or holds a dash."""
    return cell in _BLANKS


def is_missing(cell: str) -> bool:
    """Tell whether a cell is blank, or says NaN."""
    return is_blank(cell) or cell.lower() in _NOT_A_NUMBER


def is_like_a_number(cell: str) -> bool:
    """Tell whether a cell is a number, a percentage or a limit, in any spelling."""
    return bool(_LIKE_A_NUMBER.fullmatch(cell))


def has_separator(cell: str) -> bool:
    """Tell whether a cell is a number with a decimal comma, or with its thousands set apart."""
    return is_like_a_number(cell) and bool(_SEPARATOR.search(cell))


def have_decimal_commas(cells: Iterable[str]) -> bool:
    """Tell whether no number has a point, and some number has a comma that cannot separate thousands.

    Percentages may keep their points, since a spreadsheet that does not know them leaves them as text.
    """
    has_decimal_comma = False
    for cell in cells:
        if "." in cell and is_like_a_number(cell) and not cell.endswith("%"):
            return False
        if "," in cell and _DECIMAL_COMMA.fullmatch(cell) and not _THOUSANDS_COMMA.fullmatch(cell):
            has_decimal_comma = True
    return has_decimal_comma


def with_decimal_point(cell: str) -> str:
    """Return a number with a point for its decimal comma, and any other cell as it is."""
    return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell
