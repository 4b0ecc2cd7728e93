"""A noiseless spectrum with two readings: a strong resonance, and one that is just too weak to be counted."""

import functools
import warnings

import numpy as np

import reference
import zfit_f2f as f2f

EDGES = np.linspace(50, 200, 151)
CENTRES = EDGES[1:] - 0.5
BACKGROUND = 2000.0  # events in each bin
WEAK = 930.0  # events


def density(x, sigma=0.0, weak=WEAK):
    """The weak resonance gains about 19 in chi-square, and the search asks for a little over 20."""
    strong = reference.signal(x, 90, 5, 8000, -3000, sigma)
    return BACKGROUND + strong + reference.signal(x, 150, 6, weak, 0, sigma)


def counts(**options):
    return reference.bin_integrals(functools.partial(density, **options), EDGES)


def points():
    values = density(CENTRES)
    return f2f.Points(CENTRES, values, np.sqrt(values))


def fitted(data=None, **options):
    """Return the fit of some data, by default of the `counts`, with no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return f2f.fit_spectrum((counts(), EDGES) if data is None else data, **options)
