"""Checking and converting the arguments that PDFs share."""

from __future__ import annotations

import math
import numbers
import re
import threading
from collections.abc import Collection, Iterable
from typing import Any, Literal, TypeAlias

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._cache import RecentlyUsed
from .._private_names import raw_limits
from .._series.curve import Window, real

ParameterLike: TypeAlias = float | ZfitParameter
ObsLike: TypeAlias = zfit.Space | tuple[float, float]
Sign: TypeAlias = Literal["positive", "non-negative"]

_names = threading.Lock()
_last_number = 0
# Spaces do not change, and making or reading one takes longer than a step of a fit.
_limits: RecentlyUsed[tuple[zfit.Space, Any]] = RecentlyUsed(32)
_spaces: RecentlyUsed[zfit.Space] = RecentlyUsed(8)


class _Unnamed(str):
    """The observable of a window given as (low, high). zfit needs a name, but this one matches any other."""


def is_unnamed(observable: str | None) -> bool:
    """Tell whether the caller left an observable without a name."""
    return observable is None or isinstance(observable, _Unnamed)


def require_same_observable(observable: str | None, name: str, other: str | None, other_name: str) -> None:
    """Refuse two things that the caller has put in different observables."""
    if observable != other and not (is_unnamed(observable) or is_unnamed(other)):
        raise ValueError(f"{name} is in the observable {observable!r} but {other_name} in {other!r}.")


def unique_name(stem: str) -> str:
    """Return a name no other object of ours has; a zfit loss refuses two parameters of one name."""
    global _last_number
    with _names:
        _last_number += 1
        return f"{stem}{_last_number}"


def reserve_name(name: str) -> None:
    """Keep later names clear of one that another program made, and that has been loaded."""
    global _last_number
    if found := re.match(r"(?:background|template)(\d+)_", name):
        with _names:
            _last_number = max(_last_number, int(found[1]))


def is_number(value: Any) -> bool:
    """Tell whether `value` is one real number; a bool is not."""
    if isinstance(value, np.ndarray | tf.Tensor) and not isinstance(value, ZfitParameter):
        value = np.asarray(value)
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    """Tell whether `value` is one whole number, of Python's or NumPy's; a bool is not."""
    return not isinstance(value, bool) and isinstance(value, numbers.Integral)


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


def as_level(cl: Any) -> float:
    """Return a confidence level."""
    if not (is_number(cl) and 0 < cl < 1):
        raise ValueError(f"cl must lie between 0 and 1, not {cl!r}.")
    return float(cl)


def as_parameter(value: Any, name: str, sign: Sign | None = None) -> ZfitParameter:
    """Return a zfit parameter whose present value is finite and has the given sign."""
    number = as_number(value, name, sign)
    return zfit.convert_to_parameter(number) if is_number(value) else value


def as_number(value: Any, name: str, sign: Sign | None = None) -> float:
    """Return a number, or a zfit parameter's present value, that is finite and has the given sign."""
    if not (is_number(value) or isinstance(value, ZfitParameter)):
        raise TypeError(f"{name} must be a number or a zfit parameter, not {type(value).__name__}.")
    number = float(value) if is_number(value) else present_value(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    if (sign == "positive" and number <= 0) or (sign == "non-negative" and number < 0):
        raise ValueError(f"{name} must be {sign}, not {number:g}.")
    return number


def as_parameters(values: Any, name: str) -> tuple[ZfitParameter, ...]:
    """Return a sequence of numbers or parameters as parameters."""
    if isinstance(values, str | ZfitParameter) or is_number(values) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of numbers or zfit parameters, not {values!r}.")
    return tuple(as_parameter(value, f"{name}[{index}]") for index, value in enumerate(values))


def value_of(parameter: ZfitParameter) -> tf.Tensor:
    """Return a parameter's value as a scalar tensor; a composed one may have the shape (1,)."""
    return tf.reshape(real(parameter.value()), [])


def present_value(parameter: ZfitParameter) -> float:
    """Return a parameter's value as a number, even while a graph is being traced."""
    with tf.init_scope():
        return float(value_of(parameter))


def as_range(value: Any, name: str) -> Window:
    """Return a pair ``(low, high)`` that is finite and not empty."""
    if not (isinstance(value, tuple | list | np.ndarray) and len(value) == 2 and all(map(is_number, value))):
        raise TypeError(f"{name} must be a pair of numbers (low, high), not {value!r}.")
    low, high = map(float, value)
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(f"{name} must have finite limits, not ({low:g}, {high:g}).")
    if low >= high:
        raise ValueError(f"{name} is empty: low ({low:g}) must be below high ({high:g}).")
    return Window(low, high)


def known_limits(space: zfit.Space) -> tuple[float, ...] | None:
    """Return the limits of a single range, or None if they are known only when a graph runs."""

    def read() -> tuple[zfit.Space, Any]:
        limits = [tf.get_static_value(limit) if tf.is_tensor(limit) else limit for limit in raw_limits(space)]
        return space, None if any(v is None for v in limits) else tuple(np.asarray(v).item() for v in limits)

    return _limits.get(id(space), read)[1]


def is_one_range(space: zfit.Space) -> bool:
    """Tell whether a space is a single range. zfit has deprecated its length."""
    return sum(1 for _ in space) == 1


def window_of(space: zfit.Space, name: str) -> Window:
    """Return the limits of a space that is a single range of a single observable."""
    if space.n_obs != 1:
        raise ValueError(f"{name} must be one-dimensional, but has the observables {space.obs}.")
    if not space.has_limits:
        raise ValueError(f"{name} has no limits, so there is no window.")
    if not is_one_range(space):
        raise ValueError(f"{name} must be one range, not several. Pass sidebands as `norm=` when evaluating.")
    return as_range(known_limits(space), name)


def as_window(obs: Any) -> Window:
    """Return the limits of `obs`."""
    if isinstance(obs, zfit.interface.ZfitSpace):
        return window_of(obs, "obs")
    if not isinstance(obs, tuple | list | np.ndarray):
        raise TypeError(f"obs must be a zfit.Space or (low, high), not {type(obs).__name__}.")
    return as_range(obs, "obs")


def as_space(obs: Any) -> zfit.Space:
    """Return `obs` as an unbinned zfit space."""
    window = as_window(obs)
    if not isinstance(obs, zfit.interface.ZfitSpace):
        return _spaces.get(window, lambda: zfit.Space(_Unnamed("x"), *window))
    if obs.is_binned:
        raise ValueError("obs is binned. Pass it by keyword, `obs=...`, or call `to_binned` on the PDF.")
    return obs


def pdf_window(pdf: Any, name: str) -> Window:
    """Return the window of an unbinned, one-dimensional zfit PDF that is normalised on its space."""
    if not isinstance(pdf, ZfitPDF):
        hint = " For a simulation, pass TemplateBackground(mc, obs)." if name == "background" else ""
        raise TypeError(f"{name} must be a zfit PDF, not {type(pdf).__name__}.{hint}")
    if isinstance(pdf, zfit.interface.ZfitBinnedPDF):
        raise TypeError(f"{name} must be an unbinned PDF. Convert it with `to_unbinned()`.")
    window = window_of(pdf.space, name)
    if not is_one_range(pdf.norm) or window_of(pdf.norm, f"the norm of {name}") != window:
        raise ValueError(f"{name} must be normalised on its own space, but has another `norm`.")
    return window


def require_same_window(window: Window, name: str, other: Window, other_name: str) -> None:
    """Refuse two parts of a model whose windows differ."""
    if not np.allclose(window, other, rtol=0, atol=1e-12 * window.length):
        raise ValueError(
            f"{name} is defined on ({window.low:g}, {window.high:g}) but {other_name} on "
            f"({other.low:g}, {other.high:g}). They must share one window."
        )
