"""The sentences that say why a result should not be taken at face value."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._engine.problem import Problem
from .._input.exclusion import Stretches, is_kept
from .._input.parameters import Parameters
from .._input.resolution.gaussian import FWHM_PER_SIGMA, Core
from .._results.fitted import POOR_FIT
from .._series.curve import Window
from .._solver.minimiser import Minimum
from .goodness import Goodness

CHANCE_OF_FALSE_STRUCTURE = 0.01
_CUT_RESOLUTION = 0.02
_MOST_NARROWING = 6.0
_LARGEST_SHIFT = 10.0  # sigmas of the resolution


def about_minimum(
    problem: Problem, minimum: Minimum, errors: np.ndarray, n_reported: int | None = None
) -> Iterator[str]:
    """Yield doubts about convergence and boundaries. Poles past the `n_reported` are no measurements."""
    masses, widths = problem.poles[:n_reported].T.tolist()
    at_limit = minimum.at_limit(problem.parameters)
    at_limit[problem.poles[len(masses) :]] = False
    if not minimum.converged:
        yield "The fit did not converge. Do not use its values."
    if np.isnan(errors[problem.poles]).any():
        yield "The data do not determine all parameters, so there are no errors."
    if minimum.at_wall:
        yield (
            "The fitted density touches zero, where the fit holds it from going negative. The errors are "
            "unreliable; check them with toys."
        )
    which = {
        index: "" if n_reported is None else f" of resonance {pole}"
        for pole, pair in enumerate(problem.poles.tolist())
        for index in pair
    }
    for index in np.flatnonzero(at_limit).tolist():
        name, value = problem.parameters.names[index], minimum.values[index]
        if index in widths:
            advice = f'Quote interval("{name}") and not its error'
            yield f"The width{which[index]} is at its bound, {value:.4g}. {advice}."
        elif index in masses:
            yield f"The mass{which[index]} is at its bound, {value:.6g}, so its error has no meaning."
        else:
            yield f"The parameter {name} is at its bound, {value:.4g}; the errors take it as fixed there."
    for index in widths:
        if not at_limit[index] and minimum.values[index] < 2 * errors[index]:
            advice = f'Quote interval("{problem.parameters.names[index]}")'
            yield f"The width{which[index]} is within two errors of zero, where its error misleads. {advice}."


def about_limits(parameters: Parameters, minimum: Minimum, tested: int) -> Iterator[str]:
    """Yield a doubt about each parameter of a test that ends on a limit, other than the tested one."""
    for index in np.flatnonzero(minimum.at_limit(parameters)):
        if index != tested:
            yield (
                f"The fit puts {parameters.names[index]} at its limit, {minimum.values[index]:.4g}, on which "
                "the result then depends."
            )


def about_negative_density(is_negative: bool) -> Iterator[str]:
    """Yield a doubt about a test whose best fit would need a negative density."""
    if is_negative:
        yield (
            "The loss falls toward a negative density, which is no minimum. Limit the yields to zero and "
            "above, and add signals to a background with F2FTotalPDF."
        )


def about_failed_toys(failed: int, n_toys: int) -> Iterator[str]:
    """Yield a doubt about toys of a p-value that could not be fitted."""
    if failed:
        yield f"{failed} of {n_toys} toys could not be fitted. They count as more extreme than the data."


def about_position(centre: float, gamma: float, sigma: float, window: Window) -> Iterator[str]:
    """Yield a doubt about a structure that the window cuts."""
    # The sigma of a Gaussian that is as wide at half height as the resonance, with the resolution.
    spread = math.hypot(sigma, gamma / FWHM_PER_SIGMA)
    if min(centre - window.low, window.high - centre) < 2 * spread:
        yield (
            f"The structure at {centre:.6g} lies within 2 sigma ({2 * spread:.3g}, with the width) "
            "of an edge of the window, so the result leans on the background's shape. Widen the window."
        )


def about_exclusion(centre: float, excluded: Stretches) -> Iterator[str]:
    """Yield a doubt about a structure whose middle is not seen."""
    if not is_kept(np.array(centre), excluded):
        yield (
            f"The structure at {centre:.6g} lies in an excluded stretch, so only its tails are measured. "
            "They say little of a mass and a width, and the errors may mislead."
        )


def about_resolution(core: Core) -> Iterator[str]:
    """Yield doubts about a PDF of the residual that is far off centre, or that its space or grid cuts."""
    if abs(core.shift) > _LARGEST_SHIFT * core.sigma:
        yield (
            f"The resolution peaks at {core.shift:.4g}, far from zero, and the mass is moved by as much. "
            "It must describe the residual, measured minus true, and not the measured mass."
        )
    if core.height_at_ends > _CUT_RESOLUTION:
        yield (
            f"The resolution is still at {core.height_at_ends:.0%} of its peak where its space ends, "
            "and is taken as zero beyond. Widen its space, unless that cut is meant."
        )
    if core.narrowing > _MOST_NARROWING:
        yield (
            "The resolution has become too narrow for the grid that was laid out at its start values, so the "
            "line shape is imprecise. Fit again with a new resolution PDF that starts from the fitted values."
        )


def about_goodness(goodness: Goodness) -> Iterator[str]:
    """Yield a doubt about a model that does not describe the data, or that cannot be tested."""
    if goodness.dof <= 0:
        yield "There are too few events or points to test the goodness of fit, or to trust the errors."
    elif goodness.p_value < POOR_FIT:
        yield (
            f"The goodness of fit is poor (p = {goodness.p_value:.2g}), so mass and width may be biased by "
            "more than their errors. Check the resolution, the background and the window."
        )


def about_background(goodness: Goodness) -> Iterator[str]:
    """Yield a doubt about a search whose best fit does not describe the data."""
    if goodness.p_value < POOR_FIT:
        yield (
            f"Even the best point fits the data poorly (p = {goodness.p_value:.2g}). A background that "
            "is too stiff fakes structures, and so does a resonance between the grid's points."
        )


def about_significance(gain: float, trials: float) -> Iterator[str]:
    """Yield a doubt about a structure that chance could give somewhere among `trials` places."""
    needed = 2 * math.log(trials / CHANCE_OF_FALSE_STRUCTURE)
    if not gain >= needed:
        yield (
            f"There is no significant structure: the resonance improves -2 ln L by {max(gain, 0):.1f}, and "
            f"chance can give {needed:.0f} in a search of this size. The result may describe a fluctuation."
        )
