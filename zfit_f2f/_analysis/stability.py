"""How much a measurement depends on its window and on its background's freedom."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._series.curve import Window
from .._table import Table, TableDisplay
from ..pdf import SmoothBackground
from ..pdf._background import MAX_DEGREE
from .doubts import POOR_FIT
from .estimate import Estimate
from .model import FitModel, ModelOptions
from .parameters import GAMMA, M
from .solution import Solution

_TRIM = 0.25  # of the distance from the resonance to an edge


class Variation(NamedTuple):
    """One refit within a `Stability`.

    Attributes
    ----------
    label : str
        What was changed.
    window : (float, float)
    m, gamma : Estimate
        NaN if the refit could not be made.
    gof : float
    valid : bool
    warnings : tuple of str
    """

    label: str
    window: tuple[float, float]
    m: Estimate
    gamma: Estimate
    gof: float
    valid: bool
    warnings: tuple[str, ...]

    @property
    def counts(self) -> bool:
        """Whether the refit is valid and not ruled out by its goodness of fit (p below 0.001)."""
        return self.valid and not self.gof < POOR_FIT


@dataclass(frozen=True, repr=False)
class Stability(TableDisplay):
    """Refits under other windows and backgrounds. `ResonanceFit.stability` returns it.

    Attributes
    ----------
    nominal : Variation
        The fit itself.
    variations : tuple of Variation
        Every refit, failed ones too.
    """

    nominal: Variation
    variations: tuple[Variation, ...]

    @property
    def m_shift(self) -> float:
        """The largest change of the mass, in size, among the refits that count; NaN if none does."""
        return self._largest("m")

    @property
    def gamma_shift(self) -> float:
        """The largest change of the width, in size, among the refits that count; NaN if none does."""
        return self._largest("gamma")

    def _shift(self, variation: Variation, name: str) -> float:
        return getattr(variation, name).value - getattr(self.nominal, name).value

    def _largest(self, name: str) -> float:
        return max(
            (abs(self._shift(each, name)) for each in self.variations if each.counts), default=math.nan
        )

    def _table(self) -> Table:
        def row(each: Variation) -> list[str]:
            m, gamma = (f"{self._shift(each, name):+.2g}" for name in ("m", "gamma"))
            return [
                each.label,
                str(each.m),
                m,
                str(each.gamma),
                gamma,
                f"{each.gof:.2g}",
                "yes" if each.counts else "NO",
            ]

        news = [
            (each.label, w)
            for each in self.variations
            for w in each.warnings
            if w not in self.nominal.warnings
        ]
        return Table(
            title="Stability under other windows and backgrounds",
            header=("fit", "m", "shift", "gamma", "shift", "gof", "counts"),
            rows=[row(each) for each in (self.nominal, *self.variations)],
            notes=[
                f"Largest shifts: {self.m_shift:.2g} in m and {self.gamma_shift:.2g} in gamma. They "
                "include the statistical scatter that comes with fewer events or more parameters.",
                *(f"Warning ({label}): {sentence}" for label, sentence in news),
            ],
        )


def stability_of(solution: Solution) -> Stability:
    """Refit the same structure in narrower windows, and with backgrounds of other degrees."""
    data, options = solution.data, solution.model.options
    refits = [_refit(solution, None, options, window) for window in _windows(solution)]
    refits += [_refit(solution, label, other, data.window) for label, other in _backgrounds(options)]
    return Stability(_summary("nominal", solution), tuple(refits))


def _windows(solution: Solution) -> list[Window]:
    low, high = solution.window
    centre = min(max(float(solution.minimum.values[M]), low), high)
    above, below = low + _TRIM * (centre - low), high - _TRIM * (high - centre)
    return [Window(above, high), Window(low, below), Window(above, below)]


def _backgrounds(options: ModelOptions) -> Iterator[tuple[str, ModelOptions]]:
    background = options.background
    is_free = type(background) is SmoothBackground and all(p.floating for p in background.params.values())
    if is_free and not options.signed and options.remainder is None:
        for degree in _neighbours(background.degree):
            other = background.copy(degree=degree, coeffs=None)
            yield f"background degree {degree}", dataclasses.replace(options, background=other)
    else:
        for degree in (0, 1, 2) if options.remainder is None else _neighbours(options.remainder):
            label = "background" if options.signed else "remainder"
            yield f"{label} degree {degree}", dataclasses.replace(options, remainder=degree)


def _neighbours(degree: int) -> list[int]:
    return [other for other in (degree - 1, degree + 1, degree + 2) if 0 <= other <= MAX_DEGREE]


def _refit(solution: Solution, label: str | None, options: ModelOptions, window: Window) -> Variation:
    data: Any = solution.data
    try:
        data = data if window == data.window else data.within(window)
        window = data.window
        refit = solution.solver(FitModel(options, data.total), data, solution.minimum.values)
    except ValueError as error:  # too few bins or points are left
        unknown = Estimate(math.nan, math.nan)
        return Variation(label or _named(window), window, unknown, unknown, math.nan, False, (str(error),))
    return _summary(label or _named(window), refit)


def _named(window: Window) -> str:
    return f"window {window.low:.6g} to {window.high:.6g}"


def _summary(label: str, solution: Solution) -> Variation:
    m, gamma = solution.estimate(M), solution.estimate(GAMMA)
    low, high = solution.window
    return Variation(label, (low, high), m, gamma, solution.goodness.p_value, solution.valid, solution.doubts)
