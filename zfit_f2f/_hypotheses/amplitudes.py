"""Which parameters of a loss switch a signal off, and how many degrees of freedom that takes away."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._differences import differences
from .._experiment.experiment import Experiment
from .._input.arguments import present_value
from ..pdf import FourierEffectiveSignal


class Amplitudes(NamedTuple):
    """Masks over the parameters.

    With `strengths` at zero there is no signal. `phases` are the others that only the signal determines,
    and `held` are those of the mass and the width.
    """

    strengths: np.ndarray
    phases: np.ndarray
    held: np.ndarray
    dof: int


def as_signals(signal: Any) -> list[FourierEffectiveSignal]:
    """Return the `signal` argument as a list."""
    signals = list(signal) if isinstance(signal, list | tuple) else [signal]
    if not signals or not all(isinstance(each, FourierEffectiveSignal) for each in signals):
        raise TypeError(
            f"signal must be a FourierEffectiveSignal or a list of them, not {type(signal).__name__}."
        )
    return signals


def find_amplitudes(experiment: Experiment, signals: Sequence[FourierEffectiveSignal]) -> Amplitudes:
    """Try the parameters behind the amplitudes, which may be composed, as by `from_polar`."""
    parameters = experiment.parameters
    amplitudes = [each.params[name] for each in signals for name in ("n_sym", "n_asym")]
    if any(experiment.index_of(p) is None for each in amplitudes for p in each.get_params(floating=None)):
        raise ValueError("signal is not part of the loss.")
    behind = parameters.only(experiment.indices_behind(*amplitudes))
    candidates = behind & ~experiment.constrained

    def evaluate(values: np.ndarray) -> np.ndarray:
        experiment.assign(values)
        return np.array([present_value(each) for each in amplitudes])

    # At values of no special meaning, an amplitude is zero only if it always is.
    generic = np.where(
        behind,
        parameters.clip(parameters.start + 0.37 + 0.1 * np.arange(candidates.size)),
        parameters.start,
    )
    generic = np.where(candidates & (generic == 0), parameters.lower / 2, generic)
    strengths = np.zeros_like(candidates)
    may_vanish = candidates & (parameters.lower <= 0) & (parameters.upper >= 0)
    for index in range(len(amplitudes)):
        if evaluate(np.where(strengths, 0.0, generic))[index] != 0:
            # A phase of zero silences one amplitude and a strength of zero both, so take what silences most.
            silenced = {
                i: evaluate(np.where(strengths | (np.arange(generic.size) == i), 0.0, generic)) == 0
                for i in np.flatnonzero(may_vanish)
            }
            best = max(
                (i for i in silenced if silenced[i][index]), key=lambda i: silenced[i].sum(), default=None
            )
            if best is None:
                raise ValueError(
                    "signal cannot be switched off: n_sym and n_asym must each be zero, or have a floating "
                    "parameter behind them that is not constrained, and whose limits allow it to be."
                )
            strengths[best] = True
    if not strengths.any():
        raise ValueError("signal has no floating amplitude, so there is nothing to test.")

    slopes = differences(
        evaluate, generic, 1e-6 * np.maximum(np.abs(generic), 1), parameters, np.flatnonzero(candidates)
    )
    dof = int(
        np.linalg.matrix_rank(slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300), tol=1e-6)
    )
    phases = candidates & ~strengths & (dof > strengths.sum())
    poles = [each.params[name] for each in signals for name in ("m", "gamma")]
    held = parameters.only(experiment.indices_behind(*poles)) & ~experiment.constrained
    held |= parameters.only(experiment.indices_behind(*(each for each in poles if each.independent)))
    return Amplitudes(strengths, phases, held, dof)
