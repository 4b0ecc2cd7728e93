"""The CLs method: its bands, its asymptotic formulas (Cowan et al., arXiv:1007.1727), and a curve's limit."""

from __future__ import annotations

import math

import numpy as np
from scipy import interpolate, special

BANDS = np.arange(-2.0, 3.0)
BAND_NAMES = "expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2"  # as hepstats has them
TIE = 2e-3  # in q. With few events, many toys are alike but for the rounding of their fits.
_RARE = float(special.ndtr(-3.0))  # the chance of a deficit that is warned of


def needed_separation(bands: np.ndarray, cl: float) -> np.ndarray:
    """Return the root of the Asimov statistic at which data that lie `bands` sigma high exclude a signal."""
    return bands - special.ndtri_exp(np.log1p(-cl) + special.log_ndtr(bands))


def is_far_below(observed: np.ndarray, lowest_band: np.ndarray, cl: float) -> np.ndarray:
    """Tell which limits lie below what a deficit of 3 sigma would give, anywhere among so many limits.

    A band is in proportion to its `needed_separation`, which carries the lowest one on to that deficit.
    """
    deficit = special.ndtri(_RARE / max(np.size(observed), 1))
    far, lowest = needed_separation(np.array([deficit, BANDS[0]]), cl)
    return np.isfinite(lowest_band) & (observed < lowest_band * far / lowest)


def cls_deviation(q: np.ndarray, asimov: np.ndarray) -> np.ndarray:
    """Return CLs as a two-sided Gaussian deviation, which is nearly proportional to the strength.

    hepstats' formulas are the same, but round to 0/0 where the data lie far below the background.
    """
    with np.errstate(invalid="ignore"):
        separation = np.sqrt(np.maximum(asimov, 1e-12))
        below = np.where(q > asimov, (q + asimov) / (2 * separation), np.sqrt(q))
        log_cls = special.log_ndtr(-below) - special.log_ndtr(separation - below)
        return np.where((q == np.inf) | (asimov == np.inf), np.inf, -special.ndtri_exp(log_cls - np.log(2)))


def limit_of(tested: np.ndarray, curve: np.ndarray, alpha: float, floor: float, start: float = 0.0) -> float:
    """Return where CLs, which is 1 up to `start`, falls below alpha for good; or infinity.

    With no events its logarithm is straight. A value below the `floor` may only mean that toys ran out.
    """
    if not curve[-1] < alpha:
        return math.inf
    beyond = tested > start
    logarithms = np.log(np.clip(np.nan_to_num(np.append(1.0, curve[beyond]), nan=1), floor, 1))
    smooth = interpolate.PchipInterpolator(np.append(start, tested[beyond]), logarithms)
    return float(np.nanmax(smooth.solve(math.log(alpha), extrapolate=False)))


def in_order(bands: np.ndarray) -> np.ndarray:
    """Return limits that rise from band to band. Where toys disagree, the inner band has more of them."""
    middle = BANDS.size // 2
    return np.append(np.minimum.accumulate(bands[middle::-1])[:0:-1], np.maximum.accumulate(bands[middle:]))
