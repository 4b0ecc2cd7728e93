"""A YAML or JSON file as lists, dicts and strings, within limits of size and depth.

Only the parser of PyYAML is used. Its loaders take 010 for 8, 1:30 for 90 and no for False, keep the last of
two equal keys in silence, and overflow the C stack on deep nesting.
"""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

MAX_BYTES = 20_000_000
MAX_ENTRIES = 2_000_000  # keys, values, lists and mappings; an alias counts as all that it stands for
MAX_DEPTH = 20

_CHARACTERS_PER_ENTRY = 50  # a long text counts as several entries, or its aliases would come free
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"~", "null", "Null", "NULL"})
_PLAIN_TAGS = frozenset(
    {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "null", "seq", "map"))}
)
_SURROGATE_PAIR = re.compile(r"\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}")
_ARCHIVE = re.compile(rb"\x1f\x8b|PK\x03\x04|BZh\d1AY|\xfd7zXZ|.{257}ustar[\0 ][0 ][0\0]", re.DOTALL)
_OTHER_FORMATS = {
    "ROOT": re.compile(rb"\Aroot\0"),
    "YODA": re.compile(rb"^(# )?BEGIN YODA_", re.MULTILINE),
    "CSV": re.compile(rb"\A(\xef\xbb\xbf)?#: (table_doi|name|description|data_file):"),
}
USE_THE_DOWNLOAD = "Take the table's own file from HEPData's \"YAML\" download."


def load_documents(path: Path) -> list[Any]:
    """Return a file's documents that are not empty. Every scalar stays text, and null becomes ''."""
    text = _read_text(path)
    if text.lstrip().startswith("{"):
        # JSON escapes a character such as an italic mu in two halves, which libyaml refuses.
        text = _SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    events = yaml.parse(text, Loader=_LOADER)
    builder = _Builder(events)
    try:
        documents = [builder.document() for event in events if isinstance(event, yaml.DocumentStartEvent)]
    except yaml.YAMLError as error:
        raise ValueError(
            f"this is not valid YAML or JSON ({_describe(error)}). Mend it, or download it again as YAML."
        ) from None
    return [document for document in documents if document]


def _read_text(path: Path) -> str:
    if path.is_dir():
        raise ValueError("this is a folder. Pass the file of one table in it, such as Table1.yaml.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if _ARCHIVE.match(content):
        raise ValueError("this is an archive, or compressed. Unpack it, and pass the YAML file of one table.")
    for name, signature in _OTHER_FORMATS.items():
        if signature.search(content[:4096]):
            raise ValueError(f"this is a {name} file. {USE_THE_DOWNLOAD}")
    if len(content) > MAX_BYTES:
        raise ValueError(
            f"the file is larger than the limit of {MAX_BYTES // 10**6} MB. Cut it down to the column you "
            "need, or pass arrays to Points."
        )
    if "\0" in (text := _decode(content)):
        raise ValueError(
            f"this is not text in UTF-8, or in UTF-16 with a byte-order mark. {USE_THE_DOWNLOAD}"
        )
    return text


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # A wrong guess can garble a name, but not a number.
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _describe(error: yaml.YAMLError) -> str:
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return f"line {error.problem_mark.line + 1}: {error.problem}"
    return str(error).partition("\n")[0]


def _refusal(event: Any, cause: str) -> ValueError:
    return ValueError(f"line {event.start_mark.line + 1} {cause}")


class _Builder:
    """Puts the parser's events together, and counts the entries as it goes."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.entries = 0
        self.anchors: dict[str, tuple[Any, int]] = {}

    def document(self) -> Any:
        self.anchors.clear()
        return self.node(next(self.events), 0)

    def node(self, event: Any, depth: int) -> Any:
        kind, entries_before = type(event), self.entries
        if kind is yaml.AliasEvent:
            return self.alias(event)
        if event.tag not in _PLAIN_TAGS:
            raise _refusal(event, f"has the tag {event.tag[:80]!r}. Write plain numbers and text.")
        value: Any
        if kind is yaml.ScalarEvent:
            self.count(1 + len(event.value) // _CHARACTERS_PER_ENTRY)
            value = "" if event.value in _NULLS and not event.style else event.value
        elif depth >= MAX_DEPTH:
            raise _refusal(event, f"is nested deeper than the limit of {MAX_DEPTH}. {USE_THE_DOWNLOAD}")
        else:
            self.count(1)
            self.anchors.pop(event.anchor, None)  # an alias within means this node, not an earlier namesake
            value = self.sequence(depth + 1) if kind is yaml.SequenceStartEvent else self.mapping(depth + 1)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.entries - entries_before
        return value

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise _refusal(
                event,
                f"has the alias *{event.anchor[:80]}, which is recursive or has no anchor. Write it out.",
            )
        value, entries = self.anchors[event.anchor]
        self.count(entries)
        return value

    def sequence(self, depth: int) -> list[Any]:
        items = []
        while type(event := next(self.events)) is not yaml.SequenceEndEvent:
            items.append(self.node(event, depth))
        return items

    def mapping(self, depth: int) -> dict[str, Any]:
        items: dict[str, Any] = {}
        while type(event := next(self.events)) is not yaml.MappingEndEvent:
            key = self.node(event, depth)
            if not isinstance(key, str):
                raise _refusal(event, f"has a list or a mapping for a key. {USE_THE_DOWNLOAD}")
            if key in items:
                raise _refusal(event, f"repeats the key {key[:80]!r}. Keep the one that is meant.")
            items[key] = self.node(next(self.events), depth)
        if (merged := items.pop("<<", None)) is not None:
            for defaults in merged if isinstance(merged, list) else [merged]:
                if not isinstance(defaults, dict):
                    raise _refusal(event, "ends a mapping whose << merges no mapping. Write it out in full.")
                for key, value in defaults.items():
                    items.setdefault(key, value)
        return items

    def count(self, entries: int) -> None:
        self.entries += entries
        if self.entries > MAX_ENTRIES:
            raise ValueError(
                f"the file holds more than the limit of {MAX_ENTRIES:,} entries, with its aliases written "
                "out. Cut it down to the column you need, or pass arrays to Points."
            )
