"""Poles that a fit needs, but that are no measurement of a resonance.

Such a pole lies outside the window, or is cut by an edge, or rests on one bin, or is a dip where there is no
interference, or is missing from a closed list. A pole that the caller has listed is reported in any case.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._data.forms import Histogram
from ..._model.simple_pole import Dip
from ..checks.unexplained import NARROW
from .request import Request
from .search import Found
from .spectra import WIDEST_HUMP

_IN_ONE_BIN = 0.9  # of a pole's gain


def reported_poles(found: Found, broad_pole: int | None = None) -> list[int]:
    """Return the poles of the best fit that are resonances, in the order of their masses.

    The `broad_pole` is one even if an edge cuts it, as long as its mass is in the window and it is no
    wider than a hump that has a penalty.
    """
    masses, widths = found.best.positions.T
    widest = WIDEST_HUMP * found.request.window.length

    def is_reported(pole: int) -> bool:
        if pole == broad_pole and found.request.holds(masses[pole]) and widths[pole] < widest:
            return found.with_stray_for(pole) is None
        return why_not_reported(found, pole) is None

    return list(filter(is_reported, np.argsort(masses, kind="stable").tolist()))


def why_not_reported(found: Found, pole: int) -> str | None:
    """Return a warning about a pole that is no measurement of a resonance, or None if it is one.

    The warning has the fields ``{m}`` and ``{gamma}``, which the final fit is to fill in.
    """
    if found.best.poles[pole].is_listed:
        return None
    reason = why_no_resonance(found, pole)
    if reason is None and not found.request.is_open:
        return (
            "There is another structure near {m}, which would draw a listed "
            "resonance away from its start. It is fitted, but not reported. To measure it, list it too, or "
            "close the list with '...'."
        )
    return reason


def why_no_resonance(found: Found, pole: int) -> str | None:
    """Return the same for the reasons that hold whatever the caller has listed."""
    m, gamma = found.best.positions[pole]
    if not found.request.holds(m):
        return (
            "The fit needs a pole near {m}, outside the window, which is not reported. If there is a "
            "resonance, widen the window to measure it."
        )
    if not is_measurable(found.request, m, gamma):
        return (
            "The fit needs a pole near {m} that is {gamma:.2g} wide, and reaches beyond the window. It "
            "cannot be told from the background and is not reported. If it is a resonance, widen the window."
        )
    if rests_on_one_bin(found, pole):
        return (
            "A single bin near {m} stands out. It is fitted, but not reported as a resonance. If it is "
            "a narrow one, use finer bins or give the resolution."
        )
    if isinstance(found.best.poles[pole].model, Dip):
        return (
            "There is a dip near {m}, about {gamma:.2g} wide, which no plain peak can describe. It is "
            "fitted, but not reported as a resonance. Pass interference=True to measure it."
        )
    return None


def is_measurable(request: Request, m: float, gamma: float) -> bool:
    """Tell whether the data hold a pole's mass and, if it is broad, both its sides down to half height."""
    half_width = gamma / 2 if gamma > NARROW * request.window.length else 0.0
    return all(request.holds(x) for x in (m - half_width, m, m + half_width))


def rests_on_one_bin(found: Found, pole: int) -> bool:
    """Tell whether nine tenths of a pole's gain, or of its signal, are in one bin of a caller's histogram.

    That is no fault if the resolution is known to be narrower than the bin.
    """
    best = found.best
    m = best.positions[pole, 0]
    for index, (spectrum, channel) in enumerate(zip(best.spectra, best.problem.channels, strict=True)):
        bins = spectrum.data
        if not (isinstance(spectrum.source.data, Histogram) and isinstance(bins, Histogram)):
            continue
        if not spectrum.window.low < m < spectrum.window.high:
            continue
        at_mass = int(np.searchsorted(bins.edges, m)) - 1
        if 0 < channel.core(m, best.minimum.values).sigma < np.diff(bins.edges)[at_mass] / 2:
            continue

        # Poisson's deviance without the pole, in the bin of the mass and its two neighbours.
        smaller = found.without(pole)
        expected = (
            smaller.problem.channels[index].fitted(smaller.minimum.values, smaller.minimum.free).rows[0, 0]
        )
        effective = spectrum.cost.view(np.array([bins.counts, expected]) + bins.noise_between(bins.edges))
        nearby = np.maximum(effective[:, max(at_mass - 1, 0) : at_mass + 2], 1e-300)
        if 2 * special.kl_div(*nearby).max() > _IN_ONE_BIN * found.gain_on_same_backgrounds(pole):
            return True

        prediction = channel.fitted(best.minimum.values, best.minimum.free)
        squares = spectrum.cost.whitened(prediction.poles[0, pole], prediction.rows[0, 0]) ** 2
        in_other_bins = squares.sum() - squares.max()
        if len(best.spectra) == 1 and in_other_bins < min((1 - _IN_ONE_BIN) * squares.sum(), found.penalty):
            return True
    return False
