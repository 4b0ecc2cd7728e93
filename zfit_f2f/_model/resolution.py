"""A Gaussian resolution, whose sigma is a number, a parameter, a function of mass or given by point."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import ParameterLike, as_number, is_parameter
from .._data.hepdata import MAX_ROWS
from .._lazy import zfit_side
from .._math.line_shape import Pole, gaussian_shapes
from .._math.smearing import FEW_OFFSETS, PLAIN, components, skew_of, tangent
from .._math.window import Window
from .parameters import Parameters, among
from .radiation import Radiator

FWHM_PER_SIGMA = 2.355
_MOST_KNOWN = 60_000
_ROUNDED = 0.1  # of a bin: as far as the rounding of a table lets it overlap the next

MAX_WINDOW_OVER_WIDTH = 1e10


@dataclass(frozen=True)
class RelativeResolution:
    """A Gaussian resolution that is a fixed fraction of the mass.

    Parameters
    ----------
    fraction : float or zfit parameter
        Sigma over mass: 0.02 for 2%. Fits smear each true mass by its own sigma.
    """

    fraction: ParameterLike

    def __post_init__(self) -> None:
        as_number(self.fraction, "fraction", "non-negative")

    def __call__(self, m: Any) -> Any:
        """Return sigma at the mass `m`."""
        return m * (
            zfit_side.value_of(self.fraction) if is_parameter(self.fraction) else float(self.fraction)
        )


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
    """Complex line shapes in bins and then at points. The leading axes are fits and poles, or 1.

    `slope` is minus the derivative of `shape` in the pole
    z. `residuals` and `weights` smear any other function. `growth` is the slope of the logarithm of sigma in
    the true mass, or None.
    """

    shape: Any
    slope: Any
    residuals: np.ndarray
    weights: np.ndarray
    growth: Any
    sigma: np.ndarray
    shift: Any


class Resolution:
    """A Gaussian whose sigma is a number, times the mass if it is `relative`.

    Fits pass `values` for its `parameters`. `parts` are the zfit objects that a subclass reads. A subclass
    may be a sum of `gaussians`, or leave the smearing to a `response`. If it `is_unknown`, the first peak
    gives its start.
    """

    parts: tuple[Any, ...] = ()
    parameters = Parameters([])
    gaussians, is_unknown = PLAIN, False
    response: Any = None

    def __init__(self, given: Any, factor: Any, *, relative: bool = False) -> None:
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
        pole: Pole,
        m: np.ndarray,
        values: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: Radiator | None = None,
        offsets: tuple[np.ndarray, np.ndarray] = FEW_OFFSETS,
    ) -> Smeared:
        """Return the shapes of poles, radiated and then smeared. With any `depth`, add their slopes."""
        # A solver may try a spike of no width, and then turns back from what is not finite.
        with np.errstate(all="ignore"):
            growth = None
            if self.by_mass:
                sigma, rate = tangent(partial(self._sigmas, values=values), pole.mu)
                growth = rate / np.where(sigma, sigma, np.inf)
            else:
                sigma = self._sigmas(m, values)
            shape, slope = self._mixed(values, pole, sigma, growth, edges, x, min(depth, 1), radiator)
        residuals, weights = self._quadrature(values, offsets if sigma.any() else PLAIN)
        return Smeared(shape, slope, sigma[..., None] * residuals, weights, growth, np.abs(sigma), 0.0)

    def _mixed(self, values: np.ndarray, *arguments: Any) -> list[Any]:
        """Return the shape and its slope, summed over its Gaussians."""
        return [each if each is None else each[:, :, 0] for each in self._shapes(*arguments)]

    def _quadrature(self, values: np.ndarray, offsets: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        return offsets

    def _shapes(
        self,
        pole: Pole,
        sigma: np.ndarray,
        growth: Any,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: Radiator | None,
        gaussians: tuple[Any, Any] | None = None,
    ) -> list[Any]:
        """Return the shape and its slope, with the axes fits, poles, Gaussians and sites."""
        highest = depth * (1 if growth is None else 2)
        orders = tuple(range(-1 if edges.size else 0, highest + bool(x.size)))
        ends, by_place = self._by_place(edges, x[0])
        stretches, weights = (None, None) if radiator is None else radiator(pole, sigma)
        poles, sigmas = components(pole, sigma, stretches, gaussians or self.gaussians)
        skew = 0.0 if growth is None else skew_of(pole, growth)[..., None, None, None]
        found = gaussian_shapes(
            poles,
            by_place if by_place is not None else sigmas if sigma.any() else None,
            np.concatenate([ends, x[0]]) if len(x) == 1 else x[:, None, None, None],
            orders,
            ends.size,
            skew,
        )
        by_order, step = dict(zip(orders, found, strict=True)), 1 if by_place is None else 2
        shape, *slopes = (_joined(by_order, order, ends.size, step) for order in range(highest + 1))
        slope = slopes[0] if depth else None
        if depth and stretches is not None:
            slope = slope * stretches[..., None, None]
        if highest > 1:  # by the heat equation, as sigma moves with the pole
            slope = slope - growth[..., None, None, None] * sigmas**2 * (1 + 1j * skew) * slopes[1]
        return [
            each
            if each is None
            else each[:, :, 0]
            if weights is None
            else (each * weights[..., None, :]).sum(axis=2)
            for each in (shape, slope)
        ]

    def as_argument(self, parameters: Sequence[Any]) -> Any:
        """Return it for a PDF of ours, given the zfit parameter or number behind each parameter."""
        return self.given

    def binned(self, data: Any) -> Any:
        """Return data in the form that it can predict."""
        return data

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return small changes of its parameters, for differences."""
        return 1e-5 * np.maximum(np.abs(values), np.maximum(np.abs(self.parameters.start), 1e-3))

    def held(self, priors: Sequence[Any] = ()) -> Resolution:
        """Return the same with its parameters fixed, but for those that are constrained."""
        other = copy.copy(self)
        constrained = [each for prior in priors for each in prior.sources]
        other.parameters = Parameters(
            [
                parameter if among(parameter.source, constrained) else parameter._replace(floating=False)
                for parameter in self.parameters
            ],
            self.parameters.constraints,
        )
        return other

    def _by_place(self, edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the bins' ends, and sigma at those and at `x` if it differs by place and not by pole."""
        return edges, None

    def _present_sigma(self, m: float) -> float:
        return self.factor * (m if self.by_mass else 1)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        factor = values[:, :1] + 0 * m if values.size else np.array([[self.factor]])
        return factor * m if self.by_mass else factor

    def sizes(self, values: np.ndarray, sigma: Any) -> np.ndarray:
        """Return the changes of its parameters that would alter it wholly, for a core of that sigma."""
        return np.maximum(np.abs(values), 0.1 * np.minimum(sigma, 1.0) + 1e-12)


class FunctionResolution(Resolution):
    """A Gaussian whose sigma is a caller's `function` of the mass."""

    def __init__(self, given: Any, function: Callable[[float], Any]) -> None:
        super().__init__(given, None, relative=True)
        self.function = function
        self._known: dict[float, float] = {}

    def _present_sigma(self, m: float) -> float:
        if np.size(sigma := self.function(m)) != 1:
            raise ValueError(f"resolution must return one sigma for one mass, not {sigma!r}.")
        return np.asarray(sigma, float).item()

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        # A scan asks for the same masses again and again.
        if self.parts or len(self._known) > _MOST_KNOWN:
            self._known = {}
        known, masses = self._known, m.ravel().tolist()
        known.update({each: self._present_sigma(each) for each in set(masses) - known.keys()})
        return np.reshape([known[each] for each in masses], m.shape)


def _joined(found: dict[int, np.ndarray], order: int, n_ends: int, step: int) -> np.ndarray:
    """Return a derivative's integral over each bin, then its values. At a `step` of 2, bins share no end."""
    parts = [found[order][..., n_ends:]] if order in found else []
    if n_ends:
        parts.insert(0, found[order - 1][..., 1:n_ends:step] - found[order - 1][..., : n_ends - 1 : step])
    return np.concatenate(parts, axis=-1)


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

    def as_argument(self, parameters: Sequence[Any]) -> Any:
        """Refuse."""
        raise ValueError(
            "The fit holds points with a spread for each, which our zfit PDFs lack. So it has no models, "
            "signals or loss. Give one spread or a function of the energy, or a channel for each spread."
        )

    def _present_sigma(self, m: float) -> float:
        return float(np.interp(m, self._x, self._spreads))

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(m, self._x, self._spreads)


def require_resolvable(width: float, what: str, window: Window) -> None:
    """Refuse a width, other than zero, that rounding would blur."""
    reach = max(window.length, *map(abs, window))
    if 0 < width < reach / MAX_WINDOW_OVER_WIDTH:
        raise ValueError(
            f"{what} is {width:.3g} wide, in a window that reaches {reach:.3g}. The limit on their ratio is "
            f"{MAX_WINDOW_OVER_WIDTH:.0e}. Are both in the same unit?"
        )
