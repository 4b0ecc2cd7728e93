"""Gauss-Legendre points that cover a model's observables, for Asimov data, toys and projections.

A quadrature rule is a set of points x_i with volumes v_i, such that

    integral f(x) dx = sum_i v_i f(x_i).

For a density of events f, v_i f(x_i) is then the number of events that point i stands for. Asimov data are
those numbers, and a toy draws a count about each of them.

Each range of each observable is cut into cells, whose edges are a *mesh*. A cell holds eight Gauss-Legendre
points. The cells are even, with further ones around each *feature*: a peak of one of our own PDFs, whose
centre and scale we know. In several observables the points are all combinations of those along each, so the
meshes must start coarse, and `refine_meshes` halves them where the model needs it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from zfit.interface import ZfitPDF

from ..._data.exclusion import is_kept
from ..._math.window import Feature, resolving_mesh
from ..._pdf_parts.curves.curve import real
from ..._pdf_parts.curves.piecewise import gauss_nodes
from ...loss._graph import curves_in
from ...loss._samples import Selection, is_binned, ranges_in

# The edges of cells. ``meshes[axis]`` belongs to one observable, and has an array for each of its ranges.
Meshes: TypeAlias = list[list[np.ndarray]]


class _CellCounts(NamedTuple):
    """How many even cells a range of one observable starts with."""

    with_features: int  # each feature adds as many again
    without_features: int


# The key is the model's number of observables.
_CELLS = {1: _CellCounts(64, 256), 2: _CellCounts(12, 6), 3: _CellCounts(6, 2)}
_INTEGRAL_TOLERANCE = 1e-4  # cells are fine enough if halving them changes the integral by a smaller fraction
_YIELD_TOLERANCE = 0.01  # a larger relative difference between the integral and the yield gives a warning
_MOST_POINTS = 500_000  # that refinement may lead to


def can_cover(model: ZfitPDF) -> bool:
    """Tell whether a model's space can be filled with points: bins, or up to three finite observables."""
    if is_binned(model):
        return True
    if model.n_obs not in _CELLS:
        return False
    lengths = [sum(window.length for window in ranges_in(model, observable)) for observable in model.obs]
    return all(0 < length < np.inf for length in lengths)


def quadrature_of(
    model: ZfitPDF, selection: Selection, meshes_for: Callable[[ZfitPDF], Meshes]
) -> tuple[np.ndarray, np.ndarray]:
    """Return points that cover a channel, as (points, observables), and the volume that each stands for.

    For bins or measured points, the one column holds their indices, and the volumes are 1. What `selection`
    excludes has no volume. `meshes_for` is called only for a model of events.
    """
    excluded = selection.excluded
    if selection.points or is_binned(model):
        size = selection.points.x.size if selection.points else int(np.prod(model.space.binning.size))
        indices = np.arange(size, dtype=float)[:, None]
        volumes = selection.shares(model) if excluded else np.ones(size)
        return indices, volumes
    if model.n_obs not in _CELLS:
        raise ValueError(f"Asimov data and toys need at most 3 observables in a channel, not {model.n_obs}.")
    meshes = meshes_for(model)
    if not excluded:
        return rule_on(meshes)
    # Only a model in one observable has excluded stretches. Their ends become edges, so that each cell is
    # kept or excluded as a whole.
    cut_meshes = [np.union1d(mesh, np.clip(excluded, mesh[0], mesh[-1])) for mesh in meshes[0]]
    points, volumes = rule_on([cut_meshes])
    return points, volumes * is_kept(points[:, 0], excluded)


def meshes_of(model: ZfitPDF, finer: int = 1) -> Meshes:
    """Return cells that resolve the resonances of an unbinned model at its parameters' present values.

    `finer` multiplies the number of cells.
    """
    meshes = []
    for observable in model.obs:
        features = _features_along(model, observable)
        cell_counts = _CELLS[model.n_obs]
        n_cells = finer * (cell_counts.with_features if features else cell_counts.without_features)
        windows = ranges_in(model, observable)
        meshes.append([np.asarray(resolving_mesh(features, window, n_cells)) for window in windows])
    return meshes


def _features_along(model: ZfitPDF, observable: str) -> tuple[Feature, ...]:
    """Return the centres and scales of the peaks that our own PDFs within a model have in one observable."""
    features: list[Feature] = []
    for pdf in curves_in(model):
        if pdf.obs == (observable,) or model.n_obs == 1:
            features += pdf._curve().features
    return tuple(features)


def refine_meshes(meshes: Meshes, density: Callable[[np.ndarray], np.ndarray]) -> tuple[Meshes, float]:
    """Halve the cells along each observable in turn, until that no longer changes the integral of a density.

    Several observables start with few cells each. A narrow peak of a caller's PDF, such as a B meson's mass,
    could hide between their points. A density with a step converges slowly, and may reach `_MOST_POINTS`
    first. `density` takes (points, observables). Return the cells, and the integral over them.
    """
    points, volumes = rule_on(meshes)
    integral = density(points) @ volumes
    axes_to_try = list(range(len(meshes)))
    while axes_to_try and 2 * volumes.size <= _MOST_POINTS:
        axis = axes_to_try.pop(0)
        finer_meshes = halved(meshes, axis)
        points, finer_volumes = rule_on(finer_meshes)
        finer_integral = density(points) @ finer_volumes
        if abs(finer_integral - integral) > _INTEGRAL_TOLERANCE * abs(finer_integral):
            meshes = finer_meshes
            volumes = finer_volumes
            integral = finer_integral
            axes_to_try.append(axis)
    return meshes, float(integral)


def check_integral(integral: float, events: float) -> Iterator[str]:
    """Yield a warning if a model's integral over its cells is not its number of events."""
    if abs(integral - events) > _YIELD_TOLERANCE * abs(events):
        yield (
            f"Across its observables the model adds up to {integral:.4g}, where it should have {events:.4g}. "
            "It may have too narrow a structure, or be a conditional PDF. Asimov data, toys, the goodness "
            "of fit and figures may then be wrong. Narrow the observables' ranges, or bin the model."
        )


def halved(meshes: Meshes, axis: int) -> Meshes:
    """Return the meshes with each cell along one observable cut in two."""
    finer = [np.union1d(mesh, (mesh[1:] + mesh[:-1]) / 2) for mesh in meshes[axis]]
    return [*meshes[:axis], finer, *meshes[axis + 1 :]]


def rule_on(meshes: Meshes) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre points in some cells, as (points, observables), and the volume of each.

    The points are in the order of `all_combinations`. A volume is the product of the weights along all axes.
    """
    nodes_by_axis = []
    weights_by_axis = []
    for ranges in meshes:
        rules = [gauss_nodes(real(mesh)) for mesh in ranges]
        nodes_by_axis.append(np.concatenate([np.ravel(nodes) for nodes, _ in rules]))
        weights_by_axis.append(np.concatenate([np.ravel(weights) for _, weights in rules]))
    points = all_combinations(nodes_by_axis)
    volumes = functools.reduce(np.multiply.outer, weights_by_axis)
    return points, np.ravel(volumes)


def all_combinations(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the points of a grid, as (points, axes). The last axis varies fastest."""
    coordinates = np.meshgrid(*axes, indexing="ij")
    return np.stack(coordinates, axis=-1).reshape(-1, len(axes))
