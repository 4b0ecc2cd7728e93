"""A zfit data set as the weighted points that a likelihood sums over.

A *channel* is one pair of a model and a data set in a zfit loss. Whatever its data are, the likelihood
needs only a sum of the form

    sum_i w_i ln f(x_i)

over the model's density f. A `Sample` holds those x_i and w_i, and `sample_of` makes it:

* Events in one observable are replaced by `Nodes`: a few hundred weighted quadrature points that give the
  same sum, so that its cost does not grow with the number of events.
* Events in several observables stand for themselves.
* For a histogram, x_i is the index of a bin and w_i its content.
* For measured points with errors, such as cross sections, x_i is the index of a point and w_i its value.
  They enter a chi-square in place of the sum above.

Two small records go with a sample. Its `Weighing` tells how to count weighted data in effective events, and
its `Selection` which part of the model the data measure. The module also finds the ranges that a model is
normalised on, and checks the events against them. A `Window` is one range, ``(low, high)``.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import zfit
from zfit.interface import ZfitBinnedData, ZfitBinnedPDF, ZfitPDF

from .._data.arrays import read_array
from .._data.events import require_cover
from .._data.exclusion import Stretches, is_kept, joined, kept_shares
from .._data.forms import Events
from .._data.histogram_checks import are_bin_centres, stated_variances
from .._data.nodes import Nodes
from .._data.sorted_points import SortedPoints
from .._math.window import Window
from .._pdf_parts.arguments import known_limits, pdf_window

DataSet: TypeAlias = "zfit.Data | ZfitBinnedData"


class Sample(Protocol):
    """Weighted points that a log-density is summed over."""

    # Places, or the indices of bins or of measured points. Places in several observables are
    # (points, observables), which may have been flattened.
    x: np.ndarray
    weights: np.ndarray  # the sum of the weights of the events that each point stands for
    squares: np.ndarray  # the sum of their squared weights, which is the variance of `weights`

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: float) -> bool:
        """Change the points if they do not give the sum precisely enough, and tell whether they changed.

        `log_density` is the model's at `x`, and `nll` the loss that followed from it. `features` is
        (structures, 2): the centre and the scale of each peak that might hide between the points.
        """


class ExactSample:
    """A `Sample` whose points are the data themselves, so that the sum over them is exact."""

    def __init__(self, x: np.ndarray, weights: np.ndarray, squares: np.ndarray) -> None:
        self.x = x
        self.weights = weights
        self.squares = squares

    @classmethod
    def by_index(cls, contents: np.ndarray, variances: np.ndarray) -> ExactSample:
        """Return the sample of some bins, whose `x` is 0, 1, 2, and so on."""
        return cls(np.arange(contents.size, dtype=float), contents, variances)

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: float) -> bool:
        """Return False, since an exact sum needs no further points."""
        return False


class Weighing(NamedTuple):
    """How a channel's weighted data are counted, so that they fluctuate like Poisson counts.

    Data and model are both divided by `event_weight`, sum w^2 / sum w. The data then add up to the effective
    number of events, (sum w)^2 / sum w^2.

    Where weights cancel, as sWeights do away from a peak, a bin's variance does not vanish with its content.
    Such a channel is fitted in bins, with a known `pedestal` added to the data and the model alike.
    """

    event_weight: float = 1.0
    pedestal: np.ndarray = np.zeros(0)  # for each bin, in the units of its content; empty if there is none

    @classmethod
    def of(cls, sample: Sample) -> Weighing:
        """Return the weighing of a sample whose weights do not cancel."""
        sum_of_weights = sample.weights.sum()
        if sum_of_weights > 0:
            return cls(float(sample.squares.sum() / sum_of_weights))
        return cls()


class Selection(NamedTuple):
    """What a channel's data measure of its model. By default that is all of it."""

    excluded: Stretches = ()  # windows that are vetoed or blinded
    points: SortedPoints | None = None  # if the data are measured values with errors, and no counts

    def shares(self, model: ZfitBinnedPDF) -> np.ndarray:
        """Return the fraction of each bin of a binned model that lies outside the excluded stretches."""
        edges = np.ravel(model.space.binning.edges[0])
        return kept_shares(edges[:-1], edges[1:], self.excluded)

    def bin_mask(self, model: ZfitBinnedPDF) -> np.ndarray | float:
        """Return the factor for the data's bins: 0 for a bin that is wholly excluded, and otherwise 1."""
        return self.shares(model) > 0 if self.excluded else 1.0


def is_binned(model: ZfitPDF) -> bool:
    """Tell whether a model is a binned PDF."""
    return isinstance(model, ZfitBinnedPDF)


def ranges_in(model: ZfitPDF, observable: str) -> list[Window]:
    """Return the ranges of one observable that an unbinned model is normalised on, in rising order.

    For a ``TruncatedPDF`` in one observable, only the parts that it keeps are returned.
    """
    if not model.norm.has_limits:
        return []
    norm_ranges = sorted({_limits_of(part.with_obs(observable)) for part in model.norm})
    if not isinstance(model, zfit.pdf.TruncatedPDF) or model.n_obs > 1:
        return norm_ranges
    kept_ranges = joined([_limits_of(part) for part in model.limits])
    overlaps = [
        Window(max(norm.low, kept.low), min(norm.high, kept.high))
        for norm in norm_ranges
        for kept in kept_ranges
    ]
    return [overlap for overlap in overlaps if overlap.length > 0]


def _limits_of(space: zfit.Space) -> Window:
    """Return the limits of a space that is one range of one observable."""
    limits = known_limits(space) or ()
    return Window(*limits)


def gaps_of(pdf: ZfitPDF) -> Stretches:
    """Return the stretches of its window that a truncated PDF leaves out."""
    window = pdf_window(pdf, "background")
    kept_ranges = ranges_in(pdf, pdf.obs[0])
    gap_starts = [window.low, *(kept.high for kept in kept_ranges)]
    gap_ends = [*(kept.low for kept in kept_ranges), window.high]
    return tuple(Window(start, end) for start, end in zip(gap_starts, gap_ends, strict=True) if start < end)


def require_same_cuts(data: DataSet, model: ZfitPDF, name: str = "data") -> None:
    """Refuse events that were cut more tightly than their model is normalised. zfit would only warn."""
    if is_binned(model):
        return
    for observable in model.obs:
        require_cover(data.space.with_obs(observable), ranges_in(model, observable), name)


def events_outside(data: DataSet, model: ZfitPDF, name: str = "data") -> str | None:
    """Return a message about events that lie where their model is not normalised, or None if none do."""
    if is_binned(model) or not model.norm.has_limits:
        return None
    is_truncated = isinstance(model, zfit.pdf.TruncatedPDF) and model.n_obs == 1
    if data.space == model.norm and not is_truncated:
        return None  # zfit has cut the events to that space
    x = data.value(model.obs)
    is_inside = np.ravel(model.norm.inside(x))
    if is_truncated:
        # `is_kept` marks the places that lie in none of the windows that it is given.
        is_in_gap = is_kept(np.ravel(x), tuple(ranges_in(model, model.obs[0])))
        is_inside = is_inside & ~is_in_gap
    n_outside = int(np.sum(~is_inside))
    if not n_outside:
        return None
    windows = [window for observable in model.obs for window in ranges_in(model, observable)]
    ranges = ", ".join(str(tuple(window)) for window in windows)
    return (
        f"{name} has {n_outside:,} events outside the range that its model is normalised on, {ranges}. zfit "
        "counts them all the same, which biases the fit. Cut them away, as with data.with_obs(model.norm)."
    )


def sample_of(data: DataSet, model: ZfitPDF, selection: Selection | None = None) -> Sample:
    """Return the points that a channel's likelihood sums over, without the data that are excluded."""
    if selection is None:
        selection = Selection()
    if selection.points is not None:
        # A zfit.Data holds the values of measured points as its weights.
        indices = np.arange(selection.points.x.size, dtype=float)
        return ExactSample(indices, np.ravel(data.weights), selection.points.errors**2)
    if is_binned(model):
        return _sample_of_bins(data, selection.bin_mask(model))
    return _sample_of_events(data, model, selection.excluded)


def _sample_of_bins(data: ZfitBinnedData, mask: np.ndarray | float) -> ExactSample:
    """Return a histogram's bins times a mask. The variances are Poisson's, unless the data state others."""
    counts = mask * np.ravel(data.values())
    stored_variances = data.variances()
    if stored_variances is not None:
        stored_variances = mask * np.ravel(stored_variances)
    variances = stated_variances(counts, stored_variances)
    return ExactSample.by_index(counts, counts if variances is None else variances)


def _sample_of_events(data: zfit.Data, model: ZfitPDF, excluded: Stretches) -> Sample:
    """Return nodes in place of the events where that is possible, and otherwise the events themselves."""
    x = read_array(np.ravel(data.value(model.obs)), "data")
    weights = None
    if data.weights is not None:
        weights = read_array(np.ravel(data.weights), "the weights of data")
    if excluded:
        kept = is_kept(x, excluded)
        x = x[kept]
        if weights is not None:
            weights = weights[kept]

    if weights is not None and are_bin_centres(x, weights) and (weights >= 0).all():
        # This is a histogram in the form of events. Its weights are counts, with Poisson's variances.
        return ExactSample(x, weights, weights)

    if model.n_obs == 1 and x.size and (weights is None or weights.sum() > 0):
        window = _window_around(x, model.space)
        if 0 < window.length < np.inf:
            return Nodes(Events(x, weights, window))

    if weights is None:
        weights = np.ones(x.size // model.n_obs)
    return ExactSample(x, weights, weights**2)


def _window_around(x: np.ndarray, space: zfit.Space) -> Window:
    """Return the smallest window that holds all events and all ranges of a space in one observable."""
    extremes = [x.min(), x.max()]
    if space.has_limits:
        for part in space:
            extremes += known_limits(part) or ()
    return Window(float(min(extremes)), float(max(extremes)))
