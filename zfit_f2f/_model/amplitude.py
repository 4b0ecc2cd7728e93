"""A channel whose resonances are one explicit amplitude, as in `ExplicitInterferencePDF`.

By partial fractions its square is a pole at each z, which the usual predictor takes through the detector, and
a mirror image at -z, which is smooth. So only the meaning of some parameters changes: `n_sym` holds the root
of a resonance's yield and `n_asym` its phase. A coherent polynomial under points holds the amplitude b.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate

from .._math.amplitude import residues_of_square
from .._math.line_shape import Pole
from .channel import ChannelFit
from .prediction import Prediction, Predictor
from .sites import NOWHERE, Sites
from .terms import polynomials

_STEP = 1e-5  # of a parameter's size
_NARROWEST = 1e-12  # of the mass
_GRID_CELLS = 128


class AmplitudeChannel(ChannelFit):
    """Its background is part of the amplitude if it is `coherent`, and else added to the square.

    `typical` is its own vector at some fit, which tells how much the resolution alters the background.
    """

    is_bounded, linear = False, np.zeros(1, bool)

    def __init__(self, channel: ChannelFit, typical: np.ndarray, *, coherent: bool) -> None:
        super().__init__(
            channel.setup, channel.layout, channel.indices, channel.parameters, channel.data, channel.cost
        )
        background, self.coherent = self.setup.background, coherent
        self.has_polynomial = coherent and self.setup.n_remainder > 0
        mesh = background.mesh
        self.grid = np.interp(np.linspace(0, mesh.size - 1, _GRID_CELLS + 1), np.arange(mesh.size), mesh)
        self.spline = interpolate.CubicSpline(self.grid, np.eye(self.grid.size))
        sites = Sites(NOWHERE, self.grid, mesh, background.order)
        self._on_grid = [(self.layout[name], each.at(sites)) for name, each in self.setup.terms.items()]
        self._typical = typical
        self.root_of_level = (self.data.total / self.data.window.length) ** 0.5

    def predictor(self, edges: np.ndarray = NOWHERE, x: np.ndarray = NOWHERE, *, rough: bool = False) -> Any:
        """Return the model at any sites."""
        return _AmplitudePredictor(self, edges, x)

    def level(self, values: np.ndarray) -> np.ndarray:
        """Return the background on the `grid` as it is fitted, with its Jacobian, for some own vectors."""
        rows = np.zeros((len(values), 1 + values.shape[1], self.grid.size))
        for own, density in self._on_grid:
            term = density(values[:, own]).rows
            rows[:, 0] += term[:, 0]
            rows[:, 1:][:, own] = term[:, 1:]
        return rows

    def background_amplitude(self, level: np.ndarray) -> np.ndarray:
        """Return b on the grid, from the `level` there."""
        if self.has_polynomial:
            return level / self.root_of_level
        return np.sqrt(np.maximum(level, 0) * self._to_true * self.coherent + 1e-14 * self.root_of_level**2)

    def at_masses(self, on_grid: np.ndarray, m: np.ndarray) -> np.ndarray:
        """Return a function of each fit at that fit's masses."""
        return (self.spline(np.clip(m, *self.grid[[0, -1]])) @ on_grid[..., None])[..., 0]

    def poles(self, values: np.ndarray) -> tuple[np.ndarray, Pole, np.ndarray]:
        """Return the masses as they are seen, the poles, and what a factor multiplies the yields by."""
        stretch = 1 + values[:, self.layout.scale].sum(axis=1, keepdims=True)
        m, gamma = values[:, self.layout.m] * stretch, values[:, self.layout.gamma] * stretch
        unit = self.setup.factor.size(values[:, self.layout.factor])[0]
        return m, Pole.of(m, np.maximum(gamma, _NARROWEST * m)), unit

    def couplings(self, values: np.ndarray) -> np.ndarray:
        """Return the numerators of the resonances."""
        _, pole, unit = self.poles(values)
        return values[:, self.layout.n_sym] * np.exp(1j * values[:, self.layout.n_asym]) * pole.coupling(unit)

    def roots(self, values: np.ndarray) -> np.ndarray:
        """Return ``sqrt(n_signal) exp(i phase)`` for a problem's vector, with b or the first positive."""
        own = values[None, self.indices]
        roots = own[0, self.layout.n_sym] * np.exp(1j * own[0, self.layout.n_asym])
        if not self.coherent:
            return roots * np.sign(roots[(roots != 0).argmax()].real)
        b = self.at_masses(self.background_amplitude(self.level(own)[:, 0]), self.poles(own)[0])[0]
        return np.where(b < 0, -roots, roots)

    def terms(self, values: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``n_sym - i n_asym`` without the envelope and with it, and what is smooth on the grid."""
        (m, pole, unit), couplings, b = (
            self.poles(values),
            self.couplings(values),
            self.background_amplitude(level),
        )
        z, x = pole.z, self.grid
        square, cross = residues_of_square(couplings, z * z) / z, couplings / z
        smooth = -((square[..., None] + cross[..., None] * b[:, None]) / (x + z[..., None])).real.sum(axis=1)
        to_events = -1j * np.pi / unit
        if not self.has_polynomial:
            return to_events * square, to_events * cross * self.at_masses(b, m), smooth
        basis = polynomials(self.data.window, self.setup.n_remainder, z)
        at_pole = (values[:, None, self.layout.remainder] @ basis)[:, 0] / self.root_of_level
        slopes = (b[:, None] - at_pole[..., None]) / (x - z[..., None])
        smooth += b * b - level + (cross[..., None] * slopes).real.sum(axis=1)
        return to_events * (square + cross * at_pole), 0 * cross, smooth

    def steps(self, values: np.ndarray, seen: Prediction) -> np.ndarray:
        """Return small changes of the parameters, for differences."""
        steps = _STEP * self._sizes(values, seen)
        steps[:, self.layout.gamma] = _STEP * values[:, self.layout.gamma] + 1e-300
        if (place := self._own_yield) is not None:
            steps[:, place] = _STEP * (values[:, place] + _STEP * self.data.total)
        return steps

    def _sizes(self, values: np.ndarray, seen: Prediction) -> np.ndarray:
        sizes, layout = super()._sizes(values, seen), self.layout
        unit = 1.0 if seen.lines is None else seen.lines.unit
        sizes[:, layout.n_sym] = np.abs(values[:, layout.n_sym]) + 0.1 * np.sqrt(self.data.total / unit)
        sizes[:, layout.n_asym] = 1.0
        return sizes

    @cached_property
    def _to_true(self) -> np.ndarray:
        """What takes a fitted background to the true one, which the resolution has yet to flatten."""
        setup, x = self.setup, self.grid
        response, shape = setup.resolution.response, setup.factor.under_background
        seen = np.ones(x.size)
        if not setup.background.is_true:
            seen = seen if shape is None else shape(x)
            if response is not None:
                seen = seen * response.efficiency[np.searchsorted(response.true_edges[1:-1], x)]
        elif response is not None:
            return seen
        ratio = 1 / np.where(seen > 0, seen, np.inf)
        knots, own = np.maximum(x[::16], 1e-9 * x[-1]), self._typical[self.layout.resolution]
        sigma = np.interp(x, knots, [setup.resolution.core(m, own).sigma for m in knots])
        level = np.maximum(self.level(self._typical[None])[0, 0] * ratio, 1e-300)
        spread = self.spline(x, 2) @ (sigma**2 * level) / (2 * level)
        return ratio * np.exp(-np.clip(spread, -0.5, 0.5))


class _AmplitudePredictor:
    def __init__(self, channel: AmplitudeChannel, edges: np.ndarray, x: np.ndarray) -> None:
        self._channel, setup = channel, channel.setup
        is_enveloped = [False, True] if channel.coherent and not channel.has_polynomial else [False]
        self._parts = [
            Predictor(
                setup._replace(envelope=each), channel.layout, edges, x, excluded=channel.data.cut_from_bins
            )
            for each in is_enveloped
        ]
        ends = channel.grid[[0, -1]]
        self._from_grid = self._parts[0].smooth_as_seen(lambda at: channel.spline(np.clip(at, *ends)).T)
        self.work = sum(each.work for each in self._parts)

    def __call__(self, values: np.ndarray, depth: int) -> Prediction:
        channel, layout = self._channel, self._channel.layout
        level = channel.level(values)
        *amplitudes, smooth = channel.terms(values, level[:, 0])
        found = []
        for predictor, own in zip(self._parts, amplitudes, strict=False):
            effective = values.copy()
            effective[:, layout.amplitudes] = np.hstack([own.real, -own.imag])
            found.append(predictor(effective, depth))

        steps = channel.steps(values, found[0])[..., None]
        moves = np.array([1, -1])[:, None, None, None] * steps
        varied = channel.terms(
            (values[:, None] + moves * np.eye(values.shape[1])).reshape(-1, values.shape[1]),
            (level[:, :1] + moves * level[:, 1:]).reshape(-1, level.shape[-1]),
        )
        *by_amplitudes, by_smooth = (
            np.subtract(*each.reshape(2, *values.shape, -1)) / (2 * steps) for each in varied
        )
        rows = np.concatenate([smooth[:, None], by_smooth], axis=1) @ self._from_grid
        for seen, slopes in zip(found, by_amplitudes, strict=False):
            rows[:, 1:] += (
                np.concatenate([slopes.real, -slopes.imag], axis=-1) @ seen.rows[:, 1:][:, layout.amplitudes]
            )
            seen.rows[:, 1:][:, layout.amplitudes] = 0
            rows += seen.rows
        for seen in found[1:]:  # each part holds the background
            rows[:, 0] -= seen.background.rows[:, 0]
            rows[:, 1:][:, layout.background] -= seen.background.rows[:, 1:]
        return found[0]._replace(rows=rows)
