"""Background plus signals, kept from going negative.

A likelihood gains without bound from a negative density where there are no events, and clipping does not
cure that. Two things do, and neither changes a density that is positive:

* Where the sum would be negative, the background is raised until it is not (`lift`). The result is a
  physical model again, so no loss can gain from it.
* A `penalty`, in units of log-likelihood, rises as the sum nears zero and on with the lift. It leads a
  minimiser back and stops it just short of the boundary.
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

_BARRIER_OFFSET = 1e-3  # of the margin; keeps the barrier finite at zero
_LOWEST_MARGIN = _BARRIER_OFFSET / (1 + _BARRIER_OFFSET)
# Only a sum that is negative somewhere has a larger penalty.
PENALTY_AT_ZERO = BARRIER * (_LOWEST_MARGIN - 1 - math.log(_LOWEST_MARGIN)) + 1e-6
_PROBE_CELLS = 256
_ZOOM_CELLS = 128
_LIFT_OVERSHOOT = 1.01  # above 1, so that an event at the lowest point keeps a finite logarithm
_PENALTY_PER_LIFTED_EVENT = 1.0
_FLAT_SHARE_OF_LIFT = 1e-3  # lets the lift act where the background is zero


class _Probe(NamedTuple):
    shape: tf.Tensor
    total: tf.Tensor
    signed_size: tf.Tensor


class _Guard(NamedTuple):
    lift: tf.Tensor
    flat_lift: tf.Tensor
    bound: tf.Tensor


class Total:
    """The sum of a background and signed curves."""

    def __init__(self, background: ShapeAndYield, signed: Sequence[Curve], window: Window) -> None:
        self._background, self.signed, self._window = background, signed, window
        self.features = tuple(f for curve in (background.shape, *signed) for f in curve.features)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        guard = self._guard
        total = (self._background.events + guard.lift) * self._background.shape.density(x)
        total = tf.add_n([total, *(curve.density(x) for curve in self.signed)])
        total += guard.flat_lift / self._window.length
        return tf.maximum(total, real(0.0))  # only rounding is left to clip

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        guard = self._guard
        total = (self._background.events + guard.lift) * self._background.shape.cumulative(x)
        flat = guard.flat_lift * (x - self._window.low) / self._window.length
        return total + flat + sum(curve.cumulative(x) for curve in self.signed)

    @cached_property
    def events(self) -> tf.Tensor:
        """The integral over the window."""
        signed = sum(integral(curve, *self._window) for curve in self.signed)
        return self._background.events + self._guard.lift + self._guard.flat_lift + signed

    @property
    def unguarded(self) -> Curve:
        """The plain sum, which may be negative."""
        return Sum([Scaled(*self._background), *self.signed])

    @property
    def lift(self) -> tf.Tensor:
        """The events added to the background; zero unless the plain sum is negative somewhere."""
        return self._guard.lift

    def penalty(self, event_weight: tf.Tensor | float = 1.0) -> tf.Tensor:
        """Return what a loss must add; zero unless the plain sum is negative or nearly so."""
        return self._guard.bound + _PENALTY_PER_LIFTED_EVENT * self._guard.lift / event_weight

    def with_guard_held(self) -> Total:
        """Return the same curve, with no gradient through the lift and the penalty."""
        return self._with_guard(_Guard(*map(tf.stop_gradient, self._guard)))

    def with_guard_off(self) -> Total:
        """Return the curve with no lift, whose integrals may go negative as sums of signed weights may."""
        return self._with_guard(_Guard(*[real(0.0)] * 3))

    def _with_guard(self, guard: _Guard) -> Total:
        other = Total(self._background, self.signed, self._window)
        other._guard = guard
        return other

    @cached_property
    def _guard(self) -> _Guard:
        window = self._window
        probes = tf.stack([window.grid(_PROBE_CELLS), *(f.grid(window, _PROBE_CELLS) for f in self.features)])
        coarse = self._probe(probes)
        noise = INTERPOLATION_NOISE * tf.reduce_max(coarse.signed_size) + 1e-100 / window.length

        # Look again, closely, around the lowest point of each grid.
        lowest = tf.argmin(self._room(coarse, noise), axis=1, output_type=tf.int32)
        neighbours = tf.clip_by_value(lowest[:, None] + tf.constant([-1, 1]), 0, _PROBE_CELLS)
        ends = tf.gather(probes, neighbours, batch_dims=1)
        fine = self._probe(
            ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * real(Window(0.0, 1.0).grid(_ZOOM_CELLS))
        )
        seen = _Probe(*(tf.concat(pair, axis=1) for pair in zip(coarse, fine, strict=True)))

        flat_share = _FLAT_SHARE_OF_LIFT + 2 * window.length * tf.nn.relu(-tf.reduce_min(seen.shape))
        deficit = -(seen.total + noise) / (seen.shape + flat_share / window.length)
        lift = _LIFT_OVERSHOOT * tf.nn.relu(tf.reduce_max(deficit))

        margin = tf.clip_by_value(tf.reduce_min(self._room(seen, noise)) / BARRIER_MARGIN, 0.0, 1.0)
        margin = (margin + _BARRIER_OFFSET) / (1 + _BARRIER_OFFSET)
        return _Guard(lift, lift * flat_share, bound=BARRIER * (margin - 1 - tf.math.log(margin)))

    def _probe(self, x: tf.Tensor) -> _Probe:
        shape = on_grid(self._background.shape.density, x)
        parts = [on_grid(curve.density, x) for curve in self.signed]
        return _Probe(shape, self._background.events * shape + sum(parts), sum(map(tf.abs, parts)))

    def _room(self, probe: _Probe, noise: tf.Tensor) -> tf.Tensor:
        """Return the sum over the summed sizes of its parts: 1 if none cancel, and 0 if they all do."""
        return (probe.total + noise) / (
            tf.abs(self._background.events * probe.shape) + probe.signed_size + noise
        )


def penalised_counts(counts: tf.Tensor, observed: tf.Tensor, penalty: tf.Tensor) -> tf.Tensor:
    """Move expected counts away from the observed ones, the further the larger the penalty.

    Binned losses see nothing but the counts, and a floating yield would absorb a common factor. Moving
    each bin away from its data raises every such loss.
    """
    observed = tf.nn.relu(observed)
    excess = tf.math.divide_no_nan(counts - observed, counts + observed)
    # The loss rises by about the penalty at first. Further out, a gentle slope leads back best.
    stretch = tf.math.log1p(5 * penalty / tf.cast(tf.size(counts), tf.float64)) / 5
    return counts * tf.exp(2 * stretch * excess)
