"""The figure of a fit."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import SpectrumFit
from .._data.arguments import as_count
from .._model.channel import ChannelFit
from ._curves import drawn_of
from ._style import (
    BLUE,
    GAMMA,
    GREY,
    LITERAL,
    ORANGE,
    POINTS,
    VERMILION,
    caption_of,
    joined_caption,
    lay_out,
    legend_above_data,
    new_panel_groups,
    pull_panel,
    require,
    with_unit,
)

_MOST_IN_CAPTION = 6  # resonances
_CROWDED = 150  # points, which at their usual size would hide the curve


class _Options(NamedTuple):
    bins: int | None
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
) -> Figure:
    """Draw the data with the fit, the effective signal above the background, and the pulls.

    Parameters
    ----------
    result : ResonanceFit or SpectrumFit
        Each channel gets these panels. A spectrum's resonances are marked by their numbers.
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
    require(result, ResonanceFit, SpectrumFit)
    options = _Options(
        None if bins is None else as_count(bins, "bins", 1, 100_000), xlabel, ylabel, unit, log
    )
    measurement = result._measurement
    channels, values = measurement.solved.problem.channels, measurement.solved.minimum.values
    figure, groups = new_panel_groups(len(channels), [3, 1.6, 1], height=7)
    for panels, channel, (name, observable) in zip(groups, channels, measurement.labels, strict=True):
        _draw(panels, channel, values, observable, options)
        panels[0].set_title(": ".join(filter(None, [title, name])), loc="left", **LITERAL)
        panels[0].figure.align_ylabels()
    lay_out(figure)
    for (top, middle, bottom), channel in zip(groups, channels, strict=True):
        legend_above_data(middle)
        if isinstance(result, ResonanceFit):
            legend_above_data(top, caption_of(result, unit) if channel is measurement.channel else "")
        else:
            caption = _caption(result, unit) if channel is channels[0] else ""
            legend_above_data(top, caption, fontsize="small", title_fontsize="small")
            _mark([top, middle, bottom], channel.scales(values)[: len(result.resonances)])
    return figure


def _caption(result: SpectrumFit, unit: str) -> str:
    lines = [f"#{k}: m = {r.m}, {GAMMA} = {r.gamma} {unit}" for k, r in enumerate(result.resonances)]
    if not 0 < len(lines) <= _MOST_IN_CAPTION:
        lines = [f"{len(lines)} resonances" if lines else "No resonance"]
    return joined_caption(lines, valid=result.valid)


def _mark(panels: list[Axes], scales: list[tuple[float, float]]) -> None:
    low, high = panels[-1].get_xlim()
    middle = panels[1]
    for number, (centre, _) in enumerate(scales):
        if low <= centre <= high:
            for panel in panels[1:]:
                panel.axvline(centre, color=GREY, linewidth=0.6, zorder=0)
            place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
            middle.annotate(f"#{number}", (centre, 0), (3, 7), color=VERMILION, fontweight="bold", **place)


def _draw(
    panels: list[Axes], channel: ChannelFit, values: np.ndarray, observable: str, options: _Options
) -> None:
    (top, middle, bottom), (bins, xlabel, ylabel, unit, log) = panels, options
    window, spectrum = channel.data.window, drawn_of(channel, values, bins)
    centres, widths, x = spectrum.centres, spectrum.widths, spectrum.x
    is_counted = not channel.has_points
    # Even bins show counts. Uneven ones show a density, so that the curves pass through them.
    scale = widths[0] if is_counted and np.allclose(widths, widths[0], atol=0) else 1.0
    per = f"{scale:.3g} {unit}".strip() if scale != 1 else unit or "unit"

    points = POINTS | {"markersize": 1.8} if centres.size > _CROWDED else POINTS

    top.errorbar(centres, scale * spectrum.observed, scale * spectrum.errors, label="Data", **points)
    if not is_counted and (outliers := list(channel.data.outliers)):
        top.plot(
            centres[outliers],
            spectrum.observed[outliers],
            "x",
            color=VERMILION,
            markersize=9,
            label="Left out",
        )
    top.plot(x, scale * spectrum.total, color=BLUE, label="Total")
    top.plot(x, scale * spectrum.background, color=ORANGE, linestyle="--", label="Background")
    default_ylabel = f"Events / {per}" if is_counted else "Cross section"
    top.set_ylabel(default_ylabel if ylabel is None else ylabel, loc="top", **LITERAL)
    if log:
        top.set_yscale("log")
        # A model goes on falling where the events have long run out.
        fewest = scale * spectrum.observed[spectrum.observed > 0].min(initial=math.inf)
        top.set_ylim(bottom=max(top.get_ylim()[0], 0.03 * fewest if is_counted else 0))
    excess = spectrum.observed - spectrum.binned_background
    middle.axhline(0, color=ORANGE, linestyle="--")
    middle.errorbar(centres, scale * excess, scale * spectrum.errors, **points)
    middle.plot(x, scale * (spectrum.total - spectrum.background), color=VERMILION, label="Effective signal")
    middle.set_ylabel("Data \N{MINUS SIGN} background")

    for panel, (low, high) in itertools.product(panels, channel.data.excluded):
        panel.axvspan(low, high, color=GREY, alpha=0.2, linewidth=0, zorder=0)
    pull_panel(bottom, centres, spectrum.pulls, widths if widths.all() else None)
    margin = 0 if widths.all() else 0.02 * window.length
    bottom.set_xlim(window.low - margin, window.high + margin)
    label = observable if xlabel is None else xlabel
    bottom.set_xlabel(with_unit(label, unit), loc="right", **LITERAL)
