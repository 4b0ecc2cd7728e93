"""Finding the poles: add the best while it pays, choose backgrounds anew, and drop what does not pay."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._diagnostics.scatter import MEDIAN_CHI2, raised, scatter_of
from ..._diagnostics.threshold import needed_gain
from ..._diagnostics.unexplained import NARROW, NEARLY_AS_GOOD
from ..._engine.channel import ChannelFit
from ..._engine.setup import PoleSlots
from ..._engine.start import Peak, Region
from ..request import MAX_RESONANCES, Request, Wanted
from .candidates import STEP, Candidate
from .ladder import on_best_degrees
from .spectra import Choice, spectrum_of

# The search misses some peaks that the formula counts, and each channel's choice of background adds some.
_ASKED_OF_ONE, _ASKED_OF_SEVERAL = 1.15, 0.85  # times the chance of a false alarm
_SPARSE = 3000  # events; with fewer, chance gains more than the chi-square law says
_STIFF_START = 2  # the highest degree in a second search of points, which lets broad poles go first
_BEYOND_THE_WINDOW = 0.2  # of its length, for a pole that only lends its tail
_ROUGH, _FINE = 3.0, 0.05  # gains of the score that a change of background is not worth a fit for
_MAP_FALLS_SHORT = 1.5  # a fit gains at most about this much more than the score map says
_STIFFER_FROM = 4  # the degree from which a background may have swallowed a pole
_SUPPLE = 4  # the degree up to which a background goes first
_DOMINANT = 0.1  # a gain for each event, from which a pole goes first all the same
_LARGE_SHARE = 0.3  # of the chi-square of points; such a gain is followed up, and judged at the end
_PASSES = 3


class Found(NamedTuple):
    """The best fit, and the best with one pole more if that was worth a try.

    For each pole there is the fit `without` it, and the one where all else has `replaced` it as best it can.
    A pole had to lower the score by `price`, which is the `threshold` unless the data scatter too much; and
    one more by `next_price`. `is_full` tells that there was no room to try another. A `rival` is what a
    search from another start has found.
    """

    best: Candidate
    runner_up: Candidate | None
    without: list[Candidate]
    replaced: list[Candidate]
    price: float
    next_price: float
    threshold: float
    is_full: bool
    rival: Candidate | None = None

    def gain(self, pole: int) -> float:
        """Return what a pole gains in -2 ln L."""
        return max(self.without[pole].score - self.best.score, 0.0)


class PoleSearch:
    """One run of the procedure. `watch` sees each fit, and that with a pole more, and may end the run."""

    def __init__(self, request: Request, watch: Callable[[Candidate, Candidate], None]) -> None:
        self._watch = watch
        self._request = request
        self._spectra = list(map(spectrum_of, request.sources))
        self._first = Candidate.first(self._spectra)
        chance = request.false_alarm * (_ASKED_OF_ONE if len(request.sources) == 1 else _ASKED_OF_SEVERAL)
        chance *= min(sum(each.events for each in self._spectra) / _SPARSE, 1) ** 0.25
        if all(each.has_points for each in request.sources):
            # The guards against strays and scatter stop many a false alarm, and more of the rarer ones.
            chance = request.false_alarm**0.75
        self._threshold = needed_gain(self._first.problem, self._first.minimum.values, chance)
        mass, width = request.slots()
        reach = _BEYOND_THE_WINDOW * request.window.length
        self._anywhere: PoleSlots = (
            mass._replace(lower=max(mass.lower - reach, mass.lower / 2), upper=mass.upper + reach),
            width,
        )
        self._region = Region(self._first.problem, self._anywhere)

    def run(self) -> Found:
        """Return what it finds."""
        wanted = self._request.wanted
        found = self._counted(self._first) if wanted is None else self._placed(self._first, wanted)
        if not any(
            each.is_plain and each.degree > _STIFFER_FROM and own.is_chosen
            for each, own in zip(found.best.choices, self._spectra, strict=True)
        ):
            return found
        # Several broad poles gain little one at a time, once a polynomial has taken their place.
        stiff = [each.up_to(_STIFF_START) for each in self._spectra]
        if wanted is None:
            other = self._counted(self._settled(self._grown(Candidate.first(stiff))[0].on(self._spectra)))
        else:
            other = self._judged(
                self._settled(self._placed(Candidate.first(stiff), wanted).best.on(self._spectra)),
                found.runner_up,
            )
        price = min(found.price, other.price)
        found, other = sorted((found, other), key=lambda each: each.best.score + price * len(each.best.poles))
        return found._replace(rival=other.best)

    def _counted(self, best: Candidate) -> Found:
        visited = set()
        for _ in range(_PASSES):
            best, runner_up = self._grown(best)
            grown = best = self._settled(best)
            while True:
                price = self._price(best)
                without, replaced = self._each_without(best, price)
                lowest = min(replaced, key=lambda each: each.score, default=None)
                if lowest is None or lowest.score >= best.score + price:
                    break
                best, runner_up = self._settled(lowest.released()), best
            if best is grown or round(best.score) in visited:
                break
            visited.add(round(best.score))
        return self._found(best, runner_up, without, replaced, is_full=not self._has_room(best))

    def _placed(self, best: Candidate, wanted: tuple[Wanted, ...]) -> Found:
        self._require_room(len(wanted))
        held: list[int] = []
        # What is known best goes first, and stays at its mass until the others have found theirs.
        for each in sorted(wanted, key=lambda w: (w.start[0] is None, w.slots[0].upper - w.slots[0].lower)):
            held += [len(best.poles)] * (each.start[0] is not None)
            region = Region(best.problem, each.slots, each.start)
            best, peaks, larger = self._clear_step(best, each.slots, region, held)
            if larger is None:
                options = [best.with_pole(each.slots, [peak[:2] for peak in peaks], held)]
                options += [] if held else self._from_stiffer(best, each.slots, region, math.inf)
                larger = min(options, key=_foreseen)
            if not each.is_placed(self._request.window):
                self._watch(best, larger)
            best = larger
        best = self._settled(best.released() if held else best)

        anywhere, runner_up = self._request.slots(), None
        for _ in range(_PASSES):
            if self._has_room(best):
                runner_up = self._larger(
                    best, anywhere, self._region.peaks(best.problem, best.minimum, coarse=True)
                )
            # A pole that was placed early may have been the wrong one.
            free = [index for index, pole in enumerate(best.poles) if pole.slots == anywhere]
            if runner_up is None or not free or any(each.start != (None, None) for each in wanted):
                break
            swapped = min(
                (runner_up.without(index).released().settled(_FINE) for index in free),
                key=lambda one: one.score,
            )
            if swapped.score > best.score - 1:
                break
            best, runner_up = self._settled(swapped), None
        return self._judged(best, runner_up)

    def _judged(self, best: Candidate, runner_up: Candidate | None) -> Found:
        return self._found(best, runner_up, *self._each_without(best, self._price(best)), is_full=False)

    def _grown(self, best: Candidate) -> tuple[Candidate, Candidate | None]:
        """Return the fit with all poles that pay, and the one with a pole more."""
        is_patient = True
        while self._has_room(best):
            before, peaks, larger = self._clear_step(
                best, self._anywhere, self._region, is_patient=is_patient
            )
            if larger is None:
                larger = self._larger(before, self._anywhere, peaks)
                best = before.settled(_FINE)
                larger = larger and larger.settled(_FINE)
                if (
                    larger
                    and larger.score + self._threshold / 2 < best.score
                    and not self._pays(larger, best)
                ):
                    larger = self._settled(larger)
                if larger is None or not self._pays(larger, best):
                    if not (is_patient and before.score - best.score > self._threshold):
                        return best, larger
                    is_patient = False  # the background has changed much, so look once more
                    continue
                before = best
            self._watch(before, larger)
            best, is_patient = larger, True
        return best, None

    def _clear_step(
        self,
        best: Candidate,
        slots: PoleSlots,
        region: Region,
        held: Sequence[int] = (),
        *,
        is_patient: bool = False,
    ) -> tuple[Candidate, list[Peak], Candidate | None]:
        """Give the backgrounds more freedom until a narrow pole clearly gains more, or they gain nothing.

        Return that fit, where a pole might be, and the fit with the clear one if there is one. A flexible
        background that came first would swallow part of each strong resonance, and mislead the search. If
        it `is_patient`, it also stops where any pole promises more than they do.
        """
        widest = NARROW * self._request.window.length
        events = sum(each.events for each in self._spectra)
        while True:
            promise, peaks = best.promise(STEP), None
            # A pole on a background that is still far too stiff would spread, and stand in for it.
            is_stiff = any(best.choices[index].degree < _SUPPLE for index in best.switches(STEP))
            is_waiting = is_stiff and promise > self._threshold
            if not is_waiting or 2 * best.minimum.value > _DOMINANT * events:
                peaks = region.peaks(best.problem, best.minimum, coarse=True)
                narrow = [each for each in peaks if each.gamma < widest]
                if narrow and narrow[0].gain > max(
                    promise, 2 * self._threshold, is_waiting * _DOMINANT * events
                ):
                    larger = best.with_pole(slots, [peak[:2] for peak in narrow], held, widest=1.1 * widest)
                    if self._is_sharp(larger, -1) and self._pays(larger, best):
                        return best, peaks, larger
                if (
                    is_patient
                    and not is_waiting
                    and narrow
                    and narrow[0].gain > max(best.promise(), self._threshold)
                ):
                    return best, narrow, None
            other = best.improved(STEP) if promise > _ROUGH else best
            if other is best and best.promise() > _ROUGH:
                other = best.improved()
            if other is best:
                return best, peaks or region.peaks(best.problem, best.minimum, coarse=True), None
            best = other

    def _settled(self, fit: Candidate) -> Candidate:
        fit = fit.settled(_FINE)
        return fit if self._is_linear(fit) else on_best_degrees(fit)

    def _is_linear(self, fit: Candidate) -> bool:
        return all(self._is_sharp(fit, pole) for pole in range(len(fit.poles)))

    def _is_sharp(self, fit: Candidate, pole: int) -> bool:
        """Tell whether a pole is too narrow, and too far inside, for a background to stand in for it."""
        (m, gamma), window = fit.positions[pole], self._request.window
        return bool(gamma < NARROW * window.length and window.low + gamma / 4 < m < window.high - gamma / 4)

    def _larger(self, best: Candidate, slots: PoleSlots, peaks: list[Peak]) -> Candidate | None:
        """Return the best fit with one pole more, if there is one that might nearly pay."""
        enough, options = self._threshold - NEARLY_AS_GOOD, []
        if _MAP_FALLS_SHORT * peaks[0].gain > enough:
            options.append(best.with_pole(slots, [peak[:2] for peak in peaks]))
        if not options or options[0].score > best.score - 2 * self._threshold:
            goal = best.score - (0 if self._request.has_points else enough)
            options += self._from_stiffer(best, slots, self._region, goal)
        return min(options, key=_foreseen, default=None) if len(options) != 1 else options[0]

    def _from_stiffer(
        self, best: Candidate, slots: PoleSlots, region: Region, goal: float
    ) -> list[Candidate]:
        """Return fits in which a pole replaces a background's high terms, if it might reach `goal`."""
        found, tried = [], set()
        for share in (2 / 3, 1 / 3, 0) if self._request.has_points else (2 / 3, 1 / 3):
            switches = {
                index: min(
                    (
                        each
                        for each in others.values()
                        if each.choice.degree == max(round(share * own.degree), int(not own.is_plain))
                    ),
                    key=lambda each: each.change,
                )
                for index, (own, others) in enumerate(zip(best.choices, best.alternatives, strict=True))
                if others and own.degree >= _STIFFER_FROM
            }
            key: tuple[Choice, ...] = tuple(each.choice for each in switches.values())
            if switches and key not in tried:
                tried.add(key)
                stiffer = best.switched(switches, refit=False)
                change = sum(each.change for each in switches.values())
                if not stiffer.score - best.score < 4 * abs(change) + 300:  # the first order has failed
                    continue
                peaks = region.peaks(stiffer.problem, stiffer.minimum, coarse=True)
                # Where points have a broad pole, it may have to share its place with the new one.
                is_shared = self._request.has_points and not (share or self._is_linear(best))
                if is_shared or min(stiffer.score, best.score + change) - 1.1 * peaks[0].gain < goal:
                    found.append(stiffer.with_pole(slots, [peaks[0][:2]]))
        return found

    def _each_without(self, best: Candidate, price: float) -> tuple[list[Candidate], list[Candidate]]:
        """Return the fit without each pole; and that on its best backgrounds, where it might nearly do."""
        without = [best.without(index) for index in range(len(best.poles))]
        replaced = list(without)
        for index, fit in enumerate(without):
            if best.minimum.at_wall and fit.score > best.score + 4 * price:  # no first order holds there
                continue
            if not self._is_sharp(best, index):
                replaced[index] = min(fit, best.absorbing(index).settled(_FINE), key=lambda each: each.score)
            elif fit.score - 1.2 * fit.promise() < best.score + 2 * price:
                replaced[index] = fit.settled(_FINE)
        return without, replaced

    def _pays(self, larger: Candidate, before: Candidate) -> bool:
        """Tell whether to go on with a pole. Points that seem to scatter may hold poles yet to be found."""
        price = self._price(larger)
        if self._request.has_points:
            share = _LARGE_SHARE * scatter_of(before.problem, before.minimum).chi2
            roughness = _roughness([each for each in larger.problem.channels if each.has_points], larger)[0]
            price = min(price, max(self._threshold, min(share, self._threshold * roughness)))
        return larger.score + price < before.score

    def _price(self, fit: Candidate) -> float:
        """Return what a pole must gain. Data that scatter more than their errors make more of chance."""
        scatter, size = _roughness([each for each in fit.problem.channels if not each.has_points], fit)
        # The median of n such squares is good to 2.8 / sqrt(n).
        in_bins = self._threshold * (scatter if scatter > math.exp(9 / math.sqrt(size + 1)) else 1.0)
        is_scaled = any(each.has_points and each.data.scale > 1 for each in self._request.sources)
        return max(in_bins, raised(self._threshold, scatter_of(fit.problem, fit.minimum), is_scaled))

    def _found(
        self,
        best: Candidate,
        runner_up: Candidate | None,
        without: list[Candidate],
        replaced: list[Candidate],
        *,
        is_full: bool,
    ) -> Found:
        price = self._price(best)
        next_price = price if runner_up is None else self._price(runner_up)
        return Found(best, runner_up, without, replaced, price, next_price, self._threshold, is_full)

    def _has_room(self, fit: Candidate) -> bool:
        # Poles would go on carving out a stretch that was cut away, each more slowly than the last.
        is_carving = fit.minimum.at_wall and any(each.has_gaps for each in self._spectra)
        return len(fit.poles) < min(MAX_RESONANCES, self._most_poles(fit)) and not is_carving

    def _most_poles(self, fit: Candidate) -> int:
        """Return how many poles leave more bins, or events, than parameters."""
        numbers = sum(
            min(each.size, np.size(getattr(each.source.data, "x", range(each.size))))
            for each in self._spectra
        )
        smooth = int(
            fit.problem.mask("remainder", "background").sum() - fit.problem.parameters.measured.sum()
        )
        return (numbers - smooth) // (2 + 2 * len(self._spectra))

    def _require_room(self, count: int) -> None:
        if count > (most := max(self._most_poles(self._first), 0)):
            raise ValueError(
                f"resonances asks for {count}, but the data have only enough bins, events or points for "
                f"{most}, beside the background."
            )


def _roughness(channels: list[ChannelFit], fit: Candidate) -> tuple[float, int]:
    """Return the pulls' variance as the steps between neighbours show it, and the number of those steps."""
    steps = [np.zeros(0)]
    for channel in channels:
        expected = channel.fitted(fit.minimum.values, fit.minimum.free).rows[0, 0]
        pulls = channel.cost.pulls(expected)
        steps.append(
            np.diff(pulls if channel.has_points else pulls[expected > 10 * channel.cost.weight]) ** 2 / 2
        )
    squares = np.concatenate(steps)
    return float(np.median(squares)) / MEDIAN_CHI2 if squares.size else 1.0, squares.size


def _foreseen(fit: Candidate) -> float:
    """Return the score that a fit should reach on its best backgrounds; far off, the first order fails."""
    return fit.score - min(fit.promise(), 100.0)
