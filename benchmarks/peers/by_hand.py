"""Our default model written by hand with scipy.special.wofz, with Migrad and Hesse from the true values."""

import time

import numpy as np
from harness import SIGMA, WINDOW, run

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


run({"fit": fit}, IMPORT_SECONDS)
