"""A pole and its line shape, bare or smeared by a Gaussian, in closed form.

The complex line shape is ``F(x) = (1/pi) int_0^inf exp(i t (x - z)) exp(-(sigma t)^2 / 2) dt``, with z the
pole. That is the Faddeeva function, for which Weideman (SIAM J. Numer. Anal. 31 (1994) 1497) gives a series.
With ``D = l - i (x - z)``, ``Z = 2 l / D - 1`` and l a multiple of sigma, F is a polynomial in Z over D.
So is each derivative, over a higher power of D. At a sigma of zero, it is the bare pole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from .arrays import ArrayOrTensor, Numeric, namespace_of
from .window import Feature, Window

_BLOCK = 6  # powers of Z that one matrix product sums (Paterson and Stockmeyer, 1973)
_TERMS = _BLOCK**2 - 1  # they leave an error of 1e-14 of the peak
_LENGTH = math.sqrt(_TERMS / math.sqrt(2))

# Keeps grids finite if a minimiser tries a width and a resolution that are both exactly zero.
_SMALLEST_RELATIVE_SCALE = 1e-14
_SLOPE_STEP = 1e-6  # of the window
# A density that ends at zero has no meaningful slope; this cap keeps its continuation finite.
STEEPEST = 1e3  # in the logarithm, across the window


def _numerator(order: int) -> Polynomial:
    """Return the polynomial in Z of one derivative; the order -1 is the antiderivative."""
    angles = np.pi * np.arange(1 - 2 * _TERMS, 2 * _TERMS) / (2 * _TERMS)
    t = _LENGTH * np.tan(angles / 2)
    terms = np.cos(np.outer(np.arange(1, _TERMS + 1), angles)) @ (np.exp(-(t**2)) * (_LENGTH**2 + t**2))
    series = Polynomial(terms / (4 * _TERMS * _LENGTH * math.sqrt(math.pi)))
    shifted = Polynomial([1, 1])
    if order < 0:
        return series.integ(lbnd=-1)
    numerator = 1 / math.pi + shifted * series
    for lower in range(order):
        numerator = (lower + 1) * numerator + shifted * numerator.deriv()
    return numerator


_NUMERATORS = {order: _numerator(order).coef.reshape(_BLOCK, _BLOCK) for order in range(-1, 3)}


@cache
def _coefficients(orders: tuple[int, ...]) -> np.ndarray:
    """Return a row for each block of powers, from the highest, and within it for each order."""
    return np.stack([_NUMERATORS[order][::-1] for order in orders], axis=1).reshape(-1, _BLOCK)


def _polynomials(z: ArrayOrTensor, orders: tuple[int, ...]) -> list[ArrayOrTensor]:
    xp = namespace_of(z)
    flat = xp.reshape(z, [-1])
    powers = [xp.ones_like(flat), flat]
    while len(powers) <= _BLOCK:
        powers.append(powers[-1] * flat)
    sums = xp.real_times(_coefficients(orders), xp.stack(powers[:-1]))
    values, *lower = xp.unstack(xp.reshape(sums, [_BLOCK, len(orders), -1]))
    for block in lower:
        values = values * powers[-1] + block
    return [xp.reshape(each, xp.shape(z)) for each in xp.unstack(values)]


def gaussian_shapes(
    pole: Pole,
    sigma: Numeric | None,
    x: ArrayOrTensor,
    orders: Sequence[int],
    n_edges: int | None = None,
    skew: Numeric = 0.0,
) -> list[ArrayOrTensor]:
    """Return derivatives of the complex line shape in x. All arguments broadcast, so poles may be many.

    The order -1 is an antiderivative, and is given for the first `n_edges` columns of `x`. A sigma that
    grows with the true mass smears a pole as does its value at the complex pole, ``sigma (1 + i skew)``.
    """
    xp, shapes = namespace_of(*pole, x), []
    length = 0.0 if sigma is None else math.sqrt(2) * _LENGTH * namespace_of(sigma).magnitude(sigma)
    distance = xp.complex(length + pole.h, pole.mu + skew * length - x)
    inverse, i = 1 / distance, xp.constant(1j)
    # With no resolution Z is -1 everywhere, which saves most of the work.
    z = xp.constant([[-1 + 0j]]) if sigma is None else xp.complex(2 * length, 2 * skew * length) * inverse - 1
    values = _polynomials(z, tuple(orders))
    for order, value in zip(orders, values, strict=True):
        if order < 0:
            shapes.append(i * (xp.log(distance[..., :n_edges]) / math.pi - value[..., :n_edges]))
            continue
        for _ in range(order):
            value = value * (i * inverse)
        shapes.append(value * inverse)
    return shapes


class Pole(NamedTuple):
    """The pole ``mu - i h``."""

    # Both are `Numeric`. They are left unchecked, since callers index the poles that hold arrays.
    mu: Any
    h: Any

    @classmethod
    def of(cls, m: Numeric, gamma: Numeric) -> Pole:
        """Return ``sqrt(m^2 - i m gamma)`` for a mass and a full width."""
        xp = namespace_of(m, gamma)
        gamma = xp.magnitude(gamma)
        ratio = gamma / m
        stretch = xp.sqrt((1 + xp.sqrt(1 + ratio * ratio)) / 2)
        return cls(mu=m * stretch, h=gamma / (2 * stretch))

    def stretched(self, real_part: Numeric, imaginary_part: Numeric) -> Pole:
        """Return the pole times a complex factor."""
        return Pole(
            self.mu * real_part + self.h * imaginary_part, self.h * real_part - self.mu * imaginary_part
        )

    def feature(self, sigma: Numeric = 0.0) -> Feature:
        """Return the position and the scale of the line shape, smeared by `sigma`."""
        xp, least = namespace_of(*self), _SMALLEST_RELATIVE_SCALE * self.mu
        scale = xp.sqrt(self.h * self.h + sigma * sigma + least * least)
        return Feature(xp.stop_gradient(self.mu), xp.stop_gradient(scale))

    @property
    def z(self) -> ArrayOrTensor:
        """The pole as a complex number."""
        return namespace_of(*self).complex(self.mu, -self.h)

    def with_slopes(self, m: Numeric, gamma: Numeric) -> ArrayOrTensor:
        """Return z and its derivatives in the mass and the width that it was made from, as rows."""
        xp, z = namespace_of(*self), self.z
        return xp.stack([z, xp.complex(m, -gamma / 2) / z, xp.complex(0.0, -m / 2) / z])

    def coupling(self, events: ArrayOrTensor) -> ArrayOrTensor:
        """Return the c for which ``|c / (x^2 - z^2)|^2`` has an area of `events` over positive x."""
        return namespace_of(*self).sqrt(events * 4 / math.pi * self.h * (self.mu * self.mu + self.h * self.h))

    def bare_shapes(self, x: ArrayOrTensor) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """Return the symmetric and the antisymmetric shape with no resolution."""
        distance = x - self.mu
        weight = namespace_of(distance).divide_or_zero(1 / math.pi, distance * distance + self.h * self.h)
        return self.h * weight, distance * weight


def edge_points(window: Window) -> list[float]:
    """Return two points just within each edge, which give a density's value and slope there."""
    step = _SLOPE_STEP * window.length
    return [window.low + step, window.low + 2 * step, window.high - 2 * step, window.high - step]


def at_the_pole(
    values: ArrayOrTensor | Sequence[ArrayOrTensor], offset: ArrayOrTensor
) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """Return the value and the slope, at a complex `offset`, of a parabola through -1, 0 and 1."""
    below, middle, above = values
    slope, bend = (above - below) / 2, above + below - 2 * middle
    return middle + offset * (slope + offset * bend / 2), slope + offset * bend
