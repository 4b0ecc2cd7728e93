"""One plot: panels that share x, with texts that fit them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation, Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Transform, offset_copy
from scipy import optimize

from ._legend import Headroom, entries_of
from ._style import GREY, LITERAL, SMALLEST_FONT, VERMILION, TickLabels, font_size

_SPACE = 4.0  # points between two texts


def twins_of(panel: Axes) -> list[Axes]:
    """Return the axes that ``twinx`` or ``twiny`` have laid over a panel, which must just have been placed.

    They share an axis with it, and matplotlib moves them whenever it moves the panel.
    """
    sharing = [*panel.get_shared_x_axes().get_siblings(panel), *panel.get_shared_y_axes().get_siblings(panel)]
    return [axes for axes in sharing if axes is not panel and axes.bbox.bounds == panel.bbox.bounds]


class Plot:
    """`panels` run from the top down, and `bar` is for a colour bar beside the first."""

    def __init__(self, panels: Sequence[Axes], bar: Axes | None) -> None:
        self.panels, self.bar, self.top, self.bottom = list(panels), bar, panels[0], panels[-1]
        self.room_for_twins = 0.0  # points, between the panels and the colour bar
        self._headrooms = [Headroom(each) for each in panels]
        self._titles: list[tuple[Text, Transform]] = []
        self._marks: list[Annotation] = []
        self._fonts: dict[Text, tuple[float, float]] = {}  # the size that was asked for, and the one it got
        for panel in panels:
            panel.autoscale_view(tight=True)  # round limits would waste most of a low panel
        for panel in panels[1:]:
            panel.sharex(self.top)
        for panel in panels[:-1]:
            panel.tick_params(which="both", labelbottom=False)
            panel.xaxis.label.set_visible(False)
        axes = [(self.top.xaxis, False), *((each.yaxis, each is not self.top) for each in panels)]
        for axis, is_below in axes:
            if axis.get_scale() == "linear" and axis.isDefault_majfmt:
                axis.set_major_formatter(TickLabels(is_below=is_below))
            if axis.get_scale() == "linear" and axis.isDefault_majloc:
                axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
        # The numbers of the two axes would meet in the corner.
        self._x_pad = max(matplotlib.rcParams["xtick.major.pad"], 0.65 * font_size("ytick.labelsize"))
        self.bottom.tick_params(axis="x", which="both", pad=self._x_pad)
        self.top.figure.align_ylabels(self.panels)

    @property
    def axes(self) -> list[Axes]:
        """The panels and the colour bar."""
        return self.panels if self.bar is None else [*self.panels, self.bar]

    @property
    def axes_and_twins(self) -> list[Axes]:
        """The panels and the colour bar, with any twins that the caller has given them."""
        return [*self.axes, *(twin for axes in self.axes for twin in twins_of(axes))]

    def measure_twins(self, renderer: RendererBase | None) -> None:
        """Set `room_for_twins`, so that the colour bar stands beyond the labels of the top panel's twins."""
        twins = twins_of(self.top) if self.bar is not None else []
        reaches = [(twin.get_tightbbox(renderer) or twin.bbox).x1 - twin.bbox.x1 for twin in twins]
        self.room_for_twins = max(reaches, default=0.0) / self._point

    def forget(self, removed: Collection[Axes]) -> None:
        """Go on without the axes that the caller has removed. The lowest panel that is left shows x."""
        if self.bar in removed:
            self.bar = None
        self.panels = [panel for panel in self.panels if panel not in removed]
        self._headrooms = [headroom for headroom in self._headrooms if headroom.panel not in removed]
        if not self.panels:
            return
        if self.bottom in removed:
            former_label, axis = self.bottom.xaxis.label, self.panels[-1].xaxis
            axis.set_tick_params(which="both", labelbottom=True, pad=self._x_pad)
            axis.label.set(visible=True, x=former_label.get_position()[0])
            axis.label.set_horizontalalignment(former_label.get_horizontalalignment())
            if not axis.label.get_text():
                _copy_text(former_label, axis.label)
        self.top, self.bottom = self.panels[0], self.panels[-1]

    def title(self, left: str = "", right: str = "") -> None:
        """Write above the top panel."""
        if left:
            # The box of several lines reaches further below its baseline, and would enter the panel.
            alignment = "bottom" if "\n" in left else "baseline"
            text = self.top.set_title(left, loc="left", y=1, va=alignment, **LITERAL)
            self._titles.append((text, text.get_transform()))
        if right:
            text = self.top.set_title(right, loc="right", y=1, size="medium", **LITERAL)
            self._titles.append((text, text.get_transform()))

    def name(self, panel: Axes, name: str) -> None:
        """Write in the top right corner of a panel."""
        self._headrooms[self.panels.index(panel)].add_name(name)

    def legend(self, caption: str = "", columns: int = 1, *, is_opaque: bool = False) -> None:
        """Give the top panel a legend of all that has a label. An opaque one hides lines that cross it."""
        self._headrooms[0].add_legend(entries_of(*self.panels), caption, columns)
        if is_opaque:
            legend: Any = self.top.get_legend()
            legend.set_frame_on(True)
            legend.get_frame().set(facecolor=self.top.get_facecolor(), alpha=None, linewidth=0)

    def mark(self, x: float, name: str) -> None:
        """Draw a line through the lower panels, and name it at their top. Go from left to right."""
        for panel in self.panels[1:]:
            panel.axvline(x, color=GREY, linewidth=0.6, zorder=0)
        panel = self.panels[1]
        self._marks.append(
            panel.annotate(
                name,
                (x, 1),
                (0, -panel.xaxis.majorTicks[0].tick1line.get_markersize() - 1),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                ha="center",
                va="top",
                color=VERMILION,
                size=0.8 * font_size("font.size"),
                weight="bold",
                bbox={"facecolor": panel.get_facecolor(), "linewidth": 0, "pad": 0.5},
                **LITERAL,
            )
        )

    def state(self) -> list[object]:
        """Return what the arrangement depends on, beside the size."""
        return [
            (
                (each.get_xlim(), each.get_ylim(), each.get_xscale(), each.get_yscale()),
                (len(each.get_children()), [text.get_position() for text in each.texts]),
                [(text.get_text(), text.get_fontsize()) for text in (each.xaxis.label, each.yaxis.label)],
                [each.get_title(side) for side in ("left", "center", "right")],
            )
            for each in self.axes_and_twins
        ]

    def arrange(self, renderer: RendererBase | None) -> None:
        """Fit the texts and the legend to the panels as they now are."""
        # Texts go with their panel, or when the caller clears it.
        shown = {child for panel in self.panels for child in panel.get_children()}
        self._titles = [(text, transform) for text, transform in self._titles if text in shown]
        self._marks = [mark for mark in self._marks if mark in shown]
        if self.top is not self.bottom and self.top.get_xlabel():
            # The caller holds the top panel, but means the plot's x.
            _copy_text(self.top.xaxis.label, self.bottom.xaxis.label)
            self.top.xaxis.label.set_text("")
        self._spread_marks(renderer)
        for headroom in self._headrooms:
            headroom.arrange(renderer)
        for each in self.axes:
            room, label = each.bbox.height, each.yaxis.label
            if each is self.top and not any(lower.get_ylabel() for lower in self.panels[1:]):
                room = each.bbox.y1 - self.bottom.bbox.y0  # it speaks for all panels
                if label.get_horizontalalignment() == "center":
                    label.set_y(1 - room / 2 / each.bbox.height)
            self._shrink([label], room, renderer)
        self._shrink([self.bottom.xaxis.label], self.bottom.bbox.width, renderer)
        self._shrink([text for text, _ in self._titles], self.top.bbox.width, renderer)
        self._lift_titles(renderer)

    @property
    def _point(self) -> float:
        return self.top.figure.dpi / 72

    def _shrink(self, texts: Sequence[Text], room: float, renderer: RendererBase | None) -> None:
        """Give texts the largest sizes, up to their own, at which they fit in a row."""
        wanted, length = [], 0.0
        for text in texts:
            asked, got = self._fonts.get(text, (0.0, 0.0))
            wanted.append(asked if text.get_fontsize() == got else float(text.get_fontsize()))
            text.set_fontsize(wanted[-1])
            length += text.get_window_extent(renderer).size[int(text.get_rotation() % 180 == 90)]
        # Letters are set on whole pixels, so a text does not shrink quite as its font does.
        scale = 0.96 * (room - _SPACE * self._point * (len(texts) - 1)) / length if length else 1.0
        for text, size in zip(texts, wanted, strict=True):
            text.set_fontsize(min(size, max(scale * size, SMALLEST_FONT)))
            self._fonts[text] = size, float(text.get_fontsize())

    def _lift_titles(self, renderer: RendererBase | None) -> None:
        """Put the titles above what else stands on the top panel, such as an experiment's label."""
        panel = self.top
        boxes = [each.get_window_extent(renderer) for each in panel.texts if each.get_visible()]
        upper_axes = [twin.xaxis.get_tightbbox(renderer) for twin in twins_of(panel)]
        boxes += [box for box in upper_axes if box is not None]
        for text, transform in self._titles:
            text.set_transform(transform)
            own = text.get_window_extent(renderer).padded(_SPACE * self._point / 2)
            lift = max((each.y1 - own.y0 for each in boxes if each.overlaps(own)), default=0.0)
            root: Any = panel.get_figure(root=True)
            text.set_transform(offset_copy(transform, root, y=lift / self._point, units="points"))

    def _spread_marks(self, renderer: RendererBase | None) -> None:
        """Move the names of lines apart, and into the panel."""
        low, high = sorted(self.top.get_xlim())
        if not (marks := [each for each in self._marks if low <= each.xy[0] <= high]):
            return
        panel: Any = marks[0].axes
        self._shrink(marks, panel.bbox.width - 2 * _SPACE * self._point, renderer)
        lines = panel.get_xaxis_transform().transform([each.xy for each in marks])[:, 0]
        widths = np.array([each.get_window_extent(renderer).width for each in marks])
        widths += _SPACE * self._point
        # Set side by side they would stand at `packed`. From there, none may move less than the one before.
        packed = np.cumsum(widths) - widths / 2
        moves = optimize.isotonic_regression(lines - packed).x
        places = packed + np.clip(moves, panel.bbox.x0, panel.bbox.x1 - widths.sum())
        for mark, shift in zip(marks, places - lines, strict=True):
            mark.set_x(shift / self._point)


def _copy_text(source: Text, target: Text) -> None:
    """Give one label the words of another. Plain text stays plain."""
    target.set(text=source.get_text(), parse_math=source.get_parse_math(), usetex=source.get_usetex())
