"""Outliers and misjudged errors in measured points. Neither must pass for a resonance.

*Points* are measured values with the caller's errors, such as a cross section. An *outlier* is a faulty
point; the warnings and the manual call it a "stray point". This file holds the statistics.
`spectrum/strays.py` and `spectrum/point_errors.py` decide what to do. A *gain* is a fall of the chi-square.

**Leaving a point out** is the same as giving it a free offset, so to first order it needs no refit. Let W be
the whitening matrix, which turns the residuals of the points into independent pulls, and let r be the pulls
after the fit. An offset of point i moves the pulls along w, the column i of W. Let u be the part of w that
the fit's parameters cannot absorb. Then

    gain = (r . w)^2 / |u|^2.

Among N points, a point stands out if its gain exceeds what a chi-square of one degree of freedom reaches with
the probability ``chance / N`` (Bonferroni's correction).

**Errors that are too small** inflate every gain. `threshold_for_scatter` raises a threshold to allow for
that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._data.channel_data import ChannelData
from ..._data.sorted_points import SortedPoints
from ..._math.roughness import MEDIAN_CHI2, roughness_of
from ..._model.fitted import FittedChannel, FittedProblem
from ..._model.minimum import Minimum
from ..goodness import POOR_FIT, Goodness
from ..linearisation import Linearisation

_ERRORS_DOUBTED = 0.05  # the goodness of fit, as a p-value, below which the errors' scale counts as unknown
_ROUNDING = 1e-7  # of a value; that of single precision
_LEAST_UNABSORBED = 1e-9  # of |w|^2; with a smaller |u|^2 the fit follows the point wherever it lies


class Outlier(NamedTuple):
    """A point that may be an outlier."""

    place: int  # its index among the points
    delta_chi2: float  # the gain from leaving it out, once all worse points are left out
    rest: Goodness  # the chi-square that remains then


def points_of(data: ChannelData) -> SortedPoints:
    """Return a channel's data with the type of measured points. Ask `data.has_quoted_errors` first."""
    assert isinstance(data, SortedPoints)
    return data


class Residuals:
    """The pulls of one channel's points about a fit, and the outlier tests on them.

    The channel is refitted alone, to first order, in all of its floating parameters and with no constraints.
    `goodness` is the chi-square that this leaves.
    """

    def __init__(self, channel: FittedChannel, minimum: Minimum) -> None:
        prediction = channel.fitted(minimum.values, minimum.free)
        rows = np.nan_to_num(prediction.rows[0], posinf=0, neginf=0)  # the values, then their Jacobian
        is_free = minimum.free[channel.indices]
        whitened_jacobian = channel.cost.view(rows[1:])[is_free]
        linear_fit = Linearisation(channel.cost.pulls(rows[0]), whitened_jacobian)

        self.goodness = Goodness.of(linear_fit)
        self._points = points_of(channel.data)
        self._pulls = linear_fit.residuals
        # (pulls, axes): an orthonormal basis of the changes in the pulls that the parameters can absorb
        self._axes = linear_fit.axes.T

    @property
    def variance(self) -> float:
        """A robust estimate of the pulls' variance, which is 1 if the errors are right.

        It is chi2 / dof, or the same from the median square of the pulls if that is smaller. So a few large
        pulls do not count.
        """
        chi2, dof = self.goodness
        chi2_from_median = float(np.median(self._pulls**2)) * self._pulls.size / MEDIAN_CHI2
        return min(chi2, chi2_from_median) / dof if dof > 0 else 1.0

    @property
    def is_noise(self) -> bool:
        """Whether the pulls are random from point to point, as those of a computed curve are not.

        Differences of any order give the same variance for noise. For a smooth curve, the variance falls
        steeply with the order, until only the rounding of the numbers is left.
        """
        third, sixth = (roughness_of([self._pulls], order) for order in (3, 6))
        points = self._points
        rounding = _ROUNDING * np.median(np.abs(points.y) / (points.scale * points.errors))
        return sixth > third / 10 and sixth > rounding**2

    def worst_points(self, count: int, least: float = 0.0) -> list[Outlier]:
        """Return up to `count` points, each with a gain above `least`.

        The point with the highest gain comes first. It is then left out, to first order, before the next
        point is sought.
        """
        whitening = self._points.whitening  # W, as (pulls, points)
        axes = self._axes
        pulls = self._pulls
        squared_lengths = (whitening * whitening).sum(axis=0)  # |w|^2 of each point
        unabsorbed = squared_lengths - ((axes.T @ whitening) ** 2).sum(axis=0)  # |u|^2 of each point

        worst: list[Outlier] = []
        for n_left_out in range(1, min(count, self.goodness.dof) + 1):
            is_testable = unabsorbed > _LEAST_UNABSORBED * squared_lengths
            gains = (pulls @ whitening) ** 2 / np.where(is_testable, unabsorbed, np.inf)
            place = int(gains.argmax())
            if not gains[place] > least:
                break

            # The point's offset becomes one more parameter of the fit.
            column = self._points.moves(place)  # w
            new_axis = (column - axes @ (column @ axes)) / math.sqrt(unabsorbed[place])  # u / |u|
            axes = np.column_stack([axes, new_axis])
            pulls = pulls - new_axis * (pulls @ new_axis)
            unabsorbed -= (new_axis @ whitening) ** 2
            rest = Goodness(float(pulls @ pulls), self.goodness.dof - n_left_out)
            worst.append(Outlier(place, float(gains[place]), rest))
        return worst

    def outliers(self, most: int, chance: float) -> list[int]:
        """Return the indices of at most `most` outliers. Sound points give one with about that `chance`.

        Outliers inflate the scatter, and so can hide each other. As in Rosner's generalised ESD test, all
        suspects are therefore left out first. The last of them that stands out against the remaining scatter
        is an outlier, and so is each one before it.
        """
        threshold = outlier_threshold(self._points.x.size, chance)
        is_scaled = self._points.scale > 1
        suspects = self.worst_points(most, least=threshold / 2)
        while suspects and suspects[-1].delta_chi2 < threshold_for_scatter(
            threshold, suspects[-1].rest, is_scaled
        ):
            suspects.pop()
        return [suspect.place for suspect in suspects]


def outlier_threshold(n_points: int, chance: float) -> float:
    """Return the gain that any one of some points exceeds with that `chance`, if all are sound."""
    return float(special.chdtri(1, chance / n_points))


def with_estimated_errors(data: ChannelData, channel: FittedChannel, minimum: Minimum) -> ChannelData:
    """Return a fitted channel's data. If they came with no errors, those are set so that chi2 is dof.

    A curve that was computed has no scatter to estimate them from, so its errors are never reduced.
    """
    if not data.has_estimated_errors:
        return data
    residuals = Residuals(channel, minimum)
    chi2, dof = residuals.goodness
    if dof < 1 or not math.isfinite(chi2) or (chi2 < dof and not residuals.is_noise):
        return data
    return points_of(data).with_errors_times(math.sqrt(chi2 / dof))


def check_correlations(channel: FittedChannel, minimum: Minimum) -> Iterator[str]:
    """Yield a warning about correlated points whose fitted curve has sunk below too many of them.

    A normalisation error in the covariance pulls the curve toward zero (D'Agostini, NIM A 346 (1994) 306).
    This is a one-sided sign test: the warning comes if a fair coin would put so many points beyond the curve,
    as seen from zero, with a probability below 0.001.
    """
    if not channel.data.has_quoted_errors:
        return
    points = points_of(channel.data)
    if not points.is_correlated:
        return
    y = points.y
    prediction = channel.fitted(minimum.values, minimum.free)
    curve = channel.cost.means(prediction.rows[0, 0])
    n_above = int(np.sum((y - curve) * np.sign(y) > 0))
    p_value = special.bdtrc(n_above - 1, y.size, 0.5)  # of n_above or more
    if p_value < POOR_FIT:
        yield (
            f"{n_above} of {y.size} points lie above the fitted curve. A covariance that holds a "
            "normalisation error as a share of the measured values does that: it lowers yields and hides "
            "resonances. Leave that error out of the matrix, and add it to the yields afterwards."
        )


def threshold_for_scatter(threshold: float, left: Goodness, is_scaled: bool = False) -> float:
    """Return a `threshold` on a gain, raised for points that scatter more than their errors.

    `left` is the chi-square that remains after the gain, with n degrees of freedom. If the errors' scale were
    known to be ``chi2 / n``, the threshold q would become ``q chi2 / n``. If the scale is unknown, an F test
    of two parameters has the same false-alarm rate at ``chi2 (exp(q / n) - 1)``, which is h times as high.
    The result lies between the two, and is never below q:

        q (chi2 / n) h^t.

    The distrust t rises linearly with chi2, from 0 at ``chi2 = n`` to 1 where the goodness of fit has
    p = 0.05. It is 1 if `is_scaled`, which says that the errors have been scaled up to the scatter already.
    """
    if left.dof < 1 or not math.isfinite(left.chi2):
        return threshold
    scatter = left.chi2 / left.dof
    exponent = min(threshold / left.dof, 50)  # the cap prevents an overflow
    f_test_factor = math.expm1(exponent) * left.dof / threshold
    if is_scaled:
        distrust = 1.0
    else:
        doubted_scatter = special.chdtri(left.dof, _ERRORS_DOUBTED) / left.dof
        distrust = np.clip((scatter - 1) / (doubted_scatter - 1), 0, 1)
    return threshold * max(scatter * f_test_factor**distrust, 1.0)


def scatter_of(problem: FittedProblem, minimum: Minimum) -> Goodness:
    """Return the summed chi-square and degrees of freedom of the `Residuals` of all channels of points."""
    channels = [channel for channel in problem.channels if channel.data.has_quoted_errors]
    tests = [Residuals(channel, minimum).goodness for channel in channels]
    return Goodness(sum(test.chi2 for test in tests), sum(test.dof for test in tests))
