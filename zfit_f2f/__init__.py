"""Mass and width of a resonance that interferes with its background, with no signal model."""

import importlib as _importlib
import importlib.metadata as _metadata
import typing as _typing

from ._api.channels import Channel
from ._api.coefficients import fit_coefficients, fourier_coefficients
from ._api.cross_section import fit_cross_section
from ._api.fit import fit
from ._api.records.estimates import Breakdown, Estimate
from ._api.records.storage import from_dict
from ._api.results.conventions import MassAndWidth
from ._api.results.hypotheses import Discovery, UpperLimit, WidthLimit
from ._api.results.known import KnownState, known
from ._api.results.resonance_fit import FourierCoefficients, ResonanceFit, Stability, Variation
from ._api.results.scan import GlobalP0, Scan, StrengthLimits
from ._api.results.solutions import Solution, Solutions
from ._api.results.spectrum_fit import Resonance, SpectrumFit, TriedBackground
from ._api.results.toys import SpectrumToys, ToyStudy
from ._api.scan import scan
from ._api.spectrum import fit_spectrum
from ._api.toy_study import toy_study
from ._data.arguments import Fixed
from ._data.points import Points
from ._lazy import join_zfit as _join_zfit
from ._model.empirical_resolution import EmpiricalResolution
from ._model.fitted_resolution import FittedResolution
from ._model.phase_space import PhaseSpace
from ._model.propagator_argument import Propagator
from ._model.radiation import FinalStateRadiation, InitialStateRadiation
from ._model.resolution import RelativeResolution
from ._model.response import Response
from ._warnings import F2FWarning

if _typing.TYPE_CHECKING:
    from . import datasets, loss, pdf, plot
    from ._zfit.composing.fit import fit_loss
    from ._zfit.hypotheses.discovery import discovery
    from ._zfit.hypotheses.width_limit import upper_limit, width_limit
    from .pdf import (
        ExplicitInterferencePDF,
        F2FTotalPDF,
        FourierEffectiveSignal,
        PropagatorEffectiveSignal,
        PublishedEffectiveSignal,
        SmoothBackground,
        TemplateBackground,
    )

__version__ = _metadata.version("zfit-f2f")

__all__ = [
    "Breakdown",
    "Channel",
    "Discovery",
    "EmpiricalResolution",
    "Estimate",
    "ExplicitInterferencePDF",
    "F2FTotalPDF",
    "F2FWarning",
    "FinalStateRadiation",
    "FittedResolution",
    "Fixed",
    "FourierCoefficients",
    "FourierEffectiveSignal",
    "GlobalP0",
    "InitialStateRadiation",
    "KnownState",
    "MassAndWidth",
    "PhaseSpace",
    "Points",
    "Propagator",
    "PropagatorEffectiveSignal",
    "PublishedEffectiveSignal",
    "RelativeResolution",
    "Resonance",
    "ResonanceFit",
    "Response",
    "Scan",
    "SmoothBackground",
    "Solution",
    "Solutions",
    "SpectrumFit",
    "SpectrumToys",
    "Stability",
    "StrengthLimits",
    "TemplateBackground",
    "ToyStudy",
    "TriedBackground",
    "UpperLimit",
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
    "from_dict",
    "known",
    "loss",
    "pdf",
    "plot",
    "scan",
    "toy_study",
    "upper_limit",
    "width_limit",
]


# A fit should not wait for TensorFlow, nor for the drawing and download libraries.
_LATE_MODULES = "datasets", "loss", "pdf", "plot"
_LATE_NAMES = {
    "ExplicitInterferencePDF": "pdf",
    "F2FTotalPDF": "pdf",
    "FourierEffectiveSignal": "pdf",
    "PropagatorEffectiveSignal": "pdf",
    "PublishedEffectiveSignal": "pdf",
    "SmoothBackground": "pdf",
    "TemplateBackground": "pdf",
    "discovery": "_zfit.hypotheses.discovery",
    "fit_loss": "_zfit.composing.fit",
    "upper_limit": "_zfit.hypotheses.width_limit",
    "width_limit": "_zfit.hypotheses.width_limit",
}


def __getattr__(name: str) -> _typing.Any:
    if name in _LATE_MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name in _LATE_NAMES:
        return getattr(_importlib.import_module(f"{__name__}.{_LATE_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_join_zfit()
