"""The package's warnings."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable


class F2FWarning(UserWarning):
    """Something that may be wrong with a result. The result keeps the same sentence in its `warnings`."""


def warn(sentences: Iterable[str]) -> None:
    """Issue each sentence, at the first line outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    for sentence in sentences:
        warnings.warn(sentence, F2FWarning, stacklevel=level)
