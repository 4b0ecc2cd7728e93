"""Searching measured points anew, without those that stray and with errors as large as their scatter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..._data.sorted_points import MOST_OVERSTATED, SortedPoints
from ..._model.setup import Source
from ..checks.scatter import Residuals, points_of
from ..goodness import POOR_FIT
from .candidates import Candidate
from .search import Found, PoleSearch
from .spectra import Request, spectrum_of

_ROUNDS = 5  # of whole searches
_POINTS_PER_OUTLIER = 12  # where more stand out, it is the model or the errors that are wrong
_SCATTERED = 0.01  # the goodness of fit below which errors are scaled
_COMPUTED = 1e-3  # a variance of pulls; points that scatter less were computed, not measured


class _OutlierMet(Exception):
    """It ends a search that would spend a pole on stray points, and carries the request without them."""


def searched(request: Request) -> Found:
    """Return what the search finds. Its request holds the points as they were fitted in the end."""
    trusted: set[tuple[int, int]] = set()
    for _ in range(_ROUNDS):
        found = _past_outliers(request, trusted)
        request, best, larger = found.request, found.best, found.runner_up
        if (
            larger
            and best.criterion - larger.criterion > found.next_penalty
            and not lone_points(request, best, larger, -1)
        ):
            return found  # what stands out is a resonance that was not asked for
        open_to_it = [index for index, each in enumerate(request.sources) if _may_revise(request, each)]
        revised = _without(request, _outliers_at_the_end(found, open_to_it), trusted)
        revised = revised or _with_those_that_belong(found, open_to_it, trusted)
        if (revised := revised or _scaled(found, open_to_it)) is None:
            return found
        request = revised
    return _past_outliers(request, trusted)


def _past_outliers(request: Request, trusted: set[tuple[int, int]]) -> Found:
    def watch(before: Candidate, larger: Candidate) -> None:
        if revised := _without(request, lone_points(request, before, larger, -1, is_early=True), trusted):
            raise _OutlierMet(revised)

    while True:
        try:
            return PoleSearch(request, watch).run()
        except _OutlierMet as met:
            (request,) = met.args


def lone_points(
    request: Request, smaller: Candidate, larger: Candidate, pole: int, *, is_early: bool = False
) -> dict[int, list[int]]:
    """Return by channel one or two points that gain about as much as a pole which one fit has more."""
    found, chance = {}, min(request.false_alarm, 0.01)
    for index, (before, after) in enumerate(
        zip(smaller.problem.channels, larger.problem.channels, strict=True)
    ):
        delta_chi2 = smaller.criterion - larger.criterion
        if before.data.has_quoted_errors and math.isfinite(delta_chi2):
            residuals = Residuals(before, smaller.minimum)
            unit = max(Residuals(after, larger.minimum).variance, 1.0)
            # Other poles have leant toward an outlier, so leaving it out gains more than first order says.
            for worst in residuals.worst_points(1) if smaller.poles else ():
                if delta_chi2 / 2 < worst.delta_chi2 < delta_chi2:
                    refitted = _refitted(smaller, index, {*points_of(before.data).outliers, worst.place})
                    delta_chi2 -= max(smaller.criterion - refitted.criterion - worst.delta_chi2, 0)
            if places := residuals.points_explaining_pole(
                delta_chi2, larger.extents[pole], chance, unit, is_early=is_early
            ):
                found[index] = places
    return found


def _refitted(fit: Candidate, index: int, outliers: set[int]) -> Candidate:
    spectra = list(fit.spectra)
    spectra[index] = spectrum_of(_revised(spectra[index].source, outliers=tuple(sorted(outliers))))
    return fit.on(spectra)


def check_points(found: Found, index: int) -> Iterator[str]:
    """Yield warnings about points that stray or scatter, and say what was done about them."""
    points = points_of(found.request.sources[index].data)
    residuals = Residuals(found.best.problem.channels[index], found.best.minimum)
    if points.outliers:
        yield (
            f"Stray points were left out of the fit, at {_listed(points.x[sorted(points.outliers)])}: each "
            "stands out by itself. If one is a resonance narrower than the points' spacing, the count is "
            "too low: name it in resonances. With both resonances and background given, all points are "
            "fitted."
        )
    if (places := residuals.outliers(max(_room(points), 1), POOR_FIT)) and _are_apart(places):
        yield (
            f"Stray points are in the fit, at {_listed(points.x[sorted(places)])}, and may bias it. Check "
            "them, and compare with a fit that leaves them out."
        )
    if points.scale > 1:
        yield (
            f"The points scatter {points.scale:.3g} times as much as their errors say. They were fitted with "
            "errors that much larger, which widens every error of the result. That does not mend a wrong "
            "model: check the energy spread, and whether the cross section needs radiation."
        )
    if points.scale < 1:
        yield (
            f"The errors are {1 / points.scatter:.2g} times as large as the points' scatter, so they are "
            "mostly shared. Resonances were counted, and their significances taken, with errors "
            f"{points.scale:.2g} times as large. The errors of the result are from yours in full. Give only "
            "the errors that are independent from point to point, or mark the others as correlated."
        )


def _may_revise(request: Request, source: Source) -> bool:
    """Tell whether a channel's points may be judged. A model given whole gets the plain chi-square."""
    return source.data.has_quoted_errors and (request.wanted is None or source.background is None)


def _outliers_at_the_end(found: Found, channels: list[int]) -> dict[int, list[int]]:
    places: dict[int, list[int]] = {}
    best = found.best
    for pole, mass in enumerate(each.model.mass for each in best.poles) if channels else ():
        if not any(
            each.model.mass is mass and each.is_placed(found.request.window)
            for each in found.request.wanted or ()
        ):
            places |= lone_points(found.request, found.without[pole], best, pole)
    return places or {
        index: Residuals(best.problem.channels[index], best.minimum).outliers(
            _room(points_of(found.request.sources[index].data)), POOR_FIT
        )
        for index in channels
    }


def _without(request: Request, places: dict[int, list[int]], trusted: set[tuple[int, int]]) -> Request | None:
    changes = {}
    for index in places:
        source = request.sources[index]
        new = [each for each in places[index] if (index, each) not in trusted][
            : _room(points_of(source.data))
        ]
        if new and _may_revise(request, source) and _are_apart([*points_of(source.data).outliers, *new]):
            changes[index] = _revised(source, outliers=(*points_of(source.data).outliers, *new))
    return _with_sources(request, changes)


def _with_those_that_belong(
    found: Found, channels: list[int], trusted: set[tuple[int, int]]
) -> Request | None:
    """Return the request with the points that only seemed to stray, while the fit was unfinished."""
    changes = {}
    for index in channels:
        outliers = {*points_of(found.request.sources[index].data).outliers}
        most = found.best.criterion + special.chdtri(1, POOR_FIT)
        if back := {
            each
            for each in outliers
            if _refitted(found.best, index, outliers - {each}).settled(1).criterion < most
        }:
            trusted.update((index, each) for each in back)
            changes[index] = _revised(found.request.sources[index], outliers=tuple(sorted(outliers - back)))
    return _with_sources(found.request, changes)


def _scaled(found: Found, channels: list[int]) -> Request | None:
    changes = {}
    for index in channels:
        source = found.request.sources[index]
        residuals = Residuals(found.best.problem.channels[index], found.best.minimum)
        left, scale = residuals.goodness, points_of(source.data).scale
        if left.dof < 1:
            continue
        scatter = scale * math.sqrt(left.chi2 / left.dof)
        at_most = scale * math.sqrt(left.chi2 / special.chdtri(left.dof, 1 - _SCATTERED))
        if left.p_value < _SCATTERED or (scale > 1 and left.p_value > 1 - _SCATTERED):
            changes[index] = _revised(source, scale=max(scatter, 1.0))
        elif scale == 1 and MOST_OVERSTATED * at_most < 1 and residuals.noise > _COMPUTED:
            changes[index] = _revised(source, scale=MOST_OVERSTATED * math.sqrt(residuals.variance))
    return _with_sources(found.request, changes)


def _revised(source: Source, **changes: Any) -> Source:
    return source._replace(data=replace(points_of(source.data), **changes))


def _with_sources(request: Request, changes: dict[int, Source]) -> Request | None:
    sources = tuple(changes.get(index, each) for index, each in enumerate(request.sources))
    return request._replace(sources=sources) if changes else None


def _are_apart(places: list[int]) -> bool:
    """Tell outliers from a structure, which three points that are close together are."""
    ordered = np.sort(places)
    return not (ordered[2:] - ordered[:-2] <= 3).any()


def _room(points: SortedPoints) -> int:
    return 1 + points.x.size // _POINTS_PER_OUTLIER - len(points.outliers)


def _listed(x: Iterable[float]) -> str:
    return ", ".join(f"{each:.6g}" for each in x)
