"""The smooth terms of a channel's model, and what a new one must provide.

A channel expects ``background + other terms + resonances``. The resonances are sharp, and are radiated and
smeared (see `resonance.py`). A `Term` is smooth, and takes the background's way through the detector. If the
background is one of our polynomials, the terms are multiplied by the shape of a factor and folded by a
`Response`, and with a factor that varies or a cusp they are smeared too (`convolution.py`). If it is a
caller's PDF, they are taken as they are seen. So is, whatever the background, a term that has
`measured_cells`, as those of `incoherent_terms.py` do.

To add a term, subclass `Term` with its parameters, its density `at` some sites and its form `as_zfit`, and
list it in `Setup.terms`. It is then fitted, and appears in ``result.model`` and in ``result.curves``.

Parameter values are (fits, parameters), with one row for each fit of a batch. The *rows* of a function are
its value and then its derivative in each parameter. *Sites* are some bins, followed by some points.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._math.bases import legendre_basis
from .._math.window import Window
from .parameters import Constraint, Parameter
from .sites import Sites

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

# The keys of a fit's curves. Each term has its name in `Setup.terms`, and each pole a number after its kind.
TOTAL = "total"
BACKGROUND = "background"
INCOHERENT = "incoherent"  # followed by a number
RESONANCE = "resonance"
UNREPORTED = "unreported pole"
# Along another observable, such as a B mass, a resonance has no curve of its own.
WITH_RESONANCE = "terms with a resonance"


def is_signal(label: str) -> bool:
    """Tell whether the key of a curve is that of a pole, or of terms that hold one."""
    return label == WITH_RESONANCE or label.rpartition(" ")[0] in (RESONANCE, UNREPORTED)


def is_incoherent(label: str) -> bool:
    """Tell whether the key of a curve is that of a part that does not interfere."""
    return label.rpartition(" ")[0] == INCOHERENT


class Part:
    """Whatever adds parameters to a channel. Indices in `constraints` count from its first parameter.

    If it `is_linear`, the prediction is linear in all its parameters, and the solver makes use of that.
    """

    is_linear = False

    def __init__(self, parameters: Sequence[Parameter], constraints: Sequence[Constraint] = ()) -> None:
        self.parameters = list(parameters)
        self.constraints = list(constraints)


class Density(NamedTuple):
    """What one term expects, for a batch of fits."""

    rows: np.ndarray  # events in bins, then densities at points: (fits, 1 + its parameters, sites)
    on_mesh: np.ndarray  # the density on the background's mesh, for the test of positivity: (fits, mesh)
    # The change of each parameter that would alter the term wholly, which limits the solver's steps. It
    # broadcasts to (fits, its parameters), and is None if the parameters count events.
    sizes: np.ndarray | None = None


Densities = Callable[[np.ndarray], Density]


@dataclass
class ZfitTerms:
    """A channel's terms as the arguments of an `F2FTotalPDF`. Each term enters itself here."""

    background: ZfitPDF = None
    remainder: Sequence[Any] = ()
    further: list[ZfitPDF] = field(default_factory=list)
    incoherent: list[ZfitPDF] = field(default_factory=list)
    resolution: Any = None  # the channel's, as an argument of our PDFs; a smeared background needs it


class Term(Part):
    """A part that adds events, and is no resonance.

    Attributes
    ----------
    pdf
        The user's zfit PDF that it stands for, or None.
    warnings
        What the fit's result must tell the user about it.
    fills_window
        Whether it has events across the whole window, and so can describe a spectrum with no resonance.
    free_shape
        For an incoherent term, the indices of the caller's floating parameters that are no yields.
    n_simulated
        For an incoherent histogram that has noise, its effective number of events.
    """

    pdf: ZfitPDF = None
    warnings: Sequence[str] = ()
    fills_window = True
    free_shape: Sequence[int] = ()
    n_simulated = math.inf

    @property
    def yield_index(self) -> int | None:
        """The index of the yield among its parameters, or None if no single parameter is the yield."""
        return None

    def with_fixed(self, indices: Sequence[int]) -> Term:
        """Return a copy in which the parameters at some `indices` are fixed."""
        term = copy.copy(self)
        term.parameters = [
            parameter._replace(floating=False) if index in indices else parameter
            for index, parameter in enumerate(self.parameters)
        ]
        return term

    def measured_cells(self) -> tuple[np.ndarray, int] | None:
        """Return None, unless the term is as it is measured whatever the background is.

        Such a term returns the edges of cells that resolve it, and the number of quadrature nodes in each.
        """
        return None

    def at(self, sites: Sites) -> Densities:
        """Return the term at some sites, as a function of its own parameters' values.

        If it is smeared, the sites reach up to a quarter of the window beyond each edge.
        """
        raise NotImplementedError

    def as_zfit(self, parameters: Sequence[Any]) -> ZfitPDF:
        """Return the term as an extended PDF, given the zfit parameter or number behind each parameter.

        The PDF's space is the range of the background's mesh.
        """
        raise NotImplementedError(f"{type(self).__name__} has no zfit form, so the fit has no zfit model.")

    def enter(self, total: ZfitTerms, parameters: Sequence[Any]) -> None:
        """Add the term to the arguments of the channel's zfit model."""
        total.further.append(self.as_zfit(parameters))


class Remainder(Term):
    """A polynomial of either sign, for what the background misses: ``sum_j r_j P_j(t) / L``.

    The P_j are Legendre polynomials, and t runs from -1 to 1 across the background's `mesh`, of length L. So
    the r_j count events, and r_0 is the remainder's yield.
    """

    is_linear = True

    def __init__(self, n_terms: int, mesh: np.ndarray) -> None:
        super().__init__([Parameter(f"r{order}", 0.0) for order in range(n_terms)])
        self._mesh = mesh

    def basis(self, x: np.ndarray) -> np.ndarray:
        """Return each term's density for a coefficient of 1, from (..., places) to (..., terms, places)."""
        return polynomials(Window(*self._mesh[[0, -1]]), len(self.parameters), x)

    def at(self, sites: Sites) -> Densities:
        """Tabulate each polynomial once. The density is then one matrix product."""
        at_sites = sites.collect(self.basis(sites.nodes))
        on_mesh = self.basis(self._mesh)
        return partial(_linear_density, at_sites, on_mesh)

    def enter(self, total: ZfitTerms, parameters: Sequence[Any]) -> None:
        """Give `F2FTotalPDF` the coefficients, for which it has an argument."""
        total.remainder = parameters


def _linear_density(at_sites: np.ndarray, on_mesh: np.ndarray, values: np.ndarray) -> Density:
    """Return a sum of fixed shapes, which are also its derivatives.

    The shapes are `at_sites`, (1 or fits, terms, sites), and `on_mesh`, (terms, mesh).
    """
    n_fits, n_terms = values.shape
    rows = np.empty((n_fits, 1 + n_terms, at_sites.shape[-1]))
    rows[:, :1] = values[:, None] @ at_sites
    rows[:, 1:] = at_sites
    return Density(rows, values @ on_mesh)


def polynomials(window: Window, n_terms: int, x: np.ndarray) -> np.ndarray:
    """Return ``P_j(t) / L``, the density of one event in each term of a remainder.

    For `x` of shape (..., places), the result is (..., terms, places).
    """
    return legendre_basis(x, window, n_terms - 1) / window.length
