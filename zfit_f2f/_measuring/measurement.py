"""A finished fit of one pole in one channel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._engine.channel import ChannelFit
from .._engine.prediction import POLE_PARTS
from .._engine.setup import FitArguments
from .._results.resonance_fit import FitSummary, ResonanceFit
from .._results.stability import Stability
from .._solver.errors import Errors
from .finished import FinishedFit
from .refits import stability_of
from .zfit_objects import LossMaker, ZfitObjects


class Method(NamedTuple):
    """A kind of fit. `measure` repeats it on other data, at the values of an earlier fit or anywhere."""

    name: str
    measure: Callable[[FitArguments, Any, np.ndarray | None], Measurement]
    as_zfit: LossMaker


@dataclass(frozen=True, eq=False)
class Measurement(FinishedFit[ResonanceFit]):
    """`title` names the data, and `settings` holds what the fit may have chosen by itself."""

    method: Method
    arguments: FitArguments
    title: str
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def channel(self) -> ChannelFit:
        """The model with its data."""
        return self.solved.problem.channels[0]

    @property
    def labels(self) -> list[tuple[str, str]]:
        """No name, and the background's observable."""
        return [("", self.arguments.background.space.labels[0])]

    @cached_property
    def zfit(self) -> ZfitObjects:
        """The same fit in zfit's terms."""
        return ZfitObjects(self.solved, self.method.as_zfit)

    @property
    def signal(self) -> Any:
        """The resonance in zfit's terms."""
        return self.zfit.models[0].signals[0]

    def stability(self) -> Stability:
        """Return the refits."""
        return stability_of(self.frozen(), self.arguments, self.channel.data, self._refit)

    def frozen(self) -> ResonanceFit:
        """Return the result."""
        data = self.channel.data
        summary = FitSummary(
            self.method.name, self.title, self.settings, data.window, *self.verdict.goodness, data.is_weighted
        )
        return self._resonance_fit(self.channel.places(*POLE_PARTS), summary)

    def _errors_without_choice(self, index: int) -> Errors | None:
        own = self.solved.problem.errors(self.solved.minimum)
        is_widened = self.solved.errors.covariance[index, index] > (1 + 1e-9) * own.covariance[index, index]
        return own if is_widened else None

    def _refit(self, arguments: FitArguments, data: Any) -> ResonanceFit:
        return self.method.measure(arguments, data, self.solved.minimum.values).frozen()
