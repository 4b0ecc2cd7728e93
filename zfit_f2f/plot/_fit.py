"""The figure of a fit."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from .._api.finished import FittedSpectrum
from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import SpectrumFit
from .._data.arguments import as_count, as_flag
from .._lazy import is_zfit
from .._model.terms import BACKGROUND, WITH_RESONANCE, is_incoherent, is_signal
from ._curves import Drawn, drawn_of
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._plot import Plot
from ._spectrum import Options, caption_of_all, draw_spectrum, draw_window, positions_in
from ._style import (
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY_BLUE,
    VERMILION,
    joined,
    points_style,
    pull_panel,
    require,
    signal_name,
)

if TYPE_CHECKING:
    import zfit

_SHAPE = Shape(1, (3.4, 1.5, 1))
_PART_COLOURS = GREEN, PURPLE, SKY_BLUE, GREY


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
        The `incoherent` parts of a fit are always drawn.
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
            _draw(plot, spectrum, drawn, parts, Options(xlabel, ylabel, unit, log), components)
            plot.title(joined(title, spectrum.name))
            resonances = result.resonances if isinstance(result, SpectrumFit) else (result,)
            caption = caption_of_all(resonances, unit, valid=result.valid) if spectrum is captioned else ""
            plot.legend(caption, columns=1 if len(resonances) == 1 and not components else 2)
            if isinstance(result, SpectrumFit):
                for number, position in positions_in(spectrum.channel, values, len(resonances)).items():
                    plot.mark(position, f"#{number}")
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


def _draw(
    plot: Plot,
    fitted: FittedSpectrum,
    drawn: Drawn,
    parts: dict[str, np.ndarray],
    options: Options,
    components: bool,
) -> None:
    _, middle, bottom = plot.panels
    # The middle panel subtracts all that is no resonance, which may be more than the one part of that name.
    smooth_parts = [label for label in parts if not is_signal(label)]
    incoherent = {label: parts[label] for label in smooth_parts if is_incoherent(label)}
    shown_parts = parts if components else incoherent
    name = "All but the resonances" if shown_parts and len(smooth_parts) > 1 else "Background"
    scale = draw_spectrum(plot, fitted, drawn, options, name)

    excess = drawn.observed - drawn.binned_background
    middle.axhline(0, color=ORANGE, linestyle="--")
    middle.errorbar(drawn.centres, scale * excess, scale * drawn.errors, **points_style(drawn.centres.size))
    signal = scale * (drawn.total - drawn.background)
    label = WITH_RESONANCE.capitalize() if WITH_RESONANCE in parts else signal_name(fitted.channel)
    middle.plot(drawn.x, signal, color=VERMILION, label=label)
    _draw_parts(plot, drawn.x, {label: scale * curve for label, curve in shown_parts.items()})
    middle.set_ylabel("Data \N{MINUS SIGN} bkg.")

    pull_panel(bottom, drawn.centres, drawn.pulls, drawn.widths if drawn.widths.all() else None)
    draw_window(plot, fitted, drawn, options)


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
        is_ours = is_signal(label) or is_incoherent(label) or label in (BACKGROUND, "remainder")
        shown = label.capitalize() if is_ours else label
        # A legend leaves out a label that starts with an underscore.
        panel.plot(x, curve, color=colour, linestyle=style, label=" " * shown.startswith("_") + shown)
