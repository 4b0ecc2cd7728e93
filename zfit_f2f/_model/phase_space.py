"""`PhaseSpace`, which describes two bodies: as a factor, as a resonance's decay, or as a cusp's threshold."""

from __future__ import annotations

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import as_count, as_number
from .._math.arrays import ArrayOrTensor, namespace_of
from .._math.phase_space import phase_space

if TYPE_CHECKING:
    import tensorflow as tf

# Times the threshold. Hadrons have from 0.1 to 60, and a radius in another unit is 1000 times off.
_PLAUSIBLE_RADII = 0.03, 200.0


@dataclass(frozen=True)
class PhaseSpace:
    """The factor ``p^(2 l + 1) / x`` of two bodies with the momentum p. It is zero below their threshold.

    It serves as a `factor`, as a decay of a `Propagator`, as one of the `cusps`, and as the `running` of a
    Breit-Wigner.

    Parameters
    ----------
    m1, m2 : float
        Their masses, in the unit of x.
    l : int, default 0
        Their orbital angular momentum: 0 for an S wave, 1 for a P wave.
    radius : float, optional
        The R of Blatt and Weisskopf's barrier, in the inverse unit of x: 1 fm is 5.07 / GeV. The factor is
        then divided by ``1 + (p R)^2`` for a P wave, by ``9 + 3 (p R)^2 + (p R)^4`` for a D wave, and so on.
    """

    m1: float
    m2: float
    l: int = 0  # noqa: E741
    _: KW_ONLY
    radius: float | None = None

    def __post_init__(self) -> None:
        for name in ("m1", "m2"):
            object.__setattr__(self, name, as_number(getattr(self, name), name, "non-negative"))
        object.__setattr__(self, "l", as_count(self.l, "l", 0, 10))
        if self.radius is not None:
            object.__setattr__(self, "radius", as_number(self.radius, "radius", "non-negative"))
            least, most = _PLAUSIBLE_RADII
            size = self.radius * self.threshold
            if size and not least < size < most:
                raise ValueError(
                    f"radius is {self.radius:g}, which does not suit bodies of the masses {self.m1:g} and "
                    f"{self.m2:g}. Give it in their inverse unit: 1 fm is 5.07 / GeV, or 0.00507 / MeV."
                )

    @property
    def threshold(self) -> float:
        """The lowest mass that can make the two bodies, ``m1 + m2``."""
        return self.m1 + self.m2

    def __call__(self, x: Any) -> np.ndarray | tf.Tensor:
        """Return the factor at the masses `x`. At complex ones it is continued from above the threshold."""
        if isinstance(x, list | tuple | np.ndarray | numbers.Complex):
            x = np.asarray(x)
            if np.iscomplexobj(x):
                return self._on_branch(x, np.sqrt(x - self.threshold))
            x = x.astype(float, copy=False)
        xp = namespace_of(x)
        is_open = x > self.threshold
        # Below the threshold, any mass above it stands in. That keeps the gradient of the root finite.
        x = xp.where(is_open, x, 1 + 2 * self.threshold + 0 * x)
        return xp.where(is_open, self._on_branch(x, xp.sqrt(x - self.threshold)), 0 * x)

    def _on_branch(self, x: ArrayOrTensor, k: ArrayOrTensor) -> ArrayOrTensor:
        """Return the factor on the branch where ``sqrt(x - threshold)`` is `k`."""
        return phase_space(x, k, self.m1, self.m2, self.l, self.radius)
