"""A background's share of a fit: its parameters, and its density with the derivatives in them.

Values have a row for each fit of a batch. A function's *rows* are its value and then its derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data.arguments import Observable
from .._lazy import zfit_side
from .._math.bases import NODES_PER_CELL, SMOOTH_CELLS, legendre_basis
from .._math.window import Window
from .factor import Shape
from .parameters import Constraint, Parameter
from .response import Folding
from .sites import NOWHERE, Sites

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

YIELD = "background yield"


class Density(NamedTuple):
    """Rows at some sites, the density on the mesh, and the changes that would alter it wholly."""

    rows: np.ndarray
    on_mesh: np.ndarray
    sizes: np.ndarray


class Background:
    """`pdf` is the caller's, or None. Indices in `constraints` count from its first parameter.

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
    parameters: list[Parameter]
    constraints: list[Constraint]
    warnings: list[str]

    @property
    def yield_index(self) -> int | None:
        """The place of the yield, if that is a parameter of its own."""
        ours = [None if parameter.named_by_caller else parameter.name for parameter in self.parameters]
        return ours.index(YIELD) if YIELD in ours else None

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


class NoBackground(Background):
    """Nothing, for points whose whole background is the remainder."""

    order, is_true = 4, True

    def __init__(self, window: Window, shape: Shape | None = None) -> None:
        self.pdf, self.window, self.shape = None, window, shape
        self.mesh = np.linspace(*window, SMOOTH_CELLS + 1)
        self.parameters, self.constraints, self.warnings = [], [], []

    def density(self, values: np.ndarray, sites: Sites, prepared: Any) -> Density:
        """Return zeros."""
        size = len(values)
        return Density(
            np.zeros((size, 1, sites.n_bins + sites.x.shape[1])), np.zeros((size, self.mesh.size)), values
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
        self._weights = np.append(weights, 0 * self.mesh)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes and weights that give the events in the window."""
        whole = Sites(self.mesh[[0, -1]], NOWHERE, self.mesh, self.order)
        return whole.nodes[0], whole.weights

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
