"""What all figures share."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from .._api.results.resonance_fit import ResonanceFit

GAMMA = "\N{GREEK CAPITAL LETTER GAMMA}"
# From the palette of Okabe and Ito, which the colour-blind can tell apart.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#777777"
# The field's bands, in shades that differ in lightness too.
GREEN, YELLOW = "#009E73", "#F0E442"
POINTS: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3, "linewidth": 0.8}
# Users' text is drawn as it is, never read as mathematics or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LEGEND_MARGIN = 0.05  # of a panel
_MOST_STRETCH = 3.0  # of an axis, to make room for a legend


class NotebookFigure(Figure):
    """A figure that pyplot does not keep, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_panels(height_ratios: list[float], height: float) -> tuple[Figure, list[Axes]]:
    """Return stacked axes that share x."""
    figure, panels = new_grid(len(height_ratios), 1, height, sharex=True, height_ratios=height_ratios)
    return figure, list(panels[:, 0])


def new_grid(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    """Return a grid of axes with ticks drawn inward on all sides."""
    figure = NotebookFigure(figsize=(7, height), dpi=110, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    _tick_inward(panels.flat)
    return figure, panels


def new_panel_groups(
    count: int, height_ratios: list[float], height: float
) -> tuple[Figure, list[list[Axes]]]:
    """Return several stacks of axes side by side, and in further rows if there are many."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = NotebookFigure(figsize=(7 * columns, height * rows), dpi=110, layout="constrained")
    cells = [figure] if count == 1 else list(figure.subfigures(rows, columns, squeeze=False).flat)[:count]
    groups = [
        list(cell.subplots(len(height_ratios), sharex=True, squeeze=False, height_ratios=height_ratios).flat)
        for cell in cells
    ]
    _tick_inward(figure.axes)
    return figure, groups


def _tick_inward(panels: Iterable[Axes]) -> None:
    for panel in panels:
        panel.minorticks_on()
        panel.tick_params(which="both", direction="in", top=True, right=True)


def with_unit(label: str, unit: str) -> str:
    """Return an axis label."""
    return f"{label} [{unit}]" if unit else label


def require(result: Any, *kinds: type) -> None:
    """Refuse to draw a result of another kind."""
    if not isinstance(result, kinds):
        raise TypeError(
            f"result must be a {' or '.join(kind.__name__ for kind in kinds)}, not {type(result).__name__}."
        )


def caption_of(result: ResonanceFit, unit: str) -> str:
    """Return the fitted mass and width."""
    return joined_caption([f"m = {result.m} {unit}", f"{GAMMA} = {result.gamma} {unit}"], valid=result.valid)


def joined_caption(lines: list[str], *, valid: bool = True) -> str:
    """Return a caption, which says so if its fit is not valid."""
    return "\n".join(lines + ([] if valid else ["FIT NOT VALID"])).replace("+-", "\N{PLUS-MINUS SIGN}")


def legend(panel: Axes, caption: str = "", **options: Any) -> None:
    """Add a legend under a caption."""
    panel.legend(title=caption, frameon=False, alignment="left", **options).get_title().set(**LITERAL)


def lay_out(figure: Figure) -> None:
    """Give the panels their final sizes now, which matplotlib would leave until it draws them."""
    ConstrainedLayoutEngine().execute(figure)


def legend_above_data(panel: Axes, caption: str = "", **options: Any) -> None:
    """Add a legend in the emptier top corner, and raise the axis until it covers nothing. `lay_out` first."""
    legend(panel, caption, loc="upper right", **options)
    box: Any = panel.get_legend()
    width, height = box.get_window_extent().size / panel.bbox.size + _LEGEND_MARGIN
    bottom, _ = panel.get_ylim()  # this also settles the limits that the transforms use
    drawn = [line.get_xydata() for line in panel.lines if line.get_transform() == panel.transData]
    drawn += [path.vertices for bars in panel.collections for path in bars.get_paths()]
    to_fractions = panel.transData - panel.transAxes
    x, y = to_fractions.transform(np.vstack(drawn)).T
    heights = {
        "upper right": np.nanmax(y[x > 1 - width], initial=0),
        "upper left": np.nanmax(y[x < width], initial=0),
    }
    box.set_loc(corner := min(heights, key=heights.__getitem__))
    stretch = np.clip(heights[corner] / max(1 - height, 1 / _MOST_STRETCH), 1, _MOST_STRETCH)
    panel.set_ylim(bottom, to_fractions.inverted().transform([0, stretch])[1])


def pull_panel(panel: Axes, x: np.ndarray, pulls: np.ndarray, widths: Any) -> None:
    """Draw pulls as bars, or as points if they have no widths."""
    if widths is None:
        panel.plot(x, pulls, "o", color=GREY, markersize=3)
    else:
        panel.bar(x, pulls, widths, color=GREY, linewidth=0)
    for level in (-2, 2):
        panel.axhline(level, color=GREY, linestyle=":", linewidth=0.8)
    reach = max(3.5, 1.1 * np.abs(pulls[np.isfinite(pulls)]).max(initial=0))
    panel.set(ylabel="Pull", ylim=(-reach, reach))
