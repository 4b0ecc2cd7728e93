"""Errors from second derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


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
