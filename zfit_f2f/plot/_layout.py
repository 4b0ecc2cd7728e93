"""Where plots go: into a new figure, or into the area of the caller's axes.

The panels take their places from that axes whenever the figure is drawn, through matplotlib's axes locators.
So they follow any layout or change of size, move no other axes, and make room for labels that come later.
A twin of a panel, from ``twinx`` or ``twiny``, gets that panel's place. A panel that the caller removes
leaves its room to the others of its plot.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.transforms import Bbox

from ._notebook import new_figure, show_only_once
from ._plot import Plot, twins_of
from ._style import font_size

AxesLike: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

_WIDTH_IN_LABELS = 28  # the least width of a new plot, in sizes of its labels' font
_PAD = 4.0  # points around a plot's labels
_ROUNDS = 4  # of measuring labels, which change with the room that they leave


class Shape(NamedTuple):
    """A kind of plot. `aspect` is its height over its width."""

    aspect: float
    heights: tuple[float, ...] = (1,)  # of its panels
    has_bar: bool = False  # of colours
    inches: float = 7.0  # the least width of a new one


@contextlib.contextmanager
def plots_in(ax: AxesLike, shape: Shape, count: int = 1, columns: int = 0) -> Iterator[list[Plot]]:
    """Yield empty plots, and arrange them once they are drawn. `ax` is one axes for all, or one for each."""
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    with _hosts(ax, shape, count, columns) as hosts:
        per_host = count // len(hosts), columns if len(hosts) == 1 else 1
        areas = [_Area(host, shape, *per_host) for host in hosts]
        plots = [plot for area in areas for plot in area.plots]
        if ax is None:
            _set_ticks_and_labels(plots)
        yield plots
    for area in areas:
        area.is_busy = False
    # mplhep measures the axes when it adds a label, so they need their sizes before they are first drawn.
    figure = figure_of(plots)
    if isinstance(engine := figure.get_layout_engine(), ConstrainedLayoutEngine) and ax is None:
        engine.execute(figure)
    for area in areas:
        area.arrange(None)
    show_only_once(figure)


def figure_of(plots: Sequence[Plot]) -> Figure:
    """Return the whole figure that holds some plots."""
    figure: Any = plots[0].top.get_figure(root=True)
    return figure


@contextlib.contextmanager
def _hosts(ax: AxesLike, shape: Shape, count: int, columns: int) -> Iterator[list[Axes]]:
    """Yield the caller's axes, or else the one axes of a new figure."""
    if ax is not None:
        yield _checked(ax, count)
        return
    width = max(shape.inches, _WIDTH_IN_LABELS * font_size("axes.labelsize") / 72)
    size = width * columns, width * shape.aspect * math.ceil(count / columns)
    with new_figure(figsize=size, dpi=110, layout="constrained") as figure:
        yield [figure.add_subplot()]


def _set_ticks_and_labels(plots: Sequence[Plot]) -> None:
    """Give a new figure the field's look: ticks inside on all sides, and labels at the ends of the axes."""
    for panel in (panel for plot in plots for panel in plot.panels):
        panel.minorticks_on()
        panel.tick_params(which="both", direction="in", top=True, right=True)
        panel.set_xlabel("", loc="right")
    for plot in plots:
        plot.top.set_ylabel("", loc="top")


def _checked(ax: AxesLike, count: int) -> list[Axes]:
    hosts = list(np.ravel(np.array(ax, object)))
    for each in hosts:
        if not isinstance(each, Axes) or each.name != "rectilinear":
            raise TypeError(f"ax must be a matplotlib Axes or a list of them, not {type(each).__name__}.")
    if len(hosts) not in (1, count) or len(set(hosts)) < len(hosts):
        several = f", or {count} different ones: one for each plot" * (count > 1)
        raise ValueError(f"ax must be one axes{several}. It holds {len(hosts)}.")
    if len({each.get_figure(root=True) for each in hosts}) > 1:
        raise ValueError("The axes in ax must belong to one figure.")
    return hosts


@dataclass(frozen=True)
class _Locator:
    """What matplotlib asks for the place of a panel."""

    area: _Area

    def __call__(self, panel: Any, renderer: RendererBase | None) -> Bbox:
        self.area.arrange(renderer)
        return self.area.places[panel]

    def get_subplotspec(self) -> SubplotSpec | None:
        """Return the cell that all panels share, for `tight_layout`."""
        return self.area.host.get_subplotspec()


class _Area:
    """The area of one axes, the `host`, divided into a grid of plots. The host is its first panel."""

    def __init__(self, host: Axes, shape: Shape, count: int, columns: int) -> None:
        if isinstance(earlier := host.get_axes_locator(), _Locator):
            earlier.area.release(host)
        self.host = host
        self._figure = host.figure
        self._cell = host.get_subplotspec()
        self._outer: Any = host.get_axes_locator()
        self._grid = np.array([columns, math.ceil(count / columns)])
        self._font = font_size("ytick.labelsize")
        self._spacing = np.zeros((3, 2))  # in points and for x and y: before, between and after the plots
        self.is_busy = True  # until the plots are drawn, and while they are measured
        self._arranged: list[object] = []
        self.places: dict[Axes, Bbox] = {}
        self._heights: dict[Axes, float] = {}
        self.plots: list[Plot] = []
        current = host.figure.gca()
        for index in range(count):
            panels = [self._new_panel() if index or row else host for row in range(len(shape.heights))]
            self.plots.append(Plot(panels, self._new_panel() if shape.has_bar else None))
            self._heights.update(zip(panels, shape.heights, strict=True))
        # An inset is a child of another axes, and is never among the figure's.
        self._inset = None if host in host.figure.axes else host
        host.figure.sca(current)
        self._place(self._whole(None))
        for panel in self._axes:
            panel.set_axes_locator(_Locator(self))

    @property
    def _axes(self) -> list[Axes]:
        """The panels and the colour bars of all plots."""
        return [axes for plot in self.plots for axes in plot.axes]

    def _new_panel(self) -> Axes:
        host, cell = self.host, self.host.get_subplotspec()
        if cell is None:
            return host.figure.add_axes(host.get_position().bounds, zorder=host.get_zorder())
        return host.figure.add_subplot(cell)

    def release(self, panel: Axes) -> None:
        """Give a panel back for another plot. The host gets its whole area, and loses the other panels."""
        if panel is not self.host:
            return
        self.is_busy = True  # for good
        for other in self._axes:
            if other is not panel and other in self._figure.axes:
                other.remove()
        for twin in twins_of(panel):
            if twin.get_axes_locator() == _Locator(self):
                twin.set_axes_locator(None)  # type: ignore[arg-type]
        panel.set_axes_locator(self._outer)
        panel.tick_params(which="both", labelbottom=True)
        panel.xaxis.label.set_visible(True)

    def arrange(self, renderer: RendererBase | None) -> None:
        """Place the panels, and fit their texts unless nothing has changed."""
        if self.is_busy:
            return
        self.is_busy = True
        try:
            self._follow_the_caller()
            if not self._axes:
                return
            whole = self._whole(renderer)
            self._place(whole)
            if self._state(whole) == self._arranged:
                return
            plots = [plot for plot in self.plots if plot.panels]
            for plot in plots:
                plot.measure_twins(renderer)
            self._place(whole)
            for done in range(_ROUNDS):
                for plot in plots:
                    plot.arrange(renderer)
                needed = self._needed(whole, renderer)
                # Later rounds only add room, so that two sets of ticks cannot take turns.
                needed = np.maximum(needed, self._spacing) if done else needed
                if np.allclose(needed, self._spacing, atol=1):
                    break
                self._spacing = needed
                self._place(whole)
            self._arranged = self._state(whole)
        finally:
            self.is_busy = False

    def _follow_the_caller(self) -> None:
        """Allow for panels that were removed since the last drawing, and for a new locator of the host."""
        removed = [axes for axes in self._axes if not self._is_present(axes)]
        for plot in self.plots:
            plot.forget(removed)
        if self.host in removed:
            self.host = next(iter(self._axes), self.host)
            return
        # `make_axes_locatable` puts its own locator in place of ours. What it leaves is the new area.
        # Cropping with bbox_inches="tight" also sets one for a moment, but that belongs to no cell of a grid.
        locator: Any = self.host.get_axes_locator()
        is_a_divider = hasattr(locator, "get_subplotspec") and not isinstance(locator, _Locator)
        if self.host in self._heights and is_a_divider:
            self._outer = locator
            self.host.set_axes_locator(_Locator(self))

    def _is_present(self, axes: Axes) -> bool:
        return axes.get_figure(root=True) is not None and (axes is self._inset or axes in self._figure.axes)

    @property
    def _point(self) -> float:
        return self._figure.dpi / 72

    def _whole(self, renderer: RendererBase | None) -> Bbox:
        """Return the pixels that the host would have by itself, less what a colour bar takes from a panel."""
        host = self.host
        whole = self._outer(host, renderer) if self._outer else host.get_position(original=True)
        for panel in self._axes:
            if panel is not host and panel.get_subplotspec() != self._cell:
                whole = Bbox.intersection(whole, panel.get_position(original=True)) or whole
        return whole.transformed(self._figure.transSubfigure)

    def _state(self, whole: Bbox) -> list[object]:
        # Letters are set on whole pixels, so their sizes in points depend on the resolution too.
        place = np.round(whole.get_points() / self._point).tolist()
        return [place, self._point, *(plot.state() for plot in self.plots)]

    def _place(self, whole: Bbox) -> None:
        """Give each plot its cell of the grid. `whole` is in pixels."""
        before, between, after = self._spacing * self._point
        room = whole.size - before - after - between * (self._grid - 1)
        size = np.maximum(room, np.divide(whole.size, 4)) / self._grid
        for index, plot in enumerate(self.plots):
            row, column = divmod(index, self._grid[0])
            corner = whole.p0 + before + (size + between) * [column, self._grid[1] - 1 - row]
            for axes, box in zip(plot.axes, self._boxes(plot, *corner, *size), strict=True):
                place = box.transformed(self._figure.transSubfigure.inverted())
                self.places[axes] = place
                axes.apply_aspect(place)
                for twin in twins_of(axes):
                    self.places[twin] = place
                    if twin.get_axes_locator() is None:
                        twin.set_axes_locator(_Locator(self))

    def _boxes(self, plot: Plot, left: float, bottom: float, width: float, height: float) -> list[Bbox]:
        """Divide a cell among a plot's panels, from the top down, and its colour bar. All is in pixels."""
        font = self._font * self._point
        shares = np.array([self._heights[panel] for panel in plot.panels] or [1.0])
        # On a linear axis `TickLabels` keeps clear of the panel above.
        is_linear = all(panel.get_yscale() == "linear" for panel in self.plots[0].panels[1:])
        gap = min(font * (0.5 if is_linear else 1.15), height / (4 * shares.size))
        heights = shares / shares.sum() * (height - gap * (shares.size - 1))
        bottoms = bottom + height + gap - np.cumsum(heights + gap)
        bar_width = 0.0 if plot.bar is None else min(font, width / 10)
        panel_width = max(width - 1.5 * bar_width - plot.room_for_twins * self._point, width / 4)
        boxes = [
            Bbox.from_bounds(left, bottoms[row], panel_width, heights[row]) for row in range(len(plot.panels))
        ]
        if plot.bar is not None:
            boxes.append(Bbox.from_bounds(left + width - bar_width, bottoms[0], bar_width, heights[0]))
        return boxes

    def _needed(self, whole: Bbox, renderer: RendererBase | None) -> np.ndarray:
        """Return the spacing at which no label reaches another plot, another axes or the figure's edge."""
        free = self._free_around(whole)
        if len(self.plots) == 1 and np.isinf(free).all():
            return np.zeros((3, 2))
        # How far each plot's labels reach to the left and down, and then to the right and up.
        reach = np.zeros((self._grid.prod(), 2, 2))
        for index, plot in enumerate(self.plots):
            if not plot.axes:
                continue
            frame = Bbox.union([axes.bbox for axes in plot.axes])
            labelled = Bbox.union([axes.get_tightbbox(renderer) or frame for axes in plot.axes_and_twins])
            reach[index] = frame.p0 - labelled.p0, labelled.p1 - frame.p1
        left, down, right, up = reach.reshape(*self._grid[::-1], 4).transpose(2, 0, 1) / self._point + _PAD
        outer = [[left[:, 0].max(), down[-1].max()], [right[:, -1].max(), up[0].max()]]
        before, after = np.maximum(outer - free / self._point, 0)
        between = [(right[:, :-1] + left[:, 1:]).max(initial=0), (down[:-1] + up[1:]).max(initial=0)]
        return np.array([before, between, after])

    def _free_around(self, whole: Bbox) -> np.ndarray:
        """Return the pixels that labels may take to the left and below, and then to the right and above."""
        figure = self._figure
        root: Any = figure.get_figure(root=True)
        engine = root.get_layout_engine()
        if isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine) and self.host.get_subplotspec():
            return np.full((2, 2), np.inf)  # the layout makes the room
        free = np.array([whole.p0 - figure.bbox.p0, figure.bbox.p1 - whole.p1])
        for other in figure.axes:
            box = other.get_position(original=True).transformed(other.figure.transSubfigure)
            gaps = np.array([whole.p0 - box.p1, box.p0 - whole.p1]) + 1e-6
            # Those in line with the host. The gap after it is for their labels, and that before it for its.
            is_next = (gaps >= 0) & (gaps < 0).all(axis=0)[::-1]
            free = np.where(is_next, np.minimum(free, gaps * [[1], [0]] + [[0], [_PAD * self._point]]), free)
        return free
