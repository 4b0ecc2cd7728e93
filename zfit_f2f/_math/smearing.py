"""What a detector makes of a pole: a sum of poles, each under a Gaussian of its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse, special

from .arrays import ArrayOrTensor, Numeric, namespace_of
from .line_shape import STEEPEST, Pole, edge_points
from .window import Feature, Window

# Residuals in sigmas, with their weights. A few smear a smooth function; many also one with a threshold.
FEW_OFFSETS = (
    np.polynomial.hermite_e.hermegauss(4)[0],
    np.polynomial.hermite_e.hermegauss(4)[1] / math.sqrt(math.tau),
)
_EVEN = np.linspace(-6.5, 6.5, 27)
MANY_OFFSETS = _EVEN, special.softmax(-(_EVEN**2) / 2)
MASS_STEP = 1e-3  # of a mass, for the slope of a resolution
_STEEPEST_SKEW = 0.5  # beyond it, the series of the line shape would be taken where it does not hold

# Sums of Gaussians, by their shifts and widths in sigmas. The second has no variance, so it smooths only what
# is narrower than itself.
PLAIN = np.zeros(1), np.ones(1)
SHARP, SHARP_SHARES = (np.zeros(2), np.sqrt([1.0, 2.0])), np.array([2.0, -1.0])

# What a Crystal Ball has beyond its core is laid out on a row of Gaussians, so that poles keep their closed
# form. Each is as wide as the step to the next: short where the tail begins, and growing far out.
_RUNGS = np.arange(13)
_DISTANCES = 1.15 + 0.29 * _RUNGS + 1.14e-4 * _RUNGS**5
_WIDTHS = 1.1 * (0.29 + 5 * 1.14e-4 * _RUNGS**4)
WITH_TAILS = np.concatenate([[0], -_DISTANCES, _DISTANCES]), np.concatenate([[1], _WIDTHS, _WIDTHS])
_FAR_OFFSETS = 4.3, 7.8, 14, 25, 45  # with FEW_OFFSETS, they smear a smooth function by the tails
_RESIDUALS = np.sinh(np.arange(-0.5, 4.5, 0.02))[:, None]

# A table is even in arcsinh of the distance from a pole, and is read by Lagrange's polynomials.
_TABLE_UNIT, _TABLE_STEP = 2.5, 0.05
_STENCIL = np.arange(-3, 5)
_TO_LAGRANGE = np.linalg.inv(np.vander(_STENCIL))


@cache
def _to_shares() -> np.ndarray:
    """Return the least squares that take a tail to its Gaussians. They weigh as a typical spectrum would."""
    weights = np.sqrt(
        np.hypot(1, _RESIDUALS) / (np.exp(-(_RESIDUALS**2) / 2) + 0.1 / (1 + np.abs(_RESIDUALS)) ** 2)
    )
    gaussians = np.exp(-(((_RESIDUALS - _DISTANCES) / _WIDTHS) ** 2) / 2) / _WIDTHS
    return np.linalg.pinv(gaussians * weights) * weights.T


def tail_shares(
    low: ArrayOrTensor, low_reach: ArrayOrTensor, high: ArrayOrTensor, high_reach: ArrayOrTensor
) -> ArrayOrTensor:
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


def quadrature(
    shares: ArrayOrTensor, offsets: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, ArrayOrTensor]:
    """Return residuals in sigmas, and a column of weights for each of some `tail_shares`."""
    residuals, weights = _residuals_with_tails(few=offsets[0].size < _EVEN.size)
    return residuals, namespace_of(shares).constant(weights) @ shares


@cache
def _residuals_with_tails(few: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return residuals and their weights for each Gaussian. The core has its offsets, and the others two."""
    (core, weights), (shifts, widths) = FEW_OFFSETS if few else MANY_OFFSETS, np.array(WITH_TAILS)[:, 1:]
    tails, halves = np.append(shifts - widths, shifts + widths), np.tile(np.eye(shifts.size) / 2, (2, 1))
    residuals = np.append(core, np.outer([-1, 1], _FAR_OFFSETS) if few else tails)
    of_tails = np.zeros((residuals.size, tails.size))
    for column, place in enumerate(tails):  # by the cubic through the four nearest
        near = np.argsort(np.abs(np.arcsinh(residuals) - np.arcsinh(place)))[: 4 if few else 1]
        of_tails[near, column] = np.linalg.inv(np.vander(residuals[near] - place))[-1]
    return residuals, np.column_stack([np.pad(weights, (0, residuals.size - core.size)), of_tails @ halves])


def components(
    pole: Pole,
    sigma: ArrayOrTensor,
    stretches: ArrayOrTensor | None,
    gaussians: tuple[ArrayOrTensor, ArrayOrTensor],
) -> tuple[Pole, ArrayOrTensor]:
    """Return poles and sigmas with three more axes: for the stretches, for the Gaussians and for x."""
    xp, (shifts, widths) = namespace_of(*pole), gaussians
    pole = Pole(pole.mu[..., None], pole.h[..., None])
    if stretches is not None:
        pole = pole.stretched(xp.real(stretches), xp.imag(stretches))
    sigma = sigma[..., None, None, None]
    moved = Pole(pole.mu[..., None, None] + sigma * shifts[:, None], pole.h[..., None, None])
    return moved, sigma * widths[:, None]


def through_table(
    shapes: Callable[[np.ndarray, np.ndarray], np.ndarray], feature: Feature, edges: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return ``shapes(edges, x)``, in bins and then at points, from far fewer of those around a feature.

    It is good to 1e-5 of a peak with tails. The table moves with the feature, so the result has no jumps.
    """
    unit = _TABLE_UNIT * feature.scale
    places = np.arcsinh((np.append(edges, x) - feature.centre) / unit) / _TABLE_STEP
    columns = np.floor(places).astype(np.intp)[:, None] + _STENCIL
    weights = np.vander(places - np.floor(places), _STENCIL.size) @ _TO_LAGRANGE
    first, last = columns[:, 0].min(), columns[:, -1].max()
    mesh = feature.centre + unit * np.sinh(_TABLE_STEP * np.arange(first, last + 1))
    table = shapes(mesh if edges.size else edges, mesh if x.size else x)
    flat, columns = table.reshape(-1, table.shape[-1]).T, columns - first
    if edges.size:  # bins are differences of an antiderivative
        flat = np.vstack([0 * flat[0], flat[: mesh.size - 1].cumsum(axis=0), flat[mesh.size - 1 :]])
        columns[edges.size :] += mesh.size
    starts = _STENCIL.size * np.arange(places.size + 1)
    reader = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(places.size, len(flat)))
    read = (reader @ np.ascontiguousarray(flat).view(float)).view(complex)
    return np.vstack([np.diff(read[: edges.size], axis=0), read[edges.size :]]).T.reshape(
        *table.shape[:-1], -1
    )


def tangent(at: Callable[[Any], ArrayOrTensor], mu: Numeric) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """Return a function of the mass at a pole's real part, and its slope."""
    below, value, above = (at(mu * (1 + side * MASS_STEP)) for side in (-1, 0, 1))
    return value, (above - below) / (2 * MASS_STEP * mu)


def edge_slopes(logarithms: ArrayOrTensor, window: Window) -> ArrayOrTensor:
    """Return the slopes with which a logarithm goes on below and above a window, from its `edge_points`.

    Smearing brings events in from there, where a background may be zero or meaningless.
    """
    (first, second, *_), steepest = edge_points(window), STEEPEST / window.length
    slopes = (logarithms[..., 1::2] - logarithms[..., ::2]) / (second - first)
    return namespace_of(slopes).clip(slopes, -steepest, steepest)


def skew_of(pole: Pole, growth: ArrayOrTensor) -> ArrayOrTensor:
    """Return the imaginary part of sigma at a pole over its real part, given the slope of its logarithm."""
    return namespace_of(*pole).clip(-pole.h * growth, -_STEEPEST_SKEW, _STEEPEST_SKEW)


def true_masses(
    x: ArrayOrTensor, residuals: ArrayOrTensor, mu: Numeric, growth: Numeric | None
) -> tuple[ArrayOrTensor, Numeric]:
    """Return the true masses that some residuals take to x, and what their weights are divided by.

    The residuals are those at `mu`, and grow in proportion to the distance from there.
    """
    if growth is None:
        return x - residuals, 1.0
    stretch = namespace_of(residuals, growth).maximum(1 + growth * residuals, 0.1)
    return mu + (x - mu - residuals) / stretch, stretch
