"""Peaks and humps in a fitted background, which show that the background may have absorbed a resonance.

The baseline of a density is its lower convex hull: the highest convex curve that lies nowhere above it. A
*peak* is a narrow stretch in which the density exceeds that baseline, so it may sit on a slope. A *hump* is a
maximum of any width that stands a tenth of the density's height above the lowest level on both its sides.

A cusp is peaked by right. So a density with cusps is cut at their thresholds, and each stretch between them
is judged as a window by itself. Its polynomial alone would not do, since the cusp terms may cancel
that polynomial's peaks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._math.cusp import CuspTerms, thresholds_of
from .._math.window import Window

GRID = np.linspace(0, 1, 129)  # places in the window, from 0 at its lower edge to 1 at its upper edge
FEET = 0.75  # full widths from a peak's middle, where it has fallen to about a quarter
_WIDEST = 0.36  # the largest full width at half height that counts as a peak, as a fraction of the window
_WIDEST_SPIKE = 0.1  # of the window
_LOWEST_SPIKE = 0.3  # of the density at its top
_LOWEST_HUMP = 0.1  # of the density's highest value


class Hump(NamedTuple):
    """A maximum of a density. Its place and its full width at half height are fractions of the window."""

    place: float
    width: float


def cusp_places(cusp_terms: CuspTerms, window: Window) -> list[float]:
    """Return the thresholds of some cusp terms, as places on `GRID`."""
    return [(threshold - window.low) / window.length for threshold in thresholds_of(cusp_terms)]


def hump_in(density: np.ndarray, cusps: Sequence[float] = ()) -> Hump | None:
    """Return the most prominent hump of a density on `GRID`, apart from its `cusps`, or None for none."""
    prominence = np.zeros(GRID.size)
    for stretch in _stretches_between(cusps):
        lowest_before = np.minimum.accumulate(density[stretch])
        lowest_after = np.minimum.accumulate(density[stretch][::-1])[::-1]
        prominence[stretch] = density[stretch] - np.maximum(lowest_before, lowest_after)
    top = int(prominence.argmax())
    if not prominence[top] > _LOWEST_HUMP * np.abs(density).max():
        return None
    low = _place_of_half_height(prominence, top, direction=-1)
    high = _place_of_half_height(prominence, top, direction=1)
    return Hump(GRID[top], high - low)


def peaks_in(density: np.ndarray, cusps: Sequence[float] = ()) -> Iterator[np.ndarray]:
    """Yield each peak of a density, as its excess over the baseline. Both are given on `GRID`.

    A peak that has one of the `cusps` between its feet belongs to that cusp, and is left out.
    """
    excesses = (
        (peak, stretch) for stretch in _stretches_between(cusps) for peak in _excesses(density, stretch)
    )
    for peak, stretch in excesses:
        top = int(peak.argmax())
        if not peak[top] > 0:
            continue
        low = _place_of_half_height(peak, top, direction=-1)
        high = _place_of_half_height(peak, top, direction=1)
        full_width = high - low
        left_foot, right_foot = (low + high) / 2 + FEET * full_width * np.array([-1, 1])
        if any(left_foot < cusp < right_foot for cusp in cusps):
            continue
        # A spectrum that turns on and then falls is no peak: it rises from far less than it falls to.
        highest_before = density[left_foot >= GRID].max(initial=0)
        is_turn_on = highest_before < np.interp(right_foot, GRID, density) / 2
        is_narrow = full_width < _WIDEST * np.ptp(GRID[stretch])
        is_whole = is_narrow and left_foot > 0 and right_foot < 1 and not is_turn_on
        # No turn-on is this narrow and tall, so such a peak counts even at an edge.
        is_spike = full_width < _WIDEST_SPIKE and peak[top] > _LOWEST_SPIKE * density[top]
        if is_whole or is_spike:
            yield peak


def _stretches_between(cusps: Sequence[float]) -> list[slice]:
    """Return the parts of `GRID` into which some rising places cut it. Each has over two points."""
    cuts = [0, *np.searchsorted(GRID, cusps).tolist(), GRID.size]
    return [slice(start, stop) for start, stop in pairwise(cuts) if stop - start > 2]


def _excesses(density: np.ndarray, stretch: slice) -> Iterator[np.ndarray]:
    """Yield the excess of a density over each straight piece of its baseline in one stretch, on `GRID`."""
    # The baseline's slopes are the rising sequence that lies nearest to the density's slopes. Within each
    # block of equal slopes, the baseline is a straight line that passes under the density.
    slopes = np.diff(density[stretch])
    baseline_slopes = optimize.isotonic_regression(slopes)
    excess = np.append(0, np.cumsum(slopes - baseline_slopes.x))
    for block in np.flatnonzero(np.diff(baseline_slopes.blocks) > 1):
        start, stop = baseline_slopes.blocks[block : block + 2]
        in_block = np.zeros(GRID.size)
        in_block[stretch][start:stop] = excess[start:stop]
        yield in_block


def _place_of_half_height(peak: np.ndarray, top: int, direction: int) -> float:
    """Return where a peak has fallen to half, going from the index `top` downward (-1) or upward (1)."""
    first_below = top + direction * int(np.argmax(peak[top::direction] < peak[top] / 2))
    bracket = [first_below, first_below - direction]
    return float(np.interp(peak[top] / 2, peak[bracket], GRID[bracket]))
