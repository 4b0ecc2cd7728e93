"""The line shape of a pole convolved with a resolution of any shape, which is known on an even grid.

The pole is at ``z = mu - i h``. Its complex line shape, whose real and imaginary parts are the symmetric and
the antisymmetric shape (see `poles.py`), is the Fourier integral

    F(x) = (1/pi) int_0^inf exp(i t (x - z)) dt = (i / pi) / (x - z).

The resolution is given by weights w_j at `size` evenly spaced residuals r_j, measured minus true. From here
on, lengths are in steps of that grid, and r is measured from the grid's centre. The grid says nothing of
frequencies above t = pi, so the integral is cut there. The smeared line shape is then

    sum_j w_j G(x - r_j),    with    G(u) = (exp(i pi (u - z)) - 1) / (i pi (u - z)).

G is no narrower than a step, so this holds however small h is. The sum is tabulated in two regions:

* *Near* the pole, within `size` steps of it, the sum is a discrete convolution, which an FFT does. G is
  known at every lag that is needed, so there are no periodic images.
* *Far* from the pole, the oscillating term of G averages out over a smooth resolution. The rest is expanded
  in the resolution's moments, ``M_k = sum_j w_j r_j^k``, to ``(i / pi) sum_k M_k / (x - z)^(k + 1)``.

The table has its values at the Gauss-Legendre *nodes* of each *cell* of a mesh (see `piecewise.py`).

`size` is chosen by `PDFResolution`, in `_pdf_parts/resolution.py`. It is the least power of 2, from 256 up to
32768, that puts 8 points within one sigma of the resolution's core. So it is 256 for a range of up to 32
sigmas. For a finer grid, raise `_POINTS_PER_CORE_WIDTH` or `_FEWEST_POINTS` there; nothing here need change.
This module needs, and does not check, that `size` is a multiple of `_QUADRATURE_CELLS`, and that ``2 size``
is a multiple of `_STEPS_PER_NEAR_CELL`.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._math.bases import NODES_PER_CELL, UNIT_NODES
from ..._math.line_shape import Pole
from ..._math.window import Feature, Window
from ..._model.radiation import Radiation, Radiator
from .curve import TENSORS, as_complex, bin_integrals, real
from .piecewise import gauss_nodes
from .poles import LineShapeTable, SmearedPole

_STEPS_PER_NEAR_CELL = 4
_FAR_CELL_GROWTH = 1.28  # the ratio of the lengths of neighbouring far cells
_FAR_CELLS_PER_SIDE = 120  # they reach to about 1e13 times the resolution's range
_N_MOMENTS = 20  # in the far region |r| < |x| / 2, so term k is at most 2^-k of the first
_QUADRATURE_CELLS = 8  # across the resolution's range, for smearing a smooth function
_LAGRANGE = np.linalg.inv(np.vander(UNIT_NODES))  # each node's polynomial: (powers from the highest, nodes)


def sample_points(support: Window, size: int) -> np.ndarray:
    """Return the residuals at which a resolution must be given: the centres of `size` even cells."""
    return support.low + support.length * (np.arange(size) + 0.5) / size


class _Layout(NamedTuple):
    """The constants of the calculation, in grid steps. They depend on the grid's `size` alone.

    Attributes
    ----------
    mesh
        The edges of the table: far cells below the pole, near cells, and far cells above it.
    far_nodes
        The nodes of the far cells, as (2 sides, cells, nodes).
    lags
        All distances ``x - r_j`` from a grid point to a near node, as (nodes, 3 size). A node has the same
        place in every near cell, so its distances are whole steps apart.
    to_moments
        The matrix from the weights to the moments ``M_k / size^k``, as (moments, size).
    quadrature_nodes
        The residuals at which a smooth function is taken when it is smeared.
    to_quadrature
        The matrix from the grid's weights to the weights of those residuals, as (residuals, size).
    """

    mesh: np.ndarray
    far_nodes: np.ndarray
    lags: np.ndarray
    to_moments: np.ndarray
    quadrature_nodes: np.ndarray
    to_quadrature: np.ndarray


@lru_cache(maxsize=8)
def _layout(size: int) -> _Layout:
    """Return the constants for a grid of `size` points, centred on zero."""
    residuals = np.arange(size) + 0.5 - size / 2

    far_edges = size * _FAR_CELL_GROWTH ** np.arange(_FAR_CELLS_PER_SIDE + 1)
    nodes_above = far_edges[:-1, None] + np.diff(far_edges)[:, None] * (1 + UNIT_NODES) / 2
    nodes_below = -nodes_above[::-1, ::-1]

    near_edges = np.arange(-size, size + 1, _STEPS_PER_NEAR_CELL)
    nodes_within_cell = _STEPS_PER_NEAR_CELL * (1 + UNIT_NODES[:, None]) / 2
    # Near cell c starts at 4 c - size, for 4 steps in a cell, and r_j is size - 1 - j steps below the last
    # residual. So the lag from r_j to cell c has the index k = 4 c + size - 1 - j, which is below 3 size.
    lags = nodes_within_cell + np.arange(3 * size) - size - residuals[-1]

    quadrature_nodes, to_quadrature = _quadrature_rule(size)
    return _Layout(
        mesh=np.concatenate([-far_edges[:0:-1], near_edges, far_edges[1:]]),
        far_nodes=np.stack([nodes_below, nodes_above]),
        lags=lags,
        to_moments=np.vander(residuals / size, _N_MOMENTS, increasing=True).T,
        quadrature_nodes=quadrature_nodes,
        to_quadrature=to_quadrature,
    )


def _quadrature_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a few residuals, and the matrix that moves the grid's weights to them, as (residuals, size).

    The grid is divided into cells. In each cell, a smooth function is close to its interpolant through the
    cell's nodes, ``f(r) = sum_k f(node_k) l_k(r)`` with Lagrange's polynomials l_k. So node k takes the
    weight ``sum_j w_j l_k(r_j)``.
    """
    points_per_cell = size // _QUADRATURE_CELLS
    unit_points = (2 * np.arange(points_per_cell) + 1) / points_per_cell - 1  # a cell is from -1 to 1
    powers_at_nodes = np.vander(UNIT_NODES).T
    powers_at_points = np.vander(unit_points, NODES_PER_CELL).T
    lagrange = np.linalg.solve(powers_at_nodes, powers_at_points)  # (nodes, points of a cell)

    nodes_in_cells = np.arange(_QUADRATURE_CELLS)[:, None] + (1 + UNIT_NODES) / 2
    nodes = nodes_in_cells * points_per_cell - size / 2
    return nodes.ravel(), np.kron(np.eye(_QUADRATURE_CELLS), lagrange)


class GriddedKernel:
    """A `Kernel` with the weights `values` at ``sample_points(support, size)``, and zero outside `support`.

    The weights add up to 1. If the resolution changes with the true mass, `slopes` are the weights'
    derivatives in that mass, and `growth` is the derivative of the logarithm of the resolution's width.
    Only `modulated.py` reads `growth`, to smear an envelope or a factor with the pole.
    """

    def __init__(
        self,
        values: tf.Tensor,
        support: Window,
        size: int,
        slopes: tf.Tensor | None = None,
        growth: tf.Tensor | None = None,
    ) -> None:
        self._weights = tf.reshape(values, [size])
        self._slopes = slopes
        self.growth = growth
        self._size = size
        self._layout = _layout(size)
        self._step = support.length / size
        self._centre = (support.low + support.high) / 2

    def quadrature(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return residuals and weights that smear a smooth function."""
        residuals = real(self._centre + self._step * self._layout.quadrature_nodes)
        weights = tf.linalg.matvec(real(self._layout.to_quadrature), self._weights)
        return residuals, weights

    def core(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the sigma of a Gaussian that is as high as the resolution, and the most likely residual."""
        highest = tf.cast(tf.argmax(self._weights), tf.float64)
        from_centre = (highest + 0.5 - self._size / 2) * self._step
        sigma = self._step / (math.sqrt(2 * math.pi) * tf.reduce_max(self._weights))
        return sigma, from_centre + self._centre

    def tabulate(self, pole: Pole, radiation: Radiation | None = None) -> LineShapeTable:
        """Tabulate the complex line shape of `pole`, radiated and then smeared.

        Radiation replaces the pole by a weighted sum of poles, each at z times a complex *stretch*. Their
        weights change so slowly with x, if at all, that they are applied after the smearing. The table's
        values are per step of the grid, which is the unit of its `frame`.
        """
        step = real(self._step)
        origin = tf.stop_gradient(pole.mu)  # the table follows the pole, and the gradient goes through z
        sigma, mode = self.core()
        weights = self._weights_at_pole(pole)

        nodes, _ = gauss_nodes(self._layout.mesh)
        z, radiation_weights = self._radiated(
            pole, origin, radiation, origin + self._centre + step * nodes.ravel()
        )

        near = self._near_values(z, weights)
        far_nodes = as_complex(real(self._layout.far_nodes))[:, None]
        far = self._far_values(far_nodes - z[:, None, None], weights)  # (2 sides, poles, cells, nodes)
        values = tf.concat([far[0], near, far[1]], axis=1)  # (poles, cells, nodes)
        if radiation_weights is not None:
            by_pole = tf.reshape(values, [values.shape[0], -1])
            values = tf.reshape(by_pole * radiation_weights, values.shape)

        # A `Feature` is a pair of a centre and a scale in x. As the `frame` it gives the origin and the unit
        # of the mesh. In `features` it gives the smeared peak's position and width, where grids must be fine.
        peak = pole.feature(sigma)
        return LineShapeTable(
            frame=Feature(origin + self._centre, step),
            mesh=real(self._layout.mesh),
            values=tf.reduce_sum(values, 0),
            features=(Feature(peak.centre + mode, peak.scale),),
        )

    def smeared_poles(self, poles: Pole, x: tf.Tensor, radiation: Radiation | None = None) -> tf.Tensor:
        """Return the complex line shapes as (poles, points).

        Each pole has near cells of its own, which are interpolated. Beyond them the series is taken at `x`.
        """
        size = self._size
        origins = tf.stop_gradient(poles.mu)
        weights = self._weights_at_pole(poles)  # (size,) or (poles, size)
        z, radiation_weights = self._radiated(poles, origins, radiation, x)  # z is (poles, stretches)
        u = (x - origins[:, None] - self._centre) / self._step  # (poles, points)
        is_near = tf.abs(u) < size

        in_cells = (tf.where(is_near, u, real(0.0)) + size) / _STEPS_PER_NEAR_CELL
        cells = tf.minimum(tf.floor(in_cells), real(2 * size // _STEPS_PER_NEAR_CELL - 1))
        near_table = self._near_values(z, weights[..., None, :])  # (poles, stretches, cells, nodes)
        at_nodes = tf.gather(near_table, tf.cast(cells, tf.int32), axis=2, batch_dims=1)
        t = 2 * (in_cells - cells) - 1
        lagrange = tf.math.polyval([real(row) for row in _LAGRANGE], t[:, None, :, None])
        near = tf.reduce_sum(at_nodes * as_complex(lagrange), -1)  # (poles, stretches, points)

        far_u = as_complex(tf.where(is_near, real(size), u))
        far = self._far_values(far_u[:, None] - z[..., None], weights[..., None, None, :])
        values = tf.where(is_near[:, None], near, far)
        if radiation_weights is not None:
            values = values * radiation_weights
        return tf.reduce_sum(values, 1) / as_complex(real(self._step))

    def _radiated(
        self, pole: Pole, origin: tf.Tensor, radiation: Radiation | None, x: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """Return the stretched poles in steps from `origin`, (..., stretches), and their weights at `x`."""
        poles = Pole(pole.mu[..., None], pole.h[..., None])
        weights = None
        if radiation is not None:
            sigma, _ = self.core()
            stretches, weights = Radiator(radiation, x)(pole, tf.stop_gradient(sigma))
            poles = poles.stretched(tf.math.real(stretches), tf.math.imag(stretches))
        return Pole((poles.mu - origin[..., None]) / self._step, poles.h / self._step).z, weights

    def _weights_at_pole(self, pole: Pole) -> tf.Tensor:
        """Return the weights at the complex mass z, to first order: ``w(mu - i h) = w - i h dw/dm``.

        That is how a resolution that changes with the true mass enters the line shape.
        """
        if self._slopes is None:
            return as_complex(self._weights)
        return tf.complex(self._weights, -pole.h[..., None] * self._slopes)

    def _near_values(self, z: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Return ``sum_j w_j G(x - r_j)`` as (..., near cells, nodes), for poles `z` in steps.

        `z` has the axes "...", and the weights broadcast with (..., size).
        """
        size = self._size
        lags = self._layout.lags
        z = z[..., None, None]
        i_pi = tf.constant(1j * math.pi, tf.complex128)
        oscillation = tf.constant(np.exp(1j * np.pi * lags)) * tf.exp(-i_pi * z)
        g = (oscillation - 1) / (i_pi * (as_complex(real(lags)) - z))  # (..., nodes, lags)

        zeros = tf.zeros_like(weights)
        padded_weights = tf.concat([weights, zeros, zeros], -1)[..., None, :]
        convolution = tf.signal.ifft(tf.signal.fft(g) * tf.signal.fft(padded_weights))
        # Entry n is sum_j w_j g[n - j]. By the order of the lags (see `_layout`), near cell c is therefore at
        # n = size - 1 + 4 c, and the cells span 2 size steps. Only entries before those have wrapped around.
        by_cell = convolution[..., size - 1 : 3 * size - 1 : _STEPS_PER_NEAR_CELL]
        return tf.linalg.matrix_transpose(by_cell)

    def _far_values(self, distances: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Return the series in the moments at some `distances` x - z, in steps.

        But for their last axis, which is that of the grid, the weights broadcast with the distances.
        """
        as_columns = tf.transpose(tf.reshape(weights, [-1, self._size]))
        scaled_moments = TENSORS.real_times(self._layout.to_moments, as_columns)
        highest_first = tf.unstack(tf.reshape(scaled_moments, [_N_MOMENTS, *weights.shape[:-1]]))[::-1]
        inverse_distance = tf.math.reciprocal(distances)
        series = tf.math.polyval(highest_first, self._size * inverse_distance)
        return inverse_distance * series * (1j / math.pi)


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
    """Smear one pole for our NumPy fits, which trace this function and so pass it plain tensors.

    `values` and `slopes` are those of a `GriddedKernel` whose support is from `low` to `high`. The *sites*
    are the bins between `edges`, over which a shape is integrated, and then the points `x`.

    Returns
    -------
    shape, derivative
        The complex line shape and its derivative in x, at the sites.
    residuals, weights
        The kernel's `quadrature`.
    sigma, mode
        The kernel's `core`.
    """
    kernel = GriddedKernel(values, Window(low, high), size, tf.reshape(slopes, [size]))
    table = kernel.tabulate(Pole(mu, h), radiation)
    symmetric = SmearedPole(table, n_sym=real(1.0), n_asym=real(0.0))
    antisymmetric = SmearedPole(table, n_sym=real(0.0), n_asym=real(1.0))
    sym, sym_derivative = _at_sites(symmetric, edges, x)
    asym, asym_derivative = _at_sites(antisymmetric, edges, x)
    shape = tf.complex(sym, asym)
    derivative = tf.complex(sym_derivative, asym_derivative)
    return [shape, derivative, *kernel.quadrature(), *kernel.core()]


def _at_sites(curve: SmearedPole, edges: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return a curve and its derivative in x, each integrated over the bins and then taken at the points."""
    at_edges = curve.density(edges)
    shape = tf.concat([bin_integrals(curve, edges), curve.density(x)], axis=0)
    derivative = tf.concat([at_edges[1:] - at_edges[:-1], curve.slope(x)], axis=0)
    return shape, derivative
