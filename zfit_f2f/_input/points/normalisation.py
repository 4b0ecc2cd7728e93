"""Errors in proportion to the values, which must not be fitted as a covariance.

Such a matrix lets a fit shrink all scatter by lowering the curve, so that peaks vanish (D'Agostini, NIM A 346
(1994) 306). A normalisation says nothing of a shape: it is taken out, and comes back in the yields' errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Normalisation(NamedTuple):
    """Sources of error. Each scales all points by its one of `sizes`, and adds its column of `rests`."""

    sizes: np.ndarray
    rests: np.ndarray

    def shifts(self, curve: np.ndarray) -> np.ndarray:
        """Return how each source moves points that lie on a curve."""
        return np.outer(curve, self.sizes) + self.rests


def without_normalisation(
    y: np.ndarray, covariance: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, Normalisation | None]:
    """Return the covariance without the normalisation among the correlated `shifts`, and that, if any."""
    own = covariance.diagonal() - (shifts**2).sum(axis=1)
    if not (shifts.size and y.any() and (own > 1e-12 * covariance.diagonal()).all()):
        return covariance, None
    weights = 1 / own
    sizes = (weights * y) @ shifts / (weights @ y**2)
    rests, about_offset = shifts - np.outer(y, sizes), shifts - weights @ shifts / weights.sum()
    is_relative = weights @ rests**2 < weights @ about_offset**2
    if not is_relative.any():
        return covariance, None
    # What is left of a plain percentage is rounding, and would make the fit take the points as correlated.
    rests[np.abs(rests) < 1e-9 * np.abs(shifts)] = 0
    kept = np.where(is_relative, rests, shifts)
    return np.diag(own) + kept @ kept.T, Normalisation(sizes[is_relative], rests[:, is_relative])
