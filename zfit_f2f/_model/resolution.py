"""How a detector's resolution smears a pole, and what a kind of resolution must provide to be fitted.

A resonance enters a spectrum through the complex line shape of its *pole* ``z = mu - i h``, where mu is about
the mass and h about half the width. The detector sees that shape convolved with a kernel K, the density of
the measured mass x for a true mass y::

    F(x) = integral K(x | y) (i / pi) / (y - z) dy

In this module K is a Gaussian in the *residual* x - y. F is then the Faddeeva function, which
`_math/line_shape.py` gives in closed form. A radiated pole is a weighted sum of *stretched* poles s z (see
`radiation.py`), and each of those is smeared in the same way.

F is computed for a batch of *fits* at once, at some *sites*: its integral over each bin between `edges`, and
then its value at each point `x`. `values` are the resolution's own parameters.

To add a kind of resolution, subclass `Resolution`, and return it from `as_resolution` in `detector.py`. What
the subclass must provide depends on its kernel:

- A Gaussian with another law for sigma overrides `_sigmas` and `_present_sigma`, as `FunctionResolution`
  does. It passes ``relative=True`` if sigma depends on the true mass in any way, which sets `by_mass`.
- A sum of Gaussians sets `gaussians`, and overrides `_sum_of_gaussians`, `_quadrature` and `_shares_at`, as
  `FreeGaussian` in `fitted_resolution.py` does.
- Any other kernel overrides `smear`, `core` and `residual_density`, as `PDFResolution` in
  `_pdf_parts/resolution.py` does.

A kind with parameters also sets `parameters`, and may override `steps` and `sizes`. It needs no derivatives
in them, since `poles.py` takes differences. For a fit to have a zfit model, `as_argument` must return what
our zfit PDFs accept, and `kernel_of` in `_pdf_parts/resolution.py` must give the same kernel in TensorFlow.
So must `residual_density_of` there, which smears a background.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._data.arguments import ParameterLike, as_number, is_parameter
from .._data.files import MAX_ROWS
from .._lazy import zfit_side
from .._math.convolution import GaussianSum, GrowingGaussian, ResidualDensity, sigma_knots
from .._math.digits import distinct_format
from .._math.line_shape import Pole, gaussian_shapes
from .._math.smearing import FEW_OFFSETS, PLAIN, components, skew_of, tangent
from .._math.window import Window
from .parameters import Parameters, among
from .radiation import Radiator
from .resonance import POLES

if TYPE_CHECKING:
    import tensorflow as tf
    from numpy.typing import ArrayLike
    from zfit.interface import ZfitParameter, ZfitPDF

    from .._data.forms import Data
    from .backgrounds import Background
    from .constraints import Prior
    from .response import Folding

FWHM_PER_SIGMA = 2.355  # a Gaussian's full width at half maximum
MAX_WINDOW_OVER_WIDTH = 1e10

_MAX_CACHED_SIGMAS = 60_000
_ROUNDING_OVERLAP = 0.1  # of a bin: how far it may overlap the next because a table's edges are rounded

# A rule for averaging a function over a Gaussian: residuals in sigmas, and their weights.
Quadrature: TypeAlias = tuple[np.ndarray, np.ndarray]
# F, and -dF/dz if it was asked for.
ShapeAndSlope: TypeAlias = tuple[np.ndarray, np.ndarray | None]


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

    def __call__(self, m: Any) -> float | np.ndarray | tf.Tensor:
        """Return sigma at the mass `m`."""
        if is_parameter(self.fraction):
            return m * zfit_side.value_of(self.fraction)
        return m * float(self.fraction)


class Core(NamedTuple):
    """A resolution at one mass, summed up as a Gaussian. Searches and checks need no more than this.

    The last two fields serve warnings about a resolution that is a caller's PDF, and are otherwise zero.
    """

    sigma: float
    shift: float = 0.0  # the typical residual, measured less true mass
    height_at_ends: float = 0.0  # the density where the PDF's space cuts it off, over that at its peak
    narrowing: float = 0.0  # how many times narrower the core is than the PDF's grid was laid out for

    def seen(self, m: float, gamma: float, window: Window) -> tuple[float, float]:
        """Return where a resonance appears after smearing, and about its half width, which is never zero."""
        half_width = math.hypot(gamma / 2, self.sigma)
        return m + self.shift, max(half_width, 1e-6 * window.length)


class Smeared(NamedTuple):
    """The smeared line shapes of some poles, and what `modulation.py` needs to know of their kernel.

    A field that is alike for all fits or poles may have 1 for those axes, or lack them.
    """

    shape: np.ndarray  # F, which is complex: (fits, poles, sites)
    slope: np.ndarray | None  # -dF/dz, likewise; None unless it was asked for
    # A smooth function g, smeared by the kernel, is sum(weights * g(x - residuals)). Both are
    # (fits, poles, nodes).
    residuals: np.ndarray
    weights: np.ndarray
    growth: np.ndarray | None  # d ln(sigma) / dy at each pole, (fits, poles); None for a constant sigma
    sigma: np.ndarray  # that of the `Core` at each pole: (fits, poles)
    shift: np.ndarray | float  # likewise


class ShapeRequest(NamedTuple):
    """The arguments of `Resolution.smear` that say what to compute of each pole, and where."""

    edges: np.ndarray  # may be empty
    x: np.ndarray  # (1, points); or (fits, points) if there are no bins
    with_slope: bool
    radiator: Radiator | None


class _Scratch(dict[Hashable, Any]):
    """What can be computed again, and so is left behind when its owner is pickled."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Scratch, ()


class Resolution:
    """The base of all resolutions. By itself it is a Gaussian whose sigma is `factor`, or `factor` times y.

    No resolution at all is a `factor` of zero.

    Attributes
    ----------
    given
        The caller's `resolution` argument.
    factor
        Sigma, or sigma over mass. If there are `parameters`, a fit takes the first of them in its place.
    by_mass
        Whether the kernel changes with the true mass across a line shape, by any law. The argument `relative`
        sets it. Only `_sigmas` and `_present_sigma` here take the law to be ``sigma = factor * y``, and a
        subclass with another law overrides them.
    parameters
        What a fit may vary. Methods get their `values` in this order.
    parts
        The caller's zfit objects that it reads.
    gaussians
        The shifts and the widths, both in sigmas, of the Gaussians that the kernel is a sum of.
    shares
        The share of each of those Gaussians, if there are several and their shares are fixed. Otherwise None.
    is_unknown
        Whether sigma is fitted and the caller gave no start. The first peak that is found then gives one.
    """

    parameters = Parameters([])
    parts: tuple[ZfitParameter | ZfitPDF, ...] = ()
    gaussians: tuple[np.ndarray, np.ndarray] = PLAIN
    shares: np.ndarray | None = None
    is_unknown = False

    def __init__(self, argument: Any, factor: float | ZfitParameter, *, relative: bool = False) -> None:
        self.given = argument
        self.factor = factor
        self.by_mass = relative

    @property
    def response(self) -> Folding | None:
        """The response matrix that acts on a spectrum after `smear`, if the detector is given as one."""
        return None

    @cached_property
    def convolutions(self) -> dict[Hashable, Any]:
        """The matrices with which `convolution.py` has smeared backgrounds, for it to use again."""
        return _Scratch()

    @property
    def has_width(self) -> bool:
        """Whether the kernel is more than a spike, or may become so. A response matrix has no kernel."""
        return bool(len(self.parameters) or self.parts or self.factor != 0)

    def for_background(self, values: np.ndarray) -> tuple[Resolution, np.ndarray]:
        """Return the resolution that smears a background, with its (fits, parameters), given our `values`.

        That is this one, unless a check tries a resolution on the peaks alone.
        """
        return self, values

    def smears(self, background: Background) -> bool:
        """Tell whether a background is convolved with this resolution, and the smooth terms with it.

        That is so for one in the true mass with a factor that varies, or with a cusp. Any other is smooth,
        and describes the spectrum just as well after the smearing as before it.
        """
        has_structure = background.shape is not None or background.thresholds.size > 0
        return self.has_width and background.is_true and has_structure

    def residual_density(self, values: np.ndarray, window: Window) -> ResidualDensity:
        """Return the kernel for one fit's `values`, in the form that smears a background in the `window`."""
        if self.by_mass:
            return GrowingGaussian(self._sigmas(sigma_knots(window)[None], values[None])[0], window)
        sigma = self._sigmas(np.array([[window.high]]), values[None])
        return GaussianSum(sigma, window, self.gaussians, self._shares_at(values))

    def core(self, m: float, values: np.ndarray | None = None) -> Core:
        """Return the core at the mass `m`, for one fit's `values` or else for the present ones."""
        if values is None:
            sigma = self._present_sigma(m)
        else:
            sigma = self._sigmas(np.array([[m]]), values[None]).item()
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
        offsets: Quadrature = FEW_OFFSETS,
    ) -> Smeared:
        """Return the line shapes of some poles, radiated and then smeared.

        Parameters
        ----------
        pole, m
            The poles and the masses that they were made from: (fits, poles).
        values
            (fits, parameters).
        edges, x
            The sites, as in `ShapeRequest`.
        depth
            Which derivatives the fit needs (see `resonance.py`). From `POLES` on, the slope is computed.
        radiator
            The radiation at these sites, if there is any.
        offsets
            The rule for one Gaussian, from which the result's `residuals` and `weights` are made.
        """
        request = ShapeRequest(edges, x, depth >= POLES, radiator)
        # A solver may try a spike of no width, and then turns back from what is not finite.
        with np.errstate(all="ignore"):
            if self.by_mass:
                # Sigma is taken as linear in y about the line shape's centre, which is mu and not quite m.
                # `tangent` returns a function's value there, and its slope by a central difference.
                sigma, sigma_slope = tangent(partial(self._sigmas, values=values), pole.mu)
                growth = sigma_slope / np.where(sigma, sigma, np.inf)  # zero where sigma is
            else:  # nothing is expanded about mu, so the sigma at the mass itself serves
                sigma = self._sigmas(m, values)
                growth = None
            shape, slope = self._sum_of_gaussians(values, pole, sigma, growth, request)
        # With no smearing one node will do. `PLAIN`, read as a rule, is a residual of 0 with a weight of 1.
        residuals, weights = self._quadrature(values, offsets if sigma.any() else PLAIN)
        return Smeared(shape, slope, sigma[..., None] * residuals, weights, growth, np.abs(sigma), shift=0.0)

    def fixed_rule(self, offsets: Quadrature) -> Quadrature:
        """Return the rule that a fit makes of some `offsets`, in sigmas, leaving out any fitted tails."""
        return offsets

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return the steps for finite differences in the parameters. Both arrays are (fits, parameters)."""
        least_scale = np.maximum(np.abs(self.parameters.start), 1e-3)  # a parameter may pass through zero
        return 1e-5 * np.maximum(np.abs(values), least_scale)

    def sizes(self, values: np.ndarray, line_width: np.ndarray | float) -> np.ndarray:
        """Return about how far each parameter must move to alter the line shape wholly: (fits, parameters).

        The solver scales its steps by these. `line_width` is the width of the smeared line, (fits, 1).
        """
        # The unit of a caller's parameter is unknown. It may be a mass, or a pure number of order 1.
        least_size = 0.1 * np.minimum(line_width, 1.0) + 1e-12
        return np.maximum(np.abs(values), least_size)

    def held(self, priors: Sequence[Prior] = ()) -> Resolution:
        """Return a copy whose parameters are fixed, except those that one of the `priors` constrains."""
        constrained_parameters = [source for prior in priors for source in prior.sources]
        parameters = []
        for parameter in self.parameters:
            is_constrained = among(parameter.source, constrained_parameters)
            parameters.append(parameter if is_constrained else parameter._replace(floating=False))
        resolution = copy.copy(self)
        resolution.convolutions = self.convolutions
        resolution.parameters = Parameters(parameters, self.parameters.constraints)
        return resolution

    def binned(self, data: Data) -> Data:
        """Return the data in a form that can be predicted. Only a response matrix needs to change them."""
        return data

    def as_argument(self, parameters: Sequence[ZfitParameter | float]) -> object:
        """Return the `resolution` argument that gives one of our zfit PDFs the same kernel.

        `parameters` hold the zfit parameter, or the fixed number, that the PDF is to use for each of
        ``self.parameters``. They are not needed here, where the caller's argument holds its own.
        """
        return self.given

    def _present_sigma(self, m: float) -> float:
        """Return sigma at one mass, with any zfit parameters at their present values."""
        return self.factor * (m if self.by_mass else 1)

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return sigma at the masses `m`, as (fits, poles) or (1, 1). `values` are (fits, parameters)."""
        # Adding 0 * m gives the parameter an axis for the poles.
        factor = values[:, :1] + 0 * m if values.size else np.array([[self.factor]])
        return factor * m if self.by_mass else factor

    def _sigmas_of_sites(self, edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the ends of the bins, and None unless sigma belongs to the sites and not to the poles.

        `PointSpreads` is the one kind whose sigma does.
        """
        return edges, None

    def _shares_at(self, values: np.ndarray) -> np.ndarray:
        """Return the share of each of the `gaussians`, for one fit's `values`."""
        return np.ones(1) if self.shares is None else self.shares

    def _quadrature(self, values: np.ndarray, offsets: Quadrature) -> Quadrature:
        """Return the rule for averaging over the whole kernel, given the rule for one Gaussian."""
        return self.fixed_rule(offsets)

    def _sum_of_gaussians(
        self,
        values: np.ndarray,
        pole: Pole,
        sigma: np.ndarray,
        growth: np.ndarray | None,
        request: ShapeRequest,
    ) -> ShapeAndSlope:
        """Return F and -dF/dz under the whole kernel, as (fits, poles, sites). Here that is one Gaussian."""
        shape, slope = self._under_each_gaussian(pole, sigma, growth, request, self.gaussians)
        return shape[:, :, 0], None if slope is None else slope[:, :, 0]

    def _under_each_gaussian(
        self,
        pole: Pole,
        sigma: np.ndarray,
        growth: np.ndarray | None,
        request: ShapeRequest,
        gaussians: tuple[np.ndarray, np.ndarray],
    ) -> ShapeAndSlope:
        """Return F and -dF/dz of radiated poles under some Gaussians: (fits, poles, Gaussians, sites).

        A sigma that grows with the true mass is taken at the complex pole, where it is ``sigma (1 + i skew)``
        with ``skew = -h growth``. For a pole that radiation has stretched to s z, with primes for d/dx::

            -dF/dz = s F' - growth sigma^2 (1 + i skew) F''

        The first term holds because F depends on x - s z. The second is from sigma moving with the pole, by
        the heat equation ``dF/dsigma = sigma F''``.
        """
        edges, x, with_slope, radiator = request
        highest_order = 0
        if with_slope:
            highest_order = 1 if growth is None else 2
        # Points need the derivatives in x of the orders 0 to `highest_order`. Bins need their integrals,
        # which come from one order lower. The order -1 is the antiderivative of F.
        first_order = -1 if edges.size else 0
        last_order = highest_order if x.size else highest_order - 1
        orders = tuple(range(first_order, last_order + 1))

        # From here on, arrays broadcast to (fits, poles, stretches, Gaussians, positions).
        bin_ends, site_sigmas = self._sigmas_of_sites(edges, x[0])
        # The positions are the bins' ends and then the points, as (positions,), if all fits share them. If
        # each fit has its own points, there are no bins, and they are (fits, 1, 1, 1, points).
        positions = np.concatenate([bin_ends, x[0]]) if len(x) == 1 else x[:, None, None, None]
        stretches, radiation_weights = (None, None) if radiator is None else radiator(pole, sigma)
        poles, sigmas = components(pole, sigma, stretches, gaussians)
        skew = 0.0 if growth is None else skew_of(pole, growth)[..., None, None, None]
        if site_sigmas is not None:
            smearing = site_sigmas
        elif sigma.any():
            smearing = sigmas
        else:
            smearing = None  # the bare pole, which is much faster
        derivatives = gaussian_shapes(poles, smearing, positions, orders, bin_ends.size, skew)

        by_order = dict(zip(orders, derivatives, strict=True))
        stride = 1 if site_sigmas is None else 2
        shape = _at_sites(by_order, 0, bin_ends.size, stride)
        if not with_slope:
            return _sum_of_stretches(shape, radiation_weights), None

        slope = _at_sites(by_order, 1, bin_ends.size, stride)
        if stretches is not None:
            slope = slope * stretches[..., None, None]
        if growth is not None:
            second_derivative = _at_sites(by_order, 2, bin_ends.size, stride)
            slope = slope - growth[..., None, None, None] * sigmas**2 * (1 + 1j * skew) * second_derivative
        return _sum_of_stretches(shape, radiation_weights), _sum_of_stretches(slope, radiation_weights)


def _at_sites(by_order: dict[int, np.ndarray], order: int, n_ends: int, stride: int) -> np.ndarray:
    """Return one derivative of F as its integral over each bin, followed by its value at each point.

    Along their last axis, the arrays in `by_order` hold `n_ends` ends of bins and then the points. The
    `stride` is 1 if neighbouring bins share an end, and 2 if each bin has its own two.
    """
    parts = []
    if n_ends:
        antiderivative = by_order[order - 1]
        parts.append(antiderivative[..., 1:n_ends:stride] - antiderivative[..., : n_ends - 1 : stride])
    if order in by_order:  # the highest order is missing if there are no points
        parts.append(by_order[order][..., n_ends:])
    return np.concatenate(parts, axis=-1)


def _sum_of_stretches(terms: np.ndarray, radiation_weights: np.ndarray | None) -> np.ndarray:
    """Sum (fits, poles, stretches, Gaussians, sites) over the stretches. With no radiation there is one."""
    if radiation_weights is None:
        return terms[:, :, 0]
    return (terms * radiation_weights[..., None, :]).sum(axis=2)


class FunctionResolution(Resolution):
    """A Gaussian whose sigma is a caller's `function` of the true mass, which gets one number at a time."""

    def __init__(self, argument: Any, function: Callable[[float], ArrayLike]) -> None:
        super().__init__(argument, math.nan, relative=True)  # the function takes the place of `factor`
        self.function = function
        self._sigma_of_mass: dict[float, float] = {}  # a scan asks for the same masses again and again

    def _present_sigma(self, m: float) -> float:
        """Return what the function gives at one mass, which must be one number."""
        sigma = self.function(m)
        if np.size(sigma) != 1:
            raise ValueError(f"resolution must return one sigma for one mass, not {sigma!r}.")
        return np.asarray(sigma, float).item()

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return sigma at the masses `m`, (fits, poles), calling the function only for new masses."""
        # A function that reads zfit parameters may give another sigma each time.
        if self.parts or len(self._sigma_of_mass) > _MAX_CACHED_SIGMAS:
            self._sigma_of_mass = {}
        cache = self._sigma_of_mass
        masses = m.ravel().tolist()
        new_masses = set(masses) - cache.keys()
        cache.update({mass: self._present_sigma(mass) for mass in new_masses})
        return np.reshape([cache[mass] for mass in masses], m.shape)


class PointSpreads(Resolution):
    """A Gaussian whose sigma is given for each measured point, as a collider's energy spread may be.

    Each site is smeared with its own sigma, wherever the pole lies. Between the points, sigma is interpolated
    linearly. `x` holds the sorted points. `widths` are those of their bins, or zero where they have none.
    """

    def __init__(self, x: np.ndarray, widths: np.ndarray, sigmas: np.ndarray) -> None:
        super().__init__(sigmas, 0.0)
        self._x = x
        self._spreads = sigmas
        has_bin = widths > 0
        self._has_no_bin = ~has_bin
        # The rows are the bins' lower edges, their upper edges and their sigmas.
        self._bins = np.array([x - widths / 2, x + widths / 2, sigmas])[:, has_bin]
        n_bins = has_bin.sum()
        if n_bins > MAX_ROWS:  # the check below compares every pair of bins
            raise ValueError(f"resolution is given for each of {n_bins} bins; the limit is {MAX_ROWS}.")
        _require_one_sigma_in_overlaps(*self._bins)

    @property
    def has_width(self) -> bool:
        """Whether any point has a spread."""
        return bool(self._spreads.any())

    def as_argument(self, parameters: Sequence[ZfitParameter | float]) -> object:
        """Raise an error, since our zfit PDFs cannot take a sigma for each point."""
        raise ValueError(
            "The fit holds points with a spread for each, which our zfit PDFs lack. So it has no models, "
            "signals or loss. Give one spread or a function of the energy, or a channel for each spread."
        )

    def _present_sigma(self, m: float) -> float:
        """Return the interpolated spread at one mass."""
        return float(np.interp(m, self._x, self._spreads))

    def _sigmas(self, m: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the interpolated spread at each pole. The line shapes use `_sigmas_of_sites` instead."""
        return np.interp(m, self._x, self._spreads)

    def _sigmas_of_sites(self, edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the lower and the upper end of each bin in turn, and sigma at those ends and then at `x`.

        Neighbouring bins may differ in sigma, so the edge between them appears twice.
        """
        bin_sigmas, point_sigmas = self.sigmas_of(edges, x)
        bin_ends = np.repeat(edges, 2)[1:-1]
        return bin_ends, np.concatenate([np.repeat(bin_sigmas, 2), point_sigmas])

    def sigmas_of(self, edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sigma of each bin between the `edges`, and that of each point `x`."""
        # Two points at one energy may have different spreads, which no interpolation gives back.
        if np.array_equal(x, self._x[self._has_no_bin]):
            point_sigmas = self._spreads[self._has_no_bin]
        else:
            point_sigmas = np.interp(x, self._x, self._spreads)

        bin_sigmas = edges  # empty, if there are no bins
        if edges.size:
            # Each bin takes the sigma of the measured bin that holds its centre, or else of the nearest.
            centres = (edges[1:] + edges[:-1])[:, None] / 2
            low, high, sigmas = self._bins
            distances = np.maximum(low - centres, centres - high)  # negative inside a measured bin
            bin_sigmas = sigmas[distances.argmin(axis=1)]
        return bin_sigmas, point_sigmas


def _require_one_sigma_in_overlaps(low: np.ndarray, high: np.ndarray, sigmas: np.ndarray) -> None:
    """Refuse bins that overlap and differ in sigma. Their common stretch is predicted only once."""
    widths = high - low
    overlaps = np.minimum.outer(high, high) - np.maximum.outer(low, low)
    do_overlap = overlaps > _ROUNDING_OVERLAP * np.minimum.outer(widths, widths)
    do_clash = do_overlap & (sigmas != sigmas[:, None])
    if do_clash.any():
        first_clash = format(low[do_clash.any(axis=0)][0], distinct_format(low))
        raise ValueError(
            f"resolution differs between bins that overlap, near {first_clash}. Give those as separate "
            "channels."
        )


def require_resolvable(width: float, what: str, window: Window) -> None:
    """Refuse a width, other than zero, that the rounding of x would blur. `what` names it in the message."""
    reach = max(window.length, abs(window.low), abs(window.high))
    if 0 < width < reach / MAX_WINDOW_OVER_WIDTH:
        raise ValueError(
            f"{what} is {width:.3g} wide, in a window that reaches {reach:.3g}. The limit on their ratio is "
            f"{MAX_WINDOW_OVER_WIDTH:.0e}. Are both in the same unit?"
        )
