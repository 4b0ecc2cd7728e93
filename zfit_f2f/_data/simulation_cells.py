"""Cutting a simulated histogram into cells that hold enough events to give a shape.

*Cuts* are indices of the histogram's edges, with both its ends, and a *cell* holds the bins between two
neighbouring cuts. The *effective number of events* of a sample is ``(sum w)^2 / sum w^2``. A first cell is
split if that lowers the chi-square significantly.
"""

from __future__ import annotations

import numpy as np

from .forms import Histogram

DELTA_CHI2_TO_SPLIT = 10.0  # chance gives it once in 600 trials


def first_cuts(histogram: Histogram, u_edges: np.ndarray, n_cells: int, fewest_events: float) -> np.ndarray:
    """Return the cuts to start from: a compromise between cells of equal length and of equal content.

    There are at most `n_cells`, and each holds more effective events than `fewest_events`. Lengths are
    measured between the `u_edges`, which are the histogram's edges or their logarithms.
    """
    n_bins = histogram.counts.size

    # The sums of the weights and of their squares, below each edge
    sum_w = np.append(0, np.cumsum(histogram.counts))
    sum_w2 = np.append(0, np.cumsum(histogram.variances))

    def has_enough_events(first: int, last: int) -> bool:
        """Tell whether the bins between two edges have a positive sum, of enough effective events."""
        return sum_w[last] - sum_w[first] > np.sqrt(fewest_events * (sum_w2[last] - sum_w2[first]))

    rising_sum = np.maximum.accumulate(sum_w)  # negative weights would let the sum fall
    fraction_of_events = rising_sum / rising_sum[-1]
    fraction_of_length = (u_edges - u_edges[0]) / (u_edges[-1] - u_edges[0])
    mean_fraction = (fraction_of_events + fraction_of_length) / 2
    candidates = np.searchsorted(mean_fraction, np.arange(1, n_cells) / n_cells)

    cuts = [0]
    for cut in candidates:
        if has_enough_events(cuts[-1], cut) and has_enough_events(cut, n_bins):
            cuts.append(int(cut))
    return np.array([*cuts, n_bins])


def weights_in_cells(histogram: Histogram, cuts: np.ndarray) -> np.ndarray:
    """Return each bin's event weight: ``sum w^2 / sum w`` over its whole cell.

    One bin has too few events to tell. An empty cell takes the value of the whole histogram.
    """
    cells = histogram.merged(cuts)
    # Where negative weights cancel the others, a cell's content is taken to be no smaller than its error.
    contents = np.maximum(cells.counts, np.sqrt(cells.variances))
    weights = np.full(contents.size, histogram.event_weight)
    np.divide(cells.variances, contents, out=weights, where=contents > 0)
    weights = np.where(weights > 0, weights, histogram.event_weight)
    return np.repeat(weights, np.diff(cuts))
