"""The figure of a spectrum's readings."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._api.records.listings import NOT_FIRM, format_criterion
from .._api.results.spectrum_fit import SpectrumFit
from .._data.arguments import as_count
from .._model.fitted import FittedChannel
from ._curves import Drawn, drawn_of
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._spectrum import Options, caption_of_all, draw_spectrum, draw_window, positions_in
from ._style import GREY, VERMILION, joined, require

_SHAPE = Shape(0.6)
_TITLE_WIDTH = 70  # characters


def alternatives(
    result: SpectrumFit,
    *,
    channel: int | None = None,
    bins: int | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    unit: str = "",
    title: str = "",
    log: bool = False,
    ax: AxesLike = None,
) -> Figure:
    """Draw each reading of a spectrum over the data: the fit itself, and then its alternatives.

    A panel shows one reading's total, its background and a line at each of its resonances, which is dotted
    if that resonance is not firm. Its title says how the reading differs from the first, and gives its
    criterion less that of the first. Lower is better.

    Parameters
    ----------
    result : SpectrumFit
        Each reading gets a row of panels, with a column for each channel.
    channel : int, optional
        The place in the call of the only channel to draw. By default all are drawn.
    bins : int, optional
        As for `plot.fit`. All readings of a channel are drawn in the same bins.
    xlabel, ylabel : str, optional
        As for `plot.fit`. They may hold mathtext.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``. It is added to `xlabel`, and replaces a table's.
    title : str, optional
    log : bool, default False
        Draw the panels on a logarithmic scale.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw. The panels share its area, or take one axes each, row by row.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require(result, SpectrumFit)
    bins = None if bins is None else as_count(bins, "bins", 1, 100_000)
    n_channels = len(result._channels)
    numbers = range(n_channels) if channel is None else [as_count(channel, "channel", 0, n_channels - 1)]
    readings = result, *result.alternatives
    drawings = {number: _in_the_same_bins(readings, number, bins) for number in numbers}
    headings, options = _headings(result), Options(xlabel, ylabel, unit, log)

    cells = list(itertools.product(range(len(readings)), numbers))
    with plots_in(ax, _SHAPE, len(cells), columns=len(numbers)) as plots:
        for plot, (row, number) in zip(plots, cells, strict=True):
            reading, drawn = readings[row], drawings[number][row]
            spectrum = reading._measurement.spectra()[number]
            draw_spectrum(plot, spectrum, drawn, options)
            draw_window(plot, spectrum, drawn, options)
            _draw_positions(plot.top, reading, spectrum.channel)
            plot.title(joined(title, spectrum.name, headings[row]))
            caption = caption_of_all(reading.resonances, unit, valid=reading.valid)
            plot.legend(caption if number == numbers[0] else "", columns=3, is_opaque=True)
    return figure_of(plots)


def _draw_positions(panel: Axes, reading: SpectrumFit, channel: FittedChannel) -> None:
    """Draw a line at each resonance. Numbers on them would be in the way of an experiment's label."""
    values = reading._measurement.solved.minimum.values
    for number, position in positions_in(channel, values, len(reading.resonances)).items():
        if reading.resonances[number].is_firm:
            panel.axvline(position, color=GREY, linewidth=0.8, zorder=0, label="Resonance")
        else:
            panel.axvline(position, color=VERMILION, linestyle=":", zorder=0, label=f"Resonance, {NOT_FIRM}")


def _in_the_same_bins(readings: Sequence[SpectrumFit], number: int, bins: int | None) -> list[Drawn]:
    """Return each reading of one channel, by default in the finest bins that any of them would take."""

    def drawn(reading: SpectrumFit, n_bins: int | None) -> Drawn:
        channel = reading._measurement.spectra()[number].channel
        return drawn_of(channel.data, channel, reading._measurement.solved.minimum.values, n_bins)

    bins = bins or max(drawn(reading, None).n_bins for reading in readings)
    return [drawn(reading, bins) for reading in readings]


def _headings(result: SpectrumFit) -> list[str]:
    """Return the title of each reading: its name and its criterion, and below them how it differs."""

    def heading(name: str, reading: SpectrumFit) -> str:
        return "\n".join([name, *textwrap.wrap(reading._difference, _TITLE_WIDTH)])

    if not result.alternatives:
        return [heading("An alternative reading" if result._difference else "The only reading", result)]
    headings = ["First reading"]
    for index, reading in enumerate(result.alternatives):
        change = format_criterion(reading.criterion - result.criterion).replace("-", "\N{MINUS SIGN}")
        headings.append(heading(f"Alternative {index}, criterion {change}", reading))
    return headings
