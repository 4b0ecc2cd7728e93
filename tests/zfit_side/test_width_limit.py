import functools

import numpy as np
import pytest
import zfit

import reference
import zfit_f2f as f2f
from zfit_f2f._zfit.losses.reading import read_loss

pytestmark = pytest.mark.tensorflow

WINDOW = (100.0, 170.0)
OBS = zfit.Space("x", *WINDOW)
EDGES = np.linspace(*WINDOW, 701)
TRUTH = np.array([0.0, 125, 1000, 0, 3500, 1.19])


def counts_of(gamma, seed):
    return np.random.default_rng(seed).poisson(
        reference.BinnedProfile(EDGES, 1.19).expected(np.append(gamma, TRUTH[1:]))
    )


@functools.cache  # so that each model is traced once
def model_of(sigma_error, limits):
    gamma, sigma = (
        zfit.Parameter("gamma", 0.7, *limits),
        zfit.Parameter("sigma", 1.19, 0.3, 3, floating=bool(sigma_error)),
    )
    amplitudes = zfit.Parameter("n_sym", 1000.0), zfit.Parameter("n_asym", 0.0)
    signal = f2f.FourierEffectiveSignal(
        zfit.Parameter("m", 125.0, 120, 130), gamma, *amplitudes, OBS, resolution=sigma
    )
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0))
    constraints = [zfit.constraint.GaussianConstraint(sigma, 1.19, sigma=sigma_error)] if sigma_error else []
    return model, constraints, gamma


def loss_of(counts, *, binned=False, sigma_error=None, limits=(0, 30)):
    model, constraints, gamma = model_of(sigma_error, limits)
    if binned:
        space = OBS.with_binning(700)
        return zfit.loss.ExtendedBinnedNLL(
            model.to_binned(space), zfit.data.BinnedData.from_tensor(space, counts.astype(float)), constraints
        ), gamma
    return zfit.loss.ExtendedUnbinnedNLL(
        model, zfit.Data(np.repeat((EDGES[1:] + EDGES[:-1]) / 2, counts), obs=OBS), constraints=constraints
    ), gamma


@pytest.mark.parametrize(
    ("width", "seed", "binned", "sigma_error"),
    [(0, 2, False, None), (0.5, 1, True, None), (0, 3, False, 0.1)],
)
def test_it_agrees_with_an_independent_cls_calculation(width, seed, binned, sigma_error):
    counts = counts_of(width, seed)
    loss, gamma = loss_of(counts, binned=binned, sigma_error=sigma_error)
    before = {param: float(param) for param in loss.get_params()}
    result = f2f.width_limit(loss, gamma)
    assert {param: float(param) for param in loss.get_params()} == before
    observed, expected = reference.BinnedProfile(EDGES, 1.19, sigma_error).cls_limits(
        counts, [0.3, *TRUTH[1:]]
    )
    assert result.valid
    assert result.observed == pytest.approx(observed, rel=0.01)
    assert result.expected == pytest.approx(expected, rel=0.01)

    panel = f2f.plot.limit(result).axes[0]
    x, cls = panel.lines[0].get_xydata().T
    assert np.interp(observed, x, cls) == pytest.approx(0.05, abs=0.003)


def test_toys_agree_where_events_are_ample():
    loss, gamma = loss_of(counts_of(0.15, 5))
    asymptotic, toys = (
        f2f.width_limit(loss, gamma, cl=0.8),
        f2f.width_limit(loss, gamma, cl=0.8, n_toys=60, seed=1),
    )
    assert toys.observed == pytest.approx(asymptotic.observed, rel=0.2)
    assert toys.expected[2] == pytest.approx(asymptotic.expected[2], rel=0.2)


def test_toys_fluctuate_the_total_and_each_kind_of_constraint():
    loss, _ = loss_of(counts_of(0, 1), sigma_error=0.1)
    events, m = loss.model[0].background.get_yield(), loss.model[0].signals[0].params["m"]
    more = [
        zfit.constraint.PoissonConstraint(events, 900.0),
        zfit.constraint.LogNormalConstraint(m, 4.8, 0.01),
    ]
    experiment, *_ = read_loss(loss.create_new(constraints=[*loss.constraints, *more]))
    expectation, rng = experiment.expectation(experiment.parameters.start), np.random.default_rng(0)
    toys = [experiment.toy(expectation, rng) for _ in range(1000)]
    drawn = np.array([[samples[0].weights.sum(), *values[-3:]] for values, samples in toys])
    total = 1000 + reference.signal_integral(*WINDOW, 125, 0.7, 1000, 0, 1.19)
    spreads = np.array([np.sqrt(total), 0.1, np.sqrt(1000), 0.01])
    np.testing.assert_allclose(
        (drawn.mean(axis=0) - [total, 1.19, 1000, np.log(125)]) / spreads, 0, atol=0.12
    )
    np.testing.assert_allclose(drawn.std(axis=0), spreads, rtol=0.08)


def test_it_says_when_no_limit_is_reached():
    loss, gamma = loss_of(counts_of(2.0, 1), limits=(0, 1.5))
    with pytest.warns(f2f.F2FWarning, match="No limit is reached"):
        result = f2f.width_limit(loss, gamma)
    assert result.observed == np.inf
    assert np.isfinite(result.expected).all()
    assert "not reached" in str(result)


def test_a_width_that_is_fixed_or_has_no_limits_gives_the_same_limit():
    counts = counts_of(0, 2)
    loss, gamma = loss_of(counts, limits=())
    gamma.floating = False  # no other test has this model
    observed, _ = reference.BinnedProfile(EDGES, 1.19).cls_limits(counts, [0.3, *TRUTH[1:]])
    assert f2f.width_limit(loss, gamma).observed == pytest.approx(observed, rel=0.01)
    assert not gamma.floating


@pytest.mark.filterwarnings("ignore:The width is")
def test_a_product_with_a_variable_that_tells_nothing_changes_nothing():
    counts = counts_of(0, 2)
    loss, gamma = loss_of(counts)
    total, other = loss.model[0], zfit.Space("y", 0, 1)
    model = zfit.pdf.ProductPDF([total, zfit.pdf.Uniform(0, 1, other)], extended=total.get_yield())
    x = np.ravel(loss.data[0].value())
    data = zfit.Data(np.column_stack([x, np.random.default_rng(0).random(x.size)]), obs=OBS * other)
    observed, _ = reference.BinnedProfile(EDGES, 1.19).cls_limits(counts, [0.3, *TRUTH[1:]])
    assert f2f.width_limit(zfit.loss.ExtendedUnbinnedNLL(model, data), gamma).observed == pytest.approx(
        observed, rel=0.01
    )


def test_bad_arguments_are_named():
    loss, gamma = loss_of(counts_of(0, 1))
    for arguments, options, error, message in [
        ((loss, 1.0), {}, TypeError, "gamma must be a zfit.Parameter"),
        ((loss, zfit.Parameter("other", 1)), {}, ValueError, "not a parameter of the loss"),
        ((loss, gamma), {"cl": 95}, ValueError, "cl must lie between 0 and 1"),
        ((loss, gamma), {"n_toys": 5}, ValueError, "n_toys must be between 20"),
    ]:
        with pytest.raises(error, match=message):
            f2f.width_limit(*arguments, **options)
    bare = f2f.F2FTotalPDF(loss.model[0].signals[0].copy(resolution=None), loss.model[0].background)
    with pytest.raises(ValueError, match="needs a signal with a resolution"):
        f2f.width_limit(loss.create_new(model=bare), gamma)


def test_the_few_cms_higgs_events_give_a_curve_that_only_falls(public_data):
    # Their likelihood has two minima in the mass, and the start is nearer to the worse one.
    obs, sigma = zfit.Space("x", 105, 160), zfit.Parameter("sigma", 1.7, 0.5, 4)
    gamma, amplitudes = (
        zfit.Parameter("gamma", 1, 0, 40),
        (zfit.Parameter("n_sym", 10.0), zfit.Parameter("n_asym", 0.0)),
    )
    signal = f2f.FourierEffectiveSignal(
        zfit.Parameter("m", 125, 120, 130), gamma, *amplitudes, obs, resolution=sigma
    )
    model = f2f.F2FTotalPDF(
        signal, f2f.SmoothBackground(obs, 0, extended=zfit.Parameter("events", 25.0, 0, 200))
    )
    constraint = zfit.constraint.GaussianConstraint(sigma, 1.7, sigma=0.3)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        model, zfit.Data(f2f.datasets.cms_four_lepton(), obs=obs), constraints=constraint
    )
    with pytest.warns(f2f.F2FWarning) as issued:
        result = f2f.width_limit(loss, gamma)
    assert any("puts m at its limit, 120" in str(each.message) for each in issued)
    assert (np.diff(result.cls) < 0.01).all()
