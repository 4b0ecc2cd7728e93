"""Measured points as a fit sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._series.curve import Window
from ..exclusion import Stretches, described
from .given import Points, lying_between
from .hepdata import MAX_POINTS
from .normalisation import Normalisation, without_normalisation

MOST_OVERSTATED = 2.0  # times the scatter; larger errors are no errors from point to point


@dataclass(frozen=True, eq=False)
class SortedPoints:
    """Points as a fit sees them: values `y`, each the mean over a bin about `x`, in order of x.

    The fit leaves out those at the indices `strays`, and takes the others' errors times `scale`. Errors
    of the `normalisation` are not in the `covariance`.
    """

    x: np.ndarray
    y: np.ndarray
    covariance: np.ndarray
    widths: np.ndarray
    doubts: tuple[str, ...] = ()
    strays: tuple[int, ...] = ()
    scale: float = 1.0
    excluded: Stretches = ()
    normalisation: Normalisation | None = None
    is_weighted, pedestal = False, None

    @classmethod
    def of(cls, points: Points, order: np.ndarray | None = None) -> SortedPoints:
        """Return all of a caller's points, or those that `order_within` has picked."""
        order = order_within(points.x, None) if order is None else order
        x, covariance = points.x[order], points.covariance[np.ix_(order, order)]
        if x.size < 2:
            raise ValueError(f"x must hold between 2 and {MAX_POINTS} points, not {x.size}.")
        if x[0] == x[-1]:
            raise ValueError(f"x must span a range, but every point is at {x[0]:g}.")
        y = points.y[order]
        covariance, normalisation = without_normalisation(y, covariance, points._shifts[order])
        return cls(x, y, covariance, points.widths[order], points._doubts, normalisation=normalisation)

    @cached_property
    def window(self) -> Window:
        """The range that the bins cover."""
        return Window(float((self.x - self.widths / 2).min()), float((self.x + self.widths / 2).max()))

    @cached_property
    def total(self) -> float:
        """The size of the area under the points."""
        return float((np.abs(self.y) + self.errors).mean() * self.window.length)

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each point, as it was given."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def kept(self) -> np.ndarray:
        """The indices of the points that are fitted."""
        return np.delete(np.arange(self.x.size), self.strays)

    @property
    def scatter(self) -> float:
        """How much the points scatter, in units of the errors that were given."""
        return self.scale if self.scale >= 1 else self.scale / MOST_OVERSTATED

    @cached_property
    def is_correlated(self) -> bool:
        """Whether any two points share an error."""
        return bool(np.count_nonzero(self.covariance) > self.x.size)

    @cached_property
    def whitening(self) -> np.ndarray:
        """The matrix that turns the residuals of all points into independent pulls of those that are kept."""
        kept, errors = self.kept, self.errors[self.kept]
        matrix, root = np.zeros((kept.size, self.x.size)), np.eye(kept.size)
        if self.is_correlated:
            correlation = self.covariance[np.ix_(kept, kept)] / np.outer(errors, errors)
            root = linalg.lapack.dtrtri(np.linalg.cholesky(correlation), lower=True)[0]
        matrix[:, kept] = root / (self.scale * errors)
        return matrix

    def within(self, window: Window) -> SortedPoints:
        """Return the points whose centres lie in a window."""
        kept = (self.x >= window.low) & (self.x <= window.high)
        covariance = self.covariance[np.ix_(kept, kept)]
        return replace(self, x=self.x[kept], y=self.y[kept], covariance=covariance, widths=self.widths[kept])

    def describe(self) -> str:
        """Return a few words for a table's title."""
        return (
            f"{self.kept.size:,}{f' of {self.x.size:,}' * bool(self.strays)} points{described(self.excluded)}"
        )


def order_within(x: np.ndarray, window: Window | None) -> np.ndarray:
    """Return the indices that sort the places within a window."""
    order = np.argsort(x, kind="stable")
    return order if window is None else order[lying_between(x[order], *window)]
