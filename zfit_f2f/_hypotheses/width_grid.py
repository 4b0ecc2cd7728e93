"""Choosing the widths to test, and reading limits off the CLs curves."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

_GROWTH = 1.5  # between the widths that look for the limits


def find_grid(
    curves_at: Callable[[np.ndarray], np.ndarray], first: float, highest: float, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Climb until every curve is well below alpha, then add widths at and between the crossings."""
    widths = [first]
    for _ in range(20):
        if (
            curves_at(np.array(widths[:1])).min() > max(0.3, (1 + alpha) / 2) * 0.9
            or widths[0] < 1e-6 * first
        ):
            break
        widths.insert(0, widths[0] / _GROWTH**2)
    while widths[-1] < highest and not curves_at(np.array(widths[-1:])).max() < alpha / 10:
        widths.append(min(widths[-1] * _GROWTH, highest))
    grid = np.array(widths)
    for _ in range(2):
        limits = np.array(crossings(grid, curves_at(grid), alpha))
        grid = np.union1d(
            grid, [each for each in limits[np.isfinite(limits)] if np.abs(grid / each - 1).min() > 2e-3]
        )
    return grid, curves_at(grid)


def crossings(widths: np.ndarray, curves: np.ndarray, alpha: float, floor: float = 1e-12) -> list[float]:
    """Return where each curve falls below alpha for good. As a Gaussian deviation it is nearly straight."""
    limits = []
    for curve in curves:
        above = np.flatnonzero(~(curve < alpha))
        if above.size and above[-1] == widths.size - 1:
            limits.append(math.inf)
            continue
        x = np.append(0.0, widths)
        deviations = -special.ndtri(np.clip(np.nan_to_num(np.append(1.0, curve), nan=1), floor, 1) / 2)
        roots = interpolate.PchipInterpolator(x, deviations).solve(
            -special.ndtri(alpha / 2), extrapolate=False
        )
        limits.append(float(np.nanmax(roots)))
    return limits
