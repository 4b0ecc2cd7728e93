"""Signals that are injected into the toys of a global p0, each as strong as is needed to reach a given q.

`injection.py` draws its toys from mixtures of these signals. q is the likelihood ratio of a scan's test.

The model is a `Linearised`: a background in bins, with nuisance parameters called *shifts*, and a signal's
shapes at each *point* of the grid. With no signal, the counts n are Poisson with the means b, which include
the model's pedestal, and the pulls u of the constraints are standard normal. A signal changes the counts'
means to ``b exp(l)``, and the pulls' means to m (see `Signals`). Then, with sums over the bins,

    L = sum of [n l - b (exp(l) - 1)] + m . u - |m|^2 / 2.

The mean of L in the signal's own toys is the Kullback-Leibler *divergence* D. Background alone imitates the
signal with a chance of roughly ``exp(-D)``, and a fit then finds a q of about 2 D.

A signal is made in three steps:

1. It is scaled until ``2 D = q``, or until it takes the density to zero (`_scale_amplitudes`).
2. Meanwhile its shifts are set so that a fit of the background absorbs none of it (`_HidingShifts`).
3. A power makes up for what the scaling could not reach (`_solve_powers`).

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
from .linear_channel import add_block
from .linearised import Linearised, unit_amplitudes

_LEAST_RATIO = 0.02  # of a bin's mean to that of background alone, so that no signal forbids a bin its events
_LARGEST_EXPONENT = 50  # keeps a shifted background finite

_SCALE_TOLERANCE = 0.05  # relative, in a signal's significance or in the depth of its dip
_MOST_NEWTON_STEPS = 12  # for a signal's power
_POWER_TOLERANCE = 0.1  # in the mean log-likelihood ratio
_UNSOLVED_PENALTY = 20  # added to the divergence of a signal whose power was not found

_NUMBERS_AT_ONCE = 2**18  # in an array with a row for each signal
_FEWEST_AT_ONCE = 16  # signals, however long their rows are


class Signals(NamedTuple):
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

    def only(self, selection: slice | np.ndarray) -> Signals:
        """Return some of the signals. A slice gives views, through which the originals can be changed."""
        return Signals(*(field[selection] for field in self))


class Injector:
    """Makes the signals of one model, and tells what they do to a toy.

    Attributes
    ----------
    level
        (bins,). The means b of the counts with no signal.
    """

    def __init__(self, model: Linearised) -> None:
        self.model = model
        self.level = model.level

        # The same model with b as its background, and the derivatives of ln b as its basis. Unlike the
        # model's own, they allow for the pedestal.
        channels = []
        for channel in model.channels:
            level_in_parts = channel.background[channel.n_bins :] + np.max(model.pedestal)
            level = np.append(self.level[channel.bins], level_in_parts)
            channels.append(
                channel._replace(background=level, basis=channel.basis * channel.background / level)
            )
        self._in_entries = model.with_channels(channels)
        self._in_bins = model.with_channels([channel.without_parts() for channel in channels])
        (self._information,) = model.information(np.arange(model.n_points), self.level)

    def reaching(self, q: float, points: np.ndarray, directions: np.ndarray) -> tuple[Signals, np.ndarray]:
        """Return signals that just reach `q`, and their divergences. Each point has one in each direction.

        The `directions` are (directions, amplitudes), and are unit vectors of whitened amplitudes. The
        signals of one point follow each other.
        """
        units = unit_amplitudes(self._information[points], directions).reshape(-1, self.model.n_amplitudes)
        n_signals = len(units)
        signals = Signals(
            np.repeat(points, len(directions)),
            amplitudes=math.sqrt(q) * units,  # right for large counts
            shifts=np.zeros((n_signals, self.model.n_shifts)),
            powers=np.ones(n_signals),
        )
        divergences = np.empty(n_signals)
        for block in self.blocks(n_signals):
            self._scale_amplitudes(signals.only(block), q)
            divergences[block] = self._solve_powers(signals.only(block), q)
        return signals, divergences

    def blocks(self, n_signals: int, signals_per_row: int = 1) -> list[slice]:
        """Return slices that cover some signals, or some rows of signals, and that need little memory."""
        row_length = signals_per_row * max(self.model.background.size, 1024)
        return blocks(n_signals, max(_NUMBERS_AT_ONCE // row_length, _FEWEST_AT_ONCE // signals_per_row, 1))

    def effects(self, signals: Signals) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-factors l of the counts, as (signals, bins), and the pulls' means m, likewise."""
        background, signal = _relative_terms(self._in_bins, signals)
        powers = signals.powers[:, None]
        log_factors = powers * np.log(np.maximum(background + signal, _LEAST_RATIO))
        pull_means = -powers * (signals.shifts @ self.model.pull_slopes.T)
        return log_factors, pull_means

    def _divergences(self, log_factors: np.ndarray, pull_means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each signal's divergence D, and the mean of its projection X, from its `effects`.

        The *projection* ``X = l . (n - b) + m . u`` is the part of L that depends on the toy, so that
        ``L - D = X - mean of X``. Both means are taken over the signal's own toys.
        """
        relative_excess = np.expm1(log_factors)
        squared_pulls = (pull_means * pull_means).sum(axis=1)
        mean_projections = (relative_excess * log_factors) @ self.level + squared_pulls
        divergences = mean_projections - (relative_excess - log_factors) @ self.level - squared_pulls / 2
        return divergences, mean_projections

    def deviations(self, signals: Signals, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``L - D``, as (signals, draws), and each signal's divergence D.

        The `residuals` are (draws, bins + pulls), and hold ``n - b`` followed by u.
        """
        effects = self.effects(signals)
        divergences, mean_projections = self._divergences(*effects)
        deviations = np.hstack(effects) @ residuals.T
        deviations -= mean_projections[:, None]
        return deviations, divergences

    def coordinates(self, signals: Signals) -> np.ndarray:
        """Return where the signals put the toys, as (signals, bins + pulls), in standard deviations.

        Twice the square root of a Poisson count has unit variance, so that is the coordinate of a bin.
        """
        n_signals = signals.points.size
        coordinates = np.empty((n_signals, self.level.size + len(self.model.pull_slopes)))
        for block in self.blocks(n_signals):
            log_factors, pull_means = self.effects(signals.only(block))
            root_changes = 2 * np.sqrt(self.level) * np.expm1(log_factors / 2)
            coordinates[block] = np.hstack([root_changes, pull_means])
        return coordinates

    def _scale_amplitudes(self, signals: Signals, q: float) -> None:
        """Scale each signal until ``2 D = q`` or its density touches zero, and set its shifts, in place."""
        n_bins = self.level.size
        first_amplitudes = signals.amplitudes.copy()
        _, first_signal = _relative_terms(self._in_entries, signals)

        def apply_factors(indices: np.ndarray, factors: np.ndarray) -> np.ndarray:
            """Rescale some signals, and return how far each is toward the nearer goal, which lies at 1."""
            signals.amplitudes[indices] = factors[:, None] * first_amplitudes[indices]
            signal = factors[:, None] * first_signal[indices]
            signals.shifts[indices] = _HidingShifts(self._in_bins, signal[:, :n_bins]).solve()

            scaled = signals.only(indices)
            background = np.maximum(_relative_terms(self._in_entries, scaled)[0], _LEAST_RATIO)
            dip_depth = (-signal / background).max(axis=1)
            divergences, _ = self._divergences(*self.effects(scaled))
            relative_significance = np.sqrt(2 * np.abs(divergences) / q)
            return np.maximum(relative_significance, dip_depth)

        # The root finder's result is not needed: each signal keeps the last factor that was tried for it.
        first_factors = 1 / np.maximum(-first_signal.min(axis=1), 1)  # no dip starts below zero
        zeros = np.zeros(len(first_amplitudes))
        crossing(apply_factors, 1.0, first_factors, (zeros, zeros), within=_SCALE_TOLERANCE)

    def _solve_powers(self, signals: Signals, q: float) -> np.ndarray:
        """Set the power of each signal in place, starting from 1, and return the divergences that result.

        A search can fit only the signal of power 1, whose effects are l and m. So the power t is chosen to
        give that signal's L a mean of q / 2 in the toys of power t (exponential tilting):

            sum of b l exp(t l) + t |m|^2 = q / 2 + sum of b (exp(l) - 1) + |m|^2 / 2.

        Newton's method solves this.
        """
        log_factors, pull_means = self.effects(signals)
        squared_pulls = (pull_means * pull_means).sum(axis=1)
        right_side = q / 2 + np.expm1(log_factors) @ self.level + squared_pulls / 2

        powers = signals.powers
        unsolved = np.arange(len(log_factors))
        for _ in range(_MOST_NEWTON_STEPS):
            power = powers[unsolved]
            logs = log_factors[unsolved]
            terms = np.exp(power[:, None] * logs) * logs
            shortfall = right_side[unsolved] - terms @ self.level - power * squared_pulls[unsolved]
            derivative = (terms * logs) @ self.level + squared_pulls[unsolved] + 1e-100
            # A step may at most halve or double the power, and raise no bin's mean by over a factor of e.
            longest_rise = 1 / np.maximum(logs.max(axis=1), 1 / power)
            powers[unsolved] += np.clip(shortfall / derivative, -power / 2, longest_rise)
            unsolved = unsolved[np.abs(shortfall) > _POWER_TOLERANCE]
            if not unsolved.size:
                break

        divergences, _ = self._divergences(powers[:, None] * log_factors, powers[:, None] * pull_means)
        # A signal that falls short of q has a small divergence, and would otherwise take the largest share.
        divergences[unsolved] = np.maximum(divergences[unsolved], q) + _UNSOLVED_PENALTY
        return np.maximum(divergences, q / 2)


def _relative_terms(model: Linearised, signals: Signals) -> tuple[np.ndarray, np.ndarray]:
    """Return the shifted background and the signal, both over a `model`'s background: (signals, entries)."""
    exponent = np.minimum(model.exponent(signals.shifts), _LARGEST_EXPONENT)
    return np.exp(exponent), model.signal(signals.amplitudes, signals.points) / model.background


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
    model
        It has b as its background, B as its basis and P as its pulls' slopes. Its entries are the bins alone.
    signals
        s, the signals divided by b, as (signals, bins).
    """

    def __init__(self, model: Linearised, signals: np.ndarray) -> None:
        self._model = model
        self._pull_curvature = model.pull_slopes.T @ model.pull_slopes
        self._moments = np.zeros((len(signals), model.n_shifts))  # the sums of B b (1 - s)
        for channel in model.channels:
            slopes = channel.background * channel.basis
            self._moments[:, channel.shifts] += (1 - signals[:, channel.bins]) @ slopes.T
        self.parameters = Parameters([Parameter("shift", 0.0)] * model.n_shifts)

    def solve(self) -> np.ndarray:
        """Return the shifts that minimise F, as (signals, shifts)."""
        shifts = 0 * self._moments
        if not self._model.n_shifts:  # the background is fixed
            return shifts
        cases = np.arange(len(shifts))
        for batch in self._model.batches(cases.size):
            minima = minimise(
                self, shifts[batch], self.parameters.floating, cases=cases[batch], goal=ROUGH_EDM
            )
            shifts[batch] = [minimum.values for minimum in minima]
        return shifts

    def evaluate(self, values: np.ndarray, cases: np.ndarray, free: np.ndarray, *, exact: bool) -> Evaluation:
        """Return F and its derivatives. `values` are (fits, shifts), and `cases` index the signals."""
        moments = self._moments[cases]
        pull_gradient = values @ self._pull_curvature
        value = (values * (pull_gradient / 2 - moments)).sum(axis=1)
        gradient = pull_gradient - moments
        curvature = np.tile(self._pull_curvature, (len(values), 1, 1))
        for channel in self._model.channels:
            basis = channel.basis
            background = channel.background * np.exp(values[:, channel.shifts] @ basis)
            value += background.sum(axis=1)
            gradient[:, channel.shifts] += background @ basis.T
            add_block(curvature, channel.shifts, (background[:, None] * basis) @ basis.T)
        return Evaluation(value, gradient, curvature, sizes=np.ones(values.shape), bounds={})
