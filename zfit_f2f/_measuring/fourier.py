"""The cosine coefficients of data, with their covariance."""

from __future__ import annotations

from typing import Any

import numpy as np
import zfit
from scipy import linalg

from .._arrays import blocks, make_read_only
from .._input.arguments import ObsLike, as_count, as_window
from .._input.data.forms import Data, Histogram
from .._input.data.reading import read_data
from .._results.coefficients import FourierCoefficients
from .._series.cosine import cosine_sums, normalisation
from .._series.curve import Window, real
from .._warnings import warn

MAX_DATA_MODES = 4000  # the covariance then takes 128 MB
_BLOCK = 1_000_000  # events at a time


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
    observable = obs.obs[0] if isinstance(obs, zfit.Space) else None
    data = read_data(data, as_window(obs), observable)
    warn(data.doubts)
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
    factors = normalisation(data.window, n_modes).numpy()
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
    return np.sum([cosine_sums(real(x[at]), real(weights[at]), window, n_modes) for at in parts], axis=0)
