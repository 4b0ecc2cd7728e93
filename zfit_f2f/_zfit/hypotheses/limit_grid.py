"""The values at which CLs is computed, and the limits that are interpolated between them.

A limit is where a CLs curve falls below ``alpha = 1 - cl``. The *curves* are ``(6, values)``: the observed
one, and those expected from -2 to +2 sigma. Each value costs fits, and the scale of the limits is not known
in advance. So the grid is geometric, and grows from a first value until it holds all six crossings.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._fit.cls import limit_of
from .width_profile import GROWTH

_MOST_STEPS_DOWN = 20
_LOWEST_VALUE = 1e-6  # of the first value; the grid stops growing downward there
_REFINEMENTS = 2
_SAME_VALUE = 2e-3  # the relative distance within which a limit adds no value to the grid
_SMALLEST_CLS = 1e-12  # the floor of an asymptotic curve, whose logarithm is interpolated
_TOY_VALUES = 8


def find_grid(
    curves_at: Callable[[np.ndarray], np.ndarray], first: float, highest: float, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid from around `first` up to at most `highest`, and the curves on it.

    `curves_at` gives the curves at any values. It remembers its fits, so a value is costly only once.
    """
    values = [first]

    # Step down until all curves are well above alpha: nearly halfway from there to 1.
    well_above = (1 + alpha) / 2 * 0.9
    for _ in range(_MOST_STEPS_DOWN):
        lowest_cls = curves_at(np.array(values[:1])).min()
        if lowest_cls > well_above or values[0] < _LOWEST_VALUE * first:
            break
        values.insert(0, values[0] / GROWTH**2)

    # Step up until all are well below alpha. A NaN is not, and the steps go on.
    while values[-1] < highest:
        highest_cls = curves_at(np.array(values[-1:])).max()
        if highest_cls < alpha / 10:
            break
        values.append(min(values[-1] * GROWTH, highest))

    # Add the interpolated limits themselves, so that the next interpolation has little left to do.
    grid = np.array(values)
    for _ in range(_REFINEMENTS):
        limits = np.array(limits_of(grid, curves_at(grid), alpha))
        reached = limits[np.isfinite(limits)]
        new_values = [limit for limit in reached if np.abs(grid / limit - 1).min() > _SAME_VALUE]
        grid = np.union1d(grid, new_values)
    return grid, curves_at(grid)


def toy_grid(asymptotic_limits: Sequence[float], highest: float) -> np.ndarray:
    """Return the values for toys: they span the asymptotic limits with room to spare, up to `highest`."""
    low = 0.6 * min(*asymptotic_limits, highest)
    high = min(1.5 * max(asymptotic_limits), highest)
    return np.geomspace(low, high, _TOY_VALUES)


def limits_of(values: np.ndarray, curves: np.ndarray, alpha: float, n_toys: int | None = None) -> list[float]:
    """Return where each curve falls below alpha for good, or infinity if it does not.

    A curve from toys is zero where no toy is left, which is taken as half a toy.
    """
    floor = 0.5 / n_toys if n_toys else _SMALLEST_CLS
    return [limit_of(values, curve, alpha, floor) for curve in curves]
