"""Telling counts from densities: points are taken as densities, and histograms as counts."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._math.digits import distinct_format

_JUMP = 1.05  # a ratio of neighbouring widths
_CLEARLY, _TIMES = 25.0, 4.0  # by which the chi-square of a smooth spectrum must be lower
_FEW = 20.0  # events; an error that follows so few pulls a fit down
_FEWEST = 5  # points that can tell
_ROUNDING = 0.02  # of a bin's width, or of its content


def counts_in_table(
    x: np.ndarray, y: np.ndarray, widths: np.ndarray, per: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts and the edges of a table of events."""
    x, y, widths = (each[np.argsort(x)] for each in (x, y, widths))
    if not widths.all() and x.size > 1:
        widths = np.full(x.size, np.median(np.diff(x)))
    low, high = x - widths / 2, x + widths / 2
    if (apart := ~(np.abs(low[1:] - high[:-1]) < _ROUNDING * widths[1:])).any() or not widths.all():
        place = format(high[np.append(apart, True).argmax()], distinct_format(high))
        raise ValueError(
            f"The bins must follow one another, but do not near {place}. "
            "Give each point its width, and take one stretch with between(). If empty bins were left out, "
            "make (counts, edges) with them."
        )
    counts = y if per is None else y * widths / per
    if (odd := (counts < 0) | (np.abs(counts - np.rint(counts)) > 0.1 + _ROUNDING * counts)).any() or (
        per is None and not are_integers(counts)
    ):
        at = odd.argmax() if odd.any() else np.abs(counts - np.rint(counts)).argmax()
        raise ValueError(
            f"The bin at {x[at]:{distinct_format(x)}} would hold {counts[at]:.6g} events, which is no count. "
            "If the values are events per some width, give that as per. Weighted or subtracted events stay "
            "points."
        )
    return np.rint(counts), np.append(low, high[-1])


def check_table(x: np.ndarray, y: np.ndarray, errors: np.ndarray, widths: np.ndarray) -> Iterator[str]:
    """Yield warnings about sorted points that are counts, where that matters."""
    if y.size < _FEWEST:
        return
    roots = np.sqrt(np.abs(y))
    # The errors may be rounded, or be Poisson's intervals.
    is_root = (errors > np.minimum(0.9 * roots, roots - 0.5)) & (errors < 1.05 * roots + np.where(y, 0.7, 2))
    are_counts = bool(y.min() >= 0 and are_integers(y) and np.ptp(y) >= 1 and is_root.all())
    is_uneven = widths.all() and widths.max() > _JUMP * widths.min()
    widths = widths if widths.all() else _widths_about(x)
    if (are_counts and is_uneven) or (widths.min() > 0 and _is_smoother(x, y, errors, widths, 1 / widths)):
        yield (
            "The values seem to be contents per bin, and the bins' widths are uneven. Points are fitted as "
            "densities, so the result is wrong, with false resonances where the widths change. Divide the "
            "values and errors by the widths, or for events fit points.as_counts()."
        )
        return
    counts, per = (y, None) if are_counts else _scaled_counts(y, errors, widths)
    if counts.size and np.quantile(counts, 0.1) < _FEW:
        yield (
            "The points are few counts with Poisson errors. A chi-square favours those that fluctuate down, "
            f"and makes peaks too narrow. Fit them as counts, with points.as_counts({per or ''})."
        )


def _scaled_counts(y: np.ndarray, errors: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Return the counts of which a density is one multiple, with the argument for them; or none."""
    filled = y > 0
    counts = np.rint((y / errors)[filled] ** 2)
    if y.min() < 0 or counts.size < _FEWEST or min(counts.min(), np.ptp(counts), widths.min()) <= 0:
        return np.zeros(0), None
    per = np.median(units := (y * widths)[filled] / counts)
    return counts[: counts.size * (np.ptp(units) < 2 * _ROUNDING * per)], f"per={per:.4g}"


def _widths_about(x: np.ndarray) -> np.ndarray:
    """Return the widths of bins with these centres, the first two alike. If none exist, some are negative."""
    signs = (-1.0) ** np.arange(x.size)
    return signs * np.cumsum(signs * np.append(x[1] - x[0], 2 * np.diff(x)))


def check_histogram(counts: np.ndarray, variances: np.ndarray, edges: np.ndarray, name: str) -> Iterator[str]:
    """Yield a warning about a histogram that was divided by its bins' widths."""
    widths = np.diff(edges)
    if _is_smoother(edges[1:] - widths / 2, counts / widths, np.sqrt(variances) / widths, widths, widths):
        yield (
            f"The histogram {name} seems to be divided by the widths of its bins, which are uneven. It is "
            "fitted as events per bin, so the result is wrong, with false resonances where the widths "
            "change. Pass the counts themselves."
        )


def are_integers(values: np.ndarray) -> bool:
    """Tell whether all values are whole numbers, as counts are."""
    return bool(np.abs(values - np.rint(values)).max() < 1e-6)


def _is_smoother(
    x: np.ndarray, y: np.ndarray, errors: np.ndarray, widths: np.ndarray, factors: np.ndarray
) -> bool:
    """Tell whether steps where the bins' widths jump would go, if the values were multiplied by factors."""
    jumps = np.flatnonzero(np.abs(np.diff(np.log(widths))) > math.log(_JUMP))
    around = np.clip(jumps[:, None] - 1, 0, x.size - 4) + np.arange(4)
    if x.size < _FEWEST or not jumps.size:
        return False
    is_clear = (y[around] > 2 * errors[around]).all(axis=1) & (np.diff(x[around]) > 0).all(axis=1)
    around, is_beyond = around[is_clear], (around > jumps[:, None])[is_clear]
    # Four values measure a step in the logarithm between two straight lines of one slope.
    designs = np.stack(np.broadcast_arrays(is_beyond, 1.0, x[around] - x[around[:, :1]]), axis=-1)
    stencils = np.linalg.pinv(designs)[:, 0]
    spreads = np.linalg.norm(stencils * errors[around] / y[around], axis=1) + 1e-300
    given, other = (
        np.sum(((stencils * np.log(each[around])).sum(axis=1) / spreads) ** 2) for each in (y, y * factors)
    )
    return bool(given > max(other + _CLEARLY, _TIMES * other))
