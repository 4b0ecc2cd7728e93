"""The search of a spectrum in which the shape of an incoherent part floats. See `_fit/given_shapes.py`."""

from __future__ import annotations

from ..given_shapes import (
    NEARLY_AS_GOOD,
    among_other_minima,
    check_other_minimum,
    has_small_simulation,
    with_shapes_held,
)
from .background_choice import on_best_backgrounds
from .candidates import Candidate
from .listed import search_for
from .request import Request
from .search import Found, PoleSearch


def search_from_given_shapes(request: Request) -> Found:
    """Return the best fit for a request. If a shape floats, a second search starts with it held."""
    free = search_for(request)
    if not any(term.free_shape for source in request.sources for term in source.incoherent.values()):
        is_loose = has_small_simulation(free.best.problem, free.best.minimum)
        return _among_other_minima(free) if is_loose else free

    held_sources = [
        source._replace(incoherent=with_shapes_held(source.incoherent)) for source in request.sources
    ]
    held = search_for(request._replace(sources=tuple(held_sources)))
    released = _continued(free.search, held.best.on_sources(request.sources))
    is_good = free.deficit(released.best) < NEARLY_AS_GOOD and not any(released.best.are_barred)
    found, other = (released, free) if is_good else (free, released)

    found = _among_other_minima(found)
    if found.warnings:
        return found
    rise = found.deficit(other.best)
    other_poles = other.best.minimum.values[other.best.problem.poles]
    warnings = check_other_minimum(found.best.problem, found.best.minimum, other_poles, rise)
    return found._replace(warnings=tuple(warnings))


def _among_other_minima(found: Found) -> Found:
    """Return the outcome of a search after the starts beside each of its poles, with any warning."""
    fit = found.best
    minimum, warnings = among_other_minima(fit.problem, fit.minimum)
    if minimum is not fit.minimum:
        found = _continued(found.search, Candidate(fit.spectra, fit.poles, fit.choices, fit.problem, minimum))
    return found._replace(warnings=tuple(warnings))


def _continued(search: PoleSearch, start: Candidate) -> Found:
    """Return what a search makes of a fit from elsewhere: its backgrounds, and if it is open its poles."""
    return search.counted(start) if search.request.is_open else Found(search, on_best_backgrounds(start))
