"""What chance gains somewhere in a search for one pole.

The gain is a chi-square field over mass and width. The chance that it exceeds a high level anywhere is the
mean Euler characteristic of where it does (Worsley, Adv. Appl. Prob. 26 (1994) 13; for searches, Vitells and
Gross, arXiv:1105.4355). A pole's shapes give that field's metric in closed form.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize, special

from .._data.exclusion import kept_shares
from .._math.significance import log_tail
from .._model.fitted import FittedChannel, FittedProblem

_CELLS = 64
_PLAIN_AREA = 1.57  # the integral over all widths with that metric, over the one with a free phase


def needed_delta_chi2(problem: FittedProblem, values: np.ndarray, chance: float) -> float:
    """Return the gain in -2 ln L that one more pole reaches, anywhere, with that chance."""
    windows = np.array([channel.data.window for channel in problem.channels])
    shares = np.linspace(0, 1, _CELLS + 1)
    edges = np.unique([np.quantile(channel.data.marks, shares) for channel in problem.channels])
    centres = (edges[1:] + edges[:-1]) / 2
    covered = (windows[:, :1] < centres) & (centres < windows[:, 1:])
    covered &= [kept_shares(edges[:-1], edges[1:], each.data.excluded) > 0 for each in problem.channels]
    blurs = np.array([_blur(channel, values, centres) for channel in problem.channels])
    kept = covered.any(axis=0)
    interferes = np.array([channel.setup.interference for channel in problem.channels])
    free, bounded = 2 * covered[interferes].sum(axis=0)[kept], covered[~interferes].sum(axis=0)[kept]
    lengths = (np.diff(edges) * np.sqrt((covered / blurs**2).sum(axis=0)))[kept] / np.sqrt(free / 2 + bounded)
    # A smeared pole's power at frequency k is exp(-gamma k - (sigma k)^2), and the variance of k is the
    # metric in mass and half width. At a width of zero it gives the boundary; over all widths, the area.
    # With no phase to take up a shift, the metric in mass is the mean square of k.
    area = lengths / (2 * math.sqrt(math.pi)) * np.where(free, 1, _PLAIN_AREA)
    boundary = lengths * np.sqrt(0.5 - (free > 0) / math.pi)
    # An amplitude that cannot be negative counts half of the time.
    counts = np.arange(bounded.max() + 1)[:, None]
    dof, chances = free + counts, special.binom(bounded, counts) / 2.0**bounded
    possible = (dof > 0) & (chances > 0)
    dof, area, boundary = dof[possible], (chances * area)[possible], (chances * boundary)[possible]

    def excess(delta_chi2: float) -> float:
        density = np.exp((dof / 2 - 1) * math.log(delta_chi2 / 2) - delta_chi2 / 2 - special.gammaln(dof / 2))
        along = boundary / 2 * math.sqrt(delta_chi2 / (2 * math.pi)) + area * np.maximum(
            delta_chi2 - dof + 1, 0
        ) / (2 * math.pi)
        return float(
            density @ along + math.exp(log_tail(delta_chi2, free.max(), bounded.max())) + math.log1p(-chance)
        )

    return float(optimize.brentq(excess, max(dof.max() - 1, 0.1), 2000 + 2 * dof.max(), xtol=1e-3))


def _blur(channel: FittedChannel, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    window = channel.data.window
    places = np.linspace(max(window.low, 1e-9 * window.length), window.high, 5)
    sigma = np.interp(x, places, [channel.core(m, values).sigma for m in places])
    return channel.data.blur(x, sigma)
