"""A detector that is given as a matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from .._data.containers import Bins
from .._data.forms import Events
from .._data.reading import edge_index, read_array, read_bins
from .._math.arrays import make_read_only, namespace_of
from .._math.line_shape import Pole
from .._math.smearing import SHARP, SHARP_SHARES
from .._math.window import Window
from .resolution import Core, Resolution, Smeared

MAX_RESPONSE = 25_000_000
_ROUNDED = 1e-4  # by which chances that were stored with few digits may add up to more than 1
_NEGLIGIBLE = 1e-7  # of the largest chance to be seen in the window
_BLUR, _UNSEEN = 0.6, 0.3  # of a true bin, which then leaves no steps; and at most of the resolution


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Response:
    """A detector's resolution and efficiency as a matrix, to pass as `resolution`.

    Parameters
    ----------
    matrix : array
        ``matrix[i, j]`` is the chance that an event of true bin j is seen in bin i. A column may sum to less
        than 1. Amplitudes are then in events before that loss.
    true_edges : array
        One more than there are columns. They should reach as far beyond the window as events come from, and
        be closer than the resonances are wide.
    edges : array
        One more than there are rows. Within the window they must be those of the data, and events are counted
        in them.

    Attributes
    ----------
    matrix, true_edges, edges : numpy.ndarray
        Read-only copies.
    """

    matrix: np.ndarray
    true_edges: np.ndarray
    edges: np.ndarray

    def __init__(self, matrix: ArrayLike, true_edges: ArrayLike, edges: ArrayLike) -> None:
        if math.prod(getattr(matrix, "shape", ())) > MAX_RESPONSE:
            raise ValueError(
                f"matrix has the shape {np.shape(matrix)}; the limit is {MAX_RESPONSE:,} entries."
            )
        given: Any = matrix
        arrays = {
            "matrix": read_array(
                given.toarray() if sparse.issparse(given) else given, "matrix", ndim=2
            ).copy(),
            "true_edges": _as_edges(true_edges, "true_edges"),
            "edges": _as_edges(edges, "edges"),
        }
        _check_matrix(**arrays)
        make_read_only(*arrays.values())
        vars(self).update(arrays)

    def __repr__(self) -> str:
        return f"<Response: {self.matrix.shape[1]:,} true bins to {self.matrix.shape[0]:,} bins>"


def _as_edges(given: Any, name: str) -> np.ndarray:
    if (edges := read_array(given, name).copy()).size < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"{name} must increase, and hold at least two values.")
    return edges


def _check_matrix(matrix: np.ndarray, true_edges: np.ndarray, edges: np.ndarray) -> None:
    shape = edges.size - 1, true_edges.size - 1
    meaning = "matrix[i, j] is the chance that an event of true bin j is seen in bin i."
    transposed = " It seems to be transposed: pass matrix.T."
    if matrix.shape != shape:
        raise ValueError(
            f"matrix has the shape {matrix.shape}, but edges and true_edges ask for {shape}. {meaning}"
            + transposed * (matrix.shape == shape[::-1])
        )
    if matrix.min() < 0 or not matrix.any():
        raise ValueError(f"matrix must not be negative or all zero, but its least entry is {matrix.min():g}.")
    if (sums := matrix.sum(axis=0)).max() > 1 + _ROUNDED:
        may_be_transposed = shape[0] == shape[1] and matrix.sum(axis=1).max() <= 1 + _ROUNDED
        raise ValueError(
            f"Column {sums.argmax()} of matrix sums to {sums.max():.6g}, which is more than 1. {meaning}"
            + (transposed if may_be_transposed else " Divide each column by the events that were generated.")
        )


class Folding(Resolution):
    """The part of a `Response` that reaches a window. Poles are not smeared before it acts on them."""

    def __init__(self, given: Response, window: Window) -> None:
        super().__init__(given, 0.0)
        first, last = (edge_index(given.edges, limit, window, "resolution") for limit in window)
        seen = given.matrix[first:last].sum(axis=0)
        if not seen.any():
            raise ValueError(f"resolution takes no event into the window ({window.low:g}, {window.high:g}).")
        start, stop = np.flatnonzero(seen > _NEGLIGIBLE * seen.max())[[0, -1]] + [0, 1]
        self.edges = np.array([window.low, *given.edges[first + 1 : last], window.high])
        self.true_edges, self.efficiency = given.true_edges[start : stop + 1], seen[start:stop]
        self.matrix = np.ascontiguousarray(given.matrix[first:last, start:stop])
        self.window = Window(*self.true_edges[[0, -1]].tolist())
        self._cores = _cores_of(given)

    @property
    def response(self) -> Folding:
        """Itself."""
        return self

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        """Return the core at the mass `m`."""
        centres, *columns = self._cores
        return Core(*(float(np.interp(m, centres, each)) for each in columns))

    def smear(self, pole: Pole, m: np.ndarray, *arguments: Any, **options: Any) -> Smeared:
        """Return the true shapes, with the sigma and the shift that they will be seen with."""
        sigma, shift = (np.interp(m, self._cores[0], each) for each in self._cores[1:])
        return super().smear(pole, m, *arguments, **options)._replace(sigma=sigma, shift=shift)

    def blur(self, pole: Pole) -> Any:
        """Return the sigma of the `SHARP` kernel that spreads a pole over its true bin and the next ones.

        A narrower pole would not move with its mass until it left its bin. One that fills its bin needs none.
        """
        xp, edges = namespace_of(*pole), self.true_edges
        width = xp.interp(pole.mu, edges, np.gradient(edges))
        least = np.minimum(_BLUR * np.gradient(edges), _UNSEEN * np.interp(edges, *self._cores[:2]))
        return xp.interp(pole.mu, edges, least) * xp.maximum(1 - (pole.h / width) ** 2, 0.0)

    def _mixed(self, values: np.ndarray, pole: Pole, sigma: np.ndarray, *arguments: Any) -> list[Any]:
        if not (blur := self.blur(pole)).any():
            return super()._mixed(values, pole, sigma, *arguments)
        _, edges, x, depth, radiator = arguments
        shapes = self._shapes(pole, blur, None, edges, x, depth, radiator, SHARP)
        return [each if each is None else SHARP_SHARES @ each for each in shapes]

    def binned(self, data: Any) -> Any:
        """Return events in its bins, or a histogram that has them."""
        if isinstance(data, Events):
            bins = data.binned(self.edges)
            found = read_bins(
                Bins(bins.counts, bins.variances, self.edges), data.window, "data", data.excluded
            )
            return replace(found, warnings=(*data.warnings, *found.warnings))
        widths = np.diff(self.edges)
        if data.edges.size != self.edges.size or np.abs(data.edges - self.edges).max() > 0.01 * widths.min():
            raise ValueError(
                f"The edges of resolution do not match those of data: in the window the Response has "
                f"{widths.size} bins, the first ending at {self.edges[1]:g}, and data has "
                f"{data.counts.size}, the first ending at {data.edges[1]:g}."
            )
        return replace(data, edges=self.edges)

    def onto(self, edges: np.ndarray, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return what takes true bins to some bins and points, along the last axis. Its own bins are flat."""
        own, widths = self.edges, np.diff(self.edges)
        maps = [self.matrix.T]
        if x.size or not np.array_equal(edges, own):
            below = np.clip((edges[:, None] - own[:-1]) / widths, 0, 1)
            at_x = np.searchsorted(own[1:-1], x, side="right")[:, None] == np.arange(widths.size)
            maps.append(np.vstack([np.diff(below, axis=0), at_x / widths]).T)
        return partial(_mapped, maps)


def _mapped(maps: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    return functools.reduce(np.matmul, maps, rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:-1], -1)


def _cores_of(response: Response) -> np.ndarray:
    """Return true masses, and the sigma and the shift of each, from the quantiles of the columns."""
    totals = np.vstack([np.zeros(response.matrix.shape[1]), response.matrix.cumsum(axis=0)])
    columns = np.flatnonzero(totals[-1])
    columns = columns[:: columns.size // 100 + 1]
    shares = special.ndtr([-1, 0, 1])
    low, middle, high = np.transpose(
        [np.interp(shares * totals[-1, each], totals[:, each], response.edges) for each in columns]
    )
    centres = (response.true_edges[1:] + response.true_edges[:-1])[columns] / 2
    cores = np.array([centres, (high - low) / 2, middle - centres])
    # A column that the bins cut off says little.
    whole = (3 * low - 2 * middle >= response.edges[0]) & (3 * high - 2 * middle <= response.edges[-1])
    whole &= (centres > response.edges[0]) & (centres < response.edges[-1])
    return cores[:, whole] if whole.any() else cores


def check_true_bins(response: Folding | None, m: float, gamma: float, sigma: float) -> Iterator[str]:
    """Yield a warning about a resonance that a response's true bins do not resolve."""
    if response is None:
        return
    edges = response.given.true_edges
    width = np.diff(edges)[np.searchsorted(edges[1:-1], m)]
    if width > max(gamma, 2 * sigma) / 2:
        yield (
            f"The true bins of the response are {width:.3g} wide near {m:.5g}, which does not resolve the "
            "resonance, and biases its mass and width. Give the response finer true bins."
        )
