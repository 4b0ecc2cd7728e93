"""The figure of a limit on the width."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.figure import Figure

from .._results.width_limit import WidthLimit
from ._style import GAMMA, GREEN, LITERAL, VERMILION, YELLOW, legend, new_panels, require, with_unit


def limit(result: WidthLimit, *, unit: str = "", title: str = "") -> Figure:
    """Draw the observed CLs against the width, over the bands expected for a width of zero.

    Parameters
    ----------
    result : WidthLimit
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    require(result, WidthLimit)
    widths, alpha = np.append(0, result.widths), 1 - result.cl
    observed, *bands = np.pad([result.cls, *result.expected_cls], ((0, 0), (1, 0)), constant_values=1)
    figure, (panel,) = new_panels([1], height=5)
    panel.plot(widths, observed, "o-", color="black", markersize=3, label="Observed", zorder=4)
    panel.plot(widths, bands[2], "--", color="black", label="Expected")
    sigma = "\N{GREEK SMALL LETTER SIGMA}"
    panel.fill_between(
        widths, bands[1], bands[3], color=GREEN, linewidth=0, label=f"\N{PLUS-MINUS SIGN}1{sigma}", zorder=1
    )
    panel.fill_between(
        widths, bands[0], bands[4], color=YELLOW, linewidth=0, label=f"\N{PLUS-MINUS SIGN}2{sigma}", zorder=0
    )
    panel.axhline(alpha, color=VERMILION)

    def worded(value: float) -> str:
        return f"{GAMMA} < {value:.3g} {unit}" if math.isfinite(value) else "no limit"

    caption = (
        f"{100 * result.cl:.4g}% CL\nObserved: {worded(result.observed)}\nExpected: "
        f"{worded(result.expected[2])}"
    )
    legend(panel, caption if result.valid else f"{caption}\nFIT NOT VALID", loc="upper right")
    panel.set(xlim=(0, min(1.3 * max(result.observed, *result.expected), widths[-1])), ylim=(0, 1.05))
    panel.set_xlabel(with_unit(GAMMA, unit), loc="right", **LITERAL)
    panel.set_ylabel("CLs", loc="top")
    panel.set_title(title, loc="left", **LITERAL)
    return figure
