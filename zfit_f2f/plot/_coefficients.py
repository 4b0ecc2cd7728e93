"""The figure of a fit in Fourier space."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from .._api.results.resonance_fit import ResonanceFit
from ._curves import modes_of
from ._style import (
    GREY,
    LITERAL,
    POINTS,
    VERMILION,
    caption_of,
    lay_out,
    legend_above_data,
    new_panels,
    pull_panel,
    require,
)


def coefficients(
    result: ResonanceFit, *, n_modes: int | None = None, unit: str = "", title: str = ""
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

    Returns
    -------
    matplotlib.figure.Figure
        The error bars are the data's. Neighbouring modes are correlated unless the spectrum is flat.
    """
    require(result, ResonanceFit)
    modes = modes_of(result._measurement, n_modes)
    k = np.arange(1, modes.observed.size + 1)

    figure, (top, bottom) = new_panels([3, 1], height=5)
    top.axhline(0, color=GREY, linewidth=0.8)
    top.errorbar(k, modes.observed, modes.errors, label="Data \N{MINUS SIGN} background", **POINTS)
    top.plot(modes.k, modes.signal, color=VERMILION, label="Effective signal")
    top.set_ylabel(f"Coefficient [events / {unit or 'unit'}]", loc="top", **LITERAL)
    top.set_title(title, loc="left", **LITERAL)
    pull_panel(bottom, k, modes.pulls, 1.0)
    bottom.set_xlim(0, k[-1] + 1)
    bottom.set_xlabel("Mode k", loc="right")
    figure.align_ylabels()
    lay_out(figure)
    legend_above_data(top, caption_of(result, unit))
    return figure
