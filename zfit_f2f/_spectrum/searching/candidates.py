"""Fits with some poles and some backgrounds, and the steps from one to another."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._engine.prediction import POLE_PARTS
from ..._engine.problem import Problem
from ..._engine.setup import PoleSlots
from ..._engine.start import fit_background, rank
from ..._input.resolution.gaussian import FWHM_PER_SIGMA
from ..._solver.minimiser import NEAR, Minimum, minimise
from .alternatives import Alternative, alternatives
from .spectra import Choice, Spectrum

STEP = 2  # terms that a background gains at a time, while it is far from the data
_FAR = 100.0  # in the score
_ROUNDS = 2  # of the solver
_MOST_REFUTED = 4  # backgrounds of a channel
_AS_FORESEEN = 30.0  # in the score
_REACH = 2.0  # widths from a window, within which a pole is more than a smooth tail there


class CandidatePole(NamedTuple):
    """A pole's slots, and whether each channel has amplitudes for it."""

    slots: PoleSlots
    seen_in: tuple[bool, ...]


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
        [pole.slots for pole in poles],
        [each.setup(choice, has_poles=bool(poles)) for each, choice in zip(spectra, choices, strict=True)],
        [each.source.data if in_full else each.bins for each in spectra],
        None if in_full else [each.cost for each in spectra],
        suffixes=suffixes,
        seen_in=[pole.seen_in for pole in poles],
    )


class Candidate:
    """One fit in the search's bins. Its `score` is -2 ln L plus the price of its backgrounds."""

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
        self.score = 2 * rank(minimum) + sum(choice.price for choice in choices)
        # What other backgrounds proved to add to the score, where that was not what was foreseen.
        self.refuted: dict[tuple[int, Choice], float] = {}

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

    @cached_property
    def alternatives(self) -> list[dict[Choice, Alternative]]:
        """The other backgrounds of each channel."""
        if not math.isfinite(self.score):
            return [{} for _ in self.spectra]
        return alternatives(self.problem, self.minimum, self.spectra, self.choices)

    def switches(self, reach: float = math.inf) -> dict[int, Alternative]:
        """Return for each channel the background that promises most, with at most `reach` more terms."""
        best = {}
        for index, found in enumerate(self.alternatives):
            highest = self.choices[index].degree + reach
            allowed = (
                each
                for key, each in found.items()
                if key.degree <= highest and (index, key) not in self.refuted
            )
            if (one := min(allowed, key=lambda each: each.change, default=None)) and one.change < 0:
                best[index] = one
        return best

    def promise(self, reach: float = math.inf) -> float:
        """Return how much lower the score would be with those backgrounds."""
        return -sum(each.change for each in self.switches(reach).values())

    def settled(self, tolerance: float) -> Candidate:
        """Return the fit with the best backgrounds, or with ones that are within `tolerance` of them."""
        best = self
        while best.promise() > tolerance:
            # Far from the data the first order fails, and small steps are safer.
            other = best.improved(STEP) if best.promise(STEP) > _FAR else best
            if other is best and (other := best.improved()) is best:
                break
            best = other
        return best

    def improved(self, reach: float = math.inf) -> Candidate:
        """Return a fit with better backgrounds, or this one if none keeps its promise."""
        while (switches := self.switches(reach)) and len(self.refuted) < _MOST_REFUTED * len(self.spectra):
            other = self.switched(switches)
            if not other.score < self.score and len(switches) > 1:
                # One channel alone shows which is to blame.
                switches = dict([min(switches.items(), key=lambda each: each[1].change)])
                other = self.switched(switches)
            index = next(iter(switches))
            if other.score < self.score:
                if len(switches) == 1:
                    other.refuted[index, self.choices[index]] = self.score - other.score
                return other
            self.refuted[index, switches[index].choice] = other.score - self.score
        return self

    def switched(self, switches: dict[int, Alternative], *, refit: bool = True) -> Candidate:
        """Return the fit with other backgrounds, or without `refit` the start of that fit."""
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
        foreseen = self.score + sum(each.change for each in switches.values())
        found = self._fitted(self.poles, choices, problem, starts[:1], rounds=0)
        if not found.score < foreseen + _AS_FORESEEN:
            cautious = self._fitted(self.poles, choices, problem, starts[1:], rounds=0)
            found = min(found, cautious, key=lambda each: each.score)
        if not refit or found.minimum.converged:
            return found
        return self._fitted(self.poles, choices, problem, found.minimum.values[None])

    def with_pole(
        self, slots: PoleSlots, starts: Sequence[Any], held: Sequence[int] = (), widest: float = math.inf
    ) -> Candidate:
        """Return the best fit with one more pole, from some masses and widths.

        For this fit alone, some masses are `held` and the new width ends at `widest`.
        """
        pole = CandidatePole(slots, self._seen_in(*starts[0]))
        mass, width = slots
        limited = pole._replace(slots=(mass, width._replace(upper=min(width.upper, widest))))
        problem = problem_of(self.spectra, (*self.poles, limited), self.choices)
        values = np.tile(self.carried(problem, range(len(self.poles))), (len(starts), 1))
        values[:, problem.poles[-1]] = starts
        return self._fitted(
            (*self.poles, pole), self.choices, problem, values, held=problem.poles[list(held), 0]
        )

    def without(self, pole: int) -> Candidate:
        """Return the fit with one pole less, on the same backgrounds. No other may move to its place."""
        kept = [index for index in range(len(self.poles)) if index != pole]
        poles = [self.poles[index] for index in kept]
        problem = problem_of(self.spectra, [self._tethered(index) for index in kept], self.choices)
        return self._fitted(poles, self.choices, problem, self.carried(problem, kept)[None])

    def absorbing(self, pole: int) -> Candidate:
        """Return the fit with one pole less, whose place some more terms of the backgrounds have taken."""
        kept = [index for index in range(len(self.poles)) if index != pole]
        choices = [
            each.freer(choice, len(POLE_PARTS))
            for each, choice in zip(self.spectra, self.choices, strict=True)
        ]
        problem = problem_of(self.spectra, poles := [self.poles[index] for index in kept], choices)
        start = self.carried(problem, kept)
        for old, new in zip(self.problem.channels, problem.channels, strict=True):
            known = self.minimum.values[old.smooth]
            start[new.smooth[: known.size]] = known
        return self._fitted(poles, choices, problem, start[None], held=problem.poles.ravel()).released()

    def on(self, spectra: Sequence[Spectrum]) -> Candidate:
        """Return the fit of channels that differ a little from its own."""
        return Candidate(spectra, self.poles, self.choices, self.problem, self.minimum).released()

    def released(self) -> Candidate:
        """Return the fit with nothing held."""
        problem = problem_of(self.spectra, self.poles, self.choices)
        return self._fitted(self.poles, self.choices, problem, self.minimum.values[None])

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
        rounds: int = _ROUNDS,
    ) -> Candidate:
        free = problem.parameters.floating & ~problem.parameters.only(held)
        found = min(minimise(problem, starts, free, goal=NEAR, stay=not rounds), key=rank)
        for _ in range(rounds - 1):
            if not found.converged and math.isfinite(before := found.value):
                (found,) = minimise(problem, found.values[None], free, goal=NEAR)
                if before - found.value < 0.5:
                    break
        return Candidate(self.spectra, poles, choices, problem, found)

    def _tethered(self, index: int) -> CandidatePole:
        (mass, width), (m, gamma) = self.poles[index].slots, self.positions[index]
        extent = self.extents[index]
        mass = mass._replace(lower=max(mass.lower, m - extent), upper=min(mass.upper, m + extent))
        narrowest = max(width.lower, gamma - extent / 2)
        widest = min(width.upper, gamma + 2 * extent)
        return self.poles[index]._replace(slots=(mass, width._replace(lower=narrowest, upper=widest)))

    def _seen_in(self, m: float, gamma: float) -> tuple[bool, ...]:
        """Tell which channels a pole comes near. In the others it is one with the background."""
        distances = [
            max(each.data.window.low - m, m - each.data.window.high, 0)
            / (math.hypot(gamma, 2 * each.core(m, self.minimum.values).sigma) + 1e-300)
            for each in self.problem.channels
        ]
        return tuple(each <= max(_REACH, min(distances)) for each in distances)
