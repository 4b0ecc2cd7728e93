"""Resolutions that hold zfit objects, and the kernels that our PDFs smear with."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import as_number
from .._math.radiation import STRETCHES
from .._math.window import Window
from .._model.parameters import Parameters, Slot, borrowed
from .._model.resolution import (
    Core,
    FunctionResolution,
    Resolution,
    Smeared,
    radiated_sum,
    require_resolvable,
)
from .arguments import pdf_window, present_value, value_of
from .curves.curve import real
from .curves.gridded import GriddedKernel, gridded_shapes, sample_points
from .curves.poles import GaussianKernel, Kernel
from .tracing import TracedPDF, formulas

TANGENT = "f2f_tangent"  # names the one call of Python in our graphs, whose slope is exact

_POINTS_PER_CORE_WIDTH = 8
_FEWEST_POINTS = 256
_MOST_POINTS = 2**15
_SURVEY_POINTS = 2**13


class SigmaFunction:
    """`parameters` are the zfit parameters that the function read when it was tried at the mass `m`."""

    def __init__(self, function: Callable[[Any], Any], m: float) -> None:
        self._function, self._takes_tensors = function, True
        try:
            tf.function(self.in_graph, autograph=False).get_concrete_function(tf.TensorSpec([], tf.float64))
        except Exception:  # written for NumPy; a fault of its own comes up again below
            self._takes_tensors = False
        with tf.GradientTape() as tape:
            sigma = function(real(m) if self._takes_tensors else m)
        if np.size(sigma) != 1:
            raise ValueError(f"resolution must return one sigma for one mass, not {sigma!r}.")
        self.parameters = tuple(v for v in tape.watched_variables() if isinstance(v, ZfitParameter))
        if self.parameters and not self._takes_tensors:
            raise TypeError("resolution reads zfit parameters, so it must be written with zfit.z.numpy.")

    def __call__(self, m: float) -> float:
        """Return sigma."""
        return np.asarray(self._function(real(m) if self._takes_tensors else m), float).item()

    def in_graph(self, m: tf.Tensor) -> tf.Tensor:
        """Return sigma as a tensor. A plain Python function is replaced by its tangent at the mass."""
        if self._takes_tensors:
            return tf.reshape(real(self._function(m)), [])
        frozen = tf.stop_gradient(m)
        value, slope = tf.unstack(
            tf.reshape(tf.numpy_function(self._tangent, [frozen], tf.float64, name=TANGENT), [2])
        )
        return value + slope * (m - frozen)

    def _tangent(self, m: np.ndarray) -> np.ndarray:
        step = 1e-6 * float(m)
        below, value, above = (self(float(m) + k * step) for k in (-1, 0, 1))
        return np.array([value, (above - below) / (2 * step)])


class _OfParts(Resolution):
    """A resolution that reads the caller's zfit objects."""

    def _depend_on(self, parts: Any) -> None:
        self.parts = tuple(parts)
        found = {id(p): p for part in parts for p in part.get_params(floating=None, is_yield=False)}
        self._variables = list(found.values())
        with tf.init_scope():
            self.parameters = Parameters([Slot.of(each) for each in self._variables])


class _ParameterResolution(_OfParts):
    def __init__(self, given: Any, factor: ZfitParameter, *, relative: bool) -> None:
        super().__init__(given, factor, relative=relative)
        self._depend_on([factor])

    def _present_sigma(self, m: float) -> float:
        return present_value(self.factor) * (m if self.by_mass else 1)


class _TracedResolution(FunctionResolution, _OfParts):
    function: SigmaFunction

    def __init__(self, given: Any, function: SigmaFunction, parts: Any) -> None:
        super().__init__(given, function)
        self._depend_on(parts)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows = []
        with borrowed(self._variables):
            for masses, row in zip(m, values, strict=True):
                for variable, value in zip(self._variables, row, strict=True):
                    variable.assign(value)
                rows.append(super()._sigmas(masses[None], row)[0])
        return np.array(rows)


def parameter_resolution(given: Any, factor: ZfitParameter, m: float, *, relative: bool) -> Resolution:
    """Return the Gaussian whose sigma, or whose fraction of the mass, is a parameter."""
    as_number(factor, "resolution", "non-negative")
    if factor.independent:
        return _ParameterResolution(given, factor, relative=relative)
    return _TracedResolution(
        given, SigmaFunction(given if relative else lambda _: value_of(factor), m), [factor]
    )


def traced_resolution(given: Callable[[Any], Any], m: float) -> Resolution:
    """Return the Gaussian whose sigma is a function of the mass, and perhaps of zfit's parameters."""
    function = SigmaFunction(given, m)
    return _TracedResolution(given, function, function.parameters)


def kernel_of(resolution: Resolution, m: tf.Tensor) -> Kernel | None:
    """Return what a PDF smears a resonance of mass `m` with, or None if there is nothing."""
    if isinstance(resolution, PDFResolution):
        return resolution.kernel()
    if isinstance(resolution, _TracedResolution):
        return GaussianKernel(resolution.function.in_graph(m))
    if not resolution.parts and resolution.factor == 0:
        return None
    factor = value_of(resolution.factor) if resolution.parts else real(resolution.factor)
    return GaussianKernel(factor * m if resolution.by_mass else factor)


class PDFResolution(_OfParts):
    """A resolution of any shape, given as a zfit PDF of the residual."""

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

    def kernel(self) -> Kernel:
        """Return it for a PDF of ours."""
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
                found[0][1 + order] = radiated_sum(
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
            changes = [None, *both[..., : shape.shape[-1]]]
            varied = [None, *both[..., shape.shape[-1] :].real]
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
