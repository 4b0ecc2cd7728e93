import numpy as np
import pytest
import tensorflow as tf
import zfit

import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

LOW, HIGH = WINDOW = (50.0, 200.0)
LENGTH = HIGH - LOW


def printed_modes(m, gamma, b, c, sigma, a0, a1, n_modes):
    k = np.arange(1, n_modes + 1)
    frequency, m0 = k * np.pi / LENGTH, m - LOW
    root, theta = (m0**2 * (m0**2 + gamma**2)) ** 0.25, np.arctan(gamma / m0)
    damping = np.exp(-((frequency * sigma) ** 2) / 2 - frequency * root * np.sin(theta / 2))
    return a0 + a1 * k + b * damping * np.cos(frequency * root * np.cos(theta / 2) - c)


def printed_density(x, c0, modes):
    return c0 / LENGTH + np.cos(np.outer(x - LOW, np.arange(1, modes.size + 1)) * np.pi / LENGTH) @ modes


@pytest.mark.parametrize("n_modes", [1, 21, 100, 1000])
@pytest.mark.parametrize("c0", [-40.0, 0.0])
def test_it_is_the_printed_series(n_modes, c0):
    signal = f2f.PublishedEffectiveSignal(
        125, 10, 4, 0.7, WINDOW, c0=c0, n_modes=n_modes, sigma=3, a=(0.2, -1e-3)
    )
    modes = printed_modes(125, 10, 4, 0.7, 3, 0.2, -1e-3, n_modes)
    x, frequency = np.linspace(0, 400, 997), np.arange(1, n_modes + 1) * np.pi / LENGTH
    exact = printed_density(x, c0, modes)
    np.testing.assert_allclose(signal.ext_pdf(x), exact, atol=1e-8 * np.abs(exact).max())
    np.testing.assert_allclose(signal.coefficients(n_modes + 2), [c0, *modes, 0, 0], atol=1e-11)
    np.testing.assert_allclose(signal.coefficients(1), [c0, modes[0]], atol=1e-11)
    area = c0 * 51 / LENGTH + modes / frequency @ (np.sin(frequency * 71) - np.sin(frequency * 20))
    assert float(signal.ext_integrate((70, 121))[0]) == pytest.approx(area, abs=1e-7)
    assert float(signal.get_yield().value()) == c0


def test_gradients_match_finite_differences():
    values = np.array([125, 10, 4, 0.7, 3, 0.2, -1e-3, 15])
    m, gamma, b, c, sigma, a0, a1, c0 = params = [zfit.Parameter(f"p{i}", v) for i, v in enumerate(values)]
    signal = f2f.PublishedEffectiveSignal(m, gamma, b, c, WINDOW, c0=c0, n_modes=40, sigma=sigma, a=[a0, a1])
    x = np.array([51.0, 120.0, 133.0])

    def printed(p):
        return printed_density(x, p[-1], printed_modes(*p[:-1], 40)).sum()

    with tf.GradientTape() as tape:
        value = tf.reduce_sum(signal.ext_pdf(x))
    expected = [(printed(values + step) - printed(values - step)) / 2e-5 for step in 1e-5 * np.eye(8)]
    np.testing.assert_allclose(tape.gradient(value, params), expected, rtol=1e-6)


def test_from_polar_has_the_default_model_s_convention():
    # In a wide window that starts at zero, the mirror images are small and the two poles are the same.
    options = {"m": 500, "gamma": 4, "strength": 100, "phase": 0.8, "obs": (0, 1000)}
    default = f2f.FourierEffectiveSignal.from_polar(**options, resolution=2)
    printed = f2f.PublishedEffectiveSignal.from_polar(**options, sigma=2, n_modes=1000, c0=100 * np.cos(0.8))
    x = np.linspace(480, 520, 81)
    np.testing.assert_allclose(printed.ext_pdf(x), default.ext_pdf(x), atol=0.01 * np.max(default.ext_pdf(x)))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"m": 40}, ValueError, "lower edge"),
        ({"n_modes": 0}, ValueError, "n_modes"),
        ({"sigma": -1}, ValueError, "sigma must be non-negative"),
        ({"a": 0.1}, TypeError, "a must be a sequence"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    arguments = {"m": 125, "gamma": 10, "b": 1, "c": 0, "obs": WINDOW, "c0": 0, "n_modes": 30}
    with pytest.raises(error, match=message):
        f2f.PublishedEffectiveSignal(**arguments | change)
