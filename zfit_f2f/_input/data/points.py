"""Measured points, such as a table of cross sections."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._series.curve import Window
from ..arguments import is_number
from .reading import read_array

MAX_POINTS = 5000  # the covariance then takes 200 MB


@dataclass(frozen=True, eq=False)
class Points:
    """Values `y`, each the mean over a bin about `x`, in order of x."""

    x: np.ndarray
    y: np.ndarray
    covariance: np.ndarray
    widths: np.ndarray
    doubts: tuple[str, ...] = ()
    is_weighted, pedestal = False, None

    @property
    def window(self) -> Window:
        """The range that the bins cover."""
        return Window(float((self.x - self.widths / 2).min()), float((self.x + self.widths / 2).max()))

    @property
    def total(self) -> float:
        """The size of the area under the points."""
        return float((np.abs(self.y) + self.errors).mean() * self.window.length)

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each point."""
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def whitening(self) -> np.ndarray:
        """The matrix that turns residuals into independent pulls."""
        return (
            np.linalg.inv(np.linalg.cholesky(self.covariance / np.outer(self.errors, self.errors)))
            / self.errors
        )

    def within(self, window: Window) -> Points:
        """Return the points whose centres lie in a window."""
        kept = (self.x >= window.low) & (self.x <= window.high)
        return Points(self.x[kept], self.y[kept], self.covariance[np.ix_(kept, kept)], self.widths[kept])

    def describe(self) -> str:
        """Return a few words for a table's title."""
        return f"{self.x.size:,} points"


def read_points(x: Any, y: Any, error: Any, widths: Any) -> Points:
    """Return a private, sorted copy of measured points."""
    x = read_array(x, "x")
    if not 2 <= x.size <= MAX_POINTS:
        raise ValueError(f"x must hold between 2 and {MAX_POINTS} points, not {x.size}.")
    if np.ptp(x) == 0:
        raise ValueError(f"x must span a range, but every point is at {x[0]:g}.")
    y, widths = (
        _one_each(y, "y", x.size),
        _one_each(0.0 if widths is None else widths, "widths", x.size, shared=True),
    )
    if (widths < 0).any():
        raise ValueError(f"widths must be non-negative, but the smallest is {widths.min():g}.")
    if not is_number(error) and np.ndim(error) == 2 and np.shape(error)[1] != 1:
        covariance = _covariance(read_array(error, "error", ndim=2), x.size)
    else:
        errors = _one_each(error, "error", x.size, shared=True)
        if (errors <= 0).any():
            raise ValueError(f"error must be positive, but is {errors.min():g} at index {errors.argmin()}.")
        covariance = np.diag(errors**2)
    order = np.argsort(x, kind="stable")
    return Points(x[order], y[order], covariance[np.ix_(order, order)], widths[order])


def _one_each(values: Any, name: str, size: int, *, shared: bool = False) -> np.ndarray:
    array = read_array(np.full(size, values) if shared and is_number(values) else values, name)
    if array.size != size:
        raise ValueError(f"{name} has {array.size} entries, but x has {size}.")
    return array


def _covariance(matrix: np.ndarray, size: int) -> np.ndarray:
    if matrix.shape != (size, size):
        raise ValueError(
            f"error must be a vector or a {size} by {size} covariance matrix, not of shape {matrix.shape}."
        )
    variances = np.diag(matrix)
    if (variances <= 0).any():
        raise ValueError(
            f"error, a covariance matrix, is not positive definite: variance {variances.argmin()} is "
            f"{variances.min():g}."
        )
    correlation = matrix / np.sqrt(np.outer(variances, variances))
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise ValueError("error, a covariance matrix, is not symmetric.")
    lowest = np.linalg.eigvalsh(correlation)[0]
    if lowest < 1e-12:
        raise ValueError(
            "error, a covariance matrix, is not positive definite: its correlation matrix has the "
            f"eigenvalue {lowest:.2g}."
        )
    return (matrix + matrix.T) / 2
