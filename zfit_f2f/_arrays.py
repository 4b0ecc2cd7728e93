"""Small helpers for NumPy's arrays."""

from __future__ import annotations

import numpy as np


def make_read_only(*arrays: np.ndarray) -> None:
    """Keep users from changing what a frozen result holds."""
    for array in arrays:
        array.setflags(write=False)


def blocks(size: int, length: int) -> list[slice]:
    """Return slices that cover `size` entries, in pieces of a `length` that needs little memory."""
    return [slice(start, start + length) for start in range(0, size, length)]
