"""`fit_loss` on each way to build a loss, against fits in NumPy and against `fit`."""

import re

import numpy as np
import pytest
import zfit
import zfit.z.numpy as znp

import reference
import zfit_f2f as f2f

# pytest.warns issues again what zfit says while it traces, past the filter for its module.
pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings(reference.BY_CHANCE, "ignore:Name cannot be empty"),
]

WINDOW = (50, 200)
OBS = zfit.Space("mass", *WINDOW)
EDGES = np.linspace(*WINDOW, 101)
TRUTH = [125, 6, 500, -400, 8000, -0.008]
ROLES = ("m", "gamma", "n_sym", "n_asym")


def falling(x):
    return 8000 * -0.008 * np.exp(-0.008 * (x - 50)) / np.expm1(-0.008 * 150)


def density(x):
    return falling(x) + reference.signal(x, *TRUTH[:4])


EVENTS = reference.draw(density, WINDOW, np.random.default_rng(2))


def lost_signal(key="", **given):
    starts = {"m": (70, 55, 195), "gamma": (20, 0, 60), "n_sym": (0,), "n_asym": (0,)}
    return f2f.FourierEffectiveSignal(
        *(given[name] if name in given else zfit.Parameter(name + key, *starts[name]) for name in ROLES), OBS
    )


def exponential():
    return zfit.pdf.Exponential(zfit.Parameter("slope", -0.02), OBS, extended=zfit.Parameter("events", 1000))


def binned(counts):
    return zfit.data.BinnedData.from_tensor(OBS.with_binning(100), 1.0 * counts, variances=1.0 * counts)


def assert_agrees(result, values, errors, rel=0.02):
    assert result.valid
    for name, value, error in zip(ROLES, values, errors, strict=False):
        assert getattr(result, name).value == pytest.approx(value, abs=0.03 * error)
        assert getattr(result, name).error == pytest.approx(error, rel=rel)


@pytest.fixture(scope="module")
def minuit():
    return reference.unbinned_fit([(EVENTS, 0)], WINDOW, TRUTH)


class Decay(zfit.pdf.ZPDF):
    _N_OBS, _PARAMS = 1, ("rate",)

    @zfit.supports()
    def _unnormalized_pdf(self, x, params):
        return znp.exp(params["rate"] * (x[0] - 50))


def test_a_bare_signal_of_no_yield_in_a_sum_with_a_pdf_of_ones_own(minuit):
    signal = lost_signal()
    background = Decay(obs=OBS, rate=zfit.Parameter("rate", -0.02), extended=zfit.Parameter("events", 1000))
    loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF([signal, background]), zfit.Data(EVENTS, obs=OBS))
    assert_agrees(f2f.fit_loss(loss, signal), minuit.values, minuit.errors)


def test_a_product_and_a_control_channel_that_say_nothing_of_the_resonance(minuit):
    rng, signal, other = np.random.default_rng(4), lost_signal(), zfit.Space("time", -5, 5)
    total, mean = f2f.F2FTotalPDF(signal, exponential()), zfit.Parameter("mean", 0.5)
    product = zfit.pdf.ProductPDF([zfit.pdf.Gauss(mean, 1.0, other), total], extended=total.get_yield())
    control = zfit.pdf.Gauss(mean, 1.0, other, extended=zfit.Parameter("controls", 100))
    times = rng.normal(0, 1, EVENTS.size + 2000).clip(-4.9, 4.9)
    data = [
        zfit.Data(np.column_stack([times[2000:], EVENTS]), obs=other * OBS),
        zfit.Data(times[:2000], obs=other),
    ]
    result = f2f.fit_loss(zfit.loss.ExtendedUnbinnedNLL([product, control], data), signal)
    assert_agrees(result, minuit.values, minuit.errors)
    assert result.parameters["mean"] == pytest.approx((times.mean(), times.size**-0.5), abs=2e-4)
    assert result.gof > 0.01
    assert [each.get_xlabel() for each in f2f.plot.fit(result).axes[2::3]] == ["mass", "time"]
    assert all("several observables" in each.warnings[0] for each in result.stability().variations)


def test_a_chi_square():
    counts, signal = np.histogram(EVENTS, EDGES)[0], lost_signal()
    model = f2f.F2FTotalPDF(signal, exponential()).to_binned(OBS.with_binning(100))
    # zfit leaves out the factor 2, so this constraint on a parameter of no other use is as one of sqrt(2).
    constraint = zfit.constraint.GaussianConstraint(zfit.Parameter("apart", 1), 0.0, sigma=1.0)
    loss = zfit.loss.ExtendedBinnedChi2(model, binned(counts), constraints=constraint)
    with pytest.raises(f2f.F2FWarning):  # as an error, a warning leaves the parameters alone
        f2f.fit_loss(loss, signal)
    assert [float(each) for each in signal.params.values()] == [70, 20, 0, 0]
    with pytest.warns(f2f.F2FWarning, match=r"as if it were sqrt\(2\) times wider"):
        result = f2f.fit_loss(loss, signal)
    by_hand = reference.histogram_fit(counts, EDGES, 0, TRUTH, chi2=True)
    assert_agrees(result, by_hand.values, by_hand.errors)
    assert result.breakdown("apart")["apart"] == pytest.approx(np.sqrt(2), rel=1e-3)

    *windows, flat, _, _ = result.stability().variations
    first, last = np.searchsorted(EDGES, np.add(windows[2].window, -1e-6))
    start = [*TRUTH[:4], counts[first:last].sum(), TRUTH[5]]
    by_hand = reference.histogram_fit(counts[first:last], EDGES[first : last + 1], 0, start, chi2=True)
    assert (last - first, flat.label, flat.counts, windows[2].counts) == (
        75,
        "remainder degree 0",
        True,
        True,
    )
    assert windows[2].gamma == pytest.approx(
        (by_hand.values[1], by_hand.errors[1]), abs=0.03 * by_hand.errors[1]
    )


def test_limits_on_an_amplitude_lead_past_a_stronger_dip_and_a_fixed_width_stays():
    rng = np.random.default_rng(5)
    dip = reference.bin_integrals(lambda x: 30 * falling(x) + reference.signal(x, 80, 6, -6000, 0), EDGES)
    counts = rng.poisson(dip + reference.bin_integrals(lambda x: reference.signal(x, 160, 6, 2000, 0), EDGES))
    signal = lost_signal(gamma=6.0, n_sym=zfit.Parameter("n_sym", 0, 0, 1e5), n_asym=0.0)
    model = f2f.F2FTotalPDF(signal, exponential()).to_binned(OBS.with_binning(100))
    loss = zfit.loss.ExtendedBinnedNLL(model, binned(counts))
    with pytest.warns(f2f.F2FWarning) as caught:
        result = f2f.fit_loss(loss, signal)
    assert result.m.value == pytest.approx(160, abs=1)
    assert result.gamma == (6, 0)
    said = " ".join(str(each.message) for each in caught)
    assert "goodness of fit is poor" in said
    assert float(re.search(r"another structure near ([\d.]+),", said)[1]) == pytest.approx(80, abs=1)
    with pytest.raises(ValueError, match="gamma was fixed"):
        result.interval("gamma")
    with pytest.raises(ValueError, match="needs a mass and a width that both floated"):
        f2f.plot.contour(result)

    nothing = loss.create_new(data=binned(rng.poisson(30 * reference.bin_integrals(falling, EDGES))))
    with pytest.warns(f2f.F2FWarning, match=".") as caught:
        f2f.fit_loss(nothing, signal)
    assert any("There is no significant structure" in str(each.message) for each in caught)


def test_two_resonances_that_may_be_anywhere_keep_the_order_that_they_started_in():
    poles = [(90, 5, 1000, 500), (160, 4, 3000, 0)]
    expected = reference.bin_integrals(
        lambda x: 10 * falling(x) + sum(reference.signal(x, *p) for p in poles), EDGES
    )
    first, second = lost_signal(), lost_signal("_2", m=zfit.Parameter("m_2", 120, 55, 195))
    model = f2f.F2FTotalPDF([first, second], exponential()).to_binned(OBS.with_binning(100))
    result = f2f.fit_loss(zfit.loss.ExtendedBinnedNLL(model, binned(expected)), first)
    found = [result.parameters[name + key].value for key in ("", "_2") for name in ROLES]
    assert found == pytest.approx(np.ravel(poles), rel=2e-3, abs=0.3)


def test_two_peaks_that_are_as_good_are_both_named_in_a_sum_of_binned_pdfs():
    peaks = reference.bin_integrals(
        lambda x: 400 + reference.signal(x, 90, 4, 500, 0) + reference.signal(x, 160, 4, 505, 0), EDGES
    )
    signal, bins = lost_signal(n_asym=0.0), OBS.with_binning(100)
    half = f2f.F2FTotalPDF(signal, zfit.pdf.Uniform(*WINDOW, OBS, extended=3e4)).to_binned(bins)
    other = zfit.pdf.HistogramPDF(binned(np.ones(100)), extended=zfit.Parameter("other", 1e4))
    loss = zfit.loss.ExtendedBinnedNLL(zfit.pdf.BinnedSumPDF([half, other]), binned(peaks))
    with pytest.warns(f2f.F2FWarning) as caught:
        result = f2f.fit_loss(loss, signal)
    assert result.m.value == pytest.approx(160, abs=0.1)
    assert any(re.search(r"another minimum at m = (90\.0|89\.9)", str(each.message)) for each in caught)


@pytest.mark.parametrize("exclude", [(), (150, 160)])
def test_the_loss_of_a_fit_with_weights_and_a_template_gives_that_fit_again(exclude):
    rng = np.random.default_rng(6)
    data = zfit.Data(EVENTS, obs=OBS, weights=rng.uniform(0.1, 0.5, EVENTS.size))
    template = f2f.TemplateBackground(reference.draw(falling, WINDOW, rng), OBS)
    first = f2f.fit(data, template, exclude=exclude)
    loss = first.loss
    for name, value in zip(ROLES, (70, 20, 0, 0), strict=True):
        first.signal.params[name].set_value(value)
    result = f2f.fit_loss(loss, first.signal)
    assert_agrees(result, *zip(*(getattr(first, name) for name in ROLES), strict=True))
    assert len(result.parameters) == len(first.parameters)
    assert result.warnings == first.warnings
    assert dict(result.breakdown()) == pytest.approx(dict(first.breakdown()), rel=0.03)
    assert result.gof == pytest.approx(first.gof, abs=0.01)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_a_free_resolution_and_a_window_below_zero_are_named():
    rng, obs = np.random.default_rng(1), zfit.Space("difference", -20, 140)
    x = np.append(rng.uniform(-20, 140, 6000), rng.normal(125, 2, 3000) + 0.3 * rng.standard_cauchy(3000))
    free = zfit.Parameter("m", 120, 100, 135), zfit.Parameter("gamma", 2, 0, 30), zfit.Parameter("n", 0)
    signal = f2f.FourierEffectiveSignal(*free, 0, obs, resolution=zfit.Parameter("sigma", 2, 0.1, 9))
    loss = zfit.loss.ExtendedUnbinnedNLL(
        f2f.F2FTotalPDF(signal, f2f.SmoothBackground(obs, 0)), zfit.Data(x, obs=obs)
    )
    said = " ".join(f2f.fit_loss(loss, signal).warnings)
    assert "cannot tell the width" in said
    assert "add a constant" in said


def test_stability_is_that_of_the_same_fit_in_numpy():
    signal = lost_signal()
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 2))
    result = f2f.fit_loss(zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(EVENTS, obs=OBS)), signal)
    signal.params["m"].set_value(80)
    before = [float(each) for each in model.get_params()]
    ours, theirs = (each.stability().variations for each in (result, f2f.fit(EVENTS, 2, obs=WINDOW)))
    assert [float(each) for each in model.get_params()] == before
    assert [each.label for each in ours[3:]] == [each.label for each in theirs[3:]]
    for one, other in zip(ours, theirs, strict=True):
        assert one.counts
        assert one.window == pytest.approx(other.window, abs=0.01)
        assert one.gamma == pytest.approx(other.gamma, abs=0.02 * other.gamma.error)
