"""Resolutions that hold zfit objects, and the kernels that our PDFs smear with."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import interpolate
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import as_number
from .._math.arrays import namespace_of
from .._math.line_shape import Pole
from .._math.smearing import tangent
from .._math.window import Window
from .._model.fitted_resolution import Tailed
from .._model.parameters import Parameter, Parameters, borrowed
from .._model.radiation import Radiator
from .._model.resolution import Core, FunctionResolution, Resolution, Smeared, require_resolvable
from .arguments import as_parameter, pdf_window, present_value, value_of
from .curves.curve import real
from .curves.gridded import GriddedKernel, gridded_shapes, sample_points
from .curves.poles import GaussianKernel, Kernel, SharpKernel
from .tracing import TracedPDF, formulas

TANGENT = "f2f_tangent"  # names the one call of Python in our graphs, whose slope is exact

_POINTS_PER_CORE_WIDTH = 8
_FEWEST_POINTS = 256
_MOST_POINTS = 2**15
_SURVEY_POINTS = 2**13
_KNOT_STEP, _MOST_KNOTS = 0.12, 33  # in ln m, between the PDFs that are taken from a function
_POLE_STEP = 1e-3  # of a line's width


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
            self.parameters = Parameters([Parameter.of(each) for each in self._variables])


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


def traced_resolution(given: Callable[[Any], Any], m: float, window: Window) -> Resolution:
    """Return the resolution of a function of the mass, which may read zfit's parameters or return a PDF."""
    tried = None
    with tf.init_scope(), contextlib.suppress(Exception):  # a fault of its own comes up again below
        tried = given(m)
    if isinstance(tried, ZfitPDF):
        low = max(window.low, window.high / 100)
        count = int(np.clip(math.ceil(math.log(window.high / low) / _KNOT_STEP) + 1, 5, _MOST_KNOTS))
        masses = np.geomspace(low, window.high, count)
        return PDFResolution(given, [given(each) for each in masses.tolist()], masses)
    function = SigmaFunction(given, m)
    return _TracedResolution(given, function, function.parameters)


def tailed_resolution(given: Tailed, m: float) -> Resolution:
    """Return a Gaussian with tails, for a PDF."""
    sigma, *tails = (as_parameter(each, "resolution") for each in (given.sigma, *given.tails))
    return _TracedResolution(
        Tailed(sigma, tuple(tails)), SigmaFunction(lambda _: value_of(sigma), m), [sigma, *tails]
    )


def kernel_of(resolution: Resolution, m: tf.Tensor, pole: Pole, *, per_mass: bool) -> Kernel | None:
    """Return what a PDF smears a resonance with, or None if there is nothing."""
    if isinstance(resolution, PDFResolution):
        return resolution.kernel(pole.mu if per_mass else m, per_mass=per_mass)
    if resolution.response is not None:
        return SharpKernel(resolution.response.blur(pole))
    if isinstance(given := resolution.given, Tailed):
        return GaussianKernel(value_of(given.sigma), tails=list(map(value_of, given.tails)))
    if isinstance(resolution, _TracedResolution):
        sigma_at = resolution.function.in_graph
    elif not resolution.parts and resolution.factor == 0:
        return None
    else:
        factor = value_of(resolution.factor) if resolution.parts else real(resolution.factor)
        if not resolution.by_mass:
            return GaussianKernel(factor)
        sigma_at = partial(tf.multiply, factor)
    if not per_mass:
        return GaussianKernel(sigma_at(m))
    sigma, slope = tangent(sigma_at, pole.mu)
    return GaussianKernel(sigma, tf.math.divide_no_nan(slope, sigma))


class PDFResolution(_OfParts):
    """A resolution of any shape, given as a zfit PDF of the residual, or as one at each of some masses.

    Between those masses it is a cubic in ln m, and beyond them it stays as it is.
    """

    def __init__(self, given: Any, pdfs: Sequence[ZfitPDF], masses: np.ndarray | None = None) -> None:
        self.given, self._pdfs, self.by_mass = given, list(pdfs), masses is not None
        self._ranges = [pdf_window(each, "resolution") for each in pdfs]
        self._support, self._size = Window(np.min(self._ranges).item(), np.max(self._ranges).item()), 1
        self._depend_on(pdfs)
        with tf.init_scope():
            self._traced = [TracedPDF(each, in_events=False) for each in pdfs]
        self._known: dict[int, tuple[bytes, np.ndarray]] = {}
        self._mixing: Any = None
        if masses is not None:
            self._mixing = interpolate.CubicSpline(np.log(masses), np.eye(masses.size))
        needed = max(self.core(m).narrowing for m in ([1.0] if masses is None else masses[[0, -1]]))
        if needed > _MOST_POINTS:
            raise ValueError(
                f"resolution spans {needed / _POINTS_PER_CORE_WIDTH:.0f} times the width of its core; the "
                f"limit is {_MOST_POINTS // _POINTS_PER_CORE_WIDTH}. Define it on a narrower space."
            )
        self._size = max(_FEWEST_POINTS, 2 ** math.ceil(math.log2(needed)))

    def kernel(self, m: tf.Tensor, *, per_mass: bool) -> Kernel:
        """Return it for a PDF of ours."""
        rows = self._normalised(self._size, lambda index, x: tf.reshape(real(self._pdfs[index].pdf(x)), [-1]))
        if not (per_mass and self.by_mass):
            return GriddedKernel(self._mixed_at(m, rows), self._support, self._size)
        weights, slopes = tangent(partial(self._mixed_at, rows=rows), m)
        return GriddedKernel(weights, self._support, self._size, slopes, _growth_of(weights, slopes))

    def _normalised(self, size: int, density: Callable[[int, np.ndarray], Any]) -> Any:
        """Return each PDF's share in each of some cells."""
        x, rows = sample_points(self._support, size), []
        for index, (low, high) in enumerate(self._ranges):
            row = density(index, np.clip(x, low, high)) * ((x > low) & (x < high)).astype(float)
            with np.errstate(all="ignore"):
                rows.append(row / namespace_of(row).sum(row))
        return namespace_of(rows[0]).stack(rows)

    def _rows_at(self, size: int, values: np.ndarray) -> np.ndarray:
        def density(index: int, x: np.ndarray) -> np.ndarray:
            traced = self._traced[index]
            own = [
                values[at]
                for each in traced.variables
                for at, other in enumerate(self._variables)
                if other is each
            ]
            return traced(np.array(own, float), x)[0]

        kept = self._known.get(size)
        if kept is None or kept[0] != values.tobytes():
            kept = self._known[size] = values.tobytes(), self._normalised(size, density)
        return kept[1]

    def _mixed_at(self, m: Any, rows: Any) -> Any:
        if self._mixing is None:
            return rows[0]
        xp, knots = namespace_of(m), self._mixing.x
        place = xp.clip(xp.log(m), knots[0], knots[-1])
        cell = xp.clip(xp.floor((place - knots[0]) / (knots[1] - knots[0])), 0.0, knots.size - 2.0)
        chosen = xp.maximum(1 - abs(xp.stop_gradient(cell) - np.arange(knots.size - 1.0)), 0.0)
        shares = 0.0
        for coefficients in self._mixing.c:
            shares = shares * (place - knots[:-1])[:, None] + coefficients
        return xp.sum(xp.sum(chosen[:, None] * shares, 0)[:, None] * rows, 0)

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        if values is None:
            rows = self._normalised(_SURVEY_POINTS, lambda index, x: np.ravel(self._pdfs[index].pdf(x)))
        else:
            rows = self._rows_at(_SURVEY_POINTS, values)
        if not (np.isfinite(rows).all() and rows.min() >= -1e-6 * rows.max()):
            raise ValueError("resolution must be finite and non-negative on its space, and not all zero.")
        density, x = self._mixed_at(max(float(m), 1e-300), rows), sample_points(self._support, _SURVEY_POINTS)
        sigma = float(density.mean() * self._support.length / (math.sqrt(2 * math.pi) * density.max()))
        narrowing = _POINTS_PER_CORE_WIDTH * self._support.length / sigma / self._size
        cut = max(
            row[(x > low) & (x < high)][[0, -1]].max() / row.max()
            for row, (low, high) in zip(rows, self._ranges, strict=True)
        )
        return Core(sigma, float(x[density.argmax()]), float(cut), narrowing)

    def smear(
        self,
        pole: Pole,
        m: np.ndarray,
        values: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: Radiator | None = None,
        offsets: Any = None,
    ) -> Smeared:
        radiation = None if radiator is None else radiator.radiation

        def shapes(mu: float, h: float, rows: np.ndarray, at: np.ndarray) -> list[Any]:
            weights, slopes = tangent(partial(self._mixed_at, rows=rows), mu)
            given = mu, h, weights, slopes, *self._support, edges, at
            found = formulas.call(gridded_shapes, *given, size=self._size, radiation=radiation)
            return [*found, _growth_of(weights, slopes)]

        def of_pole(mu: float, h: float, *others: np.ndarray) -> list[Any]:
            found = shapes(mu, h, *others)
            if depth and (self.by_mass or radiation is not None):  # then moving the pole is not moving x
                step = _POLE_STEP * math.hypot(h, found[4])
                found[1] = (shapes(mu - step, h, *others)[0] - shapes(mu + step, h, *others)[0]) / (2 * step)
            return found

        of_fits = []
        for batch_index, at in enumerate(values):
            others = self._rows_at(self._size, at), x[batch_index % len(x)]
            found = [
                of_pole(mu, h, *others)
                for mu, h in zip(pole.mu[batch_index], pole.h[batch_index], strict=True)
            ]
            of_fits.append(list(map(np.array, zip(*found, strict=True))))
        shape, slope, residuals, weights, sigma, shift, growth = map(np.array, zip(*of_fits, strict=True))
        return Smeared(
            shape,
            slope,
            residuals[:1, :1],
            weights,
            growth if self.by_mass else None,
            sigma,
            shift,
        )


def _growth_of(weights: Any, slopes: Any) -> Any:
    """Return the slope of the logarithm of a kernel's width, which is one over the sum of its squares."""
    xp = namespace_of(weights)
    return -2 * xp.sum(weights * slopes) / xp.sum(weights * weights)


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
