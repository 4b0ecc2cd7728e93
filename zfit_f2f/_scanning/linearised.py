"""Fits at many fixed masses and widths at once, in bins.

The signal is linear in its two amplitudes and the background's logarithm in its parameters, exactly so for
our own backgrounds. The shapes come from the model, once; what follows is arithmetic on arrays.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._engine.costs import poisson_terms
from .._engine.score_map import ScoreMap
from .._engine.solver import Evaluation, Minimum, find_minimum, minimise
from .._engine.step import Wall
from .._input.parameters import Parameters, Slot

_FIRST_TRIED = 4
_SCORE_MARGIN = 2.2  # a deficit gains at most twice its score statistic
_POINTS_AT_ONCE = 256
_NEAR_WALL = 0.5  # a room
_GOAL = 1e-3


class Linearised(NamedTuple):
    """Counts ``background * exp(shifts @ basis) + amplitudes @ shapes[point]``, in effective events.

    Constraints on the background have the pulls ``pulls + pull_slopes @ shifts``. The first `n_bins` entries
    hold data. The others are parts of wide bins, and only have to stay positive. With a `pedestal` in the
    bins, nothing has to.
    """

    background: np.ndarray
    basis: np.ndarray
    shapes: np.ndarray
    pull_slopes: np.ndarray
    n_bins: int
    pedestal: Any

    def rows(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the background, the signal and the total's slopes, for shifts followed by amplitudes."""
        smooth, shapes = self.background * np.exp(values[:, :-2] @ self.basis), self.shapes[points]
        return (
            smooth,
            (values[:, None, -2:] @ shapes)[:, 0],
            np.concatenate([self.basis * smooth[:, None], shapes], axis=1),
        )


class BinnedSearch:
    """A linearised model against one set of counts. `null` is the fit of the background alone."""

    def __init__(self, model: Linearised, counts: np.ndarray, pulls: np.ndarray) -> None:
        self._model, self._counts, self._pulls = model, counts, pulls
        self._ties = np.hstack([model.pull_slopes, np.zeros((pulls.size, 2))])
        self.parameters = Parameters([Slot("shift", 0.0)] * len(model.basis) + [Slot("amplitude", 0.0)] * 2)
        self._sizes = np.append(
            np.ones(len(model.basis)), [model.background.sum() + np.sum(model.pedestal)] * 2
        )
        self._points, free = np.zeros(1, int), np.arange(self._sizes.size) < len(model.basis)
        self.null = find_minimum(self, self.parameters.start, free, confirm=False)

    def evaluate(
        self, values: np.ndarray, members: np.ndarray, free: np.ndarray, *, exact: bool
    ) -> Evaluation:
        """Return the likelihood at the points that are being fitted."""
        size, (smooth, signal, slopes) = self._model.n_bins, self._model.rows(values, self._points[members])
        total, parts = smooth + signal, smooth + np.abs(signal)
        terms, pulls = (
            poisson_terms(self._counts, total[:, :size], self._model.pedestal, exact=exact),
            self._pulls + values @ self._ties.T,
        )
        gradient, curvature = terms.applied(slopes[..., :size])
        if exact:
            curvature[:, :-2, :-2] += (slopes[:, :-2, :size] * terms.first[:, None]) @ self._model.basis[
                :, :size
            ].T
        room = np.ones_like(total) if np.ndim(self._model.pedestal) else total / parts
        walls = {
            at: [Wall(room[at], slopes[at] / parts[at])]
            for at in np.flatnonzero(room.min(axis=1) < _NEAR_WALL).tolist()
        }
        value, sizes = terms.value + (pulls * pulls).sum(axis=1) / 2, np.tile(self._sizes, (len(values), 1))
        return Evaluation(
            value, gradient + pulls @ self._ties, curvature + self._ties.T @ self._ties, sizes, walls
        )

    def fit(self, points: np.ndarray) -> list[Minimum]:
        """Fit with a signal at each of the given points."""
        found, free = [], self.parameters.floating
        for group in np.array_split(points, -(-points.size // _POINTS_AT_ONCE)):
            self._points = group
            found += minimise(self, np.tile(self.null.values, (group.size, 1)), free, goal=_GOAL)
        for index, rough in enumerate(found):
            if not rough.converged:
                self._points = points[[index]]
                found[index] = find_minimum(self, rough.values, free, confirm=False)
        return found

    def largest_q(self) -> float:
        """Return the largest statistic of all points, or NaN if a fit fails. Only contenders are fitted."""
        size = self._model.n_bins
        (smooth,), _, (slopes,) = self._model.rows(self.null.values[None], np.zeros(1, int))
        root, ties = np.sqrt(smooth[:size] + self._model.pedestal), self._ties[:, :-2]
        pulls = np.append((self._counts - smooth[:size]) / root, -self._pulls - ties @ self.null.values[:-2])
        scores = ScoreMap(pulls, np.hstack([slopes[:-2, :size] / root, ties.T])).gains(
            self._model.shapes[..., :size] / root
        )
        waiting, largest, converged, count = np.argsort(-scores), 0.0, self.null.converged, _FIRST_TRIED
        while waiting.size:
            fits = self.fit(waiting[:count])
            largest = max(largest, *(gain_of(self.null, fit) for fit in fits))
            converged &= all(fit.converged for fit in fits)
            waiting, count = waiting[count:], 4 * count
            waiting = waiting[_SCORE_MARGIN * scores[waiting] > largest]
        return largest if converged else np.nan


def gain_of(null: Minimum, fit: Minimum) -> float:
    """Return q, without the penalty that keeps a fit from crossing a wall."""
    return max(2 * (null.value - null.penalty - fit.value + fit.penalty), 0.0)
