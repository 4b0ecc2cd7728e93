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

The choice of the mixture
-------------------------
`injected_signals.py` makes the single signals. Background alone imitates one with a chance of roughly
``exp(-D)``, where D is its *divergence*, and a fit then finds a q of about 2 D. The grid is first thinned to
points that the data can tell apart (`_distinct_points`). Those get their signals in one of two ways:

- With one or two amplitudes, each point gets signals that just reach q, at several phases (`_PhaseMixture`).
- With two amplitudes in each of several channels, no list of signals could cover all their directions. So
  each channel draws a signal of its own, and the likelihood ratio is a product (`_ChannelMixture`).
  There is one such *component* for each set of channels that see the same points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from .injected_signals import Injector, Signals
from .linearised import Linearised, alike_points, on_circle

# The distances between neighbouring signals of the mixture, in standard deviations.
_PHASES_APART = 2.0
_POINTS_APART = 1.2
_FEWEST_PHASES = 8

_COMMON_P0 = 0.4  # above this global p0, plain toys do as well
_NEGLIGIBLE_SHARE = 1e-3  # of the largest share; a signal with less is left out

# The rings of signals that stand for a Gaussian in one channel's two amplitudes.
_LEAST_VARIANCE = 0.1  # of that Gaussian
_OUTERMOST_RING = 3.0  # in its standard deviations
_FEWEST_ON_RING = 4
_NO_SIGNAL_SHARE = 0.01  # prevails in a channel in which no signal can be made

_DRAWS_PER_TOY = 8  # a draw costs far less than the search of a toy
_PREFERRED_RANGE = 4.0  # draws that are within about this of q are preferred
# Toys that are drawn together share a random stream, so a seed's numbers depend on these.
_MOST_TOYS_AT_ONCE = 125
_NUMBERS_PER_DRAW = 2**23  # in an array with a row for each draw


class Toys(NamedTuple):
    """Weighted toys of the background alone.

    `counts` are (toys, bins), without the pedestal. `pulls` are (toys, pulls), and `log_weights` are (toys,).
    """

    counts: np.ndarray
    pulls: np.ndarray
    log_weights: np.ndarray


def toys_at_once(model: Linearised) -> int:
    """Return how many toys `Mixture.draw` should be asked for, so that its arrays need little memory."""
    numbers_per_toy = _DRAWS_PER_TOY * model.n_bins
    return min(max(_NUMBERS_PER_DRAW // numbers_per_toy, 1), _MOST_TOYS_AT_ONCE)


class _LoneChannel(NamedTuple):
    """The injector of one channel alone, and where its bins and pulls are among those of the whole model."""

    injector: Injector
    bins: slice
    pulls: np.ndarray


class Mixture:
    """The distribution from which toys are drawn: signals that just reach `q`, and background alone.

    The share f_0 of background alone is set to a guess at the global p0. If that guess is large, plain toys
    do as well, so f_0 is 1 and the mixture has no signals.
    """

    def __init__(self, model: Linearised, q: float) -> None:
        self._model = model
        self._level = model.level
        components: list[_PhaseMixture | _ChannelMixture]
        if model.n_amplitudes <= 2:
            components = [_PhaseMixture(model, q)]
        else:
            channels = _each_alone(model)
            components = [
                _ChannelMixture(model, q, list(compress(channels, sees)), points)
                for sees, points in alike_points(model.sees)
            ]

        # Neighbouring points are still correlated, so take half of their number as the trials factor.
        local_p0 = np.exp(model.log_p(q))  # the asymptotic chance of reaching q at each point
        guesses = np.array([local_p0[component.points].sum() / 2 for component in components])
        is_common = guesses.sum() > _COMMON_P0
        self._background_share = 1.0 if is_common else float(guesses.sum())

        # Each component with the shares f_k of its signals.
        self._components: list[tuple[_PhaseMixture | _ChannelMixture, np.ndarray]] = []
        if not is_common:
            is_kept = guesses >= _NEGLIGIBLE_SHARE * guesses.max()
            totals = guesses[is_kept] / guesses[is_kept].sum() * (1 - self._background_share)
            for component, total in zip(compress(components, is_kept), totals, strict=True):
                self._components.append((component, total * component.fill()))

    def draw(self, rng: np.random.Generator, n_toys: int) -> Toys:
        """Return weighted toys. Each is chosen from a few draws of the mixture, to spend the searches well.

        Draws far beyond q have next to no weight, and draws far short of q seldom count. So a draw is chosen
        with a chance in proportion to a *preference* for those near q. The toy's weight is multiplied by the
        mean preference of its draws over that of the chosen one, which keeps the estimate unbiased.
        """
        counts, pulls = self._draw_from_mixture(rng, n_toys * _DRAWS_PER_TOY)
        log_ratio, excess_q = self._log_ratio_and_excess(counts - self._level, pulls)

        closeness = 1 / (1 + (excess_q / _PREFERRED_RANGE) ** 2)
        # f_0 also serves as a floor, so the choice is more even where the global p0 is large. With no signals
        # every closeness is zero, and all draws are equally likely.
        least_preference = self._background_share
        preference = (least_preference + closeness).reshape(n_toys, _DRAWS_PER_TOY)
        chosen = _DRAWS_PER_TOY * np.arange(n_toys) + _drawn_columns(preference, rng)

        log_weights = np.log(preference.mean(axis=1) / preference.flat[chosen]) - log_ratio[chosen]
        return Toys(counts[chosen] - self._model.pedestal, pulls[chosen], log_weights)

    def _draw_from_mixture(self, rng: np.random.Generator, n_draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Return random counts with the pedestal, as (draws, bins), and random pulls, as (draws, pulls)."""
        all_shares = np.hstack([*(shares for _, shares in self._components), self._background_share])
        sources = rng.choice(all_shares.size, n_draws, p=all_shares / all_shares.sum())

        log_factors = np.zeros((n_draws, self._level.size))
        pull_means = np.zeros((n_draws, len(self._model.pull_slopes)))
        for component, shares in self._components:
            is_drawn = (sources >= 0) & (sources < shares.size)
            log_factors[is_drawn], pull_means[is_drawn] = component.effects(sources[is_drawn], rng)
            sources -= shares.size  # they now count from the next component's first signal
        counts = rng.poisson(self._level * np.exp(log_factors)).astype(float)
        return counts, rng.normal(pull_means)

    def _log_ratio_and_excess(
        self, residuals: np.ndarray, pulls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``-ln w`` for each draw, and an estimate of how far the draw's largest q exceeds the target.

        The `residuals` are the counts less their means with no signal, as (draws, bins).
        """
        log_background_share = math.log(self._background_share) if self._background_share else -np.inf
        log_ratio = np.full(len(residuals), log_background_share)
        excess_q = np.full(len(residuals), -np.inf)
        for component, shares in self._components:
            component_log_ratio, component_excess_q = component.log_ratio_and_excess(shares, residuals, pulls)
            log_ratio = np.logaddexp(log_ratio, component_log_ratio)
            excess_q = np.maximum(excess_q, component_excess_q)
        return log_ratio, excess_q


class _PhaseMixture:
    """Signals that each just reach q, at the distinct `points` and at evenly spaced phases."""

    def __init__(self, model: Linearised, q: float) -> None:
        self._q = max(q, 1.0)
        self._injector = Injector(model)
        self._directions = np.ones((1, 1))
        if model.n_amplitudes == 2:
            self._directions = _phases_around(math.sqrt(q), _FEWEST_PHASES)
        self.points = _distinct_points(_peak_coordinates(self._injector, self._q, np.arange(model.n_points)))

    def fill(self) -> np.ndarray:
        """Make the signals, and return their shares, which add up to 1."""
        signals, divergences = self._injector.reaching(self._q, self.points, self._directions)
        # The square root of each signal's chance, since that chance is known only roughly.
        shares = np.exp((divergences.min() - divergences) / 2)
        is_kept = shares > _NEGLIGIBLE_SHARE
        self._signals = signals.only(is_kept)
        return shares[is_kept] / shares[is_kept].sum()

    def effects(self, sources: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the `Injector.effects` of the signals with the indices `sources`."""
        return self._injector.effects(self._signals.only(sources))

    def log_ratio_and_excess(
        self, shares: np.ndarray, residuals: np.ndarray, pulls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``ln sum f_k exp(L_k)`` for each draw, and the largest ``2 (L - D)`` as its excess in q."""
        all_residuals = np.hstack([residuals, pulls])
        log_ratio, excess_q = np.full((2, len(residuals)), -np.inf)
        for block in self._injector.blocks(shares.size):
            deviations, divergences = self._injector.deviations(self._signals.only(block), all_residuals)

            # The sum of f exp(D) exp(L - D), with the largest of each exponent taken out against overflow.
            # It is done in place, since SciPy's logsumexp would take most of a draw's time.
            largest_deviation = deviations.max(axis=0)
            largest_divergence = divergences.max()
            deviations -= largest_deviation
            coefficients = shares[block] * np.exp(divergences - largest_divergence)
            sums = coefficients @ np.exp(deviations, out=deviations)
            log_ratio = np.logaddexp(log_ratio, largest_deviation + largest_divergence + np.log(sums))
            excess_q = np.maximum(excess_q, 2 * largest_deviation)
        return log_ratio, excess_q


class _ChannelMixture:
    """Signals at the distinct ones of some `points`, in which each of some `channels` draws two amplitudes.

    Background that reaches q with A amplitudes gives each a mean square of q / A, in units of its error. So a
    channel's whitened amplitudes are drawn from a Gaussian with the variance ``v = q / A - 1``, to which the
    toy's own noise adds 1. Rings of signals j with the shares g_j stand for that Gaussian. The channels draw
    independently, so a point's likelihood ratio to background alone is exactly

        exp(L) = product over channels of [sum over j of g_j exp(L_j)].

    Where counts are large, ``2 L = (1 - A / q) q_toy - A ln(q / A)``. The weight of a toy thus depends on its
    own q alone, and not on the direction of its amplitudes.
    """

    def __init__(
        self, model: Linearised, q: float, channels: Sequence[_LoneChannel], points: np.ndarray
    ) -> None:
        self._model = model
        self._q = q
        self._channels = channels
        self._n_amplitudes = 2 * len(channels)
        self._variance = max(q / self._n_amplitudes - 1, _LEAST_VARIANCE)
        coordinates = [
            _peak_coordinates(channel.injector, 2 * self._variance, points) for channel in channels
        ]
        self.points = points[_distinct_points(np.hstack(coordinates))]

    def fill(self) -> np.ndarray:
        """Make the signals, and return the shares of the points, which add up to 1."""
        self._rings = [self._rings_of(channel.injector) for channel in self._channels]
        return np.full(self.points.size, 1 / self.points.size)

    def _rings_of(self, injector: Injector) -> _Rings:
        """Return one channel's signals, whose radii are in standard deviations of the amplitudes."""
        n_points = self.points.size
        no_signal = Signals(
            self.points,
            np.zeros((n_points, 2)),
            np.zeros((n_points, injector.model.n_shifts)),
            np.ones(n_points),
        )
        signals_by_ring = [no_signal]
        shares_by_ring = [np.full((n_points, 1), _NO_SIGNAL_SHARE)]

        spread = math.sqrt(self._variance)
        spacing = min(spread, _PHASES_APART)
        outermost = max(min(_OUTERMOST_RING * spread, math.sqrt(self._q)), spacing)
        for radius in np.arange(spacing / 2, outermost, spacing):
            directions = _phases_around(radius, _FEWEST_ON_RING)
            signals, divergences = injector.reaching(radius**2, self.points, directions)
            ring_share = spacing * radius / self._variance * math.exp(-(radius**2) / (2 * self._variance))
            # A signal that could not be made has a larger divergence than its radius asks for.
            penalties = np.exp((radius**2 / 2 - divergences) / 2).reshape(n_points, -1)
            signals_by_ring.append(signals)
            shares_by_ring.append(ring_share / len(directions) * penalties)

        signals = Signals(*map(np.concatenate, zip(*signals_by_ring, strict=True)))
        shares = np.hstack(shares_by_ring)
        by_point = np.argsort(signals.points, kind="stable").reshape(shares.shape)
        return _Rings(signals, by_point, shares / shares.sum(axis=1, keepdims=True))

    def effects(self, sources: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw each channel's signal at the `points` with the indices `sources`, and return their effects."""
        log_factors = np.zeros((sources.size, self._model.n_bins))
        pull_means = np.zeros((sources.size, len(self._model.pull_slopes)))
        for (injector, bins, pulls), rings in zip(self._channels, self._rings, strict=True):
            drawn = rings.by_point[sources, _drawn_columns(rings.shares[sources], rng)]
            log_factors[:, bins], pull_means[:, pulls] = injector.effects(rings.signals.only(drawn))
        return log_factors, pull_means

    def log_ratio_and_excess(
        self, shares: np.ndarray, residuals: np.ndarray, pulls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``ln sum f_k exp(L_k)`` over the points for each draw, and the excess in q that L gives."""
        n_draws = len(residuals)
        log_ratios = np.zeros((self.points.size, n_draws))  # L
        for channel, rings in zip(self._channels, self._rings, strict=True):
            channel_residuals = np.hstack([residuals[:, channel.bins], pulls[:, channel.pulls]])
            for block in channel.injector.blocks(*rings.shares.shape):
                signals = rings.signals.only(rings.by_point[block].ravel())
                terms, divergences = channel.injector.deviations(signals, channel_residuals)
                terms += divergences[:, None]
                terms = terms.reshape(*rings.shares[block].shape, n_draws)  # L_j, as (points, signals, draws)
                largest = terms.max(axis=1)  # taken out against overflow
                terms -= largest[:, None]
                sums = rings.shares[block, None] @ np.exp(terms, out=terms)
                log_ratios[block] += largest + np.log(sums[:, 0])

        variance = self._variance
        normalisation = self._n_amplitudes * math.log1p(variance)
        largest_q = (2 * log_ratios.max(axis=0) + normalisation) * (1 + variance) / variance
        return special.logsumexp(log_ratios, axis=0, b=shares[:, None]), largest_q - self._q


class _Rings(NamedTuple):
    """One channel's `signals`. The indices `by_point` and the `shares` g_j are (points, its signals)."""

    signals: Signals
    by_point: np.ndarray
    shares: np.ndarray


def _each_alone(model: Linearised) -> list[_LoneChannel]:
    """Return each channel as a model of its own, whose signals move no bin and no pull of another channel.

    So a shift is held if it moves another channel too, or if a constraint ties it to one that does.
    """
    n_users = np.zeros(model.n_shifts, int)
    for channel in model.channels:
        n_users[channel.shifts] += 1
    moves = model.pull_slopes != 0  # (pulls, shifts)

    lone_channels = []
    for channel in model.channels:
        is_private = np.isin(np.arange(model.n_shifts), channel.shifts) & (n_users == 1)
        is_foreign_pull = moves[:, ~is_private].any(axis=1)
        is_free = is_private & ~moves[is_foreign_pull].any(axis=0)
        pulls = np.flatnonzero(moves[:, is_free].any(axis=1))
        alone = channel._replace(
            basis=channel.basis[is_free[channel.shifts]],
            shifts=np.arange(is_free.sum()),
            amplitudes=np.arange(2),
            bins=slice(0, channel.n_bins),
        )
        pedestal = model.pedestal[channel.bins] if isinstance(model.pedestal, np.ndarray) else 0.0
        injector = Injector(Linearised([alone], model.pull_slopes[pulls][:, is_free], pedestal))
        lone_channels.append(_LoneChannel(injector, channel.bins, pulls))
    return lone_channels


def _drawn_columns(preferences: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a column in each row of `preferences`, with chances in proportion to the row's entries."""
    cumulative = preferences.cumsum(axis=1)
    thresholds = rng.random((len(preferences), 1)) * cumulative[:, -1:]
    return (cumulative < thresholds).sum(axis=1)


def _phases_around(radius: float, fewest: int) -> np.ndarray:
    """Return unit vectors, as (phases, 2), that cover a circle of a `radius` in standard deviations."""
    n_phases = max(math.ceil(2 * math.pi * radius / _PHASES_APART), fewest)
    return on_circle(2 * np.pi * np.arange(n_phases) / n_phases)


def _peak_coordinates(injector: Injector, q: float, points: np.ndarray) -> np.ndarray:
    """Return the `Injector.coordinates` of a plain peak that just reaches `q`, at each of some points."""
    peaks, _ = injector.reaching(q, points, np.eye(1, injector.model.n_amplitudes))
    return injector.coordinates(peaks)


def _distinct_points(coordinates: np.ndarray) -> np.ndarray:
    """Return the indices of some points such that every other is within `_POINTS_APART` of one of them.

    Otherwise a dense part of the grid would get more than its share. `coordinates` have a row for each point.
    The method is farthest-point sampling: keep adding the point that is farthest from those kept.
    """
    squared_norms = np.einsum("ij,ij->i", coordinates, coordinates)
    squared_distances = np.full(len(coordinates), np.inf)  # from the nearest point that is kept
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
