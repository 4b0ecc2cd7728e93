"""A caller's channels as spectra in one observable, to first order in the parameters.

These stand for the engine's binned `Problem` and its channels, as far as the score map, the goodness of fit,
the warnings and the figures read those. They hold only arrays, taken at one point.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._math.differences import differences
from ..._model.costs import PoissonCost
from ..._model.factor import NO_FACTOR, Factor
from ..._model.fitted import FittedChannel
from ..._model.minimum import Minimum
from ..._model.parameters import Parameter, Parameters
from ..._model.prediction import Prediction
from ..._model.resolution import Core, Resolution
from ..._model.resonance import POLE_PARTS
from ..._model.simple_pole import trial_shapes
from ..._model.sites import NOWHERE
from ..._model.terms import Density, polynomials
from ...loss._graph import curves_in
from .composition import GAMMA, Composition, M, backgrounds_in
from .likelihood import Likelihood
from .tabulation import DensityGrid, ProjectedData, Tabulated


class _Background(NamedTuple):
    parameters: list[Parameter]
    mesh: np.ndarray
    log: bool
    yield_index: int = 0
    is_true: bool = False


class _Setup(NamedTuple):
    background: _Background
    n_remainder: int
    envelope: bool
    interference: bool = True
    factor: Factor = NO_FACTOR
    resolution: Resolution = Resolution(None, 0.0)


class Projection:
    """One source with its model. `signals` are those that the score map and the warnings are about.

    The rows of `densities` are the total, the background and the total's slopes in the `free` parameters.
    One that is drawn also has the `components` of the total, by their labels.
    """

    yield_place = None

    def __init__(
        self,
        composition: Composition,
        source: ProjectedData,
        values: np.ndarray,
        free: np.ndarray,
        mesh: np.ndarray,
        densities: np.ndarray,
        *,
        components: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._parts = {label: Tabulated(mesh, row[None]) for label, row in (components or {}).items()}
        self.source, self.data, self.signals, self.labels = source, source.data, source.signals, source.labels
        self._composition, self._values, self._offset = composition, values, 0.0
        self.cost = PoissonCost(self.data.histogram, locally=True)
        self._curves = Tabulated(mesh, densities[:2])
        matters = densities[2:].any(axis=1)
        self.indices = np.flatnonzero(free)[matters]
        rows = Tabulated(mesh, densities[np.append([True, True], matters)]).between(
            self.cost.edges, self.data.excluded
        )
        centres = (mesh[1:] + mesh[:-1]) / 2
        background = Density(rows[None, 1:2], self._curves.at(centres)[1:])
        self._fitted = Prediction(np.delete(rows, 1, axis=0)[None], {"background": background})
        model = composition.parsed.graph.models[source.channel]
        parts = [
            each for each in backgrounds_in(model) if model.n_obs == 1 or model.obs[source.axis] in each.obs
        ]
        parameters = [composition.parameters[index] for index in np.flatnonzero(composition.behind(*parts))]
        self.setup = _Setup(
            _Background(parameters, centres, any(getattr(each, "log", None) is True for each in parts)),
            max((len(getattr(each, "_remainder", ())) for each in curves_in(model)), default=0),
            any(composition.signals[number]._envelope is not None for number in self.signals),
        )

    def about(self, signals: Sequence[int]) -> Projection:
        """Return the same for some of the signals, with masses counted as the first of them does."""
        other = copy.copy(self)
        masses = self._values[self._composition.places[:, M]]
        other.signals = [number for number in signals if number in self.signals]
        other._offset = masses[other.signals[0]] - masses[signals[0]]
        return other

    def fitted(self, values: np.ndarray, free: np.ndarray) -> Prediction:
        """Return the prediction of the finest bins."""
        return self._fitted

    @property
    def binned(self) -> Projection:
        """Itself, since it is in bins already."""
        return self

    def next_polynomials(self, count: int) -> np.ndarray:
        """Return what polynomials of the next degrees beyond the smooth terms would add to the bins."""
        n_present = len(self.setup.background.parameters) + self.setup.n_remainder
        bins = self.data.histogram
        return polynomials(bins.window, n_present + count, bins.centres)[n_present:] * np.diff(bins.edges)

    def places(self, *roles: str) -> list[int]:
        """Return where the signals' quantities are in the vector."""
        composition = self._composition
        if roles == ("resolution",):
            sources = (
                each.source for k in self.signals for each in composition.signals[k]._resolution.parameters
            )
            return [at for at in map(composition.parsed.index_of, sources) if at is not None]
        return [int(composition.places[k, POLE_PARTS.index(role)]) for role in roles for k in self.signals]

    def core(self, m: float, values: np.ndarray) -> Core:
        """Return the core of the first signal's resolution."""
        core = self._composition.core(self.signals[0], max(m + self._offset, 1e-300), values)
        return core._replace(shift=core.shift + self._offset)

    def scales(self, values: np.ndarray) -> list[tuple[float, float]]:
        """Return where each signal is seen and its half width there, with the resolution."""
        found = []
        for number in self.signals:
            m, gamma = values[self._composition.places[number, [M, GAMMA]]]
            found.append(self._composition.core(number, m, values).seen(m, gamma, self.data.window))
        return found

    def shapes(self, number: int, values: np.ndarray) -> np.ndarray:
        """Return roughly what one event in each amplitude of a signal would add to the finest bins."""
        m, gamma = values[self._composition.places[number, [M, GAMMA]]]
        core, bins = self._composition.core(number, m, values), self.data.histogram
        smeared = trial_shapes(
            Resolution(None, core.sigma), np.array([m]), np.array([gamma]), bins.edges - core.shift
        )
        factor = self._composition.signals[number]._detector.factor
        shape = (
            smeared[0]
            * bins.shares
            * factor.size(np.array([[each.start for each in factor.parameters]]))[0].item()
        )
        if factor.shape is not None:
            shape = shape * factor.shape(bins.centres)
        if self.setup.envelope:
            level = np.maximum(self._curves.at(np.append(m, bins.centres))[1], 1e-100)
            shape = shape * np.sqrt(level[1:] / level[0])
        return np.array([shape.real, shape.imag])

    def resolving_mesh(self, values: np.ndarray, cells: int) -> np.ndarray:
        """Return points to draw the model through. A binned one is drawn in steps."""
        mesh = self._curves.mesh
        between = self.data.window.grid(cells) if self._curves.degree else mesh[1:] - 1e-6 * np.diff(mesh)
        return np.union1d(mesh, between)

    def drawn(self, values: np.ndarray, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE) -> np.ndarray:
        """Return the total in bins and then at points, and below it the same without the signals."""
        return np.hstack([self._curves.between(edges, self.data.excluded), self._curves.at(x)])

    def parts(self, values: np.ndarray, x: np.ndarray, n_reported: int | None) -> dict[str, np.ndarray]:
        """Return the density at `x` of each part of the total."""
        return {label: table.at(x)[0] for label, table in self._parts.items()}


class Projections:
    """All sources at `values`, with slopes in the `free` parameters. The variables must be borrowed.

    `quiet` are the same values with the signals `off` as small as can be. What is left of those is taken out
    of the background, and out of the total too if there are no `values` but the quiet ones.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        sources: Sequence[ProjectedData],
        parameters: Parameters,
        free: np.ndarray,
        quiet: np.ndarray,
        off: Sequence[int],
        values: np.ndarray | None = None,
    ) -> None:
        composition = likelihood.composition
        at = quiet if values is None else values
        self.parameters, self.poles = parameters, composition.places[:1, [M, GAMMA]]
        self.constrained = composition.constrained
        grid = DensityGrid(likelihood, sources, at)
        # Under a wrapper's own yield, the background would grow to replace a signal that is switched off.
        base = at if any(unit is not None for unit in composition.hidden_units) else quiet
        background = grid.densities(base) - grid.of_signals(base, off)
        slopes = differences(grid.densities, at, likelihood.steps, parameters, np.flatnonzero(free))
        rows = np.vstack([background if values is None else grid.densities(at), background, *slopes])
        parts = zip(sources, grid.meshes, grid.split(rows), strict=True)
        self.channels = [Projection(composition, source, at, free, *tables) for source, *tables in parts]

    @property
    def binned(self) -> Projections:
        """These are in bins already."""
        return self

    @property
    def locally_weighted(self) -> Projections:
        """Their costs follow the local weights already."""
        return self

    def mask(self, *roles: str) -> np.ndarray:
        """Return a mask of the floating parameters that have these roles."""
        return self.parameters.only(at for each in self.channels for at in each.places(*roles))

    def only(self, channels: Sequence[Projection]) -> Projections:
        """Return the same with other channels."""
        other = copy.copy(self)
        other.channels = list(channels)
        return other

    def about(self, signals: Sequence[int]) -> Projections:
        """Return the channels that hold any of some signals."""
        return self.only([each.about(signals) for each in self.channels if set(signals) & set(each.signals)])

    def independent(self) -> Projections:
        """Return the channels that count each event once."""
        axes = {each.source.channel: each.source.axis for each in reversed(self.channels)}
        return self.only([each for each in self.channels if each.source.axis == axes[each.source.channel]])

    def slopes(self, channel: FittedChannel, rows: np.ndarray) -> np.ndarray:
        """Return derivatives in a channel's own parameters as rows for all parameters."""
        spread = np.zeros((len(self.parameters), rows.shape[-1]))
        spread[channel.indices] = rows
        return spread

    def has_no_background(self, channel: FittedChannel, minimum: Minimum) -> bool:
        """Tell whether a background is so small that its shape has no effect."""
        events = channel.fitted(minimum.values, minimum.free).background.rows.sum()
        bins = channel.data.histogram
        assert bins is not None
        noise = np.sqrt(np.sum(bins.noise_between(bins.edges)) * bins.event_weight)
        return bool(events < max(3 * noise, bins.event_weight))
