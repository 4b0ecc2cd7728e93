"""How a result of `fit_spectrum` is judged against the truth, and the table that sums up many."""

from __future__ import annotations

import collections
import re
from typing import NamedTuple

import numpy as np

import zfit_f2f as f2f

HEADER = (
    "| spectra | number | count right | m covers | gamma covers | values 3 errors off, unwarned | "
    "spectra wrong, unwarned | right ones with no warning | no alternative | median seconds |"
)


class Outcome(NamedTuple):
    """One fit. `pulls` has a row of mass and width for each resonance, if the count is right."""

    count: int
    found: int
    pulls: np.ndarray
    warnings: tuple[str, ...]
    seconds: float
    has_alternatives: bool

    @classmethod
    def of(cls, result: f2f.SpectrumFit, poles: np.ndarray, seconds: float) -> Outcome:
        """Compare a result with the true masses and widths."""
        fitted = np.reshape([[r.m, r.gamma] for r in result.resonances], (-1, 2, 2))
        pulls = (
            (fitted[..., 0] - poles[:, :2]) / fitted[..., 1]
            if len(fitted) == len(poles)
            else np.zeros((0, 2))
        )
        return cls(len(poles), len(fitted), pulls, result.warnings, seconds, bool(result.alternatives))

    @property
    def is_right(self) -> bool:
        """Whether the count is right, and no value is over three errors off."""
        return self.found == self.count and bool((np.abs(self.pulls) <= 3).all())


def row(name: str, outcomes: list[Outcome]) -> str:
    """Return a row of the table. A fit with no errors covers nothing."""
    pulls = np.abs(np.concatenate([each.pulls for each in outcomes]))
    quiet = np.abs(np.concatenate([each.pulls * (not each.warnings) for each in outcomes]))
    shares = [
        np.mean([each.found == each.count for each in outcomes]),
        *((pulls < 1).mean(axis=0) if pulls.size else [np.nan] * 2),
        np.mean(quiet > 3) if pulls.size else np.nan,
        np.mean([not (each.is_right or each.warnings) for each in outcomes]),
        np.mean([not each.warnings for each in outcomes if each.is_right] or [np.nan]),
        np.mean([not each.has_alternatives for each in outcomes]),
    ]
    cells = ["" if np.isnan(each) else f"{each:.1%}" for each in shares]
    seconds = np.median([each.seconds for each in outcomes])
    return f"| {name} | {len(outcomes)} | {' | '.join(cells)} | {seconds:.2f} |"


def print_warnings(outcomes: list[Outcome], n_kinds: int | None = None) -> None:
    """Print how often the commonest warnings occur. Two that differ only in their numbers are one kind."""
    kinds = collections.Counter(
        re.sub(r"-?\d[\d.e+-]*", "#", warning)[:70] for outcome in outcomes for warning in outcome.warnings
    )
    print("", *(f"{number} warnings: {kind}" for kind, number in kinds.most_common(n_kinds)), sep="\n")
