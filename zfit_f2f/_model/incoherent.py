"""Reading the `incoherent` argument: one or more zfit PDFs, templates or histograms that do not interfere.

Each *part* of the argument becomes a term of `incoherent_terms.py`, with the label "incoherent 0",
"incoherent 1" and so on. That label is the key of its curve, and begins the name of its yield.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import is_number, require_same_observable, require_same_window
from .._data.containers import EDGE_TOLERANCE, Bins, bins_in
from .._data.densities import are_integers
from .._data.forms import Histogram
from .._data.histogram_checks import has_noise
from .._data.reading import own_window, read_bins
from .._lazy import is_zfit, zfit_side
from .._math.digits import format_apart
from .._math.window import Window
from .constraints import Prior
from .histogram_shape import exact_shape, simulated_shape, support_of
from .incoherent_terms import IncoherentHistogram, IncoherentPDF, IncoherentTerm
from .parameters import among
from .terms import INCOHERENT

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

    from .setup import Source

MAX_PARTS = 20
_MANY_EVENTS = 1e4  # the total to which a histogram is scaled, to look for noise in it


def with_incoherent(
    source: Source,
    argument: Any,
    elsewhere: Sequence[Any],
    variations: dict[str, Prior],
    priors: Sequence[Prior] = (),
    *,
    is_shared: bool,
) -> Source:
    """Check a caller's `incoherent`, and return the channel with those terms.

    `elsewhere` lists the zfit parameters of the poles and the detector. `variations` holds the constraints of
    the templates' variations, and gains any new ones. `priors` are the caller's constraints. The argument
    `is_shared` if several channels take it from the call.
    """
    parts = _named_parts(argument)
    if not parts:
        return source
    n_events = abs(source.data.total) or 1.0
    terms: dict[str, IncoherentTerm] = {}
    for number, (name, part) in enumerate(parts.items()):
        label = f"{INCOHERENT} {number}"
        if is_zfit(part, "interface.ZfitPDF"):
            _require_usable_pdf(part, name, source)
            shape = zfit_side.incoherent_of(part, elsewhere, variations, priors, is_shared=is_shared)
            terms[label] = IncoherentPDF(shape, label, n_events)
        else:
            terms[label] = _histogram_term(part, name, label, source, n_events)
    if not source.data.total:
        # A scan may have a channel with no events. A fit would take each free yield there to zero.
        terms = {label: term for label, term in terms.items() if not _has_free_yield(term, priors)}
    return source._replace(incoherent=terms)


def _has_free_yield(term: IncoherentTerm, priors: Sequence[Prior]) -> bool:
    """Tell whether a term's yield floats, and none of the `priors` constrains any of its parameters."""
    if term.yield_index is None or not term.parameters[term.yield_index].floating:
        return False
    return not any(
        among(parameter.source, prior.sources) for parameter in term.parameters for prior in priors
    )


def _named_parts(argument: Any) -> dict[str, Any]:
    """Return the parts of the argument, by what an error message calls each."""
    if argument is None:
        return {}
    if not isinstance(argument, list | tuple) or _is_one_array_or_pair(argument):
        return {INCOHERENT: argument}
    if len(argument) > MAX_PARTS:
        raise ValueError(f"{INCOHERENT} has {len(argument)} parts; the limit is {MAX_PARTS}. Add some up.")
    identities = [id(part) for part in argument]
    for index, identity in enumerate(identities):
        if identity in identities[:index]:
            raise ValueError(f"{INCOHERENT}[{index}] repeats {INCOHERENT}[{identities.index(identity)}].")
    return {f"{INCOHERENT}[{index}]": part for index, part in enumerate(argument)}


def _is_one_array_or_pair(entries: Sequence[Any]) -> bool:
    """Tell whether a list or a tuple holds numbers or arrays of them, as ``(counts, edges)`` does."""
    if not entries:
        return False
    first = entries[0]
    if isinstance(first, list | tuple):
        return all(map(is_number, first))
    is_part = is_zfit(first, "interface.ZfitPDF") or bins_in(first, INCOHERENT) is not None
    return not is_part and (is_number(first) or hasattr(first, "__len__"))


def _require_usable_pdf(pdf: ZfitPDF, name: str, source: Source) -> None:
    """Refuse a PDF that is not on the channel's window, or is no density there."""
    observable = source.observable
    window = zfit_side.pdf_window(pdf, name)
    try:
        require_same_window(window, name, observable.window, "the fit")
    except ValueError as error:
        raise ValueError(f"{error} Set the fit's with obs=, or make the PDF on it.") from None
    require_same_observable(pdf.obs[0], name, observable.name, "the fit")
    if source.extent.length > (1 + 1e-9) * window.length:
        raise ValueError(f"{name} ends within a bin: the points' bins cover {source.data.window}.")
    if pdf is getattr(source.background, "pdf", None):
        raise ValueError(f"{name} is the background itself. If nothing interferes, pass background=False.")
    zfit_side.require_density(pdf, name)


def _histogram_term(part: Any, name: str, label: str, source: Source, n_events: float) -> IncoherentHistogram:
    """Return the term of a part that is no PDF, and so must be a histogram."""
    bins = bins_in(part, name)
    if bins is None:
        raise TypeError(
            f"{name} must be a zfit PDF, a TemplateBackground or a histogram such as (counts, edges), not "
            f"{type(part).__name__}. For simulated events, pass numpy.histogram(events, bins)."
        )
    window = source.extent
    if is_zfit(part, "interface.ZfitBinnedData"):
        require_same_observable(part.obs[0], name, source.observable.name, "the fit")
    histogram = _bins_around(bins, own_window(part, name), window, name)

    # Counts that are neither whole numbers nor come with variances say nothing of their noise.
    are_events = histogram.total >= 1 and are_integers(histogram.counts)
    if are_events or histogram.is_weighted:
        shape, precision = simulated_shape(histogram, name)
        warnings = list(histogram.warnings)
    else:
        shape, precision = exact_shape(histogram), None
        warnings = []
        if _has_noise(histogram):
            warnings.append(
                f"The histogram of {label} scatters from bin to bin, but is scaled or weighted and has no "
                "variances. The errors leave out its noise. Pass the counts themselves, or a hist.Hist with "
                "Weight storage."
            )
    warnings += _check_bins(histogram, source.data.marks, label)
    term = IncoherentHistogram(shape, precision, window, label, n_events)
    term.warnings = warnings
    return term


def _check_bins(histogram: Histogram, data_marks: np.ndarray, label: str) -> Iterator[str]:
    """Yield a warning if most events lie in one bin, into which the data's edges or points can look."""
    fullest = histogram.counts.argmax()
    low, high = histogram.edges[fullest : fullest + 2]
    is_inside = np.abs(data_marks - (low + high) / 2) < (0.5 - EDGE_TOLERANCE) * (high - low)
    if is_inside.any() and histogram.counts.size > 1 and histogram.counts[fullest] > histogram.total / 2:
        start, end = format_apart(low, high)
        yield (
            f"Over half of {label} lies in its one bin from {start} to {end}, so its shape there is a guess. "
            "Give it finer bins."
        )


def _has_noise(histogram: Histogram) -> bool:
    """Tell whether counts of an unknown scale scatter from bin to bin. Their empty ends do not count."""
    support = support_of(histogram)
    return has_noise(support.counts * (_MANY_EVENTS / support.total), support.edges)


def _bins_around(bins: Bins, span: Window | None, window: Window, name: str) -> Histogram:
    """Return the fewest bins that cover the window, which may end within a bin. All bins cover the `span`."""
    assert span is not None
    edges = np.asarray(bins.edges, float)
    counts = np.asarray(bins.counts, float)
    if (counts < 0).any() and (bins.variances is None or counts.sum() <= 0):
        raise ValueError(f"{name} has negative counts. What does not interfere can only add events.")
    widths = np.diff(np.clip(edges, *span))
    if math.isclose(counts @ widths, 1, rel_tol=1e-6) and not are_integers(counts) and bins.variances is None:
        bins = bins._replace(counts=counts * widths)  # NumPy's density=True

    # Each end moves outwards to the next edge. If one has none, `read_bins` refuses the window.
    tolerance = EDGE_TOLERANCE * widths[widths > 0].min()
    finite_edges = np.clip(edges, *span)
    edges_below = finite_edges[finite_edges <= window.low + tolerance]
    edges_above = finite_edges[finite_edges >= window.high - tolerance]
    around = window
    if edges_below.size and edges_above.size:
        around = Window(float(min(edges_below[-1], window.low)), float(max(edges_above[0], window.high)))
    return read_bins(bins._replace(has_lost_variances=False), around, name)
