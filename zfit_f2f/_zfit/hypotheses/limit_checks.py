"""The warnings about an upper limit. Each ``check_`` function yields its sentences, or none if all is well.

`parsed` is the user's loss, taken apart into models, parameters and constraints. `best` holds the values of
all its parameters in the best fit. A check that takes such values assigns them to the user's zfit parameters,
so call it within `borrowed`, which restores them.

The *bands* are the limits expected from -2 to +2 sigma if the true value is zero. A `Unit` (`units.py`) says
how many events an amplitude of 1 stands for, within the user's model.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import zfit

from ..._fit.cls import BANDS, is_far_below, needed_separation
from ..._math.digits import format_apart
from ..._model.parameters import among
from ..._model.resolution import FWHM_PER_SIGMA
from ..._pdf_parts.arguments import present_value
from ...loss._graph import resonances_in
from ...pdf._base import CurvePDF
from ..losses.parsed import ParsedLoss
from ..units import HIDDEN_UNIT_ADVICE, events_per_unit, units_in

_FEW_SIGNAL_EVENTS = 100.0  # with fewer, the asymptotic formulas for a width are in doubt
_BAND_RATIO_TOLERANCE = 0.25  # in the logarithm of the ratio of the outer bands
_LIMIT_PRECISION = 0.01  # relative; a limit is printed with three digits


def resonances_of(parsed: ParsedLoss, gamma: zfit.Parameter | None = None) -> list[CurvePDF]:
    """Return our PDFs in a loss that have a mass and a width: all, or those whose width depends on gamma."""
    resonances = [signal for model in parsed.graph.models for signal in resonances_in(model)]
    if gamma is None:
        return resonances
    return [signal for signal in resonances if among(gamma, signal.params["gamma"].get_params(floating=None))]


def advice_on_toys(parsed: ParsedLoss) -> str:
    """Return what to do where the asymptotic formulas fail. `n_toys` is refused for some losses."""
    if parsed.has_unequal_weights or not parsed.is_reproduced_by_graph:
        return "We cannot draw toys of this loss, so check the result with toys of your own."
    return "Pass n_toys."


def require_events(parsed: ParsedLoss, parameter: zfit.Parameter) -> None:
    """Refuse a parameter that seems to count events, but that a wrapper's own yield has made a ratio."""
    if not parsed.graph.extended:  # `check_the_unit` warns of that case
        return
    for unit in units_in(parsed.graph.models):
        if unit.applies_to(parameter) and not unit.follows(parameter):
            raise ValueError(
                f"{parameter.name} does not count events: the {type(unit.model).__name__} has a yield or "
                f"fractions of its own, so a limit would be in an arbitrary unit. {HIDDEN_UNIT_ADVICE}"
            )


def check_the_unit(parsed: ParsedLoss, parameter: zfit.Parameter, best: np.ndarray) -> Iterator[str]:
    """Yield a warning if the loss is not extended, and one unit of the parameter is not one event.

    Such a loss measures only the ratios of the amplitudes to the background's yield.
    """
    if parsed.graph.extended:
        return
    parsed.assign(best)
    for model, n_events in zip(parsed.graph.models, parsed.totals, strict=True):
        for unit in units_in([model]):
            if not unit.applies_to(parameter):
                continue
            events = float(unit.events(n_events)) if unit.is_known else math.nan
            if not math.isclose(events, 1, rel_tol=_LIMIT_PRECISION):
                yield (
                    f"The loss is not extended, so {parameter.name} and its limit are relative to the "
                    f"background's yield. One unit is {events:.3g} events. Use an extended loss."
                )


def check_the_formulas(parsed: ParsedLoss, gamma: zfit.Parameter, best: np.ndarray) -> Iterator[str]:
    """Yield a warning if the signals of this width have too few events for the asymptotic formulas.

    A signal's events are the length of its vector of amplitudes, such as ``hypot(n_sym, n_asym)``. For
    weighted data they are divided by the weight of one event.
    """
    parsed.assign(best)
    signals = resonances_of(parsed, gamma)
    has_measured_points = any(selection.points for selection in parsed.graph.selections)
    if not signals or not parsed.graph.extended or has_measured_points:
        return
    strengths = []
    for signal in signals:
        strength = math.hypot(*map(present_value, signal._amplitudes()))
        strengths.append(strength * events_per_unit(signal, parsed.graph.models))
    events = sum(strengths) / max(parsed.event_weights)
    if events < _FEW_SIGNAL_EVENTS:
        yield (
            f"The signal has only {events:.0f} events, too few to trust the asymptotic formulas. "
            + advice_on_toys(parsed)
        )


def check_the_resonance(
    parsed: ParsedLoss, gamma: zfit.Parameter, best: np.ndarray, at_zero: np.ndarray
) -> Iterator[str]:
    """Yield a warning if the fit at zero width, which gives the Asimov data and toys, lost the resonance.

    It has if its values, `at_zero`, move the mass by more than the width plus the resolution's full width.
    """
    for signal in resonances_of(parsed, gamma):
        parsed.assign(best)
        m = present_value(signal.params["m"])
        width = present_value(signal.params["gamma"])
        sigma = signal._resolution.core(m).sigma if hasattr(signal, "_resolution") else 0.0
        parsed.assign(at_zero)
        m_at_zero = present_value(signal.params["m"])
        if abs(m_at_zero - m) > abs(width) + FWHM_PER_SIGMA * sigma:
            mass, mass_at_zero = format_apart(m, m_at_zero)
            yield (
                f"At zero width the fit leaves the resonance at {mass} for another structure, at "
                f"{mass_at_zero}. The limits compare with that one, and are not valid. Narrow the limits of "
                "the mass."
            )
            return


def check_for_a_deficit(observed: float, lowest_band: float, cl: float, *, is_a_width: bool) -> Iterator[str]:
    """Yield a warning if the `observed` limit is tighter than a deficit of 3 sigma would make it."""
    if not is_far_below(np.array(observed), np.array(lowest_band), cl):
        return
    if is_a_width:
        cause = "the structure is over 3 sigma narrower than the resolution alone. Check the resolution"
    else:
        cause = (
            "the data lie over 3 sigma below what a value of zero predicts. Check the background, and "
            "whether interference makes a dip"
        )
    yield (
        f"The limit, {observed:.3g}, is far below its lowest band, {lowest_band:.3g}, and may be too "
        f"tight: {cause}."
    )


def check_the_bands(parsed: ParsedLoss, expected: Sequence[float], cl: float) -> Iterator[str]:
    """Yield a warning if the bands show that the likelihood is far from a parabola.

    For a parabola, each band is the parameter's error times a `needed_separation` that depends only on `cl`.
    The ratio of the outer bands is then known.
    """
    if not math.isfinite(expected[-1]):
        return
    lowest_separation, highest_separation = needed_separation(BANDS[[0, -1]], cl)
    relative_to_parabola = expected[-1] / expected[0] * lowest_separation / highest_separation
    if abs(math.log(relative_to_parabola)) > _BAND_RATIO_TOLERANCE:
        yield (
            "The likelihood is far from a parabola in this parameter, as it is with few events. The "
            f"asymptotic formulas may then give too tight a limit. {advice_on_toys(parsed)}"
        )


def check_the_limits(
    observed: float, median: float, lowest: float, highest: float, subject: str, *, valid: bool
) -> Iterator[str]:
    """Yield warnings about a failed fit, a limit that is not reached, and a lower bound above zero.

    `observed` and `median` are the observed and the expected limit. The search went from `lowest` to
    `highest`. `subject` is "a width" or "a value".
    """
    if not valid:
        yield "A fit did not converge, so the limits may be wrong."
    if math.isinf(observed):
        yield (
            f"No limit is reached: the data do not exclude {subject} of {highest:.3g}, where the search "
            "ended."
        )
    elif math.isinf(median):
        yield f"No limit is expected up to {subject} of {highest:.3g}, so this one is a stroke of luck."
    if lowest > _LIMIT_PRECISION * min(median, highest):
        name = "gamma" if subject == "a width" else "The parameter"
        yield (
            f"{name} cannot go below {lowest:.3g}, which stands in for {subject} of zero. Set its lower "
            "limit to 0."
        )
