"""The figures of upper limits."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._api.results.hypotheses import WidthLimit
from .._api.results.scan import StrengthLimits
from .._data.reading import read_array
from ._scan import cell_edges
from ._style import (
    GAMMA,
    GREEN,
    GREY,
    LITERAL,
    VERMILION,
    YELLOW,
    joined_caption,
    legend,
    new_panels,
    require,
    with_unit,
)

_MOST_PANELS = 4
_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"


def limit(
    result: WidthLimit | StrengthLimits, *, unit: str = "", title: str = "", widths: Any = None
) -> Figure:
    """Draw observed limits over the green and yellow bands of the expected ones.

    For a `WidthLimit` that is CLs against the width. For `StrengthLimits` it is the limit against the mass,
    with a panel for each width.

    Parameters
    ----------
    result : WidthLimit or StrengthLimits
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional
    widths : array, optional
        Which widths of `StrengthLimits` to draw. By default up to four, from the smallest to the largest.

    Returns
    -------
    matplotlib.figure.Figure
        Limits from too few events are hatched, and failed ones are crossed out.
    """
    require(result, WidthLimit, StrengthLimits)
    if isinstance(result, StrengthLimits):
        figure = _of_strength(result, unit, _columns(result.widths, widths))
    elif widths is None:
        figure = _of_width(result, unit)
    else:
        raise TypeError("widths chooses among the widths of StrengthLimits, but result is a WidthLimit.")
    figure.axes[0].set_title(title, loc="left", **LITERAL)
    return figure


def _draw_bands(panel: Axes, x: np.ndarray, observed: np.ndarray, bands: Any) -> None:
    panel.plot(x, observed, "o-", color="black", markersize=3, label="Observed", zorder=4)
    panel.plot(x, bands[2], "--", color="black", label="Expected")
    for n, colour in (1, GREEN), (2, YELLOW):
        label = f"\N{PLUS-MINUS SIGN}{n}{_SIGMA}"
        panel.fill_between(
            x, bands[2 - n], bands[2 + n], color=colour, linewidth=0, label=label, zorder=2 - n
        )


def _columns(scanned: np.ndarray, wanted: Any) -> list[int]:
    if wanted is None:
        _, columns = np.unique(scanned, return_index=True)
        spread = np.linspace(0, columns.size - 1, min(columns.size, _MOST_PANELS))
        return columns[spread.round().astype(int)].tolist()
    matches = np.isclose(read_array(np.atleast_1d(wanted), "widths")[:, None], scanned, rtol=1e-3, atol=0)
    if not (len(matches) and matches.any(axis=1).all()):
        listed = ", ".join(f"{each:.4g}" for each in scanned)
        raise ValueError(f"widths must be some of those that were scanned ({listed}), not {wanted!r}.")
    return np.abs(np.reshape(wanted, (-1, 1)) - scanned).argmin(axis=1).tolist()


def _of_strength(result: StrengthLimits, unit: str, columns: list[int]) -> Figure:
    masses, rows = np.unique(result.masses, return_index=True)
    edges = cell_edges(masses)
    figure, panels = new_panels([1] * len(columns), height=max(4.5, 1.2 + 2.1 * len(columns)))
    for panel, column in zip(panels, columns, strict=True):
        observed, bands = result.observed[rows, column], result.expected[:, rows, column]
        if masses.size == 1:
            _draw_bands(panel, edges, observed.repeat(2), bands.repeat(2, axis=1))
            panel.set_xticks(masses)
        else:
            _draw_bands(panel, masses, observed, bands)
        across: dict[str, Any] = {"transform": panel.get_xaxis_transform()}
        if (sparse := result.sparse[rows, column]).any():
            panel.fill_between(
                edges.repeat(2)[1:-1],
                0,
                1,
                where=sparse.repeat(2).tolist(),
                facecolor="none",
                edgecolor=GREY,
                hatch="//",
                linewidth=0,
                label="Few events",
                zorder=1.5,
                **across,
            )
        if (failed := masses[~result.valid[rows, column]]).size:
            panel.plot(failed, 0 * failed + 0.05, "x", color=VERMILION, label="Failed", zorder=4, **across)
        if np.isfinite(observed).any():
            panel.set_yscale("log")
        panel.set_xlim(*(edges if masses.size == 1 else masses[[0, -1]]))
        caption = f"{GAMMA} = {result.widths[column]:.4g} {unit}".rstrip()
        panel.set_title(caption, loc="right", size="medium", **LITERAL)

    phase = "any phase" if result.phase is None else f"phase {result.phase:.3g}"
    figure.supylabel(f"{100 * result.cl:.4g}% CL limit on the strength [events], {phase}", size="medium")
    panels[-1].set_xlabel(with_unit("m", unit), loc="right", **LITERAL)
    entries = {
        label: handle
        for panel in panels
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=len(entries),
        frameon=False,
        columnspacing=1,
    )
    return figure


def _of_width(result: WidthLimit, unit: str) -> Figure:
    widths, alpha = np.append(0, result.widths), 1 - result.cl
    observed, *bands = np.pad([result.cls, *result.expected_cls], ((0, 0), (1, 0)), constant_values=1)
    figure, (panel,) = new_panels([1], height=5)
    _draw_bands(panel, widths, observed, bands)
    panel.axhline(alpha, color=VERMILION)

    def worded(value: float) -> str:
        return f"{GAMMA} < {value:.3g} {unit}" if math.isfinite(value) else "no limit"

    lines = [f"Observed: {worded(result.observed)}", f"Expected: {worded(result.expected[2])}"]
    caption = joined_caption([f"{100 * result.cl:.4g}% CL", *lines], valid=result.valid)
    legend(panel, caption, loc="upper right")
    panel.set(xlim=(0, min(1.3 * max(result.observed, *result.expected), widths[-1])), ylim=(0, 1.05))
    panel.set_xlabel(with_unit(GAMMA, unit), loc="right", **LITERAL)
    panel.set_ylabel("CLs", loc="top")
    return figure
