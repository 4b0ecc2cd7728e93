"""Every explicit amplitude that gives one channel of a fitted spectrum.

The fit's poles give the zeros of that amplitude, and each choice of their signs is one solution. That is
exact on a flat background. On any other it is a start, so each is refitted.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._math.amplitude import all_solutions, couplings_behind
from .._math.bases import MAX_DEGREE
from .._model.amplitude import AmplitudeChannel
from .._model.factor import PhaseSpace
from .._model.minimum import Minimum
from .._model.problem import Problem, information_of, whitened_jacobian
from .._model.setup import Source
from .minimiser import confirmed, minimise
from .start import Solved, rank

MAX_POLES = 6
_WORSE = float(special.chdtri(1, 0.01))  # in -2 ln L, than the fit that assumed no amplitude
_AS_GOOD = 1.0  # likewise
_PER_TERM, _MOST_TERMS = 2.0, 6  # what a further term of the background must gain, and how many are tried
_SAME, _APART = 0.1, 6.0  # errors between two solutions; halfway between them they would merge
_ROUNDS = 3  # of the solver


class Amplitude(NamedTuple):
    """One solution: rows of yields, phases, masses and widths, with a column for each resonance.

    `covariance` is that of those numbers, row after row. `delta_chi2` is how much worse it fits than the
    spectrum did.
    """

    values: np.ndarray
    covariance: np.ndarray
    delta_chi2: float
    converged: bool
    has_negative_background: bool = False

    @property
    def errors(self) -> np.ndarray:
        """The error of each of the `values`."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.values.shape)

    @property
    def valid(self) -> bool:
        """Whether its fit converged, has errors, and describes the data about as well as the spectrum."""
        return bool(self.converged and np.isfinite(self.covariance).all() and self.delta_chi2 < _WORSE)

    def distance(self, other: Amplitude, pick: np.ufunc) -> float:
        """Return the largest difference of a yield or a phase, in the errors that are picked of the two."""
        roots = np.sqrt(np.abs([self.values[0], other.values[0]]))
        differences = np.abs(
            [(roots[0] - roots[1]) * 2 * roots.min(axis=0), _wrapped(self.values[1] - other.values[1])]
        )
        errors = np.nan_to_num(pick(self.errors, other.errors)[:2], nan=1e-3)
        return float((differences / np.where(errors > 0, errors, np.inf)).max())


class _Fit(NamedTuple):
    problem: Problem
    minimum: Minimum


def solutions_of(
    solved: Solved, source: Source, index: int, n_reported: int, *, coherent: bool
) -> tuple[list[Amplitude], list[str]]:
    """Return those of one channel, in the order of their yields, and the warnings about them."""
    if not source.interference:
        return [
            _described(solved.problem, solved.minimum, solved.errors.covariance, index, n_reported, 0.0)
        ], []
    search = _Search(solved, source, index, n_reported, coherent)
    found = sorted(search.run(), key=lambda each: each.values[0].tolist())
    return found, list(
        _check_solutions(found, int(search.seen[:n_reported].sum()), search.seen[n_reported:].any(), coherent)
    )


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
        self._choice = solved.errors.covariance - solved.problem.errors(solved.minimum).covariance
        self._jacobian = whitened_jacobian(solved.problem, solved.minimum)

    def run(self) -> list[Amplitude]:
        """Return the distinct solutions."""
        problem, expected = self._problems[0], 2 ** (int(self.seen.sum()) - (not self._coherent))
        fits = self._distinct(self._fitted(problem, self._first_starts()))
        best = fits[0]
        if self._excess(best) > _AS_GOOD:
            # No amplitude has the spectrum's poles. They move once, and are then those of all solutions.
            (best,) = self._fitted(problem, best.minimum.values[None], with_poles=True)
            if self._source.background is None or self._excess(best) > _WORSE:
                best = self._improved(best, _AS_GOOD, with_poles=True)
        if best is not fits[0] or len(fits) != expected or not self._coherent:
            # The zeros of a fitted amplitude are known better than those of the spectrum.
            starts = self._flipped(best.problem, best.minimum.values, self._coherent)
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
        if not is_free or degree > min(MAX_DEGREE, self._jacobian.shape[1] // 3):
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

    def _first_starts(self) -> np.ndarray:
        """Return starts from the spectrum's own poles and background."""
        problem, values = self._problems[0], self._solved.minimum.values.copy()
        channel = self._channel(problem)
        own, layout = values[None, channel.indices], channel.layout
        m, pole, unit = channel.poles(own)
        z = pole.z[0]
        residues = 1j / np.pi * unit[0] * (own[0, layout.n_sym] - 1j * own[0, layout.n_asym])
        # The spectrum's background holds the mirror images too. A start needs some, however little there is.
        level = channel.level(own)[:, 0] + (residues[:, None] / (channel.grid + z[:, None])).real.sum(axis=0)
        least = (
            0.1 * np.abs(level).mean() * channel.has_polynomial
            + 1e-4 * np.abs(level).min()
            + 1e-9 * channel.root_of_level**2
        )
        roots = np.sqrt(np.maximum(level, least))
        if channel.has_polynomial:
            basis = channel.level(own)[0, 1:][layout.remainder]
            values[channel.smooth] = np.linalg.lstsq(basis.T, roots[0] * channel.root_of_level)[0]
        elif (place := channel.yield_place) is not None and problem.parameters.floating[place]:
            values[place] = max(values[place], 1e-4 * channel.data.total)
        couplings = np.zeros(z.size, complex)
        couplings[self.seen] = couplings_behind(
            (residues * z)[self.seen], z[self.seen] ** 2, channel.at_masses(roots, m)[0, self.seen]
        )
        return self._flipped(problem, self._with(channel, values, couplings[None])[0], True, roots)

    def _flipped(
        self, problem: Problem, values: np.ndarray, coherent: bool, b: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a vector for each choice of the zeros."""
        channel = self._channel(problem)
        own = values[None, channel.indices]
        m, pole, _ = channel.poles(own)
        b = channel.background_amplitude(channel.level(own)[:, 0]) if b is None else b
        found = all_solutions(
            channel.couplings(own)[0, self.seen],
            pole.z[0, self.seen] ** 2,
            channel.at_masses(b, m)[0, self.seen] if coherent else None,
        )
        couplings = np.zeros((len(found), self.seen.size), complex)
        couplings[:, self.seen] = found
        return self._with(channel, values, couplings)

    def _with(self, channel: AmplitudeChannel, values: np.ndarray, couplings: np.ndarray) -> np.ndarray:
        """Return a vector for each row of couplings. With no background in them, the first phase is zero."""
        _, pole, unit = channel.poles(values[None, channel.indices])
        starts, phases = np.tile(values, (len(couplings), 1)), np.angle(couplings)
        starts[:, channel.places("n_sym")] = np.abs(couplings) / pole.coupling(unit)
        starts[:, channel.places("n_asym")] = (
            phases - phases[:, [self.seen.argmax()]] * (not self._coherent)
        ) * self.seen
        return starts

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
        minima = minimise(problem, starts, free)
        for _ in range(_ROUNDS - 1):
            if left := [at for at, each in enumerate(minima) if not each.converged]:
                again = minimise(problem, np.array([minima[at].values for at in left]), free)
                for at, each in zip(left, again, strict=True):
                    minima[at] = each
        return [_Fit(problem, each) for each in minima]

    def _excess(self, fit: _Fit) -> float:
        return 2 * (
            rank(fit.minimum)
            - fit.minimum.barrier
            - self._solved.minimum.value
            + self._solved.minimum.barrier
        )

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
        following = np.nan_to_num(errors.curvature) @ whitened_jacobian(problem, minimum) @ self._jacobian.T
        added, axes = np.linalg.eigh(
            following
            @ np.nan_to_num(self._choice)
            @ following.T
            / (units := np.outer(minimum.scales, minimum.scales))
        )
        covariance = errors.covariance + (axes * np.maximum(added, 0)) @ axes.T * units * np.outer(
            minimum.free, minimum.free
        )
        found = _described(
            problem, minimum, covariance, self._index, self._n_reported, self._excess(_Fit(problem, minimum))
        )
        if self._coherent:
            return found
        channel = self._channel(problem)
        level, slopes = np.split(channel.level(minimum.values[None, channel.indices])[0], [1])
        variances = (slopes * (covariance[np.ix_(channel.indices, channel.indices)] @ slopes)).sum(axis=0)
        return found._replace(
            has_negative_background=bool((level * np.abs(level) < -_WORSE * variances).any())
        )


def _described(
    problem: Problem, minimum: Minimum, covariance: np.ndarray, index: int, count: int, delta_chi2: float
) -> Amplitude:
    """Return the numbers of the first resonances. A yield takes in a factor's phase space at its mass."""
    channel, values = problem.channels[index], minimum.values
    places = np.reshape(channel.places("n_sym", "n_asym", "m", "gamma"), (4, -1))[:, :count].ravel()
    size, phase, m, gamma = values[places].reshape(4, count)
    by_size = np.ones(count)
    if isinstance(channel, AmplitudeChannel):
        size, by_size, phase = size**2, 2 * size, np.angle(channel.roots(values)[:count]) * (size != 0) + 0.0
    parts = [each for each in channel.setup.factor.parts if isinstance(each, PhaseSpace)]
    below, space, above = math.prod(
        (each(m * np.array([[1 - 1e-7], [1], [1 + 1e-7]])) for each in parts), start=np.ones((3, count))
    )
    slopes = np.eye(places.size)
    slopes[:count, :count] = np.diag(by_size * space)
    slopes[:count, 2 * count : 3 * count] = np.diag(size * (above - below) / (2e-7 * m))
    found = np.array([size * space, phase, m, gamma])
    return Amplitude(
        found, slopes @ covariance[np.ix_(places, places)] @ slopes.T, delta_chi2, minimum.converged
    )


def _wrapped(phase: np.ndarray) -> np.ndarray:
    return np.pi - (np.pi - phase) % math.tau


def _check_solutions(
    found: list[Amplitude], n_resonances: int, has_unreported: bool, coherent: bool
) -> Iterator[str]:
    """Yield warnings about solutions that fit worse than the spectrum, that failed, or that merge."""
    least = min(each.delta_chi2 for each in found)
    if not least < _WORSE and coherent:
        yield (
            f"No amplitude gives the fitted spectrum: the nearest is worse by {least:.0f} in -2 ln L, so "
            "these yields and phases are not valid. The spectrum may go below zero, a width may run, or "
            "part of the background may not interfere."
        )
    elif not least < _WORSE:
        yield (
            f"An incoherent background fits significantly worse, by {least:.0f} in -2 ln L, so these yields "
            "and phases are not valid. The background may interfere, or a width may run. Try coherent=True."
        )
    elif worse := [at for at, each in enumerate(found) if not each.delta_chi2 < _WORSE]:
        yield (
            f"{_named(worse)}: significantly worse than the spectrum's fit, and not valid. This takes "
            "another shape of the background than it was allowed."
        )
    if failed := [
        at for at, each in enumerate(found) if not (each.converged and np.isfinite(each.covariance).all())
    ]:
        yield f"{_named(failed)}: the fit did not converge or has no errors. Do not use those values."
    if len(found) < (expected := 2 ** (n_resonances - (not coherent))):
        yield (
            f"Of {expected} solutions only {len(found)} {'are' if len(found) > 1 else 'is'} distinct. "
            "Solutions merge where the amplitude has a zero on the real axis, as where the spectrum touches "
            "or goes below zero. Their errors are then not Gaussian, and are only a guide."
        )
    pairs = itertools.combinations(range(len(found)), 2)
    if close := sorted(
        {at for pair in pairs if found[pair[0]].distance(found[pair[1]], np.fmax) < _APART for at in pair}
    ):
        yield (
            f"{_named(close)}: each lies within {_APART:g} errors of another, and nearly merges with it. "
            "Their errors are not Gaussian, and are only a guide."
        )
    if loose := [at for at, each in enumerate(found) if (each.errors[1] > 1).any()]:
        yield (
            f"{_named(loose)}: a phase is not known to within a radian, so the errors are only a guide. The "
            "background may be near zero there, or a width not measured."
        )
    if any(each.has_negative_background for each in found):
        yield (
            "The incoherent background goes significantly below zero, which makes the yields too large. A "
            "threshold as factor, or a narrower window, may mend that."
        )
    if has_unreported:
        yield (
            "The fit holds a pole that is not reported as a resonance. It is taken as part of the amplitude, "
            "which changes the yields and phases, and may add solutions."
        )


def _named(indices: list[int]) -> str:
    return f"Solution{'s' * (len(indices) > 1)} {', '.join(map(str, indices))}"
