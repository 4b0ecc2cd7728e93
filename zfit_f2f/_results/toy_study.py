"""The result of a toy study."""

from __future__ import annotations

import collections
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import make_read_only
from .._input.arguments import as_option
from .estimate import Estimate, fraction_of
from .table import Table, TableDisplay

TOY_COLUMNS = "", "true", "median", "median error", "pull mean", "pull width", "coverage"


@dataclass(frozen=True, eq=False, repr=False)
class ToyStudy(TableDisplay):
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

    m: np.ndarray
    gamma: np.ndarray
    m_error: np.ndarray
    gamma_error: np.ndarray
    valid: np.ndarray
    toy_warnings: tuple[tuple[str, ...], ...]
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
            medians = [
                np.median(getattr(self, key)[self.valid]) if self.valid.any() else math.nan
                for key in (name, f"{name}_error")
            ]
            numbers = [f"{getattr(self, f'true_{name}'):.6g}", f"{medians[0]:.6g}", f"{medians[1]:.2g}"]
            return [name, *numbers, *map(str, self._moments(name)), str(self.coverage(name))]

        return Table(
            title=f"{self.valid.size:,} toys, of which {self.valid.sum():,} have a valid fit",
            header=TOY_COLUMNS,
            rows=[row("m"), row("gamma")],
            warnings=self.warnings,
        )


def coverage_of(pulls: np.ndarray) -> Estimate:
    """Return the fraction of pulls within one. One that is NaN counts as a miss."""
    return fraction_of(np.abs(pulls) < 1) if np.isfinite(pulls).any() else Estimate(math.nan, math.nan)


def collect(records: Sequence[dict[str, Any]], true_m: float, true_gamma: float, seed: int) -> ToyStudy:
    """Freeze the toys' records, which are in order."""
    arrays = {
        key: np.array([record[key] for record in records], float)
        for key in ("m", "gamma", "m_error", "gamma_error")
    }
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
