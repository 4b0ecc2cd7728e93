"""Hard fits: against limits, against a density of zero, and where there are no events."""

import warnings

import numpy as np
import pytest
import zfit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import reference
import zfit_f2f as f2f
from zfit_f2f._fit.minimiser import find_minimum
from zfit_f2f._model.minimum import Evaluation
from zfit_f2f._model.parameters import Parameter, Parameters

WINDOW = reference.PAPER_WINDOW
EDGES = np.linspace(*WINDOW, 151)
pytestmark = [pytest.mark.tensorflow, pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")]


class Valley:
    """Rosenbrock's function, which has no expected curvature."""

    def __init__(self, upper):
        self.parameters = Parameters([Parameter("x", -1.2, upper=upper), Parameter("y", 1.0)])

    def evaluate(self, values, cases, free, *, exact):
        value, gradient = 100 * optimize.rosen(values[0]), 100 * optimize.rosen_der(values[0])
        curvature = 100 * optimize.rosen_hess(values[0])[None] if exact else None
        return Evaluation(np.array([value]), gradient[None], curvature, np.ones((1, 2)), {})


@pytest.mark.parametrize("steps", [60, 1], ids=["by itself", "by the fallback"])
@pytest.mark.parametrize(("upper", "lowest"), [(np.inf, 1.0), (0.5, 0.5)])
def test_a_curved_valley_with_and_without_a_limit(upper, lowest, steps, monkeypatch):
    monkeypatch.setattr("zfit_f2f._fit.minimiser._MOST_STEPS", steps)
    valley = Valley(upper)
    found = find_minimum(valley, valley.parameters.start, valley.parameters.floating, curvature=np.eye(2))
    assert found.converged
    np.testing.assert_allclose(found.values, [lowest, lowest**2], atol=2e-3)
    assert found.at_limit(valley.parameters).tolist() == [upper < 1, False]


@pytest.mark.parametrize("level", [2, 30, 3000])
def test_a_dip_to_zero_ends_at_the_minimum_among_positive_densities(level):
    x = np.linspace(120, 130, 4001)

    def density(at, p):
        return p[4] / 150 + reference.signal(at, *p[:4], 1)

    def nll(p):
        return special.kl_div(
            counts, np.maximum(reference.bin_integrals(lambda at: density(at, p), EDGES), 1e-9)
        ).sum()

    truth = np.array([125, 8, -14 * level, 2 * level, 150 * level])
    counts = np.random.default_rng(1).poisson(
        reference.bin_integrals(lambda at: np.maximum(density(at, truth), 0), EDGES)
    )
    result = f2f.fit((counts, EDGES), f2f.SmoothBackground(WINDOW, 0), resolution=1, m=(115, 135))
    found, errors = np.transpose(list(result.parameters.values()))
    positive = {"type": "ineq", "fun": lambda u: density(x, found + errors * u) / level}
    best = optimize.minimize(
        lambda u: nll(found + errors * u), np.zeros(5), method="SLSQP", constraints=positive
    )
    assert result.valid
    assert any("touches zero" in sentence for sentence in result.warnings)
    assert density(x, found).min() > 0
    assert 0 <= nll(found) - best.fun < 0.06  # the barrier may cost 0.05


def test_a_scan_of_a_spectrum_that_runs_out_of_events(public_data):
    counts, edges = f2f.datasets.atlas_dilepton("mumu")
    background, masses = (
        f2f.SmoothBackground((edges[0], edges[-1]), 4, log=True),
        np.geomspace(1500, 4000, 40),
    )
    result = f2f.scan(
        (counts, edges),
        background,
        masses,
        [5, 30, 100, 200],
        resolution=f2f.RelativeResolution(0.06),
        progress=False,
    )
    assert result.valid.all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a toy that fails is a warning
        assert result.global_p0(30, seed=1).value > 0.05


class Threshold(zfit.pdf.ZPDF):
    _PARAMS = ("slope",)

    def _unnormalized_pdf(self, x):
        above = zfit.z.numpy.maximum(x.unstack_x() - 80, 0)
        return above * zfit.z.numpy.exp(self.params["slope"] * above)


@pytest.mark.parametrize("binned", [False, True])
@pytest.mark.parametrize(
    ("n_sym", "n_asym", "envelope"), [(1500, 0, False), (-600, -500, False), (-900, 700, True)]
)
def test_a_background_that_is_zero_in_part_of_the_window(n_sym, n_asym, envelope, binned):
    def background(x):
        return 40 * np.maximum(x - 80, 0) * np.exp(-0.025 * (x - 80))

    def density(x):
        factor = np.sqrt(background(x) / background(140)) if envelope else 1
        return np.maximum(background(x) + factor * reference.signal(x, 140, 5, n_sym, n_asym), 0)

    x = reference.draw(density, WINDOW, np.random.default_rng(2))
    pdf = Threshold(obs=zfit.Space("x", *WINDOW), slope=zfit.Parameter("slope", -0.01))
    result = f2f.fit(np.histogram(x, EDGES) if binned else x, pdf, envelope=envelope)
    assert result.valid
    assert abs(result.m.value - 140) < 3.5 * result.m.error < 2.5
    assert abs(result.gamma.value - 5) < 3.5 * result.gamma.error < 5


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([50.0, 100.0, 100.001, 131.0, 170.0, 200.0]), min_size=1, max_size=6),
    st.sampled_from([0, 3]),
)
def test_a_handful_of_events_gives_doubts_and_no_arithmetic_warning(events, sigma):
    result = f2f.fit(events, f2f.SmoothBackground(WINDOW, 1), resolution=sigma)
    assert any("too few events" in sentence for sentence in result.warnings)
