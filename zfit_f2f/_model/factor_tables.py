"""Turning a caller's table or function, given as part of a `factor`, into a checked table of values.

A factor is a known, non-negative function of the true mass x, such as an efficiency (see `factor.py`). Fits
read it by linear interpolation in a table. So a caller's function is called only here, need not be written
for TensorFlow, and can be stored with a PDF. The *window* is the range of x that is fitted.
"""

from __future__ import annotations

import contextlib
import reprlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._data.arguments import is_number, is_parameter
from .._data.arrays import read_array
from .._math.digits import format_apart
from .._math.window import Window

# Increasing x, and the factor's value at each.
Table: TypeAlias = tuple[np.ndarray, np.ndarray]
# A caller's function, which takes an array of x or else one number.
_Function: TypeAlias = Callable[[Any], ArrayLike]

# A function's table starts with even cells, which are halved where a straight line misses the function.
_FIRST_CELLS = 2049
_TOLERANCE = 1e-6  # of the function's largest value in the window
_MAX_HALVINGS = 16
_MAX_POINTS = 30_000

_NEXT_UNIT = 1000  # as from MeV to GeV


def is_table(part: Any) -> bool:
    """Tell whether something is a pair of columns (x, values), and not a list of two factors."""
    return isinstance(part, list | tuple) and len(part) == 2 and all(map(_is_column, part))


def _is_column(entry: object) -> bool:
    """Tell whether something has a length, and is not a factor in its own right."""
    # NumPy's polynomials have a length, which is that of their coefficients.
    is_factor = is_parameter(entry) or is_number(entry) or is_table(entry) or callable(entry)
    return hasattr(entry, "__len__") and not is_factor


def read_table(x: ArrayLike, values: ArrayLike, window: Window) -> Table:
    """Check a caller's table, and return it sorted by x."""
    x = read_array(x, "the x of factor")
    values = read_array(values, "factor")
    if x.size != values.size or x.size < 2:
        raise ValueError(
            f"factor has {x.size} places and {values.size} values, but needs a value for each of at least "
            "two. For bins, give their centres."
        )
    # Two rows of (x, value) have the shape of two columns. Their first entries then span the window's middle.
    if x.size == 2 and x[1] < x[0] < (window.low + window.high) / 2 < values[0]:
        raise ValueError("factor seems to be two rows of (x, value). Pass its columns: (x, values).")
    x, values = _sorted(x, values)
    steps = np.diff(x)
    if not steps.all():
        raise ValueError(f"factor has two values at x = {x[steps.argmin()]:g}.")

    # The table may end one step short of each edge, so that the centres of bins will do. But the bins about
    # those centres must reach into the window, or one long step would let a table in any unit pass.
    rounding = 1e-9 * window.length
    starts_late = x[0] - steps[0] > window.low + rounding
    ends_early = x[-1] + steps[-1] < window.high - rounding
    lies_beside = x[0] - steps[0] / 2 >= window.high or x[-1] + steps[-1] / 2 <= window.low
    if starts_late or ends_early or lies_beside:
        first, last = format_apart(x[0], x[-1])
        raise ValueError(
            f"factor is given from {first} to {last}, which does not cover the window {window}. Are both in "
            "the same unit, and is the table (x, values)?"
        )
    _require_valid(x, values)
    return x, values


def check_unit(table: Table, window: Window) -> Iterator[str]:
    """Yield a warning about a table that would also cover the window if it were in the next smaller unit.

    A table in MeV that starts at zero covers any window in GeV, but gives it the values near zero.
    """
    x, values = table
    reach = x[-1] + (x[-1] - x[-2])
    if reach >= _NEXT_UNIT * window.high > 0 and np.ptp(values) > 0:
        yield (
            f"factor is given up to x = {x[-1]:g}, far beyond the window {window}. If the table is in "
            "another unit than the data, the result is wrong. If not, cut it to the part near the window."
        )


def tabulate(function: _Function, window: Window, true_range: Window) -> Table:
    """Return a table of a function, in the window and as far beyond it as the function is valid.

    Smearing brings events in from beyond the window. So on each side the table goes on for up to the length
    of the window, or of the `true_range` of masses that feed it if that is longer.
    """
    x = window.grid(_FIRST_CELLS)
    values = _evaluate(function, x)
    _require_valid(x, values)

    # The points lie ever further apart as they leave the window.
    reach = max(true_range.length, window.length)
    distances = reach * np.linspace(0, 1, _FIRST_CELLS // 4)[1:] ** 2
    for outside in window.low - distances, window.high + distances:
        if window.low >= 0:
            outside = outside[outside > 0]
        with contextlib.suppress(Exception):  # the function need not be defined there
            outside_values = _evaluate(function, outside)
            is_kept = np.logical_and.accumulate(_is_valid(outside_values))  # up to the first invalid value
            x = np.append(x, outside[is_kept])
            values = np.append(values, outside_values[is_kept])
    x, values = _sorted(x, values)

    in_window = (x >= window.low) & (x <= window.high)
    return _refined(function, x, values, _TOLERANCE * values[in_window].max())


def _refined(function: _Function, x: np.ndarray, values: np.ndarray, tolerance: float) -> Table:
    """Halve a table's cells until linear interpolation is within the `tolerance` at the middle of each."""
    is_untested = np.ones(x.size - 1, bool)  # for each cell
    for _ in range(_MAX_HALVINGS):
        if not is_untested.any() or x.size + is_untested.sum() > _MAX_POINTS:
            break
        cells = np.flatnonzero(is_untested)
        middles = (x[cells] + x[cells + 1]) / 2
        exact = _evaluate(function, middles)
        _require_valid(middles, exact)
        interpolated = (values[cells] + values[cells + 1]) / 2
        is_missed = np.abs(exact - interpolated) > tolerance

        x = np.insert(x, cells[is_missed] + 1, middles[is_missed])
        values = np.insert(values, cells[is_missed] + 1, exact[is_missed])
        is_new_point = np.isin(x, middles[is_missed])
        is_untested = is_new_point[1:] | is_new_point[:-1]
    return x, values


def _evaluate(function: _Function, x: np.ndarray) -> np.ndarray:
    """Return a caller's function at each of `x`. It may take only one number, or return a constant."""
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(x.copy()))  # the function might change its argument
        except (TypeError, ValueError):  # written for one number; any other fault is raised again below
            values = np.array([function(point) for point in x.tolist()])
    is_real = values.dtype.kind in "fiub"  # floats, integers or booleans
    if not is_real or values.size not in (1, x.size):
        raise ValueError(f"factor must return a real number for each x, not {reprlib.repr(values)}.")
    return np.broadcast_to(values.astype(float).ravel(), x.shape)


def _sorted(x: np.ndarray, values: np.ndarray) -> Table:
    """Return both columns in the order of increasing x."""
    order = np.argsort(x)
    return x[order], values[order]


def _is_valid(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are finite and non-negative, which NaN is not."""
    return (values >= 0) & (values < np.inf)


def _require_valid(x: np.ndarray, values: np.ndarray) -> None:
    """Refuse a table with a value that is negative or not finite, and name the first such value."""
    is_invalid = ~_is_valid(values)
    if is_invalid.any():
        first = is_invalid.argmax()
        raise ValueError(
            f"factor must be finite and non-negative, but is {values[first]:g} at x = {x[first]:g}."
        )
