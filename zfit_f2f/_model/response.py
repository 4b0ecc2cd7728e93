"""A detector that is given as a response matrix, through which a spectrum is folded forward.

``M[i, j]`` is the probability that an event of *true bin* j is measured in bin i. A true spectrum T gives::

    expected events in bin i = sum_j  M[i, j]  (the integral of T over true bin j)

The sum of a column is that true bin's efficiency. Callers pass the matrix as a `Response`. A fit turns it
into a `Folding`, the part of the matrix that feeds the *window*, which is the fitted range of measured mass.

`Folding` is a kind of `Resolution` (see `resolution.py`), but works in two steps. `smear` gives the complex
line shape F of each pole ``z = mu - i h`` in the true bins, with no resolution. The matrix acts later, on the
summed spectrum and its derivatives: `prediction.py` applies the function that `Folding.onto` returns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from .._data.arrays import read_array
from .._data.containers import Bins
from .._data.forms import Data, Events, Histogram
from .._data.reading import edge_index, read_bins
from .._math.arrays import make_read_only, namespace_of
from .._math.digits import format_apart, format_position
from .._math.line_shape import Pole
from .._math.smearing import FEW_OFFSETS, SHARP, SHARP_SHARES
from .._math.window import Window
from .radiation import Radiator
from .resolution import Core, Quadrature, Resolution, ShapeAndSlope, ShapeRequest, Smeared

if TYPE_CHECKING:
    import tensorflow as tf

MAX_RESPONSE = 25_000_000  # entries of a matrix

_ROUNDING = 1e-4  # by which probabilities that were stored with few digits may add up to more than 1
_NEGLIGIBLE = 1e-7  # of the largest probability to be measured in the window
_EDGE_MISMATCH = 0.01  # of the narrowest bin: how far the data's edges may lie from the matrix's
_MAX_CORES = 100  # columns whose sigma and shift are measured

# The tau of `Folding.blur` is at most the smaller of these two.
_BLUR_PER_TRUE_BIN = 0.6  # enough to leave no steps in the likelihood
_BLUR_PER_SIGMA = 0.3  # little enough for the resolution to hide it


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
        One more than there are rows. Events are counted in these bins. Within the window, each edge of a
        histogram must be one of these, so that its bins are the same or wider.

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
        dense_matrix = _as_dense(matrix)
        arrays = {
            "matrix": read_array(dense_matrix, "matrix", ndim=2).copy(),
            "true_edges": _as_edges(true_edges, "true_edges"),
            "edges": _as_edges(edges, "edges"),
        }
        _check_matrix(**arrays)
        make_read_only(*arrays.values())
        vars(self).update(arrays)  # the class is frozen, so plain assignment is refused

    def __repr__(self) -> str:
        return f"<Response: {self.matrix.shape[1]:,} true bins to {self.matrix.shape[0]:,} bins>"


def _as_dense(matrix: Any) -> ArrayLike:
    """Return one of SciPy's sparse matrices as an array, and anything else as it is."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _as_edges(argument: ArrayLike, name: str) -> np.ndarray:
    """Check a caller's bin edges, and return a copy."""
    edges = read_array(argument, name).copy()
    if edges.size < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"{name} must increase, and hold at least two values.")
    return edges


def _check_matrix(matrix: np.ndarray, true_edges: np.ndarray, edges: np.ndarray) -> None:
    """Refuse a matrix that is not (bins, true bins), or whose columns are not probabilities."""
    n_bins = edges.size - 1
    n_true_bins = true_edges.size - 1
    meaning = "matrix[i, j] is the chance that an event of true bin j is seen in bin i."
    transpose_it = " It seems to be transposed: pass matrix.T."

    if matrix.shape != (n_bins, n_true_bins):
        advice = transpose_it if matrix.shape == (n_true_bins, n_bins) else ""
        raise ValueError(
            f"matrix has the shape {matrix.shape}, but edges and true_edges ask for {(n_bins, n_true_bins)}. "
            f"{meaning}{advice}"
        )
    if matrix.min() < 0 or not matrix.any():
        raise ValueError(f"matrix must not be negative or all zero, but its least entry is {matrix.min():g}.")

    column_sums = matrix.sum(axis=0)
    if column_sums.max() > 1 + _ROUNDING:
        may_be_transposed = n_bins == n_true_bins and matrix.sum(axis=1).max() <= 1 + _ROUNDING
        advice = (
            transpose_it if may_be_transposed else " Divide each column by the events that were generated."
        )
        raise ValueError(
            f"Column {column_sums.argmax()} of matrix sums to {column_sums.max():.6g}, which is more than 1. "
            f"{meaning}{advice}"
        )


class Folding(Resolution):
    """The rows of a `Response` that lie in a window, and the columns that feed them.

    Attributes
    ----------
    matrix
        (bins, true bins).
    edges, true_edges
        The edges of those bins, and of those true bins.
    efficiency
        For each true bin, the probability that an event is measured in the window.
    window
        The range of the true bins. It is not the window that was passed, which is in measured mass.
    """

    def __init__(self, response: Response, window: Window) -> None:
        super().__init__(response, 0.0)  # a sigma of zero, since the matrix does the smearing
        low_edge = edge_index(response.edges, window.low, window, "resolution")
        high_edge = edge_index(response.edges, window.high, window, "resolution")
        rows = response.matrix[low_edge:high_edge]
        efficiency = rows.sum(axis=0)
        if not efficiency.any():
            raise ValueError(f"resolution takes no event into the window {window}.")

        feeding_columns = np.flatnonzero(efficiency > _NEGLIGIBLE * efficiency.max())
        start = feeding_columns[0]
        stop = feeding_columns[-1] + 1
        self.matrix = np.ascontiguousarray(rows[:, start:stop])
        self.edges = np.array([window.low, *response.edges[low_edge + 1 : high_edge], window.high])
        self.true_edges = response.true_edges[start : stop + 1]
        self.efficiency = efficiency[start:stop]
        self.window = Window(float(self.true_edges[0]), float(self.true_edges[-1]))
        self._cores = _cores_of(response)

    @property
    def response(self) -> Folding:
        """The folding itself, where other kinds of resolution give None."""
        return self

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        """Return the sigma and the shift that the matrix gives to events of the true mass `m`."""
        masses, sigmas, shifts = self._cores
        return Core(float(np.interp(m, masses, sigmas)), float(np.interp(m, masses, shifts)))

    def smear(
        self,
        pole: Pole,
        m: np.ndarray,
        values: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: Radiator | None = None,
        offsets: Quadrature = FEW_OFFSETS,
    ) -> Smeared:
        """Return the line shapes in true mass, with the sigma and the shift that the matrix will give them.

        The arguments are those of `Resolution.smear`, where `edges` are those of true bins.
        """
        true_shapes = super().smear(pole, m, values, edges, x, depth, radiator, offsets)
        masses, sigmas, shifts = self._cores
        return true_shapes._replace(sigma=np.interp(m, masses, sigmas), shift=np.interp(m, masses, shifts))

    def blur(self, pole: Pole) -> np.ndarray | tf.Tensor:
        """Return the tau of the kernel that spreads each narrow pole over its true bin and the next ones.

        A pole much narrower than its true bin would change no prediction until its mass left that bin, so
        the likelihood would be a staircase. The kernel `SHARP` is ``2 G(tau) - G(sqrt(2) tau)``, where G is a
        Gaussian. Its variance is zero, so it does not widen the line. Tau falls to zero as the half width h
        grows to the width of the true bin.
        """
        xp = namespace_of(*pole)
        edges = self.true_edges
        bin_widths = np.gradient(edges)
        sigmas = np.interp(edges, self._cores.masses, self._cores.sigmas)
        largest_blur = np.minimum(_BLUR_PER_TRUE_BIN * bin_widths, _BLUR_PER_SIGMA * sigmas)

        bin_width = xp.interp(pole.mu, edges, bin_widths)
        narrowness = xp.maximum(1 - (pole.h / bin_width) ** 2, 0.0)
        return xp.interp(pole.mu, edges, largest_blur) * narrowness

    def _sum_of_gaussians(
        self,
        values: np.ndarray,
        pole: Pole,
        sigma: np.ndarray,
        growth: np.ndarray | None,
        request: ShapeRequest,
    ) -> ShapeAndSlope:
        """Return F and -dF/dz under the kernel of `blur`, at a constant tau: (fits, poles, sites)."""
        tau = self.blur(pole)
        if not tau.any():
            return super()._sum_of_gaussians(values, pole, sigma, growth, request)
        shape, slope = self._under_each_gaussian(pole, tau, None, request, SHARP)
        return SHARP_SHARES @ shape, None if slope is None else SHARP_SHARES @ slope

    def binned(self, data: Data) -> Histogram:
        """Return the data in bins that are made of whole rows. Events are counted in the rows' own bins."""
        if isinstance(data, Events):
            counted = data.binned(self.edges)
            # Reading the bins as if the caller had passed them gives them the usual checks and warnings.
            bins = Bins(counted.counts, counted.variances, self.edges)
            histogram = read_bins(bins, data.window, "data", data.excluded)
            return replace(histogram, warnings=(*data.warnings, *histogram.warnings))

        middles = (self.edges[1:] + self.edges[:-1]) / 2
        nearest = self.edges[np.searchsorted(middles, data.edges)]  # to each edge of the data
        is_apart = np.abs(data.edges - nearest) > _EDGE_MISMATCH * np.diff(self.edges).min()
        is_apart[1:] |= np.diff(nearest) == 0
        if is_apart.any():
            first = is_apart.argmax()
            edge, nearest_edge = format_apart(data.edges[first], nearest[first])
            raise ValueError(
                f"The edges of resolution do not match those of data: a bin of data ends at {edge}, and the "
                f"nearest edge of the Response is {nearest_edge}. Each bin must be made of whole rows of the "
                f"matrix, which has {middles.size} in the window, for {data.counts.size} bins."
            )
        return replace(data, edges=nearest)

    def onto(self, edges: np.ndarray, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that folds (..., true bins) into (..., sites).

        The sites are the bins between `edges`, and then the points `x`. They need not be the matrix's own
        bins: the folded density is taken to be flat within each of those.
        """
        matrices = [self.matrix.T]
        if x.size or not np.array_equal(edges, self.edges):
            # Below, rows are the edges, bins or points that were asked for. Columns are the matrix's bins.
            widths = np.diff(self.edges)
            share_below_edge = np.clip((edges[:, None] - self.edges[:-1]) / widths, 0, 1)
            share_in_bin = np.diff(share_below_edge, axis=0)
            bin_of_point = np.searchsorted(self.edges[1:-1], x, side="right")
            holds_point = bin_of_point[:, None] == np.arange(widths.size)
            matrices.append(np.vstack([share_in_bin, holds_point / widths]).T)
        return partial(_times_matrices, matrices)


def _times_matrices(matrices: list[np.ndarray], contents: np.ndarray) -> np.ndarray:
    """Multiply the last axis of `contents` by each matrix in turn."""
    product = contents.reshape(-1, contents.shape[-1])  # one large product is faster than a stack of them
    for matrix in matrices:
        product = product @ matrix
    return product.reshape(*contents.shape[:-1], -1)


class _Cores(NamedTuple):
    """The resolution that a matrix amounts to, at some increasing true masses."""

    masses: np.ndarray
    sigmas: np.ndarray  # half of the central interval that holds 68% of a column
    shifts: np.ndarray  # a column's median, less its true mass


def _cores_of(response: Response) -> _Cores:
    """Measure the sigma and the shift of evenly spaced columns of a matrix, from their quantiles."""
    edges = response.edges
    n_true_bins = response.matrix.shape[1]
    cumulative = np.vstack([np.zeros(n_true_bins), response.matrix.cumsum(axis=0)])  # (edges, true bins)
    efficiencies = cumulative[-1]
    filled_columns = np.flatnonzero(efficiencies)
    columns = filled_columns[:: filled_columns.size // _MAX_CORES + 1]

    levels = special.ndtr([-1, 0, 1])  # 16%, 50% and 84%
    # Far columns hold numbers so small that their slopes would overflow, so each is normalised first.
    distributions = cumulative[:, columns] / efficiencies[columns]
    quantiles = [np.interp(levels, distribution, edges) for distribution in distributions.T]
    low, median, high = np.transpose(quantiles)
    masses = (response.true_edges[1:] + response.true_edges[:-1])[columns] / 2
    sigmas = (high - low) / 2
    shifts = median - masses

    # The quantiles of a column mislead if the measured bins cut it off.
    three_sigmas_below = 3 * low - 2 * median
    three_sigmas_above = 3 * high - 2 * median
    is_whole = (three_sigmas_below >= edges[0]) & (three_sigmas_above <= edges[-1])
    is_whole &= (masses > edges[0]) & (masses < edges[-1])
    if not is_whole.any():
        return _Cores(masses, sigmas, shifts)
    return _Cores(masses[is_whole], sigmas[is_whole], shifts[is_whole])


def check_true_bins(response: Folding | None, m: float, gamma: float, sigma: float) -> Iterator[str]:
    """Yield a warning if the true bin at a resonance is wider than both its half width and the resolution."""
    if response is None:
        return
    true_edges = response.given.true_edges
    true_bin = np.searchsorted(true_edges[1:-1], m)
    width = np.diff(true_edges)[true_bin]
    if width > max(gamma, 2 * sigma) / 2:
        yield (
            f"The true bins of the response are {width:.3g} wide near {format_position(m, width, 5)}, which "
            "does not resolve the resonance, and biases its mass and width. Give it finer true bins."
        )
