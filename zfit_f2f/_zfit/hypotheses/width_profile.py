"""The one-sided test statistic for a width, and CLs curves from toys of it."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import zfit
from hepstats.hypotests.parameters import POIarray
from scipy import special

from ..._fit.cls import BANDS
from ..._fit.minimiser import rank
from ..._fit.profile import Profile
from ..._model.minimum import Minimum
from ..losses.objective import LossObjective, Metric
from .calculators import FromToys

_NEW_METRIC_BEYOND = 3.0  # a rise of the loss since the metric was measured
_SMALL_STEP = 12.5  # a rise of the loss by 5 standard deviations
_BETTER = 2e-3
_ONE_CASE = np.zeros(1, int)
_TOY_WIDTHS = 8
GROWTH = 1.5  # between neighbouring widths, so that the fit at one is a good start at the next
_MOST_DESCENTS = 20


class WidthProfile(Profile):
    """``q(width) = 2 (NLL(width) - NLL(best))``, and zero below the best width, which is never negative.

    The fits share `metric` if it is given, as toys do. Otherwise they measure it as they move.
    """

    def __init__(
        self, objective: LossObjective, index: int, start: np.ndarray, metric: Metric | None = None
    ) -> None:
        self._loss, self._shared, free = objective, metric, objective.parameters.floating
        if metric is None:  # the width means nothing until there is a signal
            start = objective.fit(start, free & (np.arange(start.size) != index)).values
        super().__init__(objective, [objective.fit(start, free, metric)], [index], np.zeros((1, start.size)))
        self.metric = metric or objective.metric(self.best[0].values, free)

    @property
    def best_width(self) -> float:
        """The width at the minimum."""
        return self.best_places.item()

    @property
    def converged(self) -> bool:
        """Whether every fit so far has converged."""
        return all(fit.converged for fit in (*self.best, *self.fits[0].values()))

    def values_at(self, width: float) -> np.ndarray:
        """Return where the minimum is at one width."""
        return self.at(_ONE_CASE, np.array([width]))[0].values

    def descend_to(self, lowest: float) -> np.ndarray:
        """Return where the minimum is at the lowest width, reached in steps from the best one.

        Amplitudes that suit a broad dip make a narrow one far too deep. A fit that started there would drop
        the resonance and take some fluctuation. So the width shrinks in steps until the rest is a small one.
        """
        width = self.best_width
        for _ in range(_MOST_DESCENTS):
            reached = self.values_at(width)
            jumped = reached.copy()
            jumped[self._held] = lowest
            if self._loss(jumped)[0] - self._loss(reached)[0] < _SMALL_STEP:
                break
            width = lowest + (width - lowest) / GROWTH
        return self.values_at(lowest)

    def __call__(self, widths: np.ndarray) -> np.ndarray:
        """Return the statistic at each width."""
        # One by one, since each fit starts from the last, and may find a new best width.
        while missing := [w for w in sorted(widths) if w > self.best_width and w not in self.fits[0]]:
            self.values_at(missing[0])
        found, above = np.zeros(len(widths)), widths > self.best_width
        found[above] = self.q(np.zeros(above.sum(), int), widths[above])
        return found

    def settle(self) -> bool:
        """Refit each width from its neighbours, and tell whether that changed anything.

        A weak signal has several minima, and a fit that follows the wrong one would make a limit too tight.
        """
        before, widths = dict(self.fits[0]), sorted(self.fits[0])
        for neighbour, width in (*itertools.pairwise(widths[::-1]), *itertools.pairwise(widths)):
            self._fit_from(_ONE_CASE, np.array([width]), [neighbour])
        return any(self.fits[0][width].value < fit.value - _BETTER for width, fit in before.items())

    def _fitted(self, cases: np.ndarray, foreseen: np.ndarray, nearest: np.ndarray) -> list[Minimum]:
        found, (best,) = self._loss.fit(nearest[0], self.free, self.metric), self.best
        known = self.fits[0].get(nearest[0, self._held].item())
        if known is not None and known.converged and not found.value < known.value - _BETTER:
            return [known]
        if self._shared is None and found.value - best.value > _NEW_METRIC_BEYOND:
            found = self._loss.fit(found.values, self.free)
        if found.value < best.value - 1e-4:
            lower = self._loss.fit(found.values, self._loss.parameters.floating, self.metric)
            self.best = [min(lower, found, key=rank)]
        return [found]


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
    at_width, at_zero = np.nan_to_num(at_width, nan=1e300), np.nan_to_num(at_zero)
    bands = np.quantile(at_zero, special.ndtr(-BANDS), axis=1, method="nearest")
    calculator = FromToys(loss, POIarray(gamma, widths), at_width, at_zero)
    curves = np.array([calculator.cls(each) for each in (observed, *bands)])
    # Where no toy of either kind reaches the data, the ratio is unknown. Far above the limit that
    # is harmless.
    unknown = np.isnan(curves[0])
    if unknown.any() and not (curves[0][: unknown.argmax()] == 0).any():
        warnings.append(
            f"From a value of {widths[unknown][0]:.3g} on, no toy is as extreme as the data. CLs is "
            "taken as zero there; use more toys."
        )
    return np.nan_to_num(curves), warnings
