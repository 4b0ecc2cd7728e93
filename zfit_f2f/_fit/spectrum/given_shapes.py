"""The search of a spectrum in which the shape of an incoherent part floats. See `_fit/given_shapes.py`."""

from __future__ import annotations

from ..given_shapes import NEARLY_AS_GOOD, among_other_minima, check_other_minimum, with_shapes_held
from .background_choice import on_best_backgrounds
from .candidates import Candidate
from .listed import search_for
from .request import Request
from .search import Found


def search_from_given_shapes(request: Request) -> Found:
    """Return the best fit for a request. If a shape floats, a second search starts with it held."""
    free = search_for(request)
    if not any(term.free_shape for source in request.sources for term in source.incoherent.values()):
        return free

    def continued(start: Candidate) -> Found:
        return (
            free.search.counted(start) if request.is_open else Found(free.search, on_best_backgrounds(start))
        )

    held_sources = [
        source._replace(incoherent=with_shapes_held(source.incoherent)) for source in request.sources
    ]
    held = search_for(request._replace(sources=tuple(held_sources)))
    released = continued(held.best.on_sources(request.sources))
    is_good = free.deficit(released.best) < NEARLY_AS_GOOD and not any(released.best.are_barred)
    found, other = (released, free) if is_good else (free, released)

    fit = found.best
    minimum, warnings = among_other_minima(fit.problem, fit.minimum)
    if minimum is not fit.minimum:
        found = continued(Candidate(fit.spectra, fit.poles, fit.choices, fit.problem, minimum))
    if not warnings:
        rise = found.deficit(other.best)
        warnings += check_other_minimum(found.best.problem, found.best.minimum, other.best.positions, rise)
    return found._replace(warnings=tuple(warnings))
