"""Measured points, such as a table of cross sections."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from .._math.arrays import make_read_only
from .._math.digits import format_apart
from .._math.roughness import roughness_of
from .._warnings import warn
from .arguments import as_number, is_number
from .arrays import read_array, require_same_index
from .containers import TableCounts
from .densities import counts_in_table
from .files import MAX_ROWS
from .hepdata import read_hepdata
from .labels import AxisLabels, Label
from .point_checks import check_covariance, check_sides, check_widths, one_each
from .point_tables import MAX_POINTS as MAX_POINTS
from .point_tables import PointTable, is_graph, read_graph, read_named_columns

_NO_LABELS = AxisLabels()


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Points:
    """Measured points, such as a cross section against the collision energy. `fit_spectrum` takes them.

    Parameters
    ----------
    x, y : array
        Up to 100,000 places and values, or 5000 with a covariance matrix. They keep their order, and a
        place may occur twice. Series of pandas must not differ in their index.
    error : array, (down, up) or matrix, optional
        Each point's error; a tuple of those below and above, whose mean is used; or a covariance matrix. By
        default all errors are equal, and a fit estimates their size from the points' scatter about its curve.
        It then has no goodness of fit.
    widths : float or array, optional
        Full bin widths about `x`, over which a model is averaged. By default it is taken at `x`.

    Attributes
    ----------
    x, y, widths : numpy.ndarray
        Read-only copies. `widths` holds zeros where there are no bins.
    """

    x: np.ndarray
    y: np.ndarray
    widths: np.ndarray
    _spread: np.ndarray  # the variances if they are all there is, and else the covariance
    _warnings: tuple[str, ...]
    _shifts: np.ndarray
    _empty: np.ndarray  # the place and the width of a table's bins that hold zero and no error
    _axes: AxisLabels = _NO_LABELS
    _has_estimated_errors: bool = False

    def __init__(
        self, x: ArrayLike, y: ArrayLike, error: ArrayLike | None = None, *, widths: ArrayLike | None = None
    ) -> None:
        sides = {"error[0]": error[0], "error[1]": error[1]} if _is_pair(error) else {"error": error}
        require_same_index({"x": x, "y": y, **sides, "widths": widths})
        x = read_array(x, "x")
        if not 1 <= x.size <= MAX_POINTS:
            raise ValueError(f"x must hold between 2 and {MAX_POINTS} points, not {x.size}.")
        y = one_each(y, "y", x.size)
        widths = one_each(0.0 if widths is None else widths, "widths", x.size, shared=True)
        if (widths < 0).any():
            raise ValueError(f"widths must be non-negative, but the smallest is {widths.min():g}.")
        spread, about_error = _spread_of(_guessed_error(x, y) if error is None else error, y)
        arrays = {"x": x.copy(), "y": y.copy(), "widths": widths.copy(), "_spread": spread}
        make_read_only(*arrays.values())
        vars(self).update(arrays, _shifts=np.zeros((x.size, 0)), _empty=np.zeros((0, 2)))
        vars(self).update(
            _warnings=(*about_error, *check_widths(x, widths)), _has_estimated_errors=error is None
        )

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance matrix. If no errors were given, it is a first guess from neighbouring points."""
        make_read_only(matrix := np.diag(self._spread) if self._spread.ndim == 1 else self._spread)
        return matrix

    def __repr__(self) -> str:
        lowest, highest = format_apart(self.x.min(), self.x.max())
        return f"<Points: {self.x.size:,} from {lowest} to {highest}>"

    @classmethod
    def from_table(
        cls, table: Any, x: Any = "x", y: Any = "y", error: Any = "error", *, widths: Any = None
    ) -> Points:
        """Take points from the columns of a table, or from a ROOT graph. It reads no files: pandas does.

        Parameters
        ----------
        table : DataFrame, dict, record array or graph
            A graph is a ``TGraph``, ``TGraphErrors`` or ``TGraphAsymmErrors`` that uproot has read. It needs
            no names of columns. Its bars in x are bins if most of them touch, and are otherwise not used.
        x, y : str
            The names of the columns with the places and the values.
        error : str, (str, str) or None, default "error"
            The name of the column with the errors, or a tuple of those below and above. With None, a fit
            estimates the errors from the scatter, as it does for a graph that has none. Numbers are taken as
            `Points` takes them.
        widths : str, float or array, optional
            The bins' full widths, or the name of their column.

        Returns
        -------
        Points
            `plot.fit` labels its axes with the names of the columns, or with the titles of a graph's axes.

        Raises
        ------
        ValueError
            If a column is missing, or holds text that is not plainly a number. The message names the cause.

        Warns
        -----
        F2FWarning
            If rows are left out, for want of a value or of an error. A fit of the points says so again.
        """
        if not is_graph(table):
            columns = read_named_columns(table, x, y, error, widths)
        elif all(isinstance(name, str) for name in (x, y, error)) and (x, y, error) == ("x", "y", "error"):
            columns = read_graph(table, widths)
        else:
            raise TypeError("table is a graph, which has no columns to name. Leave out x, y and error.")
        points = cls._of_columns(columns)
        warn(columns.warnings)
        return points

    @classmethod
    def _of_columns(cls, columns: PointTable) -> Points:
        points = cls(columns.x, columns.y, columns.error, widths=columns.widths)
        warnings = (*columns.warnings, *points._warnings)
        return points._from_table(warnings, points._shifts, columns.empty, columns.axes)

    @classmethod
    def from_hepdata(
        cls,
        path: str | os.PathLike[str],
        *,
        column: int = 0,
        correlated: str | Sequence[str] = (),
        table: str | None = None,
    ) -> Points:
        """Read one table of a HEPData submission, as in its "YAML", "CSV" or "YODA" download.

        Parameters
        ----------
        path : str or path
            The table's own file, in YAML, JSON, CSV or YODA; or the submission's folder, zip file or tar
            archive.
        column : int, default 0
            Which dependent variable to read.
        correlated : list of str, optional
            The labels of errors that are fully correlated between the points, with their signs. All others
            add in quadrature. One that is in proportion to the values is a normalisation: it widens the
            errors of yields, and changes no count, mass or width.
        table : str, optional
            The table's name, such as ``"Table 1"``, or that of its file, where there are several. HEPData's
            YODA keeps no names: there ``"Table 2"`` and ``"d02"`` are the record's second table.

        Returns
        -------
        Points
            `plot.fit` labels its axes with the names and the units in the table's header.

        Raises
        ------
        ValueError
            If the file is no such table, or is too large. The message names the cause and the way out.

        Warns
        -----
        F2FWarning
            If rows are left out, for want of a value or of a bin's end. A fit of the points says so again.
        """
        read = read_hepdata(path, column, correlated, table)
        try:
            points = cls(read.x, read.y, read.error, widths=read.widths)
        except ValueError as error:
            raise ValueError(f"In {os.fspath(path)}: {error}") from error
        warn(read.warnings)
        return points._from_table(read.warnings, read.shifts, read.empty, read.axes)

    def between(self, low: float, high: float) -> Points:
        """Return the points with x from `low` to `high`.

        Parameters
        ----------
        low, high : float

        Returns
        -------
        Points
        """
        kept = lying_between(self.x, low, high)
        spread = part_of(self._spread, kept)
        error = np.sqrt(spread) if spread.ndim == 1 else spread
        given_error = None if self._has_estimated_errors else error
        points = Points(self.x[kept], self.y[kept], given_error, widths=self.widths[kept])
        empty = self._empty[(self._empty[:, 0] >= low) & (self._empty[:, 0] <= high)]
        return points._from_table(self._warnings, self._shifts[kept], empty, self._axes)

    def as_counts(self, per: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return a table of events as a histogram, which is fitted by Poisson's law. The errors are not used.

        Parameters
        ----------
        per : float, optional
            Give it if the values are events per that much of x. By default they are events per bin.

        Returns
        -------
        counts, edges : numpy.ndarray
            With the bins of a table that are empty and have no error.

        Raises
        ------
        ValueError
            If the values are no whole numbers of events, or the bins leave gaps.
        """
        x, widths = np.hstack([[self.x, self.widths], self._empty.T])
        y = np.append(self.y, np.zeros(len(self._empty)))
        per = None if per is None else as_number(per, "per", "positive")
        histogram = TableCounts(counts_in_table(x, y, widths, per))
        histogram.label = self._axes.x
        return histogram

    def _from_table(
        self, warnings: Sequence[str], shifts: np.ndarray, empty: np.ndarray, axes: AxisLabels
    ) -> Points:
        vars(self).update(_warnings=tuple(warnings), _shifts=shifts, _empty=empty, _axes=axes)
        return self


class CrossSections(NamedTuple):
    """A table of measured points, named as the arguments of `fit_cross_section`. It serves as `Points` do.

    Attributes
    ----------
    x, y, error, widths : numpy.ndarray
        The energies, the cross sections, their errors and the full widths of the bins.
    """

    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    widths: np.ndarray

    def between(self, low: float, high: float) -> CrossSections:
        """Return the points with x from `low` to `high`."""
        kept = lying_between(self.x, low, high)
        return type(self)(*(column[kept] for column in self))


class RatiosToMuons(CrossSections):
    """A table whose values are R, the cross section over that for muons."""

    __slots__ = ()


def part_of(spread: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the variances, or the covariance, of some points. A diagonal matrix becomes variances."""
    part = spread[kept] if spread.ndim == 1 else spread[np.ix_(kept, kept)]
    return part.diagonal() if part.ndim == 2 and np.count_nonzero(part) == len(part) else part


def points_in(data: Any) -> Points | None:
    """Return a caller's data as points, or None if they are something else."""
    if isinstance(data, CrossSections):
        points = Points(data.x, data.y, data.error, widths=data.widths)
        if isinstance(data, RatiosToMuons):
            vars(points).update(_axes=AxisLabels(y=Label("R")))
        return points
    if is_graph(data):
        return Points._of_columns(read_graph(data))  # the fit tells of any rows that are left out
    return data if isinstance(data, Points) else None


def lying_between(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return a mask that is not empty. A place that a change of unit has rounded off an end counts."""
    if not (is_number(low) and is_number(high)):
        raise TypeError(f"low and high must be numbers, not {low!r} and {high!r}.")
    rounding = 4 * math.ulp(np.abs(x).max())
    if not (kept := (x >= low - rounding) & (x <= high + rounding)).any():
        start, end, lowest, highest = format_apart(low, high, x.min(), x.max())
        raise ValueError(f"No point lies between {start} and {end}: x spans {lowest} to {highest}.")
    return kept


def _guessed_error(x: np.ndarray, y: np.ndarray) -> float:
    """Return the scatter of points about their neighbours, with which a fit starts if they have no errors.

    Too small a guess would make every ripple a resonance at first. So it is at least 1% of the values'
    spread.
    """
    scatter = math.sqrt(roughness_of([y[np.argsort(x, kind="stable")]], order=2)) if y.size > 2 else 0.0
    return max(scatter, float(y.std()) / 100) or 1.0


def _is_pair(error: Any) -> TypeGuard[tuple[Any, Any]]:
    return isinstance(error, tuple) and len(error) == 2


def _spread_of(error: Any, y: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the variances, or the covariance if the points are correlated; and any warnings."""
    size = y.size
    warnings: list[str] = []
    if _is_pair(error) and (size != 2 or np.ndim(error[0]) == 1):
        down, up = (one_each(side, f"error[{index}]", size, shared=True) for index, side in enumerate(error))
        if (up < 0).any() or down.min() < 0 < down.max():
            raise ValueError("error, a tuple (down, up), must hold the errors' sizes, but some are negative.")
        errors = (np.abs(down) + up) / 2
        warnings += check_sides(y, np.abs(down), up)
    elif not is_number(error) and np.ndim(error) == 2 and (np.shape(error)[1] != 1 or size == 1):
        spread = _covariance(read_array(error, "error", ndim=2), size)
        return spread, list(check_covariance(spread)) if spread.ndim == 2 else []
    else:
        errors = one_each(error, "error", size, shared=True)
    if (errors <= 0).any():
        raise ValueError(f"error must be positive, but is {errors.min():g} at index {errors.argmin()}.")
    return errors**2, warnings


def _covariance(matrix: np.ndarray, size: int) -> np.ndarray:
    if matrix.shape != (size, size):
        raise ValueError(
            f"error must be a vector or a {size} by {size} covariance matrix, not of shape {matrix.shape}. "
            "Give asymmetric errors as a tuple (down, up)."
        )
    if size > MAX_ROWS:
        raise ValueError(f"error is a covariance matrix of {size} points; the limit is {MAX_ROWS}.")
    variances = np.diag(matrix)
    if (variances <= 0).any():
        raise ValueError(
            f"error, a covariance matrix, is not positive definite: variance {variances.argmin()} is "
            f"{variances.min():g}."
        )
    if np.count_nonzero(matrix) == size:
        return variances.copy()
    correlation = matrix / np.outer(np.sqrt(variances), np.sqrt(variances))
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise ValueError("error, a covariance matrix, is not symmetric.")
    try:
        np.linalg.cholesky(correlation - 1e-12 * np.eye(size))
    except np.linalg.LinAlgError:
        raise ValueError(
            "error, a covariance matrix, is not positive definite: its correlation matrix has the "
            f"eigenvalue {np.linalg.eigvalsh(correlation)[0]:.2g}."
        ) from None
    return (matrix + matrix.T) / 2
