"""Warnings about what a detector does to a peak, and a fit may take for its width or for interference."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._math.smearing import WITH_TAILS
from ..._model.channel import ChannelFit
from ..._model.fitted_resolution import FittedResolution, FreeGaussian
from ..._model.problem import Problem
from ..._model.setup import Setup
from ..minimiser import NEAR, minimise
from ..start import Solved, rank
from .unexplained import NEARLY_AS_GOOD, delta_chi2_of_terms

_TRADING = 1.5  # times the error that a width would have if the resolution were known
_MEASURED = 5.0  # errors from zero; nearer to it, a width and a sigma trade along a curve
_TAIL_SIZED = 0.35  # n_asym over n_sym; radiation and detectors give less
_ASYMMETRIC = 2.5  # errors of n_asym
_NEEDS_ASYMMETRY = 12.0  # in -2 ln L; chance gives it once in 2000 peaks


def check_line_shapes(solved: Solved, n_reported: int, binned: Problem) -> Iterator[str]:
    """Yield them for a fit's first poles. `binned` is a problem that holds the same data in fewer numbers."""
    if solved.minimum.converged and n_reported:
        yield from _check_trade(solved, n_reported)
        yield from _check_tails(solved, n_reported, binned)
        yield from _check_symmetry(solved, n_reported)


def check_threshold(channel: ChannelFit) -> Iterator[str]:
    """Yield a warning about data where a factor leaves nothing, or a fitted resolution beside a threshold."""
    shape, data = channel.setup.background.shape, channel.data
    if shape is None or channel.has_points or channel.setup.resolution.response is not None:
        return
    bins = data.histogram
    closed = ~(shape(bins.edges[1:]) + shape(bins.centres) + shape(bins.edges[:-1]) > 0) & (bins.counts != 0)
    if bins.counts[closed].sum() > bins.event_weight / 2:
        yield (
            f"There are {bins.counts[closed].sum():.3g} events where factor is zero, up to "
            f"{bins.edges[1:][closed].max():.5g}. The background cannot hold them, which biases the fit. "
            "Check the threshold and the resolution, or begin the window above it."
        )


def _check_trade(solved: Solved, n_reported: int) -> Iterator[str]:
    problem, minimum, errors, *_ = solved
    free = problem.mask("resolution") & ~problem.constrained
    covariance = np.nan_to_num(errors.covariance)
    at_limit = minimum.at_limit(problem.parameters)
    for m, gamma in problem.poles[:n_reported].tolist() if free.any() else ():
        if not minimum.free[gamma]:
            continue
        error = errors.standard[gamma]
        shared = (
            covariance[gamma, free] @ np.linalg.pinv(covariance[np.ix_(free, free)]) @ covariance[free, gamma]
        )
        trades = not error**2 < _TRADING**2 * (error**2 - shared)
        wider = problem.parameters.clip(minimum.values + covariance[gamma] / (np.nan_to_num(error) or 1.0))
        for channel in (each for each in problem.channels if free[each.places("resolution")].any()):
            sigma, other = (channel.core(minimum.values[m], at).sigma for at in (minimum.values, wider))
            is_measured = minimum.values[gamma] > _MEASURED * error and sigma > _MEASURED * abs(other - sigma)
            if (trades and not is_measured) or at_limit[[gamma, channel.places("resolution")[0]]].any():
                yield (
                    f"The data cannot tell the width of the resonance near {minimum.values[m]:.5g} from the "
                    "resolution, which is fitted too. Neither is measured, and a small tail would change "
                    "both. Hold one fixed: the width with Fixed(value) if it is known, or else the "
                    "resolution, as a number or with a constraint."
                )
                return


def _check_tails(solved: Solved, n_reported: int, binned: Problem) -> Iterator[str]:
    """Yield a warning about a lopsided peak that a resolution with tails describes as well."""
    problem, minimum, errors, *_ = solved
    values, lopsided = minimum.values, {}
    for index, channel in enumerate(problem.channels):
        resolution = channel.setup.resolution
        if channel.has_points or resolution.response is not None or resolution.gaussians is WITH_TAILS:
            continue
        for pole, (sym, asym) in enumerate(
            np.reshape(channel.places("n_sym", "n_asym"), (2, -1)).T[:n_reported]
        ):
            if _ASYMMETRIC * errors.standard[asym] < abs(values[asym]) < _TAIL_SIZED * values[sym]:
                lopsided[index] = pole
    if not lopsided:
        return
    pole, setups = next(iter(lopsided.values())), [each.setup for each in problem.channels]
    m, gamma = values[problem.poles[pole]]
    for index in lopsided:
        channel = problem.channels[index]
        start = min(max(channel.core(m, values).sigma, gamma / 5), channel.data.window.length)
        resolution = FreeGaussian(FittedResolution(start, tails=True), channel.data.window)
        setups[index] = setups[index]._replace(resolution=resolution, interference=False, envelope=False)
    given = _refitted(solved, [each.setup for each in problem.channels], binned)
    if 2 * (_refitted(solved, setups, binned) - given) < NEARLY_AS_GOOD:
        yield (
            f"The peak near {m:.5g} is lopsided, which was fitted as interference. A tail describes the data "
            "as well, and would give another mass and width. If the background does not interfere, pass "
            "interference=False, with radiation=FinalStateRadiation(lepton, unit) for bare leptons, or "
            "resolution=FittedResolution(tails=True)."
        )


def _refitted(solved: Solved, setups: Sequence[Setup], binned: Problem) -> float:
    """Return the least value of the same poles with other setups."""
    old, channels = solved.problem, binned.channels
    parameters = [(old.parameters[m], old.parameters[gamma]) for m, gamma in old.poles]
    problem = Problem(parameters, setups, [each.data for each in channels], [each.cost for each in channels])
    free, start = (
        problem.parameters.floating,
        old.carried(solved.minimum.values, problem, range(len(parameters))),
    )
    start = np.where(free, start, problem.parameters.start)
    for _ in range(2):
        (found,) = minimise(problem, start[None], free, goal=10 * NEAR)
        if found.converged:
            break
        start = found.values
    return rank(found)


def _check_symmetry(solved: Solved, n_reported: int) -> Iterator[str]:
    """Yield a warning about a plain peak that would gain much from being lopsided."""
    problem, minimum = solved.problem, solved.minimum
    if all(each.setup.interference for each in problem.channels):
        return
    problem = problem.binned.locally_weighted
    free = minimum.free & ~minimum.at_limit(problem.parameters)
    for channel in (each for each in problem.channels if not each.setup.interference):
        rows = channel.fitted(minimum.values, minimum.free).rows[0]
        for pole in range(n_reported):
            lopsided = rows[1:][channel.layout.n_asym][pole]
            if (
                delta_chi2 := delta_chi2_of_terms(
                    problem, channel, minimum._replace(free=free), lopsided[None]
                )
            ) > _NEEDS_ASYMMETRY:
                yield (
                    f"The peak near {minimum.values[problem.poles[pole, 0]]:.5g} is lopsided: interference "
                    f"would improve -2 ln L by about {delta_chi2:.0f}. Its mass and width are biased. Pass "
                    "radiation for bare leptons, a resolution with tails such as "
                    "FittedResolution(tails=True), or interference=True."
                )
                return
