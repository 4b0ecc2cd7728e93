"""Fits of what a fine, independent folding expects."""

from functools import partial

import numpy as np
import pytest
import spectra
from scipy import special, stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.filterwarnings("ignore:The peak near .* was fitted as interference")
PHASES = 1.6, 3.1, 4.7
EDGES = np.linspace(85, 112, 109)
LOPSIDED = partial(reference.signal, m=100, gamma=2, n_sym=1e5, n_asym=-5e4, sigma=1)


def assert_near(found, m, gamma, errors):
    assert abs(found.m.value - m) < errors * found.m.error
    assert abs(found.gamma.value - gamma) < errors * found.gamma.error


@pytest.mark.parametrize("phase", [0, *PHASES])
@pytest.mark.parametrize("resolution", [f2f.RelativeResolution(0.06), lambda m: 0.06 * m])
def test_each_true_mass_is_smeared_by_its_own_resolution(phase, resolution):
    histogram = spectra.wide_resolution(phase)
    assert_near(f2f.fit(histogram, 4, resolution=resolution, envelope=True), 1000, 50, 0.05)
    assert_near(*f2f.fit_spectrum(histogram, resolution=resolution).resonances, 1000, 50, 0.2)


@pytest.mark.tensorflow
def test_a_function_of_the_mass_may_return_a_pdf():
    def residual(m):
        return zfit.pdf.Gauss(0.0, 0.06 * m, zfit.Space("residual", -0.36 * m, 0.36 * m))

    histogram = spectra.wide_resolution(3.1)
    found, closed = (
        f2f.fit(histogram, 4, resolution=each, envelope=True)
        for each in (residual, f2f.RelativeResolution(0.06))
    )
    assert_near(found, 1000, 50, 0.2)
    assert found.m.error == pytest.approx(closed.m.error, rel=0.02)
    assert np.asarray(found.model.to_binned(found.loss.data[0].space).counts()) == pytest.approx(
        histogram[0], rel=1e-4
    )


@pytest.mark.parametrize("phase", [0, *PHASES])
def test_through_a_response_with_a_threshold_and_an_efficiency(phase):
    histogram, matrix, true_edges = spectra.top_pairs(phase)
    detector = {
        "resolution": f2f.Response(matrix, true_edges, histogram[1]),
        "factor": [spectra.efficiency, f2f.PhaseSpace(173, 173)],
    }
    assert_near(f2f.fit(histogram, 4, envelope=True, **detector), 500, 25, 0.1)
    assert_near(*f2f.fit_spectrum(histogram, **detector).resonances, 500, 25, 0.5)


@pytest.mark.parametrize("phase", [0, 3.1])
@pytest.mark.parametrize(("sigma", "low"), [(0, 0.9874), (0, 0.98), (0.001, 0.9874), (0.001, 0.98)])
def test_a_p_wave_just_above_its_threshold(phase, sigma, low):
    histogram = spectra.p_wave(phase, sigma, low)
    detector = {"resolution": sigma, "factor": f2f.PhaseSpace(0.4937, 0.4937, 1)}
    assert_near(f2f.fit(histogram, 3, envelope=True, **detector), 1.0195, 0.0043, 0.1)
    assert_near(*f2f.fit_spectrum(histogram, **detector).resonances, 1.0195, 0.0043, 0.2)


@pytest.mark.parametrize("phase", [0, np.pi / 2])
def test_a_peak_that_a_given_background_has_absorbed_is_still_found(phase):
    options = {"resolution": 0.001, "factor": f2f.PhaseSpace(0.4937, 0.4937, 1), "background": 4}
    (found,) = f2f.fit_spectrum(spectra.p_wave(phase, 0.001), **options).resonances
    assert [found.m.value, found.gamma.value] == pytest.approx([1.0195, 0.0043], abs=2e-5)


def test_a_p_wave_as_points():
    counts, edges = spectra.p_wave(3.1, 0)
    widths = np.diff(edges)
    points = f2f.Points(edges[1:] - widths / 2, counts / widths, np.sqrt(counts) / widths, widths=widths)
    result = f2f.fit(points, 3, factor=lambda x: reference.phase_space(x, 0.4937, 0.4937, 1))
    assert_near(result, 1.0195, 0.0043, 0.1)


@pytest.mark.parametrize(("alpha", "n"), [(1.0, 5), (1.5, 3), (2.0, 2), (1.2, 10)])
def test_fitted_tails_are_those_of_a_crystal_ball(alpha, n):
    histogram = spectra.peak(lambda r, _: stats.crystalball.cdf(r, alpha, n), 0.01, 2e4, 2e4, EDGES)
    result = f2f.fit(
        histogram, 1, gamma=f2f.Fixed(0.01), resolution=f2f.FittedResolution(tails=True), interference=False
    )
    # The loose prior on a tail's reach pulls at its height.
    for name, true, errors in (
        ("m", 100, 0.15),
        ("sigma", 1, 0.15),
        ("low tail", np.exp(-(alpha**2) / 2), 0.5),
    ):
        assert abs(result.parameters[name].value - true) < errors * result.parameters[name].error, name


@pytest.mark.parametrize("interference", [True, False])
@pytest.mark.parametrize(("gamma", "sigma"), [(2, 1), (1, 1.5), (3, 0.8)])
def test_a_fitted_resolution_needs_no_start(gamma, sigma, interference):
    histogram = spectra.peak(reference.gaussian_cdf(sigma), gamma, 4e5, 2e5, EDGES)
    for result in (
        f2f.fit(histogram, 1, resolution=f2f.FittedResolution(), interference=interference),
        f2f.fit_spectrum(histogram, resolution=f2f.FittedResolution(), interference=interference),
    ):
        assert_near(getattr(result, "resonances", [result])[0], 100, gamma, 0.3)
        assert result.parameters["sigma"].value == pytest.approx(sigma, rel=0.01)


@pytest.mark.tensorflow
@pytest.mark.parametrize(
    ("m", "gamma", "sigma", "lepton", "within"),
    [
        (91.19, 2.5, 0, "mu", 5e-5),
        (91.19, 2.5, 1, "e", 1e-3),
        (3.097, 9e-5, 0.01, "mu", 2e-4),
        (0.775, 0.15, 0, "mu", 2e-4),
    ],
)
def test_final_state_radiation_is_the_quadrature(m, gamma, sigma, lepton, within):
    x = m + np.hypot(gamma, 2.3 * sigma) * np.array([-3, -1, -0.4, 0, 0.3, 1, 2, 6])
    radiation = f2f.FinalStateRadiation(lepton, "MeV")
    signal = f2f.FourierEffectiveSignal(
        1e3 * m, 1e3 * gamma, 3, -1, (300 * m, 3e3 * m), resolution=1e3 * sigma, radiation=radiation
    )
    # The reference smears first, which differs by the share of the mass that a photon takes.
    true = reference.after_final_radiation(
        lambda y: reference.signal(y, m, gamma, 3, -1, sigma), x, m / {"e": 0.000511, "mu": 0.1056584}[lepton]
    )
    assert 1e3 * np.asarray(signal.ext_pdf(1e3 * x)) == pytest.approx(true, abs=within * true.max())


@pytest.mark.tensorflow
def test_amplitudes_are_per_unit_of_a_factor_in_any_form():
    x = np.linspace(80, 120, 9)
    efficiency = 0.2 + 0.01 * (x - 80)
    counts = reference.folded(
        lambda y: (reference.signal(y, 100, 2, 50, 0) + 3) * 139 * np.interp(y, x, efficiency),
        (80, 120),
        EDGES,
        reference.gaussian_cdf(1),
        100,
        1,
    )
    lumi = zfit.Parameter("lumi", 139.0)
    for factor in (
        [139, (x, efficiency)],
        [lumi, lambda y: 0.2 + 0.01 * (y - 80)],
        lambda y: 139 * (0.2 + 0.01 * (float(y) - 80)),
        [
            f2f.Fixed(2),
            zfit.ComposedParameter("half", lambda p: p / 2, params=lumi),
            (list(x), list(efficiency)),
        ],
    ):
        result = f2f.fit((counts, EDGES), 0, resolution=1, interference=False, factor=factor)
        assert (result.n_sym.value, result.m.value) == pytest.approx((50, 100), abs=2e-3)
        assert "lumi" not in result.parameters
    tie = zfit.constraint.GaussianConstraint(lumi, 139.0, sigma=13.9)
    tied = f2f.fit(
        (counts, EDGES), 0, resolution=1, interference=False, factor=[lumi, (x, efficiency)], constraints=tie
    )
    assert tied.breakdown("n_sym")["lumi"] == pytest.approx(5, rel=0.01)
    assert tied.breakdown("n_sym")["statistical"] == pytest.approx(result.n_sym.error, rel=0.02)


@pytest.mark.parametrize("scale_error", [1e-5, 1e-3, 2e-2])
def test_scale_errors_add_in_quadrature_and_average_over_channels(scale_error):
    counts, _ = spectra.peak(reference.gaussian_cdf(1), 2, 2e4, 2e4, EDGES)
    plain = f2f.fit((counts, EDGES), 1, resolution=1)
    one = f2f.fit((counts, EDGES), 1, resolution=1, scale_error=scale_error)
    assert one.m == pytest.approx((plain.m.value, np.hypot(plain.m.error, 100 * scale_error)), rel=2e-3)
    assert one.breakdown("m")["scale"] == pytest.approx(100 * scale_error, rel=2e-3)
    assert np.ptp(one.interval("m")) == pytest.approx(2 * one.m.error, rel=0.01)
    channels = [f2f.Channel((counts, EDGES)), f2f.Channel((counts * (1 + 1e-9), EDGES))]
    both = f2f.fit_spectrum(channels, resolution=1, background=1, resonances=1, scale_error=scale_error)
    assert both.resonances[0].m.error == pytest.approx(one.m.error / 2**0.5, rel=0.03)


def test_a_plain_peak_is_tested_on_one_side():
    flat = np.full(108, 1e4)
    bump = reference.bin_integrals(lambda x: reference.signal(x, 100, 1, 2500, 0, 1), EDGES)
    options = {"resolution": 1, "interference": False, "background": 0}
    (found,) = f2f.fit_spectrum(
        (flat + bump, EDGES), resonances=[(f2f.Fixed(100), f2f.Fixed(1))], **options
    ).resonances
    level = (flat + bump).mean()
    assert found.significance == pytest.approx(
        np.sqrt(2 * special.kl_div(flat + bump, level).sum()), abs=0.01
    )
    with pytest.warns(f2f.F2FWarning, match="There is a dip near 100"):
        assert not f2f.fit_spectrum((flat - bump, EDGES), **options).resonances


@pytest.mark.tensorflow
def test_events_are_counted_in_a_response_s_bins():
    rng, edges, true_edges = np.random.default_rng(3), np.linspace(80, 120, 41), np.linspace(70, 130, 301)
    true = np.append(rng.uniform(70, 130, 30_000), 100 + rng.standard_cauchy(5000))
    seen = (true + rng.normal(-0.5, 1.5, true.size))[rng.random(true.size) < 0.5]
    matrix = 0.5 * reference.chances(
        (true_edges[1:] + true_edges[:-1]) / 2, edges, lambda r, _: special.ndtr((r + 0.5) / 1.5)
    )
    options = {"resolution": f2f.Response(matrix, true_edges, edges), "interference": False}
    result = f2f.fit(seen, 0, **options)
    assert result.m == f2f.fit(np.histogram(seen, edges), 0, **options).m
    assert_near(result, 100, 2, 3)
    assert abs(result.n_sym.value - 5000) < 3 * result.n_sym.error
    narrower = f2f.fit(seen, f2f.SmoothBackground((85, 115), 0), exclude=(88, 90.5), **options)
    assert_near(narrower, 100, 2, 3)
    assert result.stability().m_shift < result.m.error


@pytest.mark.parametrize("n_true", [70, 1000])
@pytest.mark.parametrize("gamma", [1e-4, 0.02, 0.3])
def test_a_peak_that_is_narrower_than_a_response_s_true_bins(gamma, n_true):
    true_edges = np.linspace(80.1, 117, n_true + 1)
    matrix = reference.chances((true_edges[1:] + true_edges[:-1]) / 2, EDGES, reference.gaussian_cdf(1.2))
    histogram = spectra.peak(reference.gaussian_cdf(1.2), gamma, 2e4, 2e4, EDGES)
    found, known = (
        f2f.fit(histogram, 1, gamma=f2f.Fixed(gamma), resolution=each, interference=False)
        for each in (f2f.Response(matrix, true_edges, EDGES), 1.2)
    )
    assert found.m.value == pytest.approx(100, abs=0.1 * found.m.error)
    assert found.m.error == pytest.approx(known.m.error, rel=0.02)


def test_a_background_beside_a_smeared_threshold_has_no_ripples():
    edges, threshold = np.linspace(310, 610, 101), f2f.PhaseSpace(173, 173)
    counts = reference.folded(
        lambda x: 1e5 * reference.phase_space(x, 173, 173, 0) * (1 + reference.signal(x, 500, 25, 20, 0)),
        (346, 900),
        edges,
        reference.gaussian_cdf(lambda x: 0.05 * x),
        346,
        1,
    )
    resolution = f2f.RelativeResolution(0.05)
    result = f2f.fit((counts, edges), 0, resolution=resolution, factor=threshold, interference=False)
    assert_near(result, 500, 25, 0.1)


def test_a_steep_spectrum_at_a_smeared_threshold_needs_no_response():
    options = {"factor": [spectra.efficiency, f2f.PhaseSpace(173, 173)], "envelope": True}
    result = f2f.fit(spectra.top_pairs(1.6)[0], 3, resolution=f2f.RelativeResolution(0.05), **options)
    assert_near(result, 500, 25, 0.3)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.parametrize(
    ("histogram", "gamma", "is_named"),
    [
        (lambda: spectra.radiated_peak("e", 2e6), None, True),
        (lambda: spectra.radiated_peak("mu", 2e6), None, True),
        (
            lambda: spectra.peak(lambda r, _: stats.crystalball.cdf(r, 0.5, 2), 0.01, 2e4, 5e3, EDGES),
            0.01,
            True,
        ),
        (lambda: (1e4 + reference.bin_integrals(LOPSIDED, EDGES), EDGES), None, False),
    ],
    ids=["electrons", "muons", "a hard tail", "interference"],
)
def test_a_tail_that_is_fitted_as_interference_is_named(histogram, gamma, is_named):
    known = [(None, gamma and f2f.Fixed(gamma))]
    result = f2f.fit_spectrum(histogram(), resolution=f2f.FittedResolution(), resonances=known)
    assert ("was fitted as interference" in " ".join(result.warnings)) == is_named


def test_tails_in_many_bins_are_those_in_few():
    def crystal_ball(residual, _):
        return stats.crystalball.cdf(residual, 1.2, 3)

    options = {
        "gamma": f2f.Fixed(0.01),
        "resolution": f2f.FittedResolution(tails=True),
        "interference": False,
    }
    counts, edges = spectra.peak(crystal_ball, 0.01, 2e5, 2e4, np.linspace(85, 112, 451))
    many, few = (f2f.fit((counts.reshape(-1, n).sum(axis=1), edges[::n]), 1, **options) for n in (1, 3))
    assert many.m.value == pytest.approx(100, abs=0.1 * many.m.error)
    assert many.m == pytest.approx(few.m, abs=0.02 * few.m.error)
