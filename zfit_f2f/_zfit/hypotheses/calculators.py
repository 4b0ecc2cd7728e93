"""CLs from our test statistics, through hepstats' calculators; and the loop over toys.

For a tested value of a width (or of any other parameter), with the test statistic q,

    CLs = P(q >= q_observed | the tested value) / P(q >= q_observed | zero).

hepstats calls the tested value the null hypothesis, and zero the alternative. Its calculators would make the
statistics themselves: with 100 Asimov bins, toys of a fixed size with fixed constraints, and unchecked fits.
So the subclasses here override the methods that return statistics (`qobs`, `qnull` and `qalt`), and hepstats
only turns those into p-values. Its constructors ask for a loss and a minimiser, which it then never runs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import zfit
from hepstats.hypotests import UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.parameters import POI, POIarray
from zfit.interface import ZfitLoss

from ..._data.arguments import stream
from ..._fit.cls import BAND_NAMES, TIE
from ..._fit.parallel import run_in_order
from ..._model.parameters import borrowed
from ..losses.objective import LossObjective
from ..losses.parsed import Expectation, ParsedLoss

# The test statistic of one data set, as a function of an array of tested values.
Statistic = Callable[[np.ndarray], np.ndarray]

_LARGEST_DEFICIT = 7.0  # in sigma; hepstats takes 1 - cdf, which rounds to zero a little beyond 8
_SMALLEST_ASIMOV_Q = 1e-24  # the formulas divide by its root
_DATA_SETS_PER_BATCH = 50  # the most that an executor is sent as one job


class Asymptotic(AsymptoticCalculator):
    """The asymptotic formulas for q-tilde (Cowan et al., arXiv:1007.1727).

    They need the statistic of the `observed` data, and that of the `asimov` data: the data that a value of
    zero expects, with no fluctuations. Both are multiplied by `factor`, which corrects for unequal weights.
    """

    def __init__(self, loss: ZfitLoss, observed: Statistic, asimov: Statistic, factor: float) -> None:
        super().__init__(loss, zfit.minimize.Minuit())
        self._observed = observed
        self._asimov = asimov
        self._factor = factor

    def qobs(self, poinull: POIarray, *_: object, **__: object) -> np.ndarray:
        """Return the observed q at each tested value, capped so that CLs cannot round to 0/0.

        Above the Asimov value q_A, the denominator of CLs is the Gaussian tail beyond
        ``(q - q_A) / (2 sqrt(q_A))``. The cap holds that to `_LARGEST_DEFICIT`, which can only raise a limit.
        """
        q_asimov = self.qalt(poinull)
        q_observed = self._factor * self._observed(poinull.values)
        return np.minimum(q_observed, q_asimov + 2 * np.sqrt(_LARGEST_DEFICIT**2 * q_asimov))

    def qalt(self, poinull: POIarray, *_: object, **__: object) -> np.ndarray:
        """Return q of the Asimov data at each tested value."""
        return np.maximum(self._factor * self._asimov(poinull.values), _SMALLEST_ASIMOV_Q)


def cls_curves(calculator: Asymptotic, parameter: zfit.Parameter, values: np.ndarray) -> np.ndarray:
    """Return CLs, ``(6, values)``: the observed curve, and then those expected from -2 to +2 sigma."""
    with np.errstate(invalid="ignore", divide="ignore"):
        limit = UpperLimit(calculator, POIarray(parameter, values), POI(parameter, 0.0), qtilde=True)
        curves = limit.pvalues(CLs=True)
    return np.minimum([curves[name] for name in ("cls", *BAND_NAMES)], 1.0)


class FromToys(FrequentistCalculator):
    """CLs as the ratio of two fractions of toys.

    `q_at_value` and `q_at_zero` are ``(values, toys)``. Both hold q for each of the tested `values`: the
    first for toys that were drawn at that value, and the second for toys that were drawn at zero.
    """

    def __init__(
        self, loss: ZfitLoss, values: POIarray, q_at_value: np.ndarray, q_at_zero: np.ndarray
    ) -> None:
        super().__init__(loss, zfit.minimize.Minuit())
        self._tested = values
        self._q_at_value = q_at_value
        self._q_at_zero = q_at_zero

    def cls(self, q: np.ndarray) -> np.ndarray:
        """Return CLs for data with this q at each tested value; NaN where no toy of either kind reaches q."""
        # A toy that equals the data but for the rounding of its fits must count as reaching q.
        self._threshold = q - TIE
        zero = POI(self._tested.parameter, 0.0)
        with np.errstate(invalid="ignore", divide="ignore"):
            tail_at_value, tail_at_zero = self.pvalue(self._tested, zero)
            return np.minimum(np.divide(tail_at_value, tail_at_zero), 1.0)

    def qobs(self, *_: object, **__: object) -> np.ndarray:
        """Return the q from which on `cls` counts the toys."""
        return self._threshold

    def qnull(self, *_: object, **__: object) -> dict[POI, np.ndarray]:
        """Return, for each tested value, q of the toys that were drawn at that value."""
        return dict(zip(self._tested, self._q_at_value, strict=True))

    def qalt(self, *_: object, **__: object) -> dict[POI, np.ndarray]:
        """Return, for each tested value, q of the toys that were drawn at zero."""
        return dict(zip(self._tested, self._q_at_zero, strict=True))


class Hypothesis(NamedTuple):
    """What toys are drawn from, and what is computed from each.

    Attributes
    ----------
    expectation
        The parameters' true values, and the events that they expect.
    statistic
        It takes a toy's negative log-likelihood and the values to start its fits from. It returns one or
        several values of q.
    """

    expectation: Expectation
    statistic: Callable[[LossObjective, np.ndarray], float | np.ndarray]


def toy_statistics(
    parsed: ParsedLoss, hypotheses: Sequence[Hypothesis], n_toys: int, entropy: int, executor: Executor | None
) -> np.ndarray:
    """Draw `n_toys` from each hypothesis. Return ``(toys, statistics)``, with the hypotheses side by side.

    `parsed` holds the loss's models and constraints. The random numbers of a row depend only on `entropy` and
    on the row's index, so the result is the same wherever the toys run.
    """
    job = partial(_one_toy_of_each, parsed, hypotheses, entropy)
    batch = max(_DATA_SETS_PER_BATCH // len(hypotheses), 1)
    return np.array(run_in_order(job, n_toys, executor, batch=batch))


def _one_toy_of_each(
    parsed: ParsedLoss, hypotheses: Sequence[Hypothesis], entropy: int, index: int
) -> np.ndarray:
    """Return the row of `toy_statistics` with this index."""
    rng = stream(entropy, index)
    statistics = []
    with borrowed(parsed.variables):
        for expectation, statistic in hypotheses:
            start, samples = parsed.toy(expectation, rng)
            statistics.append(statistic(LossObjective(parsed, samples), start))
    return np.hstack(statistics)
