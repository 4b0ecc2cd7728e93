"""What no background may be: a peak. A turn-on, a threshold and a broad hump are none."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import optimize

GRID = np.linspace(0, 1, 129)  # in shares of the window
_WIDEST = 0.36  # of the window, at half height
FEET = 0.75  # full widths from a peak's middle, where it has fallen to about a quarter


def peaks_in(density: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each peak of a density on the `GRID`, as its excess over the highest convex curve below."""
    base = optimize.isotonic_regression(np.diff(density))
    excess = np.append(0, np.cumsum(np.diff(density) - base.x))
    for block in np.flatnonzero(np.diff(base.blocks) > 1):
        start, stop = base.blocks[block : block + 2]
        peak = np.zeros(GRID.size)
        peak[start:stop] = excess[start:stop]
        if not peak[top := int(peak.argmax())] > 0:
            continue
        low, high = (_half_height(peak, top, step) for step in (-1, 1))
        left, right = (low + high) / 2 + FEET * (high - low) * np.array([-1, 1])
        # A turn-on rises from less than it falls to.
        is_turn_on = density[left >= GRID].max(initial=0) < np.interp(right, GRID, density) / 2
        if high - low < _WIDEST and left > 0 and right < 1 and not is_turn_on:
            yield peak


def _half_height(peak: np.ndarray, top: int, step: int) -> float:
    outside = top + step * int(np.argmax(peak[top::step] < peak[top] / 2))
    pair = [outside, outside - step]
    return float(np.interp(peak[top] / 2, peak[pair], GRID[pair]))
