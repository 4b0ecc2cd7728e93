import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import reference
import zfit_f2f as f2f

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def samples():
    """A dictionary of each format, as the release that brought it wrote it."""
    return {each["format"]: each for each in json.loads((SAMPLES / "results_v1.json").read_text())}


@pytest.fixture
def with_alternative():
    """The dictionary of a spectrum with one firm resonance, and an alternative that has a second."""
    spectrum, *_ = json.loads((SAMPLES / "results_v2.json").read_text())
    return spectrum


@pytest.fixture(scope="session")
def results():
    """One result of each class, by its name."""
    edges = np.linspace(50, 200, 51)

    def density(x):
        return 2000 + reference.signal(x, 90, 5, 8000, -3000) + reference.signal(x, 150, 8, -8000, 2000)

    counts = np.random.default_rng(1).poisson(reference.bin_integrals(density, edges))
    lower = counts[:25], edges[:26]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        one = f2f.fit(lower, 1)
        spectrum = f2f.fit_spectrum((counts, edges), background=1, resonances=[(90, 5), (150, 8)])
        search = f2f.scan(lower, 1, [70, 90, 110], [2, 5], exclude=(104, 116), progress=False)
        toys, stability = spectrum.toys(2, seed=1, progress=False), one.stability()
        found = [one, one.m, one.pole, one.breakdown(), stability, stability.nominal]
        found += [spectrum, spectrum.resonances[1], spectrum.backgrounds[0], toys, toys.resonances[0]]
        found += [search, search.global_p0(20, seed=1), search.limits()]
        found += [solutions := spectrum.solutions(), solutions[0]]
    widths = np.array([0.5, 1.0, 2.0])
    curves = np.exp(-widths * np.array([[2.2], [6], [4], [2], [1.6], [1]]))
    expected = 0.5, 0.75, 1.5, 1.87, np.inf
    limit = 1.36, expected, 0.95, 0.1, widths, curves[0], curves[1:], None, True, ("One is not reached.",)
    found += [
        f2f.WidthLimit(*limit),
        f2f.UpperLimit(*limit, "mu"),
        f2f.fourier_coefficients(lower, (50, 125), 2),
    ]
    found.append(
        f2f.Discovery(9.0, 0.4, 0.25, 2, True, np.array([1.0, np.nan, 0.2, 3.0]), ("A toy failed.",))
    )
    return {type(each).__name__: each for each in found}
