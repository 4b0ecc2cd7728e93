"""Doubts about empty stretches that come from how the data were prepared, and not from physics."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._engine.channel import ChannelFit
from .._input.data.forms import Histogram
from .._input.data.stretches import empty_stretches
from .._solver.minimiser import Minimum

_EVENTS_MISSED_AT_AN_EDGE = 5.0


def about_channel_gaps(channel: ChannelFit, minimum: Minimum) -> Iterator[str]:
    """Yield `about_gaps` for a channel at its minimum."""

    def background(low: float, high: float) -> float:
        counts = channel.binned.fitted(minimum.values, minimum.free).background[0, 0]
        return counts[slice(*np.searchsorted(channel.data.histogram.edges, [low, high]))].sum()

    if not channel.has_points:
        yield from about_gaps(channel.data.histogram, background)


def about_gaps(
    histogram: Histogram, expected_between: Callable[[float, float], float], harmless_step: float = 0.0
) -> Iterator[str]:
    """Yield doubts about empty stretches beside well-filled ones, as blinding, cuts and rounding leave."""
    gaps, at_edges, n_rounded, step = empty_stretches(histogram)
    if step > harmless_step:
        yield (
            f"There are no events in {n_rounded} stretches that have many on both sides, as if the values "
            "were rounded. That spoils the goodness of fit and may bias the result. Fit a histogram whose "
            "bins each hold whole steps of the rounding."
        )
    for start, end in gaps:
        yield (
            f"There are no events between {start:.5g} and {end:.5g}, though there are many on both "
            "sides. If that stretch was blinded or vetoed, the result is wrong: the fit takes it for a "
            f"dip. Pass exclude=({start:.5g}, {end:.5g}), with its true ends, to fit, fit_spectrum or scan."
        )
    for start, end in at_edges:
        # A background that ends at a threshold expects nothing there.
        expected = expected_between(start, end)
        if expected > _EVENTS_MISSED_AT_AN_EDGE * histogram.event_weight:
            yield (
                f"There are no events between {start:.5g} and {end:.5g}, at an edge of the window, where the "
                f"background expects {expected:.3g}. If they were cut away, the result is biased. Narrow the "
                "window to the range of the data."
            )
