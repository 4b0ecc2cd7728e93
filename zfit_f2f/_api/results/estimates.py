"""Numbers with errors, and what the results of all fits share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._data.arguments import as_level
from ..._fit.shares import STATISTICAL
from ..._warnings import warn
from .table import Table, TableDisplay, format_measurement

OWN_CONVENTION = (
    "Convention: a constant width, with the pole at s = m^2 - i m gamma. See .pole and .breit_wigner()."
)
_TITLES = {
    "pole": "The pole's position, at sqrt(s) = m - i gamma / 2",
    "Breit-Wigner": "A Breit-Wigner with a running width, s - m^2 + i m gamma running(sqrt(s)) / running(m)",
}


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


@dataclass(frozen=True, eq=False, repr=False)
class MassAndWidth(TableDisplay):
    """A resonance in another convention. ``.pole`` and ``.breit_wigner(running)`` of a result return it.

    Attributes
    ----------
    m, gamma : Estimate
        With the errors propagated from the fit's.
    covariance : numpy.ndarray
        Of the two.
    convention : {"pole", "Breit-Wigner"}
    """

    m: Estimate
    gamma: Estimate
    covariance: np.ndarray
    convention: str

    def _table(self) -> Table:
        rows = [(name, *format_measurement(*getattr(self, name))) for name in ("m", "gamma")]
        return Table(_TITLES[self.convention], ("parameter", "value", "error"), rows)


class Convertible:
    """A fitted resonance, whose mass and width can be told in other conventions."""

    _measurement: Any
    _which: int

    @property
    def pole(self) -> MassAndWidth:
        """The pole's position, at ``sqrt(s) = m - i gamma / 2``, as the PDG lists those."""
        return self._measurement.pole_position(self._which)

    def breit_wigner(self, running: Callable[[complex], complex]) -> MassAndWidth:
        """Return the mass and width of a Breit-Wigner with a running width that has the same pole.

        Parameters
        ----------
        running : callable
            The denominator is ``s - m^2 + i m gamma running(sqrt(s)) / running(m)``. The function takes a
            complex mass, in the unit of the data, and must be analytic. For the Z it is ``lambda e: e**2``.

        Returns
        -------
        MassAndWidth
        """
        return self._measurement.breit_wigner(self._which, running)


class Breakdown(TableDisplay, Mapping[str, float]):
    """A mapping from each source to its share of an error. ``breakdown()`` of a result returns it.

    The keys are ``"statistical"``, each constrained parameter's name, and where they apply ``"simulation"``
    and ``"background choice"``. The squares of the shares add up to the square of the error.
    """

    def __init__(self, name: str, estimate: Estimate, shares: Mapping[str, float]) -> None:
        self._name, self._estimate, self._shares = name, estimate, dict(shares)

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
