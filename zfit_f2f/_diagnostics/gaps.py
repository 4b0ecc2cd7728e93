"""Doubts about empty stretches that come from how the data were prepared, and not from physics."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._engine.channel import Channel
from .._engine.solver import Minimum
from .._input.stretches import empty_stretches

_EVENTS_MISSED_AT_AN_EDGE = 5.0


def about_gaps(channel: Channel, minimum: Minimum) -> Iterator[str]:
    """Yield doubts about empty stretches beside well-filled ones, as blinding, cuts and rounding leave."""
    if channel.setup.signed:
        return
    gaps, at_edges, n_rounded = empty_stretches(histogram := channel.data.histogram)
    if n_rounded:
        yield (
            f"There are no events in {n_rounded} stretches that have many on both sides, as if the values "
            "were rounded. That spoils the goodness of fit and may bias the result. Fit a histogram whose "
            "bins each hold whole steps of the rounding."
        )
    for start, end in gaps:
        yield (
            f"There are no events between {start:.5g} and {end:.5g}, though there are many on both "
            "sides. If that stretch was blinded or vetoed, the result is wrong: the fit takes it for a dip."
        )
    for start, end in at_edges:
        # A background that ends at a threshold expects nothing there.
        background = channel.binned.fitted(minimum.values, minimum.free).background[0, 0]
        expected = background[slice(*np.searchsorted(histogram.edges, [start, end]))].sum()
        if expected > _EVENTS_MISSED_AT_AN_EDGE * histogram.event_weight:
            yield (
                f"There are no events between {start:.5g} and {end:.5g}, at an edge of the window, where the "
                f"background expects {expected:.3g}. If they were cut away, the result is biased. Narrow the "
                "window to the range of the data."
            )
