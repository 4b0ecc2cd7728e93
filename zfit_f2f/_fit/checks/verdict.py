"""All that can be said against a solved problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..._data.exclusion import is_kept
from ..._math.significance import weight_factor
from ..._math.window import is_whole
from ..._model.channel import ChannelFit
from ..._model.fitted import FittedChannel
from ..._model.minimum import Minimum, inverse
from ..._model.radiation import check_unit
from ..._model.resolution import FWHM_PER_SIGMA
from ..._model.response import check_true_bins
from ..._model.setup import dof_of
from ..background_peaks import GRID, peaks_in
from ..minimiser import NEAR, lowest
from ..solved import AnySolved, ProblemType, Solved
from .common import (
    check_channel_gaps,
    check_exclusion,
    check_goodness,
    check_minimum,
    check_position,
    check_repeats,
    check_resolution,
    check_sign,
    check_significance,
)
from .line_shapes import check_line_shapes, check_threshold
from .scatter import check_correlations
from .unexplained import check_what_is_left, labelled

_BEYOND_DOUBT = 60.0  # a gain; twice what chance gives in the largest search

_STEEP_BACKGROUND = 100.0
_HARMFUL_BIAS = 0.3  # standard deviations
_PLACES = (np.arange(256) + 0.5) / 256  # across the window
_TO_CUBIC = np.linalg.pinv(np.vander(_PLACES, 4))


Check = Callable[[Solved[ProblemType]], Iterable[str]]


def judge(solved: Solved[ProblemType], checks: Sequence[Check[ProblemType]]) -> Solved[ProblemType]:
    """Return a fit with the warnings of some checks, such as those `OF_ONE_POLE`."""
    return solved.warned(*(warning for check in checks for warning in check(solved)))


def _check_channels(solved: Solved) -> Iterator[str]:
    channels, masses = solved.problem.channels, solved.minimum.values[solved.reported[:, 0]]
    own = [list(check_channel(each, solved.minimum, masses)) for each in channels]
    for index, channel in enumerate(channels):
        own[index] += check_leftover(solved, channel) if masses.size and not solved.is_chosen(index) else ()
    yield from labelled(own, solved.labels)
    yield from check_repeats([[each.data] for each in channels], solved.labels)


def check_channel(channel: ChannelFit, minimum: Minimum, masses: np.ndarray) -> Iterator[str]:
    """Yield the warnings about one channel's data, background and resolution, with resonances at `masses`."""
    yield from channel.data.warnings
    yield from check_channel_gaps(channel, minimum)
    yield from channel.setup.background.warnings
    yield from check_correlations(channel, minimum)
    yield from check_unit(channel.setup.radiation, channel.data.window)
    yield from check_sign(channel.data.window, masses)
    yield from check_threshold(channel)
    yield from _check_swallowed(channel, minimum) if masses.size else ()
    for m, gamma in zip(masses, minimum.values[channel.places("gamma")], strict=False):
        core = channel.setup.resolution.core(m, minimum.values[channel.places("resolution")])
        yield from check_resolution(core)
        yield from check_true_bins(channel.setup.resolution.response, m, gamma, core.sigma)


def _check_swallowed(channel: ChannelFit, minimum: Minimum) -> Iterator[str]:
    """Yield a warning about a free background that has become a peak, with a remainder in its place."""
    background = channel.setup.background
    if len(background.exponents) > 1 and channel.setup.n_remainder:
        binned = channel.binned
        density = np.interp(
            background.window.grid(GRID.size - 1),
            background.mesh,
            binned.fitted(minimum.values, minimum.free).background.on_mesh[0],
        )
        if any(peak.max() > density.max() / 2 for peak in peaks_in(density)):
            yield (
                "The background has taken the shape of a peak, and may hold part of the resonance. Lower its "
                "degree, or leave out the remainder."
            )


def _check_places(solved: Solved) -> Iterator[str]:
    """Yield warnings about a resonance that every channel sees at an edge, or in an excluded stretch."""
    channels, values = solved.problem.channels, solved.minimum.values
    for m, gamma in values[solved.reported].tolist():
        seen = [(each.core(m, values), each.data) for each in channels]
        at_edge = [
            list(check_position(m + core.shift, gamma, core.sigma, data.window)) for core, data in seen
        ]
        hidden = [list(check_exclusion(m + core.shift, data.excluded)) for core, data in seen]
        # The errors hold what a chosen background does at an edge, if the peak's half height is seen.
        is_allowed_for = all(map(solved.is_chosen, range(len(channels)))) and any(
            is_whole(m + core.shift, math.hypot(gamma, FWHM_PER_SIGMA * core.sigma), data.window)
            for core, data in seen
        )
        yield from at_edge[0] if all(at_edge) and not is_allowed_for else ()
        yield from hidden[0] if all(hidden) else ()


def _check_significance(solved: Solved) -> Iterator[str]:
    dof = sum(dof_of(each.setup for each in solved.problem.channels))
    return check_significance(_delta_chi2(solved), solved.trials, dof)


def _delta_chi2(solved: Solved) -> float:
    """Return twice the log-likelihood that the poles gain over the background alone."""
    problem, null, minimum = solved.problem, solved.null, solved.minimum
    factor = 2 * weight_factor(minimum.values, solved.errors, problem.mask("amplitudes"))
    if null.converged and problem.binned is problem:
        return factor * (null.value - minimum.value)
    if null.converged and all(channel.cost.nodes is not None for channel in problem.channels):
        # Events gain about as much as their bins do, which settles most cases at no cost.
        fitted = [(c.cost, c.fitted(minimum.values, minimum.free)) for c in problem.binned.channels]
        in_bins = sum(cost.terms(cost.view(seen.rows[:, 0]), exact=False).value[0] for cost, seen in fitted)
        delta_chi2 = factor * (
            null.value - in_bins - np.sum(problem.parameters.pulls(minimum.values) ** 2) / 2
        )
        if delta_chi2 > _BEYOND_DOUBT:
            return delta_chi2
    return factor * (lowest(problem, null.values, null.free, goal=NEAR).value - minimum.value)


def check_leftover(solved: AnySolved, channel: FittedChannel) -> Iterator[str]:
    """Yield a warning about a background that is too steep, or too stiff for the data's precision."""
    minimum, envelope, window = solved.minimum, channel.setup.envelope, channel.data.window
    if (
        channel.data.histogram is None
        or not channel.setup.interference
        or solved.problem.has_no_background(channel, minimum)
    ):
        return
    index = None if channel.data.pedestal is None else channel.yield_place
    if index is not None and not minimum.values[index] > 3 * solved.errors.standard[index]:
        return  # the weights have taken it away
    channel = channel if channel.cost.nodes is None else channel.binned
    on_mesh = np.log(np.maximum(channel.fitted(minimum.values, minimum.free).background.on_mesh[0], 1e-300))
    mesh = channel.setup.background.mesh
    kept = is_kept(mesh, channel.data.excluded)
    level = np.interp(window.low + window.length * _PLACES, mesh[kept], on_mesh[kept])
    if not envelope and np.ptp(level) > np.log(_STEEP_BACKGROUND):
        yield (
            f"The background varies by more than a factor of {_STEEP_BACKGROUND:.0f} across the window, and "
            "interference varies with it. Fit with envelope=True, or narrow the window."
        )
    # Only the trend counts; a template's wiggles are noise.
    elif level.min() > -600 and (bias := _bias(solved, channel, _TO_CUBIC @ level)) > _HARMFUL_BIAS:
        yield (
            "The background is too stiff to absorb the interference's long tails. For a relativistic "
            f"Breit-Wigner, that biases the mass or the width by about {bias:.1f} of its error. Add a "
            f"degree or a remainder{'' if envelope else ', try envelope=True'}, or narrow the window."
        )


def _bias(solved: AnySolved, channel: FittedChannel, trend: np.ndarray) -> float:
    """Return the largest first-order shift of a mass or a width, in errors, as if this channel were alone.

    True interference has the tails ``n_asym f(x) / (pi (x - m))``, where f is the root of the background
    times the propagator's other factor, ``1 / (x + m)``, and is 1 at the pole.
    """
    problem, values, errors = solved.problem, solved.minimum.values, solved.errors.standard
    edges, (low, high) = channel.cost.edges, channel.data.window
    m, n_asym = (values[channel.places(part), None] for part in ("m", "n_asym"))
    x = (edges[1:] + edges[:-1]) / 2
    x = np.where(np.abs(x - m) < 1e-9 * (high - low), m + 1e-9 * (high - low), x)
    level = np.polyval(trend, (np.hstack([m, x]) - low) / (high - low))
    root = np.exp((level[:, 1:] - level[:, :1]) / 2)
    missing = root * 2 * m / (np.abs(x) + m) - (root if channel.setup.envelope else 1)
    leftover = (n_asym / np.pi * missing / (x - m)).sum(axis=0) * (edges[1:] - edges[:-1])

    seen = channel.fitted(values, solved.minimum.free)
    rows, background = seen.rows[0], channel.setup.background
    leftover *= 1.0 if seen.lines is None else seen.lines.unit[0]
    if background.is_true:  # the tails take the background's way through the detector
        true = np.interp(x[0], background.mesh, seen.background.on_mesh[0]) * np.diff(edges)
        leftover *= seen.background.rows[0, 0] / (true + 1e-300)
    else:
        leftover *= (channel.setup.factor.shape or np.ones_like)(x[0])
    free = np.zeros(values.size, bool)
    free[channel.indices] = errors[channel.indices] > 0
    pulls = channel.cost.whitened(np.vstack([leftover, problem.slopes(channel, rows[1:])[free]]), rows[0])
    # Not the fit's own second derivatives: most of the leftover is absorbed, which only these get exactly.
    curvature = inverse(pulls[1:] @ pulls[1:].T + problem.parameters.pull_curvature[free][:, free])
    if curvature is None:
        return 0.0
    shifts = np.zeros(values.size)
    shifts[free] = curvature @ (pulls[1:] @ pulls[0]) / errors[free]
    return float(np.abs(shifts[problem.poles]).max(initial=0))


OF_ANY_FIT: Sequence[Check] = _check_channels, check_minimum, check_goodness, check_line_shapes, _check_places
# A search for a whole spectrum settles these two by itself.
OF_ONE_POLE = *OF_ANY_FIT, _check_significance, check_what_is_left
