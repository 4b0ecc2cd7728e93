"""What one channel expects in some bins and at some points, with the derivative in each parameter.

The expected density is ("The model" in docs/method.md)::

    nu(x) = sum_k S_k(x) + B(x) + R(x)

The S_k are the resonances with their interference, which `poles.py` computes. The background B, the remainder
R and any further *smooth terms* each compute themselves (`terms.py`). A `Predictor` adds them all up, and its
`Readout` does what is left of the measurement: it folds with a response matrix or smears the smooth terms,
and cuts out the stretches of x that the user excluded. These steps are linear, so they act on derivatives as
they do on values.

Smearing moves events across the window's edges. A background's yield N counts those that are measured inside,
so a smeared background is divided by u, the integral of ``B / N`` over the window. For any other parameter
t::

    d(B / u)/dt = (dB/dt - (B / N) (the integral of dB/dt) / u) / u                            (1)

A `Setup` is the channel's model, and a `Layout` says where each parameter stands in the channel's vector.
On the axes of arrays, *fits* is a batch of such vectors. *Sites* are the bins, which hold integrals of nu,
and then the points, which hold nu itself. A function's *rows* are its value, and then its derivative in each
parameter.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._data.exclusion import Stretches, is_kept
from .._math.bases import SMOOTH_CELLS
from .._math.convolution import true_range_of
from .convolution import Convolution, Convolved, convolution_at
from .layout import Layout
from .poles import Lines, Poles
from .resonance import NO_POLES, RESOLUTION
from .setup import Setup
from .sites import NOWHERE, Sites
from .terms import BACKGROUND, Density, Term


class Prediction(NamedTuple):
    """A channel's model for a batch of fits. `poles` and `lines` are None if the resonances were left out."""

    rows: np.ndarray  # nu and its derivatives: (fits, 1 + parameters, sites)
    terms: dict[str, Density]  # each smooth term by name, with the derivatives in its own parameters only
    poles: Any = None  # an array of the S_k: (fits, poles, sites)
    lines: Lines | None = None  # where the resonances are seen, and how wide they are
    # What the smeared terms add to the derivatives in the resolution: (fits, its parameters, sites).
    smooth_by_resolution: np.ndarray | float = 0.0

    @property
    def background(self) -> Density:
        """B, the one term that is never negative."""
        return self.terms[BACKGROUND]

    @property
    def signed_size(self) -> np.ndarray | float:
        """The summed magnitudes of all terms but B, as (fits, sites). It is a plain 0 if there are none."""
        size = 0.0 if self.poles is None else np.abs(self.poles).sum(axis=1)
        for name, term in self.terms.items():
            if name != BACKGROUND:
                size = size + np.abs(term.rows[:, 0])
        return size


class _Pieces(NamedTuple):
    """The pieces into which the ends of the excluded stretches cut the bins."""

    starts: np.ndarray  # the index of each bin's first piece
    is_kept: np.ndarray  # for each piece, whether it lies outside the stretches


class Readout:
    """Says where the terms must be computed, and takes them from there to the bins `edges` and points `x`.

    The resonances are computed at the sites `true`, and the smooth terms at the sites `smooth`:

    ================================================  ===========================  ======================
    the channel has                                   `true`                       `smooth`
    ================================================  ===========================  ======================
    no response matrix                                the bins and points          the same
    a resolution that `smears` the background         the bins and points          nodes in the true mass
    a matrix, and a background in the true mass       the matrix's true bins       the same
    a matrix, and a background as it is measured      the matrix's true bins       the bins and points
    ================================================  ===========================  ======================

    The `smooth` sites also multiply by the shape of a factor, such as an efficiency, if the background takes
    one. If the background `is_smeared`, `smeared` does that instead. A bin that is partly `excluded`
    is computed in pieces, of which only the kept ones are added up. `rough` halves the number of quadrature
    nodes, for speed.
    """

    def __init__(
        self, setup: Setup, edges: np.ndarray, x: np.ndarray, excluded: Stretches, rough: bool
    ) -> None:
        background = setup.background
        response = setup.resolution.response

        self._pieces: _Pieces | None = None
        if excluded and edges.size:
            bin_starts = edges[:-1]
            edges = np.union1d(edges, np.clip(excluded, edges[0], edges[-1]))  # from here on, of the pieces
            centres = (edges[1:] + edges[:-1]) / 2
            self._pieces = _Pieces(np.searchsorted(edges, bin_starts), is_kept(centres, excluded))

        self._setup = setup
        self._edges, self._x = edges, x
        self._fold = None if response is None else response.onto(edges, x)
        self._folds_smooth_terms = background.is_true

        order = background.order // 2 if rough else background.order
        breaks = background.with_cusps(setup.factor.breaks)
        if response is None:
            self.true = Sites(edges, x, background.mesh, order, breaks)
            smooth = self.true
        elif background.is_true:
            self.true = Sites(response.true_edges, NOWHERE, background.mesh, order, breaks)
            smooth = self.true
        else:
            true_mesh = response.window.grid(SMOOTH_CELLS)
            self.true = Sites(response.true_edges, NOWHERE, true_mesh, order, breaks)
            smooth = Sites(edges, x, background.mesh, background.order)
        self.smooth = smooth.times(background.shape)
        self.resolution, _ = setup.resolution.for_background(NOWHERE)
        self.is_smeared = setup.has_smooth_part and self.resolution.smears(background)

    @cached_property
    def convolution(self) -> Convolution:
        """What smears the smooth terms, up to the pieces of bins and the points."""
        setup = self._setup
        return convolution_at(self.resolution, setup.background, setup.factor.shape, self._edges, self._x)

    @cached_property
    def _true_nodes(self) -> np.ndarray:
        """The convolution's nodes as a smooth term sees them. Far beyond the window it is held constant."""
        return np.clip(self.convolution.nodes, *true_range_of(self._setup.background.window))

    def for_term(self, term: Term) -> tuple[Sites, Callable[[np.ndarray], np.ndarray] | None]:
        """Return the sites at which a smooth term is computed, and what takes it to the bins and points.

        That is None if the term must be `smeared`.
        """
        cells = term.measured_cells()
        if cells is not None:
            return Sites(self._edges, self._x, *cells), self._without_excluded
        if self.is_smeared:
            return Sites(NOWHERE, self._true_nodes, NOWHERE, 0), None
        return self.smooth, self.of_smooth

    def smeared(
        self, term: Density, values: np.ndarray, varied: tuple[int, ...], *, is_background: bool
    ) -> tuple[Density, np.ndarray]:
        """Take a term from the nodes of the `convolution` to the bins and points.

        `values` are the resolution's, as (fits, parameters). The second result is the term's derivative in
        those, as (fits, parameters, sites). It is zero but for the parameters whose indices are `varied`.
        """
        on_mesh = term.on_mesh
        convolved = self.convolution(term.rows * self.convolution.factor, values, varied)
        if is_background:
            on_mesh = on_mesh / convolved.rows[:, 1, -1:]
            convolved = _normalised(convolved)
        rows, by_resolution = (self._without_excluded(part[..., :-1]) for part in convolved)
        return Density(rows, on_mesh, term.sizes), by_resolution

    def smooth_shapes(self, function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Return some functions as they would be measured if they were smooth terms: (functions, sites).

        `function` maps (nodes,) to (functions, nodes). `values` are the resolution's, for one fit.
        """
        if self.is_smeared:
            return self.smeared_shapes(function, values)
        return self.of_smooth(self.smooth.collect(function(self.smooth.nodes[0])))

    def smeared_shapes(self, function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Return the same, but times the factor's shape and smeared, whatever the background is."""
        at_nodes = function(self._true_nodes)[None] * self.convolution.factor
        return self._without_excluded(self.convolution.at_sites(at_nodes, values[None])[0])

    def of_true(self, rows: np.ndarray) -> np.ndarray:
        """Take functions from (..., the `true` sites) to (..., the bins and points)."""
        if self._fold is not None:
            rows = self._fold(rows)
        return self._without_excluded(rows)

    def of_smooth(self, rows: np.ndarray) -> np.ndarray:
        """Take functions from (..., the `smooth` sites) to (..., the bins and points)."""
        if self._folds_smooth_terms:
            return self.of_true(rows)
        return self._without_excluded(rows)

    def _without_excluded(self, rows: np.ndarray) -> np.ndarray:
        """Add up the kept pieces of each bin, along the last axis. The points after them stay as they are."""
        pieces = self._pieces
        if pieces is None:
            return rows
        n_pieces = pieces.is_kept.size
        bins = np.add.reduceat(rows[..., :n_pieces] * pieces.is_kept, pieces.starts, axis=-1)
        return np.concatenate([bins, rows[..., n_pieces:]], axis=-1)


def _normalised(background: Convolved) -> Convolved:
    """Return a smeared background whose yield is the events in the window, by equation (1).

    Its rows are B, dB/dN, which is B / N, and then its other derivatives. Their last site is the window.
    """
    rows, by_resolution = background
    in_window = rows[:, 1:2, -1:].copy()
    per_event = rows[:, 1:2] / in_window
    rows[:, 2:] -= per_event * rows[:, 2:, -1:]
    by_resolution -= per_event * by_resolution[..., -1:]
    # Far below a threshold, the interpolation may leave a ripple about zero.
    scale = np.where(per_event < 0, 0.0, 1 / in_window)
    return Convolved(rows * scale, by_resolution * scale)


class Predictor:
    """One channel's model as a function of its parameters, in the bins between `edges` and at the points `x`.

    Whatever depends on the sites alone is computed once, here. `rough` and `excluded` are for the `Readout`.
    `work` is about how many numbers a call holds at once for each fit, which sets the size of batches.
    """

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
        self._setup = setup
        self.readout = Readout(setup, edges, x, excluded, rough)
        self._poles = Poles(setup, layout, self.readout.true)
        # For each smooth term: its name, its columns in the vector, its density as a function of those, and
        # what takes that density to the bins and points.
        self._terms = []
        for name, term in setup.terms.items():
            sites, read_out = self.readout.for_term(term)
            self._terms.append((name, layout[name], term.at(sites), read_out))
        self._resolution_columns = layout.resolution
        self._floating_resolution = tuple(np.flatnonzero(setup.resolution.parameters.floating).tolist())
        n_nodes = self.readout.true.nodes.shape[1]
        self.work = n_nodes * max(layout.size + self._poles.work, 1)

    def __call__(self, values: np.ndarray, depth: int) -> Prediction:
        """Return the prediction for `values` of shape (fits, parameters).

        `depth` says which derivatives of the resonances are computed (see `resonance.py`). The rest are zero.
        Smeared terms have derivatives in the resolution at the depths `NO_POLES` and `RESOLUTION`.
        """
        readout = self.readout
        resolution, resolution_values = self._setup.resolution.for_background(
            values[:, self._resolution_columns]
        )
        has_slopes = depth in (NO_POLES, RESOLUTION) and resolution is self._setup.resolution
        varied = self._floating_resolution if has_slopes else ()
        terms = {}
        slopes_in_resolution = []
        for name, columns, density_of, read_out in self._terms:
            if read_out is not None:
                density = density_of(values[:, columns])
                terms[name] = Density(read_out(density.rows), density.on_mesh, density.sizes)
                continue
            is_background = name == BACKGROUND and self._setup.background.yield_index is not None
            # An exponent may overflow far beyond the window, from where the resolution brings in nothing.
            with np.errstate(all="ignore"):
                density = density_of(values[:, columns])
                terms[name], by_resolution = readout.smeared(
                    density, resolution_values, varied, is_background=is_background
                )
            slopes_in_resolution.append(by_resolution)

        if depth == NO_POLES:
            n_fits, n_parameters = values.shape
            n_sites = terms[BACKGROUND].rows.shape[-1]
            prediction = Prediction(np.zeros((n_fits, 1 + n_parameters, n_sites)), terms)
        else:
            signal = self._poles(values, depth)
            rows = readout.of_true(signal.rows)
            prediction = Prediction(rows, terms, readout.of_true(signal.poles), signal.lines)

        # So far the rows hold only the resonances. The smooth terms are added in place, through these views.
        total = prediction.rows[:, 0]
        slopes = prediction.rows[:, 1:]
        for name, columns, *_ in self._terms:
            term_rows = terms[name].rows
            total += term_rows[:, 0]
            slopes[:, columns] += term_rows[:, 1:]
        if slopes_in_resolution and varied:
            prediction = prediction._replace(smooth_by_resolution=sum(slopes_in_resolution))
            slopes[:, self._resolution_columns] += prediction.smooth_by_resolution
        return prediction

    def smooth_as_seen(
        self, function: Callable[[np.ndarray], np.ndarray], resolution_values: np.ndarray
    ) -> np.ndarray:
        """Return some smooth functions of the true mass as they are measured, (functions, sites).

        `function` maps (nodes,) to (functions, nodes). The result is multiplied by the factor's shape, and is
        folded by any response matrix. A resolution smears it only if there is such a shape, or a cusp.
        """
        setup, readout = self._setup, self.readout
        if readout.is_smeared or (setup.resolution.has_width and setup.factor.shape is not None):
            return readout.smeared_shapes(function, resolution_values)
        sites = readout.true.times(setup.factor.shape)
        return readout.of_true(sites.collect(function(sites.nodes[0])))
