"""Numbers with errors, and what the results of all fits share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from ..._data.arguments import as_level
from ..._fit.intervals import ProfileCurve
from ..._fit.shares import STATISTICAL
from ..._math.digits import format_measurement
from ..._warnings import warn
from .storage import Shape, Stored, dictionary_of, readable
from .table import Table, TableDisplay


@readable
class Estimate(NamedTuple):
    """A value and its standard error.

    ``str`` rounds to two digits of the error, and ``f"{estimate:.3f}"`` gives both in that format.

    Attributes
    ----------
    value : float
    error : float
        Zero for a fixed parameter, and NaN if it could not be found.
    """

    value: float
    error: float

    def __str__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        value, error = format_measurement(*self)
        if spec:
            value = format(self.value, spec)
            error = format(self.error, spec).removeprefix("+") if math.isfinite(self.error) else error
        return f"{value} (fixed)" if self.error == 0 else f"{value} +- {error}"

    def to_dict(self) -> dict[str, Any]:
        """Return it as plain JSON types, which `from_dict` reads."""
        return dictionary_of(self)


Parameters: TypeAlias = Annotated[Mapping[str, Estimate], Shape(("parameters",))]
Covariance: TypeAlias = Annotated[np.ndarray, Shape(("parameters", "parameters"))]


def fraction_of(outcomes: np.ndarray) -> Estimate:
    """Return the share that is true, with a binomial error that is never zero."""
    fraction, size = float(outcomes.mean()), outcomes.size
    return Estimate(fraction, math.sqrt(max(fraction * (1 - fraction), 1 / size) / size))


def checked_breakdown(result: Any, name: str) -> Breakdown:
    """Return the shares of one of a result's errors."""
    _require_floating(result, name, "breakdown")
    if not (result.valid and math.isfinite(result.parameters[name].error)):
        raise ValueError(f"The fit is not valid or {name} has no error, so there is nothing to break down.")
    return Breakdown(name, result.parameters[name], result._measurement.shares(name))


def _require_floating(result: Any, name: str, what: str) -> None:
    if name not in result.parameters:
        raise ValueError(f"name must be one of {list(result.parameters)}, not {name!r}.")
    if result.parameters[name].error == 0:
        raise ValueError(f"{name} was fixed in the fit, so it has no {what}.")


def checked_interval(result: Any, name: str, cl: float) -> tuple[float, float]:
    """Return a result's profile interval, and issue the warnings about it."""
    _require_floating(result, name, "interval")
    low, high, warnings = result._measurement.interval(name, as_level(cl))
    warn(warnings if result.valid else ("The fit is not valid, so neither is this interval.", *warnings))
    return low, high


def checked_profiles(result: Any, name: str) -> list[ProfileCurve]:
    """Return a result's profile, then that with any constraints held, and issue the warnings."""
    _require_floating(result, name, "profile")
    curves, warnings = result._measurement.profiles(name)
    warn(warnings if result.valid else ("The fit is not valid, so neither is this profile.", *warnings))
    return curves


def quality_notes(result: Any, chi2: float, dof: int) -> list[str]:
    """Return the lines below a result's table."""
    if math.isnan(result.gof):
        test = "not tested"
    else:
        test = f"p = {result.gof:.2g} (chi2 = {chi2:.1f} for {dof} degrees of freedom)"
    return [
        "Fit: valid" if result.valid else "Fit: NOT VALID",
        f"Goodness of fit: {test}",
    ]


def plain(number: float) -> float | None:
    """Return a number as JSON can hold it."""
    return float(number) if math.isfinite(number) else None


class Breakdown(TableDisplay, Stored, Mapping[str, float]):
    """A mapping from each source to its share of an error. ``breakdown()`` of a result returns it.

    The keys are ``"statistical"``, each constrained parameter's name, and where they apply ``"simulation"``
    and ``"background choice"``. The squares of the shares add up to the square of the error.
    """

    _name: str
    _estimate: Estimate
    _shares: Mapping[str, float]

    def __init__(self, name: str, estimate: Estimate, shares: Mapping[str, float]) -> None:
        self._name, self._estimate, self._shares = name, estimate, dict(shares)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Breakdown, (self._name, self._estimate, dict(self))

    def __getitem__(self, source: str) -> float:
        return self._shares[source]

    def __iter__(self) -> Iterator[str]:
        return iter(self._shares)

    def __len__(self) -> int:
        return len(self._shares)

    @property
    def systematic(self) -> float:
        """All shares but the statistical one, added in quadrature."""
        return math.hypot(*(share for source, share in self.items() if source != STATISTICAL))

    def _table(self) -> Table:
        value, error = self._estimate

        def shown(number: float) -> str:
            return format_measurement(number, error)[0]

        rows = [(source, shown(share), f"{(share / error) ** 2:.0%}") for source, share in self.items()]
        return Table(
            f"{self._name} = {shown(value)} +- {shown(self[STATISTICAL])} (statistical) +- "
            f"{shown(self.systematic)} (systematic)",
            ("source", "error", "of the variance"),
            [*rows, ("total", shown(error), "100%")],
        )
