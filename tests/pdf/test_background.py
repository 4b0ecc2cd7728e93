import numpy as np
import pytest
import zfit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow


@settings(max_examples=12)
@given(st.lists(st.floats(-3, 3), max_size=6), st.booleans())
def test_it_is_the_normalised_exponential_of_a_legendre_series(coeffs, log):
    window = np.array([20.0, 2000.0])
    background = f2f.SmoothBackground(window, len(coeffs), log=log, coeffs=coeffs, extended=70)
    transform = np.log if log else np.asarray
    series = np.polynomial.Legendre([0, *coeffs], domain=transform(window))

    def area(low, high):
        return integrate.quad(lambda x: np.exp(series(transform(x))), low, high, epsabs=0, limit=200)[0]

    x = np.geomspace(*window, 20)
    np.testing.assert_allclose(
        background.ext_pdf(x), 70 * np.exp(series(transform(x))) / area(*window), rtol=1e-6
    )
    np.testing.assert_allclose(
        background.ext_integrate((33, 700)), 70 * area(33, 700) / area(*window), rtol=1e-6
    )


def test_degree_one_in_log_x_is_a_power_law():
    background = f2f.SmoothBackground((300, 2000), 1, log=True, coeffs=[-4.5 * np.log(2000 / 300) / 2])
    x = np.array([300.0, 1000.0, 2000.0])
    np.testing.assert_allclose(background.pdf(x), 3.5 * x**-4.5 / (300**-3.5 - 2000**-3.5), rtol=1e-10)


def test_each_has_floating_parameters_with_names_of_its_own():
    first, second = (f2f.SmoothBackground((0, 1), 2) for _ in range(2))
    assert len({p.name for p in first.get_params() | second.get_params()}) == 6
    assert first.is_extended
    assert (first.degree, first.log, list(first.params)) == (2, False, ["c1", "c2"])


def test_a_binned_space_by_keyword_gives_a_binned_pdf():
    background = f2f.SmoothBackground(obs=zfit.Space("x", 0, 1, binning=4), degree=0, extended=20)
    np.testing.assert_allclose(background.counts(), [5, 5, 5, 5])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"degree": -1}, ValueError, "degree must be between"),
        ({"degree": 1.5}, TypeError, "degree must be an integer"),
        ({"log": True}, ValueError, "above zero"),
        ({"coeffs": [1, 2]}, ValueError, "one value for each degree"),
        ({"extended": -5}, ValueError, "extended must be non-negative"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        f2f.SmoothBackground(**{"obs": (0, 1), "degree": 1} | change)
