"""CLs curves from toys, in place of the asymptotic formulas.

For each tested value of the parameter, with q the test statistic of `WidthProfile` at that value,

    CLs = (fraction of toys drawn at that value with q >= q_observed) / (the same of toys drawn at zero).

Toys are drawn with the nuisance parameters that fit the observed data at their value. The toys at zero serve
all tested values. An expected curve takes a quantile of their q in place of the observed one.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import zfit
from hepstats.hypotests.parameters import POIarray
from scipy import special
from zfit.interface import ZfitLoss

from ..._fit.cls import BANDS
from ..losses.objective import LossObjective, Metric
from ..losses.parsed import Expectation, ParsedLoss
from .calculators import FromToys, Hypothesis
from .width_profile import WidthProfile, asimov_profile

_HUGE_Q = 1e300  # beyond any that is observed


def toy_hypotheses(
    parsed: ParsedLoss, observed: WidthProfile, at_zero: Expectation, index: int, values: np.ndarray
) -> list[Hypothesis]:
    """Return what to draw toys from: first zero, tested at all `values`, and then each value, tested there.

    `parsed` holds the loss's models, whose parameters must be `borrowed`. `observed` is the profile of the
    data, `at_zero` what its fit at zero expects, and `index` that of the tested parameter.
    """

    def hypothesis(truth: Expectation, tested_values: np.ndarray) -> Hypothesis:
        # The Hessian of the Asimov data serves all toys, which then need not measure theirs.
        metric = asimov_profile(parsed, truth, index).metric
        return Hypothesis(truth, partial(_q_of_toy, index, tested_values, metric))

    truths = [parsed.expectation(observed.values_at(value)) for value in values]
    hypotheses = [hypothesis(at_zero, values)]
    for value, truth in zip(values, truths, strict=True):
        hypotheses.append(hypothesis(truth, np.array([value])))
    return hypotheses


def _q_of_toy(
    index: int, values: np.ndarray, metric: Metric, objective: LossObjective, start: np.ndarray
) -> np.ndarray:
    """Return a toy's q at each tested value, or NaN at all of them if any fit fails."""
    profile = WidthProfile(objective, index, start, metric)
    q = profile(values)
    return q if profile.converged else np.full(values.size, np.nan)


def curves_from_toys(
    loss: ZfitLoss, parameter: zfit.Parameter, values: np.ndarray, q_observed: np.ndarray, toys: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return CLs, ``(6, values)``: observed, and expected from -2 to +2 sigma. Return its warnings too.

    `toys` is ``(toys, 2 * values)``, in the order of `toy_hypotheses`. A row holds q of one toy at zero for
    each tested value, and then q of one toy at each value.
    """
    q_at_zero, q_at_value = np.split(toys.T, 2)
    warnings = list(_check_failures(q_at_zero, q_at_value))
    # Failed toys raise the numerator of CLs and lower its denominator, and so can only raise the limit.
    q_at_value = np.nan_to_num(q_at_value, nan=_HUGE_Q)
    q_at_zero = np.nan_to_num(q_at_zero, nan=0.0)

    # The band at -2 sigma is the tightest limit, which comes from the highest quantile of q.
    q_expected = np.quantile(q_at_zero, special.ndtr(-BANDS), axis=1, method="nearest")
    calculator = FromToys(loss, POIarray(parameter, values), q_at_value, q_at_zero)
    curves = np.array([calculator.cls(q) for q in (q_observed, *q_expected)])
    warnings += _check_for_too_few_toys(values, observed_cls=curves[0])
    return np.nan_to_num(curves), warnings


def _check_failures(q_at_zero: np.ndarray, q_at_value: np.ndarray) -> Iterator[str]:
    """Yield a warning about toys that could not be fitted. Both arrays are ``(values, toys)``."""
    once_per_toy = q_at_zero[0]  # the same toys at zero are in every row
    n_failed = int(np.isnan(once_per_toy).sum() + np.isnan(q_at_value).sum())
    if n_failed:
        yield (
            f"{n_failed} of {q_at_value.size + once_per_toy.size} toys could not be fitted. They are counted "
            "so as to raise the limit."
        )


def _check_for_too_few_toys(values: np.ndarray, observed_cls: np.ndarray) -> Iterator[str]:
    """Yield a warning if CLs is 0/0, since no toy of either kind reaches the data.

    That is harmless if CLs has already fallen to zero at a lower value.
    """
    is_unknown = np.isnan(observed_cls)
    if not is_unknown.any():
        return
    first_unknown = is_unknown.argmax()
    if not (observed_cls[:first_unknown] == 0).any():
        yield (
            f"From a value of {values[first_unknown]:.3g} on, no toy is as extreme as the data. CLs is "
            "taken as zero there; use more toys."
        )
