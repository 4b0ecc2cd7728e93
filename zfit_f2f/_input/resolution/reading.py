"""Checking the `resolution` argument, and choosing its class."""

from __future__ import annotations

import math
from typing import Any

from zfit.interface import ZfitParameter, ZfitPDF

from ..._series.curve import Window
from ..arguments import as_number, is_number, present_value, value_of
from .from_pdf import PDFResolution
from .function import FunctionResolution, SigmaFunction
from .gaussian import RelativeResolution, Resolution, ResolutionLike

MAX_WINDOW_OVER_WIDTH = 1e10


def as_resolution(given: ResolutionLike, m: float) -> Resolution:
    """Check the `resolution` argument, trying it at the mass `m`."""
    relative = type(given) is RelativeResolution
    factor: Any = given.fraction if relative else 0.0 if given is None else given  # type: ignore[union-attr]
    if is_number(factor) or isinstance(factor, ZfitParameter):
        number = as_number(factor, "resolution", "non-negative")
        if is_number(factor) or factor.independent:
            return Resolution(given, number if is_number(factor) else factor, relative=relative)
        composed = SigmaFunction(given if relative else lambda _: value_of(factor), m)  # type: ignore[arg-type]
        return FunctionResolution(given, composed, [factor])
    if isinstance(given, ZfitPDF):
        return PDFResolution(given)
    if callable(given):
        function = SigmaFunction(given, m)
        resolution = FunctionResolution(given, function, function.parameters)
        resolution.core(m)
        return resolution
    raise TypeError(
        "resolution must be None, a sigma, a function from mass to sigma or a zfit PDF of the residual, "
        f"not {type(given).__name__}."
    )


def require_some_width(
    gamma: ZfitParameter, resolution: Resolution, m: ZfitParameter, window: Window
) -> None:
    """Refuse a line shape that would be a delta function, or too narrow for floating point."""
    sigma = resolution.core(present_value(m)).sigma
    if present_value(gamma) == 0 and sigma == 0:
        raise ValueError("gamma and resolution are both zero, which leaves a spike of no width.")
    require_resolvable(
        math.hypot(present_value(gamma), sigma), "the line shape, from gamma and resolution,", window
    )


def require_resolvable(width: float, what: str, window: Window) -> None:
    """Refuse a width, other than zero, that rounding would blur."""
    reach = max(window.length, *map(abs, window))
    if 0 < width < reach / MAX_WINDOW_OVER_WIDTH:
        raise ValueError(
            f"{what} is {width:.3g} wide, in a window that reaches {reach:.3g}. The limit on their ratio is "
            f"{MAX_WINDOW_OVER_WIDTH:.0e}. Are both in the same unit?"
        )
