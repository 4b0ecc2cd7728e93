"""A fit's result, where a test takes it in place of a loss and a part of that loss."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from zfit.interface import ZfitParameter

from ..._api.results.resonance_fit import ResonanceFit
from ..._api.results.spectrum_fit import Resonance, SpectrumFit
from ..._data.arguments import as_count, is_integer
from ..losses.reading import ReadLoss, read_loss
from ..units import RIGHT_FORM

_NOTICEABLE = 1.1  # the ratio by which the choice of a background must change a number to be warned of


def is_fit(tested: Any) -> bool:
    """Tell a fit's result from a loss."""
    return isinstance(tested, ResonanceFit | SpectrumFit)


def read_tested(tested: Any) -> tuple[Any, ReadLoss]:
    """Return the loss, and the loss as it is read. That of a fit starts at the fit's values."""
    if not is_fit(tested):
        return tested, read_loss(tested)
    loss = tested.loss
    with tested._measurement.zfit.at_minimum():
        return loss, read_loss(loss)


def signals_of(tested: Any, which: Any) -> Any:
    """Return the `signal` argument of `discovery`: for a fit, one resonance's signal in each channel."""
    if not (is_fit(tested) and _names_a_resonance(which)):
        return which
    number = _number_of(tested, which)
    return tested._measurement.signals_of(number)


def width_of(tested: Any, which: Any) -> Any:
    """Return the `gamma` argument of `width_limit` as a parameter."""
    if is_fit(tested) and _names_a_resonance(which):
        number = _number_of(tested, which)
        which = "gamma" if isinstance(tested, ResonanceFit) else tested._measurement.name_of(number, "gamma")
    return parameter_of(tested, which)


def parameter_of(tested: Any, name: Any) -> Any:
    """Return the `parameter` argument of `upper_limit`: for a fit, the one behind a key of its parameters."""
    if not is_fit(tested) or isinstance(name, ZfitParameter):
        return name
    if not (isinstance(name, str) and name in tested.parameters):
        raise ValueError(f"The parameter must be one of {list(tested.parameters)}, not {name!r}.")
    _ = tested.loss  # a result that was read from a dictionary has none, and says so
    parameter = tested._measurement.zfit.parameter(name)
    if isinstance(parameter, ZfitParameter):
        return parameter
    if tested.parameters[name].error == 0:
        raise ValueError(f"{name} was fixed in the fit. Fit again with it floating, to set a limit on it.")
    if any(tested._measurement.likelihood.composition.hidden_units) and name in ("n_sym", "n_asym"):
        raise ValueError(
            f"{name} is no parameter of the loss, whose model has a yield of its own. {RIGHT_FORM}"
        )
    raise ValueError(
        f"{name} is composed of other parameters, and a limit needs one of those. Name that one."
    )


def check_limit_on_one_background(tested: Any, parameter: Any) -> Iterator[str]:
    """Yield a warning if the choice of the background, which a fit's loss leaves out, matters for a limit."""
    if not is_fit(tested) or (solved := tested._measurement.solved).unwidened is None:
        return
    for index, name in enumerate(solved.problem.parameters.names):
        if tested._measurement.zfit.parameter(name) is parameter:
            widened, own = solved.errors.standard[index], solved.unwidened.standard[index]
            if widened > _NOTICEABLE * own > 0:
                yield (
                    "The limit is on the fit's best background alone. The choice of the background makes "
                    f"the error of {name} {widened / own - 1:.0%} larger, so the limit may be too tight."
                )


def check_test_on_one_background(tested: Any, which: Any, significance: float) -> Iterator[str]:
    """Yield a warning if a spectrum's own significance, on backgrounds chosen anew, is clearly lower."""
    if isinstance(tested, SpectrumFit) and _names_a_resonance(which):
        own = tested.resonances[_number_of(tested, which)].significance
        if math.isfinite(own) and significance > _NOTICEABLE * max(own, 1.0):
            yield (
                "The test is on the fit's best background alone. With the background chosen anew, the "
                f"resonance has {own:.1f} sigma, which is the one to quote."
            )


def _names_a_resonance(which: Any) -> bool:
    return which is None or is_integer(which) or isinstance(which, Resonance)


def _number_of(fit: ResonanceFit | SpectrumFit, which: Any) -> int:
    _ = fit.loss  # a result that was read from a dictionary has none, and says so
    resonances = list(fit.resonances) if isinstance(fit, SpectrumFit) else [fit]
    if not resonances:
        raise ValueError("The fit found no resonance, so there is none to test. scan looks for one anywhere.")
    if which is None and len(resonances) > 1:
        raise ValueError(f"The fit has {len(resonances)} resonances. Say which one, by its number from 0.")
    if not isinstance(which, Resonance):
        return as_count(which or 0, "The number of the resonance", 0, len(resonances) - 1)
    if which._measurement is not fit._measurement:
        raise ValueError("The resonance belongs to another fit.")
    return which._which
