"""The background's share of a fit: its parameters, and how its curve follows from their values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitPDF

from .._series.curve import Window
from .._series.smooth import Background
from ..pdf import SmoothBackground, TemplateBackground
from ..pdf._background import WithYield, background_of, shape_of
from ..pdf._smoothing import Smoothing
from ..pdf._template import templates_in
from .parameters import Constraint, Slot, among

YIELD = "background yield"


class BackgroundPart:
    """Any zfit PDF. The traced model reads the caller's own parameters, so it serves this object alone.

    `taken` are parameters that already have a slot. Indices in `constraints` count from the first slot.
    """

    template: Smoothing | None = None

    def __init__(self, pdf: ZfitPDF, taken: Sequence[Any]) -> None:
        self.pdf = pdf
        self.key: Hashable = id(pdf)
        self.held = list(pdf.get_params(floating=None, is_yield=None))
        self.without_gradient = list(pdf.get_params(floating=None, is_yield=None, autograd=False))
        own = [p for p in self.held if not among(p, taken)]
        self.slots = [Slot.of(p, YIELD if p is pdf.get_yield() else None) for p in own]
        if not pdf.is_extended:
            self.slots.append(Slot(YIELD, 1.0, lower=0.0))
        self.constraints: list[Constraint] = []
        self.doubts: list[str] = []
        for template in templates_in(pdf):
            self.doubts += template._smoothing.doubts
            indices = [i for p in template.params.values() for i, other in enumerate(own) if p is other]
            if all(self.slots[index].floating for index in indices):
                self.constraints.append(_tie_to_simulation(template, indices))
                for index in indices:
                    self.slots[index] = self.slots[index]._replace(size=1.0, shown=False)
            else:
                self.doubts.append(
                    "The errors leave out the statistical error of a template within the background. Call "
                    "its float_shape() before fitting to include it."
                )

    def curve(self, values: tf.Tensor, window: Window) -> Background:
        """Return the background for the values of its slots."""
        if self.pdf.is_extended:
            return background_of(self.pdf, window)
        return Background(shape_of(self.pdf, window), values[-1])

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the extended PDF, given the zfit parameter or number behind each slot."""
        return self.pdf if self.pdf.is_extended else WithYield(self.pdf, parameters[-1])


class _OwnPart(BackgroundPart):
    """One of our shapes. The traced model reads only the vector, and serves every shape of the same form."""

    def __init__(self, pdf: Any, slots: Sequence[Slot]) -> None:
        self.pdf, self.key = pdf, pdf._form
        self.slots = [Slot.of(pdf.get_yield(), YIELD), *slots]
        self.held, self.without_gradient, self.constraints, self.doubts = [], [], [], []

    def curve(self, values: tf.Tensor, window: Window) -> Background:
        return Background(self.pdf._form(values[1:], window), values[0])


class _TemplatePart(_OwnPart):
    """The shape floats in the fit's own parameters, so that the caller's template does not change."""

    def __init__(self, pdf: TemplateBackground) -> None:
        self.template = smoothing = pdf._smoothing
        slots = [
            Slot(f"template s{j}", value, size=1.0, shown=False)
            for j, value in enumerate(smoothing.coefficients)
        ]
        knots = [Slot(f"knot {j}", value, floating=False) for j, value in enumerate(smoothing.knots)]
        super().__init__(pdf, [*slots, *knots])
        self.constraints = [_tie_to_simulation(pdf, range(1, len(slots) + 1))]
        self.doubts = list(smoothing.doubts)

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        return self.pdf.copy(_coefficients=parameters[1 : len(self.pdf.params) + 1])


def background_part(pdf: ZfitPDF, taken: Sequence[Any], used_elsewhere: Sequence[Any]) -> BackgroundPart:
    """Return the most widely reusable part that describes `pdf`."""
    if type(pdf) in (SmoothBackground, TemplateBackground):
        own = [pdf.get_yield(), *pdf.params.values()]
        is_plain = all(p.independent or not p.params for p in own) and len(set(map(id, own))) == len(own)
        if is_plain and not any(among(p, [*taken, *used_elsewhere]) for p in own):
            if type(pdf) is TemplateBackground:
                return _TemplatePart(pdf)
            return _OwnPart(
                pdf, [Slot.of(p, f"background {key}")._replace(size=1.0) for key, p in pdf.params.items()]
            )
    return BackgroundPart(pdf, taken)


def _tie_to_simulation(template: TemplateBackground, indices: Sequence[int]) -> Constraint:
    smoothing = template._smoothing
    whitening = np.linalg.inv(np.linalg.cholesky(smoothing.covariance))
    return Constraint(indices, smoothing.coefficients, whitening, measurement=True)
