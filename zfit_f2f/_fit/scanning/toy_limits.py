"""CLs limits from toys, at one point of a scan.

Toys are drawn with no signal and at several strengths, and every toy is tested at every strength. Weighted by
their likelihoods, all of them serve each hypothesis. That is far more precise than a sample for each, and
gives the limit of no events exactly.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from ..._math.arrays import blocks
from ..._model.costs import poisson_terms
from ..._model.minimum import Evaluation
from ..._model.parameters import Parameter, Parameters
from ..minimiser import minimise
from .grid import GridFits
from .strength_profile import BANDS

_CELLS = 24  # in each channel; toys calibrate any statistic, so merging bins costs only a little power
_FOR_THE_SIGNAL = 0.7  # of those cells
_FLOOR = 0.05  # of the background; a dip below it is eased off, and never reaches zero
_TOYS_AT_ONCE = 500
_GOAL, _TIE = 3e-3, 2e-3  # in the log-likelihood, and in q
_FOR_THE_BANDS, _ABOUT_THE_LIMIT = 6, np.array([0.85, 1.05, 1.3])  # strengths that are tried
_WIDENINGS = 3
_REACH = 30.0  # errors of a nuisance parameter, for one step


class PointModel(NamedTuple):
    """Counts ``background * exp(shifts @ basis) + strength * (signal[0] + shifts @ signal[1:])`` in cells.

    The shifts are about one error each. `counts` and `pulls` are the data, the first with the `pedestal`.
    """

    background: np.ndarray
    basis: np.ndarray
    signal: np.ndarray
    pedestal: np.ndarray
    pull_slopes: np.ndarray
    counts: np.ndarray
    pulls: np.ndarray

    @classmethod
    def of(cls, fits: GridFits, point: int, direction: np.ndarray, strength: float) -> PointModel:
        """Return it for one point and phase. `strength` says roughly how large the limit will be."""
        model, size, signal = fits.model, fits.model.n_bins, fits.signal_rows(point, direction, strength)
        starts = np.concatenate([_cuts(np.abs(signal[0, each])) + each.start for each in fits.channel_bins])
        merged = partial(np.add.reduceat, indices=starts, axis=-1)
        factors = fits.local_factors[:size]
        level = model.background[:size] * factors
        background, pedestal = merged(level), merged(model.pedestal + 0 * level)
        basis, signal = merged(model.basis[:, :size] * level) / background, merged(signal * factors)
        information = (
            basis * background**2 / (background + pedestal)
        ) @ basis.T + model.pull_slopes.T @ model.pull_slopes
        values, axes = np.linalg.eigh(information + 1e-2 * np.eye(len(basis)))
        to_shifts = axes / np.sqrt(np.maximum(values, 1e-2))
        return cls(
            background,
            to_shifts.T @ basis,
            np.vstack([signal[0], to_shifts.T @ signal[1:]]),
            pedestal,
            model.pull_slopes @ to_shifts,
            np.maximum(merged(fits.counts * factors) + pedestal, 0),
            fits.pulls,
        )

    def rows(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected counts and their derivatives, for shifts followed by a strength."""
        shifts, strength = values[:, :-1], values[:, -1:]
        smooth, unit = (
            self.background * np.exp(shifts @ self.basis),
            self.signal[0] + shifts @ self.signal[1:],
        )
        level = smooth + self.pedestal
        ratio = 1 + strength * unit / level
        slope = np.exp(np.clip(ratio / _FLOOR - 1, -50, 0))
        eased = np.where(ratio > _FLOOR, ratio, _FLOOR * slope)
        slopes = np.empty((len(values), values.shape[1], level.shape[1]))
        np.multiply(self.basis, (smooth * (eased - (ratio - 1) * slope))[:, None], out=slopes[:, :-1])
        slopes[:, :-1] += self.signal[1:] * (strength * slope)[:, None]
        slopes[:, -1] = unit * slope
        return level * eased, slopes


def _cuts(signal: np.ndarray) -> np.ndarray:
    """Return where each cell begins."""
    shares = _FOR_THE_SIGNAL * signal / (signal.sum() + 1e-300) + (1 - _FOR_THE_SIGNAL) / signal.size
    return np.unique(np.floor(_CELLS * (np.cumsum(shares) - shares / 2)), return_index=True)[1]


class _Fits:
    """A model against rows of counts and of pulls."""

    def __init__(
        self, model: PointModel, counts: np.ndarray, pulls: np.ndarray, strengths: np.ndarray
    ) -> None:
        self._model, self._counts, self._pulls, self._strengths = model, counts, pulls, strengths
        self._constraints = np.pad(model.pull_slopes, ((0, 0), (0, 1)))
        self.parameters = Parameters(
            [Parameter("shift", 0.0)] * len(model.basis) + [Parameter("strength", 0.0, 0.0)]
        )
        self._sizes = np.append(np.full(len(model.basis), _REACH), 3 * strengths[-1])
        self._rows, self.unsure = np.arange(len(counts)), np.zeros(len(counts), bool)

    def evaluate(
        self, values: np.ndarray, batch_indices: np.ndarray, free: np.ndarray, *, exact: bool
    ) -> Evaluation:
        rows, (total, slopes) = self._rows[batch_indices], self._model.rows(values)
        terms, pulls = (
            poisson_terms(self._counts[rows], total, exact=exact),
            self._pulls[rows] + values @ self._constraints.T,
        )
        gradient, curvature = terms.applied(slopes)
        value, sizes = terms.value + (pulls * pulls).sum(axis=1) / 2, np.tile(self._sizes, (len(values), 1))
        return Evaluation(
            value,
            gradient + pulls @ self._constraints,
            curvature + self._constraints.T @ self._constraints,
            sizes,
            {},
        )

    def statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """Return q-tilde at each strength, as (strengths, rows), and the fits with no signal and at each."""
        held = np.arange(self._sizes.size) < self._sizes.size - 1
        values, found = np.zeros((len(self._rows), held.size)), []
        for strength in (0.0, *self._strengths):
            values = np.column_stack([values[:, :-1], np.full(len(values), strength)])
            found.append(self._fitted(values, held))
            values = found[-1][0]
        fits, heights, slopes = map(np.array, zip(*found, strict=True))
        nearest = np.nan_to_num(heights, nan=np.inf).argmin(axis=0)
        best, lowest = fits[nearest, self._rows], heights[nearest, self._rows]
        self._rows = rows = np.flatnonzero((slopes[0] < 0) & (slopes[-1] > 0))
        if rows.size:
            best[rows, -1] = np.maximum(best[rows, -1], self._strengths[0] / 3)
            best[rows], height, _ = self._fitted(best[rows], self.parameters.floating)
            lowest[rows] = np.fmin(lowest[rows], height)
        return 2 * (heights[1:] - lowest) * (self._strengths[:, None] > best[:, -1]), fits

    def _fitted(self, starts: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, the heights and the slopes in the strength."""
        found = minimise(self, starts, free, goal=_GOAL)
        if slow := [at for at, each in enumerate(found) if not each.converged]:
            rows, self._rows = self._rows, self._rows[slow]
            again = minimise(
                self, np.array([found[at].values for at in slow]), free, goal=3 * _GOAL, exact=True
            )
            self._rows, better = rows, dict(zip(slow, again, strict=True))
            found = [better.get(at, each) for at, each in enumerate(found)]
        self.unsure[self._rows] |= [not each.converged for each in found]
        values, heights, slopes = zip(
            *((each.values, each.value, each.gradient[-1]) for each in found), strict=True
        )
        return np.array(values), np.array(heights), np.array(slopes)


def limits_from_toys(
    model: PointModel, guesses: np.ndarray, cl: float, n_toys: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return the observed limit followed by the bands, from guesses; and how many toys had a poor fit.

    A limit that is not reached is infinite.
    """
    observed, low, high = guesses[0], 0.75 * guesses.min(), 1.3 * guesses[-1]
    for _ in range(_WIDENINGS):
        strengths = np.geomspace(low, high, _FOR_THE_BANDS)
        strengths = np.union1d(
            strengths,
            [each for each in _ABOUT_THE_LIMIT * observed if np.abs(np.log(strengths / each)).min() > 0.08],
        )
        curves, unsure = _cls_curves(model, strengths, n_toys, rng)
        limits = np.array([_crossing(strengths, each, 1 - cl) for each in curves])
        if np.isfinite(limits).all():
            break
        observed, high = (
            2.5 * strengths[-1] if np.isinf(new) else new for new in (limits[0], 1.3 * limits[1:].max())
        )
    return np.append(limits[0], np.maximum.accumulate(limits[1:])), unsure


def _cls_curves(
    model: PointModel, strengths: np.ndarray, n_toys: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return CLs at each strength: a row for the data, and one for each band."""
    observed, truths = (
        each[:, 0] for each in _Fits(model, model.counts[None], model.pulls[None], strengths).statistics()
    )
    expected, centres = np.maximum(model.rows(truths)[0], 1e-300), -truths[:, :-1] @ model.pull_slopes.T
    sources = np.where(np.arange(n_toys) % 2, 1 + np.arange(n_toys) // 2 % strengths.size, 0)
    counts, pulls = rng.poisson(expected[sources]).astype(float), rng.normal(centres[sources])
    logs = np.log(expected / expected[0]) @ counts.T - (expected - expected[0]).sum(axis=1, keepdims=True)
    logs += centres @ pulls.T - (centres * centres).sum(axis=1, keepdims=True) / 2
    weights = np.exp(logs - special.logsumexp(logs[sources[: 2 * strengths.size]], axis=0))
    fits = [_Fits(model, counts[each], pulls[each], strengths) for each in blocks(n_toys, _TOYS_AT_ONCE)]
    toys, curves = np.hstack([each.statistics()[0] for each in fits]), []
    for q, at_data, with_signal in zip(toys, observed, weights[1:], strict=True):
        # A toy that failed counts only where it raises the limit.
        order, failed = np.argsort(-np.nan_to_num(q, nan=np.inf)), np.isnan(q)
        tails = np.cumsum([with_signal[order], (weights[0] * ~failed)[order]], axis=1)
        ranked = np.nan_to_num(q[order], nan=np.inf)
        bands = ranked[np.searchsorted(tails[1], special.ndtr(BANDS) * tails[1, -1])]
        ends = np.searchsorted(-ranked, _TIE - np.append(at_data, bands), side="right")
        # Data beyond all toys take the ratio of the most extreme ones, which errs toward a higher limit.
        ends = np.maximum(ends, min(10 + failed.sum(), n_toys)) - 1
        curves.append(np.minimum(tails[0, ends] / (tails[1, ends] + 1e-300), 1))
    return np.transpose(curves), sum(int(each.unsure.sum()) for each in fits)


def _crossing(strengths: np.ndarray, curve: np.ndarray, alpha: float) -> float:
    """Return where CLs falls below alpha for good. With no events its logarithm is straight."""
    if not curve[-1] < alpha:
        return math.inf
    logarithms = np.log(np.maximum(np.append(1.0, curve), 1e-300))
    roots = interpolate.PchipInterpolator(np.append(0.0, strengths), logarithms).solve(
        math.log(alpha), extrapolate=False
    )
    return float(np.nanmax(roots))
