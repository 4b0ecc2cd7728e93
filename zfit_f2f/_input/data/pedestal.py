"""The noise that weights of both signs leave where they cancel, as sWeights do away from a resonance.

A count's variance there is not proportional to its expectation, and the weighted likelihood gains without
bound from a density of zero. One known pedestal, added to data and model alike, cures both with no bias.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_MOST_CELLS = 16  # a pedestal that followed the data more closely would follow their noise
_SIGNIFICANT = 5.0  # errors of a cell's content
_GAUSSIAN = 100.0  # effective events that a cell of mere noise is given


class Pedestal(NamedTuple):
    """With it, a count's variance is about ``weight * (expectation + pedestal)``. It is flat in each cell."""

    weight: float
    edges: np.ndarray
    contents: np.ndarray

    def between(self, edges: np.ndarray) -> np.ndarray:
        """Return its content in each bin."""
        return np.diff(np.interp(edges, self.edges, np.append(0, np.cumsum(self.contents))))


def pedestal_of(counts: np.ndarray, variances: np.ndarray, edges: np.ndarray) -> Pedestal | None:
    """Return the pedestal, or None unless negative weights cancel the others in some stretch."""
    if not (counts < 0).any():
        return None
    totals = np.append(0, np.cumsum(variances))
    progress = (totals / totals[-1] + (edges - edges[0]) / (edges[-1] - edges[0])) / 2
    cuts = np.unique([0, *np.searchsorted(progress, np.arange(1, _MOST_CELLS) / _MOST_CELLS), counts.size])
    content, variance, negative = (
        np.add.reduceat(each, cuts[:-1]) for each in (counts, variances, counts < 0)
    )
    significant = content > _SIGNIFICANT * np.sqrt(variance)
    if not negative[~significant].any():
        return None
    # The cell with the least variance for its content holds the least noise.
    purest = (variance[significant] / content[significant]).min(
        initial=np.inf, where=variance[significant] > 0
    )
    weight = float(min(purest, np.sqrt(variance.mean() / _GAUSSIAN)))
    contents = np.maximum(variance / weight - np.maximum(content, 0), 0.1 * variance / weight + weight)
    return Pedestal(weight, edges[cuts], contents)
