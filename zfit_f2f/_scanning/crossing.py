"""Solving many equations at once, where each value costs a fit and a good first guess is known."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_NARROW = 1e-3
_MOST_STEPS = 40


def crossing(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    target: float,
    guess: np.ndarray,
    below: tuple[np.ndarray, np.ndarray],
    *,
    within: float = 0.01,
) -> np.ndarray:
    """Return where each member's rising function reaches `target`, or NaN. Each call is a batch of fits.

    `below` holds a place and a rough value there, for the first secant. The last one is taken on trust, from
    a value `within` that fraction of the target.
    """
    found = np.full(guess.size, np.nan)
    members = np.flatnonzero(np.isfinite(guess))
    x, last, at_last = guess[members], below[0][members], below[1][members]
    low, high = 0 * x, np.full(x.size, np.inf)
    for _ in range(_MOST_STEPS):
        if not members.size:
            break
        value = function(members, x)
        low = np.where(value < target, x, low)
        high = np.where(value >= target, x, high)
        with np.errstate(all="ignore"):
            secant = x + (target - value) * (x - last) / (value - at_last)
        inside = (secant > low) & (secant < high)
        close = np.abs(value - target) < within * target
        ahead = np.minimum(np.where(inside, secant, (low + high) / 2), 4 * x)
        done = close | (high - low < _NARROW * x)
        found[members[done]] = np.where(inside, ahead, np.where(close, x, high))[done]
        left = ~done & ~np.isnan(value)
        members, x, last, at_last, low, high = (each[left] for each in (members, ahead, x, value, low, high))
    return found
