"""The variance of noise, estimated with no model of the curve under it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

MEDIAN_CHI2 = float(special.chdtri(1, 0.5))  # 0.455, the median square of a Gaussian whose variance is 1


def roughness_of(series: Sequence[np.ndarray], order: int = 1) -> float:
    """Return the variance of some values, such as pulls, from the differences between neighbours.

    `series` holds an array for each channel, in order of x. For independent values of variance v, a
    difference of the order k has the variance ``binomial(2 k, k) v``. A smooth curve cancels in the
    differences, and taking their median square keeps a few large ones from counting. With no differences the
    result is 1.
    """
    differences = np.concatenate([np.zeros(0), *(np.diff(values, order) for values in series)])
    if not differences.size:
        return 1.0
    return float(np.median(differences**2)) / (math.comb(2 * order, order) * MEDIAN_CHI2)
