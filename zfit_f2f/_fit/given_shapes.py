"""Further starts for fits in which the shape of an incoherent part floats.

A fit begins with no resonance. A reflection whose mean and width float then moves onto the resonance, and the
pole that is added next only mends what is left. That ends in a local minimum, which may describe the data
nearly as well as the true one: a large Gaussian with a dip in it can look like a small one beside a peak.

So two more kinds of start are tried:

1. The resonances are sought with each shape held as the caller gave it, and the shapes are then released.
2. Each resonance is held a full width to either side of where it was found, and is then released.

The caller's values say where a part is expected. So the fit of the first kind is kept, unless another is
clearly better. The result warns of any other minimum that has other resonances and is not excluded.

A histogram's shape is free within its noise. That matters only if the fit gives it more events than were
simulated, and it then gets the starts of the second kind.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._math.digits import format_position
from .._model.minimum import Minimum, inverse
from .._model.problem import Problem
from .._model.setup import span_of
from .._model.terms import Term
from .minimiser import ROUGH_EDM, lowest, rank

NEARLY_AS_GOOD = 4.5  # a rise of -2 ln L, or of a search's criterion, that makes a fit a tenth as likely
_EXCLUDED = 9.0  # a rise of -2 ln L that stands for three standard deviations
_SOLVER_ROUNDS = 3


def with_shapes_held(terms: Mapping[str, Term]) -> dict[str, Term]:
    """Return a channel's incoherent terms with the caller's parameters of their shapes fixed."""
    return {label: term.with_fixed(term.free_shape) for label, term in terms.items()}


def with_start_from_given_shapes(
    problem: Problem, fitted: Minimum, fit_anew: Callable[[Problem], Minimum]
) -> tuple[Minimum, list[str]]:
    """Return the fit to keep and any warning, given one that was `fitted` with free shapes from the start.

    `fit_anew` finds the resonances of a problem.
    """
    shapes = _shape_mask(problem)
    if not shapes.any():
        return among_other_minima(problem, fitted) if has_small_simulation(problem, fitted) else (fitted, [])
    setups = [channel.setup for channel in problem.channels]
    held_setups = [setup._replace(incoherent=with_shapes_held(setup.incoherent)) for setup in setups]
    held = fit_anew(problem.with_setups(held_setups))
    released = lowest(problem, held.values, held.free | shapes, goal=ROUGH_EDM, rounds=_SOLVER_ROUNDS)
    return among_other_minima(problem, released, fitted)


def has_small_simulation(problem: Problem, fitted: Minimum) -> bool:
    """Tell whether a fit gives an incoherent histogram more effective events than its simulation has."""
    for channel in problem.channels:
        if channel.data.histogram is None:  # a yield under measured points counts no events
            continue
        for label, term in channel.setup.incoherent.items():
            if term.yield_index is not None:
                events = fitted.values[channel.places(label)[term.yield_index]]
                if events > term.n_simulated * channel.data.event_weight:
                    return True
    return False


def among_other_minima(problem: Problem, preferred: Minimum, *others: Minimum) -> tuple[Minimum, list[str]]:
    """Return the minimum to keep and any warning, after trying the starts of the second kind too."""
    minima = [preferred, *others]
    minima += _minima_beside(problem, min(minima, key=rank))
    best = min(minima, key=rank)
    is_good = preferred.converged and 2 * (rank(preferred) - rank(best)) < NEARLY_AS_GOOD
    kept = preferred if is_good else best
    for other in sorted(minima, key=rank):
        rise = 2 * (rank(other) - rank(kept))
        warnings = list(check_other_minimum(problem, kept, other.values[problem.poles], rise))
        if warnings and other.converged:
            return kept, warnings
    return kept, []


def _shape_mask(problem: Problem) -> np.ndarray:
    """Return a mask of the floating parameters that shape incoherent parts."""
    return problem.parameters.only(
        channel.places(label)[index]
        for channel in problem.channels
        for label, term in channel.setup.incoherent.items()
        for index in term.free_shape
    )


def _minima_beside(problem: Problem, fitted: Minimum) -> Iterator[Minimum]:
    """Yield the minimum from each start of the second kind. Such a start has the given shapes."""
    parameters = problem.parameters
    with_given_shapes = np.where(_shape_mask(problem), parameters.start, fitted.values)
    scales = problem.channels[0].scales(fitted.values)
    for mass_place, (_, half_width) in zip(problem.poles[:, 0], scales, strict=True):
        if not fitted.free[mass_place]:
            continue
        all_but_mass = fitted.free & ~parameters.only([mass_place])
        for side in -1, 1:
            start = with_given_shapes.copy()
            start[mass_place] += side * 2 * half_width
            held = lowest(problem, parameters.clip(start), all_but_mass, goal=ROUGH_EDM)
            yield lowest(problem, held.values, fitted.free, goal=ROUGH_EDM, rounds=_SOLVER_ROUNDS)


def check_other_minimum(
    problem: Problem, kept: Minimum, other_poles: np.ndarray, rise: float
) -> Iterator[str]:
    """Yield a warning if the data do not exclude a fit that has other resonances than the `kept` one.

    `other_poles` are its masses and widths, as (poles, 2), and its -2 ln L is higher by the `rise`.
    Resonances differ if their number does, or a mass or a width by more than its error.
    """
    if not rise < _EXCLUDED:
        return
    if len(other_poles) == len(problem.poles):
        errors = np.zeros(kept.values.size)
        covariance = inverse(kept.curvature[np.ix_(kept.free, kept.free)])
        errors[kept.free] = np.inf if covariance is None else np.sqrt(covariance.diagonal())
        by_mass = problem.poles[kept.values[problem.poles[:, 0]].argsort()]
        shifts = other_poles[other_poles[:, 0].argsort()] - kept.values[by_mass]
        if (np.abs(shifts) <= errors[by_mass]).all():
            return
    length = span_of(problem.channels).length
    masses = [
        format_position(m, min(gamma, length) or length, least_digits=5)
        for m, gamma in sorted(other_poles.tolist())
    ]
    resonances = "no resonance"
    if masses:
        resonances = f"{'a resonance' if len(masses) == 1 else 'resonances'} near {' and '.join(masses)}"
    yield (
        f"The data also allow another shape of an incoherent part, with {resonances}. That changes -2 ln L "
        f"by {rise:+.1f}, and the errors leave it out. Fix or constrain that part's parameters, or simulate "
        "more events for it."
    )
