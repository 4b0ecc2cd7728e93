"""A map of where a resonance would help the background most."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import fft

from .._series.curve import bin_means, real
from .._series.gaussian import GaussianKernel
from .._series.kernel import SmearedPole
from .._series.pole import Pole
from .._tracing import PackedFunction

_MOST_CANDIDATES = 3
# Added to the variance, for each width of the structure, so that a lone event is no discovery.
_SPARSE_EVENTS = 2.0


class Candidate(NamedTuple):
    """A promising pole. `solution` multiplies (*basis, symmetric, antisymmetric)."""

    gain: float
    position: float
    width: float
    solution: np.ndarray


def find_candidates(
    counts: np.ndarray,
    background: np.ndarray,
    basis: np.ndarray,
    allowed: np.ndarray,
    widths: np.ndarray,
    sigma: float,
    envelope: np.ndarray,
    pulls: np.ndarray,
) -> list[Candidate]:
    """Return the best distinct poles for counts in even bins, best first. Lengths are in bins.

    At a fixed mass and width the model is linear in the two amplitudes, and nearly so in the background's
    parameters, whose derivatives are the rows of `basis`. So the gain in chi-square is a least-squares
    problem whose sums, for all masses at once, are correlations. Constraints enter as further bins that no
    resonance reaches: their `pulls`, and as many more columns of `basis`.
    """
    found = []
    for width in widths:
        weights = 1 / (background + _SPARSE_EVENTS / max(math.hypot(width, 2 * sigma), 1.0))
        gains, solve = _gains(
            np.append(counts - background, -pulls), weights, basis, envelope, float(width), sigma
        )
        gains = np.where(allowed, gains, -1.0)
        padded = np.pad(gains, 1, constant_values=-1.0)
        peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]) & allowed)
        best = peaks[np.argsort(-gains[peaks])[:_MOST_CANDIDATES]]
        found += [Candidate(float(gains[at]), int(at), float(width), solve(at)) for at in best]
    return distinct(found, sigma)


def _gains(
    excess: np.ndarray,
    weights: np.ndarray,
    basis: np.ndarray,
    envelope: np.ndarray,
    width: float,
    sigma: float,
) -> tuple[np.ndarray, Any]:
    size, root = weights.size, np.sqrt(np.pad(weights, (0, excess.size - weights.size), constant_values=1))
    norms = np.linalg.norm(basis * root, axis=1) + 1e-300
    left, singular, rows = np.linalg.svd(basis * root / norms[:, None], full_matrices=False)
    kept = singular > 1e-6
    rows, to_basis = rows[kept], left[:, kept] / singular[kept] / norms[:, None]
    along = rows @ (excess * root)

    shapes, products = _shape_spectra(size, width, sigma)
    linear = _correlate((np.vstack([excess * root - along @ rows, rows]) * root)[:, :size] * envelope, shapes)
    (sym, asym), overlaps = linear[:, 0], linear[:, 1:]
    ss, sa, aa = _correlate((weights * envelope**2)[None], products)[:, 0]
    ridge = 1e-9 * (ss + aa) + 1e-13 * (ss + aa).max()
    ss, aa = ss + ridge - (overlaps[0] ** 2).sum(0), aa + ridge - (overlaps[1] ** 2).sum(0)
    sa = sa - (overlaps[0] * overlaps[1]).sum(0)
    amplitudes = np.array([aa * sym - sa * asym, ss * asym - sa * sym]) / (ss * aa - sa**2)

    def solve(at: int) -> np.ndarray:
        smooth = to_basis @ (along - amplitudes[:, at] @ overlaps[:, :, at])
        return np.concatenate([smooth, amplitudes[:, at] * envelope[at]])

    return np.maximum(amplitudes[0] * sym + amplitudes[1] * asym, 0), solve


def _correlate(rows: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    size = rows.shape[1]
    return fft.irfft(spectra[:, None] * fft.rfft(rows, 2 * size))[..., :size]


@lru_cache(maxsize=64)
def _shape_spectra(size: int, width: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra, ready for correlating, of the two shapes and of their three products."""
    sym, asym = np.fft.ifftshift(unit_shapes(width, sigma, np.arange(-size, size), np.ones(2 * size)), axes=1)
    return fft.rfft([sym, asym]).conj(), fft.rfft([sym * sym, sym * asym, asym * asym]).conj()


def unit_shapes(width: float, sigma: float, distances: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return both unit shapes, averaged over bins at these distances from the pole."""
    return _traced_shapes()(width, sigma, distances, bins)[0]


@cache
def _traced_shapes() -> PackedFunction:
    def shapes(width: tf.Tensor, sigma: tf.Tensor, x: tf.Tensor, bins: tf.Tensor) -> list[tf.Tensor]:
        table = GaussianKernel(sigma).tabulate(Pole(real(0.0), width / 2))
        units = (1.0, 0.0), (0.0, 1.0)
        return [tf.stack([bin_means(SmearedPole(table, *unit), x, bins) for unit in units])]

    return PackedFunction(shapes, [0, 0, 1, 1])


def distinct(candidates: list[Candidate], sigma: float) -> list[Candidate]:
    """Keep those that might beat the best once they are refined, and that are not its neighbours."""

    def alike(one: Candidate, other: Candidate) -> bool:
        narrow, wide = sorted(math.hypot(candidate.width, 2 * sigma) for candidate in (one, other))
        return wide < 3 * narrow and abs(one.position - other.position) < wide

    candidates = sorted(candidates, key=lambda candidate: -candidate.gain)
    chosen = candidates[:1]
    for candidate in candidates[1:]:
        close = candidate.gain > min(candidates[0].gain - 6, 0.8 * candidates[0].gain)
        if close and len(chosen) < _MOST_CANDIDATES and not any(alike(candidate, other) for other in chosen):
            chosen.append(candidate)
    return chosen
