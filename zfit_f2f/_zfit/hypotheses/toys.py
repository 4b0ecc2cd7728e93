"""The toys of a test on a caller's loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from ..._data.arguments import stream
from ..._fit.parallel import run_in_order
from ..._model.parameters import borrowed
from ..losses.objective import LossObjective
from ..losses.parsed import Expectation, ParsedLoss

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
