"""Random spectra of the explicit coherent model, in NumPy alone, on backgrounds that we do not fit with."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

Shape = Callable[[np.ndarray], np.ndarray]
_STEPS = 12  # in each bin


def _families(rng: np.random.Generator, low: float, high: float) -> dict[str, Shape]:
    u, length = rng.uniform, high - low
    share, fast, slow, power = u(0.1, 0.9), u(4, 10), u(0.3, 2.5), u(1, 5)
    start, rise, gap = u(-0.05, 0.15), u(0.08, 0.25), u(0.15, 0.5)
    centre, spread, end = u(0.1, 0.7), u(0.3, 0.7), u(1.3, 3)

    def t(x: np.ndarray) -> np.ndarray:
        return (x - low) / length

    return {
        "two exponentials": lambda x: share * np.exp(-fast * t(x)) + (1 - share) * np.exp(-slow * t(x)),
        "shifted power law": lambda x: (t(x) + gap) ** -power,
        "turn-on": lambda x: special.ndtr((t(x) - start) / rise) * np.exp(-slow * t(x)),
        "dijet": lambda x: (1 - x / (end * high)) ** fast * x ** -(power / 2),
        "threshold": lambda x: (t(x) + gap) ** (power / 3) * np.exp(-slow * (t(x) + gap)),
        "polynomial": lambda x: 1.1 - share * t(x) + spread * (t(x) - centre) ** 2,
        "hump": lambda x: (1 + ((t(x) - centre) / spread) ** 2) ** -(1 + share),
        "exponential on a floor": lambda x: np.exp(-fast * t(x)) + share / 10,
    }


class Spectrum(NamedTuple):
    """Expected counts, and what is in them. `poles` has a row of mass, width and significance for each."""

    expected: np.ndarray
    edges: np.ndarray
    sigma: float
    poles: np.ndarray
    family: str


def random_spectrum(
    rng: np.random.Generator,
    count: int,
    *,
    significances: tuple[float, float] = (10, 40),
    events: tuple[float, float] = (3e4, 3e6),
    widths: tuple[float, float] = (0.008, 0.06),
    apart: tuple[float, float] = (2.0, np.inf),
    bins: int = 300,
) -> Spectrum:
    """Return one. Widths are shares of the window, and the nearest masses lie `apart` in full widths.

    A significance is the root of the gain in -2 ln L over the true background with four free terms.
    """
    low = 10 ** rng.uniform(0, 3)
    high = low * rng.uniform(1.3, 4)
    length, families = high - low, _families(rng, low, high)
    family = str(rng.choice(list(families)))
    sigma = length * rng.uniform(0.002, 0.012) * (rng.random() < 0.5)
    while True:
        masses = np.sort(rng.uniform(low + 0.1 * length, high - 0.1 * length, count))
        gammas = np.maximum(length * np.exp(rng.uniform(*np.log(widths), count)), 1.5 * sigma)
        full = np.hypot(gammas, 2.355 * sigma)
        if count < 2 or apart[0] < (2 * np.diff(masses) / (full[1:] + full[:-1])).min() < apart[1]:
            break

    step, margin = length / (bins * _STEPS), round(0.07 * bins) * _STEPS
    x = low + step * (np.arange(-margin, bins * _STEPS + margin) + 0.5)

    def binned(density: np.ndarray) -> np.ndarray:
        smeared = ndimage.gaussian_filter1d(density, sigma / step, truncate=5.5) if sigma else density
        return smeared[margin:-margin].reshape(bins, _STEPS).sum(axis=1)

    background = families[family](x)
    background *= np.exp(rng.uniform(*np.log(events))) / binned(background).sum()
    waves = np.exp(2j * np.pi * rng.random((count, 1))) * (masses * gammas)[:, None]
    waves = waves / (x**2 - (masses**2 - 1j * masses * gammas)[:, None])
    wanted = rng.uniform(*significances, count)
    smooth = binned(background)
    terms = np.linalg.qr(
        np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), 3) * np.sqrt(smooth)[:, None]
    )[0]

    def significance(wave: np.ndarray) -> float:
        counts = binned(np.abs(np.sqrt(background) + wave) ** 2)
        pulls = np.sign(counts - smooth) * np.sqrt(2 * np.abs(special.kl_div(counts, smooth)))
        return float(np.linalg.norm(pulls - terms @ (pulls @ terms)))

    for wave, target, m in zip(waves, wanted, masses, strict=True):
        wave *= 1e-3 * np.sqrt(np.interp(m, x, background))
        for _ in range(12):
            wave *= (target / significance(wave)) ** 0.7
    expected = binned(np.abs(np.sqrt(background) + waves.sum(axis=0)) ** 2)
    return Spectrum(
        expected, np.linspace(low, high, bins + 1), sigma, np.column_stack([masses, gammas, wanted]), family
    )
