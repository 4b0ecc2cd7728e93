"""A resolution that is fitted along with the resonances."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import as_flag, as_number, is_number
from .._math.line_shape import Pole
from .._math.smearing import WITH_TAILS, quadrature, tail_shares, through_table
from .._math.window import Window
from .parameters import Constraint, Parameter, Parameters
from .radiation import Radiator
from .resolution import Resolution

_LOWEST, _UNSTARTED = 1e-5, 2e-4  # of the window; the second is below all that a search resolves
# The start and the limits of a Crystal Ball's exp(-alpha^2 / 2), and of its 1 / n.
_HEIGHT, _REACH = (0.1, 1e-4, 0.85), (0.25, 0.01, 1.0)
_FEW_SITES = 160  # beyond them, a table of the line shape costs less than each Gaussian at each site
TAIL_NAMES = "low tail", "low tail reach", "high tail", "high tail reach"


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
    """A `FittedResolution` with tails, as the zfit parameters or numbers that a PDF holds."""

    sigma: Any
    tails: tuple[Any, ...]


class FreeGaussian(Resolution):
    """The model behind a `FittedResolution`, in a window."""

    def __init__(self, given: FittedResolution, window: Window) -> None:
        self.is_unknown, self._length = given.sigma is None, window.length
        super().__init__(given, start := float(given.sigma or _UNSTARTED * window.length))
        if start > window.length:
            raise ValueError(
                f"resolution starts at {start:g}, which is wider than the window. Are both in the same unit?"
            )
        parameters = [Parameter("sigma", start, min(_LOWEST * window.length, start / 10), window.length)]
        loose = []
        if given.tails:
            self.gaussians = WITH_TAILS
            parameters += [
                Parameter(name, *each) for name, each in zip(TAIL_NAMES, [_HEIGHT, _REACH] * 2, strict=True)
            ]
            # Where there is no tail, nothing else holds its reach.
            loose = [Constraint([2, 4], np.full(2, _REACH[0]), np.eye(2) / _REACH[0], measurement=False)]
        self.parameters = Parameters(parameters, loose)

    def as_argument(self, parameters: Sequence[Any]) -> Any:
        """Return it for a PDF of ours, given the zfit parameters or numbers behind its own."""
        return Tailed(parameters[0], tuple(parameters[1:])) if self.given.tails else parameters[0]

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return small changes of its parameters, for differences."""
        # The errors need differences of these differences, which rounding must not spoil. But a low tail
        # bends on the scale of its own height.
        steps = self.sizes(values, 1e-2 * self._length) * np.array([1e-4, *[1e-3] * 4])[: values.shape[1]]
        return np.minimum(steps, values / 50)

    def sizes(self, values: np.ndarray, sigma: Any) -> np.ndarray:
        """Return the changes of its parameters that would alter it wholly, for a line of that width."""
        sizes = np.tile(np.array([0.0, 0.25, 0.3, 0.25, 0.3])[: values.shape[1]], (len(values), 1))
        sizes[:, :1] = np.maximum(values[:, :1], 0.2 * sigma)
        return sizes

    def _mixed(self, values: np.ndarray, pole: Pole, sigma: np.ndarray, *arguments: Any) -> list[Any]:
        if not self.given.tails:
            return super()._mixed(values, pole, sigma, *arguments)
        _, edges, x, depth, radiator = arguments
        shares, twins = tail_shares(*values.T[1:, None]).T, defaultdict(list)
        # Most fits of a batch differ only in their tails or backgrounds, and so share their Gaussians.
        for index, k in np.ndindex(pole.mu.shape):
            key = pole.mu[index, k], pole.h[index, k], sigma[index, k], k, x[index % len(x)].tobytes()
            twins[key].append(index)
        found = np.empty((1 + depth, *pole.mu.shape, max(edges.size - 1, 0) + x.shape[1]), complex)
        # Initial-state radiation is known only at the sites themselves.
        has_table = found.shape[-1] > _FEW_SITES and not (radiator and radiator.is_initial)
        for (mu, h, width, k, _), rows in twins.items():
            line = Pole(np.array([[mu]]), np.array([[h]])), np.array([[width]])
            shapes = partial(self._with_shares, shares[rows], *line, depth, radiator)
            if has_table and np.isfinite(mu + h + width):
                shapes = partial(through_table, shapes, Pole(mu, h).feature(width))
            found[:, rows, k] = shapes(edges, x[rows[0] % len(x)])
        return [found[0], found[1] if depth else None]

    def _with_shares(
        self,
        shares: np.ndarray,
        pole: Pole,
        sigma: np.ndarray,
        depth: int,
        radiator: Radiator | None,
        edges: np.ndarray,
        x: np.ndarray,
    ) -> np.ndarray:
        """Return one pole's shape and any slope, for each row of its Gaussians' shares."""
        shapes = self._shapes(pole, sigma, None, edges, x[None], depth, radiator)
        return np.array([shares @ each[0, 0] for each in shapes[: 1 + depth]])

    def _quadrature(self, values: np.ndarray, offsets: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        if not self.given.tails:
            return offsets
        residuals, weights = quadrature(tail_shares(*values.T[1:, None]), offsets)
        return residuals, weights.T[:, None]
