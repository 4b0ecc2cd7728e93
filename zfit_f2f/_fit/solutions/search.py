"""Every explicit amplitude that gives one channel of a fitted spectrum.

The fit's poles give the zeros of that amplitude, and each choice of their signs is one solution. That is
exact on a flat background. On any other it is a start, so each is refitted.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._math.bases import MAX_DEGREE
from ..._model.amplitude import AmplitudeChannel
from ..._model.minimum import Minimum, inverse
from ..._model.problem import Problem, information_of, whitened_jacobian
from ..._model.resonance import POLE_PARTS
from ..._model.setup import Source
from ..minimiser import confirmed, minimise, rank
from ..solved import Solved
from .amplitudes import WORSE, Amplitude, amplitude_at, check_solutions, from_amplitude, from_spectrum

MAX_POLES = 6
_AS_GOOD = 1.0  # in -2 ln L
_PER_TERM, _MOST_TERMS = 2.0, 6  # what a further term of the background must gain, and how many are tried
_SAME = 0.1  # errors between two fits of one solution
_ROUNDS = 3  # of the solver


class _Fit(NamedTuple):
    problem: Problem
    minimum: Minimum


def solutions_of(
    solved: Solved, source: Source, index: int, n_reported: int, *, coherent: bool
) -> tuple[list[Amplitude], list[str]]:
    """Return those of one channel, in the order of their yields, and the warnings about them."""
    if not source.interference:
        plain = amplitude_at(solved.problem, solved.minimum, solved.errors.covariance, index, n_reported, 0.0)
        return [plain], []
    search = _Search(solved, source, index, n_reported, coherent)
    found = sorted(search.run(), key=lambda each: each.values[0].tolist())
    reported, others = np.split(search.seen, [n_reported])
    return found, list(check_solutions(found, int(reported.sum()), bool(others.any()), coherent))


class _Search:
    """The first `n_reported` poles are resonances. Those that the channel has `seen` are in its amplitude."""

    def __init__(self, solved: Solved, source: Source, index: int, n_reported: int, coherent: bool) -> None:
        self._solved, self._source, self._index = solved, source, index
        self._n_reported, self._coherent = n_reported, coherent
        self._plain = solved.problem.channels[index]
        self.seen = solved.problem.parameters.floating[self._plain.places("n_sym")]
        if not self.seen[:n_reported].any():
            raise ValueError(
                f"Channel {index} has no resonance in or near its window, so it has no solutions."
            )
        if self.seen.sum() > MAX_POLES:
            raise ValueError(
                f"The channel has {self.seen.sum()} poles, and each doubles the solutions. The limit is "
                f"{MAX_POLES}: fit the spectrum in parts."
            )
        self._problems = [self._explicit(solved.problem)]

    def run(self) -> list[Amplitude]:
        """Return the distinct solutions."""
        problem, expected = self._problems[0], 2 ** (int(self.seen.sum()) - (not self._coherent))
        starts = from_spectrum(self._channel(problem), self._solved.minimum.values, self.seen)
        fits = self._distinct(self._fitted(problem, starts))
        best = fits[0]
        if self._excess(best) > _AS_GOOD:
            # No amplitude has the spectrum's poles. They move once, and are then those of all solutions.
            (best,) = self._fitted(problem, best.minimum.values[None], with_poles=True)
            if self._source.background is None or self._excess(best) > WORSE:
                best = self._improved(best, _AS_GOOD, with_poles=True)
        if best is not fits[0] or len(fits) != expected or not self._coherent:
            # The zeros of a fitted amplitude are known better than those of the spectrum.
            starts = from_amplitude(self._channel(best.problem), best.minimum.values, self.seen)
            fits = self._distinct([*fits * (best is fits[0]), *self._fitted(best.problem, starts)])
        found: list[Amplitude] = []
        goal = max(self._excess(best), 0) + _AS_GOOD
        for fit in sorted((self._improved(each, goal) for each in fits), key=self._excess):
            if len(found) < expected:
                amplitude = self._finished(fit)
                found += [amplitude] * all(amplitude.distance(each, np.fmin) > _SAME for each in found)
        return found

    def _distinct(self, fits: list[_Fit]) -> list[_Fit]:
        """Return the best fit of those that ended in one place, from the best of all on."""
        kept: dict[tuple[complex, ...], _Fit] = {}
        channel = self._channel(fits[0].problem)
        places = channel.places("n_sym")
        for fit in sorted(fits, key=self._excess):
            roots = channel.roots(fit.minimum.values)
            if all((np.abs(roots - each) > _SAME * fit.minimum.scales[places]).any() for each in kept):
                kept[tuple(roots)] = fit
        return list(kept.values())

    def _explicit(self, problem: Problem) -> Problem:
        """Return a problem with the channel's poles as one amplitude."""
        channels = list(problem.channels)
        typical = self._carried(self._solved.problem, self._solved.minimum.values, problem)
        own = channels[self._index]
        channels[self._index] = AmplitudeChannel(own, typical[own.indices], coherent=self._coherent)
        return problem.with_channels(channels)

    def _with_more_terms(self, count: int) -> Problem | None:
        """Return the problem with more terms in the background, if that is ours."""
        old, setup = self._solved.problem, self._plain.setup
        degree = max(setup.n_remainder - 1, len(setup.background.exponents)) + count
        is_free = self._source.background is None or (self._coherent and setup.background.is_true)
        n_terms = self._plain.data.n_places // 3
        if not is_free or degree > min(MAX_DEGREE, n_terms):
            return None
        if count == len(self._problems):
            setups = [each.setup for each in old.channels]
            setups[self._index] = setup._replace(
                background=self._source.polynomial(degree, log=setup.background.log),
                n_remainder=setup.n_remainder and degree + 1,
            )
            self._problems.append(self._explicit(old.with_setups(setups)))
        return self._problems[count]

    def _carried(self, old: Problem, values: np.ndarray, new: Problem) -> np.ndarray:
        start = old.carried(values, new, range(len(old.poles)))
        before, after = old.channels[self._index].smooth, new.channels[self._index].smooth
        start[after[: len(before)]] = values[before[: len(after)]]
        return start

    def _channel(self, problem: Problem) -> AmplitudeChannel:
        channel = problem.channels[self._index]
        assert isinstance(channel, AmplitudeChannel)
        return channel

    def _free(self, problem: Problem, *, with_poles: bool) -> np.ndarray:
        free = problem.parameters.floating & (with_poles | ~problem.mask("m", "gamma"))
        free[self._channel(problem).places("n_asym")[self.seen.argmax()]] = self._coherent
        return free

    def _fitted(self, problem: Problem, starts: np.ndarray, *, with_poles: bool = False) -> list[_Fit]:
        """Return a fit from each start. A coherent one keeps the spectrum's masses and widths, if it can."""
        free = self._free(problem, with_poles=with_poles or not self._coherent)
        return [_Fit(problem, each) for each in minimise(problem, starts, free, rounds=_ROUNDS)]

    def _excess(self, fit: _Fit) -> float:
        """Return how much higher its -2 ln L is than the spectrum's."""
        spectrum = self._solved.minimum
        return 2 * (rank(fit.minimum) - fit.minimum.barrier - spectrum.value + spectrum.barrier)

    def _improved(self, fit: _Fit, goal: float, *, with_poles: bool = False) -> _Fit:
        """Return the fit with the further terms that pay, until its excess is within a `goal`."""
        best = fit
        own = count = self._problems.index(fit.problem)
        while self._excess(best) > goal and count < min(own + 2, _MOST_TERMS):
            if (problem := self._with_more_terms(count := count + 1)) is None:
                break
            start = self._carried(fit.problem, fit.minimum.values, problem)
            (fit,) = self._fitted(problem, start[None], with_poles=with_poles)
            if self._excess(fit) < self._excess(best) - _PER_TERM * (count - own):
                best, own = fit, count
        return best

    def _finished(self, fit: _Fit) -> Amplitude:
        """Return it with errors, which allow for free poles and for the choice of the background."""
        problem, minimum = fit
        minimum = minimum._replace(free=self._free(problem, with_poles=True))
        minimum = minimum._replace(curvature=information_of(problem, minimum))
        errors = problem.errors(minimum)
        phases = errors.standard[self._channel(problem).places("n_asym")]
        if not (minimum.converged and (phases < math.pi).all()):
            # Where two solutions meet, the spectrum changes only to second order.
            minimum = confirmed(problem, minimum, strictly=False)
            errors = problem.errors(minimum)
        # A coherent solution has the spectrum's poles, and so its choice of background. Others are refits.
        covariance = errors.covariance + (
            self._from_spectrum(problem, minimum, errors.curvature)
            if self._coherent
            else self._from_more_terms(problem, minimum)
        )
        excess = self._excess(_Fit(problem, minimum))
        found = amplitude_at(problem, minimum, covariance, self._index, self._n_reported, excess)
        if self._coherent:
            return found
        channel = self._channel(problem)
        level, slopes = np.split(channel.level(minimum.values[None, channel.indices])[0], [1])
        variances = (slopes * (covariance[np.ix_(channel.indices, channel.indices)] @ slopes)).sum(axis=0)
        is_negative = (level * np.abs(level) < -WORSE * variances).any()
        return found._replace(has_negative_background=bool(is_negative))

    def _from_spectrum(self, problem: Problem, minimum: Minimum, inverse_curvature: np.ndarray) -> np.ndarray:
        """Return the covariance that the spectrum's choice of background adds, as the fit would follow it."""
        jacobian, choice = self._spectrum_s_choice
        following = np.nan_to_num(inverse_curvature) @ whitened_jacobian(problem, minimum) @ jacobian.T
        following /= minimum.scales[:, None]
        added, axes = np.linalg.eigh(following @ choice @ following.T)
        axes *= (minimum.scales * minimum.free)[:, None]
        return (axes * np.maximum(added, 0)) @ axes.T

    @cached_property
    def _spectrum_s_choice(self) -> tuple[np.ndarray, np.ndarray]:
        problem, minimum, errors, *_ = self._solved
        choice = errors.covariance - problem.errors(minimum).covariance
        return whitened_jacobian(problem, minimum), np.nan_to_num(choice)

    def _from_more_terms(self, problem: Problem, minimum: Minimum) -> np.ndarray:
        """Return the covariance that one or two more terms would add, to first order and by their weights."""
        added, own = np.zeros(minimum.curvature.shape), self._problems.index(problem)
        shifts, criteria = [], []
        for count in range(3) if self._source.background is None else ():
            if (other := self._with_more_terms(own + count)) is None:
                break
            start, free = self._carried(problem, minimum.values, other), self._free(other, with_poles=True)
            here = other.evaluate(start[None], np.zeros(1, int), free, exact=False)
            if (inverted := inverse(here.curvature[0][np.ix_(free, free)])) is None:
                break
            step = np.zeros(free.size)
            step[free] = -inverted @ here.gradient[0, free]
            shifts.append(step[self._channel(other).places(*POLE_PARTS)])
            criteria.append(step @ here.gradient[0] + _PER_TERM * count)
        if shifts:
            places, moves = self._channel(problem).places(*POLE_PARTS), np.subtract(shifts, shifts[0])
            added[np.ix_(places, places)] = (special.softmax(-np.array(criteria) / 2) * moves.T) @ moves
        return added
