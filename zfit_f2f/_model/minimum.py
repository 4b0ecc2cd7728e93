"""What a model and the solver hand each other: an evaluation, a minimum, and the errors at that minimum.

A model offers itself as an `Objective`, a negative log-likelihood of one vector of `Parameters`. The solver,
`_fit/minimiser.py`, asks it for an `Evaluation` at a batch of such vectors, and returns a `Minimum` for each.
*Curvature* means the matrix of second derivatives, either the true Hessian or its expectation, the Fisher
information.

The covariance of the fitted values is the inverse Hessian, ``C = H^-1``. With weighted events the gradient's
covariance S differs from H, and the covariance is the sandwich estimate ``C S C``. `Errors` holds both.

A signal can be negative, and an extended likelihood gains without end from a total density that is negative
between the events. So a fit must keep each channel's *margin* positive. The margin is the density divided by
the summed magnitudes of its components: 1 where none of them is negative, and 0 where they cancel. An
objective reports low margins as a `PositivityBound`, and the solver adds the logarithmic *barrier*

    BARRIER (r - 1 - ln r),        r = least margin / BARRIER_MARGIN,

wherever r is below 1. A parameter's own range is called its *limits*, and never a bound.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .parameters import Parameters

BARRIER_MARGIN = 5e-3  # the margin below which the barrier starts
BARRIER = 0.05  # the barrier's strength, which is also the most log-likelihood that it can cost a fit
# A density that is negative by less than this fraction of a signal's peak counts as zero.
INTERPOLATION_NOISE = 1e-8

_AT_LIMIT = 0.02  # standard deviations; a parameter that is nearer to a limit counts as on it
_LEAST_EIGENVALUE = 1e-10  # a matrix whose diagonal is scaled to 1 counts as singular below this


class PositivityBound(NamedTuple):
    """One channel's margin in one fit, at the places where it may be lowest.

    `margin` is (places,), and `slopes` is its Jacobian, as (rows, places). `indices` give each row's
    parameter, since one of many channels depends on few. By default there is a row for every parameter.
    """

    margin: np.ndarray
    slopes: np.ndarray
    indices: np.ndarray | slice = slice(None)

    def after(self, step: np.ndarray) -> PositivityBound:
        """Return the bound after a step in the parameters, to first order."""
        return PositivityBound(self.margin + step[self.indices] @ self.slopes, self.slopes, self.indices)

    def at(self, places: np.ndarray) -> PositivityBound:
        """Return the bound at some of its places only."""
        return PositivityBound(self.margin[places], self.slopes[:, places], self.indices)


class Evaluation(NamedTuple):
    """An objective and its derivatives at a batch of parameter vectors. None of them includes a barrier.

    Attributes
    ----------
    value
        (fits,). The negative log-likelihood, which rises by one half at one standard deviation.
    gradient
        (fits, parameters).
    curvature
        (fits, parameters, parameters). It is None if the objective has no expected curvature, and the exact
        one was not asked for.
    sizes
        (fits, parameters). The change in each parameter that would alter the model wholly. They are the
        solver's units, and no step exceeds them.
    bounds
        For the row of each fit whose density may come near zero, a bound for each channel in which it may.
    """

    value: np.ndarray
    gradient: np.ndarray
    curvature: Any
    sizes: np.ndarray
    bounds: dict[int, list[PositivityBound]]

    def only(self, rows: np.ndarray) -> Evaluation:
        """Return a copy that holds only the fits in some `rows`, numbered anew from 0."""
        bounds = {new: self.bounds[old] for new, old in enumerate(rows.tolist()) if old in self.bounds}
        return Evaluation(
            self.value[rows], self.gradient[rows], self.curvature[rows], self.sizes[rows], bounds
        )

    def put(self, rows: np.ndarray, replacement: Evaluation) -> None:
        """Overwrite the fits in some `rows`, in place. The `replacement` has one fit for each of them."""
        self.value[rows] = replacement.value
        self.gradient[rows] = replacement.gradient
        self.curvature[rows] = replacement.curvature
        self.sizes[rows] = replacement.sizes
        for index, row in enumerate(rows.tolist()):
            self.bounds.pop(row, None)
            if index in replacement.bounds:
                self.bounds[row] = replacement.bounds[index]


class Objective(Protocol):
    """A negative log-likelihood, with all that the solver needs to minimise it."""

    parameters: Parameters

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the objective at `values`, which are (fits, parameters), in arrays that may be overwritten.

        An objective may hold several likelihoods, say one for each toy, and `cases` tells which belongs to
        each fit. Only the derivatives in the parameters that the mask `free` marks need be right. The
        curvature is the true Hessian if `exact`, and otherwise the expected one.
        """


class Minimum(NamedTuple):
    """Where one minimisation ended, whether or not it converged.

    Attributes
    ----------
    values
        The values of all parameters.
    value
        The objective there, plus the `barrier`.
    converged
        Whether the solver accepts this as a minimum.
    edm
        The estimated vertical distance to the true minimum.
    barrier
        The part of `value` that is due to a density near zero.
    touches_zero
        Whether a positivity bound holds the fit back.
    free
        A mask of the parameters that were fitted.
    gradient, curvature, sizes
        Those of the last `Evaluation`, without the axis of fits. It may lie one short step from `values`.
    """

    values: np.ndarray
    value: float
    converged: bool
    edm: float
    barrier: float
    touches_zero: bool
    free: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    sizes: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """Each parameter's error with all others held. It tends to the size if the data say nothing."""
        return 1 / np.sqrt(np.abs(self.curvature.diagonal()) + self.sizes**-2.0)

    def without_curvature(self) -> Minimum:
        """Return the same fit in little memory, for those who keep many. It has no scales and no errors."""
        return self._replace(curvature=np.zeros((0, 0)))

    def at_limit(self, parameters: Parameters) -> np.ndarray:
        """Return a mask of the free parameters that are on a limit, and that the fit pushes against it."""
        tolerance = _AT_LIMIT * self.scales
        # Against a positivity bound the gradient lacks the barrier's part, so its sign says nothing.
        is_pushed_down = (self.gradient >= 0) | self.touches_zero
        is_pushed_up = (self.gradient <= 0) | self.touches_zero
        at_lower = (self.values - parameters.lower < tolerance) & is_pushed_down
        at_upper = (parameters.upper - self.values < tolerance) & is_pushed_up
        return self.free & (at_lower | at_upper)

    def errors(
        self,
        parameters: Parameters,
        kept: np.ndarray,
        information: Callable[[], np.ndarray],
        spread: np.ndarray | None,
    ) -> Errors:
        """Return the errors from the inverse Hessian among the parameters that the mask `kept` marks.

        At a limit the Hessian need not be positive, and against a positivity bound it reflects the bound. The
        Fisher `information` is then computed, and stands in for it. `spread` is the gradient's covariance, or
        None if that equals the Hessian. Both matrices are (parameters, parameters).
        """
        block = np.ix_(kept, kept)
        inverted = inverse(self.curvature[block])
        if self.touches_zero or (inverted is None and self.at_limit(parameters).any()):
            inverted = inverse(information()[block])
        return Errors.of(inverted, spread, self.free, kept)


class Errors(NamedTuple):
    """Two covariances of all parameters. Their entries are zero for a fixed one, and NaN where unknown.

    Attributes
    ----------
    covariance
        (parameters, parameters). The one to report. It equals `inverse_hessian`, unless weights, a
        normalisation error or the choice of a background alter it.
    inverse_hessian
        (parameters, parameters). The inverse of the Hessian, which gives the shape of the likelihood.
    """

    covariance: np.ndarray
    inverse_hessian: np.ndarray

    @classmethod
    def of(
        cls, inverted: np.ndarray | None, spread: np.ndarray | None, free: np.ndarray, kept: np.ndarray
    ) -> Errors:
        """Return the errors of all parameters, from the inverse Hessian among those that are `kept`.

        `inverted` is (kept, kept), or None if the Hessian has no inverse. `spread` is the gradient's
        covariance among all parameters, or None if that equals the Hessian. `free` and `kept` are masks. A
        parameter that is free but not kept gets an unknown variance, and no correlation.
        """
        matrices = np.zeros((2, free.size, free.size))
        covariance, inverse_hessian = matrices
        if inverted is None:
            matrices[:, free[:, None] & free] = np.nan
        else:
            matrices[:, np.diag(free & ~kept)] = np.nan
            block = np.ix_(kept, kept)
            covariance[block] = inverted if spread is None else inverted @ spread[block] @ inverted
            inverse_hessian[block] = inverted
        return cls(covariance, inverse_hessian)

    @property
    def standard(self) -> np.ndarray:
        """The standard error of every parameter."""
        return np.sqrt(self.covariance.diagonal())


def inverse(matrix: np.ndarray) -> np.ndarray | None:
    """Invert a symmetric matrix, or return None if it is not positive definite.

    Its diagonal is first scaled to 1, so that the verdict does not depend on the parameters' units.
    """
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return None
    roots = np.sqrt(diagonal)
    units = roots[:, None] * roots
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / units)
    if (eigenvalues < _LEAST_EIGENVALUE).any():
        return None
    return (eigenvectors / eigenvalues) @ eigenvectors.T / units
