"""The `radiation` argument."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.arguments import as_option
from .._math.radiation import radiator
from .._math.window import Window

_IN_GEV = {"GeV": 1.0, "MeV": 1e-3}
_LOWEST = 0.012  # GeV; the formula needs energies far above the electron's mass
_USUAL = Window(0.1, 400.0)  # GeV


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
        as_option(self.unit, "unit", _IN_GEV)


def as_radiation(given: Any, window: Window) -> InitialStateRadiation | None:
    """Check the argument, for points in a window."""
    if given is None:
        return None
    if not isinstance(given, InitialStateRadiation):
        raise TypeError(
            f'radiation must be None or an InitialStateRadiation, such as InitialStateRadiation("GeV"), not '
            f"{given!r}."
        )
    if window.low * _IN_GEV[given.unit] < _LOWEST:
        raise ValueError(
            f"radiation needs energies above {_LOWEST * 1e3:g} MeV, but the points begin at {window.low:g} "
            f"{given.unit}. Is that their unit? x must be the whole energy in the centre of mass."
        )
    return given


def likely_radiation(window: Window) -> InitialStateRadiation | None:
    """Return the radiation of a window whose numbers could be a collider's energies."""
    fitting = (
        unit
        for unit, size in _IN_GEV.items()
        if _USUAL.low < window.low * size < window.high * size < _USUAL.high
    )
    return next(map(InitialStateRadiation, fitting), None)


def check_unit(radiation: InitialStateRadiation | None, window: Window) -> Iterator[str]:
    """Yield a warning about energies at which no scan has been made."""
    if radiation is not None and not _USUAL.low < window.high * _IN_GEV[radiation.unit] < _USUAL.high:
        yield (
            f"The radiation takes the points to lie at {window.low:g} to {window.high:g} {radiation.unit}. "
            "If that is not their unit, the masses and widths are wrong."
        )


def radiation_weights(radiation: InitialStateRadiation, edges: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the radiator in bins and then at points. It changes so slowly that a bin's centre will do."""
    energies = np.concatenate([(edges[1:] + edges[:-1]) / 2, x])
    return radiator(energies * _IN_GEV[radiation.unit])
