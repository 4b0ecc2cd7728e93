import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zfit_f2f as f2f


def measured(mass, width, running, error=1e-4):
    """Fit a Breit-Wigner with a running width, which interferes with a constant."""
    x = mass + width * np.linspace(-2, 2, 61)
    y = np.abs(0.3 + mass * width / (x**2 - mass**2 + 1j * mass * width * running(x) / running(mass))) ** 2
    return f2f.fit_cross_section(x, y, error, degree=5)


@pytest.fixture(scope="module")
def z():
    return measured(91.1876, 2.4952, np.square, error=0.02)


def test_the_z_has_its_known_shifts(z):
    ratio = math.hypot(1, 2.4952 / 91.1876)
    assert (z.m.value, z.gamma.value) == pytest.approx((91.1876 / ratio, 2.4952 / ratio), abs=1e-5)
    running = z.breit_wigner(lambda e: e**2)
    assert (running.m.value, running.gamma.value) == pytest.approx((91.1876, 2.4952), abs=1e-5)
    place = mpmath.findroot(lambda e: e**2 - 91.1876**2 + 1j * e**2 * 2.4952 / 91.1876, 91 - 1j)
    assert (z.pole.m.value, z.pole.gamma.value) == pytest.approx(
        (float(place.real), -2 * float(place.imag)), abs=1e-5
    )


@given(power=st.floats(-3, 8), share=st.floats(1e-4, 0.04), mass=st.sampled_from([0.78, 1019.0]))
def test_a_running_width_is_given_back(power, share, mass):
    found = measured(mass, share * mass, lambda e: e**power).breit_wigner(lambda e: 3 * e**power)
    assert (found.m.value, found.gamma.value) == pytest.approx((mass, share * mass), abs=2e-4 * share * mass)


def test_errors_are_those_of_the_fit_s_distribution():
    broad = measured(775.0, 150.0, np.square, error=2e-3)
    m, gamma = (
        np.random.default_rng(1)
        .multivariate_normal([broad.m.value, broad.gamma.value], broad.covariance[:2, :2], 200_000)
        .T
    )
    place, stretch = np.sqrt(m**2 - 1j * m * gamma), np.hypot(1, gamma / m)
    for found, draws in (
        (broad.pole, [place.real, -2 * place.imag]),
        (broad.breit_wigner(np.square), [m * stretch, gamma * stretch]),
    ):
        assert (found.m.error, found.gamma.error) == pytest.approx(np.std(draws, axis=1), rel=0.01)
        assert found.covariance[0, 1] / found.m.error / found.gamma.error == pytest.approx(
            np.corrcoef(draws)[0, 1], abs=0.01
        )


def test_a_constant_width_is_our_own_convention(z):
    same = z.breit_wigner(lambda e: 1.0)
    assert (*same.m, *same.gamma) == pytest.approx((*z.m, *z.gamma), rel=1e-7)


def test_tables_say_their_convention(z):
    assert "Convention: a constant width, with the pole at s = m^2 - i m gamma" in str(z)
    assert "sqrt(s) = m - i gamma / 2" in str(pickle.loads(pickle.dumps(z.pole)))
    assert "running width" in z.breit_wigner(np.square)._repr_html_()


@pytest.mark.parametrize(
    ("running", "error", "text"),
    [
        (2, TypeError, "must be a function of the mass"),
        (math.sqrt, TypeError, "must take a complex mass"),
        (lambda e: abs(e) ** 2, ValueError, "not analytic"),
        (lambda e: e.real**2, ValueError, "not analytic"),
        (lambda e: 0 * e, ValueError, "running is 0"),
        (lambda e: np.exp(2.5 * (e - 91)), ValueError, "No Breit-Wigner"),
    ],
)
def test_a_running_that_cannot_serve_is_refused(z, running, error, text):
    with pytest.raises(error, match=text):
        z.breit_wigner(running)
