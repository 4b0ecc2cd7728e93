"""Measured points that stray, or that scatter more than their errors. Neither must pass for a resonance."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .._engine.channel import ChannelFit
from .._engine.problem import Problem
from .._solver.minimiser import Minimum
from .goodness import Goodness

MEDIAN_CHI2 = 0.455
_DOUBTED = 0.05  # the goodness of fit from which the errors' scale counts as unknown
_NEARLY_STRAY = 0.75  # of what a stray must gain


class Outlier(NamedTuple):
    """A point, the chi-square that leaving it out gains, and what is left then."""

    place: int
    gain: float
    rest: Goodness


class Residuals:
    """One channel's points about a fit, to first order, with all of that channel's parameters free."""

    def __init__(self, channel: ChannelFit, minimum: Minimum) -> None:
        rows = np.nan_to_num(channel.fitted(minimum.values, minimum.free).rows[0], posinf=0, neginf=0)
        slopes = channel.cost.view(rows[1:])[minimum.free[channel.indices]]
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        self._axes = linalg.orth(slopes.T, rcond=1e-7) if len(slopes) else slopes.T
        pulls, self._points = channel.cost.pulls(rows[0]), channel.data
        self._pulls = pulls - self._axes @ (pulls @ self._axes)
        self.goodness = Goodness(float(self._pulls @ self._pulls), pulls.size - self._axes.shape[1])

    @property
    def scatter(self) -> float:
        """How many times more chance gains than the errors would let it. A few large pulls do not count."""
        chi2, dof = self.goodness
        typical = float(np.median(self._pulls**2)) * self._pulls.size / MEDIAN_CHI2
        return max(min(chi2, typical) / dof, 1.0) if dof > 0 else 1.0

    def outliers(self, count: int) -> list[Outlier]:
        """Return the worst point, then the worst without that one, and so on."""
        moves, axes, pulls, found = self._points.whitening, self._axes, self._pulls, []
        whole = np.einsum("ij,ij->j", moves, moves)
        lengths = whole - ((axes.T @ moves) ** 2).sum(axis=0)
        for dof in range(self.goodness.dof - 1, max(self.goodness.dof - 1 - count, -1), -1):
            gains = (pulls @ moves) ** 2 / np.where(lengths > 1e-9 * whole, lengths, np.inf)
            if not gains[place := int(gains.argmax())] > 0:
                break
            axis = (moves[:, place] - axes @ (moves[:, place] @ axes)) / math.sqrt(lengths[place])
            axes, pulls = np.column_stack([axes, axis]), pulls - axis * (pulls @ axis)
            lengths -= (axis @ moves) ** 2
            found.append(Outlier(place, float(gains[place]), Goodness(float(pulls @ pulls), dof)))
        return found

    def strays(self, most: int, chance: float) -> list[int]:
        """Return the points that stand out. As in Rosner's test, one does not hide another."""
        worst, is_scaled = self.outliers(most), self._points.scale > 1
        while worst and worst[-1].gain < raised(self._needed(chance), worst[-1].rest, is_scaled):
            worst.pop()
        return [each.place for each in worst]

    def in_place_of_pole(
        self, gain: float, extent: float, chance: float, unit: float, *, is_early: bool = False
    ) -> list[int]:
        """Return one stray point, or two that it lies between, which gain about as much as a pole would.

        The pole's other parameters add to that by `chance`. Gains count in `unit`s. While it `is_early`, what
        seems scatter may be other resonances, and only a clear case counts.
        """
        worst = self.outliers(1 if is_early else 2)
        slack = 1.0 if is_early else unit
        for count in range(1, len(worst) + 1):
            places = [each.place for each in worst[:count]]
            gains = [each.gain for each in worst[:count]]
            if min(gains) < _NEARLY_STRAY * unit * self._needed(chance):
                break
            is_resolved = count > 1 and extent > np.ptp(self._points.x[places])
            if not is_resolved and gain - sum(gains) < slack * special.chdtri(4 - count, chance / 2):
                return places
        return []

    def _needed(self, chance: float) -> float:
        return float(special.chdtri(1, chance / self._points.x.size))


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


def scatter_of(problem: Problem, minimum: Minimum) -> Goodness:
    """Return the chi-square of all channels of points together."""
    parts = [Residuals(each, minimum).goodness for each in problem.channels if each.has_points]
    return Goodness(sum(each.chi2 for each in parts), sum(each.dof for each in parts))
