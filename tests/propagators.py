"""Propagators with running widths, in NumPy and mpmath alone. Nothing here comes from the package.

A decay is anything with the attributes m1, m2, l and radius.
"""

import mpmath
import numpy as np

import reference

# One over the barrier, in z = (p R)^2 (the PDG's review "Resonances").
INVERSE_BARRIERS = [lambda z: 1, lambda z: 1 + z, lambda z: 9 + 3 * z + z * z]


def momentum_squared(decay, x):
    return (x * x - (decay.m1 + decay.m2) ** 2) * (x * x - (decay.m1 - decay.m2) ** 2) / (4 * x * x)


def with_momentum(decay, x, p):
    barrier = 1 if decay.radius is None else INVERSE_BARRIERS[decay.l]((p * decay.radius) ** 2)
    return p ** (2 * decay.l + 1) / x / barrier


def phase_space(decay, x):
    """At real masses, with p = i |p| below the threshold."""
    p = np.sqrt(np.abs(momentum_squared(decay, x))) * np.where(x > decay.m1 + decay.m2, 1, 1j)
    return with_momentum(decay, x, p)


def denominator(x, factors, decays, m, gamma, *ratios):
    width = sum(ratio * factor for ratio, factor in zip([1, *ratios], factors, strict=True))
    return m * m - x * x - 1j * m * gamma * width / float(phase_space(decays[0], m).real)


def propagator(x, decays, *line_shape):
    return 1 / denominator(x, [phase_space(decay, x) for decay in decays], decays, *line_shape)


def three_shapes(x, decays, m, gamma, *ratios, envelope=1.0):
    """The signal for one event in each of n_sym, n_asym and n_cross."""
    p = propagator(x, decays, m, gamma, *ratios)
    peak = m * gamma * np.abs(p) ** 2
    return 2 * m / np.pi * np.array([peak, -envelope * p.real, envelope * p.imag - peak])


def on_sheet(z, sheet, decays, *line_shape):
    """The denominator where the momenta have imaginary parts of those signs."""
    factors = []
    for decay, sign in zip(decays, sheet, strict=True):
        p = 1j * mpmath.sqrt(-momentum_squared(decay, mpmath.mpc(z)))
        factors.append(with_momentum(decay, z, p if sign == "+" else -p))
    return denominator(z, factors, decays, *line_shape)


def pole(start, sheet, decays, *line_shape):
    """The mass and the width of the zero near `start`."""
    starts = start, start * (1 + 1e-7)
    z = complex(mpmath.findroot(lambda z: on_sheet(z, sheet, decays, *line_shape), starts, tol=1e-14))
    return np.array([z.real, 2 * abs(z.imag)])


def nodes(span, places, edges=()):
    """A quadrature that resolves anything at some places, and that ends its cells at the `edges`."""
    ladder = (span[1] - span[0]) * np.geomspace(1e-9, 1, 60)
    graded = np.add.outer(places, np.append(-ladder, ladder)).ravel()
    cells = np.unique(np.clip([*np.linspace(*span, 301), *graded, *edges], *span))
    t, w = np.polynomial.legendre.leggauss(5)
    half = np.diff(cells)[:, None] / 2
    return (cells[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel()


def folded(density, edges, places, cdf=None):
    """Counts in bins. `cdf` takes a residual and a true mass; by default there is no resolution."""
    margin = (edges[-1] - edges[0]) / 2
    true, weights = nodes((max(edges[0] - margin, edges[0] / 2), edges[-1] + margin), places, edges)
    chances = reference.chances(true, edges, cdf or (lambda residual, _: 1.0 * (residual > 0)))
    return (density(true) * weights) @ chances.T
