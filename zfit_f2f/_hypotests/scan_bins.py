"""The first stage of a scan: every point fitted at once, in bins."""

from __future__ import annotations

import math

import numpy as np

from .._analysis.goodness import Goodness, binned_goodness
from .._analysis.minimise import Metric, inverse
from .._analysis.model import FitModel
from .._analysis.parameters import GAMMA, N_ASYM, N_SYM, M
from .._analysis.slopes import count_slopes
from .._input.data import Data, Histogram
from .linear_search import LinearSearch
from .significance import corrected_for_weights

_FEWEST_BINS = 64
_BINS_PER_SCALE = 4
_MOST_ENTRIES = 50_000_000  # points times bins; the shapes then take 800 MB
_MAY_EMPTY = 30.0  # expected events; a fit may take a bin with fewer down to zero


def needed_edges(data: Data, centres: np.ndarray, scales: np.ndarray, n_points: int) -> np.ndarray:
    """Return bins that are narrow wherever a structure of the grid needs them to be."""
    window, edges = data.window, [data.window.low]
    if isinstance(data, Histogram):
        scales = np.maximum(scales, np.diff(data.edges).min())
    while edges[-1] < window.high:
        needed = np.maximum(scales, np.abs(centres - edges[-1]) / 2).min() / _BINS_PER_SCALE
        edges.append(edges[-1] + min(needed, window.length / _FEWEST_BINS))
        if len(edges) * n_points > _MOST_ENTRIES:
            raise ValueError(
                f"masses and widths make {n_points:,} points that need over {len(edges):,} bins; the limit "
                f"on their product is {_MOST_ENTRIES:,}. Scan in parts, or with wider widths."
            )
    return np.array([*edges[:-2], window.high])


class BinnedFits:
    """The model made linear about `null`, and fitted at each mass and width in `grid`."""

    def __init__(
        self,
        model: FitModel,
        data: Data,
        grid: np.ndarray,
        edges: np.ndarray,
        null: np.ndarray,
        sizes: np.ndarray,
    ) -> None:
        parameters, fine = model.parameters, data.histogram
        self._grid, self._null, self._sizes, self._weight = grid, null, sizes, data.event_weight
        self._smooth = (
            parameters.only(model.background_indices) & (null > parameters.lower) & (null < parameters.upper)
        )
        self._yield_index, self._pulls = model.yield_index, parameters.pulls(null)
        if isinstance(data, Histogram) or np.diff(edges).min() >= fine.edges[1] - fine.edges[0]:
            self.bins = fine.merged(fine.cuts_near(edges))
        else:
            self.bins = data.binned(edges)
        self.search = self._linearised(model, edges)

        counts = np.zeros(self.search.background.size)
        counts[self.search.counted] = np.maximum(self.bins.counts / self._weight, 0)
        alone = self.search.null(counts, self._pulls)
        self.fits = self.search.fit(counts, self._pulls, np.arange(len(grid)), alone)
        self.q = 2 * (alone.value[0] - self.fits.value)

    def events_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the background's effective events in some ranges."""
        totals = np.append(0, np.cumsum(self.search.background[self.search.counted]))
        return np.interp(high, self.bins.edges, totals) - np.interp(low, self.bins.edges, totals)

    def solution(self, point: int) -> tuple[np.ndarray, Metric]:
        """Return one fit as the model's own parameters, with its metric."""
        solution, values = self.fits.solution[point], self._null.copy()
        indices = [*np.flatnonzero(self._smooth), N_SYM, N_ASYM]
        units = np.append(np.ones(solution.size - 2), [self._weight] * 2)
        values[[M, GAMMA]] = self._grid[point]
        values[indices] += solution * units
        if self._yield_index is not None and self._smooth[self._yield_index]:
            values[self._yield_index] = self._weight * self._at(point)[0].sum()
        information = np.zeros((values.size, values.size))
        information[np.ix_(indices, indices)] = self.fits.hessian[point] / np.outer(units, units)
        return values, Metric.of(information, self._sizes)

    def goodness(self, point: int) -> Goodness:
        """Return the goodness of one fit."""
        _, total, slopes, ties = self._at(point)
        pulls = self._pulls + ties @ self.fits.solution[point]

        def slopes_between(cuts: np.ndarray) -> np.ndarray:
            return self._weight * np.add.reduceat(slopes, cuts[:-1], axis=1)

        return binned_goodness(self.bins, self._weight * total, slopes_between, pulls, ties)

    def corrected(self, q: float, point: int) -> float:
        """Allow for weights that are larger in some places than in others."""
        _, total, slopes, ties = self._at(point)
        curvature = inverse((slopes / total) @ slopes.T + ties.T @ ties)
        if curvature is None:
            return math.nan
        spread = (slopes * self.bins.variances / (self._weight * total) ** 2) @ slopes.T + ties.T @ ties
        covariance = curvature @ spread @ curvature
        return corrected_for_weights(
            q, self.fits.solution[point, -2:], covariance[-2:, -2:], curvature[-2:, -2:]
        )

    def _at(self, point: int) -> tuple[np.ndarray, ...]:
        """Return one fit's background, total and slopes in the data's bins, and its constraints' slopes."""
        search, solution = self.search, self.fits.solution[point]
        basis, shapes = search.basis[:, search.counted], search.shapes[point][:, search.counted]
        smooth = search.background[search.counted] * np.exp(solution[:-2] @ basis)
        ties = np.pad(search.pull_slopes, ((0, 0), (0, 2)))
        return smooth, smooth + solution[-2:] @ shapes, np.vstack([basis * smooth, shapes]), ties

    def _linearised(self, model: FitModel, needed: np.ndarray) -> LinearSearch:
        # A wide bin with few events is cut into parts too, since the density may not go negative within it.
        edges = self.bins.edges
        parts = np.rint(np.diff(np.interp(edges, needed, np.arange(needed.size)))).astype(int)
        parts = np.where(
            model.compiled.plain_counts(self._null, edges) < _MAY_EMPTY * self._weight,
            np.maximum(parts, 1),
            1,
        )
        starts = np.append(0, np.cumsum(parts))
        fine = np.interp(np.arange(starts[-1] + 1), starts, edges)

        def with_parts(contents: np.ndarray) -> np.ndarray:
            whole = np.add.reduceat(contents, starts[:-1], axis=-1)
            return np.concatenate([whole, contents[..., np.repeat(parts > 1, parts)]], axis=-1)

        background, _, slopes, _ = count_slopes(model, self._null, 1e-7 * self._sizes, self._smooth, fine)
        background = with_parts(np.maximum(background, 1e-14 * background.max()))
        shapes, at = np.empty((len(self._grid), 2, background.size)), self._null.copy()
        for row, pole in zip(shapes, self._grid, strict=True):
            at[[M, GAMMA]] = pole
            row[:] = with_parts(np.array(model.compiled.signal_shapes(at, fine)))
        counted, ties = np.arange(background.size) < parts.size, model.parameters.pull_slopes[:, self._smooth]
        return LinearSearch(background / self._weight, with_parts(slopes) / background, shapes, ties, counted)
