"""What `fit_spectrum` was asked, once it has been read."""

from __future__ import annotations

from typing import NamedTuple

from ..._math.window import Window
from ..._model.setup import PoleParameters, Source, span_of

MAX_RESONANCES = 20


class Wanted(NamedTuple):
    """A resonance that the caller asks for. `start` holds a mass and a width, each None for a search."""

    parameters: PoleParameters
    start: tuple[float | None, float | None] = (None, None)

    def is_placed(self, window: Window) -> bool:
        """Tell whether the caller has said where in a window it is."""
        return (
            self.start[0] is not None
            or self.parameters[0].upper - self.parameters[0].lower < 0.99 * window.length
        )


class Request(NamedTuple):
    """All arguments. `wanted` is None if the resonances are to be counted."""

    sources: tuple[Source, ...]
    wanted: tuple[Wanted, ...] | None
    false_alarm: float

    @property
    def window(self) -> Window:
        """The range that the channels span together."""
        return span_of(self.sources)

    @property
    def has_points(self) -> bool:
        """Whether any channel holds measured points."""
        return any(each.has_points for each in self.sources)
