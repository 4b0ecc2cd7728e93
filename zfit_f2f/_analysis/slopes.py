"""How the expected counts change with each parameter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .compiled import Prediction
from .derivatives import jacobian
from .model import FitModel

_TEMPLATE_BINS = 512


class Slopes(NamedTuple):
    """Counts in bins and the penalty, then their derivatives, with a row for each free parameter."""

    counts: np.ndarray
    penalty: float
    of_counts: np.ndarray
    of_penalty: np.ndarray


def count_slopes(
    model: FitModel,
    values: np.ndarray,
    steps: np.ndarray,
    free: np.ndarray,
    edges: np.ndarray,
    event_weight: float = 1.0,
    centre: Prediction | None = None,
) -> Slopes:
    """Return slopes that are good enough to steer a fit and to shape its metric. Errors need more."""
    compiled = model.compiled
    counts, penalty = centre or compiled.counts(values, edges, event_weight)

    def predict(at: np.ndarray) -> np.ndarray:
        if penalty > 0:
            return np.append(*compiled.counts(at, edges, event_weight))
        return np.append(np.maximum(compiled.plain_counts(at, edges), 0), 0.0)

    rows = np.zeros((values.size, edges.size))
    known = np.zeros_like(free)
    if model.background.template is not None and (free & ~model.parameters.shown).any():
        known = ~model.parameters.shown
        rows[known, :-1] = _template_slopes(model, values, edges)
    if (free & ~known).any():
        rows[free & ~known] = jacobian(
            predict, values, steps, free & ~known, model.parameters, np.append(counts, penalty)
        )
    return Slopes(counts, penalty, rows[free, :-1], rows[free, -1])


def _template_slopes(model: FitModel, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the slopes in all of a template's coefficients at once: its logarithm is linear in them."""
    assert model.background.template is not None
    fine = np.union1d(np.linspace(*model.window, _TEMPLATE_BINS + 1), edges)
    background = model.compiled.plain_counts(model.background_alone(values), fine)
    basis = model.background.template.basis((fine[1:] + fine[:-1]) / 2, model.window)
    slopes = background * (basis - (basis @ background / (background.sum() + 1e-300))[:, None])
    cuts = np.searchsorted(fine, edges)
    return np.add.reduceat(slopes[:, : cuts[-1]], cuts[:-1], axis=1)
