"""Fitting points with each degree of polynomial in turn.

A broad pole trades places with a polynomial's terms, so the first order misjudges other degrees.
"""

from __future__ import annotations

import numpy as np

from .candidates import STEP, Candidate

_MOST_CHANNELS = 4
_HOPELESS = 60.0  # in the score


def on_best_degrees(fit: Candidate) -> Candidate:
    """Return the best of those fits. Its alternatives are the others, in place of their first order."""
    channels = [index for index, each in enumerate(fit.spectra) if each.source.has_points and each.is_chosen]
    if len(channels) > _MOST_CHANNELS or not np.isfinite(fit.score):
        return fit
    for index in channels:
        rungs = _rungs(fit, index)
        fit = min(
            (each for each in rungs if each is fit or each.minimum.converged), key=lambda each: each.score
        )
        for other in rungs:
            _record(fit, index, other)
    return fit


def _rungs(fit: Candidate, index: int) -> list[Candidate]:
    rungs = [fit]
    for step in (-1, 1):
        last = best = fit
        while alternative := last.alternatives[index].get(
            last.choices[index]._replace(degree=last.choices[index].degree + step)
        ):
            last = last.switched({index: alternative})
            rungs.append(last)
            best = min(best, last, key=lambda each: each.score)
            is_far_up = last.choices[index].degree >= best.choices[index].degree + STEP - 1
            if is_far_up or not last.score < best.score + _HOPELESS:
                break
    return rungs


def _record(best: Candidate, index: int, other: Candidate) -> None:
    choice, known = other.choices[index], best.alternatives[index]
    if other is best or not np.isfinite(other.score):
        return
    best.refuted[index, choice] = other.score - best.score
    own = other.alternatives[index][choice]
    same_order = np.array_equal(best.positions[:, 0].argsort(), other.positions[:, 0].argsort())
    if same_order and other.minimum.converged and own.places.size == (places := known[choice].places).size:
        shift = (other.carried(best.problem, range(len(best.poles))) - best.minimum.values)[places]
        known[choice] = own._replace(change=other.score - best.score, places=places, shift=shift)
