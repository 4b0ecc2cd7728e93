"""Joint confidence regions of mass and width, from the profile likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats

from .errors import Profile
from .parameters import GAMMA, M, borrowed
from .solution import Solution

_RAYS = 40
_STEP = 0.8  # standard deviations
_MOST_STEPS = 15


class Contours(NamedTuple):
    """Closed curves, of shape (levels, points, 2), and any doubts about them."""

    curves: np.ndarray
    doubts: tuple[str, ...]


def contours_of(solution: Solution, levels: Sequence[float]) -> Contours:
    """Follow rays from the minimum out to each confidence level, or to a limit of mass or width."""
    pair, parameters = [M, GAMMA], solution.objective.parameters
    if not parameters.floating[pair].all():
        raise ValueError("A contour needs a mass and a width that both floated.")
    covariance, curvature = (matrix[np.ix_(pair, pair)] for matrix in solution.errors)
    if not solution.valid:
        raise ValueError("The fit is not valid, so it has no contour.")
    centre, heights = solution.minimum.values[pair], np.sqrt(stats.chi2.ppf(levels, 2))
    curves, doubts = [], []
    with borrowed(solution.model.compiled.variables):
        for angle in np.linspace(0, 2 * np.pi, _RAYS, endpoint=False):
            ray = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]
            profile = Profile(solution.objective, solution.minimum, solution.errors, pair, ray)
            # With weights the profile is too steep or too shallow by the same factor as its curvature.
            steepness = np.sqrt(ray @ np.linalg.solve(curvature, ray))
            limits = np.where(ray < 0, parameters.lower[pair], parameters.upper[pair])
            with np.errstate(divide="ignore", invalid="ignore"):
                reaches = np.where(ray == 0, np.inf, (limits - centre) / ray)
            distances, rises = _climb(profile, steepness, float(reaches.min()), heights.max())
            is_zero_width = distances[-1] == reaches[1] and limits[1] < 1e-6 * solution.window.length
            if rises[-1] < heights.max() and not is_zero_width:
                doubts.append("A contour does not close before a limit of the mass or the width.")
            doubts += profile.doubts
            found = np.zeros_like(heights)
            if len(rises) > 1:
                found = interpolate.PchipInterpolator(rises, distances)(np.minimum(heights, rises[-1]))
            curves.append(centre + found[:, None] * ray)
    return Contours(np.stack([*curves, curves[0]], axis=1), tuple(dict.fromkeys(doubts)))


def _climb(profile: Profile, steepness: float, reach: float, top: float) -> tuple[list[float], list[float]]:
    """Return distances along a ray, and the profile there in standard deviations, which only rises."""
    distances, rises, step = [0.0], [0.0], _STEP
    while rises[-1] < top and distances[-1] < reach and len(distances) <= _MOST_STEPS:
        distances.append(min(distances[-1] + step, reach))
        rises.append(max(profile.height(distances[-1]) / steepness, rises[-1] + 1e-9))
        step *= min(_STEP / (rises[-1] - rises[-2]), 2.0)
    return distances, rises
