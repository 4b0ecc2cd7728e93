"""A channel's poles at true masses: scaled, times their factors, radiated and smeared."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .modulation import Modulated, Modulation
from .radiation import Radiator
from .setup import Layout, Setup
from .sites import Sites, for_batch

# How far a prediction goes: no poles, or the derivatives up to their amplitudes, their places or all.
NO_POLES, AMPLITUDES, POLES, RESOLUTION = -1, 0, 1, 2


class Lines(NamedTuple):
    """Where each pole is seen, its half width, its resolution, and the `scale` that those two make.

    `unit` is what a factor multiplies the amplitudes by. With an envelope, `at_mass` is the logarithm of the
    background at each pole.
    """

    centre: np.ndarray
    h: np.ndarray
    sigma: np.ndarray
    scale: np.ndarray
    unit: np.ndarray
    at_mass: Any


class Poles:
    """The one term that is sharp. It has derivatives in the other parts' parameters too."""

    def __init__(self, setup: Setup, layout: Layout, sites: Sites) -> None:
        self._setup, self._layout, self._sites = setup, layout, sites
        self._modulation = self._radiator = None
        if setup.envelope or setup.factor.shape is not None:
            self._modulation = Modulation(
                setup.background, sites, setup.factor.shape, envelope=setup.envelope
            )
        if setup.radiation is not None:
            centres = (sites.edges[1:] + sites.edges[:-1]) / 2
            self._radiator = Radiator(setup.radiation, np.append(centres, sites.x[0]))

    @property
    def work(self) -> int:
        """About how many more rows it holds at once than it returns."""
        setup, n_gaussians = self._setup, len(self._setup.resolution.gaussians[0])
        rows = n_gaussians * (1 if setup.radiation is None else 15) - 1
        if self._modulation is not None:
            rows += 3 * (len(setup.factor.offsets[0]) + 2 * n_gaussians - 2)
        return rows * (1 + int(setup.resolution.parameters.floating.sum())) * bool(self._layout.m.stop)

    def __call__(self, values: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray, Lines]:
        """Return the rows of their sum, each one's share of it, and what they are like."""
        (layout, setup, sites), own = (self._layout, self._setup, self._sites), slice(len(values))
        rows = np.zeros((len(values), 1 + values.shape[1], sites.size))
        slopes, varied, steps = rows[:, 1:], None, None
        if depth == RESOLUTION:
            values, varied, steps = self._with_resolution_varied(values)
        unit, unit_slopes = setup.factor.size(values[:, layout.factor])
        stretch = 1.0 if setup.scale is None else 1 + values[:, layout.scale]
        given = values[:, layout.n_sym] - 1j * values[:, layout.n_asym]
        m, gamma, amplitudes = values[:, layout.m] * stretch, values[:, layout.gamma] * stretch, given * unit
        places = sites.edges, for_batch(sites.x, len(values))
        found = Modulated(
            setup.resolution.smear(
                m, gamma, values[:, layout.resolution], *places, depth, self._radiator, setup.factor.offsets
            )
        )
        if self._modulation is not None:
            found = self._modulation(found.smeared, m, amplitudes, values[:, layout.background])

        smeared, (z, by_m, by_gamma) = found.smeared, found.smeared.poles[:, own]
        shares, shape = (amplitudes[..., None] * smeared.shape).real, smeared.shape[own]
        sums = shares.sum(axis=1).reshape(-1, len(rows), sites.size)
        per_unit = shape * unit[own, :, None]
        rows[:, 0], slopes[:, layout.n_sym], slopes[:, layout.n_asym] = sums[0], per_unit.real, per_unit.imag
        if steps is not None:
            slopes[:, varied] = ((sums[1:] - sums[0]) / steps[..., None]).swapaxes(0, 1)
        if unit_slopes.size:
            slopes[:, layout.factor] = unit_slopes[own, :, None] * (given[own, None] @ shape).real
        if found.by_background is not None:
            end = layout.background.stop
            slopes[:, end - found.by_background.shape[1] : end] = found.by_background[own]
        if depth >= POLES:
            for part, by_part in (layout.m, by_m), (layout.gamma, by_gamma):
                slopes[:, part] = ((-amplitudes[own] * by_part)[..., None] * smeared.slope[own]).real
            if found.by_mass is not None:
                slopes[:, layout.m] += (amplitudes[own, :, None] * found.by_mass[own]).real
            if setup.scale is not None:
                both = slice(layout.gamma.stop)
                slopes[:, layout.scale] = values[own, None, both] @ slopes[:, both]
                slopes[:, both] *= 1 + values[own, layout.scale, None]

        centre = z.real + (smeared.shift if isinstance(smeared.shift, float) else smeared.shift[own])
        h, sigma, at_mass = -z.imag, smeared.sigma[own], None if found.at_mass is None else found.at_mass[own]
        return rows, shares[own], Lines(centre, h, sigma, np.hypot(h, sigma), unit[own], at_mass)

    def _with_resolution_varied(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the batch, then copies with a step in each parameter of the resolution; and those steps."""
        resolution, at = self._setup.resolution, values[:, self._layout.resolution]
        varied, steps = np.flatnonzero(resolution.parameters.floating), resolution.steps(at)
        steps = np.where(at + steps > resolution.parameters.upper, -steps, steps).T[varied]
        batch, places = np.tile(values, (1 + varied.size, 1, 1)), self._layout.resolution.start + varied
        batch[1 + np.arange(varied.size), :, places] += steps
        return batch.reshape(-1, values.shape[1]), places, steps
