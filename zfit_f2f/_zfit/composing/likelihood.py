"""A caller's loss as the solver's objective, in the vector of its `Composition`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._fit.solved import AnySolved
from ..._math.differences import first_steps
from ..._model.minimum import Evaluation
from ...loss._graph import Intensity
from ..losses.objective import LossObjective
from .composition import Composition

_SLACK = 0.03  # of a quantity's error; it widens an interval by less than one part in 2000


class Likelihood(LossObjective):
    """The further entries of the vector have no slope in it."""

    def __init__(self, composition: Composition, data: Any) -> None:
        super().__init__(composition.parsed, data)
        self.composition, self.parameters = composition, composition.parameters
        # A start that is zero but for rounding says nothing of a parameter's size.
        start = self.parameters.start
        least = 1e-6 * np.minimum(self.parameters.upper - self.parameters.lower, 1)
        self._steps = 10 * first_steps(np.where(np.abs(start) > least, start, least * (start != 0)))
        self._reach = np.full(self._steps.size, np.inf)

    @property
    def steps(self) -> np.ndarray:
        """Steps for differences, which suit the curvature where it was last measured."""
        return self._steps

    def focus(self, values: np.ndarray) -> None:
        """Keep each step of a pole within the size that its structure has at these values."""
        composition = self.composition
        slopes = np.abs(composition.slopes(values, composition.free)) + 1e-100
        self._reach[:], self._steps = np.inf, np.maximum(self._steps, 1e-11 * np.abs(values))
        for number, (m, gamma, *_) in enumerate(composition.places):
            structure = math.hypot(values[gamma], 2 * composition.core(number, values[m], values).sigma)
            structure += 1e-12 * composition.signals[number]._window.length
            self._reach = np.minimum(self._reach, 0.7 * structure / np.maximum(slopes[m], slopes[gamma]))

    def expect(self, values: np.ndarray, points: Sequence[np.ndarray]) -> list[Intensity]:
        """Return each model's intensity at its points."""
        return super().expect(values[: self.composition.size], points)

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(super()._sizes(values), self._reach)

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = super()._evaluate(values[: self.composition.size])
        return value, np.append(gradient, np.zeros(values.size - gradient.size))


class Profiled:
    """The likelihood near its minimum, for a profile in the `held` entries. It stands for a `Problem`.

    A composed quantity cannot be fixed, so a stiff spring ties it to its entry.
    """

    def __init__(self, likelihood: Likelihood, solved: AnySolved, held: Sequence[int]) -> None:
        self._likelihood, self._curvature = likelihood, solved.minimum.curvature
        self.parameters, self.poles = solved.problem.parameters, solved.problem.poles
        self.channels = solved.problem.channels
        self._constrained = [index for index in held if index >= likelihood.composition.size]
        self._slack = _SLACK * np.sqrt(solved.errors.curvature.diagonal()[self._constrained])

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return it for a batch. Unless it is `exact`, the curvature is that of the minimum."""
        rows = [self._at(each, free, exact) for each in values]
        value, gradient, curvature, sizes = map(np.array, zip(*rows, strict=True))
        return Evaluation(value, gradient, curvature, sizes, {})

    def _at(self, values: np.ndarray, free: np.ndarray, exact: bool) -> tuple[Any, ...]:
        found = self._likelihood.evaluate(values[None], np.zeros(1, int), free, exact=exact)
        value, gradient = found.value[0], found.gradient[0]
        curvature = found.curvature[0] if exact else self._curvature
        if self._constrained:
            composition = self._likelihood.composition
            pulls = (composition.completed(values) - values)[self._constrained] / self._slack
            slopes = composition.slopes(values, free)[self._constrained] / self._slack[:, None]
            value, gradient = value + pulls @ pulls / 2, gradient + pulls @ slopes
            curvature = curvature + slopes.T @ slopes
        return value, gradient, curvature, found.sizes[0]
