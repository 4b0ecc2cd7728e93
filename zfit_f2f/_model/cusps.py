"""The `cusps` argument, and which cusp terms a channel's data can determine.

`_math/cusp.py` defines the terms and their orders, and `cusped.py` the backgrounds that hold them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._data.exclusion import is_kept
from .._data.forms import Events, Histogram
from .._math.bases import SMOOTH_CELLS
from .._math.cusp import CuspTerm, CuspTerms
from .._math.window import Window
from .backgrounds import Background
from .phase_space import PhaseSpace

if TYPE_CHECKING:
    from .setup import Source

CuspsLike: TypeAlias = PhaseSpace | Sequence[PhaseSpace] | None

MAX_CUSPS = 10
MOST_ORDERS = 3  # on each side of a threshold; with more, a cusp could imitate nearly any pole
PLACES_PER_TERM = 3  # the filled bins, or the points, that a term of a background needs
_BEYOND_THE_WINDOW = 0.2  # of its length; a threshold that is further outside leaves the spectrum smooth


def with_cusps(source: Source, argument: Any, *, is_shared: bool, decays: Sequence[PhaseSpace]) -> Source:
    """Check a caller's `cusps`, and return the channel with them.

    The argument `is_shared` if several channels take it from the call. Each then keeps the thresholds that
    are near its own window. `decays` are those of the listed propagators. A background that is ours to choose
    may have a cusp at their thresholds too, since the interference leaves a rest of that shape.
    """
    given = as_cusps(argument)
    if not is_shared:
        require_near(given, [source])
    cusps = [cusp for cusp in given if _is_near(cusp, source)]

    if cusps and not source.has_background:
        raise ValueError("cusps are part of the background, so background=False cannot have any.")
    if cusps and isinstance(source.background, Background):
        raise ValueError(
            "cusps cannot be added to a background PDF, which is taken as it is. Give background as a "
            "degree or leave it to be chosen, or build the cusp into your PDF."
        )
    doubts = [warning for cusp in cusps for warning in _check_onset(cusp, source)]
    if doubts and isinstance(source.data, Events | Histogram):
        source = source._replace(data=replace(source.data, warnings=(*source.data.warnings, *doubts)))
    if source.background is None:
        cusps += [decay for decay in decays if len(_sides_with_data(decay.threshold, source)) == 2]

    # At one threshold, the series of the lowest l holds those of the others.
    by_threshold = {cusp.threshold: cusp for cusp in sorted(cusps, key=lambda cusp: -cusp.l)}
    return source._replace(cusps=tuple(by_threshold[threshold] for threshold in sorted(by_threshold)))


def as_cusps(argument: Any) -> list[PhaseSpace]:
    """Return a caller's `cusps` as a list."""
    if argument is None:
        return []
    cusps = list(argument) if isinstance(argument, list | tuple) else [argument]
    for cusp in cusps:
        if not isinstance(cusp, PhaseSpace):
            raise TypeError(
                f"cusps must be a PhaseSpace or a list of them, not {type(cusp).__name__}. For the threshold "
                "of two bodies, pass PhaseSpace(m1, m2) with their masses."
            )
    if len(cusps) > MAX_CUSPS:
        raise ValueError(f"cusps has {len(cusps)} entries; the limit is {MAX_CUSPS}.")
    return cusps


def require_near(cusps: Sequence[PhaseSpace], sources: Sequence[Source]) -> None:
    """Refuse a cusp whose threshold is far outside the windows of all these channels."""
    for cusp in cusps:
        if not any(_is_near(cusp, source) for source in sources):
            where = f"the window {sources[0].data.window}" if len(sources) == 1 else "every channel's window"
            raise ValueError(
                f"cusps has a threshold at {cusp.threshold:g}, far outside {where}. Are both in the same "
                "unit? If so, leave it out: it makes no cusp there."
            )


def _check_onset(cusp: PhaseSpace, source: Source) -> Iterator[str]:
    """Yield a warning if the counts begin only at a cusp's threshold, and no factor says so."""
    histogram = source.data.histogram
    if histogram is None or source.factor.shape is not None:
        return
    is_below = (histogram.edges[1:] <= cusp.threshold) & is_kept(histogram.centres, histogram.excluded)
    if np.count_nonzero(is_below) >= PLACES_PER_TERM and not histogram.variances[is_below].any():
        yield (
            f"There are no events below the threshold of the cusp at {cusp.threshold:g}, which no cusp can "
            "describe. If the spectrum is that of these two bodies, give their PhaseSpace as factor."
        )


def _is_near(cusp: PhaseSpace, source: Source) -> bool:
    """Tell whether a threshold lies in a channel's window, or near enough to bend the spectrum there."""
    window = source.data.window
    margin = _BEYOND_THE_WINDOW * window.length
    return window.low - margin < cusp.threshold < window.high + margin


def cusp_series(cusp: PhaseSpace, source: Source) -> list[CuspTerms]:
    """Return the terms of one cusp up to no order, up to the first, and so on to `MOST_ORDERS`.

    A side of the threshold gets only as many terms as its data can determine. Places that are closer than the
    resolution, or than a cell of a smooth function, count as one. Seen from a threshold outside the window,
    all terms but the first are nearly polynomials, and are left out.
    """
    window = source.data.window
    most_orders = MOST_ORDERS if window.low <= cusp.threshold <= window.high else 1
    resolution = source.resolution
    sigma = resolution.core(cusp.threshold, resolution.parameters.start).sigma if cusp.threshold else 0.0
    step = max(sigma, window.length / SMOOTH_CELLS)
    n_places_by_end = {
        end: min(n_places, abs(end - cusp.threshold) / step)
        for end, n_places in _sides_with_data(cusp.threshold, source).items()
    }
    series: list[CuspTerms] = [()]
    for order in range(most_orders):
        new_terms = tuple(
            CuspTerm(cusp.threshold, end, cusp.l + order + 0.5)
            for end, n_places in n_places_by_end.items()
            if n_places > order * PLACES_PER_TERM
        )
        if new_terms:
            series.append(series[-1] + new_terms)
    return series


def cusp_terms_for(degree: int, source: Source) -> CuspTerms:
    """Return the cusp terms that go with a polynomial whose `degree` the caller gave.

    A polynomial of the degree d holds the even powers of the momentum k up to ``k^(2 d)``. Each cusp gets as
    many orders, which are the odd powers between those; but at least one, and at most `MOST_ORDERS`.
    """
    n_orders = max(degree, 1)
    return tuple(term for cusp in source.cusps for term in cusp_series(cusp, source)[: n_orders + 1][-1])


def with_one_order_more(terms: CuspTerms, source: Source) -> CuspTerms:
    """Return some cusp terms with the next order at each of a channel's thresholds, where there is one."""
    more_terms: CuspTerms = ()
    for cusp in source.cusps:
        series = cusp_series(cusp, source)
        more_terms += next((option for option in series if not {*option} <= {*terms}), series[-1])
    return more_terms


def _sides_with_data(threshold: float, source: Source) -> dict[float, int]:
    """Return how many filled bins or points lie on each side of a threshold, by the window's end there.

    Places at which the factor is zero do not count, and a side that has none is left out.
    """
    histogram = source.data.histogram
    places = source.data.marks if histogram is None else histogram.centres[histogram.variances > 0]
    factor = source.factor.shape
    if factor is not None:
        places = places[factor(places) > 0]

    response = source.resolution.response
    true_window: Window = source.observable.window if response is None else response.window
    n_places_by_end = {
        true_window.high: np.count_nonzero((threshold < places) & (threshold < true_window.high)),
        true_window.low: np.count_nonzero((places < threshold) & (true_window.low < threshold)),
    }
    return {float(end): int(n_places) for end, n_places in n_places_by_end.items() if n_places}
