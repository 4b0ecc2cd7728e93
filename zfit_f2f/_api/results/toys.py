"""The results of toy studies."""

from __future__ import annotations

import collections
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeAlias

import numpy as np

from ..._data.arguments import as_option
from ..._math.arrays import make_read_only
from ..._math.digits import EXACT_DIGITS, format_position
from ..records.estimates import Estimate, fraction_of
from ..records.listings import data_frame
from ..records.storage import Shape, Stored
from ..records.table import Table, TableDisplay

if TYPE_CHECKING:
    import pandas as pd

_Numbers: TypeAlias = Annotated[np.ndarray, Shape(("toys",))]
_Flags: TypeAlias = Annotated[np.ndarray, Shape(("toys",), bool)]
_Sentences: TypeAlias = Annotated[tuple[tuple[str, ...], ...], Shape(("toys",))]

TOY_NUMBERS = "m", "m_error", "gamma", "gamma_error"
TOY_COLUMNS = "", "true", "median", "median error", "pull mean", "pull width", "coverage"


@dataclass(frozen=True, eq=False, repr=False)
class ToyStudy(TableDisplay, Stored):
    """Fits to many toys. `toy_study` returns it. Every array has an entry for every toy, failed or not.

    Attributes
    ----------
    m, gamma, m_error, gamma_error : numpy.ndarray
        The fitted values and their Hesse errors; NaN where there is none.
    valid : numpy.ndarray of bool
        Whether each fit converged and has errors.
    toy_warnings : tuple of tuple of str
        Each fit's warnings, or the reason why it could not be made.
    warnings : tuple of str
        One sentence for each kind of warning, with its count. Each was also issued as an `F2FWarning`.
    true_m, true_gamma : float
        What pulls and coverage refer to; NaN if unknown.
    seed : int
        The seed that repeats this study.
    """

    m: _Numbers
    gamma: _Numbers
    m_error: _Numbers
    gamma_error: _Numbers
    valid: _Flags
    toy_warnings: _Sentences
    warnings: tuple[str, ...]
    true_m: float
    true_gamma: float
    seed: int

    def pulls(self, name: str) -> np.ndarray:
        """Return ``(fitted - true) / error`` for each toy, with NaN for a fit that is not valid.

        Parameters
        ----------
        name : {"m", "gamma"}

        Returns
        -------
        numpy.ndarray
        """
        as_option(name, "name", ("m", "gamma"))
        errors = getattr(self, f"{name}_error")
        shifts = getattr(self, name) - getattr(self, f"true_{name}")
        return shifts / np.where(self.valid & (errors > 0), errors, np.nan)

    def coverage(self, name: str) -> Estimate:
        """Return the fraction of toys within one error of the truth. A failed fit counts as a miss.

        Parameters
        ----------
        name : {"m", "gamma"}

        Returns
        -------
        Estimate
            With its binomial error; NaN if no toy has a pull. Errors that are right give 0.683.
        """
        return coverage_of(self.pulls(name))

    def to_pandas(self) -> pd.DataFrame:
        """Return all toys as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each toy, failed or not, with ``m``, ``m_error``, ``m_pull``, the same for ``gamma``,
            ``valid`` and ``warnings``.
        """
        return _toy_frame(self, self._columns(""))

    def _columns(self, suffix: str) -> dict[str, np.ndarray]:
        columns = {}
        for name in "m", "gamma":
            columns[f"{name}{suffix}"] = getattr(self, name)
            columns[f"{name}{suffix}_error"] = getattr(self, f"{name}_error")
            columns[f"{name}{suffix}_pull"] = self.pulls(name)
        return columns

    def _moments(self, name: str) -> tuple[Estimate, Estimate]:
        pulls = self.pulls(name)
        pulls = pulls[np.isfinite(pulls)]
        if pulls.size < 2:
            return Estimate(math.nan, math.nan), Estimate(math.nan, math.nan)
        spread = float(pulls.std(ddof=1))
        mean = Estimate(float(pulls.mean()), spread / pulls.size**0.5)
        return mean, Estimate(spread, spread / (2 * pulls.size) ** 0.5)

    def _table(self) -> Table:
        def row(name: str) -> list[str]:
            median, median_error = (
                float(np.median(getattr(self, key)[self.valid])) if self.valid.any() else math.nan
                for key in (name, f"{name}_error")
            )
            truth = getattr(self, f"true_{name}")
            if median_error > 0:
                numbers = [format_position(value, median_error) for value in (truth, median)]
            else:
                numbers = [f"{value:.{EXACT_DIGITS}g}" for value in (truth, median)]
            numbers.append(f"{median_error:.2g}")
            return [name, *numbers, *map(str, self._moments(name)), str(self.coverage(name))]

        return Table(
            title=f"{self.valid.size:,} toys, of which {self.valid.sum():,} have a valid fit",
            header=TOY_COLUMNS,
            rows=[row("m"), row("gamma")],
            warnings=self.warnings,
        )


def _toy_frame(toys: ToyStudy | SpectrumToys, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    warnings = [" ".join(sentences) for sentences in toys.toy_warnings]
    return data_frame({**columns, "valid": toys.valid, "warnings": warnings}, index_name="toy")


def coverage_of(pulls: np.ndarray) -> Estimate:
    """Return the fraction of pulls within one. One that is NaN counts as a miss."""
    return fraction_of(np.abs(pulls) < 1) if np.isfinite(pulls).any() else Estimate(math.nan, math.nan)


def collect(records: Sequence[dict[str, Any]], true_m: float, true_gamma: float, seed: int) -> ToyStudy:
    """Freeze the toys' records, which are in order."""
    arrays = {key: np.array([record[key] for record in records], float) for key in TOY_NUMBERS}
    arrays["valid"] = np.array([record["valid"] for record in records], bool)
    make_read_only(*arrays.values())
    each = tuple(tuple(record["warnings"]) for record in records)
    summary = summary_of(each, arrays["valid"])
    return ToyStudy(
        **arrays, toy_warnings=each, warnings=summary, true_m=true_m, true_gamma=true_gamma, seed=seed
    )


def summary_of(each: Sequence[Sequence[str]], valid: np.ndarray) -> tuple[str, ...]:
    """Return a sentence on the toys that failed, and one for each kind of warning that toys gave."""
    kinds = collections.defaultdict(list)
    for sentences in each:
        for kind, sentence in {re.sub(r"-?\d[\d.e+-]*", "", one): one for one in sentences}.items():
            kinds[kind].append(sentence)
    summary = [
        f"{len(found)} of {len(each)} toys had a warning such as: {found[0]}" for found in kinds.values()
    ]
    if not valid.all():
        summary.insert(
            0, f"{(~valid).sum()} of {len(each)} toys have no valid fit. They count as not covering."
        )
    return tuple(summary)


@dataclass(frozen=True, eq=False, repr=False)
class SpectrumToys(TableDisplay, Stored):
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
    poles : tuple of ToyStudy or None
        For each resonance that is a `Propagator`, the study of its pole, and None for a simple pole. It is
        empty if there is no propagator.
    """

    _format_version: ClassVar[int] = 2
    _added_keys: ClassVar[Mapping[int, Mapping[str, Any]]] = {2: {"poles": ()}}

    counts: Annotated[np.ndarray, Shape(("toys",), int)]
    resonances: tuple[ToyStudy, ...]
    valid: _Flags
    toy_warnings: _Sentences
    warnings: tuple[str, ...]
    seed: int
    poles: tuple[ToyStudy | None, ...] = ()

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

    def to_pandas(self) -> pd.DataFrame:
        """Return all toys as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each toy, failed or not, with the ``count`` of resonances, ``valid`` and ``warnings``.
            Each true resonance has ``m_0``, ``m_0_error`` and ``m_0_pull``, and the same for ``gamma_0``.
            A propagator has them for ``pole_m_0`` and ``pole_gamma_0`` too.
        """
        columns = {"count": self.counts}
        for number, study in enumerate(self.resonances):
            columns |= study._columns(f"_{number}")
        for number, study in self._studies_of_poles():
            columns |= {f"pole_{name}": column for name, column in study._columns(f"_{number}").items()}
        return _toy_frame(self, columns)

    def _studies_of_poles(self) -> list[tuple[int, ToyStudy]]:
        """Return each propagator's number, with the study of its pole."""
        return [(number, study) for number, study in enumerate(self.poles) if study is not None]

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
            ]
            + [
                [f"pole_{name}_{number}", *cells]
                for number, study in self._studies_of_poles()
                for name, *cells in study._table().rows
            ],
            notes=[f"The count is right in a fraction of {self.count_right}. Resonances found: {found}."],
            warnings=self.warnings,
        )


def collect_spectra(
    records: Sequence[dict[str, Any]], truths: np.ndarray, true_poles: Mapping[int, np.ndarray], seed: int
) -> SpectrumToys:
    """Freeze the toys' records, which are in order.

    `truths` has a mass and a width for each resonance, and `true_poles` for the pole of each propagator, by
    that resonance's number. A record lists the poles after the resonances.
    """

    def of_resonance(record: dict[str, Any], index: int) -> dict[str, Any]:
        numbers = {key: record[key][index] for key in TOY_NUMBERS}
        return {**record, **numbers, "valid": record["valid"] and numbers["m"] is not None}

    studies = tuple(
        collect([of_resonance(each, index) for each in records], m, gamma, seed)
        for index, (m, gamma) in enumerate(np.vstack([truths, *true_poles.values()]).tolist())
    )
    by_number = dict(zip(true_poles, studies[len(truths) :], strict=True))
    poles = tuple(map(by_number.get, range(len(truths)))) if by_number else ()
    counts, valid = (np.array([record[key] for record in records]) for key in ("count", "valid"))
    make_read_only(counts, valid)
    each = tuple(tuple(record["warnings"]) for record in records)
    return SpectrumToys(counts, studies[: len(truths)], valid, each, summary_of(each, valid), seed, poles)
