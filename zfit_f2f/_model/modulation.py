"""Line shapes times the root of the background and a known factor, with their derivatives.

As in `ModulatedPole`, a factor that varies is smeared by quadrature. What the quadrature misses of the pole
itself is known exactly, and is added with the factor's value at the complex pole.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._math.arrays import namespace_of
from .._math.line_shape import Pole, at_the_pole, edge_points
from .._math.smearing import edge_slopes, true_masses
from .backgrounds import Background
from .factor import Shape
from .resolution import Smeared
from .sites import Sites, for_batch

_STEP = 1e-4  # of the window: the least distance between the points that give the factor at a pole


class Modulated(NamedTuple):
    """The new shapes, and what an envelope adds to them.

    That is their derivative in the mass, where it is 1; the derivatives of their sum in the background's last
    parameters; and the logarithm of the background at each mass, less its value at the window's lower edge.
    """

    smeared: Smeared
    by_mass: Any = None
    by_background: Any = None
    at_mass: Any = None


class Modulation:
    """The envelope ``sqrt(background(x) / background(m))`` times a `shape`, or either alone."""

    def __init__(self, background: Background, sites: Sites, shape: Shape | None, *, envelope: bool) -> None:
        self._background, self._sites, self._shape, self._has_envelope = background, sites, shape, envelope
        self._edge_points = np.array(edge_points(background.window))
        self._kept: tuple[bytes, Any, Any] = b"", None, None

    def __call__(
        self, smeared: Smeared, z: np.ndarray, m: np.ndarray, amplitudes: np.ndarray, values: np.ndarray
    ) -> Modulated:
        """Return the shapes. Arrays have the axes fits, poles, residuals and nodes, where they apply."""
        collect = self._sites.collect
        pole = Pole(z.real[..., None, None], -z.imag[..., None, None])
        growth = None if smeared.growth is None else smeared.growth[..., None, None]
        nodes = for_batch(self._sites.nodes, len(m))[:, None, None]
        true, stretch = true_masses(nodes, smeared.residuals[..., None], pole.mu, growth)
        weights = (smeared.weights[..., None] / stretch)[..., 0]
        key = smeared.residuals.tobytes() + (b"" if growth is None else growth.tobytes() + z.tobytes())
        if self._kept[0] != (key := key + str(true.shape).encode()):
            self._kept = key, self._has_envelope and self._prepared(true), self._known(true)
        # Three points around each pole, two around its mass, and the window's edge.
        least = _STEP * self._background.window.length
        step = np.maximum(-z.imag, least)
        around = [z.real - step, z.real, z.real + step, m - least / 10, m + least / 10]
        near = np.stack([*around, 0 * m + self._edge_points[0]], axis=-1)
        factor, near_factor = self._kept[2], self._known(near[..., :3])
        if self._has_envelope:
            level, rates = self._logarithm(values, true.shape, self._kept[1])
            near_level, near_rates = self._logarithm(values, near.shape, self._prepared(near))
            unit = (near_level[..., 3] + near_level[..., 4]) / 2
            near_factor = near_factor * _root(near_level[..., :3] - unit[..., None])
            factor = factor * _root(level - unit[..., None, None])
        offset = 1j * z.imag / step
        residue, residue_slope = at_the_pole(np.moveaxis(near_factor, -1, 0), offset)
        residue = residue[..., None]
        bare = namespace_of(true).complex(*pole.bare_shapes(true))
        scaled = factor * bare

        def by_quadrature(function: np.ndarray) -> np.ndarray:
            return collect((weights[..., None, :] @ function.view(float))[..., 0, :].view(complex))

        missed = smeared.shape - by_quadrature(bare)
        shape, slope = by_quadrature(scaled) + residue * missed, None
        if smeared.slope is not None:
            # A bare shape's slope is i pi times its square.
            slope = 1j * np.pi * (by_quadrature(scaled * bare) - residue * by_quadrature(bare * bare))
            slope += residue * smeared.slope - (residue_slope / step)[..., None] * missed
        smeared = smeared._replace(shape=shape, slope=slope)
        if not self._has_envelope:
            return Modulated(smeared)
        shares = (amplitudes[..., None, None] * scaled).real * weights[..., None]
        unit_rates = (near_rates[..., 3] + near_rates[..., 4]) / 2
        residue_rates = at_the_pole(
            np.moveaxis(near_factor[:, None] * near_rates[..., :3], -1, 0), offset[:, None]
        )[0]
        by_background = collect(np.einsum("bkqn,bjkqn->bjn", shares, rates))
        by_background += (
            (amplitudes[:, None] * residue_rates) @ missed - (amplitudes[:, None] * unit_rates) @ shape
        ).real
        by_mass = -shape * ((near_level[..., 4] - near_level[..., 3]) / (0.4 * least))[..., None]
        return Modulated(smeared, by_mass, by_background / 2, unit - near_level[..., 5])

    def _known(self, x: np.ndarray) -> Any:
        return 1.0 if self._shape is None else self._shape(x)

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
        (places, beyond), found = prepared, []
        level, rates = self._background.logarithm(values, places)
        for rows in level[:, None], rates:
            slopes = edge_slopes(rows[..., -4:], self._background.window)
            found.append((rows[..., :-4] + slopes @ beyond).reshape(*rows.shape[:2], *shape[1:]))
        return [found[0][:, 0], found[1]]


def _root(logarithm: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logarithm, 400.0) / 2)
