"""The weakest limit of all phases, from the limits at a few of them."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special

from .cls import BANDS, needed_separation
from .linearised import unit_amplitudes

_TRIED, _BETWEEN = 8, 16  # angles at which limits are fitted, and the steps from each to the next
_OUTCOMES = 1597  # a Fibonacci number, so that they spread evenly
_ANGLES = 2 * np.pi * np.arange(_TRIED * _BETWEEN) / (_TRIED * _BETWEEN)


class Phases:
    """Phases at each point that the data find evenly spaced, given the amplitudes' scores.

    In units of its error, a limit is then a smooth function of the angle, however unequal the errors are.
    """

    def __init__(self, curvature: np.ndarray, spread: np.ndarray) -> None:
        units = unit_amplitudes(spread, _ANGLES)
        self._phases = np.arctan2(-units[..., 1], units[..., 0])
        stiffness = np.einsum("pai,pij,paj->pa", units, curvature, units)
        self._errors = np.linalg.norm(units, axis=-1) / np.maximum(stiffness, 1e-100)
        self.tried = self._phases[:, ::_BETWEEN]

    def of_largest(self, limits: np.ndarray) -> np.ndarray:
        """Return the phase at which the limit should be largest, given those at the phases `tried`."""
        return self._phases[np.arange(len(limits)), self._log_between(limits).argmax(axis=1)]

    def expected_largest(self, expected: np.ndarray, cl: float) -> np.ndarray:
        """Return the quantiles of the largest limit, given the bands at the phases `tried`.

        They lie above the largest of those bands, since the data lie high at some phase whatever they are.
        """
        # The two scores are independent and Gaussian. A spiral gives equally likely outcomes of them.
        index = np.arange(_OUTCOMES)[:, None]
        radii = np.sqrt(-2 * np.log((index + 0.5) / _OUTCOMES))
        angles = index * np.pi * (3 - np.sqrt(5))
        bands = radii * np.cos(angles - _ANGLES[::4])
        coarse = self._log_between(expected)[..., ::4]
        # Beyond the outer bands the limit goes on as a power of the separation.
        nodes, places = (np.log(needed_separation(each, cl)) for each in (BANDS, bands))
        mixing = interpolate.make_interp_spline(nodes, np.eye(BANDS.size), k=1)(places.T)
        largest = [
            np.quantile((mixing @ point.T[..., None]).max(axis=0), special.ndtr(BANDS))
            for point in coarse.swapaxes(0, 1)
        ]
        return np.maximum(np.exp(largest).T, expected.max(axis=-1))

    def _log_between(self, limits: np.ndarray) -> np.ndarray:
        nodes = np.append(_ANGLES[::_BETWEEN], 2 * np.pi)
        each = np.eye(_TRIED)[[*range(_TRIED), 0]]
        mixing = interpolate.CubicSpline(nodes, each, bc_type="periodic")(_ANGLES)
        return np.log(limits / self._errors[:, ::_BETWEEN]) @ mixing.T + np.log(self._errors)
