import itertools

import numpy as np
import pytest
import tensorflow as tf
import zfit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

LOW, HIGH = WINDOW = reference.PAPER_WINDOW
LENGTH = HIGH - LOW
WIDTHS = [0, 1e-7, 1e-3, 0.3, 10, LENGTH / 3]
SIGMAS = [0, 1e-7, 1e-3, 0.3, 3, LENGTH / 10]


def assert_matches_faddeeva(m, gamma, n_sym, n_asym, sigma, unit=1.0):
    low, high, m, gamma, sigma = (unit * value for value in (LOW, HIGH, m, gamma, sigma))
    signal = f2f.FourierEffectiveSignal(m, gamma, n_sym, n_asym, (low, high), resolution=sigma)
    shape = (m, gamma, n_sym, n_asym, sigma)
    mu, h = reference.pole(m, gamma)
    scale, strength = np.hypot(h, sigma), np.hypot(n_sym, n_asym)

    x = np.concatenate([np.linspace(low, high, 1001), mu + scale * np.linspace(-15, 15, 1001)])
    exact = reference.signal(x, *shape)
    assert np.abs(signal.ext_pdf(x) - exact).max() < 1e-6 * np.abs(exact).max()

    for limits in [(low, high), (mu - 0.7 * scale, mu + 2.1 * scale), (low - 30 * unit, high + 900 * unit)]:
        exact = reference.signal_integral(*limits, *shape)
        assert float(signal.ext_integrate(limits)[0]) == pytest.approx(exact, abs=1e-6 * strength)

    nodes, weights = reference.nodes_around(low, high, mu, scale)
    k = np.arange(61)
    exact = np.cos(np.outer(k, nodes - low) * np.pi / (high - low)) @ (
        weights * reference.signal(nodes, *shape)
    )
    in_events = np.asarray(signal.coefficients(60)) * np.where(k == 0, 1, (high - low) / 2)
    assert np.abs(in_events - exact).max() < 1e-6 * np.abs(exact).max()
    assert float(signal.get_yield().value()) == pytest.approx(exact[0], abs=1e-6 * strength)


@pytest.mark.parametrize(("gamma", "sigma"), list(itertools.product(WIDTHS, SIGMAS))[1:])
def test_signal_integral_and_coefficients_match_faddeeva(gamma, sigma):
    assert_matches_faddeeva(125, gamma, 300, -500, sigma)


@settings(max_examples=10)
@given(
    m=st.floats(LOW, HIGH),
    gamma=st.floats(1e-4, LENGTH / 3),
    sigma=st.just(0.0) | st.floats(1e-4, LENGTH / 10),
    phase=st.floats(0, 2 * np.pi),
    unit=st.sampled_from([1e-9, 1e-3, 1.0, 1e3, 1e9]),
)
def test_they_match_anywhere_in_the_window_and_in_any_unit(m, gamma, sigma, phase, unit):
    assert_matches_faddeeva(m, gamma, np.cos(phase), np.sin(phase), sigma, unit)


def test_one_traced_graph_stays_accurate_while_the_parameters_move():
    params = [zfit.Parameter(name, 1.0) for name in ("m", "gamma", "sigma")]
    signal = f2f.FourierEffectiveSignal(*params[:2], 1, 2, WINDOW, resolution=params[2])
    traced = tf.function(lambda x: signal.ext_pdf(x), autograph=False)
    for m, gamma, sigma in [(125, 40, 15), (60, 0, 1e-3), (190, 1e-4, 0), (20, 5, 5), (125, 50, 1e-5)]:
        zfit.param.set_values(params, [m, gamma, sigma])
        x = m + np.hypot(gamma, sigma) * np.linspace(-20, 20, 501)
        exact = reference.signal(x, m, gamma, 1, 2, sigma)
        assert np.abs(traced(tf.constant(x)) - exact).max() < 1e-6 * np.abs(exact).max()


@pytest.mark.parametrize(("gamma", "sigma"), [(10, 3), (10, None), (0, 3), (0.01, 8), (40, 0.1)])
@pytest.mark.parametrize("quantity", ["density", "integral", "coefficient"])
def test_gradients_match_finite_differences_of_faddeeva(gamma, sigma, quantity):
    values = np.array([125.0, gamma, 300.0, -500.0] + ([] if sigma is None else [sigma]))
    params = [zfit.Parameter(f"p{index}", value) for index, value in enumerate(values)]
    signal = f2f.FourierEffectiveSignal(*params[:4], WINDOW, resolution=None if sigma is None else params[4])
    x, (nodes, weights) = np.array([60, 119, 124.5, 131, 180.0]), reference.nodes_around(LOW, HIGH, 125, 1)
    wave = 2 / LENGTH * np.cos(7 * np.pi * (nodes - LOW) / LENGTH)
    ours, theirs = {
        "density": (lambda: tf.reduce_sum(signal.ext_pdf(x)), lambda p: reference.signal(x, *p).sum()),
        "integral": (
            lambda: signal.ext_integrate((90, 127)),
            lambda p: reference.signal_integral(90, 127, *p),
        ),
        "coefficient": (
            lambda: signal.coefficients(9)[7],
            lambda p: weights * wave @ reference.signal(nodes, *p),
        ),
    }[quantity]
    with tf.GradientTape() as tape:
        value = ours()
    expected = [(theirs(values + step) - theirs(values - step)) / 2e-4 for step in 1e-4 * np.eye(values.size)]
    np.testing.assert_allclose(tape.gradient(value, params), expected, rtol=2e-5, atol=1e-7)


@pytest.mark.parametrize("sigma", [0, 3])
def test_pure_interference_with_no_net_yield_keeps_its_shape(sigma):
    n_sym = optimize.brentq(lambda n: reference.signal_integral(*WINDOW, 110, 10, n, 500, sigma), -1e3, 1e3)
    signal = f2f.FourierEffectiveSignal(110, 10, n_sym, 500, WINDOW, resolution=sigma)
    x, edges = np.linspace(*WINDOW, 151), np.linspace(*WINDOW, 31)
    assert float(signal.get_yield().value()) == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(signal.ext_pdf(x), reference.signal(x, 110, 10, n_sym, 500, sigma), atol=1e-6)
    expected = reference.bin_integrals(lambda x: reference.signal(x, 110, 10, n_sym, 500, sigma), edges)
    np.testing.assert_allclose(signal.to_binned(30).counts(), expected, atol=1e-5)


def test_a_signal_of_no_strength_is_zero_and_not_nan():
    signal = f2f.FourierEffectiveSignal(125, 10, 0, 0, WINDOW, resolution=3)
    assert not np.any(signal.ext_pdf([100.0, 125.0]))
    assert not np.any(signal.ext_integrate((60, 125)))


@pytest.mark.parametrize("sigma", [0, 3])
def test_the_symmetric_part_has_the_area_n_sym_over_the_whole_line(sigma):
    signal = f2f.FourierEffectiveSignal(125, 10, -70, 500, WINDOW, resolution=sigma)
    assert float(signal.ext_integrate((-np.inf, np.inf))[0]) == pytest.approx(-70, abs=1e-5)


def test_a_normalised_peak_behaves_as_any_zfit_pdf():
    signal = f2f.FourierEffectiveSignal(125, 10, 400, 0, WINDOW, resolution=3)
    x, shape = np.array([100.0, 125.0]), (125, 10, 400, 0, 3)
    whole, part = (reference.signal_integral(*limits, *shape) for limits in (WINDOW, (90, 130)))
    np.testing.assert_allclose(signal.pdf(x), reference.signal(x, *shape) / whole, rtol=1e-6)
    np.testing.assert_allclose(signal.log_pdf(x), np.log(reference.signal(x, *shape) / whole), atol=1e-6)
    np.testing.assert_allclose(signal.ext_log_pdf(x), np.log(reference.signal(x, *shape)), atol=1e-6)
    np.testing.assert_allclose(signal.pdf(x, norm=(90, 130)), reference.signal(x, *shape) / part, rtol=1e-6)
    np.testing.assert_allclose(signal.integrate((90, 130)), part / whole, rtol=1e-7)
    assert signal.has_analytic_integral


def test_from_polar_follows_its_parameters():
    strength, phase = zfit.Parameter("strength", 1.0), zfit.Parameter("phase", 0.0)
    signal = f2f.FourierEffectiveSignal.from_polar(125, 10, strength, phase, WINDOW, resolution=3, label="Z'")
    zfit.param.set_values([strength, phase], [200, 2.0])
    x = np.linspace(*WINDOW, 31)
    expected = reference.signal(x, 125, 10, 200 * np.cos(2), -200 * np.sin(2), 3)
    np.testing.assert_allclose(signal.ext_pdf(x), expected, atol=1e-6)
    assert {p.name for p in signal.get_params()} == {"strength", "phase"}
    assert list(signal.params) == ["m", "gamma", "n_sym", "n_asym"]
    assert signal.label == "Z'"


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"m": -1}, ValueError, "m must be positive"),
        ({"m": np.nan}, ValueError, "m must be finite"),
        ({"m": "125"}, TypeError, "m must be a number"),
        ({"gamma": -1}, ValueError, "gamma must be non-negative"),
        ({"gamma": 0}, ValueError, "both zero"),
        ({"n_sym": np.inf}, ValueError, "n_sym must be finite"),
        ({"n_asym": [1, 2]}, TypeError, "n_asym must be a number"),
        ({"resolution": -3}, ValueError, "resolution must be non-negative"),
        ({"resolution": np.nan}, ValueError, "resolution must be finite"),
        ({"resolution": "3"}, TypeError, "resolution must be None"),
        ({"obs": (200, 50)}, ValueError, "obs is empty"),
        ({"obs": (50, 50)}, ValueError, "obs is empty"),
        ({"obs": (50, np.inf)}, ValueError, "finite limits"),
        ({"obs": "mass"}, TypeError, "obs must be"),
        ({"obs": zfit.Space("a", 0, 1) * zfit.Space("b", 0, 1)}, ValueError, "one-dimensional"),
        ({"obs": zfit.Space("a")}, ValueError, "no limits"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        f2f.FourierEffectiveSignal(**{"m": 125, "gamma": 10, "n_sym": 1, "n_asym": 1, "obs": WINDOW} | change)


@pytest.mark.parametrize(("n_modes", "error"), [(-1, ValueError), (10**9, ValueError), (2.5, TypeError)])
def test_a_bad_number_of_modes_is_named(n_modes, error):
    with pytest.raises(error, match="n_modes"):
        f2f.FourierEffectiveSignal(125, 10, 1, 1, WINDOW).coefficients(n_modes)
