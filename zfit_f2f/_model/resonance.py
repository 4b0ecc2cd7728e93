"""What a kind of resonance must provide to be fitted.

Together with its interference, a resonance adds a density that is linear in its amplitudes::

    s(x) = sum_j  n_j  S_j(x; m, gamma, ...)

The *line-shape parameters* are the mass m, the width gamma and any further ones that the kind needs. All
channels share them. The *amplitudes* n_j count events, and each channel has its own: ``n_sym``, ``n_asym``
and any further ones. The *linear shapes* S_j are as the detector leaves them: they hold the envelope, the
shape of a factor, radiation and the resolution.

To add a kind, subclass `ResonanceModel` as `simple_pole.py` does. `poles.py` does the rest for every kind:
the mass scale, the size of a factor, the derivatives in the resolution, and the sum over resonances.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np

from .parameters import Parameter
from .sites import Sites

if TYPE_CHECKING:
    from ..pdf._signal import EffectiveSignal
    from .setup import Setup

# The four parameters that every kind of resonance has, in the order of a channel's vector.
POLE_PARTS = "m", "gamma", "n_sym", "n_asym"

# The `depth` of a prediction says which derivatives it computes. Each depth includes those before it.
NO_POLES = -1  # the resonances are left out altogether
AMPLITUDES = 0  # derivatives in the amplitudes, which are the linear shapes themselves
POLES = 1  # also in the line-shape parameters and the mass scale
RESOLUTION = 2  # also in the parameters of the resolution

# A dip of unit area is taken to be at most 1 / (1.6 d) deep at a distance d from its centre. That leaves
# room: a Lorentzian stays below 1 / (2 pi d), and a Gaussian below 1 / (4 d).
TAIL_FALL = 1.6
_DIP_OF_ASYM = 0.7  # the area of a dip that stands for the negative lobe of Im F, per event of n_asym


class ResonanceValues(NamedTuple):
    """The parameters of some resonances of one kind, for a batch of fits.

    The mass scale is in the masses and widths already, and the size of a factor is in the amplitudes.
    """

    line_shape: Sequence[np.ndarray]  # m, gamma and the further ones, each (fits, poles)
    amplitudes: Sequence[np.ndarray]  # n_sym, n_asym and the further ones, each (fits, poles)
    resolution: np.ndarray  # (fits, the resolution's parameters)
    background: np.ndarray  # (fits, the background's parameters), which an envelope depends on
    stretch: np.ndarray | float = 1.0  # 1 plus the error of the mass scale, which moves thresholds: (fits, 1)


class LinearShapes(NamedTuple):
    """What some resonances of one kind add at the sites, which are the bins and then the points."""

    signals: np.ndarray  # s of each resonance: (fits, poles, sites)
    shapes: Sequence[np.ndarray]  # S_j for each amplitude: each (fits, poles, sites)
    slopes: Sequence[np.ndarray]  # ds/dp for each line-shape parameter p, likewise; none below `POLES`
    # Where each resonance is seen, its natural half width, and the resolution there. Each is (fits, poles),
    # or has 1 for an axis that it does not depend on. They tell how finely a resonance must be sampled.
    centre: np.ndarray
    half_width: np.ndarray
    sigma: np.ndarray
    # Under an envelope: the derivatives of the summed signals in the background's last parameters,
    # (fits, parameters, sites); and ln(background(m) / background(lower edge)), (fits, poles).
    by_background: np.ndarray | None = None
    log_background: np.ndarray | None = None
    # The area of a Lorentzian dip whose tails lie below s everywhere: (fits, poles). It spares
    # `positivity.py` a search for negative densities. Without it, that search is always made.
    dip_area: np.ndarray | None = None
    # ds/d(stretch) at fixed stretched masses and widths, (fits, poles, sites); None if that is zero.
    by_stretch: np.ndarray | None = None
    # The change of each line-shape parameter that would alter the shapes wholly, each (fits, poles). By
    # default it follows from the width as it is seen.
    sizes: Sequence[np.ndarray] | None = None


def dip_area_of_pole(n_sym: np.ndarray, n_asym: np.ndarray) -> np.ndarray:
    """Return the `dip_area` of a simple pole."""
    return _DIP_OF_ASYM * np.abs(n_asym) - np.minimum(n_sym, 0)


def least_dip_area(signal: np.ndarray, distances: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    """Return the `dip_area` of any `signal`, known as (fits, places) at `distances` from its centre."""
    inverse_depths = np.maximum(np.pi * half_width, TAIL_FALL * distances)
    return np.max(-signal * inverse_depths, axis=1, keepdims=True, initial=0.0)


class ShapesAtSites(Protocol):
    """The linear shapes of one kind at fixed sites, with whatever could be prepared for those sites."""

    @property
    def work(self) -> int:
        """About how many arrays over the sites' nodes it needs for each fit. It sets the size of batches."""

    def __call__(self, values: ResonanceValues, depth: int) -> LinearShapes:
        """Return the shapes, with the derivatives that the `depth` asks for."""


@dataclass(frozen=True)
class ResonanceModel:
    """One resonance of a model: its line-shape parameters, and the shapes that they give."""

    mass: Parameter
    width: Parameter
    further: tuple[Parameter, ...] = ()
    # The limits of n_sym with no interference, where a resonance can only add events.
    plain_limits: ClassVar[tuple[float, float]] = 0.0, np.inf
    # Whether its parameters may lie in a long, curved valley of the likelihood. The least distance from the
    # minimum then spoils the Hessian's second part, so errors come from the first alone (see `channel.py`).
    has_curved_valley: ClassVar[bool] = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The line-shape parameters, which all channels share."""
        return self.mass, self.width, *self.further

    @property
    def further_amplitudes(self) -> tuple[str, ...]:
        """The names of the amplitudes after n_sym and n_asym. Like n_asym, they need interference."""
        return ()

    @property
    def group(self) -> Hashable:
        """Resonances with equal groups are computed in one call. By default, each is computed alone."""
        return id(self)

    def with_parameters(self, mass: Parameter, width: Parameter, *further: Parameter) -> ResonanceModel:
        """Return the same kind of resonance with other limits or starts. By default `further` ones stay."""
        return replace(self, mass=mass, width=width, further=further or self.further)

    def position(self, line_shape: np.ndarray) -> tuple[float, float]:
        """Return where the resonance is seen and its full width there, for the values of its `parameters`."""
        return line_shape[0], line_shape[1]

    def starts(self, m: float, gamma: float) -> np.ndarray:
        """Return values of its `parameters` that give about that `position`: (starts, parameters)."""
        return np.array([[m, gamma, *(parameter.start for parameter in self.further)]])

    def at(self, setup: Setup, sites: Sites) -> ShapesAtSites:
        """Prepare the linear shapes for one channel's background and detector, at some sites."""
        raise NotImplementedError

    def as_zfit(self, parameters: Sequence[Any], obs: Any, options: Mapping[str, Any]) -> EffectiveSignal:
        """Return the same shapes as a zfit PDF.

        `parameters` are the zfit parameters or numbers behind the line-shape parameters and then the
        amplitudes. `options` are the keywords of `FourierEffectiveSignal` that describe the detector.
        """
        raise NotImplementedError(f"{type(self).__name__} has no zfit form, so the fit has no zfit model.")
