"""A zfit data set as the points that a likelihood sums over."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np
import zfit

from .._data.forms import Events
from .._data.histogram_checks import are_bin_centres, stated_variances
from .._data.nodes import Nodes
from .._data.reading import read_array, require_cover
from .._math.window import Window
from .._zfit.arguments import known_limits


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


def is_binned(model: Any) -> bool:
    """Tell whether a model is a binned PDF."""
    return isinstance(model, zfit.interface.ZfitBinnedPDF)


def ranges_in(model: Any, observable: str) -> list[Window]:
    """Return the ranges of one observable that an unbinned model is normalised on."""
    if not model.norm.has_limits:
        return []
    return sorted({Window(*known_limits(part.with_obs(observable)) or ()) for part in model.norm})


def require_same_cuts(data: Any, model: Any, name: str = "data") -> None:
    """Refuse events that were cut more tightly than their model is normalised. zfit would only warn."""
    for observable in () if is_binned(model) else model.obs:
        require_cover(data.space.with_obs(observable), ranges_in(model, observable), name)


def events_outside(data: Any, model: Any, name: str = "data") -> str | None:
    """Return a sentence on events that lie where their model is not normalised, if there are any."""
    if is_binned(model) or not model.norm.has_limits or data.space == model.norm:
        return None
    count = int(np.sum(~np.asarray(model.norm.inside(data.value(model.obs)))))
    ranges = ", ".join(str(tuple(each)) for observable in model.obs for each in ranges_in(model, observable))
    sentence = (
        f"{name} has {count:,} events outside the range that its model is normalised on, {ranges}. zfit "
        "counts them all the same, which biases the fit. Cut them away with data.with_obs(model.norm)."
    )
    return sentence if count else None


def sample_of(data: Any, model: Any) -> Sample:
    """Return nodes for events in one observable, and otherwise the events or the bins themselves."""
    if is_binned(model):
        counts, given = np.ravel(data.values()), data.variances()
        variances = stated_variances(counts, None if given is None else np.ravel(given))
        return ExactSample(
            np.arange(counts.size, dtype=float), counts, counts if variances is None else variances
        )
    x = read_array(np.ravel(data.value(model.obs)), "data")
    weights = None if data.weights is None else read_array(np.ravel(data.weights), "the weights of data")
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
