"""What is fitted, apart from the data: the poles, and each channel's background, resolution and remainder."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from zfit.interface import ZfitPDF

from .._input.arguments import as_count, pdf_window
from .._input.constraints import Tie, as_ties, require_known
from .._input.mass_and_width import mass_slot, width_slot
from .._input.parameters import Slot
from .._input.radiation import InitialStateRadiation
from .._input.resolution.gaussian import Resolution, ResolutionLike
from .._input.resolution.reading import as_resolution, require_resolvable
from ..pdf._background import MAX_DEGREE
from .backgrounds import Background, background_of

PoleSlots = tuple[Slot, Slot]


class Setup(NamedTuple):
    """One channel's model. `ties` may be shared with other channels."""

    background: Background
    resolution: Resolution
    n_remainder: int = 0
    envelope: bool = False
    radiation: InitialStateRadiation | None = None
    ties: tuple[Tie, ...] = ()


@dataclass(frozen=True, eq=False)
class FitArguments:
    """The caller's arguments for one pole in one channel."""

    background: ZfitPDF
    resolution: ResolutionLike = None
    m: Any = None
    gamma: Any = None
    remainder: int | None = None
    envelope: bool = False
    constraints: Any = None

    def read(self) -> tuple[PoleSlots, Setup]:
        """Check them, and take the values that their parameters have now."""
        window = pdf_window(self.background, "background")
        if not isinstance(self.envelope, bool | np.bool_):
            raise TypeError("envelope must be True or False; the fit takes it from the background.")
        mass = mass_slot(self.m, window)
        resolution = as_resolution(self.resolution, mass.start)
        sigma = resolution.core(mass.start, resolution.parameters.start).sigma
        require_resolvable(sigma, "resolution", window)
        width = width_slot(self.gamma, window, smeared=sigma > 0)
        terms = 0 if self.remainder is None else as_count(self.remainder, "remainder", 0, MAX_DEGREE) + 1
        background = background_of(
            self.background, [slot.source for slot in (mass, width, *resolution.parameters.slots)]
        )
        ties = as_ties(self.constraints)
        require_known(ties, [mass, width, *background.slots, *resolution.parameters.slots])
        return (mass, width), Setup(background, resolution, terms, bool(self.envelope), ties=ties)
