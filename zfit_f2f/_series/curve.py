"""The one abstraction of this layer: a signed density with an antiderivative."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

# Cells hold their exact share and are flat inside, which leaves the distribution function good to 1e-6.
SAMPLING_CELLS = 8192


def real(value: Any) -> tf.Tensor:
    """Return `value` as a float64 tensor; TensorFlow would make a Python float a float32."""
    return tf.convert_to_tensor(value, dtype=tf.float64)


def as_complex(value: tf.Tensor) -> tf.Tensor:
    """Return a real tensor as a complex128 one."""
    return tf.complex(value, tf.zeros_like(value))


class Window(NamedTuple):
    """The range of the observable that is fitted."""

    low: float
    high: float

    @property
    def length(self) -> float:
        """The paper's L."""
        return self.high - self.low

    def grid(self, n_cells: int) -> tf.Tensor:
        """Return the edges of equal cells."""
        fractions = np.linspace(0.0, 1.0, n_cells + 1)
        return real(1 - fractions) * self.low + real(fractions) * self.high

    def logarithmic(self) -> Window:
        """Return the range of ln x."""
        return Window(*(tf.math.log(real(end)) for end in self))


class Feature(NamedTuple):
    """Where a curve varies fastest, and on what scale. It places grids, so it carries no gradient."""

    centre: tf.Tensor
    scale: tf.Tensor

    def grid(self, window: Window, n_cells: int) -> tf.Tensor:
        """Return edges across the window that are dense at the feature and widen away from it."""
        first, last = map(self._stretched, window)
        steps = first + (last - first) * real(np.linspace(0.0, 1.0, n_cells + 1)[1:-1])
        inner = tf.clip_by_value(self.centre + self.scale * tf.sinh(steps), window.low, window.high)
        return tf.concat([real([window.low]), inner, real([window.high])], axis=0)

    def locate(self, window: Window, n_cells: int, x: tf.Tensor) -> tf.Tensor:
        """Return where points lie in `grid`, counted in cells."""
        first, last = map(self._stretched, window)
        return (self._stretched(x) - first) * (n_cells / (last - first))

    def _stretched(self, x: tf.Tensor | float) -> tf.Tensor:
        return tf.asinh((x - self.centre) / self.scale)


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


def resolving_mesh(features: tuple[Feature, ...], window: Window, n_cells: int) -> tf.Tensor:
    """Return sorted edges with `n_cells` even cells, and as many again around each feature."""
    if not features:
        return window.grid(n_cells)
    graded = [feature.grid(window, n_cells)[1:-1] for feature in features]
    return tf.sort(tf.concat([window.grid(n_cells), *graded], axis=0))


def quantiles(curve: Curve, window: Window, probabilities: tf.Tensor) -> tf.Tensor:
    """Return the x below which the given fractions, from [0, 1), of a non-negative curve lie."""
    mesh = resolving_mesh(curve.features, window, SAMPLING_CELLS)
    totals = tf.concat([real([0.0]), tf.cumsum(tf.nn.relu(bin_integrals(curve, mesh)))], axis=0)
    targets = probabilities * totals[-1]
    cell = tf.searchsorted(totals[1:-1], targets, side="right")
    before, after = tf.gather(totals, cell), tf.gather(totals, cell + 1)
    low, high = tf.gather(mesh, cell), tf.gather(mesh, cell + 1)
    return tf.minimum(low + (high - low) * tf.math.divide_no_nan(targets - before, after - before), high)


def is_negative_somewhere(curve: Curve, window: Window) -> tf.Tensor:
    """Tell whether a curve falls below zero in the window, by more than its interpolation error."""
    density = curve.density(resolving_mesh(curve.features, window, SAMPLING_CELLS))
    return tf.reduce_min(density) < -1e-8 * tf.reduce_max(tf.abs(density))
