"""The `radiation` argument, and how photon radiation changes the line shape of a pole.

Photons carry off a share of the energy. In the *initial state* they leave the beams of an e+ e- collider, and
a resonance gains a tail above its mass. In the *final state* they leave a pair of leptons, and the tail lies
below. Either way the line shape is folded with a radiator function (Kuraev and Fadin, Sov. J. Nucl. Phys. 41
(1985) 466). `docs/method.md` gives the functions.

For the line shape ``F(x; z) = (i / pi) / (x - z)`` of a complex pole ``z = mu - i h``, `_math/radiation.py`
turns that integral into a sum of poles::

    F_radiated(x) = sum_k  w_k  F(x; s_k z)

The *stretches* s_k and the *weights* w_k are complex. `Radiator` provides them, and the resolution then
smears each term. The formulas hold the lepton's mass, so the caller must say what unit x has. The rest of
this module checks that unit against the *window*, which is the range of x that is fitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._data.arguments import as_option, in_gev
from .._math.arrays import namespace_of
from .._math.line_shape import Pole
from .._math.radiation import LEPTON_MASSES, STRETCHES, final_state, initial_state
from .._math.window import Window
from .sites import Sites

if TYPE_CHECKING:
    import tensorflow as tf

_UNITS = "GeV", "MeV"

# These are in GeV.
_LOWEST_ENERGY = 0.012  # the initial-state formula needs energies far above the electron's mass
_COLLIDER_ENERGIES = Window(0.1, 400.0)  # what is plausible for an e+ e- scan
_LEPTON_PAIR_MASSES = Window(0.0, 14_000.0)  # and for the mass of a pair of leptons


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


def as_radiation(argument: Any, window: Window, *, may_be_initial: bool = True) -> Radiation | None:
    """Check a caller's `radiation`, and refuse a unit that puts the window where the formulas do not hold.

    `may_be_initial` is false for events and histograms, since they are not a visible cross section.
    """
    if argument is None:
        return None
    if isinstance(argument, FinalStateRadiation):
        if window.high * in_gev(argument.unit) < 2 * LEPTON_MASSES[argument.lepton]:
            raise ValueError(
                f"radiation takes the window to end at {window.high:g} {argument.unit}, below the mass of "
                "the two leptons. Is that its unit?"
            )
        return argument
    if not isinstance(argument, InitialStateRadiation):
        raise TypeError(
            'radiation must be None or an InitialStateRadiation, such as InitialStateRadiation("GeV"), or a '
            f"FinalStateRadiation, not {argument!r}."
        )
    if not may_be_initial:
        raise ValueError(
            "radiation is InitialStateRadiation, which is for Points that are a visible cross section, not "
            "for events or histograms. For the mass of a lepton pair, take FinalStateRadiation. If other "
            "channels hold points, give radiation to those alone."
        )
    if window.low * in_gev(argument.unit) < _LOWEST_ENERGY:
        raise ValueError(
            f"radiation needs energies above {_LOWEST_ENERGY * 1e3:g} MeV, but the points begin at "
            f"{window.low:g} {argument.unit}. Is that their unit? x must be the whole energy in the centre "
            "of mass."
        )
    return argument


def likely_radiation(window: Window) -> InitialStateRadiation | None:
    """Return initial-state radiation in the first unit that makes the window an e+ e- collider's, or None.

    Checks use this guess to try radiation on data that came without any, in case the caller forgot it.
    """
    for unit in _UNITS:
        low = window.low * in_gev(unit)
        high = window.high * in_gev(unit)
        if _COLLIDER_ENERGIES.low < low < high < _COLLIDER_ENERGIES.high:
            return InitialStateRadiation(unit)
    return None


def check_unit(radiation: Radiation | None, window: Window) -> Iterator[str]:
    """Yield a warning if the radiation's unit puts the window's upper edge at an implausible energy."""
    if radiation is None:
        return
    plausible = _COLLIDER_ENERGIES if isinstance(radiation, InitialStateRadiation) else _LEPTON_PAIR_MASSES
    if not plausible.low < window.high * in_gev(radiation.unit) < plausible.high:
        yield (
            f"The radiation takes the data to lie at {window.low:g} to {window.high:g} {radiation.unit}. "
            "If that is not their unit, the masses and widths are wrong."
        )


class Radiator:
    """The stretches s_k and the weights w_k of radiated poles, at some places `x`, in NumPy or TensorFlow.

    In the initial state the stretches are constants, and the weights depend only on x. They change so slowly
    that a bin's centre will do for the bin. In the final state both depend on the pole, and neither on x.
    """

    def __init__(self, radiation: Radiation, x: np.ndarray | tf.Tensor) -> None:
        self.radiation = radiation
        self.is_initial = isinstance(radiation, InitialStateRadiation)
        self._gev_per_unit = in_gev(radiation.unit)
        if self.is_initial:
            energies = namespace_of(x).maximum(x * self._gev_per_unit, _LOWEST_ENERGY)
            self._initial_weights = initial_state(energies)

    def __call__(
        self, pole: Pole, sigma: np.ndarray | tf.Tensor
    ) -> tuple[np.ndarray | tf.Tensor, np.ndarray | tf.Tensor]:
        """Return the stretches and the weights, for poles that a resolution of `sigma` will smear.

        In the initial state their axes are (stretches,) and (stretches, x). In the final state they are
        (..., stretches) and (..., stretches, 1), where the dots are the axes of the poles.
        """
        xp = namespace_of(*pole)
        if isinstance(self.radiation, InitialStateRadiation):
            return xp.constant(STRETCHES), self._initial_weights

        # The smeared line's width says how soft a photon can still matter. Its logarithm is taken, so the
        # 1e-24 keeps it above zero.
        relative_width = xp.sqrt((pole.h * pole.h + sigma * sigma) / (pole.mu * pole.mu) + 1e-24)
        in_lepton_masses = pole.mu * (self._gev_per_unit / LEPTON_MASSES[self.radiation.lepton])
        stretches, weights = final_state(in_lepton_masses, relative_width)
        return stretches, weights[..., None]


def radiator_at(radiation: Radiation | None, sites: Sites) -> Radiator | None:
    """Return the radiator for the centres of some bins and then some points, if there is radiation."""
    if radiation is None:
        return None
    bin_centres = (sites.edges[1:] + sites.edges[:-1]) / 2
    return Radiator(radiation, np.append(bin_centres, sites.x[0]))
