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
from collections.abc import Sequence
from functools import cache, reduce

from .arrays import ArrayOrTensor, Numeric, namespace_of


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
    xp = namespace_of(x)
    beyond_difference = x * x - (m1 - m2) ** 2
    if m1 != m2:  # p^2 turns positive again below the difference of the masses, where p is still i |p|
        beyond_difference = xp.where(xp.real(beyond_difference) < 0, -beyond_difference, beyond_difference)
    p = k * xp.sqrt((x + (m1 + m2)) * beyond_difference) / (2 * x)
    f = p / x
    if l == 0:
        return f
    p_squared = p * p
    for _ in range(l):
        f = f * p_squared
    if radius is None:
        return f
    return f / _polynomial(barrier_polynomial(l), p_squared * radius**2)


def inverse_barrier(x: ArrayOrTensor, m1: float, m2: float, l: int, radius: float) -> ArrayOrTensor:  # noqa: E741
    """Return ``1 / B_l``. For an odd l it passes through zero somewhere below the threshold."""
    return _polynomial(barrier_polynomial(l), _p_squared(x, m1, m2) * radius**2)


def log_slope(x: ArrayOrTensor, m1: float, m2: float, l: int, radius: float | None) -> ArrayOrTensor:  # noqa: E741
    """Return ``d ln f / dx``, which is the same on both branches."""
    beyond_sum = (x - (m1 + m2)) * (x + (m1 + m2))
    beyond_difference = x * x - (m1 - m2) ** 2
    of_p_squared = 2 * x / beyond_sum + 2 * x / beyond_difference - 2 / x
    power: Numeric = l + 0.5  # of p^2
    if radius is not None and l > 0:
        u_squared = _p_squared(x, m1, m2) * radius**2
        coefficients = barrier_polynomial(l)
        times_degree = [(l - index) * coefficient for index, coefficient in enumerate(coefficients)]
        power = power - _polynomial(times_degree, u_squared) / _polynomial(coefficients, u_squared)
    return power * of_p_squared - 1 / x


def _p_squared(x: ArrayOrTensor, m1: float, m2: float) -> ArrayOrTensor:
    """Return the square of the momentum."""
    return (x - (m1 + m2)) * (x + (m1 + m2)) * (x * x - (m1 - m2) ** 2) / (4 * x * x)


def _polynomial(coefficients: Sequence[float], variable: ArrayOrTensor) -> ArrayOrTensor:
    """Evaluate a polynomial by Horner's rule, given its coefficients from the highest power on."""
    return reduce(lambda value, coefficient: value * variable + coefficient, coefficients, 0.0 * variable)
