"""The PDG's states as it lists them, in MeV, and the names by which physicists ask for them.

The states are those of the `particle` package, and those of `pdg_tables.py` for which it has no mass. A
*multiplet* is the charge states and antiparticles that share a name, such as "K*(892)".
"""

from __future__ import annotations

import difflib
import functools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..records.estimates import Estimate
from .pdg_tables import FURTHER_STATES, WIDTH_LIMITS, Row

if TYPE_CHECKING:
    from particle import Particle

_TOP = 6  # the Monte Carlo number of the only quark that decays before it is confined
_FIRST_NUCLEUS = 10**9  # likewise a Monte Carlo number
_UNKNOWN = Estimate(math.nan, math.nan)
_CHARGES = {"": 0, "0": 0, "+": 1, "-": -1}

# What may stand for a multiplet's name, beside that name without its (1S) or (1P).
_USUAL_NAMES = {
    "rho(770)": ["rho"],
    "omega(782)": ["omega"],
    "eta'(958)": ["eta'"],
    "phi(1020)": ["phi"],
    "phi(2170)": ["Y(2175)"],
    "K*(892)": ["K*"],
    "K(S)": ["K0S", "Kshort"],
    "K(L)": ["K0L", "Klong"],
    "D*(2007)": ["D*"],
    "D*(2010)": ["D*"],
    "D(s0)*(2317)": ["Ds0(2317)"],
    "J/psi(1S)": ["psi(1S)", "J/psi(3097)"],
    "psi(2S)": ["psi'", "psi(3686)"],
    "psi(3770)": ["psi''"],
    "psi(2)(3823)": ["psi(3823)", "X(3823)"],
    "psi(3)(3842)": ["psi(3842)", "X(3842)"],
    "chi(c1)(3872)": ["X(3872)"],
    "chi(c0)(3915)": ["X(3915)"],
    "chi(c2)(3930)": ["Z(3930)"],
    "chi(c1)(4140)": ["X(4140)", "Y(4140)"],
    "psi(4230)": ["Y(4220)", "Y(4230)", "Y(4260)", "X(4260)", "psi(4260)"],
    "chi(c1)(4274)": ["X(4274)", "Y(4274)"],
    "psi(4360)": ["Y(4360)", "X(4360)"],
    "chi(c0)(4500)": ["X(4500)"],
    "psi(4660)": ["Y(4660)", "X(4660)"],
    "chi(c0)(4700)": ["X(4700)"],
    "Upsilon(4S)": ["Upsilon(10580)"],
    "Upsilon(10753)": ["Y(10753)"],
    "Upsilon(10860)": ["Upsilon(5S)"],
    "Upsilon(11020)": ["Upsilon(6S)"],
    "T(cbarsbar0)*(2870)": ["X0(2900)", "Tcs0*(2870)", "Tcs0(2900)"],
    "T(cbarsbar1)*(2900)": ["X1(2900)", "Tcs1*(2900)", "Tcs1(2900)"],
    "T(cc)(3875)": ["Tcc"],
    "T(ccbar1)(3900)": ["Zc(3900)", "Z(3900)", "X(3900)", "Tcc1(3900)"],
    "T(ccbar)(4020)": ["Zc(4020)", "Z(4020)", "X(4020)", "Tcc(4020)"],
    "T(ccbar1)(4430)": ["Zc(4430)", "Z(4430)", "X(4430)", "Tcc1(4430)"],
    "T(cccbarcbar)(6900)": ["X(6900)", "Tcccc(6900)", "Tccbarccbar(6900)", "Tpsipsi(6900)"],
    "T(bbbar1)(10610)": ["Zb(10610)", "X(10610)", "Tbb1(10610)"],
    "T(bbbar1)(10650)": ["Zb(10650)", "X(10650)", "Tbb1(10650)"],
    "P(ccbar)(4312)": ["Pc(4312)", "Pcc(4312)", "PpsiN(4312)"],
    "P(ccbars)(4338)": ["Pcs(4338)", "Pccs(4338)", "PpsisLambda(4338)"],
    "P(ccbar)(4440)": ["Pc(4440)", "Pcc(4440)", "PpsiN(4440)"],
    "P(ccbar)(4457)": ["Pc(4457)", "Pcc(4457)", "PpsiN(4457)"],
    "Delta(1232)": ["Delta"],
    "H": ["Higgs"],
    "t": ["top"],
}


class QuantumNumbers(NamedTuple):
    """Stands for the ``Particle`` of a state that `particle` lacks. None is a number that is not known."""

    name: str
    charge: int
    J: float | None
    P: int | None
    C: int | None


class Listing(NamedTuple):
    """One charge state as the PDG lists it, in MeV. NaN is a number that is not known.

    An error is the mean of the PDG's two. A state has a `width` or a `width_limit`, or neither.
    """

    name: str
    multiplet: str
    mass: Estimate
    width: Estimate
    width_limit: float
    particle: Particle | QuantumNumbers


def listing_named(name: str) -> Listing:
    """Return the one state that a user's `name` means, or raise a ValueError that says why there is none."""
    key = _key(name)
    spellings = _by_spelling()
    # Capitals count only where they tell two states apart, as for the omega and the Omega.
    matches = spellings.get(key) or [
        listing
        for other, listings in spellings.items()
        if other.lower() == key.lower()
        for listing in listings
    ]
    if not matches:
        raise ValueError(f"No known state is called {name!r}. The nearest names are {_nearest(key)}.")
    distinct = _distinct(matches)
    if not distinct:
        raise ValueError(f"The particle package has no mass for {matches[0].name}. Pass your own in a Fixed.")
    if len(distinct) > 1:
        raise ValueError(f"{name!r} could be {' or '.join(listing.name for listing in distinct)}. Say which.")
    return distinct[0]


def distinct_listings() -> list[Listing]:
    """Return all states that have a mass. Charge states that agree are there once."""
    return [listing for multiplet in _multiplets().values() for listing in _distinct(multiplet)]


def in_quadrature(*errors: float) -> float:
    """Return the root of the sum of the squares of those `errors` that are known."""
    return math.hypot(*filter(math.isfinite, errors))


# The states.


@functools.cache
def _multiplets() -> dict[str, list[Listing]]:
    """Return the charge states of each multiplet, with the one that its bare name means first."""
    multiplets: dict[str, list[Listing]] = {}
    for particle in _observable_particles():
        listing = _from_particle(particle)
        multiplets.setdefault(listing.multiplet, []).append(listing)

    # `particle` may be newer than our table, so its values come first.
    with_mass = {name for name, listings in multiplets.items() if _distinct(listings)}
    for row in FURTHER_STATES:
        if row.name not in with_mass:
            multiplets.setdefault(row.name, []).extend(_from_row(row))
    return multiplets


def _observable_particles() -> list[Particle]:
    """Return those of `particle` that can make a peak: the neutral ones first, and antiparticles last."""
    from particle import Particle

    def is_observable(particle: Particle) -> bool:
        is_confined = particle.pdgid.is_diquark or abs(particle.pdgid) < _TOP
        return not (is_confined or particle.mass == 0 or abs(particle.pdgid) >= _FIRST_NUCLEUS)

    particles = filter(is_observable, Particle.all())
    return sorted(particles, key=lambda particle: (particle.pdgid < 0, abs(particle.charge or 0)))


def _from_particle(particle: Particle) -> Listing:
    """Return one of `particle`'s states. That package writes an upper limit as a width with no errors."""
    multiplet = _tabulated_names().get(_key(particle.pdg_name), particle.pdg_name)
    name = multiplet + particle.name.removeprefix(particle.pdg_name)
    mass = _estimate(particle.mass, particle.mass_lower, particle.mass_upper)
    width = _estimate(particle.width, particle.width_lower, particle.width_upper)
    if width.value == 0 or math.isfinite(width.error):
        return Listing(name, multiplet, mass, width, math.nan, particle)
    return Listing(name, multiplet, mass, _UNKNOWN, WIDTH_LIMITS.get(multiplet, width.value), particle)


def _estimate(value: float | None, lower: float | None, upper: float | None) -> Estimate:
    """Return a value with the mean of its two errors, and with NaN in the place of None."""
    error = math.nan if lower is None or upper is None else (lower + upper) / 2
    return Estimate(math.nan if value is None else value, error)


def _from_row(row: Row) -> Iterator[Listing]:
    """Yield the charge states of a row of our own table."""
    width = _UNKNOWN if row.width is None else Estimate(*row.width)
    width_limit = WIDTH_LIMITS.get(row.name, math.nan)
    for sign in row.charges or [""]:
        charge = _CHARGES[sign]
        numbers = QuantumNumbers(row.name + sign, charge, row.J, row.P, None if charge else row.C)
        yield Listing(numbers.name, row.name, Estimate(*row.mass), width, width_limit, numbers)


def _distinct(listings: Sequence[Listing]) -> list[Listing]:
    """Return those that have a mass, and differ from the ones before them by more than two errors."""

    def differ(one: Listing, other: Listing) -> bool:
        pairs = (one.mass, other.mass), (one.width, other.width)
        return any(abs(a.value - b.value) > 2 * in_quadrature(a.error, b.error) for a, b in pairs)

    kept: list[Listing] = []
    for listing in listings:
        if math.isfinite(listing.mass.value) and all(differ(listing, other) for other in kept):
            kept.append(listing)
    return kept


# Their names. A *key* is a name without its markup, so that all ways to type it compare equal.


def _key(name: str) -> str:
    """Return what is left of a name without its brackets and markup, and with Greek letters spelled out."""

    def spelled(letter: re.Match[str]) -> str:
        *words, last = unicodedata.name(letter[0], "?").replace("LAMDA", "LAMBDA").split()
        return last.capitalize() if "CAPITAL" in words else last.lower()

    name = re.sub(r"[\u0391-\u03c9]", spelled, unicodedata.normalize("NFKC", name))
    name = re.sub(r"^Y(?=\W*\dS)", "Upsilon", name).replace("\N{MINUS SIGN}", "-")
    name = re.sub("prime|[\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}]", "'", name).replace("star", "*")
    name = re.sub(r"\\(?:bar|overline)[\s{]*(\w)", r"\1bar", name)
    name = re.sub("[\N{COMBINING MACRON}\N{COMBINING OVERLINE}]", "bar", name)
    name = re.sub(r"\\pm|\+-|\N{PLUS-MINUS SIGN}", "+", name)
    return re.sub(r"[\s()\[\]{}_^$\\/]", "", name)


def _keys_of(multiplet: str) -> list[str]:
    """Return the keys of all names of a multiplet."""
    names = multiplet, re.sub(r"\(1[SP]\)$", "", multiplet), *_USUAL_NAMES.get(multiplet, ())
    return [_key(name) for name in names]


@functools.cache
def _tabulated_names() -> dict[str, str]:
    """Return the name in our own table for each of its keys. `particle` may know the state by any of them."""
    return {key: row.name for row in FURTHER_STATES for key in _keys_of(row.name)}


@functools.cache
def _by_spelling() -> dict[str, list[Listing]]:
    """Return the states that each key may mean, with their charge in it or without."""
    spellings: dict[str, list[Listing]] = {}
    for multiplet, listings in _multiplets().items():
        for listing in listings:
            charge = listing.name.removeprefix(multiplet)
            keys = (key + ending for key in _keys_of(multiplet) for ending in (charge, ""))
            for key in dict.fromkeys(keys):
                spellings.setdefault(key, []).append(listing)
    return spellings


def _nearest(key: str) -> str:
    """Return the names of the five states whose keys are most like this one, each from its own multiplet."""
    typed = key[:100].lower()

    def closeness(other: str) -> tuple[bool, float]:
        return other.lower().startswith(typed), difflib.SequenceMatcher(None, typed, other.lower()).ratio()

    spellings = _by_spelling()
    names: dict[str, str] = {}
    for other in sorted(spellings, key=closeness, reverse=True):
        for listing in _distinct(spellings[other]):
            names.setdefault(listing.multiplet, listing.name)
    return ", ".join(list(names.values())[:5])
