"""Tables as a submission to HEPData."""

from __future__ import annotations

import html
import importlib.metadata
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..._warnings import warn
from ..records.estimates import Estimate
from .sheets import Cell, Column, Name, Sheet, printable, remarks

_MISSING = "-"  # as HEPData writes it
_ERROR_DIGITS = 3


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
    # hepdata_lib's Submission is of no use here: it overwrites an archive in the working directory.
    with tempfile.TemporaryDirectory() as draft:
        Path(draft, attached).write_text(json.dumps(dictionary, allow_nan=False), encoding="utf-8")
        opening = yaml.safe_dump(
            {"comment": comment, "additional_resources": [resource]}, explicit_start=True
        )
        Path(draft, "submission.yaml").write_text(opening, encoding="utf-8")
        for sheet in sheets:
            if len(sheet.keys[0].cells):
                _table(hepdata_lib, sheet, warnings).write_output(draft)
        _write_new(folder, {each.name: each.read_bytes() for each in sorted(Path(draft).iterdir())})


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
    for index, column in enumerate([*sheet.keys, *_with_remarks(sheet.columns)]):
        variable = hepdata_lib.Variable(
            _as_text(column.name.text),
            is_independent=index < len(sheet.keys),
            is_binned=False,
            units=_as_text(column.name.unit),
        )
        variable.digits, variable.zero_uncertainties_warning = 17, False  # they are rounded here
        variable.values, errors = zip(*(_entry(cell, column.digits) for cell in column.cells), strict=True)
        if any(errors):
            uncertainty = hepdata_lib.Uncertainty("total")
            uncertainty.values = errors
            variable.add_uncertainty(uncertainty)
        table.add_variable(variable)
    return table


def _with_remarks(columns: Sequence[Column]) -> Iterator[Column]:
    """Yield the columns. A value with no error would look exact, so the next column says why it has none."""

    def remark(cell: Cell) -> str:
        if not isinstance(cell, Estimate) or 0 < cell.error < math.inf or math.isnan(cell.value):
            return ""
        return "fixed" if cell.error == 0 else "error unknown"

    for each in columns:
        yield from (each, *remarks(list(map(remark, each.cells)), f"Remark on {each.name.text}"))


def _entry(cell: Cell, digits: int) -> tuple[float | str, float]:
    """Return a value and its error, which is zero where there is none."""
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
    return float(f"{value:.{12 if isinstance(cell, Estimate) else digits}g}"), 0.0


def _as_text(text: str) -> str:
    """Return text in which the site's MathJax finds no mathematics."""
    return re.sub(r"[\\$]", r"\\\g<0>", printable(text))
