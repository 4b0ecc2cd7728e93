"""Solving with no start values: fit the background, then add each pole where the score map peaks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._model.fitted import FittedProblem
from .._model.minimum import Minimum
from .._model.parameters import Parameter
from .._model.problem import Problem
from .._model.resolution import FWHM_PER_SIGMA
from .._model.resonance import ResonanceModel
from .._model.setup import span_of
from .goodness import POOR_FIT, goodness_of
from .minimiser import NEAR, confirmed, lowest, rank
from .score_map import map_of
from .solved import Solved

_WIDTH_RATIO = 2.0  # between neighbouring widths of the search
_MOST_CANDIDATES = 3
_GAUSSIAN_SHARES = 0.9, 0.45
_PEAKED = 10.0  # times a background's height at both ends


class Peak(NamedTuple):
    """A place where the score map peaks, and the gain in -2 ln L that it foresees there."""

    m: float
    gamma: float
    delta_chi2: float


class Region:
    """The masses and widths to search for one pole. A mass or a width in `near` holds it there."""

    def __init__(self, problem: FittedProblem, resonance: ResonanceModel, near: Any = (None, None)) -> None:
        mass, width = resonance.mass, resonance.width
        m = mass.start if near[0] is None else near[0]
        gamma = width.start if near[1] is None else near[1]
        window = span_of(problem.channels)
        self.span = max(mass.lower, window.low), min(mass.upper, window.high)
        if mass.is_placed or near[0] is not None:
            self.span = m, m
        start = problem.parameters.start
        self.sigma = min(
            channel.core(at, start).sigma for channel in problem.channels for at in {*self.span, m}
        )

        # A peak's width is needed to start a resolution from, whatever is known of the resonance's own.
        if needs_width := any(channel.setup.resolution.is_unknown for channel in problem.channels):
            width = Parameter("gamma", 0.0, 0.0)
        widest = min(width.upper, max(window.length / 2, width.lower))
        finest = min(channel.data.finest_step for channel in problem.channels)
        narrowest = min(max(width.lower, self.sigma, finest), widest)
        self.widths = np.array([gamma])
        if needs_width or (not width.is_placed and near[1] is None):
            count = math.ceil(math.log(widest / narrowest, _WIDTH_RATIO))
            self.widths = narrowest * (widest / narrowest) ** (np.arange(count + 1) / max(count, 1))
        self.trials = 1 + 2 * (self.span[1] - self.span[0]) / max(self.widths[0], self.sigma)

    def peaks(self, problem: FittedProblem, fitted: Minimum, *, most: int = 0, **options: Any) -> list[Peak]:
        """Return distinct ones that might be the best once refined, or the `most` highest of all."""
        if self.span[0] == self.span[1] and self.widths.size == 1:
            return [Peak(self.span[0], self.widths[0], math.inf)]
        masses, delta_chi2s = map_of(problem, fitted.values, fitted.free, self.span, self.widths, **options)
        peaks = delta_chi2s >= (0 if most else min(delta_chi2s.max() - 6, 0.8 * delta_chi2s.max()))
        peaks[:, 1:] &= delta_chi2s[:, 1:] > delta_chi2s[:, :-1]
        peaks[:, :-1] &= delta_chi2s[:, :-1] >= delta_chi2s[:, 1:]
        rows, columns = np.nonzero(peaks)
        order = np.argsort(-delta_chi2s[rows, columns], kind="stable")[:100]
        chosen: list[Peak] = []
        rows, columns = rows[order], columns[order]
        for pole in map(
            Peak, masses[columns].tolist(), self.widths[rows].tolist(), delta_chi2s[rows, columns].tolist()
        ):
            if len(chosen) < (most or _MOST_CANDIDATES) and not any(
                self._alike(pole, other) for other in chosen
            ):
                chosen.append(pole)
        return chosen

    def _alike(self, one: Peak, other: Peak) -> bool:
        narrow, wide = sorted(math.hypot(width, 2 * self.sigma) for _, width, _ in (one, other))
        return wide < 3 * narrow and abs(one[0] - other[0]) < wide


def solve(problem: Problem, near: np.ndarray | None = None) -> Solved:
    """Find the best poles, or those at the values of an earlier fit, with their errors."""
    regions = [
        Region(problem, resonance, (None, None) if near is None else near[places])
        for resonance, places in zip(problem.resonances, problem.poles, strict=True)
    ]
    null = fit_background(problem)
    best = confirmed(problem, _with_poles(problem, null, regions))
    goodness = goodness_of(problem, best)
    is_poor = goodness.p_value < POOR_FIT or math.isnan(goodness.chi2)
    if is_poor or has_peaked_background(problem.binned, best):
        # A flexible background can swallow a dominant peak and so hide it. Look again from a stiffer one.
        flat = _first_guess(problem)
        yields = problem.parameters.only(_yields(problem))
        for channel in problem.channels:
            exponents = [channel.places("background")[index] for index in channel.setup.background.exponents]
            flat[problem.parameters.only(exponents)] = 0
        stiffer = lowest(problem.binned, flat, yields, goal=NEAR)
        other = _with_poles(problem, stiffer._replace(free=null.free), regions)
        if rank(other) < rank(best) - 2 * NEAR:
            best = min(best, confirmed(problem, other), key=rank)
            goodness = goodness_of(problem, best)
    return Solved(
        problem, best, problem.errors(best), null, sum(region.trials for region in regions), goodness
    )


def fit_background(problem: Problem) -> Minimum:
    """Return a rough minimum with no poles, of the binned data."""
    values = _first_guess(problem)
    free = (problem.smooth | problem.constrained) & ~problem.mask("line_shape")
    # A steep spectrum is many steps from a flat start. At a constraint's centre it may not be finite.
    for start in values, np.where(problem.constrained, problem.given_start, values):
        if not math.isnan((found := lowest(problem.binned, start, free, goal=NEAR, rounds=3)).value):
            return found
    raise ValueError("background is not finite at its parameters' present values. Start from others.")


def _yields(problem: Problem) -> dict[int, float]:
    return {index: each.data.total for each in problem.channels if (index := each.yield_place) is not None}


def _first_guess(problem: Problem) -> np.ndarray:
    values = problem.parameters.start.copy()
    for index, events in _yields(problem).items():
        values[index] = events if problem.parameters.floating[index] else values[index]
    return problem.parameters.clip(values)


def _with_poles(problem: Problem, fitted: Minimum, regions: list[Region]) -> Minimum:
    for pole, region in enumerate(regions):
        starts = starts_at(problem, fitted.values, pole, region.peaks(problem, fitted))
        own = [place for channel in problem.channels for place in channel.places_of(pole)]
        free = fitted.free | problem.parameters.only(own) | problem.mask("resolution")
        fitted = lowest(problem, starts, free, goal=NEAR)
    return fitted


def starts_at(problem: Problem, values: np.ndarray, pole: int, peaks: Sequence[Peak]) -> np.ndarray:
    """Return a row of start values for each peak, with a new pole there."""
    starts = np.tile(values, (len(peaks), 1))
    places, parameters = problem.poles[pole], problem.parameters
    starts[:, places] = [peak[:2] for peak in peaks]
    unknown = [each.places("resolution")[0] for each in problem.channels if each.setup.resolution.is_unknown]
    if unknown and pole % len(problem.poles) == 0:
        # The first peak may owe most of its width to the resolution, or little.
        shares = np.repeat(_GAUSSIAN_SHARES, len(starts))[:, None]
        starts = np.tile(starts, (len(_GAUSSIAN_SHARES), 1))
        whole = np.hypot(
            starts[:, places[1:]], FWHM_PER_SIGMA * starts[:, unknown].min(axis=1, keepdims=True)
        )
        starts[:, unknown], starts[:, places[1:]] = shares * whole / FWHM_PER_SIGMA, (1 - shares**2) * whole
    return np.where(parameters.floating | ~np.isin(np.arange(values.size), places), starts, parameters.start)


def has_peaked_background(binned: FittedProblem, fitted: Minimum) -> bool:
    """Tell whether a background looks as if it had swallowed a peak."""
    shapes = (channel.fitted(fitted.values, fitted.free).background.on_mesh[0] for channel in binned.channels)
    return any(shape.max() > _PEAKED * max(shape[0], shape[-1]) for shape in shapes)
