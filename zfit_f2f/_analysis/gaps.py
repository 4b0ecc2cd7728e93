"""Doubts about empty stretches that come from how the data were prepared, and not from physics."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._input.data import Histogram
from .._input.stretches import MOST_GAPS, empty_stretches
from .model import FitModel

_EVENTS_MISSED_AT_AN_EDGE = 5.0


def about_gaps(histogram: Histogram, model: FitModel, values: np.ndarray) -> Iterator[str]:
    """Yield doubts about empty stretches beside well-filled ones, as blinding, cuts and rounding leave."""
    gaps, at_edges = empty_stretches(histogram)
    if len(gaps) > MOST_GAPS:
        yield (
            f"There are no events in {len(gaps)} stretches that have many on both sides, as if the values "
            "were rounded. That spoils the goodness of fit and may bias the result. Fit a histogram whose "
            "bins each hold whole steps of the rounding."
        )
        return
    for start, end in gaps:
        yield (
            f"There are no events between {start:.5g} and {end:.5g}, though there are many on both "
            "sides. If that stretch was blinded or vetoed, the result is wrong: the fit takes it for a dip."
        )
    for start, end in at_edges:
        # A background that ends at a threshold expects nothing there.
        expected = model.expected_counts(model.background_alone(values), np.array([start, end]))[0]
        if expected > _EVENTS_MISSED_AT_AN_EDGE * histogram.event_weight:
            yield (
                f"There are no events between {start:.5g} and {end:.5g}, at an edge of the window, where the "
                f"background expects {expected:.3g}. If they were cut away, the result is biased. Narrow the "
                "window to the range of the data."
            )
