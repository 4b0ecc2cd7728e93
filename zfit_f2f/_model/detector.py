"""Reading what a channel's detector is."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from .._data.arguments import Fixed, ParameterLike, as_number, is_number, is_parameter
from .._lazy import is_loaded, is_zfit, zfit_side
from .._math.window import Window
from .constraints import Nuisance
from .fitted_resolution import FittedResolution, FreeGaussian
from .resolution import FunctionResolution, RelativeResolution, Resolution
from .response import Folding, Response

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

ResolutionLike: TypeAlias = (
    "ParameterLike | Callable[[Any], Any] | ZfitPDF | FittedResolution | Response | None"
)
_LARGEST_SCALE_ERROR = 0.2


def as_resolution(given: Any, m: float, window: Window) -> Resolution:
    """Check the `resolution` argument for a window, trying it at the mass `m`."""
    if isinstance(given, FittedResolution):
        return FreeGaussian(given, window)
    if isinstance(given, Response):
        return Folding(given, window)
    relative = type(given) is RelativeResolution
    factor: Any = given.fraction if relative else 0.0 if given is None else given
    if is_number(factor) or isinstance(factor, Fixed):
        return Resolution(given, as_number(factor, "resolution", "non-negative"), relative=relative)
    if is_parameter(factor):
        return zfit_side.parameter_resolution(given, factor, m, relative=relative)
    if is_zfit(given, "interface.ZfitPDF"):
        return zfit_side.PDFResolution(given, [given])
    if callable(given):
        # With zfit loaded, a function may read its parameters, or return its PDFs.
        resolution = (
            zfit_side.traced_resolution(given, m, window)
            if is_loaded("zfit")
            else FunctionResolution(given, given)
        )
        resolution.core(m)
        return resolution
    raise TypeError(
        "resolution must be None, a sigma, a function from mass to sigma or a zfit PDF of the residual, a "
        f"FittedResolution or a Response, not {type(given).__name__}."
    )


def as_scale(error: Any) -> Nuisance | None:
    """Return the parameter that a `scale_error` calls for."""
    if error is None:
        return None
    if not is_number(error):
        raise TypeError(f"scale_error must be a number, not {type(error).__name__}.")
    if not 0 <= error <= _LARGEST_SCALE_ERROR:
        raise ValueError(
            f"scale_error must lie between 0 and {_LARGEST_SCALE_ERROR}, not {error:g}. It is relative: "
            "0.001 for 0.1%."
        )
    return Nuisance("scale", float(error)) if error else None
