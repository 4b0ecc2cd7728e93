"""All that can be said against an upper limit. Where a check takes values, the variables must be borrowed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zfit

from ..._fit.cls import BANDS, is_far_below, needed_separation
from ..._model.parameters import among
from ..._model.resolution import FWHM_PER_SIGMA
from ..._pdf_parts.arguments import present_value
from ...loss._graph import resonances_in
from ..losses.parsed import ParsedLoss
from ..units import RIGHT_FORM, events_per_unit, units_in

_FEW_SIGNAL_EVENTS = 100.0
_BENT = 0.25  # in the logarithm of the outer bands' ratio
_LIMIT_PRECISION = 0.01  # relative; a limit is printed with three digits


def resonances_of(parsed: ParsedLoss, gamma: zfit.Parameter | None = None) -> list[Any]:
    """Return all resonances of a loss, or those whose width has this parameter behind it."""
    found = [each for model in parsed.graph.models for each in resonances_in(model)]
    return [e for e in found if gamma is None or among(gamma, e.params["gamma"].get_params(floating=None))]


def check_the_formulas(parsed: ParsedLoss, gamma: zfit.Parameter, best: np.ndarray) -> Iterator[str]:
    """Yield a warning if the signals of this width have too few events for the asymptotic formulas."""
    parsed.assign(best)
    signals = resonances_of(parsed, gamma)
    if not (signals and parsed.graph.extended) or any(each.points for each in parsed.graph.selections):
        return
    strengths = [
        math.hypot(*map(present_value, signal._amplitudes())) * events_per_unit(signal, parsed.graph.models)
        for signal in signals
    ]
    events = sum(strengths) / max(parsed.event_weights)
    if events < _FEW_SIGNAL_EVENTS:
        yield (
            f"The signal has only {events:.0f} events, too few to trust the asymptotic formulas. Pass n_toys."
        )


def require_events(parsed: ParsedLoss, parameter: zfit.Parameter) -> None:
    """Refuse a parameter that seems to count events, but that a wrapper's own yield has made a ratio."""
    for unit in units_in(parsed.graph.models) if parsed.graph.extended else ():
        if unit.applies_to(parameter) and not unit.follows(parameter):
            raise ValueError(
                f"{parameter.name} does not count events: the {type(unit.model).__name__} has a yield or "
                f"fractions of its own, so a limit would be in an arbitrary unit. {RIGHT_FORM}"
            )


def check_the_unit(parsed: ParsedLoss, parameter: zfit.Parameter, best: np.ndarray) -> Iterator[str]:
    """Yield a warning if the loss is not extended, so that the background's yield sets the unit."""
    if parsed.graph.extended:
        return
    parsed.assign(best)
    for model, n_events in zip(parsed.graph.models, parsed.totals, strict=True):
        for unit in (unit for unit in units_in([model]) if unit.applies_to(parameter)):
            events = float(unit.events(n_events)) if unit.is_known else math.nan
            if not math.isclose(events, 1, rel_tol=_LIMIT_PRECISION):
                yield (
                    f"The loss is not extended, so {parameter.name} and its limit are relative to the "
                    f"background's yield. One unit is {events:.3g} events. Use an extended loss."
                )


def check_the_resonance(
    parsed: ParsedLoss, gamma: zfit.Parameter, best: np.ndarray, at_zero: np.ndarray
) -> Iterator[str]:
    """Yield a warning if the fit at zero width, which gives Asimov data and toys, lost the resonance."""
    for signal in resonances_of(parsed, gamma):
        parsed.assign(best)
        m, width = (present_value(signal.params[name]) for name in ("m", "gamma"))
        sigma = signal._resolution.core(m).sigma if hasattr(signal, "_resolution") else 0.0
        parsed.assign(at_zero)
        moved_to = present_value(signal.params["m"])
        if abs(moved_to - m) > abs(width) + FWHM_PER_SIGMA * sigma:
            yield (
                f"At zero width the fit leaves the resonance at {m:.6g} for another structure, at "
                f"{moved_to:.6g}. The limits compare with that one, and are not valid. Narrow the limits of "
                "the mass."
            )
            return


def check_for_a_deficit(observed: float, lowest_band: float, cl: float, *, is_a_width: bool) -> Iterator[str]:
    """Yield a warning about a limit that only a large deficit has made so tight."""
    if is_far_below(np.array(observed), np.array(lowest_band), cl):
        cause = (
            "the structure is over 3 sigma narrower than the resolution alone. Check the resolution"
            if is_a_width
            else "the data lie over 3 sigma below what a value of zero predicts. Check the background, and "
            "whether interference makes a dip"
        )
        yield (
            f"The limit, {observed:.3g}, is far below its lowest band, {lowest_band:.3g}, and may be too "
            f"tight: {cause}."
        )


def check_the_bands(expected: Sequence[float], cl: float) -> Iterator[str]:
    """Yield a warning if the bands lack the fixed ratios that many events and a linear model give them."""
    low, high = needed_separation(BANDS[[0, -1]], cl)
    if math.isfinite(expected[-1]) and abs(math.log(expected[-1] / expected[0] * low / high)) > _BENT:
        yield (
            "The likelihood is far from a parabola in this parameter, as it is with few events. The "
            "asymptotic formulas may then give too tight a limit. Pass n_toys."
        )


def check_the_limits(
    observed: float, median: float, lowest: float, highest: float, subject: str, *, valid: bool
) -> Iterator[str]:
    """Yield warnings about a failed fit, a limit that is not reached, and a bound above zero."""
    if not valid:
        yield "A fit did not converge, so the limits may be wrong."
    if math.isinf(observed):
        yield (
            f"No limit is reached: the data do not exclude {subject} of {highest:.3g}, where the search "
            "ended."
        )
    elif math.isinf(median):
        yield f"No limit is expected up to {subject} of {highest:.3g}, so this one is a stroke of luck."
    if lowest > 0.01 * min(median, highest):
        yield (
            f"{'gamma' if subject == 'a width' else 'The parameter'} cannot go below {lowest:.3g}, which "
            f"stands in for {subject} of zero. Set its lower limit to 0."
        )
