"""A zfit data set as the points that a likelihood sums over."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
import zfit

from .._data.exclusion import Stretches, is_kept, joined, kept_shares
from .._data.forms import Events
from .._data.histogram_checks import are_bin_centres, stated_variances
from .._data.nodes import Nodes
from .._data.reading import read_array, require_cover
from .._data.sorted_points import SortedPoints
from .._math.window import Window
from .._pdf_parts.arguments import known_limits, pdf_window


class Sample(Protocol):
    """Weighted points that a log-density is summed over. For a binned model, `x` holds the bins' indices."""

    x: np.ndarray
    weights: np.ndarray
    squares: np.ndarray

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: float) -> bool:
        """Change the points if they do not give the sum precisely enough, and tell whether they changed."""


class ExactSample:
    """Points that stand for themselves."""

    def __init__(self, x: np.ndarray, weights: np.ndarray, squares: np.ndarray) -> None:
        self.x, self.weights, self.squares = x, weights, squares

    def refine(self, log_density: np.ndarray, features: np.ndarray, nll: float) -> bool:
        """Return False."""
        return False


class Weighing(NamedTuple):
    """What one effective event of a channel weighs, and the pedestal in its bins if its weights cancel."""

    event_weight: float = 1.0
    pedestal: np.ndarray = np.zeros(0)

    @classmethod
    def of(cls, sample: Sample) -> Weighing:
        """Return it for weights that do not cancel."""
        total = sample.weights.sum()
        return cls(float(sample.squares.sum() / total) if total > 0 else 1.0)


class Selection(NamedTuple):
    """What a channel's data measure of its model: all that is not `excluded`, or its means at `points`."""

    excluded: Stretches = ()
    points: SortedPoints | None = None

    def shares(self, model: Any) -> np.ndarray:
        """Return how much of each bin of a binned model counts."""
        edges = np.ravel(model.space.binning.edges[0])
        return kept_shares(edges[:-1], edges[1:], self.excluded)


def is_binned(model: Any) -> bool:
    """Tell whether a model is a binned PDF."""
    return isinstance(model, zfit.interface.ZfitBinnedPDF)


def ranges_in(model: Any, observable: str) -> list[Window]:
    """Return the ranges of one observable that an unbinned model is normalised on."""
    if not model.norm.has_limits:
        return []
    ranges = sorted({Window(*known_limits(part.with_obs(observable)) or ()) for part in model.norm})
    if not isinstance(model, zfit.pdf.TruncatedPDF) or model.n_obs > 1:
        return ranges
    kept = joined([Window(*known_limits(part) or ()) for part in model.limits])
    overlaps = (Window(max(a.low, b.low), min(a.high, b.high)) for a in ranges for b in kept)
    return [each for each in overlaps if each.length > 0]


def gaps_of(pdf: Any) -> Stretches:
    """Return the stretches of its window that a truncated PDF leaves out."""
    low, high = pdf_window(pdf, "background")
    ends = [low, *(end for each in ranges_in(pdf, pdf.obs[0]) for end in each), high]
    return tuple(Window(*pair) for pair in zip(ends[::2], ends[1::2], strict=True) if pair[0] < pair[1])


def require_same_cuts(data: Any, model: Any, name: str = "data") -> None:
    """Refuse events that were cut more tightly than their model is normalised. zfit would only warn."""
    for observable in () if is_binned(model) else model.obs:
        require_cover(data.space.with_obs(observable), ranges_in(model, observable), name)


def events_outside(data: Any, model: Any, name: str = "data") -> str | None:
    """Return a sentence on events that lie where their model is not normalised, if there are any."""
    is_truncated = isinstance(model, zfit.pdf.TruncatedPDF) and model.n_obs == 1
    if is_binned(model) or not model.norm.has_limits or (data.space == model.norm and not is_truncated):
        return None
    inside = np.ravel(model.norm.inside(x := data.value(model.obs)))
    if is_truncated:
        inside = inside & ~is_kept(np.ravel(x), tuple(ranges_in(model, model.obs[0])))
    count = int(np.sum(~inside))
    ranges = ", ".join(str(tuple(each)) for observable in model.obs for each in ranges_in(model, observable))
    sentence = (
        f"{name} has {count:,} events outside the range that its model is normalised on, {ranges}. zfit "
        "counts them all the same, which biases the fit. Cut them away, as with data.with_obs(model.norm)."
    )
    return sentence if count else None


def sample_of(data: Any, model: Any, selection: Selection | None = None) -> Sample:
    """Return nodes for events in one observable, and otherwise the events or the bins themselves."""
    excluded, points = selection = selection or Selection()
    if points is not None:
        return ExactSample(np.arange(points.x.size, dtype=float), np.ravel(data.weights), points.errors**2)
    if is_binned(model):
        kept = selection.shares(model) > 0 if excluded else 1.0
        counts, given = kept * np.ravel(data.values()), data.variances()
        variances = stated_variances(counts, None if given is None else kept * np.ravel(given))
        return ExactSample(
            np.arange(counts.size, dtype=float), counts, counts if variances is None else variances
        )
    x = read_array(np.ravel(data.value(model.obs)), "data")
    weights = None if data.weights is None else read_array(np.ravel(data.weights), "the weights of data")
    if excluded:
        x, weights = x[kept := is_kept(x, excluded)], weights if weights is None else weights[kept]
    if weights is not None and are_bin_centres(x, weights) and (weights >= 0).all():
        return ExactSample(x, weights, weights)
    if model.n_obs == 1 and x.size and (weights is None or weights.sum() > 0):
        limits = (
            [limit for part in model.space for limit in known_limits(part) or ()]
            if model.space.has_limits
            else []
        )
        window = Window(*(float(pick([x.min(), x.max(), *limits])) for pick in (min, max)))
        if 0 < window.length < np.inf:
            return Nodes(Events(x, weights, window))
    weights = np.ones(x.size // model.n_obs) if weights is None else weights
    return ExactSample(x, weights, weights**2)
