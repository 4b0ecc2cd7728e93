"""Checks for what a fit has left in its residuals: another resonance, or a bend of the background.

Either would bias the mass and the width, and may be too small for the goodness of fit to notice. Both are
found by score tests, which need no refit. A *gain* is the fall of -2 ln L that further terms of the model
would bring. Let r be the pulls of the data, and let the rows of T be the further terms in units of the
errors, less what the fitted parameters can absorb of them. To first order,

    gain = (T r)' (T T')^-1 (T r).

- A *neighbour* is a further resonance. Its terms are a pole's two shapes, and the score map (`score_map.py`)
  gives their gain at every mass and width.
- A *bend* is the two next higher terms of the background.

A `Solved` is the record of a finished fit, and a *channel* is one spectrum with its model. The tests need
bins or measured points, the *sites*, so events are binned first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._math.bases import legendre_basis
from ..._math.window import Window
from ..._model.fitted import FittedChannel, FittedProblem
from ..._model.minimum import Minimum
from ..._model.parameters import mass_parameter, width_parameter
from ..._model.setup import span_of
from ..._model.simple_pole import SimplePole
from ..given_shapes import NEARLY_AS_GOOD as NEARLY_AS_GOOD
from ..goodness import Goodness
from ..linearisation import Linearisation, constraint_rows
from ..solved import AnySolved
from ..start import Peak, Region
from ..threshold import needed_delta_chi2
from .scatter import Residuals, threshold_for_scatter
from .wording import position_of

NARROW = 0.125  # of the window; a background cannot imitate a pole that is narrower
FALSE_NEIGHBOUR = 0.005  # the accepted chance of a false warning about a neighbour, anywhere in the window

_FURTHER_TERMS = 2  # in a bend
_SIGNIFICANT_BEND = -2 * math.log(0.01)  # 9.2, which two needless terms gain in 1% of fits
_LOWEST_THRESHOLD = 14.0  # for a neighbour in any search; it spares most fits the threshold's calculation


def check_residuals(solved: AnySolved) -> Iterator[str]:
    """Yield a warning about a neighbour, or else about each channel whose background needs a bend.

    A neighbour must gain more than chance gives, anywhere in the window, in 0.5% of fits. A bend must gain
    over 9.2. There is no test of a fit that failed or has no degree of freedom, or of one table of points.
    """
    minimum = solved.minimum
    if not (minimum.converged and solved.goodness.dof > 0):
        return
    channels = solved.problem.channels
    if len(channels) == 1 and channels[0].data.has_quoted_errors:
        return

    problem = solved.problem.binned.locally_weighted
    bends = [_bend_terms(channel, minimum) for channel in problem.channels]
    bend_gains = [
        delta_chi2_of_terms(problem, channel, minimum, bend)
        for channel, bend in zip(problem.channels, bends, strict=True)
    ]
    neighbour = _significant_neighbour(problem, minimum, bends, sum(bend_gains))
    if neighbour is not None:
        yield neighbour_sentence(neighbour, span_of(channels))
        return
    warnings = [list(_check_bend(gain, "Use fit_spectrum, which chooses it")) for gain in bend_gains]
    yield from labelled(warnings, solved.labels)


def _significant_neighbour(
    problem: FittedProblem, minimum: Minimum, bends: Sequence[np.ndarray], bend_gain: float
) -> Peak | None:
    """Return the highest peak of the score map, if its gain passes the threshold for a neighbour.

    `bends` holds each channel's `_bend_terms`, and `bend_gain` is what they gain together.
    """
    window = span_of(problem.channels)
    any_pole = SimplePole(mass_parameter(None, window), width_parameter(None, window, smeared=True))
    region = Region(problem, any_pole)

    # A bend would pass for a broad pole, so the pole counts only with what it gains beyond the bends.
    peak = region.peaks(problem, minimum, coarse=True, further=bends)[0]
    joint_gain = peak.delta_chi2 + bend_gain
    if not joint_gain > _LOWEST_THRESHOLD:
        return None
    threshold = needed_delta_chi2(problem, minimum.values, FALSE_NEIGHBOUR)

    # But the bends may have taken up part of a true neighbour. If only the two together pass, then a pole
    # with no bends counts, provided that it is narrow and gains clearly more than the bends do.
    if peak.delta_chi2 < threshold < joint_gain:
        without_bends = region.peaks(problem, minimum, coarse=True)[0]
        is_narrow = without_bends.gamma < NARROW * window.length
        if is_narrow and without_bends.delta_chi2 > bend_gain + _LOWEST_THRESHOLD / 2:
            peak = without_bends
    return peak if peak.delta_chi2 > threshold else None


def neighbour_sentence(peak: Peak, window: Window) -> str:
    """Return the warning about a neighbour, with the mass, the width and the gain of its `peak`."""
    position = position_of(peak.m, peak.gamma, window)
    return (
        f"There is another structure near {position}, about {peak.gamma:.2g} wide, that would improve "
        f"-2 ln L by about {peak.delta_chi2:.0f}. It biases this result. If it is a resonance, use "
        "fit_spectrum, which finds them all."
    )


def labelled(warnings: Sequence[Sequence[str]], labels: Sequence[str]) -> Iterator[str]:
    """Yield each channel's warnings. If there are several channels, each warning begins with the label."""
    for channel_warnings, label in zip(warnings, labels, strict=True):
        prefix = f"In {label}: " if len(labels) > 1 else ""
        for warning in channel_warnings:
            yield prefix + warning


def check_stiffness(problem: FittedProblem, channel: FittedChannel, minimum: Minimum) -> Iterator[str]:
    """Yield a warning if a background that the caller gave to `fit_spectrum` needs a bend.

    The `channel` must be binned. The bend must gain over 9.2, and more in measured points that would still
    scatter beyond their errors.
    """
    gain = delta_chi2_of_terms(problem, channel, minimum, _bend_terms(channel, minimum))
    if channel.data.has_quoted_errors:
        chi2, dof = Residuals(channel, minimum).goodness
        with_bend = Goodness(max(chi2 - gain, 0.0), dof - _FURTHER_TERMS)
        if gain < threshold_for_scatter(_SIGNIFICANT_BEND, with_bend):
            return
    yield from _check_bend(gain, "Leave background unset, to have it chosen")


def _check_bend(gain: float, advice: str) -> Iterator[str]:
    """Yield a warning if the `gain` of a bend is significant. `advice` says how to get a freer background."""
    if gain > _SIGNIFICANT_BEND:
        yield (
            "The background needs more freedom: two more terms would improve -2 ln L by about "
            f"{gain:.0f}, so masses and widths may be off by more than their errors. {advice}, or "
            "give it more parameters, as a higher degree does."
        )


def delta_chi2_of_terms(
    problem: FittedProblem, channel: FittedChannel, minimum: Minimum, terms: np.ndarray
) -> float:
    """Return the gain of one or two further terms in one binned channel, by the formula at the top.

    `terms` are the changes that they make to the prediction, as (terms, sites), in any normalisation. The
    channel's floating parameters follow within their constraints, and the other channels are ignored.
    """
    cost = channel.cost
    rows = channel.fitted(minimum.values, minimum.free).rows[0]
    expected = rows[0]
    jacobian = rows[1:][minimum.free[channel.indices]]

    # The errors come from a prediction with a floor, or a lone event where none is expected would outweigh
    # all others. The second term takes that floor out of the residuals again.
    floored = cost.floored(expected)
    pulls = cost.pulls(floored) + cost.whitened(floored - expected, floored)
    data_rows = np.vstack([pulls, cost.whitened(jacobian, floored)])  # (1 + floating parameters, pulls)
    all_rows = np.hstack([data_rows, constraint_rows(problem, channel, minimum.values, minimum.free)])
    linear_fit = Linearisation(all_rows[0], all_rows[1:])

    # `delta_chi2s` takes a batch of pairs, so a single term is paired with a row of zeros.
    pair = np.pad(cost.whitened(terms, floored), ((0, 2 - len(terms)), (0, 0)))
    return float(linear_fit.delta_chi2s(pair[None])[0])


def _bend_terms(channel: FittedChannel, minimum: Minimum) -> np.ndarray:
    """Return how the two next terms of a channel's background would change the prediction: (2, sites).

    For measured points they are the next two Legendre polynomials. For counts those polynomials are added to
    the background's logarithm, so the changes are the polynomials times the fitted background.
    """
    histogram = channel.data.histogram
    if histogram is None:
        return channel.next_polynomials(_FURTHER_TERMS)

    # The background may be any PDF, so each floating parameter of its shape counts as one degree.
    background = channel.setup.background
    n_shape_parameters = sum(
        1
        for index, parameter in enumerate(background.parameters)
        if parameter.floating and parameter.shown and index != background.yield_index
    )
    remainder_degree = channel.setup.n_remainder - 1
    degree = max(n_shape_parameters - len(channel.setup.cusp_terms), remainder_degree)

    x = histogram.centres
    ends = np.array(histogram.window)
    if background.log:
        x, ends = np.log(x), np.log(ends)
    polynomials = legendre_basis(x, Window(*ends), degree + _FURTHER_TERMS)[-_FURTHER_TERMS:]
    fitted_background = channel.fitted(minimum.values, minimum.free).background.rows[0, 0]
    return polynomials * fitted_background
