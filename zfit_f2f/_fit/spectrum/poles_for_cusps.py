"""A pole in the place of a background's cusp.

A few cusp terms can imitate a resonance at their threshold. Once they are in a fit, the score map shows
little of that resonance, so it has to be tried by taking them out again.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..._model.simple_pole import SimplePole
from ..start import Region
from .background_choice import forecast_gain, on_best_backgrounds
from .candidates import Candidate, CandidatePole
from .forecasts import Forecast
from .spectra import Spectrum, spectrum_of


def with_poles_for_cusps(
    fit: Candidate, pole: CandidatePole, least_gain: float, hopeless: float
) -> Iterator[Candidate]:
    """Yield, for each cusp of a fit's chosen backgrounds, the fit that has a further `pole` in its place.

    A cusp is passed over if it gains less than `least_gain`, or if the fit with the pole would have a
    criterion above `hopeless`. A propagator takes no cusp's place, since its own interference leaves one.
    """
    if not isinstance(pole.model, SimplePole):
        return
    for threshold in fit_cusps(fit):
        if not pole.model.mass.lower <= threshold <= pole.model.mass.upper:
            continue
        forecasts = _forecasts_without(fit, threshold)
        if sum(forecast.change for forecast in forecasts.values()) < least_gain:
            continue
        # The backgrounds are chosen anew under the pole, and must not take this cusp back.
        spectra = [_without_cusp(spectrum, threshold) for spectrum in fit.spectra]
        smooth = fit.loosened().on_backgrounds(forecasts).on(spectra, refit=False)
        peaks = Region(smooth.problem, pole.model, (threshold, None)).peaks(smooth.problem, smooth.minimum)
        larger = smooth.with_poles([pole], [peaks[:1]])
        if larger.unbarred_criterion - forecast_gain(larger) > hopeless:
            continue
        larger = on_best_backgrounds(larger)
        larger = on_best_backgrounds(larger.refitted([*fit.poles, larger.poles[-1]]))
        if larger.criterion < hopeless and is_at(larger, -1, threshold):
            yield larger.on(fit.spectra, refit=False)


def fit_cusps(fit: Candidate) -> list[float]:
    """Return the thresholds at which a background that we chose has a cusp, in any channel."""
    chosen = [choice for choice, forecasts in zip(fit.choices, fit.forecasts, strict=True) if forecasts]
    return sorted({threshold for choice in chosen for threshold in choice.cusps})


def is_at(fit: Candidate, pole: int, threshold: float) -> bool:
    """Tell whether a pole lies within its visible width of a threshold."""
    reach = max(fit.visible_widths[pole], fit.finest_step)
    return bool(abs(fit.positions[pole, 0] - threshold) < reach)


def _forecasts_without(fit: Candidate, threshold: float) -> dict[int, Forecast]:
    """Return, by channel, the forecast for the present background without its cusp at one threshold."""
    without = {}
    for channel, (choice, forecasts) in enumerate(zip(fit.choices, fit.forecasts, strict=True)):
        if forecasts and threshold in choice.cusps:
            other_terms = tuple(term for term in choice.cusp_terms if term.threshold != threshold)
            without[channel] = forecasts[choice._replace(cusp_terms=other_terms, is_linear=False)]
    return without


def _without_cusp(spectrum: Spectrum, threshold: float) -> Spectrum:
    """Return a channel whose chosen background may have no cusp at one threshold."""
    if not spectrum.is_chosen:
        return spectrum
    other_cusps = tuple(cusp for cusp in spectrum.source.cusps if cusp.threshold != threshold)
    return spectrum_of(spectrum.source._replace(cusps=other_cusps), spectrum.strays)
