"""Errors that include the choice of the background.

Each background i gives a parameter a Gaussian, with its own shift d_i from the best value and its own error
s_i. Its weight w_i is proportional to ``exp(-criterion_i / 2)``. The parameter's error is the distance s from
the best value that holds 68.3% of the mixture::

    sum_i (w_i / s_i^2) [Phi((s - d_i) / s_i) - Phi((-s - d_i) / s_i)]  =  0.683 sum_i w_i / s_i^2

Dividing by s_i^2 takes weight from a background that is too flexible to measure anything. No s_i counts as
smaller than the best background's error. The correlations come from the mixture's second moments. With
several channels, the backgrounds of each are varied in turn, and the added variances are summed. See "Errors
that include the choice of background" in docs/method.md.

That rule is not linear, so it must be applied to the quantities that users quote. These *quantities* are the
parameters, except that the mass and the width of a propagator's pole take the places of its m and gamma.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._model.nearest_pole import nearby_poles
from ..._model.propagator import PropagatorModel
from ..solved import Solved
from .candidates import Candidate
from .forecasts import Forecast
from .spectra import Choice

_LEAST_WEIGHT = 1e-3  # further from the best fit, its first order means little
_ONE_SIGMA = math.erf(0.5**0.5)  # 68.3%


class Weighted(NamedTuple):
    """One background of one channel, with the values and errors of all parameters that it would give."""

    channel: int
    choice: Choice
    weight: float
    values: np.ndarray
    errors: np.ndarray


def averaged(solved: Solved, best: Candidate, origins: np.ndarray) -> tuple[Solved, list[Weighted]]:
    """Return a final fit with wider errors, and the backgrounds that went into them.

    `best` is the fit of the search that it started from, and `origins` holds the place that each of its
    parameters has there. Below, shifts and errors are in units of the final fit's own errors.
    """
    values, own_errors = solved.minimum.values, solved.errors.standard
    to_quantities = _jacobian_of_quantities(solved)
    to_parameters = np.linalg.inv(to_quantities)
    covariance = to_quantities @ np.nan_to_num(solved.errors.covariance) @ to_quantities.T
    errors = np.sqrt(covariance.diagonal())
    units = np.where(errors > 0, errors, np.inf)
    correlation = covariance / np.outer(units, units)
    final_places = np.argsort(origins)

    second_moments = correlation.copy()
    variances = np.ones(values.size)
    tried = []
    for channel, forecasts in enumerate(best.forecasts):
        if not forecasts:
            continue
        present = forecasts[best.choices[channel]]
        others, weights = _likely_backgrounds(best, channel)
        has_error = errors[final_places[present.places]] > 0
        places = final_places[present.places][has_error]

        # These are (backgrounds, quantities). Those of other channels follow by their correlations.
        jacobian = to_quantities[np.ix_(places, final_places[present.places])]
        own_shifts = np.array([jacobian @ (other.shift - present.shift) for other in others]) / units[places]
        inverse_correlation = np.linalg.pinv(correlation[np.ix_(places, places)], hermitian=True)
        shifts = own_shifts @ inverse_correlation @ correlation[places]
        error_ratios = np.ones_like(shifts)
        error_ratios[:, places] = _error_ratios(others, present, jacobian)

        second_moments += (weights * shifts.T) @ shifts
        variances += _half_widths(shifts, np.maximum(error_ratios, 1), weights) ** 2 - 1

        ratios_of_parameters = np.ones_like(shifts)
        ratios_of_parameters[:, places] = _error_ratios(others, present, np.eye(has_error.size)[has_error])
        shifted_values = values + (shifts * errors) @ to_parameters.T
        by_background = zip(others, weights.tolist(), shifted_values, ratios_of_parameters, strict=True)
        for other, weight, shifted, ratios in by_background:
            tried.append(Weighted(channel, other.choice, weight, shifted, ratios * own_errors))
    if not tried:
        return solved, tried

    scales = errors * np.sqrt(variances / np.maximum(second_moments.diagonal(), 1))
    covariance = to_parameters @ (second_moments * np.outer(scales, scales)) @ to_parameters.T
    return solved.widened(np.where(np.isnan(solved.errors.covariance), np.nan, covariance)), tried


def _jacobian_of_quantities(solved: Solved) -> np.ndarray:
    """Return the derivatives of the quantities in the parameters, as a square matrix.

    A propagator keeps its m and gamma if either has no error, or if its pole has no width.
    """
    problem, covariance = solved.problem, solved.errors.covariance
    jacobian = np.eye(len(covariance))
    for resonance, places in zip(problem.resonances, problem.line_shape_places, strict=True):
        if not (isinstance(resonance, PropagatorModel) and (solved.errors.standard[places[:2]] > 0).all()):
            continue
        line_shape = solved.minimum.values[places]
        poles = nearby_poles(resonance.decays, line_shape, covariance[np.ix_(places, places)])
        if poles is not None:
            (_, pole_width), slopes = poles.mass_and_width()
            if pole_width > 0:
                jacobian[np.ix_(places[:2], places)] = slopes
    return jacobian


def _error_ratios(others: list[Forecast], present: Forecast, jacobian: np.ndarray) -> np.ndarray:
    """Return the errors of some quantities on other backgrounds, over those on the present one.

    The `jacobian` is (quantities, the forecasts' places), and the result is (backgrounds, quantities).
    """
    errors = [np.linalg.norm(jacobian @ forecast.root, axis=1) for forecast in (present, *others)]
    return np.array(errors[1:]) / errors[0]


def _prior_penalty_of_cusp(best: Candidate, channel: int) -> float:
    """Return what to add to the criterion of a background with a cusp, so that a cusp is as likely as none.

    A *family* is a set of backgrounds that differ only in their degree. More families have a cusp than lack
    one, and would win by their number alone. The penalty is ``2 ln(families with / families without)``.
    """
    families = {choice._replace(degree=0) for choice in best.forecasts[channel]}
    n_with_cusp = sum(bool(family.cusp_terms) for family in families)
    n_without = len(families) - n_with_cusp
    return 2 * math.log(n_with_cusp / n_without) if n_with_cusp and n_without else 0.0


def _likely_backgrounds(best: Candidate, channel: int) -> tuple[list[Forecast], np.ndarray]:
    """Return the backgrounds of a channel that have some weight, the present one first, and their weights."""
    largest_change = -2 * math.log(_LEAST_WEIGHT) + best.shape_penalties[channel]
    forecasts = [
        forecast
        for choice, forecast in best.forecasts[channel].items()
        if forecast.change < largest_change or (channel, choice) in best.measured_changes
    ]
    forecasts.sort(key=lambda forecast: forecast.choice != best.choices[channel])
    changes = np.array([max(best.change(channel, forecast), 0) for forecast in forecasts])
    has_cusp = np.array([bool(forecast.choice.cusp_terms) for forecast in forecasts])
    changes = changes + _prior_penalty_of_cusp(best, channel) * has_cusp
    is_likely = special.softmax(-np.nan_to_num(changes, nan=np.inf) / 2) >= _LEAST_WEIGHT
    likely = [forecasts[index] for index in np.flatnonzero(is_likely)]
    return likely, special.softmax(-changes[is_likely] / 2)


def _half_widths(shifts: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Solve the module's equation for s, by bisection. It is at least 1.

    `shifts` and `errors` are (backgrounds, parameters), and the result has one entry for each parameter.
    """
    shares = weights[:, None] / errors**2
    low = np.ones(shifts.shape[1])
    step = (np.abs(shifts) + errors - 1).max(axis=0, initial=0)
    while 1e-9 < step.max(initial=0) < np.inf:
        step = step / 2
        trial = low + step
        held = special.ndtr((trial - shifts) / errors) - special.ndtr((-trial - shifts) / errors)
        low += step * (np.average(held, axis=0, weights=shares) < _ONE_SIGMA)
    return low
