"""Finds where a channel's density comes near zero, so that the solver can keep it positive.

A channel's density is ``nu = B + sum_k s_k``. The background B is never negative, but the *signed terms* s_k
may be: they are the resonances with their interference, and smooth terms such as the remainder. An extended
likelihood gains without end from a density that is negative between the events. So fits watch the *margin*::

    rho(x) = (nu + noise) / (|B| + sum_k |s_k| + noise)                                        (1)

It is 1 where no term is negative, and 0 where the terms cancel. The tiny `noise` keeps a rounding error from
counting as a negative density. The solver adds a logarithmic barrier once the least margin falls below
`BARRIER_MARGIN` (see `minimum.py`, and "A density that cannot go negative" in docs/method.md). This module
gives the solver a `PositivityBound`: the margin and its Jacobian, at places that include the lowest one.

A dip may be far narrower than the data's bins, so finding it takes further evaluations of the model. Most
fits are nowhere near zero, and two tests that need no evaluation spare them that search:

1. `_may_reach_zero` compares the background with a generous estimate of the depth of each dip.
2. `_bins_show_high_margin` clears a fit whose bins resolve the model, and all have a high margin.
3. For the fits that are left, `_search_margin` evaluates (1) on grids, and zooms in on their minima.

On the axes of arrays, *fits* is the batch of fits that are computed together, and *sites* are the bins and
then the points of a `Prediction`. The `rows` of a prediction are nu and then its derivative in each
parameter, and its `lines` tell where the resonances are, and how wide. A `Setup` is the channel's model, and
a `Layout` says where each parameter stands in its vector. The *mesh* is the background's grid on the window.

Two slowly varying functions may multiply a resonance of mass m (see `modulation.py`). The *envelope* is
``sqrt(B(x) / B(m))``, since interference grows with the background's amplitude. The *factor* is a known
function of the mass, such as an efficiency or phase space.

`_pdf_parts/curves/total.py` guards the zfit PDFs by the same margin.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.window import Window
from .envelope import LARGEST_LOG_RATIO
from .layout import Layout
from .minimum import BARRIER_MARGIN, INTERPOLATION_NOISE, PositivityBound
from .poles import Lines
from .prediction import Prediction, Predictor
from .resonance import TAIL_FALL
from .setup import Setup
from .sites import NOWHERE
from .terms import BACKGROUND

# The first test.
_SAFE_DEPTH = 0.7  # dips that together take less than this share of the background need no search
_GAUSSIAN_WIDTH = 2.5  # a Gaussian's area over its height, in sigmas: about sqrt(2 pi)
_NEARBY = np.array([-3.0, 0.0, 3.0])  # sigmas from a dip

# The second test.
_SAFE_MARGIN = 0.15  # a bin with a higher margin is far from zero
_FEWEST_BINS = 50  # bins resolve the smooth terms if more than this many of the widest would fit the window

# The search. The points of a grid are given as fractions of its range.
_FIRST_GRID = np.linspace(0.0, 1.0, 129)
_ZOOMED_GRID = np.linspace(0.0, 1.0, 49)
# After each round, the search zooms in if a margin is below that round's entry. The third round is the last.
_ZOOM_BELOW = 0.2, 2e-3, -np.inf
_SMALLEST_RELATIVE_SCALE = 1e-14  # keeps a grid finite for a resonance with no width and no resolution

_LEAST_NOISE = 1e-100  # events in the window; it keeps (1) defined where all terms are zero
_TINY = 1e-300  # stands in for zero in a logarithm or a denominator


class _Margin(NamedTuple):
    """Equation (1) at the sites of a prediction."""

    value: np.ndarray  # (fits, sites)
    slopes: np.ndarray  # (fits, parameters, sites)
    noise: np.ndarray  # (fits, 1)


def positivity_bounds(
    setup: Setup, layout: Layout, values: np.ndarray, at_data: Prediction, derivatives: int, edges: np.ndarray
) -> dict[int, PositivityBound]:
    """Return a bound for each fit whose density may come near zero, by the fit's index in the batch.

    `values` are (fits, parameters). `at_data` is their prediction for the data, whose bins have these
    `edges`. `derivatives` tells a `Predictor` which ones to compute, by a level from `resonance.py`.
    """
    if setup.resolution.response is not None:
        # A response matrix predicts nothing finer than its bins, so there is nothing to search.
        margin = _margin_of(at_data, layout, setup.background.window)
        low_fits = np.flatnonzero(margin.value.min(axis=1) < _SAFE_MARGIN)
        return {fit: PositivityBound(margin.value[fit], margin.slopes[fit]) for fit in low_fits.tolist()}

    low_fits = np.flatnonzero(_may_reach_zero(setup, at_data))
    has_several_bins = edges.size > 2
    if len(low_fits) and has_several_bins and at_data.lines is not None:
        is_cleared = _bins_show_high_margin(at_data, at_data.lines, edges, setup.background.window)
        low_fits = low_fits[~is_cleared[low_fits]]
    if not len(low_fits):
        return {}

    grids = _first_grids(setup.background.window, at_data.lines, low_fits)
    margins, slopes = _search_margin(setup, layout, values[low_fits], derivatives, grids)
    return {fit: PositivityBound(margins[row], slopes[row]) for row, fit in enumerate(low_fits.tolist())}


def _margin_of(
    prediction: Prediction, layout: Layout, window: Window, noise: np.ndarray | None = None
) -> _Margin:
    """Return the margin (1) and its Jacobian. By default the `noise` is set by the signed terms' peak.

    The Jacobian matters only near zero, where we take every signed term to be negative. The denominator of
    (1) is then ``2 B - nu``, so that::

        d rho = ((1 + rho) d nu - 2 rho d B) / denominator

    That does not hold at a high margin, so rho is limited here to the range in which the barrier acts.
    """
    density = prediction.rows[:, 0]
    background_rows = prediction.background.rows
    signed_size = prediction.signed_size + 0 * density  # an array, even if there are no signed terms
    if noise is None:
        noise = INTERPOLATION_NOISE * signed_size.max(axis=1, keepdims=True) + _LEAST_NOISE / window.length
    denominator = np.abs(background_rows[:, 0]) + signed_size + noise
    margin = (density + noise) / denominator

    limited_margin = np.clip(margin, 0, BARRIER_MARGIN)[:, None]
    numerator = prediction.rows[:, 1:] * (1 + limited_margin)
    numerator[:, layout.background] -= 2 * limited_margin * background_rows[:, 1:]
    return _Margin(margin, numerator / denominator[:, None], noise)


def _may_reach_zero(setup: Setup, prediction: Prediction) -> np.ndarray:
    """Tell for each fit whether its negative terms may take `_SAFE_DEPTH` of the background, on the mesh."""
    background = prediction.background.on_mesh
    headroom = _SAFE_DEPTH * background  # a density: (fits, mesh)
    for name, term in prediction.terms.items():
        if name != BACKGROUND:
            headroom = headroom + np.minimum(term.on_mesh, 0)

    lines = prediction.lines
    if lines is not None:
        if lines.dip_area is None:  # this kind of resonance gives no estimate of its dip
            return np.ones(len(background), bool)
        headroom = headroom - _dip_depths(setup, lines, lines.dip_area, background).sum(axis=1)
    return ~(headroom > 0).all(axis=1)  # in this form, a NaN also calls for the search


def _dip_depths(setup: Setup, lines: Lines, dip_area: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Estimate from above how far each resonance goes below zero near each point of the mesh.

    `dip_area` is (fits, poles), the `background` is (fits, mesh), and the result is (fits, poles, mesh). For
    a dip with the half width h, under a resolution sigma, and at a distance d from its centre::

        depth = area / max(hypot(pi h, 2.5 sigma), 1.6 d - width of the mesh's cell)

    The first entry gives the depth at the centre: ``area / (pi h)`` for a Lorentzian, and
    ``area / (2.5 sigma)`` for a Gaussian. The second gives the tails. The cell's width is taken off so that a
    narrow dip cannot hide between two points of the mesh.
    """
    mesh = setup.background.mesh
    sigma = lines.sigma
    if setup.factor.shape is not None and setup.factor.is_sharp and setup.background.is_true:
        # The resolution fills a dip with background from either side, but only as far as the factor has any.
        nearby = setup.factor.shape(lines.centre[..., None] + sigma[..., None] * _NEARBY)
        sigma = sigma * nearby.min(axis=-1) / (nearby.max(axis=-1) + _TINY)
    core = np.hypot(np.pi * lines.half_width, _GAUSSIAN_WIDTH * sigma)[..., None] + _TINY
    tail = TAIL_FALL * np.abs(mesh - lines.centre[..., None]) - setup.background.cell_widths
    depths = dip_area[..., None] / np.maximum(core, tail)

    if lines.log_background is not None:
        # The envelope sqrt(B(x) / B(m)) multiplies the resonance. `lines` has ln(B(m) / B(lower edge)).
        logarithm = np.log(np.maximum(background, _TINY))[:, None]
        log_ratio = logarithm - logarithm[..., :1] - lines.log_background[..., None]
        depths = depths * np.exp(np.minimum(log_ratio, LARGEST_LOG_RATIO) / 2)
    # So does the factor's shape. A background that `is_true` is a function of the true mass, and is
    # multiplied by that shape too. Its values on the mesh leave the shape out, so the dips must as well. Any
    # other background describes the spectrum as it is measured, with the shape already in it.
    if setup.factor.shape is not None and not setup.background.is_true:
        depths = depths * setup.factor.shape(mesh)
    return depths


def _bins_show_high_margin(
    prediction: Prediction, lines: Lines, edges: np.ndarray, window: Window
) -> np.ndarray:
    """Tell for each fit whether the bins are too fine to hide a dip, and all have a safe margin."""
    widest_bin = (edges[1:] - edges[:-1]).max()
    resolves_resonances = (lines.scale > widest_bin).all(axis=1)
    resolves_smooth_terms = widest_bin * _FEWEST_BINS < window.length

    n_bins = edges.size - 1
    summed_sizes = np.abs(prediction.background.rows[:, 0]) + prediction.signed_size
    is_high = prediction.rows[:, 0, :n_bins] > _SAFE_MARGIN * summed_sizes[:, :n_bins]
    return resolves_resonances & resolves_smooth_terms & is_high.all(axis=1)


def _first_grids(window: Window, lines: Lines | None, fits: np.ndarray) -> np.ndarray:
    """Return the grids that the search starts from for some `fits`, as (fits, 1 + poles, points).

    Each spans the window. The first is even in x. The others are even in ``arcsinh((x - centre) / scale)``,
    so each is dense at one resonance, whose half width with the resolution is that scale.
    """
    low, high = window
    even = np.broadcast_to(low + (high - low) * _FIRST_GRID, (len(fits), 1, _FIRST_GRID.size))
    if lines is None:
        return even
    centre = lines.centre[fits, :, None]
    scale = lines.scale[fits, :, None] + _SMALLEST_RELATIVE_SCALE * high
    first = np.arcsinh((low - centre) / scale)
    last = np.arcsinh((high - centre) / scale)
    graded = centre + scale * np.sinh(first + (last - first) * _FIRST_GRID)
    return np.concatenate([even, np.clip(graded, low, high)], axis=1)


def _search_margin(
    setup: Setup, layout: Layout, values: np.ndarray, derivatives: int, grids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the margin on `grids`, (fits, grids, points), and on finer ones around their minima.

    Return the margins, (fits, places), and their Jacobian, (fits, parameters, places). The places are the
    points of all rounds. If one fit needs a further round, the whole batch takes it.
    """
    margins = []
    slopes = []
    noise = None  # the first round sets it, since only its grids span the window
    for zoom_below in _ZOOM_BELOW:
        points = grids.reshape(len(values), -1)
        prediction = Predictor(setup, layout, NOWHERE, points)(values, derivatives)
        margin, margin_slopes, noise = _margin_of(prediction, layout, setup.background.window, noise)
        margins.append(margin)
        slopes.append(margin_slopes)
        if not margin.min() < zoom_below:  # in this form, a NaN also ends the search
            break

        # Each grid's successor runs between the two neighbours of its lowest point.
        lowest = margin.reshape(grids.shape).argmin(axis=2)[..., None]
        neighbours = np.clip(lowest + np.array([-1, 1]), 0, grids.shape[2] - 1)
        ends = np.take_along_axis(grids, neighbours, axis=2)
        grids = ends[..., :1] + (ends[..., 1:] - ends[..., :1]) * _ZOOMED_GRID
    return np.concatenate(margins, axis=-1), np.concatenate(slopes, axis=-1)
