"""The fits without each pole of a candidate. They tell what the pole gains, and so its significance."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..minimiser import ROUGH_EDM
from .background_choice import forecast_gain, on_best_backgrounds, on_better_backgrounds, unbarred
from .candidates import NEGLIGIBLE_GAIN, Candidate, best_of
from .spectra import Spectrum

_GAIN_PRECISION = 0.02  # a large gain is wanted to this share, which is 1% of the significance


class NullFits:
    """Makes those fits for one search, and remembers them.

    `stiffest` is the fit with no pole on the stiffest backgrounds. A gain that is near the `threshold`
    decides on a pole, and is therefore found precisely.
    """

    def __init__(self, stiffest: Candidate, threshold: float) -> None:
        self._stiffest = [stiffest]
        self._threshold = threshold
        self._on_same_backgrounds: dict[tuple[Candidate, int], Candidate] = {}
        self._on_best_backgrounds: dict[tuple[Candidate, int], Candidate] = {}
        self._released: dict[tuple[Candidate, int], Candidate] = {}

    def stiffest(self, spectra: Sequence[Spectrum]) -> Candidate:
        """Return the fit with no pole on the stiffest backgrounds, for `spectra` that may have strays."""
        for fit in self._stiffest:
            if list(fit.spectra) == list(spectra):
                return fit
        self._stiffest.append(self._stiffest[0].on(spectra))
        return self._stiffest[-1]

    def on_same_backgrounds(self, fit: Candidate, pole: int) -> Candidate:
        """Return the fit without a pole, on backgrounds of the same form. The other poles are tethered."""
        if (fit, pole) not in self._on_same_backgrounds:
            self._on_same_backgrounds[fit, pole] = fit.without([pole])
        return self._on_same_backgrounds[fit, pole]

    def on_best_backgrounds(self, fit: Candidate, pole: int) -> Candidate:
        """Return the fit without a pole, with the backgrounds chosen anew. The other poles are tethered."""
        if (fit, pole) in self._on_best_backgrounds:
            return self._on_best_backgrounds[fit, pole]
        smaller = self.on_same_backgrounds(fit, pole)
        has_failed = any(smaller.are_barred) or not math.isfinite(smaller.criterion)
        if not has_failed:
            smaller = self._improved(smaller, fit)

        # The present backgrounds may be far from any that can do without the pole. Then the choice starts
        # again from the stiffest, which are never barred.
        if has_failed or fit.is_broad(pole):
            others = [index for index in range(len(fit.poles)) if index != pole]
            anew = self._improved(self.stiffest(fit.spectra).with_poles_of(fit, others), fit)
            smaller = best_of(smaller, self._improved(anew.loosened(), fit))
        self._on_best_backgrounds[fit, pole] = smaller
        return smaller

    def released(self, fit: Candidate, pole: int) -> Candidate:
        """Return the same with no tethers. A pole that overlapped this one can then replace both."""
        if (fit, pole) not in self._released:
            self._released[fit, pole] = on_best_backgrounds(self.on_best_backgrounds(fit, pole).released())
        return self._released[fit, pole]

    def gain(self, fit: Candidate, pole: int) -> float:
        """Return what a pole gains in the criterion, over the best fit without it.

        The stiffest fit lacks the pole too. So whatever a fit may do, no pole gains more than all do
        together.
        """
        smaller = best_of(self.on_best_backgrounds(fit, pole), self.stiffest(fit.spectra))
        return max(smaller.criterion - fit.criterion, 0.0)

    def _improved(self, smaller: Candidate, larger: Candidate) -> Candidate:
        """Return a `smaller` fit on its best backgrounds, as precisely as the gain of a `larger` needs."""
        smaller = unbarred(smaller)
        while True:
            gain = smaller.criterion - larger.criterion
            is_decisive = gain < 2 * self._threshold
            tolerance = NEGLIGIBLE_GAIN if is_decisive else _GAIN_PRECISION * gain
            if not forecast_gain(smaller) > tolerance:
                return smaller
            better = on_better_backgrounds(smaller, goal=ROUGH_EDM if is_decisive else tolerance / 2)
            if better is smaller:
                return smaller
            smaller = better
