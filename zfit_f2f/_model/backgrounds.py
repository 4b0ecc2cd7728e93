"""A channel's background: the smooth term that is never negative, and that gives an envelope its shape.

`Background` says what a fit needs of one. Most backgrounds are the exponential of a series ("The background
and the remainder" in docs/method.md)::

    B(x) = N f(x) b(x) / A,      b(x) = exp(sum_j c_j P_j(x)),      A = integral of f b

The parameters are the yield N and then the coefficients c_j. The P_j are fixed basis functions, and f is the
shape of a known *factor*, such as an efficiency, or else 1. The derivatives are exact::

    dB/dN = B / N,      dB/dc_j = B (P_j - <P_j>),      <P_j> = (integral of f b P_j) / A

Under a resolution, a `Predictor` smears f b and normalises it again (see `prediction.py`).

`ExponentialBackground` computes these for any basis. `PolynomialBackground` takes Legendre polynomials, and
`FreePolynomial` is the one that we make if the user gives only a degree, or leaves the choice to us.
`_zfit/backgrounds.py` adds templates, and users' own zfit PDFs.

On the axes of arrays, *fits* is the batch of fits that are computed together. *Sites* are the bins and then
the points at which the model is predicted, and *nodes* are the values of x that they need (see `sites.py`).
A function's *rows* are its value, and then its derivative in each parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import Observable
from .._lazy import zfit_side
from .._math.bases import NODES_PER_CELL, SMOOTH_CELLS, legendre_basis
from .._math.convolution import graded_breaks
from .._math.window import Window
from .factor import Factor, Shape
from .parameters import Parameter
from .resolution import Resolution
from .response import Response
from .sites import NOWHERE, Sites
from .terms import Densities, Density, Term, ZfitTerms

if TYPE_CHECKING:
    from zfit.interface import ZfitParameter, ZfitPDF

    from ..pdf._background import SeenBackground

YIELD = "background yield"  # the name of the parameter N
_NODES_PER_SMOOTH_CELL = 4  # fewer than for a PDF of unknown shape


class Background(Term):
    """What a fit needs of a background. A subclass gives `density` and `logarithm`, and may `prepare` them.

    Attributes
    ----------
    pdf
        The user's zfit PDF, or None if the background is one that we made.
    window
        The range of x on which it is defined.
    mesh, order
        The edges of cells across the window, and the number of quadrature nodes that integrate it in each.
    is_true
        Whether it is a function of the true mass, as those that we make are. It is then multiplied by the
        factor, and folded by any response matrix. A user's PDF describes the background as it is measured.
    shape
        The function f if it takes one, and otherwise None.
    exponents
        The indices of the coefficients of a polynomial exponent. With all of them at zero, b is flat.
    log
        Whether its basis functions are functions of ln x.
    knots
        Those of a template's spline.
    thresholds
        Where it has a cusp. There its slope is infinite, and a resolution must smear it.
    warnings
        What the fit's result must tell the user about it.
    """

    pdf: ZfitPDF
    window: Window
    mesh: np.ndarray
    order = NODES_PER_CELL
    is_true = False
    shape: Shape | None = None
    exponents: Sequence[int] = ()
    log = False
    knots = NOWHERE
    thresholds = NOWHERE
    warnings: list[str]

    @property
    def yield_index(self) -> int | None:
        """The index of the yield among its parameters, or None if no single parameter is the yield."""
        for index, parameter in enumerate(self.parameters):
            if parameter.name == YIELD and not parameter.named_by_caller:
                return index
        return None

    def with_cusps(self, breaks: np.ndarray) -> np.ndarray:
        """Return some `breaks` of a quadrature, joined by those that follow the background's cusps."""
        if not self.thresholds.size:
            return breaks
        return np.union1d(breaks, graded_breaks(self.thresholds, self.window))

    @cached_property
    def cell_widths(self) -> np.ndarray:
        """The length that each point of the mesh stands for: half of the cell on either side of it."""
        return np.convolve(np.diff(self.mesh), [0.5, 0.5])

    def at(self, sites: Sites) -> Densities:
        """Return `density` at some sites, as a function of the parameters' values alone."""
        return partial(self.density, sites=sites, prepared=self.prepare(sites.nodes))

    def prepare(self, x: np.ndarray) -> np.ndarray:
        """Return what can be computed from `x`, (1 or fits, places), without the parameters.

        `density` and `logarithm` get the result in the place of x. For a series it is the basis functions.
        """
        return x

    def density(self, values: np.ndarray, sites: Sites, prepared: np.ndarray) -> Density:
        """Return B and its derivatives at the `sites`, whose nodes were `prepared`, and B / f on the mesh.

        `values` are (fits, parameters). The `sites` multiply by f when they collect a function.
        """
        raise NotImplementedError

    def logarithm(self, values: np.ndarray, prepared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ln b, (fits, places), and its derivatives, (1 or fits, parameters, places).

        An envelope needs only ratios of b, so each may be off by a constant. The derivatives are those in
        the last parameters: leading ones that do not change the shape, as the yield, may be left out.
        """
        raise NotImplementedError

    def as_zfit(self, parameters: Sequence[ZfitParameter | float]) -> ZfitPDF:
        """Return the extended PDF, given a zfit parameter or a number for each of `self.parameters`."""
        return self.pdf

    def _seen_pdf(
        self, true: ZfitPDF, obs: Any, resolution: Any, events: ZfitParameter | float
    ) -> SeenBackground:
        """Return the PDF `true` times the factor, through a `resolution` that is given as for our PDFs."""
        is_matrix = isinstance(resolution, Response)
        return zfit_side.SeenBackground(
            true,
            obs,
            factor=None if self.shape is None else self.shape.parts,
            resolution=None if is_matrix else resolution,
            response=resolution if is_matrix else None,
            thresholds=self.thresholds.tolist() or None,
            extended=events,
        )

    def enter(self, total: ZfitTerms, parameters: Sequence[ZfitParameter | float]) -> None:
        """Give `F2FTotalPDF` its background."""
        total.background = self.as_zfit(parameters)


class NoBackground(Background):
    """B = 0, if the caller wants no background, and for measured points on a plain polynomial.

    That polynomial may have either sign, so it is the channel's remainder. This class gives the remainder its
    mesh, and the factor's `shape`.
    """

    order = _NODES_PER_SMOOTH_CELL
    is_true = True

    def __init__(self, window: Window, shape: Shape | None = None) -> None:
        super().__init__(parameters=[])
        self.pdf = None
        self.window = window
        self.shape = shape
        self.mesh = np.linspace(*window, SMOOTH_CELLS + 1)
        self.warnings = []

    def density(self, values: np.ndarray, sites: Sites, prepared: np.ndarray) -> Density:
        """Return zeros. There are no parameters, so the empty `values` serve as their sizes."""
        n_fits = len(values)
        rows = np.zeros((n_fits, 1, sites.size))
        on_mesh = np.zeros((n_fits, self.mesh.size))
        return Density(rows, on_mesh, values)

    def enter(self, total: ZfitTerms, parameters: Sequence[ZfitParameter | float]) -> None:
        """Give `F2FTotalPDF` a background with no events, which takes the remainder through the detector."""
        total.background = zfit_side.SmoothBackground(self.window, 0, extended=0.0)
        if self.shape is not None or self.thresholds.size:
            # A response matrix needs counts, and those have no remainder without a background.
            resolution = None if isinstance(total.resolution, Response) else total.resolution
            total.background = self._seen_pdf(total.background, self.window, resolution, 0.0)


class ExponentialBackground(Background):
    """The B of the module's equations, for the basis that a subclass gives.

    The subclass's `prepare` must return the P_j as (1 or fits, coefficients, places). `parameters` are N and
    then the c_j. `cells` are the edges of the mesh, in ln x if `log`.
    """

    order = _NODES_PER_SMOOTH_CELL

    def __init__(
        self, pdf: ZfitPDF, window: Window, parameters: Sequence[Parameter], cells: np.ndarray, *, log: bool
    ) -> None:
        super().__init__(parameters)
        self.pdf = pdf
        self.window = window
        self.log = log
        self.warnings = []
        cell_edges = np.exp(cells) if log else cells
        # The ends are the window's own, which exp(ln x) could miss by rounding.
        self.mesh = np.concatenate([[window.low], cell_edges[1:-1], [window.high]])

        nodes, weights = self._normalising_quadrature()
        # The P_j at those nodes and then on the mesh: (coefficients, nodes + mesh).
        self._basis = self.prepare(np.append(nodes, self.mesh)[None])[0]
        # b at the nodes, times this matrix, is A and then each A <P_j>: (nodes, 1 + coefficients).
        self._moment_weights = np.vstack([weights, weights * self._basis[:, : weights.size]]).T

    def _normalising_quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes x_i and the weights w_i with which ``A = sum_i w_i b(x_i)``."""
        whole_window = Sites(self.mesh[[0, -1]], NOWHERE, self.mesh, self.order)
        return whole_window.nodes[0], whole_window.weights

    def density(self, values: np.ndarray, sites: Sites, prepared: np.ndarray) -> Density:
        """Return B and its derivatives in N and the c_j, given the P_j at the nodes of the `sites`."""
        n_fits, n_parameters = values.shape
        events = values[:, :1]
        coefficients = values[:, 1:]

        # The normalisation. b is divided by its largest value, which cancels in B, so it cannot overflow.
        exponent = coefficients @ self._basis
        highest = exponent.max(axis=1, keepdims=True)
        b = np.exp(exponent - highest)  # (fits, normalising nodes + mesh)
        moments = b[:, : len(self._moment_weights)] @ self._moment_weights
        area = moments[:, :1]
        basis_means = moments[:, 1:] / area

        # b and then each b P_j at the nodes. At the sites they become B / N and each B P_j / N.
        at_nodes = np.empty((n_fits, n_parameters, prepared.shape[-1]))
        np.exp(coefficients[:, None] @ prepared - highest[..., None], out=at_nodes[:, :1])
        np.multiply(prepared, at_nodes[:, :1], out=at_nodes[:, 1:])
        per_event = sites.collect(at_nodes) / area[..., None]

        # The rows are B, dB/dN and the dB/dc_j. All but dB/dN are proportional to N.
        rows = np.concatenate([per_event[:, :1], per_event], axis=1)
        rows[:, 2:] -= basis_means[..., None] * per_event[:, :1]
        rows *= events[..., None]
        rows[:, 1] = per_event[:, 0]

        on_mesh = b[:, -self.mesh.size :] * (events / area)
        return Density(rows, on_mesh, np.ones(values.shape))

    def logarithm(self, values: np.ndarray, prepared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``sum_j c_j P_j``, and its derivatives in the c_j, which are the `prepared` P_j."""
        exponent = values[:, None, 1:] @ prepared
        return exponent[:, 0], prepared


class PolynomialBackground(ExponentialBackground):
    """The exponential of a Legendre series in x, or in ln x if `log`.

    The series starts at the degree 1, since a constant would cancel in the normalisation.
    """

    def __init__(self, pdf: ZfitPDF, window: Window, parameters: Sequence[Parameter], *, log: bool) -> None:
        self._span = Window(*np.log(window)) if log else window  # the polynomials' range from -1 to 1
        self.exponents = range(1, len(parameters))
        cells = np.linspace(*self._span, SMOOTH_CELLS + 1)
        super().__init__(pdf, window, parameters, cells, log=log)

    def prepare(self, x: np.ndarray) -> np.ndarray:
        """Return the Legendre polynomials from the degree 1 on, as (1 or fits, coefficients, places)."""
        variable = np.log(x) if self.log else x
        return legendre_basis(variable, self._span, len(self.exponents))[:, 1:]


class FreePolynomial(PolynomialBackground):
    """A polynomial background that we make ourselves, in the true mass. All its parameters float.

    It is multiplied by the factor's `shape`. With a `response` matrix it spans the matrix's true bins, and is
    folded. Either way its yield counts the events that are measured in the window.

    It has no `pdf`: one is slow to make and loads TensorFlow, so `enter` makes it on demand.
    """

    is_true = True

    def __init__(
        self, observable: Observable, degree: int, *, log: bool, factor: Factor, resolution: Resolution
    ) -> None:
        response = resolution.response
        self.shape = factor.shape
        self._obs = observable.obs
        self._response = response
        window = observable.window if response is None else response.window
        events = Parameter(YIELD, 1.0, lower=0.0)
        coefficients = [Parameter(f"background c{j}", 0.0) for j in range(1, degree + 1)]
        super().__init__(None, window, [events, *coefficients], log=log)

    def _normalising_quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return nodes and weights for A. The weights hold f, and the chance to be measured in the window."""
        edges = self.mesh[[0, -1]] if self._response is None else self._response.true_edges
        breaks = self.with_cusps(NOWHERE if self.shape is None else self.shape.breaks)
        sites = Sites(edges, NOWHERE, self.mesh, self.order, breaks)
        nodes = sites.nodes[0]
        weights = sites.weights
        if self._response is not None:
            true_bins = np.searchsorted(edges[1:-1], nodes)
            weights = weights * self._response.efficiency[true_bins]
        if self.shape is not None:
            weights = weights * self.shape(nodes)
        return nodes, weights

    def enter(self, total: ZfitTerms, parameters: Sequence[ZfitParameter | float]) -> None:
        """Give `F2FTotalPDF` the PDF of b, within a `SeenBackground` if the detector acts on it."""
        events, *coefficients = parameters
        if self.shape is None and self._response is None and not self.thresholds.size:
            total.background = self._true_pdf(self._obs, coefficients, events)
        else:
            true = self._true_pdf(self.window, coefficients, 1.0)
            total.background = self._seen_pdf(true, self._obs, total.resolution, events)

    def _true_pdf(
        self, obs: Any, coefficients: Sequence[ZfitParameter | float], events: ZfitParameter | float
    ) -> ZfitPDF:
        """Return b as an extended PDF on `obs`, before any factor or detector."""
        return zfit_side.SmoothBackground(
            obs, len(coefficients), log=self.log, coeffs=coefficients, extended=events
        )
