"""The goodness of fit: one chi-square test of all channels and of the constraints that are measurements.

Counts, which are events or histograms, enter by Pearson's chi-square,

    sum over bins of (observed - expected)^2 / variance,

in coarse bins that each expect enough events for a Gaussian pull. The bins follow from the model, and not
from the data's fluctuations. Measured points enter by their own chi-square, and constraints by their pulls.

A fit to events or to finer bins does not minimise that sum, which then follows no chi-square law (Chernoff
and Lehmann, 1954). So we first take out of the pulls what the parameters could absorb of them, by linear
least squares. The rest follows a chi-square law with one degree of freedom for each pull, less one for each
independent parameter. A parameter on a limit counts as fixed.

A `FittedProblem` holds the channels, which are spectra with their models, and one vector of parameters. A
`Minimum` holds their fitted values. Weighted data count in *effective events*, ``(sum w)^2 / sum w^2``. Where
weights of both signs cancel, the data have a *pedestal*: the noise that remains, expressed as further events.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.channel_data import ChannelData
from .._data.forms import Histogram
from .._model.fitted import FittedChannel, FittedProblem
from .._model.minimum import Minimum
from .linearisation import Linearisation

POOR_FIT = 1e-3  # the p-value below which a fit counts as poor
FEWEST_EXPECTED = 8.0  # effective events in a bin, for the chi-square law to hold
_MOST_BINS = 100  # in each channel


class Goodness(NamedTuple):
    """A chi-square test. With no degrees of freedom left there is no test, and `p_value` is NaN."""

    chi2: float
    dof: int

    @classmethod
    def of(cls, fitted: Linearisation) -> Goodness:
        """Return the test of the residuals that a linear least-squares fit leaves."""
        return cls(float(fitted.residuals @ fitted.residuals), int(fitted.dof))

    @property
    def p_value(self) -> float:
        """The probability of a larger chi-square, if the model is right."""
        if self.dof > 0:
            return float(special.chdtrc(self.dof, max(self.chi2, 0)))
        return math.nan


class _Untested(Goodness):
    """The chi-square of points whose errors were estimated from it, so that it tests nothing."""

    @property
    def p_value(self) -> float:
        """NaN."""
        return math.nan


class _FittedCounts(NamedTuple):
    """A channel of counts with its fitted model, in its finest bins."""

    channel: FittedChannel
    histogram: Histogram
    expected: np.ndarray  # (bins,)
    jacobian: np.ndarray  # the derivatives of `expected`, as (the channel's parameters, bins)

    def is_testable(self, free: np.ndarray) -> bool:
        """Tell whether the model is finite and expects any events, which that of a failed fit may not."""
        has_finite_slopes = np.isfinite(self.jacobian[free[self.channel.indices]]).all()
        return bool(0 < self.expected.sum() < math.inf and has_finite_slopes)


def goodness_of(problem: FittedProblem, minimum: Minimum) -> Goodness:
    """Return the chi-square test of a fit. It is NaN, with no degree of freedom, if counts are untestable."""
    parameters = problem.parameters
    free = minimum.free & ~minimum.at_limit(parameters)

    # Constraints and points are Gaussian as they are. Their pulls are the model less the measurement, and
    # their Jacobians are (pulls, free parameters).
    gaussian_pulls = [parameters.pulls(minimum.values)[parameters.measured]]
    gaussian_jacobians = [parameters.pull_slopes[parameters.measured][:, free]]
    has_counts = any(channel.data.histogram is not None for channel in problem.channels)
    counts: list[_FittedCounts] = []
    for channel in problem.binned.channels:
        rows = channel.fitted(minimum.values, minimum.free).rows[0]
        expected, derivatives = rows[0], rows[1:]
        histogram = channel.data.histogram
        if histogram is None:
            # The fit may have scaled the points' errors, but the test is of the errors as they were given.
            scale = channel.cost.error_scale
            gaussian_pulls.append(-scale * channel.cost.pulls(expected))
            if has_counts:
                jacobian = problem.slopes(channel, channel.cost.view(derivatives))[free]
                gaussian_jacobians.append(scale * jacobian.T)
        else:
            counts.append(_FittedCounts(channel, histogram, expected, derivatives))

    if has_counts:
        gaussian_rows = np.vstack([-np.concatenate(gaussian_pulls), np.vstack(gaussian_jacobians).T])
        goodness = _pearson_test(problem, free, counts, gaussian_rows)
    else:
        # A fit to points alone has minimised their chi-square itself, so there is nothing to take out.
        chi2 = sum(float(pulls @ pulls) for pulls in gaussian_pulls)
        n_pulls = sum(len(pulls) for pulls in gaussian_pulls)
        goodness = Goodness(chi2, n_pulls - int(free.sum()))
    has_estimated_errors = any(channel.data.has_estimated_errors for channel in problem.channels)
    return _Untested(*goodness) if has_estimated_errors else goodness


def _pearson_test(
    problem: FittedProblem, free: np.ndarray, counts: Sequence[_FittedCounts], gaussian_rows: np.ndarray
) -> Goodness:
    """Return the test of counts together with the Gaussian terms, less what the parameters could absorb.

    `gaussian_rows` are (1 + free parameters, pulls), for all constraints and points: the measurement less the
    model, and then the model's derivatives.
    """
    if not all(channel_counts.is_testable(free) for channel_counts in counts):
        return Goodness(math.nan, 0)
    blocks = []
    for channel_counts in counts:
        # Only the few coarse bins get a row for every parameter of all channels.
        coarse_rows = _pearson_rows(channel_counts)
        jacobian = problem.slopes(channel_counts.channel, coarse_rows[1:])[free]
        blocks.append(np.vstack([coarse_rows[0], jacobian]))
    rows = np.hstack([*blocks, gaussian_rows])
    return Goodness.of(Linearisation(rows[0], rows[1:]))


def _pearson_rows(counts: _FittedCounts) -> np.ndarray:
    """Return one channel's pulls in coarse bins, and below them the model's derivatives in the same units.

    The result is (1 + its parameters, coarse bins). A pull is the observed less the expected content, over
    the root of the bin's variance. That variance depends on the events' weights w:

    - With equal weights it is w times the expected content.
    - With unequal positive weights, the bin's own ``sum w^2 / sum w`` takes the place of w.
    - With negative weights it is the bin's observed ``sum w^2``.

    An empty bin falls back on the first rule, with the weight of an effective event.
    """
    data, histogram = counts.channel.data, counts.histogram
    # A bin's expected variance, divided by the weight of an effective event. The noise is the pedestal, or 0.
    level = np.maximum(counts.expected, 0) + histogram.noise_between(histogram.edges)
    cuts = _coarse_cuts(level / data.event_weight, histogram.edges, _fewest_events(data))
    first_bins = cuts[:-1]
    observed = histogram.merged(cuts)

    # Only on a pedestal may the model be negative. With no pedestal, `level` is the model clipped at zero.
    fine_expected = level if data.pedestal is None else counts.expected
    rows = np.add.reduceat(np.vstack([fine_expected, counts.jacobian]), first_bins, axis=1)
    expected = rows[0]

    variances = np.add.reduceat(level, first_bins) * data.event_weight
    if data.has_negative_weights:
        variances = np.where(observed.variances > 0, observed.variances, variances)
    elif not data.has_equal_weights:
        filled = observed.counts > 0
        variances[filled] = (expected * observed.variances)[filled] / observed.counts[filled]

    rows[0] = observed.counts - expected
    return rows / np.sqrt(variances)


def _fewest_events(data: ChannelData) -> float:
    """Return how many effective events a coarse bin must expect.

    With negative weights the variances come from the data, and need more events than those from the model.
    """
    if data.pedestal is not None:
        return 16 * FEWEST_EXPECTED
    if data.has_negative_weights:
        return 4 * FEWEST_EXPECTED
    return FEWEST_EXPECTED


def _coarse_cuts(expected: np.ndarray, edges: np.ndarray, fewest: float) -> np.ndarray:
    """Return the indices of the fine `edges` that bound the coarse bins, with both ends.

    `expected` holds the effective events of each fine bin, N in all. We aim at ``2 N^0.4`` bins, and at most
    100. Bins of equal content would leave a sparse tail untested, and bins of equal width a narrow peak. So
    they are even in the mean of two fractions: of the events, and of the window. A bin that expects less than
    `fewest` events is merged with its neighbour.
    """
    events_below = np.concatenate([[0.0], np.cumsum(expected)])  # at each edge
    n_events = float(events_below[-1])
    event_fraction = events_below / n_events
    window_fraction = (edges - edges[0]) / (edges[-1] - edges[0])
    mean_fraction = (event_fraction + window_fraction) / 2

    n_bins = min(_MOST_BINS, max(int(2 * n_events**0.4), 1))
    # The small offset keeps rounding from choosing between two edges, where a target lies on one.
    targets = np.arange(1, n_bins) / n_bins - 1e-9
    candidates = np.searchsorted(mean_fraction, targets)

    cuts = [0]
    below_last_cut = 0.0
    for cut, below_cut in zip(candidates.tolist(), events_below[candidates].tolist(), strict=True):
        if below_cut - below_last_cut >= fewest and n_events - below_cut >= fewest:
            cuts.append(cut)
            below_last_cut = below_cut
    return np.array([*cuts, expected.size])
