"""A caller's models, tabulated along the observable of each of their spectra."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._data.exclusion import Stretches
from ..._data.forms import Data
from ..._math.bases import NODES_PER_CELL
from ..._pdf_parts.curves.curve import bin_integrals, real
from ..._pdf_parts.curves.smooth import Scaled
from ...loss._channels import AxisData
from ...loss._samples import is_binned, ranges_in
from ..losses.quadrature import can_cover, halved, rule_on
from ..units import events_per_unit
from .composition import Composition, signals_in
from .likelihood import Likelihood
from .steering import is_silent

_FINER = 4  # than for toys, since a test of the fit sees a peak of the caller's that we do not know of


class Tabulated:
    """Rows of densities, each a polynomial in each cell, from their values at Gauss's points."""

    def __init__(self, mesh: np.ndarray, densities: np.ndarray) -> None:
        densities = densities.reshape(len(densities), mesh.size - 1, -1)
        self.mesh = mesh
        self.degree = densities.shape[-1] - 1
        self._half = np.diff(mesh) / 2
        nodes = legendre.leggauss(self.degree + 1)[0]
        self._series = densities @ np.linalg.inv(legendre.legvander(nodes, self.degree)).T
        self._primitive = legendre.legint(self._series, lbnd=-1, axis=-1) * self._half[:, None]
        self._primitive[:, 1:, 0] += np.cumsum(2 * self._series[:, :-1, 0] * self._half[:-1], axis=1)

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the densities."""
        return self._evaluated(self._series, x)

    def between(self, edges: np.ndarray, excluded: Stretches) -> np.ndarray:
        """Return the integrals over bins, without what is excluded."""
        lost = sum(self._evaluated(self._primitive, np.clip(edges, *each)) for each in excluded)
        return np.diff(self._evaluated(self._primitive, edges) - lost)

    def _evaluated(self, series: np.ndarray, x: np.ndarray) -> np.ndarray:
        cell = np.searchsorted(self.mesh[1:-1], x, side="right")
        t = np.clip((x - self.mesh[cell]) / np.maximum(self._half[cell], 1e-300) - 1, -1, 1)
        return (series[:, cell] * legendre.legvander(t, series.shape[-1] - 1)).sum(axis=-1)


class ProjectedData(NamedTuple):
    """The data of a channel in one range of one observable, with the numbers of the signals there."""

    channel: int
    axis: int
    data: Data
    signals: list[int]
    labels: tuple[str, str]


def projected_data(
    composition: Composition, loss: Any, spectra: Sequence[Sequence[AxisData]]
) -> list[ProjectedData]:
    """Return them for each channel that has events, and that points can cover."""
    sources = []
    for channel, model in enumerate(loss.model):
        inner, plain = signals_in([model]), getattr(model, "_unbinned", model)
        name = plain.label if plain.label != plain.name else f"channel {channel}" * (len(loss.model) > 1)
        for axis, data in spectra[channel] if can_cover(model) else ():
            numbers = [
                number
                for number, signal in enumerate(composition.signals)
                if any(signal is each for each in inner)
                and (model.n_obs == 1 or signal.obs[0] == model.obs[axis])
            ]
            label = plain.space.with_obs(model.obs[axis]).labels[0]
            sources.append(ProjectedData(channel, axis, data, numbers, (name, label)))
    return sources


class DensityGrid:
    """Points that resolve the models at some values. Densities come as one row, for all sources."""

    def __init__(self, likelihood: Likelihood, sources: Sequence[ProjectedData], values: np.ndarray) -> None:
        self._likelihood, self._sources, parsed = likelihood, sources, likelihood.parsed
        self._models = parsed.graph.models
        parsed.assign(values[: likelihood.composition.size])
        self.meshes, self._rules = [], []
        self._points = [np.zeros(0) for _ in self._models]
        for channel, axis, data, signals, _ in sources:
            model = self._models[channel]
            first = self._points[channel].size // self._models[channel].n_obs
            if is_binned(model):
                mesh, shape = data.histogram.edges, tuple(model.space.binning.size)
                self._points[channel], first = np.arange(math.prod(shape), dtype=float), 0
                lengths, volumes = np.diff(mesh), np.ones(shape)
            else:
                meshes = parsed.meshes(model, values[: likelihood.composition.size], _FINER)
                if model.n_obs > 1 and not signals:
                    # Cells that give a peak's integral are still too wide to draw it.
                    meshes = halved(halved(meshes, axis), axis)
                mesh = meshes[axis][ranges_in(model, model.obs[axis]).index(data.window)]
                meshes[axis] = [mesh]
                points, volumes = rule_on(meshes)
                volumes = volumes.reshape([NODES_PER_CELL * sum(m.size - 1 for m in each) for each in meshes])
                self._points[channel] = np.append(self._points[channel], points)
                _, lengths = rule_on([[mesh]])
            self.meshes.append(mesh)
            self._rules.append((first, volumes, np.maximum(lengths, 1e-300)))
        self._cuts = np.cumsum([lengths.size for *_, lengths in self._rules])[:-1]

    def densities(self, values: np.ndarray) -> np.ndarray:
        """Return the models, summed over their other observables."""
        expected, rows = self._likelihood.expect(values, self._points), []
        for index, (source, (first, volumes, _)) in enumerate(zip(self._sources, self._rules, strict=True)):
            at_points, events, *_ = expected[source.channel]
            rows.append(self.along(index, at_points[first : first + volumes.size], events))
        return np.concatenate(rows)

    def points_of(self, index: int) -> np.ndarray:
        """Return the points of one source, flat, as a model's intensity takes them."""
        channel, (first, volumes, _) = self._sources[index].channel, self._rules[index]
        n_columns = 1 if is_binned(self._models[channel]) else self._models[channel].n_obs
        return self._points[channel][first * n_columns : (first + volumes.size) * n_columns]

    def along(self, index: int, at_points: np.ndarray, events: float) -> np.ndarray:
        """Sum a density at one source's points over its other observables. `events` is its whole integral."""
        source, (_, volumes, lengths) = self._sources[index], self._rules[index]
        counts = at_points.reshape(volumes.shape) * volumes
        if volumes.ndim > 1 and self.points_of(index).size == self._points[source.channel].size:
            counts *= events / (counts.sum() or 1.0)  # few points cover the other observables
        return np.moveaxis(counts, source.axis, 0).reshape(lengths.size, -1).sum(axis=1) / lengths

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return each source's part of some rows of densities."""
        return np.split(np.nan_to_num(rows), self._cuts, axis=-1)

    def of_signals(self, values: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
        """Return the sum of some signals."""
        composition = self._likelihood.composition
        composition.parsed.assign(values[: composition.size])
        rows = [np.zeros(lengths.size) for *_, lengths in self._rules]
        for row, source, mesh in zip(rows, self._sources, self.meshes, strict=True):
            for number in (
                k for k in source.signals if k in numbers and not is_silent(composition, values, k)
            ):
                signal, model = composition.signals[number], self._models[source.channel]
                curve = Scaled(signal._curve(), real(events_per_unit(signal, [model])))
                if is_binned(model):
                    row += bin_integrals(curve, real(mesh)).numpy() / np.diff(mesh)
                else:
                    row += curve.density(real(rule_on([[mesh]])[0].ravel())).numpy()
        return np.concatenate(rows)
