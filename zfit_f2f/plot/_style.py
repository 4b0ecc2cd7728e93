"""What all figures share."""

from __future__ import annotations

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From the palette of Okabe and Ito, which the colour-blind can tell apart.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#777777"
POINTS: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3, "linewidth": 0.8}
# Users' text is drawn as it is, never read as mathematics or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class NotebookFigure(Figure):
    """A figure that pyplot does not keep, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_panels(height_ratios: list[float], height: float) -> tuple[Figure, list[Axes]]:
    """Return stacked axes that share x, with ticks drawn inward on all sides."""
    figure = NotebookFigure(figsize=(7, height), dpi=110, layout="constrained")
    panels = list(
        figure.subplots(len(height_ratios), sharex=True, height_ratios=height_ratios, squeeze=False)[:, 0]
    )
    for panel in panels:
        panel.minorticks_on()
        panel.tick_params(which="both", direction="in", top=True, right=True)
    return figure, panels


def with_unit(label: str, unit: str) -> str:
    """Return an axis label."""
    return f"{label} [{unit}]" if unit else label


def require(result: Any, kind: type) -> None:
    """Refuse to draw a result of another kind."""
    if not isinstance(result, kind):
        raise TypeError(f"result must be a {kind.__name__}, not {type(result).__name__}.")
