"""Telling counts from densities: points are taken as densities, and histograms as counts."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

_JUMP = 1.15  # a ratio of neighbouring widths
_CLEARLY, _TIMES = 25.0, 4.0  # by which the chi-square of a smooth spectrum must be lower
_FEW = 20.0  # events; an error that follows so few pulls a fit down
_ROUNDING = 0.02  # of a bin's width


def counts_in_table(
    x: np.ndarray, y: np.ndarray, widths: np.ndarray, per: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts and the edges of a table of events."""
    x, y, widths = (each[np.argsort(x)] for each in (x, y, widths))
    if not widths.all() and x.size > 1:
        widths = np.full(x.size, np.median(np.diff(x)))
    low, high = x - widths / 2, x + widths / 2
    if (apart := ~(np.abs(low[1:] - high[:-1]) < _ROUNDING * widths[1:])).any() or not widths.all():
        raise ValueError(
            f"The bins must follow one another, but do not near {high[np.append(apart, True).argmax()]:g}. "
            "Give each point its width, and take one stretch with between()."
        )
    counts = y if per is None else y * widths / per
    if (odd := (counts < 0) | (np.abs(counts - np.rint(counts)) > 0.1 + _ROUNDING * counts)).any() or (
        per is None and not _are_whole(counts)
    ):
        at = odd.argmax() if odd.any() else np.abs(counts - np.rint(counts)).argmax()
        raise ValueError(
            f"The bin at {x[at]:g} would hold {counts[at]:.6g} events, which is no count. If the values are "
            "events per some width, give that as per. Weighted or subtracted events stay points."
        )
    return np.rint(counts), np.append(low, high[-1])


def check_table(x: np.ndarray, y: np.ndarray, errors: np.ndarray, widths: np.ndarray) -> Iterator[str]:
    """Yield warnings about sorted points that are counts, where that matters."""
    roots = np.sqrt(np.abs(y))
    are_counts = y.size > 4 and y.min() >= 0 and _are_whole(y) and np.ptp(y) > 0
    are_counts = are_counts and bool(
        ((errors > 0.9 * roots) & (errors < 1.05 * roots + np.where(y > 0, 0.7, 2))).all()
    )
    if widths.all() and (
        (are_counts and widths.max() > _JUMP * widths.min()) or _is_smoother(x, y, errors, widths, 1 / widths)
    ):
        yield (
            "The values seem to be contents per bin, and the bins' widths are uneven. Points are fitted as "
            "densities, so the result is wrong, with false resonances where the widths change. Divide the "
            "values and errors by the widths, or for events fit points.as_counts()."
        )
    elif are_counts and np.quantile(y, 0.1) < _FEW:
        yield (
            "The points are few counts with Poisson errors. A chi-square favours those that fluctuate down, "
            "and makes peaks too narrow. Fit them as counts, with points.as_counts()."
        )


def check_histogram(counts: np.ndarray, variances: np.ndarray, edges: np.ndarray, name: str) -> Iterator[str]:
    """Yield a warning about a histogram that was divided by its bins' widths."""
    widths = np.diff(edges)
    if _is_smoother(edges[1:] - widths / 2, counts / widths, np.sqrt(variances) / widths, widths, widths):
        yield (
            f"The histogram {name} seems to be divided by the widths of its bins, which are uneven. It is "
            "fitted as events per bin, so the result is wrong, with false resonances where the widths "
            "change. Pass the counts themselves."
        )


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < 1e-6)


def _is_smoother(
    x: np.ndarray, y: np.ndarray, errors: np.ndarray, widths: np.ndarray, factors: np.ndarray
) -> bool:
    """Tell whether steps where the bins' widths jump would go, if the values were multiplied by factors."""
    jumps = np.flatnonzero(np.abs(np.diff(np.log(widths))) > math.log(_JUMP))
    around = jumps[(jumps > 0) & (jumps < x.size - 2), None] + np.arange(-1, 3)
    around = around[(y[around] > 2 * errors[around]).all(axis=1) & (np.diff(x[around]) > 0).all(axis=1)]
    if not around.size:
        return False
    # Four values measure a step in the logarithm between two straight lines of one slope.
    designs = np.stack(np.broadcast_arrays([0.0, 0, 1, 1], 1.0, x[around] - x[around[:, :1]]), axis=-1)
    stencils = np.linalg.pinv(designs)[:, 0]
    spreads = np.linalg.norm(stencils * errors[around] / y[around], axis=1) + 1e-300
    given, other = (
        np.sum(((stencils * np.log(each[around])).sum(axis=1) / spreads) ** 2) for each in (y, y * factors)
    )
    return bool(given > max(other + _CLEARLY, _TIMES * other))
