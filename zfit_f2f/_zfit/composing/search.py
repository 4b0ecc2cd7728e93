"""The search for the global minimum of a caller's loss, with no start values for its resonances.

The negative log-likelihood has a local minimum at every bump in the data, so a minimiser that starts at the
wrong mass stays there. `LossSearch.lowest` therefore builds the fit up in steps:

1. Switch all resonances off, and fit the rest. A fit without a resonance is its *null* fit.
2. Add the resonances one at a time. The score test estimates the gain in -2 ln L at each mass and width, and
   the peaks of that map are the *candidates*. Fit from each candidate that might win, and keep the best.
   `placement.py` finds the candidates and their start values.
3. If there are several resonances, take each out in turn and add it again, with all the rest present.
4. Fit from the caller's own start values too, if they are better than the null fit.
5. Let each pair of resonances swap their masses and widths.

A flexible background can imitate a large peak in step 1, and so hide it. If the null fit looks so, the
resonances are also added to a *stiff* background, whose shape is held until they are in place.

All these fits are *rough*: they stop a fraction of a standard deviation from their minimum. `finished` makes
the winner precise, and gives it the true Hessian.

The `Likelihood` is the loss as a function of one vector, `values`, and returns its value and its gradient.
Its `Composition` lays out that vector, and groups the signals that share a mass into resonances. Each is a
`SignalGroup`, with masks of the parameters that belong to it. A `Minimum` records where one fit ended, and
`rank` is its value, with infinity for NaN.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np

from ..._fit.minimiser import ROUGH_EDM, confirmed, minimise, rank
from ..._fit.start import Peak, has_peaked_background
from ..._model.minimum import Minimum
from ..._model.parameters import Parameters, among
from ...pdf import SmoothBackground
from ..losses.objective import Metric
from .composition import M, SignalGroup, backgrounds_in
from .likelihood import Likelihood
from .placement import MOST_CANDIDATES, Placement
from .steering import silenced, with_usual_phases
from .tabulation import ProjectedData

# How often a rough fit may measure the Hessian and minimise. A start that we did not place may be far off.
_ROUNDS = 3
_ROUNDS_FROM_AFAR = 2 * _ROUNDS
_SMALL_CHANGE = 2.0  # in the negative log-likelihood; that of two standard deviations

# Which candidates are fitted; see `_is_worth_fitting`. A gain is a fall in -2 ln L.
_USUAL_CANDIDATES = 3
_MOST_UNDERSTATEMENT = 3.0  # the factor by which a true gain may exceed the score test's estimate
_CLOSE_GAIN_DIFFERENCE = 6.0
_CLOSE_GAIN_RATIO = 0.8


class LossSearch:
    """The search in one loss. It assigns to the loss's zfit parameters, so they must be `borrowed`.

    The `sources` are the loss's data along each observable. `parameters` describe the entries of the vector,
    and hold the loss's Gaussian constraints.

    Attributes
    ----------
    trials
        The number of places that were searched for the first resonance, for the look-elsewhere effect.
    visited
        Every converged minimum with all parameters free. A warning about a rival minimum draws on these.
    """

    def __init__(
        self, likelihood: Likelihood, sources: Sequence[ProjectedData], parameters: Parameters
    ) -> None:
        self._likelihood = likelihood
        self._composition = likelihood.composition
        self._parameters = parameters
        self._placement = Placement(likelihood, sources, parameters)
        # A resonance that is in no spectrum cannot be searched for. It is fitted from the caller's start.
        in_spectra = {number for source in sources for number in source.signals}
        self._resonances = [
            resonance for resonance in self._composition.resonances if in_spectra & set(resonance.signals)
        ]
        self.trials = 1.0
        self.visited: list[Minimum] = []
        self._null: Minimum | None = None  # kept from step 1, if there is only one resonance

    # The searches

    def lowest(self) -> Minimum:
        """Return the lowest rough minimum that the steps in the module's docstring reach."""
        start = self._parameters.start
        resonances = self._resonances
        null = self._fit_without(start, resonances)
        if not np.isfinite(null.value):
            raise ValueError(
                "loss is not finite at its parameters' present values, even with no signal. Start the "
                "background from others."
            )
        self._null = null if len(resonances) == 1 else None

        rival = self._from_stiff_background if self._may_hide_a_peak(null) else None
        best = self._add_all(null, rival)
        if len(resonances) > 1:
            for resonance in resonances:
                without_it = self._fit_without(best.values, [resonance])
                best = self._add(without_it, resonance, best=best)

        value_at_start, _ = self._likelihood(start)
        if value_at_start < null.value:
            from_start = self._fit(start, self._composition.free)
            best = self._better(from_start, best)
        return self._try_swaps(best)

    def nearest(self) -> Minimum:
        """Return the rough minimum that lies downhill of the caller's start values, with no search."""
        return self._fit(self._parameters.start, self._composition.free, _ROUNDS_FROM_AFAR)

    def again(self, best: Minimum) -> Minimum:
        """Search once more, after a fit that is poor or did not converge. Return the better of the minima.

        A background that was fitted with no signal may have misled the first search. So this one starts from
        the stiff background, and from the background of the `best` fit as it stands.
        """
        best = self._better(best, self._from_stiff_background)
        for resonance in self._resonances:
            values = self.quiet(best.values, [resonance])
            value, _ = self._likelihood(values)
            unfitted_null = best._replace(values=values, value=value, free=self._free_without([resonance]))
            best = self._add(unfitted_null, resonance, best=best, most_candidates=1)
        return self._try_swaps(best)

    def finished(self, rough: Minimum) -> Minimum:
        """Return a rough minimum made precise, with its phases in their usual range.

        It gets the true Hessian from Newton's method, unless a density is near zero or would go below.
        """
        likelihood = self._likelihood
        values = with_usual_phases(likelihood, self._across_limits(rough).values)
        likelihood.focus(values)
        # The rough fit's curvature saves measuring one, if it belongs to these values.
        is_unmoved = rough.converged and np.array_equal(values, rough.values)
        metric = Metric(rough.scales, rough.curvature) if is_unmoved else None
        minimum = likelihood.fit(values, self._composition.free, metric)

        if not (likelihood.is_touching_zero(minimum.values) or likelihood.is_negative(minimum.values)):
            by_newton = confirmed(likelihood, minimum)
            if not likelihood.is_negative(by_newton.values):
                minimum = by_newton
        return minimum._replace(
            values=self._composition.completed(minimum.values),
            touches_zero=likelihood.is_touching_zero(minimum.values),
        )

    # Fits that lack some resonances

    def null(self, best: Minimum) -> Minimum:
        """Return a rough minimum without the first resonance, against which its significance is measured."""
        if self._null is not None and self._null.converged:
            return self._null
        return self._fit_without(best.values, self._resonances[:1])

    def quiet(self, values: np.ndarray, resonances: Sequence[SignalGroup]) -> np.ndarray:
        """Return values with some resonances switched off: their amplitudes are as small as they can be."""
        quiet_values = values
        for resonance in resonances:
            quiet_values = silenced(self._composition, quiet_values, resonance)

        value, _ = self._likelihood(quiet_values)
        if not np.isfinite(value):
            # Within a SumPDF a signal is divided by its yield, so its amplitudes must not be exactly zero.
            is_amplitude = np.any([resonance.amplitudes for resonance in resonances], axis=0)
            magnitudes = np.where(values == 0, 1.0, np.abs(values))
            quiet_values = quiet_values + is_amplitude * 1e-9 * magnitudes
        return self._composition.completed(self._parameters.clip(quiet_values))

    def _free_without(self, absent: Sequence[SignalGroup]) -> np.ndarray:
        """Return a mask of the parameters to fit while some resonances are switched off.

        Their parameters are held, except those that a constraint or another resonance still measures.
        """
        composition = self._composition
        held = np.zeros_like(composition.free)
        for resonance in absent:
            held |= resonance.signal_only & ~composition.constrained
        for resonance in composition.resonances:
            if not among(resonance, absent):
                held &= ~resonance.signal_only
        return composition.free & ~held

    def _fit_without(self, values: np.ndarray, absent: Sequence[SignalGroup]) -> Minimum:
        """Switch some resonances off, and fit the rest roughly from `values`."""
        return self._fit(self.quiet(values, absent), self._free_without(absent), _ROUNDS_FROM_AFAR)

    def _may_hide_a_peak(self, null: Minimum) -> bool:
        """Tell whether the null fit has a peaked background in a spectrum of the first resonance."""
        nothing_free = null._replace(free=np.zeros_like(null.free))  # this test needs no derivatives
        spectra = self._placement.spectra(nothing_free, self._resonances[0], self._resonances[1:])
        return has_peaked_background(spectra, null)

    @cached_property
    def _from_stiff_background(self) -> Minimum:
        """The rough minimum that is reached if the backgrounds' shapes are held until a resonance is fitted.

        A `SmoothBackground` is held flat, and any other at the caller's start. Yields and constrained
        parameters are not held.
        """
        composition = self._composition
        models = self._likelihood.parsed.graph.models
        backgrounds = [part for model in models for part in backgrounds_in(model)]
        yields = [background.get_yield() for background in backgrounds if background.is_extended]
        is_shape = composition.in_background & ~composition.behind(*yields) & ~composition.constrained

        smooth_backgrounds = [part for part in backgrounds if isinstance(part, SmoothBackground)]
        is_smooth_shape = is_shape & composition.behind(*smooth_backgrounds)
        flat_start = np.where(is_smooth_shape, 0.0, self._parameters.start)

        free = self._free_without(self._resonances)
        stiff = self._fit(self.quiet(flat_start, self._resonances), free & ~is_shape, _ROUNDS_FROM_AFAR)
        # The score test must still allow for the shapes, since they will be fitted in the end.
        return self._add_all(stiff._replace(free=free), held_at_first=is_shape, most_candidates=1)

    # Adding resonances

    def _add_all(
        self,
        null: Minimum,
        best: Minimum | None = None,
        *,
        held_at_first: np.ndarray | None = None,
        most_candidates: int = MOST_CANDIDATES,
    ) -> Minimum:
        """Add all resonances in turn to a fit that has none. The other arguments are those of `_add`.

        Those with the narrowest range of masses come first. One that may be anywhere would otherwise take the
        peak of one that may not.
        """

        def mass_range(resonance: SignalGroup) -> float:
            lowest, highest = self._placement.reachable_range(null.values, resonance, M)
            return highest - lowest

        absent = sorted(self._resonances, key=mass_range)
        fit = null
        while absent:
            resonance, *absent = absent
            rival = None if absent else best  # only a fit with all resonances can be compared with it
            fit = self._add(
                fit,
                resonance,
                absent,
                best=rival,
                held_at_first=held_at_first,
                most_candidates=most_candidates,
            )
        return fit

    def _add(
        self,
        null: Minimum,
        resonance: SignalGroup,
        absent: Sequence[SignalGroup] = (),
        *,
        best: Minimum | None = None,
        held_at_first: np.ndarray | None = None,
        most_candidates: int = MOST_CANDIDATES,
    ) -> Minimum:
        """Add a resonance to its null fit at each candidate that might win, and return the best fit.

        The `absent` resonances stay switched off. `best` is an earlier fit to beat, and is returned if none
        does. The parameters in the mask `held_at_first` are freed only after a first fit at each candidate.
        """
        spectra = self._placement.spectra(null, resonance, absent)
        peaks, trials = self._placement.candidates(spectra, null, resonance)
        if resonance is self._resonances[0]:
            self.trials = trials

        free = self._free_without(absent)

        def best_from(starts: Iterable[np.ndarray], best: Minimum | None) -> Minimum | None:
            for values in starts:
                if held_at_first is not None:
                    values = self._fit(values, free & ~held_at_first).values
                fit = self._fit(values, free)
                best = fit if best is None else self._better(best, fit)
            return best

        fitted_peaks = []
        for position, peak in enumerate(peaks[:most_candidates]):
            if best is not None:
                best_gain = 2 * (null.value - rank(best))
                if not _is_worth_fitting(peaks, position, best_gain):
                    break
            fitted_peaks.append(peak)
            best = best_from(self._placement.starts_at(spectra, null, resonance, peak), best)
        best = best_from(self._placement.further_starts(spectra, null, resonance, fitted_peaks), best)
        assert best is not None  # there is always a candidate
        return best

    # Ways out of a local minimum

    def _try_swaps(self, best: Minimum) -> Minimum:
        """Let each pair of resonances swap their masses and widths, where their limits allow that.

        A swap is kept if it fits better, or if it fits as well and restores the order of the start masses.
        """
        for first, second in itertools.combinations(self._resonances, 2):
            first_places = self._composition.places[first.signals[0]]
            second_places = self._composition.places[second.signals[0]]
            first_m, first_gamma = self._composition.position(first.signals[0], best.values)
            second_m, second_gamma = self._composition.position(second.signals[0], best.values)
            first_low, first_high = self._placement.reachable_range(best.values, first, M)
            second_low, second_high = self._placement.reachable_range(best.values, second, M)
            if not (first_low < second_m < first_high and second_low < first_m < second_high):
                continue

            swapped = self._fit_without(best.values, [first, second])
            swapped = self._add_at(swapped, first, second_m, second_gamma, absent=[second])
            swapped = self._add_at(swapped, second, first_m, first_gamma, absent=[])

            start = self._parameters.start
            start_difference = start[second_places[M]] - start[first_places[M]]
            is_out_of_order = start_difference * (second_m - first_m) < 0
            best = self._better(swapped, best) if is_out_of_order else self._better(best, swapped)
        return best

    def _add_at(
        self, null: Minimum, resonance: SignalGroup, m: float, gamma: float, absent: Sequence[SignalGroup]
    ) -> Minimum:
        """Add a resonance to its null fit, and fit from one mass and width. The `absent` ones stay off."""
        spectra = self._placement.spectra(null, resonance, absent)
        starts = self._placement.starts_at(spectra, null, resonance, Peak(m, gamma, 0))
        return reduce(self._better, (self._fit(values, self._free_without(absent)) for values in starts))

    def _across_limits(self, best: Minimum) -> Minimum:
        """Let a phase that has run into one of its limits go on from the other limit.

        The two limits give the same amplitudes if they are 2 pi apart, or if they are pi apart and the
        strength changes its sign. We cannot tell which parameter is a phase. So both are tried on each
        parameter of the amplitudes that is at a limit, and a fit follows if the likelihood hardly rises.
        """
        parameters = self._parameters
        at_limit = best.at_limit(parameters)
        for resonance in self._resonances:
            indices = np.flatnonzero(resonance.amplitudes & at_limit)
            for index, sign in itertools.product(indices, (1, -1)):
                values = np.where(resonance.amplitudes, sign * best.values, best.values)
                values[index] = parameters.lower[index] + parameters.upper[index] - best.values[index]
                if not np.isfinite(values).all():  # there is no other limit
                    continue
                values = parameters.clip(values)
                value, _ = self._likelihood(values)
                if value < best.value + _SMALL_CHANGE:
                    beyond = self._fit(self._composition.completed(values), best.free)
                    # Of two fits that are as good, the one that has come free of the limits is the minimum.
                    is_stuck = beyond.at_limit(parameters)[index]
                    best = self._better(best, beyond) if is_stuck else self._better(beyond, best)
        return best

    # Rough fits

    def _fit(self, values: np.ndarray, free: np.ndarray, rounds: int = _ROUNDS) -> Minimum:
        """Minimise roughly in the `free` parameters, by BFGS from a measured Hessian.

        The curvature that BFGS learns on a long way can make it stop short. So the Hessian is measured anew
        and the fit repeated, up to `rounds` times in all, until a round converges with little change.
        """
        likelihood = self._likelihood
        for _ in range(rounds):
            likelihood.focus(values)  # keeps a pole's steps within the width of its peak
            value_before, _ = likelihood(values)
            curvature = likelihood.metric(values, free).curvature
            (minimum,) = minimise(likelihood, values[None], free, goal=ROUGH_EDM / 10, curvature=curvature)
            values = self._composition.completed(minimum.values)
            if not np.isfinite(minimum.value):
                break
            if minimum.converged and value_before - minimum.value < _SMALL_CHANGE:
                break
        minimum = minimum._replace(values=values)
        if minimum.converged and np.array_equal(free, self._composition.free):
            self.visited.append(minimum)
        return minimum

    def _better(self, preferred: Minimum, challenger: Minimum) -> Minimum:
        """Return the `preferred` fit, unless the `challenger` is clearly lower or is the only valid one."""
        is_preferred_valid = self._is_valid(preferred)
        is_challenger_valid = self._is_valid(challenger)
        if is_preferred_valid != is_challenger_valid:
            return preferred if is_preferred_valid else challenger
        is_clearly_lower = rank(challenger) < rank(preferred) - ROUGH_EDM / 2
        return challenger if is_clearly_lower else preferred

    def _is_valid(self, minimum: Minimum) -> bool:
        """Tell whether a fit has a usable value and no negative density, which could fake a low value."""
        return rank(minimum) < math.inf and not self._likelihood.is_negative(minimum.values)


def _is_worth_fitting(peaks: Sequence[Peak], position: int, best_gain: float) -> bool:
    """Tell whether the candidate ``peaks[position]`` might beat a fit that has gained `best_gain` in -2 ln L.

    The peaks are in falling order of their estimated gains. The score test is only a parabola, and may
    understate all gains alike. So the highest peak needs only a fraction of the best gain, and no later peak
    needs more than the highest one's estimate. A peak passes if it comes close to what it needs.

    Limits on the amplitudes can keep the highest peaks from their estimated gains. Only then do more than
    `_USUAL_CANDIDATES` get their turn.
    """
    highest_estimate = peaks[0].delta_chi2
    if position >= _USUAL_CANDIDATES and best_gain > _CLOSE_GAIN_RATIO * highest_estimate:
        return False
    needed = best_gain / _MOST_UNDERSTATEMENT if position == 0 else np.fmin(best_gain, highest_estimate)
    close_enough = min(needed - _CLOSE_GAIN_DIFFERENCE, _CLOSE_GAIN_RATIO * needed)
    is_too_low = peaks[position].delta_chi2 < close_enough  # false for NaN, so a fit decides then
    return not is_too_low
