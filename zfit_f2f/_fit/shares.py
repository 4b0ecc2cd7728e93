"""The breakdown of a parameter's error into shares that add in quadrature (Pinto et al., arXiv:2307.04007).

A constraint's share is how far the fitted parameter moves when that constraint's centre moves by its width.
To first order that needs no further fit. Let C be the inverse Hessian, and let a constraint on the nuisance
parameters n have the pulls ``W (values[n] - centre)``. The parameter i then moves by

    W C[n, i]

for one standard deviation in each pull. The statistical share is the variance that the constraints leave.
Unlike impacts, which are found by fixing nuisance parameters, these shares add up to the whole error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._model.parameters import Constraint, unused_name
from .solved import AnySolved

STATISTICAL = "statistical"
SIMULATION = "simulation"  # the statistical error of the simulation that a template was made from
BACKGROUND_CHOICE = "background choice"
_RESERVED_NAMES = STATISTICAL, SIMULATION, BACKGROUND_CHOICE


def shares_of(solved: AnySolved, index: int) -> dict[str, float]:
    """Return each source's share of the error of the parameter at `index`, as a standard deviation.

    `solved` is the record of a finished fit. If the choice of a background has widened its errors, the
    shares come from the `unwidened` errors, and the widening is a share of its own.
    """
    errors = solved.unwidened or solved.errors
    unwidened_variance = errors.covariance[index, index]
    total_variance = solved.errors.covariance[index, index]
    inverse_hessian_column = np.nan_to_num(errors.inverse_hessian[:, index])

    systematic: dict[str, float] = {}
    for constraint in solved.problem.parameters.constraints:
        if not constraint.measurement:
            continue
        for source, variance in _variances_from(constraint, solved.minimum.values, inverse_hessian_column):
            systematic[source] = systematic.get(source, 0.0) + variance
    statistical = max(unwidened_variance - sum(systematic.values()), 0.0)
    variances = {STATISTICAL: statistical, **systematic}

    # The fit of a whole spectrum lists the choice of its background even where that adds nothing.
    is_whole_spectrum = solved.n_reported is not None
    if solved.unwidened and (is_whole_spectrum or total_variance > (1 + 1e-9) * unwidened_variance):
        variances[BACKGROUND_CHOICE] = max(total_variance - unwidened_variance, 0.0)

    # The constraints' shares are of first order, and may come to more than the whole.
    rescaling = total_variance / (sum(variances.values()) or 1.0)
    return {source: math.sqrt(rescaling * variance) for source, variance in variances.items()}


def _variances_from(
    constraint: Constraint, values: np.ndarray, inverse_hessian_column: np.ndarray
) -> Iterator[tuple[str, float]]:
    """Yield the name of each source in one constraint, with the variance that it gives the parameter.

    `values` are the fitted values of all parameters, and `inverse_hessian_column` is ``C[:, i]``.
    """
    covariances = inverse_hessian_column[constraint.indices]
    variances = (constraint.whitening @ covariances) ** 2
    prior = constraint.prior
    if prior is None:  # the only measurement without a prior is that of a template's coefficients
        yield SIMULATION, float(variances.sum())
        return

    if not prior.is_gaussian and variances.any():
        # W describes such a constraint at its centre, but what counts is its curvature at the fitted values.
        curvature = prior.curvature(values[constraint.indices])
        summed_variance = max(covariances @ curvature @ covariances, 0)
        variances *= summed_variance / variances.sum()
    for name, variance in zip(prior.names, variances.tolist(), strict=True):
        if name == "":  # marks a template's coefficients in a caller's loss
            yield SIMULATION, variance
        else:
            yield unused_name(name, _RESERVED_NAMES, "parameter "), variance
