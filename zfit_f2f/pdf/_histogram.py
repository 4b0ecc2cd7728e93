"""The zfit form of a histogram that a fit was given as `incoherent`.

`_model/histogram_shape.py` has the equations. The density is a parabola in each of the histogram's cells, so
a `PiecewisePolynomial` holds it and its integrals exactly.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._data.arguments import ObsLike, ParameterLike
from .._math.window import Feature
from .._model.histogram_shape import HistogramShape
from .._pdf_parts.arguments import as_parameter, as_parameters, as_space, value_of
from .._pdf_parts.curves.curve import Curve, integral, real
from .._pdf_parts.curves.piecewise import PiecewisePolynomial, gauss_nodes
from .._pdf_parts.curves.smooth import Scaled
from ._background import ShapePDF


class InterpolatedHistogram(ShapePDF):
    """The density ``sum_j exp(a_j) h_j(x)``, normalised on the window.

    Parameters
    ----------
    edges, contents
        The fields of a `HistogramShape`, which give the components h_j.
    coefficients
        The a_j, one for each component.
    obs
        The window, which the `edges` must cover.
    extended
        The yield in the window.
    name, label
        As for any zfit PDF.
    """

    def __init__(
        self,
        edges: np.ndarray,
        contents: np.ndarray,
        coefficients: Sequence[ParameterLike],
        obs: ObsLike,
        *,
        extended: ParameterLike,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space = as_space(obs)
        events = as_parameter(extended, "extended")
        coefficients = as_parameters(coefficients, "coefficients")
        shape = HistogramShape(edges, contents)
        self._edges = edges
        self._components = shape.cumulative()(gauss_nodes(edges)[0], 1)  # (cells, nodes, components)

        events_below = np.append(0, np.cumsum(contents.sum(axis=1)))
        lower, median, upper = np.interp([0.25, 0.5, 0.75], events_below / events_below[-1], edges)
        self._feature = Feature(median, (upper - lower) / 2)
        super().__init__(
            space,
            {f"a{j}": coefficient for j, coefficient in enumerate(coefficients)},
            extended=events,
            arguments={**shape._asdict(), "coefficients": coefficients, "obs": space, "extended": events},
            name=name,
            label=label,
        )

    def _curve(self) -> Curve:
        """Return the shape, of unit area, at the present coefficients."""
        weights = tf.exp(tf.stack([value_of(coefficient) for coefficient in self.params.values()]))
        at_nodes = tf.linalg.matvec(real(self._components), weights)
        curve = _Interpolant(PiecewisePolynomial(real(self._edges), at_nodes), self._feature)
        return Scaled(curve, 1 / integral(curve, *self._window))


class _Interpolant:
    """A piecewise polynomial as a `Curve`, with the one `feature` where most of its area lies."""

    def __init__(self, polynomial: PiecewisePolynomial, feature: Feature) -> None:
        self._polynomial = polynomial
        self.features: tuple[Feature, ...] = (Feature(real(feature.centre), real(feature.scale)),)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        return self._polynomial(x)

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return the integral from the first edge to `x`."""
        return self._polynomial.antiderivative(x)
