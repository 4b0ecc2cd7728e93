"""Measured points that stray, or that scatter more than their errors. Neither must pass for a resonance."""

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

_MEDIAN_CHI2 = float(special.chdtri(1, 0.5))
_DOUBTED = 0.05  # the goodness of fit from which the errors' scale counts as unknown
_NEARLY_OUTLIER = 0.75  # of what an outlier must gain


class Outlier(NamedTuple):
    """A point, the chi-square that leaving it out gains, and what is left then."""

    place: int
    delta_chi2: float
    rest: Goodness


def points_of(data: ChannelData) -> SortedPoints:
    """Return data that `has_quoted_errors` as the points that they are."""
    assert isinstance(data, SortedPoints)
    return data


class Residuals:
    """One channel's points about a fit, to first order, with all of that channel's parameters free."""

    def __init__(self, channel: FittedChannel, minimum: Minimum) -> None:
        rows = np.nan_to_num(channel.fitted(minimum.values, minimum.free).rows[0], posinf=0, neginf=0)
        slopes = channel.cost.view(rows[1:])[minimum.free[channel.indices]]
        fitted, self._points = Linearisation(channel.cost.pulls(rows[0]), slopes), points_of(channel.data)
        self._axes, self._pulls, self.goodness = fitted.axes.T, fitted.residuals, Goodness.of(fitted)

    @property
    def variance(self) -> float:
        """The pulls' variance. A few large ones do not count."""
        chi2, dof = self.goodness
        typical = float(np.median(self._pulls**2)) * self._pulls.size / _MEDIAN_CHI2
        return min(chi2, typical) / dof if dof > 0 else 1.0

    @property
    def noise(self) -> float:
        """The pulls' variance, without all that changes smoothly from point to point."""
        return roughness_of([self._pulls], order=3)

    def worst_points(self, count: int, least: float = 0.0) -> list[Outlier]:
        """Return the worst point that its neighbours do not bear out, then the next worst, and so on."""
        moves, axes, pulls, found = self._points.whitening, self._axes, self._pulls, []
        whole = (moves * moves).sum(axis=0)
        lengths = whole - ((axes.T @ moves) ** 2).sum(axis=0)
        for dof in range(self.goodness.dof - 1, max(self.goodness.dof - 1 - count, -1), -1):
            delta_chi2s = (pulls @ moves) ** 2 / np.where(lengths > 1e-9 * whole, lengths, np.inf)
            for place in np.argsort(-delta_chi2s)[: np.count_nonzero(delta_chi2s > least)].tolist():
                move = self._points.moves(place)
                axis = (move - axes @ (move @ axes)) / math.sqrt(lengths[place])
                left, excess = pulls - axis * (pulls @ axis), pulls @ move / lengths[place]
                if not self._is_borne_out(place, excess, left):
                    break
            else:
                break
            axes, pulls = np.column_stack([axes, axis]), left
            lengths -= (axis @ moves) ** 2
            found.append(Outlier(place, float(delta_chi2s[place]), Goodness(float(pulls @ pulls), dof)))
        return found

    def outliers(self, most: int, chance: float) -> list[int]:
        """Return the points that stand out. As in Rosner's test, one does not hide another."""
        worst, is_scaled = self.worst_points(most, self._needed(chance) / 2), self._points.scale > 1
        while worst and worst[-1].delta_chi2 < raised(self._needed(chance), worst[-1].rest, is_scaled):
            worst.pop()
        return [each.place for each in worst]

    def in_place_of_pole(
        self, delta_chi2: float, extent: float, chance: float, unit: float, *, is_early: bool = False
    ) -> list[int]:
        """Return one stray point, or two that it lies between, which gain about as much as a pole would.

        The pole's other parameters add to that by `chance`. Gains count in `unit`s. While it `is_early`, what
        seems scatter may be other resonances, and only a clear case counts.
        """
        worst = self.worst_points(1 if is_early else 2)
        slack = 1.0 if is_early else unit
        for count in range(1, len(worst) + 1):
            places = [each.place for each in worst[:count]]
            delta_chi2s = [each.delta_chi2 for each in worst[:count]]
            if min(delta_chi2s) < _NEARLY_OUTLIER * unit * self._needed(chance):
                break
            is_resolved = count > 1 and extent > np.ptp(self._points.x[places])
            if not is_resolved and delta_chi2 - sum(delta_chi2s) < slack * special.chdtri(
                4 - count, chance / 2
            ):
                return places
        return []

    def _is_borne_out(self, place: int, excess: float, left: np.ndarray) -> bool:
        """Tell whether a point's neighbours speak for it. It has an `excess` over a fit with pulls `left`.

        They do if they rather share half of that excess than none, or if the line between them misses
        it by less than half as much.
        """
        points = self._points
        at = int(np.searchsorted(points.kept, place))
        beside = np.append(points.kept[:at][-1:], points.kept[at + 1 :][:1])
        line = np.interp(points.x[place], points.x[beside], points.y[beside])
        if beside.size == 2 and abs(points.y[place] - line) < abs(excess) / 2:
            return True
        moves = points.moves([place, *beside])
        errors = 1 / np.linalg.norm(moves, axis=0)
        pulls = np.append(excess / errors[0], left @ moves[:, 1:] * errors[1:])
        bump = np.append(1, np.full(beside.size, 0.5)) / errors
        return bool((pulls @ bump) ** 2 / (bump @ bump) > pulls[0] ** 2)

    def _needed(self, chance: float) -> float:
        return float(special.chdtri(1, chance / self._points.x.size))


def roughness_of(pulls: Sequence[np.ndarray], order: int = 1) -> float:
    """Return the variance of pulls from their typical difference, which a smooth misfit does not change."""
    steps = np.concatenate([np.zeros(0), *(np.diff(each, order) for each in pulls)])
    return float(np.median(steps**2)) / (math.comb(2 * order, order) * _MEDIAN_CHI2) if steps.size else 1.0


def check_correlations(channel: FittedChannel, minimum: Minimum) -> Iterator[str]:
    """Yield a warning about correlated points whose curve has sunk below nearly all of them."""
    if not (channel.data.has_quoted_errors and points_of(channel.data).is_correlated):
        return
    y = points_of(channel.data).y
    curve = channel.cost.means(channel.fitted(minimum.values, minimum.free).rows[0, 0])
    above = int(np.sum((y - curve) * np.sign(y) > 0))
    if special.bdtrc(above - 1, y.size, 0.5) < POOR_FIT:
        yield (
            f"{above} of {y.size} points lie above the fitted curve. A covariance that holds a normalisation "
            "error as a share of the measured values does that: it lowers yields and hides resonances. Leave "
            "that error out of the matrix, and add it to the yields afterwards."
        )


def raised(threshold: float, left: Goodness, is_scaled: bool = False) -> float:
    """Return the gain that is as unlikely as `threshold`, given the chi-square that is `left` after it.

    Errors that pass the goodness of fit are trusted. As they fail it, this becomes an F test.
    """
    if left.dof < 1 or not math.isfinite(left.chi2):
        return threshold
    scatter = left.chi2 / left.dof
    heavier = math.expm1(min(threshold / left.dof, 50)) * left.dof / threshold
    distrust = (scatter - 1) / (special.chdtri(left.dof, _DOUBTED) / left.dof - 1)
    return threshold * max(scatter * heavier ** (1 if is_scaled else np.clip(distrust, 0, 1)), 1.0)


def scatter_of(problem: FittedProblem, minimum: Minimum) -> Goodness:
    """Return the chi-square of all channels of points together."""
    parts = [Residuals(each, minimum).goodness for each in problem.channels if each.data.has_quoted_errors]
    return Goodness(sum(each.chi2 for each in parts), sum(each.dof for each in parts))
