"""The `radiation` argument."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._data.arguments import as_option, in_gev
from .._math.arrays import namespace_of
from .._math.line_shape import Pole
from .._math.radiation import LEPTON_MASSES, STRETCHES, final_state, initial_state
from .._math.window import Window

_UNITS = "GeV", "MeV"
_LOWEST = 0.012  # GeV; the formula needs energies far above the electron's mass
_USUAL = Window(0.1, 400.0)  # GeV, for a scan
_HEAVIEST = 14_000.0  # GeV, for a pair of leptons


@dataclass(frozen=True)
class InitialStateRadiation:
    """Says that points are a visible e+ e- cross section, against the energy in the centre of mass.

    The resonances are folded with the radiator of Kuraev and Fadin, and then with the energy spread. So the
    masses, widths and amplitudes that come out are those of the Born cross section.

    Parameters
    ----------
    unit : {"GeV", "MeV"}
        The unit of the energies.
    """

    unit: str

    def __post_init__(self) -> None:
        as_option(self.unit, "unit", _UNITS)


@dataclass(frozen=True)
class FinalStateRadiation:
    """Says that masses are those of bare lepton pairs, which have lost some energy to photons.

    That gives each resonance a tail below it. The masses and widths that come out are those before radiation.
    Leptons that were dressed with their photons need none.

    Parameters
    ----------
    lepton : {"e", "mu"}
    unit : {"GeV", "MeV"}
        The unit of the masses.
    """

    lepton: str
    unit: str

    def __post_init__(self) -> None:
        as_option(self.lepton, "lepton", LEPTON_MASSES)
        as_option(self.unit, "unit", _UNITS)


Radiation: TypeAlias = InitialStateRadiation | FinalStateRadiation


def as_radiation(given: Any, window: Window, *, may_be_initial: bool = True) -> Radiation | None:
    """Check the argument, for data in a window."""
    if given is None:
        return None
    if isinstance(given, FinalStateRadiation):
        if window.high * in_gev(given.unit) < 2 * LEPTON_MASSES[given.lepton]:
            raise ValueError(
                f"radiation takes the window to end at {window.high:g} {given.unit}, below the mass of the "
                "two leptons. Is that its unit?"
            )
        return given
    if not isinstance(given, InitialStateRadiation):
        raise TypeError(
            'radiation must be None or an InitialStateRadiation, such as InitialStateRadiation("GeV"), or a '
            f"FinalStateRadiation, not {given!r}."
        )
    if not may_be_initial:
        raise ValueError(
            "radiation is InitialStateRadiation, which is for Points that are a visible cross section, not "
            "for events or histograms. For the mass of a lepton pair, take FinalStateRadiation. If other "
            "channels hold points, give radiation to those alone."
        )
    if window.low * in_gev(given.unit) < _LOWEST:
        raise ValueError(
            f"radiation needs energies above {_LOWEST * 1e3:g} MeV, but the points begin at {window.low:g} "
            f"{given.unit}. Is that their unit? x must be the whole energy in the centre of mass."
        )
    return given


def likely_radiation(window: Window) -> InitialStateRadiation | None:
    """Return the radiation of a window whose numbers could be a collider's energies."""
    fitting = (
        unit
        for unit in _UNITS
        if _USUAL.low < window.low * in_gev(unit) < window.high * in_gev(unit) < _USUAL.high
    )
    return next(map(InitialStateRadiation, fitting), None)


def check_unit(radiation: Radiation | None, window: Window) -> Iterator[str]:
    """Yield a warning about energies that no collider has had."""
    low, high = _USUAL if isinstance(radiation, InitialStateRadiation) else (0, _HEAVIEST)
    if radiation is not None and not low < window.high * in_gev(radiation.unit) < high:
        yield (
            f"The radiation takes the data to lie at {window.low:g} to {window.high:g} {radiation.unit}. "
            "If that is not their unit, the masses and widths are wrong."
        )


class Radiator:
    """Radiation as it is seen at some places `x`. It changes so slowly that a bin's centre will do."""

    def __init__(self, radiation: Radiation, x: Any) -> None:
        self.radiation, self._unit = radiation, in_gev(radiation.unit)
        self.is_initial = isinstance(radiation, InitialStateRadiation)
        if self.is_initial:
            self._weights = initial_state(namespace_of(x).maximum(x * self._unit, _LOWEST))

    def __call__(self, pole: Pole, sigma: Any) -> tuple[Any, Any]:
        """Return the stretches of some poles along a new axis, and their weights with one more for x."""
        xp = namespace_of(*pole)
        if isinstance(self.radiation, InitialStateRadiation):
            return xp.constant(STRETCHES), self._weights
        width = xp.sqrt((pole.h * pole.h + sigma * sigma) / (pole.mu * pole.mu) + 1e-24)
        stretches, weights = final_state(pole.mu * (self._unit / LEPTON_MASSES[self.radiation.lepton]), width)
        return stretches, weights[..., None]
