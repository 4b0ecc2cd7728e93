"""Mass and width of a resonance that interferes with its background, with no signal model."""

from . import _quiet  # noqa: F401

# isort: split
import importlib as _importlib
import importlib.metadata as _metadata
import typing as _typing

from . import loss, pdf
from ._composing.fit import fit_loss
from ._hypotheses.discovery import discovery
from ._hypotheses.width_limit import width_limit
from ._input.points.given import Points
from ._input.radiation import InitialStateRadiation
from ._measuring.coefficient_fit import fit_coefficients
from ._measuring.cross_section import fit_cross_section
from ._measuring.fit import fit
from ._measuring.fourier import fourier_coefficients
from ._results.breakdown import Breakdown
from ._results.coefficients import FourierCoefficients
from ._results.conventions import MassAndWidth
from ._results.estimate import Estimate
from ._results.hypotheses.discovery import Discovery
from ._results.hypotheses.scan import GlobalP0, Scan
from ._results.hypotheses.strength_limits import StrengthLimits
from ._results.hypotheses.width_limit import WidthLimit
from ._results.resonance_fit import ResonanceFit
from ._results.spectrum_fit import Resonance, SpectrumFit, TriedBackground
from ._results.spectrum_toys import SpectrumToys
from ._results.stability import Stability, Variation
from ._results.toy_study import ToyStudy
from ._scanning.scan import scan
from ._spectrum.arguments import Channel
from ._spectrum.fit import fit_spectrum
from ._toys.study import toy_study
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
    "Breakdown",
    "Channel",
    "Discovery",
    "Estimate",
    "ExplicitInterferencePDF",
    "F2FTotalPDF",
    "F2FWarning",
    "FourierCoefficients",
    "FourierEffectiveSignal",
    "GlobalP0",
    "InitialStateRadiation",
    "MassAndWidth",
    "Points",
    "PublishedEffectiveSignal",
    "RelativeResolution",
    "Resonance",
    "ResonanceFit",
    "Scan",
    "SmoothBackground",
    "SpectrumFit",
    "SpectrumToys",
    "Stability",
    "StrengthLimits",
    "TemplateBackground",
    "ToyStudy",
    "TriedBackground",
    "Variation",
    "WidthLimit",
    "datasets",
    "discovery",
    "fit",
    "fit_coefficients",
    "fit_cross_section",
    "fit_loss",
    "fit_spectrum",
    "fourier_coefficients",
    "loss",
    "pdf",
    "plot",
    "scan",
    "toy_study",
    "width_limit",
]


def __getattr__(name: str) -> _typing.Any:
    # A fit should not wait for the drawing and download libraries to load.
    if name in ("datasets", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
