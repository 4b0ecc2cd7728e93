"""The figure of a toy study."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from .._api.results.toys import SpectrumToys, ToyStudy
from ._style import BLUE, GAMMA, LITERAL, VERMILION, joined_caption, legend, new_grid, require, with_unit

_PULL_EDGES = np.linspace(-5, 5, 31)


def toys(result: ToyStudy | SpectrumToys, *, unit: str = "", title: str = "") -> Figure:
    """Draw the fitted masses and widths, and below them their pulls against a unit Gaussian.

    Parameters
    ----------
    result : ToyStudy or SpectrumToys
        Each resonance of a spectrum gets two rows.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure
        The outermost bins of the pulls hold all that lie beyond. The heading counts the failed fits.
    """
    require(result, ToyStudy, SpectrumToys)
    studies = result.resonances if isinstance(result, SpectrumToys) else (result,)
    if not studies:
        raise ValueError("The toys are of a spectrum with no resonance, so there are no masses to draw.")
    figure, panels = new_grid(2 * len(studies), 2, height=6 * len(studies))
    for index, each in enumerate(studies):
        heading = ": ".join(filter(None, [title, f"#{index}" * (len(studies) > 1)]))
        _draw(panels[2 * index : 2 * index + 2], each, unit, heading)
    return figure


def _draw(panels: np.ndarray, result: ToyStudy, unit: str, title: str) -> None:
    for (top, bottom), name, symbol in zip(panels.T, ("m", "gamma"), ("m", GAMMA), strict=True):
        _histogram(top, getattr(result, name)[result.valid], 30)
        if np.isfinite(true := getattr(result, f"true_{name}")):
            top.axvline(true, color=VERMILION, linestyle="--", label="True")
            legend(top, loc="upper right")
        top.set_xlabel(with_unit(f"Fitted {symbol}", unit), loc="right", **LITERAL)

        pulls = result.pulls(name)
        pulls = np.clip(pulls[np.isfinite(pulls)], *_PULL_EDGES[[0, -1]])
        _histogram(bottom, pulls, _PULL_EDGES)
        x = np.linspace(_PULL_EDGES[0], _PULL_EDGES[-1], 200)
        bottom.plot(
            x,
            pulls.size * (_PULL_EDGES[1] - _PULL_EDGES[0]) * stats.norm.pdf(x),
            color=VERMILION,
            label="Unit Gaussian",
        )
        mean, width = result._moments(name)
        caption = joined_caption([f"Mean {mean}", f"Width {width}"] if pulls.size > 1 else ["No pulls"])
        legend(bottom, caption, loc="upper right", fontsize="small", title_fontsize="small")
        bottom.set_xlabel(f"Pull of {symbol}", loc="right")
    for panel in panels[:, 0]:
        panel.set_ylabel("Toys", loc="top")
    panels[0, 0].set_title(title, loc="left", **LITERAL)
    panels[0, 1].set_title(
        f"{result.valid.size:,} toys, {(~result.valid).sum():,} failed", loc="right", size="medium"
    )


def _histogram(panel: Axes, values: np.ndarray, bins: Any) -> None:
    counts, edges = np.histogram(values, bins)
    panel.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6)
    panel.set_ylim(0, 1.5 * counts.max(initial=1))  # room for the legend
