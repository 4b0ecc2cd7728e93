"""Upper limits on a signal's strength at each point of a scan."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dill
import numpy as np

from .._data.arguments import Seed, as_count, as_level, entropy_of, is_number, stream
from .._fit.checks.wording import range_of
from .._fit.cls import BANDS, cls_deviation, is_far_below, needed_separation
from .._fit.parallel import check_executor, pickled, run_in_order
from .._fit.profile import crossing
from .._fit.scanning.grid import GridFits
from .._fit.scanning.point_model import PointModel
from .._fit.scanning.strength_profile import PhaseSearch, StrengthObjective, StrengthProfile, direction_of
from .._fit.scanning.toy_limits import limits_from_toys
from .._math.arrays import blocks, make_read_only
from .._math.significance import FEW_EVENTS
from .._warnings import warn
from .results.scan import Scan, StrengthLimits

# Background events under a structure. With fewer, the asymptotic limits were seen to cover too seldom.
_FEW_FOR_LIMITS = 100.0
_FEWEST_TOYS = 100
_MOST_TOYS = 10**6  # at one point, where each keeps about 300 bytes until the limits are found
_MOST_TOYS_IN_ALL = 10**8  # at all points together, which is about ten hours of one core
_MODELS_AT_ONCE = 20_000  # points times channels whose models wait for their toys, at 5 kB each
_PEAK = np.array([1.0, 0.0])


class Limits(NamedTuple):
    """The observed limits, a row of expected ones for each band, and where the formulas are in doubt.

    `phases` are those at which the observed limits were found, and `best` the strengths fitted there.
    """

    observed: np.ndarray
    expected: np.ndarray
    doubtful: np.ndarray
    phases: np.ndarray
    best: np.ndarray


@dataclass(eq=False)
class SearchLimits:
    """What a scan keeps for its limits, and its warnings about the data and the background.

    `fits` may also be their pickle, or the reason why they have none.
    """

    fits: GridFits | bytes | str
    warnings: tuple[str, ...]

    def __reduce__(self) -> tuple[type, tuple[bytes | str, tuple[str, ...]]]:
        # A scan's numbers travel even if its model cannot.
        fits = self.fits
        try:
            if isinstance(fits, GridFits):
                fits = pickled(fits, "This copy of a scan has no limits: its model stayed behind")
        except TypeError as error:
            fits = str(error)
        return SearchLimits, (fits, self.warnings)

    def __call__(
        self,
        scan: Scan,
        phase: Any,
        cl: float,
        n_toys: Any,
        seed: Seed,
        executor: Executor | None,
        progress: bool,
    ) -> StrengthLimits:
        """Return the limits at one phase, or the weakest of all."""
        if not (phase is None or is_number(phase)):
            raise TypeError(f"phase must be a number in radians, or None, not {type(phase).__name__}.")
        if not (phase is None or math.isfinite(phase := float(phase))):
            raise ValueError(f"phase must be finite, not {phase}.")
        cl, entropy = as_level(cl), entropy_of(seed)
        n_toys = None if n_toys is None else as_count(n_toys, "n_toys", _FEWEST_TOYS, _MOST_TOYS)
        check_executor(executor)
        if isinstance(self.fits, str):
            raise TypeError(self.fits)
        fits = self.fits = dill.loads(self.fits) if isinstance(self.fits, bytes) else self.fits
        if fits.model.n_amplitudes == 1 and phase != 0:
            raise ValueError(
                f"With interference=False a resonance is a plain peak, so phase must be 0, not {phase}."
            )
        if fits.model.n_amplitudes > 2:
            raise ValueError(
                "With interference each channel has amplitudes of its own, so limits need one channel. Scan "
                "each by itself, or all with interference=False."
            )
        hidden = fits.hidden(_PEAK if phase is None else direction_of(np.array(phase)))
        is_few = fits.events_under < (FEW_EVENTS if fits.may_go_negative else _FEW_FOR_LIMITS)
        _require_few_enough_toys(n_toys, ~hidden & is_few)  # at once, though the fits may add sparse points
        solver = _Solver(fits, cl, hidden)
        found = solver.weakest() if phase is None else solver.at(np.full((hidden.size, 1), phase))
        limits = np.vstack([found.observed.ravel(), found.expected.reshape(BANDS.size, -1)])
        sparse = ~hidden & (is_few | (~np.isnan(limits).any(axis=0) & found.doubtful.ravel()))
        sentences = list(self.warnings)
        if n_toys is not None and fits.null.converged:
            _require_few_enough_toys(n_toys, sparse)
            toys = _ToyLimits(fits, found, phase is None, cl, n_toys, entropy)
            sentences += toys.improve(limits, np.flatnonzero(sparse), executor, progress)
        valid = ~np.isnan(limits).any(axis=0) & fits.null.converged & ~hidden
        sentences += _check_limits(fits.grid[:, 0], valid, sparse & (n_toys is None), hidden)
        sentences += _check_finite(limits[:, valid])
        sentences += _check_deficits(fits.grid[valid, 0], limits[:, valid], cl)
        limits = np.where(valid, limits, np.nan).reshape(-1, *scan.q.shape)
        arrays = limits[0], limits[1:], valid.reshape(scan.q.shape), sparse.reshape(scan.q.shape)
        make_read_only(*arrays)
        warn(sentences)
        return StrengthLimits(
            scan.masses,
            scan.widths,
            phase,
            cl,
            *arrays,
            tuple(sentences),
            n_toys,
            scan.relative,
            scan._has_factor,
        )


def _require_few_enough_toys(n_toys: int | None, sparse: np.ndarray) -> None:
    """Refuse too many toys in all, if each point that the mask `sparse` marks gets `n_toys`."""
    n_points = int(sparse.sum())
    if n_toys is not None and n_toys * n_points > _MOST_TOYS_IN_ALL:
        raise ValueError(
            f"n_toys is {n_toys:,}, and {n_points:,} points have so few events that they need toys; the "
            f"limit on their product is {_MOST_TOYS_IN_ALL:,}. Take fewer toys, or scan in parts."
        )


class _Task(NamedTuple):
    """One point at one phase: its model, its fitted strength, and guesses at its limits."""

    point: int
    model: PointModel
    best: float
    guesses: np.ndarray


def _run_task(tasks: list[_Task], cl: float, n_toys: int, entropy: int, index: int) -> tuple[np.ndarray, int]:
    """Return one task's observed limit and bands from toys, and the number of toys that had a poor fit."""
    point, model, best, guesses = tasks[index]
    limits, n_poor_fits = limits_from_toys(model, best, guesses, cl, n_toys, stream(entropy, point))
    # The last digits of a matrix product depend on the number of threads, and so on the executor.
    return limits.astype(np.float32).astype(float), n_poor_fits


@dataclass(frozen=True, eq=False)
class _ToyLimits:
    """Limits from toys, which start from the `asymptotic` ones. If `is_weakest`, they only raise those."""

    fits: GridFits
    asymptotic: Limits
    is_weakest: bool
    cl: float
    n_toys: int
    entropy: int

    def improve(
        self, limits: np.ndarray, points: np.ndarray, executor: Executor | None, progress: bool
    ) -> Iterator[str]:
        """Put what the toys give at some points into `limits`, as (1 + bands, points), and yield warnings."""
        points = points[~np.isinf(limits[:, points]).all(axis=0)]
        too_deep = set()
        n_poor_fits = 0
        n_all_toys = 0
        for block in blocks(points.size, _MODELS_AT_ONCE // len(self.fits.entries)):
            tasks = [
                task for point in points[block].tolist() for task in self._tasks(point, limits[:, point])
            ]
            job = partial(_run_task, tasks, self.cl, self.n_toys, self.entropy)
            results = run_in_order(job, len(tasks), executor, progress="Toys" if progress else None, batch=1)
            for task, (from_toys, n_poor) in zip(tasks, results, strict=True):
                present = limits[:, task.point]
                if task.model.has_dip and np.isinf(from_toys).any():
                    too_deep.add(task.point)
                    from_toys = np.where(np.isinf(from_toys), present, from_toys)
                limits[:, task.point] = np.fmax(present, from_toys) if self.is_weakest else from_toys
                n_poor_fits += n_poor
                n_all_toys += self.n_toys
        if n_poor_fits:
            yield (
                f"In {n_poor_fits:,} of {n_all_toys:,} toys a fit did not converge. Each counts "
                "with the statistic that it reached, or else so as to raise the limit."
            )
        if too_deep:
            yield (
                f"At {len(too_deep)} points the toys exclude no strength, for the data or for a band. A dip "
                "then keeps the asymptotic limit, at which it takes the density to zero."
            )

    def _tasks(self, point: int, limits: np.ndarray) -> Iterator[_Task]:
        """Yield one point's tasks. The weakest limit is tried at its own phase, and as a peak."""
        model = self.fits.model
        limit_phase = float(np.nan_to_num(self.asymptotic.phases.flat[point]))
        best = float(np.nan_to_num(self.asymptotic.best.flat[point]))
        phases = {limit_phase, 0.0} if self.is_weakest else {limit_phase}
        for phase in phases:
            direction = direction_of(np.array(phase))
            (signal,) = model.signal(direction[None, : model.n_amplitudes], np.array([point]))
            # Few events make limits higher than the formulas say, by up to one event, and never below three.
            one_event = 1 / (np.abs(signal[: model.n_bins]).sum() + 1e-300)
            guesses = np.fmax(limits + one_event / 2, 3 * one_event)
            point_model = PointModel.of(self.fits, point, direction, guesses.min())
            has_best = phase == limit_phase and best < guesses[0]
            yield _Task(point, point_model, best if has_best else 0.0, guesses)


class _Solver:
    def __init__(self, fits: GridFits, cl: float, hidden: np.ndarray) -> None:
        self._fits, self._cl, self._asimov, self._hidden = fits, cl, fits.asimov(), hidden
        self._curvature, self._spread = fits.scores(np.arange(len(fits.grid)))

    def at(self, phases: np.ndarray) -> Limits:
        """Return the limits for a row of phases at each point."""
        points = np.indices(phases.shape)[0].ravel()
        directions = direction_of(phases.ravel())
        rows, seen = np.full((BANDS.size + 3, points.size), np.nan), np.flatnonzero(~self._hidden[points])
        for batch in self._fits.model.batches(seen.size):
            group = seen[batch]
            rows[:, group] = np.vstack(self._solve(points[group], directions[group]))
        rows = rows.reshape(-1, *phases.shape)
        return Limits(rows[0], rows[1:-2], rows[-2] == 1, phases, rows[-1])

    def weakest(self) -> Limits:
        """Return the largest limit of all phases, and what background alone would give for that."""
        phases = PhaseSearch(self._curvature, self._spread)
        tried = self.at(phases.tried)
        peak = self.at(phases.of_largest(tried.observed)[:, None])
        return Limits(
            np.maximum(tried.observed.max(axis=1), peak.observed[:, 0]),
            phases.expected_largest(tried.expected, self._cl),
            peak.doubtful[:, 0] | tried.doubtful[np.arange(len(phases.tried)), tried.observed.argmax(axis=1)],
            peak.phases[:, 0],
            peak.best[:, 0],
        )

    def _solve(self, points: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
        fits, zeros, model = self._fits, np.zeros(points.size), self._fits.model
        own = directions[:, : model.n_amplitudes]
        curvature, spread = (
            np.maximum(np.einsum("pi,pij,pj->p", own, each[points], own), 1e-200)
            for each in (self._curvature, self._spread)
        )
        # Weights that differ from place to place change the statistic by this factor.
        factor, sigma = curvature / spread, np.sqrt(spread) / curvature
        targets = needed_separation(BANDS, self._cl)
        # A counting experiment gives the first guess, and the limits so far the next.
        peaks = model.signal(np.tile(_PEAK, (points.size, 1)), points)[:, : model.n_bins]
        event = 1 / (np.abs(peaks).sum(axis=1) + 1e-100)
        guess = targets[0] * (sigma + event * targets[0] / 3 * np.maximum(directions[:, 0], 0))
        if not fits.may_go_negative:
            depths = -model.signal(own, points) / model.background
            guess = np.minimum(guess, 1 / np.maximum(depths.max(axis=1), 1e-100))
        starts, free = fits.at_poles(points), fits.null.free
        force = fits.problem.constraint_gradient(fits.null.values)
        data = StrengthProfile(StrengthObjective(fits.problem, directions, guess, 0 * force), starts, free)
        asimov = StrengthProfile(StrengthObjective(self._asimov, directions, guess, force), starts, free)

        def separation(cases: np.ndarray, strengths: np.ndarray) -> np.ndarray:
            return np.sqrt(factor[cases] * asimov(cases, strengths))

        def deviation(cases: np.ndarray, strengths: np.ndarray) -> np.ndarray:
            return cls_deviation(*(factor[cases] * each(cases, strengths) for each in (data, asimov)))

        known, touches_zero = [(zeros, zeros)], np.zeros(points.size, bool)
        for target in targets:
            if len(known) > 1:
                guess = _strength_at(target, known)
            known.append((crossing(separation, target, guess, known[-1]), zeros + target))
            touches_zero |= asimov.touches_zero
        expected = np.array([strengths for strengths, _ in known[1:]])

        error = np.where(expected[2] < np.inf, expected[2] / targets[2], expected[0] / targets[0])
        best = data.best_places
        band = best / error
        guess = np.maximum(needed_separation(band, self._cl) * error, best)
        observed = crossing(deviation, targets[2], guess, (best, zeros + 0.6 * (band > 0.5)))

        # With many events a limit is proportional to its separation. This is how far off few events take it.
        with np.errstate(invalid="ignore"):
            bent = np.abs(np.log(expected[-1] / targets[-1] / (expected[0] / targets[0])))
        allowed = np.diff(np.log(math.sqrt(FEW_EVENTS) + targets[[0, -1]] / 3))
        # With ample events it is an error of the signal's size that bends them, which the formulas allow for.
        is_bent = (bent > allowed) & (fits.events_under[points] < _FEW_FOR_LIMITS**2)
        doubtful = touches_zero | data.touches_zero | asimov.touches_zero | is_bent
        return [observed, expected, doubtful, best]


def _strength_at(separation: float, known: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Continue the power law through the last two of some strengths and their separations."""
    (before, at_before), (last, at_last) = known[-2:]
    with np.errstate(invalid="ignore"):
        power = np.log(last / before) / np.log(at_last / at_before) if len(known) > 2 else 1.0
    return np.where(last == np.inf, np.inf, last * (separation / at_last) ** power)


def _check_limits(
    masses: np.ndarray, valid: np.ndarray, sparse: np.ndarray, hidden: np.ndarray
) -> Iterator[str]:
    if hidden.any():
        yield (
            f"At {hidden.sum()} of {hidden.size} points the signal lies in an excluded stretch, where no "
            "data are used. There is no limit there, but NaN. For expected limits while blind, scan the "
            "asimov() of a fit."
        )
    if (failed := ~valid & ~hidden).any():
        yield f"A fit did not converge at {failed.sum()} of {valid.size} points, whose limits are NaN."
    if sparse.any():
        affected = masses[sparse]
        yield (
            f"At {sparse.sum()} of {sparse.size} points, with masses {range_of(affected, masses)}, "
            "there are too few events for the asymptotic formulas, or the signal takes "
            "the density to zero. The limits there may be too tight; `sparse` marks them. Pass n_toys."
        )


def _check_deficits(masses: np.ndarray, limits: np.ndarray, cl: float) -> Iterator[str]:
    affected = masses[is_far_below(limits[0], limits[1], cl)]
    if affected.size:
        yield (
            f"At {affected.size} of {masses.size} points, with masses {range_of(affected, masses)}, "
            "the limit is far below its lowest band: the data lie over 3 sigma below "
            "the background, even allowing for so many points. Such a limit is too tight if the background "
            "is wrong there, or if the signal has another phase."
        )


def _check_finite(limits: np.ndarray) -> Iterator[str]:
    bands, observed = np.isinf(limits[1:]).any(axis=0).sum(), np.isinf(limits[0]).sum()
    if bands or observed:
        yield (
            f"At {bands} points a band is infinite, and at {observed} the observed limit: no strength is "
            "excluded if the signal may vanish. A Gaussian constraint of 25% or more on a factor allows "
            "that, and a log-normal one does not."
        )
