"""Two checks of a lopsided peak, whose cause may be interference, or a tail from radiation or the detector.

A resonance has a symmetric shape with the amplitude n_sym, and an antisymmetric one with the amplitude
n_asym, which stands for interference. A *plain peak* has no interference, and its n_asym is held at zero. A
wrong cause for an asymmetry biases the mass and the width, and the goodness of fit seldom shows it.

- `check_tail_as_interference` refits a peak that was fitted with interference, as a plain peak with a tail.
- `check_lopsided_plain_peak` asks whether a plain peak would fit much better with a free n_asym.

A `Solved` is the record of a finished fit. A *channel* is one spectrum, with a `Setup` for its model and a
`cost` for its likelihood. Channels and poles (resonances) are referred to by their numbers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._math.radiation import LEPTON_MASSES
from ..._math.smearing import WITH_TAILS
from ..._model.channel import ChannelFit
from ..._model.costs import PoissonCost
from ..._model.fitted_resolution import FittedResolution, FreeGaussian
from ..._model.problem import Problem
from ..._model.radiation import FinalStateRadiation, likely_radiation
from ..._model.resolution import Resolution
from ..._model.setup import Setup
from ..._model.simple_pole import SimplePole
from ..minimiser import ROUGH_EDM, lowest, rank
from ..solved import Solved
from .unexplained import NEARLY_AS_GOOD, delta_chi2_of_terms
from .wording import as_in_table, ways_to_a_tail

_SIGNIFICANT_ASYMMETRY = 2.5  # errors of n_asym; its square is the same significance in -2 ln L
# The largest abs(n_asym) / n_sym that a tail can imitate. A tail that begins at half a sigma gives 0.55, and
# the radiation of electrons 0.2.
_MOST_TAIL_ASYMMETRY = 0.7
_NEEDS_ASYMMETRY = 12.0  # in -2 ln L; chance gives it once in 2000 peaks
_COARSE_BINS = 32  # across the window, and as many around each pole; they make the refits cheap


class _Allowance(NamedTuple):
    """How much higher -2 ln L may be with a tail than with interference, for the tail to be as good.

    A tall peak is higher than its background. A low peak has much background to interfere with, so there a
    tail needs stronger evidence.
    """

    low_peak: float
    tall_peak: float


# Radiation has no parameters with which to follow the noise, so it is allowed more than fitted tails are.
_RADIATION_ALLOWANCE = _Allowance(low_peak=NEARLY_AS_GOOD, tall_peak=_NEEDS_ASYMMETRY)
_FITTED_TAILS_ALLOWANCE = _Allowance(low_peak=-4.0, tall_peak=2.0)


class _TailsOnPeaks(FreeGaussian):
    """A fitted Crystal Ball for the peaks of a `channel`. Its background stays smeared as at the `values`."""

    def __init__(self, start_sigma: float, channel: ChannelFit, values: np.ndarray) -> None:
        super().__init__(FittedResolution(start_sigma, tails=True), channel.data.window)
        self._given_resolution = channel.setup.resolution
        self._given_values = values[channel.places("resolution")]

    def for_background(self, values: np.ndarray) -> tuple[Resolution, np.ndarray]:
        """Return the channel's own resolution, at its fitted values for each fit."""
        return self._given_resolution, np.tile(self._given_values, (len(values), 1))


def check_tail_as_interference(solved: Solved) -> Iterator[str]:
    """Yield a warning about a lopsided peak that a tail describes as well as interference does.

    This is a series of likelihood ratios, each against a refit of the given model in the same coarse bins:

    1. Choose the peaks whose asymmetry is significant, and small enough to come from a tail.
    2. Refit them with no interference, as plain peaks and as relativistic Breit-Wigners. Unless both refits
       are worse by 6.25 or more in -2 ln L, there is no asymmetry to explain.
    3. Refit them as plain peaks with each kind of tail. Warn if one of those is within its `_Allowance`.
    """
    problem = solved.problem
    values = solved.minimum.values
    if not all(isinstance(resonance, SimplePole) for resonance in problem.resonances):
        return  # a width that runs makes a peak lopsided by itself
    lopsided = _lopsided_poles(solved)
    if not lopsided:
        return

    channels = list(problem.binned.channels)
    given_setups = [channel.setup for channel in problem.channels]
    plain_setups = list(given_setups)
    for index in lopsided:
        channels[index] = _coarsely_binned(channels[index], values)
        plain_setups[index] = given_setups[index]._replace(interference=False, envelope=False)
    given_nll = _refitted_nll(solved, given_setups, channels)

    for relativistic in False, True:
        plain_nll = _refitted_nll(solved, plain_setups, channels, relativistic=relativistic)
        if 2 * (plain_nll - given_nll) < _SIGNIFICANT_ASYMMETRY**2:
            return  # the asymmetry only undoes the envelope's slope, or is a Breit-Wigner's own

    is_tall = any(problem.channels[index].is_tall(values, pole) for index, pole in lopsided.items())
    for tailed_setups, allowance in _setups_with_tails(solved, lopsided, plain_setups):
        setups = [tailed_setups.get(index, setup) for index, setup in enumerate(given_setups)]
        rise = 2 * (_refitted_nll(solved, setups, channels) - given_nll)
        allowed_rise = allowance.tall_peak if is_tall else allowance.low_peak
        if rise < allowed_rise:
            first_channel = min(tailed_setups)
            mass = as_in_table(solved, problem.poles[lopsided[first_channel], 0])
            yield (
                f"The peak near {mass} is lopsided, which was fitted as interference. A tail describes the "
                "data as well, and would give another mass and width. If the background does not interfere, "
                "pass interference=False to fit or fit_spectrum, with "
                f"{ways_to_a_tail(solved.sources[first_channel])}."
            )
            return


def _lopsided_poles(solved: Solved) -> dict[int, int]:
    """Return, by channel, the first reported pole with ``2.5 errors < abs(n_asym) < 0.7 n_sym``.

    Channels with no such pole are left out. So are measured points, and channels whose model has tails
    already, from a response matrix or from a fitted Crystal Ball.
    """
    values = solved.minimum.values
    errors = solved.errors.standard
    lopsided: dict[int, int] = {}
    for index, channel in enumerate(solved.problem.channels):
        resolution = channel.setup.resolution
        has_tails = resolution.response is not None or resolution.gaussians is WITH_TAILS
        if channel.data.histogram is None or has_tails:
            continue
        for pole in range(len(solved.reported)):
            sym_index = channel.places("n_sym")[pole]
            asym_index = channel.places("n_asym")[pole]
            least_asymmetry = _SIGNIFICANT_ASYMMETRY * errors[asym_index]
            most_asymmetry = _MOST_TAIL_ASYMMETRY * values[sym_index]
            if least_asymmetry < abs(values[asym_index]) < most_asymmetry:
                lopsided[index] = pole
                break
    return lopsided


def _coarsely_binned(channel: ChannelFit, values: np.ndarray) -> ChannelFit:
    """Return a channel of counts with a Poisson likelihood in few bins, which are dense around each pole."""
    fine = channel.data.histogram
    assert fine is not None
    cuts = fine.cuts_near(channel.resolving_mesh(values, _COARSE_BINS))
    return channel.with_cost(PoissonCost(fine.merged(cuts)))


def _setups_with_tails(
    solved: Solved, lopsided: dict[int, int], plain_setups: Sequence[Setup]
) -> Iterator[tuple[dict[int, Setup], _Allowance]]:
    """Yield for each kind of tail the new setups of the channels that can take it, and its allowance.

    The kinds are the final-state radiation of each lepton, and then a Crystal Ball with fitted tails.
    `lopsided` gives the lopsided pole by channel, and `plain_setups` are the models that get the tail.
    """
    problem = solved.problem
    values = solved.minimum.values

    for lepton in LEPTON_MASSES:
        with_radiation = {}
        for index, pole in lopsided.items():
            channel = problem.channels[index]
            if _may_radiate(channel, values, pole):
                # The unit of x is unknown, but radiation depends on it only weakly.
                guess = likely_radiation(channel.data.window)
                radiation = FinalStateRadiation(lepton, "GeV" if guess is None else guess.unit)
                with_radiation[index] = plain_setups[index]._replace(radiation=radiation)
        if with_radiation:
            yield with_radiation, _RADIATION_ALLOWANCE

    with_fitted_tails = {}
    for index, pole in lopsided.items():
        channel = problem.channels[index]
        m, gamma = values[problem.poles[pole]]
        # The given model may have no resolution at all, so sigma starts from at least a fifth of the width.
        start_sigma = min(max(channel.core(m, values).sigma, gamma / 5), channel.data.window.length)
        resolution = _TailsOnPeaks(start_sigma, channel, values)
        with_fitted_tails[index] = plain_setups[index]._replace(resolution=resolution)
    yield with_fitted_tails, _FITTED_TAILS_ALLOWANCE


def _may_radiate(channel: ChannelFit, values: np.ndarray, pole: int) -> bool:
    """Tell whether final-state radiation, which the model lacks, could explain a pole's asymmetry.

    Radiation gives a modest tail toward low masses, so it needs ``-0.35 n_sym < n_asym < 0``.
    """
    n_sym = values[channel.places("n_sym")[pole]]
    n_asym = values[channel.places("n_asym")[pole]]
    return bool(channel.setup.radiation is None and -_MOST_TAIL_ASYMMETRY / 2 * n_sym < n_asym < 0)


def _refitted_nll(
    solved: Solved, setups: Sequence[Setup], channels: Sequence[ChannelFit], *, relativistic: bool = False
) -> float:
    """Return the least -ln L of the same poles in other `setups`, on the data and the costs of `channels`.

    The fit is rough, and starts from the `solved` one. If `relativistic`, each plain peak is held as lopsided
    as a relativistic Breit-Wigner is by itself: ``n_asym = -n_sym gamma / (2 m)``, at the start values.
    """
    original = solved.problem
    data = [channel.data for channel in channels]
    costs = [channel.cost for channel in channels]
    problem = Problem(original.resonances, setups, data, costs)

    free = problem.parameters.floating
    all_poles = range(len(original.poles))
    fitted_values = original.carried(solved.minimum.values, problem, all_poles)
    start = np.where(free, fitted_values, problem.parameters.start)
    for channel in problem.channels:
        if relativistic and not channel.setup.interference:
            m, gamma, n_sym = start[channel.places("m", "gamma", "n_sym")].reshape(3, -1)
            start[channel.places("n_asym")] = -n_sym * gamma / (2 * m)
    return rank(lowest(problem, start, free, goal=10 * ROUGH_EDM, rounds=2))


def check_lopsided_plain_peak(solved: Solved) -> Iterator[str]:
    """Yield a warning about the first plain peak that the data show to be lopsided.

    This is a score test of ``n_asym = 0`` in each channel with no interference, so it needs no refit. The
    warning comes if freeing n_asym would lower -2 ln L by over 12.
    """
    if all(channel.setup.interference for channel in solved.problem.channels):
        return
    problem = solved.problem.binned.locally_weighted
    minimum = solved.minimum
    # A parameter on a limit cannot move to absorb any of the asymmetry.
    movable = minimum.free & ~minimum.at_limit(problem.parameters)
    minimum_of_movable = minimum._replace(free=movable)

    for channel, source in zip(problem.channels, solved.sources, strict=True):
        if channel.setup.interference:
            continue
        jacobian = channel.fitted(minimum.values, minimum.free).rows[0, 1:]  # (parameters, sites)
        antisymmetric_shapes = jacobian[channel.layout.n_asym]  # (poles, sites)
        for pole in range(len(solved.reported)):
            if not isinstance(problem.resonances[pole], SimplePole):
                continue
            shape = antisymmetric_shapes[pole]
            delta_chi2 = delta_chi2_of_terms(problem, channel, minimum_of_movable, shape[None])
            if delta_chi2 > _NEEDS_ASYMMETRY:
                yield (
                    f"The peak near {as_in_table(solved, problem.poles[pole, 0])} is lopsided: interference "
                    f"would improve -2 ln L by about {delta_chi2:.0f}. Its mass and width are biased. Pass "
                    f"{ways_to_a_tail(source)}, or interference=True."
                )
                return
