"""All that the rest of the package asks of zfit, through `zfit_side`."""

from .._pdf_parts.arguments import as_parameter, known_limits, pdf_window, present_value, value_of, window_of
from .._pdf_parts.constraints import prior_of
from .._pdf_parts.curves.curve import TENSORS
from .._pdf_parts.factor import Product
from .._pdf_parts.private_names import is_constraint
from .._pdf_parts.resolution import PDFResolution, parameter_resolution, traced_resolution
from ..loss._samples import gaps_of
from ..pdf._background import SeenBackground, SmoothBackground
from ..pdf._cusped import CuspedBackground, CuspShape
from ..pdf._histogram import InterpolatedHistogram
from ..pdf._propagator import PropagatorEffectiveSignal
from ..pdf._signal import FourierEffectiveSignal
from ..pdf._template import TemplateBackground
from .backgrounds import (
    background_for_channel,
    background_of,
    background_with_degree,
    free_degree,
    incoherent_of,
    require_density,
)
from .objects import ZfitObjects
from .truth import resonance_of, space_of_truth, tabulate

__all__ = [
    "TENSORS",
    "CuspShape",
    "CuspedBackground",
    "FourierEffectiveSignal",
    "InterpolatedHistogram",
    "PDFResolution",
    "Product",
    "PropagatorEffectiveSignal",
    "SeenBackground",
    "SmoothBackground",
    "TemplateBackground",
    "ZfitObjects",
    "as_parameter",
    "background_for_channel",
    "background_of",
    "background_with_degree",
    "free_degree",
    "gaps_of",
    "incoherent_of",
    "is_constraint",
    "known_limits",
    "parameter_resolution",
    "pdf_window",
    "present_value",
    "prior_of",
    "require_density",
    "resonance_of",
    "space_of_truth",
    "tabulate",
    "traced_resolution",
    "value_of",
    "window_of",
]
