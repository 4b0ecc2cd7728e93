"""A pole smeared by a Gaussian, in closed form.

The complex line shape is ``F(x) = (1/pi) int_0^inf exp(i t (x - z)) exp(-(sigma t)^2 / 2) dt``, with z the
pole. That is the Faddeeva function, for which Weideman (SIAM J. Numer. Anal. 31 (1994) 1497) gives a series.
With ``D = l - i (x - z)``, ``Z = 2 l / D - 1`` and l a multiple of sigma, F is a polynomial in Z over D.
So is each derivative, over a higher power of D. At a sigma of zero, it is the bare pole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from numpy.polynomial import Polynomial

from .curve import as_complex, real
from .kernel import LineShapeTable
from .piecewise import UNIT_NODES
from .pole import Pole, magnitude
from .radiation import STRETCHES

_BLOCK = 6  # powers of Z that one matrix product sums (Paterson and Stockmeyer, 1973)
_TERMS = _BLOCK**2 - 1  # they leave an error of 1e-14 of the peak
_LENGTH = math.sqrt(_TERMS / math.sqrt(2))

_N_CELLS = 140  # of a table, on each side: out to 1e13 times hypot(sigma, h)
_MESH_UNIT, _MESH_STEP = 1.5, 0.22
_MESH = _MESH_UNIT * np.sinh(_MESH_STEP * np.arange(-_N_CELLS, _N_CELLS + 1))
_NODES = _MESH[:-1, None] + np.diff(_MESH)[:, None] * (1 + UNIT_NODES) / 2

# An even grid integrates a Gaussian times a smooth function to rounding error.
_OFFSETS = np.linspace(-6.5, 6.5, 27)
_OFFSET_WEIGHTS = np.exp(-(_OFFSETS**2) / 2) / np.exp(-(_OFFSETS**2) / 2).sum()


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


def _polynomials(z: tf.Tensor, orders: Sequence[int]) -> list[tf.Tensor]:
    powers = [tf.ones_like(z), z]
    while len(powers) <= _BLOCK:
        powers.append(powers[-1] * z)
    low = tf.reshape(tf.stack(powers[:-1]), [_BLOCK, -1])
    # Two real products, since a complex one would wake other threads.
    matrix = real(np.vstack([_NUMERATORS[order][::-1] for order in orders]))
    sums = tf.complex(tf.matmul(matrix, tf.math.real(low)), tf.matmul(matrix, tf.math.imag(low)))
    size = len(orders) * _BLOCK
    blocks = tf.unstack(tf.reshape(sums, tf.concat([[size], tf.shape(z)], axis=0)), size)
    values = []
    for start in range(0, size, _BLOCK):
        value = blocks[start]
        for block in blocks[start + 1 : start + _BLOCK]:
            value = value * powers[-1] + block
        values.append(value)
    return values


def gaussian_shapes(
    pole: Pole, sigma: tf.Tensor | None, x: tf.Tensor, orders: Sequence[int], n_edges: tf.Tensor | None = None
) -> list[tf.Tensor]:
    """Return derivatives of the complex line shape in x. All arguments broadcast, so poles may be many.

    The order -1 is an antiderivative, and is given for the first `n_edges` columns of `x`.
    """
    length = real(0.0) if sigma is None else math.sqrt(2) * _LENGTH * magnitude(sigma)
    distance = tf.complex(length + pole.h, pole.mu - x)
    inverse = tf.math.reciprocal(distance)
    i, shapes = tf.constant(1j, tf.complex128), []
    if sigma is None:  # then Z is -1 everywhere, which saves most of the work
        values = _polynomials(tf.constant([[-1]], tf.complex128), orders)
    else:
        values = _polynomials(as_complex(2 * length) * inverse - 1, orders)
    for order, value in zip(orders, values, strict=True):
        if order < 0:
            shapes.append(i * (tf.math.log(distance[:, :n_edges]) / math.pi - value[:, :n_edges]))
            continue
        for _ in range(order):
            value *= i * inverse
        shapes.append(value * inverse)
    return shapes


def many_gaussian_shapes(
    m: tf.Tensor,
    gamma: tf.Tensor,
    sigma: tf.Tensor,
    x: tf.Tensor,
    n_rows: tf.Tensor,
    n_edges: tf.Tensor,
    *,
    orders: Sequence[int],
    radiated: bool,
    sigma_by: str | None,
) -> list[tf.Tensor]:
    """Return poles with their slopes, then their shapes as rows. `x` has one row, or one for each.

    `sigma` has an entry by "pole" or by "place", or else it is zero. A pole that is `radiated` has a row for
    each stretch.
    """
    m = m[:, None]
    gamma = gamma[:, None]
    x = tf.reshape(x, [tf.cast(n_rows, tf.int32), -1])
    pole = seen = Pole.of(m, gamma)
    if radiated:
        stretched = pole.stretched(real(STRETCHES.real), real(STRETCHES.imag))
        seen = Pole(*(tf.reshape(part, [-1, 1]) for part in stretched))
        if sigma_by == "pole":
            sigma = tf.reshape((sigma + 0 * m[:, 0])[:, None] * real(np.ones(STRETCHES.size)), [-1])
    sigma = None if sigma_by is None else sigma[None] if sigma_by == "place" else sigma[:, None]
    return [pole.with_slopes(m, gamma), *gaussian_shapes(seen, sigma, x, orders, tf.cast(n_edges, tf.int32))]


class GaussianKernel:
    """A centred Gaussian resolution; `sigma` may be zero."""

    def __init__(self, sigma: tf.Tensor) -> None:
        self._sigma = sigma

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        return self._sigma * real(_OFFSETS), real(_OFFSET_WEIGHTS)

    def tabulate(self, pole: Pole) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`."""
        feature = origin, unit = pole.feature(self._sigma)
        seen = Pole((pole.mu - origin) / unit, pole.h / unit)
        (values,) = gaussian_shapes(seen, self._sigma / unit, real(_NODES), [0])
        return LineShapeTable(feature, real(_MESH), values, (feature,), _locate)


def _locate(x: tf.Tensor) -> tf.Tensor:
    return tf.asinh(x / _MESH_UNIT) / _MESH_STEP + _N_CELLS
