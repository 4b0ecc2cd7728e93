"""Letting `discovery`, `width_limit` and `upper_limit` take a fit's result in place of a zfit loss.

The tests work on a loss, and on a signal or a parameter within it. A `ResonanceFit` or a `SpectrumFit` can
build those zfit objects through its ``_measurement``, the finished fit behind the frozen result. The
functions here translate the user's arguments, and pass them on unchanged if `loss_or_fit` is a loss. `which`
says which resonance of a fit is meant: a `Resonance`, its number, or None if there is only one.

A fit may have chosen among several backgrounds, but its loss holds only the best. Two checks warn where that
makes a test look stronger than it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, TypeAlias, TypeGuard

from zfit.interface import ZfitLoss, ZfitParameter

from ..._api.results.resonance_fit import ResonanceFit
from ..._api.results.spectrum_fit import Resonance, SpectrumFit
from ..._data.arguments import as_count, is_integer
from ...pdf._signal import DetectedSignal
from ..losses.reading import ReadLoss, read_loss
from ..units import HIDDEN_UNIT_ADVICE

Fit: TypeAlias = ResonanceFit | SpectrumFit

_NOTICEABLE = 1.1  # the ratio by which the choice of a background must change a number to be warned of


def read_tested(loss_or_fit: ZfitLoss | Fit) -> tuple[ZfitLoss, ReadLoss]:
    """Return the zfit loss, and the same checked and taken apart. That of a fit starts at its minimum."""
    if not _is_fit(loss_or_fit):
        return loss_or_fit, read_loss(loss_or_fit)
    loss = loss_or_fit.loss
    with loss_or_fit._measurement.zfit.at_minimum():
        return loss, read_loss(loss)


def signals_of(loss_or_fit: ZfitLoss | Fit, which: Any) -> list[DetectedSignal] | Any:
    """Translate the `signal` argument of `discovery`: a resonance becomes its signal in each channel."""
    if not (_is_fit(loss_or_fit) and _names_a_resonance(which)):
        return which
    number = _number_of(loss_or_fit, which)
    return loss_or_fit._measurement.signals_of(number)


def width_of(loss_or_fit: ZfitLoss | Fit, which: Any) -> ZfitParameter:
    """Translate the `gamma` argument of `width_limit`: a fit's resonance becomes its width's parameter."""
    if not (_is_fit(loss_or_fit) and _names_a_resonance(which)):
        return parameter_of(loss_or_fit, which)
    number = _number_of(loss_or_fit, which)
    if isinstance(loss_or_fit, ResonanceFit):
        return parameter_of(loss_or_fit, "gamma")
    return parameter_of(loss_or_fit, loss_or_fit._measurement.name_of(number, "gamma"))


def parameter_of(loss_or_fit: ZfitLoss | Fit, name: Any) -> ZfitParameter:
    """Translate the `parameter` argument of `upper_limit`: a key of a fit's `parameters` becomes zfit's."""
    if not _is_fit(loss_or_fit) or isinstance(name, ZfitParameter):
        return name
    fit = loss_or_fit
    if not (isinstance(name, str) and name in fit.parameters):
        raise ValueError(f"The parameter must be one of {list(fit.parameters)}, not {name!r}.")
    _require_loss(fit)
    parameter = fit._measurement.zfit.parameter(name)
    if isinstance(parameter, ZfitParameter):
        return parameter

    # The result lists this name, but the loss has no such parameter. Say why.
    if fit.parameters[name].error == 0:
        raise ValueError(f"{name} was fixed in the fit. Fit again with it floating, to set a limit on it.")
    if any(fit._measurement.likelihood.composition.hidden_units) and name in ("n_sym", "n_asym", "n_cross"):
        raise ValueError(
            f"{name} is no parameter of the loss, whose model has a yield of its own. {HIDDEN_UNIT_ADVICE}"
        )
    raise ValueError(
        f"{name} is composed of other parameters, and a limit needs one of those. Name that one."
    )


def check_limit_on_one_background(loss_or_fit: ZfitLoss | Fit, parameter: ZfitParameter) -> Iterator[str]:
    """Yield a warning if the choice of the background clearly widened the parameter's error in the fit."""
    if not _is_fit(loss_or_fit):
        return
    measurement = loss_or_fit._measurement
    solved = measurement.solved
    if solved.unwidened is None:  # the errors allow for no such choice
        return
    for index, name in enumerate(solved.problem.parameters.names):
        if measurement.zfit.parameter(name) is not parameter:
            continue
        error_with_choice = solved.errors.standard[index]
        error_on_best = solved.unwidened.standard[index]
        if error_with_choice > _NOTICEABLE * error_on_best > 0:
            widening = error_with_choice / error_on_best - 1
            yield (
                "The limit is on the fit's best background alone. The choice of the background makes "
                f"the error of {name} {widening:.0%} larger, so the limit may be too tight."
            )


def check_test_on_one_background(
    loss_or_fit: ZfitLoss | Fit, which: object, significance: float
) -> Iterator[str]:
    """Yield a warning if a test's `significance` is clearly above the one that `fit_spectrum` gave.

    `fit_spectrum` chooses the background anew when it takes a resonance out, and the test does not.
    """
    if not (isinstance(loss_or_fit, SpectrumFit) and _names_a_resonance(which)):
        return
    in_spectrum = loss_or_fit.resonances[_number_of(loss_or_fit, which)].significance
    if math.isfinite(in_spectrum) and significance > _NOTICEABLE * max(in_spectrum, 1.0):
        yield (
            "The test is on the fit's best background alone. With the background chosen anew, the "
            f"resonance has {in_spectrum:.1f} sigma, which is the one to quote."
        )


def _is_fit(loss_or_fit: object) -> TypeGuard[Fit]:
    return isinstance(loss_or_fit, ResonanceFit | SpectrumFit)


def _names_a_resonance(which: object) -> bool:
    """Tell whether an argument picks a resonance of a fit, and is not a zfit object or a parameter's name."""
    return which is None or is_integer(which) or isinstance(which, Resonance)


def _require_loss(fit: Fit) -> None:
    """Refuse a result that was read from a dictionary. It has no loss, and asking for one says so."""
    _ = fit.loss


def _number_of(fit: Fit, which: object) -> int:
    """Return the number, from 0, of the resonance that `which` picks."""
    _require_loss(fit)
    n_resonances = len(fit.resonances) if isinstance(fit, SpectrumFit) else 1
    if n_resonances == 0:
        raise ValueError("The fit found no resonance, so there is none to test. scan looks for one anywhere.")
    if which is None and n_resonances > 1:
        raise ValueError(f"The fit has {n_resonances} resonances. Say which one, by its number from 0.")
    if not isinstance(which, Resonance):
        return as_count(which or 0, "The number of the resonance", 0, n_resonances - 1)
    if which._measurement is not fit._measurement:
        raise ValueError("The resonance belongs to another fit.")
    return which._which
