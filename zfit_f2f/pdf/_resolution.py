"""Every form of the `resolution` argument, turned into a kernel of the series layer."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._input.arguments import ParameterLike, as_number, is_number, pdf_window, present_value, value_of
from .._series.curve import Window, real
from .._series.gaussian import GaussianKernel
from .._series.kernel import Kernel
from .._series.gridded import GriddedKernel, sample_points

ResolutionLike: TypeAlias = ParameterLike | Callable[[Any], Any] | ZfitPDF | None

MAX_WINDOW_OVER_WIDTH = 1e10
_POINTS_PER_CORE_WIDTH = 8
_FEWEST_POINTS = 256
_MOST_POINTS = 2**15
_SURVEY_POINTS = 2**13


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


class Resolution:
    """No smearing; the base of the other forms.

    `fingerprint` changes with what a trace would hold fixed, such as a global that a function reads.
    """

    parts: tuple[ZfitParameter | ZfitPDF, ...] = ()
    fingerprint = b""

    def kernel(self, m: tf.Tensor) -> Kernel | None:
        """Return the kernel for a resonance of mass `m`."""
        return None

    def sigma(self, m: float) -> float:
        """Return the present width of the resolution's core at the mass `m`."""
        return 0.0

    def shift(self) -> float:
        """Return the present most likely residual."""
        return 0.0

    def height_at_ends(self) -> float:
        """Return the density where the resolution's space cuts it off, relative to its peak."""
        return 0.0

    def narrowing(self) -> float:
        """Return how many times narrower the core is now than the grid was laid out for."""
        return 0.0


class FixedGaussian(Resolution):
    """A Gaussian that one number describes: its sigma, or its sigma over the mass if it is `relative`."""

    def __init__(self, number: float | tf.Tensor, *, relative: bool) -> None:
        self.number, self.relative = number, relative

    def kernel(self, m: tf.Tensor) -> Kernel:
        """Return the kernel for a resonance of mass `m`."""
        return GaussianKernel(real(self._sigma_at(m)))

    def sigma(self, m: float) -> float:
        """Return the sigma at the mass `m`."""
        return _checked(self._sigma_at(m), m)

    def _sigma_at(self, m: Any) -> Any:
        return self.number * m if self.relative else self.number


class _Gaussian(Resolution):
    def __init__(
        self,
        sigma_at: Callable[[tf.Tensor], tf.Tensor],
        parts: tuple[ZfitParameter, ...],
        fingerprint: bytes = b"",
    ) -> None:
        self._sigma_at, self.parts, self.fingerprint = sigma_at, parts, fingerprint

    def kernel(self, m: tf.Tensor) -> Kernel:
        return GaussianKernel(self._sigma_at(m))

    def sigma(self, m: float) -> float:
        return _checked(float(self._sigma_at(real(m))), m)


def _checked(sigma: float, m: float) -> float:
    if not 0 <= sigma < math.inf:
        raise ValueError(f"resolution must be finite and non-negative, but is {sigma:g} at m = {m:g}.")
    return float(sigma)


class _Residual(Resolution):
    def __init__(self, pdf: ZfitPDF) -> None:
        self._pdf, self._support, self.parts = pdf, pdf_window(pdf, "resolution"), (pdf,)
        needed = _POINTS_PER_CORE_WIDTH * self._support.length / self.sigma(0.0)
        if needed > _MOST_POINTS:
            raise ValueError(
                f"resolution spans {needed / _POINTS_PER_CORE_WIDTH:.0f} times the width of its core; the "
                f"limit is {_MOST_POINTS // _POINTS_PER_CORE_WIDTH}. Define it on a narrower space."
            )
        self._size = max(_FEWEST_POINTS, 2 ** math.ceil(math.log2(needed)))

    def kernel(self, m: tf.Tensor) -> Kernel:
        values = self._pdf.pdf(sample_points(self._support, self._size))
        return GriddedKernel(values, self._support, self._size)

    def sigma(self, m: float) -> float:
        values = self._values()
        return float(values.mean() * self._support.length / (math.sqrt(2 * math.pi) * values.max()))

    def shift(self) -> float:
        return float(sample_points(self._support, _SURVEY_POINTS)[self._values().argmax()])

    def height_at_ends(self) -> float:
        values = self._values()
        return float(max(values[0], values[-1]) / values.max())

    def narrowing(self) -> float:
        return _POINTS_PER_CORE_WIDTH * self._support.length / self.sigma(0.0) / self._size

    def _values(self) -> np.ndarray:
        values = np.asarray(self._pdf.pdf(sample_points(self._support, _SURVEY_POINTS)))
        if not (np.isfinite(values).all() and values.max() > 0 and values.min() >= -1e-6 * values.max()):
            raise ValueError("resolution must be finite and non-negative on its space, and not all zero.")
        return values


def as_resolution(resolution: ResolutionLike, m: float) -> Resolution:
    """Check `resolution`, trying it at the mass `m`."""
    if resolution is None or (is_number(resolution) and resolution == 0):
        return Resolution()
    if is_number(resolution):
        return FixedGaussian(as_number(resolution, "resolution", "non-negative"), relative=False)
    if type(resolution) is RelativeResolution and is_number(resolution.fraction):
        return FixedGaussian(float(resolution.fraction), relative=True)
    if isinstance(resolution, ZfitParameter):
        as_number(resolution, "resolution", "non-negative")
        return _Gaussian(lambda _: value_of(resolution), (resolution,))
    if isinstance(resolution, ZfitPDF):
        return _Residual(resolution)
    if callable(resolution):
        gaussian = _from_function(resolution, m)
        gaussian.sigma(m)
        return gaussian
    raise TypeError(
        "resolution must be None, a sigma, a function from mass to sigma or a zfit PDF of the residual, "
        f"not {type(resolution).__name__}."
    )


def _from_function(function: Callable[[Any], Any], m: float) -> _Gaussian:
    def traced(mass: tf.Tensor) -> tf.Tensor:
        return tf.reshape(real(function(mass)), [])

    try:
        graph = (
            tf.function(traced, autograph=False).get_concrete_function(tf.TensorSpec([], tf.float64)).graph
        )
    except Exception:  # written for NumPy; a fault of its own comes up again below
        graph = None

    with tf.GradientTape() as tape:
        sigma = function(m if graph is None else real(m))
    if np.size(sigma) != 1:
        raise ValueError(f"resolution must return one sigma for one mass, not {sigma!r}.")
    parameters = tuple(v for v in tape.watched_variables() if isinstance(v, ZfitParameter))
    if graph is not None:
        return _Gaussian(traced, parameters, _fingerprint(graph))
    if parameters:
        raise TypeError("resolution reads zfit parameters, so it must be written with zfit.z.numpy.")
    return _Gaussian(_differentiable(function), ())


def _fingerprint(graph: tf.Graph) -> bytes:
    """Return a traced function's steps, its constants and the identity of what it captured."""
    captured = [
        b"%d" % id(each) if each.dtype == tf.resource else each.numpy().tobytes()
        for each in graph.external_captures
    ]
    return b"".join([graph.as_graph_def().SerializeToString(deterministic=True), *captured])


def _differentiable(function: Callable[[float], Any]) -> Callable[[tf.Tensor], tf.Tensor]:
    """Wrap a plain Python function in its tangent at the present mass."""

    def tangent(m: np.ndarray) -> np.ndarray:
        step = 1e-6 * float(m)
        below, value, above = (np.asarray(function(float(m) + k * step), float).item() for k in (-1, 0, 1))
        return np.array([value, (above - below) / (2 * step)])

    def sigma_at(m: tf.Tensor) -> tf.Tensor:
        frozen = tf.stop_gradient(m)
        value, slope = tf.unstack(tf.reshape(tf.numpy_function(tangent, [frozen], tf.float64), [2]))
        return value + slope * (m - frozen)

    return sigma_at


def require_some_width(
    gamma: ZfitParameter, resolution: Resolution, m: ZfitParameter, window: Window
) -> None:
    """Refuse a line shape that would be a delta function, or too narrow for floating point."""
    sigma = resolution.sigma(present_value(m))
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
