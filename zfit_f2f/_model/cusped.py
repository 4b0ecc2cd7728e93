"""Our own backgrounds with a cusp at one or more thresholds.

With the cusp terms K_i of `_math/cusp.py` and the Legendre polynomials P_j, they are::

    CuspedPolynomial     b(x) = exp(sum_i a_i K_i(x) + sum_j c_j P_j(x))
    CuspedRemainder      R(x) = sum_i a_i K_i(x) / (integral of K_i) + sum_j r_j P_j(x) / L

The first is for counts, and gives the envelope its cusp too. The second may have either sign, and is for
measured points on a plain polynomial. L is the window's length. Both order their parameters alike: the yield
or the constant r_0, then the a_i, and then the polynomial from the degree 1 on. So a higher degree only
appends parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import Observable
from .._lazy import zfit_side
from .._math.cusp import CuspTerms, cusp_basis, thresholds_of
from .._math.window import Window
from .backgrounds import FreePolynomial
from .factor import Factor
from .parameters import Parameter
from .resolution import Resolution
from .sites import Sites
from .terms import Densities, Remainder, ZfitTerms, _linear_density, polynomials

if TYPE_CHECKING:
    from zfit.interface import ZfitParameter, ZfitPDF


def _cusp_parameters(terms: CuspTerms) -> list[Parameter]:
    """Return the a_i. "cusp 0 above k3" multiplies the third power of the momentum above the first cusp."""
    thresholds = thresholds_of(terms)
    parameters = []
    for term in terms:
        side = "above" if term.end > term.threshold else "below"
        name = f"cusp {thresholds.index(term.threshold)} {side} k{2 * term.power:.0f}"
        parameters.append(Parameter(name, 0.0))
    return parameters


class CuspedPolynomial(FreePolynomial):
    """The exponential of a polynomial of some `degree` plus some `cusp_terms`."""

    def __init__(
        self,
        observable: Observable,
        degree: int,
        cusp_terms: CuspTerms,
        *,
        log: bool,
        factor: Factor,
        resolution: Resolution,
    ) -> None:
        self._cusp_terms = cusp_terms
        self.thresholds = np.array(thresholds_of(cusp_terms))
        self._degree = degree
        super().__init__(observable, degree + len(cusp_terms), log=log, factor=factor, resolution=resolution)
        events, *coefficients = self.parameters
        self.parameters = [events, *_cusp_parameters(cusp_terms), *coefficients[:degree]]

    def prepare(self, x: np.ndarray) -> np.ndarray:
        """Return the K_i and then the P_j from the degree 1 on, as (1 or fits, coefficients, places)."""
        legendre = super().prepare(x)[:, : self._degree]
        return np.concatenate([cusp_basis(self._cusp_terms, x), legendre], axis=1)

    def _true_pdf(
        self, obs: Any, coefficients: Sequence[ZfitParameter | float], events: ZfitParameter | float
    ) -> ZfitPDF:
        """Return b as an extended PDF on `obs`, before any factor or detector."""
        n_cusp_terms = len(self._cusp_terms)
        return zfit_side.CuspedBackground(
            obs,
            self._cusp_terms,
            cusp_coeffs=coefficients[:n_cusp_terms],
            coeffs=coefficients[n_cusp_terms:],
            log=self.log,
            extended=events,
        )


class CuspedRemainder(Remainder):
    """A polynomial of `n_terms` terms plus some `cusp_terms`, all of either sign."""

    def __init__(self, n_terms: int, mesh: np.ndarray, cusp_terms: CuspTerms) -> None:
        super().__init__(n_terms, mesh)
        self._n_terms = n_terms
        self._cusp_terms = cusp_terms
        self._window = Window(float(mesh[0]), float(mesh[-1]))
        self.parameters[1:1] = _cusp_parameters(cusp_terms)

    def basis(self, x: np.ndarray) -> np.ndarray:
        """Return the density of each term for a coefficient of 1: (..., places) to (..., terms, places)."""
        constant, legendre = np.split(polynomials(self._window, self._n_terms, x), [1], axis=-2)
        areas = np.array([term.area_in(self._window) for term in self._cusp_terms])
        cusps = cusp_basis(self._cusp_terms, x) / areas[:, None]
        return np.concatenate([constant, cusps, legendre], axis=-2)

    def at(self, sites: Sites) -> Densities:
        """Tabulate each term once."""
        return partial(_linear_density, sites.collect(self.basis(sites.nodes)), self.basis(self._mesh))

    def enter(self, total: ZfitTerms, parameters: Sequence[Any]) -> None:
        """Give `F2FTotalPDF` the polynomial's coefficients, and the cusp as a further term."""
        n_cusp_terms = len(self._cusp_terms)
        constant, *others = parameters
        total.remainder = [constant, *others[n_cusp_terms:]]
        for term, coefficient in zip(self._cusp_terms, others, strict=False):
            total.further.append(zfit_side.CuspShape(self._window, term, extended=coefficient))
