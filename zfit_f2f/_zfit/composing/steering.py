"""Moving a caller's parameters so that masses, widths or amplitudes take wanted values, however composed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._fit.minimiser import NEAR, lowest, rank
from ..._model.minimum import Evaluation, Minimum
from ..._model.parameters import Parameters
from .composition import AMPLITUDE_PAIR, Composition, SignalGroup
from .likelihood import Likelihood

_SILENT = 1e-4  # events
# A phase has no slope at zero strength, and a limit may stand between it and its best value.
_TURNS = math.pi * np.array([0.5, -0.5, 1, -1, 2, -2])


class Steering:
    """The least squares ``matrix @ values[places] - target``, over the `movable` parameters."""

    def __init__(
        self,
        composition: Composition,
        places: Any,
        matrix: np.ndarray,
        target: np.ndarray,
        movable: np.ndarray,
        limits: Parameters | None = None,
    ) -> None:
        self._composition = composition
        self._places = np.ravel(places)
        self._movable = movable
        self._matrix = matrix
        self._target = target
        self.parameters = limits or composition.parameters

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return it with the curvature of Gauss and Newton."""
        composition, places = self._composition, self._places
        pulls = np.array([self._matrix @ composition.completed(at)[places] - self._target for at in values])
        slopes = np.array([self._matrix @ composition.slopes(at, free)[places] for at in values])
        ranges = self.parameters.upper - self.parameters.lower + 1e-100
        return Evaluation(
            (pulls * pulls).sum(axis=1) / 2,
            (pulls[:, None] @ slopes)[:, 0],
            slopes.swapaxes(1, 2) @ slopes,
            np.minimum(ranges, 1e3 * np.maximum(np.abs(values), 1.0)),
            {},
        )

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return the solution that lies downhill."""
        return self._composition.completed(self._best([values]).values) if self._movable.any() else values

    def best(self, values: np.ndarray) -> np.ndarray:
        """Return the best solution from several starts."""
        if not self._movable.any():
            return values
        if (self._places < self._composition.size).all():  # it is linear
            return self.nearest(values)
        found = self._best([values, np.where(self._movable, self.parameters.start, values)])
        for _ in range(self._movable.sum()):
            if (before := found.value) < NEAR:
                break
            steps = [turn * unit for unit in np.eye(values.size)[self._movable] for turn in _TURNS]
            found = min(found, self._best(list(found.values + steps)), key=rank)
            if not found.value < before - NEAR:
                break
        return self._composition.completed(found.values)

    def _best(self, starts: list[np.ndarray]) -> Minimum:
        return lowest(self, np.array(starts), self._movable)


def steered(
    composition: Composition,
    values: np.ndarray,
    places: Any,
    target: float,
    tolerance: float,
    movable: np.ndarray,
    limits: Parameters | None = None,
) -> np.ndarray:
    """Return values at which some quantities are as near to a target as the limits allow."""
    matrix = np.eye(np.size(places)) / tolerance
    return Steering(composition, places, matrix, target * matrix.diagonal(), movable, limits).nearest(values)


def silenced(composition: Composition, values: np.ndarray, resonance: SignalGroup) -> np.ndarray:
    """Return values at which a resonance's amplitudes are as small as they can be."""
    places = composition.places[resonance.signals, AMPLITUDE_PAIR]
    return steered(composition, values, places, 0.0, _SILENT, resonance.amplitudes)


def is_silent(composition: Composition, values: np.ndarray, number: int) -> bool:
    """Tell whether one signal adds nothing."""
    return bool((np.abs(values[composition.places[number, AMPLITUDE_PAIR]]) < 100 * _SILENT).all())


def with_usual_phases(likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
    """Return the same amplitudes with positive strengths, and phases as near their starts as can be."""
    composition = likelihood.composition
    for amplitude in (each.params["n_sym"] for each in composition.signals):
        if getattr(amplitude, "key", None) != "polar_sym":
            continue
        strength, phase = map(likelihood.parsed.index_of, amplitude.inputs)
        if strength is None or phase is None or not composition.free[[strength, phase]].all():
            continue
        for other in _turned(composition.parameters, values, strength, phase):
            if abs(likelihood(other)[0] - likelihood(values)[0]) < 1e-6:
                values = composition.completed(other)
                break
    return values


def _turned(parameters: Parameters, values: np.ndarray, strength: int, phase: int) -> Iterator[np.ndarray]:
    start = parameters.start[phase]
    turned = values[phase] + math.pi * (values[strength] < 0)
    for centre in (start, start + math.pi, start - math.pi):
        other = values.copy()
        other[strength] = abs(values[strength])
        other[phase] = centre + math.remainder(turned - centre, 2 * math.pi)
        if np.array_equal(other, parameters.clip(other)):
            yield other
