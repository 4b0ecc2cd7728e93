"""The figure of a fit."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import SpectrumFit
from .._data.arguments import as_count
from .._model.channel import ChannelFit
from ._curves import Drawn, drawn_of
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._plot import Plot
from ._style import (
    BLUE,
    GAMMA,
    GREY,
    ORANGE,
    VERMILION,
    caption_of,
    joined,
    joined_caption,
    marker_size,
    points_style,
    pull_panel,
    require,
    set_label,
    signal_name,
    with_unit,
)

_SHAPE = Shape(1, (3.4, 1.5, 1))
_MOST_IN_CAPTION = 6  # resonances


class _Options(NamedTuple):
    xlabel: str | None
    ylabel: str | None
    unit: str
    log: bool


def fit(
    result: ResonanceFit | SpectrumFit,
    *,
    bins: int | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    unit: str = "",
    title: str = "",
    log: bool = False,
    ax: AxesLike = None,
) -> Figure:
    """Draw the data with the fit, the effective signal above the background, and the pulls.

    Parameters
    ----------
    result : ResonanceFit or SpectrumFit
        Each channel gets these panels. A spectrum's resonances are marked by their numbers.
    bins : int, optional
        The number of bins to show. A histogram's own bins are merged to at most this many.
    xlabel, ylabel : str, optional
        They may hold mathtext. By default, the label of the background's observable, and events for each bin
        or "Cross section".
    unit : str, optional
        The unit of the observable, such as ``"GeV"``. It is added to `xlabel`.
    title : str, optional
    log : bool, default False
        Draw the top panel on a logarithmic scale.
    ax : matplotlib.axes.Axes or list of them, optional
        It becomes the top panel, and gives up its lower part for the other two. Several channels share its
        area, or take one axes each.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require(result, ResonanceFit, SpectrumFit)
    bins = None if bins is None else as_count(bins, "bins", 1, 100_000)
    measurement = result._measurement
    channels, values = measurement.solved.problem.channels, measurement.solved.minimum.values
    spectra = [drawn_of(channel, values, bins) for channel in channels]
    with plots_in(ax, _SHAPE, len(channels)) as plots:
        for plot, channel, spectrum, labels in zip(plots, channels, spectra, measurement.labels, strict=True):
            name, observable = labels
            _draw(plot, channel, spectrum, observable, _Options(xlabel, ylabel, unit, log))
            plot.title(joined(title, name))
            if isinstance(result, ResonanceFit):
                plot.legend(
                    caption_of(result, unit, valid=result.valid) if channel is measurement.channel else ""
                )
                continue
            caption = _caption(result, unit) if channel is channels[0] else ""
            plot.legend(caption, columns=1 if len(result.resonances) == 1 else 2)
            for number, (centre, _) in enumerate(channel.scales(values)[: len(result.resonances)]):
                if channel.data.window.low <= centre <= channel.data.window.high:
                    plot.mark(centre, f"#{number}")
    return figure_of(plots)


def _caption(result: SpectrumFit, unit: str) -> str:
    if len(result.resonances) == 1:
        return caption_of(result.resonances[0], unit, valid=result.valid)
    lines = [
        f"#{k}: m = {each.m}, {GAMMA} = {with_unit(each.gamma, unit)}"
        for k, each in enumerate(result.resonances)
    ]
    if not 0 < len(lines) <= _MOST_IN_CAPTION:
        lines = [f"{len(lines)} resonances" if lines else "No resonance"]
    return joined_caption(lines, valid=result.valid)


def _draw(plot: Plot, channel: ChannelFit, spectrum: Drawn, observable: str, options: _Options) -> None:
    (top, middle, bottom), (xlabel, ylabel, unit, log) = plot.panels, options
    window, centres, widths, x = channel.data.window, spectrum.centres, spectrum.widths, spectrum.x
    is_counted = not channel.has_points
    # Even bins show counts. Uneven ones show a density, so that the curves pass through them.
    scale = widths[0] if is_counted and np.allclose(widths, widths[0], atol=0) else 1.0
    per = f"{scale:.3g} {unit}".strip() if scale != 1 else unit or "unit"
    points = points_style(centres.size)

    top.errorbar(centres, scale * spectrum.observed, scale * spectrum.errors, label="Data", **points)
    if not is_counted and (outliers := list(channel.data.outliers)):
        left_out = centres[outliers], spectrum.observed[outliers]
        top.plot(*left_out, "x", color=VERMILION, markersize=marker_size(9), label="Left out")
    top.plot(x, scale * spectrum.total, color=BLUE, label="Total")
    top.plot(x, scale * spectrum.background, color=ORANGE, linestyle="--", label="Background")
    set_label(top.yaxis, ylabel, f"Events / {per}" if is_counted else "Cross section")
    if log:
        top.set_yscale("log")
    if top.get_yscale() == "log" and (positive := spectrum.observed[spectrum.observed > 0]).size:
        # A model goes on falling where the data have long run out.
        top.dataLim.y0 = max(top.dataLim.minposy, 0.05 * scale * positive.min())

    excess = spectrum.observed - spectrum.binned_background
    middle.axhline(0, color=ORANGE, linestyle="--")
    middle.errorbar(centres, scale * excess, scale * spectrum.errors, **points)
    signal = scale * (spectrum.total - spectrum.background)
    middle.plot(x, signal, color=VERMILION, label=signal_name(channel))
    middle.set_ylabel("Data \N{MINUS SIGN} bkg.")

    for panel, (low, high) in itertools.product(plot.panels, channel.data.excluded):
        panel.axvspan(low, high, color=GREY, alpha=0.2, linewidth=0, zorder=0, label="Excluded")
    pull_panel(bottom, centres, spectrum.pulls, widths if widths.all() else None)
    margin = 0 if widths.all() else 0.02 * window.length
    bottom.set_xlim(window.low - margin, window.high + margin)
    set_label(bottom.xaxis, xlabel, observable, unit)
