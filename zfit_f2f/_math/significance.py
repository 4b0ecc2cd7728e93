"""From a test statistic to a p-value and a significance, in logarithms so that neither runs out."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import special

from .window import Window

# A number gives a number, and an array gives an array.
Values = TypeVar("Values", float, np.ndarray)

SMALLEST_P = sys.float_info.min
FEW_EVENTS = 10.0  # under a structure; with fewer, the chi-square law is in doubt


def log_chi2_tail(q: float | np.ndarray, dof: int) -> Any:
    """Return the logarithm of the chance that a chi-square exceeds `q`."""
    half = np.maximum(np.asarray(q, float), 1e-24) / 2
    # Each two degrees of freedom add one term to the tail of one or of none.
    orders = np.arange(dof % 2 / 2, dof / 2)
    terms = [order * np.log(half) - half - special.gammaln(order + 1) for order in orders]
    if dof % 2:
        terms.append(math.log(2) + special.log_ndtr(-np.sqrt(2 * half)))
    return np.minimum(_log_of_sum(terms), -1e-24)


def log_tail(q: float | np.ndarray, dof: int, one_sided: int = 0) -> Any:
    """Return the same where further amplitudes cannot be negative, so that each counts half of the time."""
    counts = np.arange(not dof, one_sided + 1)
    chances = np.log(special.binom(one_sided, counts)) - one_sided * math.log(2)
    terms = [chance + log_chi2_tail(q, dof + int(n)) for n, chance in zip(counts, chances, strict=True)]
    return _log_of_sum(terms)


def _log_of_sum(logarithms: Sequence[Values]) -> Values:
    # SciPy's logsumexp is far slower for so few. A failed fit's NaN passes through.
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(logarithms)


def p_value(log_p: Values) -> Values:
    """Return the p-value, or the smallest float where it is below that."""
    return np.maximum(np.exp(log_p), SMALLEST_P)


def significance_of(log_p: Values) -> Values:
    """Return the one-sided Gaussian significance; it is negative for p above one half."""
    return -special.ndtri_exp(np.minimum(log_p, -1e-24))


def weight_factor(values: np.ndarray, errors: Sequence[np.ndarray], tested: np.ndarray) -> float:
    """Return what unequal weights multiply a likelihood ratio by, when the `tested` values are set to zero.

    `errors` are their true covariance, and the one that the likelihood's curvature gives.
    """
    blocks = [each[np.ix_(tested, tested)] for each in errors]
    units = np.sqrt(np.abs(blocks[1].diagonal()))
    if np.array_equal(*blocks) or not (np.isfinite(blocks).all() and units.all()):
        return 1.0
    shift = values[tested] / units
    true, apparent = (shift @ np.linalg.pinv(each / np.outer(units, units)) @ shift for each in blocks)
    return float(true / apparent) if apparent > 0 else 1.0


def structure_range(centre: Values, gamma: Values, sigma: Values, window: Window) -> tuple[Values, Values]:
    """Return the range whose background events decide whether the chi-square law holds."""
    reach = np.hypot(gamma, 2 * sigma)
    return np.clip(centre - reach, *window), np.clip(centre + reach, *window)
