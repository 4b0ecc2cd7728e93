"""Backgrounds as zfit PDFs, and the way in which any zfit PDF becomes the background of our models.

A background is a shape of unit area on the window, the fitted range of x, times a yield.

* `SmoothBackground` is the public one: ``exp(sum_j c_j P_j(t))``, normalised, with Legendre polynomials P_j.
* `WithYield` and `SeenBackground` wrap another PDF, for the models that our fits return. The first gives it a
  yield, and the second takes it through a detector.
* `shape_of` and `shape_and_yield` turn any zfit PDF into the `Curve` that `F2FTotalPDF` adds to its signals.

A `Curve` is a density with its antiderivative, as tensors. Each class here only checks its arguments and
builds its curve; the formulas are in `_pdf_parts/curves/smooth.py`, and `CurvePDF` does the rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import ObsLike, ParameterLike, as_count
from .._math.bases import MAX_DEGREE, SMOOTH_CELLS
from .._math.convolution import TrueCells, graded_breaks
from .._math.window import Window
from .._model.detector import ResolutionLike
from .._model.factor import FactorLike, as_factor
from .._model.fitted_resolution import Tailed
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
from .._pdf_parts.curves.convolved import ConvolvedCurve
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
from .._pdf_parts.resolution import pdf_resolution, residual_density_of
from .._pdf_parts.sharing import once_per_graph
from ._base import CurvePDF

_DEFAULT_YIELD = 1000.0  # where a new yield starts
# The first steps that a minimiser takes in the parameters that are made here
_COEFFICIENT_STEP = 0.05
_RELATIVE_YIELD_STEP = 0.03


class ShapePDF(CurvePDF):
    """A PDF whose curve has unit area on the window, and whose yield is a parameter of its own."""

    def _area(self, curve: Curve) -> tf.Tensor:
        """Return 1, with no need to integrate."""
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
        space = as_space(obs)
        degree = as_count(degree, "degree", 0, MAX_DEGREE)
        if log and window_of(space, "obs").low <= 0:
            raise ValueError("log=True needs a window above zero.")
        self._log = bool(log)

        prefix = unique_name("background")
        orders = range(1, degree + 1)
        if coeffs is None:
            coeffs = [parameter_named(f"{prefix}_c{j}", 0.0, stepsize=_COEFFICIENT_STEP) for j in orders]
        coeffs = as_parameters(coeffs, "coeffs")
        if len(coeffs) != degree:
            raise ValueError(
                f"coeffs must hold one value for each degree, {degree}, but holds {len(coeffs)}."
            )
        events = yield_parameter(extended, prefix)

        super().__init__(
            space,
            {f"c{j}": coefficient for j, coefficient in zip(orders, coeffs, strict=True)},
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
        coefficients = [value_of(parameter) for parameter in self.params.values()]
        return ExponentialPolynomial(coefficients, self._window, log=self._log)


class WithYield(ShapePDF):
    """The shape of any `pdf`, with the yield `extended` or else with a new floating one.

    zfit's `create_extended` would do the same, but fails for PDFs that it cannot copy.
    """

    def __init__(
        self,
        pdf: ZfitPDF,
        extended: ZfitParameter | None = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        self._shape = pdf
        if extended is None:
            extended = new_yield(unique_name("background"))
        super().__init__(
            pdf.space,
            {},
            extended=extended,
            parts=[pdf],
            arguments={"pdf": pdf, "extended": extended},
            name=name,
            label=label or pdf.label,
        )

    def _curve(self) -> Curve:
        return shape_of(self._shape, self._window)


class SeenBackground(ShapePDF):
    """A background as the detector sees it: multiplied by a factor, and then smeared or folded.

    Parameters
    ----------
    true
        The background before the detector, on the range of true x. Only its shape enters.
    obs
        The window of the measured x.
    factor
        An efficiency, a phase space or the like. Only its variation with x enters, since the result is
        normalised.
    resolution
        As for `FourierEffectiveSignal`, but no matrix. It smears the product, each true mass by its own
        kernel. The formula of `true` is then used beyond the window too (see `true_range_of`).
    thresholds
        Where `true` has cusps, or the terms that take its way through the detector do.
    response
        The matrix from bins of true x to bins of measured x.
    extended
        The yield after the detector, in the window.
    name, label
        As for any zfit PDF.
    """

    def __init__(
        self,
        true: ZfitPDF,
        obs: ObsLike,
        *,
        factor: FactorLike = None,
        resolution: ResolutionLike | Tailed = None,
        thresholds: Sequence[float] | None = None,
        response: Response | None = None,
        extended: ParameterLike,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        space = as_space(obs)
        events = as_parameter(extended, "extended")
        window = window_of(space, "obs")
        self.true = true
        self._true_window = pdf_window(true, "true")
        self._shape = as_factor(factor, window, self._true_window).shape  # None if the factor is constant
        self._folding = None if response is None else Folding(response, window)
        self._thresholds = np.array(thresholds or (), float)
        self._smearing = pdf_resolution(resolution, window.high, window)
        super().__init__(
            space,
            {},
            extended=events,
            parts=[true, *self._smearing.parts],
            arguments={
                "true": true,
                "obs": space,
                "factor": factor,
                "resolution": resolution,
                "thresholds": thresholds,
                "response": response,
                "extended": events,
            },
            name=name,
            label=label,
        )

    def _seen(self, curve: Curve, *, is_positive: bool = False) -> Curve:
        """Take a curve in true x through the detector, and do not normalise it."""
        window = self._true_window
        if self._smearing.has_width:
            kernel = residual_density_of(self._smearing, window)
            cells = TrueCells.of(window, self._thresholds, None if self._shape is None else self._shape.cells)
            return ConvolvedCurve(curve, self._shape, kernel, cells, is_positive=is_positive)
        if self._shape is not None or self._thresholds.size:
            mesh = np.union1d(window.grid(SMOOTH_CELLS), graded_breaks(self._thresholds, window))
            if self._shape is not None:
                mesh = np.union1d(mesh, self._shape.breaks)
            curve = Multiplied(curve, self._shape, mesh)
        if self._folding is not None:
            curve = Folded(curve, self._folding)
        return curve

    @once_per_graph
    def _curve(self) -> Curve:
        measured = self._seen(shape_of(self.true, self._true_window), is_positive=True)
        area = integral(measured, *self._window)
        return Scaled(measured, 1 / area)


def new_yield(prefix: str, start: float = _DEFAULT_YIELD) -> zfit.Parameter:
    """Return a floating yield that cannot go negative."""
    events = parameter_named(f"{prefix}_yield", start, stepsize=_RELATIVE_YIELD_STEP * start)
    events.lower = 0.0  # set afterwards, which spares zfit's slow check of the start
    return events


def yield_parameter(
    extended: ParameterLike | None, prefix: str, start: float = _DEFAULT_YIELD
) -> ZfitParameter:
    """Return a user's argument `extended` as a checked parameter, or a `new_yield` if there is none."""
    if extended is None:
        return new_yield(prefix, start)
    return as_parameter(extended, "extended", "non-negative")


def extended_window(background: ZfitPDF) -> Window:
    """Return the window of a user's background, after checking that it is an extended, unbinned PDF."""
    window = pdf_window(background, "background")
    if not background.is_extended:
        raise ValueError("background must be extended: create it with `extended=` and a yield.")
    return window


def shape_of(pdf: ZfitPDF, window: Window) -> Curve:
    """Return a PDF as a curve of unit area on `window`, which must be the PDF's own range.

    Our backgrounds have such a curve. Any other PDF is evaluated point by point, and integrated numerically.
    """
    if isinstance(pdf, ShapePDF):
        return pdf._curve()

    def density(x: tf.Tensor) -> tf.Tensor:
        values = real(pdf.pdf(x[:, None]))  # zfit takes (events, observables)
        return tf.reshape(values, tf.shape(x))

    return UnknownShape(density, window)


def shape_and_yield(pdf: ZfitPDF, window: Window) -> ShapeAndYield:
    """Return an extended PDF as its `shape_of`, and the present value of its yield."""
    return ShapeAndYield(shape_of(pdf, window), value_of(pdf.get_yield()))
