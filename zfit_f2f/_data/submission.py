"""Finding one table in what HEPData lets people download: a file, a folder or an archive."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from .csv_table import csv_name, csv_table, is_csv
from .files import USE_THE_DOWNLOAD, Files, decoded, files_in, text_of
from .yaml_documents import load_documents

_SUBMISSION = "submission.yaml"


class _Listed(NamedTuple):
    """A table's names, the first of which is shown, and how to read it."""

    names: tuple[str, ...]
    read: Callable[[], dict[str, Any]]


def table_in(path: Path, wanted: str | None) -> dict[str, Any]:
    """Return the only table, or the one of that name."""
    files = files_in(path)
    if path.name == _SUBMISSION:
        files = {name: read for name, read in files_in(path.parent).items() if "/" not in name}
    lists = [name for name in files if PurePosixPath(name).name == _SUBMISSION]
    if lists:
        tables = [each for name in lists for each in _tables_of(name, files)]
    elif len(files) == 1:
        tables = _tables_of(next(iter(files)), files)
    else:
        tables = [_Listed(_names_of(name, files), partial(_only_table_of, name, files)) for name in files]
    if not tables:
        raise ValueError(f"it holds no YAML, JSON or CSV file. {USE_THE_DOWNLOAD}")
    chosen = [each for each in tables if wanted is None or wanted in each.names]
    chosen = chosen or [each for each in tables if _plain(wanted or "") in map(_plain, each.names)]
    if len(chosen) == 1:
        return chosen[0].read()
    shown = listed([each.names[0 if wanted is None or not chosen else -1] for each in chosen or tables], 40)
    if wanted is None:
        raise ValueError(f"it holds {len(tables)} tables. Name one with table=: {shown}.")
    raise ValueError(f"{len(chosen) or 'no'} tables are named {wanted!r}. Choose from {shown}.")


def listed(items: Iterable[str | int], most: int = 8) -> str:
    """Return some names or numbers for a message."""
    shown = [repr(item[:200] if isinstance(item, str) else item) for item in items]
    return ", ".join(shown[:most]) + f" and {len(shown) - most} more" * (len(shown) > most)


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()


def _names_of(file: str, files: Files, stated: Any = "") -> tuple[str, ...]:
    if file.lower().endswith(".csv") and file in files:
        stated = csv_name(decoded(files[file]()))
    path = PurePosixPath(file)
    return *[stated] * (isinstance(stated, str) and bool(stated)), path.stem, path.name, file


def _only_table_of(file: str, files: Files) -> dict[str, Any]:
    if file not in files:
        raise ValueError(f"the file of this table, {listed([file])}, is missing. Pass the whole submission.")
    table, *others = _tables_of(file, {file: files[file]})
    if others or PurePosixPath(file).name == _SUBMISSION:
        raise ValueError(f"{listed([file])} is not one table. Pass that file itself, with table=.")
    return table.read()


def _tables_of(file: str, files: Files) -> list[_Listed]:
    """Return the tables that a file holds, or that it lists."""
    text = text_of(files[file]())
    if is_csv(file, text):
        return [_Listed(_names_of(file, {}, csv_name(text)), partial(csv_table, text))]
    documents = load_documents(text)
    mappings = [each for each in documents if isinstance(each, dict)]
    tables, others = [], {PurePosixPath(key).as_posix(): read for key, read in files.items() if key != file}
    for each in mappings:
        name = dict.get(each, "name")
        if each.keys() & {"independent_variables", "dependent_variables"}:
            tables.append(_Listed(_names_of(file, {}, name), partial(lambda table: table, each)))
        elif isinstance(own := each.get("data_file"), str):
            own = (PurePosixPath(file).parent / own).as_posix()
            tables.append(_Listed(_names_of(own, {}, name), partial(_only_table_of, own, others)))
    if tables:
        return tables
    if any(each.keys() >= {"headers", "values"} or "data_tables" in each for each in mappings):
        raise ValueError(f'this is the web site\'s "JSON" download, in another layout. {USE_THE_DOWNLOAD}')
    cause = "this is no table, for it has no dependent_variables" if documents else "the file is empty"
    raise ValueError(f"{cause}. {USE_THE_DOWNLOAD}")
