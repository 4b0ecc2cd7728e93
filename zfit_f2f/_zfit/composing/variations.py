"""A caller's loss in narrower windows and on other backgrounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import zfit

from ..._api.measurement import Trim, degrees_beside, with_variations, without_variations
from ..._api.results.resonance_fit import ResonanceFit, Stability
from ..._data.exclusion import cut_to, joined
from ..._math.window import Window
from ..._model.parameters import among
from ..._pdf_parts.arguments import present_value, unique_name
from ..._pdf_parts.constraints import prior_of
from ..._pdf_parts.private_names import parameter_named
from ...loss._effective import EffectiveNLL
from ...loss._samples import Selection, is_binned, ranges_in
from ...pdf import F2FTotalPDF
from ..backgrounds import free_degree
from .composition import Composition, signals_in


class LossVariations:
    """It varies the channels in one observable that hold the resonance, from the minimum.

    `refit` takes a loss, and what each of its channels measures.
    """

    def __init__(
        self, loss: Any, composition: Composition, refit: Callable[[Any, Sequence[Selection]], ResonanceFit]
    ) -> None:
        self._loss, self._composition, self._refit = loss, composition, refit
        own = [composition.signals[number] for number in composition.resonances[0].signals]
        self._varied = {
            index: model
            for index, model in enumerate(loss.model)
            if model.n_obs == 1 and any(among(each, own) for each in signals_in([model]))
        }

    def stability(self, nominal: ResonanceFit) -> Stability:
        """Return the fit beside its refits."""
        if not (self._varied and self._composition.parsed.is_rebuilt):
            cause = "computes a value of its own" if self._varied else "has the signal in several observables"
            reason = f"The loss {cause}. Vary it yourself, and call fit_loss on each."
            return without_variations(nominal, self._composition.signals[0]._window, reason)
        span = _span([*map(_window_of, self._varied.values())])
        backgrounds = {label: partial(self._changed, change) for label, change in self._backgrounds()}
        return with_variations(nominal, span, self._narrowed, backgrounds)

    def _narrowed(self, trim: Trim) -> tuple[Window, ResonanceFit]:
        selections, windows = list(self._composition.parsed.graph.selections), []
        for index, model in self._varied.items():
            windows.append(kept := _on_edges(model, trim(whole := _window_of(model))))
            ends = Window(whole.low, kept.low), Window(kept.high, whole.high)
            selections[index] = Selection(cut_to(joined([*selections[index].excluded, *ends]), whole))
        result = self._fit({}, selections, [])
        return _span(windows), result

    def _changed(self, change: Callable[[Any], Any]) -> ResonanceFit:
        models, constraints = {}, []
        for index, model in self._varied.items():
            changed = change(_unbinned(model))
            models[index] = changed.to_binned(model.space) if is_binned(model) else changed
            if own := [each for each in changed._remainder if not among(each, self._loss.get_params())]:
                # As in `fit`, this keeps a remainder from trading places with the background without end.
                events = [present_value(model.get_yield())] * len(own)
                constraints.append(zfit.constraint.GaussianConstraint(own, [0.0] * len(own), sigma=events))
        return self._fit(models, self._composition.parsed.graph.selections, constraints)

    def _fit(
        self, changed: Mapping[int, Any], selections: Sequence[Selection], added: list[Any]
    ) -> ResonanceFit:
        loss, parsed = self._loss, self._composition.parsed
        kind = zfit.loss.ExtendedBinnedChi2 if parsed.graph.chi_square else EffectiveNLL
        models = [changed.get(index, model) for index, model in enumerate(loss.model)]
        constraints, options = [*loss.constraints, *added], {"numgrad": parsed.numerical}
        return self._refit(kind(models, loss.data, constraints=constraints, options=options), selections)

    def _backgrounds(self) -> Iterator[tuple[str, Callable[[Any], Any]]]:
        """Yield the changes that `fit` would try, each with its label."""
        totals = [getattr(model, "_unbinned", model) for model in self._varied.values()]
        sizes = {len(each._remainder) if type(each) is F2FTotalPDF else None for each in totals}
        size = sizes.pop() if len(sizes) == 1 else None
        if size == 0 and (degree := self._free_degree([each.background for each in totals])) is not None:
            for other in degrees_beside(degree):
                yield f"background degree {other}", partial(_of_degree, other)
        else:
            for other in degrees_beside(size - 1) if size else (0, 1, 2):
                yield f"remainder degree {other}", partial(_with_remainder, other, replacing=bool(size))

    def _free_degree(self, backgrounds: Sequence[Any]) -> int | None:
        """Return their one degree, unless an envelope or another channel shares a shape."""
        priors = list(map(prior_of, self._loss.constraints))
        degrees = {free_degree(each, priors) for each in backgrounds}
        others = [model for index, model in enumerate(self._loss.model) if index not in self._varied]
        readers = [*backgrounds, *self._composition.signals, *others]
        uses = np.sum([self._composition.behind(each) for each in readers], axis=0)
        shapes = self._composition.behind(*(p for each in backgrounds for p in each.params.values()))
        return degrees.pop() if len(degrees) == 1 and (uses[shapes] == 1).all() else None


def _of_degree(degree: int, total: F2FTotalPDF) -> F2FTotalPDF:
    coefficients = _new_parameters(list(total.background.params.values()), degree)
    return total.copy(background=total.background.copy(degree=degree, coeffs=coefficients))


def _with_remainder(degree: int, model: Any, *, replacing: bool) -> F2FTotalPDF:
    if type(model) is F2FTotalPDF and (replacing or not model._remainder):
        return model.copy(remainder=_new_parameters(model._remainder, degree + 1))
    if isinstance(model, zfit.pdf.TruncatedPDF):
        raise ValueError("A remainder would fill the gaps of a truncated PDF. Vary its background yourself.")
    return F2FTotalPDF([], model, remainder=_new_parameters([], degree + 1))


def _new_parameters(known: Sequence[Any], count: int) -> list[zfit.Parameter]:
    starts = [*map(present_value, known), *[0.0] * count][:count]
    return [parameter_named(unique_name("varied"), start) for start in starts]


def _unbinned(model: Any) -> Any:
    if not is_binned(model):
        return model
    parts: list[Any] = list(getattr(model, "pdfs", ()))
    if len(parts) != 1 or is_binned(parts[0]):
        raise ValueError("A sum of histograms takes no remainder. Vary its background yourself.")
    return parts[0]


def _window_of(model: Any) -> Window:
    if is_binned(model):
        return Window(*np.ravel(model.space.binning.edges[0])[[0, -1]].tolist())
    return _span(ranges_in(model, model.obs[0]))


def _on_edges(model: Any, window: Window) -> Window:
    if not is_binned(model):
        return window
    edges = np.ravel(model.space.binning.edges[0])
    return Window(*(float(edges[np.abs(edges - end).argmin()]) for end in window))


def _span(windows: Sequence[Window]) -> Window:
    return Window(min(each.low for each in windows), max(each.high for each in windows))
