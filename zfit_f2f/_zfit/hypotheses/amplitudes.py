"""Which parameters of a loss switch a signal off, and how many degrees of freedom the signal has.

A signal has two amplitudes, `n_sym` and `n_asym`, and a propagator has a third, `n_cross`. A test of
discovery sets all to zero. But the amplitudes need not be parameters of the loss. They may be composed, as by
`from_polar`:

    n_sym = strength cos(phase),    n_asym = -strength sin(phase),

or one cross section may lie behind the amplitudes of several channels. zfit does not show such formulas, so
`find_amplitudes` tries the parameters out. The degrees of freedom are the rank of the Jacobian of all
amplitudes in the free parameters behind them.

`parsed` is the user's loss, taken apart. A *mask* has a boolean for each of its parameters. The functions
here assign to the user's zfit parameters, so call them within `borrowed`, which restores the values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._math.differences import differences
from ..._model.parameters import Parameters, among
from ..._pdf_parts.arguments import present_value
from ..._pdf_parts.constraints import prior_of
from ...pdf._signal import DetectedSignal
from ..losses.parsed import ParsedLoss

# From the values of all parameters to the amplitudes of each signal in turn.
AmplitudeFunction = Callable[[np.ndarray], np.ndarray]

_JACOBIAN_STEP = 1e-6  # relative to a parameter's value, or to 1 if that is larger
_RANK_TOLERANCE = 1e-6  # for the singular values of a Jacobian whose rows have unit length


class Amplitudes(NamedTuple):
    """The roles of a loss's parameters in a test of discovery.

    Attributes
    ----------
    strengths
        A mask of the parameters that leave no signal when they are all zero.
    phases
        A mask of the further parameters that shape the amplitudes. With no signal they are undetermined.
    held
        A mask of the parameters behind the masses, the widths and any ratios, which the test does not fit.
    dof
        The number of independent amplitudes.
    """

    strengths: np.ndarray
    phases: np.ndarray
    held: np.ndarray
    dof: int


def find_amplitudes(parsed: ParsedLoss, signals: Sequence[DetectedSignal]) -> Amplitudes:
    """Return the roles of the parameters in a test of these signals, at any phase."""
    parameters = parsed.parameters
    amplitudes = [amplitude for signal in signals for amplitude in signal._amplitudes()]
    for amplitude in amplitudes:
        if any(parsed.index_of(source) is None for source in amplitude.get_params(floating=None)):
            raise ValueError("signal is not part of the loss.")

    def amplitudes_at(values: np.ndarray) -> np.ndarray:
        parsed.assign(values)
        return np.array([present_value(amplitude) for amplitude in amplitudes])

    behind_amplitudes = parameters.only(parsed.indices_behind(*amplitudes))
    candidates = behind_amplitudes & ~_never_tested(parsed, signals)
    generic = _generic_values(parameters, behind_amplitudes, candidates)
    may_vanish = candidates & (parameters.lower <= 0) & (parameters.upper >= 0)
    strengths = _find_strengths(amplitudes_at, len(amplitudes), generic, may_vanish)

    dof = _jacobian_rank(amplitudes_at, generic, parameters, candidates)
    # If the strengths account for all degrees of freedom, the other candidates only rescale them.
    phases = candidates & ~strengths if dof > strengths.sum() else np.zeros_like(candidates)
    return Amplitudes(strengths, phases, _behind_line_shapes(parsed, signals), dof)


def restrict_to_peaks(
    parsed: ParsedLoss, signals: Sequence[DetectedSignal], any_phase: Amplitudes
) -> Amplitudes:
    """Return the roles for a test of plain peaks, given those for a test at `any_phase`.

    This changes ``parsed.parameters``: what lies behind `n_asym` or `n_cross` alone is fixed at zero, and the
    strengths behind `n_sym` get a lower limit of zero.
    """
    parameters = parsed.parameters
    behind_n_sym = parameters.only(parsed.indices_behind(*(signal.params["n_sym"] for signal in signals)))
    interference = [amplitude for signal in signals for amplitude in signal._amplitudes()[1:]]
    behind_interference = parameters.only(parsed.indices_behind(*interference))
    strengths = any_phase.strengths & behind_n_sym
    zeroed = behind_interference & ~strengths & ~_never_tested(parsed, signals)

    # Try it out: positive strengths must now give peaks.
    positive = np.minimum(parameters.upper / 2, 1)
    trial_values = np.where(strengths, positive, parameters.start)
    trial_values[zeroed] = 0.0
    parsed.assign(trial_values)
    if not strengths.any() or not all(signal._is_plain_peak() for signal in signals):
        raise ValueError(
            "With interference=False, signal must be able to be a plain peak: with an n_sym that grows with "
            "a floating parameter, and an n_asym or a phase that is zero or floats. So must any n_cross be."
        )

    restricted = list(parameters)
    for index in np.flatnonzero(zeroed):
        restricted[index] = restricted[index]._replace(start=0.0, floating=False)
    for index in np.flatnonzero(strengths):
        restricted[index] = restricted[index]._replace(lower=0.0)
    parsed.parameters = Parameters(restricted)
    no_phases = np.zeros_like(strengths)
    return Amplitudes(strengths, no_phases, any_phase.held, dof=int(strengths.sum()))


def _never_tested(parsed: ParsedLoss, signals: Sequence[DetectedSignal]) -> np.ndarray:
    """Return a mask of the constrained parameters, such as an efficiency. They are nuisance parameters.

    An `n_cross` that is constrained about zero is left out. `fit_spectrum` gives it such a constraint, a very
    loose one, since it has almost no effect where the ratios vanish.
    """
    nuisances = parsed.constrained.copy()
    cross_terms = [signal.params["n_cross"] for signal in signals if "n_cross" in signal.params]
    for constraint in parsed.graph.constraints if cross_terms else ():
        prior = prior_of(constraint)
        for source, centre in zip(prior.sources, prior.centre, strict=True):
            if among(source, cross_terms) and centre == 0:
                nuisances[parsed.index_of(source)] = False
    return nuisances


def _generic_values(
    parameters: Parameters, behind_amplitudes: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Return values of no special meaning, at which an amplitude is zero only if it always is."""
    # The offsets are arbitrary. They differ, so that no two parameters cancel.
    shifted = parameters.clip(parameters.start + 0.37 + 0.1 * np.arange(len(parameters)))
    generic = np.where(behind_amplitudes, shifted, parameters.start)
    # An upper limit of zero clips a parameter to the very value that must be avoided.
    return np.where(candidates & (generic == 0), parameters.lower / 2, generic)


def _find_strengths(
    amplitudes_at: AmplitudeFunction, n_amplitudes: int, generic: np.ndarray, may_vanish: np.ndarray
) -> np.ndarray:
    """Return a mask of parameters, from those that `may_vanish`, whose zeros make all amplitudes zero.

    The search is greedy. For each amplitude that is not yet zero, it adds the parameter that zeroes it along
    with the most others. That prefers a strength, which zeroes both amplitudes, to a phase, which zeroes one.
    """
    strengths = np.zeros_like(may_vanish)
    for amplitude in range(n_amplitudes):
        values = np.where(strengths, 0.0, generic)
        if amplitudes_at(values)[amplitude] == 0:
            continue
        n_zeroed_by = {}
        for index in np.flatnonzero(may_vanish):
            trial_values = values.copy()
            trial_values[index] = 0.0
            is_zero = amplitudes_at(trial_values) == 0
            if is_zero[amplitude]:
                n_zeroed_by[index] = is_zero.sum()
        if not n_zeroed_by:
            raise ValueError(
                "signal cannot be switched off: n_sym and n_asym must each be zero, or have a floating "
                "parameter behind them that is not constrained, and whose limits allow it to be. The same "
                "holds for a propagator's n_cross."
            )
        strengths[max(n_zeroed_by, key=n_zeroed_by.__getitem__)] = True
    if not strengths.any():
        raise ValueError("signal has no floating amplitude, so there is nothing to test.")
    return strengths


def _jacobian_rank(
    amplitudes_at: AmplitudeFunction, generic: np.ndarray, parameters: Parameters, candidates: np.ndarray
) -> int:
    """Return the number of independent directions in which the `candidates` can move the amplitudes."""
    steps = _JACOBIAN_STEP * np.maximum(np.abs(generic), 1)
    jacobian = differences(amplitudes_at, generic, steps, parameters, np.flatnonzero(candidates))
    # It is (candidates, amplitudes). Rows of unit length make the rank independent of the parameters' units.
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300
    return int(np.linalg.matrix_rank(jacobian / lengths, tol=_RANK_TOLERANCE))


def _behind_line_shapes(parsed: ParsedLoss, signals: Sequence[DetectedSignal]) -> np.ndarray:
    """Return a mask of the parameters to hold, so that the test is at one mass, width and set of ratios.

    A constrained parameter within a composed mass or width, such as an energy scale, goes on floating. A mass
    or a width that is itself a parameter is held even if it is constrained.
    """
    parameters = parsed.parameters
    quantities = [quantity for signal in signals for quantity in signal._line_shape().values()]
    independent = [quantity for quantity in quantities if quantity.independent]
    unconstrained = parameters.only(parsed.indices_behind(*quantities)) & ~parsed.constrained
    return unconstrained | parameters.only(parsed.indices_behind(*independent))
