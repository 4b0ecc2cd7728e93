"""The parameters of one fit as plain values, and the caller's `m` and `gamma` among them.

The solver works on NumPy vectors, and must run without loading zfit. So each parameter is described once by a
`Parameter`, a record of its name, start and limits, whether we made it or the caller passed a zfit parameter.
`Parameters` lists those of one fit in the order of its vector. It also holds their Gaussian constraints,
which add ``|pulls|^2 / 2`` to the negative log-likelihood, with

    pulls = W (values - centre),        W^T W = the inverse of the constraint's covariance.

W is called the *whitening*.

A caller's zfit parameters must keep their values while we fit. `borrowed` lets us change them for a moment,
and `Parameters.store` sets them for good. `mass_parameter` and `width_parameter` read the public arguments
`m` and `gamma`, given the `Window`, which is the range of x that is fitted.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, overload

import numpy as np

from .._data.arguments import Fixed, Sign, as_number, as_range, is_number
from .._lazy import is_zfit, zfit_side
from .._math.digits import format_apart
from .._math.window import Window

if TYPE_CHECKING:
    import tensorflow as tf
    import zfit

    from .constraints import Nuisance

# What a caller may pass as `m` or `gamma`.
RangeLike: TypeAlias = "Sequence[float] | np.ndarray | Fixed | zfit.Parameter | None"

ABOUT_DIFFERENCES = "If x is a difference of masses, add a constant that makes it the mass itself."

_SMALLEST_MASS = 1e-9  # of the window's length; a pole needs a positive mass
# With no resolution, a spike on any one event has an unbounded likelihood, so the width needs a floor.
_NARROWEST_UNSMEARED = 1e-7  # of the window's length
_ZFIT_TOLERANCE = 1e-15  # what zfit adds to a limit before it compares a value with it

# A caller's PDF can be evaluated only by setting its zfit parameters, which threads may share.
_LOCK = threading.RLock()


class Parameter(NamedTuple):
    """One entry of a fit's vector.

    Attributes
    ----------
    name, start, lower, upper, floating
        Its name in the result, its first value, its limits, and whether it is fitted.
    source
        The zfit parameter that it stands for, if it is the caller's.
    shown
        Whether a result lists it. A template's spline coefficients, for example, are not listed.
    named_by_caller
        Whether the caller chose the name. Such a name gets no suffix for its pole or its channel.
    token
        What identifies a parameter of ours that channels share, or that a constraint refers to. All
        parameters with the same token get one entry in the vector.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    floating: bool = True
    source: zfit.Parameter | None = None
    shown: bool = True
    named_by_caller: bool = False
    token: Nuisance | None = None

    @property
    def identity(self) -> zfit.Parameter | Nuisance | None:
        """The object that tells it from all other parameters, or None if it is used only once."""
        return self.token if self.source is None else self.source

    @property
    def is_placed(self) -> bool:
        """Whether its start is the caller's, so that no search for a start is needed."""
        return self.source is not None or not self.floating

    def clipped(self, value: float) -> float:
        """Return the nearest value that it may take."""
        return min(max(value, self.lower), self.upper) if self.floating else self.start

    @classmethod
    def of(cls, parameter: zfit.Parameter, name: str | None = None) -> Parameter:
        """Describe a zfit parameter at its present value, under its own name unless a `name` is given.

        A constant or a composed parameter cannot be set, and becomes a fixed number.
        """
        named_by_caller = name is None
        name = name or parameter.name
        if not parameter.independent:
            return cls(name, float(parameter.value()), floating=False, named_by_caller=named_by_caller)
        unclipped = _as_float(parameter.read_value())
        lower = _as_float(parameter.lower)
        upper = _as_float(parameter.upper)
        start = min(max(unclipped, lower), upper)  # as parameter.value() would, which takes far longer
        return cls(name, start, lower, upper, parameter.floating, parameter, named_by_caller=named_by_caller)


def _as_float(number: tf.Tensor | float) -> float:
    """Return the one number in a tensor."""
    return np.asarray(number, float).item()


class Constraint(NamedTuple):
    """A Gaussian constraint, whose pulls are ``whitening @ (values[indices] - centre)``.

    Attributes
    ----------
    indices
        Where its parameters are in the vector, as a list or an array of integers.
    centre
        The value that it prefers for each of them.
    whitening
        (pulls, constrained parameters). For one parameter, it is one over the error.
    measurement
        True if it stands for other data. False if it only keeps parameters from running off; it then counts
        neither in the goodness of fit nor as a source of error.
    prior
        The `Prior`, from `constraints.py`, that it was made from; or None.
    """

    indices: Any
    centre: np.ndarray
    whitening: np.ndarray
    measurement: bool
    prior: Any = None


class Parameters(Sequence[Parameter]):
    """The parameters of one fit in the order of its vector, with their constraints.

    Attributes
    ----------
    names, start, lower, upper, floating, shown
        Those fields of all parameters; but for `names`, as arrays.
    constraints
        Their `Constraint` records. The pulls of all of them are counted in this order.
    pull_slopes
        (pulls, parameters). The Jacobian of the pulls, which is constant.
    pull_curvature
        (parameters, parameters). What the constraints add to the Hessian.
    measured
        (pulls,). A mask of the pulls whose constraint is a measurement.
    """

    def __init__(self, parameters: Sequence[Parameter], constraints: Sequence[Constraint] = ()) -> None:
        self._parameters = tuple(parameters)
        self.names = tuple(parameter.name for parameter in parameters)
        self.start = np.array([parameter.start for parameter in parameters])
        self.lower = np.array([parameter.lower for parameter in parameters])
        self.upper = np.array([parameter.upper for parameter in parameters])
        self.floating = np.array([parameter.floating for parameter in parameters], bool)
        self.shown = np.array([parameter.shown for parameter in parameters], bool)
        self.constraints = tuple(constraints)

        # The empty first blocks give the right shapes where there are no constraints.
        slopes = [np.zeros((0, len(parameters)))]
        offsets = [np.zeros(0)]
        measured = []
        for constraint in constraints:
            selection = np.eye(len(parameters))[list(constraint.indices)]
            slopes.append(constraint.whitening @ selection)
            offsets.append(constraint.whitening @ constraint.centre)
            measured += [constraint.measurement] * len(constraint.whitening)
        self.pull_slopes = np.vstack(slopes)
        self._pull_offsets = np.concatenate(offsets)
        self.pull_curvature = self.pull_slopes.T @ self.pull_slopes
        self.measured = np.array(measured, bool)

    @overload
    def __getitem__(self, index: int) -> Parameter: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[Parameter, ...]: ...

    def __getitem__(self, index: int | slice) -> Parameter | tuple[Parameter, ...]:
        return self._parameters[index]

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    def pulls(self, values: np.ndarray) -> np.ndarray:
        """Return the pulls of all constraints as (..., pulls), for `values` as (..., parameters)."""
        return values @ self.pull_slopes.T - self._pull_offsets

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values within the limits, for `values` as (..., parameters)."""
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def only(self, indices: Iterable[int]) -> np.ndarray:
        """Return a mask of the floating parameters among `indices`."""
        mask = np.zeros_like(self.floating)
        mask[list(indices)] = True
        return self.floating & mask

    def store(self, values: np.ndarray) -> None:
        """Set the caller's floating zfit parameters to their fitted values, as a zfit minimiser would."""
        for parameter, value in zip(self, values, strict=True):
            source = parameter.source
            if source is not None and parameter.floating:
                source.assign(settable(value, source.lower, source.upper))


def settable(value: float, lower: tf.Tensor | float, upper: tf.Tensor | float) -> float:
    """Return the nearest value that zfit lets a parameter with these limits be set to, or loaded with.

    zfit refuses the limit itself, unless the limit is so small that zfit's tolerance is not lost to rounding.
    The next floating-point number inside the limit is then returned.
    """
    lowest = _as_float(lower)
    highest = _as_float(upper)
    if value <= lowest:
        is_accepted = lowest - _ZFIT_TOLERANCE < lowest
        return lowest if is_accepted else math.nextafter(lowest, highest)
    if value >= highest:
        is_accepted = highest + _ZFIT_TOLERANCE > highest
        return highest if is_accepted else math.nextafter(highest, lowest)
    return float(value)


def unused_name(name: str, taken: Collection[str], role: str) -> str:
    """Return the first that is not `taken` of: `name`, `role` + `name`, and that with _2, _3, ... added."""
    if name not in taken:
        return name
    candidate = role + name
    number = 2
    while candidate in taken:
        candidate = f"{role}{name}_{number}"
        number += 1
    return candidate


def among(parameter: object, candidates: Iterable[object]) -> bool:
    """Tell whether a parameter is itself one of the `candidates`; ``in`` would compare zfit's values."""
    return any(parameter is candidate for candidate in candidates)


@contextmanager
def borrowed(variables: Sequence[zfit.Parameter]) -> Iterator[None]:
    """Let one thread at a time change zfit parameters, and put their values back whatever happens."""
    with _LOCK:
        saved_values = [variable.read_value() for variable in variables]
        try:
            yield
        finally:
            for variable, value in zip(variables, saved_values, strict=True):
                variable.assign(value)


def mass_parameter(argument: Any, window: Window) -> Parameter:
    """Return the parameter for a caller's `m`, which is limited to the window by default.

    Given a range, the mass starts in the middle of the part that lies inside the window.
    """
    request = _read_argument(argument, "m")
    floor = _SMALLEST_MASS * window.length
    if isinstance(request, Parameter):
        return _with_floor(request, floor)

    low, high = request or window
    if high <= floor:
        raise ValueError(f"m must be positive, but its range is {Window(low, high)}. {ABOUT_DIFFERENCES}")
    if high <= window.low or low >= window.high:
        raise ValueError(f"m is limited to {Window(low, high)}, outside the window {window}.")
    low = max(low, floor)
    start = (max(low, window.low) + min(high, window.high)) / 2
    return Parameter("m", start, low, high)


def width_parameter(argument: Any, window: Window, *, smeared: bool) -> Parameter:
    """Return the parameter for a caller's `gamma`, which may reach the window's length by default.

    The width may go down to zero only if the signal is `smeared` by a resolution.
    """
    request = _read_argument(argument, "gamma")
    floor = 0.0 if smeared else _NARROWEST_UNSMEARED * window.length
    if isinstance(request, Parameter):
        if request.start == 0 and not smeared:
            raise ValueError("gamma and resolution are both zero, which leaves a spike of no width.")
        return _with_floor(request, floor)

    low, high = request or (0.0, window.length)
    if low < 0:
        raise ValueError(f"gamma must be non-negative, but its range starts at {low:g}.")
    floor = min(floor, high / 1e3)  # it must not swallow a range of very narrow widths
    low = max(low, floor)
    return Parameter("gamma", (low + high) / 2, low, high)


def start_of(argument: Any, parameter: Parameter) -> float | None:
    """Return where a `parameter` starts, given the caller's `argument`; or None if it is searched."""
    if not (is_number(argument) or parameter.is_placed):
        return None
    start = as_number(argument, parameter.name) if is_number(argument) else parameter.start
    if not parameter.lower <= start <= parameter.upper:
        value, lower, upper = format_apart(start, parameter.lower, parameter.upper)
        raise ValueError(f"{parameter.name} starts at {value}, outside ({lower}, {upper}).")
    return start


def _read_argument(argument: Any, name: str) -> Parameter | Window | None:
    """Check `m` or `gamma`. Return a parameter if it has a value, a `Window` if it is a range, or None."""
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


def _with_floor(parameter: Parameter, floor: float) -> Parameter:
    """Return a parameter whose lower limit is raised to a `floor`, but not above the caller's start."""
    return parameter._replace(lower=max(parameter.lower, min(floor, parameter.start)))
