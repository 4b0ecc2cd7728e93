"""The one solver: damped steps on a batch of starts, confirmed by the true second derivatives.

The curvature that steers it is the objective's expected one, which makes it Fisher scoring. For an objective
that has none, it is learnt from the gradients. Minuit is the fallback.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._math.arrays import blocks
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
AT_ONCE = 256  # fits


def minimise(
    objective: Objective,
    starts: np.ndarray,
    free: np.ndarray,
    *,
    cases: np.ndarray | None = None,
    goal: float | None = None,
    exact: bool = False,
    curvature: Any = None,
    rounds: int = 1,
) -> list[Minimum]:
    """Minimise from each start over the free parameters. A given `curvature` is updated by BFGS.

    The objective is told the `cases` that it is fitted for, which by default count the starts. More `rounds`
    allow a slow fit more steps, and with none it is only seen whether a start is at a minimum.
    """
    steps = rounds * (_MOST_STEPS if exact or curvature is not None else _SCORING_STEPS)
    cases, found = np.arange(len(starts)) if cases is None else cases, []
    with np.errstate(all="ignore"):  # a trial may overflow, and is then refused
        for part in blocks(len(starts), AT_ONCE):
            batch = _Batch(objective, starts[part], cases[part], free, exact, curvature)
            found += batch.run(_EDM_GOAL if goal is None else goal, steps)
    return found


def lowest(
    objective: Objective, starts: np.ndarray, free: np.ndarray, *, rounds: int = 1, **options: Any
) -> Minimum:
    """Return the best fit from one start or from several. Only that one gets the further `rounds`."""
    best = min(minimise(objective, np.atleast_2d(starts), free, rounds=min(rounds, 1), **options), key=rank)
    if rounds > 1 and not best.converged and math.isfinite(best.value):
        (best,) = minimise(objective, best.values[None], free, rounds=rounds - 1, **options)
    return best


def rank(minimum: Minimum) -> float:
    """Return a key that sorts the best minimum first."""
    return math.inf if math.isnan(minimum.value) else minimum.value


def fit_each(
    objective: Objective, cases: np.ndarray, starts: np.ndarray, free: np.ndarray, **options: Any
) -> list[Minimum]:
    """Minimise, and go on by sturdier means with the cases that are possible but did not converge."""
    return [
        fit if fit.converged or fit.value == math.inf else confirmed(objective, fit, case, strictly=False)
        for case, fit in zip(cases, minimise(objective, starts, free, cases=cases, **options), strict=True)
    ]


def find_minimum(
    objective: Objective, start: np.ndarray, free: np.ndarray, *, confirm: bool = True, curvature: Any = None
) -> Minimum:
    """Minimise from one start, by ever sturdier means. To `confirm` is to end with the true curvature."""
    found = lowest(objective, start, free, goal=NEAR if confirm else None, curvature=curvature)
    return found if found.converged and not confirm else confirmed(objective, found, strictly=confirm)


def confirmed(objective: Objective, rough: Minimum, case: Any = 0, *, strictly: bool = True) -> Minimum:
    """Finish by Newton's method, or else with Minuit. To be confirmed `strictly`, it must not be a saddle."""
    cases = np.array([case])
    found = lowest(objective, rough.values, rough.free, cases=cases, exact=True)
    if found.converged and (not strictly or _is_hollow(found, objective.parameters)):
        return found
    values, valid = _migrad(objective, found, cases)
    found = lowest(objective, values, rough.free, cases=cases, exact=True)
    if found.touches_zero or not strictly:  # far from a parabola, Minuit's own verdict is the best there is
        return found._replace(converged=found.converged or valid)
    return found._replace(converged=found.converged and _is_hollow(found, objective.parameters))


class _Batch:
    """Each of its arrays has a row for each fit that is still under way."""

    def __init__(
        self,
        objective: Objective,
        starts: np.ndarray,
        cases: np.ndarray,
        free: np.ndarray,
        exact: bool,
        curvature: Any,
    ) -> None:
        self._objective, self._cases, self._free, self._exact = objective, cases, free, exact
        self._learns = curvature is not None
        self._values = objective.parameters.clip(starts)
        self._here, self._barrier = self._evaluate(self._values, cases)
        if self._learns:
            self._here = self._here._replace(curvature=np.tile(curvature, (len(starts), 1, 1)))
        self._damping, self._least_edm = np.zeros(len(starts)), np.full(len(starts), np.inf)

    def run(self, goal: float, steps: int) -> list[Minimum]:
        """Return where each fit ends."""
        places, found = np.arange(len(self._values)), dict[int, Minimum]()
        while True:
            parabolas = Parabolas(
                self._values, self._here, self._damping, self._objective.parameters, self._free
            )
            gain = np.where(np.isnan(self._here.value), np.nan, np.abs(parabolas.gain + self._barrier))
            edm = gain * (1 + self._damping)
            done, self._least_edm = edm < goal, np.fmin(self._least_edm, edm)
            if self._here.bounds:
                # The lowest place of a density is known only so well, which can refuse every step left.
                is_stuck = (self._damping > _STUCK) & (self._least_edm < NEAR)
                done |= parabolas.pressed & (is_stuck | (edm < _AT_BOUND * _EDM_GOAL))
            going = ~done & (self._damping < _MOST_DAMPING) & (gain >= 0) & (steps > 0)
            left = going.nonzero()[0]
            if left.size < going.size:
                ended = self._minima(parabolas, done, gain, edm, (~going).nonzero()[0].tolist())
                found.update(zip(places[~going].tolist(), ended, strict=True))
                if not left.size:
                    return [found[place] for place in range(len(found))]
                places = places[left]
                self._keep(left)
            self._try(parabolas, left, gain[left])
            steps -= 1

    def _minima(
        self, parabolas: Parabolas, done: np.ndarray, gain: np.ndarray, edm: np.ndarray, rows: list[int]
    ) -> list[Minimum]:
        """Return some fits as they end. The last step is taken on trust, if it is too short to go wrong."""
        here, touches_zero = self._here, parabolas.pressed | (self._barrier > 0)
        short = (
            done & ~touches_zero & (np.abs(parabolas.trial - self._values) < 0.05 * here.sizes).all(axis=1)
        )
        values = np.where(short[:, None], parabolas.trial, self._values)
        heights = here.value + np.where(short, -gain, self._barrier)
        numbers = [each.tolist() for each in (heights, done, edm, self._barrier, touches_zero)]
        fields = values, *numbers, [self._free] * len(values), *here[1:4]
        return [Minimum._make([field[row] for field in fields]) for row in rows]

    def _keep(self, rows: np.ndarray) -> None:
        self._here, self._cases, self._values = self._here.only(rows), self._cases[rows], self._values[rows]
        self._barrier, self._damping = self._barrier[rows], self._damping[rows]
        self._least_edm = self._least_edm[rows]

    def _try(self, parabolas: Parabolas, rows: np.ndarray, gain: np.ndarray) -> None:
        """Take the steps of some of the parabolas where they lead downhill, and adjust the damping."""
        here, trial, damping = self._here, parabolas.trial[rows], self._damping
        before = here.value + self._barrier
        there, barrier = self._evaluate(trial, self._cases)
        for _ in range(_CORRECTIONS if there.bounds else 0):
            # A bound curves, so a step along it can end beyond it. Such a step is led back.
            is_beyond = (barrier > self._barrier) & ~(there.value + barrier < before)
            beyond = [
                at for at, own in there.bounds.items() if is_beyond[at] and parabolas.lead_back(rows[at], own)
            ]
            if not beyond:
                break
            trial[beyond] = parabolas.trial[rows[beyond]]
            again, barrier[beyond] = self._evaluate(trial[beyond], self._cases[beyond])
            there.put(np.array(beyond), again)
        if self._learns:
            changes = (there.gradient - here.gradient) * self._free
            here = here._replace(curvature=_learnt(here.curvature, trial - self._values, changes))
            there = there._replace(curvature=here.curvature)

        after = there.value + barrier
        ratio = np.where(before == np.inf, 1.0, (before - after) / gain)
        self._damping = np.where(
            ratio > 0.6, damping / 4 * (damping > 0.1), np.where(ratio > 0.25, damping, 4 * damping + 1)
        )
        self._least_edm[before - after > NEAR] = np.inf
        if (worse := (~((after <= before) & np.isfinite(there.value))).nonzero()[0]).size:
            trial[worse], barrier[worse] = self._values[worse], self._barrier[worse]
            there.put(worse, here.only(worse))
        self._values, self._here, self._barrier = trial, there, barrier

    def _evaluate(self, values: np.ndarray, cases: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        found = self._objective.evaluate(values, cases, self._free, exact=self._exact)
        barrier = np.zeros(len(values))
        for place, bounds in found.bounds.items():
            barrier[place] = sum(barrier_of(bound.margin.min()) for bound in bounds)
        sums = found.gradient.sum(axis=1) + (
            0 if found.curvature is None else found.curvature.sum(axis=(1, 2))
        )
        # Beyond a bound the slopes mean nothing, and the next step only looks for the way back.
        if not (sound := np.isfinite(sums + barrier)).all():
            found.value[~np.isfinite(sums)], found.gradient[~sound] = np.nan, 0
            found.sizes[np.isnan(found.sizes)] = 1
            if found.curvature is not None:
                found.curvature[~sound] = 0
        return found, barrier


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


def _migrad(objective: Objective, start: Minimum, cases: np.ndarray) -> tuple[np.ndarray, bool]:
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
                placed(point)[None], cases, free, exact=False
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
