"""What chance gains somewhere in a search for one pole, and doubts about what a fit has left unexplained.

The gain is a chi-square field over mass and width. The chance that it exceeds a high level anywhere is the
mean Euler characteristic of where it does (Worsley, Adv. Appl. Prob. 26 (1994) 13; for searches, Vitells and
Gross, arXiv:1105.4355). A pole's shapes give that field's metric in closed form.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from .._engine.channel import Channel
from .._engine.prediction import polynomials
from .._engine.problem import Problem
from .._engine.score_map import ScoreMap
from .._engine.solver import Minimum
from .._engine.start import Peak, Region, Solved
from .._input.exclusion import kept_shares
from .._input.poles import mass_slot, width_slot
from .._series.smooth import legendre_basis
from .._tracing import formulas
from .goodness import Goodness
from .scatter import Residuals, raised

NEARLY_AS_GOOD = 4.5  # in the score; a tenth as likely
NARROW = 0.125  # of the window; a background does not stand in for a narrower pole
_CELLS = 64
# Bins, and the gaps between sparse events, blur a pole as would a Gaussian of this share of their size.
_BLUR_OF_BIN, _BLUR_OF_GAP = 0.4, 1.5
_BLUR_OF_NARROWEST = 0.68  # of a bin or a step between points: no search starts from a narrower pole
FALSE_NEIGHBOUR = 0.005
_STIFF_FROM = -2 * math.log(0.01)  # the gain of two more terms
_FURTHER_TERMS = 2
_LOWEST_NEEDED = 14.0  # in any search; it spares most fits the calculation


def needed_gain(problem: Problem, values: np.ndarray, chance: float) -> float:
    """Return the gain in -2 ln L that one more pole reaches, anywhere, with that chance."""
    windows = np.array([channel.data.window for channel in problem.channels])
    shares = np.linspace(0, 1, _CELLS + 1)
    edges = np.unique([np.quantile(_marks(channel), shares) for channel in problem.channels])
    centres = (edges[1:] + edges[:-1]) / 2
    covered = (windows[:, :1] < centres) & (centres < windows[:, 1:])
    covered &= [kept_shares(edges[:-1], edges[1:], each.data.excluded) > 0 for each in problem.channels]
    blurs = np.array([_blur(channel, values, centres) for channel in problem.channels])
    kept = covered.any(axis=0)
    dof = 2 * covered.sum(axis=0)[kept]
    lengths = (np.diff(edges) * np.sqrt((covered / blurs**2).sum(axis=0)))[kept] / np.sqrt(dof / 2)
    # A smeared pole's power at frequency k is exp(-gamma k - (sigma k)^2), and the variance of k is the
    # metric in mass and half width. At a width of zero it gives the boundary; over all widths, the area.
    area, boundary = lengths / (2 * math.sqrt(math.pi)), lengths * math.sqrt(0.5 - 1 / math.pi)

    def excess(gain: float) -> float:
        density = np.exp((dof / 2 - 1) * math.log(gain / 2) - gain / 2 - special.gammaln(dof / 2))
        along = boundary / 2 * math.sqrt(gain / (2 * math.pi)) + area * np.maximum(gain - dof + 1, 0) / (
            2 * math.pi
        )
        return float(density @ along + special.chdtrc(dof.max(), gain) + math.log1p(-chance))

    return float(optimize.brentq(excess, dof.max() - 1, 2000 + 2 * dof.max(), xtol=1e-3))


def _marks(channel: Channel) -> np.ndarray:
    """Return the places between which a channel resolves nothing."""
    return np.unique(channel.data.x) if channel.setup.signed else channel.data.histogram.edges


def _blur(channel: Channel, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    window = channel.data.window
    places = np.linspace(max(window.low, 1e-9 * window.length), window.high, 5)
    sigma = np.interp(x, places, [channel.core(m, values).sigma for m in places])
    if channel.setup.signed:
        marks = _marks(channel)
        return np.hypot(sigma, _BLUR_OF_NARROWEST * np.diff(marks)[np.searchsorted(marks[1:-1], x)])
    bins = channel.data.histogram
    # The gap between events is taken over the nearest ten.
    noise = bins.variances / bins.event_weight**2 + 1e-9
    totals = np.append(0, np.cumsum(noise))
    around = np.interp(np.interp(x, bins.edges, totals) + np.array([[-5], [5]]), totals, bins.edges)
    width = np.interp(x, bins.centres, np.diff(bins.edges))
    gap = (around[1] - around[0]) / 10
    blur = np.sqrt(sigma**2 + (_BLUR_OF_BIN * width) ** 2 + (_BLUR_OF_GAP * gap) ** 2)
    return np.maximum(blur, _BLUR_OF_NARROWEST * width)


def about_what_is_left(solved: Solved) -> Iterator[str]:
    """Yield a doubt about another resonance in one spectrum of counts, or else about a stiff background."""
    minimum = solved.minimum
    if not minimum.converged or len(solved.problem.channels) > 1 or solved.problem.channels[0].setup.signed:
        return
    problem = solved.problem.binned.locally_weighted
    (channel,), window = problem.channels, problem.channels[0].data.window
    region, terms = anywhere(problem), _further_terms(channel, minimum)
    # A bend of the background would pass for a broad pole, so that is taken out first.
    peak, bend = (
        region.peaks(problem, minimum, coarse=True, further=[terms])[0],
        _gain_of(problem, channel, minimum, terms),
    )
    if peak.gain + bend > _LOWEST_NEEDED:
        needed = needed_gain(problem, minimum.values, FALSE_NEIGHBOUR)
        if peak.gain < needed < peak.gain + bend:  # the bend may be what a neighbour leaves
            plain = region.peaks(problem, minimum, coarse=True)[0]
            peak = (
                plain
                if plain.gamma < NARROW * window.length and plain.gain > bend + _LOWEST_NEEDED / 2
                else peak
            )
        if peak.gain > needed:
            yield about_neighbour(peak)
            return
    yield from _about_bend(bend, "Use fit_spectrum, which chooses it")


def anywhere(problem: Problem) -> Region:
    """Return all masses and widths that a further pole may have."""
    window = problem.channels[0].data.window
    return Region(problem, (mass_slot(None, window), width_slot(None, window, smeared=True)))


def _left_after(before: Goodness, gain: float, parameters: int) -> Goodness:
    return Goodness(max(before.chi2 - gain, 0.0), before.dof - parameters)


def about_neighbour(peak: Peak) -> str:
    """Return the sentence about a further pole."""
    return (
        f"There is another structure near {peak.m:.5g}, about {peak.gamma:.2g} wide, that would improve "
        f"-2 ln L by about {peak.gain:.0f}. It biases this result. If it is a resonance, use fit_spectrum, "
        "which finds them all."
    )


def about_stiffness(problem: Problem, channel: Channel, minimum: Minimum) -> Iterator[str]:
    """Yield a doubt about a background that was given for one binned channel of a spectrum."""
    gain = _gain_of(problem, channel, minimum, _further_terms(channel, minimum))
    if channel.setup.signed and gain < raised(
        _STIFF_FROM, _left_after(Residuals(channel, minimum).goodness, gain, 2)
    ):
        return
    yield from _about_bend(gain, "Leave background unset, to have it chosen")


def _about_bend(gain: float, advice: str) -> Iterator[str]:
    if gain > _STIFF_FROM:
        yield (
            f"The background needs more freedom: two more terms would improve -2 ln L by about {gain:.0f}, "
            f"so masses and widths may be off by more than their errors. {advice}, or raise its degree."
        )


def _gain_of(problem: Problem, channel: Channel, minimum: Minimum, terms: np.ndarray) -> float:
    rows, cost, own = (
        channel.fitted(minimum.values, minimum.free).rows[0],
        channel.cost,
        minimum.free[channel.indices],
    )
    # A lone event, where none is expected, must not outweigh all.
    level = rows[0] if channel.setup.signed else np.abs(rows[0]) + cost.weight / rows[0].size
    fitted = np.hstack(
        [cost.whitened(rows[1:][own], level), problem.parameters.pull_slopes[:, channel.indices[own]].T]
    )
    pulls = cost.pulls(level) + cost.whitened(level - rows[0], level)
    score_map = ScoreMap(np.append(pulls, -problem.parameters.pulls(minimum.values)), fitted)
    return float(score_map.gains(cost.whitened(terms, level)[None])[0])


def _further_terms(channel: Channel, minimum: Minimum) -> np.ndarray:
    """Return how the data would change with two more terms of the background, or of its exponent."""
    if channel.setup.signed:
        known, sites = len(channel.smooth), channel.at_data.sites
        return sites.collect(polynomials(channel.data.window, known + _FURTHER_TERMS, sites.nodes))[0, known:]
    background, bins = channel.setup.background, channel.data.histogram
    shape = [index for index, slot in enumerate(background.slots) if slot.floating and slot.shown]
    degree = max(len(shape) - (background.yield_index in shape), channel.setup.n_remainder - 1)
    x, ends = (np.log(each) if background.log else each for each in (bins.centres, np.array(bins.window)))
    (basis,) = formulas.call(legendre_basis, x, *ends, degree=degree + _FURTHER_TERMS)
    return basis[-_FURTHER_TERMS:] * channel.fitted(minimum.values, minimum.free).background[0, 0]
