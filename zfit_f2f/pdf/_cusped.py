"""The zfit PDFs of backgrounds with cusps, for the models that our fits return.

A cusp term is given as ``(threshold, end, power)``, which are the fields of a `CuspTerm`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._data.arguments import ObsLike, ParameterLike
from .._math.cusp import CuspTerm, thresholds_of
from .._pdf_parts.arguments import as_parameter, as_parameters, as_space, value_of
from .._pdf_parts.curves.curve import Curve, real
from .._pdf_parts.curves.cusped import CuspedSeries, NormalisedCuspTerm
from ._background import ShapePDF


class CuspedBackground(ShapePDF):
    """A `SmoothBackground` whose exponent also holds some cusp terms.

    Parameters
    ----------
    obs
        The window.
    terms
        The cusp terms.
    mixing, coeffs
        ``coeffs @ mixing`` are the coefficients of a constant, of the cusp terms, and of the Legendre
        polynomials from the degree 1 on. The `coeffs` are ``params["c1"]``, ``params["c2"]``
        and so on.
    linear
        Take 1 plus that series, kept above zero, in the place of its exponential.
    log, extended, name, label
        As for `SmoothBackground`.

    Attributes
    ----------
    thresholds : tuple of float
        Where it has a cusp. A signal that takes it as its envelope has one there too.
    """

    def __init__(
        self,
        obs: ObsLike,
        terms: Sequence[Sequence[float]],
        mixing: np.ndarray,
        *,
        coeffs: Sequence[ParameterLike],
        log: bool,
        linear: bool,
        extended: ParameterLike,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space = as_space(obs)
        events = as_parameter(extended, "extended")
        self._terms = tuple(CuspTerm(*term) for term in terms)
        self.thresholds = thresholds_of(self._terms)
        self._mixing = np.array(mixing, float)
        self._coeffs = as_parameters(coeffs, "coeffs")
        self._log = bool(log)
        self._linear = bool(linear)
        params = {f"c{j}": coefficient for j, coefficient in enumerate(self._coeffs, start=1)}
        arguments = {
            "obs": space,
            "terms": [list(term) for term in self._terms],
            "mixing": self._mixing,
            "coeffs": self._coeffs,
            "log": self._log,
            "linear": self._linear,
            "extended": events,
        }
        super().__init__(space, params, extended=events, arguments=arguments, name=name, label=label)

    def _curve(self) -> Curve:
        mixed = tf.stack([value_of(parameter) for parameter in self._coeffs])
        coefficients = tf.unstack(tf.tensordot(mixed, real(self._mixing), 1))
        return CuspedSeries(self._terms, coefficients, self._window, log=self._log, linear=self._linear)


class CuspShape(ShapePDF):
    """One cusp `term` of a plain polynomial. Its yield `extended` is its coefficient, of either sign."""

    def __init__(
        self,
        obs: ObsLike,
        term: Sequence[float],
        *,
        extended: ParameterLike,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space = as_space(obs)
        events = as_parameter(extended, "extended")
        self._term = CuspTerm(*term)
        arguments = {"obs": space, "term": list(self._term), "extended": events}
        super().__init__(space, {}, extended=events, arguments=arguments, name=name, label=label)

    def _curve(self) -> Curve:
        return NormalisedCuspTerm(self._term, self._window)
