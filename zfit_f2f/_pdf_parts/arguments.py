"""Reading and making zfit's parameters, spaces and PDFs."""

from __future__ import annotations

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import Fixed, Observable, Sign, as_number, as_range, as_window, is_number
from .._math.arrays import Kept
from .._math.window import Window
from .curves.curve import real
from .private_names import GraphCache, raw_limits

_names = threading.Lock()
_last_number = 0


class RecentlyUsed(GraphCache, Generic[Kept]):
    """The last few things that were asked for. One whose key holds an object's id must keep that object."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.RLock()
        self._kept: OrderedDict[Hashable, Kept] = OrderedDict()
        super().__init__()

    def clear(self) -> None:
        """Forget all that was kept."""
        with self._lock:
            self._kept.clear()

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Return what was made for `key`, or make it now."""
        with self._lock:
            self._kept[key] = self._kept.pop(key) if key in self._kept else make()
            while len(self._kept) > self._size:
                self._kept.popitem(last=False)
            return self._kept[key]


# Spaces do not change, and making or reading one takes longer than a step of a fit.
_limits: RecentlyUsed[tuple[zfit.Space, Any]] = RecentlyUsed(32)
_spaces: RecentlyUsed[zfit.Space] = RecentlyUsed(8)


def unique_name(stem: str) -> str:
    """Return a name no other object of ours has; a zfit loss refuses two parameters of one name."""
    global _last_number
    with _names:
        _last_number += 1
        return f"{stem}{_last_number}"


def reserve_name(name: str) -> None:
    """Keep later names clear of one that another program made, and that has been loaded."""
    global _last_number
    if found := re.match(r"(?:background|template|resolution)(\d+)_", name):
        with _names:
            _last_number = max(_last_number, int(found[1]))


def as_parameter(value: Any, name: str, sign: Sign | None = None) -> ZfitParameter:
    """Return a zfit parameter whose present value is finite and has the given sign."""
    number = as_number(value, name, sign)
    return zfit.convert_to_parameter(number) if is_number(value) or isinstance(value, Fixed) else value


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


def as_space(obs: Any) -> zfit.Space:
    """Return `obs` as an unbinned zfit space."""
    window = as_window(obs)
    if not isinstance(obs, zfit.interface.ZfitSpace):
        return _spaces.get(window, lambda: zfit.Space(Observable(window).name, *window))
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
