"""The CLs method for upper limits: its expected bands, its asymptotic formulas, and the limit from a curve.

A signal is excluded at the confidence level cl where ``CLs = p_sb / p_b`` is below ``alpha = 1 - cl``. Here
p_sb and p_b are the chances of a test statistic q at least as large as the observed one, with that signal and
with none. The statistic is the one-sided profile likelihood ratio q-tilde (Cowan et al., arXiv:1007.1727).

Asymptotically both chances follow from q and from q_A, its value for the Asimov data: the expected data with
no signal. The *separation* ``a = sqrt(q_A)`` is the signal's strength in units of its error. With Phi the
normal distribution function,

    CLs = Phi(-d) / Phi(a - d),        d = sqrt(q) if q <= q_A, and otherwise (q + q_A) / (2 a).

So d counts the standard deviations by which the data lie below the signal. A *band* is the limit that is
expected with no signal, from data that lie N standard deviations high, so that ``d = a - N``.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import interpolate, special

BANDS = np.arange(-2.0, 3.0)  # N of each band
BAND_NAMES = "expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2"  # as hepstats has them
# Values of q that differ by less than this count as equal. With few events, many toys are alike but for the
# rounding of their fits.
TIE = 2e-3
_RARE_DEFICIT = float(special.ndtr(-3.0))  # the chance of a deficit that is warned of


def needed_separation(bands: np.ndarray, cl: float) -> np.ndarray:
    """Return the separation at which data that lie `bands` standard deviations high exclude a signal.

    Solving ``CLs = alpha`` with ``d = a - N`` gives ``a = N - Phi^-1(alpha Phi(N))``. It is computed in
    logarithms, which holds for any N.
    """
    log_p_sb = np.log1p(-cl) + special.log_ndtr(bands)
    return bands - special.ndtri_exp(log_p_sb)


def is_far_below(observed: np.ndarray, lowest_band: np.ndarray, cl: float) -> np.ndarray:
    """Return a mask of the `observed` limits that are so low that they need a deficit of 3 sigma.

    That significance is global: its chance is divided by the number of limits. A band is in proportion to its
    `needed_separation`, which extrapolates the `lowest_band` to such a deficit.
    """
    n_limits = max(np.size(observed), 1)
    deficit = special.ndtri(_RARE_DEFICIT / n_limits)
    at_deficit, at_lowest_band = needed_separation(np.array([deficit, BANDS[0]]), cl)
    return np.isfinite(lowest_band) & (observed < lowest_band * at_deficit / at_lowest_band)


def cls_deviation(q: np.ndarray, asimov: np.ndarray) -> np.ndarray:
    """Return the asymptotic CLs of `q` and its `asimov` value, as the deviation z with ``CLs = 2 Phi(-z)``.

    Unlike CLs, z is nearly proportional to the strength, which suits a root finder. hepstats has the same
    formulas, but they round to 0/0 where the data lie far below the background; logarithms do not.
    """
    with np.errstate(invalid="ignore"):
        separation = np.sqrt(np.maximum(asimov, 1e-12))
        below_signal = np.where(q > asimov, (q + asimov) / (2 * separation), np.sqrt(q))
        log_cls = special.log_ndtr(-below_signal) - special.log_ndtr(separation - below_signal)
        deviation = -special.ndtri_exp(log_cls - np.log(2))
        is_impossible = (q == np.inf) | (asimov == np.inf)
        return np.where(is_impossible, np.inf, deviation)


def limit_of(tested: np.ndarray, curve: np.ndarray, alpha: float, floor: float, start: float = 0.0) -> float:
    """Return the last value at which CLs falls through `alpha`, or infinity if it does not end below alpha.

    `curve` holds CLs at the rising values that were `tested`. CLs counts as 1 up to `start`, and wherever it
    is NaN. It is raised to the `floor`, since a lower value may only mean that the toys ran out. What is
    interpolated is its logarithm, which is a straight line for a count of no events.
    """
    if not curve[-1] < alpha:
        return math.inf
    is_beyond_start = tested > start
    values = np.append(start, tested[is_beyond_start])
    cls = np.nan_to_num(np.append(1.0, curve[is_beyond_start]), nan=1)
    log_cls = interpolate.PchipInterpolator(values, np.log(np.clip(cls, floor, 1)))
    crossings = log_cls.solve(math.log(alpha), extrapolate=False)
    return float(np.nanmax(crossings))


def in_order(bands: np.ndarray) -> np.ndarray:
    """Return the limits of the five bands, changed where need be so that none lies below the one before it.

    Limits from toys can be out of order. The band nearer the median rests on more toys, so it prevails.
    """
    median = BANDS.size // 2
    downward = np.minimum.accumulate(bands[median::-1])
    upward = np.maximum.accumulate(bands[median:])
    return np.append(downward[1:][::-1], upward)
