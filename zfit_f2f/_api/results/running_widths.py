"""From the PDG's mass and width, which are for a width that runs, to ours, which are for a constant one.

The experiments behind most listed values fitted a Breit-Wigner with the denominator::

    D(s) = s - M^2 + i M Gamma f(sqrt(s)) / f(M)

f is the *running* of the width. What our fits measure is the zero of D, which is the pole
``s = m^2 - i m gamma``. To first order in the width::

    m = M - (Gamma^2 / 4) d ln f / dM

That is 0.2 MeV for the phi, or 13 of the PDG's errors. `conventions.py` converts the other way. The formulas
are those of the PDG's review "Resonances". All masses here are in MeV.
"""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Callable
from typing import TypeAlias

from scipy import optimize

from .states import Listing

Running: TypeAlias = Callable[[complex], complex]

_HADRONIC_SCALE = 197.327  # hbar c over a hadron's size of 1 fm, in MeV

_PION = 139.570
_KAON, _NEUTRAL_KAON = 493.677, 497.611
_RHO, _NUCLEON = 775.26, 938.92
_D, _B = 1867.25, 5279.56  # the means of the charged and the neutral meson

# Quarkonia, tetraquarks and pentaquarks are listed from fits with constant widths, but for a few.
_CONSTANT_WIDTH = re.compile(r"J/psi|psi|chi|Upsilon|(eta|h)\([cb]\)|[TP]\(|[Ht]$")
_RUNNING_CHARMONIA = "psi(4040)", "psi(4160)", "psi(4415)"


def _p_wave(m1: float, m2: float, *, has_barrier: bool = False) -> Running:
    """Return ``p^3 / sqrt(s)`` for two bodies, over Blatt and Weisskopf's ``1 + (p R)^2`` with R = 1 fm."""

    def running(energy: complex) -> complex:
        s = energy * energy
        p_squared = (s - (m1 + m2) ** 2) * (s - (m1 - m2) ** 2) / (4 * s)
        barrier = 1 + p_squared / _HADRONIC_SCALE**2 if has_barrier else 1
        return p_squared**1.5 / (energy * barrier)

    return running


def _phi_running(energy: complex) -> complex:
    """Return the sum of the phi's partial widths, each scaled to its branching fraction at the phi's mass."""
    decays = (
        (0.501, _p_wave(_KAON, _KAON)),
        (0.336, _p_wave(_NEUTRAL_KAON, _NEUTRAL_KAON)),
        (0.147, _p_wave(_RHO, _PION)),
    )
    constant_rest = 1 - sum(fraction for fraction, _ in decays)
    return constant_rest + sum(fraction * wave(energy) / wave(1019.46) for fraction, wave in decays)


# The runnings that the experiments agree on. Those of the vector mesons are as in e+ e- scans.
_AGREED_RUNNINGS: dict[str, Running] = {
    "Z": lambda energy: energy**2,
    "W": lambda energy: energy**2,
    "rho(770)": _p_wave(_PION, _PION),
    "omega(782)": lambda energy: energy**12,  # the phase space of three pions, through a rho, near the omega
    "phi(1020)": _phi_running,
}
# The two bodies of P-wave decays whose barrier differs between the experiments.
_DECAYS_WITH_BARRIER = {
    "K*(892)": (_KAON, _PION),
    "Delta(1232)": (_NUCLEON, _PION),
    "psi(3770)": (_D, _D),
    "Upsilon(4S)": (_B, _B),
}


def is_converted(listing: Listing) -> bool:
    """Tell whether we know how the width of a state runs."""
    return listing.multiplet in _AGREED_RUNNINGS or depends_on_barrier(listing)


def depends_on_barrier(listing: Listing) -> bool:
    """Tell whether the conversion of a state has to assume the radius of a barrier."""
    return listing.multiplet in _DECAYS_WITH_BARRIER


def with_constant_width(listing: Listing, *, has_barrier: bool = True) -> tuple[float, float]:
    """Return a state's mass and width in our convention, or as they are listed if its running is unknown."""
    mass, width = listing.mass.value, listing.width.value
    if depends_on_barrier(listing):
        running = _p_wave(*_DECAYS_WITH_BARRIER[listing.multiplet], has_barrier=has_barrier)
    elif is_converted(listing):
        running = _AGREED_RUNNINGS[listing.multiplet]
    else:
        return mass, width

    def denominator(s: complex) -> complex:
        return s - mass**2 + 1j * mass * width * running(cmath.sqrt(s)) / running(mass)

    start = complex(mass**2, -mass * width)
    pole = complex(optimize.newton(denominator, start, x1=start - width**2, rtol=1e-14))
    m = math.sqrt(pole.real)
    return m, -pole.imag / m


def unconverted_shift(listing: Listing) -> float:
    """Return roughly how far our mass may lie below the listed one, for a state that is not converted.

    This is the module's first-order formula, for a width that changes by its own size over the hadronic
    scale. It gives the order of magnitude only. It is zero for a state that is listed for a constant width.
    """
    has_constant_width = (
        _CONSTANT_WIDTH.match(listing.multiplet) and listing.multiplet not in _RUNNING_CHARMONIA
    )
    if has_constant_width or is_converted(listing):
        return 0.0
    return listing.width.value**2 / (4 * _HADRONIC_SCALE)
