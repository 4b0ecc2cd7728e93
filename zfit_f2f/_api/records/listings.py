"""Parts of a result that are a tuple, a mapping or an array, and that also show as a labelled table."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._math.cusp import name_cusps
from ..._math.digits import format_measurement
from .table import Table, TableDisplay

if TYPE_CHECKING:
    import pandas as pd

    from ..results.spectrum_fit import Resonance, SpectrumFit, TriedBackground
    from .estimates import Estimate

# The words that tables, exports and figures share.
NOT_FIRM = "not firm"
WHY_NOT_FIRM = "another reading of the spectrum lacks this resonance, or gives it another mass or width"
ABOUT_NOT_FIRM = f"{NOT_FIRM.capitalize()}: {WHY_NOT_FIRM}."
ABOUT_CRITERION = (
    "The criterion is -2 ln L plus penalties, here less that of the first reading. Lower is better."
)


def data_frame(columns: Mapping[str, Any], index: Any = None, index_name: str | None = None) -> pd.DataFrame:
    """Return a copy of some columns. pandas is loaded only now, since no fit needs it."""
    import pandas as pd

    return pd.DataFrame(dict(columns), index=index, copy=True).rename_axis(index_name)


class ParameterListing(TableDisplay, Mapping[str, "Estimate"]):
    """A read-only mapping from each parameter's name to its estimate, with all that a mapping proxy has."""

    def __init__(self, estimates: Mapping[str, Estimate]) -> None:
        self._estimates = dict(estimates)

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __reversed__(self) -> Iterator[str]:
        return reversed(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}

    def copy(self) -> dict[str, Estimate]:
        """Return it as a dictionary."""
        return dict(self)

    def _table(self) -> Table:
        rows = [(name, *format_measurement(*estimate)) for name, estimate in self.items()]
        return Table("Parameters", ("parameter", "value", "error"), rows)


def describe_background(
    degree: int, log: bool, cusps: Sequence[float], n_cusp_terms: int, linear: bool
) -> str:
    """Return words such as "degree 2 in x, with a cusp at 3.8758 (4 terms)"."""
    polynomial = f"degree {degree} in {'ln x' if log else 'x'}"
    if not cusps:
        return polynomial
    if linear:
        polynomial += ", linear"
    return f"{polynomial}, with {name_cusps(cusps)} ({n_cusp_terms} term{'s' * (n_cusp_terms > 1)})"


def marks_of(resonances: Sequence[Resonance]) -> list[str]:
    """Return the mark of each resonance, which is empty if it is firm."""
    return ["" if resonance.is_firm else NOT_FIRM for resonance in resonances]


def with_marks(table: Table, resonances: Sequence[Resonance]) -> Table:
    """Return a table that has a row for each resonance, with a column that marks any that is not firm."""
    marks = marks_of(resonances)
    if not any(marks):
        return table
    rows = [(*row, mark) for row, mark in zip(table.rows, marks, strict=True)]
    return replace(table, header=(*table.header, "remark"), rows=rows, notes=(ABOUT_NOT_FIRM, *table.notes))


def format_criterion(change: float) -> str:
    """Return a reading's criterion less that of the first reading, with its sign."""
    return f"{round(change, 1) + 0.0:+.1f}"


class ResonanceListing(TableDisplay, tuple["Resonance", ...]):
    """A spectrum's resonances."""

    def _table(self) -> Table:
        table = Table(
            title=f"{len(self) or 'no'} resonance{'s' * (len(self) > 1)}",
            header=("resonance", "m", "gamma", "local significance"),
            rows=[
                (str(number), str(resonance.m), str(resonance.gamma), f"{resonance.significance:.1f}")
                for number, resonance in enumerate(self)
            ],
        )
        return with_marks(table, self)


class AlternativeListing(TableDisplay, tuple["SpectrumFit", ...]):
    """The other readings of a spectrum."""

    _first_criterion: float = math.nan

    @classmethod
    def of(cls, alternatives: Sequence[SpectrumFit], first_criterion: float) -> AlternativeListing:
        """Return some readings, whose table gives their criteria relative to that of the first reading."""
        listing = cls(alternatives)
        listing._first_criterion = first_criterion
        return listing

    def _table(self) -> Table:
        return Table(
            title=f"{len(self) or 'no'} alternative reading{'s' * (len(self) > 1)}",
            header=("alternative", "criterion", "how it differs"),
            rows=[
                (str(index), format_criterion(reading.criterion - self._first_criterion), reading._difference)
                for index, reading in enumerate(self)
            ],
            notes=[ABOUT_CRITERION] if self else [],
            ends_in_prose=True,
        )


class BackgroundListing(TableDisplay, tuple["TriedBackground", ...]):
    """The backgrounds that a spectrum's fit tried."""

    _channels_with_none: Collection[int] = ()

    @classmethod
    def of(cls, tried: Sequence[TriedBackground], channels_with_none: Collection[int]) -> BackgroundListing:
        """Return the backgrounds, given the numbers of the channels that were fitted with no background."""
        listing = cls(tried)
        listing._channels_with_none = channels_with_none
        return listing

    def _table(self) -> Table:
        def row(tried: TriedBackground) -> list[str]:
            if tried.channel in self._channels_with_none:
                shape = "none"
            elif tried.degree is None:
                shape = "yours"
            else:
                shape = describe_background(
                    tried.degree, tried.log, tried.cusps, tried.n_cusp_terms, tried.linear
                )
            poles = [str(estimate) for pair in zip(tried.m, tried.gamma, strict=True) for estimate in pair]
            return [shape, str(tried.channel), f"{tried.weight:.3f}", *poles]

        n_resonances = len(self[0].m) if self else 0
        names = [f"{name}_{number}" for number in range(n_resonances) for name in ("m", "gamma")]
        header = "background", "channel", "weight", *names
        return Table("Backgrounds, and what each gives by itself", header, [row(tried) for tried in self])


class CovarianceMatrix(np.ndarray):
    """An array whose rows and columns have names. Whatever is sliced or computed from it has none."""

    _names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, matrix: np.ndarray, names: Sequence[str]) -> CovarianceMatrix:
        """Return a view of a square matrix, with a name for each row."""
        labelled = matrix.view(cls)
        labelled._names = tuple(names)
        return labelled

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __reduce__(self) -> Any:
        plain = np.asarray(self)
        return plain.__reduce__() if self._names is None else (CovarianceMatrix.of, (plain, self._names))

    def __repr__(self) -> str:
        return repr(np.asarray(self)) if self._names is None else self._table(self._names).text()

    def __str__(self) -> str:
        return str(np.asarray(self)) if self._names is None else repr(self)

    def _repr_html_(self) -> str | None:
        return None if self._names is None else self._table(self._names).html()

    def _table(self, names: Sequence[str]) -> Table:
        rows = [
            (name, *(f"{entry:.3g}" for entry in row)) for name, row in zip(names, self.tolist(), strict=True)
        ]
        return Table("Covariance", ("", *names), rows)
