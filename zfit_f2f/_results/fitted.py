"""What the results of all fits share: their intervals, and their quality in tables and dictionaries."""

from __future__ import annotations

import math
from typing import Any

from .._input.arguments import as_level
from .._warnings import warn
from .breakdown import Breakdown
from .estimate import Estimate

POOR_FIT = 1e-3  # a p-value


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
    """Return a result's profile interval, and issue the doubts about it."""
    _require_floating(result, name, "interval")
    low, high, doubts = result._measurement.interval(name, as_level(cl))
    warn(doubts if result.valid else ("The fit is not valid, so neither is this interval.", *doubts))
    return low, high


def quality_notes(result: Any, chi2: float, dof: int) -> list[str]:
    """Return the lines below a result's table."""
    test = (
        f"p = {result.gof:.2g} (chi2 = {chi2:.1f} for {dof} degrees of freedom)" if dof > 0 else "not tested"
    )
    return [
        "Fit: valid" if result.valid else "Fit: NOT VALID",
        f"Goodness of fit: {test}",
    ]


def plain_quality(result: Any, chi2: float, dof: int) -> dict[str, Any]:
    """Return the entries that end a result's dictionary."""
    return {
        "valid": result.valid,
        "warnings": list(result.warnings),
        "gof": plain(result.gof),
        "chi2": plain(chi2),
        "dof": dof,
        "parameters": [{"name": name, **plain_estimate(each)} for name, each in result.parameters.items()],
        "covariance": [[plain(entry) for entry in row] for row in result.covariance],
    }


def plain_estimate(estimate: Estimate) -> dict[str, float | None]:
    """Return an estimate as JSON can hold it."""
    return {"value": plain(estimate.value), "error": plain(estimate.error)}


def plain(number: float) -> float | None:
    """Return a number as JSON can hold it."""
    return float(number) if math.isfinite(number) else None
