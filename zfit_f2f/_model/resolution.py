"""A Gaussian resolution, whose sigma is a number, a parameter, a function of mass or given by point."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._data.arguments import ParameterLike, as_number, is_number, is_parameter
from .._data.hepdata import MAX_ROWS
from .._lazy import is_loaded, is_zfit, zfit_side
from .._math.differences import differences
from .._math.line_shape import Pole, gaussian_shapes
from .._math.radiation import STRETCHES
from .._math.window import Window
from .parameters import Parameters, Slot, among

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

ResolutionLike: TypeAlias = "ParameterLike | Callable[[Any], Any] | ZfitPDF | None"

FWHM_PER_SIGMA = 2.355
_STEP = 1e-4  # of a mass or a parameter, for the change that it makes to the resolution
_OFFSETS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)

_ROUNDED = 0.1  # of a bin: as far as the rounding of a table lets it overlap the next

MAX_WINDOW_OVER_WIDTH = 1e10


@dataclass(frozen=True)
class RelativeResolution:
    """A Gaussian resolution that is a fixed fraction of the mass.

    Parameters
    ----------
    fraction : float or zfit parameter
        Sigma over mass: 0.02 for 2%. Sigma is taken at the resonance's mass.
    """

    fraction: ParameterLike

    def __post_init__(self) -> None:
        as_number(self.fraction, "fraction", "non-negative")

    def __call__(self, m: Any) -> Any:
        """Return sigma at the mass `m`."""
        return m * (zfit_side.value_of(self.fraction) if is_parameter(self.fraction) else self.fraction)


class Core(NamedTuple):
    """The width of a resolution's core and its most likely residual.

    `height_at_ends` is the density where its space cuts it off, relative to the peak. `narrowing` is how many
    times narrower the core is than the grid was laid out for.
    """

    sigma: float
    shift: float = 0.0
    height_at_ends: float = 0.0
    narrowing: float = 0.0

    def seen(self, m: float, gamma: float, window: Window) -> tuple[float, float]:
        """Return where a pole is seen through it, and its half width there, which is never zero."""
        return m + self.shift, max(math.hypot(gamma / 2, self.sigma), 1e-6 * window.length)


class Smeared(NamedTuple):
    """Complex line shapes in bins and then at points. The leading axes are members and poles, or 1.

    `poles` holds z and its derivatives in mass and width, and `slope` is the derivative of `shape` in x.
    `changes` are those of `shape` through the resolution: with the mass, or None, then with each parameter.
    `residuals` smear a smooth function, with `weights` for the shape and then for each change.
    """

    poles: np.ndarray
    shape: Any
    slope: Any
    changes: list[Any]
    residuals: np.ndarray
    weights: list[Any]
    sigma: np.ndarray
    shift: Any


class Resolution:
    """A Gaussian whose sigma is a number, times the mass if it is `relative`.

    Fits pass `values` for its `parameters`. `parts` are the zfit objects that a subclass reads.
    """

    parts: tuple[Any, ...] = ()
    parameters = Parameters([])

    def __init__(self, given: ResolutionLike, factor: Any, *, relative: bool = False) -> None:
        self.given, self.factor, self.by_mass = given, factor, relative

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        """Return the core at the mass `m`; by default for the parameters' present values."""
        sigma = (
            self._present_sigma(m) if values is None else self._sigmas(np.array([[m]]), values[None]).item()
        )
        if not 0 <= sigma < math.inf:
            raise ValueError(f"resolution must be finite and non-negative, but is {sigma:g} at m = {m:g}.")
        return Core(float(sigma))

    def smear(
        self,
        m: np.ndarray,
        gamma: np.ndarray,
        values: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: np.ndarray | None = None,
    ) -> Smeared:
        """Return the shapes of poles. A `depth` of 1 adds what moves with a pole, and of 2 all changes.

        With the weights of a `radiator`, they are radiated before they are smeared.
        """
        sigma = self._sigmas(m, values)
        rates: list[Any] = [None]
        if depth and self.by_mass:
            above, below = (self._sigmas(m * (1 + step), values) for step in (_STEP, -_STEP))
            rates[0] = (above - below) / (2 * _STEP * m)
        if depth > 1:
            rates += list(self._changes(lambda member, at: self._sigmas(m[[member]], at[None])[0], values))
        highest = 2 if any(rate is not None for rate in rates) else depth
        orders = tuple(range(-1 if edges.size else 0, highest + bool(x.size)))
        if len(x) > 1:
            x = np.repeat(x, m.shape[1], axis=0)
        ends, by_place = self._by_place(edges, x[0])
        poles, found = _many_shapes(
            m,
            gamma,
            by_place[None]
            if by_place is not None
            else (sigma + 0 * m).reshape(-1, 1)
            if sigma.any()
            else None,
            np.concatenate([ends, x[0]])[None] if len(x) == 1 else x,
            orders,
            ends.size,
            radiated=radiator is not None,
            is_by_pole=by_place is None,
        )
        by_order = dict(zip(orders, found, strict=True))
        step = 1 if by_place is None else 2
        shape, slope, bend = (
            radiated_sum(_joined(by_order, n, ends.size, step), radiator, n == 1).reshape(*m.shape, -1)
            if n <= highest
            else None
            for n in range(3)
        )
        offsets, weights = (_OFFSETS, _WEIGHTS / _WEIGHTS.sum()) if sigma.any() else (np.zeros(1), np.ones(1))
        sigma = sigma[..., None]
        # The heat equation gives a shape's change with sigma, and Stein's lemma that of a smeared function.
        changes = [rate if rate is None else rate[..., None] * sigma * bend for rate in rates]
        by_sigma = (offsets**2 - 1) * weights / np.where(sigma, sigma, np.inf)
        varied = [rate if rate is None else rate[..., None] * by_sigma for rate in rates]
        return Smeared(
            poles.reshape(3, *m.shape),
            shape,
            slope,
            changes,
            sigma * offsets,
            [weights, *varied],
            np.abs(sigma[..., 0]),
            0.0,
        )

    def held(self, priors: Sequence[Any] = ()) -> Resolution:
        """Return the same with its parameters fixed, but for those that are constrained."""
        other = copy.copy(self)
        tied = [each for prior in priors for each in prior.sources]
        other.parameters = Parameters(
            [
                slot if among(slot.source, tied) else slot._replace(floating=False)
                for slot in self.parameters.slots
            ]
        )
        return other

    def _by_place(self, edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the bins' ends, and sigma at those and at `x` if it differs by place and not by pole."""
        return edges, None

    def _present_sigma(self, m: float) -> float:
        return self.factor * (m if self.by_mass else 1)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        factor = values + 0 * m if values.size else np.array([[self.factor]])
        return factor * m if self.by_mass else factor

    def sizes(self, values: np.ndarray, sigma: Any) -> np.ndarray:
        """Return the changes of its parameters that would alter it wholly, for a core of that sigma."""
        return np.maximum(np.abs(values), 0.1 * np.minimum(sigma, 1.0) + 1e-12)

    def _changes(self, function: Callable[[int, np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Return the derivatives of a function of a member and its values, as (parameters, members, ...)."""
        steps = _STEP * np.maximum(np.maximum(np.abs(values), np.abs(self.parameters.start)), 1e-4)
        rows = [
            differences(partial(function, member), at, steps[member], self.parameters, range(at.size))
            for member, at in enumerate(values)
        ]
        return np.swapaxes(rows, 0, 1)


class TrialResolution(Resolution):
    """A Gaussian whose sigma is fitted, from a rough start. It is no caller's, and no PDF takes it."""

    def __init__(self, start: float) -> None:
        super().__init__(None, start)
        self.parameters = Parameters([Slot("sigma", start, start / 100, 10 * start)])


class FunctionResolution(Resolution):
    """A Gaussian whose sigma is a caller's `function` of the mass."""

    def __init__(self, given: Any, function: Callable[[float], Any]) -> None:
        super().__init__(given, None, relative=True)
        self.function = function

    def _present_sigma(self, m: float) -> float:
        if np.size(sigma := self.function(m)) != 1:
            raise ValueError(f"resolution must return one sigma for one mass, not {sigma!r}.")
        return np.asarray(sigma, float).item()

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.array([list(map(self._present_sigma, row)) for row in m.tolist()])


def _joined(found: dict[int, np.ndarray], order: int, n_ends: int, step: int) -> np.ndarray:
    """Return a derivative's integral over each bin, then its values. At a `step` of 2, bins share no end."""
    parts = [found[order][:, n_ends:]] if order in found else []
    if n_ends:
        parts.insert(0, found[order - 1][:, 1:n_ends:step] - found[order - 1][:, : n_ends - 1 : step])
    return np.concatenate(parts, axis=1)


def radiated_sum(shapes: np.ndarray, radiator: np.ndarray | None, is_slope: bool) -> np.ndarray:
    """Return the sum of each pole's rows. A slope stands for a move of the pole, which is stretched too."""
    if radiator is None:
        return shapes
    weights = radiator * STRETCHES[:, None] if is_slope else radiator
    return np.einsum("pjn,jn->pn", shapes.reshape(-1, *weights.shape), weights)


class PointSpreads(Resolution):
    """A Gaussian whose sigma is given for each of some sorted points. Between those it is interpolated."""

    def __init__(self, x: np.ndarray, widths: np.ndarray, sigmas: np.ndarray) -> None:
        super().__init__(sigmas, 0.0)
        self._x, self._spreads, wide = x, sigmas, widths > 0
        self._bare = ~wide
        self._bins = np.array([x - widths / 2, x + widths / 2, sigmas])[:, wide]
        if wide.sum() > MAX_ROWS:
            raise ValueError(f"resolution is given for each of {wide.sum()} bins; the limit is {MAX_ROWS}.")
        low, high, own = self._bins
        overlaps = np.minimum.outer(high, high) - np.maximum.outer(low, low)
        if (
            clash := (overlaps > _ROUNDED * np.minimum.outer(high - low, high - low)) & (own != own[:, None])
        ).any():
            raise ValueError(
                f"resolution differs between bins that overlap, near {low[clash.any(axis=0)][0]:g}. Give "
                "those as separate channels."
            )

    def _by_place(self, edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        # Two points at one energy may have different spreads, which no interpolation gives back.
        is_data = np.array_equal(x, self._x[self._bare])
        at_x = self._spreads[self._bare] if is_data else np.interp(x, self._x, self._spreads)
        centres = (edges[1:] + edges[:-1])[:, None] / 2
        low, high, own = self._bins
        in_bins = own[np.maximum(low - centres, centres - high).argmin(axis=1)] if edges.size else edges
        return np.repeat(edges, 2)[1:-1], np.concatenate([np.repeat(in_bins, 2), at_x])

    def _present_sigma(self, m: float) -> float:
        return float(np.interp(m, self._x, self._spreads))

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(m, self._x, self._spreads)


def as_resolution(given: ResolutionLike, m: float) -> Resolution:
    """Check the `resolution` argument, trying it at the mass `m`."""
    relative = type(given) is RelativeResolution
    factor: Any = given.fraction if relative else 0.0 if given is None else given  # type: ignore[union-attr]
    if is_number(factor):
        return Resolution(given, as_number(factor, "resolution", "non-negative"), relative=relative)
    if is_parameter(factor):
        return zfit_side.parameter_resolution(given, factor, m, relative=relative)
    if is_zfit(given, "interface.ZfitPDF"):
        return zfit_side.PDFResolution(given)
    if callable(given):
        # With zfit loaded, a function may read its parameters.
        resolution = (
            zfit_side.traced_resolution(given, m) if is_loaded("zfit") else FunctionResolution(given, given)
        )
        resolution.core(m)
        return resolution
    raise TypeError(
        "resolution must be None, a sigma, a function from mass to sigma or a zfit PDF of the residual, "
        f"not {type(given).__name__}."
    )


def require_resolvable(width: float, what: str, window: Window) -> None:
    """Refuse a width, other than zero, that rounding would blur."""
    reach = max(window.length, *map(abs, window))
    if 0 < width < reach / MAX_WINDOW_OVER_WIDTH:
        raise ValueError(
            f"{what} is {width:.3g} wide, in a window that reaches {reach:.3g}. The limit on their ratio is "
            f"{MAX_WINDOW_OVER_WIDTH:.0e}. Are both in the same unit?"
        )


def _many_shapes(
    m: np.ndarray,
    gamma: np.ndarray,
    sigma: np.ndarray | None,
    x: np.ndarray,
    orders: tuple[int, ...],
    n_edges: int,
    *,
    radiated: bool,
    is_by_pole: bool,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return poles with their slopes, and their shapes as rows. If `radiated`, each stretch has a row."""
    m, gamma = m.reshape(-1, 1), gamma.reshape(-1, 1)
    # A solver may try a spike of no width, and then turns back from what is not finite.
    with np.errstate(all="ignore"):
        pole = seen = Pole.of(m, gamma)
        if radiated:
            seen = Pole(*(part.reshape(-1, 1) for part in pole.stretched(STRETCHES.real, STRETCHES.imag)))
            if is_by_pole and sigma is not None:
                sigma = np.repeat(sigma, STRETCHES.size, axis=0)
        return pole.with_slopes(m, gamma), gaussian_shapes(seen, sigma, x, orders, n_edges)
