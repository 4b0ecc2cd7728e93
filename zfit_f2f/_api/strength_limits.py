"""Upper limits on a signal's strength at each point of a scan."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import dill
import numpy as np

from .._data.arguments import as_level, is_number
from .._fit.parallel import pickled
from .._fit.scanning.grid import GROUP, GridFits
from .._fit.scanning.strength_profile import (
    BANDS,
    Phases,
    StrengthProfile,
    cls_deviation,
    crossing,
    direction_of,
    needed_separation,
)
from .._math.arrays import blocks, make_read_only
from .._math.significance import FEW_EVENTS
from .._warnings import warn
from .results.scan import StrengthLimits


class Limits(NamedTuple):
    """The observed limits, a row of expected ones for each band, and where the formulas are in doubt."""

    observed: np.ndarray
    expected: np.ndarray
    doubtful: np.ndarray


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

    def __call__(self, masses: np.ndarray, widths: np.ndarray, phase: Any, cl: float) -> StrengthLimits:
        """Return the limits at one phase, or the weakest of all."""
        if not (phase is None or is_number(phase)):
            raise TypeError(f"phase must be a number in radians, or None, not {type(phase).__name__}.")
        if not (phase is None or math.isfinite(phase := float(phase))):
            raise ValueError(f"phase must be finite, not {phase}.")
        cl = as_level(cl)
        if isinstance(self.fits, str):
            raise TypeError(self.fits)
        fits = self.fits = dill.loads(self.fits) if isinstance(self.fits, bytes) else self.fits

        solver, shape = _Solver(fits, cl), (masses.size, widths.size)
        found = solver.weakest() if phase is None else solver.at(np.full((math.prod(shape), 1), phase))
        observed = found.observed.reshape(shape)
        expected = found.expected.reshape(BANDS.size, *shape)
        valid = np.isfinite(observed + expected.sum(axis=0)) & fits.null.converged
        observed = np.where(valid, observed, np.nan)
        expected = np.where(valid, expected, np.nan)
        sparse = (fits.events_under < FEW_EVENTS) | (valid & found.doubtful.reshape(shape))
        sentences = (*self.warnings, *_check_limits(masses, valid, sparse))
        make_read_only(observed, expected, valid, sparse)
        warn(sentences)
        return StrengthLimits(masses, widths, phase, cl, observed, expected, valid, sparse, sentences)


class _Solver:
    def __init__(self, fits: GridFits, cl: float) -> None:
        self._fits, self._cl, self._asimov = fits, cl, fits.asimov()
        self._curvature, self._spread = fits.scores()

    def at(self, phases: np.ndarray) -> Limits:
        """Return the limits for a row of phases at each point."""
        points = np.indices(phases.shape)[0].ravel()
        directions = direction_of(phases.ravel())
        groups = [self._solve(points[group], directions[group]) for group in blocks(points.size, GROUP)]
        joined = (np.concatenate(each, axis=-1) for each in zip(*groups, strict=True))
        return Limits(*(each.reshape(*each.shape[:-1], *phases.shape) for each in joined))

    def weakest(self) -> Limits:
        """Return the largest limit of all phases, and what background alone would give for that."""
        phases = Phases(self._curvature, self._spread)
        tried = self.at(phases.tried)
        peak = self.at(phases.of_largest(tried.observed)[:, None])
        return Limits(
            np.maximum(tried.observed.max(axis=1), peak.observed[:, 0]),
            phases.expected_largest(tried.expected, self._cl),
            peak.doubtful[:, 0] | tried.doubtful[np.arange(len(phases.tried)), tried.observed.argmax(axis=1)],
        )

    def _solve(self, points: np.ndarray, directions: np.ndarray) -> Limits:
        fits, zeros = self._fits, np.zeros(points.size)
        curvature, spread = (
            np.maximum(np.einsum("pi,pij,pj->p", directions, each[points], directions), 1e-200)
            for each in (self._curvature, self._spread)
        )
        # Weights that differ from place to place change the statistic by this factor.
        factor, sigma = curvature / spread, np.sqrt(spread) / curvature
        targets = needed_separation(BANDS, self._cl)
        weight = fits.problem.channels[0].data.event_weight
        # A counting experiment gives the first guess, and the limits so far the next.
        guess = weight * targets[0] * (sigma + targets[0] / 3 * np.maximum(directions[:, 0], 0))
        if not fits.problem.channels[0].may_go_negative:
            depths = -(directions[:, None] @ fits.model.shapes[points])[:, 0] / fits.model.background
            guess = np.minimum(guess, weight / np.maximum(depths.max(axis=1), 1e-100))
        starts, free = fits.at_poles(points), fits.null.free
        force = fits.problem.constraint_forces(fits.null.values)
        data = StrengthProfile(fits.problem, starts, free, directions, guess, 0 * force)
        asimov = StrengthProfile(self._asimov, starts, free, directions, guess, force)

        def separation(members: np.ndarray, strengths: np.ndarray) -> np.ndarray:
            return np.sqrt(factor[members] * asimov(members, strengths))

        def deviation(members: np.ndarray, strengths: np.ndarray) -> np.ndarray:
            return cls_deviation(*(factor[members] * each(members, strengths) for each in (data, asimov)))

        known, at_wall = [(zeros, zeros)], np.zeros(points.size, bool)
        for target in targets:
            if len(known) > 1:
                guess = _strength_at(target, known)
            known.append((crossing(separation, target, guess, known[-1]), zeros + target))
            at_wall |= asimov.at_wall
        expected = np.array([strengths for strengths, _ in known[1:]])

        band = data.best / (expected[2] / targets[2])
        guess = np.maximum(needed_separation(band, self._cl) * expected[2] / targets[2], data.best)
        observed = crossing(deviation, targets[2], guess, (data.best, zeros + 0.6 * (band > 0.5)))

        # With many events a limit is proportional to its separation. This is how far off few events take it.
        bent = np.abs(np.log(expected[-1] / targets[-1] / (expected[0] / targets[0])))
        allowed = np.diff(np.log(math.sqrt(FEW_EVENTS) + targets[[0, -1]] / 3))
        doubtful = at_wall | data.at_wall | asimov.at_wall | (bent > allowed)
        return Limits(observed, expected, doubtful)


def _strength_at(separation: float, known: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Continue the power law through the last two of some strengths and their separations."""
    (before, at_before), (last, at_last) = known[-2:]
    power = np.log(last / before) / np.log(at_last / at_before) if len(known) > 2 else 1.0
    return last * (separation / at_last) ** power


def _check_limits(masses: np.ndarray, valid: np.ndarray, sparse: np.ndarray) -> Iterator[str]:
    if not valid.all():
        yield f"A fit did not converge at {(~valid).sum()} of {valid.size} points, whose limits are NaN."
    if sparse.any():
        affected = masses[sparse.any(axis=1)]
        yield (
            f"At {sparse.sum()} of {sparse.size} points, with masses from {affected.min():g} to "
            f"{affected.max():g}, there are too few events for the asymptotic formulas, or the signal takes "
            "the density to zero. The limits there may be too tight; `sparse` marks them."
        )
