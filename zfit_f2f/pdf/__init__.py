"""The zfit PDFs."""

from ._background import SmoothBackground
from ._explicit import ExplicitInterferencePDF
from ._published import PublishedEffectiveSignal
from ._resolution import RelativeResolution
from ._signal import FourierEffectiveSignal
from ._template import TemplateBackground
from ._total import F2FTotalPDF

__all__ = [
    "ExplicitInterferencePDF",
    "F2FTotalPDF",
    "FourierEffectiveSignal",
    "PublishedEffectiveSignal",
    "RelativeResolution",
    "SmoothBackground",
    "TemplateBackground",
]
