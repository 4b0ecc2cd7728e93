"""A pole smeared by a resolution of any shape, known on an even grid.

The line shape is the Fourier integral of the pole's modes times the resolution's characteristic function,
up to the grid's highest frequency. For one grid point that integral has a closed form, so the whole is a
discrete convolution: an FFT does it, and there are no periodic images. Lengths are in grid steps.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.bases import NODES_PER_CELL, UNIT_NODES
from ..._math.line_shape import Pole
from ..._math.window import Feature, Window
from ..._model.radiation import Radiation, Radiator
from .curve import TENSORS, as_complex, bin_integrals, real
from .piecewise import gauss_nodes
from .poles import LineShapeTable, SmearedPole

_STEPS_PER_CELL = 4
_N_FAR_CELLS = 120  # on each side, each 1.28 times the last: out to 1e13 times the resolution's range
_N_MOMENTS = 20  # beyond twice the half range, each term is at most half the last
_QUADRATURE_CELLS = 8


def sample_points(support: Window, size: int) -> np.ndarray:
    """Return the centres of `size` even cells, at which the resolution must be given."""
    return support.low + support.length * (np.arange(size) + 0.5) / size


class _Layout(NamedTuple):
    mesh: np.ndarray
    far_nodes: np.ndarray
    lags: np.ndarray
    to_moments: np.ndarray
    quadrature_nodes: np.ndarray
    to_quadrature: np.ndarray


@lru_cache(maxsize=8)
def _layout(size: int) -> _Layout:
    """Return the constants for a grid of `size` points, centred on zero."""
    points = np.arange(size) + 0.5 - size / 2
    far = size * 1.28 ** np.arange(_N_FAR_CELLS + 1)
    right = far[:-1, None] + np.diff(far)[:, None] * (1 + UNIT_NODES) / 2
    near = np.arange(-size, size + 1, _STEPS_PER_CELL)
    # From each grid point to each near node; one row for each node's place in its cell.
    lags = _STEPS_PER_CELL * (1 + UNIT_NODES[:, None]) / 2 + np.arange(3 * size) - size - points[-1]

    per_cell = size // _QUADRATURE_CELLS
    within = (2 * np.arange(per_cell) + 1) / per_cell - 1
    lagrange = np.linalg.solve(np.vander(UNIT_NODES).T, np.vander(within, NODES_PER_CELL).T)
    nodes = (np.arange(_QUADRATURE_CELLS)[:, None] + (1 + UNIT_NODES) / 2) * per_cell - size / 2
    return _Layout(
        mesh=np.concatenate([-far[:0:-1], near, far[1:]]),
        far_nodes=np.stack([-right[::-1, ::-1], right]),
        lags=lags,
        to_moments=np.vander(points / size, _N_MOMENTS, increasing=True).T,
        quadrature_nodes=nodes.ravel(),
        to_quadrature=np.kron(np.eye(_QUADRATURE_CELLS), lagrange),
    )


class GriddedKernel:
    """A resolution given by `values` at `sample_points(support, size)`, and zero outside `support`.

    They add up to 1. `slopes` are their derivatives in the true mass, if each has its own.
    """

    def __init__(
        self, values: tf.Tensor, support: Window, size: int, slopes: Any = None, growth: Any = None
    ) -> None:
        self._weights, self._slopes, self.growth = tf.reshape(values, [size]), slopes, growth
        self._size, self._layout = size, _layout(size)
        self._step = support.length / size
        self._centre = (support.low + support.high) / 2

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        residuals = real(self._centre + self._step * self._layout.quadrature_nodes)
        return residuals, tf.linalg.matvec(real(self._layout.to_quadrature), self._weights)

    def core(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the sigma of a Gaussian that is as high, and the most likely residual."""
        mode = (tf.cast(tf.argmax(self._weights), tf.float64) + 0.5 - self._size / 2) * self._step
        return self._step / (math.sqrt(2 * math.pi) * tf.reduce_max(self._weights)), mode + self._centre

    def tabulate(self, pole: Pole, radiation: Radiation | None = None) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`."""
        size, layout, step = self._size, self._layout, real(self._step)
        origin, (sigma, mode) = tf.stop_gradient(pole.mu), self.core()
        weights = tf.complex(
            self._weights, 0 * self._weights if self._slopes is None else -pole.h * self._slopes
        )
        poles, shares = Pole(pole.mu[None], pole.h[None]), None
        if radiation is not None:
            x = origin + self._centre + step * gauss_nodes(layout.mesh)[0].ravel()
            stretches, shares = Radiator(radiation, x)(pole, tf.stop_gradient(sigma))
            poles = poles.stretched(tf.math.real(stretches), tf.math.imag(stretches))
        z = Pole((poles.mu - origin) / step, poles.h / step).z[:, None, None]
        i_pi = tf.constant(1j * math.pi, tf.complex128)
        top_mode = tf.constant(np.exp(1j * np.pi * layout.lags)) * tf.exp(-i_pi * z)
        response = (top_mode - 1) / (i_pi * (as_complex(real(layout.lags)) - z))
        smeared = tf.signal.ifft(tf.signal.fft(response) * tf.signal.fft(tf.pad(weights, [[0, 2 * size]])))
        near = tf.transpose(smeared[..., size - 1 : 3 * size - 1 : _STEPS_PER_CELL], [0, 2, 1])

        moments = tf.unstack(TENSORS.real_times(layout.to_moments, weights[:, None])[:, 0])
        inverse = tf.math.reciprocal(as_complex(real(layout.far_nodes))[:, None] - z)
        far = inverse * tf.math.polyval(moments[::-1], size * inverse) / -i_pi

        values = tf.concat([far[0], near, far[1]], axis=1)
        if shares is not None:
            values = tf.reshape(tf.reshape(values, [values.shape[0], -1]) * shares, values.shape)
        core = pole.feature(sigma)
        features = (Feature(core.centre + mode, core.scale),)
        return LineShapeTable(
            Feature(origin + self._centre, step), real(layout.mesh), tf.reduce_sum(values, 0), features
        )


def gridded_shapes(
    mu: tf.Tensor,
    h: tf.Tensor,
    values: tf.Tensor,
    slopes: tf.Tensor,
    low: tf.Tensor,
    high: tf.Tensor,
    edges: tf.Tensor,
    x: tf.Tensor,
    *,
    size: int,
    radiation: Radiation | None,
) -> list[tf.Tensor]:
    """Return one pole's complex shape and its slope in x, in bins and at `x`.

    The kernel's residuals and their weights follow, and then the width and the place of its core.
    """
    kernel = GriddedKernel(values, Window(low, high), size, tf.reshape(slopes, [size]))
    table, parts = kernel.tabulate(Pole(mu, h), radiation), []
    for curve in SmearedPole(table, real(1.0), real(0.0)), SmearedPole(table, real(0.0), real(1.0)):
        at_edges = curve.density(edges)
        shape = tf.concat([bin_integrals(curve, edges), curve.density(x)], axis=0)
        parts.append([shape, tf.concat([at_edges[1:] - at_edges[:-1], curve.slope(x)], axis=0)])
    return [*map(tf.complex, *parts), *kernel.quadrature(), *kernel.core()]
