"""Checks for effects of the detector that a fit may take for a width, for interference or for a structure.

- A resolution that is fitted freely can take the place of the width (`check_width_against_resolution`).
- A radiative or a detector tail makes a peak lopsided, as interference does (both tests are in `tails.py`).
- Events may lie where a factor leaves no background, even after the smearing (`check_threshold`).

A `Solved` is the record of a finished fit, and a *channel* is one spectrum with its model, the `setup`.
*Sigma* is the width of the resolution's core. The *factor* is a known function of the true mass, such as
phase space, that multiplies the spectrum, and a *threshold* is where the factor rises from zero. A background
of ours is a smooth function times the factor, convolved with the resolution.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._model.channel import ChannelFit
from ..solved import AnySolved, Solved
from .tails import check_lopsided_plain_peak, check_tail_as_interference
from .wording import as_in_table, position_of

_MOST_ERROR_GROWTH = 1.5  # the width's error, over the error that it would have with a known resolution
_MEASURED = 5.0  # errors from zero; nearer to zero, a width and a sigma trade along a curve


def check_line_shapes(solved: Solved) -> Iterator[str]:
    """Yield the warnings about the line shapes of a fit that has converged and reports a resonance."""
    if not (solved.minimum.converged and solved.reported.size):
        return
    yield from check_width_against_resolution(solved)
    yield from check_tail_as_interference(solved)
    yield from check_lopsided_plain_peak(solved)


def check_width_against_resolution(solved: AnySolved) -> Iterator[str]:
    """Yield a warning about the first width that the data cannot tell from a freely fitted resolution.

    Both broaden a peak, and only the peak's tails tell them apart. The test applies to a floating width, in
    each channel whose resolution has a floating parameter with no constraint. The warning comes if

    - those parameters raise the width's error by a factor of 1.5 or more, while the width or sigma is within
      five errors of zero, or if
    - the width, or the first parameter of the resolution, is on a limit.
    """
    problem, minimum = solved.problem, solved.minimum
    free_resolution = problem.mask("resolution") & ~problem.constrained
    if not (free_resolution.any() and minimum.converged):
        return
    covariance = np.nan_to_num(solved.errors.covariance)
    at_limit = minimum.at_limit(problem.parameters)

    for mass_index, width_index in solved.reported.tolist():
        if not minimum.free[width_index]:
            continue
        m = minimum.values[mass_index]
        width_error = solved.errors.standard[width_index]
        is_width_measured = minimum.values[width_index] > _MEASURED * width_error

        variance_if_known = width_error**2 - _variance_due_to(free_resolution, width_index, covariance)
        # An error of NaN counts as inflated.
        is_error_inflated = not width_error**2 < _MOST_ERROR_GROWTH**2 * variance_if_known

        # Raise the width by its error, and let all parameters follow by their correlations. How far sigma
        # then moves serves as sigma's error, however the resolution is parametrised.
        step = covariance[width_index] / (np.nan_to_num(width_error) or 1.0)
        wider_values = problem.parameters.clip(minimum.values + step)

        for channel in problem.channels:
            resolution_indices = channel.places("resolution")
            if not free_resolution[resolution_indices].any():
                continue
            sigma = channel.core(m, minimum.values).sigma
            sigma_error = abs(channel.core(m, wider_values).sigma - sigma)
            are_both_measured = is_width_measured and sigma > _MEASURED * sigma_error
            is_either_at_limit = at_limit[width_index] or at_limit[resolution_indices[0]]
            if (is_error_inflated and not are_both_measured) or is_either_at_limit:
                fixing = (
                    "Fixed(value)" if solved.sources else "floating=False"
                )  # the latter in a caller's loss
                yield (
                    f"The data cannot tell the width of the resonance near {as_in_table(solved, mass_index)} "
                    "from the resolution, which is fitted too. Neither is measured, and a small tail would "
                    f"change both. Hold one fixed: the width with {fixing} if it is known, or else the "
                    "resolution, as a number or with a constraint."
                )
                return


def _variance_due_to(nuisance: np.ndarray, index: int, covariance: np.ndarray) -> float:
    """Return the part of one parameter's variance that would vanish if some others were known exactly.

    For the parameter i at `index`, and the parameters n that the mask `nuisance` marks, that part is
    ``C[i, n] C[n, n]^-1 C[n, i]``. C is the `covariance`, as (parameters, parameters).
    """
    inverse_block = np.linalg.pinv(covariance[np.ix_(nuisance, nuisance)])
    return covariance[index, nuisance] @ inverse_block @ covariance[nuisance, index]


def check_threshold(channel: ChannelFit, values: np.ndarray) -> Iterator[str]:
    """Yield a warning about events in bins where the factor forces the background to zero.

    The fit would have to explain those events by a resonance. The warning comes if they amount to over half
    an effective event. A response matrix can move background into any bin, so with one there is no test.
    `values` are the fitted values of all parameters.
    """
    factor = channel.setup.background.shape
    histogram = channel.data.histogram
    if factor is None or histogram is None or channel.setup.resolution.response is not None:
        return
    lower_edges, upper_edges = histogram.edges[:-1], histogram.edges[1:]
    resolution_values = values[channel.places("resolution")]
    predictor = channel.predictor(histogram.edges)
    has_background = predictor.smooth_as_seen(lambda x: np.ones((1, x.size)), resolution_values)[0] > 0
    is_unexplained = ~has_background & (histogram.counts != 0)
    n_unexplained = histogram.counts[is_unexplained].sum()
    if n_unexplained > histogram.event_weight / 2:
        last = np.flatnonzero(is_unexplained)[-1]
        end = position_of(upper_edges[last], upper_edges[last] - lower_edges[last], histogram.window)
        yield (
            f"There are {n_unexplained:.3g} events where factor is zero, up to "
            f"{end}. The background cannot hold them, which biases the "
            "fit. Check the threshold and the resolution, or begin the window above it."
        )
