"""The smooth part of the interference, which the effective signal leaves for the background to absorb."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._engine.channel import ChannelFit
from .._engine.start import Solved
from .._solver.errors import inverse

_STEEP_BACKGROUND = 100.0
_HARMFUL_BIAS = 0.3  # standard deviations
_PLACES = (np.arange(256) + 0.5) / 256  # across the window
_TO_CUBIC = np.linalg.pinv(np.vander(_PLACES, 4))


def about_leftover(solved: Solved, channel: ChannelFit) -> Iterator[str]:
    """Yield a doubt about a background that is too steep, or too stiff for the data's precision."""
    minimum, envelope, window = solved.minimum, channel.setup.envelope, channel.data.window
    if channel.has_points or solved.problem.has_no_background(channel, minimum):
        return
    index = None if channel.data.pedestal is None else channel.yield_place
    if index is not None and not minimum.values[index] > 3 * solved.errors.standard[index]:
        return  # the weights have taken it away
    channel = channel if channel.cost.nodes is None else channel.binned
    on_mesh = np.log(np.maximum(channel.fitted(minimum.values, minimum.free).on_mesh[0], 1e-300))
    level = np.interp(window.low + window.length * _PLACES, channel.setup.background.mesh, on_mesh)
    if not envelope and np.ptp(level) > np.log(_STEEP_BACKGROUND):
        yield (
            f"The background varies by more than a factor of {_STEEP_BACKGROUND:.0f} across the window, and "
            "interference varies with it. Fit with envelope=True, or narrow the window."
        )
    # Only the trend counts; a template's wiggles are noise.
    elif level.min() > -600 and (bias := _bias(solved, channel, _TO_CUBIC @ level)) > _HARMFUL_BIAS:
        yield (
            "The background is too stiff to absorb the interference's long tails. For a relativistic "
            f"Breit-Wigner, that biases the mass or the width by about {bias:.1f} of its error. Add a "
            f"degree or a remainder{'' if envelope else ', try envelope=True'}, or narrow the window."
        )


def _bias(solved: Solved, channel: ChannelFit, trend: np.ndarray) -> float:
    """Return the largest first-order shift of a mass or a width, in errors, as if this channel were alone.

    True interference has the tails ``n_asym f(x) / (pi (x - m))``, where f is the root of the background
    times the propagator's other factor, ``1 / (x + m)``, and is 1 at the pole.
    """
    problem, values, errors = solved.problem, solved.minimum.values, solved.errors.standard
    edges, (low, high) = channel.cost.edges, channel.data.window
    m, n_asym = (values[channel.places(part), None] for part in ("m", "n_asym"))
    x = (edges[1:] + edges[:-1]) / 2
    x = np.where(np.abs(x - m) < 1e-9 * (high - low), m + 1e-9 * (high - low), x)
    level = np.polyval(trend, (np.hstack([m, x]) - low) / (high - low))
    root = np.exp((level[:, 1:] - level[:, :1]) / 2)
    missing = root * 2 * m / (np.abs(x) + m) - (root if channel.setup.envelope else 1)
    leftover = (n_asym / np.pi * missing / (x - m)).sum(axis=0) * (edges[1:] - edges[:-1])

    rows = channel.fitted(values, solved.minimum.free).rows[0]
    free = np.zeros(values.size, bool)
    free[channel.indices] = errors[channel.indices] > 0
    pulls = channel.cost.whitened(np.vstack([leftover, problem.slopes(channel, rows[1:])[free]]), rows[0])
    # Not the fit's own second derivatives: most of the leftover is absorbed, which only these get exactly.
    curvature = inverse(pulls[1:] @ pulls[1:].T + problem.parameters.pull_curvature[free][:, free])
    if curvature is None:
        return 0.0
    shifts = np.zeros(values.size)
    shifts[free] = curvature @ (pulls[1:] @ pulls[0]) / errors[free]
    return float(np.abs(shifts[problem.poles]).max(initial=0))
