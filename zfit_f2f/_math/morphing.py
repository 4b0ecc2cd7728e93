"""How a template moves between its variations."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import namespace_of


def morphed(alpha: Any, down: np.ndarray, up: np.ndarray) -> tuple[Any, Any]:
    """Return the change that is `down` at -1, zero at 0 and `up` at 1, and its slope.

    It is straight beyond those, and between them HistFactory's polynomial, which has no kink.
    """
    inner = namespace_of(alpha).clip(alpha, -1.0, 1.0)
    squared = inner * inner
    slope = inner * (30 - 40 * squared + 18 * squared * squared) / 8
    size = squared * (15 - 10 * squared + 3 * squared * squared) / 8 + slope * (alpha - inner)
    odd, even = (up - down) / 2, (up + down) / 2
    return alpha * odd + size * even, odd + slope * even
