"""What a model and the solver hand each other: an evaluation, a minimum and its errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .parameters import Parameters

# The barrier starts where the components cancel to this fraction of their summed sizes.
BARRIER_MARGIN = 5e-3
# The barrier is logarithmic and this weak, so it moves no fit by more than about this many errors.
BARRIER = 0.05
INTERPOLATION_NOISE = 1e-8  # relative to a signal's peak
_AT_LIMIT = 0.02  # standard deviations


class PositivityBound(NamedTuple):
    """A channel's margin at some places, which is 0 where its density is, and its Jacobian."""

    margin: np.ndarray
    slopes: np.ndarray

    def after(self, step: np.ndarray) -> PositivityBound:
        """Return it to first order after a step."""
        return PositivityBound(self.margin + step @ self.slopes, self.slopes)


class Evaluation(NamedTuple):
    """An objective at a batch of values. `value` rises by one half at one standard deviation.

    `sizes` are changes that would alter the model wholly, and no step exceeds them. The barriers of the
    `bounds` are in neither the value nor the derivatives.
    """

    value: np.ndarray
    gradient: np.ndarray
    curvature: Any
    sizes: np.ndarray
    bounds: dict[int, list[PositivityBound]]

    def only(self, rows: np.ndarray) -> Evaluation:
        """Return that of some of the fits."""
        bounds = {new: self.bounds[old] for new, old in enumerate(rows.tolist()) if old in self.bounds}
        return Evaluation(
            self.value[rows], self.gradient[rows], self.curvature[rows], self.sizes[rows], bounds
        )

    def put(self, rows: np.ndarray, other: Evaluation) -> None:
        """Write another over some of its fits."""
        for own, new in zip(self[:4], other[:4], strict=True):
            own[rows] = new
        for at, row in enumerate(rows.tolist()):
            self.bounds.pop(row, None)
            if at in other.bounds:
                self.bounds[row] = other.bounds[at]


class Objective(Protocol):
    """All that the solver needs."""

    parameters: Parameters

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return it at the values of some cases, in new arrays. The curvature is the true one if `exact`."""


class Minimum(NamedTuple):
    """Where a minimisation ended. `value` includes the `barrier` for a density that touches zero."""

    values: np.ndarray
    value: float
    converged: bool
    edm: float
    barrier: float
    touches_zero: bool
    free: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    sizes: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """Each parameter's error with the others held."""
        return 1 / np.sqrt(np.abs(self.curvature.diagonal()) + self.sizes**-2.0)

    def at_limit(self, parameters: Parameters) -> np.ndarray:
        """Return a mask of the parameters that press against a limit."""
        near = _AT_LIMIT * self.scales
        at_lower = (self.values - parameters.lower < near) & ((self.gradient >= 0) | self.touches_zero)
        at_upper = (parameters.upper - self.values < near) & ((self.gradient <= 0) | self.touches_zero)
        return self.free & (at_lower | at_upper)

    def errors(
        self,
        parameters: Parameters,
        kept: np.ndarray,
        information: Callable[[], np.ndarray],
        spread: np.ndarray | None,
    ) -> Errors:
        """Return those of the `kept` parameters. `spread` is the gradient's covariance, if weights alter it.

        On a boundary the second derivatives need not be positive, or are those of the bound. The expected
        `information` then stands in for them.
        """
        block = np.ix_(kept, kept)
        inverted = inverse(self.curvature[block])
        if self.touches_zero or (inverted is None and self.at_limit(parameters).any()):
            inverted = inverse(information()[block])
        return Errors.of(inverted, spread, self.free, kept)


class Errors(NamedTuple):
    """Covariances of all parameters; zero for a fixed one, and NaN where unknown.

    `curvature` inverts the second derivatives. `covariance` equals it, unless weights call for more.
    """

    covariance: np.ndarray
    curvature: np.ndarray

    @classmethod
    def of(
        cls, inverted: np.ndarray | None, spread: np.ndarray | None, free: np.ndarray, kept: np.ndarray
    ) -> Errors:
        """Return them from the inverse curvature among the `kept`, and the gradient's covariance."""
        both, block = np.zeros((2, free.size, free.size)), np.ix_(kept, kept)
        if inverted is None:
            both[:, free[:, None] & free] = np.nan
        else:
            both[:, np.diag(free & ~kept)] = np.nan
            both[0][block] = inverted if spread is None else inverted @ spread[block] @ inverted
            both[1][block] = inverted
        return cls(both[0], both[1])

    @property
    def standard(self) -> np.ndarray:
        """The error of every parameter."""
        return np.sqrt(self.covariance.diagonal())


def inverse(matrix: np.ndarray) -> np.ndarray | None:
    """Invert a symmetric matrix, or return None if it is not positive definite."""
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return None
    units = np.sqrt(diagonal)[:, None] * np.sqrt(diagonal)
    eigenvalues, vectors = np.linalg.eigh(matrix / units)
    if (eigenvalues < 1e-10).any():
        return None
    return (vectors / eigenvalues) @ vectors.T / units
