"""The words that say how one reading of a spectrum differs from the first."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._math.cusp import name_cusps
from .poles_for_cusps import fit_cusps
from .readings import Reading


class QuotedResonance(NamedTuple):
    """The mass and the width of a resonance, as they stand in a sentence."""

    mass: str
    width: str


def difference_of(
    reading: Reading,
    resonances: Sequence[QuotedResonance],
    first: Reading,
    first_resonances: Sequence[QuotedResonance],
) -> str:
    """Return a phrase such as "with plain peaks, without the resonance near 4.2283"."""
    are_same = reading.same_resonances(first)
    new = list(compress(resonances, ~np.any(are_same, axis=1)))
    gone = list(compress(first_resonances, ~np.any(are_same, axis=0)))

    if new and gone:
        change = f"{_named(new, '')} ({_widths(new)}) in place of {_named(gone, 'the ')} ({_widths(gone)})"
    elif new:
        change = _named(new, "further " * bool(first.resonances))
    elif gone:
        change = f"without {_named(gone, 'the ')}"
    else:
        change = "the same resonances"

    fit, first_fit = reading.found.best, first.found.best
    if first_fit.hump and not fit.hump and len(new) > len(gone):
        change += ", on a background with no hump"
    elif fit.hump and not first_fit.hump and len(new) < len(gone):
        change += ", on a background with a hump"
    cusps, first_cusps = fit_cusps(fit), fit_cusps(first_fit)
    new_cusps = [threshold for threshold in cusps if threshold not in first_cusps]
    gone_cusps = [threshold for threshold in first_cusps if threshold not in cusps]
    if gone_cusps:
        change += f", in place of {name_cusps(gone_cusps)}"
    if new_cusps:
        change += f", with {name_cusps(new_cusps)} instead"
    return f"with {' and '.join(reading.assumptions)}, {change}" if reading.assumptions else change


def sentence_about(differences: Sequence[str]) -> str:
    """Return the one warning that says that there are other readings."""
    how_many = "another reading" if len(differences) == 1 else f"{len(differences)} other readings"
    return (
        f"The data allow {how_many}: {'; '.join(differences)}. See alternatives, and choose by what you know "
        "of the final state."
    )


def _named(resonances: Sequence[QuotedResonance], before: str) -> str:
    """Return "a resonance near 4.04" or "resonances near 4.04 and 4.42", with a word `before` the noun."""
    masses = " and ".join(resonance.mass for resonance in resonances)
    if len(resonances) > 1:
        return f"{before}resonances near {masses}"
    article = "" if before == "the " else "a "
    return f"{article}{before}resonance near {masses}"


def _widths(resonances: Sequence[QuotedResonance]) -> str:
    """Return "0.08 and 0.11 wide"."""
    return " and ".join(resonance.width for resonance in resonances) + " wide"
