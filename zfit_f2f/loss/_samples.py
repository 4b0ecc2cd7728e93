"""A zfit data set as the points that a likelihood sums over."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._input.arguments import known_limits
from .._input.data import Events, is_histogram_in_disguise
from .._input.nodes import Nodes
from .._input.reading import histogram_variances, read_array, require_cover
from .._series.curve import Window
from ._graph import ExactSample, Sample, is_binned


def check_ranges(data: Any, model: Any) -> None:
    """Refuse events that were cut more tightly than their model is normalised. zfit would only warn."""
    if not is_binned(model) and model.n_obs == 1 and model.norm.has_limits:
        require_cover(data.space, [known_limits(part) for part in model.norm], "data")


def sample_of(data: Any, model: Any) -> Sample:
    """Return nodes for events in one observable, and otherwise the events or the bins themselves."""
    if is_binned(model):
        counts, variances = np.ravel(data.values()), histogram_variances(data)
        return ExactSample(
            np.arange(counts.size, dtype=float), counts, counts if variances is None else np.ravel(variances)
        )
    x = read_array(np.ravel(data.value(model.obs)), "data")
    weights = None if data.weights is None else read_array(np.asarray(data.weights), "the weights of data")
    if (
        model.n_obs == 1
        and x.size
        and (weights is None or weights.sum() > 0)
        and not is_histogram_in_disguise(x, weights)
    ):
        limits = (
            [limit for part in model.space for limit in known_limits(part) or ()]
            if model.space.has_limits
            else []
        )
        window = Window(*(float(pick([x.min(), x.max(), *limits])) for pick in (min, max)))
        if 0 < window.length < np.inf:
            return Nodes(Events(x, weights, window))
    weights = np.ones(x.size // model.n_obs) if weights is None else weights
    return ExactSample(x, weights, weights if is_histogram_in_disguise(x, weights) else weights**2)
