"""The yields and phases behind a spectrum, in each of its solutions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np

from ..._warnings import warn
from ..export import sheets
from ..export.publishable import Publishable
from ..export.sheets import Sheet
from ..records.estimates import Estimate
from ..records.listings import CovarianceMatrix
from ..records.storage import Shape, Stored
from ..records.table import Table, TableDisplay
from .electronic_width import check_units, width_per_area

ForEach: TypeAlias = Annotated[tuple[Estimate, ...], Shape(("resonances",))]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(TableDisplay, Stored):
    """One amplitude that gives a fitted spectrum. `SpectrumFit.solutions` returns them.

    Attributes
    ----------
    n_signal, phase : tuple of Estimate
        One for each resonance, as `ExplicitInterferencePDF` takes them. A yield is what the resonance would
        give alone: events, or for points the area under it. It includes a `PhaseSpace` at the resonance's
        mass, and is per unit of any other factor. A phase is in radians, from -pi to pi.
    m, gamma : tuple of Estimate
        The masses and widths that go with them. On a coherent background these are the spectrum's, unless no
        amplitude fits with those.
    covariance : numpy.ndarray
        Of all yields, then all phases, masses and widths.
    delta_chi2 : float
        How much higher -2 ln L is than in the spectrum's fit, which assumes no amplitude.
    valid : bool
        Whether its fit converged, has errors, and is not significantly worse than the spectrum's.
    """

    n_signal: ForEach
    phase: ForEach
    m: ForEach
    gamma: ForEach
    covariance: Annotated[np.ndarray, Shape(("numbers", "numbers"))]
    delta_chi2: float
    valid: bool
    _is_in_events: bool = field(repr=False)
    # The units that the points' own table states, as `stated_units` gives them. Empty if they are unknown.
    _x_unit: str = field(default="", repr=False)
    _y_unit: str = field(default="", repr=False)

    _format_version: ClassVar[int] = 2
    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {2: {"x_unit": "", "y_unit": ""}}

    def __post_init__(self) -> None:
        numbers = range(len(self.m))
        names = [f"{name}_{number}" for name in ("n_signal", "phase", "m", "gamma") for number in numbers]
        vars(self).update(covariance=CovarianceMatrix.of(self.covariance, names))

    def gamma_ee(self, x_unit: str, y_unit: str) -> tuple[Estimate, ...]:
        """Return each resonance's electronic width times its branching fraction, in eV.

        The data must be an e+ e- cross section, or the ratio R, against the energy in the centre of mass. The
        resonances must be vectors. For a narrow one this is ``m^2 n_signal / (6 pi^2)`` from a cross section,
        and ``2 alpha^2 n_signal / (9 pi)`` from R. Vacuum polarisation is left as it is in the data.

        Parameters
        ----------
        x_unit : {"eV", "keV", "MeV", "GeV", "TeV"}
        y_unit : {"b", "mb", "ub", "nb", "pb", "fb", "ab", "R"}
            Of the cross section. For counts, it is the inverse unit of the luminosity that is their `factor`.
            "R" is the cross section over that for muons, ``4 pi alpha^2 / (3 s)``, with alpha = 1 / 137.036.

        Returns
        -------
        tuple of Estimate

        Raises
        ------
        ValueError
            If the yields are events, or if the points are from a table that states other units.
        """
        check_units(x_unit, y_unit, self._x_unit, self._y_unit)
        if self._is_in_events:
            raise ValueError(
                "gamma_ee needs a cross section, but these yields are events. Fit Points, or give the "
                "luminosity as factor."
            )
        if not self.valid:
            warn(["This solution is not valid, so neither are its electronic widths."])

        widths = []
        for index, (area, m, gamma) in enumerate(zip(self.n_signal, self.m, self.gamma, strict=True)):
            per_area, power_of_mass = width_per_area(m.value, gamma.value, x_unit, y_unit)
            width = per_area * area.value
            places = [index, 2 * len(self.m) + index]  # of the yield and the mass, in the covariance
            gradient = np.array([per_area, power_of_mass * width / m.value])
            variance = gradient @ self.covariance[np.ix_(places, places)] @ gradient
            widths.append(Estimate(width, math.sqrt(variance)))
        return tuple(widths)

    def _table(self) -> Table:
        columns = self.m, self.gamma, self.n_signal, self.phase
        return Table(
            title="One solution" + ", NOT VALID" * (not self.valid),
            header=("resonance", "m", "gamma", "n_signal", "phase"),
            rows=[(str(index), *map(str, row)) for index, row in enumerate(zip(*columns, strict=True))],
        )


class Solutions(TableDisplay, Publishable, tuple[Solution, ...]):
    """A tuple of `Solution`, in the order of their yields. It prints with a column for each.

    Attributes
    ----------
    coherent : bool or None
        Whether the background is part of the amplitude; None if nothing interferes.
    warnings : tuple of str
        Warnings about them, beside those of the spectrum. Each was also issued as an `F2FWarning`.
    """

    coherent: bool | None
    warnings: tuple[str, ...]

    _format_version: ClassVar[int] = 2  # as it holds the dictionaries of `Solution`

    def __new__(
        cls, solutions: Iterable[Solution], coherent: bool | None, warnings: Iterable[str]
    ) -> Solutions:
        """Return the tuple."""
        made = super().__new__(cls, solutions)
        made.coherent, made.warnings = coherent, tuple(warnings)
        return made

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Solutions, (tuple(self), self.coherent, self.warnings)

    def _sheets(self, unit: str) -> list[Sheet]:
        return sheets.of_solutions(self, unit)

    def _table(self) -> Table:
        # Masses and widths have rows only if they differ.
        is_alike = all([m.value for m in each.m] == [m.value for m in self[0].m] for each in self)
        names = ["n_signal", "phase"] if is_alike else ["m", "gamma", "n_signal", "phase"]
        rows = [
            (f"{name}_{index}", *(str(getattr(each, name)[index]) for each in self))
            for index in range(len(self[0].m))
            for name in names
        ]
        kind = {True: "a coherent background", False: "an incoherent background", None: "no interference"}
        poles = "; ".join(
            f"{k}: m = {m}, gamma = {g}"
            for k, (m, g) in enumerate(zip(self[0].m, self[0].gamma, strict=True))
        )
        return Table(
            title=f"{len(self)} solution{'s' * (len(self) > 1)}, with {kind[self.coherent]}",
            header=("", *(f"solution {index}" for index in range(len(self)))),
            rows=[
                *rows,
                ("delta chi2", *(f"{round(each.delta_chi2, 1) + 0.0:.1f}" for each in self)),
                ("valid", *("yes" if each.valid else "NO" for each in self)),
            ],
            notes=[
                *[f"Resonance {poles}"] * is_alike,
                "Yields and phases assume Breit-Wigners of constant width. Phases are in radians.",
            ],
            warnings=self.warnings,
        )
