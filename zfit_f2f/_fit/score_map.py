"""The score map: what one more pole would gain at each mass and width, with no further fit.

At a fixed mass m and width gamma, a pole adds two known shapes with free amplitudes, n_sym and n_asym. To
first order the model is linear in its fitted parameters too. So the fall of the chi-square, or of -2 ln L,
is Rao's score statistic of those two shapes::

    delta chi2(m, gamma) = b^T G^-1 b

Here b holds each shape's dot product with the fit's residuals, and G the shapes' dot products with each
other, after all is divided by the errors and the fitted directions are projected out (`linearisation.py`).
Each channel has its own amplitudes, so the maps of several channels add.

The map only proposes start values and warnings, so it makes approximations. It takes the resolution as one
Gaussian where it can, and it leaves out radiation, which mostly turns one shape into the other. There are
three ways to compute it:

- Counts are spread over even cells. A pole's shapes are then the same at each mass, only shifted. So the
  dot products for all masses are one cross-correlation, which a fast Fourier transform gives.
- Many independent points are averaged in even cells, and then treated in the same way.
- For other points, the shapes are computed at each trial mass.

A model may multiply the shapes by two functions of x, and the map then does so too. One is the shape of the
channel's *factor*, such as an efficiency. The other is the *envelope*, the root of the background, for which
the fit's expected counts stand in. For points it is the root of the fitted background itself.

A prediction is given at *sites*: the bins between ``cost.edges``, and then the places ``cost.x``. For counts
those are the histogram's bins. A measured point with a width is a mean over some of those bins, and one with
no width is one of ``cost.x``. ``cost.means`` takes values at the sites to values at the measured points, and
``cost.view`` takes them on to independent pulls.

Weighted counts are divided by ``cost.weight``, which is ``sum w^2 / sum w`` near each bin, to give *effective
events* whose variance is their number. If weights cancel, a *pedestal* holds the variance beyond that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, singledispatch
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._data.channel_data import ChannelData
from .._data.exclusion import kept_shares
from .._data.forms import FINE_BINS, Events, Histogram
from .._data.sorted_points import SortedPoints
from .._model.costs import PointsCost
from .._model.fitted import FittedChannel, FittedProblem
from .._model.resolution import PointSpreads, Resolution
from .._model.simple_pole import trial_shapes
from .linearisation import Linearisation, constraint_rows, delta_chi2s_from

# A pole's *structure* is its full width as it is seen, hypot(gamma, 2 sigma).
_CELLS_PER_STRUCTURE = 4
_FEWEST_CELLS = 128
# Events added to the variance within each structure, so that a lone event is no discovery.
_SPARSE_EVENTS = 2.0
_FAR_MASS = 1e7  # in cells; so far from zero, a pole lies at its mass, and its shapes do not depend on that

_MANY_POINTS = 600  # from here on, independent points are averaged in cells
_USUAL_MASSES = 400  # trial masses for points: four to a point up to this, and one to a point beyond
_MOST_MASSES = 1500
_EVEN_MASSES = 41  # further trial masses, spread evenly, for the gaps between points
_SHAPES_AT_ONCE = 2**15  # numbers that are computed in one call
_SHAPES_KEPT = 2**23  # numbers that are kept for later maps of the same points


class ScoreMap(NamedTuple):
    """The gains in -2 ln L, as (widths, masses), and the trial masses."""

    masses: np.ndarray
    delta_chi2s: np.ndarray


class _ChannelTask(NamedTuple):
    """One channel's fit, and the poles that are to be tried on it."""

    channel: FittedChannel
    values: np.ndarray  # the problem's fitted parameters
    rows: np.ndarray  # the prediction, then the directions to project out: (1 + directions, sites)
    constraints: np.ndarray  # residuals, then the same directions: (1 + directions, constraints' pulls)
    background: np.ndarray  # the fitted one, on its mesh
    span: tuple[float, float]  # of the masses
    widths: np.ndarray
    coarse: bool
    sign: float  # of a plain peak's amplitude


def map_of(
    problem: FittedProblem,
    values: np.ndarray,
    free: np.ndarray,
    span: tuple[float, float],
    widths: np.ndarray,
    *,
    coarse: bool = False,
    further: Sequence[np.ndarray] = (),
    dips: bool = False,
) -> ScoreMap:
    """Return the score map of a fit, summed over its channels.

    Parameters
    ----------
    problem, values, free
        The fit: its channels, its vector of parameters, and a mask of those that were fitted.
    span, widths
        The range of the trial masses, and the trial widths.
    coarse
        Whether to try no more than two masses in the length of the narrowest bin. Points ignore it.
    further
        For each channel, more directions to project out beside the fitted ones: (directions, sites).
    dips
        Whether channels with no interference look for dips, in place of peaks.
    """
    sign = -1.0 if dips else 1.0
    maps = []
    for index, channel in enumerate(problem.binned.channels):
        prediction = channel.fitted(values, free)  # a batch of one fit
        background = prediction.background.on_mesh[0]
        rows = prediction.rows[0, np.append(True, free[channel.indices])]
        constraints = constraint_rows(problem, channel, values, free)
        if further:
            rows = np.vstack([rows, further[index]])
            constraints = np.vstack([constraints, np.zeros((len(further[index]), constraints.shape[1]))])
        task = _ChannelTask(channel, values, rows, constraints, background, span, widths, coarse, sign)
        maps.append(_channel_map(channel.data, task))
    return _summed(maps, span)


def _summed(maps: Sequence[ScoreMap], span: tuple[float, float]) -> ScoreMap:
    """Return the sum of the channels' maps on all their masses. Each adds only where it tried masses."""
    masses = np.concatenate([channel_map.masses for channel_map in maps])
    masses = np.unique(np.clip(masses, *span))
    stride = masses.size // (2 * FINE_BINS) + 1
    masses = masses[::stride]

    total = np.zeros((len(maps[0].delta_chi2s), masses.size))
    for tried, delta_chi2s in maps:
        step = (tried[-1] - tried[0]) / tried.size
        is_covered = (masses >= tried[0] - step) & (masses <= tried[-1] + step)
        total += is_covered * np.array([np.interp(masses, tried, row) for row in delta_chi2s])
    return ScoreMap(masses, total)


@singledispatch
def _channel_map(data: ChannelData, task: _ChannelTask) -> ScoreMap:
    """Return one channel's map, by the method that suits its kind of data."""
    raise NotImplementedError(f"{type(data).__name__} has no score map.")


@_channel_map.register(Events)
@_channel_map.register(Histogram)
def _map_of_counts(data: Events | Histogram, task: _ChannelTask) -> ScoreMap:
    """Return the map of counts, with a trial mass in each of some even cells."""
    channel, histogram, window = task.channel, data.histogram, data.histogram.window
    cores = [channel.core(m, task.values) for m in task.span]
    sigma = min(core.sigma for core in cores)
    structures = np.hypot(task.widths, 2 * sigma)
    n_cells = _number_of_cells(histogram, structures.min(), task.coarse)
    edges = np.linspace(window.low, window.high, n_cells + 1)
    cell = window.length / n_cells

    # In effective events and in the cells: the expected counts, the residuals, and then the directions.
    residuals = histogram.counts - task.rows[0]
    in_bins = np.vstack([task.rows[0], residuals, task.rows[1:]]) / channel.cost.weight
    in_cells = _rebinned(in_bins, histogram.edges, edges)
    expected = np.maximum(in_cells[0], 0)

    if histogram.pedestal is None:
        # Events where no background is expected would outweigh all others, so they are their own variance.
        variances = np.where(expected > 1e-12 * expected.max(), expected, np.abs(in_cells[1]))
    else:
        variances = expected + histogram.pedestal.between(edges) / histogram.event_weight
    cells_per_structure = np.maximum(structures / cell, 1.0)
    inverse_errors = (variances + _SPARSE_EVENTS / cells_per_structure[:, None]) ** -0.5  # (widths, cells)

    constraints = np.broadcast_to(task.constraints, (task.widths.size, *task.constraints.shape))
    whitened = np.concatenate([in_cells[1:] * inverse_errors[:, None], constraints], axis=-1)
    multipliers = task.sign * _whitening_of_shapes(channel, histogram, edges, expected, inverse_errors)
    delta_chi2s = _sliding_scores(channel, whitened, multipliers, task.widths / cell, sigma / cell)
    centres = (edges[1:] + edges[:-1]) / 2
    return ScoreMap(centres - cores[0].shift, delta_chi2s)


def _number_of_cells(histogram: Histogram, narrowest: float, coarse: bool) -> int:
    """Return enough cells for the `narrowest` structure: a power of two, or if `coarse` 1 or 2 to a bin."""
    length = histogram.window.length
    wanted = _CELLS_PER_STRUCTURE * length / max(narrowest, 1e-6 * length)
    n_cells = min(max(2 ** math.ceil(math.log2(wanted)), _FEWEST_CELLS), FINE_BINS)
    if not coarse:
        return n_cells
    n_bins = min(round(length / np.diff(histogram.edges).min()), FINE_BINS)
    return min(n_cells, n_bins if wanted < 2 * n_bins else 2 * n_bins)


def _rebinned(contents: np.ndarray, old_edges: np.ndarray, new_edges: np.ndarray) -> np.ndarray:
    """Return rows of bin contents in other bins, with each old bin taken as flat.

    Data and model both pass through this, so the approximation leaves no residual.
    """
    # Summing from the top keeps the tail of a falling spectrum precise.
    above_edges = np.zeros((len(contents), old_edges.size))
    above_edges[:, :-1] = np.cumsum(contents[:, ::-1], axis=1)[:, ::-1]
    return -np.diff([np.interp(new_edges, old_edges, row) for row in above_edges])


def _whitening_of_shapes(
    channel: FittedChannel,
    histogram: Histogram,
    edges: np.ndarray,
    expected: np.ndarray,
    inverse_errors: np.ndarray,
) -> np.ndarray:
    """Return what turns a bare shape in each cell into a whitened signal: (widths, cells).

    The amplitudes are free, so any constant factor is of no account.
    """
    centres = edges[1:] - histogram.window.length / expected.size / 2
    weight_in_bins = np.broadcast_to(channel.cost.weight, histogram.counts.shape)
    event_weights = np.interp(centres, histogram.centres, weight_in_bins)
    event_weights /= event_weights.max()

    multipliers = inverse_errors / event_weights
    if histogram.excluded:
        multipliers = multipliers * kept_shares(edges[:-1], edges[1:], histogram.excluded)
    if channel.setup.envelope:  # the root of the background, for which the expected counts stand in
        multipliers = multipliers * np.sqrt(event_weights * expected / (expected.max() + 1e-300))
    factor_shape = channel.setup.factor.shape
    if factor_shape is not None:
        # The expected counts hold the factor, so their root has brought in half of its power already.
        multipliers = multipliers * factor_shape(centres) ** (0.5 if channel.setup.envelope else 1)
    return multipliers


def _sliding_scores(
    channel: FittedChannel, whitened: np.ndarray, multipliers: np.ndarray, widths: np.ndarray, sigma: float
) -> np.ndarray:
    """Return the score statistic of a pole in each of some even cells: (widths, cells).

    For a pole in cell j, a whitened shape is ``f[i] S[i - j]``, with f the `multipliers`. Its dot product
    with a vector v is ``sum_i f[i] v[i] S[i - j]``, which is a cross-correlation in j.

    Parameters
    ----------
    whitened
        The residuals and then the directions: (widths or 1, 1 + directions, cells + constraints' pulls).
    multipliers
        (widths or 1, cells).
    widths, sigma
        In units of a cell.
    """
    n_cells = multipliers.shape[-1]
    padded = 2 * n_cells  # so that the correlation does not wrap around
    shapes, products = _shape_transforms(n_cells, tuple(np.maximum(widths, 1e-6).tolist()), sigma)

    rows = Linearisation(whitened[:, 0], whitened[:, 1:]).rows[..., :n_cells]
    row_transforms = fft.rfft(rows * multipliers[:, None], padded).swapaxes(0, 1)
    overlaps = fft.irfft(shapes[:, None] * row_transforms)[..., :n_cells]
    shape_products = fft.irfft(products * fft.rfft(multipliers**2, padded))[..., :n_cells]
    return delta_chi2s_from(overlaps, shape_products, peak_only=not channel.setup.interference)


@lru_cache(maxsize=32)
def _shape_transforms(n_cells: int, widths: tuple[float, ...], sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the conjugate Fourier transforms of a pole's shapes s and a, and of s s, s a and a a.

    They are (2, widths, frequencies) and (3, widths, frequencies), for `n_cells` on each side of the pole.
    """
    edges = _FAR_MASS + np.arange(-n_cells, n_cells + 1) - 0.5
    masses = np.full(len(widths), _FAR_MASS)
    shape = trial_shapes(Resolution(None, sigma), masses, np.array(widths), edges)
    sym, asym = np.fft.ifftshift([shape.real, shape.imag], axes=-1)
    return fft.rfft([sym, asym]).conj(), fft.rfft([sym * sym, sym * asym, asym * asym]).conj()


@_channel_map.register(SortedPoints)
def _map_of_points(points: SortedPoints, task: _ChannelTask) -> ScoreMap:
    """Return the map of measured points. Only independent points with one resolution can be averaged."""
    has_spread_by_point = isinstance(task.channel.setup.resolution, PointSpreads)
    if points.is_correlated or has_spread_by_point or points.x.size <= _MANY_POINTS:
        return _map_point_by_point(points, task)
    return _map_of_averaged_points(points, task)


def _map_of_averaged_points(points: SortedPoints, task: _ChannelTask) -> ScoreMap:
    """Return the map from the points' weighted means in even cells, at a cost linear in the points."""
    channel, window = task.channel, points.window
    cell = window.length / FINE_BINS
    centres = window.low + cell * (np.arange(FINE_BINS) + 0.5)
    cell_of_point = np.minimum((points.x - window.low) // cell, FINE_BINS - 1).astype(int)

    # The pull of a weighted mean is sum(pull / error) / sqrt(sum(1 / error^2)).
    inverse_errors = 1 / points.errors
    inverse_errors_of_means = np.sqrt(np.bincount(cell_of_point, inverse_errors**2, FINE_BINS))
    at_points = channel.cost.pulls(task.rows[0]), *channel.cost.view(task.rows[1:])
    sums = [np.bincount(cell_of_point, inverse_errors * row, FINE_BINS) for row in at_points]
    in_cells = sums / np.where(inverse_errors_of_means > 0, inverse_errors_of_means, np.inf)
    whitened = np.hstack([in_cells, task.constraints])

    multipliers = inverse_errors_of_means * _modulation_at(centres, task)
    multipliers = multipliers / np.abs(multipliers).max()
    core = channel.core(task.span[0], task.values)
    delta_chi2s = _sliding_scores(
        channel, whitened[None], multipliers[None], task.widths / cell, core.sigma / cell
    )
    return ScoreMap(centres - core.shift, delta_chi2s)


def _map_point_by_point(points: SortedPoints, task: _ChannelTask) -> ScoreMap:
    """Return the map from the shapes of each trial pole at the points themselves."""
    channel, x = task.channel, points.x
    core = channel.core(task.span[0], task.values)
    # The trial masses are dense where the points are.
    n_masses = min(4 * x.size, max(x.size, _USUAL_MASSES), _MOST_MASSES)
    among_points = np.interp(np.linspace(0, x.size - 1, n_masses), np.arange(x.size), x)
    masses = np.append(among_points - core.shift, np.linspace(*task.span, _EVEN_MASSES))
    masses = np.unique(np.clip(masses, *task.span))

    at_points = np.vstack([channel.cost.pulls(task.rows[0]), channel.cost.view(task.rows[1:])])
    whitened = np.hstack([at_points, task.constraints])
    linearised = Linearisation(whitened[0], whitened[1:])

    modulation = _modulation_at(channel.cost.site_positions, task)

    delta_chi2s = []
    for width in task.widths:
        # A wide pole needs fewer masses: the first in each step of `spacing`. The rest are interpolated.
        spacing = math.hypot(width, 2 * core.sigma) / (2 * _CELLS_PER_STRUCTURE)
        _, first_in_step = np.unique(masses // spacing, return_index=True)
        tried = masses[first_in_step]
        scores = []
        for block in np.array_split(tried, math.ceil(tried.size * x.size / _SHAPES_AT_ONCE)):
            shapes = channel.cost.view(modulation * _bare_shapes(channel, task.values, block, width))
            scores.append(linearised.delta_chi2s(shapes, peak_only=not channel.setup.interference))
        delta_chi2s.append(np.interp(masses, tried, np.concatenate(scores)))
    return ScoreMap(masses, np.array(delta_chi2s))


def _modulation_at(x: np.ndarray, task: _ChannelTask) -> np.ndarray:
    """Return what multiplies a pole's shapes at `x`, up to a constant: the factor and the envelope."""
    setup = task.channel.setup
    modulation = np.full(x.size, task.sign)
    if setup.factor.shape is not None:
        modulation = modulation * setup.factor.shape(x)
    if setup.envelope and task.background.max() > 0:
        modulation = modulation * np.sqrt(np.interp(x, setup.background.mesh, np.abs(task.background)))
    return modulation


def _bare_shapes(channel: FittedChannel, values: np.ndarray, masses: np.ndarray, width: float) -> np.ndarray:
    """Return both shapes of some poles of one width, with no modulation: (masses, 2, sites).

    A search asks for the same poles again and again, so the points' cost keeps them.
    """
    cost = channel.cost
    assert isinstance(cost, PointsCost)
    resolution_values = values[channel.places("resolution")]
    key = masses.tobytes(), width, resolution_values.tobytes()
    if key in cost.shapes:
        return cost.shapes[key]

    widths = np.full(masses.size, width)
    shape = trial_shapes(channel.setup.resolution, masses, widths, cost.edges, cost.x, resolution_values)
    shapes = np.stack([shape.real, shape.imag], axis=1)
    if sum(kept.size for kept in cost.shapes.values()) < _SHAPES_KEPT:
        cost.shapes[key] = shapes
    return shapes
