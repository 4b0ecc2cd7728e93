"""The denominator of a propagator whose width runs with its decays, and the zeros of that denominator.

For the decays c, whose phase spaces are f_c (see `_math/phase_space.py`), the propagator is ``P = 1 / D``::

    D(x) = m^2 - x^2 - i sum_c g_c f_c(x),        g_c = ratio_c m gamma / f_0(m),   ratio_0 = 1        (1)

With one decay that is the relativistic Breit-Wigner, and with two the shape of Flatte (Phys. Lett. B 63
(1976) 224). A zero of D is a *pole* of P.

Each f_c has a branch point at its threshold, so D has several *sheets* in x. Near one threshold it is a plain
function of ``k = sqrt(x - threshold)``, and that is where zeros are sought. The real masses, or *physical
region*, are the positive imaginary axis of k below the threshold, and the positive real axis above it::

                     Im k
        reached from   |   the physical
         below the     |   sheet, which
         threshold     |   has no poles
      -----------------+----------------- Re k
        reached only   |   reached from
         through the   |    above the
         threshold     |    threshold

All formulas serve NumPy and TensorFlow. Parameters have any leading axes, written "...", and masses x have
those and one more.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._math.arrays import ArrayOrTensor, namespace_of
from .._math.phase_space import log_slope, phase_space
from .phase_space import PhaseSpace

_SEARCH_STEPS = 5
_STENCIL = 1e-3  # the distance in k between the three points of a parabola, over the scale of k
_SETTLED = 0.01  # a zero counts if its last step was below this share of its distance from the real masses
_FAR = 1e30  # the distance that is given to a zero which does not count
_SIZE = 0.4  # of the change that would move D by its own modulus; a simple pole's sizes are about that
_EIGHTH_TURN = cmath.exp(0.25j * math.pi)


class Zeros(NamedTuple):
    """Two zeros of D for each threshold. Each array is (..., zeros), but `thresholds` is (zeros,).

    Attributes
    ----------
    thresholds, k
        The threshold at which each was sought, and its k there.
    z
        Its complex mass, ``threshold + k^2``.
    place, distance
        The real mass from which it is reached by the shortest way, and the length of that way. So a structure
        is seen at `place`, with about that half width. The distance is huge if the search did not settle.
    """

    thresholds: np.ndarray
    k: ArrayOrTensor
    z: ArrayOrTensor
    place: ArrayOrTensor
    distance: ArrayOrTensor

    @property
    def is_settled(self) -> ArrayOrTensor:
        """A mask of those that count."""
        return self.distance < _FAR


class Denominator:
    """D of equation (1). `m`, `gamma` and each of the `ratios` have the axes "...", or are scalar tensors."""

    def __init__(
        self,
        decays: Sequence[PhaseSpace],
        m: ArrayOrTensor,
        gamma: ArrayOrTensor,
        ratios: Sequence[ArrayOrTensor],
    ) -> None:
        self.decays = decays
        self._xp = xp = namespace_of(m, gamma, *ratios)
        self.m = m[..., None]
        self.gamma = gamma[..., None]
        first_coupling = self.m * self.gamma / decays[0](self.m)
        self.couplings = [first_coupling, *(first_coupling * ratio[..., None] for ratio in ratios)]
        self._m = xp.complex(self.m, 0.0)
        self._i_couplings = [xp.complex(0.0, coupling) for coupling in self.couplings]

    @classmethod
    def of(cls, decays: Sequence[PhaseSpace], line_shape: np.ndarray) -> Denominator:
        """Return D for an array that holds m, gamma and the ratios along its first axis."""
        m, gamma, *ratios = (np.asarray(values, float) for values in line_shape)
        return cls(decays, m, gamma, ratios)

    def __call__(self, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return D at complex masses that are reached from the real ones by going straight up or down."""
        return self.given(x, phase_spaces(self.decays, x))

    def given(self, x: ArrayOrTensor, factors: Sequence[ArrayOrTensor]) -> ArrayOrTensor:
        """Return D at the complex masses `x`, where the decays have the phase spaces `factors`."""
        denominator = (self._m - x) * (self._m + x)
        for i_coupling, factor in zip(self._i_couplings, factors, strict=True):
            denominator = denominator - i_coupling * factor
        return denominator

    def with_slope(self, x: ArrayOrTensor) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """Return D and dD/dx, on the sheets of `__call__`."""
        factors = phase_spaces(self.decays, x)
        slope = -2 * x
        for decay, i_coupling, factor in zip(self.decays, self._i_couplings, factors, strict=True):
            slope = slope - i_coupling * factor * log_slope(x, decay.m1, decay.m2, decay.l, decay.radius)
        return self.given(x, factors), slope

    def branches(self, k: ArrayOrTensor, thresholds: np.ndarray) -> list[ArrayOrTensor]:
        """Return each decay's own k, at the mass ``threshold + k^2`` for each of some `thresholds`.

        A decay with another threshold stays open, or closed, as it is at that one.
        """
        xp = self._xp
        k_squared = k * k
        by_decay = []
        for decay in self.decays:
            above = thresholds - decay.threshold
            turn = np.where(above < 0, 1j, 1.0)  # a closed decay has k = i sqrt(its threshold - x)
            root = xp.sqrt((k_squared + above.astype(complex)) * turn**2) * turn
            by_decay.append(xp.where(above == 0, k, root))
        return by_decay

    def zeros(self, start: ArrayOrTensor | None = None, n_steps: int = _SEARCH_STEPS) -> Zeros:
        """Return the two zeros at each threshold that a search from the mass m finds. They have no gradient.

        D is nearly quadratic in k. So each step goes to a zero of the parabola through three nearby points.
        The first step follows both of its zeros, and later ones the nearer. Given a `start` in k, as
        (..., zeros), all steps follow the nearer.
        """
        xp = self._xp
        distinct = np.unique([decay.threshold for decay in self.decays])
        thresholds = np.repeat(distinct, 2)
        above = self.m - thresholds
        spacing = xp.complex(_STENCIL * xp.sqrt(abs(above) + self.gamma), 0.0)

        k = xp.sqrt(xp.complex(above, 0.0)) if start is None else start + 0 * spacing
        signs = np.tile([1 + 0j, -1 + 0j], distinct.size) if start is None else 1.0
        for _ in range(n_steps):
            lower, middle, upper = xp.unstack(self._in_k(xp.stack([k - spacing, k, k + spacing]), thresholds))
            slope = upper - lower  # twice that over one spacing
            root = xp.sqrt(1 - 8 * middle * (upper + lower - 2 * middle) / (slope * slope))
            step = -4 * middle * spacing / (slope * (1 + signs * root))
            k = xp.stop_gradient(k + step)
            signs = 1.0

        # The real masses that each zero's sheet adjoins, by the module's figure.
        neighbours = np.repeat([-_FAR, *distinct, _FAR], 2)
        from_below = xp.imag(k) > 0
        from_above = xp.real(k) > 0
        lowest = xp.where(from_below, xp.constant(neighbours[:-4]), xp.constant(thresholds))
        highest = xp.where(from_above, xp.constant(neighbours[4:]), xp.constant(thresholds))
        z = k * k + thresholds.astype(complex)
        place = xp.clip(xp.real(z), lowest, highest)
        distance = abs(z - xp.complex(place, 0.0))

        # A bound state lies on the axis of k, at a distance of zero, so rounding sets a floor.
        has_settled = abs(2 * k * step) < _SETTLED * distance + 1e-12 * self.m
        is_physical_sheet = from_below & (xp.real(k) > _SETTLED * xp.imag(k))
        # Far below a threshold, a power of p or a barrier gives D a zero that no bound state could cause.
        is_ghost = from_below & (place < distinct[0]) & (xp.real(slope / k) > 0)
        counts = has_settled & ~is_physical_sheet & ~is_ghost
        return Zeros(thresholds, k, z, place, xp.where(counts, distance, _FAR + 0 * self.m))

    def _in_k(self, k: ArrayOrTensor, thresholds: np.ndarray) -> ArrayOrTensor:
        """Return D at the masses ``threshold + k^2``."""
        x = k * k + thresholds.astype(complex)
        factors = [
            phase_space(x, branch, decay.m1, decay.m2, decay.l, decay.radius)
            for decay, branch in zip(self.decays, self.branches(k, thresholds), strict=True)
        ]
        return self.given(x, factors)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the change of each parameter that would alter the shapes wholly, as (parameters, ...).

        That is the change which moves D by its own modulus, at a complex mass `x` that stands for the peak.
        It is for NumPy alone.
        """
        factors = phase_spaces(self.decays, x)
        modulus = np.abs(self.given(x, factors))
        width_term = np.abs(sum(g * f for g, f in zip(self.couplings, factors, strict=True)))
        m, first = self.m, self.decays[0]
        # The couplings hold 1 / f_0(m), which is steep near the first threshold.
        by_mass = 2 * m + width_term * (first.l + 0.5) / (m - first.threshold)
        by_ratios = [self.couplings[0] * np.abs(factor) for factor in factors[1:]]
        return (_SIZE * modulus / np.array([by_mass, width_term / self.gamma, *by_ratios]))[..., 0]

    def structure(self, zeros: Zeros) -> tuple[ArrayOrTensor, ArrayOrTensor]:
        """Return where the propagator is seen to vary fastest, and its half width there. Both are (..., 1).

        They are those of the nearest of its `zeros`, or m and gamma / 2 if none was found.
        """
        xp = self._xp
        is_found = xp.min(zeros.distance, -1)[..., None] < _FAR
        place = xp.where(is_found, at_least(zeros.place, zeros.distance), self.m)
        half_width = xp.where(is_found, at_least(zeros.distance, zeros.distance), self.gamma / 2)
        return xp.stop_gradient(place), xp.stop_gradient(half_width)


def phase_spaces(decays: Sequence[PhaseSpace], x: ArrayOrTensor) -> list[ArrayOrTensor]:
    """Return each f_c at the complex masses `x`, with each cut running straight down from its threshold."""
    xp = namespace_of(x)
    factors = []
    for decay in decays:
        # The 1e-60 keeps the root's gradient finite at the threshold itself.
        k = xp.sqrt((x - decay.threshold) * -1j + 1e-60) * _EIGHTH_TURN
        factors.append(phase_space(x, k, decay.m1, decay.m2, decay.l, decay.radius))
    return factors


def at_least(values: ArrayOrTensor, key: ArrayOrTensor) -> ArrayOrTensor:
    """Return the entry of `values` along the last axis at which `key` is least, as (..., 1)."""
    xp = namespace_of(values, key)
    is_chosen = xp.argmin(key, -1)[..., None] == np.arange(key.shape[-1])
    return xp.sum(xp.where(is_chosen, values, xp.zeros_like(values)), -1)[..., None]
