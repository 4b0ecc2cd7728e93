"""The complex pole of a resonance, and its line shape before any smearing."""

from __future__ import annotations

import math
from typing import NamedTuple

import tensorflow as tf

from .curve import Feature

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

    def feature(self, sigma: tf.Tensor | float = 0.0) -> Feature:
        """Return the position and the scale of the line shape, smeared by `sigma`."""
        scale = tf.sqrt(tf.square(self.h) + sigma**2 + tf.square(_SMALLEST_RELATIVE_SCALE * self.mu))
        return Feature(tf.stop_gradient(self.mu), tf.stop_gradient(scale))

    def seen_from(self, origin: tf.Tensor, unit: tf.Tensor) -> tf.Tensor:
        """Return the pole as a complex number, in a shifted and scaled coordinate."""
        return tf.complex((self.mu - origin) / unit, -self.h / unit)


class BarePole:
    """The line shape with no resolution. Its Fourier series is geometric, and this is the sum."""

    def __init__(self, pole: Pole, n_sym: tf.Tensor, n_asym: tf.Tensor) -> None:
        self._pole, self._n_sym, self._n_asym = pole, n_sym / math.pi, n_asym / math.pi
        self.features = (pole.feature(),)

    def density(self, x: tf.Tensor) -> tf.Tensor:
        """Return the density at `x`."""
        mu, h = self._pole
        distance = x - mu
        return (self._n_sym * h + self._n_asym * distance) / (tf.square(distance) + tf.square(h))

    def cumulative(self, x: tf.Tensor) -> tf.Tensor:
        """Return an antiderivative at `x`."""
        mu, h = self._pole
        # Finite stand-ins for infinite limits, which give the principal value.
        far = 1e100 * self.features[0].scale
        distance = tf.clip_by_value(x, -far, far) - mu
        logarithm = tf.math.log(tf.square(distance) + tf.square(h)) / 2
        return self._n_sym * tf.atan2(distance, h) + self._n_asym * logarithm
