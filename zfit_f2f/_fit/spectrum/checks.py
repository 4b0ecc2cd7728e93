"""What can be said against the resonances of one reading of a spectrum.

Doubts about their number are no warnings: they are the other readings (`readings.py`). These checks look for
what no reading shows: a list that does not suit the data, an effect of the detector that passes for a
resonance, and faults of measured points. A *gain* is a fall of the criterion, which is -2 ln L plus
penalties. A check's `masses` are the masses as the result's tables show them, by their poles' numbers
in the search.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._lazy import is_zfit
from ..._math.digits import distinct_format, format_position
from ..._math.window import Window
from ..._model.channel import ChannelFit
from ..._model.fitted_resolution import FittedResolution, FreeGaussian
from ..._model.minimum import Minimum
from ..._model.propagator import PropagatorModel
from ..._model.radiation import likely_radiation
from ..._model.resolution import FWHM_PER_SIGMA
from ..._model.setup import Source, pole_parameters
from ..background_peaks import FEET
from ..checks.scatter import Residuals, points_of
from ..checks.unexplained import NARROW, NEARLY_AS_GOOD, check_stiffness, labelled
from ..checks.wording import LEAST_DIGITS, may_be_energy_scan, position_of, ways_to_a_tail
from ..goodness import POOR_FIT
from ..solved import Solved
from ..start import Peak
from .background_choice import forecast_gain, on_best_backgrounds
from .candidates import Candidate, CandidatePole
from .point_errors import misses_a_structure
from .poles_for_cusps import is_at
from .readings import Reading
from .search import Found
from .spectra import most_strays, spectrum_of

_ALIKE_WIDTHS = 3.0  # two poles whose widths differ by a smaller factor can stand in for each other
_WIDTHS_IN_A_PILE = 10.0  # a larger ratio of widths is a narrow resonance on a broad one, as omega on rho
_BEYOND_DOUBT = 400.0  # the gain of a narrow pole that is no flaw in the shape of a broad one
_TAIL_REACH = 5.0  # visible widths of a strong pole, within which its tail may pass for a weak one
_FAR_STRONGER = 20.0  # a ratio of gains
_FAR_TALLER = 10.0  # a ratio of the heights of plain peaks
_VALLEY = 0.8  # of the lower of two peaks
_SHARE_OF_PROPAGATOR = 0.1  # of its width, for a trial resolution; its own parameters start as they are
_TURN_ON = 0.4  # twice what a peak keeps of its height, one width from its middle


# The number of resonances.


def check_search(reading: Reading) -> Iterator[str]:
    """Yield warnings about a search that ran out of room, or had to distrust the variances of bins."""
    found = reading.found
    n_poles = len(found.best.poles)
    if found.request.is_open and n_poles >= found.search.most_poles(found.best):
        yield (
            f"The search stopped at {n_poles} pole{'s' * (n_poles != 1)}, and there may be more. Give more "
            "bins, events or points, or fit the spectrum in parts."
        )
    if not n_poles and not all(source.has_smooth_part for source in found.request.sources):
        yield (
            "No resonance was found, so background=False leaves no model. Counts were fitted with a flat "
            "background, and points with zero. Leave background unset, to have it chosen."
        )
    if found.excess_variance > 1 and not found.request.has_quoted_errors:
        yield (
            f"The bins scatter {math.sqrt(found.excess_variance):.2g} times as much as their errors say. A "
            "resonance had to be that much more significant, and the errors are too small. Check the "
            "variances."
        )


def check_list(reading: Reading, masses: Mapping[int, str]) -> Iterator[str]:
    """Yield warnings about listed resonances that the data do not need, and about one that a list lacks."""
    found = reading.found
    best, larger = found.best, found.runner_up
    for pole in reading.resonances:
        if not best.poles[pole].is_listed:
            continue
        gain = found.gain(pole)
        if found.with_stray_for(pole) is not None:
            yield f"The resonance near {masses[pole]} rests on one point, which may be a stray. Check it."
        cusp = next((at for at in found.cusps_in_place_of(pole) if is_at(best, pole, at)), None)
        if cusp is not None:
            # Both fits have a structure at a known mass, so the pole does not pay for a search.
            if gain < found.penalty - found.search.look_elsewhere:
                yield (
                    f"The data cannot tell the resonance near {masses[pole]} from a cusp at {cusp:g}, over "
                    f"which it gains only {gain:.1f} in -2 ln L. Its errors may mislead, so check them with "
                    "toys()."
                )
        elif gain < found.penalty:
            yield (
                f"The resonance near {masses[pole]} is not significant in a search of the whole window. "
                f"With the background chosen anew it gains {gain:.1f} in -2 ln L, and chance can give "
                f"{found.penalty:.1f}. Its errors may mislead, so check them with toys()."
            )
    if larger is not None and misses_a_structure(found):
        complete = Found(found.search, larger)
        unlisted = [pole for pole in range(len(larger.poles)) if not larger.poles[pole].is_listed]
        strongest = max(unlisted, key=complete.gain_on_same_backgrounds)
        position = position_of(
            larger.positions[strongest, 0], larger.visible_widths[strongest], found.request.window
        )
        yield (
            f"There is another structure near {position}, which would gain "
            f"{best.criterion - larger.criterion:.0f} in -2 ln L and biases this result. Leave resonances "
            "unset, or close their list with '...', to count them."
        )


# Resonances that may be something else, though no other reading is without them.


def check_neighbours(reading: Reading, masses: Mapping[int, str], firm: Sequence[int]) -> Iterator[str]:
    """Yield warnings about pairs of `firm` resonances that may be one, with a shape that is not a pole's."""
    found = reading.found
    centres, widths = found.best.positions[:, 0], found.best.visible_widths
    for pair in itertools.combinations(firm, 2):
        weak, strong = sorted(pair, key=found.gain_on_same_backgrounds)
        distance = abs(centres[weak] - centres[strong])
        narrower, wider = sorted(widths[list(pair)])
        overlap = distance < (narrower + wider) / 2
        is_distinct = (
            wider > _ALIKE_WIDTHS * narrower and found.gain_on_same_backgrounds(weak) > _BEYOND_DOUBT
        )
        if overlap and not is_distinct:
            yield (
                f"The resonances near {masses[pair[0]]} and {masses[pair[1]]} overlap, and cannot "
                "be told apart with confidence. They may be one whose shape is not a pole's with this "
                "resolution. Check the resolution, and the errors with toys()."
            )
        elif (
            distance < _TAIL_REACH * widths[strong]
            and wider < _ALIKE_WIDTHS * widths[weak]
            and _is_far_weaker(found, weak, strong)
            and not _has_valley(found.best, weak, strong)
        ):
            source = next(itertools.compress(found.request.sources, found.best.poles[strong].seen_in))
            yield (
                f"The structure near {masses[weak]} lies in the tail of the far stronger one near "
                f"{masses[strong]}. It may be no resonance, but radiation or a tail of the resolution. "
                f"Give {ways_to_a_tail(source)}, and see whether it stays."
            )


def check_pile_up(reading: Reading, masses: Mapping[int, str]) -> Iterator[str]:
    """Yield a warning about poles that pile up at one mass, unless the model knows of a threshold there.

    A cusp has no width of its own. Poles can imitate it only as a series, in which each stands within the
    width of the next, and is a few times narrower. The narrowest then marks the threshold.
    """
    best = reading.found.best
    centres, widths = best.positions[:, 0], best.visible_widths
    thresholds = [cusp.threshold for source in reading.found.request.sources for cusp in source.cusps]
    left = sorted(range(len(best.poles)), key=lambda pole: widths[pole])
    while left:
        pile = [left.pop(0)]
        for wider in left:
            is_within = abs(centres[pile[0]] - centres[wider]) < widths[wider] / 2
            if is_within and widths[wider] < _WIDTHS_IN_A_PILE * widths[pile[-1]]:
                pile.append(wider)
        left = [pole for pole in left if pole not in pile]

        is_asked_for = all(best.poles[pole].is_listed for pole in pile)
        has_cusp = any(is_at(best, pile[0], threshold) for threshold in thresholds)
        has_cusp |= any(isinstance(best.poles[pole].model, PropagatorModel) for pole in pile)
        if len(pile) > 1 and {*pile} & {*reading.resonances} and not (is_asked_for or has_cusp):
            yield (
                f"{len(pile)} poles pile up near {masses[pile[0]]}. That is how the cusp at a threshold is "
                "imitated, and so is a resonance that is bent by one. If two bodies have their threshold "
                "there, pass cusps=PhaseSpace(m1, m2), or list the resonance as a Propagator."
            )


def _is_far_weaker(found: Found, weak: int, strong: int) -> bool:
    """Tell it from what two poles gain, or for plain peaks, which can stand in for each other, by height."""
    if found.gain_on_same_backgrounds(strong) > _FAR_STRONGER * found.gain_on_same_backgrounds(weak):
        return True
    best = found.best
    plain_yields = [
        channel.places("n_sym") for channel in best.problem.channels if not channel.setup.interference
    ]
    if not plain_yields:
        return False
    heights = best.minimum.values[plain_yields].sum(axis=0) / best.visible_widths
    return bool(heights[strong] > _FAR_TALLER * heights[weak])


def _has_valley(fit: Candidate, weak: int, strong: int) -> bool:
    """Tell whether the spectrum falls on the way from one pole to another, as no tail does."""
    way = np.linspace(*fit.positions[[weak, strong], 0])
    return any(total.min() < _VALLEY * min(total[0], total[-1]) for total, _ in fit.curves(weak, way))


def check_backgrounds_in_disguise(
    reading: Reading, masses: Mapping[int, str], firm: Sequence[int]
) -> Iterator[str]:
    """Yield warnings about `firm` resonances that may be a turn-on, or what a given background lacks."""
    best, request = reading.found.best, reading.found.request
    has_known_turn_on = all(source.factor.shape is not None for source in request.sources)
    has_given_background = any(
        not spectrum.is_chosen and spectrum.source.has_background for spectrum in best.spectra
    )
    for pole in firm:
        _, gamma = best.positions[pole]
        if not (best.poles[pole].is_listed or has_known_turn_on) and _is_like_turn_on(best, pole):
            yield (
                f"The resonance near {masses[pole]} sits where the spectrum rises from nearly nothing, and "
                "stays up. The data cannot tell it from a threshold or an efficiency. If there is one, begin "
                "the window above it, or give it as factor or as the background."
            )
        if has_given_background and gamma > NARROW * request.window.length:
            yield (
                f"The resonance near {masses[pole]} is broad, and may stand in for what the given background "
                "lacks. Leave background unset, to have it chosen."
            )


def _is_like_turn_on(fit: Candidate, pole: int) -> bool:
    """Tell whether the spectrum is low all the way up to a pole, and still high one width after it."""
    m, width = fit.positions[pole, 0], fit.visible_widths[pole]
    before = np.linspace(min(spectrum.window.low for spectrum in fit.spectra), m - FEET * width)
    across = np.linspace(m, m + width)
    verdicts = []
    for total, _ in fit.curves(pole, np.append(before, across)):
        level_before, level_across = np.split(total, 2)
        level_after = level_across[-1]
        is_low_before = np.abs(level_before).max() < _TURN_ON * level_after
        verdicts.append(is_low_before and level_after > _TURN_ON * level_across.max())
    return bool(verdicts) and all(verdicts)


# Effects that the caller did not name.


def check_missing_resolution(reading: Reading, masses: Mapping[int, str]) -> Iterator[str]:
    """Yield a warning about counts that were given no resolution, and fit better with a Gaussian one."""
    found = reading.found
    best, sources = found.best, found.request.sources
    if any(source.data.is_cross_section or source.resolution.given is not None for source in sources):
        return
    # Peaks below their background seldom show a resolution, and the test would cost time.
    channels = best.problem.channels
    if not any(
        channel.is_tall(best.minimum.values, pole) for channel in channels for pole in reading.resonances
    ):
        return

    # Poles that overlap may be one Gaussian peak, so only the strongest of them is kept.
    peaks: dict[int, Peak] = {}
    by_gain = sorted(range(len(best.poles)), key=found.gain_on_same_backgrounds, reverse=True)
    for pole in by_gain:
        m, gamma = best.positions[pole]
        if all(abs(m - peak.m) > (gamma + peak.gamma) / 2 for peak in peaks.values()):
            peaks[pole] = Peak(m, gamma, 0.0)
    strongest = peaks[by_gain[0]]

    sigma = min(strongest.gamma / FWHM_PER_SIGMA, *(source.data.window.length for source in sources))
    if isinstance(best.poles[by_gain[0]].model, PropagatorModel):
        sigma *= _SHARE_OF_PROPAGATOR
    smeared_sources = [
        source._replace(resolution=FreeGaussian(FittedResolution(sigma), source.data.window))
        for source in sources
    ]
    smeared = on_best_backgrounds(_with_peaks_on(smeared_sources, found, peaks), tolerance=1.0)

    gain = best.criterion - smeared.criterion + found.penalty * (len(best.poles) - len(peaks))
    if gain > NEARLY_AS_GOOD * found.excess_variance:
        sigmas = [
            channel.core(strongest.m, smeared.minimum.values).sigma for channel in smeared.problem.channels
        ]
        yield (
            f"The peak near {masses[by_gain[0]]} fits better with a Gaussian resolution of about "
            f"{' and '.join(f'{sigma:.3g}' for sigma in sigmas)}, by {gain:.0f} in the penalised -2 ln L. "
            "Without one, the widths are not natural widths, and the masses and the count may be wrong. Pass "
            "resolution, as a number or as FittedResolution()."
        )


def _with_peaks_on(smeared_sources: Sequence[Source], found: Found, peaks: Mapping[int, Peak]) -> Candidate:
    """Return a fit of channels that have a resolution, with only those of the best fit's poles in `peaks`."""
    best = found.best
    any_width = 0, found.request.window.length
    new_poles = {}
    for pole in peaks:
        model = best.poles[pole].model
        if isinstance(model, PropagatorModel):
            new_poles[pole] = CandidatePole(model, is_listed=True)
        else:
            new_poles[pole] = CandidatePole(pole_parameters(found.request.sources, gamma=any_width))

    has_cusp = any(choice.cusp_terms for choice in best.choices)
    has_propagator = any(isinstance(pole.model, PropagatorModel) for pole in new_poles.values())
    if has_cusp or has_propagator:
        # Go on from the best fit. From a fresh start, poles run to the cusp and a propagator is slow.
        dropped = [pole for pole in range(len(best.poles)) if pole not in peaks]
        start = (best.without(dropped) if dropped else best).on_sources(smeared_sources, refit=False)
        return start.refitted(
            [new_poles[pole]._replace(seen_in=best.poles[pole].seen_in) for pole in sorted(peaks)]
        )
    fit = Candidate.stiffest(list(map(spectrum_of, smeared_sources)))
    for pole, peak in peaks.items():
        fit = fit.with_poles([new_poles[pole]], [[peak._replace(gamma=peak.gamma / 2)]])
    return fit


def check_radiation(reading: Reading) -> Iterator[str]:
    """Yield a warning about an energy scan that was given no radiation, and fits better with it."""
    found = reading.found
    best, sources = found.best, found.request.sources
    radiation = likely_radiation(found.request.window)
    if not (reading.resonances and radiation):
        return
    for source in sources:
        # A resolution PDF may hold the tail, and is slow to radiate.
        has_resolution_pdf = is_zfit(source.resolution.given, "interface.ZfitPDF")
        if not may_be_energy_scan(source) or source.radiation is not None or has_resolution_pdf:
            return

    radiated = best.on_sources([source._replace(radiation=radiation) for source in sources])
    options = [(radiated, 0.0)]  # each with the penalty that it spares
    by_gain = sorted(range(len(best.poles)), key=found.gain_on_same_backgrounds)
    if _is_far_weaker(found, by_gain[0], by_gain[-1]):  # then the weakest pole may be the radiative tail
        options.append((radiated.without(by_gain[:1]), found.penalty))

    gain = 0.0
    for fit, spared in options:
        if fit.criterion - forecast_gain(fit) < best.criterion + spared:
            gain = max(gain, best.criterion + spared - on_best_backgrounds(fit, tolerance=1.0).criterion)
    if gain > NEARLY_AS_GOOD * found.excess_variance:
        yield (
            f"The points fit better with initial-state radiation, by {gain:.0f} in the penalised -2 ln L. If "
            "they are a visible cross section in e+ e-, the masses and widths are wrong without it: pass "
            "radiation=InitialStateRadiation(unit)."
        )


# Single channels.


def check_each_channel(reading: Reading, best: Candidate, solved: Solved) -> Iterator[str]:
    """Yield warnings about given backgrounds and about points. The fit `solved` started from `best`."""
    by_channel = []
    for index, channel in enumerate(solved.problem.channels):
        warnings: list[str] = []
        if not solved.is_chosen(index) and solved.minimum.converged and solved.goodness.dof > 0:
            warnings += check_stiffness(best.problem, best.problem.channels[index], best.minimum)
        if channel.data.has_quoted_errors:
            if not misses_a_structure(reading.found):
                warnings += _check_strays(channel, solved.minimum, reading.found.best.spectra[index].strays)
            warnings += _check_error_scale(channel, solved.sources[index])
            warnings += _check_negative_background(channel, solved.minimum)
        by_channel.append(warnings)
    return labelled(by_channel, solved.labels)


def _check_strays(channel: ChannelFit, minimum: Minimum, set_aside: Sequence[int]) -> Iterator[str]:
    """Yield a warning that names the points which stand out of the final fit.

    They are its outliers, and those that the search had `set_aside` if they still lie over three errors off.
    """
    points = points_of(channel.data)
    outliers = Residuals(channel, minimum).outliers(most_strays(points.x.size), POOR_FIT)
    pulls = (points.y - channel.at_points(minimum)) / (points.errors * min(points.scale, 1))
    places = points.x[sorted({*outliers, *(place for place in set_aside if abs(pulls[place]) > 3)})]
    if not places.size:
        return
    # A stretch that holds the first of them, and no other place.
    distances = np.abs(points.marks - places[0])
    half_gap = distances[distances > 0].min() / 4
    spec = distinct_format(points.marks)
    listed = ", ".join(format(x, spec) for x in places)
    stretch = Window(places[0] - half_gap, places[0] + half_gap)
    yield (
        f"Stray points are in the fit, at {listed}, and may bias it: each stands out by itself. Check them. "
        f"To leave one out, pass a stretch about it, such as exclude={stretch}. If one is a resonance that "
        "is narrower than the points' spacing, name it in resonances."
    )


def _check_error_scale(channel: ChannelFit, source: Source) -> Iterator[str]:
    """Yield a warning about points that were fitted with other errors than they came with."""
    points = points_of(channel.data)
    if points.scale > 1:
        advice = "check the resolution"
        if may_be_energy_scan(source):
            advice = "check the energy spread"
            if source.radiation is None:
                advice += ", and whether the cross section needs radiation"
        yield (
            f"The points scatter {points.scale:.3g} times as much as their errors say. They were fitted with "
            "errors that much larger, which widens every error of the result. That does not mend a wrong "
            f"model: {advice}."
        )
    if points.scale < 1:
        yield (
            f"The errors are {1 / points.scatter:.2g} times as large as the points' scatter, so they are "
            "mostly shared, or are placeholders. Resonances were counted, and their significances taken, "
            f"with errors {points.scale:.2g} times as large. The errors of the result are from yours in "
            "full. Give only the errors that are independent from point to point, or none."
        )


def _check_negative_background(channel: ChannelFit, minimum: Minimum) -> Iterator[str]:
    """Yield a warning about a plain polynomial that falls far below zero, under points that do not."""
    if not channel.setup.n_remainder:
        return
    points = points_of(channel.data)
    total, background = channel.drawn(minimum.values, x=points.x)
    lowest = int(background.argmin())
    if background[lowest] < min(total.min(), 0) - np.abs(total).max() / 2:
        position = format_position(points.x[lowest], points.window.length, LEAST_DIGITS)
        yield (
            f"The background falls to {background[lowest]:.3g} near {position}, where the whole "
            f"curve reaches only {total.max():.3g}. Poles and background cancel there, so the yields are no "
            "cross sections, and the widths lean on the background's shape. Compare with a lower degree."
        )


def check_reading(reading: Reading, masses: Mapping[int, str], firm: Sequence[int]) -> Iterator[str]:
    """Yield the warnings about a reading's resonances. The `firm` ones are in every other reading too."""
    yield from check_search(reading)
    if not math.isfinite(reading.found.best.criterion):
        return
    yield from check_list(reading, masses)
    yield from check_neighbours(reading, masses, firm)
    yield from check_pile_up(reading, masses)
    yield from check_backgrounds_in_disguise(reading, masses, firm)
    yield from check_missing_resolution(reading, masses)
    yield from check_radiation(reading)
