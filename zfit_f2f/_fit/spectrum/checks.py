"""What can be said against the resonances that were found."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..._lazy import is_zfit
from ..._model.channel import ChannelFit
from ..._model.fitted_resolution import FittedResolution, FreeGaussian
from ..._model.minimum import Minimum
from ..._model.radiation import likely_radiation
from ..._model.resolution import FWHM_PER_SIGMA
from ..._model.setup import pole_parameters
from ..background_peaks import FEET
from ..checks.scatter import points_of
from ..checks.unexplained import (
    FALSE_NEIGHBOUR,
    NARROW,
    NEARLY_AS_GOOD,
    check_stiffness,
    labelled,
)
from ..score_map import map_of
from ..solved import Solved
from ..start import Peak
from .candidates import STEP, Candidate
from .outliers import check_points, lone_points
from .search import Found
from .spectra import spectrum_of
from .unreported import is_lone, is_measurable

_LOW_PEAK = 10.0  # a ratio of heights
_VALLEY = 0.8  # of the lower of two peaks
_TURN_ON = 0.4  # twice what a peak keeps of its height, one width from its middle
_BEYOND_DOUBT = 400.0  # a gain
_ALIKE = 3.0  # a ratio of widths, below which two poles at one mass cannot be told apart
_TAIL_REACH, TAIL_WEAKNESS = 5.0, 20.0  # in the stronger one's widths, and as a ratio of gains


def check_count(found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield warnings about the number of resonances."""
    best, penalty, count = found.best, found.penalty, len(reported)
    if found.is_full:
        yield (
            f"The search stopped at {len(best.poles)} pole{'s' * (len(best.poles) != 1)}, and there may be "
            "more. Give more bins, events or points, or fit the spectrum in parts."
        )
    if penalty > found.threshold and not found.request.has_quoted_errors:
        yield (
            f"The bins scatter {math.sqrt(penalty / found.threshold):.2g} times as much as their errors say. "
            "A resonance had to be that much more significant, and the errors are too small. Check the "
            "variances."
        )
    for pole in reported:
        m, delta_chi2 = best.positions[pole, 0], found.replaced[pole].criterion - best.criterion
        # A pole that was counted is reported only if it has passed this test.
        if found.request.wanted is not None and is_lone(found, pole):
            yield f"The resonance near {m:.5g} rests on one or two points, which may be strays. Check them."
        # A fit may leave out another pole, and move that one to this one's place.
        if delta_chi2 < penalty + NEARLY_AS_GOOD and best.is_missing(pole, found.replaced[pole]):
            verdict = "is not significant" if delta_chi2 < penalty else "is only just significant"
            yield (
                f"Another count is nearly as good: the resonance near {m:.5g} {verdict}. With the "
                f"background chosen anew it gains {max(delta_chi2, 0):.0f} in -2 ln L, and chance can give "
                f"{penalty:.0f}. Its errors may mislead. Check it with toys(), and compare with "
                f"resonances={count - 1}."
            )
    larger, penalty = found.runner_up, found.next_penalty
    if larger is None:
        return
    delta_chi2 = best.criterion - larger.criterion
    m, gamma = larger.positions[pole := larger.new_pole(best)]
    spared = sum(a.degree - b.degree for a, b in zip(best.choices, larger.choices, strict=True))
    # A hint weighs more against "no resonance" than beside others.
    is_near = delta_chi2 > penalty - NEARLY_AS_GOOD / (2 if reported else 1)
    # A pole may do nearly as well as some terms of the background, if it pays only as they do.
    if not (is_near or (spared >= STEP and delta_chi2 > 2 * STEP - NEARLY_AS_GOOD)):
        return
    if lone_points(found.request, best, larger, pole):
        return
    if delta_chi2 > penalty:
        yield (
            f"There is another structure near {m:.5g}, which would gain {delta_chi2:.0f} in -2 ln L and "
            "biases this result. Leave resonances unset, to count them."
        )
    elif not is_measurable(found.request, m, gamma):
        return
    elif is_near and (within := [k for k in reported if _is_within(best, k, m, larger.extents[pole])]):
        yield _shape_sentence(best.positions[within[0], 0], count)
    elif not is_near:
        yield (
            f"Another count is nearly as good: one more resonance, near {m:.5g}, could take the place of "
            f"{spared} terms of the background. Compare with resonances={count + 1}, and with a lower "
            "degree."
        )
    else:
        yield (
            f"Another count is nearly as good: one more resonance, near {m:.5g}, would gain "
            f"{delta_chi2:.1f} in -2 ln L, where {penalty:.1f} is needed. Compare with "
            f"resonances={count + 1}."
        )


def _shape_sentence(m: float, count: int) -> str:
    return (
        f"The resonance near {m:.5g} does not quite have the shape of one pole. It may be two that cannot be "
        "told apart, or the resolution may be wrong, or radiation may give it a tail. Compare with "
        f"resonances={count + 1}."
    )


def check_neighbours(found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield warnings about resonances that are too close to one another."""
    masses, extents = found.best.positions[:, 0], found.best.extents
    for pair in itertools.combinations(reported, 2):
        weak, strong = sorted(pair, key=found.delta_chi2)
        distance = np.ptp(masses[list(pair)])
        narrow, wide = sorted(extents[list(pair)])
        if distance < (narrow + wide) / 2 and (
            wide < _ALIKE * narrow or found.delta_chi2(weak) < _BEYOND_DOUBT
        ):
            yield (
                f"The resonances near {masses[pair[0]]:.5g} and {masses[pair[1]]:.5g} overlap, and cannot "
                "be told apart with confidence. They may be one whose shape is not a pole's with this "
                "resolution. Check the resolution, and the errors with toys()."
            )
        elif (
            distance < _TAIL_REACH * extents[strong]
            and wide < _ALIKE * extents[weak]
            and _is_far_weaker(found, weak, strong)
            and not _has_valley(found.best, weak, strong)
        ):
            yield (
                f"The structure near {masses[weak]:.5g} lies in the tail of the far stronger one near "
                f"{masses[strong]:.5g}. It may be no resonance, but radiation or a tail of the resolution. "
                "Give radiation, or a resolution with that tail such as FittedResolution(tails=True), and "
                "see whether it stays."
            )


def _is_far_weaker(found: Found, weak: int, strong: int) -> bool:
    """Tell it from what two poles gain, or for plain peaks, which can stand in for each other, by height."""
    best = found.best
    plain = [each.places("n_sym") for each in best.problem.channels if not each.setup.interference]
    heights = best.minimum.values[plain].sum(axis=0) / best.extents if plain else np.zeros(len(best.poles))
    return bool(
        found.delta_chi2(strong) > TAIL_WEAKNESS * found.delta_chi2(weak)
        or heights[strong] > _LOW_PEAK * heights[weak]
    )


def _has_valley(fit: Candidate, weak: int, strong: int) -> bool:
    """Tell whether the spectrum falls on the way from one pole to another, as no tail does."""
    way = np.linspace(*fit.positions[[weak, strong], 0])
    return any(total.min() < _VALLEY * min(total[0], total[-1]) for total, _ in fit.curves(weak, way))


def check_shapes(found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield warnings about resonances that may be two, or part of a background that was given."""
    best, window = found.best, found.request.window
    if not (reported and math.isfinite(best.criterion)):
        return
    bin_width = window.length / max(each.size for each in best.spectra)
    extents = np.maximum(best.extents[list(reported)], bin_width)
    widths = 2.0 ** np.arange(math.log2(extents.min() / _ALIKE), math.log2(2 * extents.max()))
    masses, delta_chi2s = map_of(
        best.problem, best.minimum.values, best.minimum.free, window, widths, coarse=True
    )
    by_chance = special.chdtri(2 + 2 * len(best.spectra), FALSE_NEIGHBOUR) * found.penalty / found.threshold
    for pole, extent in zip(reported, extents, strict=True):
        m, gamma = best.positions[pole]
        is_known = all(each.factor.shape is not None for each in found.request.sources)
        if found.request.wanted is None and not is_known and _is_like_turn_on(best, pole):
            yield (
                f"The resonance near {m:.5g} sits where the spectrum rises from nearly nothing, and stays "
                "up. The data cannot tell it from a threshold or an efficiency. If there is one, begin the "
                "window above it, or give it as factor or as the background."
            )
        near = delta_chi2s[np.ix_((widths > extent / 4) & (widths < 2 * extent), np.abs(masses - m) < extent)]
        if near.max(initial=0) > by_chance:
            yield _shape_sentence(m, len(reported))
        if gamma > NARROW * window.length and not all(each.is_chosen for each in best.spectra):
            yield (
                f"The resonance near {m:.5g} is broad, and may stand in for what the given background "
                "lacks. Leave background unset, to have it chosen."
            )


def _is_like_turn_on(fit: Candidate, pole: int) -> bool:
    """Tell whether the spectrum is low all the way up to a pole, and still high after it."""
    m, extent = fit.positions[pole, 0], fit.extents[pole]
    below = np.linspace(min(each.window.low for each in fit.spectra), m - FEET * extent)
    curves = fit.curves(pole, np.append(below, np.linspace(m, m + extent)))
    return bool(curves) and all(
        np.abs(before).max() < _TURN_ON * across[-1] and across[-1] > _TURN_ON * across.max()
        for before, across in (np.split(total, 2) for total, _ in curves)
    )


def check_each_channel(found: Found, solved: Solved) -> Iterator[str]:
    """Yield warnings about backgrounds that were given, and about measured points."""
    search, warnings = found.best, [list[str]() for _ in found.request.sources]
    for index, (channel, own) in enumerate(zip(solved.problem.channels, warnings, strict=True)):
        if not solved.is_chosen(index) and solved.minimum.converged and solved.goodness.dof > 0:
            own += check_stiffness(search.problem, search.problem.channels[index], search.minimum)
        if channel.data.has_quoted_errors:
            own += [
                *check_points(found, index),
                *_check_negative_background(channel, solved.minimum),
            ]
    return labelled(warnings, solved.labels)


def _check_negative_background(channel: ChannelFit, minimum: Minimum) -> Iterator[str]:
    """Yield a warning about a background that falls far below zero, under points that do not."""
    points = points_of(channel.data)
    total, background = channel.drawn(minimum.values, x=points.x)
    lowest = int(background.argmin())
    if background[lowest] < min(total.min(), 0) - np.abs(total).max() / 2:
        yield (
            f"The background falls to {background[lowest]:.3g} near {points.x[lowest]:.5g}, where the whole "
            f"curve reaches only {total.max():.3g}. Poles and background cancel there, so the yields are no "
            "cross sections, and the widths lean on the background's shape. Compare with a lower degree."
        )


def _is_within(fit: Candidate, pole: int, m: float, extent: float) -> bool:
    """Tell whether a structure lies within a pole's half height, and is not far narrower."""
    return bool(abs(m - fit.positions[pole, 0]) < fit.extents[pole] / 2 < _ALIKE * extent)


def check_missing_resolution(found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield a warning about counts that were given no resolution, and fit better with a Gaussian one."""
    best = found.best
    is_bare = all(
        not each.data.is_cross_section and each.resolution.given is None for each in found.request.sources
    )
    # Peaks below their background seldom show a resolution, and cost time.
    tall = (each.is_tall(best.minimum.values, pole) for each in best.problem.channels for pole in reported)
    if not (is_bare and math.isfinite(best.criterion) and any(tall)):
        return
    # Poles that overlap may be one Gaussian peak.
    peaks: list[Peak] = []
    for pole in sorted(range(len(best.poles)), key=found.delta_chi2, reverse=True):
        m, gamma = best.positions[pole]
        if all(abs(m - each.m) > (gamma + each.gamma) / 2 for each in peaks):
            peaks.append(Peak(m, gamma, 0.0))
    start = min(peaks[0].gamma / FWHM_PER_SIGMA, *(each.data.window.length for each in found.request.sources))
    other = Candidate.first(
        [
            spectrum_of(each._replace(resolution=FreeGaussian(FittedResolution(start), each.data.window)))
            for each in found.request.sources
        ]
    )
    for peak in peaks:
        other = other.with_pole(
            pole_parameters(found.request.sources, gamma=(0, found.request.window.length)),
            [peak._replace(gamma=peak.gamma / 2)],
        )
    other = other.settled(1.0)
    delta_chi2 = best.criterion - other.criterion + found.penalty * (len(best.poles) - len(peaks))
    if delta_chi2 > 2 * NEARLY_AS_GOOD * found.penalty / found.threshold:
        sigmas = [
            f"{each.core(peaks[0].m, other.minimum.values).sigma:.3g}" for each in other.problem.channels
        ]
        yield (
            f"The peak near {other.positions[0, 0]:.5g} fits better with a Gaussian resolution of about "
            f"{' and '.join(sigmas)}, by {delta_chi2:.0f} in the penalised -2 ln L. Without one, the widths "
            "are not natural widths, and the masses and the count may be wrong. Pass resolution, as a number "
            "or as FittedResolution()."
        )


def check_radiation(found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield a warning about points that were given no radiation, and fit better with it."""
    best, guessed = found.best, likely_radiation(found.request.window)
    is_plain = [each.data.is_cross_section and each.radiation is None for each in found.request.sources]
    if not (reported and guessed and all(is_plain) and math.isfinite(best.criterion)):
        return
    # A resolution PDF may hold the tail, and is slow to radiate.
    if any(is_zfit(each.resolution.given, "interface.ZfitPDF") for each in found.request.sources):
        return
    spectra = [spectrum_of(each._replace(radiation=guessed)) for each in found.request.sources]
    options = [(other := best.on(spectra), 0.0)]
    weakest, strongest = (pick(range(len(best.poles)), key=found.delta_chi2) for pick in (min, max))
    may_be_tail = found.delta_chi2(strongest) > TAIL_WEAKNESS * found.delta_chi2(weakest)
    if found.request.wanted is None and may_be_tail:
        options.append((other.without(weakest), found.penalty))
    delta_chi2 = -math.inf
    for each, spared in options:
        is_promising = each.criterion - 1.2 * each.promise() < best.criterion + spared
        delta_chi2 = max(
            delta_chi2, best.criterion + spared - (each.settled(1.0) if is_promising else each).criterion
        )
    if delta_chi2 > NEARLY_AS_GOOD * found.penalty / found.threshold:
        yield (
            f"The points fit better with initial-state radiation, by {delta_chi2:.0f} in the penalised "
            "-2 ln L. If they are a visible cross section in e+ e-, the masses and widths are wrong without "
            "it: pass radiation=InitialStateRadiation(unit)."
        )


OF_A_SEARCH = check_count, check_neighbours, check_shapes, check_missing_resolution, check_radiation
