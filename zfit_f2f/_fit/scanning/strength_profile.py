"""From the likelihood of a signal's strength to its CLs limit, for many points at once."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special

from ..._model.minimum import Evaluation, Minimum
from ..._model.parameters import Parameters
from ..._model.problem import Problem
from ..cls import BANDS, needed_separation
from ..minimiser import fit_each
from ..profile import Profile
from .linearised import on_circle, unit_amplitudes

_GOAL = 1e-3
_RAISES = 2.0, 8.0, 64.0
_REACH = 100.0  # scales; where no event gives the likelihood a curvature, only this ends a step
_UNBOUNDED = 30.0  # errors; it stands in for an infinite limit

_TRIED, _BETWEEN = 8, 16  # angles at which limits are fitted, and the steps from each to the next
_OUTCOMES = 1597  # a Fibonacci number, so that they spread evenly
_ANGLES = 2 * np.pi * np.arange(_TRIED * _BETWEEN) / (_TRIED * _BETWEEN)


def direction_of(phases: np.ndarray) -> np.ndarray:
    """Return `n_sym` and `n_asym` for a strength of one, as `from_polar` has them."""
    return np.stack([np.cos(phases), -np.sin(phases)], axis=-1)


class InStrength:
    """A problem with a strength in the `place` of `n_sym`, and for each case a direction of the amplitudes.

    `scales` say roughly how large the strengths will be. A `force` moves the constraints' centres.
    """

    def __init__(
        self, problem: Problem, directions: np.ndarray, scales: np.ndarray, force: np.ndarray
    ) -> None:
        self._problem, self._directions, self._scales, self._force = problem, directions, scales, force
        self._amplitudes = problem.channels[0].places("n_sym", "n_asym")
        self.place, self.yield_place = self._amplitudes[0], problem.channels[0].yield_place
        parameters = list(problem.parameters)
        parameters[self.place] = parameters[self.place]._replace(lower=0.0)
        self.parameters = Parameters(parameters)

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


class StrengthProfile(Profile):
    """Each case has its own pole, given in `starts`.

    `touches_zero` tells whether the density touched zero in a case's best fit or in its latest one.
    """

    def __init__(self, objective: InStrength, starts: np.ndarray, free: np.ndarray) -> None:
        self._place, parameters = objective.place, objective.parameters
        with_strength = free | parameters.only([self._place])
        fits = fit_each(objective, np.arange(len(starts)), starts, with_strength, goal=_GOAL)
        self.touches_zero = np.array([fit.touches_zero for fit in fits])
        # A background that can grow at will makes room for any strength.
        index = objective.yield_place
        self._at_poles = starts
        self._yield = index if index is not None and free[index] else None
        self._is_bounded = self._yield is None or parameters.upper[self._yield] < np.inf
        curvatures = np.nan_to_num([fit.curvature for fit in fits])
        units = np.nan_to_num([fit.scales[free] for fit in fits])
        among_others = curvatures[:, free][:, :, free] * units[:, None] * units[..., None]
        forces = (curvatures[:, free, self._place] * units)[..., None]
        slopes = np.zeros(starts.shape)
        slopes[:, free] = -units * (np.linalg.pinv(among_others, 1e-8, hermitian=True) @ forces)[..., 0]
        super().__init__(objective, fits, [self._place], slopes)

    def __call__(self, cases: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Return q-tilde, or NaN if a fit fails. It is infinite where a density would be negative."""
        pairs = list(zip(self.at(cases, strengths), (self.best[case] for case in cases), strict=True))
        self.touches_zero[cases] = [fit.touches_zero or best.touches_zero for fit, best in pairs]
        is_known = [
            best.converged and (fit.converged or (fit.value == np.inf and self._is_bounded))
            for fit, best in pairs
        ]
        return np.where(is_known, self.q(cases, strengths) * (strengths > self.best_places[cases]), np.nan)

    def _fitted(self, cases: np.ndarray, foreseen: np.ndarray, nearest: np.ndarray) -> list[Minimum]:
        """Return the fits from one start, since a model that is linear in the strength has one minimum."""
        fits = fit_each(self._objective, cases, foreseen, self.free, goal=_GOAL)
        # From far beyond a bound the solver may find no way back. A higher background is one.
        for factor in _RAISES if self._yield is not None else ():
            lost = [at for at, fit in enumerate(fits) if fit.value == np.inf]
            starts = self._at_poles[cases[lost]]
            starts[:, self._place] = foreseen[lost, self._place]
            starts[:, self._yield] *= factor
            for at, fit in zip(
                lost, fit_each(self._objective, cases[lost], starts, self.free, goal=_GOAL), strict=True
            ):
                fits[at] = fit
        return fits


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
