"""Checks and conversions of the zfit objects that users pass: parameters, spaces and PDFs.

The fits work with plain numbers and with a `Window`, which is the pair ``(low, high)`` of one observable. The
PDFs work with zfit's parameters and spaces. The functions here convert between the two. Where a function
takes a `name`, that is what its error messages call the user's argument.

Two small services that all the zfit classes need are here as well: unique names for the parameters that this
package makes, and a cache for objects that are slow to make.
"""

from __future__ import annotations

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import Fixed, Observable, Sign, as_number, as_range, as_window, is_number
from .._math.window import Window
from .curves.curve import real
from .private_names import GraphCache, raw_limits

Entry = TypeVar("Entry")


class RecentlyUsed(GraphCache, Generic[Entry]):
    """A cache that threads can share, and that drops the least recently used entry beyond `size` entries.

    ``zfit.run.clear_graph_cache()`` empties it. If a key holds the ``id`` of an object, the entry must hold
    that object: Python would otherwise be free to give the same id to a new one.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.RLock()
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()  # the least recently used first
        super().__init__()

    def clear(self) -> None:
        """Drop all entries."""
        with self._lock:
            self._entries.clear()

    def get(self, key: Hashable, make: Callable[[], Entry]) -> Entry:
        """Return the entry for `key`. If there is none, call `make` for it."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            else:
                self._entries[key] = make()
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)
            return self._entries[key]


# Spaces do not change, and making or reading one takes longer than a step of a fit.
_limits_by_space: RecentlyUsed[tuple[zfit.Space, tuple[float, ...] | None]] = RecentlyUsed(32)
_spaces_by_window: RecentlyUsed[zfit.Space] = RecentlyUsed(8)

# One counter numbers all the names that `unique_name` gives out.
_numbering_lock = threading.Lock()
_last_number = 0
# How the parameters of our PDFs begin, such as "background12_". The group is the counter's number.
_NUMBERED_NAME = re.compile(r"(?:background|template|resolution)(\d+)_")


def unique_name(stem: str) -> str:
    """Return `stem` with a number that is new in this process.

    A zfit loss refuses two parameters of one name, so those that we make must all differ.
    """
    global _last_number
    with _numbering_lock:
        _last_number += 1
        return f"{stem}{_last_number}"


def reserve_name(name: str) -> None:
    """Move the counter of `unique_name` past the number in the name of a parameter that has been loaded.

    The process that saved the parameter had a counter of its own, which ours could otherwise repeat.
    """
    global _last_number
    match = _NUMBERED_NAME.match(name)
    if match:
        with _numbering_lock:
            _last_number = max(_last_number, int(match[1]))


def as_parameter(value: Any, name: str, sign: Sign | None = None) -> ZfitParameter:
    """Return a user's parameter as it is, or a number or a `Fixed` as a zfit constant.

    The present value must be finite, and have the `sign` if one is given.
    """
    number = as_number(value, name, sign)
    if is_number(value) or isinstance(value, Fixed):
        return zfit.convert_to_parameter(number)
    return value


def as_parameters(values: Any, name: str) -> tuple[ZfitParameter, ...]:
    """Return each entry of a user's sequence as `as_parameter` does."""
    is_single = isinstance(values, str | ZfitParameter) or is_number(values)
    if is_single or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of numbers or zfit parameters, not {values!r}.")
    return tuple(as_parameter(value, f"{name}[{index}]") for index, value in enumerate(values))


def value_of(parameter: ZfitParameter) -> tf.Tensor:
    """Return a parameter's value as a scalar tensor. zfit may give a composed parameter the shape (1,)."""
    return tf.reshape(real(parameter.value()), [])


def present_value(parameter: ZfitParameter) -> float:
    """Return a parameter's value as a number, even while a graph is being traced."""
    with tf.init_scope():  # steps outside the graph
        return float(value_of(parameter))


def known_limits(space: zfit.Space) -> tuple[float, ...] | None:
    """Return ``(low, high)`` of a single range, or None if the limits are known only when a graph runs.

    zfit passes such symbolic limits when it integrates over the bins of ``to_binned``.
    """
    _, limits = _limits_by_space.get(id(space), lambda: (space, _read_limits(space)))
    return limits


def _read_limits(space: zfit.Space) -> tuple[float, ...] | None:
    """Do the work of `known_limits`, without its cache."""
    limits = [tf.get_static_value(limit) if tf.is_tensor(limit) else limit for limit in raw_limits(space)]
    if any(limit is None for limit in limits):
        return None
    return tuple(np.asarray(limit).item() for limit in limits)


def is_one_range(space: zfit.Space) -> bool:
    """Tell whether a space is a single range, and not a union such as two sidebands."""
    n_ranges = sum(1 for _ in space)  # zfit has deprecated len(space)
    return n_ranges == 1


def window_of(space: zfit.Space, name: str) -> Window:
    """Return the limits of a space, which must be a single range of a single observable."""
    if space.n_obs != 1:
        raise ValueError(f"{name} must be one-dimensional, but has the observables {space.obs}.")
    if not space.has_limits:
        raise ValueError(f"{name} has no limits, so there is no window.")
    if not is_one_range(space):
        raise ValueError(f"{name} must be one range, not several. Pass sidebands as `norm=` when evaluating.")
    return as_range(known_limits(space), name)


def as_space(obs: Any) -> zfit.Space:
    """Return a user's `obs`, which is a zfit space or ``(low, high)``, as an unbinned zfit space."""
    window = as_window(obs)
    if not isinstance(obs, zfit.interface.ZfitSpace):
        return _spaces_by_window.get(window, lambda: zfit.Space(Observable(window).name, *window))
    if obs.is_binned:
        raise ValueError("obs is binned. Pass it by keyword, `obs=...`, or call `to_binned` on the PDF.")
    return obs


def pdf_window(pdf: Any, name: str) -> Window:
    """Return the window of a user's PDF, which must be unbinned, one-dimensional and normalised there."""
    if not isinstance(pdf, ZfitPDF):
        hint = " For a simulation, pass TemplateBackground(mc, obs)." if name == "background" else ""
        raise TypeError(f"{name} must be a zfit PDF, not {type(pdf).__name__}.{hint}")
    if isinstance(pdf, zfit.interface.ZfitBinnedPDF):
        raise TypeError(f"{name} must be an unbinned PDF. Convert it with `to_unbinned()`.")
    window = window_of(pdf.space, name)
    if not is_one_range(pdf.norm) or window_of(pdf.norm, f"the norm of {name}") != window:
        raise ValueError(f"{name} must be normalised on its own space, but has another `norm`.")
    return window
