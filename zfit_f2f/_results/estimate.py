"""A number with its error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .table import format_measurement


class Estimate(NamedTuple):
    """A value and its standard error.

    Attributes
    ----------
    value : float
    error : float
        Zero for a fixed parameter, and NaN if it could not be found.
    """

    value: float
    error: float

    def __str__(self) -> str:
        value, error = format_measurement(*self)
        return f"{value} (fixed)" if self.error == 0 else f"{value} +- {error}"


def fraction_of(outcomes: np.ndarray) -> Estimate:
    """Return the share that is true, with a binomial error that is never zero."""
    fraction, size = float(outcomes.mean()), outcomes.size
    return Estimate(fraction, math.sqrt(max(fraction * (1 - fraction), 1 / size) / size))
