"""One step of the solver: the minimum of a damped parabola, within limits and short of negative densities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import optimize

from .._model.minimum import BARRIER, BARRIER_MARGIN, Evaluation, PositivityBound
from .._model.parameters import Parameters

_ROUNDS = 8
_STIFFNESS = 1e-2  # in units of the sizes; it holds still what the data do not measure
_DAMPED_STIFFNESS = 2.0
_OVERSHOOT = 0.15  # of the way back from beyond a bound, so that one correction is enough


def barrier_of(margin: float) -> float:
    """Return the barrier that `Total` adds to a loss, for the least margin of a channel."""
    if margin >= BARRIER_MARGIN:
        return 0.0
    return (
        BARRIER * (margin / BARRIER_MARGIN - 1 - math.log(margin / BARRIER_MARGIN))
        if margin > 0
        else math.inf
    )


class Parabolas:
    """The next `trial` of each fit of a batch, and its `gain` with the barriers there taken off.

    `pressed` marks the fits that a bound holds back. Steps are in units of the sizes, and at most 1.
    """

    def __init__(
        self, values: np.ndarray, here: Evaluation, damping: np.ndarray, limits: Parameters, free: np.ndarray
    ) -> None:
        self._all, bounds = values, here.bounds
        self._free = free = free.nonzero()[0]
        self._values, gradient, self._sizes = (
            each.take(free, 1) for each in (values, here.gradient, here.sizes)
        )
        self._limits = limits.lower[free], limits.upper[free]
        self._lower = np.maximum((self._limits[0] - self._values) / self._sizes, -1)
        self._upper = np.minimum((self._limits[1] - self._values) / self._sizes, 1)
        may_move = np.where(gradient > 0, self._lower, self._upper) != 0
        if bounds:
            may_move[list(bounds)] = True
        units, damping = self._sizes * may_move, damping[:, None, None]
        matrices = here.curvature.take(free, 1).take(free, 2) * (
            units[:, None] * units[..., None] * (1 + damping)
        )
        self._roots = _inverse_root(
            matrices + (_STIFFNESS + _DAMPED_STIFFNESS * damping) * _identity(free.size)
        )
        downhill = -(gradient * units)[:, None] @ self._roots
        self._steps = (downhill * self._roots).sum(axis=2)
        self.gain = (downhill * downhill).sum(axis=(1, 2)) / 2

        self._planned: dict[int, list[float]] = {}
        self.pressed = np.zeros(len(values), bool)
        outside = ((self._steps < self._lower) | (self._steps > self._upper)).any(axis=1)
        for place in {*outside.nonzero()[0].tolist(), *bounds}:
            own, newton = self._scaled(place, bounds.get(place, [])), self._steps[place]
            if outside[place] or any(bound.after(newton).margin.min() < BARRIER_MARGIN for bound in own):
                self._steps[place], cost = _constrained_step(
                    self._roots[place], newton, self._lower[place], self._upper[place], own
                )
                self._planned[place] = margins = [
                    max(bound.after(self._steps[place]).margin.min(), 1e-12) for bound in own
                ]
                self.gain[place] -= cost + sum(map(barrier_of, margins))
                self.pressed[place] = min(margins, default=1) < 1.001 * BARRIER_MARGIN
        self.trial = self._placed()

    def lead_back(self, place: int, bounds: list[PositivityBound]) -> bool:
        """Move a trial by the least that gives it the margin it was meant to have. Tell whether it moved."""
        root = self._roots[place]
        step = self._steps[place]
        bounds = self._scaled(place, bounds)
        planned = min([BARRIER_MARGIN, *self._planned.get(place, ())])
        needs = [max(planned, -_OVERSHOOT * bound.margin.min()) - bound.margin for bound in bounds]
        rows = np.vstack([root, -root, *(bound.slopes.T @ root for bound in bounds)])
        y, _ = _nearest_point(
            rows, np.concatenate([self._lower[place] - step, step - self._upper[place], *needs])
        )
        self._steps[place] += root @ y
        self.trial = self._placed()
        return bool(y.any())

    def _scaled(self, place: int, bounds: list[PositivityBound]) -> list[PositivityBound]:
        return [
            PositivityBound(bound.margin, bound.slopes[self._free] * self._sizes[place, :, None])
            for bound in bounds
        ]

    def _placed(self) -> np.ndarray:
        steps, trial = self._steps * self._sizes, self._all.copy()
        moved, rounding = self._values + steps, 1e-9 * np.abs(steps) + 1e-14 * self._sizes
        lower, upper = self._limits
        # What ends on a limit does so exactly.
        trial[:, self._free] = np.where(
            moved < lower + rounding, lower, np.where(moved > upper - rounding, upper, moved)
        )
        return trial


_identity = cache(np.eye)


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """Return R with ``R R^T`` the inverse. A negative curvature counts by its size, which leads downhill."""
    with suppress(np.linalg.LinAlgError):  # most are positive, and this is far faster
        return np.linalg.inv(np.linalg.cholesky(matrices)).swapaxes(-1, -2)
    units = 1 / np.sqrt(np.abs(matrices.diagonal(0, -2, -1)) + 1e-300)
    curvatures, directions = np.linalg.eigh(matrices * units[..., None] * units[..., None, :])
    return units[..., None] * directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-13))[..., None, :]


def _constrained_step(
    root: np.ndarray,
    newton: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    bounds: Sequence[PositivityBound],
) -> tuple[np.ndarray, float]:
    """Return the best step within limits, and how much more the parabola costs there.

    The step is ``newton + root @ y``, at the cost ``y^2 / 2``. Each bound's least margin is one more
    variable, whose barrier is a parabola about the margin that the force on that bound calls for.
    """
    size = newton.size
    ends = np.cumsum([2 * newton.size, *(bound.margin.size for bound in bounds)])
    rows = np.zeros((ends[-1], size + len(bounds)))
    rows[:, :size] = np.vstack([root, -root, *(bound.slopes.T @ root for bound in bounds)])
    needs = np.concatenate(
        [lower - newton, newton - upper, *(-bound.after(newton).margin for bound in bounds)]
    )
    planned = np.array(
        [
            min(margin, BARRIER_MARGIN) if (margin := bound.margin.min()) > 0 else BARRIER_MARGIN / 2
            for bound in bounds
        ]
    )
    for _ in range(_ROUNDS):
        wanted = needs.copy()
        for index, margin in enumerate(planned):
            rows[ends[index] : ends[index + 1], size + index] = -margin / math.sqrt(BARRIER)
            wanted[ends[index] : ends[index + 1]] += margin * (2 - margin / BARRIER_MARGIN)
        y, forces = _nearest_point(rows, wanted)
        before = planned
        planned = 1 / (1 / BARRIER_MARGIN + np.diff(np.cumsum(forces)[ends - 1]) / BARRIER)
        if (np.abs(planned / before - 1) < 0.05).all():
            break
    return newton + root @ y[:size], y[:size] @ y[:size] / 2


def _nearest_point(rows: np.ndarray, needs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shortest y with ``rows @ y >= needs``, and each row's force (Lawson and Hanson, ch. 23)."""
    lengths = np.sqrt((rows * rows).sum(axis=1)) + 1e-300
    distance = (needs / lengths).max()
    forces = np.zeros(needs.size)
    if 0 < distance < np.inf:
        columns = np.vstack([rows.T, needs / distance])
        lengths = np.hypot(lengths, columns[-1])
        try:
            shares = optimize.nnls(columns / lengths, np.eye(len(columns))[-1], maxiter=1000)[0] / lengths
        except RuntimeError:  # the step then fails, and the solver damps it
            shares = forces
        forces = shares * distance / max(1 - shares @ columns[-1], 1e-14)
    return forces @ rows, forces
