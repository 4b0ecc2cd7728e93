"""Searching measured points anew, without those that stray and with errors as large as their scatter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from .._diagnostics.scatter import Residuals, scatter_of
from .arguments import Request, Source
from .candidates import Candidate
from .search import Found, Search

_ROUNDS = 4
_POINTS_PER_STRAY = 12  # where more stand out, it is the model or the errors that are wrong
_STRAY_BY_CHANCE = 0.005  # anywhere in a channel
_SCATTERED = 0.01  # the goodness of fit below which errors are scaled


def searched(request: Request) -> tuple[Request, Found]:
    """Return what the search finds, and the request with the points as they were fitted in the end."""
    found = Search(request).run()
    for _ in range(_ROUNDS):
        open_to_it = [index for index, each in enumerate(request.sources) if _may_revise(request, each)]
        changes = {index: _without_strays(request, found, index) for index in open_to_it}
        if not any(changes.values()):
            changes = {index: _scaled(found, index) for index in open_to_it}
        if not any(changes.values()):
            break
        sources = tuple(changes.get(index) or each for index, each in enumerate(request.sources))
        request = request._replace(sources=sources)
        found = Search(request).run()
    return request, found


def lone_points(request: Request, smaller: Candidate, larger: Candidate, pole: int) -> dict[int, list[int]]:
    """Return by channel the one or two points that are all there is to a pole which one fit has more."""
    chi2, dof = scatter_of(larger.problem, larger.minimum)
    pole_and_chance = smaller.score - larger.score, larger.extents[pole], min(request.false_alarm, 0.01)
    found = {
        index: Residuals(channel, smaller.minimum).in_place_of_pole(
            *pole_and_chance, max(chi2 / max(dof, 1), 1)
        )
        for index, channel in enumerate(smaller.problem.channels)
        if channel.setup.signed
    }
    return {index: places for index, places in found.items() if places}


def about_points(request: Request, found: Found, index: int) -> Iterator[str]:
    """Yield doubts about points that stray or scatter, and say what was done about them."""
    points = request.sources[index].data
    residuals = Residuals(found.best.problem.channels[index], found.best.minimum)
    if points.strays:
        yield (
            f"Stray points were left out of the fit, at {_listed(points.x[sorted(points.strays)])}: each "
            "stands out by itself. If one is a resonance narrower than the points' spacing, the count is "
            "too low: name it in resonances. With both resonances and background given, all points are "
            "fitted."
        )
    if places := residuals.strays(_most_strays(points.x.size), _STRAY_BY_CHANCE):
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


def _may_revise(request: Request, source: Source) -> bool:
    """Tell whether a channel's points may be judged. A model given whole gets the plain chi-square."""
    return source.has_points and (request.wanted is None or source.background is None)


def _without_strays(request: Request, found: Found, index: int) -> Source | None:
    source, best = request.sources[index], found.best
    if (room := _most_strays(source.data.x.size) - len(source.data.strays)) <= 0:
        return None
    places = Residuals(best.problem.channels[index], best.minimum).strays(room, _STRAY_BY_CHANCE)
    for pole, (mass, _) in enumerate(each.slots for each in best.poles):
        is_named = any(
            each.slots[0] == mass and each.is_placed(request.window) for each in request.wanted or ()
        )
        places += [] if is_named else lone_points(request, found.without[pole], best, pole).get(index, [])
    if not places:
        return None
    strays = (*source.data.strays, *list(dict.fromkeys(places))[:room])
    return source._replace(data=replace(source.data, strays=strays, scale=1.0))


def _scaled(found: Found, index: int) -> Source | None:
    source = found.best.spectra[index].source
    left = Residuals(found.best.problem.channels[index], found.best.minimum).goodness
    if not left.p_value < _SCATTERED:
        return None
    return source._replace(
        data=replace(source.data, scale=source.data.scale * math.sqrt(left.chi2 / left.dof))
    )


def _most_strays(n_points: int) -> int:
    return 1 + n_points // _POINTS_PER_STRAY


def _listed(x: Iterable[float]) -> str:
    return ", ".join(f"{each:.6g}" for each in x)
