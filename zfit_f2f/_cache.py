"""Keeping what was slow to make."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, Generic, TypeVar

from ._private_names import GraphCache

Kept = TypeVar("Kept")


class cached_variant(cached_property[Kept]):
    """A cached property that may return its own object.

    That is not kept: an object that points to itself holds its events until the garbage collector comes.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Kept:  # type: ignore[override]
        found = super().__get__(instance, owner)
        if found is instance:
            vars(instance).pop(self.attrname, None)
        return found


class RecentlyUsed(GraphCache, Generic[Kept]):
    """The last few things that were asked for. One whose key holds an object's id must keep that object."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.RLock()
        self._kept: OrderedDict[Hashable, Kept] = OrderedDict()
        super().__init__()

    def clear(self) -> None:
        """Forget all that was kept."""
        with self._lock:
            self._kept.clear()

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Return what was made for `key`, or make it now."""
        with self._lock:
            self._kept[key] = self._kept.pop(key) if key in self._kept else make()
            while len(self._kept) > self._size:
                self._kept.popitem(last=False)
            return self._kept[key]
