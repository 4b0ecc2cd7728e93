"""The one-sided test statistic for a width, on one data set."""

from __future__ import annotations

import itertools

import numpy as np

from .._experiment.trial import Metric, Trial
from .._solver.minimiser import Minimum

_NEW_METRIC_BEYOND = 3.0  # a rise of the loss since the metric was measured
_BETTER = 2e-3


class WidthProfile:
    """``q(width) = 2 (NLL(width) - NLL(best))``, and zero below the best width, which is never negative.

    The fits share `metric` if it is given, as toys do. Otherwise they measure it as they move.
    """

    def __init__(self, trial: Trial, index: int, start: np.ndarray, metric: Metric | None = None) -> None:
        self._trial, self._index, self._shared = trial, index, metric
        self._all = trial.parameters.floating
        self._others = self._all & (np.arange(start.size) != index)
        if metric is None:
            start = trial.fit(start, self._others).values  # the width means nothing until there is a signal
        self.best = trial.fit(start, self._all, metric)
        self.metric = metric or trial.metric(self.best.values, self._all)
        self._fits: dict[float, Minimum] = {float(self.best.values[index]): self.best}

    @property
    def best_width(self) -> float:
        """The width at the minimum."""
        return float(self.best.values[self._index])

    @property
    def converged(self) -> bool:
        """Whether every fit so far has converged."""
        return all(fit.converged for fit in (self.best, *self._fits.values()))

    def at(self, width: float) -> Minimum:
        """Return the minimum over all else at one width."""
        if width not in self._fits:
            self._fit_from(self._fits[min(self._fits, key=lambda known: abs(known - width))], width)
        return self._fits[width]

    def settle(self) -> bool:
        """Refit each width from its neighbours, and tell whether that changed anything.

        A weak signal has several minima, and a fit that follows the wrong one would make a limit too tight.
        """
        before = {width: fit.value for width, fit in self._fits.items()}
        widths = sorted(self._fits)
        for order in (widths[::-1], widths):
            for neighbour, width in itertools.pairwise(order):
                self._fit_from(self._fits[neighbour], width)
        return any(self._fits[width].value < value - _BETTER for width, value in before.items())

    def _fit_from(self, other: Minimum, width: float) -> None:
        start = other.values.copy()
        start[self._index] = width
        found = self._trial.fit(start, self._others, self.metric)
        known = self._fits.get(width)
        if known is not None and known.converged and not found.value < known.value - _BETTER:
            return
        if self._shared is None and found.value - self.best.value > _NEW_METRIC_BEYOND:
            found = self._trial.fit(found.values, self._others)
        self._fits[width] = found
        if found.value < self.best.value - 1e-4:
            self.best = min(
                self._trial.fit(found.values, self._all, self.metric), found, key=lambda fit: fit.value
            )

    def __call__(self, widths: np.ndarray) -> np.ndarray:
        """Return the statistic at each width."""
        while missing := [
            w for w in sorted(map(float, widths)) if w > self.best_width and w not in self._fits
        ]:
            self.at(missing[0])
        rises = [
            self._fits[w].value - self.best.value if w > self.best_width else 0.0 for w in map(float, widths)
        ]
        return 2 * np.maximum(rises, 0)
