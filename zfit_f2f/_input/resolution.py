"""Every form of the `resolution` argument, read into one type."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._differences import differences
from .._series.curve import Window, real
from .._series.gaussian import GaussianKernel, many_gaussian_shapes
from .._series.gridded import GriddedKernel, gridded_shapes, sample_points
from .._series.kernel import Kernel
from .._series.radiation import STRETCHES
from .._tracing import formulas
from .arguments import ParameterLike, as_number, is_number, pdf_window, present_value, value_of
from .parameters import Parameters, Slot, among, borrowed
from .resolution_function import ResolutionFunction
from .traced_pdf import TracedPDF

ResolutionLike: TypeAlias = ParameterLike | Callable[[Any], Any] | ZfitPDF | None

MAX_WINDOW_OVER_WIDTH = 1e10
_POINTS_PER_CORE_WIDTH = 8
_FEWEST_POINTS = 256
_MOST_POINTS = 2**15
_SURVEY_POINTS = 2**13
_STEP = 1e-4  # of a mass or a parameter, for the change that it makes to the resolution
_ROUNDED = 0.1  # of a bin: as far as the rounding of a table lets it overlap the next
_OFFSETS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)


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
        return m * (value_of(self.fraction) if isinstance(self.fraction, ZfitParameter) else self.fraction)


class Core(NamedTuple):
    """The width of a resolution's core and its most likely residual.

    `height_at_ends` is the density where its space cuts it off, relative to the peak. `narrowing` is how many
    times narrower the core is than the grid was laid out for.
    """

    sigma: float
    shift: float = 0.0
    height_at_ends: float = 0.0
    narrowing: float = 0.0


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
    """A Gaussian whose sigma is a number or a parameter, times the mass if it is `relative`.

    PDFs take its `kernel`, which reads the caller's `parts`. Fits pass `values` for its `parameters`.
    """

    def __init__(self, given: ResolutionLike, factor: Any, *, relative: bool = False) -> None:
        self.given, self._factor, self._by_mass = given, factor, relative
        self._depend_on([factor] if isinstance(factor, ZfitParameter) else [])

    def kernel(self, m: tf.Tensor) -> Kernel | None:
        """Return the kernel for a resonance of mass `m`, or None if nothing is smeared."""
        if not self.parts and self._factor == 0:
            return None
        factor = value_of(self._factor) if self.parts else real(self._factor)
        return GaussianKernel(factor * m if self._by_mass else factor)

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
        sigma, rates = self._sigmas(m, values), [None]
        if depth and self._by_mass:
            above, below = (self._sigmas(m * (1 + step), values) for step in (_STEP, -_STEP))
            rates[0] = (above - below) / (2 * _STEP * m)
        if depth > 1:
            rates += list(self._changes(lambda member, at: self._sigmas(m[[member]], at[None])[0], values))
        highest = 2 if any(rate is not None for rate in rates) else depth
        orders = tuple(range(-1 if edges.size else 0, highest + bool(x.size)))
        if len(x) > 1:
            x = np.repeat(x, m.shape[1], axis=0)
        ends, by_place = self._by_place(edges, x[0])
        poles, *found = formulas.call(
            many_gaussian_shapes,
            m,
            gamma,
            sigma if by_place is None else by_place,
            np.concatenate([ends, x[0]]) if len(x) == 1 else x,
            len(x),
            ends.size,
            orders=orders,
            radiated=radiator is not None,
            sigma_by="place" if by_place is not None else "pole" if self.parts or sigma.any() else None,
        )
        by_order, step = dict(zip(orders, found, strict=True)), 1 if by_place is None else 2
        shape, slope, bend = (
            _radiated(_joined(by_order, n, ends.size, step), radiator, n == 1).reshape(*m.shape, -1)
            if n <= highest
            else None
            for n in range(3)
        )
        offsets, weights = (_OFFSETS, _WEIGHTS / _WEIGHTS.sum()) if sigma.any() else (np.zeros(1), np.ones(1))
        sigma = sigma[..., None]
        # The heat equation gives a shape's change with sigma, and Stein's lemma that of a smeared function.
        changes = [rate if rate is None else rate[..., None] * sigma * bend for rate in rates]
        varied = [
            rate
            if rate is None
            else rate[..., None] * (offsets**2 - 1) * weights / np.where(sigma, sigma, np.inf)
            for rate in rates
        ]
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

    def held(self, ties: Sequence[Any] = ()) -> Resolution:
        """Return the same with its parameters fixed, but for those that are constrained."""
        other, tied = copy.copy(self), [each for tie in ties for each in tie.sources]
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

    def _depend_on(self, parts: Any) -> None:
        self.parts: tuple[ZfitParameter | ZfitPDF, ...] = tuple(parts)
        found = {id(p): p for part in parts for p in part.get_params(floating=None, is_yield=False)}
        self._variables = list(found.values())
        with tf.init_scope():
            self.parameters = Parameters([Slot.of(each) for each in self._variables])

    def _present_sigma(self, m: float) -> float:
        return (present_value(self._factor) if self.parts else self._factor) * (m if self._by_mass else 1)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        factor = values + 0 * m if self.parts else np.array([[self._factor]])
        return factor * m if self._by_mass else factor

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


class PointSpreads(Resolution):
    """A Gaussian whose sigma is given for each of some sorted points. Between those it is interpolated."""

    def __init__(self, x: np.ndarray, widths: np.ndarray, sigmas: np.ndarray) -> None:
        super().__init__(sigmas, 0.0)
        self._x, self._spreads, wide = x, sigmas, widths > 0
        self._bare, self._bins = ~wide, np.array([x - widths / 2, x + widths / 2, sigmas])[:, wide]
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
        centres, (low, high, own) = (edges[1:] + edges[:-1])[:, None] / 2, self._bins
        in_bins = own[np.maximum(low - centres, centres - high).argmin(axis=1)] if edges.size else edges
        return np.repeat(edges, 2)[1:-1], np.concatenate([np.repeat(in_bins, 2), at_x])

    def _present_sigma(self, m: float) -> float:
        return float(np.interp(m, self._x, self._spreads))

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(m, self._x, self._spreads)


class _FromFunction(Resolution):
    def __init__(self, given: Any, function: ResolutionFunction, parts: Any) -> None:
        self.given, self._function, self._by_mass = given, function, True
        self._depend_on(parts)

    def kernel(self, m: tf.Tensor) -> Kernel:
        return GaussianKernel(self._function.in_graph(m))

    def _present_sigma(self, m: float) -> float:
        return self._function(m)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows = []
        with borrowed(self._variables):
            for masses, row in zip(m.tolist(), values, strict=True):
                for variable, value in zip(self._variables, row, strict=True):
                    variable.assign(value)
                rows.append(list(map(self._function, masses)))
        return np.array(rows)


class _FromPDF(Resolution):
    def __init__(self, pdf: ZfitPDF) -> None:
        self.given = self._pdf = pdf
        self._support, self._size = pdf_window(pdf, "resolution"), 1
        self._depend_on([pdf])
        with tf.init_scope():
            self._traced = TracedPDF(pdf, in_events=False)
        needed = self.core(0.0).narrowing
        if needed > _MOST_POINTS:
            raise ValueError(
                f"resolution spans {needed / _POINTS_PER_CORE_WIDTH:.0f} times the width of its core; the "
                f"limit is {_MOST_POINTS // _POINTS_PER_CORE_WIDTH}. Define it on a narrower space."
            )
        self._size = max(_FEWEST_POINTS, 2 ** math.ceil(math.log2(needed)))

    def kernel(self, m: tf.Tensor) -> Kernel:
        return GriddedKernel(
            self._pdf.pdf(sample_points(self._support, self._size)), self._support, self._size
        )

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        x = sample_points(self._support, _SURVEY_POINTS)
        density = np.asarray(self._pdf.pdf(x)) if values is None else self._traced(values, x)[0]
        peak = density.max()
        if not (np.isfinite(density).all() and peak > 0 and density.min() >= -1e-6 * peak):
            raise ValueError("resolution must be finite and non-negative on its space, and not all zero.")
        sigma = float(density.mean() * self._support.length / (math.sqrt(2 * math.pi) * peak))
        narrowing = _POINTS_PER_CORE_WIDTH * self._support.length / sigma / self._size
        return Core(sigma, float(x[density.argmax()]), float(density[[0, -1]].max() / peak), narrowing)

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
        points, known = sample_points(self._support, self._size), {}
        stretches = STRETCHES[: 1 if radiator is None else None].view(float).reshape(-1, 2)

        def of_pole(*pole: float, given: tuple[Any, ...]) -> list[np.ndarray]:
            found = [
                formulas.call(gridded_shapes, *pole, each, *given, size=self._size) for each in stretches
            ]
            for order in (0, 1):
                found[0][1 + order] = _radiated(
                    np.array([each[1 + order] for each in found]), radiator, order == 1
                )[0]
            return found[0]

        def of_member(member: int, at: np.ndarray) -> list[np.ndarray]:
            if at.tobytes() not in known:
                known[at.tobytes()] = self._traced(at, points)[0]
            given = known[at.tobytes()], *self._support, edges, x[member % len(x)]
            poles = zip(m[member], gamma[member], strict=True)
            found = [of_pole(*pole, given=given) for pole in poles]
            return list(map(np.array, zip(*found, strict=True)))

        members = [of_member(member, row) for member, row in enumerate(values)]
        poles, shape, slope, weights, residuals, sigma, shift = map(np.array, zip(*members, strict=True))
        changes, varied = [None], [None]
        if depth > 1:
            both = self._changes(lambda member, at: np.hstack(of_member(member, at)[1:4:2]), values)
            changes, varied = (
                [None, *both[..., : shape.shape[-1]]],
                [None, *both[..., shape.shape[-1] :].real],
            )
        return Smeared(
            np.moveaxis(poles, -1, 0),
            shape,
            slope,
            changes,
            residuals[:1, :1],
            [weights, *varied],
            sigma,
            shift,
        )


def _joined(found: dict[int, np.ndarray], order: int, n_ends: int, step: int) -> np.ndarray:
    """Return a derivative's integral over each bin, then its values. At a `step` of 2, bins share no end."""
    parts = [found[order][:, n_ends:]] if order in found else []
    if n_ends:
        parts.insert(0, found[order - 1][:, 1:n_ends:step] - found[order - 1][:, : n_ends - 1 : step])
    return np.concatenate(parts, axis=1)


def _radiated(shapes: np.ndarray, radiator: np.ndarray | None, is_slope: bool) -> np.ndarray:
    """Return the sum of each pole's rows. A slope stands for a move of the pole, which is stretched too."""
    if radiator is None:
        return shapes
    weights = radiator * STRETCHES[:, None] if is_slope else radiator
    return np.einsum("pjn,jn->pn", shapes.reshape(-1, *weights.shape), weights)


def as_resolution(given: ResolutionLike, m: float) -> Resolution:
    """Check the `resolution` argument, trying it at the mass `m`."""
    relative = type(given) is RelativeResolution
    factor: Any = given.fraction if relative else 0.0 if given is None else given  # type: ignore[union-attr]
    if is_number(factor) or isinstance(factor, ZfitParameter):
        number = as_number(factor, "resolution", "non-negative")
        if is_number(factor) or factor.independent:
            return Resolution(given, number if is_number(factor) else factor, relative=relative)
        composed = ResolutionFunction(given if relative else lambda _: value_of(factor), m)  # type: ignore[arg-type]
        return _FromFunction(given, composed, [factor])
    if isinstance(given, ZfitPDF):
        return _FromPDF(given)
    if callable(given):
        function = ResolutionFunction(given, m)
        resolution = _FromFunction(given, function, function.parameters)
        resolution.core(m)
        return resolution
    raise TypeError(
        "resolution must be None, a sigma, a function from mass to sigma or a zfit PDF of the residual, "
        f"not {type(given).__name__}."
    )


def require_some_width(
    gamma: ZfitParameter, resolution: Resolution, m: ZfitParameter, window: Window
) -> None:
    """Refuse a line shape that would be a delta function, or too narrow for floating point."""
    sigma = resolution.core(present_value(m)).sigma
    if present_value(gamma) == 0 and sigma == 0:
        raise ValueError("gamma and resolution are both zero, which leaves a spike of no width.")
    require_resolvable(
        math.hypot(present_value(gamma), sigma), "the line shape, from gamma and resolution,", window
    )


def require_resolvable(width: float, what: str, window: Window) -> None:
    """Refuse a width, other than zero, that rounding would blur."""
    reach = max(window.length, *map(abs, window))
    if 0 < width < reach / MAX_WINDOW_OVER_WIDTH:
        raise ValueError(
            f"{what} is {width:.3g} wide, in a window that reaches {reach:.3g}. The limit on their ratio is "
            f"{MAX_WINDOW_OVER_WIDTH:.0e}. Are both in the same unit?"
        )
