"""The PDFs in zfit's own losses and minimisers, against a fit written without zfit."""

from functools import cache

import numpy as np
import pytest
import tensorflow as tf
import zfit
from scipy import stats

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("mass", *WINDOW)
BINNED = OBS.with_binning(150)
LOSSES = [
    "ExtendedUnbinnedNLL",
    "UnbinnedNLL",
    "ExtendedBinnedNLL",
    "BinnedNLL",
    "ExtendedBinnedChi2",
    "BinnedChi2",
]


@cache
def toy(phase=np.pi, sigma=3.0):
    rng = np.random.default_rng(5)
    return reference.draw(
        lambda x: reference.explicit(x, phase=phase, sigma=sigma, b=3e4, r=0.02), WINDOW, rng
    )


@cache
def independent_fit(kind="ExtendedUnbinnedNLL"):
    start = [125, 10, 500, -1000, 12000, -0.005]
    if "Unbinned" in kind:
        return reference.unbinned_fit([(toy(), 3.0)], WINDOW, start)
    return reference.histogram_fit(*np.histogram(toy(), 150, WINDOW), 3.0, start, chi2="Chi2" in kind)


def resonance():
    return zfit.Parameter("m", 123, 100, 150), zfit.Parameter("gamma", 8, 0.5, 40)


def channel(m, gamma, sigma=3.0, tag="", events=12000.0, obs=OBS):
    n_sym, n_asym = (zfit.Parameter(name + tag, 0.0, stepsize=events / 200) for name in ("n_sym", "n_asym"))
    background = f2f.SmoothBackground(obs, 1)
    background.get_yield().set_value(events)
    return f2f.F2FTotalPDF(
        f2f.FourierEffectiveSignal(m, gamma, n_sym, n_asym, obs, resolution=sigma), background
    )


def make_loss(kind, model, events, space=BINNED):
    data = zfit.Data(events, obs=OBS)
    if "Unbinned" in kind:
        return getattr(zfit.loss, kind)(model, data)
    return getattr(zfit.loss, kind)(model.to_binned(space), data.to_binned(space))


def start_near(model, expected, index=0):
    """Spare a test that is not about starts most steps: begin an error away from an independent fit."""
    values, signal = np.add(expected.values, expected.errors), model.signals[0]
    own = [*signal.params.values(), model.background.get_yield()]
    zfit.param.set_values(own, [*values[:2], *values[2 + 4 * index : 5 + 4 * index]])
    for slope in model.background.params.values():
        slope.set_value(values[5 + 4 * index] * (75 if type(model.background) is f2f.SmoothBackground else 1))
    return model


def assert_agrees(result, params, expected, tolerance):
    assert result.valid
    errors = result.hesse(params)
    for index, param in enumerate(params):
        assert float(param) == pytest.approx(expected.values[index], abs=tolerance * expected.errors[index])
        assert errors[param]["error"] == pytest.approx(expected.errors[index], rel=max(tolerance / 3, 0.02))


@pytest.mark.parametrize("kind", LOSSES)
def test_every_loss_finds_the_same_resonance_even_from_a_negative_density(kind):
    params = resonance()
    model = channel(*params)
    loss, expected = make_loss(kind, model, toy()), independent_fit(kind)
    start = {param: float(param) for param in loss.get_params()}
    for n_sym in (-20000, -4000):
        zfit.param.set_values(list(start), list(start.values()))
        model.signals[0].params["n_sym"].set_value(n_sym)
        assert not model.is_physical
        result = zfit.minimize.Minuit().minimize(loss)
        assert result.valid
        assert model.is_physical
        for param, value, error in zip(params, expected.values, expected.errors, strict=False):
            assert float(param) == pytest.approx(value, abs=0.1 * error)
    assert_agrees(result, params, expected, 0.1 if kind == "BinnedChi2" else 0.05)


def test_the_manual_is_right_about_errors_from_a_chi_square():
    events = zfit.Parameter("events", 9000.0)
    data = zfit.Data(np.linspace(*WINDOW, 10_002)[1:-1], obs=OBS).to_binned(BINNED)
    model = f2f.SmoothBackground(OBS, 0, extended=events).to_binned(BINNED)
    result = zfit.minimize.Minuit().minimize(zfit.loss.ExtendedBinnedChi2(model, data))
    default, numpy = (
        result.hesse(method=each, name=str(each))[events]["error"] for each in (None, "hesse_np")
    )
    assert (default, numpy) == pytest.approx((100, 100 / np.sqrt(2)), rel=0.01)


# Older SciPy's SLSQP steps past a bound by one rounding error, clips the step itself, and says so.
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds:RuntimeWarning")
def test_other_minimisers_and_a_zfit_background():
    params = resonance()
    slope, events = zfit.Parameter("slope", -0.004, -0.02, -1e-4), zfit.Parameter("events", 12000, 1000, 1e5)
    model = channel(*params).copy(background=zfit.pdf.Exponential(slope, OBS, extended=events))
    loss, expected = make_loss("ExtendedUnbinnedNLL", model, toy()), independent_fit()
    for minimiser in zfit.minimize.Minuit(gradient="zfit"), zfit.minimize.ScipySLSQP():
        start_near(model, expected)
        assert minimiser.minimize(loss).valid
        for param, value, error in zip(params, expected.values, expected.errors, strict=False):
            assert float(param) == pytest.approx(value, abs=0.05 * error)


@pytest.mark.parametrize("kind", ["zfit", "template"])
def test_second_derivatives_are_exact(kind):
    if kind == "zfit":
        background = zfit.pdf.Exponential(zfit.Parameter("slope", -0.004), OBS, extended=12000)
    else:
        (background := f2f.TemplateBackground(toy(), OBS)).float_shape()
    model = channel(*resonance()).copy(background=background)
    params = list(model.get_params())
    at = np.array([float(each) or -300.0 for each in params])
    step = 1e-5 * at * np.random.default_rng(0).normal(size=at.size)

    def gradient(values):
        zfit.param.set_values(params, values)
        with tf.GradientTape() as tape:
            value = tf.reduce_sum(model.ext_log_pdf(toy()[::500])) - model.get_yield().value()
        return tf.stack(tape.gradient(value, params))

    change = np.asarray(gradient(at + step) - gradient(at - step)) / 2
    with tf.GradientTape() as tape:
        slope = tf.reduce_sum(gradient(at) * step)
    np.testing.assert_allclose(tape.gradient(slope, params) * step, change * step, rtol=1e-3, atol=1e-13)


def test_without_a_yield_the_background_sets_the_unit_unless_an_amplitude_does():
    model = channel(*resonance())
    events, n_sym = model.background.get_yield(), model.signals[0].params["n_sym"]
    assert events in model.get_params()
    assert events not in model.get_params(is_yield=False)
    n_sym.set_value(100)
    n_sym.floating = False
    assert events in model.get_params(is_yield=False)


def test_two_channels_share_mass_and_width():
    params, samples = resonance(), [(toy()[::4], 3.0), (toy(np.pi / 2, 5.0)[::4], 5.0)]
    models = [channel(*params, sigma, tag=str(sigma), events=3000.0) for _, sigma in samples]
    loss = zfit.loss.ExtendedUnbinnedNLL(models, [zfit.Data(events, obs=OBS) for events, _ in samples])
    expected = reference.unbinned_fit(
        samples, WINDOW, [125, 10, *[125, -250, 3000, -0.005], *[375, 1, 3000, -0.005]]
    )
    for index, model in enumerate(models):
        start_near(model, expected, index)
    assert_agrees(zfit.minimize.Minuit().minimize(loss), params, expected, 0.05)


def test_a_constrained_resolution_widens_the_error_on_the_width():
    (m, gamma), sigma = resonance(), zfit.Parameter("sigma", 3.2, 0.5, 8)
    constraint = zfit.constraint.GaussianConstraint(sigma, observation=3.0, sigma=0.5)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        start_near(channel(m, gamma, sigma), independent_fit()),
        zfit.Data(toy(), obs=OBS),
        constraints=constraint,
    )
    result = zfit.minimize.Minuit().minimize(loss)
    errors, known = result.hesse(), independent_fit()
    assert result.valid
    assert 0.3 < errors[sigma]["error"] < 0.5
    assert errors[gamma]["error"] > 1.1 * known.errors[1]
    assert float(gamma) == pytest.approx(known.values[1], abs=errors[gamma]["error"])


def test_a_product_with_another_observable():
    params, centre, angle = resonance(), zfit.Parameter("centre", 0.3, -2, 2), zfit.Space("angle", -8, 8)
    total = start_near(channel(*params), independent_fit())
    model = zfit.pdf.ProductPDF([total, zfit.pdf.Gauss(centre, 1.0, angle)], extended=total.get_yield())
    angles = np.random.default_rng(2).normal(size=toy().size)
    data = zfit.Data(np.column_stack([toy(), angles]), obs=OBS * angle)
    result = zfit.minimize.Minuit().minimize(zfit.loss.ExtendedUnbinnedNLL(model, data))
    assert_agrees(result, params, independent_fit(), 0.05)
    assert float(centre) == pytest.approx(angles.mean(), abs=1e-3)
    assert stats.ks_2samp(model.sample(20000).value("mass").numpy(), toy()).pvalue > 1e-3


def test_zfit_s_generic_binning_gives_the_same_counts():
    model = f2f.F2FTotalPDF(
        f2f.FourierEffectiveSignal(125, 10, -300, 200, OBS, resolution=3),
        f2f.SmoothBackground(OBS, 0, extended=6000),
    )
    expected = reference.bin_integrals(
        lambda x: 40 + reference.signal(x, 125, 10, -300, 200, 3), np.linspace(*WINDOW, 21)
    )
    np.testing.assert_allclose(
        zfit.pdf.BinnedFromUnbinnedPDF(model, OBS.with_binning(20)).counts(), expected, rtol=1e-7
    )


def test_one_loss_refits_its_resampled_data():
    m, gamma = resonance()
    model = channel(m, gamma)
    model.signals[0].params["n_sym"].set_value(-1000)
    sampler = model.create_sampler()
    loss, pulls = zfit.loss.ExtendedUnbinnedNLL(model, sampler), []
    for _ in range(2):
        sampler.resample()
        result = zfit.minimize.Minuit().minimize(loss)
        pulls.append((float(m) - 123) / result.hesse(m)[m]["error"])
    assert len(set(pulls)) == 2
    assert np.abs(pulls).max() < 4


def plain_sum_over_background(model):
    x = np.linspace(*WINDOW, 6001)
    m, gamma, n_sym, n_asym = (float(p.value()) for p in model.signals[0].params.values())
    return 1 + reference.signal(x, m, gamma, n_sym, n_asym, 3.0) / model.background.ext_pdf(x).numpy()


@pytest.mark.parametrize("kind", LOSSES)
def test_a_gap_in_the_data_leaves_no_negative_density(kind):
    # With this width, the likelihood would rather go negative in the gap than miss the gap's sides.
    rng = np.random.default_rng(1)
    events = np.concatenate([rng.uniform(50, 108, 100), rng.uniform(142, 200, 100), [109.0, 141.0]])
    model = channel(125.0, 20.0, events=200.0)
    loss = make_loss(kind, model, events, OBS.with_binning(15))
    for n_sym in (0, -300):
        model.signals[0].params["n_sym"].set_value(n_sym)
        assert zfit.minimize.Minuit().minimize(loss).converged
        assert 0 <= plain_sum_over_background(model).min() < 0.05
        assert model.is_physical


def test_a_polynomial_background_is_held_from_going_negative_too():
    events = 50 + 100 * np.random.default_rng(3).beta(1, 3, 300)
    slope = zfit.Parameter("slope", -0.5, stepsize=0.1)
    background = zfit.pdf.Chebyshev(OBS, [slope], extended=zfit.Parameter("events", 300, 0, 1e4))
    model = f2f.F2FTotalPDF(f2f.FourierEffectiveSignal(80, 10, 0, 0, OBS), background)
    zfit.minimize.Minuit().minimize(make_loss("ExtendedUnbinnedNLL", model, events))
    assert -1 - 1e-6 <= float(slope) < -0.98
