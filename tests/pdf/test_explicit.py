import numpy as np
import pytest
import tensorflow as tf
import zfit
from scipy import integrate, stats

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("mass", *WINDOW)
X = np.linspace(*WINDOW, 301)


def exponential():
    return zfit.pdf.Exponential(-1 / 200, OBS, extended=1e5 * (np.exp(-50 / 200) - np.exp(-1)))


@pytest.mark.parametrize("phase", [0, 1, np.pi, -np.pi / 2])
@pytest.mark.parametrize(("gamma", "sigma"), [(10, 0), (0.01, 0), (10, 3), (0.5, 3), (2, 10), (50, 15)])
def test_it_is_the_smeared_square_of_the_amplitude(gamma, sigma, phase):
    model = f2f.ExplicitInterferencePDF(125, gamma, phase, 500, exponential(), resolution=sigma)
    np.testing.assert_allclose(model.ext_pdf(X), reference.explicit(X, 125, gamma, phase, sigma), rtol=1e-7)


def test_yield_and_bins_are_its_integrals():
    model = f2f.ExplicitInterferencePDF(125, 10, 2.0, 500, exponential(), resolution=3)
    counts, _ = reference.expected_histogram(bins=75, phase=2.0, sigma=3)
    np.testing.assert_allclose(model.to_binned(75).counts(), counts, rtol=1e-7)
    assert float(model.get_yield().value()) == pytest.approx(counts.sum(), rel=1e-8)


def test_a_width_far_below_the_resolution_is_not_missed():
    model = f2f.ExplicitInterferencePDF(125, 0.004, 0.5, 500, exponential(), resolution=1.2)
    nodes, weights = reference.nodes_around(100, 150, 125, 0.002)
    unsmeared = weights * reference.explicit(nodes, 125, 0.004, 0.5)
    x = np.linspace(120, 130, 21)
    np.testing.assert_allclose(
        model.ext_pdf(x), stats.norm.pdf(x[:, None], nodes, 1.2) @ unsmeared, rtol=1e-7
    )


def test_n_signal_is_the_area_of_the_resonance_alone():
    model = f2f.ExplicitInterferencePDF(10, 4, 0, 500, f2f.SmoothBackground((0, 1000), 0, extended=0))
    tail = integrate.quad(
        lambda x: reference.explicit_unsmeared(x, 10, 4, 0, 500, lambda _: 0), 1000, np.inf
    )[0]
    assert float(model.get_yield().value()) == pytest.approx(500 - tail, rel=1e-8)


def test_a_background_that_is_zero_outside_the_window_does_not_sag_at_the_edges():
    flat = zfit.pdf.Uniform(*WINDOW, OBS, extended=1500)
    np.testing.assert_allclose(f2f.ExplicitInterferencePDF(125, 10, 0, 0, flat, resolution=6).ext_pdf(X), 10)


def test_gradients_match_finite_differences():
    values = np.array([125, 10, 2.0, 3, 500])
    m, gamma, phase, sigma, n_signal = params = [zfit.Parameter(f"p{i}", v) for i, v in enumerate(values)]
    model = f2f.ExplicitInterferencePDF(m, gamma, phase, n_signal, exponential(), resolution=sigma)
    x = np.array([119.0, 128.0])

    def exact(p):
        return reference.explicit(x, *p[:4], r=p[4] / 1e5).sum()

    with tf.GradientTape() as tape:
        value = tf.reduce_sum(model.ext_pdf(x))
    expected = [(exact(values + step) - exact(values - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(tape.gradient(value, params), expected, rtol=1e-5)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="n_signal must be non-negative"):
        f2f.ExplicitInterferencePDF(125, 10, 0, -1, exponential())
    with pytest.raises(ValueError, match="background must be extended"):
        f2f.ExplicitInterferencePDF(125, 10, 0, 1, zfit.pdf.Exponential(-0.01, OBS))
