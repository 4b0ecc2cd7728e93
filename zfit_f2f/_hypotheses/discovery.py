"""The test for a resonance at one mass and width."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from zfit.interface import ZfitLoss

from .._arrays import make_read_only
from .._diagnostics.doubts import about_failed_toys, about_negative_density
from .._experiment.experiment import Expectation, Experiment
from .._experiment.loss_reading import read_loss
from .._experiment.trial import Metric, Trial
from .._input.arguments import as_count, present_value
from .._input.parameters import borrowed
from .._input.seeds import Seed, entropy_of, stream
from .._results.hypotheses.discovery import Discovery
from .._solver.minimiser import Minimum
from .._toys.execution import MAX_TOYS, check_executor, run_in_order
from .._warnings import warn
from ..loss._graph import curves_in
from ..pdf import FourierEffectiveSignal
from .amplitudes import Amplitudes, as_signals, find_amplitudes
from .significance import (
    FEW_EVENTS,
    corrected_for_weights,
    log_chi2_tail,
    p_value,
    significance_of,
    structure_range,
)


def discovery(
    loss: ZfitLoss,
    signal: FourierEffectiveSignal | Sequence[FourierEffectiveSignal],
    *,
    n_toys: int | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
) -> Discovery:
    """Test ``n_sym = n_asym = 0`` at the signal's present mass and width. A dip counts as much as a peak.

    This is the paper's local p0. It does not allow for having looked elsewhere: `scan` does.

    Parameters
    ----------
    loss : zfit loss
        It may have several channels, constraints and weights. Its parameters are left as they are.
    signal : FourierEffectiveSignal, or a list of them
        What is switched off. List the signals of all channels; each free amplitude is a degree of freedom.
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
        For the doubts that `fit` would have about the data, if a fit fails, if the chi-square law is in
        doubt, or if no toy is as extreme as the data.
    """
    signals, entropy = as_signals(signal), entropy_of(seed)
    check_executor(executor)
    experiment, data, *_ = read = read_loss(loss)
    doubts = [] if n_toys is None else experiment.doubts_about_toys()
    n_toys = 0 if n_toys is None else as_count(n_toys, "n_toys", 1, MAX_TOYS)
    with borrowed(experiment.variables):
        trial = Trial(experiment, data)
        amplitudes = find_amplitudes(experiment, signals)
        test, null = _Test.prepare(trial, amplitudes)
        best = test.with_signal(trial, null)
        q = max(2 * (null.value - best.value), 0.0)
        valid = null.converged and best.converged
        if (errors := trial.errors(best.values, test.signal_free)) is not None:
            tested = np.ix_(amplitudes.strengths, amplitudes.strengths)
            q = corrected_for_weights(
                q, best.values[amplitudes.strengths], *(each[tested] for each in errors)
            )
        doubts += read.about_data(null.values)
        doubts += about_negative_density(trial.went_negative and not valid)
        if not valid:
            doubts.append("A fit did not converge. Do not use this result.")
        expectation = experiment.expectation(null.values) if n_toys else None
        if expectation is None:
            doubts += _about_the_law(trial, signals, amplitudes, null, best)

    toys, log_p = np.zeros(0), float(log_chi2_tail(q, amplitudes.dof))
    if expectation is not None:
        toys = np.array(
            run_in_order(_Toy(experiment, test, expectation, entropy), n_toys, executor, batch=50)
        )
        failed, extreme = int(np.isnan(toys).sum()), int((toys >= q - 1e-6).sum())
        doubts += about_failed_toys(failed, n_toys)
        if failed + extreme == 0:
            doubts.append(
                "No toy is as extreme as the data, so p0 is only a bound. The chi-square law gives "
                f"{significance_of(log_p):.1f} sigma."
            )
        # The data count as one more toy, so that p0 is never too small.
        log_p = math.log((failed + extreme + 1) / (n_toys + 1))
    make_read_only(toys)
    warn(doubts)
    return Discovery(
        q, float(p_value(log_p)), float(significance_of(log_p)), amplitudes.dof, valid, toys, tuple(doubts)
    )


class _Test(NamedTuple):
    """The two fits, with what the observed data taught about their shapes."""

    amplitudes: Amplitudes
    null_free: np.ndarray
    signal_free: np.ndarray
    metric: Metric

    @classmethod
    def prepare(cls, trial: Trial, amplitudes: Amplitudes) -> tuple[_Test, Minimum]:
        parameters = trial.parameters
        start = np.where(amplitudes.strengths, 0.0, parameters.start)
        null_free = parameters.floating & ~(amplitudes.strengths | amplitudes.phases | amplitudes.held)
        # What only the signal could measure, such as a free resolution, would be a further degree of freedom.
        steps = 1e-3 * np.maximum(np.abs(start), 1e-3)
        nearby = (parameters.clip(start + sign * steps * null_free) for sign in (-1, 1))
        null_free &= np.any([trial(at)[1] != 0 for at in nearby], axis=0)
        null_free |= parameters.floating & trial.experiment.constrained & ~amplitudes.held
        null = trial.fit(start, null_free)
        metric = trial.metric(null.values, null_free | amplitudes.strengths)
        return cls(amplitudes, null_free, null_free | amplitudes.strengths | amplitudes.phases, metric), null

    def with_signal(self, trial: Trial, null: Minimum) -> Minimum:
        phases = self.amplitudes.phases
        if not phases.any():
            return trial.fit(null.values, self.signal_free, self.metric)
        # At zero strength a phase has no slope, so find a strength at each of four phases first.
        starts = (trial.parameters.clip(null.values + phases * turn * math.pi / 2) for turn in (0, 1, -1, 2))
        fits = [trial.fit(start, self.signal_free & ~phases, self.metric) for start in starts]
        return trial.fit(min(fits, key=lambda fit: fit.value).values, self.signal_free)


@dataclass(frozen=True)
class _Toy:
    experiment: Experiment
    test: _Test
    expectation: Expectation
    entropy: int

    def __call__(self, index: int) -> float:
        start, samples = self.experiment.toy(self.expectation, stream(self.entropy, index))
        with borrowed(self.experiment.variables):
            trial = Trial(self.experiment, samples)
            null = trial.fit(start, self.test.null_free, self.test.metric)
            best = self.test.with_signal(trial, null)
        return max(2 * (null.value - best.value), 0.0) if null.converged and best.converged else math.nan


def _about_the_law(
    trial: Trial, signals: list[FourierEffectiveSignal], amplitudes: Amplitudes, null: Minimum, best: Minimum
) -> Iterator[str]:
    experiment, parameters = trial.experiment, trial.parameters
    at_limit = (best.values == parameters.lower) | (best.values == parameters.upper)
    if (at_limit & amplitudes.strengths & (best.values != 0)).any():
        yield "An amplitude ended at its limit, so q is too small. Widen its limits."
    experiment.assign(null.values)
    events = []
    for model, (weight, pedestal) in zip(experiment.graph.models, experiment.weighings, strict=True):
        if pedestal.size:  # it holds a hundred effective events in each cell
            events.append(math.inf)
        for total in curves_in(model) if experiment.graph.extended and model.n_obs == 1 else ():
            for each in (s for s in getattr(total, "signals", ()) if any(s is other for other in signals)):
                m = present_value(each.params["m"])
                gamma = present_value(each.params["gamma"])
                core = each._resolution.core(m)
                limits = structure_range(m + core.shift, gamma, core.sigma, total._window)
                events.append(
                    float(total.ext_integrate(limits)[0]) / weight if limits[0] < limits[1] else 0.0
                )
    if events and sum(events) < FEW_EVENTS:
        yield (
            f"Only {sum(events):.2g} background events lie under the structure, too few for the "
            "chi-square law. Pass n_toys."
        )
    elif trial.is_at_wall(best.values):
        yield "The fitted density touches zero, where the chi-square law does not hold. Pass n_toys."
