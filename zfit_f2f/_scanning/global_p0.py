"""A search's correction for having looked everywhere."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._diagnostics.doubts import about_failed_toys
from .._hypotheses.significance import SMALLEST_P, log_chi2_tail, p_value, significance_of
from .._input.arguments import as_count
from .._input.seeds import Seed, entropy_of, stream
from .._results.hypotheses.scan import GlobalP0
from .._toys.execution import MAX_TOYS, check_executor, run_in_order
from .._warnings import warn
from .injection import Mixture
from .linearised import BinnedSearch, Linearised

_TOYS_AT_ONCE = 125  # they share a random stream, so a seed's numbers depend on this
_ROUGH = 0.25  # a relative error from which the error itself is in doubt


@dataclass(frozen=True, eq=False)
class SearchToys:
    """Toys of the model with no signal."""

    model: Linearised

    def __call__(self, q: np.ndarray, n_toys: int, seed: Seed, executor: Executor | None) -> GlobalP0:
        """Return the global p0 of the scan that found `q`."""
        n_toys, entropy = as_count(n_toys, "n_toys", 1, MAX_TOYS), entropy_of(seed)
        check_executor(executor)
        if np.isnan(q).all():
            raise ValueError("No point of the scan is valid, so there is no global p0.")
        largest = float(np.nanmax(q))
        log_bound = min(math.log(q.size) + float(log_chi2_tail(largest, 2)), 0.0)
        if log_bound < math.log(SMALLEST_P):
            return _bound(log_bound, q.size, "The global p0 is below the smallest float")

        job = partial(self._search, Mixture(self.model, largest), largest, n_toys, entropy)
        reached, log_weights = np.hstack(
            run_in_order(job, math.ceil(n_toys / _TOYS_AT_ONCE), executor, batch=4)
        )
        counted = reached != 0
        if not counted.any():
            return _bound(log_bound, q.size, f"None of {n_toys} toys is as extreme as the data")
        unit = log_weights[counted].max()
        terms = np.exp(np.where(counted, log_weights - unit, -np.inf))
        log_p = min(unit + math.log(terms.mean()), 0.0)
        relative = max(float(terms.std() / terms.mean()) / math.sqrt(max(n_toys - 1, 1)), 1 / n_toys)

        doubts = list(about_failed_toys(int(np.isnan(reached).sum()), n_toys))
        if relative > _ROUGH:
            doubts.append(
                f"The global p0 rests on few of the {n_toys} toys, so it is rough, and so is its error. "
                "Use more toys."
            )
        warn(doubts)
        return _result(log_p, relative)

    def _search(self, mixture: Mixture, q: float, n_toys: int, entropy: int, group: int) -> np.ndarray:
        """Return whether each toy of a group reaches `q`, and the logarithm of its weight."""
        toys = mixture.draw(stream(entropy, group), min(_TOYS_AT_ONCE, n_toys - group * _TOYS_AT_ONCE))
        reached = BinnedSearch(self.model, toys.counts, toys.pulls).reaches(q)
        # The last digits of a matrix product depend on the number of threads, and so on the executor.
        return np.array([reached, toys.log_weights.round(4)])


def _bound(log_p: float, n_points: int, reason: str) -> GlobalP0:
    warn([f"{reason}, so it is given as an upper bound: the local p0 times the {n_points} points."])
    return _result(log_p, math.nan)


def _result(log_p: float, relative_error: float) -> GlobalP0:
    value = float(p_value(log_p))
    result = GlobalP0(value, value * relative_error)
    result.is_bound, result.significance = math.isnan(relative_error), float(significance_of(log_p))
    return result
