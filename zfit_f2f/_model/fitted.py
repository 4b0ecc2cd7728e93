"""What a fitted problem and its channels offer to the score map, the shared checks and the figures.

Two pairs of classes meet these protocols. `Problem` and `ChannelFit` are our own fits. `Projections` and
`Projection`, in `_zfit/composing`, show a caller's zfit loss as binned spectra, for `fit_loss`. Code that
serves both is annotated with the protocols. If it needs another member, add the member here, and mypy then
demands it of both classes.

`values` is always the whole problem's vector of parameters, and `free` is a mask of those that float. A
*place* is an index into that vector.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._data.channel_data import ChannelData
from .costs import Cost
from .factor import Factor
from .minimum import Minimum
from .parameters import Parameter, Parameters
from .prediction import Prediction
from .resolution import Core, Resolution


class BackgroundOutline(Protocol):
    """What the shared code may know of a channel's background."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """Its parameters."""

    @property
    def yield_index(self) -> int | None:
        """Which of its parameters is its yield, if one is."""

    @property
    def mesh(self) -> np.ndarray:
        """The values of x at which a prediction gives its density `on_mesh`."""

    @property
    def log(self) -> bool:
        """Whether its shape is a series in ln x, and not in x."""

    @property
    def is_true(self) -> bool:
        """Whether it is given before the detector, so that a factor and a response still act on it."""


class ModelOutline(Protocol):
    """What the shared code may know of a channel's model. A `Setup` has all of it."""

    @property
    def background(self) -> BackgroundOutline:
        """The term that is never negative."""

    @property
    def n_remainder(self) -> int:
        """The number of terms of the polynomial that is added to the background."""

    @property
    def cusp_terms(self) -> Sequence[object]:
        """The terms of any cusps, whose coefficients are among the background's parameters."""

    @property
    def envelope(self) -> bool:
        """Whether the resonances are multiplied by the root of the background."""

    @property
    def interference(self) -> bool:
        """Whether the resonances may interfere, and are not plain peaks."""

    @property
    def factor(self) -> Factor:
        """What multiplies the true spectrum."""

    @property
    def resolution(self) -> Resolution:
        """What smears the resonances."""


class FittedChannel(Protocol):
    """One spectrum with its model."""

    @property
    def data(self) -> ChannelData:
        """What was measured."""

    @property
    def cost(self) -> Cost:
        """The likelihood of the data, given a prediction."""

    @property
    def setup(self) -> ModelOutline:
        """What the model is made of."""

    @property
    def indices(self) -> np.ndarray:
        """The places of the parameters that the prediction has derivatives in."""

    @property
    def yield_place(self) -> int | None:
        """The place of the background's yield, if that is a parameter of its own."""

    @property
    def binned(self) -> FittedChannel:
        """The same channel, with any events counted in their finest bins."""

    def places(self, *parts: str) -> list[int]:
        """Return the places of "m", "gamma", "n_sym" or "n_asym" of each resonance, or of "resolution"."""

    def fitted(self, values: np.ndarray, free: np.ndarray) -> Prediction:
        """Return the prediction that the `cost` needs, with its derivatives, as a batch of one fit."""

    def next_polynomials(self, count: int) -> np.ndarray:
        """Return what polynomials of the next degrees beyond the smooth terms would add: (count, sites)."""

    def core(self, m: float, values: np.ndarray) -> Core:
        """Return the width and the shift of the resolution at a mass."""

    def scales(self, values: np.ndarray) -> list[tuple[float, float]]:
        """Return where each resonance is seen and its half width there, with the resolution."""

    def resolving_mesh(self, values: np.ndarray, cells: int) -> np.ndarray:
        """Return values of x across the window that are dense around each resonance."""

    def drawn(self, values: np.ndarray, edges: np.ndarray = ..., x: np.ndarray = ...) -> np.ndarray:
        """Return the total, and the total without resonances, in bins and then at points: (2, sites)."""

    def parts(self, values: np.ndarray, x: np.ndarray, n_reported: int | None) -> dict[str, np.ndarray]:
        """Return the density at `x` of each part of the total, by its label."""


class FittedProblem(Protocol):
    """Channels that share one vector of parameters."""

    @property
    def parameters(self) -> Parameters:
        """The entries of the vector, with their constraints."""

    @property
    def poles(self) -> np.ndarray:
        """The places of each resonance's mass and width: (poles, 2)."""

    @property
    def channels(self) -> Sequence[FittedChannel]:
        """The spectra."""

    @property
    def constrained(self) -> np.ndarray:
        """A mask of the floating parameters that the caller has constrained."""

    @property
    def binned(self) -> FittedProblem:
        """The same problem with each channel `binned`."""

    @property
    def locally_weighted(self) -> FittedProblem:
        """The same binned problem, in which an effective event weighs as much as the events near it."""

    def mask(self, *parts: str) -> np.ndarray:
        """Return a mask of the floating parameters among the channels' `places` of some parts."""

    def slopes(self, channel: FittedChannel, rows: np.ndarray) -> np.ndarray:
        """Spread derivatives in a channel's `indices` over all parameters: (parameters, sites)."""

    def has_no_background(self, channel: FittedChannel, minimum: Minimum) -> bool:
        """Tell whether a fit left a channel so little background that its shape has no effect."""
