"""One channel's data with its fitted model, as the figures of a fit and of its alternatives both show it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._api.finished import FittedSpectrum
from .._api.records.listings import NOT_FIRM
from .._api.results.resonance_fit import ResonanceFit
from .._api.results.spectrum_fit import Resonance
from .._model.fitted import FittedChannel
from ._curves import Drawn
from ._plot import Plot
from ._style import BLUE, GAMMA, GREY, ORANGE, caption_of, joined_caption, points_style, set_label, with_unit

_MOST_IN_CAPTION = 6  # resonances


class Options(NamedTuple):
    """The caller's keywords of those names."""

    xlabel: str | None
    ylabel: str | None
    unit: str
    log: bool

    def unit_in(self, fitted: FittedSpectrum) -> str:
        """Return the unit of x. That of the data's own axis goes only with that axis's own label."""
        return self.unit or (fitted.axes[0].unit if self.xlabel is None else "")


def draw_spectrum(
    plot: Plot, fitted: FittedSpectrum, drawn: Drawn, options: Options, background_name: str = "Background"
) -> float:
    """Draw the data, the total and the background in the top panel.

    Return the factor from a density to what that panel shows. Even bins show counts, so it is their width.
    Uneven ones show a density, so that the curves pass through them.
    """
    top, widths = plot.top, drawn.widths
    is_counted = not fitted.channel.data.is_cross_section
    scale = widths[0] if is_counted and np.allclose(widths, widths[0], atol=0) else 1.0

    points = points_style(drawn.centres.size)
    top.errorbar(drawn.centres, scale * drawn.observed, scale * drawn.errors, label="Data", **points)
    top.plot(drawn.x, scale * drawn.total, color=BLUE, label="Total")
    top.plot(drawn.x, scale * drawn.background, color=ORANGE, linestyle="--", label=background_name)

    if is_counted:
        unit = options.unit_in(fitted)
        per = f"{scale:.3g} {unit}".strip() if scale != 1 else unit or "unit"
        set_label(top.yaxis, options.ylabel, f"Events / {per}")
    else:
        _, y_axis = fitted.axes
        y_unit = y_axis.unit if options.ylabel is None else ""
        set_label(top.yaxis, options.ylabel, y_axis.name or "Cross section", y_unit)
    if options.log:
        top.set_yscale("log")
    positive = drawn.observed[drawn.observed > 0]
    if top.get_yscale() == "log" and positive.size:
        # A model goes on falling where the data have long run out.
        top.dataLim.y0 = max(top.dataLim.minposy, 0.05 * scale * positive.min())
    return scale


def draw_window(plot: Plot, fitted: FittedSpectrum, drawn: Drawn, options: Options) -> None:
    """Shade the excluded stretches in all panels, and give the x axis its range and its label."""
    data, (x_axis, _) = fitted.channel.data, fitted.axes
    for panel, (low, high) in itertools.product(plot.panels, data.excluded):
        panel.axvspan(low, high, color=GREY, alpha=0.2, linewidth=0, zorder=0, label="Excluded")
    margin = 0 if drawn.widths.all() else 0.02 * data.window.length
    plot.bottom.set_xlim(data.window.low - margin, data.window.high + margin)
    set_label(plot.bottom.xaxis, options.xlabel, x_axis.name, options.unit_in(fitted))


def positions_in(channel: FittedChannel, values: np.ndarray, count: int) -> dict[int, float]:
    """Return where the first `count` poles are seen, by their numbers, if that is in the channel's window."""
    low, high = channel.data.window
    centres = [centre for centre, _ in channel.scales(values)[:count]]
    return {number: centre for number, centre in enumerate(centres) if low <= centre <= high}


def caption_of_all(resonances: Sequence[Resonance | ResonanceFit], unit: str, *, valid: bool) -> str:
    """Return the mass and the width of each resonance, or only their number if there are many."""
    if len(resonances) == 1:
        return caption_of(resonances[0], unit, valid=valid)
    lines = []
    for number, resonance in enumerate(resonances):
        mark = f", {NOT_FIRM}" if isinstance(resonance, Resonance) and not resonance.is_firm else ""
        lines.append(f"#{number}: m = {resonance.m}, {GAMMA} = {with_unit(resonance.gamma, unit)}{mark}")
    if not 0 < len(lines) <= _MOST_IN_CAPTION:
        lines = [f"{len(lines)} resonances" if lines else "No resonance"]
    return joined_caption(lines, valid=valid)
