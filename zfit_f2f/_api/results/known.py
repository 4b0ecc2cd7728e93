"""The PDG's states in our convention, to hold in a fit or to name a fitted resonance.

`states.py` has the listed values and the names, and `running_widths.py` converts them to a constant width.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ..._data.arguments import Fixed, in_gev
from ..._warnings import warn
from ..records.estimates import Estimate
from .pdg_tables import ESTIMATED
from .running_widths import depends_on_barrier, is_converted, unconverted_shift, with_constant_width
from .states import Listing, QuantumNumbers, distinct_listings, in_quadrature, listing_named

if TYPE_CHECKING:
    from particle import Particle

# What may part a fit from the PDG beside their errors, as standard deviations. They serve to name a peak, and
# enter no measurement.
_SCALE = 1e-3  # of the mass, for its calibration
_SHIFT = 1 / 6  # of the width, for the mass: conventions and tails move it by up to half a width
_STRETCH = 1 / 5  # of the width, for the width
_RESOLUTION = 0.02  # of the mass, for a width that is too large: the fit may not have been told of it
_LARGEST_CHI2 = 11.8  # 3 sigma, in two dimensions
_LEAST_ODDS = 0.01  # against the best state

_START_INSTEAD = "To start a fit there and hold nothing, pass (state.m.value, state.gamma.value)."


class _Pair(NamedTuple):
    m: Fixed
    gamma: Fixed | None


class KnownState(_Pair):
    """A pair ``(m, gamma)`` from the PDG, to be held in a fit. `known` and ``candidates`` return it.

    Attributes
    ----------
    m, gamma : Fixed
        Converted to our constant width for the states that `known` names, and else as listed. Where the PDG
        has no width, or only an upper limit, `gamma` is None, which leaves it to the fit.
    name, unit : str
    listed : (Estimate, Estimate)
        The mass and the width as the PDG lists them, with the mean of their two errors. A width that is not
        measured is NaN.
    particle : particle.Particle
        With the quantum numbers, such as ``J`` and ``P``. For a state that the `particle` package lacks, it
        is a record with only ``name``, ``charge``, ``J``, ``P`` and ``C``, which are None if unknown.
    """

    name: str
    unit: str
    listed: tuple[Estimate, Estimate]
    particle: Particle | QuantumNumbers
    _width_limit: float = math.nan
    _is_converted: bool = False

    def __repr__(self) -> str:
        if self.gamma is not None:
            width = f"= {self.gamma.value:.6g} {self.unit}"
        elif math.isfinite(self._width_limit):
            width = f"< {self._width_limit:g} {self.unit}"
        else:
            width = "unknown"
        note = " (converted to a constant width)" if self._is_converted else ""
        return f"<{self.name}: m = {self.m.value:.8g} {self.unit}, gamma {width}{note}>"


def known(name: str, unit: str) -> KnownState:
    """Return the PDG's mass and width of a state, to be held in a fit.

    Pass it as one of the `resonances` of `fit_spectrum`, or its `m` and `gamma` to `fit`. Both are then
    fixed, so the fit's errors include none of the PDG's. The values are the `particle` package's. The X, Y,
    Z, T and P states that it lacks are from the PDG's edition of 2026.

    The PDG lists many states for a running width, and our fits have a constant one. So the Z, W, rho(770),
    omega(782), phi(1020), K*(892), Delta(1232), psi(3770) and Upsilon(4S) are converted to the constant width
    that has the same pole. That lowers the Z's mass by 34 MeV, and the phi's by 0.2 MeV.

    Parameters
    ----------
    name : str
        Such as ``"J/psi"``, ``"Z"``, ``"phi"``, ``"chi_c1"``, ``"K*(892)0"``, ``"X(3872)"`` or
        ``"Zc(3900)"``. The charge may be left out where it makes no difference.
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
        If the state has no known width, or only an upper limit. `gamma` is then None, so a fit measures it.
        Also if the PDG's values are only estimates, or if a running width may move the mass by more than the
        PDG's error and we cannot convert it for certain.
    """
    if not isinstance(name, str):
        raise TypeError(f'name must be text, such as "J/psi", not {type(name).__name__}.')
    in_gev(unit)
    listing = listing_named(name)
    state = _state(listing, unit)
    warn([*_check_measured(listing, state), *_check_convention(listing, state)])
    return state


def _in_mev(unit: str) -> float:
    return 1e3 * in_gev(unit)


def _state(listing: Listing, unit: str) -> KnownState:
    """Return a listed state in our convention, and in the `unit` of the data."""
    size = _in_mev(unit)
    m, gamma = with_constant_width(listing)
    state = KnownState(Fixed(m / size), Fixed(gamma / size) if math.isfinite(gamma) else None)
    mass, width = (Estimate(value / size, error / size) for value, error in (listing.mass, listing.width))
    state.name = listing.name
    state.unit = unit
    state.listed = mass, width
    state.particle = listing.particle
    state._width_limit = listing.width_limit / size
    state._is_converted = is_converted(listing)
    return state


# The warnings of `known`.


def _check_measured(listing: Listing, state: KnownState) -> Iterator[str]:
    """Yield a warning if the PDG has no measurement to hold: a limit, an estimate or nothing."""
    if math.isfinite(listing.width_limit):
        yield (
            f"{state.name} has only an upper limit on its width, of {state._width_limit:g} {state.unit}, so "
            "gamma is None and is fitted. Or pass Fixed(0), if your resolution is far wider than that."
        )
    elif state.gamma is None:
        yield f"{state.name} has no known width, so gamma is None and is fitted. Or pass Fixed(0)."
    elif listing.multiplet in ESTIMATED:
        mass, width = state.listed
        yield (
            f"The PDG has only a range or an estimate for the mass or the width of {state.name}. It lists "
            f"m = {mass} and gamma = {width} {state.unit}, and a fit that holds the state ignores those "
            f"errors. {_START_INSTEAD}"
        )


def _check_convention(listing: Listing, state: KnownState) -> Iterator[str]:
    """Yield a warning if the state's values in our convention are less certain than the PDG's errors say."""
    size = _in_mev(state.unit)
    shift = unconverted_shift(listing)
    if depends_on_barrier(listing):
        with_barrier, without = (with_constant_width(listing, has_barrier=flag) for flag in (True, False))
        yield (
            f"{state.name} is listed for a running width, and is converted to our constant one. That assumes "
            f"a P wave with a barrier of radius 1 fm. With no barrier, m would be lower by "
            f"{(with_barrier[0] - without[0]) / size:.2g} and gamma by "
            f"{(with_barrier[1] - without[1]) / size:.2g} {state.unit}. {_START_INSTEAD}"
        )
    elif shift > listing.mass.error:
        yield (
            f"{state.name} is listed for a width that may run, and is not converted to our constant one. Our "
            f"mass can differ by the order of {float(f'{shift / size:.1g}'):g} {state.unit}, which is more "
            f"than the PDG's error. {_START_INSTEAD}"
        )
    elif listing.multiplet == "T(cc)(3875)":
        yield (
            f"{state.name} is listed by its pole, just below the threshold of D* D. Its peak is no "
            f"Breit-Wigner, and a fit of one finds about {0.41 / size:g} {state.unit} for the width (LHCb, "
            f"Nature Phys. 18 (2022) 751). {_START_INSTEAD}"
        )


# Naming a fitted resonance.


def candidates_for(m: Estimate, gamma: Estimate, unit: str) -> tuple[KnownState, ...]:
    """Return the states that may be a fitted resonance, the likeliest first."""
    in_gev(unit)
    compatible: list[tuple[float, KnownState]] = []
    for listing in distinct_listings():
        state = _state(listing, unit)
        chi2, deviance = _distance(m, gamma, state)
        if chi2 < _LARGEST_CHI2:
            compatible.append((deviance, state))
    if not compatible:
        return ()
    compatible.sort(key=lambda pair: pair[0])
    largest_deviance = compatible[0][0] - 2 * math.log(_LEAST_ODDS)
    return tuple(state for deviance, state in compatible if deviance < largest_deviance)


def _distance(m: Estimate, gamma: Estimate, state: KnownState) -> tuple[float, float]:
    """Return the chi-square of a fitted mass and width against a state's, and their -2 ln L.

    The likelihood L is a Gaussian in the mass, times one in the width that is wider above than below. By the
    chi-square alone, the vaguest state would always fit best.
    """
    mass = state.m.value
    if state.gamma is not None:
        width = state.gamma.value
    elif math.isfinite(state._width_limit):
        width = min(gamma.value, state._width_limit)  # any width below the limit agrees with it
    else:
        width = 0.0  # states with no listed width are too narrow to have been resolved

    mass_error = in_quadrature(m.error, state.listed[0].error, _SCALE * mass, _SHIFT * gamma.value)
    error_below = in_quadrature(gamma.error, state.listed[1].error, _STRETCH * max(width, gamma.value))
    error_above = in_quadrature(error_below, _RESOLUTION * mass)

    chi2 = ((m.value - mass) / mass_error) ** 2
    excess = gamma.value - width
    if excess > 0:
        chi2 += (excess / error_above) ** 2
    elif width > _SCALE * mass and excess < 0:  # a fit may give zero for any width that is far below that
        chi2 += (excess / error_below) ** 2
    return chi2, chi2 + 2 * math.log(mass_error * (error_below + error_above))
