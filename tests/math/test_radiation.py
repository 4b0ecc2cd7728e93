import numpy as np
import pytest

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f
from zfit_f2f._math.line_shape import Pole
from zfit_f2f._math.radiation import STRETCHES
from zfit_f2f._math.window import Window
from zfit_f2f._model.detector import as_resolution
from zfit_f2f._model.radiation import Radiator
from zfit_f2f._model.resolution import PointSpreads

GEV, NONE = f2f.InitialStateRadiation("GeV"), np.zeros(0)


def shapes(resolution, m, gamma, x=NONE, edges=NONE, depth=0):
    values, radiator = (
        resolution.parameters.start[None],
        Radiator(GEV, np.append(edges[1:] - np.diff(edges) / 2, x)),
    )
    m, gamma = np.array([[m]]), np.array([[gamma]])
    return resolution.smear(Pole.of(m, gamma), m, values, edges, x[None], depth, radiator)


def read(resolution, m):
    return as_resolution(resolution, m, Window(m / 2, 2 * m))


def expected(x, *pole, sigma):
    return reference.visible(x, *pole, 1, 0, sigma) + 1j * reference.visible(x, *pole, 0, 1, sigma)


def test_the_radiator_has_its_known_integral_in_either_unit():
    for unit, energy in (("GeV", 1.02), ("MeV", 1020.0)):
        _, weights = Radiator(f2f.InitialStateRadiation(unit), np.array([energy]))(Pole(energy, 0.0), 0.0)
        assert (weights[:, 0] / STRETCHES).sum() == pytest.approx(1.00602, abs=6e-6)


@pytest.mark.parametrize(
    ("m", "gamma", "sigma"),
    [
        (3.0969, 9.26e-5, 1e-3),
        (3.0969, 9.26e-5, 0.0),
        (9.4604, 5.4e-5, 4e-3),
        (1.0195, 4.2e-3, 3e-4),
        (0.775, 0.15, 0.0),
        (91.19, 2.5, 0.0),
        (91.19, 2.5, 0.06),
    ],
)
def test_a_radiated_pole_is_the_quadrature(m, gamma, sigma):
    x = m + np.hypot(gamma, 2.3 * sigma) * np.array([-4, -1, -0.4, 0, 0.3, 1, 2, 6, 30, 200])
    truth = expected(x, m, gamma, sigma=sigma)
    assert np.abs(shapes(read(sigma, m), m, gamma, x).shape[0, 0] - truth).max() < 3e-5 * np.abs(truth).max()


def test_the_spread_comes_after_the_radiation():
    m, gamma, sigma, x = 1.0195, 4.2e-3, 1e-3, np.array([1.017, 1.02, 1.03])
    offsets, weights = np.polynomial.hermite_e.hermegauss(14)
    truth = sum(
        w * expected(x + sigma * d, m, gamma, sigma=0.0)
        for d, w in zip(offsets, weights / weights.sum(), strict=True)
    )
    assert np.abs(shapes(read(sigma, m), m, gamma, x).shape[0, 0] - truth).max() < 1e-4 * np.abs(truth).max()


@pytest.mark.tensorflow
def test_bins_and_every_kind_of_spread():
    m, gamma, sigma, edges = 3.0969, 9.26e-5, 1e-3, np.array([3.094, 3.096, 3.0975, 3.1])
    truth = reference.bin_integrals(lambda x: expected(x, m, gamma, sigma=sigma), edges, order=6)
    centres, gauss = (
        (edges[1:] + edges[:-1]) / 2,
        zfit.pdf.Gauss(0.0, sigma, zfit.Space("residual", -7e-3, 7e-3)),
    )
    for resolution in (
        read(sigma, m),
        read(f2f.RelativeResolution(sigma / m), m),
        read(gauss, m),
        PointSpreads(centres, np.diff(edges), np.full(3, sigma)),
    ):
        assert shapes(resolution, m, gamma, edges=edges).shape[0, 0] == pytest.approx(
            truth, abs=1e-4 * np.abs(truth).max()
        )


def test_the_derivatives_are_those_of_the_quadrature():
    m, gamma, sigma, x, step = 1.0195, 4.2e-3, 1e-3, np.array([1.016, 1.02, 1.03]), 2e-5
    found = shapes(read(sigma, m), m, gamma, x, depth=1)
    pole_slopes = Pole.of(m, gamma).with_slopes(m, gamma)[1:, None]
    for slope, (dm, dg) in zip(-found.slope[0, 0] * pole_slopes, step * np.eye(2), strict=True):
        above, below = (expected(x, m + k * dm, gamma + k * dg, sigma=sigma) for k in (1, -1))
        assert slope == pytest.approx((above - below) / (2 * step), abs=1e-3 * np.abs(slope).max())
