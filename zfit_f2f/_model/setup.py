"""What is fitted, apart from the data: the poles, and each channel's background, resolution and remainder."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._data.arguments import Observable
from .._data.sorted_points import SortedPoints
from .._math.window import Window
from .backgrounds import Background, FreePolynomial, NoBackground
from .constraints import Prior
from .parameters import Slot, mass_slot, width_slot
from .radiation import InitialStateRadiation
from .resolution import Resolution

PoleSlots = tuple[Slot, Slot]


class Setup(NamedTuple):
    """One channel's model. `priors` may be shared with other channels."""

    background: Background
    resolution: Resolution
    n_remainder: int = 0
    envelope: bool = False
    radiation: InitialStateRadiation | None = None
    priors: tuple[Prior, ...] = ()


class Source(NamedTuple):
    """A channel that has been read. `background` is the caller's, a degree, or None to choose one."""

    data: Any
    observable: Observable
    resolution: Resolution
    background: Background | int | None
    label: str
    radiation: InitialStateRadiation | None = None
    priors: tuple[Prior, ...] = ()

    @property
    def has_points(self) -> bool:
        """Whether its data are measured points, and not counts."""
        return isinstance(self.data, SortedPoints)

    def setup(self, remainder: int | None = None, envelope: bool = False) -> Setup:
        """Return its model. A degree is that of a polynomial for points, and of an exponent for counts."""
        background, terms = self.background, 0 if remainder is None else remainder + 1
        if isinstance(background, int) and self.has_points:
            terms = max(terms, background + 1)
            background = NoBackground(self.data.window)
        elif isinstance(background, int):
            background = FreePolynomial(self.observable, background, log=False)
        assert background is not None
        return Setup(background, self.resolution, terms, envelope, self.radiation, self.priors)


class FitArguments(NamedTuple):
    """All that a fit of one pole is given, read and checked."""

    sources: tuple[Source, ...]
    pole: PoleSlots
    remainder: int | None = None
    envelope: bool = False

    @property
    def setups(self) -> list[Setup]:
        """Each channel's model."""
        return [each.setup(self.remainder, self.envelope) for each in self.sources]

    def changed(self, **changes: Any) -> FitArguments:
        """Return them with the same changes to every channel."""
        return self._replace(sources=tuple(each._replace(**changes) for each in self.sources))


def span_of(sources: Sequence[Source]) -> Window:
    """Return the range that some channels cover together."""
    ends = [end for each in sources for end in each.data.window]
    return Window(min(ends), max(ends))


def pole_slots(sources: Sequence[Source], m: Any = None, gamma: Any = None) -> PoleSlots:
    """Return the slots of one pole, from arguments as `fit` takes them."""
    mass = mass_slot(m, window := span_of(sources))
    resolutions = (each.resolution for each in sources)
    smeared = all(each.core(mass.start, each.parameters.start).sigma > 0 for each in resolutions)
    return mass, width_slot(gamma, window, smeared=smeared)
