"""From a fit of the search to a measurement: the fit on the data as they were given, with its errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..goodness import goodness_of
from ..minimiser import find_minimum
from ..solved import Solved
from .averaging import Weighted, averaged
from .background_choice import on_best_backgrounds
from .candidates import Candidate, problem_of
from .point_errors import rescaled_points
from .search import Found, PoleSearch
from .spectra import BARRED, Choice
from .unreported import rests_on_one_bin


class FinalFit(NamedTuple):
    """One reading's measurement, before any check.

    Attributes
    ----------
    found
        The fit of the search that it started from, with no point set aside.
    solved
        The fit on the data in full. Its first poles are the resonances, by mass. Its errors include the
        choice of the backgrounds.
    choices, tried
        The backgrounds of that fit, and all that went into its errors.
    """

    found: Found
    solved: Solved
    choices: tuple[Choice, ...]
    tried: list[Weighted]


def final_fit(found: Found, resonances: Sequence[int]) -> FinalFit:
    """Return the measurement of the poles that are `resonances`, which are in the order of their masses."""
    found = _with_every_point(found)
    reported = list(resonances)
    hidden = [pole for pole in range(len(found.best.poles)) if pole not in reported]
    start, solved = _first_with_errors(found, reported, hidden)
    solved = solved._replace(
        goodness=goodness_of(solved.problem, solved.minimum),
        sources=found.request.sources,
        n_reported=len(reported),
    )
    # For each parameter of the final fit, its place in the search's vector.
    places = np.arange(start.minimum.values.size, dtype=float)
    origins = start.carried(solved.problem, [*reported, *hidden], places).astype(int)
    solved, tried = averaged(solved, start, origins)
    return FinalFit(found, solved, start.choices, tried)


def _with_every_point(found: Found) -> Found:
    """Return the fit with no point set aside, and with the errors of the points that this calls for.

    Setting a stray aside keeps it from misleading the count. To leave it out of the result is for the caller.
    """
    if not any(spectrum.strays for spectrum in found.best.spectra):
        has_estimated_errors = any(source.data.has_estimated_errors for source in found.request.sources)
        return _rescaled(found) if has_estimated_errors else found

    # The point may be sound, and only need a freer background. Meanwhile the poles are tethered.
    with_all_points = found.best.loosened().on(found.search.stiffest.spectra)
    found = _rescaled(Found(found.search, on_best_backgrounds(with_all_points)))
    # If it is not sound, it has enlarged the errors, which may call for a stiffer background again.
    tethered = on_best_backgrounds(found.best)
    # A pole that would run to the stray keeps its tether.
    released = tethered.released()
    are_in_place = released.matches(tethered).diagonal().all()
    return _rescaled(found._replace(best=released if are_in_place else tethered))


def _rescaled(found: Found) -> Found:
    """Return the same fit with the points' errors on the scale that it calls for."""
    points = rescaled_points(found)
    if not points:
        return found
    search = PoleSearch(found.request.with_data(points), like=found.search)
    return Found(search, found.best.on_sources(search.request.sources))


def _first_with_errors(found: Found, reported: list[int], hidden: list[int]) -> tuple[Candidate, Solved]:
    """Return a fit of the search, and that on the data in full.

    It is the first of these that converges and has errors: the best fit; the same with the masses and widths
    of the `hidden` poles held; and that on each stiffer background which is nearly as good.
    """
    best = _with_known_bends(found.best)
    in_one_bin = [pole for pole in hidden if rests_on_one_bin(found, pole)]
    first = _in_full(best, reported, hidden, held=in_one_bin)
    if first.valid:
        return best, first
    if hidden != in_one_bin:
        solved = _in_full(best, reported, hidden, held=hidden)
        if solved.valid:
            return best, solved

    stiffer = [
        (channel, forecast)
        for channel, forecasts in enumerate(best.forecasts)
        for forecast in forecasts.values()
        if forecast.choice.n_terms < best.choices[channel].n_terms and forecast.change < found.penalty
    ]
    for channel, forecast in sorted(stiffer, key=lambda pair: pair[1].change):
        other = best.on_backgrounds({channel: forecast})
        if other.criterion < best.criterion + found.penalty:
            solved = _in_full(other, reported, hidden, held=hidden)
            if solved.valid:
                return other, solved
    return best, first


def _with_known_bends(fit: Candidate) -> Candidate:
    """Return the fit with a second term in each exponential background that the detector is known to bend.

    Smearing adds ``(slope sigma)^2 / 2`` to the logarithm of an exponential, which is a bend if sigma grows
    with the mass. A term that is known to be there need not gain its penalty, if the data could show it.
    """
    values = fit.minimum.values
    bent = {}
    for index, channel in enumerate(fit.problem.channels):
        window = channel.data.window
        is_exponential = fit.choices[index] == Choice(1)
        quadratic = fit.forecasts[index].get(Choice(2))
        if not (is_exponential and quadratic and channel.setup.resolution.by_mass and window.low > 0):
            continue
        slope = 2 * values[channel.places("background")[1]] / window.length
        variances = [channel.core(m, values).sigma ** 2 for m in window.grid(2)]
        coefficient = slope**2 * np.diff(variances, 2)[0] / 6  # of P_2, whose mean square is 1 / 5
        if fit.spectra[index].events * coefficient**2 / 5 > 1 and fit.change(index, quadratic) < BARRED / 2:
            bent[index] = quadratic
    return fit.on_backgrounds(bent) if bent else fit


def _in_full(fit: Candidate, reported: list[int], hidden: list[int], held: Sequence[int]) -> Solved:
    """Return the fit on the data as they were given. The masses and widths of the `held` poles are fixed."""
    order = [*reported, *hidden]
    poles = [fit.held(pole) if pole in held else fit.poles[pole] for pole in order]
    suffixes = [f"_{number}" for number in range(len(reported))]
    suffixes += [f" of unreported pole {number}" for number in range(len(hidden))]
    problem = problem_of(fit.spectra, poles, fit.choices, in_full=True, suffixes=suffixes)
    minimum = find_minimum(problem, fit.carried(problem, order), problem.parameters.floating)
    return Solved(problem, minimum, problem.errors(minimum), null=minimum, trials=1.0)
