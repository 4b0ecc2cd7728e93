"""The figure of a search."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from .._api.results.scan import Scan
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._style import BLUE, GAMMA, GREY, SIGMA, VERMILION, font_size, marker_size, require, set_label

_SHAPE = Shape(0.9, (2, 1), has_bar=True)
_MOST_LEVELS = 5  # of significance, which are marked beside p0


def scan(
    result: Scan,
    *,
    unit: str = "",
    title: str = "",
    xlabel: str | None = None,
    ylabel: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw the local significance over mass and width, and below it the smallest local p0 at each mass.

    Parameters
    ----------
    result : Scan
    unit : str, optional
        The unit of the observable, such as ``"GeV"``. It is added to both labels, but for relative widths.
    title : str, optional
    xlabel, ylabel : str, optional
        What to call the mass and the width. They may hold mathtext.
    ax : matplotlib.axes.Axes, optional
        It becomes the map, and gives up parts for p0 and for the colour bar.

    Returns
    -------
    matplotlib.figure.Figure
        Points with no result are crossed out, and those with few events are dotted.
    """
    require(result, Scan)
    (masses, rows), (widths, columns) = (
        np.unique(axis, return_index=True) for axis in (result.masses, result.widths)
    )
    significance, p0, valid, sparse = (
        each[np.ix_(rows, columns)] for each in (result.significance, result.p0, result.valid, result.sparse)
    )
    with plots_in(ax, _SHAPE) as (plot,):
        top, bottom = plot.panels
        cells = top.pcolormesh(
            cell_edges(masses),
            cell_edges(widths),
            np.ma.masked_invalid(significance.T),
            cmap="cividis",
            vmin=0,
            vmax=max(3.0, significance[valid].max(initial=0)),
        )
        sides = "" if result.interference else ", one-sided"
        top.figure.colorbar(cells, cax=plot.bar, label=f"Local significance{sides}")
        grid = np.array(np.meshgrid(masses, widths, indexing="ij"))
        _mark_points(top, grid[:, sparse & valid], grid[:, ~valid], result.best)
        if widths.size == 1:
            top.set_yticks(widths)
        set_label(top.yaxis, ylabel, *((f"{GAMMA} / m", "") if result.relative else (GAMMA, unit)))
        _draw_p0(bottom, masses, np.fmin.reduce(p0, axis=1))
        bottom.set_ylabel("Local p0" if widths.size == 1 else "Least local p0")
        bottom.set_xlim(*cell_edges(masses)[[0, -1]])
        set_label(bottom.xaxis, xlabel, "m", unit)
        plot.title(title)
        plot.legend(columns=3)
    return figure_of([plot])


def _mark_points(panel: Axes, sparse: np.ndarray, failed: np.ndarray, best: tuple[float, float]) -> None:
    outlined: dict[str, Any] = {"color": "white", "markeredgecolor": "black", "markeredgewidth": 0.6}
    if sparse.size:
        panel.plot(*sparse, ".", markersize=marker_size(6), label="Few events", **outlined)
    if failed.size:
        panel.plot(*failed, "x", color=VERMILION, markersize=marker_size(5), label="Failed")
    if math.isfinite(best[0]):
        panel.plot(*best, "*", markersize=marker_size(12), label="Largest", **outlined)


def _draw_p0(panel: Axes, masses: np.ndarray, p0: np.ndarray) -> None:
    least = np.fmin.reduce(p0, initial=1e-3)
    low, high = max(least**1.1, least / 1e10, 1e-320), least**-0.12
    panel.set(yscale="log", ylim=(low, high))
    decades = -math.log10(low)
    panel.set_yticks(10.0 ** -np.arange(0, decades, step := math.ceil(decades / 3.5)))
    if step > 1:
        panel.set_yticks([], minor=True)
    panel.plot(masses, p0, "o-", color=BLUE, markersize=marker_size(3))
    last, size, beside = 0.0, 0.8 * font_size("ytick.labelsize"), panel.get_yaxis_transform()
    for level in range(37, 0, -1):
        tail = stats.norm.sf(level)
        height = (math.log(tail) - math.log(low)) / (math.log(high) - math.log(low))
        if height > 0 and (not last or height - last > 1 / _MOST_LEVELS):
            panel.axhline(tail, color=GREY, linestyle=":", linewidth=0.8)
            panel.text(1.01, tail, f"{level}{SIGMA}", va="center", color=GREY, size=size, transform=beside)
            last = height


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of cells around ascending values that are not negative."""
    if centres.size == 1:
        return centres + np.array([-0.05, 0.05]) * (centres[0] or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([max(2 * centres[0] - middles[0], 0), *middles, 2 * centres[-1] - middles[-1]])
