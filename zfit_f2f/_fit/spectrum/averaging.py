"""Errors that hold the doubt about the background.

Each background gives a Gaussian, with its own shift and error. Its weight is ``exp(-criterion / 2)``, and
less by the ratio of variances if it is looser than the best, for it then says little. An error is the
distance from the best value that holds 68.3% of that mixture.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..solved import Solved
from .alternatives import Alternative
from .candidates import Candidate

_LEAST_WEIGHT = 1e-3  # further from the best fit, its first order means little


class Weighted(NamedTuple):
    """One background of one channel, with the values and errors of all parameters that it would give."""

    channel: int
    alternative: Alternative
    weight: float
    values: np.ndarray
    errors: np.ndarray


def averaged(solved: Solved, best: Candidate, origins: np.ndarray) -> tuple[Solved, list[Weighted]]:
    """Return it with wider errors, and what went into them. `origins` are its places in `best`."""
    own, values = solved.errors.covariance, solved.minimum.values
    errors, places_of = solved.errors.standard, np.argsort(origins)
    units = np.where(errors > 0, errors, np.inf)
    correlation = np.nan_to_num(own / np.outer(units, units))
    moments, widening, tried = correlation.copy(), np.ones(values.size), []
    for channel, found in enumerate(best.alternatives):
        if not found:
            continue
        present = found[best.choices[channel]]
        others, weights = _likely(best, channel)
        known = errors[places_of[present.places]] > 0
        places = places_of[present.places][known]
        # In units of the errors. What the channel does not hold follows by its correlations.
        following = np.linalg.pinv(correlation[np.ix_(places, places)], hermitian=True) @ correlation[places]
        shifts = (
            np.array([(each.shift - present.shift)[known] / units[places] for each in others]) @ following
        )
        ratios = np.ones_like(shifts)
        ratios[:, places] = np.sqrt(
            [each.covariance.diagonal() / present.covariance.diagonal() for each in others]
        )[:, known]
        moments += (weights * shifts.T) @ shifts
        widening += _half_widths(shifts, np.maximum(ratios, 1), weights) ** 2 - 1
        tried += [
            Weighted(channel, each, weight, values + shift * np.nan_to_num(errors), ratio * errors)
            for each, weight, shift, ratio in zip(others, weights.tolist(), shifts, ratios, strict=True)
        ]
    sizes = np.nan_to_num(errors) * np.sqrt(widening / np.maximum(moments.diagonal(), 1))
    covariance = np.where(np.isnan(own), own, moments * np.outer(sizes, sizes))
    return solved.widened(covariance) if tried else solved, tried


def _likely(best: Candidate, channel: int) -> tuple[list[Alternative], np.ndarray]:
    """Return the admissible backgrounds of a channel that have some weight, and those weights."""
    found = [
        each
        for choice, each in best.alternatives[channel].items()
        if choice == best.choices[channel] or best.admits(channel, each)
    ]
    found.sort(key=lambda each: each.choice != best.choices[channel])  # of equals, the fitted one leads
    changes = np.array([max(best.refuted.get((channel, each.choice), each.change), 0) for each in found])
    kept = np.flatnonzero(special.softmax(-np.nan_to_num(changes, nan=np.inf) / 2) >= _LEAST_WEIGHT)
    return [found[index] for index in kept], special.softmax(-changes[kept] / 2)


def _half_widths(shifts: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return for each column the distance from zero that holds 68.3% of its mixture. It is at least 1."""
    shares = weights[:, None] / errors**2
    low, step = np.ones(shifts.shape[1]), (np.abs(shifts) + errors - 1).max(axis=0)
    while 1e-9 < step.max() < np.inf:
        step = step / 2
        held = special.ndtr((low + step - shifts) / errors) - special.ndtr((-low - step - shifts) / errors)
        low += step * (np.average(held, axis=0, weights=shares) < special.erf(0.5**0.5))
    return low
