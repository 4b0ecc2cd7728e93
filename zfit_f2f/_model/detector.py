"""Reading the arguments `resolution` and `scale_error`, which describe a channel's detector.

Callers may give a resolution in many forms. `as_resolution` turns each into a `Resolution`, the object that
smears a resonance's line shape in a fit:

    the argument                                 the class             its module
    None, a sigma or a RelativeResolution        Resolution            resolution.py
    a function from mass to sigma                FunctionResolution    resolution.py
    a FittedResolution                           FreeGaussian          fitted_resolution.py
    an EmpiricalResolution                       FixedMixture          empirical_resolution.py
    a Response                                   Folding               response.py
    a zfit parameter or PDF, or a function       several               _pdf_parts/resolution.py
    once zfit is loaded

The classes of the last row need TensorFlow. They are reached through `zfit_side`, which loads it on first
use. A new form needs a branch in `as_resolution`, and a place in `ResolutionLike` and in the error message.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from .._data.arguments import Fixed, ParameterLike, as_number, is_number, is_parameter
from .._lazy import is_loaded, is_zfit, zfit_side
from .._math.window import Window
from .constraints import Nuisance
from .empirical_resolution import EmpiricalResolution, FixedMixture
from .fitted_resolution import FittedResolution, FreeGaussian
from .resolution import FunctionResolution, RelativeResolution, Resolution
from .response import Folding, Response

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

_OurResolution: TypeAlias = FittedResolution | EmpiricalResolution | Response
ResolutionLike: TypeAlias = "ParameterLike | Callable[[Any], Any] | ZfitPDF | _OurResolution | None"
_LARGEST_SCALE_ERROR = 0.2


def as_resolution(argument: Any, m: float, window: Window) -> Resolution:
    """Check a caller's `resolution`, and return it as a fit in the range `window` uses it.

    A function is tried at the mass `m`, so that a faulty one fails here and not in the middle of a fit.
    """
    if isinstance(argument, FittedResolution):
        return FreeGaussian(argument, window)
    if isinstance(argument, EmpiricalResolution):
        return FixedMixture(argument, window)
    if isinstance(argument, Response):
        return Folding(argument, window)

    # A subclass may have its own law for sigma, and so is treated as any other function.
    relative = type(argument) is RelativeResolution
    factor = argument.fraction if relative else argument  # sigma over mass, or sigma
    if argument is None:
        factor = 0.0
    if is_number(factor) or isinstance(factor, Fixed):
        return Resolution(argument, as_number(factor, "resolution", "non-negative"), relative=relative)
    if is_parameter(factor):
        return zfit_side.parameter_resolution(argument, factor, m, relative=relative)

    if is_zfit(argument, "interface.ZfitPDF"):
        return zfit_side.PDFResolution(argument, [argument])
    if callable(argument):
        if is_loaded("zfit"):  # then the function may read zfit's parameters, or return its PDFs
            resolution = zfit_side.traced_resolution(argument, m, window)
        else:
            resolution = FunctionResolution(argument, argument)
        resolution.core(m)  # raises unless sigma is finite and non-negative
        return resolution
    is_sample = hasattr(argument, "__len__") and not isinstance(argument, str)
    advice = " For a sigma for each event, pass EmpiricalResolution(sigmas=...)." if is_sample else ""
    raise TypeError(
        "resolution must be None, a sigma, a function from mass to sigma or a zfit PDF of the residual, a "
        f"FittedResolution, an EmpiricalResolution or a Response, not {type(argument).__name__}.{advice}"
    )


def as_scale(error: Any) -> Nuisance | None:
    """Check a caller's `scale_error`, and return the nuisance parameter of the mass scale, if one is needed.

    That parameter, delta, is constrained to ``0 +- error``. Masses and widths are multiplied by 1 + delta.
    """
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
