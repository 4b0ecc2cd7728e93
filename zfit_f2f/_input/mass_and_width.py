"""The `m` and `gamma` arguments of a fit, as slots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import zfit

from .._series.curve import Window
from .arguments import as_parameter, as_range
from .parameters import Slot

RangeLike: TypeAlias = Sequence[float] | np.ndarray | zfit.Parameter | None

# With no resolution, a spike on any one event has an unbounded likelihood, so the width needs a floor.
_NARROWEST_UNSMEARED = 1e-7  # of the window


def _given(argument: Any, name: str) -> Slot | Window | None:
    if argument is None:
        return None
    if isinstance(argument, zfit.Parameter):
        return Slot.of(as_parameter(argument, name, "positive" if name == "m" else "non-negative"), name)
    if isinstance(argument, tuple | list | np.ndarray):
        return as_range(argument, name)
    raise TypeError(
        f"{name} must be None, (low, high) or a zfit.Parameter, not {type(argument).__name__}. "
        f'To fix it, pass zfit.Parameter("{name}", value, floating=False).'
    )


def mass_slot(argument: Any, window: Window) -> Slot:
    """Return the `m` argument."""
    given = _given(argument, "m")
    smallest = 1e-9 * window.length
    if isinstance(given, Slot):
        return given._replace(lower=max(given.lower, min(smallest, given.start)))
    low, high = given or window
    if high <= smallest:
        raise ValueError(f"m must be positive, but its range is ({low:g}, {high:g}).")
    if high <= window.low or low >= window.high:
        raise ValueError(
            f"m is limited to ({low:g}, {high:g}), outside the window ({window.low:g}, {window.high:g})."
        )
    low = max(low, smallest)
    return Slot("m", (max(low, window.low) + min(high, window.high)) / 2, low, high)


def width_slot(argument: Any, window: Window, *, smeared: bool) -> Slot:
    """Return the `gamma` argument."""
    given = _given(argument, "gamma")
    floor = 0.0 if smeared else _NARROWEST_UNSMEARED * window.length
    if isinstance(given, Slot):
        if given.start == 0 and not smeared:
            raise ValueError("gamma and resolution are both zero, which leaves a spike of no width.")
        return given._replace(lower=max(given.lower, min(floor, given.start)))
    low, high = given or (0.0, window.length)
    if low < 0:
        raise ValueError(f"gamma must be non-negative, but its range starts at {low:g}.")
    low = max(low, min(floor, high / 1e3))
    return Slot("gamma", (low + high) / 2, low, high)
