"""What a detector makes of a pole: a sum of poles, each under a Gaussian of its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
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

PLAIN = np.zeros(1), np.ones(1)

# What a Crystal Ball has beyond its core is laid out on a row of Gaussians, so that poles keep their closed
# form.
# Each is as wide as the step to the next: short where the tail begins, and growing far out.
_RUNGS = np.arange(13)
_DISTANCES = 1.15 + 0.29 * _RUNGS + 1.14e-4 * _RUNGS**5
_WIDTHS = 1.1 * (0.29 + 5 * 1.14e-4 * _RUNGS**4)
WITH_TAILS = np.concatenate([[0], -_DISTANCES, _DISTANCES]), np.concatenate([[1], _WIDTHS, _WIDTHS])
_RESIDUALS = np.sinh(np.arange(-0.5, 4.5, 0.02))[:, None]


@cache
def _to_shares() -> np.ndarray:
    """Return the least squares that take a tail to its Gaussians. They weigh as a typical spectrum would."""
    weights = np.sqrt(
        np.hypot(1, _RESIDUALS) / (np.exp(-(_RESIDUALS**2) / 2) + 0.1 / (1 + np.abs(_RESIDUALS)) ** 2)
    )
    gaussians = np.exp(-(((_RESIDUALS - _DISTANCES) / _WIDTHS) ** 2) / 2) / _WIDTHS
    return np.linalg.pinv(gaussians * weights) * weights.T


def tail_shares(low: Any, low_reach: Any, high: Any, high_reach: Any) -> Any:
    """Return the share of each Gaussian `WITH_TAILS`, along the first axis. Arguments have one row.

    A tail takes over at the height ``exp(-alpha^2 / 2)``, and its reach is one over its power.
    """
    xp, shares = namespace_of(low), []
    for height, reach in (low, low_reach), (high, high_reach):
        alpha = xp.sqrt(-2 * xp.log(height))
        beyond = xp.maximum(_RESIDUALS - alpha, 0.0)
        tail = xp.exp(-xp.log(1 + reach * alpha * beyond) / reach) - xp.exp(-beyond * (alpha + beyond / 2))
        shares.append(xp.constant(_to_shares()) @ (height * tail))
    whole = xp.concatenate([xp.ones_like(low), *shares])
    return whole / xp.sum(whole, 0)


def quadrature(shares: Any, offsets: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, Any]:
    """Return residuals in sigmas, and a column of weights for each of some `tail_shares`.

    The core takes the `offsets`, and each Gaussian of a tail two residuals.
    """
    shifts, widths = (each[1:] for each in WITH_TAILS)
    weights = [shares[:1] * offsets[1][:, None], shares[1:] / 2, shares[1:] / 2]
    return np.concatenate([offsets[0], shifts - widths, shifts + widths]), namespace_of(shares).concatenate(
        weights
    )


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
