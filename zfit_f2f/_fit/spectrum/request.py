"""What a search for the resonances of a spectrum is asked to do."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ..._data.channel_data import ChannelData
from ..._math.window import Window
from ..._model.resonance import ResonanceModel
from ..._model.setup import Source, span_of

MAX_RESONANCES = 20


class Listed(NamedTuple):
    """A resonance that the caller asks for.

    `model` holds the limits of its mass and its width. `start` holds a value for each, or None to search.
    """

    model: ResonanceModel
    start: tuple[float | None, float | None] = (None, None)

    def is_placed(self, window: Window) -> bool:
        """Tell whether the caller has said where in the window it is, by a start or by a range."""
        mass = self.model.mass
        return self.start[0] is not None or mass.upper - mass.lower < 0.99 * window.length


class Request(NamedTuple):
    """The arguments of `fit_spectrum`, read and checked.

    Attributes
    ----------
    sources
        The channels.
    false_alarm
        The accepted chance of one resonance too many.
    listed
        The resonances that the caller asks for. A count of n is a list of n that are not placed.
    is_open
        Whether to search for further resonances. If not, the list is *closed*.
    """

    sources: tuple[Source, ...]
    false_alarm: float
    listed: tuple[Listed, ...] = ()
    is_open: bool = True

    @property
    def window(self) -> Window:
        """The range that the channels span together."""
        return span_of(self.sources)

    @property
    def has_quoted_errors(self) -> bool:
        """Whether any channel's errors are the caller's, and may be misjudged."""
        return any(source.data.has_quoted_errors for source in self.sources)

    @property
    def is_given_whole(self) -> bool:
        """Whether the caller has given both a closed list and every channel's background."""
        return not self.is_open and all(source.background is not None for source in self.sources)

    def holds(self, x: float) -> bool:
        """Tell whether a place lies in the window of some channel."""
        return any(source.data.window.low <= x <= source.data.window.high for source in self.sources)

    def with_data(self, data: Mapping[int, ChannelData]) -> Request:
        """Return the request with other data in some channels, which are given by their indices."""
        sources = [
            source._replace(data=data.get(index, source.data)) for index, source in enumerate(self.sources)
        ]
        return self._replace(sources=tuple(sources))
