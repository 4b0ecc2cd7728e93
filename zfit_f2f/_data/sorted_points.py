"""Measured points as a fit sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from .._math.window import Window
from .channel_data import BLUR_OF_NARROWEST
from .densities import check_table
from .exclusion import Stretches, described
from .forms import FINE_BINS
from .points import MAX_POINTS, Points, lying_between, part_of

MOST_OVERSTATED = 2.0  # times the scatter; larger errors are no errors from point to point
_NEGATIVE_BY_CHANCE = 1e-3  # the accepted chance that points which scatter about zero count as negative


@dataclass(frozen=True, eq=False)
class SortedPoints:
    """Points as a fit sees them: values `y`, each the mean over a bin about `x`, in order of x.

    The fit takes their errors times `scale`. Errors of the `normalisation` are not in the `covariance`. With
    `has_estimated_errors`, only the ratios of the errors are known, and a fit sets their size from its
    residuals.
    """

    x: np.ndarray
    y: np.ndarray
    covariance: np.ndarray  # or the variances, if the points are independent
    widths: np.ndarray
    warnings: tuple[str, ...] = ()
    scale: float = 1.0
    excluded: Stretches = ()
    normalisation: Normalisation | None = None
    has_estimated_errors: bool = False

    # `ChannelData` says what these mean.
    entry_name = "points"
    histogram = None
    pedestal = None
    event_weight = 1.0
    is_weighted = False
    has_equal_weights = True
    has_negative_weights = False
    may_go_negative = True
    is_cross_section = True
    has_quoted_errors = True
    takes_plain_polynomial = True
    cut_from_bins = ()  # a point whose bin reaches into an excluded stretch is left out whole

    @classmethod
    def of(cls, points: Points, order: np.ndarray | None = None) -> SortedPoints:
        """Return all of a caller's points, or those that `order_within` has picked."""
        order = order_within(points.x, None) if order is None else order
        x, covariance = points.x[order], part_of(points._spread, order)
        if x.size < 2:
            raise ValueError(f"x must hold between 2 and {MAX_POINTS} points, not {x.size}.")
        if x[0] == x[-1]:
            raise ValueError(f"x must span a range, but every point is at {x[0]:g}.")
        y = points.y[order]
        covariance, normalisation = without_normalisation(y, covariance, points._shifts[order])
        found = cls(
            x,
            y,
            covariance,
            points.widths[order],
            normalisation=normalisation,
            has_estimated_errors=points._has_estimated_errors,
        )
        return replace(found, warnings=(*points._warnings, *check_table(x, y, found.errors, found.widths)))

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
        return np.sqrt(self.covariance.diagonal() if self.is_correlated else self.covariance)

    @cached_property
    def is_negative(self) -> bool:
        """Whether most points are below zero, or some are further below it than their errors explain."""
        negative_pulls = (self.y / self.errors)[self.y < 0]
        if 2 * negative_pulls.size > self.y.size:
            return True
        chi2 = negative_pulls @ negative_pulls
        return bool(negative_pulls.size and special.chdtrc(negative_pulls.size, chi2) < _NEGATIVE_BY_CHANCE)

    def with_errors_times(self, factors: float | np.ndarray) -> SortedPoints:
        """Return the points as if their errors had been given so many times as large, with no `scale`."""
        factors = np.broadcast_to(factors, self.x.shape)
        squares = np.outer(factors, factors) if self.is_correlated else factors**2
        return replace(self, covariance=self.covariance * squares, scale=1.0)

    @property
    def scatter(self) -> float:
        """How much the points scatter, in units of the errors that were given."""
        return self.scale if self.scale >= 1 else self.scale / MOST_OVERSTATED

    @property
    def is_correlated(self) -> bool:
        """Whether any two points share an error."""
        return self.covariance.ndim == 2

    @cached_property
    def whitening(self) -> Any:
        """The matrix that turns the residuals of the points into independent pulls: (pulls, points)."""
        inverse_errors = 1 / (self.scale * self.errors)
        if not self.is_correlated:
            diagonal = np.arange(self.x.size)
            return sparse.csc_array((inverse_errors, (diagonal, diagonal)))
        correlation = self.covariance / np.outer(self.errors, self.errors)
        inverse_root, _ = linalg.lapack.dtrtri(np.linalg.cholesky(correlation), lower=True)
        return inverse_root * inverse_errors

    @property
    def n_places(self) -> int:
        """The number of points."""
        return self.x.size

    @property
    def marks(self) -> np.ndarray:
        """The distinct values of x."""
        return np.unique(self.x)

    @property
    def finest_step(self) -> float:
        """The lower quartile of the steps between points, but no less than one of `FINE_BINS`."""
        return max(float(np.quantile(np.diff(self.marks), 0.25)), self.window.length / FINE_BINS)

    def blur(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return `sigma` widened by the step between the points on either side of `x`."""
        marks = self.marks
        steps = np.diff(marks)[np.searchsorted(marks[1:-1], x)]
        return np.hypot(sigma, BLUR_OF_NARROWEST * steps)

    def contents_in(self, window: Window, edges: np.ndarray | None) -> np.ndarray:
        """Return the values of the points in the window."""
        return self.y[(self.x >= window.low) & (self.x <= window.high)]

    def moves(self, places: Any) -> np.ndarray:
        """Return how the pulls move with each of some points, as columns."""
        if self.is_correlated:
            return self.whitening[:, places]
        return np.equal.outer(np.arange(self.x.size), places) / (self.scale * self.errors[places])

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """Return random deviations with the errors as they were given."""
        normal = rng.standard_normal(self.x.size)
        return np.linalg.cholesky(self.covariance) @ normal if self.is_correlated else self.errors * normal

    def within(self, window: Window) -> SortedPoints:
        """Return the points whose centres lie in a window."""
        kept = (self.x >= window.low) & (self.x <= window.high)
        shared = self.normalisation and self.normalisation._replace(rests=self.normalisation.rests[kept])
        own = {name: getattr(self, name)[kept] for name in ("x", "y", "widths")}
        return replace(self, **own, covariance=part_of(self.covariance, kept), normalisation=shared)

    def describe(self) -> str:
        """Return a few words for a table's title."""
        errors = " with errors from their scatter" if self.has_estimated_errors else ""
        return f"{self.x.size:,} points{errors}{described(self.excluded)}"


def order_within(x: np.ndarray, window: Window | None) -> np.ndarray:
    """Return the indices that sort the places within a window."""
    order = np.argsort(x, kind="stable")
    return order if window is None else order[lying_between(x[order], *window)]


class Normalisation(NamedTuple):
    """Sources of error. Each scales all points by its one of `sizes`, and adds its column of `rests`."""

    sizes: np.ndarray
    rests: np.ndarray

    def shifts(self, curve: np.ndarray) -> np.ndarray:
        """Return how each source moves points that lie on a curve."""
        return np.outer(curve, self.sizes) + self.rests


def without_normalisation(
    y: np.ndarray, covariance: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, Normalisation | None]:
    """Return the covariance without the normalisation among the correlated `shifts`, and that, if any."""
    if covariance.ndim == 1 or not shifts.size:
        return covariance, None
    own = covariance.diagonal() - (shifts**2).sum(axis=1)
    if not (y.any() and (own > 1e-12 * covariance.diagonal()).all()):
        return covariance, None
    weights = 1 / own
    sizes = (weights * y) @ shifts / (weights @ y**2)
    rests, about_offset = shifts - np.outer(y, sizes), shifts - weights @ shifts / weights.sum()
    is_relative = weights @ rests**2 < weights @ about_offset**2
    if not is_relative.any():
        return covariance, None
    # What is left of a plain percentage is rounding, and would make the fit take the points as correlated.
    rests[np.abs(rests) < 1e-9 * np.abs(shifts)] = 0
    kept = np.where(is_relative, rests, shifts)
    return np.diag(own) + kept @ kept.T if kept.any() else own, Normalisation(
        sizes[is_relative], rests[:, is_relative]
    )
