"""The phase space of a decay to two bodies, at real and at complex masses.

Bodies of the masses m1 and m2, which come from a mass x, have the momentum p and the phase space f::

    p^2 = (x^2 - (m1 + m2)^2) (x^2 - (m1 - m2)^2) / (4 x^2),        f = p^(2 l + 1) B_l(p R) / x

l is their orbital angular momentum. With a radius R, the *barrier* of Blatt and Weisskopf (Theoretical
Nuclear Physics, 1952) is ``B_l(u) = 1 / (u^(2 l + 2) |h_l(u)|^2)``, where h_l is the spherical Hankel
function. That is 1 over a polynomial in u^2: 1 for an S wave, ``1 + u^2`` for a P wave, and
``9 + 3 u^2 + u^4`` for a D wave. Without a radius it is 1.

p has a branch point at the *threshold* m1 + m2. The functions here take ``k = sqrt(x - threshold)`` as an
argument, so that the caller chooses the branch. Below the threshold, the physical one is ``k = i |k|``.
"""

from __future__ import annotations

import math
from functools import cache

from .arrays import ArrayOrTensor, namespace_of


@cache
def barrier_polynomial(l: int) -> tuple[float, ...]:  # noqa: E741
    """Return the coefficients of ``1 / B_l`` in u^2, from the highest power on (DLMF 10.49.20)."""
    return tuple(
        math.factorial(2 * j)
        * math.factorial(l + j)
        / (4**j * math.factorial(j) ** 2 * math.factorial(l - j))
        for j in range(l + 1)
    )


def phase_space(
    x: ArrayOrTensor,
    k: ArrayOrTensor,
    m1: float,
    m2: float,
    l: int,  # noqa: E741
    radius: float | None,
) -> ArrayOrTensor:
    """Return f at the masses `x`, on the branch that `k` stands for. Both are real, or both complex."""
    p = k * namespace_of(x).sqrt((x + (m1 + m2)) * (x * x - (m1 - m2) ** 2)) / (2 * x)
    f = p / x
    if l == 0:
        return f
    p_squared = p * p
    for _ in range(l):
        f = f * p_squared
    if radius is None:
        return f
    inverse_barrier = 0.0
    for coefficient in barrier_polynomial(l):
        inverse_barrier = inverse_barrier * (p_squared * radius**2) + coefficient
    return f / inverse_barrier
