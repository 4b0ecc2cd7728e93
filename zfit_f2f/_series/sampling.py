"""Drawing events from a curve by inverting its cumulative distribution."""

from __future__ import annotations

import tensorflow as tf

from .curve import Curve, Window, bin_integrals, real, resolving_mesh

# Cells hold their exact share and are flat inside, which leaves the distribution function good to 1e-6.
_CELLS = 8192


def quantiles(curve: Curve, window: Window, probabilities: tf.Tensor) -> tf.Tensor:
    """Return the x below which the given fractions, from [0, 1), of a non-negative curve lie."""
    mesh = resolving_mesh(curve.features, window, _CELLS)
    totals = tf.concat([real([0.0]), tf.cumsum(tf.nn.relu(bin_integrals(curve, mesh)))], axis=0)
    targets = probabilities * totals[-1]
    cell = tf.searchsorted(totals[1:-1], targets, side="right")
    before, after = tf.gather(totals, cell), tf.gather(totals, cell + 1)
    low, high = tf.gather(mesh, cell), tf.gather(mesh, cell + 1)
    return tf.minimum(low + (high - low) * tf.math.divide_no_nan(targets - before, after - before), high)


def is_negative_somewhere(curve: Curve, window: Window) -> tf.Tensor:
    """Tell whether a curve falls below zero in the window, by more than its interpolation error."""
    density = curve.density(resolving_mesh(curve.features, window, _CELLS))
    return tf.reduce_min(density) < -1e-8 * tf.reduce_max(tf.abs(density))
