"""The paper's setup1: a chi-square fit to the cosine coefficients."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from .._diagnostics.verdict import judge
from .._engine.channel import ChannelFit
from .._engine.costs import ChiSquare, Cost
from .._engine.prediction import AMPLITUDES
from .._engine.problem import Problem
from .._engine.setup import FitArguments
from .._engine.start import Solved, solve
from .._input.arguments import pdf_window
from .._input.data.forms import FINE_BINS, Data, Events, Histogram
from .._input.data.reading import own_window, read_data
from .._input.mass_and_width import RangeLike
from .._input.resolution.gaussian import ResolutionLike
from .._results.resonance_fit import ResonanceFit
from .._series.curve import bin_integrals, real
from .._solver.minimiser import find_minimum
from ..pdf import F2FTotalPDF, TemplateBackground
from .fourier import checked_modes, waves
from .measurement import Measurement, Method
from .zfit_objects import simple_loss

_MOST_MODES = 2000
_DEFAULT_MODES = (24, 512)
_LAST_DAMPING = 5.0  # the default's highest mode is damped by exp(-5), as at the paper's L / sigma
_BINS_PER_MODE = 4
_FEWEST_EVENTS = 1.0  # in the variance of each half wave of the highest mode
_REWEIGHTINGS = 6


def fit_coefficients(
    data: Any,
    background: Any,
    *,
    resolution: ResolutionLike = None,
    m: RangeLike = None,
    gamma: RangeLike = None,
    remainder: int | None = None,
    n_modes: int | None = None,
    envelope: bool = False,
) -> ResonanceFit:
    """Measure a mass and a width by a chi-square fit to the data's cosine coefficients.

    This is the paper's setup1. With ample events it agrees with `fit`; with few, prefer `fit`.

    Parameters
    ----------
    data, resolution, m, gamma, remainder, envelope
        As for `fit`.
    background : zfit PDF, zfit.Data or histogram
        A PDF, as for `fit`; or a simulation, which becomes a `TemplateBackground` on its own range. The
        simulation's statistical error enters the result.
    n_modes : int, optional
        The highest mode, at most 2000. By default the fit takes modes until the structure has died out in
        them: between 24 and 512, and fewer than a histogram has bins.

    Returns
    -------
    ResonanceFit
        ``settings["n_modes"]`` holds the highest mode.

    Warns
    -----
    F2FWarning
        For each doubt about the result.
    """
    simulated = own_window(background, "background")
    if simulated is not None:
        background = TemplateBackground(background, simulated)
    data = read_data(data, pdf_window(background, "background"), background.obs[0])
    if n_modes is not None:
        n_modes = checked_modes(n_modes, data, 1, _MOST_MODES)
    return _measure(
        FitArguments(background, resolution, m, gamma, remainder, envelope), data, None, n_modes=n_modes
    ).publish()


def _measure(
    arguments: FitArguments, data: Data, near: np.ndarray | None, *, n_modes: int | None
) -> Measurement:
    pole, setup = arguments.read()
    most = data.counts.size - 1 if isinstance(data, Histogram) else _MOST_MODES
    counted = Problem([pole], [setup], [data.histogram])
    counted.require_enough(min(n_modes or most, most) + 1, "coefficients")
    _, minimum, _, null, trials = solve(counted, near)
    channel = counted.channels[0]
    modes = min(n_modes or default_modes(channel, minimum.values), most)
    bins = fine_bins(data, modes)
    predictor = channel.predictor(bins.edges)
    # The covariance comes from the fitted spectrum. The data's own would favour bins that fluctuate down.
    for _ in range(_REWEIGHTINGS):
        expected = predictor(minimum.values[None, channel.indices], AMPLITUDES).rows[0, 0]
        problem = Problem([pole], [setup], [data], [_chi_square(data, bins, modes, np.maximum(expected, 0))])
        before = minimum.values
        minimum = find_minimum(problem, minimum.values, minimum.free)
        if (minimum.values - before) @ minimum.curvature @ (minimum.values - before) < 0.1:
            break
    solved = Solved(problem, minimum, problem.errors(minimum), null, trials)
    method = Method("coefficient", partial(_measure, n_modes=n_modes), _as_zfit)
    title = f"modes 0 to {modes} of {data.describe()}"
    return Measurement(solved, judge(solved), method, arguments, title, {"n_modes": modes})


def fine_bins(data: Data, n_modes: int) -> Histogram:
    """Return a histogram that resolves the highest mode, if the data are not binned already."""
    return data.binned(max(FINE_BINS, _BINS_PER_MODE * n_modes)) if isinstance(data, Events) else data


def default_modes(channel: ChannelFit, values: np.ndarray) -> int:
    """Return the mode by which the structure has died out."""
    m, gamma = values[channel.places("m", "gamma")]
    histogram = channel.data.histogram
    # Half the fitted width, in case the true one is narrower.
    h, sigma = gamma / 4, channel.core(m, values).sigma
    frequency = 2 * _LAST_DAMPING / (h + math.sqrt(h**2 + 2 * _LAST_DAMPING * sigma**2))
    n_modes = int(np.clip(math.ceil(frequency * histogram.window.length / math.pi), *_DEFAULT_MODES))
    return min(n_modes, histogram.counts.size - 1)


def _chi_square(data: Data, bins: Histogram, n_modes: int, expected: np.ndarray) -> Cost:
    """Return the chi-square of the coefficients, with the covariance that the `expected` counts give.

    Data and model pass through the same bins and the same transform, so the bins cause no bias.
    """
    weight = data.event_weight
    expected = expected + data.histogram.noise_between(bins.edges)
    # A floor keeps the covariance invertible, and lone events from counting as many standard deviations.
    floor = _FEWEST_EVENTS * weight * n_modes * np.diff(bins.edges) / data.window.length
    transform = waves(np.arange(n_modes + 1), bins.centres, data.window)
    spreads, directions = np.linalg.eigh((transform * (weight * np.maximum(expected, floor))) @ transform.T)
    kept = spreads > 1e-13 * spreads.max()  # uneven bins cannot tell all modes apart
    whitening = (directions[:, kept] / np.sqrt(spreads[kept])).T @ transform
    if data.has_equal_weights:
        return ChiSquare(
            bins.edges, whitening, bins.counts, None if (expected >= floor).all() else weight * expected
        )
    return ChiSquare(bins.edges, whitening, bins.counts, bins.variances)


def _as_zfit(solved: Solved, models: list[F2FTotalPDF], constraints: list[Any]) -> Any:
    (channel,), (model,) = solved.problem.channels, models
    cost: Any = channel.cost

    def half_chi2() -> tf.Tensor:
        curve = model._curve()
        if channel.may_go_negative:
            curve.drop_guard()
        pulls = tf.linalg.matvec(real(cost.whitening), bin_integrals(curve, real(cost.edges)) - cost.observed)
        return tf.reduce_sum(pulls**2) / 2 + curve.penalty(channel.data.event_weight)

    return simple_loss(half_chi2, model, constraints)
