"""A histogram that comes as weighted events: its bins' centres, with the counts as their weights."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._series.curve import Window

_FEWEST_POINTS = 10
_SAMPLE = 100_000  # points that are enough to tell
_ALIKE, _CHANCE_OF_ALIKE = 1.5, 0.2  # two gaps between random events are within this factor so often
_BEYOND_CHANCE = 1e-5
_SLACK = 0.05  # of a bin; it forgives centres that were stored as float32


def are_bin_centres(x: np.ndarray, weights: np.ndarray | None) -> bool:
    """Tell whether weighted points are spaced too regularly to be events, in whatever order they come."""
    if weights is None or x.size != weights.size or x.size < _FEWEST_POINTS:
        return False
    steps = np.diff(np.sort(x[:_SAMPLE]))
    if not steps.all():
        return False
    multiples = _multiples(steps)
    # Events on a grid that they fill so well would share some of its places.
    if multiples is not None and steps.size**2 / multiples.sum() > -2 * np.log(_BEYOND_CHANCE):
        return True
    alike = np.abs(np.diff(np.log(steps))) < np.log(_ALIKE)
    if alike.mean() < 1.5 * _CHANCE_OF_ALIKE:
        return False
    if special.bdtrc(alike.sum() - 1, alike.size, _CHANCE_OF_ALIKE) > _BEYOND_CHANCE:
        return False
    # Equal weights at a distribution's quantiles are events all the same.
    return _is_one_grid(steps) or bool(np.ptp(weights))


def as_bins(x: np.ndarray, weights: np.ndarray, window: Window, name: str) -> tuple[np.ndarray, ...] | None:
    """Return the counts and edges behind such points, or None if no bins that fill the window fit them."""
    order = np.argsort(x)
    centres, counts = x[order], weights[order]
    steps = np.diff(centres)
    if _is_one_grid(steps):
        ratio = (steps[-1] / steps[0]) ** (1 / (steps.size - 1))
        beyond = np.concatenate([[centres[0] - steps[0] / ratio], centres, [centres[-1] + steps[-1] * ratio]])
        edges = beyond[:-1] + np.diff(beyond) / (1 + ratio)
        if (np.abs(edges[[0, -1]] - window) > _SLACK * steps[[0, -1]]).any():
            raise ValueError(
                f"{name} holds weighted points on a grid, which seem to be bins from {edges[0]:g} to "
                f"{edges[-1]:g} and do not fill the window. Pass (counts, edges), or a histogram."
            )
    else:
        # Each edge mirrors the one before it in the centre between them.
        signs = (-1.0) ** np.arange(centres.size)
        edges = window.low + np.append(0, 2 * signs * np.cumsum(signs * (centres - window.low)))
        if np.diff(edges).min() < _SLACK * steps.min() or abs(edges[-1] - window.high) > _SLACK * steps.min():
            return _with_empty_bins(centres, counts, window)
    return counts, np.array([window.low, *edges[1:-1], window.high])


def _with_empty_bins(
    centres: np.ndarray, counts: np.ndarray, window: Window
) -> tuple[np.ndarray, ...] | None:
    """Return even bins of which only the filled ones were given, if that is what the centres are."""
    if (multiples := _multiples(np.diff(centres))) is None:
        return None
    width = np.ptp(centres) / multiples.sum()
    places, size = (centres - window.low) / width - 0.5, window.length / width
    if not _are_whole(np.append(places, size)):
        return None
    n_bins = round(size)
    return np.bincount(np.rint(places).astype(int), counts, n_bins), np.linspace(*window, n_bins + 1)


def _is_one_grid(steps: np.ndarray) -> bool:
    """Tell whether steps are all equal, or grow by one factor."""
    logarithms = np.log(steps)
    return bool(np.abs(logarithms - np.linspace(logarithms[0], logarithms[-1], steps.size)).max() < _SLACK)


def _multiples(steps: np.ndarray) -> np.ndarray | None:
    """Return steps in units of the shortest, if all are whole numbers of it."""
    multiples = steps / np.median(steps[steps < 1.5 * steps.min()])
    return np.rint(multiples) if _are_whole(multiples) else None


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.abs(numbers - np.rint(numbers)).max() < _SLACK)
