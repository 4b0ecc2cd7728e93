"""Errors that are the sum of others beside them, whatever they are called."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from .submission import listed

_TOTAL = re.compile(r"tot(al)?|combined|sum|stat[a-z.]*\s*(\+|and|&|plus)\s*sys[a-z.]*", re.IGNORECASE)
_FILLER = re.compile(r"(sys|stat|err|unc|exp|quad)[a-z]*|\bin\b|[\W_\d]", re.IGNORECASE)
_STATISTICAL, _SYSTEMATIC = (re.compile(stem, re.IGNORECASE) for stem in ("stat", "sys"))
_ROUNDED = 0.06  # of an error, when it and its parts have two digits


def variances_once(
    variances: dict[str, np.ndarray], correlated: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return each label's variance in each row, less what others hold too; and any warnings."""
    kept, warnings = dict(variances), []
    # A total of the systematic errors may itself be part of the whole.
    for label in sorted(variances, key=lambda each: variances[each].sum()):
        total, others = kept[label], [each for each in kept if each != label and kept[each].any()]
        is_called_total = bool(_TOTAL.search(label)) and not _FILLER.sub("", _TOTAL.sub("", label))
        systematic = [each for each in others if not (_STATISTICAL.search(each) or _TOTAL.search(each))]
        is_of_all = _STATISTICAL.search(label) or not _SYSTEMATIC.search(label)
        options = [others, systematic, [each for each in systematic if _SYSTEMATIC.search(each)]]
        parts = next(
            (each for each in options if _is_sum(total, [kept[one] for one in each], is_called_total)), None
        )
        if parts is not None:
            # A total that is to be correlated stands for its parts.
            kept |= dict.fromkeys(parts if label in correlated else [label], 0 * total)
            warnings += [
                f"the error {label!r} is the sum of {listed(parts)} in quadrature, and is counted only once."
            ] * (not _TOTAL.search(label))
        elif is_called_total and (parts := others if is_of_all else systematic):
            rest = total - sum(kept[each] for each in parts)
            if (rest > -2 * _ROUNDED * total)[total > 0].all():
                kept[label] = np.maximum(rest, 0)
                warnings.append(
                    f"the error {label!r} is taken to include {listed(parts)}. If it does not, rename it."
                )
            else:
                warnings.append(
                    f"the error {label!r} is added in quadrature to the others, since it is less than their "
                    "sum. If it holds some of them, they count twice: delete those from the file."
                )
    return kept, warnings


def _is_sum(total: np.ndarray, parts: list[np.ndarray], is_called_total: bool) -> bool:
    if len(parts) < 2 - is_called_total or not (stated := total > 0).any():
        return False
    ratios = np.sqrt(np.array(parts)[:, stated] / total[stated])
    misses = np.abs(np.sqrt((ratios**2).sum(axis=0)) - 1)
    if is_called_total:
        return bool(np.median(misses) < _ROUNDED and misses.max() < 5 * _ROUNDED)
    # With no such name, only numbers that chance does not explain will do: closer, or in changing shares.
    is_telling = misses.max() < 1e-3 or (misses.size > 4 and np.ptp(ratios, axis=1).max() > 3 * _ROUNDED)
    return bool(is_telling and misses.max() < _ROUNDED and ratios.max(axis=0).min() < 1 - _ROUNDED)
