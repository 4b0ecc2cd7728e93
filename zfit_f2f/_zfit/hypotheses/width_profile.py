"""The one-sided test statistic for a width, and CLs curves from toys of it."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import zfit

from ..._model.minimum import Minimum
from ..losses.objective import LossObjective, Metric
from .calculators import FromToys, cls_curves

_NEW_METRIC_BEYOND = 3.0  # a rise of the loss since the metric was measured
_BETTER = 2e-3

_TOY_WIDTHS = 8


class WidthProfile:
    """``q(width) = 2 (NLL(width) - NLL(best))``, and zero below the best width, which is never negative.

    The fits share `metric` if it is given, as toys do. Otherwise they measure it as they move.
    """

    def __init__(
        self, objective: LossObjective, index: int, start: np.ndarray, metric: Metric | None = None
    ) -> None:
        self._trial, self._index, self._shared = objective, index, metric
        self._all = objective.parameters.floating
        self._others = self._all & (np.arange(start.size) != index)
        if metric is None:
            start = objective.fit(
                start, self._others
            ).values  # the width means nothing until there is a signal
        self.best = objective.fit(start, self._all, metric)
        self.metric = metric or objective.metric(self.best.values, self._all)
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


def toy_grid(limits: list[float], widths: np.ndarray) -> np.ndarray:
    """Return widths that span the asymptotic limits with room to spare."""
    return np.geomspace(0.6 * min(*limits, widths[-1]), min(1.5 * max(limits), widths[-1]), _TOY_WIDTHS)


def toy_statistic(
    index: int, widths: np.ndarray, metric: Metric, objective: LossObjective, start: np.ndarray
) -> np.ndarray:
    """Return the statistic of a toy at each width, or NaN if a fit fails."""
    statistic = (profile := WidthProfile(objective, index, start, metric))(widths)
    return statistic if profile.converged else np.full(widths.size, np.nan)


def curves_from_toys(
    loss: Any, gamma: zfit.Parameter, widths: np.ndarray, observed: np.ndarray, toys: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the observed and expected CLs, and the warnings about them.

    A row of `toys` holds one toy at zero, tested at every width, and then one at each width, tested there.
    """
    at_zero, at_width = np.split(toys.T, 2)
    warnings = []
    failed = int(np.isnan(at_zero[0]).sum() + np.isnan(at_width).sum())
    if failed:
        warnings.append(
            f"{failed} of {at_width.size + len(toys)} toys could not be fitted. They are counted so as "
            "to raise the limit."
        )
    tables = (
        dict(zip(widths, np.nan_to_num(each, nan=fill), strict=True))
        for each, fill in ((at_width, 1e300), (at_zero, 0.0))
    )
    curves = cls_curves(FromToys(loss, lambda _: observed, *tables), gamma, widths)
    # Where no toy of either kind reaches the data, the ratio is unknown. Far above the limit that
    # is harmless.
    unknown = np.isnan(curves[0])
    if unknown.any() and not (curves[0][: unknown.argmax()] == 0).any():
        warnings.append(
            f"From a value of {widths[unknown][0]:.3g} on, no toy is as extreme as the data. CLs is "
            "taken as zero there; use more toys."
        )
    return np.nan_to_num(curves), warnings
