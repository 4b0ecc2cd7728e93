"""A background plus signed signals, kept from going negative.

The *plain sum* is ``T(x) = N b(x) + sum_k s_k(x)``. The background has the yield N and the shape b, of unit
area on a window of length L. The s_k are signals or a polynomial remainder, and may have either sign. All are
`Curve`s: densities with their antiderivatives.

An extended likelihood grows without bound if T goes negative where there are no events, and clipping T at
zero does not cure that. Two things do, which together are called the *guard*. Neither changes a density that
is positive.

* The *lift* adds background until the sum is nowhere negative. The density is ``T + lift (b + f / L)``, with

      lift = 1.01 max(0, max_x -T / (b + f / L)).

  That is a physical model again, so no loss can gain from it. The small flat share f lets the lift act where
  b is zero.
* The *penalty*, in units of log-likelihood, is for a loss to add. It leads a minimiser back, and stops it
  just short of T = 0. It is the lift, in events, plus a logarithmic *barrier*

      BARRIER (u - 1 - ln u),    with u = min_x T / (|N b| + sum_k |s_k|) / BARRIER_MARGIN.

  u is kept between a little above 0, and 1. So the barrier is zero until the components cancel to within
  `BARRIER_MARGIN`, and stays finite at T = 0. Its two constants are in `_model/minimum.py`.

The extremes over x are taken on grids. See also "A density that cannot go negative" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import tensorflow as tf

from ..._math.window import Window
from ..._model.minimum import BARRIER, BARRIER_MARGIN, INTERPOLATION_NOISE
from .curve import Curve, integral, real
from .piecewise import on_grid
from .smooth import Scaled, ShapeAndYield, Sum

_BARRIER_OFFSET = 1e-3  # added to u, which keeps the barrier finite at T = 0
_LOWEST_U = _BARRIER_OFFSET / (1 + _BARRIER_OFFSET)
# The barrier's greatest height, and a little for rounding. Only a lift makes the penalty larger than this.
PENALTY_AT_ZERO = BARRIER * (_LOWEST_U - 1 - math.log(_LOWEST_U)) + 1e-6

_COARSE_CELLS = 256  # of each grid across the window
_FINE_CELLS = 128  # across the two coarse cells beside a grid's lowest point
_LEAST_NOISE = 1e-100  # in events; it avoids 0 / 0 where all components vanish

_LIFT_OVERSHOOT = 1.01  # above 1, so that an event at the lowest point keeps a finite logarithm
_PENALTY_PER_LIFTED_EVENT = 1.0
_FLAT_SHARE_OF_LIFT = 1e-3  # f, for a background that is nowhere negative

_SOFTENING = 5  # see `penalised_counts`


class _Probe(NamedTuple):
    """The components at the points where the sum is examined. Each is (grids, points)."""

    background_shape: tf.Tensor  # b
    plain_sum: tf.Tensor  # T
    signed_size: tf.Tensor  # sum_k |s_k|


class _Guard(NamedTuple):
    """The three scalars that keep the sum physical. All are zero if it is well above zero."""

    lift: tf.Tensor  # events that are added with the background's shape
    flat_lift: tf.Tensor  # events that are added evenly across the window: lift times f
    barrier: tf.Tensor


class Total:
    """The guarded sum of a background and `signed` curves, as a `Curve` in events per unit of x."""

    def __init__(self, background: ShapeAndYield, signed: Sequence[Curve], window: Window) -> None:
        self._background = background
        self.signed = signed
        self._window = window
        components = (background.shape, *signed)
        self.features = tuple(feature for curve in components for feature in curve.features)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the plain sum plus the lift, which is never negative."""
        guard = self._guard
        background = (self._background.events + guard.lift) * self._background.shape.density(x)
        signed = [curve.density(x) for curve in self.signed]
        total = tf.add_n([background, *signed])
        total += guard.flat_lift / self._window.length
        return tf.maximum(total, real(0.0))  # only rounding is left to clip

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative of the plain sum plus the lift."""
        guard = self._guard
        background = (self._background.events + guard.lift) * self._background.shape.cumulative(x)
        flat = guard.flat_lift * (x - self._window.low) / self._window.length
        return background + flat + sum(curve.cumulative(x) for curve in self.signed)

    @cached_property
    def events(self) -> tf.Tensor:
        """The integral over the window, with the lift."""
        signed = sum(integral(curve, *self._window) for curve in self.signed)
        return self._background.events + self._guard.lift + self._guard.flat_lift + signed

    @property
    def unguarded(self) -> Curve:
        """The plain sum, which may be negative."""
        background = Scaled(self._background.shape, self._background.events)
        return Sum([background, *self.signed])

    @property
    def lift(self) -> tf.Tensor:
        """The events added to the background; zero unless the plain sum is negative somewhere."""
        return self._guard.lift

    def penalty(self, event_weight: tf.Tensor | float = 1.0) -> tf.Tensor:
        """Return what a loss must add; zero unless the plain sum is negative or nearly so.

        The lift is a sum of weights, which `event_weight` converts to a number of events.
        """
        return self._guard.barrier + _PENALTY_PER_LIFTED_EVENT * self._guard.lift / event_weight

    def with_guard_held(self) -> Total:
        """Return the same curve, with no gradient through the lift and the penalty."""
        return self._with_guard(_Guard(*map(tf.stop_gradient, self._guard)))

    def with_guard_off(self) -> Total:
        """Return the curve with no lift, whose integrals may go negative as sums of signed weights may."""
        zero = real(0.0)
        return self._with_guard(_Guard(lift=zero, flat_lift=zero, barrier=zero))

    def _with_guard(self, guard: _Guard) -> Total:
        """Return a copy that uses `guard`, and so never computes its own."""
        copy = Total(self._background, self.signed, self._window)
        copy._guard = guard
        return copy

    @cached_property
    def _guard(self) -> _Guard:
        """The lift and the barrier, by the module's equations."""
        length = self._window.length
        probe, noise = self._probe_near_minima()

        # Where the background's shape is itself negative, f must outweigh it, to keep b + f / L positive.
        depth_of_background = tf.nn.relu(-tf.reduce_min(probe.background_shape))
        flat_share = _FLAT_SHARE_OF_LIFT + 2 * length * depth_of_background
        needed_lift = -(probe.plain_sum + noise) / (probe.background_shape + flat_share / length)
        lift = _LIFT_OVERSHOOT * tf.nn.relu(tf.reduce_max(needed_lift))

        lowest_fraction = tf.reduce_min(self._uncancelled_fraction(probe, noise))
        u = tf.clip_by_value(lowest_fraction / BARRIER_MARGIN, 0.0, 1.0)
        u = (u + _BARRIER_OFFSET) / (1 + _BARRIER_OFFSET)
        return _Guard(lift, flat_lift=lift * flat_share, barrier=BARRIER * (u - 1 - tf.math.log(u)))

    def _probe_near_minima(self) -> tuple[_Probe, tf.Tensor]:
        """Evaluate the components on grids that find where they cancel most.

        There is one even grid, and one for each feature that is dense around it. Each grid is refined once,
        around its lowest point.

        Returns
        -------
        probe
            The components at the coarse points, and then at the fine ones.
        noise
            The error of the tabulated signals. A sum that is no further below zero does not count as
            negative.
        """
        window = self._window
        graded_grids = [feature.grid(window, _COARSE_CELLS) for feature in self.features]
        coarse_x = tf.stack([window.grid(_COARSE_CELLS), *graded_grids])  # (grids, points)
        coarse = self._probe(coarse_x)
        noise = INTERPOLATION_NOISE * tf.reduce_max(coarse.signed_size) + _LEAST_NOISE / window.length

        lowest = tf.argmin(self._uncancelled_fraction(coarse, noise), axis=1, output_type=tf.int32)
        neighbours = tf.clip_by_value(lowest[:, None] + tf.constant([-1, 1]), 0, _COARSE_CELLS)
        brackets = tf.gather(coarse_x, neighbours, batch_dims=1)  # (grids, 2)
        low = brackets[:, :1]
        high = brackets[:, 1:]
        fractions = real(Window(0.0, 1.0).grid(_FINE_CELLS))
        fine = self._probe(low + (high - low) * fractions)

        joined = (tf.concat(pair, axis=1) for pair in zip(coarse, fine, strict=True))
        return _Probe(*joined), noise

    def _probe(self, x: tf.Tensor) -> _Probe:
        """Evaluate the components at `x`, which is (grids, points)."""
        shape = on_grid(self._background.shape.density, x)
        signed = [on_grid(curve.density, x) for curve in self.signed]
        return _Probe(
            background_shape=shape,
            plain_sum=self._background.events * shape + sum(signed),
            signed_size=sum(map(tf.abs, signed)),
        )

    def _uncancelled_fraction(self, probe: _Probe, noise: tf.Tensor) -> tf.Tensor:
        """Return ``T / (|N b| + sum_k |s_k|)``: 1 if no component is negative, and 0 if they cancel."""
        background_size = tf.abs(self._background.events * probe.background_shape)
        return (probe.plain_sum + noise) / (background_size + probe.signed_size + noise)


def penalised_counts(counts: tf.Tensor, observed: tf.Tensor, penalty: tf.Tensor) -> tf.Tensor:
    """Move expected counts away from the observed ones, so that a binned loss rises by about `penalty`.

    zfit's binned losses see nothing but the counts, and a floating yield would absorb a common factor. So
    each expected count nu, where n is observed, becomes ``nu exp(2 s (nu - n) / (nu + n))``. To first order
    in s, a Poisson loss rises by ``2 s sum (nu - n)^2 / (nu + n)``. That is about s times the chi-square, so
    s is the penalty per bin.
    """
    observed = tf.nn.relu(observed)
    asymmetry = tf.math.divide_no_nan(counts - observed, counts + observed)
    n_bins = tf.cast(tf.size(counts), tf.float64)
    # Above a penalty of 1 / _SOFTENING per bin, s grows only logarithmically. Far from the physical region,
    # a gentle slope leads a minimiser back best.
    s = tf.math.log1p(_SOFTENING * penalty / n_bins) / _SOFTENING
    return counts * tf.exp(2 * s * asymmetry)
