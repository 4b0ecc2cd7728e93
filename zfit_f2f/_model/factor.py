"""The `factor` argument: a known function f of the true mass that multiplies a spectrum before it is smeared.

It may hold a luminosity, an efficiency or phase space. A caller gives it as a list of parts, whose product is
split into a *size*, which does not depend on x, and a *shape*, which has no parameters::

    f(x) = size * shape(x),     size  = (the numbers) (the zfit parameters) mean
                                shape = (the curves at x) / mean

A *curve* is a `PhaseSpace`, or a `Polyline` that `factor_tables.py` made of a table or a function. *mean* is
the average of the curves' product over the *window*, the range of x that is fitted. So the shape averages 1.

`poles.py` multiplies the resonances' amplitudes by the size, and `modulation.py` multiplies their line shapes
by the shape. A background that we build ourselves takes the shape alone.

A new kind of curve must be callable on NumPy's arrays and on TensorFlow's tensors. It needs a branch in
`as_factor`, and an entry in `pdf/_storage.py` if PDFs that hold it are to be stored.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._data.arguments import (
    Fixed,
    ParameterLike,
    as_number,
    is_number,
    is_parameter,
    refuse_estimate,
)
from .._lazy import is_zfit, zfit_side
from .._math.arrays import namespace_of
from .._math.bases import SMOOTH_CELLS
from .._math.smearing import FEW_OFFSETS, MANY_OFFSETS
from .._math.window import Window
from .constraints import Prior
from .factor_tables import check_unit, is_table, read_table, tabulate
from .parameters import Parameter, among
from .phase_space import PhaseSpace
from .resolution import Quadrature, Resolution
from .sites import NOWHERE, Sites

if TYPE_CHECKING:
    import tensorflow as tf
    from zfit.interface import ZfitParameter

FactorLike: TypeAlias = "ParameterLike | Callable[[Any], Any] | Sequence[Any] | None"

_MOST_NUMBERS = 10  # in a list of parts; a luminosity, efficiencies and branching fractions are fewer
_FOR_EACH_BIN = "For a value in each bin, pass factor=(centres, values)."

# For integrating a shape: cells are halved until the integral over each is good enough.
_GAUSS_ORDER = 4
_CELL_TOLERANCE = 3e-7  # of the shape's whole area
_MAX_HALVINGS = 16

# For smearing a shape.
_GRID_CELLS = 2049  # across the window
_SIGMA_CELLS = 8  # across the window; the resolution is interpolated within them
_SMEARING_TOLERANCE = 1e-4  # of the smeared shape's largest value, for `FEW_OFFSETS` to be enough
_RESIDUAL_EDGES = np.linspace(-6.5, 6.5, 79)  # in sigmas


class Polyline(NamedTuple):
    """A table whose values are joined by straight lines, and stay constant beyond its ends."""

    x: np.ndarray
    values: np.ndarray

    def __call__(self, x: np.ndarray | tf.Tensor) -> np.ndarray | tf.Tensor:
        """Interpolate the table at `x`."""
        return namespace_of(x).interp(x, self.x, self.values)


class Shape:
    """The product of a factor's curves, divided by its mean.

    Attributes
    ----------
    parts
        The curves.
    window, mean
        The range of true masses, and the mean of the curves' product over it.
    breaks
        Where a quadrature must end cells, beside those of an even mesh, to follow thresholds and kinks.
    """

    def __init__(self, parts: Sequence[PhaseSpace | Polyline], window: Window) -> None:
        self.parts = tuple(parts)
        self.window = window
        thresholds = [part.threshold for part in parts if isinstance(part, PhaseSpace)]
        if thresholds and max(thresholds) >= window.high:
            raise ValueError(
                f"The window {window} lies wholly below the threshold of factor, "
                f"{max(thresholds):g}. Are both in the same unit?"
            )

        self.mean = 1.0  # so that it is the plain product which is integrated
        even_edges = window.grid(SMOOTH_CELLS)
        first_edges = np.union1d(even_edges, np.clip(thresholds, window.low, window.high))
        area, edges = self._adaptive_integral(first_edges)
        if not area > 0:
            raise ValueError(f"factor is zero in all of the window {window}.")
        self.mean = float(area / window.length)
        self.breaks = np.setdiff1d(edges, even_edges)

    def __call__(self, x: np.ndarray | tf.Tensor) -> np.ndarray | tf.Tensor:
        """Return the shape at the true masses `x`."""
        return math.prod((part(x) for part in self.parts), start=1 / self.mean)

    def smeared_by_quadrature(self, x: np.ndarray, sigma: np.ndarray, offsets: Quadrature) -> np.ndarray:
        """Return the shape under a Gaussian with a `sigma` for each of `x`, by the rule that a fit would use.

        `offsets` are that rule's residuals in sigmas, and its weights.
        """
        residuals, weights = offsets
        return self(x[:, None] - sigma[:, None] * residuals) @ weights

    def smeared_by_cells(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return the shape as it is measured at `x`, if each true mass y is smeared by its own Gaussian.

        `sigma` is the resolution at each of `x`. With phi the standard normal density, the result is::

            integral shape(y) phi(t) / sigma(y) dy,        t = (y - x) / sigma(y)

        The integral is a sum over even cells in t, each with the shape's area in it. At a threshold, the
        shape's values at single nodes would leave ripples.
        """
        masses, mass_sigmas = self._continued_resolution(x, sigma)
        mesh = np.union1d(np.linspace(masses[0], masses[-1], 8 * x.size), self.breaks)
        cumulative_area = np.append(0, self._areas(mesh).cumsum())

        # Solve y = x + t sigma(y) by iteration, at the edges of the cells. Arrays are (x, edges in t).
        sigmas = mass_sigmas[1:-1, None]
        for _ in range(5):
            true_masses = x[:, None] + sigmas * _RESIDUAL_EDGES
            sigmas = np.interp(true_masses, masses, mass_sigmas)
        areas = np.diff(np.interp(true_masses, mesh, cumulative_area))
        areas_over_sigma = np.abs(2 * areas / (sigmas[:, 1:] + sigmas[:, :-1]))

        # Cells add their width^2 / 12 to the variance (Sheppard's correction), so phi is narrowed by as much.
        cell_width = _RESIDUAL_EDGES[1] - _RESIDUAL_EDGES[0]
        variance = 1 - cell_width**2 / 12
        t = (_RESIDUAL_EDGES[1:] + _RESIDUAL_EDGES[:-1]) / 2
        phi = np.exp(-(t**2) / (2 * variance)) / math.sqrt(math.tau * variance)
        return areas_over_sigma @ phi

    def _continued_resolution(self, x: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `x` with a distant mass added at each end, and a positive sigma at each of those masses.

        Beyond the window a resolution need not be defined, so sigma goes on in a straight line.
        """
        reach = 2 * _RESIDUAL_EDGES[-1] * sigma.max()
        end_slopes = np.gradient(sigma, x)[[0, -1]]
        below, above = sigma[[0, -1]] + end_slopes * [-reach, reach]
        masses = np.array([x[0] - reach, *x, x[-1] + reach])
        return masses, np.maximum([below, *sigma, above], 1e-9 * self.window.length)

    def _areas(self, edges: np.ndarray, cuts: np.ndarray = NOWHERE) -> np.ndarray:
        """Return the shape's integral over each cell, by a Gauss rule in each piece that the `cuts` leave."""
        cells = Sites(edges, NOWHERE, edges, _GAUSS_ORDER, cuts)
        return cells.collect(self(cells.nodes[0]))

    def _adaptive_integral(self, edges: np.ndarray) -> tuple[float, np.ndarray]:
        """Halve each cell whose integral changes on halving. Return the whole area, and the final edges."""
        for _ in range(_MAX_HALVINGS):
            middles = (edges[1:] + edges[:-1]) / 2
            rough = self._areas(edges)
            fine = self._areas(edges, middles)
            area = fine.sum()
            is_too_wide = np.abs(rough - fine) > _CELL_TOLERANCE * area
            if not is_too_wide.any():
                break
            edges = np.union1d(edges, middles[is_too_wide])
        return area, edges


class Factor:
    """A checked `factor` argument, with its parts sorted by kind.

    Attributes
    ----------
    number
        The product of the plain numbers.
    given
        The caller's zfit parameters, which may be composed of others.
    parameters
        The independent parameters behind `given`, as entries of a fit's vector.
    shape
        The `Shape`, or None if there are no curves.
    under_background
        The shape that multiplies a background of ours. It differs from `shape` only at a threshold.
    offsets
        The quadrature rule by which a Gaussian resolution smears the shape: residuals in sigmas, and weights.
    warnings
        Doubts about what the caller meant.
    """

    def __init__(
        self,
        number: float = 1.0,
        zfit_parameters: Sequence[ZfitParameter] = (),
        shape: Shape | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self.warnings = tuple(warnings)
        self.number = number
        self.given = tuple(zfit_parameters)
        self.shape = shape
        self.under_background = shape
        self.offsets: Quadrature = FEW_OFFSETS
        self._starts = [as_number(parameter, "factor") for parameter in zfit_parameters]
        self._product = zfit_side.Product(zfit_parameters) if zfit_parameters else None
        self.parameters: list[Parameter] = [] if self._product is None else self._product.parameters

    @property
    def breaks(self) -> np.ndarray:
        """Where a quadrature must end its cells to follow the shape."""
        return NOWHERE if self.shape is None else self.shape.breaks

    @property
    def parts(self) -> list[float | ZfitParameter | PhaseSpace | Polyline]:
        """The same factor as an argument, in which functions have become tables. It is empty if f is 1."""
        plain_numbers = [] if self.number == 1 else [self.number]
        curves = () if self.shape is None else self.shape.parts
        return [*plain_numbers, *self.given, *curves]

    def size(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size as (fits, 1), and its gradient. That and `values` are (fits, parameters)."""
        constant = self.number * (1.0 if self.shape is None else self.shape.mean)
        if self._product is None:
            return np.full((len(values), 1), constant), values  # both `values` and the gradient are empty
        rows = constant * self._product(values)
        return rows[:, :1], rows[:, 1:]

    def for_fit(self, resolution: Resolution, priors: Sequence[Prior]) -> Factor:
        """Return a copy that is ready for a fit with this `resolution`, and with the constraints `priors`.

        The data cannot tell the size from the amplitudes that it multiplies. So a parameter stays floating
        only if it is constrained.
        """
        constrained_parameters = [source for prior in priors for source in prior.sources]
        factor = copy.copy(self)
        factor.parameters = []
        for parameter in self.parameters:
            is_constrained = among(parameter.source, constrained_parameters)
            factor.parameters.append(parameter if is_constrained else parameter._replace(floating=False))

        shape = self.shape
        if shape is None or resolution.response is not None:  # a response matrix does all smearing itself
            return factor
        x = shape.window.grid(_GRID_CELLS)
        sigma = _starting_sigmas(resolution, shape.window, x)

        # A resolution with no start value may turn out much wider than it is so far.
        least_sigma = shape.window.length / 50 if resolution.is_unknown else 0.0
        if _needs_many_offsets(shape, x, np.maximum(sigma, least_sigma)):
            factor.offsets = MANY_OFFSETS

        # A background is not smeared. If it ended at a threshold, it could not hold the events that the
        # resolution moves across. So it takes a smeared shape.
        if sigma.any() and not shape(x - 3 * sigma).all():
            smeared = Polyline(x, shape.smeared_by_cells(x, sigma))
            factor.under_background = Shape([smeared], shape.window)
        return factor

    def as_argument(self) -> list[float | ZfitParameter | PhaseSpace | Polyline] | None:
        """Return the `factor` for one of our zfit PDFs. Parameters that the fit held become numbers."""
        parts = [self._as_fitted(part) if is_parameter(part) else part for part in self.parts]
        return parts or None

    def _as_fitted(self, zfit_parameter: ZfitParameter) -> ZfitParameter | float:
        """Return one of `given` itself if the fit varies it, and otherwise the value that it was held at."""
        variables = zfit_parameter.get_params(floating=None)
        if any(parameter.floating and among(parameter.source, variables) for parameter in self.parameters):
            return zfit_parameter
        index = [id(parameter) for parameter in self.given].index(id(zfit_parameter))  # == compares values
        return self._starts[index]


NO_FACTOR = Factor()


def _starting_sigmas(resolution: Resolution, window: Window, x: np.ndarray) -> np.ndarray:
    """Return the sigma of a resolution's core at the masses `x`, for the start values of its parameters."""
    knots = window.grid(_SIGMA_CELLS)
    lowest_mass = 1e-9 * window.length  # a resolution need only be defined for positive masses
    sigmas = [resolution.core(max(m, lowest_mass), resolution.parameters.start).sigma for m in knots]
    return np.interp(x, knots, sigmas)


def _needs_many_offsets(shape: Shape, x: np.ndarray, sigma: np.ndarray) -> bool:
    """Tell whether a shape varies too fast within a `sigma` for the quadrature rule with few nodes."""
    rough = shape.smeared_by_quadrature(x, sigma, FEW_OFFSETS)
    fine = shape.smeared_by_quadrature(x, sigma, MANY_OFFSETS)
    return np.abs(rough - fine).max() > _SMEARING_TOLERANCE * fine.max()


def as_factor(argument: Any, window: Window, true_range: Window | None = None) -> Factor:
    """Check a caller's `factor`, whose curves must cover the `window`, and sort its parts by kind.

    With a response matrix, the factor acts on the `true_range` of the matrix's true bins. The shape then
    averages 1 over that range, and not over the window.
    """
    if argument is None:
        return NO_FACTOR
    true_range = true_range or window
    parts = _parts_of(argument)
    n_numbers = sum(is_number(part) or isinstance(part, Fixed) for part in parts)
    if n_numbers > _MOST_NUMBERS:
        raise ValueError(
            f"factor is a list of {n_numbers} numbers, which would be multiplied into one. {_FOR_EACH_BIN}"
        )

    number = 1.0
    zfit_parameters = []
    curves: list[PhaseSpace | Polyline] = []
    warnings: list[str] = []
    for part in parts:
        if isinstance(part, PhaseSpace):
            curves.append(part)
        elif is_table(part):
            table = read_table(part[0], part[1], window)
            curves.append(Polyline(*table))
            if not isinstance(part, Polyline):  # one of those was checked when it was made
                warnings += check_unit(table, window)
        elif is_parameter(part):
            as_number(part, "factor", "positive")
            zfit_parameters.append(part)
        elif is_number(part) or isinstance(part, Fixed):
            number *= as_number(part, "factor", "positive")
        elif callable(part) and not is_zfit(part, "interface.ZfitPDF"):
            curves.append(Polyline(*tabulate(part, window, true_range)))
        else:
            raise TypeError(
                "factor must be a number, a function of x, (x, values), a zfit.Parameter or a list of these, "
                f"but holds {type(part).__name__}. {_FOR_EACH_BIN}"
            )
    shape = Shape(curves, true_range) if curves else None
    return Factor(number, zfit_parameters, shape, warnings)


def _parts_of(argument: Any) -> Sequence[Any]:
    """Return the things that a caller's `factor` is the product of."""
    refuse_estimate(argument, "factor")
    is_list_of_parts = isinstance(argument, list | tuple) and not is_table(argument)
    parts = argument if is_list_of_parts else [argument]
    for part in parts:
        refuse_estimate(part, "a part of factor")
    return parts


def check_list_of_parts(argument: Any, n_channels: int, n_entries: int) -> Iterator[str]:
    """Yield a warning about a `factor` whose parts may have been meant one for each channel, or for each bin.

    `n_channels` share this factor, and `n_entries` is the number of bins or points of one of them.
    """
    parts = _parts_of(argument)
    kinds = set(map(_kind_of, parts))
    if len(parts) > 1 and len(parts) == n_channels and len(kinds) == 1:
        yield (
            f"factor lists as many parts as there are channels, and every channel takes the product of all "
            f"{len(parts)}. For one each, pass Channel(data, factor=...). If the product is meant, give each "
            "Channel the whole list."
        )
    elif len(parts) > 1 and len(parts) == n_entries and all(map(is_number, parts)):
        yield f"factor has one number for each bin or point, but all are multiplied. {_FOR_EACH_BIN}"


def _kind_of(part: Any) -> object:
    """Return what tells unlike parts of a factor apart, such as a luminosity and an efficiency."""
    if is_number(part):
        return "an efficiency" if part <= 1 else "a luminosity"
    return type(part)
