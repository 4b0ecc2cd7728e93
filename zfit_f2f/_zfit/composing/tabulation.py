"""A caller's models as tables of their density along one observable.

The search for peaks, the goodness of fit and the figures all work on spectra in one observable. A caller's
model may have several observables and ranges, and may be binned. So each *channel*, which is one model of the
loss, is cut into *sources*: a source is the channel's data in one range of one observable x. Along a source,
the model's density of events nu is its marginal over the other observables y,

    nu(x) = integral nu(x, y) dy = sum_j v_j nu(x, y_j),

with the nodes y_j and the volumes v_j of a Gauss-Legendre rule. For a binned model it is a sum over bins,
divided by the bin's width in x.

Evaluating a zfit model is slow, so it is done at fixed nodes, and all else is interpolated:

1. `projected_data` lists the sources.
2. `DensityGrid` cuts each source's range into *cells*, whose edges are its *mesh*, and evaluates nu(x) at the
   Gauss-Legendre nodes of each cell. The cells of a binned model are its bins, with one node each.
3. `Tabulated` lays a polynomial through the nodes of each cell. That gives nu at any x, and its integral over
   any bin.

`values` is the vector of a `Composition`, which knows the loss's signals and numbers them. A `Likelihood` is
the loss as a function of that vector, and can evaluate its models at any points. Both assign to the caller's
zfit parameters, so use a `DensityGrid` within ``with borrowed(parsed.variables)``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from zfit.interface import ZfitLoss, ZfitPDF

from ..._data.exclusion import Stretches
from ..._data.forms import Data
from ..._math.bases import NODES_PER_CELL
from ..._pdf_parts.curves.curve import bin_integrals, real
from ..._pdf_parts.curves.smooth import Scaled
from ...loss._channels import AxisData
from ...loss._samples import is_binned, ranges_in
from ...pdf._signal import DetectedSignal
from ..losses.quadrature import can_cover, halved, rule_on
from ..units import events_per_unit
from .composition import Composition, signals_in
from .likelihood import Likelihood
from .steering import is_silent

# A model in one observable gets this many times the cells that toys use. The goodness of fit would notice an
# unresolved peak of a caller's PDF, and we do not know where such peaks are.
_REFINEMENT = 4
_TINY = 1e-300  # keeps a cell of no width from dividing by zero


class Tabulated:
    """Several densities on one mesh, each a Legendre series within each cell.

    In a cell with the lower edge a and the half width h,

        f(x) = sum_k c_k P_k(t),        t = (x - a) / h - 1,

    and the c_k make f pass through its values at the cell's Gauss-Legendre nodes. `densities` holds those
    values as (densities, cells * nodes per cell). With one node in a cell the `degree` is 0, and f is a step
    function. Beyond the mesh, f keeps the value at its end, and adds nothing to an integral.
    """

    def __init__(self, mesh: np.ndarray, densities: np.ndarray) -> None:
        n_cells = mesh.size - 1
        by_cell = densities.reshape(len(densities), n_cells, -1)
        self.mesh = mesh
        self.degree = by_cell.shape[-1] - 1
        self._half = np.diff(mesh) / 2

        nodes, _ = legendre.leggauss(self.degree + 1)
        values_to_series = np.linalg.inv(legendre.legvander(nodes, self.degree))
        self._series = by_cell @ values_to_series.T  # the c_k, as (densities, cells, degree + 1)

        # The integral from the start of the mesh is a series too. Its constant term takes up the integrals
        # over all earlier cells, each of which is 2 c_0 h.
        self._primitive = legendre.legint(self._series, lbnd=-1, axis=-1) * self._half[:, None]
        cell_integrals = 2 * self._series[:, :-1, 0] * self._half[:-1]
        self._primitive[:, 1:, 0] += np.cumsum(cell_integrals, axis=1)

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the densities at some points, as (densities, points)."""
        return self._sum_series(self._series, x)

    def between(self, edges: np.ndarray, excluded: Stretches) -> np.ndarray:
        """Return the integrals over bins, as (densities, bins), without the `excluded` ranges of x."""
        # Up to a constant, the primitive at an edge clipped to a range is that range's part below the edge.
        excluded_below = sum(
            self._sum_series(self._primitive, np.clip(edges, low, high)) for low, high in excluded
        )
        kept_below = self._sum_series(self._primitive, edges) - excluded_below
        return np.diff(kept_below)

    def _sum_series(self, series: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Evaluate Legendre series, given as (densities, cells, terms), to give (densities, points)."""
        cells = np.searchsorted(self.mesh[1:-1], x, side="right")
        half_widths = np.maximum(self._half[cells], _TINY)
        t = np.clip((x - self.mesh[cells]) / half_widths - 1, -1, 1)
        polynomials = legendre.legvander(t, series.shape[-1] - 1)
        return (series[:, cells] * polynomials).sum(axis=-1)


class ProjectedData(NamedTuple):
    """A source: the data of one channel, in one range of one observable.

    Attributes
    ----------
    channel, axis
        The index of the model in the loss, and that of the observable in the model.
    data
        The events or the histogram along that observable, with their window.
    signals
        The numbers, in `Composition.signals`, of the model's signals in that observable.
    labels
        The channel's name and the observable's label, for figures and warnings.
    """

    channel: int
    axis: int
    data: Data
    signals: list[int]
    labels: tuple[str, str]


def projected_data(
    composition: Composition, loss: ZfitLoss, spectra: Sequence[Sequence[AxisData]]
) -> list[ProjectedData]:
    """Return a source for each of the `spectra`, which are listed channel by channel.

    A channel is left out if no grid can cover it: if it is unbinned, and has an infinite range or more than
    three observables.
    """
    sources = []
    for channel, model in enumerate(loss.model):
        if not can_cover(model):
            continue
        unbinned = getattr(model, "_unbinned", model)  # a binned PDF of ours keeps the one it was made from
        name = _channel_name(unbinned, channel, len(loss.model))
        for axis, data in spectra[channel]:
            numbers = _signals_along(composition, model, axis)
            axis_label = unbinned.space.with_obs(model.obs[axis]).labels[0]
            sources.append(ProjectedData(channel, axis, data, numbers, (name, axis_label)))
    return sources


def _channel_name(model: ZfitPDF, channel: int, n_channels: int) -> str:
    """Return the label that the caller gave a model, or else its number. A lone channel needs no name."""
    if model.label != model.name:  # zfit's default label is the name
        return model.label
    return f"channel {channel}" if n_channels > 1 else ""


def _signals_along(composition: Composition, model: ZfitPDF, axis: int) -> list[int]:
    """Return the numbers of the signals that a model has in its observable ``model.obs[axis]``."""
    ids_in_model = {id(signal) for signal in signals_in([model])}
    return [
        number
        for number, signal in enumerate(composition.signals)
        if id(signal) in ids_in_model and (model.n_obs == 1 or signal.obs[0] == model.obs[axis])
    ]


class _Quadrature(NamedTuple):
    """How the points of one source add up to a density along its observable."""

    first_point: int  # the index of the source's first point among all points of its channel
    volumes: np.ndarray  # of its points, with an axis for each observable; ones for the bins of a model
    lengths: np.ndarray  # (nodes,): the weight of each node along the observable, or the width of each bin


class DensityGrid:
    """Points that resolve the models at some `values`, at which the models can be evaluated again and again.

    A density comes as one flat array: the nodes of the first source, then those of the second, and so on.
    `split` takes it apart. `meshes` has each source's mesh, which a `Tabulated` needs with the source's part.
    """

    def __init__(self, likelihood: Likelihood, sources: Sequence[ProjectedData], values: np.ndarray) -> None:
        self._likelihood = likelihood
        self._sources = sources
        self._models = likelihood.parsed.graph.models
        variable_values = values[: likelihood.composition.size]
        likelihood.parsed.assign(variable_values)

        # For each channel, the points of all its sources: (points, observables) flattened, or bins' indices.
        self._points = [np.zeros(0) for _ in self._models]
        self.meshes: list[np.ndarray] = []
        self._quadratures: list[_Quadrature] = []
        for source in sources:
            if is_binned(self._models[source.channel]):
                mesh, quadrature = self._add_bins(source)
            else:
                mesh, quadrature = self._add_nodes(source, variable_values)
            self.meshes.append(mesh)
            self._quadratures.append(quadrature)

        node_counts = [quadrature.lengths.size for quadrature in self._quadratures]
        self._source_boundaries = np.cumsum(node_counts)[:-1]

    def _add_bins(self, source: ProjectedData) -> tuple[np.ndarray, _Quadrature]:
        """Make a channel's points its bins, which all its sources share. Return the mesh and the rule."""
        shape = tuple(self._models[source.channel].space.binning.size)
        self._points[source.channel] = np.arange(math.prod(shape), dtype=float)
        mesh = source.data.histogram.edges
        bin_widths = np.maximum(np.diff(mesh), _TINY)
        return mesh, _Quadrature(0, np.ones(shape), bin_widths)

    def _add_nodes(
        self, source: ProjectedData, variable_values: np.ndarray
    ) -> tuple[np.ndarray, _Quadrature]:
        """Append a source's nodes to the points of its unbinned channel. Return the mesh and the rule.

        The nodes cover the source's one range of its observable, and all ranges of the other observables.
        """
        model = self._models[source.channel]
        axis = source.axis
        # ``meshes[axis]`` has a mesh for each range of that observable.
        meshes = self._likelihood.parsed.meshes(model, variable_values, _REFINEMENT)
        if model.n_obs > 1 and not source.signals:
            # Cells that give a peak's integral are still too wide to draw it.
            meshes = halved(halved(meshes, axis), axis)
        range_index = ranges_in(model, model.obs[axis]).index(source.data.window)
        mesh = meshes[axis][range_index]
        meshes[axis] = [mesh]

        points, volumes = rule_on(meshes)
        first_point = self._points[source.channel].size // model.n_obs
        self._points[source.channel] = np.append(self._points[source.channel], points)

        cells_by_axis = [sum(edges.size - 1 for edges in ranges) for ranges in meshes]
        volumes = volumes.reshape([NODES_PER_CELL * n_cells for n_cells in cells_by_axis])
        _, lengths = rule_on([[mesh]])
        return mesh, _Quadrature(first_point, volumes, np.maximum(lengths, _TINY))

    def densities(self, values: np.ndarray) -> np.ndarray:
        """Return the models' marginal densities nu(x) at `values`, at the nodes of all sources."""
        intensities = self._likelihood.expect(values, self._points)
        marginals = []
        for index, (source, quadrature) in enumerate(zip(self._sources, self._quadratures, strict=True)):
            intensity = intensities[source.channel]
            start = quadrature.first_point
            at_points = intensity.at_points[start : start + quadrature.volumes.size]
            marginals.append(self.along(index, at_points, intensity.events))
        return np.concatenate(marginals)

    def points_of(self, index: int) -> np.ndarray:
        """Return the points of the source with this `index`, flattened, as `intensity` takes them."""
        channel = self._sources[index].channel
        model = self._models[channel]
        quadrature = self._quadratures[index]
        n_columns = 1 if is_binned(model) else model.n_obs
        start = quadrature.first_point * n_columns
        stop = start + quadrature.volumes.size * n_columns
        return self._points[channel][start:stop]

    def along(self, index: int, at_points: np.ndarray, events: float) -> np.ndarray:
        """Return a density's marginal at the nodes of one source, from its values at that source's points.

        `events` is the density's integral over the whole channel.
        """
        source = self._sources[index]
        _, volumes, lengths = self._quadratures[index]
        counts = at_points.reshape(volumes.shape) * volumes
        if volumes.ndim > 1 and self.points_of(index).size == self._points[source.channel].size:
            # A rule in several observables is coarse. This one has all the channel's points, so its sum can
            # be corrected to the known integral.
            counts *= events / (counts.sum() or 1.0)
        counts_by_node = np.moveaxis(counts, source.axis, 0).reshape(lengths.size, -1)
        return counts_by_node.sum(axis=1) / lengths

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Cut densities, as (..., nodes of all sources), into each source's part. NaN becomes zero."""
        return np.split(np.nan_to_num(rows), self._source_boundaries, axis=-1)

    def of_signals(self, values: np.ndarray, numbers: Sequence[int]) -> np.ndarray:
        """Return the summed density of the signals with these `numbers`, at the nodes of all sources."""
        composition = self._likelihood.composition
        composition.parsed.assign(values[: composition.size])
        sums = []
        for source, mesh, quadrature in zip(self._sources, self.meshes, self._quadratures, strict=True):
            model = self._models[source.channel]
            density = np.zeros(quadrature.lengths.size)
            for number in source.signals:
                if number in numbers and not is_silent(composition, values, number):
                    density += _signal_density(composition.signals[number], model, mesh)
            sums.append(density)
        return np.concatenate(sums)


def _signal_density(signal: DetectedSignal, model: ZfitPDF, mesh: np.ndarray) -> np.ndarray:
    """Return the density of events that a signal adds to a model, at a mesh's nodes or as means over bins."""
    curve = Scaled(signal._curve(), real(events_per_unit(signal, [model])))
    if is_binned(model):
        return bin_integrals(curve, real(mesh)).numpy() / np.diff(mesh)
    nodes, _ = rule_on([[mesh]])
    return curve.density(real(nodes.ravel())).numpy()
