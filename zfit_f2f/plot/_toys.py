"""The figure of a toy study."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from .._api.results.toys import SpectrumToys, ToyStudy
from ._layout import AxesLike, Shape, figure_of, plots_in
from ._plot import Plot
from ._style import BLUE, GAMMA, VERMILION, joined, joined_caption, require, set_label

_SHAPE = Shape(0.8, inches=4.2)
_PULL_EDGES = np.linspace(-5, 5, 31)
_SYMBOLS = {"m": "m", "gamma": GAMMA}


def toys(
    result: ToyStudy | SpectrumToys,
    *,
    unit: str = "",
    title: str = "",
    xlabel: str | tuple[str | None, str | None] | None = None,
    ylabel: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw the fitted masses and widths, and below them their pulls against a unit Gaussian.

    Parameters
    ----------
    result : ToyStudy or SpectrumToys
        Each resonance of a spectrum gets two rows.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``. It is added to the labels of the mass and the width.
    title : str, optional
    xlabel : str or (str, str), optional
        What to call the fitted mass, or that and the fitted width. They may hold mathtext.
    ylabel : str, optional
        It may hold mathtext.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw. The histograms share its area, or take one axes each: four for each resonance.

    Returns
    -------
    matplotlib.figure.Figure
        The outermost bins of the pulls hold all that lie beyond. The heading counts the failed fits.
    """
    require(result, ToyStudy, SpectrumToys)
    studies = result.resonances if isinstance(result, SpectrumToys) else (result,)
    if not studies:
        raise ValueError("The toys are of a spectrum with no resonance, so there are no masses to draw.")
    xlabels = list(xlabel) if isinstance(xlabel, tuple | list) else [xlabel, None]
    if len(xlabels) != 2:
        raise ValueError(f"xlabel must be one label, or two: of the mass and of the width. It is {xlabel!r}.")
    with plots_in(ax, _SHAPE, 4 * len(studies), 2) as plots:
        for index, study in enumerate(studies):
            own = plots[4 * index : 4 * index + 4]
            for top, bottom, name, label in zip(own[:2], own[2:], _SYMBOLS, xlabels, strict=True):
                _draw_values(top, study, name)
                set_label(top.top.xaxis, label, f"Fitted {_SYMBOLS[name]}", unit)
                _draw_pulls(bottom, study, name)
            own[0].title(joined(title, f"#{index}" * (len(studies) > 1)))
            own[1].title(right=f"{study.valid.size:,} toys, {(~study.valid).sum():,} failed")
        for plot in plots:
            set_label(plot.top.yaxis, ylabel, "Toys")
    return figure_of(plots)


def _draw_values(plot: Plot, result: ToyStudy, name: str) -> None:
    highest = _histogram(plot.top, getattr(result, name)[result.valid], 30)
    if np.isfinite(true := getattr(result, f"true_{name}")):
        plot.top.plot([true, true], [0, 1.1 * highest], color=VERMILION, linestyle="--", label="True")
        plot.legend()


def _draw_pulls(plot: Plot, result: ToyStudy, name: str) -> None:
    panel, pulls, ends = plot.top, result.pulls(name), _PULL_EDGES[[0, -1]]
    pulls = np.clip(pulls[np.isfinite(pulls)], *ends)
    _histogram(panel, pulls, _PULL_EDGES)
    x = np.linspace(ends[0], ends[1], 200)
    expected = pulls.size * (_PULL_EDGES[1] - _PULL_EDGES[0]) * stats.norm.pdf(x)
    panel.plot(x, expected, color=VERMILION, label="Unit Gaussian")
    panel.set_xlim(*ends)
    set_label(panel.xaxis, None, f"Pull of {_SYMBOLS[name]}")
    mean, width = result._moments(name)
    plot.legend(joined_caption([f"Mean {mean}", f"Width {width}"] if pulls.size > 1 else ["No pulls"]))


def _histogram(panel: Axes, values: np.ndarray, bins: int | np.ndarray) -> int:
    counts, edges = np.histogram(values, bins)
    panel.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6)
    panel.locator_params(axis="y", integer=True)
    return counts.max(initial=1)
