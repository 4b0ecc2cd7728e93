"""Parts of a result that are a tuple, a mapping or an array, and that also show as a labelled table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .table import Table, TableDisplay, format_measurement

if TYPE_CHECKING:
    import pandas as pd

    from ..results.spectrum_fit import Resonance, TriedBackground
    from .estimates import Estimate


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


class ResonanceListing(TableDisplay, tuple["Resonance", ...]):
    """A spectrum's resonances."""

    def _table(self) -> Table:
        return Table(
            title=f"{len(self) or 'no'} resonance{'s' * (len(self) > 1)}",
            header=("resonance", "m", "gamma", "local significance"),
            rows=[
                (str(number), str(resonance.m), str(resonance.gamma), f"{resonance.significance:.1f}")
                for number, resonance in enumerate(self)
            ],
        )


class BackgroundListing(TableDisplay, tuple["TriedBackground", ...]):
    """The backgrounds that a spectrum's fit tried."""

    def _table(self) -> Table:
        def row(tried: TriedBackground) -> list[str]:
            shape = (
                "yours"
                if tried.degree is None
                else f"degree {tried.degree} in {'ln x' if tried.log else 'x'}"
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
