import numpy as np
import pytest
import zfit
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f
from zfit_f2f._api.channels import read_for_one
from zfit_f2f._fit.score_map import map_of
from zfit_f2f._fit.start import fit_background
from zfit_f2f._math.window import Window
from zfit_f2f._model.layout import Layout
from zfit_f2f._model.prediction import Predictor
from zfit_f2f._model.problem import Problem
from zfit_f2f._model.resonance import RESOLUTION

pytestmark = pytest.mark.tensorflow

WINDOW = Window(*reference.PAPER_WINDOW)
EDGES, X = np.linspace(*WINDOW, 31), np.linspace(51, 199, 23)
SIGMA = zfit.Parameter("sigma", 2.0, 0.1, 9)
# Each with the sigma that it has at the mass m.
RESOLUTIONS = {
    "none": (None, lambda m, p: 0.0),
    "number": (2.5, lambda m, p: 2.5),
    "relative": (f2f.RelativeResolution(0.02), lambda m, p: 0.02 * m),
    "parameter": (SIGMA, lambda m, p: p[-1]),
    "function": (lambda m: SIGMA * (m / 100) ** 0.5, lambda m, p: p[-1] * (m / 100) ** 0.5),
    "pdf": (zfit.pdf.Gauss(0.0, SIGMA, zfit.Space("residual", -16, 16)), lambda m, p: p[-1]),
}


def exact(p, sigma_at, envelope):
    """Two poles, a flat remainder and an exponential, in bins and at points."""

    def density(x):
        slope = p[10] / 75
        total = p[8] / 150 + p[9] * slope * np.exp(slope * (x - 50)) / np.expm1(slope * 150)
        for m, gamma, n_sym, n_asym in p[:8].reshape(4, 2).T:
            sigma, rate = sigma_at(m, p), envelope * slope / 2
            if sigma != sigma_at(2 * m, p):
                true, weights = reference.nodes_around(30, 250, 100, 1e3, 110)
                weights = (
                    weights * np.exp(rate * (true - m)) * reference.signal(true, m, gamma, n_sym, n_asym)
                )
                sigmas = sigma_at(true, p)
                total = (
                    total
                    + np.exp(-(((x[:, None] - true) / sigmas) ** 2) / 2)
                    @ (weights / sigmas)
                    / (2 * np.pi) ** 0.5
                )
                continue
            # A Gaussian times an exponential is a shifted Gaussian.
            factor = np.exp(rate * (x - m) + (rate * sigma) ** 2 / 2)
            total = total + factor * reference.signal(x + rate * sigma**2, m, gamma, n_sym, n_asym, sigma)
        return total

    return np.append(reference.bin_integrals(density, EDGES, 16), density(X))


@pytest.mark.parametrize("envelope", [False, True])
@pytest.mark.parametrize("kind", RESOLUTIONS)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_values_and_derivatives_are_those_of_the_faddeeva_function(kind, envelope, seed):
    (resolution, sigma_at), rng = RESOLUTIONS[kind], np.random.default_rng(seed)
    call = f2f.Channel(X, background=f2f.SmoothBackground(WINDOW, 1), resolution=resolution)
    arguments = read_for_one(call, remainder=0, envelope=envelope)
    (setup,) = arguments.setups
    low, high = [60, 60, 2, 2, *[-900] * 5, 5e3, -1.5, 1.8], [190, 190, 20, 20, *[900] * 5, 2e4, 1, 2.3]
    layout = Layout([arguments.pole] * 2, setup.parts)
    batch = rng.uniform(low, high, (2, 12))[:, : layout.resolution.stop]
    found = Predictor(setup, layout, EDGES, X)(batch, RESOLUTION).rows
    for rows, p in zip(found, batch, strict=True):
        within = np.full(len(rows), 5e-4 if kind == "function" else 3e-5)
        if kind == "function":  # its tangent misses this share of a root's square at the complex pole
            within[-1] += (p[2:4] / p[:2] / 4).max() ** 2
        steps = 1e-5 * np.diag(np.abs(p) + 1)
        slopes = [
            (exact(p + s, sigma_at, envelope) - exact(p - s, sigma_at, envelope)) / (2 * s.sum())
            for s in steps
        ]
        wanted = np.array([exact(p, sigma_at, envelope), *slopes])
        np.testing.assert_array_less(np.abs(rows - wanted).max(axis=1) / np.abs(wanted).max(axis=1), within)


def test_the_score_map_is_the_gain_of_a_fit_where_events_are_ample():
    def density(x):
        return 600 * np.exp((125 - x) / 200) + reference.signal(x, 140, 6, 200, -250, 2)

    x, widths = reference.draw(density, WINDOW, np.random.default_rng(4)), np.array([6.0, 15.0])
    arguments = read_for_one(f2f.Channel(x, WINDOW, background=1, resolution=2.0))
    problem = Problem([arguments.pole], arguments.setups, [arguments.sources[0].data])
    null = fit_background(problem)
    masses, gains = map_of(problem, null.values, null.free, WINDOW, widths)
    for row, column in [(0, gains[0].argmax()), (1, gains[1].argmax()), (0, 20)]:
        exact_q = reference.local_q(x, WINDOW, masses[column], widths[row], 2, -0.005)
        assert np.sqrt(gains[row, column]) == pytest.approx(np.sqrt(exact_q), abs=0.15)  # in sigmas
