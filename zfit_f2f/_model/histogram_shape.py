"""A continuous density that keeps the shape of a simulated histogram, however narrow or sharp that is.

The histogram's bins are merged into *cells* (`_data/simulation_cells.py`). The events below the cells' edges
are interpolated by a cubic that never falls, and its derivative is the density h. So h is never negative, and
holds exactly the simulated events in every cell. The cubic's slopes at the edges are those of a cubic spline,
limited as Hyman proposes (SIAM J. Sci. Stat. Comput. 4 (1983) 645). A cell is split wherever its own bins
contradict h. A histogram with no noise keeps all its bins.

The density is linear in the cells' contents, so it is a sum of one *component* h_j for each cell. The
statistical noise of the simulation lets each content differ from the simulated one, by a factor::

    shape(x)  =  sum_j exp(a_j) h_j(x),   divided by its area

The a_j are nuisance parameters, with a Gaussian constraint about zero whose variance is one over the cell's
effective number of events. This is the treatment of Barlow and Beeston (Computer Physics Communications 77
(1993) 219), with a parameter for each cell in the place of one for each bin. Where there are many cells,
neighbours share their parameters.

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

_MOST_COMPONENTS = 20  # each adds a parameter to the fit
_FEWEST_IN_CELL = 5.0  # effective events; the data may be far more precise, and then need fine cells
_STEEPEST = 3.0  # a cubic never falls if its slopes at both ends are at most this many times its mean slope


class HistogramShape(NamedTuple):
    """The components h_j of the module's equation.

    Attributes
    ----------
    edges
        The edges of the cells.
    contents
        The simulated events that each component has in each cell, as (cells, components).
    """

    edges: np.ndarray
    contents: np.ndarray

    def cumulative(self) -> interpolate.PPoly:
        """Return the integrals of the h_j from the first edge on, whose values are (..., components).

        The sum of all components decides where a slope is limited. So that sum never falls.
        """
        edges, contents = self
        events_below = np.pad(np.cumsum(contents, axis=0), ((1, 0), (0, 0)))
        spline_slopes = interpolate.CubicSpline(edges, events_below)(edges, 1)  # (edges, components)

        mean_slopes = np.pad(contents / np.diff(edges)[:, None], ((1, 1), (0, 0)), mode="edge")
        below, above = mean_slopes[:-1], mean_slopes[1:]
        steepest = _STEEPEST * np.where(_summed(below) < _summed(above), below, above)
        slopes = np.where(_summed(spline_slopes) < _summed(steepest), spline_slopes, steepest)
        return interpolate.CubicHermiteSpline(edges, events_below, slopes * (_summed(slopes) > 0))


def _summed(by_component: np.ndarray) -> np.ndarray:
    """Add up the components of an array, from (places, components) to (places, 1)."""
    return by_component.sum(axis=1, keepdims=True)


def exact_shape(histogram: Histogram) -> HistogramShape:
    """Return the shape of a histogram that has no noise. It has one component."""
    return HistogramShape(histogram.edges, np.maximum(histogram.counts, 0)[:, None])


def simulated_shape(histogram: Histogram, name: str) -> tuple[HistogramShape, np.ndarray]:
    """Return the shape of a simulation, and the precision matrix of the a_j, as (components, components).

    `name` is what an error message calls the histogram.
    """
    cuts = _cuts_that_follow(histogram)
    cells = histogram.merged(cuts)
    _require_no_deficit(cells, name)

    # Each filled cell belongs to one component, or is shared between two if there are fewer of those.
    filled = np.flatnonzero(cells.counts > 0)
    n_components = min(filled.size, _MOST_COMPONENTS)
    positions = np.linspace(0, n_components - 1, filled.size)
    shares = np.maximum(1 - np.abs(positions[:, None] - np.arange(n_components)), 0)  # (filled, components)
    contents = np.zeros((cells.counts.size, n_components))
    contents[filled] = cells.counts[filled, None] * shares

    # Weights that cancel may leave a cell less than one effective event. It then counts as one.
    effective_events = np.maximum(cells.counts / weights_in_cells(histogram, cuts)[cuts[:-1]], 1)[filled]
    precision = (shares.T * effective_events) @ shares
    return HistogramShape(cells.edges, contents), precision


def support_of(histogram: Histogram) -> Histogram:
    """Return the bins from the first that is filled to the last."""
    filled = np.flatnonzero(histogram.counts)
    return histogram.within(Window(histogram.edges[filled[0]], histogram.edges[filled[-1] + 1]))


def _cuts_that_follow(histogram: Histogram) -> np.ndarray:
    """Return cuts whose cells give an h that no bins contradict. Empty ends are cells of their own."""
    support = support_of(histogram)
    inner_cuts = first_cuts(support, support.edges, _MOST_COMPONENTS, _FEWEST_IN_CELL)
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
    expected = exact_shape(cells).cumulative()(histogram.edges)[:, 0]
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
