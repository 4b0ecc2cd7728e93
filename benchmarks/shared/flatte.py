"""The f0(980) and the a0(980) on a background that interferes, folded with none of the package's code.

The couplings of the f0 are those of BES (Phys. Lett. B 607 (2005) 243). Masses are in GeV.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import zfit_f2f as f2f

PION, KAON, ETA = 0.13957, 0.4957, 0.54786
EDGES = np.linspace(0.8, 1.2, 161)
_TRUE_MASSES = np.arange(0.72, 1.28, 1e-4) + 5e-5


def rho(x: np.ndarray | complex, m1: float, m2: float) -> np.ndarray:
    """Return ``2 p / x``, which is ``i |2 p / x|`` at real masses below the threshold."""
    return np.sqrt((1 - ((m1 + m2) / x) ** 2) * (1 - ((m1 - m2) / x) ** 2) + 0j)


class State(NamedTuple):
    """A resonance with the denominator ``m^2 - x^2 - i g (rho_first + ratio rho_kaons)``."""

    name: str
    first_decay: tuple[float, float]
    m: float
    g: float
    ratio: float

    def denominator(self, x: np.ndarray | complex, kaon_sign: float = 1.0) -> np.ndarray:
        """Return it, with either sign of the kaons' momentum."""
        width = rho(x, *self.first_decay) + kaon_sign * self.ratio * rho(x, KAON, KAON)
        return self.m**2 - x * x - 1j * self.g * width

    @property
    def pole(self) -> np.ndarray:
        """The mass and the width of the pole on the sheet -+."""
        z = optimize.newton(lambda x: self.denominator(x, -1), 1.0 - 0.02j, x1=1.005 - 0.02j)
        return np.array([z.real, -2 * z.imag])

    def expected(
        self,
        events: float,
        phase: float,
        *,
        size: float = 5**0.5,
        slope: float = 0.0,
        turn: float = 0.0,
        sigma: float = 0.0,
    ) -> np.ndarray:
        """Return the counts in the bins `EDGES`, under a Gaussian resolution of `sigma`.

        The background's amplitude is ``size exp(i phase + (slope + i turn) (x - 1))``.
        """
        y = _TRUE_MASSES
        amplitude = 1 / self.denominator(y) + size * np.exp(1j * phase + (slope + 1j * turn) * (y - 1))
        chances = np.diff(special.ndtr((EDGES[:, None] - y) / max(sigma, 1e-12)), axis=0)
        counts = chances @ (rho(y, *self.first_decay).real * np.abs(amplitude) ** 2)
        return counts * events / counts.sum()

    def fit(self, counts: np.ndarray, **options: object) -> f2f.SpectrumFit:
        """Fit a `Propagator` from no start values, unless the `options` list other resonances."""
        first = f2f.PhaseSpace(*self.first_decay)
        resonances = [f2f.Propagator([first, f2f.PhaseSpace(KAON, KAON)])]
        return f2f.fit_spectrum((counts, EDGES), **{"resonances": resonances, "factor": first, **options})

    def pulls(self, result: f2f.SpectrumFit) -> np.ndarray:
        """Return by how many errors the mass and the width of the fitted pole are off."""
        pole = result.resonances[0].pole
        values, errors = np.transpose([pole.m, pole.gamma])
        return (values - self.pole) / errors


F0 = State("f0(980)", (PION, PION), 0.965, 0.165, 4.21)
A0 = State("a0(980)", (ETA, PION), 0.999, 0.105, 1.029)
