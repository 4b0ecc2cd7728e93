"""Measured points whose errors are not what they seem.

The search takes the errors times a scale, and is repeated if its result calls for another scale:

- Points that scatter more than their errors (p < 0.01) get errors that are larger by ``sqrt(chi2 / dof)``.
- Errors that are over twice the scatter are mostly shared, or are placeholders. For the count they are
  reduced to twice the scatter, and the errors of the result still come from them in full.
- Points that came with no errors get the size of theirs from ``chi2 = dof``.

Two other sets of errors may give other readings of a spectrum: `from_scatter` and `without_fluctuations`.
See "Errors that are not what they seem" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ..._data.sorted_points import MOST_OVERSTATED, SortedPoints
from ..checks.scatter import Residuals, points_of, with_estimated_errors
from .given_shapes import search_from_given_shapes
from .request import Request
from .search import Found

_MOST_SEARCHES = 6
_DOUBTED = 0.01  # a chi-square that is this improbable, in either direction, puts the errors in doubt
_SAME_SCALE = 0.05  # estimated errors that would change by a smaller share need no new search


def searched(request: Request) -> Found:
    """Return what the search finds. Its request holds the points with the errors that they had in the end."""
    found = search_from_given_shapes(request)
    for _ in range(_MOST_SEARCHES - 1):
        rescaled = rescaled_points(found, _SAME_SCALE)
        if not rescaled:
            break
        found = search_from_given_shapes(found.request.with_data(rescaled))
    return found


def tables_of(found: Found) -> Iterator[tuple[int, SortedPoints, Residuals]]:
    """Yield the index, the points and the residuals of each table that has a degree of freedom."""
    for index, channel in enumerate(found.best.problem.channels):
        if channel.data.has_quoted_errors:
            residuals = Residuals(channel, found.best.minimum)
            if residuals.goodness.dof > 0:
                yield index, points_of(found.request.sources[index].data), residuals


def rescaled_points(found: Found, tolerance: float = 0.0) -> dict[int, SortedPoints]:
    """Return, by channel, the points whose errors need another scale.

    Estimated errors need one if it differs from theirs by more than the share `tolerance`.
    """
    rescaled = {}
    for index, points, residuals in tables_of(found):
        chi2, dof = residuals.goodness
        scatter = math.sqrt(chi2 / dof)  # in units of the errors as they were fitted
        p_value = residuals.goodness.p_value
        is_given_whole = not found.request.is_open and found.request.sources[index].background is not None
        if points.has_estimated_errors:
            estimated = points_of(
                with_estimated_errors(points, found.best.problem.channels[index], found.best.minimum)
            )
            change = estimated.errors[0] / points.errors[0] - 1
            # Smaller errors would call for more poles, and those for smaller errors, until no point is left.
            is_overfitted = tolerance > 0 and change < 0 and 2 * dof < points.x.size
            if abs(change) > tolerance and not is_overfitted:
                rescaled[index] = estimated
        elif is_given_whole or misses_a_structure(found):
            continue  # the first gets the plain chi-square, and in the second the errors are not to blame
        elif p_value < _DOUBTED or (points.scale > 1 and p_value > 1 - _DOUBTED):
            rescaled[index] = replace(points, scale=max(points.scale * scatter, 1.0))
        elif points.scale <= 1 and _is_overstated(residuals):
            scale = points.scale * MOST_OVERSTATED * math.sqrt(residuals.variance)
            rescaled[index] = replace(points, scale=scale)
    return rescaled


def misses_a_structure(found: Found) -> bool:
    """Tell whether a closed list leaves out a pole that would gain its penalty."""
    larger = found.runner_up
    if found.request.is_open or larger is None:
        return False
    return found.best.criterion - larger.criterion > found.search.penalty(larger)


def _is_overstated(residuals: Residuals) -> bool:
    """Tell whether the errors are over twice the scatter, with 99% confidence."""
    chi2, dof = residuals.goodness
    largest_scatter = math.sqrt(chi2 / special.chdtri(dof, 1 - _DOUBTED))
    return MOST_OVERSTATED * largest_scatter < 1 and residuals.is_noise


def from_scatter(found: Found) -> dict[int, SortedPoints]:
    """Return, by channel, the points that scatter less than their errors, with errors from that scatter."""
    by_channel = {}
    for index, points, residuals in tables_of(found):
        chi2, dof = residuals.goodness
        is_too_low = points.scale < 1 or residuals.goodness.p_value > 1 - _DOUBTED
        if is_too_low and residuals.is_noise and not points.has_estimated_errors:
            smaller = points.with_errors_times(points.scale * math.sqrt(chi2 / dof))
            by_channel[index] = replace(smaller, has_estimated_errors=True)
    return by_channel


def without_fluctuations(found: Found) -> dict[int, SortedPoints]:
    """Return, by channel, the points whose errors follow their own fluctuations, with errors that do not.

    An error such as ``sqrt(n)`` is too small wherever n fluctuated down. The test is a regression: from each
    point to the next, ``ln(error / sqrt(curve))`` changes by a power times the change of ``ln(y / curve)``.
    That power is 1/2 for such errors, and 0 for sound ones. If it is significant, each error is multiplied by
    ``(curve / y)^power``. In a dip the background stands in for the curve, since the dip may be the fault.
    """
    by_channel = {}
    for index, points, _ in tables_of(found):
        channel = found.best.problem.channels[index]
        total, background = channel.cost.means(
            channel.drawn(found.best.minimum.values, channel.cost.edges, channel.cost.x)
        )
        is_positive = (points.y > 0) & (total > 0)
        y, errors, curve = points.y[is_positive], points.errors[is_positive], total[is_positive]
        fluctuations = np.diff(np.log(y / curve))
        error_changes = np.diff(np.log(errors / np.sqrt(curve)))
        dof, spread = fluctuations.size - 1, fluctuations @ fluctuations
        if dof < 1 or not spread > 0:
            continue

        power = error_changes @ fluctuations / spread
        # Neighbouring differences share a point, which raises the variance of the slope by a factor of 3/2.
        variance = 1.5 * np.sum((error_changes - power * fluctuations) ** 2) / (dof * spread)
        is_significant = power > special.stdtrit(dof, 1 - _DOUBTED) * math.sqrt(variance)
        # Such errors lower the curve by 2 power error^2 / y, which matters only if the points are rough.
        bias = 2 * power * np.linalg.norm(errors / curve)  # in standard deviations
        if is_significant and bias > 1:
            factors = np.ones(points.x.size)
            factors[is_positive] = (np.maximum(curve, background[is_positive]) / y) ** min(power, 1.0)
            by_channel[index] = points.with_errors_times(factors)
    return by_channel
