"""A chi-square fit to measured points, over a polynomial."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from .._input.arguments import as_count
from .._input.points import Points, read_points
from .._series.curve import bin_means, real
from .._series.smooth import Sum
from ..pdf import F2FTotalPDF, SmoothBackground
from ..pdf._background import MAX_DEGREE
from ..pdf._resolution import ResolutionLike
from .conclusion import conclude
from .derivatives import jacobian
from .goodness import Goodness
from .minimise import CheckedMinimum, find_minimum
from .model import FitModel, ModelOptions
from .objective import Objective, simple_loss
from .parameters import borrowed
from .point_search import find_point_starts
from .result import ResonanceFit, publish
from .solution import Solution

_HIGHEST_CHOSEN_DEGREE = 9
_DEGREES_PAST_THE_BEST = 3  # a symmetric background gains nothing from odd terms, so one is too few


def fit_cross_section(
    x: Any,
    y: Any,
    error: Any,
    *,
    widths: Any = None,
    degree: int | None = None,
    resolution: ResolutionLike = None,
    m: Any = None,
    gamma: Any = None,
) -> ResonanceFit:
    """Measure a mass and a width from measured points, by a chi-square fit over a polynomial.

    Parameters
    ----------
    x, y : array
        The energies and the cross sections, in any order. All points are fitted.
    error : array
        The error of each point, or their covariance matrix.
    widths : float or array, optional
        Full bin widths about `x`, over which the model is averaged. By default it is taken at `x`.
    degree : int, optional
        The degree of the polynomial background. By default it is one more than Akaike's criterion asks
        for, and at most 9.
    resolution : float, zfit parameter, callable or zfit PDF, optional
        The spread of the collision energy, in any form that `FourierEffectiveSignal` takes.
    m, gamma : (low, high) or zfit.Parameter, optional
        As for `fit`.

    Returns
    -------
    ResonanceFit
        ``settings["degree"]`` holds the degree. The amplitudes, and the Legendre coefficients ``r0``,
        ``r1`` and so on, are in units of y times x.

    Warns
    -----
    F2FWarning
        For each doubt about the result.
    """
    points = read_points(x, y, error, widths)
    options = ModelOptions(
        SmoothBackground(points.window, 0, extended=0.0), resolution, m, gamma, signed=True
    )

    def solve(order: int) -> Solution:
        return _solve(FitModel(dataclasses.replace(options, remainder=order), points.total), points, None)

    if degree is not None:
        return publish(solve(as_count(degree, "degree", 0, MAX_DEGREE)))
    tried = [solve(0)]
    while len(tried) <= _HIGHEST_CHOSEN_DEGREE and tried[-1].goodness.dof > 2:
        if len(tried) - 1 - tried.index(min(tried, key=_akaike)) >= _DEGREES_PAST_THE_BEST:
            break
        tried.append(solve(len(tried)))
    return publish(_one_above_the_best(tried))


def _one_above_the_best(tried: list[Solution]) -> Solution:
    # The first term that the data cannot detect still shifts the result, so the errors must allow for it.
    best = min(tried, key=_akaike)
    degree = tried.index(best)
    if degree + 1 < len(tried) and tried[degree + 1].valid:
        return tried[degree + 1]
    doubt = (
        f"The points ask for a polynomial of degree {degree}, and none of one degree more was fitted well. "
        "The errors leave out that choice, and may be too small."
    )
    return dataclasses.replace(best, doubts=(*best.doubts, doubt))


def _akaike(solution: Solution) -> tuple[bool, float]:
    return not solution.valid, solution.goodness.chi2 + 2 * solution.minimum.free.sum()


def _solve(model: FitModel, points: Points, near: np.ndarray | None) -> Solution:
    model.require_enough(points.x.size, "points")
    objective = PointsChi2(model, points)
    with borrowed(model.compiled.variables):
        starts = find_point_starts(model, points, near)
        fits = [(find_minimum(objective, start.values, start.sizes), start) for start in starts]
        minimum, start = min(fits, key=lambda fit: fit[0].value + (not fit[0].converged))
        return conclude(objective, start, minimum, _solve)


class PointsChi2(Objective):
    """Half the chi-square of measured points."""

    method = "cross-section"
    data: Points

    def information(self, values: np.ndarray, scales: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the expected second derivatives."""
        slopes = jacobian(self._pulls, values, 1e-5 * scales, free, self.parameters, self._pulls(values))
        return slopes @ slopes.T

    def is_at_wall(self, values: np.ndarray) -> bool:
        """Return False: measured points may be negative, so the model may be too."""
        return False

    def goodness(self, minimum: CheckedMinimum) -> Goodness:
        """Return the fit's own chi-square."""
        return Goodness(2 * minimum.value, self.data.x.size - int((minimum.free & ~minimum.at_limit).sum()))

    def as_zfit(self, model: F2FTotalPDF, constraints: list[Any]) -> Any:
        """Return the same chi-square as a zfit loss."""
        points = self.data

        def half_chi2() -> tf.Tensor:
            means = bin_means(Sum(model._curve().signed), real(points.x), real(points.widths))
            return tf.reduce_sum(tf.linalg.matvec(real(points.whitening), means - points.y) ** 2) / 2

        return simple_loss(half_chi2, model, constraints)

    def describe(self) -> str:
        """Return a few words for a table's title."""
        return f"{self.data.describe()} over a polynomial of degree {self.model.options.remainder}"

    def settings(self) -> dict[str, Any]:
        """Return the polynomial's degree."""
        return {"degree": self.model.options.remainder}

    def _pulls(self, values: np.ndarray) -> np.ndarray:
        points = self.data
        return points.whitening @ (self.model.compiled.means(values, points.x, points.widths) - points.y)

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        points, pulls = self.data, self._pulls(values)
        gradient = self.model.compiled.means_gradient(
            values, points.x, points.widths, pulls @ points.whitening
        )
        return pulls @ pulls / 2, gradient
