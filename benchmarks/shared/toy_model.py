"""The paper's toy, which the benchmarks share."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import zfit_f2f as f2f


class Toy(NamedTuple):
    """A resonance on an exponential; `b` is the exponential's area from zero to infinity."""

    window: tuple[float, float] = (50, 200)
    m: float = 125
    gamma: float = 10
    sigma: float = 0
    phase: float = math.pi
    tau: float = 200
    ratio: float = 0.005
    b: float = 2e4

    def background(self) -> f2f.SmoothBackground:
        """Return the exponential, with nothing floating."""
        low, high = self.window
        events = self.b * (math.exp(-low / self.tau) - math.exp(-high / self.tau))
        return f2f.SmoothBackground(self.window, 1, coeffs=[(low - high) / (2 * self.tau)], extended=events)

    def truth(self) -> f2f.ExplicitInterferencePDF:
        """Return the explicit model."""
        return f2f.ExplicitInterferencePDF(
            self.m, self.gamma, self.phase, self.ratio * self.b, self.background(), resolution=self.sigma
        )

    def expected(self, bins: int = 300) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected counts and their edges."""
        edges, (nodes, weights) = np.linspace(*self.window, bins + 1), np.polynomial.legendre.leggauss(4)
        half = (edges[1] - edges[0]) / 2
        density = self.truth().ext_pdf((edges[:-1, None] + half * (1 + nodes)).ravel())
        return np.reshape(density, (bins, -1)) @ weights * half, edges

    def smeared_background(self, bins: int = 300) -> np.ndarray:
        """Return the expected counts with no resonance, as a simulation would give them."""
        return self._replace(ratio=0).expected(bins)[0]

    def explicit_errors(self) -> np.ndarray:
        """Return the errors on mass and width from the Fisher information of the explicit model."""
        steps = {
            "m": self.gamma,
            "gamma": self.gamma,
            "phase": 1,
            "tau": self.tau,
            "ratio": self.ratio,
            "b": self.b,
        }
        rows = []
        for name, step in steps.items():
            up, down = (self._replace(**{name: getattr(self, name) + s * step}) for s in (1e-4, -1e-4))
            rows.append((up.expected()[0] - down.expected()[0]) / 2e-4)
        slopes = np.array(rows) / np.sqrt(self.expected()[0])
        return self.gamma * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))[:2]
