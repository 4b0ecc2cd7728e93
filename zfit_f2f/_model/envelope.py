"""The logarithm of a background at any true masses, from which a resonance's envelope is made.

Interference grows with the background's amplitude. So a resonance of mass m is multiplied by the *envelope*
``sqrt(b(y) / b(m))``, where b is the background's density. A fit also needs ``L = d ln b / dt`` for each
parameter t of the background. *Fits* is the batch of fits that are computed together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.line_shape import edge_points
from .._math.smearing import edge_slopes
from .backgrounds import Background

LARGEST_LOG_RATIO = 400.0  # caps ln(b(y) / b(m)), so that the envelope cannot overflow
_N_EDGE_POINTS = 4  # `edge_points` has two just within each edge of the window


class Places(NamedTuple):
    """Some true masses, made ready for a `BackgroundLogarithm`."""

    # What `Background.prepare` makes of the masses, once clipped to the window, and of the edge points.
    prepared: np.ndarray
    overshoot: np.ndarray  # what the clipping took off, below and above the window: (fits, 2, masses)
    shape: tuple[int, ...]  # of the array of masses before it was flattened, without the axis of fits


class LogBackground(NamedTuple):
    """ln b at some true masses, up to a constant that cancels in the envelope."""

    value: np.ndarray  # (fits, *the masses' axes)
    slopes: np.ndarray  # L: (fits, parameters, *the masses' axes)


class BackgroundLogarithm:
    """ln b and L of a `background`. `lower_edge` is the lowest mass at which b itself is taken."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._edge_points = np.array(edge_points(background.window))
        self.lower_edge = self._edge_points[0]

    def places(self, y: np.ndarray) -> Places:
        """Do the part of a call that needs no parameters, for true masses of shape (fits, ...)."""
        edges = self._edge_points
        flat = y.reshape(len(y), -1)
        inside = np.clip(flat, edges[0], edges[-1])
        edges_of_each_fit = np.broadcast_to(edges, (len(y), _N_EDGE_POINTS))
        prepared = self._background.prepare(np.concatenate([inside, edges_of_each_fit], axis=1))
        beyond = flat - inside
        overshoot = np.stack([np.minimum(beyond, 0), np.maximum(beyond, 0)], axis=1)
        return Places(prepared, overshoot, y.shape[1:])

    def __call__(self, values: np.ndarray, places: Places) -> LogBackground:
        """Return ln b and L at some true masses, for the background's parameter `values`.

        Smearing brings events in from beyond the window, where the background need not be defined. There both
        functions go on as straight lines, with the slopes that they have at the edges.
        """
        logarithm, slopes = self._background.logarithm(values, places.prepared)
        continued = []
        for functions in logarithm[:, None], slopes:  # each is (fits, functions, masses + edge points)
            slopes_at_edges = edge_slopes(functions[..., -_N_EDGE_POINTS:], self._background.window)
            flat = functions[..., :-_N_EDGE_POINTS] + slopes_at_edges @ places.overshoot
            continued.append(flat.reshape(*functions.shape[:2], *places.shape))
        return LogBackground(continued[0][:, 0], continued[1])


def envelope_of(log_ratio: np.ndarray) -> np.ndarray:
    """Return ``sqrt(b(y) / b(m))``, given ``ln b(y) - ln b(m)``."""
    return np.exp(np.minimum(log_ratio, LARGEST_LOG_RATIO) / 2)
