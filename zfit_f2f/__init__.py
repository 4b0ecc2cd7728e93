"""Mass and width of a resonance that interferes with its background, with no signal model."""

from . import _quiet  # noqa: F401

# isort: split
import importlib as _importlib
import importlib.metadata as _metadata
import typing as _typing

from . import pdf
from ._analysis.fit import fit
from ._analysis.result import Estimate, ResonanceFit
from ._warnings import F2FWarning
from .pdf import (
    ExplicitInterferencePDF,
    F2FTotalPDF,
    FourierEffectiveSignal,
    PublishedEffectiveSignal,
    RelativeResolution,
    SmoothBackground,
)

if _typing.TYPE_CHECKING:
    from . import datasets, plot

__version__ = _metadata.version("zfit-f2f")

__all__ = [
    "Estimate",
    "ExplicitInterferencePDF",
    "F2FTotalPDF",
    "F2FWarning",
    "FourierEffectiveSignal",
    "PublishedEffectiveSignal",
    "RelativeResolution",
    "ResonanceFit",
    "SmoothBackground",
    "datasets",
    "fit",
    "pdf",
    "plot",
]


def __getattr__(name: str) -> _typing.Any:
    # A fit should not wait for the drawing and download libraries to load.
    if name in ("datasets", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
