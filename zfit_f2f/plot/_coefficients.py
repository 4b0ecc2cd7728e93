"""The figure of a fit in Fourier space."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from .._api.results.resonance_fit import ResonanceFit
from ._curves import modes_of
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._style import GREY, VERMILION, caption_of, points_style, pull_panel, require, set_label, signal_name

_SHAPE = Shape(0.75, (3, 1))


def coefficients(
    result: ResonanceFit,
    *,
    n_modes: int | None = None,
    unit: str = "",
    title: str = "",
    xlabel: str | None = None,
    ylabel: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw the cosine coefficients of the data less the background, with the fitted damped oscillation.

    Parameters
    ----------
    result : ResonanceFit
        From `fit_coefficients` or `fit`; or from `fit_loss`, for the first channel that holds the signal.
    n_modes : int, optional
        The highest mode to show. By default, the fit's own or that at which the structure has died out.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional
    xlabel, ylabel : str, optional
        They may hold mathtext.
    ax : matplotlib.axes.Axes, optional
        It becomes the top panel, and gives up its lower part for the pulls.

    Returns
    -------
    matplotlib.figure.Figure
        The error bars are the data's. Neighbouring modes are correlated unless the spectrum is flat.
    """
    require(result, ResonanceFit)
    modes = modes_of(result._measurement, n_modes)
    k = np.arange(1, modes.observed.size + 1)

    with plots_in(ax, _SHAPE) as (plot,):
        top, bottom = plot.panels
        top.axhline(0, color=GREY, linewidth=0.8)
        label = "Data \N{MINUS SIGN} background"
        top.errorbar(k, modes.observed, modes.errors, label=label, **points_style(k.size))
        top.plot(modes.k, modes.signal, color=VERMILION, label=signal_name(result._measurement.channel))
        set_label(top.yaxis, ylabel, f"Coefficient [events / {unit or 'unit'}]")
        pull_panel(bottom, k, modes.pulls, 1.0)
        bottom.set_xlim(0, k[-1] + 1)
        set_label(bottom.xaxis, xlabel, "Mode k")
        plot.title(title)
        plot.legend(caption_of(result, unit, valid=result.valid))
    return figure_of([plot])
