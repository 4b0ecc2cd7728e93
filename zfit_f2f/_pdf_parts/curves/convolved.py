"""A smooth curve times a factor's shape, or any such function, smeared by a resolution, in TensorFlow.

With the curve b, the shape f and the resolution K, the measured density is::

    B(x) = integral K(x - y | y) f(y) b(y) dy

`_math/convolution.py` explains the quadrature, with its *cells*, its *pieces* and its *table*.
`_model/convolution.py` computes the same in NumPy, for our own fits. The quadrature's nodes carry no
gradient, so the gradient of B is the quadrature of the gradients of K and b.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..._math.convolution import (
    PIECE_NODES,
    PIECE_WEIGHTS,
    VALUES_TO_POWERS,
    ResidualDensity,
    TrueCells,
    cell_nodes,
    piece_edges,
    table_edges,
    true_range_of,
)
from ..._math.window import Feature
from ..._model.factor import Shape
from .curve import Curve, real
from .piecewise import PiecewisePolynomial, on_grid


class TableConvolution:
    """Smears functions that are smooth within the true `cells`, and tabulates them across the window."""

    def __init__(self, kernel: ResidualDensity, cells: TrueCells) -> None:
        self._edges, _ = tf.unique(real(table_edges(kernel, cells, cells.window)))
        self._nodes = cell_nodes(self._edges)
        x = tf.reshape(self._nodes, [-1])
        self._masses, true_masses, self._weights = _quadrature(kernel, x, cells.edges)
        self._true_masses = tf.clip_by_value(true_masses, cells.edges[0], cells.edges[-1])

    def __call__(self, function: Callable[[tf.Tensor], tf.Tensor]) -> PiecewisePolynomial:
        """Return a `function` of the true mass as it is measured."""
        pieces = tf.reduce_sum(self._weights * on_grid(function, self._true_masses), 1)
        values = tf.math.unsorted_segment_sum(pieces, self._masses, tf.size(self._nodes))
        return PiecewisePolynomial(self._edges, tf.reshape(values, [-1, self._nodes.shape[1]]))


class ConvolvedCurve:
    """The `Curve` of B, which is valid only within the window of the `cells`.

    With `is_positive`, the ripples that interpolation leaves far below a threshold are cut off at zero.
    """

    features: tuple[Feature, ...] = ()

    def __init__(
        self,
        curve: Curve,
        shape: Shape | None,
        kernel: ResidualDensity,
        cells: TrueCells,
        *,
        is_positive: bool,
    ) -> None:
        def product(y: tf.Tensor) -> tf.Tensor:
            density = curve.density(tf.clip_by_value(y, *true_range_of(cells.window)))
            return density if shape is None else shape(y) * density

        self._is_positive = is_positive
        self._table = TableConvolution(kernel, cells)(product)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at the measured masses `x`."""
        return tf.nn.relu(self._table(x)) if self._is_positive else self._table(x)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the integral from the window's lower edge to `x`."""
        return self._table.antiderivative(x)


def _quadrature(
    kernel: ResidualDensity, x: tf.Tensor, true_edges: np.ndarray
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return the pieces' indices in `x`, and their true masses and weights as (pieces, nodes).

    The weights hold the kernel. The function to be smeared is smooth between the `true_edges`.
    """
    residual_edges = real(kernel.edges(x))
    kernel_values = real(kernel(cell_nodes(residual_edges), x))  # (1 or masses, cells, nodes)
    coefficients = tf.tensordot(kernel_values, real(VALUES_TO_POWERS.T), 1)
    residual_edges = residual_edges + tf.zeros_like(x)[:, None]

    edges = piece_edges(x, residual_edges, true_edges)
    pieces = tf.where(edges[:, 1:] > edges[:, :-1])
    masses = tf.cast(pieces[:, 0], tf.int32)
    starts = tf.gather_nd(edges[:, :-1], pieces)[:, None]
    ends = tf.gather_nd(edges[:, 1:], pieces)[:, None]
    residuals = starts + (ends - starts) * ((1 + PIECE_NODES) / 2)

    # In each of its cells, the kernel is a polynomial in t, which runs from -1 to 1.
    is_below = tf.gather(residual_edges[:, 1:-1], masses) <= starts
    cells = tf.reduce_sum(tf.cast(is_below, tf.int32), 1)
    cell_starts = tf.gather_nd(residual_edges, tf.stack([masses, cells], 1))[:, None]
    cell_ends = tf.gather_nd(residual_edges, tf.stack([masses, cells + 1], 1))[:, None]
    t = 2 * (residuals - cell_starts) / (cell_ends - cell_starts) - 1
    of_pieces = tf.gather_nd(coefficients, tf.stack([masses % tf.shape(coefficients)[0], cells], 1))
    density = tf.math.polyval(tf.unstack(of_pieces[..., None], len(VALUES_TO_POWERS), axis=1)[::-1], t)

    true_masses = tf.gather(x, masses)[:, None] - residuals
    return masses, true_masses, density * (ends - starts) * (PIECE_WEIGHTS / 2)
