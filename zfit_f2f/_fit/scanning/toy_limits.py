"""CLs limits from toys, at one point of a scan.

Toys are drawn with no signal and at several strengths, and every toy is tested at every strength. Weighted by
their likelihoods, all of them serve each hypothesis. That is far more precise than a sample for each, and
gives the limit of no events exactly.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._math.arrays import blocks
from ..._model.costs import poisson_terms
from ..._model.minimum import Evaluation
from ..._model.parameters import Parameter, Parameters
from ..cls import BANDS, TIE, in_order, limit_of
from ..linearisation import Linearisation
from ..minimiser import minimise
from .grid import GridFits
from .linearised import constrained

_CELLS = 32  # in each channel; toys calibrate any statistic, so merging bins costs only a little power
_SHARES = 0.5, 0.4, 0.1  # of those cells: for what measures the signal, the background, and evenly
_MOST_SHIFTS = 8
_FLOOR = 0.05  # of its nominal value; below it, a peak or the density in a dip is eased off
_TOYS_AT_ONCE = 1024
_GOAL = 3e-3  # in the log-likelihood
_APART = 1.45  # the ratio of neighbouring strengths that are tried for the bands
_ABOUT_THE_LIMIT = np.array([0.8, 1.05, 1.35])  # strengths, in distances from the best fit to the guess
_WIDENINGS = 3
_REACH = 30.0  # errors of a nuisance parameter, for one step


class PointModel(NamedTuple):
    """Counts ``background * exp(shifts @ basis) + strength * (signal[0] + shifts @ signal[1:])`` in cells.

    The shifts are about one error each. `counts` and `pulls` are the data, the first with the `pedestal`.
    A signal that `has_dip` takes events away somewhere. For any other, that form holds to first order.
    """

    background: np.ndarray
    basis: np.ndarray
    signal: np.ndarray
    pedestal: np.ndarray
    pull_slopes: np.ndarray
    counts: np.ndarray
    pulls: np.ndarray
    has_dip: bool

    @classmethod
    def of(cls, fits: GridFits, point: int, direction: np.ndarray, strength: float) -> PointModel:
        """Return it for one point and phase. `strength` says roughly how large the limit will be."""
        model, size, signal = fits.model, fits.model.n_bins, fits.signal_rows(point, direction, strength)
        factors = fits.local_factors[:size]
        level = model.background[:size] * factors
        slopes = model.basis[:, :size] * level / np.sqrt(level + model.pedestal)
        leverage = (Linearisation(0 * level, slopes).axes ** 2).sum(axis=0)
        information = signal[0] ** 2 / (level + model.pedestal + strength * np.abs(signal[0]))
        starts = [_cuts(information[each], leverage[each]) + each.start for each in fits.channel_bins]
        merged = partial(np.add.reduceat, indices=np.concatenate(starts), axis=-1)
        background, pedestal = merged(level), merged(model.pedestal + 0 * level)
        basis, signal = merged(model.basis[:, :size] * level) / background, merged(signal * factors)
        curvature = (
            basis * background**2 / (background + pedestal)
        ) @ basis.T + model.pull_slopes.T @ model.pull_slopes
        values, axes = np.linalg.eigh(curvature + 1e-2 * np.eye(len(basis)))
        to_shifts = axes / np.sqrt(np.maximum(values, 1e-2))
        if len(basis) > _MOST_SHIFTS:
            shares = strength * signal[0] / (background + pedestal + strength * np.abs(signal[0]))
            to_shifts = _most_like(to_shifts, basis * background * shares, strength * signal[1:] * shares)
        rounding = 1e-9 * np.abs(signal[0]).max() + 1e-300
        has_dip = bool(signal[0].min() < -rounding)
        return cls(
            background,
            to_shifts.T @ basis,
            np.vstack([signal[0] if has_dip else np.maximum(signal[0], rounding), to_shifts.T @ signal[1:]]),
            pedestal,
            model.pull_slopes @ to_shifts,
            np.maximum(merged(fits.counts * factors) + pedestal, 0),
            fits.pulls,
            has_dip,
        )

    def rows(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected counts and their derivatives, for shifts followed by a strength."""
        shifts, strength = values[:, :-1], values[:, -1:]
        smooth = self.background * np.exp(shifts @ self.basis)
        unit, changes = self._signal(shifts)
        level = smooth + self.pedestal
        ratio = 1 + strength * unit / level
        eased, slope = _eased(ratio)
        slopes = np.empty((len(values), values.shape[1], level.shape[1]))
        np.multiply(self.basis, (smooth * (eased - (ratio - 1) * slope))[:, None], out=slopes[:, :-1])
        slopes[:, :-1] += changes * (strength * slope)[:, None]
        slopes[:, -1] = unit * slope
        return level * eased, slopes

    def _signal(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one unit of the signal and its derivatives. A peak's size and shape each stay positive."""
        nominal, changes = self.signal[0], self.signal[1:]
        if self.has_dip or not changes.any():
            return nominal + shifts @ changes, changes
        growth = changes.sum(axis=1, keepdims=True) / nominal.sum()
        size, by_growth = _eased(1 + shifts @ growth)
        # To second order this is an exponential tilt, which moves a Gaussian exactly.
        tilts = changes / nominal - growth
        shape = nominal * np.exp(np.arcsinh(tilt := shifts @ tilts))
        shape /= shape.sum(axis=1, keepdims=True)
        slopes = tilts / np.hypot(1, tilt)[:, None]
        slopes += growth * (by_growth / size)[:, None] - slopes @ shape[..., None]
        unit = nominal.sum() * size * shape
        return unit, slopes * unit[:, None]


def _most_like(shifts: np.ndarray, *overlaps: np.ndarray) -> np.ndarray:
    """Return the mixtures of `shifts` that best imitate the signal, from their overlaps in each cell.

    With many events one would be enough, the sum over the cells. No other then changes the statistic.
    """
    columns = np.hstack([*overlaps, np.hstack(overlaps).sum(axis=1, keepdims=True)])
    return shifts @ np.linalg.svd(shifts.T @ columns)[0][:, :_MOST_SHIFTS]


def _eased(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a ratio that bends away smoothly before it reaches zero, and its slope."""
    slope = np.exp(np.clip(ratio / _FLOOR - 1, -50, 0))
    return np.where(ratio > _FLOOR, ratio, _FLOOR * slope), slope


def _cuts(signal: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Return where each cell begins."""
    needs = np.array([signal, leverage, 0 * signal]) + 1e-300
    shares = _SHARES @ (needs / needs.sum(axis=1, keepdims=True))
    return np.unique(np.floor(_CELLS * (np.cumsum(shares) - shares / 2)), return_index=True)[1]


class _Fits:
    """A model against rows of counts and of pulls, which is fitted with no signal and at some strengths.

    `q` is q-tilde, as (strengths, rows). `values` are the fits, and `unsure` the rows with a poor one.
    """

    def __init__(
        self, model: PointModel, counts: np.ndarray, pulls: np.ndarray, strengths: np.ndarray
    ) -> None:
        self._model, self._counts, self._pulls = model, counts, pulls
        self._constraints = np.pad(model.pull_slopes, ((0, 0), (0, 1)))
        self.parameters = Parameters(
            [Parameter("shift", 0.0)] * len(model.basis) + [Parameter("strength", 0.0, 0.0)]
        )
        self._sizes = np.append(np.full(len(model.basis), _REACH), 3 * strengths[-1])
        self.unsure = np.zeros(len(counts), bool)

        rows, shifts = np.arange(len(counts)), np.arange(self._sizes.size) < len(model.basis)
        values, found = np.zeros((rows.size, shifts.size)), []
        for strength in (0.0, *strengths):
            found.append(self._fitted(rows, np.where(shifts, values, strength), shifts))
            values = found[-1][0]
        self.values, heights, slopes = map(np.array, zip(*found, strict=True))
        nearest = np.nan_to_num(heights, nan=np.inf).argmin(axis=0)
        best, lowest = self.values[nearest, rows], heights[nearest, rows]
        if (rows := rows[(slopes[0] < 0) & (slopes[-1] > 0)]).size:
            best[rows, -1] = np.maximum(best[rows, -1], strengths[0] / 3)
            best[rows], height, _ = self._fitted(rows, best[rows], self.parameters.floating)
            lowest[rows] = np.fmin(lowest[rows], height)
        self.q = 2 * (heights[1:] - lowest) * (strengths[:, None] > best[:, -1])

    def evaluate(self, values: np.ndarray, rows: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        total, slopes = self._model.rows(values)
        terms = poisson_terms(self._counts[rows], total, exact=exact)
        pulls = self._pulls[rows] + values @ self._constraints.T
        return constrained(terms, slopes, pulls, self._constraints, self._sizes)

    def _fitted(self, rows: np.ndarray, starts: np.ndarray, free: np.ndarray) -> list[np.ndarray]:
        """Return the values, the heights and the slopes in the strength."""
        found = minimise(self, starts, free, cases=rows, goal=_GOAL)
        # Minuit would be too slow for the few that are left.
        slow = [at for at, each in enumerate(found) if not each.converged]
        starts = np.array([found[at].values for at in slow])
        again = minimise(self, starts, free, cases=rows[slow], goal=3 * _GOAL, exact=True)
        for at, each in zip(slow, again, strict=True):
            found[at] = each
            self.unsure[rows[at]] |= not each.converged
        columns = zip(*((each.values, each.value, each.gradient[-1]) for each in found), strict=True)
        return [np.array(column) for column in columns]


def limits_from_toys(
    model: PointModel, best: float, guesses: np.ndarray, cl: float, n_toys: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return the observed limit followed by the bands, and how many toys had a poor fit.

    `best` is the fitted strength, and `guesses` are rough limits. A limit that is not reached is infinite,
    and one whose guess is infinite is not looked for.
    """
    wanted = np.isfinite(guesses)
    limits = np.where(wanted, guesses, guesses[wanted].max())
    low = 0.75 * limits.min()
    for _ in range(_WIDENINGS):
        about, high = best + (limits[0] - best) * _ABOUT_THE_LIMIT, 1.3 * limits[1:].max()
        others = np.geomspace(low, high, math.ceil(math.log(high / low, _APART)) + 1)
        strengths = np.union1d(about, others[(others < 0.9 * about[0]) | (others > 1.1 * about[-1])])
        curves, unsure = _cls_curves(model, strengths, np.isin(strengths, about), n_toys, rng)
        starts = best, *np.zeros(BANDS.size)
        found = np.array(
            [
                limit_of(strengths, curve, 1 - cl, (1 - cl) / 10, start)
                for curve, start in zip(curves, starts, strict=True)
            ]
        )
        if np.isfinite(found[wanted]).all():
            break
        limits = np.where(np.isfinite(found), found, np.where(wanted, 2 * strengths[-1], limits))
    if not model.has_dip:
        # With an uncertain efficiency, toys with no events differ in its measurement alone. CLs can then
        # exclude less than it does for a known one, and an error should not buy a tighter limit.
        found = np.maximum(found, -math.log1p(-cl) / (model.signal[0].sum() + 1e-300))
    return np.append(found[0], in_order(found[1:])), unsure


def _cls_curves(
    model: PointModel, strengths: np.ndarray, for_data: np.ndarray, n_toys: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Return CLs at each strength: a row for the data, and one for each band.

    The nuisance parameters of each hypothesis are fitted to the data for the first, and to the Asimov data
    for the bands. Toys are drawn from the first kind at the strengths `for_data`, and else from the second.
    """
    spectra = np.array([model.counts, model.background + model.pedestal])
    given = _Fits(model, spectra, np.array([model.pulls, 0 * model.pulls]), strengths)
    truths = np.concatenate(given.values.swapaxes(0, 1))
    expected, centres = np.maximum(model.rows(truths)[0], 1e-300), -truths[:, :-1] @ model.pull_slopes.T
    # A third of the toys have no signal, a third serve the observed limit, and a third the bands.
    own = 1 + np.arange(strengths.size)
    kinds = [0], own[for_data], own[~for_data | for_data.all()] + strengths.size + 1
    sources = np.concatenate([np.resize(each, len(range(at, n_toys, 3))) for at, each in enumerate(kinds)])
    counts, pulls = rng.poisson(expected[sources]).astype(float), rng.normal(centres[sources])
    logs = np.log(expected / expected[0]) @ counts.T - (expected - expected[0]).sum(axis=1, keepdims=True)
    logs += centres @ pulls.T - (centres * centres).sum(axis=1, keepdims=True) / 2
    drawn, sizes = np.unique(sources, return_counts=True)
    mixture = special.logsumexp(logs[drawn], axis=0, b=sizes[:, None])
    of_data, of_asimov = np.split(np.exp(logs - mixture), 2)

    fits = (_Fits(model, counts[each], pulls[each], strengths) for each in blocks(n_toys, _TOYS_AT_ONCE))
    toys, unsure = map(np.hstack, zip(*((each.q, each.unsure) for each in fits), strict=True))
    curves = []
    for index, q in enumerate(toys):
        observed = _cls(q, of_data[index + 1], of_data[0], given.q[index, :1])
        curves.append(np.append(observed, _cls(q, of_asimov[index + 1], of_asimov[0])))
    return np.transpose(curves), int(unsure.sum())


def _cls(q: np.ndarray, with_signal: np.ndarray, without: np.ndarray, at: np.ndarray | None = None) -> Any:
    """Return CLs from the toys' statistics and their two weights: `at` some values, or for the bands."""
    # A toy that failed counts only where it raises the limit.
    failed, q = np.isnan(q), np.nan_to_num(q, nan=np.inf)
    order = np.argsort(-q)
    tails = np.cumsum([with_signal[order], (without * ~failed)[order]], axis=1)
    if at is None:
        at = q[order][np.searchsorted(tails[1], special.ndtr(BANDS) * tails[1, -1])]
    # Data beyond all toys take the ratio of the most extreme ones, which errs toward a higher limit.
    ends = np.searchsorted(-q[order], TIE - at, side="right")
    ends = np.maximum(ends, min(10 + failed.sum(), q.size)) - 1
    return np.minimum(tails[0, ends] / (tails[1, ends] + 1e-300), 1)
