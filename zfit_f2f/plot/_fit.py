"""The figure of a fit."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from .._analysis.result import ResonanceFit
from .._analysis.spectrum import spectrum_of
from ..pdf._arguments import as_count
from ._style import BLUE, GREY, LITERAL, ORANGE, POINTS, VERMILION, new_panels, require, with_unit


def fit(
    result: ResonanceFit,
    *,
    bins: int | None = None,
    xlabel: str | None = None,
    unit: str = "",
    title: str = "",
    log: bool = False,
) -> Figure:
    """Draw the data with the fit, the effective signal above the background, and the pulls.

    Parameters
    ----------
    result : ResonanceFit
    bins : int, optional
        The number of bins to show. A histogram's own bins are merged to at most this many.
    xlabel : str, optional
        By default, the label of the background's observable.
    unit : str, optional
        The unit of the observable, such as ``"GeV"``.
    title : str, optional
    log : bool, default False
        Draw the top panel on a logarithmic scale.

    Returns
    -------
    matplotlib.figure.Figure
        All text is drawn as given. For mathematics, set a label on ``figure.axes`` afterwards.
    """
    require(result, ResonanceFit)
    solution = result._solution
    spectrum = spectrum_of(solution, None if bins is None else as_count(bins, "bins", 1, 100_000))
    edges, x = spectrum.edges, spectrum.x
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    # Even bins show counts. Uneven ones show a density, so that the curves pass through them.
    scale = widths[0] if np.allclose(widths, widths[0]) else 1.0
    per = f"{scale:.3g} {unit}".strip() if scale != 1 else unit or "unit"

    figure, (top, middle, bottom) = new_panels([3, 1.6, 1], height=7)
    top.errorbar(centres, scale * spectrum.observed, scale * spectrum.errors, label="Data", **POINTS)
    top.plot(x, scale * spectrum.total, color=BLUE, label="Total")
    top.plot(x, scale * spectrum.background, color=ORANGE, linestyle="--", label="Background")
    top.set_ylabel(f"Events / {per}", loc="top", **LITERAL)
    top.set_title(title, loc="left", **LITERAL)
    if log:
        top.set_yscale("log")
    lines = [f"m = {result.m} {unit}", f"\N{GREEK CAPITAL LETTER GAMMA} = {result.gamma} {unit}"]
    caption = "\n".join(lines + ([] if result.valid else ["FIT NOT VALID"])).replace(
        "+-", "\N{PLUS-MINUS SIGN}"
    )
    top.legend(title=caption, frameon=False, alignment="left").get_title().set(**LITERAL)

    excess = spectrum.observed - spectrum.binned_background
    middle.axhline(0, color=ORANGE, linestyle="--")
    middle.errorbar(centres, scale * excess, scale * spectrum.errors, **POINTS)
    middle.plot(x, scale * (spectrum.total - spectrum.background), color=VERMILION, label="Effective signal")
    middle.set_ylabel("Data \N{MINUS SIGN} background")
    middle.legend(frameon=False)

    reach = max(3.5, 1.1 * np.abs(spectrum.pulls).max())
    bottom.stairs(spectrum.pulls, edges, fill=True, color=GREY)
    for level in (-2, 2):
        bottom.axhline(level, color=GREY, linestyle=":", linewidth=0.8)
    bottom.set(ylabel="Pull", xlim=(edges[0], edges[-1]), ylim=(-reach, reach))
    label = solution.model.options.background.space.labels[0] if xlabel is None else xlabel
    bottom.set_xlabel(with_unit(label, unit), loc="right", **LITERAL)
    figure.align_ylabels()
    return figure
