"""Smooth functions: Legendre polynomials, cosines, a template's morphing, and nodes to integrate them."""

from __future__ import annotations

import math

import numpy as np

from .arrays import ArrayOrTensor, Numeric, namespace_of
from .window import Window

NODES_PER_CELL = 8
UNIT_NODES, UNIT_WEIGHTS = np.polynomial.legendre.leggauss(NODES_PER_CELL)

SMOOTH_CELLS = 64
UNKNOWN_SHAPE_CELLS = 512

MAX_DEGREE = 20

_TAYLOR_TERMS = 16  # (pi/4)^16 / 16! is 1e-15


def legendre_basis(x: np.ndarray, span: Window, degree: int) -> np.ndarray:
    """Return ``P_0 .. P_degree`` across a span, along the second axis from the end."""
    return np.polynomial.legendre.legvander(to_unit_range(x, span), degree).swapaxes(-1, -2)


def to_unit_range(x: ArrayOrTensor, window: Window) -> ArrayOrTensor:
    """Return x on a scale from -1 to 1 across the window."""
    return (x - (window.low + window.high) / 2) * (2 / window.length)


def cosine_sums(x: ArrayOrTensor, weights: ArrayOrTensor, window: Window, n_modes: int) -> ArrayOrTensor:
    """Return ``sum_i weights_i cos(k pi (x_i - low) / L)`` for k = 0 .. `n_modes`.

    Points move to the centres of even cells, where an FFT does the sum, and a Taylor series in the distance
    moved restores the exact value. No points-by-modes matrix is needed.
    """
    xp, n_cells = namespace_of(x, weights), 2 ** math.ceil(math.log2(2 * n_modes + 2))
    position = (x - window.low) * (n_cells / window.length)
    cell = xp.clip(xp.floor(position), 0.0, n_cells - 1.0)
    offset = position - cell - 0.5

    frequency = np.pi * np.arange(n_modes + 1) / n_cells
    sums = 0.0
    for order in range(_TAYLOR_TERMS):
        moments = xp.sum_by(weights, cell, 2 * n_cells)
        factor = np.exp(-0.5j * frequency) * (-1j * frequency) ** order / math.factorial(order)
        sums += xp.real(xp.fft(moments)[: n_modes + 1] * xp.constant(factor))
        weights = weights * offset
    return sums


def normalisation(window: Window, n_modes: int) -> np.ndarray:
    """Return the factors from cosine sums to coefficients: 1 for c_0 and 2/L for the others."""
    return np.array([1.0] + [2 / window.length] * n_modes)


def morphed(alpha: Numeric, down: np.ndarray, up: np.ndarray) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """Return the change that is `down` at -1, zero at 0 and `up` at 1, and its slope.

    It is straight beyond those, and between them HistFactory's polynomial, which has no kink.
    """
    inner = namespace_of(alpha).clip(alpha, -1.0, 1.0)
    squared = inner * inner
    slope = inner * (30 - 40 * squared + 18 * squared * squared) / 8
    size = squared * (15 - 10 * squared + 3 * squared * squared) / 8 + slope * (alpha - inner)
    odd, even = (up - down) / 2, (up + down) / 2
    return alpha * odd + size * even, odd + slope * even
