"""Checks of what interferes and what does not.

Under the *envelope*, a resonance is multiplied by ``sqrt(B(x) / B(m))``, so all of the background B
interferes with it. A reflection does not. If it is given as a part of B, the envelope bends the resonance's
shape, which biases its width or fakes a second resonance. It belongs in `incoherent`.

The reverse can go wrong too. The yield of an incoherent part is measured only by what the other smooth terms
cannot imitate of its shape. So we ask how well they could describe the part if it held all of the channel's
events, which is a least-squares fit (`linearisation.py`). It is made twice. Yields add to the density, and
the coefficients of a background add to its logarithm.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import integrate, special

from ..._model.channel import ChannelFit
from ..._model.minimum import Minimum
from ..._model.resonance import NO_POLES
from ..background_peaks import GRID, peaks_in
from ..linearisation import Linearisation
from .wording import position_of

# A lesser peak may be a ripple in the spline of a template, and hardly changes the envelope.
_LOWEST_PEAK = 0.05  # of the background at its top
_LEAST_SIGNIFICANCE = 3.0  # standard deviations of the data
_CHANCE_OF_WORSE = 0.0027  # an imitation counts unless the data would exclude it by three standard deviations
_TINY = 1e-100  # of the part; a background below it would make their ratio overflow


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
    """Yield each part's own warnings, and one about a free yield that the data do not determine."""
    for label, term in channel.setup.incoherent.items():
        yield from term.warnings
        if term.yield_index is None or not channel.data.total:
            continue
        place = channel.places(label)[term.yield_index]
        is_free = minimum.free[place] and not channel.parameters.pull_slopes[:, place].any()
        if is_free and _can_be_imitated(channel.binned, minimum, label, place):
            yield (
                f"The data cannot tell {label} from the background or the other incoherent parts. So its "
                "yield means nothing, and the errors may be too small, since the background that interferes "
                "is unknown. Fix or constrain that yield, leave the part out, or pass background=False."
            )


def _can_be_imitated(channel: ChannelFit, minimum: Minimum, label: str, yield_place: int) -> bool:
    """Tell whether the other smooth terms of a binned channel can describe the part with that `label`."""
    cost = channel.cost
    expected = cost.floored(channel.fitted(minimum.values, minimum.free).rows[0, 0])

    # A term whose yield has ended at zero has no derivatives in its shape.
    values = minimum.values.copy()
    values[yield_place] = channel.data.total
    background_yield = channel.yield_place
    if background_yield is not None:
        values[background_yield] = channel.data.total
    prediction = channel.at_data(values[None, channel.indices], NO_POLES)
    part = prediction.terms[label].rows[0, 0]
    slopes = prediction.rows[0, 1:]  # (columns, sites)

    def is_described(target: np.ndarray, slopes: np.ndarray, places: list[int]) -> bool:
        """Fit the `target` with the `slopes` of the free parameters among `places`, and test the rest."""
        moved = np.array([place for place in set(places) - {yield_place} if minimum.free[place]], int)
        pull_slopes = channel.parameters.pull_slopes[:, moved]
        pull_slopes = pull_slopes[pull_slopes.any(axis=1)]
        of_data = (moved[:, None] == channel.indices) @ cost.whitened(slopes, expected)
        pulls = np.append(cost.whitened(target, expected), np.zeros(len(pull_slopes)))
        residuals = Linearisation(pulls, np.hstack([of_data, pull_slopes.T])).residuals
        # The noise of a simulation adds up to one degree of freedom for each of its constraints.
        return bool(residuals @ residuals < special.chdtri(1 + len(pull_slopes), _CHANCE_OF_WORSE))

    if is_described(part, slopes, channel.smooth):
        return True
    # A narrow peak is the exponential of a parabola too, but the background is needed beside it.
    fills_window = channel.setup.incoherent[label].fills_window
    if background_yield is None or not (minimum.free[background_yield] and fills_window):
        return False
    background = prediction.background.rows[0, 0]
    has_both = (part > 0) & (background > _TINY * part)
    ratio = np.divide(part, background, out=np.ones(part.size), where=has_both)
    slopes[channel.layout.background] *= ratio  # so that they are the part times the derivatives of ln B
    target = np.where(has_both, part * np.log(ratio), part)
    return is_described(target, slopes, channel.places("background", label))
