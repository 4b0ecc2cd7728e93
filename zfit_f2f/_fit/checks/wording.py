"""What warnings share: how they quote a mass, and the advice that depends on the kind of data."""

from __future__ import annotations

import re

import numpy as np

from ..._data.sorted_points import SortedPoints
from ..._math.digits import distinct_format, format_measurement, format_position
from ..._math.smearing import WITH_TAILS
from ..._math.window import Window
from ..._model.radiation import FinalStateRadiation, check_unit, likely_radiation
from ..._model.setup import Source
from ..solved import AnySolved

LEAST_DIGITS = 5  # of a position that no table shows

# Names of an axis, such as "SQRT(S)", "E_cm" and "Centre-of-mass energy"; or "M(PI+ PI-)" and "$m_{ee}$".
_COLLISION_ENERGY = re.compile(r"sqrt|√|energy|^\W*e(?![a-z])|c\.?m(?![a-z])", re.IGNORECASE)
_MASS = re.compile(r"mass|^\W*m(?![a-z])", re.IGNORECASE)
_ROUNDING = 1e-3  # of one event, or of a bin's width


def as_in_table(solved: AnySolved, index: int) -> str:
    """Return the value of the parameter at `index`, as the result's table shows it."""
    value, _ = format_measurement(float(solved.minimum.values[index]), float(solved.errors.standard[index]))
    return value


def position_of(m: float, width: float, window: Window) -> str:
    """Return the position of a structure that no table shows, well within its `width` and the window."""
    distance = width if 0 < width < window.length else window.length
    return format_position(m, distance, LEAST_DIGITS)


def range_of(affected: np.ndarray, grid: np.ndarray) -> str:
    """Return "from a to b" for some masses of a `grid`, with the digits that tell its masses apart."""
    spec = distinct_format(grid)
    return f"from {affected.min():{spec}} to {affected.max():{spec}}"


def may_be_energy_scan(source: Source) -> bool:
    """Tell whether a channel may be an e+ e- cross section against the collision energy.

    Only such data can need initial-state radiation. They are points at a collider's energies. The name of x
    decides if it is that of an energy or of a mass. Otherwise the points are a spectrum of events, and no
    scan, if they are counts or if their bins adjoin.
    """
    points = source.data
    if not isinstance(points, SortedPoints) or likely_radiation(points.window) is None:
        return False
    name = source.axes.x.name
    if _COLLISION_ENERGY.search(name):
        return True
    return not (_MASS.search(name) or _are_counts(points) or _have_adjoining_bins(points))


def _are_counts(points: SortedPoints) -> bool:
    """Tell whether the values are whole numbers, and any errors that they came with are their roots.

    A multiple of such counts says nothing, since a cross section is counts over a luminosity.
    """
    counts = np.rint(points.y)
    are_whole = np.abs(points.y - counts).max() < _ROUNDING
    # An empty bin is usually given an error of 1, and Poisson's intervals are about 0.5 wider than the root.
    have_poisson_errors = np.abs(points.errors - np.sqrt(np.abs(counts))).max() <= 1
    return bool(are_whole and (points.has_estimated_errors or have_poisson_errors))


def _have_adjoining_bins(points: SortedPoints) -> bool:
    """Tell whether most bins begin where the last one ends. Empty or excluded bins may be missing."""
    steps = (points.widths[1:] + points.widths[:-1]) / 2
    adjoins = np.abs(np.diff(points.x) - steps) < _ROUNDING * steps
    return bool(adjoins.mean() > 0.5)


def radiation_for(source: Source) -> str | None:
    """Return the kind of radiation that a channel may lack, as an argument; or None if neither can apply."""
    if source.radiation is not None:
        return None
    if may_be_energy_scan(source):
        return "radiation=InitialStateRadiation(unit) for a visible e+ e- cross section"
    if any(check_unit(FinalStateRadiation("e", "MeV"), source.data.window)):
        return None  # even in the smaller unit, x is too high for the mass of two leptons
    return "radiation=FinalStateRadiation(lepton, unit) for bare leptons"


def ways_to_a_tail(source: Source) -> str:
    """Return the arguments that would give a channel's peaks a tail that they do not have yet."""
    resolution = source.resolution
    if resolution.response is not None or resolution.gaussians is WITH_TAILS:
        with_tails = "a resolution with other tails"
    else:
        with_tails = "a resolution with tails such as FittedResolution(tails=True)"
    radiation = radiation_for(source)
    return with_tails if radiation is None else f"{radiation}, or {with_tails}"
