"""A file that a toy study grows line by line, and can resume from.

It is JSON Lines: a header with the format's version, the seed and the settings, then one record for each toy.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

CHECKPOINT_FORMAT_VERSION = 1
_FORMAT = "zfit-f2f toy study"


class Checkpoint:
    """Reading changes nothing; the file is created or mended at the first `append`."""

    def __init__(self, path: Any, keys: Sequence[str]) -> None:
        self._keys = {"toy", "valid", "warnings", *keys}
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {type(path).__name__}.")
        self._path = Path(path)
        if not self._path.parent.is_dir():
            raise ValueError(f"checkpoint is in a folder that does not exist, {self._path.parent}.")
        content = self._path.read_bytes() if self._path.exists() else b""
        # A kill can cut the last line short. That toy is simply run again.
        *lines, torn = content.split(b"\n")
        self._whole_bytes = len(content) - len(torn)
        self.header: dict[str, Any] | None = (
            self._read_header(lines[0] if lines else torn) if content else None
        )
        self._lines = lines[1:]

    @property
    def records(self) -> dict[int, dict[str, Any]]:
        """Each toy that the file held, by its index."""
        found = (self._read_record(line, number) for number, line in enumerate(self._lines, start=2))
        return {record["toy"]: record for record in found}

    def agree_on(self, entropy: int, settings: dict[str, Any]) -> None:
        """Refuse a file from another study, or start a new one."""
        header = {
            "format": _FORMAT,
            "format_version": CHECKPOINT_FORMAT_VERSION,
            "seed": entropy,
            "settings": settings,
        }
        if self.header is None:
            draft = self._path.with_name(self._path.name + ".new")
            draft.write_bytes(_line(header))
            draft.replace(self._path)
            self.header, self._whole_bytes = header, self._path.stat().st_size
            return
        stored = {**self.header["settings"], "seed": self.header["seed"]}
        ours = {**settings, "seed": entropy}
        differing = [
            key for key in {**ours, **stored} if key not in ours or not _same(stored.get(key), ours[key])
        ]
        if differing:
            raise ValueError(
                f"checkpoint {self._path} is from a study with other settings: {', '.join(differing)}. "
                "It was left as it is; use another file."
            )

    def append(self, record: dict[str, Any]) -> None:
        """Add one toy, and see it onto the disk."""
        with self._path.open("ab") as file:
            if self._whole_bytes:
                file.truncate(self._whole_bytes)
                self._whole_bytes = 0
            file.write(_line(record))
            file.flush()
            os.fsync(file.fileno())

    def _read_header(self, line: bytes) -> dict[str, Any]:
        header = _parsed(line)
        if (
            header.get("format") != _FORMAT
            or not {"seed", "settings"} <= header.keys()
            or not self._whole_bytes
        ):
            raise ValueError(
                f"checkpoint {self._path} exists and is not a toy study's. It was left as it is."
            )
        if header.get("format_version") != CHECKPOINT_FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {self._path} has format version {header.get('format_version')}; it needs a "
                "newer zfit-f2f."
            )
        return header

    def _read_record(self, line: bytes, number: int) -> dict[str, Any]:
        record = _parsed(line)
        if not self._keys <= record.keys():
            raise ValueError(
                f"checkpoint {self._path} is damaged at line {number}. Delete that line to run its toy again."
            )
        return record


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        content = json.loads(line)
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _line(content: dict[str, Any]) -> bytes:
    return json.dumps(content, allow_nan=False).encode() + b"\n"


def _same(one: Any, other: Any) -> bool:
    """Compare settings, forgiving the rounding that differs between machines."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-7)
    return bool(one == other)
