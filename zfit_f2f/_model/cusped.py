"""Our own backgrounds with a cusp at one or more thresholds.

With the cusp terms K_i of `_math/cusp.py` and the Legendre polynomials P_j, they are::

    CuspedPolynomial         b(x) = exp(sum_i a_i K_i(x) + sum_j c_j P_j(x))
    LinearCuspedPolynomial   b(x) = 1 + sum_i a_i K_i(x) + sum_j c_j P_j(x),   kept above zero
    CuspedRemainder          R(x) = sum_i a_i K_i(x) / (integral of K_i) + sum_j r_j P_j(x) / L

The first suits a spectrum that falls steeply. The second suits a cusp that digs a deep dip, in which the
amplitude comes near zero and no short series can follow its logarithm. Both give the envelope their cusp too.
The third may have either sign, and is for measured points on a plain polynomial. L is the window's length.

All order their parameters alike: the yield or the constant r_0, then the a_i, and then the polynomial from
the degree 1 on. So a higher degree only appends parameters.

The K_i are nearly sums of the P_j, so the a_i and c_j can be in the thousands and cancel. A solver could not
walk that far. The series of b is therefore fitted in the same functions made orthonormal, each in its turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import Observable
from .._lazy import zfit_side
from .._math.bases import SMOOTH_CELLS, legendre_basis
from .._math.cusp import LEAST_LEVEL, CuspTerms, cusp_basis, log_of_positive, thresholds_of
from .._math.window import Window
from .backgrounds import FreePolynomial
from .factor import Factor
from .parameters import Parameter
from .resolution import Resolution
from .sites import Sites
from .terms import Density, Remainder, ZfitTerms, polynomials

if TYPE_CHECKING:
    from zfit.interface import ZfitParameter, ZfitPDF


def _cusp_parameters(terms: CuspTerms) -> list[Parameter]:
    """Return the a_i. "cusp 0 above k3" brings in the third power of the momentum above the first cusp."""
    thresholds = thresholds_of(terms)
    parameters = []
    for term in terms:
        side = "above" if term.end > term.threshold else "below"
        name = f"cusp {thresholds.index(term.threshold)} {side} k{2 * term.power:.0f}"
        parameters.append(Parameter(name, 0.0))
    return parameters


def _with_cusp_rows(legendre: np.ndarray, cusps: np.ndarray) -> np.ndarray:
    """Return the polynomials with the cusp terms put in after the constant. All are (..., terms, places)."""
    return np.concatenate([legendre[..., :1, :], cusps, legendre[..., 1:, :]], axis=-2)


class CuspedPolynomial(FreePolynomial):
    """The exponential of a polynomial of some `degree` plus some `cusp_terms`."""

    is_linear_series = False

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
        """Return the orthonormal functions, as (1 or fits, coefficients, places)."""
        return self._mixing @ self._plain_basis(x)

    def _plain_basis(self, x: np.ndarray) -> np.ndarray:
        """Return 1, the K_i and then the P_j from the degree 1 on, as (1 or fits, functions, places)."""
        legendre = legendre_basis(np.log(x) if self.log else x, self._span, self._degree)
        return _with_cusp_rows(legendre, cusp_basis(self._cusp_terms, x))

    @cached_property
    def _mixing(self) -> np.ndarray:
        """The matrix that makes the `_plain_basis` orthonormal, as (coefficients, functions).

        This is Gram and Schmidt's method, so its first rows are the same whatever the degree. The constant
        has no row, since it has no coefficient.
        """
        sides = [np.linspace(term.threshold, term.end, SMOOTH_CELLS) for term in self._cusp_terms]
        x = np.union1d(self.mesh, np.clip(sides, *self.window))
        weights = np.convolve(np.diff(x), [0.5, 0.5]) / self.window.length
        _, triangle = np.linalg.qr((self._plain_basis(x[None])[0] * np.sqrt(weights)).T)
        triangle *= np.sign(triangle.diagonal())[:, None]
        return np.tril(np.linalg.inv(triangle).T)[1:]

    def _true_pdf(
        self, obs: Any, coefficients: Sequence[ZfitParameter | float], events: ZfitParameter | float
    ) -> ZfitPDF:
        """Return b as an extended PDF on `obs`, before any factor or detector."""
        return zfit_side.CuspedBackground(
            obs,
            self._cusp_terms,
            self._mixing,
            coeffs=coefficients,
            log=self.log,
            linear=self.is_linear_series,
            extended=events,
        )


class LinearCuspedPolynomial(CuspedPolynomial):
    """The series itself in the place of its exponential.

    With ``L_j = d ln b / dc_j`` in the place of the P_j, its derivatives are those in `backgrounds.py`.
    """

    is_linear_series = True

    def logarithm(self, values: np.ndarray, prepared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ln b, (fits, places), and the L_j, (fits, coefficients, places)."""
        series = 1 + values[:, None, 1:] @ prepared
        return log_of_positive(series[:, 0]), prepared / np.hypot(series, 2 * LEAST_LEVEL)

    def density(self, values: np.ndarray, sites: Sites, prepared: np.ndarray) -> Density:
        """Return B and its derivatives in N and the coefficients, given the basis at the `sites`' nodes."""
        events = values[:, :1]

        # The normalisation: A, and then its derivatives.
        weights = self._moment_weights[:, 0]
        on_own_nodes = self._with_slopes(values, self._basis[None])  # (fits, parameters, nodes + mesh)
        integrals = on_own_nodes[..., : weights.size] @ weights
        area = integrals[:, :1]
        slope_means = integrals[:, 1:] / area

        per_event = sites.collect(self._with_slopes(values, prepared)) / area[..., None]
        by_coefficients = per_event[:, 1:] - slope_means[..., None] * per_event[:, :1]
        by_yield = per_event[:, :1]
        rows = np.concatenate(
            [events[..., None] * by_yield, by_yield, events[..., None] * by_coefficients], 1
        )
        on_mesh = on_own_nodes[:, 0, weights.size :] * (events / area)
        return Density(rows, on_mesh, np.ones(values.shape))

    def _with_slopes(self, values: np.ndarray, prepared: np.ndarray) -> np.ndarray:
        """Return b and then its derivative in each coefficient, as (fits, parameters, places)."""
        logarithm, log_slopes = self.logarithm(values, prepared)
        b = np.exp(logarithm)[:, None]
        return np.concatenate([b, b * log_slopes], axis=1)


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
        areas = np.array([term.area_in(self._window) for term in self._cusp_terms])
        cusps = cusp_basis(self._cusp_terms, x) / areas[:, None]
        return _with_cusp_rows(polynomials(self._window, self._n_terms, x), cusps)

    def enter(self, total: ZfitTerms, parameters: Sequence[Any]) -> None:
        """Give `F2FTotalPDF` the polynomial's coefficients, and the cusp as a further term."""
        n_cusp_terms = len(self._cusp_terms)
        constant, *others = parameters
        total.remainder = [constant, *others[n_cusp_terms:]]
        for term, coefficient in zip(self._cusp_terms, others, strict=False):
            total.further.append(zfit_side.CuspShape(self._window, term, extended=coefficient))
