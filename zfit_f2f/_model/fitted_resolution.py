"""A resolution that is fitted along with the resonances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import as_flag, as_number, is_number
from .._math.line_shape import Pole
from .._math.smearing import WITH_TAILS, quadrature, tail_shares
from .._math.window import Window
from .parameters import Constraint, Parameter, Parameters
from .resolution import Resolution

_LOWEST, _UNSTARTED = 1e-5, 2e-4  # of the window; the second is below all that a search resolves
# The start and the limits of a Crystal Ball's exp(-alpha^2 / 2), and of its 1 / n.
_HEIGHT, _REACH = (0.1, 1e-4, 0.85), (0.25, 0.01, 1.0)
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
        """Return it for a PDF of ours, given the zfit parameter or number behind each parameter."""
        return Tailed(parameters[0], tuple(parameters[1:])) if self.given.tails else parameters[0]

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return small changes of its parameters, for differences."""
        return 1e-5 * self.sizes(values, 1e-2 * self._length)

    def sizes(self, values: np.ndarray, sigma: Any) -> np.ndarray:
        """Return the changes of its parameters that would alter it wholly, for a line of that width."""
        sizes = np.tile(np.array([0.0, 0.25, 0.3, 0.25, 0.3])[: values.shape[1]], (len(values), 1))
        sizes[:, :1] = np.maximum(values[:, :1], 0.2 * sigma)
        return sizes

    def _mixed(self, values: np.ndarray, *arguments: Any) -> list[Any]:
        if not self.given.tails:
            return super()._mixed(values, *arguments)
        # Most fits of a batch differ only in their tails or backgrounds, and so share their Gaussians.
        pole, sigma, growth, edges, x, *others = arguments
        keys = np.hstack([*pole, sigma, *[x] * (len(x) > 1)])
        known: dict[bytes, int] = {}
        twins = [known.setdefault(row.tobytes(), index) for index, row in enumerate(keys)]
        first, batch_indices = np.unique(twins, return_inverse=True)
        own = Pole(pole.mu[first], pole.h[first]), sigma[first], growth, edges, x[first] if len(x) > 1 else x
        shares = tail_shares(*values.T[1:, None]).T[:, None, None]
        return [
            each if each is None else (shares @ each[batch_indices])[:, :, 0]
            for each in self._shapes(*own, *others)
        ]

    def _quadrature(self, values: np.ndarray, offsets: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        if not self.given.tails:
            return offsets
        residuals, weights = quadrature(tail_shares(*values.T[1:, None]), offsets)
        return residuals, weights.T[:, None]
