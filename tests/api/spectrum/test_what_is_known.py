"""What a caller can tell `fit_spectrum`: listed resonances, no background, and points with no errors."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import reference
import zfit_f2f as f2f

EDGES = np.linspace(80, 100, 101)
X = np.linspace(4, 5, 101)


def quietly(*arguments, function=f2f.fit_spectrum, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return function(*arguments, **options)


def in_bins(*peaks, sigma=0.0):
    return sum(
        reference.bin_integrals(lambda x, p=peak: reference.signal(x, *p, 0, sigma), EDGES) for peak in peaks
    )


def positions(spectrum):
    return np.ravel([(each.m.value, each.gamma.value) for each in spectrum.resonances])


TALL_AND_LOW = 1000 + in_bins((88, 1.5, 3e5), (94, 1, 2500)), EDGES


@pytest.mark.parametrize("start", [(94.2, None), (94.2, 2), ((92, 96), None), (f2f.Fixed(94), None)])
def test_a_start_stays_with_its_structure_beside_a_far_taller_one(start):
    spectrum = quietly(TALL_AND_LOW, resonances=[start])
    assert positions(spectrum) == pytest.approx([94, 1], abs=0.01)
    assert any("another structure near 88" in each and "..." in each for each in spectrum.warnings)


@pytest.mark.parametrize("listed", [[], [(94.2, None)], [(88.3, 1)], [(None, None)]])
def test_a_closing_ellipsis_finds_the_rest(listed):
    spectrum = quietly(TALL_AND_LOW, resonances=[*listed, ...])
    assert positions(spectrum) == pytest.approx([88, 1.5, 94, 1], abs=0.01)


def test_a_listed_resonance_is_in_every_reading_though_nothing_is_there():
    counts = np.random.default_rng(4).poisson(1000 + in_bins((88, 1.5, 2e4), (94, 1, 650)))
    spectrum = quietly((counts, EDGES), resonances=[(f2f.Fixed(83), f2f.Fixed(0.7)), ...])
    for reading in spectrum, *spectrum.alternatives:
        assert positions(reading)[:4] == pytest.approx([83, 0.7, 88, 1.5], abs=0.1)
    assert any("near 83 is not significant" in each for each in spectrum.warnings)


@pytest.mark.parametrize("entry", [(88, f2f.Fixed(4)), (None, f2f.Fixed(4)), (88, (4, 5))])
def test_a_held_width_stays_held(entry):
    (found,) = quietly((1000 + in_bins((88, 1.5, 2e4)), EDGES), resonances=[entry], background=0).resonances
    assert found.gamma.value == 4


@settings(max_examples=10)
@given(seed=st.integers(0, 999), apart=st.floats(0.5, 4), as_points=st.booleans())
def test_a_given_count_fits_no_worse_than_the_same_count_when_it_is_found(seed, apart, as_points):
    expected = 2000 * np.exp((80 - EDGES[1:]) / 9) + in_bins(
        (86, 4, 2e4), (92, 0.6, 1500), (92 + apart, 0.9, 1500)
    )
    counts = np.random.default_rng(seed).poisson(expected)
    data = (
        f2f.Points(EDGES[1:] - 0.1, counts, np.sqrt(expected), widths=0.2) if as_points else (counts, EDGES)
    )
    counted = quietly(data)
    asked = quietly(data, resonances=len(counted.resonances))
    assert asked.criterion < counted.criterion + 0.1
    assert asked.alternatives == () or as_points


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"resonances": [..., (88, None)]}, r"resonances\[0\] is \.\.\., which may only close"),
        ({"resonances": 0, "background": False}, "leaves no model"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises(ValueError, match=text):
        f2f.fit_spectrum(TALL_AND_LOW, **options)


# No background.


@pytest.mark.parametrize("function", [f2f.fit_spectrum, f2f.fit])
def test_no_background_gives_the_minimum_of_an_independent_fit(function):
    counts = np.random.default_rng(1).poisson(in_bins((91, 2.5, 1e4)))
    best = optimize.minimize(
        lambda p: special.kl_div(counts, in_bins((p[0], p[1], 1e4 * p[2]))).sum(),
        [91, 2.5, 1],
        method="Nelder-Mead",
    )
    result = quietly((counts, EDGES), background=False, interference=False, function=function)
    (found,) = getattr(result, "resonances", [result])
    assert [found.m.value, found.gamma.value] == pytest.approx(best.x[:2], abs=2e-3)
    assert not result.curves([85, 95])["background"].any()
    assert not any("background" in name for name in result.parameters)


@pytest.mark.parametrize("kind", ["events", "bins", "points"])
def test_peaks_on_no_background_are_counted_with_significances_that_the_data_hold(kind):
    rng, sigma = np.random.default_rng(2), 0.3
    counts = rng.poisson(in_bins((86, 0.4, 3000), (94, 0.5, 2000), sigma=sigma))
    data = {
        "events": np.repeat(EDGES[:-1], counts) + 0.2 * rng.random(counts.sum()),
        "bins": (counts, EDGES),
        "points": f2f.Points(EDGES[1:] - 0.1, counts, np.sqrt(counts + 3), widths=0.2),
    }[kind]
    spectrum = quietly(data, (80, 100), resolution=sigma, background=False, interference=False)
    assert positions(spectrum) == pytest.approx([86, 0.4, 94, 0.5], abs=0.12)
    assert max(each.significance for each in spectrum.resonances) ** 2 < 3 * counts.sum()


def test_no_background_and_no_resonance_is_named():
    with pytest.warns(f2f.F2FWarning, match="background=False leaves no model"):
        f2f.fit_spectrum(f2f.Points(X, np.zeros(X.size), 1.0), background=False)
    with pytest.raises(ValueError, match="leaves a scan nothing"):
        f2f.scan(TALL_AND_LOW, False, [90], [1])


@pytest.mark.tensorflow
def test_no_background_has_a_zfit_model():
    spectrum = quietly((in_bins((91, 2.5, 1e4)), EDGES), background=False)
    x = np.array([85.0, 91.0])
    assert np.asarray(spectrum.models[0].ext_pdf(x)) == pytest.approx(
        reference.signal(x, 91, 2.5, 1e4, 0), rel=1e-4
    )


# Points with no errors.

TRUE = 3 + reference.signal(X, 4.4, 0.05, 0.15, 0)


@pytest.mark.parametrize("function", [f2f.fit_spectrum, f2f.fit])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_points_with_no_errors_get_those_of_scipy_s_curve_fit(function, unit):
    y = np.random.default_rng(1).normal(TRUE, 0.1)
    values, covariance = optimize.curve_fit(
        lambda x, *p: p[4] + reference.signal(x, *p[:4]), X, y, [4.4, 0.05, 0.15, 0.01, 3]
    )
    result = quietly(f2f.Points(X, unit * y), background=0, function=function)
    (found,) = getattr(result, "resonances", [result])
    assert [found.m.value, found.gamma.value] == pytest.approx(values[:2], abs=2e-5)
    assert [found.m.error, found.gamma.error] == pytest.approx(np.sqrt(covariance.diagonal()[:2]), rel=0.05)
    assert np.isnan(result.gof)


def test_points_with_no_errors_are_counted_and_their_errors_cover():
    rng = np.random.default_rng(2)
    fits = [quietly(f2f.Points(X, rng.normal(TRUE, 0.1)).between(4.1, 4.8)) for _ in range(60)]
    found = [each.resonances[0] for each in fits if len(each.resonances) == 1]
    pulls = [
        ((each.m.value - 4.4) / each.m.error, (each.gamma.value - 0.05) / each.gamma.error) for each in found
    ]
    assert len(found) >= 57
    assert 0.58 < np.mean(np.abs(pulls) < 1) < 0.8


def test_a_scan_and_expected_data_take_the_estimated_errors():
    y = np.random.default_rng(1).normal(TRUE, 0.1)
    scatter = np.sqrt(
        quietly(f2f.Points(X, y, 1.0), resonances=1, background=0).to_dict()["chi2"] / (101 - 5)
    )
    bare, told = (
        f2f.scan(points, 0, [4.4], [0.05], progress=False)
        for points in (f2f.Points(X, y), f2f.Points(X, y, scatter))
    )
    assert bare.n_sym_error == pytest.approx(told.n_sym_error, rel=0.01)
    expected = quietly(f2f.Points(X, y), background=0).asimov()
    assert np.sqrt(expected.covariance.diagonal()) == pytest.approx(np.full(X.size, scatter), rel=0.01)
