"""A caller's fitted model, split into the curves that ``result.curves`` and the figures show.

Along each spectrum, the curves add up to the total:

    total = background + sum of the resonances + sum of the further terms.

* A *resonance* is what its signals add, with their interference, so its curve can be negative.
* A *further term* is a PDF without a signal that the caller has added to an `F2FTotalPDF` by a sum, such as a
  peaking background. It is shown under its own label. A model with no `F2FTotalPDF` has no further terms:
  whatever a signal is added to there is its background.
* The *background* is what is left.

Along an observable that the signals do not depend on, such as a B mass, a resonance has no curve. One curve
then stands for all the terms that hold a signal.

A *source*, or `ProjectedData`, is the data of one spectrum: one channel in one range of one observable. A
`DensityGrid` evaluates the models at quadrature nodes along each source, summed over their other observables.
Every curve here is such an array of densities, in events per unit of the observable.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from zfit.interface import ZfitPDF

from ..._model.parameters import unused_name
from ..._model.terms import BACKGROUND, RESONANCE, TOTAL, WITH_RESONANCE, is_signal
from ..._pdf_parts.arguments import present_value
from ..._pdf_parts.curves.curve import real
from ...loss._graph import curves_in, intensity
from ...pdf import F2FTotalPDF
from ..units import SUMS, unit_of
from .composition import Composition, SignalGroup, signals_in
from .likelihood import Likelihood
from .projection import Projection
from .steering import silenced
from .tabulation import DensityGrid, ProjectedData


class _Term(NamedTuple):
    """One of the PDFs that a model is the sum of, and the events in it."""

    pdf: ZfitPDF
    events: float


class _Split(NamedTuple):
    """The curves of one spectrum."""

    without_signals: np.ndarray  # the background and the further terms together
    components: dict[str, np.ndarray]  # by their labels; they add up to the total


def drawn_channels(
    likelihood: Likelihood, sources: Sequence[ProjectedData], values: np.ndarray
) -> list[Projection]:
    """Return each source with its model at `values`, split into components and with no derivatives.

    This sets the caller's zfit parameters, so they must be `borrowed`.
    """
    composition = likelihood.composition
    grid = DensityGrid(likelihood, sources, values)
    totals = grid.split(grid.densities(values))
    curves_by_resonance = [
        grid.split(_resonance_curve(composition, grid, sources, values, resonance))
        for resonance in composition.resonances
    ]

    composition.parsed.assign(values[: composition.size])  # the further terms are read from zfit's PDFs
    nothing_free = np.zeros_like(composition.free)
    projections = []
    for index, source in enumerate(sources):
        resonance_curves = {}
        for number, resonance in enumerate(composition.resonances):
            if set(resonance.signals) & set(source.signals):
                resonance_curves[f"{RESONANCE} {number}"] = curves_by_resonance[number][index]

        model = composition.parsed.graph.models[source.channel]
        total = totals[index]
        split = _split(model, total, resonance_curves, _terms_without_signal(model, grid, index))
        densities = np.array([total, split.without_signals])
        mesh = grid.meshes[index]
        projections.append(
            Projection(
                composition, source, values, nothing_free, mesh, densities, components=split.components
            )
        )
    return projections


def _split(
    model: ZfitPDF, total: np.ndarray, resonances: dict[str, np.ndarray], terms: dict[str, np.ndarray]
) -> _Split:
    """Divide a spectrum's total, given the curves of its `resonances` and of the `terms` without a signal."""
    is_along_other_observable = bool(signals_in([model])) and not resonances
    signal_curves = resonances
    if is_along_other_observable:
        signal_curves = {WITH_RESONANCE: total - sum(terms.values())}
    without_signals = total - sum(signal_curves.values())

    has_our_total = any(isinstance(pdf, F2FTotalPDF) for pdf in curves_in(model))
    further_terms = terms if has_our_total else {}
    if is_along_other_observable and further_terms:  # nothing is left for a background
        return _Split(without_signals, {**signal_curves, **further_terms})
    background = without_signals - sum(further_terms.values())
    return _Split(without_signals, {BACKGROUND: background, **signal_curves, **further_terms})


def _resonance_curve(
    composition: Composition,
    grid: DensityGrid,
    sources: Sequence[ProjectedData],
    values: np.ndarray,
    resonance: SignalGroup,
) -> np.ndarray:
    """Return the density that one resonance adds, at the nodes of all sources in a row.

    That is the sum of its signals' own curves, unless a PDF around them changes their shape, as a product
    with an efficiency does. It is then what the model loses when the resonance is switched off.
    """
    models = [composition.parsed.graph.models[source.channel] for source in sources]
    signals = [composition.signals[number] for number in resonance.signals]
    units = [unit_of(signal, [model]) for signal in signals for model in models]
    keeps_shape = all(unit is None or unit.is_known for unit in units)
    if keeps_shape:
        return grid.of_signals(values, resonance.signals)

    quiet = silenced(composition, values, resonance)
    lost = grid.densities(values) - grid.densities(quiet)
    still_there = grid.of_signals(quiet, resonance.signals)  # limits may keep the amplitudes from zero
    return lost + still_there


def _terms_without_signal(model: ZfitPDF, grid: DensityGrid, index: int) -> dict[str, np.ndarray]:
    """Return, by label, the density along the source `index` of each term of a sum that holds no signal.

    A model with no signal at all is not split.
    """
    if not signals_in([model]):
        return {}
    curves: dict[str, np.ndarray] = {}
    whole_model = _Term(model, present_value(model.get_yield()))
    for pdf, events in _terms_of(whole_model):
        if signals_in([pdf]):
            continue
        expected = intensity(pdf, real(grid.points_of(index)), extended=False)
        normalised = np.asarray(expected.at_points / expected.events)

        taken_labels = list(curves)
        if pdf.label in (TOTAL, BACKGROUND) or is_signal(pdf.label):  # our own curves have these labels
            taken_labels.append(pdf.label)
        label = unused_name(pdf.label, taken_labels, "other ")
        curves[label] = grid.along(index, events * normalised, events)
    return curves


def _terms_of(term: _Term) -> Iterator[_Term]:
    """Yield the terms of a sum that holds a signal, however such sums are nested. Other PDFs stay whole."""
    pdf = term.pdf
    if not (isinstance(pdf, SUMS) and signals_in([pdf])):
        yield term
        return
    for part, fraction in zip(pdf.pdfs, pdf.params.values(), strict=True):
        yield from _terms_of(_Term(part, term.events * present_value(fraction)))
