"""An energy spread that is given for each measured point."""

from __future__ import annotations

import numpy as np

from .gaussian import Resolution

_ROUNDED = 0.1  # of a bin: as far as the rounding of a table lets it overlap the next


class PointSpreads(Resolution):
    """A Gaussian whose sigma is given for each of some sorted points. Between those it is interpolated."""

    def __init__(self, x: np.ndarray, widths: np.ndarray, sigmas: np.ndarray) -> None:
        super().__init__(sigmas, 0.0)
        self._x, self._spreads, wide = x, sigmas, widths > 0
        self._bare = ~wide
        self._bins = np.array([x - widths / 2, x + widths / 2, sigmas])[:, wide]
        low, high, own = self._bins
        overlaps = np.minimum.outer(high, high) - np.maximum.outer(low, low)
        if (
            clash := (overlaps > _ROUNDED * np.minimum.outer(high - low, high - low)) & (own != own[:, None])
        ).any():
            raise ValueError(
                f"resolution differs between bins that overlap, near {low[clash.any(axis=0)][0]:g}. Give "
                "those as separate channels."
            )

    def _by_place(self, edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        # Two points at one energy may have different spreads, which no interpolation gives back.
        is_data = np.array_equal(x, self._x[self._bare])
        at_x = self._spreads[self._bare] if is_data else np.interp(x, self._x, self._spreads)
        centres = (edges[1:] + edges[:-1])[:, None] / 2
        low, high, own = self._bins
        in_bins = own[np.maximum(low - centres, centres - high).argmin(axis=1)] if edges.size else edges
        return np.repeat(edges, 2)[1:-1], np.concatenate([np.repeat(in_bins, 2), at_x])

    def _present_sigma(self, m: float) -> float:
        return float(np.interp(m, self._x, self._spreads))

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(m, self._x, self._spreads)
