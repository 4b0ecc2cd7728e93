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
from ..linearisation import Linearisation, delta_chi2s_from
from ..minimiser import AT_ONCE, NEAR, fit_each, minimise
from ..profile import delta_chi2_of

_SCORE_MARGIN = 2.2  # a deficit gains at most twice its score statistic
_NEAR_BOUND = 0.5  # a margin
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
        first = np.maximum(variances[0], 1e-12 * self.level)
        whitening = np.sqrt(first) / self.level
        slopes = np.hstack([(self.basis * self.background)[:, :size] * whitening, priors.T])
        fitted = Linearisation(np.zeros(slopes.shape[1]), slopes)
        ratios = np.pad([each / first for each in variances], ((0, 0), (0, len(priors))), constant_values=1)
        found = []
        for group in blocks(len(self.shapes), AT_ONCE):
            shapes = self.shapes[group, :, :size] * whitening
            left = fitted.unexplained(np.pad(shapes, ((0, 0), (0, 0), (0, len(priors)))))
            found.append([(left * ratio) @ left.swapaxes(1, 2) for ratio in ratios])
        return list(np.concatenate(found, axis=1))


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
        cases = np.column_stack([np.arange(len(counts)), np.zeros(len(counts), int)])
        free = np.arange(self._sizes.size) < self._n_shifts
        self.nulls = fit_each(self, cases, np.zeros((len(counts), free.size)), free)

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return the likelihood of some cases, each a spectrum and a point."""
        size, (spectra, points) = self._model.n_bins, cases.T
        smooth, signal, slopes = self._model.rows(values, points)
        total = smooth + signal
        parts = smooth + np.abs(signal)
        terms = poisson_terms(self._counts[spectra], total[:, :size], self._model.pedestal, exact=exact)
        pulls = self._pulls[spectra] + values @ self._constraints.T
        may_go_negative = np.ndim(self._model.pedestal)
        if not (self._has_bounds or may_go_negative):
            # An empty bin's term goes on below zero as a parabola.
            below, may_go_negative = np.minimum(total[:, :size], 0), True
            terms = Terms(
                terms.value + (below + below * below / 2).sum(axis=1), terms.first + below, terms.second
            )
        found = constrained(terms, slopes[..., :size], pulls, self._constraints, self._sizes)
        if exact:
            basis, own = self._model.basis[:, :size], slice(self._n_shifts)
            found.curvature[:, own, own] += (slopes[:, own, :size] * terms.first[:, None]) @ basis.T
        margin = np.ones_like(total) if may_go_negative else total / parts
        bounds = {
            at: [PositivityBound(margin[at], slopes[at] / parts[at])]
            for at in np.flatnonzero(margin.min(axis=1) < _NEAR_BOUND).tolist()
        }
        return found._replace(bounds=bounds)

    def fit(self, spectra: np.ndarray, points: np.ndarray) -> list[Minimum]:
        """Fit each of the given spectra with a signal at its point."""
        return fit_each(self, *self._cases(spectra, points), goal=_GOAL)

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
        scores = _scores(fitted, shapes, np.zeros(shapes.shape[:2]))
        if (empty := self._counts[spectrum] == 0).any():
            # The score lets an empty bin with next to no background veto any excess, though it costs a fit
            # only the signal in it. So take that cost for whatever is purer than all bins with events.
            purest = np.abs(shapes[..., ~empty] / root[~empty]).max(axis=-1, keepdims=True, initial=0)
            capped = np.clip(shapes, -purest * root, purest * root)
            scores = np.maximum(scores, _scores(fitted, capped, np.abs(shapes - capped) @ root))
        order = np.argsort(-scores)
        return order[_SCORE_MARGIN * scores[order] >= q]

    def _may_reach(self, spectra: np.ndarray, points: np.ndarray, q: float) -> np.ndarray:
        """Tell from fits that may go below zero. They gain at least as much, and cost far less."""
        self._has_bounds = False
        cases, starts, free = self._cases(spectra, points)
        fits = minimise(self, starts, free, cases=cases, goal=NEAR)
        self._has_bounds = True
        return np.array(
            [
                not fit.converged or delta_chi2_of(self.nulls[each], fit) > q - _SLACK
                for each, fit in zip(spectra, fits, strict=True)
            ]
        )

    def _cases(self, spectra: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cases, their starts, and what is free."""
        starts = np.array([self.nulls[each].values for each in spectra])
        return np.column_stack([spectra, points]), starts, self.parameters.floating


def constrained(
    terms: Terms, slopes: np.ndarray, pulls: np.ndarray, pull_slopes: np.ndarray, sizes: np.ndarray
) -> Evaluation:
    """Return the cost of some bins and of Gaussian constraints, from each one's slopes in the parameters."""
    gradient, curvature = terms.applied(slopes)
    return Evaluation(
        terms.value + (pulls * pulls).sum(axis=1) / 2,
        gradient + pulls @ pull_slopes,
        curvature + pull_slopes.T @ pull_slopes,
        np.tile(sizes, (len(pulls), 1)),
        {},
    )


def _scores(fitted: Linearisation, shapes: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the score statistic of each point's whitened shapes, whose amplitudes have `costs` per unit."""
    overlaps = (shapes @ fitted.rows[:, : shapes.shape[-1]].T).transpose(1, 2, 0)
    overlaps[:, 0] -= np.clip(overlaps[:, 0], -costs.T, costs.T)
    scores = np.zeros(len(shapes))
    for sym in range(0, len(overlaps), 2):
        asym = min(sym + 1, len(overlaps) - 1)
        pairs = (sym, sym), (sym, asym), (asym, asym)
        products = np.array([np.einsum("pi,pi->p", shapes[:, a], shapes[:, b]) for a, b in pairs])
        scores += delta_chi2s_from(overlaps[[sym, asym]], products, sym == asym)
    return scores
