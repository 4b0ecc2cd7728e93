"""A file that a toy study grows line by line, and can resume from.

It is JSON Lines: a header with the format's version, the seed and the settings, then one record for each toy.
No other file is made or touched, and a file that is refused is left as it is.
"""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._data.arguments import is_integer
from .._fit.parallel import MAX_TOYS
from .results.toys import TOY_NUMBERS

CHECKPOINT_FORMAT_VERSION = 1
_FORMAT = "zfit-f2f toy study"


class Checkpoint:
    """Reading changes nothing. `agree_on` starts a new file, and the first `append` mends a torn one.

    `n_resonances` is the length of the lists in the records of a spectrum's toys. It is None for a study of
    one resonance, whose records hold plain numbers.
    """

    def __init__(self, path: Any, n_resonances: int | None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {type(path).__name__}.")
        self._path = Path(path)
        self._n_resonances = n_resonances
        if not self._path.parent.is_dir():
            raise ValueError(f"checkpoint is in a folder that does not exist, {self._path.parent}.")
        content = self._path.read_bytes() if self._path.exists() else b""
        lines = content.split(b"\n")
        self.header = self._read_header(lines[0]) if content else None

        # A kill can cut the last line short, and that toy is simply run again. A last line that lacks only
        # its line break counts in full.
        self._lacks_line_break = bool(_parsed(lines[-1]))
        torn_line = b"" if self._lacks_line_break else lines.pop()
        self._torn_from = len(content) - len(torn_line) if torn_line else None  # in bytes
        self._record_lines = lines[1:]

    @property
    def records(self) -> dict[int, dict[str, Any]]:
        """Each toy that the file held, by its index."""
        records: dict[int, dict[str, Any]] = {}
        for line_number, line in enumerate(self._record_lines, start=2):
            record = _parsed(line)
            fault = next(_faults_of(record, self._n_resonances), None)
            if fault is None and records.setdefault(record["toy"], record) != record:
                fault = f"an earlier line has other results for toy {record['toy']}"
            if fault is not None:
                raise self._damage(line_number, fault, "Delete that line to run its toy again")
        return records

    def agree_on(self, entropy: int, settings: dict[str, Any]) -> None:
        """Refuse a file from another study, or start a new one."""
        if self.header is None:
            self.header = {
                "format": _FORMAT,
                "format_version": CHECKPOINT_FORMAT_VERSION,
                "seed": entropy,
                "settings": settings,
            }
            self.append(self.header)
            return
        stored = {**self.header["settings"], "seed": self.header["seed"]}
        ours = {**settings, "seed": entropy}
        differing = [
            key for key in {**ours, **stored} if key not in ours or not _same(stored.get(key), ours[key])
        ]
        if differing:
            raise ValueError(
                f"checkpoint {self._path} is from a study with other settings: {', '.join(differing)}. "
                "They are in its line 1. It was left as it is; use another file."
            )

    def append(self, content: dict[str, Any]) -> None:
        """Add one line, and see it onto the disk."""
        line = json.dumps(content, allow_nan=False).encode() + b"\n"
        with self._path.open("ab") as file:
            if self._torn_from is not None:
                file.truncate(self._torn_from)
            file.write(b"\n" + line if self._lacks_line_break else line)
            self._torn_from, self._lacks_line_break = None, False
            file.flush()
            os.fsync(file.fileno())

    def _read_header(self, line: bytes) -> dict[str, Any]:
        if _FORMAT.encode() not in line:
            raise ValueError(
                f"checkpoint {self._path} exists and is not a toy study's: line 1 does not name that format. "
                "It was left as it is."
            )
        header = _parsed(line)
        version = header.get("format_version", 0)
        if is_integer(version) and version > CHECKPOINT_FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {self._path} has format version {version}; it needs a newer zfit-f2f."
            )
        is_sound = {
            "format": header.get("format") == _FORMAT,
            "format_version": _is_count(version, 1, CHECKPOINT_FORMAT_VERSION),
            "seed": _is_count(header.get("seed"), 0, math.inf),
            "settings": isinstance(header.get("settings"), dict),
        }
        fault = next(_faults_among(header, is_sound), None)
        if fault is not None:
            raise self._damage(1, fault, "Restore that line, or use another file")
        return header

    def _damage(self, line_number: int, fault: str, remedy: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} is damaged at line {line_number}: {fault}. It was left as it is. "
            f"{remedy}."
        )


def _faults_of(record: dict[str, Any], n_resonances: int | None) -> Iterator[str]:
    """Yield what is wrong with a toy's record. Only the first fault may be asked for."""
    warnings = record.get("warnings")
    is_sound = {
        "toy": _is_count(record.get("toy"), 0, MAX_TOYS - 1),
        "valid": isinstance(record.get("valid"), bool),
        "warnings": isinstance(warnings, list) and all(isinstance(sentence, str) for sentence in warnings),
    }
    if n_resonances is not None:
        lowest_count = 0 if record.get("valid") else -1  # which stands for a fit that could not be made
        is_sound["count"] = _is_count(record.get("count"), lowest_count, sys.maxsize)

    # A study of one resonance is checked as if its numbers stood in lists too.
    columns = {key: [record.get(key)] if n_resonances is None else record.get(key) for key in TOY_NUMBERS}
    length = 1 if n_resonances is None else n_resonances
    for key, column in columns.items():
        lowest = -sys.float_info.max if key == "m" else 0.0
        has_length = isinstance(column, list) and len(column) == length
        is_sound[key] = has_length and all(_is_number_or_null(entry, lowest) for entry in column or ())
    yield from _faults_among(record, is_sound)

    # A valid fit has all four numbers of a resonance. It may have none if it found another count.
    if record["valid"]:
        may_be_missed = n_resonances is not None and record["count"] != n_resonances
        for numbers in zip(*(column or () for column in columns.values()), strict=True):
            is_missed = may_be_missed and all(number is None for number in numbers)
            if None in numbers and not is_missed:
                yield f"the fit is valid, but {TOY_NUMBERS[numbers.index(None)]} is null"


def _faults_among(content: dict[str, Any], is_sound: dict[str, bool]) -> Iterator[str]:
    """Yield a phrase for each key of a line that is missing, or whose value is not sound."""
    if not content:
        yield "it holds no JSON object with entries"
    for key in is_sound:
        if key not in content:
            yield f"{key} is missing"
        elif not is_sound[key]:
            yield f"{key} cannot be {json.dumps(content[key]):.60}"


def _is_count(value: Any, lowest: int, highest: float) -> bool:
    return is_integer(value) and lowest <= value <= highest


def _is_number_or_null(value: Any, lowest: float) -> bool:
    is_number = is_integer(value) or isinstance(value, float)
    return value is None or (is_number and lowest <= value <= sys.float_info.max)


def _parsed(line: bytes) -> dict[str, Any]:
    """Return the JSON object in a line, which is empty if there is none."""
    try:
        content = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _same(one: Any, other: Any) -> bool:
    """Compare settings, forgiving the rounding that differs between machines."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-7)
    return bool(one == other)
