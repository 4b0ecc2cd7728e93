"""The words that say how one reading of a spectrum differs from the first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .readings import Reading


def difference_of(
    reading: Reading, positions: np.ndarray, first: Reading, first_positions: np.ndarray
) -> str:
    """Return a phrase such as "with plain peaks, without the resonance near 4.2283".

    The positions are the masses and widths that each of the two reports: (resonances, 2).
    """
    are_same = reading.same_resonances(first)
    new = positions[~are_same.any(axis=1)]
    gone = first_positions[~are_same.any(axis=0)]

    if len(new) and len(gone):
        change = f"{_named(new, '')} ({_widths(new)}) in place of {_named(gone, 'the ')} ({_widths(gone)})"
    elif len(new):
        change = _named(new, "further " * bool(first.resonances))
    elif len(gone):
        change = f"without {_named(gone, 'the ')}"
    else:
        change = "the same resonances"

    fit, first_fit = reading.found.best, first.found.best
    if first_fit.hump and not fit.hump and len(new) > len(gone):
        change += ", on a background with no hump"
    elif fit.hump and not first_fit.hump and len(new) < len(gone):
        change += ", on a background with a hump"
    return f"with {' and '.join(reading.assumptions)}, {change}" if reading.assumptions else change


def sentence_about(differences: Sequence[str]) -> str:
    """Return the one warning that says that there are other readings."""
    how_many = "another reading" if len(differences) == 1 else f"{len(differences)} other readings"
    return (
        f"The data allow {how_many}: {'; '.join(differences)}. See alternatives, and choose by what you know "
        "of the final state."
    )


def _named(positions: np.ndarray, before: str) -> str:
    """Return "a resonance near 4.04" or "resonances near 4.04 and 4.42", with a word `before` the noun."""
    masses = " and ".join(f"{m:.5g}" for m in positions[:, 0])
    if len(positions) > 1:
        return f"{before}resonances near {masses}"
    article = "" if before == "the " else "a "
    return f"{article}{before}resonance near {masses}"


def _widths(positions: np.ndarray) -> str:
    """Return "0.08 and 0.11 wide"."""
    return " and ".join(f"{gamma:.2g}" for gamma in positions[:, 1]) + " wide"
