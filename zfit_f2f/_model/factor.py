"""The `factor` argument: what is known to multiply a spectrum before it is smeared."""

from __future__ import annotations

import contextlib
import copy
import math
import numbers
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._data.arguments import Fixed, ParameterLike, as_count, as_number, is_number, is_parameter
from .._data.reading import read_array
from .._lazy import is_zfit, zfit_side
from .._math.arrays import namespace_of
from .._math.bases import SMOOTH_CELLS
from .._math.smearing import FEW_OFFSETS, MANY_OFFSETS
from .._math.window import Window
from .constraints import Prior
from .parameters import Parameter, among
from .resolution import Resolution
from .sites import NOWHERE, Sites

FactorLike: TypeAlias = "ParameterLike | Callable[[Any], Any] | Sequence[Any] | None"
_FIRST_POINTS, _MOST_POINTS = 2049, 30_000  # of a function's table
_HALVINGS = 16
_TABLE_ERROR, _CELL_ERROR = 1e-6, 3e-7  # of a function's largest value, and of a shape's area
_SMOOTH_ENOUGH = 1e-4  # of a shape's largest value, for few residuals to smear it
_OFFSETS = np.linspace(-6.5, 6.5, 79)  # in sigmas


@dataclass(frozen=True)
class PhaseSpace:
    """The factor ``p^(2 l + 1) / x`` of two bodies with the momentum p. It is zero below their threshold.

    Parameters
    ----------
    m1, m2 : float
        Their masses, in the unit of x.
    l : int, default 0
        Their orbital angular momentum: 0 for an S wave, 1 for a P wave.
    """

    m1: float
    m2: float
    l: int = 0  # noqa: E741

    def __post_init__(self) -> None:
        for name in ("m1", "m2"):
            object.__setattr__(self, name, as_number(getattr(self, name), name, "non-negative"))
        object.__setattr__(self, "l", as_count(self.l, "l", 0, 10))

    def __call__(self, x: Any) -> Any:
        """Return the factor at the masses `x`."""
        x = np.asarray(x, float) if isinstance(x, list | tuple | np.ndarray | numbers.Real) else x
        xp, threshold = namespace_of(x), self.m1 + self.m2
        is_open = x > threshold
        x = xp.where(is_open, x, 1 + 2 * threshold + 0 * x)  # which keeps the root's gradient finite
        squared = (x - threshold) * (x + threshold) * (x * x - (self.m1 - self.m2) ** 2) / (4 * x * x)
        return xp.where(is_open, squared ** (self.l + 0.5) / x, 0 * x)


class Polyline(NamedTuple):
    """Values that are joined by straight lines, and level beyond."""

    x: np.ndarray
    values: np.ndarray

    def __call__(self, x: Any) -> Any:
        """Return them at `x`."""
        return namespace_of(x).interp(x, self.x, self.values)


class Shape:
    """The product of the `parts` of a factor that vary with x, divided by its `mean` in a window.

    Quadrature needs cells that end at its `breaks`.
    """

    def __init__(self, parts: Sequence[PhaseSpace | Polyline], window: Window) -> None:
        self.parts, self.window, self.mean = tuple(parts), window, 1.0
        thresholds = [each.m1 + each.m2 for each in parts if isinstance(each, PhaseSpace)]
        if thresholds and max(thresholds) >= window.high:
            raise ValueError(
                f"The window ({window.low:g}, {window.high:g}) lies wholly below the threshold of factor, "
                f"{max(thresholds):g}. Are both in the same unit?"
            )
        even = window.grid(SMOOTH_CELLS)
        cells = np.union1d(even, np.clip(thresholds, *window))
        for _ in range(_HALVINGS):
            middles = (cells[1:] + cells[:-1]) / 2
            areas = Sites(cells, NOWHERE, cells, 4), Sites(cells, NOWHERE, cells, 4, middles)
            rough, fine = (each.collect(self(each.nodes[0])) for each in areas)
            if not (coarse := np.abs(rough - fine) > _CELL_ERROR * fine.sum()).any():
                break
            cells = np.union1d(cells, middles[coarse])
        if not fine.sum() > 0:
            raise ValueError(f"factor is zero in all of the window ({window.low:g}, {window.high:g}).")
        self.mean, self.breaks = float(fine.sum() / window.length), np.setdiff1d(cells, even)

    def __call__(self, x: Any) -> Any:
        """Return it at `x`."""
        return math.prod((each(x) for each in self.parts), start=1 / self.mean)

    def smeared(self, x: np.ndarray, sigma: np.ndarray, offsets: tuple[Any, Any]) -> np.ndarray:
        """Return it under a Gaussian."""
        return self(x[:, None] - sigma[:, None] * offsets[0]) @ offsets[1]

    def seen(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return it with each true mass under its own Gaussian, which has a `sigma` at each of `x`.

        It is summed over cells, since at a threshold its values at some offsets would leave ripples.
        """
        # Beyond the window a resolution need not be defined, so it goes on in a straight line.
        reach, slopes = 2 * _OFFSETS[-1] * sigma.max(), np.gradient(sigma, x)[[0, -1]]
        ends = np.maximum(sigma[[0, -1]] + slopes * [-reach, reach], 0)
        places = np.array([x[0] - reach, *x, x[-1] + reach])
        known = np.maximum([ends[0], *sigma, ends[1]], 1e-9 * self.window.length)
        cells = np.union1d(np.linspace(places[0], places[-1], 8 * x.size), self.breaks)
        sites = Sites(cells, NOWHERE, cells, 4)
        areas, sigmas = np.append(0, sites.collect(self(sites.nodes[0])).cumsum()), known[1:-1, None]
        for _ in range(5):
            sigmas = np.interp(true := x[:, None] + sigmas * _OFFSETS, places, known)
        variance = 1 - (_OFFSETS[1] - _OFFSETS[0]) ** 2 / 12  # the cells add the rest
        heights = np.exp(-((_OFFSETS[1:] + _OFFSETS[:-1]) ** 2) / (8 * variance)) / math.sqrt(
            math.tau * variance
        )
        return np.abs(2 * np.diff(np.interp(true, cells, areas)) / (sigmas[:, 1:] + sigmas[:, :-1])) @ heights


class Factor:
    """A `number`, times zfit's parameters, times a `shape` or None.

    `under_background` is the shape that a background of ours takes, and `offsets` smear the shape.
    """

    def __init__(self, number: float = 1.0, given: Sequence[Any] = (), shape: Shape | None = None) -> None:
        self.number, self.given, self.shape = number, tuple(given), shape
        self.under_background, self.offsets = shape, FEW_OFFSETS
        self._starts = [as_number(each, "factor") for each in given]
        self._product = zfit_side.Product(given) if given else None
        self.parameters: list[Parameter] = [] if self._product is None else self._product.parameters

    @property
    def breaks(self) -> np.ndarray:
        """Where quadrature must end its cells."""
        return NOWHERE if self.shape is None else self.shape.breaks

    @property
    def parts(self) -> list[Any]:
        """It as an argument, in which each function has become a table."""
        return [*[self.number] * (self.number != 1), *self.given, *getattr(self.shape, "parts", ())]

    def size(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what multiplies the shape for each fit, and its derivatives in the parameters."""
        constant = self.number * (1.0 if self.shape is None else self.shape.mean)
        if self._product is None:
            return np.full((len(values), 1), constant), values
        rows = constant * self._product(values)
        return rows[:, :1], rows[:, 1:]

    def for_fit(self, resolution: Resolution, priors: Sequence[Prior]) -> Factor:
        """Return it as a fit takes it: with its parameters held unless they are constrained."""
        other, constrained = copy.copy(self), [each for prior in priors for each in prior.sources]
        other.parameters = [
            each if among(each.source, constrained) else each._replace(floating=False)
            for each in self.parameters
        ]
        if (shape := self.shape) is None or resolution.response is not None:
            return other
        x, knots = shape.window.grid(_FIRST_POINTS), shape.window.grid(8)
        sigmas = [
            resolution.core(max(m, 1e-9 * shape.window.length), resolution.parameters.start).sigma
            for m in knots
        ]
        sigma = np.interp(x, knots, sigmas)
        widest = np.maximum(sigma, shape.window.length / 50 * resolution.is_unknown)
        few, many = (shape.smeared(x, widest, each) for each in (FEW_OFFSETS, MANY_OFFSETS))
        if np.abs(few - many).max() > _SMOOTH_ENOUGH * many.max():
            other.offsets = MANY_OFFSETS
        # A background that ended at a threshold could not hold the events that are smeared across it.
        if sigma.any() and not shape(x - 3 * sigma).all():
            other.under_background = Shape([Polyline(x, shape.seen(x, sigma))], shape.window)
        return other

    def as_argument(self) -> list[Any] | None:
        """Return it for a PDF of ours. Parameters that the fit held become numbers."""

        def kept(part: Any) -> Any:
            if not is_parameter(part):
                return part
            behind = part.get_params(floating=None)
            if any(parameter.floating and among(parameter.source, behind) for parameter in self.parameters):
                return part
            return next(start for each, start in zip(self.given, self._starts, strict=True) if each is part)

        return list(map(kept, self.parts)) or None


NO_FACTOR = Factor()


def as_factor(given: Any, window: Window, true: Window | None = None) -> Factor:
    """Check the argument in a window. It multiplies a spectrum there, or in a `true` range."""
    if given is None:
        return NO_FACTOR
    curves: list[PhaseSpace | Polyline] = []
    number, parameters = 1.0, []
    for part in given if isinstance(given, list | tuple) and not _is_table(given) else [given]:
        if isinstance(part, PhaseSpace):
            curves.append(part)
        elif _is_table(part):
            curves.append(_read_table(part[0], part[1], window))
        elif is_parameter(part):
            as_number(part, "factor", "positive")
            parameters.append(part)
        elif is_number(part) or isinstance(part, Fixed):
            number *= as_number(part, "factor", "positive")
        elif callable(part) and not is_zfit(part, "interface.ZfitPDF"):
            curves.append(_tabulated(part, window, true or window))
        else:
            raise TypeError(
                "factor must be a number, a function of x, (x, values), a zfit.Parameter or a list of these, "
                f"but holds {type(part).__name__}."
            )
    return Factor(number, parameters, Shape(curves, true or window) if curves else None)


def _is_table(part: Any) -> bool:
    def is_column(each: Any) -> bool:
        return (
            hasattr(each, "__len__")
            and not is_parameter(each)
            and not is_number(each)
            and not _is_table(each)
        )

    return isinstance(part, list | tuple) and len(part) == 2 and all(map(is_column, part))


def _read_table(x: Any, values: Any, window: Window) -> Polyline:
    x, values = read_array(x, "the x of factor"), read_array(values, "factor")
    if x.size != values.size or x.size < 2:
        raise ValueError(
            f"factor has {x.size} places and {values.size} values, but needs a value for each of at least "
            "two. For bins, give their centres."
        )
    x, values = x[order := np.argsort(x)], values[order]
    if not (steps := np.diff(x)).all():
        raise ValueError(f"factor has two values at x = {x[steps.argmin()]:g}.")
    if (
        x[0] - steps[0] > window.low + 1e-9 * window.length
        or x[-1] + steps[-1] < window.high - 1e-9 * window.length
    ):
        raise ValueError(
            f"factor is given from {x[0]:g} to {x[-1]:g}, which does not cover the window ({window.low:g}, "
            f"{window.high:g}). Are both in the same unit?"
        )
    _require_sound(x, values)
    return Polyline(x, values)


def _require_sound(x: np.ndarray, values: np.ndarray) -> None:
    if (unsound := ~((values >= 0) & (values < np.inf))).any():
        raise ValueError(
            f"factor must be finite and non-negative, but is {values[unsound][0]:g} at x = {x[unsound][0]:g}."
        )


def _tabulated(function: Callable[[Any], Any], window: Window, true: Window) -> Polyline:
    """Return a function as a table. Events are smeared in from beyond the window, if it holds there too."""

    def values_at(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                found = np.asarray(function(x.copy()))
            except (TypeError, ValueError):  # written for one number; a fault of its own comes up again
                found = np.array([function(each) for each in x.tolist()])
        if found.dtype.kind not in "fiub" or found.size not in (1, x.size):
            raise ValueError(f"factor must return a real number for each x, not {reprlib.repr(found)}.")
        return np.broadcast_to(found.astype(float).ravel(), x.shape)

    x = window.grid(_FIRST_POINTS)
    _require_sound(x, values := values_at(x))
    outside = max(true.length, window.length) * np.linspace(0, 1, _FIRST_POINTS // 4)[1:] ** 2
    for places in window.low - outside, window.high + outside:
        with contextlib.suppress(Exception):  # it need not be defined there
            found = values_at(beyond := places[(places > 0) | (window.low < 0)])
            sound = np.logical_and.accumulate((found >= 0) & (found < np.inf))
            x, values = np.append(x, beyond[sound]), np.append(values, found[sound])
    x, values = x[order := np.argsort(x)], values[order]
    tolerance, unsure = (
        _TABLE_ERROR * values[(x >= window.low) & (x <= window.high)].max(),
        np.ones(x.size - 1, bool),
    )
    for _ in range(_HALVINGS):
        if not unsure.any() or x.size + unsure.sum() > _MOST_POINTS:
            break
        cells = np.flatnonzero(unsure)
        found = values_at(middles := (x[cells] + x[cells + 1]) / 2)
        _require_sound(middles, found)
        new = np.abs(found - (values[cells] + values[cells + 1]) / 2) > tolerance
        x, values = (
            np.insert(*each)
            for each in ((x, cells[new] + 1, middles[new]), (values, cells[new] + 1, found[new]))
        )
        is_new = np.isin(x, middles[new])
        unsure = is_new[1:] | is_new[:-1]
    return Polyline(x, values)
