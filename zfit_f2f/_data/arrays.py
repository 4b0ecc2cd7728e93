"""Turning a caller's array, column or branch into finite numbers, or saying why that cannot be done."""

from __future__ import annotations

from typing import Any

import numpy as np

from .written_numbers import has_separator


def read_array(values: Any, name: str, *, ndim: int = 1) -> np.ndarray:
    """Return finite numbers as a native float64 array; it may share memory with `values`."""
    array = _as_numpy(values, name, ndim)
    if array.ndim == 0 or array.dtype.kind not in "fiu":
        kind = type(values).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be an array of real numbers, not {kind}.")
    if ndim == 1 and array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != ndim:
        dimensions = ("one", "two")[ndim - 1]
        raise ValueError(f"{name} must be {dimensions}-dimensional, but has shape {array.shape}.")
    array = np.asarray(array, dtype=np.float64)
    is_finite = np.isfinite(array)
    if not is_finite.all():
        raise ValueError(
            f"{name} holds {is_finite.size - is_finite.sum()} values that are not finite (NaN or infinite), "
            f"the first at index {is_finite.argmin()}."
        )
    return array


def read_unblinded(values: Any, is_blinded: np.ndarray, name: str) -> np.ndarray:
    """Return the same as `read_array`. Blinded entries may hold anything, such as NaN, and become zero."""
    if is_blinded.any() and np.shape(values) == is_blinded.shape:
        values = np.ma.where(is_blinded, 0.0, np.asanyarray(values))
    return read_array(values, name)


def require_same_index(arguments: dict[str, Any]) -> None:
    """Refuse objects of pandas whose rows pair in one way by their index, and in another by their position.

    An index that counts from 0 may only number the rows, so it goes with any other but its own reordering.
    """
    indices = [(name, values.index) for name, values in arguments.items() if hasattr(values, "iloc")]
    for position, (name, index) in enumerate(indices):
        for other_name, other in indices[:position]:
            if len(index) != len(other) or index.equals(other):
                continue
            counts_rows = any(list(labels) == list(range(len(labels))) for labels in (index, other))
            if set(index) == set(other) or not counts_rows:
                raise ValueError(
                    f"{other_name} and {name} have different indices, so their rows may not belong together. "
                    "Take them from one DataFrame, or pass .to_numpy() to pair them by position."
                )


def _as_numpy(values: Any, name: str, ndim: int) -> np.ndarray:
    """Return the NumPy array in a container. Refuse one that is jagged, or has entries missing."""
    jagged = f"{name} is jagged. Flatten it, or pick one value for each event."
    if callable(getattr(values, "array", None)):  # a branch of a ROOT tree
        values = values.array()
    if hasattr(values, "to_numpy") and hasattr(values, "layout"):  # awkward; its own converter keeps masks
        if values.ndim > ndim and "var" in str(values.type):
            raise ValueError(jagged)
        values = values.to_numpy()
    if np.ma.is_masked(values):
        raise ValueError(f"{name} holds {np.ma.count_masked(values)} masked values. Remove them first.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(jagged) from None
    if array.dtype != object or array.ndim == 0:
        return array
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold plain numbers, but {_fault_of(array)}") from None


def _fault_of(objects: np.ndarray) -> str:
    """Return the end of a sentence on why an array of objects is not one of numbers."""
    for entry in objects.flat:
        if not isinstance(entry, str):
            continue
        if "," in entry and has_separator(entry):
            return (
                f"holds the text {entry!r}. Read the file with decimal=',' if that is a decimal comma, or "
                "else with thousands=','."
            )
        try:
            float(entry)
        except ValueError:
            return f"holds the text {entry!r}."
    return "is jagged or has missing values."
