"""The `exclude` argument: stretches of a window that are vetoed or blinded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._math.window import Window
from .arguments import is_number, refuse_estimate

ExcludeLike: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | np.ndarray | None
Stretches: TypeAlias = tuple[Window, ...]
_SLIVER = 1e-6  # of a bin


def as_stretches(exclude: Any, window: Window | None = None) -> Stretches:
    """Return them in order, joined where they overlap. Each must reach into the window, if one is given."""
    if exclude is None:
        return ()
    if not isinstance(exclude, list | tuple | np.ndarray) or (
        isinstance(exclude, np.ndarray) and not exclude.ndim
    ):
        raise TypeError(f"exclude must be (low, high) or a list of those, not {exclude!r}.")
    pairs = [exclude] if len(exclude) and is_number(exclude[0]) else list(exclude)
    for pair in pairs:
        refuse_estimate(pair, "exclude")
        if not (isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 and all(map(is_number, pair))):
            raise TypeError(f"exclude must be (low, high) or a list of those, but holds {pair!r}.")
        if not pair[0] < pair[1]:
            raise ValueError(f"exclude needs low below high, but holds {Window(*pair)}.")
        if window is not None:
            require_reach(Window(*pair), [window])
    return joined([Window(float(low), float(high)) for low, high in pairs])


def require_reach(stretch: Window, windows: Sequence[Window]) -> None:
    """Refuse a stretch that excludes nothing. In another unit than the data, it would fail to blind them."""
    if not any(stretch.low < window.high and stretch.high > window.low for window in windows):
        span = Window(min(window.low for window in windows), max(window.high for window in windows))
        raise ValueError(f"exclude holds {stretch}, outside the window {span}. Are both in the same unit?")


def joined(stretches: Sequence[Window]) -> Stretches:
    """Return the fewest stretches that cover the same places."""
    found: list[Window] = []
    for low, high in sorted(stretches):
        if found and low <= found[-1].high:
            low, high = found[-1].low, max(high, found.pop().high)
        found.append(Window(low, high))
    return tuple(found)


def cut_to(stretches: Stretches, window: Window) -> Stretches:
    """Return their parts within a window, of which they must leave something."""
    parts = (Window(max(low, window.low), min(high, window.high)) for low, high in stretches)
    kept = tuple(each for each in parts if each.length > 0)
    if math.isclose(sum(each.length for each in kept), window.length):
        raise ValueError(f"exclude leaves nothing of the window {window}.")
    return kept


def is_kept(x: np.ndarray, stretches: Stretches) -> np.ndarray:
    """Return a mask of the places outside them. Their ends are excluded too."""
    kept = np.ones(x.shape, bool)
    for low, high in stretches:
        kept &= ~((x >= low) & (x <= high))
    return kept


def kept_shares(low: np.ndarray, high: np.ndarray, stretches: Stretches) -> np.ndarray:
    """Return how much of each bin lies outside them."""
    lost = sum((np.clip(each.high, low, high) - np.clip(each.low, low, high) for each in stretches), 0 * low)
    shares = 1 - lost / np.maximum(high - low, 1e-300)
    return np.where(np.abs(shares - np.rint(shares)) < _SLIVER, np.rint(shares), shares)


def described(stretches: Stretches) -> str:
    """Return the end of a table's title."""
    return ", without " * bool(stretches) + " and ".join(map(str, stretches))
