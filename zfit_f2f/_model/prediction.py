"""What one channel expects at some sites: the sum of its terms, each taken through the readout."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.exclusion import Stretches, is_kept
from .._math.bases import SMOOTH_CELLS
from .layout import Layout
from .poles import Lines, Poles
from .resonance import NO_POLES
from .setup import Setup
from .sites import NOWHERE, Sites
from .terms import Density


class Prediction(NamedTuple):
    """`rows` hold the total and then its derivatives, and `terms` the same of each smooth term alone.

    `poles` has each pole's share of the total.
    """

    rows: np.ndarray
    terms: dict[str, Density]
    poles: Any = None
    lines: Lines | None = None

    @property
    def background(self) -> Density:
        """The term that is never negative."""
        return self.terms["background"]

    @property
    def signed_size(self) -> Any:
        """The summed sizes of all the others."""
        size = 0.0 if self.poles is None else np.abs(self.poles).sum(axis=1)
        return sum(
            (np.abs(each.rows[:, 0]) for name, each in self.terms.items() if name != "background"), size
        )


class Readout:
    """What takes a spectrum to bins and points: a response matrix, if any, and cutting what is `excluded`.

    Poles are given at the `true` sites and other terms at the `smooth` ones, which differ only for a
    background that is as it is seen. `rough` sites have half the nodes.
    """

    def __init__(
        self, setup: Setup, edges: np.ndarray, x: np.ndarray, excluded: Stretches, rough: bool
    ) -> None:
        background, response = setup.background, setup.resolution.response
        self._kept: Any = None
        if excluded and edges.size:
            whole, edges = edges, np.union1d(edges, np.clip(excluded, edges[0], edges[-1]))
            self._kept = np.searchsorted(edges, whole[:-1]), is_kept((edges[1:] + edges[:-1]) / 2, excluded)
        sites = partial(Sites, order=background.order // (2 if rough else 1), breaks=setup.factor.breaks)
        self._fold, self._folds_all = response and response.onto(edges, x), background.is_true
        if response is None:
            smooth = self.true = sites(edges, x, background.mesh)
        elif background.is_true:
            smooth = self.true = sites(response.true_edges, NOWHERE, background.mesh)
        else:
            self.true = sites(response.true_edges, NOWHERE, response.window.grid(SMOOTH_CELLS))
            smooth = Sites(edges, x, background.mesh, background.order)
        self.smooth = smooth.times(background.shape)

    def of_true(self, rows: np.ndarray) -> np.ndarray:
        """Return what is seen of functions at the true sites."""
        return self._cut(self._fold(rows) if self._fold else rows)

    def of_smooth(self, rows: np.ndarray) -> np.ndarray:
        """Return what is seen of functions at the smooth sites."""
        return self.of_true(rows) if self._folds_all else self._cut(rows)

    def _cut(self, rows: np.ndarray) -> np.ndarray:
        if self._kept is None:
            return rows
        starts, kept = self._kept
        bins = np.add.reduceat(rows[..., : kept.size] * kept, starts, axis=-1)
        return np.concatenate([bins, rows[..., kept.size :]], axis=-1)


class Predictor:
    """One channel's model at fixed sites. `work` is about how many numbers it holds at once for each fit."""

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
        self._setup, self.readout = setup, Readout(setup, edges, x, excluded, rough)
        self._poles = Poles(setup, layout, self.readout.true)
        self._terms = [
            (name, layout[name], term.at(self.readout.smooth)) for name, term in setup.terms.items()
        ]
        self.work = self.readout.true.nodes.shape[1] * (layout.size + self._poles.work)

    def __call__(self, values: np.ndarray, depth: int) -> Prediction:
        """Return the prediction for a batch of the channel's vectors. Derivatives beyond `depth` are zero."""
        readout, terms = self.readout, {}
        for name, own, density in self._terms:
            rows, on_mesh, sizes = density(values[:, own])
            terms[name] = Density(readout.of_smooth(rows), on_mesh, sizes)
        if depth == NO_POLES:
            size = terms["background"].rows.shape[-1]
            found = Prediction(np.zeros((len(values), 1 + values.shape[1], size)), terms)
        else:
            rows, shares, lines = self._poles(values, depth)
            found = Prediction(readout.of_true(rows), terms, readout.of_true(shares), lines)
        total, slopes = found.rows[:, 0], found.rows[:, 1:]
        for name, own, _ in self._terms:
            total += terms[name].rows[:, 0]
            slopes[:, own] += terms[name].rows[:, 1:]
        return found

    def smooth_as_seen(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return smooth terms of the true spectrum at its sites. They take the factor, but no smearing."""
        true = self.readout.true.times(self._setup.factor.under_background)
        return self.readout.of_true(true.collect(function(true.nodes[0])))
