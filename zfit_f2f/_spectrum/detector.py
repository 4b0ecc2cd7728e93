"""Effects that the caller has not given, and that the data ask for: a resolution, or radiation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from zfit.interface import ZfitPDF

from .._diagnostics.unexplained import NEARLY_AS_GOOD
from .._engine.start import Peak
from .._input.radiation import likely_radiation
from .._input.resolution.gaussian import FWHM_PER_SIGMA, TrialResolution
from .doubts import TAIL_WEAKNESS
from .request import Request
from .searching.candidates import Candidate
from .searching.search import Found
from .searching.spectra import spectrum_of


def about_missing_resolution(request: Request, found: Found, reported: Sequence[int]) -> Iterator[str]:
    """Yield a doubt about counts that were given no resolution, and fit better with a Gaussian one."""
    best, is_bare = (
        found.best,
        [not each.has_points and each.resolution.given is None for each in request.sources],
    )
    if not (all(is_bare) and math.isfinite(best.score) and any(_is_tall(best, pole) for pole in reported)):
        return
    # Poles that overlap may be one Gaussian peak.
    peaks: list[Peak] = []
    for pole in sorted(range(len(best.poles)), key=found.gain, reverse=True):
        m, gamma = best.positions[pole]
        if all(abs(m - each.m) > (gamma + each.gamma) / 2 for each in peaks):
            peaks.append(Peak(m, gamma, 0.0))
    start = peaks[0].gamma / FWHM_PER_SIGMA
    other = Candidate.first(
        [spectrum_of(each._replace(resolution=TrialResolution(start))) for each in request.sources]
    )
    for peak in peaks:
        other = other.with_pole(
            request.slots(gamma=(0, request.window.length)), [peak._replace(gamma=peak.gamma / 2)]
        )
    other = other.settled(1.0)
    gain = best.score - other.score + found.price * (len(best.poles) - len(peaks))
    if gain > 2 * NEARLY_AS_GOOD * found.price / found.threshold:
        sigmas = [
            f"{each.core(peaks[0].m, other.minimum.values).sigma:.3g}" for each in other.problem.channels
        ]
        yield (
            f"The peak near {other.positions[0, 0]:.5g} fits better with a Gaussian resolution of about "
            f"{' and '.join(sigmas)}, by {gain:.0f} in the score. Without one, the widths are not natural "
            "widths, and the masses and the count may be wrong. Pass resolution, as a number or a zfit "
            "parameter."
        )


def _is_tall(fit: Candidate, pole: int) -> bool:
    """Tell whether a peak outweighs its background. Lower ones seldom show a resolution, and cost time."""
    return any(total[0] > 2 * under[0] for total, under in fit.curves(pole, fit.positions[pole, :1]))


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
    may_be_tail = found.gain(strongest) > TAIL_WEAKNESS * found.gain(weakest)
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
