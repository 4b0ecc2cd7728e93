"""The terms of a channel that do not interfere: reflections, and peaking or combinatorial backgrounds.

Each adds ``Y s(x)`` to the expected density, with a yield Y in the window and a shape s of unit area. It
describes events as they are measured, so no factor, resolution or response acts on it. It is no part of the
background B, and so none of the envelope ``sqrt(B(x) / B(m))`` with which a resonance interferes.

`incoherent.py` makes these terms from a caller's argument. `terms.py` explains the axes of the arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import ObsLike, as_window
from .._lazy import zfit_side
from .._math.bases import SMOOTH_CELLS
from .backgrounds import Background
from .histogram_shape import HistogramShape
from .parameters import Constraint, Parameter, among
from .sites import NOWHERE, Sites
from .terms import BACKGROUND, Densities, Density, Term, ZfitTerms

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

_FIRST_SHARE = 0.1  # of the channel's events; a yield of ours starts there
_FILLED = 1e-3  # of a term's mean density; where it is lower, it leaves the window empty


class IncoherentTerm(Term):
    """What all such terms have in common. `n_events` is about how many events the channel holds.

    Each `Density` has the term's lowest density in the place of its values on the background's mesh, as
    (fits, 1). That mesh could miss a narrow structure.
    """

    def __init__(
        self, parameters: Sequence[Parameter], constraints: Sequence[Constraint], n_events: float
    ) -> None:
        super().__init__(parameters, constraints)
        self._n_events = n_events

        mesh, _ = self.measured_cells()
        edges = np.linspace(mesh[0], mesh[-1], SMOOTH_CELLS + 1)
        contents = self.shape_between(edges)
        self.fills_window = bool(contents.min() > _FILLED * contents.mean())

    def measured_cells(self) -> tuple[np.ndarray, int]:
        """Return the edges of cells across the window, and the number of quadrature nodes in each."""
        raise NotImplementedError

    def shape_between(self, edges: np.ndarray) -> np.ndarray:
        """Return the events in some bins at the parameters' start values, but with any yield set to 1."""
        values = np.array([[parameter.start for parameter in self.parameters]])
        if self.yield_index is not None:
            values[:, self.yield_index] = 1.0
        density_of = self.at(Sites(edges, NOWHERE, *self.measured_cells()))
        return density_of(values).rows[0, 0]

    def enter(self, total: ZfitTerms, parameters: Sequence[Any]) -> None:
        """Give `F2FTotalPDF` the term as one that is measured as it stands."""
        total.incoherent.append(self.as_zfit(parameters))

    def _size_of_yield(self, events: np.ndarray) -> np.ndarray:
        """Return the change of the yield that limits the solver's steps."""
        return (np.abs(events) + self._n_events) / 2


class IncoherentPDF(IncoherentTerm):
    """A user's zfit PDF, which `shape` computes as it would a background. `label` begins our names."""

    def __init__(self, shape: Background, label: str, n_events: float) -> None:
        self._shape = shape
        self.pdf = shape.pdf
        self.warnings = [f"In {label}: {warning}" for warning in shape.warnings]
        parameters = []
        for index, parameter in enumerate(shape.parameters):
            if index == shape.yield_index and not parameter.is_placed:
                parameter = parameter._replace(start=_FIRST_SHARE * n_events)
            if not parameter.named_by_caller:
                parameter = parameter._replace(
                    name=label + " " + parameter.name.removeprefix(BACKGROUND + " ")
                )
            parameters.append(parameter)
        super().__init__(parameters, shape.constraints, n_events)

        # The yields within a sum are parameters of its shape too, but cannot move a peak.
        yields = self.pdf.get_params(is_yield=True) if self.pdf.is_extended else ()
        self.free_shape = [
            index
            for index, parameter in enumerate(parameters)
            if parameter.floating and parameter.source is not None and not among(parameter.source, yields)
        ]

    @property
    def yield_index(self) -> int | None:
        """The index of the yield among its parameters, or None if no single parameter is the yield."""
        return self._shape.yield_index

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        """Whether nothing floats but the yield."""
        floating = [index for index, parameter in enumerate(self.parameters) if parameter.floating]
        return floating in ([], [self.yield_index])

    def measured_cells(self) -> tuple[np.ndarray, int]:
        """Return the PDF's own mesh, with the number of quadrature nodes in each cell."""
        return self._shape.mesh, self._shape.order

    def at(self, sites: Sites) -> Densities:
        """Return the term at some sites. A PDF whose shape is fixed is evaluated only once."""
        density_of = self._shape.at(sites)
        if not self.is_linear or len(sites.nodes) > 1:
            return partial(self._density, density_of)
        values = np.array([[parameter.start for parameter in self.parameters]])
        if self.yield_index is not None:
            values[:, self.yield_index] = 1.0
        return partial(self._scaled_density, density_of(values))

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the extended PDF, given the zfit parameter or number behind each parameter."""
        return self._shape.as_zfit(parameters)

    def _density(self, density_of: Densities, values: np.ndarray) -> Density:
        """Evaluate the PDF."""
        rows, on_mesh, shape_sizes = density_of(values)
        assert shape_sizes is not None  # a background always gives them
        sizes = shape_sizes.copy()
        if self.yield_index is not None:
            sizes[:, self.yield_index] = self._size_of_yield(values[:, self.yield_index])
        return Density(rows, on_mesh.min(axis=1, keepdims=True), sizes)

    def _scaled_density(self, of_one_event: Density, values: np.ndarray) -> Density:
        """Multiply the density `of_one_event` by the yield. With no such parameter it is the whole term."""
        index = self.yield_index
        events = np.ones((len(values), 1)) if index is None else values[:, [index]]
        rows = np.zeros((len(values), *of_one_event.rows.shape[1:]))
        rows[:, 0] = events * of_one_event.rows[:, 0]
        if index is not None:
            rows[:, 1 + index] = of_one_event.rows[:, 0]
        lowest = np.min(events * of_one_event.on_mesh, axis=1, keepdims=True)
        return Density(rows, lowest, self._size_of_yield(events))


class IncoherentHistogram(IncoherentTerm):
    """A histogram's `shape` on the window `obs`. The parameters are Y, and the a_j of `histogram_shape.py`.

    With the areas A_j of the components h_j in the window, the density and its derivatives are::

        f = Y s,      s = sum_j u_j h_j,      u_j = exp(a_j) / sum_k exp(a_k) A_k
        df/dY = s,      df/da_j = Y u_j (h_j - A_j s)

    `precision` is the matrix of the constraint on the a_j, or None if the histogram has no noise.
    """

    # The a_j stay small, so the Hessian needs no second derivatives in them. Each would cost a prediction.
    is_linear = True

    def __init__(
        self, shape: HistogramShape, precision: np.ndarray | None, obs: ObsLike, label: str, n_events: float
    ) -> None:
        self._shape = shape
        self._obs = obs
        self._window = as_window(obs)
        self._integrals = shape.cumulative()
        self._components = self._integrals.derivative()
        (self._areas,) = np.diff(self._integrals(self._window), axis=0)
        middles = (shape.edges[1:] + shape.edges[:-1]) / 2
        self._at_edges_and_middles = self._components(np.append(shape.edges, middles)).T

        n_components = self._areas.size
        events = Parameter(f"{label} yield", _FIRST_SHARE * n_events, lower=0.0)
        coefficients = [
            Parameter(f"{label} a{j}", 0.0, floating=precision is not None, shown=False)
            for j in range(n_components)
        ]
        constraints = []
        if precision is not None:
            self.n_simulated = float(precision.sum())
            whitening = np.linalg.cholesky(precision).T
            constraints.append(
                Constraint(range(1, 1 + n_components), np.zeros(n_components), whitening, measurement=True)
            )
        super().__init__([events, *coefficients], constraints, n_events)

    @property
    def yield_index(self) -> int:
        """The index of the yield among its parameters."""
        return 0

    def measured_cells(self) -> tuple[np.ndarray, int]:
        """Return the window as one cell with few nodes, since the term's integrals need no quadrature."""
        return np.array(self._window), 2

    def at(self, sites: Sites) -> Densities:
        """Tabulate each h_j once. The density is then one matrix product."""
        in_bins = np.diff(self._integrals(sites.edges), axis=0)[None]
        at_points = self._components(sites.x)  # (1 or fits, points, components)
        components = np.concatenate([in_bins, at_points], axis=1) if sites.n_bins else at_points
        return partial(self._density, components.swapaxes(1, 2))

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the extended PDF, given the zfit parameter or number behind each parameter."""
        events, *coefficients = parameters
        return zfit_side.InterpolatedHistogram(*self._shape, coefficients, self._obs, extended=events)

    def _density(self, components: np.ndarray, values: np.ndarray) -> Density:
        """Return f and its derivatives, given the h_j as (1 or fits, components, sites)."""
        events = values[:, :1]
        weights = np.exp(values[:, 1:])
        weights /= (weights @ self._areas)[:, None]
        shape = weights[:, None] @ components  # (fits, 1, sites)
        by_coefficient = (events * weights)[..., None] * (components - self._areas[:, None] * shape)
        rows = np.concatenate([events[..., None] * shape, shape, by_coefficient], axis=1)

        sizes = np.ones(values.shape)
        sizes[:, :1] = self._size_of_yield(events)
        # A component is slightly negative beside its own cell, so a large a_j can take the sum below zero.
        lowest = np.min(events * weights @ self._at_edges_and_middles, axis=1, keepdims=True)
        return Density(rows, lowest, sizes)
