"""Errors that hold the doubt about the background (after Buckland et al., Biometrics 53 (1997) 603).

Each background has the weight ``exp(-score / 2)``, and brings its own covariance and its shift from the best.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .._engine.start import Solved
from .._solver.errors import Errors
from .searching.alternatives import Alternative
from .searching.candidates import Candidate

_LEAST_WEIGHT = 1e-3  # further from the best fit, its first order means little


class Weighted(NamedTuple):
    """One background of one channel, with the values and errors of all parameters that it would give."""

    channel: int
    alternative: Alternative
    weight: float
    values: np.ndarray
    errors: np.ndarray


def averaged(solved: Solved, best: Candidate, origins: np.ndarray) -> tuple[Errors, list[Weighted]]:
    """Return the wider errors, and what went into them. `origins` are the parameters' places in `best`."""
    own, values = solved.errors.covariance, solved.minimum.values
    covariance, tried, places_of = own.copy(), [], np.argsort(origins)
    for channel, found in enumerate(best.alternatives):
        if not found:
            continue
        present = found[best.choices[channel]]
        changes = np.array(
            [max(best.refuted.get((channel, key), each.change), 0) for key, each in found.items()]
        )
        likely = special.softmax(-np.nan_to_num(changes, nan=np.inf) / 2) >= _LEAST_WEIGHT
        weights = special.softmax(-changes[likely] / 2)
        known = own.diagonal()[places_of[present.places]] > 0
        places, block = places_of[present.places][known], np.ix_(known, known)
        # In units of the best fit's errors, which its curvature and its weights have corrected.
        whitening = np.linalg.inv(_root(present.covariance[block]))
        spread = np.nan_to_num(own[:, places]) @ np.linalg.inv(_root(own[np.ix_(places, places)])).T
        excess = -np.eye(places.size)
        for each, weight in zip(
            (each for each, kept in zip(found.values(), likely, strict=True) if kept), weights, strict=True
        ):
            shift = whitening @ (each.shift - present.shift)[known]
            relative = whitening @ each.covariance[block] @ whitening.T
            excess += weight * (relative + np.outer(shift, shift))
            variances = own.diagonal() + ((spread @ (relative - np.eye(places.size))) * spread).sum(axis=1)
            tried.append(
                Weighted(channel, each, float(weight), values + spread @ shift, np.sqrt(np.abs(variances)))
            )
        sizes, axes = np.linalg.eigh(excess)
        # The channels together must not take away all of a variance.
        covariance += (spread @ axes * np.maximum(sizes, -1 / (1 + len(best.spectra)))) @ (spread @ axes).T
    return solved.errors._replace(covariance=covariance), tried


def _root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric root of the correlations, in the parameters' units."""
    errors = np.sqrt(covariance.diagonal())
    sizes, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    return errors[:, None] * (axes * np.sqrt(np.maximum(sizes, 1e-12))) @ axes.T
