"""From the errors that a HEPData table lists in each row to the covariance of its points.

An error says how far the value moves when its source is varied up (`plus`) and down (`minus`). A chi-square
needs one signed shift in their place. Its size is the mean of the distances below and above the value,

    |shift| = (max(0, plus, minus) + max(0, -plus, -minus)) / 2,

and its sign is that of plus - minus, the response to the source. With s_ik the shift of row i by source k,

    V_ij = sum over correlated k of s_ik s_jk  +  delta_ij sum over the other k of s_ik^2.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .submission import listed, named_rows
from .totals import Source, variances_once

MAX_CORRELATED = 5000


class Error(NamedTuple):
    """How far a value moves when one source of error is varied up (`plus`) and down (`minus`)."""

    label: str
    plus: float
    minus: float
    has_minus_sign: bool = True  # as it is written, whatever the sign of the value that a percentage is of
    repeat: int = 0  # how often its row has had this label before

    @property
    def source(self) -> Source:
        """What it has in common with the same error in other rows."""
        return self.label, self.repeat

    @property
    def size(self) -> float:
        """The mean of the distances below and above the value."""
        down = max(0.0, -self.plus, -self.minus)
        up = max(0.0, self.plus, self.minus)
        return (down + up) / 2


class Combined(NamedTuple):
    """`error` is a vector or a covariance matrix. `shifts` has the axes (rows, correlated sources)."""

    error: np.ndarray
    shifts: np.ndarray
    warnings: list[str]


def combined(errors_by_row: dict[int, list[Error]], correlated: list[str]) -> Combined:
    """Return what the errors of all rows amount to. The rows go by their numbers in the file."""
    row_numbers = np.array(list(errors_by_row))
    by_source: dict[Source, dict[int, Error]] = defaultdict(dict)
    for index, errors in enumerate(errors_by_row.values()):
        for error in errors:
            by_source[error.source][index] = error
    correlated = _labels_in_table(correlated, by_source)

    shifts: dict[Source, np.ndarray] = {}
    one_sided: dict[str, set[int]] = defaultdict(set)
    in_doubt: dict[str, set[int]] = defaultdict(set)
    for source, errors_of_source in by_source.items():
        indices = np.array(list(errors_of_source))
        own_shifts, is_one_sided, is_in_doubt = _shifts_of(list(errors_of_source.values()))
        shifts[source] = np.zeros(row_numbers.size)
        shifts[source][indices] = own_shifts
        if is_one_sided.any():
            one_sided[source[0]].update(row_numbers[indices[is_one_sided]].tolist())
        if is_in_doubt.any() and source[0] in correlated:
            in_doubt[source[0]].update(row_numbers[indices[is_in_doubt]].tolist())

    variances, warnings = variances_once({source: shift**2 for source, shift in shifts.items()}, correlated)
    shifts = {source: np.copysign(np.sqrt(variances[source]), shift) for source, shift in shifts.items()}
    if one_sided:
        warnings.append(
            f"plus and minus have the same sign in {_where(one_sided)}. Such an error is one-sided, and "
            "enters with half its larger size. If minus is meant as a size below the value, write it with a "
            "minus sign."
        )
    if in_doubt:
        warnings.append(
            f"only minus is given in {_where(in_doubt)}. It has no sign in any row, so it is taken as a "
            "size, and all points move together. If those rows move against the others, write their error "
            "as a negative plus."
        )

    own_variances = np.zeros(row_numbers.size)
    for source, variance in variances.items():
        if source[0] not in correlated:
            own_variances += variance
    if not correlated:
        return Combined(np.sqrt(own_variances), np.zeros((row_numbers.size, 0)), warnings)
    shared = [source for label in correlated for source in shifts if source[0] == label]
    shared_shifts = np.transpose([shifts[source] for source in shared])
    _require_own_errors(own_variances, shared_shifts, row_numbers)
    covariance = shared_shifts @ shared_shifts.T
    covariance[np.diag_indices(row_numbers.size)] += own_variances
    return Combined(covariance, shared_shifts, warnings)


def _shifts_of(errors: Sequence[Error]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one source's shift in each row, whether that is one-sided, and whether its sign is in doubt.

    The two sides of a source usually move a value in opposite ways, or one of them is zero. The direction is
    then that of plus - minus, so that {plus: 2} and {minus: 2} move against each other. But where both sides
    move the value the same way throughout a table, their difference says nothing, and that way is the
    direction. If such a source has no minus sign anywhere, its authors have written sizes.
    """
    plus, minus, sizes = np.transpose([(error.plus, error.minus, error.size) for error in errors])
    agreement = np.sign(plus) * np.sign(minus)
    has_only_minus = (plus == 0) & (minus != 0)
    nowhere = np.zeros(len(errors), bool)

    sides_agree = (agreement >= 0).all() and np.sum(agreement > 0) > has_only_minus.sum()
    if not sides_agree:
        directions = np.where(plus == minus, plus, plus - minus)
        return np.copysign(sizes, directions), agreement > 0, nowhere
    if any(error.has_minus_sign for error in errors):
        return np.copysign(sizes, plus + minus), agreement > 0, nowhere
    return (plus + minus) / 2, nowhere, has_only_minus


def _labels_in_table(correlated: list[str], by_source: dict[Source, dict[int, Error]]) -> list[str]:
    """Return the labels of the correlated errors, as the table has them.

    A label that a row repeats stands for as many sources, in order. CSV and YODA call those sys_1 and sys_2.
    """
    sources_of: dict[str, list[Source]] = defaultdict(list)
    for source in by_source:
        if source[0]:
            sources_of[source[0]].append(source)

    labels, unknown = [], []
    for label in correlated:
        numbered = [other for other in sources_of if re.fullmatch(rf"{re.escape(label)}_\d+", other)]
        if label in sources_of:
            labels.append(label)
        elif f"{label}_1" in numbered and f"{label}_2" in numbered:
            labels += numbered
        else:
            unknown.append(label)
    if unknown:
        way_out = (
            f"Choose from {listed(sources_of, 40)}."
            if sources_of
            else "The errors have no labels: add some. YODA 1 has only totals, so take another download."
        )
        raise ValueError(f"correlated names {listed(unknown)}, but no error has such a label. {way_out}")

    labels = list(dict.fromkeys(labels))
    for label in labels:
        if len({len(by_source[source]) for source in sources_of[label]}) > 1:
            raise ValueError(
                f"the label {label!r} occurs more often in some rows than in others, so its errors cannot be "
                "paired. Give each source its own label."
            )
    if sum(len(sources_of[label]) for label in labels) > MAX_CORRELATED:
        raise ValueError(f"correlated names over {MAX_CORRELATED} sources. Pass a covariance to Points.")
    return labels


def _require_own_errors(
    own_variances: np.ndarray, shared_shifts: np.ndarray, row_numbers: np.ndarray
) -> None:
    """Refuse rows that have only correlated errors, unless those move them independently."""
    is_bare = own_variances == 0
    bare = shared_shifts[is_bare]
    if not len(bare):
        return
    largest = np.abs(bare).max(axis=1, keepdims=True)
    if len(bare) > bare.shape[1] or not largest.all() or np.linalg.matrix_rank(bare / largest) < len(bare):
        raise ValueError(
            f"all errors of {named_rows(row_numbers[is_bare].tolist())} are correlated, so the covariance "
            "matrix is singular. Leave the statistical error out of correlated."
        )


def _where(rows_by_label: dict[str, set[int]]) -> str:
    rows = sorted(set().union(*rows_by_label.values()))
    return f"{named_rows(rows)}, for the errors labelled {listed(rows_by_label)}"
