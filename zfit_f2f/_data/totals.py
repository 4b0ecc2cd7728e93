"""Errors that are the sum of others beside them, whatever they are called."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from .submission import listed

Source = tuple[str, int]  # an error's label, and how often a row has had that label before

_TOTAL = re.compile(r"(?<![a-z])(tot(al)?|comb(ined)?|sum|full|stat[a-z]*(\W|_|and|o?plus)+sys[a-z]*)", re.I)
_FILLER = re.compile(r"(sys|stat|err|unc|exp|quad)[a-z]*|\bin\b|\\[a-z]+|[\W_\d]", re.I)
_STATISTICAL, _SYSTEMATIC = re.compile(r"stat|^(error(_1)?)?$", re.I), re.compile("sys", re.I)
_ROUNDED = 0.06  # of an error, when it and its parts have two digits
_BY_CHANCE, _SUSPECT = 4e-3, 0.05  # chances of numbers that add up so well
_MOST_TRIED = 20  # a total is among the largest errors


def variances_once(
    variances: dict[Source, np.ndarray], correlated: Sequence[str]
) -> tuple[dict[Source, np.ndarray], list[str]]:
    """Return each source's variance in each row, less what others hold too; and any warnings."""
    kept, warnings = dict(variances), []
    # A total of the systematic errors may itself be part of the whole, so the smaller come first.
    for source in sorted(variances, key=lambda each: variances[each].sum())[-_MOST_TRIED:]:
        label, total = source[0], kept[source]
        others = [each for each in kept if each != source and kept[each].any()]
        if not (others and total.any()):
            continue
        is_named, covered = bool(_TOTAL.search(label)), _covered_by(label, others)
        is_plain_total = is_named and not _FILLER.sub("", _TOTAL.sub("", label))
        options = [each for each in _sets_of_parts(others, is_named) if len(each) > 1]
        options += [covered] * (is_plain_total and len(covered) == 1)
        chances = [_chance_of_sum(total, [kept[one] for one in each], is_plain_total) for each in options]
        chance, parts = min(zip(chances, options, strict=True), key=lambda each: each[0], default=(1, []))
        names = listed(each for each, _ in parts)
        if chance < (_SUSPECT if is_named else _BY_CHANCE):
            # A total that is to be correlated stands for its parts.
            kept |= dict.fromkeys(parts if label in correlated else [source], 0 * total)
            if not is_named:
                warnings.append(
                    f"the error {label!r} is the sum of {names} in quadrature, and is counted only once."
                )
        elif chance < (1 if is_named else _SUSPECT):
            warnings.append(
                f"the error {label!r} is added to the others, but is close to the sum of {names} in "
                "quadrature. If it is their total, they count twice: label it 'total'."
            )
        elif is_plain_total and covered:
            rest = total - sum(kept[each] for each in covered)
            if (rest > -2 * _ROUNDED * total)[total > 0].all():
                kept[source], names = np.maximum(rest, 0), listed(each for each, _ in covered)
                warnings.append(
                    f"the error {label!r} is taken to include {names}. If it does not, rename it."
                )
            else:
                warnings.append(
                    f"the error {label!r} is added in quadrature to the others, since it is less than their "
                    "sum. If it holds some of them, they count twice: delete those from the file."
                )
    return kept, warnings


def _covered_by(label: str, others: list[Source]) -> list[Source]:
    """Return the errors that a total of this name would hold. One with no label is statistical."""
    is_statistical, is_systematic = bool(_STATISTICAL.search(label)), bool(_SYSTEMATIC.search(label))
    if is_statistical == is_systematic:
        return others
    own = (each for each in others if not _TOTAL.search(each[0]))
    return [each for each in own if bool(_STATISTICAL.search(each[0])) == is_statistical]


def _sets_of_parts(others: list[Source], is_named: bool) -> Iterator[list[Source]]:
    systematic = _covered_by("sys", others)
    yield from (others, systematic, [each for each in systematic if _SYSTEMATIC.search(each[0])])
    if is_named and len(others) <= _MOST_TRIED:  # a total often leaves out the luminosity
        for whole in (others, systematic):
            yield from (whole[:at] + whole[at + 1 :] for at in range(len(whole)))


def _chance_of_sum(total: np.ndarray, parts: list[np.ndarray], is_plain_total: bool) -> float:
    """Return roughly the chance that unrelated errors add up so well. A plain name leaves none."""
    ratios = np.sqrt(np.array(parts)[:, total > 0] / total[total > 0])
    misses = np.abs(np.sqrt((ratios**2).sum(axis=0)) - 1)
    if is_plain_total:
        is_sum = np.median(misses) < _ROUNDED and misses.max() < 5 * _ROUNDED
        return _BY_CHANCE * float(misses.mean()) if is_sum else 1.0
    if misses.max() > _ROUNDED or ratios.max(axis=0).min() > 1 - _ROUNDED:  # or it merely equals one other
        return 1.0
    # Each set of shares that differs by more than the misses is a further coincidence.
    width = 4 * max(float(misses.max()), 1e-9)
    return width ** min(misses.size, 1 + np.ptp(ratios, axis=1).max() / width)
