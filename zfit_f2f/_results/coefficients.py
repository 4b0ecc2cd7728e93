"""The cosine coefficients of data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FourierCoefficients:
    """The cosine coefficients of a spectrum. `fourier_coefficients` returns it.

    Attributes
    ----------
    values : numpy.ndarray
        ``c_0 .. c_N``: the sum of weights, then ``(2/L) sum_i w_i cos(k pi (x_i - low) / L)``.
    covariance : numpy.ndarray
        Their covariance, for a total that is Poisson distributed.
    window : (float, float)
        The range that they refer to.
    """

    values: np.ndarray
    covariance: np.ndarray
    window: tuple[float, float]

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each coefficient."""
        return np.sqrt(np.diag(self.covariance))
