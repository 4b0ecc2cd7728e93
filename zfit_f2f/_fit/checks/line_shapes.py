"""Warnings about what a detector does to a peak, and a fit may take for its width or for interference."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._math.radiation import LEPTON_MASSES
from ..._math.smearing import WITH_TAILS
from ..._model.channel import ChannelFit
from ..._model.costs import PoissonCost
from ..._model.fitted_resolution import FittedResolution, FreeGaussian
from ..._model.problem import Problem
from ..._model.radiation import FinalStateRadiation, likely_radiation
from ..._model.setup import Setup
from ..minimiser import NEAR, lowest, rank
from ..solved import AnySolved, Solved
from .unexplained import NEARLY_AS_GOOD, delta_chi2_of_terms

_TRADING = 1.5  # times the error that a width would have if the resolution were known
_MEASURED = 5.0  # errors from zero; nearer to it, a width and a sigma trade along a curve
_TAIL_SIZED = 0.7  # n_asym over n_sym; a tail that begins at half a sigma gives 0.55, electrons 0.2
_CELLS = 32  # across the window, and as many around each pole, in which tails are tried
_ASYMMETRIC = 2.5  # errors of n_asym
_NEEDS_ASYMMETRY = 12.0  # in -2 ln L; chance gives it once in 2000 peaks
# How much worse in -2 ln L radiation, and fitted tails, may be, for a low peak and for a tall one. Radiation
# has no parameters to follow the noise with. A low peak has much to interfere with, so tails pay for theirs.
_AS_WELL = (NEARLY_AS_GOOD, _NEEDS_ASYMMETRY), (-4.0, 2.0)
_UNFOLLOWED = 100.0  # in chi-square; a polynomial takes up all but about a hundredth


def check_line_shapes(solved: Solved) -> Iterator[str]:
    """Yield them for a fit's resonances."""
    if solved.minimum.converged and solved.reported.size:
        yield from check_trade(solved)
        yield from _check_tails(solved)
        yield from _check_symmetry(solved)
        for channel in solved.problem.channels:
            yield from _check_smeared_threshold(channel, solved.minimum.values)


def check_threshold(channel: ChannelFit) -> Iterator[str]:
    """Yield a warning about data where a factor leaves nothing."""
    shape, bins = channel.setup.background.shape, channel.data.histogram
    if shape is None or bins is None or channel.setup.resolution.response is not None:
        return
    closed = ~(shape(bins.edges[1:]) + shape(bins.centres) + shape(bins.edges[:-1]) > 0) & (bins.counts != 0)
    if bins.counts[closed].sum() > bins.event_weight / 2:
        yield (
            f"There are {bins.counts[closed].sum():.3g} events where factor is zero, up to "
            f"{bins.edges[1:][closed].max():.5g}. The background cannot hold them, which biases the fit. "
            "Check the threshold and the resolution, or begin the window above it."
        )


def _check_smeared_threshold(channel: ChannelFit, values: np.ndarray) -> Iterator[str]:
    """Yield a warning about a background that is too steep for a smeared threshold to merely multiply it."""
    shape, seen, window = channel.setup.factor.shape, channel.setup.background.shape, channel.data.window
    bins = channel.data.histogram
    if shape is None or seen is None or seen is shape or bins is None:
        return
    sigma = channel.core(max(window.low, 1e-9 * window.length), values).sigma
    near = np.flatnonzero((shape(bins.centres - 3 * sigma) == 0) & (seen(bins.centres) > 0))
    if not near.size:
        return
    end = bins.edges[near[-1] + 1]
    x = np.clip(end + sigma * np.array([-1.0, 0.0]), *window)
    with np.errstate(all="ignore"):
        (change,) = np.diff(np.log(channel.drawn(values, x=x)[1] / seen(x)))
    if change**2 * bins.counts[near].sum() / bins.event_weight > _UNFOLLOWED:
        yield (
            f"Near the threshold the background changes by {abs(np.expm1(change)):.0%} within one sigma. A "
            "polynomial cannot follow what smearing makes of that, which biases the fit. Give the resolution "
            f"as a Response, which folds the background too, or begin the window above {end:.4g}."
        )


def check_trade(solved: AnySolved) -> Iterator[str]:
    """Yield a warning about a width that the data cannot tell from a resolution with no constraint."""
    problem, minimum, errors, *_ = solved
    free = problem.mask("resolution") & ~problem.constrained
    covariance = np.nan_to_num(errors.covariance)
    at_limit = minimum.at_limit(problem.parameters)
    for m, gamma in solved.reported.tolist() if free.any() and minimum.converged else ():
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


def _check_tails(solved: Solved) -> Iterator[str]:
    """Yield a warning about a lopsided peak that radiation, or a resolution's tails, describe as well."""
    problem, minimum, errors, *_ = solved
    values = minimum.values
    lopsided: dict[int, int] = {}
    for index, channel in enumerate(problem.channels):
        resolution = channel.setup.resolution
        if (
            channel.data.histogram is None
            or resolution.response is not None
            or resolution.gaussians is WITH_TAILS
        ):
            continue
        for pole, (sym, asym) in enumerate(
            np.reshape(channel.places("n_sym", "n_asym"), (2, -1)).T[: solved.n_reported]
        ):
            if _ASYMMETRIC * errors.standard[asym] < abs(values[asym]) < _TAIL_SIZED * values[sym]:
                lopsided.setdefault(index, pole)
    if not lopsided:
        return
    channels = list(problem.binned.channels)
    for index in lopsided:
        fine = channels[index].data.histogram
        assert fine is not None
        bins = fine.merged(fine.cuts_near(problem.channels[index].resolving_mesh(values, _CELLS)))
        channels[index] = channels[index].with_cost(PoissonCost(bins))
    setups = [each.setup for each in problem.channels]
    given = _refitted(solved, setups, channels)
    peaks = [
        each._replace(interference=False, envelope=False) if index in lopsided else each
        for index, each in enumerate(setups)
    ]
    for relativistic in False, True:
        if 2 * (_refitted(solved, peaks, channels, relativistic=relativistic) - given) < _ASYMMETRIC**2:
            return  # the asymmetry only undoes the envelope's slope, or is a Breit-Wigner's own
    is_tall = any(problem.channels[at].is_tall(values, pole) for at, pole in lopsided.items())
    for changes in zip(*(_tails(solved, *each) for each in lopsided.items()), strict=True):
        plain = {
            index: peaks[index]._replace(**change)
            for index, change in zip(lopsided, changes, strict=True)
            if change
        }
        others = [plain.get(index, each) for index, each in enumerate(setups)]
        allowed = _AS_WELL[int("resolution" in changes[0])][int(is_tall)]
        if plain and 2 * (_refitted(solved, others, channels) - given) < allowed:
            m, _ = values[problem.poles[lopsided[min(plain)]]]
            yield (
                f"The peak near {m:.5g} is lopsided, which was fitted as interference. A tail describes the "
                "data as well, and would give another mass and width. If the background does not interfere, "
                "pass interference=False, with radiation=FinalStateRadiation(lepton, unit) for bare leptons, "
                "or resolution=FittedResolution(tails=True)."
            )
            return


def _tails(solved: Solved, index: int, pole: int) -> Iterator[dict[str, Any]]:
    """Yield the changes to a channel that give a pole each kind of tail. One that cannot apply is empty."""
    channel, values = solved.problem.channels[index], solved.minimum.values
    window, (m, gamma) = channel.data.window, values[solved.problem.poles[pole]]
    unit = getattr(likely_radiation(window), "unit", "GeV")  # radiation depends on it but weakly
    sym, asym = (values[channel.places(part)[pole]] for part in ("n_sym", "n_asym"))
    may_radiate = channel.setup.radiation is None and -_TAIL_SIZED / 2 * sym < asym < 0
    for lepton in LEPTON_MASSES:
        yield {"radiation": FinalStateRadiation(lepton, unit)} if may_radiate else {}
    start = min(max(channel.core(m, values).sigma, gamma / 5), window.length)
    yield {"resolution": FreeGaussian(FittedResolution(start, tails=True), window)}


def _refitted(
    solved: Solved, setups: Sequence[Setup], channels: Sequence[ChannelFit], *, relativistic: bool = False
) -> float:
    """Return the least value of the same poles with other setups, on the data of some channels.

    If `relativistic`, plain peaks are as lopsided as a Breit-Wigner is by itself.
    """
    old = solved.problem
    problem = Problem(
        old.resonances, setups, [each.data for each in channels], [each.cost for each in channels]
    )
    free, start = (
        problem.parameters.floating,
        old.carried(solved.minimum.values, problem, range(len(old.poles))),
    )
    start = np.where(free, start, problem.parameters.start)
    for each in (each for each in problem.channels if relativistic and not each.setup.interference):
        m, gamma, n_sym = start[each.places("m", "gamma", "n_sym")].reshape(3, -1)
        start[each.places("n_asym")] = -n_sym * gamma / (2 * m)
    return rank(lowest(problem, start, free, goal=10 * NEAR, rounds=2))


def _check_symmetry(solved: Solved) -> Iterator[str]:
    """Yield a warning about a plain peak that would gain much from being lopsided."""
    problem, minimum = solved.problem, solved.minimum
    if all(each.setup.interference for each in problem.channels):
        return
    problem = problem.binned.locally_weighted
    free = minimum.free & ~minimum.at_limit(problem.parameters)
    for channel in (each for each in problem.channels if not each.setup.interference):
        rows = channel.fitted(minimum.values, minimum.free).rows[0]
        for pole in range(len(solved.reported)):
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
