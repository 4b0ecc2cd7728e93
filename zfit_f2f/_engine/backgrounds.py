"""A background's share of a fit: its parameters, and its density with the derivatives in them.

Values have a row for each member of a batch. A function's *rows* are its value and then its derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from zfit.interface import ZfitPDF

from .._differences import differences, natural_scale
from .._input.arguments import as_window, pdf_window
from .._input.parameters import Constraint, Parameters, Slot, among
from .._input.traced_pdf import TracedPDF
from .._series.curve import Window
from .._series.piecewise import NODES_PER_CELL
from .._series.smooth import SMOOTH_CELLS, UNKNOWN_SHAPE_CELLS, legendre_basis
from ..pdf import SmoothBackground, TemplateBackground
from ..pdf._background import WithYield
from ..pdf._template import templates_in
from .sites import NOWHERE, Sites

YIELD = "background yield"
_STEP = 1e-4  # of the change that would alter a PDF wholly


class Density(NamedTuple):
    """Rows at some sites, the density on the mesh, and the changes that would alter it wholly."""

    rows: np.ndarray
    on_mesh: np.ndarray
    sizes: np.ndarray


class Background:
    """Any zfit PDF, with derivatives by differences. Indices in `constraints` count from its first slot.

    `order` nodes in each cell of `mesh` integrate it. `exponents` are the slots whose zeros make it flat.
    """

    order, knots, log = NODES_PER_CELL, NOWHERE, False
    exponents: Sequence[int] = ()

    def __init__(self, pdf: ZfitPDF) -> None:
        self.pdf, self.window = pdf, pdf_window(pdf, "background")
        self.mesh = np.linspace(*self.window, UNKNOWN_SHAPE_CELLS + 1)
        self._traced = TracedPDF(pdf, in_events=pdf.is_extended)
        self.slots = [
            slot._replace(name=YIELD, named_by_caller=False) if slot.source is pdf.get_yield() else slot
            for slot in self._traced.parameters.slots
        ]
        if not pdf.is_extended:
            self.slots.append(Slot(YIELD, 1.0, lower=0.0))
        self.constraints: list[Constraint] = []
        self.doubts: list[str] = []
        for template in templates_in(pdf):
            self._tie(template)
        self._limits = limits = Parameters(self.slots)
        self._scales = np.ones(len(self.slots))
        for index in np.flatnonzero(limits.floating).tolist():
            self._scales[index] = natural_scale(
                lambda at: self._at(at, self.mesh)[0], limits.start, limits, index
            )

    @property
    def yield_index(self) -> int | None:
        """The place of the yield, if that is a parameter of its own."""
        ours = [None if slot.named_by_caller else slot.name for slot in self.slots]
        return ours.index(YIELD) if YIELD in ours else None

    def prepare(self, x: np.ndarray) -> Any:
        """Return what depends on the places alone. They have one row, or one for each member."""
        return x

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
        """Return the extended PDF, given the zfit parameter or number behind each slot."""
        return self.pdf if self.pdf.is_extended else WithYield(self.pdf, parameters[-1])

    def _at(self, values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        if self.pdf.is_extended:
            return self._traced(values, x)
        return values[-1] * self._traced(values[:-1], x)[0], values[-1]

    def _rows(self, function: Any, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        found, floating = [], np.flatnonzero(self._limits.floating)
        for member, at in enumerate(values):
            of_values = partial(function, x=x[member % len(x)])
            steps = _STEP * np.maximum(self._scales, 1e-3 * np.abs(at))
            centre = of_values(at)
            found.append(np.vstack([centre, np.zeros((at.size, centre.size))]))
            if floating.size:
                found[-1][1 + floating] = differences(of_values, at, steps, self._limits, floating)
        return np.array(found)

    def _tie(self, template: TemplateBackground) -> None:
        self.doubts += template._smoothing.doubts
        indices = [
            i for p in template.params.values() for i, slot in enumerate(self.slots) if slot.source is p
        ]
        if all(self.slots[index].floating for index in indices):
            self.constraints.append(_tie_to_simulation(template, indices))
            for index in indices:
                self.slots[index] = self.slots[index]._replace(shown=False)
        else:
            self.doubts.append(
                "The errors leave out the statistical error of a template within the background. Call "
                "its float_shape() before fitting to include it."
            )


class NoBackground(Background):
    """Nothing, for points whose whole background is the remainder."""

    order = 4

    def __init__(self, window: Window) -> None:
        self.pdf = None
        self.window = window
        self.mesh = np.linspace(*window, SMOOTH_CELLS + 1)
        self.slots, self.constraints, self.doubts = [], [], []

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        """Return zeros."""
        size = len(values)
        return Density(
            np.zeros((size, 1, sites.n_bins + sites.x.shape[1])), np.zeros((size, self.mesh.size)), values
        )


class _Exponential(Background):
    """A yield times the normalised exponential of a series, whose derivatives are exact."""

    order = 4

    def __init__(
        self, pdf: Any, window: Window, slots: Sequence[Slot], cells: np.ndarray, *, log: bool
    ) -> None:
        self.pdf, self.window, self.log = pdf, window, log
        self.slots, self.constraints, self.doubts = list(slots), [], []
        self.mesh = np.concatenate(
            [[self.window.low], (np.exp(cells) if log else cells)[1:-1], [self.window.high]]
        )
        whole = Sites(self.mesh[[0, -1]], self.mesh, self.mesh, self.order)
        self._basis = self.prepare(whole.nodes)[0]
        self._weights = np.append(whole.weights, 0 * self.mesh)

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        exponent = values[:, 1:] @ self._basis
        highest = exponent.max(axis=1, keepdims=True)
        shape = np.exp(exponent - highest)
        area = (shape @ self._weights)[:, None]
        means = (shape * self._weights) @ self._basis.T / area

        rows = np.empty((len(values), 1 + values.shape[1], prepared.shape[-1]))
        rows[:, 1] = np.exp((values[:, None, 1:] @ prepared)[:, 0] - highest) / area
        rows[:, 0] = rows[:, 1] * values[:, :1]
        rows[:, 2:] = (prepared - means[..., None]) * rows[:, :1]
        return Density(
            sites.collect(rows), shape[:, -self.mesh.size :] * (values[:, :1] / area), np.ones(values.shape)
        )

    def logarithm(self, values: np.ndarray, prepared: Any) -> tuple[np.ndarray, np.ndarray]:
        return (values[:, None, 1:] @ prepared)[:, 0], prepared


class _Polynomial(_Exponential):
    def __init__(self, pdf: Any, window: Window, slots: Sequence[Slot], *, log: bool) -> None:
        self._range = Window(*np.log(window)) if log else window
        self.exponents = range(1, len(slots))
        super().__init__(pdf, window, slots, np.linspace(*self._range, SMOOTH_CELLS + 1), log=log)

    @classmethod
    def of(cls, pdf: SmoothBackground) -> _Polynomial:
        slots = [Slot.of(p, f"background {key}") for key, p in pdf.params.items()]
        return cls(pdf, pdf._window, [Slot.of(pdf.get_yield(), YIELD), *slots], log=pdf.log)

    def prepare(self, x: np.ndarray) -> Any:
        return legendre_basis(np.log(x) if self.log else x, self._range, len(self.exponents))[:, 1:]


class FreePolynomial(_Polynomial):
    """A `SmoothBackground` whose parameters all float. The PDF is slow to make, and waits to be needed."""

    def __init__(self, space: Any, degree: int, *, log: bool) -> None:
        slots = [Slot(f"background c{order}", 0.0) for order in range(1, degree + 1)]
        self._space = space
        super().__init__(None, as_window(space), [Slot(YIELD, 1.0, lower=0.0), *slots], log=log)

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the PDF, given the zfit parameter behind each slot."""
        events, *coeffs = parameters
        return SmoothBackground(self._space, len(coeffs), log=self.log, coeffs=coeffs, extended=events)


class _Template(_Exponential):
    """The shape floats in the fit's own parameters, so that the caller's template does not change."""

    def __init__(self, pdf: TemplateBackground) -> None:
        smoothing = pdf._smoothing
        ends = np.log(pdf._window) if pdf._smoothing.log else pdf._window
        slots = [Slot(f"template s{j}", value, shown=False) for j, value in enumerate(smoothing.coefficients)]
        knots = np.array([ends[0], *smoothing.knots, ends[1]])
        parts = max(4, SMOOTH_CELLS // (knots.size - 1))
        cells = np.interp(np.arange(parts * (knots.size - 1) + 1) / parts, np.arange(knots.size), knots)
        super().__init__(
            pdf, pdf._window, [Slot.of(pdf.get_yield(), YIELD), *slots], cells, log=smoothing.log
        )
        self.constraints = [_tie_to_simulation(pdf, range(1, len(slots) + 1))]
        self.doubts, self.knots = list(smoothing.doubts), smoothing.knots

    def prepare(self, x: np.ndarray) -> Any:
        return self.pdf._smoothing.basis(x.ravel(), self.window).reshape(-1, *x.shape).swapaxes(0, 1)

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        return self.pdf.copy(_coefficients=parameters[1:])


def background_of(pdf: ZfitPDF, used_elsewhere: Sequence[Any]) -> Background:
    """Return the fastest description of `pdf`."""
    if type(pdf) in (SmoothBackground, TemplateBackground):
        own = [pdf.get_yield(), *pdf.params.values()]
        is_plain = all(p.independent or not p.params for p in own) and len(set(map(id, own))) == len(own)
        if is_plain and not any(among(p, used_elsewhere) for p in own):
            return _Template(pdf) if type(pdf) is TemplateBackground else _Polynomial.of(pdf)
    return Background(pdf)


def _tie_to_simulation(template: TemplateBackground, indices: Sequence[int]) -> Constraint:
    smoothing = template._smoothing
    whitening = np.linalg.inv(np.linalg.cholesky(smoothing.covariance))
    return Constraint(indices, smoothing.coefficients, whitening, measurement=True)
