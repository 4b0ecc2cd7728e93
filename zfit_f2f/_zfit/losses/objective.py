"""A caller's loss on one data set, as a negative log-likelihood that our solver can minimise.

A `ParsedLoss` holds the models, parameters and constraints of a zfit loss. A `LossObjective` adds one data
set: the observed one, Asimov data or a toy. It gives three things.

**A minimum.** We know nothing of a caller's parameters, not even their units. So `metric` measures the
Hessian H by differences of the gradient, and `find_minimum` starts from that curvature and updates it from
the gradients on its way. `fit` repeats both until the value stops falling.

**A check of the density.** A likelihood can fall without bound where a density is negative, so a minimum
there does not count.

**A correction for weights.** With unequal weights the covariance of the estimates is not H^-1, but the
sandwich H^-1 J H^-1. J is the covariance of the gradient, which `spread` gives:

    J = sum_i (w_i / w)^2 s_i s_i^T + the Hessian of the constraints.

The sum is over events with weights w_i, where w = sum w_i^2 / sum w_i in each channel. The score s_i is the
gradient of the model's log-density at event i.

`values` has an entry for each parameter, and `free` is the mask of those that a fit may move. Every method
sets the caller's zfit parameters, so call within ``with borrowed(parsed.variables)``, which puts them back.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._fit.minimiser import find_minimum
from ..._math.differences import differences, first_steps, second_derivatives, with_numerical_slopes
from ..._math.significance import weight_factor
from ..._model.minimum import Errors, Evaluation, Minimum, inverse
from ..._pdf_parts.curves.total import PENALTY_AT_ZERO
from ...loss._graph import Intensity
from ...loss._samples import Sample
from .custom import CustomLoss
from .parsed import ParsedLoss

# A sample of weighted points for each channel, or else a loss that must be called on its own data.
LossData: TypeAlias = Sequence[Sample] | CustomLoss

_MOST_ROUNDS = 6  # of measuring the Hessian and minimising
_NEGLIGIBLE_FALL = 1e-3  # a round that lowers the negative log-likelihood by no more than this is the last
_SMALLEST_EIGENVALUE = 1e-4  # of a metric with a unit diagonal; it bounds the steps along a flat direction
_ROUNDING = 1e-9  # of its maximum; a density may lie this far below zero without counting as negative
_TINY = 1e-300  # keeps the logarithm of a density finite


class Metric(NamedTuple):
    """The shape of the likelihood around some values, which tells the solver how far to step."""

    scales: np.ndarray  # each parameter's error with the others held
    curvature: np.ndarray  # (parameters, parameters): the Hessian, made positive definite


class LossObjective:
    """The negative log-likelihood of a parsed loss for one data set. It is an `Objective` of the solver.

    `went_negative` tells whether any `fit` has failed because a density was negative.
    """

    def __init__(self, parsed: ParsedLoss, data: LossData) -> None:
        self.parsed = parsed
        self.parameters = parsed.parameters
        self._data = data
        # The steps of finite differences. Each measurement of the Hessian adapts them to the errors.
        self._steps = 10 * first_steps(self.parameters.start)
        self._refuses_negative = False  # while set, the solver sees an infinite value at a negative density
        self.went_negative = False
        self._tilt: np.ndarray | None = None  # see `centre_on`

    @property
    def samples(self) -> Sequence[Sample]:
        """The data of each channel."""
        return self._data.samples if isinstance(self._data, CustomLoss) else self._data

    def centre_on(self, values: np.ndarray) -> None:
        """Subtract a linear term, so that the gradient in the constrained parameters is zero at `values`.

        Asimov data must have their minimum at the true values, but we cannot move a constraint of an unknown
        kind there. For a Gaussian constraint, the linear term does the same as moving its centre.
        """
        _, gradient = self(values)
        self._tilt = gradient * self.parsed.constrained

    # The value and its derivatives

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient, with differences where TensorFlow gives no derivative."""
        value, gradient = with_numerical_slopes(
            self._evaluate, values, self._steps, self.parameters, self._needing_differences
        )
        if self._tilt is None:
            return value, gradient
        return value - self._tilt @ values, gradient - self._tilt

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value, and the gradient as far as TensorFlow gives it."""
        if isinstance(self._data, CustomLoss):
            return self._data(values)
        return self.parsed.graph(values, self._data, self.parsed.weighings)

    def _needing_differences(self) -> np.ndarray:
        """Return the indices of the floating parameters whose derivatives `_evaluate` does not give."""
        if self.parsed.numerical:
            return np.flatnonzero(self.parameters.floating)
        function = self._data if isinstance(self._data, CustomLoss) else self.parsed.graph
        return np.flatnonzero(self.parameters.only(function.without_gradient))

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Answer the solver for a batch of one fit, whose `values` are (1, parameters). `cases` is not used.

        The Hessian is costly, so it is given only if `exact`. Otherwise the solver learns the curvature.
        """
        value, gradient = self(values[0])
        if self._refuses_negative and self.is_negative(values[0]):
            value = np.inf
        curvature = self._hessian(values[0], free)[None] if exact else None
        return Evaluation(np.array([value]), np.array([gradient]), curvature, self._sizes(values), {})

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """Return each parameter's longest step: its range, or 1000 times its magnitude if that is less."""
        ranges = self.parameters.upper - self.parameters.lower + 1e-100  # never zero, as sizes are inverted
        magnitudes = np.maximum(np.abs(values), self.parsed.unit)
        return np.minimum(ranges, 1e3 * magnitudes)

    def _hessian(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the Hessian, (parameters, parameters) and zero outside `free`. Adapt the steps to it."""

        def gradient_at(trial_values: np.ndarray) -> np.ndarray:
            return self(trial_values)[1]

        steps = np.minimum(self._steps, 0.01 * self._sizes(values))  # well within a narrow range
        block, self._steps = second_derivatives(
            gradient_at, values, steps, self.parameters, np.flatnonzero(free)
        )
        hessian = np.zeros((free.size, free.size))
        hessian[np.ix_(free, free)] = block
        return hessian

    # Minimisation

    def metric(self, values: np.ndarray, free: np.ndarray) -> Metric:
        """Measure the Hessian, and make it a positive definite curvature that the solver can start from."""
        hessian = np.nan_to_num(self._hessian(values, free), posinf=0, neginf=0)
        # A parameter that has no curvature gets its longest step as its scale.
        scales = (np.abs(np.diag(hessian)) + self._sizes(values) ** -2.0) ** -0.5
        units = np.outer(scales, scales)
        eigenvalues, eigenvectors = np.linalg.eigh(hessian * units)
        # Away from the minimum some eigenvalues are negative, but their sizes still tell how far to step.
        eigenvalues = np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)
        curvature = (eigenvectors * eigenvalues) @ eigenvectors.T / units
        return Metric(scales, curvature)

    def fit(self, start: np.ndarray, free: np.ndarray, metric: Metric | None = None) -> Minimum:
        """Minimise in the `free` parameters. A minimum where a density is negative counts as not converged.

        The `metric` of a similar fit saves measuring the Hessian, if the fit converges with it.
        """
        minimum = self._minimise(start, free, metric)
        if not self.is_negative(minimum.values):
            return minimum
        if not self.is_negative(start):
            # A long step has crossed zero. Try again, with a check of the density at every step.
            self._refuses_negative = True
            minimum = self._minimise(start, free, None)
            self._refuses_negative = False
            if minimum.converged and not self.is_negative(minimum.values):
                return minimum
        self.went_negative = True
        return minimum._replace(converged=False)

    def _minimise(self, start: np.ndarray, free: np.ndarray, metric: Metric | None) -> Minimum:
        """Try a known metric first, and then measure new ones until the value stops falling."""
        values = start
        if metric is not None:
            minimum = find_minimum(self, start, free, confirm=False, curvature=metric.curvature)
            if minimum.converged:
                return minimum
            values = minimum.values
        for _ in range(_MOST_ROUNDS):
            value_before, _ = self(values)
            curvature = self.metric(values, free).curvature
            minimum = find_minimum(self, values, free, confirm=False, curvature=curvature)
            has_fallen = value_before - minimum.value > _NEGLIGIBLE_FALL  # false for NaN too
            if not has_fallen:
                return minimum
            values = minimum.values
        return minimum._replace(converged=False)

    # Negative densities. An `F2FTotalPDF` keeps itself from going negative, and reports a penalty instead.

    def expect(self, values: np.ndarray, points: Sequence[np.ndarray]) -> list[Intensity]:
        """Return what each channel's model expects at its points, with its yield and its penalty."""
        return self.parsed.graph.expect(values, points)

    def is_touching_zero(self, values: np.ndarray) -> bool:
        """Tell whether a total of ours has a penalty, for a density that is near zero or below."""
        return any(predicted.penalty > 0 for predicted in self._at_probes(values))

    def is_negative(self, values: np.ndarray) -> bool:
        """Tell whether a density is negative somewhere, in a channel whose data cannot be."""
        channels = zip(self._at_probes(values), self.parsed.may_go_negative, strict=True)
        for predicted, may_be_negative in channels:
            if may_be_negative:
                continue
            if predicted.penalty > PENALTY_AT_ZERO:
                return True
            density = predicted.at_points
            if density.min(initial=0) < -_ROUNDING * density.max(initial=0):
                return True
        return False

    def _at_probes(self, values: np.ndarray) -> list[Intensity]:
        """Return what each model expects at points that cover its space. A ``SimpleLoss`` has no model."""
        if not self.parsed.graph.models:
            return []
        return self.expect(values, self.parsed.probes)

    # The correction for unequal weights

    @property
    def is_calibrated(self) -> bool:
        """Whether the gradient's covariance is the Hessian, so that the errors need no correction."""
        return self.parsed.graph.chi_square or not self.parsed.has_unequal_weights

    def weight_factor(self, values: np.ndarray, free: np.ndarray, tested: np.ndarray) -> float:
        """Return the factor that corrects a likelihood ratio in the `tested` parameters for unequal weights.

        It is the ratio of two Wald statistics: that with the sandwich covariance over that with H^-1.
        """
        if self.is_calibrated:
            return 1.0
        hessian = self._hessian(values, free)
        inverse_hessian = inverse(hessian[np.ix_(free, free)])
        if inverse_hessian is None:
            raise ValueError(
                "The data do not determine all parameters, so the test cannot be corrected for weights."
            )
        errors = Errors.of(inverse_hessian, self.spread(values, free), free, free)
        # The ratio depends only on the direction from zero. One parameter has only one, even at zero itself.
        direction = values if tested.sum() > 1 else np.ones(values.size)
        return weight_factor(direction, errors, tested)

    def spread(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return J of the module's docstring, the gradient's covariance, as (parameters, parameters)."""
        # The scores are (free parameters, points of all channels).
        scores = differences(
            self._log_densities, values, 0.1 * self._steps, self.parameters, np.flatnonzero(free)
        )
        # A subclass may have further parameters after the loss's variables.
        n_variables = len(self.parsed.variables)
        constraint_hessian = self.parsed.constraint_curvature(values[:n_variables])
        covariance = np.pad(constraint_hessian, (0, free.size - n_variables))
        covariance[np.ix_(free, free)] += (scores * self._variances_of_counts()) @ scores.T
        return covariance

    def _log_densities(self, values: np.ndarray) -> np.ndarray:
        """Return the quantities whose gradients are the scores, for the points of all channels in a row.

        They are the logarithms of the density, with any pedestal added. For measured points they are the
        predictions in units of independent errors, whose gradients are those of the pulls.
        """
        graph = self.parsed.graph
        intensities = self.expect(values, [sample.x for sample in self.samples])
        by_channel = []
        channels = zip(intensities, self.parsed.weighings, graph.selections, strict=True)
        for predicted, weighing, selection in channels:
            density = predicted.at_points
            if weighing.pedestal.size:
                density = density + weighing.pedestal
            if not graph.extended:
                density = density / predicted.events
            if selection.points:
                by_channel.append(selection.points.whitening @ density)
            else:
                by_channel.append(np.log(np.maximum(density, _TINY)))
        return np.concatenate(by_channel)

    def _variances_of_counts(self) -> np.ndarray:
        """Return sum (w_i / w)^2 for each entry of `_log_densities`. A pull has the variance 1."""
        by_channel = []
        channels = zip(self.samples, self.parsed.event_weights, self.parsed.graph.selections, strict=True)
        for sample, event_weight, selection in channels:
            if selection.points:
                by_channel.append(np.ones(selection.points.x.size))
            else:
                by_channel.append(sample.squares / event_weight**2)
        return np.concatenate(by_channel)
