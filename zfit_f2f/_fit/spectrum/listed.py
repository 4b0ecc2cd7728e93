"""The search when the caller has listed resonances, or has given their number.

A fit that holds only the listed resonances can go wrong: a pole runs from its start to a stronger structure
that nobody listed. So we first make a *complete* fit, with every structure of the spectrum, in two ways:

- The listed poles go in at their starts, and the search then adds what else is needed.
- The search counts the poles with no regard to the list. Each listed resonance then *claims* the pole at its
  start, or is added if there is none. So a given number never fits worse than the same number when it is
  found.

A list that holds a `Propagator` takes the first way alone, with the starts of `propagators.py`.

If the list is open, the better of the two is the result. If it is closed, the poles that are not listed are
dropped again, unless a listed pole would then leave its structure.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from ..._math.window import Window
from ..._model.simple_pole import Dip
from ..start import Region
from .background_choice import on_best_backgrounds, unbarred
from .candidates import NEGLIGIBLE_GAIN, Candidate, CandidatePole, best_of, held_at
from .propagators import is_propagator, placed_anew, with_propagators
from .request import Listed, Request
from .search import Found, PoleSearch
from .unreported import is_measurable, rests_on_one_bin, why_no_resonance

_AT_ITS_START = 2.0  # visible widths; a pole that is further from a start is another structure
_WORTH_A_SEARCH = 0.5  # a fit that gains less over another is the same minimum, or as good


def search_for(request: Request) -> Found:
    """Return the best fit for any request, with the data's errors as they are."""
    search = PoleSearch(request)
    if request.is_open and not request.listed:
        return search.counted(search.stiffest)
    if not request.listed:
        if not all(source.has_smooth_part for source in request.sources):
            raise ValueError("resonances=0 with background=False leaves no model to fit.")
        return Found(search, *_backgrounds_alone(search))

    most = max(search.most_poles(search.stiffest), 0)
    if len(request.listed) > most:
        raise ValueError(
            f"resonances asks for {len(request.listed)}, but the data have only enough bins, events or "
            f"points for {most}, beside the background."
        )
    listed_alone = None
    if any(map(is_propagator, request.listed)):
        first = _with_listed(search, *with_propagators(search))
        if len(first.poles) > 1:
            first = _with_propagators_placed_anew(Found(search, first)).best
        complete = _complete_with_propagators(search, first)
        listed_alone = first if len(first.poles) == len(request.listed) else None
    else:
        complete = _complete_fit(search)
    return complete if request.is_open else _closed(complete, listed_alone)


def _backgrounds_alone(search: PoleSearch) -> tuple[Candidate, Candidate | None]:
    """Return the best fit with no pole, and that with one."""
    best = on_best_backgrounds(search.stiffest)
    return best, search.with_one_more(best)


def _complete_fit(search: PoleSearch) -> Found:
    """Return the fit with the listed poles, and with all others that gain their penalty."""
    listed, window = search.request.listed, search.request.window
    options = []
    if any(resonance.is_placed(window) or resonance.start[1] is not None for resonance in listed):
        from_starts = search.counted(_with_listed(search, search.stiffest, listed))
        if len(from_starts.best.poles) == len(listed) and _keeps_starts(from_starts.best, listed):
            return from_starts
        options.append(from_starts)

    counted = search.counted(search.stiffest)
    claimed, unclaimed = _claimed(counted)
    if unclaimed or claimed.criterion > counted.best.criterion + NEGLIGIBLE_GAIN:
        options.append(search.counted(_with_listed(search, claimed, unclaimed)))
    else:
        options.append(counted._replace(best=claimed))
    return min(options, key=_rank)


def _rank(found: Found) -> tuple[bool, float]:
    """Return a key for the better complete fit: one that keeps the starts, and then the lower criterion."""
    criterion = found.best.criterion + found.search.threshold * len(found.best.poles)
    return not _keeps_starts(found.best, found.request.listed), criterion


def _complete_with_propagators(search: PoleSearch, first: Candidate) -> Found:
    """Return the complete fit for a list with propagators, from a `first` fit that holds the whole list."""
    found = search.counted(first)
    if found.best.choices == first.choices and len(found.best.poles) == len(first.poles):
        return found
    better = _with_propagators_placed_anew(found)
    return found if better is found else search.counted(better.best)


def _with_propagators_placed_anew(found: Found) -> Found:
    """Return a better fit in which propagators have started anew, or the same fit if there is none."""
    for propagator in filter(is_propagator, found.request.listed):
        options = (Found(found.search, other) for other in placed_anew(found, propagator))
        best = min(options, key=_rank, default=found)
        keeps_more_starts, gain = np.subtract(_rank(found), _rank(best))
        if (keeps_more_starts, gain) > (0, _WORTH_A_SEARCH):
            found = best
    return found


def _with_listed(search: PoleSearch, fit: Candidate, listed: Sequence[Listed]) -> Candidate:
    """Return a fit with some listed poles added. Each stays at its start until all are in."""

    def pole_and_region(resonance: Listed) -> tuple[CandidatePole, Region]:
        pole = CandidatePole(resonance.model, is_listed=True)
        m, gamma = resonance.start
        held = pole if m is None else held_at(pole, m, gamma)
        return held, Region(fit.problem, resonance.model, resonance.start)

    # Poles that have both starts go in together. Alone, each would swell to stand in for the others.
    whole = [pole_and_region(resonance) for resonance in listed if None not in resonance.start]
    if whole:
        peaks = [region.peaks(fit.problem, fit.minimum) for _, region in whole]
        fit = unbarred(fit.with_poles([pole for pole, _ in whole], peaks))
        fit = on_best_backgrounds(fit.loosened())

    # Of the others, the best known goes first.
    def vagueness(resonance: Listed) -> tuple[bool, float]:
        return resonance.start[0] is None, resonance.model.mass.upper - resonance.model.mass.lower

    for resonance in sorted((resonance for resonance in listed if None in resonance.start), key=vagueness):
        _, larger = search.step(fit, *pole_and_region(resonance))
        assert larger is not None
        fit = larger

    # A pole that finds nothing at its start would wander to another structure, so it keeps a tether.
    if not any(pole.tether for pole in fit.poles):
        return fit
    fit = on_best_backgrounds(fit.loosened())
    released = on_best_backgrounds(fit.released())
    return released if _keeps_starts(released, listed) else fit


def _distances(fit: Candidate, resonance: Listed) -> np.ndarray:
    """Return how far each pole is from a listed resonance's start, or infinity if it is another structure."""
    (m, gamma), mass = resonance.start, resonance.model.mass
    masses, widths = fit.positions.T
    if m is None:
        return np.where((masses >= mass.lower) & (masses <= mass.upper), 0.0, np.inf)
    reach = _AT_ITS_START * np.maximum(fit.visible_widths, max(gamma or 0.0, fit.finest_step))
    # A propagator's own m need not be where it is seen, and a caller may have meant either.
    own_masses = fit.minimum.values[fit.problem.poles[:, 0]]
    masses = np.where(np.abs(own_masses - m) < np.abs(masses - m), own_masses, masses)
    distances = np.abs(masses - m) + (0.0 if gamma is None else np.abs(widths - gamma))
    return np.where(np.abs(masses - m) < reach, distances, np.inf)


def _keeps_starts(fit: Candidate, listed: Sequence[Listed]) -> bool:
    """Tell whether the pole of each of some listed resonances is still at its start."""
    return all(np.isfinite(_distances(fit, resonance)[fit.index_of(resonance.model)]) for resonance in listed)


def _claimed(counted: Found) -> tuple[Candidate, list[Listed]]:
    """Return a counted fit in which listed resonances have claimed poles, and those that found none.

    The pairs are those with the least sum of distances. A resonance with no start takes the strongest pole.
    """
    fit, request = counted.best, counted.request
    if not fit.poles:
        return fit, list(request.listed)
    # What each pair costs, as (listed resonances, poles). A start goes before any resonance that has none.
    costs = np.array([_distances(fit, resonance) for resonance in request.listed]) / request.window.length
    has_no_start = [resonance.start[0] is None for resonance in request.listed]
    is_unplaced = [not resonance.is_placed(request.window) for resonance in request.listed]
    for pole in range(len(fit.poles)):
        is_cut = not is_measurable(request, *fit.positions[pole])
        costs[has_no_start, pole] += 1 + is_cut + 1 / (1 + counted.gain(pole))
        if rests_on_one_bin(counted, pole):
            costs[is_unplaced, pole] = np.inf
        if isinstance(fit.poles[pole].model, Dip):
            costs[:, pole] = np.inf
    pairs = optimize.linear_sum_assignment(np.minimum(costs, 1e6))  # it takes no infinities

    poles, unclaimed = list(fit.poles), dict(enumerate(request.listed))
    for index, pole in zip(*pairs, strict=True):
        if np.isfinite(costs[index, pole]):
            poles[pole] = poles[pole]._replace(model=unclaimed.pop(index).model, is_listed=True, tether=None)
    return fit.refitted(poles), list(unclaimed.values())


def _closed(complete: Found, listed_alone: Candidate | None) -> Found:
    """Return the fit for a closed list, given the complete one.

    A pole that a count would not report either stays in the model, unless the caller gave the model whole.
    Poles that overlap may have large amplitudes that cancel, and then leave a poor start when one is dropped.
    So an earlier fit of the list alone is tried too, if there is one.
    """
    search, fit, request = complete.search, complete.best, complete.request

    def is_surplus(pole: int) -> bool:
        if fit.poles[pole].is_listed:
            return False
        return request.is_given_whole or why_no_resonance(complete, pole) is None

    surplus = [pole for pole in range(len(fit.poles)) if is_surplus(pole)]
    if not surplus:
        return complete
    kept = [pole for pole in range(len(fit.poles)) if pole not in surplus]
    closed = on_best_backgrounds(on_best_backgrounds(fit.without(surplus)).released())
    if listed_alone is not None and len(kept) == len(request.listed):
        closed = best_of(closed, on_best_backgrounds(listed_alone))

    if all(_has_stayed(resonance, fit, closed, request.window) for resonance in request.listed):
        return Found(search, closed, runner_up=fit)
    return complete


def _has_stayed(resonance: Listed, complete: Candidate, closed: Candidate, window: Window) -> bool:
    """Tell whether a listed resonance may be where the `closed` fit has it, given the `complete` fit.

    One that the caller has placed must stay within its tether. A propagator is placed by its decays, and must
    keep its structure.
    """
    before, after = complete.index_of(resonance.model), closed.index_of(resonance.model)
    if is_propagator(resonance):
        return bool(complete.matches(closed)[before, after])
    tether = complete.tethered(before).tether
    assert tether is not None
    return not resonance.is_placed(window) or all(
        parameter.lower <= value <= parameter.upper
        for parameter, value in zip(tether.parameters, closed.line_shape(after), strict=True)
    )
