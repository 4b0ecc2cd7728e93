"""A small model of one signal of a scan and its background, to which thousands of toys can be fitted.

`toy_limits.py` sets a limit on a signal's *strength*, the factor on a line shape of fixed mass, width and
phase. It fits every toy at several strengths, and the scan's own binned model, which `GridFits` holds, has
too many bins and parameters for that. `PointModel.of` reduces that model in two ways:

1. Neighbouring bins are merged into a few *cells*, which are narrow where the signal or the background is
   measured (`_cell_starts`).
2. The nuisance parameters are replaced by uncorrelated combinations of them, the *shifts* (`_whitening`). If
   there are many, only those that best imitate the signal are kept (`_most_like_signal`).

Unlike the scan's model, this one lets the signal depend on the nuisance parameters, since an uncertain
efficiency or resolution changes a limit. Its expected counts are positive for any values of the parameters.

Counts are *effective events*: sums of weights, scaled so that their variance is Poisson's. *Fits* is the axis
of the parameter vectors that are evaluated at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .grid import GridFits
from .linear_channel import ShiftRefit

_MOST_CELLS = 32  # in each channel; toys calibrate any statistic, so merging bins costs only a little power
# The shares of the cells that go where the signal is measured, where the background is, and evenly.
_CELL_SHARES = 0.5, 0.4, 0.1
_MOST_SHIFTS = 8
_LEAST_CURVATURE = 1e-2  # gives a finite error to a shift that nothing measures
_EASING_START = 0.05  # of its nominal value; below this, a peak's size or a cell's count is kept from zero


class _Cells(NamedTuple):
    """A scan's model and data in cells, with the scan's own shifts. The fields are as in a `PointModel`.

    `slopes` are (shifts, cells), and are the derivatives of the background itself.
    """

    background: np.ndarray
    pedestal: np.ndarray
    counts: np.ndarray
    slopes: np.ndarray
    signal: np.ndarray


class PointModel(NamedTuple):
    """A small model of one signal and its background, together with the data.

    With the signal taken to first order in the shifts, the expected counts are

        background * exp(shifts @ basis) + pedestal + strength * (signal[0] + shifts @ signal[1:]).

    `expectation` has the exact form, which stays positive. The shifts are zero at the data's fit with no
    signal, and are uncorrelated, with errors of about 1.

    Attributes
    ----------
    background
        (cells,). The counts that the fit with no signal expects.
    basis
        (shifts, cells). The derivatives of the background's logarithm.
    signal
        (1 + shifts, cells). The counts for a strength of 1, and then their derivatives.
    pedestal
        (cells,). Known events, added to the model and the data to supply the variance of weights that cancel.
    pull_slopes
        (pulls, shifts). The Gaussian constraints have the pulls ``pulls + pull_slopes @ shifts``.
    counts, pulls
        (cells,) and (pulls,). The data. The counts include the pedestal.
    has_dip
        Whether the signal takes events away from some cell.
    """

    background: np.ndarray
    basis: np.ndarray
    signal: np.ndarray
    pedestal: np.ndarray
    pull_slopes: np.ndarray
    counts: np.ndarray
    pulls: np.ndarray
    has_dip: bool

    @classmethod
    def of(cls, fits: GridFits, point: int, direction: np.ndarray, strength: float) -> PointModel:
        """Return the model at one `point` of a scan, whose `fits` hold the binned model and the data.

        `direction` holds `n_sym` and `n_asym` for a strength of 1, and so sets the phase. `strength` is a
        guess at the limit. The cells and the shifts are chosen to suit a signal of that strength.
        """
        model = fits.model
        background, pedestal, counts, slopes, signal = _in_cells(fits, point, direction, strength)
        basis = slopes / background

        # The columns of `combinations` give this model's shifts in terms of the scan's.
        bins_information = (basis * background**2 / (background + pedestal)) @ basis.T
        combinations = _whitening(bins_information + model.pull_slopes.T @ model.pull_slopes)
        if len(basis) > _MOST_SHIFTS:
            purity = strength * signal[0] / (background + pedestal + strength * np.abs(signal[0]))
            overlaps = np.hstack([basis * background * purity, strength * signal[1:] * purity])
            combinations = _most_like_signal(combinations, overlaps)

        rounding = 1e-9 * np.abs(signal[0]).max() + 1e-300
        has_dip = bool(signal[0].min() < -rounding)
        nominal = signal[0] if has_dip else np.maximum(signal[0], rounding)  # `_unit_signal` divides by it
        return cls(
            background=background,
            basis=combinations.T @ basis,
            signal=np.vstack([nominal, combinations.T @ signal[1:]]),
            pedestal=pedestal,
            pull_slopes=model.pull_slopes @ combinations,
            counts=counts,
            pulls=fits.pulls,
            has_dip=has_dip,
        )

    def expectation(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected counts, as (fits, cells), and their Jacobian, as (fits, parameters, cells).

        `values` are (fits, parameters), and hold the shifts and then the strength a. With the background plus
        the pedestal b and the signal s, the counts are ``b * eased(1 + a s / b)``. That is ``b + a s`` unless
        a dip nearly empties the cell, and it is always positive, so that the fits need no positivity bound.
        """
        shifts = values[:, :-1]
        strength = values[:, -1:]
        background = self.background * np.exp(shifts @ self.basis)
        signal, signal_slopes = self._unit_signal(shifts)
        level = background + self.pedestal
        ratio = 1 + strength * signal / level
        eased_ratio, easing_slope = _eased(ratio)

        jacobian = np.empty((*values.shape, level.shape[1]))
        slope_in_level = eased_ratio - (ratio - 1) * easing_slope
        np.multiply(self.basis, (background * slope_in_level)[:, None], out=jacobian[:, :-1])
        jacobian[:, :-1] += signal_slopes * (strength * easing_slope)[:, None]
        jacobian[:, -1] = signal * easing_slope
        return level * eased_ratio, jacobian

    def _unit_signal(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the signal for a strength of 1, as (fits, cells), and its derivatives in the shifts.

        The derivatives are (fits, shifts, cells), or (shifts, cells) if all fits share them. A signal with a
        dip is linear in the shifts. A peak must not turn negative, so it is the product of a positive size
        and a positive, normalised shape, which agrees with the linear form to first order.
        """
        nominal = self.signal[0]
        slopes = self.signal[1:]
        if self.has_dip or not slopes.any():
            return nominal + shifts @ slopes, slopes

        growth_rates = slopes.sum(axis=1, keepdims=True) / nominal.sum()  # of the total, as (shifts, 1)
        size, size_slope = _eased(1 + shifts @ growth_rates)

        # To second order exp(arcsinh(t)) is the exponential tilt exp(t), which moves a Gaussian exactly. But
        # it grows only linearly, where the far tails have a large t.
        tilt_rates = slopes / nominal - growth_rates
        tilt = shifts @ tilt_rates
        shape = nominal * np.exp(np.arcsinh(tilt))
        shape /= shape.sum(axis=1, keepdims=True)
        signal = nominal.sum() * size * shape

        # The derivatives of ln(signal) come from the tilt, from the size and from the shape's normalisation.
        log_slopes = tilt_rates / np.hypot(1, tilt)[:, None]
        log_slopes += growth_rates * (size_slope / size)[:, None] - log_slopes @ shape[..., None]
        return signal, log_slopes * signal[:, None]


def _in_cells(fits: GridFits, point: int, direction: np.ndarray, strength: float) -> _Cells:
    """Merge each channel's bins into cells, and join the channels. The arguments are `PointModel.of`'s."""
    model = fits.model
    channels = [channel.without_parts() for channel in model.channels]
    pedestals = np.broadcast_to(model.pedestal, model.n_bins)
    # Where the events' weights change along the spectrum, these give each bin its own effective events.
    factors = np.concatenate([entries.local_factors[: entries.n_bins] for entries in fits.entries])
    background = model.background[: model.n_bins] * factors
    counts = fits.counts * factors
    variances = background + pedestals

    slopes = [channel.basis * background[channel.bins] for channel in channels]
    directions = [
        slopes[number] / np.sqrt(variances[channel.bins]) for number, channel in enumerate(channels)
    ]
    background_fit = ShiftRefit(channels, directions, pull_slopes=np.zeros((0, model.n_shifts)))

    by_channel = []
    for number, signal_rows in enumerate(fits.signal_rows(point, direction, strength)):
        bins = channels[number].bins
        shifts = channels[number].shifts
        information = signal_rows[0] ** 2 / (variances[bins] + strength * np.abs(signal_rows[0]))
        starts = _cell_starts(information, background_fit.leverage(number))

        totals = np.add.reduceat([background[bins], pedestals[bins], counts[bins]], starts, axis=1)
        cell_background, cell_pedestal, cell_counts = totals
        cell_slopes = np.zeros((model.n_shifts, starts.size))
        cell_slopes[shifts] = np.add.reduceat(slopes[number], starts, axis=1)
        cell_signal = np.zeros((1 + model.n_shifts, starts.size))
        cell_signal[np.append(0, 1 + shifts)] = np.add.reduceat(signal_rows * factors[bins], starts, axis=1)
        raised_counts = np.maximum(cell_counts + cell_pedestal, 0)
        by_channel.append(_Cells(cell_background, cell_pedestal, raised_counts, cell_slopes, cell_signal))
    return _Cells(*map(np.hstack, zip(*by_channel, strict=True)))


def _cell_starts(information: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Return the index of each cell's first bin, in one channel.

    A bin's importance mixes its `information` on the strength, its `leverage` on the background, and a
    constant, in the proportions `_CELL_SHARES`. The cells hold about equal importance.
    """
    criteria = np.array([information, leverage, 0 * information]) + 1e-300  # so the last row is constant
    importance = _CELL_SHARES @ (criteria / criteria.sum(axis=1, keepdims=True))
    cell_of_bin = np.floor(_MOST_CELLS * (np.cumsum(importance) - importance / 2))
    _, first_bins = np.unique(cell_of_bin, return_index=True)
    return first_bins


def _whitening(information: np.ndarray) -> np.ndarray:
    """Return, as columns, the uncorrelated changes of the shifts that are about one standard deviation each.

    The Fisher `information` and the result are both (shifts, shifts).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(information + _LEAST_CURVATURE * np.eye(len(information)))
    return eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_CURVATURE))


def _most_like_signal(whitening: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Return the `_MOST_SHIFTS` combinations of the columns of `whitening` that best imitate the signal.

    `overlaps` are (shifts, 2 * cells): each cell's term of the Fisher information between a shift and the
    signal, through the background and then through the signal. With many events only their sum would change
    the statistic. With few, the single cells matter too. So the combinations are the leading singular vectors
    of the terms and their sum together.
    """
    columns = np.hstack([overlaps, overlaps.sum(axis=1, keepdims=True)])
    singular_vectors = np.linalg.svd(whitening.T @ columns, full_matrices=False)[0]
    return whitening @ singular_vectors[:, :_MOST_SHIFTS]


def _eased(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a `ratio` r that is kept above zero, and its derivative in r.

    Above ``e = _EASING_START`` it is r itself. Below, it is ``e exp(r / e - 1)``, which joins on smoothly.
    """
    slope = np.exp(np.clip(ratio / _EASING_START - 1, -50, 0))
    return np.where(ratio > _EASING_START, ratio, _EASING_START * slope), slope
