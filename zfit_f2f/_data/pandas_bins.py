"""The edges of a histogram that pandas has counted, as ``pd.cut(x, edges).value_counts()`` does.

pandas counts events between the true edges, but keeps only *labels*. Those differ from the edges in two ways:

- They are rounded, by default to three decimals, or to three digits below 1. Edges that are each off by up
  to half a step u make a bin's width w wrong by ``u / sqrt(6)``, in the root mean square. For n events in
  the bin, that adds ``n (u / w)^2 / 6`` to the chi-square.
- The first label may be lowered, so that the first bin holds its lower edge: by 0.1% of the range if pandas
  chose the edges, or else by 0.001.
"""

from __future__ import annotations

import numpy as np

from .._math.digits import format_apart

_DEFAULT_DIGITS = 3  # pandas' `precision`
_LOWERING = 1e-3
_FLOAT_NOISE = 1e-13  # of the largest label
_FEWEST_LABELS = 5  # that can show a grid

_ADVICE = "Count with np.histogram(values, edges), or give pd.cut a higher precision, such as precision=12."


def edges_of_labels(labels: np.ndarray, counts: np.ndarray, name: str) -> tuple[np.ndarray, list[str]]:
    """Return the edges that the labels stand for, and a warning if their rounding may matter.

    Labels are refused if they are an even grid that rounding has made uneven enough to matter. The true grid
    cannot be told from them, since its offset is in doubt by as much as their last digit.
    """
    # The *plain* labels leave out the first, which may be lowered, and any that are infinite.
    is_plain = np.isfinite(labels) & (np.arange(labels.size) > 0)
    plain_labels = labels[is_plain]
    if plain_labels.size < _FEWEST_LABELS:
        return labels, []
    noise = _FLOAT_NOISE * np.abs(plain_labels).max()
    step = _last_decimal(plain_labels, noise)  # u, in the module's formula
    even_grid = np.linspace(plain_labels[0], plain_labels[-1], plain_labels.size)
    unevenness = np.abs(plain_labels - even_grid).max()
    # Below 1, pandas keeps digits and not decimals, so the largest label is the coarsest.
    magnitude = min(np.floor(np.log10(np.abs(plain_labels).max())) + 1, 0)
    default_step = 10.0 ** (magnitude - _DEFAULT_DIGITS)
    is_rounded_grid = unevenness <= max(step, default_step) + noise

    widths = np.diff(plain_labels)
    plain_counts = np.abs(counts[is_plain[:-1] & is_plain[1:]])
    added_chi2 = np.nansum(plain_counts * (step / widths) ** 2) / 6
    warnings = []
    if unevenness > noise and added_chi2 > 1:
        narrowest, widest = format_apart(widths.min(), widths.max())
        if is_rounded_grid:
            raise ValueError(
                f"The bins of {name} are labelled with a precision of {step:g}, which makes them {narrowest} "
                f"to {widest} wide. pandas has rounded their edges, and a fit would be biased. {_ADVICE}"
            )
        if step < 2 * default_step:
            warnings.append(
                f"The bins of {name} are labelled with a precision of {step:g}. If pandas has rounded their "
                f"edges to that, the result is biased. {_ADVICE}"
            )

    edges = labels.copy()
    if is_rounded_grid:
        edges[0] = _first_edge(labels[0], plain_labels, unevenness + noise, default_step)
    return edges, warnings


def _first_edge(first_label: float, grid: np.ndarray, rounding: float, default_step: float) -> float:
    """Return the edge one bin below an even `grid` of the other labels, if pandas has lowered the first.

    A first label that lies within the `rounding` of that edge is kept. So is one that lies further below it
    than pandas would put it, since the caller then meant the first bin to be wider.
    """
    bin_width = np.diff(grid).mean()
    on_grid = grid[0] - bin_width
    most_lowering = _LOWERING * max(np.ptp(grid) + bin_width, 1) + 2 * default_step
    is_lowered = rounding < on_grid - first_label <= most_lowering
    return on_grid if is_lowered else first_label


def _last_decimal(labels: np.ndarray, noise: float) -> float:
    """Return the largest power of ten, up to 1, of which all labels are multiples to within some noise."""
    decimals = 0
    while np.abs(labels - labels.round(decimals)).max() > noise:
        decimals += 1
    return 10.0**-decimals
