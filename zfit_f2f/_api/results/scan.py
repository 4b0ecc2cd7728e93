"""The results of a search: local and global p0, and upper limits."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, TypeAlias

import numpy as np

from ..._data.arguments import Seed
from ..._fit.cls import BAND_NAMES
from ..._math.digits import format_level
from ..export import sheets
from ..export.publishable import Publishable
from ..export.sheets import Sheet
from ..records.estimates import Estimate
from ..records.listings import data_frame
from ..records.storage import Shape, Stored, Unsaved, needs_data
from ..records.table import Table, TableDisplay

if TYPE_CHECKING:
    import pandas as pd

_Masses: TypeAlias = Annotated[np.ndarray, Shape(("masses",))]
_Widths: TypeAlias = Annotated[np.ndarray, Shape(("widths",))]
_Grid: TypeAlias = Annotated[np.ndarray, Shape(("masses", "widths"))]
_Flags: TypeAlias = Annotated[np.ndarray, Shape(("masses", "widths"), bool)]

_MOST_ROWS = 12


def width_name(relative: bool) -> str:
    """Return what a table calls the widths."""
    return "gamma / m" if relative else "gamma"


def _point(result: Scan | StrengthLimits, row: int, column: int) -> list[str]:
    """Return the mass and the width of one point of the grid."""
    mass_format, width_format = sheets.grid_formats(result)
    return [format(result.masses[row], mass_format), format(result.widths[column], width_format)]


def _grid_frame(result: Scan | StrengthLimits, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a row for each point, from columns of the shape (masses, widths)."""
    masses, widths = np.meshgrid(result.masses, result.widths, indexing="ij")
    grid = {"m": masses, "gamma": widths * masses if result.relative else widths}
    if result.relative:
        grid[width_name(relative=True)] = widths
    return data_frame({name: column.ravel() for name, column in (grid | columns).items()})


def _part_shown(shown: int, size: int, arrays: str) -> list[str]:
    return [f"These are {shown} of the {size:,} points. All are in {arrays}, and in to_dict()."] * (
        shown < size
    )


class GlobalP0(Estimate, Stored):
    """A global p-value with the error from its toys. `Scan.global_p0` returns it.

    Attributes
    ----------
    value, error : float
        For a bound, the error is NaN.
    is_bound : bool
        Whether `value` is only an upper bound: it is below the smallest float, beyond 37 sigma, or the toys
        were so few that none was as extreme as the data.
    significance : float
        `value` as a one-sided Gaussian deviation.
    """

    is_bound: bool
    significance: float

    def __format__(self, spec: str) -> str:
        if spec:
            return f"below {self.value:{spec}}" if self.is_bound else super().__format__(spec)
        if self.is_bound:
            return f"below {self.value:.2g} (a bound: at least {self.significance:.1f} sigma)"
        text = super().__format__("")
        if (power := math.floor(math.log10(self.value))) < -3:
            text = f"({Estimate(self.value / 10.0**power, self.error / 10.0**power)})e{power}"
        return f"{text} ({max(self.significance, 0):.1f} sigma)"

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Scan(TableDisplay, Publishable):
    """Local tests of no resonance on a grid. `scan` returns it.

    Attributes
    ----------
    masses, widths : numpy.ndarray
        The grid. The arrays below have the shape (masses, widths).
    q, p0, significance : numpy.ndarray
        As in `Discovery`; NaN at a failed point. There are two degrees of freedom for each channel whose
        window lies within two widths of the mass. Without interference there is one, and a deficit has a `q`
        and a significance of zero.
    valid : numpy.ndarray of bool
        Whether each fit converged.
    sparse : numpy.ndarray of bool
        Where too few events make the chi-square law, and so `p0`, unreliable. `global_p0` does not need it.
    warnings : tuple of str
        Warnings about the result. Each was also issued as an `F2FWarning`.
    n_sym, n_asym, n_sym_error, n_asym_error : numpy.ndarray
        The fitted amplitudes per unit of the factor, with no bound at zero. On a simulation with no signal
        they are the spurious signal. With interference in several channels, they are the first one's, and
        NaN at masses that lie far from it.
    relative, interference : bool
        As they were given. With `relative`, `widths` are fractions of each mass.
    """

    masses: _Masses
    widths: _Widths
    q: _Grid
    p0: _Grid
    significance: _Grid
    valid: _Flags
    sparse: _Flags
    warnings: tuple[str, ...]
    n_sym: _Grid
    n_asym: _Grid
    n_sym_error: _Grid
    n_asym_error: _Grid
    relative: bool
    interference: bool
    _notes: tuple[str, ...]
    _has_factor: bool
    _measurement: Unsaved = field(repr=False)  # it does all the computing

    @property
    def best(self) -> tuple[float, float]:
        """The mass and the width of the largest `q`; NaN if every point failed."""
        if not self.valid.any():
            return math.nan, math.nan
        row, column = np.unravel_index(np.nanargmax(self.q), self.q.shape)
        return float(self.masses[row]), float(self.widths[column])

    @needs_data
    def global_p0(
        self, n_toys: int = 1000, *, seed: Seed = None, executor: Executor | None = None
    ) -> GlobalP0:
        """Return the chance that background alone gives as large a `q` anywhere on the grid.

        Toys are drawn from the fit with no signal, a template's simulation included, and each is searched.
        Where `q` is rare they get a signal that just reaches it, and a weight that undoes that. So 1000 toys
        give an error of about 5% from 2 to 8 sigma.

        Parameters
        ----------
        n_toys : int, default 1000
        seed : int or numpy.random.Generator, optional
        executor : concurrent.futures.Executor, optional
            Where the toys run; by default in this process.

        Returns
        -------
        GlobalP0
            An `Estimate`. Beyond 37 sigma, or if no toy is as extreme as the data, it is an upper bound: the
            local p0 times the number of points.

        Warns
        -----
        F2FWarning
            If the result is a bound, rests on few toys, or if toys could not be fitted.
        """
        return self._measurement.global_p0(self.q, n_toys, seed, executor)

    @needs_data
    def limits(
        self,
        phase: float | None = 0.0,
        *,
        cl: float = 0.95,
        n_toys: int | None = None,
        seed: Seed = None,
        executor: Executor | None = None,
    ) -> StrengthLimits:
        """Return upper limits on a signal's strength at each point, by the CLs method.

        The strength is that of `FourierEffectiveSignal.from_polar`, per unit of the factor. The statistic is
        the one-sided profile likelihood ratio, with the strength bounded at zero.

        Parameters
        ----------
        phase : float or None, default 0
            In radians: 0 is a peak and pi a dip. None gives the weakest limit of all phases, which holds
            whatever the phase is. Its bands are what background alone would give for that weakest limit.
            Without interference it must be 0.
        cl : float, default 0.95
            The confidence level.
        n_toys : int, optional
            Take the limits and bands of each sparse point from this many toys, from 100 to a million. They
            fluctuate the counts and the constraints. All other points take the asymptotic formulas.
        seed : int or numpy.random.Generator, optional
        executor : concurrent.futures.Executor, optional
            Where the toys run; by default in this process. They show their progress if the scan did.

        Returns
        -------
        StrengthLimits
            `plot.limit` draws them.

        Warns
        -----
        F2FWarning
            If points fail or have too few events for the asymptotic formulas, and for its warnings about
            the data and the background.
        """
        return self._measurement.limits(self, phase, cl, n_toys, seed, executor, self._measurement.progress)

    def to_pandas(self) -> pd.DataFrame:
        """Return the whole grid as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with ``m``, ``gamma`` and a column for each array. With `relative` widths,
            those are in ``gamma / m``.
        """
        names = "q", "p0", "significance", "n_sym", "n_sym_error", "n_asym", "n_asym_error", "valid", "sparse"
        return _grid_frame(self, {name: getattr(self, name) for name in names})

    def _sheets(self, unit: str) -> list[Sheet]:
        return sheets.of_scan(self, unit)

    def _table(self) -> Table:
        order = [np.unravel_index(at, self.q.shape) for at in np.argsort(-self.q, axis=None)[:5]]
        return Table(
            title=f"Largest local deviations among {self.masses.size} masses by {self.widths.size} widths",
            header=("m", width_name(self.relative), "q", "local p0", "significance"),
            rows=[
                (
                    *_point(self, *at),
                    f"{self.q[at]:.1f}",
                    f"{self.p0[at]:.2g}",
                    f"{self.significance[at]:.2f}",
                )
                for at in order
            ],
            notes=[
                *self._notes,
                *["The test is for a plain peak, on one side."] * (not self.interference),
                *_part_shown(len(order), self.q.size, "q, p0 and significance"),
                "They do not allow for looking everywhere; global_p0() does.",
            ],
            warnings=self.warnings,
        )


@dataclass(frozen=True, eq=False, repr=False)
class StrengthLimits(TableDisplay, Publishable):
    """Upper limits on a signal's strength at each point of a grid, by CLs. `Scan.limits` returns them.

    The strength is that of `FourierEffectiveSignal.from_polar`, in events or in their summed weights, and per
    unit of the factor.

    Attributes
    ----------
    masses, widths : numpy.ndarray
        The grid.
    phase : float or None
        In radians; None for the weakest limit of all phases.
    cl : float
        The confidence level.
    observed : numpy.ndarray
        The limits, with the shape (masses, widths); NaN at a failed point. One that does not exist is
        infinite, with a warning, here and in `expected`.
    expected : numpy.ndarray
        What background alone would give for `observed`, at -2, -1, 0, +1 and +2 sigma, with the shape
        (5, masses, widths).
    valid : numpy.ndarray of bool
        Whether each point has limits: its fits converged, and its signal is not all excluded.
    sparse : numpy.ndarray of bool
        Where the asymptotic formulas may not hold and the limit may be too tight: there are too few events,
        or the signal takes the density to zero. With `n_toys`, these points have their limits from toys.
    warnings : tuple of str
        Warnings about the result. Each was also issued as an `F2FWarning`.
    n_toys : int or None
    relative : bool
        Whether `widths` are fractions of each mass.
    """

    masses: _Masses
    widths: _Widths
    phase: float | None
    cl: float
    observed: _Grid
    expected: Annotated[np.ndarray, Shape((5, "masses", "widths"))]
    valid: _Flags
    sparse: _Flags
    warnings: tuple[str, ...]
    n_toys: int | None
    relative: bool
    _has_factor: bool

    def to_pandas(self) -> pd.DataFrame:
        """Return all limits as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with ``m``, ``gamma``, ``observed``, ``valid`` and ``sparse``. The bands are
            named as in hepstats: ``expected_m2``, ``expected_m1``, ``expected``, ``expected_p1`` and
            ``expected_p2``.
        """
        bands = dict(zip(BAND_NAMES, self.expected, strict=True))
        return _grid_frame(
            self, {"observed": self.observed, **bands, "valid": self.valid, "sparse": self.sparse}
        )

    def _sheets(self, unit: str) -> list[Sheet]:
        return sheets.of_strength_limits(self, unit)

    def _table(self) -> Table:
        size, mark = self.observed.size, "sparse" if self.n_toys is None else "toys"
        per = " per unit of the factor" * self._has_factor
        source = "asymptotic" if self.n_toys is None else f"asymptotic or from {self.n_toys:,} toys"
        limits = np.concatenate([self.observed[None], self.expected])
        shown = np.linspace(0, size - 1, min(size, _MOST_ROWS)).round().astype(int)
        phase = "the weakest of all phases" if self.phase is None else f"phase {self.phase:.3g}"
        return Table(
            title=f"Upper limits on the strength{per} at {format_level(self.cl)} CL (CLs, {source}, {phase})",
            header=(
                "m",
                width_name(self.relative),
                "observed",
                "-2 sigma",
                "-1 sigma",
                "expected",
                "+1 sigma",
                "+2 sigma",
                "",
            ),
            rows=[
                (
                    *_point(self, row, column),
                    *(f"{float(f'{limit:.3g}'):g}" for limit in limits[:, row, column]),
                    "failed" if not self.valid[row, column] else mark * bool(self.sparse[row, column]),
                )
                for row, column in zip(*np.unravel_index(shown, self.observed.shape), strict=True)
            ],
            notes=_part_shown(shown.size, size, "observed and expected"),
            warnings=self.warnings,
        )
