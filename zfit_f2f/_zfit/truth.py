"""The distribution that a toy study draws from, as plain arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import zfit

from .._api.toys import Truth
from .._math.window import SAMPLING_CELLS, Window, resolving_mesh
from .._pdf_parts.arguments import present_value, window_of
from .._pdf_parts.curves.curve import bin_integrals, real
from .._pdf_parts.curves.piecewise import cell_integrals
from ..loss._graph import curves_in, resonances_in
from ..loss._samples import is_binned
from ..pdf import F2FTotalPDF
from ..pdf._base import CurvePDF

_MOST_EVENTS = 1e8


def space_of_truth(pdf: Any) -> zfit.Space:
    """Return the space of the `truth` argument."""
    if not isinstance(pdf, zfit.interface.ZfitPDF):
        raise TypeError(f"truth must be a zfit PDF, not {type(pdf).__name__}.")
    return pdf.space


def tabulate(pdf: Any, window: Window) -> Truth:
    """Return an extended PDF at its present parameter values. It must cover the fit's window."""
    own = window_of(space_of_truth(pdf), "truth")
    if not pdf.is_extended:
        raise ValueError("truth must be extended, since its yield sets the size of a toy.")
    if own.low > window.low + 1e-12 * window.length or own.high < window.high - 1e-12 * window.length:
        raise ValueError(
            f"truth is defined on ({own.low:g}, {own.high:g}), which does not cover the background's window "
            f"({window.low:g}, {window.high:g})."
        )
    if any(isinstance(part, F2FTotalPDF) and not part.is_physical for part in curves_in(pdf)):
        raise ValueError("truth has a negative density at its parameters' present values.")
    if is_binned(pdf):
        counts = np.asarray(pdf.counts())
        edges = np.ravel(pdf.space.binning.edges[0])
    else:
        mesh = real(
            resolving_mesh(
                tuple(f for part in curves_in(pdf) for f in part._curve().features), window, SAMPLING_CELLS
            )
        )
        edges = mesh.numpy()
        if isinstance(pdf, CurvePDF):
            counts = np.asarray(bin_integrals(curve := pdf._curve(), mesh) * pdf._events_per_area(curve))
        else:
            counts = np.asarray(cell_integrals(lambda x: pdf.ext_pdf(x[:, None]), mesh))
    if not (np.isfinite(counts).all() and counts.sum() > 0 and counts.min() >= -1e-9 * counts.sum()):
        raise ValueError("truth must be finite and non-negative in the window, with a positive yield.")
    if counts.sum() > _MOST_EVENTS and not is_binned(pdf):
        raise ValueError(
            f"truth gives {counts.sum():.3g} events in a toy; the limit is {_MOST_EVENTS:.0e}. Pass "
            "truth.to_binned(...)."
        )
    return Truth(np.maximum(counts, 0), edges, is_binned(pdf))


def resonance_of(pdf: Any) -> tuple[float, float]:
    """Return the mass and the width within a PDF of ours, or NaN unless it holds just one resonance."""
    if len(found := resonances_in(pdf)) != 1:
        return math.nan, math.nan
    return present_value(found[0].params["m"]), present_value(found[0].params["gamma"])
