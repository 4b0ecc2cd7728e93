"""The shapes that a threshold adds to a smooth spectrum.

Two bodies with the threshold T have the momentum ``k ~ sqrt(x - T)``, which is imaginary below T. An
amplitude with no pole nearby is a power series in k, whose odd powers begin at ``k^(2 l + 1)`` for the
orbital angular momentum l (Wigner, Phys. Rev. 73 (1948) 1002). The even powers are a polynomial in x. So the
squared amplitude, and its logarithm too, is a polynomial in x plus a series on either side of T::

    sum_j a_j (x - T)^(l + j + 1/2)   above T,        sum_j b_j (T - x)^(l + j + 1/2)   below T

These are ``Re k`` and ``Im k``, each times a polynomial in x. The index j = 0, 1, .. is a term's *order*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import ArrayOrTensor, namespace_of
from .window import Window

LEAST_LEVEL = 1e-4  # of its mean; below it, a series is bent so that it stays positive


class CuspTerm(NamedTuple):
    """The function ``((x - threshold) / (end - threshold))^power`` on one side of a threshold.

    It is zero on the other side. `end` is the end of the window on its own side, where it reaches 1.
    """

    threshold: float
    end: float
    power: float

    def __call__(self, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the term at the masses `x`."""
        xp = namespace_of(x)
        distance = (x - self.threshold) / (self.end - self.threshold)
        is_on_its_side = distance > 0
        # On the other side, 1 stands in for the distance. That keeps the gradient of the root finite.
        distance = xp.where(is_on_its_side, distance, xp.ones_like(x))
        return xp.where(is_on_its_side, distance**self.power, 0 * x)

    def antiderivative(self, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the integral of the term from the threshold to `x`."""
        return (x - self.threshold) * self(x) / (self.power + 1)

    def area_in(self, window: Window) -> float:
        """Return the integral of the term over a window."""
        at_low, at_high = self.antiderivative(np.array(window))
        return float(at_high - at_low)


CuspTerms = tuple[CuspTerm, ...]


def cusp_basis(terms: Sequence[CuspTerm], x: np.ndarray) -> np.ndarray:
    """Return one or more terms at `x`, which is (..., places), as (..., terms, places)."""
    return np.stack([term(x) for term in terms], axis=-2)


def log_of_positive(series: ArrayOrTensor) -> ArrayOrTensor:
    """Return ``ln b`` for ``b = (s + sqrt(s^2 + 4 e^2)) / 2``, up to a constant. e is `LEAST_LEVEL`.

    For a `series` s whose mean is 1, b is s itself wherever that is well above e, and is never zero.
    """
    return namespace_of(series).arcsinh(series / (2 * LEAST_LEVEL))


def thresholds_of(terms: Sequence[CuspTerm]) -> tuple[float, ...]:
    """Return the different thresholds of some terms, in rising order."""
    return tuple(sorted({term.threshold for term in terms}))


def name_cusps(thresholds: Sequence[float]) -> str:
    """Return "a cusp at 3.8758", or "cusps at 0.98735 and 0.99522"."""
    places = " and ".join(f"{threshold:g}" for threshold in thresholds)
    return f"cusps at {places}" if len(thresholds) > 1 else f"a cusp at {places}"
