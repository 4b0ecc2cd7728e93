"""Find every set of yields and phases that gives one channel of a fitted spectrum, with their errors.

The *spectrum's fit* measures masses and widths, and assumes no amplitude. Yields and phases need one::

    A(x) = b(x) + sum_k c_k / (x^2 - m_k^2 + i m_k gamma_k)

b is the amplitude of a *coherent* background. An *incoherent* one is added to |A|^2 instead, as are any parts
that the fit was given as `incoherent`. Conjugating any complex zero of A leaves |A|^2 as it is, so K
resonances have 2^K *solutions*, or 2^(K-1) with an incoherent background (Bai and Chen, arXiv:1901.01394).
That is exact only for a constant b. So each choice of the zeros serves as the start of a fit of |A|^2 to the
data. See "All solutions" in docs/method.md.

A fit is judged by its *delta chi2*: its -2 ln L minus that of the spectrum's fit. The steps are:

1. Fit from each choice of the zeros that the spectrum's fit implies. With a coherent background, the masses
   and widths are held at the spectrum's values. With an incoherent one they are always free.
2. If even the best fit has a delta chi2 above 1, refit it with free masses and widths, and perhaps with
   further terms in its background.
3. If step 2 was needed, if the number of solutions is not as expected, or if the background is incoherent,
   fit again from each choice of the best fit's own zeros.
4. Each solution needs a slightly different background. So offer further terms to any that is worse by over
   1 than both the best fit and the spectrum's.
5. Compute the errors with the masses and widths free, add the uncertainty from the choice of the background,
   and drop any solution that repeats a better one.

A `Problem` is the joint likelihood of all channels, as a function of one vector of parameters, and a *place*
is an index into that vector. A `Minimum` is where a fit of it ended. The problems here are the spectrum's
with one channel replaced by an `AmplitudeChannel`, in which ``n_sym`` is the root of a resonance's yield and
``n_asym`` is its phase. `amplitudes.py` has the starts, the record of a solution and the warnings.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._math.bases import MAX_DEGREE
from ..._model.amplitude import AmplitudeChannel
from ..._model.minimum import Errors, Minimum, inverse
from ..._model.problem import Problem, information_of, whitened_jacobian
from ..._model.resonance import POLE_PARTS
from ..._model.setup import Source
from ..._model.simple_pole import SimplePole
from ..minimiser import confirmed, minimise, rank
from ..solved import Solved
from .amplitudes import (
    SIGNIFICANT_DELTA_CHI2,
    Amplitude,
    amplitude_at,
    check_solutions,
    count_solutions,
    starts_from_solution,
    starts_from_spectrum,
)

MAX_POLES = 6  # each pole doubles the number of fits

_NEGLIGIBLE_DELTA_CHI2 = 1.0  # two fits whose -2 ln L differ by less are equally good
_SAME_SOLUTION = 0.1  # two fits that end within this many errors of each other have found one solution
_SOLVER_ROUNDS = 3  # multiplies the number of steps that the solver may take

# Further terms of the background's polynomial.
_AIC_PER_TERM = 2.0  # what a term must gain in -2 ln L, by Akaike's information criterion (AIC)
_TERMS_AHEAD = 2  # how many are tried beyond the best number so far
_MOST_FURTHER_TERMS = 6  # the most that a solution's fit may have beyond those of the spectrum's fit
_ENTRIES_PER_DEGREE = 3  # the fewest bins or points for each degree of the polynomial


class _Fit(NamedTuple):
    """One fit of an amplitude. Fits with different numbers of background terms have different problems."""

    problem: Problem
    minimum: Minimum


def solutions_of(
    solved: Solved, source: Source, index: int, n_reported: int, *, coherent: bool
) -> tuple[list[Amplitude], list[str]]:
    """Return the solutions of one channel in the order of their yields, and the warnings about them.

    Parameters
    ----------
    solved
        The spectrum's fit: its problem, its minimum and its errors.
    source, index
        The channel as the caller gave it, and its number among the problem's channels.
    n_reported
        How many poles are reported as resonances. They come first. Any further ones, such as a pole outside
        the window, are part of the amplitude but not of the results.
    coherent
        Whether the background interferes with the resonances.
    """
    _require_simple_amplitude(solved, index)
    if not source.interference:
        # Plain peaks have one solution, which is the spectrum's fit itself.
        covariance = solved.errors.covariance
        solution = amplitude_at(solved.problem, solved.minimum, covariance, index, n_reported, delta_chi2=0.0)
        return [solution], []

    search = _Search(solved, source, index, n_reported, coherent)
    solutions = sorted(search.run(), key=lambda solution: solution.yields.tolist())
    n_resonances = int(search.is_seen[:n_reported].sum())
    has_unreported = bool(search.is_seen[n_reported:].any())
    return solutions, list(check_solutions(solutions, n_resonances, has_unreported, coherent))


def _require_simple_amplitude(solved: Solved, index: int) -> None:
    """Refuse a fit whose channel `index` is not the square of the module's amplitude."""
    if not all(isinstance(resonance, SimplePole) for resonance in solved.problem.resonances):
        raise ValueError(
            "solutions cannot serve a fit that holds a Propagator, since it counts the zeros of an amplitude "
            "of simple poles. For yields and phases, list each resonance as (m, gamma)."
        )
    setup = solved.problem.channels[index].setup
    if setup.interference and setup.background.thresholds.size:
        raise ValueError(
            "solutions cannot serve a fit whose background has cusps, since it takes the background's phase "
            "as constant, and that phase turns at a threshold. Fit a window that holds no threshold."
        )


class _Search:
    """The fits of one channel's solutions. The arguments are those of `solutions_of`.

    `is_seen` marks the poles that are in this channel's amplitude. The rest belong to other channels only.
    """

    def __init__(self, solved: Solved, source: Source, index: int, n_reported: int, coherent: bool) -> None:
        self._spectrum = solved
        self._source = source
        self._index = index
        self._n_reported = n_reported
        self._coherent = coherent
        self._background_is_automatic = source.background is None  # the caller left its choice to us

        n_sym_places = solved.problem.channels[index].places("n_sym")
        self.is_seen = solved.problem.parameters.floating[n_sym_places]
        if not self.is_seen[:n_reported].any():
            raise ValueError(
                f"Channel {index} has no resonance in or near its window, so it has no solutions."
            )
        self._n_poles = int(self.is_seen.sum())
        if self._n_poles > MAX_POLES:
            raise ValueError(
                f"The channel has {self._n_poles} poles, and each doubles the solutions. The limit is "
                f"{MAX_POLES}: fit the spectrum in parts."
            )

        # Entry n has n more terms in its background than the spectrum's fit. The list grows on demand.
        self._problems = [self._with_amplitude(solved.problem)]

    def run(self) -> list[Amplitude]:
        """Return the distinct solutions, best first. The steps are numbered as in the module's docstring."""
        n_expected = count_solutions(self._n_poles, self._coherent)

        # Step 1.
        problem = self._problems[0]
        starts = starts_from_spectrum(self._channel(problem), self._spectrum.minimum.values, self.is_seen)
        fits = self._distinct(self._fit_from(problem, starts))
        best = fits[0]

        # Step 2. No amplitude has the spectrum's poles. They move once, and are then those of all solutions.
        poles_must_move = self._delta_chi2(best) > _NEGLIGIBLE_DELTA_CHI2
        if poles_must_move:
            best = self._refit_with_free_poles(best)
            fits = []

        # Step 3. The zeros of a fitted amplitude are known better than those of the spectrum.
        if poles_must_move or len(fits) != n_expected or not self._coherent:
            starts = starts_from_solution(self._channel(best.problem), best.minimum.values, self.is_seen)
            fits = self._distinct(fits + self._fit_from(best.problem, starts))

        # Step 4.
        target = max(self._delta_chi2(best), 0) + _NEGLIGIBLE_DELTA_CHI2
        fits = [self._refit_with_further_terms(fit, target) for fit in fits]

        # Step 5.
        solutions: list[Amplitude] = []
        for fit in sorted(fits, key=self._delta_chi2):
            if len(solutions) == n_expected:
                break
            solution = self._solution_with_errors(fit)
            if all(solution.distance(better, np.fmin) > _SAME_SOLUTION for better in solutions):
                solutions.append(solution)
        return solutions

    # The problems.

    def _with_amplitude(self, problem: Problem) -> Problem:
        """Return an ordinary `problem` with our channel replaced by an `AmplitudeChannel`."""
        spectrum_values = self._carried(self._spectrum.problem, self._spectrum.minimum.values, problem)
        channels = list(problem.channels)
        ordinary = channels[self._index]
        typical = spectrum_values[ordinary.indices]
        channels[self._index] = AmplitudeChannel(ordinary, typical, coherent=self._coherent)
        return problem.with_channels(channels)

    def _channel(self, problem: Problem) -> AmplitudeChannel:
        """Return our channel in one of the `_problems`."""
        channel = problem.channels[self._index]
        assert isinstance(channel, AmplitudeChannel)
        return channel

    def _problem_with_further_terms(self, n_further: int) -> Problem | None:
        """Return the problem whose background has `n_further` more terms than the spectrum's, if it may.

        A background may grow if its choice was left to us. A coherent polynomial may grow even if the caller
        gave its degree, since the solutions differ in b. A caller's PDF never does. The problems must be
        asked for in rising order.
        """
        spectrum_problem = self._spectrum.problem
        channel = spectrum_problem.channels[self._index]
        setup = channel.setup
        is_our_polynomial = setup.background.is_true
        may_grow = self._background_is_automatic or (self._coherent and is_our_polynomial)

        # Under measured points the polynomial is the setup's *remainder*. Otherwise it is an exponent.
        degree = max(setup.n_remainder - 1, len(setup.background.exponents)) + n_further
        highest_degree = min(MAX_DEGREE, channel.data.n_places // _ENTRIES_PER_DEGREE)
        if not may_grow or degree > highest_degree:
            return None

        if n_further == len(self._problems):
            setups = [any_channel.setup for any_channel in spectrum_problem.channels]
            setups[self._index] = setup._replace(
                background=self._source.polynomial(degree, log=setup.background.log),
                n_remainder=degree + 1 if setup.n_remainder else 0,
            )
            self._problems.append(self._with_amplitude(spectrum_problem.with_setups(setups)))
        return self._problems[n_further]

    def _carried(self, old: Problem, values: np.ndarray, new: Problem) -> np.ndarray:
        """Return the `values` of an `old` problem as a vector of a `new` one, which may have more terms."""
        start = old.carried(values, new, range(len(old.poles)))
        # `carried` skips a background that has changed. Ours keeps the terms that both problems have.
        old_places = old.channels[self._index].background_places
        new_places = new.channels[self._index].background_places
        n_common = min(len(old_places), len(new_places))
        start[new_places[:n_common]] = values[old_places[:n_common]]
        return start

    # The fits.

    def _free_parameters(self, problem: Problem, *, free_poles: bool) -> np.ndarray:
        """Return a mask of the parameters to fit. The masses and widths are held unless `free_poles`."""
        free = problem.parameters.floating.copy()
        if not free_poles:
            free &= ~problem.mask("m", "gamma")
        # With no b to count the phases from, the first one is held at zero.
        phase_places = self._channel(problem).places("n_asym")
        free[phase_places[self.is_seen.argmax()]] = self._coherent
        return free

    def _fit_from(self, problem: Problem, starts: np.ndarray, *, free_poles: bool = False) -> list[_Fit]:
        """Return a fit from each of the `starts`, (fits, parameters). Incoherent fits never hold poles."""
        free = self._free_parameters(problem, free_poles=free_poles or not self._coherent)
        minima = minimise(problem, starts, free, rounds=_SOLVER_ROUNDS)
        return [_Fit(problem, minimum) for minimum in minima]

    def _delta_chi2(self, fit: _Fit) -> float:
        """Return how much higher a fit's -2 ln L is than the spectrum's. It is infinite if that is NaN.

        A minimum's value includes the solver's barrier against negative densities, which is taken out.
        """
        spectrum = self._spectrum.minimum
        return 2 * (rank(fit.minimum) - fit.minimum.barrier - spectrum.value + spectrum.barrier)

    def _distinct(self, fits: list[_Fit]) -> list[_Fit]:
        """Return `fits` of one problem, best first, without those that ended where a better one did.

        No covariance is known yet. So ``sqrt(yield) exp(i phase)`` is compared, in units of the error that
        the root of the yield has with all other parameters held.
        """
        channel = self._channel(fits[0].problem)
        root_places = channel.places("n_sym")
        kept_fits = []
        kept_roots: list[np.ndarray] = []
        for fit in sorted(fits, key=self._delta_chi2):
            roots = channel.roots_of_yields(fit.minimum.values)
            tolerance = _SAME_SOLUTION * fit.minimum.scales[root_places]
            if all((np.abs(roots - better) > tolerance).any() for better in kept_roots):
                kept_fits.append(fit)
                kept_roots.append(roots)
        return kept_fits

    def _refit_with_free_poles(self, fit: _Fit) -> _Fit:
        """Return the fit with free masses and widths, and with further terms if it is still too poor.

        A background that the caller chose gets such terms here only if the fit is significantly worse than
        the spectrum's.
        """
        (fit,) = self._fit_from(fit.problem, fit.minimum.values[None], free_poles=True)
        if self._background_is_automatic or self._delta_chi2(fit) > SIGNIFICANT_DELTA_CHI2:
            return self._refit_with_further_terms(fit, _NEGLIGIBLE_DELTA_CHI2, free_poles=True)
        return fit

    def _refit_with_further_terms(self, fit: _Fit, target: float, *, free_poles: bool = False) -> _Fit:
        """Add terms to the background one by one, and return the fit with the lowest AIC.

        It stops once that fit's delta chi2 is within the `target`, or when `_TERMS_AHEAD` terms in a row have
        not lowered the AIC. Each fit starts from the one before it.
        """
        best = fit
        n_further = self._problems.index(fit.problem)
        n_further_of_best = n_further
        while self._delta_chi2(best) > target:
            n_further += 1
            if n_further > min(n_further_of_best + _TERMS_AHEAD, _MOST_FURTHER_TERMS):
                break
            problem = self._problem_with_further_terms(n_further)
            if problem is None:
                break
            start = self._carried(fit.problem, fit.minimum.values, problem)
            (fit,) = self._fit_from(problem, start[None], free_poles=free_poles)
            penalty = _AIC_PER_TERM * (n_further - n_further_of_best)
            if self._delta_chi2(fit) < self._delta_chi2(best) - penalty:
                best = fit
                n_further_of_best = n_further
        return best

    # The errors.

    def _solution_with_errors(self, fit: _Fit) -> Amplitude:
        """Return a fit's numbers, with errors that allow for free poles and the choice of the background."""
        problem = fit.problem
        minimum, errors = self._errors_with_free_poles(fit)

        # A coherent solution has the spectrum's poles, and so shares its choice of the background. An
        # incoherent one is a fit of another model, for which that choice must be judged anew.
        if self._coherent:
            from_choice = self._covariance_from_spectrum(problem, minimum, errors.inverse_hessian)
        else:
            from_choice = self._covariance_from_further_terms(problem, minimum)
        covariance = errors.covariance + from_choice

        delta_chi2 = self._delta_chi2(_Fit(problem, minimum))
        solution = amplitude_at(problem, minimum, covariance, self._index, self._n_reported, delta_chi2)
        if self._coherent:
            return solution
        is_negative = _has_negative_background(self._channel(problem), minimum.values, covariance)
        return solution._replace(has_negative_background=is_negative)

    def _errors_with_free_poles(self, fit: _Fit) -> tuple[Minimum, Errors]:
        """Return the minimum with its masses and widths counted as free, and the errors there.

        As a rule the errors come from the Fisher information, and the minimum does not move. But where two
        solutions meet, the spectrum changes only to second order, and the information is singular. That shows
        as a fit that did not converge, or as a phase with no useful error. The fit is then finished with the
        true Hessian.
        """
        problem, minimum = fit
        minimum = minimum._replace(free=self._free_parameters(problem, free_poles=True))
        minimum = minimum._replace(curvature=information_of(problem, minimum))
        errors = problem.errors(minimum)
        phase_errors = errors.standard[self._channel(problem).places("n_asym")]
        if minimum.converged and (phase_errors < math.pi).all():
            return minimum, errors
        minimum = confirmed(problem, minimum, strictly=False)
        return minimum, problem.errors(minimum)

    def _covariance_from_spectrum(
        self, problem: Problem, minimum: Minimum, inverse_hessian: np.ndarray
    ) -> np.ndarray:
        """Return what the spectrum's choice of a background adds to the covariance of a solution's vector.

        That choice added a covariance V to the spectrum's parameters. A shift d of those moves the fitted
        curve by ``J_s^T d``, and a solution that is fitted to the curve follows by ``T d``. So V becomes::

            T V T^T,        T = H^-1 J J_s^T

        H is the solution's Hessian. J and J_s are the Jacobians of the solution's and the spectrum's curves
        in units of the data's errors, each (parameters, bins or points).
        """
        spectrum_jacobian, spectrum_covariance = self._spectrum_jacobian_and_added_covariance
        transfer = np.nan_to_num(inverse_hessian) @ whitened_jacobian(problem, minimum) @ spectrum_jacobian.T

        # V is a difference of two covariances, and need not be positive. Negative eigenvalues are dropped,
        # in units of each parameter's own scale, so that no error shrinks.
        transfer /= minimum.scales[:, None]
        variances, directions = np.linalg.eigh(transfer @ spectrum_covariance @ transfer.T)
        directions *= (minimum.scales * minimum.free)[:, None]
        return (directions * np.maximum(variances, 0)) @ directions.T

    @cached_property
    def _spectrum_jacobian_and_added_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """J_s, and V: the spectrum's reported covariance minus that on its chosen background alone."""
        problem = self._spectrum.problem
        minimum = self._spectrum.minimum
        added = self._spectrum.errors.covariance - problem.errors(minimum).covariance
        return whitened_jacobian(problem, minimum), np.nan_to_num(added)

    def _covariance_from_further_terms(self, problem: Problem, minimum: Minimum) -> np.ndarray:
        """Return what the choice of a background adds to the covariance of an incoherent solution's vector.

        The alternatives have n = 0, 1 and 2 more terms. In place of a refit, each takes one Newton step
        ``d_n = -H^-1 g``, with its Hessian H and gradient g, which changes -2 ln L by ``d_n . g``. The
        shifts of the resonances' parameters are then averaged with Akaike's weights::

            sum_n w_n (d_n - d_0) (d_n - d_0)^T,        w_n ~ exp(-AIC_n / 2),    AIC_n = d_n . g + 2 n

        A background that the caller chose adds nothing.
        """
        covariance = np.zeros(minimum.curvature.shape)
        if not self._background_is_automatic:
            return covariance

        n_further = self._problems.index(problem)
        shifts = []
        criteria = []
        for n_added in range(_TERMS_AHEAD + 1):
            alternative = self._problem_with_further_terms(n_further + n_added)
            if alternative is None:
                break
            start = self._carried(problem, minimum.values, alternative)
            free = self._free_parameters(alternative, free_poles=True)
            evaluation = alternative.evaluate(start[None], np.zeros(1, int), free, exact=False)
            gradient = evaluation.gradient[0]
            inverse_hessian = inverse(evaluation.curvature[0][np.ix_(free, free)])
            if inverse_hessian is None:
                break
            step = np.zeros(free.size)
            step[free] = -inverse_hessian @ gradient[free]
            shifts.append(step[self._channel(alternative).places(*POLE_PARTS)])
            criteria.append(step @ gradient + _AIC_PER_TERM * n_added)

        if shifts:
            weights = special.softmax(-np.array(criteria) / 2)
            deviations = np.subtract(shifts, shifts[0])  # (alternatives, the resonances' parameters)
            places = self._channel(problem).places(*POLE_PARTS)
            covariance[np.ix_(places, places)] = (weights * deviations.T) @ deviations
        return covariance


def _has_negative_background(channel: AmplitudeChannel, values: np.ndarray, covariance: np.ndarray) -> bool:
    """Tell whether the fitted background is below zero anywhere, by a squared pull that is significant.

    `values` and `covariance` are those of the problem's vector.
    """
    rows = channel.fitted_background(values[None, channel.indices])[0]
    background = rows[0]
    jacobian = rows[1:]  # (the channel's parameters, the points of its grid)
    channel_covariance = covariance[np.ix_(channel.indices, channel.indices)]
    variances = (jacobian * (channel_covariance @ jacobian)).sum(axis=0)
    signed_square = background * np.abs(background)
    return bool((signed_square < -SIGNIFICANT_DELTA_CHI2 * variances).any())
