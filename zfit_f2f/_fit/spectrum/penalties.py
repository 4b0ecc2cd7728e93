"""What a pole must gain in the criterion, to be more than chance.

The *threshold* is the gain that background alone exceeds, at any mass and width, with the probability
`false_alarm` (`_fit/threshold.py`). A pole's *penalty* is that threshold, raised if the data scatter more
than their errors say. See "The threshold" in docs/method.md.
"""

from __future__ import annotations

import math

import numpy as np

from ..._math.roughness import roughness_of
from ..checks.scatter import points_of, scatter_of, threshold_for_scatter
from ..goodness import FEWEST_EXPECTED
from ..threshold import needed_delta_chi2
from .candidates import Candidate
from .request import Request

# Three corrections to the chance that the threshold is computed for. They were tuned on toys.
_SPARSE_EVENTS = 3000  # with fewer, chance gains more than the chi-square law says
_SHARE_FOR_CHANNELS = 0.85  # with several channels, the choice of each one's background adds to chance
_POWER_FOR_POINTS = (
    0.85  # the tests of strays and of the scatter stop some false alarms, and more of the rare
)

# The logarithm of a variance that is estimated by `roughness_of` from n pulls has an error of 2.8 / sqrt(n).
_SIGNIFICANT_ROUGHNESS = 9.0  # over three such errors, times sqrt(n)
_STRUCTURED = 3.0  # a ratio of the mean square to the roughness, which noise seldom reaches


def threshold_of(request: Request, stiffest: Candidate) -> float:
    """Return the threshold of a search, given its fit of the `stiffest` backgrounds alone."""
    chance = request.false_alarm
    if all(source.data.has_quoted_errors for source in request.sources):
        chance = chance**_POWER_FOR_POINTS
    else:
        events = sum(spectrum.events for spectrum in stiffest.spectra)
        chance *= min(events / _SPARSE_EVENTS, 1) ** 0.25
    if len(request.sources) > 1:
        chance *= _SHARE_FOR_CHANNELS
    return needed_delta_chi2(stiffest.problem, stiffest.minimum.values, chance)


def penalty_of(fit: Candidate, threshold: float) -> float:
    """Return what a pole of a fit must gain, given how much the data scatter about that fit."""
    # Counts: only a roughness that is beyond doubt counts, since their variances are seldom wrong.
    pulls = pulls_of(fit, of_points=False)
    n_pulls = sum(channel_pulls.size for channel_pulls in pulls)
    for_counts = threshold
    roughness = roughness_of(pulls)
    if roughness > math.exp(_SIGNIFICANT_ROUGHNESS / math.sqrt(n_pulls + 1)):
        # The mean square of the same differences is more precise. But if it is far larger, it comes from a
        # structure that the fit lacks, and not from noise.
        differences = np.concatenate([np.diff(channel_pulls) for channel_pulls in pulls])
        variance = float(np.mean(differences**2)) / 2
        for_counts *= variance if variance < _STRUCTURED * roughness else roughness

    # Points: an F test takes over as their errors come into doubt.
    tables = [points_of(spectrum.data) for spectrum in fit.spectra if spectrum.data.has_quoted_errors]
    is_scaled = any(points.scale > 1 or points.has_estimated_errors for points in tables)
    for_points = threshold_for_scatter(threshold, scatter_of(fit.problem, fit.minimum), is_scaled)
    return max(for_counts, for_points)


def provisional_penalty(larger: Candidate, threshold: float) -> float:
    """Return what the last pole of a `larger` fit must gain while the search is still adding poles.

    What seems to be scatter of points may then be resonances that are yet to be found. So only the roughness
    of the pulls counts, to which a structure of several points adds little.
    """
    penalty = penalty_of(larger, threshold)
    pulls = pulls_of(larger, of_points=True)
    if not pulls:
        return penalty
    return float(np.clip(threshold * roughness_of(pulls, order=3), threshold, penalty))


def pulls_of(fit: Candidate, *, of_points: bool) -> list[np.ndarray]:
    """Return the pulls of each channel of points; or of each channel's bins that expect enough events."""
    by_channel = []
    for channel in fit.problem.channels:
        if channel.data.has_quoted_errors != of_points:
            continue
        expected = channel.fitted(fit.minimum.values, fit.minimum.free).rows[0, 0]
        pulls = channel.cost.pulls(expected)
        if not of_points:
            pulls = pulls[expected > FEWEST_EXPECTED * channel.cost.weight]
        by_channel.append(pulls)
    return by_channel
