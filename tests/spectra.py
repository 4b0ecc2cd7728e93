"""Spectra through detectors, folded on a fine grid with nothing from the package."""

import numpy as np
from scipy import special

import reference

TOP = 346.0


def interfering(m, gamma, phase, n_signal, background):
    return lambda x: reference.explicit_unsmeared(x, m, gamma, phase, n_signal, background)


def wide_resolution(phase, events=2e7):
    """A pole at 1000, 50 wide, under a resolution of 6%."""
    edges = np.linspace(600, 1600, 101)
    true = interfering(1000, 50, phase, 0.02, lambda x: np.exp(-(x - 600) / 400) / 400)
    counts = reference.folded(true, (300, 2800), edges, reference.gaussian_cdf(lambda x: 0.06 * x), 1000, 25)
    return counts * events / counts.sum(), edges


def efficiency(x):
    return 0.3 + 0.4 * special.expit((x - 450) / 80)


def top_pairs(phase, events=2e7):
    """A pole at 500, 25 wide, above a threshold. Return the histogram, a matrix and its true edges."""
    edges, true_edges = np.linspace(300, 800, 101), np.linspace(300, 1100, 1001)
    cdf, pole = (
        reference.gaussian_cdf(lambda x: 0.05 * x),
        interfering(500, 25, phase, 0.01, lambda x: np.exp(-(x - TOP) / 120) / 120),
    )
    counts = reference.folded(
        lambda x: pole(x) * efficiency(x) * reference.phase_space(x, TOP / 2, TOP / 2, 0),
        (TOP, 1100),
        edges,
        cdf,
        TOP,
        1,
    )
    matrix = reference.chances((true_edges[1:] + true_edges[:-1]) / 2, edges, cdf)
    return (counts * events / counts.sum(), edges), matrix, true_edges


def p_wave(phase, sigma, low=0.9874, events=2e6):
    """The phi above the threshold of two kaons."""
    edges = np.linspace(low, 1.08, 121)
    pole = interfering(1.0195, 0.0043, phase, 0.1, lambda x: np.exp(-3 * (x - 1)))

    def true(x):
        return pole(x) * reference.phase_space(x, 0.4937, 0.4937, 1)

    if sigma:
        counts = reference.folded(true, (0.9874, 1.1), edges, reference.gaussian_cdf(sigma), 1.0195, 0.002)
    else:
        counts = reference.bin_integrals(true, edges, 16)
    return counts * events / counts.sum(), edges


def peak(cdf, gamma, n_signal, n_background, edges, m=100.0):
    """A plain peak on an exponential."""
    span = edges[0] - 60, edges[-1] + 60
    signal = reference.folded(
        lambda x: reference.signal(x, m, gamma, n_signal, 0), span, edges, cdf, m, gamma / 2
    )
    background = -np.diff(np.exp(-edges / 30))
    return signal + n_background * background / background.sum(), edges


def radiated_peak(lepton, n_signal, edges=None):
    """The Z in bare leptons under a Gaussian of 1.2, on an exponential with a quarter of its events."""
    edges = np.linspace(70, 110, 101) if edges is None else edges
    ratio = 91.153 / {"e": 0.000511, "mu": 0.1056584}[lepton]

    def density(x):
        seen = reference.after_final_radiation(
            lambda y: reference.signal(y, 91.153, 2.4955, n_signal, 0, 1.2), x.ravel(), ratio
        )
        return seen.reshape(x.shape)

    background = -np.diff(np.exp(-edges / 30))
    return reference.bin_integrals(density, edges, 2) + n_signal / 4 * background / background.sum(), edges
