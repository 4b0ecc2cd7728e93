"""The PDG's states, by their names and by their masses and widths."""

from __future__ import annotations

import difflib
import functools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..._data.arguments import Fixed, in_gev
from ..._warnings import warn
from ..records.estimates import Estimate

if TYPE_CHECKING:
    from particle import Particle

_RUNNING = 23, 24  # the Z and the W, which are listed for a width that grows as s
_TOP = 6

# What may stand for a listed name, beside that name without its (1S) or (1P).
_USUAL_NAMES = {
    "rho(770)": ["rho"],
    "omega(782)": ["omega"],
    "eta'(958)": ["eta'"],
    "phi(1020)": ["phi"],
    "K*(892)": ["K*"],
    "K(S)": ["K0S", "Kshort"],
    "K(L)": ["K0L", "Klong"],
    "D*(2007)": ["D*"],
    "D*(2010)": ["D*"],
    "J/psi(1S)": ["psi(1S)", "J/psi(3097)"],
    "psi(2S)": ["psi'", "psi(3686)"],
    "psi(3770)": ["psi''"],
    "chi(c1)(3872)": ["X(3872)"],
    "psi(4230)": ["Y(4230)", "Y(4260)"],
    "Upsilon(10860)": ["Upsilon(5S)"],
    "Upsilon(11020)": ["Upsilon(6S)"],
    "Delta(1232)": ["Delta"],
    "H": ["Higgs"],
    "t": ["top"],
}

# What may part a fit from the PDG beside their errors, as standard deviations. They serve to name a peak, and
# enter no measurement.
_SCALE = 1e-3  # of the mass, for its calibration
_SHIFT = 1 / 6  # of the width, for the mass: conventions and tails move it by up to half a width
_STRETCH = 1 / 5  # of the width, for the width
_RESOLUTION = 0.02  # of the mass, for a width that is too large: the fit may not have been told of it
_LARGEST_CHI2 = 11.8  # 3 sigma, in two dimensions
_LEAST_ODDS = 0.01  # against the best state


class _Pair(NamedTuple):
    m: Fixed
    gamma: Fixed | None


class KnownState(_Pair):
    """A pair ``(m, gamma)`` from the PDG, to be held in a fit. `known` and ``candidates`` return it.

    Attributes
    ----------
    m, gamma : Fixed
        For the Z and the W, they are converted to our constant width. Where the PDG has no width, `gamma` is
        None, which leaves it to the fit.
    name, unit : str
    listed : (Estimate, Estimate)
        The mass and the width as the PDG lists them, with the mean of their two errors; NaN if unknown.
    particle : particle.Particle
        With the quantum numbers, such as ``J`` and ``P``.
    """

    name: str
    unit: str
    listed: tuple[Estimate, Estimate]
    particle: Particle

    def __repr__(self) -> str:
        width = "unknown" if self.gamma is None else f"= {self.gamma.value:.6g} {self.unit}"
        note = " (converted to a constant width)" * (abs(self.particle.pdgid) in _RUNNING)
        return f"<{self.name}: m = {self.m.value:.8g} {self.unit}, gamma {width}{note}>"


def known(name: str, unit: str) -> KnownState:
    """Return the PDG's mass and width of a state, to be held in a fit. They are the `particle` package's.

    Pass it as one of the `resonances` of `fit_spectrum`, or its `m` and `gamma` to `fit`.

    The PDG lists the Z and the W for a running width, and our fits have a constant one. So these two are
    converted, which lowers the Z's mass by 34 MeV. A hadron's running depends on its decay, so its values are
    as listed: for one as broad as the rho, ours can be lower by a tenth of the width.

    Parameters
    ----------
    name : str
        Such as ``"J/psi"``, ``"Z"``, ``"phi"``, ``"Upsilon(1S)"``, ``"chi_c1"`` or ``"K*(892)0"``. The charge
        may be left out where it makes no difference.
    unit : {"eV", "keV", "MeV", "GeV", "TeV"}
        The unit of the data.

    Returns
    -------
    KnownState
        A named pair ``(m, gamma)`` of `Fixed`.

    Raises
    ------
    ValueError
        For an unknown name, with the nearest ones.

    Warns
    -----
    F2FWarning
        If the state has no known width. `gamma` is then None, so a fit measures it.
    """
    if not isinstance(name, str):
        raise TypeError(f'name must be text, such as "J/psi", not {type(name).__name__}.')
    in_gev(unit)
    state = _state(_named(name), unit)
    if state.gamma is None:
        warn([f"{state.name} has no known width, so gamma is None and is fitted. Or pass Fixed(0)."])
    return state


def candidates_for(m: Estimate, gamma: Estimate, unit: str) -> tuple[KnownState, ...]:
    """Return the states that may be a fitted resonance, the likeliest first."""
    in_gev(unit)
    states = (_state(each, unit) for charges in _multiplets().values() for each in _distinct(charges))
    scored = [(*_distance(m, gamma, each), each) for each in states]
    near = sorted(((cost, each) for chi2, cost, each in scored if chi2 < _LARGEST_CHI2), key=lambda x: x[0])
    return tuple(each for cost, each in near if cost < near[0][0] - 2 * math.log(_LEAST_ODDS))


def _distance(m: Estimate, gamma: Estimate, state: KnownState) -> tuple[float, float]:
    """Return a chi-square, and -2 ln L. By the first alone, the vaguest state would always fit best."""
    # States with no listed width are those that are too narrow to have been resolved.
    mass, width = state.m.value, 0.0 if state.gamma is None else state.gamma.value
    in_mass = _spread(m.error, state.listed[0].error, _SCALE * mass, _SHIFT * gamma.value)
    below = _spread(gamma.error, state.listed[1].error, _STRETCH * max(width, gamma.value))
    above = _spread(below, _RESOLUTION * mass)
    excess = gamma.value - width
    chi2 = ((m.value - mass) / in_mass) ** 2
    if width > _SCALE * mass or excess > 0:  # a fit may give zero for any width that is far below that
        chi2 += (excess / (above if excess > 0 else below)) ** 2
    return chi2, chi2 + 2 * math.log(in_mass * (below + above))


def _spread(*errors: float) -> float:
    return math.hypot(*filter(math.isfinite, errors))


def _listed(particle: Particle, name: str, size: float = 1.0) -> Estimate:
    value, lower, upper = (getattr(particle, name + part) for part in ("", "_lower", "_upper"))
    error = math.nan if lower is None or upper is None else (lower + upper) / 2
    return Estimate(math.nan if value is None else value / size, error / size)


def _state(particle: Particle, unit: str) -> KnownState:
    m, gamma = (_listed(particle, name, 1e3 * in_gev(unit)) for name in ("mass", "width"))
    # s - m^2 + i s gamma / m has the pole of a constant width with both of them divided by this.
    factor = math.hypot(1, gamma.value / m.value) if abs(particle.pdgid) in _RUNNING else 1.0
    state = KnownState(
        Fixed(m.value / factor), None if particle.width is None else Fixed(gamma.value / factor)
    )
    state.name, state.unit, state.listed, state.particle = particle.name, unit, (m, gamma), particle
    return state


@functools.cache
def _multiplets() -> dict[str, list[Particle]]:
    """Return the charge states of each name: the neutral one first, and antiparticles last."""
    from particle import Particle

    found: dict[str, list[Particle]] = {}
    for each in sorted(Particle.all(), key=lambda each: (each.pdgid < 0, abs(each.charge or 0))):
        is_confined = each.pdgid.is_diquark or abs(each.pdgid) < _TOP
        if not (is_confined or each.mass == 0 or abs(each.pdgid) >= 10**9):  # the last are nuclei
            found.setdefault(each.pdg_name, []).append(each)
    return found


def _distinct(particles: Sequence[Particle]) -> list[Particle]:
    """Return those that have a mass, and differ from the ones before them by more than two errors."""

    def differ(one: Particle, other: Particle) -> bool:
        pairs = ((_listed(one, name), _listed(other, name)) for name in ("mass", "width"))
        return any(abs(a.value - b.value) > 2 * _spread(a.error, b.error) for a, b in pairs)

    kept: list[Particle] = []
    for each in particles:
        if each.mass is not None and all(differ(each, other) for other in kept):
            kept.append(each)
    return kept


def _key(name: str) -> str:
    """Return what is left of a name without its brackets and markup, and with Greek letters spelled out."""

    def spelled(letter: re.Match[str]) -> str:
        *words, last = unicodedata.name(letter[0], "?").replace("LAMDA", "LAMBDA").split()
        return last.capitalize() if "CAPITAL" in words else last.lower()

    name = re.sub(r"[\u0391-\u03c9]", spelled, unicodedata.normalize("NFKC", name))
    name = re.sub(r"^Y(?=\W*\dS)", "Upsilon", name).replace("\N{MINUS SIGN}", "-")
    name = re.sub("prime|[\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}]", "'", name).replace("star", "*")
    return re.sub(r"[\s()\[\]{}_^$\\/]", "", name)


def _spellings(base: str, particle: Particle) -> Iterator[str]:
    charge = particle.name.removeprefix(base)
    for each in base, re.sub(r"\(1[SP]\)$", "", base), *_USUAL_NAMES.get(base, ()):
        yield from (_key(each + charge), _key(each))


@functools.cache
def _by_spelling() -> dict[str, list[Particle]]:
    found: dict[str, list[Particle]] = {}
    for base, particles in _multiplets().items():
        for particle in particles:
            for key in dict.fromkeys(_spellings(base, particle)):
                found.setdefault(key, []).append(particle)
    return found


def _named(name: str) -> Particle:
    key, spellings = _key(name), _by_spelling()
    # Capitals count only where they tell two states apart, as for the omega and the Omega.
    found = spellings.get(key) or [
        each for other, particles in spellings.items() if other.lower() == key.lower() for each in particles
    ]
    if not found:
        raise ValueError(f"No known state is called {name!r}. The nearest names are {_nearest(key)}.")
    if not (distinct := _distinct(found)):
        raise ValueError(f"The particle package has no mass for {found[0].name}. Pass your own in a Fixed.")
    if len(distinct) > 1:
        raise ValueError(f"{name!r} could be {' or '.join(each.name for each in distinct)}. Say which.")
    return distinct[0]


def _nearest(key: str) -> str:
    def closeness(other: str) -> tuple[bool, float]:
        typed, other = key[:100].lower(), other.lower()
        return other.startswith(typed), difflib.SequenceMatcher(None, typed, other).ratio()

    spellings = _by_spelling()
    order = sorted(spellings, key=closeness, reverse=True)
    names = dict.fromkeys(
        each.name for other in order for each in _distinct(spellings[other]) if each.pdgid > 0
    )
    return ", ".join(list(names)[:5])
