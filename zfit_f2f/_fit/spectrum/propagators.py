"""Placing the propagators that a caller has listed, in the search for the resonances of a spectrum.

The score map knows only simple poles, but a propagator makes a structure that some simple pole resembles. So
it starts from the map's peaks and from its own thresholds, each with a weak and with a strong coupling
(`PropagatorModel.starts`). Simple poles and a flexible background could share its structure between them, so
it goes in early, on the stiffest backgrounds. Only stronger structures that lie elsewhere go in before it.
Whenever other poles or backgrounds have come in, the propagator starts anew, and tries their places too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..._model.propagator import PropagatorModel
from ..start import Peak, Region
from .background_choice import forecast_gain, on_best_backgrounds, unbarred
from .candidates import Candidate, CandidatePole
from .request import Listed, Request
from .search import HOPELESS, Found, PoleSearch

_COVERS = 1.5  # widths of a peak of the score map, on either side of it
_AT_THRESHOLD = 0.05  # of the window: the width that is tried at a threshold, if the map has no peak there


def with_propagators(search: PoleSearch) -> tuple[Candidate, list[Listed]]:
    """Return a fit with all listed propagators, and the listed simple poles that it still lacks.

    The strongest structure that is left goes to a listed resonance that starts there, or else to a propagator
    that may be there, or else to a simple pole.
    """
    fit = search.stiffest
    waiting = sorted(
        search.request.listed, key=lambda listed: (listed.start[0] is None, not is_propagator(listed))
    )
    while any(map(is_propagator, waiting)):
        peaks = search.strongest_peaks(fit)
        owner = next((listed for listed in waiting if _may_be_at(listed, peaks[0], search.request)), None)
        has_room = len(fit.poles) + len(waiting) < search.most_poles(fit)
        if peaks[0].delta_chi2 < search.threshold or (owner is None and not has_room):
            owner = next(filter(is_propagator, waiting))

        if owner is None:
            fit = fit.with_poles([search.any_pole], [peaks[:1]])
        elif is_propagator(owner):
            fit = _with_propagator(fit, owner)
        else:
            fit = fit.with_poles([CandidatePole(owner.model, is_listed=True)], [peaks[:1]])
        waiting = [listed for listed in waiting if listed is not owner]
    return fit, waiting


def is_propagator(listed: Listed) -> bool:
    """Tell whether a listed resonance is a propagator."""
    return isinstance(listed.model, PropagatorModel)


def _further_thresholds(listed: Listed) -> list[float]:
    """Return the thresholds of a propagator's decays after the first. A simple pole has none."""
    model = listed.model
    return [decay.threshold for decay in model.decays[1:]] if isinstance(model, PropagatorModel) else []


def _may_be_at(listed: Listed, peak: Peak, request: Request) -> bool:
    """Tell whether a peak covers a resonance's start; with none, a threshold; with none, its range."""
    m, _ = listed.start
    places = list(filter(request.holds, _further_thresholds(listed))) if m is None else [m]
    if places:
        return any(abs(place - peak.m) < _COVERS * peak.gamma for place in places)
    return listed.model.mass.lower < peak.m < listed.model.mass.upper


def _with_propagator(fit: Candidate, listed: Listed) -> Candidate:
    """Return a fit with one propagator more, on the same backgrounds unless those become barred."""
    model = listed.model
    assert isinstance(model, PropagatorModel)
    region = Region(fit.problem, model, listed.start)
    peaks = region.peaks(fit.problem, fit.minimum, coarse=True)
    peaks += threshold_peaks(model, peaks, region.span)
    return unbarred(fit.with_poles([CandidatePole(model, is_listed=True)], [peaks]))


def threshold_peaks(model: PropagatorModel, peaks: Sequence[Peak], span: tuple[float, float]) -> list[Peak]:
    """Return a peak at each further threshold within the `span` of masses, unless one of `peaks` is there."""
    low, high = span
    return [
        Peak(threshold, _AT_THRESHOLD * (high - low), 0.0)
        for threshold in sorted({decay.threshold for decay in model.decays[1:]})
        if low < threshold < high and all(abs(peak.m - threshold) > peak.gamma for peak in peaks)
    ]


def placed_anew(found: Found, listed: Listed) -> Iterator[Candidate]:
    """Yield those fits with a propagator started anew that are not hopeless.

    It starts again where it was. If it has no start, it also takes the place of each pole that is not listed,
    and swaps with each other pole that is nearer to its thresholds.
    """
    fit = found.best
    index = fit.index_of(listed.model)
    options = [_with_propagator(fit.without([index], refit=False), listed)]

    peaks = [Peak(m, gamma, 0.0) for m, gamma in fit.positions]
    thresholds = _further_thresholds(listed)
    gaps = [min((abs(peak.m - threshold) for threshold in thresholds), default=0.0) for peak in peaks]
    propagator = CandidatePole(listed.model, is_listed=True)
    for other, pole in enumerate(fit.poles):
        if other == index or listed.start[0] is not None:
            continue
        mass = pole.model.mass
        may_move = pole.tether is None and not mass.is_placed and mass.lower < peaks[index].m < mass.upper
        without_both = fit.without([index, other], refit=False)
        if not pole.is_listed:
            options.append(without_both.with_poles([propagator], [[peaks[other]]]))
        if may_move and gaps[other] < gaps[index]:
            pair = [pole._replace(seen_in=()), propagator]
            options.append(without_both.with_poles(pair, [[peaks[index]], [peaks[other]]]))

    for option in options:
        if found.deficit(option) - forecast_gain(option) < HOPELESS * found.search.threshold:
            yield on_best_backgrounds(option.released())
