"""The refits behind `stability`: the same structure in narrower windows, and on other backgrounds."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

from .._engine.setup import FitArguments
from .._input.constraints import as_ties
from .._input.parameters import among
from .._input.points.sorted import SortedPoints
from .._results.estimate import Estimate
from .._results.resonance_fit import ResonanceFit
from .._results.stability import Stability, Variation
from .._series.curve import Window
from ..pdf import SmoothBackground
from ..pdf._background import MAX_DEGREE

_TRIM = 0.25  # of the distance from the resonance to an edge


def stability_of(
    nominal: ResonanceFit,
    arguments: FitArguments,
    data: Any,
    refit: Callable[[FitArguments, Any], ResonanceFit],
) -> Stability:
    """Return a fit beside its variations."""

    def varied(label: str | None, other: FitArguments, window: Window) -> Variation:
        try:
            kept = data if window == data.window else data.within(window)
            window = kept.window
            return _variation(label, window, refit(other, kept))
        except ValueError as error:  # too few bins or points are left
            unknown = Estimate(math.nan, math.nan)
            return Variation(
                label or _named(window), window, unknown, unknown, math.nan, False, (str(error),)
            )

    low, high = data.window
    centre = min(max(nominal.m.value, low), high)
    above, below = low + _TRIM * (centre - low), high - _TRIM * (high - centre)
    refits = [
        varied(None, arguments, Window(*ends)) for ends in ((above, high), (low, below), (above, below))
    ]
    others = _backgrounds(arguments, has_points=isinstance(data, SortedPoints))
    refits += [varied(label, other, data.window) for label, other in others]
    return Stability(_variation("nominal", data.window, nominal), tuple(refits))


def _backgrounds(arguments: FitArguments, *, has_points: bool) -> Iterator[tuple[str, FitArguments]]:
    background = arguments.background
    is_free = type(background) is SmoothBackground and all(p.floating for p in background.params.values())
    # A copy of another degree would lose its constraints.
    is_tied = any(
        among(p, background.get_params(is_yield=False))
        for tie in as_ties(arguments.constraints)
        for p in tie.sources
    )
    if is_free and not (has_points or is_tied) and arguments.remainder is None:
        for degree in _neighbours(background.degree):
            other = background.copy(degree=degree, coeffs=None)
            yield f"background degree {degree}", dataclasses.replace(arguments, background=other)
    else:
        for degree in (0, 1, 2) if arguments.remainder is None else _neighbours(arguments.remainder):
            label = "background" if has_points else "remainder"
            yield f"{label} degree {degree}", dataclasses.replace(arguments, remainder=degree)


def _neighbours(degree: int) -> list[int]:
    return [other for other in (degree - 1, degree + 1, degree + 2) if 0 <= other <= MAX_DEGREE]


def _named(window: Window) -> str:
    return f"window {window.low:.6g} to {window.high:.6g}"


def _variation(label: str | None, window: Window, fit: ResonanceFit) -> Variation:
    return Variation(
        label or _named(window), (window.low, window.high), fit.m, fit.gamma, fit.gof, fit.valid, fit.warnings
    )
