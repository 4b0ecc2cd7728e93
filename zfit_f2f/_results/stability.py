"""How much a measurement depends on its window and on its background's freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .estimate import Estimate
from .fitted import POOR_FIT
from .table import Table, TableDisplay


class Variation(NamedTuple):
    """One refit within a `Stability`.

    Attributes
    ----------
    label : str
        What was changed.
    window : (float, float)
    m, gamma : Estimate
        NaN if the refit could not be made.
    gof : float
    valid : bool
    warnings : tuple of str
    """

    label: str
    window: tuple[float, float]
    m: Estimate
    gamma: Estimate
    gof: float
    valid: bool
    warnings: tuple[str, ...]

    @property
    def counts(self) -> bool:
        """Whether the refit is valid and not ruled out by its goodness of fit (p below 0.001)."""
        return self.valid and not self.gof < POOR_FIT


@dataclass(frozen=True, repr=False)
class Stability(TableDisplay):
    """Refits under other windows and backgrounds. `ResonanceFit.stability` returns it.

    Attributes
    ----------
    nominal : Variation
        The fit itself.
    variations : tuple of Variation
        Every refit, failed ones too.
    """

    nominal: Variation
    variations: tuple[Variation, ...]

    @property
    def m_shift(self) -> float:
        """The largest change of the mass, in size, among the refits that count; NaN if none does."""
        return self._largest("m")

    @property
    def gamma_shift(self) -> float:
        """The largest change of the width, in size, among the refits that count; NaN if none does."""
        return self._largest("gamma")

    def _shift(self, variation: Variation, name: str) -> float:
        return getattr(variation, name).value - getattr(self.nominal, name).value

    def _largest(self, name: str) -> float:
        return max(
            (abs(self._shift(each, name)) for each in self.variations if each.counts), default=math.nan
        )

    def _table(self) -> Table:
        def row(each: Variation) -> list[str]:
            m, gamma = (f"{self._shift(each, name):+.2g}" for name in ("m", "gamma"))
            return [
                each.label,
                str(each.m),
                m,
                str(each.gamma),
                gamma,
                f"{each.gof:.2g}",
                "yes" if each.counts else "NO",
            ]

        news = [
            (each.label, w)
            for each in self.variations
            for w in each.warnings
            if w not in self.nominal.warnings
        ]
        return Table(
            title="Stability under other windows and backgrounds",
            header=("fit", "m", "shift", "gamma", "shift", "gof", "counts"),
            rows=[row(each) for each in (self.nominal, *self.variations)],
            notes=[
                f"Largest shifts: {self.m_shift:.2g} in m and {self.gamma_shift:.2g} in gamma. They "
                "include the statistical scatter that comes with fewer events or more parameters.",
                *(f"Warning ({label}): {sentence}" for label, sentence in news),
            ],
        )
