"""Empty stretches that come from how the data were prepared, and that a fit takes for physics."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._input.data import Histogram
from .model import FitModel

_EVENTS_BESIDE_A_GAP = 30.0
_EVENTS_MISSED_AT_AN_EDGE = 5.0
_MOST_GAPS = 5


def about_gaps(histogram: Histogram, model: FitModel, values: np.ndarray) -> Iterator[str]:
    """Yield doubts about empty stretches beside well-filled ones, as blinding, cuts and rounding leave."""
    empty = np.diff(np.pad(histogram.variances == 0, 1).astype(int))
    low, high = histogram.edges[empty == 1], histogram.edges[empty == -1]
    filled_below, filled_above = (
        _is_well_filled(histogram, *side) for side in ((2 * low - high, low), (high, 2 * high - low))
    )
    stretches = np.transpose([low, high])
    gaps = stretches[filled_below & filled_above]
    if len(gaps) > _MOST_GAPS:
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
    window = histogram.window
    for start, end in stretches[(low == window.low) & filled_above | (high == window.high) & filled_below]:
        # A background that ends at a threshold expects nothing there.
        expected = model.expected_counts(model.background_alone(values), np.array([start, end]))[0]
        if expected > _EVENTS_MISSED_AT_AN_EDGE * histogram.event_weight:
            yield (
                f"There are no events between {start:.5g} and {end:.5g}, at an edge of the window, where the "
                f"background expects {expected:.3g}. If they were cut away, the result is biased. Narrow the "
                "window to the range of the data."
            )


def _is_well_filled(histogram: Histogram, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    total, variance = (
        np.diff(np.interp([low, high], histogram.edges, np.append(0, np.cumsum(each))), axis=0)[0]
        for each in (histogram.counts, histogram.variances)
    )
    return total > np.sqrt(_EVENTS_BESIDE_A_GAP * np.abs(variance)) + 1e-9 * histogram.total
