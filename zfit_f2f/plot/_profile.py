"""The figure of the profile likelihood in one parameter."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy import interpolate

from .._api.records.estimates import checked_profiles
from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import SpectrumFit
from .._fit.intervals import PROFILE_HEIGHT, ProfileCurve
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._style import BLUE, GREY, ORANGE, joined_caption, require, set_label, with_unit

_SHAPE = Shape(0.75)
_DRAWN_POINTS = 300
_CURVES = ("Profile", BLUE, "-"), ("Constrained parameters held", ORANGE, "--")


def profile(
    result: ResonanceFit | SpectrumFit,
    name: str,
    *,
    unit: str = "",
    title: str = "",
    xlabel: str | None = None,
    ylabel: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw how -2 ln L rises with one parameter, when all others are fitted anew at each value.

    The curve crosses 1 at the ends of ``result.interval(name)``: like those, it is corrected for weights and
    includes the choice of the background. If the fit has constraints, a second curve holds the constrained
    parameters at their fitted values.

    Parameters
    ----------
    result : ResonanceFit or SpectrumFit
    name : str
        A key of ``result.parameters``, such as ``"gamma"``.
    unit : str, optional
        The parameter's unit, such as ``"GeV"``. It is added to `xlabel`.
    title : str, optional
    xlabel, ylabel : str, optional
        They may hold mathtext.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Warns
    -----
    F2FWarning
        If a fit along the profile fails, or finds a better minimum.
    """
    require(result, ResonanceFit, SpectrumFit)
    curves = checked_profiles(result, name)
    best = result.parameters[name]
    with plots_in(ax, _SHAPE) as (plot,):
        panel = plot.top
        for curve, (label, colour, style) in zip(curves, _CURVES, strict=False):
            (line,) = panel.plot(*_smooth(curve, best.value), color=colour, linestyle=style, label=label)
            line.sticky_edges.y.append(0)
        for deviations in range(1, int(PROFILE_HEIGHT)):
            panel.axhline(deviations**2, color=GREY, linestyle=":", linewidth=0.8)
        set_label(panel.xaxis, xlabel, name, unit)
        set_label(panel.yaxis, ylabel, "\N{MINUS SIGN}2 \N{GREEK CAPITAL LETTER DELTA} ln L")
        plot.title(title)
        plot.legend(joined_caption([f"{name} = {with_unit(best, unit)}"], valid=result.valid))
    return figure_of([plot])


def _smooth(curve: ProfileCurve, best: float) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the signed square root of the rise, which for a parabola is a straight line."""
    deviations = np.sign(curve.values - best) * np.sqrt(curve.rise)
    x = np.union1d(np.linspace(curve.values[0], curve.values[-1], _DRAWN_POINTS), curve.values)
    return x, interpolate.PchipInterpolator(curve.values, deviations)(x) ** 2
