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
from .._warnings import warn
from ._style import BLUE, GAMMA, LITERAL, legend, new_panel_groups, require, with_unit


def contour(
    result: ResonanceFit | SpectrumFit | Resonance,
    *,
    cl: float | Sequence[float] = (0.6827, 0.9545),
    unit: str = "",
    title: str = "",
) -> Figure:
    """Draw joint confidence regions of mass and width, from the profile likelihood.

    Parameters
    ----------
    result : ResonanceFit, SpectrumFit or Resonance
        Each resonance of a spectrum gets a panel. Its regions include the choice of the background.
    cl : float or sequence of float, default (0.6827, 0.9545)
        The chance that each region holds both true values. For 68% the region reaches 1.5 errors, not 1.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional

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
    figure, groups = new_panel_groups(len(resonances), [1], height=5)
    for (panel,), each in zip(groups, resonances, strict=True):
        _draw(panel, each, levels, unit)
        number = f"#{each._which}" * (len(resonances) > 1)
        panel.set_title(": ".join(filter(None, [title, number])), loc="left", **LITERAL)
    return figure


def _draw(panel: Axes, result: ResonanceFit | Resonance, levels: list[float], unit: str) -> None:
    curves, warnings = result._measurement.contours(levels, result._which)
    warn(warnings)
    for curve, level, style in zip(curves, levels, itertools.cycle(["-", "--", ":"])):
        panel.fill(*curve.T, color=BLUE, alpha=0.15, linewidth=0)
        panel.plot(*curve.T, color=BLUE, linestyle=style, label=f"{100 * level:.4g}% CL")
    panel.plot(result.m.value, result.gamma.value, "+", color="black", markersize=10, label="Best fit")
    panel.margins(0.15)
    panel.set_ylim(bottom=max(panel.get_ylim()[0], 0))
    panel.ticklabel_format(useOffset=False)
    panel.set_xlabel(with_unit("m", unit), loc="right", **LITERAL)
    panel.set_ylabel(with_unit(GAMMA, unit), loc="top", **LITERAL)
    legend(panel)
