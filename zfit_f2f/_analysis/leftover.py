"""The smooth part of the interference, which the effective signal leaves for the background to absorb."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .errors import Errors
from .likelihood import CountingObjective
from .minimise import CheckedMinimum, inverse
from .objective import Objective
from .parameters import GAMMA, N_ASYM, M

_STEEP_BACKGROUND = 100.0
_HARMFUL_BIAS = 0.3  # standard deviations
_CELLS = 256


def about_leftover(objective: Objective, minimum: CheckedMinimum, errors: Errors) -> Iterator[str]:
    """Yield a doubt about a background that is too steep, or too stiff for the data's precision."""
    model, envelope = objective.model, objective.model.options.envelope
    if not isinstance(objective, CountingObjective):
        return
    edges = np.linspace(*objective.data.window, _CELLS + 1)
    background = model.compiled.counts(model.background_alone(minimum.values), edges).values
    if not envelope and background.max() > _STEEP_BACKGROUND * background.min():
        yield (
            f"The background varies by more than a factor of {_STEEP_BACKGROUND:.0f} across the window, and "
            "interference varies with it. Fit with envelope=True, or narrow the window."
        )
    elif (bias := _bias(objective, minimum, errors, background)) > _HARMFUL_BIAS:
        yield (
            "The background is too stiff to absorb the interference's long tails. For a relativistic "
            f"Breit-Wigner, that biases the mass or the width by about {bias:.1f} of its error. Add a "
            f"degree or a remainder{'' if envelope else ', try envelope=True'}, or narrow the window."
        )


def _bias(
    objective: CountingObjective, minimum: CheckedMinimum, errors: Errors, background: np.ndarray
) -> float:
    """Return the larger first-order shift of mass and width, in errors. `background` is in even bins.

    True interference has the tails ``n_asym f(x) / (pi (x - m))``, where f is the root of the background
    times the propagator's other factor, ``1 / (x + m)``, and is 1 at the pole.
    """
    model, values, variances = objective.model, minimum.values, np.diag(errors.covariance)
    free, (low, high), m = variances > 0, objective.data.window, values[M]
    if not (free[[M, GAMMA]].any() and background.min() > 0):
        return 0.0
    bins = objective.rough_bins(values)
    x = np.where(np.abs(bins.centres - m) < 1e-9 * (high - low), m + 1e-9 * (high - low), bins.centres)
    centres = low + (high - low) * (np.arange(background.size) + 0.5) / background.size
    # Only the trend counts; a template's wiggles are noise.
    trend = np.polynomial.Polynomial.fit(centres, np.log(background), 3)
    root = np.exp((trend(x) - trend(m)) / 2)
    missing = root * 2 * m / (np.abs(x) + m) - (root if model.options.envelope else 1)
    leftover = values[N_ASYM] / np.pi * missing / (x - m) * np.diff(bins.edges)

    expected, slopes = objective.counts_and_slopes(values, minimum.scales, free, bins.edges)
    slopes, leftover = (objective.whitened(each, expected) for each in (slopes, leftover))
    # Not the fit's own second derivatives: most of the leftover is absorbed, which only these get exactly.
    curvature = inverse(slopes @ slopes.T + model.parameters.constraint_information(free))
    if curvature is None:
        return 0.0
    shifts = curvature @ (slopes @ leftover) / np.sqrt(variances[free])
    return float(np.abs(shifts[: free[[M, GAMMA]].sum()]).max())
