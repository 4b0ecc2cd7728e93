"""Our default model written by hand with scipy.special.wofz, with Migrad and Hesse from the true values."""

import functools
import time

import numpy as np

from benchmarks.speed.contenders.harness import SIGMA, WINDOW, run

began = time.perf_counter()
import iminuit  # noqa: E402
from scipy import special  # noqa: E402

IMPORT_SECONDS = time.perf_counter() - began
NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def fit(events: np.ndarray) -> list[float]:
    """Fit the events."""
    low, high = WINDOW
    x = np.append(events, low + (high - low) * (1 + NODES) / 2)

    def nll(m: float, gamma: float, n_sym: float, n_asym: float, n: float, slope: float) -> float:
        w = special.wofz((x - np.sqrt(complex(m * m, -m * gamma))) / (SIGMA * np.sqrt(2)))
        density = n * slope * np.exp(slope * (x - low)) / np.expm1(slope * (high - low))
        density += (n_sym * w.real + n_asym * w.imag) / (SIGMA * np.sqrt(2 * np.pi))
        return (
            density[events.size :] @ WEIGHTS * (high - low) / 2
            - np.log(density[: events.size] * (high - low) / events.size).sum()
        )

    minuit = iminuit.Minuit(nll, 125, 10, 0.012 * events.size, -0.07 * events.size, events.size, -0.005)
    minuit.errordef = 0.5
    minuit.migrad().hesse()
    return [number for name in ("m", "gamma") for number in (minuit.values[name], minuit.errors[name])]


def fit_integrals(histogram: tuple[np.ndarray, np.ndarray]) -> list[float]:
    """Fit a histogram, with the density integrated over each bin as ours is."""
    (counts, edges), (low, high), (nodes, weights) = histogram, WINDOW, np.polynomial.legendre.leggauss(2)
    half, total = (edges[1] - edges[0]) / 2, counts.sum()
    x = edges[:-1, None] + half * (1 + nodes)

    def nll(m: float, gamma: float, n_sym: float, n_asym: float, n: float, slope: float) -> float:
        w = special.wofz((x - complex(m * m, -m * gamma) ** 0.5) / (SIGMA * np.sqrt(2)))
        density = n * slope * np.exp(slope * (x - low)) / np.expm1(slope * (high - low))
        density += (n_sym * w.real + n_asym * w.imag) / (SIGMA * np.sqrt(2 * np.pi))
        return special.kl_div(counts, density @ weights * half).sum()

    minuit = iminuit.Minuit(nll, 125, 10, 0.012 * total, -0.07 * total, total, -0.005)
    minuit.errordef = 0.5
    minuit.migrad().hesse()
    return [number for name in ("m", "gamma") for number in (minuit.values[name], minuit.errors[name])]


def fit_tuned(histogram: tuple[np.ndarray, np.ndarray]) -> list[float]:
    """Fit a histogram as fast as we know how: at the bins' centres, with derivatives worked out by hand.

    Minuit gets steps of the right size and its cheapest strategy, and a shape is kept while it stays put.
    """
    (counts, edges), (low, high) = histogram, WINDOW
    x, width, total = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0], counts.sum()
    scale, saturated = SIGMA * np.sqrt(2), special.xlogy(counts, counts).sum() - total

    @functools.lru_cache(maxsize=4)
    def shape(m: float, gamma: float) -> tuple[complex, np.ndarray]:
        z = complex(m * m, -m * gamma) ** 0.5
        return z, special.wofz((x - z) / scale) * (width / (scale * np.sqrt(np.pi)))

    def parts(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        falling = np.exp(p[5] * (x - low)) * (width * p[5] / np.expm1(p[5] * (high - low)))
        return falling, p[4] * falling + (complex(p[2], -p[3]) * shape(p[0], p[1])[1]).real

    def nll(p: np.ndarray) -> float:
        expected = parts(p)[1]
        return expected.sum() - counts @ np.log(expected) + saturated

    def gradient(p: np.ndarray) -> list[float]:
        (falling, expected), (z, w) = parts(p), shape(p[0], p[1])
        factors = 1 - counts / expected
        by_z = complex(p[2], -p[3]) * (factors @ (2 * (x - z) * w - 2j * width / np.pi)) / scale**2
        mean = (high - low) / -np.expm1(-p[5] * (high - low)) - 1 / p[5]
        by_amplitudes, by_slope = factors @ w, p[4] * factors @ (falling * (x - low - mean))
        by_pole = (by_z * complex(p[0], -p[1] / 2) / z).real, (by_z * -0.5j * p[0] / z).real
        return [*by_pole, by_amplitudes.real, by_amplitudes.imag, factors @ falling, by_slope]

    start = np.array([125, 10, 0.012 * total, -0.07 * total, total, -0.005])
    minuit = iminuit.Minuit(nll, start, grad=gradient)
    minuit.errordef = 0.5
    minuit.errors, minuit.strategy = np.array([100, 200, total, total, total, 0.02]) / np.sqrt(total), 0
    minuit.migrad().hesse()
    return [minuit.values[0], minuit.errors[0], minuit.values[1], minuit.errors[1]]


if __name__ == "__main__":
    run({"fit": fit, "bins": fit_integrals, "bins, tuned": fit_tuned}, IMPORT_SECONDS)
