"""The one solver: damped steps on a batch of starts, confirmed by the true second derivatives.

The curvature that steers it is the objective's expected one, which makes it Fisher scoring. For an objective
that has none, it is learnt from the gradients. Minuit is the fallback.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.minimum import BARRIER, BARRIER_MARGIN, Evaluation, Minimum, Objective, inverse
from .._model.parameters import Parameters
from .step import Parabolas, barrier_of

# A vertical distance of 1e-4 to the minimum is 0.014 standard deviations; the last step then closes it.
_EDM_GOAL = 1e-4
NEAR = 0.02  # a distance from where a parabola gives the rest
_AT_BOUND = 10  # times the goal
_MOST_STEPS = 60
_SCORING_STEPS = 20  # scoring that needs more is slow because the expected curvature is not the true one
_STUCK, _MOST_DAMPING = 1e2, 1e5
_CORRECTIONS = 3  # of a step that ended beyond a curved bound
_UPHILL = 1e12  # stands in for a value that is not finite


def find_minimum(
    objective: Objective, start: np.ndarray, free: np.ndarray, *, confirm: bool = True, curvature: Any = None
) -> Minimum:
    """Minimise from one start, by ever sturdier means. To `confirm` is to end with the true curvature."""
    (found,) = minimise(objective, start[None], free, goal=NEAR if confirm else None, curvature=curvature)
    return found if found.converged and not confirm else confirmed(objective, found, strictly=confirm)


def confirmed(objective: Objective, rough: Minimum, *, strictly: bool = True) -> Minimum:
    """Finish by Newton's method, or else with Minuit. To be confirmed `strictly`, it must not be a saddle."""
    (found,) = minimise(objective, rough.values[None], rough.free, exact=True)
    if not (found.converged and (not strictly or _is_hollow(found, objective.parameters))):
        values, valid = _migrad(objective, found)
        (found,) = minimise(objective, values[None], rough.free, exact=True)
        if (
            found.touches_zero or not strictly
        ):  # far from a parabola, Minuit's own verdict is the best there is
            return found._replace(converged=found.converged or valid)
        return found._replace(converged=found.converged and _is_hollow(found, objective.parameters))
    return found


def minimise(
    objective: Objective,
    starts: np.ndarray,
    free: np.ndarray,
    *,
    goal: float | None = None,
    exact: bool = False,
    curvature: Any = None,
    stay: bool = False,
) -> list[Minimum]:
    """Minimise from each start over the free parameters. A given `curvature` is updated by BFGS.

    To `stay` is to take no step, and only see whether a start is at a minimum.
    """
    with np.errstate(all="ignore"):  # a trial may overflow, and is then refused
        batch = _Batch(objective, starts, free, exact, curvature)
        for _ in range(_MOST_STEPS if exact or curvature is not None else _SCORING_STEPS):
            if not batch.advance(_EDM_GOAL if goal is None else goal, stay):
                break
    return batch.minima()


class _Batch:
    def __init__(
        self, objective: Objective, starts: np.ndarray, free: np.ndarray, exact: bool, curvature: Any
    ) -> None:
        self._objective = objective
        self._free = free
        self._exact = exact
        self._learns = curvature is not None
        self._values = objective.parameters.clip(starts)
        self._active = np.arange(len(starts))
        self._here, self._barrier = self._evaluate(self._values, self._active)
        if self._learns:
            self._here = self._here._replace(curvature=np.tile(curvature, (len(starts), 1, 1)))
        self._damping = np.zeros(len(starts))
        self._edm = np.full(len(starts), np.inf)
        self._least_edm = self._edm.copy()
        self._converged, self._pressed = np.zeros((2, len(starts)), bool)

    def advance(self, goal: float, stay: bool) -> bool:
        """Try one step of each active fit. Tell whether any is left."""
        here, batch_indices = self._here, self._active
        before = here.value[batch_indices] + self._barrier[batch_indices]
        damping = self._damping[batch_indices]
        bounds = {
            at: here.bounds[batch_index]
            for at, batch_index in enumerate(batch_indices.tolist())
            if batch_index in here.bounds
        }
        gradient, curvature, sizes = (each[batch_indices] for each in here[1:4])
        parabolas = Parabolas(
            self._values[batch_indices],
            gradient,
            curvature,
            sizes,
            damping,
            self._objective.parameters,
            self._free,
            bounds,
        )
        gain = np.where(np.isnan(before), np.nan, np.abs(parabolas.gain + self._barrier[batch_indices]))
        self._edm[batch_indices], self._pressed[batch_indices] = gain * (1 + damping), parabolas.pressed
        done = self._edm[batch_indices] < np.where(parabolas.pressed, max(goal, _AT_BOUND * _EDM_GOAL), goal)
        # The lowest place of a density is known only so well, which can refuse every step that is left.
        self._least_edm[batch_indices] = np.fmin(self._least_edm[batch_indices], self._edm[batch_indices])
        done |= parabolas.pressed & (damping > _STUCK) & (self._least_edm[batch_indices] < NEAR)
        if done.any():
            self._finish(batch_indices[done], parabolas.trial[done], gain[done])
        places = np.flatnonzero(~done & (damping < _MOST_DAMPING) & (gain >= 0))
        self._active = batch_indices = batch_indices[places]
        if stay or not batch_indices.size:
            return False

        trial, before, damping = parabolas.trial[places], before[places], damping[places]
        there, barrier = self._evaluate(trial, batch_indices)
        for _ in range(_CORRECTIONS if there.bounds else 0):
            # A bound curves, so a step along it can end beyond it. Such a step is led back.
            beyond = [
                at
                for at in there.bounds
                if barrier[at] > self._barrier[batch_indices[at]]
                and not there.value[at] + barrier[at] < before[at]
            ]
            beyond = [at for at in beyond if parabolas.lead_back(places[at], there.bounds[at])]
            if not beyond:
                break
            trial[beyond] = parabolas.trial[places[beyond]]
            again, barrier[beyond] = self._evaluate(trial[beyond], batch_indices[beyond])
            _put(there, np.array(beyond), again, np.arange(len(beyond)))
        if self._learns:
            changes = (there.gradient - here.gradient[batch_indices]) * self._free
            here.curvature[batch_indices] = _learnt(
                here.curvature[batch_indices], trial - self._values[batch_indices], changes
            )
            there = there._replace(curvature=here.curvature[batch_indices])

        after = there.value + barrier
        ratio = np.where(before == np.inf, 1.0, (before - after) / gain[places])
        self._damping[batch_indices] = np.where(
            ratio > 0.6, damping / 4 * (damping > 0.1), np.where(ratio > 0.25, damping, 4 * damping + 1)
        )
        self._least_edm[batch_indices[before - after > NEAR]] = np.inf
        better = np.flatnonzero((after <= before) & np.isfinite(there.value))
        self._values[batch_indices[better]], self._barrier[batch_indices[better]] = (
            trial[better],
            barrier[better],
        )
        _put(here, batch_indices[better], there, better)
        return True

    def minima(self) -> list[Minimum]:
        """Return where each fit stands."""
        here, touches_zero = self._here, self._pressed | (self._barrier > 0)
        numbers = (here.value + self._barrier, self._converged, self._edm, self._barrier, touches_zero)
        fields = (
            self._values,
            *(each.tolist() for each in numbers),
            [self._free] * len(touches_zero),
            *here[1:4],
        )
        return list(map(Minimum._make, zip(*fields, strict=True)))

    def _evaluate(self, values: np.ndarray, batch_indices: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        found = self._objective.evaluate(values, batch_indices, self._free, exact=self._exact)
        barrier = np.zeros(len(values))
        for place, bounds in found.bounds.items():
            barrier[place] = sum(barrier_of(bound.margin.min()) for bound in bounds)
        sound = np.isfinite(
            found.gradient.sum(axis=1) + (0 if found.curvature is None else found.curvature.sum(axis=(1, 2)))
        )
        # Beyond a bound the slopes mean nothing, and the next step only looks for the way back.
        if (lost := ~sound | (barrier == np.inf)).any():
            found.value[~sound], found.gradient[lost] = np.nan, 0
            found.sizes[np.isnan(found.sizes)] = 1
            if found.curvature is not None:
                found.curvature[lost] = 0
        return found, barrier

    def _finish(self, batch_indices: np.ndarray, trial: np.ndarray, gain: np.ndarray) -> None:
        """Take the last step on trust, if it is too short to go wrong."""
        self._converged[batch_indices] = True
        short = (np.abs(trial - self._values[batch_indices]) < 0.05 * self._here.sizes[batch_indices]).all(
            axis=1
        )
        short &= ~self._pressed[batch_indices] & (self._barrier[batch_indices] == 0)
        self._values[batch_indices[short]] = trial[short]
        self._here.value[batch_indices[short]] -= gain[short]


def _put(kept: Evaluation, places: np.ndarray, new: Evaluation, chosen: np.ndarray) -> None:
    for old, fresh in zip(kept[:4], new[:4], strict=True):
        old[places] = fresh[chosen]
    for place, other in (
        zip(places.tolist(), chosen.tolist(), strict=True) if kept.bounds or new.bounds else ()
    ):
        kept.bounds.pop(place, None)
        if other in new.bounds:
            kept.bounds[place] = new.bounds[other]


def _learnt(curvature: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return curvatures that agree with the gradients' changes (BFGS, with Powell's damping)."""
    expected = (curvature @ steps[..., None])[..., 0]
    before = (expected * steps).sum(axis=1, keepdims=True)
    seen = (changes * steps).sum(axis=1, keepdims=True)
    # A step into a bound would teach a curvature that holds nowhere else.
    share = np.where(
        seen < 0.2 * before,
        0.8 * before / (before - seen),
        np.minimum(1, 30 * before / np.abs(seen - before)),
    )
    changes = share * changes + (1 - share) * expected
    along = (changes * steps).sum(axis=1, keepdims=True)
    update = (
        changes[:, None] * (changes / along)[..., None] - expected[:, None] * (expected / before)[..., None]
    )
    return curvature + np.where(np.isfinite(update).all(axis=(1, 2), keepdims=True), update, 0)


def _is_hollow(found: Minimum, parameters: Parameters) -> bool:
    """Tell whether the curvature is positive in all that the data measure. A bound has a shape of its own."""
    moving = found.free & ~found.at_limit(parameters) & (found.scales < 0.9999 * found.sizes)
    return found.touches_zero or inverse(found.curvature[np.ix_(moving, moving)]) is not None


def _migrad(objective: Objective, start: Minimum) -> tuple[np.ndarray, bool]:
    """Return Minuit's minimum and its verdict. It works in units of the errors, from a value of zero."""
    parameters, free, scales = objective.parameters, start.free, start.scales
    if not (free.any() and np.isfinite(start.value)):
        return start.values, False
    known: dict[bytes, tuple[float, np.ndarray]] = {}

    def placed(point: Any) -> np.ndarray:
        values = start.values.copy()
        values[free] += scales[free] * point
        return parameters.clip(values)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        if point.tobytes() not in known:
            (value,), (gradient,), _, _, bounds = objective.evaluate(
                placed(point)[None], np.zeros(1, int), free, exact=False
            )
            for margin, slopes in bounds.get(0, ()):
                value += barrier_of(least := margin.min())
                force = BARRIER * (1 / BARRIER_MARGIN - 1 / np.clip(least, 1e-100, BARRIER_MARGIN))
                gradient = gradient + force * slopes[:, margin.argmin()]
            finite = np.isfinite(value + gradient.sum())
            known[point.tobytes()] = (
                (value - start.value, (gradient * scales)[free]) if finite else (_UPHILL, 0 * point)
            )
        return known[point.tobytes()]

    limits = ((np.array([parameters.lower, parameters.upper]) - start.values) / scales)[:, free]
    # At a limit, Minuit's change of variables has no slope and it would stay there.
    inset = np.minimum(0.01, (limits[1] - limits[0]) / 100)
    import iminuit  # late, since few fits need it

    minuit = iminuit.Minuit(
        lambda p: evaluate(p)[0],
        np.clip(0, limits[0] + inset, limits[1] - inset),
        grad=lambda p: evaluate(p)[1],
    )
    minuit.errordef, minuit.errors, minuit.print_level = iminuit.Minuit.LIKELIHOOD, 1.0, 0
    minuit.limits, minuit.tol = limits.T.tolist(), 0.01
    with np.errstate(all="ignore"):
        minuit.migrad(iterate=3)
    if not minuit.fval < 0.01:
        return start.values, False
    return placed(np.array(minuit.values)), bool(minuit.valid or 0 <= minuit.fmin.edm < 10 * _EDM_GOAL)
