"""The solver of every fit: Fisher scoring with Levenberg-Marquardt damping, on a batch of starts at once.

It minimises an `Objective`: a negative log-likelihood that returns its value, gradient and curvature for a
whole batch of parameter vectors (see `_model/minimum.py`). It also returns each parameter's *size*: the
change that would alter the model wholly, which is the solver's unit and its longest step.

Two things confine a fit. *Limits* are the parameters' own ranges. *Bounds* keep the density positive, and the
objective returns them only near a density of zero. A bound holds the *margin* at some masses: the density
over the summed magnitudes of its components. For a low margin the solver adds a logarithmic *barrier*, which
is never negative and is infinite at a margin of zero, and it minimises the sum.

The algorithm
-------------
Each fit has its own damping, which starts at 0. One iteration is:

1. `TrialSteps`, in `step.py`, finds the minimum of the damped parabola that the gradient and the curvature
   describe, within the parameters' limits and the bounds. It also predicts the decrease in that step.
2. Damping shrinks that decrease by about ``1 + damping``. Multiplied by that factor, it is the estimated
   vertical distance to the minimum, Minuit's EDM. A fit has converged when its EDM is below the goal. It has
   failed when it runs out of steps, its damping grows huge, or its value is NaN. Either way it leaves the
   batch, and the rest go on.
3. The objective is evaluated at the trial values. If a step along a curved bound ended beyond it, the step is
   corrected and evaluated again.
4. A step is accepted unless it leads uphill. As in a trust-region method, the ratio of the actual decrease to
   the predicted one sets the next damping. Above 0.6 the damping is quartered, or dropped if it is small.
   At 0.25 or less it becomes ``4 damping + 1``.

The curvature comes from one of three sources:

- By default it is the expected one, the Fisher information. That needs only the model's first derivatives and
  is never negative, so it is cheap and safe far from the minimum. This is Fisher scoring.
- With `exact` it is the true Hessian, which makes this Newton's method. The errors of a fit need that one.
- A caller's zfit loss has no expected curvature. It brings a first `curvature`, which BFGS then updates.

Which function to call
----------------------
`minimise` runs the algorithm once for each start, and `lowest` picks the best of those fits. `confirmed`
finishes one fit by Newton's method, and falls back on Minuit (`migrad.py`) if that fails. `find_minimum` does
all of this for one start, and `fit_each` for many independent fits, such as the points of a scan.

Throughout, `starts` are (fits, parameters), and `free` is a mask of the parameters that the fits may change.
One objective may hold several likelihoods, say one for each toy, and `cases` tells which each fit belongs to.
"""

from __future__ import annotations

import math

import numpy as np

from .._math.arrays import blocks
from .._model.minimum import Evaluation, Minimum, Objective, inverse
from .._model.parameters import Parameters
from .migrad import migrad
from .step import TrialSteps, barrier_of

FITS_PER_BATCH = 256  # the most fits in one batch
_NUMBERS_PER_BATCH = 2**19  # in the largest array of a batch, of which a step makes about ten

# An EDM of 1e-4 is 0.014 standard deviations from the minimum, and the last step then closes that gap.
_EDM_GOAL = 1e-4
ROUGH_EDM = 0.02  # the goal of a rough fit: 0.2 standard deviations, from where a parabola gives the rest
_LOOSE_GOAL_FACTOR = 10  # times `_EDM_GOAL` is enough against a bound, and from Minuit

_MOST_STEPS = 60  # with the true curvature, or with BFGS
_SCORING_STEPS = 20  # scoring that needs more is slow because the expected curvature is not the true one
_MOST_CORRECTIONS = 3  # of a step that ended beyond a curved bound
_SAFE_STEP = 0.05  # of a parameter's size; a last step that is shorter is taken without an evaluation

_GOOD_RATIO = 0.6  # of the actual decrease to the predicted one
_POOR_RATIO = 0.25
_NEGLIGIBLE_DAMPING = 0.1
_STUCK_DAMPING = 1e2  # reached after five poor steps in a row
_MOST_DAMPING = 1e5  # reached after ten


def batches(n_fits: int, n_parameters: int, numbers_per_fit: int = 0) -> list[slice]:
    """Return slices that cut some fits into batches, for each of which little memory is needed.

    Each fit holds a curvature of (parameters, parameters), so the fits of many channels go few at a time.
    `numbers_per_fit` is the size of any other large array that the caller makes for each fit. A `Minimum`
    holds its curvature too, so a caller with very many fits takes them by batches and keeps what it needs.
    """
    largest_array = max(n_parameters**2, numbers_per_fit, 1)
    fits_per_batch = min(max(_NUMBERS_PER_BATCH // largest_array, 1), FITS_PER_BATCH)
    return blocks(n_fits, fits_per_batch)


def minimise(
    objective: Objective,
    starts: np.ndarray,
    free: np.ndarray,
    *,
    cases: np.ndarray | None = None,
    goal: float | None = None,
    exact: bool = False,
    curvature: np.ndarray | None = None,
    rounds: int = 1,
) -> list[Minimum]:
    """Minimise from each start, and return where each fit ended, whether or not it converged.

    Parameters
    ----------
    cases
        The objective's case for each start. By default they count the starts.
    goal
        The EDM below which a fit has converged; by default `_EDM_GOAL`. A fit that a bound holds back may
        also pass by `_has_converged_on_bound`, whose tests are the same for any goal.
    exact
        Whether to use the true Hessian in place of the expected curvature.
    curvature
        A first curvature for all fits, as (parameters, parameters). If given, it is updated by BFGS.
    rounds
        Multiplies the number of steps that a fit may take. With 0, the starts are only tested for
        convergence.
    """
    is_scoring = not exact and curvature is None
    most_steps = rounds * (_SCORING_STEPS if is_scoring else _MOST_STEPS)
    if cases is None:
        cases = np.arange(len(starts))
    if goal is None:
        goal = _EDM_GOAL

    minima = []
    with np.errstate(all="ignore"):  # a trial may overflow, and is then rejected
        for block in batches(len(starts), free.size):
            batch = _Batch(objective, starts[block], cases[block], free, exact, curvature)
            minima += batch.run(goal, most_steps)
    return minima


def lowest(
    objective: Objective,
    starts: np.ndarray,
    free: np.ndarray,
    *,
    rounds: int = 1,
    cases: np.ndarray | None = None,
    goal: float | None = None,
    exact: bool = False,
    curvature: np.ndarray | None = None,
) -> Minimum:
    """Return the best fit from one start or from several. The options are those of `minimise`.

    All starts get the first of the `rounds`. Only the best fit gets the rest, if it has not yet converged.
    """

    def run(starts: np.ndarray, rounds: int) -> list[Minimum]:
        return minimise(
            objective, starts, free, cases=cases, goal=goal, exact=exact, curvature=curvature, rounds=rounds
        )

    best = min(run(np.atleast_2d(starts), min(rounds, 1)), key=rank)
    if rounds > 1 and not best.converged and math.isfinite(best.value):
        (best,) = run(best.values[None], rounds - 1)
    return best


def rank(minimum: Minimum) -> float:
    """Return a fit's value as a key for sorting, with infinity in place of NaN."""
    return math.inf if math.isnan(minimum.value) else minimum.value


def fit_each(
    objective: Objective,
    cases: np.ndarray,
    starts: np.ndarray,
    free: np.ndarray,
    *,
    goal: float | None = None,
) -> list[Minimum]:
    """Fit each case from its start by scoring, and pass those that did not converge on to `confirmed`.

    The `goal` is for the scoring alone, since `confirmed` always has the default one. A fit whose value is
    infinite found no values that the model allows, and is returned as it is.
    """
    fits = minimise(objective, starts, free, cases=cases, goal=goal)
    for index, fit in enumerate(fits):
        if not fit.converged and fit.value != math.inf:
            fits[index] = confirmed(objective, fit, cases[index], strictly=False)
    return fits


def find_minimum(
    objective: Objective,
    start: np.ndarray,
    free: np.ndarray,
    *,
    confirm: bool = True,
    curvature: np.ndarray | None = None,
) -> Minimum:
    """Minimise from one start: by scoring or BFGS, then by Newton's method, and if need be with Minuit.

    With `confirm`, Newton's method always runs, so that the result holds the true Hessian and is no saddle.
    Without it, Newton's method runs only if the first stage fails.
    """
    rough = lowest(objective, start, free, goal=ROUGH_EDM if confirm else None, curvature=curvature)
    if rough.converged and not confirm:
        return rough
    return confirmed(objective, rough, strictly=confirm)


def confirmed(objective: Objective, rough: Minimum, case: int = 0, *, strictly: bool = True) -> Minimum:
    """Finish a `rough` fit by Newton's method. If that fails, run Minuit and then Newton's method again.

    A fit that is confirmed `strictly` counts as converged only if its Hessian shows that it is no saddle.
    """
    cases = np.array([case])
    fit = lowest(objective, rough.values, rough.free, cases=cases, exact=True)
    if fit.converged and (not strictly or _has_positive_curvature(fit, objective.parameters)):
        return fit

    values, minuit_converged = migrad(objective, fit, cases, acceptable_edm=_LOOSE_GOAL_FACTOR * _EDM_GOAL)
    fit = lowest(objective, values, rough.free, cases=cases, exact=True)
    if fit.touches_zero or not strictly:  # far from a parabola, Minuit's own verdict is the best there is
        return fit._replace(converged=fit.converged or minuit_converged)
    return fit._replace(converged=fit.converged and _has_positive_curvature(fit, objective.parameters))


def _has_positive_curvature(fit: Minimum, parameters: Parameters) -> bool:
    """Tell whether the Hessian is positive definite among the free parameters that the data measure.

    A minimum on a boundary needs no positive curvature. So parameters at a limit are left out, and a fit
    against a positivity bound always passes.
    """
    # A scale is a parameter's error with all others held, 1 / sqrt(|curvature| + 1 / size^2). So it equals
    # the size if there is no curvature at all.
    is_measured = fit.scales < 0.9999 * fit.sizes
    tested = fit.free & ~fit.at_limit(parameters) & is_measured
    return fit.touches_zero or inverse(fit.curvature[np.ix_(tested, tested)]) is not None


class _Batch:
    """The state of some fits that iterate together. Each array has a row for each fit that is still running.

    This is the inner loop of every fit, and its time goes into Python and into calling NumPy. So rare cases
    are tested for once, and are not computed and then masked.
    """

    def __init__(
        self,
        objective: Objective,
        starts: np.ndarray,
        cases: np.ndarray,
        free: np.ndarray,
        exact: bool,
        curvature: np.ndarray | None,
    ) -> None:
        self._objective = objective
        self._free = free
        self._exact = exact
        self._uses_bfgs = curvature is not None

        n_fits = len(starts)
        self._cases = cases
        self._values = objective.parameters.clip(starts)
        self._evaluation, self._barrier = self._evaluate(self._values, cases)
        if curvature is not None:
            self._evaluation = self._evaluation._replace(curvature=np.tile(curvature, (n_fits, 1, 1)))
        self._damping = np.zeros(n_fits)
        self._least_edm = np.full(n_fits, np.inf)  # since the value last fell by more than `ROUGH_EDM`

    def run(self, goal: float, steps_left: int) -> list[Minimum]:
        """Iterate until every fit has converged or failed, and return them in the order of their starts."""
        start_indices = np.arange(len(self._values))  # which start each row came from
        minima: dict[int, Minimum] = {}
        while True:
            steps = TrialSteps(
                self._values, self._evaluation, self._damping, self._objective.parameters, self._free
            )
            # The predicted fall of objective plus barrier. `steps.decrease` is the parabola's fall less the
            # barrier after the step, so the barrier before the step is added. A constrained step is only
            # approximate and may predict a rise, which without `abs` would pass as an EDM below the goal.
            decrease = np.abs(steps.decrease + self._barrier)
            decrease = np.where(np.isnan(self._evaluation.value), np.nan, decrease)
            edm = decrease * (1 + self._damping)
            self._least_edm = np.fmin(self._least_edm, edm)

            converged = edm < goal
            if self._evaluation.bounds:
                converged |= self._has_converged_on_bound(steps, edm)
            is_number = decrease >= 0  # false only for NaN
            is_running = ~converged & (self._damping < _MOST_DAMPING) & is_number & (steps_left > 0)
            running = is_running.nonzero()[0]

            if running.size < is_running.size:
                ended = (~is_running).nonzero()[0]
                results = self._minima(ended.tolist(), steps, converged, decrease, edm)
                minima.update(zip(start_indices[ended].tolist(), results, strict=True))
                if not running.size:
                    return [minima[index] for index in range(len(minima))]
                start_indices = start_indices[running]
                self._keep(running)

            self._try_steps(steps, running, decrease[running])
            steps_left -= 1

    def _has_converged_on_bound(self, steps: TrialSteps, edm: np.ndarray) -> np.ndarray:
        """Return a mask of the fits that a positivity bound holds back, and that can get no closer.

        The lowest place of a density is known only so well, and its error can make every remaining step fail.
        So a looser goal holds, and a fit whose steps keep failing passes if its EDM has been below
        `ROUGH_EDM`.
        """
        is_stuck = (self._damping > _STUCK_DAMPING) & (self._least_edm < ROUGH_EDM)
        return steps.is_on_bound & (is_stuck | (edm < _LOOSE_GOAL_FACTOR * _EDM_GOAL))

    def _minima(
        self, rows: list[int], steps: TrialSteps, converged: np.ndarray, decrease: np.ndarray, edm: np.ndarray
    ) -> list[Minimum]:
        """Return the results of the fits in some `rows`. The arrays are those of the whole batch.

        A converged fit takes its last step without an evaluation, if the step is too short to go wrong. Its
        value is then the predicted one, and its derivatives are those from before the step.
        """
        evaluation = self._evaluation
        touches_zero = steps.is_on_bound | (self._barrier > 0)
        is_short = (np.abs(steps.trial - self._values) < _SAFE_STEP * evaluation.sizes).all(axis=1)
        takes_step = converged & ~touches_zero & is_short
        final_values = np.where(takes_step[:, None], steps.trial, self._values)
        final_value = evaluation.value + np.where(takes_step, -decrease, self._barrier)
        return [
            Minimum(
                final_values[row],
                final_value.item(row),
                converged.item(row),
                edm.item(row),
                self._barrier.item(row),
                touches_zero.item(row),
                self._free,
                evaluation.gradient[row],
                evaluation.curvature[row],
                evaluation.sizes[row],
            )
            for row in rows
        ]

    def _keep(self, rows: np.ndarray) -> None:
        """Drop all fits from the batch but those in some `rows`."""
        self._cases = self._cases[rows]
        self._values = self._values[rows]
        self._evaluation = self._evaluation.only(rows)
        self._barrier = self._barrier[rows]
        self._damping = self._damping[rows]
        self._least_edm = self._least_edm[rows]

    def _try_steps(self, steps: TrialSteps, step_rows: np.ndarray, predicted_decrease: np.ndarray) -> None:
        """Evaluate each fit's trial, move there unless it lies uphill, and adjust the damping.

        The `steps` were made before the fits that ended were dropped. `step_rows` gives each fit's row there.
        """
        current = self._evaluation
        value_before = current.value + self._barrier
        trial = steps.trial[step_rows]
        at_trial, barrier = self._evaluate(trial, self._cases)
        if at_trial.bounds:
            self._correct_trials(steps, step_rows, value_before, trial, at_trial, barrier)
        if self._uses_bfgs:  # a step that is rejected still tells of the curvature
            gradient_changes = (at_trial.gradient - current.gradient) * self._free
            curvature = _bfgs_update(current.curvature, trial - self._values, gradient_changes)
            current = current._replace(curvature=curvature)
            at_trial = at_trial._replace(curvature=curvature)

        value_after = at_trial.value + barrier
        actual_decrease = value_before - value_after
        # From an infinite value, as beyond a bound, the ratio means nothing and must not damp the way back.
        ratio = np.where(value_before == np.inf, 1.0, actual_decrease / predicted_decrease)
        damping = self._damping
        lowered = np.where(damping > _NEGLIGIBLE_DAMPING, damping / 4, 0.0)
        kept_or_raised = np.where(ratio > _POOR_RATIO, damping, 4 * damping + 1)
        self._damping = np.where(ratio > _GOOD_RATIO, lowered, kept_or_raised)
        self._least_edm[actual_decrease > ROUGH_EDM] = np.inf

        is_accepted = (value_after <= value_before) & np.isfinite(at_trial.value)
        rejected = (~is_accepted).nonzero()[0]
        if rejected.size:
            trial[rejected] = self._values[rejected]
            barrier[rejected] = self._barrier[rejected]
            at_trial.put(rejected, current.only(rejected))
        self._values = trial
        self._evaluation = at_trial
        self._barrier = barrier

    def _correct_trials(
        self,
        steps: TrialSteps,
        step_rows: np.ndarray,
        value_before: np.ndarray,
        trial: np.ndarray,
        at_trial: Evaluation,
        barrier: np.ndarray,
    ) -> None:
        """Move back the trials that failed by coming too near a bound, and evaluate them again.

        A step follows a bound only to first order, so it can end beyond one that curves. `trial`, `at_trial`
        and `barrier` are changed in place.
        """
        for _ in range(_MOST_CORRECTIONS):
            is_downhill = at_trial.value + barrier < value_before
            is_too_near = (barrier > self._barrier) & ~is_downhill
            corrected = []
            for row, bounds in at_trial.bounds.items():
                if is_too_near[row] and steps.correct(step_rows[row], bounds):
                    corrected.append(row)
            if not corrected:
                return
            trial[corrected] = steps.trial[step_rows[corrected]]
            at_corrected, barrier[corrected] = self._evaluate(trial[corrected], self._cases[corrected])
            at_trial.put(np.array(corrected), at_corrected)

    def _evaluate(self, values: np.ndarray, cases: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        """Return the objective at `values`, which are (fits, parameters), and each fit's summed barriers.

        A fit whose derivatives are not finite gets the value NaN. Those derivatives are set to zero, so that
        the linear algebra of the whole batch does not fail. So are the derivatives beyond a bound, where they
        mean nothing; the next step then only looks for the way back.
        """
        evaluation = self._objective.evaluate(values, cases, self._free, exact=self._exact)
        barrier = np.zeros(len(values))
        for row, bounds in evaluation.bounds.items():
            barrier[row] = sum(barrier_of(bound.margin.min()) for bound in bounds)

        # A sum is finite only if all its terms are, which makes it a cheap test.
        derivative_sums = evaluation.gradient.sum(axis=1)
        if evaluation.curvature is not None:
            derivative_sums = derivative_sums + evaluation.curvature.sum(axis=(1, 2))
        is_usable = np.isfinite(derivative_sums + barrier)
        if not is_usable.all():
            evaluation.value[~np.isfinite(derivative_sums)] = np.nan
            evaluation.gradient[~is_usable] = 0
            evaluation.sizes[np.isnan(evaluation.sizes)] = 1
            if evaluation.curvature is not None:
                evaluation.curvature[~is_usable] = 0
        return evaluation, barrier


def _bfgs_update(curvature: np.ndarray, steps: np.ndarray, gradient_changes: np.ndarray) -> np.ndarray:
    """Return each fit's curvature B, updated to agree with the change y of the gradient in a step s.

    The BFGS formula is ``B + y y^T / (s . y) - (B s) (B s)^T / (s . B s)``. Powell's damping first mixes y
    with the expected change B s, so that the curvature along the step falls to no less than 0.2 of what it
    was. That keeps B positive definite. The same mixing lets it grow by no more than 30 times what it was,
    since a step into a barrier would give a curvature that holds nowhere else.

    `curvature` is (fits, parameters, parameters), and the other two are (fits, parameters).
    """
    expected_changes = (curvature @ steps[..., None])[..., 0]
    expected_along = (expected_changes * steps).sum(axis=1, keepdims=True)  # s . B s
    observed_along = (gradient_changes * steps).sum(axis=1, keepdims=True)  # s . y

    weight_if_falling = 0.8 * expected_along / (expected_along - observed_along)
    weight_otherwise = np.minimum(1, 30 * expected_along / np.abs(observed_along - expected_along))
    weight = np.where(observed_along < 0.2 * expected_along, weight_if_falling, weight_otherwise)
    mixed_changes = weight * gradient_changes + (1 - weight) * expected_changes
    mixed_along = (mixed_changes * steps).sum(axis=1, keepdims=True)

    added = mixed_changes[:, None] * (mixed_changes / mixed_along)[..., None]
    removed = expected_changes[:, None] * (expected_changes / expected_along)[..., None]
    update = added - removed
    is_finite = np.isfinite(update).all(axis=(1, 2), keepdims=True)  # a step of zero gives 0 / 0
    return curvature + np.where(is_finite, update, 0)
