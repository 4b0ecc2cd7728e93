"""Confidence intervals, curves and contours from the profile likelihood, as Minuit's MINOS gives them.

Let q be the rise of -2 ln L above its minimum, with k parameters held and all others refitted. By Wilks'
theorem, the region at the confidence level cl is where

    q / c < the quantile at cl of a chi-square with k degrees of freedom.

An interval has k = 1, and a contour of mass and width has k = 2. The factor c is 1 for a plain likelihood.
Weights, and the choice of a background, make the true variance differ from the inverse Hessian. -2 ln L is
then too steep by their ratio, and c is that ratio in the direction that is followed.

All searches follow *rays* outward from the minimum, and use the *height* ``sqrt(q)``. The height counts
standard deviations and is nearly linear in the distance along a ray, so few fits are needed.

Each function takes a `Solved`, the record of a finished fit: its `problem` (the parameters and the channels),
its `minimum` and its `errors`. In the errors, `covariance` is the true covariance and `curvature` is the
inverse Hessian. The `objective` is the negative log-likelihood that is refitted. For our own fits that is the
problem itself, and for `fit_loss` it is the caller's loss. An `index` is a parameter's position in the fit's
vector.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from .._math.digits import format_apart
from .._model.minimum import Errors, Objective, inverse
from .profile import Profile, crossing
from .solved import AnySolved

_LARGEST_HEIGHT = 1e3  # standard deviations; it stands in for a profile that is not finite
_BETTER_MINIMUM = 0.01  # a profile that falls this far below the fit's log-likelihood is warned of

_INTERVAL_REACH = 1e7  # errors; an interval that has not closed by then is open
_FIRST_GUESS = 0.7  # of the distance at which a parabola would reach the level
_HEIGHT_TOLERANCE = 2e-3  # relative

PROFILE_HEIGHT = 3.0  # standard deviations, up to which a curve is followed
_CURVE_REACH = 10.0  # times as far as a parabola would need for that, where a curve that stays lower ends
_CURVE_STEPS = 10  # fits on each side of the minimum

_RAYS = 40  # of a contour
_RAY_STEP = 0.8  # standard deviations that a step along a ray aims to climb
_MOST_RAY_STEPS = 15
_ZERO_WIDTH = 1e-6  # of the window's length; a lower limit below this counts as a width of zero


class ProfileCurve(NamedTuple):
    """Rising `values` of one parameter, and the `rise` of -2 ln L above its minimum at each."""

    values: np.ndarray
    rise: np.ndarray


class _RayProfile(Profile):
    """The profile along some rays from a fit's minimum. Each ray is a case, and a place is a distance on it.

    `rays` are (rays, held parameters): the change in the held parameters for a distance of 1.
    """

    def __init__(self, solved: AnySolved, objective: Objective, held: list[int], rays: np.ndarray) -> None:
        # In a Gaussian of covariance C, moving the held parameters h by d moves all by C[:, h] C[h, h]^-1 d.
        columns = np.nan_to_num(solved.errors.inverse_hessian[:, held])
        precision = inverse(columns[held])
        if precision is None:
            precision = 0 * columns[held]
        slopes = rays @ precision @ columns.T
        minimum = solved.minimum
        super().__init__(objective, [minimum] * len(rays), held, slopes, minimum.values[held], rays)

    def height(self, cases: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Return ``sqrt(q)`` on some rays, at a distance for each. The factor c is not yet taken out."""
        return np.minimum(np.sqrt(self.q(cases, distances)), _LARGEST_HEIGHT)

    def warnings(self) -> Iterator[str]:
        """Yield a warning if any of its fits so far failed, and one if any lies below the minimum."""
        name = " and ".join(self._objective.parameters.names[index] for index in self._held)
        best = self.best[0]
        fits = [fit for fits_on_ray in self.fits for fit in fits_on_ray.values() if fit is not best]
        if not all(fit.converged for fit in fits):
            yield f"A fit along the profile of {name} did not converge."
        if any(fit.value < best.value - _BETTER_MINIMUM for fit in fits):
            yield f"The profile of {name} found a better minimum than the fit's."


class _TwoSidedProfile:
    """The profile of one parameter on two rays, below and above the minimum. Its arrays have that order.

    Attributes
    ----------
    best
        The parameter's fitted value.
    units
        The change in the parameter for a distance of 1: minus and plus its error by the Hessian.
    limits
        The parameter's lower and upper limit.
    steepness
        The height at one true standard deviation, which is the square root of the factor c.
    """

    def __init__(self, solved: AnySolved, objective: Objective, index: int) -> None:
        parameters = solved.problem.parameters
        hessian_variance = solved.errors.inverse_hessian[index, index]
        with np.errstate(invalid="ignore"):
            variance_ratio = solved.errors.covariance[index, index] / hessian_variance
        self.steepness = math.sqrt(variance_ratio) if np.isfinite(variance_ratio) else 1.0

        error = math.sqrt(np.nan_to_num(hessian_variance))
        if error == 0:  # the Hessian gave none, so the error with all other parameters held must do
            error = float(solved.minimum.scales[index])
        self.best = float(solved.minimum.values[index])
        self.units = np.array([-error, error])
        self.limits = np.array([parameters.lower[index], parameters.upper[index]])
        self.profile = _RayProfile(solved, objective, [index], self.units[:, None])

    def reach(self, furthest: float) -> np.ndarray:
        """Return the distances to the parameter's limits, but no more than the `furthest`."""
        return np.minimum((self.limits - self.best) / self.units, furthest)

    def distances_to(self, deviations: float, reach: np.ndarray) -> np.ndarray:
        """Return where the profile has risen by some true standard deviations; infinity if out of `reach`."""
        height = deviations * self.steepness
        guess = np.full(2, _FIRST_GUESS * height)
        zeros = np.zeros(2)  # the minimum, where both the distance and the height are zero
        return crossing(
            self.profile.height, height, guess, (zeros, zeros), within=_HEIGHT_TOLERANCE, reach=reach
        )

    def curve(self) -> ProfileCurve:
        """Return q / c in even steps on each side, up to `PROFILE_HEIGHT` or as far as there is room."""
        reach = self.reach(_CURVE_REACH * PROFILE_HEIGHT * self.steepness)
        ends = np.fmin(self.distances_to(PROFILE_HEIGHT, reach), reach)
        sides = np.flatnonzero(ends > 0)  # a minimum that lies on a limit has only one side

        values = [self.best]
        deviations = [0.0]
        # Going outward lets each fit start from the last.
        for fraction in np.linspace(0, 1, _CURVE_STEPS + 1)[1:]:
            distances = fraction * ends[sides]
            values += (self.best + distances * self.units[sides]).tolist()
            deviations += (self.profile.height(sides, distances) / self.steepness).tolist()
        sorted_values, order = np.unique(values, return_index=True)
        return ProfileCurve(sorted_values, np.square(deviations)[order])


def profile_interval(
    solved: AnySolved, objective: Objective, index: int, cl: float
) -> tuple[float, float, tuple[str, ...]]:
    """Return the lower and the upper end of one parameter's interval, and any warnings about it.

    The interval is the connected range about the minimum. A side that does not close ends at the limit.
    """
    problem = solved.problem
    sides = _TwoSidedProfile(solved, objective, index)
    deviations = math.sqrt(special.chdtri(1, 1 - cl))
    distances = sides.distances_to(deviations, sides.reach(_INTERVAL_REACH))
    is_open = ~np.isfinite(distances)
    low, high = np.where(is_open, sides.limits, sides.best + distances * sides.units).tolist()

    warnings = list(sides.profile.warnings())
    name = problem.parameters.names[index]
    is_width = index in problem.poles[:, 1]
    for limit in sides.limits[is_open]:
        if not (is_width and limit == 0):  # a width that may be zero is a result, and no fault
            end, _ = format_apart(limit, sides.best)
            warnings.append(f"The interval of {name} does not close before its limit, {end}.")
    return low, high, tuple(warnings)


def profile_curves(
    solved: AnySolved, objective: Objective, index: int
) -> tuple[list[ProfileCurve], tuple[str, ...]]:
    """Return one or two curves of a parameter's profile, and any warnings about them.

    The first is the full profile. If the fit has constrained nuisance parameters, the second has those held
    at their fitted values, and so shows the statistical error alone.
    """
    parameters = solved.problem.parameters
    measurements = [constraint for constraint in parameters.constraints if constraint.measurement]
    nuisances = parameters.only(place for constraint in measurements for place in constraint.indices)
    nuisances &= solved.minimum.free
    nuisances[index] = False

    profiles = [_TwoSidedProfile(solved, objective, index)]
    if nuisances.any():
        statistical = _with_held(solved, nuisances)
        # A quantity that is composed of constrained parameters alone cannot move while they are held.
        is_frozen = (
            statistical.errors.inverse_hessian[index, index]
            < 1e-9 * solved.errors.inverse_hessian[index, index]
        )
        if not is_frozen:
            profiles.append(_TwoSidedProfile(statistical, objective, index))

    curves = [sides.curve() for sides in profiles]
    warnings = [warning for sides in profiles for warning in sides.profile.warnings()]
    return curves, tuple(dict.fromkeys(warnings))


def _with_held(solved: AnySolved, held: np.ndarray) -> AnySolved:
    """Return the same minimum with the parameters in the mask `held` fixed there, and the errors that remain.

    With C the inverse Hessian, fixing the parameters h takes each covariance V to ``A V A^T``. The projection
    A is the identity, less ``C[:, h] C[h, h]^-1`` in the columns h.
    """
    covariance, inverse_hessian = np.nan_to_num(solved.errors)
    # The parameters' units may differ by far, so it is their correlations that are inverted.
    scales = np.sqrt(inverse_hessian.diagonal()[held]) + 1e-100
    correlations = inverse_hessian[np.ix_(held, held)] / np.outer(scales, scales)
    projection = np.eye(held.size)
    projection[:, held] -= (inverse_hessian[:, held] / scales) @ np.linalg.pinv(correlations) / scales
    projection[held] = 0.0  # exactly, whatever the rounding

    errors = Errors(projection @ covariance @ projection.T, projection @ inverse_hessian @ projection.T)
    minimum = solved.minimum._replace(free=solved.minimum.free & ~held)
    return solved._replace(minimum=minimum, errors=errors)


def contours_of(
    solved: AnySolved, objective: Objective, levels: Sequence[float], pole: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return closed curves of one pole's mass and width, as (levels, points, 2), and any warnings about them.

    Rays lead from the minimum out to the highest confidence level, or to a limit of the mass or the width.
    Each contour has one point on each ray, and repeats its first point at the end.
    """
    parameters = solved.problem.parameters
    pair = solved.problem.poles[pole].tolist()  # the indices of the mass and the width
    if not parameters.floating[pair].all():
        raise ValueError("A contour needs a mass and a width that both floated.")
    if not solved.valid:
        raise ValueError("The fit is not valid, so it has no contour.")
    covariance = solved.errors.covariance[np.ix_(pair, pair)]
    inverse_hessian = solved.errors.inverse_hessian[np.ix_(pair, pair)]
    centre = solved.minimum.values[pair]
    level_heights = np.sqrt(special.chdtri(2, 1 - np.array(levels)))

    # The rays, as (rays, 2), end on the covariance's ellipse of one standard deviation. The height that the
    # Hessian predicts there is the square root of the factor c.
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    rays = np.transpose(np.linalg.cholesky(covariance) @ [np.cos(angles), np.sin(angles)])
    steepness = np.sqrt((rays * np.linalg.solve(inverse_hessian, rays.T).T).sum(axis=1))

    # The limits of the mass and the width that each ray heads for, and the distances to them, as (rays, 2).
    limits = np.where(rays < 0, parameters.lower[pair], parameters.upper[pair])
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = np.where(rays == 0, np.inf, (limits - centre) / rays)

    profile = _RayProfile(solved, objective, pair, rays)
    distances, heights = _climb(profile, steepness, reaches.min(axis=1), level_heights.max())

    warnings = list(profile.warnings())
    zero_width = _ZERO_WIDTH * solved.problem.channels[0].data.window.length
    ends_at_zero_width = (distances[:, -1] == reaches[:, 1]) & (limits[:, 1] < zero_width)
    ends_too_low = heights[:, -1] < level_heights.max()
    if (ends_too_low & ~ends_at_zero_width).any():
        warnings.append("A contour does not close before a limit of the mass or the width.")

    points = centre + _distances_at(level_heights, distances, heights)[..., None] * rays
    closed_order = [*range(_RAYS), 0]
    return points[:, closed_order], tuple(warnings)


def _climb(
    profile: _RayProfile, steepness: np.ndarray, reach: np.ndarray, top: float
) -> tuple[np.ndarray, np.ndarray]:
    """Step outward on all rays, each until its height is at the `top` or its distance is at its `reach`.

    Return the distances and the heights, in true standard deviations, both as (rays, steps). They start at
    the minimum, and a ray that has ended repeats its last entry. The heights are made to rise in each step,
    so that the distance is a function of the height.
    """
    distances, heights = np.zeros((2, reach.size, _MOST_RAY_STEPS + 1))
    step_lengths = np.full(reach.size, _RAY_STEP)
    for last in range(_MOST_RAY_STEPS):
        distances[:, last + 1] = distances[:, last]
        heights[:, last + 1] = heights[:, last]

        climbing = np.flatnonzero((heights[:, last] < top) & (distances[:, last] < reach))
        new_distances = np.minimum(distances[:, last] + step_lengths, reach)[climbing]
        new_heights = profile.height(climbing, new_distances) / steepness[climbing]
        rises = np.maximum(new_heights - heights[climbing, last], 1e-9)
        distances[climbing, last + 1] = new_distances
        heights[climbing, last + 1] += rises
        step_lengths[climbing] *= np.minimum(_RAY_STEP / rises, 2.0)
    return distances, heights


def _distances_at(level_heights: np.ndarray, distances: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return where each ray reaches each level, as (levels, rays), by monotone cubic interpolation.

    `distances` and `heights` are (rays, steps). A ray that ends below a level gives its end.
    """
    crossings = np.zeros((level_heights.size, len(distances)))
    for ray in np.flatnonzero(heights[:, -1]):  # a ray that starts on a limit takes no step, and stays at 0
        ray_heights, steps = np.unique(heights[ray], return_index=True)
        distance_at = interpolate.PchipInterpolator(ray_heights, distances[ray, steps])
        crossings[:, ray] = distance_at(np.minimum(level_heights, ray_heights[-1]))
    return crossings
