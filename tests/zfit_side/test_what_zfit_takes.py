"""Constraints, PDFs and operations that zfit allows give right numbers here too."""

import numpy as np
import pytest
import zfit
import zfit.z.numpy as znp
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI

import reference
import zfit_f2f as f2f
from zfit_f2f._pdf_parts.constraints import prior_of

pytestmark = [pytest.mark.tensorflow, pytest.mark.filterwarnings(reference.BY_CHANCE)]
WINDOW, OBS = (50, 200), zfit.Space("x", 50, 200)
RNG = np.random.default_rng(4)
X = np.append(RNG.uniform(*WINDOW, 6000), 125 + 3 * RNG.standard_cauchy(900) + RNG.normal(0, 2, 900))
X = X[(X > 50) & (X < 200)]
HISTOGRAM = np.histogram(X, 100, WINDOW)


def own_signal():
    return f2f.FourierEffectiveSignal(
        zfit.Parameter("m", 120, 110, 140), 6, zfit.Parameter("n", 100.0), 0, OBS, resolution=2
    )


@pytest.mark.parametrize("start", [10_000.0, 3.0, 10_250.0])
@pytest.mark.parametrize("observed", [102.5, 101])
def test_a_simple_constraint_gives_the_limits_of_the_gaussian_that_it_is(start, observed):
    def limits(make):
        events = zfit.Parameter("events", start, 0, 1e6)
        background = f2f.SmoothBackground(WINDOW, 0, extended=events)
        data = np.full(100, observed), HISTOGRAM[1]
        found = f2f.scan(
            data, background, [125], [30], resolution=2, constraints=make(events), progress=False
        ).limits()
        return np.append(found.observed, found.expected)

    gaussian = limits(lambda p: zfit.constraint.GaussianConstraint(p, 10_250.0, sigma=30.0))
    assert limits(
        lambda p: zfit.constraint.SimpleConstraint(lambda: ((p - 10_250) / 30) ** 2 / 2, p)
    ) == pytest.approx(gaussian, rel=0.01)


def test_a_strongly_correlated_constraint_keeps_both_directions():
    sigma, events = zfit.Parameter("sigma", 2.0, 0.1, 10), zfit.Parameter("events", 6000.0)
    cross = 0.999995 * 0.1 * 5
    constraint = zfit.constraint.GaussianConstraint(
        [sigma, events], [2.0, 6000.0], cov=[[0.01, cross], [cross, 25]]
    )
    result = f2f.fit(
        HISTOGRAM, f2f.SmoothBackground(WINDOW, 0, extended=events), resolution=sigma, constraints=constraint
    )
    assert result.parameters["sigma"] == pytest.approx((2, 0.1), abs=0.03)
    assert np.hypot.reduce(list(result.breakdown("gamma").values())) == pytest.approx(result.gamma.error)


def test_a_constraint_s_centre_may_lie_where_the_pdf_is_not_finite():
    slope = zfit.Parameter("slope", -0.01, -0.1, 0.1)
    sigma = zfit.Parameter("sigma", 2.0, 0.1, 10)
    constraints = [
        zfit.constraint.GaussianConstraint(slope, 0.0, sigma=0.05),
        zfit.constraint.SimpleConstraint(lambda: znp.stack([(sigma - 2) / 1e-3] * 2) ** 2 / 2, sigma),
    ]
    result = f2f.fit(HISTOGRAM, zfit.pdf.Exponential(slope, OBS), resolution=sigma, constraints=constraints)
    assert result.m == pytest.approx(f2f.fit(HISTOGRAM, 1, resolution=2).m, abs=0.01)
    with zfit.run.set_graph_mode(False):
        assert np.isfinite(float(result.loss.value()))


def test_a_wide_simple_constraint_about_zero_has_its_width():
    far = zfit.Parameter("far", 100.0)
    prior = prior_of(zfit.constraint.SimpleConstraint(lambda: (far / 1e5) ** 2 / 2 + 1000, far))
    assert prior.whitening.item() == pytest.approx(1e-5, rel=1e-3)


def test_a_constraint_may_return_a_vector():
    signal, events = own_signal(), zfit.Parameter("events", 6000.0)
    m = signal.params["m"]
    model, data = (
        f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0, extended=events)),
        zfit.Data(X, obs=OBS),
    )
    vector = zfit.constraint.SimpleConstraint(
        lambda: znp.stack([(events - 6000) / 50, (m - 125) / 0.2]) ** 2 / 2, [events, m]
    )
    gaussian = zfit.constraint.GaussianConstraint([events, m], [6000.0, 125.0], sigma=[50.0, 0.2])
    one, other = (
        f2f.fit_loss(zfit.loss.ExtendedUnbinnedNLL(model, data, constraints=each), signal).m
        for each in (vector, gaussian)
    )
    assert one == pytest.approx(other, abs=3e-3)


@pytest.mark.filterwarnings("ignore:Name cannot be empty")
def test_hepstats_asimov_data_keep_a_common_weight():
    def statistics(weight):
        sigma = zfit.Parameter("sigma", 2.0, 0.1, 10)
        constraint = zfit.constraint.GaussianConstraint(sigma, 2.0, sigma=0.1)
        data = zfit.Data(X[::3], obs=OBS, weights=np.full(X[::3].size, weight))
        result = f2f.fit(
            data, 0, m=f2f.Fixed(125), gamma=f2f.Fixed(6), resolution=sigma, constraints=constraint
        )
        n_sym, sides = result.signal.params["n_sym"], {"onesided": True, "onesideddiscovery": False}
        calculator, tested = (
            AsymptoticCalculator(result.result, zfit.minimize.Minuit()),
            POI(n_sym, 1.5 * result.n_sym.value),
        )
        return np.append(calculator.qobs(tested, **sides), calculator.qalt(tested, POI(n_sym, 0), **sides))

    with pytest.warns(f2f.F2FWarning, match="The data have weights"):
        weighted = statistics(0.1)
    assert weighted == pytest.approx(statistics(1.0), rel=0.05)


@pytest.fixture
def eagerly():
    """A loss that is evaluated only once is not worth a trace."""
    with zfit.run.set_graph_mode(False):
        yield


@pytest.mark.usefixtures("eagerly")
def test_a_loss_of_events_and_bins_is_renewed_and_added():
    channels = [
        f2f.Channel(X[::2], WINDOW, exclude=(80, 90)),
        f2f.Channel(np.histogram(X[1::2], 100, WINDOW)),
    ]
    loss = f2f.fit(channels, 0, resolution=2).loss
    value = float(loss.value())
    assert float(loss.create_new(loss.model, loss.data, None, []).value()) == pytest.approx(value)
    plain = [
        kind(loss.model[0], loss.data[0]) for kind in (f2f.loss.CompressedNLL, zfit.loss.ExtendedUnbinnedNLL)
    ]
    assert type(plain[0] + plain[1]) is type(plain[1] + plain[0]) is f2f.loss.CompressedNLL
    assert [each.excluded for each in (plain[0] + loss).selections] == [(), ((80, 90),), ()]
    assert float((loss + loss).value()) == pytest.approx(2 * value)
    vetoed = zfit.Data(np.append(X[::2], np.full(500, 85.0)), obs=loss.data[0].space)
    assert float(loss.create_new(data=[vetoed, loss.data[1]]).value()) == pytest.approx(value)


def test_a_truncated_pdf_is_an_excluded_stretch():
    kept, ranges = X[(X < 80) | (X > 100)], [zfit.Space("x", 50, 80), zfit.Space("x", 100, 200)]
    held = {"resolution": 2, "gamma": f2f.Fixed(6), "interference": False}
    excluded = f2f.fit(kept, 0, obs=WINDOW, exclude=(80, 100), **held)
    signal = own_signal()
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0)).to_truncated(limits=ranges)
    own = f2f.fit_loss(zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(kept, obs=OBS)), signal)
    background = zfit.pdf.Uniform(50, 200, OBS).to_truncated(limits=ranges)
    given = f2f.fit(kept, background, **held)
    for result in own, given:
        assert result.m == pytest.approx(excluded.m, abs=0.02)
    study = f2f.toy_study(model, background, 4, seed=1, progress=False, true_m=own.m.value, **held)
    assert np.abs(study.pulls("m")).max() < 3.5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_numpy_code_in_eager_mode():
    class Decay(zfit.pdf.ZPDF):
        _N_OBS, _PARAMS = 1, ("rate",)

        @zfit.supports()
        def _unnormalized_pdf(self, x, params):
            return np.exp(float(params["rate"]) * (np.asarray(x[0]) - 50))

    with zfit.run.set_graph_mode(False), zfit.run.set_autograd_mode(False):
        result = f2f.fit(HISTOGRAM, Decay(obs=OBS, rate=zfit.Parameter("rate", -0.001)), resolution=2)
    assert result.m == pytest.approx(f2f.fit(HISTOGRAM, 1, resolution=2).m, abs=0.01)


def test_a_sample_that_went_through_to_hist_holds_plain_counts():
    bins = zfit.data.BinnedData.from_tensor(OBS.with_binning(100), HISTOGRAM[0].astype(float)).to_hist()
    assert f2f.fit(bins, 0, resolution=2).m == f2f.fit(HISTOGRAM, 0, resolution=2).m


def test_discovery_and_fit_correct_for_weights_alike():
    rng = np.random.default_rng(1)
    x = np.append(rng.uniform(*WINDOW, 100_000), 125 + 3 * rng.standard_cauchy(700))
    x = x[(x > 50) & (x < 200)]
    data = zfit.Data(x, obs=OBS, weights=rng.gamma(k := np.interp(x, [50, 125, 200], [9, 0.7, 9]), 1 / k))
    result = f2f.fit(data, 0, m=f2f.Fixed(125), gamma=f2f.Fixed(6))
    amplitudes = np.array([result.n_sym.value, result.n_asym.value])
    wald = amplitudes @ np.linalg.solve(result.covariance[2:4, 2:4], amplitudes)
    assert f2f.discovery(result.loss, result.signal).q == pytest.approx(wald, rel=0.06)


@pytest.mark.parametrize("again", [HISTOGRAM, X, np.histogram(X, 20, (80, 170))])
@pytest.mark.parametrize("fit", [f2f.fit, f2f.fit_spectrum])
def test_the_same_data_in_two_channels_are_named(fit, again):
    channels = [f2f.Channel(HISTOGRAM, label="a"), f2f.Channel(again, (80, 170), label="b")]
    with pytest.warns(f2f.F2FWarning, match="a and b hold the same data"):
        fit(channels, background=0, resolution=2)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_tests_say_when_their_signal_is_in_an_excluded_stretch():
    held = {"m": f2f.Fixed(80), "gamma": f2f.Fixed(1), "interference": False}
    result = f2f.fit(HISTOGRAM, 0, exclude=(62, 98), **held)
    limit = f2f.upper_limit(result.loss, result.signal.params["n_sym"])
    for found in limit, f2f.discovery(result.loss, result.signal):
        assert "lies in an excluded stretch" in " ".join(found.warnings)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.parametrize("shift", [-145, -123])
def test_a_window_that_reaches_below_zero_says_what_to_do(shift):
    result = f2f.fit_spectrum((HISTOGRAM[0], HISTOGRAM[1] + shift), resolution=2)
    assert "add a constant" in " ".join(result.warnings)
    with pytest.raises(ValueError, match=r"m must be positive.*add a constant"):
        f2f.fit_spectrum((HISTOGRAM[0], HISTOGRAM[1] - 300))
