"""Warnings about what a fit has left in its residuals: another resonance, or a bend of the background."""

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
from ..goodness import Goodness
from ..linearisation import Linearisation, constraint_rows
from ..solved import AnySolved
from ..start import Peak, Region
from ..threshold import needed_delta_chi2
from .scatter import Residuals, raised

NEARLY_AS_GOOD = 4.5  # in the criterion; a tenth as likely
NARROW = 0.125  # of the window; a background does not stand in for a narrower pole
FALSE_NEIGHBOUR = 0.005
_STIFF_FROM = -2 * math.log(0.01)  # the gain of two more terms
_FURTHER_TERMS = 2
_LOWEST_NEEDED = 14.0  # in any search; it spares most fits the calculation


def check_what_is_left(solved: AnySolved) -> Iterator[str]:
    """Yield a warning about another resonance, or else about stiff backgrounds; but not for one table."""
    minimum = solved.minimum
    if not (minimum.converged and solved.goodness.dof > 0):
        return
    if [each.data.has_quoted_errors for each in solved.problem.channels] == [True]:
        return
    problem = solved.problem.binned.locally_weighted
    window = span_of(problem.channels)
    region = Region(
        problem, SimplePole(mass_parameter(None, window), width_parameter(None, window, smeared=True))
    )
    terms = [_further_terms(channel, minimum) for channel in problem.channels]
    # A bend of the background would pass for a broad pole, so that is taken out first.
    peak = region.peaks(problem, minimum, coarse=True, further=terms)[0]
    bends = [
        delta_chi2_of_terms(problem, channel, minimum, own)
        for channel, own in zip(problem.channels, terms, strict=True)
    ]
    bend = sum(bends)
    if peak.delta_chi2 + bend > _LOWEST_NEEDED:
        needed = needed_delta_chi2(problem, minimum.values, FALSE_NEIGHBOUR)
        if peak.delta_chi2 < needed < peak.delta_chi2 + bend:  # the bend may be what a neighbour leaves
            plain = region.peaks(problem, minimum, coarse=True)[0]
            peak = (
                plain
                if plain.gamma < NARROW * window.length and plain.delta_chi2 > bend + _LOWEST_NEEDED / 2
                else peak
            )
        if peak.delta_chi2 > needed:
            yield neighbour_sentence(peak)
            return
    yield from labelled(
        [list(_check_bend(each, "Use fit_spectrum, which chooses it")) for each in bends], solved.labels
    )


def labelled(warnings: Sequence[Sequence[str]], labels: Sequence[str]) -> Iterator[str]:
    """Yield each channel's warnings, with its label if there are several."""
    for own, label in zip(warnings, labels, strict=True):
        yield from (f"In {label}: " * (len(labels) > 1) + each for each in own)


def neighbour_sentence(peak: Peak) -> str:
    """Return the sentence about a further pole."""
    return (
        f"There is another structure near {peak.m:.5g}, about {peak.gamma:.2g} wide, that would improve "
        f"-2 ln L by about {peak.delta_chi2:.0f}. It biases this result. If it is a resonance, use "
        "fit_spectrum, which finds them all."
    )


def check_stiffness(problem: FittedProblem, channel: FittedChannel, minimum: Minimum) -> Iterator[str]:
    """Yield a warning about a background that was given for one binned channel of a spectrum."""
    delta_chi2 = delta_chi2_of_terms(problem, channel, minimum, _further_terms(channel, minimum))
    if channel.data.has_quoted_errors:
        chi2, dof = Residuals(channel, minimum).goodness
        if delta_chi2 < raised(_STIFF_FROM, Goodness(max(chi2 - delta_chi2, 0.0), dof - _FURTHER_TERMS)):
            return
    yield from _check_bend(delta_chi2, "Leave background unset, to have it chosen")


def _check_bend(delta_chi2: float, advice: str) -> Iterator[str]:
    if delta_chi2 > _STIFF_FROM:
        yield (
            "The background needs more freedom: two more terms would improve -2 ln L by about "
            f"{delta_chi2:.0f}, so masses and widths may be off by more than their errors. {advice}, or "
            "raise its degree."
        )


def delta_chi2_of_terms(
    problem: FittedProblem, channel: FittedChannel, minimum: Minimum, terms: np.ndarray
) -> float:
    """Return about what one or two further terms would gain in -2 ln L."""
    rows = channel.fitted(minimum.values, minimum.free).rows[0]
    cost = channel.cost
    own = minimum.free[channel.indices]
    level = cost.floored(rows[0])
    pulls = cost.pulls(level) + cost.whitened(level - rows[0], level)
    whitened = np.vstack([pulls, cost.whitened(rows[1:][own], level)])
    whitened = np.hstack([whitened, constraint_rows(problem, channel, minimum.values, minimum.free)])
    pair = np.pad(cost.whitened(terms, level), ((0, 2 - len(terms)), (0, 0)))
    return float(Linearisation(whitened[0], whitened[1:]).delta_chi2s(pair[None])[0])


def _further_terms(channel: FittedChannel, minimum: Minimum) -> np.ndarray:
    """Return how the data would change with two more terms of the background, or of its exponent."""
    background, bins = channel.setup.background, channel.data.histogram
    if bins is None:
        return channel.next_polynomials(_FURTHER_TERMS)
    shape = [
        index
        for index, parameter in enumerate(background.parameters)
        if parameter.floating and parameter.shown
    ]
    degree = max(len(shape) - (background.yield_index in shape), channel.setup.n_remainder - 1)
    x, ends = (np.log(each) if background.log else each for each in (bins.centres, np.array(bins.window)))
    basis = legendre_basis(x, Window(*ends), degree + _FURTHER_TERMS)
    return basis[-_FURTHER_TERMS:] * channel.fitted(minimum.values, minimum.free).background.rows[0, 0]
