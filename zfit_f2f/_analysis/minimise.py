"""Finding a minimum with Minuit, and checking it against the second derivatives."""

from __future__ import annotations

from typing import NamedTuple

import iminuit
import numpy as np

from .derivatives import jacobian
from .objective import Objective

# A vertical distance of 1e-4 to the minimum is 0.014 standard deviations; a Newton step then closes it.
_EDM_GOAL = 1e-4
_ATTEMPTS = 3
_AT_LIMIT = 0.02  # standard deviations
_FAR_FROM_LIMIT = 5.0  # standard deviations
_UPHILL = 1e12  # stands in for a value that is not finite


class Minimum(NamedTuple):
    """Where a minimisation ended."""

    values: np.ndarray
    value: float
    converged: bool
    edm: float


class CheckedMinimum(NamedTuple):
    """A minimum with the second derivatives in the `free` parameters."""

    values: np.ndarray
    value: float
    converged: bool
    edm: float
    free: np.ndarray
    at_limit: np.ndarray
    metric: Metric
    hessian: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """Each parameter's rough error."""
        return self.metric.scales


class Metric(NamedTuple):
    """The expected shape of a minimum: each parameter's error with the others held, and their coupling."""

    scales: np.ndarray
    coupling: np.ndarray

    @classmethod
    def at(cls, objective: Objective, values: np.ndarray, sizes: np.ndarray, free: np.ndarray) -> Metric:
        """Measure it. No error exceeds `sizes`, the changes that would alter the model wholly."""
        information = np.eye(values.size)
        if free.any():
            measured = np.nan_to_num(objective.information(values, sizes, free), posinf=0, neginf=0)
            information[np.ix_(free, free)] += measured * np.outer(sizes[free], sizes[free])
        root = np.sqrt(np.diag(information))
        return cls(sizes / root, information / np.outer(root, root) + 1e-9 * np.eye(values.size))

    def axes(self, free: np.ndarray, bounded: np.ndarray) -> np.ndarray:
        """Return directions, as columns, that are one error long and as independent as they can be.

        A parameter in `bounded` changes along its own direction only, so that its limits remain a box.
        """
        coupling, own = self.coupling[np.ix_(free, free)], bounded[free]
        inner = np.linalg.inv(coupling[np.ix_(~own, ~own)])
        follow = -inner @ coupling[np.ix_(~own, own)]
        lengths = 1 / np.sqrt(np.diag(coupling[np.ix_(own, own)] + coupling[np.ix_(own, ~own)] @ follow))
        axes = np.zeros_like(coupling)
        axes[np.ix_(own, own)] = np.diag(lengths)
        axes[np.ix_(~own, own)] = follow * lengths
        axes[np.ix_(~own, ~own)] = np.linalg.cholesky((inner + inner.T) / 2)
        return self.scales[free, None] * axes


def migrad(
    objective: Objective, start: np.ndarray, metric: Metric, free: np.ndarray, *, careful: bool = False
) -> Minimum:
    """Minimise over the free parameters, along the metric's axes, so that units play no part."""
    parameters, scales = objective.parameters, metric.scales
    lower, upper = parameters.lower, parameters.upper
    errors = np.zeros(start.size)
    errors[free] = np.linalg.norm(metric.axes(free, np.zeros_like(free)), axis=1)
    room = np.minimum(start - lower, upper - start)
    bounded = free & (np.isfinite(room) if careful else room < _FAR_FROM_LIMIT * errors)
    axes = metric.axes(free, bounded)

    # At a limit, Minuit's change of variables has no slope and it would stay there.
    inset = np.where(free, np.minimum(0.01 * scales, (upper - lower) / 100), 0)
    start = np.clip(start, lower + inset, upper - inset)
    # Minuit judges its precision by the size of the value, so start from zero.
    offset, gradient = objective(start, scales)
    if not free.any() or not np.isfinite(offset):
        return Minimum(start, offset, bool(np.isfinite(offset)), 0.0)
    origin = np.zeros(free.sum())
    last = {origin.tobytes(): (0.0, gradient[free] @ axes)}

    def place(point: np.ndarray) -> np.ndarray:
        values = start.copy()
        values[free] += axes @ point
        return values

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        key = np.asarray(point).tobytes()
        if key not in last:
            value, gradient = objective(parameters.clip(place(point)), scales)
            finite = np.isfinite(value) and np.isfinite(gradient[free]).all()
            last.clear()
            last[key] = (value - offset, gradient[free] @ axes) if finite else (_UPHILL, origin)
        return last[key]

    minuit = iminuit.Minuit(lambda p: evaluate(p)[0], origin, grad=lambda p: evaluate(p)[1])
    minuit.errordef, minuit.errors, minuit.print_level = iminuit.Minuit.LIKELIHOOD, 1.0, 0
    for axis, index in enumerate(np.flatnonzero(free)):
        if bounded[index]:
            minuit.limits[axis] = (np.array([lower[index], upper[index]]) - start[index]) / axes[axis, axis]
    minuit.strategy, minuit.tol = int(careful), 0.01
    minuit.migrad(iterate=3 if careful else 1, use_simplex=careful)

    reached, edm = place(np.array(minuit.values)), float(minuit.fmin.edm)
    values = parameters.clip(reached)
    converged = minuit.fval < _UPHILL and (minuit.valid or 0 <= edm < 10 * _EDM_GOAL)
    if not careful and (not converged or (values != reached)[~bounded].any()):
        return migrad(objective, values, metric, free, careful=True)
    return Minimum(values, float(minuit.fval) + offset, bool(converged), edm)


def find_minimum(objective: Objective, start: np.ndarray, sizes: np.ndarray) -> CheckedMinimum:
    """Minimise over all floating parameters. `sizes` are changes that would alter the model wholly."""
    free, values = objective.parameters.floating, start
    for attempt in range(_ATTEMPTS):
        metric = Metric.at(objective, values, sizes, free)
        found = migrad(objective, values, metric, free, careful=attempt > 0)
        if np.abs((found.values - values) / metric.scales).max() > 10:
            metric = Metric.at(objective, found.values, sizes, free)
        checked = _check(objective, found, metric, informed=metric.scales < 0.9999 * sizes)
        if checked.converged:
            break
        values = checked.values
    return checked


def _check(objective: Objective, found: Minimum, metric: Metric, informed: np.ndarray) -> CheckedMinimum:
    parameters, scales = objective.parameters, metric.scales
    free, values = parameters.floating, found.values.copy()
    value, gradient = objective(values, scales)
    at_lower = free & (values - parameters.lower < _AT_LIMIT * scales) & (gradient >= 0)
    at_upper = free & (parameters.upper - values < _AT_LIMIT * scales) & (gradient <= 0)
    at_limit = at_lower | at_upper

    hessian = jacobian(lambda at: objective(at, scales)[1][free], values, 0.01 * scales, free, parameters)
    hessian = (hessian + hessian.T) / 2
    if objective.is_at_wall(values):
        # The wall is far from a parabola, so Minuit's own verdict is the best there is.
        return CheckedMinimum(values, value, found.converged, found.edm, free, at_limit, metric, hessian)

    moving = free & ~at_limit & informed
    covariance = inverse(hessian[np.ix_(moving[free], moving[free])])
    if covariance is None or not np.isfinite(value):
        return CheckedMinimum(values, value, False, found.edm, free, at_limit, metric, hessian)
    step = -covariance @ gradient[moving]
    edm = float(-step @ gradient[moving] / 2)

    trial = np.where(at_lower, parameters.lower, np.where(at_upper, parameters.upper, values))
    trial[moving] += step
    trial = parameters.clip(trial)
    trial_value = objective(trial, scales)[0]
    if trial_value <= value + 1e-7:
        values, value = trial, trial_value
    return CheckedMinimum(values, value, edm < _EDM_GOAL, edm, free, at_limit, metric, hessian)


def inverse(matrix: np.ndarray) -> np.ndarray | None:
    """Invert a symmetric matrix, or return None if it is not positive definite."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return None
    units = np.sqrt(np.outer(diagonal, diagonal))
    eigenvalues, vectors = np.linalg.eigh(matrix / units)
    if (eigenvalues < 1e-10).any():
        return None
    return (vectors / eigenvalues) @ vectors.T / units
