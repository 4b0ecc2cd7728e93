"""The model that a fit makes of a `Propagator`, a resonance whose width runs with its decays.

`denominator.py` has its formula and its poles, `three_shapes.py` its signal, and `propagator_shapes.py` that
signal as a detector sees it. The same in TensorFlow is `PropagatorEffectiveSignal`.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._lazy import zfit_side
from .denominator import Denominator, phase_spaces
from .phase_space import PhaseSpace
from .propagator_shapes import PropagatorShapes
from .resonance import ResonanceModel
from .sites import Sites

if TYPE_CHECKING:
    from ..pdf._signal import EffectiveSignal
    from .setup import Setup

# A fit starts from each of these pairs. The first number is the size of a further decay's term in D over the
# first decay's, one width from the peak. The second is by how much gamma exceeds the width that is seen,
# since a strong coupling to a nearby threshold narrows a peak.
_TRIAL_COUPLINGS = (0.1, 1.0), (0.7, 2.0), (2.0, 5.0)


@dataclass(frozen=True)
class PropagatorModel(ResonanceModel):
    """A propagator in a fit. Its `further` parameters are the ratios of all decays but the first.

    Attributes
    ----------
    decays
        The phase space of each decay.
    has_cross_term
        Whether n_cross is fitted. Far from all thresholds, the other shapes and the background give it.
    given_starts
        For each parameter, the caller's value to start from, or None.
    """

    decays: tuple[PhaseSpace, ...] = ()
    has_cross_term: bool = False
    given_starts: tuple[float | None, ...] = ()
    has_curved_valley = True  # all terms of D may grow together

    @property
    def further_amplitudes(self) -> tuple[str, ...]:
        """n_cross, if it is fitted."""
        return ("n_cross",) if self.has_cross_term else ()

    def position(self, line_shape: np.ndarray) -> tuple[float, float]:
        """Return the place and the full width of the structure that the nearest pole makes."""
        with np.errstate(all="ignore"):
            denominator = Denominator.of(self.decays, line_shape)
            place, half_width = denominator.structure(denominator.zeros())
        return place.item(), 2 * half_width.item()

    def starts(self, m: float, gamma: float) -> np.ndarray:
        """Return weak and strong couplings to the further decays, each with a peak of about that position.

        At the peak, the real part of D vanishes and its imaginary part is the width times the mass.
        """
        # Half a width above the real axis, a threshold at the peak itself is smoothed over.
        peak = np.asarray(max(m, self.mass.lower) + 0.5j * gamma)
        factors = np.array(phase_spaces(self.decays, peak))
        typical_ratios = np.abs(factors[0] / factors[1:])
        trials = _TRIAL_COUPLINGS if self.further else _TRIAL_COUPLINGS[:1]

        starts = []
        for coupling, narrowing in trials:
            ratios = [
                parameter.clipped(coupling * typical if given is None else given)
                for parameter, given, typical in zip(
                    self.further, self.given_starts[2:], typical_ratios, strict=True
                )
            ]
            width_term = factors @ [1.0, *ratios]
            first_coupling = narrowing * peak.real * gamma / abs(width_term.real)
            shift = -first_coupling * (width_term - factors[0]).imag / (2 * peak.real)
            mass = self.mass.clipped(_first_given(self.given_starts[0], peak.real + shift))
            width = _first_given(self.given_starts[1], first_coupling * self.decays[0](mass) / mass)
            starts.append([mass, self.width.clipped(width), *ratios])
        return np.array([start for start, _ in itertools.groupby(starts)], float)

    def at(self, setup: Setup, sites: Sites) -> PropagatorShapes:
        """Prepare the three shapes for one channel's background and detector, at some sites."""
        return PropagatorShapes(self.decays, setup, sites)

    def as_zfit(self, parameters: Sequence[Any], obs: Any, options: Mapping[str, Any]) -> EffectiveSignal:
        """Return the `PropagatorEffectiveSignal` with these parameters."""
        m, gamma, *ratios = parameters[: len(self.parameters)]
        n_sym, n_asym, *further = parameters[len(self.parameters) :]
        n_cross = further[0] if further else 0.0
        return zfit_side.PropagatorEffectiveSignal(
            m, gamma, n_sym, n_asym, obs, decays=self.decays, ratios=ratios, n_cross=n_cross, **options
        )


def _first_given(given: float | None, estimate: float) -> float:
    """Return the caller's start if there is one, and otherwise ours."""
    return float(estimate) if given is None else given
