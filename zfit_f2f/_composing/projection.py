"""A caller's channels as spectra in one observable, to first order in the parameters.

These stand for the engine's binned `Problem` and its channels, as far as the score map, the goodness of fit,
the doubts and the figures read those. They hold only arrays, taken at one point.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._differences import differences
from .._engine.costs import Cost
from .._engine.prediction import Prediction
from .._engine.sites import NOWHERE
from .._engine.solver import Minimum
from .._input.data.forms import Data
from .._input.exclusion import Stretches
from .._input.parameters import Parameters, Slot
from .._input.resolution import Core, Resolution
from .._series.curve import bin_integrals, real
from .._series.piecewise import NODES_PER_CELL
from .._testing.experiment import can_cover, meshes_of, rule_on
from ..loss._channels import Spectrum
from ..loss._graph import curves_in
from ..loss._samples import is_binned, ranges_in
from .composition import GAMMA, ROLES, Composition, M, backgrounds_in, signals_in
from .likelihood import Likelihood
from .steering import is_silent

_FINER = 4  # than for toys, since a test of the fit sees a peak of the caller's that we do not know of


class Tabulated:
    """Rows of densities, each a polynomial in each cell, from their values at Gauss's points."""

    def __init__(self, mesh: np.ndarray, densities: np.ndarray) -> None:
        densities = densities.reshape(len(densities), mesh.size - 1, -1)
        self.mesh, self.degree, self._half = mesh, densities.shape[-1] - 1, np.diff(mesh) / 2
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


class Source(NamedTuple):
    """The data of a channel in one range of one observable, with the numbers of the signals there."""

    channel: int
    axis: int
    data: Data
    signals: list[int]
    labels: tuple[str, str]


def sources_of(composition: Composition, loss: Any, spectra: Sequence[Sequence[Spectrum]]) -> list[Source]:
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
            sources.append(Source(channel, axis, data, numbers, (name, label)))
    return sources


class _Background(NamedTuple):
    slots: list[Slot]
    mesh: np.ndarray
    log: bool
    yield_index: int = 0


class _Setup(NamedTuple):
    background: _Background
    n_remainder: int
    envelope: bool
    signed: bool = False


class Projection:
    """One source with its model. `signals` are those that the score map and the doubts are about.

    The rows of `densities` are the total, the background and the total's slopes in the `free` parameters.
    """

    yield_place = None

    def __init__(
        self,
        composition: Composition,
        source: Source,
        values: np.ndarray,
        free: np.ndarray,
        mesh: np.ndarray,
        densities: np.ndarray,
    ) -> None:
        self.source, self.data, self.signals, self.labels = source, source.data, source.signals, source.labels
        self._composition, self._values, self._offset = composition, values, 0.0
        self.cost, self._curves = Cost(self.data.histogram, locally=True), Tabulated(mesh, densities[:2])
        matters = densities[2:].any(axis=1)
        self.indices = np.flatnonzero(free)[matters]
        rows = Tabulated(mesh, densities[np.append([True, True], matters)]).between(
            self.cost.edges, self.data.excluded
        )
        centres = (mesh[1:] + mesh[:-1]) / 2
        self._fitted = Prediction(
            np.delete(rows, 1, axis=0)[None], rows[None, 1:2], [], self._curves.at(centres)[1:], NOWHERE
        )
        model = composition.experiment.graph.models[source.channel]
        parts = [
            each for each in backgrounds_in(model) if model.n_obs == 1 or model.obs[source.axis] in each.obs
        ]
        slots = [composition.parameters.slots[index] for index in np.flatnonzero(composition.behind(*parts))]
        self.setup = _Setup(
            _Background(slots, centres, any(getattr(each, "log", None) is True for each in parts)),
            max((len(getattr(each, "_remainder", ())) for each in curves_in(model)), default=0),
            any(composition.signals[number]._envelope is not None for number in self.signals),
        )

    def about(self, signals: Sequence[int]) -> Projection:
        """Return the same for some of the signals, with masses counted as the first of them does."""
        other, masses = copy.copy(self), self._values[self._composition.places[:, M]]
        other.signals = [number for number in signals if number in self.signals]
        other._offset = masses[other.signals[0]] - masses[signals[0]]
        return other

    def fitted(self, values: np.ndarray, free: np.ndarray) -> Prediction:
        """Return the prediction of the finest bins."""
        return self._fitted

    def places(self, *roles: str) -> list[int]:
        """Return where the signals' quantities are in the vector."""
        return [int(self._composition.places[k, ROLES.index(role)]) for role in roles for k in self.signals]

    def core(self, m: float, values: np.ndarray) -> Core:
        """Return the core of the first signal's resolution."""
        core = self._composition.core(self.signals[0], max(m + self._offset, 1e-300), self._values)
        return core._replace(shift=core.shift + self._offset)

    def scales(self, values: np.ndarray) -> list[tuple[float, float]]:
        """Return where each signal is seen and its half width there, with the resolution."""
        found = []
        for number in self.signals:
            m, gamma = values[self._composition.places[number, [M, GAMMA]]]
            core = self._composition.core(number, m, values)
            found.append((m + core.shift, math.hypot(gamma / 2, core.sigma)))
        return found

    def shapes(self, number: int, values: np.ndarray) -> np.ndarray:
        """Return roughly what one event in each amplitude of a signal would add to the finest bins."""
        m, gamma = values[self._composition.places[number, [M, GAMMA]]]
        core, bins = self._composition.core(number, m, values), self.data.histogram
        smeared = Resolution(None, core.sigma).smear(
            np.array([[m]]), np.array([[gamma]]), NOWHERE[None], bins.edges - core.shift, NOWHERE[None], 0
        )
        shape = smeared.shape[0, 0] * bins.shares
        if self.setup.envelope:
            level = np.maximum(self._curves.at(np.append(m, bins.centres))[1], 1e-100)
            shape = shape * np.sqrt(level[1:] / level[0])
        return np.array([shape.real, shape.imag])

    def resolving_mesh(self, values: np.ndarray, cells: int) -> np.ndarray:
        """Return points to draw the model through. A binned one is drawn in steps."""
        mesh = self._curves.mesh
        return np.unique(mesh) if self._curves.degree else np.union1d(mesh, mesh[1:] - 1e-6 * np.diff(mesh))

    def drawn(self, edges: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the total in bins and then at points, and below it the same without the signals."""
        return np.hstack([self._curves.between(edges, self.data.excluded), self._curves.at(x)])


class Projections:
    """All sources at `values`, with slopes in the `free` parameters. The variables must be borrowed.

    `quiet` are the same values with the signals `off` as small as can be. What is left of those is taken out
    of the background, and out of the total too if there are no `values` but the quiet ones.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        sources: Sequence[Source],
        parameters: Parameters,
        free: np.ndarray,
        quiet: np.ndarray,
        off: Sequence[int],
        values: np.ndarray | None = None,
    ) -> None:
        composition, at = likelihood.composition, quiet if values is None else values
        self.parameters, self.poles = parameters, composition.places[:1, [M, GAMMA]]
        grid = _Grid(likelihood, sources, at)
        background = grid.densities(quiet) - grid.of_signals(quiet, off)
        slopes = differences(grid.densities, at, likelihood.steps, parameters, np.flatnonzero(free))
        rows = np.vstack([background if values is None else grid.densities(at), background, *slopes])
        parts = zip(sources, grid.meshes, np.split(np.nan_to_num(rows), grid.cuts, axis=1), strict=True)
        self.channels = [Projection(composition, source, at, free, *tables) for source, *tables in parts]

    @property
    def binned(self) -> Projections:
        """These are in bins already."""
        return self

    locally_weighted = binned

    def only(self, channels: Sequence[Projection]) -> Any:
        """Return the same with other channels."""
        other = copy.copy(self)
        other.channels = list(channels)
        return other

    def about(self, signals: Sequence[int]) -> Any:
        """Return the channels that hold any of some signals."""
        return self.only([each.about(signals) for each in self.channels if set(signals) & set(each.signals)])

    def independent(self) -> Any:
        """Return the channels that count each event once."""
        axes = {each.source.channel: each.source.axis for each in reversed(self.channels)}
        return self.only([each for each in self.channels if each.source.axis == axes[each.source.channel]])

    def slopes(self, channel: Projection, rows: np.ndarray) -> np.ndarray:
        """Return derivatives in a channel's own parameters as rows for all parameters."""
        spread = np.zeros((len(self.parameters.slots), rows.shape[-1]))
        spread[channel.indices] = rows
        return spread

    def has_no_background(self, channel: Projection, minimum: Minimum) -> bool:
        """Tell whether a background is so small that its shape has no effect."""
        events, bins = channel.fitted(minimum.values, minimum.free).background.sum(), channel.data.histogram
        return bool(
            events
            < max(3 * np.sqrt(np.sum(bins.noise_between(bins.edges)) * bins.event_weight), bins.event_weight)
        )


class _Grid:
    """Points that resolve the models at some values. Densities come as one row, which `cuts` splits."""

    def __init__(self, likelihood: Likelihood, sources: Sequence[Source], values: np.ndarray) -> None:
        self._likelihood, self._sources, experiment = likelihood, sources, likelihood.experiment
        self._models = experiment.graph.models
        experiment.assign(values[: likelihood.composition.size])
        self.meshes, self._rules = [], []
        self._points = [np.zeros(0) for _ in self._models]
        for channel, axis, data, *_ in sources:
            model, first = self._models[channel], self._points[channel].size // self._models[channel].n_obs
            if is_binned(model):
                mesh, shape = data.histogram.edges, tuple(model.space.binning.size)
                self._points[channel], first = np.arange(math.prod(shape), dtype=float), 0
                lengths, volumes = np.diff(mesh), np.ones(shape)
            else:
                meshes = meshes_of(model, _FINER if model.n_obs == 1 else 1)
                mesh = meshes[axis][ranges_in(model, model.obs[axis]).index(data.window)]
                meshes[axis] = [mesh]
                points, volumes = rule_on(meshes)
                volumes = volumes.reshape([NODES_PER_CELL * sum(m.size - 1 for m in each) for each in meshes])
                self._points[channel], lengths = (
                    np.append(self._points[channel], points),
                    rule_on([[mesh]])[1],
                )
            self.meshes.append(mesh)
            self._rules.append((first, volumes, np.maximum(lengths, 1e-300)))
        self.cuts = np.cumsum([lengths.size for *_, lengths in self._rules])[:-1]

    def densities(self, values: np.ndarray) -> np.ndarray:
        """Return the models, summed over their other observables."""
        expected, rows = self._likelihood.expect(values, self._points), []
        for (channel, axis, *_), (first, volumes, lengths) in zip(self._sources, self._rules, strict=True):
            counts = (
                expected[channel].at_points[first : first + volumes.size].reshape(volumes.shape) * volumes
            )
            if volumes.ndim > 1 and volumes.size == expected[channel].at_points.size:
                counts *= expected[channel].events / counts.sum()  # few points cover the other observables
            rows.append(np.moveaxis(counts, axis, 0).reshape(lengths.size, -1).sum(axis=1) / lengths)
        return np.concatenate(rows)

    def of_signals(self, values: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
        """Return the sum of some signals."""
        composition = self._likelihood.composition
        composition.experiment.assign(values[: composition.size])
        rows = [np.zeros(lengths.size) for *_, lengths in self._rules]
        for row, source, mesh in zip(rows, self._sources, self.meshes, strict=True):
            for number in (
                k for k in source.signals if k in numbers and not is_silent(composition, values, k)
            ):
                curve = composition.signals[number]._curve()
                if is_binned(self._models[source.channel]):
                    row += bin_integrals(curve, real(mesh)).numpy() / np.diff(mesh)
                else:
                    row += curve.density(real(rule_on([[mesh]])[0].ravel())).numpy()
        return np.concatenate(rows)
