"""The parameters of one fit, as the minimiser sees them."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import zfit

# Every vector of parameter values starts with these four.
SIGNAL_NAMES = ("m", "gamma", "n_sym", "n_asym")
M, GAMMA, N_SYM, N_ASYM = range(4)

# Traced models are shared, and hold their state in variables.
_LOCK = threading.RLock()


class Slot(NamedTuple):
    """One parameter. `source` is the caller's zfit parameter, if it is theirs.

    `size` is given for a coefficient in an exponent: the change that would alter the shape wholly.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    floating: bool = True
    source: zfit.Parameter | None = None
    size: float | None = None
    shown: bool = True

    @classmethod
    def of(cls, parameter: zfit.Parameter, name: str | None = None) -> Slot:
        """Describe a caller's parameter or constant as it is now."""
        name, value = name or parameter.name, float(parameter.value())
        if not parameter.independent:
            return cls(name, value, floating=False)
        return cls(name, value, float(parameter.lower), float(parameter.upper), parameter.floating, parameter)


class Constraint(NamedTuple):
    """A Gaussian constraint, whose pulls are ``whitening @ (values[indices] - centre)``.

    It is a `measurement` if it stands for other data, and not if it only keeps parameters from running off.
    """

    indices: Sequence[int]
    centre: np.ndarray
    whitening: np.ndarray
    measurement: bool


class Parameters:
    """Slots, with their fields as arrays, and their constraints."""

    def __init__(self, slots: Sequence[Slot], constraints: Sequence[Constraint] = ()) -> None:
        self.slots = tuple(slots)
        self.names = tuple(slot.name for slot in slots)
        self.start = np.array([slot.start for slot in slots])
        self.lower = np.array([slot.lower for slot in slots])
        self.upper = np.array([slot.upper for slot in slots])
        self.floating = np.array([slot.floating for slot in slots])
        self.shown = np.array([slot.shown for slot in slots])
        self.constraints = tuple(constraints)
        rows = [each.whitening @ np.eye(len(slots))[list(each.indices)] for each in constraints]
        self.pull_slopes = np.vstack([np.zeros((0, len(slots))), *rows])
        self._pull_offsets = np.concatenate([[], *(each.whitening @ each.centre for each in constraints)])
        self.measured = np.array([each.measurement for each in constraints for _ in each.whitening], bool)

    def pulls(self, values: np.ndarray) -> np.ndarray:
        """Return the constraints' pulls; their squares add to twice the negative log-likelihood."""
        return self.pull_slopes @ values - self._pull_offsets

    def constraint_information(self, free: np.ndarray) -> np.ndarray:
        """Return the second derivatives of the constraints."""
        return self.pull_slopes[:, free].T @ self.pull_slopes[:, free]

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values within the limits."""
        return np.clip(values, self.lower, self.upper)

    def only(self, indices: Iterable[int]) -> np.ndarray:
        """Return a mask of the floating parameters among `indices`."""
        return self.floating & np.isin(np.arange(len(self.slots)), list(indices))

    def store(self, values: np.ndarray) -> None:
        """Set the caller's floating parameters, as a zfit minimiser would."""
        for slot, value in zip(self.slots, values, strict=True):
            if slot.source is not None and slot.floating:
                slot.source.assign(value)


def among(parameter: Any, others: Iterable[Any]) -> bool:
    """Tell whether a parameter is one of `others`; ``in`` would compare their values."""
    return any(parameter is other for other in others)


@contextmanager
def borrowed(variables: Sequence[zfit.Parameter]) -> Iterator[None]:
    """Lend zfit parameters to one thread, and put their values back whatever happens."""
    with _LOCK:
        before = [variable.value() for variable in variables]
        try:
            yield
        finally:
            for variable, value in zip(variables, before, strict=True):
                variable.assign(value)
