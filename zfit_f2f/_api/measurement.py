"""A finished fit of one pole, and its refits under other windows and backgrounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._lazy import zfit_side
from .._math.bases import MAX_DEGREE
from .._math.digits import format_apart
from .._math.window import Window
from .._model.channel import ChannelFit
from .._model.resonance import POLE_PARTS
from .._model.setup import FitArguments, span_of
from .finished import FinishedProblem
from .records.estimates import Estimate
from .results.resonance_fit import FitSummary, ResonanceFit, Stability, Variation

_TRIM = 0.25  # of the distance from the resonance to an edge

Trim = Callable[[Window], Window]


@dataclass(frozen=True, eq=False)
class Measurement(FinishedProblem[ResonanceFit]):
    """`measure` repeats it on other arguments, at the values of an earlier fit or anywhere.

    `title` names the data, and `settings` holds what the fit may have chosen by itself.
    """

    measure: Callable[[FitArguments, np.ndarray | None], Measurement]
    arguments: FitArguments
    title: str
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def channel(self) -> ChannelFit:
        """The first model with its data."""
        return self.solved.problem.channels[0]

    @property
    def signal(self) -> Any:
        """The resonance in zfit's terms."""
        return self.zfit.models[0].signals[0]

    def stability(self) -> Stability:
        """Return the refits."""
        return stability_of(self.frozen(), self.arguments, self._refit)

    def frozen(self) -> ResonanceFit:
        """Return the result."""
        sources = self.arguments.sources
        is_weighted = any(each.data.is_weighted for each in sources)
        summary = FitSummary(
            self.method, self.title, self.settings, span_of(sources), *self.solved.goodness, is_weighted
        )
        # Every channel's amplitudes are listed, also those of a far channel, which are held at zero.
        amplitudes = []
        for channel in self.solved.problem.channels:
            amplitudes += (
                channel.places("n_sym", "n_asym") if channel.setup.interference else channel.places("n_sym")
            )
        return self._resonance_fit(self.channel.places(*POLE_PARTS), summary, amplitudes)

    def warned(self, *warnings: str) -> Measurement:
        """Return the same with more warnings."""
        return replace(self, solved=self.solved.warned(*warnings))

    def _refit(self, arguments: FitArguments) -> ResonanceFit:
        return self.measure(arguments, self.solved.minimum.values).frozen()


def stability_of(
    nominal: ResonanceFit, arguments: FitArguments, refit: Callable[[FitArguments], ResonanceFit]
) -> Stability:
    """Return a fit beside its variations."""

    def narrowed(trim: Trim) -> tuple[Window, ResonanceFit]:
        sources = tuple(
            each._replace(data=each.data.within(trim(each.data.window))) for each in arguments.sources
        )
        return span_of(sources), refit(arguments._replace(sources=sources))

    backgrounds = {label: partial(refit, other) for label, other in _backgrounds(arguments)}
    return with_variations(nominal, span_of(arguments.sources), narrowed, backgrounds)


def with_variations(
    nominal: ResonanceFit,
    span: Window,
    narrowed: Callable[[Trim], tuple[Window, ResonanceFit]],
    backgrounds: Mapping[str, Callable[[], ResonanceFit]],
) -> Stability:
    """Return a fit beside its refits in narrower windows, and on other backgrounds."""

    def trimmed(sides: tuple[int, int], window: Window) -> Window:
        ends = np.array(window)
        return Window(*(ends + _TRIM * np.array(sides) * (np.clip(nominal.m.value, *ends) - ends)).tolist())

    def varied(label: str | None, sides: tuple[int, int] = (0, 0)) -> Variation:
        try:
            found = narrowed(partial(trimmed, sides)) if label is None else (span, backgrounds[label]())
        except ValueError as error:  # such as too few bins or points
            window = trimmed(sides, span)
            return _not_made(label or _named(window), window, str(error))
        return _variation(label, *found)

    refits = *(varied(None, sides) for sides in ((1, 0), (0, 1), (1, 1))), *map(varied, backgrounds)
    return Stability(_variation("nominal", span, nominal), refits)


def without_variations(nominal: ResonanceFit, span: Window, reason: str) -> Stability:
    """Return a fit beside the one reason why it cannot be varied."""
    return Stability(_variation("nominal", span, nominal), (_not_made("any other", span, reason),))


def _not_made(label: str, window: Window, reason: str) -> Variation:
    unknown = Estimate(math.nan, math.nan)
    return Variation(label, window, unknown, unknown, math.nan, False, (reason,))


def _backgrounds(arguments: FitArguments) -> Iterator[tuple[str, FitArguments]]:
    source, *others = arguments.sources
    own: Any = source.background
    if others and any(each.background != own for each in others):
        own = None
    elif not isinstance(own, int):
        own = None if own.pdf is None else zfit_side.free_degree(own.pdf, source.priors)
    if own is None or arguments.remainder is not None:
        for degree in (0, 1, 2) if arguments.remainder is None else degrees_beside(arguments.remainder):
            yield f"remainder degree {degree}", arguments._replace(remainder=degree)
        return
    for degree in degrees_beside(own):
        other = (
            degree
            if isinstance(source.background, int)
            else zfit_side.background_with_degree(source.background, degree)
        )
        yield f"background degree {degree}", arguments.changed(background=other)


def degrees_beside(degree: int) -> list[int]:
    """Return the degrees that a background is varied to."""
    return [other for other in (degree - 1, degree + 1, degree + 2) if 0 <= other <= MAX_DEGREE]


def _named(window: Window) -> str:
    low, high = format_apart(*window)
    return f"window {low} to {high}"


def _variation(label: str | None, window: Window, fit: ResonanceFit) -> Variation:
    return Variation(
        label or _named(window), (window.low, window.high), fit.m, fit.gamma, fit.gof, fit.valid, fit.warnings
    )
