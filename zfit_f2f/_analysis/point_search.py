"""Start values for measured points: at a fixed mass and width, the fit is linear."""

from __future__ import annotations

import math

import numpy as np

from .._input.points import Points
from .model import FitModel
from .parameters import GAMMA, N_ASYM, N_SYM, M
from .search import Candidate, distinct, unit_shapes
from .start import Region, Start, natural_sizes

_MOST_MASSES = 400


def find_point_starts(model: FitModel, points: Points, near: np.ndarray | None) -> list[Start]:
    """Return a start for each distinct pole that might be the best."""
    gaps = np.diff(np.unique(points.x))
    region = Region(model, points.window, max(np.quantile(gaps, 0.25), points.window.length / 2000), near)
    between = np.interp(
        np.linspace(0, points.x.size - 1, min(4 * points.x.size, _MOST_MASSES)),
        np.arange(points.x.size),
        points.x,
    )
    masses = np.unique(np.clip([*between - region.shift, *np.linspace(*region.masses, 41)], *region.masses))

    terms = np.eye(model.parameters.start.size)[list(model.remainder_indices)]
    given = model.parameters.start
    polynomials = np.array([model.compiled.means(given + term, points.x, points.widths) for term in terms])
    smooth = points.whitening @ polynomials.T
    to_smooth = np.linalg.pinv(smooth)
    observed = points.whitening @ points.y

    found = []
    distances = points.x - region.shift - masses[:, None]
    for width in region.widths:
        shapes = unit_shapes(width, region.sigma, distances.ravel(), np.tile(points.widths, masses.size))
        shapes = points.whitening @ shapes.reshape(2, *distances.shape).transpose(1, 2, 0)
        sharp = shapes - smooth @ (to_smooth @ shapes)
        amplitudes = np.linalg.pinv(sharp, rcond=1e-8) @ observed
        gains = np.einsum("mpa,ma,p->m", sharp, amplitudes, observed)
        padded = np.pad(gains, 1, constant_values=-np.inf)
        for at in np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:])):
            solution = np.append(to_smooth @ (observed - shapes[at] @ amplitudes[at]), amplitudes[at])
            found.append(Candidate(float(gains[at]), masses[at], width, solution))

    background_only = given.copy()
    background_only[list(model.remainder_indices)] = to_smooth @ observed
    starts = []
    for candidate in distinct(found, region.sigma):
        values = given.copy()
        values[[M, GAMMA]] = candidate.position, candidate.width
        values[[*model.remainder_indices, N_SYM, N_ASYM]] = candidate.solution
        sizes = natural_sizes(model, values, math.hypot(candidate.width, 2 * region.sigma), points.total)
        starts.append(Start(values, background_only, sizes, region.trials))
    return starts
