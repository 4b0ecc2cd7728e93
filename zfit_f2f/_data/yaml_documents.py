"""A YAML or JSON file as lists, dicts and strings, within limits of size and depth.

Only the parser of PyYAML is used. Its loaders take 010 for 8, 1:30 for 90 and no for False, keep the last of
two equal keys in silence, and overflow the C stack on deep nesting.

Parsing a document stops at the first row too many. The other documents of its file can still be read.
"""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import yaml

from .files import MAX_ENTRIES, MAX_FILES, MAX_ROWS, USE_THE_DOWNLOAD

MAX_DEPTH = 20

_CHARACTERS_PER_ENTRY = 50  # a long text counts as several entries, or its aliases would come free
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"~", "null", "Null", "NULL"})
_PLAIN_TAGS = frozenset(
    {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "null", "seq", "map"))}
)
_SURROGATE_PAIR = re.compile(r"\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}")
_DOCUMENT_START = re.compile(r"\n(?=(?:%.*\n){1,9}---\s)(?:%.*\n)+---|\n---(?=\s)")
_NAME = re.compile(r"""^name:[ \t]*(["']?)(.*?)\1[ \t]*$""", re.MULTILINE)


class TooLong(NamedTuple):
    """Stands for a document whose table has too many rows. `name` is empty if it states none."""

    name: str


class _TooManyRowsError(Exception):
    """A list of `values` is longer than a table may be."""


class _Mapping(dict[str, Any]):
    """A key that it `repeats`, with another value, is refused only when it is read."""

    repeats: Mapping[str, str] = MappingProxyType({})

    def __getitem__(self, key: str) -> Any:
        if key in self.repeats:
            raise ValueError(self.repeats[key])
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


def load_documents(text: str) -> list[Any]:
    """Return a file's documents that are not empty. Every scalar stays text, and null becomes ''."""
    if text.lstrip().startswith("{"):
        # JSON escapes a character such as an italic mu in two halves, which libyaml refuses.
        text = _SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    builder = _Builder()
    documents: list[Any] = []
    for part in _split_into_documents(text):
        try:
            documents += builder.documents(part)
        except _TooManyRowsError:
            name = _NAME.search(part)
            documents.append(TooLong(name[2] if name else ""))
        except yaml.YAMLError as error:
            cause = _describe(error, builder.first_line)
            raise ValueError(
                f"this is not valid YAML or JSON ({cause}). Mend it, or download it again as YAML."
            ) from None
        builder.first_line += part.count("\n")
    return [document for document in documents if document]


def _split_into_documents(text: str) -> list[str]:
    """Return the text of each document. YAML allows a line to start with --- only between two."""
    markers = itertools.islice(_DOCUMENT_START.finditer(text), MAX_FILES + 1)
    starts = [marker.start() + 1 for marker in markers]
    if text.startswith("%"):  # directives belong to the document after them
        starts = starts[1:]
    if len(starts) > MAX_FILES:
        raise ValueError(f"it holds over {MAX_FILES:,} documents, which is the limit. Download one table.")
    return [text[start:end] for start, end in itertools.pairwise([0, *starts, len(text)])]


def _describe(error: yaml.YAMLError, first_line: int) -> str:
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return f"line {first_line + error.problem_mark.line}: {error.problem}"
    return str(error).partition("\n")[0]


class _Builder:
    """Puts the parser's events together, and counts the entries. An alias counts as all it stands for."""

    def __init__(self) -> None:
        self.events: Iterator[Any] = iter(())
        self.first_line = 1  # of the text that is being parsed, within its file
        self.entries = 0
        self.anchors: dict[str, tuple[Any, int]] = {}

    def documents(self, text: str) -> list[Any]:
        self.events = yaml.parse(text, Loader=_LOADER)
        return [self.document() for event in self.events if isinstance(event, yaml.DocumentStartEvent)]

    def document(self) -> Any:
        self.anchors.clear()
        return self.node(next(self.events), 0)

    def refusal(self, event: Any, cause: str) -> ValueError:
        return ValueError(f"line {self.first_line + event.start_mark.line} {cause}")

    def node(self, event: Any, depth: int, *, holds_rows: bool = False) -> Any:
        kind, entries_before = type(event), self.entries
        if kind is yaml.AliasEvent:
            return self.alias(event)
        if event.tag not in _PLAIN_TAGS:
            raise self.refusal(event, f"has the tag {event.tag[:80]!r}. Write plain numbers and text.")
        value: Any
        if kind is yaml.ScalarEvent:
            self.count(1 + len(event.value) // _CHARACTERS_PER_ENTRY)
            value = "" if event.value in _NULLS and not event.style else event.value
        elif depth >= MAX_DEPTH:
            raise self.refusal(event, f"is nested deeper than the limit of {MAX_DEPTH}. {USE_THE_DOWNLOAD}")
        else:
            self.count(1)
            self.anchors.pop(event.anchor, None)  # an alias within means this node, not an earlier namesake
            is_sequence = kind is yaml.SequenceStartEvent
            value = self.sequence(depth + 1, holds_rows) if is_sequence else self.mapping(depth + 1)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.entries - entries_before
        return value

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise self.refusal(
                event,
                f"has the alias *{event.anchor[:80]}, which is recursive or has no anchor. Write it out.",
            )
        value, entries = self.anchors[event.anchor]
        self.count(entries)
        return value

    def sequence(self, depth: int, holds_rows: bool) -> list[Any]:
        items: list[Any] = []
        for event in self.events:
            if type(event) is yaml.SequenceEndEvent:
                break
            if holds_rows and len(items) == MAX_ROWS:
                raise _TooManyRowsError
            items.append(self.node(event, depth))
        return items

    def mapping(self, depth: int) -> dict[str, Any]:
        items = _Mapping()
        for event in self.events:
            if type(event) is yaml.MappingEndEvent:
                break
            key = self.node(event, depth)
            if not isinstance(key, str):
                raise self.refusal(event, f"has a list or a mapping for a key. {USE_THE_DOWNLOAD}")
            value = self.node(next(self.events), depth, holds_rows=key == "values")
            if items.setdefault(key, value) != value:
                refusal = self.refusal(event, f"repeats the key {key[:80]!r}. Keep the one that is meant.")
                items.repeats = {**items.repeats, key: str(refusal)}
        merged = items.pop("<<", None)
        if merged is not None:
            for defaults in merged if isinstance(merged, list) else [merged]:
                if not isinstance(defaults, _Mapping):
                    raise self.refusal(
                        event, "ends a mapping whose << merges no mapping. Write it out in full."
                    )
                for key, value in defaults.items():
                    if key not in items and key in defaults.repeats:
                        items.repeats = {**items.repeats, key: defaults.repeats[key]}
                    items.setdefault(key, value)
        return items

    def count(self, entries: int) -> None:
        self.entries += entries
        if self.entries > MAX_ENTRIES:
            raise ValueError(
                f"the file holds more than the limit of {MAX_ENTRIES:,} entries, with its aliases written "
                "out. Cut it down to the column you need, or pass arrays to Points."
            )
