"""Counting the poles of a spectrum, by stepwise selection.

A *gain* is a fall of the criterion, which is -2 ln L plus the penalties of the backgrounds. A pole belongs
in the model if it gains more than its own penalty (`penalties.py`). The search alternates between two stages:

1. **Add.** A flexible background can imitate a resonance, and the reverse. So each step adds whichever gains
   more: the best pole of the score map, or up to four terms of the background. When neither gains enough, a
   pole is tried in the place of the background's highest terms, or of its hump.
2. **Drop.** Each pole is taken out in turn, and the backgrounds are chosen anew. A pole that does not gain
   its penalty over that fit is dropped.

At either stage, a pole that rests on one point gives way to setting that point aside (`strays.py`). The fits
with one pole more and with one pole fewer are kept, since they give the significances and the other readings
of the spectrum. See "The steps" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._data.forms import Events
from ..._model.setup import pole_parameters
from ..._model.simple_pole import Dip
from ..checks.unexplained import NEARLY_AS_GOOD
from ..start import Peak, Region
from .background_choice import (
    STEP,
    forecast_gain,
    on_best_backgrounds,
    on_better_backgrounds,
    on_stiffer_backgrounds,
    unbarred,
)
from .candidates import Candidate, CandidatePole, goal_for, is_too_loose
from .null_fits import NullFits
from .penalties import penalty_of, provisional_penalty, threshold_of
from .poles_for_cusps import fit_cusps, with_poles_for_cusps
from .request import MAX_RESONANCES, Request
from .spectra import PER_PARAMETER, WIDEST_HUMP, spectrum_of
from .strays import with_stray_set_aside

HOPELESS = 3.0  # penalties of a pole; a fit that is worse than the best by so many is not worth improving
_BEYOND_THE_WINDOW = 0.2  # of its length; a pole that far outside may still lend its tail
_MOST_UNLISTED = 3  # poles that are tried beside a model that the caller gave whole
_MOST_PASSES = 3  # through both stages
_FORECAST_FACTOR = 2.0  # a first-order forecast of a gain is trusted to within this factor


class Found(NamedTuple):
    """The outcome of a search.

    Attributes
    ----------
    search
        The search itself, which remembers its fits without each pole.
    best
        The best fit.
    runner_up
        The best fit with one pole more, if that was worth a try.
    warnings
        What the result must say of other fits that the search has met.
    """

    search: PoleSearch
    best: Candidate
    runner_up: Candidate | None = None
    warnings: tuple[str, ...] = ()

    @property
    def request(self) -> Request:
        """What was asked for, with the points' errors as they were fitted."""
        return self.search.request

    @property
    def penalty(self) -> float:
        """What each pole of the best fit had to gain."""
        return self.search.penalty(self.best)

    @property
    def excess_variance(self) -> float:
        """By what factor the data's scatter inflates the gains of chance: 1 if the errors are right."""
        return self.penalty / self.search.threshold

    def deficit(self, fit: Candidate) -> float:
        """Return how much worse another fit is than the best, the penalties of their poles included."""
        return self.search.deficit(fit, self.best)

    def without(self, pole: int) -> Candidate:
        """Return the fit without a pole, on backgrounds of the same form."""
        return self.search.null_fits.on_same_backgrounds(self.best, pole)

    def gain_on_same_backgrounds(self, pole: int) -> float:
        """Return what a pole gains in -2 ln L, if the backgrounds keep their form."""
        return max(2 * (self.without(pole).minimum.value - self.best.minimum.value), 0.0)

    def gain(self, pole: int) -> float:
        """Return what a pole gains over the best fit without it, whose backgrounds are chosen anew."""
        return self.search.null_fits.gain(self.best, pole)

    def cusps_in_place_of(self, pole: int) -> list[float]:
        """Return the thresholds at which the best fit without a pole has a cusp."""
        return fit_cusps(self.search.null_fits.on_best_backgrounds(self.best, pole))

    def smaller(self, pole: int) -> Candidate | None:
        """Return the best fit that is left when a pole is dropped, unless that is hopeless."""
        if self.gain(pole) > HOPELESS * self.penalty:
            return None
        return self.search.null_fits.released(self.best, pole)

    def with_stray_for(self, pole: int) -> Candidate | None:
        """Return the fit in which a point is set aside in the place of a pole, if the pole rests on it."""
        if not self.request.has_quoted_errors or self.best.is_resolved(pole):
            return None
        return with_stray_set_aside(
            self.without(pole), self.gain_on_same_backgrounds(pole), self.excess_variance
        )


class _Proposal(NamedTuple):
    """A pole that may be added to a fit, and the peaks of the score map at which it would start."""

    pole: CandidatePole
    peaks: Sequence[Peak]

    @property
    def gain(self) -> float:
        """What the score map forecasts for it."""
        return self.peaks[0].delta_chi2

    def added_to(self, fit: Candidate) -> Candidate:
        """Return the fit with the pole, on the same backgrounds unless those become barred."""
        goal = goal_for(self.gain)
        larger = fit.with_poles([self.pole], [self.peaks], goal)
        if is_too_loose(goal, fit.unbarred_criterion - larger.unbarred_criterion):
            larger = fit.with_poles([self.pole], [self.peaks])
        return unbarred(larger)


class PoleSearch:
    """The moves of a search for one request.

    Parameters
    ----------
    peaks_only
        Where no channel has interference, the search also looks for dips, unless this is set.
    like
        A search of nearly the same data, whose first fit serves as a start.

    Attributes
    ----------
    request
        What is asked for.
    stiffest
        The fit with no pole, on the stiffest backgrounds.
    threshold
        What a pole must gain if the data's errors are right.
    null_fits
        The fits without each pole of a candidate.
    any_pole
        A pole that is not listed, with its limits.
    """

    def __init__(self, request: Request, *, peaks_only: bool = False, like: PoleSearch | None = None) -> None:
        self.request = request
        spectra = [spectrum_of(source) for source in request.sources]
        self.stiffest: Candidate = Candidate.stiffest(spectra) if like is None else like.stiffest.on(spectra)
        self.threshold = threshold_of(request, self.stiffest)
        self.null_fits = NullFits(self.stiffest, self.threshold)
        self._looks_for_dips = not (peaks_only or any(source.interference for source in request.sources))

        # A pole that is not listed may lie anywhere in the window, or somewhat outside it.
        inside = pole_parameters(request.sources)
        margin = _BEYOND_THE_WINDOW * request.window.length
        lowest_mass = max(inside.mass.lower - margin, inside.mass.lower / 2)
        mass = inside.mass._replace(lower=lowest_mass, upper=inside.mass.upper + margin)
        self.any_pole = CandidatePole(inside.with_parameters(mass, inside.width))
        self._whole_window = Region(self.stiffest.problem, self.any_pole.model)

        self._penalties: dict[Candidate, float] = {}
        self._with_one_more: dict[Candidate, Candidate | None] = {}
        self._poles_for_humps: dict[Candidate, Candidate | None] = {}

    def counted(self, start: Candidate) -> Found:
        """Return the fit with all poles that gain their penalty, and no others but those that are listed."""
        best, runner_up = start, None
        for _ in range(_MOST_PASSES):
            grown, runner_up = self._with_all_poles(best)
            best = grown = on_best_backgrounds(grown.polished())
            smaller = self._without_needless_pole(best)
            while smaller is not None:
                runner_up = best if smaller.spectra is best.spectra else None
                best = smaller
                smaller = self._without_needless_pole(best)
            if best is grown:
                two_more = self._with_two_more(best, runner_up)
                if two_more is None:
                    break
                best, runner_up = two_more, None
        return Found(self, best, runner_up)

    def _with_two_more(self, fit: Candidate, runner_up: Candidate | None) -> Candidate | None:
        """Return the fit with two poles more, if one narrowly fails and the two gain their penalties."""
        if runner_up is None or self.deficit(runner_up, fit) > NEARLY_AS_GOOD:
            return None
        two_more = self.with_one_more(runner_up)
        return two_more if two_more is not None and self.deficit(two_more, fit) < 0 else None

    def deficit(self, fit: Candidate, best: Candidate) -> float:
        """Return how much worse a fit is than the `best`, the penalties of their poles included.

        It is in units of the variance that the data show about the fit that has more poles.
        """
        n_more = len(fit.poles) - len(best.poles)
        excess_variance = self.penalty(fit if n_more > 0 else best) / self.threshold
        return (fit.unbarred_criterion - best.unbarred_criterion) / excess_variance + n_more * self.threshold

    def penalty(self, fit: Candidate) -> float:
        """Return what each pole of a fit must gain."""
        if fit not in self._penalties:
            self._penalties[fit] = penalty_of(fit, self.threshold)
        return self._penalties[fit]

    @property
    def look_elsewhere(self) -> float:
        """What a pole owes to the search: the threshold, less Akaike's penalty of its parameters."""
        return max(self.threshold - PER_PARAMETER * STEP, 0.0)

    def most_poles(self, fit: Candidate) -> int:
        """Return how many poles leave more bins, events or points than parameters."""
        n_entries = 0
        for spectrum in fit.spectra:
            given = spectrum.source.data
            n_entries += min(spectrum.size, given.x.size) if isinstance(given, Events) else spectrum.size
        n_smooth = int(fit.problem.smooth.sum() - fit.problem.parameters.measured.sum())
        per_pole = 2 + 2 * len(fit.spectra)  # a mass, a width, and two amplitudes in each channel
        return min((n_entries - n_smooth) // per_pole, MAX_RESONANCES)

    def has_room(self, fit: Candidate) -> bool:
        """Tell whether a fit can take another pole."""
        # Poles would go on carving out a stretch that was cut away, each more slowly than the last.
        is_carving = fit.minimum.touches_zero and any(spectrum.has_gaps for spectrum in fit.spectra)
        # Or they would go on making up for a given background, only to be dropped again.
        has_enough = (
            self.request.is_given_whole and len(fit.poles) >= len(self.request.listed) + _MOST_UNLISTED
        )
        return len(fit.poles) < self.most_poles(fit) and not (is_carving or has_enough)

    # Adding poles.

    def _with_all_poles(self, fit: Candidate) -> tuple[Candidate, Candidate | None]:
        """Add poles for as long as they gain enough. Return that fit, and the one with a pole more."""
        while self.has_room(fit):
            fit, larger = self.step(fit)
            set_aside = self.with_stray_in_place_of(larger, fit)
            if set_aside is not None:
                fit = set_aside
            elif larger is not None and self._gains_enough(larger, fit):
                fit = larger
            else:
                return fit, larger
        return fit, None

    def with_stray_in_place_of(self, larger: Candidate | None, fit: Candidate) -> Candidate | None:
        """Return a `fit` with one more point set aside, if the new pole of a `larger` one rests on it."""
        if not self.request.has_quoted_errors:
            return None
        pole_gain = 0.0 if larger is None else max(fit.criterion - larger.criterion, 0.0)
        if larger is not None and pole_gain > self.threshold and larger.is_resolved(-1):
            return None
        return with_stray_set_aside(
            fit, pole_gain, provisional_penalty(larger or fit, self.threshold) / self.threshold
        )

    def _gains_enough(self, larger: Candidate, smaller: Candidate) -> bool:
        """Tell whether to go on with a fit that has one pole more than a `smaller` one."""
        gain = smaller.criterion - larger.criterion
        return gain > self.threshold and gain > provisional_penalty(larger, self.threshold)

    def step(
        self, fit: Candidate, listed: CandidatePole | None = None, region: Region | None = None
    ) -> tuple[Candidate, Candidate | None]:
        """Give the backgrounds further terms until a pole gains more than they do, or they gain nothing.

        Return that fit, and the best with a pole more. The second is None if no pole is worth a fit. A
        `listed` pole is sought in its `region`, and is always fitted.
        """
        region = region or self._whole_window
        while True:
            proposal = self._proposal(fit, listed, region)
            terms_forecast = forecast_gain(fit, STEP)

            larger = None
            if proposal.gain > max(terms_forecast, _FORECAST_FACTOR * self.threshold):
                larger = proposal.added_to(fit)
                if not self._gains_enough(larger, fit):
                    larger = None
                elif fit.criterion - larger.criterion > _FORECAST_FACTOR * terms_forecast:
                    return fit, larger

            freer = fit
            if terms_forecast > self.threshold:
                freer = on_better_backgrounds(fit, STEP, goal_for(terms_forecast))
            if larger is not None and larger.criterion < freer.criterion:
                return fit, larger
            if freer is fit:
                freer = on_best_backgrounds(fit.polished())
            if not fit.criterion - freer.criterion > NEARLY_AS_GOOD:  # so the score map still holds
                return freer, self._best_with_pole(freer, proposal, region)
            fit = freer

    def with_one_more(self, fit: Candidate) -> Candidate | None:
        """Return the best fit with one pole more, or None if no pole is worth a fit."""
        if fit not in self._with_one_more and self.has_room(fit):
            proposal = self._proposal(fit, None, self._whole_window)
            self._with_one_more[fit] = self._best_with_pole(fit, proposal, self._whole_window)
        return self._with_one_more.get(fit)

    def strongest_peaks(self, fit: Candidate) -> list[Peak]:
        """Return the highest peaks of a fit's score map, anywhere in the window."""
        return self._whole_window.peaks(fit.problem, fit.minimum, coarse=True)

    def _proposal(self, fit: Candidate, listed: CandidatePole | None, region: Region) -> _Proposal:
        """Return the `listed` pole or else any pole, with the highest peaks of a fit's score map."""
        peaks = region.peaks(fit.problem, fit.minimum, coarse=True)
        if listed is None and self._looks_for_dips:
            # Plain peaks could fit a dip only by filling up the rest of the window.
            dips = region.peaks(fit.problem, fit.minimum, coarse=True, dips=True)
            if dips[0].delta_chi2 > max(peaks[0].delta_chi2, self.threshold):
                model = self.any_pole.model
                return _Proposal(CandidatePole(Dip(model.mass, model.width)), dips)
        return _Proposal(listed or self.any_pole, peaks)

    def _best_with_pole(self, fit: Candidate, proposal: _Proposal, region: Region) -> Candidate | None:
        """Return the best fit with one pole more, which may take the place of high terms or of a hump.

        A pole that is not listed is fitted only if its forecast comes near the threshold.
        """
        listed = proposal.pole if proposal.pole.is_listed else None
        worth_a_fit = fit.criterion - self.threshold / _FORECAST_FACTOR
        options = []
        if listed or fit.criterion - proposal.gain < worth_a_fit:
            options.append(proposal.added_to(fit))
        # A broad pole may have to share its place with the new one, which no score map foresees.
        has_broad_pole = any(map(fit.is_broad, range(len(fit.poles))))
        for stiffer, criterion in on_stiffer_backgrounds(fit):
            pole, peaks = self._proposal(stiffer, listed, region)
            if listed or has_broad_pole or criterion - peaks[0].delta_chi2 < worth_a_fit:
                options.append(_Proposal(pole, peaks[:1]).added_to(stiffer))
        larger = on_best_backgrounds(min(options, key=_forecast_criterion)) if options else None

        for_hump, allowance = None, 0.0
        if listed is None and any(fit.shape_penalties):
            for_hump = self.with_pole_for_hump(fit)
        elif listed is not None and listed.tether is None:
            # The pole is wanted in any case, and a hump or a cusp needs no search to be found.
            in_their_place = [self._with_pole_for_hump(fit, listed), *self.with_poles_for_cusps(fit, listed)]
            for_hump = min(filter(None, in_their_place), key=lambda other: other.criterion, default=None)
            allowance = self.look_elsewhere
        if for_hump is not None and (larger is None or for_hump.criterion < larger.criterion + allowance):
            return for_hump
        return larger

    def with_poles_for_cusps(self, fit: Candidate, listed: CandidatePole | None = None) -> list[Candidate]:
        """Return the fits in which a `listed` pole, or else any pole, takes the place of a cusp."""
        if not fit_cusps(fit):
            return []
        penalty = self.penalty(fit)
        hopeless = fit.criterion + HOPELESS * penalty
        return list(with_poles_for_cusps(fit, listed or self.any_pole, penalty, hopeless))

    def with_pole_for_hump(self, fit: Candidate) -> Candidate | None:
        """Return the fit in which a pole takes the place of a background's hump, unless that is hopeless."""
        if fit not in self._poles_for_humps:
            self._poles_for_humps[fit] = self._with_pole_for_hump(fit, self.any_pole)
        return self._poles_for_humps[fit]

    def _with_pole_for_hump(self, fit: Candidate, pole: CandidatePole) -> Candidate | None:
        """Put a pole at the hump, on the stiffest backgrounds. The others are held until it fits well."""
        if fit.hump is None:
            return None
        others = self.null_fits.stiffest(fit.spectra).with_poles_of(fit, range(len(fit.poles)))
        larger = others.with_poles([pole], [[fit.hump]], goal_for(others.criterion - fit.criterion))
        if larger.positions[-1, 1] > 2 * WIDEST_HUMP * self.request.window.length:
            return None  # the pole is one more background
        hopeless = fit.criterion + HOPELESS * self.penalty(fit)
        while larger.criterion > hopeless:
            if larger.criterion - forecast_gain(larger, STEP) > hopeless:
                return None
            better = on_better_backgrounds(larger, STEP, goal_for(larger.criterion - fit.criterion))
            if better is larger:
                return None
            larger = better
        larger = on_best_backgrounds(larger.refitted([*fit.poles, larger.poles[-1]]))
        return larger if larger.hump is None and math.isfinite(larger.criterion) else None

    # Dropping poles.

    def _without_needless_pole(self, fit: Candidate) -> Candidate | None:
        """Return the fit without a pole that does not gain its penalty or rests on one point, if any."""
        found = Found(self, fit)
        unlisted = [index for index, pole in enumerate(fit.poles) if not pole.is_listed]
        for pole in sorted(unlisted, key=found.gain_on_same_backgrounds):
            set_aside = found.with_stray_for(pole)
            if set_aside is not None:
                return on_best_backgrounds(set_aside.released())
            smaller = found.smaller(pole)
            if smaller is not None and smaller.criterion < fit.criterion + found.penalty:
                return smaller
        return None


def _forecast_criterion(fit: Candidate) -> float:
    """Return a fit's criterion on its best backgrounds, to first order, which fails for large gains."""
    return fit.criterion - min(forecast_gain(fit), 100.0)
