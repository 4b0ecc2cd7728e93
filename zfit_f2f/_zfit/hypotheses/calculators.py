"""hepstats' calculators, and the toys that feed them beside our own fits and Asimov data.

Their own would use 100 Asimov bins, toys of a fixed size with fixed constraints, and unchecked fits.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import zfit
from hepstats.hypotests import UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.parameters import POI, POIarray

from ..._data.arguments import stream
from ..._fit.cls import BAND_NAMES, TIE
from ..._fit.parallel import run_in_order
from ..._model.parameters import borrowed
from ..losses.objective import LossObjective
from ..losses.parsed import Expectation, ParsedLoss

Statistic = Callable[[np.ndarray], np.ndarray]

_FAR = 49.0  # hepstats takes 1 - cdf, which rounds to zero a little beyond 8 sigma


class Asymptotic(AsymptoticCalculator):
    """The asymptotic formulas, for two statistics that are functions of the width, each times `factor`."""

    def __init__(self, loss: Any, observed: Statistic, asimov: Statistic, factor: float) -> None:
        super().__init__(loss, zfit.minimize.Minuit())
        self._observed, self._asimov, self._factor = observed, asimov, factor

    def qobs(self, poinull: POIarray, *_: Any, **__: Any) -> np.ndarray:
        """Return the observed statistic."""
        # Far beyond the Asimov value, both tails would round to zero. The cap errs toward a higher limit.
        asimov = self.qalt(poinull)
        return np.minimum(self._factor * self._observed(poinull.values), asimov + 2 * np.sqrt(_FAR * asimov))

    def qalt(self, poinull: POIarray, *_: Any, **__: Any) -> np.ndarray:
        """Return the statistic of the Asimov data."""
        return np.maximum(self._factor * self._asimov(poinull.values), 1e-24)


class FromToys(FrequentistCalculator):
    """Tail fractions of toys. Each of `widths` has a row of them under that width, and one under zero."""

    def __init__(self, loss: Any, widths: POIarray, at_width: np.ndarray, at_zero: np.ndarray) -> None:
        super().__init__(loss, zfit.minimize.Minuit())
        self._widths, self._at_width, self._at_zero = widths, at_width, at_zero

    def cls(self, statistic: np.ndarray) -> np.ndarray:
        """Return CLs for a statistic at each width, or NaN where no toy of either kind reaches it."""
        self._statistic = statistic - TIE
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.minimum(np.divide(*self.pvalue(self._widths, POI(self._widths.parameter, 0.0))), 1.0)

    def qobs(self, *_: Any, **__: Any) -> np.ndarray:
        """Return the statistic that is being tested."""
        return self._statistic

    def qnull(self, *_: Any, **__: Any) -> dict[POI, np.ndarray]:
        """Return the statistics of toys drawn at each tested width."""
        return dict(zip(self._widths, self._at_width, strict=True))

    def qalt(self, *_: Any, **__: Any) -> dict[POI, np.ndarray]:
        """Return the statistics of toys drawn at a width of zero."""
        return dict(zip(self._widths, self._at_zero, strict=True))


def cls_curves(calculator: Asymptotic, gamma: zfit.Parameter, widths: np.ndarray) -> np.ndarray:
    """Return CLs at each width: a row for the observed, then the expected from -2 to +2 sigma."""
    with np.errstate(invalid="ignore", divide="ignore"):
        found = UpperLimit(calculator, POIarray(gamma, widths), POI(gamma, 0.0), qtilde=True).pvalues(
            CLs=True
        )
    return np.minimum([found["cls"], *(found[band] for band in BAND_NAMES)], 1.0)


# What toys are drawn from, and the statistics to take from each, given its start values.
Hypothesis = tuple[Expectation, Callable[[LossObjective, np.ndarray], Any]]


def toy_statistics(
    parsed: ParsedLoss, hypotheses: Sequence[Hypothesis], n_toys: int, entropy: int, executor: Executor | None
) -> np.ndarray:
    """Return a row for each toy, with the statistics of all hypotheses in order."""
    job = partial(_toy, parsed, hypotheses, entropy)
    return np.array(run_in_order(job, n_toys, executor, batch=max(50 // len(hypotheses), 1)))


def _toy(parsed: ParsedLoss, hypotheses: Sequence[Hypothesis], entropy: int, index: int) -> np.ndarray:
    rng, found = stream(entropy, index), []
    with borrowed(parsed.variables):
        for expectation, statistic in hypotheses:
            start, samples = parsed.toy(expectation, rng)
            found.append(statistic(LossObjective(parsed, samples), start))
    return np.hstack(found)
