"""Finite differences that respect parameter limits."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .parameters import Parameters

VectorFunction = Callable[[np.ndarray], np.ndarray]


def jacobian(
    function: VectorFunction,
    values: np.ndarray,
    steps: np.ndarray,
    free: np.ndarray,
    parameters: Parameters,
    centre: np.ndarray | None = None,
) -> np.ndarray:
    """Return one row of derivatives for each free parameter.

    Differences are central, or one-sided from `centre`, the function at `values`, if that is given.
    """
    rows = []
    for index in np.flatnonzero(free):
        shift = np.zeros_like(values)
        shift[index] = steps[index]
        above, below = parameters.clip(values + shift), parameters.clip(values - shift)
        if centre is None:
            rows.append((function(above) - function(below)) / (above - below)[index])
        else:
            other = above if (above - values)[index] >= 0.99 * (values - below)[index] else below
            rows.append((function(other) - centre) / (other - values)[index])
    return np.array(rows)


def with_numerical_slopes(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    values: np.ndarray,
    scales: np.ndarray,
    missing: set[int],
    parameters: Parameters,
) -> tuple[float, np.ndarray]:
    """Return a value and its gradient, with finite differences for the entries that are `missing`."""
    value, gradient = evaluate(values)
    if missing and (numerical := parameters.only(missing)).any():
        gradient = gradient.copy()
        gradient[numerical] = jacobian(
            lambda at: np.asarray(evaluate(at)[0]), values, 0.01 * scales, numerical, parameters
        )
    return value, gradient


def natural_scale(function: VectorFunction, values: np.ndarray, index: int, parameters: Parameters) -> float:
    """Return the change in one parameter that would alter `function` by its own size, in any unit."""
    centre, only = function(values), np.arange(values.size) == index
    scale = abs(values[index]) or 1.0
    for _ in range(8):
        row = jacobian(function, values, np.full(values.size, 1e-5 * scale), only, parameters, centre)[0]
        response = scale * np.abs(row).sum() / np.abs(centre).sum()
        if 1e-2 < response < 1e2:
            return float(scale / response)
        scale /= np.clip(response, 1e-6, 1e6) if np.isfinite(response) else 1e6
    return abs(values[index]) or 1.0  # the parameter has no effect here
