"""Where a channel's density nears zero. `Total` guards the PDFs by the same measure, the margin."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._math.window import Window
from .layout import Layout
from .minimum import BARRIER_MARGIN, INTERPOLATION_NOISE, PositivityBound
from .poles import Lines
from .prediction import Prediction, Predictor
from .setup import Setup
from .sites import NOWHERE

_PROBES = np.linspace(0.0, 1.0, 129)
_ZOOM = np.linspace(0.0, 1.0, 49)
_ZOOM_BELOW = 0.2, 2e-3  # the margin from which a first and a second closer look are needed
_SAFE_MARGIN, _FINE = 0.15, 50  # in each bin, if a window has at least that many
_SAFE_DEPTH = 0.7  # of the background


def positivity_bounds(
    setup: Setup, layout: Layout, values: np.ndarray, seen: Prediction, depth: int, edges: np.ndarray
) -> dict[int, PositivityBound]:
    """Return the margin, with its slopes, for the fits that may run out of it. `seen` is between `edges`."""
    if setup.resolution.response is not None:  # all that can be seen are the bins
        margin, slopes, _ = _margin_of(layout, seen, None, setup.background.window)
        return {
            at: PositivityBound(margin[at], slopes[at])
            for at in np.flatnonzero(margin.min(axis=1) < _SAFE_MARGIN).tolist()
        }
    low_fits = np.flatnonzero(_may_be_low(setup, seen))
    if len(low_fits) and edges.size > 2 and seen.lines is not None:
        low_fits = low_fits[~_is_seen_to_be_high(setup, seen, seen.lines, edges)[low_fits]]
    if not len(low_fits):
        return {}
    values, (low, high) = values[low_fits], setup.background.window
    grids = np.broadcast_to(low + (high - low) * _PROBES, (len(low_fits), 1, _PROBES.size))
    if seen.lines is not None:
        centre = seen.lines.centre[low_fits, :, None]
        scale = seen.lines.scale[low_fits, :, None] + 1e-14 * high
        first = np.arcsinh((low - centre) / scale)
        last = np.arcsinh((high - centre) / scale)
        graded = centre + scale * np.sinh(first + (last - first) * _PROBES)
        grids = np.concatenate([grids, np.clip(graded, low, high)], axis=1)

    margins, all_slopes, noise = [], [], None
    for threshold in (*_ZOOM_BELOW, -np.inf):
        at = Predictor(setup, layout, NOWHERE, grids.reshape(len(low_fits), -1))(values, depth)
        margin, slopes, noise = _margin_of(layout, at, noise, setup.background.window)
        margins.append(margin)
        all_slopes.append(slopes)
        if not 0 < margins[-1].min(axis=1).clip(1e-300).min() < threshold:
            break
        lowest = margins[-1].reshape(grids.shape).argmin(axis=2)[..., None]
        ends = np.take_along_axis(grids, np.clip(lowest + np.array([-1, 1]), 0, grids.shape[2] - 1), axis=2)
        grids = ends[..., :1] + (ends[..., 1:] - ends[..., :1]) * _ZOOM
    pairs = zip(np.concatenate(margins, axis=-1), np.concatenate(all_slopes, axis=-1), strict=True)
    return {
        batch_index: PositivityBound(*pair)
        for batch_index, pair in zip(low_fits.tolist(), pairs, strict=True)
    }


def _margin_of(layout: Layout, at: Prediction, noise: Any, window: Window) -> tuple[np.ndarray, ...]:
    """Return the margin, its slopes, and the `noise` that counts as nothing, which is found if None."""
    signed, background = at.signed_size + 0 * at.rows[:, 0], at.background.rows
    if noise is None:
        noise = INTERPOLATION_NOISE * signed.max(axis=1, keepdims=True) + 1e-100 / window.length
    size = np.abs(background[:, 0]) + signed + noise
    margin = (at.rows[:, 0] + noise) / size
    # Where the parts cancel, their summed size is twice the background less the total.
    near = np.clip(margin, 0, BARRIER_MARGIN)[:, None]
    change = at.rows[:, 1:] * (1 + near)
    change[:, layout.background] -= 2 * near * background[:, 1:]
    return margin, change / size[:, None], noise


def _may_be_low(setup: Setup, seen: Prediction) -> np.ndarray:
    """Tell from a bound on how far each pole can reach below zero, which costs no evaluation."""
    mesh, on_mesh, lines = setup.background.mesh, seen.background.on_mesh, seen.lines
    others = (np.minimum(each.on_mesh, 0) for name, each in seen.terms.items() if name != "background")
    margin = sum(others, _SAFE_DEPTH * on_mesh)
    if lines is not None:
        if lines.dip_area is None:
            return np.ones(len(on_mesh), bool)
        extent = np.hypot(np.pi * lines.half_width, 2.5 * lines.sigma)[..., None] + 1e-300
        distance = 1.6 * np.abs(mesh - lines.centre[..., None]) - setup.background.cell_widths
        reach = lines.dip_area[..., None] / np.maximum(extent, distance)
        if lines.log_background is not None:
            level = np.log(np.maximum(on_mesh, 1e-300))[:, None]
            reach = reach * np.exp(
                np.minimum(level - level[..., :1] - lines.log_background[..., None], 400.0) / 2
            )
        if setup.factor.shape is not None and not setup.background.is_true:
            reach = reach * setup.factor.shape(mesh)
        margin = margin - reach.sum(axis=1)
    return ~(margin > 0).all(axis=1)


def _is_seen_to_be_high(setup: Setup, seen: Prediction, lines: Lines, edges: np.ndarray) -> np.ndarray:
    """Tell from bins that resolve the model, and in which its parts are far from cancelling."""
    widest, size = (edges[1:] - edges[:-1]).max(), edges.size - 1
    resolved = (lines.scale > widest).all(axis=1) & (widest * _FINE < setup.background.window.length)
    parts = np.abs(seen.background.rows[:, 0]) + seen.signed_size
    return resolved & (seen.rows[:, 0, :size] > _SAFE_MARGIN * parts[:, :size]).all(axis=1)
