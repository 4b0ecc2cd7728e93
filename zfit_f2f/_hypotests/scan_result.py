"""The result of a search, and its correction for having looked everywhere."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._analysis.estimate import Estimate
from .._input.arguments import as_count
from .._table import Table, TableDisplay
from .._toys.execution import MAX_TOYS, run_in_order
from .._toys.seeds import Seed, entropy_of, stream
from .._warnings import warn
from .linear_search import LinearSearch
from .significance import log_chi2_tail, p_value, significance_of, toy_fraction


class GlobalP0(Estimate):
    """A global p-value with the error from its toys. `Scan.global_p0` returns it.

    Attributes
    ----------
    value, error : float
        For a bound, the error is NaN.
    is_bound : bool
        Whether no toy was as extreme as the data, so that `value` is an upper bound.
    significance : float
        `value` as a one-sided Gaussian deviation.
    """

    is_bound: bool
    significance: float

    def __str__(self) -> str:
        if self.is_bound:
            return f"below {self.value:.2g} (a bound: at least {self.significance:.1f} sigma)"
        return f"{super().__str__()} ({max(self.significance, 0):.1f} sigma)"

    __repr__ = __str__


class Background(NamedTuple):
    """What toys of a search need: the model with no signal, and the data's statistic in the same bins."""

    search: LinearSearch
    observed: float


@dataclass(frozen=True)
class _Toy:
    search: LinearSearch
    entropy: int

    def __call__(self, index: int) -> float:
        rng = stream(self.entropy, index)
        return self.search.largest_q(
            rng.poisson(self.search.background * self.search.counted),
            rng.standard_normal(len(self.search.pull_slopes)),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Scan(TableDisplay):
    """Local tests of no resonance on a grid. `scan` returns it.

    Attributes
    ----------
    masses, widths : numpy.ndarray
        The grid. The arrays below have the shape (masses, widths).
    q, p0, significance : numpy.ndarray
        As in `Discovery`, with two degrees of freedom; NaN at a failed point.
    valid : numpy.ndarray of bool
        Whether each fit converged.
    sparse : numpy.ndarray of bool
        Where too few events make the chi-square law, and so `p0`, doubtful. `global_p0` does not need it.
    warnings : tuple of str
        Doubts about the result. Each was also issued as an `F2FWarning`.
    """

    masses: np.ndarray
    widths: np.ndarray
    q: np.ndarray
    p0: np.ndarray
    significance: np.ndarray
    valid: np.ndarray
    sparse: np.ndarray
    warnings: tuple[str, ...]
    _background: Background = field(repr=False)

    @property
    def best(self) -> tuple[float, float]:
        """The mass and the width of the largest `q`; NaN if every point failed."""
        if not self.valid.any():
            return math.nan, math.nan
        row, column = np.unravel_index(np.nanargmax(self.q), self.q.shape)
        return float(self.masses[row]), float(self.widths[column])

    def global_p0(
        self, n_toys: int = 1000, *, seed: Seed = None, executor: Executor | None = None
    ) -> GlobalP0:
        """Return the chance that background alone gives as large a `q` anywhere on the grid.

        Toys are drawn from the fit with no signal, a template's simulation included, and each is searched.

        Parameters
        ----------
        n_toys : int, default 1000
        seed : int or numpy.random.Generator, optional
        executor : concurrent.futures.Executor, optional
            Where the toys run; by default in this process.

        Returns
        -------
        GlobalP0
            An `Estimate`. If no toy is as extreme as the data it is an upper bound: the local p0 times the
            number of points, or what the toys exclude at 95% if that is less.

        Warns
        -----
        F2FWarning
            If the result is a bound, or if toys could not be fitted.
        """
        n_toys, (search, observed) = as_count(n_toys, "n_toys", 1, MAX_TOYS), self._background
        if not self.valid.any():
            raise ValueError("No point of the scan is valid, so there is no global p0.")
        toys = np.array(run_in_order(_Toy(search, entropy_of(seed)), n_toys, executor, batch=500))
        failed, extreme = int(np.isnan(toys).sum()), int((toys >= observed).sum())
        doubts = [
            f"{failed} of {n_toys} toys could not be fitted. They count as more extreme than the data."
        ] * bool(failed)
        p, error = toy_fraction(failed + extreme, n_toys)
        log_p = math.log(p)
        if failed + extreme == 0:
            by_points = math.log(self.q.size) + float(log_chi2_tail(np.nanmax(self.q), 2))
            by_toys = math.log(-math.expm1(math.log(0.05) / n_toys))
            log_p, error = min(by_points, by_toys), math.nan
            source = (
                f"the local p0 times the {self.q.size} points"
                if by_points < by_toys
                else "what the toys exclude at 95%"
            )
            doubts.append(
                f"None of {n_toys} toys is as extreme as the data, so the global p0 is an upper bound: "
                f"{source}."
            )
        result = GlobalP0(float(p_value(log_p)), error)
        result.is_bound, result.significance = failed + extreme == 0, float(significance_of(log_p))
        warn(doubts)
        return result

    def _table(self) -> Table:
        order = [np.unravel_index(at, self.q.shape) for at in np.argsort(-self.q, axis=None)[:5]]
        return Table(
            title=f"Largest local deviations among {self.masses.size} masses by {self.widths.size} widths",
            header=("m", "gamma", "q", "local p0", "significance"),
            rows=[
                (
                    f"{self.masses[at[0]]:g}",
                    f"{self.widths[at[1]]:g}",
                    f"{self.q[at]:.1f}",
                    f"{self.p0[at]:.2g}",
                    f"{self.significance[at]:.2f}",
                )
                for at in order
            ],
            notes=[
                "These do not allow for looking everywhere; global_p0() does.",
                *(f"Warning: {each}" for each in self.warnings),
            ],
        )
