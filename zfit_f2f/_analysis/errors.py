"""Hesse errors and profile intervals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from .minimise import CheckedMinimum, inverse, minimise
from .objective import Objective
from .parameters import GAMMA, SIGNAL_NAMES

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
    if minimum.at_wall or (curvature is None and minimum.at_limit.any()):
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
    # With weights the profile is too steep or too shallow by the same factor as the second derivatives.
    inflation = errors.covariance[index, index] / errors.curvature[index, index]
    level = math.sqrt(stats.chi2.ppf(cl, 1) * (inflation if np.isfinite(inflation) else 1.0))
    error = math.sqrt(np.nan_to_num(errors.curvature[index, index])) or float(minimum.scales[index])
    parameters, best, ends, doubts = objective.parameters, float(minimum.values[index]), [], []
    for step, limit in ((-error, parameters.lower[index]), (error, parameters.upper[index])):
        profile = Profile(objective, minimum, errors, [index], np.array([step]))
        distance = profile.crossing(level, reach=(limit - best) / step)
        ends.append(float(limit) if distance is None else best + distance * step)
        doubts += profile.doubts
        if distance is None and not (index == GAMMA and limit == 0):
            doubts.append(
                f"The interval of {parameters.names[index]} does not close before its limit, {limit:g}."
            )
    return ProfileInterval(ends[0], ends[1], tuple(dict.fromkeys(doubts)))


class Profile:
    """The minimum over all else, as the parameters at `indices` move from the best fit along `ray`."""

    def __init__(
        self,
        objective: Objective,
        minimum: CheckedMinimum,
        errors: Errors,
        indices: list[int],
        ray: np.ndarray,
    ) -> None:
        self._objective, self._minimum, self._indices, self._ray = objective, minimum, indices, ray
        self._name = " and ".join(objective.parameters.names[index] for index in indices)
        self._free = minimum.free & ~objective.parameters.only(indices)
        columns = np.nan_to_num(errors.curvature[:, indices])
        # Where the other parameters would go if the minimum were a parabola.
        self._direction = (
            columns @ np.linalg.solve(columns[indices], ray) if inverse(columns[indices]) is not None else 0
        )
        self._known = {0.0: (0.0, minimum.values)}
        self.doubts: list[str] = []

    def crossing(self, level: float, reach: float) -> float | None:
        """Return the distance at which the profile reaches `level`, or None if that is beyond `reach`."""
        inside, distance = 0.0, 0.7 * level
        for _ in range(_MOST_STEPS):
            trial = min(distance, reach)
            height = self.height(trial)
            if height >= level:
                return float(optimize.brentq(lambda at: self.height(at) - level, inside, trial, xtol=1e-3))
            if distance >= reach:
                break
            inside, distance = trial, distance * min(1.1 * level / max(height, 1e-9), 2.0)
        return None

    def height(self, distance: float) -> float:
        """Return the profile in standard deviations, which is nearly linear and so easy to solve."""
        if distance not in self._known:
            objective, scales = self._objective, self._minimum.scales
            nearest = min(self._known, key=lambda known: abs(known - distance))
            starts = [self._known[nearest][1] + f * (distance - nearest) * self._direction for f in (1, 0)]
            for start in starts:
                start[self._indices] = self._minimum.values[self._indices] + distance * self._ray
            starts = [objective.parameters.clip(start) for start in starts]
            start = min(starts, key=lambda values: np.nan_to_num(objective(values, scales)[0], nan=np.inf))
            found = minimise(objective, start, self._minimum.metric, self._free)
            rise = found.value - self._minimum.value
            if not found.converged:
                self.doubts.append(f"A fit along the profile of {self._name} did not converge.")
            if rise < -0.01:
                self.doubts.append(f"The profile of {self._name} found a better minimum than the fit's.")
            self._known[distance] = (math.sqrt(max(2 * rise, 0.0)), found.values)
        return self._known[distance][0]
