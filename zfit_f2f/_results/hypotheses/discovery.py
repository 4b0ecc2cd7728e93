"""The result of a local test of no resonance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..table import Table, TableDisplay


@dataclass(frozen=True, eq=False, repr=False)
class Discovery(TableDisplay):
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
        Doubts about the result. Each was also issued as an `F2FWarning`.
    """

    q: float
    p0: float
    significance: float
    dof: int
    valid: bool
    toys: np.ndarray
    warnings: tuple[str, ...]

    def _table(self) -> Table:
        source = (
            f"{self.toys.size:,} toys"
            if self.toys.size
            else f"a chi-square with {self.dof} degrees of freedom"
        )
        return Table(
            title=f"Local test of no resonance, from {source}",
            header=("q", "p0", "significance"),
            rows=[(f"{self.q:.2f}", f"{self.p0:.3g}", f"{self.significance:.2f}")],
            warnings=self.warnings,
        )
