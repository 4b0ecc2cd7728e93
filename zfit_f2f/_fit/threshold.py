"""The look-elsewhere effect in a search for one pole: how much chance can gain anywhere.

On background alone, the gain q(m, gamma) in -2 ln L of one more pole is a chi-square random field with k
degrees of freedom, one for each amplitude. The chance that q exceeds a high level u anywhere follows from
the mean Euler characteristic of the set on which it does (Worsley, Adv. Appl. Prob. 26 (1994) 13; for
searches, Vitells and Gross, arXiv:1105.4355)::

    E(u) = P(chi2_k > u) + g(u) [ (B / 2) sqrt(u / 2 pi) + A (u - k + 1) / (2 pi) ]
    g(u) = (u / 2)^(k/2 - 1) exp(-u / 2) / Gamma(k / 2)
    P(max q > u) = 1 - exp(-E(u))

A is the area of the searched region of masses and widths, and B the length of its boundary at a width of
zero. Both are measured in the field's own metric, in which a unit distance leaves two poles' shapes
substantially different. That metric has a closed form. With h = gamma / 2, a smeared pole's power at the
frequency f > 0 is ``exp(-2 h f - (sigma f)^2)``. With a free phase, the metric is V (dm^2 + dh^2), where V is
the variance of f under that power. Let N be the integral of dm / sigma across the window. Then::

    A = int dm int_0^inf V dh = N / (2 sqrt(pi)),     B = int sqrt(V) dm at h = 0 = N sqrt(1/2 - 1/pi)

A free phase can imitate a small shift of the mass, which takes the mean of f out of the metric. A plain peak
has no phase, so its metric in the mass is the mean square of f. Then B is ``N sqrt(1/2)``, and A is about
1.5 times larger. A plain peak's amplitude cannot be negative, and so counts only half of the time.

The channels that cover a mass may differ across the window, and k with them. So the terms in A and B are
summed over cells of the window. The first term is counted once. To be cautious, it takes the most free
amplitudes and the most bounded ones of any cell, and a cell that is partly excluded counts in full.

B leaves out the region's sides, at the lowest and the highest mass. Their length grows only with the
logarithm of the widest width, so this matters only in a window of a few resolutions.

All this holds for a simple pole, with two amplitudes in each channel that interferes. A resonance with other
shapes spans another space, so it needs its own A and B, from its own metric or from toys, beside a new k.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._data.exclusion import kept_shares
from .._math.significance import log_tail
from .._model.fitted import FittedChannel, FittedProblem

_CELLS = 64  # for each channel, with equally many of its bins or points in each
_FREE_AMPLITUDES = 2  # in a channel that interferes: n_sym and n_asym
_PLAIN_AREA = 1.57  # A for a plain peak over A for a free phase; quadrature gives 1.51, so this is cautious


class _Cells(NamedTuple):
    """The cells of the window that some channel covers. Each field has one entry for each cell."""

    lengths: np.ndarray  # the cell's share of N
    n_free: np.ndarray  # the amplitudes that may have either sign
    n_bounded: np.ndarray  # the amplitudes that cannot be negative


def needed_delta_chi2(problem: FittedProblem, values: np.ndarray, chance: float) -> float:
    """Return the gain u in -2 ln L that one more pole exceeds, anywhere, with that `chance`.

    `values` is the problem's vector of parameters, which the resolution may depend on.
    """
    lengths, n_free, n_bounded = _cells_of(problem, values)
    areas = lengths / (2 * math.sqrt(math.pi)) * np.where(n_free, 1, _PLAIN_AREA)
    boundaries = lengths * np.sqrt(0.5 - (n_free > 0) / math.pi)

    # The number of bounded amplitudes that come out positive is binomial. Each number has its own k.
    n_positive = np.arange(n_bounded.max() + 1)[:, None]
    probabilities = special.binom(n_bounded, n_positive) / 2.0**n_bounded  # (numbers, cells)
    dof = n_free + n_positive
    is_possible = (dof > 0) & (probabilities > 0)
    dof = dof[is_possible]
    areas = (probabilities * areas)[is_possible]
    boundaries = (probabilities * boundaries)[is_possible]

    def excess(u: float) -> float:
        """Return E(u), less the E that gives the wanted chance."""
        g = np.exp((dof / 2 - 1) * math.log(u / 2) - u / 2 - special.gammaln(dof / 2))
        along_boundary = boundaries / 2 * math.sqrt(u / (2 * math.pi))
        within_area = areas * np.maximum(u - dof + 1, 0) / (2 * math.pi)
        at_one_place = math.exp(log_tail(u, n_free.max(), n_bounded.max()))
        return float(g @ (along_boundary + within_area) + at_one_place + math.log1p(-chance))

    return float(optimize.brentq(excess, max(dof.max() - 1, 0.1), 2000 + 2 * dof.max(), xtol=1e-3))


def _cells_of(problem: FittedProblem, values: np.ndarray) -> _Cells:
    """Cut the channels' windows into cells, and measure each cell in units of the resolution."""
    channels = problem.channels
    quantiles = np.linspace(0, 1, _CELLS + 1)
    # The `marks` are the edges of a channel's bins, or the positions of its points.
    edges = np.unique([np.quantile(channel.data.marks, quantiles) for channel in channels])
    centres = (edges[1:] + edges[:-1]) / 2

    # These are (channels, cells).
    windows = np.array([channel.data.window for channel in channels])
    covers = (windows[:, :1] < centres) & (centres < windows[:, 1:])
    covers &= [kept_shares(edges[:-1], edges[1:], channel.data.excluded) > 0 for channel in channels]
    sigmas = np.array([_effective_sigma(channel, values, centres) for channel in channels])

    is_covered = covers.any(axis=0)
    interferes = np.array([channel.setup.interference for channel in channels])
    n_free = _FREE_AMPLITUDES * covers[interferes].sum(axis=0)[is_covered]
    n_bounded = covers[~interferes].sum(axis=0)[is_covered]
    # Where several channels cover a cell, 1 / sigma is their root mean square.
    summed_in_quadrature = np.diff(edges) * np.sqrt((covers / sigmas**2).sum(axis=0))
    n_channels = n_free / _FREE_AMPLITUDES + n_bounded
    return _Cells(summed_in_quadrature[is_covered] / np.sqrt(n_channels), n_free, n_bounded)


def _effective_sigma(channel: FittedChannel, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the resolution at `x`, widened by what the bins or the points cannot resolve."""
    window = channel.data.window
    masses = np.linspace(max(window.low, 1e-9 * window.length), window.high, 5)
    sigma = np.interp(x, masses, [channel.core(m, values).sigma for m in masses])
    return channel.data.blur(x, sigma)
