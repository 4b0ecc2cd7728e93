"""Spectra whose best fit often has no errors. A nearby fit that has them must still find the truth."""

import numpy as np
import pytest

import zfit_f2f as f2f

pytestmark = pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")  # which they are depends on the toy
EDGES = np.linspace(50, 200, 151)
X = (EDGES[1:] + EDGES[:-1]) / 2


def peak(m, gamma):
    return (m * gamma) ** 2 / ((X**2 - m**2) ** 2 + (m * gamma) ** 2)


def assert_measured(expected, seed, m, gamma):
    result = f2f.fit_spectrum((np.random.default_rng(seed).poisson(expected), EDGES))
    assert result.valid
    resonance = min(result.resonances, key=lambda each: abs(each.m.value - m))
    assert abs(resonance.m.value - m) < 3.5 * resonance.m.error < gamma / 2
    assert abs(resonance.gamma.value - gamma) < 3.5 * resonance.gamma.error < gamma


@pytest.mark.parametrize("seed", range(6))
def test_a_threshold_that_takes_the_freest_background_to_zero(seed):
    assert_measured(15 * np.sqrt(np.maximum(X - 82, 0)) * (1 + peak(150, 4)), seed, 150, 4)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_pole_just_outside_the_window(seed):
    assert_measured(600 * (1 + peak(125, 4) + 50 * peak(202, 0.5)), seed, 125, 4)
