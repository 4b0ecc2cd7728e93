"""Placing the propagators that a caller has listed, in the search for the resonances of a spectrum.

The score map knows only simple poles, but a propagator makes a structure that some simple pole resembles. So
it starts from the map's peaks and from its own thresholds, each with a weak and with a strong coupling
(`PropagatorModel.starts`). It goes in before all else, since simple poles and a flexible background could
otherwise share its structure between them. It may then have taken the structure of another resonance. So once
those are in, it tries again, and tries the place of each of them.
"""

from __future__ import annotations

from collections.abc import Iterator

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

    low, high = region.span
    for threshold in sorted({decay.threshold for decay in model.decays[1:]}):
        if low < threshold < high and all(abs(peak.m - threshold) > peak.gamma for peak in peaks):
            peaks.append(Peak(threshold, _AT_THRESHOLD * (high - low), 0.0))
    return unbarred(fit.with_poles([CandidatePole(model, is_listed=True)], [peaks]))


def placed_anew(fit: Candidate, listed: Listed) -> Iterator[Candidate]:
    """Yield the fit with a propagator started again, and those in which it swaps with another resonance."""
    index = [id(pole.model) for pole in fit.poles].index(id(listed.model))
    yield on_best_backgrounds(with_propagator(fit.without([index]), listed).released())
    if listed.start[0] is not None:
        return

    peaks = [Peak(m, gamma, 0.0) for m, gamma in fit.positions]
    for other, pole in enumerate(fit.poles):
        may_move = pole.tether is None and pole.model.mass.lower < peaks[index].m < pole.model.mass.upper
        if other != index and may_move and not pole.model.mass.is_placed:
            pair = [pole._replace(seen_in=()), CandidatePole(listed.model, is_listed=True)]
            swapped = fit.without([index, other]).with_poles(pair, [[peaks[index]], [peaks[other]]])
            yield on_best_backgrounds(swapped.released())
