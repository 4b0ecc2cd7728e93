"""A mass and a width that say which convention they are in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .estimate import Estimate
from .table import Table, TableDisplay, format_measurement

OWN_CONVENTION = (
    "Convention: a constant width, with the pole at s = m^2 - i m gamma. See .pole and .breit_wigner()."
)
_TITLES = {
    "pole": "The pole's position, at sqrt(s) = m - i gamma / 2",
    "Breit-Wigner": "A Breit-Wigner with a running width, s - m^2 + i m gamma running(sqrt(s)) / running(m)",
}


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
