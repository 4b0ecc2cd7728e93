import mpmath
import numpy as np
import pytest

from zfit_f2f._math.line_shape import Pole, gaussian_shapes
from zfit_f2f._pdf_parts.curves.curve import real
from zfit_f2f._pdf_parts.curves.poles import GaussianKernel, line_shape

pytestmark = pytest.mark.tensorflow


@pytest.mark.parametrize(("m", "gamma"), [(125, 10), (125, 4e-3), (0.77, 0.15), (1, 30), (1e5, 1e-9)])
def test_the_pole_is_the_complex_square_root(m, gamma):
    with mpmath.workdps(40):
        root = mpmath.sqrt(mpmath.mpf(m) ** 2 - 1j * mpmath.mpf(m) * gamma)
    np.testing.assert_allclose(
        Pole.of(real(m), real(gamma)), [float(root.real), -float(root.imag)], rtol=1e-14
    )


@pytest.mark.parametrize("x", [-40.0, -2.0, 0.3, 9.0, 300.0])
def test_the_smeared_shape_is_the_convolution_integral(x):
    h, sigma, n_sym, n_asym = 0.8, 1.5, 2.0, -3.0

    def integrand(y):
        return (n_sym * h + n_asym * y) / (mpmath.pi * (y * y + h * h)) * mpmath.npdf(x - y, 0, sigma)

    exact = mpmath.quad(integrand, mpmath.linspace(x - 15, x + 15, 31))
    curve = line_shape(Pole(real(0.0), real(h)), real(n_sym), real(n_asym), GaussianKernel(real(sigma)))
    assert float(curve.density(real([x]))[0]) == pytest.approx(float(exact), rel=1e-7)


@pytest.mark.parametrize(("h", "sigma"), [(0.8, 1.5), (0.0, 2.0), (3.0, 1e-3), (1e-6, 1.0)])
@pytest.mark.parametrize("array", [real, np.array], ids=["tensorflow", "numpy"])
def test_the_closed_form_and_its_derivatives_are_faddeeva_s(h, sigma, array):
    def exact(x):
        z = (x + 1j * mpmath.mpf(h)) / (sigma * mpmath.sqrt(2))
        return mpmath.exp(-z * z) * mpmath.erfc(-1j * z) / (sigma * mpmath.sqrt(2 * mpmath.pi))

    x = [-300.0, -7.0, -0.4, 0.0, 2.5, 11.0]
    shapes = gaussian_shapes(Pole(array(0.0), array(h)), array(sigma), array([x]), [-1, 0, 1, 2])
    with mpmath.workdps(30):
        for order in range(3):
            wanted = [complex(mpmath.diff(exact, at, order)) for at in x]
            np.testing.assert_allclose(shapes[1 + order][0], wanted, rtol=1e-9, atol=1e-12)
        assert complex(shapes[0][0, 4] - shapes[0][0, 2]) == pytest.approx(
            complex(mpmath.quad(exact, x[2:5]))
        )
