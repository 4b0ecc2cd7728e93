"""The figure of mass against width."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import Resonance, SpectrumFit
from .._data.arguments import as_level
from .._math.digits import format_level
from .._warnings import warn
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._style import BLUE, GAMMA, ink, joined, marker_size, require, set_label

_SHAPE = Shape(0.75)


def contour(
    result: ResonanceFit | SpectrumFit | Resonance,
    *,
    cl: float | Sequence[float] = (0.6827, 0.9545),
    unit: str = "",
    title: str = "",
    xlabel: str | None = None,
    ylabel: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw joint confidence regions of mass and width, from the profile likelihood.

    Parameters
    ----------
    result : ResonanceFit, SpectrumFit or Resonance
        Each resonance of a spectrum gets a panel. Its regions include the choice of the background.
    cl : float or sequence of float, default (0.6827, 0.9545)
        The chance that each region holds both true values. For 68% the region reaches 1.5 errors, not 1.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``. It is added to both labels.
    title : str, optional
    xlabel, ylabel : str, optional
        What to call the mass and the width. They may hold mathtext.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw. Several resonances share its area, or take one axes each.

    Returns
    -------
    matplotlib.figure.Figure

    Warns
    -----
    F2FWarning
        If a region does not close, or a fit along the profile fails.
    """
    require(result, ResonanceFit, SpectrumFit, Resonance)
    levels = sorted(as_level(level) for level in np.atleast_1d(cl).tolist())
    if not levels:
        raise ValueError("cl is empty.")
    resonances = result.resonances if isinstance(result, SpectrumFit) else (result,)
    if not resonances:
        raise ValueError("The fit found no resonance, so it has no contour.")
    regions = [each._measurement.contours(levels, each._which) for each in resonances]
    for _, warnings in regions:
        warn(warnings)
    with plots_in(ax, _SHAPE, len(resonances)) as plots:
        for plot, each, (curves, _) in zip(plots, resonances, regions, strict=True):
            _draw(plot.top, each, curves, levels)
            set_label(plot.top.xaxis, xlabel, "m", unit)
            set_label(plot.top.yaxis, ylabel, GAMMA, unit)
            plot.title(joined(title, f"#{each._which}" * (len(resonances) > 1)))
            plot.legend()
    return figure_of(plots)


def _draw(panel: Axes, result: ResonanceFit | Resonance, curves: np.ndarray, levels: list[float]) -> None:
    for curve, level, style in zip(curves, levels, itertools.cycle(["-", "--", ":"])):
        panel.fill(*curve.T, color=BLUE, alpha=0.15, linewidth=0)
        panel.plot(*curve.T, color=BLUE, linestyle=style, label=f"{format_level(level)} CL")
    best = result.m.value, result.gamma.value
    (cross,) = panel.plot(*best, "+", color=ink(), markersize=marker_size(10), label="Best fit")
    cross.sticky_edges.y.append(0)  # no margin reaches negative widths
    panel.margins(0.15)
