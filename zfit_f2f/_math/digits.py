"""How many digits a number is written with.

Six digits cannot tell apart the ends of a sweep of a few kHz at 7 GHz. So a number is written with reference
to what it is compared with: its neighbours in a set, a distance such as a peak's width, or its error.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

_USUAL_DIGITS = 6  # those of the format "g"
EXACT_DIGITS = 12  # of a number with no error; they keep what a user typed, and drop the noise of floats
_ALL_DIGITS = 17  # which tell any two floats apart
_ROUNDING = 0.01  # the most by which rounding may move a number, as a fraction of the distance that matters


def distinct_format(values: ArrayLike, least_digits: int = _USUAL_DIGITS) -> str:
    """Return one format for a set of numbers, such as a grid, that shows even the smallest gap between them.

    It has `least_digits` significant digits if those suffice. Numbers that are not finite play no part.
    """
    numbers = np.asarray(values, dtype=float)
    distinct = np.unique(numbers[np.isfinite(numbers)]).tolist()
    gaps = [upper - lower for lower, upper in itertools.pairwise(distinct)]
    # Each number answers to its nearer neighbour, since the gaps of a logarithmic grid differ widely.
    distances = map(min, [math.inf, *gaps], [*gaps, math.inf])
    return _resolving_format(list(zip(distinct, distances, strict=False)), least_digits)


def format_apart(*values: float, least_digits: int = _USUAL_DIGITS) -> list[str]:
    """Return some numbers that stand in one sentence, with the digits that tell them apart."""
    spec = distinct_format(values, least_digits)
    return [format(value, spec) for value in values]


def format_position(position: float, distance: float, least_digits: int = _USUAL_DIGITS) -> str:
    """Return a position with the digits that locate it well within a distance, such as a peak's width."""
    is_comparable = math.isfinite(position) and distance > 0
    return format(position, _resolving_format([(position, distance)] if is_comparable else [], least_digits))


def format_level(cl: float) -> str:
    """Return a confidence level as a percentage, which is never rounded up to 100%."""
    return f"{format_position(100 * cl, 100 * (1 - cl), least_digits=4)}%"


def _resolving_format(numbers_and_distances: list[tuple[float, float]], least_digits: int) -> str:
    """Return the shortest format that moves each number by no more than a small part of its distance."""
    for digits in range(least_digits, _ALL_DIGITS):
        spec = f".{digits}g"
        if all(
            abs(float(format(number, spec)) - number) <= _ROUNDING * distance
            for number, distance in numbers_and_distances
        ):
            return spec
    return f".{_ALL_DIGITS}g"


def format_measurement(value: float, error: float) -> tuple[str, str]:
    """Round an error to two significant digits, and its value to the same place."""
    if error == 0:
        return f"{value:.{EXACT_DIGITS}g}", "fixed"
    if not (math.isfinite(value) and 0 < error < math.inf):
        # More digits would suggest a precision that is not known, but a large value keeps its whole part.
        return format_position(value, distance=1 / _ROUNDING), "unknown"
    place = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    if -9 <= place <= 6:
        return (
            f"{round(value, -place) + 0.0:.{max(-place, 0)}f}",
            f"{round(error, -place):.{max(-place, 0)}f}",
        )
    digits = max(math.floor(math.log10(abs(value) or error)) - place, 1)
    return f"{value:.{digits}e}", f"{error:.1e}"
