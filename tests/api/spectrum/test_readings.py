"""The other readings of a spectrum, and spectra that once gave one wrong answer."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import reference
import zfit_f2f as f2f

EDGES = np.linspace(60, 120, 61)
X = np.linspace(2, 3, 81)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return f2f.fit_spectrum(*arguments, **options)


def readings(spectrum):
    return [spectrum, *spectrum.alternatives]


def masses(reading):
    return [each.m.value for each in reading.resonances]


def in_bins(m, gamma, events, edges=EDGES):
    return reference.bin_integrals(lambda x: reference.signal(x, m, gamma, events, 0), edges)


def gaining(gain, shape, level):
    """Scale a shape so that it gains so much over a straight line, in counts at some level."""
    line = np.polynomial.Polynomial.fit(np.arange(shape.size), shape, 1)(np.arange(shape.size))
    return shape * np.sqrt(gain * level / np.sum((shape - line) ** 2))


@pytest.mark.parametrize(("gain", "counts"), [(8, [0]), (16, [0, 1]), (23, [1, 0]), (60, [1])])
def test_a_resonance_near_the_threshold_is_in_one_reading_and_not_in_the_other(gain, counts):
    spectrum = quietly((1e5 + gaining(gain, in_bins(90, 3, 1), 1e5), EDGES))
    assert [len(each.resonances) for each in readings(spectrum)] == counts
    assert ["alternatives" in each for each in spectrum.warnings].count(True) == len(counts) - 1
    assert [each.is_firm for reading in readings(spectrum) for each in reading.resonances] == [
        counts == [1]
    ] * sum(counts)


def test_the_criteria_of_two_readings_differ_by_the_gain_and_a_fixed_penalty():
    def difference(gain):
        without, with_it = readings(
            quietly((1e5 + gaining(gain, in_bins(90, 3, 1), 1e5), EDGES), background=1)
        )
        return with_it.criterion - without.criterion

    assert difference(15) - difference(17) == pytest.approx(2, abs=0.1)
    assert 0 < difference(17) < 4.5


def test_two_that_overlap_may_be_one_and_the_reverse():
    def counts(apart):
        expected = 2e3 + in_bins(90 - apart / 2, 3, 2e4) + in_bins(90 + apart / 2, 3, 2e4)
        return [len(each.resonances) for each in readings(quietly((expected, EDGES)))]

    seen = [counts(apart) for apart in np.arange(0.6, 2.01, 0.1)]
    assert seen[0] == [1]
    assert seen[-1] == [2]
    assert [1, 2] in [each[:2] for each in seen]
    assert [2, 1] in [each[:2] for each in seen]


def test_plain_peaks_are_a_reading_where_only_they_are_significant():
    edges = np.linspace(60, 180, 121)
    # A plain peak has a parameter less, so it passes its threshold a little sooner.
    peaks = sum(gaining(20.5, in_bins(m, 2, 1, edges), 1e5) for m in (80, 105, 135, 160))
    spectrum = quietly((1e5 + peaks, edges))
    assert not spectrum.resonances
    plain = [each for each in spectrum.alternatives if "with plain peaks" in str(each)]
    assert masses(plain[0]) == pytest.approx([80, 105, 135, 160], abs=0.2)
    assert all(each.n_asym[0] == (0, 0) for each in plain[0].resonances)


@pytest.mark.parametrize("seed", range(4))
def test_a_broad_peak_is_a_resonance_in_some_reading(seed):
    """A Delta(1232) with its running width, whose pole is at 1.21."""

    def momentum(x):
        return np.sqrt((x**2 - 1.07784**2) * (x**2 - 0.7987**2)) / (2 * x)

    def density(x):
        q, k = momentum(x), momentum(1.232)
        width = 0.117 * (q / k) ** 3 * 1.232 / x * (1 + (5 * k) ** 2) / (1 + (5 * q) ** 2)
        return x * width / np.abs(1.232**2 - x**2 - 1.232j * width) ** 2

    edges = np.linspace(1.09, 1.5, 83)
    expected = reference.bin_integrals(density, edges)
    spectrum = quietly((np.random.default_rng(seed).poisson(5000 * expected / expected.sum()), edges))
    assert pytest.approx([1.21], abs=0.03) in list(map(masses, readings(spectrum)))


def test_a_broad_peak_in_points_is_a_resonance_first_and_a_hump_second():
    y = 1 + reference.signal(X, 2.2, 0.3, 3, 0)
    spectrum = quietly(f2f.Points(X, y, 1.0))
    assert masses(spectrum) == pytest.approx([2.2], abs=1e-3)
    assert not spectrum.alternatives[0].resonances
    assert "hump" in str(spectrum)


@settings(max_examples=12)
@given(inside=st.floats(1.3, 6), is_upper=st.booleans(), seed=st.integers(0, 99))
def test_an_obvious_peak_is_in_every_reading_even_at_an_edge(inside, is_upper, seed):
    m = 120 - inside if is_upper else 60 + inside
    spectrum = quietly((np.random.default_rng(seed).poisson(1000 + in_bins(m, 2.5, 2e4)), EDGES))
    for reading in readings(spectrum):
        assert any(abs(each - m) < 1.25 for each in masses(reading))


@settings(max_examples=15)
@given(seed=st.integers(0, 999), height=st.floats(0, 1.5))
def test_readings_are_few_distinct_ordered_and_agree_on_what_is_firm(seed, height):
    y = 10 + reference.signal(X, 2.3, 0.05, 0.5 * height, 0) + reference.signal(X, 2.7, 0.2, height, height)
    spectrum = quietly(f2f.Points(X, np.random.default_rng(seed).normal(y, 1.0), 1.0))
    criteria = [each.criterion for each in spectrum.alternatives]
    assert len(criteria) <= 3
    assert criteria == sorted(criteria)
    assert all(each.valid and each.alternatives == () for each in spectrum.alternatives)
    assert sum("alternatives" in each for each in spectrum.warnings) == bool(criteria)
    n_firm = {sum(each.is_firm for each in reading.resonances) for reading in readings(spectrum)}
    assert len(n_firm) == 1
    assert not criteria or any(not each.is_firm for one in readings(spectrum) for each in one.resonances)


# Points, as counts are fitted.


def test_points_get_the_minimum_of_an_independent_fit_with_the_envelope():
    def model(p):
        m, gamma, n_sym, n_asym, level, slope = p
        envelope = np.exp(slope * (X - m) / 2)
        return level * np.exp(slope * (X - 2.5)) + envelope * reference.signal(X, m, gamma, n_sym, n_asym)

    true = np.array([2.45, 0.06, 0.8, -0.5, 10, -7])
    errors = 0.03 * model(true)
    y = np.random.default_rng(2).normal(model(true), errors)
    best = optimize.least_squares(lambda p: (model(p) - y) / errors, true, x_scale="jac")
    spectrum = quietly(f2f.Points(X, y, errors))
    (found,), first = spectrum.resonances, spectrum.backgrounds[0]
    assert (first.degree, first.log) == (1, False)
    assert [found.m.value, found.gamma.value] == pytest.approx(best.x[:2], abs=1e-4)
    assert spectrum.to_dict()["chi2"] == pytest.approx(2 * best.cost, abs=0.05)


@settings(max_examples=10)
@given(decades=st.floats(1, 5), seed=st.integers(0, 99))
def test_the_background_of_positive_points_is_positive_and_reaches_the_last(decades, seed):
    true = (X / 2) ** (-decades / np.log10(1.5))
    spectrum = quietly(f2f.Points(X, np.random.default_rng(seed).normal(true, 0.1 * true), 0.1 * true))
    assert spectrum.curves(X)["background"].min() > 0
    assert spectrum.curves(X[-1:])["total"] == pytest.approx(true[-1:], rel=0.3)


def test_negative_points_keep_a_plain_polynomial():
    line = 4 * (X - 2.6)
    spectrum = f2f.fit_spectrum(f2f.Points(X, line + reference.signal(X, 2.45, 0.06, 0.3, 0), 0.1))
    assert spectrum.curves(X)["background"] == pytest.approx(line, abs=1e-4)


# Errors that are not what they seem.


def test_a_shared_error_hides_a_peak_that_the_scatter_supports():
    y = np.random.default_rng(3).normal(10 + reference.signal(X, 2.5, 0.05, 0.22, 0), 0.6)
    spectrum = quietly(f2f.Points(X, y, 1.1))
    assert not spectrum.resonances
    assert any("scatter" in each for each in spectrum.warnings)
    (honest,) = quietly(f2f.Points(X, y, 0.6)).resonances
    (found,) = next(each for each in spectrum.alternatives if "scatter" in str(each)).resonances
    assert [*found.m, *found.gamma] == pytest.approx([*honest.m, *honest.gamma], rel=0.2)


@pytest.mark.parametrize("placeholder", [1.0, 1e4])
def test_placeholders_hide_no_resonance_and_the_scatter_gives_its_errors(placeholder):
    f = np.linspace(7.198e9, 7.202e9, 401)
    power = np.abs(1 - 0.6 * np.exp(0.4j) / (1 + 2j * (f - 7.2e9) / 2e5)) ** 2
    y = np.random.default_rng(3).normal(power, 0.01)
    spectrum = quietly(f2f.Points(f, y, placeholder))
    assert any("placeholders" in each for each in spectrum.warnings)
    assert masses(spectrum) == pytest.approx([7.2e9], abs=2e4)
    (honest,) = quietly(f2f.Points(f, y, 0.01)).resonances
    from_scatter = [each.resonances[0].gamma for each in spectrum.alternatives if len(each.resonances) == 1]
    assert pytest.approx(honest.gamma, rel=0.15) in from_scatter


def test_a_dip_that_errors_of_root_n_make_is_not_firm():
    rng, n_false = np.random.default_rng(0), 0
    for _ in range(25):
        counts = np.maximum(rng.poisson(9, X.size), 1)
        spectrum = quietly(f2f.Points(X, 0.37 * counts, 0.37 * np.sqrt(counts)))
        n_false += bool(spectrum.resonances)
        assert not any(each.is_firm for each in spectrum.resonances)
        assert not spectrum.resonances or "fluctuations" in str(spectrum)
    assert n_false > 0


# No impossible number.


@pytest.mark.parametrize("seed", [0, 2, 8])
def test_no_significance_exceeds_what_the_data_hold(seed):
    edges = np.linspace(5.2, 5.3, 101)  # past the kinematic end at 5.289
    shape = -np.diff(special.gammainc(1.5, 20 * np.maximum(1 - (edges / 5.289) ** 2, 0)))
    expected = 1e4 * shape / shape.sum() + 1500 * np.diff(special.ndtr((edges - 5.2796) / 0.0026))
    counts = np.random.default_rng(seed).poisson(expected)
    spectrum = quietly((counts, edges), interference=False, resolution=0.0026)
    perfect_over_flat = np.sqrt(2 * special.xlogy(counts, counts / counts.mean()).sum())
    assert 5 < max(each.significance for each in spectrum.resonances) < perfect_over_flat


@pytest.mark.parametrize("as_points", [False, True])
def test_a_dip_without_interference_is_named_and_the_peak_beside_it_is_measured(as_points):
    expected = 1e4 - in_bins(80, 2, 8e3) + in_bins(100, 2, 8e3)
    data = f2f.Points(EDGES[1:] - 0.5, expected, 100.0, widths=1.0) if as_points else (expected, EDGES)
    with pytest.warns(f2f.F2FWarning, match="dip near 80.*interference=True"):
        (peak,) = f2f.fit_spectrum(data, interference=False).resonances
    assert [peak.m.value, peak.gamma.value] == pytest.approx([100, 2], abs=0.01)


@pytest.mark.parametrize("events", [1e9, 1e11])
def test_a_smooth_spectrum_of_very_many_events_holds_nothing(events):
    edges = np.linspace(100, 1000, 301)
    z = (edges[1:] + edges[:-1]) / 2 / 13000
    shape = (1 - z) ** 9 * z ** (-5 - 0.1 * np.log(z))
    spectrum = quietly((np.random.default_rng(0).poisson(events * shape / shape.sum()), edges))
    assert not spectrum.resonances
    assert spectrum.gof > 1e-3
