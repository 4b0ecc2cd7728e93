"""How well a fit describes its data."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._input.data import Data

_MOST_BINS = 100
_FEWEST_EXPECTED = 8.0  # effective events in a bin, for the chi-square law to hold


class Goodness(NamedTuple):
    """A chi-square test. With no degrees of freedom left there is no test, and `p_value` is NaN."""

    chi2: float
    dof: int

    @property
    def p_value(self) -> float:
        """The chance of a worse chi-square."""
        return float(stats.chi2.sf(self.chi2, self.dof)) if self.dof > 0 else math.nan


def binned_goodness(
    data: Data,
    expected: np.ndarray,
    slopes_between: Callable[[np.ndarray], np.ndarray],
    other_pulls: np.ndarray,
    other_slopes: np.ndarray,
) -> Goodness:
    """Return Pearson's chi-square, in bins that the model chooses and the data do not.

    `expected` is in the data's finest bins, and `slopes_between` gives its slopes between the edges at some
    indices. The other pulls and slopes are those of constraints.
    """
    fine = data.histogram
    if not 0 < expected.sum() < math.inf:
        return Goodness(math.nan, 0)
    # Variances taken from the data need more events than those taken from the model.
    fewest = _FEWEST_EXPECTED * (4 if data.has_negative_weights else 1)
    cuts = _cuts(expected / data.event_weight, fine.edges, fewest)
    observed = fine.merged(cuts)
    expected, slopes = np.add.reduceat(expected, cuts[:-1]), slopes_between(cuts)
    if not np.isfinite(slopes).all():
        return Goodness(math.nan, 0)

    variances = expected * data.event_weight
    if data.has_negative_weights:
        variances = np.where(observed.variances > 0, observed.variances, variances)
    elif not data.has_equal_weights:
        filled = observed.counts > 0
        variances[filled] = (expected * observed.variances)[filled] / observed.counts[filled]
    pulls, directions = (observed.counts - expected) / np.sqrt(variances), slopes / np.sqrt(variances)
    pulls, directions = np.append(pulls, -other_pulls), np.hstack([directions, other_slopes.T])

    # A fit to events or finer bins does not minimise this chi-square, which then follows no chi-square law
    # (Chernoff and Lehmann, 1954). Taking out what the parameters could absorb restores it.
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    absorbed, _, rank, _ = np.linalg.lstsq(directions.T, pulls, rcond=1e-6)
    return Goodness(float(np.sum((pulls - absorbed @ directions) ** 2)), int(pulls.size - rank))


def _cuts(expected: np.ndarray, edges: np.ndarray, fewest: float) -> np.ndarray:
    """Return edge indices, half even in x and half even in events, with enough events between them."""
    totals = np.concatenate([[0.0], np.cumsum(expected)])
    progress = (totals / totals[-1] + (edges - edges[0]) / (edges[-1] - edges[0])) / 2
    n_bins = min(_MOST_BINS, max(int(2 * totals[-1] ** 0.4), 1))
    cuts = [0]
    for cut in np.searchsorted(progress, np.linspace(0, 1, n_bins + 1)[1:-1] - 1e-9):
        if min(totals[cut] - totals[cuts[-1]], totals[-1] - totals[cut]) >= fewest:
            cuts.append(int(cut))
    return np.array([*cuts, expected.size])
