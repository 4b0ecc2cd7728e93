"""Backgrounds with a cusp at a threshold, against amplitudes that are folded on a fine grid."""

import json
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special

import zfit_f2f as f2f

BODIES = f2f.PhaseSpace(1.8655, 2.0103)
THRESHOLD = 3.8758
WINDOW = 3.7, 4.1
EDGES = np.linspace(*WINDOW, 81)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
STEP = 2e-5  # of the fine grid; the threshold and all edges fall between its points


def cusp(x, coupling=0.8, scale=0.5):
    """A constant plus one loop with a Gaussian form factor. It is entire in k, so it has no pole."""
    z = np.sqrt(4 * 0.967 * (x - THRESHOLD) + 0j) / scale
    return 1 + coupling * (1 + 1j * np.sqrt(np.pi) * z * special.wofz(z))


def pole(x, m, gamma):
    return m * gamma / (m * m - x * x - 1j * m * gamma)


def pole_beside_cusp(x):
    return cusp(x) + 0.7 * np.exp(1j) * pole(x, 3.78, 0.02)


def pole_at_threshold(x):
    return np.exp(THRESHOLD - x) + pole(x, THRESHOLD, 0.03)


def expected(amplitude, events, sigma=0.0):
    x = np.arange(3.6 + STEP / 2, 4.2, STEP)
    density = np.abs(amplitude(x)) ** 2
    if sigma:
        density = ndimage.gaussian_filter1d(density, sigma / STEP, truncate=6)
    counts = np.histogram(x, EDGES, weights=density)[0]
    return counts * events / counts.sum(), EDGES


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return function(*arguments, **options)


def assert_measures(resonance, m, gamma, errors=0.5):
    assert abs(resonance.m.value - m) < errors * resonance.m.error
    assert abs(resonance.gamma.value - gamma) < errors * resonance.gamma.error


@pytest.mark.parametrize("sigma", [0.0, 0.005])
@pytest.mark.parametrize("coupling", [0.8, -0.5, 0.8j, -0.9], ids=["peak", "dip", "step", "deep dip"])
def test_a_cusp_of_a_million_events_is_no_resonance(coupling, sigma):
    data = expected(lambda x: cusp(x, coupling), 1e6, sigma)
    spectrum = quietly(f2f.fit_spectrum, data, cusps=BODIES, resolution=sigma)
    assert spectrum.valid
    assert not spectrum.resonances
    assert spectrum.gof > 0.99
    assert spectrum.backgrounds[0].cusps == pytest.approx([THRESHOLD])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.2, 1), st.floats(0, 2 * np.pi), st.floats(0.4, 1))
def test_no_cusp_is_a_resonance(size, phase, scale):
    data = expected(lambda x: cusp(x, size * np.exp(1j * phase), scale), 1e5)
    assert not quietly(f2f.fit_spectrum, data, cusps=BODIES).resonances


def test_a_smooth_spectrum_takes_no_cusp():
    spectrum = f2f.fit_spectrum(expected(lambda x: np.exp(-x), 1e5), cusps=BODIES)
    assert (spectrum.backgrounds[0].degree, spectrum.backgrounds[0].n_cusp_terms) == (1, 0)
    assert any(background.cusps for background in spectrum.backgrounds)


def test_a_strong_pole_at_the_threshold_has_its_significance_against_the_cusp():
    data = expected(pole_at_threshold, 1e5)
    (resonance,) = f2f.fit_spectrum(data, cusps=BODIES).resonances
    (with_no_rival,) = f2f.fit_spectrum(data).resonances
    assert_measures(resonance, THRESHOLD, 0.03)
    assert resonance.is_firm
    assert 5 < resonance.significance < with_no_rival.significance / 3


@pytest.mark.parametrize(
    ("events", "n_resonances", "difference"),
    [
        (2000, 0, "a resonance near .*, in place of a cusp at 3.8758"),
        (7000, 1, "with a cusp at 3.8758 instead"),
    ],
)
def test_a_weak_pole_and_a_cusp_are_both_readings(events, n_resonances, difference):
    with pytest.warns(f2f.F2FWarning, match=difference):
        spectrum = f2f.fit_spectrum(expected(pole_at_threshold, events), cusps=BODIES)
    assert len(spectrum.resonances) == n_resonances
    (resonance,) = [*spectrum.resonances, *spectrum.alternatives[0].resonances]
    assert_measures(resonance, THRESHOLD, 0.03)
    assert not resonance.is_firm


@pytest.mark.parametrize("sigma", [0.0, 0.005])
def test_a_pole_beside_a_cusp_is_measured(sigma):
    data = expected(pole_beside_cusp, 1e5, sigma)
    (resonance,) = f2f.fit_spectrum(data, cusps=BODIES, resolution=sigma).resonances
    assert_measures(resonance, 3.78, 0.02)
    assert_measures(f2f.fit(data, 3, cusps=BODIES, resolution=sigma, envelope=True), 3.78, 0.02)


@pytest.mark.parametrize("offset", [0, -3000], ids=["positive", "negative"])
def test_points(offset):
    y, _ = expected(pole_beside_cusp, 1e5, 0.004)
    points = f2f.Points(CENTRES, y + offset + np.random.default_rng(1).normal(0, 30, 80), 30, widths=0.005)
    (resonance,) = quietly(f2f.fit_spectrum, points, cusps=BODIES, resolution=0.004).resonances
    assert_measures(resonance, 3.78, 0.02, errors=3)
    result = f2f.fit(points, 3, cusps=BODIES, resolution=0.004)
    assert_measures(result, 3.78, 0.02, errors=3)
    assert result.gof > 0.01


@pytest.mark.parametrize(("degree", "n_terms"), [(0, 2), (1, 2), (2, 4), (3, 6), (6, 6)])
def test_a_given_degree_sets_the_number_of_cusp_terms(degree, n_terms):
    spectrum = quietly(f2f.fit_spectrum, expected(cusp, 5000), cusps=BODIES, background=degree, resonances=0)
    assert spectrum.backgrounds[0].n_cusp_terms == n_terms
    assert len(spectrum.parameters) == 1 + degree + n_terms


def test_the_cusp_of_a_p_wave_has_the_third_power():
    def amplitude(x):
        return np.exp(10 * np.maximum(x - THRESHOLD, 0) ** 1.5 - 20 * np.maximum(THRESHOLD - x, 0) ** 1.5)

    options = {"background": 1, "resonances": 0}
    data = expected(amplitude, 1e7)
    assert f2f.fit_spectrum(data, cusps=f2f.PhaseSpace(1.8655, 2.0103, 1), **options).gof > 0.999
    assert quietly(f2f.fit_spectrum, data, cusps=BODIES, **options).gof < 1e-6


def test_a_threshold_at_the_edge_has_terms_on_one_side():
    counts, edges = expected(cusp, 1e5)
    spectrum = f2f.fit_spectrum((counts[36:], edges[36:]), cusps=BODIES, background=3, resonances=0)
    assert spectrum.valid
    assert [name for name in spectrum.parameters if "cusp" in name] == ["cusp 0 above k1"]


@pytest.mark.parametrize("background", [None, 2])
def test_a_scan_sees_no_signal_in_a_cusp(background):
    data = expected(cusp, 5000)
    grid = np.arange(3.8, 3.95, 0.01), [0.01, 0.03]
    assert f2f.scan(data, background, *grid, cusps=BODIES, progress=False).q.max() < 1
    assert quietly(f2f.scan, data, 2, *grid, progress=False).q.max() > 100


def test_each_channel_takes_the_thresholds_near_its_window():
    counts, edges = expected(pole_beside_cusp, 1e5)
    channels = [
        f2f.Channel((counts, edges)),
        f2f.Channel((1.1 * counts[:26], edges[:27])),
        f2f.Channel(expected(lambda x: 1 + pole(x, 3.78, 0.02), 1e4), cusps=[], background=2),
    ]
    spectrum = quietly(f2f.fit_spectrum, channels, cusps=BODIES)
    assert_measures(spectrum.resonances[0], 3.78, 0.02)
    assert {background.channel for background in spectrum.backgrounds if background.cusps} == {0}


def test_results_name_the_cusp_and_keep_it():
    spectrum = f2f.fit_spectrum(expected(lambda x: cusp(x, 0.8j), 1e6), cusps=BODIES)
    assert "linear, with a cusp at 3.8758" in " ".join(str(spectrum).split())
    for copy in (
        f2f.from_dict(json.loads(json.dumps(spectrum.to_dict()))),
        pickle.loads(pickle.dumps(spectrum)),
    ):
        assert str(copy) == str(spectrum)
        assert tuple(copy.backgrounds) == tuple(spectrum.backgrounds)


def test_a_checkpoint_notices_another_threshold(tmp_path):
    data = expected(lambda x: np.exp(-x) * (1 + pole(x, 3.78, 0.02)), 1e5)
    options = {"seed": 1, "progress": False, "checkpoint": tmp_path / "toys"}
    quietly(f2f.fit_spectrum(data, cusps=BODIES).toys, 1, **options)
    with pytest.raises(ValueError, match="cusps"):
        f2f.fit_spectrum(data, cusps=f2f.PhaseSpace(2.01, 2.01)).toys(1, **options)


def test_poles_that_pile_up_name_the_option():
    spectrum = quietly(f2f.fit_spectrum, expected(cusp, 1e5))
    (warning,) = [warning for warning in spectrum.warnings if "cusps=" in warning]
    assert "pile up near 3.87" in warning


def test_a_narrow_resonance_on_a_broad_one_is_no_pile():
    data = expected(lambda x: 0.5 + pole(x, 3.9, 0.15) + 0.5j * pole(x, 3.905, 0.008), 1e6)
    spectrum = quietly(f2f.fit_spectrum, data)
    assert len(spectrum.resonances) == 2
    assert not any("cusps" in warning for warning in spectrum.warnings)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cusps": THRESHOLD}, TypeError, r"PhaseSpace\(m1, m2\)"),
        ({"cusps": [BODIES, (1.8, 2.0)]}, TypeError, "not tuple"),
        ({"cusps": f2f.PhaseSpace(1865.5, 2010.3)}, ValueError, "3875.8, far outside the window.*same unit"),
        ({"cusps": [BODIES, f2f.PhaseSpace(0.5, 0.5)]}, ValueError, "at 1, far outside"),
        ({"cusps": [BODIES] * 11}, ValueError, "the limit is 10"),
        ({"cusps": BODIES, "background": False}, ValueError, "background=False"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        f2f.fit_spectrum(expected(cusp, 5000), **options)


def test_a_spectrum_that_begins_at_the_threshold_needs_a_factor():
    data = expected(lambda x: np.sqrt(BODIES(x)), 5000)
    assert not f2f.fit_spectrum(data, cusps=BODIES, factor=BODIES).resonances
    spectrum = quietly(f2f.fit_spectrum, data, cusps=BODIES, background=1, resonances=0)
    assert any("give their PhaseSpace as factor" in warning for warning in spectrum.warnings)


def test_a_missing_resolution_is_noticed_beside_a_cusp():
    data = expected(lambda x: cusp(x) + 10j * pole(x, 3.78, 0.002), 2e4, sigma=0.006)
    spectrum = quietly(f2f.fit_spectrum, data, cusps=BODIES, background=2, resonances=1)
    assert any("Gaussian resolution of about 0.00" in warning for warning in spectrum.warnings)


def test_a_shared_threshold_must_be_near_some_channel():
    channels = [f2f.Channel(expected(cusp, events)) for events in (5000, 6000)]
    with pytest.raises(ValueError, match="far outside every channel's window"):
        f2f.fit_spectrum(channels, cusps=f2f.PhaseSpace(1865.5, 2010.3))


@pytest.mark.tensorflow
def test_a_pdf_takes_no_cusp():
    with pytest.raises(ValueError, match="cusps cannot be added to a background PDF"):
        f2f.fit(expected(cusp, 5000), f2f.SmoothBackground(WINDOW, 2), cusps=BODIES)


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore:.*EXPERIMENTAL")
@pytest.mark.parametrize("form", ["exponential", "linear", "plain"])
def test_the_zfit_model_is_the_one_that_was_fitted(form):
    counts, edges = expected(pole_beside_cusp, 1e5)
    if form == "exponential":
        result = f2f.fit((counts, edges), 3, cusps=BODIES, envelope=True)
    elif form == "plain":
        result = quietly(f2f.fit, f2f.Points(CENTRES, counts, 30, widths=0.005), 3, cusps=BODIES)
    else:
        result = f2f.fit_spectrum(
            expected(lambda x: cusp(x, 0.8j), 1e6, 0.005), cusps=BODIES, resolution=0.005
        )
    model = result.models[0] if form == "linear" else result.model
    x = np.append(CENTRES, [THRESHOLD - 1e-4, THRESHOLD + 1e-4])
    total = result.curves(x)["total"]
    assert np.asarray(model.ext_pdf(x)) == pytest.approx(total, rel=1e-5)
    assert np.asarray(type(model).from_json(model.to_json()).ext_pdf(x)) == pytest.approx(total, rel=1e-5)
