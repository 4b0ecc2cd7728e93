"""Gauss-Legendre points that cover a model's observables, for Asimov data, toys and projections."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._data.exclusion import is_kept
from ..._math.window import resolving_mesh
from ..._pdf_parts.curves.curve import real
from ..._pdf_parts.curves.piecewise import gauss_nodes
from ...loss._graph import curves_in
from ...loss._samples import Selection, is_binned, ranges_in

# The edges of cells: a list for each observable, with an array for each of its ranges.
Meshes: TypeAlias = list[list[np.ndarray]]

# By the number of observables: cells along one that holds a resonance, and along any other.
_CELLS = {1: (64, 256), 2: (12, 6), 3: (6, 2)}
_RESOLVED = 1e-4  # the relative change of a model's integral, when its cells are halved
_MISMATCH = 0.01  # relative, between that integral and the yield
_MOST_POINTS = 500_000


def can_cover(model: Any) -> bool:
    """Tell whether a model's space can be filled with points."""
    return is_binned(model) or (
        model.n_obs in _CELLS
        and all(0 < sum(r.length for r in ranges_in(model, each)) < np.inf for each in model.obs)
    )


def all_combinations(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the points of a grid, as (points, axes)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def quadrature_of(
    model: Any, selection: Selection, meshes_for: Callable[[Any], Meshes]
) -> tuple[np.ndarray, np.ndarray]:
    """Return points that cover a channel, with a row for each, and the volume that each stands for."""
    excluded, points = selection
    if points or is_binned(model):
        size = points.x.size if points else int(np.prod(model.space.binning.size))
        return np.arange(size, dtype=float)[:, None], selection.shares(model) if excluded else np.ones(size)
    if model.n_obs not in _CELLS:
        raise ValueError(f"Asimov data and toys need at most 3 observables in a channel, not {model.n_obs}.")
    if not excluded:
        return rule_on(meshes_for(model))
    x, volumes = rule_on(
        [[np.union1d(mesh, np.clip(excluded, *mesh[[0, -1]])) for mesh in meshes_for(model)[0]]]
    )
    return x, volumes * is_kept(x[:, 0], excluded)


def meshes_of(model: Any, finer: int = 1) -> Meshes:
    """Return cells that resolve the resonances of an unbinned model as it is now."""
    meshes = []
    for name in model.obs:
        features = tuple(
            f
            for part in curves_in(model)
            if part.obs == (name,) or model.n_obs == 1
            for f in part._curve().features
        )
        cells = finer * _CELLS[model.n_obs][not features]
        meshes.append([np.asarray(resolving_mesh(features, each, cells)) for each in ranges_in(model, name)])
    return meshes


def resolved(meshes: Meshes, density: Callable[[np.ndarray], np.ndarray]) -> tuple[Meshes, float]:
    """Halve the cells along each observable in turn, until that no longer changes the integral of a density.

    Several observables start with few cells each, between whose points a narrow B peak could hide. At a
    step the points may run out first. Return the cells, and the integral over them.
    """
    points, volumes = rule_on(meshes)
    integral = density(points) @ volumes
    unresolved = list(range(len(meshes)))
    while unresolved and 2 * volumes.size <= _MOST_POINTS:
        axis = unresolved.pop(0)
        finer = halved(meshes, axis)
        points, finer_volumes = rule_on(finer)
        finer_integral = density(points) @ finer_volumes
        if abs(finer_integral - integral) > _RESOLVED * abs(finer_integral):
            unresolved.append(axis)
            meshes, volumes, integral = finer, finer_volumes, finer_integral
    return meshes, float(integral)


def check_integral(integral: float, events: float) -> Iterator[str]:
    """Yield a warning if a model's integral over its cells is not its number of events."""
    if abs(integral - events) > _MISMATCH * abs(events):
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
    """Return Gauss's points in such cells, with a row for each, and the volume that each stands for."""
    rules = [[gauss_nodes(real(mesh)) for mesh in ranges] for ranges in meshes]
    axes = [[np.concatenate([np.ravel(rule[part]) for rule in each]) for part in (0, 1)] for each in rules]
    points = all_combinations([nodes for nodes, _ in axes])
    return points, np.ravel(functools.reduce(np.multiply.outer, (weights for _, weights in axes)))
