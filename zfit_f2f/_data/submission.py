"""Finding one table in what HEPData lets people download: a file, a folder or an archive."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, NoReturn

from . import yoda
from .csv_table import csv_name, csv_table, is_csv
from .files import USE_THE_DOWNLOAD, YODA_SUFFIXES, Files, decoded, files_in, text_of, too_many_rows
from .yaml_documents import TooLong, load_documents

_SUBMISSION = "submission.yaml"


class Contents(NamedTuple):
    """A table in the layout of HEPData's YAML, and warnings about its file."""

    table: dict[str, Any]
    warnings: Sequence[str] = ()


class _Listed(NamedTuple):
    """A table's names, the first of which is shown, and how to `read` it for one of its columns.

    One that `is_column` is a column of another table, and counts only if it is asked for by name.
    """

    names: tuple[str, ...]
    read: Callable[[int], Contents]
    is_column: bool = False


def table_in(path: Path, wanted: str | None, column: int) -> Contents:
    """Return the only table, or the one of that name. Other columns than `column` may lack their values."""
    candidates = _tables_at(path)
    tables = [table for table in candidates if not table.is_column]
    if not tables:
        raise ValueError(f"it holds no YAML, JSON or CSV file, and no YODA file. {USE_THE_DOWNLOAD}")
    if wanted is None:
        chosen = tables
    else:
        chosen = [table for table in candidates if wanted in table.names]
        chosen = chosen or [table for table in candidates if _plain(wanted) in map(_plain, table.names)]
    if len(chosen) == 1:
        return chosen[0].read(column)

    shown = listed([table.names[0] for table in tables], 40)
    if wanted is None:
        raise ValueError(f"it holds {len(tables)} tables. Name one with table=: {shown}.")
    if chosen:
        shown = listed([table.names[-1] for table in chosen], 40)
    raise ValueError(f"{len(chosen) or 'no'} tables are named {wanted!r}. Choose from {shown}.")


def listed(items: Iterable[str | int], most: int = 8) -> str:
    """Return some names or numbers for a message."""
    shown = [repr(item[:200] if isinstance(item, str) else item) for item in items]
    return ", ".join(shown[:most]) + f" and {len(shown) - most} more" * (len(shown) > most)


def named_rows(row_numbers: Sequence[int]) -> str:
    """Return "row 1" or "rows 1, 2" for a message."""
    return f"row{'s' * (len(row_numbers) > 1)} {listed(row_numbers)}"


def left_out(row_numbers: Sequence[int], n_rows: int, lack: str) -> str:
    """Return the warning about rows that are no measured points."""
    verb = "is" if len(row_numbers) == 1 else "are"
    return (
        f"{len(row_numbers)} of {n_rows} rows {verb} left out for want of {lack}: {named_rows(row_numbers)}."
    )


def _tables_at(path: Path) -> list[_Listed]:
    """Return the tables of a file, a folder or an archive. Where a submission.yaml lists them, it decides."""
    files = files_in(path)
    if path.name == _SUBMISSION:
        files = {name: read for name, read in files_in(path.parent).items() if "/" not in name}
    submissions = [name for name in files if PurePosixPath(name).name == _SUBMISSION]
    if submissions:
        return [table for name in submissions for table in _tables_of(name, files)]

    # YODA keeps less of a table than the other formats do, so it counts only where they are absent.
    others = {name: read for name, read in files.items() if not name.lower().endswith(YODA_SUFFIXES)}
    if len(others) > 1:
        return [_Listed(_names_of(name, files), partial(_only_table_of, name, files)) for name in others]
    return [table for name in others or files for table in _tables_of(name, files)]


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()


def _names_of(file: str, files: Files, stated: Any = "") -> tuple[str, ...]:
    if file.lower().endswith(".csv") and file in files:
        stated = csv_name(decoded(files[file]()))
    path = PurePosixPath(file)
    return *[stated] * (isinstance(stated, str) and bool(stated)), path.stem, path.name, file


def _only_table_of(file: str, files: Files, column: int) -> Contents:
    if file not in files:
        raise ValueError(f"the file of this table, {listed([file])}, is missing. Pass the whole submission.")
    table, *others = _tables_of(file, {file: files[file]})
    if others or PurePosixPath(file).name == _SUBMISSION:
        raise ValueError(f"{listed([file])} is not one table. Pass that file itself, with table=.")
    return table.read(column)


def _tables_of(file: str, files: Files) -> list[_Listed]:
    """Return the tables that a file holds, or that it lists."""
    text = text_of(files[file]())
    if yoda.is_yoda(text):
        return _tables_in_yoda(file, text)
    if is_csv(file, text):
        return [
            _Listed(_names_of(file, {}, csv_name(text)), lambda column: Contents(csv_table(text, column)))
        ]
    return _tables_in_yaml(file, text, files)


def _tables_in_yoda(file: str, text: str) -> list[_Listed]:
    """Return each table, and each of its columns under its own path, such as "d01-x01-y02"."""
    tables = yoda.tables_in(text)
    names_of_file = _names_of(file, {}) if len(tables) == 1 else ()
    listing = []
    for names, columns in tables:
        listing.append(_Listed((names[0], *names_of_file, *names[1:]), partial(_read_yoda, columns)))
        for yoda_object in columns.values():
            if yoda_object.path not in names:
                own_names = yoda_object.path.rpartition("/")[2], yoda_object.path
                listing.append(_Listed(own_names, partial(_read_yoda, {0: yoda_object}), is_column=True))
    return listing


def _read_yoda(columns: dict[int, yoda.YodaObject], column: int) -> Contents:
    return Contents(*yoda.yoda_table(columns, column))


def _tables_in_yaml(file: str, text: str, files: Files) -> list[_Listed]:
    documents = load_documents(text)
    other_files = {PurePosixPath(name).as_posix(): read for name, read in files.items() if name != file}
    tables = []
    for document in documents:
        if isinstance(document, TooLong):
            tables.append(_Listed(_names_of(file, {}, document.name), _refuse_rows))
        if not isinstance(document, dict):
            continue
        name = dict.get(document, "name")
        if document.keys() & {"independent_variables", "dependent_variables"}:
            tables.append(_Listed(_names_of(file, {}, name), partial(_read_document, document)))
        elif isinstance(document.get("data_file"), str):
            data_file = (PurePosixPath(file).parent / document["data_file"]).as_posix()
            tables.append(
                _Listed(_names_of(data_file, {}, name), partial(_only_table_of, data_file, other_files))
            )
    if tables:
        return tables

    all_keys = [document.keys() for document in documents if isinstance(document, dict)]
    if any(keys >= {"headers", "values"} or "data_tables" in keys for keys in all_keys):
        raise ValueError(f'this is the web site\'s "JSON" download, in another layout. {USE_THE_DOWNLOAD}')
    cause = "this is no table, for it has no dependent_variables" if documents else "the file is empty"
    raise ValueError(f"{cause}. {USE_THE_DOWNLOAD}")


def _read_document(document: dict[str, Any], _column: int) -> Contents:
    return Contents(document)


def _refuse_rows(_column: int) -> NoReturn:
    raise too_many_rows()
