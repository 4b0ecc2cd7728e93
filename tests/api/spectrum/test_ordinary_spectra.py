"""What a newcomer brings: a peak that fills its window, a family of peaks, a turn-on."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import reference
import zfit_f2f as f2f

EDGES = np.linspace(80, 100, 101)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return f2f.fit_spectrum(*arguments, **options)


def in_bins(density, edges=EDGES):
    return reference.bin_integrals(density, edges, order=8)


@settings(max_examples=12)
@given(
    full_width=st.floats(1.7, 6), decades=st.floats(3.5, 6), purity=st.floats(-0.5, 2), m=st.floats(88, 92)
)
def test_a_peak_that_fills_its_window_is_no_background(full_width, decades, purity, m):
    sigma, events = full_width / 2.355, 10**decades
    expected = events * (np.diff(stats.norm(m, sigma).cdf(EDGES)) + 10**-purity / 100)
    (peak,) = quietly((np.rint(expected), EDGES), resolution=sigma).resonances
    assert abs(peak.m.value - m) < max(peak.m.error, 0.01 * sigma)


@pytest.mark.parametrize("told", [None, 1])
def test_a_z_of_events_is_found_in_a_tight_window(told):
    rng = np.random.default_rng(5)
    masses = 91.19 + 1.25 * rng.standard_cauchy(12_000) + rng.normal(0, 1.8, 12_000)
    (z,) = quietly(masses, (82, 100), resolution=1.8, resonances=told).resonances
    assert abs(z.m.value - 91.19) < 3 * z.m.error < z.gamma.value
    assert abs(z.gamma.value - 2.5) < 3 * z.gamma.error


def test_errors_of_a_dominant_peak_are_as_large_as_its_scatter():
    rng = np.random.default_rng(6)
    expected = in_bins(lambda x: reference.signal(x, 90.5, 3.0, 3e5, 0) + 3e3 * np.exp((90 - x) / 15))
    fits = [quietly((rng.poisson(expected), EDGES), resonances=1).resonances[0] for _ in range(60)]
    values, errors = np.array([[each.m, each.gamma] for each in fits]).T
    assert 0.6 < np.mean(np.abs(values - [[90.5], [3.0]]) < errors) < 0.82
    assert (np.median(errors, axis=1) < 1.3 * values.std(axis=1)).all()


def test_a_family_of_peaks_is_counted():
    edges, states = np.linspace(8.6, 11.4, 141), {9.460: 9000, 10.023: 2800, 10.355: 1400}
    expected = 150 + sum(n * np.diff(stats.norm(m, 0.011 * m).cdf(edges)) for m, n in states.items())
    counts = np.random.default_rng(1).poisson(expected)
    result = quietly((counts, edges), resolution=f2f.RelativeResolution(0.011))
    assert [each.m.value for each in result.resonances] == pytest.approx(list(states), abs=0.04)
    assert not any("tail" in each for each in result.warnings)


def test_a_significance_is_against_the_best_background_without_the_resonance():
    counts = np.rint(in_bins(lambda x: 4e4 * np.exp((80 - x) / 12) + reference.signal(x, 91, 3.0, 9000, 0)))
    result = quietly((counts, EDGES))
    (peak,), best = result.resonances, result.backgrounds[0]
    start = [each.value for each in (peak.m, peak.gamma, peak.n_sym[0], peak.n_asym[0])]
    with_it = 2 * reference.poles_fit(counts, EDGES, 0.0, best.degree, start, best.log).fval + 2 * best.degree
    without = [
        2 * reference.poles_fit(counts, EDGES, 0.0, degree, [], log).fval
        + 2 * degree
        + 2 * max(degree - 8, 0)
        for degree in range(1, 15)
        for log in (False, True)
    ]
    # Some of those backgrounds peak, and are not admitted. The stiffest is what a naive test would take.
    gain = stats.chi2(2).isf(stats.norm.sf(peak.significance))
    assert min(without) - with_it - 1 < gain < (without[0] - with_it) / 3


def test_a_turn_on_is_no_resonance_of_many_sigmas():
    edges = np.linspace(350, 1250, 46)
    expected = in_bins(lambda x: 2e5 * (x / 400) ** -5 * special.ndtr((x - 400) / 70), edges)
    rng = np.random.default_rng(2)
    fits = [quietly((rng.poisson(expected), edges), resolution=25) for _ in range(12)]
    false = [each.significance for fit in fits for each in fit.resonances]
    assert len(false) <= 1
    assert max(false, default=0) < 5


def test_a_logistic_turn_on_is_named_as_what_it_may_be():
    edges = np.linspace(40, 240, 201)
    expected = in_bins(lambda x: 3e4 * np.exp((40 - x) / 70) * special.expit((x - 75) / 2.5), edges)
    result = quietly((np.random.default_rng(0).poisson(expected), edges))
    assert any(re.search(r"near 7\d.* threshold or an efficiency", each) for each in result.warnings)


def test_a_resolution_that_was_not_given_is_estimated():
    expected = 40 + 2e4 * np.diff(stats.norm(90, 1.2).cdf(EDGES))
    result = quietly((np.random.default_rng(0).poisson(expected), EDGES))
    (sigma,) = re.findall(r"Gaussian resolution of about ([\d.]+),", " ".join(result.warnings))
    assert float(sigma) == pytest.approx(1.2, abs=0.06)


def test_a_natural_width_asks_for_no_resolution():
    expected = in_bins(lambda x: 200 + reference.signal(x, 90, 2.5, 2e4, 0))
    assert len(f2f.fit_spectrum((np.rint(expected), EDGES)).resonances) == 1


@pytest.mark.usefixtures("public_data")
@pytest.mark.parametrize(
    ("events", "window", "mass"),
    [
        ("cms_z_mumu", (80, 100), 91.188),
        ("cms_z_mumu", (60, 120), 91.188),
        ("cms_upsilon_mumu", (9, 9.7), 9.4604),
    ],
)
def test_cms_s_peaks_are_found_from_a_window_alone(events, window, mass):
    (peak,) = quietly(getattr(f2f.datasets, events)(), window).resonances
    assert peak.m.value == pytest.approx(mass, rel=0.003)
    assert peak.significance > 10


def test_a_relativistic_peak_s_own_asymmetry_is_no_tail():
    edges = np.linspace(70, 130, 121)

    def density(x):
        return 2e5 * 800**2 / ((x**2 - 100**2) ** 2 + 800**2) + 5e3 * np.exp(-(x - 100) / 60)

    result = f2f.fit_spectrum((reference.bin_integrals(density, edges), edges))
    assert len(result.resonances) == 1
    assert result.warnings == ()
