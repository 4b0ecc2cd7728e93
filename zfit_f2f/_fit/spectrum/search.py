"""Finding the poles: add the best while it pays, choose backgrounds anew, and drop what does not pay."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._math.window import is_whole
from ..._model.resonance import ResonanceModel
from ..._model.setup import pole_parameters
from ..checks.scatter import roughness_of, scatter_of, threshold_for_scatter
from ..checks.unexplained import NARROW, NEARLY_AS_GOOD
from ..goodness import FEWEST_EXPECTED
from ..minimiser import ROUGH_EDM
from ..start import Peak, Region
from ..threshold import needed_delta_chi2
from .candidates import STEP, Candidate, on_best_degrees
from .spectra import MAX_RESONANCES, Request, Wanted, spectrum_of

_SPARSE = 3000  # events; with fewer, chance gains more than the chi-square law says
_ASKED_OF_SEVERAL = 0.85  # of false_alarm; the choice of each channel's background adds to chance
_BEYOND_THE_WINDOW = 0.2  # of its length, for a pole that only lends its tail
_FINE = 0.05  # a change of background that would lower the criterion by less is not worth a fit
_LARGE_SHARE = 0.3  # of the chi-square of points; such a gain is followed up, and judged at the end
_PASSES = 3


class Found(NamedTuple):
    """The best fit for a request, and the best with one pole more if that was worth a try.

    For each pole there is the fit `without` it, and the one where all else has `replaced` it as best it can.
    A pole had to lower the criterion by `penalty`, which is the `threshold` unless the data scatter too much;
    and one more by `next_penalty`. `is_full` tells that there was no room to try another.
    """

    request: Request
    best: Candidate
    runner_up: Candidate | None
    without: list[Candidate]
    replaced: list[Candidate]
    penalty: float
    next_penalty: float
    threshold: float
    is_full: bool

    def delta_chi2(self, pole: int) -> float:
        """Return what a pole gains in -2 ln L, on the same backgrounds."""
        return max(self.without[pole].criterion - self.best.criterion, 0.0)

    def lead(self, pole: int) -> float:
        """Return what a pole gains over the best fit without it, in units of the data's own scatter."""
        return max(self.replaced[pole].criterion - self.best.criterion, 0.0) * self.threshold / self.penalty


class PoleSearch:
    """One run of the procedure. `watch` sees each fit, and that with a pole more, and may end the run."""

    def __init__(self, request: Request, watch: Callable[[Candidate, Candidate], None]) -> None:
        self._watch = watch
        self._without = cache(Candidate.without)
        self._replacements: dict[tuple[Candidate, int], Candidate] = {}
        self._request = request
        self._spectra = list(map(spectrum_of, request.sources))
        self._first = Candidate.first(self._spectra)
        chance = request.false_alarm * min(sum(each.events for each in self._spectra) / _SPARSE, 1) ** 0.25
        if len(request.sources) > 1:
            chance *= _ASKED_OF_SEVERAL
        if all(each.data.has_quoted_errors for each in request.sources):
            # The guards against outliers and scatter stop many a false alarm, and more of the rarer ones.
            chance = request.false_alarm**0.85
        self._threshold = needed_delta_chi2(self._first.problem, self._first.minimum.values, chance)
        inside = pole_parameters(request.sources)
        mass, reach = inside.mass, _BEYOND_THE_WINDOW * request.window.length
        self._anywhere = inside.with_parameters(
            mass._replace(lower=max(mass.lower - reach, mass.lower / 2), upper=mass.upper + reach),
            inside.width,
        )
        self._region = Region(self._first.problem, self._anywhere)

    def run(self) -> Found:
        """Return what it finds."""
        wanted = self._request.wanted
        return self._counted(self._first) if wanted is None else self._placed(self._first, wanted)

    def _counted(self, best: Candidate) -> Found:
        for _ in range(_PASSES):
            best, runner_up = self._grown(best)
            grown = best = self._settled(best)
            while (smaller := self._pruned(best)) is not None:
                best, runner_up = self._settled(smaller.released()), best
            if best is grown:
                break
        return self._found(
            best, runner_up, is_full=len(best.poles) >= min(MAX_RESONANCES, self._most_poles(best))
        )

    def _pruned(self, best: Candidate) -> Candidate | None:
        """Return the fit without a pole that does not pay, if there is one."""
        poles = sorted(range(len(best.poles)), key=lambda pole: _foreseen(self._without(best, pole)))
        most = best.criterion + self._penalty(best)
        for pole in poles:
            if (smaller := self._replaced(best, pole)).criterion < most + self._margin(best, pole):
                return smaller
        return None

    def _placed(self, best: Candidate, wanted: tuple[Wanted, ...]) -> Found:
        self._require_room(len(wanted))
        # Poles that are given whole go in together. Alone, each would swell to stand in for the others.
        for each in (each for each in wanted if None not in each.start):
            peaks = Region(best.problem, each.model, each.start).peaks(best.problem, best.minimum)
            best = best.with_pole(each.model, peaks, range(len(best.poles) + 1), at_their_widths=True)
        if held := list(range(len(best.poles))):
            best = best.released(tethered=True).settled(_FINE)
        # Of the others, what is known best goes first, and stays at its mass until all have found theirs.
        for each in sorted(
            (each for each in wanted if None in each.start),
            key=lambda w: (w.start[0] is None, w.model.mass.upper - w.model.mass.lower),
        ):
            held += [len(best.poles)] * (each.start[0] is not None)
            region = Region(best.problem, each.model, each.start)
            best, larger = self._step(best, each.model, region, held, is_wanted=True)
            assert larger is not None
            if not each.is_placed(self._request.window):
                self._watch(best, larger)
            best = larger
        best = self._settled(best.released() if held else best)

        anywhere, runner_up = pole_parameters(self._request.sources), None
        for _ in range(_PASSES):
            if self._has_room(best):
                peaks = self._region.peaks(best.problem, best.minimum, coarse=True)
                runner_up = self._larger(best, anywhere, self._region, peaks)
            # A pole that was placed early may have been the wrong one.
            free = [index for index, pole in enumerate(best.poles) if pole.model == anywhere]
            if runner_up is None or not free or any(each.start != (None, None) for each in wanted):
                break
            swapped = min(
                (runner_up.without(index).released().settled(_FINE) for index in free),
                key=lambda one: one.criterion,
            )
            if swapped.criterion > best.criterion - 1:
                break
            best, runner_up = self._settled(swapped), None
        return self._found(best, runner_up, is_full=False)

    def _grown(self, best: Candidate) -> tuple[Candidate, Candidate | None]:
        """Return the fit with all poles that pay, and the one with a pole more."""
        while self._has_room(best):
            best, larger = self._step(best, self._anywhere, self._region)
            if larger is None or not self._pays(larger, best):
                return best, larger
            self._watch(best, larger)
            best = larger
        return best, None

    def _step(
        self,
        best: Candidate,
        parameters: ResonanceModel,
        region: Region,
        held: Sequence[int] = (),
        *,
        is_wanted: bool = False,
    ) -> tuple[Candidate, Candidate | None]:
        """Give the backgrounds more terms until a pole gains more than they would, or they gain nothing.

        Return that fit, and the best with a pole more.
        Whichever always went first would imitate the other.
        """
        while True:
            peaks = region.peaks(best.problem, best.minimum, coarse=True)
            if peaks[0].delta_chi2 > max(promise := best.promise(STEP), 2 * self._threshold):
                larger = best.with_pole(parameters, peaks, held)
                is_seen = is_whole(larger.positions[-1, 0], larger.positions[-1, 1], self._request.window)
                is_first = self._is_sharp(larger, -1) or (
                    is_seen and larger.criterion < best.criterion - promise
                )
                if is_first and self._pays(larger, best):
                    return best, larger
            other = best.improved(STEP) if promise > self._threshold else best
            if other is best:
                other = best.settled(_FINE)
            if best.criterion - other.criterion < NEARLY_AS_GOOD:
                return other, self._larger(other, parameters, region, peaks, held, is_wanted=is_wanted)
            best = other

    def _settled(self, fit: Candidate) -> Candidate:
        fit = fit.settled(_FINE)
        return fit if self._is_linear(fit) else on_best_degrees(fit)

    def _is_linear(self, fit: Candidate) -> bool:
        return all(self._is_sharp(fit, pole) for pole in range(len(fit.poles)))

    def _is_sharp(self, fit: Candidate, pole: int) -> bool:
        """Tell whether a pole is too narrow, and too far inside, for a background to stand in for it."""
        (m, gamma), window = fit.positions[pole], self._request.window
        return bool(gamma < NARROW * window.length and is_whole(m, gamma / 2, window))

    def _larger(
        self,
        best: Candidate,
        parameters: ResonanceModel,
        region: Region,
        peaks: list[Peak],
        held: Sequence[int] = (),
        *,
        is_wanted: bool = False,
    ) -> Candidate | None:
        """Return the best fit with one pole more, which may take the place of the backgrounds' high terms.

        Unless it `is_wanted`, a start is fitted only if the score map foresees half of what a pole must gain.
        """
        goal = math.inf if is_wanted else best.criterion - self._threshold / 2
        options = (
            [best.with_pole(parameters, peaks, held)] if best.criterion - peaks[0].delta_chi2 < goal else []
        )
        is_plain = any(each.stiffest.is_plain for each in self._spectra)
        for stiffer, criterion in () if held else _stiffer(best):
            peak = region.peaks(stiffer.problem, stiffer.minimum, coarse=True)[0]
            # In points, a broad pole may have to share its place with the new one, which no map foresees.
            if criterion - peak.delta_chi2 < goal or (is_plain and not self._is_linear(best)):
                options.append(stiffer.with_pole(parameters, [peak]))
        larger = min(options, key=_foreseen, default=None)
        if larger is None or held:
            return larger
        larger = larger.settled(_FINE)
        return self._settled(larger) if larger.criterion < goal else larger

    def _replaced(self, best: Candidate, pole: int) -> Candidate:
        if (best, pole) not in self._replacements:
            self._replacements[best, pole] = self._best_without(best, pole)
        return self._replacements[best, pole]

    def _best_without(self, best: Candidate, pole: int) -> Candidate:
        """Return the best fit without a pole, with the backgrounds chosen anew."""
        fit = self._without(best, pole)
        if not self._is_sharp(best, pole):
            anew = best.without(pole, self._first).settled(_FINE)
            fit = min(
                fit, anew.released(tethered=True) if anew.poles else anew, key=lambda each: each.criterion
            )
        # Far from the penalty, a few steps give a significance that is good to a per cent.
        for reach in (math.inf, STEP):
            while fit.promise(reach) > (tolerance := max((fit.criterion - best.criterion) / 50, _FINE)):
                switches = fit.switches(reach)
                other = fit.switched(switches, goal=ROUGH_EDM if any(fit.peaked) else tolerance / 2)
                if not other.criterion < fit.criterion:
                    fit.refuted |= {
                        (at, each.choice): other.criterion - fit.criterion for at, each in switches.items()
                    }
                    break
                fit = other
        fit = fit.admissible()
        return (
            fit.settled(_FINE)
            if fit.criterion - fit.promise() < best.criterion + 2 * self._threshold
            else fit
        )

    def _pays(self, larger: Candidate, before: Candidate) -> bool:
        """Tell whether to go on with a pole. Points that seem to scatter may hold poles yet to be found."""
        penalty = self._penalty(larger)
        if self._request.has_quoted_errors:
            share = _LARGE_SHARE * scatter_of(before.problem, before.minimum).chi2
            roughness = roughness_of(_pulls(larger, of_points=True))
            penalty = min(penalty, max(self._threshold, min(share, self._threshold * roughness)))
        return larger.criterion + penalty + self._margin(larger, -1) < before.criterion

    def _margin(self, fit: Candidate, pole: int) -> float:
        """Return what more a pole must gain whose feet are cut off. A misfit at an edge adds to chance."""
        m, gamma = fit.positions[pole]
        return 0.0 if is_whole(m, 2 * gamma, self._request.window) else NEARLY_AS_GOOD

    def _penalty(self, fit: Candidate) -> float:
        """Return what a pole must gain. Data that scatter more than their errors make more of chance."""
        pulls = _pulls(fit, of_points=False)
        scatter, size = roughness_of(pulls), sum(map(len, pulls))
        # The median of n such squares is good to 2.8 / sqrt(n).
        in_bins = self._threshold * (scatter if scatter > math.exp(9 / math.sqrt(size + 1)) else 1.0)
        is_scaled = any(each.cost.error_scale > 1 for each in self._spectra)
        return max(
            in_bins, threshold_for_scatter(self._threshold, scatter_of(fit.problem, fit.minimum), is_scaled)
        )

    def _found(self, best: Candidate, runner_up: Candidate | None, *, is_full: bool) -> Found:
        poles, penalty = range(len(best.poles)), self._penalty(best)
        without, replaced = ([each(best, pole) for pole in poles] for each in (self._without, self._replaced))
        next_penalty = penalty
        if runner_up is not None:
            next_penalty = self._penalty(runner_up) + self._margin(runner_up, runner_up.new_pole(best))
        return Found(
            self._request, best, runner_up, without, replaced, penalty, next_penalty, self._threshold, is_full
        )

    def _has_room(self, fit: Candidate) -> bool:
        # Poles would go on carving out a stretch that was cut away, each more slowly than the last.
        is_carving = fit.minimum.touches_zero and any(each.has_gaps for each in self._spectra)
        return len(fit.poles) < min(MAX_RESONANCES, self._most_poles(fit)) and not is_carving

    def _most_poles(self, fit: Candidate) -> int:
        """Return how many poles leave more bins, or events, than parameters."""
        numbers = sum(
            min(each.size, np.size(getattr(each.source.data, "x", range(each.size))))
            for each in self._spectra
        )
        smooth = int(fit.problem.smooth.sum() - fit.problem.parameters.measured.sum())
        return (numbers - smooth) // (2 + 2 * len(self._spectra))

    def _require_room(self, count: int) -> None:
        if count > (most := max(self._most_poles(self._first), 0)):
            raise ValueError(
                f"resonances asks for {count}, but the data have only enough bins, events or points for "
                f"{most}, beside the background."
            )


def _pulls(fit: Candidate, *, of_points: bool) -> list[np.ndarray]:
    """Return those of each channel of points, or else of the bins that expect enough for a Gaussian."""
    found = []
    for channel in (each for each in fit.problem.channels if each.data.has_quoted_errors == of_points):
        expected = channel.fitted(fit.minimum.values, fit.minimum.free).rows[0, 0]
        pulls = channel.cost.pulls(expected)
        found.append(pulls if of_points else pulls[expected > FEWEST_EXPECTED * channel.cost.weight])
    return found


def _stiffer(fit: Candidate) -> Iterator[tuple[Candidate, float]]:
    """Yield the fit on backgrounds of ever lower degree, not refitted, each with its predicted criterion."""
    last = fit.choices
    for share in (2 / 3, 1 / 3, 0):
        switches = {}
        for index, (own, others) in enumerate(zip(fit.choices, fit.alternatives, strict=True)):
            degree = max(round(share * own.degree), int(not own.is_plain))
            if own.degree >= STEP and others and (share or own.is_plain):
                alike = (each for each in others.values() if each.choice.degree == degree)
                switches[index] = min(alike, key=lambda each: each.change)
        if switches and (stiffer := fit.switched(switches, refit=False)).choices != last:
            last, change = stiffer.choices, sum(each.change for each in switches.values())
            yield stiffer, min(stiffer.criterion, fit.criterion + change)


def _foreseen(fit: Candidate) -> float:
    """Predict a fit's criterion on its best backgrounds. First order fails far off, hence the cap."""
    return fit.criterion - min(fit.promise(), 100.0)
