"""Checks of the arguments of `Points`: that they pair up, and do not look like something else."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .arguments import is_number
from .arrays import read_array

_FEWEST = 5  # points that can tell
_ROUNDING = 1e-3  # of a step


def one_each(values: Any, name: str, size: int, *, shared: bool = False) -> np.ndarray:
    """Return a number for each point. One that is `shared` may stand for all."""
    array = read_array(np.full(size, values) if shared and is_number(values) else values, name)
    if array.size != size:
        has_edges = array.size - size == {"widths": 1, "y": -1}.get(name)
        about_edges = " If those are edges, give the bins' centres as x, and their full widths as widths."
        raise ValueError(f"{name} has {array.size} entries, but x has {size}.{about_edges * has_edges}")
    return array


def check_widths(x: np.ndarray, widths: np.ndarray) -> Iterator[str]:
    """Yield a warning if `widths` seem to be edges or half widths, or `x` the lower edges."""
    places, first_indices = np.unique(x, return_index=True)
    widths = widths[first_indices]
    if places.size < _FEWEST or not widths.all():
        return
    steps = np.diff(places)

    def are_steps(lengths: np.ndarray) -> bool:
        return np.allclose(lengths, steps, rtol=_ROUNDING, atol=0)

    if are_steps((widths[:-1] + widths[1:]) / 2):
        return
    if np.median(widths) > np.ptp(places) / 2 or np.allclose(np.diff(widths), steps, rtol=_ROUNDING, atol=0):
        yield (
            "The points' bins overlap widely, and the model is averaged over each. If widths holds edges, or "
            "is in another unit than x, the result is wrong. Give the bins' full widths."
        )
    elif are_steps(widths[:-1] + widths[1:]):
        yield (
            "The points' bins would just touch if they were twice as wide. If widths holds half widths, as "
            "error bars in x do, double them."
        )
    elif are_steps(widths[:-1]) or are_steps(widths[1:]):
        yield (
            "The points' bins would just touch if x held their edges. It is taken as their centres, so move "
            "it there, or the masses are shifted by half a bin."
        )


def check_sides(y: np.ndarray, down: np.ndarray, up: np.ndarray) -> Iterator[str]:
    """Yield a warning if the errors below and above seem to be the ends of the error bars."""
    if y.size >= _FEWEST and ((down < y) & (y < up)).all():
        yield (
            "Every value lies between its two errors. If error holds the ends of intervals, the errors are "
            "far too large: give their distances from the values, (y - low, high - y)."
        )


def check_covariance(matrix: np.ndarray) -> Iterator[str]:
    """Yield a warning if a matrix that is not diagonal seems to hold correlations, or those in percent."""
    diagonal = matrix.diagonal()
    if (diagonal == 1).all() or (diagonal == 100).all():
        yield (
            f"The covariance matrix has {diagonal[0]:g} all along its diagonal. If it is a matrix of "
            "correlations, the errors are wrong: multiply it by numpy.outer(errors, errors)."
        )
