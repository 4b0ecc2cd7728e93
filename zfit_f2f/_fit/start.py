"""Fitting resonances with no start values.

The likelihood has a local minimum at every fluctuation of the data, so a fit must start near the right one.
`solve` proceeds in three steps:

1. It fits the background alone.
2. For each resonance in turn, it computes the score map of the fit so far: what a pole would gain in -2 ln L
   at each mass and width (`score_map.py`). It fits from the map's highest peaks, and keeps the best fit.
3. If the result describes the data poorly, or its background has a peak, the background may have absorbed
   the resonance in step 1. Then step 2 is repeated from a flat background, and the better result is kept.

A channel whose window lies far from a resonance gets amplitudes for it only if it needs them
(`far_channels.py`). An incoherent part whose shape floats gets a second start (`given_shapes.py`).

A `Problem` is the likelihood of all channels, as a function of one vector of parameters. A *place* is an
index into that vector, and a `Minimum` is where one minimisation ended.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._model.fitted import FittedProblem
from .._model.minimum import Minimum
from .._model.parameters import Parameter
from .._model.problem import Problem
from .._model.resolution import FWHM_PER_SIGMA
from .._model.resonance import ResonanceModel
from .._model.setup import span_of
from .far_channels import unseen_parameters, with_needed_tails
from .given_shapes import with_start_from_given_shapes
from .goodness import POOR_FIT, goodness_of
from .minimiser import ROUGH_EDM, lowest, rank
from .score_map import map_of
from .solved import Solved

_WIDTH_RATIO = 2.0  # the most between neighbouring trial widths
_MOST_CANDIDATES = 3  # peaks of the map that are fitted
_MOST_MAXIMA = 100  # local maxima of the map that those are chosen from
# The map is only an estimate. A peak may be the best once it is fitted if it is within this of the highest
# in -2 ln L, or if it has this share of the highest's gain.
_RIVAL_DEFICIT = 6
_RIVAL_SHARE = 0.8
_ALIKE_WIDTHS = 3  # the ratio of widths below which two overlapping peaks are one structure
# An unknown resolution starts with each of these shares of the first peak's full width.
_GAUSSIAN_SHARES = 0.9, 0.45
_PEAKED = 10.0  # how many times higher than at both ends a background must be, to count as peaked


class Peak(NamedTuple):
    """A place where the score map peaks, and the gain in -2 ln L that the map foresees there."""

    m: float
    gamma: float
    delta_chi2: float


class Region:
    """The masses and widths to search for one resonance.

    They are those within the limits of its parameters. A parameter that the caller has placed is not
    searched, and nor is one that has a value in `near`, which holds a mass and a width, or None for either.

    Attributes
    ----------
    span
        The range of the masses.
    widths
        The trial widths, in geometric steps from the narrowest that the data resolve to half the window.
    sigma
        The best resolution within the span.
    trials
        About how many independent masses the search tries.
    """

    def __init__(
        self,
        problem: FittedProblem,
        resonance: ResonanceModel,
        near: Sequence[float | None] = (None, None),
    ) -> None:
        mass, width = resonance.mass, resonance.width
        near_m, near_gamma = near
        window = span_of(problem.channels)

        m = mass.start if near_m is None else near_m
        if mass.is_placed or near_m is not None:
            self.span = m, m
        else:
            self.span = max(mass.lower, window.low), min(mass.upper, window.high)
        start = problem.parameters.start
        self.sigma = min(
            channel.core(x, start).sigma for channel in problem.channels for x in {*self.span, m}
        )

        if any(channel.setup.resolution.is_unknown for channel in problem.channels):
            # The resolution starts from a peak's width, whatever is known of the resonance's own width.
            self.widths = self._trial_widths(problem, Parameter("gamma", 0.0, 0.0))
        elif near_gamma is not None:
            self.widths = np.array([near_gamma])
        elif width.is_placed:
            self.widths = np.array([width.start])
        else:
            self.widths = self._trial_widths(problem, width)
        self.trials = 1 + 2 * (self.span[1] - self.span[0]) / max(self.widths[0], self.sigma)

    def _trial_widths(self, problem: FittedProblem, width: Parameter) -> np.ndarray:
        """Return widths in geometric steps, within the limits of the parameter `width`."""
        half_window = span_of(problem.channels).length / 2
        widest = min(width.upper, max(half_window, width.lower))
        finest_step = min(channel.data.finest_step for channel in problem.channels)
        narrowest = min(max(width.lower, self.sigma, finest_step), widest)
        n_steps = math.ceil(math.log(widest / narrowest, _WIDTH_RATIO))
        return narrowest * (widest / narrowest) ** (np.arange(n_steps + 1) / max(n_steps, 1))

    def peaks(
        self,
        problem: FittedProblem,
        fitted: Minimum,
        *,
        most: int = 0,
        coarse: bool = False,
        further: Sequence[np.ndarray] = (),
        dips: bool = False,
    ) -> list[Peak]:
        """Return distinct peaks of a fit's score map, the highest first.

        By default they are the few that rival the highest. With `most`, they are that many, however low.
        `coarse`, `further` and `dips` are as for `map_of`.
        """
        if self.span[0] == self.span[1] and self.widths.size == 1:
            return [Peak(self.span[0], self.widths[0], math.inf)]
        masses, delta_chi2s = map_of(
            problem,
            fitted.values,
            fitted.free,
            self.span,
            self.widths,
            coarse=coarse,
            further=further,
            dips=dips,
        )
        highest = delta_chi2s.max()
        least = 0 if most else min(highest - _RIVAL_DEFICIT, _RIVAL_SHARE * highest)

        # The local maxima along the mass, at each width.
        is_maximum = delta_chi2s >= least
        is_maximum[:, 1:] &= delta_chi2s[:, 1:] > delta_chi2s[:, :-1]
        is_maximum[:, :-1] &= delta_chi2s[:, :-1] >= delta_chi2s[:, 1:]
        width_indices, mass_indices = np.nonzero(is_maximum)
        maxima = np.column_stack([masses[mass_indices], self.widths[width_indices], delta_chi2s[is_maximum]])
        order = np.argsort(-maxima[:, 2], kind="stable")[:_MOST_MAXIMA]

        peaks: list[Peak] = []
        for peak in map(Peak._make, maxima[order].tolist()):
            if len(peaks) == (most or _MOST_CANDIDATES):
                break
            if not any(self._are_alike(peak, higher) for higher in peaks):
                peaks.append(peak)
        return peaks

    def _are_alike(self, first: Peak, second: Peak) -> bool:
        """Tell whether two peaks overlap and are about as wide, so that their fits would end in one place."""
        narrow, wide = sorted(math.hypot(peak.gamma, 2 * self.sigma) for peak in (first, second))
        return wide < _ALIKE_WIDTHS * narrow and abs(first.m - second.m) < wide


def solve(problem: Problem, near: np.ndarray | None = None) -> Solved:
    """Fit all of a problem's resonances, and compute the errors and the goodness of fit.

    With `near`, the vector of an earlier fit, the resonances start from their masses and widths in it.
    """
    regions = [
        Region(problem, resonance, (None, None) if near is None else near[places])
        for resonance, places in zip(problem.resonances, problem.poles, strict=True)
    ]
    null = fit_background(problem)
    first, shape_warnings = with_start_from_given_shapes(
        problem,
        _add_resonances(problem, null, regions),
        lambda held: _add_resonances(held, fit_background(held), regions),
    )
    best, warnings = with_needed_tails(problem, first)
    warnings = [*warnings, *shape_warnings]
    goodness = goodness_of(problem, best)

    is_poor = goodness.p_value < POOR_FIT or math.isnan(goodness.chi2)
    if is_poor or has_peaked_background(problem.binned, best):
        # A flexible background can absorb a dominant peak, and so hide it from the score map.
        flat = _fit_flat_background(problem)._replace(free=null.free)
        second = _add_resonances(problem, flat, regions)
        if rank(second) < rank(best) - 2 * ROUGH_EDM:
            second, second_warnings = with_needed_tails(problem, second)
            if rank(second) < rank(best):
                best, warnings = second, second_warnings
                goodness = goodness_of(problem, best)
    problem = problem.with_fixed(problem.mask("amplitudes", "resolution") & ~best.free, best.values)
    trials = sum(region.trials for region in regions)
    return Solved(problem, best, problem.errors(best), null, trials, goodness).warned(*warnings)


def fit_background(problem: Problem) -> Minimum:
    """Return a rough minimum with no resonances, on the binned data."""
    free = (problem.smooth | problem.constrained) & ~problem.mask("line_shape")
    # Constrained parameters start at their constraints' centres. The model may not be finite there, and then
    # the caller's own values are tried.
    at_centres = _first_guess(problem)
    at_callers_values = np.where(problem.constrained, problem.given_start, at_centres)
    for start in at_centres, at_callers_values:
        # A steep spectrum is many steps from a flat start, so the solver gets three rounds.
        minimum = lowest(problem.binned, start, free, goal=ROUGH_EDM, rounds=3)
        if not math.isnan(minimum.value):
            return minimum
    raise ValueError("background is not finite at its parameters' present values. Start from others.")


def _fit_flat_background(problem: Problem) -> Minimum:
    """Return a rough minimum with no resonances, in which the backgrounds are flat but for their yields."""
    start = _first_guess(problem)
    for channel in problem.channels:
        places = channel.places("background")
        exponents = [places[index] for index in channel.setup.background.exponents]
        start[problem.parameters.only(exponents)] = 0
    yields = problem.parameters.only(_events_by_yield(problem))
    return lowest(problem.binned, start, yields, goal=ROUGH_EDM)


def _events_by_yield(problem: Problem) -> dict[int, float]:
    """Return each channel's number of events, by the place of its background's yield, if it has one."""
    return {
        channel.yield_place: channel.data.total
        for channel in problem.channels
        if channel.yield_place is not None
    }


def _first_guess(problem: Problem) -> np.ndarray:
    """Return the parameters' start values, with all of a channel's events in its background."""
    values = problem.parameters.start.copy()
    for place, events in _events_by_yield(problem).items():
        if problem.parameters.floating[place]:
            values[place] = events
    return problem.parameters.clip(values)


def _add_resonances(problem: Problem, fitted: Minimum, regions: Sequence[Region]) -> Minimum:
    """Add the resonances to a fit one by one, each from the best peak of the score map in its region."""
    for pole, region in enumerate(regions):
        starts = starts_at(problem, fitted.values, pole, region.peaks(problem, fitted))
        places = [place for channel in problem.channels for place in channel.places_of(pole)]
        free = fitted.free | problem.parameters.only(places) | problem.mask("resolution")
        # Starts at different masses may lie near different channels, and then free different amplitudes.
        starts_by_mask: dict[tuple[bool, ...], list[np.ndarray]] = {}
        for start in starts:
            mask = free & ~unseen_parameters(problem, start, n_poles=pole + 1)
            starts_by_mask.setdefault(tuple(mask.tolist()), []).append(start)
        fits = [
            lowest(problem, np.array(group), np.array(mask), goal=ROUGH_EDM)
            for mask, group in starts_by_mask.items()
        ]
        fitted = min(fits, key=rank)
    return fitted


def starts_at(problem: Problem, values: np.ndarray, pole: int, peaks: Sequence[Peak]) -> np.ndarray:
    """Return copies of `values` with the resonance `pole` at each of the peaks: (starts, parameters)."""
    width_place = problem.poles[pole, 1]
    resonance = problem.resonances[pole]
    line_shapes = np.vstack([resonance.starts(peak.m, peak.gamma) for peak in peaks])
    starts = np.tile(values, (len(line_shapes), 1))
    starts[:, problem.line_shape_places[pole]] = line_shapes

    sigma_places = [
        channel.places("resolution")[0]
        for channel in problem.channels
        if channel.setup.resolution.is_unknown and not channel.setup.factor.measures_resolution
    ]
    is_first_pole = pole % len(problem.poles) == 0  # `pole` may count from the end
    if sigma_places and is_first_pole:
        # The first peak may owe most of its width to the resolution, or little. Each gets a start.
        shares = np.repeat(_GAUSSIAN_SHARES, len(starts))
        starts = np.tile(starts, (len(_GAUSSIAN_SHARES), 1))
        full_widths = np.hypot(starts[:, width_place], FWHM_PER_SIGMA * starts[:, sigma_places].min(axis=1))
        starts[:, sigma_places] = (shares * full_widths / FWHM_PER_SIGMA)[:, None]
        starts[:, width_place] = (1 - shares**2) * full_widths

    for channel in problem.channels:
        if is_first_pole and channel.is_bounded and not channel.setup.has_smooth_part:
            # With no background, a pole of no events would leave the density at zero.
            starts[:, channel.places("n_sym")[pole]] = channel.data.total

    for place in problem.line_shape_places[pole]:
        if not problem.parameters.floating[place]:
            starts[:, place] = problem.parameters.start[place]
    return starts


def has_peaked_background(binned: FittedProblem, fitted: Minimum) -> bool:
    """Tell whether any background rises far above both its ends, as if it had absorbed a peak."""
    for channel in binned.channels:
        density = channel.fitted(fitted.values, fitted.free).background.on_mesh[0]
        if density.max() > _PEAKED * max(density[0], density[-1]):
            return True
    return False
