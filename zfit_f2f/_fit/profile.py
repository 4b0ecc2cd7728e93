"""The profile likelihood, for a batch of cases at once; and where such a function reaches a level."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._model.minimum import Minimum, Objective
from .minimiser import fit_each, rank

_NARROW = 1e-3  # of a place
_MOST_STEPS = 40
_LEVELS_OFF = 64.0  # guesses; a function that is still short of its target there is taken never to reach it


class Profile:
    """The least of an objective over all else, as the `held` parameters go to ``origin + place * ray``.

    Each case has its `best` fit and its ray, which by default make a place one parameter's value. `slopes`
    foresee how the others follow, which only gives each fit its start. `fits` are those so far, by place.
    """

    def __init__(
        self,
        objective: Objective,
        best: Sequence[Minimum],
        held: list[int],
        slopes: np.ndarray,
        origin: Any = 0.0,
        rays: Any = None,
    ) -> None:
        self.best, self.free = list(best), best[0].free & ~objective.parameters.only(held)
        self._objective, self._held, self._slopes, self._origin = objective, held, slopes, origin
        self._rays = np.ones((len(best), 1)) if rays is None else rays
        self.fits = [{place: fit} for place, fit in zip(self.best_places.tolist(), best, strict=True)]

    @property
    def best_places(self) -> np.ndarray:
        """Where each case's best fit lies on its ray."""
        shifts = np.array([fit.values for fit in self.best])[:, self._held] - self._origin
        return (shifts * self._rays).sum(axis=1) / (self._rays**2).sum(axis=1)

    def at(self, cases: np.ndarray, places: np.ndarray) -> list[Minimum]:
        """Return the fit of each case at its place."""
        pairs = list(zip(cases.tolist(), places.tolist(), strict=True))
        if new := [(case, place) for case, place in pairs if place not in self.fits[case]]:
            cases, places = map(np.array, zip(*new, strict=True))
            self._fit_from(cases, places, [self._nearest(*each) for each in new])
        return [self.fits[case][place] for case, place in pairs]

    def q(self, cases: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return twice the rise above the best fit."""
        fits = self.at(cases, places)
        return np.array([delta_chi2_of(fit, self.best[case]) for case, fit in zip(cases, fits, strict=True)])

    def _nearest(self, case: int, place: float) -> float:
        fits = self.fits[case]
        return min(fits, key=lambda known: (not math.isfinite(fits[known].value), abs(known - place)))

    def _fit_from(self, cases: np.ndarray, places: np.ndarray, known: list[float]) -> None:
        before = np.array([self.fits[case][place].values for case, place in zip(cases, known, strict=True)])
        steps = (places - known)[:, None]
        starts = np.array([before + self._slopes[cases] * steps, before])
        starts[..., self._held] = self._origin + places[:, None] * self._rays[cases]
        fits = self._fitted(cases, *starts)
        for case, place, fit in zip(cases.tolist(), places.tolist(), fits, strict=True):
            self.fits[case][place] = fit
        learnt = np.array([fit.converged for fit in fits]) & (np.abs(steps[:, 0]) > 0.05 * places)
        self._slopes[cases[learnt]] = (np.array([fit.values for fit in fits]) - before)[learnt] / steps[
            learnt
        ]

    def _fitted(self, cases: np.ndarray, foreseen: np.ndarray, nearest: np.ndarray) -> list[Minimum]:
        """Return the better of the fits from two starts, since one may lead to another minimum."""
        fits = fit_each(self._objective, np.tile(cases, 2), np.vstack([foreseen, nearest]), self.free)
        return [min(fits[at :: cases.size], key=rank) for at in range(cases.size)]


def delta_chi2_of(worse: Minimum, better: Minimum) -> float:
    """Return what one fit gains in -2 ln L, without the barrier that keeps a fit from crossing a bound."""
    if not math.isfinite(worse.value):
        return math.inf
    return max(2 * (worse.value - worse.barrier - better.value + better.barrier), 0.0)


def crossing(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    target: float,
    guess: np.ndarray,
    below: tuple[np.ndarray, np.ndarray],
    *,
    within: float = 0.01,
    reach: Any = None,
) -> np.ndarray:
    """Return where each case's rising function reaches `target`. Each call is a batch of fits.

    That is infinite if it lies beyond `reach`, and NaN if a fit fails. `below` holds a place and a rough
    value there, for the first secant. The last one is taken on trust, from a value `within` that fraction of
    the target.
    """
    found = np.where(guess == np.inf, np.inf, np.nan)
    cases = np.flatnonzero(np.isfinite(guess))
    reach = _LEVELS_OFF * guess if reach is None else reach
    x, last, at_last = np.minimum(guess, reach)[cases], below[0][cases], below[1][cases]
    low, high = 0 * x, np.full(x.size, np.inf)
    for _ in range(_MOST_STEPS):
        if not cases.size:
            break
        value = function(cases, x)
        low = np.where(value < target, x, low)
        high = np.where(value >= target, x, high)
        with np.errstate(all="ignore"):
            secant = x + (target - value) * (x - last) / (value - at_last)
        inside = (secant > low) & (secant < high)
        close = np.abs(value - target) < within * target
        ahead = np.minimum(np.where(inside, secant, (low + high) / 2), np.minimum(2 * x, reach[cases]))
        done = close | (high - low < _NARROW * x)
        found[cases[done]] = np.where(inside, ahead, np.where(close, x, high))[done]
        is_level = ~done & (value < target) & (high == np.inf) & (x >= reach[cases])
        found[cases[is_level]] = np.inf
        left = ~done & ~is_level & ~np.isnan(value)
        cases, x, last, at_last, low, high = (each[left] for each in (cases, ahead, x, value, low, high))
    return found
