"""The complex pole of a resonance, and its line shape before any smearing."""

from __future__ import annotations

import math
from typing import NamedTuple

import tensorflow as tf

from .curve import Feature, real

# Keeps grids finite if a minimiser tries a width and a resolution that are both exactly zero.
_SMALLEST_RELATIVE_SCALE = 1e-14


def magnitude(value: tf.Tensor) -> tf.Tensor:
    """Return the absolute value, with slope 1 at zero, so that a fit can leave a width of zero."""
    return tf.where(value < 0, -value, value)


class Pole(NamedTuple):
    """The pole ``mu - i h``."""

    mu: tf.Tensor
    h: tf.Tensor

    @classmethod
    def of(cls, m: tf.Tensor, gamma: tf.Tensor) -> Pole:
        """Return ``sqrt(m^2 - i m gamma)`` for a mass and a full width."""
        gamma = magnitude(gamma)
        stretch = tf.sqrt((1 + tf.sqrt(1 + tf.square(gamma / m))) / 2)
        return cls(mu=m * stretch, h=gamma / (2 * stretch))

    def stretched(self, real_part: tf.Tensor, imaginary_part: tf.Tensor) -> Pole:
        """Return the pole times a complex factor."""
        return Pole(
            self.mu * real_part + self.h * imaginary_part, self.h * real_part - self.mu * imaginary_part
        )

    def feature(self, sigma: tf.Tensor | float = 0.0) -> Feature:
        """Return the position and the scale of the line shape, smeared by `sigma`."""
        scale = tf.sqrt(tf.square(self.h) + sigma**2 + tf.square(_SMALLEST_RELATIVE_SCALE * self.mu))
        return Feature(tf.stop_gradient(self.mu), tf.stop_gradient(scale))

    @property
    def z(self) -> tf.Tensor:
        """The pole as a complex number."""
        return tf.complex(self.mu, -self.h)

    def with_slopes(self, m: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
        """Return z and its derivatives in the mass and the width that it was made from, as rows."""
        z = self.z
        return tf.stack([z, tf.complex(m, -gamma / 2) / z, tf.complex(real(0.0), -m / 2) / z])

    def bare_shapes(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the symmetric and the antisymmetric shape with no resolution."""
        distance = x - self.mu
        weight = tf.math.divide_no_nan(real(1 / math.pi), tf.square(distance) + tf.square(self.h))
        return self.h * weight, distance * weight


class BarePole:
    """The line shape with no resolution. Its Fourier series is geometric, and this is the sum."""

    def __init__(self, pole: Pole, n_sym: tf.Tensor, n_asym: tf.Tensor) -> None:
        self._pole, self._n_sym, self._n_asym = pole, n_sym, n_asym
        self.features = (pole.feature(),)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        sym, asym = self._pole.bare_shapes(x)
        return self._n_sym * sym + self._n_asym * asym

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        mu, h = self._pole
        # Finite stand-ins for infinite limits, which give the principal value.
        far = 1e100 * self.features[0].scale
        distance = tf.clip_by_value(x, -far, far) - mu
        logarithm = tf.math.log(tf.square(distance) + tf.square(h)) / 2
        return (self._n_sym * tf.atan2(distance, h) + self._n_asym * logarithm) / math.pi


def many_bare_shapes(mu: tf.Tensor, h: tf.Tensor, x: tf.Tensor, n_rows: tf.Tensor) -> list[tf.Tensor]:
    """Return the complex shapes of poles, with no resolution. `x` has one row, or one for each pole."""
    x = tf.reshape(x, [tf.cast(n_rows, tf.int32), -1])
    return [tf.complex(*Pole(mu[:, None], h[:, None]).bare_shapes(x))]
