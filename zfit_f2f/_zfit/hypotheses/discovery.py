"""The local test for a resonance at one mass and width, by a profile likelihood ratio.

With NLL the negative log-likelihood at its minimum over the nuisance parameters, the test statistic is

    q = 2 (NLL with no signal - NLL with free amplitudes),

and p0 is the chance of a larger q if there is no signal. By Wilks' theorem, q then follows a chi-square with
a degree of freedom for each of the n free amplitudes. For plain peaks the amplitudes cannot be negative, so
each counts half of the time:

    p0 = sum_{k=1..n} binomial(n, k) 2^-n P(chi2_k > q).

With toys, which are drawn from the fit with no signal, ``p0 = (1 + toys that reach q) / (1 + toys)``.

The amplitudes `n_sym` and `n_asym` may be composed of other parameters, so `Amplitudes` has a mask for each
role. *Strengths* leave no signal when they are all zero, and *phases* then have no effect. If `n_sym` and
`n_asym` are themselves parameters, both are strengths and there is no phase. In the polar form,
``n_sym - i n_asym = strength exp(i phase)``, there is one of each. The *held* parameters are those behind the
mass, the width and a propagator's ratios, which neither fit varies.

`parsed` is the user's loss, taken apart into models, parameters and constraints. An `objective` is its NLL
for one data set, and can be minimised. Evaluating either assigns to the user's zfit parameters, so that is
done within `borrowed`, which restores them. A *mask* has a boolean for each parameter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from zfit.interface import ZfitLoss, ZfitPDF

from ..._api.results.hypotheses import Discovery
from ..._api.results.resonance_fit import ResonanceFit
from ..._api.results.spectrum_fit import Resonance, SpectrumFit
from ..._data.arguments import Seed, as_count, as_flag, entropy_of
from ..._fit.checks.common import check_failed_toys, check_negative_density
from ..._fit.parallel import MAX_TOYS, check_executor
from ..._math.arrays import make_read_only
from ..._math.significance import (
    FEW_EVENTS,
    log_chi2_tail,
    log_tail,
    p_value,
    significance_of,
    structure_range,
)
from ..._model.minimum import Minimum
from ..._model.parameters import among, borrowed
from ..._warnings import warn
from ...loss._graph import curves_in
from ...pdf._propagator import MeasuredSignal
from ...pdf._signal import DetectedSignal
from ..losses.objective import LossObjective, Metric
from ..losses.parsed import ParsedLoss
from ..units import events_per_unit
from .amplitudes import Amplitudes, find_amplitudes, restrict_to_peaks
from .calculators import Hypothesis, toy_statistics
from .from_fit import check_test_on_one_background, read_tested, signals_of
from .limit_checks import advice_on_toys

_Q_ROUNDING = 1e-6  # a toy this little below the observed q counts as reaching it
_QUARTER_TURNS = (0, 1, -1, 2)  # by which the phases are moved, to start the fit with a signal


def discovery(
    loss: ZfitLoss | ResonanceFit | SpectrumFit,
    signal: MeasuredSignal | Sequence[MeasuredSignal] | Resonance | int | None = None,
    *,
    interference: bool = True,
    n_toys: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
) -> Discovery:
    """Test ``n_sym = n_asym = 0`` at the signal's present mass and width. A dip counts as much as a peak.

    This is the paper's local p0. It does not allow for having looked elsewhere: `scan` does.

    Parameters
    ----------
    loss : zfit loss, ResonanceFit or SpectrumFit
        It may have several channels, constraints and weights. Its parameters are left as they are. A fit
        stands for its loss, at its fitted mass and width.
    signal : FourierEffectiveSignal or PropagatorEffectiveSignal, a list of them, Resonance or int
        What is switched off. List the signals of all channels; each free amplitude is a degree of freedom.
        A fit needs it only to say which of several resonances, and then tests that in all channels.
        Of a propagator, `n_cross` is switched off too, and the ratios are held as the mass is.
    interference : bool, default True
        If False, test for a plain peak: `n_asym` and any `n_cross` are held at zero, and `n_sym` cannot be
        negative. For one amplitude that is hepstats' q0. A deficit then has ``q = 0``, and a `p0` of one
        half. With `n_toys` its `p0` is 1, since every toy reaches that q.
    n_toys : int, optional
        Take p0 from this many toys of the fit with no signal, in place of the chi-square law.
    seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Where the toys run; by default in this process.

    Returns
    -------
    Discovery

    Warns
    -----
    F2FWarning
        For the warnings that `fit` would have about the data, if a fit fails, if the chi-square law is in
        doubt, or if no toy is as extreme as the data.
    """
    signals = _as_signals(signals_of(loss, signal))
    entropy = entropy_of(seed)
    check_executor(executor)
    _, read = read_tested(loss)
    parsed = read.parsed
    warnings = []
    if n_toys is not None:
        warnings += parsed.check_toys()
        n_toys = as_count(n_toys, "n_toys", 1, MAX_TOYS)

    with borrowed(parsed.variables):
        amplitudes = find_amplitudes(parsed, signals)
        if not as_flag(interference, "interference"):
            amplitudes = restrict_to_peaks(parsed, signals, amplitudes)
        objective = LossObjective(parsed, read.data)
        test, null_fit = _LikelihoodRatio.prepare(objective, amplitudes)
        signal_fit = test.fit_with_signal(objective, null_fit)
        # With unequal weights the NLL's curvature is not its gradient's covariance, and q needs rescaling.
        weight_factor = objective.weight_factor(signal_fit.values, test.signal_free, amplitudes.strengths)
        q = _q_of(null_fit, signal_fit) * weight_factor

        valid = null_fit.converged and signal_fit.converged
        warnings += read.check_data(null_fit.values)
        warnings += read.check_places(signals, null_fit.values)
        warnings += check_negative_density(objective.went_negative and not valid)
        if not valid:
            warnings.append("A fit did not converge. Do not use this result.")
        if n_toys is None:
            warnings += _check_wilks_theorem(objective, signals, amplitudes, null_fit, signal_fit)
        else:
            no_signal = Hypothesis(parsed.expectation(null_fit.values), test.q_of_toy)

    log_p = _asymptotic_log_p(q, amplitudes.dof, interference=interference)
    toys = np.zeros(0)
    if n_toys is not None:
        toys = toy_statistics(parsed, [no_signal], n_toys, entropy, executor)[:, 0]
        log_p, toy_warnings = _log_p_from_toys(q, toys, asymptotic_log_p=log_p)
        warnings += toy_warnings
    significance = float(significance_of(log_p)) + 0.0  # turns -0.0 into 0.0
    warnings += check_test_on_one_background(loss, signal, significance)

    make_read_only(toys)
    warn(warnings)
    return Discovery(
        q=q,
        p0=float(p_value(log_p)),
        significance=significance,
        dof=amplitudes.dof,
        valid=valid,
        toys=toys,
        warnings=tuple(warnings),
        interference=bool(interference),
    )


def _as_signals(signal: Any) -> list[DetectedSignal]:
    """Check the user's `signal` argument, and return it as a list."""
    signals = list(signal) if isinstance(signal, list | tuple) else [signal]
    if not signals or not all(isinstance(entry, DetectedSignal) for entry in signals):
        raise TypeError(
            "signal must be a FourierEffectiveSignal or a PropagatorEffectiveSignal, or a list of them, not "
            f"{type(signal).__name__}."
        )
    return signals


class _LikelihoodRatio(NamedTuple):
    """How to make the two fits of the test, to the observed data or to a toy.

    Attributes
    ----------
    amplitudes
        Which parameters are the signal's strengths and phases.
    null_free, signal_free
        Masks of the parameters that float in the fit with no signal, and in the fit with one.
    metric
        The Hessian at the observed fit with no signal. Later fits start from it, and need not measure theirs.
    """

    amplitudes: Amplitudes
    null_free: np.ndarray
    signal_free: np.ndarray
    metric: Metric

    @classmethod
    def prepare(cls, objective: LossObjective, amplitudes: Amplitudes) -> tuple[_LikelihoodRatio, Minimum]:
        """Fit the observed data with no signal. Return the test, and that fit."""
        start = np.where(amplitudes.strengths, 0.0, objective.parameters.start)
        null_free = _nuisance_parameters(objective, amplitudes, start)
        null_fit = objective.fit(start, null_free)
        metric = objective.metric(null_fit.values, null_free | amplitudes.strengths)
        signal_free = null_free | amplitudes.strengths | amplitudes.phases
        return cls(amplitudes, null_free, signal_free, metric), null_fit

    def fit_with_signal(self, objective: LossObjective, null_fit: Minimum) -> Minimum:
        """Free the amplitudes, starting from the fit with no signal."""
        phases = self.amplitudes.phases
        if not phases.any():
            return objective.fit(null_fit.values, self.signal_free, self.metric)
        # At zero strength the NLL has no slope in a phase, so first fit the strength at four fixed phases.
        fits = []
        for turns in _QUARTER_TURNS:
            start = objective.parameters.clip(null_fit.values + phases * turns * math.pi / 2)
            fits.append(objective.fit(start, self.signal_free & ~phases, self.metric))
        best_fit = min(fits, key=lambda fit: fit.value)
        return objective.fit(best_fit.values, self.signal_free)

    def q_of_toy(self, objective: LossObjective, start: np.ndarray) -> float:
        """Make both fits to a toy. Return its q, or NaN if either fails.

        This q needs no rescaling for weights. `check_toys` refuses unequal ones, and equal ones give a
        factor of 1, for the data too.
        """
        null_fit = objective.fit(start, self.null_free, self.metric)
        signal_fit = self.fit_with_signal(objective, null_fit)
        if not (null_fit.converged and signal_fit.converged):
            return math.nan
        return _q_of(null_fit, signal_fit)


def _nuisance_parameters(objective: LossObjective, amplitudes: Amplitudes, start: np.ndarray) -> np.ndarray:
    """Return a mask of the parameters that float in both fits. At `start` there is no signal.

    A parameter that only the signal could measure, such as a free resolution, is held: it would be a further
    degree of freedom. It shows itself by a gradient of exactly zero. That is tested a little to either side
    of `start`, where any parameter might happen to be at its minimum.
    """
    parameters = objective.parameters
    candidates = parameters.floating & ~(amplitudes.strengths | amplitudes.phases | amplitudes.held)
    steps = 1e-3 * np.maximum(np.abs(start), 1e-3)
    has_slope = np.zeros_like(candidates)
    for sign in (-1, 1):
        _, gradient = objective(parameters.clip(start + sign * steps * candidates))
        has_slope |= gradient != 0
    constrained = (
        parameters.floating & objective.parsed.constrained & ~(amplitudes.held | amplitudes.strengths)
    )
    return (candidates & has_slope) | constrained


def _q_of(null_fit: Minimum, signal_fit: Minimum) -> float:
    """Return twice the fall of the NLL. Only the fits' imprecision could make it negative."""
    return max(2 * (null_fit.value - signal_fit.value), 0.0)


def _asymptotic_log_p(q: float, dof: int, *, interference: bool) -> float:
    """Return ln p0 from the chi-square or, for plain peaks, from the mixture of chi-squares."""
    if interference:
        return float(log_chi2_tail(q, dof))
    return float(log_tail(q, 0, dof))  # none of the amplitudes is two-sided, and all are one-sided


def _log_p_from_toys(q: float, toys: np.ndarray, asymptotic_log_p: float) -> tuple[float, list[str]]:
    """Return ln p0 from the toys' q, and the warnings about it.

    Failed toys, whose q is NaN, count as reaching the observed q, and the data count as one more toy. Both
    keep p0 from being too small.
    """
    n_failed = int(np.isnan(toys).sum())
    n_extreme = n_failed + int((toys >= q - _Q_ROUNDING).sum())
    warnings = list(check_failed_toys(n_failed, toys.size))
    if n_extreme == 0:
        warnings.append(
            "No toy is as extreme as the data, so p0 is only a bound. The chi-square law gives "
            f"{significance_of(asymptotic_log_p):.1f} sigma."
        )
    return math.log((n_extreme + 1) / (toys.size + 1)), warnings


def _check_wilks_theorem(
    objective: LossObjective,
    signals: Sequence[DetectedSignal],
    amplitudes: Amplitudes,
    null_fit: Minimum,
    signal_fit: Minimum,
) -> Iterator[str]:
    """Yield warnings where q need not follow a chi-square: at a boundary, or with few events."""
    parameters = objective.parameters
    values = signal_fit.values
    is_at_limit = (values == parameters.lower) | (values == parameters.upper)
    if (is_at_limit & amplitudes.strengths & (values != 0)).any():
        yield "An amplitude ended at its limit, so q is too small. Widen its limits."

    events = _background_events(objective.parsed, signals, null_fit.values)
    advice = advice_on_toys(objective.parsed)
    if events and sum(events) < FEW_EVENTS:
        yield (
            f"Only {sum(events):.2g} background events lie under the structure, too few for the "
            f"chi-square law. {advice}"
        )
    elif objective.is_touching_zero(values):
        yield f"The fitted density touches zero, where the chi-square law does not hold. {advice}"


def _background_events(
    parsed: ParsedLoss, signals: Sequence[DetectedSignal], null_values: np.ndarray
) -> list[float]:
    """Return the effective background events under each signal, in the channels where they can be counted.

    Effective events are the sum of the weights over the weight of one event. A channel whose errors are
    Gaussian in any case adds an infinite entry.
    """
    parsed.assign(null_values)
    events = []
    channels = zip(parsed.graph.models, parsed.event_weights, parsed.may_go_negative, strict=True)
    for model, event_weight, is_gaussian in channels:
        # Data that may go negative are measured points, or weights that cancel. The latter are fitted on
        # a pedestal, a known count that is added to data and model to stand for the noise. Even a stretch of
        # mere noise is given a hundred effective events by it, so its errors are Gaussian.
        if is_gaussian:
            events.append(math.inf)
        if parsed.graph.extended and model.n_obs == 1:
            events += [weights / event_weight for weights in _events_under_signals(model, signals)]
    return events


def _events_under_signals(model: ZfitPDF, signals: Sequence[DetectedSignal]) -> Iterator[float]:
    """Yield the events that a model expects around each of the `signals` that one of its totals holds."""
    for total in curves_in(model):
        for signal in getattr(total, "signals", ()):
            if not among(signal, signals):
                continue
            m, gamma = signal._position()
            core = signal._resolution.core(m)  # the Gaussian that describes the resolution's peak
            low, high = structure_range(m + core.shift, gamma, core.sigma, total._window)
            integral = float(total.ext_integrate((low, high))[0]) if low < high else 0.0
            yield integral * events_per_unit(signal, [model])
