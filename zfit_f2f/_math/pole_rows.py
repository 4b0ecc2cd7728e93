"""A function with cusps as a sum of poles, so that whatever smears a pole can smear the function.

A root ``sqrt(x - t)`` varies on every scale near its threshold t, which no quadrature rule follows. But it is
a sum of few poles, if those crowd toward t in geometric steps (Newman, Michigan Math. J. 11 (1964) 11; Gopal
and Trefethen, SIAM J. Numer. Anal. 57 (2019) 2074). So we place a column of poles below each threshold, and a
row of wide ones along the window for all that is smooth. With their complex line shapes F_j::

    g(x) = sum_j  a_j Re F_j(x) + b_j Im F_j(x)  +  a small and smooth rest

The poles are fixed. So the coefficients a and b, which are fitted by least squares, are one constant matrix
times the values of g at some *samples*.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .arrays import ArrayOrTensor, namespace_of
from .line_shape import Pole
from .window import Window

# Lengths are in units of the window's.
_MARGIN = 0.25  # how far beyond the window a function is followed
_SHALLOWEST = 1e-5
_DEEPEST = 0.4
_LOG_STEP = 0.45  # between the depths in a column; the error falls as exp(-4 / step)
_POLES_IN_ROW = 9
MIDDLE = _POLES_IN_ROW // 2  # the index of the pole under the middle of the window
_SAMPLES_PER_POLE = 4
_HOLE = 3e-3  # the half width of the holes of `PoleRows.fade`
_RIDGE = 1e-5  # keeps the coefficients small, so that they do not magnify the errors of a smearing


class PoleRows(NamedTuple):
    """The poles z_j, the masses at which to sample g, and the matrix from there to all a and then all b."""

    poles: Pole  # both parts are (poles,)
    samples: np.ndarray
    to_coefficients: np.ndarray  # (samples, 2 poles)
    thresholds: tuple[float, ...]  # the masses that have a column of poles
    window: Window

    def fade(self, y: ArrayOrTensor) -> ArrayOrTensor:
        """Return a factor for the rest at the masses `y`, which is 1 but for a narrow hole at each threshold.

        What the poles leave of a cusp has almost no area, but it is still a root. Without the hole, a node
        that a floating resolution moves across the threshold would put spikes into the derivatives.
        """
        factor = namespace_of(y).ones_like(y)
        for threshold in self.thresholds:
            squared_distance = ((y - threshold) / (_HOLE * self.window.length)) ** 2
            factor = factor * (1 - 1 / (1 + squared_distance * squared_distance))
        return factor

    def positive(self, y: ArrayOrTensor) -> ArrayOrTensor:
        """Return some true masses with a floor, since a resolution may reach down to zero and beyond."""
        return namespace_of(y).maximum(y, 1e-3 * self.samples[0])


def thresholds_near(thresholds: Sequence[float], window: Window) -> tuple[float, ...]:
    """Return those of some thresholds that lie in a window or within its margin, in order and once each."""
    low, high = _with_margin(window)
    return tuple(sorted({threshold for threshold in thresholds if low < threshold < high}))


@lru_cache(maxsize=64)
def pole_rows(thresholds: tuple[float, ...], window: Window) -> PoleRows:
    """Return the poles for functions on a `window` that have cusps at some `thresholds`."""
    low, high = _with_margin(window)
    log_shallowest, log_deepest = np.log(window.length * np.array([_SHALLOWEST, _DEEPEST]))
    depths = np.exp(np.arange(log_shallowest, log_deepest, _LOG_STEP))
    # A column's samples lie on both sides, and begin nearer to the threshold than its first pole.
    distances = np.exp(np.arange(log_shallowest - 2, log_deepest, 2 * _LOG_STEP / _SAMPLES_PER_POLE))

    mu = np.append(np.linspace(low, high, _POLES_IN_ROW), np.repeat(thresholds, depths.size))
    h = np.append(np.full(_POLES_IN_ROW, _DEEPEST * window.length), np.tile(depths, len(thresholds)))
    even = np.linspace(low, high, 2 * _SAMPLES_PER_POLE * _POLES_IN_ROW)
    graded = np.add.outer(thresholds, np.append(-distances, distances)).ravel()
    samples = np.union1d(even, graded[(graded > low) & (graded < high)])

    # Ridge regression, with each shape scaled to a height of 1.
    poles = Pole(mu, h)
    heights = np.tile(1 / (np.pi * h), 2)
    shapes = np.hstack(poles.bare_shapes(samples[:, None])) / heights  # (samples, 2 poles)
    left, singular_values, right = np.linalg.svd(shapes, full_matrices=False)
    inverted = singular_values / (singular_values**2 + _RIDGE**2)
    return PoleRows(poles, samples, (left * inverted) @ right / heights, thresholds, window)


def _with_margin(window: Window) -> Window:
    """Return the range on which functions are sampled. Its masses are positive."""
    margin = _MARGIN * window.length
    return Window(max(window.low - margin, window.low / 2, 1e-3 * window.high), window.high + margin)
