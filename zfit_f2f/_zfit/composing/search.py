"""The lowest minimum of a caller's loss: fit it with no signal, then add each where the score map peaks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._fit.linearisation import Linearisation
from ..._fit.minimiser import NEAR, confirmed, minimise, rank
from ..._fit.start import Peak, Region, has_peaked_background
from ..._model.minimum import Minimum
from ..._model.parameters import Parameter, Parameters
from ..._model.simple_pole import SimplePole
from ...pdf import SmoothBackground
from ..losses.objective import Metric
from .composition import AMPLITUDE_PAIR, GAMMA, M, SignalGroup, backgrounds_in
from .likelihood import Likelihood
from .projection import Projections
from .steering import Steering, silenced, steered, with_usual_phases
from .tabulation import ProjectedData

_USUAL_CANDIDATES, _MOST_CANDIDATES = 3, 8
_ROUNDS = 3
_UNDERSTATED = 3.0
_PULL = 5.0  # how far a search goes from a constraint's centre
_TOLERANCE = 1e-7  # of the window, in steering a pole


class LossSearch:
    """`parameters` hold the Gaussian constraints. The loss's variables must be borrowed.

    `trials` counts the places that were searched for the first resonance, and `visited` holds every minimum
    that was reached on the way.
    """

    def __init__(
        self, likelihood: Likelihood, sources: Sequence[ProjectedData], parameters: Parameters
    ) -> None:
        self._likelihood, self._sources, self._parameters = likelihood, sources, parameters
        self._composition = composition = likelihood.composition
        self._limits = _near_constraints(parameters)
        seen = {number for source in sources for number in source.signals}
        self._resonances = [each for each in composition.resonances if seen & set(each.signals)]
        self.trials = 1.0
        self.visited: list[Minimum] = []
        self._null: Minimum | None = None

    def lowest(self) -> Minimum:
        """Return the best minimum, roughly."""
        likelihood, start, resonances = self._likelihood, self._parameters.start, self._resonances
        null = self._without(start, resonances)
        if not np.isfinite(null.value):
            raise ValueError(
                "loss is not finite at its parameters' present values, even with no signal. Start the "
                "background from others."
            )
        self._null = null if len(resonances) == 1 else None
        shapes = self._projected(null._replace(free=np.zeros_like(null.free)), resonances[0], resonances[1:])
        best = self._with_all(null, self._from_stiff if has_peaked_background(shapes, null) else None)
        for resonance in resonances if len(resonances) > 1 else ():
            best = self._with(self._without(best.values, [resonance]), resonance, best=best)
        if likelihood(start)[0] < null.value:
            best = self._better(self._refined(start, self._composition.free), best)
        return self._in_order(best)

    def nearest(self) -> Minimum:
        """Return the minimum that lies downhill of the start, roughly."""
        return self._refined(self._parameters.start, self._composition.free, rounds=2 * _ROUNDS)

    def again(self, best: Minimum) -> Minimum:
        """Look from backgrounds that were not fitted alone, for a fit that leaves doubt."""
        best = self._better(best, self._from_stiff)
        for resonance in self._resonances:
            quiet = self.quiet(best.values, [resonance])
            unfitted = best._replace(
                values=quiet, value=self._likelihood(quiet)[0], free=self._free([resonance])
            )
            best = self._with(unfitted, resonance, best=best, most=1)
        return self._in_order(best)

    @cached_property
    def _from_stiff(self) -> Minimum:
        """The minimum if backgrounds' shapes wait for the signals. A flexible one can swallow a peak."""
        composition, models = self._composition, self._likelihood.parsed.graph.models
        parts = [part for model in models for part in backgrounds_in(model)]
        yields = composition.behind(*(part.get_yield() for part in parts if part.is_extended))
        shapes = composition.in_background & ~yields & ~composition.constrained
        exponents = shapes & composition.behind(
            *(part for part in parts if isinstance(part, SmoothBackground))
        )
        flat = self.quiet(np.where(exponents, 0.0, self._parameters.start), self._resonances)
        stiff = self._refined(flat, self._free(self._resonances) & ~shapes, rounds=2 * _ROUNDS)
        return self._with_all(stiff._replace(free=self._free(self._resonances)), waiting=shapes, most=1)

    def _with_all(self, null: Minimum, best: Minimum | None = None, **options: Any) -> Minimum:
        # One that may be anywhere comes last, or it would take the place of one that may not.
        *first, last = sorted(self._resonances, key=lambda each: np.ptp(self._range(null.values, each, M)))
        for count, resonance in enumerate(first):
            null = self._with(null, resonance, [*first[count + 1 :], last], **options)
        return self._with(null, last, best=best, **options)

    def finished(self, rough: Minimum) -> Minimum:
        """Return a minimum with its true curvature."""
        likelihood, free = self._likelihood, self._composition.free
        values = with_usual_phases(likelihood, self._across_limits(rough).values)
        likelihood.focus(values)
        is_same = rough.converged and np.array_equal(values, rough.values)
        found = likelihood.fit(values, free, Metric(rough.scales, rough.curvature) if is_same else None)
        if not (likelihood.is_touching_zero(found.values) or likelihood.is_negative(found.values)):
            exact = confirmed(likelihood, found)
            if not likelihood.is_negative(exact.values):
                found = exact
        return found._replace(
            values=self._composition.completed(found.values),
            touches_zero=likelihood.is_touching_zero(found.values),
        )

    def null(self, best: Minimum) -> Minimum:
        """Return a rough minimum without the first resonance."""
        if self._null is not None and self._null.converged:
            return self._null
        return self._without(best.values, self._resonances[:1])

    def quiet(self, values: np.ndarray, resonances: Sequence[SignalGroup]) -> np.ndarray:
        """Return values with some resonances switched off, as far as they can be."""
        before = values
        movable = np.any([each.amplitudes for each in resonances], axis=0)
        for resonance in resonances:
            values = silenced(self._composition, values, resonance)
        if not np.isfinite(self._likelihood(values)[0]):
            # Within a SumPDF a signal is divided by its yield.
            values = values + movable * 1e-9 * np.where(before == 0, 1.0, np.abs(before))
        return self._composition.completed(self._parameters.clip(values))

    def _free(self, absent: Sequence[SignalGroup]) -> np.ndarray:
        composition = self._composition
        held = np.zeros_like(self._composition.free)
        for each in absent:
            held |= each.signal_only & ~composition.constrained
        for each in composition.resonances:
            if not any(each is other for other in absent):
                held &= ~each.signal_only
        return composition.free & ~held

    def _without(self, values: np.ndarray, absent: Sequence[SignalGroup]) -> Minimum:
        return self._refined(self.quiet(values, absent), self._free(absent), rounds=2 * _ROUNDS)

    def _refined(self, values: np.ndarray, free: np.ndarray, rounds: int = _ROUNDS) -> Minimum:
        """Minimise until a curvature that was measured near the end agrees. A learnt one can stop short."""
        likelihood = self._likelihood
        for _ in range(rounds):
            likelihood.focus(values)
            before = likelihood(values)[0]
            curvature = likelihood.metric(values, free).curvature
            (found,) = minimise(likelihood, values[None], free, goal=NEAR / 10, curvature=curvature)
            values = self._composition.completed(found.values)
            if not np.isfinite(found.value) or (found.converged and before - found.value < 2):
                break
        found = found._replace(values=values)
        if found.converged and np.array_equal(free, self._composition.free):
            self.visited.append(found)
        return found

    def _better(self, first: Minimum, second: Minimum) -> Minimum:
        """Return the first, unless the second is lower. What has a negative density is no minimum."""
        is_sound = [
            rank(each) < math.inf and not self._likelihood.is_negative(each.values)
            for each in (first, second)
        ]
        if is_sound[0] != is_sound[1]:
            return first if is_sound[0] else second
        return second if rank(second) < rank(first) - NEAR / 2 else first

    def _with(
        self,
        null: Minimum,
        resonance: SignalGroup,
        absent: Sequence[SignalGroup] = (),
        *,
        best: Minimum | None = None,
        waiting: np.ndarray | None = None,
        most: int = _MOST_CANDIDATES,
    ) -> Minimum:
        """Add a resonance at each peak that might beat the `best` so far. What is `waiting` is freed last.

        Limits on the amplitudes can keep a peak from its gain, and then lower ones get their turn.
        """
        problem = self._projected(null, resonance, absent)
        free = self._free(absent)
        peaks = self._peaks(problem, null, resonance)[:most]
        for count, peak in enumerate(peaks):
            if best is not None:
                gained = 2 * (null.value - rank(best))
                # The map is only a parabola, which may understate all gains alike.
                needed = np.fmin(gained, peaks[0].delta_chi2) if count else gained / _UNDERSTATED
                is_met = count >= _USUAL_CANDIDATES and gained > 0.8 * peaks[0].delta_chi2
                if is_met or peak.delta_chi2 < min(needed - 6, 0.8 * needed):
                    break
            values = self._placed(problem, null, resonance, peak)
            if waiting is not None:
                values = self._refined(values, free & ~waiting).values
            found = self._refined(values, free)
            best = found if best is None else self._better(best, found)
        assert best is not None
        return best

    def _projected(self, null: Minimum, resonance: SignalGroup, absent: Sequence[SignalGroup] = ()) -> Any:
        off = [number for each in (resonance, *absent) for number in each.signals]
        found = Projections(self._likelihood, self._sources, self._parameters, null.free, null.values, off)
        return found.about(resonance.signals)

    def _peaks(self, problem: Any, null: Minimum, resonance: SignalGroup) -> list[Peak]:
        now = null.values[self._composition.places[resonance.signals[0]]]
        parameters = [
            Parameter("", now[role], *self._range(null.values, resonance, role)) for role in (M, GAMMA)
        ]
        low, high = (
            pick(end for each in problem.channels for end in each.data.window) for pick in (min, max)
        )
        near = [None if parameter.lower < parameter.upper else parameter.start for parameter in parameters]
        if not (parameters[M].lower < high and parameters[M].upper > low):
            near[M] = now[M]
        region = Region(problem, SimplePole(parameters[M], parameters[GAMMA]), near)
        if resonance is self._resonances[0]:
            self.trials = region.trials
        return region.peaks(problem, null, most=_MOST_CANDIDATES) or [Peak(now[M], now[GAMMA], math.inf)]

    def _range(self, values: np.ndarray, resonance: SignalGroup, role: int) -> tuple[float, float]:
        """Return the lowest and the highest mass or width that are of use and can be reached."""
        windows = [self._composition.signals[number]._window for number in resonance.signals]
        low = min(each.low for each in windows)
        high = max(each.high for each in windows)
        ends = (max(low, 1e-9 * (high - low)), high) if role == M else (0.0, high - low)
        place = self._composition.places[resonance.signals[0], role]
        lowest, highest = sorted(self._moved(values, resonance, role, end)[place] for end in ends)
        return lowest, highest

    def _moved(self, values: np.ndarray, resonance: SignalGroup, role: int, target: float) -> np.ndarray:
        composition, first = self._composition, resonance.signals[0]
        places = composition.places[resonance.signals[: 1 if role == M else None], role]
        movable = resonance.mass if role == M else resonance.width
        limits = Parameters(
            [
                new if moves else old
                for new, old, moves in zip(self._limits, self._parameters, movable, strict=True)
            ]
        )
        tolerance = _TOLERANCE * composition.signals[first]._window.length
        return steered(composition, values, places, target, tolerance, movable, limits)

    def _placed(self, problem: Any, null: Minimum, resonance: SignalGroup, peak: Peak) -> np.ndarray:
        """Return start values with the pole at a peak, and the amplitudes that least squares give there."""
        composition, numbers = self._composition, resonance.signals
        values = self._moved(self._moved(null.values, resonance, M, peak.m), resonance, GAMMA, peak.gamma)
        if not resonance.amplitudes.any():
            return values
        priors = self._parameters.pull_slopes.T[null.free]
        blocks = [
            np.vstack(
                [-self._parameters.pulls(null.values), np.zeros((2 * len(numbers), priors.shape[1])), priors]
            )
        ]
        for channel in problem.channels:
            rows = channel.fitted(null.values, null.free).rows[0]
            bins = channel.data.histogram
            shapes = [channel.shapes(k, values) * (k in channel.signals) for k in numbers]
            changes = np.vstack(
                [bins.counts - rows[0], *shapes, problem.slopes(channel, rows[1:])[null.free]]
            )
            # A lone event, where none is expected, must not outweigh all.
            blocks.append(
                channel.cost.whitened(changes, np.abs(rows[0]) + 10 * bins.event_weight / rows[0].size)
            )
        wanted, fitted = np.split(np.hstack(blocks), [1 + 2 * len(numbers)])
        wanted = Linearisation(wanted[0], fitted).unexplained(wanted)
        axes, matrix = np.linalg.qr(wanted[1:].T)

        # The whole amplitude may take the density below zero.
        places = composition.places[numbers, AMPLITUDE_PAIR]
        for share in (1.0, 0.6, 0.3, 0.1):
            values = Steering(
                composition, places, matrix, share * wanted[0] @ axes, resonance.amplitudes
            ).best(values)
            if not self._likelihood.is_touching_zero(values) and not self._likelihood.is_negative(values):
                break
        return values

    def _in_order(self, best: Minimum) -> Minimum:
        """Let resonances trade places if that fits better, or as well and restores their first order."""
        composition = self._composition
        for pair in itertools.combinations(self._resonances, 2):
            poles = composition.places[[each.signals[0] for each in pair]][:, [M, GAMMA]]
            traded = best.values[poles][::-1]
            ranges = [self._range(best.values, each, M) for each in pair]
            if not all(low < m < high for (low, high), m in zip(ranges, traded[:, M], strict=True)):
                continue
            other = self._without(best.values, pair)
            for count, (resonance, (m, gamma)) in enumerate(zip(pair, traded, strict=True)):
                problem = self._projected(other, resonance, rest := pair[count + 1 :])
                other = self._refined(
                    self._placed(problem, other, resonance, Peak(m, gamma, 0)), self._free(rest)
                )
            before, now = (
                np.diff(each[poles[:, M]]).item() for each in (self._parameters.start, best.values)
            )
            best = self._better(other, best) if before * now < 0 else self._better(best, other)
        return best

    def _across_limits(self, best: Minimum) -> Minimum:
        """Go on from the other limit of a phase that has run into one, if that is the same place."""
        parameters, at_limit = self._parameters, best.at_limit(self._parameters)
        for movable in (each.amplitudes for each in self._resonances):
            for index, sign in itertools.product(np.flatnonzero(movable & at_limit), (1, -1)):
                values = np.where(movable, sign * best.values, best.values)
                values[index] = parameters.lower[index] + parameters.upper[index] - best.values[index]
                if not np.isfinite(values).all():
                    continue
                values = parameters.clip(values)
                if self._likelihood(values)[0] < best.value + 2:
                    other = self._refined(self._composition.completed(values), best.free)
                    # Of two that are as good, the one that has come free of the limits is the minimum.
                    is_stuck = other.at_limit(parameters)[index]
                    best = self._better(best, other) if is_stuck else self._better(other, best)
        return best


def _near_constraints(parameters: Parameters) -> list[Parameter]:
    """Return them with the limits of constrained ones narrowed to where the constraints allow them."""
    narrowed = list(parameters)
    for each in parameters.constraints:
        spreads = np.linalg.norm(np.linalg.pinv(each.whitening), axis=1)
        for index, centre, spread in zip(each.indices, each.centre, spreads, strict=True):
            parameter = narrowed[index]
            lower, upper = np.clip(
                [centre - _PULL * spread, centre + _PULL * spread], parameter.lower, parameter.upper
            )
            narrowed[index] = parameter._replace(lower=lower, upper=upper)
    return narrowed
