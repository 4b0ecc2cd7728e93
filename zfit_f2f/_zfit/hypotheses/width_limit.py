"""An upper limit on the width, or on any other parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import zfit
from zfit.interface import ZfitLoss

from ..._api.results.hypotheses import UpperLimit, WidthLimit
from ..._api.results.resonance_fit import ResonanceFit
from ..._api.results.spectrum_fit import Resonance, SpectrumFit
from ..._data.arguments import Seed, as_count, as_level, entropy_of
from ..._fit.checks.common import check_limits, check_negative_density
from ..._fit.cls import in_order, limit_of
from ..._fit.parallel import MAX_TOYS, check_executor
from ..._math.arrays import make_read_only
from ..._model.parameters import Parameters, among, borrowed
from ..._pdf_parts.arguments import present_value
from ..._warnings import warn
from ..losses.objective import LossObjective
from ..losses.parsed import Expectation, ParsedLoss
from .calculators import Asymptotic, cls_curves, toy_statistics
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
from .results import check_limit_on_one_background, parameter_of, read_tested, width_of
from .width_profile import GROWTH, WidthProfile, curves_from_toys, toy_grid, toy_statistic

_PASSES = 3
_FURTHEST = 1e4  # errors from zero, for a parameter with no upper limit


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
        Such as a cross section or a coupling; for a fit, a key of its `parameters`. It is bounded at zero,
        and CLs compares each value with zero.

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
    fields = _limit(loss, parameter_of(loss, parameter), "parameter", cl, n_toys, seed, executor)
    name: Any = parameter if isinstance(parameter, str) else parameter.name
    named = *fields, name
    return UpperLimit(*named)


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
        which of several resonances: that resonance, its number, or a name such as ``"gamma_1"``.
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
    return WidthLimit(*_limit(loss, width_of(loss, gamma), "gamma", cl, n_toys, seed, executor))


def _limit(
    tested: ZfitLoss | ResonanceFit | SpectrumFit,
    gamma: Any,
    argument: str,
    cl: float,
    n_toys: int | None,
    seed: Seed,
    executor: Executor | None,
) -> tuple[Any, ...]:
    """Return the fields of the result. What is tested is called a width here, whatever it is."""
    cl, entropy = as_level(cl), entropy_of(seed)
    check_executor(executor)
    loss, read = read_tested(tested)
    parsed, data, *_ = read
    warnings = [] if n_toys is None else parsed.check_toys()
    if n_toys is not None:
        n_toys = as_count(n_toys, "n_toys", math.ceil(1 / (1 - cl) - 1e-9), MAX_TOYS)
    index, lowest, highest = _free_the_width(parsed, gamma, argument)
    require_events(parsed, gamma)
    is_a_width = bool(resonances_of(parsed, gamma))

    with borrowed(parsed.variables):
        objective, parameters = LossObjective(parsed, data), parsed.parameters
        if argument != "gamma":
            parsed.unit = max(_unit_of(objective, index, lowest, highest) / 100, 1.0)
        observed = WidthProfile(objective, index, parsed.parameters.start)
        for _ in range(_PASSES):
            at_zero = parsed.expectation(
                observed.descend_to(lowest) if is_a_width else observed.values_at(lowest)
            )
            asimov = _asimov_profile(parsed, at_zero, index)
            factor = objective.weight_factor(
                observed.best[0].values, parameters.floating, parameters.only([index])
            )
            calculator = Asymptotic(loss, observed, asimov, factor)
            if highest == math.inf:
                highest = observed.best_width + _FURTHEST * asimov.metric.scales[index]
            first = lowest + min(0.3 * asimov.metric.scales[index], (highest - lowest) / 100)
            widths, curves = find_grid(partial(cls_curves, calculator, gamma), first, highest, 1 - cl)
            if not observed.settle():
                break
        signals = [each for each in resonances_of(parsed) if among(gamma, each.get_params(floating=None))]
        warnings += read.check_data(observed.best[0].values)
        warnings += read.check_places(signals, observed.best[0].values)
        warnings += check_the_unit(parsed, gamma, observed.best[0].values)
        strayed = list(check_the_resonance(parsed, gamma, observed.best[0].values, at_zero.values))
        if n_toys is not None:
            widths = toy_grid(_limits_of(widths, curves, 1 - cl), widths)
            truths = [at_zero, *(parsed.expectation(observed.values_at(width)) for width in widths)]
            hypotheses = [
                (truth, partial(toy_statistic, index, places, _asimov_profile(parsed, truth, index).metric))
                for truth, places in zip(truths, [widths, *widths[:, None]], strict=True)
            ]
            statistic = observed(widths)
        else:
            warnings += check_the_formulas(parsed, gamma, observed.best[0].values)

    if n_toys is not None:
        toys = toy_statistics(parsed, hypotheses, n_toys, entropy, executor)
        curves, failures = curves_from_toys(loss, gamma, widths, statistic, toys)
        warnings += failures
    limit, *bands = _limits_of(widths, curves, 1 - cl, n_toys)
    expected = in_order(np.array(bands)).tolist()
    warnings += check_limits(parsed.parameters, observed.best[0], index)
    converged = observed.converged and asimov.converged
    warnings += [*check_negative_density(objective.went_negative and not converged), *strayed]
    subject = "a width" if argument == "gamma" else "a value"
    warnings += check_the_limits(limit, expected[2], lowest, widths[-1], subject, valid=converged)
    warnings += check_for_a_deficit(limit, expected[0], cl, is_a_width=is_a_width)
    if n_toys is None and not is_a_width:
        warnings += check_the_bands(expected, cl)
    warnings += check_limit_on_one_background(tested, gamma)
    make_read_only(widths, curves)
    warn(warnings)
    return (
        limit,
        tuple(expected),
        cl,
        observed.best_width,
        widths,
        curves[0],
        curves[1:],
        n_toys,
        converged and not strayed,
        tuple(warnings),
    )


def _unit_of(objective: LossObjective, index: int, lowest: float, highest: float) -> float:
    """Return a change of a parameter, from 1 upward, that the loss notices."""
    start, step = objective.parameters.start.copy(), 1.0
    start[index] = lowest
    before, along = objective(start)[0], np.arange(start.size) == index
    while step < min(highest - lowest, 1e30) and abs(objective(start + step * along)[0] - before) < 1:
        step *= 10
    return step


def _asimov_profile(parsed: ParsedLoss, expectation: Expectation, index: int) -> WidthProfile:
    objective = LossObjective(parsed, parsed.asimov(expectation))
    if parsed.has_unknown_constraints:
        objective.centre_on(expectation.values)
    return WidthProfile(
        objective, index, expectation.values, objective.metric(expectation.values, parsed.parameters.floating)
    )


def _free_the_width(parsed: ParsedLoss, gamma: Any, argument: str) -> tuple[int, float, float]:
    """Let the width float from zero, whatever the caller's flag says. Return its place and its range."""
    if not isinstance(gamma, zfit.Parameter):
        raise TypeError(f"{argument} must be a zfit.Parameter, not {type(gamma).__name__}.")
    index = parsed.index_of(gamma)
    if index is None:
        raise ValueError(f"{argument} is not a parameter of the loss.")
    parsed.require_rebuilt()
    parameters = list(parsed.parameters)
    resonances = resonances_of(parsed, gamma)
    lowest = max(parameters[index].lower, 0.0)
    if lowest == 0 and any(
        hasattr(each, "_resolution") and each._resolution.core(present_value(each.params["m"])).sigma == 0
        for each in resonances
    ):
        raise ValueError("A limit compares with a width of zero, which needs a signal with a resolution.")
    lengths = [each._window.length for each in resonances if each.params["gamma"] is gamma]
    furthest = 1e4 * max(parameters[index].start, 1.0) if argument == "gamma" else math.inf
    if (highest := min(parameters[index].upper, max(lengths, default=furthest))) <= lowest:
        raise ValueError(f"{argument} must be able to be positive, but its upper limit is {highest:g}.")
    parameters[index] = parameters[index]._replace(
        start=abs(parameters[index].start), lower=lowest, floating=True
    )
    parsed.parameters = Parameters(parameters)
    return index, lowest, highest


def find_grid(
    curves_at: Callable[[np.ndarray], np.ndarray], first: float, highest: float, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Climb until every curve is well below alpha, then add widths at and between the crossings."""
    widths = [first]
    for _ in range(20):
        if (
            curves_at(np.array(widths[:1])).min() > max(0.3, (1 + alpha) / 2) * 0.9
            or widths[0] < 1e-6 * first
        ):
            break
        widths.insert(0, widths[0] / GROWTH**2)
    while widths[-1] < highest and not curves_at(np.array(widths[-1:])).max() < alpha / 10:
        widths.append(min(widths[-1] * GROWTH, highest))
    grid = np.array(widths)
    for _ in range(2):
        limits = np.array(_limits_of(grid, curves_at(grid), alpha))
        grid = np.union1d(
            grid, [each for each in limits[np.isfinite(limits)] if np.abs(grid / each - 1).min() > 2e-3]
        )
    return grid, curves_at(grid)


def _limits_of(
    widths: np.ndarray, curves: np.ndarray, alpha: float, n_toys: int | None = None
) -> list[float]:
    return [limit_of(widths, curve, alpha, 0.5 / n_toys if n_toys else 1e-12) for curve in curves]
