"""The units that a caller may name."""

from __future__ import annotations

from typing import Any

from scipy import constants

from .arguments import as_option

HBAR_C_SQUARED = constants.value("reduced Planck constant times c in MeV fm") ** 2 * 1e-5  # in GeV^2 mb
_IN_GEV = {"eV": 1e-9, "keV": 1e-6, "MeV": 1e-3, "GeV": 1.0, "TeV": 1e3}
_IN_MILLIBARN = {"b": 1e3, "mb": 1.0, "ub": 1e-3, "nb": 1e-6, "pb": 1e-9, "fb": 1e-12, "ab": 1e-15}


def in_gev(unit: Any, name: str = "unit") -> float:
    """Return the size of an argument that is a unit of energy."""
    return _IN_GEV[as_option(unit, name, _IN_GEV)]


def in_millibarn(unit: Any, name: str) -> float:
    """Return the size of an argument that is a unit of cross section."""
    return _IN_MILLIBARN[as_option(unit, name, _IN_MILLIBARN)]
