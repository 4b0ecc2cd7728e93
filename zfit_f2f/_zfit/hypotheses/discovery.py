"""The test for a resonance at one mass and width."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from zfit.interface import ZfitLoss

from ..._api.results.hypotheses import Discovery
from ..._api.results.resonance_fit import ResonanceFit
from ..._api.results.spectrum_fit import Resonance, SpectrumFit
from ..._data.arguments import Seed, as_count, as_flag, entropy_of
from ..._fit.checks.common import check_failed_toys, check_negative_density
from ..._fit.parallel import MAX_TOYS, check_executor
from ..._math.arrays import make_read_only
from ..._math.differences import differences
from ..._math.significance import (
    FEW_EVENTS,
    log_chi2_tail,
    log_tail,
    p_value,
    significance_of,
    structure_range,
)
from ..._model.minimum import Minimum
from ..._model.parameters import Parameters, borrowed
from ..._pdf_parts.arguments import present_value
from ..._warnings import warn
from ...loss._graph import curves_in
from ...pdf import FourierEffectiveSignal
from ..losses.objective import LossObjective, Metric
from ..losses.parsed import ParsedLoss
from ..units import events_per_unit
from .calculators import toy_statistics
from .results import check_test_on_one_background, read_tested, signals_of


def discovery(
    loss: ZfitLoss | ResonanceFit | SpectrumFit,
    signal: FourierEffectiveSignal | Sequence[FourierEffectiveSignal] | Resonance | int | None = None,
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
    signal : FourierEffectiveSignal, a list of them, Resonance or int
        What is switched off. List the signals of all channels; each free amplitude is a degree of freedom.
        A fit needs it only to say which of several resonances, and then tests that in all channels.
    interference : bool, default True
        If False, test for a plain peak: `n_asym` is held at zero, and `n_sym` cannot be negative. For one
        amplitude that is hepstats' q0, and a deficit has a `p0` of one half.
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
    signals, entropy = as_signals(signals_of(loss, signal)), entropy_of(seed)
    check_executor(executor)
    _, read = read_tested(loss)
    parsed, data, *_ = read
    warnings = [] if n_toys is None else parsed.check_toys()
    n_toys = 0 if n_toys is None else as_count(n_toys, "n_toys", 1, MAX_TOYS)
    with borrowed(parsed.variables):
        amplitudes = find_amplitudes(parsed, signals)
        if not as_flag(interference, "interference"):
            amplitudes = _for_peaks(parsed, signals, amplitudes)
        objective = LossObjective(parsed, data)
        test, null = _Test.prepare(objective, amplitudes)
        best = test.with_signal(objective, null)
        q = max(2 * (null.value - best.value), 0.0)
        valid = null.converged and best.converged
        q *= objective.weight_factor(best.values, test.signal_free, amplitudes.strengths)
        warnings += [*read.check_data(null.values), *read.check_places(signals, null.values)]
        warnings += check_negative_density(objective.went_negative and not valid)
        if not valid:
            warnings.append("A fit did not converge. Do not use this result.")
        expectation = parsed.expectation(null.values) if n_toys else None
        if expectation is None:
            warnings += _check_the_law(objective, signals, amplitudes, null, best)

    toys, log_p = (
        np.zeros(0),
        float(log_chi2_tail(q, amplitudes.dof) if interference else log_tail(q, 0, amplitudes.dof)),
    )
    if expectation is not None:
        toys = toy_statistics(parsed, [(expectation, test.statistic)], n_toys, entropy, executor)[:, 0]
        failed, extreme = int(np.isnan(toys).sum()), int((toys >= q - 1e-6).sum())
        warnings += check_failed_toys(failed, n_toys)
        if failed + extreme == 0:
            warnings.append(
                "No toy is as extreme as the data, so p0 is only a bound. The chi-square law gives "
                f"{significance_of(log_p):.1f} sigma."
            )
        # The data count as one more toy, so that p0 is never too small.
        log_p = math.log((failed + extreme + 1) / (n_toys + 1))
    warnings += check_test_on_one_background(loss, signal, float(significance_of(log_p)))
    make_read_only(toys)
    warn(warnings)
    return Discovery(
        q,
        float(p_value(log_p)),
        float(significance_of(log_p)) + 0.0,
        amplitudes.dof,
        valid,
        toys,
        tuple(warnings),
        bool(interference),
    )


class _Test(NamedTuple):
    """The two fits, with what the observed data taught about their shapes."""

    amplitudes: Amplitudes
    null_free: np.ndarray
    signal_free: np.ndarray
    metric: Metric

    @classmethod
    def prepare(cls, objective: LossObjective, amplitudes: Amplitudes) -> tuple[_Test, Minimum]:
        parameters = objective.parameters
        start = np.where(amplitudes.strengths, 0.0, parameters.start)
        null_free = parameters.floating & ~(amplitudes.strengths | amplitudes.phases | amplitudes.held)
        # What only the signal could measure, such as a free resolution, would be a further degree of freedom.
        steps = 1e-3 * np.maximum(np.abs(start), 1e-3)
        nearby = (parameters.clip(start + sign * steps * null_free) for sign in (-1, 1))
        null_free &= np.any([objective(at)[1] != 0 for at in nearby], axis=0)
        null_free |= parameters.floating & objective.parsed.constrained & ~amplitudes.held
        null = objective.fit(start, null_free)
        metric = objective.metric(null.values, null_free | amplitudes.strengths)
        return cls(amplitudes, null_free, null_free | amplitudes.strengths | amplitudes.phases, metric), null

    def with_signal(self, objective: LossObjective, null: Minimum) -> Minimum:
        phases = self.amplitudes.phases
        if not phases.any():
            return objective.fit(null.values, self.signal_free, self.metric)
        # At zero strength a phase has no slope, so find a strength at each of four phases first.
        starts = (
            objective.parameters.clip(null.values + phases * turn * math.pi / 2) for turn in (0, 1, -1, 2)
        )
        fits = [objective.fit(start, self.signal_free & ~phases, self.metric) for start in starts]
        return objective.fit(min(fits, key=lambda fit: fit.value).values, self.signal_free)

    def statistic(self, objective: LossObjective, start: np.ndarray) -> float:
        """Return q for a toy, or NaN if a fit fails."""
        null = objective.fit(start, self.null_free, self.metric)
        best = self.with_signal(objective, null)
        return max(2 * (null.value - best.value), 0.0) if null.converged and best.converged else math.nan


def _check_the_law(
    objective: LossObjective,
    signals: list[FourierEffectiveSignal],
    amplitudes: Amplitudes,
    null: Minimum,
    best: Minimum,
) -> Iterator[str]:
    parsed, parameters = objective.parsed, objective.parameters
    at_limit = (best.values == parameters.lower) | (best.values == parameters.upper)
    if (at_limit & amplitudes.strengths & (best.values != 0)).any():
        yield "An amplitude ended at its limit, so q is too small. Widen its limits."
    parsed.assign(null.values)
    events = []
    channels = zip(parsed.graph.models, parsed.event_weights, parsed.may_go_negative, strict=True)
    for model, weight, is_gaussian in channels:
        if is_gaussian:  # points are, and a pedestal holds a hundred effective events in each cell
            events.append(math.inf)
        for total in curves_in(model) if parsed.graph.extended and model.n_obs == 1 else ():
            for each in (s for s in getattr(total, "signals", ()) if any(s is other for other in signals)):
                m = present_value(each.params["m"])
                gamma = present_value(each.params["gamma"])
                core = each._resolution.core(m)
                limits = structure_range(m + core.shift, gamma, core.sigma, total._window)
                under = float(total.ext_integrate(limits)[0]) if limits[0] < limits[1] else 0.0
                events.append(under * events_per_unit(each, [model]) / weight)
    if events and sum(events) < FEW_EVENTS:
        yield (
            f"Only {sum(events):.2g} background events lie under the structure, too few for the "
            "chi-square law. Pass n_toys."
        )
    elif objective.is_touching_zero(best.values):
        yield "The fitted density touches zero, where the chi-square law does not hold. Pass n_toys."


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


def _for_peaks(parsed: ParsedLoss, signals: Sequence[FourierEffectiveSignal], both: Amplitudes) -> Amplitudes:
    """Hold at zero all that would make the signals lopsided, and keep the strengths from going negative."""
    parameters = parsed.parameters
    strengths = both.strengths & parameters.only(
        parsed.indices_behind(*(each.params["n_sym"] for each in signals))
    )
    lopsided = parameters.only(parsed.indices_behind(*(each.params["n_asym"] for each in signals)))
    lopsided &= ~strengths & ~parsed.constrained
    parsed.assign(
        np.where(lopsided, 0.0, np.where(strengths, np.minimum(parameters.upper / 2, 1), parameters.start))
    )
    if not strengths.any() or any(
        present_value(each.params["n_asym"]) != 0 or present_value(each.params["n_sym"]) < 0
        for each in signals
    ):
        raise ValueError(
            "With interference=False, signal must be able to be a plain peak: with an n_sym that grows with "
            "a floating parameter, and an n_asym or a phase that is zero or floats."
        )
    parsed.parameters = Parameters(
        [
            parameter._replace(start=0.0, floating=False)
            if is_held
            else parameter._replace(lower=0.0)
            if is_strength
            else parameter
            for parameter, is_held, is_strength in zip(parameters, lopsided, strengths, strict=True)
        ]
    )
    return Amplitudes(strengths, both.phases & False, both.held, int(strengths.sum()))


def find_amplitudes(parsed: ParsedLoss, signals: Sequence[FourierEffectiveSignal]) -> Amplitudes:
    """Try the parameters behind the amplitudes, which may be composed, as by `from_polar`."""
    parameters = parsed.parameters
    amplitudes = [each.params[name] for each in signals for name in ("n_sym", "n_asym")]
    if any(parsed.index_of(p) is None for each in amplitudes for p in each.get_params(floating=None)):
        raise ValueError("signal is not part of the loss.")
    behind = parameters.only(parsed.indices_behind(*amplitudes))
    candidates = behind & ~parsed.constrained

    def evaluate(values: np.ndarray) -> np.ndarray:
        parsed.assign(values)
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
    held = parameters.only(parsed.indices_behind(*poles)) & ~parsed.constrained
    held |= parameters.only(parsed.indices_behind(*(each for each in poles if each.independent)))
    return Amplitudes(strengths, phases, held, dof)
