"""Fits at many fixed masses and widths at once, in bins.

The signal is linear in its amplitudes and the background's logarithm in its parameters, exactly so for
our own backgrounds. The shapes come from the model, once; what follows is arithmetic on arrays.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._math.arrays import blocks
from ..._math.significance import log_chi2_tail, log_tail
from ..._model.costs import Terms, poisson_terms
from ..._model.minimum import Evaluation, Minimum, PositivityBound
from ..._model.parameters import Parameter, Parameters
from ..linearisation import Linearisation
from ..minimiser import NEAR, find_minimum, minimise

_SCORE_MARGIN = 2.2  # a deficit gains at most twice its score statistic
_FITS_AT_ONCE = 256
_NEAR_BOUND = 0.5  # a room
_GOAL = 1e-3
_SLACK = 1.0  # in q, for a fit that stops short


class Linearised(NamedTuple):
    """Counts ``background * exp(shifts @ basis) + amplitudes @ shapes[point]``, in effective events.

    Constraints on the background have the pulls ``pulls + pull_slopes @ shifts``. The first `n_bins` entries
    hold data. The others are parts of wide bins, and only have to stay positive. With a `pedestal` in the
    bins, nothing has to. There are two amplitudes for each channel, or a single one that counts only if it is
    positive.
    """

    background: np.ndarray
    basis: np.ndarray
    shapes: np.ndarray
    pull_slopes: np.ndarray
    n_bins: int
    pedestal: Any

    def rows(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the background, the signal and the total's slopes, for shifts followed by amplitudes."""
        smooth = self.background * np.exp(values[:, : len(self.basis)] @ self.basis)
        shapes = self.shapes[points]
        return (
            smooth,
            (values[:, None, len(self.basis) :] @ shapes)[:, 0],
            np.concatenate([self.basis * smooth[:, None], shapes], axis=1),
        )

    @property
    def n_amplitudes(self) -> int:
        """The number of amplitudes."""
        return self.shapes.shape[1]

    def log_p(self, q: Any) -> Any:
        """Return the logarithm of the local p0."""
        return log_tail(q, 0, 1) if self.n_amplitudes == 1 else log_chi2_tail(q, self.n_amplitudes)

    def counts(self, amplitudes: np.ndarray) -> bool:
        """Tell whether a fit with these amplitudes counts as a signal."""
        return self.n_amplitudes > 1 or bool(amplitudes[-1] > 0)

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
        found = np.empty((len(variances), len(self.shapes), self.n_amplitudes, self.n_amplitudes))
        for group in blocks(len(self.shapes), _FITS_AT_ONCE):
            shapes = self.shapes[group, :, :size]
            absorbed = shapes @ (slopes * factors[0]).T @ inverted
            left, pulls = shapes - absorbed @ slopes, absorbed @ priors.T
            for each, factor in zip(found, factors, strict=True):
                each[group] = (left * factor) @ left.swapaxes(1, 2) + pulls @ pulls.swapaxes(1, 2)
        return list(found)


def unit_amplitudes(information: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return amplitudes of one standard deviation, as (points, directions, amplitudes).

    Two of them are as alike to the data as their unit `directions` are. The first axis is a peak.
    """
    sizes = information.diagonal(0, 1, 2)
    units = np.sqrt(np.maximum(sizes, 0) + 1e-12 * np.abs(sizes).sum(axis=1, keepdims=True) + 1e-200)
    values, axes = np.linalg.eigh(information / units[:, None] / units[..., None])
    sound = (axes * np.maximum(values, 1e-12)[:, None]) @ axes.swapaxes(1, 2)
    return directions @ np.linalg.inv(np.linalg.cholesky(sound)) / units[:, None]


def on_circle(angles: np.ndarray) -> np.ndarray:
    """Return the directions of two amplitudes."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


class BinnedSearch:
    """A linearised model against some spectra, which are rows of `counts` and of `pulls`.

    `nulls` are their fits of the background alone.
    """

    def __init__(self, model: Linearised, counts: np.ndarray, pulls: np.ndarray) -> None:
        self._model, self._counts, self._pulls, self._has_bounds = model, counts, pulls, True
        self._n_shifts, count = len(model.basis), model.n_amplitudes
        self._constraints = np.pad(model.pull_slopes, ((0, 0), (0, count)))
        self.parameters = Parameters(
            [Parameter("shift", 0.0)] * self._n_shifts + [Parameter("amplitude", 0.0)] * count
        )
        areas = (
            np.abs(model.shapes[:: len(model.shapes) // 32 + 1, :, : model.n_bins]).sum(axis=2).max(axis=0)
        )
        self._sizes = np.append(np.ones(self._n_shifts), model.level.sum() / (areas + 1e-100))
        spectra = np.arange(len(counts))
        free = np.arange(self._sizes.size) < len(model.basis)
        self.nulls = self._solve(spectra, 0 * spectra, np.zeros((spectra.size, free.size)), free, None)

    def evaluate(
        self, values: np.ndarray, batch_indices: np.ndarray, free: np.ndarray, *, exact: bool
    ) -> Evaluation:
        """Return the likelihood of the spectra and at the points that are being fitted."""
        size = self._model.n_bins
        smooth, signal, slopes = self._model.rows(values, self._points[batch_indices])
        total = smooth + signal
        parts = smooth + np.abs(signal)
        spectra = self._spectra[batch_indices]
        terms = poisson_terms(self._counts[spectra], total[:, :size], self._model.pedestal, exact=exact)
        pulls = self._pulls[spectra] + values @ self._constraints.T
        may_go_negative = np.ndim(self._model.pedestal)
        if not (self._has_bounds or may_go_negative):
            # An empty bin's term goes on below zero as a parabola.
            below, may_go_negative = np.minimum(total[:, :size], 0), True
            terms = Terms(
                terms.value + (below + below * below / 2).sum(axis=1), terms.first + below, terms.second
            )
        gradient, curvature = terms.applied(slopes[..., :size])
        if exact:
            basis, own = self._model.basis[:, :size], slice(self._n_shifts)
            curvature[:, own, own] += (slopes[:, own, :size] * terms.first[:, None]) @ basis.T
        margin = np.ones_like(total) if may_go_negative else total / parts
        bounds = {
            at: [PositivityBound(margin[at], slopes[at] / parts[at])]
            for at in np.flatnonzero(margin.min(axis=1) < _NEAR_BOUND).tolist()
        }
        value = terms.value + (pulls * pulls).sum(axis=1) / 2
        sizes = np.tile(self._sizes, (len(values), 1))
        return Evaluation(
            value,
            gradient + pulls @ self._constraints,
            curvature + self._constraints.T @ self._constraints,
            sizes,
            bounds,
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
                if delta_chi2_of(self.nulls[each], fit) >= q and self._model.counts(fit.values):
                    found[each] = 1
                elif not fit.converged and found[each] != 1:
                    found[each] = np.nan
            waiting = {each: points[count:] for each, points in waiting.items()}
            count = 4 * count
        return found

    def _contenders(self, spectrum: int, q: float) -> np.ndarray:
        size, null, priors = self._model.n_bins, self.nulls[spectrum].values, self._model.pull_slopes
        (smooth,), _, (slopes,) = self._model.rows(null[None], np.zeros(1, int))
        root = np.sqrt(smooth[:size] + self._model.pedestal + 1e-100)
        pulls = np.append(
            (self._counts[spectrum] - smooth[:size]) / root,
            -self._pulls[spectrum] - priors @ null[: self._n_shifts],
        )
        fitted = Linearisation(pulls, np.hstack([slopes[: self._n_shifts, :size] / root, priors.T]))
        shapes = self._model.shapes[..., :size] / root
        if self._model.n_amplitudes == 1:
            scores = fitted.delta_chi2s(shapes.repeat(2, axis=1), peak_only=True)
        else:
            scores = np.sum(
                [fitted.delta_chi2s(shapes[:, pair]) for pair in blocks(shapes.shape[1], 2)], axis=0
            )
        order = np.argsort(-scores)
        return order[_SCORE_MARGIN * scores[order] >= q]

    def _may_reach(self, spectra: np.ndarray, points: np.ndarray, q: float) -> np.ndarray:
        """Tell from fits that may go below zero. They gain at least as much, and cost far less."""
        self._has_bounds = False
        fits = self._in_groups(spectra, points, self._starts(spectra), self.parameters.floating, NEAR)
        self._has_bounds = True
        return np.array(
            [
                not fit.converged or delta_chi2_of(self.nulls[each], fit) > q - _SLACK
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


def delta_chi2_of(null: Minimum, fit: Minimum) -> float:
    """Return q, without the penalty that keeps a fit from crossing a bound."""
    return max(2 * (null.value - null.barrier - fit.value + fit.barrier), 0.0)
