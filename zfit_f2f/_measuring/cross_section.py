"""A chi-square fit to measured points, over a polynomial."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy import special

from .._diagnostics.buried import about_further_pole
from .._diagnostics.verdict import judge
from .._engine.prediction import POLE_PARTS
from .._engine.problem import Problem
from .._engine.setup import FitArguments
from .._engine.start import Solved, solve
from .._input.arguments import as_count
from .._input.mass_and_width import RangeLike
from .._input.points.given import Points
from .._input.points.sorted import SortedPoints
from .._input.resolution.gaussian import ResolutionLike
from .._results.resonance_fit import ResonanceFit
from .._series.curve import bin_means, real
from .._series.smooth import Sum
from ..pdf import F2FTotalPDF, SmoothBackground
from ..pdf._background import MAX_DEGREE
from .measurement import Measurement, Method
from .zfit_objects import simple_loss

_HIGHEST_CHOSEN_DEGREE = 9
_DEGREES_PAST_THE_BEST = 3  # a symmetric background gains nothing from odd terms, so one is too few


def fit_cross_section(
    x: ArrayLike,
    y: ArrayLike,
    error: ArrayLike,
    *,
    widths: ArrayLike | None = None,
    degree: int | None = None,
    resolution: ResolutionLike = None,
    m: RangeLike = None,
    gamma: RangeLike = None,
) -> ResonanceFit:
    """Measure a mass and a width from measured points, by a chi-square fit over a polynomial.

    Parameters
    ----------
    x, y : array
        The energies and the cross sections, in any order. All points are fitted.
    error : array
        The error of each point, a tuple ``(down, up)`` of them, or their covariance matrix.
    widths : float or array, optional
        Full bin widths about `x`, over which the model is averaged. By default it is taken at `x`.
    degree : int, optional
        The degree of the polynomial background. By default it is one more than Akaike's criterion asks
        for, and at most 9, and the errors grow where the other degrees disagree.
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
    points = SortedPoints.of(Points(x, y, error, widths=widths))
    arguments = FitArguments(SmoothBackground(points.window, 0, extended=0.0), resolution, m, gamma)

    def measure(order: int) -> Measurement:
        return _measure(dataclasses.replace(arguments, remainder=order), points, None)

    if degree is not None:
        given = measure(as_count(degree, "degree", 0, MAX_DEGREE))
        return _doubted(given, *about_further_pole([given.solved])).publish()
    tried = [measure(0)]
    while len(tried) <= _HIGHEST_CHOSEN_DEGREE and tried[-1].verdict.goodness.dof > 2:
        if len(tried) - 1 - tried.index(min(tried, key=_akaike)) >= _DEGREES_PAST_THE_BEST:
            break
        tried.append(measure(len(tried)))
    chosen = _with_disagreement(_one_above_the_best(tried), tried)
    return _doubted(chosen, *about_further_pole([each.solved for each in tried])).publish()


def _doubted(fit: Measurement, *doubts: str) -> Measurement:
    return dataclasses.replace(fit, verdict=fit.verdict._replace(doubts=(*fit.verdict.doubts, *doubts)))


def _one_above_the_best(tried: list[Measurement]) -> Measurement:
    # The first term that the data cannot detect still shifts the result, so the errors must allow for it.
    best = min(tried, key=_akaike)
    degree = tried.index(best)
    if degree + 1 < len(tried) and tried[degree + 1].solved.valid:
        return tried[degree + 1]
    doubt = (
        f"The points ask for a polynomial of degree {degree}, and none of one degree more was fitted well. "
        "The errors leave out that choice, and may be too small."
    )
    return _doubted(best, doubt)


def _with_disagreement(chosen: Measurement, tried: list[Measurement]) -> Measurement:
    """Add to the errors how much further the other degrees' results lie than their freedom explains."""
    solved = chosen.solved
    valid = [each for each in tried if each.solved.valid]
    if not solved.valid:
        return chosen
    own = chosen.channel.places(*POLE_PARTS)
    scores = np.array([_akaike(each)[1] for each in valid])
    shifts = np.array([each.solved.minimum.values[own] for each in valid]) - solved.minimum.values[own]
    # Between nested models, the variance of a shift is the difference of their variances. Akaike's
    # criterion takes twice that for chance.
    expected = (
        np.array([each.solved.errors.standard[own] ** 2 for each in valid]) - solved.errors.standard[own] ** 2
    )
    covariance = solved.errors.covariance.copy()
    covariance[own, own] += special.softmax(-scores / 2) @ np.fmax(shifts**2 - 2 * np.abs(expected), 0)
    return dataclasses.replace(
        chosen, solved=solved._replace(errors=solved.errors._replace(covariance=covariance))
    )


def _akaike(measurement: Measurement) -> tuple[bool, float]:
    solved = measurement.solved
    return not solved.valid, measurement.verdict.goodness.chi2 + 2 * solved.minimum.free.sum()


def _measure(arguments: FitArguments, points: SortedPoints, near: np.ndarray | None) -> Measurement:
    pole, setup = arguments.read()
    problem, degree = Problem([pole], [setup], [points]), arguments.remainder
    problem.require_enough(points.x.size, "points")
    solved = solve(problem, near)
    title = f"{points.describe()} over a polynomial of degree {degree}"
    method = Method("cross-section", _measure, _as_zfit)
    return Measurement(solved, judge(solved), method, arguments, title, {"degree": degree})


def _as_zfit(solved: Solved, models: list[F2FTotalPDF], constraints: list[Any]) -> Any:
    points, (model,) = solved.problem.channels[0].data, models

    def half_chi2() -> tf.Tensor:
        means = bin_means(Sum(model._curve().signed), real(points.x), real(points.widths))
        return tf.reduce_sum(tf.linalg.matvec(real(points.whitening), means - points.y) ** 2) / 2

    return simple_loss(half_chi2, model, constraints)
