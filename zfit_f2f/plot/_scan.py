"""The figure of a search."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from .._api.results.scan import Scan
from ._style import BLUE, GAMMA, GREY, LITERAL, VERMILION, legend, new_panels, require, with_unit


def scan(result: Scan, *, unit: str = "", title: str = "") -> Figure:
    """Draw the local significance over mass and width, and below it the smallest local p0 at each mass.

    Parameters
    ----------
    result : Scan
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure
        Failed points are crossed out, and those with few events are dotted.
    """
    require(result, Scan)
    (masses, rows), (widths, columns) = (
        np.unique(axis, return_index=True) for axis in (result.masses, result.widths)
    )
    significance, p0, valid, sparse = (
        each[np.ix_(rows, columns)] for each in (result.significance, result.p0, result.valid, result.sparse)
    )
    figure, (top, bottom) = new_panels([2, 1], height=6)
    highest = max(3.0, significance[valid].max(initial=0))
    cells = top.pcolormesh(
        cell_edges(masses),
        cell_edges(widths),
        np.ma.masked_invalid(significance.T),
        cmap="cividis",
        vmin=0,
        vmax=highest,
    )
    figure.colorbar(cells, ax=top, label="Local significance", pad=0.02)
    x, y = np.meshgrid(masses, widths, indexing="ij")
    for mask, marker, colour, label in (
        (sparse & valid, ".", "white", "Few events"),
        (~valid, "x", VERMILION, "Failed"),
    ):
        if mask.any():
            top.plot(
                x[mask],
                y[mask],
                marker,
                color=colour,
                markeredgecolor=None if marker == "x" else "black",
                markeredgewidth=0.6,
                label=label,
            )
    top.plot(*result.best, "*", color="white", markeredgecolor="black", markersize=12, label="Largest")
    top.set_ylabel(f"{GAMMA} / m" if result.relative else with_unit(GAMMA, unit), loc="top", **LITERAL)
    top.set_title(title, loc="left", **LITERAL)
    legend(
        top,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        borderpad=0,
        borderaxespad=0.1,
        handletextpad=0,
    )

    bottom.semilogy(masses, np.fmin.reduce(p0, axis=1), "o-", color=BLUE, markersize=3)
    bottom.set_ylim(min(bottom.get_ylim()[0], 5e-4), 1.5)
    step = int(highest // 6) + 1
    for level in range(step, min(int(highest), 37) + 1, step):
        bottom.axhline(tail := stats.norm.sf(level), color=GREY, linestyle=":", linewidth=0.8)
        bottom.text(
            1.01,
            tail,
            f"{level}\N{GREEK SMALL LETTER SIGMA}",
            transform=bottom.get_yaxis_transform(),
            va="center",
            color=GREY,
            size="small",
        )
    bottom.set_ylabel("Smallest local p0")
    bottom.set_xlabel(with_unit("m", unit), loc="right", **LITERAL)
    figure.align_ylabels([top, bottom])
    return figure


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of cells around ascending values that are not negative."""
    if centres.size == 1:
        return centres + np.array([-0.05, 0.05]) * (centres[0] or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([max(2 * centres[0] - middles[0], 0), *middles, 2 * centres[-1] - middles[-1]])
