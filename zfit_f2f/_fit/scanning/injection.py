"""Importance sampling for the global p0: toys with an injected signal, weighted back to the background alone.

The global p0 is the chance that background alone reaches the observed likelihood ratio q at any point of a
scan's grid of masses and widths. Plain toys would seldom do so. But background reaches a large q by looking
like a signal, at some point and with some phase. So the toys are drawn from a mixture of such signals, and a
toy x gets the weight

    w(x) = 1 / [f_0 + sum over signals k of f_k exp(L_k(x))].

Here f_k is the signal's *share* of the mixture, f_0 is the share of background alone, and L_k is the
log-likelihood ratio of the signal to background alone.

A second stage of selection follows, since a draw costs far less than a search. Each toy is chosen from
several draws of the mixture, with a preference for those that come near q, and w is corrected for that choice
(see `Mixture.draw`). The caller searches each toy. Its estimate of p0 is the mean over all toys of the
weight, with zero for those that fall short of q.

That estimate is unbiased for any mixture. Only `Mixture.draw` and what it calls must be exact. The choice of
the signals and of their shares, and every constant in this file, affect the variance alone.

A signal's toys
---------------
The model is a `Linearised`: a background in bins, with nuisance parameters called *shifts*, and a signal's
shapes at each *point* of the grid. With no signal, the counts n are Poisson with the means b, which include
the model's pedestal, and the pulls u of the constraints are standard normal. A signal changes the counts'
means to ``b exp(l)``, and the pulls' means to m (see `_Signals`). Then, with sums over the bins,

    L = sum of [n l - b (exp(l) - 1)] + m . u - |m|^2 / 2.

The mean of L in the signal's own toys is the Kullback-Leibler *divergence* D. Background alone imitates the
signal with a chance of roughly ``exp(-D)``, and a fit then finds a q of about 2 D.

The choice of the mixture
-------------------------
1. The grid is thinned to points that the data can tell apart (`_distinct_points`).
2. Each of those gets signals in several directions of the amplitudes, that is, at several phases.
3. Each signal is scaled until ``2 D = q``, or until it takes the density to zero (`_scale_amplitudes`). Its
   shifts are set so that a fit of the background absorbs none of it (`_HidingShifts`).
4. A power makes up for what the scaling could not reach (`_solve_powers`).
5. The shares are in proportion to ``exp(-D / 2)``.

A wide bin with few events could hide a negative density, so the model also cuts it into narrower *parts*.
They hold no data, and only limit how deep a dip may be. *entries* are the model's bins, followed by those
parts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._math.arrays import blocks
from ..._model.minimum import Evaluation
from ..._model.parameters import Parameter, Parameters
from ..minimiser import ROUGH_EDM, minimise
from ..profile import crossing
from .linearised import Linearised, on_circle, unit_amplitudes

# The distances between neighbouring signals of the mixture, in standard deviations.
_PHASES_APART = 2.0
_POINTS_APART = 1.2
_FEWEST_PHASES = 8
_MOST_DIRECTIONS = 128  # at each point, where several channels have amplitudes of their own

_COMMON_P0 = 0.4  # above this global p0, plain toys do as well
_NEGLIGIBLE_SHARE = 1e-3  # of the largest share; a signal with less is left out
_LEAST_RATIO = 0.02  # of a bin's mean to that of background alone, so that no signal forbids a bin its events
_LARGEST_EXPONENT = 50  # keeps a shifted background finite

_SCALE_TOLERANCE = 0.05  # relative, in a signal's significance or in the depth of its dip
_MOST_NEWTON_STEPS = 12  # for a signal's power
_POWER_TOLERANCE = 0.1  # in the mean log-likelihood ratio
_UNSOLVED_PENALTY = 20  # added to the divergence of a signal whose power was not found

_DRAWS_PER_TOY = 8  # a draw costs far less than the search of a toy
_PREFERRED_RANGE = 4.0  # draws that are within about this of q are preferred
_NUMBERS_AT_ONCE = 2**18  # in an array with a row for each signal


class _Signals(NamedTuple):
    """Signals to inject.

    Each gives the counts the means ``b exp(l)``, and the pulls the means m, where

        l = power * ln[exp(shifts @ basis) + amplitudes @ shapes[point] / b],
        m = -power * pull_slopes @ shifts.

    A power above 1 deepens a dip that would otherwise have to go below zero to reach q.

    `points` and `powers` are (signals,). `amplitudes` and `shifts` have a row for each signal.
    """

    points: np.ndarray
    amplitudes: np.ndarray
    shifts: np.ndarray
    powers: np.ndarray

    def only(self, selection: slice | np.ndarray) -> _Signals:
        """Return some of the signals. A slice gives views, through which the originals can be changed."""
        return _Signals(*(field[selection] for field in self))


class Toys(NamedTuple):
    """Weighted toys of the background alone.

    `counts` are (toys, bins), without the pedestal. `pulls` are (toys, pulls), and `log_weights` are (toys,).
    """

    counts: np.ndarray
    pulls: np.ndarray
    log_weights: np.ndarray


class Mixture:
    """The distribution from which toys are drawn: signals that just reach `q`, and background alone.

    The share f_0 of background alone is set to a guess at the global p0. If that guess is large, plain toys
    do as well, so f_0 is 1 and the mixture has no signals.
    """

    def __init__(self, model: Linearised, q: float) -> None:
        self._model = model
        self._q = max(q, 1.0)
        self._level = model.level  # b in the bins
        level_in_parts = model.background[model.n_bins :] + np.max(model.pedestal)
        self._level_in_entries = np.append(self._level, level_in_parts)
        # The derivatives of ln b in the shifts. Unlike the model's own basis, they allow for the pedestal.
        self._basis = model.basis * model.background / self._level_in_entries

        # Points are compared by a plain peak in all channels. The amplitudes at even indices are `n_sym`.
        # The Fisher information of the amplitudes is (points, amplitudes, amplitudes).
        (information,) = model.information(self._level)
        is_symmetric = np.arange(model.n_amplitudes) % 2 == 0
        peak_direction = is_symmetric / math.sqrt(math.ceil(model.n_amplitudes / 2))
        unit_peaks = unit_amplitudes(information, peak_direction[None])[:, 0]
        peaks, _ = self._signals_reaching_q(np.arange(len(model.shapes)), unit_peaks)
        points = self._distinct_points(peaks)

        # Neighbouring points are still correlated, so take half of their number as the trials factor.
        local_p0 = math.exp(model.log_p(q))  # the asymptotic chance of reaching q at one point
        global_p0_guess = points.size * local_p0 / 2
        if global_p0_guess > _COMMON_P0:
            self._background_share = 1.0
            self._signals = peaks.only(slice(0))
            self._shares = np.zeros(0)
            return
        self._background_share = global_p0_guess

        directions = _directions(points.size, model.n_amplitudes, q)
        units = unit_amplitudes(information[points], directions)
        _, n_directions, n_amplitudes = units.shape
        signals, divergences = self._signals_reaching_q(
            np.repeat(points, n_directions), units.reshape(-1, n_amplitudes)
        )
        # The square root of each signal's chance, since that chance is known only roughly.
        shares = np.exp((divergences.min() - divergences) / 2)
        kept = shares > _NEGLIGIBLE_SHARE
        self._signals = signals.only(kept)
        self._shares = shares[kept] * (1 - self._background_share) / shares[kept].sum()

    def draw(self, rng: np.random.Generator, n_toys: int) -> Toys:
        """Return weighted toys. Each is chosen from a few draws of the mixture, to spend the searches well.

        Draws far beyond q have next to no weight, and draws far short of q seldom count. So a draw is chosen
        with a chance in proportion to a *preference* for those near q. The toy's weight is multiplied by the
        mean preference of its draws over that of the chosen one, which keeps the estimate unbiased.
        """
        counts, pulls = self._draw_from_mixture(rng, n_toys * _DRAWS_PER_TOY)
        log_ratio, excess_q = self._log_ratio_and_excess(np.hstack([counts - self._level, pulls]))

        closeness = 1 / (1 + (excess_q / _PREFERRED_RANGE) ** 2)
        # f_0 also serves as a floor, so the choice is more even where the global p0 is large. With no signals
        # every closeness is zero, and all draws are equally likely.
        least_preference = self._background_share
        preference = (least_preference + closeness).reshape(n_toys, _DRAWS_PER_TOY)
        cumulative = preference.cumsum(axis=1)
        thresholds = rng.random((n_toys, 1)) * cumulative[:, -1:]
        chosen = _DRAWS_PER_TOY * np.arange(n_toys) + (cumulative < thresholds).sum(axis=1)

        log_weights = np.log(preference.mean(axis=1) / preference.flat[chosen]) - log_ratio[chosen]
        return Toys(counts[chosen] - self._model.pedestal, pulls[chosen], log_weights)

    def _draw_from_mixture(self, rng: np.random.Generator, n_draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Return random counts with the pedestal, as (draws, bins), and random pulls, as (draws, pulls)."""
        shares = np.append(self._shares, self._background_share)
        sources = rng.choice(shares.size, n_draws, p=shares / shares.sum())
        has_signal = sources < self._shares.size

        log_factors = np.zeros((n_draws, self._level.size))
        pull_means = np.zeros((n_draws, len(self._model.pull_slopes)))
        injected = self._signals.only(sources[has_signal])
        log_factors[has_signal], pull_means[has_signal] = self._effects(injected)
        counts = rng.poisson(self._level * np.exp(log_factors)).astype(float)
        return counts, rng.normal(pull_means)

    def _log_ratio_and_excess(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``-ln w`` for each draw, and an estimate of how far the draw's largest q exceeds the target.

        The `residuals` are (draws, bins + pulls), and hold ``n - b`` followed by u. The estimate is the
        largest ``2 (L - D)`` of all signals.
        """
        n_draws = len(residuals)
        excess_q = np.full(n_draws, -np.inf)
        log_background_share = math.log(self._background_share) if self._background_share else -np.inf
        log_ratio = np.full(n_draws, log_background_share)
        for block in self._blocks(self._shares.size):
            effects = self._effects(self._signals.only(block))
            divergences, mean_projections = self._divergences(*effects)
            deviations = np.hstack(effects) @ residuals.T
            deviations -= mean_projections[:, None]  # L - D, as (signals, draws)

            # The sum of f exp(D) exp(L - D), with the largest of each exponent taken out against overflow.
            # It is done in place, since SciPy's logsumexp would take most of a draw's time.
            largest_deviation = deviations.max(axis=0)
            largest_divergence = divergences.max()
            deviations -= largest_deviation
            coefficients = self._shares[block] * np.exp(divergences - largest_divergence)
            sums = coefficients @ np.exp(deviations, out=deviations)
            log_ratio = np.logaddexp(log_ratio, largest_deviation + largest_divergence + np.log(sums))
            excess_q = np.maximum(excess_q, 2 * largest_deviation)
        return log_ratio, excess_q

    def _blocks(self, n_signals: int) -> list[slice]:
        """Return slices that cover the signals, in blocks of 16 to 256 whose arrays need little memory."""
        row_length = max(self._model.background.size, 1024)
        return blocks(n_signals, max(_NUMBERS_AT_ONCE // row_length, 16))

    def _relative_terms(self, signals: _Signals, n_entries: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifted background and the signal, both divided by b, as (signals, first entries)."""
        shapes = self._model.shapes[signals.points, :, :n_entries]
        signal = (signals.amplitudes[:, None] @ shapes)[:, 0]
        exponent = np.minimum(signals.shifts @ self._basis[:, :n_entries], _LARGEST_EXPONENT)
        return np.exp(exponent), signal / self._level_in_entries[:n_entries]

    def _effects(self, signals: _Signals) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-factors l of the counts, as (signals, bins), and the pulls' means m, likewise."""
        background, signal = self._relative_terms(signals, self._level.size)
        powers = signals.powers[:, None]
        log_factors = powers * np.log(np.maximum(background + signal, _LEAST_RATIO))
        pull_means = -powers * (signals.shifts @ self._model.pull_slopes.T)
        return log_factors, pull_means

    def _divergences(self, log_factors: np.ndarray, pull_means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each signal's divergence D, and the mean of its projection X, from its `_effects`.

        The *projection* ``X = l . (n - b) + m . u`` is the part of L that depends on the toy, so that
        ``L - D = X - mean of X``. Both means are taken over the signal's own toys.
        """
        relative_excess = np.expm1(log_factors)
        squared_pulls = (pull_means * pull_means).sum(axis=1)
        mean_projections = (relative_excess * log_factors) @ self._level + squared_pulls
        divergences = mean_projections - (relative_excess - log_factors) @ self._level - squared_pulls / 2
        return divergences, mean_projections

    def _signals_reaching_q(self, points: np.ndarray, units: np.ndarray) -> tuple[_Signals, np.ndarray]:
        """Return a signal that just reaches q at each of the `points`, and the signals' divergences.

        `units` are (signals, amplitudes), and give each signal's amplitudes at one standard deviation.
        """
        signals = _Signals(
            points,
            amplitudes=math.sqrt(self._q) * units,  # right for large counts
            shifts=np.zeros((points.size, len(self._basis))),
            powers=np.ones(points.size),
        )
        divergences = np.empty(points.size)
        for block in self._blocks(points.size):
            self._scale_amplitudes(signals.only(block))
            divergences[block] = self._solve_powers(signals.only(block))
        return signals, divergences

    def _scale_amplitudes(self, signals: _Signals) -> None:
        """Scale each signal until ``2 D = q`` or its density touches zero, and set its shifts, in place."""
        n_bins = self._level.size
        n_entries = self._level_in_entries.size
        first_amplitudes = signals.amplitudes.copy()
        _, first_signal = self._relative_terms(signals, n_entries)

        def apply_factors(indices: np.ndarray, factors: np.ndarray) -> np.ndarray:
            """Rescale some signals, and return how far each is toward the nearer goal, which lies at 1."""
            signals.amplitudes[indices] = factors[:, None] * first_amplitudes[indices]
            signal = factors[:, None] * first_signal[indices]
            signals.shifts[indices] = _HidingShifts(
                self._level, signal[:, :n_bins], self._basis[:, :n_bins], self._model.pull_slopes
            ).solve()

            scaled = signals.only(indices)
            background = np.maximum(self._relative_terms(scaled, n_entries)[0], _LEAST_RATIO)
            dip_depth = (-signal / background).max(axis=1)
            divergences, _ = self._divergences(*self._effects(scaled))
            relative_significance = np.sqrt(2 * np.abs(divergences) / self._q)
            return np.maximum(relative_significance, dip_depth)

        # The root finder's result is not needed: each signal keeps the last factor that was tried for it.
        first_factors = 1 / np.maximum(-first_signal.min(axis=1), 1)  # no dip starts below zero
        zeros = np.zeros(len(first_amplitudes))
        crossing(apply_factors, 1.0, first_factors, (zeros, zeros), within=_SCALE_TOLERANCE)

    def _solve_powers(self, signals: _Signals) -> np.ndarray:
        """Set the power of each signal in place, starting from 1, and return the divergences that result.

        A search can fit only the signal of power 1, whose effects are l and m. So the power t is chosen to
        give that signal's L a mean of q / 2 in the toys of power t (exponential tilting):

            sum of b l exp(t l) + t |m|^2 = q / 2 + sum of b (exp(l) - 1) + |m|^2 / 2.

        Newton's method solves this.
        """
        log_factors, pull_means = self._effects(signals)
        squared_pulls = (pull_means * pull_means).sum(axis=1)
        right_side = self._q / 2 + np.expm1(log_factors) @ self._level + squared_pulls / 2

        powers = signals.powers
        unsolved = np.arange(len(log_factors))
        for _ in range(_MOST_NEWTON_STEPS):
            power = powers[unsolved]
            logs = log_factors[unsolved]
            terms = np.exp(power[:, None] * logs) * logs
            shortfall = right_side[unsolved] - terms @ self._level - power * squared_pulls[unsolved]
            derivative = (terms * logs) @ self._level + squared_pulls[unsolved] + 1e-100
            # A step may at most halve or double the power, and raise no bin's mean by over a factor of e.
            longest_rise = 1 / np.maximum(logs.max(axis=1), 1 / power)
            powers[unsolved] += np.clip(shortfall / derivative, -power / 2, longest_rise)
            unsolved = unsolved[np.abs(shortfall) > _POWER_TOLERANCE]
            if not unsolved.size:
                break

        divergences, _ = self._divergences(powers[:, None] * log_factors, powers[:, None] * pull_means)
        # A signal that falls short of q has a small divergence, and would otherwise take the largest share.
        divergences[unsolved] = np.maximum(divergences[unsolved], self._q) + _UNSOLVED_PENALTY
        return np.maximum(divergences, self._q / 2)

    def _distinct_points(self, peaks: _Signals) -> np.ndarray:
        """Return some points of the grid such that every other is within `_POINTS_APART` of one of them.

        Otherwise a dense part of the grid would get more than its share. `peaks` has a signal for each point.
        The method is farthest-point sampling: keep adding the point that is farthest from those kept.
        """
        # Twice the square root of a Poisson count has unit variance. So distances between these coordinates,
        # which are (points, bins + pulls), count standard deviations.
        n_points = peaks.points.size
        coordinates = np.empty((n_points, self._level.size + len(self._model.pull_slopes)))
        for block in self._blocks(n_points):
            log_factors, pull_means = self._effects(peaks.only(block))
            root_changes = 2 * np.sqrt(self._level) * np.expm1(log_factors / 2)
            coordinates[block] = np.hstack([root_changes, pull_means])

        squared_norms = np.einsum("ij,ij->i", coordinates, coordinates)
        squared_distances = np.full(n_points, np.inf)  # from the nearest point that is kept
        kept = []
        while squared_distances.max() > _POINTS_APART**2:
            # In single precision, the last digits of a matrix product do not decide between equal distances.
            farthest = int(squared_distances.astype(np.float32).argmax())
            kept.append(farthest)
            products = coordinates @ coordinates[farthest]
            from_farthest = squared_norms + squared_norms[farthest] - 2 * products
            squared_distances = np.minimum(squared_distances, from_farthest)
            squared_distances[farthest] = 0
        return np.sort(kept)


def _directions(n_points: int, n_amplitudes: int, q: float) -> np.ndarray:
    """Return unit vectors that cover the sphere of radius ``sqrt(q)``, on which whitened amplitudes reach q.

    They are (directions, amplitudes). With over two amplitudes, they have a leading axis of points.
    """
    if n_amplitudes == 1:
        return np.ones((1, 1))
    circumference = 2 * math.pi * math.sqrt(q)
    n_phases = max(math.ceil(circumference / _PHASES_APART), _FEWEST_PHASES)
    if n_amplitudes == 2:
        return on_circle(2 * np.pi * np.arange(n_phases) / n_phases)

    # A full cover would need too many. So each point gets random ones, and its neighbours fill the gaps.
    n_directions = min(n_phases**2 // 2, _MOST_DIRECTIONS)
    normal = np.random.default_rng(0).standard_normal((n_points, n_directions, n_amplitudes))
    return normal / np.linalg.norm(normal, axis=-1, keepdims=True)


class _HidingShifts:
    """Finds the shifts of the background that hide each signal from a fit with no signal.

    Such a fit would absorb a part of a signal, and that part would make the toys rarer without raising their
    q. So the background is shifted by t, such that the fit of the mean counts ``b (exp(t B) + s)`` and of the
    mean pulls ``-P t`` returns the unshifted b. That fit's gradient vanishes at b if

        sum over bins of B b (exp(t B) + s - 1) + P^T P t = 0.

    The left side is the gradient of a convex function, which this class offers the solver as an `Objective`:

        F(t) = sum of b exp(t B) - t . sum of B b (1 - s) + |P t|^2 / 2.

    Parameters
    ----------
    level
        b, as (bins,).
    signals
        s, the signals divided by b, as (signals, bins).
    basis
        B, as (shifts, bins).
    pull_slopes
        P, as (pulls, shifts).
    """

    def __init__(
        self, level: np.ndarray, signals: np.ndarray, basis: np.ndarray, pull_slopes: np.ndarray
    ) -> None:
        self._level = level
        self._basis = basis
        self._pull_curvature = pull_slopes.T @ pull_slopes
        self._moments = (1 - signals) @ (level * basis).T  # the sums of B b (1 - s), as (signals, shifts)
        self.parameters = Parameters([Parameter("shift", 0.0)] * len(basis))

    def solve(self) -> np.ndarray:
        """Return the shifts that minimise F, as (signals, shifts)."""
        starts = 0 * self._moments
        if not len(self._basis):  # the background is fixed
            return starts
        minima = minimise(self, starts, self.parameters.floating, goal=ROUGH_EDM)
        return np.array([minimum.values for minimum in minima])

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return F and its derivatives. `values` are (fits, shifts), and `cases` index the signals."""
        background = self._level * np.exp(values @ self._basis)
        moments = self._moments[cases]
        pull_gradient = values @ self._pull_curvature
        return Evaluation(
            value=background.sum(axis=1) + (values * (pull_gradient / 2 - moments)).sum(axis=1),
            gradient=background @ self._basis.T - moments + pull_gradient,
            curvature=(background[:, None] * self._basis) @ self._basis.T + self._pull_curvature,
            sizes=np.ones(values.shape),
            bounds={},
        )
