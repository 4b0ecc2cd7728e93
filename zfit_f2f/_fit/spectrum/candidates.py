"""A candidate is one fit of the search: some poles on one background for each channel.

Its *criterion* is -2 ln L plus the penalties of its backgrounds. The poles' penalties are not in it, since
they depend on the scatter (`penalties.py`). This file holds the moves from one candidate to another: a pole
more, a pole less, or other backgrounds. `background_choice.py` and `search.py` decide which moves to make.

A pole can be *tethered*: its mass and width then get narrow limits about their present values. That keeps it
on its own structure while the rest of the model changes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ..._math.window import is_whole
from ..._model.minimum import Minimum, inverse
from ..._model.problem import Problem
from ..._model.resolution import FWHM_PER_SIGMA
from ..._model.resonance import ResonanceModel
from ..._model.setup import Source, span_of
from ..checks.unexplained import NARROW
from ..far_channels import channels_near
from ..minimiser import ROUGH_EDM, lowest, rank
from ..start import Peak, fit_background, starts_at
from .forecasts import Forecast, forecasts_of
from .spectra import BARRED, Choice, Spectrum, spectrum_of

NEGLIGIBLE_GAIN = 0.05  # a background that is forecast to gain less is not worth a fit
_CLEARLY_BETTER = 30.0  # the gain from which a search starts in ln x; a lesser one can wait for the poles
_SOLVER_ROUNDS = 2
_ROUNDS_IN_VALLEY = 8  # for a new propagator, which may have far to go in short steps
_AS_FORECAST = 30.0  # a start whose criterion misses its forecast by more is not trusted
_GOAL_PER_GAIN = 0.002  # the solver may stop this share of a large gain short of the minimum

_SAME_WIDTH = 1.5  # the largest ratio of two visible widths that count as the same


class CandidatePole(NamedTuple):
    """One pole of a candidate.

    Attributes
    ----------
    model
        Its parameters with their limits.
    seen_in
        Whether each channel has amplitudes for it. That is decided when it is added to a candidate.
    is_listed
        Whether the caller asked for it. It is then never dropped, and always reported.
    tether
        The same model with narrower limits, which stands in for it while the pole is tethered.
    """

    model: ResonanceModel
    seen_in: tuple[bool, ...] = ()
    is_listed: bool = False
    tether: ResonanceModel | None = None


def problem_of(
    spectra: Sequence[Spectrum],
    poles: Sequence[CandidatePole],
    choices: Sequence[Choice],
    *,
    in_full: bool = False,
    suffixes: Sequence[str] | None = None,
) -> Problem:
    """Return the likelihood in the search's bins, or with `in_full` of the data as they were given."""
    setups = [
        spectrum.setup(choice, has_poles=bool(poles))
        for spectrum, choice in zip(spectra, choices, strict=True)
    ]
    return Problem(
        [pole.tether or pole.model for pole in poles],
        setups,
        [spectrum.source.data if in_full else spectrum.data for spectrum in spectra],
        None if in_full else [spectrum.cost for spectrum in spectra],
        suffixes=suffixes,
        seen_in=[pole.seen_in for pole in poles],
    )


class Candidate:
    """One fit in the search's bins.

    Attributes
    ----------
    spectra, choices
        The channels, and the form of each one's background.
    poles, problem, minimum
        The poles, the likelihood, and a rough minimum of it.
    shape_penalties, are_barred
        What a hump or a peak in each channel's background costs, and whether that bars the background.
    criterion
        -2 ln L, plus the penalties of the backgrounds' degrees and shapes, and of points that are set aside.
    measured_changes
        What another background of a channel proved to add to the criterion, where it has been fitted. The
        key is the channel's index with the `Choice`.
    """

    def __init__(
        self,
        spectra: Sequence[Spectrum],
        poles: Sequence[CandidatePole],
        choices: Sequence[Choice],
        problem: Problem,
        minimum: Minimum,
    ) -> None:
        self.spectra = spectra
        self.poles = tuple(poles)
        self.choices = tuple(choices)
        self.problem = problem
        self.minimum = minimum
        self.shape_penalties = [
            spectrum.shape_penalty(choice, minimum.values[channel.background_places])
            for spectrum, choice, channel in zip(spectra, choices, problem.channels, strict=True)
        ]
        self.are_barred = [penalty == BARRED for penalty in self.shape_penalties]
        penalty = sum(choice.penalty for choice in choices) + sum(self.shape_penalties)
        penalty += sum(spectrum.stray_penalty * len(spectrum.strays) for spectrum in spectra)
        self.criterion = 2 * rank(minimum) + penalty
        self.measured_changes: dict[tuple[int, Choice], float] = {}
        self._forecast_penalties: dict[tuple[int, Choice], float] = {}

    @classmethod
    def stiffest(cls, spectra: Sequence[Spectrum]) -> Candidate:
        """Return the fit with no pole, and with the better of each channel's stiffest backgrounds."""
        choices = [spectrum.stiffest[0] for spectrum in spectra]
        problem = problem_of(spectra, [], choices)
        in_x = cls(spectra, [], choices, problem, fit_background(problem))
        better = {}
        for channel, spectrum in enumerate(spectra):
            other_family = in_x.forecasts[channel].get(spectrum.stiffest[-1]) if spectrum.is_chosen else None
            if other_family is not None and other_family.change < -_CLEARLY_BETTER:
                better[channel] = other_family
        return best_of(in_x, in_x.on_backgrounds(better)) if better else in_x

    @property
    def unbarred_criterion(self) -> float:
        """The criterion without the penalty that bars a background."""
        return self.criterion - BARRED * sum(self.are_barred)

    # The poles as they are seen.

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each pole is, and its natural width: (poles, 2). A simple pole's are its own parameters."""
        return self.problem.channels[0].positions(self.minimum.values)

    def index_of(self, model: ResonanceModel) -> int:
        """Return the number of the pole that has a listed resonance's `model`."""
        return next(index for index, pole in enumerate(self.poles) if pole.model is model)

    def line_shape(self, pole: int) -> np.ndarray:
        """Return the values of one pole's mass, width and any further line-shape parameters."""
        return self.minimum.values[self.problem.line_shape_places[pole]]

    @cached_property
    def visible_widths(self) -> np.ndarray:
        """Each pole's full width at half height, with the best resolution that sees it."""
        masses, widths = self.positions.T
        sigmas = []
        for pole, m in zip(self.poles, masses, strict=True):
            channels = [
                channel for channel, sees in zip(self.problem.channels, pole.seen_in, strict=True) if sees
            ]
            sigmas.append(min(channel.core(m, self.minimum.values).sigma for channel in channels))
        return np.hypot(widths, FWHM_PER_SIGMA * np.array(sigmas))

    @cached_property
    def finest_step(self) -> float:
        """The smallest structure that any channel's bins or points resolve."""
        return min(spectrum.data.finest_step for spectrum in self.spectra)

    def is_broad(self, pole: int) -> bool:
        """Tell whether a pole is so wide, or so near an edge, that a background could stand in for it."""
        m, gamma = self.positions[pole]
        window = span_of(self.spectra)
        return not (gamma < NARROW * window.length and is_whole(m, gamma / 2, window))

    def is_resolved(self, pole: int) -> bool:
        """Tell whether at least two places of the data lie within a pole's natural width."""
        m, gamma = self.positions[pole]
        return any(
            np.count_nonzero(np.abs(spectrum.data.marks - m) < gamma / 2) >= 2 for spectrum in self.spectra
        )

    def matches(self, other: Candidate) -> np.ndarray:
        """Return a mask of (its poles, the other's poles) that are at about the same mass and width.

        Their masses differ by under half of the smaller visible width, and those widths by a factor of under
        1.5. A width below the step between bins or points counts as that step.
        """
        widths = np.maximum(self.visible_widths, self.finest_step)
        other_widths = np.maximum(other.visible_widths, self.finest_step)
        narrower = np.minimum.outer(widths, other_widths)
        wider = np.maximum.outer(widths, other_widths)
        distances = np.abs(np.subtract.outer(self.positions[:, 0], other.positions[:, 0]))
        return (distances < narrower / 2) & (wider < _SAME_WIDTH * narrower)

    def wald_gain(self, poles: Sequence[int], parts: Sequence[str] = ("n_sym", "n_asym")) -> float:
        """Return Wald's estimate of what some amplitudes of some poles gain: ``a' C^-1 a``. It needs no fit.

        C is the covariance of the amplitudes a, with all other parameters free. The estimate is zero if C
        does not exist.
        """
        minimum = self.minimum
        places = [
            channel.places(part)[pole]
            for channel in self.problem.channels
            for part in parts
            for pole in poles
        ]
        is_tested = self.problem.parameters.only(places)[minimum.free]
        covariance = inverse(minimum.curvature[np.ix_(minimum.free, minimum.free)])
        if covariance is None or not is_tested.any():
            return 0.0
        inverse_covariance = inverse(covariance[np.ix_(is_tested, is_tested)])
        if inverse_covariance is None:
            return 0.0
        amplitudes = minimum.values[minimum.free][is_tested]
        return float(amplitudes @ inverse_covariance @ amplitudes)

    def curves(self, pole: int, x: np.ndarray) -> list[np.ndarray]:
        """Return the total and its background at `x`, as (2, places), for each channel that holds a pole."""
        m = self.positions[pole, 0]
        return [
            channel.drawn(self.minimum.values, x=np.clip(x, *channel.data.window))
            for channel in self.problem.channels
            if channel.data.window.low <= m <= channel.data.window.high
        ]

    # Other backgrounds.

    @cached_property
    def forecasts(self) -> list[dict[Choice, Forecast]]:
        """What each channel would give on each of its backgrounds, to first order."""
        if not math.isfinite(self.criterion):
            return [{} for _ in self.spectra]
        return forecasts_of(self.problem, self.minimum, self.spectra, self.choices)

    def change(self, channel: int, forecast: Forecast) -> float:
        """Return what another background of a channel adds to the criterion, with the penalty of its shape.

        That is the measured change if the background has been fitted, and otherwise the forecast one.
        """
        key = channel, forecast.choice
        if key in self.measured_changes:
            return self.measured_changes[key]
        if forecast.choice == self.choices[channel]:
            return 0.0
        if key not in self._forecast_penalties:
            spectrum = self.spectra[channel]
            self._forecast_penalties[key] = spectrum.shape_penalty(forecast.choice, forecast.background[0])
        return forecast.change + self._forecast_penalties[key] - self.shape_penalties[channel]

    @cached_property
    def hump(self) -> Peak | None:
        """The place and the width of a hump in a background that we chose, or None if there is none."""
        for spectrum, choice, channel in zip(self.spectra, self.choices, self.problem.channels, strict=True):
            hump = spectrum.hump(choice, self.minimum.values[channel.background_places])
            if hump is not None:
                window = spectrum.window
                return Peak(window.low + window.length * hump.place, window.length * hump.width, 0.0)
        return None

    def on_backgrounds(
        self, forecasts: Mapping[int, Forecast], *, goal: float = ROUGH_EDM, refit: bool = True
    ) -> Candidate:
        """Return the fit with other backgrounds in some channels. Without `refit`, return only its start.

        `goal` is the distance from the minimum, in -ln L, at which the solver may stop.
        """
        choices = list(self.choices)
        shifted = self.minimum.values.copy()
        for channel, forecast in forecasts.items():
            choices[channel] = forecast.choice
            shifted[forecast.places] += forecast.shift
        problem = problem_of(self.spectra, self.poles, choices)

        # The first start trusts the forecast. The second leaves the poles and the backgrounds' shapes alone.
        all_poles = range(len(self.poles))
        starts = np.array([self.carried(problem, all_poles, shifted), self.carried(problem, all_poles)])
        for channel, forecast in forecasts.items():
            starts[:, problem.channels[channel].background_places] = forecast.background

        def fitted(start: np.ndarray, rounds: int) -> Candidate:
            minimum = lowest(problem, start, problem.parameters.floating, goal=goal, rounds=rounds)
            return Candidate(self.spectra, self.poles, choices, problem, minimum)

        expected = self.criterion + sum(self.change(*pair) for pair in forecasts.items())
        start = fitted(starts[0], rounds=0)
        if not start.criterion < expected + _AS_FORECAST:
            start = best_of(start, fitted(starts[1], rounds=0))
        if not refit or start.minimum.converged:
            return start
        return fitted(start.minimum.values, _SOLVER_ROUNDS)

    # Other poles.

    def with_poles(
        self, new_poles: Sequence[CandidatePole], peaks: Sequence[Sequence[Peak]], goal: float = ROUGH_EDM
    ) -> Candidate:
        """Return the best fit with further poles. Each starts at its own `peaks`.

        Only the last pole may have several. `goal` is how far from the minimum, in -ln L, the solver may
        stop.
        """
        poles = list(self.poles)
        for pole, own_peaks in zip(new_poles, peaks, strict=True):
            peak = own_peaks[0]
            are_near = channels_near(self.problem.channels, peak.m, peak.gamma, self.minimum.values)
            poles.append(pole._replace(seen_in=pole.seen_in or are_near))
        problem = problem_of(self.spectra, poles, self.choices)
        starts = self.carried(problem, range(len(self.poles)))[None]
        for index, own_peaks in enumerate(peaks, start=len(self.poles)):
            starts = starts_at(problem, starts[0], index, own_peaks)
        is_curved = any(pole.model.has_curved_valley for pole in new_poles)
        return self._fitted(poles, problem, starts, goal, _ROUNDS_IN_VALLEY if is_curved else _SOLVER_ROUNDS)

    def without(self, dropped: Sequence[int], *, refit: bool = True) -> Candidate:
        """Return the fit without some poles, on the same backgrounds. The other poles are tethered.

        Without `refit`, the other parameters keep their values.
        """
        kept = [index for index in range(len(self.poles)) if index not in dropped]
        poles = [self.tethered(index) for index in kept]
        problem = problem_of(self.spectra, poles, self.choices)
        if not refit:
            return self._fitted(poles, problem, self.carried(problem, kept), rounds=0)
        goal = goal_for(self.wald_gain(dropped))
        smaller = self._fitted(poles, problem, self.carried(problem, kept), goal)
        gain = smaller.unbarred_criterion - self.unbarred_criterion
        return smaller.polished() if is_too_loose(goal, gain) else smaller

    def with_poles_of(self, other: Candidate, kept: Sequence[int]) -> Candidate:
        """Return this fit of the backgrounds alone with some of another's poles, held in their places."""
        poles = [other.held(index) for index in kept]
        peaks = [[Peak(m, gamma, 0.0)] for m, gamma in other.positions[list(kept)]]
        return self.with_poles(poles, peaks) if poles else self

    def refitted(self, poles: Sequence[CandidatePole]) -> Candidate:
        """Return the fit with other limits for its poles."""
        problem = problem_of(self.spectra, poles, self.choices)
        return self._fitted(poles, problem, self.carried(problem, range(len(poles))))

    def polished(self) -> Candidate:
        """Return the fit at its minimum, if it was stopped short of that to save time."""
        return self.refitted(self.poles) if self.minimum.converged and self.minimum.edm > ROUGH_EDM else self

    def released(self) -> Candidate:
        """Return the fit with no pole tethered."""
        if not any(pole.tether for pole in self.poles):
            return self
        return self.refitted([pole._replace(tether=None) for pole in self.poles])

    def loosened(self) -> Candidate:
        """Return the fit with every pole tethered anew, about where it is now."""
        return (
            self.refitted([self.tethered(index) for index in range(len(self.poles))]) if self.poles else self
        )

    def on(self, spectra: Sequence[Spectrum], *, refit: bool = True) -> Candidate:
        """Return the fit of channels that differ a little from its own. Without `refit`, its values stay."""
        problem = problem_of(spectra, self.poles, self.choices)
        parameters = problem.parameters
        # An amplitude that the other channels do not have, such as n_asym in a plain peak, goes to zero.
        carried = self.carried(problem, range(len(self.poles)))
        for old, new in zip(self.problem.channels, problem.channels, strict=True):
            carried[new.background_places] = self.minimum.values[old.background_places]
        start = np.where(parameters.floating, parameters.clip(carried), parameters.start)
        rounds = _SOLVER_ROUNDS if refit else 0
        minimum = lowest(problem, start, parameters.floating, goal=ROUGH_EDM, rounds=rounds)
        return Candidate(spectra, self.poles, self.choices, problem, minimum)

    def on_sources(self, sources: Sequence[Source], *, refit: bool = True) -> Candidate:
        """Return the same for channels as a caller gives them. Points that were set aside stay so."""
        spectra = [spectrum_of(source, own.strays) for source, own in zip(sources, self.spectra, strict=True)]
        return self.on(spectra, refit=refit)

    def tethered(self, index: int) -> CandidatePole:
        """Return a pole whose mass may move by its visible width, and whose width may halve or treble."""
        pole, (m, gamma, *_) = self.poles[index], self.line_shape(index)
        mass, width = pole.model.mass, pole.model.width
        reach = max(self.visible_widths[index], gamma)  # a propagator's gamma may far exceed what is seen
        mass = mass._replace(lower=max(mass.lower, m - reach), upper=min(mass.upper, m + reach))
        width = width._replace(
            lower=max(width.lower, gamma - reach / 2), upper=min(width.upper, gamma + 2 * reach)
        )
        return pole._replace(tether=pole.model.with_parameters(mass, width))

    def held(self, index: int) -> CandidatePole:
        """Return a pole whose line shape is fixed as it is."""
        return held_at(self.poles[index], *self.line_shape(index))

    def carried(self, problem: Problem, kept: Sequence[int], values: np.ndarray | None = None) -> np.ndarray:
        """Return its own or other `values` as a start for a problem whose first poles are the `kept`."""
        return self.problem.carried(self.minimum.values if values is None else values, problem, kept)

    def _fitted(
        self,
        poles: Sequence[CandidatePole],
        problem: Problem,
        starts: np.ndarray,
        goal: float = ROUGH_EDM,
        rounds: int = _SOLVER_ROUNDS,
    ) -> Candidate:
        """Return the best fit of other poles on the same backgrounds, from one start or from several."""
        parameters = problem.parameters
        starts = np.where(parameters.floating, starts, parameters.start)
        minimum = lowest(problem, starts, parameters.floating, goal=goal, rounds=rounds)
        return Candidate(self.spectra, poles, self.choices, problem, minimum)


def held_at(pole: CandidatePole, *values: float | None) -> CandidatePole:
    """Return a pole with a tether that fixes its mass, its width and so on. None leaves one free."""
    parameters = [
        parameter if value is None else parameter._replace(start=value, floating=False, shown=False)
        for parameter, value in zip_longest(pole.model.parameters, values)
    ]
    return pole._replace(tether=pole.model.with_parameters(*parameters))


def goal_for(gain: float) -> float:
    """Return how near a fit must come to its minimum, in -ln L, to measure a `gain` of about that size."""
    return max(_GOAL_PER_GAIN * gain, ROUGH_EDM) if math.isfinite(gain) else ROUGH_EDM


def is_too_loose(goal: float, gain: float) -> bool:
    """Tell whether a `goal` was set for an estimate far above the `gain` that the fit then found."""
    return goal > 5 * goal_for(gain)


def best_of(*candidates: Candidate) -> Candidate:
    """Return the one with the lowest criterion, and the first of equals."""
    return min(candidates, key=lambda candidate: candidate.criterion)
