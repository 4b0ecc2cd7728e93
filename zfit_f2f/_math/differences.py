"""Finite differences that respect limits, for what has no exact derivative."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np

Function = Callable[[np.ndarray], float | np.ndarray]

_FIRST_STEP = 1e-5  # of a parameter's value, or of 1 where that is zero
_SHORTEST_STEP = 1e-11  # of a parameter's value; a shorter finite difference would be mostly rounding
_HESSIAN_STEP = 0.01  # of a parameter's error
_MOST_TRIALS = 4  # of steps, for one row of a Hessian
_MOST_GROWTH = 1e3  # of a step in one trial, as a curvature from far too short a step is mostly rounding


class Bounded(Protocol):
    """The range of each entry of a vector."""

    lower: np.ndarray
    upper: np.ndarray


def differences(
    function: Function, values: np.ndarray, steps: float | np.ndarray, limits: Bounded, indices: Iterable[int]
) -> np.ndarray:
    """Return a row of central differences for each index."""
    steps = _above_rounding(steps, values)
    rows = []
    for index in indices:
        above, below = values.copy(), values.copy()
        above[index] = min(values[index] + steps[index], limits.upper[index])
        below[index] = max(values[index] - steps[index], limits.lower[index])
        rows.append((function(above) - function(below)) / (above[index] - below[index]))
    return np.array(rows)


def _above_rounding(steps: float | np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a step for each value, lengthened where adding it to that value would hardly change it."""
    return np.maximum(steps, _SHORTEST_STEP * np.abs(values))


def first_steps(values: np.ndarray) -> np.ndarray:
    """Return steps for parameters of which nothing is known."""
    return _FIRST_STEP * np.where(values == 0, 1.0, np.abs(values))


def second_derivatives(
    gradient: Function, values: np.ndarray, steps: np.ndarray, limits: Bounded, indices: Iterable[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a log-likelihood's Hessian, (indices, indices), and the steps that suit its curvature."""
    indices = list(indices)
    steps = _above_rounding(steps, values)
    rows = []
    for index in indices:
        row, steps[index] = _row_of_hessian(gradient, values, steps[index], limits, index)
        rows.append(row[indices])
    matrix = np.reshape(rows, (len(indices), len(indices)))
    return (matrix + matrix.T) / 2, steps


def _row_of_hessian(
    gradient: Function, values: np.ndarray, step: float, limits: Bounded, index: int
) -> tuple[np.ndarray, float]:
    """Return the gradient's derivative in one parameter, and a step that suits that parameter's error.

    A good step is a small share of the error, ``1 / sqrt(curvature)``, but it takes a step to measure the
    curvature. So each trial's curvature gives the step of the next, until the two steps roughly agree. If no
    trial shows a curvature, `step` is returned as it came.
    """
    trial_step = step
    for _ in range(_MOST_TRIALS):
        row = differences(gradient, values, trial_step, limits, [index])[0]
        curvature = abs(row[index])
        if curvature == 0 and trial_step < _FIRST_STEP:
            # The step may come from a value that is zero but for rounding. Try that of an exact zero.
            trial_step = _FIRST_STEP
            continue
        if not 0 < curvature < math.inf:
            break
        step = min(_HESSIAN_STEP / math.sqrt(curvature), _MOST_GROWTH * trial_step)
        steps_agree = 0.05 < trial_step / step < 5
        if steps_agree:
            break
        trial_step = step
    return row, step


def natural_scale(function: Function, values: np.ndarray, limits: Bounded, index: int) -> float:
    """Return the change in one parameter that would alter `function` by its own size, in any unit."""
    size = np.abs(function(values)).sum() + 1e-300
    scale = abs(values[index]) or 1.0
    for _ in range(8):
        response = scale * np.abs(differences(function, values, 1e-5 * scale, limits, [index])).sum() / size
        if 1e-2 < response < 1e2:
            return float(scale / response)
        scale /= np.clip(response, 1e-6, 1e6) if np.isfinite(response) else 1e6
    return abs(values[index]) or 1.0  # the parameter has no effect here


def with_numerical_slopes(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    values: np.ndarray,
    steps: np.ndarray,
    limits: Bounded,
    missing: Callable[[], Iterable[int]],
) -> tuple[float, np.ndarray]:
    """Return a value and its gradient, with differences for the entries that then prove to be `missing`."""
    value, gradient = evaluate(values)
    if indices := sorted(missing()):
        gradient = gradient.copy()
        gradient[indices] = differences(lambda at: evaluate(at)[0], values, steps, limits, indices)
    return value, gradient
