"""What must not matter to a fit: names, the events' order, a common weight, and where a fit ends."""

import pickle
import warnings

import numpy as np
import pytest
import zfit
from hypothesis import example, given, settings
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = (100, 150)
OBS = zfit.Space("mass", *WINDOW)
X = reference.draw(
    lambda x: 500 * np.exp((100 - x) / 60) + reference.signal(x, 125, 2, 1500, 500, 1.0),
    WINDOW,
    np.random.default_rng(1),
)
OUR_NAMES = ["m", "gamma", "n_sym", "n_asym", "r0", "background yield", "background_yield", "background m"]


def numbers(result, scale=1.0):
    return np.array([result.m, result.gamma, np.divide(result.n_sym, scale)])


def distance_to_minimum(loss):
    """Return how far a zfit loss would fall in one step of Newton's method."""
    params = list(loss.get_params())
    start, rows = np.array([float(p) for p in params]), []
    for param, value in zip(params, start, strict=True):
        with param.set_value(value + (step := 0.01 * param.stepsize)):
            rows.append(np.array(loss.gradient(params)) / step)
        rows[-1] -= np.array(loss.gradient(params)) / step
    gradient = np.array(loss.gradient(params))
    return gradient @ np.linalg.solve(rows, gradient) / 2


@settings(max_examples=5)
@example(names=["m", "background yield"])
@given(names=st.lists(st.sampled_from(OUR_NAMES), min_size=2, max_size=2, unique=True))
def test_no_name_changes_or_hides_a_result(names):
    def fitted(slope, sigma):
        background = zfit.pdf.Exponential(zfit.Parameter(slope, -0.02, -1, 0), OBS)
        return f2f.fit(X, background, resolution=zfit.Parameter(sigma, 1.0, 0.1, 3), remainder=0)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)  # they are compared below
        plain, named = fitted("a", "b"), fitted(*names)
    np.testing.assert_allclose(list(named.parameters.values()), list(plain.parameters.values()))
    assert named.parameters["m"] == named.m
    assert len(named.warnings) == len(plain.warnings)
    assert named.to_dict()["gamma"] == plain.to_dict()["gamma"]
    assert len({p.name for p in named.loss.get_params()}) == len(named.covariance) == 8


def test_a_composed_parameter_may_have_one_of_our_names():
    slope = zfit.ComposedParameter(
        "n_sym", lambda tau: -1 / tau, params=[zfit.Parameter("gamma", 50.0, 1, 500)]
    )
    result = f2f.fit(X, zfit.pdf.Exponential(slope, OBS), resolution=1.0)
    assert (
        abs(result.parameters["background gamma"].value - 60)
        < 3 * result.parameters["background gamma"].error
    )
    assert result.interval("gamma") == pytest.approx(
        result.gamma.value + result.gamma.error * np.array([-1, 1]), abs=0.03
    )
    assert len(result.loss.get_params()) == 6


@settings(max_examples=10)
@given(seed=st.integers(0, 999), power=st.floats(-4, 4), spread=st.sampled_from([0, 0.5]))
def test_neither_order_nor_a_common_weight_matters(seed, power, spread):
    rng = np.random.default_rng(seed)
    weights, order = rng.uniform(1 - spread, 1 + spread, X.size), rng.permutation(X.size)
    plain, other = (
        f2f.fit(zfit.Data(x, obs=OBS, weights=w), f2f.SmoothBackground(OBS, 1), resolution=1.0)
        for x, w in ((X, weights), (X[order], 10**power * weights[order]))
    )
    np.testing.assert_allclose(numbers(other, 10**power), numbers(plain), rtol=1e-3)


def test_the_loss_of_a_weighted_fit_with_constraints_has_its_minimum_and_its_evidence():
    simulated = reference.draw(lambda x: 60 * np.exp((100 - x) / 60), WINDOW, np.random.default_rng(2))
    counts, edges = np.histogram(X, 50, WINDOW)
    scaled = zfit.data.BinnedData.from_tensor(OBS.with_binning(50), 30.0 * counts, variances=900.0 * counts)
    plain, weighted = (
        f2f.fit(each, f2f.TemplateBackground(simulated, OBS), resolution=1.0)
        for each in ((counts, edges), scaled)
    )
    assert distance_to_minimum(weighted.loss) < 1e-3
    assert f2f.discovery(weighted.loss, weighted.signal).q == pytest.approx(
        f2f.discovery(plain.loss, plain.signal).q, abs=0.02
    )


@pytest.mark.filterwarnings("ignore:The (mass|structure|goodness|width|background).*:zfit_f2f.F2FWarning")
@pytest.mark.filterwarnings("ignore:.*EXPERIMENTAL")
@pytest.mark.parametrize("mass", [lambda: (110, 124.5), lambda: zfit.Parameter("m", 127, 125.5, 140)])
def test_a_fit_on_a_limit_can_be_pickled_saved_and_used(mass):
    with pytest.warns(f2f.F2FWarning, match="The mass is at its bound"):
        result = f2f.fit(np.histogram(X, 50, WINDOW), f2f.SmoothBackground(OBS, 1), m=mass(), resolution=1.0)
    assert result.m.value in (124.5, 125.5)
    result.result.update_params()
    with zfit.param.set_values(list(result.loss.get_params()), result.result):
        expected = result.model.ext_pdf([120.0])
    copies = (
        pickle.loads(pickle.dumps(result)).model,
        f2f.F2FTotalPDF.from_json(result.model.to_json()),
        zfit.dill.loads(zfit.dill.dumps(result.model)),
    )
    for each in copies:
        np.testing.assert_allclose(each.ext_pdf([120.0]), expected)


def test_a_parameter_that_a_minimiser_left_on_its_limit_can_travel():
    sigma = zfit.Parameter("sigma", 0.8, 0.5, 100.0, floating=False)
    result = f2f.fit(X, f2f.SmoothBackground(OBS, 1), resolution=sigma)
    sigma.assign(100.0)
    assert pickle.loads(pickle.dumps(result)).gamma == result.gamma
