"""Line shapes times the root of the background, with their derivatives.

As in `ModulatedPole`, a factor that varies is smeared by quadrature. What the quadrature misses of the pole
itself is known exactly, and is added with the factor's value at the complex pole.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import namespace_of
from .._math.line_shape import STEEPEST, Pole, at_the_pole, edge_points
from .backgrounds import Background
from .resolution import Smeared
from .sites import Sites

_STEP = 1e-4  # of the window: the least distance between the points that give the factor at a pole


class Modulated(NamedTuple):
    """The new shapes, the derivatives of their sum in the background's last parameters, and its logarithm.

    That is the logarithm of the background at each mass, less its value at the window's lower edge.
    """

    smeared: Smeared
    by_background: np.ndarray
    at_mass: np.ndarray


class Envelope:
    """The factor ``sqrt(background(x) / background(m))`` at some sites."""

    def __init__(self, background: Background, sites: Sites) -> None:
        self._background, self._sites = background, sites
        self._edge_points = np.array(edge_points(background.window))
        self._kept: tuple[bytes, Any] = b"", None

    def __call__(
        self, smeared: Smeared, m: np.ndarray, amplitudes: np.ndarray, values: np.ndarray
    ) -> Modulated:
        """Return the shapes. Arrays have the axes members, poles, residuals and nodes, where they apply."""
        z, collect = smeared.poles[0], self._sites.collect
        true = self._sites.nodes[:, None, None] - smeared.residuals[..., None]
        if self._kept[0] != (key := smeared.residuals.tobytes()):
            self._kept = key, self._prepared(true)
        level, rates = self._logarithm(values, true.shape, self._kept[1])

        # Three points around each pole, two around its mass, and the window's edge.
        least = _STEP * self._background.window.length
        step = np.maximum(-z.imag, least)
        near = np.stack(
            [
                z.real - step,
                z.real,
                z.real + step,
                m - least / 10,
                m + least / 10,
                0 * m + self._edge_points[0],
            ],
            axis=-1,
        )
        near_level, near_rates = self._logarithm(values, near.shape, self._prepared(near))
        unit = (near_level[..., 3] + near_level[..., 4]) / 2
        unit_rates = (near_rates[..., 3] + near_rates[..., 4]) / 2
        near_factor = _root(near_level[..., :3] - unit[..., None])
        offset = 1j * z.imag / step
        residue, residue_slope = at_the_pole(np.moveaxis(near_factor, -1, 0), offset)
        residue, factor = residue[..., None], _root(level - unit[..., None, None])

        pole = Pole(z.real[..., None, None], -z.imag[..., None, None])
        bare = namespace_of(true).complex(*pole.bare_shapes(true))
        scaled = factor * bare

        def by_quadrature(weights: np.ndarray, function: np.ndarray) -> np.ndarray:
            return collect((weights[..., None, :] @ function.view(float))[..., 0, :].view(complex))

        def modulated(exact: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return by_quadrature(weights, scaled) + residue * (exact - by_quadrature(weights, bare))

        weights, *varied = smeared.weights
        missed = smeared.shape - by_quadrature(weights, bare)
        shape, slope = by_quadrature(weights, scaled) + residue * missed, None
        changes = [
            each if each is None else modulated(each, w)
            for each, w in zip(smeared.changes, varied, strict=True)
        ]
        if smeared.slope is not None:
            # A bare shape's slope is i pi times its square.
            squares = by_quadrature(weights, scaled * bare) - residue * by_quadrature(weights, bare * bare)
            slope = 1j * np.pi * squares
            slope += residue * smeared.slope - (residue_slope / step)[..., None] * missed
            by_unit = -shape * ((near_level[..., 4] - near_level[..., 3]) / (0.4 * least))[..., None]
            changes[0] = by_unit if changes[0] is None else changes[0] + by_unit

        shares = (amplitudes[..., None, None] * scaled).real * weights[..., None]
        residue_rates = at_the_pole(
            np.moveaxis(near_factor[:, None] * near_rates[..., :3], -1, 0), offset[:, None]
        )[0]
        by_background = collect(np.einsum("bkqn,bjkqn->bjn", shares, rates))
        by_background += (
            (amplitudes[:, None] * residue_rates) @ missed - (amplitudes[:, None] * unit_rates) @ shape
        ).real
        return Modulated(
            smeared._replace(shape=shape, slope=slope, changes=changes),
            by_background / 2,
            unit - near_level[..., 5],
        )

    def _prepared(self, x: np.ndarray) -> tuple[Any, np.ndarray]:
        flat, points = x.reshape(len(x), -1), self._edge_points
        inside = np.clip(flat, points[0], points[-1])
        places = np.concatenate([inside, np.broadcast_to(points, (len(x), points.size))], axis=1)
        beyond = flat - inside
        return self._background.prepare(places), np.stack(
            [np.minimum(beyond, 0), np.maximum(beyond, 0)], axis=1
        )

    def _logarithm(self, values: np.ndarray, shape: tuple[int, ...], prepared: Any) -> list[np.ndarray]:
        """Return the logarithm and its derivatives, continued beyond the window as `continued` does."""
        (places, beyond), points, found = prepared, self._edge_points, []
        steepest = STEEPEST / self._background.window.length
        level, rates = self._background.logarithm(values, places)
        for rows in level[:, None], rates:
            slopes = np.clip(
                (rows[..., -3::2] - rows[..., -4::2]) / (points[1] - points[0]), -steepest, steepest
            )
            found.append((rows[..., :-4] + slopes @ beyond).reshape(*rows.shape[:2], *shape[1:]))
        return [found[0][:, 0], found[1]]


def _root(logarithm: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logarithm, 400.0) / 2)
