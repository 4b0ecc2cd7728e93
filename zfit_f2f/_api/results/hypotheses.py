"""The results of tests on a zfit loss."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np

from ..._fit.cls import BAND_NAMES
from ..._math.digits import format_level
from ..export import sheets
from ..export.publishable import Publishable
from ..export.sheets import Sheet
from ..records.listings import data_frame
from ..records.storage import Shape, Stored
from ..records.table import Table, TableDisplay

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Discovery(TableDisplay, Stored):
    """A local test of no resonance. `discovery` returns it.

    Attributes
    ----------
    q : float
        Twice the log-likelihood that the resonance gains.
    p0 : float
        The chance of a larger `q` with no resonance. It stops at 2e-308, where `significance` goes on.
    significance : float
        The same as a one-sided Gaussian deviation. It is negative for `p0` above one half.
    dof : int
        The number of free amplitudes: 2 for one signal at any phase.
    valid : bool
        Whether both fits converged.
    toys : numpy.ndarray
        The `q` of each toy, with NaN for a failed one; empty if `p0` is asymptotic.
    warnings : tuple of str
        Warnings about the result. Each was also issued as an `F2FWarning`.
    interference : bool
        If False, the amplitudes could not be negative, and each counts as a degree of freedom half of the
        time.
    """

    q: float
    p0: float
    significance: float
    dof: int
    valid: bool
    toys: Annotated[np.ndarray, Shape(("toys",))]
    warnings: tuple[str, ...]
    interference: bool = True

    def _table(self) -> Table:
        source = (
            f"{self.toys.size:,} toys"
            if self.toys.size
            else f"a chi-square with {self.dof} degrees of freedom"
        )
        return Table(
            title=f"Local {'one-sided ' * (not self.interference)}test of no resonance, from {source}",
            header=("q", "p0", "significance"),
            rows=[(f"{self.q:.2f}", f"{self.p0:.3g}", f"{self.significance:.2f}")],
            warnings=self.warnings,
        )


@dataclass(frozen=True, eq=False, repr=False)
class WidthLimit(TableDisplay, Publishable):
    """An upper limit on a width by the CLs method. `width_limit` returns it.

    Attributes
    ----------
    observed : float
        The limit. It is infinite, with a warning, if no width up to the last of `widths` is excluded.
    expected : tuple of float
        The limits expected for a true width of zero, at -2, -1, 0, +1 and +2 sigma; infinite likewise.
    cl : float
        The confidence level.
    best : float
        The fitted width.
    widths, cls : numpy.ndarray
        The tested widths, and the observed CLs at each.
    expected_cls : numpy.ndarray
        The expected CLs, with a row for each entry of `expected`.
    n_toys : int or None
        The toys at each width; None for the asymptotic formulas.
    valid : bool
        Whether every fit to the data and to the Asimov data converged, and that at zero kept the resonance.
    warnings : tuple of str
        Warnings about the result. Each was also issued as an `F2FWarning`.
    """

    observed: float
    expected: Annotated[tuple[float, ...], Shape((5,))]
    cl: float
    best: float
    widths: Annotated[np.ndarray, Shape(("widths",))]
    cls: Annotated[np.ndarray, Shape(("widths",))]
    expected_cls: Annotated[np.ndarray, Shape((5, "widths"))]
    n_toys: int | None
    valid: bool
    warnings: tuple[str, ...]

    def to_pandas(self) -> pd.DataFrame:
        """Return the CLs curves as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each tested ``value``, with the observed ``cls``. The expected ones are named as in
            hepstats: ``expected_m2``, ``expected_m1``, ``expected``, ``expected_p1`` and ``expected_p2``.
        """
        bands = dict(zip(BAND_NAMES, self.expected_cls, strict=True))
        return data_frame({"value": self.widths, "cls": self.cls, **bands})

    @property
    def _subject(self) -> str:
        return "width"

    def _sheets(self, unit: str) -> list[Sheet]:
        return sheets.of_width_limit(self, unit)

    def _table(self) -> Table:
        labels = [
            "observed",
            *(f"expected{band}" for band in (", -2 sigma", ", -1 sigma", "", ", +1 sigma", ", +2 sigma")),
        ]
        limits = (
            f"{limit:.3g}" if math.isfinite(limit) else "not reached"
            for limit in (self.observed, *self.expected)
        )
        source = "asymptotic" if self.n_toys is None else f"from {self.n_toys:,} toys at each {self._subject}"
        return Table(
            title=f"Upper limit on the {self._subject} at {format_level(self.cl)} CL (CLs, {source})",
            header=("", "limit"),
            rows=list(zip(labels, limits, strict=True)),
            notes=[f"Fitted {self._subject}: {self.best:.3g}"],
            warnings=self.warnings,
        )


@dataclass(frozen=True, eq=False, repr=False)
class UpperLimit(WidthLimit):
    """An upper limit on any parameter. `upper_limit` returns it. It has all that a `WidthLimit` has.

    Attributes
    ----------
    name : str
        The parameter's.
    """

    name: str

    @property
    def values(self) -> np.ndarray:
        """The tested values, which a `WidthLimit` calls its `widths`."""
        return self.widths

    @property
    def _subject(self) -> str:
        return f"value of {self.name}"
