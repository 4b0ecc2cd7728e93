"""The three linear shapes of any propagator in the true mass, for NumPy and for TensorFlow.

A resonance with the propagator P, on a background b with which it interferes at any phase, gives
``|sqrt(b) + c P|^2``. That is b, plus ``|c|^2 |P|^2``, plus ``2 sqrt(b) Re[c P]``. So its signal is linear in
three shapes. With the envelope ``E = sqrt(b(y) / b(m))`` at the true mass y, we write it as::

    s(y) = n_sym peak + n_asym E asym + n_cross (E cross - peak)                               (1)

    peak = (2 m / pi) m gamma |P|^2,      asym = -(2 m / pi) Re P,      cross = (2 m / pi) Im P

For a constant width, peak and cross are the symmetric shape of a simple pole, and asym is its antisymmetric
one. So n_sym and n_asym mean what they do there, and n_cross is the part of n_sym that is interference.

s has no closed form under a resolution. We take it apart into pieces that have one ("Any propagator" in
docs/method.md). First comes the pole z of P that lies just below the real masses, if there is one. Near it,
each shape is ``Re[A F]`` with the line shape ``F = (i / pi) / (y - z)`` of a simple pole. For the residue
``R = 1 / D'(z)``, the *strengths* A are::

    peak: -4 i m^2 gamma R conj(P(conj z)),      asym: 2 i m R,      cross: -2 m R              (2)

What is left has cusps at the thresholds, and `_math/pole_rows.py` turns it into further poles. Only the
accuracy depends on z and A, since whatever the first piece misses is in the second.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._math.arrays import ArrayOrTensor, Numeric, namespace_of
from .._math.line_shape import Pole
from .denominator import Denominator, Zeros, at_least

# A pole is taken out in full if it lies within the first of these angles below the real axis, as seen from
# the nearest threshold, and not at all beyond the second. There the threshold's own poles follow it well.
_SINES_OF_ANGLES = math.sin(math.radians(65)), math.sin(math.radians(85))
_NEWTON_STEPS = 2  # after the search; with two, the second derivatives of z are right too


class Shapes(NamedTuple):
    """Something for each of the three shapes, such as its values or its strength."""

    peak: ArrayOrTensor
    asym: ArrayOrTensor
    cross: ArrayOrTensor

    def times(self, of_peak: Numeric, of_interference: Numeric) -> Shapes:
        """Return them times two functions, such as a factor, and that factor times the envelope."""
        return Shapes(self.peak * of_peak, self.asym * of_interference, self.cross * of_interference)

    def interference(self, n_asym: Numeric, n_cross: Numeric) -> ArrayOrTensor:
        """Return the part of (1) that is under the envelope. They must hold the envelope already."""
        return n_asym * self.asym + n_cross * self.cross

    def signal(self, n_sym: Numeric, n_asym: Numeric, n_cross: Numeric) -> ArrayOrTensor:
        """Return all of (1)."""
        return (n_sym - n_cross) * self.peak + self.interference(n_asym, n_cross)


class NearPole(NamedTuple):
    """A first estimate of the pole to take out, and whether there is one. Both are (..., 1)."""

    z: ArrayOrTensor
    is_found: ArrayOrTensor


def shapes_of(denominator: Denominator, values: ArrayOrTensor, stretch: Numeric) -> Shapes:
    """Return the three shapes at real masses, given the `values` of D there.

    A mass scale widens them by the factor `stretch`, and keeps their areas.
    """
    xp = namespace_of(values)
    real_part, imaginary_part = xp.real(values), xp.imag(values)
    weight = (
        (2 / math.pi) * denominator.m / stretch / (real_part * real_part + imaginary_part * imaginary_part)
    )
    return Shapes(denominator.m * denominator.gamma * weight, -real_part * weight, -imaginary_part * weight)


def near_pole(zeros: Zeros, place: ArrayOrTensor, half_width: ArrayOrTensor) -> NearPole:
    """Return the zero that lies at the smallest angle below the real masses, if that angle is small enough.

    Below the lowest threshold a zero is a bound state, with no width, and is not taken. If there is no such
    zero, a pole under the structure at `place` stands in. It gets no strength, and keeps all numbers finite.
    """
    xp = namespace_of(zeros.z)
    is_straight_below = (zeros.place == xp.real(zeros.z)) & (xp.imag(zeros.z) < 0)
    is_candidate = zeros.is_settled & is_straight_below & (zeros.place > zeros.thresholds[0])
    sines = xp.where(is_candidate, _sine_from_threshold(zeros.z, zeros.thresholds), xp.ones_like(zeros.place))
    is_found = xp.min(sines, -1)[..., None] < _SINES_OF_ANGLES[1]
    stand_in = xp.complex(place, -half_width - 1e-6 * place)
    return NearPole(xp.stop_gradient(xp.where(is_found, at_least(zeros.z, sines), stand_in)), is_found)


def pole_and_strengths(denominator: Denominator, estimate: NearPole) -> tuple[Pole, Shapes]:
    """Return the pole to take out, by Newton's method, and its strengths (2). All are (..., 1)."""
    xp = namespace_of(estimate.z)
    z = estimate.z
    for _ in range(_NEWTON_STEPS):
        value, slope = denominator.with_slope(z)
        z = z - xp.where(estimate.is_found, value / slope, xp.zeros_like(value))
    _, slope = denominator.with_slope(z)

    # The share falls from 1 to 0 along a polynomial with flat ends, so that a likelihood stays smooth.
    thresholds = np.array([decay.threshold for decay in denominator.decays])
    full, none = _SINES_OF_ANGLES
    t = xp.clip((none - _sine_from_threshold(z, thresholds)) / (none - full), 0.0, 1.0)
    share = xp.where(estimate.is_found, t**3 * (10 - 15 * t + 6 * t * t), xp.zeros_like(t))

    cross = xp.complex(-2 * denominator.m * share, 0.0) / slope
    peak = cross * xp.complex(0.0, 2 * denominator.m * denominator.gamma) / xp.conj(denominator(xp.conj(z)))
    return Pole(xp.real(z), xp.magnitude(xp.imag(z))), Shapes(peak, cross * -1j, cross)


def _sine_from_threshold(z: ArrayOrTensor, thresholds: np.ndarray) -> ArrayOrTensor:
    """Return the sine of the angle by which each z lies below the real axis, from its nearest threshold."""
    xp = namespace_of(z)
    return -xp.imag(z) / xp.min(abs(z[..., None] - thresholds.astype(complex)), -1)
