"""Backgrounds: our smooth one, and the view that the model takes of any zfit PDF."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ObsLike, ParameterLike, as_count
from .._math.bases import MAX_DEGREE
from .._math.window import Window
from .._model.factor import as_factor
from .._model.response import Folding, Response
from .._pdf_parts.arguments import (
    as_parameter,
    as_parameters,
    as_space,
    pdf_window,
    unique_name,
    value_of,
    window_of,
)
from .._pdf_parts.curves.curve import Curve, integral, real
from .._pdf_parts.curves.smooth import (
    ExponentialPolynomial,
    Folded,
    Multiplied,
    Scaled,
    ShapeAndYield,
    UnknownShape,
)
from .._pdf_parts.private_names import parameter_named
from ._base import CurvePDF


class ShapePDF(CurvePDF):
    """A PDF whose curve has unit area, with a yield of its own."""

    def _area(self, curve: Curve) -> tf.Tensor:
        return real(1.0)


class SmoothBackground(ShapePDF):
    """The exponential of a polynomial in x, or in ln x. It is extended and always positive.

    Parameters
    ----------
    obs : zfit.Space or (low, high)
        The window.
    degree : int
        0 is flat; 1 is an exponential, or with `log` a power law.
    log : bool, default False
        Use a polynomial in ln x, which suits steeply falling spectra.
    coeffs : sequence of float or zfit parameter, optional
        The coefficients of the Legendre polynomials ``P_1(t) .. P_degree(t)`` in the exponent, where t runs
        from -1 to 1 across the window. By default they are new floating parameters that start at 0.
    extended : float or zfit parameter, optional
        The yield in the window. By default it is a new floating parameter that starts at 1000.
    name, label : str, optional
        As for any zfit PDF.

    Notes
    -----
    The coefficients are ``params["c1"]``, ``params["c2"]`` and so on, and the yield is ``get_yield()``.
    """

    def __init__(
        self,
        obs: ObsLike,
        degree: int,
        *,
        log: bool = False,
        coeffs: Sequence[ParameterLike] | None = None,
        extended: ParameterLike | None = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space, degree = as_space(obs), as_count(degree, "degree", 0, MAX_DEGREE)
        if log and window_of(space, "obs").low <= 0:
            raise ValueError("log=True needs a window above zero.")
        prefix = unique_name("background")
        if coeffs is None:
            coeffs = [parameter_named(f"{prefix}_c{j}", 0.0, stepsize=0.05) for j in range(1, degree + 1)]
        coeffs = as_parameters(coeffs, "coeffs")
        if len(coeffs) != degree:
            raise ValueError(
                f"coeffs must hold one value for each degree, {degree}, but holds {len(coeffs)}."
            )
        events = new_yield(prefix) if extended is None else as_parameter(extended, "extended", "non-negative")

        self._log = bool(log)
        super().__init__(
            space,
            {f"c{j}": coefficient for j, coefficient in enumerate(coeffs, start=1)},
            extended=events,
            arguments={"obs": space, "degree": degree, "log": log, "coeffs": coeffs, "extended": events},
            name=name,
            label=label,
        )

    @property
    def degree(self) -> int:
        """The degree of the polynomial."""
        return len(self.params)

    @property
    def log(self) -> bool:
        """Whether the polynomial is in ln x."""
        return self._log

    def _curve(self) -> Curve:
        return ExponentialPolynomial(list(map(value_of, self.params.values())), self._window, log=self._log)


class WithYield(ShapePDF):
    """Any PDF, given a floating yield. zfit's `create_extended` fails for PDFs that it cannot copy."""

    def __init__(
        self,
        pdf: ZfitPDF,
        extended: ZfitParameter | None = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        self._shape = pdf
        extended = new_yield(unique_name("background")) if extended is None else extended
        arguments = {"pdf": pdf, "extended": extended}
        super().__init__(
            pdf.space,
            {},
            extended=extended,
            parts=[pdf],
            arguments=arguments,
            name=name,
            label=label or pdf.label,
        )

    def _curve(self) -> Curve:
        return shape_of(self._shape, self._window)


class SeenBackground(ShapePDF):
    """A `true` background times a factor's shape, and through a response. Its yield is what is seen of it."""

    def __init__(
        self,
        true: ZfitPDF,
        obs: ObsLike,
        *,
        factor: Any = None,
        response: Response | None = None,
        extended: ParameterLike,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space, events = as_space(obs), as_parameter(extended, "extended")
        window, self.true, self._true_window = window_of(space, "obs"), true, pdf_window(true, "true")
        self._shape = as_factor(factor, window, self._true_window).shape
        self._folding = None if response is None else Folding(response, window)
        arguments = {"true": true, "obs": space, "factor": factor, "response": response, "extended": events}
        super().__init__(
            space, {}, extended=events, parts=[true], arguments=arguments, name=name, label=label
        )

    def _seen(self, curve: Curve) -> Curve:
        curve = curve if self._shape is None else Multiplied(curve, self._shape)
        return curve if self._folding is None else Folded(curve, self._folding)

    def _curve(self) -> Curve:
        curve = self._seen(shape_of(self.true, self._true_window))
        return Scaled(curve, 1 / integral(curve, *self._window))


def new_yield(prefix: str, start: float = 1000.0) -> zfit.Parameter:
    """Return a floating yield that cannot go negative."""
    events = parameter_named(f"{prefix}_yield", start, stepsize=0.03 * start)
    events.lower = 0.0  # set afterwards, which spares zfit's slow check of the start
    return events


def extended_window(background: Any) -> Window:
    """Return the window of a background that must be extended."""
    window = pdf_window(background, "background")
    if not background.is_extended:
        raise ValueError("background must be extended: create it with `extended=` and a yield.")
    return window


def shape_of(pdf: ZfitPDF, window: Window) -> Curve:
    """Return a PDF as a curve of unit area."""
    if isinstance(pdf, ShapePDF):
        return pdf._curve()
    return UnknownShape(lambda x: tf.reshape(real(pdf.pdf(x[:, None])), tf.shape(x)), window)


def shape_and_yield(pdf: ZfitPDF, window: Window) -> ShapeAndYield:
    """Return an extended PDF as a shape and a yield."""
    return ShapeAndYield(shape_of(pdf, window), value_of(pdf.get_yield()))
