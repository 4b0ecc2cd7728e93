"""The score statistic of one spectrum at every point of a scan, which tells where a full fit is worth making.

The score statistic is the q of a linear least-squares fit about the fit with no signal (`linearisation.py`).
Everything here is *whitened*: divided by the bins' errors. Channels with amplitudes of their own each get a
statistic, and these are summed as if the channels were independent.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linearisation import delta_chi2s_from
from ..minimiser import batches
from .linear_channel import LinearChannel, ShiftRefit


class ScoreTest:
    """One spectrum's fit with no signal, to first order in the shifts.

    Parameters
    ----------
    channels, pedestal, pull_slopes
        Those of a `Linearised`.
    counts, pulls
        (bins,) and (pulls,). The spectrum, with its pulls at zero shifts.
    shifts
        (shifts,). Their values in the spectrum's fit with no signal.
    """

    def __init__(
        self,
        channels: Sequence[LinearChannel],
        pedestal: np.ndarray | float,
        pull_slopes: np.ndarray,
        counts: np.ndarray,
        pulls: np.ndarray,
        shifts: np.ndarray,
    ) -> None:
        self._channels = [channel.without_parts() for channel in channels]
        self._n_axes = shifts.size
        self._has_events = [counts[channel.bins] != 0 for channel in channels]
        pedestals = np.broadcast_to(pedestal, counts.shape)

        self._errors = []
        directions = []
        residuals = []
        for channel in self._channels:
            background = channel.background * np.exp(shifts[channel.shifts] @ channel.basis)
            errors = np.sqrt(background + pedestals[channel.bins] + 1e-100)
            self._errors.append(errors)
            directions.append(channel.basis * (background / errors))
            residuals.append((counts[channel.bins] - background) / errors)
        self._refit = ShiftRefit(channels, directions, pull_slopes)
        self._residuals = self._refit.unexplained(residuals, -pulls - pull_slopes @ shifts)

    def statistics(self) -> np.ndarray:
        """Return the score statistic at each point.

        In least squares, an empty bin with next to no background has a tiny error, and vetoes any signal that
        reaches into it. In the likelihood, it costs only the signal events put there. So a spectrum with
        empty bins is tested again with capped shapes (`_sums`), and the larger statistic counts.
        """
        numbers = range(len(self._channels))
        shares_amplitude = self._channels[0].amplitudes.size == 1
        groups = [numbers] if shares_amplitude else [[number] for number in numbers]
        statistics = sum(self._statistics_of(group, capped=False) for group in groups)
        if all(has_events.all() for has_events in self._has_events):
            return np.asarray(statistics)
        return np.maximum(statistics, sum(self._statistics_of(group, capped=True) for group in groups))

    def _statistics_of(self, group: Sequence[int], *, capped: bool) -> np.ndarray:
        """Return the statistic of the amplitudes that a `group` of channels shares, as (points,)."""
        n_points, n_amplitudes, _ = self._channels[0].shapes.shape
        n_bins = sum(self._channels[number].n_bins for number in group)
        sums = [self._sums(group, points, capped) for points in batches(n_points, 0, n_amplitudes * n_bins)]
        overlaps, products = (np.concatenate(arrays, axis=-1) for arrays in zip(*sums, strict=True))
        return delta_chi2s_from(overlaps, products, peak_only=n_amplitudes == 1)

    def _sums(self, group: Sequence[int], points: slice, capped: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the overlaps and the products that `delta_chi2s_from` takes, at some points.

        If `capped`, the ratio of signal to background is capped at its largest value in a bin with events.
        The events that this removes add to the NLL for either sign of an amplitude, and so shrink its score.
        """
        shapes_by_channel = [self._channels[number].shapes[points] / self._errors[number] for number in group]
        n_points, n_amplitudes, _ = shapes_by_channel[0].shape
        largest_ratio = self._largest_ratio(group, shapes_by_channel) if capped else None

        scores, removed_events = np.zeros((2, n_points, n_amplitudes))
        on_axes = np.zeros((n_points, n_amplitudes, self._n_axes))
        products = np.zeros((3, n_points))
        for number, shapes in zip(group, shapes_by_channel, strict=True):
            if largest_ratio is not None:
                errors = self._errors[number]
                uncapped = shapes
                shapes = np.clip(uncapped, -largest_ratio * errors, largest_ratio * errors)
                removed_events += np.abs(uncapped - shapes) @ errors
            rows = shapes.reshape(n_points * n_amplitudes, -1)
            scores += (rows @ self._residuals[number]).reshape(scores.shape)
            on_axes += self._refit.overlaps(number, rows).reshape(on_axes.shape)
            # For a plain peak, its one shape stands for both.
            sym, asym = shapes[:, 0], shapes[:, -1]
            products += [np.einsum("pi,pi->p", a, b) for a, b in ((sym, sym), (sym, asym), (asym, asym))]

        scores -= np.clip(scores, -removed_events, removed_events)
        overlaps = np.concatenate([scores[..., None], on_axes], axis=-1).transpose(1, 2, 0)
        return overlaps[[0, -1]], products

    def _largest_ratio(self, group: Sequence[int], shapes_by_channel: Sequence[np.ndarray]) -> np.ndarray:
        """Return each shape's largest ratio to the variance in a bin with events: (points, amplitudes, 1)."""
        largest = []
        for number, shapes in zip(group, shapes_by_channel, strict=True):
            has_events = self._has_events[number]
            ratios = np.abs(shapes[..., has_events] / self._errors[number][has_events])
            largest.append(ratios.max(axis=-1, keepdims=True, initial=0))
        return np.max(largest, axis=0)
