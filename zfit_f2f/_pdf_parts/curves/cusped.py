"""The curves of backgrounds that have cusps. Both have unit area on the window.

`_math/cusp.py` defines the cusp terms K_i, and `_model/cusped.py` computes the same shapes in NumPy.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..._math.bases import SMOOTH_CELLS, to_unit_range
from ..._math.convolution import graded_breaks
from ..._math.cusp import CuspTerm, CuspTerms, log_of_positive, thresholds_of
from ..._math.window import Feature, Window
from .curve import real
from .piecewise import cumulative_by_quadrature, gauss_nodes
from .smooth import legendre_series


class CuspedSeries:
    """``exp(s)`` for the series ``s = c_0 + sum_i a_i K_i(x) + sum_j c_j P_j(t)``, divided by its area.

    The `coefficients` are c_0, the a_i, and then c_1, c_2 and so on. t runs from -1 to 1 across the window,
    linearly in x, or with `log` in ln x. If it is `linear`, the shape is ``1 + s``, kept above zero.
    """

    features: tuple[Feature, ...] = ()

    def __init__(
        self, terms: CuspTerms, coefficients: Sequence[tf.Tensor], window: Window, *, log: bool, linear: bool
    ) -> None:
        constant, *others = coefficients
        self._terms = list(zip(terms, others, strict=False))
        self._coefficients = [constant, *others[len(terms) :]]
        self._linear = linear
        self._log = log
        self._span = window.logarithmic() if log else window

        # The slope is infinite at a threshold, so the cells shrink toward each.
        even_cells = self._span.grid(SMOOTH_CELLS)
        inner_edges = np.exp(even_cells[1:-1]) if log else even_cells[1:-1]
        breaks = graded_breaks(np.array(thresholds_of(terms)), window)
        self._mesh = np.unique(np.concatenate([window, inner_edges, breaks]))
        nodes, weights = gauss_nodes(self._mesh)
        self._log_area = tf.reduce_logsumexp(self._exponent(real(nodes)) + np.log(weights))

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`. The formula goes on beyond the window."""
        return tf.exp(self._exponent(x) - self._log_area)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative, by quadrature."""
        return cumulative_by_quadrature(self.density, x, real(self._mesh))

    def _exponent(self, x: tf.Tensor) -> tf.Tensor:
        """Return the logarithm of the density, before it is normalised."""
        t = to_unit_range(tf.math.log(x) if self._log else x, self._span)
        cusps = [coefficient * term(x) for term, coefficient in self._terms]
        series = tf.add_n([legendre_series(self._coefficients, t), *cusps])
        return log_of_positive(1 + series) if self._linear else series


class NormalisedCuspTerm:
    """One cusp term, divided by its area."""

    features: tuple[Feature, ...] = ()

    def __init__(self, term: CuspTerm, window: Window) -> None:
        self._term = term
        self._area = term.area_in(window)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._term(x) / self._area

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative, in closed form."""
        return self._term.antiderivative(x) / self._area
