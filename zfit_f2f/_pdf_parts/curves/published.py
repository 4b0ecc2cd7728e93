"""The cosine series exactly as the paper prints it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..._math.bases import UNIT_NODES
from ..._math.window import Feature, Window
from .curve import TENSORS, as_complex, real
from .piecewise import PiecewisePolynomial


def published_modes(
    m: tf.Tensor,
    gamma: tf.Tensor,
    b: tf.Tensor,
    c: tf.Tensor,
    sigma: tf.Tensor,
    a: Sequence[tf.Tensor],
    window: Window,
    n_modes: int,
) -> tf.Tensor:
    """Return c_1 .. c_N: ``A(k) + B exp(-(k' sigma)^2 / 2 - k' Im) cos(k' Re - C)``.

    Re and Im are the parts of ``sqrt(M0^2 + i M0 gamma)``, where ``M0 = m - low`` and ``k' = k pi / L``.
    """
    k = real(np.arange(1.0, n_modes + 1))
    frequency = k * (math.pi / window.length)
    shifted_mass = m - window.low
    root = tf.sqrt(tf.complex(tf.square(shifted_mass), TENSORS.magnitude(shifted_mass * gamma)))
    damping = tf.exp(-tf.square(frequency * sigma) / 2 - frequency * tf.math.imag(root))
    return tf.math.polyval(list(a)[::-1], k) + b * damping * tf.cos(frequency * tf.math.real(root) - c)


class CosineSeries:
    """``c0 / L + sum_k c_k cos(k' (x - low))``, tabulated by FFT. It is even and periodic, as written."""

    def __init__(self, c0: tf.Tensor, modes: tf.Tensor, window: Window, centre: tf.Tensor) -> None:
        n_modes = int(modes.shape[0])
        self._level, self._window = c0 / window.length, window
        self.features = (Feature(tf.stop_gradient(centre), real(window.length / n_modes)),)

        # One FFT for each node's position within its cell. Three cells a half wave give 1e-10.
        n_cells = 2 ** math.ceil(math.log2(3 * n_modes))
        shifts = np.exp(-1j * np.pi * np.outer((1 + UNIT_NODES) / 2, np.arange(1, n_modes + 1)) / n_cells)
        padded = tf.pad(as_complex(modes) * tf.constant(shifts), [[0, 0], [1, 2 * n_cells - n_modes - 1]])
        values = tf.transpose(tf.math.real(tf.signal.fft(padded)))
        self._period = 2 * window.length
        self._waves = PiecewisePolynomial(real(Window(0.0, self._period).grid(2 * n_cells)), values)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._level + self._waves(self._within_period(x))

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        return self._level * (x - self._window.low) + self._waves.antiderivative(self._within_period(x))

    def _within_period(self, x: tf.Tensor) -> tf.Tensor:
        return tf.math.floormod(x - self._window.low, real(self._period))
