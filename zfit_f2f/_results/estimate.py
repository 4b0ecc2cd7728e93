"""A number with its error."""

from __future__ import annotations

from typing import NamedTuple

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
