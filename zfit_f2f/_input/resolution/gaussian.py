"""A Gaussian resolution, which is also the base of the other kinds."""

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

from ..._differences import differences
from ..._series.curve import Window, real
from ..._series.gaussian import GaussianKernel, many_gaussian_shapes
from ..._series.kernel import Kernel
from ..._series.radiation import STRETCHES
from ..._tracing import formulas
from ..arguments import ParameterLike, as_number, present_value, value_of
from ..parameters import Parameters, Slot, among

ResolutionLike: TypeAlias = ParameterLike | Callable[[Any], Any] | ZfitPDF | None

FWHM_PER_SIGMA = 2.355
_STEP = 1e-4  # of a mass or a parameter, for the change that it makes to the resolution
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
        sigma = self._sigmas(m, values)
        rates: list[Any] = [None]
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

    def held(self, ties: Sequence[Any] = ()) -> Resolution:
        """Return the same with its parameters fixed, but for those that are constrained."""
        other = copy.copy(self)
        tied = [each for tie in ties for each in tie.sources]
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


class TrialResolution(Resolution):
    """A Gaussian whose sigma is fitted, from a rough start. It is no caller's, and no PDF takes it."""

    def __init__(self, start: float) -> None:
        super().__init__(None, start)
        self.parameters = Parameters([Slot("sigma", start, start / 100, 10 * start)])

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values + 0 * m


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
