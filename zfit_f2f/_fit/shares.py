"""Shares of an error that add up (Pinto et al., arXiv:2307.04007).

A constraint's share is how far the result moves when that constraint's centre moves by its width.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._model.parameters import Constraint, unused_name
from .solved import Solved

STATISTICAL, SIMULATION, BACKGROUND_CHOICE = "statistical", "simulation", "background choice"


def shares_of(solved: Solved, index: int) -> dict[str, float]:
    """Return those of one parameter."""
    errors, values = solved.unwidened or solved.errors, solved.minimum.values
    column = np.nan_to_num(errors.curvature[:, index])
    own = errors.covariance[index, index]
    variances: dict[str, float] = {}
    for constraint in (each for each in solved.problem.parameters.constraints if each.measurement):
        for source, variance in _of_constraint(constraint, values, column):
            variances[source] = variances.get(source, 0.0) + variance
    variances = {STATISTICAL: max(own - sum(variances.values()), 0.0), **variances}
    total = solved.errors.covariance[index, index]
    if solved.unwidened and (solved.n_reported is not None or total > (1 + 1e-9) * own):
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
