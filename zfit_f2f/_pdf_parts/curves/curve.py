"""The one abstraction of this layer: a signed density with an antiderivative."""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from ..._math.window import SAMPLING_CELLS, Feature, Window, resolving_mesh


def real(value: Any) -> tf.Tensor:
    """Return `value` as a float64 tensor; TensorFlow would make a Python float a float32."""
    return tf.convert_to_tensor(value, dtype=tf.float64)


def as_complex(value: tf.Tensor) -> tf.Tensor:
    """Return a real tensor as a complex128 one."""
    return tf.complex(value, tf.zeros_like(value))


class Curve(Protocol):
    """Events per unit of x, at one set of parameter values. Arguments are one-dimensional."""

    @property
    def features(self) -> tuple[Feature, ...]:
        """The places that an even grid over the window could miss."""

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`. Only differences within one call have a meaning."""


def bin_integrals(curve: Curve, edges: tf.Tensor) -> tf.Tensor:
    """Integrate a curve between neighbouring edges."""
    cumulative = curve.cumulative(edges)
    return cumulative[1:] - cumulative[:-1]


def bin_means(curve: Curve, x: tf.Tensor, widths: tf.Tensor) -> tf.Tensor:
    """Average a curve over a bin about each x. Bins may overlap, and a width of zero gives the density."""
    below, above = tf.split(curve.cumulative(tf.concat([x - widths / 2, x + widths / 2], axis=0)), 2)
    return tf.where(widths > 0, tf.math.divide_no_nan(above - below, widths), curve.density(x))


def integral(curve: Curve, low: Any, high: Any) -> tf.Tensor:
    """Integrate a curve from `low` to `high`."""
    return bin_integrals(curve, tf.stack([real(low), real(high)]))[0]


def quantiles(curve: Curve, window: Window, probabilities: tf.Tensor) -> tf.Tensor:
    """Return the x below which the given fractions, from [0, 1), of a non-negative curve lie."""
    mesh = real(resolving_mesh(curve.features, window, SAMPLING_CELLS))
    totals = tf.concat([real([0.0]), tf.cumsum(tf.nn.relu(bin_integrals(curve, mesh)))], axis=0)
    targets = probabilities * totals[-1]
    cell = tf.searchsorted(totals[1:-1], targets, side="right")
    before, after = tf.gather(totals, cell), tf.gather(totals, cell + 1)
    low, high = tf.gather(mesh, cell), tf.gather(mesh, cell + 1)
    return tf.minimum(low + (high - low) * tf.math.divide_no_nan(targets - before, after - before), high)


def is_negative_somewhere(curve: Curve, window: Window) -> tf.Tensor:
    """Tell whether a curve falls below zero in the window, by more than its interpolation error."""
    density = curve.density(real(resolving_mesh(curve.features, window, SAMPLING_CELLS)))
    return tf.reduce_min(density) < -1e-8 * tf.reduce_max(tf.abs(density))


def interpolated(x: tf.Tensor, places: Any, values: Any) -> tf.Tensor:
    """Return what ``numpy.interp`` does."""
    places, values = real(places), real(values)
    flat = tf.clip_by_value(tf.reshape(x, [-1]), places[0], places[-1])
    cell = tf.searchsorted(places[1:-1], flat, side="right")
    slopes = (values[1:] - values[:-1]) / (places[1:] - places[:-1])
    found = tf.gather(values, cell) + tf.gather(slopes, cell) * (flat - tf.gather(places, cell))
    return tf.reshape(found, tf.shape(x))


def _real_times(matrix: np.ndarray, rows: tf.Tensor) -> tf.Tensor:
    # Two real products, since a complex one would wake other threads.
    return tf.complex(*(tf.matmul(real(matrix), part(rows)) for part in (tf.math.real, tf.math.imag)))


# What `namespace_of` gives for tensors.
TENSORS = SimpleNamespace(
    **{
        name: getattr(tf, name)
        for name in "floor ones_like reshape shape sinh sort sqrt stack stop_gradient unstack where".split()  # noqa: SIM905
    },
    arcsinh=tf.asinh,
    clip=tf.clip_by_value,
    concatenate=partial(tf.concat, axis=0),
    join=partial(tf.concat, axis=-1),
    log=tf.math.log,
    real=tf.math.real,
    imag=tf.math.imag,
    conj=tf.math.conj,
    exp=tf.exp,
    sum=tf.reduce_sum,
    maximum=lambda one, other: tf.maximum(real(one), real(other)),
    magnitude=lambda value: tf.where(value < 0, -value, value),  # of slope 1 at zero, so a fit can leave it
    interp=interpolated,
    constant=lambda value: tf.constant(np.asarray(value)),
    complex=lambda real_part, imaginary_part: tf.complex(real(real_part), real(imaginary_part)),
    fft=lambda values: tf.signal.fft(as_complex(values)),
    divide_or_zero=lambda above, below: tf.math.divide_no_nan(real(above), below),
    real_times=_real_times,
    sum_by=lambda values, places, size: tf.math.unsorted_segment_sum(values, tf.cast(places, tf.int32), size),
)
