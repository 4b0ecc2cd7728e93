"""A legend that keeps clear of the data, and of the labels that are added after it."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import QuadMesh
from matplotlib.container import ErrorbarContainer
from matplotlib.path import Path
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox, offset_copy

from ._style import LITERAL, SMALLEST_FONT, font_size

_WORDING = {"Failed": "No result"}  # a point in an excluded stretch has none either
_SCALES = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4  # of the style's font
_PLACES = (1.0, 1.0), (0.0, 1.01), (0.5, 1.15)  # right, left and centre, and how much each is disliked
_MOST_STRETCH = 4.0  # of the y axis
_COLUMN_WIDTH = 8  # of a legend, in sizes of its font
_CLEARANCE = 6.0  # points
_SLICES = 200  # across a panel, at which the height of what it shows is taken


class _Place(NamedTuple):
    """Where a legend might go. The smallest is the best."""

    misfit: float
    cost: float
    font: float
    stretch: float
    corner: tuple[float, float]


class Headroom:
    """The top of a panel, which holds its legend and any text that is fixed to the panel.

    The y axis is stretched until all data lie below them, unless the caller has set its limits.
    """

    def __init__(self, panel: Axes) -> None:
        self.panel = panel
        self._legend: Any = None
        self._font = 0.0
        self._names: list[Artist] = []

    def add_name(self, name: str) -> None:
        """Write in the top right corner."""
        size = font_size("legend.fontsize")
        self._names.append(self.panel.set_title(name, loc="right", y=1, va="top", size=size, **LITERAL))

    def add_legend(
        self, entries: dict[str, Artist | ErrorbarContainer], caption: str = "", columns: int = 1
    ) -> None:
        """Add a legend under a caption, with as many of the `columns` as are likely to fit."""
        fitting = self.panel.bbox.width // _pixels(self.panel, _COLUMN_WIDTH * font_size("legend.fontsize"))
        self._legend = self.panel.legend(
            entries.values(),
            entries,
            title=caption,
            loc="upper left",
            ncols=int(np.clip(fitting, 1, columns)),
            frameon=False,
            alignment="left",
            borderpad=0,
            borderaxespad=0,
            columnspacing=1,
        )
        self._legend.set_in_layout(False)
        self._font = self._legend.prop.get_size_in_points()
        for text in self._legend.get_title(), *self._legend.get_texts():
            text.set(**LITERAL)

    def arrange(self, renderer: RendererBase | None) -> None:
        """Place the legend, and stretch the axis."""
        panel = self.panel
        self._names = [name for name in self._names if name in panel.get_children()]  # unless cleared
        x, y = -np.add(_tick_lengths(panel), _CLEARANCE / 2)
        for name in self._names:  # any new title of the panel moves it
            name.set_transform(offset_copy(panel.transAxes, panel.get_figure(root=True), x, y, "points"))
        is_free = panel.get_autoscaley_on()
        # An axis that is shared only grows, since the other panels need their room too.
        if is_free and len(panel.get_shared_y_axes().get_siblings(panel)) == 1:
            panel.autoscale_view(scalex=False)
        bottom, _ = panel.get_ylim()
        heights, labels = _heights(panel), _fixed_labels(panel, self._names, renderer)
        stretch = max((_stretch_under(each, heights) for each in labels), default=1.0)
        if self._legend is not None and panel.get_legend() is self._legend:
            stretch = self._place(heights, labels, stretch if is_free else None, renderer)
        if is_free and stretch > 1.001:
            top = (panel.transAxes - panel.transData).transform([0, min(stretch, _MOST_STRETCH)])[1]
            panel.set_ylim(bottom, top, auto=None)

    def _place(
        self, heights: np.ndarray, labels: list[Bbox], least: float | None, renderer: RendererBase | None
    ) -> float:
        """Choose the legend's font and place. Return the stretch, whose `least` is None on a held axis."""
        panel, tried = self.panel, list[_Place]()
        side, above = _pixels(panel, np.add(_tick_lengths(panel), _CLEARANCE / 2)) / panel.bbox.size
        for scale in _SCALES:
            self._set_font(font := max(scale * self._font, min(self._font, SMALLEST_FONT)))
            width, height = self._legend.get_window_extent(renderer).size / panel.bbox.size
            spare, shrinkage = 1 - 2 * side - width, (self._font / font) ** 2
            for share, dislike in _PLACES:
                left = side + share * max(spare, 0)
                beside = [each.y0 for each in labels if each.x0 < left + width and left < each.x1]
                top = min([1 - above, *beside])
                box = Bbox.from_bounds(left, top - height, width, height)
                stretch = max(_stretch_under(_padded(box, panel), heights), least or 1)
                misfit = max(-spare, 0) + max(stretch - (_MOST_STRETCH if least else 1), 0)
                # The legend and the data both give up area for the other.
                tried.append(_Place(misfit, stretch * shrinkage * dislike, font, stretch, (left, top)))
            if min(tried)[:2] <= (0, (least or 1) * shrinkage * _PLACES[-1][1]):
                break
        best = min(tried)
        self._set_font(best.font)
        self._legend.set_bbox_to_anchor(best.corner)
        return best.stretch

    def _set_font(self, size: float) -> None:
        for text in self._legend.get_title(), *self._legend.get_texts():
            text.set_fontsize(size)


def entries_of(*panels: Axes) -> dict[str, Artist | ErrorbarContainer]:
    """Return all that has a label in some panels, by that label and with the data first."""
    found = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in panels)
    ordered = sorted(itertools.chain(*found), key=lambda entry: not isinstance(entry[0], ErrorbarContainer))
    return {_WORDING.get(label, label): handle for handle, label in ordered}


def _pixels(panel: Axes, points: float | np.ndarray) -> Any:
    return points * panel.figure.dpi / 72


def _tick_lengths(panel: Axes) -> list[float]:
    return [axis.majorTicks[0].tick1line.get_markersize() for axis in (panel.yaxis, panel.xaxis)]


def _padded(box: Bbox, panel: Axes) -> Bbox:
    return box.padded(*_pixels(panel, _CLEARANCE) / panel.bbox.size)


def _moves_with_data(artist: Artist, panel: Axes) -> bool:
    if isinstance(artist, Annotation):
        return artist.xycoords == "data"
    return artist.get_transform().contains_branch(panel.transData)


def _fixed_labels(panel: Axes, names: list[Artist], renderer: RendererBase | None) -> list[Bbox]:
    """Return the boxes of the texts that are fixed in the upper half of a panel, in fractions of it."""
    boxes = (
        each.get_window_extent(renderer).transformed(panel.transAxes.inverted())
        for each in (*panel.texts, *panel.artists, *names)
        if each.get_visible() and not _moves_with_data(each, panel)
    )
    centred = ((box, (box.p0 + box.p1) / 2) for box in boxes if box.width)
    return [_padded(box, panel) for box, (x, y) in centred if 0 < x < 1 and 0.5 < y < 1]


def _heights(panel: Axes) -> np.ndarray:
    """Return how high the data and the curves reach in each narrow slice, in fractions of the panel."""
    paths = [each.get_path() for each in panel.lines if each.get_transform() == panel.transData]
    paths += [
        each.get_patch_transform().transform_path(each.get_path())
        for each in panel.patches
        if each.get_data_transform() == panel.transData
    ]
    for each in panel.collections:
        if isinstance(each, QuadMesh):
            paths.append(Path(np.asarray(each.get_coordinates())[-1]))
        elif each.get_transform() == panel.transData:
            paths += each.get_paths()
    heights = np.zeros(_SLICES)
    if paths:
        gap = np.full((1, 2), np.nan)
        corners = np.vstack([part for each in paths for part in (each.vertices, gap)])
        x, y = (panel.transData - panel.transAxes).transform(corners).T
        # Points along each stroke, so that a long one counts between its ends too.
        strokes = np.flatnonzero(np.abs(np.diff(x)) > 1 / _SLICES)
        shares = np.linspace(0, 1, 2 * _SLICES)[:, None]
        x, y = (np.append(each, each[strokes] + shares * np.diff(each)[strokes]) for each in (x, y))
        seen = (x > -1e-6) & (x < 1 + 1e-6) & np.isfinite(y)
        np.maximum.at(heights, np.clip(x[seen] * _SLICES, 0, _SLICES - 1).astype(int), y[seen])
    return heights


def _stretch_under(box: Bbox, heights: np.ndarray) -> float:
    first, last = np.clip(box.intervalx * _SLICES, 0, _SLICES).astype(int)
    return max(heights[first : last + 1].max(initial=0) / max(box.y0, 1e-3), 1.0)
