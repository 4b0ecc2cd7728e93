"""Toys that hold a signal just strong enough to reach a given q, weighted back to the background alone.

Background reaches a large q by looking like such a signal, at some point and phase. So toys are drawn from a
mixture of all of those, and weighted by its likelihood ratio. That is exact for any mixture: all else that is
done here only makes the weights more alike.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._math.arrays import blocks
from ..._model.minimum import Evaluation
from ..._model.parameters import Parameter, Parameters
from ..minimiser import NEAR, minimise
from ..profile import crossing
from .linearised import Linearised, on_circle, unit_amplitudes

_PHASES_APART, _POINTS_APART = 2.0, 1.2  # standard deviations between the signals of the mixture
_FEWEST_PHASES, _MOST_DIRECTIONS = 8, 128
_LEAST_RATIO = 0.02  # to the background alone, so that no bin is forbidden its events
_COMMON = 0.4  # a chance from which plain toys do as well
_ROUNDS = 12
_NEGLIGIBLE = 1e-3  # of the largest share
_DRAWS = 8  # for each toy; a draw costs far less than a search
_NEAR_THRESHOLD = 4.0  # in q
_NUMBERS_AT_ONCE = 2**18


class Signals(NamedTuple):
    """Each multiplies the counts by ``(exp(shifts @ basis) + signal / level) ** power``.

    The shifts hide the signal from a fit of the background alone. A power above 1 serves a dip that would
    otherwise have to go below zero.
    """

    points: np.ndarray
    amplitudes: np.ndarray
    shifts: np.ndarray
    powers: np.ndarray

    def only(self, which: Any) -> Signals:
        """Return some of them. A slice shares its arrays."""
        return Signals(*(each[which] for each in self))


class Toys(NamedTuple):
    """A row of counts and of constraints' pulls for each toy, and the logarithm of its weight."""

    counts: np.ndarray
    pulls: np.ndarray
    log_weights: np.ndarray


class Mixture:
    """The signals that reach `q`, and a share of background alone, which is all of it if `q` is common."""

    def __init__(self, model: Linearised, q: float) -> None:
        self._model, self._q, self._level = model, max(q, 1.0), model.level
        self._with_parts = np.append(self._level, model.background[model.n_bins :] + np.max(model.pedestal))
        self._basis = model.basis * model.background / self._with_parts
        (information,) = model.information(self._level)
        points = np.arange(len(model.shapes))
        in_all = (np.arange(model.n_amplitudes) % 2 == 0) / math.sqrt(math.ceil(model.n_amplitudes / 2))
        peaks, _ = self._reaching(points, unit_amplitudes(information, in_all[None])[:, 0])
        points = self._distinct(peaks)
        self._plain = points.size * math.exp(model.log_p(q)) / 2  # a guess at the global p0
        if self._plain > _COMMON:
            self._plain = 1.0
            self._signals = peaks.only(slice(0))
            self._shares = np.zeros(0)
        else:
            units = unit_amplitudes(information[points], _directions(points.size, model.n_amplitudes, q))
            signals, rarity = self._reaching(
                np.repeat(points, units.shape[1]), units.reshape(-1, units.shape[2])
            )
            # The root of each signal's chance, since that is known only roughly.
            shares = np.exp((rarity.min() - rarity) / 2)
            kept = shares > _NEGLIGIBLE
            self._signals = signals.only(kept)
            self._shares = shares[kept] * (1 - self._plain) / shares[kept].sum()

    def draw(self, rng: np.random.Generator, n_toys: int) -> Toys:
        """Return toys. Each is chosen among a few draws, preferring those that may just reach q."""
        shares, size = np.append(self._shares, self._plain), n_toys * _DRAWS
        sources = rng.choice(shares.size, size, p=shares / shares.sum())
        logs = np.zeros((size, self._level.size))
        means = np.zeros((size, len(self._model.pull_slopes)))
        injected = sources < self._shares.size
        logs[injected], means[injected] = self._changes(self._signals.only(sources[injected]))
        counts = rng.poisson(self._level * np.exp(logs)).astype(float)
        pulls = rng.normal(means)

        log_ratio, beyond = self._judge(np.hstack([counts - self._level, pulls]))
        # Draws far beyond q have next to no weight, and those far short of it seldom count.
        liking = (self._plain + 1 / (1 + (beyond / _NEAR_THRESHOLD) ** 2)).reshape(n_toys, _DRAWS)
        totals = liking.cumsum(axis=1)
        chosen = _DRAWS * np.arange(n_toys) + (totals < rng.random((n_toys, 1)) * totals[:, -1:]).sum(axis=1)
        log_weights = np.log(liking.mean(axis=1) / liking.flat[chosen]) - log_ratio[chosen]
        return Toys(counts[chosen] - self._model.pedestal, pulls[chosen], log_weights)

    def _judge(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mixture's log-likelihood ratio for draws, and about how far each gets beyond q."""
        beyond = np.full(len(residuals), -np.inf)
        log_ratio = np.full(len(residuals), math.log(self._plain) if self._plain else -np.inf)
        for part in self._parts(self._shares.size):
            changes = self._changes(self._signals.only(part))
            rarity, typical = self._divergence(*changes)
            terms = np.hstack(changes) @ residuals.T
            terms -= typical[:, None]
            highest = terms.max(axis=0)
            # SciPy's logsumexp would take most of a draw's time.
            terms -= highest
            sums = (self._shares[part] * np.exp(rarity - rarity.max())) @ np.exp(terms, out=terms)
            log_ratio = np.logaddexp(log_ratio, highest + rarity.max() + np.log(sums))
            beyond = np.maximum(beyond, 2 * highest)
        return log_ratio, beyond

    def _parts(self, count: int) -> list[slice]:
        return blocks(count, max(_NUMBERS_AT_ONCE // max(self._model.background.size, 1024), 16))

    def _relative(self, signals: Signals, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifted background and the signal over the background alone, in the first entries."""
        signal = (signals.amplitudes[:, None] @ self._model.shapes[signals.points, :, :size])[:, 0]
        smooth = np.exp(np.minimum(signals.shifts @ self._basis[:, :size], 50))
        return smooth, signal / self._with_parts[:size]

    def _changes(self, signals: Signals) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of what signals multiply the counts by, and the means of their pulls."""
        ratios = np.add(*self._relative(signals, self._level.size))
        powers = signals.powers[:, None]
        return (
            powers * np.log(np.maximum(ratios, _LEAST_RATIO)),
            -powers * (signals.shifts @ self._model.pull_slopes.T),
        )

    def _divergence(self, logs: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean log-likelihood ratio of signals in their own toys, and its part that fluctuates."""
        added, squares = np.expm1(logs), (means * means).sum(axis=1)
        typical = (added * logs) @ self._level + squares
        return typical - (added - logs) @ self._level - squares / 2, typical

    def _reaching(self, points: np.ndarray, units: np.ndarray) -> tuple[Signals, np.ndarray]:
        """Return the signals along `units` that reach q, and minus the logarithm of each one's chance."""
        signals = Signals(
            points,
            math.sqrt(self._q) * units,
            np.zeros((points.size, len(self._basis))),
            np.ones(points.size),
        )
        rarity = np.empty(points.size)
        for part in self._parts(points.size):
            self._scale(signals.only(part))
            rarity[part] = self._raise(signals.only(part))
        return signals, rarity

    def _scale(self, signals: Signals) -> None:
        """Set the amplitudes at which signals gain about q, or touch zero, and their shifts."""
        size, first = self._level.size, signals.amplitudes.copy()
        _, relative = self._relative(signals, self._with_parts.size)

        def progress(cases: np.ndarray, factors: np.ndarray) -> np.ndarray:
            signals.amplitudes[cases] = factors[:, None] * first[cases]
            signal = factors[:, None] * relative[cases]
            hiding = _Hiding(self._level, signal[:, :size], self._basis[:, :size], self._model.pull_slopes)
            signals.shifts[cases] = hiding.solve()
            own = signals.only(cases)
            smooth = np.maximum(self._relative(own, self._with_parts.size)[0], _LEAST_RATIO)
            delta_chi2s, _ = self._divergence(*self._changes(own))
            return np.maximum(np.sqrt(2 * np.abs(delta_chi2s) / self._q), (-signal / smooth).max(axis=1))

        zeros = np.zeros(len(first))
        crossing(progress, 1.0, 1 / np.maximum(-relative.min(axis=1), 1), (zeros, zeros), within=0.05)

    def _raise(self, signals: Signals) -> np.ndarray:
        """Set the powers at which toys favour the unraised signal by q. Return the rarity of those."""
        logs, means = self._changes(signals)
        squares = (means * means).sum(axis=1)
        powers = signals.powers
        active = np.arange(len(logs))
        needed = self._q / 2 + np.expm1(logs) @ self._level + squares / 2
        for _ in range(_ROUNDS):
            own = logs[active]
            terms = np.exp(powers[active, None] * own) * own
            missing = needed[active] - terms @ self._level - powers[active] * squares[active]
            step = missing / ((terms * own) @ self._level + squares[active] + 1e-100)
            powers[active] += np.clip(
                step, -powers[active] / 2, 1 / np.maximum(own.max(axis=1), 1 / powers[active])
            )
            if not (active := active[np.abs(missing) > 0.1]).size:
                break
        rarity, _ = self._divergence(powers[:, None] * logs, powers[:, None] * means)
        # One that has not got there would pass for likelier than all that have.
        rarity[active] = np.maximum(rarity[active], self._q) + 20
        return np.maximum(rarity, self._q / 2)

    def _distinct(self, peaks: Signals) -> np.ndarray:
        """Return points such that all others are like one of them, so that a dense grid gains no share."""
        places = np.empty((peaks.points.size, self._level.size + len(self._model.pull_slopes)))
        for part in self._parts(len(places)):
            logs, means = self._changes(peaks.only(part))
            places[part] = np.hstack([2 * np.sqrt(self._level) * np.expm1(logs / 2), means])
        squares = np.einsum("ij,ij->i", places, places)
        distances = np.full(len(places), np.inf)
        kept = []
        while distances.max() > _POINTS_APART**2:
            kept.append(new := int(distances.astype(np.float32).argmax()))
            distances = np.minimum(distances, squares + squares[new] - 2 * (places @ places[new]))
            distances[new] = 0
        return np.sort(kept)


def _directions(n_points: int, n_amplitudes: int, q: float) -> np.ndarray:
    """Return directions that cover those in which q can be reached."""
    if n_amplitudes == 1:
        return np.ones((1, 1))
    count = max(math.ceil(2 * math.pi * math.sqrt(q) / _PHASES_APART), _FEWEST_PHASES)
    if n_amplitudes == 2:
        return on_circle(2 * np.pi * np.arange(count) / count)
    # Too many would be needed, so each point has others, and its neighbours fill in.
    normal = np.random.default_rng(0).standard_normal(
        (n_points, min(count**2 // 2, _MOST_DIRECTIONS), n_amplitudes)
    )
    return normal / np.linalg.norm(normal, axis=-1, keepdims=True)


class _Hiding:
    """Its minimum is at the shifts with which a fit with no signal finds `level` in the shifted total."""

    def __init__(self, level: np.ndarray, signals: np.ndarray, basis: np.ndarray, priors: np.ndarray) -> None:
        self._level, self._basis, self._stiffness = level, basis, priors.T @ priors
        self._sums = (1 - signals) @ (level * basis).T
        self.parameters = Parameters([Parameter("shift", 0.0)] * len(basis))

    def solve(self) -> np.ndarray:
        if not len(self._basis):
            return self._sums
        found = minimise(self, 0 * self._sums, self.parameters.floating, goal=NEAR)
        return np.array([each.values for each in found])

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        counts = self._level * np.exp(values @ self._basis)
        forces = values @ self._stiffness
        return Evaluation(
            counts.sum(axis=1) + (values * (forces / 2 - self._sums[cases])).sum(axis=1),
            counts @ self._basis.T - self._sums[cases] + forces,
            (counts[:, None] * self._basis) @ self._basis.T + self._stiffness,
            np.ones(values.shape),
            {},
        )
