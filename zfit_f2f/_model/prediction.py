"""What one channel expects at some sites, with the derivatives in its parameters.

A channel's own vector holds the masses, the widths, `n_sym` and `n_asym` for each pole, and then the
parameters of the remainder, the background and the resolution. A batch has a row for each of its members.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from .._data.exclusion import Stretches, is_kept
from .._math.bases import legendre_basis
from .._math.window import Window
from .envelope import Envelope
from .radiation import radiation_weights
from .setup import Setup
from .sites import Sites

# How far a prediction goes: no poles, or the derivatives up to their amplitudes, their places or all.
NO_POLES, AMPLITUDES, POLES, RESOLUTION = -1, 0, 1, 2
POLE_PARTS = "m", "gamma", "n_sym", "n_asym"


class Layout(NamedTuple):
    """The parts of a channel's vector."""

    m: slice
    gamma: slice
    n_sym: slice
    n_asym: slice
    remainder: slice
    background: slice
    resolution: slice

    @property
    def amplitudes(self) -> slice:
        """`n_sym` and `n_asym` together."""
        return slice(self.n_sym.start, self.n_asym.stop)

    @classmethod
    def of(cls, setup: Setup, n_poles: int) -> Layout:
        """Return it for a number of poles."""
        sizes = [n_poles] * 4 + [
            setup.n_remainder,
            len(setup.background.slots),
            len(setup.resolution.parameters.slots),
        ]
        return cls(*itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))


class Prediction(NamedTuple):
    """`rows` hold the total and then its derivatives, and `background` the same of the background alone.

    `signed` are the other parts of the total. `on_mesh` is the background's density on its own mesh, and
    `sizes` are the changes of its parameters that would alter it wholly. For each pole there follow its
    place, half width and resolution, and with an envelope the logarithm of the background there.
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
        self._parts = None
        if excluded and edges.size:
            whole = edges
            edges = np.union1d(edges, np.clip(excluded, edges[0], edges[-1]))
            self._parts = np.searchsorted(edges, whole[:-1]), is_kept((edges[1:] + edges[:-1]) / 2, excluded)
        self.sites = sites = Sites(edges, x, background.mesh, background.order // (2 if rough else 1))
        self._prepared = background.prepare(sites.nodes)
        self._envelope = Envelope(background, sites) if setup.envelope else None
        self._radiator = (
            None if setup.radiation is None else radiation_weights(setup.radiation, edges, sites.x[0])
        )
        if setup.n_remainder:
            self._polynomials = sites.collect(polynomials(background.window, setup.n_remainder, sites.nodes))

    def __call__(self, values: np.ndarray, depth: int) -> Prediction:
        """Return the prediction. Derivatives beyond `depth` are left at zero."""
        found = self._in_parts(values, depth)
        if self._parts is None:
            return found
        starts, kept = self._parts

        def joined(rows: np.ndarray) -> np.ndarray:
            bins = np.add.reduceat(rows[..., : kept.size] * kept, starts, axis=-1)
            return np.concatenate([bins, rows[..., kept.size :]], axis=-1)

        return found._replace(
            rows=joined(found.rows),
            background=joined(found.background),
            signed=list(map(joined, found.signed)),
        )

    def _in_parts(self, values: np.ndarray, depth: int) -> Prediction:
        setup, layout, sites = self._setup, self._layout, self.sites
        background, on_mesh, sizes = setup.background.density(
            values[:, layout.background], sites, self._prepared
        )
        rows = np.zeros((len(values), 1 + values.shape[1], background.shape[-1]))
        total, slopes, signed = rows[:, 0], rows[:, 1:], []
        total[:], slopes[:, layout.background] = background[:, 0], background[:, 1:]
        if setup.n_remainder:
            slopes[:, layout.remainder] = self._polynomials
            signed.append(values[:, None, layout.remainder] @ self._polynomials)
            total += signed[0][:, 0]
        if depth == NO_POLES:
            return Prediction(rows, background, signed, on_mesh, sizes)

        m, at_mass = values[:, layout.m], None
        amplitudes = values[:, layout.n_sym] - 1j * values[:, layout.n_asym]
        smeared = setup.resolution.smear(
            m,
            values[:, layout.gamma],
            values[:, layout.resolution],
            sites.edges,
            sites.x,
            depth,
            self._radiator,
        )
        if self._envelope is not None:
            smeared, by_background, at_mass = self._envelope(
                smeared, m, amplitudes, values[:, layout.background]
            )
            end = layout.background.stop
            slopes[:, end - by_background.shape[1] : end] += by_background
        amplitudes, (z, by_m, by_gamma) = amplitudes[..., None], smeared.poles
        signed.append((amplitudes * smeared.shape).real)
        total += signed[-1].sum(axis=1)
        slopes[:, layout.n_sym], slopes[:, layout.n_asym] = smeared.shape.real, smeared.shape.imag
        if depth >= POLES:
            # A shape depends on x - z, so moving the pole is moving x the other way.
            by_z = -amplitudes * smeared.slope
            with_mass, *with_parameters = smeared.changes
            slopes[:, layout.m] = (by_z * by_m[..., None]).real
            slopes[:, layout.gamma] = (by_z * by_gamma[..., None]).real
            if with_mass is not None:
                slopes[:, layout.m] += (amplitudes * with_mass).real
            for index, change in enumerate(with_parameters, layout.resolution.start):
                slopes[:, index] = (amplitudes * change).real.sum(axis=1)
        return Prediction(
            rows, background, signed, on_mesh, sizes, z.real + smeared.shift, -z.imag, smeared.sigma, at_mass
        )


def polynomials(window: Window, n_terms: int, x: np.ndarray) -> np.ndarray:
    """Return the density of one event in each term of a remainder, for each row of `x`."""
    return legendre_basis(x, window, n_terms - 1) / window.length
