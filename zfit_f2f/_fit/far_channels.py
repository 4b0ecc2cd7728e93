"""Which channels get amplitudes for a pole that lies far outside their windows.

In such a *far* channel only the pole's tails are left. They are smooth, so the background can imitate both
line shapes almost exactly. The two amplitudes then grow without end against a background of the opposite
sign, and the fit finds no minimum, or one with a meaningless background. So a fit starts with the amplitudes
of far channels held at zero, and their backgrounds take up the tails.

That must not change the measurement. `with_needed_tails` therefore forecasts what freeing each far channel's
amplitudes would do. With the gradient g and the Fisher information H among the free parameters,

    fall of -2 ln L = g^T H^-1 g,        covariance = H^-1.

The amplitudes are freed if that fall is significant, since the data then show the tail. They are also freed
if the error of a mass or a width would grow, as it can where channels share a background's parameters.

A *place* is an index into the problem's vector of parameters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._math.window import Window
from .._model.channel import ChannelFit
from .._model.minimum import Evaluation, Minimum
from .._model.problem import Problem
from .goodness import POOR_FIT
from .linearisation import pseudo_inverse_root
from .minimiser import ROUGH_EDM, confirmed, lowest

_SEEN_WITHIN = 2.0  # widths from a window; further away, a pole is only a smooth tail there
_NEGLIGIBLE_GROWTH = 0.01  # of a variance; holding the amplitudes then shifts a value by a tenth of its error


def are_near(
    windows: Sequence[Window], masses: np.ndarray, widths: np.ndarray, sigmas: np.ndarray
) -> np.ndarray:
    """Tell which channels each pole comes near, as (channels, poles). The nearest channel always counts.

    `masses` and `widths` are (poles,). `sigmas` are the resolutions at those masses, as (channels, poles).
    """
    lows, highs = np.transpose(windows)[..., None]
    gaps = np.maximum(np.maximum(lows - masses, masses - highs), 0)
    with np.errstate(over="ignore"):
        distances = gaps / (np.hypot(widths, 2 * sigmas) + 1e-300)
    return distances <= np.maximum(_SEEN_WITHIN, distances.min(axis=0))


def channels_near(
    channels: Sequence[ChannelFit], m: float, gamma: float, values: np.ndarray
) -> tuple[bool, ...]:
    """Tell which channels one pole comes near, with the resolutions that the problem's `values` give."""
    windows = [channel.data.window for channel in channels]
    sigmas = np.array([[channel.core(m, values).sigma] for channel in channels])
    return tuple(are_near(windows, np.array([m]), np.array([gamma]), sigmas)[:, 0].tolist())


def unseen_parameters(problem: Problem, values: np.ndarray, n_poles: int) -> np.ndarray:
    """Return a mask of the parameters that only the tails of the first `n_poles` poles could measure.

    They are the amplitudes of far channels, and a fitted resolution that no pole comes near. A channel with
    no background has nothing but the tails, and keeps its amplitudes.
    """
    if len(problem.channels) == 1:
        return np.zeros(values.size, bool)
    seen_places = []
    for pole, (m, gamma) in enumerate(values[problem.poles[:n_poles]]):
        for channel, is_near in zip(
            problem.channels, channels_near(problem.channels, m, gamma, values), strict=True
        ):
            if is_near or not channel.setup.has_smooth_part:
                seen_places += channel.places_of(pole) + channel.places("resolution")
    is_measured = problem.parameters.only(seen_places) | problem.constrained | problem.smooth
    return problem.mask("amplitudes", "resolution") & ~is_measured


def with_needed_tails(problem: Problem, rough: Minimum) -> tuple[Minimum, list[str]]:
    """Finish a `rough` fit of all poles, with the amplitudes that it needs. Return it with any warnings."""
    floating = problem.parameters.floating
    amplitudes = problem.mask("amplitudes")
    # The poles have moved since their start, which decided what was held.
    is_unseen = unseen_parameters(problem, rough.values, len(problem.poles))
    free = (rough.free | problem.mask("amplitudes", "resolution")) & ~is_unseen
    start = np.where(is_unseen & amplitudes, 0.0, rough.values)
    if (free != rough.free).any() or (is_unseen & (start != rough.values)).any():
        rough = lowest(problem, start, free, goal=ROUGH_EDM)
    best = confirmed(problem, rough)
    if not (is_unseen.any() and math.isfinite(best.value)):
        return best, []

    warnings = []
    with np.errstate(all="ignore"):
        evaluation = problem.evaluate(best.values[None], np.zeros(1, int), floating, exact=False)
    for number, channel in enumerate(problem.channels):
        tails = is_unseen & problem.parameters.only(channel.places("amplitudes"))
        if not (tails.any() and _are_needed(problem, evaluation, free, tails)):
            continue
        with_tails = confirmed(
            problem, lowest(problem, best.values, best.free | tails, goal=ROUGH_EDM, rounds=3)
        )
        if with_tails.converged:
            best = with_tails
        else:
            warnings.append(
                f"Channel {number} lies far from the resonance, and cannot tell its tail from the "
                "background. Its amplitudes are held at zero, although the fit would change with them. Give "
                "that channel a more flexible background, or leave it out."
            )
    if (amplitudes & ~best.free)[problem.channels[0].places("amplitudes")].any():
        warnings.append(
            "The first channel lies far from the resonance, so its amplitudes are held at zero. They are the "
            "result's n_sym and n_asym; those of the other channels are in its parameters."
        )
    return best, warnings


def _are_needed(problem: Problem, evaluation: Evaluation, free: np.ndarray, tails: np.ndarray) -> bool:
    """Tell whether freeing the amplitudes in the mask `tails` would change a fit, from its `evaluation`."""
    held_fall, held_variances = _forecast(evaluation, free)
    fall, variances = _forecast(evaluation, free | tails)
    p_value = special.chdtrc(tails.sum(), max(fall - held_fall, 0))
    growth = (variances - held_variances)[problem.poles]
    return bool(p_value < POOR_FIT or (growth > _NEGLIGIBLE_GROWTH * held_variances[problem.poles]).any())


def _forecast(evaluation: Evaluation, free: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the fall of -2 ln L in a Newton step of the `free` parameters, and all parameters' variances."""
    root = pseudo_inverse_root(np.nan_to_num(evaluation.curvature[0][np.ix_(free, free)]))
    whitened_gradient = evaluation.gradient[0, free] @ root
    variances = np.zeros(free.size)
    variances[free] = (root * root).sum(axis=1)
    return float(whitened_gradient @ whitened_gradient), variances
