"""From the search's best fit to the result: the fit on the data in full, its errors and its warnings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._math.significance import log_tail, significance_of
from ..._model.setup import Source, dof_of
from ..checks.unexplained import FALSE_NEIGHBOUR, neighbour_sentence
from ..checks.verdict import OF_ANY_FIT, judge
from ..goodness import goodness_of
from ..minimiser import find_minimum
from ..solved import Solved
from ..start import Peak
from .averaging import Weighted, averaged
from .candidates import Candidate, problem_of
from .checks import OF_A_SEARCH, check_each_channel
from .outliers import searched
from .search import Found
from .spectra import Choice, Request
from .unreported import is_artefact, why_not_reported


@dataclass(frozen=True, eq=False)
class Conclusion:
    """The first poles of `solved` are the resonances, by mass, and there is a significance for each."""

    request: Request
    solved: Solved
    significances: tuple[float, ...]
    choices: tuple[Choice, ...]
    tried: list[Weighted]


class _Final(NamedTuple):
    search: Candidate
    solved: Solved
    origins: np.ndarray


def conclude(request: Request) -> Conclusion:
    """Run the whole procedure."""
    found = searched(request)
    request = found.request
    reasons = [why_not_reported(found, pole) for pole in range(len(found.best.poles))]
    reported = sorted(
        (k for k, why in enumerate(reasons) if why is None), key=lambda k: found.best.positions[k, 0]
    )
    hidden = [pole for pole, why in enumerate(reasons) if why is not None]
    search, solved, origins = _with_errors(found, reported, hidden)
    goodness = goodness_of(solved.problem, solved.minimum)
    solved = solved._replace(goodness=goodness, sources=request.sources, n_reported=len(reported))
    solved, tried = averaged(solved, search, origins)
    solved = judge(solved, OF_ANY_FIT).warned(*check_each_channel(found, solved))
    solved = solved.warned(*(each for check in OF_A_SEARCH for each in check(found, reported)))
    significances = tuple(
        float(
            significance_of(
                log_tail(found.lead(pole), *dof_of(compress(request.sources, search.poles[pole].seen_in)))
            )
        )
        for pole in reported
    )
    return Conclusion(request, solved.warned(*filter(None, reasons)), significances, search.choices, tried)


def _with_errors(found: Found, reported: list[int], hidden: list[int]) -> _Final:
    """Return the first valid one of: the best fit, that with the hidden poles held, the next backgrounds."""
    best = _bent(found.best)
    artefacts = [pole for pole in hidden if is_artefact(found, pole)]
    if (first := _in_full(best, reported, hidden, artefacts)).solved.valid:
        return first
    if hidden != artefacts and (other := _in_full(best, reported, hidden, hidden)).solved.valid:
        return other
    others = [(index, each) for index, own in enumerate(best.alternatives) for each in own.values()]
    stiffer = [(index, each) for index, each in others if each.choice.penalty < best.choices[index].penalty]
    for index, each in sorted(stiffer, key=lambda pair: pair[1].change):
        if not each.change < found.penalty:
            break
        switched = best.switched({index: each})
        if (
            switched.criterion < best.criterion + found.penalty
            and (other := _in_full(switched, reported, hidden, hidden)).solved.valid
        ):
            return other
    return first


def _bent(best: Candidate) -> Candidate:
    """Return the fit with a second term in each exponential that is known to be seen bent.

    A sigma that grows with the mass adds ``(slope sigma)^2 / 2`` to its logarithm. A term that is known to be
    there need not earn its penalty.
    """
    changes, values = {}, best.minimum.values
    for index, channel in enumerate(best.problem.channels):
        other = best.alternatives[index].get(Choice(2)) if best.choices[index] == Choice(1) else None
        window = channel.data.window
        if other is not None and channel.setup.resolution.by_mass and window.low > 0:
            variances = [channel.core(m, values).sigma ** 2 for m in window.grid(2)]
            slope = 2 * values[channel.places("background")[1]] / window.length
            term = slope**2 * np.diff(variances, 2)[0] / 6  # of P_2, whose mean square is 1 / 5
            if best.spectra[index].events * term**2 / 5 > 1 and best.admits(index, other):
                changes[index] = other
    return best.switched(changes) if changes else best


def _in_full(best: Candidate, reported: list[int], hidden: list[int], held: Sequence[int]) -> _Final:
    order = [*reported, *hidden]
    poles = [best.tethered(pole, 0) if pole in held else best.poles[pole] for pole in order]
    suffixes = [
        *(f"_{k}" for k in range(len(reported))),
        *(f" of unreported pole {k}" for k in range(len(hidden))),
    ]
    problem = problem_of(best.spectra, poles, best.choices, in_full=True, suffixes=suffixes)
    start, free = best.carried(problem, order), problem.parameters.floating
    minimum = find_minimum(problem, start, free)
    origins = best.carried(problem, order, np.arange(start.size, dtype=float)).astype(int)
    return _Final(best, Solved(problem, minimum, problem.errors(minimum), minimum, 1.0), origins)


def check_further_pole(sources: tuple[Source, ...], m: float) -> Iterator[str]:
    """Yield a warning about a pole in measured points beside the one at `m`, if the whole search finds one.

    A score map would not do: a polynomial of a high degree buries a resonance, and an outlier passes for one.
    """
    found = searched(Request(sources, None, FALSE_NEIGHBOUR))
    positions, extents = found.best.positions, found.best.extents
    poles = [pole for pole in range(len(positions)) if not is_artefact(found, pole)]
    poles.sort(key=lambda pole: abs(positions[pole, 0] - m))
    if poles and abs(positions[poles[0], 0] - m) < extents[poles[0]]:
        del poles[0]
    if poles:
        pole = max(poles, key=found.lead)
        yield neighbour_sentence(Peak(positions[pole, 0], positions[pole, 1], found.lead(pole)))
