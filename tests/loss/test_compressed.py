import numpy as np
import pytest
import tensorflow as tf
import zfit
from hypothesis import given
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f
from zfit_f2f.loss import CompressedNLL

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("x", *WINDOW)


def events(seed=5, b=1e5):
    return reference.draw(
        lambda x: reference.explicit(x, sigma=3, r=0.02, b=b), WINDOW, np.random.default_rng(seed)
    )


def channel(m, gamma, suffix="", resolution=3, events=42_000.0):
    amplitudes = (
        zfit.Parameter(name + suffix, value, stepsize=100)
        for name, value in (("n_sym", 1500.0), ("n_asym", -5000.0))
    )
    background = f2f.SmoothBackground(
        OBS, 1, extended=zfit.Parameter("events" + suffix, events, stepsize=200)
    )
    return f2f.F2FTotalPDF(
        f2f.FourierEffectiveSignal(m, gamma, *amplitudes, OBS, resolution=resolution), background
    )


def resonance():
    return zfit.Parameter("m", 124.0, 100, 150), zfit.Parameter("gamma", 9.0, 0, 50)


@pytest.fixture(scope="module")
def unsmeared():
    rng = np.random.default_rng(1)
    x = np.clip(np.append(rng.uniform(*WINDOW, 100_000), 111.1 + 0.01 * rng.standard_cauchy(3000)), *WINDOW)
    weights, params = (
        rng.normal(1, 0.5, x.size),
        [zfit.Parameter(name, 1.0) for name in ("m", "gamma", "n_sym", "n_asym")],
    )
    model = f2f.F2FTotalPDF(
        f2f.FourierEffectiveSignal(*params, OBS), f2f.SmoothBackground(OBS, 0, extended=1e5)
    )
    return x, weights, params, CompressedNLL(model, zfit.Data(x, obs=OBS, weights=weights))


@given(
    m=st.floats(60, 190) | st.just(111.1),
    log_width=st.floats(-4, 1.5),
    height=st.floats(-0.9, 30),
    skew=st.floats(-0.1, 0.1),
)
def test_it_equals_the_full_sum_for_any_line_shape(unsmeared, m, log_width, height, skew):
    x, weights, params, loss = unsmeared
    area = 1e5 / 150 * np.pi * 10**log_width / 2
    shape = (m, 10**log_width, height * area, skew * area)
    zfit.param.set_values(params, shape)
    total = weights.sum()
    exact = (
        1e5
        + reference.signal_integral(*WINDOW, *shape)
        - weights @ np.log(1e5 / 150 + reference.signal(x, *shape))
    )
    loss._state.pop("samples", None)  # fresh nodes, which no earlier example has refined
    assert float(loss.value()) - (
        total * np.log(total) - total + np.log(2 * np.pi * total) / 2
    ) == pytest.approx(exact, abs=1e-3)


def test_value_gradient_and_hessian_are_zfit_s_for_two_channels_with_a_constraint():
    (m, gamma), sigma = resonance(), zfit.Parameter("sigma", 3.1, 1, 5)
    models = [channel(m, gamma, resolution=sigma), channel(m, gamma, "2", resolution=None)]
    data = [zfit.Data(events(), obs=OBS), zfit.Data(x := events(6), obs=OBS, weights=x / 125)]
    constraint = zfit.constraint.GaussianConstraint(sigma, 3.0, sigma=0.2)
    ours, stock = (
        CompressedNLL(models, data, constraint),
        zfit.loss.ExtendedUnbinnedNLL(models, data, constraints=constraint),
    )
    assert ours.get_params() == stock.get_params()
    with zfit.run.set_graph_mode(False):
        value, gradient = stock.value_gradient()
        above, below = (stock.value_gradient(paramvals={m: 124 + step})[1] for step in (1e-3, -1e-3))
        moved = float(stock.value(params={m: 126}))
    assert float(ours.value()) == pytest.approx(float(value), abs=1e-4)
    np.testing.assert_allclose(ours.gradient(), gradient, rtol=1e-5, atol=1e-6)
    whole, shifted = tf.function(lambda: (ours.value(), ours.value(full=False)), autograph=False)()
    assert float(whole) == pytest.approx(float(value), abs=1e-6)
    assert float(shifted) == pytest.approx(float(ours.value(full=False)), abs=1e-4)

    np.testing.assert_allclose(
        ours.hessian()[list(ours.get_params()).index(m)], (above - below) / 2e-3, rtol=2e-3, atol=1e-5
    )
    assert float(ours.value(params={m: 126})) == pytest.approx(moved, abs=1e-3)
    assert float(m) == 124
    assert (
        type(ours.create_new(constraints=None))
        is type(CompressedNLL(models[0], data[0]) + CompressedNLL(models[1], data[1]))
        is CompressedNLL
    )


@pytest.fixture(scope="module")
def one_channel():
    x, (m, gamma) = events(), resonance()
    loss = CompressedNLL(channel(m, gamma), zfit.Data(x, obs=OBS))
    expected = reference.unbinned_fit([(x, 3)], WINDOW, [125, 10, 1500, -5000, 42000, -0.005]).minos("x1")
    return loss, gamma, {each: float(each) for each in loss.get_params()}, expected


def eager_value(loss):
    """Return it without a trace, which one evaluation is not worth."""
    with zfit.run.set_graph_mode(False):
        return float(loss.value())


@pytest.mark.parametrize(
    "minimiser",
    [zfit.minimize.Minuit(), zfit.minimize.Minuit(gradient="zfit"), zfit.minimize.ScipySLSQP()],
    ids=["minuit", "exact", "scipy"],
)
@pytest.mark.filterwarnings(
    "ignore:The root finding did not converge"
)  # zfit_errors says so of its own loss too
def test_minimisers_and_error_methods(one_channel, minimiser):
    loss, gamma, starts, expected = one_channel
    zfit.param.set_values(list(starts), list(starts.values()))
    result = minimiser.minimize(loss)
    assert float(gamma) == pytest.approx(expected.values[1], abs=0.05 * expected.errors[1])
    for method in ("minuit_hesse", "hesse_np"):
        assert result.hesse(gamma, method=method, name=method)[gamma]["error"] == pytest.approx(
            expected.errors[1], rel=0.01
        )
    for method in ("minuit_minos", "zfit_errors") if isinstance(minimiser, zfit.minimize.Minuit) else ():
        found, exact = result.errors(gamma, method=method, name=method)[0][gamma], expected.merrors["x1"]
        assert [found["lower"], found["upper"]] == pytest.approx([exact.lower, exact.upper], rel=0.03)


def test_a_sampler_is_compressed_anew():
    m, gamma = resonance()
    model = channel(m, gamma)
    sampler = model.create_sampler(n=30_000)
    ours, stock = CompressedNLL(model, sampler), zfit.loss.ExtendedUnbinnedNLL(model, sampler)
    for _ in range(2):
        sampler.resample()
        assert float(ours.value()) == pytest.approx(eager_value(stock), abs=1e-3)


def test_a_narrow_peak_in_a_model_that_is_not_ours():
    rng = np.random.default_rng(2)
    x = np.append(rng.uniform(*WINDOW, 200_000), rng.normal(91.3, 0.02, 500))
    parts = [
        zfit.pdf.Gauss(zfit.Parameter("mu", 91.3), 0.02, OBS, extended=500.0),
        zfit.pdf.Uniform(*WINDOW, OBS, extended=2e5),
    ]
    model = zfit.pdf.SumPDF(parts)
    assert float(CompressedNLL(model, x).value()) == pytest.approx(
        eager_value(zfit.loss.ExtendedUnbinnedNLL(model, x)), abs=1e-3
    )


def test_a_model_that_is_not_extended_is_refused():
    with pytest.raises(ValueError, match="must be extended"):
        CompressedNLL(zfit.pdf.Gauss(125, 5, OBS), events())


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_it_is_saved_as_the_stock_loss():
    loss = CompressedNLL(channel(*resonance()), zfit.Data(events(b=2e3), obs=OBS))
    (loaded,) = zfit.hs3.loads(zfit.hs3.dumps(loss))["loss"].values()
    assert eager_value(loaded) == pytest.approx(float(loss.value()), abs=1e-3)
    assert float(zfit.dill.loads(zfit.dill.dumps(loss)).value()) == pytest.approx(
        float(loss.value()), abs=1e-3
    )


def test_a_limit_that_is_moved_later_holds():
    m, gamma = resonance()
    x, model = events(b=1e4), channel(m, gamma)
    loss = CompressedNLL(model, x)
    loss.value()
    gamma.upper = 100
    gamma.set_value(80)
    expected = eager_value(zfit.loss.ExtendedUnbinnedNLL(model, x))
    assert float(loss.value(full=True)) == pytest.approx(expected, abs=0.05)


def falling():
    return f2f.SmoothBackground(
        OBS, 1, coeffs=[zfit.Parameter("c", -0.5)], extended=zfit.Parameter("n", 300.0)
    )


def full_sum(x, weights):
    """Return the loss of `falling`, with Stirling's term as zfit has it."""
    density, n = 300 * 0.5 * np.exp(-0.5 * (x - 125) / 75) / (150 * np.sinh(0.5)), weights.sum()
    return 300 - weights @ np.log(density) + n * np.log(n) - n + np.log(2 * np.pi * n) / 2


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_it_follows_every_change_of_its_data():
    rng = np.random.default_rng(1)
    x, weights = rng.uniform(*WINDOW, (3, 400)), rng.uniform(0.5, 2, (3, 400))
    data = zfit.Data(x[0], obs=OBS)
    loss = CompressedNLL(falling(), data)
    assert float(loss.value()) == pytest.approx(full_sum(x[0], np.ones(400)), abs=1e-3)
    with data.set_weights(weights[0]):
        assert float(loss.value()) == pytest.approx(full_sum(x[0], weights[0]), abs=1e-3)
    assert float(loss.value()) == pytest.approx(full_sum(x[0], np.ones(400)), abs=1e-3)
    data.set_weights(held := tf.Variable(weights[1]))
    loss.value()
    held[7].assign(30.0)
    assert float(loss.value()) == pytest.approx(full_sum(x[0], held.numpy()), abs=1e-3)

    sampler = zfit.data.SamplerData.from_sampler(
        sample_and_weights_func=lambda n, params: (tf.constant(x[0, :, None]), tf.constant(weights[0])),
        n=400,
        obs=OBS,
    )
    loss.data[0] = sampler
    for values, each in [(x[0], weights[0]), (x[0], weights[1]), (x[2], weights[1])]:
        sampler.update_data(values, each)
        assert float(loss.value()) == pytest.approx(full_sum(values, each), abs=1e-3)


@pytest.mark.filterwarnings("ignore:Name cannot be empty")
def test_events_beyond_the_model_s_range_get_a_warning():
    with pytest.warns(f2f.F2FWarning, match="1 events outside the range"):
        CompressedNLL(falling(), zfit.Data(np.array([60.0, 70, 210]), obs=zfit.Space("x", 50, 250)))


@pytest.mark.parametrize("how", ["argument", "option"])
def test_numgrad_takes_differences(how):
    slope = zfit.Parameter("c", -0.5)
    hidden = zfit.ComposedParameter("hidden", lambda c: 0 * c + tf.stop_gradient(c.value()), params=[slope])
    model, x = f2f.SmoothBackground(OBS, 1, coeffs=[hidden], extended=300.0), np.linspace(60, 190, 50)
    loss = CompressedNLL(model, zfit.Data(x, obs=OBS), options={"numgrad": True} if how == "option" else None)
    found = loss.gradient([slope], numgrad=True if how == "argument" else None)
    assert float(found[0]) == pytest.approx(50 * (1 / np.tanh(-0.5) + 2) - np.sum(x - 125) / 75, rel=1e-5)


@pytest.mark.parametrize("start", [0.0, 1e-30, -1e-15, 1e-12, 1e-9])
def test_hessian_in_a_slope_that_is_zero_but_for_rounding(start):
    slope = zfit.Parameter("c", start)
    model, x = f2f.SmoothBackground(OBS, 1, coeffs=[slope], extended=300.0), np.linspace(60, 190, 50)
    hessian = CompressedNLL(model, zfit.Data(x, obs=OBS)).hessian([slope])
    # For exp(c t) on [-1, 1], each event adds the variance of t, which is 1/3 at c = 0.
    assert float(hessian[0, 0]) == pytest.approx(50 / 3, rel=1e-4)


@pytest.fixture(scope="module")
def both_losses():
    m, gamma = resonance()
    sigma = zfit.Parameter("sigma", 3.0)
    models = [channel(m, gamma, "_a", sigma, 4000.0), channel(m, gamma, "_b", None, 4000.0)]
    x, rng = events(b=1e4), np.random.default_rng(1)
    data = [zfit.Data(x, obs=OBS), zfit.Data(x[::2], obs=OBS, weights=rng.normal(2, 1.5, x[::2].size))]
    constraint = zfit.constraint.GaussianConstraint(sigma, gamma, sigma=4.0)
    return [
        kind(models, data, constraints=constraint) for kind in (CompressedNLL, zfit.loss.ExtendedUnbinnedNLL)
    ]


@given(seed=st.integers(0, 9999))
def test_it_equals_zfit_s_loss_on_random_models(both_losses, seed):
    rng, params = np.random.default_rng(seed), list(both_losses[0].get_params())
    ranges = {"m": (101, 149), "gamma": (2, 30), "sigma": (0.5, 6), "n_sym": (-50, 300), "n_asym": (-60, 60)}
    ranges |= {"events": (3000, 5000), "background": (-0.7, 0.2)}
    values = [rng.uniform(*next(r for key, r in ranges.items() if p.name.startswith(key))) for p in params]
    with zfit.param.set_values(params, values):
        ours, stock = (float(each.value()) for each in both_losses)
    assert ours == pytest.approx(stock, abs=0.01)
