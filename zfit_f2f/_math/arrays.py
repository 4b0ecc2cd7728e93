"""Array namespaces, so that one formula serves NumPy and TensorFlow; and small helpers for arrays."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from .._lazy import zfit_side

if TYPE_CHECKING:
    import tensorflow as tf

# Our own fits give a formula NumPy's arrays, and our zfit PDFs give it TensorFlow's tensors. The result is a
# tensor if an argument is one.
ArrayOrTensor: TypeAlias = "np.ndarray | tf.Tensor"
# The same, where a single number will do too.
Numeric: TypeAlias = "float | np.ndarray | tf.Tensor"

Kept = TypeVar("Kept")
_PLAIN = np.ndarray, np.generic, float, int


def make_read_only(*arrays: np.ndarray) -> None:
    """Keep users from changing what a frozen result holds."""
    for array in arrays:
        array.setflags(write=False)


def blocks(size: int, length: int) -> list[slice]:
    """Return slices that cover `size` entries, in pieces of a `length` that needs little memory."""
    return [slice(start, start + length) for start in range(0, size, length)]


class cached_variant(cached_property[Kept]):
    """A cached property that may return its own object.

    That is not kept: an object that points to itself holds its events until the garbage collector comes.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Kept:  # type: ignore[override]
        found = super().__get__(instance, owner)
        if found is instance:
            vars(instance).pop(self.attrname, None)
        return found


def namespace_of(*values: Numeric) -> SimpleNamespace:
    """Return NumPy's operations for its arrays and for numbers, or else TensorFlow's by the same names."""
    for each in values:
        if not isinstance(each, _PLAIN):
            return zfit_side.TENSORS
    return _NUMPY


def _complex(real: float | np.ndarray, imaginary: float | np.ndarray) -> np.ndarray:
    joined = np.empty(np.broadcast(real, imaginary).shape, complex)
    joined.real, joined.imag = real, imaginary
    return joined


_SAME = (
    "arcsinh clip concatenate conj exp floor imag interp log maximum ones_like real shape sinh sort sqrt sum "
    "where zeros_like"
)
_NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in _SAME.split()},
    constant=np.asarray,
    magnitude=np.abs,
    min=np.minimum.reduce,
    argmin=np.ndarray.argmin,
    stack=np.array,
    reshape=lambda values, shape: values.reshape(shape),
    complex=_complex,
    fft=np.fft.fft,
    unstack=list,
    join=lambda parts: np.concatenate(parts, axis=-1),
    stop_gradient=lambda value: value,
    divide_or_zero=lambda above, below: above / np.where(below == 0, np.inf, below),
    real_times=lambda matrix, rows: (matrix @ rows.view(float)).view(complex),
    sum_by=lambda values, places, size: np.bincount(places.astype(int), values, size),
)
