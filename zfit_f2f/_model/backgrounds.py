"""The term that is never negative, and that an envelope takes its shape from."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import Observable
from .._lazy import zfit_side
from .._math.bases import NODES_PER_CELL, SMOOTH_CELLS, legendre_basis
from .._math.window import Window
from .factor import Shape
from .parameters import Parameter
from .response import Folding
from .sites import NOWHERE, Sites
from .terms import Densities, Density, Term, ZfitTerms

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

YIELD = "background yield"


class Background(Term):
    """`pdf` is the caller's, or None.

    `order` nodes in each cell of `mesh` integrate it. `exponents` are the parameters whose zeros make it
    flat. One of our own `is_true`: it is multiplied by the `shape` of a factor, and folded by a response.
    """

    order, knots, log = NODES_PER_CELL, NOWHERE, False
    is_true = False
    shape: Shape | None = None
    exponents: Sequence[int] = ()
    pdf: Any
    window: Window
    mesh: np.ndarray
    warnings: list[str]

    @property
    def yield_index(self) -> int | None:
        """The place of the yield, if that is a parameter of its own."""
        ours = [None if parameter.named_by_caller else parameter.name for parameter in self.parameters]
        return ours.index(YIELD) if YIELD in ours else None

    @cached_property
    def cell_widths(self) -> np.ndarray:
        """How much of the window each point of the mesh stands for."""
        return np.convolve(np.diff(self.mesh), [0.5, 0.5])

    def at(self, sites: Sites) -> Densities:
        """Return it at some sites."""
        return partial(self.density, sites=sites, prepared=self.prepare(sites.nodes))

    def prepare(self, x: np.ndarray) -> Any:
        """Return what depends on the places alone. They have one row, or one for each fit."""
        return x

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        """Return the events at the sites, whose nodes were `prepared`."""
        raise NotImplementedError

    def logarithm(self, values: np.ndarray, prepared: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the density's logarithm and its derivatives, each up to a constant."""
        raise NotImplementedError

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the extended PDF, given the zfit parameter or number behind each parameter."""
        return self.pdf

    def enter(self, total: ZfitTerms, parameters: Sequence[Any]) -> None:
        """Give `F2FTotalPDF` its background."""
        total.background = self.as_zfit(parameters)


class NoBackground(Background):
    """Nothing, for points whose whole background is the remainder."""

    order, is_true = 4, True

    def __init__(self, window: Window, shape: Shape | None = None) -> None:
        self.pdf, self.window, self.shape = None, window, shape
        self.mesh = np.linspace(*window, SMOOTH_CELLS + 1)
        self.parameters, self.constraints, self.warnings = [], [], []

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        """Return zeros."""
        return Density(
            np.zeros((len(values), 1, sites.size)), np.zeros((len(values), self.mesh.size)), values
        )

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return a PDF with no events."""
        flat = zfit_side.SmoothBackground(self.window, 0, extended=0.0)
        if self.shape is None:
            return flat
        return zfit_side.SeenBackground(flat, self.window, factor=self.shape.parts, extended=0.0)


class ExponentialBackground(Background):
    """A yield times the normalised exponential of a series, whose derivatives are exact."""

    order = 4

    def __init__(
        self, pdf: Any, window: Window, parameters: Sequence[Parameter], cells: np.ndarray, *, log: bool
    ) -> None:
        self.pdf, self.window, self.log = pdf, window, log
        self.parameters, self.constraints, self.warnings = list(parameters), [], []
        self.mesh = np.concatenate(
            [[self.window.low], (np.exp(cells) if log else cells)[1:-1], [self.window.high]]
        )
        nodes, weights = self._quadrature()
        self._basis = self.prepare(np.append(nodes, self.mesh)[None])[0]
        self._moments = np.vstack([weights, weights * self._basis[:, : weights.size]]).T

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and weights that give the events in the window."""
        whole = Sites(self.mesh[[0, -1]], NOWHERE, self.mesh, self.order)
        return whole.nodes[0], whole.weights

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        exponent = values[:, 1:] @ self._basis
        highest = exponent.max(axis=1, keepdims=True)
        shape = np.exp(exponent - highest)
        moments = shape[:, : len(self._moments)] @ self._moments
        area, events = moments[:, :1], values[:, :1]

        at_nodes = np.empty((len(values), values.shape[1], prepared.shape[-1]))
        np.exp(values[:, None, 1:] @ prepared - highest[..., None], out=at_nodes[:, :1])
        np.multiply(prepared, at_nodes[:, :1], out=at_nodes[:, 1:])
        sums = sites.collect(at_nodes) / area[..., None]
        rows = np.concatenate([sums[:, :1], sums], axis=1)
        rows[:, 2:] -= (moments[:, 1:] / area)[..., None] * sums[:, :1]
        rows *= events[..., None]
        rows[:, 1] = sums[:, 0]
        return Density(rows, shape[:, -self.mesh.size :] * (events / area), np.ones(values.shape))

    def logarithm(self, values: np.ndarray, prepared: Any) -> tuple[np.ndarray, np.ndarray]:
        return (values[:, None, 1:] @ prepared)[:, 0], prepared


class PolynomialBackground(ExponentialBackground):
    """The exponential of a Legendre series in x, or in ln x."""

    def __init__(self, pdf: Any, window: Window, parameters: Sequence[Parameter], *, log: bool) -> None:
        self._range = Window(*np.log(window)) if log else window
        self.exponents = range(1, len(parameters))
        super().__init__(pdf, window, parameters, np.linspace(*self._range, SMOOTH_CELLS + 1), log=log)

    def prepare(self, x: np.ndarray) -> Any:
        return legendre_basis(np.log(x) if self.log else x, self._range, len(self.exponents))[:, 1:]


class FreePolynomial(PolynomialBackground):
    """A `SmoothBackground` whose parameters all float. Its yield is the events that are seen in the window.

    The PDF is slow to make, and waits to be needed.
    """

    is_true = True

    def __init__(
        self, observable: Observable, degree: int, *, log: bool, shape: Shape | None, response: Folding | None
    ) -> None:
        parameters = [Parameter(f"background c{order}", 0.0) for order in range(1, degree + 1)]
        self._obs, self.shape, self._response = observable.obs, shape, response
        window = observable.window if response is None else response.window
        super().__init__(None, window, [Parameter(YIELD, 1.0, lower=0.0), *parameters], log=log)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        edges = self.mesh[[0, -1]] if self._response is None else self._response.true_edges
        whole = Sites(edges, NOWHERE, self.mesh, self.order, getattr(self.shape, "breaks", NOWHERE))
        nodes, weights = whole.nodes[0], whole.weights
        if self._response is not None:
            weights = weights * self._response.efficiency[np.searchsorted(edges[1:-1], nodes)]
        return nodes, weights if self.shape is None else weights * self.shape(nodes)

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the PDF, given the zfit parameter behind each parameter."""
        events, *coeffs = parameters
        smooth = partial(zfit_side.SmoothBackground, degree=len(coeffs), log=self.log, coeffs=coeffs)
        if self.shape is None and self._response is None:
            return smooth(self._obs, extended=events)
        return zfit_side.SeenBackground(
            smooth(self.window, extended=1.0),
            self._obs,
            factor=getattr(self.shape, "parts", None),
            response=getattr(self._response, "given", None),
            extended=events,
        )
