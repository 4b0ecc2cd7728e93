"""The profile likelihood ratio of a signal's strength at many points of a scan, for asymptotic CLs limits.

A signal of *strength* a >= 0 and *phase* phi has the amplitudes

    n_sym = a cos(phi),        n_asym = -a sin(phi),

which are the yields of the symmetric and the antisymmetric line shape. A limit on a holds at one phase, and
at one *point* of the scan's grid of masses and widths. It rests on the one-sided statistic q-tilde (Cowan et
al., arXiv:1007.1727). With the nuisance parameters fitted in both terms,

    q(a) = 2 [NLL(a) - NLL(a_hat)] if a > a_hat, and otherwise 0,

where a_hat >= 0 is the fitted strength. This module supplies three pieces, which `_api/strength_limits.py`
combines with the formulas of `cls.py`:

- `StrengthObjective` rewrites a fit's negative log-likelihood (NLL) as a function of the strength.
- `StrengthProfile` fits that NLL, and returns q at any strength.
- `PhaseSearch` serves the weakest limit of all phases. It chooses the phases to try, and interpolates
  between them.

A *case* is one point with one phase. The solver fits many cases in one batch, whose axis is *fits*.
"""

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

_EDM_GOAL = 1e-3  # a fit ends when its NLL is estimated to be this near the minimum
_YIELD_FACTORS = 2.0, 8.0, 64.0  # on the background's start, for fits that find no positive density
# A step in the strength may exceed the strength itself by this many of its typical values. Where no event
# gives the likelihood a curvature, nothing else ends the step.
_LONGEST_STEP = 100.0

_N_TRIED = 8  # angles at which limits are fitted
_STEPS_BETWEEN = 16  # from each of those to the next, at which the limits are interpolated
_ANGLES = 2 * np.pi * np.arange(_N_TRIED * _STEPS_BETWEEN) / (_N_TRIED * _STEPS_BETWEEN)
_BAND_STRIDE = 4  # the expected limits use only every fourth of the angles
_N_OUTCOMES = 1597  # of the background alone; a Fibonacci number, so that they spread evenly
_INFINITE_LIMIT = 30.0  # errors; stands in for an infinite limit in the interpolation


def direction_of(phases: np.ndarray) -> np.ndarray:
    """Return `n_sym` and `n_asym` for a strength of 1, as (..., 2). The convention is `from_polar`'s."""
    return np.stack([np.cos(phases), -np.sin(phases)], axis=-1)


class StrengthObjective:
    """A fit's NLL as a function of the strength, at a fixed phase for each case. It is an `Objective`.

    The vector of parameters stays that of the `problem`. The strength takes the entry of `n_sym`, and the
    entry of `n_asym` is ignored, so it must not be free.

    Parameters
    ----------
    problem
        The NLL of the full model, with its data and its constraints.
    directions
        (cases, 2). The amplitudes for a strength of 1, from `direction_of`.
    scales
        (cases,). Roughly how large the strengths will be.
    force
        (parameters,). ``force . values`` is subtracted from the NLL, which moves the centres of Gaussian
        constraints. For Asimov data it is the constraints' gradient at the fit with no signal, so that they
        are centred on that fit. For the real data it is zero.

    Attributes
    ----------
    place
        The index of the strength.
    yield_place
        The index of the first channel's background yield, or None if that is no parameter of its own.
    """

    def __init__(
        self, problem: Problem, directions: np.ndarray, scales: np.ndarray, force: np.ndarray
    ) -> None:
        self._problem = problem
        self._directions = directions
        self._scales = scales
        self._force = force
        channel = problem.channels[0]
        self._amplitude_indices = channel.places("n_sym", "n_asym")
        self.place = self._amplitude_indices[0]
        self.yield_place = channel.yield_place
        parameters = list(problem.parameters)
        parameters[self.place] = parameters[self.place]._replace(lower=0.0)
        self.parameters = Parameters(parameters)

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the NLL at `values`, which are (fits, parameters), with derivatives in the strength."""
        amplitudes = self._amplitude_indices
        sym, asym = amplitudes
        directions = self._directions[cases]
        strengths = values[:, sym]

        problem_values = values.copy()
        problem_values[:, amplitudes] = strengths[:, None] * directions
        problem_free = free.copy()
        problem_free[amplitudes] = True
        evaluation = self._problem.evaluate(problem_values, cases, problem_free, exact=exact)
        evaluation.value[:] -= problem_values @ self._force
        evaluation.gradient[:] -= self._force

        # The chain rule, in place: on the gradient, on the curvature's rows, and then on its columns.
        sym_per_strength = directions[:, :1]
        asym_per_strength = directions[:, 1:]
        curvature = evaluation.curvature
        for rows in evaluation.gradient[..., None], curvature, curvature.swapaxes(1, 2):
            rows[:, sym] = sym_per_strength * rows[:, sym] + asym_per_strength * rows[:, asym]
        for fit, bounds in evaluation.bounds.items():
            for bound in bounds:
                indices = np.arange(free.size)[bound.indices]
                along_direction = sym_per_strength[fit] * (indices == sym) + asym_per_strength[fit] * (
                    indices == asym
                )
                bound.slopes[indices == sym] = along_direction @ bound.slopes

        # A parameter's size is the solver's longest step.
        amplitude_sizes = evaluation.sizes[:, amplitudes].max(axis=1)
        longest_steps = strengths + _LONGEST_STEP * self._scales[cases]
        evaluation.sizes[:, sym] = np.minimum(amplitude_sizes, longest_steps)
        return evaluation


class StrengthProfile(Profile):
    """q-tilde of each case, as a function of the strength.

    The best fits are made at once. The base class makes the fits at fixed strengths on demand, and keeps
    them. What it calls a *place* is here the strength.

    Parameters
    ----------
    objective
        The NLL.
    starts
        (cases, parameters). The fit with no signal, with the pole at each case's mass and width.
    free
        A mask of the nuisance parameters.

    Attributes
    ----------
    touches_zero
        (cases,). Whether the density touched zero in the best fit, or at the strength last asked for. The
        asymptotic formulas are then in doubt.
    """

    def __init__(self, objective: StrengthObjective, starts: np.ndarray, free: np.ndarray) -> None:
        parameters = objective.parameters
        self._strength_index = objective.place
        self._null_starts = starts
        with_strength = free | parameters.only([objective.place])
        best_fits = fit_each(objective, np.arange(len(starts)), starts, with_strength, goal=_EDM_GOAL)
        self.touches_zero = np.array([fit.touches_zero for fit in best_fits])

        # A background that can grow at will makes room for a dip of any strength.
        index = objective.yield_place
        self._yield_index = index if index is not None and free[index] else None
        self._is_background_limited = self._yield_index is None or parameters.upper[index] < np.inf

        slopes = np.zeros(starts.shape)
        slopes[:, free] = _nuisance_slopes(best_fits, free, objective.place)
        super().__init__(objective, best_fits, [objective.place], slopes)

    def __call__(self, cases: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Return q-tilde of each of the `cases` at its own strength, and update `touches_zero`.

        It is infinite where a dip is too deep for any background that is allowed, and NaN if a fit fails.
        """
        is_known = []
        for case, fit in zip(cases, self.at(cases, strengths), strict=True):
            best = self.best[case]
            self.touches_zero[case] = fit.touches_zero or best.touches_zero
            is_impossible = fit.value == np.inf and self._is_background_limited
            is_known.append(best.converged and bool(fit.converged or is_impossible))
        is_above_best = strengths > self.best_places[cases]
        return np.where(is_known, self.q(cases, strengths) * is_above_best, np.nan)

    def _fitted(self, cases: np.ndarray, extrapolated: np.ndarray, nearest: np.ndarray) -> list[Minimum]:
        """Return the fits at the strengths that the starts hold. Both starts are (cases, parameters).

        A model that is linear in the strength has one minimum, so the `extrapolated` start is enough.
        """
        fits = fit_each(self._objective, cases, extrapolated, self.free, goal=_EDM_GOAL)
        if self._yield_index is None:
            return fits

        # From a start whose density is far below zero, the solver may find no way back to a positive one, and
        # ends at an infinite NLL. A higher background fills the dip.
        for factor in _YIELD_FACTORS:
            failed = [index for index, fit in enumerate(fits) if fit.value == np.inf]
            starts = self._null_starts[cases[failed]]
            starts[:, self._strength_index] = extrapolated[failed, self._strength_index]
            starts[:, self._yield_index] *= factor
            refits = fit_each(self._objective, cases[failed], starts, self.free, goal=_EDM_GOAL)
            for index, refit in zip(failed, refits, strict=True):
                fits[index] = refit
        return fits


def _nuisance_slopes(fits: list[Minimum], free: np.ndarray, strength_index: int) -> np.ndarray:
    """Return how the fitted nuisance parameters change with the strength, as (fits, free).

    With the Hessian H, the nuisance parameters n and the strength a, this is ``-H_nn^-1 H_na``. The inverse
    is taken in units of the parameters' errors, and leaves out the directions that the data do not measure.
    """
    hessians = np.nan_to_num([fit.curvature for fit in fits])
    units = np.nan_to_num([fit.scales[free] for fit in fits])
    nuisance_block = hessians[:, free][:, :, free] * units[:, None] * units[..., None]
    mixed_column = (hessians[:, free, strength_index] * units)[..., None]
    inverse = np.linalg.pinv(nuisance_block, 1e-8, hermitian=True)
    return -units * (inverse @ mixed_column)[..., 0]


class PhaseSearch:
    """The search for the largest limit of all phases, at each point of a scan.

    The errors of the two amplitudes can be very unequal, and a limit then peaks sharply in the phase. So the
    phase is replaced by the *angle* in the plane of the whitened amplitudes (`unit_amplitudes`). A limit in
    units of the strength's error is a smooth function of that angle, and a few fitted limits determine it.

    Parameters
    ----------
    curvature
        (points, 2, 2). The Hessian H of the NLL in the amplitudes, with the nuisance parameters profiled.
    spread
        (points, 2, 2). The covariance S of the NLL's gradient. It equals H unless the events have weights.

    Attributes
    ----------
    tried
        (points, tried). The phases at which the caller is to compute limits. Their angles are evenly spaced.
    """

    def __init__(self, curvature: np.ndarray, spread: np.ndarray) -> None:
        units = unit_amplitudes(spread, on_circle(_ANGLES))  # (points, angles, 2)
        self._phases = np.arctan2(-units[..., 1], units[..., 0])
        self.tried = self._phases[:, ::_STEPS_BETWEEN]
        # Along a direction d the strength's error is sqrt(d S d) / (d H d). For the amplitudes u in `units`,
        # which have u S u = 1, that is |u| / (u H u).
        curvature_along = np.einsum("pai,pij,paj->pa", units, curvature, units)
        self._errors = np.linalg.norm(units, axis=-1) / np.maximum(curvature_along, 1e-100)

    def of_largest(self, limits: np.ndarray) -> np.ndarray:
        """Return each point's phase with the largest interpolated limit, from `limits` as (points, tried)."""
        largest = self._interpolated_logs(limits).argmax(axis=1)
        return self._phases[np.arange(len(limits)), largest]

    def expected_largest(self, expected: np.ndarray, cl: float) -> np.ndarray:
        """Return the bands of the largest limit of all phases, as (bands, points).

        A *band* is a quantile of the limit under background alone. `expected` holds the bands at each fixed
        phase, as (bands, points, tried). The result lies above all of those, because any data lie high at
        some phase. So for many outcomes of the data, this finds the limit at every angle and takes the
        largest. The bands are the quantiles of those largest limits.
        """
        # Between and beyond the bands, a limit is taken to be a power of the separation that the asymptotic
        # formulas need. That is linear interpolation in logarithms, with weights (angles, outcomes, bands).
        band_nodes = np.log(needed_separation(BANDS, cl))
        log_separations = np.log(needed_separation(_gaussian_outcomes(_ANGLES[::_BAND_STRIDE]), cl))
        weights = interpolate.make_interp_spline(band_nodes, np.eye(BANDS.size), k=1)(log_separations.T)

        log_bands = self._interpolated_logs(expected)[..., ::_BAND_STRIDE]  # (bands, points, angles)
        log_quantiles = []
        for log_bands_at_point in log_bands.swapaxes(0, 1):
            log_limits = weights @ log_bands_at_point.T[..., None]  # (angles, outcomes, 1)
            log_quantiles.append(np.quantile(log_limits.max(axis=0), special.ndtr(BANDS)))
        return np.maximum(np.exp(log_quantiles).T, expected.max(axis=-1))

    def _interpolated_logs(self, limits: np.ndarray) -> np.ndarray:
        """Return the logarithm of the limit as (..., points, angles), from `limits` as (..., points, tried).

        A periodic cubic spline in the angle interpolates ``ln(limit / error)``. An infinite limit is replaced
        by a large one. The result of the search still is infinite, since it is never below a tried limit.
        """
        nodes = np.append(_ANGLES[::_STEPS_BETWEEN], 2 * np.pi)
        unit_values = np.eye(_N_TRIED)[[*range(_N_TRIED), 0]]  # the last node repeats the first
        weights = interpolate.CubicSpline(nodes, unit_values, bc_type="periodic")(_ANGLES)

        errors_at_tried = self._errors[:, ::_STEPS_BETWEEN]
        limits = np.where(limits == np.inf, _INFINITE_LIMIT * errors_at_tried, limits)
        return np.log(limits / errors_at_tried) @ weights.T + np.log(self._errors)


def _gaussian_outcomes(angles: np.ndarray) -> np.ndarray:
    """Return by how many standard deviations background alone lies high at `angles`, as (outcomes, angles).

    The two whitened amplitudes that a fit finds are independent standard normal variables. In place of random
    draws, equally likely outcomes lie on a sunflower spiral: the radii are quantiles of the Rayleigh
    distribution, and each outcome is turned from the last by the golden angle. The result is each outcome's
    projection on each of the `angles`.
    """
    index = np.arange(_N_OUTCOMES)[:, None]
    radii = np.sqrt(-2 * np.log((index + 0.5) / _N_OUTCOMES))
    azimuths = index * np.pi * (3 - np.sqrt(5))
    return radii * np.cos(azimuths - angles)
