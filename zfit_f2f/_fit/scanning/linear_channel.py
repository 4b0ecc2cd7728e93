"""One channel's part of a scan's linearised model, and the sums over channels that its fits need.

A channel's counts depend only on its own amplitudes, and on a few of the *shifts*, which are the nuisance
parameters. A Jacobian of all parameters in all bins would thus be nearly empty, and would grow as the square
of the number of channels. So each channel keeps its own block of it, with the indices of the block's
parameters. A sum over all bins is then the sum of the channels' sums, each added at its indices.

A channel's *entries* are its bins, followed by the *parts* into which wide bins with few events are cut.
*Fits* is the solver's batch, and a *point* is a mass and a width of the scan's grid. `linearised.py` has the
whole model.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..linearisation import pseudo_inverse_root


class Expectation(NamedTuple):
    """The two terms of a channel's expected counts, each as (fits, entries), and the Jacobian of their sum.

    The `jacobian` is (fits, the channel's shifts and then its amplitudes, entries).
    """

    background: np.ndarray
    signal: np.ndarray
    jacobian: np.ndarray


class LinearChannel(NamedTuple):
    """One channel's arrays in ``mu = background * exp(shifts @ basis) + amplitudes @ shapes[point]``.

    Attributes
    ----------
    background
        (entries,). The counts that the fit with no signal expects.
    basis
        (its shifts, entries). The derivatives of the background's logarithm.
    shapes
        (points, its amplitudes, entries). The counts for one unit of `n_sym`, and with interference for one
        unit of `n_asym`.
    sees
        (points,). Whether its amplitudes are fitted at each point. Where they are not, its shapes are zero.
    shifts, amplitudes
        The indices of its shifts among all shifts, and of its amplitudes among all amplitudes.
    bins
        Where its bins are among those of all channels.
    """

    background: np.ndarray
    basis: np.ndarray
    shapes: np.ndarray
    sees: np.ndarray
    shifts: np.ndarray
    amplitudes: np.ndarray
    bins: slice

    @property
    def n_bins(self) -> int:
        """How many of the entries are bins."""
        return self.bins.stop - self.bins.start

    def without_parts(self) -> LinearChannel:
        """Return the same channel with its bins as the only entries. No array is copied."""
        n_bins = self.n_bins
        return self._replace(
            background=self.background[:n_bins],
            basis=self.basis[:, :n_bins],
            shapes=self.shapes[..., :n_bins],
        )

    def expectation(self, shifts: np.ndarray, amplitudes: np.ndarray, points: np.ndarray) -> Expectation:
        """Return the model of some fits, from the (fits, shifts) and (fits, amplitudes) of all channels."""
        background = self.background * np.exp(shifts[:, self.shifts] @ self.basis)
        shapes = self.shapes[points]
        signal = (amplitudes[:, None, self.amplitudes] @ shapes)[:, 0]
        jacobian = np.concatenate([self.basis * background[:, None], shapes], axis=1)
        return Expectation(background, signal, jacobian)


def joined(channels: Sequence[LinearChannel], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join an array for each channel, as (..., its entries): first all their bins, and then all parts."""
    if len(arrays) == 1:
        return arrays[0]
    bins = []
    parts = []
    for channel, array in zip(channels, arrays, strict=True):
        bins.append(array[..., : channel.n_bins])
        parts.append(array[..., channel.n_bins :])
    return np.concatenate(bins + parts, axis=-1)


def add_block(matrices: np.ndarray, indices: np.ndarray, block: np.ndarray) -> None:
    """Add a channel's square `block` to the rows and columns `indices` of the square `matrices`."""
    matrices[..., indices[:, None], indices] += block


class ShiftRefit:
    """The directions in which a refit of the shifts can move a whitened model of several channels.

    As in `linearisation.py`, the rows of J are the whitened derivatives of the bins and of the constraints'
    pulls, and the *axes* ``Q = M^T J`` are an orthonormal basis of their span. Here Q is never formed, since
    it has a row for each shift and a column for each bin of all channels. Only M is kept, with J in blocks.

    Parameters
    ----------
    channels
        They give the indices of each block's shifts.
    directions
        Each channel's block of J, as (its shifts, its bins).
    pull_slopes
        (pulls, shifts). The constraints' columns of J, transposed.
    """

    def __init__(
        self, channels: Sequence[LinearChannel], directions: Sequence[np.ndarray], pull_slopes: np.ndarray
    ) -> None:
        self._shifts = [channel.shifts for channel in channels]
        self._directions = directions
        self._pull_slopes = pull_slopes
        self._mixing = pseudo_inverse_root(self._products(1.0 for _ in channels))

    def _products(self, weights: Iterable[np.ndarray | float]) -> np.ndarray:
        """Return ``J W J^T``, as (shifts, shifts). W has each channel's `weights`, and 1 for the pulls."""
        products = self._pull_slopes.T @ self._pull_slopes
        for shifts, directions, weight in zip(self._shifts, self._directions, weights, strict=True):
            add_block(products, shifts, (directions * weight) @ directions.T)
        return products

    def products_of_axes(self, weights: Iterable[np.ndarray]) -> np.ndarray:
        """Return ``Q W Q^T``, as (axes, axes), with `weights` for each channel's bins and 1 for pulls."""
        return self._mixing.T @ self._products(weights) @ self._mixing

    def overlaps(self, channel: int, vectors: np.ndarray) -> np.ndarray:
        """Return ``Q v``, as (..., axes), for `vectors` that are zero but in one channel: (..., its bins)."""
        return vectors @ self._directions[channel].T @ self._mixing[self._shifts[channel]]

    def unexplained(self, in_bins: Sequence[np.ndarray], in_pulls: np.ndarray) -> list[np.ndarray]:
        """Return ``v - Q^T Q v`` in each channel's bins, for one vector v given in those and in the pulls."""
        overlaps = in_pulls @ self._pull_slopes @ self._mixing
        for channel, vector in enumerate(in_bins):
            overlaps += self.overlaps(channel, vector)
        changes = self._mixing @ overlaps  # of the shifts, in the refit
        blocks = zip(in_bins, self._shifts, self._directions, strict=True)
        return [vector - changes[shifts] @ directions for vector, shifts, directions in blocks]

    def leverage(self, channel: int) -> np.ndarray:
        """Return the share of each bin of a channel in measuring the shifts: the diagonal of ``Q^T Q``."""
        axes = self._mixing[self._shifts[channel]].T @ self._directions[channel]
        return (axes * axes).sum(axis=0)
