"""Hesse errors and profile intervals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from .likelihood import Objective
from .minimise import CheckedMinimum, inverse, migrad
from .parameters import SIGNAL_NAMES

_MOST_STEPS = 25


class Errors(NamedTuple):
    """Covariances of all parameters; zero for a fixed one, and NaN where unknown.

    `curvature` inverts the second derivatives. `covariance` equals it, unless weights call for more.
    """

    covariance: np.ndarray
    curvature: np.ndarray


def hesse(objective: Objective, minimum: CheckedMinimum, unmeasured: np.ndarray) -> Errors:
    """Return the errors at a minimum. Parameters in `unmeasured` have no effect there."""
    values, free, scales = minimum.values, minimum.free, minimum.scales
    # A nuisance parameter at its limit stays there. The resonance's own parameters still need an error.
    kept = free & ~unmeasured & (~minimum.at_limit | (np.arange(free.size) < len(SIGNAL_NAMES)))
    curvature = inverse(minimum.hessian[np.ix_(kept[free], kept[free])])
    if objective.is_at_wall(values) or (curvature is None and minimum.at_limit.any()):
        # On a boundary the second derivatives need not be positive, or are those of the wall.
        curvature = inverse(objective.information(values, scales, kept))

    result = Errors(np.zeros((free.size, free.size)), np.zeros((free.size, free.size)))
    for matrix in result:
        matrix[np.ix_(free, free)] = np.where(np.eye(free.sum(), dtype=bool) | (curvature is None), np.nan, 0)
    if curvature is not None:
        spread = objective.gradient_covariance(values, scales, kept)
        result.curvature[np.ix_(kept, kept)] = curvature
        result.covariance[np.ix_(kept, kept)] = (
            curvature if spread is None else curvature @ spread @ curvature
        )
    return result


class ProfileInterval(NamedTuple):
    """The ends of an interval, and any doubts about them."""

    low: float
    high: float
    doubts: tuple[str, ...]


def profile_interval(
    objective: Objective, minimum: CheckedMinimum, errors: Errors, index: int, cl: float
) -> ProfileInterval:
    """Return the connected range about the minimum where the profile stays below the level for `cl`."""
    profile = _Profile(objective, minimum, errors, index)
    # With weights the profile is too steep or too shallow by the same factor as the second derivatives.
    inflation = errors.covariance[index, index] / errors.curvature[index, index]
    level = math.sqrt(stats.chi2.ppf(cl, 1) * (inflation if np.isfinite(inflation) else 1.0))
    low, high = profile.crossing(-1, level), profile.crossing(+1, level)
    return ProfileInterval(low, high, tuple(dict.fromkeys(profile.doubts)))


class _Profile:
    def __init__(self, objective: Objective, minimum: CheckedMinimum, errors: Errors, index: int) -> None:
        self._objective, self._minimum, self._index = objective, minimum, index
        self._name, self._best = objective.parameters.names[index], float(minimum.values[index])
        self._free = minimum.free & (np.arange(minimum.free.size) != index)
        column = np.nan_to_num(errors.curvature[index])
        self._error = math.sqrt(column[index]) or float(minimum.scales[index])
        self._direction = column / self._error**2
        self._known = {self._best: (0.0, minimum.values)}
        self.doubts: list[str] = []

    def crossing(self, side: int, level: float) -> float:
        parameters = self._objective.parameters
        limit = float((parameters.lower if side < 0 else parameters.upper)[self._index])
        inside, distance = self._best, 0.7 * level * self._error
        for _ in range(_MOST_STEPS):
            trial = self._best + side * min(distance, abs(limit - self._best))
            height = self._height(trial)
            if height >= level:
                return optimize.brentq(
                    lambda at: self._height(at) - level, inside, trial, xtol=1e-3 * self._error
                )
            if distance >= abs(limit - self._best):
                break
            inside, distance = trial, distance * min(1.1 * level / max(height, 1e-9), 2.0)
        if not (self._name == "gamma" and limit == 0):
            self.doubts.append(f"The interval of {self._name} does not close before its limit, {limit:g}.")
        return limit

    def _height(self, position: float) -> float:
        """Return the profile in standard deviations, which is nearly linear and so easy to solve."""
        if position not in self._known:
            objective, scales = self._objective, self._minimum.scales
            nearest = min(self._known, key=lambda known: abs(known - position))
            previous = self._known[nearest][1]
            starts = [
                objective.parameters.clip(previous + f * (position - nearest) * self._direction)
                for f in (1, 0)
            ]
            for start in starts:
                start[self._index] = position
            start = min(starts, key=lambda values: np.nan_to_num(objective(values, scales)[0], nan=np.inf))
            found = migrad(objective, start, self._minimum.metric, self._free)
            rise = found.value - self._minimum.value
            if not found.converged:
                self.doubts.append(f"A fit along the profile of {self._name} did not converge.")
            if rise < -0.01:
                self.doubts.append(f"The profile of {self._name} found a better minimum than the fit's.")
            self._known[position] = (math.sqrt(max(2 * rise, 0.0)), found.values)
        return self._known[position][0]
