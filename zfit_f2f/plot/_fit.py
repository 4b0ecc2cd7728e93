"""The figure of a fit."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from .._input.arguments import as_count
from .._results.resonance_fit import ResonanceFit
from ._arrays import spectrum_of
from ._style import (
    BLUE,
    LITERAL,
    ORANGE,
    POINTS,
    VERMILION,
    caption_of,
    legend,
    new_panels,
    pull_panel,
    require,
    with_unit,
)


def fit(
    result: ResonanceFit,
    *,
    bins: int | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    unit: str = "",
    title: str = "",
    log: bool = False,
) -> Figure:
    """Draw the data with the fit, the effective signal above the background, and the pulls.

    Parameters
    ----------
    result : ResonanceFit
    bins : int, optional
        The number of bins to show. A histogram's own bins are merged to at most this many.
    xlabel : str, optional
        By default, the label of the background's observable.
    ylabel : str, optional
        By default, events for each bin, or "Cross section".
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional
    log : bool, default False
        Draw the top panel on a logarithmic scale.

    Returns
    -------
    matplotlib.figure.Figure
        All text is drawn as given. For mathematics, set a label on ``figure.axes`` afterwards.
    """
    require(result, ResonanceFit)
    measurement = result._measurement
    window = measurement.channel.data.window
    spectrum = spectrum_of(measurement, None if bins is None else as_count(bins, "bins", 1, 100_000))
    centres, widths, x = spectrum.centres, spectrum.widths, spectrum.x
    is_counted = not measurement.arguments.signed
    # Even bins show counts. Uneven ones show a density, so that the curves pass through them.
    scale = widths[0] if is_counted and np.allclose(widths, widths[0], atol=0) else 1.0
    per = f"{scale:.3g} {unit}".strip() if scale != 1 else unit or "unit"

    figure, (top, middle, bottom) = new_panels([3, 1.6, 1], height=7)
    top.errorbar(centres, scale * spectrum.observed, scale * spectrum.errors, label="Data", **POINTS)
    top.plot(x, scale * spectrum.total, color=BLUE, label="Total")
    top.plot(x, scale * spectrum.background, color=ORANGE, linestyle="--", label="Background")
    default_ylabel = f"Events / {per}" if is_counted else "Cross section"
    top.set_ylabel(default_ylabel if ylabel is None else ylabel, loc="top", **LITERAL)
    top.set_title(title, loc="left", **LITERAL)
    if log:
        top.set_yscale("log")
    legend(top, caption_of(result, unit))

    excess = spectrum.observed - spectrum.binned_background
    middle.axhline(0, color=ORANGE, linestyle="--")
    middle.errorbar(centres, scale * excess, scale * spectrum.errors, **POINTS)
    middle.plot(x, scale * (spectrum.total - spectrum.background), color=VERMILION, label="Effective signal")
    middle.set_ylabel("Data \N{MINUS SIGN} background")
    middle.legend(frameon=False)

    pull_panel(bottom, centres, spectrum.pulls, widths if widths.all() else None)
    margin = 0 if widths.all() else 0.02 * window.length
    bottom.set_xlim(window.low - margin, window.high + margin)
    label = measurement.arguments.background.space.labels[0] if xlabel is None else xlabel
    bottom.set_xlabel(with_unit(label, unit), loc="right", **LITERAL)
    figure.align_ylabels()
    return figure
