"""What can be said against the resonances that were found."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from zfit.interface import ZfitPDF

from .._diagnostics import doubts
from .._diagnostics.buried import may_be_buried
from .._diagnostics.gaps import about_channel_gaps
from .._diagnostics.goodness import Goodness
from .._diagnostics.interference import about_leftover
from .._diagnostics.unexplained import NARROW, NEARLY_AS_GOOD, about_stiffness
from .._engine.channel import ChannelFit
from .._engine.prediction import AMPLITUDES
from .._engine.score_map import map_of
from .._engine.start import Solved
from .._input.radiation import about_unit, likely_radiation
from .._results.fitted import POOR_FIT
from .request import Request
from .searching.candidates import Candidate
from .searching.search import Found
from .searching.spectra import spectrum_of
from .searching.strays import about_points, lone_points
from .unreported import BROADEST, is_inside, is_lone

_BARELY = 10.0  # in the score; so near the threshold, errors are not Gaussian either
_SUSPECT_DEGREE = 7
_TALL, _HUMP, _HUMP_REACH = 4.0, 1.5, 8.0  # over the background; over its level beside; in half widths
_BEYOND_DOUBT = 400.0  # a gain
_SPLIT = 14.0  # a gain that chance gives within one resonance about once in a hundred times
_ALIKE = 3.0  # a ratio of widths, below which two poles at one mass cannot be told apart
_TAIL_REACH, _TAIL_WEAKNESS = 5.0, 20.0  # in the stronger one's widths, and as a ratio of gains


def about_count(request: Request, found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield doubts about the number of resonances."""
    best, price, count = found.best, found.price, len(reported)
    if found.is_full:
        yield (
            f"The search stopped at {len(best.poles)} pole{'s' * (len(best.poles) != 1)}, and there may be "
            "more. Narrow the window, or give more bins, events or points."
        )
    if price > found.threshold and not request.has_points:
        yield (
            f"The bins scatter {math.sqrt(price / found.threshold):.2g} times as much as their errors say. "
            "A resonance had to be that much more significant, and the errors are too small. Check the "
            "variances."
        )
    for pole in reported:
        m, gain = best.positions[pole, 0], found.replaced[pole].score - best.score
        # A pole that was counted is reported only if it has passed this test.
        if request.wanted is not None and is_lone(request, found, pole):
            yield f"The resonance near {m:.5g} rests on one or two points, which may be strays. Check them."
        # A fit may leave out another pole, and move that one to this one's place.
        if gain < price + _BARELY and _is_missing(best, pole, found.replaced[pole]):
            verdict = "is not significant" if gain < price else "is only just significant"
            yield (
                f"Another count is nearly as good: the resonance near {m:.5g} {verdict}. With the "
                f"background chosen anew it gains {max(gain, 0):.0f} in -2 ln L, and chance can give "
                f"{price:.0f}. Its errors may mislead. Check it with toys(), and compare with "
                f"resonances={count - 1}."
            )
    yield from _about_rival(found, count)
    larger, price = found.runner_up, found.next_price
    if larger is None:
        return
    gain = best.score - larger.score
    new = [k for k in range(len(larger.poles)) if _is_missing(larger, k, best)]
    m, gamma = larger.positions[pole := new[-1] if new else -1]
    spared = sum(a.degree - b.degree for a, b in zip(best.choices, larger.choices, strict=True))
    if not (gain > price - NEARLY_AS_GOOD or (request.has_points and may_be_buried(gain, spared))):
        return
    if lone_points(request, best, larger, pole):
        return
    if gain > price:
        yield (
            f"There is another structure near {m:.5g}, which would gain {gain:.0f} in -2 ln L and biases "
            "this result. Leave resonances unset, to count them."
        )
    elif not (is_inside(request, m) and gamma < BROADEST * request.window.length):
        return
    elif gain < price - NEARLY_AS_GOOD:
        yield (
            f"Another count is nearly as good: one more resonance, near {m:.5g}, could take the place of "
            f"{spared} terms of the background. Compare with resonances={count + 1}, and with a lower "
            "degree."
        )
    else:
        yield (
            f"Another count is nearly as good: one more resonance, near {m:.5g}, would gain {gain:.1f} in "
            f"-2 ln L, where {price:.1f} is needed. Compare with resonances={count + 1}."
        )


def _about_rival(found: Found, count: int) -> Iterator[str]:
    """Yield a doubt about a polynomial under points whose degree is that of several broad resonances."""
    if (rival := found.rival) is None:
        return
    best = found.best
    degree = max(each.degree for each in found.best.choices if each.is_plain)
    more = len(rival.poles) - len(best.poles)
    if more and rival.score + more * found.price < best.score + max(more, 1) * _BARELY:
        yield (
            f"Another count is nearly as good: {abs(more)} {'more' if more > 0 else 'fewer'}, on a "
            f"background of another degree. Compare with resonances={max(count + more, 0)}."
        )
    if degree >= _SUSPECT_DEGREE:
        yield (
            f"The background needs degree {degree}, which can hide broad resonances and bend those that "
            "were found. The count is not settled: compare with a lower degree, or narrow the window."
        )


def about_neighbours(found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield doubts about resonances that are too close to one another."""
    masses, extents = found.best.positions[:, 0], found.best.extents
    for pair in itertools.combinations(reported, 2):
        weak, strong = sorted(pair, key=found.gain)
        distance = np.ptp(masses[list(pair)])
        narrow, wide = sorted(extents[list(pair)])
        if distance < (narrow + wide) / 2 and (wide < _ALIKE * narrow or found.gain(weak) < _BEYOND_DOUBT):
            yield (
                f"The resonances near {masses[pair[0]]:.5g} and {masses[pair[1]]:.5g} overlap, and cannot "
                "be told apart with confidence. They may be one whose shape is not a pole's with this "
                "resolution. Check the resolution, and the errors with toys()."
            )
        elif (
            distance < _TAIL_REACH * extents[strong]
            and wide < 1.001 * extents[weak] * _ALIKE
            and (found.gain(strong) > _TAIL_WEAKNESS * found.gain(weak))
        ):
            yield (
                f"The structure near {masses[weak]:.5g} lies in the tail of the far stronger one near "
                f"{masses[strong]:.5g}. It may be no resonance, but radiation or a tail of the resolution. "
                "Give the resolution as a PDF with that tail, or for a visible cross section give "
                "radiation, and see whether it stays."
            )


def about_shapes(request: Request, found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield doubts about resonances that may be two, or part of a background that was given."""
    best, window = found.best, request.window
    if not (reported and math.isfinite(best.score)):
        return
    extents = np.maximum(
        best.extents[list(reported)], window.length / max(each.size for each in best.spectra)
    )
    widths = np.geomspace(
        extents.min() / 3, 1.5 * extents.max(), math.ceil(math.log2(5 * extents.max() / extents.min()))
    )
    masses, gains = map_of(best.problem, best.minimum.values, best.minimum.free, window, widths, coarse=True)
    for (m, gamma), extent in zip(best.positions[list(reported)], extents, strict=True):
        near = gains[np.ix_((widths > extent / 4) & (widths < 2 * extent), np.abs(masses - m) < extent)]
        if near.max(initial=0) > _SPLIT * found.price / found.threshold + 3 * (len(best.spectra) - 1):
            yield (
                f"The resonance near {m:.5g} does not quite have the shape of one pole. It may be two that "
                "cannot be told apart, or the resolution may be wrong. Compare with "
                f"resonances={len(reported) + 1}."
            )
        if gamma > NARROW * window.length and not all(each.is_chosen for each in best.spectra):
            yield (
                f"The resonance near {m:.5g} is broad, and may stand in for what the given background "
                "lacks. Leave background unset, to have it chosen."
            )


def about_radiation(request: Request, found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield a doubt about points that were given no radiation, and fit better with it."""
    best, guessed = found.best, likely_radiation(request.window)
    is_plain = [each.has_points and each.radiation is None for each in request.sources]
    if not (reported and guessed and all(is_plain) and math.isfinite(best.score)):
        return
    # A resolution PDF may hold the tail, and is slow to radiate.
    if any(isinstance(each.resolution.given, ZfitPDF) for each in request.sources):
        return
    spectra = [spectrum_of(each._replace(radiation=guessed)) for each in request.sources]
    options = [(other := best.on(spectra), 0.0)]
    weakest, strongest = (pick(range(len(best.poles)), key=found.gain) for pick in (min, max))
    may_be_tail = found.gain(strongest) > _TAIL_WEAKNESS * found.gain(weakest)
    if request.wanted is None and may_be_tail:
        options.append((other.without(weakest), found.price))
    gain = -math.inf
    for each, spared in options:
        is_promising = each.score - 1.2 * each.promise() < best.score + spared
        gain = max(gain, best.score + spared - (each.settled(1.0) if is_promising else each).score)
    if gain > NEARLY_AS_GOOD * found.price / found.threshold:
        yield (
            f"The points fit better with initial-state radiation, by {gain:.0f} in the score. If they are a "
            "visible cross section in e+ e-, the masses and widths are wrong without it: pass "
            "radiation=InitialStateRadiation(unit)."
        )


def about_fit(
    request: Request, solved: Solved, found: Found, n_reported: int, goodness: Goodness
) -> Iterator[str]:
    """Yield the doubts that `fit` would have too. The reported poles come first in the problem."""
    problem, minimum, spectra = solved.problem, solved.minimum, found.best.spectra
    for index, (channel, spectrum) in enumerate(zip(problem.channels, spectra, strict=True)):
        own = [*channel.data.doubts, *about_channel_gaps(channel, minimum), *channel.setup.background.doubts]
        if not spectrum.is_chosen and minimum.converged and goodness.dof > 0:
            search = found.best
            own += about_stiffness(search.problem, search.problem.channels[index], search.minimum)
            own += about_leftover(solved, channel) if n_reported else ()
        for m in minimum.values[problem.poles[:n_reported, 0]]:
            own += doubts.about_resolution(channel.core(m, minimum.values))
        if channel.has_points:
            own += [
                *about_points(request, found, index),
                *about_unit(channel.setup.radiation, spectrum.window),
            ]
        elif spectrum.is_chosen and n_reported:
            own += _about_tails(channel, minimum.values, n_reported)
        yield from (own if len(spectra) == 1 else (f"In {spectrum.source.label}: {each}" for each in own))
    yield from doubts.about_minimum(problem, minimum, solved.errors.standard, n_reported)
    for m, gamma in minimum.values[problem.poles[:n_reported]].tolist():
        cores = [(each.core(m, minimum.values), each.data.window) for each in problem.channels]
        at_edge = [
            list(doubts.about_position(m + core.shift, gamma, core.sigma, window)) for core, window in cores
        ]
        yield from at_edge[0] if all(at_edge) else ()
        hidden = [list(doubts.about_exclusion(m, each.data.excluded)) for each in problem.channels]
        yield from hidden[0] if all(hidden) else ()
    if goodness.p_value < POOR_FIT:
        yield (
            f"No model describes the data: the best has a goodness of fit of p = {goodness.p_value:.2g}. "
            "The count may be wrong, and masses and widths off by more than their errors. Check the "
            "resolution and the variances, or narrow the window."
        )
    else:
        yield from doubts.about_goodness(goodness)


def _about_tails(channel: ChannelFit, values: np.ndarray, n_reported: int) -> Iterator[str]:
    """Yield a doubt about each tall peak that the chosen background has risen to meet."""
    centres, scales = np.transpose(channel.scales(values)[:n_reported])
    x = np.clip(centres + _HUMP_REACH * np.outer([0, -1, 1], scales), *channel.data.window)
    seen = channel.predictor(x=x.ravel())(values[None, channel.indices], AMPLITUDES)
    total = seen.rows[0, 0, :n_reported]
    under, *beside = seen.background[0, 0].reshape(3, -1)
    is_tall = (total > _TALL * under) & (x[0] == centres) & (channel.data.pedestal is None)
    for m in centres[is_tall & (under > _HUMP * np.sqrt(beside[0] * beside[1]))]:
        yield (
            f"The background has a hump under the peak near {m:.5g}. It may have taken up tails of that "
            "peak which the resolution lacks, as radiation leaves them. Those would shift the mass and the "
            "width by more than their errors: give the resolution as a PDF with its tails."
        )


def _is_missing(fit: Candidate, pole: int, other: Candidate) -> bool:
    """Tell whether a pole is the one of a fit that another fit has no match for."""
    m, _ = fit.positions.T
    extent = fit.extents + 1e-300
    distances = np.abs(m[:, None] - other.positions[:, 0]) / extent[:, None]
    distances += np.abs(np.log((other.extents + 1e-300) / extent[:, None]))
    mismatch = distances.min(axis=1, initial=np.inf)
    return bool(mismatch[pole] >= min(mismatch.max(), 1.0))
