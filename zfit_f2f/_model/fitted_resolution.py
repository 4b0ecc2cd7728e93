"""A resolution that is fitted along with the resonances: a Gaussian, or a double-sided Crystal Ball.

Callers pass a `FittedResolution`. A fit turns it into a `FreeGaussian`, which is a kind of `Resolution`:
it smears the complex line shape F(x) of a pole z (see `resolution.py`).

In terms of the residual in sigmas, ``t = (measured - true mass) / sigma``, a Crystal Ball is proportional to
``exp(-t^2 / 2)`` up to ``|t| = alpha``, and from there on to the power law::

    height (1 + reach alpha (|t| - alpha))^(-1 / reach),     height = exp(-alpha^2 / 2),  reach = 1 / n

Each side has its own *height* and *reach*. So the parameters are sigma, and then the four of `TAIL_NAMES`.

F has a closed form only under a Gaussian. So `_math/smearing.py` approximates the Crystal Ball by a sum of
Gaussians, whose shifts and widths are fixed multiples of sigma. Only their *shares* depend on the tails::

    F(x) = sum_g  share_g(heights, reaches)  F_g(x),        F_g is the pole under the Gaussian g
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .._data.arguments import as_flag, as_number, is_number
from .._math.line_shape import Pole
from .._math.smearing import WITH_TAILS, quadrature, tail_shares, through_table
from .._math.window import Window
from .parameters import Constraint, Parameter, Parameters
from .resolution import Quadrature, Resolution, ShapeAndSlope, ShapeRequest

if TYPE_CHECKING:
    from zfit.interface import ZfitParameter

TAIL_NAMES = "low tail", "low tail reach", "high tail", "high tail reach"

# Sigmas, as fractions of the window's length.
_LOWEST_SIGMA = 1e-5
_DEFAULT_SIGMA = 2e-4  # below all that a search resolves; it serves until a peak gives a start

_HEIGHT = Parameter("height", start=0.1, lower=1e-4, upper=0.85)
_REACH = Parameter("reach", start=0.25, lower=0.01, upper=1.0)
_REACH_INDICES = 2, 4  # among the parameters

# For each parameter: its `sizes`, where that of sigma is filled in later; and its `steps` over its `sizes`.
_SIZES = np.array([0.0, 0.25, 0.3, 0.25, 0.3])
_RELATIVE_STEPS = np.array([1e-4, 1e-3, 1e-3, 1e-3, 1e-3])

_FEW_SITES = 160  # beyond them, a table of the line shape costs less than each Gaussian at each site

# A pole's index, its mu and h, sigma, and the bytes of the points. A plain tuple is the fastest key.
_Line: TypeAlias = tuple[int, float, float, float, bytes]


@dataclass(frozen=True, eq=False)
class FittedResolution:
    """A Gaussian resolution whose width is fitted, as ``parameters["sigma"]``. It needs no start value.

    Parameters
    ----------
    sigma : float, optional
        A value to start from.
    tails : bool, default False
        Fit a tail on each side too, which makes it a double-sided Crystal Ball. ``"low tail"`` and
        ``"high tail"`` are the heights ``exp(-alpha^2 / 2)`` at which they take over from the core, and
        ``"low tail reach"`` and ``"high tail reach"`` are ``1 / n``. Unlike alpha and n, these stay finite
        where there is no tail.

    Notes
    -----
    Given to PDFs, it becomes new floating zfit parameters, which all PDFs share that get this one object.
    """

    sigma: float | None = None
    _: KW_ONLY
    tails: bool = False

    def __post_init__(self) -> None:
        as_flag(self.tails, "tails")
        if self.sigma is not None:
            if not is_number(self.sigma):
                raise TypeError(f"sigma must be a number to start from, not {type(self.sigma).__name__}.")
            as_number(self.sigma, "sigma", "positive")


class Tailed(NamedTuple):
    """A Crystal Ball as the `resolution` of one of our zfit PDFs. `tails` are ordered as `TAIL_NAMES`."""

    sigma: ZfitParameter | float
    tails: tuple[ZfitParameter | float, ...]


class FreeGaussian(Resolution):
    """A `FittedResolution` as a fit uses it. The `window`, the fitted range, sets the limits of sigma."""

    def __init__(self, argument: FittedResolution, window: Window) -> None:
        start = float(argument.sigma or _DEFAULT_SIGMA * window.length)
        if start > window.length:
            raise ValueError(
                f"resolution starts at {start:g}, which is wider than the window. Are both in the same unit?"
            )
        super().__init__(argument, start)
        self.is_unknown = argument.sigma is None
        self._window_length = window.length

        lowest = min(_LOWEST_SIGMA * window.length, start / 10)
        parameters = [Parameter("sigma", start, lowest, window.length)]
        constraints = []
        if argument.tails:
            self.gaussians = WITH_TAILS
            for name, template in zip(TAIL_NAMES, (_HEIGHT, _REACH, _HEIGHT, _REACH), strict=True):
                parameters.append(template._replace(name=name))
            # Where there is no tail, nothing else determines its reach. So each reach is loosely
            # constrained to its start, with an error of 100%.
            centre = np.full(2, _REACH.start)
            whitening = np.eye(2) / _REACH.start
            constraints.append(Constraint(list(_REACH_INDICES), centre, whitening, measurement=False))
        self.parameters = Parameters(parameters, constraints)

    def as_argument(self, parameters: Sequence[ZfitParameter | float]) -> object:
        """Return the `resolution` for one of our zfit PDFs, given what it is to use for each parameter."""
        sigma, *tails = parameters
        return Tailed(sigma, tuple(tails)) if self.given.tails else sigma

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return the steps for finite differences in the parameters. Both arrays are (fits, parameters)."""
        # The Hessian takes differences of these differences, so the steps must be large enough for rounding
        # not to spoil them.
        sizes = self.sizes(values, line_width=1e-2 * self._window_length)
        steps = sizes * _RELATIVE_STEPS[: values.shape[1]]
        # But the line shape is curved in a small parameter, such as a faint tail's height, on its own scale.
        return np.minimum(steps, values / 50)

    def sizes(self, values: np.ndarray, line_width: np.ndarray | float) -> np.ndarray:
        """Return about how far each parameter must move to alter the line shape wholly: (fits, parameters).

        For sigma that is its own value, but at least a fifth of the `line_width`, which is (fits, 1).
        """
        n_fits, n_parameters = values.shape
        sizes = np.tile(_SIZES[:n_parameters], (n_fits, 1))
        sizes[:, :1] = np.maximum(values[:, :1], 0.2 * line_width)
        return sizes

    def _shares_at(self, values: np.ndarray) -> np.ndarray:
        """Return the shares of the core and of any tails' Gaussians, for one fit's `values`."""
        return _shares_of_gaussians(values[None])[:, 0] if self.given.tails else super()._shares_at(values)

    def _quadrature(self, values: np.ndarray, offsets: Quadrature) -> Quadrature:
        """Return residuals in sigmas that reach into any tails. With tails, weights are (fits, 1, nodes)."""
        if not self.given.tails:
            return offsets
        residuals, weights = quadrature(_shares_of_gaussians(values), offsets)
        return residuals, weights.T[:, None]

    def _sum_of_gaussians(
        self,
        values: np.ndarray,
        pole: Pole,
        sigma: np.ndarray,
        growth: np.ndarray | None,
        request: ShapeRequest,
    ) -> ShapeAndSlope:
        """Return F and -dF/dz under the core and any tails, as (fits, poles, sites)."""
        if not self.given.tails:
            return super()._sum_of_gaussians(values, pole, sigma, growth, request)

        edges, x, with_slope, radiator = request
        shares = _shares_of_gaussians(values).T
        n_sites = max(edges.size - 1, 0) + x.shape[1]
        # The weights of initial-state radiation are known only at the sites, and not on a table's mesh.
        use_table = n_sites > _FEW_SITES and not (radiator and radiator.is_initial)

        rows = np.empty((2 if with_slope else 1, *pole.mu.shape, n_sites), complex)  # F, and any slope
        for (pole_index, mu, h, core_sigma, _), fits in _fits_with_equal_lines(pole, sigma, x).items():
            one_pole = Pole(np.array([[mu]]), np.array([[h]]))
            rows_at = partial(self._line_rows, shares[fits], one_pole, np.array([[core_sigma]]), request)
            points = x[fits[0] % len(x)]
            if use_table and np.isfinite(mu + h + core_sigma):
                peak = Pole(mu, h).feature(core_sigma)  # the table is densest there
                rows[:, fits, pole_index] = through_table(rows_at, peak, edges, points)
            else:
                rows[:, fits, pole_index] = rows_at(edges, points)
        return rows[0], rows[1] if with_slope else None

    def _line_rows(
        self,
        shares: np.ndarray,
        pole: Pole,
        sigma: np.ndarray,
        request: ShapeRequest,
        edges: np.ndarray,
        x: np.ndarray,
    ) -> np.ndarray:
        """Return F and any slope of one pole, as (1 or 2, fits, sites), for `shares` as (fits, Gaussians).

        The sites are `edges` and `x` in place of the request's, since they may be those of a table.
        """
        request = ShapeRequest(edges, x[None], request.with_slope, request.radiator)
        shape, slope = self._under_each_gaussian(pole, sigma, None, request, self.gaussians)
        if slope is None:
            return np.array([shares @ shape[0, 0]])
        return np.array([shares @ shape[0, 0], shares @ slope[0, 0]])


def _shares_of_gaussians(values: np.ndarray) -> np.ndarray:
    """Return the share of each Gaussian as (Gaussians, fits), for `values` as (fits, parameters)."""
    low_height, low_reach, high_height, high_reach = values.T[1:, None]  # each is (1, fits)
    return tail_shares(low_height, low_reach, high_height, high_reach)


def _fits_with_equal_lines(pole: Pole, sigma: np.ndarray, x: np.ndarray) -> dict[_Line, list[int]]:
    """Group the fits of a batch by all that the F_g of each pole depend on.

    Most fits of a batch differ only in their tails or backgrounds, so their F_g need be computed only once.
    """
    fits_of_line: dict[_Line, list[int]] = defaultdict(list)
    n_fits, n_poles = pole.mu.shape
    for fit, index in product(range(n_fits), range(n_poles)):
        points = x[fit % len(x)]  # one row of points may serve all fits
        line = index, pole.mu[fit, index], pole.h[fit, index], sigma[fit, index], points.tobytes()
        fits_of_line[line].append(fit)
    return fits_of_line
