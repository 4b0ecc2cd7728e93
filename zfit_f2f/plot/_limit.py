"""The figures of upper limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._api.results.hypotheses import UpperLimit, WidthLimit
from .._api.results.scan import StrengthLimits
from .._data.arrays import read_array
from .._math.digits import distinct_format, format_apart, format_level
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._plot import Plot
from ._scan import cell_edges
from ._style import (
    GAMMA,
    GREEN,
    GREY,
    SIGMA,
    VERMILION,
    YELLOW,
    ink,
    joined_caption,
    marker_size,
    require,
    set_label,
)

_MOST_PANELS = 4
_STRIP = 0.08  # of a panel, along its foot, for remarks on single points
_ASPECT = 0.75


def limit(
    result: WidthLimit | StrengthLimits,
    *,
    unit: str = "",
    title: str = "",
    widths: ArrayLike | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw observed limits over the green and yellow bands of the expected ones.

    For a `WidthLimit` or an `UpperLimit` that is CLs against the parameter. For `StrengthLimits` it is the
    limit against the mass, with a panel for each width.

    Parameters
    ----------
    result : WidthLimit, UpperLimit or StrengthLimits
    unit : str, optional
        The unit of the horizontal axis, such as ``"GeV"``. It is added to `xlabel`.
    title : str, optional
    widths : array, optional
        Which widths of `StrengthLimits` to draw. By default up to four, from the smallest to the largest.
    xlabel, ylabel : str, optional
        They may hold mathtext. Give the strength's unit in `ylabel`: events, for counts with no `factor`.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw. Several widths share its area, or take one axes each.

    Returns
    -------
    matplotlib.figure.Figure
        A strip along the foot is hatched where asymptotic limits have too few events, grey where limits are
        from toys, and crossed where there is none.
    """
    require(result, WidthLimit, StrengthLimits)
    if isinstance(result, WidthLimit):
        if widths is not None:
            kind = type(result).__name__
            raise TypeError(f"widths chooses among the widths of StrengthLimits, but result is a {kind}.")
        name = result.name if isinstance(result, UpperLimit) else GAMMA
        with plots_in(ax, Shape(_ASPECT)) as (plot,):
            _draw_cls(plot, result, name, unit)
            set_label(plot.top.xaxis, xlabel, name, unit)
            set_label(plot.top.yaxis, ylabel, "CLs")
            plot.title(title)
        return figure_of([plot])

    columns = _columns(result.widths, widths)
    # The widths are the panels of one plot, unless each has its own axes.
    count = len(columns) if np.size(np.array(ax, object)) > 1 else 1
    heights = (1.5, *[1] * (len(columns) - count))
    with plots_in(ax, Shape(max(0.27 * sum(heights), _ASPECT), heights), count) as plots:
        panels = [(plot, panel) for plot in plots for panel in plot.panels]
        for (plot, panel), column in zip(panels, columns, strict=True):
            _draw_strengths(panel, result, column)
            plot.name(panel, _name_of_width(result, column, unit))
        quantity = "Limit on the strength" + " per unit factor" * result._has_factor
        phase = "any phase" if result.phase is None else f"phase {result.phase:.3g}"
        for plot in plots:
            set_label(plot.bottom.xaxis, xlabel, "m", unit)
            set_label(plot.top.yaxis, ylabel, quantity)
            plot.legend(f"{format_level(result.cl)} CL, {phase}", columns=3)
        plots[0].title(title)
    return figure_of(plots)


def _name_of_width(result: StrengthLimits, column: int, unit: str) -> str:
    """Return the name of the panel that shows one of the scanned widths."""
    widths = 100 * result.widths if result.relative else result.widths
    width = format(widths[column], distinct_format(widths, least_digits=4))
    return f"{GAMMA} / m = {width}%" if result.relative else f"{GAMMA} = {width} {unit}".rstrip()


def _columns(scanned: np.ndarray, wanted: ArrayLike | None) -> list[int]:
    if wanted is None:
        _, columns = np.unique(scanned, return_index=True)
        spread = np.linspace(0, columns.size - 1, min(columns.size, _MOST_PANELS))
        return columns[spread.round().astype(int)].tolist()
    matches = np.isclose(read_array(np.atleast_1d(wanted), "widths")[:, None], scanned, rtol=1e-3, atol=0)
    if not (len(matches) and matches.any(axis=1).all()):
        listed = ", ".join(format_apart(*scanned, least_digits=4))
        raise ValueError(f"widths must be some of those that were scanned ({listed}), not {wanted!r}.")
    return np.abs(np.reshape(wanted, (-1, 1)) - scanned).argmin(axis=1).tolist()


def _draw_bands(
    panel: Axes,
    x: np.ndarray,
    observed: np.ndarray,
    bands: np.ndarray | Sequence[np.ndarray],
    marked: list[bool] | None = None,
) -> None:
    points: dict[str, Any] = {"markersize": marker_size(3), "markevery": marked}
    panel.plot(x, observed, "o-", color=ink(), label="Observed", zorder=4, **points)
    panel.plot(x, bands[2], "--", color=ink(), label="Expected")
    # A band that has no upper end reaches above all else. Matplotlib would leave it out.
    finite = np.append(observed, bands)[np.isfinite(np.append(observed, bands))]
    bands = np.where(np.isposinf(bands), 2 * finite.max(initial=0), bands)
    for n, colour in (1, GREEN), (2, YELLOW):
        label = f"\N{PLUS-MINUS SIGN}{n}{SIGMA}"
        panel.fill_between(
            x, bands[2 - n], bands[2 + n], color=colour, linewidth=0, label=label, zorder=1 - n / 10
        )


def _draw_strengths(panel: Axes, result: StrengthLimits, column: int) -> None:
    masses, rows = np.unique(result.masses, return_index=True)
    edges, valid = cell_edges(masses), result.valid[rows, column]
    # A limit with no neighbour would have bands of no width, so it spans its cell.
    is_alone = valid & ~np.append(valid[1:], False) & ~np.append(False, valid[:-1])
    kept = np.transpose([is_alone, np.ones_like(valid), is_alone])
    x, (index, place) = np.transpose([edges[:-1], masses, edges[1:]])[kept], np.nonzero(kept)
    observed, bands = result.observed[rows[index], column], result.expected[:, rows[index], column]
    _draw_bands(panel, x, observed, bands, (place == 1).tolist())

    across: dict[str, Any] = {"transform": panel.get_xaxis_transform()}
    if (sparse := result.sparse[rows, column]).any():
        strip: dict[str, Any] = {"label": "From toys", "facecolor": GREY, "alpha": 0.4}
        if result.n_toys is None:
            strip = {"label": "Few events", "facecolor": "none", "edgecolor": GREY, "hatch": "////"}
        where = sparse.repeat(2).tolist()
        panel.fill_between(edges.repeat(2)[1:-1], 0, _STRIP, where=where, linewidth=0, **strip, **across)
    if (failed := masses[~valid]).size:
        crosses: dict[str, Any] = {"color": VERMILION, "markersize": marker_size(5), "zorder": 4}
        panel.plot(failed, 0 * failed + _STRIP / 2, "x", label="Failed", **crosses, **across)
    if valid.any():
        panel.set(yscale="log", ymargin=1.5 * _STRIP)
    panel.set_xlim(x[0] if x.size > 1 else edges[0], x[-1] if x.size > 1 else edges[-1])
    if masses.size == 1:
        panel.set_xticks(masses)


def _draw_cls(plot: Plot, result: WidthLimit, name: str, unit: str) -> None:
    panel, values = plot.top, np.append(0, result.widths)
    observed, *bands = np.pad([result.cls, *result.expected_cls], ((0, 0), (1, 0)), constant_values=1)
    _draw_bands(panel, values, observed, bands)
    panel.axhline(1 - result.cl, color=VERMILION).sticky_edges.y.append(0)
    panel.update_datalim([(0, 0)])
    panel.set_xlim(0, min(1.3 * max(result.observed, *result.expected), values[-1]))
    panel.set_yticks(np.linspace(0, 1, 6))

    def worded(value: float) -> str:
        return f"{name} < {value:.3g} {unit}" if math.isfinite(value) else "no limit"

    lines = [f"Observed: {worded(result.observed)}", f"Expected: {worded(result.expected[2])}"]
    source = "" if result.n_toys is None else f", from {result.n_toys:,} toys"
    plot.legend(
        joined_caption([f"{format_level(result.cl)} CL{source}", *lines], valid=result.valid), columns=2
    )
