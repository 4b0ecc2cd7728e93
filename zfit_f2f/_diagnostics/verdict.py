"""All that can be said against a solved problem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._engine.start import Solved
from .._solver.minimiser import NEAR, minimise
from . import doubts
from .gaps import about_channel_gaps
from .goodness import Goodness, goodness_of
from .interference import about_leftover
from .scatter import about_correlations
from .unexplained import about_what_is_left

_BEYOND_DOUBT = 60.0  # a gain; twice what chance gives in the largest search


class Verdict(NamedTuple):
    """The goodness of fit, and the doubts as sentences."""

    goodness: Goodness
    doubts: tuple[str, ...]


def judge(solved: Solved) -> Verdict:
    """Return the verdict."""
    goodness = goodness_of(solved.problem, solved.minimum)
    return Verdict(goodness, tuple(dict.fromkeys(_doubts(solved, goodness))))


def _doubts(solved: Solved, goodness: Goodness) -> Iterator[str]:
    problem, minimum = solved.problem, solved.minimum
    for channel in problem.channels:
        yield from channel.data.doubts
        yield from about_channel_gaps(channel, minimum)
        yield from channel.setup.background.doubts
        yield from about_correlations(channel, minimum)
    yield from doubts.about_minimum(problem, minimum, solved.errors.standard)
    yield from doubts.about_significance(_gain(solved), solved.trials)
    yield from doubts.about_goodness(goodness)
    if goodness.dof > 0:
        yield from about_what_is_left(solved)
    for channel in problem.channels:
        yield from about_leftover(solved, channel)
        for m, gamma in minimum.values[problem.poles].tolist():
            core = channel.core(m, minimum.values)
            yield from doubts.about_position(m + core.shift, gamma, core.sigma, channel.data.window)
            yield from doubts.about_exclusion(m + core.shift, channel.data.excluded)
            yield from doubts.about_resolution(core)


def _gain(solved: Solved) -> float:
    """Return twice the log-likelihood that the poles gain over the background alone."""
    problem, null, minimum = solved.problem, solved.null, solved.minimum
    # Where the weights are larger than elsewhere, the likelihood overstates the evidence.
    true, apparent = (np.diag(matrix)[problem.mask("n_sym", "n_asym")].sum() for matrix in solved.errors)
    factor = 2 * (apparent / true if true > 0 else 1)
    if null.converged and problem.binned is problem:
        return factor * (null.value - minimum.value)
    if null.converged and all(channel.cost.nodes is not None for channel in problem.channels):
        # Events gain about as much as their bins do, which settles most cases at no cost.
        fitted = [(c.cost, c.fitted(minimum.values, minimum.free)) for c in problem.binned.channels]
        in_bins = sum(cost.terms(cost.view(seen.rows[:, 0]), exact=False).value[0] for cost, seen in fitted)
        gain = factor * (null.value - in_bins - np.sum(problem.parameters.pulls(minimum.values) ** 2) / 2)
        if gain > _BEYOND_DOUBT:
            return gain
    return factor * (minimise(problem, null.values[None], null.free, goal=NEAR)[0].value - minimum.value)
