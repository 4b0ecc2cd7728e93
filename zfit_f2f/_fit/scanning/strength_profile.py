"""From the likelihood of a signal's strength to its CLs limit, for many points at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from ..._model.minimum import Evaluation, Minimum
from ..._model.parameters import Parameters
from ..._model.problem import Problem
from ..minimiser import fit_each
from .linearised import on_circle, unit_amplitudes

_GOAL = 1e-3
_RAISES = 2.0, 8.0, 64.0
_REACH = 100.0  # scales; where no event gives the likelihood a curvature, only this ends a step

BANDS = np.arange(-2.0, 3.0)

_NARROW = 1e-3
_MOST_STEPS = 40
_UNBOUNDED = 30.0  # guesses; a function that is still short of its target there is taken to level off

_TRIED, _BETWEEN = 8, 16  # angles at which limits are fitted, and the steps from each to the next
_OUTCOMES = 1597  # a Fibonacci number, so that they spread evenly
_ANGLES = 2 * np.pi * np.arange(_TRIED * _BETWEEN) / (_TRIED * _BETWEEN)


def direction_of(phases: np.ndarray) -> np.ndarray:
    """Return `n_sym` and `n_asym` for a strength of one, as `from_polar` has them."""
    return np.stack([np.cos(phases), -np.sin(phases)], axis=-1)


class StrengthProfile:
    """Each case has its own pole, given in `starts`, and its own direction of the two amplitudes.

    The strength takes the place of `n_sym`, and `scales` say roughly how large it will be. A `force` moves
    the constraints' centres. `touches_zero` tells whether the density touched zero in a case's best fit or
    in its latest one.
    """

    def __init__(
        self,
        problem: Problem,
        starts: np.ndarray,
        free: np.ndarray,
        directions: np.ndarray,
        scales: np.ndarray,
        force: np.ndarray,
    ) -> None:
        self._problem, self._directions, self._scales, self._free = problem, directions, scales, free
        self._amplitudes = problem.channels[0].places("n_sym", "n_asym")
        self._place = self._amplitudes[0]
        self._force = force
        parameters = list(problem.parameters)
        parameters[self._place] = parameters[self._place]._replace(lower=0.0)
        self.parameters = Parameters(parameters)

        fits = fit_each(
            self, np.arange(len(starts)), starts, free | self.parameters.only([self._place]), goal=_GOAL
        )
        self._values, self._lowest, self._best_touches_zero = _columns(fits)
        self.best = self._values[:, self._place].copy()
        self.touches_zero = self._best_touches_zero.copy()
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

    def __call__(self, cases: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Return the statistic q-tilde (Cowan et al., arXiv:1007.1727), or NaN if a fit fails.

        It is infinite for a strength that needs a negative density.
        """
        before = self._values[cases]
        steps = (strengths - before[:, self._place])[:, None]
        starts = before + self._drift[cases] * steps
        starts[:, self._place] = strengths
        values, heights, touches_zero = _columns(fit_each(self, cases, starts, self._free, goal=_GOAL))
        # From far beyond a bound the solver may find no way back. A higher background is one.
        for factor in _RAISES if self._yield is not None else ():
            if not (lost := heights == np.inf).any():
                break
            starts = self._starts[cases[lost]]
            starts[:, self._place], starts[:, self._yield] = strengths[lost], factor * starts[:, self._yield]
            values[lost], heights[lost], _ = _columns(
                fit_each(self, cases[lost], starts, self._free, goal=_GOAL)
            )
        possible = heights < np.inf
        learnt = possible & (np.abs(steps[:, 0]) > 0.05 * strengths)
        self._drift[cases[learnt]] = (values - before)[learnt] / steps[learnt]
        self._values[cases[possible]] = values[possible]
        heights[~possible & (not self._is_bounded)] = np.nan
        self.touches_zero[cases] = self._best_touches_zero[cases] | touches_zero
        return np.maximum(2 * (heights - self._lowest[cases]), 0) * (strengths > self.best[cases])

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the problem's evaluation, with the strength in the place of the amplitudes."""
        directions, (sym, asym) = self._directions[cases], self._amplitudes
        own, free = values.copy(), free.copy()
        own[:, self._amplitudes], free[self._amplitudes] = values[:, [sym]] * directions, True
        found = self._problem.evaluate(own, cases, free, exact=exact)
        found.value[:] -= own @ self._force
        found.gradient[:] -= self._force
        cos, sin = directions.T
        for rows in found.gradient[..., None], found.curvature, found.curvature.swapaxes(1, 2):
            rows[:, sym] = cos[:, None] * rows[:, sym] + sin[:, None] * rows[:, asym]
        for at, bounds in found.bounds.items():
            for bound in bounds:
                bound.slopes[sym] = directions[at] @ bound.slopes[self._amplitudes]
        found.sizes[:, sym] = np.minimum(
            found.sizes[:, self._amplitudes].max(axis=1),
            values[:, sym] + _REACH * self._scales[cases],
        )
        return found


def _columns(fits: list[Minimum]) -> list[np.ndarray]:
    """Return the values, the heights without the barrier, and whether each density touches zero."""
    rows = (
        (
            fit.values,
            fit.value - fit.barrier if fit.converged else np.inf if fit.value == np.inf else np.nan,
            fit.touches_zero,
        )
        for fit in fits
    )
    return [np.array(column) for column in zip(*rows, strict=True)]


def needed_separation(bands: np.ndarray, cl: float) -> np.ndarray:
    """Return the root of the Asimov statistic at which data that lie `bands` sigma high exclude a signal."""
    return bands - special.ndtri_exp(np.log1p(-cl) + special.log_ndtr(bands))


def cls_deviation(q: np.ndarray, asimov: np.ndarray) -> np.ndarray:
    """Return CLs as a two-sided Gaussian deviation, which is nearly proportional to the strength.

    hepstats' formulas are the same, but round to 0/0 where the data lie far below the background.
    """
    with np.errstate(invalid="ignore"):
        separation = np.sqrt(np.maximum(asimov, 1e-12))
        below = np.where(q > asimov, (q + asimov) / (2 * separation), np.sqrt(q))
        log_cls = special.log_ndtr(-below) - special.log_ndtr(separation - below)
        return np.where((q == np.inf) | (asimov == np.inf), np.inf, -special.ndtri_exp(log_cls - np.log(2)))


def crossing(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    target: float,
    guess: np.ndarray,
    below: tuple[np.ndarray, np.ndarray],
    *,
    within: float = 0.01,
) -> np.ndarray:
    """Return where each case's rising function reaches `target`. Each call is a batch of fits.

    That is infinite if the function levels off before, and NaN if a fit fails.
    `below` holds a place and a rough value there, for the first secant. The last one is taken on trust, from
    a value `within` that fraction of the target.
    """
    found = np.where(guess == np.inf, np.inf, np.nan)
    cases = np.flatnonzero(np.isfinite(guess))
    x, last, at_last = guess[cases], below[0][cases], below[1][cases]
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
        ahead = np.minimum(np.where(inside, secant, (low + high) / 2), 4 * x)
        done = close | (high - low < _NARROW * x)
        found[cases[done]] = np.where(inside, ahead, np.where(close, x, high))[done]
        is_level = ~done & (value < target) & (high == np.inf) & (x > _UNBOUNDED * guess[cases])
        found[cases[is_level]] = np.inf
        left = ~done & ~is_level & ~np.isnan(value)
        cases, x, last, at_last, low, high = (each[left] for each in (cases, ahead, x, value, low, high))
    return found


class Phases:
    """Phases at each point that the data find evenly spaced, given the amplitudes' scores.

    In units of its error, a limit is then a smooth function of the angle, however unequal the errors are.
    """

    def __init__(self, curvature: np.ndarray, spread: np.ndarray) -> None:
        units = unit_amplitudes(spread, on_circle(_ANGLES))
        self._phases = np.arctan2(-units[..., 1], units[..., 0])
        stiffness = np.einsum("pai,pij,paj->pa", units, curvature, units)
        self._errors = np.linalg.norm(units, axis=-1) / np.maximum(stiffness, 1e-100)
        self.tried = self._phases[:, ::_BETWEEN]

    def of_largest(self, limits: np.ndarray) -> np.ndarray:
        """Return the phase at which the limit should be largest, given those at the phases `tried`."""
        return self._phases[np.arange(len(limits)), self._log_between(limits).argmax(axis=1)]

    def expected_largest(self, expected: np.ndarray, cl: float) -> np.ndarray:
        """Return the quantiles of the largest limit, given the bands at the phases `tried`.

        They lie above the largest of those bands, since the data lie high at some phase whatever they are.
        """
        # The two scores are independent and Gaussian. A spiral gives equally likely outcomes of them.
        index = np.arange(_OUTCOMES)[:, None]
        radii = np.sqrt(-2 * np.log((index + 0.5) / _OUTCOMES))
        angles = index * np.pi * (3 - np.sqrt(5))
        bands = radii * np.cos(angles - _ANGLES[::4])
        coarse = self._log_between(expected)[..., ::4]
        # Beyond the outer bands the limit goes on as a power of the separation.
        nodes, places = (np.log(needed_separation(each, cl)) for each in (BANDS, bands))
        mixing = interpolate.make_interp_spline(nodes, np.eye(BANDS.size), k=1)(places.T)
        largest = [
            np.quantile((mixing @ point.T[..., None]).max(axis=0), special.ndtr(BANDS))
            for point in coarse.swapaxes(0, 1)
        ]
        return np.maximum(np.exp(largest).T, expected.max(axis=-1))

    def _log_between(self, limits: np.ndarray) -> np.ndarray:
        nodes = np.append(_ANGLES[::_BETWEEN], 2 * np.pi)
        each = np.eye(_TRIED)[[*range(_TRIED), 0]]
        mixing = interpolate.CubicSpline(nodes, each, bc_type="periodic")(_ANGLES)
        # An infinite limit is restored by the callers.
        limits = np.where(limits == np.inf, _UNBOUNDED * self._errors[:, ::_BETWEEN], limits)
        return np.log(limits / self._errors[:, ::_BETWEEN]) @ mixing.T + np.log(self._errors)
