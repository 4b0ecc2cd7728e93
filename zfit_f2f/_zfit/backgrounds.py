"""A caller's PDF as the background of one of our fits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from zfit.interface import ZfitPDF

from .._math.bases import SMOOTH_CELLS, UNKNOWN_SHAPE_CELLS, morphed
from .._math.differences import differences, natural_scale
from .._model.backgrounds import YIELD, Background, ExponentialBackground, PolynomialBackground
from .._model.constraints import Nuisance, Prior
from .._model.parameters import Constraint, Parameter, Parameters, among
from .._model.sites import Sites
from .._model.terms import Density
from .._pdf_parts.arguments import pdf_window
from .._pdf_parts.tracing import TracedPDF
from ..pdf import SmoothBackground, TemplateBackground
from ..pdf._background import WithYield
from ..pdf._template import templates_in

_STEP = 1e-4  # of the change that would alter a PDF wholly


class _AnyPDF(Background):
    """Any zfit PDF, with derivatives by differences."""

    def __init__(self, pdf: ZfitPDF, variations: dict[str, Prior]) -> None:
        self.pdf, self.window = pdf, pdf_window(pdf, "background")
        self.mesh = np.linspace(*self.window, UNKNOWN_SHAPE_CELLS + 1)
        self._traced = TracedPDF(pdf, in_events=pdf.is_extended)
        self.parameters = [
            parameter._replace(name=YIELD, named_by_caller=False)
            if parameter.source is pdf.get_yield()
            else parameter
            for parameter in self._traced.parameters
        ]
        if not pdf.is_extended:
            self.parameters.append(Parameter(YIELD, 1.0, lower=0.0))
        self.constraints: list[Constraint] = []
        self.warnings: list[str] = []
        for template in templates_in(pdf):
            self._constrain(template, variations)
        self._limits = limits = Parameters(self.parameters)
        self._scales = np.ones(len(self.parameters))
        for index in np.flatnonzero(limits.floating).tolist():
            self._scales[index] = natural_scale(
                lambda at: self._at(at, self.mesh)[0], limits.start, limits, index
            )

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        """Return the events at the sites, whose nodes were `prepared`."""

        def at_sites(at: np.ndarray, x: np.ndarray) -> np.ndarray:
            density, events = self._at(at, np.concatenate([x, self.mesh]))
            collected = sites.collect(density[: x.size])
            if sites.n_bins and (area := density[: sites.weights.size] @ sites.weights):
                collected[: sites.n_bins] *= events / area  # zfit's own integral may be a rough one
            return np.concatenate([collected, density[x.size :]])

        rows, on_mesh = np.split(self._rows(at_sites, values, prepared), [-self.mesh.size], axis=-1)
        totals = np.abs(on_mesh).sum(axis=-1) + 1e-300
        sizes = np.clip(
            totals[:, :1] / totals[:, 1:], 1e-2 * self._scales, 1e2 * np.maximum(self._scales, np.abs(values))
        )
        return Density(rows, on_mesh[:, 0], sizes)

    def logarithm(self, values: np.ndarray, prepared: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the density's logarithm and its derivatives, each up to a constant."""
        rows = self._rows(lambda at, x: self._at(at, x)[0], values, prepared)
        density = np.maximum(rows[:, 0], 1e-300)
        return np.log(density), rows[:, 1:] * (rows[:, :1] > 1e-300) / density[:, None]

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the extended PDF, given the zfit parameter or number behind each parameter."""
        return self.pdf if self.pdf.is_extended else WithYield(self.pdf, parameters[-1])

    def _at(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        if self.pdf.is_extended:
            return self._traced(values, x)
        return values[-1] * self._traced(values[:-1], x)[0], values[-1]

    def _rows(self, function: Any, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        found, floating = [], np.flatnonzero(self._limits.floating)
        for batch_index, at in enumerate(values):
            of_values = partial(function, x=x[batch_index % len(x)])
            steps = _STEP * np.maximum(self._scales, 1e-3 * np.abs(at))
            centre = of_values(at)
            found.append(np.vstack([centre, np.zeros((at.size, centre.size))]))
            if floating.size:
                found[-1][1 + floating] = differences(of_values, at, steps, self._limits, floating)
        return np.array(found)

    def _constrain(self, template: TemplateBackground, variations: dict[str, Prior]) -> None:
        self.warnings += template._smoothing.warnings
        indices = [
            i
            for p in template._coefficients
            for i, parameter in enumerate(self.parameters)
            if parameter.source is p
        ]
        for shift in (each for each in template._shifts if each.floating):
            variations.setdefault(
                f" {shift.name}", Nuisance(shift.name, 1.0).prior._replace(sources=(shift,))
            )
        if all(self.parameters[index].floating for index in indices):
            self.constraints.append(_constrain_to_simulation(template, indices))
            for index in indices:
                self.parameters[index] = self.parameters[index]._replace(shown=False)
        else:
            self.warnings.append(
                "The errors leave out the statistical error of a template within the background, and any "
                "variations. Call its float_shape() before fitting to include them."
            )


class _Template(ExponentialBackground):
    """The shape floats in the fit's own parameters, so that the caller's template does not change.

    They are the yield, the coefficients, and one for each variation.
    """

    def __init__(self, pdf: TemplateBackground, variations: dict[str, Prior]) -> None:
        smoothing = pdf._smoothing
        ends = np.log(pdf._window) if pdf._smoothing.log else pdf._window
        parameters = [
            Parameter(f"template s{j}", value, shown=False) for j, value in enumerate(smoothing.coefficients)
        ]
        knots = np.array([ends[0], *smoothing.knots, ends[1]])
        parts = max(4, SMOOTH_CELLS // (knots.size - 1))
        cells = np.interp(np.arange(parts * (knots.size - 1) + 1) / parts, np.arange(knots.size), knots)
        super().__init__(
            pdf, pdf._window, [Parameter.of(pdf._events, YIELD), *parameters], cells, log=smoothing.log
        )
        self.constraints = [_constrain_to_simulation(pdf, range(1, len(parameters) + 1))]
        self.warnings, self.knots, self._size = (
            list(smoothing.warnings),
            smoothing.knots,
            len(self.parameters),
        )
        for each in pdf._variations:
            prior = variations.setdefault(each.name, Nuisance(each.name, 1.0).prior)
            self.parameters.append(prior.given.parameter._replace(named_by_caller=True))

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        if not self.pdf._variations:
            return super().density(values, sites, prepared)
        varied, slopes, growth = self._varied(values)
        rows, on_mesh, _ = super().density(varied, sites, prepared)
        by_variations = slopes[..., :1] * rows[:, :1] + slopes[..., 1:] @ rows[:, 2:]
        rows[:, 1] *= growth
        return Density(np.concatenate([rows, by_variations], axis=1), on_mesh, np.ones(values.shape))

    def logarithm(self, values: np.ndarray, prepared: Any) -> tuple[np.ndarray, np.ndarray]:
        if not self.pdf._variations:
            return super().logarithm(values, prepared)
        varied, slopes, _ = self._varied(values)
        level, rates = super().logarithm(varied, prepared)
        rates = np.broadcast_to(rates, (len(values), *rates.shape[1:]))
        return level, np.concatenate([rates, slopes[..., 1:] @ rates], axis=1)

    def _varied(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the varied yield and coefficients, the slopes of their changes, and the yield's factor."""
        down, up = (
            np.array([getattr(each, side) for each in self.pdf._variations]) for side in ("down", "up")
        )
        changes, slopes = morphed(values[:, self._size :, None], down, up)
        changes = changes.sum(axis=1)
        growth = np.exp(changes[:, :1])
        return np.hstack([values[:, :1] * growth, values[:, 1 : self._size] + changes[:, 1:]]), slopes, growth

    def prepare(self, x: np.ndarray) -> Any:
        return self.pdf._smoothing.basis(x.ravel(), self.window).reshape(-1, *x.shape).swapaxes(0, 1)

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        return self.pdf.copy(_coefficients=parameters[1 : self._size], _shifts=parameters[self._size :])


def background_of(pdf: ZfitPDF, used_elsewhere: Sequence[Any], variations: dict[str, Prior]) -> Background:
    """Return the fastest description of `pdf`. The constraints of its `variations` are added by name."""
    if type(pdf) in (SmoothBackground, TemplateBackground):
        own = [getattr(pdf, "_events", pdf.get_yield()), *pdf.params.values()]
        is_plain = all(p.independent or not p.params for p in own) and len(set(map(id, own))) == len(own)
        if is_plain and not any(among(p, used_elsewhere) for p in own):
            if type(pdf) is TemplateBackground:
                return _Template(pdf, variations)
            parameters = [Parameter.of(p, f"background {key}") for key, p in pdf.params.items()]
            return PolynomialBackground(
                pdf, pdf._window, [Parameter.of(pdf.get_yield(), YIELD), *parameters], log=pdf.log
            )
    return _AnyPDF(pdf, variations)


def _constrain_to_simulation(template: TemplateBackground, indices: Sequence[int]) -> Constraint:
    smoothing = template._smoothing
    whitening = np.linalg.inv(np.linalg.cholesky(smoothing.covariance))
    return Constraint(indices, smoothing.coefficients, whitening, measurement=True)


def for_one_of_several(pdf: Any) -> Any:
    """Return the call's background with a yield, and if it is ours a shape, that no other channel shares."""
    if type(pdf) is SmoothBackground:
        return pdf.copy(extended=None, **({"coeffs": None} if pdf.get_params(is_yield=False) else {}))
    if type(pdf) is TemplateBackground:
        return pdf.copy(extended=None, _coefficients=None)
    return WithYield(pdf) if pdf.is_extended else pdf


def free_degree(pdf: ZfitPDF, priors: Sequence[Prior]) -> int | None:
    """Return the degree of a `SmoothBackground` whose shape is free, so that another degree can stand in."""
    if type(pdf) is not SmoothBackground or not all(p.floating for p in pdf.params.values()):
        return None
    # A copy of another degree would lose its constraints.
    constrained = [p for prior in priors for p in prior.sources]
    return None if any(among(p, pdf.get_params(is_yield=False)) for p in constrained) else pdf.degree


def of_other_degree(background: Any, degree: int) -> Background:
    """Return the background of a `SmoothBackground`, with a new shape of another degree."""
    return background_of(background.pdf.copy(degree=degree, coeffs=None), [], {})
