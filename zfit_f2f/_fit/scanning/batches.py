"""Many fits of one objective, which differ in their data, their point or their phase."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._math.arrays import blocks
from ..._model.costs import Terms
from ..._model.minimum import Evaluation, Minimum
from ..minimiser import find_minimum, minimise

AT_ONCE = 256


class _Some:
    """An objective that is told the `cases` that are being fitted, in the place of their batch indices."""

    def __init__(self, objective: Any, cases: np.ndarray) -> None:
        self._objective, self._cases, self.parameters = objective, cases, objective.parameters

    def evaluate(
        self, values: np.ndarray, batch_indices: np.ndarray, free: np.ndarray, *, exact: bool
    ) -> Evaluation:
        return self._objective.evaluate(values, self._cases[batch_indices], free, exact=exact)


def fit_roughly(
    objective: Any, cases: np.ndarray, starts: np.ndarray, free: np.ndarray, **options: Any
) -> list[Minimum]:
    """Minimise each case from its start. The options are those of `minimise`."""
    return [
        fit
        for part in blocks(len(cases), AT_ONCE)
        for fit in minimise(_Some(objective, cases[part]), starts[part], free, **options)
    ]


def fit_each(
    objective: Any, cases: np.ndarray, starts: np.ndarray, free: np.ndarray, goal: float | None
) -> list[Minimum]:
    """Do the same, and go on by sturdier means with those that are possible but did not converge."""
    return [
        fit
        if fit.converged or fit.value == np.inf
        else find_minimum(_Some(objective, case[None]), fit.values, free, confirm=False)
        for case, fit in zip(cases, fit_roughly(objective, cases, starts, free, goal=goal), strict=True)
    ]


def constrained(
    terms: Terms, slopes: np.ndarray, pulls: np.ndarray, pull_slopes: np.ndarray, sizes: np.ndarray
) -> Evaluation:
    """Return the cost of some bins and of Gaussian constraints, from each one's slopes in the parameters."""
    gradient, curvature = terms.applied(slopes)
    return Evaluation(
        terms.value + (pulls * pulls).sum(axis=1) / 2,
        gradient + pulls @ pull_slopes,
        curvature + pull_slopes.T @ pull_slopes,
        np.tile(sizes, (len(pulls), 1)),
        {},
    )
