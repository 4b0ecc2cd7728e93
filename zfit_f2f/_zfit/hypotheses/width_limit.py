"""An upper limit on a width, or on any other parameter, by the CLs method.

A value is excluded if ``CLs < 1 - cl``, where

    CLs = P(q >= q_observed | that value) / P(q >= q_observed | zero),

and q is the one-sided profile likelihood ratio, q-tilde (Cowan et al., arXiv:1007.1727). The steps are:

1. Fit the data. A `WidthProfile` then gives the observed q at any value (`width_profile.py`).
2. Make the Asimov data: what the fit at a value of zero expects, with no fluctuations.
3. Turn q of both data sets into CLs by the asymptotic formulas (`calculators.py`), on a grid of values that
   covers all the limits (`limit_grid.py`).
4. With `n_toys`, compute CLs again from toys, on a new grid around those limits (`limit_toys.py`).
5. Interpolate each curve to ``1 - cl``, and add the warnings (`limit_checks.py`).

The *curves* are ``(6, values)``: the observed CLs, and then the CLs expected from -2 to +2 sigma if the true
value is zero. `parsed` is the user's loss, taken apart into models, parameters and constraints. An
`objective` is its negative log-likelihood (NLL) for one data set. Evaluating either assigns to the user's
zfit parameters, so that is done within `borrowed`, which restores them.
"""

from __future__ import annotations

import dataclasses
import math
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import zfit
from zfit.interface import ZfitLoss

from ..._api.results.hypotheses import UpperLimit, WidthLimit
from ..._api.results.resonance_fit import ResonanceFit
from ..._api.results.spectrum_fit import Resonance, SpectrumFit
from ..._data.arguments import Seed, as_count, as_level, entropy_of
from ..._fit.checks.common import check_limits, check_negative_density
from ..._fit.cls import in_order
from ..._fit.parallel import MAX_TOYS, check_executor
from ..._math.arrays import make_read_only
from ..._model.parameters import Parameters, among, borrowed
from ..._pdf_parts.arguments import present_value
from ..._warnings import warn
from ...pdf import PropagatorEffectiveSignal
from ...pdf._base import CurvePDF
from ..losses.objective import LossObjective
from ..losses.parsed import Expectation, ParsedLoss
from ..losses.reading import ReadLoss
from .calculators import Asymptotic, cls_curves, toy_statistics
from .from_fit import check_limit_on_one_background, parameter_of, read_tested, width_of
from .limit_checks import (
    check_for_a_deficit,
    check_the_bands,
    check_the_formulas,
    check_the_limits,
    check_the_resonance,
    check_the_unit,
    require_events,
    resonances_of,
)
from .limit_grid import find_grid, limits_of, toy_grid
from .limit_toys import curves_from_toys, toy_hypotheses
from .width_profile import WidthProfile, asimov_profile

# The name of the public function's argument that holds the tested parameter.
Argument = Literal["gamma", "parameter"]

_FIRST_VALUE = 0.3  # where the grid starts, in errors above the lowest value
_MOST_PASSES = 3  # through steps 2 and 3, which are repeated if refitting finds lower minima
# Where a search ends that has no upper limit and no window to end it.
_FURTHEST_WIDTH = 1e4  # times the present value, or times 1 if that is larger
_FURTHEST_VALUE = 1e4  # errors above the best value, for `upper_limit`


def upper_limit(
    loss: ZfitLoss | ResonanceFit | SpectrumFit,
    parameter: zfit.Parameter | str,
    *,
    cl: float = 0.95,
    n_toys: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
) -> UpperLimit:
    """Set an upper limit on any parameter of a loss by the CLs method, as `width_limit` does on a width.

    Parameters
    ----------
    loss, cl, n_toys, seed, executor
        As for `width_limit`.
    parameter : zfit.Parameter or str
        Such as a cross section, a coupling or a propagator's ratio; for a fit, a key of its `parameters`. It
        is bounded at zero, and CLs compares each value with zero.

    Returns
    -------
    UpperLimit

    Warns
    -----
    F2FWarning
        As `width_limit` does.

    Raises
    ------
    ValueError
        For an amplitude within a product or a sum that has a yield of its own, where it counts no events.
    """
    limit = _cls_limit(loss, parameter_of(loss, parameter), "parameter", cl, n_toys, seed, executor)
    fields = {field.name: getattr(limit, field.name) for field in dataclasses.fields(limit)}
    return UpperLimit(**fields, name=parameter if isinstance(parameter, str) else parameter.name)


def width_limit(
    loss: ZfitLoss | ResonanceFit | SpectrumFit,
    gamma: zfit.Parameter | Resonance | int | str | None = None,
    *,
    cl: float = 0.95,
    n_toys: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
) -> WidthLimit:
    """Set an upper limit on a width by the CLs method, with hepstats' calculators.

    The statistic is the one-sided profile likelihood ratio, with the width bounded at zero. CLs compares
    each width with a width of zero. The grid of widths and the Asimov data are chosen here.

    Parameters
    ----------
    loss : zfit loss, ResonanceFit or SpectrumFit
        A loss's parameters should be near their best values, as after a fit. They are left as they are. A
        fit stands for its loss at its own values.
    gamma : zfit.Parameter, Resonance, int or str
        The width. The search ends at its upper limit, or at the window's length. A fit needs it only to say
        which of several resonances: that resonance, its number, or a name such as ``"gamma_1"``. That of a
        propagator with several decays is refused, since it is not the width of the peak.
    cl : float, default 0.95
        The confidence level.
    n_toys : int, optional
        Use this many toys at each of 8 widths and at zero, in place of the asymptotic formulas. They
        fluctuate the number of events and the constraints.
    seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Where the toys run; by default in this process.

    Returns
    -------
    WidthLimit

    Warns
    -----
    F2FWarning
        For what `fit` would say of the data, if no limit is reached, a fit fails, there are too few events
        for the asymptotic formulas, or the limit lies far below its lowest band.
    """
    return _cls_limit(loss, width_of(loss, gamma), "gamma", cl, n_toys, seed, executor)


class _ParameterOfInterest(NamedTuple):
    """The parameter that the limit is set on.

    Attributes
    ----------
    parameter
        The user's zfit parameter.
    position
        Its index among the loss's parameters.
    lowest, highest
        The range of the search. `lowest` stands for zero, and is above it only if the lower limit is.
        `highest` is infinite if nothing is known yet to end the search.
    is_a_width
        Whether it lies behind the width of one of our resonances, whichever public function was called.
    """

    parameter: zfit.Parameter
    position: int
    lowest: float
    highest: float
    is_a_width: bool


class _AsymptoticScan(NamedTuple):
    """The asymptotic `curves` at the tested `values`; the Asimov data, `at_zero`, and their profile."""

    values: np.ndarray
    curves: np.ndarray
    at_zero: Expectation
    asimov: WidthProfile


def _cls_limit(
    loss_or_fit: ZfitLoss | ResonanceFit | SpectrumFit,
    parameter: zfit.Parameter,
    argument: Argument,
    cl: float,
    n_toys: int | None,
    seed: Seed,
    executor: Executor | None,
) -> WidthLimit:
    """Check the arguments of either public function, and take the steps that the module describes."""
    cl = as_level(cl)
    alpha = 1 - cl
    entropy = entropy_of(seed)
    check_executor(executor)
    loss, read = read_tested(loss_or_fit)
    parsed = read.parsed
    warnings = []
    if n_toys is not None:
        warnings += parsed.check_toys()
        fewest_toys = math.ceil(1 / alpha - 1e-9)  # for one toy to be a fraction alpha, but for rounding
        n_toys = as_count(n_toys, "n_toys", fewest_toys, MAX_TOYS)
    poi = _free_the_parameter(parsed, parameter, argument)
    require_events(parsed, parameter)

    with borrowed(parsed.variables):
        objective = LossObjective(parsed, read.data)
        if argument == "parameter":
            # The solver takes a parameter near zero to be of the size `unit`, but a yield may be far larger.
            parsed.unit = max(_noticeable_change(objective, poi) / 100, 1.0)
        observed = WidthProfile(objective, poi.position, parsed.parameters.start)
        values, curves, at_zero, asimov = _scan_asymptotically(loss, objective, observed, poi, alpha)

        best_values = observed.best_fit.values
        warnings += _check_the_data(read, parameter, best_values)
        lost_resonance = list(check_the_resonance(parsed, parameter, best_values, at_zero.values))
        if n_toys is None:
            warnings += check_the_formulas(parsed, parameter, best_values)
        else:
            values = toy_grid(limits_of(values, curves, alpha), values[-1])
            hypotheses = toy_hypotheses(parsed, observed, at_zero, poi.position, values)
            q_observed = observed(values)

    # Each toy borrows the parameters itself, perhaps in another thread, so they must be given back first.
    if n_toys is not None:
        toys = toy_statistics(parsed, hypotheses, n_toys, entropy, executor)
        curves, toy_warnings = curves_from_toys(loss, parameter, values, q_observed, toys)
        warnings += toy_warnings

    limit, *bands = limits_of(values, curves, alpha, n_toys)
    expected = in_order(np.array(bands)).tolist()
    lowest_band, _, median, _, _ = expected
    converged = observed.converged and asimov.converged
    subject = "a width" if argument == "gamma" else "a value"

    warnings += check_limits(parsed.parameters, observed.best_fit, poi.position)
    warnings += check_negative_density(objective.went_negative and not converged)
    warnings += lost_resonance
    warnings += check_the_limits(limit, median, poi.lowest, values[-1], subject, valid=converged)
    warnings += check_for_a_deficit(limit, lowest_band, cl, is_a_width=poi.is_a_width)
    if n_toys is None and not poi.is_a_width:
        warnings += check_the_bands(parsed, expected, cl)
    warnings += check_limit_on_one_background(loss_or_fit, parameter)

    make_read_only(values, curves)
    warn(warnings)
    return WidthLimit(
        observed=limit,
        expected=tuple(expected),
        cl=cl,
        best=observed.best_width,
        widths=values,
        cls=curves[0],
        expected_cls=curves[1:],
        n_toys=n_toys,
        valid=converged and not lost_resonance,
        warnings=tuple(warnings),
    )


def _free_the_parameter(parsed: ParsedLoss, parameter: Any, argument: Argument) -> _ParameterOfInterest:
    """Check the user's parameter, and let it float from zero upward in `parsed`, even if it is fixed."""
    if not isinstance(parameter, zfit.Parameter):
        raise TypeError(f"{argument} must be a zfit.Parameter, not {type(parameter).__name__}.")
    position = parsed.index_of(parameter)
    if position is None:
        raise ValueError(f"{argument} is not a parameter of the loss.")
    parsed.require_rebuilt()
    original = parsed.parameters[position]
    resonances = resonances_of(parsed, parameter)
    if any(isinstance(signal, PropagatorEffectiveSignal) and signal.ratios for signal in resonances):
        raise ValueError(
            "A limit on gamma does not apply to a Propagator with several decays, whose gamma is not the "
            "width of its peak. Quote the width of its pole, or set an upper_limit on a ratio."
        )

    lowest = max(original.lower, 0.0)
    if lowest == 0 and any(map(_is_unsmeared, resonances)):
        raise ValueError("A limit compares with a width of zero, which needs a signal with a resolution.")

    window_lengths = [signal._window.length for signal in resonances if signal.params["gamma"] is parameter]
    if window_lengths:
        furthest = max(window_lengths)
    elif argument == "gamma":
        furthest = _FURTHEST_WIDTH * max(original.start, 1.0)
    else:
        furthest = math.inf
    highest = min(original.upper, furthest)
    if highest <= lowest:
        raise ValueError(f"{argument} must be able to be positive, but its upper limit is {highest:g}.")

    parameters = list(parsed.parameters)
    parameters[position] = original._replace(start=abs(original.start), lower=lowest, floating=True)
    parsed.parameters = Parameters(parameters)
    return _ParameterOfInterest(parameter, position, lowest, highest, is_a_width=bool(resonances))


def _is_unsmeared(signal: CurvePDF) -> bool:
    """Tell whether a signal has a resolution of zero, so that at zero width it would be a spike."""
    if not hasattr(signal, "_resolution"):
        return False
    return signal._resolution.core(present_value(signal.params["m"])).sigma == 0


def _noticeable_change(objective: LossObjective, poi: _ParameterOfInterest) -> float:
    """Return the first of 1, 10, 100, ... that changes the NLL by 1, as a step up from the lowest value."""
    start = objective.parameters.start.copy()
    start[poi.position] = poi.lowest
    nll_at_start, _ = objective(start)
    direction = np.arange(start.size) == poi.position
    longest_step = min(poi.highest - poi.lowest, 1e30)  # finite, in case the parameter has no effect
    step = 1.0
    while step < longest_step:
        nll, _ = objective(start + step * direction)
        if not abs(nll - nll_at_start) < 1:  # NaN ends the search too
            break
        step *= 10
    return step


def _scan_asymptotically(
    loss: ZfitLoss, objective: LossObjective, observed: WidthProfile, poi: _ParameterOfInterest, alpha: float
) -> _AsymptoticScan:
    """Make the Asimov data, and compute the asymptotic CLs on a grid that covers all limits.

    `objective` and `observed` are the NLL and the profile of the observed data.
    """
    parsed = objective.parsed
    parameters = parsed.parameters
    highest = poi.highest
    for _ in range(_MOST_PASSES):
        values_at_zero = observed.descend_to(poi.lowest) if poi.is_a_width else observed.values_at(poi.lowest)
        at_zero = parsed.expectation(values_at_zero)
        asimov = asimov_profile(parsed, at_zero, poi.position)
        weight_factor = objective.weight_factor(
            observed.best_fit.values, parameters.floating, parameters.only([poi.position])
        )
        calculator = Asymptotic(loss, observed, asimov, weight_factor)

        error = asimov.metric.scales[poi.position]  # with the other parameters held
        if highest == math.inf:
            highest = observed.best_width + _FURTHEST_VALUE * error
        first = poi.lowest + min(_FIRST_VALUE * error, (highest - poi.lowest) / 100)
        values, curves = find_grid(partial(cls_curves, calculator, poi.parameter), first, highest, alpha)

        has_lower_minima = observed.refit_from_neighbours()
        if not has_lower_minima:
            break
    return _AsymptoticScan(values, curves, at_zero, asimov)


def _check_the_data(read: ReadLoss, parameter: zfit.Parameter, best_values: np.ndarray) -> list[str]:
    """Return the warnings about the data, the masses of the parameter's signals, and the parameter's unit."""
    signals = [
        signal for signal in resonances_of(read.parsed) if among(parameter, signal.get_params(floating=None))
    ]
    return [
        *read.check_data(best_values),
        *read.check_places(signals, best_values),
        *check_the_unit(read.parsed, parameter, best_values),
    ]
