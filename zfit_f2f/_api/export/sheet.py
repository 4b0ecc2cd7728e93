"""A table of numbers that are not rounded yet, which each output sets in its own way."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ..results.estimates import Estimate


class Name(NamedTuple):
    """What a quantity is called. Only `symbol` is LaTeX, so it must never come from a user."""

    text: str
    symbol: str = ""
    unit: str = ""


Cell: TypeAlias = Estimate | Name | float | str


class Column(NamedTuple):
    """Plain numbers go into a paper in the format `spec`, and to HEPData with so many `digits`."""

    name: Name
    cells: Sequence[Cell]
    spec: str = "#.3g"
    digits: int = 6


class Sheet(NamedTuple):
    """`keys` tell the rows apart. `name` is short and ours, since it names a file. `notes` are sentences."""

    name: str
    notes: Sequence[str]
    keys: Sequence[Column]
    columns: Sequence[Column]


def remarks(cells: Sequence[str], name: str = "Remark") -> list[Column]:
    """Return a column of remarks, unless all are empty."""
    return [Column(Name(name), cells)] * any(cells)


def code_of(letter: str) -> str:
    """Return what stands for a character that cannot be shown."""
    return f"[U+{ord(letter):04X}]"


def printable(text: str) -> str:
    """Return text on one line, with no control characters."""
    return "".join(each if each.isprintable() else code_of(each) for each in " ".join(text.split()))
