"""One step of the solver: the minimum of a damped parabola, within limits and short of negative densities.

`minimiser.py` evaluates the objective, a negative log-likelihood, and chooses the damping. This module turns
one such `Evaluation` into the next values to try, for each fit of a batch. It never calls the objective.

The parabola
------------
Only the free parameters take part. Each is measured in units of its *size*, the change that would alter the
model wholly, which the objective supplies. With the gradient g and the curvature H in those units, a step s
is predicted to change the objective by

    f(s) = g . s + s^T M s / 2,        M = (1 + damping) H + (0.01 + 2 damping) I.

This is the damping of Levenberg and Marquardt. The factor shortens the step, and the multiple of the identity
holds back the directions that the data hardly measure. With a root R of the inverse, ``R R^T = M^-1``, the
parabola is lowest at the Newton step ``s_N = -R R^T g``, where it has fallen by ``|R^T g|^2 / 2``. Most steps
are just that, and are computed for the whole batch at once.

The constraints
---------------
*Limits* are the ranges of the parameters. Besides, no parameter may change by more than its size in one step.
Together these make a box for s.

*Bounds* keep each channel's density positive. The *margin* is the density divided by the summed magnitudes of
its components: 1 where none is negative, and 0 where they cancel. A `PositivityBound` holds one channel's
`margin` at some *places*, the masses or bins where it may be lowest, and its Jacobian `slopes`, as
(parameters, places). ``bound.after(s)`` is the bound with ``margin + s @ slopes``, as predicted after a step.

`Evaluation.bounds` is a dict from a fit's index in the batch to its bounds, one for each channel at risk. The
objective lists a fit only if its density may be near zero at the present values (`_model/positivity.py`).
Most fits are absent, and only the box holds their steps. A caller's zfit loss lists none.

A least margin below `BARRIER_MARGIN` (0.005) costs a logarithmic barrier of the strength `BARRIER` (0.05, in
log-likelihood); see `barrier_of`. Both are set in `_model/minimum.py`, and the zfit PDFs share them.

If a Newton step leaves the box or enters a barrier, that fit is solved again on its own. Any step can be
written as ``s = s_N + R y``, and then ``f(s) = f(s_N) + |y|^2 / 2``. The box is linear in y, and so are the
margins to first order. The best step is therefore the shortest y that satisfies some linear inequalities.
That is least-distance programming, which reduces to non-negative least squares (Lawson and Hanson, Solving
Least Squares Problems, ch. 23). `_constrained_step` explains how the barriers are given the same form.

Many channels have too many places for one matrix of inequalities, and few of those places hold a step back.
The step is then found with a few places, and again with those that it violates (the cutting-plane method).

The true margins are not linear, so a step along a bound can still end beyond it. `TrialSteps.correct` then
moves the step back, using the margins that were found at its end.

How near a step gets to a bound
-------------------------------
A step may use up all of the margin above `BARRIER_MARGIN` at once. Below that, it ends where the barrier
balances the parabola: at the margin ``1 / (1 / BARRIER_MARGIN + F / BARRIER)``, if the parabola falls by F
for each unit of margin that is given up. Raising either constant keeps steps farther away, but also moves the
minimum of a fit that ends on a bound.

To shorten the steps alone, for example so that each keeps half of the present least margin, add that floor in
three places: to the test in `TrialSteps._constrain` that lets a Newton step stand, as further inequalities
``margin >= floor`` in `_constrained_step`, and to the `target_margin` of `TrialSteps.correct`.

Axes
----
*fits* is the batch, *parameters* are all of the objective's, and *free* are the free ones among them. These
arrays are so small that the time goes into Python and into calling NumPy, and not into arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import optimize

from .._model.minimum import BARRIER, BARRIER_MARGIN, Evaluation, PositivityBound
from .._model.parameters import Parameters

# The multiple of the identity in M: its constant part, and its part for each unit of damping.
_RIDGE = 1e-2
_RIDGE_PER_DAMPING = 2.0
_LEAST_EIGENVALUE = 1e-13  # of a curvature whose diagonal is scaled to 1

_MOST_BARRIER_ITERATIONS = 8
_MARGIN_TOLERANCE = 0.05  # the relative change in the margins at which those iterations stop
_LEAST_MARGIN = 1e-12  # keeps a predicted barrier finite
_ON_BOUND = 1.001 * BARRIER_MARGIN  # a step that ends below this margin was held back by the bound
# A step that ended at a negative margin -e is aimed back at a margin of at least this times e, so that one
# correction is usually enough.
_OVERSHOOT = 0.15

# Bounds with more places times free parameters than this enter a step a few places at a time.
_MOST_SLOPES = 2**18
_PLACES_PER_ROUND = 8  # of each bound
_MOST_ROUNDS = 10

_identity = lru_cache(maxsize=16)(np.eye)


def barrier_of(margin: float) -> float:
    """Return what a channel's least margin adds to the negative log-likelihood.

    With ``r = margin / BARRIER_MARGIN``, that is ``BARRIER (r - 1 - ln r)``. It starts at r = 1 with no value
    and no slope, and is infinite from r = 0 down. `F2FTotalPDF` adds the same barrier to a zfit loss, but
    keeps it finite.
    """
    if margin >= BARRIER_MARGIN:
        return 0.0
    if margin > 0:
        ratio = margin / BARRIER_MARGIN
        return BARRIER * (ratio - 1 - math.log(ratio))
    return math.inf


class TrialSteps:
    """The next step of each fit of a batch.

    Parameters
    ----------
    values
        Where the fits stand, as (fits, parameters).
    evaluation
        The objective at those values.
    damping
        One for each fit. With 0 the step is nearly Newton's.
    parameters
        Their limits are read.
    free
        A mask of the parameters that may change.

    Attributes
    ----------
    trial
        The values after the step, as (fits, parameters).
    decrease
        How far each parabola falls in the step, less the barriers that are predicted at its end. The caller
        adds the barriers at its start. `correct` changes neither this nor `is_on_bound`.
    is_on_bound
        A mask of the fits whose step a positivity bound holds back.
    """

    def __init__(
        self,
        values: np.ndarray,
        evaluation: Evaluation,
        damping: np.ndarray,
        parameters: Parameters,
        free: np.ndarray,
    ) -> None:
        bounds = evaluation.bounds
        self._all_values = values
        self._free_indices = indices = free.nonzero()[0]
        self._lower_limits = parameters.lower[indices]
        self._upper_limits = parameters.upper[indices]

        # These are all (fits, free). The box and the steps are in units of the sizes.
        self._values = values.take(indices, 1)
        self._sizes = evaluation.sizes.take(indices, 1)
        self._box_lower = np.maximum((self._lower_limits - self._values) / self._sizes, -1)
        self._box_upper = np.minimum((self._upper_limits - self._values) / self._sizes, 1)
        gradient = evaluation.gradient.take(indices, 1)

        # A parameter that the gradient pushes against its limit stays there for this step, which often spares
        # the constrained solution. Near a bound it must stay free, since the bound may push it the other way.
        may_move = np.where(gradient > 0, self._box_lower, self._box_upper) != 0
        if bounds:
            may_move[list(bounds)] = True
        units = self._sizes * may_move  # a unit of zero takes a parameter out of g and H

        # M and its inverse root R, as (fits, free, free).
        damping = damping[:, None, None]
        curvature = evaluation.curvature.take(indices, 1).take(indices, 2)
        scaling = units[:, None] * units[..., None] * (1 + damping)
        ridge = (_RIDGE + _RIDGE_PER_DAMPING * damping) * _identity(indices.size)
        self._roots = _inverse_root(curvature * scaling + ridge)

        downhill = -(gradient * units)[:, None] @ self._roots  # -R^T g, as (fits, 1, free)
        self._steps = (downhill * self._roots).sum(axis=2)
        self.decrease = (downhill * downhill).sum(axis=(1, 2)) / 2

        # For each fit whose step is constrained, the least margin that each bound should have after the step.
        self._predicted_margins: dict[int, list[float]] = {}
        self.is_on_bound = np.zeros(len(values), bool)
        leaves_box = ((self._steps < self._box_lower) | (self._steps > self._box_upper)).any(axis=1)
        for fit in {*leaves_box.nonzero()[0].tolist(), *bounds}:
            self._constrain(fit, bounds.get(fit, []), leaves_box[fit])
        self.trial = self._trial_values()

    def correct(self, fit: int, bounds_at_trial: list[PositivityBound]) -> bool:
        """Move one fit's `trial` back from a bound that it came too near, and tell whether it moved.

        This is a second-order correction. It is the shortest move, as M measures length, that stays in the
        box and raises each bound's margins to a target. The target is the least margin that the step was
        predicted to leave, capped at `BARRIER_MARGIN`. It is higher if the step ended so far below zero that
        `_OVERSHOOT` asks for more.
        """
        root = self._roots[fit]
        step = self._steps[fit]
        bounds = self._in_step_units(fit, bounds_at_trial)
        predicted_margin = min([BARRIER_MARGIN, *self._predicted_margins.get(fit, ())])

        thresholds = [self._box_lower[fit] - step, step - self._box_upper[fit]]
        targets = [max(predicted_margin, -_OVERSHOOT * bound.margin.min()) for bound in bounds]
        if _are_too_many(bounds, step.size):
            bounds = [
                bound.at(_some_below(bound, target)) for bound, target in zip(bounds, targets, strict=True)
            ]
        thresholds += [target - bound.margin for bound, target in zip(bounds, targets, strict=True)]
        y, _ = _least_distance(_inequality_matrix(root, bounds), np.concatenate(thresholds))

        self._steps[fit] += root @ y
        self.trial = self._trial_values()
        return bool(y.any())

    def _constrain(self, fit: int, bounds: list[PositivityBound], leaves_box: bool) -> None:
        """Replace one fit's Newton step by the constrained step, if it leaves the box or enters a barrier."""
        bounds = self._in_step_units(fit, bounds)
        newton = self._steps[fit]
        if not leaves_box and not any(bound.after(newton).margin.min() < BARRIER_MARGIN for bound in bounds):
            return
        solve = _step_by_cutting_planes if _are_too_many(bounds, newton.size) else _constrained_step
        step, rise = solve(self._roots[fit], newton, self._box_lower[fit], self._box_upper[fit], bounds)
        margins = [max(bound.after(step).margin.min(), _LEAST_MARGIN) for bound in bounds]
        self._steps[fit] = step
        self._predicted_margins[fit] = margins
        self.decrease[fit] -= rise + sum(map(barrier_of, margins))
        self.is_on_bound[fit] = min(margins, default=1) < _ON_BOUND

    def _in_step_units(self, fit: int, bounds: list[PositivityBound]) -> list[PositivityBound]:
        """Return one fit's bounds with Jacobians in the free parameters alone, and in units of the sizes."""
        # Each parameter's position among the free ones, or -1 if it is fixed.
        positions = np.full(self._all_values.shape[1], -1)
        positions[self._free_indices] = np.arange(self._free_indices.size)
        scaled_bounds = []
        for bound in bounds:
            row_positions = positions[bound.indices]
            is_free = row_positions >= 0
            indices = row_positions[is_free]
            slopes = bound.slopes[is_free] * self._sizes[fit, indices, None]
            scaled_bounds.append(PositivityBound(bound.margin, slopes, indices))
        return scaled_bounds

    def _trial_values(self) -> np.ndarray:
        """Return the values after the steps, in the parameters' own units, as (fits, parameters)."""
        changes = self._steps * self._sizes
        moved = self._values + changes

        # A value that ends within rounding of a limit is put exactly on it, as the next `may_move` needs.
        rounding = 1e-9 * np.abs(changes) + 1e-14 * self._sizes
        lower, upper = self._lower_limits, self._upper_limits
        capped = np.where(moved > upper - rounding, upper, moved)
        trial = self._all_values.copy()
        trial[:, self._free_indices] = np.where(moved < lower + rounding, lower, capped)
        return trial


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """Return R with ``R R^T = M^-1`` for each symmetric matrix M. Both are (fits, free, free).

    Away from a minimum a true Hessian can have negative eigenvalues. Their magnitudes are used in their
    place, so that the step still leads downhill.
    """
    try:  # most matrices are positive definite, and Cholesky's factor is far faster than eigenvectors
        return np.linalg.inv(np.linalg.cholesky(matrices)).swapaxes(-1, -2)
    except np.linalg.LinAlgError:
        pass
    units = 1 / np.sqrt(np.abs(matrices.diagonal(0, -2, -1)) + 1e-300)
    eigenvalues, eigenvectors = np.linalg.eigh(matrices * units[..., None] * units[..., None, :])
    magnitudes = np.maximum(np.abs(eigenvalues), _LEAST_EIGENVALUE)
    return units[..., None] * eigenvectors / np.sqrt(magnitudes)[..., None, :]


def _inequality_matrix(root: np.ndarray, bounds: Sequence[PositivityBound]) -> np.ndarray:
    """Return how a move of ``root @ y`` changes each constrained quantity, as (inequalities, free).

    The rows are the distances to the box's lower faces, those to its upper faces, and each bound's margins.
    """
    return np.vstack([root, -root, *(bound.slopes.T @ root[bound.indices] for bound in bounds)])


def _are_too_many(bounds: Sequence[PositivityBound], n_free: int) -> bool:
    """Tell whether several bounds have too many places for one matrix of inequalities."""
    return len(bounds) > 1 and n_free * sum(bound.margin.size for bound in bounds) > _MOST_SLOPES


def _some_below(bound: PositivityBound, level: float) -> np.ndarray:
    """Return the indices of a bound's lowest place, and of a few more, spread over those below a `level`."""
    below = np.flatnonzero(bound.margin < level)
    stride = below.size // _PLACES_PER_ROUND + 1
    return np.union1d(below[::stride], [bound.margin.argmin()])


def _step_by_cutting_planes(
    root: np.ndarray,
    newton: np.ndarray,
    box_lower: np.ndarray,
    box_upper: np.ndarray,
    bounds: Sequence[PositivityBound],
) -> tuple[np.ndarray, float]:
    """Return what `_constrained_step` would, from only those places that hold the step back.

    The places start with the lowest ones before and after the Newton step. Each round adds some of those that
    the step leaves within a barrier and lower than all that were known, until there are none.
    """
    known = [
        np.union1d(_some_below(bound.after(newton), BARRIER_MARGIN), [bound.margin.argmin()])
        for bound in bounds
    ]
    for _ in range(_MOST_ROUNDS):
        at_known = [bound.at(places) for bound, places in zip(bounds, known, strict=True)]
        step, rise = _constrained_step(root, newton, box_lower, box_upper, at_known)
        is_complete = True
        for number, bound in enumerate(bounds):
            moved = bound.after(step)
            level = min(moved.margin[known[number]].min(), BARRIER_MARGIN)
            if moved.margin.min() < level - _MARGIN_TOLERANCE * abs(level):
                known[number] = np.union1d(known[number], _some_below(moved, level))
                is_complete = False
        if is_complete:
            break
    return step, rise


def _constrained_step(
    root: np.ndarray,
    newton: np.ndarray,
    box_lower: np.ndarray,
    box_upper: np.ndarray,
    bounds: Sequence[PositivityBound],
) -> tuple[np.ndarray, float]:
    """Return one fit's step in the box that minimises parabola plus barriers, and the parabola's rise there.

    The step is ``newton + root @ y``, where the parabola lies ``|y|^2 / 2`` above its own minimum.

    The barriers are brought into the same form, a sum of squares under linear inequalities:

    1. Each bound adds one variable t, its least margin, and an inequality ``margin >= t`` for each place.
    2. The barrier of t is replaced by its parabola about an `estimate` of t. That parabola is a constant plus
       ``z^2 / 2``, so z is just one more component of y, if z is defined by

           t = estimate (2 - estimate / BARRIER_MARGIN) + z estimate / sqrt(BARRIER).

    3. The solution gives the force F with which the step presses on the bound: the sum of the bound's
       Lagrange multipliers. The next estimate is the t at which the true barrier's slope balances F,

           1 / estimate = 1 / BARRIER_MARGIN + F / BARRIER.

    Steps 2 and 3 are repeated until the estimates stop changing.
    """
    n_free = newton.size
    # The box has the rows up to ends[0], and bound k has those from ends[k] to ends[k + 1].
    ends = np.cumsum([2 * n_free, *(bound.margin.size for bound in bounds)])
    matrix = np.zeros((ends[-1], n_free + len(bounds)))  # its columns are y, and then a z for each bound
    matrix[:, :n_free] = _inequality_matrix(root, bounds)
    margin_deficits = [-bound.after(newton).margin for bound in bounds]
    thresholds_at_zero_margin = np.concatenate([box_lower - newton, newton - box_upper, *margin_deficits])

    estimates = np.array([_first_margin_estimate(bound) for bound in bounds])
    for _ in range(_MOST_BARRIER_ITERATIONS):
        thresholds = thresholds_at_zero_margin.copy()
        for k, estimate in enumerate(estimates):
            rows = slice(ends[k], ends[k + 1])
            matrix[rows, n_free + k] = -estimate / math.sqrt(BARRIER)
            thresholds[rows] += estimate * (2 - estimate / BARRIER_MARGIN)
        solution, multipliers = _least_distance(matrix, thresholds)

        summed_multipliers = np.diff(np.cumsum(multipliers)[ends - 1])  # F of each bound
        previous = estimates
        estimates = 1 / (1 / BARRIER_MARGIN + summed_multipliers / BARRIER)
        if (np.abs(estimates / previous - 1) < _MARGIN_TOLERANCE).all():
            break
    y = solution[:n_free]
    return newton + root @ y, y @ y / 2


def _first_margin_estimate(bound: PositivityBound) -> float:
    """Return the margin about which a barrier is first expanded: the nearest to the present least margin.

    From beyond the bound, where the barrier is infinite, it is the middle of the barrier's range.
    """
    least_margin = bound.margin.min()
    return min(least_margin, BARRIER_MARGIN) if least_margin > 0 else BARRIER_MARGIN / 2


def _least_distance(matrix: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shortest y with ``matrix @ y >= thresholds``, and each inequality's Lagrange multiplier.

    Write G for the `matrix`, which is (inequalities, variables), and h for the `thresholds`. Lawson and
    Hanson find the weights w >= 0 that minimise ``|G^T w|^2 + (h . w - 1)^2``. The multipliers are then
    ``w / (1 - h . w)``, and y is G^T times the multipliers.

    If the inequalities conflict, y means nothing. That is safe: the trial values are still put within their
    limits, and the minimiser evaluates them, and rejects a step that leads uphill.
    """
    row_lengths = np.sqrt((matrix * matrix).sum(axis=1)) + 1e-300
    distance = (thresholds / row_lengths).max()  # from y = 0 to the inequality that it violates most
    multipliers = np.zeros(thresholds.size)
    if 0 < distance < np.inf:
        # For precision, y is counted in units of that distance, and each column is scaled to a length of 1.
        scaled_thresholds = thresholds / distance
        columns = np.vstack([matrix.T, scaled_thresholds])
        column_lengths = np.hypot(row_lengths, scaled_thresholds)
        last_axis = np.eye(len(columns))[-1]
        try:
            weights = optimize.nnls(columns / column_lengths, last_axis, maxiter=1000)[0] / column_lengths
        except RuntimeError:  # no convergence: y is zero, and the step is damped if it fails
            weights = multipliers
        residual = max(1 - weights @ columns[-1], 1e-14)  # it vanishes if the inequalities conflict
        multipliers = weights * distance / residual
    return multipliers @ matrix, multipliers
