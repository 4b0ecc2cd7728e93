"""Choosing the backgrounds under a given set of poles.

Every other background has a first-order forecast of its criterion (`forecasts.py`). We fit only the one whose
forecast is best, and repeat from that fit if it is indeed better. A *gain* is a fall of the criterion.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..._model.resonance import POLE_PARTS
from ..minimiser import ROUGH_EDM
from .candidates import NEGLIGIBLE_GAIN, Candidate, best_of
from .forecasts import Forecast
from .spectra import BARRED

STEP = len(POLE_PARTS)  # the terms that a background gains at a time: as many as a pole has parameters
_MOST_FAILURES = 4  # forecasts for each channel that may prove wrong, before the present fit is kept


def best_forecasts(fit: Candidate, most_added: float = math.inf) -> dict[int, Forecast]:
    """Return, by channel, the untried background that is forecast to gain most, if any gains.

    It has at most `most_added` terms more than the present one. A barred background gives way to the best
    that is not barred, whatever that costs.
    """
    best = {}
    for channel, forecasts in enumerate(fit.forecasts):
        most_terms = fit.choices[channel].n_terms + most_added
        lowest_change = 0.0
        for forecast in sorted(forecasts.values(), key=lambda forecast: forecast.change):
            # Judging a shape takes time, so we stop where not even the best shape could help.
            if forecast.change - fit.shape_penalties[channel] >= lowest_change:
                break
            if forecast.choice.n_terms > most_terms or (channel, forecast.choice) in fit.measured_changes:
                continue
            change = fit.change(channel, forecast)
            if change < lowest_change and change + fit.shape_penalties[channel] < BARRED / 2:
                best[channel], lowest_change = forecast, change
    return best


def forecast_gain(fit: Candidate, most_added: float = math.inf) -> float:
    """Return what the `best_forecasts` would gain together."""
    forecasts = best_forecasts(fit, most_added)
    return -sum(fit.change(channel, forecast) for channel, forecast in forecasts.items())


def on_better_backgrounds(fit: Candidate, most_added: float = math.inf, goal: float = ROUGH_EDM) -> Candidate:
    """Return a fit on backgrounds that gain, or the same fit if none does. `goal` is for the solver.

    The first order fails for long steps. So after a forecast has proved wrong, the next may add only half as
    many terms. If a barred background finds no other in this way, the stiffest takes its place.
    """
    while len(fit.measured_changes) < _MOST_FAILURES * len(fit.spectra):
        forecasts = best_forecasts(fit, most_added)
        if not forecasts:
            break
        other = fit.on_backgrounds(forecasts, goal=goal)
        channel = min(forecasts, key=lambda channel: forecasts[channel].change)
        if len(forecasts) > 1:
            if other.criterion < fit.criterion:
                return other
            # Changing one channel alone shows which forecast was wrong.
            other = fit.on_backgrounds({channel: forecasts[channel]}, goal=goal)

        present, tried = fit.choices[channel], forecasts[channel].choice
        change = other.criterion - fit.criterion
        if change < 0 and not other.are_barred[channel]:
            other.measured_changes[channel, present] = -change
            return other
        fit.measured_changes[channel, tried] = change
        if tried.n_terms > present.n_terms + 1:
            most_added = (tried.n_terms - present.n_terms) // 2

    stiffest = {
        channel: forecasts[fit.spectra[channel].stiffest[0]]
        for channel, forecasts in enumerate(fit.forecasts)
        if forecasts and fit.are_barred[channel]
    }
    return best_of(fit, fit.on_backgrounds(stiffest, goal=goal)) if stiffest else fit


def on_best_backgrounds(fit: Candidate, tolerance: float = NEGLIGIBLE_GAIN) -> Candidate:
    """Return the fit on the best backgrounds, or on ones that are within a `tolerance` of their criterion."""
    while any(fit.are_barred) or forecast_gain(fit) > tolerance:
        better = on_better_backgrounds(fit)
        if better is fit:
            break
        fit = better
    return fit


def unbarred(fit: Candidate) -> Candidate:
    """Return the fit itself, or if its backgrounds are barred, the fit on others that are not."""
    return on_best_backgrounds(fit, tolerance=math.inf) if any(fit.are_barred) else fit


def on_stiffer_backgrounds(fit: Candidate) -> Iterator[tuple[Candidate, float]]:
    """Yield starts with two thirds and then one third of the terms, each with its forecast criterion.

    A background that has fewer terms than a pole has parameters cannot imitate one, and stays as it is.
    """
    last_choices = fit.choices
    for share in 2 / 3, 1 / 3:
        stiffer = {}
        for channel, (present, forecasts) in enumerate(zip(fit.choices, fit.forecasts, strict=True)):
            if forecasts and present.n_terms >= STEP:
                n_terms = max(round(share * present.n_terms), 1)
                alike = [forecast for choice, forecast in forecasts.items() if choice.n_terms == n_terms]
                stiffer[channel] = min(alike, key=lambda forecast: forecast.change)
        if not stiffer:
            return
        start = fit.on_backgrounds(stiffer, refit=False)
        if start.choices != last_choices:
            last_choices = start.choices
            change = sum(forecast.change for forecast in stiffer.values())
            yield start, min(start.criterion, fit.criterion + change)
