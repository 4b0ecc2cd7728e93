"""Fits with some poles and some backgrounds, and the steps from one to another."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.minimum import Minimum
from ..._model.problem import Problem
from ..._model.resolution import FWHM_PER_SIGMA
from ..._model.resonance import POLE_PARTS, ResonanceModel
from ..minimiser import ROUGH_EDM, lowest, rank
from ..start import Peak, fit_background, starts_at
from .alternatives import Alternative, alternatives
from .spectra import Choice, Spectrum

STEP = len(POLE_PARTS)  # terms that a background gains at a time: as many parameters as a pole has
_ROUNDS = 2  # of the solver
_AS_FORESEEN = 30.0  # in the criterion
_BARRED = 1e10  # added to the criterion for a background that peaks, so that any other is better
_REACH = 2.0  # widths from a window, within which a pole is more than a smooth tail there

_MOST_CHANNELS = 4
_HOPELESS = 60.0  # in the criterion


class CandidatePole(NamedTuple):
    """A pole's parameters, and whether each channel has amplitudes for it. A `tether` stands in for them."""

    model: ResonanceModel
    seen_in: tuple[bool, ...]
    tether: ResonanceModel | None = None


def problem_of(
    spectra: Sequence[Spectrum],
    poles: Sequence[CandidatePole],
    choices: Sequence[Choice],
    *,
    in_full: bool = False,
    suffixes: Sequence[str] | None = None,
) -> Problem:
    """Return the problem in the search's bins, or on the data `in_full`."""
    return Problem(
        [pole.tether or pole.model for pole in poles],
        [each.setup(choice, has_poles=bool(poles)) for each, choice in zip(spectra, choices, strict=True)],
        [each.source.data if in_full else each.bins for each in spectra],
        None if in_full else [each.cost for each in spectra],
        suffixes=suffixes,
        seen_in=[pole.seen_in for pole in poles],
    )


class Candidate:
    """One fit in the search's bins. Its `criterion` is -2 ln L plus the penalty of its backgrounds."""

    def __init__(
        self,
        spectra: Sequence[Spectrum],
        poles: Sequence[CandidatePole],
        choices: Sequence[Choice],
        problem: Problem,
        minimum: Minimum,
    ) -> None:
        self.spectra = spectra
        self.poles = tuple(poles)
        self.choices = tuple(choices)
        self.problem, self.minimum = problem, minimum
        self.peaked = [
            each.is_peaked(choice, minimum.values[channel.smooth])
            for each, choice, channel in zip(spectra, choices, problem.channels, strict=True)
        ]
        self.criterion = (
            2 * rank(minimum) + sum(choice.penalty for choice in choices) + _BARRED * sum(self.peaked)
        )
        # What other backgrounds proved to add to the criterion, where that was not what was foreseen.
        self.refuted: dict[tuple[int, Choice], float] = {}
        self._admitted: dict[tuple[int, Choice], bool] = {}

    @classmethod
    def first(cls, spectra: Sequence[Spectrum]) -> Candidate:
        """Return the fit of the stiffest backgrounds alone."""
        choices = [each.first_choice for each in spectra]
        problem = problem_of(spectra, [], choices)
        return cls(spectra, [], choices, problem, fit_background(problem))

    @property
    def positions(self) -> np.ndarray:
        """Each pole's mass and width."""
        return self.minimum.values[self.problem.poles]

    @cached_property
    def extents(self) -> np.ndarray:
        """Each pole's full width at half height, with the best resolution that sees it."""
        sigmas = [
            min(
                c.core(m, self.minimum.values).sigma
                for c, sees in zip(self.problem.channels, pole.seen_in, strict=True)
                if sees
            )
            for pole, m in zip(self.poles, self.positions[:, 0], strict=True)
        ]
        return np.hypot(self.positions[:, 1], FWHM_PER_SIGMA * np.array(sigmas))

    def is_missing(self, pole: int, other: Candidate) -> bool:
        """Tell whether a pole is the one that another fit has no match for."""
        extents = self.extents[:, None] + 1e-300
        distances = np.abs(self.positions[:, :1] - other.positions[:, 0]) / extents
        distances += np.abs(np.log((other.extents + 1e-300) / extents))
        mismatch = distances.min(axis=1, initial=np.inf)
        return bool(mismatch[pole] >= min(mismatch.max(), 1.0))

    def new_pole(self, smaller: Candidate) -> int:
        """Return the last of its poles that a smaller fit has no match for."""
        return max((pole for pole in range(len(self.poles)) if self.is_missing(pole, smaller)), default=-1)

    def curves(self, pole: int, x: np.ndarray) -> list[np.ndarray]:
        """Return the total and its background at places x, in each channel whose window holds a pole."""
        return [
            channel.drawn(self.minimum.values, x=np.clip(x, *channel.data.window))
            for channel in self.problem.channels
            if channel.data.window.low <= self.positions[pole, 0] <= channel.data.window.high
        ]

    @cached_property
    def alternatives(self) -> list[dict[Choice, Alternative]]:
        """The other backgrounds of each channel."""
        if not math.isfinite(self.criterion):
            return [{} for _ in self.spectra]
        return alternatives(self.problem, self.minimum, self.spectra, self.choices)

    def switches(self, reach: float = math.inf) -> dict[int, Alternative]:
        """Return for each channel the background that promises most, with at most `reach` more terms."""
        best = {}
        for index, found in enumerate(self.alternatives):
            highest = self.choices[index].degree + reach
            for each in sorted(found.values(), key=lambda each: each.change):
                if not (each.change < 0 or self.peaked[index]):
                    break
                is_new = each.choice != self.choices[index] and (index, each.choice) not in self.refuted
                if is_new and each.choice.degree <= highest and self.admits(index, each):
                    best[index] = each
                    break
        return best

    def promise(self, reach: float = math.inf) -> float:
        """Return how much lower the criterion would be with those backgrounds."""
        return sum(_BARRED * self.peaked[index] - each.change for index, each in self.switches(reach).items())

    def admits(self, index: int, other: Alternative) -> bool:
        """Tell whether another background of a channel has no peak, as far as can be foreseen."""
        if (key := (index, other.choice)) not in self._admitted:
            self._admitted[key] = not self.spectra[index].is_peaked(other.choice, other.background[0])
        return self._admitted[key] and self.refuted.get(key, 0) < _BARRED / 2

    def admissible(self) -> Candidate:
        """Return the fit itself, or that on other backgrounds if its own have come to peak."""
        best = self
        while any(best.peaked) and (other := best.improved()) is not best:
            best = other
        return best

    def settled(self, tolerance: float) -> Candidate:
        """Return the fit with the best backgrounds, or with ones that are within `tolerance` of them."""
        best = self
        while best.promise() > tolerance:
            if (other := best.improved()) is best:
                break
            best = other
        return best

    def improved(self, reach: float = math.inf) -> Candidate:
        """Return a fit with better backgrounds, or this one if none keeps its promise."""
        most = math.inf if any(self.peaked) else STEP * len(self.spectra)
        while (switches := self.switches(reach)) and len(self.refuted) < most:
            other = self.switched(switches)
            if not other.criterion < self.criterion and len(switches) > 1:
                # One channel alone shows which is to blame.
                switches = dict([min(switches.items(), key=lambda each: each[1].change)])
                other = self.switched(switches)
            index = next(iter(switches))
            if other.criterion < self.criterion:
                if len(switches) == 1:
                    other.refuted[index, self.choices[index]] = self.criterion - other.criterion
                return other
            self.refuted[index, switches[index].choice] = other.criterion - self.criterion
        return self

    def switched(
        self, switches: dict[int, Alternative], *, goal: float = ROUGH_EDM, refit: bool = True
    ) -> Candidate:
        """Return the fit with other backgrounds to within a `goal`, or without `refit` its start."""
        choices = [
            switches[index].choice if index in switches else own for index, own in enumerate(self.choices)
        ]
        problem = problem_of(self.spectra, self.poles, choices)
        moved = self.minimum.values.copy()
        for each in switches.values():
            moved[each.places] += each.shift
        starts = np.array([self.carried(problem, range(len(self.poles)), at) for at in (moved, None)])
        for index, each in switches.items():
            starts[:, problem.channels[index].smooth] = each.background
        foreseen = self.criterion + sum(each.change for each in switches.values())
        found = self._fitted(self.poles, choices, problem, starts[:1], goal=goal, rounds=0)
        if not found.criterion < foreseen - _BARRED * sum(self.peaked) + _AS_FORESEEN:
            cautious = self._fitted(self.poles, choices, problem, starts[1:], goal=goal, rounds=0)
            found = min(found, cautious, key=lambda each: each.criterion)
        if not refit or found.minimum.converged:
            return found
        return self._fitted(self.poles, choices, problem, found.minimum.values[None], goal=goal)

    def with_pole(
        self,
        parameters: ResonanceModel,
        peaks: Sequence[Peak],
        held: Sequence[int] = (),
        *,
        at_their_widths: bool = False,
    ) -> Candidate:
        """Return the best fit with one more pole, from some starts. For this fit, some masses are `held`."""
        poles = (*self.poles, CandidatePole(parameters, self._seen_in(*peaks[0][:2])))
        problem = problem_of(self.spectra, poles, self.choices)
        values = starts_at(problem, self.carried(problem, range(len(self.poles))), -1, peaks)
        places = problem.poles[list(held), : 1 + at_their_widths].ravel()
        return self._fitted(poles, self.choices, problem, values, held=places).admissible()

    def without(self, pole: int, background: Candidate | None = None) -> Candidate:
        """Return the fit with one pole less. No other may move to its place, until they are `released`.

        It keeps its backgrounds, or starts from those of a fit of the `background` alone, with poles held.
        """
        kept = [index for index in range(len(self.poles)) if index != pole]
        if background is None:
            poles = [self.tethered(index) for index in kept]
            problem = problem_of(self.spectra, poles, self.choices)
            return self._fitted(poles, self.choices, problem, self.carried(problem, kept)[None])
        poles = [self.tethered(index, 0) for index in kept]
        problem = problem_of(self.spectra, poles, background.choices)
        start = background.carried(problem, [])
        start[problem.poles] = self.positions[kept]
        return self._fitted(poles, background.choices, problem, start[None])

    def on(self, spectra: Sequence[Spectrum]) -> Candidate:
        """Return the fit of channels that differ a little from its own."""
        return Candidate(spectra, self.poles, self.choices, self.problem, self.minimum).released()

    def released(self, *, tethered: bool = False) -> Candidate:
        """Return the fit with no pole held: each is free, or `tethered` to where it is."""
        poles = [
            self.tethered(index) if tethered else pole._replace(tether=None)
            for index, pole in enumerate(self.poles)
        ]
        problem = problem_of(self.spectra, poles, self.choices)
        return self._fitted(poles, self.choices, problem, self.minimum.values[None])

    def tethered(self, index: int, reach: float = 1.0) -> CandidatePole:
        """Return a pole that may move, and change its width, by about `reach` times its extent."""
        model, (m, gamma) = self.poles[index].model, self.positions[index]
        mass, width = model.mass, model.width
        if reach := reach * self.extents[index]:
            mass = mass._replace(lower=max(mass.lower, m - reach), upper=min(mass.upper, m + reach))
            narrowest = max(width.lower, gamma - reach / 2)
            width = width._replace(lower=narrowest, upper=min(width.upper, gamma + 2 * reach))
        else:
            mass = mass._replace(start=m, floating=False, shown=False)
            width = width._replace(start=gamma, floating=False, shown=False)
        return self.poles[index]._replace(tether=model.with_parameters(mass, width))

    def carried(self, problem: Problem, kept: Sequence[int], values: np.ndarray | None = None) -> np.ndarray:
        """Return its values for another problem, whose first poles are those that are `kept`."""
        return self.problem.carried(self.minimum.values if values is None else values, problem, kept)

    def _fitted(
        self,
        poles: Sequence[CandidatePole],
        choices: Sequence[Choice],
        problem: Problem,
        starts: np.ndarray,
        *,
        held: Iterable[int] = (),
        goal: float = ROUGH_EDM,
        rounds: int = _ROUNDS,
    ) -> Candidate:
        free = problem.parameters.floating & ~problem.parameters.only(held)
        found = lowest(problem, starts, free, goal=goal, rounds=rounds)
        return Candidate(self.spectra, poles, choices, problem, found)

    def _seen_in(self, m: float, gamma: float) -> tuple[bool, ...]:
        """Tell which channels a pole comes near. In the others it is one with the background."""
        distances = [
            max(each.data.window.low - m, m - each.data.window.high, 0)
            / (math.hypot(gamma, 2 * each.core(m, self.minimum.values).sigma) + 1e-300)
            for each in self.problem.channels
        ]
        return tuple(each <= max(_REACH, min(distances)) for each in distances)


def on_best_degrees(fit: Candidate) -> Candidate:
    """Return the best of those fits. Its alternatives are the others, in place of their first order."""
    channels = [index for index, each in enumerate(fit.spectra) if each.stiffest.is_plain and each.is_chosen]
    if len(channels) > _MOST_CHANNELS or not np.isfinite(fit.criterion):
        return fit
    for index in channels:
        rungs = _rungs(fit, index)
        fit = min(
            (each for each in rungs if each is fit or each.minimum.converged), key=lambda each: each.criterion
        )
        for other in rungs:
            _record(fit, index, other)
    return fit


def _rungs(fit: Candidate, index: int) -> list[Candidate]:
    rungs = [fit]
    for step in (-1, 1):
        last = best = fit
        while alternative := last.alternatives[index].get(
            last.choices[index]._replace(degree=last.choices[index].degree + step)
        ):
            last = last.switched({index: alternative})
            rungs.append(last)
            best = min(best, last, key=lambda each: each.criterion)
            is_far_up = last.choices[index].degree >= best.choices[index].degree + STEP - 1
            if is_far_up or not last.criterion < best.criterion + _HOPELESS:
                break
    return rungs


def _record(best: Candidate, index: int, other: Candidate) -> None:
    choice, known = other.choices[index], best.alternatives[index]
    if other is best or not np.isfinite(other.criterion):
        return
    best.refuted[index, choice] = other.criterion - best.criterion
    own = other.alternatives[index][choice]
    same_order = np.array_equal(best.positions[:, 0].argsort(), other.positions[:, 0].argsort())
    if same_order and other.minimum.converged and own.places.size == (places := known[choice].places).size:
        shift = (other.carried(best.problem, range(len(best.poles))) - best.minimum.values)[places]
        known[choice] = own._replace(change=other.criterion - best.criterion, places=places, shift=shift)
