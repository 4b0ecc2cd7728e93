"""`Propagator` as callers give it, and its checks against the *window*, the range of x that is fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.arguments import Fixed, as_number, as_range, is_number
from .._lazy import is_zfit, zfit_side
from .._math.phase_space import inverse_barrier
from .._math.pole_rows import thresholds_near
from .._math.window import Window
from .denominator import phase_spaces
from .parameters import Parameter, mass_parameter, start_of, width_parameter
from .phase_space import PhaseSpace
from .propagator import PropagatorModel

MAX_DECAYS = 6

# Thresholds outside these multiples of the window's upper edge are taken for GeV in the place of MeV, or the
# reverse. The lower one is a thousandth of a threshold that would lie just above the window.
_PLAUSIBLE_THRESHOLDS = 1.5e-3, 20.0
# The next three are in units of the window's length.
_ABOVE_THRESHOLD = 1e-4  # the least distance of m from the first threshold, where f_0(m) vanishes
_NARROWEST = 1e-6
_WIDEST_COUPLED = 10.0  # a strong coupling to a threshold makes a narrow peak of a large gamma
_LARGEST_RATIO = 1e3  # times the ratio at which two decays contribute alike
_PLACES = 256  # cells across the window, at whose edges the phase spaces are examined


@dataclass(frozen=True, eq=False)
class Propagator:
    """An entry of `resonances` whose width runs with its decays: a Breit-Wigner, or a Flatte shape.

    With ``f_c`` for the phase space of decay c, the propagator is 1 over::

        m^2 - x^2 - i m gamma (f_0(x) + sum_c ratio_c f_c(x)) / f_0(m)

    Below a threshold, that decay's momentum p is ``i |p|``. The interference needs no model.

    Parameters
    ----------
    decays : PhaseSpace or a list of them
        Up to six. The first must be open at `m`, and `gamma` is its partial width there.
    m, gamma : float, (low, high), Fixed or zfit.Parameter, optional
        None to search, a number to start from, a range, or a value or parameter to use as it is. With several
        decays they are not the position and the width of the peak, and `m` may lie outside the window.
    ratios : list, optional
        One for each decay after the first, each given as `m` is: its squared coupling over that of the first.

    Examples
    --------
    >>> f0 = Propagator([PhaseSpace(0.1396, 0.1396), PhaseSpace(0.4957, 0.4957)])
    """

    decays: Sequence[PhaseSpace]
    m: Any = None
    gamma: Any = None
    ratios: Any = None

    def __post_init__(self) -> None:
        decays = _listed_decays(self.decays)
        object.__setattr__(self, "decays", decays)
        object.__setattr__(self, "ratios", _listed_ratios(self.ratios, len(decays) - 1))

    @property
    def _arguments(self) -> tuple[Any, ...]:
        """What was given for m, gamma and each ratio."""
        return self.m, self.gamma, *self.ratios


def _listed_decays(argument: Any) -> tuple[PhaseSpace, ...]:
    """Return one decay, or a list of them, as a tuple."""
    decays = tuple(argument) if isinstance(argument, list | tuple) else (argument,)
    if not decays:
        raise ValueError(
            "decays is empty. A propagator needs at least one decay, such as PhaseSpace(m1, m2)."
        )
    if len(decays) > MAX_DECAYS:
        raise ValueError(f"decays has {len(decays)} entries; the limit is {MAX_DECAYS}.")
    for decay in decays:
        if not isinstance(decay, PhaseSpace):
            raise TypeError(f"Each of the decays must be a PhaseSpace(m1, m2), not {decay!r}.")
    if len(set(decays)) < len(decays):
        raise ValueError("decays lists one decay twice, and no data can tell their ratio. List it once.")
    return decays


def _listed_ratios(argument: Any, n_ratios: int) -> tuple[Any, ...]:
    """Return an entry for each ratio. The only ratio may also be given by itself."""
    if argument is None:
        return (None,) * n_ratios
    is_list = isinstance(argument, list | tuple | np.ndarray) and np.ndim(np.array(argument, object)) > 0
    if is_list and len(argument) == n_ratios:
        return tuple(argument)
    if n_ratios == 1 and not is_list:
        return (argument,)
    raise ValueError(
        f"ratios needs one entry for each decay after the first, which is {n_ratios}, but has "
        f"{len(argument) if is_list else 1}. A range is one entry: ratios=[(low, high)]."
    )


def as_decays(argument: Any, window: Window) -> tuple[PhaseSpace, ...]:
    """Check the decays of a propagator against the window, and return them as a tuple."""
    decays = _listed_decays(argument)
    lowest, highest = np.multiply(_PLAUSIBLE_THRESHOLDS, window.high)
    for number, decay in enumerate(decays):
        where = f"The threshold of decay {number} is {decay.threshold:g}"
        if decay.threshold > highest:
            raise ValueError(f"{where}, far above the window {window}. Are both in the same unit?")
        if 0 < decay.threshold < lowest:
            raise ValueError(
                f"{where}, far below the window {window}. Are both in the same unit? For bodies whose masses "
                "are negligible, pass PhaseSpace(0, 0)."
            )
    first_threshold = decays[0].threshold
    if first_threshold >= window.high:
        raise ValueError(
            f"The first decay is closed in the whole window {window}, since its threshold is "
            f"{first_threshold:g}. List an open decay first, and check that both are in the same unit."
        )

    x = Window(max(window.low, first_threshold, 1e-3 * window.high), window.high).grid(_PLACES)
    for number, decay in enumerate(decays):
        if decay.radius and (inverse_barrier(x, decay.m1, decay.m2, decay.l, decay.radius) <= 0).any():
            raise ValueError(
                f"The barrier of decay {number} is infinite within the window {window}, at a mass below its "
                "threshold. Give that decay a smaller radius or none, or begin the window nearer to it."
            )
    return decays


def model_of(propagator: Propagator, window: Window) -> PropagatorModel:
    """Return the model of a caller's propagator, with the limits and the starts of its parameters."""
    decays = as_decays(propagator.decays, window)
    m, gamma, *ratios = (None if is_number(argument) else argument for argument in propagator._arguments)

    has_near_threshold = bool(thresholds_near([decay.threshold for decay in decays], window))
    is_coupled = has_near_threshold or len(decays) > 1  # m and gamma may then be far from what is seen
    mass = mass_parameter(m, window)
    width = width_parameter(gamma, window, smeared=False)
    if is_coupled and m is None:
        mass = mass._replace(lower=window.low - window.length, upper=window.high + window.length)
    if is_coupled and gamma is None:
        width = width._replace(upper=_WIDEST_COUPLED * window.length)
    least_mass, least_width = floors_of(decays, window)
    if (mass.start if mass.is_placed else mass.upper) <= least_mass:
        raise ValueError(
            f"m must lie above {decays[0].threshold:g}, since the first decay must be open at m. List an "
            "open decay first."
        )
    mass = mass._replace(lower=max(mass.lower, least_mass), start=max(mass.start, least_mass))
    width = width._replace(lower=max(width.lower, min(least_width, width.start)))

    x = Window(max(window.low, least_mass), window.high).grid(_PLACES).astype(complex)
    first, *others = np.abs(phase_spaces(decays, x)).max(axis=1)
    names = ratio_names(len(ratios))
    further = [
        _ratio_parameter(ratio, name, first / other)
        for ratio, name, other in zip(ratios, names, others, strict=True)
    ]

    parameters = mass, width, *further
    return PropagatorModel(
        mass,
        width,
        tuple(further),
        decays,
        has_cross_term=has_near_threshold,
        given_starts=tuple(map(start_of, propagator._arguments, parameters)),
    )


def floors_of(decays: Sequence[PhaseSpace], window: Window) -> tuple[float, float]:
    """Return the least m and the least gamma that a fit may try."""
    return decays[0].threshold + _ABOVE_THRESHOLD * window.length, _NARROWEST * window.length


def ratio_names(n_ratios: int) -> list[str]:
    """Return what results and PDFs call the ratios of one propagator."""
    return ["ratio"] if n_ratios == 1 else [f"ratio{number + 1}" for number in range(n_ratios)]


def _ratio_parameter(argument: Any, name: str, typical: float) -> Parameter:
    """Return the parameter for one of a caller's ratios. At the `typical` one, two decays count alike."""
    if argument is None:
        return Parameter(name, typical, 0.0, _LARGEST_RATIO * typical)
    if isinstance(argument, Fixed):
        return Parameter(name, as_number(argument, name, "non-negative"), floating=False)
    if is_zfit(argument, "Parameter"):
        parameter = Parameter.of(zfit_side.as_parameter(argument, name, "non-negative"), name)
        return parameter._replace(lower=max(parameter.lower, 0.0))
    if not isinstance(argument, tuple | list | np.ndarray):
        raise TypeError(
            f"{name} must be None, a number, (low, high), Fixed or a zfit.Parameter, not {argument!r}."
        )
    low, high = as_range(argument, name)
    if low < 0:
        raise ValueError(f"{name} must be non-negative, but its range starts at {low:g}.")
    return Parameter(name, (low + high) / 2, low, high)
