"""Whether a histogram's variances can be right, and what they are where a container has garbled them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

_FEWEST_BINS = 8
_NO_NOISE = 1e-3  # of the stated errors; an expected spectrum has less, from rounding
_SMOOTH = 0.25  # higher differences of a structure shrink by more than this, and those of noise do not
_MEDIAN_PULL = 0.6745


def stated_variances(counts: np.ndarray, variances: np.ndarray | None) -> np.ndarray | None:
    """Return the variances, or None if all that they say is that the counts are Poisson's."""
    if variances is None or (counts < 0).any():
        return None if variances is not None and _filled_once(counts, variances) else variances
    is_poisson = _equal(variances, counts) or are_errors(counts, variances) or _filled_once(counts, variances)
    return None if is_poisson else variances


def are_errors(counts: np.ndarray, variances: np.ndarray) -> bool:
    """Tell the work of zfit's ``variances=True``, which means Poisson's but stores their square roots."""
    return bool((counts >= 0).all()) and _equal(variances, np.sqrt(counts)) and not _equal(variances, counts)


def about_counts(counts: np.ndarray, edges: np.ndarray, name: str) -> Iterator[str]:
    """Yield a doubt about counts that have no variances, and do not look like Poisson's."""
    if counts.size < _FEWEST_BINS:
        return
    whole = np.rint(counts)
    if np.abs(counts - whole).max() <= 1e-6:
        factor = int(np.gcd.reduce(whole.astype(np.int64))) if whole.max() < 2**53 else 1
        # So many different counts share a factor by chance once in a million times.
        if (np.unique(whole[whole > 0]).size - 1) * math.log2(factor) > 20:
            yield (
                f"The counts of {name} are all multiples of {factor} and come with no variances. If they "
                "were scaled, the errors are wrong: pass a histogram that stores the sums of squared weights."
            )
    elif math.isclose(counts @ np.diff(edges), 1, rel_tol=1e-6) or math.isclose(
        counts.sum(), 1, rel_tol=1e-6
    ):
        yield (
            f"The histogram {name} is normalised to 1, so the errors are wrong. Pass the counts themselves, "
            "without density=True."
        )
    elif _noise(counts, counts, edges)[0]:
        yield (
            f"The counts of {name} are not whole numbers and come with no variances. They were taken as "
            "Poisson counts, so the errors are wrong if they are sums of weights."
        )


def about_variances(counts: np.ndarray, variances: np.ndarray, edges: np.ndarray, name: str) -> Iterator[str]:
    """Yield a doubt about variances that the counts contradict."""
    advice = "so the errors are wrong. Each must be its bin's sum of squared weights."
    if n_certain := int(((variances == 0) & (np.abs(counts) > 1e-9 * counts.max())).sum()):
        yield f"The variances of {name} are zero in {n_certain} bins that are not empty, {advice}"
        return
    if counts.size < _FEWEST_BINS:
        return
    roots = np.sqrt(np.abs(counts))
    if np.ptp(roots) > 1e-4 * roots.max() and _equal(variances, roots * variances.sum() / roots.sum()):
        yield f"The variances of {name} grow as the square root of its counts, as errors would, {advice}"
        return
    noise, size = _noise(counts, variances, edges, even_only=True)
    if noise and abs(math.log(noise)) > math.log(1.3) + 8 / math.sqrt(size):
        yield f"The counts of {name} scatter by {noise:.2g} times what its variances say, {advice}"


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((np.abs(one - other) <= 1e-6 * np.abs(other)).all())


def _filled_once(counts: np.ndarray, variances: np.ndarray) -> bool:
    """Tell whether each bin was filled with its count as one weight. Real events would share some bins."""
    filled = np.count_nonzero(counts)
    return bool(filled**2 > 20 * counts.size and np.ptp(counts[counts != 0]) and _equal(variances, counts**2))


def _noise(
    counts: np.ndarray, variances: np.ndarray, edges: np.ndarray, *, even_only: bool = False
) -> tuple[float, int]:
    """Return the scatter from bin to bin in units of the errors, and at how many places it was seen.

    It is zero for a smooth spectrum. Where the bins' widths jump, a slope looks like scatter too.
    """
    widths, found = np.diff(edges), []
    jumps = np.pad(np.abs(np.diff(np.log(widths), 2)) > 1e-3, 1) & even_only
    for order in (4, min(8, counts.size - 2)):
        stencil = special.binom(order, np.arange(order + 1)) ** 2
        spread = np.sqrt(np.convolve(variances / widths**2, stencil, "valid"))
        kept = (spread > 0) & (np.convolve(jumps, stencil, "valid") == 0)
        if not kept.any():
            return 0.0, 0
        pulls = np.abs(np.diff(counts / widths, order))[kept] / spread[kept]
        found.append(np.median(pulls) / _MEDIAN_PULL)
    is_noise = found[1] > _SMOOTH * found[0] and np.quantile(pulls, 0.2) > _NO_NOISE
    return float(found[1]) if is_noise else 0.0, pulls.size
