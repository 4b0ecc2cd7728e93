"""How many events one unit of an amplitude is, within a user's zfit model.

Our PDFs count events: the yield Y of an `F2FTotalPDF` (a *total*) follows from its amplitudes, such as
`n_sym`, and from its background's yield. A user may put the total within *wrappers*: zfit PDFs that hold
other PDFs, such as a product or a sum. A wrapper keeps the amplitudes' meaning only if it takes Y on, as
``ProductPDF([peak, total], extended=total.get_yield())`` does. A wrapper that brings a yield N of its own
uses only the total's shape, which depends on ratios to the background's yield. An amplitude of 1 then
stands for

    N * share / Y

events. We call such a unit *hidden*. The share is the total's events for each event of the whole model:

    share = sum over the paths from the model down to the total, of the product of each step's share.

A step into a sum has the share of its fraction. A step into a wrapper that cuts the range has the share
``1 / (the inner PDF's integral over what is kept)``. The formula fails if a wrapper changes the inner PDF's
shape, and the unit is then unknown. A new kind of wrapper belongs in `Step`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter, ZfitPDF

from .._model.parameters import among
from .._pdf_parts.arguments import value_of
from .._pdf_parts.curves.curve import real
from ..loss._graph import curves_in, resonances_in
from ..loss._samples import is_binned
from ..pdf._base import CurvePDF, EventsPDF
from ..pdf._binned import BinnedCurvePDF
from ..pdf._derived import Derived

SUMS = zfit.pdf.SumPDF, zfit.pdf.BinnedSumPDF
# Wrappers of one PDF that leave its shape alone, and at most cut its range.
_CUTS = zfit.pdf.TruncatedPDF, zfit.pdf.CachedPDF, zfit.pdf.BinnedFromUnbinnedPDF, BinnedCurvePDF

# The advice that ends each message about a hidden unit.
HIDDEN_UNIT_ADVICE = (
    "Let the wrapper take the total's yield, as in ProductPDF([peak, total], extended=total.get_yield()), "
    "and give the total's background a floating yield. Add extended PDFs with SumPDF([first, second]) and "
    "no fracs."
)


class Step(NamedTuple):
    """One step down through a model: from a `wrapper` to the PDF at a `position` in its ``pdfs``."""

    wrapper: ZfitPDF
    position: int

    @property
    def inner(self) -> ZfitPDF:
        """The PDF that the step leads to."""
        return self.wrapper.pdfs[self.position]

    @property
    def fraction(self) -> ZfitParameter | None:
        """The inner PDF's fraction, or None if the wrapper is no sum."""
        if not isinstance(self.wrapper, SUMS):
            return None
        fractions = list(self.wrapper.params.values())
        return fractions[self.position]

    @property
    def keeps_shape(self) -> bool:
        """Whether the wrapper only scales the inner PDF or cuts its range. An efficiency would bend it."""
        if isinstance(self.wrapper, SUMS):
            # A fraction is the share only if the sum has the range on which the inner PDF is normalised.
            return self._kept_ranges() == [self.inner.norm.with_binning(None)]
        if isinstance(self.wrapper, zfit.pdf.ProductPDF):
            cofactors = [pdf for position, pdf in enumerate(self.wrapper.pdfs) if position != self.position]
            return all(set(pdf.obs).isdisjoint(self.inner.obs) for pdf in cofactors)
        return isinstance(self.wrapper, _CUTS)

    def share(self) -> tf.Tensor:
        """Return the events of the whole inner PDF for each event of a wrapper that keeps its shape."""
        if self.fraction is not None:
            return value_of(self.fraction)
        kept_ranges = self._kept_ranges()
        if kept_ranges == [self.inner.norm]:
            return real(1.0)
        kept_probability = sum(tf.reduce_sum(self.inner.integrate(limits)) for limits in kept_ranges)
        return 1 / kept_probability

    def _kept_ranges(self) -> list[zfit.Space]:
        """Return the ranges of the inner PDF's observables that the wrapper keeps."""
        if isinstance(self.wrapper, zfit.pdf.TruncatedPDF):
            return list(self.wrapper.limits)
        space = self.wrapper.space.with_binning(None) if is_binned(self.wrapper) else self.wrapper.norm
        return [space.with_obs(self.inner.obs)]


class Unit(NamedTuple):
    """The unit of the amplitudes of one of our PDFs, within the model of one channel.

    Attributes
    ----------
    model
        The channel's whole PDF, as the loss holds it.
    part
        Our PDF, usually a total.
    paths
        The steps from the model down to the part, for each place where the model holds it.
    """

    model: ZfitPDF
    part: EventsPDF
    paths: list[list[Step]]

    @property
    def is_hidden(self) -> bool:
        """Whether some floating parameter changes the part's yield, but not its events in the model."""
        return not all(self.follows(parameter) for parameter in self.part.get_yield().get_params())

    @property
    def is_known(self) -> bool:
        """Whether all wrappers keep the part's shape, so that the formula of `events` holds."""
        return all(step.keeps_shape for step in itertools.chain(*self.paths))

    def follows(self, parameter: ZfitParameter) -> bool:
        """Tell whether the model's yield, and each fraction on the way to the part, depend on a parameter."""
        if not self.model.is_extended:
            return False
        fractions = [step.fraction for step in itertools.chain(*self.paths) if step.fraction is not None]
        return all(_depends_on(factor, parameter) for factor in (self.model.get_yield(), *fractions))

    def applies_to(self, parameter: ZfitParameter) -> bool:
        """Tell whether a parameter is in this unit: as an amplitude, a factor or the background's yield.

        A mass, a width or a propagator's ratio is not, even if an amplitude depends on it. Nor is a parameter
        that multiplies the background's yield to make an amplitude: that is a fraction, and has no unit.
        """
        signals = resonances_in(self.part)
        line_shapes = [signal.params[name] for signal in signals for name in ("m", "gamma")]
        line_shapes += [ratio for signal in signals for ratio in getattr(signal, "ratios", ())]
        if any(_depends_on(quantity, parameter) for quantity in line_shapes):
            return False

        background = getattr(self.part, "background", None)
        behind_yield = [] if background is None else list(background.get_yield().get_params(floating=None))
        if among(parameter, behind_yield):
            return True

        sizes = list(self.part._amplitudes())
        for signal in signals:
            if hasattr(signal, "_detector"):
                sizes += signal._detector.factor.given  # the zfit parameters in its `factor` argument
        for size in sizes:
            inputs = size.get_params(floating=None)
            is_ratio = any(among(source, inputs) for source in behind_yield)
            if among(parameter, inputs) and not is_ratio:
                return True
        return False

    def events(self, of_model: float | None = None) -> tf.Tensor:
        """Return ``N * share / Y``, the events for one unit. N is `of_model`, or else the model's yield."""
        model_events = value_of(self.model.get_yield()) if of_model is None else of_model
        share = sum(_share_along(path) for path in self.paths)
        return model_events * share / value_of(self.part.get_yield())

    def in_events(self, amplitude: ZfitParameter) -> ZfitParameter:
        """Return one of the part's amplitudes times `events`, as a composed zfit parameter."""
        owners = (amplitude, self.model, self.part)
        inputs = dict.fromkeys(source for owner in owners for source in owner.get_params(floating=None))
        return Derived("in_events", lambda: value_of(amplitude) * self.events(), inputs)


def units_in(models: Sequence[ZfitPDF]) -> list[Unit]:
    """Return a unit for each of our PDFs that counts events, in each model that holds it."""
    units = []
    for model in models:
        for part in dict.fromkeys(curves_in(model)):  # our outermost PDFs, each once
            if isinstance(part, EventsPDF):
                units.append(Unit(model, part, list(_paths(model, part))))
    return units


def unit_of(signal: CurvePDF, models: Sequence[ZfitPDF]) -> Unit | None:
    """Return the unit of a signal's amplitudes in the first model that holds it, or None if none does."""
    for unit in units_in(models):
        if among(signal, resonances_in(unit.part)):
            return unit
    return None


def hidden_unit_of(signal: CurvePDF, models: Sequence[ZfitPDF]) -> Unit | None:
    """Return the unit of a signal's amplitudes if it is hidden, and otherwise None."""
    unit = unit_of(signal, models)
    return unit if unit is not None and unit.is_hidden else None


def events_per_unit(signal: CurvePDF, models: Sequence[ZfitPDF]) -> float:
    """Return what a signal's amplitudes must be multiplied by to count events; 1 where that is unknown."""
    unit = unit_of(signal, models)
    if unit is None or not unit.is_known:
        return 1.0
    events = float(unit.events())
    return events if math.isfinite(events) else 1.0


def _paths(pdf: ZfitPDF, part: EventsPDF) -> Iterator[list[Step]]:
    """Yield the steps from `pdf` down to `part`, for each place where `pdf` holds it."""
    if pdf is part:
        yield []
    for position, inner in enumerate(getattr(pdf, "pdfs", ())):
        for path in _paths(inner, part):
            yield [Step(pdf, position), *path]


def _share_along(path: Sequence[Step]) -> tf.Tensor:
    """Return the events of the PDF at the end of a path, for each event of the model at its start."""
    return math.prod((step.share() for step in path), start=real(1.0))


def _depends_on(quantity: ZfitParameter, parameter: ZfitParameter) -> bool:
    """Tell whether a quantity is an independent `parameter`, or is composed of it."""
    return among(parameter, quantity.get_params(floating=None))
