"""A continuous density that keeps the shape of a simulated histogram, however narrow or sharp that is.

The histogram's bins are merged into *cells* (`_data/simulation_cells.py`). The events below the cells' edges
are interpolated by a cubic that never falls, and its derivative is the density h. So h is never negative, and
holds exactly the simulated events in every cell. The cubic's slopes at the edges are those of a cubic spline,
limited as Hyman proposes (SIAM J. Sci. Stat. Comput. 4 (1983) 645). A cell is split wherever its own bins
contradict h. A histogram with no noise keeps all its bins.

The statistical noise of the simulation lets the true shape differ from h by a slowly varying factor::

    shape(x)  =  h(x) sum_j exp(a_j) T_j(x),   divided by its area

The *tents* T_j are linear between the *knots*, which are edges of cells. Each is 1 at its own knot, and 0 at
all others. The a_j are nuisance parameters, with a Gaussian constraint about zero. Its precision matrix is
the Fisher information that the simulation has of them, with w for the local weight of a simulated event::

    I_jk  =  integral of  h T_j T_k / w  dx

This is the treatment of Barlow and Beeston (Computer Physics Communications 77 (1993) 219), with a parameter
for each knot in the place of one for each bin.

A `TemplateBackground` is the exponential of a spline instead. That suits a spectrum which fills the window,
but it cannot fall to zero, and so it widens a narrow peak.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import interpolate

from .._data.forms import Histogram
from .._data.simulation_cells import DELTA_CHI2_TO_SPLIT, first_cuts, weights_in_cells
from .._math.digits import format_apart
from .._math.window import Window
from .sites import NOWHERE, Sites

_MOST_KNOTS = 16  # each is a parameter of the fit
_STEEPEST = 3.0  # a cubic never falls if its slopes at both ends are at most this many times its mean slope
_EXACT_ORDER = 6  # quadrature nodes in a cell; even half as many integrate h T_j T_k exactly


class HistogramShape(NamedTuple):
    """The h and the T_j of the module's equations.

    Attributes
    ----------
    edges, contents
        The edges of the cells, and the simulated events in each.
    knots
        Where the tents peak. With a single knot, its tent is 1 everywhere.
    """

    edges: np.ndarray
    contents: np.ndarray
    knots: np.ndarray

    def tents(self, x: np.ndarray) -> np.ndarray:
        """Return the T_j at `x`, as (knots, *x.shape). The outermost stay at 1 beyond their knots."""
        return np.array([np.interp(x, self.knots, heights) for heights in np.eye(self.knots.size)])

    def components(self) -> interpolate.PPoly:
        """Return all h T_j as one piecewise cubic, whose values are (..., knots)."""
        density = _cumulative(self.edges, self.contents).derivative().c[..., None]  # (powers, cells, 1)
        tents = self.tents(self.edges).T  # (edges, knots)
        tent_slopes = np.diff(tents, axis=0) / np.diff(self.edges)[:, None]
        # In each cell, a quadratic times a straight line. The highest power comes first.
        product = np.zeros((4, *tent_slopes.shape))
        product[:-1] += density * tent_slopes
        product[1:] += density * tents[:-1]
        return interpolate.PPoly(product, self.edges)


def exact_shape(histogram: Histogram) -> HistogramShape:
    """Return the shape of a histogram that has no noise."""
    return HistogramShape(histogram.edges, histogram.counts, knots=histogram.edges[:1])


def simulated_shape(histogram: Histogram, name: str) -> tuple[HistogramShape, np.ndarray]:
    """Return the shape of a simulation, and the precision matrix of the a_j, as (knots, knots).

    `name` is what an error message calls the histogram.
    """
    cuts = _cuts_that_follow(histogram)
    cells = histogram.merged(cuts)
    _require_no_deficit(cells, name)
    contents = np.maximum(cells.counts, 0)

    filled = np.flatnonzero(contents)
    possible_knots = cells.edges[np.union1d(filled, filled + 1)]
    picks = np.linspace(0, possible_knots.size - 1, min(possible_knots.size, _MOST_KNOTS))
    shape = HistogramShape(cells.edges, contents, possible_knots[np.rint(picks).astype(int)])

    sites = Sites(cells.edges, NOWHERE, cells.edges, _EXACT_ORDER)
    (nodes,) = sites.nodes
    products = shape.components()(nodes).T[:, None] * shape.tents(nodes)  # (knots, knots, nodes)
    event_weights = weights_in_cells(histogram, cuts)[cuts[:-1]]
    information = sites.collect(products) @ (1 / event_weights)
    # Each tent is given one event more. That holds an a_j which the simulation says nothing of.
    return shape, information + np.eye(shape.knots.size)


def support_of(histogram: Histogram) -> Histogram:
    """Return the bins from the first that is filled to the last."""
    filled = np.flatnonzero(histogram.counts)
    return histogram.within(Window(histogram.edges[filled[0]], histogram.edges[filled[-1] + 1]))


def _cumulative(edges: np.ndarray, contents: np.ndarray) -> interpolate.PPoly:
    """Return the cubic that interpolates the events below the `edges`, and never falls."""
    events_below = np.append(0, np.cumsum(contents))
    spline_slopes = interpolate.CubicSpline(edges, events_below)(edges, 1)
    mean_slopes = np.pad(contents / np.diff(edges), 1, mode="edge")
    steepest = _STEEPEST * np.minimum(mean_slopes[:-1], mean_slopes[1:])
    return interpolate.CubicHermiteSpline(edges, events_below, np.clip(spline_slopes, 0, steepest))


def _cuts_that_follow(histogram: Histogram) -> np.ndarray:
    """Return cuts whose cells give an h that no bins contradict. Empty ends are cells of their own."""
    support = support_of(histogram)
    inner_cuts = first_cuts(support, support.edges, most_cells=support.counts.size)
    cuts = histogram.cuts_near(support.edges[inner_cuts])
    while True:
        delta_chi2s = _delta_chi2s_of_cuts(histogram, cuts)
        best_in_cell = np.repeat(np.maximum.reduceat(delta_chi2s, cuts[:-1]), np.diff(cuts))
        new_cuts = np.flatnonzero((delta_chi2s == best_in_cell) & (delta_chi2s > DELTA_CHI2_TO_SPLIT))
        if not new_cuts.size:
            return cuts
        cuts = np.union1d(cuts, new_cuts)


def _delta_chi2s_of_cuts(histogram: Histogram, cuts: np.ndarray) -> np.ndarray:
    """Return for each bin the fall in chi-square that a cut at its lower edge would bring.

    Of its cell's events, h expects b below that edge and a above it. The number below is binomial, with the
    variance ``w a b / (a + b)``. One more event's variance, w^2, keeps a lone event from earning a cut.
    """
    cells = histogram.merged(cuts)
    bins_per_cell = np.diff(cuts)
    cell_starts = np.repeat(cuts[:-1], bins_per_cell)
    cell_ends = np.repeat(cuts[1:], bins_per_cell)

    observed = np.append(0, np.cumsum(histogram.counts))
    expected = _cumulative(cells.edges, np.maximum(cells.counts, 0))(histogram.edges)
    below = expected[:-1] - expected[cell_starts]
    above = expected[cell_ends] - expected[:-1]
    excess_below = observed[:-1] - observed[cell_starts] - below

    weights = weights_in_cells(histogram, cuts)
    variances = weights * below * above / (below + above + weights) + weights**2
    return excess_below**2 / variances


def _require_no_deficit(cells: Histogram, name: str) -> None:
    """Refuse cells of which one is negative by more than the noise of its weights explains."""
    is_negative = cells.counts < -np.sqrt(DELTA_CHI2_TO_SPLIT * cells.variances)
    if is_negative.any():
        cell = is_negative.argmax()
        low, high = format_apart(*cells.edges[cell : cell + 2])
        raise ValueError(
            f"{name} is negative between {low} and {high}, beyond its errors. What does not interfere can "
            "only add events."
        )
