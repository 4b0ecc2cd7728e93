"""Random scans of the explicit coherent model, with radiation by plain quadrature, in NumPy alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import constants

Shape = Callable[[np.ndarray], np.ndarray]
_ALPHA_OVER_PI, _ELECTRON = constants.fine_structure / np.pi, 0.51099895e-3
_MOST_RADIATED = 0.5
_SHARES = np.union1d(np.geomspace(1e-9, 0.02, 500), np.linspace(0.02, _MOST_RADIATED, 1200))
_OFFSETS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


class Scan(NamedTuple):
    """A true cross section against GeV. `poles` has a row of mass and width for each resonance."""

    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    spread: float
    poles: np.ndarray


def radiated(born: Shape, energy: np.ndarray) -> np.ndarray:
    """Return the visible cross section. The radiator's first term is integrated exactly over each step."""
    x, logarithm = (_SHARES[1:] + _SHARES[:-1]) / 2, 2 * np.log(energy[:, None] / _ELECTRON)
    beta = 2 * _ALPHA_OVER_PI * (logarithm - 1)
    soft = 1 + _ALPHA_OVER_PI * (np.pi**2 / 3 - 0.5) + 0.75 * beta
    soft -= beta**2 / 24 * (logarithm / 3 + 2 * np.pi**2 - 37 / 4)
    second = -4 * (2 - x) * np.log(x) - (1 + 3 * (1 - x) ** 2) * np.log1p(-x) / x - 6 + x
    weights = soft * np.diff(_SHARES**beta) + (beta**2 / 8 * second - beta * (1 - x / 2)) * np.diff(_SHARES)
    weights[:, :1] += soft * _SHARES[0] ** beta
    return (weights * born(energy[:, None] * np.sqrt(1 - x))).sum(axis=1)


def _background(rng: np.random.Generator, low: float, high: float) -> Shape:
    slope, power, centre, spread = rng.uniform([-1.5, 1, 0, 0.8], [1.5, 6, 1, 2])

    def t(x: np.ndarray) -> np.ndarray:
        return (x - low) / (high - low)

    return [
        lambda x: x**-2.0,
        lambda x: x**-power,
        lambda x: np.exp(slope * 3 * np.tanh(t(x) / 3)),
        lambda x: 1.2 + np.tanh((t(x) - centre) / spread * slope),
        lambda x: 0.2 + np.exp(-(((t(x) - centre) / spread) ** 2)),
        lambda x: np.logaddexp(0, 4 * (t(x) + spread / 4)) ** 1.5 / x**2 + 0.1 / low**2,
    ][rng.integers(6)]


def random_scan(
    rng: np.random.Generator,
    count: int,
    *,
    radiation: bool,
    size: int | None = None,
    widths: tuple[float, float] = (0.015, 0.15),
    significances: tuple[float, float] = (10, 60),
) -> Scan:
    """Return 20 to 200 unevenly spaced points, with resonances at any phase. Half the scans have a spread.

    Widths are shares of the window, and span at least one and a half steps.
    """
    size = size or round(np.exp(rng.uniform(np.log(max(20, 12 * count)), np.log(200))))
    low = 10 ** rng.uniform(-0.2, 2)
    length = low * rng.uniform(0.04, 0.25)
    x = low + length * (np.arange(size) + rng.uniform(0.2, 0.8, size)) / size
    while True:
        masses = np.sort(low + length * rng.uniform(0.15, 0.85, count))
        gammas = length * np.exp(rng.uniform(np.log(max(1.5 / size, widths[0])), np.log(widths[1]), count))
        if (np.diff(masses) > np.minimum(gammas[1:] + gammas[:-1], length / 4)).all():
            break
    spread = rng.uniform(0.1, 0.4) * gammas.min(initial=length / 30) * (rng.random() < 0.5)
    background, precision = _background(rng, low, low + length), 10 ** rng.uniform(-2.3, -1)
    unit, scatter = background(x).mean(), precision * rng.uniform(0.7, 1.4, size)

    def born(energy: np.ndarray, couplings: np.ndarray) -> np.ndarray:
        waves = (
            c * m * g / (energy**2 - m**2 + 1j * m * g)
            for c, m, g in zip(couplings, masses, gammas, strict=True)
        )
        return np.abs(np.sqrt(background(energy) / unit) + sum(waves)) ** 2

    couplings, smooth = 0.1 * np.exp(2j * np.pi * rng.random(count)), background(x) / unit
    terms = np.linalg.qr(
        np.polynomial.legendre.legvander((x - x.mean()) * 2 / length, 2)
        / (scatter * np.sqrt(smooth))[:, None]
    )[0]
    for index, target in enumerate(rng.uniform(*significances, count)):
        for _ in range(12):
            alone = born(x, couplings * (np.arange(count) == index))
            pulls = (alone - smooth) / (scatter * np.sqrt((alone + smooth) / 2))
            couplings[index] *= (target / np.linalg.norm(pulls - terms @ (pulls @ terms))) ** 0.7

    def seen(energy: np.ndarray) -> np.ndarray:
        return radiated(lambda e: born(e, couplings), energy) if radiation else born(energy, couplings)

    y = (
        sum(w * seen(x + spread * d) for d, w in zip(_OFFSETS, _WEIGHTS / _WEIGHTS.sum(), strict=True))
        if spread
        else seen(x)
    )
    return Scan(x, y, scatter * np.sqrt((y + smooth) / 2), spread, np.column_stack([masses, gammas]))
