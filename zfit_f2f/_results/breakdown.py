"""An error, split by its sources."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from .estimate import Estimate
from .table import Table, TableDisplay, format_measurement

STATISTICAL, SIMULATION, BACKGROUND_CHOICE = "statistical", "simulation", "background choice"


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
