"""A user's zfit PDF as the background of one of our NumPy fits.

The fits take a `Background` (`_model/backgrounds.py`): a list of parameters, with methods that give the
expected events and their derivatives in those parameters. `background_of` picks the fastest for a PDF:

* A `SmoothBackground` becomes a `PolynomialBackground`, whose derivatives are exact.
* A `TemplateBackground` becomes a `_Template`, whose derivatives are exact too.
* Any other PDF becomes an `_AnyPDF`, which calls the PDF and takes finite differences.

In the axes of arrays, *fits* is the batch of fits that are computed together. *Sites* are the bins and then
the points at which the model is predicted, and *nodes* are the values of x that they need: the bins'
quadrature points, and then those points. A function's *rows* are its value, and then its derivative in each
parameter. The *mesh* is a background's own grid across the window.

`variations` is a table that all channels of a fit share. It holds the unit Gaussian constraint (a `Prior`)
of each systematic variation of a template, by name. A background adds those that it needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from zfit.interface import ZfitParameter, ZfitPDF

from .._math.bases import NODES_PER_CELL, SMOOTH_CELLS, UNKNOWN_SHAPE_CELLS, morphed
from .._math.differences import differences, natural_scale
from .._model.backgrounds import YIELD, Background, ExponentialBackground, PolynomialBackground
from .._model.constraints import Nuisance, Prior
from .._model.parameters import Constraint, Parameter, Parameters, among
from .._model.sites import Sites
from .._model.terms import Density
from .._pdf_parts.arguments import pdf_window, present_value
from .._pdf_parts.tracing import TracedPDF
from ..pdf import SmoothBackground, TemplateBackground
from ..pdf._background import WithYield
from ..pdf._smoothing import NO_EVENTS
from ..pdf._template import templates_in

_STEP = 1e-4  # of a finite difference, in units of its parameter's scale
_TINY = 1e-300  # stands in for zero in a logarithm or a denominator
_FEWEST_CELLS_BETWEEN_KNOTS = 4
_ROUNDING = 1e-9  # of a density's highest value; it may be negative by this much


class _AnyPDF(Background):
    """Any zfit PDF times its yield, with derivatives by central differences.

    The parameters are the PDF's own. If it is not extended, a yield of ours follows them. Nothing is known of
    their units, so each gets a *scale*: the change in it that would alter the density by its own size.
    """

    def __init__(self, pdf: ZfitPDF, variations: dict[str, Prior]) -> None:
        self.pdf = pdf
        self.window = pdf_window(pdf, "background")
        self.mesh = np.linspace(*self.window, UNKNOWN_SHAPE_CELLS + 1)
        self._traced = TracedPDF(pdf, in_events=pdf.is_extended)

        self.parameters = []
        for parameter in self._traced.parameters:
            if parameter.source is pdf.get_yield():
                parameter = parameter._replace(name=YIELD, named_by_caller=False)
            self.parameters.append(parameter)
        if not pdf.is_extended:
            self.parameters.append(Parameter(YIELD, 1.0, lower=0.0))

        self.constraints: list[Constraint] = []
        self.warnings: list[str] = []
        for template in templates_in(pdf):
            self._constrain_template(template, variations)

        self._limits = Parameters(self.parameters)
        self._scales = np.ones(len(self.parameters))
        for index in np.flatnonzero(self._limits.floating).tolist():
            self._scales[index] = natural_scale(
                lambda values: self._density(values, self.mesh), self._limits.start, self._limits, index
            )

    def density(self, values: np.ndarray, sites: Sites, prepared: np.ndarray) -> Density:
        """Return the rows ``(fits, rows, sites)``, the density ``(fits, mesh)`` and the parameters' scales.

        `values` and the scales are ``(fits, parameters)``. `prepared` holds the nodes of the `sites`,
        ``(1 or fits, nodes)``.
        """

        def at_sites_and_mesh(fit_values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
            density, events = self._density_and_yield(fit_values, np.concatenate([nodes, self.mesh]))
            at_sites = sites.collect(density[: nodes.size])
            if sites.n_bins:
                # zfit's normalisation may be a rough one. The bins' quadrature covers the whole window, so
                # normalise by that.
                area = density[: sites.weights.size] @ sites.weights
                if area != 0:
                    at_sites[: sites.n_bins] *= events / area
            return np.concatenate([at_sites, density[nodes.size :]])

        rows = self._rows(at_sites_and_mesh, values, prepared)
        rows_at_sites, rows_on_mesh = np.split(rows, [-self.mesh.size], axis=-1)

        # The scale at these values is sum |f| / sum |df/dtheta|. A parameter may have lost its effect here,
        # so keep that within a factor 100 of the scale at the start, or of the parameter's value.
        magnitudes = np.abs(rows_on_mesh).sum(axis=-1) + _TINY
        scales = np.clip(
            magnitudes[:, :1] / magnitudes[:, 1:],
            1e-2 * self._scales,
            1e2 * np.maximum(self._scales, np.abs(values)),
        )
        return Density(rows_at_sites, rows_on_mesh[:, 0], scales)

    def logarithm(self, values: np.ndarray, prepared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ln(density), ``(fits, x)``, and its derivatives, ``(fits, parameters, x)``.

        `prepared` holds x, ``(1 or fits, x)``. Where the density is not positive, the derivatives are zero.
        """
        rows = self._rows(self._density, values, prepared)
        density = np.maximum(rows[:, 0], _TINY)
        is_positive = rows[:, :1] > _TINY
        return np.log(density), rows[:, 1:] * is_positive / density[:, None]

    def as_zfit(self, parameters: Sequence[ZfitParameter | float]) -> ZfitPDF:
        """Return the extended PDF, given the zfit parameter or number behind each parameter."""
        return self.pdf if self.pdf.is_extended else WithYield(self.pdf, parameters[-1])

    def _density_and_yield(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the events per unit of x, and the yield, for the parameters of one fit."""
        if self.pdf.is_extended:
            return self._traced(values, x)
        events = values[-1]
        normalised_density, _ = self._traced(values[:-1], x)
        return events * normalised_density, events

    def _density(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the events per unit of x, for the parameters of one fit."""
        return self._density_and_yield(values, x)[0]

    def _rows(
        self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], values: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Return ``function(values, x)`` and its derivatives for each fit, ``(fits, rows, outputs)``."""
        rows = [
            self._rows_of_one_fit(function, fit_values, x[fit % len(x)])  # one row of x may serve all fits
            for fit, fit_values in enumerate(values)
        ]
        return np.array(rows)

    def _rows_of_one_fit(
        self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], values: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Return ``(rows, outputs)``. The derivatives in fixed parameters are left at zero."""
        outputs = function(values, x)
        rows = np.vstack([outputs, np.zeros((values.size, outputs.size))])
        floating = np.flatnonzero(self._limits.floating)
        if floating.size:
            steps = _STEP * np.maximum(self._scales, 1e-3 * np.abs(values))  # never lost in rounding
            rows[1 + floating] = differences(
                lambda shifted: function(shifted, x), values, steps, self._limits, floating
            )
        return rows

    def _constrain_template(self, template: TemplateBackground, variations: dict[str, Prior]) -> None:
        """Add the constraints and the warnings of a template that lies within the PDF, as in a sum.

        Such a template is evaluated through its zfit parameters, so its shape floats only if they do.
        """
        self.warnings += template._warnings
        for shift in template._shifts:  # the zfit parameter of each variation
            if shift.floating:
                prior = Nuisance(shift.name, 1.0).prior._replace(sources=(shift,))
                # The space keeps it apart from a `_Template`'s entry, which is on a parameter of ours.
                variations.setdefault(f" {shift.name}", prior)

        coefficient_indices = [
            index
            for coefficient in template._coefficients
            for index, parameter in enumerate(self.parameters)
            if parameter.source is coefficient
        ]
        if all(self.parameters[index].floating for index in coefficient_indices):
            self.constraints.append(_simulation_constraint(template, coefficient_indices))
            for index in coefficient_indices:
                self.parameters[index] = self.parameters[index]._replace(shown=False)
        else:
            self.warnings.append(
                "The errors leave out the statistical error of a template within the background, and any "
                "variations. Call its float_shape() before fitting to include them."
            )


class _Template(ExponentialBackground):
    """A `TemplateBackground`, whose shape floats in parameters of the fit, so the user's PDF never changes.

    The density is ``f = Y exp(sum_j c_j B_j(x)) / norm``, where the B_j are B-splines. The coefficients c are
    constrained to those of the simulation. Each variation k has a nuisance parameter alpha_k, which changes

        ln Y by d_k0(alpha_k),    and c_j by d_kj(alpha_k).

    d is HistFactory's interpolation (`morphed`) between the changes at -1 and +1. The parameters are Y, the
    c and the alpha, in that order. The base class gives f and its derivatives in Y and c, and then

        df/dalpha_k = d'_k0 f + sum_j d'_kj df/dc_j.
    """

    def __init__(self, pdf: TemplateBackground, variations: dict[str, Prior], *, is_steep: bool) -> None:
        if is_steep:
            self.order = NODES_PER_CELL
        smoothing = pdf._smoothing  # the spline that was fitted to the simulation
        coefficients = [
            Parameter(f"template s{j}", value, shown=False) for j, value in enumerate(smoothing.coefficients)
        ]
        parameters = [Parameter.of(pdf._events, YIELD), *coefficients]
        super().__init__(pdf, pdf._window, parameters, _cells_between_knots(pdf), log=smoothing.log)
        self.constraints = [_simulation_constraint(pdf, range(1, len(parameters)))]
        self.warnings = pdf._warnings
        self.knots = smoothing.knots

        self._first_alpha = len(self.parameters)
        for variation in pdf._variations:
            prior = variations.setdefault(variation.name, Nuisance(variation.name, 1.0).prior)
            nuisance = prior.given  # another channel's, if that came first
            self.parameters.append(nuisance.parameter._replace(named_by_caller=True))

    def prepare(self, x: np.ndarray) -> np.ndarray:
        """Return the B-splines, ``(1 or fits, coefficients, x)``, at the points ``(1 or fits, x)``."""
        splines = self.pdf._smoothing.basis(x.ravel(), self.window)
        return splines.reshape(-1, *x.shape).swapaxes(0, 1)

    def density(self, values: np.ndarray, sites: Sites, prepared: np.ndarray) -> Density:
        """Return f and its derivatives, ``(fits, rows, sites)``, given the B-splines at the nodes."""
        if not self.pdf._variations:
            return super().density(values, sites, prepared)
        varied_values, slopes, yield_factor = self._vary(values)
        rows, on_mesh, _ = super().density(varied_values, sites, prepared)
        # The rows are f, df/dY and the df/dc.
        by_alpha = slopes[..., :1] * rows[:, :1] + slopes[..., 1:] @ rows[:, 2:]
        rows[:, 1] *= yield_factor  # the parameter is Y before it is varied
        return Density(np.concatenate([rows, by_alpha], axis=1), on_mesh, np.ones(values.shape))

    def logarithm(self, values: np.ndarray, prepared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``sum_j c_j B_j``, ``(fits, x)``, and its derivatives in the c and the alpha.

        The derivatives are ``(1 or fits, parameters - 1, x)``.
        """
        if not self.pdf._variations:
            return super().logarithm(values, prepared)
        varied_values, slopes, _ = self._vary(values)
        exponent, by_coefficient = super().logarithm(varied_values, prepared)
        by_coefficient = np.broadcast_to(by_coefficient, (len(values), *by_coefficient.shape[1:]))
        by_alpha = slopes[..., 1:] @ by_coefficient
        return exponent, np.concatenate([by_coefficient, by_alpha], axis=1)

    def as_zfit(self, parameters: Sequence[ZfitParameter | float]) -> ZfitPDF:
        """Return a copy of the template, given the zfit parameter or number behind each parameter."""
        coefficients = parameters[1 : self._first_alpha]
        alphas = parameters[self._first_alpha :]
        return self.pdf.copy(_coefficients=coefficients, _shifts=alphas)

    def _vary(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Apply the variations to the `values`, ``(fits, parameters)``.

        Returns
        -------
        varied_values : (fits, 1 + coefficients)
            Y and the c, after the changes.
        slopes : (fits, variations, 1 + coefficients)
            The d'.
        yield_factor : (fits, 1)
            What Y was multiplied by.
        """
        down = np.array([variation.down for variation in self.pdf._variations])
        up = np.array([variation.up for variation in self.pdf._variations])
        alphas = values[:, self._first_alpha :, None]
        changes, slopes = morphed(alphas, down, up)
        total_change = changes.sum(axis=1)
        yield_factor = np.exp(total_change[:, :1])
        events = values[:, :1] * yield_factor
        coefficients = values[:, 1 : self._first_alpha] + total_change[:, 1:]
        return np.hstack([events, coefficients]), slopes, yield_factor


def _cells_between_knots(template: TemplateBackground) -> np.ndarray:
    """Return the edges of a mesh that cuts each piece of a template's spline evenly, in x or in ln x."""
    smoothing = template._smoothing
    low, high = np.log(template._window) if smoothing.log else template._window
    knots = np.array([low, *smoothing.knots, high])
    n_pieces = knots.size - 1
    cells_per_piece = max(_FEWEST_CELLS_BETWEEN_KNOTS, SMOOTH_CELLS // n_pieces)
    fractional_knots = np.arange(cells_per_piece * n_pieces + 1) / cells_per_piece
    return np.interp(fractional_knots, np.arange(knots.size), knots)


def _simulation_constraint(template: TemplateBackground, indices: Sequence[int]) -> Constraint:
    """Return the Gaussian constraint that stands for the statistical error of a template's simulation.

    With the covariance ``L L^T``, the pulls of the coefficients at `indices` are ``L^-1 (c - c_simulation)``.
    """
    smoothing = template._smoothing
    whitening = np.linalg.inv(np.linalg.cholesky(smoothing.covariance))
    return Constraint(indices, smoothing.coefficients, whitening, measurement=True)


def background_of(
    pdf: ZfitPDF,
    used_elsewhere: Sequence[ZfitParameter | None],
    variations: dict[str, Prior],
    *,
    is_steep: bool = False,
) -> Background:
    """Return the fastest `Background` for a PDF, and add the constraints of its variations to `variations`.

    `used_elsewhere` lists the zfit parameters of the rest of the model, such as the resolution's. A template
    that `is_steep`, as a narrow peak is, gets more quadrature nodes.
    """
    # A subclass may have another density, so the type must be exactly ours.
    if type(pdf) is TemplateBackground and _has_separate_parameters(pdf, used_elsewhere):
        return _Template(pdf, variations, is_steep=is_steep)
    if type(pdf) is SmoothBackground and _has_separate_parameters(pdf, used_elsewhere):
        coefficients = [Parameter.of(parameter, f"background {key}") for key, parameter in pdf.params.items()]
        parameters = [Parameter.of(pdf.get_yield(), YIELD), *coefficients]
        return PolynomialBackground(pdf, pdf._window, parameters, log=pdf.log)
    return _AnyPDF(pdf, variations)


def _has_separate_parameters(pdf: ZfitPDF, used_elsewhere: Sequence[ZfitParameter | None]) -> bool:
    """Tell whether the yield and the shape parameters are unrelated, as the exact derivatives assume.

    None may be composed of other parameters, appear twice, or be `used_elsewhere`.
    """
    parameters = [_yield_before_variations(pdf), *pdf.params.values()]
    is_composed = any(not parameter.independent and parameter.params for parameter in parameters)
    is_repeated = len(set(map(id, parameters))) < len(parameters)
    is_shared = any(among(parameter, used_elsewhere) for parameter in parameters)
    return not (is_composed or is_repeated or is_shared)


def background_for_channel(pdf: ZfitPDF) -> ZfitPDF:
    """Return one channel's version of a background that the user gave once for several channels.

    Each channel gets a yield of its own. With one of our backgrounds it gets its own shape too, unless that
    is fixed. The shape parameters of any other PDF are shared.
    """
    if type(pdf) is SmoothBackground:
        has_floating_shape = bool(pdf.get_params(is_yield=False))
        return pdf.copy(extended=None, coeffs=None) if has_floating_shape else pdf.copy(extended=None)
    if type(pdf) is TemplateBackground:
        return pdf.copy(extended=None, _coefficients=None)
    return WithYield(pdf) if pdf.is_extended else pdf


def incoherent_of(
    pdf: ZfitPDF,
    used_elsewhere: Sequence[ZfitParameter | None],
    variations: dict[str, Prior],
    priors: Sequence[Prior],
    *,
    is_shared: bool,
) -> Background:
    """Return what computes a PDF that does not interfere. The first arguments are those of `background_of`.

    If several channels share the PDF, each gets a yield of its own, as it does of a background. But a yield
    that is known, because it is fixed, composed or under one of the `priors`, stays the caller's.
    """
    if is_shared and not _has_known_yield(pdf, priors):
        pdf = background_for_channel(pdf)
    shape = background_of(pdf, used_elsewhere, variations, is_steep=True)
    # A reflection need not fill the window.
    shape.warnings = [warning for warning in shape.warnings if not warning.startswith(NO_EVENTS)]
    return shape


def require_density(pdf: ZfitPDF, name: str) -> None:
    """Refuse a PDF that is negative or not finite in its window, or whose yield is, at its present values."""
    traced = TracedPDF(pdf, in_events=False)
    mesh = pdf_window(pdf, name).grid(UNKNOWN_SHAPE_CELLS)
    density, _ = traced(traced.parameters.start, mesh)
    if not (np.isfinite(density).all() and density.min() >= -_ROUNDING * density.max() and density.any()):
        raise ValueError(f"{name} must be finite and non-negative in the window, and not zero throughout.")
    if pdf.is_extended and not 0 <= present_value(pdf.get_yield()) < np.inf:
        raise ValueError(
            f"{name} has the yield {present_value(pdf.get_yield()):g}. What does not interfere can only add "
            "events."
        )


def _has_known_yield(pdf: ZfitPDF, priors: Sequence[Prior]) -> bool:
    """Tell whether a PDF has a yield that is anything but one freely floating parameter."""
    if not pdf.is_extended:
        return False
    events = _yield_before_variations(pdf)
    is_constrained = any(among(events, prior.sources) for prior in priors)
    return is_constrained or not (events.independent and events.floating)


def _yield_before_variations(pdf: ZfitPDF) -> ZfitParameter:
    """Return an extended PDF's yield. That of a template is the one at the nominal simulation."""
    return getattr(pdf, "_events", pdf.get_yield())


def free_degree(pdf: ZfitPDF, priors: Sequence[Prior]) -> int | None:
    """Return the degree of a `SmoothBackground` that one of another degree can stand in for, or else None.

    Its coefficients must all float, and none of the `priors` may constrain them: a copy of another degree
    would lose those constraints.
    """
    if type(pdf) is not SmoothBackground:
        return None
    if not all(coefficient.floating for coefficient in pdf.params.values()):
        return None
    shape_parameters = pdf.get_params(is_yield=False)
    is_constrained = any(among(source, shape_parameters) for prior in priors for source in prior.sources)
    return None if is_constrained else pdf.degree


def background_with_degree(background: Any, degree: int) -> Background:
    """Return a `Background` that was made from a `SmoothBackground`, with a new shape of another degree."""
    pdf = background.pdf.copy(degree=degree, coeffs=None)
    return background_of(pdf, used_elsewhere=[], variations={})
