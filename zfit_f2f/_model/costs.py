"""How a channel's data judge a prediction: a sum over terms, which rises by one half at one error."""

from __future__ import annotations

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._data.channel_data import ChannelData
from .._data.forms import Events, Histogram
from .._data.nodes import Nodes
from .._data.sorted_points import SortedPoints
from .sites import NOWHERE

_TINY = 1e-100


class Terms(NamedTuple):
    """A cost, with its first and second derivative in each term. Those that steer are never far off."""

    value: np.ndarray
    first: np.ndarray
    second: Any

    def applied(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the curvature in parameters, as if the terms were linear in them."""
        return (slopes @ self.first[..., None])[..., 0], (slopes * self.second) @ slopes.swapaxes(-1, -2)


def poisson_terms(
    counts: np.ndarray, expected: np.ndarray, pedestal: Any = 0.0, *, exact: bool = False
) -> Terms:
    """Return the terms of bins, measured from the saturated model, which keeps their sum precise."""
    if np.ndim(pedestal):
        return _terms_on_pedestal(counts, expected, pedestal, exact)
    floored = np.maximum(expected, _TINY)
    ratio = counts / floored
    value = (floored - counts - counts * np.log(floored / np.where(counts > 0, counts, 1.0))).sum(axis=-1)
    ratio *= expected > _TINY
    # Fisher's weight, 1 / expected, would hold still any bin that is emptying. This has the same mean.
    second = ratio / floored if exact else (np.maximum(ratio, 0) / floored + 1) / (1 + floored)
    return Terms(value, 1 - ratio, second[..., None, :])


def _terms_on_pedestal(counts: np.ndarray, expected: np.ndarray, pedestal: np.ndarray, exact: bool) -> Terms:
    """Below zero the terms go on as a chi-square, with the pedestal as its variance."""
    below, raised = np.minimum(expected, 0), counts + pedestal
    variances = expected - below + pedestal
    value = variances - raised - raised * np.log(variances / np.maximum(raised, pedestal))
    value += below * (below / 2 - counts) / pedestal
    second = np.where(exact & (expected > 0), raised / variances, 1.0) / variances
    return Terms(value.sum(axis=-1), (expected - counts) / variances, second[..., None, :])


class Cost:
    """The negative log-likelihood of one channel's data. `cost_of` picks the subclass.

    The prediction is needed between `edges` and at `x`. The `nodes`, if any, replace `x` as they refine.
    An effective event has the `weight`. A cost that `follows_places` has one term for each bin or point.
    """

    edges: np.ndarray
    x = NOWHERE
    nodes: Nodes | None = None
    weight: float | np.ndarray = 1.0
    follows_places = False
    error_scale = 1.0  # what the errors of the data were multiplied by

    def view(self, rows: np.ndarray) -> np.ndarray:
        """Return predictions, or their derivatives, as what the terms depend on. This is linear."""
        return rows if np.ndim(self.weight) == 0 and self.weight == 1 else rows / self.weight

    def means(self, rows: np.ndarray) -> np.ndarray:
        """Return predictions, or their derivatives, as the values that were measured."""
        return rows

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return the cost of viewed predictions."""
        raise NotImplementedError

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return changes to the `expected` prediction as independent pulls."""
        raise NotImplementedError

    def pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return the data less the `expected` prediction as independent pulls."""
        raise NotImplementedError

    def floored(self, expected: np.ndarray) -> np.ndarray:
        """Return a prediction near `expected`, against which no single pull can outweigh all others."""
        return expected

    @property
    def is_calibrated(self) -> bool:
        """Whether the gradient's covariance is the curvature, so that the errors need no correction."""
        raise NotImplementedError

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of the gradient, from a prediction and its derivatives."""
        raise NotImplementedError

    @property
    def omits_normalisation(self) -> bool:
        """Whether the data have errors of normalisation, which the cost leaves out."""
        return False

    def normalisation_pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return how one sigma of each such error would move the pulls of data that lie on `expected`."""
        raise NotImplementedError


class PoissonCost(Cost):
    """Poisson's likelihood of a histogram, in effective events.

    An effective event has one `weight`, or `locally` that of the events near it.
    """

    follows_places = True

    def __init__(self, histogram: Histogram, *, locally: bool = False) -> None:
        self.edges, self._data = histogram.edges, histogram
        self.weight = histogram.local_weights if locally else histogram.event_weight
        self._counts = histogram.counts / self.weight
        self._noise = histogram.noise_between(histogram.edges)
        self._pedestal = 0.0 if histogram.pedestal is None else self._noise / self.weight

    def floored(self, expected: np.ndarray) -> np.ndarray:
        """Add one effective event, spread over all bins, for a lone event where none is expected."""
        return np.abs(expected) + self.weight / expected.size

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return the cost of viewed predictions."""
        return poisson_terms(self._counts, expected, self._pedestal, exact=exact)

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return changes to the `expected` prediction as independent pulls."""
        level = np.abs(expected) + self._noise
        return changes / np.sqrt((level + 1e-12 * level.mean() + _TINY) * self.weight)

    def pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return the data less the `expected` prediction as independent pulls."""
        return self.whitened(self._data.counts - expected, expected)

    @property
    def is_calibrated(self) -> bool:
        """Whether the gradient's covariance is the curvature, so that the errors need no correction."""
        return self._data.has_equal_weights

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of the gradient, from a prediction and its derivatives."""
        level = np.maximum(rows[0], 0) + self._noise
        return _weighted_scores(level, rows[1:], self._data.variances / self.weight**2)


class EventsCost(Cost):
    """The extended likelihood of events. Its first term is their expected number."""

    def __init__(self, events: Events) -> None:
        self.edges = np.array(events.window)
        self.weight = events.event_weight
        self._events = events
        self.nodes: Nodes = Nodes(events)
        self._level = events.total / events.window.length / self.weight

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        """The nodes."""
        return self.nodes.x

    @property
    def is_calibrated(self) -> bool:
        """Whether all events weigh the same."""
        return self._events.has_equal_weights

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return the cost of viewed predictions."""
        counts = np.append(0.0, self.nodes.weights / self.weight)
        floored = np.maximum(expected, _TINY)
        first = -counts / floored * (expected > _TINY)
        second = -first / floored
        first[:, 0] = 1
        return Terms(expected[:, 0] - np.log(floored / self._level) @ counts, first, second[:, None])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of the gradient, which comes from the squared weights."""
        return _weighted_scores(rows[0, 1:], rows[1:, 1:], self.nodes.squares / self.weight**2)


class ChiSquare(Cost):
    """Half a chi-square, whose pulls are ``whitening @ (prediction - observed)``.

    `variances` are the true ones of `observed`, where the whitening assumed others.
    """

    def __init__(
        self, edges: np.ndarray, whitening: Any, observed: np.ndarray, variances: Any = None
    ) -> None:
        self.edges, self.whitening, self.observed, self._variances = edges, whitening, observed, variances
        self._target = whitening @ observed

    @property
    def is_calibrated(self) -> bool:
        """Whether the whitening assumed the true variances."""
        return self._variances is None

    def view(self, rows: np.ndarray) -> np.ndarray:
        """Return predictions, or their derivatives, as pulls."""
        return (rows.reshape(-1, rows.shape[-1]) @ self.whitening.T).reshape(*rows.shape[:-1], -1)

    def terms(self, expected: np.ndarray, *, exact: bool) -> Terms:
        """Return the cost of viewed predictions."""
        pulls = expected - self._target
        return Terms((pulls * pulls).sum(axis=-1) / 2, pulls, 1.0)

    def whitened(self, changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return changes to the prediction as independent pulls."""
        return self.view(changes)

    def pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return the data less the `expected` prediction as independent pulls."""
        return self._target - self.view(expected)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of the gradient."""
        pulls = self.view(rows[1:])
        scores = pulls if self._variances is None else pulls @ self.whitening * np.sqrt(self._variances)
        return scores @ scores.T


class PointsCost(ChiSquare):
    """The chi-square of measured points. Their bins may overlap, and a width of zero takes the density."""

    follows_places = True

    def __init__(self, points: SortedPoints) -> None:
        self._points, self.error_scale = points, points.scale
        wide = points.widths > 0
        low, high = ((points.x + sign * points.widths / 2)[wide] for sign in (-1, 1))
        super().__init__(np.union1d(low, high), points.whitening, points.y)
        self.x, n_bins = points.x[~wide], max(self.edges.size - 1, 0)
        first, size = np.zeros(wide.size, int), np.ones(wide.size, int)
        first[wide], first[~wide] = np.searchsorted(self.edges, low), n_bins + np.arange(self.x.size)
        size[wide] = np.searchsorted(self.edges, high) - first[wide]
        columns = np.concatenate([np.arange(*ends) for ends in zip(first, first + size, strict=True)])
        shares = np.repeat(1 / np.where(wide, points.widths, 1.0), size)
        self._averaging = sparse.csr_array(
            (shares, columns, np.append(0, np.cumsum(size))), (wide.size, n_bins + self.x.size)
        )
        self._to_pulls = None if points.is_correlated else sparse.csr_array(self.whitening) @ self._averaging
        self._shrunk = min(points.scale, 1.0)
        self.shapes: dict[Any, Any] = {}  # what the score map has tried here

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "shapes": {}}

    @property
    def is_calibrated(self) -> bool:
        """Whether the fit takes the errors at least as large as they were given."""
        return self._shrunk == 1

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of the gradient. Errors that were shrunk for the search count in full."""
        return super().spread(rows) / self._shrunk**2

    @property
    def omits_normalisation(self) -> bool:
        """Whether a table's sources of error hold a normalisation."""
        return self._points.normalisation is not None

    def normalisation_pulls(self, expected: np.ndarray) -> np.ndarray:
        """Return how one sigma of each source would move the pulls: (pulls, sources)."""
        assert self._points.normalisation is not None
        return self.whitening @ self._points.normalisation.shifts(self.means(expected))

    def means(self, rows: np.ndarray) -> np.ndarray:
        """Return predictions as the mean at each point."""
        return _applied(self._averaging, rows)

    def view(self, rows: np.ndarray) -> np.ndarray:
        """Return predictions, or their derivatives, as pulls."""
        return super().view(self.means(rows)) if self._to_pulls is None else _applied(self._to_pulls, rows)


def _applied(matrix: Any, rows: np.ndarray) -> np.ndarray:
    return (matrix @ rows.reshape(-1, rows.shape[-1]).T).T.reshape(*rows.shape[:-1], -1)


@singledispatch
def cost_of(data: ChannelData) -> Cost:
    """Return the likelihood of data that have been read."""
    raise NotImplementedError(f"{type(data).__name__} has no cost.")


cost_of.register(Histogram, PoissonCost)
cost_of.register(SortedPoints, PointsCost)


@cost_of.register
def _cost_of_events(data: Events) -> Cost:
    """Events whose weights cancel have no likelihood of their own, and are fitted in bins."""
    return EventsCost(data) if data.pedestal is None else PoissonCost(data.histogram)


def _weighted_scores(level: np.ndarray, slopes: np.ndarray, squares: np.ndarray) -> np.ndarray:
    scores = slopes / np.maximum(level, _TINY) * (level > _TINY)
    return (scores * squares) @ scores.T
