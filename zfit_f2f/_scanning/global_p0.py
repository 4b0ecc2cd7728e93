"""A search's correction for having looked everywhere."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._diagnostics.doubts import about_failed_toys
from .._input.arguments import as_count
from .._input.seeds import Seed, entropy_of, stream
from .._results.scan import GlobalP0
from .._testing.significance import log_chi2_tail, p_value, significance_of, toy_fraction
from .._toys.execution import MAX_TOYS, run_in_order
from .._warnings import warn
from .linearised import BinnedSearch, Linearised


@dataclass(frozen=True, eq=False)
class SearchToys:
    """The model with no signal, and the data's largest statistic in the same bins."""

    model: Linearised
    observed: float

    def __call__(self, q: np.ndarray, n_toys: int, seed: Seed, executor: Executor | None) -> GlobalP0:
        """Return the global p0 of the scan that found `q`."""
        n_toys = as_count(n_toys, "n_toys", 1, MAX_TOYS)
        if np.isnan(q).all():
            raise ValueError("No point of the scan is valid, so there is no global p0.")
        toys = np.array(run_in_order(partial(self._largest_q, entropy_of(seed)), n_toys, executor, batch=500))
        failed, extreme = int(np.isnan(toys).sum()), int((toys >= self.observed).sum())
        doubts = list(about_failed_toys(failed, n_toys))
        p, error = toy_fraction(failed + extreme, n_toys)
        log_p = math.log(p)
        if failed + extreme == 0:
            by_points = math.log(q.size) + float(log_chi2_tail(np.nanmax(q), 2))
            by_toys = math.log(-math.expm1(math.log(0.05) / n_toys))
            log_p, error = min(by_points, by_toys), math.nan
            source = (
                f"the local p0 times the {q.size} points"
                if by_points < by_toys
                else "what the toys exclude at 95%"
            )
            doubts.append(
                f"None of {n_toys} toys is as extreme as the data, so the global p0 is an upper bound: "
                f"{source}."
            )
        result = GlobalP0(float(p_value(log_p)), error)
        result.is_bound, result.significance = failed + extreme == 0, float(significance_of(log_p))
        warn(doubts)
        return result

    def _largest_q(self, entropy: int, index: int) -> float:
        rng, model = stream(entropy, index), self.model
        counts = rng.poisson(model.background[: model.n_bins] + model.pedestal) - model.pedestal
        return BinnedSearch(model, counts, rng.standard_normal(len(model.pull_slopes))).largest_q()
