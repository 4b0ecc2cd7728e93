"""A caller's fitted model, split into the curves of its background, its resonances and its other terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._model.parameters import unused_name
from ..._model.terms import BACKGROUND, RESONANCE, TOTAL, WITH_RESONANCE, is_signal
from ..._pdf_parts.arguments import present_value
from ..._pdf_parts.curves.curve import real
from ...loss._graph import curves_in, intensity
from ...pdf import F2FTotalPDF
from ..units import SUMS, unit_of
from .composition import SignalGroup, signals_in
from .likelihood import Likelihood
from .projection import Projection
from .steering import silenced
from .tabulation import DensityGrid, ProjectedData


class _Term(NamedTuple):
    """One of the PDFs that a model is the sum of, and the events in it."""

    pdf: Any
    events: float


def drawn_channels(
    likelihood: Likelihood, sources: Sequence[ProjectedData], values: np.ndarray
) -> list[Projection]:
    """Return the model along each source, with its parts. The loss's variables must be borrowed."""
    composition = likelihood.composition
    grid = DensityGrid(likelihood, sources, values)
    totals = grid.split(grid.densities(values))
    resonances = [
        _resonance_rows(likelihood, grid, sources, values, resonance) for resonance in composition.resonances
    ]
    composition.parsed.assign(values[: composition.size])
    channels = []
    for index, source in enumerate(sources):
        model, total = composition.parsed.graph.models[source.channel], totals[index]
        signal_parts = {
            f"{RESONANCE} {number}": rows[index]
            for number, (resonance, rows) in enumerate(zip(composition.resonances, resonances, strict=True))
            if set(resonance.signals) & set(source.signals)
        }
        terms = _further_terms(model, grid, index)
        if signals_in([model]) and not source.signals:
            signal_parts = {WITH_RESONANCE: total - sum(terms.values())}
        without_signals = total - sum(signal_parts.values())
        if not any(isinstance(part, F2FTotalPDF) for part in curves_in(model)):
            terms = {}  # what a signal is added to by a plain sum is its background
        parts = {BACKGROUND: without_signals - sum(terms.values()), **signal_parts, **terms}
        if WITH_RESONANCE in parts and terms:
            del parts[BACKGROUND]  # the terms are all of it
        nothing_free = np.zeros_like(composition.free)
        densities = np.array([total, without_signals])
        channels.append(
            Projection(
                composition, source, values, nothing_free, grid.meshes[index], densities, components=parts
            )
        )
    return channels


def _resonance_rows(
    likelihood: Likelihood,
    grid: DensityGrid,
    sources: Sequence[ProjectedData],
    values: np.ndarray,
    resonance: SignalGroup,
) -> list[np.ndarray]:
    """Return what one resonance adds to each source.

    That is its signals' own curve, unless a wrapper bends it. Then it is what the model loses without them.
    """
    composition = likelihood.composition
    own_curves = grid.of_signals(values, resonance.signals)
    models = [composition.parsed.graph.models[source.channel] for source in sources]
    units = [
        unit_of(composition.signals[number], [model]) for number in resonance.signals for model in models
    ]
    if all(unit is None or unit.is_known for unit in units):
        return grid.split(own_curves)
    quiet = silenced(composition, values, resonance)
    by_difference = grid.densities(values) - grid.densities(quiet) + grid.of_signals(quiet, resonance.signals)
    return grid.split(by_difference)


def _further_terms(model: Any, grid: DensityGrid, index: int) -> dict[str, np.ndarray]:
    """Return the density, along one source, of each term of a sum that holds no signal."""
    rows: dict[str, np.ndarray] = {}
    if not signals_in([model]):
        return rows
    for pdf, events in _terms_of(_Term(model, present_value(model.get_yield()))):
        if not signals_in([pdf]):
            shape = intensity(pdf, real(grid.points_of(index)), extended=False)
            density = np.asarray(shape.at_points / shape.events)
            is_reserved = pdf.label in (TOTAL, BACKGROUND) or is_signal(pdf.label)
            label = unused_name(pdf.label, [*rows, *[pdf.label] * is_reserved], "other ")
            rows[label] = grid.along(index, events * density, events)
    return rows


def _terms_of(term: _Term) -> Iterator[_Term]:
    """Split the sums that hold a signal, however they are nested."""
    pdf = term.pdf
    if not (isinstance(pdf, SUMS) and signals_in([pdf])):
        yield term
        return
    for part, fraction in zip(pdf.pdfs, pdf.params.values(), strict=True):
        yield from _terms_of(_Term(part, term.events * present_value(fraction)))
