"""What one channel expects at some sites, with the derivatives in its parameters.

A channel's own vector holds the masses, the widths, `n_sym` and `n_asym` for each pole, and then the
parameters of each of its setup's `parts`. A batch has a row for each of its fits.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._data.exclusion import Stretches, is_kept
from .._math.bases import SMOOTH_CELLS, legendre_basis
from .._math.window import Window
from .modulation import Modulated, Modulation
from .radiation import Radiator
from .setup import Setup
from .sites import NOWHERE, Sites, for_batch

# How far a prediction goes: no poles, or the derivatives up to their amplitudes, their places or all.
NO_POLES, AMPLITUDES, POLES, RESOLUTION = -1, 0, 1, 2
POLE_PARTS = "m", "gamma", "n_sym", "n_asym"


class Layout(SimpleNamespace):
    """The slice of a channel's vector that each part has, by the part's name."""

    @classmethod
    def of(cls, setup: Setup, n_poles: int) -> Layout:
        """Return it for a number of poles. `amplitudes` are `n_sym` and `n_asym` together."""
        sizes = dict.fromkeys(POLE_PARTS, n_poles) | {
            name: len(part.parameters) for name, part in setup.parts.items()
        }
        ends = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
        slices = dict(zip(sizes, itertools.starmap(slice, ends), strict=True))
        return cls(**slices, amplitudes=slice(2 * n_poles, 4 * n_poles))


class Prediction(NamedTuple):
    """`rows` hold the total and then its derivatives, and `background` the same of the background alone.

    `signed` are the other parts of the total. `on_mesh` is the background's density on its own mesh, and
    `sizes` are the changes of its parameters that would alter it wholly. For each pole there follow its
    place, half width and resolution, and with an envelope the logarithm of the background there. `unit` is
    what a factor multiplies the amplitudes by.
    """

    rows: np.ndarray
    background: np.ndarray
    signed: list[np.ndarray]
    on_mesh: np.ndarray
    sizes: np.ndarray
    centre: Any = None
    h: Any = None
    sigma: Any = None
    at_mass: Any = None
    unit: Any = 1.0


class Predictor:
    """One channel's model at fixed sites. Bins lack what is `excluded`. `rough` ones take half the nodes."""

    def __init__(
        self,
        setup: Setup,
        layout: Layout,
        edges: np.ndarray,
        x: np.ndarray,
        *,
        rough: bool = False,
        excluded: Stretches = (),
    ) -> None:
        self._setup, self._layout, background = setup, layout, setup.background
        self._parts = self._fold = None
        if excluded and edges.size:
            whole = edges
            edges = np.union1d(edges, np.clip(excluded, edges[0], edges[-1]))
            self._parts = np.searchsorted(edges, whole[:-1]), is_kept((edges[1:] + edges[:-1]) / 2, excluded)
        sites = partial(Sites, order=background.order // (2 if rough else 1), breaks=setup.factor.breaks)
        if (response := setup.resolution.response) is None:
            smooth = self._true = sites(edges, x, background.mesh)
        else:
            self._fold = response.onto(edges, x)
            mesh = background.mesh if background.is_true else response.window.grid(SMOOTH_CELLS)
            self._true = sites(response.true_edges, NOWHERE, mesh)
            smooth = self._true if background.is_true else Sites(edges, x, background.mesh, background.order)
        self.sites, self._is_seen_apart = smooth.times(background.shape), smooth is not self._true
        self._prepared = background.prepare(smooth.nodes)
        self._modulation = self._radiator = None
        if setup.envelope or setup.factor.shape is not None:
            self._modulation = Modulation(background, self._true, setup.factor.shape, envelope=setup.envelope)
        if setup.radiation is not None:
            ends = self._true.edges
            self._radiator = Radiator(setup.radiation, np.append((ends[1:] + ends[:-1]) / 2, self._true.x[0]))
        if setup.n_remainder:
            self._polynomials = self.sites.collect(
                polynomials(background.window, setup.n_remainder, smooth.nodes)
            )

    @property
    def work(self) -> int:
        """About how many numbers it holds at once for each fit."""
        setup, n_poles = self._setup, self._layout.m.stop
        rows = len(setup.resolution.gaussians[0]) * (1 if setup.radiation is None else 15) - 1
        if self._modulation is not None:
            rows += 3 * (len(setup.factor.offsets[0]) + 2 * len(setup.resolution.gaussians[0]) - 2)
        rows *= 1 + int(setup.resolution.parameters.floating.sum())
        return self._true.nodes.shape[1] * (self._layout.scale.stop + rows * bool(n_poles))

    def __call__(self, values: np.ndarray, depth: int) -> Prediction:
        """Return the prediction. Derivatives beyond `depth` are left at zero."""
        setup, layout = self._setup, self._layout
        background, on_mesh, sizes = setup.background.density(
            values[:, layout.background], self.sites, self._prepared
        )
        rows, signed = np.zeros((len(values), 1 + values.shape[1], background.shape[-1])), []
        rows[:, 0], rows[:, 1:][:, layout.background] = background[:, 0], background[:, 1:]
        if setup.n_remainder:
            rows[:, 1:][:, layout.remainder] = self._polynomials
            signed.append(values[:, None, layout.remainder] @ self._polynomials)
            rows[:, 0] += signed[0][:, 0]
        about_poles: list[Any] = []
        if depth != NO_POLES and self._is_seen_apart:
            assert self._fold is not None
            true = np.zeros((*rows.shape[:2], self._true.n_bins))
            poles, *about_poles = self._add_poles(true, values, depth)
            rows, signed = rows + self._fold(true), [*signed, self._fold(poles)]
        elif depth != NO_POLES:
            poles, *about_poles = self._add_poles(rows, values, depth)
            signed.append(poles)
        rows, background, *signed = map(self._as_seen, [rows, background, *signed])
        return Prediction(rows, background, signed, on_mesh, sizes, *about_poles)

    def smooth_as_seen(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return smooth terms of the true spectrum at its sites. They take the factor, but no smearing."""
        rows = self._true.times(self._setup.factor.under_background).collect(function(self._true.nodes[0]))
        return self._as_seen(self._fold(rows) if self._fold and self._is_seen_apart else rows)

    def _as_seen(self, rows: np.ndarray) -> np.ndarray:
        if self._fold is not None and not self._is_seen_apart:
            rows = self._fold(rows)
        if self._parts is None:
            return rows
        starts, kept = self._parts
        bins = np.add.reduceat(rows[..., : kept.size] * kept, starts, axis=-1)
        return np.concatenate([bins, rows[..., kept.size :]], axis=-1)

    def _add_poles(self, rows: np.ndarray, values: np.ndarray, depth: int) -> list[Any]:
        """Add the poles and their derivatives to some rows. Return each pole's share, and what it is like."""
        layout, resolution, size = self._layout, self._setup.resolution, len(values)
        total, slopes, own = rows[:, 0], rows[:, 1:], slice(size)
        # A resolution's parameters get their derivatives from further fits of the batch.
        varied = np.flatnonzero(resolution.parameters.floating) if depth == RESOLUTION else np.zeros(0, int)
        if varied.size:
            steps = resolution.steps(at := values[:, layout.resolution])
            steps = np.where(at + steps > resolution.parameters.upper, -steps, steps).T[varied]
            batch = np.tile(values, (1 + varied.size, 1, 1))
            batch[1 + np.arange(varied.size), :, layout.resolution.start + varied] += steps
            values = batch.reshape(-1, values.shape[1])
        unit, unit_slopes = self._setup.factor.size(values[:, layout.factor])
        stretch = 1 + values[:, layout.scale].sum(axis=1, keepdims=True)
        given = values[:, layout.n_sym] - 1j * values[:, layout.n_asym]
        m, gamma, amplitudes = values[:, layout.m] * stretch, values[:, layout.gamma] * stretch, given * unit
        x, offsets = for_batch(self._true.x, len(values)), self._setup.factor.offsets
        found = Modulated(
            resolution.smear(
                m, gamma, values[:, layout.resolution], self._true.edges, x, depth, self._radiator, offsets
            )
        )
        if self._modulation is not None:
            found = self._modulation(found.smeared, m, amplitudes, values[:, layout.background])
        smeared, (z, by_m, by_gamma) = found.smeared, found.smeared.poles[:, own]
        poles, shape = (amplitudes[..., None] * smeared.shape).real, smeared.shape[own]
        sums = poles.sum(axis=1).reshape(-1, *total.shape)
        total += sums[0]
        per_unit = shape * unit[own, :, None]
        slopes[:, layout.n_sym], slopes[:, layout.n_asym] = per_unit.real, per_unit.imag
        if varied.size:
            slopes[:, layout.resolution.start + varied] = ((sums[1:] - sums[0]) / steps[..., None]).swapaxes(
                0, 1
            )
        if unit_slopes.size:
            slopes[:, layout.factor] = unit_slopes[own, :, None] * (given[own, None] @ shape).real
        if found.by_background is not None:
            end = layout.background.stop
            slopes[:, end - found.by_background.shape[1] : end] += found.by_background[own]
        if depth >= POLES:
            by_z = -amplitudes[own, :, None] * smeared.slope[own]
            moves = [(by_z * by_m[..., None]).real, (by_z * by_gamma[..., None]).real]
            if found.by_mass is not None:
                moves[0] += (amplitudes[own, :, None] * found.by_mass[own]).real
            both = np.concatenate(moves, axis=1)
            slopes[:, : layout.gamma.stop] = both * stretch[own, :, None]
            if layout.scale.stop > layout.scale.start:
                slopes[:, layout.scale] = values[own, None, : layout.gamma.stop] @ both
        centre = z.real + (smeared.shift if np.isscalar(smeared.shift) else smeared.shift[own])
        at_mass = None if found.at_mass is None else found.at_mass[own]
        return [poles[own], centre, -z.imag, smeared.sigma[own], at_mass, unit[own]]


def polynomials(window: Window, n_terms: int, x: np.ndarray) -> np.ndarray:
    """Return the density of one event in each term of a remainder, for each row of `x`."""
    return legendre_basis(x, window, n_terms - 1) / window.length
