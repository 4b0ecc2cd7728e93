"""How well a fit describes its data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.channel_data import ChannelData
from .._data.forms import Histogram
from .._model.fitted import FittedProblem
from .._model.minimum import Minimum
from .linearisation import Linearisation

_MOST_BINS = 100
FEWEST_EXPECTED = 8.0  # effective events in a bin, for the chi-square law to hold

POOR_FIT = 1e-3  # a p-value


class Goodness(NamedTuple):
    """A chi-square test. With no degrees of freedom left there is no test, and `p_value` is NaN."""

    chi2: float
    dof: int

    @classmethod
    def of(cls, fitted: Linearisation) -> Goodness:
        """Return the test of what a fit leaves."""
        return cls(float(fitted.residuals @ fitted.residuals), int(fitted.dof))

    @property
    def p_value(self) -> float:
        """The chance of a worse chi-square."""
        return float(special.chdtrc(self.dof, max(self.chi2, 0))) if self.dof > 0 else math.nan


def goodness_of(problem: FittedProblem, minimum: Minimum) -> Goodness:
    """Return one test of all channels: of counts in bins, and of measured points by their own chi-square."""
    parameters, values = problem.parameters, minimum.values
    free, counted = minimum.free & ~minimum.at_limit(parameters), []
    pulls = [parameters.pulls(values)[parameters.measured]]
    slopes = [parameters.pull_slopes[parameters.measured][:, free]]
    for channel in problem.binned.channels:
        rows = channel.fitted(values, minimum.free).rows[0]
        histogram = channel.data.histogram
        if histogram is None:
            scale = channel.cost.error_scale  # the test is of the errors as they were given
            pulls.append(-scale * channel.cost.pulls(rows[0]))
            slopes.append(scale * problem.slopes(channel, channel.cost.view(rows[1:]))[free].T)
        else:
            counted.append((channel.data, histogram, rows[0], problem.slopes(channel, rows[1:])[free]))
    if not counted:
        return Goodness(sum(float(each @ each) for each in pulls), sum(map(len, pulls)) - int(free.sum()))
    return pearson_test(counted, np.concatenate(pulls), np.vstack(slopes))


def pearson_test(
    counted: Sequence[tuple[ChannelData, Histogram, np.ndarray, np.ndarray]],
    other_pulls: np.ndarray,
    other_slopes: np.ndarray,
) -> Goodness:
    """Return Pearson's chi-square, in bins that the model chooses and the data do not.

    `counted` holds data, what is expected in their finest bins, and its slopes. The other pulls and slopes
    are those of constraints and points.
    """
    if not all(
        0 < expected.sum() < math.inf and np.isfinite(slopes).all() for _, _, expected, slopes in counted
    ):
        return Goodness(math.nan, 0)
    rows = np.hstack(
        [*(_pulls_and_slopes(*each) for each in counted), np.vstack([-other_pulls, other_slopes.T])]
    )
    # A fit to events or finer bins does not minimise this chi-square, which then follows no chi-square law
    # (Chernoff and Lehmann, 1954). Taking out what the parameters could absorb restores it.
    return Goodness.of(Linearisation(rows[0], rows[1:]))


def _pulls_and_slopes(
    data: ChannelData, histogram: Histogram, expected: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    # Variances taken from the data need more events than those taken from the model.
    need = 16 if data.pedestal is not None else 4 if data.has_negative_weights else 1
    fewest, edges = need * FEWEST_EXPECTED, histogram.edges
    level = np.maximum(expected, 0) + histogram.noise_between(edges)
    cuts = _cuts(level / data.event_weight, edges, fewest)
    observed = histogram.merged(cuts)
    rows = np.add.reduceat(
        np.vstack([level if data.pedestal is None else expected, slopes]), cuts[:-1], axis=1
    )
    variances = np.add.reduceat(level, cuts[:-1]) * data.event_weight
    if data.has_negative_weights:
        variances = np.where(observed.variances > 0, observed.variances, variances)
    elif not data.has_equal_weights:
        filled = observed.counts > 0
        variances[filled] = (rows[0] * observed.variances)[filled] / observed.counts[filled]
    rows[0] = observed.counts - rows[0]
    return rows / np.sqrt(variances)


def _cuts(expected: np.ndarray, edges: np.ndarray, fewest: float) -> np.ndarray:
    """Return edge indices, half even in x and half even in events, with enough events between them."""
    totals = np.concatenate([[0.0], np.cumsum(expected)])
    progress = (totals / totals[-1] + (edges - edges[0]) / (edges[-1] - edges[0])) / 2
    n_bins = min(_MOST_BINS, max(int(2 * totals[-1] ** 0.4), 1))
    places = np.searchsorted(progress, np.arange(1, n_bins) / n_bins - 1e-9)
    cuts, before, whole = [0], 0.0, float(totals[-1])
    for cut, total in zip(places.tolist(), totals[places].tolist(), strict=True):
        if total - before >= fewest and whole - total >= fewest:
            cuts.append(cut)
            before = total
    return np.array([*cuts, expected.size])
