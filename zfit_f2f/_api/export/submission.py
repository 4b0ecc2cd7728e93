"""Tables as a submission to HEPData.

The site draws a table with one independent variable as a curve, and one with two as a map. So an axis of a
grid that has a single value is written as a *qualifier*, which is a line above the columns.
"""

from __future__ import annotations

import html
import importlib.metadata
import itertools
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._math.digits import EXACT_DIGITS, distinct_format
from ..._warnings import warn
from ..records.estimates import Estimate
from .sheets import Cell, Column, Name, Sheet, printable, remarks

_MISSING = "-"  # as HEPData writes it
_ERROR_DIGITS = 3
_LIST = "submission.yaml"
_MOST_BYTES = 10 * 2**20  # in the file of one table; hepdata-validator has no limit for an attached file
_LEAST_BYTES_OF_CELL = len("  - value: \n")  # beside its text


def write_submission(
    folder: Path, sheets: Sequence[Sheet], warnings: Sequence[str], dictionary: dict[str, Any]
) -> None:
    """Write the tables, and attach the result's dictionary. No file is written if one is in the way."""
    try:
        import hepdata_lib
    except ImportError as error:
        raise ImportError(
            f"to_hepdata needs hepdata_lib, which could not be imported ({error}). Install it with: "
            'pip install "zfit-f2f[hepdata]"'
        ) from error
    import yaml

    attached = f"{dictionary['format']}.json"
    resource = {"description": "All numbers unrounded, which zfit_f2f.from_dict reads", "location": attached}
    comment = f"Made with zfit-f2f {importlib.metadata.version('zfit-f2f')}."
    files = {attached: json.dumps(dictionary, allow_nan=False).encode()}
    listings, too_large = [], []
    for sheet in filter(_has_rows, sheets):
        table_files = _files_of(hepdata_lib, sheet, warnings)
        if not table_files:
            if sheet.abridged is not None and _has_rows(sheet.abridged):
                table_files = _files_of(hepdata_lib, sheet.abridged, warnings)
            fate = "abridged" if table_files else "left out"
            too_large.append(
                f"The table {sheet.name} would exceed HEPData's limit of 10 MB, so it is {fate}. All of its "
                f"numbers are in the attached {attached}."
            )
        if table_files:
            listings.append(table_files.pop(_LIST))
            files |= table_files
    if not listings:
        raise ValueError(
            "This result gives no table that HEPData takes, and a submission needs one. Nothing was written: "
            "save to_dict() instead."
        )
    about = {"comment": " ".join([comment, *too_large]), "additional_resources": [resource]}
    files[_LIST] = b"".join([yaml.safe_dump(about, explicit_start=True).encode(), *listings])
    warn(too_large)
    _write_new(folder, files)


def _has_rows(sheet: Sheet) -> bool:
    return len(sheet.keys[0].cells) > 0


def _files_of(hepdata_lib: Any, sheet: Sheet, warnings: Sequence[str]) -> dict[str, bytes]:
    """Return a table's file and its entry in the list of tables, by name; nothing if it is too large."""
    # Writing is slow, so a table that cannot fit is given up beforehand.
    cells = (cell for column in (*sheet.keys, *sheet.columns) for cell in column.cells)
    least_sizes = (_LEAST_BYTES_OF_CELL + len(cell.text if isinstance(cell, Name) else "0") for cell in cells)
    if any(size > _MOST_BYTES for size in itertools.accumulate(least_sizes)):
        return {}
    # hepdata_lib's Submission is of no use here: it overwrites an archive in the working directory.
    with tempfile.TemporaryDirectory() as draft:
        _table(hepdata_lib, sheet, warnings).write_output(draft)
        files = {path.name: path.read_bytes() for path in Path(draft).iterdir()}
    fits = all(len(content) <= _MOST_BYTES for name, content in files.items() if name != _LIST)
    return files if fits else {}


def _write_new(folder: Path, files: dict[str, bytes]) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"folder must be a folder, but {folder} is a file.")
    present = set(os.listdir(folder)) if folder.exists() else set()
    if taken := sorted(present & files.keys()):
        raise FileExistsError(
            f"{folder} already holds {', '.join(taken)}. Nothing was written: give each result a new folder."
        )
    if present:
        warn([f"{folder} holds other files, such as {min(present)}. HEPData will refuse those."])
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    try:
        for name, content in files.items():
            with (folder / name).open("xb") as file:
                written.append(folder / name)
                file.write(content)
    except BaseException:
        for each in written:
            each.unlink()
        raise


def _table(hepdata_lib: Any, sheet: Sheet, warnings: Sequence[str]) -> Any:
    table = hepdata_lib.Table(sheet.name)
    # The site takes a description as HTML, and everything else as text.
    description = " ".join([*sheet.notes, *warnings, *sheet.paragraphs])
    table.description = html.escape(_as_text(description), quote=False)
    table.location = ""
    keys, constants = _keys_and_constants(sheet)
    for column in keys:
        table.add_variable(_variable(hepdata_lib, column, is_independent=True))
    for column in _with_remarks(sheet.columns):
        variable = _variable(hepdata_lib, column, is_independent=False)
        for constant in constants:
            value, _ = _entry(constant.cells[0], f".{constant.digits}g")
            variable.add_qualifier(_as_text(constant.name.text), value, _as_text(constant.name.unit))
        table.add_variable(variable)
    return table


def _keys_and_constants(sheet: Sheet) -> tuple[list[Column], list[Column]]:
    """Return the keys that tell the rows apart, and the axes with one value. At least one key stays."""
    keys, constants = [], []
    for key in sheet.keys:
        if key.is_axis and len(set(key.cells)) == 1:
            constants.append(key)
        else:
            keys.append(key)
    return (keys, constants) if keys else (constants[:1], constants[1:])


def _variable(hepdata_lib: Any, column: Column, *, is_independent: bool) -> Any:
    """Return a column with its values and their errors."""
    variable = hepdata_lib.Variable(
        _as_text(column.name.text),
        is_independent=is_independent,
        is_binned=False,
        units=_as_text(column.name.unit),
    )
    variable.digits, variable.zero_uncertainties_warning = 17, False  # they are rounded here
    spec = distinct_format(np.array(column.cells), column.digits) if column.is_axis else f".{column.digits}g"
    variable.values, errors = zip(*(_entry(cell, spec) for cell in column.cells), strict=True)
    if any(errors):
        uncertainty = hepdata_lib.Uncertainty("total")
        uncertainty.values = errors
        variable.add_uncertainty(uncertainty)
    return variable


def _with_remarks(columns: Sequence[Column]) -> Iterator[Column]:
    """Yield the columns. A value with no error would look exact, so the next column says why it has none."""

    def remark(cell: Cell) -> str:
        if not isinstance(cell, Estimate) or 0 < cell.error < math.inf or math.isnan(cell.value):
            return ""
        return "fixed" if cell.error == 0 else "error unknown"

    for each in columns:
        yield from (each, *remarks(list(map(remark, each.cells)), f"Remark on {each.name.text}"))


def _entry(cell: Cell, spec: str) -> tuple[float | str, float]:
    """Return a value and its error, which is zero where there is none. `spec` rounds a plain number."""
    if isinstance(cell, Name):
        cell = f"{cell.text} [{cell.unit}]" if cell.unit else cell.text
    if isinstance(cell, str):
        text = _as_text(cell)
        is_like_a_number = re.fullmatch(
            r"-|[+-]?[\d.][\d\s.eE+-]*", text
        )  # or like a range, which is refused
        return f'"{text}"' if is_like_a_number else text or _MISSING, 0.0
    value, error = map(float, cell) if isinstance(cell, Estimate) else (cell, 0.0)
    if not math.isfinite(value):
        return _MISSING, 0.0
    if 0 < error < math.inf:
        places = _ERROR_DIGITS - 1 - math.floor(math.log10(error))
        return round(value, places), round(error, places)
    if isinstance(value, int):
        return value, 0.0
    return float(format(value, f".{EXACT_DIGITS}g" if isinstance(cell, Estimate) else spec)), 0.0


def _as_text(text: str) -> str:
    """Return text in which the site's MathJax finds no mathematics."""
    return re.sub(r"[\\$]", r"\\\g<0>", printable(text))
