"""What a further pole would gain at each mass and width, with no fit.

At a fixed mass and width the model is linear in the two amplitudes, and nearly so in what was fitted. So the
gain in chi-square is the squared length of the residuals within the plane of the pole's two shapes, once the
fitted directions are taken out of those.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, singledispatch
from typing import Any

import numpy as np
from scipy import fft

from .._data.channel_data import ChannelData
from .._data.exclusion import kept_shares
from .._data.forms import FINE_BINS, Events, Histogram
from .._data.sorted_points import SortedPoints
from .._model.fitted import FittedChannel, FittedProblem
from .._model.resolution import PointSpreads, Resolution
from .._model.simple_pole import trial_shapes
from .linearisation import Linearisation, constraint_rows, delta_chi2s_from

# Added to the variance, for each width of the structure, so that a lone event is no discovery.
_SPARSE_EVENTS = 2.0
_CELLS_PER_STRUCTURE = 4
_USUAL_MASSES, _MOST_MASSES = 400, 1500  # for points
_MANY_POINTS = 600
_SHAPES_AT_ONCE, _SHAPES_KEPT = 2**15, 2**23  # numbers
_FAR_MASS = 1e7  # in cells; there a pole's place is its mass


def _sliding_delta_chi2s(
    channel: FittedChannel, whitened: np.ndarray, factors: np.ndarray, widths: np.ndarray, sigma: float
) -> np.ndarray:
    """Return the gains of a pole in each of some even cells, with one fit for each width.

    `factors` whiten a shape, and lengths are in cells. The sums for all masses are then correlations.
    """
    size, rows = factors.shape[-1], Linearisation(whitened[:, 0], whitened[:, 1:]).rows
    shapes, products = _spectra(size, tuple(np.maximum(widths, 1e-6).tolist()), sigma)
    rows = fft.rfft(rows[..., :size] * factors[:, None], 2 * size).swapaxes(0, 1)
    return delta_chi2s_from(
        fft.irfft(shapes[:, None] * rows)[..., :size],
        fft.irfft(products * fft.rfft(factors**2, 2 * size))[..., :size],
        not channel.setup.interference,
    )


@lru_cache(maxsize=32)
def _spectra(size: int, widths: tuple[float, ...], sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra, ready for correlating, of the two shapes and of their three products."""
    edges = _FAR_MASS + np.arange(-size, size + 1) - 0.5
    shape = trial_shapes(Resolution(None, sigma), np.full(len(widths), _FAR_MASS), np.array(widths), edges)
    sym, asym = np.fft.ifftshift([shape.real, shape.imag], axes=-1)
    return fft.rfft([sym, asym]).conj(), fft.rfft([sym * sym, sym * asym, asym * asym]).conj()


def map_of(
    problem: FittedProblem,
    values: np.ndarray,
    free: np.ndarray,
    span: tuple[float, float],
    widths: np.ndarray,
    *,
    coarse: bool = False,
    further: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Return masses within `span`, and the gains there as (widths, masses), added over the channels.

    A `coarse` map takes no more than two masses in a bin. `further` holds, for each channel, changes of its
    counts to take out beside those that were fitted.
    """
    maps = []
    for index, channel in enumerate(problem.binned.channels):
        rows, own = channel.fitted(values, free).rows[0], free[channel.indices]
        rows = np.vstack([rows[np.append(True, own)], *further[index : index + 1]])
        constraints = constraint_rows(problem, channel, values, free)
        constraints = np.vstack([constraints, np.zeros((len(rows) - len(constraints), constraints.shape[1]))])
        maps.append(_channel_map(channel.data, channel, values, rows, constraints, span, widths, coarse))
    masses = np.unique(np.clip(np.concatenate([own for own, _ in maps]), *span))
    masses = masses[:: masses.size // (2 * FINE_BINS) + 1]
    total = np.zeros((widths.size, masses.size))
    for own, delta_chi2s in maps:
        reach = (own[-1] - own[0]) / own.size
        covered = (masses >= own[0] - reach) & (masses <= own[-1] + reach)
        total += covered * np.array([np.interp(masses, own, row) for row in delta_chi2s])
    return masses, total


@singledispatch
def _channel_map(
    data: ChannelData,
    channel: FittedChannel,
    values: np.ndarray,
    rows: np.ndarray,
    constraints: np.ndarray,
    span: tuple[float, float],
    widths: np.ndarray,
    coarse: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return one channel's masses and its map on them, by the method that suits its kind of data."""
    raise NotImplementedError(f"{type(data).__name__} has no score map.")


@_channel_map.register(SortedPoints)
def _of_points(
    points: SortedPoints,
    channel: FittedChannel,
    values: np.ndarray,
    rows: np.ndarray,
    constraints: np.ndarray,
    span: tuple[float, float],
    widths: np.ndarray,
    coarse: bool,
) -> tuple[np.ndarray, np.ndarray]:
    is_plain = not (points.is_correlated or isinstance(channel.setup.resolution, PointSpreads))
    search = _of_many_points if is_plain and points.x.size > _MANY_POINTS else _at_points
    return search(points, channel, values, rows, constraints, span, widths)


@_channel_map.register(Events)
@_channel_map.register(Histogram)
def _in_even_cells(
    data: Events | Histogram,
    channel: FittedChannel,
    values: np.ndarray,
    rows: np.ndarray,
    constraints: np.ndarray,
    span: tuple[float, float],
    widths: np.ndarray,
    coarse: bool,
) -> tuple[np.ndarray, np.ndarray]:
    histogram = data.histogram
    cores = [channel.core(m, values) for m in span]
    window, sigma = histogram.window, min(core.sigma for core in cores)
    structures = np.hypot(widths, 2 * sigma)
    wanted = _CELLS_PER_STRUCTURE * window.length / max(structures.min(), 1e-6 * window.length)
    size = min(max(2 ** math.ceil(math.log2(wanted)), 128), FINE_BINS)
    if coarse:
        bins = min(round(window.length / np.diff(histogram.edges).min()), FINE_BINS)
        size = min(size, bins if wanted < 2 * bins else 2 * bins)
    edges = np.linspace(window.low, window.high, size + 1)
    cell = window.length / size

    # Data and model pass through the same bins, each taken as flat. Sums from above keep a tail precise.
    rows = np.vstack([rows[0], histogram.counts - rows[0], rows[1:]]) / channel.cost.weight
    above = np.concatenate([np.cumsum(rows[:, ::-1], axis=1)[:, ::-1], np.zeros((len(rows), 1))], axis=1)
    rows = -np.diff([np.interp(edges, histogram.edges, row) for row in above])
    expected = np.maximum(rows[0], 0)
    # Events where no background is expected would outweigh all others.
    variances = np.where(expected > 1e-12 * expected.max(), expected, np.abs(rows[1]))
    if histogram.pedestal is not None:
        variances = expected + histogram.pedestal.between(edges) / histogram.event_weight
    factors = (variances + _SPARSE_EVENTS / np.maximum(structures / cell, 1.0)[:, None]) ** -0.5
    whitened = np.concatenate(
        [rows[1:] * factors[:, None], np.broadcast_to(constraints, (widths.size, *constraints.shape))],
        axis=-1,
    )
    weights = np.interp(edges[1:] - cell / 2, histogram.centres, channel.cost.weight + 0 * histogram.counts)
    weights /= weights.max()
    factors = factors / weights
    if histogram.excluded:
        factors = factors * kept_shares(edges[:-1], edges[1:], histogram.excluded)
    if channel.setup.envelope:
        factors = factors * np.sqrt(weights * expected / (expected.max() + 1e-300))
    if (shape := channel.setup.factor.shape) is not None:
        # Under an envelope, the root of it is in the expected events already.
        factors = factors * shape(edges[1:] - cell / 2) ** (0.5 if channel.setup.envelope else 1)
    delta_chi2s = _sliding_delta_chi2s(channel, whitened, factors, widths / cell, sigma / cell)
    return (edges[1:] + edges[:-1]) / 2 - cores[0].shift, delta_chi2s


def _of_many_points(
    points: SortedPoints,
    channel: FittedChannel,
    values: np.ndarray,
    rows: np.ndarray,
    constraints: np.ndarray,
    span: tuple[float, float],
    widths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the map of independent points from their weighted means in even cells, at a linear cost."""
    cost, core = channel.cost, channel.core(span[0], values)
    cell, roots = points.window.length / FINE_BINS, 1 / points.errors[points.kept]
    cells = np.minimum((points.x[points.kept] - points.window.low) // cell, FINE_BINS - 1).astype(int)
    factors = np.sqrt(np.bincount(cells, roots**2, FINE_BINS))
    sums = [
        np.bincount(cells, roots * each, FINE_BINS) for each in (cost.pulls(rows[0]), *cost.view(rows[1:]))
    ]
    whitened = np.hstack([sums / np.where(factors > 0, factors, np.inf), constraints])[None]
    centres, shape = points.window.low + cell * (np.arange(FINE_BINS) + 0.5), channel.setup.factor.shape
    factors = factors if shape is None else factors * shape(centres)
    delta_chi2s = _sliding_delta_chi2s(
        channel, whitened, factors[None] / factors.max(), widths / cell, core.sigma / cell
    )
    return centres - core.shift, delta_chi2s


def _at_points(
    points: SortedPoints,
    channel: FittedChannel,
    values: np.ndarray,
    rows: np.ndarray,
    constraints: np.ndarray,
    span: tuple[float, float],
    widths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    cost, x, core = channel.cost, points.x, channel.core(span[0], values)
    number = min(4 * x.size, max(x.size, _USUAL_MASSES), _MOST_MASSES)
    between = np.interp(np.linspace(0, x.size - 1, number), np.arange(x.size), x)
    masses = np.unique(np.clip([*between - core.shift, *np.linspace(*span, 41)], *span))
    whitened = np.hstack([np.vstack([cost.pulls(rows[0]), cost.view(rows[1:])]), constraints])
    fitted, delta_chi2s = Linearisation(whitened[0], whitened[1:]), []
    for width in widths:
        spacing = math.hypot(width, 2 * core.sigma) / (2 * _CELLS_PER_STRUCTURE)
        tried = masses[np.unique(masses // spacing, return_index=True)[1]]
        parts = np.array_split(tried, math.ceil(tried.size * x.size / _SHAPES_AT_ONCE))
        shapes = (_whitened_shapes(channel, values, part, width) for part in parts)
        found = [fitted.delta_chi2s(each, peak_only=not channel.setup.interference) for each in shapes]
        delta_chi2s.append(np.interp(masses, tried, np.concatenate(found)))
    return masses, np.array(delta_chi2s)


def _whitened_shapes(
    channel: FittedChannel, values: np.ndarray, masses: np.ndarray, width: float
) -> np.ndarray:
    """Return both shapes of some poles. Radiation is left out: it mostly turns one into the other."""
    cost: Any = channel.cost
    own = values[channel.places("resolution")]
    if (shapes := cost.shapes.get(key := (masses.tobytes(), width, own.tobytes()))) is None:
        widths = np.full(masses.size, width)
        shape = trial_shapes(channel.setup.resolution, masses, widths, cost.edges, cost.x, own)
        if (known := channel.setup.factor.shape) is not None:
            shape = shape * known(np.append((cost.edges[1:] + cost.edges[:-1]) / 2, cost.x))
        shapes = np.ascontiguousarray(cost.view(np.stack([shape.real, shape.imag], axis=1)))
        if sum(each.size for each in cost.shapes.values()) < _SHAPES_KEPT:
            cost.shapes[key] = shapes
    return shapes
