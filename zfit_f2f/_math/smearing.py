"""What a detector makes of a pole: a sum of poles, each under a Gaussian of its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .arrays import namespace_of
from .line_shape import Pole

# Residuals in sigmas, with their weights. A few smear a smooth function; many also one with a threshold.
FEW_OFFSETS = (
    np.polynomial.hermite_e.hermegauss(4)[0],
    np.polynomial.hermite_e.hermegauss(4)[1] / math.sqrt(math.tau),
)
_EVEN = np.linspace(-6.5, 6.5, 27)
MANY_OFFSETS = _EVEN, special.softmax(-(_EVEN**2) / 2)
MASS_STEP = 1e-3  # of a mass, for the slope of a resolution
_STEEPEST_SKEW = 0.5  # beyond it, the series of the line shape would be taken where it does not hold

# A tail is a row of Gaussians, each further out and wider than the last by one ratio. Shares that fall by a
# ratio too make a power law, as in a Crystal Ball. Unlike that, they enter linearly.
_RUNGS = np.arange(5.0)
_DISTANCES = 2.0 * 1.8**_RUNGS
PLAIN = np.zeros(1), np.ones(1)
WITH_TAILS = np.concatenate([[0], -_DISTANCES, _DISTANCES]), np.concatenate([[1], *[0.4 * _DISTANCES] * 2])


def tail_shares(low: Any, low_reach: Any, high: Any, high_reach: Any) -> Any:
    """Return the share of each Gaussian `WITH_TAILS`, along the first axis. Arguments have one row."""
    xp, sides = namespace_of(low), []
    for share, reach in (low, low_reach), (high, high_reach):
        ladder = xp.exp(reach * _RUNGS[:, None])
        sides.append(share * ladder / xp.sum(ladder, 0))
    return xp.concatenate([1 - low - high, *sides])


def components(pole: Pole, sigma: Any, stretches: Any, gaussians: tuple[Any, Any]) -> tuple[Pole, Any]:
    """Return poles and sigmas with three more axes: for the stretches, for the Gaussians and for x."""
    xp, (shifts, widths) = namespace_of(*pole), gaussians
    pole = Pole(pole.mu[..., None], pole.h[..., None])
    if stretches is not None:
        pole = pole.stretched(xp.real(stretches), xp.imag(stretches))
    sigma = sigma[..., None, None, None]
    moved = Pole(pole.mu[..., None, None] + sigma * shifts[:, None], pole.h[..., None, None])
    return moved, sigma * widths[:, None]


def tangent(at: Callable[[Any], Any], mu: Any) -> tuple[Any, Any]:
    """Return a function of the mass at a pole's real part, and its slope."""
    below, value, above = (at(mu * (1 + side * MASS_STEP)) for side in (-1, 0, 1))
    return value, (above - below) / (2 * MASS_STEP * mu)


def skew_of(pole: Pole, growth: Any) -> Any:
    """Return the imaginary part of sigma at a pole over its real part, given the slope of its logarithm."""
    return namespace_of(*pole).clip(-pole.h * growth, -_STEEPEST_SKEW, _STEEPEST_SKEW)


def true_masses(x: Any, residuals: Any, mu: Any, growth: Any) -> tuple[Any, Any]:
    """Return the true masses that some residuals take to x, and what their weights are divided by.

    The residuals are those at `mu`, and grow in proportion to the distance from there.
    """
    if growth is None:
        return x - residuals, 1.0
    stretch = namespace_of(residuals, growth).maximum(1 + growth * residuals, 0.1)
    return mu + (x - mu - residuals) / stretch, stretch
