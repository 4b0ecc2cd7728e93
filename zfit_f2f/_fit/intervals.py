"""Intervals, curves and contours from the profile likelihood."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from .._model.minimum import Errors, inverse
from .profile import Profile, crossing
from .solved import Solved

_RAYS = 40
_RAY_STEP = 0.8  # standard deviations
_MOST_RAY_STEPS = 15
_FAR = 1e3  # standard deviations; it stands in for a profile that is not finite
_FURTHEST = 1e7  # errors
PROFILE_HEIGHT = 3.0  # standard deviations, up to which a curve is followed
_CURVE_REACH = 10.0  # times as far as a parabola would need for that, where a curve that stays lower ends
_CURVE_STEPS = 10  # fits on each side of the minimum


class ProfileCurve(NamedTuple):
    """Rising `values` of one parameter, and the `rise` of -2 ln L above its minimum at each."""

    values: np.ndarray
    rise: np.ndarray


class _BothSides:
    """The profile of one parameter, below and above the minimum. Distances are counted in `steps`.

    Weights, and the choice of a background, make the variance larger than the curvature says by a factor.
    -2 ln L is too steep by that same factor, and `spread` is its square root.
    """

    def __init__(self, solved: Solved, index: int) -> None:
        problem, minimum, errors, *_ = solved
        with np.errstate(invalid="ignore"):
            inflation = errors.covariance[index, index] / errors.curvature[index, index]
        self.spread = math.sqrt(inflation) if np.isfinite(inflation) else 1.0
        error = math.sqrt(np.nan_to_num(errors.curvature[index, index])) or float(minimum.scales[index])
        self.best, self.steps = float(minimum.values[index]), np.array([-error, error])
        self.limits = np.array([problem.parameters.lower[index], problem.parameters.upper[index]])
        self.profile = _AroundTheFit(solved, [index], self.steps[:, None])

    def room(self, furthest: float) -> np.ndarray:
        """Return the distances to the parameter's limits, up to the `furthest`."""
        return np.minimum((self.limits - self.best) / self.steps, furthest)

    def distances_to(self, deviations: float, room: np.ndarray) -> np.ndarray:
        """Return where the profile reaches some standard deviations; infinity if that is beyond the room."""
        level, zeros = deviations * self.spread, np.zeros(2)
        return crossing(
            self.profile.height, level, zeros + 0.7 * level, (zeros, zeros), within=2e-3, reach=room
        )


def profile_interval(solved: Solved, index: int, cl: float) -> tuple[float, float, tuple[str, ...]]:
    """Return the connected range about the minimum where the profile is below the level, and any warnings."""
    problem, sides = solved.problem, _BothSides(solved, index)
    distances = sides.distances_to(math.sqrt(special.chdtri(1, 1 - cl)), sides.room(_FURTHEST))
    is_open = ~np.isfinite(distances)
    low, high = np.where(is_open, sides.limits, sides.best + distances * sides.steps).tolist()
    warnings = [
        f"The interval of {problem.parameters.names[index]} does not close before its limit, {limit:g}."
        for limit in sides.limits[is_open]
        if not (index in problem.poles[:, 1] and limit == 0)
    ]
    return low, high, (*sides.profile.check(), *warnings)


def profile_curves(solved: Solved, index: int) -> tuple[list[ProfileCurve], tuple[str, ...]]:
    """Return one parameter's profile, and that with the constrained parameters held; and any warnings."""
    constraints = solved.problem.parameters.constraints
    held = solved.problem.parameters.only(
        place for constraint in constraints if constraint.measurement for place in constraint.indices
    )
    held &= solved.minimum.free
    held[index] = False
    fits = [solved, _with_held(solved, held)] if held.any() else [solved]
    # A quantity that is composed of constrained parameters alone cannot move while they are held.
    variances = [fit.errors.curvature[index, index] for fit in fits]
    profiles = [_BothSides(fit, index) for fit in (fits[:1] if variances[-1] < 1e-9 * variances[0] else fits)]
    curves = [_curve_of(sides) for sides in profiles]
    return curves, tuple(dict.fromkeys(warning for sides in profiles for warning in sides.profile.check()))


def _curve_of(sides: _BothSides) -> ProfileCurve:
    room = sides.room(_CURVE_REACH * PROFILE_HEIGHT * sides.spread)
    ends = np.fmin(sides.distances_to(PROFILE_HEIGHT, room), room)
    open_sides = np.flatnonzero(ends > 0)  # the minimum may lie on a limit
    values, deviations = [sides.best], [0.0]
    for fraction in np.linspace(0, 1, _CURVE_STEPS + 1)[1:]:  # outward, so that each fit starts from the last
        distances = fraction * ends[open_sides]
        values += (sides.best + distances * sides.steps[open_sides]).tolist()
        deviations += (sides.profile.height(open_sides, distances) / sides.spread).tolist()
    rising, order = np.unique(values, return_index=True)
    return ProfileCurve(rising, np.square(deviations)[order])


def _with_held(solved: Solved, held: np.ndarray) -> Solved:
    """Return the same minimum with some parameters fixed there.

    With C the inverse curvature, fixing the parameters h takes each covariance V to A V A^T, where
    ``A = 1 - C[:, h] C[h, h]^-1`` in the columns h.
    """
    covariance, curvature = np.nan_to_num(solved.errors)
    scales = np.sqrt(curvature.diagonal()[held]) + 1e-100  # the parameters' units may differ by far
    correlations = curvature[np.ix_(held, held)] / np.outer(scales, scales)
    fixing = np.eye(held.size)
    fixing[:, held] -= (curvature[:, held] / scales) @ np.linalg.pinv(correlations) / scales
    fixing[held] = 0.0
    errors = Errors(fixing @ covariance @ fixing.T, fixing @ curvature @ fixing.T)
    return solved._replace(minimum=solved.minimum._replace(free=solved.minimum.free & ~held), errors=errors)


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
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    rays = np.transpose(np.linalg.cholesky(covariance) @ [np.cos(angles), np.sin(angles)])
    profile = _AroundTheFit(solved, pair, rays)
    # With weights the profile is too steep or too shallow by the same factor as its curvature.
    steepness = np.sqrt((rays * np.linalg.solve(curvature, rays.T).T).sum(axis=1))
    limits = np.where(rays < 0, parameters.lower[pair], parameters.upper[pair])
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = np.where(rays == 0, np.inf, (limits - centre) / rays)
    distances, rises = _climb(profile, steepness, reaches.min(axis=1), heights.max())

    warnings, least = list(profile.check()), 1e-6 * solved.problem.channels[0].data.window.length
    is_zero_width = (distances[:, -1] == reaches[:, 1]) & (limits[:, 1] < least)
    if ((rises[:, -1] < heights.max()) & ~is_zero_width).any():
        warnings.append("A contour does not close before a limit of the mass or the width.")
    found = np.zeros((heights.size, _RAYS))
    for ray in np.flatnonzero(rises[:, -1]):
        own, steps = np.unique(rises[ray], return_index=True)
        found[:, ray] = interpolate.PchipInterpolator(own, distances[ray, steps])(
            np.minimum(heights, own[-1])
        )
    return (centre + found[..., None] * rays)[:, [*range(_RAYS), 0]], tuple(warnings)


def _climb(profile: _AroundTheFit, steepness: np.ndarray, reach: np.ndarray, top: float) -> np.ndarray:
    """Return distances along each ray, and the profile there in standard deviations, which only rises."""
    distances, rises = found = np.zeros((2, reach.size, _MOST_RAY_STEPS + 1))
    steps = np.full(reach.size, _RAY_STEP)
    for last in range(_MOST_RAY_STEPS):
        found[..., last + 1] = found[..., last]
        rays = np.flatnonzero((rises[:, last] < top) & (distances[:, last] < reach))
        distances[rays, last + 1] = ahead = np.minimum(distances[:, last] + steps, reach)[rays]
        gains = np.maximum(profile.height(rays, ahead) / steepness[rays] - rises[rays, last], 1e-9)
        rises[rays, last + 1] += gains
        steps[rays] *= np.minimum(_RAY_STEP / gains, 2.0)
    return found


class _AroundTheFit(Profile):
    """A case for each of some rays from a fit's minimum."""

    def __init__(self, solved: Solved, held: list[int], rays: np.ndarray) -> None:
        columns = np.nan_to_num(solved.errors.curvature[:, held])
        inverted, minimum = inverse(columns[held]), solved.minimum
        slopes = rays @ (0 * columns[held] if inverted is None else inverted) @ columns.T
        super().__init__(solved.problem, [minimum] * len(rays), held, slopes, minimum.values[held], rays)

    def height(self, cases: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Return it in standard deviations, which is nearly linear and so easy to solve."""
        return np.minimum(np.sqrt(self.q(cases, distances)), _FAR)

    def check(self) -> Iterator[str]:
        """Yield the warnings about its fits so far."""
        name = " and ".join(self._objective.parameters.names[index] for index in self._held)
        fits = [fit for own in self.fits for fit in own.values() if fit is not self.best[0]]
        if not all(fit.converged for fit in fits):
            yield f"A fit along the profile of {name} did not converge."
        if any(fit.value < self.best[0].value - 0.01 for fit in fits):
            yield f"The profile of {name} found a better minimum than the fit's."
