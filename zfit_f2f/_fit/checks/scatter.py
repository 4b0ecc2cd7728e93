"""Outliers and misjudged errors in measured points. Neither must pass for a resonance.

*Points* are measured values with the caller's errors, such as a cross section. An *outlier* is a faulty
point; the warnings and the manual call it a "stray point". This file holds the statistics, and
`spectrum/outliers.py` decides what to do about them. A *gain* is a fall of the chi-square.

**Leaving a point out** is the same as giving it a free offset, so to first order it needs no refit. Let W be
the whitening matrix, which turns the residuals of the points into independent pulls, and let r be the pulls
after the fit. An offset of point i moves the pulls along w, the column i of W. Let u be the part of w that
the fit's parameters cannot absorb. Then

    gain = (r . w)^2 / |u|^2,        excess = (r . w) / |u|^2,

where the *excess* is the point's residual from the fit without it. Among N points, a point stands out if its
gain exceeds what a chi-square of one degree of freedom reaches with the probability ``chance / N``
(Bonferroni's correction). It is no outlier if its neighbours support it, as they would a narrow resonance.

**Errors that are too small** inflate every gain. `threshold_for_scatter` raises a threshold to allow for
that. `roughness_of` estimates the true variance of the pulls even where the model misses a structure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._data.channel_data import ChannelData
from ..._data.sorted_points import SortedPoints
from ..._model.fitted import FittedChannel, FittedProblem
from ..._model.minimum import Minimum
from ..goodness import POOR_FIT, Goodness
from ..linearisation import Linearisation

_MEDIAN_CHI2 = float(special.chdtri(1, 0.5))  # 0.455, the median square of a pull whose variance is 1
_ERRORS_DOUBTED = 0.05  # the goodness of fit, as a p-value, below which the errors' scale counts as unknown
_NEARLY_OUTLIER = 0.75  # of the gain that an outlier needs
_POLE_PARAMETERS = 4  # the mass, the width and two amplitudes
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
    `goodness` is the chi-square that this leaves. Points that are left out already have no pull.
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
        chi2_from_median = float(np.median(self._pulls**2)) * self._pulls.size / _MEDIAN_CHI2
        return min(chi2, chi2_from_median) / dof if dof > 0 else 1.0

    @property
    def noise(self) -> float:
        """The pulls' variance from their third differences, which ignore all that changes smoothly."""
        return roughness_of([self._pulls], order=3)

    def worst_points(self, count: int, least: float = 0.0) -> list[Outlier]:
        """Return up to `count` points that their neighbours do not support, each with a gain above `least`.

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
            by_falling_gain = np.argsort(-gains)[: np.count_nonzero(gains > least)]
            for place in by_falling_gain.tolist():
                column = self._points.moves(place)  # w
                new_axis = (column - axes @ (column @ axes)) / math.sqrt(unabsorbed[place])  # u / |u|
                pulls_without = pulls - new_axis * (pulls @ new_axis)
                excess = pulls @ column / unabsorbed[place]
                if not self._is_supported(place, excess, pulls_without):
                    break
            else:
                return worst  # every point that gains enough has its neighbours' support

            # The point's offset becomes one more parameter of the fit.
            axes = np.column_stack([axes, new_axis])
            pulls = pulls_without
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
        threshold = self._outlier_threshold(chance)
        is_scaled = self._points.scale > 1
        suspects = self.worst_points(most, least=threshold / 2)
        while suspects and suspects[-1].delta_chi2 < threshold_for_scatter(
            threshold, suspects[-1].rest, is_scaled
        ):
            suspects.pop()
        return [suspect.place for suspect in suspects]

    def points_explaining_pole(
        self, delta_chi2: float, extent: float, chance: float, unit: float, *, is_early: bool = False
    ) -> list[int]:
        """Return the indices of one or two points that explain a pole's gain, or none if no points do.

        These residuals must be those of the fit without the pole. The n worst points explain the gain if

        - each of them gains at least 0.75 of what an outlier needs,
        - the pole gains no more beyond them than a chi-square of its other 4 - n parameters does with the
          probability ``chance / 2``, and
        - two points are at least the pole's `extent` apart. A wider pole is a structure that they resolve.

        Parameters
        ----------
        delta_chi2, extent
            The pole's gain, and its visible width.
        chance
            The accepted probability of a false alarm.
        unit
            The variance of the pulls, which multiplies the thresholds of both tests on gains.
        is_early
            Whether the search is unfinished, so that what seems scatter may be other resonances. Only a clear
            case then counts: a single point, with no `unit` in the second test.
        """
        worst = self.worst_points(1 if is_early else 2)
        surplus_unit = 1.0 if is_early else unit
        for count in range(1, len(worst) + 1):
            places = [point.place for point in worst[:count]]
            gains = [point.delta_chi2 for point in worst[:count]]
            if min(gains) < _NEARLY_OUTLIER * unit * self._outlier_threshold(chance):
                break
            is_resolved = count > 1 and extent > np.ptp(self._points.x[places])
            surplus = delta_chi2 - sum(gains)
            surplus_by_chance = surplus_unit * special.chdtri(_POLE_PARAMETERS - count, chance / 2)
            if not is_resolved and surplus < surplus_by_chance:
                return places
        return []

    def _is_supported(self, place: int, excess: float, pulls_without: np.ndarray) -> bool:
        """Tell whether the neighbours of the point at `place` deviate with it, as for a narrow resonance.

        The point has an `excess` over the fit without it, whose pulls are `pulls_without`. It is supported if
        either test holds:

        - The straight line between its two neighbours misses it by less than half of its excess.
        - A bump of free height, with the shape (1/2, 1, 1/2) on the three points, gains more than a spike
          (0, 1, 0) does.

        The first and the last point have one neighbour, and get only the second test.
        """
        points = self._points
        position = int(np.searchsorted(points.kept, place))
        previous = points.kept[:position][-1:]
        following = points.kept[position + 1 :][:1]
        neighbours = np.append(previous, following)

        on_line = np.interp(points.x[place], points.x[neighbours], points.y[neighbours])
        if neighbours.size == 2 and abs(points.y[place] - on_line) < abs(excess) / 2:
            return True

        # In the arrays below, the point itself comes first. Its neighbours follow.
        columns = points.moves([place, *neighbours])  # of W, as (pulls, 2 or 3)
        errors = 1 / np.linalg.norm(columns, axis=0)  # of each point, if all other points were known
        neighbour_pulls = pulls_without @ columns[:, 1:] * errors[1:]
        pulls = np.append(excess / errors[0], neighbour_pulls)
        bump = np.append(1, np.full(neighbours.size, 0.5)) / errors
        bump_gain = (pulls @ bump) ** 2 / (bump @ bump)
        spike_gain = pulls[0] ** 2
        return bool(bump_gain > spike_gain)

    def _outlier_threshold(self, chance: float) -> float:
        """Return the gain that any one of the points exceeds with that `chance`, if all are sound."""
        return float(special.chdtri(1, chance / self._points.x.size))


def roughness_of(pulls: Sequence[np.ndarray], order: int = 1) -> float:
    """Return the variance of pulls, estimated from the differences between neighbours.

    `pulls` holds an array for each channel, in order of x. For independent pulls of variance v, a difference
    of the order k has the variance ``binomial(2 k, k) v``. A smooth misfit cancels in the differences, and
    taking their median square keeps a few large ones from counting. With no differences the result is 1.
    """
    by_channel = [np.diff(channel_pulls, order) for channel_pulls in pulls]
    differences = np.concatenate([np.zeros(0), *by_channel])
    if not differences.size:
        return 1.0
    return float(np.median(differences**2)) / (math.comb(2 * order, order) * _MEDIAN_CHI2)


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
