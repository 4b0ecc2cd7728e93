"""A further resonance in measured points, which a polynomial of high degree may have buried."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._engine.prediction import POLE_PARTS
from .._engine.problem import Problem
from .._engine.start import Peak, Solved
from .._input.mass_and_width import mass_slot, width_slot
from .._solver.minimiser import NEAR, Minimum, minimise
from .scatter import Residuals, raised
from .threshold import needed_gain
from .unexplained import FALSE_NEIGHBOUR, NARROW, NEARLY_AS_GOOD, about_neighbour, anywhere

_PER_POLE = len(POLE_PARTS)
_TERMS_FOR_A_POLE = 2  # the fewest that can hide much of one
_REFITS = 3


def about_further_pole(tried: Sequence[Solved]) -> Iterator[str]:
    """Yield a doubt about another resonance in points, from their fits over polynomials of several degrees.

    A high degree buries a resonance. So a pole more on a lower one competes with it, by Akaike's criterion.
    """
    fits = [each for each in tried if each.minimum.converged]
    if not fits:
        return
    best = min(fits, key=lambda each: _akaike(each.minimum))
    needed = needed_gain(best.problem, best.minimum.values, FALSE_NEIGHBOUR)
    found = []
    (channel,) = best.problem.channels
    for each in fits:
        n_free = int(each.minimum.free.sum())
        spared = int(best.minimum.free.sum()) - n_free
        if (spared == 0 or spared >= _TERMS_FOR_A_POLE) and channel.data.x.size > n_free + _PER_POLE:
            peak = anywhere(each.problem).peaks(each.problem, each.minimum)[0]
            if spared or 1.5 * peak.gain > needed:
                found.append((_akaike(each.minimum) - peak.gain, spared, peak, each))
    known_mass = best.minimum.values[best.problem.poles[0, 0]]
    for _, spared, peak, each in sorted(found, key=lambda one: one[0])[:_REFITS]:
        larger, minimum = _with_further_pole(each, peak)
        gain = _akaike(best.minimum) - _akaike(minimum) + 2 * _PER_POLE
        price = raised(needed, Residuals(larger.channels[0], minimum).goodness)
        m, gamma = max(minimum.values[larger.poles], key=lambda pole: abs(pole[0] - known_mass))
        own_gain = 2 * (each.minimum.value - minimum.value)
        residuals = Residuals(each.problem.channels[0], each.minimum)
        if residuals.in_place_of_pole(own_gain, gamma, FALSE_NEIGHBOUR, price / needed):
            continue
        # A far broader pole does as well as the terms of any steep background.
        is_narrow = gamma < 2 * NARROW * channel.data.window.length
        if gain > price or (is_narrow and may_be_buried(gain, spared) and own_gain > price):
            yield about_neighbour(Peak(m, gamma, gain))
            return


def may_be_buried(gain: float, spared: int) -> bool:
    """Tell whether a pole does nearly as well as some terms of a polynomial, if it pays only as they do."""
    return spared >= _PER_POLE and gain > 2 * _PER_POLE - NEARLY_AS_GOOD


def _akaike(minimum: Minimum) -> float:
    return 2 * (minimum.value + int(minimum.free.sum()))


def _with_further_pole(solved: Solved, peak: Peak) -> tuple[Problem, Minimum]:
    (old,), slots = solved.problem.channels, solved.problem.parameters.slots
    first = slots[solved.problem.poles[0, 0]], slots[solved.problem.poles[0, 1]]
    further = mass_slot(None, old.data.window), width_slot(None, old.data.window, smeared=False)
    problem = Problem([first, further], [old.setup], [old.data], [old.cost])
    start = solved.problem.carried(solved.minimum.values, problem, [0])
    start[problem.poles[1]] = peak[:2]
    for _ in range(2):
        (found,) = minimise(problem, start[None], problem.parameters.floating, goal=NEAR)
        start = found.values
    return problem, found
