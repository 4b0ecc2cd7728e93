"""The upper limits of a search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..table import Table, TableDisplay

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class StrengthLimits(TableDisplay):
    """Upper limits on a signal's strength at each point of a grid, by CLs. `Scan.limits` returns them.

    The strength is that of `FourierEffectiveSignal.from_polar`, in events or in their summed weights.

    Attributes
    ----------
    masses, widths : numpy.ndarray
        The grid.
    phase : float or None
        In radians; None for the weakest limit of all phases.
    cl : float
        The confidence level.
    observed : numpy.ndarray
        The limits, with the shape (masses, widths); NaN at a failed point.
    expected : numpy.ndarray
        What background alone would give for `observed`, at -2, -1, 0, +1 and +2 sigma, with the shape
        (5, masses, widths).
    valid : numpy.ndarray of bool
        Whether the fits of each point converged.
    sparse : numpy.ndarray of bool
        Where the asymptotic formulas are in doubt and the limit may be too tight: there are too few events,
        or the signal takes the density to zero.
    warnings : tuple of str
        Doubts about the result. Each was also issued as an `F2FWarning`.
    """

    masses: np.ndarray
    widths: np.ndarray
    phase: float | None
    cl: float
    observed: np.ndarray
    expected: np.ndarray
    valid: np.ndarray
    sparse: np.ndarray
    warnings: tuple[str, ...]

    def _table(self) -> Table:
        size = self.observed.size
        limits = np.concatenate([self.observed[None], self.expected])
        shown = np.linspace(0, size - 1, min(size, _MOST_ROWS)).round().astype(int)
        phase = "the weakest of all phases" if self.phase is None else f"phase {self.phase:.3g}"
        return Table(
            title=f"Upper limits on the strength at {100 * self.cl:.4g}% CL (CLs, asymptotic, {phase})",
            header=("m", "gamma", "observed", "-2 sigma", "-1 sigma", "expected", "+1 sigma", "+2 sigma", ""),
            rows=[
                (
                    f"{self.masses[row]:g}",
                    f"{self.widths[column]:g}",
                    *(f"{float(f'{limit:.3g}'):g}" for limit in limits[:, row, column]),
                    "failed" if not self.valid[row, column] else "sparse" * bool(self.sparse[row, column]),
                )
                for row, column in zip(*np.unravel_index(shown, self.observed.shape), strict=True)
            ],
            notes=[f"These are {shown.size} of the {size:,} points."] if shown.size < size else [],
            warnings=self.warnings,
        )
