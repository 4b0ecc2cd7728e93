"""`PropagatorEffectiveSignal` against its formula, folded by brute force, and within zfit."""

import json

import numpy as np
import propagators
import pytest
import tensorflow as tf
import zfit
from scipy import stats

import zfit_f2f as f2f
from reference import chances
from reference import gaussian_cdf as gaussian

pytestmark = pytest.mark.tensorflow

WINDOW = 0.8, 1.2
EDGES = np.linspace(*WINDOW, 41)
PIONS, KAONS = f2f.PhaseSpace(0.13957, 0.13957), f2f.PhaseSpace(0.4957, 0.4957)
DECAYS = PIONS, KAONS
AMPLITUDES = 100.0, 50.0, 30.0
# m, gamma and the ratio
F0 = 0.965, 0.1637, 4.21
NARROW = 0.95, 1e-4, 0.5
VIRTUAL = 1.1, 0.1, 8.0
UNCOUPLED = 0.97, 0.05, 0.0


def true_signal(y, *line_shape, slope=0.0):
    """The density in the true mass, with the envelope of exp(slope y)."""
    envelope = np.exp(slope * (y - line_shape[0]) / 2)
    return AMPLITUDES @ propagators.three_shapes(y, DECAYS, *line_shape, envelope=envelope)


def folded(density, distribution, *centres):
    return propagators.folded(density, EDGES, [KAONS.threshold, *centres], distribution)


def signal_of(line_shape, **options):
    m, gamma, ratio = line_shape
    n_sym, n_asym, n_cross = AMPLITUDES
    return f2f.PropagatorEffectiveSignal(
        m, gamma, n_sym, n_asym, WINDOW, decays=DECAYS, ratios=[ratio], n_cross=n_cross, **options
    )


def contents_of(signal):
    cumulative = signal._curve().cumulative(tf.constant(EDGES))
    return cumulative[1:] - cumulative[:-1]


def assert_close(found, wanted, tolerance=1e-4):
    np.testing.assert_allclose(found, wanted, atol=tolerance * np.abs(wanted).max(), rtol=0)


@pytest.mark.parametrize("line_shape", [F0, NARROW, VIRTUAL, UNCOUPLED])
@pytest.mark.parametrize("sigma", [None, 0.004])
def test_it_is_the_folded_formula_with_an_envelope_and_a_factor(line_shape, sigma):
    envelope = f2f.SmoothBackground(WINDOW, 1, coeffs=[-0.5], extended=1.0)
    signal = signal_of(line_shape, resolution=sigma, envelope=envelope, factor=PIONS)

    def density(y):
        return true_signal(y, *line_shape, slope=-2.5) * propagators.phase_space(PIONS, y).real

    assert_close(contents_of(signal), folded(density, sigma and gaussian(sigma), line_shape[0]))
    if sigma is None:
        x = np.append(EDGES, [line_shape[0], KAONS.threshold])
        np.testing.assert_allclose(signal.ext_pdf(x), density(x), rtol=1e-8)


def test_a_constant_width_gives_the_simple_pole():
    """The two differ by the pole at -z, which is smooth and smaller by the order of gamma / m."""
    arguments = 3000.0, 0.1, 100.0, 50.0, (2995.0, 3005.0)
    x = np.linspace(2995, 3005, 101)
    for options in {}, {"resolution": 0.5, "radiation": f2f.InitialStateRadiation("MeV")}:
        signal = f2f.PropagatorEffectiveSignal(*arguments, decays=f2f.PhaseSpace(0, 0), **options)
        assert_close(signal.ext_pdf(x), f2f.FourierEffectiveSignal(*arguments, **options).ext_pdf(x), 1e-3)


def test_under_a_resolution_of_any_shape():
    shape = -0.002, 0.004, 1.2, 3.0
    low, high = -0.05, 0.03
    resolution = zfit.pdf.CrystalBall(*shape, obs=zfit.Space("residual", low, high))
    law = stats.crystalball(*shape[2:], *shape[:2])

    def distribution(residual, _):
        return law.cdf(np.clip(residual, low, high)) / (law.cdf(high) - law.cdf(low))

    wanted = folded(lambda y: true_signal(y, *F0), distribution)
    assert_close(contents_of(signal_of(F0, resolution=resolution)), wanted)


@pytest.mark.parametrize("fraction", [0.005, zfit.Parameter("fraction", 0.005)], ids=["fixed", "floating"])
def test_each_true_mass_may_have_its_own_sigma(fraction):
    signal = signal_of(F0, resolution=f2f.RelativeResolution(fraction), per_mass=True)
    wanted = folded(lambda y: true_signal(y, *F0), gaussian(lambda y: 0.005 * y))
    assert_close(contents_of(signal), wanted)


def test_under_a_response_matrix():
    true_edges = np.linspace(0.76, 1.24, 481)
    centres = (true_edges[1:] + true_edges[:-1]) / 2
    matrix = chances(centres, EDGES, gaussian(0.005))
    signal = signal_of(F0, resolution=f2f.Response(matrix, true_edges, EDGES))
    assert_close(contents_of(signal), folded(lambda y: true_signal(y, *F0), gaussian(0.005)), 1e-3)


def test_a_mass_scale_moves_the_threshold_too():
    signal = signal_of(F0, resolution=0.002, _scale=0.01)
    wanted = folded(lambda y: true_signal(y / 1.01, *F0) / 1.01, gaussian(0.002), 1.01 * KAONS.threshold)
    assert_close(contents_of(signal), wanted)


def test_both_kinds_of_kernel_radiate_alike():
    radiation = f2f.FinalStateRadiation("mu", "GeV")
    as_pdf = zfit.pdf.Gauss(0.0, 0.004, obs=zfit.Space("residual", -0.03, 0.03))
    by_formula, on_grid = (
        contents_of(signal_of(F0, resolution=resolution, radiation=radiation))
        for resolution in (0.004, as_pdf)
    )
    assert_close(on_grid, by_formula)
    assert np.abs(by_formula - contents_of(signal_of(F0, resolution=0.004))).max() > 0.01 * np.max(by_formula)


def test_gradients_and_hessians_are_those_of_the_formula():
    parameters = [zfit.Parameter(name, value) for name, value in zip("mgrs", [*F0, 0.004], strict=True)]
    signal = signal_of(parameters[:3], resolution=parameters[3])
    weights = np.sin(np.arange(EDGES.size - 1))

    @tf.function(autograph=False)
    def derivatives(direction):
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                value = tf.reduce_sum(weights * contents_of(signal))
            gradient = tf.stack(inner.gradient(value, parameters))
            slope = tf.reduce_sum(gradient * direction)
        return gradient, tf.stack(outer.gradient(slope, parameters))

    def formula(values):
        *line_shape, sigma = values
        return weights @ folded(lambda y: true_signal(y, *line_shape), gaussian(sigma), line_shape[0])

    for line_shape in F0, NARROW, VIRTUAL, UNCOUPLED:
        values = np.array([*line_shape, 0.004])
        zfit.param.set_values(parameters, values)
        steps = np.diag([1e-5, min(line_shape[1] / 4, 1e-4), 1e-3, 1e-5])
        direction = steps.sum(axis=0)
        gradient, curvature = derivatives(tf.constant(direction))

        def differences(centre, steps=steps):
            return np.array([formula(centre + step) - formula(centre - step) for step in steps]) / 2

        assert_close(steps @ gradient.numpy(), differences(values), 1e-3)
        second_differences = (differences(values + direction) - differences(values - direction)) / 2
        assert_close(steps @ curvature.numpy(), second_differences, 5e-3)


@pytest.mark.filterwarnings("ignore:.*EXPERIMENTAL")
def test_it_is_stored_and_copied_whole():
    decays = f2f.PhaseSpace(0.13957, 0.13957, 1, radius=3.0), KAONS
    m, ratio = zfit.Parameter("stored_m", 0.965), zfit.Parameter("stored_ratio", 0.5, 0, 10)
    obs = zfit.Space("x", *WINDOW)
    signal = f2f.PropagatorEffectiveSignal(
        m, 0.1, 100.0, 50.0, obs, decays=decays, ratios=[ratio], n_cross=30.0, resolution=0.004
    )
    wanted = signal.ext_pdf(EDGES)
    (from_hs3,) = zfit.hs3.loads(json.loads(json.dumps(zfit.hs3.dumps(signal))))["distributions"].values()
    from_json = f2f.PropagatorEffectiveSignal.from_json(signal.to_json())
    for restored in from_json, from_hs3, zfit.dill.loads(zfit.dill.dumps(signal)), signal.copy():
        assert restored.decays == decays
        assert {parameter.name for parameter in restored.get_params()} == {"stored_m", "stored_ratio"}
        np.testing.assert_allclose(restored.ext_pdf(EDGES), wanted, rtol=1e-12)


def test_a_total_with_it_is_binned_and_sampled():
    background = f2f.SmoothBackground(WINDOW, 0, extended=400.0)
    total = f2f.F2FTotalPDF(signal_of(F0, resolution=0.004), background)
    wanted = 10 + folded(lambda y: true_signal(y, *F0), gaussian(0.004))
    assert_close(total.to_binned(EDGES.size - 1).counts(), wanted)
    zfit.settings.set_seed(1)
    counts, _ = np.histogram(total.sample(100_000).value(), EDGES)
    assert stats.chisquare(counts, wanted * counts.sum() / wanted.sum()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"decays": [], "ratios": []}, ValueError, "at least one decay"),
        ({"decays": [PIONS, (0.5, 0.5)]}, TypeError, "must be a PhaseSpace"),
        ({"decays": [PIONS, f2f.PhaseSpace(495.7, 495.7)]}, ValueError, "same unit"),
        ({"decays": [KAONS, PIONS]}, ValueError, "first decay must be open at m"),
        ({"ratios": []}, ValueError, "one entry for each decay after the first, which is 1, but has 0"),
        ({"ratios": 4.0}, TypeError, "ratios must be a sequence"),
        ({"ratios": [-1.0]}, ValueError, r"ratios\[0\] must be"),
        ({"n_cross": np.nan}, ValueError, "n_cross must be"),
    ],
)
def test_bad_arguments_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        signal_of(F0).copy(**changes)
