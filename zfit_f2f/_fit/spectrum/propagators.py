"""Placing the propagators that a caller has listed, in the search for the resonances of a spectrum.

The score map knows only simple poles, but a propagator makes a structure that some simple pole resembles. So
it starts from the map's peaks and from its own thresholds, each with a weak and with a strong coupling
(`PropagatorModel.starts`). It goes in before all else, since simple poles and a flexible background could
otherwise share its structure between them. It may then have taken the structure of another resonance. So once
those are in, it tries again, and tries the place of each that is nearer to its further thresholds.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..._model.propagator import PropagatorModel
from ..start import Peak, Region
from .background_choice import on_best_backgrounds, unbarred
from .candidates import Candidate, CandidatePole
from .request import Listed

_AT_THRESHOLD = 0.05  # of the window: the width that is tried at a threshold, if the map has no peak there


def with_propagator(fit: Candidate, listed: Listed) -> Candidate:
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


def placed_anew(fit: Candidate, listed: Listed) -> Iterator[Candidate]:
    """Yield the fit with a propagator started again, and those in which it swaps with another resonance."""
    assert isinstance(listed.model, PropagatorModel)
    index = fit.index_of(listed.model)
    yield on_best_backgrounds(with_propagator(fit.without([index]), listed).released())
    if listed.start[0] is not None:
        return

    peaks = [Peak(m, gamma, 0.0) for m, gamma in fit.positions]
    thresholds = [decay.threshold for decay in listed.model.decays[1:]]
    gaps = [min((abs(peak.m - threshold) for threshold in thresholds), default=0.0) for peak in peaks]
    for other, pole in enumerate(fit.poles):
        mass = pole.model.mass
        may_move = pole.tether is None and not mass.is_placed and mass.lower < peaks[index].m < mass.upper
        if may_move and gaps[other] < gaps[index]:
            pair = [pole._replace(seen_in=()), CandidatePole(listed.model, is_listed=True)]
            swapped = fit.without([index, other]).with_poles(pair, [[peaks[index]], [peaks[other]]])
            yield on_best_backgrounds(swapped.released())
