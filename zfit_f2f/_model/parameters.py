"""The parameters of one fit as plain values, and the caller's `m` and `gamma` among them."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._data.arguments import Fixed, Sign, as_number, as_range
from .._lazy import is_zfit, zfit_side
from .._math.window import Window

if TYPE_CHECKING:
    import zfit

# Other people's PDFs read nothing but their zfit parameters, which threads may share.
_LOCK = threading.RLock()

RangeLike: TypeAlias = "Sequence[float] | np.ndarray | Fixed | zfit.Parameter | None"

# With no resolution, a spike on any one event has an unbounded likelihood, so the width needs a floor.
_NARROWEST_UNSMEARED = 1e-7  # of the window


ABOUT_DIFFERENCES = "If x is a difference of masses, add a constant that makes it the mass itself."


class Parameter(NamedTuple):
    """One parameter. `source` is the caller's zfit parameter, if it is theirs.

    Parameters with one `token` are one parameter of ours, which a constraint can refer to.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    floating: bool = True
    source: zfit.Parameter | None = None
    shown: bool = True
    named_by_caller: bool = False
    token: Any = None

    @property
    def identity(self) -> Any:
        """What tells it from all other parameters, or None if it is used only once."""
        return self.token if self.source is None else self.source

    @property
    def is_placed(self) -> bool:
        """Whether its start is the caller's, so that no search is needed."""
        return self.source is not None or not self.floating

    @classmethod
    def of(cls, parameter: zfit.Parameter, name: str | None = None) -> Parameter:
        """Describe a caller's parameter or constant as it is now."""
        theirs, name = name is None, name or parameter.name
        if not parameter.independent:
            return cls(name, float(parameter.value()), floating=False, named_by_caller=theirs)
        # A parameter's value() clips in the same way, but takes far longer.
        value, lower, upper = map(_number, (parameter.read_value(), parameter.lower, parameter.upper))
        return cls(
            name,
            min(max(value, lower), upper),
            lower,
            upper,
            parameter.floating,
            parameter,
            named_by_caller=theirs,
        )


def _number(tensor: Any) -> float:
    return np.asarray(tensor, float).item()


class Constraint(NamedTuple):
    """A Gaussian constraint, whose pulls are ``whitening @ (values[indices] - centre)``.

    It is a `measurement` if it stands for other data, and not if it only keeps parameters from running off.
    A caller's constraint is its `prior`.
    """

    indices: Any
    centre: np.ndarray
    whitening: np.ndarray
    measurement: bool
    prior: Any = None


class Parameters(Sequence[Parameter]):
    """Parameters, with their fields as arrays, and their constraints."""

    def __init__(self, parameters: Sequence[Parameter], constraints: Sequence[Constraint] = ()) -> None:
        self._each = tuple(parameters)
        self.names = tuple(parameter.name for parameter in parameters)
        self.start = np.array([parameter.start for parameter in parameters])
        self.lower = np.array([parameter.lower for parameter in parameters])
        self.upper = np.array([parameter.upper for parameter in parameters])
        self.floating = np.array([parameter.floating for parameter in parameters], bool)
        self.shown = np.array([parameter.shown for parameter in parameters])
        self.constraints = tuple(constraints)
        rows = [each.whitening @ np.eye(len(parameters))[list(each.indices)] for each in constraints]
        self.pull_slopes = np.vstack([np.zeros((0, len(parameters))), *rows])
        self._pull_offsets = np.concatenate([[], *(each.whitening @ each.centre for each in constraints)])
        self.pull_curvature = self.pull_slopes.T @ self.pull_slopes
        self.measured = np.array([each.measurement for each in constraints for _ in each.whitening], bool)

    def __getitem__(self, index: Any) -> Any:
        return self._each[index]

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    def pulls(self, values: np.ndarray) -> np.ndarray:
        """Return the constraints' pulls; their squares add to twice the negative log-likelihood."""
        return values @ self.pull_slopes.T - self._pull_offsets

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values within the limits."""
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def only(self, indices: Iterable[int]) -> np.ndarray:
        """Return a mask of the floating parameters among `indices`."""
        mask = np.zeros_like(self.floating)
        mask[list(indices)] = True
        return self.floating & mask

    def store(self, values: np.ndarray) -> None:
        """Set the caller's floating parameters, as a zfit minimiser would."""
        for parameter, value in zip(self, values, strict=True):
            if parameter.source is not None and parameter.floating:
                parameter.source.assign(settable(value, parameter.source.lower, parameter.source.upper))


def settable(value: float, lower: Any, upper: Any) -> float:
    """Return the nearest value that zfit lets a parameter be set to, or loaded with.

    It refuses a limit itself, unless that is so small that its margin of 1e-15 is not lost to rounding.
    """
    lower, upper = _number(lower), _number(upper)
    if value <= lower:
        return lower if lower - 1e-15 < lower else math.nextafter(lower, upper)
    if value >= upper:
        return upper if upper + 1e-15 > upper else math.nextafter(upper, lower)
    return float(value)


def unused_name(name: str, taken: Collection[str], role: str) -> str:
    """Return `name`, or if that is taken the same with a role before it, and a number if need be."""
    options = itertools.chain([name, role + name], (f"{role}{name}_{n}" for n in itertools.count(2)))
    return next(each for each in options if each not in taken)


def among(parameter: Any, others: Iterable[Any]) -> bool:
    """Tell whether a parameter is one of `others`; ``in`` would compare their values."""
    return any(parameter is other for other in others)


@contextmanager
def borrowed(variables: Sequence[zfit.Parameter]) -> Iterator[None]:
    """Lend zfit parameters to one thread, and put their values back whatever happens."""
    with _LOCK:
        before = [variable.read_value() for variable in variables]
        try:
            yield
        finally:
            for variable, value in zip(variables, before, strict=True):
                variable.assign(value)


def _given(argument: Any, name: str) -> Parameter | Window | None:
    if argument is None:
        return None
    sign: Sign = "positive" if name == "m" else "non-negative"
    if isinstance(argument, Fixed):
        return Parameter(name, as_number(argument, name, sign), floating=False)
    if is_zfit(argument, "Parameter"):
        return Parameter.of(zfit_side.as_parameter(argument, name, sign), name)
    if isinstance(argument, tuple | list | np.ndarray):
        return as_range(argument, name)
    raise TypeError(
        f"{name} must be None, (low, high) or a zfit.Parameter, not {type(argument).__name__}. "
        f'To fix it, pass Fixed(value), or zfit.Parameter("{name}", value, floating=False).'
    )


def mass_parameter(argument: Any, window: Window) -> Parameter:
    """Return the `m` argument."""
    given = _given(argument, "m")
    smallest = 1e-9 * window.length
    if isinstance(given, Parameter):
        return given._replace(lower=max(given.lower, min(smallest, given.start)))
    low, high = given or window
    if high <= smallest:
        raise ValueError(f"m must be positive, but its range is ({low:g}, {high:g}). {ABOUT_DIFFERENCES}")
    if high <= window.low or low >= window.high:
        raise ValueError(
            f"m is limited to ({low:g}, {high:g}), outside the window ({window.low:g}, {window.high:g})."
        )
    low = max(low, smallest)
    return Parameter("m", (max(low, window.low) + min(high, window.high)) / 2, low, high)


def width_parameter(argument: Any, window: Window, *, smeared: bool) -> Parameter:
    """Return the `gamma` argument."""
    given = _given(argument, "gamma")
    floor = 0.0 if smeared else _NARROWEST_UNSMEARED * window.length
    if isinstance(given, Parameter):
        if given.start == 0 and not smeared:
            raise ValueError("gamma and resolution are both zero, which leaves a spike of no width.")
        return given._replace(lower=max(given.lower, min(floor, given.start)))
    low, high = given or (0.0, window.length)
    if low < 0:
        raise ValueError(f"gamma must be non-negative, but its range starts at {low:g}.")
    low = max(low, min(floor, high / 1e3))
    return Parameter("gamma", (low + high) / 2, low, high)
