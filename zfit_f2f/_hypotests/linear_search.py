"""Fits at many fixed masses and widths at once, in bins.

The signal is linear in its two amplitudes and the background's logarithm in its parameters, exactly so for
our own backgrounds. The shapes come from the model, once; what follows is arithmetic on arrays.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

_ITERATIONS = 60
_WEAKEST_BARRIER = 1e-3  # of the background, in bins that expect less than one event
_TO_BOUNDARY = 0.95
_FIRST_TRIED = 4
_SCORE_MARGIN = 2.2  # a deficit gains at most twice its score statistic
_POINTS_AT_ONCE = 256


class Fits(NamedTuple):
    """For each point: the log-likelihood's negative, the parameters and their second derivatives.

    `lowest` is the smallest ratio of the total to the background in any bin.
    """

    value: np.ndarray
    solution: np.ndarray
    hessian: np.ndarray
    lowest: np.ndarray
    converged: np.ndarray


class LinearSearch(NamedTuple):
    """Counts ``background * exp(delta @ basis) + amplitudes @ shapes[point]``, in effective events.

    Constraints on the background have the pulls ``pulls + pull_slopes @ delta``. Bins that are not
    `counted` hold no data: they are parts of wide bins, and only have to stay positive.
    """

    background: np.ndarray
    basis: np.ndarray
    shapes: np.ndarray
    pull_slopes: np.ndarray
    counted: np.ndarray

    def null(self, counts: np.ndarray, pulls: np.ndarray) -> Fits:
        """Fit the background alone."""
        return self._solve(counts, pulls, self.shapes[:1, :0], np.zeros(len(self.basis)))

    def fit(self, counts: np.ndarray, pulls: np.ndarray, points: np.ndarray, null: Fits) -> Fits:
        """Fit with a signal at each of the given points."""
        groups = np.array_split(points, -(-points.size // _POINTS_AT_ONCE))
        parts = [self._solve(counts, pulls, self.shapes[group], null.solution[0]) for group in groups]
        return Fits(*map(np.concatenate, zip(*parts, strict=True)))

    def largest_q(self, counts: np.ndarray, pulls: np.ndarray) -> float:
        """Return the largest statistic of all points, or NaN if a fit fails. Only contenders are fitted."""
        null = self.null(counts, pulls)
        scores = self._scores(counts, null.solution[0])
        waiting, largest, converged = np.argsort(-scores), 0.0, bool(null.converged[0])
        size = _FIRST_TRIED
        while waiting.size:
            fits = self.fit(counts, pulls, waiting[:size], null)
            largest = max(largest, 2 * float(null.value[0] - fits.value.min()))
            converged &= bool(fits.converged.all())
            waiting, size = waiting[size:], 4 * size
            waiting = waiting[_SCORE_MARGIN * scores[waiting] > largest]
        return largest if converged else np.nan

    def _scores(self, counts: np.ndarray, delta: np.ndarray) -> np.ndarray:
        expected = self.background * np.exp(delta @ self.basis)
        basis, shapes = self.basis * self.counted, self.shapes * self.counted
        smooth = (basis * expected) @ basis.T + self.pull_slopes.T @ self.pull_slopes
        overlap = shapes @ basis.T
        information = (shapes / expected) @ shapes.swapaxes(1, 2) - overlap @ _inverted(
            smooth
        ) @ overlap.swapaxes(1, 2)
        gradient = shapes @ (counts / expected - 1)
        return np.einsum("ka,kab,kb->k", gradient, _inverted(information), gradient)

    def _solve(self, counts: np.ndarray, pulls: np.ndarray, shapes: np.ndarray, delta: np.ndarray) -> Fits:
        """Maximise the likelihood with every bin positive, by a primal-dual interior-point method."""
        n_points, size = len(shapes), len(self.basis)
        solution = np.hstack([np.tile(delta, (n_points, 1)), np.zeros(shapes.shape[:2])])
        hessian, converged = np.zeros((n_points, *[solution.shape[1]] * 2)), np.zeros(n_points, bool)
        ties = np.pad(self.pull_slopes, ((0, 0), (0, shapes.shape[1])))
        # The barrier is a little more data, equal to the background, in bins that may be empty.
        prior = np.minimum(self.background, 1.0) * (counts == 0)
        active, barrier = np.arange(n_points), 1.0 if prior.any() and shapes.shape[1] else _WEAKEST_BARRIER
        dual = (counts + barrier * prior) / self._expected(solution, shapes)[1]
        for _ in range(_ITERATIONS):
            at, signal = solution[active], shapes[active]
            smooth, total = self._expected(at, signal)
            slopes = np.concatenate([self.basis * smooth[:, None], signal], axis=1)
            observed = counts + barrier * prior
            gradient = (
                _matvec(slopes, self.counted + barrier * prior / self.background - observed / total)
                + (pulls + at @ ties.T) @ ties
            )
            hessian[active] = (slopes * (dual / total)[:, None]) @ slopes.swapaxes(1, 2) + ties.T @ ties
            if size:  # the exponential's own curvature, where it helps
                bend = smooth * np.maximum(self.counted - dual, 0) * (counts == 0)
                hessian[active, :size, :size] += (self.basis * bend[:, None]) @ self.basis.T
            step = -_matvec(_inverted(hessian[active]), gradient)
            done = (-(step * gradient).sum(axis=1) < 1e-5) & (barrier == _WEAKEST_BARRIER)
            change = (step[:, None] @ slopes)[:, 0]
            length = _reach(total, change) / np.maximum(
                np.abs(step[:, :size] @ self.basis).max(axis=1, initial=0), 1
            )
            for _ in range(30):
                outside = (
                    self._expected(at + length[:, None] * step, signal)[1] < (1 - _TO_BOUNDARY) / 2 * total
                ).any(axis=1)
                if not outside.any():
                    break
                length[outside] /= 2
            solution[active] = at + length[:, None] * step
            dual_change = (observed - dual * (total + change)) / total
            dual = dual + _reach(dual, dual_change)[:, None] * dual_change
            converged[active[done]] = True
            active, dual, barrier = active[~done], dual[~done], max(barrier / 5, _WEAKEST_BARRIER)
            if not active.size:
                break
        smooth, total = self._expected(solution, shapes)
        value = (
            special.kl_div(counts, total) @ self.counted + ((pulls + solution @ ties.T) ** 2).sum(axis=1) / 2
        )
        return Fits(value, solution, hessian, (total / smooth).min(axis=1), converged & np.isfinite(value))

    def _expected(self, solution: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        smooth = self.background * np.exp(solution[:, : len(self.basis)] @ self.basis)
        return smooth, smooth + (solution[:, None, len(self.basis) :] @ shapes)[:, 0]


def _matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _reach(positive: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the fraction of each row's change that keeps it positive."""
    return _TO_BOUNDARY / np.maximum((-change / np.maximum(positive, 1e-300)).max(axis=1), _TO_BOUNDARY)


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Invert symmetric matrices in any units, even if a direction is not determined."""
    roots = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))) + 1e-150
    units = roots[..., None] * roots[..., None, :]
    return np.linalg.inv(matrices / units + 1e-11 * np.eye(matrices.shape[-1])) / units
