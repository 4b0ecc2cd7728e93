"""A finished fit of a caller's loss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ..._api.finished import FinishedFit
from ..._api.results.resonance_fit import FitSummary, ResonanceFit
from ..._fit.profiles import contours_of, profile_interval
from ..._fit.start import Solved
from ..._model.parameters import borrowed
from ..objects import ZfitObjects
from .likelihood import Likelihood, Profiled


class _CallersObjects(ZfitObjects):
    """Nothing needs to be made but the result."""

    def __init__(self, solved: Solved, loss: Any, model: Any) -> None:
        self._solved, self.loss, self.models = solved, loss, [model]
        self._behind = [parameter.source for parameter in solved.problem.parameters]


@dataclass(frozen=True, eq=False)
class LossMeasurement(FinishedFit[ResonanceFit]):
    """The problem of `solved` is the `Projections` at the minimum."""

    loss: Any
    likelihood: Likelihood
    notes: tuple[str, ...]

    @property
    def settings(self) -> dict[str, Any]:
        """The fit chooses nothing by itself."""
        return {}

    @property
    def signal(self) -> Any:
        """The caller's signal."""
        return self.likelihood.composition.signals[0]

    @cached_property
    def channel(self) -> Any:
        """The first spectrum that holds the signal; of several ranges, the nearest to it."""
        channels: list[Any] = self.solved.problem.channels
        m = self.solved.minimum.values[self.solved.problem.poles[0, 0]]
        return min(
            (each for each in channels if 0 in each.signals),
            key=lambda each: (each.source.channel, max(each.data.window.low - m, m - each.data.window.high)),
        )

    @property
    def labels(self) -> list[tuple[str, str]]:
        """The label of each spectrum's model, and of its observable."""
        channels: list[Any] = self.solved.problem.channels
        return [each.labels for each in channels]

    @cached_property
    def zfit(self) -> ZfitObjects:
        """The same fit in zfit's terms."""
        return _CallersObjects(self.solved, self.loss, self.loss.model[self.channel.source.channel])

    def interval(self, name: str, cl: float) -> tuple[float, float, tuple[str, ...]]:
        """Return the ends of one parameter's profile interval, and any warnings about them."""
        index = self._index_of(name)
        if index >= self.likelihood.composition.size and not self.solved.errors.curvature[index, index] > 0:
            raise ValueError(f"{name} is composed and has no error, so it has no interval.")
        with borrowed(self.likelihood.experiment.variables):
            return profile_interval(self._holding([index]), index, cl)

    def contours(self, levels: list[float], pole: int) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return closed curves of mass and width, and any warnings about them."""
        with borrowed(self.likelihood.experiment.variables):
            return contours_of(self._holding(self.solved.problem.poles[0].tolist()), levels, pole)

    def _holding(self, indices: Sequence[int]) -> Solved:
        problem: Any = Profiled(self.likelihood, self.solved, indices)
        return self.solved._replace(problem=problem)

    def shares(self, name: str) -> dict[str, float]:
        """Return the shares of one parameter's error."""
        with borrowed(self.likelihood.experiment.variables):
            self.likelihood.experiment.assign(self.solved.minimum.values[: self.likelihood.composition.size])
            return super().shares(name)

    def stability(self) -> NoReturn:
        """Refuse."""
        raise ValueError(
            "stability() cannot vary the windows and backgrounds of a loss of your own. Build the loss with "
            "others, and call fit_loss on each."
        )

    def frozen(self) -> ResonanceFit:
        """Return the result."""
        channels, count = self.solved.problem.channels, len(self.loss.model)
        title = f"{count} channel{'s' * (count > 1)}"
        if count == len(channels) == 1:
            title = self.channel.data.describe()
        is_weighted = any(each.data.is_weighted for each in channels)
        summary = FitSummary(
            "loss", title, {}, self.signal._window, *self.solved.goodness, is_weighted, self.notes
        )
        return self._resonance_fit(self.likelihood.composition.places[0].tolist(), summary)
