"""Checks of what interferes and what does not.

Under the *envelope*, a resonance is multiplied by ``sqrt(B(x) / B(m))``, so all of the background B
interferes with it. A reflection does not. If it is given as a part of B, the envelope bends the resonance's
shape, which biases its width or fakes a second resonance. It belongs in `incoherent`.

The reverse can go wrong too. The yield Y of an incoherent part is measured only by what the other smooth
terms cannot imitate of its shape. Let v be the derivative of the pulls in Y, and v' what is left of v after
those terms have been refitted (`linearisation.py`). The error of Y is then at least ``1 / |v'|``.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import integrate

from ..._model.channel import ChannelFit
from ..._model.minimum import Minimum
from ..background_peaks import GRID, peaks_in
from ..linearisation import Linearisation
from .wording import position_of

# A lesser peak may be a ripple in the spline of a template, and hardly changes the envelope.
_LOWEST_PEAK = 0.05  # of the background at its top
_LEAST_SIGNIFICANCE = 3.0  # standard deviations of the data


def check_peak_under_envelope(channel: ChannelFit, minimum: Minimum) -> Iterator[str]:
    """Yield a warning if a caller's background PDF has a peak, as `background_peaks.py` defines one.

    A turn-on or a broad hump is none. The peak must also be high enough to matter, and visible in the data.
    """
    background = channel.setup.background
    if background.pdf is None or not (channel.setup.envelope and channel.places("m")):
        return
    binned = channel.binned
    prediction = binned.fitted(minimum.values, minimum.free)
    window = background.window
    x = window.low + window.length * GRID
    density = _means_around(x, background.mesh, prediction.background.on_mesh[0])

    expected = binned.cost.floored(prediction.rows[0, 0])
    for peak in sorted(peaks_in(density), key=np.max, reverse=True):
        top = peak.argmax()
        share_of_background = np.divide(peak, density, out=np.zeros(GRID.size), where=density > 0)
        at_sites = np.interp(binned.cost.site_positions, x, share_of_background)
        pulls = binned.cost.whitened(at_sites * prediction.background.rows[0, 0], expected)
        if share_of_background[top] > _LOWEST_PEAK and np.linalg.norm(pulls) > _LEAST_SIGNIFICANCE:
            width = window.length * GRID[1] * peak.sum() / peak[top]
            yield (
                f"The background has a peak of its own near {position_of(x[top], width, window)}, which is "
                "made to interfere with the resonances. A reflection or another peaking background does not "
                "interfere, and then biases masses and widths or fakes a resonance. Take it out of the "
                "background, and pass it as incoherent."
            )
            return


def _means_around(x: np.ndarray, mesh: np.ndarray, on_mesh: np.ndarray) -> np.ndarray:
    """Return a density's mean over the cell around each of the points `x`, which misses no spike."""
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    fine = np.union1d(mesh, edges)
    events_below = integrate.cumulative_trapezoid(np.interp(fine, mesh, on_mesh), fine, initial=0)
    return np.diff(np.interp(edges, fine, events_below)) / np.diff(edges)


def check_incoherent_parts(channel: ChannelFit, minimum: Minimum) -> Iterator[str]:
    """Yield each part's own warnings, and one about a yield that the data do not determine.

    They do not if its error exceeds all events of the channel, or if the part has replaced the background.
    """
    at_limit = minimum.at_limit(channel.parameters)
    has_lost_background = channel.yield_place is not None and at_limit[channel.yield_place]
    for label, term in channel.setup.incoherent.items():
        yield from term.warnings
        if term.yield_index is None or not channel.data.total:
            continue
        place = channel.places(label)[term.yield_index]
        if not minimum.free[place]:
            continue
        if has_lost_background and term.fills_window:
            yield (
                f"The background has vanished, and {label} has taken its place, so nothing is left to "
                "interfere with. If that is meant, pass background=False. Otherwise the data cannot tell the "
                "two apart: fix or constrain that part's yield."
            )
        elif _information_of(channel.binned, minimum, place) < channel.data.total**-2:
            yield (
                f"The data cannot tell {label} from the background or the other incoherent parts, so its "
                "yield means nothing, and nor does the share of the events that interferes. Fix or constrain "
                "that yield, or leave the part out."
            )


def _information_of(channel: ChannelFit, minimum: Minimum, place: int) -> float:
    """Return ``|v'|^2`` for the parameter at a `place`, in a binned channel. Constraints count as pulls."""
    rows = channel.fitted(minimum.values, minimum.free).rows[0]
    whitened = channel.cost.whitened(rows[1:], channel.cost.floored(rows[0]))  # (columns, pulls)
    others = [other for other in dict.fromkeys(channel.smooth) if other != place and minimum.free[other]]
    places = np.array([place, *others])
    of_data = (places[:, None] == channel.indices) @ whitened
    directions = np.hstack([of_data, channel.parameters.pull_slopes[:, places].T])
    unexplained = Linearisation(directions[0], directions[1:]).residuals
    return float(unexplained @ unexplained)
