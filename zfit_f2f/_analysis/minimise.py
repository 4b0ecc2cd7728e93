"""Finding a minimum, and checking it against the second derivatives."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import iminuit
import numpy as np
from scipy import optimize

from .derivatives import jacobian
from .objective import Objective
from .parameters import Parameters

# A vertical distance of 1e-4 to the minimum is 0.014 standard deviations; a Newton step then closes it.
_EDM_GOAL = 1e-4
_FLAT = 1e-3  # a gradient, in inverse standard deviations
_ATTEMPTS = 3
_AT_LIMIT = 0.02  # standard deviations
_FAR_FROM_LIMIT = 5.0  # standard deviations
_UPHILL = 1e12  # stands in for a value that is not finite


class Function(Protocol):
    """All that a minimiser needs of an objective."""

    parameters: Parameters

    def __call__(self, values: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient."""


class Minimum(NamedTuple):
    """Where a minimisation ended."""

    values: np.ndarray
    value: float
    converged: bool
    edm: float


class CheckedMinimum(NamedTuple):
    """A minimum with the second derivatives in the `free` parameters. `at_wall`: the density touches zero."""

    values: np.ndarray
    value: float
    converged: bool
    edm: float
    free: np.ndarray
    at_limit: np.ndarray
    at_wall: bool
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
        information = np.zeros((values.size, values.size))
        if free.any():
            information[np.ix_(free, free)] = objective.rough_information(values, sizes, free)
        return cls.of(information, sizes)

    @classmethod
    def of(cls, information: np.ndarray, sizes: np.ndarray) -> Metric:
        """Return it for known second derivatives."""
        scaled = np.eye(sizes.size) + np.nan_to_num(information, posinf=0, neginf=0) * np.outer(sizes, sizes)
        root = np.sqrt(np.diag(scaled))
        return cls(sizes / root, scaled / np.outer(root, root) + 1e-9 * np.eye(sizes.size))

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


def minimise(
    objective: Function, start: np.ndarray, metric: Metric, free: np.ndarray, *, careful: bool = False
) -> Minimum:
    """Minimise over the free parameters, along the metric's axes, so that units play no part.

    Along those axes the second derivatives are nearly 1, and a quasi-Newton method needs a handful of
    steps. Minuit takes over if it fails, or at once if `careful`.
    """
    if not careful:
        found = _Search(objective, start, metric, free, careful=False).quasi_newton()
        if found.converged or not np.isfinite(found.value):
            return found
        start = found.values
    return _Search(objective, start, metric, free, careful=True).migrad()


class _Search:
    def __init__(
        self, objective: Function, start: np.ndarray, metric: Metric, free: np.ndarray, *, careful: bool
    ) -> None:
        self._objective, self._scales, self._free = objective, metric.scales, free
        lower, upper = objective.parameters.lower, objective.parameters.upper
        errors = np.zeros(start.size)
        errors[free] = np.linalg.norm(metric.axes(free, np.zeros_like(free)), axis=1)
        room = np.minimum(start - lower, upper - start)
        self._bounded = free & (np.isfinite(room) if careful else room < _FAR_FROM_LIMIT * errors)
        self._axes = metric.axes(free, self._bounded)

        # At a limit, Minuit's change of variables has no slope and it would stay there.
        inset = np.where(free & careful, np.minimum(0.01 * metric.scales, (upper - lower) / 100), 0)
        self._start = np.clip(start, lower + inset, upper - inset)
        limits = (np.array([lower, upper]) - self._start)[:, free] / np.diag(self._axes)
        self._limits = np.where(self._bounded[free], limits, [[-np.inf], [np.inf]])
        # Minimisers judge their precision by the size of the value, so start from zero.
        self._offset, gradient = objective(self._start, metric.scales)
        self._origin = np.zeros(free.sum())
        self._last = self._origin.tobytes(), 0.0, gradient[free] @ self._axes

    def quasi_newton(self) -> Minimum:
        slope = float(np.linalg.norm(self._last[2]))
        if not np.isfinite(self._offset + slope) or slope < _FLAT:
            return Minimum(self._start, self._offset, bool(np.isfinite(self._offset + slope)), slope**2 / 2)

        # L-BFGS-B's first step has unit length. In these units, that is the Newton step.
        def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._evaluate(point * slope)
            return value / slope**2, gradient / slope

        options = {"gtol": _FLAT / slope, "ftol": 0.0, "maxfun": 40, "maxcor": 20, "maxls": 8}
        bounds = optimize.Bounds(*self._limits / slope)
        point = (
            slope
            * optimize.minimize(
                scaled, self._origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        )
        value, gradient = self._evaluate(point)
        step = np.clip(point - gradient, *self._limits) - point
        reached, edm = self._place(point), float(step @ step / 2)
        values = self._objective.parameters.clip(reached)
        converged = value < _UPHILL and edm < _EDM_GOAL / 10 and (values == reached)[~self._bounded].all()
        return Minimum(values, value + self._offset, bool(converged), edm)

    def migrad(self) -> Minimum:
        if not (self._free.any() and np.isfinite(self._offset)):
            return Minimum(self._start, self._offset, bool(np.isfinite(self._offset)), 0.0)
        minuit = iminuit.Minuit(
            lambda p: self._evaluate(p)[0], self._origin, grad=lambda p: self._evaluate(p)[1]
        )
        minuit.errordef, minuit.errors, minuit.print_level = iminuit.Minuit.LIKELIHOOD, 1.0, 0
        minuit.limits, minuit.tol = self._limits.T.tolist(), 0.01
        minuit.migrad(iterate=3)
        edm = float(minuit.fmin.edm)
        converged = minuit.fval < _UPHILL and (minuit.valid or 0 <= edm < 10 * _EDM_GOAL)
        values = self._objective.parameters.clip(self._place(np.array(minuit.values)))
        return Minimum(values, float(minuit.fval) + self._offset, bool(converged), edm)

    def _place(self, point: np.ndarray) -> np.ndarray:
        values = self._start.copy()
        values[self._free] += self._axes @ point
        return values

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        key = np.asarray(point).tobytes()
        if key != self._last[0]:
            value, gradient = self._objective(
                self._objective.parameters.clip(self._place(point)), self._scales
            )
            gradient = gradient[self._free]
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            self._last = (
                (key, value - self._offset, gradient @ self._axes) if finite else (key, _UPHILL, self._origin)
            )
        return self._last[1:]


def find_minimum(objective: Objective, start: np.ndarray, sizes: np.ndarray) -> CheckedMinimum:
    """Minimise over all floating parameters. `sizes` are changes that would alter the model wholly."""
    free, values = objective.parameters.floating, start
    for attempt in range(_ATTEMPTS):
        metric = Metric.at(objective, values, sizes, free)
        found = minimise(objective, values, metric, free, careful=attempt > 0)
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

    hessian = _second_derivatives(objective, values, gradient, metric)
    at_wall = objective.is_at_wall(values)
    checked = CheckedMinimum(
        values, value, found.converged, found.edm, free, at_limit, at_wall, metric, hessian
    )
    if at_wall:  # far from a parabola, so Minuit's own verdict is the best there is
        return checked

    moving = free & ~at_limit & informed
    covariance = inverse(hessian[np.ix_(moving[free], moving[free])])
    if covariance is None or not np.isfinite(value):
        return checked._replace(converged=False)
    step = -covariance @ gradient[moving]
    edm = float(-step @ gradient[moving] / 2)

    trial = np.where(at_lower, parameters.lower, np.where(at_upper, parameters.upper, values))
    trial[moving] += step
    trial = parameters.clip(trial)
    trial_value = objective(trial, scales)[0]
    if trial_value <= value + 1e-7:
        values, value = trial, trial_value
    return checked._replace(values=values, value=value, converged=edm < _EDM_GOAL, edm=edm)


def _second_derivatives(
    objective: Objective, values: np.ndarray, gradient: np.ndarray, metric: Metric
) -> np.ndarray:
    parameters, scales, free = objective.parameters, metric.scales, objective.parameters.floating
    # Along independent axes, correlations do not magnify rounding, and one-sided differences will do.
    steps = np.zeros((free.sum(), free.size))
    steps[:, free] = 1e-3 * metric.axes(free, np.zeros_like(free)).T
    if (parameters.clip(values + steps) == values + steps).all() and not objective.has_numerical_gradient:
        changes = np.array([(objective(values + step, scales)[1] - gradient)[free] for step in steps])
        axes = steps[:, free] / scales[free]
        along = (changes * scales[free]) @ axes.T
        back = np.linalg.inv(axes) / scales[free, None]
        hessian = back @ (along + along.T) / 2 @ back.T
    else:
        hessian = jacobian(lambda at: objective(at, scales)[1][free], values, 0.01 * scales, free, parameters)
    return (hessian + hessian.T) / 2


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
