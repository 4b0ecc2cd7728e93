"""What the columns of one block of HEPData's CSV are: x, its bin's ends, the values and their errors.

The ends and the errors are known by their names, wherever they stand: "M LOW" and "M HIGH" belong to "M", and
"stat +" goes with "stat -". The other columns are quantities. One that has ends is x. If none has, only the
order tells x from the values, so it must be HEPData's own.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .written_numbers import NUMBER

_FEWEST_IN_ORDER = 6  # so many values are in order by chance once in 360 tables
_HEPDATAS_ORDER = "Put them in HEPData's order: x, the value, and then its errors."


@dataclass
class _Quantity:
    """The columns of one variable: its own, those of its bin's ends, and (plus, minus) for each error."""

    column: int
    ends: dict[str, int] = field(default_factory=dict)
    errors: list[tuple[int, int]] = field(default_factory=list)


def error_pairs(names: list[str]) -> list[tuple[int, int]]:
    """Return the columns (plus, minus) of each error, such as 'stat +' and 'stat -'."""
    pluses, minuses = defaultdict(list), defaultdict(list)
    for column, name in enumerate(names):
        if name.endswith("+"):
            pluses[name[:-1]].append(column)
        elif name.endswith("-"):
            minuses[name[:-1]].append(column)
    pairs = (pair for label in pluses for pair in zip(pluses[label], minuses[label], strict=False))
    return sorted(pairs)


def variables_of(names: list[str], rows: list[list[str]], wanted: int) -> list[dict[str, Any]]:
    """Return a block's dependent variables in YAML's layout. Only the one at index `wanted` has values."""
    independent, dependent = _quantities(names, rows)
    variables = []
    for index, quantity in enumerate(dependent):
        own_rows = rows if index == wanted else []
        variable = _variable(quantity, names, own_rows)
        variable["independent_variables"] = [_variable(x, names, own_rows) for x in independent]
        variables.append(variable)
    return variables


def _quantities(names: list[str], rows: list[list[str]]) -> tuple[list[_Quantity], list[_Quantity]]:
    """Return the independent variables, and the dependent ones with their errors."""
    pairs = error_pairs(names)
    error_columns = {column for pair in pairs for column in pair}
    empty_columns = {at for at, name in enumerate(names) if not name and not any(row[at] for row in rows)}
    quantities = _with_ends(names, sorted(set(range(len(names))) - error_columns - empty_columns))

    binned = [quantity for quantity in quantities if quantity.ends]
    if len(quantities) == 2 and len(binned) == 1:
        (values,) = (quantity for quantity in quantities if not quantity.ends)
        values.errors = pairs
        return binned, [values]

    # Errors belong to the quantity before them, and the first quantity that has some is the first value.
    for pair in pairs:
        before = [quantity for quantity in quantities if quantity.column < min(pair)]
        if len(before) < min(2, len(quantities)) or not before or before[-1].ends:
            raise ValueError(
                f"the columns are reordered, so that x cannot be told from the values. {_HEPDATAS_ORDER}"
            )
        before[-1].errors.append(pair)
    with_errors = [index for index, quantity in enumerate(quantities) if quantity.errors]
    n_independent = with_errors[0] if with_errors else len(quantities) - 1
    independent, dependent = quantities[:n_independent], quantities[n_independent:]

    for quantity in dependent[1:]:
        name = names[quantity.column]
        if name.endswith((" +", " -")) and not quantity.errors:
            raise ValueError(f"the error {name[:200]!r} lacks the column of its other side.")
    if len(quantities) == 2:
        _require_x_first(names, rows, quantities[0].column, quantities[1].column)
    return independent, dependent


def _with_ends(names: list[str], columns: list[int]) -> list[_Quantity]:
    """Return the quantities among some columns. A column that is another's LOW or HIGH is none."""
    quantities = {column: _Quantity(column) for column in columns}
    column_named = {names[column].lower(): column for column in reversed(columns)}
    for column in columns:
        stem, _, end = names[column].lower().rpartition(" ")
        owner = quantities.get(column_named.get(stem.strip(), -1))
        if end in ("low", "high") and owner is not None and owner.column != column and end not in owner.ends:
            owner.ends[end] = column
            del quantities[column]
    return list(quantities.values())


def _require_x_first(names: list[str], rows: list[list[str]], first: int, second: int) -> None:
    """Refuse two columns of which only the second is in order, as x would be."""
    numeric_rows = [row for row in rows if NUMBER.fullmatch(row[first]) and NUMBER.fullmatch(row[second])]
    if len(numeric_rows) < _FEWEST_IN_ORDER:
        return
    x, y = (np.array([row[column] for row in numeric_rows], float) for column in (first, second))
    x_turns = (x[1:] > x[:-1]).any() and (x[1:] < x[:-1]).any()
    if x_turns and (y[1:] > y[:-1]).all():
        raise ValueError(
            f"the columns seem to be reordered: {names[second][:200]!r} rises from row to row as x would, "
            f"and {names[first][:200]!r} does not. {_HEPDATAS_ORDER} If they are, sort the rows by x."
        )


def _variable(quantity: _Quantity, names: list[str], rows: list[list[str]]) -> dict[str, Any]:
    entries = []
    for cells in rows:
        entry: dict[str, Any] = {"value": cells[quantity.column]}
        entry |= {end: cells[column] for end, column in quantity.ends.items()}
        if quantity.errors:
            entry["errors"] = [
                _error(names[plus][:-1], cells[plus], cells[minus]) for plus, minus in quantity.errors
            ]
        entries.append(entry)
    return {"header": {"name": names[quantity.column]}, "values": entries}


def _error(label: str, plus: str, minus: str) -> dict[str, Any]:
    # HEPData writes a symmetric error's other side by putting "-" before its text: +5% gives -+5%.
    if minus == f"-{plus}":
        return {"label": label, "symerror": plus}
    return {"label": label, "asymerror": {"plus": plus, "minus": minus}}
