"""The zfit PDFs."""

from .. import _pdf_parts  # noqa: F401  (first, so that TensorFlow starts quietly)
from .._model.resolution import RelativeResolution
from ._background import SeenBackground as _SeenBackground
from ._background import SmoothBackground
from ._background import WithYield as _WithYield
from ._cusped import CuspedBackground as _CuspedBackground
from ._cusped import CuspShape as _CuspShape
from ._explicit import ExplicitInterferencePDF
from ._histogram import InterpolatedHistogram as _InterpolatedHistogram
from ._propagator import PropagatorEffectiveSignal
from ._published import PublishedEffectiveSignal
from ._signal import FourierEffectiveSignal
from ._storage import make_storable as _make_storable
from ._template import TemplateBackground
from ._total import F2FTotalPDF

_make_storable(
    ExplicitInterferencePDF,
    F2FTotalPDF,
    FourierEffectiveSignal,
    PropagatorEffectiveSignal,
    PublishedEffectiveSignal,
    SmoothBackground,
    TemplateBackground,
    _InterpolatedHistogram,
    _CuspedBackground,
    _CuspShape,
    _SeenBackground,
    _WithYield,
)

__all__ = [
    "ExplicitInterferencePDF",
    "F2FTotalPDF",
    "FourierEffectiveSignal",
    "PropagatorEffectiveSignal",
    "PublishedEffectiveSignal",
    "RelativeResolution",
    "SmoothBackground",
    "TemplateBackground",
]
