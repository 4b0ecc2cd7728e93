"""The other readings of a spectrum: fits with other resonances, which describe the data about as well.

A reading's *criterion* is -2 ln L, plus the penalties of its backgrounds and of its poles. A rival's
*deficit* is how far its criterion lies above that of the best fit. These rivals are tried:

- one resonance fewer, which includes one in the place of two that overlap, a broad one as background, and
  a cusp in the place of one at a threshold;
- one resonance more, and then another, for as long as they stay within reach;
- a resonance for a hump or a cusp of the background, for a pole that an edge cuts, or for a point that seemed
  to stray;
- plain peaks in the place of interference;
- for points, all of the above with the errors that their scatter supports.

See "The other readings" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._data.sorted_points import SortedPoints
from ..checks.unexplained import NARROW, NEARLY_AS_GOOD
from .background_choice import forecast_gain, on_best_backgrounds
from .point_errors import from_scatter, searched, without_fluctuations
from .search import HOPELESS, Found, PoleSearch
from .unreported import is_measurable, reported_poles

# The largest deficit of a reading. For one with more poles it is `NEARLY_AS_GOOD`, since chance gives many.
REACH = 10.0

# What a reading may assume that the caller did not.
PLAIN_PEAKS = "plain peaks"
SCATTER = "errors as small as the points' scatter"
FLUCTUATIONS = "errors that do not follow the points' fluctuations"


class Reading(NamedTuple):
    """One way to read a spectrum.

    Attributes
    ----------
    found
        Its fit, with the search that it belongs to.
    resonances
        The poles of that fit that are reported, by mass.
    criterion
        By which it is ranked. It is always computed with the errors of the first reading.
    assumptions
        What it assumes that the caller did not.
    """

    found: Found
    resonances: list[int]
    criterion: float
    assumptions: tuple[str, ...] = ()

    def same_resonances(self, other: Reading) -> np.ndarray:
        """Return a mask of (its resonances, the other's) that are at about the same mass and width.

        A resonance that the other reading splits in two is neither of them.
        """
        matches = self.found.best.matches(other.found.best)[np.ix_(self.resonances, other.resonances)]
        is_split = matches.sum(axis=1, keepdims=True) > matches.sum(axis=0)
        is_merged = matches.sum(axis=1, keepdims=True) < matches.sum(axis=0)
        return matches & ~is_split & ~is_merged

    def is_like(self, other: Reading) -> bool:
        """Tell whether both have the same resonances."""
        are_same = self.same_resonances(other)
        return bool(are_same.any(axis=0).all() and are_same.any(axis=1).all())


class _Rival(NamedTuple):
    """A fit that may become a reading. Its `deficit` is against the best fit that has the same errors."""

    found: Found
    deficit: float
    assumptions: tuple[str, ...] = ()
    broad_pole: int | None = None  # one that is to be reported even if an edge cuts it


def readings_of(found: Found) -> Iterator[Reading]:
    """Yield the first reading, and then the rivals that are within reach, the nearest first.

    `found` is the outcome of the search. Several rivals may have the same resonances.
    """
    criterion = found.best.unbarred_criterion + found.penalty * len(found.best.poles)
    first = Reading(found, reported_poles(found), criterion)
    yield first

    rivals = list(_rivals_of(found))
    for assumption, points in (SCATTER, from_scatter(found)), (FLUCTUATIONS, without_fluctuations(found)):
        if points:
            other = _with_errors_of(points, found)
            for rival in _Rival(other, 0.0), *_rivals_of(other):
                rivals.append(rival._replace(assumptions=(assumption, *rival.assumptions)))

    readings = [_as_reading(rival, first) for rival in sorted(rivals, key=lambda rival: rival.deficit)]
    for reading in readings:
        # Of two with the same resonances, the one that assumes less is shown.
        simpler = (other for other in readings if {*other.assumptions} < {*reading.assumptions})
        if reading.assumptions == (SCATTER,) or not any(map(reading.is_like, simpler)):
            yield reading


def _as_reading(rival: _Rival, first: Reading) -> Reading:
    """Return a rival with its resonances, and with its criterion for the errors of the `first` reading."""
    found, fit = first.found, rival.found.best
    if {SCATTER, FLUCTUATIONS} & {*rival.assumptions}:
        first_data = {index: source.data for index, source in enumerate(found.request.sources)}
        fit = fit.on_sources(rival.found.request.with_data(first_data).sources, refit=False)
    criterion = first.criterion + found.excess_variance * found.deficit(fit)
    return Reading(rival.found, reported_poles(rival.found, rival.broad_pole), criterion, rival.assumptions)


def _rivals_of(found: Found) -> Iterator[_Rival]:
    """Yield the rivals of a search's best fit that have the same errors. A closed list has none."""
    if not (found.request.is_open and math.isfinite(found.best.criterion)):
        return
    for rivals in (
        _with_fewer_poles,
        _with_more_poles,
        _with_pole_for_hump,
        _with_pole_for_cusp,
        _with_cut_pole,
        _with_pole_for_stray,
        _with_plain_peaks,
    ):
        yield from (rival for rival in rivals(found) if not any(rival.found.best.are_barred))


def _with_fewer_poles(found: Found) -> Iterator[_Rival]:
    """Yield the fits without one of the poles that are not listed."""
    for index, pole in enumerate(found.best.poles):
        smaller = None if pole.is_listed else found.smaller(index)
        if smaller is not None and found.deficit(smaller) < REACH:
            yield _Rival(Found(found.search, smaller), found.deficit(smaller))


def _with_more_poles(found: Found) -> Iterator[_Rival]:
    """Yield the fit with one pole more, then that with two, and so on."""
    smaller, larger = found.best, found.runner_up
    while larger is not None:
        # Chance has few places to split a resonance that is there, and many to make a new one.
        is_split = np.abs(larger.positions[-1, 0] - smaller.positions[:, 0]) < smaller.visible_widths
        is_narrow = smaller.positions[:, 1] < NARROW * found.request.window.length
        if not found.deficit(larger) < (REACH if (is_split & is_narrow).any() else NEARLY_AS_GOOD):
            return
        yield _Rival(Found(found.search, larger), found.deficit(larger))
        smaller, larger = larger, found.search.with_one_more(larger)


def _with_pole_for_hump(found: Found) -> Iterator[_Rival]:
    """Yield the fit in which a pole takes the place of a hump of the background."""
    search, best = found.search, found.best
    larger = search.with_pole_for_hump(best) if search.has_room(best) else None
    if larger is None:
        return
    # Both fits have a structure there. So the pole need not pay for the search, nor the hump its penalty.
    deficit = found.deficit(larger) - search.look_elsewhere + sum(best.shape_penalties)
    rival, pole = Found(search, larger), len(best.poles)
    # A hump whose pole is not significant is a mere ripple.
    if deficit < REACH and rival.gain_on_same_backgrounds(pole) > found.penalty:
        yield _Rival(rival, deficit, broad_pole=pole)


def _with_pole_for_cusp(found: Found) -> Iterator[_Rival]:
    """Yield the fits in which a pole takes the place of a cusp of the background."""
    search, best = found.search, found.best
    if not search.has_room(best):
        return
    for larger in search.with_poles_for_cusps(best):
        # Both fits have a structure at the threshold, so the pole need not pay for the search.
        deficit = found.deficit(larger) - search.look_elsewhere
        rival = Found(search, larger)
        if deficit < REACH and rival.gain_on_same_backgrounds(len(best.poles)) > found.penalty:
            yield _Rival(rival, deficit)


def _with_cut_pole(found: Found) -> Iterator[_Rival]:
    """Yield the best fit itself, once for each pole that is not reported because an edge cuts it."""
    for index, (m, gamma) in enumerate(found.best.positions):
        if found.request.holds(m) and not is_measurable(found.request, m, gamma):
            yield _Rival(found, 0.0, broad_pole=index)


def _with_pole_for_stray(found: Found) -> Iterator[_Rival]:
    """Yield the fit with no point set aside and one pole more, if the points resolve that pole."""
    if not any(spectrum.strays for spectrum in found.best.spectra):
        return
    with_all_points = on_best_backgrounds(found.best.on(found.search.stiffest.spectra))
    larger = found.search.with_one_more(with_all_points)
    if larger is not None and larger.is_resolved(-1) and found.deficit(larger) < REACH:
        yield _Rival(Found(found.search, larger), found.deficit(larger))


def _with_plain_peaks(found: Found) -> Iterator[_Rival]:
    """Yield the outcome of a search with no interference, which starts from the best fit."""
    request, best = found.request, found.best
    # Plain peaks gain no more than poles that interfere, so with no hint of those there is none of these.
    has_hint = best.poles or found.runner_up is not None
    if not (has_hint and any(source.interference for source in request.sources)):
        return
    hopeless = HOPELESS * found.penalty
    if best.wald_gain(range(len(best.poles)), ["n_asym"]) > hopeless:
        return
    sources = tuple(source._replace(interference=False) for source in request.sources)
    start = best.on_sources(sources)
    if start.criterion - forecast_gain(start) > best.criterion + hopeless:
        return

    search = PoleSearch(request._replace(sources=sources), peaks_only=True, like=found.search)
    plain = search.counted(on_best_backgrounds(start))
    # A plain peak has one parameter less, so its threshold is lower.
    n_poles = len(plain.best.poles)
    deficit = found.deficit(plain.best) - n_poles * (found.search.threshold - search.threshold)
    if deficit < (NEARLY_AS_GOOD if n_poles > len(best.poles) else REACH):
        yield _Rival(plain, deficit, (PLAIN_PEAKS,))


def _with_errors_of(points: Mapping[int, SortedPoints], found: Found) -> Found:
    """Return the outcome of the same search for points with other errors."""
    request = found.request.with_data(points)
    if not request.is_open:
        return searched(request)
    return PoleSearch(request, like=found.search).counted(found.best.on_sources(request.sources))
