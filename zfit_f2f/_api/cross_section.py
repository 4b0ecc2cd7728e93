"""A chi-square fit to measured points, over a polynomial."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._data.arguments import as_count
from .._data.points import Points
from .._math.bases import MAX_DEGREE
from .._model.detector import ResolutionLike
from .._model.parameters import RangeLike
from .._model.resonance import POLE_PARTS
from .channels import Channel, read_for_one
from .fit import measure, with_neighbours
from .measurement import Measurement
from .results.resonance_fit import ResonanceFit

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
        For each warning about the result.
    """
    arguments = read_for_one(
        Channel(Points(x, y, error, widths=widths), resolution=resolution, background=0), m, gamma
    )

    def of_degree(order: int) -> Measurement:
        return measure(arguments.changed(background=order))

    if degree is not None:
        given = of_degree(as_count(degree, "degree", 0, MAX_DEGREE))
        return with_neighbours(given, given.arguments).publish()
    tried = [of_degree(0)]
    while len(tried) <= _HIGHEST_CHOSEN_DEGREE and tried[-1].solved.goodness.dof > 2:
        if len(tried) - 1 - tried.index(min(tried, key=_akaike)) >= _DEGREES_PAST_THE_BEST:
            break
        tried.append(of_degree(len(tried)))
    chosen = _with_disagreement(_one_above_the_best(tried), tried)
    return with_neighbours(chosen, arguments.changed(background=None)).publish()


def _one_above_the_best(tried: list[Measurement]) -> Measurement:
    # The first term that the data cannot detect still shifts the result, so the errors must allow for it.
    best = min(tried, key=_akaike)
    degree = tried.index(best)
    if degree + 1 < len(tried) and tried[degree + 1].solved.valid:
        return tried[degree + 1]
    warning = (
        f"The points ask for a polynomial of degree {degree}, and none of one degree more was fitted well. "
        "The errors leave out that choice, and may be too small."
    )
    return best.warned(warning)


def _with_disagreement(chosen: Measurement, tried: list[Measurement]) -> Measurement:
    """Add to the errors how much further the other degrees' results lie than their freedom explains."""
    solved = chosen.solved
    valid = [each for each in tried if each.solved.valid]
    if not solved.valid:
        return chosen
    own = chosen.channel.places(*POLE_PARTS)
    criteria = np.array([_akaike(each)[1] for each in valid])
    shifts = np.array([each.solved.minimum.values[own] for each in valid]) - solved.minimum.values[own]
    # Between nested models, the variance of a shift is the difference of their variances. Akaike's
    # criterion takes twice that for chance.
    expected = (
        np.array([each.solved.errors.standard[own] ** 2 for each in valid]) - solved.errors.standard[own] ** 2
    )
    covariance = solved.errors.covariance.copy()
    covariance[own, own] += special.softmax(-criteria / 2) @ np.fmax(shifts**2 - 2 * np.abs(expected), 0)
    return dataclasses.replace(chosen, solved=solved.widened(covariance))


def _akaike(measurement: Measurement) -> tuple[bool, float]:
    solved = measurement.solved
    return not solved.valid, measurement.solved.goodness.chi2 + 2 * solved.minimum.free.sum()
