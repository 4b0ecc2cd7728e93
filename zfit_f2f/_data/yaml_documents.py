"""A YAML or JSON file as lists, dicts and strings, within limits of size and depth.

Only the parser of PyYAML is used. Its loaders take 010 for 8, 1:30 for 90 and no for False, keep the last of
two equal keys in silence, and overflow the C stack on deep nesting.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

import yaml

from .files import USE_THE_DOWNLOAD

MAX_ENTRIES = 2_000_000  # keys, values, lists and mappings; an alias counts as all that it stands for
MAX_DEPTH = 20

_CHARACTERS_PER_ENTRY = 50  # a long text counts as several entries, or its aliases would come free
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"~", "null", "Null", "NULL"})
_PLAIN_TAGS = frozenset(
    {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "null", "seq", "map"))}
)
_SURROGATE_PAIR = re.compile(r"\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}")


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
    events = yaml.parse(text, Loader=_LOADER)
    builder = _Builder(events)
    try:
        documents = [builder.document() for event in events if isinstance(event, yaml.DocumentStartEvent)]
    except yaml.YAMLError as error:
        raise ValueError(
            f"this is not valid YAML or JSON ({_describe(error)}). Mend it, or download it again as YAML."
        ) from None
    return [document for document in documents if document]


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
        items = _Mapping()
        while type(event := next(self.events)) is not yaml.MappingEndEvent:
            key = self.node(event, depth)
            if not isinstance(key, str):
                raise _refusal(event, f"has a list or a mapping for a key. {USE_THE_DOWNLOAD}")
            value = self.node(next(self.events), depth)
            if items.setdefault(key, value) != value:
                refusal = _refusal(event, f"repeats the key {key[:80]!r}. Keep the one that is meant.")
                items.repeats = {**items.repeats, key: str(refusal)}
        if (merged := items.pop("<<", None)) is not None:
            for defaults in merged if isinstance(merged, list) else [merged]:
                if not isinstance(defaults, _Mapping):
                    raise _refusal(event, "ends a mapping whose << merges no mapping. Write it out in full.")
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
