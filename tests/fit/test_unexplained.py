"""What a fit of one resonance says of another, and of a background that needs more freedom."""

import re
import warnings

import numpy as np
import pytest
from scipy import signal

import reference
import zfit_f2f as f2f
from zfit_f2f._api.channels import read_for_one
from zfit_f2f._data.forms import Histogram
from zfit_f2f._fit.threshold import needed_delta_chi2
from zfit_f2f._model.problem import Problem

WINDOW = reference.PAPER_WINDOW
EDGES = np.linspace(*WINDOW, 301)


def texts(density, measure, n_toys):
    expected, rng = reference.bin_integrals(density, EDGES), np.random.default_rng(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)  # the results keep them
        results = [
            measure((rng.poisson(expected), EDGES), f2f.SmoothBackground(WINDOW, 1)) for _ in range(n_toys)
        ]
    return [" ".join(each.warnings) for each in results]


def exponential(x):
    return 500 * np.exp(-x / 200)


@pytest.mark.tensorflow
@pytest.mark.parametrize("measure", [f2f.fit, f2f.fit_coefficients])
def test_a_bent_background_is_announced(measure):
    found = texts(
        lambda x: reference.explicit(x) + exponential(x) * np.expm1(0.1 * ((x - 125) / 75) ** 2), measure, 30
    )
    assert sum(bool(re.search("needs more freedom.*fit_spectrum", each)) for each in found) >= 26


@pytest.mark.tensorflow
@pytest.mark.parametrize("measure", [f2f.fit, f2f.fit_coefficients])
def test_a_neighbour_is_announced_with_its_place(measure):
    def density(x):
        return (
            reference.explicit(x)
            + reference.explicit_unsmeared(x, 150, 10, 0, 60, exponential)
            - exponential(x)
        )

    places = [
        re.search(r"another structure near (\S+), .*fit_spectrum", each)
        for each in texts(density, measure, 20)
    ]
    assert sum(bool(each) and abs(float(each[1]) - 150) < 10 for each in places) >= 18


@pytest.mark.tensorflow
def test_the_clean_toy_is_seldom_doubted():
    assert sum("fit_spectrum" in each for each in texts(reference.explicit, f2f.fit, 150)) <= 6


@pytest.mark.parametrize("n_channels", [1, 3])
def test_the_needed_delta_chi2_is_that_of_a_simulated_search(n_channels):
    """White noise is searched with the Faddeeva function, at every mass and at many widths."""
    sigma, rng, edges = 4.0, np.random.default_rng(1), np.arange(1000.0, 1601)
    noise, largest = rng.standard_normal((1500, n_channels, 2599)), np.zeros(1500)
    for gamma in (1e-6, 2, 5, 10, 20, 40, 80):
        x = 1e6 + np.arange(-1000, 1000)
        shapes = [reference.signal(x, 1e6, gamma, *amplitudes, sigma) for amplitudes in np.eye(2)]
        gains = sum(
            signal.fftconvolve(noise, each[None, None], "valid", axes=2) ** 2 / (each @ each)
            for each in shapes
        )
        largest = np.maximum(largest, gains.sum(axis=1).max(axis=1))
    (setup,) = read_for_one(f2f.Channel((np.ones(600), edges), background=0, resolution=sigma)).setups
    flat = Histogram(*[np.full(600, 1e4)] * 2, edges)
    problem = Problem([], [setup] * n_channels, [flat] * n_channels)
    assert np.mean(largest > needed_delta_chi2(problem, problem.parameters.start, 0.1)) == pytest.approx(
        0.1, abs=0.03
    )
