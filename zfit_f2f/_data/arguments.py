"""Checking and converting plain arguments."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import constants

from .._lazy import is_zfit, zfit_side
from .._math.digits import format_apart
from .._math.window import Window

if TYPE_CHECKING:
    import zfit
    from zfit.interface import ZfitParameter

ParameterLike: TypeAlias = "float | Fixed | ZfitParameter"
ObsLike: TypeAlias = "zfit.Space | tuple[float, float]"
Sign: TypeAlias = Literal["positive", "non-negative"]

Seed: TypeAlias = int | np.random.Generator | None

HBAR_C_SQUARED = constants.value("reduced Planck constant times c in MeV fm") ** 2 * 1e-5  # in GeV^2 mb
_IN_GEV = {"eV": 1e-9, "keV": 1e-6, "MeV": 1e-3, "GeV": 1.0, "TeV": 1e3}
_IN_MILLIBARN = {"b": 1e3, "mb": 1.0, "ub": 1e-3, "nb": 1e-6, "pb": 1e-9, "fb": 1e-12, "ab": 1e-15}


class _Unnamed(str):
    """The observable of a window given as (low, high). zfit needs a name, but this one matches any other."""


@dataclass(frozen=True)
class Fixed:
    """A mass or a width that is held, wherever a fixed ``zfit.Parameter`` is taken.

    Parameters
    ----------
    value : float
    """

    value: float

    def __post_init__(self) -> None:
        if not is_number(self.value):
            raise TypeError(f"Fixed takes a number, not {type(self.value).__name__}.")
        object.__setattr__(self, "value", as_number(self.value, "a Fixed value"))

    def __float__(self) -> float:
        return self.value


def is_unnamed(observable: str | None) -> bool:
    """Tell whether the caller left an observable without a name."""
    return observable is None or isinstance(observable, _Unnamed)


def require_same_observable(observable: str | None, name: str, other: str | None, other_name: str) -> None:
    """Refuse two things that the caller has put in different observables."""
    if observable != other and not (is_unnamed(observable) or is_unnamed(other)):
        raise ValueError(f"{name} is in the observable {observable!r} but {other_name} in {other!r}.")


def is_number(value: Any) -> bool:
    """Tell whether `value` is one real number; a bool is not."""
    is_tensor = isinstance(value, getattr(sys.modules.get("tensorflow"), "Tensor", ()))
    if isinstance(value, np.ndarray) or (is_tensor and not is_parameter(value)):
        value = np.asarray(value)
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_parameter(value: Any) -> bool:
    """Tell whether `value` is any of zfit's parameters."""
    return is_zfit(value, "interface.ZfitParameter")


def is_integer(value: Any) -> bool:
    """Tell whether `value` is one whole number, of Python's or NumPy's; a bool is not."""
    return not isinstance(value, bool) and isinstance(value, numbers.Integral)


def refuse_estimate(value: Any, name: str) -> None:
    """Refuse an `Estimate`, whose value and error would pass for a range or for a list of two numbers."""
    if getattr(value, "_fields", None) == ("value", "error"):
        raise TypeError(f"{name} cannot be an Estimate, which is a value with its error. Use its .value.")


def as_count(value: Any, name: str, lowest: int, highest: int) -> int:
    """Return an integer argument that lies within its limits."""
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not lowest <= int(value) <= highest:
        raise ValueError(f"{name} must be between {lowest} and {highest}, not {value}.")
    return int(value)


def as_option(value: Any, name: str, options: Collection[str]) -> str:
    """Return an argument that must be one of some words."""
    if not (isinstance(value, str) and value in options):
        *others, last = (f'"{each}"' for each in options)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {value!r}.")
    return value


def as_flag(value: Any, name: str) -> bool:
    """Return an argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_level(cl: Any) -> float:
    """Return a confidence level."""
    if not (is_number(cl) and 0 < cl < 1):
        raise ValueError(f"cl must lie between 0 and 1, not {cl!r}.")
    return float(cl)


def as_number(value: Any, name: str, sign: Sign | None = None) -> float:
    """Return a number, or a zfit parameter's present value, that is finite and has the given sign."""
    value = value.value if isinstance(value, Fixed) else value
    if not (is_number(value) or is_parameter(value)):
        raise TypeError(f"{name} must be a number or a zfit parameter, not {type(value).__name__}.")
    number = float(value) if is_number(value) else zfit_side.present_value(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    if (sign == "positive" and number <= 0) or (sign == "non-negative" and number < 0):
        raise ValueError(f"{name} must be {sign}, not {number:g}.")
    return number


def as_range(value: Any, name: str) -> Window:
    """Return a pair ``(low, high)`` that is finite and not empty."""
    refuse_estimate(value, name)
    if not (isinstance(value, tuple | list | np.ndarray) and len(value) == 2 and all(map(is_number, value))):
        raise TypeError(f"{name} must be a pair of numbers (low, high), not {value!r}.")
    low, high = map(float, value)
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"{name} must have finite limits, not ({low:g}, {high:g}).")
    if low >= high:
        low_text, high_text = format_apart(low, high)
        raise ValueError(f"{name} is empty: low ({low_text}) must be below high ({high_text}).")
    return Window(low, high)


def as_window(obs: Any) -> Window:
    """Return the limits of `obs`."""
    if is_zfit(obs, "interface.ZfitSpace"):
        return zfit_side.window_of(obs, "obs")
    if not isinstance(obs, tuple | list | np.ndarray):
        raise TypeError(f"obs must be a zfit.Space or (low, high), not {type(obs).__name__}.")
    return as_range(obs, "obs")


class Observable(NamedTuple):
    """A window with its name, and the caller's ``zfit.Space`` if there is one."""

    window: Window
    name: str = _Unnamed("x")
    space: Any = None

    @classmethod
    def of(cls, obs: Any) -> Observable:
        """Return the `obs` argument. Its binning is ignored."""
        if not is_zfit(obs, "interface.ZfitSpace"):
            return cls(as_window(obs))
        return cls(as_window(obs), obs.obs[0], obs.with_binning(None) if obs.is_binned else obs)

    @property
    def label(self) -> str:
        """What a figure calls it."""
        return self.name if self.space is None else self.space.labels[0]

    @property
    def obs(self) -> ObsLike:
        """It as the argument of a PDF."""
        return self.window if self.space is None else self.space


def require_same_window(window: Window, name: str, other: Window, other_name: str) -> None:
    """Refuse two parts of a model whose windows differ."""
    if not np.allclose(window, other, rtol=0, atol=1e-12 * window.length):
        low, high, other_low, other_high = format_apart(*window, *other)
        raise ValueError(
            f"{name} is defined on ({low}, {high}) but {other_name} on ({other_low}, {other_high}). They "
            "must share one window."
        )


def entropy_of(seed: Seed) -> int:
    """Return the number that a study's streams derive from. A generator is advanced."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not is_integer(seed):
        raise TypeError(f"seed must be an int, a numpy.random.Generator or None, not {type(seed).__name__}.")
    if seed < 0:
        raise ValueError(f"seed must be non-negative, not {seed}.")
    return int(seed)


def stream(entropy: int, index: int) -> np.random.Generator:
    """Return the generator of one toy."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(index,)))


def in_gev(unit: Any, name: str = "unit") -> float:
    """Return the size of an argument that is a unit of energy."""
    return _IN_GEV[as_option(unit, name, _IN_GEV)]


def in_millibarn(unit: Any, name: str) -> float:
    """Return the size of an argument that is a unit of cross section."""
    return _IN_MILLIBARN[as_option(unit, name, _IN_MILLIBARN)]
