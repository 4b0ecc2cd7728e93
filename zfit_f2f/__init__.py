"""Mass and width of a resonance that interferes with its background, with no signal model."""

from . import _quiet  # noqa: F401

# isort: split
import importlib as _importlib
import importlib.metadata as _metadata
import typing as _typing

from . import pdf
from ._analysis.coefficient_fit import fit_coefficients
from ._analysis.cross_section import fit_cross_section
from ._analysis.estimate import Estimate
from ._analysis.fit import fit
from ._analysis.fourier import FourierCoefficients, fourier_coefficients
from ._analysis.result import ResonanceFit
from ._analysis.stability import Stability, Variation
from ._warnings import F2FWarning
from .pdf import (
    ExplicitInterferencePDF,
    F2FTotalPDF,
    FourierEffectiveSignal,
    PublishedEffectiveSignal,
    RelativeResolution,
    SmoothBackground,
    TemplateBackground,
)

if _typing.TYPE_CHECKING:
    from . import datasets, plot

__version__ = _metadata.version("zfit-f2f")

__all__ = [
    "Estimate",
    "ExplicitInterferencePDF",
    "F2FTotalPDF",
    "F2FWarning",
    "FourierCoefficients",
    "FourierEffectiveSignal",
    "PublishedEffectiveSignal",
    "RelativeResolution",
    "ResonanceFit",
    "SmoothBackground",
    "Stability",
    "TemplateBackground",
    "Variation",
    "datasets",
    "fit",
    "fit_coefficients",
    "fit_cross_section",
    "fourier_coefficients",
    "pdf",
    "plot",
]


def __getattr__(name: str) -> _typing.Any:
    # A fit should not wait for the drawing and download libraries to load.
    if name in ("datasets", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
