"""The result of a search, and its correction for having looked everywhere."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from .._input.seeds import Seed
from .estimate import Estimate
from .table import Table, TableDisplay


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
    _global_p0: Callable[..., GlobalP0] = field(repr=False)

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
        return self._global_p0(self.q, n_toys, seed, executor)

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
