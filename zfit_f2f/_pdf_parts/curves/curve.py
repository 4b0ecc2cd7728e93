"""Curves: the densities, in TensorFlow, that our zfit PDFs are built from.

A *curve* is a function of the observable x at one set of parameter values. It has a density, which may be
negative and need not be normalised, and an antiderivative of that density. From those two, this module
derives the integrals and the sampling that a zfit PDF needs. To add a shape, write a class with the three
members of `Curve`. `poles.py` has resonances, `smooth.py` backgrounds, and `total.py` their sum.

A `Window` is the fitted range of x. A `Feature` is the centre and the scale of a narrow structure, such as a
peak. A *mesh* is a sorted array of edges, and a *cell* is the interval between two neighbouring edges.

The module ends with `TENSORS`, which lets the formulas of `_math` run on tensors as they do on NumPy arrays.
"""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import Protocol

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ..._math.window import SAMPLING_CELLS, Feature, Window, resolving_mesh

# A tabulated density may fall below zero by this fraction of its largest magnitude, by interpolation alone.
_NEGATIVE_TOLERANCE = 1e-8


def real(value: tf.Tensor | ArrayLike) -> tf.Tensor:
    """Return `value` as a float64 tensor; TensorFlow would make a Python float a float32."""
    return tf.convert_to_tensor(value, dtype=tf.float64)


def as_complex(value: tf.Tensor) -> tf.Tensor:
    """Return a real tensor as a complex128 one. TensorFlow does not mix the two types by itself."""
    return tf.complex(value, tf.zeros_like(value))


class Curve(Protocol):
    """A signed density per unit of x, at one set of parameter values.

    Its methods take and return tensors of one dimension. A curve must not change once it is made, since a
    traced graph shares it between a PDF's density and its yield.
    """

    @property
    def features(self) -> tuple[Feature, ...]:
        """The narrow structures that an even grid over the window could miss."""

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`.

        The constant of integration may depend on `x` as a whole, so only differences within one call have a
        meaning.
        """


def bin_integrals(curve: Curve, edges: tf.Tensor) -> tf.Tensor:
    """Integrate a curve between neighbouring edges."""
    cumulative = curve.cumulative(edges)
    return cumulative[1:] - cumulative[:-1]


def bin_means(curve: Curve, x: tf.Tensor, widths: tf.Tensor) -> tf.Tensor:
    """Average a curve over a bin about each x. Bins may overlap, and a width of zero gives the density."""
    # Both ends go into one call, so that they share the constant of integration.
    ends = tf.concat([x - widths / 2, x + widths / 2], axis=0)
    at_low, at_high = tf.split(curve.cumulative(ends), 2)
    has_width = widths > 0
    means = tf.math.divide_no_nan(at_high - at_low, widths)
    return tf.where(has_width, means, curve.density(x))


def integral(curve: Curve, low: tf.Tensor | float, high: tf.Tensor | float) -> tf.Tensor:
    """Integrate a curve from `low` to `high`, to a scalar."""
    edges = tf.stack([real(low), real(high)])
    return bin_integrals(curve, edges)[0]


def quantiles(curve: Curve, window: Window, probabilities: tf.Tensor) -> tf.Tensor:
    """Invert the distribution function of a non-negative curve, at `probabilities` from [0, 1).

    Uniform probabilities give a random sample of the curve. The distribution function is exact at the edges
    of a fine mesh, and is interpolated linearly between them.
    """
    mesh = real(resolving_mesh(curve.features, window, SAMPLING_CELLS))
    contents = tf.nn.relu(bin_integrals(curve, mesh))
    cumulative = tf.concat([real([0.0]), tf.cumsum(contents)], axis=0)
    targets = probabilities * cumulative[-1]

    cell = tf.searchsorted(cumulative[1:-1], targets, side="right")
    at_low = tf.gather(cumulative, cell)
    at_high = tf.gather(cumulative, cell + 1)
    low = tf.gather(mesh, cell)
    high = tf.gather(mesh, cell + 1)
    fraction_of_cell = tf.math.divide_no_nan(targets - at_low, at_high - at_low)
    x = low + (high - low) * fraction_of_cell
    return tf.minimum(x, high)  # rounding must not take a point out of the window


def is_negative_somewhere(curve: Curve, window: Window) -> tf.Tensor:
    """Tell whether a curve falls below zero in the window, by more than its interpolation error."""
    mesh = real(resolving_mesh(curve.features, window, SAMPLING_CELLS))
    density = curve.density(mesh)
    largest = tf.reduce_max(tf.abs(density))
    return tf.reduce_min(density) < -_NEGATIVE_TOLERANCE * largest


def interpolated(x: tf.Tensor, places: tf.Tensor | ArrayLike, values: tf.Tensor | ArrayLike) -> tf.Tensor:
    """Interpolate linearly between `values` at rising `places`, as ``numpy.interp`` does.

    `x` may have any shape. Beyond the first and the last place the result is constant.
    """
    node_x = real(places)
    node_y = real(values)
    flat_x = tf.clip_by_value(tf.reshape(x, [-1]), node_x[0], node_x[-1])
    cell = tf.searchsorted(node_x[1:-1], flat_x, side="right")
    slopes = (node_y[1:] - node_y[:-1]) / (node_x[1:] - node_x[:-1])
    into_cell = flat_x - tf.gather(node_x, cell)
    flat_y = tf.gather(node_y, cell) + tf.gather(slopes, cell) * into_cell
    return tf.reshape(flat_y, tf.shape(x))


def _real_times(matrix: np.ndarray, rows: tf.Tensor) -> tf.Tensor:
    """Return ``matrix @ rows``, for a real matrix and a complex one."""
    # TensorFlow spreads a complex product over threads, which costs more than two small real products.
    real_part = tf.matmul(real(matrix), tf.math.real(rows))
    imaginary_part = tf.matmul(real(matrix), tf.math.imag(rows))
    return tf.complex(real_part, imaginary_part)


def _magnitude(value: tf.Tensor) -> tf.Tensor:
    """Return ``|value|`` with a slope of 1 at zero. That of ``tf.abs`` is 0, so a fit would stay there."""
    return tf.where(value < 0, -value, value)


def _sum_by(values: tf.Tensor, indices: tf.Tensor, size: int) -> tf.Tensor:
    """Add up the values that share an index, into `size` sums, as ``numpy.bincount`` does."""
    return tf.math.unsorted_segment_sum(values, tf.cast(indices, tf.int32), size)


# The operations that `namespace_of`, in `_math/arrays.py`, returns for tensors. That module has a namespace
# with the same names for NumPy. A new operation goes into both.
TENSORS = SimpleNamespace(
    # Element by element
    arcsinh=tf.asinh,
    clip=tf.clip_by_value,
    divide_or_zero=lambda numerator, denominator: tf.math.divide_no_nan(real(numerator), denominator),
    exp=tf.exp,
    floor=tf.floor,
    log=tf.math.log,
    magnitude=_magnitude,
    maximum=lambda first, second: tf.maximum(real(first), real(second)),
    sinh=tf.sinh,
    sqrt=tf.sqrt,
    stop_gradient=tf.stop_gradient,
    where=tf.where,
    # Complex numbers
    complex=lambda real_part, imaginary_part: tf.complex(real(real_part), real(imaginary_part)),
    conj=tf.math.conj,
    imag=tf.math.imag,
    real=tf.math.real,
    # Making and arranging arrays
    concatenate=partial(tf.concat, axis=0),
    constant=lambda value: tf.constant(np.asarray(value)),
    join=partial(tf.concat, axis=-1),
    ones_like=tf.ones_like,
    reshape=tf.reshape,
    shape=tf.shape,
    sort=tf.sort,
    stack=tf.stack,
    unstack=tf.unstack,
    zeros_like=tf.zeros_like,
    # Sums and transforms
    argmin=tf.argmin,
    fft=lambda values: tf.signal.fft(as_complex(values)),
    interp=interpolated,
    min=tf.reduce_min,
    real_times=_real_times,
    sum=tf.reduce_sum,
    sum_by=_sum_by,
)
