"""How many events one unit of an amplitude is, within a caller's model.

Our PDFs count events: a total's yield Y follows from its amplitudes and its background. A wrapper keeps that
meaning only if it takes Y on, as ``ProductPDF([peak, total], extended=total.get_yield())`` does. One that
brings a yield N of its own uses only the total's shape, which ratios to the background's yield decide. An
amplitude of 1 then stands for

    N * share / Y

events, where the share is the part of the model that the total makes up. We call such a unit hidden.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter

from .._model.parameters import among
from .._pdf_parts.arguments import value_of
from .._pdf_parts.curves.curve import real
from ..loss._graph import curves_in, resonances_in
from ..loss._samples import is_binned
from ..pdf._base import EventsPDF
from ..pdf._binned import BinnedCurvePDF
from ..pdf._derived import Derived

SUMS = zfit.pdf.SumPDF, zfit.pdf.BinnedSumPDF
_CUTS = zfit.pdf.TruncatedPDF, zfit.pdf.CachedPDF, zfit.pdf.BinnedFromUnbinnedPDF, BinnedCurvePDF

RIGHT_FORM = (
    "Let the wrapper take the total's yield, as in ProductPDF([peak, total], extended=total.get_yield()), "
    "and give the total's background a floating yield. Add extended PDFs with SumPDF([first, second]) and "
    "no fracs."
)


class Step(NamedTuple):
    """One of the PDFs that a `wrapper` holds, by its `place`."""

    wrapper: Any
    place: int

    @property
    def inner(self) -> Any:
        """That PDF."""
        return self.wrapper.pdfs[self.place]

    @property
    def fraction(self) -> ZfitParameter | None:
        """Its fraction, if the wrapper is a sum."""
        return list(self.wrapper.params.values())[self.place] if isinstance(self.wrapper, SUMS) else None

    @property
    def keeps_shape(self) -> bool:
        """Whether the wrapper only scales the PDF or cuts its range. An efficiency would also bend it."""
        if isinstance(self.wrapper, SUMS):
            return self._ranges() == [self.inner.norm.with_binning(None)]
        if isinstance(self.wrapper, zfit.pdf.ProductPDF):
            others = [pdf for index, pdf in enumerate(self.wrapper.pdfs) if index != self.place]
            return all(set(pdf.obs).isdisjoint(self.inner.obs) for pdf in others)
        return isinstance(self.wrapper, _CUTS)

    def share(self) -> tf.Tensor:
        """Return the events of the whole inner PDF for each event of a wrapper that keeps its shape."""
        if self.fraction is not None:
            return value_of(self.fraction)
        if self._ranges() == [self.inner.norm]:
            return real(1.0)
        return 1 / sum(tf.reduce_sum(self.inner.integrate(limits)) for limits in self._ranges())

    def _ranges(self) -> list[zfit.Space]:
        """Return the ranges of the inner PDF's observables that the wrapper keeps."""
        if isinstance(self.wrapper, zfit.pdf.TruncatedPDF):
            return list(self.wrapper.limits)
        space = self.wrapper.space.with_binning(None) if is_binned(self.wrapper) else self.wrapper.norm
        return [space.with_obs(self.inner.obs)]


class Unit(NamedTuple):
    """One of our PDFs, the `part`, within a channel's `model`. Each of the `paths` leads down to it."""

    model: Any
    part: EventsPDF
    paths: list[list[Step]]

    @property
    def is_hidden(self) -> bool:
        """Whether the events that the model gives the part fail to follow the part's own yield."""
        return not all(self.follows(parameter) for parameter in self.part.get_yield().get_params())

    @property
    def is_known(self) -> bool:
        """Whether `events` can be worked out."""
        return all(step.keeps_shape for step in itertools.chain(*self.paths))

    def follows(self, parameter: ZfitParameter) -> bool:
        """Tell whether the model's yield, and each fraction on the way to the part, depend on a parameter."""
        return self.model.is_extended and all(
            among(parameter, factor.get_params(floating=None)) for factor in self._factors()
        )

    def applies_to(self, parameter: ZfitParameter) -> bool:
        """Tell whether a parameter is in this unit: as an amplitude, a factor or the background's yield.

        One that multiplies the background's yield to make an amplitude is a ratio, and has no unit.
        """
        background = getattr(self.part, "background", None)
        yields = [] if background is None else list(background.get_yield().get_params(floating=None))
        poles = [signal.params[name] for signal in resonances_in(self.part) for name in ("m", "gamma")]
        if any(among(parameter, pole.get_params(floating=None)) for pole in poles):
            return False
        signals = [signal for signal in resonances_in(self.part) if hasattr(signal, "_detector")]
        factors = [factor for signal in signals for factor in signal._detector.factor.given]
        amplitudes = [size.get_params(floating=None) for size in (*self.part._amplitudes(), *factors)]
        return among(parameter, yields) or any(
            among(parameter, inputs) and not any(among(events, inputs) for events in yields)
            for inputs in amplitudes
        )

    def events(self, of_model: Any = None) -> tf.Tensor:
        """Return the events for one unit, if the whole model has `of_model`: by default, its yield."""
        of_model = value_of(self.model.get_yield()) if of_model is None else of_model
        share = sum(math.prod((step.share() for step in path), start=real(1.0)) for path in self.paths)
        return of_model * share / value_of(self.part.get_yield())

    def in_events(self, amplitude: ZfitParameter) -> ZfitParameter:
        """Return one of the part's amplitudes as a composed parameter that counts events."""
        sources = amplitude, self.model, self.part
        inputs = dict.fromkeys(p for source in sources for p in source.get_params(floating=None))
        return Derived("in_events", lambda: value_of(amplitude) * self.events(), inputs)

    def _factors(self) -> list[ZfitParameter]:
        fractions = (step.fraction for step in itertools.chain(*self.paths))
        return [self.model.get_yield(), *(fraction for fraction in fractions if fraction is not None)]


def units_in(models: Sequence[Any]) -> list[Unit]:
    """Return one for each of our PDFs that counts events, in each model that holds it."""
    return [
        Unit(model, part, list(_paths(model, part)))
        for model in models
        for part in dict.fromkeys(curves_in(model))
        if isinstance(part, EventsPDF)
    ]


def unit_of(signal: Any, models: Sequence[Any]) -> Unit | None:
    """Return a signal's unit in the first model that holds it."""
    return next((unit for unit in units_in(models) if among(signal, resonances_in(unit.part))), None)


def hidden_unit_of(signal: Any, models: Sequence[Any]) -> Unit | None:
    """Return the same, or None if the model takes the signal's yield on."""
    unit = unit_of(signal, models)
    return unit if unit is not None and unit.is_hidden else None


def events_per_unit(signal: Any, models: Sequence[Any]) -> float:
    """Return what a signal's amplitudes must be multiplied by to count events; 1 where that is unknown."""
    unit = unit_of(signal, models)
    events = float(unit.events()) if unit is not None and unit.is_known else math.nan
    return events if math.isfinite(events) else 1.0


def _paths(pdf: Any, part: EventsPDF) -> Iterator[list[Step]]:
    if pdf is part:
        yield []
    for index, inner in enumerate(getattr(pdf, "pdfs", ())):
        for path in _paths(inner, part):
            yield [Step(pdf, index), *path]
