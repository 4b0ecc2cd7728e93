"""The sum of a channel's resonances, with its derivative in each of the channel's parameters.

Each kind of resonance gives its linear shapes S (see `resonance.py`), at the *sites*: some bins, and then
some points. This module adds what is alike for all kinds::

    signal(x) = u  sum_k sum_j  n_kj  S_kj(x; (1 + e) m_k, (1 + e) gamma_k, ...)

Here k counts the resonances and n_kj are their amplitudes. u is the size of the channel's factor, such as a
luminosity, and e is the relative error of its mass scale. The derivatives in n, u, e and the line-shape
parameters follow by the chain rule. Those in the resolution's parameters are forward differences.

A `Layout` gives each group of parameters as a slice of the channel's vector, even the single e, which is
``layout.scale``. The vector begins with all masses, and then all widths. A prediction's `depth` says which
derivatives are wanted: those in the amplitudes always, from `POLES` on also those in the line shapes and in
e, and at `RESOLUTION` all. Under an envelope, which is the root of the background, the shapes also depend on
the parameters of the background's shape. Those come after its yield, and so are its last.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .layout import Columns, Group, Layout
from .resonance import POLES, RESOLUTION, LinearShapes, ResonanceValues
from .setup import Setup
from .sites import Sites


class Lines(NamedTuple):
    """Where the resonances are seen, and how large they are. Each field broadcasts to (fits, poles).

    Most fields are those of `LinearShapes`. `scale` is not the mass scale, but the size of the structure in
    x, ``hypot(half_width, sigma)``. `unit` is u, the size of the factor.
    """

    centre: np.ndarray
    half_width: np.ndarray
    sigma: np.ndarray
    scale: np.ndarray
    unit: np.ndarray
    log_background: np.ndarray | None
    dip_area: np.ndarray | None
    sizes: Sequence[tuple[Columns, np.ndarray]] = ()  # for the kinds that give them, with their columns


class Signal(NamedTuple):
    """What all resonances add to a channel."""

    rows: np.ndarray  # their sum, and then its derivative in each parameter: (fits, 1 + parameters, sites)
    poles: np.ndarray  # each resonance alone: (fits, poles, sites)
    lines: Lines


class _Variations(NamedTuple):
    """A batch of fits, followed by a copy of it for each floating parameter of the resolution."""

    values: np.ndarray  # (copies * fits, parameters); in each further copy one parameter has taken a step
    columns: np.ndarray  # the parameter that each further copy varies
    steps: np.ndarray  # (further copies, fits)


class Poles:
    """A channel's resonances at fixed sites. `setup` is the channel's model, and `layout` its vector's."""

    def __init__(self, setup: Setup, layout: Layout, sites: Sites) -> None:
        self._setup = setup
        self._layout = layout
        self._n_sites = sites.size
        self._shapes_of_groups = [group.model.at(setup, sites) for group in layout.groups]

    @property
    def work(self) -> int:
        """About how many arrays over the sites' nodes it holds for each fit, beside the rows it returns."""
        n_copies = 1 + int(self._setup.resolution.parameters.floating.sum())
        return n_copies * sum(shapes.work for shapes in self._shapes_of_groups)

    def __call__(self, values: np.ndarray, depth: int) -> Signal:
        """Return the signal for `values` of shape (fits, parameters). Derivatives beyond `depth` are zero."""
        layout = self._layout
        n_fits = len(values)
        rows = np.zeros((n_fits, 1 + layout.size, self._n_sites))
        slopes = rows[:, 1:]

        # The copies for the resolution's differences are computed in the same call, after the fits proper.
        variations = self._resolution_variations(values) if depth == RESOLUTION else None
        batch = values if variations is None else variations.values
        unit, unit_slopes = self._setup.factor.size(batch[:, layout.factor])

        shapes_of_groups = []
        for group, shapes_at_sites in zip(layout.groups, self._shapes_of_groups, strict=True):
            shapes = shapes_at_sites(self._values_of(group, batch, unit), depth)
            shapes_of_groups.append(shapes)

            sums = shapes.signals.sum(axis=1).reshape(-1, n_fits, self._n_sites)  # (copies, fits, sites)
            rows[:, 0] += sums[0]
            if variations is not None:
                differences = (sums[1:] - sums[0]) / variations.steps[..., None]
                slopes[:, variations.columns] += differences.swapaxes(0, 1)
            for columns, shape in zip(group.amplitudes, shapes.shapes, strict=True):
                slopes[:, columns] = shape[:n_fits] * unit[:n_fits, :, None]
                if unit_slopes.size:
                    per_unit = values[:, None, columns] @ shape[:n_fits]
                    slopes[:, layout.factor] += unit_slopes[:n_fits, :, None] * per_unit
            if depth >= POLES:
                for columns, slope in zip(group.line_shape, shapes.slopes, strict=True):
                    slopes[:, columns] = slope[:n_fits]
            if shapes.by_background is not None:
                end = layout.background.stop
                slopes[:, end - shapes.by_background.shape[1] : end] += shapes.by_background[:n_fits]

        if depth >= POLES and self._setup.scale is not None:
            # So far the slopes are in the stretched masses and widths, (1 + e) m and (1 + e) gamma.
            stretched = slice(layout.m.start, layout.gamma.stop)
            slopes[:, layout.scale] = values[:, None, stretched] @ slopes[:, stretched]
            slopes[:, stretched] *= 1 + values[:, layout.scale, None]
            for shapes in shapes_of_groups:
                if shapes.by_stretch is not None:
                    slopes[:, layout.scale] += shapes.by_stretch[:n_fits].sum(axis=1, keepdims=True)
        return self._signal(rows, shapes_of_groups, unit[:n_fits])

    def _values_of(self, group: Group, batch: np.ndarray, unit: np.ndarray) -> ResonanceValues:
        """Return a group's parameters as its shapes need them: with the mass scale and the factor's size."""
        layout = self._layout
        m, gamma, *further = [batch[:, columns] for columns in group.line_shape]
        stretch: np.ndarray | float = 1.0
        if self._setup.scale is not None:
            stretch = 1 + batch[:, layout.scale]
            m = m * stretch
            gamma = gamma * stretch
        amplitudes = [batch[:, columns] * unit for columns in group.amplitudes]
        return ResonanceValues(
            [m, gamma, *further],
            amplitudes,
            batch[:, layout.resolution],
            batch[:, layout.background],
            stretch,
        )

    def _resolution_variations(self, values: np.ndarray) -> _Variations:
        """Return the batch for forward differences. A step that would pass a limit goes the other way."""
        resolution = self._setup.resolution
        present = values[:, self._layout.resolution]
        steps = resolution.steps(present)
        steps = np.where(present + steps > resolution.parameters.upper, -steps, steps)

        floating = np.flatnonzero(resolution.parameters.floating)
        steps = steps.T[floating]
        columns = self._layout.resolution.start + floating
        copies = np.tile(values, (1 + floating.size, 1, 1))
        copies[1 + np.arange(floating.size), :, columns] += steps
        return _Variations(copies.reshape(-1, values.shape[1]), columns, steps)

    def _signal(self, rows: np.ndarray, groups: Sequence[LinearShapes], unit: np.ndarray) -> Signal:
        """Gather what the groups say of each resonance, for the fits proper."""
        n_fits = len(rows)
        shapes = groups[0] if len(groups) == 1 else self._merged(groups)
        half_width = shapes.half_width[:n_fits]
        sigma = shapes.sigma[:n_fits]
        sizes = [
            (columns, size[:n_fits])
            for group, of_group in zip(self._layout.groups, groups, strict=True)
            if of_group.sizes is not None
            for columns, size in zip(group.line_shape, of_group.sizes, strict=True)
        ]
        lines = Lines(
            centre=shapes.centre[:n_fits],
            half_width=half_width,
            sigma=sigma,
            scale=np.hypot(half_width, sigma),
            unit=unit,
            log_background=None if shapes.log_background is None else shapes.log_background[:n_fits],
            dip_area=None if shapes.dip_area is None else shapes.dip_area[:n_fits],
            sizes=sizes,
        )
        return Signal(rows, shapes.signals[:n_fits], lines)

    def _merged(self, groups: Sequence[LinearShapes]) -> LinearShapes:
        """Return several groups as one, in the order of the resonances, and without their derivatives."""
        order = np.argsort([number for group in self._layout.groups for number in group.members])

        def side_by_side(field: str) -> np.ndarray:
            arrays = [np.broadcast_to(getattr(shapes, field), shapes.signals.shape[:2]) for shapes in groups]
            return np.hstack(arrays)[:, order]

        def if_all_have(field: str) -> np.ndarray | None:
            return None if any(getattr(shapes, field) is None for shapes in groups) else side_by_side(field)

        return LinearShapes(
            signals=np.hstack([shapes.signals for shapes in groups])[:, order],
            shapes=(),
            slopes=(),
            centre=side_by_side("centre"),
            half_width=side_by_side("half_width"),
            sigma=side_by_side("sigma"),
            log_background=if_all_have("log_background"),
            dip_area=if_all_have("dip_area"),
        )
