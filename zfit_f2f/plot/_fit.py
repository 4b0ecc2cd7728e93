"""The figure of a fit."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._api.finished import FittedSpectrum
from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import Resonance, SpectrumFit
from .._data.arguments import as_count, as_flag
from .._lazy import is_zfit
from .._model.fitted import FittedChannel
from .._model.terms import BACKGROUND, WITH_RESONANCE, is_signal
from ._curves import Drawn, drawn_of
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._plot import Plot
from ._style import (
    BLUE,
    GAMMA,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY_BLUE,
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

if TYPE_CHECKING:
    import zfit

_SHAPE = Shape(1, (3.4, 1.5, 1))
_MOST_IN_CAPTION = 6  # resonances
_PART_COLOURS = GREEN, PURPLE, SKY_BLUE, GREY


class _Options(NamedTuple):
    xlabel: str | None
    ylabel: str | None
    unit: str
    log: bool
    components: bool


def fit(
    result: ResonanceFit | SpectrumFit,
    *,
    bins: int | None = None,
    components: bool = False,
    obs: str | zfit.Space | None = None,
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
        The number of bins to show. A histogram's own bins are merged to at most this many. By default it
        keeps them, if there are no more than 200.
    components : bool, default False
        Draw each of ``result.curves``. The resonances go into the middle panel, since they may be negative.
    obs : str or zfit.Space, optional
        After `fit_loss` with several observables, the one to project on; by default the signal's. In another,
        such as a B mass, the background is the terms of your sum that hold no resonance.
    xlabel, ylabel : str, optional
        They may hold mathtext. By default they are those of the table, the histogram or the zfit space that
        was fitted, which are drawn as plain text. Counts have events for each bin on their y axis.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``. It is added to `xlabel`, and replaces a table's.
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
    components = as_flag(components, "components")
    measurement = result._measurement
    spectra, values = measurement.spectra(_name_of(obs)), measurement.solved.minimum.values
    drawings = [drawn_of(spectrum.channel.data, spectrum.channel, values, bins) for spectrum in spectra]
    captioned = _with_the_resonance(result, spectra)
    with plots_in(ax, _SHAPE, len(spectra)) as plots:
        for plot, spectrum, drawn in zip(plots, spectra, drawings, strict=True):
            parts = measurement.parts(spectrum, drawn.x)
            _draw(plot, spectrum, drawn, parts, _Options(xlabel, ylabel, unit, log, components))
            plot.title(joined(title, spectrum.name))
            resonances = result.resonances if isinstance(result, SpectrumFit) else (result,)
            caption = _caption(resonances, unit, valid=result.valid) if spectrum is captioned else ""
            plot.legend(caption, columns=1 if len(resonances) == 1 and not components else 2)
            if isinstance(result, SpectrumFit):
                _mark_resonances(plot, spectrum.channel, values, len(resonances))
    return figure_of(plots)


def _name_of(obs: Any) -> str | None:
    if is_zfit(obs, "interface.ZfitSpace") and obs.n_obs == 1:
        return obs.obs[0]
    if not (obs is None or isinstance(obs, str)):
        raise TypeError(f"obs must be the name of one observable, or its zfit.Space, not {obs!r}.")
    return obs


def _with_the_resonance(
    result: ResonanceFit | SpectrumFit, spectra: Sequence[FittedSpectrum]
) -> FittedSpectrum:
    """Return the spectrum whose legend gives the fitted values."""
    data = result._measurement.channel.data if isinstance(result, ResonanceFit) else None
    return next((spectrum for spectrum in spectra if spectrum.channel.data is data), spectra[0])


def _mark_resonances(plot: Plot, channel: FittedChannel, values: np.ndarray, count: int) -> None:
    for number, (centre, _) in enumerate(channel.scales(values)[:count]):
        if channel.data.window.low <= centre <= channel.data.window.high:
            plot.mark(centre, f"#{number}")


def _caption(resonances: Sequence[Resonance | ResonanceFit], unit: str, *, valid: bool) -> str:
    if len(resonances) == 1:
        return caption_of(resonances[0], unit, valid=valid)
    lines = [
        f"#{k}: m = {each.m}, {GAMMA} = {with_unit(each.gamma, unit)}" for k, each in enumerate(resonances)
    ]
    if not 0 < len(lines) <= _MOST_IN_CAPTION:
        lines = [f"{len(lines)} resonances" if lines else "No resonance"]
    return joined_caption(lines, valid=valid)


def _draw(
    plot: Plot, fitted: FittedSpectrum, spectrum: Drawn, parts: dict[str, np.ndarray], options: _Options
) -> None:
    (top, middle, bottom), (xlabel, ylabel, unit, log, components) = plot.panels, options
    channel, (x_axis, y_axis) = fitted.channel, fitted.axes
    if xlabel is None:
        unit = unit or x_axis.unit
    window, centres, widths, x = channel.data.window, spectrum.centres, spectrum.widths, spectrum.x
    is_counted = not channel.data.is_cross_section
    # Even bins show counts. Uneven ones show a density, so that the curves pass through them.
    scale = widths[0] if is_counted and np.allclose(widths, widths[0], atol=0) else 1.0
    per = f"{scale:.3g} {unit}".strip() if scale != 1 else unit or "unit"
    points = points_style(centres.size)

    top.errorbar(centres, scale * spectrum.observed, scale * spectrum.errors, label="Data", **points)
    if outliers := list(spectrum.outliers):
        left_out = centres[outliers], spectrum.observed[outliers]
        top.plot(*left_out, "x", color=VERMILION, markersize=marker_size(9), label="Left out")
    top.plot(x, scale * spectrum.total, color=BLUE, label="Total")
    # The middle panel subtracts all that is no resonance, which may be more than the one part of that name.
    smooth_parts = [label for label in parts if not is_signal(label)]
    name = "All but the resonances" if components and len(smooth_parts) > 1 else "Background"
    top.plot(x, scale * spectrum.background, color=ORANGE, linestyle="--", label=name)
    if is_counted:
        set_label(top.yaxis, ylabel, f"Events / {per}")
    else:
        set_label(top.yaxis, ylabel, y_axis.name or "Cross section", y_axis.unit if ylabel is None else "")
    if log:
        top.set_yscale("log")
    if top.get_yscale() == "log" and (positive := spectrum.observed[spectrum.observed > 0]).size:
        # A model goes on falling where the data have long run out.
        top.dataLim.y0 = max(top.dataLim.minposy, 0.05 * scale * positive.min())

    excess = spectrum.observed - spectrum.binned_background
    middle.axhline(0, color=ORANGE, linestyle="--")
    middle.errorbar(centres, scale * excess, scale * spectrum.errors, **points)
    signal = scale * (spectrum.total - spectrum.background)
    label = WITH_RESONANCE.capitalize() if WITH_RESONANCE in parts else signal_name(channel)
    middle.plot(x, signal, color=VERMILION, label=label)
    if components:
        _draw_parts(plot, x, {label: scale * curve for label, curve in parts.items()})
    middle.set_ylabel("Data \N{MINUS SIGN} bkg.")

    for panel, (low, high) in itertools.product(plot.panels, channel.data.excluded):
        panel.axvspan(low, high, color=GREY, alpha=0.2, linewidth=0, zorder=0, label="Excluded")
    pull_panel(bottom, centres, spectrum.pulls, widths if widths.all() else None)
    margin = 0 if widths.all() else 0.02 * window.length
    bottom.set_xlim(window.low - margin, window.high + margin)
    set_label(bottom.xaxis, xlabel, x_axis.name, unit)


def _draw_parts(plot: Plot, x: np.ndarray, parts: dict[str, np.ndarray]) -> None:
    """Draw the resonances in the middle panel and the other parts at the top, unless one is there already."""
    top, middle, _ = plot.panels
    is_one_background = [label for label in parts if not is_signal(label)] == [BACKGROUND]
    styles = itertools.cycle(itertools.product(["-.", ":"], _PART_COLOURS))
    for label, curve in parts.items():
        if label == WITH_RESONANCE or (label == BACKGROUND and is_one_background):
            continue
        style, colour = next(styles)
        panel = middle if is_signal(label) else top
        shown = label.capitalize() if is_signal(label) or label in (BACKGROUND, "remainder") else label
        # A legend leaves out a label that starts with an underscore.
        panel.plot(x, curve, color=colour, linestyle=style, label=" " * shown.startswith("_") + shown)
