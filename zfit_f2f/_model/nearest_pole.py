"""The pole of a fitted propagator that is nearest to the physical region, with its derivatives and its sheet.

m, gamma and the ratios of a Flatte shape are strongly correlated, and its pole is not. So results quote the
pole, with errors that are propagated to it. Distances are measured in ``k = sqrt(x - threshold)``, at the
threshold that is nearest to the structure (see `denominator.py`). A *sheet* is named by the sign of the
imaginary part of each decay's momentum, such as "-+".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .denominator import Denominator
from .phase_space import PhaseSpace

_SEARCH_STEPS = 40  # far more than a fit spends on each evaluation
_FOLLOWING_STEPS = 4
_ROUNDING = 1e-10
_DIFFERENCE_STEP = 1e-5  # of gamma; or for a ratio, of itself and its error


class NearbyPoles(NamedTuple):
    """The poles at one threshold.

    Attributes
    ----------
    denominator, threshold
        D, and the threshold from which k is measured.
    k
        (poles,), with the nearest first.
    slopes
        The derivatives of k in m, gamma and the ratios: (parameters, poles).
    """

    denominator: Denominator
    threshold: float
    k: np.ndarray
    slopes: np.ndarray

    @property
    def sheet(self) -> str:
        """The sheet of the nearest pole."""
        return self.sheets(self.k[:1])[0]

    def sheets(self, k: np.ndarray) -> list[str]:
        """Return the name of the sheet that holds each value of k."""
        branches = np.transpose(self.denominator.branches(k, np.array([self.threshold])))  # (values, decays)
        return ["".join(signs) for signs in np.where(branches.imag > 0, "+", "-")]

    def mass_and_width(self, pole: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return m and gamma of ``z = m - i gamma / 2``, and their Jacobian, which is (2, parameters).

        Each pole has a mirror image at the conjugate z on the same sheet. So gamma is never negative.
        """
        k = self.k[pole]
        z = self.threshold + k * k
        z_slopes = 2 * k * self.slopes[:, pole]
        twice = np.copysign(2.0, z.imag)
        return np.array([z.real, abs(2 * z.imag)]), np.array([z_slopes.real, twice * z_slopes.imag])


def distance_from_physical(k: np.ndarray) -> np.ndarray:
    """Return how far each k is from the positive real axis or the positive imaginary one."""
    from_real = np.abs(k - np.maximum(k.real, 0))
    from_imaginary = np.abs(k - 1j * np.maximum(k.imag, 0))
    return np.minimum(from_real, from_imaginary)


def nearby_poles(
    decays: Sequence[PhaseSpace], line_shape: np.ndarray, covariance: np.ndarray
) -> NearbyPoles | None:
    """Return the poles for the values of m, gamma and the ratios, or None if the search finds none."""
    denominator = Denominator.of(decays, line_shape)
    with np.errstate(all="ignore"):
        zeros = denominator.zeros(n_steps=_SEARCH_STEPS)
    if not zeros.is_settled.any():
        return None

    # A pole may be found from several thresholds. It belongs to the one that is nearest to where it is seen.
    gaps = np.abs(zeros.place - zeros.thresholds)
    is_at_home = gaps <= np.abs(zeros.place[:, None] - zeros.thresholds).min(axis=1)
    nearest = np.lexsort([zeros.distance, ~(is_at_home & zeros.is_settled)])[0]
    threshold = zeros.thresholds[nearest]
    chosen = np.flatnonzero(zeros.is_settled & (zeros.thresholds == threshold))
    chosen = chosen[np.argsort(distance_from_physical(zeros.k[chosen]), kind="stable")]

    # Central differences, in which each zero is followed from where it is.
    errors = np.sqrt(np.nan_to_num(covariance.diagonal()))
    scales = np.array([line_shape[1], line_shape[1], *(line_shape[2:] + errors[2:])])
    steps = _DIFFERENCE_STEP * np.where(scales > 0, scales, 1.0)  # a ratio may be fixed at zero
    moved = line_shape[:, None, None] + np.diag(steps)[:, None] * np.array([[1], [-1]])
    with np.errstate(all="ignore"):
        upper, lower = Denominator.of(decays, moved).zeros(zeros.k, _FOLLOWING_STEPS).k
    slopes = (upper - lower) / (2 * steps[:, None])
    k, slopes = zeros.k[chosen], slopes[:, chosen]

    # Below the lowest threshold, a bound or a virtual state has no width at all. Only rounding gives it one.
    is_real = (threshold == zeros.thresholds[0]) & (np.abs(k.real) < _ROUNDING * np.abs(k.imag))
    k, slopes = (np.where(is_real, 1j * values.imag, values) for values in (k, slopes))
    return NearbyPoles(denominator, float(threshold), k, slopes)
