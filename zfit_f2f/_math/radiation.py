"""Initial-state radiation in e+ e- collisions (Kuraev and Fadin, Sov. J. Nucl. Phys. 41 (1985) 466).

A visible shape is the integral of ``F(x, s) f(E sqrt(1 - x))`` over the radiated share x, from 0 to 1. Write
``sqrt(1 - x) = 1 / (1 + t)``. A pole at z then becomes one at ``z (1 + t)``, and the integral over t may
follow a ray below the real axis, which keeps away from every pole. So a radiated pole is a fixed sum of ever
wider ones, whatever its width, and each of those is smeared and integrated over bins as any other.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import constants, special

_ELECTRON_MASS = constants.value("electron mass energy equivalent in MeV") / 1e3  # in GeV
_ALPHA_OVER_PI = constants.fine_structure / math.pi

# Even steps in ln t converge exponentially. The ray passes between the poles and F's singularity at t = -1.
_STEP, _ANGLE = 0.75, 0.35 * math.pi
_T = np.exp(np.arange(-21, 5.5, _STEP) - 1j * _ANGLE)  # this serves widths from 1e-6 of the mass on
STRETCHES = np.append(1, 1 + _T)

_X = _T * (2 + _T) / (1 + _T) ** 2
_LOG_REST = -2 * special.log1p(_T)  # of 1 - x
_LOG_X = np.log(_T) + np.log(2 + _T) + _LOG_REST
_DX = _STEP * 2 * _T / (1 + _T) ** 3
_SECOND_ORDER = -4 * (2 - _X) * _LOG_X - (1 + 3 * (1 - _X) ** 2) * _LOG_REST / _X - 6 + _X
_SECOND_ORDER_INTEGRAL = 2 * math.pi**2 / 3 - 9 / 4


def radiator(energy: np.ndarray) -> np.ndarray:
    """Return the weight of each stretched pole, as (stretches, energies). Energies are in GeV."""
    logarithm = 2 * np.log(energy / _ELECTRON_MASS)
    beta = 2 * _ALPHA_OVER_PI * (logarithm - 1)
    soft = 1 + _ALPHA_OVER_PI * (math.pi**2 / 3 - 0.5) + 0.75 * beta
    soft -= beta**2 / 24 * (logarithm / 3 + 2 * math.pi**2 - 37 / 4)
    whole = soft - 0.75 * beta + beta**2 / 8 * _SECOND_ORDER_INTEGRAL

    x, log_x, dx, second = (each[:, None] for each in (_X, _LOG_X, _DX, _SECOND_ORDER))
    shares = (soft * np.exp((beta - 1) * log_x) - (1 - x / 2) + beta / 8 * second) * beta * dx
    # Photons too soft for the first node leave the pole as it is.
    return np.vstack([whole - shares.sum(axis=0), shares]) * STRETCHES[:, None]
