"""The profile likelihood ratio, for a batch of cases at once; and where such a function reaches a level.

Some parameters of interest are *held*, and the negative log-likelihood is minimised over all other free
parameters. The test statistic is twice its rise above the best fit,

    q(place) = 2 [NLL(held at the place, the rest refitted) - NLL(best fit)].

The held parameters move along a line, ``origin + place * ray``, so a *place* is one number however many are
held. A *case* is one such profile, with its own best fit and its own ray: one side of an interval, one
direction of a contour, or one point of a scan. The solver fits many cases in little more time than one, so
every function here takes arrays of cases and of places, which have the same length.

Intervals, contours and limits all come from a `Profile`. `crossing` is the root finder that goes with it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._model.minimum import Minimum, Objective
from .minimiser import batches, fit_each, rank

_SHORTEST_SECANT = 0.05  # of the place; over a shorter step, the fits' own noise would spoil a slope

_MOST_STEPS = 40  # of the root finder
_NARROW_BRACKET = 1e-3  # of the place; the root finder then stops, even if the function jumps
_DEFAULT_REACH = 64.0  # times the guess; a function still short of its target there is taken to stay so


class Profile:
    """The fits of an objective with some parameters held, which are made on demand and then kept.

    Parameters
    ----------
    objective
        The negative log-likelihood.
    best
        Each case's fit with the held parameters free.
    held
        The indices of the parameters of interest.
    slopes
        (cases, parameters). How the fitted values are expected to change with the place. They only give each
        fit its start, and are updated in place as fits are made.
    origin, rays
        (held,) and (cases, held). By default one parameter is held, and a place is its value.

    Attributes
    ----------
    free
        A mask of the parameters that are refitted.
    fits
        For each case, its fits so far by their place. The best fit is among them, and only that one
        has a curvature.
    """

    def __init__(
        self,
        objective: Objective,
        best: Sequence[Minimum],
        held: list[int],
        slopes: np.ndarray,
        origin: np.ndarray | float = 0.0,
        rays: np.ndarray | None = None,
    ) -> None:
        self._objective = objective
        self._held = held
        self._slopes = slopes
        self._origin = origin
        self._rays = np.ones((len(best), 1)) if rays is None else rays
        self.best = list(best)
        self.free = best[0].free & ~objective.parameters.only(held)
        self.fits = [{place: fit} for place, fit in zip(self.best_places.tolist(), best, strict=True)]

    @property
    def best_places(self) -> np.ndarray:
        """The place of each case's best fit, projected on its ray."""
        best_values = np.array([fit.values for fit in self.best])
        offsets = best_values[:, self._held] - self._origin
        return (offsets * self._rays).sum(axis=1) / (self._rays**2).sum(axis=1)

    def at(self, cases: np.ndarray, places: np.ndarray) -> list[Minimum]:
        """Return the fit of each case at its place. Those that are not yet known are made together."""
        requests = list(zip(cases.tolist(), places.tolist(), strict=True))
        missing = [(case, place) for case, place in requests if place not in self.fits[case]]
        neighbours = [self._nearest_fitted_place(case, place) for case, place in missing]
        for batch in batches(len(missing), self.free.size):
            new_cases, new_places = zip(*missing[batch], strict=True)
            self._fit_from(np.array(new_cases), np.array(new_places), neighbours[batch])
        return [self.fits[case][place] for case, place in requests]

    def q(self, cases: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the profile likelihood ratio of each case at its place, as the rise of -2 ln L."""
        fits = self.at(cases, places)
        return np.array([delta_chi2_of(fit, self.best[case]) for case, fit in zip(cases, fits, strict=True)])

    def _nearest_fitted_place(self, case: int, place: float) -> float:
        """Return the nearest place at which a case has a fit. Fits with a finite value come first."""
        fits = self.fits[case]
        return min(fits, key=lambda fitted: (not math.isfinite(fits[fitted].value), abs(fitted - place)))

    def _fit_from(self, cases: np.ndarray, places: np.ndarray, neighbours: list[float]) -> None:
        """Fit each case at its place, starting from its fit at a neighbouring place, and keep the results."""
        neighbour_values = np.array(
            [self.fits[case][neighbour].values for case, neighbour in zip(cases, neighbours, strict=True)]
        )
        steps = (places - neighbours)[:, None]
        extrapolated = neighbour_values + self._slopes[cases] * steps
        starts = np.array([extrapolated, neighbour_values])  # (2, cases, parameters)
        starts[..., self._held] = self._origin + places[:, None] * self._rays[cases]

        fits = self._fitted(cases, *starts)
        for case, place, fit in zip(cases.tolist(), places.tolist(), fits, strict=True):
            self.fits[case][place] = fit.without_curvature()

        # The secant from the neighbour is the slope for the next fit.
        converged = np.array([fit.converged for fit in fits])
        is_reliable = converged & (np.abs(steps[:, 0]) > _SHORTEST_SECANT * places)
        changes = np.array([fit.values for fit in fits]) - neighbour_values
        self._slopes[cases[is_reliable]] = changes[is_reliable] / steps[is_reliable]

    def _fitted(self, cases: np.ndarray, extrapolated: np.ndarray, nearest: np.ndarray) -> list[Minimum]:
        """Return the better of each case's fits from two starts, since one may lead to another minimum.

        One start is `extrapolated` along the slopes, and the other has the values of the `nearest` fit. Both
        are (cases, parameters), with the held parameters in place. A subclass may fit in its own way.
        """
        fits = fit_each(self._objective, np.tile(cases, 2), np.vstack([extrapolated, nearest]), self.free)
        pairs = zip(fits[: cases.size], fits[cases.size :], strict=True)
        return [min(pair, key=rank) for pair in pairs]


def delta_chi2_of(worse: Minimum, better: Minimum) -> float:
    """Return the likelihood ratio of two fits, as the rise of -2 ln L from the `better` to the `worse`.

    The barriers that keep a density positive are no part of the likelihood, and are left out. The result is
    never negative, and it is infinite if the worse fit has no finite value.
    """
    if not math.isfinite(worse.value):
        return math.inf
    rise = worse.value - worse.barrier - better.value + better.barrier
    return max(2 * rise, 0.0)


def crossing(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    target: float,
    guess: np.ndarray,
    below: tuple[np.ndarray, np.ndarray],
    *,
    within: float = 0.01,
    reach: np.ndarray | None = None,
) -> np.ndarray:
    """Return the positive place at which each case's rising function reaches a `target`.

    This is the secant method, with bisection wherever a secant leaves the bracket about the root. No step
    more than doubles the place. Each call of the function costs a batch of fits, so all cases advance
    together, and the last secant is returned without being evaluated.

    Parameters
    ----------
    function
        Takes the indices of some cases and a place for each, and returns the values there.
    guess
        Each case's first place. One that is infinite or NaN is also the result.
    below
        For each case, a place below the root and a rough value there, which start the first secant.
    within
        The search ends at a value that differs from the target by less than this fraction of it.
    reach
        The furthest place to try for each case.

    Returns
    -------
    np.ndarray
        A place for each case. It is infinite if the root lies beyond the `reach`, and NaN if the function
        gives NaN or the steps run out.
    """
    if reach is None:
        reach = _DEFAULT_REACH * guess
    roots = np.where(guess == np.inf, np.inf, np.nan)

    # These have an entry for each case that is still being searched.
    cases = np.flatnonzero(np.isfinite(guess))
    place = np.minimum(guess, reach)[cases]
    last_place = below[0][cases]
    last_value = below[1][cases]
    low = 0 * place  # the root lies between low and high
    high = np.full(place.size, np.inf)

    for _ in range(_MOST_STEPS):
        if not cases.size:
            break
        value = function(cases, place)
        is_below = value < target
        low = np.where(is_below, place, low)
        high = np.where(value >= target, place, high)

        with np.errstate(all="ignore"):
            secant = place + (target - value) * (place - last_place) / (value - last_value)
        is_in_bracket = (secant > low) & (secant < high)
        proposal = np.where(is_in_bracket, secant, (low + high) / 2)
        next_place = np.minimum(proposal, np.minimum(2 * place, reach[cases]))

        is_close = np.abs(value - target) < within * target
        is_solved = is_close | (high - low < _NARROW_BRACKET * place)
        root_without_secant = np.where(is_close, place, high)
        roots[cases[is_solved]] = np.where(is_in_bracket, next_place, root_without_secant)[is_solved]
        is_out_of_reach = ~is_solved & is_below & (high == np.inf) & (place >= reach[cases])
        roots[cases[is_out_of_reach]] = np.inf

        goes_on = ~is_solved & ~is_out_of_reach & ~np.isnan(value)
        cases = cases[goes_on]
        last_place = place[goes_on]
        last_value = value[goes_on]
        place = next_place[goes_on]
        low = low[goes_on]
        high = high[goes_on]
    return roots
