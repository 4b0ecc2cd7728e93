"""Detector resolutions that depend on zfit objects, and the kernels that our PDFs smear with.

A resolution is the density kappa(r | y) of the *residual* r, measured minus true mass, at the true mass y. It
turns a true signal T into ``S(x) = int kappa(x - y | y) T(y) dy`` ("Through a detector" in docs/method.md).
Two kinds of object stand for it:

* A `Resolution` (`_model/resolution.py`) serves the NumPy fits. They pass it the `values` of its parameters,
  and it smears the line shapes of poles. A `Pole` is ``z = mu - i h``, about the mass and the half width.
* A `Kernel` (`curves/poles.py`) serves our zfit PDFs. It is the resolution as tensors, at one mass and at the
  parameters' present values. `kernel_of` makes it from a `Resolution`, so a new kind needs a branch there.

Both kinds give a `ResidualDensity` (`_math/convolution.py`), which smears a background times a factor.

`as_resolution`, in `_model/detector.py`, reads a user's argument ``resolution``. It calls this module for the
forms that need zfit or TensorFlow:

=========================================  ======================  =================================
the argument                               read by                 kappa
=========================================  ======================  =================================
a zfit parameter, as sigma or sigma / y    `parameter_resolution`  a Gaussian
a function from y to sigma                 `traced_resolution`     a Gaussian
a zfit PDF of r                            `PDFResolution`         that PDF, on a grid
a function from y to such a PDF            `traced_resolution`     those PDFs, interpolated in ln y
=========================================  ======================  =================================

Each `Resolution` keeps that argument as `given`. To *trace* a function is to run it on symbolic tensors, so
that TensorFlow records it as a graph. ``tf.init_scope()`` steps out of any graph that is being recorded.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from scipy import interpolate
from zfit.interface import ZfitParameter, ZfitPDF

from .._data.arguments import as_number
from .._math.arrays import ArrayOrTensor, namespace_of
from .._math.bases import UNIT_WEIGHTS
from .._math.convolution import GaussianSum, GrowingGaussian, ResidualDensity, cell_nodes, sigma_knots
from .._math.line_shape import Pole
from .._math.smearing import WITH_TAILS, tail_shares, tangent
from .._math.window import Feature, Window
from .._model.detector import as_resolution
from .._model.empirical_resolution import FixedMixture
from .._model.fitted_resolution import Tailed
from .._model.parameters import Parameter, Parameters, borrowed
from .._model.radiation import Radiation, Radiator
from .._model.resolution import Core, FunctionResolution, Resolution, Smeared, require_resolvable
from .arguments import as_parameter, pdf_window, present_value, value_of
from .curves.curve import real
from .curves.gridded import GriddedKernel, gridded_shapes, sample_points
from .curves.mixture import MixtureKernel
from .curves.poles import GaussianKernel, Kernel, SharpKernel
from .tracing import TracedPDF, formulas

# A user's function of the mass, which comes as a number or as a tensor. What it returns is not yet checked.
FunctionOfMass: TypeAlias = "Callable[[float | tf.Tensor], Any]"

# The name of the one operation in our graphs that calls Python. By this name `loss/_graph.py` knows that the
# call, unlike a user's, loses no gradient.
TANGENT = "f2f_tangent"
_TANGENT_STEP = 1e-6  # of the mass, for the slope of a sigma that is written in NumPy

# The grid of residuals on which a resolution PDF is taken
_POINTS_PER_CORE_WIDTH = 8
_FEWEST_POINTS = 256
_MOST_POINTS = 2**15
_SURVEY_POINTS = 2**13  # of a second grid, which measures the core and so sets the size of the first
_NEGATIVE_TOLERANCE = 1e-6  # of the highest weight: as far as a user's PDF may fall below zero

# The masses, or knots, at which a function that returns PDFs is called
_KNOT_STEP = 0.12  # in ln(mass)
_FEWEST_KNOTS = 5
_MOST_KNOTS = 33
_LARGEST_KNOT_RATIO = 100  # of the last knot to the first, since a window may reach down to zero

# The cells on which a resolution PDF smears a background are even in arcsinh(r / (8 sigma)). That makes them
# 2 sigmas long in the core, and longer in the tails.
_CORE_IN_SIGMAS = 8.0
_CELL_STEP = 0.25
_SHARE_POINTS = 1025  # of the table from which each PDF's share at a true mass is read

_POLE_STEP = 1e-3  # of a smeared line's half width, for the derivative in the pole's position


# Gaussian resolutions


class SigmaFunction:
    """A user's function from mass to sigma, made callable both with numbers and within a graph.

    The function may be written for tensors or for NumPy. It is tried at the mass `m`.

    Attributes
    ----------
    parameters : tuple of zfit parameters
        Those that the function read in that trial.
    """

    def __init__(self, function: FunctionOfMass, m: float) -> None:
        self._function = function
        # Assume that the function takes tensors, and see whether it can then be traced.
        self._takes_tensors = True
        try:
            tf.function(self.in_graph, autograph=False).get_concrete_function(tf.TensorSpec([], tf.float64))
        except Exception:  # it is written for NumPy; a fault of another kind comes up again below
            self._takes_tensors = False

        with tf.GradientTape() as tape:  # a tape notes the variables that are read
            sigma = self._evaluate(m)
        if np.size(sigma) != 1:
            raise ValueError(f"resolution must return one sigma for one mass, not {sigma!r}.")
        variables = tape.watched_variables()
        self.parameters = tuple(variable for variable in variables if isinstance(variable, ZfitParameter))
        if self.parameters and not self._takes_tensors:
            raise TypeError("resolution reads zfit parameters, so it must be written with zfit.z.numpy.")

    def __call__(self, m: float) -> float:
        """Return sigma at the mass `m`, as a number."""
        return np.asarray(self._evaluate(m), float).item()

    def in_graph(self, m: tf.Tensor) -> tf.Tensor:
        """Return sigma at the mass `m`, as a scalar tensor that can be differentiated.

        TensorFlow cannot differentiate a NumPy function. So that is replaced by its tangent,
        ``sigma(m0) + sigma'(m0) (m - m0)``, where m0 has the value of m but counts as a constant.
        """
        if self._takes_tensors:
            return tf.reshape(real(self._function(m)), [])
        m0 = tf.stop_gradient(m)
        pair = tf.numpy_function(self._value_and_slope, [m0], tf.float64, name=TANGENT)
        sigma, slope = tf.unstack(tf.reshape(pair, [2]))
        return sigma + slope * (m - m0)

    def _evaluate(self, m: float) -> ArrayOrTensor:
        """Call the function with the type that it takes."""
        return self._function(real(m) if self._takes_tensors else m)

    def _value_and_slope(self, m: np.ndarray) -> np.ndarray:
        """Return sigma and its derivative in the mass, by a central difference."""
        mass = float(m)
        step = _TANGENT_STEP * mass
        below = self(mass - step)
        sigma = self(mass)
        above = self(mass + step)
        return np.array([sigma, (above - below) / (2 * step)])


class _ZfitResolution(Resolution):
    """The base of the resolutions that read a user's zfit parameters or PDFs, which are their `parts`."""

    def _depend_on(self, parts: Sequence[ZfitParameter | ZfitPDF]) -> None:
        """Collect the independent parameters behind the `parts`, each once.

        `_variables` are zfit's objects. `parameters` has their names, values and limits, as the fits take
        them. Both are in the order of the `values` that a fit passes.
        """
        self.parts = tuple(parts)
        variables_by_id = {}
        for part in parts:
            for variable in part.get_params(floating=None, is_yield=False):
                variables_by_id[id(variable)] = variable
        self._variables = list(variables_by_id.values())
        with tf.init_scope():
            self.parameters = Parameters([Parameter.of(variable) for variable in self._variables])


class _ParameterResolution(_ZfitResolution):
    """A Gaussian whose sigma is the independent parameter `factor`, times the mass if it is `relative`.

    A fit's one value is then the factor itself, so the fit needs no TensorFlow.
    """

    def __init__(self, given: object, factor: ZfitParameter, *, relative: bool) -> None:
        super().__init__(given, factor, relative=relative)
        self._depend_on([factor])

    def _present_sigma(self, m: float) -> float:
        """Return sigma at the mass `m`, for the value that the zfit parameter holds."""
        return present_value(self.factor) * (m if self.by_mass else 1)


class _TracedResolution(FunctionResolution, _ZfitResolution):
    """A Gaussian whose sigma is any function of the mass and of the zfit parameters in `parts`."""

    function: SigmaFunction

    def __init__(self, given: object, function: SigmaFunction, parts: Sequence[ZfitParameter]) -> None:
        super().__init__(given, function)
        self._depend_on(parts)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return sigma at the masses `m`, both as (fits, poles), for `values` of (fits, parameters).

        The function reads its zfit parameters by itself, so each fit's values must be assigned to them.
        """
        sigmas = []
        with borrowed(self._variables):  # which puts their values back afterwards
            for masses, fit_values in zip(m, values, strict=True):
                for variable, value in zip(self._variables, fit_values, strict=True):
                    variable.assign(value)
                sigmas.append(super()._sigmas(masses[None], fit_values)[0])
        return np.array(sigmas)


def parameter_resolution(given: Any, factor: ZfitParameter, m: float, *, relative: bool) -> Resolution:
    """Return the Gaussian whose sigma is the parameter `factor`, times the mass if it is `relative`.

    `given` is the user's argument: that parameter, or the `RelativeResolution` that holds it.
    """
    as_number(factor, "resolution", "non-negative")
    if factor.independent:
        return _ParameterResolution(given, factor, relative=relative)
    # A fit varies the inputs of a composed parameter, and only zfit can compute the result.
    sigma_at = given if relative else lambda _: value_of(factor)
    return _TracedResolution(given, SigmaFunction(sigma_at, m), [factor])


def traced_resolution(given: FunctionOfMass, m: float, window: Window) -> Resolution:
    """Return the resolution for a user's function, from the mass to a sigma or to a PDF of the residual.

    A call at the mass `m` tells which. PDFs are then taken at masses across the `window`, the fitted range.
    """
    trial = None
    with tf.init_scope(), contextlib.suppress(Exception):  # a fault comes up again in `SigmaFunction`
        trial = given(m)
    if isinstance(trial, ZfitPDF):
        masses = _knots_across(window)
        pdfs = [given(mass) for mass in masses.tolist()]
        return PDFResolution(given, pdfs, masses)
    function = SigmaFunction(given, m)
    return _TracedResolution(given, function, function.parameters)


def pdf_resolution(argument: Any, m: float, window: Window) -> Resolution:
    """Return `as_resolution` of the argument of one of our PDFs, which may be a `Tailed` too."""
    if isinstance(argument, Tailed):
        return tailed_resolution(argument, m)
    return as_resolution(argument, m, window)


def tailed_resolution(given: Tailed, m: float) -> Resolution:
    """Return a Gaussian with Crystal Ball tails, for our PDFs only.

    Its own methods know only the Gaussian core. `kernel_of` reads the tails from its `given`.
    """
    sigma = as_parameter(given.sigma, "resolution")
    tails = tuple(as_parameter(tail, "resolution") for tail in given.tails)
    core_sigma = SigmaFunction(lambda _: value_of(sigma), m)
    return _TracedResolution(Tailed(sigma, tails), core_sigma, [sigma, *tails])


# Resolutions of any shape


class _PoleShapes(NamedTuple):
    """What a `PDFResolution` makes of one pole. Once stacked, each field has the leading axes (fits, poles).

    The *sites* are the bins, over which a shape is integrated, and then the points at which it is taken.
    """

    shape: np.ndarray  # the smeared complex line shape: (sites,)
    slope: np.ndarray  # minus its derivative in the pole's position: (sites,)
    residuals: np.ndarray  # the nodes of a quadrature rule that smears a smooth function
    weights: np.ndarray  # the weights of that rule
    sigma: np.ndarray  # the width of the resolution's core
    shift: np.ndarray  # the most likely residual
    growth: np.ndarray  # d ln(width) / d(mass)


def _stacked(shapes: Sequence[_PoleShapes]) -> _PoleShapes:
    """Join several records into one, whose fields have a new first axis."""
    return _PoleShapes(*(np.array(field) for field in zip(*shapes, strict=True)))


class _MixedPDFs(NamedTuple):
    """The `ResidualDensity` of a `PDFResolution`.

    `densities` are those of its PDFs at the nodes between the `residual_edges`, as (PDFs, cells, nodes). If
    there are several, `shares` holds the share of each at some true `masses`, as (PDFs, masses).
    """

    residual_edges: ArrayOrTensor
    densities: ArrayOrTensor
    masses: np.ndarray | None = None
    shares: np.ndarray | None = None

    def edges(self, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the edges of the cells, which are the same at every mass, though the density may not be."""
        return self.residual_edges[None] if self.shares is None else self.residual_edges + 0 * x[:, None]

    def __call__(self, residuals: ArrayOrTensor, x: ArrayOrTensor) -> ArrayOrTensor:
        """Return the density at the nodes of those cells, which the `residuals` must be."""
        if self.shares is None:
            return self.densities
        true_masses = x[:, None, None] - residuals
        xp = namespace_of(true_masses)
        return sum(
            xp.interp(true_masses, self.masses, share) * self.densities[index]
            for index, share in enumerate(self.shares)
        )


class PDFResolution(_ZfitResolution):
    """A resolution of any shape: one zfit PDF of the residual, or one PDF at each of some `masses`.

    Each PDF is taken on the same even grid of residuals, and is zero outside its own space. Its *weights* are
    its values there, normalised to a sum of 1. `curves/gridded.py` convolves a pole with such weights.

    The `masses` must be evenly spaced in their logarithm. Between them, each weight is a cubic spline in
    ln(mass). Beyond them, the weights are those of the first or the last PDF.
    """

    def __init__(self, given: object, pdfs: Sequence[ZfitPDF], masses: np.ndarray | None = None) -> None:
        self.given = given
        self.by_mass = masses is not None
        self._pdfs = list(pdfs)
        self._ranges = [pdf_window(pdf, "resolution") for pdf in pdfs]
        self._support = Window(np.min(self._ranges).item(), np.max(self._ranges).item())  # of the grid
        self._depend_on(pdfs)
        with tf.init_scope():
            self._traced = [TracedPDF(pdf, in_events=False) for pdf in pdfs]
        # For each size of grid: the last values that a fit passed, as bytes, and the weights for them.
        self._last_weights: dict[int, tuple[bytes, np.ndarray]] = {}

        # A spline is linear in its data. So the spline through the identity matrix gives each PDF's share.
        self._share_spline: interpolate.CubicSpline | None = None
        if masses is not None:
            self._share_spline = interpolate.CubicSpline(np.log(masses), np.eye(masses.size))

        # `narrowing` is the number of points that the core needs over the grid's size, so start from 1.
        self._size = 1
        trial_masses = [1.0] if masses is None else masses[[0, -1]]  # one PDF is the same at any mass
        cores = [self.core(m) for m in trial_masses]
        points_needed = max(core.narrowing for core in cores)
        if points_needed > _MOST_POINTS:
            raise ValueError(
                f"resolution spans {points_needed / _POINTS_PER_CORE_WIDTH:.0f} times the width of its core; "
                f"the limit is {_MOST_POINTS // _POINTS_PER_CORE_WIDTH}. Define it on a narrower space."
            )
        self._size = max(_FEWEST_POINTS, 2 ** math.ceil(math.log2(points_needed)))  # a power of 2, for FFTs
        self._residual_edges = _graded_cells(min(cores), self._support)

    @property
    def has_width(self) -> bool:
        """True, since a PDF is no spike."""
        return True

    def residual_density(self, values: np.ndarray | None, window: Window) -> ResidualDensity:
        """Return the kernel that smears a background: for one fit's `values`, or with None as tensors."""
        density = self._tensor_density if values is None else partial(self._density_for_values, values)
        edges = self._residual_edges
        nodes = cell_nodes(edges)
        node_weights = np.outer(np.diff(edges), UNIT_WEIGHTS / 2)
        heights = self._heights_of_pdfs(nodes.ravel(), density)
        xp = namespace_of(heights)
        heights = xp.reshape(heights, [-1, *nodes.shape])
        densities = heights / xp.sum(heights * node_weights, (1, 2))[:, None, None]
        if self._share_spline is None:
            return _MixedPDFs(xp.constant(edges), densities)
        knots = self._share_spline.x
        log_masses = np.linspace(knots[0], knots[-1], _SHARE_POINTS)
        return _MixedPDFs(xp.constant(edges), densities, np.exp(log_masses), self._share_spline(log_masses).T)

    def kernel(self, m: tf.Tensor, *, per_mass: bool) -> Kernel:
        """Return the kernel at the mass `m`. With `per_mass`, it also knows how it changes with the mass."""
        pdf_weights = self._weights_of_pdfs(self._size, self._tensor_density)
        weights_at = partial(self._weights_at_mass, pdf_weights=pdf_weights)
        if not (per_mass and self.by_mass):
            return GriddedKernel(weights_at(m), self._support, self._size)
        weights, slopes = tangent(weights_at, m)
        return GriddedKernel(weights, self._support, self._size, slopes, _growth_of(weights, slopes))

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        """Describe the resolution's peak at the mass `m`; by default for the parameters' present values.

        Its sigma is that of the Gaussian of the same area and height, ``1 / (sqrt(2 pi) max kappa)``.
        """

        def present_density(index: int, residuals: np.ndarray) -> np.ndarray:
            return np.ravel(self._pdfs[index].pdf(residuals))

        if values is None:
            pdf_weights = self._weights_of_pdfs(_SURVEY_POINTS, present_density)
        else:
            pdf_weights = self._weights_for_values(_SURVEY_POINTS, values)
        is_finite = np.isfinite(pdf_weights).all()
        if not (is_finite and pdf_weights.min() >= -_NEGATIVE_TOLERANCE * pdf_weights.max()):
            raise ValueError("resolution must be finite and non-negative on its space, and not all zero.")

        positive_mass = max(float(m), 1e-300)  # its logarithm is taken
        weights = self._weights_at_mass(positive_mass, pdf_weights)
        residuals = sample_points(self._support, _SURVEY_POINTS)
        area = weights.mean() * self._support.length
        sigma = float(area / (math.sqrt(2 * math.pi) * weights.max()))
        points_needed = _POINTS_PER_CORE_WIDTH * self._support.length / sigma
        return Core(
            sigma,
            shift=float(residuals[weights.argmax()]),
            height_at_ends=self._height_at_ends(pdf_weights, residuals),
            narrowing=points_needed / self._size,
        )

    def _height_at_ends(self, pdf_weights: np.ndarray, residuals: np.ndarray) -> float:
        """Return the largest value, relative to its peak, at which any PDF is cut off by its space."""
        heights = []
        for weights, (low, high) in zip(pdf_weights, self._ranges, strict=True):
            inside = weights[(residuals > low) & (residuals < high)]
            heights.append(inside[[0, -1]].max() / weights.max())
        return float(max(heights))

    def smear(
        self,
        pole: Pole,
        m: np.ndarray,
        values: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        depth: int,
        radiator: Radiator | None = None,
        offsets: object = None,
    ) -> Smeared:
        """Return the complex line shapes of poles, radiated and then smeared, for a batch of NumPy fits.

        Both parts of `pole` are (fits, poles), and `values` is (fits, parameters). The shapes are integrated
        between the `edges`, and then taken at `x`, which is (fits, points) or (1, points). Their slopes are
        valid only if `depth` is not zero. `m` and `offsets` are for Gaussian resolutions, and are ignored.
        """
        radiation = None if radiator is None else radiator.radiation
        # A pole that moves just shifts its shape, unless the resolution or the radiation changes with it.
        # Only then does the derivative in x not serve as the slope.
        needs_difference = depth and (self.by_mass or radiation is not None)

        shapes_by_fit = []
        for fit, fit_values in enumerate(values):
            pdf_weights = self._weights_for_values(self._size, fit_values)
            smear_pole = partial(self._smear_pole, pdf_weights, edges, x[fit % len(x)], radiation)
            shapes_by_pole = []
            for mu, h in zip(pole.mu[fit], pole.h[fit], strict=True):
                shapes = smear_pole(mu, h)
                if needs_difference:
                    step = _POLE_STEP * math.hypot(h, shapes.sigma)
                    difference = smear_pole(mu - step, h).shape - smear_pole(mu + step, h).shape
                    shapes = shapes._replace(slope=difference / (2 * step))
                shapes_by_pole.append(shapes)
            shapes_by_fit.append(_stacked(shapes_by_pole))

        batch = _stacked(shapes_by_fit)
        return Smeared(
            shape=batch.shape,
            slope=batch.slope,
            residuals=batch.residuals[:1, :1],  # they depend on the grid alone
            weights=batch.weights,
            growth=batch.growth if self.by_mass else None,
            sigma=batch.sigma,
            shift=batch.shift,
        )

    def _smear_pole(
        self,
        pdf_weights: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray,
        radiation: Radiation | None,
        mu: float,
        h: float,
    ) -> _PoleShapes:
        """Smear one pole, by a trace of the formula that our PDFs use. The slope is the derivative in x."""
        weights, slopes = tangent(partial(self._weights_at_mass, pdf_weights=pdf_weights), mu)
        low, high = self._support
        outputs = formulas.call(
            gridded_shapes, mu, h, weights, slopes, low, high, edges, x, size=self._size, radiation=radiation
        )
        return _PoleShapes._make([*outputs, _growth_of(weights, slopes)])

    def _weights_of_pdfs(
        self, size: int, density: Callable[[int, np.ndarray], ArrayOrTensor]
    ) -> ArrayOrTensor:
        """Return the weights of each PDF on a grid of `size` points, as (PDFs, size).

        ``density(index, residuals)`` evaluates one PDF. The result is a tensor if that returns tensors.
        """
        heights = self._heights_of_pdfs(sample_points(self._support, size), density)
        with np.errstate(all="ignore"):  # `core` refuses a PDF that is all zero
            return heights / namespace_of(heights).sum(heights, 1)[:, None]

    def _heights_of_pdfs(
        self, residuals: np.ndarray, density: Callable[[int, np.ndarray], ArrayOrTensor]
    ) -> ArrayOrTensor:
        """Return each PDF at some `residuals`, and zero outside its own space: (PDFs, residuals)."""
        heights = []
        for index, (low, high) in enumerate(self._ranges):
            is_inside = (residuals > low) & (residuals < high)
            heights.append(density(index, np.clip(residuals, low, high)) * is_inside.astype(float))
        return namespace_of(heights[0]).stack(heights)

    def _tensor_density(self, index: int, residuals: np.ndarray) -> tf.Tensor:
        """Return one PDF at some residuals as a tensor, for the present values of its parameters."""
        return tf.reshape(real(self._pdfs[index].pdf(residuals)), [-1])

    def _density_for_values(self, values: np.ndarray, index: int, residuals: np.ndarray) -> np.ndarray:
        """Return one PDF at some residuals, for one fit's `values`."""
        pdf = self._traced[index]
        position_by_id = {id(variable): position for position, variable in enumerate(self._variables)}
        pdf_values = np.array([values[position_by_id[id(variable)]] for variable in pdf.variables], float)
        heights, _ = pdf(pdf_values, residuals)
        return heights

    def _weights_for_values(self, size: int, values: np.ndarray) -> np.ndarray:
        """Return `_weights_of_pdfs` for one fit's `values`. Most calls repeat the values of the last one."""
        key = values.tobytes()
        last_key, pdf_weights = self._last_weights.get(size, (None, None))
        if pdf_weights is None or key != last_key:
            pdf_weights = self._weights_of_pdfs(size, partial(self._density_for_values, values))
            self._last_weights[size] = key, pdf_weights
        return pdf_weights

    def _weights_at_mass(self, m: float | tf.Tensor, pdf_weights: ArrayOrTensor) -> ArrayOrTensor:
        """Interpolate `pdf_weights`, which are (PDFs, size), to the mass `m`.

        SciPy cannot evaluate a spline at a tensor, so this does it from the spline's coefficients.
        """
        if self._share_spline is None:
            return pdf_weights[0]
        xp = namespace_of(m)
        knots = self._share_spline.x
        log_mass = xp.clip(xp.log(m), knots[0], knots[-1])
        knot_step = knots[1] - knots[0]
        interval = xp.clip(xp.floor((log_mass - knots[0]) / knot_step), 0.0, knots.size - 2.0)
        # This is 1 for the interval that holds the mass and 0 for the rest, which spares indexing a tensor.
        is_chosen = xp.maximum(1 - abs(xp.stop_gradient(interval) - np.arange(knots.size - 1.0)), 0.0)

        # The cubics of all intervals, by Horner's rule: (intervals, PDFs).
        cubics = 0.0
        for coefficients in self._share_spline.c:
            cubics = cubics * (log_mass - knots[:-1])[:, None] + coefficients
        shares = xp.sum(is_chosen[:, None] * cubics, 0)
        return xp.sum(shares[:, None] * pdf_weights, 0)


def _graded_cells(core: Core, support: Window) -> np.ndarray:
    """Return the edges of cells across the `support` of a resolution, which are finest at its `core`."""
    peak = Feature(core.shift, _CORE_IN_SIGMAS * core.sigma)
    first, last = np.arcsinh((np.array(support) - peak.centre) / peak.scale)
    return peak.grid(support, math.ceil((last - first) / _CELL_STEP))


def _knots_across(window: Window) -> np.ndarray:
    """Return the masses at which to ask a function for its PDFs, evenly spaced in their logarithm."""
    low = max(window.low, window.high / _LARGEST_KNOT_RATIO)
    n_steps = math.ceil(math.log(window.high / low) / _KNOT_STEP)
    n_knots = int(np.clip(n_steps + 1, _FEWEST_KNOTS, _MOST_KNOTS))
    return np.geomspace(low, window.high, n_knots)


def _growth_of(weights: ArrayOrTensor, slopes: ArrayOrTensor) -> ArrayOrTensor:
    """Return ``d ln(width) / d(mass)``, from a kernel's weights w and their derivatives w' in the mass.

    The width is proportional to ``1 / sum w^2``, so the result is ``-2 sum w w' / sum w^2``.
    """
    xp = namespace_of(weights)
    return -2 * xp.sum(weights * slopes) / xp.sum(weights * weights)


# What our PDFs ask of any resolution


def kernel_of(resolution: Resolution, m: tf.Tensor, pole: Pole, *, per_mass: bool) -> Kernel | None:
    """Return the kernel that smears a resonance of mass `m`, or None if there is no resolution.

    Without `per_mass`, the resolution at `m` serves for all true masses. With it, the kernel is taken at the
    pole's real part, together with its derivative in the mass.
    """
    if isinstance(resolution, PDFResolution):
        return resolution.kernel(pole.mu if per_mass else m, per_mass=per_mass)
    if isinstance(resolution, FixedMixture):
        return MixtureKernel(resolution)
    if resolution.response is not None:
        # A response matrix does the smearing later. This kernel only spreads a narrow pole over its bins.
        return SharpKernel(resolution.response.blur(pole))
    if isinstance(resolution.given, Tailed):
        sigma = value_of(resolution.given.sigma)
        tails = [value_of(tail) for tail in resolution.given.tails]
        return GaussianKernel(sigma, tails=tails)
    if isinstance(resolution, _TracedResolution):
        return _gaussian_kernel(resolution.function.in_graph, m, pole, per_mass=per_mass)

    # What is left has a sigma of `factor`, or of `factor` times the mass.
    is_parameter = bool(resolution.parts)
    if not is_parameter and resolution.factor == 0:
        return None
    factor = value_of(resolution.factor) if is_parameter else real(resolution.factor)
    if not resolution.by_mass:
        return GaussianKernel(factor)
    return _gaussian_kernel(partial(tf.multiply, factor), m, pole, per_mass=per_mass)


def _gaussian_kernel(
    sigma_at: Callable[[tf.Tensor], tf.Tensor], m: tf.Tensor, pole: Pole, *, per_mass: bool
) -> GaussianKernel:
    """Return `kernel_of` a Gaussian whose sigma is a function of the mass."""
    if not per_mass:
        return GaussianKernel(sigma_at(m))
    sigma, slope = tangent(sigma_at, pole.mu)
    return GaussianKernel(sigma, growth=tf.math.divide_no_nan(slope, sigma))


def residual_density_of(resolution: Resolution, window: Window) -> ResidualDensity:
    """Return the kernel that smears a background in the `window`, as tensors. Each mass has its own."""
    if isinstance(resolution, PDFResolution):
        return resolution.residual_density(None, window)
    if isinstance(resolution.given, Tailed):
        tails = [value_of(tail)[None, None] for tail in resolution.given.tails]
        return GaussianSum(value_of(resolution.given.sigma), window, WITH_TAILS, tail_shares(*tails)[:, 0])
    if not resolution.parts:
        with tf.init_scope():
            return resolution.residual_density(resolution.parameters.start, window)
    masses = sigma_knots(window)
    if isinstance(resolution, _TracedResolution):
        return GrowingGaussian(tf.stack([resolution.function.in_graph(real(m)) for m in masses]), window)
    factor = value_of(resolution.factor)
    return GrowingGaussian(factor * masses, window) if resolution.by_mass else GaussianSum(factor, window)


def require_some_width(
    gamma: ZfitParameter, resolution: Resolution, m: ZfitParameter, window: Window
) -> None:
    """Refuse a line shape that would be a delta function, or too narrow for floating point."""
    sigma = resolution.core(present_value(m)).sigma
    natural_width = present_value(gamma)
    if natural_width == 0 and sigma == 0:
        raise ValueError("gamma and resolution are both zero, which leaves a spike of no width.")
    smeared_width = math.hypot(natural_width, sigma)
    require_resolvable(smeared_width, "the line shape, from gamma and resolution,", window)
