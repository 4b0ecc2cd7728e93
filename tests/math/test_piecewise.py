import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from zfit_f2f._math.bases import cosine_sums
from zfit_f2f._math.window import Feature, Window
from zfit_f2f._pdf_parts.curves.curve import real
from zfit_f2f._pdf_parts.curves.piecewise import PiecewisePolynomial, cumulative_by_quadrature, gauss_nodes

pytestmark = pytest.mark.tensorflow

MESH = real(np.array([-1.0, -0.7, -0.1, 0.0, 0.4, 0.5, 1.0]))


@given(st.lists(st.floats(-5, 5), min_size=8, max_size=8))
def test_a_polynomial_and_its_integral_are_exact(coefficients):
    polynomial = np.polynomial.Polynomial(coefficients)
    table = PiecewisePolynomial(MESH, real(polynomial(gauss_nodes(MESH)[0].numpy())))
    x = np.linspace(-1, 1, 41)
    np.testing.assert_allclose(table(real(x)), polynomial(x), atol=1e-10)
    np.testing.assert_allclose(table.antiderivative(real(x)), polynomial.integ(lbnd=-1)(x), atol=1e-10)


@pytest.mark.parametrize("n_cells", [31, 32, 33])
def test_the_compiled_path_for_large_samples_gives_values_and_gradients(n_cells):
    mesh, x = real(np.linspace(0, 1, n_cells + 1) ** 2), np.linspace(0, 1, 30001)

    @tf.function(autograph=False)
    def values_and_slope(rate):
        with tf.GradientTape() as tape:
            tape.watch(rate)
            values = PiecewisePolynomial(mesh, tf.sin(rate * gauss_nodes(mesh)[0]))(real(x))
        return values, tape.gradient(values, rate)

    values, slope = values_and_slope(real(9.0))
    np.testing.assert_allclose(values, np.sin(9 * x), atol=1e-9)
    assert float(slope) == pytest.approx(np.sum(x * np.cos(9 * x)))


@given(st.floats(-2, 12), st.floats(1e-6, 30), st.integers(0, 2**16))
def test_a_formula_finds_the_cell_that_holds_each_point(centre, scale, seed):
    feature, window = Feature(real(centre), real(scale)), Window(0.0, 10.0)
    mesh, rng = feature.grid(window, 24), np.random.default_rng(seed)
    levels = np.repeat(np.arange(24.0)[:, None], 8, axis=1)
    table = PiecewisePolynomial(mesh, real(levels), lambda x: feature.locate(window, 24, x))
    x = np.append(rng.uniform(-5, 15, 50), [-np.inf, np.inf])
    np.testing.assert_allclose(table(real(x)), np.digitize(x, mesh[1:-1]), atol=1e-9)
    assert table(real([np.nan])).shape == [1]


def test_quadrature_is_exact_for_a_step_at_a_requested_edge():
    def step(x):
        return tf.where(x < 0.123, real(1.0), real(3.0))

    totals = cumulative_by_quadrature(step, real([1.0, 0.123, -1.0]), MESH)
    np.testing.assert_allclose(totals, [1.123 + 3 * 0.877, 1.123, 0], atol=1e-13)


@given(st.integers(0, 300), st.integers(0, 2**16))
def test_cosine_sums_equal_the_direct_sum(n_modes, seed):
    rng = np.random.default_rng(seed)
    x, weights = np.append(rng.uniform(3, 10, 200), [3, 10]), rng.normal(size=202)
    direct = np.cos(np.outer(np.arange(n_modes + 1), x - 3) * np.pi / 7) @ weights
    np.testing.assert_allclose(
        cosine_sums(real(x), real(weights), Window(3, 10), n_modes), direct, atol=1e-10
    )
