"""A template's `variations`: simulations with a source of systematic error at -1 and +1 sigma.

Each side is fitted on the knots of the nominal simulation. Its *change* d is the difference of the two fits,
in the logarithm of the yield and in the spline's coefficients. A variation with one side is *mirrored*: its
other side gets the change -d. So where one side multiplies the spectrum by r(x), the other divides by it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._data.containers import bins_in, is_histogram
from .._data.forms import Histogram
from .._data.reading import read_data
from .._math.window import Window
from .._warnings import warn
from ._smoothing import Smoothing, variation_of

_BEYOND_CHANCE = 1e-4
_MOSTLY_COMMON = 2.0  # what both sides have in common, over half of their difference


class Sides(NamedTuple):
    """The simulations of one variation. One of them is None if it is to be mirrored."""

    down: Histogram | None
    up: Histogram | None


class TemplateVariation(NamedTuple):
    """What a variation changes at -1 sigma (`down`) and at +1 sigma (`up`).

    Each array holds the change in the logarithm of the yield, and then that in each spline coefficient.
    """

    name: str
    down: np.ndarray
    up: np.ndarray


def read_variations(variations: object, mc: Any, window: Window, observable: str) -> dict[str, Sides]:
    """Check a user's `variations` of the simulation `mc`, and return the sides of each by its name."""
    if variations is None:
        return {}
    if not (isinstance(variations, Mapping) and all(isinstance(name, str) and name for name in variations)):
        raise TypeError('variations must be a dictionary from names to pairs, as {"jes": (down, up)}.')
    nominal_bins = None if isinstance(mc, Smoothing) else bins_in(mc, "mc")

    def read_side(simulation: Any, description: str) -> Histogram | None:
        if simulation is None:
            return None
        if nominal_bins is not None and _is_bare_array(simulation, len(nominal_bins.counts)):
            raise ValueError(
                f"{description} has one number for each bin of mc, and would be taken for as many events. "
                "Pass it as (counts, edges)."
            )
        histogram = read_data(simulation, window, observable, description).histogram
        warn(histogram.warnings)
        return histogram

    sides_by_name = {}
    for name, variation in variations.items():
        given_down, given_up = _as_pair(variation, name)
        down = read_side(given_down, f"the down variation of {name!r}")
        up = read_side(given_up, f"the {'' if given_down is None else 'up '}variation of {name!r}")
        if down is not None and up is not None and _are_equal(down, up):
            sentence = (
                f"Both sides of the variation {name!r} are the same simulation. It was taken as the side at "
                "+1 sigma, and mirrored. Give it once to say so."
            )
            warn([sentence])
            down = None
        sides_by_name[name] = Sides(down, up)
    return sides_by_name


def _as_pair(variation: Any, name: str) -> tuple[Any, Any]:
    """Return a variation as (down, up). One simulation is the side up, and `(counts, edges)` is one."""
    is_pair = isinstance(variation, tuple | list) and len(variation) == 2 and not is_histogram(variation)
    down, up = variation if is_pair else (None, variation)
    is_list_of_simulations = isinstance(up, tuple | list) and len(up) > 0 and is_histogram(up[0])
    if (down is None and up is None) or np.isscalar(down) or np.isscalar(up) or is_list_of_simulations:
        raise TypeError(f"variations[{name!r}] must be one simulation, or a pair (down, up) of simulations.")
    return down, up


def _is_bare_array(simulation: Any, size: int) -> bool:
    """Tell whether a simulation is a plain array or list of a given size."""
    return (
        isinstance(simulation, np.ndarray | list) and len(simulation) == size and np.ndim(simulation[0]) == 0
    )


def _are_equal(one: Histogram, other: Histogram) -> bool:
    """Tell whether two histograms have the same bins and contents."""
    return np.array_equal(one.edges, other.edges) and np.allclose(one.counts, other.counts, rtol=1e-9, atol=0)


def fit_variations(sides_by_name: Mapping[str, Sides], nominal: Smoothing) -> list[TemplateVariation]:
    """Fit the sides of each variation on the nominal knots, and warn where those cannot describe one."""
    variations = []
    for name, sides in sides_by_name.items():
        fits = [variation_of(nominal, side) for side in sides if side is not None]
        changes, are_described = zip(*fits, strict=True)
        if not all(are_described):
            sentence = (
                f"The template does not follow its variation {name!r}, so that error may be too small. Give "
                "it the bins of mc, and check it for steps or spikes."
            )
            warn([sentence])
        down = -changes[0] if sides.down is None else changes[0]
        up = -changes[-1] if sides.up is None else changes[-1]
        variations.append(TemplateVariation(name, down, up))
    return variations


def check_directions(variations: Sequence[TemplateVariation], nominal: Smoothing) -> Iterator[str]:
    """Yield a warning about each variation whose two sides change the spectrum in much the same way.

    At zero, a variation's slope is half the difference of its sides. What they have in common, their mean,
    acts only at second order, so a fit may never move along it.

    The B-splines add up to 1, so a change is one vector c, if that of ln(yield) is added to that of each
    coefficient. Its size is ``c^T C^-1 c``, where C is the covariance of the nominal coefficients. If the
    three simulations are independent and equally large, their noise gives the mean a covariance of 1.5 C.
    """
    for name, down, up in variations:
        change_down = down[0] + down[1:]
        change_up = up[0] + up[1:]
        mean = (change_up + change_down) / 2
        slope = (change_up - change_down) / 2
        chi2_of_mean = mean @ np.linalg.solve(nominal.covariance, mean)
        chi2_of_slope = slope @ np.linalg.solve(nominal.covariance, slope)
        is_beyond_noise = special.chdtrc(mean.size, chi2_of_mean / 1.5) < _BEYOND_CHANCE
        if is_beyond_noise and chi2_of_mean > _MOSTLY_COMMON**2 * chi2_of_slope:
            yield (
                f"Both sides of the variation {name!r} change the spectrum in much the same way. A fit may "
                "never move it, and then takes that change for a signal. Give only the larger side, which is "
                "then mirrored."
            )
