"""Radiating and smearing a function of the true mass that has cusps, in NumPy.

`_math/pole_rows.py` writes such a function r as a sum of fixed poles, with the line shapes F_j and the
coefficients c_j, plus a smooth rest. Write K for the detector, which radiates and smears. The channel's
`Resolution` gives each K[F_j], and a quadrature rule Q that is good enough for the rest. So::

    K[r] = Q[r] + sum_j Re[c_j (K[F_j] - Q[F_j])]                                              (1)

The c_j are linear in r, so (1) serves for any derivative of r too. *Fits*, *sites*, *nodes* and *residuals*
are as in `modulation.py`.
"""

from __future__ import annotations

import numpy as np

from .._math.line_shape import Pole
from .._math.pole_rows import MIDDLE, PoleRows
from .._math.smearing import true_masses
from .resolution import Smeared
from .sites import Sites, for_batch


class CuspSmearing:
    """Equation (1) at some `sites`, given K[F_j] of the `rows` as `smeared`.

    The mass scale `stretch`, which is (1 or fits, 1), multiplies the poles and the samples.

    Attributes
    ----------
    y
        The true masses at which a function must be known: those of Q, and then the samples. It is
        (1 or fits, masses).
    samples
        The slice of the samples among them.
    sigma
        The resolution in the middle of the window: (1 or fits, 1).
    """

    def __init__(self, sites: Sites, rows: PoleRows, stretch: np.ndarray, smeared: Smeared) -> None:
        self._sites = sites
        self._to_coefficients = rows.to_coefficients * stretch[..., None]
        poles = Pole(*(part[:, None] * stretch[..., None] for part in rows.poles))  # (fits, poles, 1)

        def in_middle(by_pole: np.ndarray) -> np.ndarray:
            """Take an array from (fits, poles, entries) to (fits, entries, 1)."""
            return np.broadcast_to(by_pole, (*poles.mu.shape[:2], by_pole.shape[-1]))[:, MIDDLE, :, None]

        # Q is the resolution's rule in the middle of the window. Its masses are (fits, residuals, nodes).
        growth = None if smeared.growth is None else in_middle(smeared.growth[..., None])
        nodes = for_batch(sites.nodes, len(stretch))[:, None]
        y, jacobian = true_masses(nodes, in_middle(smeared.residuals), in_middle(poles.mu), growth)
        self._weights = (in_middle(smeared.weights) / jacobian)[:, None, None, :, 0]
        self._grid_shape = y.shape[1:]
        # With no resolution the nodes never move, and Q is exact at a point.
        is_smeared = smeared.residuals.any()
        self._fade = rows.fade(y / stretch[..., None])[:, None] if is_smeared else 1.0

        self.y = np.hstack([y.reshape(len(y), -1), rows.samples * stretch])
        self.samples = slice(-rows.samples.size, None)
        self.sigma = in_middle(smeared.sigma[..., None])[..., 0]
        by_resolution = np.hstack([smeared.shape.real, smeared.shape.imag])  # (fits, 2 poles, sites)
        self._missed = by_resolution - self._quadrature(np.hstack(poles.bare_shapes(self.y[:, None])))

    def __call__(self, functions: np.ndarray) -> np.ndarray:
        """Take functions from (fits, functions, the masses `y`) to (fits, functions, sites)."""
        coefficients = functions[..., self.samples] @ self._to_coefficients
        return self._quadrature(functions) + coefficients @ self._missed

    def _quadrature(self, functions: np.ndarray) -> np.ndarray:
        """Return Q of the same."""
        on_grid = functions[..., : self.samples.start].reshape(*functions.shape[:2], *self._grid_shape)
        return self._sites.collect((self._weights @ (on_grid * self._fade))[:, :, 0])
