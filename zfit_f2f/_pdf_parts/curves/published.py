"""The effective signal as a cosine series, exactly as the paper prints it (Xia, arXiv:1908.04048).

On a window of length L that starts at `low`, the density in events per unit of x is

    c_0 / L + sum_k c_k cos(k' (x - low)),    with k' = k pi / L and k = 1 .. N.

`published_modes` gives the coefficients c_k of a resonance, and `CosineSeries` sums the series as a `Curve`:
a density with its antiderivative. Only `PublishedEffectiveSignal` uses them. "Where we depart from the
paper", in docs/method.md, says why all else uses the line shape of `poles.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..._math.bases import UNIT_NODES
from ..._math.window import Feature, Window
from .curve import TENSORS, as_complex, real
from .piecewise import PiecewisePolynomial

_CELLS_PER_HALF_WAVE = 3  # of the highest mode, at least; the interpolation is then good to 1e-10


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
    """Return ``c_k = A(k) + B exp(-(k' sigma)^2 / 2 - k' Im) cos(k' Re - C)`` for k = 1 .. `n_modes`.

    Re and Im are the parts of the pole ``sqrt(M0^2 + i M0 gamma)``, where ``M0 = m - low``. So the mass sets
    how fast the coefficients oscillate in k, and the width and the Gaussian resolution `sigma` damp them.
    `b` and `c` are the amplitude B and the phase C. `a` holds the coefficients of the polynomial A(k),
    lowest order first.
    """
    k = real(np.arange(1.0, n_modes + 1))
    frequency = k * (math.pi / window.length)
    shifted_mass = m - window.low
    pole_squared = tf.complex(tf.square(shifted_mass), TENSORS.magnitude(shifted_mass * gamma))
    pole = tf.sqrt(pole_squared)
    damping = tf.exp(-tf.square(frequency * sigma) / 2 - frequency * tf.math.imag(pole))
    polynomial = tf.math.polyval(list(a)[::-1], k)
    oscillation = tf.cos(frequency * tf.math.real(pole) - c)
    return polynomial + b * damping * oscillation


class CosineSeries:
    """The series with the coefficients `c0` and `modes`, which are c_1 .. c_N.

    Beyond the window it goes on as the formula does: it is even about `low`, and has the period 2 L. The
    sum over the modes is tabulated over one period, so the cost of an event does not depend on N. `centre`
    is where the series has its peak, for grids that must resolve it.
    """

    def __init__(self, c0: tf.Tensor, modes: tf.Tensor, window: Window, centre: tf.Tensor) -> None:
        n_modes = int(modes.shape[0])
        self._window = window
        self._period = 2 * window.length
        self._mean_density = c0 / window.length
        shortest_half_wave = real(window.length / n_modes)
        self.features = (Feature(tf.stop_gradient(centre), shortest_half_wave),)

        cells_per_window = 2 ** math.ceil(math.log2(_CELLS_PER_HALF_WAVE * n_modes))
        values = _sum_at_nodes(modes, cells_per_window)
        mesh = Window(0.0, self._period).grid(2 * cells_per_window)
        self._sum_of_modes = PiecewisePolynomial(real(mesh), values)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the value of the series at `x`."""
        return self._mean_density + self._sum_of_modes(self._within_period(x))

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the integral from `low` to `x`. Whole periods of the cosines add nothing to it."""
        of_constant = self._mean_density * (x - self._window.low)
        return of_constant + self._sum_of_modes.antiderivative(self._within_period(x))

    def _within_period(self, x: tf.Tensor) -> tf.Tensor:
        """Return ``x - low``, modulo the period."""
        return tf.math.floormod(x - self._window.low, real(self._period))


def _sum_at_nodes(modes: tf.Tensor, cells_per_window: int) -> tf.Tensor:
    """Return the sum over the modes at the Gauss-Legendre nodes of one period, as (cells, nodes).

    With n cells in the window, a node at the fraction f of cell j has ``x - low = (j + f) L / n``, so

        sum_k c_k cos(k' (x - low)) = Re sum_k [c_k exp(-i pi k f / n)] exp(-2 pi i k j / (2 n)).

    For each f, that is a discrete Fourier transform of length 2 n.
    """
    n_modes = int(modes.shape[0])
    fractions = (1 + UNIT_NODES) / 2
    k = np.arange(1, n_modes + 1)
    phase_factors = np.exp(-1j * np.pi * np.outer(fractions, k) / cells_per_window)  # (nodes, modes)
    shifted_modes = as_complex(modes) * tf.constant(phase_factors)
    # Zeros stand for k = 0 and for all k above N.
    padded = tf.pad(shifted_modes, [[0, 0], [1, 2 * cells_per_window - n_modes - 1]])
    return tf.transpose(tf.math.real(tf.signal.fft(padded)))
