"""The fitted range, and grids across it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .arrays import ArrayOrTensor, Numeric, namespace_of
from .digits import format_apart

# Cells hold their exact share and are flat inside, which leaves the distribution function good to 1e-6.
SAMPLING_CELLS = 8192


class Window(NamedTuple):
    """The range of the observable that is fitted."""

    low: float
    high: float

    def __str__(self) -> str:
        low, high = format_apart(self.low, self.high)
        return f"({low}, {high})"

    @property
    def length(self) -> float:
        """The paper's L."""
        return self.high - self.low

    def grid(self, n_cells: int) -> np.ndarray:
        """Return the edges of equal cells."""
        fractions = np.linspace(0.0, 1.0, n_cells + 1)
        return (1 - fractions) * self.low + fractions * self.high

    def logarithmic(self) -> Window:
        """Return the range of ln x."""
        return Window(math.log(self.low), math.log(self.high))


class Feature(NamedTuple):
    """Where a curve varies fastest, and on what scale. It places grids, so it carries no gradient."""

    centre: Numeric
    scale: Numeric

    def grid(self, window: Window, n_cells: int) -> ArrayOrTensor:
        """Return edges across the window that are dense at the feature and widen away from it."""
        xp, (first, last) = namespace_of(*self), map(self._stretched, window)
        steps = first + (last - first) * np.linspace(0.0, 1.0, n_cells + 1)[1:-1]
        inner = xp.clip(self.centre + self.scale * xp.sinh(steps), window.low, window.high)
        return xp.concatenate([np.array([window.low], float), inner, np.array([window.high], float)])

    def locate(self, window: Window, n_cells: int, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return where points lie in `grid`, counted in cells."""
        first, last = map(self._stretched, window)
        return (self._stretched(x) - first) * (n_cells / (last - first))

    def _stretched(self, x: Numeric) -> Numeric:
        return namespace_of(*self).arcsinh((x - self.centre) / self.scale)


def resolving_mesh(features: tuple[Feature, ...], window: Window, n_cells: int) -> ArrayOrTensor:
    """Return sorted edges with `n_cells` even cells, and as many again around each feature."""
    if not features:
        return window.grid(n_cells)
    graded = [feature.grid(window, n_cells)[1:-1] for feature in features]
    xp = namespace_of(*graded)
    return xp.sort(xp.concatenate([window.grid(n_cells), *graded]))


def is_whole(m: float, width: float, window: Window) -> bool:
    """Tell whether a window holds both sides of a peak down to half its height."""
    return bool(window.low + width / 2 < m < window.high - width / 2)
