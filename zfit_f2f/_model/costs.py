"""The negative log-likelihood, or *cost* C, of each kind of data. It rises by one half at one sigma.

With nu for the model, and up to constants::

    PoissonCost   C = (1 / w) sum_i [nu_i - n_i ln nu_i]                  bins with the contents n_i
    EventsCost    C = (1 / w) [integral of nu - sum_i w_i ln nu(x_i)]     events x_i with the weights w_i
    ChiSquare     C = |W (nu - y)|^2 / 2                                  values y with the covariance V
    PointsCost    the same, with the mean of nu over each point's bin

W is the *whitening*, with ``W^T W = V^-1``, which turns residuals into independent *pulls* of unit variance.
w is the weight of one *effective event*, ``sum w_i^2 / sum w_i``, or 1 without weights. Dividing by w makes
the data count as the number of unweighted events that has the same relative error.

A cost asks for the model at its *sites*: the integrals over some bins, and then the densities at some points.
The *rows* of a prediction are its value and then its derivative in each parameter. Each cost is a sum of
terms, ``C = sum_i C_i(v_i)``, and is computed in three steps:

1. `Cost.view` maps the rows from the sites to the v_i. This map is linear: it divides by w, or applies W.
2. `Cost.terms` gives C, and the first and second derivative of each term.
3. `Terms.applied` gives the gradient and the Gauss-Newton Hessian in the parameters, by the chain rule.

To add a likelihood, subclass `Cost`, and register it with `cost_of` for its kind of data.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._data.channel_data import ChannelData
from .._data.forms import Events, Histogram
from .._data.nodes import Nodes
from .._data.sorted_points import SortedPoints
from .sites import NOWHERE

_TINY = 1e-100  # a prediction is raised to this floor before it enters a logarithm or a denominator


class Terms(NamedTuple):
    """A cost ``C = sum_i C_i(v_i)`` for a batch of fits, with the derivatives of its terms."""

    value: np.ndarray  # C: (fits,)
    first: np.ndarray  # C_i': (fits, terms)
    second: np.ndarray | float  # C_i'', or a stand-in that steers a fit better: (fits, 1, terms) or a number

    def applied(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, (fits, parameters), and the Hessian, (fits, parameters, parameters).

        `slopes` is the Jacobian of the v_i, as (fits, parameters, terms). The Hessian is the Gauss-Newton
        one, which takes the v_i as linear in the parameters.
        """
        gradient = (slopes @ self.first[..., None])[..., 0]
        hessian = (slopes * self.second) @ slopes.swapaxes(-1, -2)
        return gradient, hessian


def poisson_terms(
    counts: np.ndarray, expected: np.ndarray, pedestal: np.ndarray | float = 0.0, *, exact: bool = False
) -> Terms:
    """Return Poisson's terms ``nu - n - n ln(nu / n)``, for the `counts` n and the `expected` counts nu.

    `expected` is (fits, bins), and `counts` broadcasts to it. The terms are measured from the saturated
    model, nu = n, which keeps their sum precise. The second derivatives are the true ones only if `exact`.
    A `pedestal` for each bin selects `_terms_on_pedestal`, and a single number means that there is none.
    """
    if np.ndim(pedestal):
        return _terms_on_pedestal(counts, expected, pedestal, exact)
    floored = np.maximum(expected, _TINY)
    log_ratio = np.log(floored / np.where(counts > 0, counts, 1.0))
    value = (floored - counts - counts * log_ratio).sum(axis=-1)

    ratio = counts / floored
    ratio *= expected > _TINY  # below the floor, the logarithm is constant
    if exact:
        second = ratio / floored
    else:
        # Fisher's 1 / nu diverges in a bin that is emptying, and would hold the fit still. This stand-in,
        # (n / nu^2 + 1) / (1 + nu), has the same mean over n, and stays finite in an empty bin.
        observed_second = np.maximum(ratio, 0) / floored
        second = (observed_second + 1) / (1 + floored)
    return Terms(value, 1 - ratio, second[..., None, :])


def _terms_on_pedestal(
    counts: np.ndarray, expected: np.ndarray, pedestal: np.ndarray | float, exact: bool
) -> Terms:
    """Return Poisson's terms with a pedestal p added to both sides: ``(nu + p) - (n + p) ln(nu + p)``.

    Weights of both signs, such as sWeights, can cancel and leave only their noise. p stands for that noise,
    so that a bin's variance is nu + p. Both n and nu may then be negative. Below nu = 0 a term continues
    smoothly as half a chi-square, ``(nu - n)^2 / (2 p)`` plus a constant.
    """
    negative_part = np.minimum(expected, 0)
    variances = expected - negative_part + pedestal
    raised_counts = counts + pedestal
    log_ratio = np.log(variances / np.maximum(raised_counts, pedestal))
    value = variances - raised_counts - raised_counts * log_ratio
    value += negative_part * (negative_part / 2 - counts) / pedestal

    first = (expected - counts) / variances
    # The chi-square's second derivative is 1 / variance, and so is the mean of Poisson's.
    second = np.where(exact & (expected > 0), raised_counts / variances, 1.0) / variances
    return Terms(value.sum(axis=-1), first, second[..., None, :])


class Cost:
    """The negative log-likelihood of one channel's data. `cost_of` picks the subclass.

    Attributes
    ----------
    edges, x
        The sites: the model is needed in the bins between `edges`, and then at the points `x`.
    nodes
        For unbinned events, the weighted points that stand in for them. `x` changes when they are refined.
    weight
        w, the weight of an effective event. It may differ from bin to bin.
    has_term_per_datum
        Whether there is one term for each of the data's own bins or points.
    error_scale
        What the errors of measured points were multiplied by.
    """

    edges: np.ndarray
    x = NOWHERE
    nodes: Nodes | None = None
    weight: float | np.ndarray = 1.0
    has_term_per_datum = False
    error_scale = 1.0

    @property
    def site_positions(self) -> np.ndarray:
        """Where each site is: the centres of the bins, and then the points."""
        return np.append((self.edges[1:] + self.edges[:-1]) / 2, self.x)

    def view(self, rows: np.ndarray) -> np.ndarray:
        """Map predictions or their derivatives, (..., sites), to what the terms depend on: (..., terms).

        For counts that is the number of effective events, nu / w.
        """
        if np.ndim(self.weight) == 0 and self.weight == 1:
            return rows
        return rows / self.weight

    def means(self, rows: np.ndarray) -> np.ndarray:
        """Map predictions or their derivatives, (..., sites), to the quantities that were measured."""
        return rows

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return the cost of the `view` of some predictions, (fits, terms).

        Unless they must be `exact`, the second derivatives may be stand-ins that steer a fit better.
        """
        raise NotImplementedError

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return `changes` of a prediction, (..., sites), in units of the data's errors: (..., pulls).

        The errors of counts are those of the `expected` prediction, (sites,). Unbinned events have no pulls.
        """
        raise NotImplementedError

    def pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return the data minus the `expected` prediction, (sites,), as independent pulls."""
        raise NotImplementedError

    def floored(self, expected: np.ndarray) -> np.ndarray:
        """Return a prediction near `expected`, against which no single pull can outweigh all others."""
        return expected

    @property
    def is_calibrated(self) -> bool:
        """Whether the gradient's covariance equals the Hessian, so that errors need no sandwich estimate."""
        raise NotImplementedError

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the gradient's covariance, (parameters, parameters), from rows (1 + parameters, sites)."""
        raise NotImplementedError

    @property
    def omits_normalisation(self) -> bool:
        """Whether the data have normalisation errors, which the cost leaves out since they bias a fit."""
        return False

    def normalisation_pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return how one sigma of each such source of error would move the pulls: (pulls, sources).

        The data are taken to lie on the `expected` prediction, (sites,).
        """
        raise NotImplementedError


class PoissonCost(Cost):
    """Poisson's likelihood of a histogram, with the contents and the prediction divided by the weight w.

    w is one number, or `locally` that of the events near each bin. If weights cancel, the histogram has a
    pedestal p, and a bin's variance is about ``w (nu + p)``. Otherwise p is zero.
    """

    has_term_per_datum = True

    def __init__(self, histogram: Histogram, *, locally: bool = False) -> None:
        self.edges = histogram.edges
        self.weight = histogram.local_weights if locally else histogram.event_weight
        self._histogram = histogram
        self._noise = histogram.noise_between(histogram.edges)  # p, in the unit of the contents
        # These two are in effective events.
        self._counts = histogram.counts / self.weight
        self._pedestal = 0.0 if histogram.pedestal is None else self._noise / self.weight

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return Poisson's terms, for `expected` effective events of shape (fits, bins)."""
        return poisson_terms(self._counts, expected, self._pedestal, exact=exact)

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Divide the `changes` by each bin's error, ``sqrt(w (|nu| + p))``, which is kept above zero."""
        level = np.abs(expected) + self._noise
        variances = (level + 1e-12 * level.mean() + _TINY) * self.weight
        return changes / np.sqrt(variances)

    def pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return Pearson's residuals: each bin's content minus its expectation, over the expected error."""
        return self.whitened(self._histogram.counts - expected, expected)

    def floored(self, expected: np.ndarray) -> np.ndarray:
        """Add one effective event, spread over all bins, for a lone event where none is expected."""
        return np.abs(expected) + self.weight / expected.size

    @property
    def is_calibrated(self) -> bool:
        """Whether all events weigh the same, so that the effective events are true Poisson counts."""
        return self._histogram.has_equal_weights

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the gradient's covariance, from the variance of each bin's content."""
        level = np.maximum(rows[0], 0) + self._noise
        return _covariance_of_scores(level, rows[1:], self._histogram.variances / self.weight**2)


class EventsCost(Cost):
    """The extended likelihood of unbinned events.

    The first site is the whole window as one bin, and its term is the expected number of events. The other
    sites are the `nodes`: a few weighted points, whose sum of ln nu reproduces that over all events.
    """

    def __init__(self, events: Events) -> None:
        self.edges = np.array(events.window)
        self.weight = events.event_weight
        self.nodes: Nodes = Nodes(events)
        self._events = events
        # Logarithms are taken relative to this, so that they are small and do not depend on the unit of x.
        self._mean_density = events.total / events.window.length / self.weight

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        """The present positions of the nodes."""
        return self.nodes.x

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return the terms for `expected` of shape (fits, 1 + nodes). Their derivatives are always exact."""
        counts = np.append(0.0, self.nodes.weights / self.weight)  # the first site has no logarithm
        floored = np.maximum(expected, _TINY)
        value = expected[:, 0] - np.log(floored / self._mean_density) @ counts

        first = -counts / floored * (expected > _TINY)
        second = -first / floored
        first[:, 0] = 1
        return Terms(value, first, second[:, None])

    @property
    def is_calibrated(self) -> bool:
        """Whether all events weigh the same, so that the cost is a true likelihood."""
        return self._events.has_equal_weights

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the gradient's covariance, from the squared weights of the events."""
        at_nodes = rows[:, 1:]
        return _covariance_of_scores(at_nodes[0], at_nodes[1:], self.nodes.squares / self.weight**2)


class ChiSquare(Cost):
    """Half a chi-square, ``|whitening @ (prediction - observed)|^2 / 2``, in the bins between `edges`.

    `whitening` is (pulls, values). It may keep only some combinations of the `observed` values, such as their
    Fourier coefficients. Give their true `variances` if the whitening assumed others.
    """

    def __init__(
        self,
        edges: np.ndarray,
        whitening: np.ndarray | sparse.sparray,
        observed: np.ndarray,
        variances: np.ndarray | None = None,
    ) -> None:
        self.edges = edges
        self.whitening = whitening
        self.observed = observed
        self._variances = variances
        self._whitened_data = whitening @ observed

    def view(self, rows: np.ndarray) -> np.ndarray:
        """Apply the whitening along the last axis."""
        flat = rows.reshape(-1, rows.shape[-1])
        return (flat @ self.whitening.T).reshape(*rows.shape[:-1], self.whitening.shape[0])

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return half the squared pulls, for whitened predictions of shape (fits, pulls)."""
        pulls = expected - self._whitened_data
        return Terms((pulls * pulls).sum(axis=-1) / 2, pulls, 1.0)

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Apply the whitening, which does not depend on what is `expected`."""
        return self.view(changes)

    def pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return ``whitening @ (observed - expected)``."""
        return self._whitened_data - self.view(expected)

    @property
    def is_calibrated(self) -> bool:
        """Whether the whitening assumed the true variances."""
        return self._variances is None

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return ``J W V W^T J^T``, where J is the pulls' Jacobian and V the data's true covariance.

        If the whitening W assumed that covariance, this is ``J J^T``.
        """
        scores = self.view(rows[1:])
        if self._variances is not None:
            scores = scores @ self.whitening * np.sqrt(self._variances)
        return scores @ scores.T


class PointsCost(ChiSquare):
    """The chi-square of measured points, such as a cross section.

    A point is compared with the model's mean over its bin, or with the density if it has no width. Bins may
    overlap. So the sites are the pieces between the ends of all bins, and then the points of no width.
    """

    has_term_per_datum = True

    def __init__(self, points: SortedPoints) -> None:
        edges, x, averaging = _sites_of(points)
        super().__init__(edges, points.whitening, points.y)
        self.x = x
        self.error_scale = points.scale
        self._points = points
        self._averaging = averaging
        # For independent points both matrices are sparse, and one product of them serves for every `view`.
        self._sites_to_pulls = None if points.is_correlated else sparse.csr_array(self.whitening) @ averaging
        self._shrinkage = min(points.scale, 1.0)
        # The score map caches its trial resonances here.
        self.shapes: dict[Hashable, np.ndarray] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave the cache out of a pickle."""
        return {**vars(self), "shapes": {}}

    def means(self, rows: np.ndarray) -> np.ndarray:
        """Map predictions or their derivatives, (..., sites), to the mean at each point: (..., points)."""
        return _along_last_axis(self._averaging, rows)

    def view(self, rows: np.ndarray) -> np.ndarray:
        """Average over each point's bin, and apply the whitening."""
        if self._sites_to_pulls is None:
            return super().view(self.means(rows))
        return _along_last_axis(self._sites_to_pulls, rows)

    @property
    def is_calibrated(self) -> bool:
        """Whether the fit takes the errors at least as large as they were given."""
        return self._shrinkage == 1

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the gradient's covariance. Errors that were shrunk for the search count in full here."""
        return super().spread(rows) / self._shrinkage**2

    @property
    def omits_normalisation(self) -> bool:
        """Whether a normalisation was found among a table's sources of error, and taken out of V."""
        return self._points.normalisation is not None

    def normalisation_pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return how one sigma of each source would move the pulls: (pulls, sources)."""
        assert self._points.normalisation is not None
        shifts = self._points.normalisation.shifts(self.means(expected))  # (points, sources)
        return self.whitening @ shifts


@singledispatch
def cost_of(data: ChannelData) -> Cost:
    """Return the usual likelihood for a channel's data, according to their kind."""
    raise NotImplementedError(f"{type(data).__name__} has no cost.")


cost_of.register(Histogram, PoissonCost)
cost_of.register(SortedPoints, PointsCost)


@cost_of.register
def _cost_of_events(data: Events) -> Cost:
    """Events whose weights cancel have no unbinned likelihood, and are fitted in bins on a pedestal."""
    return EventsCost(data) if data.pedestal is None else PoissonCost(data.histogram)


class _PointSites(NamedTuple):
    """The sites that measured points need, and the matrix (points, sites) that gives each point's mean."""

    edges: np.ndarray
    x: np.ndarray
    averaging: sparse.csr_array


def _sites_of(points: SortedPoints) -> _PointSites:
    """Cut the points' bins into pieces that do not overlap, and say which pieces make up each point."""
    has_width = points.widths > 0
    lower_ends = (points.x - points.widths / 2)[has_width]
    upper_ends = (points.x + points.widths / 2)[has_width]
    edges = np.union1d(lower_ends, upper_ends)
    x = points.x[~has_width]
    n_points = has_width.size
    n_bins = max(edges.size - 1, 0)

    # Each point takes a run of consecutive sites. For a point of no width, the run is its own single site.
    starts = np.zeros(n_points, int)
    starts[has_width] = np.searchsorted(edges, lower_ends)
    starts[~has_width] = n_bins + np.arange(x.size)
    lengths = np.ones(n_points, int)
    lengths[has_width] = np.searchsorted(edges, upper_ends) - starts[has_width]

    # The mean over a bin is the sum of its pieces' integrals, divided by its width.
    runs = [np.arange(start, stop) for start, stop in zip(starts, starts + lengths, strict=True)]
    entries = np.repeat(1 / np.where(has_width, points.widths, 1.0), lengths)
    row_starts = np.append(0, np.cumsum(lengths))
    averaging = sparse.csr_array((entries, np.concatenate(runs), row_starts), (n_points, n_bins + x.size))
    return _PointSites(edges, x, averaging)


def _along_last_axis(matrix: sparse.sparray, rows: np.ndarray) -> np.ndarray:
    """Apply a sparse matrix of shape (m, n) to `rows` of shape (..., n), and return (..., m)."""
    flat = rows.reshape(-1, rows.shape[-1])
    return (matrix @ flat.T).T.reshape(*rows.shape[:-1], matrix.shape[0])


def _covariance_of_scores(level: np.ndarray, slopes: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return ``sum_i variances_i s_i s_i^T``, where ``s_i = slopes_i / level_i`` is the gradient of ln nu_i.

    This is the gradient's covariance for counts with those `variances`. `slopes` is (parameters, terms).
    """
    scores = slopes / np.maximum(level, _TINY) * (level > _TINY)
    return (scores * variances) @ scores.T
