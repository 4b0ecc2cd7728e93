"""The result of toys of a whole spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import make_read_only
from .estimate import Estimate, fraction_of
from .table import Table, TableDisplay
from .toy_study import TOY_COLUMNS, ToyStudy, collect, coverage_of, summary_of


@dataclass(frozen=True, eq=False, repr=False)
class SpectrumToys(TableDisplay):
    """The whole procedure, repeated on toys of a fitted spectrum. `SpectrumFit.toys` returns it.

    Attributes
    ----------
    counts : numpy.ndarray of int
        The number of resonances found in each toy; -1 if its fit could not be made.
    resonances : tuple of ToyStudy
        One for each true resonance, which `plot.toys` draws. A toy that did not find it is not valid there.
    valid : numpy.ndarray of bool
        Whether each fit converged and has errors.
    toy_warnings, warnings, seed
        As in `ToyStudy`.
    """

    counts: np.ndarray
    resonances: tuple[ToyStudy, ...]
    valid: np.ndarray
    toy_warnings: tuple[tuple[str, ...], ...]
    warnings: tuple[str, ...]
    seed: int

    @property
    def count_right(self) -> Estimate:
        """The fraction of toys with the true number of resonances, and its binomial error."""
        return fraction_of(self.counts == len(self.resonances))

    def pulls(self, name: str) -> np.ndarray:
        """Return ``(fitted - true) / error`` for each toy, with NaN where it has no valid result.

        Parameters
        ----------
        name : str
            ``"m_0"``, ``"gamma_0"``, ``"m_1"`` and so on; or ``"m"`` or ``"gamma"`` for a column for each.

        Returns
        -------
        numpy.ndarray
        """
        names = [f"{kind}_{index}" for index in range(len(self.resonances)) for kind in ("m", "gamma")]
        if name in ("m", "gamma"):
            return np.reshape([each.pulls(name) for each in self.resonances], (-1, self.counts.size)).T
        if name not in names:
            raise ValueError(f"name must be one of {['m', 'gamma', *names]}, not {name!r}.")
        kind, _, index = name.partition("_")
        return self.resonances[int(index)].pulls(kind)

    def coverage(self, name: str) -> Estimate:
        """Return the fraction of results within one error of the truth. One that is missing counts as a miss.

        Parameters
        ----------
        name : str
            As for `pulls`.

        Returns
        -------
        Estimate
            As for `ToyStudy.coverage`.
        """
        return coverage_of(self.pulls(name))

    def _table(self) -> Table:
        found = ", ".join(
            f"{n} in {toys}" for n, toys in zip(*np.unique(self.counts, return_counts=True), strict=True)
        )
        return Table(
            title=f"{self.valid.size:,} toys, of which {self.valid.sum():,} have a valid fit",
            header=TOY_COLUMNS,
            rows=[
                [f"{name}_{index}", *cells]
                for index, each in enumerate(self.resonances)
                for name, *cells in each._table().rows
            ],
            notes=[f"The count is right in a fraction of {self.count_right}. Resonances found: {found}."],
            warnings=self.warnings,
        )


def collect_spectra(records: Sequence[dict[str, Any]], truths: np.ndarray, seed: int) -> SpectrumToys:
    """Freeze the toys' records, which are in order. `truths` has a mass and a width for each resonance."""

    def of_resonance(record: dict[str, Any], index: int) -> dict[str, Any]:
        numbers = dict(zip(("m", "gamma", "m_error", "gamma_error"), record["numbers"][index], strict=True))
        return {**record, **numbers, "valid": record["valid"] and np.isfinite(numbers["m"])}

    studies = tuple(
        collect([of_resonance(each, index) for each in records], m, gamma, seed)
        for index, (m, gamma) in enumerate(truths.tolist())
    )
    counts, valid = (np.array([record[key] for record in records]) for key in ("count", "valid"))
    make_read_only(counts, valid)
    each = tuple(tuple(record["warnings"]) for record in records)
    return SpectrumToys(counts, studies, valid, each, summary_of(each, valid), seed)
