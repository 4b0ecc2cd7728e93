"""What `fit_spectrum` was asked, once it has been read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import zfit

from .._engine.backgrounds import Background
from .._engine.setup import PoleSlots
from .._input.constraints import Tie
from .._input.mass_and_width import mass_slot, width_slot
from .._input.points.sorted import SortedPoints
from .._input.radiation import InitialStateRadiation
from .._input.resolution.gaussian import Resolution
from .._series.curve import Window

MAX_RESONANCES = 20


class Source(NamedTuple):
    """A channel that has been read. `background` is the caller's, a degree, or None to choose one."""

    data: Any
    space: zfit.Space
    resolution: Resolution
    background: Background | int | None
    label: str
    radiation: InitialStateRadiation | None = None
    ties: tuple[Tie, ...] = ()

    @property
    def has_points(self) -> bool:
        """Whether its data are measured points, and not counts."""
        return isinstance(self.data, SortedPoints)


class Wanted(NamedTuple):
    """A resonance that the caller asks for. `start` holds a mass and a width, each None for a search."""

    slots: PoleSlots
    start: tuple[float | None, float | None] = (None, None)

    def is_placed(self, window: Window) -> bool:
        """Tell whether the caller has said where in a window it is."""
        return self.start[0] is not None or self.slots[0].upper - self.slots[0].lower < 0.99 * window.length


class Request(NamedTuple):
    """All arguments. `wanted` is None if the resonances are to be counted."""

    sources: tuple[Source, ...]
    wanted: tuple[Wanted, ...] | None
    false_alarm: float

    @property
    def window(self) -> Window:
        """The range that the channels span together."""
        return _span(self.sources)

    @property
    def has_points(self) -> bool:
        """Whether any channel holds measured points."""
        return any(each.has_points for each in self.sources)

    def slots(self, m: Any = None, gamma: Any = None) -> PoleSlots:
        """Return the slots of one pole, from arguments as `fit` takes them."""
        mass = mass_slot(m, self.window)
        resolutions = (each.resolution for each in self.sources)
        smeared = all(each.core(mass.start, each.parameters.start).sigma > 0 for each in resolutions)
        return mass, width_slot(gamma, self.window, smeared=smeared)


def _span(sources: Sequence[Source]) -> Window:
    ends = [end for each in sources for end in each.data.window]
    return Window(min(ends), max(ends))
