"""The `factor` argument: a known function f of the true mass that multiplies a spectrum before it is smeared.

It may hold a luminosity, an efficiency or phase space. A caller gives it as a list of parts, whose product is
split into a *size*, which does not depend on x, and a *shape*, which has no parameters::

    f(x) = size * shape(x),     size  = (the numbers) (the zfit parameters) mean
                                shape = (the curves at x) / mean

A *curve* is a `PhaseSpace`, or a `Polyline` that `factor_tables.py` made of a table or a function. *mean* is
the average of the curves' product over the *window*, the range of x that is fitted. So the shape averages 1.

`poles.py` multiplies the resonances' amplitudes by the size, and `modulation.py` multiplies their line shapes
by the shape. A background that we build ourselves takes the shape alone, and `convolution.py` smears
the product.

A new kind of curve must be callable on NumPy's arrays and on TensorFlow's tensors. It needs a branch in
`as_factor`, and an entry in `pdf/_storage.py` if PDFs that hold it are to be stored.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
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
from .._math.bases import SMOOTH_CELLS, legendre_basis
from .._math.convolution import TrueCells, balanced, cell_nodes, lagrange_basis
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

    from .._data.channel_data import ChannelData

FactorLike: TypeAlias = "ParameterLike | Callable[[Any], Any] | Sequence[Any] | None"

_MOST_NUMBERS = 10  # in a list of parts; a luminosity, efficiencies and branching fractions are fewer
_FOR_EACH_BIN = "For a value in each bin, pass factor=(centres, values)."

# For resolving a shape: cells are halved until it is a polynomial in each.
_TOLERANCE = 1e-5  # of the shape's largest value
_FULL_WEIGHT_WIDTH = 1 / 256  # of the window; the error in a narrower cell counts in proportion to its width
_MAX_HALVINGS = 26
_MAX_BREAKS = 1000
_TEST_PLACES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2  # fractions of a cell, where interpolation is worst
_GAUSS_ORDER = 4
_FINEST_BALANCED = 1e-3  # of the window; a narrow pole that is nearer to a step is smeared less accurately

# For smearing a pole that a shape multiplies.
_GRID_CELLS = 2049  # across the window
_SIGMA_CELLS = 8  # across the window; the resolution is interpolated within them
_SMEARING_TOLERANCE = 1e-4  # of the smeared shape's largest value, for `FEW_OFFSETS` to be enough

# A shape measures a resolution if the smearing is worth this chi-square, beyond a polynomial of this degree.
_LEAST_CHI2 = 4.0
_ABSORBING_DEGREE = 3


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
        self._all_breaks = self._resolving_edges(thresholds)
        self.breaks = np.setdiff1d(np.clip(self._all_breaks, *window), even_edges)
        cells = Sites(even_edges[[0, -1]], NOWHERE, even_edges, _GAUSS_ORDER, self.breaks)
        (area,) = cells.collect(self(cells.nodes[0]))
        if not area > 0:
            raise ValueError(f"factor is zero in all of the window {window}.")
        self.mean = float(area / window.length)

    def __call__(self, x: np.ndarray | tf.Tensor) -> np.ndarray | tf.Tensor:
        """Return the shape at the true masses `x`."""
        return math.prod((part(x) for part in self.parts), start=1 / self.mean)

    @cached_property
    def cells(self) -> TrueCells:
        """The cells on which a resolution smears the shape, up to the window's length beyond each edge."""
        edges = balanced(self._all_breaks, _FINEST_BALANCED * self.window.length)
        return TrueCells(self.window, edges, self._all_breaks)

    def smeared_by_quadrature(self, x: np.ndarray, sigma: np.ndarray, offsets: Quadrature) -> np.ndarray:
        """Return the shape under a Gaussian with a `sigma` for each of `x`, by the rule that a fit would use.

        `offsets` are that rule's residuals in sigmas, and its weights.
        """
        residuals, weights = offsets
        return self(x[:, None] - sigma[:, None] * residuals) @ weights

    def _resolving_edges(self, thresholds: Sequence[float]) -> np.ndarray:
        """Halve cells until the polynomial through the nodes of each is close to the shape.

        A table bends only at its own points, its *knots*. So the shape is tested at those too, and a cell
        that holds any is cut at one of them.
        """
        window = self.window
        low, high = window.low - window.length, window.high + window.length
        tables = [part.x for part in self.parts if isinstance(part, Polyline)]
        knots = np.unique(np.clip(np.concatenate([[low, high], *tables]), low, high))
        largest = self(np.append(window.grid(SMOOTH_CELLS), np.clip(knots, *window))).max()

        edges = np.unique(np.clip([low, *thresholds, high], low, high))
        starts, ends = edges[:-1], edges[1:]  # of the cells that are still to be tested
        for _ in range(_MAX_HALVINGS):
            errors, heights = self._interpolation_errors(starts, ends, knots)
            weights = np.minimum((ends - starts) / (_FULL_WEIGHT_WIDTH * window.length), 1)
            is_too_wide = weights * errors > _TOLERANCE * np.maximum(heights, largest)
            if not is_too_wide.any() or edges.size + is_too_wide.sum() > _MAX_BREAKS:
                break
            starts, ends = starts[is_too_wide], ends[is_too_wide]
            cuts = _cuts_near_middles(starts, ends, knots)
            edges = np.union1d(edges, cuts)
            starts, ends = np.sort([*starts, *cuts]), np.sort([*cuts, *ends])
        return edges

    def _interpolation_errors(
        self, starts: np.ndarray, ends: np.ndarray, knots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return for each of some rising cells the largest error of interpolation, and the largest value."""
        at_nodes = self(cell_nodes(np.column_stack([starts, ends]))[:, 0])  # (cells, nodes)
        test_places = starts[:, None] + (ends - starts)[:, None] * _TEST_PLACES
        x = np.append(test_places, knots)
        cells = np.append(np.arange(starts.size).repeat(_TEST_PLACES.size), np.searchsorted(ends[:-1], knots))
        is_inside = (starts[cells] <= x) & (x <= ends[cells])
        x, cells = x[is_inside], cells[is_inside]

        weights = lagrange_basis(x[:, None], starts[cells], ends[cells])[:, 0]
        errors = np.zeros(starts.size)
        np.maximum.at(errors, cells, np.abs((weights * at_nodes[cells]).sum(axis=1) - self(x)))
        return errors, at_nodes.max(axis=1)


def _cuts_near_middles(starts: np.ndarray, ends: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the knot nearest to the middle of each cell, or that middle if the cell holds no knot."""
    middles = (starts + ends) / 2
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, middles)]
    return np.where((starts < nearest) & (nearest < ends), nearest, middles)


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
    offsets
        The quadrature rule by which a Gaussian resolution smears a pole times the shape. It holds residuals
        in sigmas, and their weights.
    measures_resolution
        Whether the data can measure a floating resolution with no resonance, from how it rounds the shape
        off.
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
        self.offsets: Quadrature = FEW_OFFSETS
        self.measures_resolution = False
        self._starts = [as_number(parameter, "factor") for parameter in zfit_parameters]
        self._product = zfit_side.Product(zfit_parameters) if zfit_parameters else None
        self.parameters: list[Parameter] = [] if self._product is None else self._product.parameters

    @property
    def breaks(self) -> np.ndarray:
        """Where a quadrature must end its cells to follow the shape."""
        return NOWHERE if self.shape is None else self.shape.breaks

    @property
    def is_sharp(self) -> bool:
        """Whether the shape varies within the resolution of the fit that the factor was made ready for."""
        return self.offsets[0].size > FEW_OFFSETS[0].size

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

    def for_fit(
        self, resolution: Resolution, priors: Sequence[Prior], data: ChannelData | None = None
    ) -> Factor:
        """Return a copy that is ready for a fit with this `resolution`, and with the constraints `priors`.

        The data cannot tell the size from the amplitudes that it multiplies. So a parameter stays floating
        only if it is constrained. `data` are given if their background is ours, and so takes the shape.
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
        sigma = np.maximum(sigma, least_sigma)
        if _needs_many_offsets(shape, x, sigma, resolution):
            factor.offsets = MANY_OFFSETS
        if data is not None and resolution.parameters.floating.any():
            factor.measures_resolution = _chi2_of_smearing(shape, x, sigma, data) > _LEAST_CHI2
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


def _needs_many_offsets(shape: Shape, x: np.ndarray, sigma: np.ndarray, resolution: Resolution) -> bool:
    """Tell whether a shape varies too fast within a `sigma` for the quadrature rule with few nodes."""
    rough = shape.smeared_by_quadrature(x, sigma, resolution.fixed_rule(FEW_OFFSETS))
    fine = shape.smeared_by_quadrature(x, sigma, resolution.fixed_rule(MANY_OFFSETS))
    return np.abs(rough - fine).max() > _SMEARING_TOLERANCE * fine.max()


def _chi2_of_smearing(shape: Shape, x: np.ndarray, sigma: np.ndarray, data: ChannelData) -> float:
    """Return about the chi-square by which the `data` tell a shape under `sigma` from one with no smearing.

    The relative change of the shape is weighted with each datum's relative precision. What a polynomial can
    take up of it does not count, since the background would do so. `x` is a fine grid across the window.
    """
    histogram = data.histogram
    if histogram is None:
        places, precisions = data.x, np.abs(data.y) / data.errors  # type: ignore[attr-defined]
    else:
        places, precisions = histogram.centres, np.sqrt(np.abs(histogram.counts) / histogram.event_weight)
    sharp = shape(places)
    smeared = np.interp(places, x, shape.smeared_by_quadrature(x, sigma, MANY_OFFSETS))
    larger = np.maximum(sharp, smeared)
    pulls = precisions * (smeared - sharp) / np.where(larger > 0, larger, np.inf)
    polynomials = (precisions * legendre_basis(places, shape.window, _ABSORBING_DEGREE)).T
    coefficients, *_ = np.linalg.lstsq(polynomials, pulls, rcond=None)
    return float(np.sum((pulls - polynomials @ coefficients) ** 2))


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
