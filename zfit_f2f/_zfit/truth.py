"""The `truth` of a toy study: a user's zfit PDF, tabulated so that toys can be drawn without zfit.

The table, a `Truth`, holds the expected events in each of many cells: the integral of the extended density
over that cell. A toy draws a Poisson count in each. For a binned PDF the cells are its bins, and the counts
are the toy. For an unbinned PDF the events are then spread evenly within their cells, so the cells are fine,
and finer still around each resonance.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import zfit
from zfit.interface import ZfitPDF

from .._api.toys import Truth
from .._math.window import SAMPLING_CELLS, Window, resolving_mesh
from .._pdf_parts.arguments import present_value, window_of
from .._pdf_parts.curves.curve import bin_integrals, real
from .._pdf_parts.curves.piecewise import cell_integrals
from ..loss._graph import curves_in, resonances_in
from ..loss._samples import is_binned
from ..pdf import F2FTotalPDF
from ..pdf._base import CurvePDF

_MOST_EVENTS = 1e8  # in an unbinned toy, which holds each of them in memory
_EDGE_ROUNDING = 1e-12  # of the window; the truth may fall short of an edge by this much
_COUNT_ROUNDING = 1e-9  # of all events; a cell may be negative by this much


def space_of_truth(pdf: Any) -> zfit.Space:
    """Check that the user's `truth` is a zfit PDF, and return its space."""
    if not isinstance(pdf, ZfitPDF):
        raise TypeError(f"truth must be a zfit PDF, not {type(pdf).__name__}.")
    return pdf.space


def tabulate(pdf: ZfitPDF, window: Window) -> Truth:
    """Return the table of an extended PDF at its present parameter values. It must cover the fit's window."""
    _require_usable(pdf, window)
    if is_binned(pdf):
        counts = np.asarray(pdf.counts())
        edges = np.ravel(pdf.space.binning.edges[0])
    else:
        counts, edges = _integrate_over_cells(pdf, window)

    total = counts.sum() if np.isfinite(counts).all() else math.nan
    if not (total > 0 and counts.min() >= -_COUNT_ROUNDING * total):
        raise ValueError("truth must be finite and non-negative in the window, with a positive yield.")
    if total > _MOST_EVENTS and not is_binned(pdf):
        raise ValueError(
            f"truth gives {total:.3g} events in a toy; the limit is {_MOST_EVENTS:.0e}. Pass "
            "truth.to_binned(...)."
        )
    return Truth(np.maximum(counts, 0), edges, is_binned(pdf))


def resonance_of(pdf: ZfitPDF) -> tuple[float, float]:
    """Return the true mass and width, or NaN for both unless the PDF holds just one resonance of ours."""
    resonances = resonances_in(pdf)
    if len(resonances) != 1:
        return math.nan, math.nan
    params = resonances[0].params
    return present_value(params["m"]), present_value(params["gamma"])


def _require_usable(pdf: ZfitPDF, window: Window) -> None:
    """Refuse a truth that has no yield, does not cover the window, or holds a total that is negative."""
    covered = window_of(space_of_truth(pdf), "truth")
    if not pdf.is_extended:
        raise ValueError("truth must be extended, since its yield sets the size of a toy.")
    tolerance = _EDGE_ROUNDING * window.length
    if covered.low > window.low + tolerance or covered.high < window.high - tolerance:
        raise ValueError(
            f"truth is defined on {covered}, which does not cover the background's window {window}."
        )
    # A total would hide this from the table, since it raises its background until it is not negative.
    if any(isinstance(part, F2FTotalPDF) and not part.is_physical for part in curves_in(pdf)):
        raise ValueError("truth has a negative density at its parameters' present values.")


def _integrate_over_cells(pdf: ZfitPDF, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return an unbinned PDF's expected events in cells that resolve it, and the edges of those cells."""
    # A feature is the position and the scale of a narrow structure. Only our own PDFs report theirs.
    features = tuple(feature for part in curves_in(pdf) for feature in part._curve().features)
    edges = real(resolving_mesh(features, window, SAMPLING_CELLS))
    if isinstance(pdf, CurvePDF):  # one of ours, whose curve knows its integrals
        curve = pdf._curve()
        counts = bin_integrals(curve, edges) * pdf._events_per_area(curve)
    else:
        counts = cell_integrals(lambda x: pdf.ext_pdf(x[:, None]), edges)
    return np.asarray(counts), edges.numpy()
