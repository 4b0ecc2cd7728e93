"""A vector resonance's electronic width, from the area under it in an e+ e- scan.

With B the branching fraction to the final state, the resonance alone has the cross section::

    sigma(s) = 12 pi gamma_ee B gamma / |s - z^2|^2,        z^2 = m^2 - i m gamma

Its area over the energy is ``6 pi^2 gamma_ee B Re(z) / (m |z|^2)``. The ratio R is sigma over the cross
section for muons, ``4 pi alpha^2 / (3 s)``. A yield is set by the amplitude's residue, so s is taken at the
pole, where ``|s| = |z|^2``. A scan of R thus gives the same width as the cross section that it was made from,
but for the background's phase, which the two take as constant in different amplitudes.
"""

from __future__ import annotations

import math
import re

from scipy import constants

from ..._data.arguments import HBAR_C_SQUARED, as_option, in_gev, in_millibarn
from ..._data.labels import AxisLabels
from ..._math.line_shape import Pole

_X_UNITS = "eV", "keV", "MeV", "GeV", "TeV"
_Y_UNITS = "b", "mb", "ub", "nb", "pb", "fb", "ab", "R"
_EV_PER_GEV = 1e9

_MARKUP = re.compile(r"\\(?:mathrm|text|rm)|[\s${}\\]")
_NAME_OF_R = re.compile(r"R(_\w+|b|c|uds|had)?(\(.*\))?")  # such as R, R_b or R(s)


def width_per_area(m: float, gamma: float, x_unit: str, y_unit: str) -> tuple[float, int]:
    """Return ``gamma_ee B`` in eV for a unit of area, and the power of the mass with which that grows."""
    pole = Pole.of(m, gamma)
    gev = in_gev(x_unit, "x_unit")
    s = (pole.mu**2 + pole.h**2) * gev**2  # |z|^2, in GeV^2
    if y_unit == "R":
        cross_section = 4 * math.pi * constants.fine_structure**2 / (3 * s)  # of one unit of y, in GeV^-2
        power_of_mass = 0
    else:
        cross_section = in_millibarn(y_unit, "y_unit") / HBAR_C_SQUARED
        power_of_mass = 2
    unit_area = cross_section * gev
    width = unit_area * s * m / (6 * math.pi**2 * pole.mu)
    return float(_EV_PER_GEV * width), power_of_mass


def stated_units(axes: AxisLabels) -> tuple[str, str]:
    """Return the `x_unit` and `y_unit` that a table's header states, or "" for one that it does not."""
    is_ratio = _NAME_OF_R.fullmatch(_MARKUP.sub("", axes.y.name)) and not axes.y.unit
    return _unit_among(_X_UNITS, axes.x.unit), "R" if is_ratio else _unit_among(_Y_UNITS, axes.y.unit)


def _unit_among(units: tuple[str, ...], text: str) -> str:
    """Return the unit that a header's text means, or "". HEPData's older tables have "GEV" and "MUB"."""
    plain = _MARKUP.sub("", text).casefold()
    plain = re.sub("^(mu|\N{GREEK SMALL LETTER MU})", "u", plain)
    return next((unit for unit in units if unit.casefold() == plain), "")


def check_units(x_unit: str, y_unit: str, stated_x_unit: str, stated_y_unit: str) -> None:
    """Raise an error if the caller's units are unknown, or differ from those that the data state."""
    arguments = ("x_unit", x_unit, _X_UNITS, stated_x_unit), ("y_unit", y_unit, _Y_UNITS, stated_y_unit)
    for name, unit, options, stated in arguments:
        as_option(unit, name, options)
        if stated and unit != stated:
            raise ValueError(
                f'{name} is "{unit}", but the table of these points states "{stated}". Pass that. If the '
                "table is wrong, make new Points from its numbers."
            )
