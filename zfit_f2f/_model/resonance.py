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


class ResonanceValues(NamedTuple):
    """The parameters of some resonances of one kind, for a batch of fits.

    The mass scale is in the masses and widths already, and the size of a factor is in the amplitudes.
    """

    line_shape: Sequence[np.ndarray]  # m, gamma and the further ones, each (fits, poles)
    amplitudes: Sequence[np.ndarray]  # n_sym, n_asym and the further ones, each (fits, poles)
    resolution: np.ndarray  # (fits, the resolution's parameters)
    background: np.ndarray  # (fits, the background's parameters), which an envelope depends on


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
    # The names of the amplitudes after n_sym and n_asym. Like n_asym, they are zero with no interference.
    further_amplitudes: ClassVar[tuple[str, ...]] = ()
    # The limits of n_sym with no interference, where a resonance can only add events.
    plain_limits: ClassVar[tuple[float, float]] = 0.0, np.inf

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The line-shape parameters, which all channels share."""
        return self.mass, self.width, *self.further

    @property
    def group(self) -> Hashable:
        """Resonances with equal groups are computed in one call. By default, each is computed alone."""
        return id(self)

    def with_parameters(self, mass: Parameter, width: Parameter, *further: Parameter) -> ResonanceModel:
        """Return the same kind of resonance with other limits or starts. By default `further` ones stay."""
        return replace(self, mass=mass, width=width, further=further or self.further)

    def at(self, setup: Setup, sites: Sites) -> ShapesAtSites:
        """Prepare the linear shapes for one channel's background and detector, at some sites."""
        raise NotImplementedError

    def as_zfit(self, parameters: Sequence[Any], obs: Any, options: Mapping[str, Any]) -> EffectiveSignal:
        """Return the same shapes as a zfit PDF.

        `parameters` are the zfit parameters or numbers behind the line-shape parameters and then the
        amplitudes. `options` are the keywords of `FourierEffectiveSignal` that describe the detector.
        """
        raise NotImplementedError(f"{type(self).__name__} has no zfit form, so the fit has no zfit model.")
