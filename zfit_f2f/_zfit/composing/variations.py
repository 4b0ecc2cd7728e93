"""The refits behind `stability()` for a caller's own loss: in narrower windows, and on other backgrounds.

A mass or a width that moves when the window or the background changes has a systematic error. This module
builds the changed losses, and leaves the caller's loss as it is. `with_variations`, which `fit` uses too,
decides how far to narrow a window, runs the refits, and collects them in a `Stability` table. A `ValueError`
that is raised here becomes the reason why a row of that table is empty.

A *channel* is one model of the loss. Only the channels that have one observable and hold the reported
resonance are varied, and all of those together. The other channels and the constraints stay in each refit.

* A narrower window needs no new model or data. Its cut ends are added to the ranges that the channel's
  `Selection` excludes.
* If each varied model is an `F2FTotalPDF` (a *total*) on a free `SmoothBackground` of one common degree, with
  no remainder, that degree is varied.
* Otherwise the background is the caller's own, and a *remainder* is varied: a polynomial that a total adds to
  its background. It is added with the degrees 0, 1 and 2. If the totals all have a remainder of one degree
  already, that is replaced by remainders of the neighbouring degrees.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import zfit
from zfit.interface import ZfitLoss, ZfitParameter, ZfitPDF

from ..._api.measurement import Trim, degrees_beside, with_variations, without_variations
from ..._api.results.resonance_fit import ResonanceFit, Stability
from ..._data.exclusion import cut_to, joined
from ..._math.window import Window
from ..._model.parameters import among
from ..._pdf_parts.arguments import present_value, unique_name
from ..._pdf_parts.constraints import prior_of
from ..._pdf_parts.private_names import ZfitConstraint, parameter_named
from ...loss._effective import EffectiveNLL
from ...loss._samples import Selection, is_binned, ranges_in
from ...pdf import F2FTotalPDF
from ..backgrounds import free_degree
from .composition import Composition, signals_in

# Takes a channel's unbinned model, and returns a new one on another background.
_BackgroundChange: TypeAlias = Callable[[ZfitPDF], F2FTotalPDF]

_ADDED_REMAINDER_DEGREES = (0, 1, 2)


class LossVariations:
    """The variations of one fitted loss. Its parameters must be at the minimum, where each refit starts.

    The `composition` knows the loss's signals, and which parameters each PDF depends on. `refit` fits a
    changed loss, given a `Selection` for each of its channels.
    """

    def __init__(
        self,
        loss: ZfitLoss,
        composition: Composition,
        refit: Callable[[ZfitLoss, Sequence[Selection]], ResonanceFit],
    ) -> None:
        self._loss = loss
        self._composition = composition
        self._refit = refit

        reported_signals = [composition.signals[number] for number in composition.resonances[0].signals]
        self._varied_models: dict[int, ZfitPDF] = {}  # by channel
        for channel, model in enumerate(loss.model):
            holds_resonance = any(among(signal, reported_signals) for signal in signals_in([model]))
            if model.n_obs == 1 and holds_resonance:
                self._varied_models[channel] = model

    def stability(self, nominal: ResonanceFit) -> Stability:
        """Return the `nominal` fit beside its refits, or beside the reason why the loss cannot be varied."""
        if not self._varied_models:
            return self._not_varied(nominal, "has the signal in several observables")
        if not self._composition.parsed.is_reproduced_by_graph:
            # A new loss would lack what the caller's class adds.
            return self._not_varied(nominal, "computes a value of its own")

        span = _span([_window_of(model) for model in self._varied_models.values()])
        background_refits = {
            label: partial(self._fit_on_background, change) for label, change in self._background_changes()
        }
        return with_variations(nominal, span, self._fit_narrowed, background_refits)

    def _not_varied(self, nominal: ResonanceFit, cause: str) -> Stability:
        """Return a table with no refits, which tells the user the `cause` and what to do."""
        reason = f"The loss {cause}. Vary it yourself, and call fit_loss on each."
        return without_variations(nominal, self._composition.signals[0]._window, reason)

    # The refits

    def _fit_narrowed(self, trim: Trim) -> tuple[Window, ResonanceFit]:
        """Refit with each varied channel's window w cut to ``trim(w)``. Return their span, and the fit."""
        selections = list(self._composition.parsed.graph.selections)
        kept_windows = []
        for channel, model in self._varied_models.items():
            whole = _window_of(model)
            kept = _rounded_to_bins(model, trim(whole))
            kept_windows.append(kept)
            cut_ends = Window(whole.low, kept.low), Window(kept.high, whole.high)
            excluded = joined([*selections[channel].excluded, *cut_ends])
            selections[channel] = Selection(cut_to(excluded, whole))
        result = self._fit({}, selections, [])
        return _span(kept_windows), result

    def _fit_on_background(self, change: _BackgroundChange) -> ResonanceFit:
        """Refit with the same `change` made to the model of each varied channel."""
        new_models = {}
        new_constraints = []
        loss_parameters = self._loss.get_params()
        for channel, model in self._varied_models.items():
            total = change(_unbinned(model))
            new_models[channel] = total.to_binned(model.space) if is_binned(model) else total

            coefficients = [
                coefficient for coefficient in total._remainder if not among(coefficient, loss_parameters)
            ]
            if coefficients:
                # A new remainder could trade events with the background without end. As in `fit`, a loose
                # constraint stops that: it is centred on zero, and as wide as the channel's whole yield.
                centres = [0.0] * len(coefficients)
                sigmas = [present_value(model.get_yield())] * len(coefficients)
                new_constraints.append(
                    zfit.constraint.GaussianConstraint(coefficients, centres, sigma=sigmas)
                )
        return self._fit(new_models, self._composition.parsed.graph.selections, new_constraints)

    def _fit(
        self,
        new_models: Mapping[int, ZfitPDF],
        selections: Sequence[Selection],
        new_constraints: list[ZfitConstraint],
    ) -> ResonanceFit:
        """Fit a new loss on the caller's data, with some channels' models replaced and constraints added."""
        parsed = self._composition.parsed
        loss_class = zfit.loss.ExtendedBinnedChi2 if parsed.graph.chi_square else EffectiveNLL
        models = [new_models.get(channel, model) for channel, model in enumerate(self._loss.model)]
        constraints = [*self._loss.constraints, *new_constraints]
        loss = loss_class(
            models, self._loss.data, constraints=constraints, options={"numgrad": parsed.numerical}
        )
        return self._refit(loss, selections)

    # The choice of other backgrounds

    def _background_changes(self) -> Iterator[tuple[str, _BackgroundChange]]:
        """Yield the changes that the module's docstring lists, each with its label in the table."""
        # A binned PDF of ours keeps the one it was made from.
        models = [getattr(model, "_unbinned", model) for model in self._varied_models.values()]
        n_coefficients = _common_remainder_size(models)

        if n_coefficients == 0:
            nominal_degree = self._common_free_degree([total.background for total in models])
            if nominal_degree is not None:
                for degree in degrees_beside(nominal_degree):
                    yield f"background degree {degree}", partial(_with_background_degree, degree)
                return

        degrees = degrees_beside(n_coefficients - 1) if n_coefficients else _ADDED_REMAINDER_DEGREES
        for degree in degrees:
            yield (
                f"remainder degree {degree}",
                partial(_with_remainder, degree, replacing=bool(n_coefficients)),
            )

    def _common_free_degree(self, backgrounds: Sequence[ZfitPDF]) -> int | None:
        """Return the degree of the varied channels' backgrounds, or None if it cannot be varied.

        All must be a `SmoothBackground` of that degree, with floating and unconstrained coefficients. Nothing
        else may read those, such as a signal's envelope or another channel: it would keep the old ones.
        """
        priors = [prior_of(constraint) for constraint in self._loss.constraints]
        degrees = {free_degree(background, priors) for background in backgrounds}

        unvaried_models = [
            model for channel, model in enumerate(self._loss.model) if channel not in self._varied_models
        ]
        readers = [*backgrounds, *self._composition.signals, *unvaried_models]
        n_readers = np.sum([self._composition.behind(pdf) for pdf in readers], axis=0)  # of each parameter
        coefficients = [parameter for background in backgrounds for parameter in background.params.values()]
        is_shared = n_readers[self._composition.behind(*coefficients)] != 1
        if len(degrees) != 1 or is_shared.any():
            return None
        return degrees.pop()


def _common_remainder_size(models: Sequence[ZfitPDF]) -> int | None:
    """Return how many coefficients each remainder has, or None unless all models are totals that agree."""
    sizes = {len(model._remainder) if type(model) is F2FTotalPDF else None for model in models}
    return sizes.pop() if len(sizes) == 1 else None


def _with_background_degree(degree: int, total: F2FTotalPDF) -> F2FTotalPDF:
    """Return a copy of a total whose `SmoothBackground` has another degree, and new coefficients."""
    coefficients = _new_coefficients(list(total.background.params.values()), degree)
    background = total.background.copy(degree=degree, coeffs=coefficients)
    return total.copy(background=background)


def _with_remainder(degree: int, model: ZfitPDF, *, replacing: bool) -> F2FTotalPDF:
    """Return a model with a new remainder, either `replacing` the one it has or in addition to that."""
    if type(model) is F2FTotalPDF and (replacing or not model._remainder):
        return model.copy(remainder=_new_coefficients(model._remainder, degree + 1))
    if isinstance(model, zfit.pdf.TruncatedPDF):
        raise ValueError("A remainder would fill the gaps of a truncated PDF. Vary its background yourself.")
    # The whole model, with its signals, becomes the background of a total that adds only the remainder.
    return F2FTotalPDF([], model, remainder=_new_coefficients([], degree + 1))


def _new_coefficients(fitted: Sequence[ZfitParameter], count: int) -> list[zfit.Parameter]:
    """Return `count` new parameters, which start at the values of the `fitted` ones, and beyond them at 0."""
    starts = [present_value(coefficient) for coefficient in fitted[:count]]
    starts += [0.0] * (count - len(starts))
    return [parameter_named(unique_name("varied"), start) for start in starts]


def _unbinned(model: ZfitPDF) -> ZfitPDF:
    """Return the unbinned PDF that a binned model was made from. An unbinned model is returned as it is."""
    if not is_binned(model):
        return model
    parts: list[ZfitPDF] = list(getattr(model, "pdfs", ()))
    if len(parts) != 1 or is_binned(parts[0]):
        raise ValueError("A sum of histograms takes no remainder. Vary its background yourself.")
    return parts[0]


def _window_of(model: ZfitPDF) -> Window:
    """Return the whole range of a model's one observable, across any gaps."""
    if is_binned(model):
        edges = np.ravel(model.space.binning.edges[0])
        return Window(float(edges[0]), float(edges[-1]))
    return _span(ranges_in(model, model.obs[0]))


def _rounded_to_bins(model: ZfitPDF, window: Window) -> Window:
    """Return a window with each end moved to the nearest bin edge, if the model is binned."""
    if not is_binned(model):
        return window
    edges = np.ravel(model.space.binning.edges[0])
    low, high = (float(edges[np.abs(edges - end).argmin()]) for end in window)
    return Window(low, high)


def _span(windows: Sequence[Window]) -> Window:
    """Return the smallest window that holds all the `windows`."""
    low = min(window.low for window in windows)
    high = max(window.high for window in windows)
    return Window(low, high)
