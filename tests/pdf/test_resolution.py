import numpy as np
import pytest
import tensorflow as tf
import zfit

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
RESIDUAL = zfit.Space("residual", -40, 40)
X = np.linspace(*WINDOW, 601)


def double_gaussian(narrow=1.5, wide=5.0, share=0.7, shift=-2.0):
    return zfit.pdf.SumPDF(
        [zfit.pdf.Gauss(0.0, narrow, RESIDUAL), zfit.pdf.Gauss(shift, wide, RESIDUAL)], share
    )


def two_faddeevas(x, shape, narrow=1.5, wide=5.0, share=0.7, shift=-2.0):
    return share * reference.signal(x, *shape, narrow) + (1 - share) * reference.signal(
        x - shift, *shape, wide
    )


def assert_close(values, exact, tolerance):
    assert np.abs(values - exact).max() < tolerance * np.abs(exact).max()


@pytest.mark.parametrize("gamma", [0, 0.05, 4, 50])
def test_a_double_gaussian_is_a_sum_of_two_faddeeva_functions(gamma):
    shape = (125, gamma, 300, -500)
    signal = f2f.FourierEffectiveSignal(*shape, WINDOW, resolution=double_gaussian())
    assert_close(signal.ext_pdf(X), two_faddeevas(X, shape), 1e-7)
    x, w = reference.nodes_around(110, 127, 125, 1.5)
    assert float(signal.ext_integrate((110, 127))[0]) == pytest.approx(w @ two_faddeevas(x, shape), rel=1e-7)


@pytest.mark.parametrize("gamma", [0.3, 6])
@pytest.mark.parametrize(
    ("kind", "tails"), [(zfit.pdf.CrystalBall, (1.1, 3.0)), (zfit.pdf.DoubleCB, (0.8, 4.0, 1.6, 2.5))]
)
def test_crystal_balls_agree_with_quadrature(kind, tails, gamma):
    shape, x = (125, gamma, 300, -500), np.array([60, 84, 110, 120, 122.5, 124, 125, 126.5, 129, 140, 190])
    signal = f2f.FourierEffectiveSignal(*shape, WINDOW, resolution=kind(-0.4, 2.0, *tails, obs=RESIDUAL))
    exact = reference.convolved(
        lambda y: reference.signal(y, *shape),
        lambda u: reference.crystal_ball(u, -0.4, 2.0, *tails),
        x,
        (-40, 40),
        breaks=x - 125,
    )
    assert_close(signal.ext_pdf(x), exact, 1e-4)


def test_a_kde_is_a_sum_of_faddeeva_functions():
    residuals, shape = np.random.default_rng(0).normal(1, 2, 200), (125, 3, 300, -500)
    kde = zfit.pdf.KDE1DimExact(zfit.Data(residuals, obs=RESIDUAL), bandwidth=0.8)
    exact = np.mean([reference.signal(X - each, *shape, 0.8) for each in residuals], axis=0)
    assert_close(f2f.FourierEffectiveSignal(*shape, WINDOW, resolution=kde).ext_pdf(X), exact, 1e-6)


@pytest.mark.parametrize("shift", [-7.0, 3.0])
@pytest.mark.filterwarnings("ignore:The peak near .* was fitted as interference")
def test_an_off_centre_resolution_moves_the_shape_its_own_way_and_the_fit_undoes_it(shift):
    resolution = zfit.pdf.Gauss(shift, 2.0, zfit.Space("residual", shift - 15, shift + 15))
    peak = f2f.FourierEffectiveSignal(125, 4, 900, 0, WINDOW, resolution=resolution)
    assert X[np.argmax(peak.ext_pdf(X))] == 125 + shift
    counts = reference.bin_integrals(lambda x: 300 + reference.signal(x - shift, 125, 4, 900, -400, 2.0), X)
    result = f2f.fit((counts, X), f2f.SmoothBackground(WINDOW, 0), resolution=resolution)
    assert [result.m.value, result.gamma.value] == pytest.approx([125, 4], abs=1e-3)


def test_parameters_of_a_resolution_pdf_have_gradients_and_are_fitted():
    wide, shape = zfit.Parameter("wide", 4.0, 2, 9), (125, 2, 9000, -4000)
    resolution = double_gaussian(wide=wide)
    signal = f2f.FourierEffectiveSignal(*shape, WINDOW, resolution=resolution)
    with tf.GradientTape() as tape:
        value = signal.ext_pdf([118.0])
    above, below = (two_faddeevas(np.array(118.0), shape, wide=4 + step) for step in (1e-4, -1e-4))
    assert float(tape.gradient(value, wide)) == pytest.approx((above - below) / 2e-4, rel=1e-5)

    counts = reference.bin_integrals(lambda x: 300 + two_faddeevas(x, shape), X)
    result = f2f.fit((counts, X), f2f.SmoothBackground(WINDOW, 0), resolution=resolution)
    assert [result.m.value, result.gamma.value, float(wide)] == pytest.approx([125, 2, 5], abs=2e-3)


@pytest.mark.parametrize(
    "resolution",
    [f2f.RelativeResolution(0.02), lambda m: 0.02 * m, lambda m: float(np.interp(m, [0, 1000], [0, 20]))],
    ids=["relative", "tensorflow", "numpy"],
)
def test_a_sigma_that_depends_on_mass_is_taken_at_the_pole_by_a_pdf_and_at_each_mass_by_a_fit(resolution):
    m, shape = zfit.Parameter("m", 100.0), (150, 4, 3000, -2000)
    signal = f2f.FourierEffectiveSignal(m, *shape[1:], WINDOW, resolution=resolution)
    m.set_value(150)
    assert_close(signal.ext_pdf(X), reference.signal(X, *shape, 3.0), 1e-7)
    cdf = reference.gaussian_cdf(lambda x: 0.02 * x)
    counts = 100 + reference.folded(lambda x: reference.signal(x, *shape), (30, 240), X, cdf, 150, 2)
    result = f2f.fit((counts, X), f2f.SmoothBackground(WINDOW, 0), resolution=resolution)
    assert [result.m.value, result.gamma.value] == pytest.approx([150, 4], abs=1e-3)


@pytest.mark.parametrize("residual_pdf", [False, True])
def test_the_envelope_scales_the_signal_before_smearing(residual_pdf):
    window, shape = (300, 2000), (1000, 50, 100, -300)
    falling = f2f.SmoothBackground(window, 1, log=True, coeffs=[-4.5 * np.log(2000 / 300) / 2])
    resolution = zfit.pdf.Gauss(0, 20, zfit.Space("residual", -150, 150)) if residual_pdf else 20
    signal = f2f.FourierEffectiveSignal(*shape, window, resolution=resolution, envelope=falling)
    x = np.linspace(420, 1880, 147)
    exact = reference.smeared(lambda y: (y / 1000) ** -2.25 * reference.signal(y, *shape), x, 20)
    assert_close(signal.ext_pdf(x), exact, 1e-6)


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_a_steep_spectrum_with_each_event_smeared_by_its_own_mass(degrees):
    edges = np.geomspace(300, 2000, 301)
    counts = reference.bin_integrals(lambda x: reference.dilepton(x, np.radians(degrees)), edges, order=4)
    background = f2f.SmoothBackground((300, 2000), 1, log=True)
    result = f2f.fit((counts, edges), background, resolution=f2f.RelativeResolution(0.02), envelope=True)
    assert abs(result.m.value - 1000) < 0.3 * result.m.error
    assert abs(result.gamma.value - 50) < 0.3 * result.gamma.error


@pytest.mark.filterwarnings("ignore:The background needs more freedom")  # by 11 in -2 ln L
def test_a_low_tail_brings_the_cms_z_s_width_to_the_world_average(public_data):
    alpha = zfit.Parameter("alpha", 1.5, 0.3, 5)
    resolution = zfit.pdf.CrystalBall(0.0, 1.3, alpha, 2.0, obs=zfit.Space("residual", -40, 10))
    result = f2f.fit(f2f.datasets.cms_z_mumu(), f2f.SmoothBackground((60, 120), 1), resolution=resolution)
    assert abs(result.gamma.value - 2.4955) < result.gamma.error
    assert result.gamma.value + 2 * result.gamma.error < 2.76  # the width with a Gaussian
