"""A parsed loss faced with one data set: the observed one, Asimov data or a toy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._fit.minimiser import find_minimum
from ..._math.differences import differences, first_steps, second_derivatives, with_numerical_slopes
from ..._math.significance import weight_factor
from ..._model.minimum import Errors, Evaluation, Minimum, inverse
from ..._pdf_parts.curves.total import PENALTY_AT_ZERO
from ...loss._graph import Intensity
from ...loss._samples import Sample
from .parsed import ParsedLoss

_ROUNDS = 6
_SETTLED = 1e-3  # the most that a last round may gain


class Metric(NamedTuple):
    """The shape of a minimum: each parameter's error with the others held, and a positive curvature."""

    scales: np.ndarray
    curvature: np.ndarray


class LossObjective:
    """A negative log-likelihood that the solver can work on. The loss's variables must be borrowed.

    `data` are samples, or a function that gives the value and the gradient by itself.
    """

    def __init__(self, parsed: ParsedLoss, data: Any) -> None:
        self.parsed, self.parameters, self._data = parsed, parsed.parameters, data
        self._steps = 10 * first_steps(self.parameters.start)
        self._is_careful, self.went_negative = False, False
        self._tilt: np.ndarray | None = None

    def centre_on(self, values: np.ndarray) -> None:
        """Make these values its minimum, for Asimov data beside constraints that we cannot move there."""
        self._tilt = self(values)[1] * self.parsed.constrained

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient."""
        source = self._data if callable(self._data) else self.parsed.graph
        parameters = self.parameters
        value, gradient = with_numerical_slopes(
            self._evaluate,
            values,
            self._steps,
            parameters,
            lambda: np.flatnonzero(
                parameters.floating if self.parsed.numerical else parameters.only(source.without_gradient)
            ),
        )
        if self._tilt is None:
            return value, gradient
        return value - self._tilt @ values, gradient - self._tilt

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return it for one fit. No curvature is expected, so the solver learns one."""
        value, gradient = self(values[0])
        if self._is_careful and self.is_negative(values[0]):
            value = np.inf
        curvature = self._second_derivatives(values[0], free)[None] if exact else None
        return Evaluation(np.array([value]), np.array([gradient]), curvature, self._sizes(values), {})

    def metric(self, values: np.ndarray, free: np.ndarray) -> Metric:
        """Measure the shape of the minimum. Nothing is known of the parameters, not even their units."""
        hessian = np.nan_to_num(self._second_derivatives(values, free), posinf=0, neginf=0)
        scales = (np.abs(np.diag(hessian)) + self._sizes(values) ** -2.0) ** -0.5
        # Away from the minimum some curvatures are negative, but their sizes still tell how far to step.
        curvatures, directions = np.linalg.eigh(hessian * np.outer(scales, scales))
        return Metric(
            scales,
            (directions * np.maximum(np.abs(curvatures), 1e-4)) @ directions.T / np.outer(scales, scales),
        )

    def fit(self, start: np.ndarray, free: np.ndarray, metric: Metric | None = None) -> Minimum:
        """Minimise. A minimum where a density is negative is none, and counts as not converged."""
        found = self._settled(start, free, metric)
        if not self.is_negative(found.values):
            return found
        if not self.is_negative(start):
            self._is_careful = True  # a long step has crossed zero, so refuse those that do
            found = self._settled(start, free, None)
            self._is_careful = False
            if found.converged and not self.is_negative(found.values):
                return found
        self.went_negative = True
        return found._replace(converged=False)

    def _settled(self, start: np.ndarray, free: np.ndarray, metric: Metric | None) -> Minimum:
        """Minimise with a known metric if there is one, and with new ones until the minimum stays put."""
        values = start
        if metric is not None:
            found = find_minimum(self, start, free, confirm=False, curvature=metric.curvature)
            if found.converged:
                return found
            values = found.values
        for _ in range(_ROUNDS):
            before = self(values)[0]
            found = find_minimum(
                self, values, free, confirm=False, curvature=self.metric(values, free).curvature
            )
            if not before - found.value > _SETTLED:
                return found
            values = found.values
        return found._replace(converged=False)

    def is_touching_zero(self, values: np.ndarray) -> bool:
        """Tell whether a density is held back from going negative."""
        return any(each.penalty > 0 for each in self._probed(values))

    def is_negative(self, values: np.ndarray) -> bool:
        """Tell whether a density is negative somewhere."""
        return any(
            each.penalty > PENALTY_AT_ZERO
            or each.at_points.min(initial=0) < -1e-9 * each.at_points.max(initial=0)
            for each, signed in zip(self._probed(values), self.parsed.may_go_negative, strict=True)
            if not signed
        )

    def _probed(self, values: np.ndarray) -> list[Intensity]:
        return self.expect(values, self.parsed.probes) if self.parsed.graph.models else []

    def expect(self, values: np.ndarray, points: Sequence[np.ndarray]) -> list[Intensity]:
        """Return each model's intensity at its points."""
        return self.parsed.graph.expect(values, points)

    @property
    def is_calibrated(self) -> bool:
        """Whether the gradient's covariance is the curvature, so that the errors need no correction."""
        return self.parsed.graph.chi_square or not self.parsed.has_unequal_weights

    def weight_factor(self, values: np.ndarray, free: np.ndarray, tested: np.ndarray) -> float:
        """Return what unequal weights multiply a likelihood ratio in the `tested` parameters by."""
        if self.is_calibrated:
            return 1.0
        curvature = self._second_derivatives(values, free)
        if (inverted := inverse(curvature[np.ix_(free, free)])) is None:
            raise ValueError(
                "The data do not determine all parameters, so the test cannot be corrected for weights."
            )
        errors = Errors.of(inverted, self.spread(values, free), free, free)
        # One parameter has one direction, even where its value is zero.
        return weight_factor(values if tested.sum() > 1 else np.ones(values.size), errors, tested)

    @property
    def samples(self) -> Sequence[Sample]:
        """The data of each channel."""
        return self._data.samples if callable(self._data) else self._data

    def spread(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the covariance of the gradient, which comes from the squared weights."""
        parsed, samples = self.parsed, self.samples
        floors = [each.pedestal if each.pedestal.size else 0.0 for each in parsed.weighings]

        def log_densities(at: np.ndarray) -> np.ndarray:
            expected = self.expect(at, [sample.x for sample in samples])
            shares = [
                (each.at_points + floor) / (1 if parsed.graph.extended else each.events)
                for each, floor in zip(expected, floors, strict=True)
            ]
            return np.concatenate(
                [
                    each.points.whitening @ share if each.points else np.log(np.maximum(share, 1e-300))
                    for share, each in zip(shares, parsed.graph.selections, strict=True)
                ]
            )

        scores = differences(log_densities, values, 0.1 * self._steps, self.parameters, np.flatnonzero(free))
        channels = zip(samples, parsed.event_weights, parsed.graph.selections, strict=True)
        squares = [
            np.ones(each.points.kept.size) if each.points else s.squares / w**2 for s, w, each in channels
        ]
        size = len(parsed.variables)
        products = np.pad(parsed.constraint_curvature(values[:size]), (0, free.size - size))
        products[np.ix_(free, free)] += (scores * np.concatenate(squares)) @ scores.T
        return products

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(
            self.parameters.upper - self.parameters.lower + 1e-100,
            1e3 * np.maximum(np.abs(values), self.parsed.unit),
        )

    def _second_derivatives(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        hessian = np.zeros((free.size, free.size))
        steps = np.minimum(self._steps, 0.01 * self._sizes(values))
        hessian[np.ix_(free, free)], self._steps = second_derivatives(
            lambda at: self(at)[1], values, steps, self.parameters, np.flatnonzero(free)
        )
        return hessian

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        if callable(self._data):
            return self._data(values)
        return self.parsed.graph(values, self._data, self.parsed.weighings)
