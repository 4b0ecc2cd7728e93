"""Intervals and contours from the profile likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import interpolate, optimize, special

from .._model.minimum import inverse
from .minimiser import confirmed, minimise, rank
from .start import Solved

_MOST_STEPS = 25
_RAYS = 40
_RAY_STEP = 0.8  # standard deviations
_MOST_RAY_STEPS = 15
_FAR = 1e3  # standard deviations; it stands in for a profile that is not finite


def profile_interval(solved: Solved, index: int, cl: float) -> tuple[float, float, tuple[str, ...]]:
    """Return the connected range about the minimum where the profile is below the level, and any warnings."""
    problem, minimum, errors, *_ = solved
    # With weights the profile is too steep or too shallow by the same factor as the second derivatives.
    inflation = errors.covariance[index, index] / errors.curvature[index, index]
    level = math.sqrt(special.chdtri(1, 1 - cl) * (inflation if np.isfinite(inflation) else 1.0))
    error = math.sqrt(np.nan_to_num(errors.curvature[index, index])) or float(minimum.scales[index])
    parameters = problem.parameters
    best = float(minimum.values[index])
    ends = []
    warnings = []
    for step, limit in ((-error, parameters.lower[index]), (error, parameters.upper[index])):
        profile = Profile(solved, [index], np.array([step]))
        distance = profile.crossing(level, reach=(limit - best) / step)
        ends.append(float(limit) if distance is None else best + distance * step)
        warnings += profile.warnings
        if distance is None and not (index in problem.poles[:, 1] and limit == 0):
            warnings.append(
                f"The interval of {parameters.names[index]} does not close before its limit, {limit:g}."
            )
    return ends[0], ends[1], tuple(dict.fromkeys(warnings))


def contours_of(solved: Solved, levels: Sequence[float], pole: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return closed curves of mass and width, as (levels, points, 2), and any warnings about them.

    Rays lead from the minimum out to each confidence level, or to a limit of the mass or the width.
    """
    pair = solved.problem.poles[pole].tolist()
    parameters = solved.problem.parameters
    if not parameters.floating[pair].all():
        raise ValueError("A contour needs a mass and a width that both floated.")
    covariance, curvature = (matrix[np.ix_(pair, pair)] for matrix in solved.errors)
    if not solved.valid:
        raise ValueError("The fit is not valid, so it has no contour.")
    centre = solved.minimum.values[pair]
    heights = np.sqrt(special.chdtri(2, 1 - np.array(levels)))
    curves, warnings = [], []
    for angle in np.linspace(0, 2 * np.pi, _RAYS, endpoint=False):
        ray = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]
        profile = Profile(solved, pair, ray)
        # With weights the profile is too steep or too shallow by the same factor as its curvature.
        steepness = np.sqrt(ray @ np.linalg.solve(curvature, ray))
        limits = np.where(ray < 0, parameters.lower[pair], parameters.upper[pair])
        with np.errstate(divide="ignore", invalid="ignore"):
            reaches = np.where(ray == 0, np.inf, (limits - centre) / ray)
        distances, rises = _climb(profile, steepness, float(reaches.min()), heights.max())
        is_zero_width = (
            distances[-1] == reaches[1] and limits[1] < 1e-6 * solved.problem.channels[0].data.window.length
        )
        if rises[-1] < heights.max() and not is_zero_width:
            warnings.append("A contour does not close before a limit of the mass or the width.")
        warnings += profile.warnings
        found = np.zeros_like(heights)
        if len(rises) > 1:
            found = interpolate.PchipInterpolator(rises, distances)(np.minimum(heights, rises[-1]))
        curves.append(centre + found[:, None] * ray)
    return np.stack([*curves, curves[0]], axis=1), tuple(dict.fromkeys(warnings))


def _climb(profile: Profile, steepness: float, reach: float, top: float) -> tuple[list[float], list[float]]:
    """Return distances along a ray, and the profile there in standard deviations, which only rises."""
    distances, rises, step = [0.0], [0.0], _RAY_STEP
    while rises[-1] < top and distances[-1] < reach and len(distances) <= _MOST_RAY_STEPS:
        distances.append(min(distances[-1] + step, reach))
        rises.append(max(profile.height(distances[-1]) / steepness, rises[-1] + 1e-9))
        step *= min(_RAY_STEP / (rises[-1] - rises[-2]), 2.0)
    return distances, rises


class Profile:
    """The minimum over all else, as the parameters at `indices` move from the best fit along `ray`."""

    def __init__(self, solved: Solved, indices: list[int], ray: np.ndarray) -> None:
        self._problem, self._minimum, self._indices, self._ray = solved.problem, solved.minimum, indices, ray
        self._name = " and ".join(solved.problem.parameters.names[index] for index in indices)
        self._free = solved.minimum.free & ~solved.problem.parameters.only(indices)
        columns = np.nan_to_num(solved.errors.curvature[:, indices])
        # Where the other parameters would go if the minimum were a parabola.
        self._direction = (
            columns @ np.linalg.solve(columns[indices], ray) if inverse(columns[indices]) is not None else 0
        )
        self._known = {0.0: (0.0, solved.minimum.values)}
        self.warnings: list[str] = []

    def crossing(self, level: float, reach: float) -> float | None:
        """Return the distance at which the profile reaches `level`, or None if that is beyond `reach`."""
        inside, distance = 0.0, 0.7 * level
        for _ in range(_MOST_STEPS):
            trial = min(distance, reach)
            height = self.height(trial)
            if height >= level:
                # SciPy keeps its function in a cycle, so that must not be what holds the events.
                return float(optimize.brentq(_excess, inside, trial, args=(self, level), xtol=1e-3))
            if distance >= reach:
                break
            inside = trial
            distance = distance * min(1.1 * level / max(height, 1e-9), 2.0)
        return None

    def height(self, distance: float) -> float:
        """Return the profile in standard deviations, which is nearly linear and so easy to solve."""
        if distance not in self._known:
            problem = self._problem
            nearest = min(self._known, key=lambda known: abs(known - distance))
            starts = np.array(
                [self._known[nearest][1] + f * (distance - nearest) * self._direction for f in (1, 0)]
            )
            starts[:, self._indices] = self._minimum.values[self._indices] + distance * self._ray
            found = min(minimise(problem, starts, self._free), key=rank)
            if not found.converged:
                found = confirmed(problem, found, strictly=False)
            rise = found.value - self._minimum.value
            if not found.converged:
                self.warnings.append(f"A fit along the profile of {self._name} did not converge.")
            if rise < -0.01:
                self.warnings.append(f"The profile of {self._name} found a better minimum than the fit's.")
            self._known[distance] = (math.sqrt(max(2 * rise, 0.0)) if rise < math.inf else _FAR, found.values)
        return self._known[distance][0]


def _excess(distance: float, profile: Profile, level: float) -> float:
    return profile.height(distance) - level
