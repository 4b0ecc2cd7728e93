"""The likelihood as a function of a signal's strength at a fixed phase, for many points at once."""

from __future__ import annotations

import numpy as np

from .._engine.problem import Problem
from .._input.parameters import Parameters
from .._solver.minimiser import Evaluation, Minimum, find_minimum, minimise

_GOAL = 1e-3
_RAISES = 2.0, 8.0, 64.0
_REACH = 100.0  # scales; where no event gives the likelihood a curvature, only this ends a step


def direction_of(phases: np.ndarray) -> np.ndarray:
    """Return `n_sym` and `n_asym` for a strength of one, as `from_polar` has them."""
    return np.stack([np.cos(phases), -np.sin(phases)], axis=-1)


class StrengthProfile:
    """Each member has its own pole, given in `starts`, and its own direction of the two amplitudes.

    The strength takes the place of `n_sym`, and `scales` say roughly how large it will be. The constraints'
    centres move by `offsets`, in units of their widths. `at_wall` tells whether the density touched zero in a
    member's best fit or in its latest one.
    """

    def __init__(
        self,
        problem: Problem,
        starts: np.ndarray,
        free: np.ndarray,
        directions: np.ndarray,
        scales: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        self._problem, self._directions, self._scales, self._free = problem, directions, scales, free
        self._amplitudes = problem.channels[0].places("n_sym", "n_asym")
        self._place = self._amplitudes[0]
        self._force = offsets @ problem.parameters.pull_slopes
        slots = list(problem.parameters.slots)
        slots[self._place] = slots[self._place]._replace(lower=0.0)
        self.parameters = Parameters(slots)

        fits = self._fit(np.arange(len(starts)), starts, free | self.parameters.only([self._place]))
        self._values, self._lowest, self._best_at_wall = _columns(fits)
        self.best = self._values[:, self._place].copy()
        self.at_wall = self._best_at_wall.copy()
        # A background that can grow at will makes room for any strength.
        index = problem.channels[0].yield_place
        self._starts = starts
        self._yield = index if index is not None and free[index] else None
        self._is_bounded = self._yield is None or problem.parameters.upper[self._yield] < np.inf
        # How the other parameters follow the strength. It only gives the next fit its start.
        curvatures = np.nan_to_num([fit.curvature for fit in fits])
        units = np.nan_to_num([fit.scales[free] for fit in fits])
        among_others = curvatures[:, free][:, :, free] * units[:, None] * units[..., None]
        forces = (curvatures[:, free, self._place] * units)[..., None]
        self._drift = np.zeros(starts.shape)
        self._drift[:, free] = -units * (np.linalg.pinv(among_others, 1e-8, hermitian=True) @ forces)[..., 0]

    def __call__(self, members: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Return the statistic q-tilde (Cowan et al., arXiv:1007.1727), or NaN if a fit fails.

        It is infinite for a strength that needs a negative density.
        """
        before = self._values[members]
        steps = (strengths - before[:, self._place])[:, None]
        starts = before + self._drift[members] * steps
        starts[:, self._place] = strengths
        values, heights, at_wall = _columns(self._fit(members, starts, self._free))
        # From far beyond a wall the solver may find no way back. A higher background is one.
        for factor in _RAISES if self._yield is not None else ():
            if not (lost := heights == np.inf).any():
                break
            starts = self._starts[members[lost]]
            starts[:, self._place], starts[:, self._yield] = strengths[lost], factor * starts[:, self._yield]
            values[lost], heights[lost], _ = _columns(self._fit(members[lost], starts, self._free))
        possible = heights < np.inf
        learnt = possible & (np.abs(steps[:, 0]) > 0.05 * strengths)
        self._drift[members[learnt]] = (values - before)[learnt] / steps[learnt]
        self._values[members[possible]] = values[possible]
        heights[~possible & (not self._is_bounded)] = np.nan
        self.at_wall[members] = self._best_at_wall[members] | at_wall
        return np.maximum(2 * (heights - self._lowest[members]), 0) * (strengths > self.best[members])

    def evaluate(
        self, values: np.ndarray, members: np.ndarray, free: np.ndarray, *, exact: bool
    ) -> Evaluation:
        """Return the problem's evaluation, with the strength in the place of the amplitudes."""
        directions, (sym, asym) = self._directions[self._members[members]], self._amplitudes
        own, free = values.copy(), free.copy()
        own[:, self._amplitudes], free[self._amplitudes] = values[:, [sym]] * directions, True
        found = self._problem.evaluate(own, members, free, exact=exact)
        found.value[:] -= own @ self._force
        found.gradient[:] -= self._force
        cos, sin = directions.T
        for rows in found.gradient[..., None], found.curvature, found.curvature.swapaxes(1, 2):
            rows[:, sym] = cos[:, None] * rows[:, sym] + sin[:, None] * rows[:, asym]
        for at, walls in found.walls.items():
            for wall in walls:
                wall.slopes[sym] = directions[at] @ wall.slopes[self._amplitudes]
        found.sizes[:, sym] = np.minimum(
            found.sizes[:, self._amplitudes].max(axis=1),
            values[:, sym] + _REACH * self._scales[self._members[members]],
        )
        return found

    def _fit(self, members: np.ndarray, starts: np.ndarray, free: np.ndarray) -> list[Minimum]:
        self._members = members
        fits = minimise(self, starts, free, goal=_GOAL)
        for index, rough in enumerate(fits):
            if not rough.converged and rough.value < np.inf:
                self._members = members[[index]]
                fits[index] = find_minimum(self, rough.values, free, confirm=False)
        return fits


def _columns(fits: list[Minimum]) -> list[np.ndarray]:
    """Return the values, the heights without a wall's penalty, and whether each is at a wall."""
    rows = (
        (
            fit.values,
            fit.value - fit.penalty if fit.converged else np.inf if fit.value == np.inf else np.nan,
            fit.at_wall,
        )
        for fit in fits
    )
    return [np.array(column) for column in zip(*rows, strict=True)]
