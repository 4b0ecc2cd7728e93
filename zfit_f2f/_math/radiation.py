"""Photons from the beams or from a pair of leptons (Kuraev and Fadin, Sov. J. Nucl. Phys. 41 (1985) 466).

A visible shape is the integral of ``F(x, s) f(E sqrt(1 - x))`` over the radiated share x, from 0 to 1. Write
``sqrt(1 - x) = 1 / (1 + t)``. A pole at z then becomes one at ``z (1 + t)``, and the integral over t may
follow a ray below the real axis, which keeps away from every pole. So a radiated pole is a fixed sum of ever
wider ones, whatever its width, and each of those is smeared and integrated over bins as any other.

In the final state the true mass lies above the one that is seen. So the pole moves to ``z / (1 + t)``, and
the ray passes above the axis.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import constants, special

from .arrays import ArrayOrTensor, Numeric, namespace_of

LEPTON_MASSES = {  # in GeV
    "e": constants.value("electron mass energy equivalent in MeV") / 1e3,
    "mu": constants.value("muon mass energy equivalent in MeV") / 1e3,
}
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


_FINAL_NODES, _FINAL_ANGLE = np.linspace(0.0, 1.0, 15), 0.36 * math.pi
_SOFTEST, _HARDEST = 0.03, 3.5  # as a share of the line's width; and in ln t


def initial_state(energy: ArrayOrTensor) -> ArrayOrTensor:
    """Return the weight of each of the `STRETCHES`, as (stretches, energies). Energies are in GeV."""
    xp = namespace_of(energy)
    logarithm = 2 * xp.log(energy / LEPTON_MASSES["e"])
    beta = 2 * _ALPHA_OVER_PI * (logarithm - 1)
    soft = 1 + _ALPHA_OVER_PI * (math.pi**2 / 3 - 0.5) + 0.75 * beta
    soft -= beta**2 / 24 * (logarithm / 3 + 2 * math.pi**2 - 37 / 4)
    whole = soft - 0.75 * beta + beta**2 / 8 * _SECOND_ORDER_INTEGRAL
    beta, soft, whole = (xp.complex(each, 0.0) for each in (beta, soft, whole))
    x, log_x, dx, second = (each[:, None] for each in (_X, _LOG_X, _DX, _SECOND_ORDER))
    shares = (soft * xp.exp((beta - 1) * log_x) - (1 - x / 2) + beta / 8 * second) * beta * dx
    # Photons too soft for the first node leave the pole as it is.
    return xp.concatenate([(whole - xp.sum(shares, 0))[None], shares]) * STRETCHES[:, None]


def final_state(mass: Numeric, width: Numeric) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """Return the stretches of a line and their weights, along a new last axis.

    Its `mass` is in lepton masses, and its half `width` as it is seen is a share of that mass.
    """
    xp = namespace_of(mass, width)
    beta = 2 * _ALPHA_OVER_PI * (2 * xp.log(xp.maximum(mass, 2.0))[..., None] - 1)
    first = xp.log(_SOFTEST * width / (1 + width))[..., None]
    step = (_HARDEST - first) * _FINAL_NODES[1]
    log_t = xp.complex(first + (_HARDEST - first) * _FINAL_NODES, _FINAL_ANGLE)
    # The softer nodes that are left out form a geometric series, whose mean shift the first one takes over.
    steps = step * (1 + (_FINAL_NODES == 0).astype(float) / (xp.exp((1 + beta) * step) - 1))
    t, beta = xp.exp(log_t), xp.complex(beta, 0.0)
    u = t * (2 + t) / (1 + t) ** 2
    density = beta * ((1 + 0.75 * beta) * xp.exp((beta - 1) * xp.log(u)) - (1 - u / 2))
    shares = density * 2 * t / (1 + t) ** 3 * xp.complex(steps, 0.0)
    whole = xp.ones_like(t[..., :1])
    return xp.join([whole, 1 / (1 + t)]), xp.join([whole - xp.sum(shares, -1)[..., None], shares])
