"""The cosine coefficients of data, and the paper's setup1: a chi-square fit to them."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from .._data.arguments import Observable, ObsLike, as_count
from .._data.channel_data import ChannelData
from .._data.forms import FINE_BINS, Data, Events, Histogram
from .._data.reading import own_window, read_data
from .._fit.checks.verdict import OF_ONE_POLE, judge
from .._fit.goodness import goodness_of
from .._fit.minimiser import find_minimum
from .._fit.solved import Solved
from .._fit.start import solve
from .._lazy import zfit_side
from .._math.arrays import blocks, make_read_only
from .._math.bases import cosine_sums, normalisation
from .._math.window import Window
from .._model.channel import ChannelFit
from .._model.costs import ChiSquare, Cost
from .._model.detector import ResolutionLike
from .._model.parameters import RangeLike
from .._model.problem import Problem
from .._model.resonance import AMPLITUDES
from .._model.setup import FitArguments
from .._warnings import warn
from .channels import Channel, read_counts_for_one
from .measurement import Measurement
from .results.resonance_fit import FourierCoefficients, ResonanceFit

_MOST_MODES = 2000
_DEFAULT_MODES = (24, 512)
_LAST_DAMPING = 5.0  # the default's highest mode is damped by exp(-5), as at the paper's L / sigma
_BINS_PER_MODE = 4
_FEWEST_EVENTS = 1.0  # in the variance of each half wave of the highest mode
_REWEIGHTINGS = 6

MAX_DATA_MODES = 4000  # the covariance then takes 128 MB
_BLOCK = 1_000_000  # events at a time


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
        For each warning about the result.
    """
    simulated = own_window(background, "background")
    if simulated is not None:
        background = zfit_side.TemplateBackground(background, simulated)
    arguments = read_counts_for_one(
        Channel(data, resolution=resolution, background=background), m, gamma, remainder, envelope
    )
    if n_modes is not None:
        n_modes = checked_modes(n_modes, counts_of(arguments.sources[0].data), 1, _MOST_MODES)
    return _measure(arguments, None, n_modes=n_modes).publish()


def counts_of(data: ChannelData) -> Data:
    """Return a fit's events or histogram. Other data have no coefficients, and are refused."""
    if not isinstance(data, Data):
        raise ValueError("result is a fit to measured points, which have no Fourier coefficients.")
    return data


def _measure(arguments: FitArguments, near: np.ndarray | None, *, n_modes: int | None) -> Measurement:
    pole, (setup,), data = arguments.pole, arguments.setups, counts_of(arguments.sources[0].data)
    most = data.counts.size - 1 if isinstance(data, Histogram) else _MOST_MODES
    counted = Problem([pole], [setup], [data.histogram])
    counted.require_enough(min(n_modes or most, most) + 1, "coefficients")
    _, minimum, _, null, trials, *_ = solve(counted, near)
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
    solved = Solved(problem, minimum, problem.errors(minimum), null, trials, goodness_of(problem, minimum))
    title, again = f"modes 0 to {modes} of {data.describe()}", partial(_measure, n_modes=n_modes)
    solved = judge(solved._replace(sources=arguments.sources), OF_ONE_POLE)
    return Measurement(solved, "coefficient", again, arguments, title, {"n_modes": modes})


def fine_bins(data: Data, n_modes: int) -> Histogram:
    """Return a histogram that resolves the highest mode, if the data are not binned already."""
    return data.binned(max(FINE_BINS, _BINS_PER_MODE * n_modes)) if isinstance(data, Events) else data


def default_modes(channel: ChannelFit, values: np.ndarray) -> int:
    """Return the mode by which the structure has died out."""
    m, gamma = values[channel.places("m", "gamma")]
    histogram = counts_of(channel.data).histogram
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


def fourier_coefficients(data: Any, obs: ObsLike, n_modes: int) -> FourierCoefficients:
    """Return the cosine coefficients of events or of a histogram, with their full covariance.

    Parameters
    ----------
    data : array, zfit.Data or histogram
        As for `fit`. A bin's content counts at its centre, which damps mode k by about
        ``sinc(k width / (2 L))``; `fit_coefficients` allows for that.
    obs : zfit.Space or (low, high)
        The window.
    n_modes : int
        The highest mode, N: at most 4000, and below a histogram's number of bins.

    Returns
    -------
    FourierCoefficients
    """
    window, name, space = Observable.of(obs)
    data = read_data(data, window, None if space is None else name)
    warn(data.warnings)
    return coefficients_of(data, checked_modes(n_modes, data, 0, MAX_DATA_MODES))


def checked_modes(n_modes: Any, data: Data, fewest: int, most: int) -> int:
    """Return the `n_modes` argument, which a histogram's bins limit."""
    n_modes = as_count(n_modes, "n_modes", fewest, most)
    if isinstance(data, Histogram) and n_modes >= data.counts.size:
        raise ValueError(
            f"n_modes is {n_modes}, but {data.counts.size} bins hold no more than the modes 0 to "
            f"{data.counts.size - 1}."
        )
    return n_modes


def coefficients_of(data: Data, n_modes: int) -> FourierCoefficients:
    """Return the coefficients of data that have been read."""
    if isinstance(data, Histogram):
        x, weights, squares = data.centres, data.counts, data.variances
    else:
        weights = np.broadcast_to(1.0, data.x.shape) if data.weights is None else data.weights
        x, squares = data.x, weights if data.weights is None else weights**2
    doubled = _sums(x, squares, data.window, 2 * n_modes)
    sums = doubled[: n_modes + 1] if squares is weights else _sums(x, weights, data.window, n_modes)
    factors = normalisation(data.window, n_modes)
    values = factors * sums
    covariance = _products(doubled) * np.outer(factors, factors)
    make_read_only(values, covariance)
    return FourierCoefficients(values, covariance, (data.window.low, data.window.high))


def waves(modes: np.ndarray, x: np.ndarray, window: Window) -> np.ndarray:
    """Return ``cos(k pi (x - low) / L)``, with a row for each mode."""
    return np.cos(np.outer(modes, (x - window.low) * (np.pi / window.length)))


def _products(sums: np.ndarray) -> np.ndarray:
    """Return the sums of products of two cosines: ``2 cos a cos b = cos(a - b) + cos(a + b)``."""
    size = sums.size // 2 + 1
    return (linalg.toeplitz(sums[:size]) + linalg.hankel(sums[:size], sums[size - 1 :])) / 2


def _sums(x: np.ndarray, weights: np.ndarray, window: Window, n_modes: int) -> np.ndarray:
    parts = blocks(x.size, _BLOCK)
    return np.sum([cosine_sums(x[at], weights[at], window, n_modes) for at in parts], axis=0)
