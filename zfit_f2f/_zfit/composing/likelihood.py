"""A caller's zfit loss as the negative log-likelihood that `fit_loss` minimises and profiles.

A `LossObjective` gives the value and the derivatives of a loss in the loss's own parameters. `fit_loss` works
on a longer vector, which a `Composition` lays out:

    values = (the loss's parameters, then the composed entries).

A *composed entry* is a signal's mass, width or amplitude that is no parameter itself, but a function f of the
parameters, such as ``m = m_0 + delta``. `Likelihood` is the loss on that longer vector. It does not depend on
the composed entries, and no fit moves them.

A profile must hold a quantity at a value v while all else is refitted. For a composed entry that is a
nonlinear condition, f(parameters) = v. `ProfiledLikelihood` imposes it by the penalty method: it adds

    pull^2 / 2,        pull = (f(parameters) - v) / (s sigma),

where sigma is the entry's error by the Hessian and s is small. For a parabolic likelihood, that widens an
interval by the factor sqrt(1 + s^2).

Evaluating either one sets the caller's zfit parameters. Do it within ``with borrowed(parsed.variables)``,
which puts them back.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._fit.solved import AnySolved
from ..._math.differences import first_steps
from ..._model.denominator import Denominator
from ..._model.minimum import Evaluation
from ..._model.propagator import PropagatorModel
from ...loss._graph import Intensity
from ..losses.objective import LossData, LossObjective
from .composition import Composition

_SLACK = 0.03  # s above; it widens an interval by less than one part in 2000
_LONGEST_POLE_STEP = 0.7  # of a structure's width; a longer step of a mass could lose the peak


class Likelihood(LossObjective):
    """The negative log-likelihood of a caller's loss and its `data`, on the vector of a `Composition`."""

    def __init__(self, composition: Composition, data: LossData) -> None:
        super().__init__(composition.parsed, data)
        self.composition = composition
        self.parameters = composition.parameters

        # The first steps scale with the starts. A start that is zero but for rounding would make its step
        # vanish, so it is raised to a floor. `first_steps` has its own rule for an exact zero.
        start = self.parameters.start
        floor = 1e-6 * np.minimum(self.parameters.upper - self.parameters.lower, 1)
        magnitudes = np.where(np.abs(start) > floor, start, floor * (start != 0))
        self._steps = 10 * first_steps(magnitudes)
        self._longest_steps = np.full(self._steps.size, np.inf)  # of the solver; `focus` sets them

    @property
    def steps(self) -> np.ndarray:
        """Each entry's step for finite differences, which suits the Hessian where that was last measured."""
        return self._steps

    def focus(self, values: np.ndarray) -> None:
        """Limit the solver's steps, so that none moves a mass or a width by more than its peak is wide.

        The width of a structure is taken as ``sqrt(gamma^2 + (2 sigma)^2)``, with sigma the resolution at
        these `values`. A propagator's parameters may move by as much as would change its shape wholly. Call
        this before a fit or a Hessian in a new place.
        """
        composition = self.composition

        # How fast each entry changes with each parameter, as (entries, parameters); never exactly zero.
        rates = np.abs(composition.slopes(values, composition.free)) + 1e-100
        longest_steps = np.full(self._steps.size, np.inf)
        for number in range(len(composition.signals)):
            for place, step in zip(
                composition.line_shape_places(number), self._pole_steps(number, values), strict=True
            ):
                longest_steps = np.minimum(longest_steps, step / rates[place])
        self._longest_steps = longest_steps

    def _pole_steps(self, number: int, values: np.ndarray) -> np.ndarray:
        """Return the longest step of each parameter of one signal's line shape."""
        composition = self.composition
        centre, width = composition.position(number, values)
        structure_width = math.hypot(width, 2 * composition.core(number, centre, values).sigma)
        structure_width += 1e-12 * composition.signals[number]._window.length  # never zero either
        model = composition.models[number]
        if not isinstance(model, PropagatorModel):
            return np.full(2, _LONGEST_POLE_STEP * structure_width)
        denominator = Denominator.of(model.decays, values[composition.line_shape_places(number)])
        return denominator.sizes(np.array([complex(centre, structure_width / 2)]))

    def expect(self, values: np.ndarray, points: Sequence[np.ndarray]) -> list[Intensity]:
        """Return what each channel's model expects at its points, with its yield and its penalty."""
        return super().expect(values[: self.composition.size], points)

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """Return each parameter's longest step, within the limits that `focus` has set."""
        return np.minimum(super()._sizes(values), self._longest_steps)

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient, which is zero in the composed entries."""
        value, gradient = super()._evaluate(values[: self.composition.size])
        n_composed = values.size - gradient.size
        return value, np.append(gradient, np.zeros(n_composed))


class _SingleEvaluation(NamedTuple):
    """The fields of an `Evaluation` for one fit, without the axis of fits."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray  # (entries, entries)
    sizes: np.ndarray


class ProfiledLikelihood:
    """The `Objective` for a profile: a likelihood near its minimum, with a penalty for held composed entries.

    `solved` is the finished fit, and `held` are the indices of the entries that the profile holds. One that
    is a parameter needs no penalty, since the solver leaves it where it is.
    """

    def __init__(self, likelihood: Likelihood, solved: AnySolved, held: Sequence[int]) -> None:
        self.parameters = solved.problem.parameters
        self._likelihood = likelihood
        self._hessian_at_minimum = solved.minimum.curvature
        self._held_composed = [index for index in held if index >= likelihood.composition.size]
        variances = solved.errors.inverse_hessian.diagonal()[self._held_composed]
        self._penalty_widths = _SLACK * np.sqrt(variances)

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Answer the solver for a batch of `values`, as (fits, entries). `cases` is not used.

        The Hessian is costly, so that of the minimum stands in for it unless it must be `exact`.
        """
        fits = [self._evaluate_one(fit_values, free, exact) for fit_values in values]
        return Evaluation(
            value=np.array([fit.value for fit in fits]),
            gradient=np.array([fit.gradient for fit in fits]),
            curvature=np.array([fit.curvature for fit in fits]),
            sizes=np.array([fit.sizes for fit in fits]),
            bounds={},
        )

    def _evaluate_one(self, values: np.ndarray, free: np.ndarray, exact: bool) -> _SingleEvaluation:
        """Return the loss plus the penalty at one vector. The penalty's Hessian is that of Gauss-Newton."""
        plain = self._likelihood.evaluate(values[None], np.zeros(1, int), free, exact=exact)
        value = plain.value[0]
        gradient = plain.gradient[0]
        curvature = plain.curvature[0] if exact else self._hessian_at_minimum

        if self._held_composed:
            composition = self._likelihood.composition
            mismatches = composition.completed(values) - values  # f(parameters) - v
            pulls = mismatches[self._held_composed] / self._penalty_widths
            # The Jacobian of the pulls: (held composed entries, entries).
            jacobian = composition.slopes(values, free)[self._held_composed] / self._penalty_widths[:, None]
            value = value + pulls @ pulls / 2
            gradient = gradient + pulls @ jacobian
            curvature = curvature + jacobian.T @ jacobian
        return _SingleEvaluation(value, gradient, curvature, plain.sizes[0])
