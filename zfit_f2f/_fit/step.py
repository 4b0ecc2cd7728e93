"""One step of the solver: the minimum of a damped parabola, within limits and short of negative densities."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from .._model.minimum import BARRIER, MARGIN, Wall
from .._model.parameters import Parameters

_ROUNDS = 8
_STIFFNESS = 1e-2  # in units of the sizes; it holds still what the data do not measure
_DAMPED_STIFFNESS = 2.0
_OVERSHOOT = 0.15  # of the way back from beyond a wall, so that one correction is enough


def penalty_of(room: float) -> float:
    """Return the barrier that `Total` adds to a loss, for the least room of a channel."""
    if room >= MARGIN:
        return 0.0
    return BARRIER * (room / MARGIN - 1 - math.log(room / MARGIN)) if room > 0 else math.inf


class Parabolas:
    """The next `trial` of each member of a batch, and its `gain` with the barriers there taken off.

    `pressed` marks the members that a wall holds back. Steps are in units of the sizes, and at most 1.
    """

    def __init__(
        self,
        values: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
        sizes: np.ndarray,
        damping: np.ndarray,
        limits: Parameters,
        free: np.ndarray,
        walls: dict[int, list[Wall]],
    ) -> None:
        self._values = values
        self._sizes = sizes
        self._limits = limits
        self._free = np.flatnonzero(free)
        lower = np.maximum((limits.lower - values) / sizes, -1)
        upper = np.minimum((limits.upper - values) / sizes, 1)
        pushed_out = np.where(gradient > 0, lower, upper) == 0
        pushed_out[list(walls)] = False
        units = sizes * ~pushed_out
        free = self._free
        damping = damping[:, None, None]
        matrices = (curvature * units[:, None] * units[..., None])[:, free[:, None], free] * (1 + damping)
        self._roots = _inverse_root(matrices + (_STIFFNESS + _DAMPED_STIFFNESS * damping) * np.eye(free.size))
        downhill = -(gradient * units)[:, None, free] @ self._roots
        self._steps = (downhill * self._roots).sum(axis=2)
        self.gain = (downhill * downhill).sum(axis=(1, 2)) / 2
        self._lower, self._upper = lower[:, free], upper[:, free]

        self._planned: dict[int, list[float]] = {}
        self.pressed = np.zeros(len(values), bool)
        outside = ((self._steps < self._lower) | (self._steps > self._upper)).any(axis=1)
        for place in {*np.flatnonzero(outside).tolist(), *walls}:
            own, newton = self._scaled(place, walls.get(place, [])), self._steps[place]
            if outside[place] or any(wall.after(newton).room.min() < MARGIN for wall in own):
                self._steps[place], cost = _constrained_step(
                    self._roots[place], newton, self._lower[place], self._upper[place], own
                )
                self._planned[place] = rooms = [
                    max(wall.after(self._steps[place]).room.min(), 1e-12) for wall in own
                ]
                self.gain[place] -= cost + sum(map(penalty_of, rooms))
                self.pressed[place] = min(rooms, default=1) < 1.001 * MARGIN
        self.trial = self._placed()

    def lead_back(self, place: int, walls: list[Wall]) -> bool:
        """Move a trial by the least that gives it the room it was meant to have. Tell whether it moved."""
        root = self._roots[place]
        step = self._steps[place]
        walls = self._scaled(place, walls)
        planned = min([MARGIN, *self._planned.get(place, ())])
        needs = [max(planned, -_OVERSHOOT * wall.room.min()) - wall.room for wall in walls]
        rows = np.vstack([root, -root, *(wall.slopes.T @ root for wall in walls)])
        y, _ = _nearest_point(
            rows, np.concatenate([self._lower[place] - step, step - self._upper[place], *needs])
        )
        self._steps[place] += root @ y
        self.trial = self._placed()
        return bool(y.any())

    def _scaled(self, place: int, walls: list[Wall]) -> list[Wall]:
        return [
            Wall(wall.room, wall.slopes[self._free] * self._sizes[place, self._free, None]) for wall in walls
        ]

    def _placed(self) -> np.ndarray:
        steps, limits = np.zeros(self._values.shape), self._limits
        steps[:, self._free] = self._steps
        steps *= self._sizes
        trial = self._values + steps
        rounding = 1e-9 * np.abs(steps) + 1e-14 * self._sizes
        # What ends on a limit does so exactly.
        return np.where(
            trial < limits.lower + rounding,
            limits.lower,
            np.where(trial > limits.upper - rounding, limits.upper, trial),
        )


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """Return R with ``R R^T`` the inverse. A negative curvature counts by its size, which leads downhill."""
    units = 1 / np.sqrt(np.abs(matrices.diagonal(0, -2, -1)) + 1e-300)
    curvatures, directions = np.linalg.eigh(matrices * units[..., None] * units[..., None, :])
    return units[..., None] * directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-13))[..., None, :]


def _constrained_step(
    root: np.ndarray, newton: np.ndarray, lower: np.ndarray, upper: np.ndarray, walls: Sequence[Wall]
) -> tuple[np.ndarray, float]:
    """Return the best step within limits, and how much more the parabola costs there.

    The step is ``newton + root @ y``, at the cost ``y^2 / 2``. Each wall's least room is one more variable,
    whose barrier is a parabola about the room that the force on that wall calls for.
    """
    size = newton.size
    ends = np.cumsum([2 * newton.size, *(wall.room.size for wall in walls)])
    rows = np.zeros((ends[-1], size + len(walls)))
    rows[:, :size] = np.vstack([root, -root, *(wall.slopes.T @ root for wall in walls)])
    needs = np.concatenate([lower - newton, newton - upper, *(-wall.after(newton).room for wall in walls)])
    planned = np.array([min(room, MARGIN) if (room := wall.room.min()) > 0 else MARGIN / 2 for wall in walls])
    for _ in range(_ROUNDS):
        wanted = needs.copy()
        for index, room in enumerate(planned):
            rows[ends[index] : ends[index + 1], size + index] = -room / math.sqrt(BARRIER)
            wanted[ends[index] : ends[index + 1]] += room * (2 - room / MARGIN)
        y, forces = _nearest_point(rows, wanted)
        before = planned
        planned = 1 / (1 / MARGIN + np.diff(np.cumsum(forces)[ends - 1]) / BARRIER)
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
