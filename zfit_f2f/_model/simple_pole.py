"""A resonance of constant width: one pole, and two linear shapes.

The propagator ``1 / (x^2 - m^2 + i m gamma)`` has its pole at ``z = mu - i h = sqrt(m^2 - i m gamma)``. Near
the pole, the resonance and its interference with any smooth background add (Xia, arXiv:1908.04048)::

    s(x) = Re[(n_sym - i n_asym) F(x)],     F(x) = (i / pi) / (x - z)

So the linear shapes are Re F, a Lorentzian of unit area, and Im F, its antisymmetric partner. The channel's
`Resolution` radiates and smears F. A `Modulation` multiplies it by the envelope and by a factor's shape.
The same in TensorFlow is `FourierEffectiveSignal`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._lazy import zfit_side
from .._math.line_shape import Pole, gaussian_shapes
from .convolution import convolution_at
from .modulation import Modulated, Modulation
from .radiation import radiator_at
from .resolution import Resolution
from .resonance import AMPLITUDES, POLES, LinearShapes, ResonanceModel, ResonanceValues, dip_area_of_pole
from .sites import NOWHERE, Sites, for_batch

if TYPE_CHECKING:
    from ..pdf._signal import EffectiveSignal
    from .setup import Setup

_RADIATED_POLES = 15  # about how many poles a radiated one is the sum of


class SimplePole(ResonanceModel):
    """The resonance that `fit`, `fit_spectrum` and `scan` look for."""

    @property
    def group(self) -> Hashable:
        """All simple poles of a channel are computed together."""
        return SimplePole

    def at(self, setup: Setup, sites: Sites) -> _PoleShapes:
        """Prepare Re F and Im F for one channel's background and detector, at some sites."""
        return _PoleShapes(setup, sites)

    def as_zfit(self, parameters: Sequence[Any], obs: Any, options: Mapping[str, Any]) -> EffectiveSignal:
        """Return the `FourierEffectiveSignal` with these m, gamma, n_sym and n_asym."""
        m, gamma, n_sym, n_asym = parameters
        return zfit_side.FourierEffectiveSignal(m, gamma, n_sym, n_asym, obs, **options)


class Dip(SimplePole):
    """A pole that takes events away where there is no interference. No resonance does that."""

    plain_limits = -np.inf, 0.0


class _PoleShapes:
    """The shapes of any number of simple poles, at fixed sites."""

    def __init__(self, setup: Setup, sites: Sites) -> None:
        self._setup = setup
        self._sites = sites
        self._modulation = None
        if setup.envelope or setup.factor.shape is not None:
            background, shape = setup.background, setup.factor.shape
            convolution = None
            if setup.factor.is_sharp:
                convolution = convolution_at(setup.resolution, background, shape, sites.edges, sites.x)
            is_radiated = setup.radiation is not None
            self._modulation = Modulation(
                background, sites, shape, convolution, envelope=setup.envelope, is_radiated=is_radiated
            )
        self._radiator = radiator_at(setup.radiation, sites)

    @property
    def work(self) -> int:
        """One array for each further Gaussian and radiated pole, and three for each node of a modulation."""
        n_gaussians = len(self._setup.resolution.gaussians[0])
        n_radiated = 1 if self._radiator is None else _RADIATED_POLES
        n_arrays = n_gaussians * n_radiated - 1
        if self._modulation is not None:
            n_residuals = len(self._setup.factor.offsets[0]) + 2 * (n_gaussians - 1)
            n_arrays += 3 * n_residuals
        return n_arrays

    def __call__(self, values: ResonanceValues, depth: int) -> LinearShapes:
        """Return Re F and Im F as they are seen, and from `POLES` on the slopes in m and gamma."""
        m, gamma = values.line_shape
        n_sym, n_asym = values.amplitudes
        amplitudes = n_sym - 1j * n_asym
        with np.errstate(all="ignore"):  # a solver may try a mass of zero, and then turns back
            pole = Pole.of(m, gamma)
            z, dz_by_m, dz_by_gamma = pole.with_slopes(m, gamma)
        smeared = self._setup.resolution.smear(
            pole,
            m,
            values.resolution,
            self._sites.edges,
            for_batch(self._sites.x, len(m)),
            depth,
            self._radiator,
            self._setup.factor.offsets,
        )
        if self._modulation is None:
            modulated = Modulated(smeared)
        else:
            modulated = self._modulation(smeared, z, m, amplitudes, values.background, values.resolution)
        shape = modulated.smeared.shape

        slopes = []
        if depth >= POLES:
            # By the chain rule through z. The smeared `slope` is -dF/dz.
            by_m = ((-amplitudes * dz_by_m)[..., None] * modulated.smeared.slope).real
            by_gamma = ((-amplitudes * dz_by_gamma)[..., None] * modulated.smeared.slope).real
            if modulated.by_mass is not None:  # the envelope is 1 at the mass, and so moves with it
                by_m = by_m + (amplitudes[..., None] * modulated.by_mass).real
            slopes = [by_m, by_gamma]
        return LinearShapes(
            signals=(amplitudes[..., None] * shape).real,
            shapes=(shape.real, shape.imag),
            slopes=slopes,
            centre=pole.mu + smeared.shift,
            half_width=pole.h,
            sigma=smeared.sigma,
            by_background=modulated.by_background,
            log_background=modulated.at_mass,
            dip_area=dip_area_of_pole(n_sym, n_asym),
        )


def trial_shapes(
    resolution: Resolution,
    m: np.ndarray,
    gamma: np.ndarray,
    edges: np.ndarray,
    x: np.ndarray = NOWHERE,
    resolution_values: np.ndarray = NOWHERE,
) -> np.ndarray:
    """Return the smeared F of some trial poles, with no envelope, factor or radiation: (poles, sites).

    The sites are the bins between `edges`, and then the points `x`. Searches use it to rank starts.
    """
    pole = Pole.of(m[None], gamma[None])
    return resolution.smear(pole, m[None], resolution_values[None], edges, x[None], AMPLITUDES).shape[0]


def areas_between(m: np.ndarray, gamma: np.ndarray, sigma: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the integrals of F under a Gaussian, for poles that each have their own sigma and edges.

    `m`, `gamma` and `sigma` are (poles,), and `edges` are (poles, bins + 1).
    """
    pole = Pole.of(m[:, None], gamma[:, None])
    (antiderivative,) = gaussian_shapes(pole, sigma[:, None], edges, orders=(-1,))
    return np.diff(antiderivative)
