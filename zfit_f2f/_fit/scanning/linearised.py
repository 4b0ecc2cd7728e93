"""Fits at many fixed masses and widths at once, in bins.

The signal is linear in its two amplitudes and the background's logarithm in its parameters, exactly so for
our own backgrounds. The shapes come from the model, once; what follows is arithmetic on arrays.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._math.arrays import blocks
from ..._model.costs import Terms, poisson_terms
from ..._model.minimum import Evaluation, Minimum, Wall
from ..._model.parameters import Parameters, Slot
from ..linearisation import Linearisation
from ..minimiser import NEAR, find_minimum, minimise

_SCORE_MARGIN = 2.2  # a deficit gains at most twice its score statistic
_FITS_AT_ONCE = 256
_NEAR_WALL = 0.5  # a room
_GOAL = 1e-3
_SLACK = 1.0  # in q, for a fit that stops short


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
        smooth = self.background * np.exp(values[:, :-2] @ self.basis)
        shapes = self.shapes[points]
        return (
            smooth,
            (values[:, None, -2:] @ shapes)[:, 0],
            np.concatenate([self.basis * smooth[:, None], shapes], axis=1),
        )

    @property
    def level(self) -> np.ndarray:
        """What the bins hold with no signal, with the pedestal. It is also their variance."""
        return self.background[: self.n_bins] + self.pedestal

    def information(self, *variances: np.ndarray) -> list[np.ndarray]:
        """Return the covariance of the amplitudes' scores at each point, for some variances of the bins.

        The background is refitted, by the first of them. For `level` this is the Fisher information.
        """
        size, priors = self.n_bins, self.pull_slopes
        slopes = (self.basis * self.background)[:, :size]
        factors = [v / self.level**2 for v in variances]
        inverted = np.linalg.pinv((slopes * factors[0]) @ slopes.T + priors.T @ priors, hermitian=True)
        found = np.empty((len(variances), len(self.shapes), 2, 2))
        for group in blocks(len(self.shapes), _FITS_AT_ONCE):
            shapes = self.shapes[group, :, :size]
            absorbed = shapes @ (slopes * factors[0]).T @ inverted
            left, pulls = shapes - absorbed @ slopes, absorbed @ priors.T
            for each, factor in zip(found, factors, strict=True):
                each[group] = (left * factor) @ left.swapaxes(1, 2) + pulls @ pulls.swapaxes(1, 2)
        return list(found)


def unit_amplitudes(information: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return amplitudes of one standard deviation, as (points, angles, 2). An angle of zero is a peak.

    Two of them are as alike to the data as the cosine between their angles says.
    """
    ss, sa, aa = (information[:, row, column, None] for row, column in ((0, 0), (0, 1), (1, 1)))
    ridge = 1e-12 * (ss + aa) + 1e-200
    ss = ss + ridge
    asym = np.sin(angles) / np.sqrt(np.maximum(aa - sa * sa / ss, 0) + ridge)
    return np.stack([np.cos(angles) / np.sqrt(ss) - asym * sa / ss, asym], axis=-1)


class BinnedSearch:
    """A linearised model against some spectra, which are rows of `counts` and of `pulls`.

    `nulls` are their fits of the background alone.
    """

    def __init__(self, model: Linearised, counts: np.ndarray, pulls: np.ndarray) -> None:
        self._model, self._counts, self._pulls, self._has_walls = model, counts, pulls, True
        self._ties = np.hstack([model.pull_slopes, np.zeros((pulls.shape[1], 2))])
        self.parameters = Parameters([Slot("shift", 0.0)] * len(model.basis) + [Slot("amplitude", 0.0)] * 2)
        self._sizes = np.append(
            np.ones(len(model.basis)), [model.background.sum() + np.sum(model.pedestal)] * 2
        )
        spectra = np.arange(len(counts))
        free = np.arange(self._sizes.size) < len(model.basis)
        self.nulls = self._solve(spectra, 0 * spectra, np.zeros((spectra.size, free.size)), free, None)

    def evaluate(
        self, values: np.ndarray, members: np.ndarray, free: np.ndarray, *, exact: bool
    ) -> Evaluation:
        """Return the likelihood of the spectra and at the points that are being fitted."""
        size = self._model.n_bins
        smooth, signal, slopes = self._model.rows(values, self._points[members])
        total = smooth + signal
        parts = smooth + np.abs(signal)
        spectra = self._spectra[members]
        terms = self._terms(spectra, total[:, :size], exact)
        pulls = self._pulls[spectra] + values @ self._ties.T
        may_go_negative = np.ndim(self._model.pedestal)
        if not (self._has_walls or may_go_negative):
            # An empty bin's term goes on below zero as a parabola.
            below, may_go_negative = np.minimum(total[:, :size], 0), True
            terms = Terms(
                terms.value + (below + below * below / 2).sum(axis=1), terms.first + below, terms.second
            )
        gradient, curvature = terms.applied(slopes[..., :size])
        if exact:
            basis = self._model.basis[:, :size]
            curvature[:, :-2, :-2] += (slopes[:, :-2, :size] * terms.first[:, None]) @ basis.T
        room = np.ones_like(total) if may_go_negative else total / parts
        walls = {
            at: [Wall(room[at], slopes[at] / parts[at])]
            for at in np.flatnonzero(room.min(axis=1) < _NEAR_WALL).tolist()
        }
        value = terms.value + (pulls * pulls).sum(axis=1) / 2
        sizes = np.tile(self._sizes, (len(values), 1))
        return Evaluation(
            value, gradient + pulls @ self._ties, curvature + self._ties.T @ self._ties, sizes, walls
        )

    def fit(self, spectra: np.ndarray, points: np.ndarray) -> list[Minimum]:
        """Fit each of the given spectra with a signal at its point."""
        return self._solve(spectra, points, self._starts(spectra), self.parameters.floating, _GOAL)

    def reaches(self, q: float) -> np.ndarray:
        """Return 1 for each spectrum that reaches `q` at some point, else 0, or NaN if a fit leaves it open.

        Only contenders are fitted, the likeliest first.
        """
        found = np.array([0.0 if null.converged else np.nan for null in self.nulls])
        waiting = {each: self._contenders(each, q) for each in np.flatnonzero(found == 0).tolist()}
        count = 1
        while waiting := {
            each: points for each, points in waiting.items() if points.size and found[each] != 1
        }:
            tried = [points[:count] for points in waiting.values()]
            spectra = np.repeat(list(waiting), [points.size for points in tried])
            points = np.concatenate(tried)
            close = self._may_reach(spectra, points, q)
            for each, fit in zip(spectra[close], self.fit(spectra[close], points[close]), strict=True):
                if gain_of(self.nulls[each], fit) >= q:
                    found[each] = 1
                elif not fit.converged and found[each] != 1:
                    found[each] = np.nan
            waiting = {each: points[count:] for each, points in waiting.items()}
            count = 4 * count
        return found

    def _contenders(self, spectrum: int, q: float) -> np.ndarray:
        size, null, priors = self._model.n_bins, self.nulls[spectrum].values, self._ties[:, :-2]
        (smooth,), _, (slopes,) = self._model.rows(null[None], np.zeros(1, int))
        root = np.sqrt(smooth[:size] + self._model.pedestal + 1e-100)
        pulls = np.append(
            (self._counts[spectrum] - smooth[:size]) / root, -self._pulls[spectrum] - priors @ null[:-2]
        )
        scores = Linearisation(pulls, np.hstack([slopes[:-2, :size] / root, priors.T])).gains(
            self._model.shapes[..., :size] / root
        )
        order = np.argsort(-scores)
        return order[_SCORE_MARGIN * scores[order] >= q]

    def _may_reach(self, spectra: np.ndarray, points: np.ndarray, q: float) -> np.ndarray:
        """Tell from fits that may go below zero. They gain at least as much, and cost far less."""
        self._has_walls = False
        fits = self._in_groups(spectra, points, self._starts(spectra), self.parameters.floating, NEAR)
        self._has_walls = True
        return np.array(
            [
                not fit.converged or gain_of(self.nulls[each], fit) > q - _SLACK
                for each, fit in zip(spectra, fits, strict=True)
            ]
        )

    def _starts(self, spectra: np.ndarray) -> np.ndarray:
        return np.array([self.nulls[each].values for each in spectra])

    def _in_groups(
        self,
        spectra: np.ndarray,
        points: np.ndarray,
        starts: np.ndarray,
        free: np.ndarray,
        goal: float | None,
    ) -> list[Minimum]:
        found = []
        for group in blocks(points.size, _FITS_AT_ONCE):
            self._spectra, self._points = spectra[group], points[group]
            found += minimise(self, starts[group], free, goal=goal)
        return found

    def _solve(
        self,
        spectra: np.ndarray,
        points: np.ndarray,
        starts: np.ndarray,
        free: np.ndarray,
        goal: float | None,
    ) -> list[Minimum]:
        found = self._in_groups(spectra, points, starts, free, goal)
        for index, rough in enumerate(found):
            if not rough.converged:
                self._spectra, self._points = spectra[[index]], points[[index]]
                found[index] = find_minimum(self, rough.values, free, confirm=False)
        return found

    def _terms(self, spectra: np.ndarray, totals: np.ndarray, exact: bool) -> Terms:
        ends = [0, *(np.flatnonzero(np.diff(spectra)) + 1).tolist(), spectra.size]
        runs = [
            poisson_terms(self._counts[spectra[start]], totals[start:stop], self._model.pedestal, exact=exact)
            for start, stop in itertools.pairwise(ends)
        ]
        return Terms(*map(np.concatenate, zip(*runs, strict=True)))


def gain_of(null: Minimum, fit: Minimum) -> float:
    """Return q, without the penalty that keeps a fit from crossing a wall."""
    return max(2 * (null.value - null.penalty - fit.value + fit.penalty), 0.0)
