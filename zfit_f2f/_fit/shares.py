"""Shares of an error that add up (Pinto et al., arXiv:2307.04007).

A constraint's share is how far the result moves when that constraint's centre moves by its width.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._model.minimum import Errors
from .._model.parameters import Constraint, unused_name

STATISTICAL, SIMULATION, BACKGROUND_CHOICE = "statistical", "simulation", "background choice"


def shares_of(
    constraints: Iterable[Constraint],
    values: np.ndarray,
    errors: Errors,
    index: int,
    widened: Errors | None = None,
) -> dict[str, float]:
    """Return those of one parameter. `widened` are the errors with the choice of background, if any."""
    column = np.nan_to_num(errors.curvature[:, index])
    own = errors.covariance[index, index]
    variances: dict[str, float] = {}
    for constraint in (each for each in constraints if each.measurement):
        for source, variance in _of_constraint(constraint, values, column):
            variances[source] = variances.get(source, 0.0) + variance
    variances = {STATISTICAL: max(own - sum(variances.values()), 0.0), **variances}
    total = (errors if widened is None else widened).covariance[index, index]
    if widened is not None:
        variances[BACKGROUND_CHOICE] = max(total - own, 0.0)
    # The constraints' shares are of first order, and may come to more than the whole.
    factor = total / (sum(variances.values()) or 1.0)
    return {source: math.sqrt(factor * variance) for source, variance in variances.items()}


def _of_constraint(
    constraint: Constraint, values: np.ndarray, column: np.ndarray
) -> Iterator[tuple[str, float]]:
    along, prior = column[constraint.indices], constraint.prior
    variances = (constraint.whitening @ along) ** 2
    if prior is None:
        yield SIMULATION, float(variances.sum())
        return
    if not prior.is_gaussian and variances.any():
        variances *= max(along @ prior.curvature(values[constraint.indices]) @ along, 0) / variances.sum()
    for name, variance in zip(prior.names, variances.tolist(), strict=True):
        yield (
            SIMULATION
            if name == ""
            else unused_name(name, (STATISTICAL, SIMULATION, BACKGROUND_CHOICE), "parameter "),
            variance,
        )
