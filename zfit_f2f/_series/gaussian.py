"""A pole smeared by a Gaussian, summed from its Fourier modes.

The complex line shape is ``F(x) = (1/pi) int_0^inf exp(i t (x - z)) exp(-(sigma t)^2 / 2) dt``, with z the
pole. Lengths are measured in ``hypot(sigma, h)``. In that unit the modes always die out by the same
frequency, so the modes and the table follow the parameters and one fixed matrix serves for all of them.
Gauss-Legendre frequencies stand in for evenly spaced ones, which would add periodic images of the pole.
"""

from __future__ import annotations

import math

import numpy as np
import tensorflow as tf

from .curve import as_complex, real
from .kernel import LineShapeTable, multipole_series
from .piecewise import NODES_PER_CELL, UNIT_NODES
from .pole import Pole

_N_MODES = 128
_TOP_FREQUENCY = 28.0  # exp(-28) is below 1e-12
_N_NEAR_CELLS = 12  # on each side: out to 10 units, from where the series in 1/(x - z) is good to 1e-10
_N_CELLS = 140  # on each side: out to 1e13 units
_EVEN_MOMENTS = [math.prod(range(1, 2 * k, 2)) for k in range(9)]

_MESH_UNIT, _MESH_STEP = 1.5, 0.22
_MESH = _MESH_UNIT * np.sinh(_MESH_STEP * np.arange(-_N_CELLS, _N_CELLS + 1))
_NODES = _MESH[:-1, None] + np.diff(_MESH)[:, None] * (1 + UNIT_NODES) / 2
_LEFT, _NEAR, _RIGHT = np.split(_NODES, [_N_CELLS - _N_NEAR_CELLS, _N_CELLS + _N_NEAR_CELLS])

_unit_frequencies, _unit_weights = np.polynomial.legendre.leggauss(_N_MODES)
_FREQUENCIES = _TOP_FREQUENCY * (1 + _unit_frequencies) / 2
# Cosines, then sines, on the right half; the left half mirrors it. A complex product would take threads.
_PHASES = np.outer(_NEAR[_N_NEAR_CELLS:], _FREQUENCIES)
_WAVES = np.vstack([np.cos(_PHASES), np.sin(_PHASES)]) * _unit_weights * _TOP_FREQUENCY / (2 * np.pi)

# An even grid integrates a Gaussian times a smooth function to rounding error.
_OFFSETS = np.linspace(-6.5, 6.5, 27)
_OFFSET_WEIGHTS = np.exp(-(_OFFSETS**2) / 2) / np.exp(-(_OFFSETS**2) / 2).sum()


class GaussianKernel:
    """A centred Gaussian resolution; `sigma` may be zero."""

    def __init__(self, sigma: tf.Tensor) -> None:
        self._sigma = sigma

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        return self._sigma * real(_OFFSETS), real(_OFFSET_WEIGHTS)

    def tabulate(self, pole: Pole) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`."""
        feature = pole.feature(self._sigma)
        z = pole.seen_from(*feature)
        variance = tf.square(self._sigma / feature.scale)

        t = real(_FREQUENCIES)
        modes = tf.exp(tf.complex(tf.math.imag(z) * t - variance * tf.square(t) / 2, -tf.math.real(z) * t))
        sums = tf.matmul(tf.stack([tf.math.real(modes), tf.math.imag(modes)]), real(_WAVES.T))
        even, odd = tf.unstack(tf.reshape(tf.complex(*tf.unstack(sums)), [2, -1, NODES_PER_CELL]))
        odd *= tf.constant(1j, tf.complex128)
        near = [tf.reverse(even - odd, [0, 1]), even + odd]

        inverse = tf.math.reciprocal(as_complex(real(np.stack([_LEFT, _RIGHT]))) - z)
        far = multipole_series(inverse, as_complex(variance) * inverse * inverse, _EVEN_MOMENTS)
        values = tf.concat([far[0], *near, far[1]], axis=0)
        return LineShapeTable(feature, real(_MESH), values, (feature,), _locate)


def _locate(x: tf.Tensor) -> tf.Tensor:
    return tf.asinh(x / _MESH_UNIT) / _MESH_STEP + _N_CELLS
