"""Cosine coefficients on the window, in the paper's normalisation."""

from __future__ import annotations

import math

import numpy as np
import tensorflow as tf

from .curve import Curve, Window, as_complex, real
from .piecewise import gauss_nodes, on_grid

_TAYLOR_TERMS = 16  # (pi/4)^16 / 16! is 1e-15


def cosine_sums(x: tf.Tensor, weights: tf.Tensor, window: Window, n_modes: int) -> tf.Tensor:
    """Return ``sum_i weights_i cos(k pi (x_i - low) / L)`` for k = 0 .. `n_modes`.

    Points move to the centres of even cells, where an FFT does the sum, and a Taylor series in the distance
    moved restores the exact value. No points-by-modes matrix is needed.
    """
    n_cells = 2 ** math.ceil(math.log2(2 * n_modes + 2))
    position = (x - window.low) * (n_cells / window.length)
    cell = tf.clip_by_value(tf.floor(position), 0.0, n_cells - 1.0)
    offset, index = position - cell - 0.5, tf.cast(cell, tf.int32)

    frequency = np.pi * np.arange(n_modes + 1) / n_cells
    sums = tf.zeros(n_modes + 1, tf.float64)
    for order in range(_TAYLOR_TERMS):
        moments = tf.math.unsorted_segment_sum(weights, index, 2 * n_cells)
        factor = np.exp(-0.5j * frequency) * (-1j * frequency) ** order / math.factorial(order)
        sums += tf.math.real(tf.signal.fft(as_complex(moments))[: n_modes + 1] * tf.constant(factor))
        weights = weights * offset
    return sums


def normalisation(window: Window, n_modes: int) -> tf.Tensor:
    """Return the factors from cosine sums to coefficients: 1 for c_0 and 2/L for the others."""
    return real([1.0] + [2 / window.length] * n_modes)


def curve_coefficients(curve: Curve, window: Window, n_modes: int) -> tf.Tensor:
    """Return c_0 .. c_N of a curve, cut to the window."""
    graded = [feature.grid(window, 256) for feature in curve.features]
    nodes, weights = gauss_nodes(tf.sort(tf.concat([window.grid(max(2 * n_modes, 256)), *graded], axis=0)))
    weights *= on_grid(curve.density, nodes)
    sums = cosine_sums(tf.reshape(nodes, [-1]), tf.reshape(weights, [-1]), window, n_modes)
    return sums * normalisation(window, n_modes)
